"""The vectorised logarithm, against the C library's."""

import math

import numpy as np
import pytest

from palmrun.jit.elementary import log


def test_log_is_accurate_over_the_whole_range():
    rng = np.random.default_rng(0)
    edges = [2.3e-308, math.sqrt(0.5), np.nextafter(1, 0), 1.0, math.sqrt(2), 2.0, 1.7e308]
    for x in [*edges, *10 ** rng.uniform(-300, 300, 2000), *rng.uniform(0.5, 2, 2000)]:
        assert log(x) == pytest.approx(math.log(x), rel=1e-15, abs=0)
