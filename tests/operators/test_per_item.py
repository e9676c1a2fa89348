"""A geometry for each item, against the loop over the items."""

import copy
import pickle

import pytest
import torch
from torch import nn

import ctgrad
from ctgrad import FanBeam, Grid, InputError, Projector
from ctgrad.phantoms import Ellipse
from tests.scenes import noise

GRID = Grid((12, 14), 1.2)
BEAMS = [FanBeam(torch.arange(20) * 0.314 + n, 25, 1.3, 50 + 9 * n, 80 + n) for n in range(3)]
A, EACH = Projector(BEAMS, GRID), [Projector(beam, GRID) for beam in BEAMS]
Y = torch.stack([0.02 * Ellipse((1, 0), (6, 5)).chords(b) for b in BEAMS]) + 0.003 * noise(
    3, 20, 25
)


def looped(function, batch):
    return torch.stack([function(item, own) for item, own in zip(batch, EACH, strict=True)])


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x, A: A(x), (3, 2, 12, 14)),
        (lambda y, A: A.T(y), (3, 20, 25)),
        (lambda x, A: A[::3](x), (3, 12, 14)),
        (lambda y, A: ctgrad.fbp(y, A, "hann"), (3, 2, 20, 25)),
        (ctgrad.photon_weights, (3, 20, 25)),
        (ctgrad.learning.LearnedPrimalDual("small", iterations=1).double(), (3, 20, 25)),
        (lambda y, A: ctgrad.learning.left_out_loss(ctgrad.fbp, y, A), (3, 20, 25)),
    ],
)
def test_values_and_gradients_are_those_of_the_loop(function, shape):
    given = noise(*shape).requires_grad_()
    results = function(given, A), looped(function, given)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(
        *(torch.autograd.grad(each.square().sum(), given) for each in results)
    )


def test_one_image_is_shared_and_copies_work():
    x = noise(*GRID.shape)
    for each in (A, copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        torch.testing.assert_close(each(x), looped(lambda x, A: A(x), [x] * 3))


def test_each_item_has_its_own_parameters_stop_and_report():
    strengths = [0.3, 1.0, 9.0]
    report = ctgrad.PDHG(ctgrad.TV(strength=torch.tensor(strengths)), tol=2e-3).solve(Y, A)
    assert len(set(report.iterations.tolist())) > 1
    for n, strength in enumerate(strengths):
        alone = ctgrad.PDHG(ctgrad.TV(strength=strength), tol=2e-3).solve(Y[n], EACH[n])
        torch.testing.assert_close(report.image[n], alone.image)
        torch.testing.assert_close(
            report.history["change"][: alone.iterations, n], alone.history["change"]
        )
        assert report.history["change"][alone.iterations :, n].isnan().all()
        assert report.parameters["regularizer.weight"][n] == alone.parameters["regularizer.weight"]


def test_each_beams_parameters_are_learned():
    centres = [nn.Parameter(torch.tensor(at)) for at in (11.0, 12.5)]
    B = Projector([FanBeam(20, 25, 1.3, 50, 80, center=at) for at in centres], GRID)
    (B(noise(*GRID.shape))[1] * Y[0]).sum().backward()
    assert len(list(B.parameters())) == 2
    assert centres[0].grad == 0 != centres[1].grad


def test_other_shapes_and_counts_are_refused():
    with pytest.raises(InputError, match="beam 1 has"):
        Projector([BEAMS[0], BEAMS[1][::2]], GRID)
    with pytest.raises(InputError, match="at least one beam"):
        Projector([], GRID)
    with pytest.raises(InputError, match="each of 3 items"):
        ctgrad.PDHG()(Y[:2], A)
