"""The comparison of made-up results, whose correct outcome is known."""

import html
import itertools
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import palmrun
from palmrun.plots import figures
from palmrun.report import fonts, formats, page, styles
from palmrun.report.comparison.statistics import TOLERANCES
from palmrun.report.content import OMITTED_PART, Plot
from palmrun.report.options import report_options
from palmrun.report.sweep import Sweep
from palmrun.runner import cli

from made_up import decay, write_job, write_race

pytestmark = pytest.mark.usefixtures("workspace")


class Report:
    """A folder's content, with no figure drawn until it is asked for."""

    def __init__(self, *folders, **keys):
        content = page.build_content(
            Sweep.of([*map(Path, folders or ["out"])]), report_options(keys)
        )
        assert content.errors == []
        self.text = " ".join(content.summary + content.caveats + content.faults)
        self.caveats = content.caveats
        self.plots = {item.name: item for item in content.items if isinstance(item, Plot)}
        self.tables = {item.name: item for item in content.items if not isinstance(item, Plot)}

    def __getitem__(self, name):
        return self.tables[name].data

    @property
    def order(self):
        return list(self["ranking"]["algo"])

    def figure(self, name):
        figure = self.plots[name].draw(self.plots[name].data)
        figures.as_png(figure)
        return figure


def test_a_known_order_is_found_and_the_costs_are_those_of_the_definition():
    write_race("out", {"slow": 0.15, "best": 1.2, "third": 0.3, "second": 0.6}, 12)
    report = Report(cost="iterations")
    assert report.order == ["best", "second", "third", "slow"]
    assert report["pairs"]["significant"].all()
    assert "best is ahead" in report.text
    assert "significant" in report.text
    assert (report["ranking"]["low"] <= report["ranking"]["score"]).all()
    assert 1.7 < float(re.search(r"takes ([\d.]+) times", report.text)[1]) < 2.3

    results = palmrun.load("out")
    rows = results.traces.merge(results.runs[["job", "algo", "seed"]])
    best, start = (rows.groupby("seed")["objective"].transform(k) for k in ("min", "first"))
    rows["gap"] = (rows["objective"] - best) / (start - best)
    for target in report["targets"].itertuples():
        selected = rows[(rows["algo"] == target.algo) & (rows["gap"] <= target.tau)]
        costs = selected.groupby("seed")["iteration"].min()
        assert (target.solved, target.instances) == (len(costs), 12)
        assert target.median == costs.median()
    assert sorted({*report["targets"]["tau"]}, reverse=True) == list(TOLERANCES)
    curve = report.plots["gap_by_iterations"].data.query("algo == 'slow'").iloc[150]
    reached = rows[(rows["algo"] == "slow") & (rows["iteration"] <= curve["iterations"])]
    assert curve["median"] == pytest.approx(reached.groupby("seed")["gap"].min().median())
    cells = (
        report.tables["targets"].displayed.iloc[:, 1:].map(lambda c: isinstance(c, formats.Bold))
    )
    assert cells.to_numpy().tolist() == [[True] * 6] + [[False] * 6] * 3


def test_a_method_that_wins_four_of_five_is_first_whatever_the_medians_say():
    ends = {"a": [1, 2, 31, 40, 50], "b": [1.5, 2.5, 30, 40.5, 50.5]}
    for (algo, selected), seed in itertools.product(ends.items(), range(5)):
        write_job(f"out/{algo}{seed}", algo, seed, decay(0.2, selected[seed], 100 - selected[seed]))
    assert np.median(ends["b"]) < np.median(ends["a"])
    report = Report()
    assert report.order == list(report["final_quality"]["algo"]) == ["a", "b"]
    assert list(report["pairs"].iloc[0][["wins", "ties", "losses"]]) == [4, 0, 1]
    assert "too few instances" in report.text


@pytest.mark.parametrize("status", ["diverged", "failed"])
def test_failures_are_counted_lower_the_rank_and_do_not_distort_figures(status):
    for seed in range(6):
        write_job(f"out/a{seed}", "steady", seed, decay(0.1, 1))
        if seed % 2:  # it passes the best value on its way
            write_job(f"out/b{seed}", "wild", seed, np.array([2, -5, 1e150, 7e306]), status=status)
        else:
            write_job(f"out/b{seed}", "wild", seed, decay(0.3, 1))
    report = Report()
    assert report.order == ["steady", "wild"]
    assert list(report["ranking"]["failed"]) == [0, 3]
    assert list(report["targets"].query("tau == 1e-6")["solved"]) == [6, 3]
    assert f"wild {status} on 3 of 6" in report.text
    assert report.caveats == []
    for name in ("gap_by_seconds", "objective_by_iteration"):
        low, high = report.figure(name).axes[0].get_ylim()
        assert -10 < low < high < 10


