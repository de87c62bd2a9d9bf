"""What real runs report: their rate, their theorem, and no rise that is only rounding."""

import numpy as np
import pytest

import palmrun
from palmrun.data.datasets import generators
from palmrun.warning_codes import Code, codes_of

KNOWN_RATES = ("finite", "linear", "sublinear")


@pytest.mark.slow
def test_most_default_runs_show_their_rate(palmrun_cli):
    short_run = palmrun_cli("problem=nmf", "stop.max_iter=2").record
    too_few_iterations = short_run["convergence"]["rate"]["kind"]
    assert too_few_iterations not in KNOWN_RATES
    named = []
    for problem in [
        "nmf",
        "sparse_nmf",
        "ntf",
        "dictionary",
        "completion",
        "bss",
        "correlation",
        "sensing",
    ]:
        record = palmrun_cli(f"problem={problem}").record
        kind = record["convergence"]["rate"]["kind"]
        assert record["iterations"] <= 100 or kind != too_few_iterations
        if kind in KNOWN_RATES:
            named.append(problem)
    assert {"sparse_nmf", "dictionary", "correlation", "sensing"} <= {*named}


@pytest.mark.parametrize(
    ("keys", "theorem"),
    [
        ("problem=powell", "Theorem 3.7"),
        ("problem=powell problem.bound=null", None),
        ("problem=powell problem.bound=null algo=palm", None),
        ("problem=correlation", None),
        ("problem=correlation algo=palm", None),
        ("problem=sensing", "Theorem 9"),
        ("problem=sensing algo=palm", None),
        ("problem=sensing algo=apg", None),
        ("problem=feasibility algo=palm", "Theorem 3.1"),
        ("problem=feasibility algo=palm algo.lipschitz=backtracking", None),
        ("problem=dictionary algo=palm", "Theorem 3.1"),
        ("problem=dictionary algo=palm problem.mu=1 problem.constraint=frobenius", None),
        ("problem=nmf algo=hybrid algo.updates=[proximal]", "Theorem 9"),
        ("problem=nmf algo=hybrid algo.updates=[proximal] problem.holdout=0.1", None),
    ],
)
def test_a_theorem_is_named_only_where_its_assumptions_hold(palmrun_cli, keys, theorem):
    named = palmrun_cli(*keys.split(), "stop.max_iter=3").record["convergence"]["theorem"]
    assert named.endswith(theorem) if theorem else named is None


@pytest.mark.parametrize("algo", ["alg2", "alg3", "palm", "pam", "hybrid", "ipalm"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_rounding_at_an_exact_fit_is_not_reported_as_an_increase(algo, scale):
    rng = np.random.default_rng(0)
    D = generators.unit_columns(rng, 12, 8)
    Y = scale * D @ generators.sparse_rows(rng, 200, 8, 1).T
    run = palmrun.learn_dictionary(Y, algo, stop=palmrun.Stop(30, 0), sparsity=1, init={"D": D}).run
    assert run.objective < 1e-25 * scale**2
    assert run.convergence.monotone
    assert Code.OBJECTIVE_INCREASED not in codes_of(run.warnings)
