"""Blind beam-hardening correction by constrained penalised least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count, number
from ctgrad.hardening.active_set import active_set_step
from ctgrad.hardening.curve import backtrack, half_square
from ctgrad.hardening.start import StartValues, begin
from ctgrad.hardware import precise, widest
from ctgrad.operators.mass_attenuation import geometric_table
from ctgrad.operators.projector import ForwardModel, need_projector
from ctgrad.operators.wavelet import WaveletTransform
from ctgrad.parameters import Schedule, Value, total
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.statistics import item_sum, ratio

_SMOOTHING = 0.3  # √ξ, as a part of the noise in a pixel
_NONNEGATIVITY = 4.0  # ν, as a multiple of the data term's curvature
_SQUARED_DERIVATIVE = 0.5  # f′² through the object, for the preconditioner


class State(NamedTuple):
    image: Tensor  # α
    lengths: Tensor  # Φ α, flat
    shares: Tensor  # ℐ
    direction: Tensor  # d
    gradient: Tensor  # g
    squared_gradient: Tensor  # gᵀ P g, for the preconditioner P
    cost: Tensor


class CPLSValues(StartValues):
    weight: Tensor
    strength: Tensor
    smoothing: Tensor
    nonnegativity: Tensor
    support: Tensor | None
    # From `prepare`:
    gradient_noise: Tensor
    curvature: Tensor  # of the data term, at one pixel
    breadth: Tensor  # of each wavelet, over the finest
    # From `tune`:
    sparsity: Tensor  # u for each wavelet coefficient


class CPLS(Solver[CPLSValues]):
    """Reconstruct an object of one unknown material, scanned with an unknown spectrum.

    From Gu and Dogandžić, "Sparse X-ray CT image reconstruction and blind beam hardening correction
    via mass attenuation discretization". Over the image α and a spectrum ℐ ≥ 0, Σ ℐ ≤ 1, minimise

        ½ ‖W (f(A α; ℐ) − y)‖² + ν/2 ‖min(α, 0)‖² + u Σ √((Ψᵀα)² + ξ),
        f(l; ℐ) = −log Σⱼ ℐⱼ exp(−μⱼ l).

    The data leave α's scale open. It is fixed so that a typical ray keeps its line integral: α is
    the attenuation in 1/mm averaged along such a ray. `Report.details` has `spectrum` over
    `mass_attenuation`, and the hardening curve as `measured` over `line_integral`. W follows the
    noise unless it is given.

    Args:
        weight: u. By default it follows the noise.
        strength: multiplies u. 0 is the paper's MAC, which has no sparsity.
        smoothing: √ξ, in 1/mm.
        nonnegativity: ν.
        flatness: from 0 to 1, how far to trust that the object is flat between its edges. Above 0,
            f starts as the curve that makes it so, and is held near it that firmly. 0 is the
            paper's blind fit. By default 1 if that curve does leave the object flat, and else 0.
        support: an image that is 1 where the object may be, and 0 elsewhere.
        unit: the line integral that the model takes for a transmission of 1/e. By default it
            follows the data, which may have any scale. 1 takes them for a true −log.
        mass_bins: the number of mass attenuations μⱼ.
        span: the last μⱼ over the first.
        wavelet: an orthogonal wavelet of PyWavelets, such as `"haar"` or `"db4"`.
        levels: how many times the smooth part is split.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.CPLS(iterations=3)(y, A).shape
        torch.Size([32, 32])
    """

    no_fixed_point = "its conjugate directions and step lengths are 0 / 0 at the solution"

    def __init__(
        self,
        iterations: int = 60,
        tol: float = 5e-4,
        differentiate: str = "unroll",
        *,
        weight: Value | None = None,
        strength: Value = 1.0,
        smoothing: Value | None = None,
        nonnegativity: Value | None = None,
        flatness: float | Tensor | None = None,
        support: Tensor | None = None,
        unit: float | Tensor | None = None,
        mass_bins: int = 17,
        span: float = 1e3,
        wavelet: str = "haar",
        levels: int = 4,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        self.mass_bins, self.span = count("mass_bins", mass_bins, least=2), number("span", span)
        if not 1 < self.span <= 1e6:
            raise InputError(f"span must be above 1 and at most 1e6; got {span!r}")
        self.transforms = {ndim: WaveletTransform(wavelet, levels, ndim) for ndim in (2, 3)}
        self.declare("at least 0", weight=weight, strength=strength, nonnegativity=nonnegativity)
        self.declare("above 0", smoothing=smoothing, unit=unit)
        self.declare("from 0 to 1", flatness=flatness, support=support)

    def check(self, A: ForwardModel) -> None:
        need_projector(A, type(self).__name__)

    def prepare(self, problem: Problem[CPLSValues]) -> Problem[CPLSValues]:
        for name in ("flatness", "unit"):
            value = getattr(problem.values, name)
            if isinstance(value, Schedule):
                raise InputError(f"{name} is used once, for the start: it cannot be PerIteration")
            if value is not None and value[0].numel() > 1:
                raise InputError(f"{name} takes one value for each item, and not a map")
        problem = begin(problem, geometric_table(self.mass_bins, self.span, problem.y))
        A, y, weights, x0, _ = problem
        return problem.having(
            gradient_noise=statistics.measure(y, weights, A).gradient_noise,
            curvature=statistics.typical_weight(y, weights, A) * statistics.curvature(A, y),
            breadth=_breadth(self.transforms[A.grid.ndim], x0),
        )

    def tune(self, problem: Problem[CPLSValues]) -> Problem[CPLSValues]:
        v = problem.values
        v = v.fill(weight=v.gradient_noise, smoothing=_SMOOTHING * v.gradient_noise / v.curvature)
        v = v.fill(nonnegativity=_NONNEGATIVITY * v.curvature)
        details = v.breadth < 2 ** self.transforms[2].levels
        return problem._replace(values=v.replace(sparsity=v.weight * v.strength * details))

    def init(self, problem: Problem[CPLSValues]) -> State:
        image, shares = _masked(problem.x0, problem), problem.values.shares
        lengths = torch.cat([problem.A(image).flatten(1), problem.values.known], 1)
        cost = self._cost(
            image, self.transforms[problem.grid.ndim](image), lengths, shares, problem
        )
        zero = torch.zeros_like(image)
        return State(image, lengths, shares, zero, zero, item_sum(zero, problem.A), cost)

    def step(self, state: State, problem: Problem[CPLSValues]) -> State:
        A, v, wavelet = problem.A, problem.values, self.transforms[problem.grid.ndim]
        image, lengths, shares = state[:3]
        rays, squared = problem.y[0].numel(), v.ray_weights.square()
        model, first, second = v.curve.derivatives(lengths, shares)  # f, f′ and f″
        residual, coefficients = model - v.measured, wavelet(image)
        stiffness = v.sparsity / torch.hypot(coefficients, v.smoothing)

        # The density's direction: Polak-Ribière, preconditioned by the Hessian's diagonal in Ψ.
        gradient = A.T((squared * residual * first)[:, :rays].reshape(problem.y.shape))
        gradient = gradient + v.nonnegativity * image.clamp_max(0)
        gradient = _masked(gradient + wavelet.T(stiffness * coefficients), problem)
        diagonal = _SQUARED_DERIVATIVE * v.curvature * v.breadth + v.nonnegativity / 4 + stiffness
        descent = _masked(wavelet.T(wavelet(gradient) / -diagonal), problem)
        conjugacy = ratio(
            item_sum((state.gradient - gradient) * descent, A), state.squared_gradient
        ).clamp_min(0)
        direction = descent + conjugacy * state.direction
        direction = torch.where(item_sum(gradient * direction, A) < 0, direction, descent)
        seen = torch.cat([A(direction).flatten(1), torch.zeros_like(v.known)], 1)
        turned = wavelet(direction)

        # The quadratic model in the step's length and the spectrum, and its constrained minimum.
        gram = v.curve.gram(
            lengths, shares, v.ray_weights, torch.stack([first * seen, residual], 1)
        )
        along = precise(total(gradient * direction)[:, None])
        curvature = (
            gram[:, -2, -2]
            + total(squared * (residual * second).clamp_min(0) * seen.square())
            + total(v.nonnegativity * (image < 0) * direction.square())
            + total(stiffness * turned.square())
        )[:, None]
        length, goal = _newton_step(shares, gram, along, curvature)

        def moved(fraction: Tensor | float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            flat = (fraction * length).to(image)
            far = flat.view_as(state.squared_gradient)
            both = image + far * direction, coefficients + far * turned
            return *both, lengths + flat * seen, torch.lerp(shares, goal, fraction)

        start = half_square(v.ray_weights * residual) + _penalty(image, coefficients, problem)
        fraction, cost = backtrack(lambda each: self._cost(*moved(each), problem), start)
        image, _, lengths, shares = moved(fraction[:, None])
        moving = (fraction > 0).view_as(state.squared_gradient)  # else the directions restart
        squared_gradient = -item_sum(gradient * descent, A) * moving
        return State(image, lengths, shares, direction, gradient, squared_gradient, cost)

    def objective(self, state: State, problem: Problem[CPLSValues]) -> Tensor:
        return state.cost

    def details(self, state: State, problem: Problem[CPLSValues]) -> dict[str, Tensor]:
        return problem.values.curve.details(state.lengths, state.shares)

    def _cost(
        self,
        image: Tensor,
        coefficients: Tensor,
        lengths: Tensor,
        shares: Tensor,
        problem: Problem[CPLSValues],
    ) -> Tensor:
        v = problem.values
        misfit = half_square(v.ray_weights * (v.curve(lengths, shares) - v.measured))
        return misfit + _penalty(image, coefficients, problem)


def _newton_step(
    shares: Tensor, gram: Tensor, derivative: Tensor, curvature: Tensor
) -> tuple[Tensor, Tensor]:
    """The step's length and the spectrum that minimise the quadratic model together.

    The length, whose first and second derivatives are given, is eliminated. That leaves the Schur
    complement as the spectrum's Hessian.
    """
    coupling = gram[:, -2, :-2]
    multipliers = ratio(coupling, curvature)  # of Gaussian elimination
    schur = gram[:, :-2, :-2] - multipliers[:, :, None] * coupling[:, None]
    goal = active_set_step(shares, gram[:, -1, :-2] - multipliers * derivative, schur)
    shift = (multipliers * (goal - shares)).sum(1, keepdim=True)
    return -ratio(derivative, curvature) - shift, goal


def _penalty(image: Tensor, coefficients: Tensor, problem: Problem[CPLSValues]) -> Tensor:
    v = problem.values
    each = v.nonnegativity / 2 * image.clamp_max(0).square()
    each = each + v.sparsity * torch.hypot(coefficients, v.smoothing)
    return each.flatten(1).sum(1, dtype=widest(each.device))


def _masked(image: Tensor, problem: Problem[CPLSValues]) -> Tensor:
    return image if problem.values.support is None else image * problem.values.support


def _breadth(wavelet: WaveletTransform, like: Tensor) -> Tensor:
    """How many times broader each wavelet is than the finest. AᵀA's diagonal grows with it."""
    breadth = torch.ones_like(like[:1])
    for level in range(1, wavelet.levels + 1):
        corner = tuple(slice(-(-size // 2**level)) for size in breadth.shape)
        breadth[corner] = 2**level
    return breadth
