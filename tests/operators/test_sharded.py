"""Two real Gloo ranks on the loopback interface, against one process.

The functions without `test_` run in both ranks at once.
"""

import copy
import datetime
import multiprocessing
import os
import socket
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

import ctgrad
from ctgrad import BackendError, ConeBeam, FanBeam, Grid, InputError, Projector, ShardedProjector
from ctgrad.kernels import ops
from ctgrad.kernels.cpu import CpuKernels
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.sharded import share_views
from ctgrad.kernels.symmetry import find_lanes
from ctgrad.phantoms import Ellipse
from tests.scenes import MAPS, SCENES, distance, noise
from tests.solvers.test_contract import SOLVERS

pytestmark = pytest.mark.slow

CONE = ConeBeam(13, 9, 17, 1.7, 40, 70, center=8.3), Grid((6, 10, 10), 1.3)
PATIENCE = 120  # seconds: far less than the group's own timeout, so that a hang fails the test


def join(rank, file):
    names = [name for _, name in socket.if_nameindex()]
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if "lo" in names else "lo0"
    torch.set_num_threads(1)
    timeout = datetime.timedelta(minutes=10)
    dist.init_process_group("gloo", file.as_uri(), timeout, world_size=2, rank=rank)


class Pair:
    """The two ranks, which start when first needed, and again after `close`."""

    def __init__(self, folders):
        self.folders, self.pools = folders, []

    def start(self, function, *arguments):
        if not self.pools:
            context, file = multiprocessing.get_context("spawn"), self.folders.mktemp("r") / "store"
            self.pools = [ProcessPoolExecutor(1, context, join, (rank, file)) for rank in (0, 1)]
        return [pool.submit(function, *arguments) for pool in self.pools]

    def __call__(self, function, *arguments):
        return [future.result(PATIENCE) for future in self.start(function, *arguments)]

    def close(self):
        while self.pools:
            pool = self.pools.pop()
            for process in pool._processes.values():
                process.kill()
            pool.shutdown()


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    pair = Pair(tmp_path_factory)
    yield pair
    pair.close()


def scan():
    body = 0.02 * Ellipse((0, 0.5, 0), (5.5, 5, 3)).chords(CONE[0])
    metal = 0.25 * Ellipse((2, 1, 0), (1.3, 1.3, 1.3)).chords(CONE[0])
    return body + metal + 0.004 * noise(*CONE[0].shape)


def assert_same(results, expected, limit=1e-10):
    """Both ranks have the same bits, which match one process."""
    for first, second, wanted in zip(*results, expected, strict=True):
        assert np.array_equal(first, second)
        assert distance(torch.from_numpy(first), torch.from_numpy(wanted)) < limit


def arrays(*tensors):
    return [tensor.detach().double().numpy() for tensor in tensors]


def four_maps(kind, scene):
    beam, grid = SCENES[scene]
    A, x, y = kind(beam, grid), noise(3, *grid.shape), noise(3, *beam.shape)
    sources = zip(MAPS, (x, y, y, x), strict=True)
    return arrays(*(A.system().apply(name, source) for name, source in sources), A.norm(x))


@pytest.mark.parametrize("scene", ["fan, symmetric", "cone", "cone, helical and tilted"])
def test_every_map_equals_one_process(both, scene):
    assert_same(both(four_maps, ShardedProjector, scene), four_maps(Projector, scene))


def image_and_gradient(kind, name):
    solver = ctgrad.fbp if name == "fbp" else SOLVERS[name](iterations=4, tol=0)
    y = scan().requires_grad_()
    image = solver(y, kind(*CONE))
    return arrays(image, *torch.autograd.grad((image * noise(*image.shape)).sum(), y))


@pytest.mark.parametrize("name", ["fbp", *SOLVERS])
def test_solvers_give_the_one_process_image_and_gradient(both, name):
    results = both(image_and_gradient, ShardedProjector, name)
    assert_same(results, image_and_gradient(Projector, name), 1e-7)


def stopping_and_training(kind):
    y = torch.stack([scan(), 0 * scan(), scan().flip(-1)])
    strength = nn.Parameter(torch.tensor(0.9, dtype=torch.float64))
    solver = ctgrad.PDHG(ctgrad.TV(strength=strength), 25, 5e-3, "checkpoint")
    report = solver.solve(y, kind(*CONE))
    assert report.iterations.min() < report.iterations.max()
    gradient = torch.autograd.grad(report.image.square().sum(), strength)
    return arrays(report.image, report.iterations, *gradient)


def test_items_stop_together_and_parameters_get_the_whole_gradient(both):
    results = both(stopping_and_training, ShardedProjector)
    assert_same(results, stopping_and_training(Projector), 1e-7)


