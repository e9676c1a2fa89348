"""Metal artifact reduction that models the hardening, and estimates it from the scan."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.metal import bone, hardening
from ctgrad.metal.cells import sort_rays
from ctgrad.metal.hardening import pick, put
from ctgrad.metal.interpolation import classify, interpolate, interpolate_normalised, smoothed
from ctgrad.metal.trace import grown, metal_weights
from ctgrad.metal.weighted import MetalMasks, MetalSolver
from ctgrad.parameters import Value
from ctgrad.regularizers.tv import TV
from ctgrad.solvers import pdhg, statistics
from ctgrad.solvers.problem import Problem
from ctgrad.solvers.start import rough_image

P = dict(bone=1.0, passes=1, flat=0)


class State(NamedTuple):
    main: pdhg.State  # of the tissue
    bone: Tensor  # how much bone hardens the beam

    @property
    def image(self) -> Tensor:
        return self.main.image


class PolyMAR(MetalSolver, pdhg.PDHG):
    """`PDHG` for the tissue alone, with the rays through metal corrected and weighted afresh in
    each iteration by a fit of their hardening. The metal is added at the end.

    Args:
        metal: how the metal is found. No ray is discarded, whatever its `mask`.
        distrust: multiplies the variance that the fit leaves, in the weight of a ray through metal.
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
        distrust: Value = 0.2,
        **options: Any,
    ) -> None:
        regularizer = TV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.metal = MetalMasks("none") if metal is None else metal
        self.declare("above 0", distrust=distrust)

    def prepare(self, problem: Problem) -> Problem:
        """The start is one pass of NMAR, whose sinogram also sets the weights and the noise."""
        A, y, weights, x0, values = problem = self.find(problem)
        found, missing = values.found, grown(values.found.trace, 1, 2)
        missing = missing if weights is None else missing | (weights == 0)
        image = rough_image(interpolate(y, missing), A)
        for _ in range(P["passes"]):
            prior = classify(image, grown(found.labels > 0, A.grid.ndim), found.bulk, 0.25, A)
            tissue = interpolate_normalised(y, missing, A(prior), A)
            image = rough_image(tissue, A)
        weights = metal_weights(tissue, A, found, "none") if weights is None else weights
        weights, level = weights.expand_as(y), statistics.level(tissue, A)
        clear = problem._replace(y=tissue, weights=weights * ~missing, x0=image if x0 is None else x0)
        problem = super().prepare(clear)._replace(y=y, weights=weights)

        skeleton = bone.bone_model(image, tissue, found.bulk, ~missing, A)
        cells = sort_rays(values.rough, tissue, weights != 0, found, A)
        shape = cells.lengths / (10 * min(A.grid.spacing))
        basis = hardening.orthonormal(torch.cat([shape, pick(skeleton.path, cells)[..., None]], -1), cells)
        measured = hardening.unexplained(pick(y / level, cells), basis, cells)
        trust = hardening.cell_mean(pick(weights, cells), basis, cells)
        return problem.having(
            skeleton=skeleton, cells=cells, level=level, basis=basis, measured=measured, trust=trust
        )

    def init(self, problem: Problem) -> Any:
        return State(super().init(problem), torch.zeros_like(problem.values.level))

    def step(self, state: Any, problem: Problem) -> Any:
        linear = self._linearised(state, problem)
        main = super().step(state.main, linear)
        excess = linear.y - main.sinogram + main.gap
        return State(main, P["bone"] * bone.refined(state.bone, excess, problem.values.skeleton, problem.A))

    def objective(self, state: Any, problem: Problem) -> Tensor:
        return super().objective(state.main, self._linearised(state, problem))

    def result(self, state: Any, problem: Problem) -> Tensor:
        """The projector interpolates between pixels, so their means are a little smoother."""
        cells = problem.values.cells
        excess = pick(problem.y - state.main.sinogram + state.main.gap, cells)
        tissue = torch.lerp(state.image, smoothed(state.image, problem.grid.ndim), 0.5)
        return torch.lerp(tissue, hardening.metal_image(excess, cells) + tissue, cells.cover)

    def details(self, state: Any, problem: Problem) -> dict[str, Tensor]:
        linear = self._linearised(state, problem)
        return super().details(state, linear) | {"bone_hardening": state.bone.flatten()}

    def _linearised(self, state: State, problem: Problem) -> Problem:
        """The problem with what each ray says about the tissue, and how much that counts."""
        A, y, weights, _, values = problem
        cells, level = values.cells, values.level.flatten(1)
        tissue = (pick(state.main.sinogram, cells) - pick(state.main.gap, cells)) / level
        fit = hardening.fit(values.measured, tissue, values.basis, cells)
        seen = level * (tissue + fit.residual * fit.slope / (fit.slope.square() + 0.01))
        noise = values.statistics.pull.square() / (values.typical_weight * statistics.curvature(A))
        doubt = values.distrust.flatten(1) * fit.variance * level.square() / noise.flatten(1)
        own = values.trust * fit.slope
        own = own * (fit.slope.square() + doubt * values.trust.square() + 1e-6).rsqrt()
        keep = put(values.keep, cells, 1 / (1 + values.sinogram_step.flatten(1) * own.square()))
        y = put(torch.addcmul(y, state.bone, values.skeleton.pattern), cells, seen)
        return problem._replace(y=y, weights=put(weights, cells, own)).having(keep=keep)
