"""What a list states of units, frames and epochs is honoured, or refused by name."""

import erfa
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from numpy.testing import assert_allclose

from gaiastate import InputError
from tests.star_lists import read

RA, DEC = 157.5625, -20.758333333


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{ra},Dec\n10.50416666667,{DEC}"
            for ra in ("RA (hrs)", "RA [Hours]", "ra_h", "RA_hours", "RA/h", "RAh")
        ),
        *(
            f'"{ra}",Dec\n10.50416666667,{DEC}'
            for ra in ("RA (J2000, h)", "RA (h) (ICRS)", "RA (decimal hours)")
        ),
        f"RA,Dec\nh,deg\n10.50416666667,{DEC}",
        f"# RA is in hours\nRA,Dec\n10.50416666667,{DEC}",
        f"# name ra dec\n# - hours deg\nA 10.50416666667 {DEC}",
        f"name  ra              dec\n      h               deg\nA     10.50416666667  {DEC}",
        f"ra,dec\n10.50416666667h,{DEC}d",
        f"RA (arcmin),Dec (arcsec)\n{RA * 60},{DEC * 3600}",
        f"# RA and Dec in radians\nra,dec\n{np.radians(RA)},{np.radians(DEC)}",
        f"ra_rad,dec_rad\n{np.radians(RA)},{np.radians(DEC)}",
        "RA (d:m:s),Dec (d:m:s)\n157:33:45,-20:45:30",
        "RA (deg),Dec (deg)\n157:33:45,-20:45:30",
        "RA (hhmmss.s),Dec (ddmmss)\n103015.0,-204530",
        "ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\n10,30,15,-20,45,30",
        "RA_hr,RA_min,RA_sec,Dec_sign,Dec_deg,Dec_min,Dec_sec\n10,30,15,-,20,45,30",
        "RA (h),RA (m),RA (s),Dec (d),Dec (m),Dec (s)\n10,30,15,-20,45,30",
        "RA,m,s,Dec,m,s\n10,30,15,-20,45,30",
        "RA,,,Dec,,\nh,m,s,d,m,s\n10,30,15,-20,45,30",
        "RA,,,Dec,,,\n10,30,15,-,20,45,30",
        "RA,Unnamed: 1,Unnamed: 2,Dec,Unnamed: 4,Unnamed: 5\n10,30,15,-20,45,30",
        "RA\t\t\tDec\t\t\n10\t30\t15\t-20\t45\t30",
        "RA_hh,RA_mi,RA_ss,Dec_dd,Dec_mi,Dec_ss\n10,30,15,-20,45,30",
        ",RA,,,Dec,,\nName,hh,mm,ss.s,dd,mm,ss\nA,10,30,15,-20,45,30",
        "Name RAh RAm RAs DEd DEm DEs\nHD 1 10 30 15.0 -20 45 30",
        "ra,dec\n10:30:15,20:45:30 S",
        f"ra dec\n{RA} {DEC} # a note",
        f"         ra            dec\n0  {RA}  {DEC}",
        "RAh,RAm,DEd,DEm\n10,30.25,-20,45.5",
        "RAd,RAm,RAs,DEd,DEm,DEs\n157,33,45,-20,45,30",
        f"ra,ra_min,ra_max,dec\n{RA},150,160,{DEC}",
        "Name,Coords\nA,10 30 15.00 -20 45 30.0",
        'Name,"RA, Dec (J2000)"\nA,"10h30m15s, -20d45m30s"',
        f"name;position\nA;{RA} {DEC}",
        "name ra dec\nHD 1 10 30 15.0 -20 45 30",
        "Name   RA (J2000)   Dec (J2000)\nHD 1   10 30 15.0   -20 45 30",
        "Name   RA J2000     Dec J2000\nHD 1   10 30 15.0   -20 45 30",
        "Star name  RA          Dec        G\n---------  ----------  ---------  --\n"
        "HD 1       10 30 15.0  -20 45 30",
        f"name   ra        dec            G\nHD 1   {RA}  {DEC}\nHD 2   {RA}  {DEC}  12",
        f"+------+----------+\n| ra | dec |\n+------+----------+\n| {RA} | {DEC} |\n+------+----------+",
        f"| ra | dec |\n|:---|---:|\n| {RA} | {DEC} |",
        f"ra,dec\nfloat64,float64\n{RA},{DEC}",
        f"Stars with RA and Dec\n\nra dec\n{RA} {DEC}",
        f"{RA} {DEC}",
        f"HD 1 {RA} {DEC} 12.5",
        f"7,{RA},{DEC},12.5",
        "10 30 15.0 -20 45 30",
        "A,10,30,15.0,-20,45,30",
        "# my stars\nHD 1\t10:30:15\t-20:45:30",
        "A;157,5625;-20,758333333",
    ],
)
def test_every_way_to_write_one_position(text):
    assert_allclose(read(text + "\n")[0].loc[0, ["ra", "dec"]].astype(float), [RA, DEC], atol=1e-8)


