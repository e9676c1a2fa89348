"""What a run takes of memory and disk, and whether a volume must go through in slabs."""

import math
import os
import shutil
from pathlib import Path

import torch

from ctgrad.analytic.helical import AT_ONCE
from ctgrad.app import methods
from ctgrad.app.runs import summary
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source
from ctgrad.app.targets import names_one
from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.operators.projector import Projector
from ctgrad.operators.slabs import Shadows, Slab
from ctgrad.operators.support import inner_box
from ctgrad.scans.readers.stored import memory
from ctgrad.solvers.engine.blocks import LARGE

# Sinograms and images that a method holds at its peak:
_HELD = {"FBP": (4, 6), "CGLS": (8, 8), "SART": (9, 8)}
_IN_PLACE, _ANY = (7.5, 8), (18, 45)  # PDHG with TV on a large problem, and all others
_LEARNED = 20, 90
_BLIND = ("CPLS", "published.CPLS", "published.MAC")  # one spectrum for the whole scan
_HELICAL = 7  # sinograms that weighted FBP holds
_AROUND = 2  # more of each, for the FBP beside the result and for the measures
_PROGRAM = 0.6e9  # bytes: Python, torch and the kernels
_SCRATCH = 0.25  # of a slab's memory, up to `_MOST_SCRATCH` bytes: for reading and filtering
_MOST_SCRATCH = 0.5e9
_WIDEST = {"cpu": 16}  # a larger batch is no faster for each item
_THINNEST = 4  # slices of a slab


def memory_needed(source: Source) -> float:
    """About the bytes that one problem takes to solve."""
    rays, voxels = math.prod(source.beam.shape), source.support.size
    sinograms, images = _held(source.config, rays + voxels)
    if (
        methods.is_fbp(source.config)
        and source.grid.ndim == 3
        and Projector(source.beam, source.grid).sampling.rebins
    ):
        sinograms = _HELICAL
    if (sinograms, images) == _IN_PLACE:
        sinograms, images = sinograms + _AROUND, images + _AROUND
    return 4 * (sinograms * rays + images * voxels) * max(1, source.energies)


def memory_allowed(config: Config, device: torch.device) -> float:
    """In bytes: `memory_gb`, or else most of what the device has for each rank on it."""
    if config["memory_gb"] != "auto":
        return 1e9 * number("memory_gb", config["memory_gb"], positive=True)
    if device.type == "cuda":
        return 0.8 * torch.cuda.get_device_properties(device).total_memory
    return 0.8 * min(memory(), 8e9 if not hasattr(os, "sysconf") else math.inf) / _neighbours()


def room(config: Config, device: torch.device) -> float:
    """The bytes that are left for arrays. A cap too small for the program leaves them a quarter."""
    allowed = memory_allowed(config, device)
    return max(allowed - _PROGRAM * (device.type == "cpu"), allowed / 4)


def batch_size(source: Source, device: torch.device) -> int:
    """How many problems to solve at once. The CPU kernels take eight at a time."""
    fitting = int(
        min(memory_allowed(source.config, device) / 2, room(source.config, device))
        // memory_needed(source)
    )
    size = min(max(1, fitting), _WIDEST.get(device.type, 64))
    return size if size < 8 else size // 8 * 8


def in_slabs(source: Source, device: torch.device) -> bool:
    config = source.config
    own = names_one(config["operator"]) or config["algo"].get("class") in (None, *_BLIND)
    able = source.grid.ndim == 3 and not source.energies and not own
    on_host = 4 * (math.prod(source.beam.shape) + _AROUND * source.grid.size)
    return able and (memory_needed(source) > room(config, device) or on_host > _host_room(device))


def scratch(config: Config, device: torch.device) -> float:
    """The bytes that a slab leaves for what is held for a moment."""
    return min(_SCRATCH * room(config, device), _MOST_SCRATCH)


def overlaps(source: Source, device: torch.device) -> bool:
    """Whether FDK also holds the next slab's rays and the last one's slices.

    That makes slabs thinner, so it needs room for a thick one. A solve gains nothing by it.
    """
    config, A = source.config, Projector(source.beam, source.support)
    if not methods.is_fbp(config) or A.sampling.rebins:
        return False
    shadows, depth, thick = Shadows(A.beam, A.grid), A.grid.shape[0], 4 * _THINNEST
    ends = (range(depth)[:thick], range(depth)[-thick:])
    most = max(slab_memory(shadows.slab(each, False), A, config) for each in ends)
    return 2 * most <= room(config, device) - scratch(config, device)


