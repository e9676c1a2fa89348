import pytest
import torch

from ctgrad import InputError
from ctgrad.prox import Box, L2Ball, LinfBall
from tests.scenes import noise

PLANE = torch.cartesian_prod(*[torch.arange(-150, 151, dtype=torch.float64) / 100] * 2)
SETS = {
    "box": (Box(-0.3, 0.9), ((PLANE >= -0.3) & (PLANE <= 0.9)).all(-1)),
    "l-infinity": (LinfBall(0.7), PLANE.abs().amax(-1) <= 0.7),
    "l2": (L2Ball(1.1), PLANE.norm(dim=-1) <= 1.1),
}


@pytest.mark.parametrize("name", SETS)
def test_against_brute_force(name):
    (project, inside), points = SETS[name], noise(30, 2)
    nearest = torch.cdist(points, PLANE[inside]).amin(-1)
    torch.testing.assert_close((project(points) - points).norm(dim=-1), nearest, atol=0.01, rtol=0)
    assert torch.cdist(project(points), PLANE[inside]).amin(-1).max() < 0.015


@pytest.mark.parametrize("kind", [Box, LinfBall, L2Ball])
def test_gradients(kind):
    x, size = noise(6, 2).requires_grad_(), torch.tensor(0.8).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, size: kind(size)(x), (x, size))
    zero = torch.zeros(3, 2, requires_grad=True)
    gradients = torch.autograd.grad(kind(size)(zero).sum(), (zero, size))
    assert all(each.isfinite().all() for each in gradients)


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"lower \(1\) must be less than upper \(0\)"):
        Box(1.0, 0.0)
    with pytest.raises(InputError, match="radius must be finite and at least 0"):
        L2Ball(-1.0)
