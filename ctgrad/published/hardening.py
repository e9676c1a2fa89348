"""CPLS and MAC of Gu and Dogandžić: a conjugate-gradient step for the image, then the
spectrum's."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry.checks import count, number
from ctgrad.hardening.curve import Curve, backtrack, half_square
from ctgrad.hardware import precise, widest
from ctgrad.operators.mass_attenuation import geometric_table
from ctgrad.operators.wavelet import WaveletTransform
from ctgrad.parameters import Value, Values, total
from ctgrad.published import spectrum
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import item_sum, ratio

WIDTH = 8.192  # of the image in the authors' unit of length: 1024 pixels of 0.008
_DAMPING = {torch.float64: 1e-7, torch.float32: 1e-4}  # of the diagonal of the spectrum's Hessian
_INSIDE = 0.01  # of the intensity: what MAC's start spreads over all bins and the slack


class State(NamedTuple):
    image: Tensor  # α, in 1/mm
    lengths: Tensor  # Φ α, flat
    shares: Tensor  # ℐ
    active: Tensor  # Q
    direction: Tensor  # d
    gradient: Tensor  # g


class CPLSValues(Values):
    u: Tensor
    nu: Tensor
    xi: Tensor
    barrier: Tensor  # of MAC
    # From `prepare`:
    curve: Curve
    mask: Tensor  # the inscribed circle


class CPLS(Solver[CPLSValues]):
    """CPLS as printed: plain Polak-Ribière steps in turn with active-set steps, for white noise.

    From Gu and Dogandžić, "Sparse X-ray CT image reconstruction and blind beam hardening correction
    via mass attenuation discretization". It starts from FBP and a single bin, inside the grid's
    inscribed circle. The image is known only up to a factor. Lengths are in the authors' unit, in
    which the grid is 8.192 wide.

    Args:
        u: the weight of sparsity in Haar wavelets.
        nu: ν, the weight of negative values.
        xi: ξ, which smooths the ℓ₁ norm.
        mass_bins: J, the number of mass attenuations.
        span: the last mass attenuation over the first.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.CPLS(iterations=3)(y, A).shape
        torch.Size([32, 32])
    """

    no_fixed_point = "its conjugate directions and step lengths are 0 / 0 at the solution"

    def __init__(
        self,
        iterations: int = 2000,
        tol: float = 0.0,
        differentiate: str = "unroll",
        *,
        u: Value = 1.5e-4,
        nu: Value = 1.0,
        xi: Value = 3e-11,
        mass_bins: int = 17,
        span: float = 1e3,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        self.mass_bins = count("mass_bins", mass_bins, least=2)
        self.span = number("span", span, positive=True)
        self.transforms = {ndim: WaveletTransform("haar", 4, ndim) for ndim in (2, 3)}
        self.declare("at least 0", u=u, nu=nu)
        self.declare("above 0", xi=xi)

    def prepare(self, problem: Problem[CPLSValues]) -> Problem[CPLSValues]:
        A, y, _, x0, _ = problem = super().prepare(problem)
        rows, columns = (torch.arange(n).to(y) * 2 / n + 1 / n - 1 for n in A.grid.shape[-2:])
        mask = (rows[:, None].square() + columns.square() <= 1).to(y).expand(1, *A.grid.shape)
        curve = Curve(geometric_table(self.mass_bins, self.span, y)[None], y.new_ones(len(y), 1))
        start = rough_image(y, A, "ramp") if x0 is None else x0
        return problem._replace(x0=start * mask).having(curve=curve, mask=mask)

    def init(self, problem: Problem[CPLSValues]) -> State:
        image, zero = problem.x0, torch.zeros_like(problem.x0)
        shares = precise((problem.values.curve.table == 1).to(image)).expand(len(image), -1)
        active = spectrum.slack(shares) == 0
        return State(image, problem.A(image).flatten(1), shares, active, zero, zero)

    def step(self, state: State, problem: Problem[CPLSValues]) -> State:
        state, curve = self._image_step(state, problem), problem.values.curve
        y, weights = _flat(problem)
        residual = curve(state.lengths, state.shares) - y
        bent = (1 + residual).clamp_min(1e-3)  # ∂²f/∂ℐ² is the square of ∂f/∂ℐ
        gram = curve.gram(
            state.lengths, state.shares, weights * bent.sqrt(), (residual / bent)[:, None]
        )
        hessian = gram[:, :-1, :-1]
        hessian = hessian + (_DAMPING[gram.dtype] * hessian.diagonal(0, 1, 2) + 1e-30).diag_embed()

        def misfit(shares: Tensor) -> Tensor:
            return half_square(weights * (curve(state.lengths, shares) - y))

        return self.spectrum_step(state, problem, gram[:, -1, :-1], hessian, misfit)

    def spectrum_step(
        self, state: State, problem: Problem[CPLSValues], gradient: Tensor, hessian: Tensor,
        misfit: spectrum.Cost,
    ) -> State:  # fmt: skip
        shares, active = spectrum.active_set(state.shares, state.active, gradient, hessian, misfit)
        return state._replace(shares=shares, active=active)

    def objective(self, state: State, problem: Problem[CPLSValues]) -> Tensor:
        alpha = state.image * _length(problem)
        coefficients = self.transforms[problem.grid.ndim](alpha)
        return _cost(alpha, coefficients, state.lengths, state.shares, problem)

    def details(self, state: State, problem: Problem[CPLSValues]) -> dict[str, Tensor]:
        return problem.values.curve.details(state.lengths, state.shares)

    def _image_step(self, state: State, problem: Problem[CPLSValues]) -> State:
        """(11). Where the exact curvature is not positive, that of Gauss-Newton stands in."""
        A, v, wavelet = problem.A, problem.values, self.transforms[problem.grid.ndim]
        (y, weights), unit = _flat(problem), _length(problem)
        model, first, second = v.curve.derivatives(state.lengths, state.shares)
        alpha, residual = state.image * unit, weights.square() * (model - y)
        coefficients = wavelet(alpha)
        roots = (coefficients.square() + v.xi).sqrt()
        gradient = A.T((residual * first).reshape(problem.y.shape)) / unit
        gradient = v.mask * (
            gradient + v.nu * alpha.clamp_max(0) + wavelet.T(v.u * coefficients / roots)
        )
        beta = ratio(
            item_sum(gradient * (gradient - state.gradient), A),
            item_sum(state.gradient.square(), A),
        )
        direction = gradient + beta.clamp_min(0) * state.direction
        seen, turned = A(direction).flatten(1) / unit, wavelet(direction)
        convex = total((weights * first * seen).square()) + total(
            v.nu * (alpha < 0) * direction.square() + v.u * v.xi / roots**3 * turned.square()
        )
        exact = convex + total(residual * second * seen.square())
        length = ratio(total(gradient * direction), torch.where(exact > 0, exact, convex))

        def moved(fraction: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
            far = (fraction * length).to(alpha).view_as(beta)
            lengths = state.lengths - far.flatten(1) * seen
            return alpha - far * direction, coefficients - far * turned, lengths

        def cost(fraction: float) -> Tensor:
            return _cost(*moved(fraction), state.shares, problem)

        alpha, _, lengths = moved(backtrack(cost, cost(0.0), spectrum.HALVINGS)[0])
        return State(alpha / unit, lengths, state.shares, state.active, direction, gradient)


class MAC(CPLS):
    """The paper's baseline: no sparsity, and an interior-point method for the spectrum.

    From Gu and Dogandžić, "Beam hardening correction via mass attenuation discretization", as their
    later paper describes it. That gives no weight for the barrier, so the default is ours.

    Args:
        barrier: the weight of the logarithmic barrier on the spectrum's constraints.
        nu: ν, the weight of negative values.
        mass_bins: J, the number of mass attenuations.
        span: the last mass attenuation over the first.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.MAC(iterations=3)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 2000,
        tol: float = 0.0,
        differentiate: str = "unroll",
        *,
        barrier: Value = 1e-3,
        nu: Value = 1.0,
        mass_bins: int = 17,
        span: float = 1e3,
        compile: bool = False,
    ) -> None:
        super().__init__(
            iterations, tol, differentiate, u=0.0, nu=nu, mass_bins=mass_bins, span=span,
            compile=compile,
        )  # fmt: skip
        self.declare("above 0", barrier=barrier)

    def init(self, problem: Problem[CPLSValues]) -> State:
        state = super().init(problem)
        return state._replace(shares=(1 - _INSIDE) * state.shares + _INSIDE / (self.mass_bins + 1))

    def spectrum_step(
        self, state: State, problem: Problem[CPLSValues], gradient: Tensor, hessian: Tensor,
        misfit: spectrum.Cost,
    ) -> State:  # fmt: skip
        barrier = problem.values.barrier.flatten(1).to(gradient)
        return state._replace(
            shares=spectrum.interior_point(state.shares, barrier, gradient, hessian, misfit)
        )


def _length(problem: Problem[CPLSValues]) -> float:
    """The authors' unit of length, in mm."""
    return problem.grid.shape[-1] * problem.grid.spacing[-1] / WIDTH


def _flat(problem: Problem[CPLSValues]) -> tuple[Tensor, Tensor]:
    return problem.y.flatten(1), problem.weights.expand_as(problem.y).flatten(1)


def _cost(
    alpha: Tensor, coefficients: Tensor, lengths: Tensor, shares: Tensor,
    problem: Problem[CPLSValues],
) -> Tensor:  # fmt: skip
    v, (y, weights) = problem.values, _flat(problem)
    each = v.nu / 2 * alpha.clamp_max(0).square() + v.u * (coefficients.square() + v.xi).sqrt()
    misfit = half_square(weights * (v.curve(lengths, shares) - y))
    return misfit + each.flatten(1).sum(1, dtype=widest(each.device))
