"""Metal artifact reduction that models the hardening in metal, and estimates it from the scan."""

from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.metal import hardening
from ctgrad.metal.cells import sort_rays
from ctgrad.metal.hardening import pick, put
from ctgrad.metal.interpolation import classify, interpolate, interpolate_normalised, tissue_level
from ctgrad.metal.trace import grown, metal_weights
from ctgrad.metal.weighted import MetalMasks, MetalSolver
from ctgrad.parameters import Value
from ctgrad.regularizers.tv import TV
from ctgrad.solvers import statistics
from ctgrad.solvers.pdhg import PDHG, State
from ctgrad.solvers.problem import Problem
from ctgrad.solvers.start import rough_image

P = dict(free=1.0, bone=1.0, passes=1, relax=1.0, grow=0, white=0.0, sys=1.0)


class PolyMAR(MetalSolver, PDHG):
    """`PDHG` for the tissue alone, with the rays through metal corrected and weighted afresh in
    each iteration by a fit of their hardening. The metal is added at the end.

    Args:
        metal: how the metal is found. No ray is discarded, whatever its `mask`.
        distrust: multiplies the variance that the fit leaves, since that error is not random.
            Raise it if streaks remain, and lower it if detail beside the metal is lost.
        options: the keyword arguments of `PDHG`.
    """

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 300,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        distrust: Value = 1.0,
        **options: Any,
    ) -> None:
        regularizer = TV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.metal = MetalMasks("none") if metal is None else metal
        self.declare("above 0", distrust=distrust)

    def prepare(self, problem: Problem) -> Problem:
        A, y, weights, x0, values = problem = self.find(problem)
        found, missing = values.found, grown(values.found.trace, 1, 2)
        region = grown(found.labels > 0, A.grid.ndim)
        tissue = interpolate(y, missing)
        image = rough_image(tissue, A)
        for _ in range(P["passes"]):
            tissue = interpolate_normalised(y, missing, A(classify(image, region, found.bulk, 0.25, A)), A)
            image = rough_image(tissue, A)
        weights = metal_weights(tissue, A, found, "none") if weights is None else weights
        cells, level = sort_rays(values.rough, tissue, found, A), statistics.level(tissue, A)
        bone = A((image - 1.2 * tissue_level(image, found.bulk, A)).clamp_min(0))
        others = [pick(bone / level, cells)[..., None] * P["bone"], cells.lengths / (10 * min(A.grid.spacing))]
        start = problem._replace(y=tissue, weights=weights * ~missing, x0=image if x0 is None else x0)
        problem = super().prepare(start)._replace(y=y, weights=weights.expand_as(y))
        if values.lower is not None:
            problem = problem.having(floor=torch.where(region & (P["free"]>0), -torch.inf, 0.0).to(y))
        free = grown(cells.cover > 0, A.grid.ndim, P["grow"])
        for axis in range(-A.grid.ndim, 0):
            free = free | free.roll(-1, axis)
        problem = problem.having(relax=torch.where(free, P["relax"], 1.0).to(y))
        return problem.having(cells=cells, level=level, others=torch.cat(others, -1))

    def tune(self, problem: Problem) -> Problem:
        problem = super().tune(problem)
        prior = problem.values.regularizer
        return problem.having(regularizer=prior.replace(scaled_weight=prior.scaled_weight * problem.values.relax))

    def step(self, state: State, problem: Problem) -> State:
        return super().step(state, self._linearised(state, problem))

    def objective(self, state: State, problem: Problem) -> Tensor:
        return super().objective(state, self._linearised(state, problem))

    def result(self, state: State, problem: Problem) -> Tensor:
        cells = problem.values.cells
        excess = pick(problem.y - state.sinogram + state.gap, cells)
        return (state.image + hardening.metal_image(excess, cells)).clamp_min(0)

    def _linearised(self, state: State, problem: Problem) -> Problem:
        """The problem with what each ray through metal says about the tissue, and its weight."""
        A, y, weights, _, values = problem
        cells, level = values.cells, values.level.flatten(1)
        tissue = (pick(state.sinogram, cells) - pick(state.gap, cells)) / level
        fit = hardening.fit(pick(y, cells) / level, tissue, values.others, cells)
        seen = level * (tissue + fit.residual * fit.slope / (fit.slope.square() + 0.01))
        noise = values.statistics.pull.square() / (values.typical_weight * statistics.curvature(A))
        own = pick(weights, cells)
        doubt = (P["white"] * fit.variance + values.distrust.flatten(1) * (fit.bias if P["white"] else fit.variance)) * level.square() / noise.flatten(1)
        own = own * fit.slope * (fit.slope.square() + doubt * own.square() + 1e-6).rsqrt()
        keep = 1 / (1 + values.sinogram_step.flatten(1) * own.square())
        problem = problem._replace(y=put(y, cells, seen), weights=put(weights, cells, own))
        return problem.having(keep=put(values.keep, cells, keep), lower=values.lower + values.floor)
