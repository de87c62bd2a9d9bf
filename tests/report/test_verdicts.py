"""Every claim holds on some made-up results and fails on others."""

import dataclasses
import functools
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from palmrun.data.datasets import generators
from palmrun.report import page
from palmrun.report.content import Content
from palmrun.report.experiments import swimmer, xu_yin
from palmrun.report.experiments.bao_recognition import PAPER_DATASETS
from palmrun.report.sweep import Job, Sweep
from palmrun.report.verdicts import FAILS, HOLDS, INCONCLUSIVE, UNTESTED, ConfidenceInterval
from palmrun.runner import cli
from palmrun.runner.usage import list_options

SEEDS = range(4)
K = np.arange(101.0)
DECAYING = 0.8**K
CONSTANT = np.ones(101)
DECREASING = 1 + 1 / (1 + K)
OSCILLATING = 1 + K % 2 / 100


@dataclasses.dataclass(frozen=True)
class InMemoryJob(Job):
    values: dict = None
    arrays: dict = None

    @property
    def trace(self):
        return pd.DataFrame(self.values).rename_axis("iteration").reset_index()

    def columns(self, *names):
        return {name: values.to_numpy() for name, values in self.trace.items()}

    def array(self, name):
        return self.arrays[name]


def job(algo, seed=0, keys=(), arrays=None, *, data="lena", fields=(), trace=(), **metrics):
    """Return a finished job of 100 iterations. `keys` are dotted, and `fields` the record's."""
    config = {"algo": {"name": algo}, "dataset": {"name": data}, "seed": seed}
    for key, value in dict(keys).items():
        group, name = key.split(".")
        config.setdefault(group, {})[name] = value
    columns = {"objective": DECREASING, "step_norm": DECAYING, "seconds": K} | dict(trace)
    record = {"status": "max_iter", "iterations": 100, "objective": columns["objective"][-1]}
    record |= {"stationarity": 1e-7, "seconds": 1, "metrics": metrics} | dict(fields)
    record["convergence"] = {"warmup_steps": 0, "monotone": True} | record.get("convergence", {})
    return InMemoryJob(f"{id(record)}", Path(), config, [], record, values=columns, arrays=arrays)


def jitter(*labels):
    return np.random.default_rng([sum(map(ord, str(label))) for label in labels]).normal()


def methods(*others):
    """Yield Bao et al.'s methods with each of their warm-ups, on each seed."""
    warm = [*itertools.product(["alg2"], [15, 1, 0]), ("palm", 1), ("palm", 0)]
    for (algo, count), seed in itertools.product(warm + [(a, None) for a in others], SEEDS):
        yield algo, seed, {"algo.warmup": count}


def fig1(ksvd=CONSTANT, alg2=DECAYING):
    for algo, seed, keys in methods("ksvd"):
        steps = ksvd if algo == "ksvd" else alg2
        yield job(algo, seed, keys, trace={"code_step": steps, "objective": OSCILLATING})


def fig2(alg2=0.5, alg3=0.45, printed=None):
    for algo, seed, keys in methods("alg3"):
        end = {"palm": 0.9, "alg2": alg2, "alg3": alg3}[algo]
        if printed and (algo, keys["algo.warmup"]) == ("alg2", 0):
            end = printed
        yield job(algo, seed, keys, trace={"objective": 1 - (1 - end) * K / 100})


def tables(atoms=(20,), scatter=0.002, **psnr):
    psnr = {"ksvd": 30.6, "alg2": 30.5, "alg3": 30.5, "dct": 29, "palm": 30} | psnr
    sizes = {"problem.patch": 8, "problem.atoms": 256, "problem.samples": 40000}
    for (algo, seed, keys), used in itertools.product(methods("ksvd", "alg3", "dct"), atoms):
        scores = {"psnr": psnr[algo] + scatter * jitter(algo, seed), "learn_seconds": 1}
        yield job(algo, seed, keys | sizes, trace={"nonzeros": 40000 * used}, sigma=used, **scores)


