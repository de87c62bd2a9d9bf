"""`problem=classify`: its data, its start, its metrics and its output files."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, Block, squared_norm
from palmrun.core.iteration import Iteration, State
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
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved, add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Setup, Task, prepare_and_iterate
from palmrun.tasks.trials import run_trials
from palmrun.warning_codes import Code, CodedWarning

# The algorithm that chooses the weights of each case, so that every algorithm gets the same ones.
WEIGHT_SELECTORS = {"b": "ksvd", "c": "ksvd", "d": "alg3"}


@dataclass(frozen=True)
class Data:
    """The samples as float64 rows, and the saved model if `problem.init` names one."""

    samples: Samples
    values: Array
    saved: Classifier | None


@dataclass(frozen=True)
class Training:
    """One split of the samples, set up for training."""

    test_rows: Array
    initial: Classifier
    to_classifier: Callable[[Array], Classifier]
    settings: dict[str, Any]

    initial_codes: list[Block]
    """Receives the codes of the first state."""


@dataclass(frozen=True)
class Predictions:
    """The class that was predicted for some rows of the data, as an index into `classes`."""

    samples: Samples
    classes: Array
    rows: Array
    predicted: Array

    def confusion(self) -> Array | None:
        """Count the rows by true and predicted class. None if no row has a known class."""
        if self.samples.labels is None:
            return None
        true = _indices(self.samples.labels[self.rows], self.classes)
        is_known = true >= 0
        if not is_known.any():
            return None
        counts = np.zeros((len(self.classes),) * 2, int)
        np.add.at(counts, (true[is_known], self.predicted[is_known]), 1)
        return counts

    def metrics(self) -> dict[str, Any]:
        """Return the `accuracy` in percent and the number of rows `tested`, if any were."""
        counts = self.confusion()
        if counts is None:
            return {}
        return {
            "accuracy": 100 * float(np.trace(counts) / counts.sum()),
            "tested": int(counts.sum()),
        }


class ClassificationTask(Task[Classify, Data, Predictions]):
    """A trial is one split of the samples. The output files are those of the first trial."""

    settings = Classify
    reading_keys = ("drop",)

    def load(self, dataset: Dataset) -> Loaded[Data]:
        if dataset.name == "generated":
            clean, labels = generators.subspace_classes(self.rng.data, *dataset.shape)
            noisy = generators.with_noise(clean, dataset.noise or 0, self.rng.data)
            return self.validate(Samples(noisy, labels.astype(str)))
        if dataset.path:
            data = samples.read_samples(user_path(dataset.path), dataset)
        else:
            data = samples.load(dataset.name)
        if dataset.transpose and data.labels is None:
            data = dataclasses.replace(data, values=data.values.T)
        return self.validate(data)

    def validate(self, data: Samples) -> Loaded[Data]:
        """Check the samples, the saved model and the keys against each other."""
        keys = self.keys
        init = self.read_init(["classes"], FIELDS)
        saved = None if init == "classes" else Classifier.from_arrays(init)
        values = real_matrix("The data", data.values)
        if saved and (keys.atoms or keys.projection or keys.standardise):
            raise InputError("A saved model keeps its own atoms, projection and standardisation.")
        if not keys.learn and saved is None:
            raise InputError("problem.learn=false needs a model: problem.init=solution.npz.")
        if keys.learn and (data.labels is None or "" in data.labels or len({*data.labels}) < 2):
            raise InputError(
                "Training needs a class for every sample, and two classes at least. Name the "
                "column or the array that holds them with dataset.key, or give a folder for each "
                "class."
            )
        if keys.train and keys.holdout is not None:
            raise InputError("Give problem.train or problem.holdout, not both.")
        return Loaded(Data(data, values, saved), str(data), data.sha256)

    def solve(self, data: Data, stages: Stages) -> Solved[Predictions]:
        if not self.keys.learn:
            return self._label(data, stages)
        count = self.keys.trials or 1
        solved = run_trials(self, count, stages, lambda task, part: task._run_trial(data, part))
        solution = solved.solution
        run = add_warnings(solution.run, before=self._warn_of_accuracy(data, solution.metrics))
        solution = dataclasses.replace(solution, run=run, headline=self._headline(solution))
        return Solved(solution, solved.instance)

    def _label(self, data: Data, stages: Stages) -> Solved[Predictions]:
        """Classify every sample with the saved model."""
        assert data.saved is not None
        stopwatch = stages.stopwatch()
        model = dataclasses.replace(data.saved, sparsity=self.keys.sparsity or data.saved.sparsity)
        predicted = stages.compute(lambda: model.predict(data.values))
        predictions = Predictions(data.samples, model.classes, np.arange(len(predicted)), predicted)
        no_steps = Iteration(iter([State((model.atoms.T, model.W), math.nan)]))
        run = stages.iterate(None, no_steps, self.stop)
        metrics = predictions.metrics()
        headline = f"Labelled {len(predicted)} samples, in predictions.csv"
        if metrics:
            headline += f"; accuracy {metrics['accuracy']:.2f} %"
        solution = Solution(run, model.as_arrays(), metrics, headline, stopwatch.seconds)
        return Solved(solution, predictions)

    def _run_trial(self, data: Data, stages: Stages) -> Solved[Predictions]:
        """Choose the weights on a quarter of the training samples, then train on all of them."""
        case = training.case_of(self.keys, self.method)
        selector = Method.on("classify", {"name": WEIGHT_SELECTORS[case]})

        def validation_accuracy(values: dict[str, float]) -> float:
            task = dataclasses.replace(self, method=selector, rng=copy.deepcopy(self.rng))
            part = stages.auxiliary("choosing weights")
            metrics = task._train(data, case, values, part, weights.VALIDATION).solution.metrics
            if "accuracy" not in metrics:
                raise InputError("Choosing among weights needs three training samples of a class.")
            return metrics["accuracy"]

        return self._train(data, case, weights.chosen(self.keys, case, validation_accuracy), stages)

    def _train(
        self, data: Data, case: str, values: dict[str, float], stages: Stages, validation: float = 0
    ) -> Solved[Predictions]:
        """Train with these weights. With `validation`, test on that share of the training set."""

        def classifier_at(split: Training, blocks: tuple[Block, ...]) -> Classifier:
            return split.to_classifier(np.asarray(blocks[1]).T)

        split, run, seconds = prepare_and_iterate(
            lambda: self._prepare(data, case, values, validation),
            lambda split, blocks: classifier_at(split, blocks).as_arrays(),
            self.stop,
            stages,
        )
        trained = classifier_at(split, run.blocks)

        def predict_with(model: Classifier) -> Predictions:
            rows = split.test_rows
            predicted = model.predict(data.values[rows]) if len(rows) else rows
            return Predictions(data.samples, model.classes, rows, predicted)

        predictions = predict_with(trained)
        metrics = predictions.metrics()
        if metrics:
            metrics["accuracy_start"] = predict_with(split.initial).metrics()["accuracy"]
        change = squared_norm(trained.atoms - split.initial.atoms)
        metrics |= {
            "incoherence": math.sqrt(squared_norm(overlaps(trained.atoms))),
            "atoms_moved": math.sqrt(change / len(trained.atoms)),
            "support_moved": _entered(split.initial_codes[0], run.blocks[0]),
            "objective_start": float(run.trace["objective"][0]),
        }
        solution = Solution(run, trained.as_arrays(), metrics, "", seconds, split.settings)
        return Solved(solution, predictions)

    def _prepare(
        self, data: Data, case: str, values: dict[str, float], validation: float
    ) -> Setup[Training]:
        names = data.samples.labels
        assert names is not None
        classes = data.saved.classes if data.saved else np.array(sorted({*names}, key=natural))
        if {*names} != {*classes}:
            raise InputError(
                "To train on, the samples must have the same classes as the saved model."
            )
        labels = _indices(names, classes)
        is_training, test_rows, split_settings = self._split(data, labels, validation)
        model, atoms, to_classifier = training.set_up(
            data.values[is_training],
            labels[is_training],
            classes,
            self._choose_features(data, is_training),
            self.keys,
            values,
            case,
            data.saved,
            self.rng.start,
        )
        settings = split_settings | values
        settings |= {"case": case, "atoms": len(atoms), "sparsity": model.penalty.budget}
        split = Training(test_rows, to_classifier(atoms), to_classifier, settings, [])

        def keep_initial_codes(k: int, state: State) -> None:
            if not split.initial_codes:
                split.initial_codes.append(state.blocks[0])

        return Setup(solvers.iterate(self.method, model, atoms), split, observe=keep_initial_codes)

    def _split(
        self, data: Data, labels: Array, validation: float
    ) -> tuple[Array, Array, dict[str, Any]]:
        """Return the mask of the training samples, the rows to test, and the keys used."""
        keys = self.keys
        count = keys.train or (data.samples.train if keys.holdout is None else None)
        holdout = 0.5 if keys.holdout is None else keys.holdout
        is_training = training.stratified(
            labels, lambda size: count or max(round((1 - holdout) * size), 1), self.rng.data
        )
        is_test = ~is_training
        for share in filter(None, (keys.validation, validation)):
            is_test = training.set_aside(labels, is_training, share, self.rng.data)
            is_training = is_training & ~is_test
        settings = {"train": count, "holdout": None if count else holdout}
        return is_training, np.flatnonzero(is_test), settings

    def _choose_features(self, data: Data, is_training: Array) -> Features:
        keys = self.keys
        if data.saved:
            data.saved.predict(data.values[:1])  # raises if the samples have another length
            return data.saved.features
        projection = None
        if keys.projection:
            projection = random_projection(keys.projection, data.values.shape[1], self.rng.data)
        if not keys.standardise:
            return Features(projection, keys.normalise)
        values = data.values[is_training]
        deviation = values.std(axis=0)
        scale = np.where(deviation > 0, deviation, 1)
        return Features(projection, keys.normalise, values.mean(axis=0), scale)

    def _headline(self, solution: Solution) -> str:
        metrics = solution.metrics
        headline = f"Case {solution.settings['case']}, {solution.settings['atoms']} atoms; "
        if "accuracy" not in metrics:
            return f"{headline}no sample was held out"
        kind = "validation" if self.keys.validation else "test"
        headline += (
            f"accuracy {metrics['accuracy']:.2f} % (the start: {metrics['accuracy_start']:.2f} %) "
            f"on {metrics['tested']:.0f} {kind} samples"
        )
        if "trials" in metrics:
            headline += f", the mean of {metrics['trials']} splits"
        return headline

    def _warn_of_accuracy(self, data: Data, metrics: Mapping[str, Any]) -> Iterator[str]:
        if "accuracy" not in metrics:
            return
        if data.saved:
            yield CodedWarning(
                Code.SCORED_ON_TRAINING_DATA,
                "the saved model may have been trained on samples that are scored here",
            )
        if metrics["accuracy"] < metrics["accuracy_start"] - 3 and not self.keys.standardise:
            yield CodedWarning(
                Code.ACCURACY_DECREASED,
                "training cost accuracy; if the features' units differ, "
                "set problem.standardise=true",
            )

    def present(self, instance: Predictions, solution: Solution) -> Presentation:
        counts = instance.confusion()
        classes = instance.classes.tolist()

        def figures() -> Figures:
            from palmrun.plots import models

            if counts is None:
                return {}
            return {"confusion": lambda: models.confusion(counts, classes)}

        files = {} if counts is None else as_tables(confusion=(counts, Labels(classes, classes)))
        if len(instance.rows):
            files["predictions.csv"] = _format_predictions(instance)
        # A lower objective does not mean a higher accuracy, so convergence is not reported.
        summary = "Labelled the samples with the saved model"
        if self.keys.learn:
            summary = f"Trained for {solution.run.iterations} iterations"
        return Presentation(files, figures, summary, main_files=["predictions.csv"])


def _format_predictions(predictions: Predictions) -> bytes:
    data = predictions.samples
    columns = {
        "sample": [data.names[i] if data.names else str(i + 1) for i in predictions.rows],
        "predicted": predictions.classes[predictions.predicted].tolist(),
    }
    if data.labels is not None:
        columns["true"] = data.labels[predictions.rows].tolist()
    cells = ([name, *map(as_text, values)] for name, values in columns.items())
    return format_lines(zip(*cells, strict=True))


def _entered(first: Any, last: Any) -> float:
    """Return the share of the last codes' nonzeros that were zero at the start."""
    before, after = (csr_array(codes) != 0 for codes in (first, last))
    return 1 - before.multiply(after).nnz / after.nnz if after.nnz else 0.0


def _indices(labels: Array, classes: Array) -> Array:
    places = {name: place for place, name in enumerate(classes)}
    return np.array([places.get(name, -1) for name in labels], int)
