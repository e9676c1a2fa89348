"""Train a small CNN that says how far each ray is to be trusted, through the solver."""

import torch
from common import options, report, scanner, train, unseen
from torch import Tensor, nn

import ctgrad


class Weighted(nn.Module):
    """Ten TV iterations, with the weights that a CNN reads off the sinogram."""

    def __init__(self, A: ctgrad.Projector, width: int = 8) -> None:
        super().__init__()
        self.A, self.solver = A, ctgrad.PDHG(ctgrad.TV(), iterations=10, tol=0)
        self.network = nn.Sequential(
            nn.Conv2d(2, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.GELU(),
            nn.Conv2d(width, 1, 3, padding=1),
        )
        nn.init.zeros_(self.network[-1].weight)  # so training starts from equal weights

    def forward(self, y: Tensor) -> Tensor:
        bumps = y - nn.functional.avg_pool1d(y, 9, stride=1, padding=4)  # such as metal leaves
        weights = self.network(torch.stack([y / 4 - 1, 2 * bumps], 1))[:, 0].sigmoid()
        return self.solver(y, self.A, weights)


def main() -> None:
    args = options(__doc__, "learn_weights", size=96, steps=100)
    torch.manual_seed(args.seed)
    A = scanner(args.size)
    model = Weighted(A).to(args.device)
    train(model, model, A, args, rate=0.01)

    scans = unseen(A, args)
    with torch.no_grad():
        y = scans.sinogram
        by_rule = ctgrad.metal_weights(y, A, ctgrad.find_metal(y, A))
        images = {
            "equal": model.solver(y, A),
            "metal_weights": model.solver(y, A, by_rule),
            "learned": model(y),
        }
    report(images, scans, args)


if __name__ == "__main__":
    main()
