"""What turns a general solver into one for metal: the weights that it uses by default."""

from typing import Any

from torch import Tensor

from ctgrad.errors import check_choice
from ctgrad.metal.finding.trace import MASKS, find_metal, metal_weights
from ctgrad.parameters import Tunable
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.start import rough_image


class MetalMasks(Tunable):
    """How a method finds metal, and which rays it discards. None of it has a gradient.

    Args:
        mask: `"full"` discards the rays through two pieces (O_m) and the starved ones (O_t),
            `"overlap"` only the first, `"none"` neither, and `"trace"` all rays through metal.
        threshold: in 1/mm: what rises above it is metal. By default it follows the scan.
        starved: t. A ray through metal is starved at this part of the sinogram's largest value.
    """

    def __init__(
        self,
        mask: str = "full",
        threshold: float | Tensor | None = None,
        starved: float | Tensor = 0.94,
    ) -> None:
        super().__init__()
        check_choice("mask", mask, MASKS)
        self.mask = mask
        self.declare("above 0", threshold=threshold, starved=starved)


class MetalSolver(Solver):
    """Mixed in before a solver that looks for metal, and reports what it found."""

    metal: MetalMasks

    def find(self, problem: Problem) -> Problem:
        """With the values `rough`, a first image, and `found`."""
        rough, masks = rough_image(problem.y, problem.A), problem.values.metal
        found = find_metal(problem.y, problem.A, masks.threshold, masks.starved, rough)
        masks = masks.fill(threshold=found.threshold)
        return problem.having(rough=rough, found=found, metal=masks)

    def details(self, state: Any, problem: Problem) -> dict[str, Tensor]:
        found = problem.values.entries.get("found")
        if found is None:
            return {}
        masks = {"trace": found.trace, "overlap": found.overlap, "starved": found.starved}
        return {"metal": found.labels, "weights": problem.weights} | masks


class MetalWeighted(MetalSolver):
    """Unless the caller gives weights, they come from the metal."""

    def prepare(self, problem: Problem) -> Problem:
        if problem.weights is None:
            A, y, _, x0, values = problem = self.find(problem)
            weights = metal_weights(y, A, values.found, self.metal.mask)
            problem = problem._replace(weights=weights, x0=values.rough if x0 is None else x0)
        return super().prepare(problem)
