"""One training run: split the samples, learn the stacked dictionary, and score the classifier."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, Block, squared_norm
from palmrun.core.iteration import State
from palmrun.core.stop import Stop
from palmrun.data.images.folders import natural_sort_key
from palmrun.data.samples import Samples
from palmrun.errors import InputError
from palmrun.problems.classify.classifier import Classifier, Features, random_projection
from palmrun.problems.classify.model import StackedModel, build_stacked_model
from palmrun.problems.classify.predictions import Predictions, class_indices
from palmrun.problems.classify.settings import ClassifyKeys
from palmrun.problems.classify.splits import SampleSplit, split_samples
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import off_diagonal_gram
from palmrun.tasks.method import Method
from palmrun.tasks.results import Solution, Solved
from palmrun.tasks.seeds import RandomStreams
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Setup, prepare_and_iterate


@dataclass(frozen=True)
class ClassifyData:
    """The samples as float64 rows, and the saved model if `problem.init` names one."""

    samples: Samples
    values: Array
    saved: Classifier | None


@dataclass(frozen=True)
class TrainingInstance:
    """One split of the samples, with its model and its classifier before training."""

    split: SampleSplit
    model: StackedModel
    initial: Classifier

    initial_codes: list[Block] = field(default_factory=list)
    """Receives the codes of the first state."""

    def to_classifier(self, blocks: tuple[Block, ...]) -> Classifier:
        """Return the classifier of the iterate (C, stacked D)."""
        return self.model.to_classifier(np.asarray(blocks[1]).T)


@dataclass(frozen=True)
class Trainer:
    """Trains one case of the model, with one value for each of its weights."""

    keys: ClassifyKeys
    case: str
    weights: dict[str, float]
    method: Method
    stop: Stop
    rng: RandomStreams

    def train(
        self, data: ClassifyData, stages: Stages, validation: float = 0
    ) -> Solved[Predictions]:
        """Train and test. With `validation`, test on that fraction of the training samples."""
        instance, run, seconds = prepare_and_iterate(
            lambda: self._prepare(data, validation),
            lambda instance, blocks: instance.to_classifier(blocks).as_arrays(),
            self.stop,
            stages,
        )
        trained = instance.to_classifier(run.blocks)
        test_rows = instance.split.test_rows
        predictions = _predict(trained, data, test_rows)
        metrics = predictions.metrics()
        if metrics:
            initial_predictions = _predict(instance.initial, data, test_rows)
            metrics["accuracy_start"] = initial_predictions.metrics()["accuracy"]
        squared_change = squared_norm(trained.atoms - instance.initial.atoms)
        metrics |= {
            "incoherence": math.sqrt(squared_norm(off_diagonal_gram(trained.atoms))),
            "atoms_moved": math.sqrt(squared_change / len(trained.atoms)),
            "support_moved": _new_support_fraction(instance.initial_codes[0], run.blocks[0]),
            "objective_start": float(run.trace["objective"][0]),
        }
        settings = instance.split.settings | self.weights
        settings |= {
            "case": self.case,
            "atoms": len(trained.atoms),
            "sparsity": instance.model.problem.penalty.budget,
        }
        solution = Solution(run, trained.as_arrays(), metrics, seconds=seconds, settings=settings)
        return Solved(solution, predictions)

    def _prepare(self, data: ClassifyData, validation: float) -> Setup[TrainingInstance]:
        names = data.samples.labels
        assert names is not None
        classes = (
            data.saved.classes if data.saved else np.array(sorted(set(names), key=natural_sort_key))
        )
        if set(names) != set(classes):
            raise InputError(
                "To continue training, the samples must have the same classes as the saved model."
            )
        labels = class_indices(names, classes)
        split = split_samples(labels, self.keys, data.samples.train, validation, self.rng.data)
        model = build_stacked_model(
            data.values[split.is_training],
            labels[split.is_training],
            classes=classes,
            features=self._fit_features(data, split.is_training),
            keys=self.keys,
            weights=self.weights,
            case=self.case,
            saved=data.saved,
            rng=self.rng.start,
        )
        instance = TrainingInstance(split, model, model.to_classifier(model.start))

        def keep_initial_codes(k: int, state: State) -> None:
            if not instance.initial_codes:
                instance.initial_codes.append(state.blocks[0])

        iteration = solvers.build_iteration(self.method, model.problem, model.start)
        return Setup(iteration, instance, observe=keep_initial_codes)

    def _fit_features(self, data: ClassifyData, is_training: Array) -> Features:
        """Return the saved model's preprocessing, or fit it to the training samples."""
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


def _predict(classifier: Classifier, data: ClassifyData, rows: Array) -> Predictions:
    predicted = classifier.predict(data.values[rows]) if len(rows) else rows
    return Predictions(data.samples, classifier.classes, rows, predicted)


def _new_support_fraction(initial_codes: Block, final_codes: Block) -> float:
    """Return the fraction of the final codes' nonzeros that were zero in the initial codes."""
    before = csr_array(initial_codes) != 0
    after = csr_array(final_codes) != 0
    if not after.nnz:
        return 0.0
    return 1 - before.multiply(after).nnz / after.nnz
