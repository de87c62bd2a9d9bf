"""What a report holds: tables, figures with their data, and verdicts on a paper's claims."""

import contextlib
import importlib.resources
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from palmrun.report.sweep import MissingResultsError
from palmrun.report.verdicts import UNTESTED, Judgement, Verdict

OMITTED_PART = "could not be made"  # in every message on a part that is missing from a report


@dataclass(frozen=True)
class Table:
    """A table of a report. `name` is the stem of its files."""

    name: str
    caption: str
    data: pd.DataFrame

    display: pd.DataFrame | None = field(default=None, kw_only=True)
    """The table formatted for display, if that differs from the `data` of its CSV file."""

    section: str = field(default="", kw_only=True)

    @property
    def displayed(self) -> pd.DataFrame:
        return self.data if self.display is None else self.display


@dataclass(frozen=True)
class Plot(Table):
    """A figure. `data` holds the plotted points or, for images, the jobs that they come from."""

    draw: Callable[[pd.DataFrame], Figure]


@dataclass(frozen=True)
class PaperClaim:
    """A paraphrased claim of a source, with the verdict on it."""

    text: str
    verdict: Verdict
    evidence: str

    source: str
    """Where the source makes the claim."""

    shown_in: str
    """The name of the figure or the table that holds the evidence."""


@dataclass(frozen=True)
class Finding:
    """Something that the run shows and the source does not say."""

    text: str
    shown_in: str


@dataclass
class Content:
    """Everything that a report shows, to which each analysis adds its part."""

    items: list[Table] = field(default_factory=list)
    claims: list[PaperClaim] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    comparison: pd.DataFrame | None = None
    """Our values beside the published ones."""

    faults: list[str] = field(default_factory=list)
    """Messages on the parts that were omitted because results are missing."""

    errors: list[str] = field(default_factory=list)
    """Messages on the parts that were omitted because of an error."""

    summary: list[str] = field(default_factory=list)
    """The sentences with which the comparison opens."""

    caveats: list[str] = field(default_factory=list)
    """What the comparison leaves out, and where it is not fair."""

    section: str = "analysis"
    """The part of the page to which new items belong."""

    def add_table(
        self, name: str, caption: str, data: pd.DataFrame, display: pd.DataFrame | None = None
    ) -> None:
        self.items.append(Table(name, caption, data, display=display, section=self.section))

    def add_plot(
        self, name: str, caption: str, data: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure]
    ) -> None:
        self.items.append(Plot(name, caption, data, draw, section=self.section))

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Record an exception in the block as a message, so that the rest of the report is made."""
        try:
            yield
        except MissingResultsError as error:
            self.faults.append(f"{what} {OMITTED_PART}: {error}.")
        except Exception as error:
            self.errors.append(f"{what} {OMITTED_PART} because of an error: {error!r}.")

    def claim(
        self, source: str, text: str, shown_in: str
    ) -> Callable[[Callable[[], Judgement]], None]:
        """Decorate a claim's test. Missing jobs leave it untested; an error gives no verdict."""

        def register(test: Callable[[], Judgement]) -> None:
            with self.attempt(f"The verdict on {source}"):
                try:
                    verdict, evidence = test()
                except MissingResultsError as error:
                    reason = str(error)
                    verdict = UNTESTED
                    evidence = f"{reason[:1].upper()}{reason[1:]}."
                self.claims.append(PaperClaim(text, verdict, evidence, source, shown_in))

        return register

    def finding(self, shown_in: str) -> Callable[[Callable[[], str | None]], None]:
        """Decorate a function that says what was found, or returns None if nothing was."""

        def register(describe: Callable[[], str | None]) -> None:
            with self.attempt("A finding"), contextlib.suppress(MissingResultsError):
                if text := describe():
                    self.findings.append(Finding(text, shown_in))

        return register

    def compare_with_published(self, ours: pd.DataFrame, name: str, value: str) -> pd.DataFrame:
        """Join `ours` with the published table `name`, and keep the matches as `comparison`.

        The result gains the published `value` and the difference, which are NaN for other rows.
        """
        path = importlib.resources.files("palmrun.report") / "published" / f"{name}.csv"
        with path.open() as file:
            published = pd.read_csv(file).rename(columns={value: f"published_{value}"})
        joined = ours.merge(published, how="left", on=list(published.columns[:-1]), indicator=True)
        is_published = joined.pop("_merge") == "both"
        joined["difference"] = joined[value] - joined[f"published_{value}"]
        self.comparison = joined[is_published].copy() if is_published.any() else None
        return joined
