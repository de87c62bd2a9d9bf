"""Properties over generated cases. The draws are seeded, so a rerun sees the same ones."""

import csv
import io
import math
from unittest import mock

import numpy as np
import openpyxl
import pytest
import scipy.io
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from omegaconf import OmegaConf

from palmrun import L0, L1, Box, Ridge, UnitColumns
from palmrun.core import sets
from palmrun.core.penalties import SparseNonnegative
from palmrun.data.images.decoded_image import DecodedImage
from palmrun.data.images.image_files import encode_image, read_image
from palmrun.data.labels import Labels
from palmrun.data.matrices import read_matrix, read_table
from palmrun.data.reading import Reading
from palmrun.data.tables.csv_writer import format_table
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.runner.arguments import rewrite_for_hydra

settings.register_profile("fixed", derandomize=True, database=None, deadline=None)
settings.load_profile("fixed")

SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=6)
NUMBERS = st.floats(-1e12, 1e12, allow_subnormal=False)
MATRICES = arrays(np.float64, SHAPES, elements=NUMBERS)
WORDS = st.text(st.characters(categories=["Ll", "Lo"]) | st.sampled_from(" ,;\"'|"), max_size=8)


def read_unless_ambiguous(content, **keys):
    """Return the table, unless the reader asks for a key, as it may for a contrived one."""
    try:
        return read_table(content, Reading(**keys))
    except ValueError as error:
        assume("Give dataset." not in str(error))
        raise


@given(arrays(np.float64, SHAPES, elements=NUMBERS | st.just(math.nan)), st.data())
def test_a_written_table_reads_back(values, data):
    assume(not np.isnan(values).all())
    names = ([f"n{i}{data.draw(WORDS)}x" for i in range(side)] for side in values.shape)
    labels = Labels(*(each if data.draw(st.booleans()) else None for each in names))
    table = read_unless_ambiguous(format_table(values, labels))
    np.testing.assert_array_equal(table.values, values)
    assert (table.labels.rows is None, table.labels.columns is None) == (
        labels.rows is None,
        labels.columns is None,
    )


@given(
    arrays(np.int64, SHAPES, elements=st.integers(-(10**9), 10**9)),
    st.sampled_from(",;\t"),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.booleans(),
)
def test_any_dialect_gives_the_same_numbers(cents, separator, marks, encoding, end, title, named):
    rows = [
        [f"{c / 100:,.2f}".translate({46: marks[0], 44: marks[1]}) for c in row] for row in cents
    ]
    if named:
        header = ["", *(f"größe {j}" for j in range(len(rows[0])))]
        rows = [header, *([f"row {i}", *row] for i, row in enumerate(rows))]
    if title:
        rows = [["Sales, by région"], [], *rows]
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator=end).writerows(rows)
    np.testing.assert_array_equal(
        read_unless_ambiguous(file.getvalue().encode(encoding)).values, cents / 100
    )


@settings(max_examples=25)
@given(MATRICES)
def test_a_workbook_reads_back(values):
    book = openpyxl.Workbook()
    for row in values.tolist():
        book.active.append(row)
    file = io.BytesIO()
    book.save(file)
    np.testing.assert_allclose(read_unless_ambiguous(file.getvalue()).values, values, rtol=1e-15)


@settings(max_examples=25)
@given(MATRICES)
@pytest.mark.parametrize(
    "save", [np.save, np.savez_compressed, lambda f, a: scipy.io.savemat(f, {"a": a})]
)
def test_an_array_file_reads_back(tmp_path_factory, save, values):
    path = tmp_path_factory.mktemp("arrays") / "data"
    with path.open("wb") as file:
        save(file, values)
    np.testing.assert_array_equal(read_matrix(path).values, values)


@given(
    st.sampled_from(["u1", "u2", "i2", "f4"]),
    SHAPES,
    st.sampled_from([(), (2,), (3,), (4,)]),
    st.data(),
)
def test_a_written_image_reads_back(tmp_path_factory, dtype, shape, channels, data):
    elements = st.floats(-1e3, 1e3, width=32) if dtype == "f4" else None
    pixels = data.draw(arrays(dtype, shape + channels, elements=elements))
    path = tmp_path_factory.mktemp("images") / "image"
    path.write_bytes(encode_image(pixels, DecodedImage(pixels, ""))[1])
    np.testing.assert_array_equal(read_image(path).pixels, pixels, strict=True)


WEIGHTS = st.floats(0, 5)
COUNTS = st.integers(1, 4)
PENALTIES = st.one_of(
    st.builds(L0, WEIGHTS, st.floats(0.1, 9)),
    st.builds(L1, WEIGHTS),
    st.builds(Ridge, WEIGHTS),
    st.builds(Box, st.floats(-3, 0), st.floats(0, 3)),
    st.builds(SparseNonnegative, COUNTS, COUNTS, st.integers(0, 1), WEIGHTS, WEIGHTS),
    st.builds(Sparsity, WEIGHTS, l1=WEIGHTS, budget=COUNTS),
    st.builds(sets.Ball, st.floats(0.1, 5)),
    st.builds(sets.Sphere, st.floats(0.1, 5)),
    st.builds(sets.Sparse, COUNTS),
    st.builds(sets.Rank, COUNTS),
    st.sampled_from([UnitColumns(), sets.Semidefinite()]),
)
POINTS = arrays(np.float64, (3, 3), elements=st.floats(-10, 10, width=32))


@settings(max_examples=400)
@given(PENALTIES, POINTS, POINTS, st.floats(0.01, 10))
def test_a_prox_is_feasible_and_no_other_point_is_better(penalty, v, other, step):
    def cost(x):
        return penalty.value(x) + np.sum((x - v) ** 2) / (2 * step)

    before = v.copy()
    x = penalty.prox(v, step)
    np.testing.assert_array_equal(v, before)
    assert math.isfinite(cost(x))
    for rival in (other, v + other / 100, v * (other > 0)):
        assert cost(x) <= cost(penalty.prox(rival, 1e-12)) + 1e-5 * (1 + cost(x))


NAMES = st.text(
    st.sampled_from("ab 1,=()[]{}$\\'\"#~:*.é語") | st.characters(categories=["L"]), min_size=1
)


@settings(max_examples=400)
@given(NAMES | st.lists(st.sampled_from(["${", "\\", "'", "}", "a"]), min_size=1).map("".join))
def test_a_path_reaches_the_config_as_it_was_typed(name):
    assume(name != "null" and not (len(name) > 1 and name[0] == name[-1] in "'\""))
    with mock.patch("palmrun.runner.arguments._exists", return_value="${" in name):
        override = OverridesParser.create().parse_override(
            rewrite_for_hydra([f"dataset.path={name}"])[0]
        )
    assert OmegaConf.create({"path": override.value()}).path == name
