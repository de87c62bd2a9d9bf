"""A fit's parts as its owner reads them: on one scale, in order of weight, with their names."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.data.labels import Labels
from palmrun.data.tables.csv_writer import as_text, format_lines
from palmrun.problems.factorisation.model import column_sums, rescaled

LEADING, SHOWN_LEADING, SHOWN_PARTS = 10, 5, 10
UNSTABLE = 0.9  # a mean cosine


def weights(factors: Sequence[Array]) -> Array:
    """Return the sum of all the entries of each component."""
    return functools.reduce(np.multiply, map(column_sums, factors))


def on_common_scale(factors: Blocks) -> Blocks:
    """Make the columns of each factor but the last sum to 1. An empty component becomes zero."""
    sums = np.array([*map(column_sums, factors[:-1])])
    is_used = (sums > 0).all(axis=0) & (column_sums(factors[-1]) > 0)
    scales = np.divide(1, sums, np.zeros_like(sums), where=is_used)
    return rescaled(factors, np.vstack([scales, sums.prod(axis=0) * is_used]))


def by_weight(factors: Blocks) -> Blocks:
    """Put the heaviest component first."""
    order = np.argsort(-weights(factors), kind="stable")
    return tuple(x.take(order, axis=1) for x in factors)


def stability(best: Array, others: Sequence[Array]) -> Array:
    """Return each column's mean cosine with its match in the other fits, matched one to one."""
    from scipy.optimize import linear_sum_assignment

    def unit(x: Array) -> Array:
        lengths = np.linalg.norm(x.astype(float), axis=0)
        return x / np.where(lengths > 0, lengths, 1)

    tables = [unit(best).T @ unit(other) for other in others]
    return np.mean([each[linear_sum_assignment(each, maximize=True)] for each in tables], axis=0)


def leading(column: Array, names: Sequence[str], count: int) -> list[str]:
    """Return the names of a column's largest entries."""
    return [names[i] for i in np.argsort(-column, kind="stable")[:count] if column[i] > 0]


@dataclass(frozen=True)
class Parts:
    """The factors, each with a column for each component, and what is known of them."""

    factors: Blocks
    names: list[str]
    labels: Labels
    stability: Array | None = None

    @functools.cached_property
    def shares(self) -> Array:
        """Each component's share of the model's sum."""
        totals = weights(self.factors)
        return totals / (totals.sum() or 1)

    def column_shares(self) -> Array:
        """Return each component's share of each column of a matrix, whatever their scales."""
        amounts = (self.factors[1] * column_sums(self.factors[0])).T
        totals = amounts.sum(axis=0)
        return np.divide(amounts, totals, np.zeros_like(amounts), where=totals > 0)

    def table(self) -> bytes:
        """Return parts.csv, which has a line for each."""
        columns: dict[str, Sequence[object]] = {
            "component": [*map(as_text, self.names)],
            "weight": weights(self.factors).tolist(),
            "share": self.shares.tolist(),
        }
        if self.stability is not None:
            columns["stability"] = self.stability.tolist()
        for axis, x in enumerate(self.factors):
            if names := self.labels.along(axis):
                title = ("rows", "columns")[axis] if axis < 2 else f"axis_{axis + 1}"
                leaders = ("; ".join(leading(column, names, LEADING)) for column in x.T)
                columns[f"leading_{title}"] = [*map(as_text, leaders)]
        return format_lines([columns, *zip(*columns.values(), strict=True)])

    def lines(self) -> list[str]:
        """Describe the heaviest for the terminal, if there is more to say than their shares."""
        names, shares = self.labels.rows or self.labels.columns, self.shares
        if not names and self.stability is None:
            return []
        x, lines = self.factors[0 if self.labels.rows else 1], []
        for k in np.argsort(-shares, kind="stable")[:SHOWN_PARTS]:
            line = f"{self.names[k]}: {shares[k]:.1%}"
            line += "" if self.stability is None else f", stability {self.stability[k]:.2f}"
            leaders = [
                name[:24] for name in leading(x[:, k], names or [], SHOWN_LEADING * bool(names))
            ]
            line += f"; led by {', '.join(leaders)}" if leaders else ""
            lines.append("".join(c if c.isprintable() else " " for c in line))
        more = len(shares) - SHOWN_PARTS
        return lines + [f"and {more} more, in parts.csv"] * (more > 0)
