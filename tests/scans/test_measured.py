"""Files that other people measured or made."""

import numpy as np
import pytest

from ctgrad import FanBeam, Grid, InputError, ParallelBeam, Projector, fbp
from ctgrad.app import settings
from ctgrad.app.sources import open_source
from ctgrad.scans import Preprocessing, find_center, load_sinogram, open_scan, read_image
from tests.scans import lab


def test_the_axis_of_the_tooth(samples):
    loaded = load_sinogram(open_scan(samples / "tooth/tooth.h5"))
    beam = ParallelBeam(loaded.stated["angles"], 640)
    assert find_center(loaded.sinogram, beam) == pytest.approx(296, abs=1)


def test_fbp_of_a_curved_fan_matches_xcist(samples):
    sinogram = load_sinogram(open_scan(samples / "curved-fan/out.prep", shape=(1000, 900))).sinogram
    theirs = np.fromfile(samples / "curved-fan/out_512x512x1.raw", "<f4").reshape(512, 512)
    beam = FanBeam(np.arange(1000) * -np.pi / 500, 900, 1.0, 550, 950, curved=True)
    assert find_center(sinogram, beam) == pytest.approx(beam.center, abs=0.1)
    ours = fbp(sinogram[:, 0], Projector(beam, Grid((512, 512), 400 / 512))).numpy()
    assert np.corrcoef(ours[::-1].ravel(), theirs.ravel())[0, 1] > 0.99


def test_nexus_with_dangling_links_loads(samples):
    scan = open_scan(samples / "nexus/k11-18014.nxs")
    loaded = load_sinogram(scan, Preprocessing(exposure=False), slice(10, 12))
    assert (scan.shape, scan.flats.shape[0], scan.darks.shape[0]) == ((3001, 22, 26), 100, 100)
    assert np.degrees(np.ptp(loaded.stated["angles"])) == pytest.approx(180, abs=0.01)
    assert 0 < loaded.sinogram.mean() < 1


def test_the_faulty_bins_of_the_neutron_scan_are_filled_in(samples):
    path = samples / "neutron/sinogram_360_neutron_image.tif"
    sinogram = load_sinogram(open_scan(path)).sinogram[:, 0].numpy()
    assert abs(sinogram[:, :30].mean()) < 0.005
    roughness = np.abs(np.diff(sinogram, 2, axis=1)).mean(0)
    assert roughness.max() < 3 * np.median(roughness[120:380])


@pytest.mark.parametrize(
    "name",
    ["two-rods/phantom_sino.mat", "walnut/walnut_sinogram.png", "casting/cast_pore_motor75.mat"],
)
def test_sinograms_stored_by_bin_are_noticed(samples, name):
    with pytest.raises(InputError, match=r"Set data\.layout=bins_views"):
        open_scan(samples / name)


@pytest.mark.parametrize("name", ["head.dcm", "abdomen.dcm"])
def test_clinical_slices_are_in_hu_without_their_padding(samples, name):
    image = read_image(samples / "slices" / name)
    assert (image.values.shape, image.unit) == ((512, 512), "hu")
    assert 0.3 < image.spacing[0] == image.spacing[1] < 1
    assert -1100 < image.values[0, 0] < -900
    assert -100 < np.median(image.values[220:290, 220:290]) < 200


def opened(path, beam="parallel", **keys):
    return open_source(settings.changed(lab.config(beam), {"data.path": str(path), **keys}))


def test_a_neutron_scan_with_no_angles_is_found_to_be_a_full_turn(samples):
    beam = opened(samples / "psi-neutron/scan").beam
    assert np.degrees(np.ptp(np.asarray(beam.angles))) == pytest.approx(360, abs=0.1)
    assert beam.center == pytest.approx(399.1, abs=0.25)


def test_a_cone_beam_on_its_side_that_turns_backward_is_set_right(samples):
    sizes = {"source_to_axis": 308.7, "source_to_detector": 457.7, "bin_size": 0.74052}
    keys = {f"geometry.{name}": value for name, value in sizes.items()}
    source = opened(samples / "cone-cylinder/projections", "cone", **keys)
    beam = source.beam
    assert np.degrees(float(beam.angles[1] - beam.angles[0])) == pytest.approx(-1, abs=0.01)
    assert source.config["geometry"]["center"] == pytest.approx(88, abs=0.5)
