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
from ctgrad.migrations import upgraded_state
from ctgrad.operators.sharded import agreed
from ctgrad.parameters import leaves, map_tensors, readable, rebuild
from ctgrad.solvers.engine.compiled import CompiledStep, Step
from ctgrad.solvers.engine.heap import release_free_pages
from ctgrad.solvers.engine.problem import Problem, blaming_maps
from ctgrad.solvers.tuning.statistics import gain

_GEOMETRIC = 0.9  # changes that fall more slowly than by this factor may hide a long way
CHECK = 5
SNAPSHOT_FORMAT = 4
_PACKED = 32  # rows of history in one block: each small block can pin a large hole in the heap
_BLOWN_UP = 1e4  # times the size that the data and the start give the image
_SETTLED_BY = 100  # an image that still changes by half of itself after this many is oscillating
_ONE_GRAPH = 30  # the most iterations that `torch.compile` unrolls into one graph


class Algorithm(Protocol):
    iterations: int
    tol: float
    compiled: bool

    def tune(self, problem: Problem[Any]) -> Problem[Any]: ...
    def init(self, problem: Problem[Any]) -> Any: ...
    def step(self, state: Any, problem: Problem[Any]) -> Any: ...
    def objective(self, state: Any, problem: Problem[Any]) -> Tensor: ...
    def result(self, state: Any, problem: Problem[Any]) -> Tensor: ...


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

    def snapshot(self, lasting: bool = True) -> dict[str, Any]:
        """All that `solve(resume=)` needs, as tensors and numbers that `torch.save` can store.

        Args:
            lasting: False saves a large solve a copy of its state. Store the snapshot at once.
        """
        loop = self._loop
        state = [t.detach().to("cpu", copy=lasting and loop.in_place) for t in leaves(loop.whole())]
        history = {name: rows.cpu() for name, rows in loop.history().items()}
        return history | {
            "format": SNAPSHOT_FORMAT,
            "solver": type(loop.solver).__name__,
            "data_size": loop.data_size.cpu(),
            "iteration": loop.iteration,
            "state": state,
            "stopped_at": loop.stopped_at.clone(),
            "converged": loop.converged.clone(),
        }


