"""Untidy tables give the same numbers as a clean one, or a clear error."""

import datetime
import io

import numpy as np
import openpyxl
import pytest

from palmrun.data.labels import Labels
from palmrun.data.matrices import read_table
from palmrun.data.reading import Reading

VALUES = [[3.0, 0.0, 1234.5], [0.25, 4.0, 2.0]]
NAMED = Labels(["a", "b"], ["x", "y", "z"])
HEADED = Labels(None, NAMED.columns)
LABELLED = Labels(NAMED.rows)
BODY = "a,3,0,1234.5\nb,0.25,4,2\n"


def read(content, **keys):
    return read_table(content.encode() if isinstance(content, str) else content, Reading(**keys))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("3,0,1234.5\n0.25,4,2\n", Labels()),
        (" 3   0 12345e-1\r\n\r\n.25 4 2.", Labels()),
        ("3;0;1234.5;\r0.25;4;2;\r;;;\r", Labels()),
        ("# made by a script\n3 0 1234.5\n0.25 4 2\n", Labels()),
        ("My table\n\n3,0,1234.5\n0.25,4,2\n", Labels()),
        ("My table,,\n,,\n3,0,1234.5\n0.25,4,2\n", Labels()),
        ("sep=|\n3|0|1234.5\n0.25|4|2\n", Labels()),
        ("3;0;1234,5\n0,25;4;2\n", Labels()),
        ("3;0;1.234,5\n0,25;4;2\n", Labels()),
        ("3\t0\t1\u00a0234,5\n0,25\t4\t2\n", Labels()),
        ("3;0;1'234.5\n0.25;4;2\n", Labels()),
        ('3,0,"1,234.5"\n0.25,4,2\n', Labels()),
        ('3,0,"1234,5"\n"0,25",4,2\n', Labels()),
        ('$3,0,"$1,234.50"\n25%,４,2\n', Labels()),
        ("x\ty\tz\n3\t0\t1234.5\n0.25\t4\t2\n", HEADED),
        ("x,y,z\n3,0,1234.5,\n0.25,4,2,\n", HEADED),
        ("x,y,z\n3,0,1234.5\n0.25,4,2\nSource: us\n", HEADED),
        ("0,1,2\n3.0,0.0,1234.5\n0.25,4.0,2.0\n", Labels(None, ["0", "1", "2"])),
        ("3,0 0,0 1234,5\n0,25 4,0 2,0\n", Labels()),
        ("# of x,y,z\n3,0,1234.5\n0.25,4,2\n", Labels(None, ["# of x", "y", "z"])),
        ("% up,3,0,1234.5\nb,0.25,4,2\n", Labels(["% up", "b"])),
        ('"1" "2" "3"\n"1" 3 0 1234.5\n"2" 0.25 4 2\n', Labels(["1", "2"], ["1", "2", "3"])),
        (",0,1,2\n0,3,0,1234.5\n0,0.25,4,2\n", Labels(["0", "0"], ["0", "1", "2"])),
        (
            "land,code,2019,2020,2021\na,A,3,0,1234.5\nb,B,0.25,4,2\n",
            Labels(NAMED.rows, ["2019", "2020", "2021"]),
        ),
        ("r,x,y,z,All\na,3,0,1234.5,1237.5\nb,0.25,4,2,6.25\nAll,3.25,4,1236.5,1243.75\n", NAMED),
        (
            f"name,x,y,z\nTotal,3.25,4,1236.5\n{BODY}Average,1.625,2,618.25\n* provisional,,,\n",
            NAMED,
        ),
        (",,x,y,z\na,1,3,0,1234.5\nb,2,0.25,4,2\n", NAMED),
        ('"1","2","3"\n3,0,1234.5\n0.25,4,2\n', Labels(None, ["1", "2", "3"])),
        (f"name,x,y,z\n,-,-,-\n{BODY}", NAMED),
        (BODY, LABELLED),
        (f"Counts, 2024\n{BODY}", LABELLED),
        ("name, x, y, z\na, 3, 0, 1234.5\nb, 0.25, 4, 2\n", NAMED),
        ('"x" "y" "z"\n"a" 3 0 1234.5\n"b" 0.25 4 2\n', NAMED),
        (f"Exported:,2024-05-01\nRows:,2\n\nname,x,y,z\n{BODY}", NAMED),
        (f"Counts by organ,,,\n,,,\n,x,y,z\n{BODY}", NAMED),
        (f",left,left,right\nname,x,y,z\n{BODY}", NAMED),
        (f"name,x,y,z\n,kg,-,%\n{BODY}", NAMED),
        (f"name,x,y,z\n{BODY}Total,3.25,4,1236.5\n", NAMED),
        ("name,x,y,z,Sum\na,3,0,1234.5,1237.5\nb,0.25,4,2,6.25\n", NAMED),
        (f"```csv\nname,x,y,z\n{BODY}```\n", NAMED),
        ("x,y,z,name\n3,0,1234.5,a\n0.25,4,2,b\n", NAMED),
        ("name,x,note,y,,z\na,3,good,0,,1234.5\nb,0.25,,4,,2\n", NAMED),
        ("ID,x,y,z\n17,3,0,1234.5\n4,0.25,4,2\n", Labels(["17", "4"], NAMED.columns)),
        (",0,1,2\n0,3,0,1234.5\n1,0.25,4,2\n", Labels(["0", "1"], ["0", "1", "2"])),
        (",x,y,z\n0.5,3,0,1234.5\n0.6,0.25,4,2\n", Labels(["0.5", "0.6"], NAMED.columns)),
        (",0,1,2\n0.5,3,0,1234.5\n0.6,0.25,4,2\n", Labels(["0.5", "0.6"], ["0", "1", "2"])),
        (f",0.5,0.6,0.7\n{BODY}", Labels(NAMED.rows, ["0.5", "0.6", "0.7"])),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_delimited_text(text, labels, encoding):
    table = read(text.encode(encoding))
    assert (table.values.tolist(), table.labels) == (VALUES, labels)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Müller", "café"]),
        ("cp1252", ["größe", "b"]),
        ("cp1252", ["ação", "süß"]),
        ("cp932", ["アメリカ", "イギリス"]),
        ("cp1251", ["Паве Мезипо", "b"]),
        ("cp1251", ["Москва", "Новосибирск"]),
        ("cp932", ["東京の人口", "おおさか"]),
    ],
)
def test_code_pages(encoding, names):
    content = f"{names[0]};3;0;1234,5\n{names[1]};0,25;4;2\n".encode(encoding)
    table = read(content)
    assert (table.values.tolist(), table.labels.rows) == (VALUES, names)
    assert "dataset.encoding" in table.notes[0]
    assert read(content, encoding=encoding).notes == ("decimal commas",)


