"""The tables of a plant file. Volts are line-to-line RMS, powers are for all three phases, and ohms are per phase."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from akooc._files.toml import Section
from edge.site.droop import Droop
from edge.site.meters import Name
from hil.plant.equipment import (
    Battery,
    Degov,
    FrequencyWatt,
    LimitLoops,
    Motor,
    RegfmA1,
    RegfmB1,
    ReversePower,
    RideThrough,
    Seconds,
    SheddingStage,
    SyncCheck,
    VoltVar,
)
from hil.profiles.settings import Profile

MAX_KVA = 1e6
# The WECC models have their own reactance inside the terminals, so their coupling is only a transformer.
_TRANSFORMER = {"r_pct": 1.0, "x_pct": 5.0}
_MODEL_DEFAULTS = {
    "regfm_a1": {"coupling": _TRANSFORMER, "power_filter_rad_s": 100.0, "current_limit_pu": 2.0},
    "regfm_b1": {"coupling": _TRANSFORMER, "power_filter_rad_s": 50.0},
}

Amount = Annotated[float, Field(ge=0, le=1e9)]
Size = Annotated[float, Field(ge=1e-9, le=1e9)]


class Element(Section):
    name: Name  # buses have one set of names, and all other elements share another

    def _not_both(self, one: str, other: str) -> None:
        if getattr(self, one) is not None and getattr(self, other) is not None:
            raise ValueError(f"give {one} or {other}, not both")

    def _derive(self, key: str, source: str, value: float) -> None:
        """Fill in a key from the nameplate's figure, so that the models know only one form."""
        if key in self.model_fields_set:
            raise ValueError(f"give {key} or {source}, not both")
        object.__setattr__(self, key, value)


class Bus(Element):
    voltage_v: float = Field(ge=50, le=1e6)  # nominal


class Branch(Element):
    from_bus: Name = Field(alias="from")  # the bus at one end
    to_bus: Name = Field(alias="to")  # the bus at the other
    closed: bool = True  # at the start
    sync_check: SyncCheck | None = None  # a relay that must allow it to close


class Line(Branch):
    """A π section. Its values are for the whole line, or for each kilometre together with `length_km`."""

    r_ohm: Amount | None = None  # resistance
    x_ohm: Amount | None = None  # reactance
    b_us: Amount | None = None  # shunt susceptance, in µS
    length_km: Size | None = None  # length
    r_ohm_per_km: Amount | None = None  # resistance for each kilometre
    x_ohm_per_km: Amount | None = None  # reactance for each kilometre
    b_us_per_km: Amount | None = None  # shunt susceptance for each kilometre

    @property
    def ohms(self) -> complex:
        if self.length_km:
            return self.length_km * complex(self.r_ohm_per_km or 0, self.x_ohm_per_km or 0)
        return complex(self.r_ohm or 0, self.x_ohm or 0)

    @property
    def charging_siemens(self) -> float:
        return 1e-6 * (self.length_km * (self.b_us_per_km or 0) if self.length_km else self.b_us or 0)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        whole = (self.r_ohm, self.x_ohm, self.b_us)
        per_km = (self.length_km, self.r_ohm_per_km, self.x_ohm_per_km, self.b_us_per_km)
        if not any(
            None not in used[:-1] and set(other) == {None} for used, other in ((whole, per_km), (per_km, whole))
        ):
            raise ValueError("give either r_ohm and x_ohm, or length_km, r_ohm_per_km and x_ohm_per_km")
        if self.ohms == 0:
            raise ValueError("a line needs some impedance; a [[breaker]] joins two buses directly")
        return self


