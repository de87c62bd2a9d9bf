"""The manual's commands run as they are written, and its links and generated pages are current."""

import itertools
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from skimage import data

from palmrun.report.content import OMITTED_PART
from palmrun.runner import cli
from palmrun.warning_codes import Code

import generated
import tutorials

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def relative_name(page):
    return page.relative_to(ROOT).as_posix()


def shell_blocks():
    for name in ("comparing", "config", "guide", "models", "sweeps"):
        page = ROOT / f"docs/{name}.md"
        blocks = re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        if name == "comparing":  # each block uses the results of the earlier ones
            blocks = ["".join(blocks)]
        for block in blocks:
            commands = [shlex.split(line, comments=True) for line in block.splitlines()]
            arguments = [command[1:] for command in commands if command[0] == "palmrun"]
            if arguments:
                yield pytest.param(arguments, id=f"{relative_name(page)}: {' '.join(arguments[0])}")


@pytest.mark.parametrize("commands", list(shell_blocks()))
@pytest.mark.slow
def test_a_block_of_commands_runs(workspace, commands, capsys):
    rng = np.random.default_rng(0)
    np.save("cube.npy", rng.random((12, 10, 9)))
    pd.DataFrame(rng.poisson(5, (30, 14))).add_prefix("c").to_csv("counts.csv")
    for command in commands:
        assert cli.run(command) == 0, capsys.readouterr().err
    records = [json.loads(file.read_bytes()) for file in workspace.glob("outputs/**/result.json")]
    assert records
    assert not any(Code.FIGURE_FAILED in record.get("warning_codes", ()) for record in records)
    assert tutorials.PARTIAL_FAILURE not in capsys.readouterr().out


def test_a_report_still_prints_the_words_that_mark_a_partial_failure():
    """A report's faults have no warning codes, so the tests of the manual look for these words."""
    assert tutorials.PARTIAL_FAILURE in OMITTED_PART


def output_words(text):
    """Return the words of a page's output. Its numbers vary with the machine."""
    shown = re.findall(r"(?<!<!-- varies -->\n)```text\n(.*?)```", text, re.DOTALL)
    return re.findall(r"[A-Za-z_]{2,}", "".join(shown))


def aligned_error(file, clean):
    """Return the error at the best shift, since an estimated kernel has no known centre."""
    values = np.asarray(Image.open(file), float)
    shifts = itertools.product(range(-2, 3), repeat=2)
    return min(np.std((np.roll(values, shift, (0, 1)) - clean)[5:-5, 5:-5]) for shift in shifts)


def check_paper():
    for folder in ("pam_projections", "again"):
        assert list(pd.read_csv(f"outputs/{folder}/verdicts.csv")["verdict"]) == ["holds"] * 3


def check_own_method():
    ends = pd.read_csv("outputs/compare/summary.csv").sort_values("objective")
    assert list(ends["algo"]) == ["apg", "repeat", "palm"]


def check_compare():
    ranking = pd.read_csv("outputs/race/tables/ranking.csv")
    assert {*ranking["algo"]} == {"palm", "ipalm", "apg", "repeat"}
    assert {*ranking["instances"]} == {10}
    assert ranking["algo"].iloc[-1] == "palm"
    assert "steps" in Path("outputs/race/tuned.yaml").read_text()
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)


def check_denoise():
    clean = data.astronaut()[:320]
    assert aligned_error("outputs/clean/denoised.png", clean) < 0.6 * aligned_error(
        "photo.png", clean
    )


def check_deblur():
    (known,) = (
        path for path in Path("outputs").glob("*/deblurred.png") if "sharp" not in path.parts
    )
    estimated, given, blurred = (
        aligned_error(file, data.coffee())
        for file in ("outputs/sharp/deblurred.png", known, "blurred.png")
    )
    assert given < estimated < 0.75 * blurred


def check_counts():
    assert json.loads(Path("outputs/rank/result.json").read_bytes())["metrics"]["rank"] == 3
    parts = pd.read_csv("outputs/parts/X.csv", index_col=0)
    assert {*parts.idxmax()} == {"star", "flour", "goal"}


CLAIMS = {
    "paper": check_paper,
    "own-method": check_own_method,
    "compare": check_compare,
    "denoise": check_denoise,
    "deblur": check_deblur,
    "counts": check_counts,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_runs_and_gives_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    assert output_words(tutorials.run_page(text, tmp_path)) == output_words(text), "make tutorials"
    assert all(Path(source).exists() for source, _ in tutorials.IMAGE.findall(text))
    CLAIMS[page.stem]()


def test_every_image_is_small_and_made_by_a_tutorial_or_the_suite():
    texts = (page.read_text("utf-8") for page in tutorials.PAGES)
    made = {Path(target).name for text in texts for _, target in tutorials.IMAGE.findall(text)}
    images = [file for file in ROOT.glob("docs/**/*") if file.suffix in (".png", ".jpg")]
    assert {file.name for file in images} == made | {"overview.jpg", "suite_profile.png"}
    assert max(file.stat().st_size for file in images) < 150_000


def test_the_generated_pages_are_current():
    stale = [
        path.name for path, text in generated.pages().items() if path.read_text("utf-8") != text
    ]
    assert not stale, "run `make docs`, and commit them"


def test_every_make_target_that_is_named_exists():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    experiments = [file.stem for file in ROOT.glob("conf/experiment/*.yaml")]
    assert {*re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)} <= {*targets, *experiments}


def test_every_page_that_the_source_names_exists():
    source = "".join(file.read_text("utf-8") for file in ROOT.glob("palmrun/**/*.py"))
    assert all((ROOT / page).exists() for page in re.findall(r"docs/[\w/-]+\.md", source))


@pytest.mark.parametrize("page", PAGES, ids=relative_name)
def test_every_link_has_a_target(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def build_site(source, target):
    command = "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"
    return subprocess.run(
        [sys.executable, *command, source, target], capture_output=True, encoding="utf-8"
    )


@pytest.mark.slow
def test_the_site_builds_without_warnings_and_loads_nothing_from_the_network(tmp_path):
    process = build_site(ROOT / "docs", tmp_path)
    assert process.returncode == 0, process.stderr
    for page in tmp_path.glob("**/*.html"):
        assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', page.read_text("utf-8"))
    for style in tmp_path.glob("**/*.css"):
        assert not re.search(r"@import|@font-face|url\(['\"]?http", style.read_text("utf-8"))
    assert "<mfrac>" in (tmp_path / "methods/blocks.html").read_text("utf-8")
    assert "Inertial PALM" in (tmp_path / "api-reference.html").read_text("utf-8")


@pytest.mark.slow
def test_a_formula_that_cannot_be_typeset_fails_the_build(tmp_path):
    (tmp_path / "index.md").write_text("# Title\n\nA typo: $`\\lamda`$.\n")
    process = build_site(tmp_path, tmp_path / "site")
    assert process.returncode != 0
    assert "lamda" in process.stderr
