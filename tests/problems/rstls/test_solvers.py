"""The forms of RSTLS against each other, and against the paper's algorithms as printed."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import palmrun
from palmrun import InputError, Stop
from palmrun.core.meter import COUNTS
from palmrun.problems.rstls import blur, loops, operators, solvers
from palmrun.problems.rstls.case import image_case
from palmrun.tasks.building import build_task

from plain import check_gradient

LAM, SIGMA_W, SIGMA_E, STEPS = 0.02, 1e-2, 1e-1, 60
GAUSSIAN = blur.gaussian(5, 2.0, 5)
SKEW = np.array([[1.0, 2, 0, 3], [4, 9, 5, 1], [0, 2, 6, 7]]) / 40
DIAGONAL = np.array([[3.0, 1, 0], [2, 5, 2], [0, 1, 3]]) / 17


def convolution(kernel, shape):
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.array([ndimage.convolve(e, kernel, mode="wrap").ravel() for e in units]).T


def printed(A, parts, b, lengths):
    """Algorithm 4, or Algorithm 3 if `lengths` is None, with eq. 28, 29 and 32. Yield (z, u, F)."""
    z, u, ridge, kappa = b, np.zeros(len(parts)), LAM * SIGMA_W**2, (SIGMA_W / SIGMA_E) ** 2
    for count in lengths or itertools.repeat(1):
        K = A + np.tensordot(u, parts, 1)
        L, w, t = 2 * np.linalg.norm(K, 2) ** 2, z, 1
        for j in range(count):
            if lengths is None:
                z = L / (L + 2 * ridge) * (z - 2 * K.T @ (K @ z - b) / L)
            else:
                new = w - (2 * K.T @ (K @ w - b) + 2 * ridge * w) / (2 * ridge + L)
                t, old_t = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
                w, z = new + (old_t - 1) / t * (new - z), new
            if j == count - 1:
                B = (parts @ z).T
                u = np.linalg.solve(B.T @ B + kappa * np.eye(len(u)), B.T @ (b - A @ z))
            misfit = (A + np.tensordot(u, parts, 1)) @ z - b
            yield z, u, ridge * z @ z + misfit @ misfit + kappa * u @ u


ALGORITHMS = "nam_ag", "spa", "palm", "pam"


def small(shape=(12, 10), channels=1):
    return np.random.default_rng(0).random((channels, *shape))


def case_of(planes, kernel, init=None, **keys):
    settled = build_task("rstls", lam=LAM, sigma_e=SIGMA_E, **keys).keys.for_paper()
    return image_case(planes, kernel, settled, SIGMA_W, init)


def method_of(algo, **options):
    return build_task("rstls", algo, **options).method


def iterates(case, method, steps=STEPS):
    states = solvers.iterate(method, case.problem, case.start, steps, pauses=range(steps)).states
    return [
        (case.to_z(s.blocks[0]).ravel(), case.u(s.blocks), s.objective, s.step_norm)
        for s in itertools.islice(states, 1, steps + 1)
    ]


def assert_agree(ours, expected):
    assert len(ours) == len(expected)
    for mine, theirs in zip(ours, expected, strict=True):
        for x, y in zip(mine, theirs, strict=False):
            np.testing.assert_allclose(x, y, rtol=0, atol=1e-9)


@pytest.mark.parametrize("algo", ["spa", "nam_ag"])
@pytest.mark.parametrize(
    ("kernel", "form"),
    [
        *((GAUSSIAN, form) for form in ("operator", "fourier", "reduced")),
        *((SKEW, form) for form in ("operator", "fourier")),
        (DIAGONAL, "reduced"),
    ],
)
def test_every_form_follows_the_printed_algorithm(algo, kernel, form):
    b = small()
    values = np.unique(kernel[kernel != 0].round(14))
    parts = np.array([convolution(kernel * np.isclose(kernel, v), (12, 10)) for v in values])
    lengths = (
        [3, 3, 4, 4, 6, 6, 10, 10, 14] if algo == "nam_ag" else None
    )  # the last is cut from 18
    expected = printed(convolution(kernel, (12, 10)), parts, b.ravel(), lengths)
    case = case_of(b, kernel, form=form)
    method = method_of(algo, **({"s": 3, "r": 2} if lengths else {}))
    assert case.form == form
    assert_agree(iterates(case, method), list(itertools.islice(expected, STEPS)))


@pytest.mark.parametrize(
    ("algo", "options"),
    [
        ("spa", {}),
        *(("nam_ag", {"s": 4, "r": 2, "solver": solver}) for solver in ("ag", "vag", "gradient")),
        ("palm", {}),
        ("palm", {"lipschitz": "frobenius"}),
        ("pam", {}),
    ],
)
@pytest.mark.parametrize(
    ("kernel", "shape", "channels", "keys"),
    [
        (GAUSSIAN, (9, 9), 1, {"prior": "gradient", "hold_sum": True}),
        (GAUSSIAN, (8, 8), 3, {"refine": False}),
        (SKEW, (7, 9), 3, {"prior": "gradient", "bins": 4}),
        (DIAGONAL, (6, 7), 1, {"bins": 1}),
    ],
)
def test_compiled_loops_equal_the_engine(algo, options, kernel, shape, channels, keys):
    b, method = small(shape, channels), method_of(algo, **options)
    compiled, plain = (case_of(b, kernel, form=form, **keys) for form in ("auto", "operator"))
    assert_agree(iterates(compiled, method, 25), iterates(plain, method, 25))


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("refine", [True, False])
def test_batches_tiles_and_threads_change_nothing(algo, refine, monkeypatch):
    monkeypatch.setattr(solvers, "BAND", loops.TILE)
    case = case_of(small((40, 50), 3), SKEW, refine=refine)
    method = method_of(algo, **({"s": 7, "r": 2, "solver": "vag"} if algo == "nam_ag" else {}))
    anchor, updates = (
        0.5 * case.start[0],
        solvers.SCHEMES[method.name](**method.options.keywords())[: 1 + refine],
    )
    ours = palmrun.solve(
        solvers.iterate(method, case.problem, case.start, 150, anchor=anchor), Stop(150, 0)
    )
    plain = palmrun.solve(
        palmrun.nam(case.problem, case.start, updates, budget=150),
        Stop(150, 0),
        observe=lambda k, state: {"distance": np.linalg.norm(state.blocks[0] - anchor)},
    )
    assert ours.trace.keys() == plain.trace.keys() - {*COUNTS}  # the kernel reports no counts
    for column in ours.trace.keys() - {"seconds"}:
        np.testing.assert_allclose(ours.trace[column], plain.trace[column], 1e-7, 1e-11)


def test_a_given_start_takes_the_full_spectrum():
    b, rng = small(channels=3), np.random.default_rng(1)
    init = [rng.random((12, 10, 3)), 0.01 * rng.random(6)]
    fast, plain = (case_of(b, GAUSSIAN, init, form=form) for form in ("auto", "operator"))
    assert fast.form == "fourier"
    np.testing.assert_allclose(fast.to_z(fast.start[0]), init[0], atol=1e-12)
    assert_agree(
        iterates(fast, method_of("nam_ag", s=5)), iterates(plain, method_of("nam_ag", s=5))
    )


def test_equal_symbols_share_a_gain():
    assert case_of(small((256, 256)), GAUSSIAN).start[0].size == 8385


@pytest.mark.parametrize("form", ["operator", "fourier", "reduced"])
def test_gradients_match_finite_differences(form):
    case = case_of(small(), GAUSSIAN, form=form, prior="gradient")
    blocks = (0.9 * case.start[0], np.linspace(-0.1, 0.1, 6))
    for index, x in enumerate(blocks):
        check_gradient(case.problem.partial(index, blocks), x, np.random.default_rng(0))


@pytest.mark.parametrize("algo", ["spa", "nam_ag"])
@pytest.mark.parametrize("hold_sum", [False, True])
def test_u_is_optimal_at_the_end(algo, hold_sum):
    b, keys = small()[0], {"lam": LAM, "sigma": SIGMA_W, "sigma_e": SIGMA_E}
    result = palmrun.deblur(
        b, SKEW, algo, stop=Stop(333), refine=True, hold_sum=hold_sum, boundary="periodic", **keys
    )
    parts = np.array([SKEW * (v == SKEW) for v in np.unique(SKEW)[1:]])
    residual = ndimage.convolve(result.z, result.psf, mode="wrap") - b
    slopes = [np.sum(ndimage.convolve(result.z, part, mode="wrap") * residual) for part in parts]
    gradient, sums = slopes + (SIGMA_W / SIGMA_E) ** 2 * result.u, parts.sum(axis=(1, 2))
    if hold_sum:  # only the constraint's normal may be left
        gradient -= sums * (sums @ gradient) / (sums @ sums)
        assert result.psf.sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(result.u).max() > 1e-3
    np.testing.assert_allclose(gradient, 0, atol=1e-10)


@pytest.mark.parametrize("algo", ["spa", "palm", "pam"])
def test_the_objective_never_rises(algo):
    case = image_case(small(), GAUSSIAN, build_task("rstls").keys.for_paper(), 1e-4, None)
    run = palmrun.solve(
        solvers.iterate(method_of(algo), case.problem, case.start, 5000), Stop(5000, 0)
    )
    assert (np.diff(run.trace["objective"]) <= 1e-14).all()
    assert run.convergence.monotone


def toeplitz_system(rows=30, columns=20):
    rng = np.random.default_rng(0)
    parts = [np.eye(rows, columns, -k) for k in range(3)]
    true, z = np.array([1.0, 0.5, 0.25]), rng.standard_normal(columns)
    b = np.tensordot(true, parts, 1) @ z + 1e-3 * rng.standard_normal(rows)
    return np.tensordot(true + np.array([0.02, -0.03, 0.01]), parts, 1), b, parts, z


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_large_operators_reach_the_dense_solution(algo, wrap, monkeypatch):
    A, b, parts, _ = toeplitz_system()
    keys = {"lam": 1.0, "sigma": 0.1, "sigma_e": 0.03, "stop": Stop(5000, 1e-9)}
    keys |= {"s": 10} if algo == "nam_ag" else {}
    dense = palmrun.rstls(A, b, parts, algo, **keys)
    monkeypatch.setattr(operators, "SMALL", 0)
    other = palmrun.rstls(wrap(A), b, [wrap(part) for part in parts], algo, **keys)
    assert dense.run.status == other.run.status == "converged"
    assert other.run.convergence.monotone
    np.testing.assert_allclose(other.z, dense.z, atol=1e-6)


def test_structure_corrects_an_overdetermined_system():
    rng = np.random.default_rng(0)
    true, parts, z = rng.standard_normal((60, 5)), rng.standard_normal((3, 60, 5)), np.arange(5.0)
    error = np.array([0.05, -0.03, 0.04])
    A, b = true - np.tensordot(error, parts, 1), true @ z + 1e-3 * rng.standard_normal(60)
    refined = palmrun.rstls(A, b, parts, sigma=1e-3, sigma_e=0.05, lam=0.1, s=10)
    np.testing.assert_allclose(refined.u, error, atol=1e-3)
    assert np.linalg.norm(refined.z - z) < np.linalg.norm(np.linalg.lstsq(A, b)[0] - z) / 20


def test_equal_entries_are_the_default_structure():
    A, b, parts, _ = toeplitz_system()
    relative = [A * part for part in parts[::-1]]
    given, found = (palmrun.rstls(A, b, each, stop=Stop(50)) for each in (relative, None))
    np.testing.assert_allclose(found.u, given.u, atol=1e-12)


def test_cross_validation_of_a_system_equals_brute_force():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 25)) * np.geomspace(1, 1e-3, 25)
    b = A @ rng.standard_normal(25) + 0.05 * rng.standard_normal(40)

    def score(ridge):
        rest = np.eye(40) - A @ np.linalg.solve(A.T @ A + ridge * np.eye(25), A.T)
        return np.sum((rest @ b) ** 2) / np.trace(rest) ** 2

    result = palmrun.rstls(A, b, refine=False, stop=Stop(0))
    best = min(np.geomspace(1e-6, 10, 400), key=score)
    assert result.lam * result.sigma**2 == pytest.approx(best, rel=0.1)
    assert result.sigma == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(7)}, "30 rows, but b has 7"),
        ({"b": np.full(30, np.nan)}, "b holds NaN"),
        ({"structure": [np.ones((2, 2))]}, "A1 has shape"),
        ({"A": np.zeros((30, 20))}, "A is zero"),
        ({"A": aslinearoperator(np.eye(30, 20))}, "shows no entries"),
        ({"prior": "gradient"}, "applies to images"),
        ({"lam": "best"}, "valid number.*or should be 'auto'"),
        ({"lam": 1e-200}, "too far from 1"),
        ({"init": (np.ones(3), np.ones(3))}, "starting z has shape"),
    ],
)
def test_a_bad_system_is_refused(change, message):
    A, b, _, _ = toeplitz_system()
    with pytest.raises(InputError, match=message):
        palmrun.rstls(**({"A": A, "b": b} | change))


@pytest.mark.parametrize("size", [2, 3, 10, 30])
@pytest.mark.parametrize("unit", [1, 1e8])
def test_a_well_conditioned_square_system_is_simply_solved(size, unit):
    for rng in np.random.default_rng(0).spawn(20):
        A = np.eye(size) + 0.2 * rng.standard_normal((size, size)) / np.sqrt(size)
        z = rng.standard_normal(size)
        b = A @ z + 1e-4 * rng.standard_normal(size)
        np.testing.assert_allclose(palmrun.rstls(unit * A, unit * b, stop=Stop(20)).z, z, atol=0.01)


@pytest.mark.parametrize("size", [50, 300])
def test_an_operator_sees_only_vectors(size):
    def smooth(x):
        return ndimage.convolve1d(x, [0.2, 0.6, 0.2])

    A, z = LinearOperator((size, size), smooth, smooth, dtype=float), np.sin(np.arange(size))
    np.testing.assert_allclose(palmrun.rstls(A, smooth(z), [A], stop=Stop(20)).z, z, atol=1e-4)
    with pytest.raises(InputError, match="needs rmatvec"):
        palmrun.rstls(LinearOperator((size, size), smooth, dtype=float), z, [])
