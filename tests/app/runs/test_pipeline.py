"""Reading and writing beside the solve."""

import threading

import pytest

from ctgrad.app.runs.pipeline import Pipeline


def test_the_next_part_is_read_and_the_last_written_while_one_is_solved():
    """The barrier opens only if all three are under way at once."""
    all_three, written = threading.Barrier(3, timeout=30), []

    def load(part):
        if part == "c":
            all_three.wait()
        return part.upper()

    with Pipeline(load, "abc", overlap=True) as pipeline:
        first = pipeline.read()
        pipeline.write(lambda: (all_three.wait(), written.append(first)))
        second = pipeline.read()
        all_three.wait()
        pipeline.write(lambda: written.append(second))
        third = pipeline.read()
        pipeline.write(lambda: written.append(third))
    assert written == ["A", "B", "C"]


@pytest.mark.parametrize(("overlap", "expected"), [(False, "a"), (True, "ab")])
def test_at_most_one_part_is_read_ahead(overlap, expected):
    loaded = []
    with Pipeline(loaded.append, "abcd", overlap) as pipeline:
        pipeline.read()
    assert "".join(loaded) == expected


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("failing", ["read 1", "read 2", "write 0", "write 2"])
def test_an_error_beside_the_solve_ends_the_run(overlap, failing):
    def work(name):
        if name == failing:
            raise OSError(name)

    pipeline = Pipeline(lambda part: work(f"read {part}"), range(3), overlap)
    with pytest.raises(OSError, match=failing), pipeline:
        for part in range(3):
            pipeline.read()
            pipeline.write(lambda part=part: work(f"write {part}"))
