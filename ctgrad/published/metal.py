"""Algorithms 1 and 2 of Wang et al., with the paper's weights, start and steps.

The paper's steps hold for its scanner with lengths in pixels. Here the unit of length is the one
that gives any projector the norm that it has there. The paper gives no λ, so it follows the scan.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.metal import fs_pdhg, pre_pdhg
from ctgrad.metal.weighted import MetalMasks, by_metal
from ctgrad.parameters import Value
from ctgrad.regularizers.base import Regularizer
from ctgrad.regularizers.tv import AITV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.engine.regularized import Regularized

SQUARED_NORM = 6e5  # ‖P‖² of 984 views of 888 bins on 256² pixels


class PrintedValues(fs_pdhg.FSPDHGValues, pre_pdhg.PreValues):
    """Of either algorithm. The paper's own symbols are in its units."""

    rho: Tensor
    sigma_1: Tensor
    sigma_2: Tensor
    tau: Tensor
    beta: Tensor
    eta: Tensor
    floor: Tensor
    unit: Tensor  # from `prepare`


def _declare(solver: Regularized[Any], eta: Value, **values: Value) -> None:
    if not isinstance(solver.regularizer, AITV):
        name = type(solver.regularizer).__name__
        raise InputError(f"the paper's regularizer is AITV; got {name}")
    solver.declare("at least 0", eta=eta)
    solver.declare("above 0", **values)


def _printed_weights(problem: Problem[Any], mask: str) -> Tensor:
    found, y = problem.values.found, problem.y
    if mask == "trace":
        return by_metal(problem, mask)
    discarded = {"full": found.overlap | found.starved, "overlap": found.overlap}
    weights = torch.maximum(y, problem.values.floor).rsqrt()
    return weights if mask == "none" else weights * ~discarded[mask]


def _from_zero(problem: Problem[Any], start: Tensor | None) -> Problem[Any]:
    """A prepared problem with the paper's start and unit."""
    unit = SQUARED_NORM**0.5 / problem.A.norm(problem.y)  # the attenuation of u = 1, in 1/mm
    start = torch.zeros_like(problem.x0) if start is None else start
    return problem._replace(x0=start).having(unit=unit[(None,) * problem.y.ndim])


def _in_our_units(
    prior: Regularizer, problem: Problem[PrintedValues]
) -> tuple[Problem[Any], Tensor]:
    """With the steps of p and q filled in, and the paper's λ."""
    v = problem.values
    weight = prior.tune(v.regularizer, v.statistics).scaled_weight.clamp_min(1e-20)
    own = v.regularizer.replace(smoothing=v.eta * v.unit, edge_rate=v.tau / v.beta, smoothed=True)
    return problem.having(regularizer=own, dual_step=weight * v.beta / v.unit), weight * v.unit


class FSPDHG(fs_pdhg.FSPDHG):
    """FS-PDHG as printed, from zero, with `W = 1 / √y` and no margin around the discarded rays.

    Args:
        regularizer: an `AITV`, for α and λ. By default α = 0.75, and λ follows the scan.
        metal: how the metal is found. By default by a threshold on FBP.
        rho: ρ, the step of the Lagrange multiplier.
        sigma_1: σ₁, the step of the image. The paper gives 0.001 to 0.01; the upper part
            oscillates.
        sigma_2: σ₂, the step of the sinogram.
        tau: τ, the step of q.
        beta: β, the step of p.
        eta: η, which smooths the anisotropic TV.
        floor: the least y in W. The paper's ε is unusable, because air reads zero or less.
        upper: c, the upper bound in 1/mm. By default there is none.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.FSPDHG(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    weigh = staticmethod(_printed_weights)

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 2000,
        tol: float = 9e-5,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        rho: Value = 0.003,
        sigma_1: Value = 0.001,
        sigma_2: Value = 300.0,
        tau: Value = 0.01,
        beta: Value = 50.0,
        eta: Value = 1e-4,
        floor: Value = 1.0,
        upper: Value | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(
            regularizer, iterations, tol, differentiate, upper=upper, compile=compile,
            metal=MetalMasks(method="threshold") if metal is None else metal,
            precondition=False, inner_steps=0, extrapolate=False,
        )  # fmt: skip
        steps = {"rho": rho, "sigma_1": sigma_1, "sigma_2": sigma_2, "tau": tau, "beta": beta}
        _declare(self, eta=eta, floor=floor, **steps)

    def prepare(self, problem: Problem[Any]) -> Problem[Any]:
        return _from_zero(super().prepare(problem), problem.x0)

    def tune(self, problem: Problem[Any]) -> Problem[Any]:
        problem, weight = _in_our_units(self.regularizer, problem)
        v = problem.values
        steps = {"multiplier_step": v.rho * weight, "sinogram_step": v.sigma_2 / weight}
        return super().tune(problem.having(primal_step=v.sigma_1 * v.unit**2 / weight, **steps))


class PrePDHG(pre_pdhg.PrePDHG):
    """Pre-PDHG as printed. The paper gives no γ, so it is just above the least that (3.8) allows.

    Args:
        regularizer: an `AITV`, for α and λ. By default α = 0.75, and λ follows the scan.
        metal: how the metal is found. By default by a threshold on FBP.
        tau: τ, the step of q.
        beta: β, the step of p.
        eta: η, which smooths the anisotropic TV.
        floor: the least y in W. The paper's ε is unusable, because air reads zero or less.
        upper: c, the upper bound in 1/mm. By default there is none.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.PrePDHG(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    weigh = staticmethod(_printed_weights)

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 5000,
        tol: float = 9e-5,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        tau: Value = 0.01,
        beta: Value = 5.0,
        eta: Value = 1e-4,
        floor: Value = 1.0,
        upper: Value | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(
            regularizer, iterations, tol, differentiate, upper=upper, compile=compile,
            metal=MetalMasks(method="threshold") if metal is None else metal,
        )  # fmt: skip
        _declare(self, eta=eta, floor=floor, tau=tau, beta=beta)

    def prepare(self, problem: Problem[Any]) -> Problem[Any]:
        return _from_zero(super().prepare(problem), problem.x0)

    def tune(self, problem: Problem[Any]) -> Problem[Any]:
        return super().tune(_in_our_units(self.regularizer, problem)[0])
