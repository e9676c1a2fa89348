"""What turns a general solver into one for metal: the weights that it uses by default."""

import copy
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from typing_extensions import TypeVar

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.metal.finding.surroundings import crop_to_grid
from ctgrad.metal.finding.trace import (
    MASKS,
    METHODS,
    Metal,
    check_outline,
    chosen,
    locate,
    metal_weights,
    unexplained,
)
from ctgrad.operators.filters import box_blur
from ctgrad.operators.projector import ForwardModel, Projector, need_projector
from ctgrad.parameters import Tunable, Values
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.engine.regularized import RegularizedValues
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.noise_model import ray_variance
from ctgrad.solvers.tuning.start import rough_image

_BLUR = 2  # pixels on each side: a finer misfit tells of the grid, and not of hardening
_USUAL = 0.4  # of the noise: the misfit that noise and pixels leave without any hardening
_COHERENCE = 3.5  # hardening errs alike in many rays, so it moves a pixel more than noise does


class MetalMasks(Tunable):
    """How a method finds metal, and which rays it discards. None of it has a gradient.

    Args:
        mask: `"full"` discards the rays through two pieces (O_m) and the starved ones (O_t),
            `"overlap"` only the first, `"none"` neither, and `"trace"` all rays through metal.
        threshold: in 1/mm: what rises above it is metal. By default 4.5 times the background.
        starved: t. A ray through metal is starved at this part of the sinogram's largest value.
        method: `"sinogram"` fits the metal's density to the sinogram, and `"threshold"` segments
            FBP, as the paper does. `"auto"` is the first unless a `threshold` is given.
        outline: your own, in place of either: an image on the grid that is above 0 in metal, or one
            such image for each batch item.
        margin: mm by which the outline is widened.

    Example:
        >>> solver = ctgrad.PolyMAR(metal=ctgrad.MetalMasks(margin=0.5))  # a wider outline
    """

    outline: Tensor | None
    threshold: float | Tensor | None

    def __init__(
        self,
        mask: str = "full",
        threshold: float | Tensor | None = None,
        starved: float | Tensor = 0.94,
        *,
        method: str = "auto",
        outline: Tensor | None = None,
        margin: float | Tensor = 0.0,
    ) -> None:
        super().__init__()
        check_choice("mask", mask, MASKS)
        check_choice("method", method, METHODS)
        if not isinstance(outline, Tensor | None):
            raise InputError(
                f"outline must be a tensor, not {type(outline).__name__}. For a file, use "
                "torch.from_numpy(ctgrad.scans.read_image(path).values)."
            )
        self.mask, self.method = mask, method
        self.declare("above 0", threshold=threshold, starved=starved)
        self.declare(
            "at least 0", outline=outline if outline is None else outline > 0, margin=margin
        )

    @property
    def by_threshold(self) -> bool:
        return self.outline is None and chosen(self.method, self.threshold) == "threshold"


class MaskValues(Values):
    threshold: Tensor | None
    starved: Tensor
    outline: Tensor | None
    margin: Tensor


class MetalValues(Values):
    metal: MaskValues
    # From `find`:
    projector: Projector
    rough: Tensor  # a smooth FBP
    found: Metal
    blocked: Tensor  # the rays that meet metal outside the grid


class WeightedValues(MetalValues, RegularizedValues):
    """Of a regularized solver that finds metal."""


V = TypeVar("V", bound=MetalValues, default=Any)
W = TypeVar("W", bound=WeightedValues)


