"""What a report holds: tables, figures with their data, and verdicts on a paper's claims."""

import contextlib
import importlib.resources
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from palmrun.report.sweep import MissingError
from palmrun.report.verdicts import UNTESTED, Judged, Verdict


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    data: pd.DataFrame

    display: pd.DataFrame | None = field(default=None, kw_only=True)
    """The table as people read it, if that differs from the `data` of its CSV file."""

    section: str = field(default="", kw_only=True)

    @property
    def shown(self) -> pd.DataFrame:
        return self.data if self.display is None else self.display


@dataclass(frozen=True)
class Plot(Table):
    """`data` is what is plotted, or for pictures where they come from."""

    draw: Callable[[pd.DataFrame], Figure]


@dataclass(frozen=True)
class Claim:
    """One sentence of a source, in our words."""

    text: str
    verdict: Verdict
    evidence: str

    source: str
    """Where the sentence is."""

    shown_in: str
    """The name of the figure or the table that shows it."""


@dataclass(frozen=True)
class Finding:
    """Something that the run shows and the source does not say."""

    text: str
    shown_in: str


@dataclass
class Content:
    items: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    comparison: pd.DataFrame | None = None
    """Our values beside the published ones."""

    faults: list[str] = field(default_factory=list)
    """What could not be made for want of jobs."""

    errors: list[str] = field(default_factory=list)
    """What could not be made for any other reason."""

    summary: list[str] = field(default_factory=list)
    """The sentences with which the comparison opens."""

    caveats: list[str] = field(default_factory=list)
    """What the comparison leaves out, and where it is not fair."""

    section: str = "analysis"
    """The part of the page to which new items belong."""

    def table(
        self, name: str, caption: str, data: pd.DataFrame, display: pd.DataFrame | None = None
    ) -> None:
        self.items.append(Table(name, caption, data, display=display, section=self.section))

    def plot(
        self, name: str, caption: str, data: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure]
    ) -> None:
        self.items.append(Plot(name, caption, data, draw, section=self.section))

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """One part that fails costs only itself."""
        try:
            yield
        except MissingError as error:
            self.faults.append(f"{what} could not be made: {error}.")
        except Exception as error:
            self.errors.append(f"{what} could not be made, through an error: {error!r}.")

    def claim(
        self, source: str, text: str, shown_in: str
    ) -> Callable[[Callable[[], Judged]], None]:
        """Decorate a claim's test. Missing jobs leave it untested; an error gives no verdict."""

        def judge(test: Callable[[], Judged]) -> None:
            with self.attempt(f"The verdict on {source}"):
                try:
                    verdict, evidence = test()
                except MissingError as error:
                    verdict, evidence = UNTESTED, f"{str(error)[:1].upper()}{str(error)[1:]}."
                self.claims.append(Claim(text, verdict, evidence, source, shown_in))

        return judge

    def finding(self, shown_in: str) -> Callable[[Callable[[], str | None]], None]:
        """Decorate a function that says what was found, or returns None if nothing was."""

        def note(look: Callable[[], str | None]) -> None:
            with self.attempt("A finding"), contextlib.suppress(MissingError):
                if text := look():
                    self.findings.append(Finding(text, shown_in))

        return note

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