def test_an_invalid_byte_affects_only_one_character():
    table = read("Müller-Größe,1,2\n".encode() + b"caf\xe9,3,4\n")
    assert table.labels.rows == ["Müller-Größe", "caf\ufffd"]


def test_gaps_are_nan_in_the_corner_and_in_whole_rows():
    table = read(",0.5,1.5\nNA,2,\n1,nan,3\n")
    assert (np.isnan(table.values).tolist(), table.labels) == (
        [[1, 0, 0], [1, 0, 1], [0, 1, 0]],
        Labels(),
    )
    table = read("name,x,y,z\na,,,\nb,,5,\nc,1,2,3\nd,4,5,7\ne,,,\n")
    assert table.labels.rows == list("abcde")
    assert np.isnan(table.values).sum(axis=1).tolist() == [3, 2, 0, 0, 3]


@pytest.mark.parametrize("body", ["1,NA\nNA,NA\n", "1,2\nNA,NA\n3,4\nnan,nan\nNA,NA\n"])
def test_a_header_is_found_when_every_filled_row_is_followed_by_gaps(body):
    table = read("x,y\n" + body)
    assert table.labels == Labels(None, ["x", "y"])
    np.testing.assert_array_equal(table.values, np.genfromtxt(body.splitlines(), delimiter=","))


SUMMED = "1,2\n3,4\n5,1\n1,1\n10,8\n"


@pytest.mark.parametrize(
    ("text", "message", "keys", "values"),
    [
        ("2019,2020\n1,2\n3,4\n", "dataset.header", {"header": True}, [[1, 2], [3, 4]]),
        ("shop,1,2,3\nA,9,2,5\n", "dataset.header", {"header": True}, [[9, 2, 5]]),
        (
            "n;A\n2019;1.234\n2020;950\n",
            "dataset.decimal",
            {"decimal": "comma"},
            [[2019, 1234], [2020, 950]],
        ),
        (
            "1.234;2.500\n3.100;12.000\n",
            "dataset.decimal",
            {"decimal": "comma"},
            [[1234, 2500], [3100, 12000]],
        ),
        ("Wert\n1,5\n2,25\n", "dataset.separator", {"separator": "semicolon"}, [[1.5], [2.25]]),
        ("0,1,2,3\n5,0,0,1\n", "dataset.header", {"header": True}, [[5, 0, 0, 1]]),
        ("1.234;5\n6;7\n", "dataset.decimal", {"decimal": "comma"}, [[1234, 5], [6, 7]]),
        ("1,234\t5\n6\t7\n", "dataset.decimal", {"decimal": "point"}, [[1234, 5], [6, 7]]),
        ("a:,1,2\nb:,3,4\n", "line 1 .* dataset.skip=0", {"skip": 0}, [[1, 2], [3, 4]]),
        (SUMMED, "dataset.footer", {"footer": 1}, [[1, 2], [3, 4], [5, 1], [1, 1]]),
        ("7,8\nx,y\n1,2\n3,4\n", "dataset.skip", {"skip": 1}, [[1, 2], [3, 4]]),
        (
            "nm,400,410\n1,5,6\n2,7,8\n",
            "'nm' at line 1",
            {"header": True, "labels": True},
            [[5, 6], [7, 8]],
        ),
    ],
)
def test_an_ambiguous_table_names_the_key_that_resolves_it(text, message, keys, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **keys).values.tolist() == values


