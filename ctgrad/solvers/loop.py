"""The one loop: stopping, history, progress, the divergence check, and checkpointing.

It reads from the device once in `CHECK` iterations. Items stop only then, each by its own change,
and leave the batch. So a result never depends on its batch mates, and finished items cost nothing.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from ctgrad.errors import DivergenceError, InputError
from ctgrad.parameters import leaves, map_tensors, readable, rebuild
from ctgrad.solvers.problem import Problem

CHECK = 5
SNAPSHOT_FORMAT = 1
_BLOWN_UP = 1e4  # times the size that the data and the start give the image
_SETTLED_BY = 100  # an image that still changes by half of itself after this many is oscillating


class Algorithm(Protocol):
    iterations: int
    tol: float

    def tune(self, problem: Problem) -> Problem: ...
    def init(self, problem: Problem) -> Any: ...
    def step(self, state: Any, problem: Problem) -> Any: ...
    def objective(self, state: Any, problem: Problem) -> Tensor: ...
    def result(self, state: Any, problem: Problem) -> Tensor: ...


class Progress:
    """A running solve, as a callback sees it. It is valid during that call only."""

    def __init__(self, loop: "Loop") -> None:
        self._loop = loop
        self.iteration = loop.iteration
        self.change = loop.changes[-1].nan_to_num(0.0).max().item()  # of the least settled item
        self.objective = loop.objectives[-1].nanmean().item()

    def image(self) -> Tensor:
        """The images as they stand, with one flat batch axis."""
        with torch.no_grad():
            return self._loop.solver.result(self._loop.whole(), self._loop.final_problem())

    def snapshot(self) -> dict[str, Any]:
        """All that `solve(resume=)` needs, as tensors and numbers that `torch.save` can store."""
        loop = self._loop
        state = [tensor.detach().cpu() for tensor in leaves(loop.whole())]
        history = {name: rows.cpu() for name, rows in loop.history().items()}
        stops = {"stopped_at": loop.stopped_at.clone(), "converged": loop.converged.clone()}
        return (
            {"format": SNAPSHOT_FORMAT, "iteration": loop.iteration, "state": state}
            | history
            | stops
        )


class Loop:
    """One solve of a prepared problem."""

    def __init__(self, solver: Algorithm, problem: Problem, record: bool) -> None:
        self.solver, self.record = solver, record
        self.callback: Callable[[Progress], None] | None = None
        self.scheduled = problem.scheduled
        self.everything = problem if self.scheduled else solver.tune(problem)
        self.problem, self.iteration = self.everything, 0
        self.state = solver.init(self._at(self.problem, 0))
        self.watching = readable(problem.y) or (solver.tol > 0 and torch.compiler.is_compiling())
        size = len(problem.y)
        self.active = torch.arange(size, device=problem.y.device)
        self.stopped_at = torch.full((size,), solver.iterations, device="cpu")
        self.converged = torch.zeros(size, dtype=torch.bool, device="cpu")
        self.changes: list[Tensor] = []
        self.objectives: list[Tensor] = []
        self._finished: list[tuple[Tensor, Any]] = []
        self._leaving: Tensor | None = None
        with torch.no_grad():
            least = norms(problem.y) / problem.A.norm(problem.y)
            self._size = torch.maximum(least, norms(self.state.image))

    def run(self, checkpointed: bool) -> None:
        total = self.solver.iterations
        stride = math.isqrt(total) + 1 if checkpointed else total
        while self.iteration < total and len(self.active):
            self._stretch(min(self.iteration + stride, total), checkpointed)
            if self._leaving is not None:
                self._retire(self._leaving)
        self.state, self._finished = self.whole(), []

    def whole(self) -> Any:
        """The state of every item, running or finished, in the batch's order."""
        if not self._finished:
            return self.state
        items, states = zip(*self._finished, (self.active, self.state), strict=True)
        order = torch.cat(items).argsort()
        columns = zip(*map(leaves, states), strict=True)
        return rebuild(self.state, [torch.cat(column)[order] for column in columns])

    def final_problem(self) -> Problem:
        """The whole batch's problem, with the parameters of the last iteration."""
        return self._at(self.everything, max(0, self.iteration - 1))

    def history(self) -> dict[str, Tensor]:
        empty = self._size.new_empty(0, len(self._size))
        rows = {"change": self.changes, "objective": self.objectives}
        return {name: torch.stack(each) if each else empty for name, each in rows.items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from `Progress.snapshot()`."""
        if snapshot.get("format") != SNAPSHOT_FORMAT:
            raise InputError(
                f"this ctgrad cannot read snapshots of format {snapshot.get('format')}"
            )
        fresh = leaves(self.state)
        if [t.shape for t in snapshot["state"]] != [t.shape for t in fresh]:
            raise InputError("the snapshot is of another solver or another scan")
        stored = zip(snapshot["state"], fresh, strict=True)
        self.state = rebuild(self.state, [tensor.to(like) for tensor, like in stored])
        self.iteration, self.converged = snapshot["iteration"], snapshot["converged"].clone()
        running = max(self.iteration, self.solver.iterations)
        self.stopped_at = torch.where(self.converged, snapshot["stopped_at"], running)
        self.changes = list(snapshot["change"].to(self._size))
        self.objectives = list(snapshot["objective"].to(self._size))
        if self.converged.any():
            self._retire(self.converged.to(self.active.device))

    def _at(self, problem: Problem, iteration: int) -> Problem:
        return self.solver.tune(problem.at(iteration)) if self.scheduled else problem

    def _stretch(self, stop: int, checkpointed: bool) -> None:
        """Step up to `stop`, or until an item finishes. Checkpointing replays those steps."""
        start, problem, form = self.iteration, self.problem, map_tensors(_blank, self.state)
        end: list[int] = []

        def steps(*tensors: Tensor) -> list[Tensor]:
            state, replay = rebuild(form, tensors), len(end) > 0
            for iteration in range(start, end[0] if replay else stop):
                current = self._at(problem, iteration)
                previous, state = state, self.solver.step(state, current)
                if not replay:
                    self.state, self.iteration = state, iteration + 1
                    self._observe(previous.image, current)
                    if self._leaving is not None:
                        break
            end.append(self.iteration)
            return leaves(state)

        if not checkpointed:
            steps(*leaves(self.state))
            return
        from torch.utils.checkpoint import checkpoint

        self.state = rebuild(form, checkpoint(steps, *leaves(self.state), use_reentrant=False))

    @torch.no_grad()
    def _observe(self, previous: Tensor, problem: Problem) -> None:
        if not (self.watching or self.record):
            return
        image, size = self.state.image, self._size[self.active]
        length = norms(image)
        change = norms(image - previous) / length.clamp_min(1e-3 * size).clamp_min(1e-30)
        self.changes.append(self._spread(change))
        if self.record:
            self.objectives.append(self._spread(self.solver.objective(self.state, problem)))
        if not self.watching or (
            self.iteration % CHECK and self.iteration < self.solver.iterations
        ):
            return
        recent = torch.stack(self.changes[-CHECK:])[:, self.active]
        worst, least, length, size = torch.stack(
            [recent.amax(0), recent.amin(0), length, size]
        ).cpu()
        oscillating = (least > 0.5) & (self.iteration >= _SETTLED_BY)
        if (~length.isfinite() | ((length > _BLOWN_UP * size) & (size > 0)) | oscillating).any():
            raise DivergenceError(
                f"{type(self.solver).__name__} diverged by iteration {self.iteration}. Its steps "
                "are too large for this problem: leave them automatic, or make them smaller."
            )
        done = (worst <= self.solver.tol) & (self.solver.tol > 0) & (len(recent) > 1)
        if done.any():
            self._leaving = done.to(self.active.device)
            items = self.active[self._leaving].cpu()
            self.stopped_at[items], self.converged[items] = self.iteration, True
        if self.callback is not None:
            self.callback(Progress(self))

    def _spread(self, values: Tensor) -> Tensor:
        """Values of the running items as a row for the whole batch."""
        if len(values) == len(self._size):
            return values.to(self._size)
        return torch.full_like(self._size, torch.nan).index_copy(
            0, self.active, values.to(self._size)
        )

    def _retire(self, leaving: Tensor) -> None:
        gone, staying = leaving.nonzero()[:, 0], (~leaving).nonzero()[:, 0]
        self._finished.append((self.active[gone], map_tensors(lambda t: t[gone], self.state)))
        self.state = map_tensors(lambda t: t[staying], self.state)
        self.active, self._leaving = self.active[staying], None
        self.problem = self.problem.select(staying)


def norms(batch: Tensor) -> Tensor:
    """The Euclidean norm of each item."""
    return torch.linalg.vector_norm(batch.flatten(1), dim=1)


def _blank(tensor: Tensor) -> Tensor:
    return tensor.new_empty(0)
