"""The papers' algorithms as they are printed, for use as baselines.

Each has its paper's scheme, start and parameters. Only misprints and units are changed. The solvers
of the same names in `ctgrad` are faster, and choose their parameters from the scan.
"""

from ctgrad.published.few_views import ADM
from ctgrad.published.fractional import FixedPointProximity
from ctgrad.published.hardening import CPLS, MAC
from ctgrad.published.metal import FSPDHG, PrePDHG

__all__ = ["ADM", "CPLS", "FSPDHG", "MAC", "FixedPointProximity", "PrePDHG"]
