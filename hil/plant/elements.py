"""The tables of a plant file. Volts are line-to-line RMS, powers are for all three phases, and ohms are per phase."""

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
    SyncCheck,
    VoltVar,
)

MAX_KVA = 1e6
MOTORING_PCT, SPEED_TRIP_PCT = 12.0, 20.0
# The WECC models have their own reactance inside the terminals, so their coupling is only a transformer.
_TRANSFORMER = {"r_pct": 1.0, "x_pct": 5.0}
_MODEL_DEFAULTS = {
    "regfm_a1": {"coupling": _TRANSFORMER, "power_filter_rad_s": 100.0, "current_limit_pu": 2.0},
    "regfm_b1": {"coupling": _TRANSFORMER, "power_filter_rad_s": 50.0},
}

Amount = Annotated[float, Field(ge=0, le=1e9)]
Size = Annotated[float, Field(ge=1e-9, le=1e9)]


class Element(Section):
    name: Name


class Bus(Element):
    voltage_v: float = Field(ge=50, le=1e6)


class Branch(Element):
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    closed: bool = True
    sync_check: SyncCheck | None = None


class Line(Branch):
    """Its values are for the whole line, or for each kilometre together with `length_km`."""

    r_ohm: Amount | None = None
    x_ohm: Amount | None = None
    b_us: Amount | None = None
    length_km: Size | None = None
    r_ohm_per_km: Amount | None = None
    x_ohm_per_km: Amount | None = None
    b_us_per_km: Amount | None = None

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
    """Its rated voltages are those of its two buses."""

    rating_kva: float = Field(gt=0, le=MAX_KVA)
    r_pct: float = Field(1.0, ge=0, le=50)
    x_pct: float = Field(gt=0, le=100)
    ratio: float = Field(1.0, ge=0.5, le=2)  # per-unit voltage on the `from` side over that on the `to` side
    no_load_kw: Amount = 0.0
    no_load_kvar: Amount = 0.0


class Breaker(Branch):
    """A switch without impedance, whose position the PMUs report."""

    @field_validator("name")
    @classmethod
    def _fits_a_channel(cls, name: str) -> str:
        if len(name) > 16 or not name.isascii() or name.upper() == "ISLANDED":
            raise ValueError("it names a PMU channel, so it takes at most 16 ASCII characters, and not ISLANDED")
        return name


class Shunt(Element):
    bus: Name


class Capacitor(Shunt):
    q_kvar: float = Field(gt=0, le=MAX_KVA)  # at nominal voltage


class Profile(Section):
    """A column of a CSV file."""

    file: str
    column: str
    time_column: str | None = None  # if left out, the one headed "time", or else the first
    kind: Literal["power", "energy", "counter"] | None = None  # if left out, what the file says; with a scale, power
    scale: float | None = None  # to kW, or to kWh for energy and counters; if left out, by the file's unit
    start_s: Amount = 0.0  # how far into the file the run begins


class Load(Shunt):
    p_kw: float = Field(ge=0, le=MAX_KVA)  # at nominal voltage
    q_kvar: float = Field(0.0, ge=-MAX_KVA, le=MAX_KVA)
    model: Literal["impedance", "power", "recovering"] = "impedance"
    recovery_s: float = Field(3.0, ge=0.02)
    wander_pct: float = Field(0.0, ge=0, le=20)  # a Wiener process: the deviation of P and of Q after one second
    profile: Profile | None = None  # replaces p_kw, and keeps the power factor
    motor: Motor | None = None

    @model_validator(mode="after")
    def _steady_motor(self) -> Self:
        if self.motor and self.profile:
            raise ValueError("give motor or profile, not both")
        return self


class Pv(Shunt):
    """A grid-following inverter."""

    rating_kva: float = Field(gt=0, le=MAX_KVA)
    p_kw: float = 0.0
    q_kvar: float = 0.0
    profile: Profile | None = None  # replaces p_kw
    frequency_watt: FrequencyWatt | None = None
    volt_var: VoltVar | None = None
    ride_through: RideThrough | None = None

    @model_validator(mode="after")
    def _within_rating(self) -> Self:
        if abs(complex(self.p_kw, self.q_kvar)) > self.rating_kva * (1 + 1e-9):
            raise ValueError(f"p_kw and q_kvar together exceed the {self.rating_kva:g} kVA rating")
        return self


class Coupling(Section):
    """The impedance between an inverter's terminals and its bus, in ohms or in percent on its rating."""

    r_ohm: Amount | None = None
    x_ohm: Size | None = None
    r_pct: Amount | None = None
    x_pct: Size | None = None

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

    filter_mh: Size | None = None
    filter_ohm: Amount | None = None
    capacitor_uf: Size | None = None
    damping_ohm: Amount | None = None
    voltage_kp: Size | None = None  # A/V
    voltage_ki: Size | None = None  # A/(V s)
    current_kp: Size | None = None  # V/A
    current_ki: Size | None = None  # V/(A s)
    current_feedforward: float = Field(0.75, ge=0, le=1)
    voltage_feedforward: float = Field(1.0, ge=0, le=1)


