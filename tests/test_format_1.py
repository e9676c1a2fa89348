"""What ctgrad stored in format 1 still opens. `format_1` holds what that release made of one scan."""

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


@pytest.fixture(scope="module")
def pickles():
    return torch.load(FOLDER / "pickles.pt", weights_only=False)


@pytest.mark.parametrize("name", STORED["images"])
def test_a_pickled_solver_gives_its_image(pickles, name):
    """A metal method now finds a better outline, and poly_mar shows the metal in another way."""
    solver, expected = pickles["solvers"][name], STORED["images"][name]
    image = solver(Y, pickles["A"]).detach()
    if isinstance(solver, MetalSolver):
        tissue = nn.functional.max_pool2d(expected[None], 3, 1, 1)[0] < 0.05
        assert distance(image[tissue], expected[tissue]) < 0.15
        assert image[expected > 0.15].min() > 0.08
    else:
        assert distance(image, expected) < 1e-3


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
    report = make(iterations=10, tol=0).solve(Y, pickles["A"], resume=snapshot)
    assert report.iterations == 10
    assert torch.equal(report.history["change"][:5], snapshot["change"][:, 0])
    assert distance(report.image, STORED["images"][name]) < (0.3 if name == "PolyMAR" else 0.03)


def test_a_state_dict_loads():
    strength = ctgrad.PerIteration(nn.Parameter(torch.zeros(2)))
    layer = ctgrad.PolyMAR(ctgrad.TV(strength=strength), distrust=nn.Parameter(torch.tensor(1.0)))
    layer.load_state_dict(STORED["state_dict"])
    assert (layer.distrust.item(), strength.values.tolist()) == (pytest.approx(0.7), [1, 2])
