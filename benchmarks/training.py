"""One training step through ten unrolled TV iterations, beside the same in DeepInverse.

In both, an iteration is one projection, one transpose and three steps towards TV's proximal point,
and the step learns a weight and a step size for each iteration. DeepInverse runs in its inscribed
circle, its cheapest setting, with its exact transpose and with its approximate one.
"""

import argparse
from collections.abc import Callable

import deepinverse
import torch
from timing import seconds, table
from torch import Tensor, nn

import ctgrad
from ctgrad.phantoms import RandomScans

ITERATIONS, INNER_STEPS, VIEWS, BATCH = 10, 3, 180, 8


def trainer(model: nn.Module, y: Tensor, A: object, truth: Tensor) -> Callable[[], None]:
    optimiser = torch.optim.Adam(model.parameters(), 1e-6)

    def step() -> None:
        optimiser.zero_grad()
        (model(y, A) - truth).square().mean().backward()
        optimiser.step()
        if not all(p.grad is not None and p.grad.isfinite().all() for p in model.parameters()):
            raise RuntimeError("a parameter has no finite gradient")

    return step


def ours(truth: Tensor, A: ctgrad.Projector) -> Callable[[], None]:
    strength, balance = (ctgrad.PerIteration(nn.Parameter(torch.ones(ITERATIONS))) for _ in "ab")
    prior = ctgrad.TV(strength=strength)
    solver = ctgrad.PDHG(prior, ITERATIONS, tol=0, balance=balance, inner_steps=INNER_STEPS)
    return trainer(solver, A(truth), A, truth)


def theirs(truth: Tensor, A: ctgrad.Projector, exact: bool) -> Callable[[], None]:
    deepinv = deepinverse.load()
    physics = deepinv.physics.Tomography(
        VIEWS, truth.shape[-1], circle=True, adjoint_via_backprop=exact, normalize=False
    )
    solver = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=INNER_STEPS),
        lambda_reg=[1.0] * ITERATIONS,
        stepsize=[1 / A.norm().item() ** 2] * ITERATIONS,
        max_iter=ITERATIONS,
        unfold=True,
        trainable_params=["lambda", "stepsize"],
    )
    return trainer(solver, physics.A(truth[:, None]), physics, truth[:, None])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    size = parser.parse_args().size
    A = ctgrad.Projector(ctgrad.ParallelBeam(VIEWS, size))
    truth = torch.stack([scan.reference for scan in RandomScans(A.beam, A.grid, BATCH)])
    base = seconds(ours(truth, A), repeats=3)

    def rows():
        yield "ctgrad", base, 1.0
        for name, exact in (("exact transpose", True), ("approximate transpose", False)):
            try:
                taken = seconds(theirs(truth, A, exact), repeats=1, warm=False)
                yield f"DeepInverse, {name}", taken, taken / base
            except ImportError:
                yield f"DeepInverse, {name}", "not installed", ""

    print(f"{size}², {VIEWS} views, a batch of {BATCH}.")
    table(["Library", "Seconds a step", "Times ctgrad's"], rows())


if __name__ == "__main__":
    main()
