import time
import types

import numba.experimental
import numba.extending

import palmrun.jit.compiler  # noqa: F401  (it ties the clock to the compiler)
from palmrun.core import clock


def test_the_clock_leaves_out_compilation(monkeypatch):
    """Time is a counter here, which jumps while the compiler resolves a call."""
    seconds = [0.0]
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(perf_counter=lambda: seconds[0]))
    monkeypatch.setattr(clock, "_lost", 0.0)

    def slow_to_compile():
        pass

    @numba.extending.overload(slow_to_compile)
    def _():
        seconds[0] += 100
        return lambda: None

    numba.njit(lambda: slow_to_compile())()
    seconds[0] += 1
    assert seconds[0] > 100
    assert clock.now() == 1


def test_other_code_can_still_use_every_part_of_numba():
    @numba.experimental.jitclass([("value", numba.float64)])
    class Holder:
        def __init__(self, value):
            self.value = value

        def doubled(self):
            return 2 * self.value

    scope = {}
    exec("def nameless(x): return x + 1", scope)  # its module is None
    assert Holder(1.5).doubled() == 3
    assert numba.njit(scope["nameless"])(1) == 2
    assert numba.vectorize(["float64(float64)"])(lambda x: x + 1)(1.0) == 2
    assert numba.cfunc("float64(float64)")(lambda x: x + 1).ctypes(1.0) == 2
    before = clock.now()
    time.sleep(0.01)
    assert clock.now() > before
