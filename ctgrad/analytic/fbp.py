"""Filtered backprojection, which is Feldkamp's FDK for a cone beam and weighted FBP for a helix."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ctgrad.analytic.filters import check_filter, delayed, windowed_ramp
from ctgrad.analytic.helical import helices, weighted_fbp
from ctgrad.analytic.laminography import turned_panel
from ctgrad.analytic.redundancy import Weights
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.rays import arc_step, ray_frames
from ctgrad.kernels.gridding import fast_length
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.operators.linear import check_tensor
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.projector import Projector, need_projector

METHODS = ("auto", "backprojection", "fourier")
_BLOCK = {"cpu": 1 << 20}  # numbers that are filtered at once; 2²⁴ on other devices
_FOURIER_FROM = 512, 128  # pixels across and views: a smaller scan is quick either way


def fbp(
    sinogram: Tensor, A: Projector, filter: str = "ramp", cutoff: float = 1.0, *,
    method: str = "auto",
) -> Tensor:  # fmt: skip
    """Reconstruct attenuation in 1/mm from line integrals. Differentiable.

    Views are weighted by the angles that `A` has, so uneven, repeated and short scans and offset
    detectors need no setting. The sinogram is taken to be zero beyond the detector.

    Args:
        sinogram: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: the `Projector` of the scan.
        filter: `ramp`, `shepp_logan`, `cosine`, `hamming` or `hann`, from sharpest to smoothest.
        cutoff: the highest frequency kept, as a fraction of the detector's Nyquist frequency.
        method: `backprojection`, or `fourier` for a 2D parallel beam, which goes through the
            Fourier slice theorem. `auto` takes that for large images on a CPU.

    Returns:
        `(..., H, W)` or `(..., D, H, W)`, in 1/mm.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> round(ctgrad.fbp(y, A, filter="hann")[16, 16].item(), 3)  # 1/mm
        0.02
    """
    if isinstance(sinogram, torch.nn.Module):
        raise InputError("fbp takes the sinogram first and then the Projector")
    check_tensor("sinogram", sinogram, ())
    if isinstance(A, PerItem):
        return A.each(lambda y, own: fbp(y, own, filter, cutoff, method=method), sinogram)
    A = need_projector(A, "FBP", sinogram)
    check_tensor("sinogram", sinogram, A.sinogram_shape)
    check_filter(filter, cutoff)
    data = sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))
    if _by_fourier(A, method, data):
        return _fourier(data, A, filter, cutoff).to(sinogram.dtype)
    if A.sampling.beyond_fbp and (spots := helices(A.beam)):
        return weighted_fbp(data, A, spots, filter, cutoff).to(sinogram.dtype)
    if A.sampling.skewed:
        return fbp(*turned_panel(data, A), filter, cutoff).to(sinogram.dtype)
    seen = data if A.grid.ndim == 2 else data[..., slice(*A.sampling.rows), :]
    return partial_fbp(seen, A, filter, cutoff).to(sinogram.dtype)


def partial_fbp(part: Tensor, A: Projector, filter: str, cutoff: float, first: int = 0) -> Tensor:
    """What some views add to the image. `part` has the views from `first` on, and of a volume the
    rows `A.sampling.rows`."""
    system, extra, bins = A.system(), A.sampling.overhang, A.sinogram_shape[-1]
    axis, size = -A.grid.ndim, fast_length(2 * (bins + extra))
    response = windowed_ramp(size, filter, cutoff, part, system.constant(_arc_step, (), part))
    # The filtered views reach past the detector, as far as the corners of the grid need them.
    response = delayed(response, 2 * extra)
    blocks = (
        torch.fft.irfft(spectra * response, size)[..., : bins + 2 * extra]
        for spectra in _spectra(part, A, size, first)
    )
    filtered = _joined(blocks, part.shape[axis], axis)
    return _seen(A, system, first, part.shape[axis]).apply("backproject", filtered)


def _fourier(sinogram: Tensor, A: Projector, filter: str, cutoff: float) -> Tensor:
    """The same image, if backprojection's linear interpolation is taken for the filter sinc²."""
    views, bins = A.sinogram_shape
    size = fast_length(2 * (bins + A.sampling.overhang))
    index = torch.arange(size // 2 + 1, dtype=sinogram.dtype, device=sinogram.device)
    both_signs = 2 - (index % (size // 2) == 0).to(index.dtype)
    response = windowed_ramp(size, filter, cutoff, sinogram) * torch.sinc(index / size).square()
    response = delayed(response * both_signs / size, 1 - bins)
    spectra = _joined((each * response for each in _spectra(sinogram, A, size, 0)), views, -2)
    system = A.system()._replace(layout=A.sampling.spectra_layout)
    return system.apply("gridding", torch.view_as_real(spectra).flatten(-2))


def _by_fourier(A: Projector, method: str, like: Tensor) -> bool:
    check_choice("method", method, METHODS)
    system = A.system()
    able = A.sampling.spectra_layout != "" and not system.vectors.requires_grad
    if method == "fourier" and not able:
        raise InputError(
            'method="fourier" needs a 2D parallel beam whose geometry is not being learned, and a '
            "grid that is at most three times as wide as the detector"
        )
    large = min(A.grid.shape) >= _FOURIER_FROM[0] and A.sinogram_shape[0] >= _FOURIER_FROM[1]
    quicker = large and like.device.type == "cpu" and system.backend in ("auto", "cpu")
    return method == "fourier" or (method == "auto" and able and quicker)


def _spectra(part: Tensor, A: Projector, size: int, first: int) -> Iterator[Tensor]:
    """The FFTs along the bins of the weighted views, a block at a time."""
    axis, weights = -A.grid.ndim, Weights(A, part)
    each = max(1, part.numel() // part.shape[axis] // part.shape[-1] * size)
    for block in part.split(max(1, _BLOCK.get(part.device.type, 1 << 24) // each), axis):
        yield torch.fft.rfft(block * weights.of(first, block.shape[axis]), size)
        first += block.shape[axis]


def _joined(blocks: Iterator[Tensor], count: int, axis: int) -> Tensor:
    """`torch.cat`, which holds only one block at a time unless a gradient is wanted."""
    block = next(blocks)
    if block.requires_grad or block.shape[axis] == count or torch.compiler.is_compiling():
        return torch.cat([block, *blocks], axis)
    shape, done = list(block.shape), block.shape[axis]
    shape[axis] = count
    whole = block.new_empty(shape)
    whole.narrow(axis, 0, done).copy_(block)
    for block in blocks:
        whole.narrow(axis, done, block.shape[axis]).copy_(block)
        done += block.shape[axis]
    return whole


def _seen(A: Projector, system: System, first: int, views: int) -> System:
    """The geometry of the filtered views: more bins, and only the rows that see the grid."""
    vectors, layout = system.vectors, A.sampling.wide_layout
    if views < len(vectors):
        wide = Layout.decode(layout)
        vectors = vectors[first : first + views]
        layout = replace(wide, sinogram=(views, *wide.detector)).encode()
    if A.grid.ndim == 3 and (shift := (sum(A.sampling.rows) - A.sinogram_shape[1]) / 2):
        middle = vectors[:, 1:2] + shift * vectors[:, 3:]
        vectors = torch.cat([vectors[:, :1], middle, vectors[:, 2:]], 1)
    return system._replace(vectors=vectors, layout=layout)


@constant
def _arc_step(system: System, like: Tensor) -> Tensor:
    if Layout.decode(system.layout).kind != "curved":
        return like.new_zeros(())
    return arc_step(ray_frames(system.vectors, "curved")).mean()
