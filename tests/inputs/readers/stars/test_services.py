"""Layouts that services write, with made-up values, against what Astropy or pandas reads from them."""

import io

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from numpy.testing import assert_allclose

from gaiastate import InputError
from tests.star_lists import read

HOURS = (u.hourangle, u.deg)
RULE = "-" * 80


def cds(file, *columns):
    title = f"Byte-by-byte Description of file: {file}"
    return "\n".join([title, RULE, "   Bytes Format Units  Label  Explanations", RULE, *columns, RULE, ""])


def votable(coosys, fields, *rows):
    cells = "".join("<TR>" + "".join(f"<TD>{cell}</TD>" for cell in row) + "</TR>" for row in rows)
    return (
        f'<?xml version="1.0"?>\n<VOTABLE version="1.4">{coosys}<RESOURCE><TABLE>{fields}'
        f"<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )


def by_pandas(**options):
    return lambda path: pd.read_csv(path, **options)


def by_astropy(format, **options):
    return lambda path: Table.read(path, format=format, **options)


def place(table, ra, dec, unit="deg", **frame):
    return SkyCoord(list(np.asarray(table[ra])), list(np.asarray(table[dec])), unit=unit, **frame)


def split_place(t, end=""):
    ra = [f"{h}:{m}:{s}" for h, m, s in t[[f"RA{part}{end}" for part in "hms"]].iterrows()]
    dec = [f"{sign}{d}:{m}:{s}" for sign, d, m, s in t[[f"DE{part}{end}" for part in "-dms"]].iterrows()]
    return ra, dec


VIZIER = by_pandas(sep="\t", comment="#", header=0, dtype=str)

# Text, its reader, then from that table: positions; and the names of G, the name and pmdec; and the epoch.
LAYOUTS = {
    "Gaia archive, DR2 CSV": (
        "solution_id,designation,source_id,ref_epoch,ra,ra_error,dec,parallax,pmra,pmdec,phot_g_mean_mag,"
        "l,b\n"
        "1635721458409799680,Gaia DR2 4295806721,4295806721,2015.5,44.99,0.1,0.005,,,,17.6,176.9,-48.9\n",
        by_pandas(),
        lambda t: place(t, "ra", "dec"),
        ("phot_g_mean_mag", "designation", "pmdec", 2015.5),
    ),
    "Gaia archive, VOTable without ref_epoch": (
        votable(
            '<COOSYS ID="t1" epoch="J2016.0" system="ICRS"/>',
            '<FIELD name="ra" datatype="double" unit="deg" ref="t1"/><FIELD name="dec" datatype="double" '
            'unit="deg" ref="t1"/><FIELD name="pmdec" datatype="double" unit="mas.yr**-1"/>'
            '<FIELD name="pmra" datatype="double" unit="mas.yr**-1"/>'
            '<FIELD name="phot_g_mean_mag" datatype="float" unit="mag"/>',
            (44.99, 0.005, -4.1, 2, 17.5),
        ),
        by_astropy("votable"),
        lambda t: place(t, "ra", "dec"),
        ("phot_g_mean_mag", None, "pmdec", 2016),
    ),
    "Gaia Science Alerts, index": (
        "#Name, Date, RaDeg, DecDeg, AlertMag, HistoricMag, Class, Comment\n"
        'Gaia21zzz,2021-09-07 02:07:38,111.5,-39.3,18.70,20.22,"unknown","rises, then fades"\n',
        by_pandas(skipinitialspace=True),
        lambda t: place(t, "RaDeg", "DecDeg"),
        (None, "#Name", None, None),
    ),
    "SIMBAD, list with bars": (
        "C.D.S.  -  SIMBAD4 rel 1.8  -  2026.11.24CET17:45:23\n\n"
        "coord 18 36 56.30 38 47 01.45 (ICRS, J2000, 2000.0), radius: 10 arcmin\n" + "-" * 70 + "\n\n"
        "Number of objects : 2\n\n"
        " # |dist(asec)|identifier|typ|   coord1 (ICRS,J2000/2000)    |Mag V|Mag G|Mag g|Mag r|spec. type|"
        "#bib\n"
        "---|----------|----------|---|-------------------------------|-----|-----|-----|-----|----------|"
        "----\n"
        "1  |      0.46|* zzz Lyr |dS*|18 36 56.33635 +38 47 01.2802  |9.03 |8.91 |9.4  |8.7  |A0V       |"
        "2817\n"
        "2  |     91.90|Zz 2      |*  |18 37.1 -00 48                 |  ~  |  ~  |20.1 |  ~  |~         |"
        "   1\n" + "=" * 80 + "\n",
        lambda path: pd.read_csv(
            path, sep=r"\s*\|\s*", skiprows=[*range(7), 8, 11], na_values="~", engine="python"
        ),
        lambda t: SkyCoord(list(t["coord1 (ICRS,J2000/2000)"]), unit=HOURS),
        ("Mag G", "identifier", None, 2000),
    ),
    "SIMBAD, list in FK4": (
        "#\tidentifier\tcoord1 (FK4,B1950/1950)\n-\t----------\t-------\n1\tZz 1\t05 31 31.4 +21 58 54\n",
        by_pandas(sep="\t", skiprows=[1]),
        lambda t: SkyCoord(list(t.iloc[:, 2]), unit=HOURS, frame="fk4"),
        (None, "identifier", None, 1950),
    ),
    "SIMBAD, script with a VOTable": (
        "::script::::::::\n\nvotable {main_id, coordinates}\n\n::data::::::::\n\n"
        + votable(
            '<DEFINITIONS><COOSYS ID="COOSYS" equinox="2000" epoch="J2000" system="ICRS"/></DEFINITIONS>',
            '<FIELD name="MAIN_ID" datatype="char" arraysize="*"/>'
            '<FIELD name="RA" datatype="char" arraysize="13" unit="&quot;h:m:s&quot;"/>'
            '<FIELD name="DEC" datatype="char" arraysize="13" unit="&quot;d:m:s&quot;"/>'
            '<FIELD name="PMRA" datatype="double" unit="mas.yr**-1"/><FIELD name="PMDEC" datatype="double" '
            'unit="mas.yr**-1"/><FIELD name="FLUX_G" datatype="float" unit="mag"/>',
            ("Zz 1", "21 33 27.02", "-00 49 23.7", 3, -900, 11.5),
        ),
        lambda path: Table.read(
            io.BytesIO(b"<?xml" + path.read_bytes().split(b"<?xml")[1]), format="votable"
        ),
        lambda t: place(t, "RA", "DEC", HOURS),
        ("FLUX_G", "MAIN_ID", "PMDEC", 2000),
    ),
    "VizieR, Hipparcos": (
        "#Coosys\tJ2000:\teq_FK5 J2000\n#-c.eq=J2000\n\n#RESOURCE=yCat_1239\n#Table\tI_239_hip_main:\n"
        "#Column\tHIP\t(I6)\tIdentifier\t[ucd=meta.id;meta.main]\n"
        "#Column\tRAICRS\t(F12.8)\t? alpha, degrees (ICRS, Epoch=J1991.25)\t[ucd=pos.eq.ra;meta.main]\n"
        "#Column\tDEICRS\t(F12.8)\t? delta, degrees (ICRS, Epoch=J1991.25)\t[ucd=pos.eq.dec;meta.main]\n"
        "HIP\tRAhms\tDEdms\tVmag\tRAICRS\tDEICRS\tpmRA\tpmDE\n \t \t \tmag\tdeg\tdeg\tmas/yr\tmas/yr\n"
        "---\t---\t---\t---\t---\t---\t---\t---\n"
        "7\t17 57 48.97\t+04 40 05.8\t9.5\t269.45404\t4.66828\t-797\t10326\n",
        lambda path: VIZIER(path)[2:],
        lambda t: place(t, "RAICRS", "DEICRS"),
        (None, "HIP", "pmDE", 1991.25),
    ),
    "VizieR, computed J2000 beside an epoch": (
        "_RAJ2000;_DEJ2000;Source;Epoch;pmRA;pmDE;Gmag;BPmag\ndeg;deg;;yr;mas/yr;mas/yr;mag;mag\n"
        "---;---;---;---;---;---;---;---\n045.0;+00.5;4295806721;2016.0;5;-7;17.6;18.0\n",
        by_pandas(sep=";", skiprows=[1, 2]),
        lambda t: place(t, "_RAJ2000", "_DEJ2000"),
        ("Gmag", None, "pmDE", 2000),
    ),
    "VizieR, Gaia DR2": (
        "#Table\tI_345_gaia2:\n"
        "#Column\tRA_ICRS\t(F15.11)\tBarycentric right ascension (ICRS) at Ep=2015.5 (ra)\t[ucd=pos.eq.ra]\n"
        "#Column\tDE_ICRS\t(F15.11)\tBarycentric declination (ICRS) at Ep=2015.5 (dec)\t[ucd=pos.eq.dec]\n"
        "_RAJ2000\t_DEJ2000\tRA_ICRS\tDE_ICRS\tpmRA\tpmDE\tGmag\ndeg\tdeg\tdeg\tdeg\tmas/yr\tmas/yr\tmag\n"
        "---\t---\t---\t---\t---\t---\t---\n45.0\t0.4957\t45.0\t0.5\t0\t1000\t17.6\n",
        lambda path: VIZIER(path)[2:],
        lambda t: place(t, "RA_ICRS", "DE_ICRS"),
        ("Gmag", None, "pmDE", 2015.5),
    ),
    "VizieR, decimal hours": (
        "#Column\tRAJ2000\t(F10.6)\tRight ascension in decimal hours (J2000)\t[ucd=pos.eq.ra;meta.main]\n"
        "RAJ2000\tDEJ2000\tcst\n22.964354\t+35.168236\tAND\n",
        by_pandas(sep="\t", comment="#"),
        lambda t: place(t, "RAJ2000", "DEJ2000", HOURS),
        (None, None, None, 2000),
    ),
    "VizieR, VOTable in B1950": (
        votable(
            '<COOSYS ID="B" system="eq_FK4" equinox="B1950"/><COOSYS ID="G" system="galactic"/>',
            '<FIELD name="PNG" ucd="meta.id;meta.main" datatype="char" arraysize="*"/>'
            '<FIELD name="a" ucd="pos.eq.ra;meta.main" ref="B" datatype="double" unit="deg"/>'
            '<FIELD name="d" ucd="pos.eq.dec;meta.main" ref="B" datatype="double" unit="deg"/>',
            ("G001.2", 265.5, -28.9),
        ),
        by_astropy("votable"),
        lambda t: place(t, "a", "d", frame="fk4"),
        (None, "PNG", None, 1950),
    ),
    "CDS, Hipparcos 2": (
        cds(
            "stars.dat",
            "   1-  6  I6    ---      HIP     Hipparcos identifier",
            "   8- 20 F13.10 rad      RArad   Right Ascension in ICRS, Ep=1991.25",
            "  22- 34 F13.10 rad      DErad   Declination in ICRS, Ep=1991.25",
            "  36- 43  F8.2  mas/yr   pmRA    Proper motion in Right Ascension",
            "  45- 52  F8.2  mas/yr   pmDE    Proper motion in Declination",
        )
        + "     7  4.7028598776  0.0814769927  -798.58 10328.12\n",
        by_astropy("ascii.cds"),
        lambda t: place(t, "RArad", "DErad", "rad"),
        (None, "HIP", "pmDE", 1991.25),
    ),
    "CDS, Bright Star Catalogue": (
        cds(
            "stars.dat",
            "   1-  4  I4     ---     HR       Harvard Revised Number",
            *(
                f"  {start + first:2}- {start + last:2}  {form}  {unit}  {label}{end}  ?{words}"
                for start, end, words in (
                    (0, "1900", "equinox B1900, epoch 1900.0"),
                    (15, "", "equinox J2000, epoch 2000.0"),
                )
                for first, last, form, unit, label in (
                    *((5, 6, "I2", "h", "RAh"), (7, 8, "I2", "min", "RAm"), (9, 12, "F4.1", "s", "RAs")),
                    *((13, 13, "A1", "---", "DE-"), (14, 15, "I2", "deg", "DEd")),
                    *((16, 17, "I2", "arcmin", "DEm"), (18, 19, "I2", "arcsec", "DEs")),
                )
            ),
            "  35- 40  F6.3 arcsec/yr pmRA    ?Annual proper motion in RA J2000, FK5 system",
            "  41- 46  F6.3 arcsec/yr pmDE    ?Annual proper motion in Dec J2000, FK5 system",
        )
        + "   2235956.2-010330000503.8-003011+0.045-0.060\n",
        by_astropy("ascii.cds"),
        lambda t: SkyCoord(*split_place(t), unit=HOURS),
        (None, "HR", "pmDE", 2000),
    ),
    "CDS, Tycho-2": (
        cds(
            "stars.dat",
            "   1- 12  F12.8   deg     RAmdeg   []? Mean Right Asc, ICRS, epoch=J2000",
            "  14- 25  F12.8   deg     DEmdeg   []? Mean Decl, ICRS, at epoch=J2000",
            "  27- 33  F7.1    mas/yr  pmRA     ? prop. mot. in RA*cos(dec)",
            "  35- 41  F7.1    mas/yr  pmDE     ? prop. mot. in Dec",
            "  43- 54  F12.8   deg     RAdeg    Observed Tycho-2 Right Ascension, ICRS",
            "  56- 67  F12.8   deg     DEdeg    Observed Tycho-2 Declination, ICRS",
        )
        + "  2.31750494|  2.23184345|  -16.3| -900.0|  2.31754222|  2.23406389\n",
        by_astropy("ascii.cds"),
        lambda t: place(t, "RAmdeg", "DEmdeg"),
        (None, None, "pmDE", 2000),
    ),
    "AAS journals, MRT with notes": (
        "Title: Made up\nAuthors: None\n"
        + "=" * 80
        + "\n"
        + cds(
            "stars.dat",
            "   1-  6 A6     ---    Name   Star",
            "   8-  9 I2     h      RAh    Hour of Right Ascension (J2000)",
            "  11- 12 I2     min    RAm    Minute of Right Ascension (J2000)",
            "  14- 18 F5.2   s      RAs    Second of Right Ascension (J2000)",
            "      20 A1     ---    DE-    Sign of the Declination (J2000)",
            "  21- 22 I2     deg    DEd    Degree of Declination (J2000)",
            "  24- 25 I2     arcmin DEm    Arcminute of Declination (J2000)",
            "  27- 30 F4.1   arcsec DEs    Arcsecond of Declination (J2000)",
            "  32- 36 F5.2   mag    Gmag   ?=99.99 Gaia G band magnitude (1)",
        )
        + f"Note (1): From DR3.\n{RULE}\n"
        "Zz 1   03 28 39.09 -00 06 01.9 14.20\nZz 2   03 29 01.50 +31 20 20.5 99.99\n",
        by_astropy("ascii.mrt"),
        lambda t: SkyCoord(*split_place(t), unit=HOURS),
        ("Gmag", "Name", None, 2000),
    ),
    "IRSA, IPAC table of 2MASS": (
        "\\fixlen = T\n\\EQUINOX = 'J2000'\n\\SKYAREA = 'within 10 arcsec of ra=10.68 dec=+41.26 Eq J2000 '\n"
        "\\ ra (deg)\n\\ ___ right ascension (J2000 decimal deg)\n"
        "|        ra|       dec|         clon|         clat|      designation|   j_m|\n"
        "|    double|    double|         char|         char|             char|double|\n"
        "|       deg|       deg|             |             |                 |   mag|\n"
        "|      null|      null|         null|         null|             null|  null|\n"
        "  10.684737  41.269035  00h42m44.34s  41d16m08.53s  00424433+4116085   null \n",
        by_astropy("ascii.ipac"),
        lambda t: place(t, "ra", "dec"),
        (None, "designation", None, 2000),
    ),
    "NASA Exoplanet Archive": (
        "# COLUMN pl_name:        Planet Name\n# COLUMN rastr:          RA [sexagesimal]\n"
        "# COLUMN ra:             RA [deg]\n# COLUMN sy_pmdec:       Proper Motion (Dec) [mas/yr]\n#\n"
        "pl_name,hostname,rastr,ra,decstr,dec,glat,glon,sy_pm,sy_pmra,sy_pmdec,sy_gmag,sy_gaiamag\n"
        "Zz b,Zz,14h29m34.43s,217.39347,-62d40m34.26s,-62.67618,-1.9,313.9,3859,-3781,769.7,12.1,8.95\n",
        by_pandas(comment="#"),
        lambda t: place(t, "ra", "dec"),
        ("sy_gaiamag", "pl_name", "sy_pmdec", 2015.5),
    ),
    "ExoFOP, TESS objects of interest": (
        "TIC ID,TOI,TESS Mag,Planet Name,Source,RA,Dec,PM RA (mas/yr),PM RA err (mas/yr),PM Dec (mas/yr),"
        "Epoch (BJD)\n"
        "231,101.01,12.4,,spoc,21:14:56.88,-55:52:18.71,12.6,0.04,-16.0,2458326.0\n"
        "149,102.01,9.7,,spoc,05:48:33.56,-63:59:18.39,-15.6,0.04,26.0,2458326.1\n",
        by_pandas(dtype={"TOI": str}),
        lambda t: place(t, "RA", "Dec", HOURS),
        (None, "TOI", "PM Dec (mas/yr)", 2015.5),
    ),
    "MAST, TESS Input Catalog": (
        "ID,version,HIP,TYC,UCAC,TWOMASS,GAIA,objType,ra,dec,pmRA,pmDEC,plx,gallong,gallat,gmag,GAIAmag,"
        "Tmag\n"
        "420,20190415,,,545-1,22031077+1853036,1779546757669063552,STAR,330.79,18.88,29.5,-17.8,20.6,76,"
        "-28,8.9,7.5,7.1\n",
        by_pandas(),
        lambda t: place(t, "ra", "dec"),
        ("GAIAmag", "ID", "pmDEC", 2000),
    ),
    "MAST, TESS target list": (
        "#TIC_ID,RA,DEC\n7547522,272.19,47.85\n",
        by_pandas(),
        lambda t: place(t, "RA", "DEC"),
        (None, "#TIC_ID", None, None),
    ),
    "MAST, Pan-STARRS": (
        "objID,raMean,decMean,gMeanPSFMag,rMeanPSFMag\n173052101000012345,210.1,54.2,18.7,-999\n",
        by_pandas(),
        lambda t: place(t, "raMean", "decMean"),
        (None, "objID", None, None),
    ),
    "SDSS SkyServer": (
        "#Table1\nobjid,ra,dec,u,g,r,i,z\n1237645879551066262,348.9025,1.2718,19.4,18.2,17.6,17.2,16.9\n",
        by_pandas(comment="#"),
        lambda t: place(t, "ra", "dec"),
        (None, "objid", None, None),
    ),
    "NED": (
        "Main Information Table for Searching NED within 1.000 arcmin of 243.272045, -38.669359\n"
        "No.|Object Name|RA|DEC|Type|Velocity|Magnitude and Filter|Separation\n"
        "1|ZZ J161305.29-384009.6|243.27205 | -38.66936 |IrS||18.2g|  0.000\n",
        by_pandas(sep="|", skiprows=1),
        lambda t: place(t, "RA", "DEC"),
        (None, "Object Name", None, None),
    ),
    "Transient Name Server": (
        '"ID","Name","RA","DEC","Obj. Type","Discovery Mag/Flux"\n'
        '"20473","SN 2017zzz","20:34:44.240","+60:11:35.84","SN II","12.8"\n',
        by_pandas(),
        lambda t: place(t, "RA", "DEC", HOURS),
        (None, "Name", None, None),
    ),
    "HYG": (
        "id,hip,proper,ra,dec,dist,pmra,pmdec,mag,rarad,decrad\n"
        "1,7,Zz,5.242298,-8.20164,264,1.87,-0.56,0.18,1.37243,-0.14315\n",
        by_pandas(),
        lambda t: place(t, "ra", "dec", HOURS),
        (None, "proper", "pmdec", 2000),
    ),
    "OpenNGC": (
        "Name;Type;RA;Dec;Const;B-Mag;V-Mag;Pax;Pm-RA;Pm-Dec\n"
        "IC4592;RfN;16:11:58.67;-19:27:16.8;Sco;3.90;;6.8;-7.6;-23.7\n",
        by_pandas(sep=";"),
        lambda t: place(t, "RA", "Dec", HOURS),
        (None, "Name", "Pm-Dec", None),
    ),
    "SExtractor": (
        "#   1 NUMBER          Running object number\n"
        "#   2 ALPHA_J2000     Right ascension of barycenter (J2000)     [deg]\n"
        "#   3 DELTA_J2000     Declination of barycenter (J2000)         [deg]\n"
        "#   4 MAG_AUTO        Kron-like elliptical aperture magnitude   [mag]\n"
        "         1  53.1622  -27.7914  -9.2\n",
        by_astropy("ascii.sextractor"),
        lambda t: place(t, "ALPHA_J2000", "DELTA_J2000"),
        (None, None, None, 2000),
    ),
    "Keck starlist": (
        "zz neb          18 53 36.000 +33 02 00.00 1950.0\n"
        "ZZ 102961       17 34 24.13  -00 52 28.29 1950.0 vmag=9.0\n",
        lambda path: pd.read_fwf(path, colspecs=[(0, 16), (16, 28), (29, 41)], names=["n", "a", "d"]),
        lambda t: place(t, "a", "d", HOURS, frame="fk4"),
        (None, "n", None, 1950),
    ),
}


def check(path, table, places, mag, name, pmdec, epoch):
    found, _ = read(path)
    assert SkyCoord(found["ra"], found["dec"], unit="deg").separation(places.icrs).mas.max() < 1
    for ours, theirs in (("phot_g_mean_mag", mag), ("pmdec", pmdec)):
        expected = np.ma.filled(np.ma.array(table[theirs], dtype=float), np.nan) if theirs else np.nan
        unit = getattr(table[theirs], "unit", None) if theirs == pmdec and theirs else None
        assert_allclose(found[ours], expected * (unit.to("mas/yr") if unit else 1), rtol=1e-6)
    assert_allclose(found["ref_epoch"], epoch or np.nan)
    assert list(found.get("name", [])) == ([str(cell).strip() for cell in table[name]] if name else [])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_text_that_a_service_writes(layout, tmp_path):
    text, reader, places, columns = LAYOUTS[layout]
    (path := tmp_path / "stars.dat").write_text(text)
    table = reader(path)
    check(path, table, places(table), *columns)


def test_a_cds_table_is_read_by_the_readme_beside_it(tmp_path):
    text, _, places, columns = LAYOUTS["CDS, Hipparcos 2"]
    description, _, rows = text.rpartition(RULE + "\n")
    other = cds("other.dat", "   1-  6  I6    ---      Seq     Number")
    (tmp_path / "ReadMe").write_text(f"I/0  Made up\nFile Summary:\n{other}\n{description}{RULE}\n(End)\n")
    (path := tmp_path / "stars.dat").write_text(rows)
    table = Table.read(path, format="ascii.cds", readme=str(tmp_path / "ReadMe"))
    check(path, table, places(table), *columns)
    with pytest.raises(InputError, match="is a CDS ReadMe"):
        read(tmp_path / "ReadMe")


def test_apogees_fits_table(tmp_path):
    row = {"APOGEE_ID": "2M00000002+7417074", "RA": 0.0001, "DEC": 74.28, "GLON": 119.4, "GLAT": 11.7}
    row |= {"GAIAEDR3_SOURCE_ID": 538028216707715712, "GAIAEDR3_PMRA": 0.1, "GAIAEDR3_PMDEC": -0.5}
    Table([row | {"GAIAEDR3_PHOT_G_MEAN_MAG": 11.76, "H": 7.67}]).write(path := tmp_path / "allStar.fits")
    table = Table.read(path)
    check(
        path,
        table,
        place(table, "RA", "DEC"),
        "GAIAEDR3_PHOT_G_MEAN_MAG",
        "APOGEE_ID",
        "GAIAEDR3_PMDEC",
        None,
    )
    assert read(path)[0]["source_id"].item() == 538028216707715712


def test_a_fits_table_with_keywords_of_its_frame(tmp_path):
    hdu = fits.table_to_hdu(Table({"RA": [83.0], "DEC": [22.0]}))
    hdu.header.update(RADESYS="FK4", EQUINOX=1950.0)
    hdu.writeto(path := tmp_path / "old.fits")
    check(path, None, SkyCoord([83.0], [22.0], unit="deg", frame="fk4"), None, None, None, 1950)


@pytest.mark.parametrize("ending", ["ecsv", "fits", "parquet"])
def test_astropys_own_files_keep_frames_units_and_masks(ending, tmp_path):
    motion = {"pm_ra_cosdec": [1, 2] * u.arcsec / u.yr, "pm_dec": [3, 4] * u.arcsec / u.yr}
    frame = {"frame": "fk5", "equinox": "J1975", "obstime": Time("J1991.25")}
    places = SkyCoord([1, 4] * u.rad, [-0.5, 1] * u.rad, **motion, **frame)
    table = QTable({"coord": places, "G": np.ma.array([12.0, 13.0], mask=[False, True])})
    table.write(path := tmp_path / f"stars.{ending}")
    table["pmdec"] = places.icrs.pm_dec.to_value("mas/yr")
    check(
        path,
        table,
        SkyCoord(places.ra, places.dec, frame="fk5", equinox="J1975"),
        "G",
        None,
        "pmdec",
        1991.25,
    )


@pytest.mark.parametrize(
    "format",
    ["fixed_width", "fixed_width_two_line", "rst", "ipac", "mrt", "rdb", "commented_header", "basic", "tab"],
)
def test_the_text_that_astropy_writes(format, tmp_path):
    table = Table({"name": ["Zz-1", "Zz-22"], "ra": [10.5, 200.25], "dec": [-20.5, 5.0], "Gmag": [12.5, 9.0]})
    table.write(path := tmp_path / "stars.txt", format=f"ascii.{format}")
    check(path, table, place(table, "ra", "dec"), "Gmag", "name", None, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('# Region file format: DS9 version 4.1\nfk5\ncircle(10.5,-20.5,3")\n', "DS9 region"),
        ("\\begin{tabular}{cc}\nra & dec \\\\\n1 & 2 \\\\\n\\end{tabular}\n", "LaTeX"),
        ("Object Zz 1\nCoordinates(ICRS,ep=J2000,eq=2000): 10 30 15 -20 45 30\n", "SIMBAD's page"),
        (
            "Hale-Bopp       17 30 6.62 -04 41 58.4 APP dra=0.35\n",
            "'APP' is not a frame or equinox of mean places",
        ),
        (
            "Gaia23zzz\n#Date,JD(TCB),averagemag\n2014-09-10 20:16:56,2456911.3,untrusted\n",
            "Science Alerts light",
        ),
    ],
)
def test_what_is_not_read_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
