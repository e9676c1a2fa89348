"""Scan a phantom."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.checks import count
from ctgrad.operators.projector import Projector
from ctgrad.phantoms.phantom import Maps, Phantom
from ctgrad.physics.imperfections import Imperfections
from ctgrad.physics.noise import Noise
from ctgrad.physics.spectrum import Spectrum
from ctgrad.solvers.tuning.statistics import item_sum, level, ratio


class Simulation(NamedTuple):
    """A simulated scan. With energy bins, all but `metal` have them as their first axis.

    Attributes:
        sinogram: line integrals, `(views, bins)` or `(views, rows, bins)`.
        reference: the true image in 1/mm, `(H, W)` or `(D, H, W)`.
        water: the attenuation of water in 1/mm, for Hounsfield units.
        metal: the part of each pixel that is implant.

    Example:
        >>> scan = ctgrad.phantoms.RandomScans(ctgrad.ParallelBeam(12, 32, 8.0))[0]
        >>> round(float((1000 * (scan.reference / scan.water - 1)).min()))  # air, in HU
        -1000
    """

    sinogram: Tensor
    reference: Tensor  # the phantom on the reconstruction grid, in 1/mm
    water: Tensor  # water's attenuation in `reference`, which sets the HU scale
    metal: Tensor  # how much of each pixel is implant


def simulate(
    phantom: Phantom,
    beam: Beam,
    grid: Grid,
    spectrum: Spectrum | Sequence[Spectrum] | None = None,
    noise: Noise | None = None,
    *,
    precorrect: bool = True,
    oversample: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    imperfections: Imperfections | None = None,
) -> Simulation:
    """Scan `phantom`, projected on a finer grid than the one that will reconstruct it.

    Each bin counts the photons of two rays across its width.

    Args:
        phantom: a `Phantom`.
        beam: the scanner.
        grid: the `Grid` of the reference image.
        spectrum: a 120 kVp tube by default. Several are the bins of a photon-counting detector.
        noise: a `PoissonNoise` or a `GaussianNoise`, or None for none.
        precorrect: undo the hardening that water would cause, as medical scanners do. The reference
            is then the attenuation at the effective energy behind a typical ray.
        oversample: how many times finer that grid is: 3 in 2D and 2 in 3D by default. At 1 the scan
            is made by the matrix that reconstructs it, which flatters every method.
        seed: of the noise.
        device: where the scan is computed and returned.
        imperfections: scatter, a bowtie filter and blur; none by default.

    Returns:
        A `Simulation`.

    Example:
        >>> beam, grid = ctgrad.ParallelBeam(12, 48, 8.0), ctgrad.Grid((32, 32), 12.0)
        >>> ctgrad.phantoms.simulate(ctgrad.phantoms.head(), beam, grid).sinogram.shape
        torch.Size([12, 48])
    """
    fine = grid.refined(refinement(grid, oversample))
    options = precorrect, imperfections, device
    return scan([Exposure.of(phantom, fine, noise, seed)], beam, grid, spectrum, *options)[0]


def refinement(grid: Grid, oversample: int | None) -> int:
    return 5 - grid.ndim if oversample is None else count("oversample", oversample)


class Exposure(NamedTuple):
    """A phantom that is painted on a fine grid, and the noise that its scan will get."""

    maps: Maps
    metal: Tensor
    noise: Noise | None
    seed: int

    @classmethod
    def of(cls, phantom: Phantom, fine: Grid, noise: Noise | None, seed: int) -> "Exposure":
        maps = phantom.paint(fine) or {"water": torch.zeros(fine.shape)}
        return cls(maps, phantom.metal(fine), noise, seed)


def scan(
    exposures: Sequence[Exposure], beam: Beam, grid: Grid,
    spectrum: Spectrum | Sequence[Spectrum] | None, precorrect: bool,
    imperfections: Imperfections | None, device: torch.device | str,
) -> list[Simulation]:  # fmt: skip
    """`simulate` for a batch, all of whose materials are projected at once."""
    spectrum = Spectrum.tube() if spectrum is None else spectrum
    stack = torch.stack([one for each in exposures for one in each.maps.values()]).to(device)
    factor, sizes = stack.shape[-1] // grid.shape[-1], [len(each.maps) for each in exposures]
    rays, scanner = min(factor, 2), imperfections or Imperfections()
    narrow, single = _narrowed(beam, rays), isinstance(spectrum, Spectrum)
    projected = Projector(narrow, grid.refined(factor))(stack).split(sizes)

    def measured(exposure: Exposure, lengths: Tensor, coarse: Tensor) -> Simulation:
        paths, scans = dict(zip(exposure.maps, lengths, strict=True)), []
        noise, generator = exposure.noise, torch.Generator().manual_seed(exposure.seed)
        for each in [spectrum] if isinstance(spectrum, Spectrum) else spectrum:
            readings = scanner.measure(each, paths, narrow)
            readings = math.log(rays) - (-readings).unflatten(-1, (-1, rays)).logsumexp(-1)
            air = scanner.air(each, readings)
            sinogram = readings - air
            hardened = each.behind(_typical_water(sinogram, each) if precorrect else 0.0)
            water = hardened.effective_attenuation("water")
            if noise is not None:
                sinogram = noise.thinned(each.shares.sum().item())(readings, generator) - air
            if precorrect and len(each.energies) > 1:
                sinogram = scanner.linearise(each, sinogram, water)
            value = hardened.effective_attenuation if single else hardened.mean_attenuation
            values = coarse.new_tensor([value(name) for name in paths])
            scans.append((sinogram, torch.tensordot(values, coarse, 1), coarse.new_tensor(water)))
        y, reference, unit = scans[0] if single else map(torch.stack, zip(*scans, strict=True))
        return Simulation(y, reference, unit, _shrink(exposure.metal[None], factor)[0].to(device))

    return list(map(measured, exposures, projected, _shrink(stack, factor).split(sizes)))


def matched(reference: Tensor, y: Tensor, A: Projector) -> Tensor:
    """The reference on the scale of `CPLS`, at which a typical ray keeps its line integral."""
    typical = (-((y / level(y, A) - 1) / 0.05).square()).exp()
    return reference * ratio(item_sum(typical * y, A), item_sum(typical * A(reference), A), 1.0)


def _typical_water(sinogram: Tensor, spectrum: Spectrum) -> float:
    """The length of water in mm that a typical ray measures."""
    capped = sinogram.clamp(max=np.quantile(sinogram.cpu(), 0.9))  # metal must not count
    typical = (capped.square().sum() / capped.sum().clamp_min(1e-9)).item()
    return typical / spectrum.effective_attenuation("water")


def _narrowed(beam: Beam, parts: int) -> Beam:
    """The same scanner with each bin cut into `parts`."""
    vectors = beam.to_vectors().detach().clone()
    vectors[:, 2] /= parts
    return beam.along(vectors, beam.detector[-1] * parts)


def _shrink(stack: Tensor, factor: int) -> Tensor:
    pool = torch.nn.functional.avg_pool2d if stack.ndim == 3 else torch.nn.functional.avg_pool3d
    return pool(stack, factor)