def test_the_sign_of_a_declination_under_one_degree():
    found, notices = read("RAh,RAm,RAs,DEd,DEm,DEs\n1,0,0,-00,30,0\n1,0,0,+00,30,0\n1,0,0,-0,30,0\n")
    assert (list(found["dec"]), notices) == ([-0.5, 0.5, -0.5], "")
    found, notices = read({"RAh": [1, 1], "RAm": [0, 0], "DEd": [0, 0], "DEm": [30, -30]})
    assert list(found["dec"]) == [0.5, -0.5]
    assert "no sign" in notices


B1950, B1900 = {"frame": "fk4"}, {"frame": "fk4", "equinox": "B1900"}


@pytest.mark.parametrize(
    ("header", "options", "frame"),
    [
        ("RA (B1950),Dec (B1950)", {}, B1950),
        ("RA(1950),Dec", {}, B1950),
        ("RAB1950,DEB1950", {}, B1950),
        ("RA1900,DE1900", {}, B1900),
        ("ra_fk4,dec_fk4", {}, B1950),
        ("ra,dec\nB1950,B1950", {}, B1950),
        ("# equinox: 1950\nra,dec", {}, B1950),
        ("Positions are B1950\nra,dec", {}, B1950),
        ("RA (equinox J2025),Dec (equinox J2025)", {}, {"frame": "fk5", "equinox": "J2025"}),
        ("ra,dec", {"frame": "B1900"}, B1900),
        ("RA1950,DE1950", {"frame": "icrs"}, {}),
        ("# Near PSR B1913+16\nra,dec", {}, {}),
        ("# From Luyten (1950) and Smith (2019), near J1939\nra,dec", {}, {}),
        ("# RA converted from hours to degrees\nra,dec", {}, {}),
        ("# Coordinates (1950)\nra,dec", {}, B1950),
        ("GLON,GLAT", {}, {"frame": "galactic"}),
        ("Galactic longitude (deg),Galactic latitude (deg)", {}, {"frame": "galactic"}),
        ("lon,lat", {"frame": "galactic"}, {"frame": "galactic"}),
        ("x,y", {"frame": "galactic", "columns": {"l": "x", "b": 2}}, {"frame": "galactic"}),
        ("ecl_lon,ecl_lat", {}, {"frame": "barycentricmeanecliptic"}),
        ("SGL,SGB", {}, {"frame": "supergalactic"}),
    ],
)
def test_frames_are_turned_into_icrs(header, options, frame):
    expected = SkyCoord(100, -40, unit="deg", **frame).icrs
    found = read(f"{header}\n100,-40\n", **options)[0]
    assert_allclose(found.loc[0, ["ra", "dec"]], [expected.ra.deg, expected.dec.deg], atol=1e-7)


def test_each_row_may_have_its_own_equinox():
    old = SkyCoord(100, -40, unit="deg", frame="fk4").icrs.ra.deg
    for column, cells in (
        ("equinox", ("1950", "J2000")),
        ("epoch", ("B1950", "J2000")),
        ("frame", ("FK4", "icrs")),
    ):
        found = read(f"ra,dec,{column}\n100,-40,{cells[0]}\n100,-40,{cells[1]}\n")[0]
        assert_allclose(found["ra"], [old, 100], atol=1e-7)


