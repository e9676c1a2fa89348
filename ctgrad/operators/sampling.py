"""How a scan samples its grid."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.rays import norm, orbit_on_panel
from ctgrad.kernels.gridding import fast_length
from ctgrad.kernels.layout import Layout

_ALONG = math.cos(math.radians(25))
MAX_RAYS = 1 << 40


class Sampling(NamedTuple):
    """What FBP and the automatic values read of a projector's geometry."""

    bin_size: float  # in mm, as it appears at the axis
    ray_section: float  # that times a row's size, if there are rows
    overhang: int  # bins by which the grid's shadow passes the detector
    rows: tuple[int, int]  # the range of those that see the grid
    upright: bool  # whether the detector's columns run along z
    wide_layout: str  # of the filtered views: with the overhang, and with those rows only
    spectra_layout: str  # of their spectra, or empty if the Fourier method does not apply
    beyond_fbp: str | None  # why FBP does not apply, if it does not
    skewed: bool = (
        False  # whether the bins do not lie along the orbit, as on a panel that stays put
    )

    @property
    def rebins(self) -> bool:
        """Whether FBP resamples the views first, and so needs all their rows."""
        return bool(self.beyond_fbp) or self.skewed


def measure(
    vectors: Tensor, layout: Layout, resolution: tuple[float, ...], fixed: bool
) -> Sampling:
    """Refuse an impossible scan. A geometry that is not `fixed` may come to need every row."""
    _check(vectors, layout)
    (views, *heights, bins), shadow = layout.sinogram, layout.shadow(vectors)
    ends = vectors.new_tensor(layout.detector[::-1]) / 2
    if not ((shadow[:, 0] < ends) & (shadow[:, 1] > -ends)).all(-1).any():
        raise InputError("no ray meets the grid. Check center, bin_size and the grid's size.")
    overhang = math.ceil((shadow[..., 0].abs().max() - ends[0]).clamp(0, bins))
    rows = (0, heights[0]) if heights else (0, 1)
    if heights and fixed:
        low, high = (shadow[..., 1] + ends[1]).clamp(0, heights[0]).aminmax()
        rows = max(0, math.floor(low) - 1), min(heights[0], math.ceil(high) + 1)
    wide = (views, *[rows[1] - rows[0]] * len(heights), bins + 2 * overhang)
    spectra = views, fast_length(2 * (bins + overhang)) + 2
    fourier = layout.kind == "parallel" and not heights and overhang < bins
    return Sampling(
        bin_size=resolution[0],
        ray_section=math.prod(resolution),
        overhang=overhang,
        rows=rows,
        upright=not heights or (fixed and layout.upright(vectors)),
        wide_layout=replace(layout, sinogram=wide).encode(),
        spectra_layout=replace(layout, sinogram=spectra).encode() if fourier else "",
        beyond_fbp=layout.beyond_fbp(vectors),
        skewed=bool(heights) and _is_skewed(vectors, layout),
    )


def _is_skewed(vectors: Tensor, layout: Layout) -> bool:
    if layout.kind == "curved" or layout.upright(vectors) or layout.beyond_fbp(vectors):
        return False
    along = (orbit_on_panel(vectors, layout.kind) * vectors[:, 2] / norm(vectors[:, 2])).sum(1)
    return bool((along.abs() < _ALONG).any())


def _check(vectors: Tensor, layout: Layout) -> None:
    grid = layout.grid
    if len(layout.sinogram) != grid.ndim:
        raise InputError(f"a {len(layout.sinogram)}D beam cannot scan the {grid.ndim}D {grid}")
    if math.prod(layout.sinogram) > MAX_RAYS:
        raise InputError(f"a scan has at most 2^40 rays; got {layout.sinogram}")
    sources = grid.to_index(layout.centred(vectors)[0][:, 0])
    if (
        layout.kind != "parallel"
        and (sources.abs() < vectors.new_tensor(grid.shape) / 2).all(-1).any()
    ):
        extent = " × ".join(f"{length:g}" for length in grid.extent)
        raise InputError(
            f"the source passes through the grid, which is {extent} mm, "
            f"at {vectors[:, 0, :2].norm(dim=-1).min():g} mm from the axis. Check that "
            "source_to_axis and the spacing are in mm, or use a smaller grid."
        )
