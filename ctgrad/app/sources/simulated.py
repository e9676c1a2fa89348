"""A simulated scan of a phantom."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch

from ctgrad import phantoms
from ctgrad.app import methods
from ctgrad.app.settings import Config
from ctgrad.app.sources import energies
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.targets import arguments_of, build, located, names_one
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count, number
from ctgrad.operators.linear import Product
from ctgrad.operators.projector import Projector
from ctgrad.phantoms import Ellipse, Part, Phantom, Rectangle, Simulation, simulate
from ctgrad.phantoms.simulation import matched
from ctgrad.physics import GaussianNoise, Imperfections, PoissonNoise, Spectrum, attenuation
from ctgrad.physics.noise import Noise
from ctgrad.scans import scanner

_NOISES: dict[str, Any] = {"GaussianNoise": GaussianNoise, "PoissonNoise": PoissonNoise}
_SHAPES: dict[str, Any] = {"ellipse": Ellipse, "rectangle": Rectangle}
_MEAN_ENERGY = 70.0  # keV: where a tensor's attenuation holds, under a tube's spectrum
_IMPLANT = {"material": "titanium", "shape": "ellipse", "center": 0, "radii": 4.0, "angle_deg": 0}


class PhantomSource(Source):
    """`data.phantom` names a function of `ctgrad.phantoms`. Its arguments are keys of `data`.

    `data._target_` names a function of the user's in its place.
    """

    def __init__(self, config: Config) -> None:
        self.asked, self.config, self.notes = config, config, []
        data, keys = config["data"], config["geometry"]
        self.phantom, default, stated = self.describe(data)
        if data["implants"] is not None:
            self.phantom = self.phantom.with_implants(_implants(data["implants"]))
        self.noise = _noise(config["noise"])
        names = [field.name for field in fields(Imperfections)]
        self.imperfections = Imperfections(**{name: data.get(name, 0.0) for name in names})
        self.energies = energies.checked(data, self.energies)
        self.grid = scanner.build_grid(config["grid"], default)
        angles = scanner.given_angles(keys, self.notes)
        merged = scanner.merge(keys, self._adapted(stated, keys), angles)
        spatial = [f"geometry.{name}" for name in scanner.SPATIAL if merged.get(name)]
        spatial += ["geometry=cone"] * (merged["kind"] == "cone")
        if spatial and default.ndim == 2:
            raise InputError(
                f"data={data['name']} is one slice, and {spatial[-1]} scans volumes. Leave it "
                "out, or use data=torso."
            )
        if merged.get("center") == "auto":
            merged["center"] = None
        beam = scanner.build_beam(merged, volume=default.ndim == 3)
        self.beam = beam[:: count("data.view_step", data["view_step"])]
        geometry = scanner.filled_geometry(keys, merged)
        self.config = self.config | {"geometry": geometry, "grid": scanner.filled_grid(self.grid)}

    def describe(self, data: Config) -> tuple[Phantom, Grid, Config]:
        """The phantom, and the grid and the scanner that it has unless the user says otherwise."""
        make = getattr(phantoms, str(data.get("phantom")), None)
        if data.get("_target_"):
            make = located(data, "data")
        elif not inspect.isfunction(make):
            raise InputError(f"ctgrad.phantoms has no phantom called {data.get('phantom')!r}")
        names, grid = arguments_of(make), Grid(**data["grid"])
        given = {name: data[name] for name in names if data.get(name) is not None}
        phantom = build({"class": data["name"], **given}, "data", make, grid=grid)
        if isinstance(phantom, torch.Tensor):
            full = attenuation("water", data["energy"] or _MEAN_ENERGY).item()
            grid = Grid(phantom.shape, grid.spacing[-1])
            phantom = phantoms.from_density(phantom.detach() / full, grid.spacing)
        if not isinstance(phantom, Phantom):
            raise InputError(
                f"data={data['name']} must make a Phantom, or a tensor in 1/mm; it made "
                f"{type(phantom).__name__}"
            )
        if "metal" in names and data.get("metal", "") in (None, "none"):
            phantom = phantom.with_implants(())
        return phantom, grid, data["scanner"]

    def spectrum(self) -> Spectrum | Sequence[Spectrum]:
        data = self.config["data"]
        if data.get("edges") is not None:
            return energies.bins(data)
        if data["energy"] is not None:
            return Spectrum.single(data["energy"])
        return Spectrum.tube(data["kvp"], data["aluminium"], data["copper"])

    def load(self, slices: range, device: torch.device) -> list[Data]:
        options = {name: self.config["data"][name] for name in ("precorrect", "oversample")}
        options |= {"seed": count("seed", self.config["seed"], least=0), "device": device}
        options["imperfections"] = self.imperfections
        own = names_one(self.config["operator"])
        noise = None if own else self.noise
        scan = simulate(self.phantom, self.beam, self.grid, self.spectrum(), noise, **options)
        scan = scan._replace(sinogram=self._through_operator(scan, device)) if own else scan
        if self.config["data"].get("match_scale"):
            A = Projector(self.beam, self.grid)
            return [Data(scan.sinogram, None, matched(scan.reference, scan.sinogram, A))]
        weights = energies.weights(scan.sinogram, self.noise, self.config["data"], self.energies)
        return [Data(scan.sinogram, weights, scan.reference, scan.water, scan.metal)]

    @torch.no_grad()
    def _through_operator(self, scan: Simulation, device: torch.device) -> torch.Tensor:
        """The noisy scan by the user's operator. A whole one gets the reference."""
        A = Projector(self.beam, self.grid, self.config["backend"])
        whole = methods.build_operator(self.config, A, device)
        if isinstance(whole, Product) and whole.inner is A:
            rays = whole.outer(scan.sinogram.reshape(-1, *A.sinogram_shape))
        else:
            rays = whole(scan.reference.reshape(-1, *self.grid.shape))
        if self.noise is not None:
            generator = torch.Generator().manual_seed(self.config["seed"])
            pairs = zip(energies.shares(self.config["data"], len(rays)), rays, strict=True)
            rays = torch.stack(
                [self.noise.thinned(share)(each, generator) for share, each in pairs]
            )
        return rays.reshape(scan.sinogram.shape)

    def _adapted(self, stated: Config, keys: Config) -> Config:
        """The scanner, which still covers the phantom when the user changes its kind or bins."""
        stated = dict(stated)
        if keys["kind"] == "parallel" and stated["kind"] != "parallel":
            stated["bin_size"] *= stated["source_to_axis"] / stated["source_to_detector"]
            stated.pop("arc_deg", None)
        if "rows" in stated:
            stated.setdefault("row_size", keys.get("bin_size") or stated["bin_size"])
        for many, size in (("bins", "bin_size"), ("rows", "row_size")):
            if many in stated and keys.get(many) is not None and keys.get("bin_size") is None:
                stated[size] *= stated[many] / count(f"geometry.{many}", keys[many])
        return stated