def transformed(kind):
    center = nn.Parameter(torch.tensor(11.3, dtype=torch.float64))
    moving, A = kind(FanBeam(9, 25, 1.4, 40, 70, center), Grid((11, 18))), kind(*SCENES["fan"])
    x = noise(2, 11, 18)
    assert type(A[::2]) is kind
    return arrays(
        *torch.autograd.grad(ctgrad.fbp(moving(x), moving).square().sum(), center),
        torch.vmap(torch.func.grad(lambda x: A(x).square().sum()))(x),
        A[[3]].T(A[[3]](x)),  # fewer views than ranks
        copy.deepcopy(A)(x),
        kind(*SCENES["fan"], backend="reference")(x),
    )


def test_geometry_gradients_vmap_slices_and_copies(both):
    assert_same(both(transformed, ShardedProjector), transformed(Projector))


def count_work():
    A = ShardedProjector(*CONE)
    A.T(A(noise(*A.grid.shape)))  # the first-use check
    project = CpuKernels.project
    with (
        mock.patch.object(CpuKernels, "project", autospec=True, side_effect=project) as spy,
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as add,
    ):
        A.T(A(noise(*A.grid.shape)))
    sent = [call.args[1].numel() for call in gather.call_args_list]
    return spy.call_args.args[0].layout.sinogram[0], sent, add.call_args.args[0].numel()


def test_each_rank_projects_and_sends_only_its_share(both):
    sent = [257, 7 * 9 * 17, 257]
    assert both(count_work) == [(7, sent, 600), (6, sent, 600)]


def norm_after_work_on_one_rank():
    A = ShardedProjector(*SCENES["fan, symmetric"])
    before = A.norm()
    if dist.get_rank() == 0:
        ops._entries.clear()
    return (A.norm() - before).item(), A(noise(12, 12)).sum().item()


def test_work_on_one_rank_does_not_put_it_out_of_step(both):
    first, second = both(norm_after_work_on_one_rank)
    assert first == second
    assert first[0] == 0


def disagree(how):
    rank = dist.get_rank()
    A = ShardedProjector(FanBeam(9, 25, 1.4, 40, 70 + (how == "geometry") * rank), Grid((11, 18)))
    if how == "direction" and rank:
        A.T(noise(9, 25))
    A(noise(1 + (how == "batch") * rank, 11, 18, seed=(how == "data") * rank))


@pytest.mark.parametrize("how", ["geometry", "direction", "batch", "data"])
def test_ranks_that_disagree_both_raise(both, how):
    kind, words = (InputError, "same seed") if how == "data" else (BackendError, "out of step")
    for future in both.start(disagree, how):
        with pytest.raises(kind, match=words):
            future.result(PATIENCE)


def own_groups():
    groups = [dist.new_group([rank]) for rank in range(2)]
    mine, other = groups[dist.get_rank()], groups[1 - dist.get_rank()]
    A, x = ShardedProjector(*SCENES["fan"], group=mine), noise(11, 18, seed=dist.get_rank())
    error = distance(A(x), Projector(*SCENES["fan"])(x))
    with pytest.raises(InputError, match="that this rank is part of"):
        ShardedProjector(*SCENES["fan"], group=other)
    dist.destroy_process_group(mine)
    del groups, mine
    with pytest.raises(BackendError, match="has ended"):
        A(x)
    return error


def test_a_group_leaves_the_other_ranks_out(both):
    assert max(both(own_groups)) < 1e-12


def die_while_solving():
    def callback(progress):
        if dist.get_rank() == 1:
            os._exit(1)

    ctgrad.PDHG(iterations=50, tol=0).solve(scan(), ShardedProjector(*CONE), callback=callback)


def test_a_rank_that_dies_ends_the_solve_with_an_error(both):
    try:
        left, dead = both.start(die_while_solving)
        with pytest.raises(BackendError, match=r"Rank 0 of 2 cannot reach the others.*died"):
            left.result(PATIENCE)
        with pytest.raises(BrokenProcessPool):
            dead.result(PATIENCE)
    finally:
        both.close()


def test_without_a_process_group_it_says_how_to_get_one():
    with pytest.raises(InputError, match="torchrun"):
        ShardedProjector(*CONE)


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 8, 400])
def test_shares_are_even_and_keep_the_symmetry(ranks):
    beam, grid = ConeBeam(360, 9, 15, 1.7, 40, 70), Grid((8, 8, 8))
    vectors, layout = beam.to_vectors(), Layout(beam.kind, beam.shape, grid)
    shares = share_views(vectors, layout, ranks)
    assert sorted(np.concatenate(shares)) == list(range(360))
    assert max(map(len, shares)) <= 360 / ranks + (4 if ranks < 360 else 1)
    for share in shares if ranks < 360 else []:
        swept = find_lanes(vectors[share], layout, torch.float32)[-1].views
        assert len(swept) <= len(share) / 4 + 1
