"""Metal artifact reduction that models the hardening, and estimates it from the scan."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.geometry.checks import count
from ctgrad.metal import regions
from ctgrad.metal.baselines.discarding import normalised
from ctgrad.metal.finding.trace import metal_weights
from ctgrad.metal.polychromatic import bone, finish, halo, hardening
from ctgrad.metal.polychromatic.cells import sort_rays
from ctgrad.metal.polychromatic.hardening import pick
from ctgrad.metal.polychromatic.readings import Readings
from ctgrad.metal.prior import tissue_level
from ctgrad.metal.regions import grown
from ctgrad.metal.weighted import MetalMasks, MetalSolver, MetalValues
from ctgrad.operators.filters import interpolate, smoothed
from ctgrad.parameters import Value, total
from ctgrad.prox.projections import project_box
from ctgrad.solvers import pdhg
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.ramp import filtered
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import ratio

# Of a typical line integral: what the fit misses in a pixel whose rays all meet metal. It raises λ.
_MODEL_ERROR = 0.008
_VIEWS, _VIEWS_PER_PIXEL = 180, 0.35  # in a turn: the fewest that the iterations use

# The pixels of the metal and its rim take up the errors of the outline, and are not shown.
_RIM = 0.2  # their part of λ
_SLACK = 30.0  # times the background: how far they may fall below the lower bound

_SMOOTH_ERROR = 0.5  # γ: the variance of smooth errors over that of noise, at the finest scale
_FIRST_BALANCE, _GROWTH = 2.0, 1.12  # the balance starts here, and grows so much in each iteration
_LONGER = 3.0  # steps of v may be so much longer when it is settled first
_MOMENTUM = 0.7  # with it, 5 inner steps go as far as 10 plain ones


class State(NamedTuple):
    main: pdhg.State  # of the tissue
    bone: Tensor  # how much bone hardens the beam
    warm_up: Tensor  # the part of the balance that has been reached
    misfit: Tensor  # ‖W (A x − y)‖², with the W and y of the step that led here

    @property
    def image(self) -> Tensor:
        return self.main.image


class Scan(NamedTuple):
    """Some or all of the views."""

    y: Tensor
    skeleton: bone.Bone
    readings: Readings

    def linearised(self, hardening: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """What each ray says about the tissue, and W², which is how much that counts."""
        y = torch.addcmul(self.y, hardening, self.skeleton.pattern)
        return self.readings.linearised(y, projection)


class PolyValues(MetalValues, pdhg.PDHGValues):
    texture: Tensor
    distrust: Tensor
    # From `prepare`:
    whole: Scan
    sparse: Scan  # the views that the iterations use
    level: Tensor  # a typical line integral through the tissue
    background: Tensor  # soft tissue's attenuation
    noise: Tensor  # of a weighted ray
    weight_map: Tensor  # image: what multiplies λ
    halo: Tensor  # image, at a strength of 1
    rim: Tensor  # image: the metal and the pixels that touch it
    slack: Tensor  # image: how far a pixel may fall below the lower bound
    # From `tune`:
    trusted: Scan  # `sparse`, with the distrust
    floor: Tensor | None  # image: the lower bound less the slack
    decay: Tensor  # of the multiplier, at the full balance
    bone_step: Tensor  # likewise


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
        sinogram_steps: steps of the projection's variable for each projection. They are cheap, and
            let the image move along rays that have little weight.
        view_step: the iterations use every so many views, and the texture all. By default about 200
            are left in a turn, or more for a grid that is over 512 pixels wide.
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
        iterations: int = 100,
        tol: float = 1.5e-3,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        texture: Value = 0.8,
        distrust: Value = 0.25,
        balance: Value = 12.0,
        inner_steps: int = 5,
        sinogram_steps: int = 3,
        view_step: int | None = None,
        **options: Any,
    ) -> None:
        options |= {"balance": balance, "inner_steps": inner_steps}
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.metal = MetalMasks("none") if metal is None else metal
        self.inner_momentum = _MOMENTUM
        self.sinogram_steps = count("sinogram_steps", sinogram_steps, least=0)
        self.view_step = view_step if view_step is None else count("view_step", view_step)
        self.declare("above 0", distrust=distrust)
        self.declare("from 0 to 1", texture=texture)

    def prepare(self, problem: Problem[PolyValues]) -> Problem[PolyValues]:
        """The start is one pass of NMAR, whose sinogram also sets the weights and the noise."""
        _, y, given, x0, values = problem = self.find(problem)
        A, found, ndim = values.projector, values.found, problem.grid.ndim
        missing = grown(found.trace, 1, 2)
        missing = missing if given is None else missing | (given == 0)
        usable = ~values.blocked if given is None else ~values.blocked & (given != 0)
        step = self.view_step or regions.view_step(
            A, max(_VIEWS, _VIEWS_PER_PIXEL * A.grid.shape[-1])
        )
        cells, few_cells = sort_rays(y, values.rough, usable, found, A, step)

        bridged = interpolate(y, missing)
        weights = usable * (metal_weights(bridged, A, found, "none") if given is None else given)
        tissue, _ = normalised(y, missing, rough_image(bridged, A), found, A)
        image, level = rough_image(tissue, A), statistics.level(tissue, A)
        skeleton, image = bone.bone_model(image, tissue, found.background, ~missing, A)
        whole = Scan(y, skeleton, Readings.of(y, tissue, weights, skeleton.path, cells, level))

        y, tissue, weights, missing = (each[:, ::step] for each in (y, tissue, weights, missing))
        skeleton, A = skeleton.thinned(step), A[::step] if step > 1 else A
        sparse = Scan(y, skeleton, Readings.of(y, tissue, weights, skeleton.path, few_cells, level))
        start = image if x0 is None else x0
        problem = super().prepare(Problem(A, tissue, weights * ~missing, start, values))

        typical, own = problem.values.typical_weight, problem.values.statistics
        noise = own.gradient_noise / (typical * statistics.curvature(A, y)).sqrt()
        uneven = (smoothed(image, ndim) - found.background).abs() > 0.25 * found.background
        shadowed = ratio(A.T(missing.to(y)), A.T(torch.ones_like(y[:1])))
        model_error = _MODEL_ERROR * level * shadowed * ~grown(uneven, ndim, 3)
        rim = grown(cells.cover > 0.5, ndim) | (cells.cover > 0)
        background = tissue_level(image, found.background, A)
        raised = (1 + typical * (model_error / noise).square()).sqrt()
        return problem._replace(y=y, weights=weights).having(
            whole=whole,
            sparse=sparse,
            statistics=own._replace(  # of all the views, so that λ means the same with fewer
                gradient_noise=own.gradient_noise * step**0.5,
                image_noise=own.image_noise / step**0.5,
            ),
            level=level,
            background=background,
            noise=noise,
            weight_map=torch.where(rim, _RIM, raised) / step,
            halo=halo.shape(y, tissue, missing, A),
            rim=rim,
            slack=rim * (_SLACK * background),
        )

    def tune(self, problem: Problem[PolyValues]) -> Problem[PolyValues]:
        automatic = problem.values.sinogram_step is None and self.sinogram_steps
        values = (problem := super().tune(problem)).values
        weight = values.regularizer.scaled_weight * values.weight_map
        prior = values.regularizer.replace(scaled_weight=weight)
        relative_step = values.multiplier_step / values.typical_weight
        return problem.having(
            regularizer=self.regularizer.with_step(prior, values.dual_step),
            sinogram_step=values.sinogram_step * (_LONGER if automatic else 1),
            trusted=_distrusted(values.sparse, values),
            floor=None if values.lower is None else values.lower - values.slack,
            decay=self.precondition * _SMOOTH_ERROR * relative_step,
            bone_step=bone.DAMPING / values.balance,
        )

    def init(self, problem: Problem[PolyValues]) -> State:  # type: ignore[override]
        first = problem.values.sparse.skeleton.first
        warm_up = (_FIRST_BALANCE / problem.values.balance).clamp(max=1).expand_as(first)
        return State(super().init(problem), first, warm_up, first.new_zeros(len(first)))

    def step(self, state: State, problem: Problem[PolyValues]) -> State:  # type: ignore[override]
        projection = state.main.sinogram - state.main.gap
        y, squared_weights = problem.values.trusted.linearised(state.bone, projection)
        values = (problem := _rebalanced(problem, state.warm_up)).values
        problem = problem._replace(y=y).having(
            regularizer=self.regularizer.with_step(values.regularizer, values.dual_step),
            data_term=self.data_term.with_step(
                values.data_term, values.sinogram_step * squared_weights
            ),
            lower=values.floor,
        )
        multiplier = state.main.multiplier / (1 + values.decay / state.warm_up)
        main = state.main._replace(multiplier=multiplier)
        main = super().step(self._settled(main, problem), problem)
        excess = y - main.sinogram + main.gap
        step = values.bone_step / state.warm_up
        factor = bone.refined(state.bone, excess, values.sparse.skeleton, step, problem.A)
        misfit = total(squared_weights.detach() * excess.detach().square())
        return State(main, factor, (_GROWTH * state.warm_up).clamp(max=1), misfit)

    def _settled(self, state: pdhg.State, problem: Problem[PolyValues]) -> pdhg.State:
        """With v near the minimum of the augmented Lagrangian, by accelerated proximal steps.

        A single step would tie the image to the old v, even along rays that have no weight.
        """
        if not self.sinogram_steps:
            return state
        _, y, _, _, v = problem
        ahead = last = state.sinogram
        projection = last - torch.lerp(state.last_gap, state.gap, 1.0 + self.extrapolate)
        for _ in range(self.sinogram_steps):
            gap = ahead - projection
            gap = gap if v.ramp is None else filtered(gap, v.ramp)
            multiplier = torch.addcmul(state.multiplier, v.multiplier_step, gap)
            new = self.fit(ahead, multiplier, y, v.sinogram_step, v.data_term)
            ahead, last = torch.lerp(last, new, 1 + _MOMENTUM), new
        moved = last - state.sinogram
        return state._replace(sinogram=last, gap=state.gap + moved, last_gap=state.last_gap + moved)

    def objective(self, state: State, problem: Problem[PolyValues]) -> Tensor:  # type: ignore[override]
        return self.penalty(state.image, state.main.dual, problem).add(state.misfit, alpha=0.5)

    def result(self, state: State, problem: Problem[PolyValues]) -> Tensor:
        """The tissue as FBP would show it without the metal, and then the metal."""
        values = problem.values
        A, scan, background = values.projector, _distrusted(values.whole, values), values.background
        cells, part = scan.readings.cells, finish.faded_in(values.texture)
        unknown, projection = values.rim | cells.walled | cells.undecided, A(state.image)
        corrected, squared_weights = scan.linearised(state.bone, projection)
        share = ratio(squared_weights, scan.readings.squared_weights).clamp(max=1)

        # The projector interpolates between pixels, so their means are a little smoother.
        tissue = torch.lerp(smoothed(state.image, A.grid.ndim, 1 / 16), state.image, part)
        tissue = finish.levelled(tissue, cells.lumen, ~unknown, background)
        tissue = finish.continued(tissue, unknown, background)
        tissue = tissue - values.halo * halo.strength(tissue, values.halo, unknown, background, A)

        hardened = A(tissue) - state.bone * scan.skeleton.pattern
        tissue = tissue - part * state.bone * scan.skeleton.shading
        tissue = finish.ordinary(tissue, hardened, corrected - projection, share, values.texture, A)
        tissue = finish.continued(tissue, unknown, background)
        tissue = project_box(tissue, values.lower, values.upper)
        return tissue + hardening.metal_image(pick(scan.y - hardened, cells), cells)

    def details(self, state: State, problem: Problem[PolyValues]) -> dict[str, Tensor]:
        values = problem.values
        scan = _distrusted(values.whole, values)
        squared = scan.linearised(state.bone, values.projector(state.image))[1]
        weights = squared * squared.clamp_min(1e-20).rsqrt()  # a root with a gradient at 0
        own = {"weights": weights, "bone_hardening": state.bone.flatten()}
        own["undecided"] = scan.readings.cells.undecided
        return super().details(state, problem._replace(y=scan.y)) | own


def _distrusted(scan: Scan, values: PolyValues) -> Scan:
    return scan._replace(readings=scan.readings.distrusted(values.distrust, values.noise))


def _rebalanced(problem: Problem[PolyValues], factor: Tensor) -> Problem[PolyValues]:
    """At the full balance, the regularizer would blur the start before the data could answer."""
    values = problem.values
    return problem.having(
        primal_step=values.primal_step * factor,
        sinogram_step=values.sinogram_step * factor,
        multiplier_step=values.multiplier_step / factor,
        dual_step=values.dual_step / factor,
    )
