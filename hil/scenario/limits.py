"""A scenario's `[limits]` and `[[expect]]` tables: what it is judged against."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, create_model, model_validator

from akooc._files.hints import nearest
from akooc._files.toml import Section
from edge.site.events import EventName, Mode
from hil.metrics.figures import METRICS
from hil.plant.spec import PlantSpec

MAX_CHECKS = 1000  # in each list

STOPPED = "stopped"  # the bench's word for the mode of a controller that is not running
MODES = (*(mode.value for mode in Mode), STOPPED)
EVENTS = tuple(event.value for event in EventName)


class Bounds(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Window(Section):
    der: str | None = None  # None: every DER
    after_s: NonNegativeFloat = 0.0
    until_s: PositiveFloat | None = None  # None: the end of the run


class Band(Bounds, Window):
    """A quantity stays within its bounds throughout the window: at every running DER, or at another part."""

    quantity: Literal[
        "frequency_hz", "voltage_pu", "loading_pu", "p_kw", "q_kvar", "load_voltage_pu", "soc_pct", "closed"
    ]
    at: str | None = None  # a load, diesel set, PV, grid, breaker or battery

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.der and (self.at or self.quantity in ("load_voltage_pu", "closed")):
            raise ValueError("der names a DER, and at any other part of the plant; give the one that has the quantity")
        return self

    def misfits(self, spec: PlantSpec) -> Iterator[str]:
        """What is wrong with `at` on this plant."""
        sources = [source.name for source in (*spec.diesels, *spec.pvs)]
        grid = [grid.name for grid in spec.grids] or ["grid"]  # a grid-tie fault brings one
        names = {
            "voltage_pu": spec.names("load"),
            "load_voltage_pu": spec.names("load"),
            "loading_pu": sources,
            "p_kw": sources + grid,
            "q_kvar": sources + grid,
            "soc_pct": spec.names("der"),
            "closed": [*spec.breakers, *grid],
        }.get(self.quantity, [])
        if self.at is not None and self.at not in names:
            hint = "; for a DER, write der" if self.at in spec.names("der") else nearest(self.at, names)
            yield f"at: nothing named '{self.at}' has {self.quantity}{hint}"


class Bumpless(Window):
    """No setpoint moves by more than this share of its DER's rating at once."""

    max_jump_pu: PositiveFloat


class Limits(Section):
    ieee_1547: bool = False
    ansi_range_a: bool = False
    no_worse_than_droop: bool = False
    no_harm: bool = False
    bands: tuple[Band, ...] = Field((), alias="band", max_length=MAX_CHECKS)
    bumpless: tuple[Bumpless, ...] = Field((), max_length=MAX_CHECKS)

    @property
    def metrics(self) -> dict[str, Bounds]:
        return {name: bounds for name in METRICS if (bounds := getattr(self, name, None))}


def _bounds(value: Any) -> Any:
    if isinstance(value, bool | str | list):
        if value is False:
            return None
        raise ValueError("give a number, which is the most allowed, or a table such as { min = 0.9, max = 1.1 }")
    return {"max": value} if isinstance(value, int | float) else value


_METRIC_KEYS: dict[str, Any] = dict.fromkeys(METRICS, (Annotated[Bounds | None, BeforeValidator(_bounds)], None))
LimitsTable = create_model("LimitsTable", __base__=Limits, __module__=__name__, **_METRIC_KEYS)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class Expect(Section):
    """Something that the controller must do, or with `absent` must not do. A list of names means any of them."""

    mode: Annotated[tuple[Literal[MODES], ...], BeforeValidator(_listed)] = ()  # type: ignore[valid-type]
    event: Annotated[tuple[Literal[EVENTS], ...], BeforeValidator(_listed)] = ()  # type: ignore[valid-type]
    no_writes: bool = False
    reverted: bool = False
    der: str | None = None
    after_s: NonNegativeFloat | None = None
    within_s: NonNegativeFloat | None = None
    until_s: PositiveFloat | None = None
    absent: bool = False
    at_end: bool = False

    def start_s(self, event_s: float, control_start_s: float) -> float:
        """When its clock starts, given the scenario's times."""
        if self.after_s is not None:
            return self.after_s
        if self.within_s is not None:
            return event_s
        return control_start_s if self.event else 0.0  # at start-up, every device is missing for a moment

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not (self.mode or self.event or self.no_writes or self.reverted):
            raise ValueError("give at least one of mode, event, no_writes and reverted")
        if self.at_end and (self.after_s, self.within_s, self.until_s) != (None, None, None):
            raise ValueError("at_end takes no after_s, within_s or until_s")
        if self.no_writes and (self.absent or self.at_end or self.der):
            raise ValueError("no_writes covers every DER over a window, so it takes no absent, at_end or der")
        if self.der and not (self.event or self.reverted):
            raise ValueError("der goes with event or reverted; the mode is the whole site's")
        return self
