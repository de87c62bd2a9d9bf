"""Input past a limit is refused before any of the work on it."""

import numpy as np
import pytest
from PIL import Image

from palmrun.problems.deblur import blind
from palmrun.problems.denoise import pipeline

READING = "Reading"  # starts the message for a file that is too large even to load


@pytest.mark.parametrize("problem", ["problem=denoise", "problem=rstls problem.psf=estimate"])
def test_an_image_that_exceeds_the_memory_limit_is_refused_before_any_estimation(
    palmrun_cli, monkeypatch, problem
):
    Image.fromarray(np.tile(Image.open("noisy.png"), (10, 10))).save("large.png")
    monkeypatch.setattr(pipeline, "identify", lambda *_: pytest.fail("the noise was measured"))
    monkeypatch.setattr(blind, "estimate_psf", lambda *_: pytest.fail("the kernel was looked for"))
    call = palmrun_cli(*problem.split(), "dataset.path=large.png", "limits.memory=0.02")
    assert call.code == 2
    assert "ing needs about" in call.err
    assert READING not in call.err
    assert (
        READING in palmrun_cli(*problem.split(), "dataset.path=large.png", "limits.memory=1e-6").err
    )
