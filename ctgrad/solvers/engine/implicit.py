"""Differentiation at a fixed point z = step(z, θ), which needs no iterate but the last.

The gradient for θ is `(∂step/∂θ)ᵀ v`, where v solves `v = (∂step/∂z)ᵀ v + g`. Repeating that
equation converges as the solver itself does, so it gets the solver's own limit of iterations.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import ConvergenceWarning, InputError
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.parameters import leaves, map_tensors, readable, rebuild
from ctgrad.solvers.engine.loop import CHECK, Algorithm, Loop, norms
from ctgrad.solvers.engine.problem import Problem

_DEFAULT_TOL = 1e-5  # what counts as converged for a solver with tol=0
_TIGHTER = 0.02  # a gradient needs this part of the tolerance that a picture needs


def run_to_fixed_point(loop: Loop) -> None:
    """An item that meets only the solver's own tolerance still counts as converged."""
    loop.tol *= _TIGHTER
    with torch.no_grad():
        loop.run(checkpointed=False)
    if loop.watching and loop.tol > 0 and len(loop.changes) > 1:
        loop.converged |= torch.stack(loop.changes[-CHECK:]).amax(0).cpu() <= loop.solver.tol


def attach_implicit_gradient(loop: Loop) -> Any:
    """The loop's final state, unchanged in value, with the gradient of the fixed point."""
    attach = torch.compiler.disable(_attach) if torch.compiler.is_compiling() else _attach
    return attach(loop)


def _attach(loop: Loop) -> Any:
    solver, problem = loop.solver, loop.final_problem()
    state = map_tensors(Tensor.detach, loop.state)
    stepped = leaves(solver.step(state, problem))
    if not any(tensor.requires_grad for tensor in leaves((stepped, problem.x0))):
        return loop.state
    if torch._C._are_functorch_transforms_active():
        raise InputError(
            'differentiate="implicit" decides from the gradient\'s values when to stop, which '
            'torch.func does not allow. Use "unroll", or torch.autograd.'
        )
    if loop.watching and not loop.converged.all():
        last = loop.changes[-1].nan_to_num(0.0).max().item() if loop.changes else torch.inf
        if solver.tol > 0 or last > _DEFAULT_TOL:
            _warn(solver, "solve", last)
    return rebuild(
        state, _FixedPoint.apply(_Jacobian(solver, state, problem), problem.x0, *stepped)
    )


class _Jacobian:
    """J = ∂step/∂z. Its graph is made now, while autocast and a network's weights are as solved."""

    def __init__(self, solver: Algorithm, state: Any, problem: Problem[Any]) -> None:
        self.solver, self.point = solver, leaves(state)
        self.moving = [i for i, tensor in enumerate(self.point) if _continuous(tensor)]
        self.image = [self.point[i] is state.image for i in self.moving].index(True)
        inputs = [tensor.detach().requires_grad_(_continuous(tensor)) for tensor in self.point]
        fixed = map_tensors(Tensor.detach, problem)._replace(A=_frozen(problem.A))
        outputs = leaves(solver.step(rebuild(state, inputs), fixed))
        self.inputs = [inputs[i] for i in self.moving]
        self.outputs = [outputs[i] for i in self.moving]

    def transpose(self, seeds: list[Tensor]) -> list[Tensor]:
        live = [pair for pair in zip(self.outputs, seeds, strict=True) if pair[0].requires_grad]
        ends, seeds = [end for end, _ in live], [seed for _, seed in live]
        return list(torch.autograd.grad(ends, self.inputs, seeds, True, materialize_grads=True))


class _FixedPoint(torch.autograd.Function):
    """Gives the fixed point, and hands v back to the one step that was taken from it."""

    @staticmethod
    def forward(ctx: Any, jacobian: _Jacobian, x0: Tensor | None, *stepped: Tensor) -> Any:
        ctx.jacobian, ctx.start = jacobian, None if x0 is None else x0.detach()
        return tuple(tensor.clone() for tensor in jacobian.point)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        moving = ctx.jacobian.moving
        solved = _adjoint(ctx.jacobian, [gradients[i] for i in moving])
        found = dict(zip(moving, solved, strict=True))
        start = torch.zeros_like(ctx.start) if ctx.needs_input_grad[1] else None  # it is forgotten
        return None, start, *(found.get(i) for i in range(len(gradients)))


def _adjoint(jacobian: _Jacobian, gradient: list[Tensor]) -> list[Tensor]:
    """Sum the series g + Jᵀg + JᵀJᵀg + …, for each item until its terms no longer count."""
    solver, watching = jacobian.solver, readable(gradient[0])
    term, rest = gradient, [torch.zeros_like(each) for each in gradient]
    tol = solver.tol or _DEFAULT_TOL
    recent: list[Tensor] = []
    for iteration in range(1, solver.iterations + 1):
        term = jacobian.transpose(term)
        rest = [so_far + more for so_far, more in zip(rest, term, strict=True)]
        recent = [*recent[1 - CHECK :], _change(term, rest, jacobian.image)]
        if iteration % CHECK == 0 and watching:
            running = ~(torch.stack(recent).amax(0) <= (_TIGHTER * solver.tol or tol))
            if not running.any():
                break
            term = [each * running.reshape(-1, *[1] * (each.ndim - 1)) for each in term]
    if recent and watching and not recent[-1].max() <= tol:
        _warn(solver, "backward solve", recent[-1].max().item())
    return [first + later for first, later in zip(gradient, rest, strict=True)]


def _change(term: list[Tensor], total: list[Tensor], image: int) -> Tensor:
    """How much a term adds to each item's image; to any variable, if no step reads the image."""
    new, so_far = (torch.stack([norms(each) for each in part]) for part in (term, total))
    shares = new / so_far.clamp_min(1e-30)
    return torch.where(so_far[image] > 0, shares[image], shares.amax(0))


def _continuous(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _frozen(A: ForwardModel) -> ForwardModel:
    """Without a learnable geometry, whose gradient every term of the series would pay for."""
    return A.frozen() if isinstance(A, Projector) else A


def _warn(solver: Algorithm, what: str, change: float) -> None:
    warnings.warn(
        f"{type(solver).__name__}'s {what} has not converged in {solver.iterations} iterations "
        f"(its relative change is {change:.1e}), so the implicit gradient is not exact. Raise "
        'iterations, or use differentiate="checkpoint".',
        ConvergenceWarning,
        stacklevel=2,
    )
