"""What every solver shares. An algorithm adds `init` and `step`, and the loop does the rest."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor, nn

from ctgrad.data_terms.base import DataTerm
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import count, number
from ctgrad.operators.fitted import fitted
from ctgrad.operators.linear import check_tensor
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.parameters import Tunable, Values, leaves, map_tensors, readable
from ctgrad.solvers.engine.blocks import LARGE
from ctgrad.solvers.engine.compiled import Step
from ctgrad.solvers.engine.implicit import attach_implicit_gradient, run_to_fixed_point
from ctgrad.solvers.engine.loop import Loop, Progress
from ctgrad.solvers.engine.problem import Problem, V, pose, warn_if_signed
from ctgrad.solvers.engine.report import Report as Report
from ctgrad.solvers.engine.report import joined
from ctgrad.solvers.tuning.noise_model import ray_variance

MODES = ("unroll", "checkpoint", "implicit")


class Solver(Tunable, Generic[V]):
    """An iterative reconstruction, which is also a network layer.

    Args:
        iterations: the most that are run.
        tol: an item stops once the relative change of its image has been at most this for five
            iterations. 0 runs them all.
        differentiate: `"unroll"` keeps every iterate for the backward pass. `"checkpoint"` gives
            the same gradient from a few of them, for one more forward pass. `"implicit"` keeps
            none, and differentiates the solution that the iteration converges to.
        compile: run each step as one graph of `torch.compile`. That takes a while at first.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> solver = ctgrad.CGLS(iterations=5, tol=0)  # any subclass
        >>> solver.solve(y, A).iterations
        5
    """

    no_fixed_point: ClassVar[str | None] = None  # why "implicit" cannot apply, if it cannot
    compiled = False
    weighs_photons = False  # whether `photon_weights` stand in for weights that are not given
    shared: Mapping[str, Any] = {}  # values that replace `prepare`'s: see `measure_on`

    def __init__(
        self, iterations: int, tol: float, differentiate: str, compile: bool = False
    ) -> None:
        super().__init__()
        self.compiled = bool(compile)
        self.iterations = count("iterations", iterations, least=0)
        self.tol = number("tol", tol)
        if self.tol < 0:
            raise InputError(f"tol must be at least 0; got {tol!r}")
        self.differentiate = differentiate
        self._check_mode()

    @property
    def channels(self) -> int:
        """1 if the axis before the sinogram's own holds energy bins that are solved together."""
        return 0

    def check(self, A: ForwardModel) -> None:
        """Refuse an operator that does not suit this solver's settings."""

    def prepare(self, problem: Problem[V]) -> Problem[V]:
        """Work that is done once: default weights, the start, measurements of the data."""
        ones = problem.y.new_ones([1] * problem.y.ndim)
        return problem if problem.weights is not None else problem._replace(weights=ones)

    def tune(self, problem: Problem[V]) -> Problem[V]:
        """Fill in automatic parameters. It is cheap, as per-iteration parameters repeat it."""
        return problem

    def init(self, problem: Problem[V]) -> Any:
        """The first state: a named tuple of batched tensors, one of which is `image`."""
        raise NotImplementedError

    def step(self, state: Any, problem: Problem[V]) -> Any:
        """The next state. It writes nothing in place, and reads nothing back from the device."""
        raise NotImplementedError

    def objective(self, state: Any, problem: Problem[V]) -> Tensor:
        """The cost that is minimised, for each item."""
        raise NotImplementedError

    def result(self, state: Any, problem: Problem[V]) -> Tensor:
        """The image to hand back."""
        return state.image

    def details(self, state: Any, problem: Problem[V]) -> dict[str, Tensor]:
        """Batched tensors for `Report.details`."""
        return {}

    def forward(
        self, y: Tensor, A: nn.Module, weights: Tensor | None = None, x0: Tensor | None = None
    ) -> Tensor:
        """Reconstruct the sinogram `y`, which may have leading batch axes.

        Args:
            A: a `Projector`, or any other `LinearOperator`.
            weights: W in the data term `½ ‖W (A x − y)‖²`. A ray with weight 0 is ignored, and may
                hold NaN.
            x0: the image to start from.
        """
        problems, batch = self._problems(y, A, weights, x0)
        images = [self._finish(self._loop(each, record=False)) for each in problems]
        image = images[0] if len(images) == 1 else torch.cat(images)
        return image.reshape((*batch, *image.shape[1:])).to(y.dtype)

    def solve(
        self,
        y: Tensor,
        A: nn.Module,
        weights: Tensor | None = None,
        x0: Tensor | None = None,
        callback: Callable[[Progress], None] | None = None,
        resume: dict[str, Any] | None = None,
    ) -> Report:
        """As `forward`, with a report.

        Args:
            callback: called with a `Progress` every five iterations.
            resume: a `Progress.snapshot()` of the same solve, to go on from.
        """
        problems, batch = self._problems(y, A, weights, x0)
        if resume is not None and len(problems) > 1:
            raise InputError("a batch with a geometry for each item cannot be resumed")
        reports = []
        for problem in problems:
            loop = self._loop(problem, record=True)
            loop.callback = callback
            if resume is not None:
                loop.restore(resume)
            reports.append(self._report(self._finish(loop).to(y.dtype), loop))
        return joined(reports, batch)

    def pose(
        self, y: Tensor, A: nn.Module, weights: Tensor | None = None, x0: Tensor | None = None
    ) -> tuple[Problem[V], tuple[int, ...]]:
        """The checked inputs as `prepare` takes them, and their batch shape."""
        if isinstance(y, Tensor) and y.is_floating_point():
            y = y.to(torch.promote_types(y.dtype, torch.float32))
        if isinstance(A, Projector) and not A.altered:
            check_tensor("sinogram", y, A.sinogram_shape)
        else:
            A = fitted(A, y, x0)
            y, weights = A.folded(y), A.folded(weights)
        self.check(A)
        term = getattr(self, "data_term", None)
        y = term.admit(y) if isinstance(term, DataTerm) else y
        return pose(y, A, weights, x0, self.given(y), self.channels)

    def weighted(self, problem: Problem[V]) -> Problem[V]:
        """With `photon_weights`, if it has no others and this solver wants them."""
        if problem.weights is not None or not self.weighs_photons:
            return problem
        return problem._replace(weights=ray_variance(problem.y, problem.A).rsqrt())

    def measure_on(self, sample: Tensor, step: int, A: Projector) -> None:
        """From now on, take the noise and the attenuation from every `step`th view of a scan.

        The slabs of one volume then get the same automatic values, and leave no seam.
        """
        grid = A.grid
        column = grid.part(
            [slice(0, grid.shape[0]), *(slice(n // 2, n // 2 + 2) for n in grid.shape[1:])]
        )
        few = Projector(
            A.beam[::step], column, A.backend
        )  # no statistic depends on the grid's size
        problem = self.pose(sample, few, None, sample.new_zeros(column.shape))[0]
        found = self.prepare(self.weighted(problem)).values.entries
        if "statistics" in found:
            own, more = found["statistics"], (A.sinogram_shape[0] / len(sample)) ** 0.5
            noise = {
                "gradient_noise": own.gradient_noise * more,
                "image_noise": own.image_noise / more,
            }
            self.shared = {
                name: found[name] for name in ("typical_weight", "data_term") if name in found
            }
            self.shared |= {"statistics": own._replace(**noise)}

    def _problems(
        self, y: Tensor, A: nn.Module, weights: Tensor | None, x0: Tensor | None
    ) -> tuple[list[Problem[V]], tuple[int, ...]]:
        """One for each geometry, and the batch shape of them all."""
        self._check_mode()
        if not isinstance(A, PerItem):
            problem, batch = self.pose(y, A, weights, x0)
            warn_if_signed(problem, getattr(self, "lower", None))
            return [problem], batch
        problem, batch = self.pose(A.paired(y), A.items[0], weights, x0)
        shares = torch.arange(len(problem.y), device=y.device).chunk(len(A.items))
        pairs = zip(shares, A.items, strict=True)
        return [problem.select(items)._replace(A=own) for items, own in pairs], batch

    def _loop(self, problem: Problem[V], record: bool) -> Loop:
        if problem.scheduled and self.differentiate == "implicit":
            raise InputError(
                'differentiate="implicit" needs one step that is repeated until it changes '
                'nothing, but a PerIteration parameter makes each step differ. Use "checkpoint".'
            )
        measured, problem = problem.y, self.prepare(self.weighted(problem)).having(**self.shared)
        return Loop(self, problem, measured, record, self._overwriting(problem))

    def _report(self, image: Tensor, loop: Loop) -> Report:
        def for_each_item(tensor: Tensor) -> Tensor:
            return tensor.expand(len(image), *tensor.shape[1:])

        def simple(value: Tensor | float) -> Tensor:
            tensor = torch.atleast_1d(torch.as_tensor(value, device=image.device)).detach()
            return for_each_item(tensor.flatten() if tensor[0].numel() == 1 else tensor)

        problem = loop.final_problem()
        parameters = {n: simple(each) for n, each in _declared(self, problem.values).items()}
        details = map_tensors(for_each_item, self.details(loop.state, problem))
        return Report(image, loop.stopped_at, loop.converged, loop.history(), parameters, details)

    def _overwriting(self, problem: Problem[V]) -> Step | None:
        """A `step_in_place` from the class that defines `step`, for a large problem without
        gradients."""
        A, y = problem.A, problem.y
        if not readable(y):
            return None
        owner = next(each for each in type(self).__mro__ if "step" in vars(each))
        if "step_in_place" not in vars(owner):
            return None
        tensors = (*leaves(problem), *self.parameters(), *A.parameters())
        fixed = isinstance(A, Projector) and not A.system().vectors.requires_grad
        fixed = fixed and self.differentiate != "implicit"
        untracked = not torch.is_grad_enabled() or (
            fixed and not any(t.requires_grad for t in tensors)
        )
        large = y[0].numel() + A.grid.size >= LARGE
        return self.step_in_place if untracked and large else None  # type: ignore[return-value]

    def _finish(self, loop: Loop) -> Tensor:
        if self.differentiate == "implicit" and torch.is_grad_enabled():
            run_to_fixed_point(loop)
            state = attach_implicit_gradient(loop)
        else:
            loop.run(self.differentiate == "checkpoint" and torch.is_grad_enabled())
            state = loop.state
        return self.result(state, loop.final_problem())

    def _check_mode(self) -> None:
        check_choice("differentiate", self.differentiate, MODES)
        if self.differentiate == "implicit" and self.no_fixed_point:
            raise InputError(
                f'{type(self).__name__} cannot use differentiate="implicit": '
                f'{self.no_fixed_point}. Use "checkpoint".'
            )


def _declared(module: Tunable, values: Values, prefix: str = "") -> dict[str, Tensor]:
    """The values of a module's own parameters and its children's, under their dotted names."""
    found = {prefix + name: getattr(values, name) for name in module.declared}
    for name, child in module.named_children():
        if isinstance(child, Tunable) and child.declared + tuple(child.children()):
            found |= _declared(child, getattr(values, name), f"{prefix}{name}.")
    return {name: value for name, value in found.items() if value is not None}
