"""Helices, C-arms, matrices and laminography, against exact line integrals through ellipsoids."""

import functools
import math

import numpy as np
import pytest
import torch
from pydicom import Dataset, FileMetaDataset, dcmread, uid
from scipy import io

import ctgrad
from ctgrad import ConeBeam, Grid, InputError, Projector, VectorBeam, fbp
from ctgrad.analytic.redundancy import doubt
from ctgrad.scans import prepare, read_image
from tests.scans.ct_pd import Scanner

BODY = [(0.02, (0, 0, 0), (150, 110, 900)), (0.02, (70, 40, 8), (25, 25, 20))]


def integrals(start, end, parts=BODY):
    start, way, total = np.asarray(start), np.asarray(end - start), 0
    way = way / np.linalg.norm(way, axis=-1, keepdims=True)
    for value, centre, radii in parts:
        p, q = (start - centre) / radii, way / radii
        a, b, c = (q * q).sum(-1), (p * q).sum(-1), (p * p).sum(-1) - 1
        total = total + 2 * value * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total.astype("f4")


def scanned(beam, parts=BODY):
    origin, direction = (each.numpy() for each in beam.rays())
    return integrals(origin, origin + direction, parts)


def error_hu(image, grid, parts=BODY):
    """The RMS, two pixels and more from any edge."""
    points = np.stack(np.broadcast_arrays(*(each.numpy() for each in grid.coordinates())), -1)
    depths = [(np.linalg.norm((points - c) / r, axis=-1) - 1) * min(r) for _, c, r in parts]
    truth = sum(part[0] * (depth < 0) for part, depth in zip(parts, depths, strict=True))
    clear = (np.abs(depths) > 2 * grid.spacing[-1]).all(0) & (truth > 0)
    assert len(np.unique(truth[clear])) == len(parts)
    return 1000 * np.sqrt(np.mean((np.asarray(image) - truth)[clear] ** 2)) / 0.02


def clinical(seed, turns=3.0):
    rng, views = np.random.default_rng(seed), 160
    spots = [[(0, 0, 0)], [(-0.004, 0, 0), (0.004, 0, 0)], [(0, -1.5, -3), (0, 1.5, 3)]][seed % 3]
    progress = np.arange(turns * views) / views - turns / 2
    angles = rng.uniform(0, 6) + rng.choice([-2, 2]) * np.pi * progress
    heights = rng.choice([-1, 1]) * rng.uniform(35, 55) * progress
    return Scanner(
        angles, heights, 12, 80, 8.5, 8.0, (40.5 + rng.uniform(-1.3, 1.3), 6.5), shifts=spots
    )


def written(folder, scanner, **options):
    scanner.write(folder, integrals(*scanner.rays()), **options)
    return folder


@pytest.mark.parametrize("seed", range(3))
def test_a_clinical_helix_comes_out_as_dicom_in_hounsfield_units(seed, app, tmp_path):
    folder = written(tmp_path / "raw", clinical(seed), explicit=seed == 1)
    run = app("data=file", f"data.path={folder}", "algo=fbp")
    image, grid = np.load(run / "reconstruction.npy"), prepare(folder).grid
    assert error_hu(image, grid) < 25
    series = read_image(run / "reconstruction.dcm").values
    assert np.abs(series - 1000 * (image / 0.02 - 1)).max() < 0.6


@pytest.mark.slow
def test_a_helix_in_slabs_reads_only_the_views_that_it_needs(app, tmp_path, monkeypatch):
    folder = written(tmp_path / "raw", clinical(1, turns=8))
    keys = "data=file", f"data.path={folder}", "algo=fbp"
    whole, lengths, read = (
        np.load(app(*keys) / "reconstruction.npy"),
        [],
        ctgrad.scans.Prepared.read,
    )

    def counted(*arguments, **options):
        lengths.append(len(found := read(*arguments, **options)))
        return found

    monkeypatch.setattr(ctgrad.scans.Prepared, "read", counted)
    parts = np.load(app(*keys, "memory_gb=0.1", into="slabs") / "reconstruction.npy")
    assert max(lengths) < 8 * 160
    assert np.sqrt(np.mean((parts - whole) ** 2)) < 0.01 * 0.02


