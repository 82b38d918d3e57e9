"""Where a site file says that things are measured, and its gensets, load buses and tie."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, StringConstraints, model_validator

from akooc._files.toml import Section
from edge.site.signals import RunningBit

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100)]
Governor = Literal["droop", "isochronous", "base-load"]
Regulator = Literal["droop", "constant-voltage", "constant-var"]
AXES = ("frequency", "voltage")


class Measurement(Section):
    """Give `meter` alone, or `pmu` with its channels."""

    meter: str | None = None  # the name of a `[[meter]]`
    pmu: str | None = None  # the name of a `[[pmu]]`
    station: str | None = None  # needed if the stream has several, as a concentrator's does
    voltage: tuple[str, ...] = ()  # one positive-sequence channel, or phases A, B and C, line to neutral
    # likewise, positive outwards; without it, P and Q come from the inverter, more slowly
    current: tuple[str, ...] = ()
    voltage_ratio: PositiveFloat = 1.0  # multiplies what the PMU sends; 0.57735 for line-to-line channels
    current_ratio: PositiveFloat = 1.0  # the same for the current
    reverse_current: bool = False  # for current transformers that face into the DER
    voltage_shift_deg: float = Field(0.0, ge=-360, le=360)  # added to its angles; -30 for line-to-line channels
    current_shift_deg: float = Field(0.0, ge=-360, le=360)  # the same for the current

    @property
    def own(self) -> bool:
        """It names nothing, as for a DER that runs on its inverter's readings."""
        return self.pmu is None and self.meter is None

    @property
    def has_power(self) -> bool:
        return self.pmu is None or bool(self.current)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key, field in Measurement.model_fields.items() if getattr(self, key) != field.default]
        if self.meter is not None and given != ["meter"]:
            raise ValueError(f"give meter alone, without {', '.join(given[1:])}; its corrections go in its [[meter]]")
        if self.own and given:
            raise ValueError(f"pmu: missing; {', '.join(given)} can be given only for a PMU")
        if self.pmu is not None and (len(self.voltage) not in (1, 3) or len(self.current) not in (0, 1, 3)):
            raise ValueError("voltage and current each name one positive-sequence channel or three phases")
        return self


class FrequencySource(Measurement):
    """It must always be in the same island as the DER. No cycle waits for it."""

    # Nominal where it measures, line to line. By default, that of what it is the `measurement` of, or else of the DER.
    voltage_v: float | None = Field(None, ge=50, le=1e6)

    @property
    def name(self) -> str:
        """The same for all DERs that name this source."""
        return " ".join(filter(None, (self.meter, self.pmu, self.station, *self.voltage, "(frequency)")))

    def is_at(self, other: Measurement) -> bool:
        return all(getattr(self, key) == getattr(other, key) for key in ("meter", "pmu", "station", "voltage"))


class Place(Section):
    name: Name  # its name in events
    voltage_v: float = Field(ge=50, le=1e6)  # nominal, line to line
    # A DER that is always in the same island. Without one, this table is not used during a split.
    beside: Name | None = None


class Meter(Place):
    """A measurement that belongs to no DER.

    No cycle waits for it. Its samples are screened, recorded and replayed, but no second source checks them.
    `akooc check` finds only a gross error.
    """

    measurement: Measurement  # its meter, or its PMU and channels


class GensetMeter(Meter):
    rating_kva: float


