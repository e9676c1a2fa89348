"""What the examples share: their options, a scanner, the score, and a plain training loop."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, default_collate
from torch.utils.tensorboard import SummaryWriter

import ctgrad
from ctgrad.phantoms import RandomScans, Simulation


def options(description: str, name: str, size: int, steps: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--size", type=int, default=size, help="pixels along a side")
    parser.add_argument("--steps", type=int, default=steps, help="of the optimiser")
    parser.add_argument("--seed", type=int, default=0, help="of the phantoms and the network")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", type=Path, default=Path("outputs", name), help="for the logs")
    args = parser.parse_args()
    if args.size < 16 or args.steps < 1 or args.seed < 0:
        parser.error("--size must be at least 16, --steps at least 1 and --seed at least 0")
    return args


def scanner(size: int) -> ctgrad.Projector:
    """A medical fan beam and a 360 mm field of view, at any resolution."""
    bins = 3 * size // 2
    beam = ctgrad.FanBeam(2 * size, bins, 720 / bins, source_to_axis=541, source_to_detector=949)
    return ctgrad.Projector(beam, ctgrad.Grid((size, size), 360 / size))


def unseen(A: ctgrad.Projector, args: argparse.Namespace) -> Simulation:
    """32 scans for testing. Their seed is odd, and that of the training scans is even."""
    scans = default_collate(list(RandomScans(A.beam, A.grid, 32, seed=2 * args.seed + 1)))
    return Simulation(*(tensor.to(args.device) for tensor in scans))


def psnr(image: Tensor, scans: Simulation) -> Tensor:
    """The mean in dB, without the metal and the pixel beside it, which would swamp the rest."""
    tissue = nn.functional.max_pool2d(scans.metal, 3, stride=1, padding=1) == 0
    error = ((image - scans.reference).square() * tissue).sum((1, 2)) / tissue.sum((1, 2))
    return (10 * torch.log10((scans.reference * tissue).amax((1, 2)).square() / error)).mean()


def train(
    model: nn.Module,
    reconstruct: Callable[[Tensor], Tensor],
    A: ctgrad.Projector,
    args: argparse.Namespace,
    rate: float,
    batch: int = 4,
) -> None:
    """Raise the PSNR of `reconstruct(sinograms)` on scans that never repeat, and save `model`."""
    scans = RandomScans(A.beam, A.grid, batch * args.steps, seed=2 * args.seed)
    optimiser = torch.optim.Adam(model.parameters(), rate, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.steps)
    with SummaryWriter(args.out) as log:
        for step, loaded in enumerate(DataLoader(scans, batch), 1):
            some = Simulation(*(tensor.to(args.device) for tensor in loaded))
            score = psnr(reconstruct(some.sinogram), some)
            optimiser.zero_grad()
            (-score).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
            log.add_scalar("train/psnr", score.item(), step)
            if step % 10 == 0:
                print(f"step {step} of {args.steps}: {score.item():.2f} dB", flush=True)
    torch.save(model.state_dict(), args.out / "model.pt")


def report(images: dict[str, Tensor], scans: Simulation, args: argparse.Namespace) -> None:
    """Print each method's PSNR, and log it with four of its images, from −500 to 500 HU."""
    with SummaryWriter(args.out) as log:
        for name, image in {"reference": scans.reference, **images}.items():
            shown = (image / scans.water[:, None, None] - 0.5).clamp(0, 1)
            log.add_images(f"unseen/{name}", shown[:4, None], args.steps)
        for name, image in images.items():
            log.add_scalar(f"unseen/psnr/{name}", psnr(image, scans).item(), args.steps)
            print(f"{name}: {psnr(image, scans).item():.2f} dB on unseen phantoms")