def table3(gap=0.1):
    for algo, start, seed in itertools.product(["alg2", "alg3"], ["dct", "patches"], SEEDS):
        psnr = 30 + gap * (start == "dct") + 0.01 * jitter(start, seed)
        yield job(algo, seed, {"problem.init": start}, psnr=psnr, sigma=25)


def table4(scatter=0.02, sets=PAPER_DATASETS, **leads):
    pairs = [*itertools.product("bc", ["ksvd", "alg2", "palm"]), ("d", "alg3")]
    for (case, algo), seed, data in itertools.product(pairs, SEEDS, sets):
        accuracy = 95 + ({"alg3": 0.5} | leads).get(algo, 0) + scatter * jitter(algo, case, seed)
        keys = {"problem.case": case, "problem.train": 32}
        scores = {"accuracy": accuracy, "accuracy_start": 94, "support_moved": 0.1}
        yield job(algo, seed, keys, data=data, **scores)


def gur(is_swapped=False):
    for s, seed in itertools.product([None, 1, 10, 50], SEEDS):
        is_good = (s in (10, 50)) != is_swapped
        decades = 3 * np.minimum(K / 10, 1) + is_good * 3 * K / 100
        trace = {"objective": 10**-decades, "deviation": DECAYING if is_good else 0.99**K}
        trace["con_gap"] = CONSTANT * (2 if (s == 1) != is_swapped else 1)
        arrays = dict.fromkeys(["clean", "b"], np.zeros((2, 2))) | {"snapshot_iterations": K[:1]}
        arrays["snapshots"] = np.full((1, 2, 2), 0.01 if is_good else 0.1)
        scores = dict.fromkeys(["psnr", "psnr_fixed_kernel", "psf_error", "psf_error_observed"], 1)
        yield job("nam_ag" if s else "spa", seed, {"algo.s": s}, arrays, trace=trace, **scores)


def fit(algo, seed, factor, keys=(), arrays=None):
    trace = {"objective": factor ** (2 * K)}
    error = factor**100
    return job(algo, seed, keys, arrays, trace=trace, relative_error=error)


def extrapolation(factor=0.8):
    for seed in SEEDS:
        yield fit("apg", seed, factor, {"algo.extrapolation": True})
        yield fit("apg", seed, 0.9, {"algo.extrapolation": False})


def schemes(factor=0.81):
    support = np.random.default_rng(0).random((40, 30)) < 0.9
    for seed in SEEDS:
        yield fit("apg", seed, factor)
        yield from (fit(a, seed, 0.8, (), {"X": support, "Y": support.T}) for a in ("bpp", "pam"))


@functools.cache
def stick_parts():
    images = generators.stick_figures().reshape(1024, -1)
    weights, labels = np.unique(images, axis=0, return_inverse=True)
    order = [part for part in np.argsort(weights.sum(axis=1)) if weights[part].any()]
    return np.array([labels.ravel() == part for part in order], float).T, weights[order]


