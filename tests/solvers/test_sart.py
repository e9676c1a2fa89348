import numpy as np
import pytest
import torch

from ctgrad import SART, Grid, InputError, ParallelBeam, Projector
from ctgrad.phantoms import Ellipse
from tests.convex import WEIGHTS, A, Y, matrix, optimum
from tests.scenes import SPATIAL, distance, noise


def test_against_astras_sirt():
    astra = pytest.importorskip("astra")
    beam = ParallelBeam(np.arange(20) * 0.157 + 0.05, 24)
    y = 0.1 * Ellipse((2, 1), (8, 6), 0.4).chords(beam).float()
    volume = astra.create_vol_geom(24, 24)
    rays = astra.create_proj_geom("parallel", 1.0, 24, np.arange(20) * 0.157 + 0.05)
    operator = astra.OpTomo(astra.create_projector("linear", rays, volume))
    expected = operator.reconstruct("SIRT", y.numpy(), 30, {"MinConstraint": 0.0})
    found = SART(30, 0)(y, Projector(beam, Grid((24, 24))))
    assert distance(found, torch.tensor(expected)) < 1e-3


def test_it_ends_at_the_weighted_least_squares_cost():
    lengths = torch.tensor(matrix(A).sum(1)).reshape(Y.shape)
    least, _ = optimum(lambda x: 0, weights=WEIGHTS * torch.where(lengths > 0, lengths.rsqrt(), 0))
    report = SART(1200, 0, relaxation=1.9).solve(Y, A, WEIGHTS)
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=0.02)


def test_a_pass_over_subsets_does_the_work_of_as_many_iterations():
    many = Projector(ParallelBeam(50, 24), Grid((16, 16)))
    y = Ellipse((1, 1), (6, 4)).chords(many.beam)
    ordered = SART(3, 0, subsets=6)(y, many)
    assert distance(ordered, SART(18, 0)(y, many)) < 0.03
    assert distance(ordered, SART(3, 0)(y, many)) > 0.2


def test_subsets_in_3d_with_a_batch_that_stops_item_by_item():
    cone = Projector(*SPATIAL["cone"])
    y = cone(noise(*cone.grid.shape).abs())
    weights = noise(2, *y.shape, seed=1).abs()
    solver = SART(12, 1e-5, subsets=3)
    report = solver.solve(torch.stack([0 * y, y]), cone, weights)
    assert report.iterations.tolist() == [5, 12]
    torch.testing.assert_close(report.image[1], solver(y, cone, weights[1]))


def test_mistakes_are_named():
    with pytest.raises(InputError, match="subsets must be at most the 9 views"):
        SART(subsets=10)(Y, A)
    with pytest.raises(InputError, match="relaxation must be below 2"):
        SART(relaxation=2.0)
