"""A large volume stops once it is close to its limit."""

import pytest

from ctgrad import PDHG, ConeBeam, Grid, Projector
from ctgrad.phantoms import Ellipse
from ctgrad.solvers import pdhg
from tests.scenes import distance, noise


@pytest.mark.parametrize("views", [45, 15])
def test_it_stops_sooner_and_within_a_percent(views, monkeypatch):
    A = Projector(ConeBeam(views, 24, 48, 1.5, 200, 300, center=24.2), Grid((16, 32, 32)))
    shapes = Ellipse((1, 0, 0), (14, 12, 7)), Ellipse((4, 2, 1), (4, 3, 3))
    y = (0.02 * sum(each.chords(A.beam) for each in shapes) + 0.01 * noise(*A.beam.shape)).float()
    limit, usual, layer = PDHG(tol=1e-5)(y, A), PDHG().solve(y, A), PDHG(iterations=12)(y, A)
    monkeypatch.setattr(pdhg, "_LARGE", 1)
    early = PDHG().solve(y, A)
    assert early.converged and early.iterations < usual.iterations
    assert distance(early.image, limit) < 0.012
    assert distance(PDHG(iterations=12)(y, A), layer) == distance(PDHG(tol=1e-5)(y, A), limit) == 0
