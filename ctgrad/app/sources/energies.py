"""The keys of `data` that describe energy bins: `edges` in keV, and the `basis` materials."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctgrad.app.settings import Config
from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.operators.projector import Projector
from ctgrad.physics import Spectrum, decompose, material_basis
from ctgrad.physics.noise import Noise
from ctgrad.solvers.tuning import statistics

_EXAMPLE = "data.edges='[20, 33, 50, 80]'"


def checked(data: Config, found: int) -> int:
    """The number of energy bins, which must be the number `found` in a file unless that is 0."""
    if data.get("edges") is None:
        if data.get("basis") is not None:
            raise InputError(f"data.basis needs the energy bins' edges in keV, as in {_EXAMPLE}")
        return found
    spectra = bins(data)
    if found and len(spectra) != found:
        raise InputError(f"{found} energy bins need {found + 1} data.edges; got {len(spectra) + 1}")
    if data.get("basis") is not None:
        decompose(torch.zeros(len(spectra)), _basis(data, spectra), 0)  # refuses before the solve
    return len(spectra)


def bins(data: Config) -> list[Spectrum]:
    """The tube's spectrum in each bin. A measured scan's tube is taken to end at the last edge."""
    edges = data["edges"]
    if not isinstance(edges, list) or len(edges) < 2:
        raise InputError(f"data.edges must list two or more energies in keV, as in {_EXAMPLE}")
    if data.get("energy") is not None:
        raise InputError("data.edges splits a tube's spectrum into bins: set data.energy=null")
    if "kvp" in data:
        return Spectrum.tube(data["kvp"], data["aluminium"], data["copper"]).split(edges)
    return Spectrum.tube(min(max(number("each bin edge", edges[-1]), 20), 500), 2.0).split(edges)


def shares(data: Config, count: int) -> list[float]:
    """Each bin's part of the photons."""
    if data.get("edges") is None:
        return [1 / count for _ in range(count)]
    return [each.shares.sum().item() for each in bins(data)]


def weights(sinogram: Tensor, noise: Noise | None, data: Config, count: int) -> Tensor | None:
    """W for a simulated scan with energy bins."""
    if noise is None or not count:
        return None
    pairs = zip(shares(data, count), sinogram, strict=True)
    return torch.stack([noise.thinned(share).weights(each) for share, each in pairs])


def material_maps(image: Tensor, sinogram: Tensor, A: Projector, data: Config) -> Tensor | None:
    """`data.basis` in mg/mL, with each bin hardened by a typical ray and weighted by its noise."""
    if data.get("basis") is None:
        return None
    level = statistics.level(sinogram, A).flatten().cpu()
    noise = statistics.noise(sinogram, sinogram.new_ones(sinogram.shape), A).flatten().cpu()
    pairs = zip(bins(data), level.tolist(), strict=True)
    spectra = [each.behind(min(ray, 10) / each.mean_attenuation("water")) for each, ray in pairs]
    return decompose(image, _basis(data, spectra), 0, noise + 1e-3 * level)


def _basis(data: Config, spectra: Sequence[Spectrum]) -> Tensor:
    if not isinstance(data["basis"], list):
        raise InputError("data.basis must list materials, as in data.basis='[water, iodine]'")
    return material_basis([str(name) for name in data["basis"]], spectra)
