"""Problems that cannot handle masked pixels refuse them, and the keys that describe them."""

import dataclasses
import math

import numpy as np
import pytest
import tifffile

import palmrun
from palmrun import InputError, Stop
from palmrun.runner import config
from palmrun.runner.fingerprints import add_fingerprint
from palmrun.runner.spec import JobSpec
from palmrun.tasks.building import task_class
from palmrun.tasks.registry import PROBLEMS, algorithms_of

IMAGE = np.random.default_rng(0).integers(1, 255, (24, 24)).astype(np.uint8)
DEBLUR = "problem=rstls", "dataset.path=a.tif", "stop.max_iter=1"


def make_config(problem, **keys):
    algo = algorithms_of(problem)[0]
    dataset = {"name": "file", "path": "a.tif", **keys}
    return {"problem": {"name": problem}, "algo": {"name": algo}, "dataset": dataset}


@pytest.mark.parametrize("name", ["image", "kernel"])
def test_deblur_refuses_a_masked_array(name):
    arrays = {"image": np.ma.array(IMAGE), "kernel": np.ma.array(np.ones((3, 3)), mask=False)}
    plain = palmrun.deblur(IMAGE, np.ones((3, 3)), stop=Stop(max_iter=1))
    np.testing.assert_allclose(palmrun.deblur(*arrays.values(), stop=Stop(max_iter=1)).z, plain.z)
    arrays[name][1, 1] = np.ma.masked
    with pytest.raises(InputError, match=f"The {name} has 1 masked"):
        palmrun.deblur(*arrays.values())


@pytest.mark.parametrize(("dtype", "value"), [("u1", "0"), ("f4", "-9999"), ("f4", "nan")])
def test_rstls_refuses_a_no_data_value_that_is_present(palmrun_cli, dtype, value):
    image, tags = IMAGE.astype(dtype), [(42113, "s", 0, value, True)]
    tifffile.imwrite("a.tif", image, extratags=tags)
    assert palmrun_cli(*DEBLUR).code == 0
    image[3, 4:6] = float(value)
    tifffile.imwrite("a.tif", image, extratags=tags)
    for call in palmrun_cli(*DEBLUR), palmrun_cli("problem=rstls", "problem.psf=a.tif"):
        assert call.code == 2
        assert f"no-data value, {value}, hides 2 pixel" in call.err


@pytest.mark.parametrize("key", ["null", "0"])
@pytest.mark.parametrize("hides", [False, True])
def test_rstls_refuses_a_mask_that_hides_something(palmrun_cli, hides, key):
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(IMAGE, metadata=None)
        writer.write(50 * hides < IMAGE, photometric="mask", subfiletype=4, metadata=None)
    call = palmrun_cli(*DEBLUR, f"dataset.key={key}")
    assert (call.code, "mask hides" in call.err) == (2 * hides, hides)


@pytest.mark.parametrize(
    "problem", [name for name in PROBLEMS if not task_class(name).reading_keys]
)
@pytest.mark.parametrize(("key", "value"), [("missing", 0), ("axes", "cyx")])
def test_other_problems_refuse_the_keys_that_they_would_ignore(problem, key, value):
    with pytest.raises(InputError, match=rf"dataset\.{key} does not apply to problem={problem}"):
        config.validate_config(make_config(problem, **{key: value}))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (None, None),
        ("none", None),
        (0, (0,)),
        ("NaN", (math.nan,)),
        ([-1, math.nan], (-1, math.nan)),
    ],
)
def test_dataset_missing_accepts_a_number_or_a_list(given, expected):
    np.testing.assert_equal(
        config.validate_config(make_config("denoise", missing=given)).dataset.missing, expected
    )


@pytest.mark.parametrize("given", ["true", "some", "[1,true]", "[[1]]"])
def test_dataset_missing_refuses_other_values(palmrun_cli, given):
    call = palmrun_cli(f"dataset.missing={given}")
    assert call.code == 2
    assert "dataset.missing=" in call.err


def test_the_keys_change_a_fingerprint_only_when_they_are_set():
    spec = JobSpec(make_config("denoise"), [], [])
    hashes = [
        add_fingerprint(dataclasses.replace(spec, config=each), lambda _: None).fingerprint
        for each in (
            spec.config,
            make_config("denoise", missing=0),
            make_config("denoise", axes="yx"),
        )
    ]
    assert len({*hashes}) == 3
