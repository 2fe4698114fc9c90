import base64
import json
import os
import re
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from astropy.table import Table
from typer.testing import CliRunner

import gaiastate
from gaiastate.cli.app import app
from gaiastate.diagnostics import evidence
from gaiastate.diagnostics.evidence import Evidence, gather
from gaiastate.diagnostics.gap_agreement import EsaScore
from gaiastate.diagnostics.verdict import verdict
from gaiastate.fits.run_flags import checked_flags, read_flags
from gaiastate.models.covariates import Covariates
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.state.effects import Effects
from gaiastate.state.stored import fitted_state
from gaiastate.storage.run_folder import RunFolder

MARKUP = "<b onclick='x()'>R&D \"é\" {{ 7*7 }}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(html)
        self.text = " ".join("".join(self.parts).split())
        self.images = [attrs for tag, attrs in self.tags if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.parts.append(data)


def page_of(run):
    return Page(gaiastate.report(run).read_text(encoding="utf-8"))


def copy_with(run, target, *stages):
    """A copy of a run that lists only its preparation and these stages."""
    shutil.copytree(run, target)
    summary = json.loads((target / "summary.json").read_text())
    summary["stages"] = {name: summary["stages"][name] for name in ("detections", "flags", *stages)}
    (target / "summary.json").write_text(json.dumps(summary))
    return target


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return gaiastate.simulate(tmp_path_factory.mktemp("survey"), stars=3000, days=70)


@pytest.fixture(scope="module")
def run(survey, tmp_path_factory):
    """A baseline, and a posterior too short to converge. The folder and both inputs have markup for names."""
    home = tmp_path_factory.mktemp("report")
    curves = shutil.copy(next(survey.light_curves.glob("*.parquet")), home / f"{MARKUP}.parquet")
    sources = shutil.copy(survey.sources, home / f"{MARKUP}.csv")
    gaiastate.prepare(curves, home / MARKUP, sources=sources, release="dr3")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gaiastate.ConvergenceWarning)
        gaiastate.fit(home / MARKUP, method="ml")
        gaiastate.fit(home / MARKUP, model="paper", draws=50)
    return home / MARKUP


@pytest.fixture(scope="module")
def page(run):
    return page_of(run)


def test_page_opens_with_the_verdict_and_has_every_section(run, page):
    gaps = Table.read(run / "gaps-paper.ecsv")
    assert next(attrs for tag, attrs in page.tags if tag == "header")["class"] == "bad"
    order = [
        "The fit has NOT CONVERGED",
        f"finds {len(gaps)} gaps",
        "The posterior holds the pointing and the stars' positions fixed.",
        *(f"{start:.3f}" for start in gaps["start_rev"]),
        "No attitude was inferred",
        "fit the same model",
        "(in sample)",
        "Did the sampler converge?",
    ]
    assert re.search(".*".join(map(re.escape, order)), page.text)
    assert len(page.images) == 7
    assert not re.search(r"\b(nan|None|inf)\b", page.text)
    assert not plt.get_fignums()


def test_page_is_self_contained(run, page):
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    anchors = {f"#{attrs['id']}" for _, attrs in page.tags if "id" in attrs}
    assert all(link.startswith("data:") or link in anchors for link in links)
    assert not re.search(r"url\(|@import", page.text)
    picture = base64.b64decode(page.images[0]["src"].split(",")[1])
    assert picture == (run / "gaps_and_efficiency.png").read_bytes()
    assert str(run.parent) not in page.text


def test_names_stay_text(page):
    for name in (f"Run {MARKUP}:", f"{MARKUP}.parquet", f"{MARKUP}.csv"):
        assert name in page.text
    assert not any("onclick" in attrs for _, attrs in page.tags)


