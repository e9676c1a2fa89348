"""What is trained on, by which loss, and how it is validated."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad import learning
from ctgrad.app.runs.metrics import compare
from ctgrad.app.settings import Config, changed
from ctgrad.app.sources import Source, open_source
from ctgrad.app.sources.image import scanned_on
from ctgrad.app.sources.lodopab import LoDoPaBSource
from ctgrad.app.sources.random import RandomSource
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.app.targets import names_one
from ctgrad.choice.cross_validation import FOLDS, prediction_error, split_views
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count
from ctgrad.learning.batches import Batch, Batches, shuffled
from ctgrad.learning.losses import SUPERVISED, Method
from ctgrad.learning.random_phantoms import ENDLESS
from ctgrad.operators.projector import Projector
from ctgrad.phantoms import Phantom
from ctgrad.physics import Spectrum

_DRAWN = ("photons", "views", "arc_deg", "implants", "any_scanner")
_SELF_SUPERVISED: dict[str, Callable[..., Tensor]] = {
    "left_out": learning.left_out_loss,
    "noise2inverse": learning.noise2inverse_loss,
}
_MOST_READINGS = 1 << 28  # of a stack's slices that are trained on


class Task:
    """`validation` is scans that training never sees, one in each batch."""

    source: Source
    batches: Batches[Any]
    validation: list[Batch]
    metric: str  # that picks the best weights
    one_geometry = True

    def loss(self, method: Method, batch: Batch, step: int) -> Tensor:
        raise NotImplementedError

    def measures(self, image: Tensor, index: int) -> dict[str, float]:
        raise NotImplementedError

    @torch.no_grad()
    def validate(
        self, method: Method, most: int | None = None
    ) -> tuple[dict[str, float], list[Tensor]]:
        """The mean of each measure, and the images."""
        images = [method(each.sinogram, each.projector)[0] for each in self.validation[:most]]
        found = [self.measures(image, index) for index, image in enumerate(images)]
        names = [name for name in found[0] if all(name in each for each in found)]
        return {
            name: math.fsum(each[name] for each in found) / len(found) for name in names
        }, images


def open_task(config: Config, device: torch.device, scratch: Path | None) -> Task:
    check_choice("train", config["train"]["name"], ("supervised", "self_supervised"))
    if names_one(config["operator"]):
        raise InputError(
            "a training takes no operator=. In Python, any operator can be trained through."
        )
    kind = Supervised if config["train"]["name"] == "supervised" else SelfSupervised
    return kind(config, device, scratch)


class Supervised(Task):
    metric = "psnr"

    def __init__(self, config: Config, device: torch.device, scratch: Path | None) -> None:
        keys, kind = config["train"], config["data"]["source"]
        check_choice("train.loss", keys["loss"], SUPERVISED)
        self.kind, size = keys["loss"], count("train.validate_on", keys["validate_on"])
        unseen: Any
        if kind == "lodopab":
            if drawn := [name for name in _DRAWN if keys[name]]:
                raise InputError(
                    f"LoDoPaB-CT is scanned already, so train.{drawn[0]} cannot be set"
                )
            self.source = source = LoDoPaBSource(config, "train")
            self.batches, unseen = source.pairs, LoDoPaBSource(config, "validation").pairs
            size = min(size, len(unseen))
        elif kind == "image":
            self.source = folder = _FolderSource(config, scratch)
            self.batches, unseen = folder.scans()
        elif kind in ("random", "discs"):
            self.source = random = RandomSource(config)
            self.batches = _simulated(random, random.phantoms)
            unseen = replace(self.batches, seed=config["seed"] + 1)
        else:
            raise InputError(
                f"train=supervised needs many true images, and data={config['data']['name']} has "
                "not. Use data=image with a folder, data=random, data=discs or data=lodopab. For a "
                "measured scan, use train=self_supervised."
            )
        first = ENDLESS // 2 if kind in ("random", "discs") else 0  # no training gets so far
        self.validation = [unseen.batch(first + n, 1, device) for n in range(size)]
        drawn = [name for name in ("views", "arc_deg", "any_scanner") if keys[name]]
        self.one_geometry = not drawn

    def loss(self, method: Method, batch: Batch, step: int) -> Tensor:
        y, A, reference, _ = batch
        return learning.supervised_loss(method(y, A), reference, self.kind, ndim=A.grid.ndim).mean()  # type: ignore[arg-type]

    def measures(self, image: Tensor, index: int) -> dict[str, float]:
        _, A, *known = self.validation[index]
        reference, water = (None if each is None else each[0].cpu().numpy() for each in known)
        return compare(image.cpu().numpy(), reference, A.grid.ndim, water)  # type: ignore[arg-type]


class SelfSupervised(Task):
    """Every tenth view is kept for validation."""

    metric = "cross_validation"

    def __init__(self, config: Config, device: torch.device, scratch: Path | None) -> None:
        keys = config["train"]
        check_choice("train.loss", keys["loss"], _SELF_SUPERVISED)
        self.source = source = open_source(config)
        if source.beam.views < 2 * FOLDS or source.energies:
            raise InputError(
                f"train=self_supervised needs one energy and at least {2 * FOLDS} views, "
                f"so that some can be left out; this one has {source.beam.views}"
            )
        folds = {} if keys["folds"] is None else {"folds": count("train.folds", keys["folds"], 2)}
        self.kind = functools.partial(_SELF_SUPERVISED[keys["loss"]], **folds)
        step = -(-source.slices * math.prod(source.beam.shape) // _MOST_READINGS)
        cpu, parts = torch.device("cpu"), [range(n, n + 1) for n in range(0, source.slices, step)]
        loaded = [
            each
            for part in (parts if step > 1 else [range(source.slices)])
            for each in source.load(part, cpu)
        ]
        A = Projector(source.beam, source.support, config["backend"])
        y = torch.stack([each.sinogram for each in loaded])
        (y, A), (unseen, self.others) = split_views(y, A, FOLDS // 2, FOLDS)
        size = min(len(y), count("train.validate_on", keys["validate_on"]))
        chosen = [int((n + 0.5) * len(y) / size) for n in range(size)]
        self.batches, self.unseen = _Slices(y, A, config["seed"]), unseen[chosen].to(device)
        self.validation = [Batch(y[n : n + 1].to(device), A) for n in chosen]

    def loss(self, method: Method, batch: Batch, step: int) -> Tensor:
        return self.kind(method, batch.sinogram, batch.projector, step).mean().log()

    def measures(self, image: Tensor, index: int) -> dict[str, float]:
        return {self.metric: prediction_error(image, self.unseen[index], self.others).item()}


class _Slices(Batches[Tensor]):
    def __init__(self, y: Tensor, A: Projector, seed: int) -> None:
        self.y, self.A, self.seed = y, A, seed

    def gather(self, step: int, items: range) -> Tensor:
        return self.y[[shuffled(item, len(self.y), self.seed) for item in items]]

    def finish(self, gathered: Tensor, device: torch.device | str) -> Batch:
        return Batch(gathered.to(device), self.A)


class _FolderSource(PhantomSource):
    """The scanner and the grid are those that a run gives an image of the middle width."""

    def __init__(self, config: Config, scratch: Path | None) -> None:
        self.scratch = scratch
        super().__init__(config)

    def describe(self, data: Config) -> tuple[Phantom, Grid, Config]:
        if (
            data["materials"] is not None
            or data["slices_are"] != "volume"
            or data["slice"] is not None
        ):
            raise InputError("a training takes no data.materials, data.slices_are or data.slice")
        size, keys = self.config["grid"]["size"], self.config["geometry"]
        largest = None if size is None else int(np.max(size)) * (data["oversample"] or 2)
        self.images = images = learning.ImageFolder(
            *(data[name] for name in ("path", "key", "unit", "spacing")),
            material=data["material"],
            energy=data["energy"] or 70,
            volumes=keys["kind"] == "cone" or keys.get("rows") is not None,
            largest=largest if self.config["grid"]["spacing"] is None else None,
            scratch=self.scratch,
        )
        self.notes += images.notes
        middle = int(images.widths.argsort()[len(images) // 2])
        return images[middle], *scanned_on(images.grid_of(middle), data)

    def scans(self) -> tuple[Batches[Any], Batches[Any]]:
        """For training and for validation."""
        keys, fit = self.config["train"], self.asked["grid"]["spacing"] is None
        parts = (self.images,) * 2
        if keys["validation"]:
            parts = self.images.split(keys["validation"], self.config["seed"])
        else:
            self.notes.append("warning: train.validation=0, so the scores are of training images")
        sizes = [f"{len(each)} images of {len(each.patients)} patients" for each in parts]
        self.notes.append(f"{sizes[0]} for training, and {sizes[1]} for validation")
        training, unseen = (replace(_simulated(self, each), fit=fit) for each in parts)
        self.config = changed(self.config, {"grid.spacing": None} if fit else {})
        return replace(training, augment=keys["augment"]), replace(unseen, seed=unseen.seed + 1)


def _simulated(source: PhantomSource, phantoms: Any) -> learning.SimulatedScans:
    config, spectrum = source.config, source.spectrum()
    data, keys = config["data"], config["train"]
    if not isinstance(spectrum, Spectrum) or data["implants"] is not None:
        raise InputError(
            "a training takes no data.edges, and its implants come from train.implants"
        )
    options: Config = {name: keys[name] or None for name in _DRAWN}
    options |= {name: data[name] for name in ("precorrect", "match_scale")}
    options |= {name: config[name] for name in ("seed", "backend")}
    options |= {"spectrum": spectrum, "imperfections": source.imperfections}
    options["oversample"] = data["oversample"] or 2
    try:
        return learning.SimulatedScans(phantoms, source.beam, source.grid, source.noise, **options)
    except InputError as error:
        raise InputError(f"train: {error}") from None
