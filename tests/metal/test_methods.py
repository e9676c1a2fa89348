"""Each method does what it is for, on scans that no reconstructing matrix made."""

import functools
import math

import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import BCMAR, FSPDHG, JSR, LIMAR, NMAR, TV, TVMAR, TVTV, PolyMAR, Projector
from ctgrad.metal.polychromatic import hardening
from ctgrad.metal.polychromatic.cells import Cells
from ctgrad.metal.polychromatic.poly_mar import Scan
from ctgrad.operators.filters import smoothed
from ctgrad.phantoms import Phantom, simulate
from ctgrad.physics import Imperfections, PoissonNoise, Spectrum
from tests import convex
from tests.marks import slow
from tests.metal.scans import BODY, IMPLANTS, A, errors, scan, xcist
from tests.scenes import distance, noise


@functools.cache
def result(kind, name):
    return kind(iterations=min(60, kind().iterations))(scan(name).sinogram, A)


def start(kind):
    """What the method has before its first step. Linear interpolation has no other than FBP."""
    y = scan("rods").sinogram
    return ctgrad.fbp(y, A, "hann") if kind is LIMAR else kind(iterations=0)(y, A)


def near(kind, name):
    return errors(result(kind, name), scan(name))[0]


@pytest.mark.parametrize("kind", [LIMAR, NMAR, BCMAR, TVMAR, TVTV, JSR, FSPDHG, PolyMAR])
def test_every_method_lessens_the_streaks_and_keeps_the_metal(kind):
    simulated = scan("rods")
    before = errors(ctgrad.fbp(simulated.sinogram, A, "hann"), simulated)[0]
    assert near(kind, "rods") < 0.9 * before
    assert near(kind, "rods") < 0.95 * errors(start(kind), simulated)[0]
    assert result(kind, "rods")[simulated.metal == 1].mean() > 0.25


def test_normalising_helps():
    assert near(NMAR, "rods") < near(LIMAR, "rods")


@pytest.mark.parametrize("name", ["rods", slow("mixed")])
def test_poly_mar_beats_fs_pdhg_and_nmar(name):
    ours, fs_pdhg, nmar = (errors(result(k, name), scan(name)) for k in (PolyMAR, FSPDHG, NMAR))
    assert ours[0] < min(0.6 * fs_pdhg[0], nmar[0])
    assert ours[1] < min(fs_pdhg[1], nmar[1])


def test_poly_mar_keeps_a_lesion_beside_the_metal():
    lesion = ctgrad.phantoms.Part(ctgrad.phantoms.Ellipse((38, -20), (5, 5)), "soft_tissue", 1.15)
    simulated = simulate(Phantom((*BODY, lesion), IMPLANTS["rod"]), A.beam, A.grid)
    contrast = simulated.reference - scan("rod").reference
    inside = contrast > 0.8 * contrast.max()
    seen = PolyMAR(iterations=60)(simulated.sinogram, A) - scan("rod").reference
    assert seen[inside].mean() / contrast[inside].mean() == pytest.approx(1, abs=0.25)


def test_the_inside_of_a_closed_ring_does_not_drift():
    wall, lumen, middle = (
        ctgrad.phantoms.Part(ctgrad.phantoms.Ellipse((30, -15), (radius, radius)), material)
        for radius, material in ((18, "titanium"), (15, "soft_tissue"), (10, "soft_tissue"))
    )
    faults = {"noise": PoissonNoise(2e5), "imperfections": Imperfections(0.1, 0, 1.0, 1.0)}
    y = simulate(Phantom((*BODY, wall, lumen)), A.beam, A.grid, **faults).sinogram
    true = simulate(Phantom([middle]), A.beam, A.grid).reference
    level = PolyMAR(iterations=80)(y, A)[true > 0].mean()
    assert level.item() == pytest.approx(scan("none").reference[true > 0].mean().item(), rel=0.08)


