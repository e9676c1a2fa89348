"""Differentiation at a fixed point z = step(z, θ), which needs no iterate but the last.

The gradient for θ is `(∂step/∂θ)ᵀ v`, where v solves `v = (∂step/∂z)ᵀ v + g`. Repeating that
equation converges as the solver itself does, so it gets the solver's own limit and tolerance.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import ConvergenceWarning
from ctgrad.parameters import leaves, map_tensors, readable, rebuild
from ctgrad.solvers.loop import CHECK, Algorithm, Loop, norms
from ctgrad.solvers.problem import Problem

_DEFAULT_TOL = 1e-5  # what counts as converged for a solver with tol=0


def attach_implicit_gradient(loop: Loop) -> Any:
    """The loop's final state, unchanged in value, with the gradient of the fixed point."""
    solver, problem = loop.solver, loop.final_problem()
    state = map_tensors(Tensor.detach, loop.state)
    stepped = leaves(solver.step(state, problem))
    if not any(tensor.requires_grad for tensor in stepped):
        return state
    if loop.watching and not loop.converged.all():
        last = loop.changes[-1].nan_to_num(0.0).max().item() if loop.changes else torch.inf
        if solver.tol > 0 or last > _DEFAULT_TOL:
            _warn(solver, "solve", last)
    frozen = map_tensors(Tensor.detach, problem)
    return rebuild(state, _FixedPoint.apply((solver, state, frozen), *stepped))


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: tuple[Algorithm, Any, Problem], *stepped: Tensor) -> Any:
        ctx.solved = solved
        return tuple(tensor.clone() for tensor in leaves(solved[1]))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        solver, state, problem = ctx.solved
        return None, *_adjoint(solver, state, problem, list(gradients))


def _adjoint(solver: Algorithm, state: Any, problem: Problem, term: list[Tensor]) -> list[Tensor]:
    """Sum the series g + Jᵀg + JᵀJᵀg + …, for each item until its terms no longer count."""
    inputs = [tensor.detach().requires_grad_() for tensor in leaves(state)]
    with torch.enable_grad():
        outputs = leaves(solver.step(rebuild(state, inputs), problem))
    live = [index for index, output in enumerate(outputs) if output.requires_grad]
    total, tol = term, solver.tol or _DEFAULT_TOL
    recent: list[Tensor] = []
    for iteration in range(1, solver.iterations + 1):
        ends, seeds = [outputs[i] for i in live], [term[i] for i in live]
        term = list(torch.autograd.grad(ends, inputs, seeds, True, materialize_grads=True))
        total = [so_far + more for so_far, more in zip(total, term, strict=True)]
        sizes = [norms(rebuild(state, each).image) for each in (term, total)]
        recent = [*recent[1 - CHECK :], sizes[0] / sizes[1].clamp_min(1e-30)]
        if iteration % CHECK == 0 and readable(term[0]):
            running = ~(torch.stack(recent).amax(0) <= tol)
            if not running.any():
                return total
            term = [each * running.reshape(-1, *[1] * (each.ndim - 1)) for each in term]
    if recent and readable(term[0]) and not recent[-1].max() <= tol:
        _warn(solver, "backward solve", recent[-1].max().item())
    return total


def _warn(solver: Algorithm, what: str, change: float) -> None:
    warnings.warn(
        f"{type(solver).__name__}'s {what} has not converged in {solver.iterations} iterations "
        f"(its relative change is {change:.1e}), so the implicit gradient is not exact. Raise "
        'iterations, or use differentiate="checkpoint".',
        ConvergenceWarning,
        stacklevel=2,
    )
