import itertools

import numpy as np
import pytest

from palmrun.plots import figures


@pytest.mark.parametrize(("shape", "rows"), [((128, 128), 1), ((40, 90), 1), ((100, 300), 2)])
def test_only_a_large_picture_has_a_row_of_detail(shape, rows):
    image = np.zeros((*shape, 1))
    figure = figures.before_and_after({"blurred": image, "deblurred": image}, 0, 1)
    assert len(figure.axes) == 2 * rows
    assert figure.axes[0].images[0].get_array().shape == shape


@pytest.mark.parametrize("count", [30, 1270, 9000, 50_000])
def test_the_labels_of_iterations_stand_apart(count):
    k = np.arange(count + 1)
    trace = {"iteration": k, "objective": 1 + 1 / (k + 1), "step_norm": 1 / (k + 1)}
    figures.as_png(figure := figures.convergence(trace, "rstls", "nam_ag"))
    boxes = [label.get_window_extent() for label in figure.axes[1].get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in itertools.pairwise(boxes)) > 5
