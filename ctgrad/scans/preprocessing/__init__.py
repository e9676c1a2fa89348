"""From a detector's readings to line integrals."""

from ctgrad.scans.preprocessing.settings import Preprocessing

__all__ = ["Preprocessing"]  # pickles of format 1 look for it here
