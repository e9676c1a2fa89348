"""Forward plus transpose, and FBP, beside other libraries on the CPU.

Each library scans a centred blob, whose line integrals are known. The error column shows that all
of them did the same job; most of scikit-image's comes from its axis, which lies half a pixel away.
Set-up is not timed, and lengths are in pixels, which every library takes.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator

import deepinverse
import numpy as np
import torch
from timing import seconds, table
from torch import Tensor

from ctgrad import FanBeam, Grid, ParallelBeam, Projector, fbp

Beam = FanBeam | ParallelBeam
Pair = tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]  # on (batch, 1, ·, ·)


def ours(beam: Beam, size: int) -> Pair:
    A = Projector(beam, Grid((size, size)))
    return A, A.T


def deepinv(beam: Beam, size: int) -> Pair:
    Tomography = deepinverse.load().physics.Tomography
    options = {}
    if isinstance(beam, FanBeam):
        fan = {
            "pixel_spacing": 1.0,
            "source_radius": beam.source_to_axis,
            "detector_radius": beam.source_to_detector - beam.source_to_axis,
            "n_detector_pixels": beam.bins,
            "detector_spacing": beam.bin_size,
        }
        options = {"fan_beam": True, "fan_parameters": fan}
    physics = Tomography(beam.angles.rad2deg().float(), size, True, normalize=False, **options)
    return lambda x: physics.A(x).mT, lambda y: physics.A_adjoint(y.mT)


def torchtomo(beam: Beam, size: int) -> Pair:
    import torchtomo

    shape, angles = (size, *beam.shape), beam.angles.float()
    if isinstance(beam, ParallelBeam):
        A = torchtomo.ParallelBeam(*shape, angles=angles)
    else:
        distances = beam.source_to_axis, beam.source_to_detector - beam.source_to_axis
        A = torchtomo.FanBeam(*shape, *distances, det_spacing=beam.bin_size, angles=angles)
    return A.forward, A.adjoint


def diffct(beam: Beam, size: int) -> Pair:
    import diffct

    first, centre, step = beam.to_vectors().float().unbind(1)
    A = diffct.Projector(
        (first, centre, step / beam.bin_size),
        (size, size),
        beam.bins,
        beam="fan" if isinstance(beam, FanBeam) else "parallel",
        detector_spacing=beam.bin_size,
    )
    return A.project, A.backproject


def scikit_image(beam: Beam, size: int) -> Pair | None:
    from skimage.transform import iradon, radon

    if isinstance(beam, FanBeam):
        return None
    degrees = beam.angles.rad2deg().numpy()

    def each(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
        return lambda x: torch.tensor(np.stack([function(one) for one in x[:, 0].numpy()]))[:, None]

    return each(lambda x: radon(x, degrees).T), each(lambda y: iradon(y.T, degrees, None, None))


def stored_matrix(beam: Beam, size: int) -> Pair:
    """ASTRA's line model, which has fewer entries than Joseph's, and its transpose, in torch."""
    import astra

    fan = isinstance(beam, FanBeam)
    vectors = beam.to_vectors().flatten(1).numpy()
    rays = astra.create_proj_geom("fanflat_vec" if fan else "parallel_vec", beam.bins, vectors)
    volume = astra.create_vol_geom(size, size)
    projector = astra.create_projector("line_fanflat" if fan else "line", rays, volume)
    handle = astra.projector.matrix(projector)
    matrix = astra.matrix.get(handle).astype(np.float32)
    astra.matrix.delete(handle)
    astra.projector.delete(projector)

    def product(rows, shape: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
        rows.sort_indices()
        parts = (torch.from_numpy(part) for part in (rows.indptr, rows.indices, rows.data))
        stored = torch.sparse_csr_tensor(*parts, rows.shape)

        def apply(x: Tensor) -> Tensor:
            columns = x.flatten() if len(x) == 1 else x.flatten(1).T.contiguous()
            return (stored @ columns).t().reshape(len(x), 1, *shape)

        return apply

    return product(matrix, beam.shape), product(matrix.T.tocsr(), (size, size))


LIBRARIES = {
    "ctgrad": ours,
    "DeepInverse": deepinv,
    "torchtomo": torchtomo,
    "diffct": diffct,
    "scikit-image": scikit_image,
    "Stored CSR matrix": stored_matrix,
}


def scans(size: int) -> dict[str, tuple[Beam, tuple[int, ...]]]:
    """Each beam with its batch sizes. At 256² the fan is that of `data=ncat`."""
    zoom = size / 256
    views, fan = round(984 * zoom), (1.024 / 1.4, 541 / 1.4 * zoom, 949.075 / 1.4 * zoom)
    irregular = np.sort(np.random.default_rng(0).uniform(0, 2 * math.pi, views))
    return {
        "parallel": (ParallelBeam(round(360 * zoom), size), (1, 8)),
        "fan": (FanBeam(views, round(888 * zoom), *fan), (1,)),
        "fan, irregular angles": (FanBeam(irregular, round(888 * zoom), *fan), (1,)),
    }


def blob(beam: Beam, size: int) -> tuple[Tensor, Tensor]:
    """The image `(1 − r² / R²)²` and its line integrals."""
    radius, (x, y), (point, along) = 0.45 * size, Grid((size, size)).coordinates(), beam.rays()
    offset = point[..., 0] * along[..., 1] - point[..., 1] * along[..., 0]
    image = (1 - (x**2 + y**2) / radius**2).clamp_min(0) ** 2
    exact = 16 / 15 * radius * (1 - offset**2 / radius**2).clamp_min(0) ** 2.5
    return image.float(), exact.float()


def clocked(function: Callable[[], object]) -> float:
    """The best of about a second's worth of runs, and of at least one."""
    once = seconds(function, repeats=1, warm=False)
    return min(once, seconds(function, min(20, int(1 / once)), False)) if once < 1 else once


