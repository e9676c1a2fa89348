"""What turns a general solver into one for metal: the weights that it uses by default."""

from typing import Any

from torch import Tensor

from ctgrad.errors import check_choice
from ctgrad.metal.trace import MASKS, Metal, find_metal, metal_weights
from ctgrad.parameters import Tunable, Values
from ctgrad.solvers.base import Solver
from ctgrad.solvers.problem import Problem
from ctgrad.solvers.start import rough_image


class MetalMasks(Tunable):
    """How a method finds metal, and which rays it discards. None of it has a gradient.

    Args:
        mask: `"full"` discards the rays through two pieces (O_m) and the starved ones (O_t),
            `"overlap"` only the first, `"none"` neither, and `"trace"` all rays through metal.
        threshold: in 1/mm. By default it follows the scan.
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

    def find(self, problem: Problem, values: Values, image: Tensor) -> Metal:
        return find_metal(problem.y, problem.A, values.threshold, values.starved, image)


class MetalWeighted(Solver):
    """Mixed in before a solver: unless the caller gives weights, they come from the metal."""

    metal: MetalMasks

    def prepare(self, problem: Problem) -> Problem:
        if problem.weights is None:
            A, y, _, x0, values = problem
            rough = rough_image(y, A)
            found = self.metal.find(problem, values.metal, rough)
            weights = metal_weights(y, A, found, self.metal.mask)
            problem = problem._replace(weights=weights, x0=rough if x0 is None else x0)
            problem = problem.having(found=found)
        return super().prepare(problem)

    def details(self, state: Any, problem: Problem) -> dict[str, Tensor]:
        found = problem.values.entries.get("found")
        return {} if found is None else describe(found) | {"weights": problem.weights}


def describe(found: Metal) -> dict[str, Tensor]:
    """The masks as `Report.details`."""
    masks = {"trace": found.trace, "overlap": found.overlap, "starved": found.starved}
    return {"metal": found.labels, "metal_threshold": found.threshold.flatten()} | masks