def test_the_medians_leave_out_a_diverged_run():
    for seed in range(2):
        write_job(
            f"out/{seed}",
            "a",
            seed,
            [2, 7e306 if seed else 1],
            status=["max_iter", "diverged"][seed],
        )
    assert list(Report()["medians"].iloc[0][["seeds", "failed", "objective"]]) == [2, 1, 1]


def test_a_run_that_blows_up_without_diverging_does_not_set_axis_limits():
    for seed, algo in itertools.product(range(3), "ab"):
        values = decay(0.1, 1) if algo == "a" else np.array([2, 1.5, 1e200, 1.7e308])
        write_job(f"out/{algo}{seed}", algo, seed, values)
    report = Report()
    assert report.order == ["a", "b"]
    assert report.figure("final_quality").axes[0].get_xlim()[1] < 1e3
    assert report.figure("objective_by_seconds").axes[0].get_ylim()[1] < 100


def test_methods_without_the_count_are_left_out_of_a_ranking_by_it():
    write_race("out", {"a": 0.3, "b": 0.6}, 2)
    for seed in range(2):
        start = pd.read_csv(f"out/{2 * seed}/trace.csv")["objective"].to_numpy()
        write_job(f"out/kernel{seed}", "kernel", seed, start)
        write_job(f"out/exact{seed}", "exact", seed, start, columns={"gradients": 0})
    report = Report(cost="gradients")
    assert report.order == ["b", "a"]
    assert "reporting no gradients: exact and kernel" in report.text
    assert len(Report().order) == 4


def test_other_objectives_are_not_mixed_but_share_a_metric():
    for seed, (algo, start, psnr) in itertools.product(
        range(7), [("a", 1, 30), ("b", 1, 31), ("c", 0.5, 32)]
    ):
        metrics = {"psnr": psnr + 3 * seed, "loss": -psnr}
        write_job(f"out/{algo}{seed}", algo, seed, decay(0.1, scale=start), metrics=metrics)
    report = Report()
    assert set(report.order) == {"a", "b"}
    assert "c is not comparable" in report.text
    assert list(report["final_quality_psnr"]["median_gap"]) == [0, 1, 2]
    assert "By final psnr, c comes first" in report.text
    assert Report(metric="psnr").order == Report(metric="loss").order == ["c", "b", "a"]
    assert Report(metric="loss", maximise=True).order == ["a", "b", "c"]
    assert "report.metric=pnsr is none of objective, psnr, loss" in Report(metric="pnsr").text


def test_a_method_is_left_out_only_where_its_start_differs():
    for seed, (algo, rate) in itertools.product(range(3), [("a", 0.1), ("b", 0.2), ("c", 0.4)]):
        scale = 2 if (algo, seed) == ("c", 0) else 1
        write_job(f"out/{algo}{seed}", algo, seed, decay(rate, seed, scale))
    report = Report()
    assert report.order == ["c", "b", "a"]
    assert list(report["ranking"]["instances"]) == [2, 3, 3]
    assert "c (on 1 instance) is not comparable" in report.text


def test_several_starts_are_ranked_by_the_final_objective():
    ends = {"fast": (0.5, 2), "low": (0.1, 1), "level": (0.2, 1 + 1e-9)}
    for seed, (algo, (rate, end)) in itertools.product(range(3), ends.items()):
        values = decay(rate, end + seed, scale=len(algo))
        write_job(f"out/{algo}{seed}", algo, seed, values, problem={"name": "nmf", "starts": 5})
    report = Report()
    scores = dict(zip(report.order, report["ranking"]["score"], strict=True))
    assert scores == {"low": 0.75, "level": 0.75, "fast": 0}
    assert "By final objective" in report.text
    assert "3 instances with several starts" in report.text


def test_seeds_that_change_nothing_make_no_lead_significant():
    for seed, (algo, rate) in itertools.product(range(12), [("a", 0.1), ("b", 0.3)]):
        write_job(f"out/{algo}{seed}", algo, seed, decay(rate, seed % 2))
    report = Report()
    assert list(report["pairs"].iloc[0][["wins", "p", "significant"]]) == [12, 0.5, False]
    assert "so the test counts 2. That is too few instances" in report.text


