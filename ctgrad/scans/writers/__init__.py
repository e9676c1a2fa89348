"""Images to files."""

from ctgrad.scans.writers.images import write_image

__all__ = ["write_image"]
