"""`problem=classify`: split, train, and score beside the start; or label new samples."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Status
from palmrun.data import samples
from palmrun.data.datasets import generators
from palmrun.data.images.folders import natural
from palmrun.data.labels import Labels
from palmrun.data.reading import Dataset
from palmrun.data.samples import Samples
from palmrun.data.tables.csv_writer import as_tables, as_text, format_lines
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.classify import training, weights
from palmrun.problems.classify.classifier import FIELDS, Classifier, Features, random_projection
from palmrun.problems.classify.settings import Classify
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import overlaps
from palmrun.tasks.checks import real_matrix
from palmrun.tasks.method import Method
from palmrun.tasks.task import Account, Figures, Solution, Task


class Recognition(Task[Classify]):
    """A trial is one split of the samples. The files are the first trial's."""

    settings = Classify
    reading_keys = ("drop",)
    confusion: Array | None = None
    choosing = False  # whether it scores a part of the training samples, to choose the weights

    def generate(self, dataset: Dataset) -> Samples:
        clean, labels = generators.subspace_classes(self.data_rng, *dataset.shape)
        noisy = generators.with_noise(clean, dataset.noise or 0, self.data_rng)
        return Samples(noisy, labels.astype(str))

    def read(self, dataset: Dataset) -> Samples:
        path = dataset.path and user_path(dataset.path)
        data = samples.read_samples(path, dataset) if path else samples.load(dataset.name)
        is_turned = dataset.transpose and data.labels is None
        return dataclasses.replace(data, values=data.values.T) if is_turned else data

    def accept(self, data: Samples) -> None:
        keys, start = self.keys, self.start(["classes"], FIELDS)
        self.given = None if start == "classes" else Classifier.from_arrays(start)
        self.data, self.values = data, real_matrix("The data", data.values)
        if self.given and (keys.atoms or keys.projection or keys.standardise):
            raise InputError("A saved model keeps its own atoms, projection and standardisation.")
        if not keys.learn and self.given is None:
            raise InputError("problem.learn=false needs a model: problem.init=solution.npz.")
        if keys.learn and (data.labels is None or "" in data.labels or len({*data.labels}) < 2):
            raise InputError(
                "Training needs a class for every sample, and two classes at least. Name the "
                "column or the array that holds them with dataset.key, or give a folder for each "
                "class."
            )
        if keys.train and keys.holdout is not None:
            raise InputError("Give problem.train or problem.holdout, not both.")

    def solve(self) -> Solution:
        if not self.keys.learn:
            return super().solve()
        solution = self.repeated(self.keys.trials or 1, Recognition._trial)
        metrics, headline = solution.metrics, "Case {case}, {atoms} atoms; ".format(**self.used)
        if "accuracy" not in metrics:
            return dataclasses.replace(solution, headline=f"{headline}no sample was held out")
        headline += (
            "accuracy {accuracy:.2f} % (the start: {accuracy_start:.2f} %) on {tested:.0f} "
            "{} samples"
        ).format("validation" if self.keys.validation else "test", **metrics)
        headline += f", the mean of {metrics['trials']} splits" if "trials" in metrics else ""
        if self.given:
            self.notes.append(
                "the saved model may have been trained on samples that are scored here"
            )
        if metrics["accuracy"] < metrics["accuracy_start"] - 3 and not self.keys.standardise:
            self.notes.append(
                "training cost accuracy; if the features' units differ, "
                "set problem.standardise=true"
            )
        return dataclasses.replace(solution, headline=headline)

    def _trial(self) -> Solution:
        """Choose the weights on a quarter of this split's training samples, and then train on all.

        The case's own method chooses them, so that they are the same for every algorithm.
        """
        case = training.case_of(self.keys, self.method.name)
        judge = Method.on("classify", {"name": "alg3" if case == "d" else "ksvd"})

        def accuracy(values: dict[str, float]) -> float:
            task = copy.copy(self)
            task.data_rng, task.start_rng = copy.deepcopy((self.data_rng, self.start_rng))
            task.keys = self.keys.model_copy(update={"case": case})
            task.method, task.weights, task.choosing = judge, values, True
            solution = Task.solve(task)
            if solution.run.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            if "accuracy" not in solution.metrics:
                raise InputError("Choosing among weights needs three training samples of a class.")
            return solution.metrics["accuracy"]

        self.weights = weights.chosen(self.keys, case, accuracy)
        return Task.solve(self)

    def prepare(self) -> Iteration:
        keys, given, named = self.keys, self.given, self.data.labels
        self.first_codes: Any = None
        if given and not keys.learn:
            self.first = dataclasses.replace(given, sparsity=keys.sparsity or given.sparsity)
            self.scored, self.predicted = (
                np.arange(len(self.values)),
                self.first.predict(self.values),
            )
            return Iteration(iter([State((given.atoms.T, given.W), math.nan)]))
        assert named is not None
        classes = np.array(sorted({*named}, key=natural)) if given is None else given.classes
        if {*named} != {*classes}:
            raise InputError(
                "To train on, the samples must have the same classes as the saved model."
            )
        labels, case = _indices(named, classes), training.case_of(keys, self.method.name)
        fit, self.scored = self._split(labels)
        rows = None
        if keys.projection:
            rows = random_projection(keys.projection, self.values.shape[1], self.data_rng)
        features = given.features if given else Features(rows, keys.normalise)
        if keys.standardise:
            mean, spread = self.values[fit].mean(axis=0), self.values[fit].std(axis=0)
            features = Features(rows, keys.normalise, mean, np.where(spread > 0, spread, 1))
        if given:
            given.predict(self.values[:1])  # refuses samples of another length
        model, atoms, self.classifier = training.set_up(
            self.values[fit],
            labels[fit],
            classes,
            features,
            keys,
            self.weights,
            case,
            given,
            self.start_rng,
        )
        self.first = self.classifier(atoms)
        self.used |= self.weights | {
            "case": case,
            "atoms": len(atoms),
            "sparsity": model.penalty.budget,
        }
        return solvers.iterate(self.method, model, atoms)

    def observe(self, state: State) -> None:
        self.first_codes = state.blocks[0] if self.first_codes is None else self.first_codes

    def _split(self, labels: Array) -> tuple[Array, Array]:
        """Return the mask of the training samples, and the places of those to score."""
        keys, rng = self.keys, self.data_rng
        count = keys.train or (self.data.train if keys.holdout is None else None)
        share = 0.5 if keys.holdout is None else keys.holdout
        self.used = {"train": count, "holdout": None if count else share}
        fit = training.stratified(labels, lambda n: count or max(round((1 - share) * n), 1), rng)
        scored = ~fit
        for part in filter(None, (keys.validation, self.choosing * weights.VALIDATION)):
            scored = training.set_aside(labels, fit, part, rng)
            fit = fit & ~scored
        return fit, np.flatnonzero(scored)

    def score(self, run: Result) -> Solution:
        last, metrics = self.first, dict[str, Any]()
        values, classes = self.values[self.scored], self.first.classes
        true = (
            None if self.data.labels is None else _indices(self.data.labels[self.scored], classes)
        )
        if self.keys.learn:
            last = self.classifier(np.asarray(run.blocks[1]).T)
            if len(values):
                self.predicted = last.predict(values)
                metrics["accuracy_start"] = 100 * float(np.mean(self.first.predict(values) == true))
            metrics |= {
                "incoherence": math.sqrt(squared_norm(overlaps(last.atoms))),
                "atoms_moved": math.sqrt(
                    squared_norm(last.atoms - self.first.atoms) / len(last.atoms)
                ),
                "support_moved": _entered(self.first_codes, run.blocks[0]),
                "objective_start": float(run.trace["objective"][0]),
            }
        headline = f"Labelled {len(values)} samples, in predictions.csv"
        if true is not None and (known := true >= 0).any():
            self.confusion = np.zeros((len(classes),) * 2, int)
            np.add.at(self.confusion, (true[known], self.predicted[known]), 1)
            accuracy = 100 * float(np.trace(self.confusion) / known.sum())
            metrics = {"accuracy": accuracy, "tested": int(known.sum())} | metrics
            headline += f"; accuracy {accuracy:.2f} %"
        return Solution(run, last.as_arrays(), metrics, headline)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        if not len(rows := self.scored):
            return {}
        data, classes = self.data, self.first.classes.tolist()
        columns = {
            "sample": [data.names[i] if data.names else str(i + 1) for i in rows],
            "predicted": [classes[each] for each in self.predicted],
        } | ({} if data.labels is None else {"true": data.labels[rows].tolist()})
        lines = zip(*([name, *map(as_text, cells)] for name, cells in columns.items()), strict=True)
        tables = (
            {}
            if self.confusion is None
            else {"confusion": (self.confusion, Labels(classes, classes))}
        )
        return as_tables(**tables) | {"predictions.csv": format_lines(lines)}

    def account(self, solution: Solution) -> Account:
        """A lower objective is no higher accuracy, so the iteration cap is part of the method."""
        work = f"Trained for {solution.run.iterations} iterations"
        work = work if self.keys.learn else "Labelled the samples with the saved model"
        return Account(work, ["predictions.csv"])

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        counts, classes = self.confusion, self.first.classes.tolist()
        return {} if counts is None else {"confusion": lambda: models.confusion(counts, classes)}


def _entered(first: Any, last: Any) -> float:
    """Return the share of the last codes' nonzeros that were zero at the start."""
    before, after = (csr_array(codes) != 0 for codes in (first, last))
    return 1 - before.multiply(after).nnz / after.nnz if after.nnz else 0.0


def _indices(labels: Array, classes: Array) -> Array:
    places = {name: place for place, name in enumerate(classes)}
    return np.array([places.get(name, -1) for name in labels], int)
