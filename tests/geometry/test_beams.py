"""Beams as values, their conventions, and the mistakes that they refuse."""

import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import ctgrad
from ctgrad import ConeBeam, FanBeam, Grid, InputError, ParallelBeam, Projector, VectorBeam
from ctgrad.geometry.rays import arc_step, projection_matrices, ray_frames
from tests.scenes import SCENES, distance, noise

beams = pytest.mark.parametrize("beam", [beam for beam, _ in SCENES.values()], ids=SCENES)


def close(tensor, expected):
    torch.testing.assert_close(tensor, torch.tensor(expected, dtype=torch.float64))


@beams
def test_is_an_immutable_value_that_prints_as_its_constructor_call(beam):
    copies = [eval(repr(beam), vars(ctgrad)), copy.deepcopy(beam), pickle.loads(pickle.dumps(beam))]
    assert {beam, *copies} == {beam}
    assert beam != beam[1:]
    with pytest.raises(dataclasses.FrozenInstanceError):
        beam.bins = 3


def test_even_angles_print_as_their_count():
    assert repr(ParallelBeam(4, 9)) == "ParallelBeam(angles=4, bins=9, center=4.0)"


def test_keeps_its_own_copy_of_an_array():
    angles = np.array([0.0, 1.0])
    beam = ParallelBeam(angles, 9)
    angles[0] = 5
    beam.to_vectors().zero_()
    assert beam == ParallelBeam([0, 1], 9) == ParallelBeam(torch.tensor([0, 1]), 9)


@beams
@pytest.mark.parametrize("views", [np.s_[::2], np.s_[::-1], [4, 0, 0], 3, -1, torch.tensor([1, 2])])
def test_slices_by_view(beam, views):
    part, vectors = beam[views], beam.to_vectors().numpy()
    assert (type(part), part.detector) == (type(beam), beam.detector)
    expected = vectors[views].reshape(-1, *vectors.shape[1:])
    np.testing.assert_allclose(part.to_vectors(), expected, atol=1e-12)


def test_a_slice_of_no_views_is_refused():
    with pytest.raises(InputError, match="none of the 4 views"):
        ParallelBeam(4, 9)[7:]


def test_a_count_spans_half_a_turn_for_parallel_rays_and_a_whole_one_otherwise():
    close(ParallelBeam(4, 9).angles / math.pi, [0, 0.25, 0.5, 0.75])
    close(FanBeam(4, 9, 1, 50, 80).angles / math.pi, [0, 0.5, 1, 1.5])
    close(ConeBeam(4, 5, 9, 1, 50, 80).angles / math.pi, [0, 0.5, 1, 1.5])
    assert ConeBeam(4, 5, 9, 1, 50, 80).shape == (4, 5, 9)


def test_source_and_bins_lie_where_the_conventions_say():
    sin, cos = math.sin(0.4), math.cos(0.4)
    fan = [[50 * sin, -50 * cos], [-30 * sin, 30 * cos], [2 * cos, 2 * sin]]
    close(FanBeam([0.4], 9, 2, 50, 80).to_vectors(), [fan])
    close(ParallelBeam([0.4], 9, 2).to_vectors(), [[[-sin, cos], [0, 0], fan[2]]])
    cone = ConeBeam([0.4], 5, 9, 2, 50, 80, row_size=3)
    close(cone.to_vectors(), [[*([*each, 0] for each in fan), [0, 0, 3]]])


def test_a_helix_rises_by_its_pitch_in_a_turn():
    vectors = ConeBeam([-math.pi, 0, 2 * math.pi], 5, 9, 2, 50, 80, pitch=6).to_vectors()
    close(vectors[:, :2, 2], [[-3, -3], [0, 0], [6, 6]])


