"""Metal artifact reduction that models the hardening, and estimates it from the scan."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.metal.baselines.discarding import normalised
from ctgrad.metal.finding.trace import grown, metal_weights
from ctgrad.metal.interpolation import interpolate, smoothed
from ctgrad.metal.polychromatic import bone, hardening
from ctgrad.metal.polychromatic.cells import sort_rays
from ctgrad.metal.polychromatic.hardening import pick, put
from ctgrad.metal.weighted import MetalMasks, MetalSolver
from ctgrad.parameters import Value
from ctgrad.solvers import pdhg
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import rough_image

# What the fit misses, as a part of a typical line integral, for a pixel whose rays all meet metal.
# In soft tissue it adds to the noise that the regularisation weight follows.
_MODEL_ERROR = 0.008


class State(NamedTuple):
    main: pdhg.State  # of the tissue
    bone: Tensor  # how much bone hardens the beam

    @property
    def image(self) -> Tensor:
        return self.main.image


class PolyMAR(MetalSolver, pdhg.PDHG):
    """`PDHG` for the tissue alone. In each iteration, the rays through metal and bone are corrected
    and weighted afresh by a fit of their hardening. The metal is added at the end.

    Args:
        metal: how the metal is found. No ray is discarded, whatever its `mask`.
        distrust: multiplies the variance that the fit leaves, in the weight of a ray through metal.
            Raise it if streaks remain, and lower it if detail beside the metal is lost.
        balance: as for `PDHG`. It is larger here, as rays through metal have small weights.
        options: the keyword arguments of `PDHG`.
    """

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 200,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        distrust: Value = 0.4,
        balance: Value = 3.0,
        **options: Any,
    ) -> None:
        super().__init__(regularizer, iterations, tol, differentiate, balance=balance, **options)
        self.metal = MetalMasks("none") if metal is None else metal
        self.declare("above 0", distrust=distrust)

    def prepare(self, problem: Problem) -> Problem:
        """The start is one pass of NMAR, whose sinogram also sets the weights and the noise."""
        A, y, weights, x0, values = problem = self.find(problem)
        found, missing = values.found, grown(values.found.trace, 1, 2)
        missing = missing if weights is None else missing | (weights == 0)
        tissue, _ = normalised(y, missing, rough_image(interpolate(y, missing), A), found, A)
        image, level = rough_image(tissue, A), statistics.level(tissue, A)
        skeleton, image = bone.bone_model(image, tissue, found.bulk, ~missing, A)
        weights = metal_weights(tissue, A, found, "none") if weights is None else weights
        weights, start = weights.expand_as(y), image if x0 is None else x0
        problem = super().prepare(problem._replace(y=tissue, weights=weights * ~missing, x0=start))

        cells = sort_rays(values.rough, weights != 0, found, A)
        basis = hardening.orthonormal(pick(skeleton.path, cells), cells)
        typical = problem.values.typical_weight
        noise = problem.values.statistics.pull / (typical * statistics.curvature(A)).sqrt()
        uneven = grown(
            (smoothed(image, A.grid.ndim) - found.bulk).abs() > 0.25 * found.bulk, A.grid.ndim, 3
        )
        shadowed = statistics.ratio(A.T(missing.to(y)), A.T(torch.ones_like(y[:1]))) * ~uneven
        return problem._replace(y=y, weights=weights).having(
            level=level,
            noise=noise,
            caution=(1 + typical * (_MODEL_ERROR * level * shadowed / noise).square()).sqrt(),
            skeleton=skeleton,
            cells=cells,
            basis=basis,
            measured=hardening.unexplained(pick(y / level, cells), basis, cells),
            trust=hardening.cell_mean(pick(weights, cells), basis, cells),
        )

    def tune(self, problem: Problem) -> Problem:
        values = (problem := super().tune(problem)).values
        weight = values.regularizer.scaled_weight * values.caution
        return problem.having(regularizer=values.regularizer.replace(scaled_weight=weight))

    def init(self, problem: Problem) -> Any:
        return State(super().init(problem), problem.values.skeleton.first)

    def step(self, state: Any, problem: Problem) -> Any:
        linear = self._linearised(state, problem)
        main = super().step(state.main, linear)
        excess = linear.y - main.sinogram + main.gap
        return State(main, bone.refined(state.bone, excess, problem.values.skeleton, problem.A))

    def objective(self, state: Any, problem: Problem) -> Tensor:
        return super().objective(state.main, self._linearised(state, problem))

    def result(self, state: Any, problem: Problem) -> Tensor:
        """The projector interpolates between pixels, so their means are a little smoother."""
        tissue = torch.lerp(state.image, smoothed(state.image, problem.grid.ndim), 0.5)
        excess = pick(problem.y - state.main.sinogram + state.main.gap, problem.values.cells)
        return tissue + hardening.metal_image(excess, problem.values.cells)

    def details(self, state: Any, problem: Problem) -> dict[str, Tensor]:
        linear = self._linearised(state, problem)
        return super().details(state, linear) | {"bone_hardening": state.bone.flatten()}

    def _linearised(self, state: State, problem: Problem) -> Problem:
        """The problem with what each ray says about the tissue, and how much that counts."""
        _, y, weights, _, values = problem
        cells, level = values.cells, values.level.flatten(1)
        tissue = (pick(state.main.sinogram, cells) - pick(state.main.gap, cells)) / level
        residual, slope, variance = hardening.fit(values.measured, tissue, values.basis, cells)
        seen = level * (tissue + residual * slope / (slope.square() + 0.01))
        doubt = (values.distrust * (values.level / values.noise).square()).flatten(1) * variance
        trust = values.trust * slope * (slope.square() + doubt * values.trust**2 + 1e-6).rsqrt()
        keep = put(values.keep, cells, 1 / (1 + values.sinogram_step.flatten(1) * trust.square()))
        y = put(torch.addcmul(y, state.bone, values.skeleton.pattern), cells, seen)
        return problem._replace(y=y, weights=put(weights, cells, trust)).having(keep=keep)
