"""Read the next part of a run, and write the last, while this one is solved."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Pipeline:
    """Without `overlap`, each step is taken when it is asked for."""

    def __init__(self, load: Callable[[Any], Any], parts: Sequence[Any], overlap: bool) -> None:
        self.load, self.parts, self.overlap = load, list(parts), overlap and len(parts) > 1
        self._threads = ThreadPoolExecutor(2, "ctgrad")
        self._reading: Future[Any] | None = None
        self._writing: Future[None] | None = None

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()
        if self._writing is not None:
            self._writing.result()

    def read(self) -> Any:
        """The data of the next part."""
        part = self.parts.pop(0)
        data = self.load(part) if self._reading is None else self._reading.result()
        ahead = self.overlap and self.parts
        self._reading = self._threads.submit(self.load, self.parts[0]) if ahead else None
        return data

    def write(self, store: Callable[[], None]) -> None:
        if self._writing is not None:
            self._writing.result()
        if self.overlap:
            self._writing = self._threads.submit(store)
        else:
            store()
