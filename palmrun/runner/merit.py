"""What a job returns to a sweeper that searches, such as Optuna's."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from palmrun.core.stop import Status
from palmrun.errors import InputError
from palmrun.report.results import FINISHED_STATUSES
from palmrun.warning_codes import Code

Merit: TypeAlias = float | list[float] | None


def is_optuna(sweeper: Mapping[str, Any]) -> bool:
    """Whether this section of Hydra's config selects its Optuna sweeper."""
    return "optuna" in str(sweeper.get("_target_")).lower()


def _to_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def check_directions(merit: Any, sweeper: Mapping[str, Any]) -> None:
    """Refuse an Optuna search unless `merit` names a value for each of its directions."""
    directions = len(_to_list(sweeper.get("direction")))
    if is_optuna(sweeper) and len(_to_list(merit)) != directions:
        raise InputError(
            f"hydra.sweeper.direction has {directions} direction(s), so merit must name as many "
            "values, as in 'merit=[objective,solver_seconds]' for two."
        )


def read_merit(record: Mapping[str, Any], merit: Any, sweeper: Mapping[str, Any]) -> Merit:
    """Return the values that `merit` names, or what tells the sweeper that the job failed.

    Optuna counts any number as a complete trial, and None as a failed one. Another sweeper gets
    the worst value.
    """
    values: list[Any] = []
    if record.get("status") in FINISHED_STATUSES and record["status"] != Status.DIVERGED:
        available = {**record, **record["metrics"]}
        values = [available.get(str(name)) for name in _to_list(merit)]
        codes = record.get("warning_codes", [])
        if is_optuna(sweeper) and Code.UNKNOWN_MERIT in codes:  # the search would be blind
            raise InputError(f"{record['warnings'][codes.index(Code.UNKNOWN_MERIT)]}.")
    if values and all(isinstance(value, int | float) for value in values):
        return values if len(values) > 1 else values[0]
    if is_optuna(sweeper):
        return None
    return -math.inf if "maximize" in str(sweeper.get("direction")) else math.inf
