"""`problem=classify` as a job: split, train, and score beside the start; or label new samples."""

import csv
import dataclasses
import functools
import io
import math
from collections.abc import Sequence

import numpy as np

from palmrun.core import clock
from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import Iteration, State
from palmrun.data import generators, samples
from palmrun.data.files import read_start
from palmrun.data.folders import natural
from palmrun.data.samples import Samples
from palmrun.data.tables import Labels, as_text, encoded
from palmrun.errors import InputError
from palmrun.problems.checks import real_matrix
from palmrun.problems.classify import training
from palmrun.problems.classify.classifier import FIELDS, Classifier, Features, random_projection
from palmrun.problems.classify.settings import INIT_RULES, Classify
from palmrun.problems.dictionary.model import overlaps
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


def run(job: Job, progress: Progress) -> Outcome:
    """Train and test on the job's samples, or label them with a saved model."""
    keys = Classify.model_validate(job.problem)
    start = read_start(keys.init, INIT_RULES, FIELDS)
    given = None if isinstance(start, str) else Classifier.from_arrays(start)
    if given and (keys.atoms or keys.projection or keys.standardise):
        raise InputError("A saved model keeps its own atoms, projection and standardisation.")
    data = _read(job)
    if not keys.learn:
        if given is None:
            raise InputError("problem.learn=false needs a model: problem.init=solution.npz.")
        given = dataclasses.replace(given, sparsity=keys.sparsity or given.sparsity)
        return _labelled(job, data, given, progress)
    if data.labels is None or "" in data.labels or len(set(data.labels)) < 2:
        raise InputError(
            "Training needs a class for every sample, and two classes at least. Name the column or "
            "the array that holds them with dataset.key, or give a folder for each class."
        )
    if keys.train and keys.holdout is not None:
        raise InputError("Give problem.train or problem.holdout, not both.")
    trial = functools.partial(_trial, job, keys, data, given, progress)
    outcome, _ = common.repeated(job, keys.trials or 1, trial, progress)
    metrics, case = outcome.metrics, training.case_of(keys, job.algo_name)
    headline = f"Case {case}, {outcome.arrays['D'].shape[1]} atoms; "
    if "accuracy" not in metrics:
        return dataclasses.replace(outcome, headline=f"{headline}no sample was held out")
    headline += (
        f"accuracy {metrics['accuracy']:.2f} % (the start: {metrics['accuracy_start']:.2f} %) on "
        f"{metrics['tested']:.0f} {'validation' if keys.validation else 'test'} samples"
    )
    headline += f", the mean of {metrics['trials']} splits" if "trials" in metrics else ""
    notes = list(outcome.run.warnings)
    if given:
        notes.append("the saved model may have been trained on samples that are scored here")
    if metrics["accuracy"] < metrics["accuracy_start"] - 3 and not keys.standardise:
        notes.append(
            "training cost accuracy; if the features' units differ, set problem.standardise=true"
        )
    result = dataclasses.replace(outcome.run, warnings=tuple(notes))
    return dataclasses.replace(outcome, run=result, headline=headline)


def _read(job: Job) -> Samples:
    dataset, rng = job.dataset, seed_streams(job.general.seed)[0]
    if path := common.path_of(job):
        data = samples.read_samples(path, dataset)
    elif dataset.name == "generated":
        clean, labels = generators.subspace_classes(rng, dataset.rows or 60, dataset.columns or 600)
        noise = 0.8 if dataset.noise is None else dataset.noise
        data = Samples(generators.with_noise(clean, noise, rng), labels.astype(str))
    else:
        data = samples.load(dataset.name)
    values = data.values.T if dataset.transpose and data.labels is None else data.values
    return dataclasses.replace(data, values=real_matrix("The data", values))


def _split(
    keys: Classify, usual: int | None, labels: Array, rng: np.random.Generator
) -> list[Array]:
    """Return the masks of the training samples and of those to score."""
    count = keys.train or (usual if keys.holdout is None else None)
    share = 0.5 if keys.holdout is None else keys.holdout
    fit = training.stratified(labels, lambda size: count or max(round((1 - share) * size), 1), rng)
    if not keys.validation:
        return [fit, ~fit]
    scored = np.zeros_like(fit)
    scored[fit] = training.stratified(
        labels[fit], lambda size: min(round(keys.validation * size), size - 1), rng
    )
    return [fit & ~scored, scored]