class Transformer(Branch):
    """Its rated voltages are those of its two buses. Give `x_pct`, or the nameplate's `z_pct`."""

    rating_kva: float = Field(gt=0, le=MAX_KVA)  # its rating
    r_pct: float = Field(1.0, ge=0, le=50)  # resistance, on its rating
    x_pct: float = Field(0.0, gt=0, le=100)  # reactance, on its rating
    z_pct: float | None = Field(None, gt=0, le=100, exclude=True)  # the impedance voltage uk, in place of `x_pct`
    load_loss_kw: Amount | None = Field(None, exclude=True)  # the loss at rated current, in place of `r_pct`
    x_over_r: float | None = Field(None, gt=0, le=1000, exclude=True)  # in place of either of those
    ratio: float = Field(1.0, ge=0.5, le=2)  # per-unit voltage on the `from` side over that on the `to` side
    no_load_kw: Amount = 0.0  # no-load loss
    no_load_kvar: Amount = 0.0  # magnetising power
    no_load_current_pct: float | None = Field(None, gt=0, le=20, exclude=True)  # in place of `no_load_kvar`

    @model_validator(mode="after")
    def _from_the_nameplate(self) -> Self:
        if not (self.x_pct or self.z_pct):
            raise ValueError("give x_pct or z_pct")
        self._not_both("load_loss_kw", "x_over_r")
        if self.load_loss_kw is not None:
            self._derive("r_pct", "load_loss_kw", 100 * self.load_loss_kw / self.rating_kva)
        elif self.x_over_r:
            r_pct = self.z_pct / math.hypot(1, self.x_over_r) if self.z_pct else self.x_pct / self.x_over_r
            self._derive("r_pct", "x_over_r", r_pct)
        if self.z_pct:
            if self.z_pct < 0.5:  # no nameplate has so little; x_pct takes it, for an ideal transformer
                raise ValueError(f"z_pct is {self.z_pct:g} %; is it in per unit? Then give {100 * self.z_pct:g}")
            if self.z_pct <= self.r_pct:
                raise ValueError(f"z_pct must be above the resistance of {self.r_pct:g} %; are the units % and kW?")
            self._derive("x_pct", "z_pct", math.sqrt(self.z_pct**2 - self.r_pct**2))
        if self.no_load_current_pct:
            if (kva := self.no_load_current_pct / 100 * self.rating_kva) < self.no_load_kw:
                raise ValueError(
                    f"no_load_current_pct means {kva:g} kVA, less than no_load_kw; are the units % and kW?"
                )
            self._derive("no_load_kvar", "no_load_current_pct", math.sqrt(kva**2 - self.no_load_kw**2))
        return self


class Breaker(Branch):
    """A switch without impedance. Every PMU reports it in a digital channel of its name: 16 ASCII letters at most."""

    @field_validator("name")
    @classmethod
    def _fits_a_channel(cls, name: str) -> str:
        if len(name) > 16 or not name.isascii() or name.upper() == "ISLANDED":
            raise ValueError("it names a PMU channel, so it takes at most 16 ASCII characters, and not ISLANDED")
        return name


class Shunt(Element):
    bus: Name  # the bus that it is connected to


class Capacitor(Shunt):
    q_kvar: float = Field(gt=0, le=MAX_KVA)  # at nominal voltage


class Load(Shunt):
    p_kw: float = Field(ge=0, le=MAX_KVA)  # at nominal voltage
    q_kvar: float = Field(0.0, ge=-MAX_KVA, le=MAX_KVA)  # at nominal voltage
    power_factor: float | None = Field(None, ge=-1, le=1, exclude=True)  # in place of `q_kvar`; negative if it leads
    # "recovering" is an impedance at first, and regains its power. "power" does so in 20 ms. Below 0.7 pu neither
    # recovers further.
    model: Literal["impedance", "power", "recovering"] = "impedance"
    recovery_s: float = Field(3.0, ge=0.02)  # the time constant of a recovering load
    # Wiener noise on P and on Q: its standard deviation after 1 s. It stops at ±100 %.
    wander_pct: float = Field(0.0, ge=0, le=20)
    profile: Profile | None = None  # replaces p_kw, and keeps the power factor
    motor: Motor | None = None  # makes it a motor
    shedding: tuple[SheddingStage, ...] = Field((), max_length=8)  # stages of under-frequency load shedding

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (factor := self.power_factor) is not None:
            if abs(factor) < 0.05:
                raise ValueError("power_factor must be at least 0.05 in size; give q_kvar instead")
            self._derive("q_kvar", "power_factor", self.p_kw * math.sqrt(1 - factor**2) / factor)
        self._not_both("motor", "profile")
        if (total := sum(stage.pct for stage in self.shedding)) > 100 + 1e-9:
            raise ValueError(f"its stages of shedding add up to {total:g} %; give each its own part, as pct")
        return self


class Pv(Shunt):
    """A grid-following inverter: a current source with a phase-locked loop and a 20 ms lag.

    It is limited to 1.1 times its rated current, fades out between 0.6 and 0.5 pu, and stops in an island that no other
    source forms. Three tables add the functions of IEEE 1547-2018, categories B and III. The curves, trips and
    reconnection are as EPRI's OpenDER lists them. The levels of cessation were not checked against the standard's text.
    """

    rating_kva: float = Field(gt=0, le=MAX_KVA)  # its rating
    p_kw: float = 0.0  # the power that the sun offers
    q_kvar: float = 0.0  # its reactive power
    profile: Profile | None = None  # replaces p_kw, and is clipped to the rating
    frequency_watt: FrequencyWatt | None = None  # curtails above nominal frequency; it has no reserve for below
    volt_var: VoltVar | None = None  # adds reactive power by the voltage
    ride_through: RideThrough | None = None  # momentary cessation in place of the fade, and trips
    running: bool = True  # at the start; otherwise it waits for a `pv-start`

    @model_validator(mode="after")
    def _within_rating(self) -> Self:
        if abs(complex(self.p_kw, self.q_kvar)) > self.rating_kva * (1 + 1e-9):
            raise ValueError(f"p_kw and q_kvar together exceed the {self.rating_kva:g} kVA rating")
        return self


