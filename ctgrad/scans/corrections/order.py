"""Frames that are stored in another order than their angles. Close angles give like frames."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctgrad.scans.corrections.angles import AngleCorrection, Proposal
from ctgrad.scans.corrections.opposites import TURN, coarse

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_PASSES = 16  # of an interlaced scan
_SMOOTHER = 3.0  # times as smooth as the stated order


class Order(AngleCorrection):
    @staticmethod
    def propose(y: np.ndarray, beam: Any) -> Proposal | None:
        views, angles = coarse(y), beam.angles.detach().double().numpy()
        stated = _roughness(views, angles)
        if stated < 0.005 * views.var(0).mean():
            return None
        # The two golden angles give mirror images, so the first scheme that is about best wins.
        schemes = [(_roughness(views, each), each, name) for each, name in _schemes(angles)]
        least = min(each[0] for each in schemes)
        _, found, name = next(each for each in schemes if each[0] <= 1.1 * least)
        if _SMOOTHER * least > stated:
            return None
        return Proposal(found, f"the frames are {name}, unlike their angles")


def _schemes(angles: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    count = np.arange(len(angles))
    ranked = angles[np.argsort(angles % TURN if np.ptp(angles) > TURN else angles, kind="stable")]
    yield ranked, "sorted by angle"
    steps = np.diff(angles)
    if not ((steps > 0).all() or (steps < 0).all()):
        return
    for passes in range(2, _MOST_PASSES + 1):
        yield angles[np.argsort(count % passes, kind="stable")], f"interlaced in {passes} passes"
    even = np.ptp(steps) < 1e-3 * abs(steps.mean())  # then the list was assumed, not measured
    for turn in (math.pi, TURN):
        for share in (_GOLDEN, 1 - _GOLDEN):
            golden = count * share % 1 * turn
            paired = angles[golden.argsort().argsort()]
            if not even:
                yield paired, "in golden-angle order"
            elif turn < 1.1 * np.ptp(angles) + abs(steps[0]):
                yield angles[0] + np.sign(steps[0]) * golden, "in golden-angle order"


def _roughness(views: np.ndarray, angles: np.ndarray) -> float:
    ordered = views[np.argsort((angles - angles.min()) % TURN, kind="stable")]
    return float(np.square(np.diff(ordered, axis=0)).mean())
