"""What a release stored still opens. `format_1` and `release_2` hold what two made of one scan."""

import copy
import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import ctgrad
from ctgrad.app.settings import digest, fingerprint
from ctgrad.metal.regions import grown
from ctgrad.metal.weighted import MetalSolver
from ctgrad.migrations import upgraded_config
from tests.app.folders import image
from tests.scenes import distance

FOLDER = Path(__file__).parent / "format_1"
STORED = torch.load(FOLDER / "tensors.pt", weights_only=True)
Y = STORED["y"]
THEN = {"iterations": 10, "tol": 0, "balance": 3.0, "inner_steps": 3, "texture": 0.0}
THEN |= {"distrust": 0.4, "sinogram_steps": 0, "view_step": 1}
SECOND = Path(__file__).parent / "release_2"
# PolyMAR's model has been corrected since: the first release left a haze in air and spread the
# metal over its rim. So its images agree with the stored ones only in the tissue, to within this.
CORRECTED = {"PolyMAR": 0.07, "layer": 0.16}


@pytest.fixture(scope="module")
def pickles():
    return torch.load(FOLDER / "pickles.pt", weights_only=False)


@pytest.mark.parametrize("name", [name for name in STORED["images"] if name not in CORRECTED])
def test_a_pickled_solver_gives_its_image(pickles, name):
    solver = copy.deepcopy(pickles["solvers"][name])
    if isinstance(solver, MetalSolver):
        assert solver(Y, pickles["A"]).isfinite().all()
        solver.metal.method = "threshold"  # the only one that there was
    assert distance(solver(Y, pickles["A"]), STORED["images"][name]) < 1e-3


@pytest.mark.parametrize("name", CORRECTED)
def test_a_pickle_of_poly_mar_keeps_its_settings_and_its_tissue(pickles, name):
    report, stored = pickles["solvers"][name].solve(Y, pickles["A"]), STORED["images"][name]
    tissue = ~grown(report.details["metal"] > 0, 2)
    assert distance(report.image[tissue], stored[tissue]) < CORRECTED[name]
    trained = {"regularizer": ctgrad.TV(strength=ctgrad.PerIteration([1, 2])), "distrust": 0.7}
    today = ctgrad.PolyMAR(**THEN | (trained if name == "layer" else {}))
    today.inner_momentum = 0.0
    torch.testing.assert_close(report.image, today(Y, pickles["A"]))


def test_the_second_releases_pickles_give_their_images(pickles):
    stored = torch.load(SECOND / "pickles.pt", weights_only=False)
    for name, solver in stored["solvers"].items():
        # Its PolyMAR left a halo, and was noisier than NMAR far from the metal.
        limit = 0.07 if isinstance(solver, ctgrad.PolyMAR) else 1e-4
        assert distance(solver(Y, pickles["A"]), stored["images"][name]) < limit, name
    assert torch.equal(stored["report"].image, stored["images"]["PDHG"])
    assert stored["metal"].background == stored["metal"].bulk > 0


def test_the_second_releases_run_repeats_and_counts_as_finished(app, tmp_path, capsys):
    stored = shutil.copytree(SECOND / "run", tmp_path / "run")
    np.testing.assert_allclose(
        image(app("--config-path", stored, into="again")), image(stored), atol=1e-5
    )
    keys = "algo=pdhg data=head grid.size=24 geometry.angles=24 geometry.bins=40 algo.iterations=10"
    app(*keys.split(), "resume=true")
    assert "finished already" in capsys.readouterr().out


def test_a_regularizer_may_define_force(pickles):
    class Halved(ctgrad.TV):
        def force(self, dual, grid, values):
            return super().force(dual, grid, values) / 2

    halved, usual = (ctgrad.PDHG(each(), 5)(Y, pickles["A"]) for each in (Halved, ctgrad.TV))
    assert distance(halved, usual) > 1e-3


