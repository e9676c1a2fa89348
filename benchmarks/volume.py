"""A 3D `PDHG()` at 128³, with 181 views and no symmetry, in forward projections. About a minute."""

import time

import torch
from timing import seconds, table

from ctgrad import PDHG, ConeBeam, Grid, Projector
from ctgrad.phantoms import Ellipse

A = Projector(ConeBeam(181, 192, 192, 1.5, 400, 600, center=97.3), Grid((128,) * 3, 1.0))


def scan(seed: int, photons: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Exact line integrals of random ellipsoids with noise, and their image."""
    torch.manual_seed(seed)
    parts = [(0.02, [2, -1, 0], [55, 45, 56])]
    for value in (0.02, -0.015, 0.004, 0.01, -0.004, 0.02, 0.002, 0.03):
        parts.append((value, (60 * torch.rand(3) - 30).tolist(), (12 * torch.rand(3) + 3).tolist()))
    fine, image = [axis.float() for axis in Grid((256,) * 3, 0.5).coordinates()], torch.zeros(())
    for value, *shape in parts:
        distance = sum(((x - at) / radius) ** 2 for x, at, radius in zip(fine, *shape, strict=True))
        image = image + value * (distance < 1)
    y = sum(value * Ellipse(*map(tuple, shape)).chords(A.beam) for value, *shape in parts).float()
    y = -(torch.poisson(photons * (-y).exp()) / photons).log()
    return y, torch.nn.functional.avg_pool3d(image[None], 2)[0]


if __name__ == "__main__":
    y, truth = scan(1, 1e4)
    PDHG(iterations=1)(y, A)  # loads the kernels
    forward = seconds(lambda: A(truth))
    rows: list[list[object]] = [["Adjoint", "", seconds(lambda: A.T(y)) / forward, ""]]
    for name, solver in (("PDHG()", PDHG()), ("To its tolerance", PDHG(iterations=99))):
        start = time.perf_counter()
        report = solver.solve(y, A)
        taken, error = time.perf_counter() - start, (report.image - truth).norm() / truth.norm()
        rows.append([name, int(report.iterations), taken / forward, float(error)])
    table(["", "Iterations", "Forward projections", "Relative error"], rows)
