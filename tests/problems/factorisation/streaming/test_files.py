"""Files that are read in chunks by the command line."""

import gzip
import json
import os
import re
import shutil
import signal
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from palmrun.data.chunked import file_arrays
from palmrun.data.chunked.opening import Streaming, open_sparse_node
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code

KEYS = "problem=nmf", "problem.rank=3", "stop.max_iter=6", "stop.tol=0"


def to_anndata(values, store=sparse.csr_matrix, **parts):
    cells = pd.DataFrame(index=[f"cell{k}" for k in range(values.shape[1])], dtype=object)
    genes = pd.DataFrame(index=[f"gene{k}" for k in range(len(values))], dtype=object)
    return anndata.AnnData(store(values.T), cells, genes, **parts)


def write_hdf5(values, attributes=None, userblock_size=None, **options):
    with h5py.File("data", "w", userblock_size=userblock_size) as file:
        file.create_dataset("group/matrix", data=values, **options).attrs.update(attributes or {})
        file["names"] = np.arange(5)


def write_npy(values):
    with Path("data").open("wb") as file:
        np.save(file, values)


def write_untidy_h5ad(values):
    """Reverse each cell's entries, store each as two halves, and use 64-bit indices."""
    to_anndata(values).write_h5ad("data")
    flipped = sparse.csr_array(values.T[:, ::-1])
    parts = {
        "data": np.repeat(flipped.data / 2, 2),
        "indices": np.repeat(len(values) - 1 - flipped.indices, 2).astype(np.int64),
        "indptr": 2 * flipped.indptr,
    }
    parts["data"][:2] = 0, 2 * parts["data"][1]
    with h5py.File("data", "r+") as file:
        for name, part in parts.items():
            del file["X"][name]
            file["X"][name] = part


def write_cell_ranger(values):
    matrix = sparse.csc_array(values.astype(np.int32))
    with h5py.File("data", "w") as file:
        for name in "data", "indices", "indptr", "shape":
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/barcodes"] = [f"cell{k}" for k in range(values.shape[1])]
        file["matrix/features/name"] = [f"gene{k}" for k in range(len(values))]
        file["matrix/features/feature_type"] = ["Peaks"] * 4 + ["Gene Expression"] * 36


def write_zarr(values, **options):
    zarr.create_array("data", data=values, **options)


WRITERS = {
    "h5ad": lambda values: to_anndata(values).write_h5ad("data"),
    "h5ad, CSC": lambda values: to_anndata(values, sparse.csc_matrix).write_h5ad("data"),
    "h5ad, dense": lambda values: to_anndata(values, np.asarray).write_h5ad("data"),
    "h5ad, gzip": lambda values: to_anndata(values).write_h5ad("data", compression="gzip"),
    "h5ad, untidy": write_untidy_h5ad,
    "h5ad, scaled X": lambda values: to_anndata(
        values - 1, np.asarray, layers={"counts": sparse.csr_matrix(values.T)}
    ).write_h5ad("data"),
    "AnnData in Zarr": lambda values: to_anndata(values).write_zarr("data"),
    "Cell Ranger": write_cell_ranger,
    "HDF5": write_hdf5,
    "HDF5, whole rows": lambda values: write_hdf5(values, chunks=(7, 150)),
    "HDF5, blocks": lambda values: write_hdf5(values, chunks=(16, 9), compression="lzf"),
    "HDF5, user block": lambda values: write_hdf5(values, userblock_size=512),
    "HDF5, packed": lambda values: write_hdf5(
        np.where(values == 3, -1, values).astype(">i2"), {"scale_factor": 0.5, "_FillValue": -1}
    ),
    "npy": write_npy,
    "npy, Fortran": lambda values: write_npy(np.asfortranarray(values.astype(">u2"))),
    "Zarr 2": lambda values: write_zarr(values, chunks=(40, 11), zarr_format=2),
    "Zarr 3": lambda values: write_zarr(values, chunks=(3, 150)),
}