def swimmers(apg=0.05, ghost=0.25, is_resolved=True):
    X, Y = stick_parts()
    with_ghosts = np.hstack([X[:, :-1] + ghost * X[:, -1:], (1 - 4 * ghost) * X[:, -1:]])
    pixels, parts = np.nonzero(X if is_resolved else with_ghosts)  # a component for each pixel
    A1 = np.eye(32)[:, pixels // 32]
    A2 = np.eye(32)[:, pixels % 32]
    tensor = {"A1": A1 + (not is_resolved), "A2": A2, "A3": Y[parts].T}
    for seed in SEEDS:
        yield job(
            "hals", seed, {"problem.name": "nmf"}, {"X": with_ghosts, "Y": Y}, relative_error=0
        )
        for algo in ("apg", "bpp", "active_set", "pam"):
            error = (apg if algo == "apg" else 0.1) + 0.002 * jitter(algo, seed)
            yield job(algo, seed, {"problem.name": "ntf"}, tensor, relative_error=error)


def powell(sign=-1, last_step=0.0):
    path = []
    x = np.array([-1.5, 1.25, -1.125])
    for k in range(37):
        path.append(x.copy())
        x[k % 3] = sign**k * (1 + 0.5 / 2 ** (k + 3))
    for algo, bound in [("bcd", None), ("pam", 2), ("bcd", 2)]:
        keys = {"problem.epsilon": 0.5, "problem.bound": bound}
        moved = last_step if algo == "pam" else 3
        yield job(algo, 0, keys, {"path": np.array(path)}, last_step=moved)


def limits(residual=1e-7, steps=DECAYING, objective=DECREASING, monotone=True, worst=None):
    keys = {"algo.lipschitz": "frobenius", "stop.max_iter": 100, "problem.density_x": 0.1}
    fields = {"stationarity": residual, "convergence": {"monotone": monotone}}
    scores = {"relative_error": 0.1, "recovered": 1, "worst_stationarity": worst}
    for algo in ("pam", "palm", "apg"):
        yield job(
            algo,
            0,
            keys,
            fields=fields,
            trace={"step_norm": steps, "objective": objective},
            **scores,
        )


def projections(kind="linear", steps=DECAYING, apart=1.01):
    def with_rate(kind):
        return {"convergence": {"rate": {"kind": kind, "factor": None, "exponent": None}}}

    rate = with_rate(kind)
    tangent = rate if steps is DECAYING else with_rate("irregular")
    yield job(
        "pam",
        data="tangent",
        fields=tangent,
        trace={"gap": steps, "step_norm": steps, "objective": OSCILLATING},
    )
    for seed in SEEDS:
        yield job("pam", seed, data="generated", fields=rate, trace={"gap": DECAYING * apart})
        yield job("bcd", seed, data="generated", trace={"gap": DECAYING})


CYCLE = {"residual": 0.1, "steps": CONSTANT, "objective": OSCILLATING}
CRITICAL = (
    limits,
    [(CYCLE, "F"), ({"residual": 0.1, "steps": 1.0 * (K < 5)}, "F"), ({"residual": 0.1}, "I")],
)
SCENARIOS = {  # each claim holds on the defaults; then changes, with the verdicts that they bring
    "bao_fig1": (fig1, [({"ksvd": DECAYING}, "FH"), ({"alg2": CONSTANT}, "HF")]),
    "bao_fig2": (fig2, [({"alg2": 0.89}, "FF"), ({"printed": 0.89}, "II"), ({"alg3": 0.01}, "HF")]),
    "bao_table1": (tables, [({"atoms": [1, 2]}, "F"), ({"atoms": [1, 20]}, "I")]),
    "bao_table2": (
        tables,
        [
            ({"palm": 31}, "FH"),
            ({"ksvd": 31}, "FF"),
            ({"palm": 30.49, "scatter": 0.02}, "IH"),
            ({"palm": 30.497, "scatter": 0}, "IH"),
        ],
    ),
    "bao_table3": (table3, [({"gap": 1}, "F"), ({"gap": -1}, "F"), ({"gap": 0.25}, "I")]),
    "bao_table4": (table4, [({"alg2": -1}, "FH"), ({"alg3": -1}, "HF"), ({"scatter": 2}, "II")]),
    "nam_figures": (gur, [({"is_swapped": True}, "FFFFF")]),
    "bcd_extrapolation": (extrapolation, [({"factor": 0.95}, "F")]),
    "bcd_schemes": (schemes, [({"factor": 0.5}, "F"), ({"factor": 0.95}, "I")]),
    "bcd_swimmer": (
        swimmers,
        [
            ({"apg": 0.2}, "FH"),
            ({"apg": 0.1}, "IH"),
            ({"ghost": 0}, "HF"),
            ({"is_resolved": False}, "HI"),
        ],
    ),
    "bcd_powell": (powell, [({"sign": 1}, "FH"), ({"last_step": 4}, "HF")]),
    "palm_sparse_nmf": (limits, [({"monotone": False}, "FH"), (CYCLE, "HF")]),
    "pam_projections": (
        projections,
        [({"kind": "sublinear"}, "FHH"), ({"steps": CONSTANT}, "HFH"), ({"apart": 2}, "HHF")],
    ),
    "pam_sensing": (limits, [*CRITICAL[1], ({"worst": 0.1}, "I")]),
    **dict.fromkeys(["bcd_applications", "pam_correlation", "pam_weights"], CRITICAL),
}
LETTERS = {HOLDS: "H", FAILS: "F", INCONCLUSIVE: "I", UNTESTED: "U"}


def analyse_jobs(name, jobs):
    return page.analyse_experiment(Sweep(Path(), "", [], list(jobs), {"name": name}))


def verdict_letters(name, jobs):
    content = analyse_jobs(name, jobs)
    assert content.errors == []
    return "".join(LETTERS[claim.verdict] for claim in content.claims)


@pytest.mark.parametrize("name", list_options("experiment"))
def test_each_claim_can_hold_and_can_fail_and_is_not_tested_without_its_jobs(name):
    without_jobs = verdict_letters(name, [dataclasses.replace(job("pam"), record=None)])
    assert without_jobs == "U" * len(without_jobs)
    assert bool(without_jobs) == (name in SCENARIOS)
    if without_jobs:
        make_jobs, changes = SCENARIOS[name]
        assert verdict_letters(name, make_jobs()) == "H" * len(without_jobs)
        assert [verdict_letters(name, make_jobs(**keys)) for keys, _ in changes] == [
            v for _, v in changes
        ]
        assert all("F" in outcomes for outcomes in zip(*(v for _, v in changes), strict=True))


def test_no_two_claims_have_the_same_text():
    claims = [c for name in list_options("experiment") for c in analyse_jobs(name, []).claims]
    assert len({claim.text for claim in claims}) == len(claims)


def test_one_seed_is_inconclusive():
    assert verdict_letters("bao_table3", (j for j in table3(gap=5) if j["seed"] == 0)) == "I"


def test_a_changed_protocol_cannot_refute_a_claim():
    assert verdict_letters("bao_table4", table4(sets=["yaleb_random"], alg3=-1)) == "HI"
    for change, verdict in {"stop.max_iter=2": INCONCLUSIVE, "seed=5,6,7": FAILS}.items():
        experiment = {"name": "bao_table3", "changes": [change]}
        (claim,) = page.analyse_experiment(
            Sweep(Path(), "", [], [*table3(gap=1)], experiment)
        ).claims
        assert claim.verdict == verdict


def test_the_interval_matches_scipys_t_interval():
    sample = [1.0, 2.5, 2.0, 4.0]
    interval = ConfidenceInterval.from_sample(sample)
    expected = stats.ttest_1samp(sample, 0).confidence_interval()
    assert (interval.low, interval.high) == pytest.approx(tuple(expected))


def test_an_error_in_a_test_gives_no_verdict():
    content = Content()
    content.claim("section 1", "It is so.", "figure")(lambda: {}["key"])
    assert content.claims == []
    assert len(content.errors) == 1


@pytest.mark.slow
def test_an_error_in_an_analysis_fails_the_command(palmrun_cli, monkeypatch):
    monkeypatch.setattr(xu_yin, "decide_verdict", None)
    call = palmrun_cli("experiment=bcd_powell", "experiment.first_seed=7")
    assert call.code == 1
    assert "TypeError" in call.err
    assert "TypeError" in Path("out/report.html").read_text("utf-8")
    assert {*pd.read_csv("out/summary.csv")["seed"]} == {7}
    assert cli.run(["report", "out"]) == 1


def test_a_ghost_is_the_fraction_of_the_limbs_images_on_the_torso():
    jobs = list(swimmers())
    masks = swimmer.find_true_parts(jobs)
    assert sorted(masks.sum(axis=1)) == [5] * 16 + [14]
    assert swimmer.match_parts(jobs[0], masks)[1:] == (pytest.approx(3.5 / 8.5), 0)
    assert swimmer.match_parts(jobs[1], masks)[1:] == (0, 17)


def test_a_range_of_rates_is_in_numerical_order():
    rates = [{"kind": "sublinear", "factor": None, "exponent": value} for value in (10.5, 2.0)]
    jobs = [job("pam", data="tangent", fields={"convergence": {"rate": rate}}) for rate in rates]
    assert "exponent 2.00 to 10.50" in analyse_jobs("pam_projections", jobs).claims[1].evidence