def test_a_browser_shows_every_figure(run, page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome") or pytest.skip("no Chromium")
    # The page allows no script, so the one that measures it goes into a copy, before that rule.
    measure = """<script>onload = () => document.title = [
        [...document.images].filter(i => i.naturalWidth).length,
        document.querySelectorAll("[onclick]").length,
        document.documentElement.scrollWidth > innerWidth].join()</script>"""
    html = (run / "report.html").read_text(encoding="utf-8").replace("<head>", "<head>" + measure)
    (tmp_path / "page.html").write_text(html, encoding="utf-8")
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=500,800",
    ]
    flags += [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert re.search("<title>(.*?)</title>", shown)[1] == f"{len(page.images)},0,false"


def test_figures_agree_with_the_files(run):
    found, fit = gather(RunFolder(run)), RunFolder(run).stages()["fit-paper-posterior"]["result"]
    assert found.convergence["r_hat"].max() == pytest.approx(fit["max_rhat"])
    assert found.convergence["ess_bulk"].min() == pytest.approx(fit["min_ess"])
    estimate = xr.load_dataset(run / "ml-paper.nc", group="estimate")
    posterior = xr.load_dataset(run / "posterior-paper.nc", group="posterior")
    placed = found.placement.set_index(["name", "mag_bin"])["below"]
    assert len(placed) == sum(estimate.count().values())
    assert placed["r", -1] == (posterior["r"] < estimate["r"]).mean()
    assert placed["sd", 5] == (posterior["sd"] < estimate["sd"]).sel(mag_bin=5).mean()
    t = pd.read_parquet(run / "flags.parquet")["t_gaia"]
    assert found.gaps["transits"].tolist() == [
        t.between(g.start, g.end).sum() for g in found.gaps.itertuples()
    ]


def test_a_posterior_of_another_model_is_marked_as_unlike_the_baseline(run, tmp_path):
    other = copy_with(run, tmp_path / "run", "fit-paper-ml", "fit-paper-posterior")
    summary = json.loads((other / "summary.json").read_text())
    stage = summary["stages"]["fit-hierarchical-posterior"] = summary["stages"].pop("fit-paper-posterior")
    stage["result"] |= {"model": "hierarchical", "count_rejected": 0}
    (other / "summary.json").write_text(json.dumps(summary))
    text = page_of(other).text
    assert "These are not the same quantities" in text
    assert "differ on whether rejected epochs count" in text


@pytest.mark.parametrize(
    ("stages", "images", "words"),
    [
        (["fit-paper-ml"], 3, "This is the paper's point estimate"),
        (["fit-paper-posterior"], 6, "NOT CONVERGED"),
        ([], 0, "have not been fitted yet"),
    ],
)
def test_any_stages_will_do(run, page, tmp_path, stages, images, words):
    partial = copy_with(run, tmp_path / "run", *stages)
    own = page_of(partial)
    assert (len(own.images), (partial / "gaps_and_efficiency.png").exists()) == (images, bool(images))
    assert words in own.text


def test_a_users_fit_has_its_own_page_which_says_what_was_changed(run, page, tmp_path, monkeypatch):
    own, odd = copy_with(run, tmp_path / "run"), r"<i onclick='x()'>$\oops$ é"
    with gaiastate.build_model(own, "paper") as model:
        pm.Potential(MARKUP, -model["r"] * pm.HalfNormal(odd))
    with warnings.catch_warnings(action="ignore", category=gaiastate.ConvergenceWarning):
        gaiastate.fit(own, model=pm.do(model, {"q": 20.0}), name="mine", draws=50)

    def with_effects(folder, summary):
        flags = read_flags(folder)
        stars = np.unique(flags.star)
        covariates = Covariates.of(flags, [MARKUP], stars, {MARKUP: np.arange(len(stars)) % 2.0})
        effect = np.full((100, 1), np.log(0.5))
        effects = Effects.of(covariates, effect, covariates.look_up(flags))
        return replace(fitted_state(folder, summary), effects=effects)

    monkeypatch.setattr(evidence, "fitted_state", with_effects)
    result = CliRunner().invoke(app, ["report", str(own), "--model", "mine"], catch_exceptions=False)
    assert result.output == f"Report: {own / 'report-mine.html'}\n"
    assert (own / "report.html").read_bytes() == (run / "report.html").read_bytes()
    mine = Page((own / "report-mine.html").read_text(encoding="utf-8"))
    for words in ("your own model, mine. It is paper, with", "q fixed at 20", f"potential {MARKUP}", odd):
        assert words in mine.text
    assert f"{MARKUP}−0.693−0.693 to −0.693 0 to 11.00000.5000" in mine.text
    assert "The mine posterior has not converged" in mine.text
    assert not any("onclick" in attrs for _, attrs in mine.tags)
    assert "run gaiastate report with --model mine" in page_of(own).text
    with pytest.raises(gaiastate.InputError, match=r"unknown model '../other'; choose from .*mine"):
        gaiastate.report(own, model="../other")
    RunFolder(own).stage("own-mine", lambda scratch: {}, {"seed": 1}, overwrite=True)
    assert not [*own.glob("report*"), *own.glob("*.png")]


def test_one_star_with_no_gap_and_no_list(survey, tmp_path):
    curves = pd.read_parquet(survey.light_curves)
    star = curves[curves["source_id"] == curves["source_id"].mode()[0]].head(5)
    gaiastate.prepare(star, tmp_path / "run", sources=survey.sources, release="dr4")
    gaiastate.fit(tmp_path / "run", method="ml")
    result = CliRunner().invoke(app, ["report", str(tmp_path / "run")])
    assert result.output == f"Report: {tmp_path / 'run' / 'report.html'}\n"
    text = Page((tmp_path / "run" / "report.html").read_text(encoding="utf-8")).text
    for words in ("1 star,", "finds no gap", "too few to measure an efficiency", "no ESA list"):
        assert words in text


@pytest.mark.parametrize("file", ["flags.parquet", "ml-paper.nc"])
def test_a_damaged_file_is_named_and_the_old_report_kept(run, page, tmp_path, file):
    damaged = copy_with(run, tmp_path / "run", "fit-paper-ml")
    (damaged / file).write_bytes((run / file).read_bytes()[:2000])
    with pytest.raises(gaiastate.InputError, match=f"{file}: (is )?damaged"):
        gaiastate.report(damaged)
    assert (damaged / "report.html").read_bytes() == (run / "report.html").read_bytes()


def test_refuses_a_folder_in_use_or_no_run(run, tmp_path):
    with RunFolder(run).locked(), ThreadPoolExecutor(1) as other:
        assert "another gaiastate process" in str(other.submit(gaiastate.report, run).exception())
    with pytest.raises(gaiastate.InputError, match="not a run folder"):
        gaiastate.report(tmp_path)


def test_a_large_run_is_checked_in_whole_revolutions(run):
    every = read_flags(RunFolder(run), count_rejected=False)
    some, step = checked_flags(
        RunFolder(run), count_rejected=False, most=len(pd.read_parquet(run / "flags.parquet")) // 4 + 1
    )
    revolution = t_to_rev(every.t).astype(int)
    kept = every.select(revolution % 4 == int(t_to_rev(some.t[0])) % 4)
    assert step == 4
    for ours, theirs in zip(some, kept, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("esa", "error", "deficit", "headline"),
    [
        ((9, 9, 0.9), 0.004, 1.0, "The fit converged and passes its checks."),
        ((9, 8, 0.9), 0.004, 1.0, "The fit converged, with 1 caution."),
        ((9, 9, 0.8), 0.006, 1.0, "The fit converged, with 2 cautions."),
        ((9, 9, 0.9), 0.004, 3.0, "The fit converged, with 1 caution."),
    ],
)
def test_verdict_follows_its_limits(esa, error, deficit, headline):
    fit = {"model": "full", "method": "posterior", "converged": True, "max_rhat": 1.0, "min_ess": 500}
    fit |= {"start": 0, "end": 100, "gaps": 3, "gap_days": 2.0, "count_rejected": 1}
    scores = {"elpd": [0, -deficit], "elpd_diff": [0, -deficit], "dse": [0, 1], "log_loss": [0.1, 0.1]}
    found = Evidence(
        stages={"fit-full-posterior": {"result": fit}},
        fits={"posterior": fit},
        esa={"posterior": EsaScore(*esa)},
        comparisons={
            ("comparison", "stars"): pd.DataFrame(scores | {"calibration_error": error}, ["paper", "full"])
        },
    )
    assert verdict(found).headline.text == headline
    assert "conditional on the focal plane's profile and the shared dips" in str(verdict(found).findings)
    assert "3 gaps in the data, lasting 2.0 days in all (2.0% of the time)" in verdict(found).result