@pytest.fixture
def assert_matches_memory(palmrun_cli):
    """Run with and without streaming, and return the streamed run's record."""

    def run(*keys):
        solutions = []
        records = []
        for stream in "false", "true":
            call = palmrun_cli(*KEYS, "dataset.path=data", f"dataset.stream={stream}", *keys)
            assert call.code == 0, call.err
            assert ("chunk" in call.record["subject"]) == (stream == "true")
            records.append(call.record)
            solutions.append(dict(np.load("out/solution.npz")))
            if "X.csv" in call.record["files"]:
                names = (
                    pd.read_csv("out/X.csv", index_col=0).index,
                    pd.read_csv("out/Y.csv").columns,
                )
                records[-1] = call.record | {"names": [list(each) for each in names]}
            shutil.rmtree("out")
        for name in "XY":
            np.testing.assert_allclose(
                solutions[1][name], solutions[0][name], rtol=1e-9, atol=1e-11
            )
        assert records[0].get("names") == records[1].get("names")
        assert len({record["provenance"]["input_sha256"] for record in records}) == 1
        return records[1]

    return run


@pytest.mark.parametrize("layout", WRITERS)
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_every_layout_gives_the_result_of_loading_it(assert_matches_memory, counts, layout, loss):
    WRITERS[layout](counts)
    assert_matches_memory(f"problem.loss={loss}")


@pytest.mark.parametrize(
    "key", ["dataset.transpose=true", "dataset.drop=[gene1*,cell2*,cell149]", "dataset.missing=2"]
)
def test_the_keys_that_select_data(assert_matches_memory, counts, key):
    WRITERS["h5ad"](counts)
    assert_matches_memory(key)


@pytest.mark.parametrize("layout", ["h5ad", "npy", "Zarr 3"])
def test_the_memory_limit_decides_by_default(palmrun_cli, counts, layout):
    WRITERS[layout](np.tile(counts, (20, 4)))
    assert "chunk" not in palmrun_cli(*KEYS, "dataset.path=data").record["subject"]
    small = "dataset.path=data", "limits.memory=0.002", "stop.max_iter=0"
    assert "chunk" in palmrun_cli(*KEYS[:2], *small).record["subject"]
    assert "limits.memory" in palmrun_cli(*KEYS[:2], *small, "dataset.stream=false").err


def test_a_fill_value_is_refused_as_in_memory(palmrun_cli, counts):
    counts[[1, 30], [5, 140]] = -9999
    write_npy(counts)
    calls = [palmrun_cli(*KEYS, "dataset.path=data", f"dataset.stream={k}") for k in (True, False)]
    assert "2 entries are -9999" in calls[0].err
    assert calls[0].err == calls[1].err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("problem=ntf dataset.path=cube.npy", "applies to nmf and sparse_nmf"),
        ("problem=nmf dataset.path=cube.npy", "two-dimensional"),
        ("problem=nmf dataset.path=table.csv", ".h5ad, Zarr, HDF5 or .npy"),
        ("problem=nmf dataset.path=packed.npy.gz", "not inside an archive"),
        ("problem=nmf dataset=synthetic", "dataset.stream=true needs"),
    ],
)
def test_what_cannot_stream_is_refused(palmrun_cli, keys, message):
    np.save("cube.npy", np.ones((3, 4, 5)))
    np.savetxt("table.csv", np.ones((3, 4)), delimiter=",")
    Path("packed.npy.gz").write_bytes(gzip.compress(Path("cube.npy").read_bytes()))
    call = palmrun_cli(*keys.split(), "dataset.stream=true")
    assert call.code == 2
    assert message in call.err


@pytest.mark.parametrize(("name", "value"), [("indices", 40), ("indices", -1), ("indptr", 10**6)])
def test_damaged_indices_are_refused(palmrun_cli, counts, name, value):
    WRITERS["h5ad"](counts)
    with h5py.File("data", "r+") as file:
        file["X"][name][100] = value
    call = palmrun_cli(*KEYS, "dataset.path=data", "dataset.stream=true")
    assert call.code == 2
    assert "it is damaged" in call.err


def test_a_pickled_zarr_array_is_refused(palmrun_cli, counts):
    write_zarr(counts, zarr_format=2)
    file = Path("data/.zarray")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"compressor": {"id": "pickle"}}))
    call = palmrun_cli(*KEYS, "dataset.path=data")
    assert call.code == 2
    assert re.search("never unpickled|codec_id': 'pickle'", call.err)  # ours, or Zarr's own


