"""For the methods that discard every ray through metal, and put the metal back at the end."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from ctgrad.geometry.checks import count
from ctgrad.metal.finding.trace import Metal
from ctgrad.metal.prior import classify, normalising_offset
from ctgrad.metal.regions import grown
from ctgrad.metal.weighted import MetalMasks, MetalSolver, MetalValues
from ctgrad.operators.filters import interpolate
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.start import rough_image


def normalised(
    y: Tensor, missing: Tensor, image: Tensor, found: Metal, A: ForwardModel, spread: float = 0.25
) -> tuple[Tensor, Tensor]:
    """One pass of NMAR from `image`: the mended sinogram, and the projection of its prior."""
    prior = A(classify(image, grown(found.labels > 0, A.grid.ndim), found.background, spread, A))
    offset = normalising_offset(y, A)
    return interpolate((y + offset) / (prior + offset), missing) * (prior + offset) - offset, prior


class DiscardingValues(MetalValues):
    # From `discard`:
    missing: Tensor  # the rays that are discarded
    sharp: Tensor  # the scan's FBP


V = TypeVar("V", bound=DiscardingValues)


class Discarding(MetalSolver[V]):
    """Mixed in before a solver. It starts from linear interpolation, and its weights are binary."""

    def configure(self, metal: MetalMasks | None, margin: int) -> None:
        self.metal = MetalMasks("trace") if metal is None else metal
        self.margin = count("margin", margin, least=0)

    def prepare(self, problem: Problem[V]) -> Problem[V]:
        return super().prepare(self.discard(problem))

    def discard(self, problem: Problem[V]) -> Problem[V]:
        A, y, weights, x0, _ = problem = self.find(problem)
        missing = grown(problem.values.found.trace, 1, self.margin)
        missing = missing if weights is None else missing | (weights == 0)
        weights = ~missing * (y.new_ones(()) if weights is None else weights)
        x0 = rough_image(interpolate(y, missing), A) if x0 is None else x0
        sharp = rough_image(y, A, "ramp")
        return problem._replace(weights=weights, x0=x0).having(missing=missing, sharp=sharp)

    def result(self, state: Any, problem: Problem[V]) -> Tensor:
        """With the scan's FBP in the metal. A threshold misses the edge, so that gets it too."""
        values = problem.values
        metal = values.found.labels > 0
        edge = grown(metal, problem.grid.ndim, int(self.metal.by_threshold))
        image = torch.where(edge, torch.maximum(values.sharp, state.image), state.image)
        return torch.where(metal, values.sharp, image)
