"""What scikit-learn's users expect of every estimator: its seeds, its errors and its warnings."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from palmrun.core.driver import Result
from palmrun.core.stop import Status
from palmrun.settings import Kind, parse


def seed_of(random_state: Any) -> int:
    """Draw a seed from None, an integer or a `RandomState`."""
    return int(check_random_state(random_state).randint(2**31 - 1))


def checked(kind: type[Kind], estimator: Any) -> Kind:
    """Return those of an estimator's arguments that `kind` knows, or say which one is wrong."""
    return parse(kind, {name: getattr(estimator, name) for name in kind.model_fields})


def conclude(run: Result, *, verbose: int = 0, must_converge: bool = False) -> None:
    """Pass on how a run ended. Ctrl-C must stop a search, and not only one of its fits."""
    if run.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if run.status == Status.DIVERGED:
        raise FloatingPointError("The fit diverged. Rescale the data.")
    if verbose:
        print(f"{run.status} after {run.iterations} iterations, objective {run.objective:.6g}")
    if must_converge and run.status == Status.MAX_ITER:
        message = f"The fit had not converged after max_iter={run.iterations} iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