@pytest.fixture
def decoded_reads(monkeypatch):
    reads = []
    read = file_arrays.DecodedArray.read
    monkeypatch.setattr(file_arrays.DecodedArray, "read", lambda x: reads.append(x) or read(x))
    return reads


def test_a_compressed_file_is_decompressed_once(assert_matches_memory, counts, decoded_reads):
    WRITERS["h5ad, gzip"](counts)
    assert_matches_memory()
    assert len(decoded_reads) == len(set(decoded_reads)) > 4


def test_without_scratch_space(assert_matches_memory, palmrun_cli, counts, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    WRITERS["h5ad, gzip"](counts)
    assert (
        Code.NO_SCRATCH_SPACE
        in assert_matches_memory("problem.loss=kl", "algo=mue")["warning_codes"]
    )
    call = palmrun_cli(*KEYS, "dataset.path=data", "dataset.stream=true", "problem.loss=kl")
    assert call.code == 2
    assert "TMPDIR" in call.err


@pytest.fixture
def at_iteration(monkeypatch):
    """Call a function once, when an iteration of this number has been completed."""
    report = Stages.progress

    def arm(number, action):
        actions = [action]

        def progress(self, stage, done, total):
            if done == number and actions:
                actions.pop()()
            report(self, stage, done, total)

        monkeypatch.setattr(Stages, "progress", progress)

    return arm


def overwrite(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 8)
        file.write(b"\xff" * (path.stat().st_size // 2))


@pytest.mark.parametrize("layout", ["h5ad", "h5ad, gzip", "npy", "Zarr 3"])
@pytest.mark.parametrize("damage", [lambda path: os.truncate(path, 9), overwrite, Path.unlink])
@pytest.mark.parametrize("starts", [1, 2])
def test_a_file_that_changes_ends_the_run_and_keeps_a_checkpoint(
    palmrun_cli, counts, at_iteration, layout, damage, starts
):
    WRITERS[layout](counts)
    keys = "problem=nmf", "problem.rank=3", "dataset.path=data", "dataset.stream=true"
    at_iteration(3, lambda: damage(Path("data/c/0/0" if layout == "Zarr 3" else "data")))
    call = palmrun_cli(*keys, f"problem.starts={starts}")
    assert call.code == 2
    assert "was changed, cut short or removed during the run" in call.err
    saved = np.load("out/checkpoint.npz")
    assert np.linalg.norm(counts - saved["X"] @ saved["Y"]) < 0.8 * np.linalg.norm(counts)


@pytest.mark.parametrize("keys", ["problem.starts=1", "problem.starts=3", "problem.rank=auto"])
def test_an_interrupt_saves_the_best_result_so_far(palmrun_cli, counts, at_iteration, keys):
    WRITERS["h5ad"](counts)
    at_iteration(3, lambda: os.kill(os.getpid(), signal.SIGINT))
    call = palmrun_cli(
        "problem=nmf", "dataset.path=data", "dataset.stream=true", "stop.tol=0", keys
    )
    assert call.code == 130
    if "auto" not in keys:  # the first ranks had not finished
        saved = np.load("out/solution.npz")
        error = np.sum((counts - saved["X"] @ saved["Y"]) ** 2) / 2
        assert call.record["objective"] == pytest.approx(error)


def test_entries_beyond_the_range_of_32_bits_are_read(tmp_path, monkeypatch):
    """Only the last row is written, so the file takes no space."""
    total = 2**32 + 2
    pointers = np.append(np.linspace(0, total - 2, 9).astype(np.int64), total)
    path = tmp_path / "huge.h5"
    with h5py.File(path, "w") as file:
        file["indptr"] = pointers
        for name, tail in ("data", [1.5, 2.5]), ("indices", [3, 2**30]):
            file.create_dataset(name, total, np.array(tail).dtype, chunks=1024)[-2:] = tail
    monkeypatch.setattr(
        "palmrun.data.chunked.chunks.split_by_count", lambda _: [slice(0, 8), slice(8, 9)]
    )
    with h5py.File(path) as file:
        array = open_sparse_node(path, file, (9, 2**31 - 1), 0, Streaming(True))
    last = array.readers[-1]()
    assert (array.size, last.indices.tolist(), last.data.tolist()) == (
        total,
        [3, 2**30],
        [1.5, 2.5],
    )
