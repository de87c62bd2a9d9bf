"""The commands in the README and the manual run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from palmrun.runner import cli

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *(f"docs/{name}.md" for name in ("guide", "models", "sweeps"))]


def shell_blocks():
    for page in PAGES:
        for block in re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
            commands = [shlex.split(line, comments=True) for line in block.splitlines()]
            if ours := [command[1:] for command in commands if command[0] == "palmrun"]:
                yield pytest.param(ours, id=f"{page}: {' '.join(ours[0])}")


@pytest.mark.parametrize("commands", list(shell_blocks()))
@pytest.mark.slow
def test_a_block_of_commands_runs(workspace, commands, capsys):
    rng = np.random.default_rng(0)
    shutil.copy("noisy.png", "photo.png")
    shaken = ndimage.convolve(np.asarray(Image.open("clean.png")), np.eye(5) / 5)
    Image.fromarray(shaken).save("blurred.png")
    tifffile.imwrite("stack.tif", rng.poisson(50, (2, 32, 32)).astype(np.uint16))
    np.savetxt("kernel.csv", np.eye(5), delimiter=",")
    np.save("cube.npy", rng.random((12, 10, 9)))
    pd.DataFrame(rng.poisson(5, (30, 14))).add_prefix("c").to_csv("counts.csv")
    for command in commands:
        assert cli.run(command) == 0, capsys.readouterr().err
    assert "could not be" not in capsys.readouterr().out
    assert list(workspace.glob("outputs/**/result.json"))


def test_every_make_target_that_is_named_exists():
    text = "".join(
        page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    experiments = [file.stem for file in ROOT.glob("conf/experiment/*.yaml")]
    assert {*re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)} <= {*targets, *experiments}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
