"""Where a site file says that things are measured: at the DERs, and at gensets, load buses and the tie."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, StringConstraints, model_validator

from akooc._files.toml import Section

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100)]


class Measurement(Section):
    pmu: str
    station: str | None = None  # needed if the stream has several
    voltage: tuple[str, ...]  # the positive sequence, or phases A, B and C
    current: tuple[str, ...] = ()
    voltage_ratio: PositiveFloat = 1.0
    current_ratio: PositiveFloat = 1.0
    reverse_current: bool = False
    voltage_shift_deg: float = Field(0.0, ge=-360, le=360)
    current_shift_deg: float = Field(0.0, ge=-360, le=360)

    @model_validator(mode="after")
    def _one_or_three(self) -> Self:
        if len(self.voltage) not in (1, 3) or len(self.current) not in (0, 1, 3):
            raise ValueError("voltage and current each name one positive-sequence channel or three phases")
        return self


class Place(Section):
    name: Name
    voltage_v: float = Field(ge=50, le=1e6)  # nominal, line to line
    beside: Name | None = (
        None  # a DER that is always in its island; without one it counts only while there is one island
    )


class Meter(Place):
    """A measurement that belongs to no DER."""

    measurement: Measurement


class Genset(Meter):
    """It is measured on the bus side of its breaker, and its current flows out of it."""

    rating_kva: float = Field(ge=0.1, le=1e6)
    min_load_pct: float = Field(30.0, ge=0, le=80)
    max_load_pct: float = Field(100.0, ge=20, le=100)

    @model_validator(mode="after")
    def _has_power_and_room(self) -> Self:
        if not self.measurement.current:
            raise ValueError("its measurement needs a current, to give its power")
        if self.max_load_pct < self.min_load_pct + 10:
            raise ValueError("max_load_pct must be at least 10 above min_load_pct")
        return self


class Tie(Place):
    """The breaker across which `resync` steers. The window is the narrowest of IEEE 1547."""

    near: Measurement
    far: Measurement
    breaker: Name | None = None  # the [[breaker]] that shows it closed; without one, the permissive does
    angle_deg: float = Field(10.0, ge=2, le=20)
    slip_hz: float = Field(0.1, ge=0.02, le=0.3)
    voltage_pct: float = Field(3.0, ge=1, le=10)
    give_up_s: float = Field(120.0, ge=5, le=3600)

    @model_validator(mode="after")
    def _two_sides(self) -> Self:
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
