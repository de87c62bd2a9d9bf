import json
import os
import subprocess
import sys
import threading

import pytest
from threadpoolctl import ThreadpoolController

from palmrun.jit import blas
from palmrun.jit.threads import map_in_threads


class PerThreadLibrary(threading.local):
    """A fake library whose limit applies only to the thread that sets it."""

    user_api, prefix, filepath, num_threads = "blas", "library", "library.so", 8

    def __init__(self, **metadata):
        self.metadata = metadata

    def info(self, **_):
        return self.metadata | {"filepath": self.filepath, "num_threads": self.num_threads}

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.mark.parametrize(
    "metadata", [{"internal_api": "mkl"}, {"internal_api": "openblas", "threading_layer": "openmp"}]
)
def test_a_thread_local_limit_is_set_on_every_worker(monkeypatch, request, metadata):
    library = PerThreadLibrary(**metadata, user_api="blas")
    barrier = threading.Barrier(3)
    controller = ThreadpoolController._from_controllers([library])
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: controller)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    blas._libraries.cache_clear()
    request.addfinalizer(blas._libraries.cache_clear)

    def threads(_):
        barrier.wait(10)
        return library.num_threads

    assert map_in_threads(threads, range(3)) == [1, 1, 1]
    assert library.num_threads == 8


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