class Loop:
    """One solve of a prepared problem. `measured` is its sinogram before it was prepared.

    An `overwriting` step, if there is one, is taken in place of the solver's pure one.
    """

    def __init__(
        self,
        solver: Algorithm,
        problem: Problem[Any],
        measured: Tensor,
        record: bool,
        overwriting: Step | None,
    ) -> None:
        self.solver, self.record, self.tol = solver, record, solver.tol
        in_place = overwriting is not None
        self.callback: Callable[[Progress], None] | None = None
        with blaming_maps(solver, problem.grid):
            self.everything = problem if problem.scheduled else solver.tune(problem)
            self.state = solver.init(_at(solver, self.everything, 0))
        if in_place:  # each tensor of the state gets memory of its own, and the start is let go of
            self.state = _separate(self.state, self.everything)
            start = problem.x0.new_zeros(()).expand_as(problem.x0)
            self.everything = self.everything._replace(x0=start).having(in_place=True)
        self.problem, self.iteration, self.in_place = self.everything, 0, in_place
        self.watching, self.step = readable(problem.y), overwriting or solver.step
        if solver.compiled and self.watching and not in_place:
            self.step = CompiledStep(solver.step, problem.y)
        if torch.compiler.is_compiling():  # a watched loop compiles its step once, and reuses it
            self.watching = solver.tol > 0 or solver.iterations > _ONE_GRAPH
        size = len(problem.y)
        self.active = torch.arange(size, device=problem.y.device)
        self.stopped_at = torch.full((size,), solver.iterations, device="cpu")
        self.converged = torch.zeros(size, dtype=torch.bool, device="cpu")
        self.changes: list[Tensor] = []
        self.objectives: list[Tensor] = []
        self._finished: list[tuple[Tensor, Any]] = []
        self._leaving: Tensor | None = None
        with torch.no_grad():
            self.data_size = norms(measured)
            least = self.data_size / gain(problem.A, problem.y)
            self._size = torch.maximum(least, norms(self.state.image))
            self._least = (1e-3 * self._size).clamp_min(1e-30)  # of the running items' images

    def run(self, checkpointed: bool) -> None:
        """Step until every item has finished. With checkpoints, about 2 √n steps are kept."""
        if checkpointed and _in_func_grad():
            raise InputError(
                'differentiate="checkpoint" rests on saved-tensor hooks, which torch.func.grad, '
                'vjp and jacrev do not allow. Use "unroll", or torch.autograd.'
            )
        total = self.solver.iterations
        stride = math.isqrt(total) + 1 if checkpointed else total
        while self.iteration < total and len(self.active):
            with blaming_maps(self.solver, self.problem.grid):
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

    def final_problem(self) -> Problem[Any]:
        """The whole batch's problem, with the parameters of the last iteration."""
        return _at(self.solver, self.everything, max(0, self.iteration - 1))

    def history(self) -> dict[str, Tensor]:
        empty = self._size.new_empty(0, len(self._size))
        rows = {"change": self.changes, "objective": self.objectives}
        return {name: torch.stack(each) if each else empty for name, each in rows.items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from `Progress.snapshot()`."""
        if not isinstance(snapshot, dict) or "format" not in snapshot:
            raise InputError("resume takes what Progress.snapshot() returned")
        if snapshot["format"] not in range(1, SNAPSHOT_FORMAT + 1):
            raise InputError(
                f"the snapshot has format {snapshot['format']}, and this ctgrad reads formats "
                f"up to {SNAPSHOT_FORMAT}. Upgrade ctgrad, or start the solve again."
            )
        fresh = leaves(self.state)
        state = upgraded_state(self.solver, snapshot["state"], snapshot["format"], fresh)
        if (
            snapshot["solver"] != type(self.solver).__name__
            or [t.shape for t in state] != [t.shape for t in fresh]
            or not ((snapshot["format"] == 1 and self._masked) or self._same_data(snapshot))
        ):
            raise InputError(
                "the snapshot is of another solver or another scan. Resume with the same ones, "
                "or start again."
            )
        stored = zip(state, fresh, strict=True)
        self.state = rebuild(
            self.state, [like.copy_(t) if self.in_place else t.to(like) for t, like in stored]
        )
        self.iteration, self.converged = snapshot["iteration"], snapshot["converged"].clone()
        running = max(self.iteration, self.solver.iterations)
        self.stopped_at = torch.where(self.converged, snapshot["stopped_at"], running)
        self.changes = list(snapshot["change"].to(self._size))
        self.objectives = list(snapshot["objective"].to(self._size))
        if self.converged.any():
            self._retire(self.converged.to(self.active.device))

    def _same_data(self, snapshot: dict[str, Any]) -> bool:
        return snapshot["data_size"].to(self.data_size).allclose(self.data_size, 1e-4, 0)

    @property
    def _masked(self) -> bool:
        """Format 1 measured the data with its rays of weight 0, which are gone by now."""
        return self.everything.weights is not None and not self.everything.weights.all()

    def _stretch(self, stop: int, checkpointed: bool) -> None:
        """Step up to `stop`, or until an item finishes."""
        steps = _Steps(self.solver, self.step, self.problem, self.state, self.iteration, stop)
        if self.watching or self.record:
            steps.observer = self
        if checkpointed:
            from torch.utils.checkpoint import checkpoint

            tensors = checkpoint(steps.run, *leaves(self.state), use_reentrant=False)
            if not torch.compiler.is_compiling():
                release_free_pages(self.state.image)
        else:
            tensors = steps.advance([self.state])
        self.state, self.iteration = rebuild(self.state, tensors), steps.stop

    def observe(self, iteration: int, state: Any, problem: Problem[Any]) -> bool:
        """Take note of a step. Returns whether an item has finished."""
        previous, self.state, self.iteration = self.state.image, state, iteration
        with torch.no_grad():
            self._measure(previous, problem)
            if self.watching and (iteration % CHECK == 0 or iteration == self.solver.iterations):
                self._judge()
        return self._leaving is not None

    def _measure(self, previous: Tensor, problem: Problem[Any]) -> None:
        change = norms(self.state.image - previous) / norms(self.state.image).clamp_min(self._least)
        self.changes.append(self._spread(change))
        if self.record:
            self.objectives.append(self._spread(self.solver.objective(self.state, problem)))
        for rows in (self.changes, self.objectives):
            if rows and len(rows) % _PACKED == 0:
                rows[-_PACKED:] = torch.stack(rows[-_PACKED:]).unbind()

    def _judge(self) -> None:
        """The one read from the device: who has diverged, and who has finished."""
        recent = torch.stack(self.changes[-CHECK:])[:, self.active]
        notes = [recent.amax(0), recent.amin(0), norms(self.state.image), self._size[self.active]]
        close = self.problem.values.entries.get("close_enough")
        notes += [] if close is None else [self._remaining() / close.flatten()]
        worst, least, length, size, *left = agreed(torch.stack(notes), self.problem.A).cpu()
        oscillating = (least > 0.5) & (self.iteration >= _SETTLED_BY)
        if (~length.isfinite() | ((length > _BLOWN_UP * size) & (size > 0)) | oscillating).any():
            raise DivergenceError(
                f"{type(self.solver).__name__} diverged by iteration {self.iteration}. Its steps "
                "are too large for this problem: leave them automatic, or make them smaller."
            )
        done = (worst <= self.tol) & (self.tol > 0) & (len(recent) > 1)
        done |= left[0] <= 1 if left else False
        if done.any():
            self._leaving = done.to(self.active.device)
            items = self.active[self._leaving].cpu()
            self.stopped_at[items], self.converged[items] = self.iteration, True
        if self.callback is not None:
            self.callback(Progress(self))

    def _remaining(self) -> Tensor:
        """The root mean square that the image has yet to move, if its changes go on falling so."""
        image, last = self.state.image, self.changes[-1][self.active]
        if len(self.changes) <= 2 * CHECK:
            return torch.full_like(last, torch.inf)
        rate = (last / self.changes[-1 - CHECK][self.active]).pow(1 / CHECK)
        series = (rate / (1 - rate)).where(rate < _GEOMETRIC, torch.inf)
        return last * series * norms(image) / image[0].numel() ** 0.5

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
        self.problem, self._least = self.problem.select(staying), self._least[staying]


class _Steps:
    """A run of steps, which a checkpoint keeps in order to replay it.

    Only the first run is observed. The loop is then let go of: it holds the graph, the graph holds
    this, and the garbage collector cannot see that circle.
    """

    def __init__(
        self, solver: Algorithm, step: Any, problem: Problem[Any], state: Any, start: int, stop: int
    ) -> None:
        self.solver, self.problem, self.start, self.stop = solver, problem, start, stop
        self.step = step
        self.form = map_tensors(lambda tensor: tensor.new_empty(0), state)
        self.observer: Loop | None = None

    def run(self, *tensors: Tensor) -> list[Tensor]:
        return self.advance([rebuild(self.form, tensors)])

    def advance(self, first: list[Any]) -> list[Tensor]:
        """The first state is taken out of its list, so that the caller does not keep it alive."""
        state, observer = first.pop(), self.observer
        if observer is not None:  # a compiled checkpoint allows no assignment, and has no observer
            self.observer = None
        problem, scheduled = self.problem, self.problem.scheduled
        for iteration in range(self.start, self.stop):
            problem = _at(self.solver, self.problem, iteration) if scheduled else problem
            state = self.step(state, problem)
            if observer is not None and observer.observe(iteration + 1, state, problem):
                self.stop = iteration + 1
                break
        return leaves(state)


def _separate(state: Any, problem: Problem[Any]) -> Any:
    taken = {each.untyped_storage().data_ptr() for each in leaves(problem)}

    def own(tensor: Tensor) -> Tensor:
        shared = tensor.untyped_storage().data_ptr() in taken or not tensor.is_contiguous()
        taken.add(tensor.untyped_storage().data_ptr())
        return tensor.clone(memory_format=torch.contiguous_format) if shared else tensor

    return map_tensors(own, state)


def norms(batch: Tensor) -> Tensor:
    """The Euclidean norm of each item."""
    return torch.linalg.vector_norm(batch[..., None].flatten(1), dim=1)


def _at(solver: Algorithm, problem: Problem[Any], iteration: int) -> Problem[Any]:
    """Automatic values follow per-iteration parameters, so such a problem is tuned at each step."""
    return solver.tune(problem.at(iteration)) if problem.scheduled else problem


def _in_func_grad() -> bool:
    if torch.compiler.is_compiling():
        return False
    transforms = torch._C._functorch.get_interpreter_stack() or []
    return any(each.key() == torch._C._functorch.TransformType.Grad for each in transforms)
