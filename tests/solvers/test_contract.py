"""What every solver must do. Solvers are found in the package, so a new one is covered at once."""

import copy
import gc
import importlib
import inspect
import pickle
import pkgutil
import sys
import typing

import pytest
import torch
from torch import nn

import ctgrad
from ctgrad import ConeBeam, FanBeam, Grid, InputError, PerIteration, Projector, Solver, published
from ctgrad.metal.finding import trace
from ctgrad.metal.polychromatic import cells
from ctgrad.operators import Diagonal
from ctgrad.parameters import Tunable, Values, leaves, rebuild
from ctgrad.phantoms import Ellipse
from tests.marks import slow
from tests.scenes import distance, noise


def is_published(kind):
    return kind.__module__.startswith("ctgrad.published")


def find_solvers():
    """Every solver that can be made with no arguments."""
    found = {}
    for package in ("ctgrad.solvers", "ctgrad.hardening", "ctgrad.metal", "ctgrad.published"):
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            for name, kind in vars(importlib.import_module(module.name)).items():
                if inspect.isclass(kind) and issubclass(kind, Solver) and name[0] != "_":
                    arguments = inspect.signature(kind).parameters.values()
                    if all(a.default is not a.empty or a.kind == a.VAR_KEYWORD for a in arguments):
                        found["published_" * is_published(kind) + kind.__name__] = kind
    return found


SOLVERS = find_solvers()
OURS = {name: kind for name, kind in SOLVERS.items() if not is_published(kind)}
BASELINES = {"JSR", "TVTV", "TVMAR", "TVInpainting", "BCMAR", "LIMAR", "PrePDHG"}
RARE = {*BASELINES, "FixedPointProximity", *SOLVERS.keys() - OURS.keys()}
COSTLY = {*RARE, "PolyMAR", "CPLS", "LearnedPDHG"}


def each_of(kinds, slow_ones):
    cases = [slow(k, id=n) if n in slow_ones else pytest.param(k, id=n) for n, k in kinds.items()]
    return pytest.mark.parametrize("kind", cases)


solvers, solvers_at_length = each_of(SOLVERS, RARE), each_of(SOLVERS, COSTLY)


def projector(unit=1.0):
    beam = FanBeam(20, 27, 1.3 * unit, 50 * unit, 80 * unit, center=12.6)
    return Projector(beam, Grid((16, 16), 1.2 * unit))


def scan(seed=0):
    """A body with two pieces of metal. Noise keeps every value away from a kink or a tie."""
    beam = projector().beam
    body = 0.02 * Ellipse((0, 0.5), (8, 7), 0.3 * seed).chords(beam)
    metal = sum(0.25 * Ellipse((x, 1 - seed), (1.3, 1.3)).chords(beam) for x in (-4, 3.5))
    return body + metal - 0.05 * metal**2 + 0.004 * noise(*beam.shape, seed=seed)


A, Y = projector(), scan()


_FOUND = {}


@pytest.fixture(autouse=True)
def search_once(monkeypatch):
    """These tests solve the same few scans again and again, and finding the metal takes longest."""

    def remembered(function):
        def wrapper(y, other, on, *levels):
            key = function, y.numpy().tobytes(), other.numpy().tobytes(), on.grid, levels
            if key not in _FOUND:
                _FOUND[key] = function(y, other, on, *levels)
            return _FOUND[key].clone()

        return wrapper

    monkeypatch.setattr(trace, "search", remembered(trace.search))
    monkeypatch.setattr(cells, "density_within", remembered(cells.density_within))


def assign(solver, name, value):
    owner, _, leaf = name.rpartition(".")
    delattr(solver.get_submodule(owner), leaf)
    setattr(solver.get_submodule(owner), leaf, value)


def learnable(solver, y):
    """Turn each parameter that is in use into an `nn.Parameter` near its present value."""
    used = solver.solve(y, A).parameters
    for name, value in used.items():
        if (
            "metal" not in name.split(".")[:-1]
        ):  # thresholds act through masks, which have no gradient
            start = value * 0.93 if value.abs().max() > 0 else value + 1e-3
            assign(solver, name, nn.Parameter(start))
    return {name: each for name, each in solver.named_parameters() if each.requires_grad}


def test_every_public_solver_is_found():
    public = [getattr(ctgrad, name) for name in ctgrad.__all__]
    wanted = {kind for kind in public if inspect.isclass(kind) and issubclass(kind, Solver)}
    assert wanted - {Solver} <= set(SOLVERS.values())
    assert len(wanted) > 3


