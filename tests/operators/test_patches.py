import pytest
import torch

from ctgrad import InputError
from ctgrad.operators import Patches
from tests.scenes import noise


def test_patches_are_those_of_unfold():
    x = noise(2, 10, 14)
    expected = torch.nn.functional.unfold(x[:, None], 4, stride=2).mT
    assert torch.equal(Patches((10, 14), 4, 2)(x), expected)


@pytest.mark.parametrize("shape", [(11, 17), (3, 9), (5, 7, 10), (300, 260)])
def test_the_transpose_the_cover_and_the_parts(shape):
    K, x = Patches(shape, 4, 3), noise(2, *shape)
    y = noise(*K(x).shape, seed=1)
    assert (K(x) * y).sum() == pytest.approx((x * K.T(y)).sum())
    torch.testing.assert_close(K.T(K(x)), K.cover(x) * x)
    assert K.cover(x).min() >= 1
    torch.testing.assert_close(sum(K.T(y[:, part], part) for part in K.parts()), K.T(y))
    assert torch.equal(torch.cat([K(x, part) for part in K.parts()], 1), K(x))


def test_a_part_of_a_volume_is_smaller_than_the_volume():
    K, x = Patches((128, 128, 128), 4, 1), torch.empty(128, 128, 128, device="meta")
    assert K(x, next(K.parts())).numel() < x.numel()


def test_mistakes_are_named():
    with pytest.raises(InputError, match="left out"):
        Patches((8, 8), 2, 3)
    with pytest.raises(InputError, match="must end in"):
        Patches((8, 8))(torch.ones(8, 9))
    with pytest.raises(InputError, match="must end in"):
        Patches((8, 8)).T(torch.ones(2, 64))
