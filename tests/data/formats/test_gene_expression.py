"""Single-cell and expression files, against AnnData and pandas."""

import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from anndata.utils import make_index_unique
from numpy.testing import assert_array_equal
from scipy import sparse

from palmrun import InputError
from palmrun.data.labels import make_unique

from reading import dense, read

pytestmark = pytest.mark.usefixtures("workspace")
COUNTS = np.random.default_rng(0).poisson(2, (5, 4)).astype(float)  # features × cells
FEATURES = list("ABCDE")
CELLS = list("wxyz")
TYPES = ["Gene Expression"] * 4 + ["Antibody Capture"]
GENOMES = ["hg19", "hg19", "mm10", "mm10", ""]


def make_anndata(X=COUNTS.T, **columns):
    def index(names):
        return pd.Index(names, dtype=object)

    var = pd.DataFrame({name: pd.Categorical(x) for name, x in columns.items()}, index(FEATURES))
    return anndata.AnnData(X, pd.DataFrame(index=index(CELLS)), var)


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_an_h5ad_has_anndatas_values(store, compression):
    make_anndata(store(COUNTS.T)).write_h5ad("a.h5ad", compression=compression)
    matrix = read("a.h5ad")
    expected = anndata.read_h5ad("a.h5ad").to_df().T
    assert_array_equal(dense(matrix), expected)
    assert (matrix.names(0), matrix.names(1)) == ([*expected.index], [*expected.columns])
    assert sparse.issparse(matrix.values) == (store is not np.asarray)


def test_raw_and_a_layer_of_that_name_are_separate():
    data = make_anndata()
    data.raw = make_anndata(2 * COUNTS.T)
    data.layers["raw"] = 3 * COUNTS.T
    data.write_h5ad("a.h5ad")
    assert ".raw" in str(read("a.h5ad"))
    assert_array_equal(read("a.h5ad", key=".raw").values, 2 * COUNTS)
    assert_array_equal(read("a.h5ad", key="raw").values, 3 * COUNTS)


def test_biotypes_are_not_feature_types():
    make_anndata(feature_type=["protein_coding"] * 3 + ["lncRNA"] * 2).write_h5ad("a.h5ad")
    assert read("a.h5ad").names(0) == FEATURES


def write_cell_ranger(path, types=TYPES, shape=COUNTS.shape):
    matrix = sparse.csc_array(COUNTS)
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix")
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr, shape=shape)
        group["barcodes"] = CELLS
        group.create_group("features").update(name=FEATURES, feature_type=types, genome=GENOMES)


def write_folder(folder, types=TYPES):
    folder.mkdir(parents=True)
    scipy.io.mmwrite(folder / "matrix.mtx", sparse.coo_array(COUNTS))
    lines = (f"E{name}\t{name}\t{kind}\n" for name, kind in zip(FEATURES, types, strict=True))
    (folder / "genes.tsv").write_text("".join(lines))
    (folder / "barcodes.tsv").write_text("\n".join(CELLS))


@pytest.mark.parametrize("kind", ["h5", "h5ad", "folder"])
def test_feature_types_are_never_mixed_or_ignored(workspace, kind):
    def write(name, types):
        if kind == "h5ad":
            make_anndata(feature_types=types).write_h5ad(f"{name}.h5ad")
            return f"{name}.h5ad"
        (write_cell_ranger if kind == "h5" else write_folder)(workspace / name, types)
        return name

    path = write("mixed", TYPES)
    for key, rows in (None, slice(4)), ("Antibody Capture", slice(4, 5)), ("all", slice(5)):
        matrix = read(path, key=key)
        assert matrix.names(0) == FEATURES[rows]
        assert_array_equal(dense(matrix), COUNTS[rows])
    with pytest.raises(InputError, match="no feature type or genome Antibody Capture"):
        read(write("genes", TYPES[:1] * 5), key="Antibody Capture")


def test_a_genome_is_selected(workspace):
    write_cell_ranger("a.h5")
    assert read("a.h5", key="mm10").names(0) == ["C", "D"]
    assert "hg19, mm10" in str(read("a.h5"))
    write_folder(workspace / "v2/hg19")
    assert_array_equal(dense(read("v2")), COUNTS[:4])
    write_folder(workspace / "v2/mm10", TYPES[:1] * 5)
    with pytest.raises(InputError, match="hg19, mm10"):
        read("v2")
    assert_array_equal(dense(read("v2", key="mm10")), COUNTS)


def test_a_declared_size_is_refused_before_it_is_allocated():
    write_cell_ranger("a.h5", shape=(2 * 10**12, 4))
    make_anndata(sparse.csr_matrix(COUNTS.T)).write_h5ad("a.h5ad")
    with h5py.File("a.h5ad", "r+") as file:
        file["X"].attrs["shape"] = 4, 2 * 10**12
    for path in "a.h5", "a.h5ad":
        with pytest.raises(InputError, match=r"limits\.memory"):
            read(path)


def test_a_mudata_file_gives_one_modality():
    with h5py.File("a.h5mu", "w", userblock_size=512) as file:
        file.create_group("obs")
        file.create_group("var")
        anndata.io.write_elem(
            file, "mod", {"rna": make_anndata(), "adt": make_anndata(2 * COUNTS.T)}
        )
    assert_array_equal(read("a.h5mu").values, COUNTS)
    assert_array_equal(read("a.h5mu", key="adt").values, 2 * COUNTS)


def test_repeated_names_are_numbered_as_in_anndata():
    rng = np.random.default_rng(0)
    for _ in range(50):
        names = rng.choice(["A", "A-1", "A-2", "B", "A-1-1"], 6).tolist()
        with warnings.catch_warnings(action="ignore"):
            expected = [*make_index_unique(pd.Index(names))]
        assert make_unique(names) == expected


@pytest.mark.parametrize("seed", range(12))
def test_a_gct_has_the_values_that_pandas_wrote(workspace, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        np.where(rng.random((5, 4)) < 0.2, np.nan, rng.random((5, 4))), FEATURES, CELLS
    )
    table = frame.rename_axis("Name").reset_index()
    table.insert(1, "Description", rng.choice(['"5 prime', 'x"', "na", ""], 5))
    options = {"quoting": rng.choice([0, 1, 3]).item(), "na_rep": rng.choice(["", "NA"]).item()}
    text = "#1.2\t\t\n5\t4\t\n" + table.to_csv(
        sep="\t", index=False, lineterminator="\n", **options
    )
    text += rng.choice(["", "\t\t\t\n"])
    (workspace / "a.gct").write_bytes(text.replace("\n", rng.choice(["\n", "\r\n"])).encode())
    matrix = read("a.gct")
    assert_array_equal(matrix.values, frame)
    assert (matrix.names(0), matrix.names(1)) == (FEATURES, CELLS)


@pytest.mark.parametrize("line", ["g2\tna\t3", "g2\tna\t3\t4\t5"])
def test_a_gct_line_of_the_wrong_length_is_refused(workspace, line):
    (workspace / "a.gct").write_text(f"#1.2\n2\t2\nName\tDescription\ta\tb\ng1\tna\t1\t2\n{line}")
    with pytest.raises(InputError, match="line 5 has"):
        read("a.gct")


def test_a_gctx_is_genes_by_samples():
    with h5py.File("a.gctx", "w") as file:
        file.update(
            {"0/DATA/0/matrix": COUNTS.T, "0/META/ROW/id": FEATURES, "0/META/COL/id": CELLS}
        )
    matrix = read("a.gctx")
    assert_array_equal(matrix.values, COUNTS)
    assert (matrix.names(0), matrix.names(1)) == (FEATURES, CELLS)
