"""Fixtures for all tests."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def samples() -> Path:
    """The folder of sample scans, which keep their own licences and are not in the repository."""
    folder = os.environ.get("CTGRAD_SAMPLE_DATA")
    if not folder:
        pytest.skip("CTGRAD_SAMPLE_DATA is not set to the folder of sample scans")
    return Path(folder)