def test_every_guess_can_be_turned_off():
    assert read(",1,2\n3,4,5\n", header=False, labels=False).values.shape == (2, 3)
    assert read("id,x\n1,4\n2,5\n", labels=False).values.shape == (2, 2)
    assert read(f"name,x,y,z\n{BODY}Total,3,4,5\n", footer=0).values.shape == (3, 3)
    assert read("1,5\n2,5\n", separator="semicolon").values.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,oops,6\n", "'oops' at line 2, column 2"),
        ("1,oops,3\n4,5,6\n", "'oops' at line 1, column 2"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n", "'x' at line 4"),
        ("x;y\n1.5;2.5\n3,5;4.5\n", "'3,5' at line 3"),
        ("1,2,3\n4,5\n", "line 2 has 2 cells"),
        ("1,2\n3,4\n5,6,7\n", "line 3 has 3 cells"),
        ("x,y\n", "no numbers"),
        ("0,1,2\n5,3,8\n2,9,4\n", "line 1 may be a header"),
        ("nm,400,410,420\na,1,2,3\nb,3,4,5\n", "line 1 may be a header"),
        (",A,A,B\n,1,2,1\nx,1.5,2.5,3.5\ny,4.5,5.5,1.5\n", "second header"),
        ("s,Pb,Cd,Hg\na,<0.1,<0.1,0.3\nb,4,5,6\nc,1,2,9\n", "'<0.1' at line 2"),
        ("s,Pb,Cd,Hg\na,n.d.,n.d.,0.3\nb,4,5,6\nc,1,2,9\n", "'n.d.' at line 2"),
        ("# name: a\n1 2\n# name: b\n3 4\n", "Octave"),
    ],
)
def test_an_invalid_table_is_refused_with_the_location(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def make_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


ROWS = [[None, "x", "y", "z"], ["a", *VALUES[0]], ["b", *VALUES[1]]]


@pytest.mark.parametrize(
    ("sheets", "labels"),
    [
        ({"s": VALUES}, Labels()),
        ({"s": [["Title"], [], *([None, None, *row] for row in ROWS), [], ["Source: us"]]}, NAMED),
        ({"cover": [["Report"], ["Year", 2024]], "s": ROWS, "empty": []}, NAMED),
        ({"s": [ROWS[0], ["a", "3", 0, "1.234,5"], ROWS[2]]}, NAMED),
        (
            {"s": [[None, 2019, 2020, 2021], *ROWS[1:]]},
            Labels(NAMED.rows, ["2019", "2020", "2021"]),
        ),
        (
            {"s": [[datetime.date(2024, 1, day), *row] for day, row in enumerate(VALUES, 1)]},
            Labels(["2024-01-01", "2024-01-02"]),
        ),
    ],
)
def test_workbooks(sheets, labels):
    table = read(make_workbook(**sheets))
    assert (table.values.tolist(), table.labels) == (VALUES, labels)


def test_an_ambiguous_workbook_is_refused():
    two = make_workbook(old=[[1.234, 2], [3, 4]], new=ROWS)
    with pytest.raises(ValueError, match=r"dataset\.key=NAME, from: old, new"):
        read(two)
    assert read(two, key="new").values.tolist() == VALUES
    assert read(two, key=0).values[0, 0] == 1.234
    with pytest.raises(ValueError, match="formula in B1"):
        read(make_workbook(s=[[1, "=A1*2"], [3, 4]]))


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("0,1\n0.5,0.5\n", (2, 2)),
        (",0.5,0.2\n0.5,,0.4\n0.2,0.4,\n", (3, 3)),
        ("0,1,2,3\n4,5,6,7\n8,9,10,11\n", (3, 4)),
        ("userId,1,2,3,4\n1,4.0,,3.0,\n7,,2.5,,1.0\n", (2, 4)),
    ],
)
def test_a_first_line_of_numbers_is_a_header_only_with_evidence(text, shape):
    assert read(text).values.shape == shape


def test_classes_are_not_taken_from_names_or_from_the_header():
    def samples(text):
        return read_table(text.encode(), Reading(), of_samples=True)

    assert samples("0,1,label\n.5,.6,cat\n.8,.9,dog\n").labels.rows == ["cat", "dog"]
    assert len(samples("a,label\n1,sum\n3,diff\n5,diff\n4,sum\n").values) == 4
    assert samples("name,a,y\nAl,1,0\nBo,3,1\nCy,3,1\n").labels.rows is None
