"""Helices, matrices and scatter, against XCIST and RTK.

pip install gecatsim==1.6.6 itk-rtk
python benchmarks/scanners.py [helix scatter rtk curved length]
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import ctgrad
from ctgrad.scans import prepare, read_image

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
from tests.scans.ct_pd import Scanner  # noqa: E402


def run(folder: str, *keys: str) -> tuple[np.ndarray, float, float]:
    """The image, the seconds and the peak GB of one command."""
    start, quiet = time.perf_counter(), ("output.figure=false", "output.tensorboard=false")
    command = [
        sys.executable,
        ROOT / "run.py",
        "data=file",
        *keys,
        *quiet,
        f"hydra.run.dir={folder}",
    ]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    image = np.load(f"{folder}/reconstruction.npy", mmap_mode="r")
    return image, time.perf_counter() - start, usage.ru_maxrss / 1e6


def xcist(parts: list[tuple], rows: int, bins: int, size: float):
    """A noise-free scanner at 70 keV. A part is a density of water, its centre and its radii.

    The first is a cylinder, and the others are ellipsoids.
    """
    import gecatsim

    lines = ["materialList = {'water'};"]
    for n, (density, centre, radii) in enumerate(parts, 1):
        vectors = {
            "center": centre,
            "half_axes": radii,
            "euler_angs": (0, 0, 0),
            "axial_lims": (0, 0),
        }
        lines += [f"object.{k}({n},:) = [{' '.join(map(str, v))}];" for k, v in vectors.items()]
        numbers = {"density": density, "type": 2 if n == 1 else 1, "material": 1, "shape": 0}
        lines += [f"object.{k}({n}) = {v};" for k, v in numbers.items()]
        lines += [f"object.clip{{{n}}} = [];"]
    Path("body.ppm").write_text("\n\n".join(lines) + "\n")
    folder = Path(gecatsim.__file__).parent / "examples/cfg"
    names = "Phantom_Sample_Analytic Protocol_Sample_Helical Scanner_Sample_generic"
    names += " Recon_Sample_Helical"
    ct = gecatsim.CatSim(*(str(folder / name) for name in names.split()))
    ct.resultsName, ct.phantom.filename, ct.protocol.bowtie = "out", "body.ppm", ""
    ct.scanner.detectorRowCount = ct.scanner.detectorRowsPerMod = rows
    ct.scanner.detectorColCount = bins
    ct.scanner.detectorColSize = ct.scanner.detectorRowSize = size
    ct.physics.monochromatic, ct.physics.energyCount = 70, 1
    ct.physics.enableQuantumNoise = ct.physics.enableElectronicNoise = 0
    for name in ("col", "row", "srcX", "srcY", "view"):
        setattr(ct.physics, f"{name}SampleCount", 1)
    return ct


def simulated(ct, views: int, per_turn: int) -> np.ndarray:
    ct.protocol.viewCount, ct.protocol.stopViewId = views, views - 1
    ct.protocol.viewsPerRotation = per_turn
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        ct.run_all()
    counts, air = (np.fromfile(f"out.{name}", "<f4") for name in ("scan", "air"))
    return -np.log(counts.reshape(views, -1) / air).reshape(views, ct.scanner.detectorRowCount, -1)


def helix() -> None:
    from gecatsim.reconstruction.pyfiles.recon import recon_direct

    parts = [(1.0, (0, 0, 0), (130, 100, 400)), (1.5, (60, 30, 8), (20, 20, 12))]
    ct, water = xcist(parts, 16, 224, 3.0), ctgrad.physics.attenuation("water", 70.0).item()
    ct.protocol.tableSpeed, ct.protocol.startZ = 24.0, -48.0
    y, turns = simulated(ct, 1441, 360), np.arange(1441) / 360
    # XCIST's table moves, so its source goes down; its z is the format's, against ours.
    center = 112.5 - ct.scanner.detectorColOffset, 8.5
    scanner = Scanner(2 * np.pi * turns, 48 - 24 * turns, 16, 224, 3.0, 3.0, center, 540.0, 950.0)
    scanner.write(Path("raw"), y[:, ::-1], water=water)
    ct.recon.fov, ct.recon.imageSize, ct.recon.sliceCount, ct.recon.sliceThickness = 320, 160, 24, 2
    ct.recon.unit, ct.recon.kernelType = "/mm", "R-L"
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = recon_direct(ct).transpose(2, 0, 1) * (1000 / water) - 1000
    fine = ctgrad.Grid((72, 480, 480), 2 / 3).coordinates()
    inside = [
        sum(
            ((a - c) / r) ** 2
            for a, c, r in zip((fine[0], fine[1], -fine[2]), *part[1:], strict=True)
        )
        < 1
        for part in parts
    ]
    truth = (
        (1000.0 * inside[0] + 500 * inside[1] - 1000)
        .reshape(24, 3, 160, 3, 160, 3)
        .mean((1, 3, 5))
        .numpy()
    )
    body, keys = (
        truth >= 0,
        ("data.path=raw", "grid.size=[24,160,160]", "grid.spacing=2", "grid.center=[0,0,0]"),
    )
    flipped = [theirs[::a, ::b, ::c] for a in (1, -1) for b in (1, -1) for c in (1, -1)]
    images = {"XCIST": min(flipped, key=lambda each: np.std((each - truth)[body]))}
    for algo in ("fbp", "pdhg", "poly_mar"):
        brief = (
            [] if algo == "fbp" else ["algo.iterations=10", "data.view_step=8", "data.binning=2"]
        )
        run(algo, *keys, f"algo={algo}", *brief)
        images[algo] = read_image(f"{algo}/reconstruction.dcm").values
    for name, image in images.items():
        error, level = np.sqrt(np.mean((image - truth)[body] ** 2)), np.median(image[truth == 0])
        print(f"helix, {name}: water {level:.1f} HU, error {error:.1f} HU")


def scatter() -> None:
    from gecatsim.pyfiles import Scatter_ConvolutionModel
    from scipy import signal

    Scatter_ConvolutionModel.conv2 = signal.fftconvolve  # the same values as its loop in Python
    ct, cupping = xcist([(1.0, (10, 0, 0), (130, 110, 400))], 48, 256, 2.5), {}
    ct.protocol.tableSpeed = ct.protocol.startZ = ct.scanner.detectorColOffset = 0
    geometry = {"kind": "cone", "curved": True, "bin_size": 2.5, "center": 127.5}
    geometry |= {"source_to_axis": 540, "source_to_detector": 950}
    clean = simulated(ct, 120, 120)
    ct.physics.scatterCallback, ct.physics.scatterKernelCallback = "Scatter_ConvolutionModel", ""
    ct.physics.scatterScaleFactor = 4
    y = simulated(ct, 120, 120)
    ratio = float(np.median(np.expm1(clean - y)[clean > 0.1 * np.median(clean[clean > 0.02])]))
    for name, data, key in (
        ("none", clean, False),
        ("left in", y, False),
        ("stated", y, ratio),
        ("fitted", y, "auto"),
    ):
        np.save("scan.npy", data)
        scan = prepare(
            "scan.npy", geometry, ctgrad.Grid((8, 128, 128), 2.5), scatter=key, stripes=False
        )
        image, (x, v, _) = ctgrad.fbp(scan.sinogram, scan.projector), scan.grid.coordinates()
        radius = torch.hypot(x / 130, v / 110).expand_as(image)
        cupping[name] = (
            1000
            * (image[(radius - 0.75).abs() < 0.07].mean() - image[radius < 0.3].mean())
            / 0.0193
        )
        print(
            f"scatter of {ratio:.2f}, {name}: cupping {cupping[name]:.1f} HU",
            *scan.findings[1:],
            sep="; ",
        )


def rtk() -> None:
    import itk
    from itk import RTK

    geometry, image = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in np.arange(180) * 2.0:
        sag, sway = np.sin(np.radians(angle)), np.cos(np.radians(2 * angle))
        geometry.AddProjection(
            1000 + sag, 1500, angle, 20 + 3 * sag, -6 + 2 * sway, sway / 2, sag / 2, sag, sway
        )
    RTK.write_geometry(geometry, "geometry.xml")
    blank = RTK.ConstantImageSource[image].New(
        Size=[128, 64, 180], Spacing=[3, 3, 1], Origin=[-185, -90, 0]
    )
    views, parts = (
        blank.GetOutput(),
        [(0.02, (0, 0, 0), (90, 300, 70)), (0.01, (40, 10, -25), (15, 15, 15))],
    )
    for density, centre, radii in parts:
        chords = RTK.RayEllipsoidIntersectionImageFilter[image, image].New(
            Input=views, Geometry=geometry, Density=density, Center=centre, Axis=radii
        )
        chords.Update()
        views = chords.GetOutput()
    itk.imwrite(views, "views.mha")
    keys = "geometry=matrices", "geometry.matrices_file=geometry.xml", "grid.size=[30,96,96]"
    ours = run("out", "data.path=views.mha", "algo=fbp", *keys, "grid.spacing=2")[0]
    x, y, z = ctgrad.Grid((30, 96, 96), 2.0).coordinates()
    depth = [
        sum(((a - c) / r) ** 2 for a, c, r in zip((x, z, -y), *part[1:], strict=True))
        .sqrt()
        .numpy()
        for part in parts
    ]
    truth, clear = 0.02 + 0.01 * (depth[1] < 1), (depth[0] < 0.93) & (abs(depth[1] - 1) > 0.25)
    print(f"RTK: error {5e4 * np.sqrt(np.mean((ours - truth)[clear] ** 2)):.1f} HU away from edges")


def curved() -> None:
    grid, least = ctgrad.Grid((48, 192, 192), 2.0), {}
    x, angles = torch.rand(grid.shape), torch.arange(-180, 180) * 0.03
    for _ in range(4):
        for bent in (False, True):
            A = ctgrad.Projector(
                ctgrad.ConeBeam(angles, 32, 256, 3.4, 595, 1085, pitch=40, curved=bent), grid
            )
            for name, apply, given in (
                ("forward", A, x),
                ("adjoint", A.T, torch.ones(A.beam.shape)),
            ):
                start = time.perf_counter()
                apply(given)
                least[name, bent] = min(least.get((name, bent), 1e9), time.perf_counter() - start)
    print(
        *(
            f"curved over flat, {n}: {least[n, True] / least[n, False]:.2f}"
            for n in ("forward", "adjoint")
        ),
        sep="\n",
    )


def length() -> None:
    fan = (np.arange(736) - 368.625) * 1.2858 / 1085.6
    frame = np.tile(0.04 * np.sqrt((150**2 - (595 * np.sin(fan)) ** 2).clip(0)), (64, 1))
    for views in (5000, 20000):
        turns = np.arange(views) / 1152
        scanner = Scanner(
            2 * np.pi * turns, -100 - 23 * turns, 64, 736, 1.2858, 1.0947, (369.625, 32.5)
        )
        scanner.write(Path(f"raw{views}"), (frame for _ in turns))
        keys = "algo=fbp", "memory_gb=4", "grid.size=256"
        image, seconds, peak = run(f"out{views}", f"data.path=raw{views}", *keys)
        slabs = json.loads(Path(f"out{views}/metrics.json").read_text()).get("slabs", 1)
        level = 5e4 * np.abs(image[:, 100:156, 100:156].mean((1, 2)) - 0.02).max()
        print(
            f"{views} views to {image.shape}: {seconds:.0f} s, {peak:.2f} GB, "
            f"{slabs} slabs, water within {level:.1f} HU"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("helix", "scatter", "rtk", "curved", "length"):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            globals()[name]()
