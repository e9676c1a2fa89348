import pytest
import torch

from ctgrad import Grid
from ctgrad.operators import Gradient
from ctgrad.phantoms import mouse, polynomial

GRID = Grid((256, 256), 0.1)


def density(phantom, grid=GRID):
    return sum(phantom.paint(grid).values())


def test_the_mouse_breathes_and_stays_in_view():
    empty, full, again = (density(mouse(phase)) for phase in (0.0, 0.5, 1.0))
    lungs = [((image > 0.3) & (image < 0.5)).sum() for image in (empty, full)]
    assert lungs[1] > 1.15 * lungs[0]
    torch.testing.assert_close(again, empty)
    x, y = GRID.coordinates()
    assert full[x**2 + y**2 > 12.5**2].max() == 0


def test_the_mouse_is_the_middle_slice_of_a_volume():
    volume = density(mouse(0.2), Grid((61, 64, 64), 0.4))
    torch.testing.assert_close(
        volume[30], density(mouse(0.2), Grid((64, 64), 0.4)), atol=1e-4, rtol=0
    )
    assert (volume[10] - volume[30]).abs().max() > 0.5


def test_the_polynomial_has_sparse_third_differences_but_no_sparse_gradient():
    image = density(polynomial())
    inside = image > 0
    assert (Gradient()(image).norm(dim=0)[inside] > 1e-4).float().mean() > 0.95
    assert (image.diff(n=3).abs()[inside[:, 3:]] > 1e-4).float().mean() < 0.25
    assert image.max().item() == pytest.approx(2.5, abs=0.1)
