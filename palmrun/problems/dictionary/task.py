"""`problem=dictionary`: its data, its start and its scores."""

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, relative_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.errors import InputError
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.settings import Dictionary
from palmrun.tasks.checks import real_matrix, shaped
from palmrun.tasks.task import Figures, Solution, Task


class Learning(Task[Dictionary]):
    """Learns a dictionary for the data's columns, or codes them over a saved one."""

    settings = Dictionary
    reading_keys, unfolds = MEASUREMENT_KEYS, True
    planted: Array | None = None

    def generate(self, dataset: Dataset) -> Matrix:
        (length, count), rng = dataset.shape, self.data_rng
        self.planted = generators.unit_columns(rng, length, self.keys.atoms or 50)
        codes = generators.sparse_rows(rng, count, self.planted.shape[1], self.keys.sparsity or 3)
        return Matrix(generators.with_noise(self.planted @ codes.T, dataset.noise or 0, rng))

    def accept(self, data: Matrix) -> None:
        self.data = named_matrices.unfolded(data)
        self.signals = np.ascontiguousarray(real_matrix("The data", self.data.values).T)
        self.about = f"{self.data}; the columns are the signals"

    def prepare(self) -> Iteration:
        keys, (count, n), codes = self.keys, self.signals.shape, None
        if isinstance(start := self.start(["ksvd", "random"], ["D"], ["C"]), str):
            if not keys.learn:
                raise InputError(
                    "problem.learn=false needs a dictionary: problem.init=solution.npz."
                )
            usual = min(2 * n, -(-count // 2)) if self.planted is None else self.planted.shape[1]
            atoms = solvers.random_atoms(self.signals, keys.atoms or usual, self.start_rng)
        else:
            atoms = np.ascontiguousarray(shaped("The starting D", start[0], (n, keys.atoms)).T)
            if len(start) > 1 and start[1].shape == (count, len(atoms)):
                codes = shaped("The starting C", start[1], start[1].shape)
        model = solvers.model_of(self.signals, keys, len(atoms))
        lam = model.penalty.l0 or model.penalty.l1 or None
        self.used = {"atoms": len(atoms), "sparsity": model.penalty.budget, "lam": lam}
        self.used |= {"penalty": lam and (keys.penalty or "l0"), "constraint": model.constraint}
        if not keys.learn:
            return solvers.iterate(solvers.CODING, model, atoms, codes)
        atoms = solvers.ksvd_start(model, atoms) if start == "ksvd" else atoms
        iteration = solvers.iterate(self.method, model, solvers.feasible_atoms(model, atoms), codes)
        return solvers.until_exact(iteration, model) if self.stop.tol else iteration

    def score(self, run: Result) -> Solution:
        C, D, Y = sparse.csr_array(run.blocks[0]), np.asarray(run.blocks[1]), self.signals
        metrics = {
            "relative_error": relative_norm(Y - C @ D.T, Y),
            "coherence": solvers.coherence(D.T),
            "nonzeros": C.count_nonzero() / len(Y),
        }
        headline = (
            "{} atoms, {nonzeros:.3g} to a signal, relative error {relative_error:.4g}, "
            "coherence {coherence:.3f}"
        ).format(D.shape[1], **metrics)
        headline += f", lam {self.used['lam']:.4g}" if self.used["lam"] else ""
        if self.keys.learn and (unused := D.shape[1] - len(np.unique(C.indices[C.data != 0]))):
            self.notes.append(f"{unused} of the {D.shape[1]} atoms are used by no signal")
        if self.planted is not None:
            metrics["recovered"] = solvers.recovered_share(self.planted.T, D.T)
            headline += f"; {metrics['recovered']:.0%} of the planted atoms found"
        return Solution(run, {"D": D, "C": C.toarray()}, metrics, headline)

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        names = numbered("atom", self.used["atoms"], labels)
        return {"D": Labels(labels.rows, names), "C": Labels(labels.columns, names)}

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models, parts

        (D, C), shape = solution.arrays.values(), self.data.face_shape
        if not shape:
            panels = {"D": D, "C, first signals": C[:100]}
            return {"atoms": lambda: models.matrices(panels, one_scale=False)}
        chosen = parts.strongest([D, C], parts.MOST_PICTURES)
        faces = [(D[:, k].max() - D[:, k]).reshape(shape, order=self.data.order) for k in chosen]
        return {"atoms": lambda: parts.basis_images(faces, D.shape[1])}
