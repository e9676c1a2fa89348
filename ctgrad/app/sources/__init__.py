"""The `data` group: its `source` key picks one of these."""

import importlib
from collections.abc import Callable

from ctgrad.app.settings import Config
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.sources.file import FileSource
from ctgrad.app.sources.reconstructed import ReconstructedSource
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.app.sources.spectral import image_source
from ctgrad.errors import check_choice

__all__ = ["Data", "Source", "open_source"]


def _late(module: str, name: str) -> Callable[[Config], Source]:
    """A source that few runs need, and whose module is imported only for them."""
    return lambda config: getattr(importlib.import_module(f"{__name__}.{module}"), name)(config)


SOURCES: dict[str, Callable[[Config], Source]] = {
    "file": FileSource,
    "image": image_source,
    "random": _late("random", "RandomSource"),
    "discs": _late("random", "RandomSource"),
    "lodopab": _late("lodopab", "LoDoPaBSource"),
    "phantom": PhantomSource,
    "reconstructed": ReconstructedSource,
}


def open_source(config: Config) -> Source:
    check_choice("data.source", config["data"]["source"], SOURCES)
    return SOURCES[config["data"]["source"]](config)
