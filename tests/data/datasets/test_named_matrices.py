"""Reading a user's file drops metadata and marks missing values, in small and large tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from palmrun import InputError
from palmrun.data.datasets import named_matrices
from palmrun.data.reading import Dataset

SAMPLES = [f"s{k}" for k in range(6)]


@pytest.fixture(params=[30, 9000], ids=["small", "large"])
def table(request):
    counts = np.random.default_rng(0).poisson(40, (request.param, 6))
    return pd.DataFrame(counts, [f"gene{k}" for k in range(len(counts))], SAMPLES)


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        if isinstance(content, str):
            path = tmp_path / "a.txt"
            path.write_text(content, "utf-8")
        else:
            path = tmp_path / "a.npy"
            np.save(path, content)
        dataset = Dataset(name="file", path=str(path), **keys)
        return named_matrices.read(dataset, np.random.default_rng(0))

    return read


def with_columns(table, **columns):
    rng = np.random.default_rng(1)
    drawn = {k: v or rng.integers(10**3, 10**7, len(table)) for k, v in columns.items()}
    return pd.concat([pd.DataFrame(drawn, table.index), table], axis=1)


@pytest.mark.parametrize(
    "columns",
    [
        {"Chr": "chr1", "Start": None, "End": None, "Strand": "+", "Length": None},
        {"Chr": 1, "Start": None, "End": None, "Length": None},
        {"GeneID": None},
        {"Entrez_Gene_Id": None},
        {"Description": "na"},
        {"gene_length": None},
        {"latitude": None, "longitude": None},
    ],
    ids=str,
)
def test_annotations_are_dropped_and_listed(read, table, columns):
    matrix = read(with_columns(table, **columns).to_csv(sep="\t", index_label="gene"))
    np.testing.assert_array_equal(matrix.values, table)
    assert (matrix.names(0), matrix.names(1)) == ([*table.index], SAMPLES)
    assert all(repr(name) in str(matrix) for name in columns)


def test_unknown_numbers_among_the_text_are_refused_without_dataset_drop(read, table):
    text = with_columns(table, tiles=None, biotype="coding").to_csv()
    with pytest.raises(InputError, match=r"'tiles'.*dataset\.drop"):
        read(text)
    np.testing.assert_array_equal(read(text, drop="tiles").values, table)
    assert read(text, drop=[]).names(1) == ["tiles", *SAMPLES]


def test_words_of_a_vocabulary_are_not_annotations(read, table):
    table.columns = ["apple", "class", "end", "length", "start", "zebra"]
    assert read(table.to_csv()).names(1) == [*table]


@pytest.mark.parametrize("name", ["wavelength (nm)", "Raman shift", "m/z", "nm", "E"])
def test_an_axis_names_the_rows(read, table, name):
    table.index = pd.Index(250 + 2.5 * np.arange(len(table)), name=name)
    np.testing.assert_array_equal((matrix := read(table.to_csv())).values, table)
    assert [*map(float, matrix.names(0))] == [*table.index]
    with pytest.raises(InputError, match=r"dataset\.labels=true"):
        read(table.to_csv(header=False))


@pytest.mark.parametrize("corner", ["", "em/ex"])
def test_a_map_with_an_axis_on_both_edges(read, corner):
    values = np.random.default_rng(0).random((20, 12))
    frame = pd.DataFrame(values, range(300, 400, 5), range(240, 360, 10))
    np.testing.assert_array_equal(read(frame.to_csv(index_label=corner)).values, values)


@pytest.mark.parametrize("name", ["__no_feature", "__ambiguous", "N_unmapped", "UNMAPPED"])
@pytest.mark.parametrize("is_first", [True, False])
def test_unassigned_read_counts_are_dropped(read, table, name, is_first):
    parts = [table, pd.DataFrame([[10**6] * 6], [name], SAMPLES)]
    matrix = read(pd.concat(parts[::-1] if is_first else parts).to_csv())
    np.testing.assert_array_equal(matrix.values, table)
    assert name in str(matrix)


def test_drop_takes_rows_columns_and_patterns_but_no_unknown_name(read, table):
    matrix = read(table.to_csv(), drop=["s1", "gene2*"])
    expected = table.drop(columns="s1")[~table.index.str.startswith("gene2")]
    np.testing.assert_array_equal(matrix.values, expected)
    assert matrix.names(0) == [*expected.index]
    with pytest.raises(InputError, match="no row or column named 's7'"):
        read(table.to_csv(), drop="s7")


def test_two_columns_of_labels_are_both_kept(read, table):
    pairs = [(f"type{k % 6}", f"context{k // 6}") for k in range(len(table))]
    table.index = pd.MultiIndex.from_tuples(pairs, names=["type", "context"])
    assert read(table.to_csv()).names(0) == [*map(" ".join, pairs)]


@pytest.mark.parametrize("word", ["?", "-", "#DIV/0!", "#N/A", "NA", "", "n.d."])
def test_missing_value_words_become_nan(read, table, word):
    written = table.astype(object)
    expected = table.astype(float)
    written.index = names = [*table.index[:-20], "NA", *table.index[-19:]]
    written.iloc[len(table) // 2, 2] = word
    expected.iloc[len(table) // 2, 2] = np.nan
    if word == "n.d.":
        with pytest.raises(InputError, match=rf"line {len(table) // 2 + 2}.*dataset\.missing"):
            read(written.to_csv())
    matrix = read(written.to_csv(), missing=word if word == "n.d." else None)
    np.testing.assert_array_equal(matrix.values, expected)
    assert matrix.names(0) == names


@pytest.mark.parametrize("fill_value", [-9999, -999.25, -32768, 65535, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fill_value_is_refused_until_it_is_declared(read, fill_value, dtype):
    values = np.random.default_rng(0).random((20, 10)).astype(dtype)
    values[:2] = fill_value
    with pytest.raises(InputError, match=r"20 entries are .* dataset\.missing=(\S+) if") as error:
        read(values)
    advice = error.value.args[0].split("dataset.missing=")[1].split()[0]
    assert np.isnan(read(values, missing=advice).values).sum() == 20
    np.testing.assert_array_equal(read(values, missing=[]).values, values)


def test_a_saturated_count_is_not_a_fill_value(read):
    values = np.random.default_rng(0).integers(0, 90_000, (20, 10)).clip(max=65535)
    np.testing.assert_array_equal(read(values).values, values)


def test_a_missing_value_keeps_a_sparse_matrix_sparse(tmp_path):
    sparse.save_npz(path := tmp_path / "a.npz", sparse.csr_array([[1, 0], [-1, 2]]))
    matrix = named_matrices.read(Dataset(name="file", path=str(path), missing=-1), None)
    np.testing.assert_array_equal(matrix.values.toarray(), [[1, 0], [np.nan, 2]])


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"sep": ";", "decimal": ","},
        {"sep": " "},
        {"sep": "\t", "lineterminator": "\r\n"},
        {"quoting": 1},
        {"float_format": "%.18e"},
    ],
    ids=str,
)
def test_floats_are_read_exactly(read, table, style):
    table = table / 7
    np.testing.assert_array_equal(read(table.to_csv(**style, index_label="gene")).values, table)


@pytest.mark.parametrize(
    ("line", "message"),
    [("x,1,2,3", "has 4 cells"), ("x,1,2,3,4,5,6,7", "has 8 cells"), ("x,1,2,3,oops,5,6", "oops")],
)
def test_an_error_in_the_middle_is_refused_with_its_line(read, table, line, message):
    lines = table.to_csv().splitlines()
    middle = 3 * len(table) // 4
    lines[middle] = line
    with pytest.raises(InputError, match=message) as error:
        read("\n".join(lines))
    assert f"line {middle + 1}" in str(error.value)


def test_identifiers_name_the_rows_beside_a_remark_and_under_units(read):
    matrix = read("GeneID,a,b,state\n,-,-,\n71,1,2,ok\n30,3,4,ok\n55,5,6,ok\n")
    assert (matrix.names(0), matrix.values.shape) == (["71", "30", "55"], (3, 2))


@pytest.mark.parametrize(
    "style",
    [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": "|"}, {"quoting": 2}],
    ids=str,
)
@pytest.mark.parametrize("gap", ["", "NA"])
def test_a_wide_table_with_gaps_and_awkward_names(read, style, gap):
    values = np.random.default_rng(0).random((300, 130))
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[100:, -1] = np.nan
    frame = pd.DataFrame(values, [f'a "b", c; {k}' for k in range(300)]).add_prefix("s")
    lines = frame.to_csv(**style, na_rep=gap).splitlines()
    np.testing.assert_array_equal((matrix := read("\n".join(lines))).values, values)
    assert matrix.names(0) == [*frame.index]
    lines[200] = lines[200].rsplit(style.get("sep", ","), 2)[0]
    with pytest.raises(InputError, match="line 201 has 129 cells"):
        read("\n".join(lines))
