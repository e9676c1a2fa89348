"""The files of a finished run, besides `reconstruction.npy`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.analytic.fbp import fbp
from ctgrad.app import methods
from ctgrad.app.figures import figure
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.outcome import Outcome, as_array
from ctgrad.app.runs.watch import log_image
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source, energies
from ctgrad.errors import InputError, check_choice
from ctgrad.scans import atomic, write_image

_SUFFIXES = {"tiff": ".tif", "hdf5": ".h5", "nifti": ".nii.gz", "dicom": ".dcm"}


def formats(config: Config) -> list[str]:
    """The formats that are asked for, checked before any time is spent."""
    asked = config["output"]["formats"]
    asked = asked if isinstance(asked, list) else [asked]
    for name in asked:
        check_choice("each of output.formats", name, _SUFFIXES)
    return asked


def check_water(config: Config) -> None:
    if "dicom" in formats(config) and config["data"].get("water", 1) is None:
        raise InputError(
            "DICOM is in Hounsfield units: add data.water, the attenuation of water in this scan "
            "in 1/mm (about 0.02 at 70 keV)"
        )


def export(folder: RunFolder, source: Source, water: Tensor | None) -> None:
    """`reconstruction.npy` in the other formats. Energy bins of volumes have no other format."""
    spacing, image = source.grid.spacing, np.load(folder.path / "reconstruction.npy", mmap_mode="r")
    spacing = (source.slice_spacing, *spacing) if image.ndim > len(spacing) else spacing
    center = (0.0, *source.grid.center)[-len(spacing) :]
    level = None if water is None else water.mean().item()
    own = source.export(folder.path, image)
    for name in formats(folder.config):
        if (path := folder.path / f"reconstruction{_SUFFIXES[name]}") != own:
            write_image(path, image, spacing, center=center, water=level, overwrite=True)


def present(folder: RunFolder, outcome: Outcome, writer: Any = None) -> dict[str, Any]:
    """Write the figure, the arrays and TensorBoard's images. Returns FBP's metrics, if any."""
    config, data, report = folder.config, outcome.data, outcome.report
    baseline = None
    if data.original is not None:
        baseline = data.original.cpu()
    elif not methods.is_fbp(config) and not outcome.A.sampling.beyond_fbp:
        with torch.no_grad():
            baseline = fbp(data.sinogram, outcome.A).cpu()
    maps = energies.material_maps(report.image, data.sinogram, outcome.A, config["data"])
    if maps is not None:
        folder.save_array("materials.npy", tuple(maps.shape), [maps.numpy()])
    if config["output"]["figure"]:
        figure.draw(outcome, baseline, config, folder.path / "figure.png")
    if config["output"]["arrays"]:
        save_details(folder, data._asdict() | report.details | report.history)
    if writer is not None:
        images = {"image": report.image, "reference": data.reference, "fbp": baseline}
        for name, image in images.items():
            if image is not None:
                log_image(writer, name, image, report.iterations)
    return {} if baseline is None or data.reference is None else {"fbp": outcome.errors(baseline)}


def save_details(folder: RunFolder, arrays: dict[str, Any]) -> None:
    given = {
        k: as_array(v) if isinstance(v, Tensor) else v for k, v in arrays.items() if v is not None
    }
    with atomic(folder.path / "details.npz") as partial:
        np.savez(partial, **given)


def log_metrics(writer: Any, metrics: dict[str, Any]) -> None:
    for name, value in metrics.items():
        if isinstance(value, float):
            writer.add_scalar(f"final/{name}", value, metrics["iterations"])
