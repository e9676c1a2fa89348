"""One scan, saved in every format, gives the same sinogram and geometry."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from ctgrad.scans import load_sinogram, open_scan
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
    warnings_in,
    write_folder,
    write_hdf5,
    write_matlab_73,
    write_xtekct,
)

RADIANS = np.radians(DEGREES)


def pillow(path, frames, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=bool(others), append_images=others, **options)


def page_by_page(path):
    for frame in COUNTS:
        tifffile.imwrite(path, frame, append=True)


def png_folder(path):
    path.mkdir()
    for index, frame in enumerate(COUNTS):
        pillow(path / f"view {index}.png", [frame])


def virtual(path):
    layout = h5py.VirtualLayout(COUNTS.shape, "u2")
    for name, part in (("a.h5", slice(0, 20)), ("b.h5", slice(20, None))):
        write_hdf5(path.with_name(name), {"frames": COUNTS[part]})
        layout[part] = h5py.VirtualSource(name, "frames", COUNTS[part].shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)


def chunked(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/b", data=COUNTS, dtype=">i4", chunks=(7, 2, 9), compression="gzip")


RAW = {"shape": COUNTS.shape, "dtype": "uint16"}
PLAIN = {
    "a.npy": lambda p: np.save(p, COUNTS),
    "fortran, big-endian.npy": lambda p: np.save(p, np.asfortranarray(COUNTS.astype(">f8"))),
    "batch of one.npy": lambda p: np.save(p, COUNTS[None].astype("i8")),
    "astra.npy": (lambda p: np.save(p, COUNTS.swapaxes(0, 1)), {"layout": "rows_views_bins"}),
    "a.npz": lambda p: np.savez_compressed(p, anything=COUNTS, kv=80),
    "two.npz": (lambda p: np.savez(p, a=STACK, b=COUNTS), {"key": "b"}),
    "v5.mat": lambda p: scipy.io.savemat(p, {"s": {"p": COUNTS}, "t": "x"}, do_compression=True),
    "with projector.mat": lambda p: scipy.io.savemat(
        p, {"m": COUNTS, "A": scipy.sparse.csc_matrix((2**31 - 1, 999))}
    ),
    "v73.mat": lambda p: write_matlab_73(p, {"proj": COUNTS, "title": "scan"}),
    "chunked.h5": chunked,
    "virtual.h5": virtual,
    "no suffix": lambda p: write_hdf5(p, {"x": COUNTS}),
    "pages.tif": lambda p: tifffile.imwrite(p, COUNTS),
    "big, big-endian.TIFF": lambda p: tifffile.imwrite(p, COUNTS, bigtiff=True, byteorder=">"),
    "imagej.tif": lambda p: tifffile.imwrite(p, COUNTS.astype("f4"), imagej=True),
    "imagej, one header.tif": lambda p: tifffile.imwrite(p, COUNTS, imagej=True, truncate=True),
    "a.ome.tif": lambda p: tifffile.imwrite(p, COUNTS, ome=True),
    "tiles.tif": lambda p: tifffile.imwrite(p, COUNTS, tile=(16, 16), compression="zlib"),
    "lzw.tif": lambda p: pillow(p, COUNTS, compression="tiff_lzw"),
    "appended.tif": page_by_page,
    "Zahn, größer [2] (é)": lambda p: write_folder(p, COUNTS),
    "from -9": lambda p: write_folder(p, COUNTS, "angle_{}.0.TIF", first=-9),
    "sinograms": (lambda p: write_folder(p, COUNTS.swapaxes(0, 1)), {"layout": "rows_views_bins"}),
    "pngs": png_folder,
    "a.raw": (lambda p: p.write_bytes(COUNTS.tobytes()), RAW),
    "header.dat": (
        lambda p: p.write_bytes(b"head" * 3 + COUNTS.astype(">f4").tobytes()),
        {"shape": (-1, ROWS, BINS), "dtype": ">f4", "offset": 12},
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_counts_give_the_same_bits_in_every_format(tmp_path, name):
    save, options = PLAIN[name] if isinstance(PLAIN[name], tuple) else (PLAIN[name], {})
    save(tmp_path / name)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    scan = open_scan(tmp_path / name, **options)
    whole, part = load_sinogram(scan), load_sinogram(scan, rows=slice(1, 5, 2), view_step=5)
    assert np.array_equal(scan.projections.read(slice(None)), COUNTS)
    assert np.allclose(whole.sinogram, STACK, atol=1e-4)
    assert np.array_equal(part.sinogram, whole.sinogram[::5, 1::2])
    assert not warnings_in(scan.notes + whole.notes)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.png", lambda p, a: pillow(p, [a])),
        ("a.tif", tifffile.imwrite),
        ("v4.mat", lambda p, a: scipy.io.savemat(p, {"a": a}, format="4")),
        ("a.txt", np.savetxt),
    ],
)
@pytest.mark.parametrize("layout", ["views_bins", "bins_views"])
def test_one_row(tmp_path, name, save, layout):
    save(tmp_path / name, COUNTS[:, 0] if layout == "views_bins" else COUNTS[:, 0].T.copy())
    assert np.allclose(load(tmp_path / name, layout=layout), STACK[:, :1], atol=1e-4)


def exchange(path, order=(0, 1, 2), theta=DEGREES):
    names = {"data": FRAMES, "data_white": FLATS, "data_dark": DARKS}
    arrays = {f"exchange/{name}": array.transpose(order) for name, array in names.items()}
    write_hdf5(path, arrays | {"exchange/theta": theta, "preview": STACK[0]})
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = ":".join(("theta", "y", "x")[n] for n in order)


def nxtomo(path):
    """Flats before and amid the projections, an invalid frame, and the frames in another file."""
    frames = np.concatenate([DARKS, FLATS[:2], FRAMES[:9], FLATS[2:], DARKS[:1], FRAMES[9:]])
    keys = np.array([2, 2, 1, 1, *[0] * 9, 1, 3, *[0] * (VIEWS - 9)])
    angles = np.full(len(keys), np.nan)
    angles[keys == 0] = DEGREES
    write_hdf5(path.with_name("frames.h5"), {"data": frames})
    detector = "entry0/instrument/detector/"
    arrays = {
        detector + "data": h5py.ExternalLink("frames.h5", "data"),
        detector + "image_key": keys,
        detector + "x_pixel_size": 6.5,
        "entry0/data/data": h5py.SoftLink(f"/{detector}data"),
        "entry0/data/image_key": h5py.SoftLink(f"/{detector}image_key"),
        "entry0/data/rotation_angle": h5py.SoftLink("/entry0/sample/rotation_angle"),
        "entry0/data/flatfield": np.ones((ROWS, BINS)),
        "entry0/sample/rotation_angle": angles,
        "entry0/sample/temperature": h5py.ExternalLink("gone.h5", "t"),
    }
    units = {detector + "x_pixel_size": "µm", "entry0/sample/rotation_angle": np.bytes_("degree")}
    with h5py.File(write_hdf5(path, arrays, units), "a") as file:
        file.create_dataset("entry0/data/never_written", (), "f4")


WITH_FIELDS = {
    "exchange.h5": exchange,
    "exchange, by sinogram.h5": lambda p: exchange(p, (1, 0, 2)),
    "exchange, radians.h5": lambda p: exchange(p, theta=RADIANS),
    "tomo.nxs": nxtomo,
    "a.npz": lambda p: np.savez(p, proj=FRAMES, flats=FLATS, darks=DARKS, angles=RADIANS),
    "b.npz": lambda p: np.savez(p, x=FRAMES, I0=FLATS[1], dark=DARKS.mean(0), phi_deg=DEGREES),
    "a.mat": lambda p: scipy.io.savemat(
        p, {"P": FRAMES, "FlatField": FLATS, "DarkImages": DARKS, "anglesDeg": DEGREES}
    ),
    "views last.mat": lambda p: write_matlab_73(
        p,
        {
            name: np.moveaxis(array, 0, -1)
            for name, array in {
                "p": FRAMES,
                "white": FLATS,
                "dark": DARKS,
                "theta": DEGREES,
            }.items()
        },
    ),
}


@pytest.mark.parametrize("name", WITH_FIELDS)
def test_flats_darks_and_angles_come_from_the_file(tmp_path, name):
    WITH_FIELDS[name](tmp_path / name)
    scan = open_scan(tmp_path / name)
    loaded = load_sinogram(scan, view_step=2)
    assert np.allclose(loaded.sinogram, STACK[::2], atol=5e-4)
    assert np.allclose(loaded.stated["angles"], RADIANS[::2])
    assert loaded.stated.get("bin_size") == (pytest.approx(0.0065) if "nxs" in name else None)
    assert not warnings_in(scan.notes + loaded.notes)


def test_flats_and_darks_in_a_folder_are_known_by_their_names(tmp_path):
    for frames, name in ((FRAMES, "oak_{}.tif"), (FLATS, "Flat{}.tif"), (DARKS, "dark_{}.tif")):
        write_folder(tmp_path, frames, name)
    (tmp_path / "._oak_1.tif").write_bytes(b"left by a file manager")
    assert np.allclose(load(tmp_path), STACK, atol=5e-4)


def test_a_sample_named_like_a_flat_is_the_scan(tmp_path):
    write_folder(write_folder(tmp_path, COUNTS, "flat_bone_{}.tif"), DARKS, "dark_{}.tif")
    scan = open_scan(tmp_path)
    assert (scan.shape, scan.flats, scan.darks.shape[0]) == (COUNTS.shape, None, 2)


def test_flats_beside_the_scan_are_found_and_can_be_given(tmp_path):
    for frames, name in ((FRAMES, "radios"), (FLATS, "flats")):
        write_folder(tmp_path / name, frames)
    np.save(tmp_path / "d.npy", DARKS)
    assert open_scan(tmp_path / "radios").flats.shape == FLATS.shape
    result = load(tmp_path / "radios", flats="flats", darks=tmp_path / "d.npy")
    assert np.allclose(result, STACK, atol=5e-4)


def test_the_files_own_flats_can_be_left_out(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS, flat=np.ones((3, 3)))
    assert np.allclose(load(tmp_path / "a.npz", flats="none"), STACK, atol=1e-4)


def test_the_unit_of_the_files_angles_can_be_overruled(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"y": STACK, "theta": DEGREES}, {"theta": "rad"})
    assert "angles_unit=deg" in warnings_in(open_scan(path).notes)
    assert np.allclose(open_scan(path, angles_unit="deg").stated["angles"], RADIANS)


def test_lengths_under_our_names_are_used_and_others_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", y=COUNTS, bin_size=0.4, I0=AIR, DSO=9, enc=DEGREES)
    scan = open_scan(tmp_path / "a.npz")
    assert (scan.stated, scan.air) == ({"bin_size": 0.4}, AIR)
    assert "not used: dso=9, enc" in " ".join(scan.notes)


@pytest.mark.parametrize("version", [5, 7.3])
def test_helsinki_structs_state_a_fan_beam(tmp_path, version):
    lengths = {"distanceSourceOrigin": 41.0, "distanceSourceDetector": 55.0, "distanceUnit": "cm"}
    parameters = lengths | {"pixelSize": 0.005, "pixelSizePost": 0.02, "angles": DEGREES}
    path = tmp_path / "a.mat"
    if version == 5:
        scipy.io.savemat(path, {"Ct": {"sinogram": STACK[:, 0], "parameters": parameters}})
    else:
        named = {f"Ct/parameters/{name}": value for name, value in parameters.items()}
        write_matlab_73(path, named | {"Ct/sinogram": STACK[:, 0]})
    stated = open_scan(path).stated
    assert np.allclose(stated.pop("angles"), RADIANS)
    assert stated == {
        "kind": "fan",
        "source_to_axis": 410,
        "source_to_detector": 550,
        "bin_size": 0.2,
    }
    assert np.array_equal(load(path), STACK[:, :1])


@pytest.mark.parametrize(
    "offset", [{"ObjectOffsetX": 0.1}, {"CentreOfRotationTop": 0.5, "CentreOfRotationBottom": 0.5}]
)
def test_nikon_states_a_cone_beam(tmp_path, offset):
    for path in (write_xtekct(tmp_path, **offset), tmp_path):
        stated = open_scan(path).stated
        assert np.allclose(stated.pop("angles"), RADIANS)
        assert stated.pop("kind") == "cone"
        sizes = {"bin_size": 0.2, "row_size": 0.25, "center": 23.5 + 2.5}
        assert stated == pytest.approx(
            sizes | {"source_to_axis": 200.5, "source_to_detector": 1002.5}
        )
        assert np.allclose(load(path), STACK, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.tif", tifffile.imwrite),
        ("a.h5", lambda p, a: write_hdf5(p, {"a": a})),
    ],
)
def test_one_row_is_read_without_the_others(tmp_path, name, save):
    frames = np.tile(STACK, (1, 400, 1))
    save(tmp_path / name, frames)
    load_sinogram(open_scan(tmp_path / name), rows=slice(0, 1))  # so that imports are not counted
    tracemalloc.start()
    row = load_sinogram(open_scan(tmp_path / name), rows=slice(1003, 1004)).sinogram
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(row[:, 0], STACK[:, 3])
    assert peak < frames.nbytes / 4


def test_views_in_a_subfolder_are_found_beside_their_flat_and_dark(tmp_path):
    write_folder(tmp_path / "tiffs", FRAMES)
    write_folder(tmp_path, FLATS, "flat_{}.tif")
    write_folder(tmp_path, DARKS[:1], "dark_{}.tif")
    scan = open_scan(tmp_path)
    assert (scan.shape, scan.flats.shape[0], scan.darks.shape[0]) == (FRAMES.shape, 3, 1)
