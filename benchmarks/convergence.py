"""The time until `½ ‖A x − y‖² + λ TV(x)`, x ≥ 0, is within 1% of its least value.

ctgrad's PDHG has its default steps, and its time includes its FBP start. ODL's PDHG runs on ASTRA's
CPU projector, which for a parallel beam is the same matrix. It is handed that start for nothing,
and the steps that do best on this very problem. Neither pays for operator norms or for the cost.
"""

import argparse
import importlib.util
import itertools
import math
import sys
import time

import numpy as np
import torch
from timing import seconds, table
from torch import Tensor

import ctgrad
from ctgrad.operators.differences import Gradient
from ctgrad.phantoms import simulate, thorax
from ctgrad.physics import PoissonNoise

WITHIN, MOST = 0.01, 2000
D = Gradient()


def spectral_norm(A: ctgrad.Projector) -> float:
    x = torch.ones(A.grid.shape)
    for _ in range(20):
        x = A.T(A(x / x.norm()))
    return x.norm().sqrt().item()


class Problem:
    """A chest at 10⁵ photons with the automatic λ, in pixel units, which keep ODL's norms plain."""

    def __init__(self, size: int) -> None:
        views, grid = round(360 * size / 256), ctgrad.Grid((size, size), 360 / size)
        beam = ctgrad.ParallelBeam(views, size, 360 / size)
        self.y = simulate(thorax().with_implants([]), beam, grid, noise=PoissonNoise()).sinogram
        self.A = ctgrad.Projector(ctgrad.ParallelBeam(views, size))
        self.norm = spectral_norm(self.A)
        first = ctgrad.PDHG(iterations=0).solve(self.y, self.A)
        self.start, self.weight = first.image, first.parameters["regularizer.weight"].item()
        long = self.solver(1000).solve(self.y, self.A)
        self.least = self.cost(long.image).item()
        self.drift = long.history["objective"][500].item() / self.least - 1
        self.target = (1 + WITHIN) * self.least
        self.iterations = int((long.history["objective"] <= self.target).nonzero()[0]) + 1

    def solver(self, iterations: int) -> ctgrad.PDHG:
        return ctgrad.PDHG(ctgrad.TV(self.weight), iterations, tol=0)

    def cost(self, x: Tensor, projected: Tensor | None = None) -> Tensor:
        residual = (self.A(x) if projected is None else projected) - self.y
        variation = D(x).square().sum(-3).sqrt()
        return (residual.square() / 2).sum((-2, -1)) + self.weight * variation.sum((-2, -1))


def race(problem: Problem, trials: list[tuple[float, float]]) -> tuple[int, tuple[float, float]]:
    """Which (σ, share) gets ODL's iteration there first, and in how many steps.

    This is that iteration again on the faster projector, with every trial in one batch. The
    projection takes `share` of the bound τ σ ‖(A, s ∇)‖² ≤ 1, and the scaled gradient the rest.
    """
    A, y = problem.A, problem.y
    sigma, share = torch.tensor(trials).T[..., None, None]
    tau = share / (sigma * problem.norm**2)
    edge_step = ((1 - share) / (tau * D.norm() ** 2))[:, None]
    x = problem.start.expand(len(trials), -1, -1)
    seen = A(x)
    ahead, seen_ahead, p, q = x, seen, 0 * seen, 0 * D(x)
    for iteration in range(1, MOST):
        p = (p + sigma * (seen_ahead - y)) / (1 + sigma)
        q = q + edge_step * D(ahead)
        q = q / (q.square().sum(1, keepdim=True).sqrt() / problem.weight).clamp_min(1)
        new = (x - tau * (A.T(p) + D.T(q))).clamp_min(0)
        seen_new = A(new)
        ahead, seen_ahead, x, seen = 2 * new - x, 2 * seen_new - seen, new, seen_new
        costs = problem.cost(x, seen)
        if costs.min() <= problem.target:
            return iteration, trials[costs.argmin()]
    sys.exit(f"No steps bring ODL's iteration within {WITHIN:.0%} in {MOST} iterations.")


def tune(problem: Problem) -> tuple[int, tuple[float, float]]:
    """A coarse grid of steps, and then a finer one around the best."""
    _, (sigma, share) = race(problem, list(itertools.product((0.01, 0.04, 0.16, 0.64), (0.6, 0.9))))
    odds = [share / (1 - share) * factor for factor in (0.4, 1, 2.5, 6)]
    sigmas = [sigma * factor for factor in (0.45, 0.7, 1, 1.6)]
    return race(problem, list(itertools.product(sigmas, [each / (1 + each) for each in odds])))


def odl_run(problem: Problem, iterations: int, sigma: float, share: float) -> tuple[float, Tensor]:
    import odl
    from odl.applications import tomo

    (size, _), beam = problem.A.grid.shape, problem.A.beam
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size), dtype="float32")
    # ODL's first axis is x, so the same array is the image turned by a right angle.
    angles = odl.nonuniform_partition(beam.angles.numpy() + math.pi / 2)
    geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(-size / 2, size / 2, size))
    ray = tomo.RayTransform(space, geometry, impl="astra_cpu")
    x, ours = space.element(problem.start.numpy().copy()), problem.A(problem.start).numpy()
    if np.linalg.norm(ray(x).data - ours) > 1e-3 * np.linalg.norm(ours):
        sys.exit("ODL's projector is not the same matrix, so the two problems would differ.")
    cell = ray.range.one().norm() ** 2 / ray.range.size  # ODL's norms are integrals
    tau = share / (sigma * problem.norm**2)
    scale = math.sqrt((1 - share) / (tau * sigma / cell * D.norm() ** 2))
    gradient = odl.Gradient(space, pad_mode="symmetric")
    terms = odl.functionals.SeparableSum(
        (0.5 / cell) * odl.functionals.L2NormSquared(ray.range).translated(problem.y.numpy()),
        (problem.weight / scale) * odl.functionals.GroupL1Norm(gradient.range),
    )
    both = odl.BroadcastOperator(ray, scale * gradient)
    positive = odl.functionals.IndicatorNonnegativity(space)
    start = time.perf_counter()
    odl.solvers.pdhg(x, positive, terms, both, iterations, tau, sigma / cell)
    return time.perf_counter() - start, torch.from_numpy(x.data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    problem = Problem(parser.parse_args().size)
    solver, y, A = problem.solver(problem.iterations), problem.y, problem.A
    base = seconds(lambda: solver(y, A))

    def row(name: str, iterations: int, taken: float, image: Tensor) -> list[object]:
        excess = f"{problem.cost(image).item() / problem.least - 1:.2%}"
        return [name, iterations, taken, taken / base, excess]

    def rows():
        yield row("ctgrad", problem.iterations, base, solver(y, A))
        if importlib.util.find_spec("odl") is None:
            yield ["ODL", "not installed", "", "", ""]
            return
        iterations, (sigma, share) = tune(problem)
        name = f"ODL on ASTRA, one thread, σ = {sigma:.2g}, share {share:.2f}"
        yield row(name, iterations, *odl_run(problem, iterations, sigma, share))

    print(f"{A.grid.shape[0]}², {A.beam.views} parallel views. The least cost is that of 1000 of")
    print(f"ctgrad's iterations, and the last 500 lower it by {problem.drift:.4%}.")
    table(["Solver", "Iterations", "Seconds", "Times ctgrad's", "Above the least cost"], rows())


if __name__ == "__main__":
    main()