class Genset(Section):
    """A source that the controller does not command, and that may hold the frequency or the voltage.

    While it holds one, or may be holding it, that axis is left to it. It counts as running unless its `running` bit or
    its measurement shows it stopped, and neither shows it running. Under 1 % of its rated current is stopped.

    The load limits act only on a measured set with `governor = "droop"`. Control then starts from the frequency that it
    finds. Below 5 % load the controller acts at once, and below the minimum after 2 s. Full batteries come before the
    minimum load, and reverse power comes before both. A set that does not take load as the frequency falls, as while
    it ramps off, is left to do so.
    """

    name: Name  # its name in events
    rating_kva: float = Field(ge=0.1, le=1e6)  # the set's rating
    # "isochronous" holds the frequency. If the key is left out, the set is taken to hold it. Leave it out for a set
    # that is switched between isochronous and another mode.
    governor: Governor | None = None
    # "constant-voltage" holds the voltage. If the key is left out, the set is taken to hold it.
    regulator: Regulator | None = None
    # a status bit that is on while it runs; by default, the one in the profile of its measurement's `[[meter]]`
    running: RunningBit | None = None
    # Its own controller, as a `[[meter]]`. Or a meter or PMU on the bus side of its breaker, with the current flowing
    # out of the set.
    measurement: Measurement | None = None
    voltage_v: float | None = Field(None, ge=50, le=1e6)  # nominal, line to line; needed with a measurement
    # A DER that is always in the same island. Without one, the set may hold any island during a split, and its load
    # limits are not used then.
    beside: Name | None = None
    min_load_pct: float = Field(30.0, ge=0, le=80)  # the frequency is lowered to keep its P above this % of its kVA
    max_load_pct: float = Field(100.0, ge=20, le=100)  # and raised to keep it below this: its engine's kW

    @property
    def may_hold(self) -> tuple[bool, bool]:
        """The frequency and the voltage, while it runs."""
        return self.governor in (None, "isochronous"), self.regulator in (None, "constant-voltage")

    def why_held(self, axis: str, seen_running: bool) -> str:
        key, mode = ("governor", self.governor) if axis == "frequency" else ("regulator", self.regulator)
        setting = f"its {key} is {mode}" if mode else f"the site file does not state its {key}"
        doubt = "" if seen_running else ", and no running bit or measurement shows it stopped"
        return f"{self.name} {'holds' if mode and seen_running else 'may hold'} the {axis}: {setting}{doubt}"

    @property
    def meter(self) -> GensetMeter | None:
        if not (self.measurement and self.voltage_v):
            return None
        return GensetMeter(
            name=self.name, voltage_v=self.voltage_v, measurement=self.measurement, rating_kva=self.rating_kva
        )

    @model_validator(mode="after")
    def _has_power_and_room(self) -> Self:
        if self.measurement and not self.measurement.has_power:
            raise ValueError("its measurement needs a current, to give its power")
        if self.measurement and not self.voltage_v:
            raise ValueError("its measurement needs voltage_v, the nominal voltage there")
        if self.max_load_pct < self.min_load_pct + 10:
            raise ValueError("max_load_pct must be at least 10 above min_load_pct")
        return self


class Tie(Place):
    """The breaker across which `resync` steers. The window is the narrowest of IEEE 1547.

    `resync` steers angle, slip and voltage to zero with at most 0.2 Hz of slip, and `in-sync` is raised after 0.2 s in
    the window. DERs that give power catch up from behind, even the longer way round, so that a relay that closes at the
    window's edge lessens their current.

    It steers only toward a far side that has been within its limits for `enter_s`, and waits for that. The defaults are
    those of IEEE 1547 for entering service, as in EPRI's OpenDER. The time counts from the controller's start at the
    earliest. It gives up when for 3 s the far side is dead or outside those limits, a PMU is unusable, something else
    holds the frequency, a DER is on angle droop, or the controller is not in control.
    """

    near: Measurement  # the voltage on the site's side; both PMUs need a locked clock
    far: Measurement  # the voltage on the other side
    breaker: Name | None = None  # the [[breaker]] that shows it closed; without one, the permissive does
    angle_deg: float = Field(10.0, ge=2, le=20)  # the window's angle
    slip_hz: float = Field(0.1, ge=0.02, le=0.3)  # the window's difference in frequency
    voltage_pct: float = Field(3.0, ge=1, le=10)  # the window's difference in voltage
    give_up_s: float = Field(120.0, ge=5, le=3600)  # from when it begins to steer until the breaker has closed
    enter_s: float = Field(300.0, ge=0, le=3600)  # how long the far side must have been within these limits
    enter_min_pu: float = Field(0.917, ge=0.85, le=1)  # its lowest voltage
    enter_max_pu: float = Field(1.05, ge=1, le=1.1)  # its highest voltage
    enter_below_hz: float = Field(0.5, ge=0.05, le=0.6)  # how far its frequency may be below nominal
    enter_above_hz: float = Field(0.1, ge=0.05, le=0.6)  # and above

    @model_validator(mode="after")
    def _two_sides(self) -> Self:
        if not (self.near.pmu and self.far.pmu):
            raise ValueError("resynchronising needs the angle across the breaker, so near and far must each name a PMU")
        near, far = ((side.pmu, side.station, side.voltage) for side in (self.near, self.far))
        if near == far:
            raise ValueError("near and far name the same voltage, so they would always look in step")
        return self

    def sides(self) -> tuple[Meter, Meter]:
        near, far = (
            Meter.model_construct(name=f"{self.name} ({side})", voltage_v=self.voltage_v, measurement=measurement)
            for side, measurement in (("near", self.near), ("far", self.far))
        )
        return near, far
