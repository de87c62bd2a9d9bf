"""Parquet is read by its types and its index, at any size."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from palmrun.data.samples import read_samples

from reading import dense, read

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.fixture(params=[8, 3000])
def frame(request):
    return pd.DataFrame(np.random.default_rng(0).random((request.param, 4)), columns=list("abcd"))


def save_and_read(frame):
    frame.to_parquet("a.parquet")
    return read("a.parquet")


@pytest.mark.parametrize("kind", ["int", "float", "two levels", "dates", "unnamed"])
def test_an_index_is_never_data(frame, kind):
    numbers = np.random.default_rng(1).permutation(len(frame))
    frame.index = {
        "int": pd.Index(numbers, name="well"),
        "float": pd.Index(numbers + 0.5, name="depth"),
        "two levels": pd.MultiIndex.from_arrays(np.divmod(numbers, 4), names=["plate", "well"]),
        "dates": pd.to_datetime(numbers, unit="D").rename("day"),
        "unnamed": numbers + 0.25,
    }[kind]
    matrix = save_and_read(frame)
    assert_array_equal(matrix.values, frame)
    assert (len(set(matrix.names(0))), matrix.names(1)) == (len(frame), list("abcd"))


@pytest.mark.parametrize("position", [0, 4])
@pytest.mark.parametrize("kind", ["strings", "string categories", "number categories", "durations"])
def test_a_column_that_is_not_numeric_is_never_data(frame, kind, position):
    codes = np.arange(len(frame)) % 3
    column = {
        "strings": [f"0{code}" for code in codes],
        "string categories": pd.Categorical(codes.astype(str)),
        "number categories": pd.Categorical(codes),
        "durations": pd.to_timedelta(codes, unit="s"),
    }[kind]
    table = frame.copy()
    table.insert(position, "leiden", column)
    assert_array_equal(save_and_read(table).values, frame)


def test_every_numeric_type_is_data(frame):
    counts = np.arange(len(frame)) * 7 % 5
    is_gap = np.arange(len(frame)) % 4 == 2
    frame["e"] = pd.array(np.where(is_gap, None, counts), "Int64")
    frame["f"] = pd.array(np.where(is_gap, None, counts > 2), "boolean")
    frame["g"] = [decimal.Decimal(int(count)) / 4 for count in counts]
    expected = [np.where(is_gap, np.nan, counts), np.where(is_gap, np.nan, counts > 2), counts / 4]
    assert_array_equal(save_and_read(frame).values[:, 4:].T, expected)


def test_numbers_as_names_and_empty_rows_need_no_guess(frame):
    frame.columns = ["2020", "2021", "2022", "2023"]
    frame.iloc[[0, 4, -1]] = np.nan
    assert_array_equal(save_and_read(frame).values, frame)


def test_a_file_of_text_alone_is_parsed_as_text(frame):
    assert_array_equal(save_and_read(frame.map(repr)).values, frame)


def test_an_index_of_two_levels_can_be_a_long_table():
    wide = pd.DataFrame(np.random.default_rng(0).poisson(9, (12, 4)))
    long = wide.stack().rename_axis(["plate", "well"]).to_frame("count")
    assert_array_equal(dense(save_and_read(long)), wide)


def test_a_folder_of_parts(workspace, frame):
    folder = workspace / "parts.parquet"
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    for number, rows in zip([1, 2, 10], np.array_split(frame.index, 3), strict=True):
        frame.loc[rows].to_parquet(folder / f"part.{number}.parquet", index=False)
    assert_array_equal(read(folder).values, frame)
    frame.assign(year=2020 + (frame.index > 3)).to_parquet(
        "by_year", partition_cols=["year"], index=False
    )
    assert_array_equal(read("by_year").values, frame)


def test_parts_of_different_types_beside_a_readme(workspace):
    (workspace / "parts").mkdir()
    (workspace / "parts/README.md").write_text("Counts")
    pd.DataFrame({"a": [1, 2], "b": [None, None]}).to_parquet("parts/1.parquet")
    pd.DataFrame({"a": [0.5], "b": [4.0]}).to_parquet("parts/2.parquet")
    assert_array_equal(read("parts").values, [[1, np.nan], [2, np.nan], [0.5, 4]])


def test_a_partition_key_can_hold_the_classes(workspace, frame):
    frame.assign(label=frame.index % 2).to_parquet("parts", partition_cols=["label"], index=False)
    samples = read_samples(workspace / "parts")
    assert_array_equal(samples.values[samples.labels == "1"], frame[1::2])


def test_a_categorical_header_is_read_and_numbers_as_text_are_pointed_out(frame):
    frame.columns = pd.CategoricalIndex(frame.columns)
    assert_array_equal(save_and_read(frame).values, frame)
    assert "'d' are labels" in str(save_and_read(frame.astype({"d": str})))
