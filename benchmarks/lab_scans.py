"""The default corrections on seeded random scans: clean ones, and some of each fault.

    python benchmarks/lab_scans.py [--clean 100] [--lookalikes 200] [--seeds 5] [--first 0]

An error is the FBP's distance from that of exact data, over that of a clean scan plus 3%.
With CTGRAD_SAMPLE_DATA set, some of the lookalikes are slices of patients.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import table

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.scans import lab, lookalikes


def faults(seeds: range, folder: str) -> Iterator[list[object]]:
    for fault in dict.fromkeys(fault for fault, _ in lab.CASES) if seeds else ():
        kinds = [kind for each, kind in lab.CASES if each == fault]
        runs = [lab.faulty(fault, kind, seed, folder) for kind in kinds for seed in seeds]
        before, after = np.array([run[:2] for run in runs]).T
        missed = max(lab.geometry_error(fault, *run[2:]) for run in runs)
        right = f"{(after < 1.5).sum()} of {len(runs)}"
        yield [fault, float(np.median(before)), float(np.median(after)), right, missed or "–"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("clean", 100), ("lookalikes", 200), ("seeds", 5), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        header = ["Fault", "Error, uncorrected", "Corrected", "Below 1.5", "Worst miss"]
        table(header, faults(range(given.first, given.first + given.seeds), folder))
        seeds = range(given.first, given.first + given.clean)
        runs = [lab.clean(lab.KINDS[seed // 3 % 3], seed, folder) for seed in seeds]
        results = {"clean scans": [(change, lab.warnings(source)) for change, source in runs]}
        data = os.environ.get("CTGRAD_SAMPLE_DATA")
        names, results["lookalikes"] = [*lookalikes.OBJECTS, *["patient"] * bool(data)], []
        for seed in range(given.first, given.first + given.lookalikes):
            change, findings = lookalikes.corrected(
                names[seed % len(names)], seed, folder, f"{data}/patients"
            )
            results["lookalikes"].append((change, [each for each in findings if each.doubtful]))
    for name, each in results.items():
        changed, warned = (
            sum(change > 0.005 for change, _ in each),
            sum(bool(said) for _, said in each),
        )
        print(f"Of {len(each)} {name}, {changed} change by over 0.5% and {warned} get a warning.")
