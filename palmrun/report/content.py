"""What a report holds: tables, figures with their data, and verdicts on a paper's claims."""

import contextlib
import importlib.resources
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from palmrun.report.sweep import MissingError


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    data: pd.DataFrame


@dataclass(frozen=True)
class Plot(Table):
    """`data` is what is plotted, or for pictures where they come from."""

    draw: Callable[[pd.DataFrame], Figure]


@dataclass(frozen=True)
class Claim:
    text: str

    verdict: str
    """One of "holds", "does not hold" and "not tested"."""

    evidence: str


@dataclass
class Content:
    items: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)

    comparison: pd.DataFrame | None = None
    """Our values beside the published ones."""

    faults: list[str] = field(default_factory=list)
    """What could not be made, and why."""

    def table(self, name: str, caption: str, data: pd.DataFrame) -> None:
        self.items.append(Table(name, caption, data))

    def plot(
        self, name: str, caption: str, data: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure]
    ) -> None:
        self.items.append(Plot(name, caption, data, draw))

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """One part that fails costs only itself."""
        try:
            yield
        except Exception as error:
            reason = error if isinstance(error, MissingError) else repr(error)
            self.faults.append(f"{what} could not be made: {reason}.")

    def claim(self, text: str) -> Callable[[Callable[[], tuple[bool, str]]], None]:
        """Decorate a test, which returns whether the claim holds and the figures that show it."""

        def judge(test: Callable[[], tuple[bool, str]]) -> None:
            try:
                holds, evidence = test()
            except Exception as error:
                self.untested(text, str(error) if isinstance(error, MissingError) else repr(error))
            else:
                self.claims.append(Claim(text, "holds" if holds else "does not hold", evidence))

        return judge

    def untested(self, text: str, why: str) -> None:
        self.claims.append(Claim(text, "not tested", f"{why[:1].upper()}{why[1:]}."))

    def compare(self, ours: pd.DataFrame, name: str, value: str) -> pd.DataFrame:
        """Set `ours` beside the published table of this name, with NaN where it has no cell."""
        with (
            importlib.resources.files("palmrun.report") / "published" / f"{name}.csv"
        ).open() as file:
            published = pd.read_csv(file).rename(columns={value: f"published_{value}"})
        both = ours.merge(published, "left", list(published.columns[:-1]), indicator=True)
        is_published = both.pop("_merge") == "both"
        both["difference"] = both[value] - both[f"published_{value}"]
        self.comparison = both[is_published].copy() if is_published.any() else None
        return both