def test_fk4_motions_lose_the_frames_own_rotation():
    ra, dec, pmra, pmdec = 100, -40, 300, -500
    found = read(f"RA1950,DE1950,pmRA,pmDE\n{ra},{dec},{pmra},{pmdec}\n")[0].iloc[0]
    mas = np.radians(1 / 3.6e6)
    theirs = erfa.fk425(*np.radians([ra, dec]), pmra * mas / np.cos(np.radians(dec)), pmdec * mas, 0, 0)
    assert found["ref_epoch"] == 1950
    assert_allclose(found[["pmra", "pmdec"]], [theirs[2] * np.cos(theirs[1]) / mas, theirs[3] / mas], atol=1)
    moved = found["dec"] + 50 * found["pmdec"] / 3.6e6
    assert abs(moved - np.degrees(theirs[1])) * 3.6e6 < 100


def test_motions_beside_galactic_positions_keep_their_own_axes():
    motion = {"pm_l_cosb": 30 * u.mas / u.yr, "pm_b": -40 * u.mas / u.yr}
    expected = SkyCoord(10 * u.deg, 20 * u.deg, frame="galactic", **motion).icrs.proper_motion.value
    assert_allclose(
        read("l,b,pm_l_cosb,pm_b\n10,20,30,-40\n")[0].loc[0, ["pmra", "pmdec"]], expected, atol=1e-3
    )
    assert list(read("l,b,pmra,pmdec\n10,20,30,-40\n")[0].loc[0, ["pmra", "pmdec"]]) == [30, -40]


