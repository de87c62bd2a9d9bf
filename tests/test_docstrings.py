"""Every public name has a complete numpydoc docstring, with an example that runs."""

import doctest
import inspect
import operator

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import palmrun
import palmrun.estimators

NAMES = [*palmrun.__all__, *(f"estimators.{name}" for name in palmrun.estimators.__all__)]
NOT_REQUIRED = {
    "GL01",  # the summary starts on the line after the quotes
    "ES01",  # there is an extended summary
    "SA01",  # there is a See Also section
}
NOT_CONSTRUCTED = {  # users receive or implement these, so they have no parameters to describe
    *("Result", "Solution", "Factorised", "Denoised", "Restored", "Results"),
    *("Status", "InputError", "Penalty", "Problem", "FiniteSum"),
}


def public(name):
    return operator.attrgetter(name)(palmrun)


@pytest.mark.parametrize("name", NAMES)
def test_it_passes_numpydoc(name):
    ignored = NOT_REQUIRED | {"PR01"} if name in NOT_CONSTRUCTED else NOT_REQUIRED
    errors = validate(f"{public(name).__module__}.{public(name).__name__}")["errors"]
    assert [error for error in errors if error[0] not in ignored] == []


@pytest.mark.parametrize("name", [name for name in NAMES if name not in NOT_CONSTRUCTED])
def test_it_states_each_default(name):
    described = {}
    for entry in NumpyDocString(inspect.getdoc(public(name)))["Parameters"]:
        described |= dict.fromkeys(entry.name.split(", "), " ".join([entry.type, *entry.desc]))
    for parameter in inspect.signature(public(name)).parameters.values():
        if parameter.default is not parameter.empty:
            assert "default" in described[parameter.name], parameter.name


@pytest.mark.parametrize("name", NAMES)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public(name).__doc__, {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example)
    assert attempted > 0
    assert failed == 0
