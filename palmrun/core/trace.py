"""The trace of a run, built up one state at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.iteration import State
from palmrun.core.meter import COUNTS
from palmrun.errors import InputError

SHADOWED_PREFIX = "palmrun_"  # the prefix of a built-in column whose name a user's column has taken
RESERVED_COLUMNS = ("iteration", "seconds", "objective", "step_norm", "stationarity")


def validate_trace_columns(columns: Any, source: str) -> dict[str, float]:
    """Return a user's trace columns as numbers. A value that is a function is called."""
    if not isinstance(columns, Mapping):
        raise InputError(f"{source} must give a dictionary of trace columns.")
    validated = {}
    for name, entry in columns.items():
        value = np.asarray(entry() if callable(entry) else entry)
        if name in RESERVED_COLUMNS:
            raise InputError(f"{source} gives the trace column '{name}', which is reserved.")
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(f"{source} must give one number for the trace column '{name}'.")
        validated[str(name)] = float(value.item()) if value.dtype.kind == "f" else int(value.item())
    return validated


class Trace:
    """Collects a row for each state, and the rows that a compiled loop reports in batches."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self._batches: list[dict[str, Array]] = []
        self._user_columns: set[str] = set()
        self._measures: list[dict[str, float]] = []  # the counts and the infeasibility of each row
        self.has_left_constraints = False

    def append(self, state: State, seconds: float, counts: Mapping[str, float] | None) -> int:
        """Add a state's row, and return its iteration number."""
        if state.iteration is not None:
            k = state.iteration
        elif self.rows:
            k = self.rows[-1]["iteration"] + 1
        else:
            k = 0
        # The row is added last, so that Ctrl-C cannot leave it without its measures.
        self._measures.append({**(counts or {}), "infeasibility": state.infeasibility})
        if state.passed:
            count = len(state.passed["objective"])
            times = np.linspace(self.rows[-1]["seconds"], seconds, count + 2)[1:-1]
            self._batches.append(
                {"iteration": k + np.arange(count), "seconds": times, **state.passed}
            )
            k += count
        self.rows.append(
            {
                "iteration": k,
                "seconds": seconds,
                "objective": state.objective,
                "step_norm": state.step_norm,
            }
        )
        if k > 0 and state.infeasibility > 0:
            self.has_left_constraints = True
        self.extend_row(state.extras)
        return k

    def extend_row(self, columns: Mapping[str, Any]) -> None:
        """Add a method's or an observer's columns to the last row."""
        self.rows[-1].update(columns)
        self._user_columns.update(columns)

    def last_row(self) -> dict[str, Any]:
        """Return the last row with every column that it has so far."""
        measures = self._measures[-1]
        return self.rows[-1] | {name: measures[key] for key, name in self._measure_names().items()}

    def _measure_names(self) -> dict[str, str]:
        """Return the column name of each measure that this run has."""
        keys = [key for key in COUNTS if key in self._measures[-1]]
        if self.has_left_constraints:
            keys.append("infeasibility")
        return {key: SHADOWED_PREFIX + key if key in self._user_columns else key for key in keys}

    def columns(self) -> dict[str, Array]:
        """Return an array for each column, with NaN where it was not measured."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        table = {name: np.array([row.get(name, np.nan) for row in self.rows]) for name in names}
        for key, name in self._measure_names().items():
            table[name] = np.array(
                [measures.get(key, 0) for measures in self._measures[: len(self.rows)]]
            )
        if not self._batches:
            return table
        for name, column in table.items():
            batched = [
                batch.get(name, np.full(len(batch["iteration"]), np.nan)) for batch in self._batches
            ]
            table[name] = np.concatenate([column, *batched])
        order = np.argsort(table["iteration"], kind="stable")
        return {name: column[order] for name, column in table.items()}
