"""Metal artifact reduction that models the hardening, and estimates it from the scan."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.metal.baselines.discarding import normalised
from ctgrad.metal.finding.trace import metal_weights
from ctgrad.metal.polychromatic import bone, finish, hardening
from ctgrad.metal.polychromatic.cells import Cells, sort_rays
from ctgrad.metal.polychromatic.hardening import cell_mean, pick, put
from ctgrad.metal.prior import tissue_level
from ctgrad.metal.regions import grown
from ctgrad.metal.weighted import MetalMasks, MetalSolver, MetalValues
from ctgrad.operators.filters import interpolate, smoothed
from ctgrad.parameters import Value, total
from ctgrad.prox.projections import project_box
from ctgrad.solvers import pdhg
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import ratio

# Parts of a typical line integral:
_MODEL_ERROR = 0.008  # what the fit misses in a pixel whose rays all meet metal. It raises λ there.
_LEAST_ERROR = 0.003  # of a ray through metal, however well its cell is fitted
_LINEAR = 0.7  # a larger excess is bent in ways that no plane shows, so its variance is raised

# The pixels of the metal and its rim take up the errors of the outline, and are not shown.
_RIM = 0.05  # their part of λ
_SLACK = 30.0  # times the background: how far they may fall below the lower bound

_SMOOTH_ERROR = 0.1  # γ: the variance of smooth errors over that of noise, at the finest scale
_FIRST_BALANCE, _GROWTH = 2.0, 1.12  # the balance starts here, and grows so much in each iteration
_MOMENTUM = 0.7  # with it, 5 inner steps go as far as 10 plain ones


class State(NamedTuple):
    main: pdhg.State  # of the tissue
    bone: Tensor  # how much bone hardens the beam
    warm_up: Tensor  # the part of the balance that has been reached
    misfit: Tensor  # ‖W (A x − y)‖², with the W and y of the step that led here

    @property
    def image(self) -> Tensor:
        return self.main.image


class PolyValues(MetalValues, pdhg.PDHGValues):
    texture: Tensor
    distrust: Tensor
    # From `prepare`:
    level: Tensor  # a typical line integral through the tissue
    background: Tensor  # soft tissue's attenuation
    columns: Tensor  # image: Aᵀ 1
    noise: Tensor  # of a weighted ray
    weight_map: Tensor  # image: what multiplies λ
    rim: Tensor  # image: the metal and the pixels that touch it
    slack: Tensor  # image: how far a pixel may fall below the lower bound
    skeleton: bone.Bone
    cells: Cells
    # For each ray of the cells:
    basis: Tensor  # of what the fit takes as given
    measured: Tensor  # its reading, free of that basis
    inflation: Tensor  # of its variance
    cell_weights: Tensor  # the mean W of its cell
    # From `tune`:
    squared_weights: Tensor
    floor: Tensor | None  # image: the lower bound less the slack
    decay: Tensor  # of the multiplier, at the full balance
    bone_step: Tensor  # likewise
    variance_gain: Tensor  # for each ray of the cells: turns its fit's variance into a noise
    variance_floor: Tensor


class PolyMAR(MetalSolver[PolyValues], pdhg.PDHG[PolyValues]):
    """`PDHG` for the tissue alone. In each iteration, the rays through metal and bone are corrected
    and weighted afresh by a fit of their hardening. Texture and metal are added at the end.

    Scatter and motion leave smooth errors that no image explains. So the data's covariance is taken
    to be `W⁻² + γ F⁻¹`, for the ramp filter F, which makes the Lagrange multiplier decay.

    Args:
        metal: how the metal is found. No ray is discarded, whatever its `mask`.
        texture: 0 is the regularizer's smooth image, and 1 has all the texture and noise of FBP.
        distrust: multiplies the variance that the fit leaves, in the weight of a ray through metal.
            Raise it if streaks remain, and lower it if detail beside the metal is lost.
        balance, inner_steps: as for `PDHG`. They are larger here, as it is mostly the regularizer
            that moves the pixels beside metal. The inner steps have momentum.
        regularizer: as for `PDHG`.
        iterations, tol, differentiate: as for any `Solver`.
        options: `lower`, `upper`, `precondition`, `extrapolate`, `multiplier_step`, `primal_step`,
            `sinogram_step`, `dual_step`, as for `PDHG`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PolyMAR(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    takes_data_terms = False  # it models the noise itself

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 160,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        texture: Value = 0.8,
        distrust: Value = 0.4,
        balance: Value = 30.0,
        inner_steps: int = 5,
        **options: Any,
    ) -> None:
        options |= {"balance": balance, "inner_steps": inner_steps}
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.metal = MetalMasks("none") if metal is None else metal
        self.inner_momentum = _MOMENTUM
        self.declare("above 0", distrust=distrust)
        self.declare("from 0 to 1", texture=texture)

    def prepare(self, problem: Problem[PolyValues]) -> Problem[PolyValues]:
        """The start is one pass of NMAR, whose sinogram also sets the weights and the noise."""
        _, y, weights, x0, values = problem = self.find(problem)
        A = values.projector
        found, missing = values.found, grown(values.found.trace, 1, 2)
        missing = missing if weights is None else missing | (weights == 0)
        tissue, _ = normalised(y, missing, rough_image(interpolate(y, missing), A), found, A)
        image, level = rough_image(tissue, A), statistics.level(tissue, A)
        skeleton, image = bone.bone_model(image, tissue, found.background, ~missing, A)
        weights = metal_weights(tissue, A, found, "none") if weights is None else weights
        weights, start = weights * ~values.blocked, image if x0 is None else x0
        problem = super().prepare(problem._replace(y=tissue, weights=weights * ~missing, x0=start))

        cells = sort_rays(y, values.rough, weights != 0, found, A)
        basis = hardening.orthonormal(pick(skeleton.path, cells), cells)
        typical = problem.values.typical_weight
        noise = (
            problem.values.statistics.gradient_noise / (typical * statistics.curvature(A, y)).sqrt()
        )
        uneven = (smoothed(image, A.grid.ndim) - found.background).abs() > 0.25 * found.background
        columns = A.T(torch.ones_like(y[:1]))
        shadowed = ratio(A.T(missing.to(y)), columns)
        model_error = _MODEL_ERROR * level * shadowed * ~grown(uneven, A.grid.ndim, 3)
        rim = grown(cells.cover > 0.5, A.grid.ndim) | (cells.cover > 0)
        background = tissue_level(image, found.background, A)
        squared_excess = pick((y - tissue) / level, cells).square()
        return problem._replace(y=y, weights=weights).having(
            level=level,
            columns=columns,
            background=background,
            noise=noise,
            weight_map=torch.where(
                rim, _RIM, (1 + typical * (model_error / noise).square()).sqrt()
            ),
            rim=rim,
            slack=rim * (_SLACK * background),
            skeleton=skeleton,
            cells=cells,
            basis=basis,
            measured=hardening.unexplained(pick(y / level, cells), basis, cells),
            inflation=1 + (cell_mean(squared_excess, basis, cells) / _LINEAR**2).square(),
            cell_weights=cell_mean(pick(weights, cells), basis, cells),
        )

    def tune(self, problem: Problem[PolyValues]) -> Problem[PolyValues]:
        values = (problem := super().tune(problem)).values
        weight = values.regularizer.scaled_weight * values.weight_map
        prior = values.regularizer.replace(scaled_weight=weight)
        scale = (values.distrust * (values.level / values.noise).square()).flatten(1)
        gain = scale * values.inflation * values.cell_weights.square()
        relative_step = values.multiplier_step / values.typical_weight
        return problem.having(
            regularizer=self.regularizer.with_step(prior, values.dual_step),
            squared_weights=problem.weights.square(),
            floor=None if values.lower is None else values.lower - values.slack,
            decay=self.precondition * _SMOOTH_ERROR * relative_step,
            bone_step=bone.DAMPING / values.balance,
            variance_gain=gain,
            variance_floor=gain * _LEAST_ERROR**2 + 1e-6,
        )

    def init(self, problem: Problem[PolyValues]) -> State:  # type: ignore[override]
        first = problem.values.skeleton.first
        warm_up = (_FIRST_BALANCE / problem.values.balance).clamp(max=1).expand_as(first)
        return State(super().init(problem), first, warm_up, first.new_zeros(len(first)))

    def step(self, state: State, problem: Problem[PolyValues]) -> State:  # type: ignore[override]
        y, squared_weights = self._linearised(state, problem)
        values = (problem := _rebalanced(problem, state.warm_up)).values
        problem = problem._replace(y=y).having(
            regularizer=self.regularizer.with_step(values.regularizer, values.dual_step),
            data_term=self.data_term.with_step(
                values.data_term, values.sinogram_step * squared_weights
            ),
            lower=values.floor,
        )
        multiplier = state.main.multiplier / (1 + values.decay / state.warm_up)
        main = super().step(state.main._replace(multiplier=multiplier), problem)
        excess = y - main.sinogram + main.gap
        step = values.bone_step / state.warm_up
        factor = bone.refined(state.bone, excess, values.skeleton, step, problem.A)
        misfit = total(squared_weights.detach() * excess.detach().square())
        return State(main, factor, (_GROWTH * state.warm_up).clamp(max=1), misfit)

    def objective(self, state: State, problem: Problem[PolyValues]) -> Tensor:  # type: ignore[override]
        return self.penalty(state.image, state.main.dual, problem).add(state.misfit, alpha=0.5)

    def result(self, state: State, problem: Problem[PolyValues]) -> Tensor:
        """The projector interpolates between pixels, so their means are a little smoother."""
        A, y, _, _, values = problem
        cells, background, unknown = (
            values.cells,
            values.background,
            values.rim | values.cells.walled,
        )
        tissue = smoothed(state.image, problem.grid.ndim, 1 / 16)
        corrected, squared_weights = self._linearised(state, problem)
        share = ratio(squared_weights, values.squared_weights).clamp(max=1)
        seen = ratio(A.T(share), values.columns, 1.0)
        detail = finish.lost_detail(
            corrected - A(tissue), share, seen, values.texture, background, A
        )
        shading, part = state.bone * values.skeleton.shading, (2 * values.texture).clamp(max=1)
        tissue = finish.levelled(tissue - part * shading, cells.lumen, ~unknown, background)
        streaks = finish.faint_streaks(
            finish.continued(tissue, unknown, background),
            grown(values.found.trace, 1),
            share,
            background,
            A,
        )
        tissue = finish.continued(tissue + detail - part * streaks, unknown, background)
        tissue = project_box(tissue, values.lower, values.upper)
        return tissue + hardening.metal_image(pick(y - A(tissue), cells), cells)

    def details(self, state: State, problem: Problem[PolyValues]) -> dict[str, Tensor]:
        squared = self._linearised(state, problem)[1]
        weights = squared * squared.clamp_min(1e-20).rsqrt()  # a root with a gradient at 0
        own = {"weights": weights, "bone_hardening": state.bone.flatten()}
        return super().details(state, problem) | own

    def _linearised(self, state: State, problem: Problem[PolyValues]) -> tuple[Tensor, Tensor]:
        """What each ray says about the tissue, and W², which is how much that counts."""
        values = problem.values
        cells, level = values.cells, values.level.flatten(1)
        tissue = pick(state.main.sinogram - state.main.gap, cells) / level
        residual, slope, variance = hardening.fit(values.measured, tissue, values.basis, cells)
        signal = slope.square()
        seen = level * torch.addcdiv(tissue, residual * slope, signal + 0.01)
        noise = torch.addcmul(values.variance_floor, values.variance_gain, variance)
        own = values.cell_weights.square() * signal / (signal + noise)
        y = torch.addcmul(problem.y, state.bone, values.skeleton.pattern)
        return put(y, cells, seen), put(values.squared_weights, cells, own)


def _rebalanced(problem: Problem[PolyValues], factor: Tensor) -> Problem[PolyValues]:
    """At the full balance, the regularizer would blur the start before the data could answer."""
    values = problem.values
    return problem.having(
        primal_step=values.primal_step * factor,
        sinogram_step=values.sinogram_step * factor,
        multiplier_step=values.multiplier_step / factor,
        dual_step=values.dual_step / factor,
    )
