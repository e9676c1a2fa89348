"""Each surrogate touches its penalty, lies above it, and has autograd's gradient."""

import itertools

import pytest
import torch

from ctgrad import TV, Grid, LowRank, NonLocal, SmoothTV, Sum
from ctgrad.parameters import map_tensors
from ctgrad.regularizers.surrogate import Noise
from tests.scenes import OBLONG, VOLUME, noise

PENALTIES = {
    "TV": SmoothTV(),
    "anisotropic TV": SmoothTV(isotropic=False),
    "low rank": LowRank(size=4, threshold=6.0),
    "nuclear norm": LowRank(p=1.0, size=3, stride=1, centred=False, scale=1.0),
    "non-local": NonLocal(),
    "joint non-local": NonLocal(joint=True, patch=0, reach=2),
    "sum": Sum(TV(), LowRank() + NonLocal(), strength=0.7),
}


def tuned(penalty, image, grid):
    spread = 0.5 + noise(*image.shape[:2], *[1] * grid.ndim, seed=5).abs()
    known = Noise(2 * spread**2, spread)
    values = map_tensors(lambda t: t.reshape([1] * image.ndim), penalty.given(image))
    return penalty.tune(penalty.prepare(values, image, grid, known), grid, known)


@pytest.mark.parametrize("grid", [OBLONG, VOLUME], ids=["2D", "3D"])
@pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
def test_the_surrogate_majorises(penalty, grid):
    x = noise(2, 3, *grid.shape)
    x[1, :, ..., :8] = 0.3  # flat, so with zero differences and repeated singular values
    values = tuned(penalty, x + noise(*x.shape, seed=1), grid)
    cost = penalty.cost(x.requires_grad_(), grid, values)
    gradient, curvature = penalty.surrogate(x.detach(), grid, values)
    torch.testing.assert_close(gradient, torch.autograd.grad(cost.sum(), x)[0])
    checks = (-1.0) ** sum(torch.meshgrid(*map(torch.arange, grid.shape), indexing="ij"))
    for way, size in itertools.product((checks, noise(*x.shape, seed=2)), (0, 1e-3, 0.1, 10)):
        step = size * way.double()
        bound = cost + (gradient * step + curvature * step**2 / 2).flatten(1).sum(1)
        slack = bound - penalty.cost(x.detach() + step, grid, values)
        assert (slack >= -1e-9).all()
        assert size > 1e-3 or (slack <= 1e-4 * cost).all()


@pytest.mark.parametrize(
    "penalty", [SmoothTV(smoothing=1.0), LowRank(threshold=9.0), NonLocal(reach=1, patch=0)]
)
def test_half_the_curvature_would_not_lie_above(penalty):
    """The notes print the curvature of TV and of the patch term at half its value."""
    grid, x = Grid((16, 16)), torch.zeros(1, 2, 16, 16).double()
    values = tuned(penalty, x, grid)
    step = 1e-3 * (-1.0) ** (
        torch.arange(16)[:, None] * (not isinstance(penalty, NonLocal)) + torch.arange(16)
    )
    rise = penalty.cost(x + step, grid, values) - penalty.cost(x, grid, values)
    bound = (penalty.surrogate(x, grid, values).curvature * step**2 / 2).sum()
    assert bound / 2 < rise <= bound * (1 + 1e-6)


def test_the_costs_are_the_stated_ones():
    grid, x = Grid((6, 8)), noise(1, 3, 6, 8)
    down, right = x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])
    tv = SmoothTV(2.0, smoothing=0.1)
    expected = 2 * (down**2 + right**2 + 0.01).sqrt().sum()
    assert tv.cost(x, grid, tuned(tv, x, grid)) == pytest.approx(expected.item())
    low = LowRank(2.0, p=1.0, threshold=1e-9, scale=1.0, size=4, stride=2, centred=False)
    blocks = [x[0, :, i : i + 4, j : j + 4].flatten(1) for i in (0, 2) for j in (0, 2, 4)]
    expected = 2 * sum(torch.linalg.matrix_norm(block, "nuc") for block in blocks)
    assert low.cost(x, grid, tuned(low, x, grid)) == pytest.approx(expected.item())


def test_non_local_is_the_dense_formula_with_rows_that_add_up_to_1():
    grid, x = Grid((6, 8)), noise(1, 1, 6, 8)
    prior = NonLocal(2.0, guide=noise(6, 8, seed=3), patch=0)
    values = tuned(prior, x, grid)
    places = torch.cartesian_prod(torch.arange(6), torch.arange(8)).double()
    guide, flat = values.guide.flatten(), x.flatten()
    dense = (-(((guide[:, None] - guide) / 1.5) ** 2)).exp() * (
        torch.cdist(places, places, torch.inf) <= 2
    )
    dense = dense / dense.sum(1, keepdim=True)
    assert not torch.allclose(dense, dense.T)  # so the notes' short formula does not apply
    expected = 2 * (dense * (flat[:, None] - flat) ** 2).sum()
    assert prior.cost(x, grid, values) == pytest.approx(expected.item())


def test_sums_name_their_terms():
    total = TV(strength=2.0) + LowRank() + NonLocal() + LowRank(size=4)
    assert list(dict(total.named_children())) == [
        "smooth_tv",
        "low_rank",
        "non_local",
        "low_rank_3",
    ]
    assert (total.smooth_tv.strength, total.joins_bins) == (2.0, True)
