"""Learn the parameters of ten FS-PDHG iterations, each iteration's own."""

import torch
from common import options, report, scanner, train, unseen
from torch import nn

import ctgrad

ITERATIONS = 10


def learned(start: float) -> ctgrad.PerIteration:
    return ctgrad.PerIteration(nn.Parameter(torch.full((ITERATIONS,), start)))


def main() -> None:
    args = options(__doc__, "learn_parameters", size=96, steps=100)
    A, default = scanner(args.size), ctgrad.FSPDHG(iterations=ITERATIONS, tol=0)
    # These have no units: the weight and the steps that they scale still follow each scan.
    prior = ctgrad.AITV(alpha=learned(default.regularizer.alpha), strength=learned(1.0))
    solver = ctgrad.FSPDHG(prior, ITERATIONS, tol=0, balance=learned(1.0)).to(args.device)
    train(solver, lambda y: solver(y, A), A, args, rate=0.1)

    scans = unseen(A, args)
    with torch.no_grad():
        images = {"default": default(scans.sinogram, A), "learned": solver(scans.sinogram, A)}
    report(images, scans, args)


if __name__ == "__main__":
    main()
