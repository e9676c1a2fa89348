"""What was stored in format 1 still opens. `format_1` holds what that release made of one scan."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn

import ctgrad
from ctgrad.metal.weighted import MetalSolver
from tests.scenes import distance

FOLDER = Path(__file__).parent / "format_1"
STORED = torch.load(FOLDER / "tensors.pt", weights_only=True)
Y = STORED["y"]
THEN = {"iterations": 10, "tol": 0, "balance": 3.0, "inner_steps": 3, "texture": 0.0}
MENDED = {
    "FSPDHG": ctgrad.FSPDHG(iterations=10, tol=0),
    "PrePDHG": ctgrad.PrePDHG(iterations=10, tol=0),
    "PolyMAR": ctgrad.PolyMAR(**THEN),
    "layer": ctgrad.PolyMAR(ctgrad.TV(strength=ctgrad.PerIteration([1, 2])), distrust=0.7, **THEN),
}


@pytest.fixture(scope="module")
def pickles():
    return torch.load(FOLDER / "pickles.pt", weights_only=False)


@pytest.mark.parametrize("name", [name for name in STORED["images"] if name not in MENDED])
def test_a_pickled_solver_gives_its_image(pickles, name):
    solver = copy.deepcopy(pickles["solvers"][name])
    if isinstance(solver, MetalSolver):
        assert solver(Y, pickles["A"]).isfinite().all()
        solver.metal.method = "threshold"  # the only one that there was
    assert distance(solver(Y, pickles["A"]), STORED["images"][name]) < 1e-3


@pytest.mark.parametrize("name", MENDED)
def test_a_pickle_of_a_mended_method_keeps_its_settings(pickles, name):
    today = copy.deepcopy(MENDED[name])
    today.inner_momentum = 0.0
    torch.testing.assert_close(pickles["solvers"][name](Y, pickles["A"]), today(Y, pickles["A"]))


@pytest.mark.parametrize("format", [2, 3])
def test_a_later_snapshot_of_poly_mar_is_gone_on_from(pickles, format):
    """Only its state has changed since format 1. Each was taken after 5 of these iterations."""
    snapshot = torch.load(FOLDER.with_name("snapshots") / f"format_{format}.pt", weights_only=True)
    solver = ctgrad.PolyMAR(**THEN)
    resumed = solver.solve(Y, pickles["A"], resume=snapshot)
    assert snapshot["format"] == format
    assert torch.equal(resumed.history["change"][:5], snapshot["change"][:, 0])
    assert distance(resumed.image, solver(Y, pickles["A"])) < 0.01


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
    report = make(iterations=10, tol=0).solve(
        Y, pickles["A"], resume=snapshot, callback=lambda at: later.append(at.iteration)
    )
    assert later == [10]
    assert torch.equal(report.history["change"][:5], snapshot["change"][:, 0])
    if name in MENDED:  # the image differs, but it does go on from the stored state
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