def test_missing_and_mixed_projections_are_named(tmp_path):
    scanner = clinical(0, turns=0.05)
    folder = written(tmp_path / "raw", scanner)
    (folder / "again.dcm").write_bytes((folder / "3.dcm").read_bytes())
    with pytest.raises(InputError, match="both projection 3"):
        prepare(folder)
    (folder / "again.dcm").unlink()
    (folder / "4.dcm").unlink()
    with pytest.raises(InputError, match="lacks projections 4 to 4"):
        prepare(folder)
    written(folder, scanner, prefix="other")
    with pytest.raises(InputError, match="these DICOM series"):
        prepare(folder)
    key = dcmread(folder / "other1.dcm").SeriesInstanceUID
    with pytest.raises(InputError, match=r"geometry\.center does not apply"):
        prepare(folder, key=key, center=30)
    assert prepare(folder, key=key).beam.views == 8


def test_a_pitch_too_large_for_the_rows_is_refused():
    beam = ConeBeam(torch.arange(200) * 0.1, 4, 32, 2.0, 100, 200, pitch=9, curved=True)
    with pytest.raises(InputError, match="no slice is seen from all sides"):
        fbp(torch.zeros(beam.shape), Projector(beam, Grid((8, 16, 16))))


def test_the_curved_projector_and_fdk_match_exact_integrals():
    center, pitch = (47.2, 9.8), 7.0
    scanner = Scanner(np.arange(120) * np.pi / 60, np.zeros(120), 20, 96, pitch, pitch, center)
    exact = integrals(*scanner.rays())[:, :, ::-1].copy()  # its source starts on the other side
    angles = scanner.angles + np.pi
    beam = ConeBeam(angles, 20, 96, pitch, 595, 1085.6, 96 - center[0], None, 8.8, curved=True)
    assert np.abs(scanned(beam) - exact).max() < 5e-3
    A = Projector(beam, Grid((12, 80, 80), 4.0))
    assert error_hu(fbp(torch.from_numpy(exact), A), A.grid) < 20


def flexing(seed=0):
    vectors = ConeBeam(150, 24, 72, 8.0, 700, 1100, center=37.0).to_vectors()
    phase = torch.arange(150) * (math.pi / 75) + seed
    vectors[:, 1] += 6 * phase.sin()[:, None] * vectors[:, 2] / 8 + 4 * phase.cos()[:, None] / 3
    vectors[:, :2, 2] += phase.sin()[:, None] * torch.tensor(
        [7.0, -4.0]
    )  # it nods about the origin
    return VectorBeam(vectors, 72, 24)


def matrices_of(beam):
    source, middle, across, up = beam.to_vectors().numpy().transpose(1, 0, 2)
    corner = middle - (beam.bins - 1) / 2 * across - (beam.rows - 1) / 2 * up
    inverse = np.linalg.inv(np.stack([across, up, corner - source], -1))
    return np.concatenate([inverse, -inverse @ source[..., None]], -1)


@pytest.mark.parametrize("columns", [4, 12])
def test_matrices_of_any_scale_and_sign_give_the_image(columns, app, tmp_path):
    beam, grid = flexing(columns), Grid((8, 56, 64), 5.0)
    scales = np.random.default_rng(0).normal(size=(150, 1, 1))
    np.savetxt(tmp_path / "matrices.txt", (matrices_of(beam) * scales).reshape(-1, columns))
    np.save(tmp_path / "scan.npy", scanned(beam))
    keys = "geometry=matrices", "geometry.matrices_file=matrices.txt", "grid.size=[8,56,64]"
    run = app("data=file", "data.path=scan.npy", "algo=fbp", *keys, "grid.spacing=5")
    assert error_hu(np.load(run / "reconstruction.npy"), grid) < 25


