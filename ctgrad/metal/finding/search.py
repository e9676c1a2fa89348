"""Find the metal in one sinogram.

Inside thick metal FBP reads anything from bone to many times steel, and its streaks are brighter
than titanium. So FBP only says where to look. The outline comes from a density that is fitted there
to the sinogram's excess over the inpainted tissue.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ctgrad.metal.finding.density import fit_density
from ctgrad.metal.finding.segmentation import EDGE, segment
from ctgrad.metal.host import on_host
from ctgrad.metal.regions import bounding_box, box_projector, grown, trace_of
from ctgrad.operators.filters import interpolate, smoothed
from ctgrad.operators.projector import Projector
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import level

_PASSES = (1, 3, 3, 3)  # over the tissue before each fit, until the outline has settled
_SETTLED = 0.05  # the part of the outline that may still change


# Multiples of the background's attenuation. In a body, compact bone reaches about 3, enamel and
# dense contrast agent 4 to 5, and titanium 8 or more.
_SUSPECT = 2.5  # beside something brighter: such a pixel takes part in the fit
_STARVED = 3.5  # in the fit, inside a ring of metal: a hollow reads less than a starved core
CERTAIN = 6.0  # in the fit, within a pixel of all metal but the thinnest
_THIN = 3.7  # how far a seed or a wire, which fills no pixel, stands above what is around it

_STREAKS = 0.3  # of the brightest pixel: anything fainter may be one of its streaks
_HALO = 0.25  # of dense metal within 4 pixels: the fit's errors reach this
_SPECK = 4  # pixels: so small a piece must clear that share within 12 pixels
_BLUR = 0.48  # pixels: the standard deviation of a pixel's width and of the interpolation
_DETECTOR_BLUR = 0.45  # bins: the part of that which a sinogram has already
_REACH = 1.5  # how far from a piece its lighter parts are looked for, over its half thickness
_FLAT = 0.3  # the prior image is flat within this part of the background


def search(y: Tensor, image: Tensor, A: Projector, background: float, threshold: float) -> Tensor:
    """Where the metal is. `image` is a smooth FBP, which may have had more views than `y`.

    `threshold` is the attenuation that `EDGE` stands for. The other levels follow it.
    """
    unit = threshold / EDGE
    metal = support = _candidates(y, image, A, unit)
    density, prior = torch.zeros_like(image), torch.zeros_like(image)
    for passes in _PASSES:
        if not metal.any():
            break
        prior = _tissue(y, prior, metal, A, background, passes)
        density = _density(y, prior, density, support, A, background)
        contrast = (
            torch.where(support, density + background, prior.clamp(max=_SUSPECT * unit)) / unit
        )
        last, metal, box = metal, torch.zeros_like(metal), bounding_box(support, 2)
        metal[box] = torch.from_numpy(_outline(on_host(contrast[box])))
        if (metal ^ last).sum() <= _SETTLED * metal.sum():
            break
        support = grown(metal | (density + background > _SUSPECT * unit) & support, image.ndim, 2)
    return (
        metal
        if image.ndim == 2
        else _with_fbp(metal, on_host(image.float()), background, threshold)
    )


def _with_fbp(metal: Tensor, image: np.ndarray, background: float, threshold: float) -> Tensor:
    """A cone beam's stated geometry is often a voxel or two off, and the fit then breaks pieces up.

    So in a volume, what FBP shows beyond doubt is metal too, and what it does not show is not.
    """
    from scipy import ndimage

    found = on_host(metal) | segment(image, background, threshold * CERTAIN / EDGE).found
    shown = found & (image > threshold)
    return torch.from_numpy(ndimage.binary_propagation(shown, np.ones((3, 3, 3)), found)).to(metal)


def density_within(y: Tensor, metal: Tensor, A: Projector, background: float) -> Tensor:
    """The attenuation above the background's, in and around an outline that is known."""
    prior = _tissue(y, y.new_zeros(metal.shape), metal, A, background, 2 * _PASSES[-1])
    support = grown(metal, metal.ndim, 2)
    return _density(y, prior, torch.full_like(prior, EDGE * background), support, A, background)


def _tissue(
    y: Tensor, prior: Tensor, metal: Tensor, A: Projector, background: float, passes: int
) -> Tensor:
    """A better prior image: each pass adds the FBP of the residual, inpainted across the trace."""
    missing = grown(trace_of(metal, A), 1)
    for _ in range(passes):
        image = prior + rough_image(interpolate(y - A(prior), missing), A, "ramp")
        image = smoothed(image, image.ndim)
        flat = metal | ((image - background).abs() < _FLAT * background)
        prior = torch.where(flat, background, image * (image > _FLAT * background))
    return prior