def test_a_traced_metric_has_profiles_in_its_own_direction():
    for seed, (algo, rate) in itertools.product(range(3), [("slow", 0.1), ("fast", 0.4)]):
        columns = {"test_accuracy": 1 - decay(rate)}
        write_job(f"out/{algo}{seed}", algo, seed, decay(0.5 - rate), columns=columns)
    report = Report(metric="test_accuracy")
    assert report.order == ["fast", "slow"]
    assert Report().order == ["slow", "fast"]
    assert "performance_profile" in report.plots


def test_instances_without_a_scale_or_a_rival_are_left_out_and_counted():
    write_race("out", {"a": 0.3, "b": 0.6}, 3)
    for algo in "ab":
        write_job(f"out/flat{algo}", algo, 3, np.ones(3))
        write_job(f"out/infinite{algo}", algo, 4, np.array([math.inf, 2, 1]))
    write_job("out/alone", "a", 5, decay(9))
    report = Report()
    assert list(report["ranking"]["instances"]) == [3, 3]
    assert "2 instances whose starting objective is infinite" in report.text
    assert "1 instance that not every method has run" in report.text


def test_a_method_is_not_penalised_where_it_does_not_apply():
    for name, (algo, rate) in itertools.product("pq", [("a", 0.2), ("b", 0.3), ("c", 0.6)]):
        status = "skipped" if (name, algo) == ("q", "c") else "max_iter"
        write_job(f"out/{name}{algo}", algo, 0, decay(rate), status=status, problem={"name": name})
    report = Report()
    best = report["ranking"].iloc[0]
    assert list(best[["algo", "score", "failed", "instances"]]) == ["c", 1, 0, 1]
    assert "c does not apply to 1 instance" in report.text


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (("m", 0, 2), ("m", 2, 4), ""),
        (("m", 0, 2), ("m", 1, 4), "ran at the same time"),
        (("m", 0, 2), ("n", 1, 4), "different machines"),
    ],
)
def test_incomparable_times_get_a_caveat(first, second, message):
    for algo, origin in {"a": first, "b": second}.items():
        provenance = dict(zip(("machine", "started", "finished"), origin, strict=True))
        write_job(f"out/{algo}", algo, 0, decay(0.1), provenance=provenance)
    report = Report()
    assert message in report.text
    assert ("not comparable" in report.text) == bool(message)
    assert Report(cost="iterations").caveats == []


def test_a_steady_difference_within_the_clocks_noise_is_not_claimed():
    for seed, (algo, speed) in itertools.product(range(12), [("a", 1), ("b", 1.05)]):
        write_job(f"out/{algo}{seed}", algo, seed, decay(0.1, seed), speed * np.arange(400))
    assert "cannot tell it apart from b" in Report().text


@pytest.mark.parametrize(("status", "is_warned"), [("max_iter", True), ("converged", False)])
def test_a_method_that_another_limit_cut_short_is_pointed_out(status, is_warned):
    for algo, rate, per_iteration in ("cheap", 0.01, 1), ("costly", 0.05, 10):
        columns = {"gradients": per_iteration * np.arange(400)}
        write_job(f"out/{algo}", algo, 0, decay(rate), columns=columns, status=status)
    assert ("A limit stopped cheap" in Report(cost="gradients").text) == is_warned
    assert Report(cost="iterations").caveats == []


def test_swept_keys_define_methods_and_instances():
    for number, (gamma, rank, seed) in enumerate(itertools.product((1, 2), (3, 4), (0, 1))):
        problem = {"name": "made_up", "rank": rank}
        write_job(
            f"out/{number}",
            "a",
            seed,
            decay(0.1 * gamma, rank),
            keys={"gamma": gamma},
            problem=problem,
        )
    report = Report()
    assert report.order == ["a, gamma = 2", "a, gamma = 1"]
    assert list(report["ranking"]["instances"]) == [4, 4]


def test_twelve_methods_differ_in_colour_and_in_dash():
    names = ["palm", "apg", "hals", "dct", "ksvd", "bpp", *(f"own {k}" for k in range(6))]
    write_race("out", {name: 0.1 + 0.05 * k for k, name in enumerate(names)}, 2)
    report = Report()
    for name in ("gap_by_seconds", "objective_by_iteration"):
        lines = report.figure(name).legends[0].get_lines()
        assert len({to_hex(line.get_color()) for line in lines}) == 12
    many = styles.assign_styles([str(k) for k in range(30)]).values()
    assert len({each["linestyle"] for each in many}) == len({each["color"] for each in many}) == 30