def test_matrices_as_matlab_stacks_them_or_with_a_counter_give_the_same_beam(tmp_path):
    matrices = matrices_of(beam := flexing())
    np.save(tmp_path / "scan.npy", scanned(beam))
    io.savemat(tmp_path / "P.mat", {"P": np.moveaxis(matrices, 0, 2)})
    np.savetxt(tmp_path / "P.csv", np.c_[range(150), matrices.reshape(-1, 12)], delimiter=",")
    expected = ctgrad.from_matrices(matrices, 24, 72).to_vectors()
    read = functools.partial(prepare, tmp_path / "scan.npy", "matrices", truncated=False)
    for name in ("P.mat", "P.csv"):
        assert torch.allclose(read(matrices_file=tmp_path / name).beam.to_vectors(), expected)
    np.savetxt(tmp_path / "cut.txt", np.c_[range(150), matrices.reshape(-1, 12)[:, :11]])
    with pytest.raises(InputError, match="150 × 11 numbers beside its counter"):
        read(matrices_file=tmp_path / "cut.txt")
    np.savetxt(tmp_path / "few.txt", matrices[1:].reshape(-1, 4))
    with pytest.raises(InputError, match="for 149 views, and the scan has 150"):
        read(matrices_file=tmp_path / "few.txt")


HELIX = {"bin_size": 2.0, "source_to_axis": 200, "source_to_detector": 400, "pitch": 12.0}
HELIX |= {"arc_deg": 2880.0, "start_deg": -1440.0}


def inside_air(folder, seed=0, lost=()):
    """The helix sees only air before and after the object."""
    angles = np.radians(np.arange(-1440, 1440, 4))
    beam = ConeBeam(angles, 12, 56, 2.0, 200, 400, pitch=12.0)
    y = scanned(beam, [(0.02, (1, -1, 0), (18, 18, 25)), (0.03, (9, 5, 4), (4, 4, 4))])
    y += np.random.default_rng(seed).normal(0, 0.001 * seed, y.shape).astype("f4")
    y[list(lost)] = 0
    np.save(folder / "scan.npy", y)
    return folder / "scan.npy"


@pytest.mark.parametrize("seed", [0, 1, 20])
def test_a_helix_keeps_its_views_of_air_and_gets_no_warning(seed, tmp_path):
    scan = prepare(inside_air(tmp_path, seed), "cone", **HELIX)
    assert scan.beam.views == 720
    assert not [each for each in scan.findings if each.doubtful]


def test_a_lost_view_of_a_helix_is_still_left_out(tmp_path):
    scan = prepare(inside_air(tmp_path, lost=(350, 351)), "cone", **HELIX)
    assert scan.sample.used()["data.skip_views"] == (350, 351)


@pytest.mark.parametrize("wrong", [{"pitch": -12.0}, {"arc_deg": 360.0}])
def test_a_helix_that_is_stated_wrongly_gets_a_warning(wrong, tmp_path):
    findings = prepare(inside_air(tmp_path), "cone", **HELIX | wrong).findings
    assert any(each.doubtful and "geometry.pitch" in each.evidence for each in findings)


def test_an_arc_given_in_radians_moves_neither_the_axis_nor_the_views(tmp_path):
    parts = [(0.02, (1, -1, 0), (18, 18, 18)), (0.03, (9, 5, 4), (4, 4, 4))]
    parts += [(0.01, (-8, 3, -6), (3, 3, 3))]
    np.save(tmp_path / "scan.npy", scanned(ConeBeam(120, 48, 56, 2.0, 200, 400), parts))
    keys = HELIX | {"pitch": None, "start_deg": 0.0, "arc_deg": 6.283}
    scan = prepare(tmp_path / "scan.npy", "cone", **keys)
    assert scan.beam.center == 27.5 and not scan.sample.used()["data.align"]


@pytest.mark.parametrize(("center", "wrong"), [(1.2, True), (2.0, False), (53.8, True)])
def test_fbp_doubts_an_axis_at_the_very_end_just_where_it_fails(center, wrong):
    A = Projector(ctgrad.FanBeam(360, 56, 2.0, 224, 448, center=center), Grid((48, 48)))
    image = fbp(ctgrad.phantoms.Ellipse((1, -1), (18, 18)).chords(A.beam), A)
    assert ((image[18:30, 18:30] - 1).abs().max() > 0.05) == wrong == bool(doubt(A))


