"""The formats of scanner makers and microscopes."""

import math
import shutil
import zlib

import mrcfile
import nibabel
import numpy as np
import olefile
import pytest

from ctgrad import InputError
from ctgrad.scans import open_scan, read_angles, read_image
from ctgrad.scans.readers import zeiss
from ctgrad.scans.readers.stored import Contents, Stored
from tests.scans.samples import (
    AIR,
    BINS,
    COUNTS,
    DARKS,
    DEGREES,
    FLATS,
    FRAMES,
    ROWS,
    STACK,
    VIEWS,
    load,
    write_folder,
    write_xtekct,
)


def skyscan(folder):
    write_folder(folder, COUNTS, "bone_{:04}.tif")
    (folder / "bone_.log").write_text(
        f"[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=bone_\n"
        f"Number Of Files= {VIEWS}\nNumber Of Rows= {ROWS}\nNumber Of Columns= {BINS}\n"
        f"Reference Intensity={AIR}\nImage Pixel Size (um)=10.0\nObject to Source (mm)=50.0\n"
        "Camera to Source (mm)=200.0\nRotation Step (deg)=5.000\n"
    )
    return folder / "bone_.log"


def phoenix(folder):
    write_folder(folder, COUNTS, "part{:05}.tif", first=1)
    (folder / "part.pca").write_text(
        "[Geometry]\nFDD=200.0\nFOD=50.0\nVoxelSizeX=0.01\nVoxelSizeY=0.01\nCalibValue=-2.0\n"
        f"[CalibValue]\nNumberImages=18\n[Image]\nDimX={BINS}\nDimY={ROWS}\nFreeRay={AIR}\n"
        f"[CT]\nNumberImages={VIEWS}\nRotationSector=180.0\n"
    )
    return folder / "part.pca"


def mrc(folder):
    with mrcfile.new(folder / "tilts.mrc", STACK) as file:
        file.voxel_size = 4e5  # Å
    np.savetxt(folder / "tilts.rawtlt", DEGREES)
    return folder / "tilts.mrc"


def metaimage(folder, packed=False):
    header = f"NDims = 3\nDimSize = {BINS} {ROWS} {VIEWS}\nElementSpacing = 0.04 0.04 1\n"
    header += f"CompressedData = {packed}\nBinaryDataByteOrderMSB = True\n"
    header += "ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    data = STACK.astype(">f4").tobytes()
    (folder / "scan.mha").write_bytes(header.encode() + (zlib.compress(data) if packed else data))
    return folder / "scan.mha"


WRITERS = [skyscan, phoenix, mrc, metaimage, lambda folder: metaimage(folder, packed=True)]


@pytest.mark.parametrize("write", WRITERS)
def test_readings_and_pixel_size(write, tmp_path):
    path = write(tmp_path)
    assert load(path) == pytest.approx(STACK, abs=1e-3)
    stated = open_scan(path).stated
    assert stated["bin_size"] == pytest.approx(0.04)
    if path.suffix != ".mha":
        assert np.diff(stated["angles"]) == pytest.approx(math.radians(5))
    if path.suffix == ".pca":
        assert stated["center"] == (BINS - 1) / 2 - 2


@pytest.mark.parametrize("share", [0, 0.02, 0.6])
@pytest.mark.parametrize("write", WRITERS)
def test_a_truncated_file_is_refused(write, share, tmp_path):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        load(path)


@pytest.mark.parametrize("write", WRITERS)
def test_a_header_that_claims_too_much_is_refused(write, tmp_path):
    path = write(tmp_path)
    old, claimed = str(VIEWS).encode(), b"900000000"
    if path.suffix == ".mrc":
        old, claimed = np.int32(VIEWS).tobytes(), np.int32(9e8).tobytes()
    path.write_bytes(path.read_bytes().replace(old, claimed, 1))
    with pytest.raises(InputError, match=path.name):
        load(path)


@pytest.mark.parametrize(("flat", "dark"), [("ob_", "dc_"), ("ff", "df"), ("io", "di")])
@pytest.mark.parametrize("apart", [False, True])
def test_flats_and_darks_by_their_short_names(flat, dark, apart, tmp_path):
    scan = write_folder(tmp_path / "scan", FRAMES)
    for name, frames in ((flat, FLATS), (dark, DARKS)):
        write_folder(scan / name.strip("_") if apart else scan, frames, name + "{}.tif")
    assert load(scan) == pytest.approx(STACK, abs=1e-3)


