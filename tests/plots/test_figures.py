import itertools

import numpy as np
import pytest

from palmrun.plots import figures


@pytest.mark.parametrize("count", [30, 1270, 9000, 50_000])
def test_iteration_tick_labels_do_not_overlap(count):
    k = np.arange(count + 1)
    trace = {"iteration": k, "objective": 1 + 1 / (k + 1), "step_norm": 1 / (k + 1)}
    figure = figures.convergence(trace, "rstls", "nam_ag")
    figures.as_png(figure)
    boxes = [label.get_window_extent() for label in figure.axes[1].get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in itertools.pairwise(boxes)) > 5
