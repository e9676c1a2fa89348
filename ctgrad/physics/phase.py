"""From Paganin et al., "Simultaneous phase and amplitude extraction from a single defocused image
of a homogeneous object"."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.kernels.gridding import fast_length

_HC = 1.23984198e-6  # keV mm
REACH = 8  # of `blur_length`: what lies further off counts for less than a thousandth


def paganin(
    sinogram: Tensor, pixel: float | tuple[float, float], distance: float, energy: float,
    delta_beta: float,
) -> Tensor:  # fmt: skip
    """Line integrals of the attenuation, from those with phase fringes. Differentiable.

    The object is taken to be of one material, and each view to go on as at its edges.

    Args:
        sinogram: −log of the transmission, `(..., rows, bins)`.
        pixel: the size of a bin in mm, or those of a row and a bin.
        distance: from the object to the detector in mm. In a cone beam, divide it and `pixel` by
            the magnification.
        energy: in keV.
        delta_beta: δ/β of the material's refractive index. More gives a smoother image.

    Example:
        >>> y = torch.rand(3, 16, 32) / 10
        >>> bool(ctgrad.physics.paganin(y, 0.002, 100, 25, 500).std() < y.std() / 5)
        True
    """
    if sinogram.ndim < 2:
        raise InputError("paganin needs (..., rows, bins): give a slice as sinogram[:, None]")
    length, (rows, bins) = blur_length(distance, energy, delta_beta), sinogram.shape[-2:]
    steps = [
        number("pixel", each, True) for each in (pixel if isinstance(pixel, tuple) else [pixel] * 2)
    ]
    above, left = (
        min(n - 1, math.ceil(REACH * length / s)) for n, s in zip((rows, bins), steps, strict=True)
    )
    size = 1 if rows == 1 else fast_length(rows + 2 * above), fast_length(bins + 2 * left)
    edges = left, size[1] - bins - left, above, size[0] - rows - above
    intensity = pad((-sinogram).exp().reshape(-1, rows, bins), edges, "replicate")
    # The Laplacian of differences keeps the kernel positive and short, unlike −k².
    down, across = (
        (2 * length / step * torch.sin(torch.arange(n).to(sinogram) * (math.pi / n))).square()
        for n, step in zip(size, steps, strict=True)
    )
    response = 1 + down[:, None] + across[: size[1] // 2 + 1]
    contact = torch.fft.irfft2(torch.fft.rfft2(intensity) / response, size)
    contact = contact[:, above : above + rows, left : left + bins]
    return -contact.clamp_min(1e-7).log().reshape(sinogram.shape)


def blur_length(distance: float, energy: float, delta_beta: float) -> float:
    """The mm over which the filter's kernel falls by e: √(λ z δ / 4π β)."""
    wavelength = _HC / number("energy", energy, positive=True)
    product = number("distance", distance, True) * number("delta_beta", delta_beta, True)
    return math.sqrt(wavelength * product / (4 * math.pi))
