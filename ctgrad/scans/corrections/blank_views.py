"""Views without beam."""

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.corrections.base import Correction, Finding

_DARK = 2.0  # in line integrals: a view without beam has less than e⁻² of the usual signal


class BlankViews(Correction):
    key = "data.skip_views"

    def detect(self) -> Finding | None:
        views, count = self.asked, self.sample.scan.shape[0]
        if views == "auto":
            views = self._blank()
        elif not views and self.sample.keys["data.exposure"] is None and (blank := self._blank()):
            return self.doubt(
                f"the views {_listed(blank)} show nothing of the object. To leave them out, set "
                "data.skip_views=auto"
            )
        if views and views[-1] >= count:
            raise InputError(
                f"data.skip_views has view {views[-1]}, and the scan's are 0 to {count - 1}"
            )
        return self.found(views, f"left out the views {_listed(views)}") if views else None

    def amend(self, finding: Finding) -> None:
        self.sample.views = np.setdiff1d(self.sample.views, finding.value)
        if not len(self.sample.views):
            raise InputError("data.skip_views leaves no view")

    def _blank(self) -> tuple[int, ...]:
        """Those that suddenly show nothing of the object."""
        from scipy.ndimage import label, uniform_filter1d

        lost = (~self.sample.y.isfinite()).float().mean((1, 2)).numpy() > 0.5
        if len(lost) < 8 or lost.mean() > 0.5:
            return ()
        y = self.sample.y.nan_to_num(0, 0, 0).mean(1).double().numpy()
        y = uniform_filter1d(y, max(1, y.shape[1] // 16), axis=1)
        low, contrast, usual = np.percentile(y, 10, axis=1), y.std(1), np.median(y, 0)
        likeness = (y - y.mean(1, keepdims=True)) @ (usual - usual.mean()) / y.shape[1]
        unlike = likeness <= 0.5 * contrast * usual.std()
        rise = _DARK if self.sample.measured else 2 * np.median(np.ptp(y, axis=1))
        blank = lost | self._featureless(contrast)
        runs, count = label(low - np.percentile(low, 25) > rise)
        for run in (np.flatnonzero(runs == n + 1) for n in range(count)):
            outside = low[[max(run[0] - 1, 0), min(run[-1] + 1, len(y) - 1)]]
            sudden = (low[run[[0, -1]]] - outside).max() > rise / 2  # a plate turns edge on slowly
            blank[run] |= sudden & (unlike[run] | (low[run] - outside.min() > 2.5 * rise))
        return tuple(np.flatnonzero(blank).tolist())

    def _featureless(self, contrast: np.ndarray) -> np.ndarray:
        """A helix also sees air beyond the object's ends, but comes to it gradually."""
        from scipy.ndimage import binary_dilation, label

        usual = np.median(contrast)
        faint = contrast < 0.02 * usual
        if self.sample.circular:
            return faint
        runs, _ = label(faint)
        return np.isin(runs, runs[faint & binary_dilation(contrast > 0.5 * usual)])


def _listed(views: tuple[int, ...]) -> str:
    return ", ".join(map(str, views[:8])) + (f" and {len(views) - 8} more" if views[8:] else "")
