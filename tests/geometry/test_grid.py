"""Grids as values, and where their pixels are."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch

from ctgrad import Grid, InputError


def test_is_an_immutable_value_that_prints_as_its_constructor_call():
    grid = Grid([np.int64(3), 4], np.float32(0.5))
    assert grid == Grid((3, 4), (0.5, 0.5)) == eval(repr(grid)) == pickle.loads(pickle.dumps(grid))
    assert len({grid, Grid((3, 4), torch.tensor(0.5)), Grid((4, 3), 0.5), Grid((3, 4))}) == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid.shape = (5, 5)


def test_x_grows_with_the_column_y_falls_with_the_row_and_z_grows_with_the_slice():
    x, y, z = Grid((2, 3, 4), (5.0, 2.0, 1.0)).coordinates()
    assert x.tolist() == [-1.5, -0.5, 0.5, 1.5]
    assert y.tolist() == [[2.0], [0.0], [-2.0]]
    assert z.tolist() == [[[-2.5]], [[2.5]]]


def test_millimetres_and_indices():
    grid, point = Grid((2, 3, 4), (5.0, 2.0, 1.0)), torch.tensor([1.5, 2.0, -2.5])
    assert grid.to_index(point).tolist() == [-0.5, -1.0, 1.5]
    assert torch.equal(grid.to_world(grid.to_index(point)), point)
    assert (grid.ndim, grid.size, grid.extent) == (3, 24, (10.0, 6.0, 4.0))
    assert grid.refined(2) == Grid((4, 6, 8), (2.5, 1.0, 0.5))


@pytest.mark.parametrize(
    ("shape", "spacing", "words"),
    [
        (256, 1.0, r"\(H, W\) or \(D, H, W\)"),
        ((4,), 1.0, r"\(H, W\) or \(D, H, W\)"),
        ((4, 0), 1.0, "at least 1"),
        ((4, 4.5), 1.0, "whole number"),
        ((4, True), 1.0, "whole number"),
        ((4, 40_000), 1.0, "at most 32768"),
        ((4, 4), (1.0, 1.0, 1.0), "one number or 2"),
        ((4, 4), 0.0, "above 0"),
        ((4, 4), (1.0, -1.0), "above 0"),
        ((4, 4), float("nan"), "finite"),
        ((4, 4), None, "finite"),
    ],
)
def test_a_grid_that_cannot_be_is_refused(shape, spacing, words):
    with pytest.raises(InputError, match=words):
        Grid(shape, spacing)