@pytest.mark.parametrize("format", [2, 3, 4])
def test_a_later_snapshot_of_poly_mar_is_gone_on_from(pickles, format):
    """Only its state has changed since format 1. Each was taken after 5 of these iterations."""
    snapshot = torch.load(FOLDER.with_name("snapshots") / f"format_{format}.pt", weights_only=True)
    solver = ctgrad.PolyMAR(**THEN)
    resumed = solver.solve(Y, pickles["A"], resume=snapshot)
    assert snapshot["format"] == format
    assert torch.equal(resumed.history["change"][:5], snapshot["change"][:, 0])
    assert distance(resumed.image, solver(Y, pickles["A"])) < 0.01


def test_a_snapshot_that_holds_every_view_is_gone_on_from_with_fewer(pickles):
    snapshot = torch.load(FOLDER.with_name("snapshots") / "format_3.pt", weights_only=True)
    solver = ctgrad.PolyMAR(**THEN | {"view_step": 2})
    resumed = solver.solve(Y, pickles["A"], resume=snapshot)
    assert torch.equal(resumed.history["change"][:5], snapshot["change"][:, 0])
    assert distance(resumed.image, ctgrad.PolyMAR(**THEN)(Y, pickles["A"])) < 0.15


def test_a_stored_config_of_poly_mar_iterates_as_it_did():
    stored = {"algo": {"class": "PolyMAR"}, "data": {}, "geometry": {}}
    upgraded = upgraded_config(stored)
    assert (upgraded["algo"]["view_step"], upgraded["algo"]["sinogram_steps"]) == (1, 0)
    assert fingerprint(upgraded) == digest(stored)


def test_other_pickles_open_whole(pickles):
    assert distance(pickles["report"].image, STORED["images"]["CGLS"]) == 0
    labels, *_ = pickles["metal"]
    assert labels.max() == 2
    assert pickles["dataset"][1].sinogram.shape == Y.shape
    assert pickles["preprocessing"].binning == 2
    assert pickles["fbp"] is ctgrad.fbp


@pytest.mark.parametrize("name", STORED["snapshots"])
def test_a_snapshot_is_gone_on_from(pickles, name):
    snapshot, make = STORED["snapshots"][name], getattr(ctgrad, name)
    later = []
    if name in ("FSPDHG", "PrePDHG"):
        make = functools.partial(make, metal=ctgrad.MetalMasks(method="threshold"))
    report = make(iterations=10, tol=0).solve(
        Y, pickles["A"], resume=snapshot, callback=lambda at: later.append(at.iteration)
    )
    assert later == [10]
    assert torch.equal(report.history["change"][:5], snapshot["change"][:, 0])
    if name in CORRECTED:  # the image differs, but it does go on from the stored state
        blank = snapshot | {"state": [0 * tensor for tensor in snapshot["state"]]}
        other = make(iterations=10, tol=0).solve(Y, pickles["A"], resume=blank).image
        assert distance(report.image, STORED["images"][name]) < distance(
            other, STORED["images"][name]
        )
    else:
        assert distance(report.image, STORED["images"][name]) < 1e-3


def test_a_state_dict_loads():
    strength = ctgrad.PerIteration(nn.Parameter(torch.zeros(2)))
    layer = ctgrad.PolyMAR(ctgrad.TV(strength=strength), distrust=nn.Parameter(torch.tensor(1.0)))
    layer.load_state_dict(STORED["state_dict"])
    assert (layer.distrust.item(), strength.values.tolist()) == (pytest.approx(0.7), [1, 2])


def test_the_roll_has_its_earlier_name_too():
    beam = ctgrad.ParallelBeam(angles=60, bins=48, rows=24)
    shape = ctgrad.phantoms.Ellipse((5, 2, 0), (9, 6, 8))
    upright, rolled = (0.02 * shape.chords(each) for each in (beam, beam.replaced(roll=0.05)))
    lean = ctgrad.scans.find_lean(rolled, beam)
    assert lean == pytest.approx(0.05, abs=0.01)
    aligned = ctgrad.scans.align_views(rolled, lean=lean, beam=beam)
    assert torch.equal(aligned, ctgrad.scans.align_views(rolled, roll=lean, beam=beam))
    assert (aligned - upright).norm() < 0.7 * (rolled - upright).norm()
