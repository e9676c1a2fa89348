"""The time to an equal image beside svmbir and mbirtorch, and FBP beside Algotom's Fourier method.

    python benchmarks/peers.py [--size 256]

The scan is 8 noisy slices of a thorax, in a parallel beam. Each library gets the best of a few
strengths and runs to its own stop. `PDHG` then runs until its error is as low, if it gets there.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import torch
from timing import seconds, table

import ctgrad
from ctgrad.phantoms import simulate, thorax


class Scan:
    def __init__(self, size: int) -> None:
        step, grid = 360 / size, ctgrad.Grid((size, size), 360 / size)
        beam = ctgrad.ParallelBeam(size * 3 // 4 + 1, size, step)
        exact = simulate(thorax().with_implants([]), beam, grid)
        torch.manual_seed(0)
        self.y = -(torch.poisson(2e4 * (-exact.sinogram).exp().expand(8, -1, -1)) / 2e4).log()
        self.truth, self.angles = step * exact.reference.numpy(), beam.angles.numpy()
        self.A = ctgrad.Projector(ctgrad.ParallelBeam(beam.angles, size))  # in units of a pixel
        self.by_view = self.y.movedim(0, 1).contiguous().numpy()

    def error(self, slices: np.ndarray) -> float:
        """In whichever quarter turn and mirror image the library has them."""
        turned = (np.rot90(each, n, (1, 2)) for each in (slices, slices[:, ::-1]) for n in range(4))
        return (
            min(float(np.sqrt(np.mean((each - self.truth) ** 2))) for each in turned)
            / self.truth.std()
        )


def by_svmbir(scan: Scan, sharpness: float, cache: str) -> np.ndarray:
    import svmbir

    options = {"sharpness": sharpness, "b_interslice": 0.0, "svmbir_lib_path": cache, "verbose": 0}
    return svmbir.recon(scan.by_view, scan.angles, num_threads=torch.get_num_threads(), **options)


def by_mbirtorch(scan: Scan, sharpness: float, cache: str) -> np.ndarray:
    import mbirtorch

    model = mbirtorch.ParallelBeamModel(scan.by_view.shape, scan.angles)
    model.set_params(sharpness=sharpness, verbose=0)
    found = model.recon(scan.by_view, logfile_path=f"{cache}/log", print_logs=False)[0]
    return np.moveaxis(np.asarray(found), -1, 0)


def timed(job: Callable[[], np.ndarray], scan: Scan) -> tuple[float, float]:
    start = time.perf_counter()
    slices = job()
    taken = time.perf_counter() - start
    return scan.error(slices), taken


def rows(scan: Scan, cache: str) -> Iterator[list[object]]:
    solvers = [ctgrad.PDHG(ctgrad.TV(strength=s), n, 0) for n in (5, 10, 20, 40) for s in (1, 2)]
    solvers[0](scan.y, scan.A)  # loads the kernels
    ours = [timed(lambda each=each: each(scan.y, scan.A).numpy(), scan) for each in solvers]
    for name, run in (("svmbir", by_svmbir), ("mbirtorch", by_mbirtorch)):
        if find_spec(name):
            trials = [timed(lambda s=s, run=run: run(scan, s, cache), scan) for s in (-1, 0, 1)]
            error, taken = min(trials)[0], min(taken for _, taken in trials)
            ours_error, ours_taken = next((each for each in ours if each[0] <= error), min(ours))
            yield [name, error, taken, ours_error, ours_taken, taken / ours_taken]
    if find_spec("algotom"):
        from algotom.rec.reconstruction import dfi_reconstruction

        middle, theirs = (scan.y.shape[-1] - 1) / 2, {"angles": scan.angles, "apply_log": False}
        jobs = (
            lambda: np.stack([dfi_reconstruction(y, middle, **theirs) for y in scan.y.numpy()]),
            lambda: ctgrad.fbp(scan.y, scan.A, "hann").numpy(),
        )
        results = [value for job in jobs for value in (scan.error(job()), seconds(job, 2))]
        yield ["Algotom's Fourier method, beside FBP", *results, results[1] / results[3]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256)
    with tempfile.TemporaryDirectory() as folder:
        header = ["Library", "Error", "s", "ctgrad's error", "s", "Times ctgrad's"]
        table(header, rows(Scan(parser.parse_args().size), folder))
