"""The `data` group: its `source` key picks one of these."""

from collections.abc import Callable

from ctgrad.app.settings import Config
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.sources.file import FileSource
from ctgrad.app.sources.reconstructed import ReconstructedSource
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.app.sources.spectral import image_source
from ctgrad.errors import check_choice

__all__ = ["Data", "Source", "open_source"]

SOURCES: dict[str, Callable[[Config], Source]] = {
    "file": FileSource,
    "image": image_source,
    "phantom": PhantomSource,
    "reconstructed": ReconstructedSource,
}


def open_source(config: Config) -> Source:
    check_choice("data.source", config["data"]["source"], SOURCES)
    return SOURCES[config["data"]["source"]](config)