class MetalSolver(Solver[V]):
    """Mixed in before a solver that looks for metal, and reports what it found."""

    metal: MetalMasks
    weighs_by_metal = False  # if so, photon weights wait until the metal is found

    def check(self, A: ForwardModel) -> None:
        check_outline(self.metal.outline, A.grid)

    def weighted(self, problem: Problem[V]) -> Problem[V]:
        return problem if self.weighs_by_metal else super().weighted(problem)

    def find(self, problem: Problem[V], mend: str = "") -> Problem[V]:
        """The problem of the grid alone, with what was found in it.

        Args:
            mend: what to do about another operator than a projector, if there is a way.
        """
        A = need_projector(problem.A, f"To find metal, {type(self).__name__}", mend=mend)
        masks = problem.values.metal
        scan = crop_to_grid(problem.y, rough_image(problem.y, A), A, masks.threshold)
        settings = masks.threshold, masks.starved, self.metal.method, masks.outline, masks.margin
        found = locate(scan, A, *settings)
        masks = masks.fill(threshold=found.threshold)
        problem = problem._replace(A=A, y=scan.sinogram).having(projector=A)
        return problem.having(rough=scan.image, found=found, blocked=scan.blocked, metal=masks)

    def details(self, state: Any, problem: Problem[V]) -> dict[str, Tensor]:
        found = problem.values.entries.get("found")
        if found is None:
            return {}
        masks = {"trace": found.trace, "overlap": found.overlap, "starved": found.starved}
        masks["unexplained"] = unexplained(problem.y, problem.values.projector, found)
        return {"metal": found.labels, "weights": problem.weights} | masks


def by_metal(problem: Problem[Any], mask: str) -> Tensor:
    """W, once the metal is found."""
    return metal_weights(problem.y, problem.values.projector, problem.values.found, mask)


def weighted_by_metal(
    solver: MetalSolver[Any], problem: Problem[W], prepare: Callable[[Problem[W]], Problem[W]],
    weigh: Callable[[Problem[Any], str], Tensor],
) -> Problem[W]:  # fmt: skip
    """`prepare`, with weights from the metal unless the caller gave some.

    The automatic λ then follows the misfit of the hardened rays that are kept as well as the noise.
    """
    if problem.weights is not None:
        return prepare(problem)
    _, y, _, x0, values = problem = solver.find(
        problem, "Give it weights, and it takes any operator."
    )
    A = values.projector
    weights = weigh(problem, solver.metal.mask)
    if solver.weighs_photons:
        weights = ray_variance(y, A).rsqrt() * (weights != 0)
    problem = problem._replace(weights=weights, x0=values.rough if x0 is None else x0)
    values = (problem := prepare(problem)).values
    misfit = _hardening_misfit(y, weights, values.rough, values.found.trace, A)
    noise = values.statistics.gradient_noise.square()
    excess = misfit * values.typical_weight * statistics.curvature(A, y) - _USUAL**2 * noise
    widened = (noise + _COHERENCE**2 * excess.clamp_min(0)).sqrt()
    return problem.having(statistics=values.statistics._replace(gradient_noise=widened))


def _hardening_misfit(
    y: Tensor, weights: Tensor, image: Tensor, trace: Tensor, A: Projector
) -> Tensor:
    """The mean square of what the reprojected FBP `image` misses in the weighted trace."""
    reach = max(1, round(_BLUR * min(A.grid.spacing) / A.sampling.bin_size))
    residual = box_blur(box_blur(y - A(image), reach), reach) * weights * trace
    return statistics.item_sum(residual.square(), A) / math.prod(A.sinogram_shape)


def for_slices(solver: Solver, slices: range, count: int, grid: Grid) -> Solver:
    """The solver for some of a stack's `count` slices, if its outline is of the whole stack."""
    shape = (count, *grid.shape)
    return _with_part_of_outline(solver, slices, shape, (shape, grid.shape))


def for_slab(solver: Solver, slices: range, grid: Grid) -> Solver:
    """The solver for some slices of a volume."""
    return _with_part_of_outline(solver, slices, grid.shape, (grid.shape,))


def _with_part_of_outline(
    solver: Solver, slices: range, shape: tuple[int, ...], allowed: tuple[tuple[int, ...], ...]
) -> Solver:
    outline = solver.metal.outline if isinstance(solver, MetalSolver) else None
    if not isinstance(outline, Tensor):
        return solver
    if tuple(outline.shape) not in allowed:
        result = shape[shape[0] == 1 :]
        raise InputError(
            f"the outline has shape {tuple(outline.shape)}, and the result {result}. "
            "Draw it on an image that was reconstructed on the same grid."
        )
    part: Any = copy.deepcopy(solver, {id(outline): outline})
    part.metal.outline = outline.expand(shape)[slices.start : slices.stop]
    return part