class Inverter(Shunt):
    """A grid-forming inverter: one of the controller's DERs."""

    rating_kva: float = Field(ge=0.1, le=MAX_KVA)
    voltage_v: float = Field(ge=50, le=1e6)  # that of its bus, which the plant fills in
    droop: Droop
    coupling: Coupling = Coupling(r_pct=3.0, x_pct=15.0)
    inner: InnerLoops = InnerLoops()
    power_filter_rad_s: float = Field(31.4, ge=1, le=400)
    current_limit_pu: float = Field(1.5, ge=1, le=100)
    p_kw: float | None = None  # P* on droop alone; if left out, its share of the load at nominal frequency
    q_kvar: float | None = None  # Q* on droop alone; 0 if left out
    start_voltage_pu: float | None = Field(None, ge=0.8, le=1.2)  # sets Q* so that it starts at this voltage
    p_min_kw: float | None = None
    p_max_kw: float | None = None
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    regfm_a1: RegfmA1 | None = None
    regfm_b1: RegfmB1 | None = None
    battery: Battery | None = None
    limit_loops: LimitLoops = LimitLoops()  # in use with any of those three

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
    def _one_model(self) -> Self:
        if self.regfm_a1 and self.regfm_b1:
            raise ValueError("give regfm_a1 or regfm_b1, not both")
        if (self.regfm or self.battery) and self.droop.angle_rad:
            raise ValueError("regfm_a1, regfm_b1 and battery need a frequency droop, not droop.angle_rad")
        return self

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if self.q_kvar is not None and self.start_voltage_pu is not None:
            raise ValueError("give q_kvar or start_voltage_pu, not both")
        return self


class Diesel(Shunt):
    """A synchronous machine with a governor and a voltage regulator. Per-unit values are on its rating."""

    rating_kva: float = Field(gt=0, le=MAX_KVA)
    p_kw: Amount  # at frequency_hz
    q_kvar: float = 0.0  # at the start
    inertia_s: float = Field(2.0, ge=0.1, le=30)
    r_pct: float = Field(2.0, ge=0, le=50)
    x_pct: float = Field(25.0, ge=1, le=300)
    damper_pu: float = Field(40.0, ge=0, le=200)  # against the slip from its bus
    damping_pu: float = Field(0.0, ge=0, le=200)  # against the deviation from nominal speed
    droop_pct: float = Field(5.0, ge=0, le=100)  # 0 is isochronous
    frequency_hz: float | None = Field(None, ge=45, le=65)  # nominal, if left out
    governor_s: float = Field(0.5, ge=0.01)
    degov: Degov | None = None  # replaces that lag
    regulator_gain: float = Field(10.0, ge=0, le=500)
    regulator_s: float = Field(2.0, ge=0.01)
    regulator_ki: float = Field(0.0, ge=0, le=500)  # per second
    voltage_pu: float | None = Field(None, ge=0.8, le=1.2)  # at q_kvar; that of the start, if left out
    voltage_droop_pct: float = Field(0.0, ge=0, le=20)
    reverse_power: ReversePower | None = None
    motoring_pct: float | None = Field(None, ge=0, le=50)  # what the engine absorbs without fuel
    speed_trip_pct: float | None = Field(None, ge=1, le=100)  # from nominal, either way
    min_load_pct: float = Field(30.0, ge=0, le=100)  # for verdicts; the set itself does not keep to it
    running: bool = True
    start_delay_s: Seconds = 10.0  # to crank and synchronise
    ramp_s: float = Field(5.0, ge=0.01, le=1e6)  # to take on or shed its rating

    @property
    def governor(self) -> Degov | None:
        """Only a governor that integrates can be isochronous."""
        return self.degov or (None if self.droop_pct else Degov())

    @property
    def motoring_pu(self) -> float:
        return (MOTORING_PCT * self._detailed if self.motoring_pct is None else self.motoring_pct) / 100

    @property
    def speed_trip_pu(self) -> float:
        """0 if it has none."""
        return (self.speed_trip_pct or SPEED_TRIP_PCT * self._detailed) / 100

    @property
    def _detailed(self) -> bool:
        """A set with neither of these stays ideal: it has no friction, and never trips."""
        return bool(self.governor or self.reverse_power)

    @model_validator(mode="after")
    def _within_rating(self) -> Self:
        if self.p_kw > self.rating_kva:
            raise ValueError(f"p_kw exceeds the {self.rating_kva:g} kVA rating")
        if 0 < self.droop_pct < 0.1:
            raise ValueError("droop_pct is 0 for an isochronous set, or else at least 0.1; is it a fraction?")
        return self


class Grid(Shunt):
    """The utility, behind its short-circuit impedance and a breaker of the same name."""

    short_circuit_kva: float = Field(gt=0, le=1e9)
    x_over_r: float = Field(5.0, gt=0, le=1000)
    voltage_pu: float = Field(1.0, ge=0.8, le=1.2)
    closed: bool = False
    sync_check: SyncCheck | None = None
