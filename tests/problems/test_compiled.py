import json
import os
import subprocess
import sys

import pytest

# In a new process, since which thread first limited BLAS matters.
THREADS_SEEN = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from palmrun.problems.compiled import kernel_section

def threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

other = ThreadPoolExecutor(1)
seen = [threads(), kernel_section()(threads)(), other.submit(kernel_section()(threads)).result()]
section = kernel_section()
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