def test_nikons_hardening_polynomial_and_offsets(tmp_path):
    path = write_xtekct(
        tmp_path, CoefX1=0.8, CoefX2=0.2, DetectorOffsetX=0.6, DetectorOffsetY=0.5, ObjectTilt=0.02
    )
    assert load(path) == pytest.approx(0.8 * STACK + 0.2 * STACK**2, abs=2e-3)
    stated = open_scan(path).stated
    assert stated["center"] == pytest.approx((BINS - 1) / 2 - 3)
    assert stated["center_row"] == pytest.approx(1002.5 * math.tan(math.radians(0.02)) / 0.25)
    assert stated["tilt"] == pytest.approx(math.radians(0.02))


def test_quoted_cells_are_numbers_and_an_empty_column_is_no_angle(tmp_path):
    path = tmp_path / "angles.csv"
    path.write_text('"n","angle (deg)"\n' + "".join(f'"{n}","{9 * n}"\n' for n in range(1, 21)))
    assert np.degrees(read_angles(path)[0]) == pytest.approx(9 * np.arange(1, 21))
    path.write_text("n,angle (deg)\n" + "".join(f"{n},\n" for n in range(1, 21)))
    with pytest.raises(InputError, match=r"angles\.csv"):
        read_angles(path)


def test_a_real_zeiss_file_and_its_first_half(samples, tmp_path):
    path = shutil.copy(samples / "other-makers/zeiss.txrm", tmp_path / "zeiss.txrm")
    scan = open_scan(path)
    assert len(scan.stated["angles"]) == scan.shape[0]
    with olefile.OleFileIO(str(path)) as file:
        microns = np.frombuffer(file.openstream("ImageInfo/PixelSize").read(), "<f4")[0]
    shrink = scan.stated.get("source_to_axis", 1) / scan.stated.get("source_to_detector", 1)
    assert 1000 * scan.stated["bin_size"] * shrink == pytest.approx(microns)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"zeiss\.txrm"):
        load(path)


@pytest.mark.parametrize("name", ["skyscan.log", "phoenix.pca"])
def test_real_headers_are_understood_and_ask_for_their_images(samples, name):
    with pytest.raises(InputError, match="needs its projections beside it"):
        open_scan(samples / "other-makers" / name)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("ascii", "\r")]
)
def test_a_metaimage_header_as_an_editor_saves_it(encoding, end, tmp_path):
    STACK.tofile(tmp_path / "a.raw")
    lines = f"DimSize = {BINS} {ROWS} {VIEWS}", "ElementType = MET_FLOAT", "ElementDataFile = a.raw"
    (tmp_path / "a.mhd").write_bytes(end.join([*lines, ""]).encode(encoding))
    assert np.array_equal(load(tmp_path / "a.mhd"), STACK)


def test_zeiss_shifts_move_a_frame_towards_higher_indices(tmp_path):
    frames = np.zeros((1, 7, 9), "f4")
    frames[0, 3, 4] = 1
    moved = zeiss._aligned(Contents(Stored.of(tmp_path, "", frames)), np.array([[1.0, -2.0]]))
    assert np.array_equal(moved.data.read(), np.roll(frames, (1, -2), (1, 2)))


def test_zeiss_angles_are_turns_of_the_object(samples):
    """As CIL takes them, so the source turns the other way."""
    with olefile.OleFileIO(str(samples / "other-makers/zeiss.txrm")) as file:
        degrees = np.frombuffer(file.openstream("ImageInfo/Angles").read(), "<f4")
    angles = open_scan(samples / "other-makers/zeiss.txrm").stated["angles"]
    np.testing.assert_allclose(np.degrees(angles), -degrees[: len(angles)], atol=1e-4)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (0, 2, 1)])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1)])
def test_a_metaimage_volume_is_turned_as_its_nifti_is(order, signs, tmp_path):
    volume, steps = np.random.default_rng(0).random((3, 4, 5), "f4"), np.array([0.5, 1.0, 2.0])
    axes = (np.eye(3) * signs)[[*order]]  # a row for each axis, in left, back and head
    header = f"DimSize = 5 4 3\nTransformMatrix = {' '.join(map(str, axes.ravel()))}\n"
    header += "ElementSpacing = 0.5 1 2\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(header.encode() + volume.tobytes())
    affine = nibabel.affines.from_matvec((axes * [-1, -1, 1]).T * steps)
    nibabel.save(nibabel.Nifti1Image(volume.T, affine), tmp_path / "a.nii")
    ours, theirs = (read_image(tmp_path / name) for name in ("a.mha", "a.nii"))
    assert np.array_equal(ours.values, theirs.values)
    assert ours.spacing == theirs.spacing