@pytest.mark.parametrize(
    "beam",
    [
        ParallelBeam(5, 9, 1.5, center=2),
        FanBeam(5, 9, 1.5, 50, 80, center=2),
        FanBeam(5, 9, 1.5, 50, 80, center=2, curved=True),
        ConeBeam(5, 7, 9, 1.5, 50, 80, center=2, center_row=5, roll=0.1, tilt=0.2, yaw=0.3),
    ],
    ids=lambda beam: f"{beam.kind} {beam.ndim}D",
)
def test_the_axis_projects_to_center(beam):
    origin, direction = (part[..., 2, :] for part in beam.rays())
    if beam.ndim == 3:
        origin, direction = origin[:, 5], direction[:, 5]
    assert (origin - direction * (origin * direction).sum(-1, keepdim=True)).abs().max() < 1e-12


def test_a_curved_detector_has_equal_angles_between_its_bins():
    _, direction = FanBeam([0.0], 5, 8, 50, 80, curved=True).rays()
    close(torch.atan2(*direction[0].T), [-0.2, -0.1, 0, 0.1, 0.2])


def test_the_sense_of_yaw_tilt_and_roll():
    def panel(**turn):  # at angle 0 the source is at −y
        return ConeBeam([0.0], 5, 9, 1, 50, 80, **turn).to_vectors()[0, 2:]

    sin, cos = math.sin(0.1), math.cos(0.1)
    close(panel(yaw=0.1), [[cos, -sin, 0], [0, 0, 1]])
    close(panel(tilt=0.1), [[1, 0, 0], [0, sin, cos]])
    close(panel(roll=0.1), [[cos, 0, sin], [-sin, 0, cos]])


def test_a_bright_voxel_lands_on_the_bin_and_row_that_the_conventions_say():
    x = torch.zeros(5, 5, 5)
    x[3, 0, 3] = 1  # x = 1, y = 2, z = 1
    y = Projector(ParallelBeam([0, math.pi / 2], 5, rows=5), Grid((5, 5, 5)))(x)
    assert (y > 0.5).nonzero().tolist() == [[0, 3, 3], [1, 3, 4]]


@pytest.mark.parametrize("scene", [name for name in SCENES if name != "curved"])
def test_a_point_on_a_ray_projects_to_that_rays_bin(scene):
    beam = SCENES[scene][0]
    origin, direction = (part.flatten(1, -2)[:, 1] for part in beam.rays())
    points = torch.nn.functional.pad(origin + 33 * direction, (0, 1), value=1.0)
    matrices = projection_matrices(ray_frames(beam.to_vectors(), beam.kind), beam.kind)
    image = (matrices @ points[..., None])[..., 0]
    expected = [1 - (beam.bins - 1) / 2, -(beam.detector[0] - 1) / 2][: beam.ndim - 1]
    found = image[:, 1:] / image[:, :1]
    if beam.kind == "curved" and beam.ndim == 3:
        frames = ray_frames(beam.to_vectors(), beam.kind)
        ahead, up = frames[:, 1, 0], frames[:, 1, 2]
        level, step = (ahead * up).sum(-1) / up.square().sum(-1), arc_step(frames)
        angle = (found[:, 0] * step).atan()
        found = torch.stack([angle / step, (found[:, 1] + level) * angle.cos() - level], 1)
    close(found, [expected] * beam.views)


@beams
def test_its_vectors_describe_the_same_scan(beam):
    options = (beam.bins, *beam.detector[:-1]), {beam.kind: True} if beam.kind != "flat" else {}
    for vectors in (beam.to_vectors(), beam.to_vectors().flatten(1).numpy()):
        assert VectorBeam(vectors, *options[0], **options[1]) == beam


def test_the_default_grid_is_the_field_of_view_at_the_detectors_resolution():
    assert ParallelBeam(9, 40, 0.5).default_grid() == Grid((40, 40), 0.5)
    assert ParallelBeam(9, 40, 0.5, center=9.5).default_grid() == Grid((60, 60), 0.5)
    side = round(2 * 100 * math.sin(math.atan(40 / 200)))
    assert FanBeam(9, 40, 2, 100, 200).default_grid() == Grid((side, side), 1.0)
    cone = ConeBeam(9, 10, 40, 2, 100, 200, row_size=3)
    assert cone.default_grid() == Grid((10, side, side), (1.5, 1.0, 1.0))
    helix = ConeBeam([-2 * math.pi, 0, 2 * math.pi], 10, 40, 2, 100, 200, pitch=15)
    assert helix.default_grid().shape[0] == 40


