"""How close images are to their references: one value for each item, with gradients."""

import math

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.operators.linear import check_tensor

__all__ = ["hu_rmse", "psnr", "ssim"]

_WINDOW, _K1, _K2 = 7, 0.01, 0.03  # of Wang et al., "Image quality assessment", as in scikit-image


def psnr(
    image: Tensor, reference: Tensor, data_range: float | Tensor | None = None, *, ndim: int = 2
) -> Tensor:
    """The peak signal-to-noise ratio in dB, which is at most 300.

    Args:
        image: `(..., H, W)`. The result has the shape of the leading axes.
        reference: the true images, which broadcast against `image`.
        data_range: the peak, as one number or one for each item. By default it is the range of
            each reference.
        ndim: 3 for volumes `(..., D, H, W)`.

    Example:
        >>> reference = torch.eye(8)
        >>> images = reference + torch.tensor([0.1, 0.01])[:, None, None]
        >>> ctgrad.metrics.psnr(images, reference).round()
        tensor([20., 40.])
    """
    image, reference = _scaled(image, reference, data_range, ndim)
    return -10 * _mean((image - reference).square(), ndim).clamp_min(1e-30).log10()


def ssim(
    image: Tensor, reference: Tensor, data_range: float | Tensor | None = None, *, ndim: int = 2
) -> Tensor:
    """The mean structural similarity over windows of 7 pixels, or fewer in a smaller image.

    Args:
        image: `(..., H, W)`. The result has the shape of the leading axes.
        reference: the true images, which broadcast against `image`.
        data_range: one number, or one for each item. By default it is the range of each reference.
        ndim: 3 for volumes `(..., D, H, W)`.

    Example:
        >>> ctgrad.metrics.ssim(torch.eye(8), torch.eye(8))
        tensor(1.)
    """
    image, reference = _scaled(image, reference, data_range, ndim)
    window = min(_WINDOW, (min(image.shape[-ndim:]) - 1) // 2 * 2 + 1)
    if window < 3:
        raise InputError(f"SSIM needs 3 pixels along each axis; got {tuple(image.shape[-ndim:])}")

    def local(values: Tensor) -> Tensor:
        for axis in range(-ndim, 0):
            length = values.shape[axis] - window + 1
            parts = [values.narrow(axis, first, length) for first in range(window)]
            values = sum(parts[1:], parts[0]) / window
        return values

    middle = reference.detach().mean(
        tuple(range(-ndim, 0)), keepdim=True
    )  # spares float32's digits
    x, y, unbiased = image - middle, reference - middle, 1 / (1 - window**-ndim)
    of_x, of_y = local(x), local(y)
    covariance = unbiased * (local(x * y) - of_x * of_y)
    variances = unbiased * (local(x * x + y * y) - of_x**2 - of_y**2)
    of_x, of_y = of_x + middle, of_y + middle
    luminance = (2 * of_x * of_y + _K1**2) / (of_x**2 + of_y**2 + _K1**2)
    return _mean(luminance * (2 * covariance + _K2**2) / (variances + _K2**2), ndim)


def hu_rmse(
    image: Tensor, reference: Tensor, water: float | Tensor = 0.02, mask: Tensor | None = None,
    *, ndim: int = 2,
) -> Tensor:  # fmt: skip
    """The root of the mean squared error, in Hounsfield units.

    Args:
        image: `(..., H, W)`, in 1/mm. The result has the shape of the leading axes.
        reference: the true images, which broadcast against `image`.
        water: its attenuation in 1/mm, as one number or one for each item.
        mask: the pixels that count; all by default. An item that has none gets NaN.
        ndim: 3 for volumes `(..., D, H, W)`.

    Example:
        >>> ctgrad.metrics.hu_rmse(torch.full((8, 8), 0.021), torch.full((8, 8), 0.02)).round()
        tensor(50.)
    """
    image, reference = _scaled(image, reference, water, ndim)
    counted = torch.ones_like(image) if mask is None else mask.to(image).expand_as(image)
    errors = torch.linalg.vector_norm(((image - reference) * counted).flatten(-ndim), dim=-1)
    return 1000 * errors / counted.square().flatten(-ndim).sum(-1).sqrt()


def _scaled(
    image: Tensor, reference: Tensor, unit: float | Tensor | None, ndim: int
) -> tuple[Tensor, Tensor]:
    """Both in `unit`, with the same shape and in float32 at least."""
    check_tensor("image", image, ())
    check_tensor("reference", reference, ())
    shapes = tuple(image.shape), tuple(reference.shape)
    if min(map(len, shapes)) < ndim or shapes[0][-ndim:] != shapes[1][-ndim:]:
        raise InputError(f"image and reference must end in the same {ndim} sizes; got {shapes}")
    pairs = list(zip(shapes[0][::-1], shapes[1][::-1], strict=False))
    items = math.prod(map(max, pairs)) * math.prod(max(shapes, key=len)[: -len(pairs)])
    if items > max(image.numel(), reference.numel()) or any(1 != a != b != 1 for a, b in pairs):
        raise InputError(
            f"the batch axes of image and reference do not pair up: {shapes}. If an axis of 1 is "
            "a network's channel, drop it with [:, 0]."
        )
    dtype = torch.promote_types(torch.result_type(image, reference), torch.float32)
    image, reference = torch.broadcast_tensors(image.to(dtype), reference.to(image.device, dtype))
    if unit is None:
        low, high = reference.flatten(-ndim).amin(-1), reference.flatten(-ndim).amax(-1)
        unit = torch.where(high > low, high - low, 1.0)
    unit = torch.as_tensor(unit, dtype=dtype, device=image.device)
    unit = unit.reshape(*unit.shape, *[1] * (image.ndim - unit.ndim))
    return image / unit, reference / unit


def _mean(values: Tensor, ndim: int) -> Tensor:
    return values.flatten(-ndim).mean(-1)
