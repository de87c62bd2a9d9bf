"""Long tables, repeated axes and odd cells give the right matrix, or a refusal that names why."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from palmrun import InputError
from palmrun.data.reading import Reading
from palmrun.data.tables import bulk, text
from palmrun.data.tables.wide_tables import parse_table

from reading import dense, read

pytestmark = pytest.mark.usefixtures("workspace")
RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(
    RNG.poisson(30, (12, 4)), [f"g{k}" for k in range(12)], [f"s{k}" for k in range(4)]
)
LONG = WIDE.stack().rename_axis(["gene", "cell"]).reset_index(name="count")
AXIS = 400 + 3 * np.arange(20)
SPECTRA = RNG.random((20, 12)).round(4)


def save(content):
    Path("a.csv").write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return "a.csv"


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("row", [0, 1, 20, 47])
def test_a_bad_value_in_a_long_table_is_refused_with_its_line(row, header):
    table = LONG.astype(str)
    table.loc[row, "count"] = "about 20"
    with pytest.raises(InputError, match=f"'about 20' at line {row + 1 + header}"):
        read(save(table.to_csv(index=False, header=header)))


@pytest.mark.parametrize("position", [0, 2, 3])
def test_a_constant_column_of_a_long_table_is_dropped(position):
    table = LONG.copy()
    table.insert(position, "Remarks", "checked")
    assert_array_equal(dense(read(save(table))), WIDE)


@pytest.mark.parametrize("remarks", [["ok", "", "checked"], [0.5, 0.25, 0.125]])
def test_a_further_column_of_a_long_table_needs_the_key(remarks):
    path = save(LONG.assign(Remarks=RNG.choice(remarks, 48)))
    with pytest.raises(InputError, match=r"dataset\.drop"):
        read(path)
    assert_array_equal(dense(read(path, drop=["Remarks"])), WIDE)


@pytest.mark.parametrize("kind", ["blank", "named", "margins", "numbered"])
def test_the_totals_of_a_long_table_are_dropped(kind):
    total = WIDE.to_numpy().sum()
    lines = {
        "named": f"Total,all,{total}\n",
        "margins": "".join(f"Total,{s},{n}\n" for s, n in WIDE.sum().items()),
    }
    table = LONG.replace(r"[gs]", "", regex=True) if kind == "numbered" else LONG
    assert_array_equal(
        dense(read(save(table.to_csv(index=False) + lines.get(kind, f"Total,,{total}\n")))), WIDE
    )


def test_total_can_be_a_word_of_a_long_table():
    assert read(save(LONG.replace({"g3": "total", "g4": "all"}))).values.shape == (12, 4)


def paired(count, header, shift=0.0):
    pairs = [(AXIS + shift * k, SPECTRA[:, k]) for k in range(count)]
    rows = np.column_stack([column for pair in pairs for column in pair])
    names = {
        "same": "nm,counts," * count,
        "numbered": "nm,counts," + "".join(f"nm.{k},counts.{k}," for k in range(1, count)),
        "other": "".join(f"x{k},y{k}," for k in range(count)),
    }
    return save(names[header][:-1] + "\n" + pd.DataFrame(rows).to_csv(header=False, index=False))


@pytest.mark.parametrize("count", [2, 5, 12])
@pytest.mark.parametrize("header", ["same", "numbered"])
def test_a_repeated_axis_is_not_fitted(count, header):
    assert_array_equal(read(paired(count, header)).values, SPECTRA[:, :count])
    assert read(paired(count, header), drop=[]).values.shape == (20, 2 * count)


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize(
    ("header", "pattern"), [("same", "nm"), ("numbered", "nm*"), ("other", "x*")]
)
def test_axes_that_differ_need_the_key(count, header, pattern):
    path = paired(count, header, shift=0.1)
    with pytest.raises(InputError, match=r"repeated for each spectrum.*dataset\.drop"):
        read(path)
    assert_array_equal(read(path, drop=[pattern]).values, SPECTRA[:, :count])


def outcome(content, **options):
    reading = Reading(missing=["absent"])
    try:
        table = parse_table(text.read_text_grid(content, reading, **options), reading)
    except ValueError as error:
        return str(error).split(", but")[0]
    return np.nan_to_num(table.values, nan=-1).tolist(), table.labels


@pytest.mark.parametrize("width", [6, 120])
@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(
    "cell",
    [
        '"1,234"',
        "n.d.",
        "2.5",
        "1.234",
        "25%",
        "absent",
        "1{}2",
        "6.1e-30",
        '"0.0000000000000000061"',
    ],
)
def test_an_odd_cell_is_parsed_alone_and_as_in_a_small_table(monkeypatch, cell, separator, width):
    monkeypatch.setattr(bulk, "HEAD_SIZE", 100)
    monkeypatch.setattr(bulk, "MIN_SPLIT_SIZE", 100)
    cells = np.random.default_rng(0).poisson(20, (150, width)).astype(object)
    cells[90, -2] = cell.format(separator)
    lines = [
        ["gene", *(f"c{j}" for j in range(width))],
        *([f"g{i}", *row] for i, row in enumerate(cells)),
    ]
    content = "".join(separator.join(map(str, line)) + "\n" for line in lines).encode()
    assert text.read_text_grid(content, Reading()).bulk
    assert outcome(content) == outcome(content, split_all=True)  # no IrregularTableError is raised


@pytest.mark.parametrize(
    ("content", "is_long"),
    [(b'1,"00000000000000000061"', True), (b"1,61E-30", True), (b"gene,123456789012345", False)],
)
def test_numbers_that_need_the_exact_parser_are_found_anywhere(content, is_long):
    assert bulk.has_long_numbers(content) == is_long


@pytest.mark.parametrize("layout", ["indexed", "values first", "one shorter", "two header lines"])
def test_other_layouts_of_paired_columns(layout):
    order = ["Abs", "nm"] if layout == "values first" else ["nm", "Abs"]
    pairs = {k: pd.DataFrame({"nm": AXIS, "Abs": SPECTRA[:, k]})[order] for k in range(4)}
    expected = SPECTRA[:, :4].copy()
    if layout == "one shorter":
        pairs[2] = pairs[2][:-5]
        expected[-5:, 2] = np.nan
    table = pd.concat(pairs.values(), axis=1, keys=list("ABCD"))
    if layout != "two header lines":
        table.columns = [f"{name}_{scan}" for scan, name in table.columns]
    matrix = read(save(table.to_csv(index=layout == "indexed")))
    assert_array_equal(matrix.values, expected)
    assert list(map(float, matrix.names(0))) == list(AXIS)


@pytest.mark.parametrize(
    ("header", "name", "shift"), [("other", "x2", 0.1), ("numbered", "nm.2", 30)]
)
def test_one_exact_repeat_does_not_excuse_the_others(header, name, shift):
    table = pd.read_csv(paired(4, header))
    table[name] += shift
    with pytest.raises(InputError, match="repeated for each spectrum"):
        read(save(table))


def test_an_axis_after_an_unnamed_index_is_not_fitted():
    table = pd.DataFrame(SPECTRA).add_prefix("s")
    table.insert(0, "wavelength", AXIS)
    assert_array_equal(read(save(table[2:].to_csv())).values, SPECTRA[2:])


def test_sqls_totals_with_empty_keys_are_never_fitted():
    subtotals = pd.concat([LONG, LONG.groupby("gene", as_index=False)["count"].sum()])
    total = f",,{LONG['count'].sum()}\n"
    for content in subtotals, LONG.to_csv(index=False) + total:
        assert_array_equal(dense(read(save(content))), WIDE)
    with pytest.raises(InputError, match="empty"):
        read(save(subtotals.to_csv(index=False) + total))


@pytest.mark.parametrize(
    ("table", "drop"),
    [
        (LONG.assign(cell=np.tile([0, 0.5, 1, 2], 12)), None),
        (LONG.replace("[gs]", "", regex=True).astype(float), None),
        (LONG.set_axis(["site", "species", "abundance"], axis=1).assign(sd=RNG.random(48)), "sd"),
        (LONG.assign(symbol=LONG["gene"].str.upper()), "symbol"),
    ],
)
def test_a_doubtful_long_table_needs_the_key(table, drop):
    with pytest.raises(InputError, match=r"dataset\.long"):
        read(save(table))
    assert read("a.csv", long=True, drop=drop).values.shape == (12, 4)


def test_a_repeated_header_is_blamed_and_not_the_first():
    with pytest.raises(InputError, match="line 26"):
        read(save(LONG[:24].to_csv(index=False) + LONG[24:].to_csv(index=False)))


@pytest.mark.parametrize("names", [list("CNPKS"), [f"time.{k}" for k in range(1, 6)]])
def test_wide_tables_that_only_have_such_names_are_read(names):
    table = pd.DataFrame(SPECTRA[:, :5], columns=names)
    labels = {"sample": ["a", "b"] * 10, "source": ["c"] * 9 + ["d"] * 11}
    leading = pd.DataFrame(labels if "N" in names else {"time": AXIS})
    assert_array_equal(read(save(pd.concat([leading, table], axis=1))).values, table)
