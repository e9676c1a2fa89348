"""Solvers inside networks: learned and predicted parameters, and what any module can do."""

import io
import multiprocessing
import os
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
from torch import nn

import ctgrad
from ctgrad import (
    CGLS,
    FSPDHG,
    PDHG,
    TV,
    InputError,
    MetalMasks,
    PerIteration,
    Projector,
    Regularizer,
)
from tests.scenes import distance, noise
from tests.solvers.small import BATCH, PROBE, A, Y, denoiser, learned, slope


def layer(strength=1.0, iterations=4, mode="unroll", **options):
    return PDHG(TV(strength=strength), iterations, 0, mode, **options)


class Network(nn.Module):
    """Learns a prior, a schedule and the centre, and has a parameter that it does not learn."""

    def __init__(self, value=1.0, mode="unroll"):
        super().__init__()
        self.A = Projector(A.beam.replaced(center=learned(8.6 + value)), A.grid)
        balance = PerIteration(learned([value, 2 * value]))
        self.solver = PDHG(denoiser(), 2, 0, mode, balance=balance, upper=torch.tensor(value))

    def forward(self, y):
        return self.solver(y, self.A)


def gradients(module, y):
    module.zero_grad()
    (module(y) * PROBE).sum((-2, -1)).mean().backward()
    return [parameter.grad for parameter in module.parameters()]


def test_a_schedule_is_followed_and_its_last_value_repeats():
    images = []
    solver = layer(iterations=10, upper=PerIteration([0.01] * 5 + [0.03]))
    solver.solve(Y, A, callback=lambda progress: images.append(progress.image()))
    assert [image.max().item() for image in images] == pytest.approx([0.01, 0.03])


@pytest.mark.parametrize("mode", ["unroll", "checkpoint"])
@pytest.mark.parametrize("shape", [(4,), (4, 3), (4, 10, 12), (4, 3, 10, 12)])
def test_gradient_for_schedules_of_numbers_items_and_maps(mode, shape):
    def loss(values):
        return (layer(PerIteration(values), mode=mode)(BATCH, A) * PROBE).sum()

    values, way = learned(1 + 0.1 * noise(*shape)), noise(*shape, seed=1)
    loss(values).backward()
    assert values.grad.reshape(4, -1).abs().amax(1).min() > 0
    assert (values.grad * way).sum().item() == pytest.approx(
        slope(lambda h: loss(values + h * way)), rel=1e-4
    )


def test_one_value_for_each_item_and_a_grid_of_trials():
    images = layer(torch.tensor([0.5, 1.0, 4.0]))(BATCH, A)
    assert distance(images[2], layer(4.0)(BATCH[2], A)) < 1e-10
    trials = layer(torch.tensor([[0.5], [4.0]]), balance=torch.tensor([1.0, 2.0, 3.0]))(Y, A)
    assert distance(trials[1, 2], layer(4.0, balance=3.0)(Y, A)) < 1e-10


def test_a_map_smooths_where_it_is_large():
    strength = torch.zeros(A.grid.shape)
    strength[:, :6] = 50
    rough = layer(strength, 40)(Y, A).diff(dim=0).abs()
    assert rough[:, :5].mean() < 0.2 * rough[:, 7:].mean()


