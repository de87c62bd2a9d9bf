"""A fit in chunks takes the steps of the fit in memory."""

import anndata
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import palmrun
from palmrun import InputError, Stop, factorise
from palmrun.data.chunked.local_store import LocalStore
from palmrun.problems.factorisation import entries, newton, starts
from palmrun.tasks.registry import algorithms_of
from palmrun.warning_codes import Code, codes_of

UNEVEN = (1, 0, 59, 15, 0, 70, 5)  # the fourth block holds only zeros
each_loss = pytest.mark.parametrize("loss", ["frobenius", "kl"])
each_storage = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])


def in_blocks(values, store=np.asarray, blocks=(-1, UNEVEN)):
    return da.from_array(values, blocks).map_blocks(
        store, meta=store(np.empty((0, 0), values.dtype))
    )


@pytest.fixture
def assert_matches_memory(assert_same_fit):
    def run(values, store, *arguments, blocks=(-1, UNEVEN), tolerance=1e-9, **keys):
        keys = {"rank": 3, "stop": Stop(12, 0)} | keys
        streamed = factorise(in_blocks(values, store, blocks), *arguments, **keys)
        loaded = factorise(store(values), *arguments, **keys)
        assert_same_fit(streamed, loaded, tolerance)
        return streamed, loaded

    return run


@pytest.fixture
def passes(monkeypatch):
    """The number of operations in each pass."""
    sizes = []
    run = LocalStore._run
    monkeypatch.setattr(
        LocalStore,
        "_run",
        lambda self, operations, stage: (
            sizes.append(len(operations)) or run(self, operations, stage)
        ),
    )
    return sizes


@pytest.mark.parametrize(
    "algo", sorted({*algorithms_of("nmf")} - {"spring", "spring_saga", "sklearn"})
)
def test_every_method_under_least_squares(assert_matches_memory, counts, algo):
    assert_matches_memory(counts, sparse.csr_array, "nmf", algo, stop=Stop(6, 0))


@each_storage
@pytest.mark.parametrize("loss", ["kl", "is"])
@pytest.mark.parametrize("algo", ["hals", "mu", "mue", "palm"])
def test_methods_under_a_divergence(assert_matches_memory, counts, store, loss, algo):
    assert_matches_memory(counts, store, "nmf", algo, loss=loss, stop=Stop(8, 0))


@each_storage
@pytest.mark.parametrize("loss", ["kl", "is"])
def test_newton_steps(assert_matches_memory, counts, monkeypatch, store, loss):
    monkeypatch.setattr(newton, "MIN_NONZEROS", 0)
    monkeypatch.setattr(LocalStore, "transpose", lambda *_: pytest.fail("it needs no transpose"))
    assert_matches_memory(counts + (counts.sum(axis=0) > 0), store, loss=loss)


@each_loss
@each_storage
@pytest.mark.parametrize("blocks", [((9, 0, 30, 1), -1), (-1, -1), (11, 40)])
def test_any_layout_of_blocks(assert_matches_memory, counts, loss, store, blocks):
    assert_matches_memory(counts, store, loss=loss, blocks=blocks)


