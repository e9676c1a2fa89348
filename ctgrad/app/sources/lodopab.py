"""One scan of LoDoPaB-CT, with its true image."""

import torch

from ctgrad.app.settings import Config, flat
from ctgrad.app.sources.base import Data, Source
from ctgrad.errors import InputError
from ctgrad.learning import LoDoPaB


class LoDoPaBSource(Source):
    def __init__(self, config: Config, part: str | None = None) -> None:
        data, self.notes = config["data"], []
        given = flat({name: config[name] for name in ("geometry", "grid", "noise")})
        usual = (None, "auto", "parallel")
        if changed := [key for key, value in given if value not in usual]:
            raise InputError(f"LoDoPaB-CT is scanned already, so {changed[0]} cannot be set")
        self.pairs = LoDoPaB(data["path"], part or data["part"], config["seed"], config["backend"])
        if data["index"] not in range(len(self.pairs)):
            raise InputError(f"data.index must be below {len(self.pairs)}; got {data['index']}")
        self.beam, self.grid = self.pairs.projector.beam, self.pairs.projector.grid
        self.config = config | {"geometry": config["geometry"] | {"kind": "parallel"}}

    def load(self, slices: range, device: torch.device) -> list[Data]:
        y, image = self.pairs[self.config["data"]["index"]]
        batch = self.pairs.finish((y[None], image[None]), device)
        return [Data(batch.sinogram[0], None, *(each[0] for each in batch[2:]))]  # type: ignore[index]
