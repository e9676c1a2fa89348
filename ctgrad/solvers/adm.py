"""The alternating direction method for TV, TpV, TGV and TGpV, under a bound on the misfit."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.hardware import counts_launches
from ctgrad.operators.differences import Gradient, SymmetrisedGradient
from ctgrad.parameters import Value, Values, total
from ctgrad.prox.projections import check_bounds, magnitude, magnitude_or_zero, project_box
from ctgrad.regularizers.base import Statistics
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import circulant, statistics
from ctgrad.solvers.tuning.misfit import expected_misfit
from ctgrad.solvers.tuning.start import first_images

_MISFIT = 0.6  # of the noise: the best image fits some of it
_GAIN = 1.75  # the prior's weight, over the noise in the data term's gradient
_THRESHOLD = 0.05  # of a typical attenuation
_BOX_PENALTY = 0.3  # of λ₀
_DATA_PENALTY = (8.0, 0.7)  # for an exact fit, and at the automatic misfit
_FOR_WHOLE_IMAGES = (
    "misfit", "price", "strength", "threshold", "bend_penalty", "data_penalty", "step_size",
)  # fmt: skip


class Split(NamedTuple):
    """What is kept of a variable that is shrunk, d or s. The variable itself is never needed."""

    multiplier: Tensor
    size: Tensor  # the running mean of the size of what is shrunk


class State(NamedTuple):
    image: Tensor  # u
    field: Any  # ω, at order 2
    residual: Tensor  # W (A u − b)
    data: Tensor  # the multiplier of σ = W (A u − b)
    box: Tensor  # that of the bounds
    edges: Split  # of d = ∇u − ω
    bends: Any  # of s = ℰω, at order 2


class Shrinkage(NamedTuple):
    """The constants of p-shrinkage for d or for s, each with an axis for the components."""

    threshold: Tensor
    penalty: Tensor
    p: Tensor
    exponent: Tensor  # 1 − p
    scale: Tensor  # of its term in the cost


class ADMValues(Values):
    lower: Tensor | None
    upper: Tensor | None
    p: Tensor
    inertia: Tensor
    misfit: Tensor
    ratio: Tensor
    price: Tensor | None  # `data_weight`, under the name that it is stored by
    strength: Tensor
    threshold: Tensor
    bend_penalty: Tensor
    data_penalty: Tensor
    step_size: Tensor
    # From `prepare`:
    statistics: Statistics
    noise: Tensor  # the misfit that the true image would have
    heaviest: Tensor  # the largest W²
    majorant: Tensor  # the symbol of a circulant matrix above AᵀA
    # From `tune`:
    bound: Tensor  # e, times the strength
    first: Tensor  # λ₀
    second: Tensor  # λ₁, at order 2
    mu: Tensor  # μ
    factors: circulant.Factors
    radius: Tensor  # μ e
    largest_multiplier: Tensor | None  # the largest norm of the data's multiplier
    box_penalty: Tensor
    edges: Shrinkage
    bends: Shrinkage  # at order 2


class ADM(Solver[ADMValues]):
    """Minimise `Σ |∇u − ω|ᵖ + ratio · Σ |ℰω|ᵖ` such that `‖W (A u − y)‖ ≤ e`, over a box.

    From Zhang et al., "Constrained total generalized p-variation minimization for few-view X-ray
    computed tomography image reconstruction". Differences are periodic, and the power p stands for
    the penalty whose proximal map is p-shrinkage.

    Args:
        order: 2 is TGpV, or TGV at p = 1. 1 has no ω, and is TpV, or TV at p = 1.
        p: below 1 the model is not convex, and large edges cost less.
        ratio: α₁ / α₀, the cost of a bend over that of an edge. A ramp that is more than about
            twice this many pixels wide costs less than an edge, so by default it follows the gaps
            between the views: the grid's width over twice their number, and at least 2.
        misfit: e. By default it follows the noise in the data.
        data_weight: the cost of each unit of misfit beyond e, which keeps a scan that no image fits
            from being fitted at any cost. By default it follows the noise too, unless `misfit` is
            given: then the bound is strict. `price` is another name for it.
        price: another name for `data_weight`.
        strength: multiplies e and divides the data's weight, so 2 smooths more and 0.5 less.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        isotropic: shrink the Euclidean norm at each pixel, and not each component.
        threshold: α₀ / λ₀, in 1/mm. Below p = 1, it is also the size from which edges cost less.
        bend_penalty: λ₁ / λ₀, the penalty of second derivatives over that of first ones.
        data_penalty: μ / λ₀, as if ‖A‖ were 1. By default from 8 for an exact fit to 0.7 at the
            automatic misfit.
        step_size: τ. The method converges up to 4/3.
        inertia: p-shrinkage goes by a running mean of each size, which keeps this part of its last
            value. The solutions are the same; at 0 the iterates circle them when p < 1.
        precondition: bound AᵀA by a circulant matrix and not by its norm, which saves iterations.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.ADM(iterations=5, p=0.7)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 500,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        order: int = 2,
        p: Value = 0.9,
        ratio: Value | None = None,
        misfit: Value | None = None,
        data_weight: Value | None = None,
        price: Value | None = None,
        strength: Value = 1.0,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        isotropic: bool = True,
        threshold: Value | None = None,
        bend_penalty: Value = 2.0,
        data_penalty: Value | None = None,
        step_size: Value = 1.3,
        inertia: Value = 0.95,
        precondition: bool = True,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile=compile)
        if isinstance(order, bool) or order not in (1, 2):
            raise InputError(f"order must be 1 (TV, TpV) or 2 (TGV, TGpV); got {order!r}")
        self.order, self.isotropic, self.precondition = order, isotropic, precondition
        check_bounds(lower, upper)
        self.declare("any number", lower=lower, upper=upper)
        self.declare("from 0 to 1", p=p, inertia=inertia)
        self.declare("at least 0", misfit=misfit)
        price = price if data_weight is None else data_weight
        self.declare("above 0", ratio=ratio, price=price, strength=strength, threshold=threshold)
        self.declare("above 0", bend_penalty=bend_penalty, data_penalty=data_penalty)
        self.declare("above 0", step_size=step_size)

    def prepare(self, problem: Problem[ADMValues]) -> Problem[ADMValues]:
        A, y, weights, x0, _ = problem = super().prepare(problem)
        axes = tuple(range(1, y.ndim))
        heaviest = weights.square().amax(axes, keepdim=True)
        start, rough = first_images(y, A, x0)
        return problem._replace(x0=start).having(
            statistics=statistics.measure(y, weights, A, rough),
            noise=expected_misfit(y, weights, A, rough),
            heaviest=torch.where(heaviest > 0, heaviest, 1.0),
            majorant=circulant.majorant(A, y)
            if self.precondition
            else A.norm(y[:1]).square()[(None,) * y.ndim],
        )

    def tune(self, problem: Problem[ADMValues]) -> Problem[ADMValues]:
        v = problem.values
        for name in _FOR_WHOLE_IMAGES:
            if getattr(v, name) is not None and math.prod(getattr(v, name).shape[1:]) > 1:
                raise InputError(
                    f"ADM takes one {name} for a whole image. Only p, ratio, inertia and the "
                    "bounds can be maps."
                )
        if v.misfit is None:
            v = v.fill(price=statistics.ratio(v.noise, _GAIN * v.statistics.gradient_noise))
        v = v.fill(misfit=_MISFIT * v.noise, threshold=_THRESHOLD * v.statistics.attenuation)
        width, views = max(problem.grid.shape[-2:]), problem.A.sinogram_shape[0]
        gaps = width / (2 * views) if views > 1 else 0.0
        v = v.fill(ratio=torch.full_like(v.heaviest[:1], max(2.0, gaps)))
        bound, (exact, usual) = v.misfit * v.strength, _DATA_PENALTY
        v = v.fill(data_penalty=exact / (1 + (exact / usual - 1) * bound / (_MISFIT * v.noise)))
        first, least = 1 / v.threshold, v.majorant.amin()  # λ₀
        second = v.bend_penalty * first if self.order == 2 else None  # λ₁
        damping = first * (v.data_penalty / v.step_size * v.majorant / least + _BOX_PENALTY)
        factors = circulant.factorise(problem.grid, damping, first, second)
        mu = first * v.data_penalty / (least * v.heaviest)
        v = v.replace(bound=bound, first=first, second=second, mu=mu, factors=factors)
        return problem._replace(values=v).having(
            radius=mu * bound,
            largest_multiplier=None if v.price is None else v.price / v.strength,
            box_penalty=_BOX_PENALTY * first,
            edges=_shrinkage(v.threshold, first, v.p, 1.0),
            bends=None if second is None else _shrinkage(v.ratio / second, second, v.p, v.ratio),
        )

    def init(self, problem: Problem[ADMValues]) -> State:
        A, y, weights, x0, values = problem
        image = project_box(x0, values.lower, values.upper)
        zero = torch.zeros_like(self._operators(problem)[0](image))
        bends = self._operators(problem)[1](zero)
        splits = [Split(each, each[:, :1] if self.isotropic else each) for each in (zero, bends)]
        field, second = (zero, splits[1]) if self.order == 2 else ((), ())
        residual = weights * (A(image) - y)
        return State(image, field, residual, torch.zeros_like(y), zero[:, 0], splits[0], second)

    def step(self, state: State, problem: Problem[ADMValues]) -> State:
        """Each split variable and its multiplier, and then u and ω together.

        The gradient of the augmented Lagrangian has each Lagrange multiplier extrapolated to
        `2 · new − old`, which equals the new one plus its penalty times the constraint's gap.
        """
        A, y, weights, _, v = problem
        gradient, bend = self._operators(problem)
        data = self._fit(state, problem)
        outside = torch.addcdiv(state.image, state.box, v.box_penalty)
        box = (outside - project_box(outside, v.lower, v.upper)) * v.box_penalty
        edges = self._shrink(self._edges(state, problem), state.edges, v.edges, v)
        on_edges = _extrapolated(state.edges.multiplier, edges.multiplier)
        on_image = A.T(weights * _extrapolated(state.data, data)) + gradient.T(on_edges)
        on_image = on_image + _extrapolated(state.box, box)
        if self.order == 1:
            image = state.image - circulant.solve(v.factors, on_image, ())[0]
            return State(image, (), weights * (A(image) - y), data, box, edges, ())
        bends = self._shrink(bend(state.field), state.bends, v.bends, v)
        on_field = bend.T(_extrapolated(state.bends.multiplier, bends.multiplier)) - on_edges
        changes = circulant.solve(v.factors, on_image, on_field)
        image, field = state.image - changes[0], state.field - changes[1]
        return State(image, field, weights * (A(image) - y), data, box, edges, bends)

    def objective(self, state: State, problem: Problem[ADMValues]) -> Tensor:
        """Exact at p = 1. Below it the penalty has no closed form, and this is a close one."""
        v = problem.values
        cost = self._penalty(self._edges(state, problem), v.edges)
        if self.order == 2:
            cost = cost + self._penalty(self._operators(problem)[1](state.field), v.bends)
        if v.largest_multiplier is None:
            return cost
        excess = (_length(state.residual, problem) - v.bound).clamp_min(0)
        return torch.addcmul(cost, v.largest_multiplier.flatten(), excess.flatten())

    def result(self, state: State, problem: Problem[ADMValues]) -> Tensor:
        return project_box(state.image, problem.values.lower, problem.values.upper)

    def details(self, state: State, problem: Problem[ADMValues]) -> dict[str, Tensor]:
        return {"misfit": _length(state.residual, problem).flatten()}

    def _fit(self, state: State, problem: Problem[ADMValues]) -> Tensor:
        """The data's next multiplier: μ times what projecting onto the ball takes away."""
        v = problem.values
        target = torch.addcmul(state.data, v.mu, state.residual)
        length = _length(target, problem)
        beyond = (length - v.radius).clamp_min(0)
        beyond = beyond if v.largest_multiplier is None else beyond.clamp(max=v.largest_multiplier)
        return target * (beyond / length)

    def _shrink(self, field: Tensor, split: Split, by: Shrinkage, values: ADMValues) -> Split:
        """The next multiplier: the penalty times what p-shrinkage takes away."""
        target = torch.addcdiv(field, split.multiplier, by.penalty)
        size = self._size(target)
        mean = torch.lerp(size, split.size, values.inertia[:, None])
        soft = by.threshold * (by.threshold / mean.clamp_min(by.threshold)) ** by.exponent
        return Split(target * (by.penalty * soft / size.clamp_min(soft)), mean)

    def _penalty(self, field: Tensor, by: Shrinkage) -> Tensor:
        return total((by.p * (self._size(field) / by.threshold).log1p()).expm1() * by.scale)

    def _edges(self, state: State, problem: Problem[ADMValues]) -> Tensor:
        gradient = self._operators(problem)[0](state.image)
        return gradient - state.field if self.order == 2 else gradient

    def _size(self, field: Tensor) -> Tensor:
        return magnitude_or_zero(field, 1) if self.isotropic else field.abs()

    def _operators(self, problem: Problem[ADMValues]) -> tuple[Gradient, SymmetrisedGradient]:
        spacing = problem.grid.spacing
        return Gradient(spacing, periodic=True), SymmetrisedGradient(spacing, periodic=True)


def _shrinkage(threshold: Tensor, penalty: Tensor, p: Tensor, weight: Tensor | float) -> Shrinkage:
    least = p.clamp_min(1e-6)
    constants = threshold, penalty, least, 1 - p, weight * threshold / least
    return Shrinkage(*(each[:, None] for each in constants))


def _extrapolated(old: Tensor, new: Tensor) -> Tensor:
    return torch.lerp(old, new, 2.0)


def _length(sinogram: Tensor, problem: Problem[ADMValues]) -> Tensor:
    if counts_launches(sinogram):
        return magnitude(sinogram, tuple(range(1, sinogram.ndim)))
    squared = statistics.item_sum(sinogram.square(), problem.A)
    return squared.clamp_min(torch.finfo(squared.dtype).tiny).sqrt()
