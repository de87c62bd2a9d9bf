"""Predicted classes, with their accuracy, confusion matrix and table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.samples import Samples
from palmrun.data.tables.csv_writer import escape_formula, format_lines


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
        true = class_indices(self.samples.labels[self.rows], self.classes)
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

    def to_csv(self) -> bytes:
        """Return a table of each sample's name, predicted class and, if known, true class."""
        names = self.samples.names
        columns = {
            "sample": [names[row] if names else str(row + 1) for row in self.rows],
            "predicted": self.classes[self.predicted].tolist(),
        }
        if self.samples.labels is not None:
            columns["true"] = self.samples.labels[self.rows].tolist()
        cells = ([name, *map(escape_formula, values)] for name, values in columns.items())
        return format_lines(zip(*cells, strict=True))


def class_indices(labels: Array, classes: Array) -> Array:
    """Return the index of each label in `classes`, or -1 if it is not there."""
    indices = {name: index for index, name in enumerate(classes)}
    return np.array([indices.get(name, -1) for name in labels], int)
