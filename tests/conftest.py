import gc
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from palmrun.runner import cli, environment


def pytest_collection_finish():
    """Keep the garbage collector from rescanning the imported modules during every test."""
    environment.collect_garbage_rarely()
    gc.freeze()


@dataclass
class Call:
    """The exit code, standard output and standard error of one command."""

    code: int
    out: str
    err: str

    @property
    def record(self):
        return json.loads(Path("out/result.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """An empty working folder that holds clean.png and noisy.png."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PALMRUN_DATA", str(tmp_path / "no-data"))
    clean = data.camera()[120:216, 200:310]
    noisy = clean + 15 * np.random.default_rng(0).standard_normal(clean.shape)
    Image.fromarray(clean).save("clean.png")
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save("noisy.png")
    return tmp_path


@pytest.fixture
def users_files(workspace):
    """The files that the help's examples name."""
    rng = np.random.default_rng(0)
    clean = np.asarray(Image.open("clean.png"))
    Image.open("noisy.png").save("photo.png")
    Image.fromarray(ndimage.convolve(clean, np.eye(5) / 5)).save("blurred.png")
    np.savetxt("kernel.csv", np.eye(5), delimiter=",")
    np.save("cube.npy", rng.random((12, 10, 9)))
    pd.DataFrame(rng.poisson(5, (30, 14))).add_prefix("c").to_csv("counts.csv")


@pytest.fixture
def palmrun_cli(workspace, capsys, monkeypatch):
    """Run the command line in this process, into out/ and without figures unless asked."""
    monkeypatch.setattr(sys, "argv", ["palmrun"])

    def call(*arguments):
        code = cli.run(["hydra.run.dir=out", "hydra.sweep.dir=out", "figures=false", *arguments])
        return Call(code, *capsys.readouterr())

    return call
