"""The Triton kernels compile for real GPUs, into the code that they were written to give."""

import re

import pytest
import torch

import ctgrad
from ctgrad.kernels.layout import Layout

sweep = pytest.importorskip("ctgrad.kernels.triton.sweep")
if sweep.INTERPRETED:
    pytest.skip("TRITON_INTERPRET is set", allow_module_level=True)

from ctgrad.kernels.triton import separable_taps  # noqa: E402
from tests.kernels.triton_builds import TARGETS, build, build_all, launches, loop_lengths  # noqa: E402
from tests.marks import slow_but  # noqa: E402

GATHERS = ("project", "project_transpose", "backproject")


@pytest.mark.parametrize("target", slow_but(["sm_80"], TARGETS))
@pytest.mark.parametrize("scene", ["curved", "cone"])  # a flat fan is the curved one less its atan
def test_compiles_without_spills(scene, target):
    builds = build_all(scene, torch.float32, 4, target)
    assert len(builds) == 7 + 3 * (scene == "cone")
    assert {name: each.spilled for name, each in builds.items() if each.spilled} == {}
    wide = "load_dwordx4" if target == "gfx942" else "ld.global.v4.b32"
    for name in GATHERS:
        assert wide in builds[name].assembly, f"{name} does not read its four lanes at once"
    atomic = r"\b(red|atom)\.global|(global|buffer|flat)_atomic"
    adding = [name for name, each in builds.items() if re.search(atomic, each.assembly)]
    assert adding == ["backproject_transpose"]


def test_a_spill_would_be_seen(monkeypatch):
    monkeypatch.setitem(sweep.OPTIONS["cuda"], "maxnreg", 24)
    assert build(*launches("cone", torch.float32, 4)["project_transpose"], "sm_80").spilled > 0


def test_double_precision_never_passes_through_single():
    """The interpreter cannot show this: it is the compiler that gives constants their type."""
    for name, each in build_all("curved", torch.float64, 2, "sm_90").items():
        assert not re.search(r"(?<![a-z])x?f32\b", each.graph), name


def test_sizes_are_multiplied_in_64_bits():
    """But for a slice's pixels, of which there are at most 2³⁰."""
    graphs = "".join(each.graph for each in build_all("cone", torch.float32, 4, "sm_80").values())
    variable = r"(%(?!c\d|cst)\w+)"
    products = re.findall(rf"arith\.muli {variable}, {variable} : (?:i32|tensor<\w+xi32)", graphs)
    assert products == [("%height", "%width")]


@pytest.mark.parametrize("scene", ["curved", "cone"])
def test_every_argument_is_on_the_device_of_the_input(scene):
    for _, arguments in launches(scene, torch.float16, 2).values():
        assert {each.device.type for each in arguments if torch.is_tensor(each)} == {"meta"}


@pytest.mark.parametrize("target", ["sm_80", "sm_120"])
def test_the_cone_transpose_takes_at_most_60_instructions_a_sample(target):
    """For a circular scan on its default grid. A program's threads all run the most columns."""
    beam = ctgrad.ConeBeam(31, 256, 256, 0.8, 500, 800)
    layout, vectors = Layout(beam.kind, beam.shape, beam.default_grid()), beam.to_vectors()
    assert separable_taps(vectors, layout) == 3
    m = layout.index_matrices(vectors)[0][..., 1:, None, None]
    y, x = torch.meshgrid(*map(torch.arange, layout.grid.shape[1:]), indexing="ij")
    depth, side = (m[:, n, 0] * y + m[:, n, 1] * x + m[:, n, 2] for n in (0, 1))
    reach = (m[:, 1, :2] - (side / depth)[:, None] * m[:, 0, :2]).abs().amax(1)
    centre, reach = side / depth + 0.5, reach / (depth - m[:, 0, :2].abs().sum(1)) + 1e-3
    counts = (centre + reach).floor() - (centre - reach).ceil() + 1
    columns = torch.nn.functional.max_pool2d(counts, (4, 32)).mean().item()
    made = build(*launches("cone", torch.float32, 1)["cone_transpose"], target)
    *_, inner, outer = loop_lengths(made.machine)
    each = (outer - inner + columns * inner) / 32
    print(f"{target}: {each:.1f}, of {columns:.2f} × {inner} + {outer - inner} for 32 samples")
    assert (made.spilled, inner > 32 * 3 * 3) == (0, True)
    assert each <= 60


def test_fdk_takes_at_most_25_instructions_a_sample():
    made = build(*launches("cone", torch.float32, 1)["cone_backproject"], "sm_80")
    print(f"{loop_lengths(made.machine)[-1] / 32:.1f}")
    assert 4 * 32 < loop_lengths(made.machine)[-1] <= 25 * 32
