"""Variational methods that discard the trace: a prior on the image, and one on the sinogram too."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import TypeVar

from ctgrad.geometry import Grid
from ctgrad.metal.baselines.discarding import Discarding, DiscardingValues, normalised
from ctgrad.metal.prior import normalising_offset
from ctgrad.metal.weighted import MetalMasks
from ctgrad.parameters import Value, total
from ctgrad.regularizers.base import PenaltyValues, Regularizer, Statistics
from ctgrad.regularizers.framelet import Framelet
from ctgrad.regularizers.tv import TV
from ctgrad.solvers import pdhg
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.pdhg import PDHG
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import rough_image

_SINOGRAM_PRIOR_SHARE = 0.3  # of the steps' budget, as for the image's prior in `PDHG`
_PASSES = 2  # of NMAR, which makes the pre-segmentation


class TVMARValues(DiscardingValues, pdhg.PDHGValues):
    """It has none of its own."""


class TVTVValues(TVMARValues):
    sinogram_prior: PenaltyValues
    # From `prepare`. That prior acts on `(v + offset) · scale`, where `scale` is at most 1.
    offset: Tensor | float
    scale: Tensor | float
    # From `tune`:
    sinogram_dual_step: Tensor


class JSRValues(TVTVValues):
    coupling: Tensor


V = TypeVar("V", bound=TVMARValues, default=TVMARValues)
W = TypeVar("W", bound=TVTVValues, default=TVTVValues)


class TVMAR(Discarding[V], PDHG[V]):
    """Minimise `½ ‖B (A x − y)‖² + λ TV(x)`, where B is 0 on the metal's trace and 1 elsewhere.

    Args:
        metal: how the metal is found. Every ray through it is discarded, whatever its `mask`.
        margin: bins by which the trace is widened on each side.
        regularizer: as for `PDHG`.
        iterations, tol, differentiate: as for any `Solver`.
        options: `data_term`, `lower`, `upper`, `balance`, `precondition`, `inner_steps`,
            `extrapolate`, `multiplier_step`, `primal_step`, `sinogram_step`, `dual_step`, as for
            `PDHG`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.TVMAR(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    gain = 3.0  # times the usual automatic weight: the prior alone holds the pixels beside metal

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 300,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        margin: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.configure(metal, margin)

    def tune(self, problem: Problem[V]) -> Problem[V]:
        measured = problem.values.statistics
        firmer = problem.having(
            statistics=measured._replace(gradient_noise=self.gain * measured.gradient_noise)
        )
        return super().tune(firmer).having(statistics=measured)


class State(NamedTuple):
    main: pdhg.State
    dual: Any  # of the sinogram's prior

    @property
    def image(self) -> Tensor:
        return self.main.image


class TVTV(TVMAR[W]):
    """`TVMAR` plus a prior on the inpainted sinogram v = A x (Zhang et al., "Computed tomography
    sinogram inpainting with compound prior modelling both sinogram and image sparsity").

    Args:
        sinogram_prior: `TV(strength=0.03)` by default.
        regularizer: as for `PDHG`.
        iterations, tol, differentiate: as for any `Solver`.
        options: `metal`, `margin`, as for `TVMAR`; `lower`, `upper`, `balance`, `precondition`,
            `inner_steps`, `extrapolate`, `multiplier_step`, `primal_step`, `sinogram_step`,
            `dual_step`, as for `PDHG`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.TVTV(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    takes_data_terms = False

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 300,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        sinogram_prior: Regularizer | None = None,
        **options: Any,
    ) -> None:
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.sinogram_prior = TV(strength=0.03) if sinogram_prior is None else sinogram_prior

    def prepare(self, problem: Problem[W]) -> Problem[W]:
        return super().prepare(problem).having(offset=0.0, scale=1.0)

    def tune(self, problem: Problem[W]) -> Problem[W]:
        A, y, _, _, values = problem = super().tune(problem)
        noise = values.statistics.gradient_noise / statistics.curvature(A, y) ** 0.5
        prior = self.sinogram_prior.tune(values.sinogram_prior, Statistics(noise, noise, noise))
        norm = self.sinogram_prior.norm(y, _grid(problem), prior)
        step = _SINOGRAM_PRIOR_SHARE / (values.sinogram_step * norm**2)
        return problem.having(sinogram_prior=prior, sinogram_dual_step=step)

    def init(self, problem: Problem[W]) -> State:  # type: ignore[override]
        prior = problem.values.sinogram_prior
        dual = self.sinogram_prior.start(problem.y, _grid(problem), prior)
        return State(super().init(problem), dual)

    def step(self, state: State, problem: Problem[W]) -> State:  # type: ignore[override]
        values, grid, old = problem.values, _grid(problem), state.main.sinogram
        gradient = values.scale * self.sinogram_prior.adjoint(
            state.dual, grid, values.sinogram_prior
        )
        pushed = state.main._replace(sinogram=old - values.sinogram_step * gradient)
        main = self.couple(pushed, problem)
        ahead = (2 * main.sinogram - old + values.offset) * values.scale
        steps = values.sinogram_step, values.sinogram_dual_step
        dual = self.sinogram_prior.advance(state.dual, ahead, *steps, grid, values.sinogram_prior)
        return State(main, dual)

    def couple(self, main: pdhg.State, problem: Problem[W]) -> pdhg.State:
        """The step that ties v to A x."""
        return super().step(main, problem)

    def objective(self, state: State, problem: Problem[W]) -> Tensor:  # type: ignore[override]
        main, values = state.main, problem.values
        seen = (main.sinogram + values.offset) * values.scale
        prior = self.sinogram_prior.cost(seen, _grid(problem), values.sinogram_prior, state.dual)
        return self.cost(main.image, main.sinogram, main.dual, problem) + prior


class JSR(TVTV[JSRValues]):
    """The reweighted joint spatial-Radon model of Zhang, Dong and Liu, in v = Yₛ f:

    `γ/2 ‖A x − v‖² + ½ ‖B (v − y) / Yₛ‖² + λ₁ R₁(x) + λ₂ R₂(v / Yₛ)`, where Yₛ is the projection
    of a pre-segmentation, over its least value, and both priors are framelets.

    Args:
        regularizer: R₁, `Framelet()` by default.
        sinogram_prior: R₂, a Haar `Framelet` of strength 0.3 by default.
        coupling: γ, as a multiple of the second term's typical weight.
        iterations, tol, differentiate: as for any `Solver`.
        options: `metal`, `margin`, as for `TVMAR`; `lower`, `upper`, `balance`, `precondition`,
            `inner_steps`, `extrapolate`, `multiplier_step`, `primal_step`, `sinogram_step`,
            `dual_step`, as for `PDHG`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.JSR(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    gain = 1.5

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 300,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        sinogram_prior: Regularizer | None = None,
        coupling: Value = 3.0,
        **options: Any,
    ) -> None:
        regularizer = Framelet() if regularizer is None else regularizer
        prior = Framelet(strength=0.3, spline="haar") if sinogram_prior is None else sinogram_prior
        super().__init__(
            regularizer, iterations, tol, differentiate, sinogram_prior=prior, **options
        )
        self.declare("above 0", coupling=coupling)

    def prepare(self, problem: Problem[JSRValues]) -> Problem[JSRValues]:
        A, y, weights, image, values = problem = self.discard(problem)
        for _ in range(_PASSES):
            mended, segmented = normalised(y, values.missing, image, values.found, A)
            image = rough_image(mended, A)
        offset = 3 * normalising_offset(y, A)
        scale = offset / (segmented + offset)
        problem = PDHG.prepare(self, problem._replace(weights=weights * scale, x0=image))
        return problem.having(offset=offset, scale=scale)

    def couple(self, main: pdhg.State, problem: Problem[JSRValues]) -> pdhg.State:
        """A quadratic tie in place of a constraint: the multiplier settles at γ (v − A x)."""
        v = problem.values
        tie, gaps = v.coupling * v.typical_weight, (main.gap, main.last_gap)
        # This turns the ascent into Λ ← γ (Λ + ρ gap) / (γ + ρ), which is stable for any ρ.
        gap, last_gap = ((tie * gap - main.multiplier) / (tie + v.multiplier_step) for gap in gaps)
        eased = main._replace(gap=gap, last_gap=last_gap)
        return super().couple(eased, problem)._replace(last_gap=main.gap)

    def objective(self, state: State, problem: Problem[JSRValues]) -> Tensor:  # type: ignore[override]
        values = problem.values
        tie = values.coupling * values.typical_weight
        return super().objective(state, problem) + total(tie * torch.square(state.main.gap)) / 2


def _grid(problem: Problem[W]) -> Grid:
    return Grid(problem.A.sinogram_shape)
