"""Fits on a Dask cluster of real processes, which listen only on 127.0.0.1."""

import json
import os
import subprocess
import sys
import time

import anndata
import dask.array as da
import distributed
import numpy as np
import pytest
from scipy import sparse

from palmrun import InputError, Stop, factorise
from palmrun.data.chunked import cluster_store
from palmrun.tasks.stages import Stages

pytestmark = pytest.mark.slow

LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def launch(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        self.processes.append(process)
        return process

    def start(self):
        file = self.folder / "scheduler.json"
        scheduler = self.launch("scheduler", "--port", "0", "--scheduler-file", str(file))
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]

    def two_workers(self):
        workers = [process for process in self.processes[1:] if process.poll() is None]
        while len(workers) < 2:
            workers.append(self.launch("worker", self.address, "--no-nanny", "--nthreads", "1"))
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        return workers


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(running_cluster):
    running_cluster.two_workers()
    return running_cluster


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_a_cluster_gives_the_result_in_memory(cluster, counts, assert_same_fit, loss):
    counts[3, 4] = np.nan
    blocks = da.from_array(counts, (-1, (1, 0, 59, 15, 75)))
    keys = {"loss": loss, "rank": 3, "starts": 2, "stop": Stop(5, 0)}
    expected = factorise(counts, **keys)
    for data in blocks, sparse.csr_array(counts):
        assert_same_fit(factorise(data, dask_scheduler=cluster.address, **keys), expected)


def test_a_persisted_array_stays_on_its_cluster(cluster, counts, assert_same_fit):
    keys = {"rank": 3, "stop": Stop(3, 0)}
    with distributed.Client(cluster.address, set_as_default=False) as client:
        persisted = client.persist(da.from_array(counts, (-1, 50)) + 0)
        assert_same_fit(factorise(persisted, **keys), factorise(counts, **keys))


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_killing_a_worker_does_not_change_the_result(
    cluster, palmrun_cli, counts, monkeypatch, loss
):
    anndata.AnnData(sparse.csr_matrix(counts.T)).write_h5ad("cells.h5ad")
    keys = "problem=nmf", "dataset.path=cells.h5ad", f"problem.loss={loss}", "stop.max_iter=6"
    palmrun_cli(*keys, "problem.rank=3", "hydra.run.dir=loaded")
    report = Stages.progress
    workers = {process.pid: process for process in cluster.two_workers()}

    def kill_the_busiest_worker(self, stage, done, total):
        if done == 3:
            with distributed.Client(cluster.address, set_as_default=False) as client:
                held = client.run(lambda dask_worker: (len(dask_worker.data), os.getpid()))
            count, pid = max(held.values())
            assert count > 0
            workers[pid].kill()
            workers[pid].wait()
        report(self, stage, done, total)

    monkeypatch.setattr(Stages, "progress", kill_the_busiest_worker)
    call = palmrun_cli(*keys, "problem.rank=3", f"dask.scheduler={cluster.address}")
    assert call.code == 0, call.err
    assert sum(process.poll() is None for process in workers.values()) == 1
    for name in "XY":
        found, expected = (np.load(f"{folder}/solution.npz")[name] for folder in ("out", "loaded"))
        np.testing.assert_allclose(found, expected, atol=1e-9 * expected.max())


def test_a_scheduler_that_has_ended_is_reported(counts, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_store, "CONNECT_SECONDS", 0.5)
    ended = Cluster(tmp_path)
    try:
        ended.start()
    finally:
        ended.processes[0].kill()
        ended.processes[0].wait()
    with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
        factorise(counts, dask_scheduler=ended.address)


def test_the_extra_is_named_if_it_is_missing(counts, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install '\.\[dask\]'"):
        factorise(counts, dask_scheduler="tcp://127.0.0.1:1")
