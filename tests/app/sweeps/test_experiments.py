"""Every experiment at a small size, and the tuning that its table rests on."""

import csv

import pytest

from ctgrad.app.settings import choices
from ctgrad.app.sweeps.points import Bench

SMALL = ("grid.size=24", "geometry.angles=24", "geometry.bins=40", "experiment.widen=0")
ONE_POINT = ("algo.iterations=20", "regularizer.strength=1", "algo.strength=1")
# What is run, the leading measure, and a method that must beat another by it. At this size and
# after 20 iterations most rankings are chance, so `WINNERS` holds those on larger scans.
CASES = {
    "few_views": ("mouse_finer,TV,TGV", "psnr", None),
    "few_views_count": ("views_9,TV,'TV as published'", "psnr", ("TV", "TV as published")),
    "few_views_noisy": ("polynomial,TV,TGV", "psnr", None),
    "few_views_phases": ("photons_2e6,TV,TGV", "psnr", None),
    "fractional": ("low_dose,SART,TFV,'TFV as published'", "psnr", ("TFV", "TFV as published")),
    "hardening": ("'CPLS as published','MAC as published',FBP,CPLS", "rse", None),
    "metal": (
        "NCAT,'TV inpainting','FS-PDHG as published','Pre-PDHG as published',FS-PDHG",
        "hu_rmse_outside_metal",
        None,
    ),
    "metal_alpha": ("'α = 0','α = 1'", "hu_rmse_outside_metal", None),
    "metal_convergence": ("Pre-PDHG,FS-PDHG", "psnr", None),
    "metal_parameters": ("'as published','ρ = 0.001'", "psnr", None),
    "metal_weights": ("NCAT,'binary trace','overlap only'", "hu_rmse_outside_metal", None),
    "spectral": ("TV,'TV and low rank as published'", "psnr", None),
}


def table(folder):
    with (folder / "table.csv").open(encoding="utf-8-sig") as file:
        return {row["method"]: row for row in csv.DictReader(file)}


def test_no_experiment_is_left_out():
    assert set(choices("experiment")) == {*CASES, "none", "fractional_order"}


@pytest.mark.parametrize("name", CASES)
def test_an_experiment_gives_a_table(app, name):
    only, metric, order = CASES[name]
    with_prior = name.startswith(("frac", "metal", "spectral"))
    keys = [*SMALL, ONE_POINT[0], ONE_POINT[2 - with_prior], f"experiment.only=[{only}]"]
    keys += ["data.phase=0,0.5"] * (name == "few_views_phases")
    scores = {m: float(row[metric]) for m, row in table(app(f"experiment={name}", *keys)).items()}
    assert len(set(scores.values())) == len(scores) > 1
    assert all(0 < score < {"psnr": 80, "rse": 0.3}.get(metric, 1000) for score in scores.values())
    if order:
        assert (scores[order[0]] > scores[order[1]]) == (metric == "psnr")


# The scan, the measure, the methods from the best to the worst, and the keys.
WINNERS = {
    "hardening": (
        "casting",
        "rse",
        ("CPLS", "FBP"),
        "grid.size=96 geometry.bins=96 geometry.angles=90 algo.strength=1",
    ),
    "metal": (
        "NCAT",
        "hu_rmse_near_metal",
        ("poly_mar", "TV-MAR", "NMAR", "FBP"),
        "grid.size=64 geometry.angles=120 geometry.bins=112 algo.iterations=80"
        " regularizer.strength=0.25",
    ),
    "few_views_count": (
        "views_18",
        "psnr",
        ("TGpV", "TV", "TV as published"),
        "grid.size=64 geometry.bins=180 algo.iterations=400",
    ),
    "fractional": (
        "low_dose",
        "psnr",
        ("TFV", "SART"),
        "grid.size=64 geometry.angles=24 geometry.bins=92 regularizer.strength=0.03"
        " algo.iterations=200",
    ),
    "spectral": (
        "vials",
        "psnr",
        ("TV and low rank", "TV", "FBP"),
        "grid.size=48 geometry.angles=45 geometry.bins=60 regularizer.strength=1",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WINNERS)
def test_the_methods_rank_as_the_manual_says(app, name):
    scan, metric, order, keys = WINNERS[name]
    only = ",".join(f"'{each}'" for each in (scan, *order))
    rows = table(app(f"experiment={name}", f"experiment.only=[{only}]", SMALL[3], *keys.split()))
    scores = [float(rows[each][metric]) for each in order]
    assert scores == sorted(scores, reverse=metric == "psnr")


def test_the_sweep_of_the_fractional_order(app):
    keys = *SMALL[:3], "algo.iterations=5", "sweep.regularizer.strength=[1]"
    assert (app("experiment=fractional_order", *keys) / "sweep.csv").read_text().count("\n") == 8


@pytest.mark.parametrize("widen", [0, 6])
def test_a_grid_grows_past_its_edge_or_the_table_says_so(app, tmp_path, widen):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/mine.yaml").write_text(
        "defaults: [/shared/experiment@_here_, _self_]\ntitle: mine\n"
        "scans: {thorax: data=ncat data.metal=none}\nmethods:\n"
        "  far: algo=pdhg algo.tol=0 algo.iterations=30 regularizer.strength=1,2\n"
        "  short: algo=pdhg algo.iterations=3\n"
    )
    run = app("--config-dir", "mine", "experiment=mine", *SMALL[:3], f"experiment.widen={widen}")
    text, best = (run / "table.md").read_text(), table(run)["far"]["tuned"]
    assert "not converged" in text
    assert ("is at an edge" in text) == (float(best.partition("=")[2]) == 1) == (widen == 0)


def test_a_point_is_chosen_on_some_repeats_and_scored_on_all(app, monkeypatch):
    solved, solve = [], Bench.solve
    monkeypatch.setattr(
        Bench, "solve", lambda self, each: solved.append(len(each)) or solve(self, each)
    )
    keys = "algo.iterations=5", "algo.strength=0.1,9", "data.phase=0,0.1,0.2,0.3,0.4,0.5"
    run = app("experiment=few_views_phases", "experiment.only=[photons_2e6,TV]", *SMALL, *keys)
    with (run / "table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert solved == [2 * 3, 6]
    assert {row["tuned"] for row in rows} == {"algo.strength=0.1"}
    assert len({row["psnr"] for row in rows}) == 6