def _trial(
    job: Job,
    keys: Classify,
    data: Samples,
    given: Classifier | None,
    progress: Progress,
    streams: Sequence[np.random.Generator],
) -> Outcome:
    assert data.labels is not None
    classes = np.array(sorted(set(data.labels), key=natural)) if given is None else given.classes
    if {*data.labels} != {*classes}:
        raise InputError("To train on, the samples must have the same classes as the saved model.")
    labels, length = _indices(data.labels, classes), data.values.shape[1]
    fit, scored = _split(keys, data.train, labels, streams[0])
    rows = random_projection(keys.projection, length, streams[0]) if keys.projection else None
    features = Features(rows, keys.normalise)
    if keys.standardise:
        mean = data.values[fit].mean(axis=0)
        spread = data.values[fit].std(axis=0)
        features = Features(rows, keys.normalise, mean, np.where(spread > 0, spread, 1))
    if given:
        features = given.features
        given.predict(data.values[:1])  # refuses samples of another length
    trained = training.train(
        *(data.values[fit], labels[fit], classes, features, keys),
        (job.algo_name, dict(job.algo)),
        given,
        streams[1],
        lambda iteration: common.solved(job, iteration, progress),
    )
    first, last = trained.first, trained.last
    metrics = {
        "incoherence": math.sqrt(squared_norm(overlaps(last.atoms))),
        "atoms_moved": math.sqrt(squared_norm(last.atoms - first.atoms) / len(last.atoms)),
        "objective_start": float(trained.run.trace["objective"][0]),
    }
    about, arrays = common.subject(job, data), last.as_arrays()
    outcome = Outcome(
        run=trained.run,
        seconds=trained.seconds,
        subject=about,
        input_sha256=data.sha256,
        arrays=arrays,
        metrics=metrics,
    )
    if not scored.any():
        return outcome
    at_start = 100 * float(np.mean(first.predict(data.values[scored]) == labels[scored]))
    outcome = dataclasses.replace(outcome, metrics={"accuracy_start": at_start} | metrics)
    return _with_predictions(outcome, data, last, np.flatnonzero(scored))


def _indices(labels: Array, classes: Array) -> Array:
    places = {name: place for place, name in enumerate(classes)}
    return np.array([places.get(name, -1) for name in labels])


def _labelled(job: Job, data: Samples, model: Classifier, progress: Progress) -> Outcome:
    nothing = Iteration(iter([State((model.atoms.T, model.W), math.nan)]))
    about = common.subject(job, data)
    result = common.solved(job, nothing, progress)
    began = clock.now()
    outcome = Outcome(
        run=result, seconds=0.0, subject=about, input_sha256=data.sha256, arrays=model.as_arrays()
    )
    outcome = _with_predictions(outcome, data, model, np.arange(len(data.values)))
    headline = f"Labelled {len(data.values)} samples, in predictions.csv"
    if "accuracy" in outcome.metrics:
        headline += f"; accuracy {outcome.metrics['accuracy']:.2f} %"
    return dataclasses.replace(outcome, headline=headline, seconds=clock.now() - began)


def _with_predictions(outcome: Outcome, data: Samples, model: Classifier, rows: Array) -> Outcome:
    """Add predictions.csv and, where the classes are known, the accuracy and the confusion."""
    predicted = model.predict(data.values[rows])
    classes = model.classes.tolist()
    columns = {
        "sample": [data.names[i] if data.names else str(i + 1) for i in rows],
        "predicted": model.classes[predicted].tolist(),
    }
    answers = {}
    if data.labels is not None:
        columns["true"] = data.labels[rows].tolist()
        true = _indices(data.labels[rows], model.classes)
        if (known := true >= 0).any():
            counts = np.zeros((len(classes),) * 2, int)
            np.add.at(counts, (true[known], predicted[known]), 1)
            answers = common.as_tables(confusion=(counts, Labels(classes, classes)))
            scores = {
                "accuracy": 100 * float(np.trace(counts) / known.sum()),
                "tested": int(known.sum()),
            }
            drawings = {"confusion": functools.partial(models.confusion, counts, classes)}
            outcome = dataclasses.replace(
                outcome, metrics=scores | dict(outcome.metrics), figures=drawings
            )
    lines = zip(*([name, *map(as_text, cells)] for name, cells in columns.items()), strict=True)
    csv.writer(file := io.StringIO(), lineterminator="\n").writerows(lines)
    return dataclasses.replace(
        outcome, answers=answers | {"predictions.csv": encoded(file.getvalue())}
    )