def test_a_network_predicts_maps_in_training_and_in_evaluation():
    network, x = denoiser(), noise(3, 1, *A.grid.shape)
    assert network(x).min() < 0
    image = layer(network(x)[:, 0])(BATCH, A)
    (image * PROBE).sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in network.parameters())
    with torch.inference_mode():
        assert torch.equal(layer(network(x))(BATCH[:, None], A)[:, 0], image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": torch.ones(3, 1, 10, 12)}, r"network's channel, drop it with \[:, 0\]"),
        ({"strength": torch.ones(12, 10)}, r"shape \(12, 10\) is no map over this grid"),
        ({"strength": torch.ones(2)}, "batch shapes that do not fit together"),
        ({"balance": torch.ones(10, 12)}, "given balance as a map over pixels"),
        ({"sinogram_step": torch.ones(10, 12)}, "given sinogram_step as a map over pixels"),
        ({"strength": -1.0}, "strength must be finite and at least 0"),
        ({"balance": learned([1.0, 0.0, 1.0])}, "balance must be finite and above 0"),
        ({"strength": torch.ones(0)}, "at least one real number"),
        ({"strength": "2"}, "must be a number or a tensor"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        layer(**options)(BATCH, A)


def test_other_mistakes_are_named():
    with pytest.raises(InputError, match="lose their gradients"):
        PerIteration([learned(1.0), learned(2.0)])
    with pytest.raises(InputError, match="used once"):
        FSPDHG(metal=MetalMasks(starved=PerIteration([0.9, 0.8])))(Y, A)
    with pytest.raises(InputError, match="the batch is empty"):
        layer()(BATCH[:0], A)
    solver = layer()
    solver.balance = -1.0
    with pytest.raises(InputError, match="balance must be finite and above 0"):
        solver(Y, A)


def test_a_parameter_pushed_below_zero_stays_positive_and_keeps_its_gradient():
    solver = layer(learned(2.0), balance=learned(0.5))
    expected = solver(Y, A)
    slopes = torch.autograd.grad((expected * PROBE).sum(), list(solver.parameters()))
    for parameter in solver.parameters():
        parameter.data.neg_()
    report = solver.solve(Y, A)
    assert torch.equal(report.image, expected)
    assert (report.parameters["balance"], report.parameters["regularizer.strength"]) == (0.5, 2)
    (report.image * PROBE).sum().backward()
    assert [-parameter.grad for parameter in solver.parameters()] == list(slopes)


class Differences(Regularizer):
    """Anisotropic TV with a learned stencil. Its transpose comes from autograd."""

    def __init__(self):
        super().__init__()
        self.stencil = learned([[[[0, 0], [-1, 1]]], [[[0, -1], [0, 1]]]])

    def analyse(self, image, grid, values):
        return nn.functional.conv2d(image[:, None], self.stencil, padding=1)[..., 1:, 1:]


@pytest.mark.parametrize("mode", ["unroll", "checkpoint"])
def test_a_regularizer_of_ones_own_is_learned(mode):
    solver, way = PDHG(Differences(), 4, 0, mode), noise(2, 1, 2, 2)
    stencil = solver.regularizer.stencil

    def moved(h):
        values = {"regularizer.stencil": stencil + h * way}
        return (torch.func.functional_call(solver, values, (Y, A)) * PROBE).sum()

    (solver(Y, A) * PROBE).sum().backward()
    expected = moved(0).item()
    assert (stencil.grad * way).sum().item() == pytest.approx(slope(moved), rel=1e-4)
    with torch.inference_mode():
        assert (solver(Y, A) * PROBE).sum().item() == pytest.approx(expected)


def test_per_item_gradients_by_vmap_and_second_derivatives():
    def loss(y, mode="unroll"):
        return layer(mode=mode)(y, A).square().sum()

    y, seconds = BATCH.clone().requires_grad_(), []
    for mode in ("unroll", "checkpoint"):
        (first,) = torch.autograd.grad(loss(y, mode), y, create_graph=True)
        seconds += torch.autograd.grad(first.square().sum(), y)
    torch.testing.assert_close(*seconds)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(BATCH), first)


def test_state_dict_round_trip():
    trained, fresh, file = Network(1.5), Network(), io.BytesIO()
    torch.save(trained.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert {"A.center", "solver.balance.values", "solver.upper"} < set(state)
    assert distance(fresh(Y), trained(Y)) > 1e-3
    fresh.load_state_dict(state)
    assert torch.equal(fresh(Y), trained(Y))
    assert state._metadata["solver"]["version"] == 1
    state._metadata["solver"]["version"] = 2
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        fresh.load_state_dict(state)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.bfloat16, 0.03)])
def test_to_converts_every_tensor(dtype, error):
    network = Network(0.9).to(dtype)  # bfloat16 holds the centre, 9.5, exactly
    assert {tensor.dtype for tensor in network.state_dict().values()} == {dtype}
    assert network(Y.to(dtype)).dtype == dtype
    assert distance(network(Y.to(dtype)), Network(0.9)(Y)) < error