def test_a_hidden_first_point_sets_no_limit_and_titles_hold_only_what_tells_panels_apart():
    for number, (rank, algo) in enumerate(itertools.product((3, 4), "ab")):
        values = np.concatenate([[1e9], decay(0.01, 1)])
        config = {
            "problem": {"name": "made_up", "rank": rank, "size": 10 * rank},
            "figures": rank == 3,
        }
        write_job(f"out/{number}", algo, 0, values, **config)
    sweep = Sweep.read(Path("out"))
    sweep.keys[:] = ["algo", "problem.rank", "figures", "problem.size"]
    plot = next(
        each for each in page.build_content(sweep).items if each.name == "objective_by_iteration"
    )
    panels = plot.draw(plot.data).axes
    assert [axes.get_title() for axes in panels] == ["rank = 3", "rank = 4"]
    assert panels[0].get_ylim()[1] < 3


NAMES = ["α-PALM, λ ≤ 1", "交替最小化", "<b>x</b> & 50%", "=1+1", r"_a$\frac{$#", "Müller ² ~^"]


@pytest.mark.slow
def test_users_names_are_escaped_and_figures_have_the_chosen_width_and_style():
    write_race("out", {name: 0.1 + 0.1 * k for k, name in enumerate(NAMES)}, 3)
    Path("grey.mplstyle").write_text("figure.facecolor: 0.8\nsavefig.bbox: tight\n")
    assert cli.run(["report", "out", "report.width=3.4", "report.style=grey.mplstyle"]) == 0
    source = Path("out/report.html").read_text("utf-8")
    assert OMITTED_PART not in source
    assert "<b>" not in source
    assert all(name in html.unescape(source) for name in NAMES)
    for file in Path("out").glob("[tf]*/*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str).fillna("").to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith("=")], file
    for name in ("gap_by_seconds", "performance_profile", "data_profile", "objective_by_seconds"):
        box = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", Path(f"out/figures/{name}.pdf").read_bytes())
        assert float(box[1]) == pytest.approx(3.4 * 72)
        assert Image.open(f"out/figures/{name}.png").getpixel((0, 0)) == (204, 204, 204)
    latex = Path("out/tables/ranking.tex").read_text("ascii")
    for piece in (r"$\alpha$-PALM, $\lambda$ $\leq$ 1", "U+4EA4", r"\& 50\%", r"M\"{u}ller $^2$"):
        assert piece in latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_table_compiles_whatever_its_names():
    characters = "".join(map(chr, [*range(33, 127), *range(161, 0x400), *range(0x2010, 0x2300)]))
    names = [*NAMES, *(characters[k : k + 150] for k in range(0, len(characters), 150))]
    write_race("out", dict.fromkeys(names, 0.2), 2)
    for name, table in Report().tables.items():
        Path(f"{name}.tex").write_bytes(formats.as_latex(table.displayed))
    inputs = "\n\n".join(rf"\input{{{file.stem}}}" for file in Path().glob("*.tex"))
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], capture_output=True, errors="replace"
    )
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Missing character" not in Path("paper.log").read_text("latin-1")


@pytest.mark.parametrize(("family", "shown"), [(None, "[1]"), ("Some CJK", "交替")])
def test_a_name_that_the_font_lacks_gets_another_font_or_a_number(monkeypatch, family, shown):
    monkeypatch.setattr(fonts, "_find_family", lambda _: family)
    figure = Figure()
    replacements = {}
    lacking = figure.text(0, 0, "交替")
    fine = figure.text(0, 0, "α ≤ λ")
    fonts.fix_missing_glyphs(figure, replacements)
    assert [each.get_text() for each in figure.findobj(Text)] == [shown, "α ≤ λ"]
    assert ("Some CJK" in lacking.get_fontfamily()) == bool(family) != bool(replacements)
    assert "Some CJK" not in fine.get_fontfamily()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("out report.style=nice", "no file or Matplotlib style 'nice'"),
        ("out report.widht=3", "Did you mean 'report.width'"),
        ("out report.width=0", "report.width=0 is not valid"),
        ("out report.cost=../x", "report.cost=../x is not valid"),
        ("out out/0", "--output"),
        ("out out/0 --output out", "holds results of its own"),
    ],
)
def test_invalid_arguments_are_reported(capsys, arguments, message):
    write_race("out", {"a": 0.1, "b": 0.2}, 1)
    assert cli.run(["report", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