def projections(size: int) -> Iterator[list[object]]:
    for scan, (beam, batches) in scans(size).items():
        (image, exact), base = blob(beam, size), {}
        label = f"{scan}, {beam.views} × {beam.bins}"
        for name, build in LIBRARIES.items():
            try:
                pair = build(beam, size)
            except ImportError:
                yield [label, "", name, "not installed", "", ""]
                continue
            for batch in batches if pair else ():
                x = image.expand(batch, 1, size, size).contiguous()
                y = pair[0](x)
                pair[1](y)
                scaled = y[-1, 0] * (exact.sum() / y[-1].sum())  # libraries differ in their units
                taken = clocked(lambda pair=pair, x=x: pair[1](pair[0](x)))
                error = f"{(scaled - exact).norm() / exact.norm():.2%}"
                yield [label, batch, name, taken, taken / base.setdefault(batch, taken), error]


def reconstructions(size: int) -> Iterator[list[object]]:
    from skimage.transform import iradon

    beam = ParallelBeam(round(720 * size / 512), size)
    (image, y), A, degrees = blob(beam, size), Projector(beam), beam.angles.rad2deg().numpy()
    ways = {
        "ctgrad": lambda: fbp(y, A),
        "scikit-image": lambda: torch.from_numpy(iradon(y.T.numpy(), degrees)),
    }
    base = None
    for name, way in ways.items():
        error, taken = f"{(way() - image).norm() / image.norm():.2%}", clocked(way)
        base = base or taken
        yield [f"{size}², {beam.views} views", name, taken, taken / base, error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="256 is the full size: 10 minutes")
    parser.add_argument("--fbp-size", type=int, default=512)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    print(f"Forward plus transpose, {args.size}², float32. scikit-image runs on one thread.")
    columns = ["Library", "Seconds", "Times ctgrad's", "Error"]
    table(["Scan", "Batch", *columns], projections(args.size))
    table(["FBP", *columns], reconstructions(args.fbp_size))


if __name__ == "__main__":
    main()
