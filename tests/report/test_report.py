import html.parser
import itertools
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

from palmrun import defaults
from palmrun.data.datasets import generators
from palmrun.plots import figures
from palmrun.plots.colours import FALLBACK_COLOURS
from palmrun.report import curves, formats, page
from palmrun.report.content import OMITTED_PART, Content
from palmrun.report.sweep import MissingResultsError
from palmrun.runner import cli
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import PROBLEMS, algorithms_of

SPECIAL_NAMES = ["<script>alert(1)<b>", "=1+1", r"a_b$\frac{$&%"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.sources = []
        self.text = ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_report_has_medians_curves_and_pictures_and_can_be_rebuilt(palmrun_cli):
    palmrun_cli(
        "-m", "problem=nmf", "problem.rank=3", "algo=hals,palm", "seed=0,1,2", "stop.max_iter=5"
    )
    summary = pd.read_csv("out/summary.csv")
    medians = pd.read_csv("out/tables/medians.csv")
    errors = summary.groupby("algo")["relative_error"]
    np.testing.assert_allclose(medians["relative_error"], errors.median())
    np.testing.assert_allclose(medians["relative_error range"], errors.max() - errors.min())
    curve = pd.read_csv("out/figures/objective_by_seconds.csv").query("job == 4")
    np.testing.assert_allclose(curve["objective"], pd.read_csv("out/4/trace.csv")["objective"])
    report = Page("out/report.html")
    assert [source[:5] for source in report.sources] == ["data:"] * 6
    command = json.loads(Path("out/sweep.json").read_text())["command"]
    assert command in report.text

    written = {
        path: path.read_bytes()
        for path in Path("out").rglob("*")
        if path.is_file() and path.parent.name[0].isalpha()
    }
    assert {".png", ".pdf", ".csv", ".md", ".tex"} < {path.suffix for path in written}
    for path in written.keys() - {Path("out/sweep.json")}:
        path.unlink()
    assert cli.run(["report", "out"]) == 0
    assert [path for path, content in written.items() if path.read_bytes() != content] == []
    assert cli.run(shlex.split(command)[1:]) == 0
    assert Path("out/summary.csv").read_bytes() == written[Path("out/summary.csv")]


@pytest.mark.slow
def test_users_text_is_escaped_in_every_format(palmrun_cli):
    for name in SPECIAL_NAMES:
        pd.DataFrame(np.eye(3) + 1, SPECIAL_NAMES, SPECIAL_NAMES).to_csv(name)
    paths = f"dataset.path={','.join(SPECIAL_NAMES)},<img src=x>"
    call = palmrun_cli("-m", "problem=nmf", "problem.rank=2", paths, "figures=true")
    report = Page("out/report.html")
    assert OMITTED_PART not in call.out + report.text
    assert not report.tags & {"script", "b"}
    assert all(name in report.text for name in [*SPECIAL_NAMES, "<img src=x>"])
    assert len(report.sources) == 2 + 2 * 3  # the curves, and the parts and the factors of each job
    for file in Path("out").rglob("*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str).fillna("").to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith("=")], file
    latex = Path("out/tables/medians.tex").read_text()
    assert r"\textless{}script\textgreater{}" in latex
    assert r"a\_b\$\textbackslash{}frac\{\$\&\%" in latex
    assert "<script>" not in Path("out/tables/medians.md").read_text()


def test_csv_column_names_are_escaped():
    assert formats.as_csv(pd.DataFrame({"=1+1": [-1.5], "b": ["-x"]})) == b"'=1+1,b\n-1.5,'-x\n"


def test_each_algorithm_of_a_problem_has_a_colour_of_its_own():
    for names in map(algorithms_of, PROBLEMS):
        assert len({figures.algorithm_colour(algo) for algo in names} - {*FALLBACK_COLOURS}) == len(
            names
        )


def test_a_single_run_can_be_reported_and_an_empty_folder_cannot(palmrun_cli, capsys):
    palmrun_cli("problem=powell")
    assert cli.run(["report", "out"]) == 0
    assert "palmrun figures=false problem=powell" in Page("out/report.html").text
    Path("empty").mkdir()
    assert cli.run(["report", "empty"]) == cli.run(["report", "nowhere"]) == 2
    assert "holds no results" in capsys.readouterr().err


def test_every_experiment_of_a_paper_has_an_analysis():
    for name in {*list_options("experiment")} - {"suite"}:
        assert defaults.read(f"experiment/{name}")["experiment"]["analysis"]


@pytest.mark.slow
def test_missing_data_is_named_before_any_work(palmrun_cli):
    call = palmrun_cli("experiment=bao_pictures")
    assert call.code == 2
    assert "images/lena512.png" in call.err
    assert "palmrun data" in call.err
    assert "dataset=yaleb," in palmrun_cli("experiment=bao_table4").err
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_changed_experiment_says_so_and_compares_only_published_cells(palmrun_cli):
    Path("no-data/images").mkdir(parents=True)
    Image.open("clean.png").save("no-data/images/boat512.png")
    call = palmrun_cli("experiment=bao_table2", "dataset=boat", "algo=dct", "problem.sigma=7,25")
    assert "is not the file that palmrun lists" in call.out
    assert "departs from the experiment" in call.out
    (row,) = pd.read_csv("out/comparison.csv").itertuples()
    assert (row.sigma, row.difference) == (25, pytest.approx(row.psnr - row.published_psnr))
    assert {*pd.read_csv("out/verdicts.csv")["verdict"]} == {"not tested"}


@pytest.mark.slow
def test_table_4_runs_the_rows_of_the_features_that_are_there(palmrun_cli):
    samples, labels = generators.subspace_classes(np.random.default_rng(0), 24, 400)
    for folder in ("faces", "recognition"):
        Path("no-data", folder).mkdir(parents=True)
    np.savez("no-data/faces/YaleB_random504.npz", features=samples.T, labels=labels)
    variables = {"featureMat": samples.T, "labelMat": np.eye(10)[labels - 1].T}
    scipy.io.savemat("no-data/recognition/scene15.mat", variables)
    small = "seed=0 stop.max_iter=1 problem.atoms=20 problem.tau=0.1"
    call = palmrun_cli("experiment=bao_table4", *small.split(), "problem.train=32")
    assert call.code == 0, call.err
    table = pd.read_csv("out/tables/table4.csv")
    assert table.groupby("data").size().to_dict() == {"scene15": 7, "yaleb_random": 7}
    assert "features: AR, Caltech-101." in pd.read_csv("out/verdicts.csv")["evidence"][0]


@pytest.mark.slow
def test_the_quick_paper_runs_offline_and_says_what_it_is(workspace, capsys):
    assert cli.run(["paper", "--quick"]) == 0
    assert OMITTED_PART not in capsys.readouterr().out
    index = Page("outputs/quick/index.html")
    assert page.QUICK_RUN_NOTE in index.text
    pages = {f"{name}/report.html" for name in list_options("experiment") if name != "suite"}
    assert {source.partition("#")[0] for source in index.sources} == pages
    for file, _, anchor in (source.partition("#") for source in index.sources if "#" in source):
        assert f'id="{anchor}"' in Path("outputs/quick", file).read_text("utf-8"), (file, anchor)
    assert not list(workspace.rglob("comparison.csv"))
    claims = pd.concat(map(pd.read_csv, workspace.rglob("verdicts.csv")))
    assert len(claims.query("verdict == 'not tested'")) == 0
    assert all(word in index.text for word in itertools.chain(claims["claim"], claims["evidence"]))


def test_a_users_method_has_the_same_colour_whatever_runs_beside_it():
    def colour(*algos):
        data = pd.DataFrame({"algo": algos, "job": algos, "x": 1.0, "y": 1.0})
        return curves.LinePlot("x", "y", "x", "y")(data).legends[0].get_lines()[-1].get_color()

    assert colour("palm", "apg", "mine") == colour("palm", "mine") != colour("other", "mine")


def test_a_part_that_fails_is_reported_and_the_rest_continues():
    content = Content()
    for error in (MissingResultsError("no job has finished"), KeyError("key")):
        with content.attempt("The figure"):
            raise error
    assert content.faults == [f"The figure {OMITTED_PART}: no job has finished."]
    assert content.errors == [f"The figure {OMITTED_PART} because of an error: KeyError('key')."]
