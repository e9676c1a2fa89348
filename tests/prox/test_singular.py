import pytest
import torch

from ctgrad.prox import SingularShrink, generalised_huber
from ctgrad.prox.singular import shrink_singular_values, singular_values
from tests.scenes import distance, noise


def matrix(*values):
    left, right = (torch.linalg.qr(noise(n, 4, seed=n)).Q for n in (7, 4))
    return left * torch.tensor(values).double() @ right.T


@pytest.mark.parametrize("p", [1.0, 0.4, 0.0])
def test_shrinkage_is_the_formula_on_an_svd(p):
    for x in (noise(5, 9, 4), noise(5, 3, 8)):
        U, sizes, V = torch.linalg.svd(x, full_matrices=False)
        shrunk = (sizes - 1.8 ** (2 - p) * sizes ** (p - 1)).clamp_min(0)
        torch.testing.assert_close(SingularShrink(1.8, p)(x), U * shrunk[:, None] @ V)
        torch.testing.assert_close(singular_values(x), sizes.flip(-1))


@pytest.mark.parametrize(
    "values",
    [
        (3, 2, 1, 0.2),
        (2, 2, 2, 2),
        (3, 3, 0.1, 0.1),
        (2, 0, 0, 0),
        (0, 0, 0, 0),
        (2, 2 + 1e-7, 1, 0),
    ],
)
def test_the_backward_pass_at_repeated_and_zero_singular_values(values):
    parameters = [torch.tensor(each).double().requires_grad_() for each in (0.5, 0.6)]
    for x in (matrix(*values), matrix(*values).T):
        assert torch.autograd.gradcheck(shrink_singular_values, [x.requires_grad_(), *parameters])


def test_float32_resolves_a_small_singular_value_beside_a_large_one():
    left = matrix(1000, 0.3, 0.2, 0.01).float()
    small = (left - SingularShrink(0.1)(left)).double()
    assert distance(small, matrix(0.1, 0.1, 0.1, 0.01)) < 0.01


def test_each_matrix_may_have_its_own_threshold():
    x, thresholds = noise(3, 5, 4), torch.tensor([0.0, 1.0, 100.0])
    expected = torch.stack([x[0], SingularShrink(1.0)(x[1]), 0 * x[2]])
    torch.testing.assert_close(SingularShrink(thresholds)(x), expected)


@pytest.mark.parametrize("p", [1.0, 0.5, 0.1])
def test_huber_is_smooth_with_the_corrected_delta_only(p):
    mu = 0.3
    t, x = mu ** (1 / (2 - p)), torch.linspace(-3, 3, 601).double().requires_grad_()
    outer = x.abs() ** p / p - (1 / p - 0.5) * mu ** (p / (2 - p))
    value = generalised_huber(x, t, p)
    torch.testing.assert_close(value, torch.where(x.abs() <= t, x**2 / (2 * mu), outer))
    shrunk = SingularShrink(t, p)(x[:, None, None]).flatten()
    torch.testing.assert_close(torch.autograd.grad(value.sum(), x)[0], (x - shrunk) / mu)
    sides = generalised_huber(torch.tensor([t - 1e-9, t + 1e-9], dtype=torch.float64), t, p)
    assert sides[0] == pytest.approx(sides[1])
    printed = t**p / p - (1 / p - 0.5) * mu ** (1 / (2 - p))
    assert (printed == pytest.approx(sides[0].item())) == (p == 1)


def test_huber_is_a_logarithm_at_p_0():
    assert generalised_huber(torch.tensor(2 * torch.e), 2.0, 0.0) == pytest.approx(1.5)