@each_loss
@each_storage
@pytest.mark.parametrize(
    "keys",
    [
        {"normalise": "rows"},
        {"normalise": "columns"},
        {"init": "nndsvd", "tolerance": 1e-7},
        {"init": [np.linspace(0.1, 2, 120).reshape(40, 3) ** [1, -1, 0], None]},
        {"basis": np.linspace(0.1, 2, 120).reshape(40, 3) ** [1, -1, 0], "stop": Stop(1, 0)},
        {"starts": 3},
        {"stop": Stop(200, 1e-3)},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_the_problems_keys(assert_matches_memory, counts, loss, store, keys):
    counts[7] = counts[:, 60:75] = 1  # in an empty slice, the signs of NNDSVD are rounding noise
    assert_matches_memory(counts, store, loss=loss, **keys)


@each_loss
def test_sparse_nmf(assert_matches_memory, counts, loss):
    assert_matches_memory(
        counts, sparse.csr_array, "sparse_nmf", loss=loss, density_x=0.6, stop=Stop(6, 0)
    )


@each_loss
@each_storage
def test_missing_entries(assert_matches_memory, counts, loss, store):
    counts[np.random.default_rng(1).random(counts.shape) < 0.05] = np.nan
    counts[:, 100] = np.nan
    streamed, loaded = assert_matches_memory(counts, store, loss=loss, normalise="rows")
    assert streamed.filled is None
    assert {*codes_of(streamed.run.warnings)} == {*codes_of(loaded.run.warnings), Code.NOT_FILLED}


@each_storage
@pytest.mark.parametrize("dtype", [np.float32, np.uint8, bool])
def test_types(assert_matches_memory, counts, store, dtype):
    assert_matches_memory(
        counts.astype(dtype), store, tolerance=2e-3 if dtype == np.float32 else 1e-9
    )


def test_negative_entries_get_the_same_warning(assert_matches_memory, counts):
    streamed, loaded = assert_matches_memory(counts - 0.5, np.asarray)
    assert Code.NEGATIVE_ENTRIES in codes_of(streamed.run.warnings)
    assert streamed.run.warnings == loaded.run.warnings


@pytest.mark.parametrize(("value", "loss"), [(np.inf, "frobenius"), (-1, "kl"), (1e200, "kl")])
@each_storage
def test_invalid_values_get_the_same_error(counts, store, value, loss):
    counts[3, 90] = value
    with pytest.raises(InputError) as expected:
        factorise(store(counts), loss=loss)
    with pytest.raises(InputError) as found:
        factorise(in_blocks(counts, store), loss=loss)
    assert str(found.value) == str(expected.value)


def descend(problem, start):
    def points(blocks):
        while True:
            yield blocks
            for index, x in enumerate(blocks):
                partial = problem.partial(index, blocks)
                blocks[index] = np.maximum(x - partial.gradient(x) / np.trace(partial.gram), 0)

    return palmrun.as_iteration(problem, points(list(start)))


def test_a_users_method_needs_no_second_version(assert_matches_memory, counts):
    assert_matches_memory(counts, sparse.csr_array, "nmf", descend, starts=2)


@pytest.mark.parametrize(
    ("algo", "name"),
    [("spring", "algo=spring"), ("sklearn", "algo=sklearn"), (palmrun.data_of, "data_of")],
)
def test_what_needs_the_whole_matrix_is_refused_by_name(counts, algo, name):
    method = algo if isinstance(algo, str) else lambda problem, start: algo(problem)
    with pytest.raises(InputError, match=f"{name} needs the whole matrix"):
        factorise(in_blocks(counts), algo=method)


@each_loss
def test_ten_starts_need_no_more_passes_than_the_slowest(counts, passes, monkeypatch, loss):
    drawn = []
    build = starts.build_start
    monkeypatch.setattr(
        starts, "build_start", lambda *args: drawn.append(build(*args)) or drawn[-1]
    )
    data = in_blocks(counts, sparse.csr_array, (-1, 75))
    keys = {"loss": loss, "rank": 3, "stop": Stop(60, 1e-3)}
    factorise(data, starts=10, **keys)
    together = len(passes)
    alone = []
    for x, y in drawn:
        passes.clear()
        factorise(data, init=[x, y.T], **keys)
        alone.append(len(passes))
    assert len(alone) == 10
    assert min(alone) < together <= max(alone)


@each_loss
@each_storage
def test_the_rank_is_found_in_shared_passes(passes, loss, store):
    rng = np.random.default_rng(2)
    counts = rng.poisson(rng.gamma(0.3, 9, (40, 3)) @ rng.gamma(0.5, 1, (3, 150))).astype(float)
    keys = {"loss": loss, "rank": "auto", "stop": Stop(5, 0)}
    streamed = factorise(in_blocks(counts, store, (-1, 75)), **keys)
    assert max(passes) == 4
    assert streamed.metrics["rank"] == 3
    loaded = factorise(store(counts), **keys | {"rank": 3})
    assert streamed.run.objective == pytest.approx(loaded.run.objective, rel=1e-9)


@each_storage
def test_held_out_entries_are_scored_and_not_fitted(store):
    rng = np.random.default_rng(0)
    noise = rng.random((40, 150))
    fits = [
        factorise(data, rank=20, holdout=0.2, stop=Stop(60, 0)).metrics
        for data in (in_blocks(noise, store), store(noise))
    ]
    assert fits[0]["holdout_error"] > 2 * fits[0]["relative_error"]
    assert fits[0] == pytest.approx(fits[1], rel=0.2)


@pytest.mark.parametrize("kind", ["memory", "dask", "backed"])
@each_storage
def test_anndata_objects_have_genes_in_rows(counts, assert_same_fit, tmp_path, kind, store):
    cells = anndata.AnnData(store(counts.T))
    if kind == "dask":
        cells = anndata.AnnData(in_blocks(counts.T, store, (40, -1)))
    elif kind == "backed":
        cells.write_h5ad(tmp_path / "cells.h5ad")
        cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    keys = {"rank": 3, "stop": Stop(5, 0)}
    assert_same_fit(factorise(cells, **keys), factorise(counts, **keys))


def test_the_result_does_not_depend_on_the_threads(counts, monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(factorise(in_blocks(counts, sparse.csr_array), rank=3, stop=Stop(5, 0)))
    np.testing.assert_array_equal(*(result.factors["Y"] for result in results))


@pytest.mark.parametrize("rank", [1, 15, 16, 20, 32, 33, 50])
def test_the_scatter_kernel_equals_scipy(counts, rank):
    matrix = sparse.csr_array(counts)
    x = np.random.default_rng(0).random((40, rank))
    out = np.ones((150, rank))
    entries.scatter_rows(*entries.SortedEntries.from_csr(matrix), x, out)
    np.testing.assert_allclose(out, 1 + matrix.T @ x, rtol=1e-13)
