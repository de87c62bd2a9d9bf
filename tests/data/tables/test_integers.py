"""The fast integer parser agrees with `int`, or returns None."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from palmrun.data.matrices import read_matrix
from palmrun.data.tables import bulk
from palmrun.data.tables.integers import parse_counts


@given(
    st.lists(st.text("0123456789", min_size=1, max_size=8), min_size=1), st.sampled_from(",;\t|")
)
def test_integers_match_python(cells, separator):
    assert parse_counts(separator.join(cells).encode(), separator.encode()).tolist() == [
        *map(int, cells)
    ]


@pytest.mark.parametrize("cell", ["", "-1", "1.5", "1e3", " 2", "NA", "123456789", "3;4", "٣"])
def test_anything_else_returns_none(cell):
    for cells in f"1,{cell},2", f"{cell},2", f"1,{cell}":
        assert parse_counts(cells.encode(), b",") is None


@pytest.mark.parametrize("odd", [7, -3, 0.5, np.nan, 10**12])
def test_a_wide_table_of_counts_with_one_other_number(tmp_path, monkeypatch, odd):
    monkeypatch.setattr(bulk, "CHUNK_SIZE", 20_000)
    values = (10 ** np.random.default_rng(0).uniform(-1, 8, (300, 150))).astype(int).astype(object)
    values[200, 70] = odd
    pd.DataFrame(values).add_prefix("c").add_prefix("g", axis=0).to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.csv").values, values.astype(float))
