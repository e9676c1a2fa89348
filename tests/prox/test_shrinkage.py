import pytest
import torch

from ctgrad import InputError
from ctgrad.prox import PShrink
from tests.scenes import noise


@pytest.mark.parametrize("dim", [None, -1])
def test_soft_thresholding_against_brute_force(dim):
    plane = torch.cartesian_prod(*[torch.arange(-125, 126, dtype=torch.float64) / 50] * 2)
    points = noise(20, 2)
    cost = torch.cdist(points, plane).square() / 2 + 0.6 * plane.norm(2 if dim else 1, -1)
    best = plane[cost.argmin(-1)]
    torch.testing.assert_close(PShrink(0.6, dim=dim)(points), best, atol=0.02, rtol=0)


@pytest.mark.parametrize("p", [0.0, 0.5, 0.9])
def test_p_shrinkage_minimises_chartrands_penalty(p):
    """The penalty g is defined by: z² / 2 + t g(z) is the conjugate of x² / 2 − t h(x)."""
    t, x = 0.6, torch.linspace(0, 5, 1001, dtype=torch.float64)
    far = (x / t).log() if p == 0 else ((x / t) ** p - 1) / p
    huber = torch.where(x <= t, x**2 / 2, t**2 * (far + 0.5))
    penalty = (x[:, None] * x - (x**2 / 2 - huber)).amax(-1) - x**2 / 2
    points = torch.linspace(0, 3, 31, dtype=torch.float64)
    best = x[((points[:, None] - x) ** 2 / 2 + penalty).argmin(-1)]
    torch.testing.assert_close(PShrink(t, p)(-points), -best, atol=0.01, rtol=0)


def test_the_papers_formula_for_groups():
    x = noise(3, 40)
    size = x.norm(dim=0)
    expected = (size - 1.4 ** (2 - 0.7) * size ** (0.7 - 1)).clamp_min(0) * x / size
    assert 0 < (expected == 0).sum() < x.numel()
    torch.testing.assert_close(PShrink(1.4, 0.7, dim=0)(x), expected)


@pytest.mark.parametrize("dim", [None, 0])
def test_gradients_are_right_and_finite_at_zero(dim):
    def shrink(x, threshold, p):
        return PShrink(threshold, p, dim)(x)

    inputs = [noise(2, 6), torch.tensor(0.8).double(), torch.tensor(0.6).double()]
    assert torch.autograd.gradcheck(shrink, [each.requires_grad_() for each in inputs])
    for threshold in (0.0, 0.5):
        values = ([[0.0, 0.2, 30.0]], threshold, 0.6)
        inputs = [torch.tensor(each, requires_grad=True) for each in values]
        gradients = torch.autograd.grad(shrink(*inputs).sum(), inputs)
        assert all(each.isfinite().all() for each in gradients)


def test_p_above_1_is_refused():
    with pytest.raises(InputError, match="p must be finite and from 0 to 1"):
        PShrink(p=1.5)
