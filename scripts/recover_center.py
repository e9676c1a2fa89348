"""Recover a centre of rotation that is three bins off, by gradient descent through FBP.

With the wrong centre no image explains the sinogram, so projecting the reconstruction does not give
the sinogram back. That mismatch is the loss, and it needs no reference.
"""

import dataclasses

import torch
from common import options, scanner
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import ctgrad
from ctgrad.phantoms import RandomScans


def main() -> None:
    args = options(__doc__, "recover_center", size=96, steps=40)
    assumed = scanner(args.size)
    true = dataclasses.replace(assumed.beam, center=assumed.beam.center + 3)
    y = RandomScans(true, assumed.grid, seed=args.seed)[0].sinogram.to(args.device)

    center = nn.Parameter(torch.tensor(assumed.beam.center))
    A = ctgrad.Projector(dataclasses.replace(assumed.beam, center=center), assumed.grid)
    optimiser = torch.optim.Adam(A.parameters(), lr=0.5, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    with SummaryWriter(args.out) as log:
        for step in range(args.steps):
            image = ctgrad.fbp(y, A, "hann")
            loss = (A(image) - y).square().mean()
            log.add_scalar("loss", loss.item(), step)
            log.add_scalar("error in bins", center.item() - true.center, step)
            log.add_image("fbp", (image / 0.04).clamp(0, 1)[None], step)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
    print(f"assumed {assumed.beam.center:.3f}, true {true.center:.3f}, found {center.item():.3f}")
    print(f"error: {abs(center.item() - true.center):.3f} bins")


if __name__ == "__main__":
    main()