def test_a_parameter_stays_itself_and_gets_its_gradient():
    center, x = nn.Parameter(torch.tensor(11.3, dtype=torch.float64)), noise(11, 18)

    def loss(center):
        A = Projector(FanBeam(9, 25, 1.4, 40, 70, center), Grid((11, 18)), "reference")
        return A(x).square().sum()

    assert FanBeam(9, 25, 1.4, 40, 70, center)[::2].center is center
    slope = (loss(11.3 + 1e-7) - loss(11.3 - 1e-7)) / 2e-7
    assert distance(torch.autograd.grad(loss(center), center)[0], slope) < 1e-6


SIDEWAYS = [[[0, -50], [0, 30], [0, 1]]]
MISTAKES = [
    (lambda: ParallelBeam(0, 9), "count of angles must be a whole number"),
    (lambda: ParallelBeam(2.5, 9), "count of angles must be a whole number"),
    (lambda: ParallelBeam([], 9), "at least one view"),
    (lambda: ParallelBeam([0, math.nan], 9), "no NaN"),
    (lambda: ParallelBeam([[0, 1]], 9), "flat sequence"),
    (lambda: ParallelBeam("all", 9), "array of numbers"),
    (lambda: ParallelBeam(4, 9.0), "bins must be a whole number"),
    (lambda: ParallelBeam(4, 9, -1), "bin_size must be above 0"),
    (lambda: ParallelBeam(4, 9, center=math.inf), "center must be a finite number"),
    (lambda: ParallelBeam(4, 9, tilt=0.1), "need rows"),
    (lambda: FanBeam(4, 9, 1, 80, 50), "swapped"),
    (lambda: FanBeam(4, 9, 1, None, 50), "source_to_axis must be a finite number"),
    (lambda: FanBeam(4, 900, 1, 0.5, 0.9, curved=True), "same unit"),
    (lambda: ConeBeam(4, None, 9, 1, 50, 80), "rows must be a whole number"),
    (lambda: ConeBeam(4, 5, 9, 1, 50, 80, row_size=0), "row_size must be above 0"),
    (lambda: VectorBeam(np.ones((4, 12)), 9), "without rows"),
    (lambda: VectorBeam(np.ones((4, 6)), 9, rows=3), "with rows"),
    (lambda: VectorBeam(SIDEWAYS, 9), "view 0 is impossible"),
    (lambda: VectorBeam(np.zeros((1, 6)), 9), "view 0 is impossible"),
    (lambda: VectorBeam(SIDEWAYS, 9, parallel=True, curved=True), "parallel rays cannot"),
    (lambda: ConeBeam(4, 5, 9, 1, 50, 80, yaw=0.1, curved=True), "no yaw"),
    (lambda: Projector(Grid((4, 4)), ParallelBeam(4, 9)), "a beam and then a Grid"),
    (lambda: Projector(ParallelBeam(4, 9), Grid((4, 4, 4))), "2D beam cannot scan the 3D"),
    (lambda: Projector(FanBeam(4, 9, 1, 0.5, 0.9), Grid((9, 9))), "source passes through"),
    (lambda: Projector(ParallelBeam(4, 9, center=500), Grid((9, 9))), "no ray meets"),
]


@pytest.mark.parametrize(("make", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize(
    "angles",
    [np.arange(180), np.linspace(0, 360, 721), np.linspace(-60, 60, 41), np.arange(0, 200, 0.37)],
)
def test_angles_that_are_plainly_degrees_get_a_warning(angles):
    with pytest.warns(UserWarning, match="look like degrees") as caught:
        ParallelBeam(angles, 8)
        FanBeam(angles, 8, 1.0, 40, 70)
    assert [each.filename for each in caught] == [__file__] * 2


@pytest.mark.filterwarnings("error")
def test_many_turns_and_golden_angles_get_none():
    golden = np.arange(300) * np.pi * (5**0.5 - 1) / 2
    for angles in (golden, np.linspace(-9, 9, 400), np.arange(5000) * 2 * np.pi / 120):
        assert ParallelBeam(angles, 8).views == len(angles)
