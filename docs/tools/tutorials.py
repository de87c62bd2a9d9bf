"""Run the tutorials' commands, and refresh the output and the images that the pages show.

Usage: python docs/tools/tutorials.py [NAME ...]

A page is read by these conventions:

- A block after the words "save this as `FILE`:" is written to that file.
- Each line of an `sh` block is run, unless `<!-- not run -->` stands above the block.
- A `text` block holds what the last command printed.
- `<!-- varies -->` above such a block says that its words depend on timings, and are not tested.
- `<!-- from FILE -->` above an image names the file that it is a small copy of.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).parents[1] / "tutorials"
PAGES = sorted(FOLDER.glob("*.md"))
PROGRAMS = {"python": [sys.executable], "palmrun": [sys.executable, "-m", "palmrun"]}
MAX_OUTPUT_LINES = 30  # in longer output, a sweep's lines for individual jobs are left out
MAX_IMAGE_SIDE = 800  # pixels
PARTIAL_FAILURE = "could not be"  # printed for a figure or table that failed in a successful run

BLOCK = re.compile(
    r"(?:[Ss]ave this as `(?P<file>[^`]+)`:\n\n|(?P<skip><!-- not run -->\n))?"
    r"```(?P<language>\w+)\n(?P<body>.*?)```",
    re.DOTALL,
)
JOB_LINES = re.compile(r"(?:^\[\d+\] .*\n)+", re.MULTILINE)
IMAGE = re.compile(r"<!-- from (\S+) -->\n!\[.*\]\((\S+)\)")


def run(line: str, folder: Path) -> str:
    """Run a command in `folder`, without the papers' data, and return what it prints."""
    program, *arguments = shlex.split(line, comments=True)
    process = subprocess.run(
        [*PROGRAMS[program], *arguments],
        cwd=folder,
        env=os.environ | {"PALMRUN_DATA": str(folder / "no-data"), "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    if process.returncode or PARTIAL_FAILURE in process.stdout:
        raise RuntimeError(f"`{line}` failed:\n{process.stdout}{process.stderr}")
    return JOB_LINES.sub(sort_jobs, process.stdout)


def sort_jobs(lines: re.Match[str]) -> str:
    """Sort a sweep's lines by job number, since quick jobs are not always printed in order."""
    jobs = lines[0].splitlines(keepends=True)
    return "".join(sorted(jobs, key=lambda line: int(line[1 : line.index("]")])))


def run_page(text: str, folder: Path) -> str:
    """Run a page's commands in `folder`, and return the page with their current output."""
    printed = ""

    def step(block: re.Match[str]) -> str:
        nonlocal printed
        if block["file"]:
            (folder / block["file"]).parent.mkdir(parents=True, exist_ok=True)
            (folder / block["file"]).write_text(block["body"], "utf-8")
        elif block["language"] == "sh" and not block["skip"]:
            for line in block["body"].splitlines():
                printed = run(line, folder)
        if block["language"] != "text":
            return block[0]
        if printed.count("\n") > MAX_OUTPUT_LINES:
            printed = "…\n" + re.sub(r"^\[.*\n", "", printed, flags=re.MULTILINE)  # the jobs' lines
        return f"```text\n{printed}```"

    return BLOCK.sub(step, text)


def save_thumbnail(source: Path, target: Path) -> None:
    """Save a copy that is small enough for git: a photo as JPEG, and a plot with few colours."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((MAX_IMAGE_SIDE, MAX_IMAGE_SIDE), Image.Resampling.LANCZOS)
    if target.suffix == ".png":
        image.quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
    else:
        image.save(target, quality=75, optimize=True)


def draw_overview(folder: Path) -> None:
    """Draw the README's image from the results of three tutorials."""
    face = (124, 10, 324, 210)
    cup = (150, 30, 470, 350)
    photos = {
        "Noisy": ("photo.png", face),
        "Cleaned": ("outputs/clean/denoised.png", face),
        "Shaken": ("blurred.png", cup),
        "Deblurred": ("outputs/sharp/deblurred.png", cup),
    }
    figure = Figure(figsize=(11, 2.4), layout="constrained")
    *panels, curves = figure.subplots(1, 5)
    for axes, (title, (file, box)) in zip(panels, photos.items(), strict=True):
        axes.imshow(Image.open(folder / file).crop(box))
        axes.set_title(title, size=11)
        axes.set_axis_off()
    traces = pd.read_csv(folder / "outputs/compare/figures/objective_by_iteration.csv")
    for algo, name in {"palm": "PALM", "apg": "APG", "repeat": "yours"}.items():
        trace = traces[traces["algo"] == algo]
        curves.semilogy(trace["iteration"], trace["objective"], label=name)
    curves.set_title("Objective by iteration", size=11)
    curves.spines[["top", "right"]].set_visible(False)
    curves.tick_params(labelsize=8)
    curves.legend(frameon=False, fontsize=9, handlelength=1)
    figure.savefig(FOLDER / "pictures/overview.jpg", dpi=130, pil_kwargs={"quality": 85})


def main(names: list[str]) -> None:
    """Refresh the pages with these names. With none, refresh them all and the README's image."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for page in [FOLDER / f"{name}.md" for name in names] or PAGES:
            print(f"Following {page.name}", flush=True)
            text = run_page(page.read_text("utf-8"), folder)
            page.write_text(text, "utf-8")
            for source, target in IMAGE.findall(text):
                save_thumbnail(folder / source, FOLDER / target)
        if not names:
            draw_overview(folder)


if __name__ == "__main__":
    main(sys.argv[1:])