@solvers_at_length
def test_gradcheck_for_data_weights_and_start(kind):
    solver = kind(iterations=3, tol=0)
    weights, x0 = 1 + 0.1 * noise(*Y.shape, seed=1), 0.02 + 0.004 * noise(16, 16)
    options = {"fast_mode": True, "eps": 1e-7, "atol": 1e-6}
    assert torch.autograd.gradcheck(lambda y: solver(y, A), Y.clone().requires_grad_(), **options)
    inputs = [tensor.clone().requires_grad_() for tensor in (Y, weights, x0)]
    assert torch.autograd.gradcheck(lambda y, w, x: solver(y, A, w, x), inputs, **options)


@solvers_at_length
def test_gradcheck_for_parameters(kind):
    solver = kind(iterations=3, tol=0)
    parameters = learnable(solver, Y)
    smooth = [m for m in solver.modules() if not isinstance(m, ctgrad.MetalMasks)]
    assert bool(parameters) == any(isinstance(m, Tunable) and m.declared for m in smooth)
    if parameters:

        def run(*factors):
            scaled = {
                k: v.detach() * f for (k, v), f in zip(parameters.items(), factors, strict=True)
            }
            return torch.func.functional_call(solver, scaled, (Y, A))

        ones = [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in parameters]
        assert torch.autograd.gradcheck(run, ones, fast_mode=True, eps=1e-7, atol=1e-7)


@solvers_at_length
def test_checkpointing_gives_the_unrolled_gradient(kind):
    solver = kind(iterations=12, tol=0)
    y = torch.stack([Y, scan(1)]).requires_grad_()
    inputs, gradients = [y, *learnable(solver, Y).values()], []
    for solver.differentiate in ("unroll", "checkpoint"):
        loss = (solver(y, A) * noise(16, 16)).sum()
        gradients.append(torch.autograd.grad(loss, inputs, materialize_grads=True))
    assert gradients[0][0].abs().max() > 0
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-12)


@solvers
def test_a_batch_equals_its_items_alone(kind):
    batch = torch.stack([Y, 3 * scan(1), 0 * Y, scan(2)]).reshape(2, 2, *Y.shape)
    solver = kind(iterations=25, tol=4e-3)
    together = solver.solve(batch, A)
    for index in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        alone = solver.solve(batch[index], A)
        assert together.iterations[index] == alone.iterations
        torch.testing.assert_close(together.image[index], alone.image, rtol=1e-5, atol=1e-7)


@solvers_at_length
def test_a_geometry_for_each_item_equals_the_loop(kind):
    other = FanBeam(A.beam.angles + 0.1, 27, 1.4, 60, 85, center=13.3)
    both, solver = Projector([A.beam, other], A.grid), kind(iterations=4, tol=0)
    y, weights = torch.stack([Y, scan(1)]).requires_grad_(), 1 + 0.1 * noise(2, *Y.shape)
    alone = [
        solver(y[n], Projector(beam, A.grid), weights[n]) for n, beam in enumerate([A.beam, other])
    ]
    images = solver(y, both, weights), torch.stack(alone)
    torch.testing.assert_close(*images)
    torch.testing.assert_close(*(torch.autograd.grad((x * noise(16, 16)).sum(), y) for x in images))


@solvers
def test_parameters_for_each_item_and_for_each_iteration(kind):
    solver = kind(iterations=3, tol=0)
    plain = {name: value.detach() for name, value in learnable(solver, Y).items()}

    def solve(y, values):
        for name, value in values.items():
            assign(solver, name, value)
        return solver(y, A)

    expected = solve(Y, plain)
    numbers = {name: value for name, value in plain.items() if value.ndim == 0}
    pairs = {name: torch.stack([0.9 * value, value]) for name, value in numbers.items()}
    assert distance(solve(torch.stack([scan(1), Y]), pairs)[1], expected) < 1e-6
    for name, value in numbers.items():
        try:
            found = solve(Y, plain | {name: PerIteration(value.repeat(2))})
        except InputError as error:
            assert "used once" in str(error)
        else:
            assert distance(found, expected) < 1e-6, name