class Coupling(Section):
    """The impedance between an inverter's terminals and its bus, in ohms or in percent on its rating."""

    r_ohm: Amount | None = None  # resistance
    x_ohm: Size | None = None  # reactance
    r_pct: Amount | None = None  # resistance, on its rating
    x_pct: Size | None = None  # reactance, on its rating

    def per_unit(self, base_ohm: float) -> complex:
        if self.x_ohm:
            return complex(self.r_ohm or 0, self.x_ohm) / base_ohm
        return complex(self.r_pct or 0, self.x_pct or 0) / 100

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sorted([(self.r_ohm, self.x_ohm).count(None), (self.r_pct, self.x_pct).count(None)]) != [0, 2]:
            raise ValueError("give either r_ohm and x_ohm, or r_pct and x_pct")
        return self


class InnerLoops(Section):
    """The LC filter and the PI loops of the dq model. What is left out is scaled from the rating."""

    filter_mh: Size | None = None  # the filter's inductance; by default X = 0.1 pu
    filter_ohm: Amount | None = None  # its resistance; by default 0.02 pu
    capacitor_uf: Size | None = None  # its capacitor; by default B = 0.1 pu
    damping_ohm: Amount | None = None  # in series with the capacitor; by default 0.2 pu
    voltage_kp: Size | None = None  # in A/V; by default 1 pu
    voltage_ki: Size | None = None  # in A/(V s); by default 2000 pu
    current_kp: Size | None = None  # in V/A; by default 2.5 pu
    current_ki: Size | None = None  # in V/(A s); by default 3500 pu
    current_feedforward: float = Field(0.75, ge=0, le=1)  # the part of the output current that is fed forward
    voltage_feedforward: float = Field(1.0, ge=0, le=1)  # the part of the capacitor's voltage that is fed forward


class Inverter(Shunt):
    """A grid-forming inverter: one of the controller's DERs.

    Its PMU, its droop and the trace all see its terminals: the filter capacitor, before the coupling. At its current
    limit it acts as a source behind an impedance at 60°, which keeps droops in step through a fault.

    `regfm_a1`, `regfm_b1` and `battery` need frequency droop, and an empty table takes every default. With either model
    the coupling's default is `{ r_pct = 1, x_pct = 5 }`, and the power filter also filters the voltage.
    """

    rating_kva: float = Field(ge=0.1, le=MAX_KVA)  # its rating
    voltage_v: float = Field(ge=50, le=1e6)  # leave it out: the plant takes that of its bus
    droop: Droop  # its true droop, written as in a site file
    coupling: Coupling = Coupling(r_pct=3.0, x_pct=15.0)  # its output reactor or transformer, and any virtual impedance
    inner: InnerLoops = InnerLoops()  # used by the dq model
    power_filter_rad_s: float = Field(31.4, ge=1, le=400)  # the cut-off; 100 with `regfm_a1`, and 50 with `regfm_b1`
    current_limit_pu: float = Field(1.5, ge=1, le=100)  # of rated current; 2 with `regfm_a1`
    p_kw: float | None = None  # its P setpoint on droop alone; by default, its share of the load at nominal frequency
    q_kvar: float | None = None  # its Q setpoint on droop alone; by default 0
    start_voltage_pu: float | None = Field(None, ge=0.8, le=1.2)  # sets that Q so that it starts at this voltage
    p_min_kw: float | None = None  # copied to the site file; the plant keeps to it only with a model or a battery
    p_max_kw: float | None = None  # likewise
    q_min_kvar: float | None = None  # likewise
    q_max_kvar: float | None = None  # likewise
    regfm_a1: RegfmA1 | None = None  # a slow voltage loop, in place of the inner loops
    regfm_b1: RegfmB1 | None = None  # the same, with inertia
    battery: Battery | None = None  # a battery, with its limits
    limit_loops: LimitLoops = LimitLoops()  # in use with a model or a battery
    running: bool = True  # at the start; otherwise it waits for a `der-start`, and its setpoints are 0 by default

    @property
    def regfm(self) -> RegfmA1 | None:
        return self.regfm_a1 or self.regfm_b1

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_its_model(cls, table: Any) -> Any:
        for model, defaults in _MODEL_DEFAULTS.items():
            if isinstance(table, dict) and table.get(model) is not None:
                return defaults | table
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._not_both("regfm_a1", "regfm_b1")
        self._not_both("q_kvar", "start_voltage_pu")
        if (self.regfm or self.battery) and self.droop.angle_rad:
            raise ValueError("regfm_a1, regfm_b1 and battery need a frequency droop, not droop.angle_rad")
        if self.start_voltage_pu is not None and not self.running:
            raise ValueError("start_voltage_pu is for an inverter that is running; give q_kvar instead")
        return self


