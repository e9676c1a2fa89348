"""Angle lists, text sinograms and Nikon's geometry, as people save them."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from ctgrad import ConeBeam, InputError
from ctgrad.scans import open_scan, read_angles
from tests.scans.samples import COUNTS, DEGREES, SINOGRAM, load, warnings_in, write_xtekct

ANGLES = np.arange(8) * 22.5 - 45
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "a.csv"


def lines(pattern, values=ANGLES):
    return "".join(pattern.format(n=n, a=value) + "\n" for n, value in enumerate(values))


def commas(text):
    return text.replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        lines("{a}"),
        lines("  {a:+.6E}  \n"),
        lines("{a}°").replace("-", "\u2212"),
        lines('"{a}",'),
        lines("{a} # a remark"),
        commas(lines("{a:g}")),
        commas(lines("{n};{a};")),
        "Scan 12 of 2024-03-01\n\nWinkel in Grad\n" + commas(lines("{a}")),
        "# angles (deg)\n" + lines("{a}"),
        "sep=;\nindex;angle\n" + lines("{n};{a}"),
        ",angle\n" + lines("{n},{a}"),
        "time,angle,dose\ns,deg,mGy\n" + lines("1.{n},{a},7"),
        "file,angle,time,remark\n" + lines("p_{n}.tif,{a},12:00:0{n},fine"),
        "index,file,angle,temperature (°C)\n" + lines("{n},p_{n}.tif,{a},21.{n}"),
        lines("p_{n}.tif\t{a}"),
        lines("{n}: {a}"),
        "time,angle\n" + lines("2024-03-01 12:00:0{n},{a}"),
        str(ANGLES.tolist()),
        str(ANGLES),
        "angles," + ",".join(map(str, ANGLES)),
        commas(";".join(map(str, ANGLES))),
        commas("\t".join(map(str, ANGLES))),
        lines("{a}", np.radians(ANGLES)),
        "theta [rad]\n" + lines("{a}", np.radians(ANGLES)),
    ],
)
def test_a_list_of_angles(file, text):
    file.write_text(text, encoding="utf-8")
    angles, notes = read_angles(file)
    assert np.allclose(np.degrees(angles), ANGLES)
    assert not warnings_in(notes)


def test_angles_in_other_files(tmp_path):
    np.save(tmp_path / "a.npy", ANGLES)
    scipy.io.savemat(tmp_path / "a.mat", {"theta": ANGLES, "kv": 80})
    log = "Projections\tFrames\tExposure(ms)\n8\t1\t500.0\nProjection\tAngle(deg)\tTime(s)\n"
    (tmp_path / "a_ctdata.txt").write_text(log + lines("{n}\t{a}\t{n}.5", -ANGLES))
    (tmp_path / "a.ang").write_text("Proj Angle(deg)\n" + lines("{n}: {a}", ANGLES))
    for path in tmp_path.iterdir():
        assert np.allclose(np.degrees(read_angles(path)[0]), ANGLES), path


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle\n", "no table of numbers"),
        ("angle\nn/a\n20\n30\n", "line 2, column 1: 'n/a'"),
        ("10\n2O\n30\n", "line 2, column 1: '2O'"),
        ("1O\n20\n30\n", "line 1, column 1: '1O'"),
        ("10\n20\n30\nend\n", "line 4"),
        ("10\nnan\n30\n", "angle 1 .* is nan"),
        ("1,2,3\n4,5,6\n7,8\n", "line 3 has 2 columns"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2: the cell is empty"),
        ("5 1 3\n6 2 3\n7 4 3\n", "unclear which are the angles"),
        ("1,500\t2,500\t3,500\n", "thousands or decimals"),
        ("1.500;2.500;3.500;4.100\n" * 2, "thousands or decimals"),
        ("0,1\n1,2\n2,3\n", "one number with a decimal comma, or two"),
        ("1\0\1\2 3 4 5 6 7 8 9", "not text"),
    ],
)
def test_text_that_is_wrong_or_ambiguous(file, text, message):
    file.write_text(text)
    with pytest.raises(InputError, match=message):
        read_angles(file)


@pytest.mark.parametrize(
    ("values", "unit", "taken", "warning"),
    [
        (DEGREES, "rad", 1, "look like degrees"),
        (np.arange(1800) / 10, "rad", 1, "look like degrees"),
        (np.radians(DEGREES), "deg", math.pi / 180, "look like radians"),
        (np.arange(-5, 6), "auto", 1, "If they are degrees"),
        (np.arange(600) * math.pi / 60, "auto", 1, ""),  # a helix
        (np.arange(710) / 2, "auto", math.pi / 180, ""),  # 355 is nearly 113 π
    ],
)
def test_degrees_and_radians_are_told_apart(file, values, unit, taken, warning):
    np.savetxt(file, values)
    angles, notes = read_angles(file, unit)
    assert np.allclose(angles, values * taken)
    assert warning in warnings_in(notes) if warning else not warnings_in(notes)


@st.composite
def spelled(draw, table):
    """A table as bytes, in one of the many ways that people save it."""
    delimiter, decimal = draw(
        st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", (", ", "."), "|."])
    )
    form = draw(st.sampled_from(["{:.4f}", "{:.9e}", "{:.9g}", '"{:.4f}"', "{:11.4f}"]))
    end = draw(st.sampled_from(["", delimiter, " "]))
    rows = [delimiter.join(map(form.format, row)).replace(".", decimal) + end for row in table]
    header = delimiter.join(f"Größe{n}" for n in range(table.shape[1]))
    above = draw(st.sampled_from([[], [header], ["Scan 7, café", "", header], ["# 80 kV", ""]]))
    rows.insert(draw(st.integers(0, len(rows))), draw(st.sampled_from(["", " ", delimiter * 2])))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]))
    text = newline.join(above + rows) + newline * draw(st.integers(0, 2))
    return text.encode(draw(st.sampled_from(ENCODINGS)))


@quick
@given(spelled(SINOGRAM[::3, ::3]))
def test_every_spelling_of_a_sinogram_gives_the_same_bits(file, data):
    file.write_bytes(data)
    assert np.array_equal(load(file)[:, 0], SINOGRAM[::3, ::3].astype("f4"))


@quick
@given(st.data(), st.lists(st.integers(-7200, 7200), min_size=3, max_size=9), st.booleans())
def test_any_spelled_list_is_read_rightly_or_called_ambiguous(file, data, numbers, row):
    angles = np.array(numbers) / 8
    file.write_bytes(data.draw(spelled(angles[None] if row else angles[:, None])))
    try:
        assert np.allclose(np.degrees(read_angles(file, "deg")[0]), angles)
    except InputError as error:
        assert " may " in str(error)


@quick
@given(st.text('0123456789.,;\t\n\n -+e"#:°[]/nadg', max_size=40).map(str.encode) | st.binary())
def test_any_text_gives_numbers_or_our_error(file, data):
    file.write_bytes(b"\n" + data)  # so that it starts with no other format's signature
    with contextlib.suppress(InputError), no_accident():
        assert np.isfinite(read_angles(file)[0]).all()
    with contextlib.suppress(InputError), no_accident():
        assert np.isfinite(load(file)).all()


@contextlib.contextmanager
def no_accident():
    """Libraries' errors become ours, so a slip in our own parser would pass for a damaged file."""
    try:
        yield
    except InputError as error:
        assert isinstance(error.__cause__, UnicodeError | None), error
        raise


