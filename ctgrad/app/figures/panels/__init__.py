"""The figure's last rows. Each module offers panels for what it recognises in an outcome."""

from collections.abc import Callable
from typing import Any

from ctgrad.app.figures.panels import convergence, hardening, masks, spectral
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config


def panels(outcome: Outcome, config: Config) -> list[Callable[[Any], None]]:
    """Functions that each draw on one Matplotlib axes."""
    modules = convergence, masks, hardening, spectral
    return [panel for module in modules for panel in module.panels(outcome, config)]
