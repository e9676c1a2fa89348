"""Printing that outlives its reader."""

import os
import sys
from collections.abc import Iterable


def say(lines: Iterable[str]) -> None:
    """If the pipe is closed, as `head` closes it, the run goes on in silence."""
    for line in lines:
        try:
            print(line, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