def slabs(source: Source, device: torch.device, slices: range | None = None) -> list[Slab]:
    """Of the volume, or of some of its slices. A cap that is too small for one is refused.

    A slab counts its slices in the source's support.
    """
    config, A = source.config, Projector(source.beam, source.support)
    shadows, iterative = Shadows(A.beam, A.grid), not methods.is_fbp(config)
    everything = range(A.grid.shape[0])[inner_box(A.grid, source.grid)[0]]
    left = room(config, device) - scratch(config, device)
    ahead = overlaps(source, device)
    starts = everything[:: max(1, len(everything) // 64)]
    thinnest = [
        shadows.slab(range(n, min(n + _THINNEST, everything.stop)), iterative) for n in starts
    ]
    if (least := max(slab_memory(each, A, config) for each in thinnest)) > left:
        least = 1.02 * min(least / (1 - _SCRATCH), least + _MOST_SCRATCH)
        enough = min(least + _PROGRAM * (device.type == "cpu"), 4 * least)
        _refuse(source, device, f"Even one slab of it needs memory_gb={_rounded_up(enough / 1e9)}")
    wanted = everything if slices is None else everything[slices.start : slices.stop]
    on_host = max(
        _host_room(device) - _MOST_SCRATCH, *(4 * each.numbers(A)[0] for each in thinnest)
    )

    def fits(slab: Slab) -> bool:
        return slab_memory(slab, A, config, ahead) <= left and 4 * slab.numbers(A)[0] <= on_host

    return list(shadows.cut(wanted, iterative, fits))


def slab_memory(slab: Slab, A: Projector, config: Config, overlapped: bool = False) -> float:
    if methods.is_fbp(config) and A.sampling.rebins:
        rays, voxels = with_rebinning(slab, A).numbers(A)
        return 4 * (
            rays + _HELICAL * (rays if A.sampling.skewed else min(rays, AT_ONCE)) + 2 * voxels
        )
    rays, voxels = slab.numbers(A)
    sinograms, images = (1, 2.6) if methods.is_fbp(config) else _held(config, rays + voxels, True)
    return 4 * ((sinograms + overlapped) * rays + (images + overlapped) * voxels)


def with_rebinning(slab: Slab, A: Projector) -> Slab:
    """Weighted FBP reads every row, and rebins from views up to a third of a turn further on."""
    views, rows, _ = A.sinogram_shape
    more = math.ceil(views * (2 * math.pi / 3) / max(A.beam.span(), 1e-9))
    wider = range(max(0, slab.views.start - more), min(views, slab.views.stop + more))
    return slab._replace(views=wider, rows=range(rows))


def check_memory(source: Source, device: torch.device) -> None:
    """For a problem that is solved whole."""
    if (needed := memory_needed(source)) > memory_allowed(source.config, device):
        _refuse(source, device, f"That needs about {summary.size(needed)}")


def disk_needed(source: Source) -> float:
    """A stack is there twice until it is whole, and each other format is a copy."""
    asked = source.config["output"]["formats"]
    copies = 1 + max(len(asked) if isinstance(asked, list) else 1, source.slices > 1)
    return 4.0 * copies * source.slices * source.grid.size * max(1, source.energies)


def check_disk(source: Source, path: Path) -> None:
    """What an unfinished run has stored there already counts as room."""
    existing = next(each for each in (path, *path.parents) if each.exists())
    stored = sum(_occupied(file) for file in (path / "checkpoint").glob("*") if file.is_file())
    needed, free = disk_needed(source), shutil.disk_usage(existing).free
    if needed > free + stored:
        raise InputError(
            f"the result needs {summary.size(needed)} on the disk of {existing}, which has "
            f"{summary.size(free)} free. Make room, or choose another hydra.run.dir."
        )


def _host_room(device: torch.device) -> float:
    """What goes to a GPU is read into the host's memory first."""
    return math.inf if device.type == "cpu" else room({"memory_gb": "auto"}, torch.device("cpu"))


def _held(config: Config, numbers: int, of_slab: bool = False) -> tuple[float, float]:
    algo, prior = config["algo"].get("class"), config["regularizer"].get("class")
    in_place = (
        algo == "PDHG" and prior in ("TV", "AITV") and not config["regularizer"].get("_target_")
    )
    if algo in ("Auto", "LearnedPDHG") or prior == "FieldsOfExperts":
        return _LEARNED
    if (
        in_place and numbers < LARGE and of_slab
    ):  # no more than the smallest one that works in place
        return _ANY if 45 * numbers < 8 * LARGE else (8 * LARGE / numbers,) * 2
    return _IN_PLACE if in_place and numbers >= LARGE else _HELD.get(algo, _ANY)


def _refuse(source: Source, device: torch.device, need: str) -> None:
    raise InputError(
        f"{summary.describe(source)[-1]}. {need}, and "
        f"{summary.size(memory_allowed(source.config, device))} may be used on {device}. Lower "
        "grid.size, use data.binning, data.rows or data.view_step, or raise memory_gb."
    )


def _rounded_up(value: float) -> str:
    digits = max(0, 1 - math.floor(math.log10(value)))
    return f"{math.ceil(value * 10**digits) / 10**digits:.{digits}f}"


def _occupied(file: Path) -> int:
    status = file.stat()
    return min(status.st_size, 512 * getattr(status, "st_blocks", status.st_size))


def _neighbours() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
