"""`check_gradients` on a problem's optional parts. test_composite.py covers the gradients."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse

import palmrun
from palmrun import InputError, Stop
from palmrun.core.capabilities import has_batches
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.factorisation.data import DenseData
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.onmf.model import OrthogonalNmf
from palmrun.tasks.registry import PROBLEMS, Need

RNG = np.random.default_rng(0)
A = RNG.random((12, 14))
HOLES = np.where(RNG.random(A.shape) < 0.2, np.nan, A)
THIN = np.where(RNG.random(A.shape) < 0.5, 0, HOLES)
DATA = DenseData(A, [np.empty(0, int)])
POINT = [RNG.random((12, 3)), RNG.random((14, 3))]


def factorise(data, problem="nmf", **keys):
    return problem, lambda **common: palmrun.factorise(data, problem, **keys, **common)


def call(problem, function, *arguments, **keys):
    return problem, lambda **common: function(*arguments, **keys, **common)


@pytest.mark.parametrize(
    ("name", "run"),
    [
        *(factorise(data, rank=3) for data in (A, HOLES, sparse.csr_array(THIN))),
        factorise(HOLES, basis=POINT[0]),
        factorise(sparse.csr_array(THIN), basis=POINT[0]),
        factorise(A, "sparse_nmf", rank=3),
        *(factorise(data.reshape(6, 7, 4), "ntf", rank=2) for data in (A, HOLES)),
        factorise(sparse.coo_array(THIN.reshape(6, 7, 4)), "ntf", rank=2),
        *(call("onmf", palmrun.orthogonal_nmf, data, rank=3) for data in (A, HOLES, 1e6 * A)),
        call("onmf", palmrun.orthogonal_nmf, A, rank=3, lam=1e4),
        *(call("rpca", palmrun.robust_pca, data, rank=2) for data in (A, HOLES)),
        call("completion", palmrun.complete, HOLES, rank=2, lam=0.1),
        call("recovery", palmrun.recover_low_rank, RNG.random((20, 4, 5)), RNG.random(20)),
        call("bss", palmrun.separate, A[:3]),
        call("dictionary", palmrun.learn_dictionary, A, atoms=5),
        call("feasibility", palmrun.intersect, {"A": A, "b": A[:, 0]}),
    ],
)
def test_a_built_in_problem_has_what_it_declares_and_it_is_right(name, run):
    found = set()

    def method(problem, start):
        point = [x + 0.1 * RNG.random(x.shape) for x in start]
        palmrun.check_gradients(problem, point)
        partials = [problem.partial(index, point) for index in range(len(point))]
        present = {
            Need.BATCHES: has_batches(problem),
            Need.QUADRATIC: all(partial.quadratic for partial in partials),
            Need.BREGMAN: all(partial.bregman for partial in partials),
        }
        found.update(need for need, is_present in present.items() if is_present)
        return palmrun.palm(problem, start)

    run(algo=method, stop=Stop(1))
    assert found == {*PROBLEMS[name].offers} & {Need.BATCHES, Need.QUADRATIC, Need.BREGMAN}


@pytest.mark.parametrize("keys", [{"labels": 3, "ridge": 0.7}, {"mu": 0.3}])
def test_a_regularised_dictionary(keys):
    model = DictionaryModel(A, Sparsity(), **keys)
    palmrun.check_gradients(model, POINT)
    if model.mu:
        with pytest.raises(InputError, match=r"Gram matrix.*block 1"):
            palmrun.ao_admm(model, POINT)
        with pytest.raises(InputError, match=r"Lipschitz constant.*block 1"):
            palmrun.spring(model, POINT)


class Altered:
    """A problem whose last block's partial has some fields replaced."""

    def __init__(self, problem, change):
        self.penalties = problem.penalties
        self.problem = problem
        self.change = change

    def partial(self, index, blocks):
        partial = self.problem.partial(index, blocks)
        return dataclasses.replace(partial, **self.change(partial, blocks[1])) if index else partial


@pytest.mark.parametrize(
    ("quadratic", "text"),
    [
        (lambda G, B, x: (2 * G, B), "miss its gradient"),
        (lambda G, B, x: (G, -B), "miss its gradient"),
        (lambda G, B, x: (G, B[:5]), "does not fit"),
        (lambda G, B, x: (G / 2, B - x @ G / 2), "below the coupling's curvature"),
    ],
)
def test_a_wrong_gram_matrix_or_cross_term_is_found(quadratic, text):
    def change(partial, x):
        return {"quadratic": lambda: quadratic(*partial.quadratic(), x)}

    with pytest.raises(InputError, match=f"block 1: .*{text}"):
        palmrun.check_gradients(Altered(Factorisation(DATA, [palmrun.Zero()] * 2), change), POINT)


@pytest.mark.parametrize(
    ("alter", "text"),
    [
        (lambda h: dataclasses.replace(h, gradient=lambda x: 2 * h.gradient(x)), "does not match"),
        (lambda h: palmrun.BregmanKernel.euclidean(500, palmrun.Box(0)), "too small"),
        (lambda h: dataclasses.replace(h, step=lambda y, g: h.step(y, g / 2)), "does not minimise"),
        (lambda h: dataclasses.replace(h, step=lambda y, g: -y), "feasible"),
    ],
)
def test_a_wrong_kernel_is_found(alter, text):
    problem = Altered(OrthogonalNmf(DATA, 5.0), lambda H, x: {"bregman": alter(H.bregman)})
    with pytest.raises(InputError, match=f"block 1: .*{text}"):
        palmrun.check_gradients(problem, POINT)


def test_mini_batches_that_do_not_add_up_are_found():
    class Overlapping(Factorisation):
        def batch_partial(self, index, blocks, batch):
            return super().batch_partial(index, blocks, np.union1d(batch, [0]))

    with pytest.raises(InputError, match=r"block 0: .*must add up"):
        palmrun.check_gradients(Overlapping(DATA, [palmrun.Zero()] * 2), POINT)
