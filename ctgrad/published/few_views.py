"""Algorithm 1 of Zhang et al., with every variable written out."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.operators.differences import Gradient
from ctgrad.parameters import Value, Values, total
from ctgrad.prox.projections import magnitude_or_zero
from ctgrad.prox.shrinkage import p_shrink
from ctgrad.published.units import peak
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.statistics import item_sum


class State(NamedTuple):
    image: Tensor  # u, times the unit
    residual: Tensor  # A u − b
    sigma: Tensor
    omega: Tensor
    on_d: Tensor  # the Lagrange multipliers of d, s and σ
    on_s: Any  # at order 2
    on_sigma: Tensor


class ADMValues(Values):
    p: Tensor
    mu: Tensor
    lambda_0: Tensor
    lambda_1: Tensor
    alpha_0: Tensor
    alpha_1: Tensor
    tau: Tensor
    e: Tensor
    unit: Tensor
    # From `prepare`:
    scale: Tensor  # W / ‖W A‖, which gives the paper's A a norm of 1
    symbols: Tensor  # of the periodic differences


class ADM(Solver[ADMValues]):
    """TV-, TpV-, TGV- and TGpV-ADM as printed. The defaults are those of the noise-free mouse.

    From Zhang et al., "Constrained total generalized p-variation minimization for few-view X-ray
    computed tomography image reconstruction". It starts from zero. A is divided by its norm, and
    step (17) projects `A u − b − r̃ / μ`.

    Args:
        order: 2 is TGpV, or TGV at p = 1. 1 has no ω, and is TpV, or TV at p = 1.
        p: the power of p-shrinkage, from 0 to 1.
        mu: μ, the penalty on `A u − b − σ`.
        lambda_0: λ₀, the penalty on `d − ∇u + ω`.
        lambda_1: λ₁, the penalty on `s − ℰω`.
        alpha_0: α₀, the weight of first derivatives.
        alpha_1: α₁, the weight of second derivatives.
        tau: τ, the step of the linearised data term, up to 4/3.
        e: the bound on `‖A u − b‖`, with `‖A‖ = 1` and u in the `unit`.
        unit: the attenuation in 1/mm that u = 1 stands for. By default the peak of a smooth FBP.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.ADM(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 600,
        tol: float = 0.0,
        differentiate: str = "unroll",
        *,
        order: int = 2,
        p: Value = 0.9,
        mu: Value = 256.0,
        lambda_0: Value = 64.0,
        lambda_1: Value = 64.0,
        alpha_0: Value = 1.0,
        alpha_1: Value = 2.0,
        tau: Value = 1.3,
        e: Value = 0.0,
        unit: Value | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        if isinstance(order, bool) or order not in (1, 2):
            raise InputError(f"order must be 1 (TV, TpV) or 2 (TGV, TGpV); got {order!r}")
        self.order = order
        self.declare("from 0 to 1", p=p)
        self.declare("above 0", mu=mu, lambda_0=lambda_0, lambda_1=lambda_1, tau=tau, unit=unit)
        self.declare("at least 0", alpha_0=alpha_0, alpha_1=alpha_1, e=e)

    def prepare(self, problem: Problem[ADMValues]) -> Problem[ADMValues]:
        A, y, weights, _, values = problem = super().prepare(problem)
        heaviest = weights.abs().amax(tuple(range(1, y.ndim)), keepdim=True).clamp_min(1e-30)
        symbols = _gradient(problem).symbols(A.grid.shape, y)[None]
        problem = problem._replace(values=values.fill(unit=peak(y, A)))
        return problem.having(scale=weights / (heaviest * A.norm(y[:1])), symbols=symbols)

    def init(self, problem: Problem[ADMValues]) -> State:
        y, gradient = problem.y, _gradient(problem)
        image = y.new_zeros(len(y), *problem.grid.shape) if problem.x0 is None else problem.x0
        field, zero = torch.zeros_like(gradient(image)), torch.zeros_like(y)
        on_s = gradient(field) if self.order == 2 else ()
        return State(image, _residual(image, problem), zero, field, field, on_s, zero)

    def step(self, state: State, problem: Problem[ADMValues]) -> State:
        A, v, gradient = problem.A, problem.values, _gradient(problem)
        image, residual, sigma, omega, on_d, on_s, on_sigma = state
        u, first, second = image / v.unit, v.lambda_0[:, None], v.lambda_1[:, None, None]
        axes, shape = tuple(range(-A.grid.ndim, 0)), A.grid.shape
        laplacian = (v.symbols.real.square() + v.symbols.imag.square()).sum(1)

        d = p_shrink(
            gradient(u) - omega - on_d / first, v.alpha_0[:, None] / first, v.p[:, None], 1
        )
        right = v.mu / v.tau * u + A.T(v.scale * (on_sigma - v.mu * (residual - sigma)))
        right = right + gradient.T(first * (d + omega) + on_d)
        spectrum = torch.fft.rfftn(right, dim=axes) / (v.mu / v.tau + v.lambda_0 * laplacian)
        u = torch.fft.irfftn(spectrum, shape, axes)
        residual = _residual(u * v.unit, problem)
        sigma = residual - on_sigma / v.mu
        sigma = sigma * (v.e / item_sum(sigma.square(), A).clamp_min(1e-30).sqrt()).clamp(max=1)

        if self.order == 2:
            target, threshold = _symmetrised(omega, problem) - on_s / second, v.alpha_1 / v.lambda_1
            s = p_shrink(target, threshold[:, None, None], v.p[:, None, None], (1, 2))
            right = first * (gradient(u) - d) - on_d + gradient.T(second * s + on_s)
            # Cramer's rule in (31), for any number of axes: the matrix is a I + λ₁/2 D Dᴴ.
            spectrum, half = torch.fft.rfftn(right, dim=axes), v.lambda_1 / 2
            diagonal = v.lambda_0 + half * laplacian
            along = half * (v.symbols.conj() * spectrum).sum(1) / (diagonal + half * laplacian)
            spectrum = (spectrum - v.symbols * along[:, None]) / diagonal[:, None]
            omega = torch.fft.irfftn(spectrum, shape, axes)
            on_s = on_s + second * (s - _symmetrised(omega, problem))

        on_d = on_d + first * (d - gradient(u) + omega)
        on_sigma = on_sigma + v.mu * (sigma - residual)
        return State(u * v.unit, residual, sigma, omega, on_d, on_s, on_sigma)

    def objective(self, state: State, problem: Problem[ADMValues]) -> Tensor:
        v = problem.values
        edges = magnitude_or_zero(_gradient(problem)(state.image / v.unit) - state.omega, 1)
        bends = magnitude_or_zero(_symmetrised(state.omega, problem).flatten(1, 2), 1)
        return total(v.alpha_0 * edges[:, 0] ** v.p + v.alpha_1 * bends[:, 0] ** v.p)


def _gradient(problem: Problem[ADMValues]) -> Gradient:
    return Gradient(problem.grid.spacing, periodic=True)


def _symmetrised(field: Tensor, problem: Problem[ADMValues]) -> Tensor:
    """ℰ as a full matrix at each pixel, from forward differences."""
    jacobian = _gradient(problem)(field)
    return (jacobian + jacobian.transpose(1, 2)) / 2


def _residual(image: Tensor, problem: Problem[ADMValues]) -> Tensor:
    return problem.values.scale * (problem.A(image) - problem.y) / problem.values.unit
