"""The primal-dual hybrid gradient method, with the projection split off as a variable."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import TypeVar

from ctgrad.data_terms.base import DataTerm, TermValues
from ctgrad.geometry.checks import count
from ctgrad.parameters import Value
from ctgrad.prox.projections import project_box
from ctgrad.regularizers.tv import TV
from ctgrad.solvers.engine.blocks import computed, summed
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.engine.regularized import Regularized, RegularizedValues
from ctgrad.solvers.tuning.ramp import filtered, ramp

# The method converges if ρ σ₁ ‖A‖², ρ σ₂ and σ₁ β ‖K‖² add up to less than 1. These are their
# values. The last two share no variable, so only the larger of them counts.
_IMAGE_SHARE, _SINOGRAM_SHARE, _PRIOR_SHARE = 0.6, 0.3, 0.3
_MULTIPLIER_STEP = {True: 0.3, False: 0.03}  # of a typical W², with and without the ramp filter
_TOL, _LARGE = 2e-4, 1 << 20  # voxels
_OF_IMAGE, _OF_NOISE = 0.01, 0.15  # the most that such a volume has yet to move when it stops


class State(NamedTuple):
    image: Tensor  # u
    sinogram: Tensor  # v
    multiplier: Tensor  # Λ
    gap: Tensor  # v − A u
    last_gap: Tensor
    dual: Any  # p and q


class PDHGValues(RegularizedValues):
    balance: Tensor
    multiplier_step: Tensor
    sinogram_step: Tensor
    # From `prepare`:
    ramp: Tensor | None  # the frequency response of the preconditioner F, if there is one
    squared_norm: Tensor  # a bound on ‖AᵀFA‖


V = TypeVar("V", bound=PDHGValues, default=PDHGValues)


class PDHG(Regularized[V]):
    """Minimise `½ ‖W (A x − y)‖² + λ R(x)` over `lower ≤ x ≤ upper`, for any regularizer R.

    The constraint v = A x gets a Lagrange multiplier Λ, so that every update has a closed form
    and an iteration costs one projection and one adjoint.

    With TV, a volume of a million voxels or more also stops once it is estimated to be within 1% of
    its limit, and within its noise. A `tol` below the default, or under 100 `iterations`, turns
    that off.

    Args:
        regularizer: `TV()` by default. Any other module serves as a plug-and-play denoiser.
        data_term: in place of least squares: `Poisson`, `Huber` or your own `DataTerm`.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        balance: scales the image's and the sinogram's steps up and the others down, which keeps the
            method stable.
        precondition: ramp-filter the multiplier's step, which saves most of the iterations.
        inner_steps: steps of the regularizer's variables for each projection. They are cheap, and
            save iterations too. 0 is the textbook's single extrapolated step.
        extrapolate: step the multiplier with the extrapolated gap, which is stable for a far wider
            range of steps. With none of these three, this is the scheme that Wang et al. print.
        multiplier_step: ρ, the step of the Lagrange multiplier. By default it follows the weights.
        primal_step: σ₁, the step of the image. By default it follows ‖A‖.
        sinogram_step: σ₂, the step of v. By default it follows ρ.
        dual_step: β, the step of the regularizer's dual variables. By default it follows σ₁.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.TV(strength=2), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    takes_data_terms = True

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 500,
        tol: float = _TOL,
        differentiate: str = "unroll",
        *,
        data_term: DataTerm[Any] | None = None,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        balance: Value = 1.0,
        precondition: bool = True,
        inner_steps: int = 3,
        extrapolate: bool = True,
        multiplier_step: Value | None = None,
        primal_step: Value | None = None,
        sinogram_step: Value | None = None,
        dual_step: Value | None = None,
        compile: bool = False,
    ) -> None:
        regularizer = TV() if regularizer is None else regularizer
        super().__init__(
            regularizer, iterations, tol, differentiate, lower, upper, data_term, compile=compile
        )
        self.precondition, self.extrapolate = precondition, extrapolate
        self.inner_steps = count("inner_steps", inner_steps, least=0)
        self.declare("above 0", balance=balance, multiplier_step=multiplier_step)
        self.declare("above 0", primal_step=primal_step, sinogram_step=sinogram_step)
        self.declare("above 0", dual_step=dual_step)

    def prepare(self, problem: Problem[V]) -> Problem[V]:
        problem = super().prepare(problem)
        found = ramp(problem.A, problem.y) if self.precondition else None
        response, bound = found or (None, problem.A.norm(problem.y).square())
        problem = problem.having(ramp=response, squared_norm=bound)
        if not self._hurries(problem):
            return problem
        size = problem.x0.detach().flatten(1).square().mean(1).sqrt()
        noise = problem.values.statistics.image_noise.flatten()
        return problem.having(close_enough=torch.minimum(_OF_IMAGE * size, _OF_NOISE * noise))

    def _hurries(self, problem: Problem[V]) -> bool:
        """Whether it is plain TV on a large volume, and left to converge. No layer is that."""
        plain = (
            type(self) is PDHG and type(self.regularizer) is TV and problem.values.ramp is not None
        )
        free = self.tol >= _TOL and self.iterations >= 100 and self.differentiate != "implicit"
        return plain and free and problem.grid.ndim == 3 and problem.grid.size >= _LARGE

    def tune(self, problem: Problem[V]) -> Problem[V]:
        problem = super().tune(problem)
        v = problem.values
        step = _MULTIPLIER_STEP[v.ramp is not None] * v.typical_weight / v.balance
        many_views = problem.A.sinogram_shape[0] >= problem.grid.shape[-1]
        v = v.fill(multiplier_step=2 * step if many_views and "close_enough" in v.entries else step)
        v = v.fill(primal_step=_IMAGE_SHARE / (v.multiplier_step * v.squared_norm))
        v = v.fill(sinogram_step=_SINOGRAM_SHARE / v.multiplier_step)
        share = 1.0 if self.inner_steps else _PRIOR_SHARE
        v = v.fill(dual_step=share / (v.primal_step * v.regularizer_norm**2))
        term = self.data_term.with_step(v.data_term, v.sinogram_step * problem.weights.square())
        prior = self.regularizer.with_step(v.regularizer, v.dual_step)
        return problem._replace(values=v.replace(data_term=term, regularizer=prior))

    def init(self, problem: Problem[V]) -> State:
        values = problem.values
        image = project_box(problem.x0, values.lower, values.upper)
        dual = self.regularizer.start(image, problem.grid, values.regularizer)
        zero = torch.zeros_like(problem.y)
        return State(image, problem.A(image), zero, zero, zero, dual)

    def step(self, state: State, problem: Problem[V]) -> State:
        A, y, _, _, v = problem
        multiplier = self.ascend(
            state.multiplier, state.gap, state.last_gap, v.multiplier_step, v.ramp
        )
        target = torch.addcmul(state.image, v.primal_step, A.T(multiplier))
        image, dual = self.descend(state.image, target, state.dual, problem, self.inner_steps)
        sinogram = self.fit(state.sinogram, multiplier, y, v.sinogram_step, v.data_term)
        return State(image, sinogram, multiplier, sinogram - A(image), state.gap, dual)

    def objective(self, state: State, problem: Problem[V]) -> Tensor:
        def misfit(sinogram: Tensor, gap: Tensor, *data: Any) -> Tensor:
            return self.data_term.total(sinogram - gap, *data)

        inputs = state.sinogram, state.gap, problem.y, problem.weights, problem.values.data_term
        large = problem.values.in_place
        of_data = summed(misfit, *inputs, ndim=problem.grid.ndim) if large else misfit(*inputs)
        return of_data + self.penalty(state.image, state.dual, problem)

    def ascend(
        self, multiplier: Tensor, gap: Tensor, last_gap: Tensor, step: Tensor, ramp: Tensor | None
    ) -> Tensor:
        """Λ ← Λ + ρ F (v − A u), with that gap extrapolated."""
        gap = torch.lerp(last_gap, gap, 2.0) if self.extrapolate else gap
        return torch.addcmul(multiplier, step, gap if ramp is None else filtered(gap, ramp))

    def fit(
        self, sinogram: Tensor, multiplier: Tensor, y: Tensor, step: Tensor, term: TermValues
    ) -> Tensor:
        """v ← prox(v − σ₂ Λ), of the data term."""
        return self.data_term.prox(torch.addcmul(sinogram, step, multiplier, value=-1), y, term)

    def step_in_place(self, state: State, problem: Problem[V]) -> State:
        """`step` for a large problem without gradients: each update goes over an old tensor."""
        A, y, _, _, v = problem
        update = partial(computed, ndim=A.grid.ndim)
        ascent = state.multiplier, state.gap, state.last_gap, v.multiplier_step, v.ramp
        multiplier = update(self.ascend, *ascent, into=state.multiplier)
        target = A.T(multiplier)
        update(torch.addcmul, state.image, v.primal_step, target, into=target)
        image, dual = self.descend(state.image, target, state.dual, problem, self.inner_steps)
        del target
        fitting = state.sinogram, multiplier, y, v.sinogram_step, v.data_term
        sinogram = update(self.fit, *fitting, into=state.sinogram)
        gap = update(torch.sub, sinogram, A(image), into=state.last_gap)
        return State(image, sinogram, multiplier, gap, state.gap, dual)
