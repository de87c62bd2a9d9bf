"""The typed options of each built-in algorithm. Their default values are in `conf/algo/`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

from pydantic import Field

from palmrun.settings import Settings
from palmrun.tasks.generic import broadcast_schedule, broadcast_to_blocks

UpdateKind: TypeAlias = Literal["linear", "proximal", "exact", "nested", "greedy", "fixed"]
"""How a method updates one block. "greedy" is orthogonal matching pursuit."""

Weight = Annotated[float, Field(gt=0, le=1e6)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
StepCount = Annotated[int, Field(ge=1, le=10**15)]
Factors = Annotated[list[Annotated[float, Field(ge=1e-12, le=1e12)]], Field(min_length=1)]


class Options(Settings):
    """The `algo.*` keys of one algorithm, and what they imply about its updates.

    A key with a default here exists only on the problems whose `conf/tuned/` file sets it.
    Elsewhere the default describes what the algorithm does, and is not passed to its function.
    """

    update_kinds: ClassVar[tuple[UpdateKind, ...]] = ()
    """One kind for all blocks, or one for each. Empty if it is not known."""

    def keywords(self) -> dict[str, Any]:
        """Return the keyword arguments of the algorithm's function."""
        return self.model_dump(exclude_unset=True)

    def block_updates(self, count: int) -> list[UpdateKind]:
        """Return the kind of update for each of `count` blocks, or [] if it is not known."""
        return broadcast_to_blocks(self.update_kinds, count) if self.update_kinds else []

    def uses(self, *kinds: UpdateKind) -> bool:
        """Whether any block has an update of one of these kinds."""
        return any(kind in self.update_kinds for kind in kinds)

    @property
    def extrapolates(self) -> bool:
        """Whether the option `extrapolation` exists and is set."""
        return bool(getattr(self, "extrapolation", False))

    @property
    def backtracks(self) -> bool:
        """Whether step sizes are found by backtracking."""
        return getattr(self, "lipschitz", None) == "backtracking"

    def with_scaled_weight(self, factor: float) -> Self:
        """Return these options with the proximal weight, if any, multiplied by `factor`."""
        return self

    def with_split_blocks(self, count: int, pieces: int) -> Self:
        """Return the options for the same problem with each of `count` blocks split in `pieces`."""
        return self

    def without(self, *names: str) -> Self:
        """Return these options without some of the keys that only certain problems have."""
        return self.model_validate({k: v for k, v in self.keywords().items() if k not in names})


class UserOptions(Options):
    """The keys of a user's own method, which only its function's signature constrains."""

    values: Mapping[str, Any]

    def keywords(self) -> dict[str, Any]:
        return dict(self.values)

    def without(self, *names: str) -> Self:
        return type(self)(values={k: v for k, v in self.values.items() if k not in names})


class StepOptions(Options):
    """A method that takes prox-linear steps of size 1 / (gamma·L)."""

    update_kinds: ClassVar[tuple[UpdateKind, ...]] = ("linear",)
    gamma: float = Field(ge=1, le=1e6)


class LipschitzOptions(StepOptions):
    """A method that also offers a choice of how L is found."""

    lipschitz: Literal["spectral", "frobenius", "backtracking"]


class InnerStepOptions(LipschitzOptions):
    """A method that can take a growing number of inner steps on a block."""

    s: StepCount
    r: StepCount
    inner: StepCount | None


class PalmOptions(LipschitzOptions):
    warmup: int = Field(0, ge=0)
    slack: float | None = Field(None, ge=0)


class IpalmOptions(LipschitzOptions):
    inertia: float | None = Field(ge=0, lt=1)
    restart: bool


class ApgOptions(LipschitzOptions):
    extrapolation: bool


class IbpgOptions(Options):
    update_kinds = ("linear",)
    gamma: float = Field(ge=1, le=1e6)
    damping: Fraction
    boost: float = Field(ge=0, le=1e6)


class TitanOptions(Options):
    update_kinds = ("linear",)
    kappa: float = Field(gt=1, le=1e6)
    damping: Fraction
    inner: StepCount | None


class BmmeOptions(Options):
    update_kinds = ("linear",)
    delta: Fraction
    shrink: Fraction


class SpringOptions(Options):
    update_kinds = ("linear",)
    estimator: Literal["sarah", "saga"]
    batch: float = Field(ge=1e-9, le=1)
    period: float | None = Field(ge=1)
    gamma: float = Field(ge=1, le=1e6)


class AoAdmmOptions(Options):
    inner: StepCount


class MueOptions(Options):
    max_weight: float = Field(ge=0, le=1)


class NamOptions(InnerStepOptions):
    update_kinds = ("nested",)
    solver: Literal["ag", "vag", "gradient"] = "ag"


class HybridOptions(InnerStepOptions):
    updates: list[Literal["linear", "proximal", "exact", "nested"]] = Field(min_length=1)
    extrapolation: bool
    weight: Weight

    def block_updates(self, count: int) -> list[UpdateKind]:
        return broadcast_to_blocks(self.updates, count)

    def uses(self, *kinds: UpdateKind) -> bool:
        return any(kind in self.updates for kind in kinds)

    def with_scaled_weight(self, factor: float) -> Self:
        return self.model_copy(update={"weight": factor * self.weight})

    def with_split_blocks(self, count: int, pieces: int) -> Self:
        return self.model_copy(update={"updates": _repeat(self.block_updates(count), pieces)})


class PamOptions(Options):
    update_kinds = ("proximal",)
    weight: Weight
    schedule: Factors | Annotated[list[Factors], Field(min_length=1)]
    inner: StepCount | None = None

    def with_scaled_weight(self, factor: float) -> Self:
        return self.model_copy(update={"weight": factor * self.weight})

    def with_split_blocks(self, count: int, pieces: int) -> Self:
        schedule = _repeat(broadcast_schedule(self.schedule, count), pieces)
        return self.model_copy(update={"schedule": schedule})


class Alg2Options(LipschitzOptions):
    update_kinds = ("linear", "proximal")
    warmup: int = Field(ge=0)
    slack: float | None = Field(ge=0)
    weight: Weight


class Alg3Options(StepOptions):
    update_kinds = ("proximal", "linear")
    weight: Weight


class KsvdOptions(Options):
    update_kinds = ("greedy", "exact")
    update: Literal["approximate", "svd"]


class DctOptions(Options):
    update_kinds = ("greedy", "fixed")


class ExactOptions(Options):
    """A method without keys that minimises exactly over each block."""

    update_kinds = ("exact",)


class FixedOptions(Options):
    """A method without keys whose answer is the problem's default start."""

    update_kinds = ("fixed",)


class HalsOptions(Options):
    update_kinds = ("exact",)
    extrapolation: bool
    sweeps: int | None = Field(ge=1)


class AdmOptions(Options):
    weight: Weight


class SklearnOptions(Options):
    solver: Literal["auto", "cd", "mu"]


def _repeat(items: Sequence[Any], times: int) -> list[Any]:
    return [item for item in items for _ in range(times)]
