"""The windows of a figure."""

import numpy as np

from ctgrad.app.figures.pictures import windows


def test_the_wide_window_holds_a_small_dense_object():
    image = np.zeros((400, 400))
    image[100:300, 100:300], image[200:210, 200:210] = 0.01, 0.2
    wide, narrow = windows(image, None)
    assert wide.high >= 0.2
    assert narrow.low < 0.01 < narrow.high < 0.02
