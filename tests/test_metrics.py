"""The measures, against scikit-image."""

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from ctgrad import InputError, metrics
from tests.scenes import noise


@pytest.mark.parametrize("shape", [(19, 24), (9, 12, 10), (5, 30)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_each_item_gets_scikit_images_value(shape, dtype, tolerance):
    reference = 0.02 + 0.003 * noise(2, 3, *shape).cumsum(-1) * torch.arange(1, 4).reshape(
        3, *[1] * len(shape)
    )
    image = reference + 0.002 * noise(2, 3, *shape, seed=1)
    psnr, ssim = (
        f(image.to(dtype), reference.to(dtype), ndim=len(shape))
        for f in (metrics.psnr, metrics.ssim)
    )
    assert psnr.shape == ssim.shape == (2, 3)
    for index in [(0, 0), (1, 2)]:
        x, truth = image[index].numpy(), reference[index].numpy()
        peak = {"data_range": truth.max() - truth.min()}
        assert psnr[index].item() == pytest.approx(
            peak_signal_noise_ratio(truth, x, **peak), tolerance
        )
        expected = structural_similarity(x, truth, win_size=min(7, *shape), **peak)
        assert ssim[index].item() == pytest.approx(expected, tolerance)


def test_a_range_a_water_and_a_mask_for_each_item():
    reference, mask = torch.zeros(2, 8, 8), torch.eye(8).bool()
    image = reference + torch.where(mask, 0.002, 1.0)
    found = metrics.hu_rmse(image, reference, torch.tensor([0.02, 0.04]), mask)
    torch.testing.assert_close(found, torch.tensor([100.0, 50.0]))
    found = metrics.psnr(reference + 0.1, reference, torch.tensor([1.0, 10.0]))
    torch.testing.assert_close(found, torch.tensor([20.0, 40.0]))


@pytest.mark.parametrize("measure", [metrics.psnr, metrics.ssim, metrics.hu_rmse])
def test_gradients_are_right_and_finite_at_a_perfect_image(measure):
    reference = noise(2, 8, 9)
    assert torch.autograd.gradcheck(measure, (noise(2, 8, 9, seed=1).requires_grad_(), reference))
    image = reference.clone().requires_grad_()
    assert torch.autograd.grad(measure(image, reference).sum(), image)[0].isfinite().all()
    assert measure(*torch.empty(2, 3, 8, 9, device="meta")).shape == (3,)


@pytest.mark.parametrize("shape", [(4, 1, 8, 8), (3, 8, 8), (4, 8, 9)])
def test_shapes_that_do_not_pair_up_are_refused(shape):
    with pytest.raises(InputError, match="image and reference"):
        metrics.psnr(torch.ones(shape), torch.ones(4, 8, 8))