@pytest.mark.slow
def test_poly_mar_finds_hardening_in_bone_only_where_there_is_some():
    def found(spectrum):
        y = simulate(ctgrad.phantoms.head(), A.beam, grid, spectrum).sinogram
        return PolyMAR(iterations=80).solve(y, Projector(A.beam, grid)).details["bone_hardening"]

    grid = ctgrad.Grid((112, 112), 1.9)
    assert found(Spectrum.single(80)) < 0.1 < 0.25 < found(Spectrum.tube())


def test_texture_goes_from_smooth_to_that_of_fbp():
    grain = ctgrad.phantoms.anatomy.texture(1.0, 0.015, 8.0, 0)
    body = BODY[0]._replace(density=grain)
    noisy = simulate(Phantom([body], IMPLANTS["rod"]), A.beam, A.grid, noise=PoissonNoise(2e4))
    clean = ctgrad.fbp(simulate(Phantom([body]), A.beam, A.grid).sinogram, A)
    images = PolyMAR(iterations=30, texture=torch.tensor([0.0, 0.4, 1.0]))(noisy.sinogram, A)
    fine, true = (
        (x - smoothed(x, 2, 1 / 4))[..., 28:48, 25:70].flatten(-2) for x in (images, clean)
    )
    kept = (fine @ true / (true @ true)).tolist()
    assert kept[0] < 0.5
    assert kept[0] < kept[1] < kept[2] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_more_iterations_do_not_drift_under_scatter():
    rods, keys = Phantom(BODY, IMPLANTS["rods"]), {"imperfections": Imperfections(0.1, 0, 1.0, 1.0)}
    simulated = simulate(rods, A.beam, A.grid, noise=PoissonNoise(1e7), **keys)
    simulated = simulated._replace(
        reference=ctgrad.fbp(simulate(Phantom(BODY), A.beam, A.grid, **keys).sinogram, A)
    )
    short, long = (
        errors(PolyMAR(iterations=n, tol=0)(simulated.sinogram, A), simulated)[0]
        for n in (100, 400)
    )
    assert long < 1.1 * short


def test_fs_pdhg_smooths_more_where_rays_are_hardened():
    hips = [
        ctgrad.phantoms.Part(ctgrad.phantoms.Ellipse((x, -5), (13, 13)), "steel") for x in (-40, 40)
    ]
    scans = [
        simulate(Phantom(BODY, each), A.beam, A.grid, noise=PoissonNoise(1e6))
        for each in (hips, ())
    ]
    large, none = (FSPDHG(iterations=80).solve(each.sinogram, A) for each in scans)
    assert large.parameters["regularizer.weight"] > 3 * none.parameters["regularizer.weight"]
    ours, plain = (errors(x, scans[0]) for x in (large.image, ctgrad.fbp(scans[0].sinogram, A)))
    assert ours[0] < 0.6 * plain[0]
    assert ours[1] < 0.6 * plain[1]


@pytest.mark.slow
def test_poly_mar_on_another_simulators_fillings(samples):
    """A quarter of the views and few iterations, for speed. FBP has 1400 HU, and NMAR 140."""
    y, on, reference, body = xcist(samples, "dental")
    image = PolyMAR(iterations=70)(y[::4], on[::4]).numpy()
    assert np.sqrt(np.mean((1000 * (image / 0.02 - 1) - reference)[body] ** 2)) < 140


def started(solver, y):
    problem = solver.tune(solver.prepare(solver.pose(y, A)[0]))
    return solver.init(problem), problem


def test_poly_mar_fits_the_images_own_projection_and_lets_its_multiplier_decay(monkeypatch):
    solver = PolyMAR(sinogram_steps=0)
    state, problem = started(solver, scan("rod").sinogram)
    main, apart = state.main, 0.1 * noise(1, *A.sinogram_shape).float()
    fitted, linearised = [], Scan.linearised
    monkeypatch.setattr(Scan, "linearised", lambda *a: fitted.append(a[-1]) or linearised(*a))
    moved = main._replace(sinogram=main.sinogram + apart, gap=apart)
    solver.step(state._replace(main=moved), problem)
    assert distance(fitted[0], A(state.image)) < 1e-5
    after = solver.step(state._replace(main=main._replace(multiplier=apart)), problem)
    gamma, rho = 0.5, 0.3 / 2  # ρ over a typical W², at the first balance
    assert distance(after.main.multiplier, apart / (1 + gamma * rho)) < 1e-3


