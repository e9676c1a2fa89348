"""The entry point: `ctgrad …`, or `python run.py …` in a checkout.

Help and the version need neither Hydra nor torch, which take seconds to import.
"""

import gc
import sys

import ctgrad
from ctgrad.app import console, manual

_YOUNG = 50_000  # new objects between collections


def main() -> None:
    if "--version" in sys.argv[1:]:
        console.say([f"ctgrad {ctgrad.__version__}"])
    elif {"-h", "--help"} & {*sys.argv[1:]}:
        console.say([manual.text()])
    else:
        from ctgrad.app import cli

        # Imports make a million objects that all last, and each full collection would visit them.
        gc.set_threshold(_YOUNG)
        try:
            cli.main()
        finally:
            gc.freeze()  # likewise at the exit
