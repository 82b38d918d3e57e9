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
    min: float | None = None  # the least allowed
    max: float | None = None  # the most allowed

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Window(Section):
    der: str | None = None  # by default, every DER
    after_s: NonNegativeFloat = 0.0  # when the window begins
    until_s: PositiveFloat | None = None  # when it ends; by default, with the run


class Band(Bounds, Window):
    """A quantity stays within its bounds throughout the window: at every running DER, or at another part."""

    # "load_voltage_pu" is judged at every load, "shed_pct" at every load with shedding, "soc_pct" at every battery,
    # "closed" (0 or 1) at every breaker, and the rest at every running DER.
    quantity: Literal[
        "frequency_hz", "voltage_pu", "loading_pu", "p_kw", "q_kvar", "load_voltage_pu", "shed_pct", "soc_pct", "closed"
    ]
    at: str | None = None  # picks one load, diesel set, PV, grid, breaker or battery instead

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.der and (self.at or self.quantity in ("load_voltage_pu", "shed_pct", "closed")):
            raise ValueError("der names a DER, and at any other part of the plant; give the one that has the quantity")
        return self

    def misfits(self, spec: PlantSpec) -> Iterator[str]:
        """What is wrong with `at` on this plant."""
        sources = [source.name for source in (*spec.diesels, *spec.pvs)]
        grid = [grid.name for grid in spec.grids] or ["grid"]  # a grid-tie fault brings one
        names = {
            "voltage_pu": spec.names("load"),
            "load_voltage_pu": spec.names("load"),
            "shed_pct": [load.name for load in spec.loads if load.shedding],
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

    max_jump_pu: PositiveFloat  # in P or Q, within 10 ms


class Limits(Section):
    """Every run checks that the controller raised no exception, and that each setpoint was finite and within limits.

    Any metric can be a key too, as `NAME = 0.02` for the most allowed, or `NAME = { min = 0.9, max = 1.1 }`. One that
    cannot be measured fails.
    """

    # Every DER stays within what category III of IEEE 1547-2018 must ride through: never above 1.2 pu or outside 57 to
    # 61.8 Hz, and for less than 12 s above 1.1 pu, 20 s below 0.88 pu, 10 s below 0.7 pu, 1 s below 0.5 pu and 299 s
    # outside 58.8 to 61.2 Hz.
    # Frequencies are scaled by 5/6 at 50 Hz. Above 1.1 pu and below 0.5 pu a real inverter may also stop its current
    # without tripping. The plant's DERs do not, so the check says when one went there. This is no test of compliance.
    ieee_1547: bool = False
    # Each DER's mean voltage in the last 2 s is within 0.95 to 1.05 pu, which is range A of ANSI C84.1. For the loads,
    # limit `steady_load_voltage_min_pu`.
    ansi_range_a: bool = False
    # No DER stays beyond a default trip setting of that category, unless it does on droop alone too: above 1.2 pu for
    # 0.16 s or 1.1 pu for 13 s, below 0.5 pu for 2 s or 0.88 pu for 21 s, outside 56.5 to 62 Hz for 0.16 s or 58.5 to
    # 61.2 Hz for 300 s. Nothing else is compared.
    no_worse_than_droop: bool = False
    no_harm: bool = False  # the run is no worse than on droop alone, within stated margins
    bands: tuple[Band, ...] = Field((), alias="band", max_length=MAX_CHECKS)  # bounds on a quantity
    bumpless: tuple[Bumpless, ...] = Field((), max_length=MAX_CHECKS)  # bounds on the setpoints' jumps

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
    """Something that the controller must do, or with `absent` must not do. A list of names means any of them.

    Modes and events come from the controller's log. With none, or an outside one, they are listed as not judged.
    """

    # A mode, or "stopped" while no controller runs.
    mode: Annotated[tuple[Literal[MODES], ...], BeforeValidator(_listed)] = ()  # type: ignore[valid-type]
    # An event.
    event: Annotated[tuple[Literal[EVENTS], ...], BeforeValidator(_listed)] = ()  # type: ignore[valid-type]
    no_writes: bool = False  # no inverter gets a write of any kind, in the window of `absent`
    reverted: bool = False  # every inverter is on its own setpoints
    der: str | None = None  # the one DER that `event` or `reverted` is about
    # It holds at some time after this. By default that is `event_s` for a reaction time, `control_start_s` for an
    # event, and otherwise 0.
    after_s: NonNegativeFloat | None = None
    within_s: NonNegativeFloat | None = None  # it holds within this reaction time
    until_s: PositiveFloat | None = None  # it holds throughout until this, from `after_s` or the reaction
    absent: bool = False  # it holds at no time from `after_s` plus `within_s` to `until_s` or the end
    at_end: bool = False  # it holds at the end of the run; with `absent`, not then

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
