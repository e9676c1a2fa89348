"""What goes on beside a solve: the progress bar, TensorBoard, checkpoints and Ctrl-C."""

import contextlib
import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ctgrad.app.devices import RANK
from ctgrad.app.figures.pictures import middle, scaled
from ctgrad.solvers.engine.loop import Progress

_IMAGE_EVERY = 50  # iterations


class Interrupted(KeyboardInterrupt):
    """A stop that was asked for, after which the work so far has been saved."""

    def __init__(self, signal_number: int, message: str) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect the first SIGINT or SIGTERM in a list. A second one stops the run at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if received:
            raise Interrupted(number, "stopped at once; the last checkpoint is kept")
        received.append(number)

    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def stop_if_asked(signals: list[int], folder: Path) -> None:
    if signals:
        command = f"ctgrad resume={shlex.quote(str(folder))}"
        raise Interrupted(signals[0], f"the work so far is saved. To go on: {command}")


def board(folder: Path) -> Any:
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / "tensorboard"))


def bar(total: int, label: str, unit: str = "it") -> tqdm:
    """Shown on a terminal only, and by the first rank only."""
    return tqdm(total=total, desc=label, unit=unit, leave=False, disable=bool(RANK) or None)


class Watcher:
    """A solve's callback. It calls `save` every so many `seconds`, and when a signal has come."""

    def __init__(
        self, progress: tqdm, writer: Any, seconds: float, save: Callable[[Progress], None],
        signals: list[int], images: bool = True,
    ) -> None:  # fmt: skip
        self.bar, self.writer, self.seconds, self.save = progress, writer, seconds, save
        self.signals, self.saved_at = signals, time.monotonic()
        self.images = images  # making one may project, which a rank of several cannot do alone

    def __call__(self, progress: Progress) -> None:
        self.bar.set_postfix_str(f"change {progress.change:.1e}", refresh=False)
        self.bar.update(progress.iteration - self.bar.n)
        if self.writer is not None:
            self.writer.add_scalar("change", progress.change, progress.iteration)
            self.writer.add_scalar("objective", progress.objective, progress.iteration)
            if self.images and progress.iteration % _IMAGE_EVERY == 0:
                log_image(self.writer, "image", progress.image(), progress.iteration)
        if self.signals or time.monotonic() - self.saved_at >= self.seconds:
            self.save(progress)
            self.saved_at = time.monotonic()


def log_image(writer: Any, name: str, image: Any, step: int) -> None:
    writer.add_image(name, scaled(middle(image)), step, dataformats="HW")
