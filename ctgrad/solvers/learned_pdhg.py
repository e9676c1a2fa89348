"""PDHG, unrolled, with a network that corrects each of its steps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.batching import by_slices
from ctgrad.operators.filters import smoothed
from ctgrad.parameters import Value
from ctgrad.prox.projections import project_box
from ctgrad.regularizers.base import Regularizer, Statistics
from ctgrad.regularizers.experts import FieldsOfExperts
from ctgrad.regularizers.tv import TV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.pdhg import PDHG, PDHGValues, State
from ctgrad.solvers.recurrent_unet import RecurrentUNet
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.noise_model import noise_map
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.wedge import Wedge, missing_wedge
from ctgrad.weights import load_shipped

# The shipped weights were trained with these, so a change needs a new training.
_WARM_UP, _TV_STRENGTH, _TV_STEPS, _INNER_STEPS = 12, 0.35, 2, 1
_DENSITY = 0.17, 3.1  # views for each pixel across: the range that the network has seen
_ADAPTATION = 5.0  # so that `adaptation` learns fast enough at a network's rate
_DOUBT = 0.1  # the regularizer's noise is typically this part of the network's
_NOISE = 0.01, 1.0  # a pixel's noise over the object's attenuation, likewise
_BLURS = 4  # of what is added back: together they are a Gaussian of 1.4 pixels


class Duals(NamedTuple):
    regularizer: Any
    memory: Tensor
    finish: Tensor  # what the network would add if this were the last image
    misfit: Tensor  # what TV leaves of the data, over the noise that they seem to have


class LearnedValues(PDHGValues):
    # From `prepare`:
    noise: Tensor  # of each pixel, in 1/mm
    wedge: Wedge
    seen: Tensor  # 0 for an empty scan, and else 1
    network: dict[str, Tensor]  # its weights as a batch of one, on the device of the scan


class LearnedPDHG(PDHG[LearnedValues]):
    """`PDHG`, in which a small network corrects each new image.

    It comes trained on synthetic images, for any 2D geometry, size, dose and count of views. In a
    volume, the regularizer joins the slices and the network sees one at a time. Unless it is given
    `weights`, the rays are weighted by `photon_weights`.

    Args:
        regularizer: `FieldsOfExperts()` by default, which the network was trained with. Its
            `strength` also multiplies the noise that the network takes the scan to have.
        iterations: with the network. Twelve with plain TV come before them.
        tol: an item stops once the relative change of its image has been at most this for five
            iterations. 0 runs them all.
        differentiate: `"unroll"`, `"checkpoint"` or `"implicit"`, as for any `Solver`.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        add_back: at the end, add the coarse part of the FBP of what the image leaves of the data.
            That gives faint lesions back the contrast which the priors took, and a little noise.
        trainable: whether the network's weights want gradients, for fine-tuning.
        pretrained: False starts from random weights, for training anew.
        compile: run each step as one graph of `torch.compile`. That takes a while at first.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.LearnedPDHG()(y, A).shape
        torch.Size([32, 32])
    """

    takes_data_terms, weighs_photons = False, True

    def __init__(
        self,
        regularizer: Regularizer[Any] | None = None,
        iterations: int = 12,
        tol: float = 0.0,
        differentiate: str = "unroll",
        *,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        add_back: bool = False,
        trainable: bool = False,
        pretrained: bool = True,
        compile: bool = False,
    ) -> None:
        options: Any = {"lower": lower, "upper": upper, "compile": compile}
        prior = FieldsOfExperts() if regularizer is None else regularizer
        super().__init__(prior, iterations, tol, differentiate, inner_steps=_INNER_STEPS, **options)
        self.add_back = add_back
        with torch.random.fork_rng([], enabled=pretrained):  # leave the user's random numbers alone
            self.network = RecurrentUNet().requires_grad_(trainable)
        # What a training on other scans can learn: a hardening correction, the balance, and the
        # noise that a missing wedge amounts to for the regularizer and for the network. The shipped
        # weights leave all four at 0.
        self.adaptation = nn.Parameter(torch.zeros(4), trainable)
        if pretrained:
            load_shipped(self.network, "learned_pdhg")

    def prepare(self, problem: Problem[LearnedValues]) -> Problem[LearnedValues]:
        hardening, balance, doubt, uncertainty = _ADAPTATION * self.adaptation.to(problem.y)
        problem = problem._replace(y=torch.addcmul(problem.y, hardening * problem.y, problem.y))
        A, y, weights, _, v = problem = super().prepare(problem)
        wedge, (unit, in_gradient, in_image) = missing_wedge(A, y), v.statistics
        noise = in_image * noise_map(weights, v.typical_weight, A)
        more = 1 + wedge.share * _magnitude(doubt) * _DOUBT * unit / in_image
        return problem.having(
            statistics=Statistics(unit, more * in_gradient, more * in_image),
            balance=v.balance * (2 * balance).exp(),
            noise=noise + wedge.share * _magnitude(uncertainty) * unit,
            wedge=wedge,
            seen=(statistics.item_sum(y.abs(), A) > 0).to(y),
            network={name: each.to(y)[None] for name, each in self.network.named_parameters()},
        )

    def init(self, problem: Problem[LearnedValues]) -> State:
        """Plain TV is many times cheaper than the network, and takes out most streaks."""
        plain, v = PDHG(TV(), inner_steps=_TV_STEPS), problem.values
        tv = plain.regularizer.given(problem.y).replace(
            strength=_TV_STRENGTH * v.regularizer.strength
        )
        first = plain.tune(problem.having(regularizer=tv, dual_step=None))  # type: ignore[arg-type]
        state = plain.init(first)
        for _ in range(_WARM_UP):
            state = plain.step(state, first)
        own = self.regularizer.start(state.image, problem.grid, v.regularizer)
        if type(self.regularizer) is TV:
            own = state.dual
        elif isinstance(self.regularizer, FieldsOfExperts):  # it takes over with no jolt
            own = plain.regularizer.adjoint(state.dual, problem.grid, first.values.regularizer)
        A, y, weights, _, _ = problem
        left = statistics.deviation(y, y - state.sinogram + state.gap, weights, A)
        misfit = left / (v.statistics.gradient_noise * v.statistics.image_noise).sqrt()
        return state._replace(
            dual=Duals(own, self.network.blank(state.image), torch.zeros_like(state.image), misfit)
        )

    def descend(
        self, image: Tensor, target: Tensor, dual: Any, problem: Problem[LearnedValues],
        inner_steps: int = 0,
    ) -> tuple[Tensor, Any]:  # fmt: skip
        v = problem.values
        smooth, own = super().descend(image, target, dual.regularizer, problem, inner_steps)
        noise, unit = v.regularizer.strength * v.noise, v.statistics.attenuation
        around = smoothed(smoothed(smoothed(smooth, 2, 1 / 3), 2, 1 / 3), 2, 1 / 3)
        contrast = (smooth - around) / noise
        moved, removed = (smooth - image) / noise, (target - smooth) / noise
        details = contrast / 4, 2 * contrast.tanh(), 2 * moved, 2 * removed
        density = problem.A.sinogram_shape[0] / max(problem.grid.shape[-2:])
        context = (
            3 * (around / unit / 2).tanh() - 1,
            (smooth / noise).tanh(),
            (noise / unit).clamp(*_NOISE).log().expand_as(smooth) + 2,
            torch.full_like(smooth, math.log(min(max(density, _DENSITY[0]), _DENSITY[1])) + 0.4),
            4 * dual.misfit.clamp(max=1.1).expand_as(smooth) - 3,
        )
        fine, coarse = (tuple(map(v.wedge.upright, each)) for each in (details, context))
        outputs, memory = self._networked(fine, coarse, dual.memory, v)
        change, finish = map(v.wedge.back, outputs)
        corrected = project_box(torch.addcmul(smooth, v.seen * noise, change), v.lower, v.upper)
        return corrected, Duals(own, memory, v.seen * noise * finish, dual.misfit)

    def result(self, state: State, problem: Problem[LearnedValues]) -> Tensor:
        v = problem.values
        image = project_box(state.image + state.dual.finish, v.lower, v.upper)
        if not self.add_back:
            return image
        return project_box(image + _left_out(image, problem), v.lower, v.upper)

    def penalty(self, image: Tensor, dual: Any, problem: Problem[LearnedValues]) -> Tensor:
        """The network has no cost, so a report's objective is the data term alone."""
        return image.new_zeros(len(image))

    def _networked(
        self,
        details: tuple[Tensor, ...],
        context: tuple[Tensor, ...],
        memory: Tensor,
        v: LearnedValues,
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        like, own = details[0], {name: each[0] for name, each in v.network.items()}
        inputs = [
            torch.stack(each, -1).flatten(0, -4).movedim(-1, 1) for each in (details, context)
        ]
        outputs, kept = by_slices(
            lambda *block: torch.func.functional_call(self.network, own, block),
            *inputs,
            memory.flatten(0, -4),
        )
        images = tuple(each.reshape(like.shape).to(like.dtype) for each in outputs.unbind(1))
        return images, kept.reshape(memory.shape)


def _left_out(image: Tensor, problem: Problem[LearnedValues]) -> Tensor:
    """The coarse part of what `image` does not explain, with less of the noisy rays."""
    A, y, weights, _, v = problem
    trusted = (weights.square() / v.typical_weight).clamp(max=1)
    left = rough_image(trusted * (y - A(image)), A)
    for _ in range(_BLURS):
        left = smoothed(left, 2, 1 / 4)
    return left


def _magnitude(value: Tensor) -> Tensor:
    """`abs`, but with a gradient at 0."""
    return torch.where(value < 0, -value, value)
