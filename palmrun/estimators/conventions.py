"""scikit-learn's conventions for seeds, parameter validation and convergence warnings."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from palmrun.core.driver import Result
from palmrun.core.stop import Status
from palmrun.settings import SettingsT, parse_settings


def draw_seed(random_state: Any) -> int:
    """Draw a seed from None, an integer or a `RandomState`."""
    return int(check_random_state(random_state).randint(2**31 - 1))


def validate_parameters(kind: type[SettingsT], estimator: Any) -> SettingsT:
    """Validate and return the estimator's parameters that are fields of `kind`."""
    return parse_settings(kind, {name: getattr(estimator, name) for name in kind.model_fields})


def report_status(run: Result, *, verbose: int = 0, must_converge: bool = False) -> None:
    """Raise, warn or print according to a run's status. Ctrl-C must stop a whole grid search."""
    if run.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if run.status == Status.DIVERGED:
        raise FloatingPointError("The fit diverged. Rescale the data.")
    if verbose:
        print(f"{run.status} after {run.iterations} iterations, objective {run.objective:.6g}")
    if must_converge and run.status == Status.MAX_ITER:
        message = f"The fit had not converged after max_iter={run.iterations} iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