def _density(
    y: Tensor, prior: Tensor, start: Tensor, support: Tensor, A: Projector, background: float
) -> Tensor:
    box, projected, density = bounding_box(support, 2), A(prior), torch.zeros_like(prior)
    inside, local = support[box], box_projector(A, box)
    tissue = projected + interpolate(y - projected, grown(trace_of(inside, local), 1))
    tissue = tissue + local(inside * (background - prior[box]))
    scales, excess = (level(tissue, A).item(), background), _as_the_grid_sees(y - tissue, A)
    density[box] = fit_density(excess, inside, start[box].clamp_min(background), local, *scales)
    return density


def _as_the_grid_sees(excess: Tensor, A: Projector) -> Tensor:
    """Blurred along the bins. An edge that is sharper than a pixel would empty that pixel."""
    variance = (_BLUR * min(A.grid.spacing[-2:]) / A.sampling.bin_size) ** 2 - _DETECTOR_BLUR**2
    steps = max(0, math.ceil(2 * variance))
    for _ in range(steps):
        excess = smoothed(excess, 1, variance / steps / 2)
    return excess


def _candidates(y: Tensor, image: Tensor, A: Projector, background: float) -> Tensor:
    """A generous mask. The brightest pieces are taken out of the scan to see what they hid."""
    from scipy import ndimage

    ndim, cores, rest = image.ndim, torch.zeros_like(image, dtype=torch.bool), image
    for _ in range(4):
        top = (rest * ~grown(cores, ndim, 2)).max().item()
        if not top > EDGE * background > 0:
            break
        cores |= rest > max((EDGE - 1) * background, _STREAKS * top)
        if _STREAKS * top < (EDGE - 1) * background:
            break
        rest = rough_image(interpolate(y, trace_of(grown(cores, ndim, 2), A)), A)
    if ndim == 3:
        cores = _without_noise(cores, on_host(torch.maximum(image, rest)) / max(background, 1e-30))
    if not cores.any():
        return cores
    box = bounding_box(cores, max(s.stop - s.start for s in bounding_box(cores)) // 2 + 4)
    solid = ndimage.binary_fill_holes(on_host(cores[box]))
    pieces, count = ndimage.label(solid)
    depth = np.zeros(count + 1)
    np.maximum.at(depth, pieces[solid], ndimage.distance_transform_edt(solid)[solid])
    distance, nearest = ndimage.distance_transform_edt(~solid, return_indices=True)
    close = distance <= 2 + _REACH * depth[pieces[tuple(nearest)]]
    solid |= close & on_host(image[box] > _SUSPECT * background)
    cores[box] = torch.from_numpy(ndimage.binary_fill_holes(solid))
    return grown(cores, ndim, 2)


def _without_noise(cores: Tensor, contrast: np.ndarray) -> Tensor:
    """Among a volume's millions of voxels, noise alone lifts a few above the threshold."""
    from scipy import ndimage

    pieces, count = ndimage.label(on_host(cores))
    bright, certain = (
        np.bincount(pieces[contrast > at], minlength=count + 1) for at in (EDGE, CERTAIN)
    )
    return cores & torch.from_numpy(((bright >= _SPECK) | (certain > 0))[pieces]).to(cores)


def _outline(contrast: np.ndarray) -> np.ndarray:
    """The pixels that are certainly metal, with their edges. `contrast` is over the background."""
    from scipy import ndimage

    touching = np.ones((3,) * contrast.ndim, bool)
    ridge = contrast - ndimage.grey_opening(contrast, 5).clip(1)
    clear = contrast > _HALO * ndimage.maximum_filter(contrast, 9)
    found = ndimage.binary_dilation((ridge > _THIN) | (contrast > CERTAIN), touching)
    found &= clear & (contrast > EDGE)
    found = ndimage.binary_propagation(
        found, touching, found | clear & (ridge > _THIN / 2) & (contrast > EDGE - 1)
    )
    faint = contrast - 1 < _STREAKS * (ndimage.maximum_filter(contrast, 3) - 1)
    for _ in range(2):  # a pixel that dense metal only grazes is above `EDGE` too
        found &= ~faint | ndimage.binary_erosion(found)
    found |= ndimage.binary_fill_holes(ndimage.binary_closing(found) | found) & (
        contrast > EDGE - 1
    )
    ring = found | ndimage.binary_closing(found, iterations=2)
    holes, _ = ndimage.label(ndimage.binary_fill_holes(ring) & ~ring)
    means = np.bincount(holes.ravel(), contrast.ravel()) / np.bincount(holes.ravel()).clip(1)
    core = (holes > 0) & (means[holes] > _STARVED)
    found |= core | ring & ndimage.binary_dilation(core, iterations=2)
    pieces, _ = ndimage.label(found, touching)
    speck = np.bincount(pieces.ravel())[pieces] < _SPECK
    return found & ~(speck & (contrast < _HALO * ndimage.maximum_filter(contrast, 25)))
