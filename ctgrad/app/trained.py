"""A layer that the user has trained, as a method of the command line."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ctgrad.app.targets import arguments_of
from ctgrad.errors import InputError
from ctgrad.parameters import PerIteration
from ctgrad.solvers.engine.base import Report, Solver


class Network(Solver):
    """Any module that maps a batch of sinograms to images, as `module(y, A)` or `module(y)`.

    Args:
        make: builds the module for an operator.
    """

    def __init__(self, make: Callable[[nn.Module], nn.Module]) -> None:
        super().__init__(0, 0.0, "unroll")
        self.make = make

    def solve(self, y: Tensor, A: Any, *args: Any, **kwargs: Any) -> Report:
        return Report.direct(called(self.make(A).to(y.device).eval(), y, A), A.grid.ndim)


def takes_operator(module: nn.Module) -> bool:
    second = list(arguments_of(module.forward).values())[1:2]
    return any(each.default is each.empty for each in second)


def called(module: nn.Module, y: Tensor, A: Any) -> Tensor:
    image = module(y, A) if takes_operator(module) else module(y)
    shape = (*y.shape[: -A.grid.ndim], *A.grid.shape)
    if not isinstance(image, Tensor) or image.squeeze().shape != tuple(n for n in shape if n > 1):
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise InputError(f"{type(module).__name__} must return {shape}; it returned {found}")
    return image.reshape(shape)


def schedules(solver: Solver) -> set[int]:
    """The lengths of its parameters that have a value for each iteration."""
    return {len(each.values) for each in solver.modules() if isinstance(each, PerIteration)}


def describe_weights(solver: Solver, path: str | None) -> list[str]:
    """What a run says of its `state_dict`."""
    if path is None:
        return []
    names = [name.removesuffix(".values") for name in solver.state_dict()]
    lines = [f"trained values from {path}" + f": {', '.join(names)}" * (0 < len(names) < 6)]
    steps = schedules(solver)
    if steps and (solver.iterations not in steps or solver.tol > 0):
        lines.append(
            f"warning: it was trained for {max(steps)} iterations. To run it as trained, set "
            f"algo.iterations={max(steps)} algo.tol=0"
        )
    return lines
