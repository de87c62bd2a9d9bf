"""The `report.*` keys. None of them affects a job."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.settings import Settings, parse_settings, unknown_name_error


class ReportOptions(Settings):
    """The validated `report.*` keys, which conf/config.yaml describes."""

    cost: str = Field(pattern=r"^\w+$")  # it becomes part of a file's name
    metric: str = Field(min_length=1)
    maximise: bool | None
    width: float | None = Field(ge=2, le=30)
    style: str | None


def report_options(given: Mapping[str, Any] | None = None) -> ReportOptions:
    """Return the validated options, with the defaults for those that are not `given`."""
    default_values = defaults.read("config")["report"]
    for name in (given or {}).keys() - default_values.keys():
        raise unknown_name_error(
            "key", f"report.{name}", (f"report.{key}" for key in default_values)
        )
    return parse_settings(ReportOptions, default_values | dict(given or {}), "report.")


def style_parameters(style: str | None) -> dict[str, Any]:
    """Return the Matplotlib parameters of a style, which is a name or a file."""
    if style in (None, "default"):
        return {}
    import matplotlib
    import matplotlib.style

    file = user_path(str(style))
    with matplotlib.rc_context():
        before: dict[Any, Any] = dict(matplotlib.rcParams.copy())
        try:
            matplotlib.style.use(file if file.is_file() else str(style))
        except (OSError, ValueError):
            names = (name for name in matplotlib.style.available if not name.startswith("_"))
            error = unknown_name_error("file or Matplotlib style", str(style), names)
            raise InputError(f"report.style: {error}") from None
        after: dict[Any, Any] = dict(matplotlib.rcParams.copy())
    return {key: value for key, value in after.items() if key != "backend" and value != before[key]}
