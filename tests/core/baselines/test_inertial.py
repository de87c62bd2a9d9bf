"""The methods that extrapolate without restarts: their limits, warnings and arguments."""

import functools

import numpy as np
import pytest

import palmrun
from palmrun import InputError, Stop
from palmrun.warning_codes import Code, codes_of

RNG = np.random.default_rng(0)
A = RNG.random((20, 3)) @ RNG.random((3, 25)) + 0.1 * RNG.random((20, 25))
COUNTS = RNG.poisson(A).astype(float)
OUTSIDE = Code.OUTSIDE_ASSUMPTIONS


def fit(algo, data=A, iterations=20, **keys):
    return palmrun.factorise(data, algo=algo, rank=3, stop=Stop(iterations, 0), **keys).run


@pytest.mark.parametrize(
    ("algo", "keys"),
    [("ibpg", {"damping": 0}), ("titan", {"damping": 0, "inner": 1}), ("bmme", {"delta": 0})],
)
def test_without_extrapolation_it_is_palm(algo, keys):
    expected = fit("palm", gamma=1, fused=False).trace
    trace = fit(algo, **keys).trace
    np.testing.assert_allclose(trace["objective"], expected["objective"], rtol=1e-10)
    np.testing.assert_array_equal(trace["gradients"], expected["gradients"])


@pytest.mark.parametrize("loss", ["frobenius", "kl", "is"])
def test_mue_without_extrapolation_is_mu_and_with_it_is_faster(loss):
    keys = {"loss": loss, "init": [RNG.random((20, 3)) + 0.1, RNG.random((3, 25)) + 0.1]}
    expected = fit("mu", iterations=40, **keys).trace["objective"]
    plain = fit("mue", iterations=40, max_weight=0, **keys).trace["objective"]
    np.testing.assert_allclose(plain, expected, rtol=1e-8)
    run = fit("mue", iterations=40, **keys)
    assert run.objective < expected[-1]
    assert run.trace["gradients"][-1] == run.trace["partials"][-1] == 80


def test_bregman_palm_descends_without_a_line_search():
    run = palmrun.orthogonal_nmf(A, "bmme", rank=3, init="random", delta=0, stop=Stop(50, 0)).run
    assert (np.diff(run.trace["objective"]) < 0).all()
    assert [run.trace[name][-1] for name in ("gradients", "proxes", "evaluations")] == [100, 100, 0]


def test_ipalm_without_restarts_can_rise_and_evaluates_no_objective():
    plain = fit("ipalm", iterations=300, restart=False).trace
    assert np.diff(plain["objective"]).max() > 1e-9
    assert plain["evaluations"][-1] == 0
    assert fit("ipalm", iterations=300).trace["restart"].any()


@pytest.mark.parametrize("algo", ["ibpg", "titan", "bmme", "ipalm_plain"])
def test_it_survives_extrapolating_out_of_the_domain_of_kl(algo):
    run = fit(algo, COUNTS, iterations=150, loss="kl")
    assert run.status == "max_iter"
    assert OUTSIDE in codes_of(run.warnings)
    assert run.objective < 1.1 * fit("hals", COUNTS, iterations=150, loss="kl").objective


@pytest.mark.parametrize(
    ("algo", "keys", "is_outside"),
    [
        *((algo, {}, False) for algo in ("ibpg", "titan", "bmme", "ao_admm", "mue")),
        *((algo, {"problem": "sparse_nmf"}, True) for algo in ("ibpg", "bmme", "ao_admm")),
        ("titan", {"problem": "sparse_nmf"}, False),
        ("mue", {"loss": "kl"}, False),
        ("mue", {"loss": "is"}, True),
    ],
)
def test_a_run_says_when_it_is_outside_its_assumptions(algo, keys, is_outside):
    assert (OUTSIDE in codes_of(fit(algo, iterations=2, **keys).warnings)) == is_outside


@pytest.mark.parametrize(
    "algo", ["ibpg", "titan", "bmme", "ao_admm", "mue", "spring", "spring_saga"]
)
def test_single_precision_is_kept(algo):
    run = fit(algo, A.astype(np.float32))
    assert {x.dtype.name for x in run.blocks} == {"float32"}
    assert run.objective == pytest.approx(fit(algo).objective, rel=0.01)


def test_a_run_that_ends_above_its_start_says_so():
    bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()], [0.4])
    run = palmrun.solve(palmrun.ibpg(bowl, [[1.0]]), Stop(5))
    assert codes_of(run.warnings) == [Code.WORSE_THAN_START]


@pytest.mark.parametrize(
    ("method", "text"),
    [
        (functools.partial(palmrun.ibpg, damping=1), "damping"),
        (functools.partial(palmrun.ibpg, boost=-1), "boost"),
        (functools.partial(palmrun.ibpg, gamma=0.5), "gamma"),
        (functools.partial(palmrun.titan, kappa=1), "kappa"),
        (functools.partial(palmrun.titan, inner=0), "inner"),
        (functools.partial(palmrun.bmme, shrink=1), "shrink"),
        (functools.partial(palmrun.ao_admm, inner=0), "inner"),
        (functools.partial(palmrun.spring, batch=16), "fraction"),
        (functools.partial(palmrun.spring, estimator="sgd"), "sarah or saga"),
        (palmrun.ao_admm, "Gram matrix"),
        (palmrun.spring, "mini-batch gradients"),
        (lambda problem, start: palmrun.titan(problem, start * 2), "1 blocks"),
    ],
)
def test_a_refusal_names_its_cause(method, text):
    bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    with pytest.raises(InputError, match=text):
        method(bowl, [[1.0]])
