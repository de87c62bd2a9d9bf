"""A fit's components as they are reported: normalised, sorted by weight, and named."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.data.labels import Labels
from palmrun.data.tables.csv_writer import escape_formula, format_lines
from palmrun.problems.factorisation.model import scale_columns, sum_columns

MAX_SAVED_LABELS = 10  # parts.csv names this many of a component's largest entries
MAX_PRINTED_LABELS = 5  # the same, in the terminal
MAX_PRINTED_LABEL_LENGTH = 24
MAX_PRINTED_COMPONENTS = 10


def compute_weights(factors: Sequence[Array]) -> Array:
    """Return each component's weight: the sum of all its entries."""
    return functools.reduce(np.multiply, map(sum_columns, factors))


def normalise_columns(factors: Blocks) -> Blocks:
    """Make the columns of each factor but the last sum to 1. An unused component becomes zero."""
    sums = np.array([sum_columns(x) for x in factors[:-1]])
    is_used = (sums > 0).all(axis=0) & (sum_columns(factors[-1]) > 0)
    scales = np.divide(1, sums, np.zeros_like(sums), where=is_used)
    return scale_columns(factors, np.vstack([scales, sums.prod(axis=0) * is_used]))


def sort_by_weight(factors: Blocks) -> Blocks:
    """Sort the components by decreasing weight."""
    order = np.argsort(-compute_weights(factors), kind="stable")
    return tuple(x.take(order, axis=1) for x in factors)


def measure_stability(best: Array, others: Sequence[Array]) -> Array:
    """Return each column's mean cosine with its one-to-one match in each of the other fits."""
    from scipy.optimize import linear_sum_assignment

    def to_unit_norm(x: Array) -> Array:
        norms = np.linalg.norm(x.astype(float), axis=0)
        return x / np.where(norms > 0, norms, 1)

    matched = []
    for other in others:
        cosines = to_unit_norm(best).T @ to_unit_norm(other)
        matched.append(cosines[linear_sum_assignment(cosines, maximize=True)])
    return np.mean(matched, axis=0)


def _find_top_labels(column: Array, labels: Sequence[str], count: int) -> list[str]:
    """Return the labels of a column's largest positive entries."""
    return [labels[i] for i in np.argsort(-column, kind="stable")[:count] if column[i] > 0]


@dataclass(frozen=True)
class Components:
    """The factors, with the components' names and stability, and the data's labels."""

    factors: Blocks
    names: list[str]
    labels: Labels
    stability: Array | None = None

    @functools.cached_property
    def fractions(self) -> Array:
        """Each component's fraction of the model's sum."""
        weights = compute_weights(self.factors)
        return weights / (weights.sum() or 1)

    def column_fractions(self) -> Array:
        """Return each component's fraction of each column of a matrix. Scaling has no effect."""
        amounts = (self.factors[1] * sum_columns(self.factors[0])).T
        totals = amounts.sum(axis=0)
        return np.divide(amounts, totals, np.zeros_like(amounts), where=totals > 0)

    def format_table(self) -> bytes:
        """Return parts.csv, which has a row for each component."""
        columns: dict[str, Sequence[object]] = {
            "component": [escape_formula(name) for name in self.names],
            "weight": compute_weights(self.factors).tolist(),
            "share": self.fractions.tolist(),
        }
        if self.stability is not None:
            columns["stability"] = self.stability.tolist()
        for axis, x in enumerate(self.factors):
            labels = self.labels.along(axis)
            if labels:
                title = ("rows", "columns")[axis] if axis < 2 else f"axis_{axis + 1}"
                tops = [_find_top_labels(column, labels, MAX_SAVED_LABELS) for column in x.T]
                columns[f"leading_{title}"] = [escape_formula("; ".join(top)) for top in tops]
        return format_lines([columns, *zip(*columns.values(), strict=True)])

    def format_summary(self) -> list[str]:
        """Return terminal lines for the largest components, if they have labels or a stability."""
        labels = self.labels.rows or self.labels.columns
        if not labels and self.stability is None:
            return []
        x = self.factors[0 if self.labels.rows else 1]
        lines = []
        for k in np.argsort(-self.fractions, kind="stable")[:MAX_PRINTED_COMPONENTS]:
            line = f"{self.names[k]}: {self.fractions[k]:.1%}"
            if self.stability is not None:
                line += f", stability {self.stability[k]:.2f}"
            top = _find_top_labels(x[:, k], labels, MAX_PRINTED_LABELS) if labels else []
            if top:
                line += "; led by " + ", ".join(label[:MAX_PRINTED_LABEL_LENGTH] for label in top)
            lines.append("".join(c if c.isprintable() else " " for c in line))
        remaining = len(self.fractions) - MAX_PRINTED_COMPONENTS
        if remaining > 0:
            lines.append(f"and {remaining} more, in parts.csv")
        return lines