def _noise(keys: Config) -> Noise | None:
    if keys["class"] is None:
        return None
    check_choice("noise.class", keys["class"], _NOISES)
    try:
        return _NOISES[keys["class"]](**{k: v for k, v in keys.items() if k != "class"})
    except (InputError, TypeError) as error:
        raise InputError(f"noise: {error}") from None


def _implants(entries: Any) -> list[Part]:
    example = "data.implants='[{material: steel, center: [-20, 35], radii: [6, 3]}]'"
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise InputError(f"data.implants must be a list such as {example}")
    parts = []
    for entry in entries:
        if set(entry) - set(_IMPLANT) or not isinstance(entry.get("center"), list):
            raise InputError(
                f"an implant has a center in mm, and may have {', '.join(_IMPLANT)}, as in "
                f"{example}; got {entry}"
            )
        each: Config = _IMPLANT | entry
        check_choice("an implant's shape", each["shape"], _SHAPES)
        center = [number("an implant's center", value) for value in each["center"]]
        radii = each["radii"] if isinstance(each["radii"], list) else [each["radii"]] * len(center)
        radii = [number("an implant's radii", value) for value in radii]
        angle = math.radians(number("an implant's angle_deg", each["angle_deg"]))
        parts.append(Part(_SHAPES[each["shape"]](center, radii, angle), each["material"]))
    return parts
