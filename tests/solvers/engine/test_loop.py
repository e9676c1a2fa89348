"""Stopping, history, divergence, snapshots, and the memory that each mode keeps."""

import gc
import io
import weakref

import pytest
import torch
from torch import nn

from ctgrad import CGLS, PDHG, TV, DivergenceError, InputError, PerIteration
from tests.scenes import distance
from tests.solvers.small import BATCH, PROBE, A, Y, learned


def snapshots(solver, y):
    taken = []
    return solver.solve(y, A, callback=lambda progress: taken.append(progress.snapshot())), taken


def test_a_solve_stops_at_the_first_five_quiet_iterations():
    changes = PDHG(iterations=60, tol=0).solve(Y, A).history["change"]
    quiet = (changes.reshape(-1, 5) <= 3e-3).all(1)
    report = PDHG(tol=3e-3).solve(Y, A)
    assert report.converged
    assert 5 < report.iterations == 5 * (quiet.nonzero()[0].item() + 1) < 60
    assert torch.equal(report.image, PDHG(iterations=report.iterations, tol=0)(Y, A))


def test_history_holds_the_change_and_the_cost():
    before, report = CGLS(6, 0)(Y, A), CGLS(7, 0).solve(Y, A)
    assert (report.iterations, report.converged) == (7, False)
    assert report.history["change"][-1].item() == pytest.approx(distance(before, report.image))
    cost = (A(report.image) - Y).square().sum().item() / 2
    assert report.history["objective"][-1].item() == pytest.approx(cost)


def test_no_iterations_give_the_start():
    report = PDHG(iterations=0).solve(Y, A, x0=PROBE.abs())
    assert torch.equal(report.image, PROBE.abs())
    assert (report.iterations, len(report.history["change"])) == (0, 0)


def test_items_stop_on_their_own_with_the_same_gradient_in_both_modes():
    strength, gradients = learned([0.2, 1.0, 8.0]), []
    for mode in ("unroll", "checkpoint"):
        report = PDHG(TV(strength=strength), 60, 4e-3, mode).solve(BATCH, A)
        gradients += torch.autograd.grad((report.image * PROBE).sum(), strength)
        assert len(report.iterations.unique()) > 1
        assert torch.equal(report.history["change"].isfinite().sum(0), report.iterations)
    torch.testing.assert_close(*gradients, rtol=1e-10, atol=0)
    alone = learned(8.0)
    (PDHG(TV(strength=alone), 60, 4e-3)(BATCH[2], A) * PROBE).sum().backward()
    torch.testing.assert_close(gradients[0][2], alone.grad)


@pytest.mark.parametrize("lower", [None, 0.0], ids=["blows up", "oscillates in its box"])
def test_steps_that_are_too_large_are_an_error(lower):
    solver = PDHG(lower=lower, upper=None if lower is None else 0.1, primal_step=50.0,
                  multiplier_step=1.0, inner_steps=0)  # fmt: skip
    with pytest.raises(DivergenceError, match=r"PDHG diverged by iteration \d+\. Its steps"):
        solver(Y, A)


@pytest.mark.parametrize("mode", ["unroll", "checkpoint"])
def test_the_callback_sees_every_fifth_iteration_and_the_last_once(mode):
    seen = []
    report = CGLS(12, 0, mode).solve(
        Y.clone().requires_grad_(),
        A,
        callback=lambda now: seen.append((now.iteration, now.image())),
    )
    report.image.sum().backward()
    assert [iteration for iteration, _ in seen] == [5, 10, 12]
    assert torch.equal(seen[1][1][0], CGLS(10, 0)(Y, A))


def test_a_stored_snapshot_resumes_with_its_history_and_schedule():
    solver = PDHG(TV(strength=PerIteration(torch.linspace(3, 1, 9))), 20, 1e-3)
    whole, taken = snapshots(solver, torch.stack([Y, 0 * Y]))
    for snapshot in (taken[0], taken[-1]):
        file = io.BytesIO()
        torch.save(snapshot, file)
        stored = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        resumed = solver.solve(torch.stack([Y, 0 * Y]), A, resume=stored)
        assert torch.equal(resumed.image, whole.image)
        assert resumed.iterations.tolist() == whole.iterations.tolist() == [20, 5]
        torch.testing.assert_close(resumed.history, whole.history, equal_nan=True)


def test_a_finished_solve_can_be_taken_further():
    resumed = CGLS(12, 0).solve(Y, A, resume=snapshots(CGLS(7, 0), Y)[1][-1])
    assert torch.equal(resumed.image, CGLS(12, 0)(Y, A))


def test_a_foreign_snapshot_is_refused():
    snapshot = snapshots(CGLS(5, 0), Y)[1][0]
    for solver, y in ((PDHG(), Y), (CGLS(), BATCH), (CGLS(), BATCH[1])):
        with pytest.raises(InputError, match="another solver or another scan"):
            solver.solve(y, A, resume=snapshot)
    with pytest.raises(InputError, match="has format 99"):
        CGLS().solve(Y, A, resume=snapshot | {"format": 99})
    with pytest.raises(InputError, match=r"Progress\.snapshot"):
        CGLS().solve(Y, A, resume="snapshot.pt")


def kept(mode, iterations):
    """The bytes that a solve holds for its backward pass."""
    saved = []

    def pack(tensor):
        alias = tensor.detach()
        saved.append(weakref.ref(alias))
        return alias

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        image = PDHG(TV(strength=learned(1.0)), iterations, 0, mode, inner_steps=0)(Y, A)
    storages = [each().untyped_storage() for each in saved if each() is not None]
    assert image.requires_grad
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


@pytest.mark.filterwarnings("ignore::ctgrad.ConvergenceWarning")
def test_memory_kept_for_the_backward_pass():
    assert kept("implicit", 100) == kept("implicit", 10) > 0
    assert 0 < kept("checkpoint", 100) < kept("unroll", 100) / 5


@pytest.mark.filterwarnings("ignore::ctgrad.ConvergenceWarning")
@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("backward", [False, True])
def test_nothing_outlives_the_image(mode, backward):
    """Not even until the garbage collector runs, which a full GPU does not bring about."""
    seen, prior = [], nn.PReLU().double()
    prior.register_forward_hook(lambda _, __, out: seen.append(weakref.ref(out.untyped_storage())))
    y = Y.clone().requires_grad_()
    CGLS(1, 0, "checkpoint")(
        y, A
    )  # torch's first checkpoint imports its compiler, and keeps frames
    seen.append(weakref.ref(y))
    gc.disable()
    try:
        image = PDHG(prior, 6, 0, mode)(y, A)
        if backward:
            image.sum().backward()
        del image, y
        assert len(seen) > 6
        assert all(each() is None for each in seen)
    finally:
        gc.enable()
