"""The entry point: `ctgrad …`, or `python run.py …` in a checkout.

Help and the version need neither Hydra nor torch, which take seconds to import.
"""

import sys

import ctgrad
from ctgrad.app import console, manual


def main() -> None:
    if "--version" in sys.argv[1:]:
        console.say([f"ctgrad {ctgrad.__version__}"])
    elif {"-h", "--help"} & {*sys.argv[1:]}:
        console.say([manual.text()])
    else:
        from ctgrad.app import cli

        cli.main()
