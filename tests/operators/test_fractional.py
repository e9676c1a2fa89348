import numpy as np
import pytest
import torch

from ctgrad import InputError
from ctgrad.operators import FractionalGradient, Gradient
from tests.convex import matrix
from tests.matrices import along, fractional
from tests.scenes import distance, noise


@pytest.mark.parametrize("border", ["zero", "edge"])
@pytest.mark.parametrize("side", ["left", "right", "riesz"])
@pytest.mark.parametrize("order", [0.4, 1.0, 1.2, 2.0])
def test_against_the_papers_matrices(order, side, border):
    shape, spacing = (3, 13), (1.5, 0.5)
    K = FractionalGradient(order, spacing, side, border)
    parts = [fractional(size, order, side, border) for size in shape]
    dense = np.vstack([along(0, parts[0], shape) / 3**order, along(1, parts[1], shape)])
    np.testing.assert_allclose(matrix(K, shape), dense, atol=1e-13)
    assert np.linalg.norm(dense, 2) <= K.norm(noise(*shape))


@pytest.mark.parametrize("shape", [(6, 9), (4, 5, 3)])
def test_order_1_is_the_first_difference(shape):
    image, spacing = noise(*shape), (1.0, 2.0, 0.5)[: len(shape)]
    forward = Gradient(spacing)(image)
    torch.testing.assert_close(FractionalGradient(1.0, spacing, "right")(image), -forward)
    backward = torch.stack([part.roll(1, axis) for axis, part in enumerate(forward)])
    torch.testing.assert_close(FractionalGradient(1.0, spacing)(image), backward)


def test_the_half_derivative_of_a_ramp():
    """That of t is 2 √(t / π). It is also a long row in float32."""
    t = torch.arange(1024.0)[None]
    found = FractionalGradient(0.5)(t)[1]
    assert distance(found[:, 100:], 2 * (t[:, 100:] / torch.pi).sqrt()) < 1e-3


def test_a_constant_has_differences_only_with_a_zero_border():
    ones = torch.ones(8, 8)
    assert FractionalGradient(1.3, side="riesz")(ones).abs().max() < 1e-6
    assert FractionalGradient(1.3, border="zero")(ones)[0, 1:].abs().min() > 0.01


@pytest.mark.parametrize("order", [0.7, 1.0, 1.999])
def test_the_gradient_for_the_order(order):
    image = noise(5, 7).requires_grad_()
    order = torch.tensor(order, dtype=torch.float64, requires_grad=True)

    def normal(x, alpha):
        K = FractionalGradient(alpha, (1.0, 0.6))
        return K.T(K(x))

    assert torch.autograd.gradcheck(normal, (image, order), fast_mode=True)


def test_each_image_may_have_its_own_order():
    images, orders = noise(2, 5, 7), torch.tensor([1.25, 0.5])
    together = FractionalGradient(orders[:, None, None])(images)
    for image, order, found in zip(images, orders, together, strict=True):
        torch.testing.assert_close(found, FractionalGradient(order.item())(image))


def test_mistakes_are_named():
    with pytest.raises(InputError, match="order must be at most 2"):
        FractionalGradient(2.5)
    with pytest.raises(InputError, match="side must be one of left, right, riesz"):
        FractionalGradient(side="both")
    with pytest.raises(InputError, match=r"ends in \(1, 1\)"):
        FractionalGradient(torch.ones(7))(noise(5, 7))
