"""The fields of experts: against autograd, its Hessian's eigenvalues, and SciPy's minimiser."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import ctgrad
from ctgrad import PDHG, SQS, TV, FieldsOfExperts, Grid, InputError, metrics, weights
from ctgrad.regularizers import filter_bank
from tests.marks import slow
from tests.scenes import distance, noise
from tests.solvers.small import PROBE, A, Y, slope

GRIDS = [Grid((8, 10)), Grid((7, 9)), Grid((2, 1)), Grid((3, 6, 5)), Grid((3, 6, 5), (4, 1, 1))]
GRIDS += [Grid((101, 13))]


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("maps", [False, True])
def test_the_gradient_is_that_of_the_energy(grid, maps):
    x, shape = noise(2, *grid.shape).requires_grad_(), grid.shape if maps else [1] * grid.ndim
    unit, weight = (0.5 + noise(2, *shape, seed=seed).abs() for seed in (1, 2))
    experts = FieldsOfExperts().bank(x)
    (expected,) = torch.autograd.grad(
        (unit * weight * filter_bank.energy(x, unit, grid, experts)).sum(), x
    )
    for each in (x, x.detach()):  # the second goes through the fused kernel, unless there are maps
        torch.testing.assert_close(
            filter_bank.gradient(each, unit, weight, grid, experts), expected
        )


@pytest.mark.parametrize("grid", [GRIDS[1], GRIDS[3]], ids=str)
@pytest.mark.parametrize("pretrained", [True, False])
def test_the_curvature_keeps_to_the_stated_bounds(grid, pretrained):
    prior = FieldsOfExperts(weight=3.0, strength=0.7, smoothing=0.5, pretrained=pretrained)
    experts, least, most = prior.bank(Y), [], []
    for size in (1e-3, 0.1, 0.3, 1.0):
        x = size * noise(*grid.shape)
        hessian = torch.autograd.functional.hessian(lambda x: prior(x, grid), x, vectorize=True)
        values = torch.linalg.eigvalsh(hessian.reshape(grid.size, -1)) / (3.0 / 0.5)
        least.append(values[0]), most.append(values[-1])
    assert -prior.weak_convexity <= min(least) < 0
    assert 0.5 < max(most) / (experts.sharpness - experts.concavity) <= 1


def test_a_constant_costs_nothing_and_a_mirror_image_the_same():
    prior, x = FieldsOfExperts(smoothing=0.3), noise(9, 12)
    assert prior(torch.full_like(x, 5.0)) < 1e-20
    for other in (x.flip(0), x.flip(1), x + 7):
        torch.testing.assert_close(prior(other), prior(x))


def explicit():
    return FieldsOfExperts(weight=0.02, smoothing=0.01)


@pytest.fixture(scope="module")
def optimum():
    def cost(flat, prior=explicit()):  # noqa: B008
        x = torch.tensor(flat).reshape(A.grid.shape).requires_grad_()
        total = (A(x) - Y).square().sum() / 2 + prior(x, A.grid)
        return 1e3 * total.item(), 1e3 * torch.autograd.grad(total, x)[0].flatten().numpy()

    start, options = np.full(A.grid.size, 0.01), {"ftol": 1e-14, "gtol": 1e-8}
    found = minimize(cost, start, jac=True, bounds=[(0, None)] * A.grid.size, options=options)
    return torch.tensor(found.x).reshape(A.grid.shape), found.fun / 1e3


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (PDHG, {}),
        slow(PDHG, {"inner_steps": 0}),
        slow(PDHG, {"balance": 30.0}),
        slow(ctgrad.PrePDHG, {}),
        (SQS, {}),
    ],
    ids=str,
)
def test_each_solver_reaches_scipys_minimum(kind, options, optimum):
    report = kind(explicit(), 3000, 2e-6, **options).solve(Y, A, torch.ones(1, 1))
    assert distance(report.image, optimum[0]) < 5e-3
    assert report.history["objective"][-1].item() == pytest.approx(optimum[1], 1e-3)


@pytest.mark.parametrize("kind", ["FSPDHG", "PolyMAR", "TVMAR", "JSR", "FixedPointProximity"])
def test_the_other_solvers_take_it(kind):
    strong, weak = (getattr(ctgrad, kind)(FieldsOfExperts(strength=s), 15)(Y, A) for s in (30, 0.3))
    assert TV()(strong) < TV()(weak)


def test_it_joins_a_sum_over_energy_bins():
    y = torch.stack([Y, 2 * Y])
    priors = [FieldsOfExperts(strength=each) for each in (10, 0.1)]
    strong, weak = (SQS(each + ctgrad.LowRank(), 10)(y, A) for each in priors)
    assert (TV()(strong) < TV()(weak)).all()


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", slow("implicit")])
def test_its_weights_get_the_gradient_of_finite_differences(mode):
    prior = FieldsOfExperts(trainable=True).double()
    solver = PDHG(prior, *((600, 1e-6) if mode == "implicit" else (6, 0)), mode)
    directions = {name: noise(*each.shape) for name, each in solver.named_parameters()}
    (solver(Y, A) * PROBE).sum().backward()
    solver.tol *= 0.02

    def moved(step):
        values = {name: each + step * directions[name] for name, each in solver.named_parameters()}
        return (torch.func.functional_call(solver, values, (Y, A)) * PROBE).sum()

    found = sum((each.grad * directions[name]).sum() for name, each in solver.named_parameters())
    assert found.item() == pytest.approx(slope(moved, 1e-4 if mode == "implicit" else 1e-7), 0.02)


def test_other_units_give_the_same_picture_and_no_graph():
    solver = PDHG(FieldsOfExperts(), 10)
    assert not solver(Y, A).requires_grad
    assert distance(solver(1000 * Y, A) / 1000, solver(Y, A)) < 1e-8
    assert solver(0 * Y, A).abs().max() == 0


@pytest.mark.slow
def test_in_a_volume_it_beats_tuned_tv():
    beam, grid = ctgrad.ConeBeam(45, 40, 56, 9.0, 600, 900), Grid((32, 48, 48), 6.0)
    noisy = ctgrad.physics.PoissonNoise(3e3)
    scan = ctgrad.phantoms.RandomScans(beam, grid, implants=(0, 0), noise=noisy)[0]
    y, B = scan.sinogram, ctgrad.Projector(beam, grid)
    W = ctgrad.photon_weights(y, B)
    tv = PDHG(TV(strength=torch.tensor([0.1, 0.2, 0.4, 0.8])))(y, B, W)
    ours = metrics.psnr(PDHG(FieldsOfExperts())(y, B, W), scan.reference, ndim=3)
    assert ours > metrics.psnr(tv, scan.reference, ndim=3).max()


def test_the_shipped_weights_are_small_and_hold_only_arrays():
    files = list(weights.FOLDER.glob("*.npz"))
    assert len(files) == 2
    assert sum(each.stat().st_size for each in files) < 1e6
    assert all(np.load(each, allow_pickle=False)["ctgrad format"] == 1 for each in files)


@pytest.mark.parametrize(
    ("make", "name"), [(FieldsOfExperts, "fields_of_experts"), (ctgrad.LearnedPDHG, "learned_pdhg")]
)
@pytest.mark.parametrize("fault", ["missing", "cut", "flipped", "pickled", "other", "newer"])
def test_missing_or_damaged_weights_are_named(make, name, fault, tmp_path, monkeypatch):
    for each in weights.FOLDER.glob("*.npz"):
        (tmp_path / each.name).write_bytes(each.read_bytes())
    monkeypatch.setattr(weights, "FOLDER", tmp_path)
    path = tmp_path / f"{name}.npz"
    whole, arrays = path.read_bytes(), dict(np.load(path))
    at = whole.index(max(arrays.values(), key=np.size).tobytes()[:40]) + 3
    {
        "missing": path.unlink,
        "cut": lambda: path.write_bytes(whole[: len(whole) // 2]),
        "flipped": lambda: path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]),
        "pickled": lambda: np.savez(path, **arrays, code=np.array([print], object)),
        "other": lambda: np.savez(path, **arrays, more=np.ones(3)),
        "newer": lambda: np.savez(path, **arrays | {"ctgrad format": np.array(2)}),
    }[fault]()
    with pytest.raises(InputError, match=rf"{name}\.npz .*(Install ctgrad again|Upgrade ctgrad)"):
        make()