@pytest.mark.parametrize(
    ("header", "before", "after"),
    [
        (",".join(map(str, range(48))), "", ""),
        ("," + ",".join(map(str, range(48))), "{n},", ""),
        ("", "{a},", ""),
        ("", "view {n},", ",fine"),
        ("angle," + ",".join(map(str, range(48))), "{a},", ""),
        ("bin," * 48 + "Angle\n" + "-," * 48 + "deg", "", ",{a}"),
    ],
)
def test_labels_around_a_sinogram_are_no_readings(file, header, before, after):
    rows = [
        (before + ",".join(map(str, row)) + after).format(n=n, a=DEGREES[n])
        for n, row in enumerate(SINOGRAM)
    ]
    file.write_text("\n".join([header, *rows]))
    assert np.array_equal(load(file)[:, 0], SINOGRAM.astype("f4"))
    if "ngle" in header:
        assert np.allclose(np.degrees(open_scan(file).stated["angles"]), DEGREES)


def test_an_empty_column_inside_a_sinogram_keeps_its_place(file):
    file.write_text("1,2,,4\n2,5,,3\n1,3,,9\n")
    with pytest.raises(InputError, match=r"nan at view 0, row 0, bin 2.*dead_pixels"):
        load(file)


@pytest.fixture(scope="module")
def nikon(tmp_path_factory):
    path = write_xtekct(tmp_path_factory.mktemp("nikon"), COUNTS[:3], ObjectOffsetX=0.1)
    return path, path.read_text(), geometry(path)


def geometry(path):
    scan = open_scan(path)
    keys = {name: value for name, value in scan.stated.items() if name != "kind"}
    return ConeBeam(rows=scan.shape[1], bins=scan.shape[2], **keys), scan.air


@settings(quick, max_examples=40)
@given(
    st.sampled_from(ENCODINGS),
    st.sampled_from([str, str.upper, str.lower, commas]),
    st.sampled_from(["=", " = ", "\t=\t"]),
    st.sampled_from(["\n", "\r\n", " \n\n; Größe\n"]),
)
def test_every_spelling_of_a_nikon_file(nikon, encoding, change, equals, newline):
    path, text, expected = nikon
    path.write_bytes(change(text).replace("=", equals).replace("\n", newline).encode(encoding))
    assert geometry(path) == expected


@quick
@given(st.integers(0, 260), st.integers(0, 9), st.text("0123456789.,-+e=[]\n naif", max_size=6))
def test_a_damaged_nikon_file_gives_a_beam_or_our_error(nikon, start, length, patch):
    path, text, expected = nikon
    path.write_text(text[:start] + patch + text[start + length :])
    with contextlib.suppress(InputError), no_accident():
        beam, _ = geometry(path)
        assert beam.to_vectors().isfinite().all()
        assert beam.detector == expected[0].detector


@pytest.mark.parametrize("step", [7.5, 8])
@pytest.mark.parametrize("order", [*itertools.permutations(["angle_deg", "name", "view"])], ids=str)
def test_a_label_with_a_space_does_not_part_the_cells(order, step, tmp_path):
    rows = [{"angle_deg": step * n, "name": f"proj {n}", "view": n + 1} for n in range(24)]
    lines = [order, *([str(row[name]) for name in order] for row in rows)]
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, lines)))
    np.testing.assert_allclose(np.degrees(read_angles(tmp_path / "a.csv")[0]), step * np.arange(24))
