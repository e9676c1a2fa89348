import pytest
import torch

from ctgrad import Framelet, Grid
from tests.scenes import noise


@pytest.mark.parametrize(("spline", "low"), [("haar", [0.5, 0.5]), ("linear", [0.25, 0.5, 0.25])])
@pytest.mark.parametrize("shape", [(7, 10), (4, 5, 6)])
def test_the_frame_is_tight_and_its_transpose_exact(spline, low, shape):
    frame, grid, image = Framelet(spline=spline), Grid(shape), noise(2, *shape)
    bands, smooth = frame.analyse(image, grid, None), image
    for axis in range(1, image.ndim):
        smooth = sum(tap * smooth.roll(n, axis) for n, tap in enumerate(low))
    torch.testing.assert_close(bands.square().sum() + smooth.square().sum(), image.square().sum())
    field = noise(*bands.shape, seed=1)
    torch.testing.assert_close(
        (bands * field).sum(), (image * frame.synthesise(field, grid, None)).sum()
    )
    assert frame.analyse(torch.ones_like(image), grid, None).abs().max() < 1e-15
