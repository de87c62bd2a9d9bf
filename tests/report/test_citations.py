import html
import shutil
from pathlib import Path

import pybtex.database
import pytest

from palmrun.report import bibliography, citations
from palmrun.report.sweep import Job, Sweep
from palmrun.runner import cli
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, known_keys

ROOT = Path(__file__).parents[2]


def read_citations(report):
    """Return the keys of the report's BibTeX, as pybtex reads them, and its list of works."""
    section = html.unescape(Path(report).read_text("utf-8").partition("What to cite")[2])
    text, _, bibtex = section.partition("<pre>")
    return {*pybtex.database.parse_string(bibtex.partition("</pre>")[0], "bibtex").entries}, text


def test_another_parser_finds_the_same_entries_and_fields():
    reference = pybtex.database.parse_file(ROOT / "palmrun/report/references.bib").entries
    assert [*reference] == [*bibliography.load_works()]
    for key, work in bibliography.load_works().items():
        assert {*work.fields} == {*reference[key].fields, *reference[key].persons}
        assert not {*str(work)} & {*"\\${}"}, key


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (
            "powell1973",
            "M. J. D. Powell. On search directions for minimization algorithms. "
            "Mathematical Programming 4, 193–201, 1973.",
        ),
        ("bao2016", "C. Bao, H. Ji, Y. Quan and Z. Shen. Dictionary"),
        ("bao2016", "Intelligence 38(7), 1356–1369, 2016."),
        ("martinez1998", "The AR face database. CVC, report 24, 1998."),
        ("donoho2003", "into parts? Advances"),
    ],
)
def test_a_citation_is_plain_text(key, text):
    assert text in str(bibliography.load_works()[key])


def test_every_problem_algorithm_experiment_and_data_set_is_covered():
    tables = citations.BY_SETTING
    assert (tables["problem"].keys(), tables["algo"].keys()) == (PROBLEMS.keys(), ALGORITHMS.keys())
    sources = {name.partition("_")[0] for name in list_options("experiment")}
    assert sources == {*citations.SOURCES, "suite"}
    assert {*list_options("dataset")} - {*bibliography.load_credits()} == {
        "file",
        "generated",
        "tangent",
    }
    assert {key for key in tables if "." in key} <= {*known_keys()}
    rows = [keys for table in (*tables.values(), citations.SOURCES) for keys in table.values()]
    named = {key for keys in (*rows, citations.BY_DIVERGENCE_ALGORITHM.values()) for key in keys}
    assert named <= {*bibliography.load_works()}


@pytest.mark.parametrize(
    ("problem", "status", "expected"),
    [
        ({"name": "nmf", "loss": "frobenius"}, "converged", {"lee1999", "lee2001"}),
        ({"name": "nmf", "loss": "kl"}, "converged", {"lee1999", "lee2001", "fevotte2011"}),
        ({"name": "mine", "build": "mine:build", "case": "b"}, "converged", {"lee2001"}),
        ({"name": "nmf"}, "failed", set()),
    ],
)
def test_only_what_ran_is_cited(problem, status, expected):
    record = {"status": status, "config": {"problem": problem, "algo": {"name": "mu"}}}
    sweep = Sweep(Path(), "", [], [Job("0", Path(), {}, [], record)])
    cited = citations.find_cited_works(sweep)
    assert {key for key, work in bibliography.load_works().items() if work in cited} == expected


@pytest.mark.slow
def test_a_sweep_cites_its_algorithms_and_credits_its_data(palmrun_cli):
    palmrun_cli("-m", "problem=nmf", "problem.rank=2", "algo=palm,ipalm", "stop.max_iter=2")
    keys, text = read_citations("out/report.html")
    assert keys == {"lee1999", "bolte2014", "pock2016", "huang2012", "vanderwalt2014"}
    assert "T. Pock and S. Sabach" in text
    assert "Labeled Faces in the Wild" in text
    assert "<code>lfw</code>" in text


@pytest.mark.slow
def test_an_experiment_cites_its_source(palmrun_cli):
    palmrun_cli("experiment=bcd_powell")
    assert {"slides", "xu2013", "powell1973"} <= read_citations("out/report.html")[0]


@pytest.mark.slow
def test_a_folder_of_the_first_release_gets_its_citations(workspace):
    shutil.copytree(ROOT / "tests/fixtures/format-1/sweep", "old")
    assert cli.run(["report", "old"]) == 0
    keys, text = read_citations("old/report.html")
    assert {"bolte2014", "gillis2012"} <= keys
    assert citations.find_data_credits(Sweep.read(Path("old"))) == {}  # it ran on a user's file
    assert "<code>" not in text
