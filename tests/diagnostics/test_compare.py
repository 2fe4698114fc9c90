"""Cross-validation on simulated flags whose model is known."""

import numpy as np
import pytest
import xarray as xr

from gaiastate import use_scheduler
from gaiastate.diagnostics.compare import comparison_table
from gaiastate.diagnostics.cross_validation import cross_validate, ladder
from gaiastate.diagnostics.folds import split
from gaiastate.models.options import MODELS
from tests.runs import local_cluster
from tests.synthetic import draw_flags, off_at


def survey(row_dips):
    rng = np.random.default_rng(0)
    flags = draw_flags(rng, [8000] * 3, 15, 4.0, 0.1, 1.6, 0.4, 1.0)[0]
    for row in range(7 * row_dips):
        flags.detected[(flags.site % 7 == row) & off_at(rng, flags.t, 5.0, 0.1)] = False
    return flags


@pytest.mark.parametrize("row_dips", [True, False])
def test_picks_the_generating_model_and_no_needless_option(row_dips):
    flags = survey(row_dips)
    models = {"baseline": None} | {name: MODELS[name] for name in ("hierarchical", "full")}
    table = comparison_table(cross_validate(flags, models, split(flags, "stars", 2, seed=0)))
    score = table["gain"] / table["gain_se"]
    assert score["hierarchical"] > 2
    assert score["full"] > 5 if row_dips else score["full"] < 2
    assert table.loc["full", "calibration_error"] < 0.01


@pytest.mark.parametrize("scheme", ["stars", "time"])
def test_a_clusters_own_flags_never_reach_its_prediction(scheme):
    flags = draw_flags(np.random.default_rng(1), [3000], 10, 4.0, 0.1, 1.0, 0.4, 1.0)[0]
    folds = split(flags, scheme, 2, seed=0)
    cluster = folds.cluster(flags.star, flags.t)

    def scores(detected):
        return cross_validate(flags._replace(detected=detected), {"baseline": None}, folds)["elpd"][0, 0]

    # With fold 0's outcomes hidden, log p and log(1 - p) of a lone flag there must belong to one p.
    lone = np.flatnonzero(folds.fold[cluster] == 0)[0]
    keep = (cluster != cluster[lone]) | (np.arange(len(cluster)) == lone)
    flags, cluster, lone = flags.select(keep), cluster[keep], keep[:lone].sum()
    hit, miss = (scores(np.where(folds.fold[cluster] == 0, value, flags.detected)) for value in (True, False))
    assert np.exp(hit[cluster[lone]]) + np.exp(miss[cluster[lone]]) == pytest.approx(1)


def test_folds_score_the_same_on_a_cluster():
    flags = draw_flags(np.random.default_rng(2), [1500] * 2, 8, 4.0, 0.1, 1.0, 0.4, 1.0)[0]
    arguments = flags, {"baseline": None, "hierarchical": MODELS["hierarchical"]}, split(flags, "stars", 2, 0)
    local = cross_validate(*arguments)
    with local_cluster(1, threads=2) as cluster, use_scheduler(cluster.scheduler_address):
        xr.testing.assert_identical(cross_validate(*arguments), local)
        assert cluster.scheduler.n_tasks == 4


def test_errors_come_from_the_scatter_between_clusters():
    elpd = -np.random.default_rng(0).gamma(5, size=(2, 400))
    counts = dict.fromkeys(("count", "expected"), (("model", "level"), [[50.0, 50]] * 2))
    scores = xr.Dataset(
        {
            "elpd": (("crossings", "model", "cluster"), [elpd, elpd]),
            "flags": (("crossings", "cluster"), np.full((2, 400), 30)),
            "detected": (("model", "level"), [[50.0, 50], [48, 51]]),
            **counts,
        },
        coords={"crossings": ["all", "on_ccd"], "model": ["a", "b"]},
        attrs={"folds": 5},
    )
    table, difference = comparison_table(scores), elpd[1] - elpd[0]
    assert table.loc["b", "gain"] == pytest.approx(difference.mean() / 30)
    assert table.loc["b", "gain_se"] == pytest.approx(difference.std() / 20 / 30)
    assert table["dse"].max() == pytest.approx(difference.std() * 20, rel=0.01)
    assert table["calibration_error"].tolist() == pytest.approx([0, 0.03])


def test_the_ladder_climbs_from_paper_through_hierarchical_to_full():
    steps = list(ladder().values())
    assert (steps[0], steps[-1]) == (MODELS["paper"], MODELS["full"])
    assert MODELS["hierarchical"] in steps
