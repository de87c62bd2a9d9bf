"""A sweep's table, with one row per job."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from palmrun.data.tables import as_text

OUTCOME = ("status", "iterations", "objective", "stationarity", "seconds")


def summarise(records: Mapping[str, Mapping[str, Any]], keys: Sequence[str]) -> pd.DataFrame:
    """Tabulate result.json records, given by folder: `keys`, then the outcome, then the metrics."""
    rows = [
        {"job": folder}
        | {key: _setting(record["config"], key) for key in keys}
        | {name: record[name] for name in OUTCOME}
        | record["metrics"]
        for folder, record in records.items()
    ]
    table = pd.DataFrame(rows, dtype=object)
    table["error"] = [record["error"] for record in records.values()]
    return table


def as_csv(table: pd.DataFrame) -> bytes:
    """Write a table so that a spreadsheet takes none of its text for a formula."""
    cells = [
        [as_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in table.itertuples(index=False)
    ]
    safe = pd.DataFrame(cells, columns=table.columns, dtype=object)
    return safe.to_csv(index=False).encode(errors="backslashreplace")


def _setting(config: Any, key: str) -> Any:
    """Look up a dotted key. A group, such as `algo`, gives its name."""
    for part in key.split("."):
        config = config.get(part) if isinstance(config, dict) else None
    return config.get("name", json.dumps(config)) if isinstance(config, dict) else config