@pytest.mark.parametrize(
    ("source", "epoch"),
    [
        ("RA (J2015.5),Dec (J2015.5)\n1,2", 2015.5),
        ('"RA (ICRS, Ep=1991.25)","Dec (ICRS, Ep=1991.25)"\n1,2', 1991.25),
        ("ra_epoch2000,dec_epoch2000,ref_epoch\n1,2,2016", 2000),
        ("RA (Gaia DR2),Dec (Gaia DR2)\n1,2", 2015.5),
        ("RAJ2000,DEJ2000,epoch\n1,2,2012.5", 2012.5),
        ("# epoch = J1991.25\nra,dec\n1,2", 1991.25),
        ("designation,ra,dec\nGaia DR2 4295806721,1,2", 2015.5),
        ("HIP,RAICRS,DEICRS\n7,1,2", 1991.25),
        (Table({"ra": [1], "dec": [2]}, meta={"epoch": Time("J2010")}), 2010),
        (Table({"ra": [1], "dec": [2], "epoch": Time(["J2010"])}), 2010),
        (Table({"c": SkyCoord([1], [2], unit="deg", obstime="J2010")}), 2010),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_epochs(source, epoch):
    assert read(source)[0].loc[0, ["ra", "dec", "ref_epoch"]].tolist() == pytest.approx([1, 2, epoch])
    assert read(source, epoch="J2001")[0]["ref_epoch"].item() == 2001


@pytest.mark.parametrize(
    ("headings", "cells", "expected"),
    [
        ('pmra (arcsec/yr),pmdec ["/yr],plx (arcsec)', "0.03,0.04,0.005", [30, 40, 5]),
        ("pmRA [mas yr^-1],pmDE [10mas/yr],Plx [µas]", "30,4,5000", [30, 40, 5]),
        ("pmra (s/yr),pmdec (mas/a),parallax", "0.004,40,5", [30, 40, 5]),
        ("pmra (s/ha),pmdec (arcsec/cy),parallax", "0.4,4,5", [30, 40, 5]),
        ("pm,plx", "30 +40,5", [30, 40, 5]),
        ("pmra,pmdec,parallax", "-999,9999.99,1e20", [np.nan] * 3),
    ],
)
def test_units_of_motion(headings, cells, expected):
    assert_allclose(
        read(f"ra,dec,{headings}\n1,60,{cells}\n")[0].loc[0, ["pmra", "pmdec", "parallax"]], expected
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("RA (grads),Dec\n1,2", r"RA \(grads\) says 'grads'"),
        ("RA,Dec (h)\n1,2", r"Dec \(h\) says 'h'"),
        ("RA (apparent),Dec (apparent)\n1,2", "'apparent'"),
        ("RA (of date),Dec\n1,2", "'of date'"),
        ("RA (J2025),Dec (J2025)\n1,2", "equinox or their epoch"),
        ("RA (J2000),Dec (B1950)\n1,2", "not in the system of"),
        ("RAdeg (rad),Dec\n1,2", "both radians and degrees"),
        ("RA (deg),Dec\n10:30:15,2", "is sexagesimal and under 24"),
        ("RA (h:m:s),Dec\n10.3015,2", "is a plain number"),
        ("RA (h),Dec\n157.5,2", "not 0 to 24 hours"),
        ("ra,dec,epoch\n1,2,1950", "means the equinox in old lists"),
        ("# frame: galactic\nra,dec\n1,2", "the table says galactic"),
        ("ra,dec,pmra (km/s),pmdec\n1,2,3,4", "'km/s'"),
        ("ra,ra,dec\n1,2,3", "2 columns named ra"),
        ("RA,,Dec\n10,30,2", "has no heading"),
        ("L,B,V\n1,2,3", "no ra column"),
        ("ra_err,dec_err\n1,2", "no plain ra column"),
        ("# These are Galactic coordinates\n1.5 2.5", "the table says galactic"),
        ("lon,lat\n1,2", "no ra column"),
        ("# x y\n1.5 2.5", r"no ra column \(found: x, y"),
        ("1,10,20", "no ra column"),
        ("name,ra\nA,1", "no dec column"),
        ("|  ra| dec|\n 10.25 -20.", "does not line up"),
    ],
)
def test_refusals_name_the_statement(text, cause):
    with pytest.raises(InputError, match=f"^stars.csv: .*{cause}"):
        read(text + "\n")


def test_the_user_overrides_the_list():
    found = read("RA (grads),Dec,a,d\n1,2,3,4\n", units={"ra": "hours"})[0]
    assert found["ra"].item() == 15
    found = read("ra,dec,ra,dec,V\n1,2,3,4,9\n", columns={"ra": 3, "dec": "4", "mag": "v"})[0]
    assert found.loc[0, ["ra", "dec", "phot_g_mean_mag"]].tolist() == [3, 4, 9]
    assert read("5,10,20\n", columns={"ra": 2, "dec": 3})[0].loc[0, ["ra", "dec"]].tolist() == [10, 20]
    for options, cause in (
        ({"columns": {"ra": "alpha"}}, "no column 'alpha'"),
        ({"columns": {"temperature": "x"}}, "is not one of"),
        ({"units": {"ra": "kg"}}, "not a unit of ra"),
        ({"frame": "lunar"}, "unknown frame"),
        ({"epoch": 57000}, "Julian year"),
    ):
        with pytest.raises(InputError, match=cause):
            read("ra,dec\n1,2\n", **options)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ra,dec\n1,-50\n12,0\n23,60", "as if ra were in hours"),
        ("ra,dec\n10.5,-20:45:30", "as if ra were in hours"),
        ("ra,dec\n0.1,-1.2\n3,0\n6,1.3", "would fit radians"),
        ("ra,dec,pmra,pmdec\n1,2,0,4000", "states no epoch"),
        ("ra,dec,pm_east,pm_north\n1,2,3,4", "pm_east is not used"),
        ("ra,dec,pmra,pmdec,epoch\n1,2,3,4,57000", "epoch is not used"),
        ("ra,dec\n1,2\n\n#INFO\tWarning\ttruncated result (maxtup=1)", "cut this table short"),
        ("ra (deg),dec\n1,-50\n12,0\n23,60", ""),
        ("ra,dec\n1,2\n1.1,2.1\n1.2,2.2", ""),
    ],
)
def test_doubts_get_a_notice(text, words):
    notices = read(text + "\n")[1]
    assert words in notices and bool(words) == bool(notices)