@pytest.mark.parametrize("mode", ["unroll", "checkpoint"])
def test_training_under_autocast(mode):
    network = Network(mode=mode).float()
    expected = gradients(network, Y.float())
    network.zero_grad()
    with torch.autocast("cpu", torch.bfloat16):
        image = network(Y.float())
    (image * PROBE).sum().backward()
    assert image.dtype == torch.float32
    for parameter, wanted in zip(network.parameters(), expected, strict=True):
        assert 0 < distance(parameter.grad, wanted) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "backend"), [("unroll", "aot_eager"), ("checkpoint", "eager")])
def test_a_short_solve_compiles_as_one_graph(mode, backend):
    torch.compiler.reset()
    strength = learned([1.0, 2.0])
    solver = layer(PerIteration(strength), 2, mode, inner_steps=0)
    results = []
    for run in (solver, torch.compile(solver, backend=backend, fullgraph=True)):
        image = run(Y, A)
        results.append((image, *torch.autograd.grad((image * PROBE).sum(), strength)))
    torch.testing.assert_close(*results)


@pytest.mark.slow
def test_a_long_solve_compiles_its_step_once():
    torch.compiler.reset()
    calls = []

    def backend(graph, _):
        calls.extend(node for node in graph.graph.nodes if "linear" in str(node.target))
        return graph

    solver = CGLS(iterations=60, tol=3e-3)
    torch.testing.assert_close(torch.compile(solver, backend=backend)(Y, A), solver(Y, A))
    assert 2 <= len(calls) <= 10


def train_one_rank(rank, folder):
    torch.set_num_threads(1)
    store = torch.distributed.FileStore(str(folder / "store"), 2)
    limit = timedelta(seconds=60)
    torch.distributed.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=limit
    )
    found = []
    for mode in ("unroll", "checkpoint"):
        network = nn.parallel.DistributedDataParallel(Network(1.0 + rank, mode))
        gradients(network, Y)  # a second step fails if the first left a parameter unused
        found.append(gradients(network, BATCH[rank]))
    torch.save(found, folder / f"{rank}.pt")
    store.set(f"done {rank}", "")
    store.wait(["done 0", "done 1"])
    os._exit(0)  # tearing the process group down sometimes hangs


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names Linux's loopback device")
def test_distributed_data_parallel_averages_the_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    expected = gradients(Network(mode="checkpoint"), BATCH[:2])
    fork = multiprocessing.get_context("fork")
    ranks = [fork.Process(target=train_one_rank, args=(r, tmp_path), daemon=True) for r in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(120)
    assert [process.exitcode for process in ranks] == [0, 0]
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), [expected, expected])


def test_numpy_scalars_count_as_numbers():
    def images(whole, real):
        solvers = [
            ctgrad.PDHG(ctgrad.TV(strength=real(0.5)), whole(2), real(0), inner_steps=whole(1)),
            ctgrad.NMAR(whole(1), spread=real(0.25), margin=whole(1)),
            ctgrad.ADM(whole(2), order=whole(1), data_weight=real(2)),
            ctgrad.SART(whole(2), subsets=whole(2), relaxation=real(0.5)),
        ]
        return [ctgrad.fbp(Y, A, cutoff=real(0.5)), *(solver(Y, A) for solver in solvers)]

    torch.testing.assert_close(images(np.int64, np.float32), images(int, float), rtol=0, atol=0)
    with pytest.raises(ctgrad.InputError, match="below 2"):
        ctgrad.SART(relaxation=np.float32(3))
    with pytest.raises(ctgrad.InputError, match="less than upper"):
        ctgrad.PDHG(lower=np.float32(3), upper=np.int64(1))