def test_poly_mar_records_half_its_squared_misfit():
    y = simulate(Phantom(BODY[:1]), A.beam, A.grid, noise=PoissonNoise(1e5)).sinogram
    solver = PolyMAR(TV(weight=0.0))
    state, problem = started(solver, y)
    state = solver.step(state, problem)
    misfit = problem.weights * (A(state.image) - y)
    assert solver.objective(state, problem).item() == pytest.approx(
        misfit.square().sum().item() / 2, rel=0.01
    )


def test_the_fit_in_each_cell_is_least_squares():
    cell, shape = torch.arange(90)[None] % 3, noise(1, 90, 2)
    tissue, bone, measured = (noise(1, 90, seed=seed) for seed in (1, 2, 3))
    cells, measured = (
        Cells(None, cell, None, None, shape, *[None] * 6),
        measured + 0.7 * tissue,
    )
    basis = hardening.orthonormal(bone, cells)
    fit = hardening.fit(hardening.unexplained(measured, basis, cells), tissue, basis, cells)
    own = cell == 2
    columns = np.column_stack([tissue[own], shape[own], bone[own], np.ones(30)])
    expected, squares = np.linalg.lstsq(columns, measured[own].numpy())[:2]
    assert fit.slope[own][0].item() == pytest.approx(expected[0], rel=1e-4)
    assert fit.variance[own][0].item() == pytest.approx(squares[0] / 30, rel=1e-4)
    assert (fit.slope[cell == 0] == 0).all()


@pytest.mark.slow
def test_tv_tv_reaches_cvxpys_optimum():
    import cvxpy as cp

    def penalty(x):
        sinogram = convex.matrix(convex.A) @ cp.vec(x, order="C")
        slopes = convex.differences(cp.reshape(sinogram, convex.Y.shape, order="C"))
        return 0.2 * cp.norm1(convex.differences(x)) + 0.03 * cp.norm1(slopes)

    priors = TV(0.2, isotropic=False), TV(0.03, isotropic=False)
    solver = TVTV(
        priors[0], 1500, 1e-6, sinogram_prior=priors[1], metal=ctgrad.MetalMasks(threshold=99)
    )
    report = solver.solve(convex.Y, convex.A, convex.WEIGHTS)
    assert report.history["objective"][-1].item() == pytest.approx(
        convex.optimum(penalty)[0], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "limit"), [(FSPDHG, 100), (PolyMAR, 30)])
def test_the_band_between_two_measured_rods(samples, kind, limit):
    from scipy import io, ndimage

    y = torch.tensor(
        io.loadmat(next((samples / "two-rods").glob("*.mat")))["sino"].T.copy()
    ).float()
    beam = ctgrad.ParallelBeam(np.arange(576) * 2 * math.pi / 576, 736, center=367.8)
    on = Projector(beam, ctgrad.Grid((368, 368), 2.0))
    labels = ctgrad.find_metal(y, on).labels.numpy()
    first, second = np.array(ndimage.center_of_mass(labels > 0, labels, [1, 2])) @ [1, 1j]
    rows, columns = np.indices(labels.shape)
    place = (rows + 1j * columns - first) / (second - first)
    between, across = np.abs(place.real - 0.5) < 0.2, np.abs(place.imag * abs(second - first))

    def band(image):
        around = image[between & (across > 10) & (across < 20)].median()
        return 1000 * (image[between & (across < 3.5)].mean() - around).item() / 0.0137

    assert band(ctgrad.fbp(y, on)) < -250
    assert abs(band(kind()(y, on))) < limit
