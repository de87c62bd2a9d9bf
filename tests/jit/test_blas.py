import threading

import pytest
from threadpoolctl import ThreadpoolController

from palmrun.jit import blas
from palmrun.jit.threads import in_threads


class PerThreadLibrary(threading.local):
    """Stands in for a library whose limit binds only the thread that sets it."""

    user_api, prefix, filepath, num_threads = "blas", "library", "library.so", 8

    def __init__(self, **about):
        self.about = about

    def info(self, **_):
        return self.about | {"filepath": self.filepath, "num_threads": self.num_threads}

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.mark.parametrize(
    "about", [{"internal_api": "mkl"}, {"internal_api": "openblas", "threading_layer": "openmp"}]
)
def test_a_limit_that_binds_one_thread_is_set_on_every_helper(monkeypatch, request, about):
    library, together = PerThreadLibrary(**about, user_api="blas"), threading.Barrier(3)
    controller = ThreadpoolController._from_controllers([library])
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: controller)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    blas._libraries.cache_clear()
    request.addfinalizer(blas._libraries.cache_clear)

    def threads(_):
        together.wait(10)
        return library.num_threads

    assert in_threads(threads, range(3)) == [1, 1, 1]
    assert library.num_threads == 8
