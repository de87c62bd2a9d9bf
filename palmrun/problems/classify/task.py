"""`problem=classify`: its data, its start, its metrics and its output files."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from palmrun.core.iteration import Iteration, State
from palmrun.data import samples
from palmrun.data.datasets import generators
from palmrun.data.labels import Labels
from palmrun.data.reading import Dataset
from palmrun.data.samples import Samples
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.classify.classifier import MODEL_ARRAY_NAMES, Classifier
from palmrun.problems.classify.model import resolve_case
from palmrun.problems.classify.predictions import Predictions
from palmrun.problems.classify.settings import ClassifyKeys
from palmrun.problems.classify.training import ClassifyData, Trainer
from palmrun.problems.classify.weights import (
    SELECTION_ALGORITHMS,
    VALIDATION_FRACTION,
    select_weights,
)
from palmrun.tasks.checks import check_real_matrix
from palmrun.tasks.method import Method
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved, add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.tasks.trials import run_trials
from palmrun.warning_codes import Code, CodedWarning

MAX_ACCURACY_LOSS = 3  # in percentage points; training that loses more gives a warning


class ClassificationTask(Task[ClassifyKeys, ClassifyData, Predictions]):
    """Trains and tests a classifier, or labels samples with a saved one.

    A trial is one split of the samples. The output files are those of the first trial.
    """

    settings = ClassifyKeys
    reading_keys = ("drop",)

    def load(self, dataset: Dataset) -> Loaded[ClassifyData]:
        if dataset.name == "generated":
            clean, labels = generators.subspace_classes(self.rng.data, *dataset.shape)
            noisy = generators.add_gaussian_noise(clean, dataset.noise or 0, self.rng.data)
            return self.validate(Samples(noisy, labels.astype(str)))
        if dataset.path:
            data = samples.read_samples(user_path(dataset.path), dataset)
        else:
            data = samples.load(dataset.name)
        if dataset.transpose and data.labels is None:
            data = dataclasses.replace(data, values=data.values.T)
        return self.validate(data)

    def validate(self, data: Samples) -> Loaded[ClassifyData]:
        """Check the samples, the saved model and the keys against each other."""
        keys = self.keys
        init = self.read_init(["classes"], MODEL_ARRAY_NAMES)
        saved = None if init == "classes" else Classifier.from_arrays(init)
        values = check_real_matrix("The data", data.values)
        if saved and (keys.atoms or keys.projection or keys.standardise):
            raise InputError(
                "A saved model keeps its own atoms, projection and standardisation. "
                "Remove problem.atoms, problem.projection and problem.standardise."
            )
        if not keys.learn and saved is None:
            raise InputError("problem.learn=false needs a model: problem.init=solution.npz.")
        labels = data.labels
        if keys.learn and (labels is None or "" in labels or len(set(labels)) < 2):
            raise InputError(
                "Training needs a class for every sample, and at least two classes. Name the "
                "column or the array that holds them with dataset.key, or give a folder for each "
                "class."
            )
        if keys.train and keys.holdout is not None:
            raise InputError("Give problem.train or problem.holdout, not both.")
        return Loaded(ClassifyData(data, values, saved), str(data), data.sha256)

    def solve(self, data: ClassifyData, stages: Stages) -> Solved[Predictions]:
        if not self.keys.learn:
            return self._label_samples(data, stages)
        count = self.keys.trials or 1
        solved = run_trials(self, count, stages, lambda task, part: task._run_trial(data, part))
        solution = solved.solution
        run = add_warnings(solution.run, before=self._accuracy_warnings(data, solution.metrics))
        solution = dataclasses.replace(solution, run=run, headline=self._format_headline(solution))
        return Solved(solution, solved.instance)

    def _label_samples(self, data: ClassifyData, stages: Stages) -> Solved[Predictions]:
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

    def _run_trial(self, data: ClassifyData, stages: Stages) -> Solved[Predictions]:
        """Select the weights on a quarter of the training samples, then train on all of them."""
        case = resolve_case(self.keys, self.method)
        selector = Method.for_problem("classify", {"name": SELECTION_ALGORITHMS[case]})

        def validation_accuracy(weights: dict[str, float]) -> float:
            # Copied random streams give every candidate, and the final run, the same test set.
            trainer = Trainer(
                self.keys, case, weights, selector, self.stop, copy.deepcopy(self.rng)
            )
            solved = trainer.train(data, stages.auxiliary("choosing weights"), VALIDATION_FRACTION)
            if "accuracy" not in solved.solution.metrics:
                raise InputError(
                    "Choosing among several weights needs a class with at least three training "
                    "samples. Give one value for each weight."
                )
            return solved.solution.metrics["accuracy"]

        weights = select_weights(self.keys, case, validation_accuracy)
        return Trainer(self.keys, case, weights, self.method, self.stop, self.rng).train(
            data, stages
        )

    def _format_headline(self, solution: Solution) -> str:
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

    def _accuracy_warnings(self, data: ClassifyData, metrics: Mapping[str, Any]) -> Iterator[str]:
        if "accuracy" not in metrics:
            return
        if data.saved:
            yield CodedWarning(
                Code.SCORED_ON_TRAINING_DATA,
                "the saved model may have been trained on samples that are scored here",
            )
        has_decreased = metrics["accuracy"] < metrics["accuracy_start"] - MAX_ACCURACY_LOSS
        if has_decreased and not self.keys.standardise:
            yield CodedWarning(
                Code.ACCURACY_DECREASED,
                "training lowered the accuracy; if the features' units differ, "
                "set problem.standardise=true",
            )

    def present(self, instance: Predictions, solution: Solution) -> Presentation:
        counts = instance.confusion()
        classes = instance.classes.tolist()

        def figures() -> Figures:
            from palmrun.plots import models

            if counts is None:
                return {}
            return {"confusion": lambda: models.plot_confusion_matrix(counts, classes)}

        files = (
            {} if counts is None else format_tables(confusion=(counts, Labels(classes, classes)))
        )
        if len(instance.rows):
            files["predictions.csv"] = instance.to_csv()
        # A lower objective does not mean a higher accuracy, so convergence is not reported.
        if self.keys.learn:
            summary = f"Trained for {solution.run.iterations} iterations"
        else:
            summary = "Labelled the samples with the saved model"
        return Presentation(files, figures, summary, main_files=["predictions.csv"])
