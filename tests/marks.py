"""Marks for single cases of a test."""

import pytest


def slow(*values, id=None):
    """A case that the README's test command leaves to `pytest -m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def slow_but(quick, names):
    """Each of `names` as a case, which is slow unless it is one of `quick`."""
    return [name if name in quick else slow(name) for name in names]