def test_a_singular_matrix_is_named():
    matrices = matrices_of(flexing())
    matrices[7, 2, :3] = 0
    with pytest.raises(InputError, match="view 7 is singular"):
        ctgrad.from_matrices(matrices, 24, 72)


# As itk-rtk 2.7 writes AddProjection(500, 800, 30, 4, -3, 5, 2, 1, -2), twice.
RTK = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>500</SourceToIsocenterDistance>
    <SourceToDetectorDistance>800</SourceToDetectorDistance>
    <SourceOffsetX>1</SourceOffsetX>
    <SourceOffsetY>-2</SourceOffsetY>
    <ProjectionOffsetX>4</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <InPlaneAngle>2</InPlaneAngle>
    <OutOfPlaneAngle>5</OutOfPlaneAngle>
  <Projection>
    <GantryAngle>30</GantryAngle>
    <Matrix>
        -695.109244275929   -27.5518876366385    395.060795333838                2300
        -10.1638820016467   -796.557430301106   -73.4435547529885               -2100
        0.498097349045873 -0.0871557427476582   0.862729915662821                -500
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>30</GantryAngle>
    <Matrix>
        -695.109244275929   -27.5518876366385    395.060795333838                2300
        -10.1638820016467   -796.557430301106   -73.4435547529885               -2100
        0.498097349045873 -0.0871557427476582   0.862729915662821                -500
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
"""


def test_rtks_xml_places_the_source_and_the_pixels(tmp_path):
    (tmp_path / "geometry.xml").write_text(RTK)
    header = "NDims = 3\nDimSize = 6 4 2\nElementType = MET_FLOAT\nElementSpacing = 2 3 1\n"
    header += "Offset = -7 -4 0\nElementDataFile = LOCAL\n"
    (tmp_path / "views.mha").write_bytes(header.encode() + np.zeros(48, "f4").tobytes())
    keys = {"matrices_file": tmp_path / "geometry.xml", "values": "line_integrals"}
    source, middle, across, up = prepare(
        tmp_path / "views.mha", "vectors", **keys
    ).beam.to_vectors()[0]
    places = [[249.889, -45.5343, 430.6821], [-152.1236, 19.0733, -257.978]]  # as RTK has them
    found = torch.stack([source, middle - 2.5 * across - 1.5 * up])[:, [0, 2, 1]]
    assert np.allclose(found.numpy() * [1, 1, -1], places, atol=1e-3)
    (tmp_path / "geometry.xml").write_text(RTK.replace("RTKGEOMETRY>", 'a [<!ENTITY b "c">]>'))
    with pytest.raises(InputError, match="entities"):
        prepare(tmp_path / "views.mha", "vectors", **keys)


@pytest.mark.parametrize("cranial", [0, 6])
def test_a_c_arm_sweep_comes_out_the_right_way_round(cranial, tmp_path):
    primary, secondary = (
        np.radians(np.arange(110) * 2.0 - 110)[:, None, None, None],
        np.radians(cranial),
    )
    left, front, feet = np.eye(3)
    level = np.sin(primary) * left + np.cos(primary) * front  # to the detector: LAO is positive
    ahead = level * np.cos(secondary) - feet * np.sin(secondary)
    across = np.cos(primary) * left - np.sin(primary) * front
    down = feet * np.cos(secondary) + level * np.sin(secondary)
    pixels = (np.arange(72) - 35.5)[:, None] * across + (np.arange(32) - 15.5)[:, None, None] * down
    counts = 5e4 * np.exp(-integrals(-750 * ahead, 450 * ahead + 8 * pixels))
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    file.update({
        "SOPClassUID": uid.XRayAngiographicImageStorage, "SOPInstanceUID": uid.generate_uid(),
        "Modality": "XA", "NumberOfFrames": 110, "Rows": 32, "Columns": 72, "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2", "BitsAllocated": 16, "BitsStored": 16,
        "HighBit": 15, "PixelRepresentation": 0, "ImagerPixelSpacing": [8, 8],
        "DistanceSourceToDetector": 1200, "DistanceSourceToPatient": 750,
        "PositionerPrimaryAngle": -110, "PositionerPrimaryAngleIncrement": 2,
        "PositionerSecondaryAngle": cranial, "PixelData": counts.round().astype("<u2").tobytes(),
    })  # fmt: skip
    file.save_as(tmp_path / "sweep.dcm", enforce_file_format=True)
    scan = prepare(tmp_path / "sweep.dcm", grid=Grid((6, 56, 64), 5.0))
    assert error_hu(fbp(scan.sinogram, scan.projector), scan.grid) < 40


@pytest.mark.parametrize("keys", [{}, {"binning": 2}, {"rows": "3:20"}], ids=str)
def test_vectors_of_a_wide_object_give_what_its_cone_gives(keys, tmp_path):
    beam = ConeBeam(120, 24, 49, 8.0, 700, 1100)
    np.save(tmp_path / "scan.npy", scanned(beam))
    np.savetxt(tmp_path / "vectors.txt", beam.to_vectors().reshape(-1, 12))
    cone = {"kind": "cone", "bin_size": 8, "source_to_axis": 700, "source_to_detector": 1100}
    images = []
    for geometry in (
        cone | {"center": 24},
        {"kind": "vectors", "vectors_file": tmp_path / "vectors.txt"},
    ):
        scan = prepare(tmp_path / "scan.npy", geometry, Grid((16, 40, 40), 5.0), **keys)
        assert scan.wide and scan.long
        images.append(fbp(scan.sinogram, scan.projector))
    assert torch.allclose(*images, atol=1e-4)


PLATE = [(0.01, (0, 0, 0), (18, 18, 5)), (0.05, (6, 4, 0), (3, 3, 3))]


@pytest.mark.parametrize("distances", [(), (200, 400)], ids=["parallel", "cone"])
def test_laminography_gives_one_image_with_any_panel(distances, app, tmp_path):
    images, keys = [], ["geometry.slant_deg=50", "grid.size=[12,40,40]", "grid.spacing=1"]
    keys += [f"geometry.bin_size={1 + len(distances) / 2}"]
    keys += [
        f"geometry.source_to_{n}={d}" for n, d in zip(("axis", "detector"), distances, strict=False)
    ]
    turn = np.arange(72) * np.pi / 36
    upright = (
        ConeBeam(turn, 56, 56, 2.0, *distances)
        if distances
        else ctgrad.ParallelBeam(turn, 56, rows=56)
    )
    for panel in ("facing", "level", "fixed"):
        beam = ctgrad.laminography(upright, math.radians(50), panel)
        central = beam.rays()[1][0, 27:29, 27:29].mean((0, 1))
        assert central.tolist() == pytest.approx([0, 0.643, 0.766], abs=1e-3)
        np.save(tmp_path / "scan.npy", scanned(beam, PLATE))
        more = "geometry=laminography", f"geometry.panel={panel}", "data.stripes=false"
        run = app("data=file", "data.path=scan.npy", "algo=fbp", *more, *keys, into=panel)
        images.append(np.load(run / "reconstruction.npy"))
    assert all(np.linalg.norm(each - images[0]) < 0.15 * np.linalg.norm(each) for each in images)
    assert images[2][5:7, 15:17, 25:27].mean() > 0.02


def test_views_in_bunches_keep_their_level_and_get_a_warning(app, tmp_path, capsys):
    angles = (np.arange(6)[:, None] * 30 + np.arange(16) * 0.5).ravel()
    chords = ctgrad.phantoms.Ellipse((0, 0), (20, 20)).chords(
        ctgrad.ParallelBeam(np.radians(angles), 64)
    )
    np.savez(tmp_path / "scan.npz", sinogram=0.02 * chords, theta_deg=angles)
    run = app(
        "data=file", "data.path=scan.npz", "geometry=parallel", "algo=fbp", "data.stripes=false"
    )
    assert np.load(run / "reconstruction.npy")[24:40, 24:40].mean() == pytest.approx(0.02, rel=0.02)
    assert "algo=pdhg suits this better" in capsys.readouterr().out
