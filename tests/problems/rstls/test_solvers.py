"""The forms of RSTLS against each other, and against the paper's algorithms as printed."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

import palmrun
from palmrun import Stop
from palmrun.core.meter import COUNTS
from palmrun.problems.rstls import blur, compiled_run, loops, solvers
from palmrun.problems.rstls.image_instance import build_image_instance
from palmrun.tasks.building import build_task

from plain import check_gradient

ALGORITHMS = "nam_ag", "spa", "palm", "pam"
LAM = 0.02
SIGMA_W = 1e-2
SIGMA_E = 1e-1
STEPS = 60
GAUSSIAN = blur.gaussian_psf(5, 2.0, 5)
SKEW = np.array([[1.0, 2, 0, 3], [4, 9, 5, 1], [0, 2, 6, 7]]) / 40
DIAGONAL = np.array([[3.0, 1, 0], [2, 5, 2], [0, 1, 3]]) / 17


def dense_convolution(psf, shape):
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.array([ndimage.convolve(e, psf, mode="wrap").ravel() for e in units]).T


def run_printed_algorithm(A, parts, b, lengths):
    """Algorithm 4, or Algorithm 3 if `lengths` is None, with eq. 28, 29 and 32. Yield (z, u, F)."""
    z = b
    u = np.zeros(len(parts))
    ridge = LAM * SIGMA_W**2
    kappa = (SIGMA_W / SIGMA_E) ** 2
    for count in lengths or itertools.repeat(1):
        K = A + np.tensordot(u, parts, 1)
        L = 2 * np.linalg.norm(K, 2) ** 2
        w = z
        t = 1
        for j in range(count):
            if lengths is None:
                z = L / (L + 2 * ridge) * (z - 2 * K.T @ (K @ z - b) / L)
            else:
                new = w - (2 * K.T @ (K @ w - b) + 2 * ridge * w) / (2 * ridge + L)
                old_t = t
                t = (1 + np.sqrt(1 + 4 * t * t)) / 2
                w = new + (old_t - 1) / t * (new - z)
                z = new
            if j == count - 1:
                B = (parts @ z).T
                u = np.linalg.solve(B.T @ B + kappa * np.eye(len(u)), B.T @ (b - A @ z))
            misfit = (A + np.tensordot(u, parts, 1)) @ z - b
            yield z, u, ridge * z @ z + misfit @ misfit + kappa * u @ u


def random_planes(shape=(12, 10), channels=1):
    return np.random.default_rng(0).random((channels, *shape))


def build_instance(planes, psf, init=None, **keys):
    resolved_keys = build_task("rstls", lam=LAM, sigma_e=SIGMA_E, **keys).keys.for_paper()
    return build_image_instance(planes, psf, resolved_keys, SIGMA_W, init)


def build_method(algo, **options):
    return build_task("rstls", algo, **options).method


def collect_iterates(instance, method, steps=STEPS):
    states = solvers.build_iteration(
        method, instance.problem, instance.start, steps, pauses=range(steps)
    ).states
    return [
        (instance.to_z(s.blocks[0]).ravel(), instance.to_u(s.blocks), s.objective, s.step_norm)
        for s in itertools.islice(states, 1, steps + 1)
    ]


def assert_agree(ours, expected):
    assert len(ours) == len(expected)
    for our_iterate, expected_iterate in zip(ours, expected, strict=True):
        for x, y in zip(our_iterate, expected_iterate, strict=False):
            np.testing.assert_allclose(x, y, rtol=0, atol=1e-9)


@pytest.mark.parametrize("algo", ["spa", "nam_ag"])
@pytest.mark.parametrize(
    ("psf", "form"),
    [
        *((GAUSSIAN, form) for form in ("operator", "fourier", "reduced")),
        *((SKEW, form) for form in ("operator", "fourier")),
        (DIAGONAL, "reduced"),
    ],
)
def test_every_form_follows_the_printed_algorithm(algo, psf, form):
    b = random_planes()
    values = np.unique(psf[psf != 0].round(14))
    parts = np.array([dense_convolution(psf * np.isclose(psf, v), (12, 10)) for v in values])
    # The budget cuts the last inner loop short, from 18 steps.
    lengths = [3, 3, 4, 4, 6, 6, 10, 10, 14] if algo == "nam_ag" else None
    expected = run_printed_algorithm(dense_convolution(psf, (12, 10)), parts, b.ravel(), lengths)
    instance = build_instance(b, psf, form=form)
    method = build_method(algo, **({"s": 3, "r": 2} if lengths else {}))
    assert instance.form == form
    assert_agree(collect_iterates(instance, method), list(itertools.islice(expected, STEPS)))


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
    ("psf", "shape", "channels", "keys"),
    [
        (GAUSSIAN, (9, 9), 1, {"prior": "gradient", "hold_sum": True}),
        (GAUSSIAN, (8, 8), 3, {"refine": False}),
        (SKEW, (7, 9), 3, {"prior": "gradient", "bins": 4}),
        (DIAGONAL, (6, 7), 1, {"bins": 1}),
    ],
)
def test_compiled_loops_equal_the_engine(algo, options, psf, shape, channels, keys):
    b = random_planes(shape, channels)
    method = build_method(algo, **options)
    compiled, plain = (build_instance(b, psf, form=form, **keys) for form in ("auto", "operator"))
    assert_agree(collect_iterates(compiled, method, 25), collect_iterates(plain, method, 25))


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("refine", [True, False])
def test_batches_tiles_and_threads_change_nothing(algo, refine, monkeypatch):
    monkeypatch.setattr(compiled_run, "BAND_SIZE", loops.TILE)
    instance = build_instance(random_planes((40, 50), 3), SKEW, refine=refine)
    method = build_method(algo, **({"s": 7, "r": 2, "solver": "vag"} if algo == "nam_ag" else {}))
    anchor = 0.5 * instance.start[0]
    scheme = solvers.SCHEMES[method.name](**method.options.keywords())
    updates = (scheme.z_update, scheme.u_update) if refine else (scheme.z_update,)
    ours = palmrun.solve(
        solvers.build_iteration(method, instance.problem, instance.start, 150, anchor=anchor),
        Stop(150, 0),
    )
    plain = palmrun.solve(
        palmrun.nam(instance.problem, instance.start, updates, budget=150),
        Stop(150, 0),
        observe=lambda k, state: {"distance": np.linalg.norm(state.blocks[0] - anchor)},
    )
    assert ours.trace.keys() == plain.trace.keys() - {*COUNTS}  # compiled runs have no counts
    for column in ours.trace.keys() - {"seconds"}:
        np.testing.assert_allclose(ours.trace[column], plain.trace[column], 1e-7, 1e-11)


def test_a_given_start_takes_the_full_spectrum():
    b = random_planes(channels=3)
    rng = np.random.default_rng(1)
    init = [rng.random((12, 10, 3)), 0.01 * rng.random(6)]
    fast, plain = (build_instance(b, GAUSSIAN, init, form=form) for form in ("auto", "operator"))
    assert fast.form == "fourier"
    np.testing.assert_allclose(fast.to_z(fast.start[0]), init[0], atol=1e-12)
    assert_agree(
        collect_iterates(fast, build_method("nam_ag", s=5)),
        collect_iterates(plain, build_method("nam_ag", s=5)),
    )


def test_equal_symbols_share_a_gain():
    assert build_instance(random_planes((256, 256)), GAUSSIAN).start[0].size == 8385


@pytest.mark.parametrize("form", ["operator", "fourier", "reduced"])
def test_gradients_match_finite_differences(form):
    instance = build_instance(random_planes(), GAUSSIAN, form=form, prior="gradient")
    blocks = (0.9 * instance.start[0], np.linspace(-0.1, 0.1, 6))
    for index, x in enumerate(blocks):
        check_gradient(instance.problem.partial(index, blocks), x, np.random.default_rng(0))


@pytest.mark.parametrize("algo", ["spa", "nam_ag"])
@pytest.mark.parametrize("hold_sum", [False, True])
def test_u_is_optimal_at_the_end(algo, hold_sum):
    b = random_planes()[0]
    keys = {"lam": LAM, "sigma": SIGMA_W, "sigma_e": SIGMA_E}
    result = palmrun.deblur(
        b, SKEW, algo, stop=Stop(333), refine=True, hold_sum=hold_sum, boundary="periodic", **keys
    )
    parts = np.array([SKEW * (v == SKEW) for v in np.unique(SKEW)[1:]])
    residual = ndimage.convolve(result.z, result.psf, mode="wrap") - b
    data_gradient = [
        np.sum(ndimage.convolve(result.z, part, mode="wrap") * residual) for part in parts
    ]
    gradient = data_gradient + (SIGMA_W / SIGMA_E) ** 2 * result.u
    sums = parts.sum(axis=(1, 2))
    if hold_sum:  # only the constraint's normal may remain
        gradient -= sums * (sums @ gradient) / (sums @ sums)
        assert result.psf.sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(result.u).max() > 1e-3
    np.testing.assert_allclose(gradient, 0, atol=1e-10)


@pytest.mark.parametrize("algo", ["spa", "palm", "pam"])
def test_the_objective_never_increases(algo):
    instance = build_image_instance(
        random_planes(), GAUSSIAN, build_task("rstls").keys.for_paper(), 1e-4, None
    )
    run = palmrun.solve(
        solvers.build_iteration(build_method(algo), instance.problem, instance.start, 5000),
        Stop(5000, 0),
    )
    assert (np.diff(run.trace["objective"]) <= 1e-14).all()
    assert run.convergence.monotone


def test_the_registered_spa_function_has_the_iterates_of_the_algorithm():
    A = np.round(3 * np.random.default_rng(0).random((12, 5)))
    objectives = [
        palmrun.rstls(A, np.arange(12.0), algo=algo, stop=Stop(5, 0)).run.trace["objective"]
        for algo in ("spa", solvers.spa)
    ]
    np.testing.assert_allclose(*objectives)