@solvers
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_zero_data_gives_zero_and_finite_gradients(kind, dtype):
    y = torch.zeros_like(Y, dtype=dtype).requires_grad_()
    solver = kind(iterations=6, tol=0)
    image = solver(y, A)
    assert image.abs().max() < (1e-3 if kind is published.MAC else 1e-6)  # its barrier pushes
    assert torch.autograd.grad((image * noise(16, 16)).sum(), y)[0].isfinite().all()
    if dtype == torch.float32:  # an empty slice in a batch must not poison what is being learned
        parameters = learnable(solver, Y)
        (solver(y, A) * noise(16, 16)).sum().backward()
        assert all(p.grad is None or p.grad.isfinite().all() for p in parameters.values())


@solvers
def test_other_units_give_the_same_picture(kind):
    solver = kind(iterations=10, tol=0)
    expected = solver(Y, A)
    assert distance(solver(Y, projector(unit=0.1)) / 10, expected) < 1e-5
    if not is_published(kind):  # those have constants in the units of a line integral
        assert distance(solver(1000 * Y, A) / 1000, expected) < 1e-5


@solvers
def test_a_solver_keeps_no_state_and_can_be_copied(kind):
    solver = kind(iterations=6, tol=0)
    expected = copy.deepcopy(solver)(Y, A)
    for _ in range(2):
        solver(scan(1).requires_grad_(), A).sum().backward()
    for other in (solver, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(other(Y, A), expected)


@solvers
def test_half_precision_and_autocast(kind):
    solver = kind(iterations=4, tol=0)
    y = Y.half()
    assert solver(y, A).dtype == torch.float16
    assert distance(solver(y, A), solver(y.double(), A)) < 5e-3
    with torch.autocast("cpu", torch.bfloat16):
        assert distance(solver(y.float(), A), solver(y.double(), A)) < 5e-3


@solvers_at_length
@pytest.mark.parametrize("ndim", [2, 3])
def test_runs_on_meta_tensors(kind, ndim):
    """So no step makes a tensor on the wrong device, or reads a value back."""
    on = A if ndim == 2 else Projector(ConeBeam(12, 9, 15, 1.7, 40, 70), Grid((8, 8, 8)))
    y = torch.empty(2, *on.sinogram_shape, device="meta", requires_grad=True)
    image = kind(iterations=2, tol=0)(y, on)
    assert (image.device.type, image.shape) == ("meta", (2, *on.grid.shape))
    assert torch.autograd.grad(image.sum(), y)[0].is_meta


@solvers
def test_resuming_gives_the_same_image(kind):
    solver, y, snapshots = kind(iterations=15, tol=1e-3), torch.stack([Y, 0 * Y]), []
    whole = solver.solve(y, A, callback=lambda progress: snapshots.append(progress.snapshot()))
    resumed = solver.solve(y, A, resume=snapshots[len(snapshots) // 2])
    torch.testing.assert_close(resumed.image, whole.image, rtol=1e-9, atol=1e-12)
    assert torch.equal(resumed.iterations, whole.iterations)


@solvers
def test_implicit_mode_works_or_says_why_not(kind):
    if kind.no_fixed_point:
        with pytest.raises(InputError, match=r"implicit.*: .+checkpoint"):
            kind(differentiate="implicit")
        return
    y = Y.clone().requires_grad_()
    with pytest.warns(ctgrad.ConvergenceWarning):
        image = kind(iterations=3, tol=1e-12, differentiate="implicit")(y, A)
        (gradient,) = torch.autograd.grad((image * noise(16, 16)).sum(), y)
    assert torch.equal(image, kind(iterations=3, tol=0)(Y, A))
    direction = 1e-8 * noise(*Y.shape, seed=5)
    ahead, behind = (about_third_step(kind)(Y + sign * direction, A) for sign in (1, -1))
    slope = ((ahead - behind) * noise(16, 16)).sum().item() / 2
    assert 0 != (gradient * direction).sum().item() == pytest.approx(slope, rel=1e-3)


def about_third_step(kind):
    """A solver whose steps are shifted, so that the state after three of them is a fixed point.

    Finite differences through four such steps are the four terms that the implicit gradient has.
    """
    seen = []

    class Watched(kind):
        def result(self, state, problem):
            seen.extend([state, self.step(state, problem)])
            return super().result(state, problem)

    class Shifted(kind):
        def init(self, problem):
            return seen[0]

        def step(self, state, problem):
            moved = zip(*map(leaves, (*seen, super().step(state, problem))), strict=True)
            return rebuild(state, [at + (now - then) for at, then, now in moved])

    Watched(iterations=3, tol=0)(Y, A)
    return Shifted(iterations=4, tol=0)


class Blur(ctgrad.LinearOperator):
    def forward(self, sinogram):
        return 0.7 * sinogram + 0.3 * sinogram.roll(1, -1)


class Wrapped(ctgrad.LinearOperator):
    def __init__(self):
        super().__init__()
        self.inside = A

    def forward(self, image):
        return self.inside(image.flip(-1))


class Tripled(Projector):
    def forward(self, image):
        return 3 * super().forward(image)


OPERATORS = {
    "scaled": 0.01 * A,
    "negative": -A,
    "gains": Diagonal(1 + 0.2 * noise(27)) @ A,
    "composed": Blur() @ A @ Diagonal(1 + 0.1 * noise(16, 16)),
    "own": Wrapped(),
    "subclass": Tripled(A.beam, A.grid),
}
GENERAL = {"ADM", "CGLS", "FixedPointProximity", "FSPDHG", "PDHG", "PrePDHG", "SART", "SQS"}
GENERAL |= {"LearnedPDHG"}


@each_of(OURS, COSTLY)
@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_any_operator_is_inverted_or_refused_in_one_line(kind, operator):
    across, up = A.grid.coordinates()
    disc = 0.02 * (6.5 - ((across - 1.5) ** 2 + up**2).sqrt()).clamp(0, 1)
    y, ones = operator(disc), torch.ones(1, 1)
    if kind.__name__ in GENERAL:
        solver = kind() if kind.__name__ == "CGLS" else kind(iterations=80)
        assert distance(solver(y, operator, ones), disc) < 0.15
    else:
        with pytest.raises(InputError, match=r"^[^\n]* needs a plain Projector[^\n]*$"):
            kind()(y, operator, ones)


@solvers
def test_a_subclass_that_changes_nothing_gives_the_same_image(kind):
    class Counted(Projector):
        def forward(self, image):
            return super().forward(image)

    solver = kind(iterations=3, tol=0)
    assert distance(solver(Y, Counted(A.beam, A.grid)), solver(Y, A)) < 1e-10


@solvers
def test_a_ray_of_weight_zero_has_no_effect(kind):
    used = noise(*Y.shape, seed=4) > -1.2
    used[::5], used[:, 11] = False, False
    solver, spoilt = kind(iterations=4, tol=0), Y.where(used, torch.nan).requires_grad_()
    image = solver(spoilt, A, used)
    assert torch.equal(image, solver(Y.where(used, 50.0).requires_grad_(), A, used))
    (gradient,) = torch.autograd.grad((image * noise(16, 16)).sum(), spoilt)
    assert gradient.isfinite().all()
    assert gradient[~used].abs().max() == 0 < gradient.abs().max()


@solvers
def test_a_channel_axis_keeps_each_item_with_its_own_inputs(kind):
    solver, y = kind(iterations=2, tol=0), torch.stack([Y, scan(1)])
    weights, x0 = 1 + 0.1 * noise(*y.shape), 0.02 + 0.004 * noise(2, 16, 16)
    found = solver(y[:, None], A, weights, x0)
    assert found.shape == (2, 1, 16, 16)
    assert distance(found[:, 0], solver(y, A, weights, x0)) < 1e-10
    with pytest.raises(InputError, match="every item with every other"):
        solver(y, A, weights[:, None])


@solvers
def test_values_are_those_that_the_solver_declares(kind):
    """mypy checks the names that are read, and this those that are written."""
    solver = kind(iterations=1)
    values = solver.tune(solver.prepare(solver.pose(Y, A)[0])).values
    bases = [base for each in kind.__mro__ for base in vars(each).get("__orig_bases__", ())]
    argument = next((each for base in bases for each in typing.get_args(base)), Values)
    argument = getattr(sys.modules[kind.__module__], "PrintedValues", argument)
    declared = typing.get_type_hints(getattr(argument, "__bound__", argument))
    assert {name for name, value in values.entries.items() if value is not None} <= set(declared)


@pytest.mark.slow
def test_memory_is_flat_over_100_training_steps():
    strength = PerIteration(nn.Parameter(torch.ones(2)))
    solver = ctgrad.PDHG(ctgrad.TV(strength=strength), iterations=2, tol=0)
    optimiser, counts = torch.optim.Adam(solver.parameters()), []
    for step in range(100):
        optimiser.zero_grad()
        solver(Y, A).square().sum().backward()
        optimiser.step()
        if step in (9, 99):
            gc.collect()
            counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[1] <= counts[0]
