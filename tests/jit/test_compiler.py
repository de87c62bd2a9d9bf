import json
import os
import subprocess
import sys
import time
import types

import numba.experimental
import numba.extending
import pytest

import palmrun.jit.compiler  # noqa: F401  (it ties the clock to the compiler)
from palmrun.core import clock

# In a new process, since which thread first limited BLAS matters.
THREADS_SEEN = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from palmrun.jit.blas import serial_blas

def threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

other = ThreadPoolExecutor(1)
seen = [threads(), serial_blas(threads)(), other.submit(serial_blas(threads)).result()]
section = serial_blas
section.__enter__()
other.submit(section.__exit__, None, None, None).result()
print([*seen, threads()])
"""


def test_blas_is_serial_in_a_section_on_any_thread_and_free_after_it():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", THREADS_SEEN], env=environment)
    before, *seen = json.loads(printed)
    if before == 1:
        pytest.skip("BLAS has one thread here in any case")
    assert seen == [1, 1, before]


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

    exec("def nameless(x): return x + 1", scope := {})  # its module is None
    assert Holder(1.5).doubled() == 3
    assert numba.njit(scope["nameless"])(1) == 2
    assert numba.vectorize(["float64(float64)"])(lambda x: x + 1)(1.0) == 2
    assert numba.cfunc("float64(float64)")(lambda x: x + 1).ctypes(1.0) == 2
    before = clock.now()
    time.sleep(0.01)
    assert clock.now() > before