class Diesel(Shunt):
    """A synchronous machine with a governor and a voltage regulator. Per-unit values are on its rating.

    It is an emf behind a reactance, with the swing equation. The controller sends it nothing.
    """

    rating_kva: float = Field(gt=0, le=MAX_KVA)  # its rating
    # The nameplate's, often 0.8. The engine is rated for this part of `rating_kva`, and the shaft's limit, `droop_pct`,
    # `ramp_s`, `motoring_pct` and `reverse_power` go by the engine's rating.
    power_factor: float = Field(1.0, ge=0.5, le=1)
    p_kw: Amount  # its power at `frequency_hz`
    q_kvar: float = 0.0  # at the start
    inertia_s: float = Field(2.0, ge=0.1, le=30)  # the inertia constant H
    r_pct: float = Field(2.0, ge=0, le=50)  # resistance
    x_pct: float = Field(25.0, ge=1, le=300)  # reactance
    damper_pu: float = Field(40.0, ge=0, le=200)  # damping against the slip from its bus
    # damping against the deviation from nominal speed, which adds to the governor's droop
    damping_pu: float = Field(0.0, ge=0, le=200)
    droop_pct: float = Field(5.0, ge=0, le=100)  # the governor's droop; 0 is isochronous, and implies `degov`
    frequency_hz: float | None = Field(None, ge=45, le=65)  # the governor's reference; by default, nominal
    governor_s: float = Field(0.5, ge=0.01)  # the governor's lag; shaft power stays under 1.1 pu
    degov: Degov | None = None  # replaces that lag with the DEGOV governor
    base_load: bool = False  # the governor holds `p_kw` at any frequency, so the set cannot hold up an island
    constant_var: bool = False  # the regulator holds `q_kvar` at any voltage; `regulator_ki` is then 5 by default
    regulator_gain: float = Field(10.0, ge=0, le=500)  # the voltage regulator's proportional gain
    regulator_s: float = Field(2.0, ge=0.01)  # the field's lag; the emf stays under 2 pu
    # the integral gain, per second; with it the set holds its voltage; try 5
    regulator_ki: float = Field(0.0, ge=0, le=500)
    # the reference at `q_kvar`; by default, the voltage of the start
    voltage_pu: float | None = Field(None, ge=0.8, le=1.2)
    voltage_droop_pct: float = Field(0.0, ge=0, le=20)  # that reference's fall at rated Q
    reverse_power: ReversePower | None = None  # a relay, which latches until a `diesel-start`
    # What the engine absorbs without fuel. By default 12 with `degov`, `base_load` or `reverse_power`, and else none.
    motoring_pct: float | None = Field(None, ge=0, le=50)
    # How far from nominal speed it trips. By default 20 with any of those three, and otherwise never.
    speed_trip_pct: float | None = Field(None, ge=1, le=100)
    min_load_pct: float = Field(30.0, ge=0, le=100)  # the least lasting load that is good for it; only verdicts use it
    running: bool = True  # at the start
    start_delay_s: Seconds = 10.0  # the time to crank and synchronise; it closes exactly in step
    ramp_s: float = Field(5.0, ge=0.01, le=1e6)  # the time to take on or shed its rating

    @property
    def rating_kw(self) -> float:
        return self.power_factor * self.rating_kva

    @property
    def governor(self) -> Degov | None:
        """Only a governor that integrates can be isochronous."""
        return self.degov or (None if self.droop_pct else Degov())

    @property
    def detailed(self) -> bool:
        """A set with none of these stays ideal by default: it has no friction, and never trips."""
        return bool(self.governor or self.base_load or self.reverse_power)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.p_kw > self.rating_kw:
            raise ValueError(f"p_kw exceeds the {self.rating_kva:g} kVA rating, which is {self.rating_kw:g} kW")
        if 0 < self.droop_pct < 0.1:
            raise ValueError("droop_pct is 0 for an isochronous set, or else at least 0.1; is it a fraction?")
        if self.base_load and (self.frequency_hz or not self.droop_pct):
            raise ValueError("a base_load set holds no frequency; leave out frequency_hz, and a droop_pct of 0")
        if self.constant_var and self.voltage_pu:
            raise ValueError("a constant_var set holds no voltage; leave out voltage_pu")
        return self


class Grid(Shunt):
    """The utility, behind its short-circuit impedance and a breaker of the same name."""

    short_circuit_kva: float = Field(gt=0, le=1e9)  # its short-circuit power
    x_over_r: float = Field(5.0, gt=0, le=1000)  # of its impedance
    voltage_pu: float = Field(1.0, ge=0.8, le=1.2)  # behind that impedance
    closed: bool = False  # at the start
    sync_check: SyncCheck | None = None  # a relay that must allow it to close
