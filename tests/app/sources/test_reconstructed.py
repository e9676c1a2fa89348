"""`data=reconstructed`, and outlines on the command line."""

import numpy as np
import pydicom
import pytest
from PIL import Image

from ctgrad.scans import correct_metal, read_image
from tests.app.folders import SMALL, image
from tests.metal.scans import clinical, write_series

SLICES = [clinical("rods"), clinical("none"), clinical("none")]


def test_a_series_comes_back_as_python_corrects_it(app, tmp_path, capsys):
    source = write_series(tmp_path / "in", SLICES)
    run = app(
        "data=reconstructed", f"data.path={source}", "output.formats=[dicom,tiff]", figure=True
    )
    assert "2 pieces of metal" in capsys.readouterr().out  # the first slice is the one shown
    np.testing.assert_allclose(
        read_image(run / "reconstruction.dcm").values, correct_metal(source), atol=0.51
    )
    assert pydicom.dcmread(run / "reconstruction.dcm" / "00001.dcm").PatientName == "Phantom^A"
    assert image(run)[1, 48, 48] == pytest.approx(0.02 * (1 + SLICES[1][48, 48] / 1000))
    np.testing.assert_array_equal(image(app("--config-path", run, into="again")), image(run))


@pytest.mark.parametrize("keys", [(), ("algo=poly_mar", "algo.iterations=5")])
def test_an_array_comes_back_in_hounsfield_units(app, tmp_path, keys):
    for name, array in (("metal", SLICES[0]), ("clean", SLICES[1])):
        np.save(tmp_path / f"{name}.npy", array.astype("i2"))
        run = app(
            "data=reconstructed", f"data.path={name}.npy", *keys, into=name, figure=name == "clean"
        )
        assert np.array_equal(np.load(run / "hounsfield.npy"), array) == (name == "clean")


@pytest.mark.parametrize(
    ("key", "cause"), [("algo=fbp", "no method for metal"), ("grid.size=32", "grid")]
)
def test_what_does_not_apply_is_refused(app, tmp_path, key, cause):
    np.save(tmp_path / "slice.npy", SLICES[0])
    with pytest.raises(SystemExit, match=cause):
        app("data=reconstructed", "data.path=slice.npy", key)


def test_an_outline_from_a_file_is_used_and_checked(app, tmp_path, capsys):
    keys = "algo=nmar", "data.metal=gold", *SMALL, "output.arrays=true"
    found = np.load(app(*keys, into="auto") / "details.npz")["metal"]
    assert "warning" not in capsys.readouterr().out
    Image.fromarray(255 * (found == 1).astype("u1")).save(tmp_path / "one rod.png")
    run = app(*keys, "algo.metal.outline=one rod.png", figure=True)
    np.testing.assert_array_equal(np.load(run / "details.npz")["metal"], found == 1)
    assert "leaves a trace unexplained" in capsys.readouterr().out
    with pytest.raises(SystemExit, match=r"outline has shape \(48, 48\)"):
        app(*keys, "algo.metal.outline=one rod.png", "grid.size=40", into="wrong")


def test_the_trace_of_a_volume_is_drawn_whichever_rows_it_lies_in():
    from types import SimpleNamespace

    import torch
    from matplotlib.figure import Figure

    from ctgrad.app.figures.panels import masks

    trace = torch.zeros(6, 9, 7, dtype=torch.bool)
    trace[:, 1, 3] = True
    details = {
        "metal": torch.zeros(4, 4, 4),
        "trace": trace,
        "overlap": trace & False,
        "starved": trace & False,
    }
    outcome = SimpleNamespace(
        report=SimpleNamespace(details=details), A=SimpleNamespace(grid=details["metal"])
    )
    axes = Figure().add_subplot()
    masks.panels(outcome, {"output": {"masks": True}})[1](axes)
    assert axes.images[0].get_array()[:, 3].any()


def test_the_simulators_imperfections_are_keys(app):
    ideal, real = (app("algo=fbp", *SMALL, f"data.scatter={n}", into=f"run{n}") for n in (0, 0.3))
    assert image(real).max() < 0.95 * image(ideal).max()
