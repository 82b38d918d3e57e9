"""Faults in the power system itself."""

from typing import ClassVar

from pydantic import Field

from hil.faults.base import Fault

DEFAULT_CHANGE_PCT = 50.0


class PlantFault(Fault):
    where = "plant"

    def edges(self, time_s: float) -> tuple[float, ...]:
        """Times at which the fault does something new, among them the first after `time_s`."""
        return self.start_s, self.end_s


class LoadChange(PlantFault):
    """`p_kw` and `q_kvar` are shared among the loads by their size. `pct` is of each load's own P and Q."""

    aimed_at = "load"
    severity: ClassVar = {"pct": (-60.0, 150.0)}

    also: tuple[str, ...] = ()  # more loads, besides the target
    p_kw: float = Field(0.0, ge=-1e6, le=1e6)  # added, and shared among the loads by their size
    q_kvar: float = Field(0.0, ge=-1e6, le=1e6)  # likewise
    # Added, of each load's own P and Q. It is 50 unless `p_kw` or `q_kvar` is given.
    pct: float | None = Field(None, ge=-100, le=1e5)

    @property
    def fraction(self) -> float:
        if self.pct is None and not self.model_fields_set & {"p_kw", "q_kvar"}:
            return DEFAULT_CHANGE_PCT / 100
        return (self.pct or 0) / 100

    def hits(self, name: str) -> bool:
        return super().hits(name) or name in self.also

    def level(self, time_s: float) -> tuple[float, float]:
        """How much of the change is in force, from 0 to 1, and how fast that grows."""
        return float(self.active(time_s)), 0.0


class LoadStep(LoadChange, kind="load-step", words="Load step at {}"):
    """A load grows or shrinks at once, by p_kw and q_kvar or by pct."""


class LoadRamp(LoadChange, kind="load-ramp", words="Load ramp at {}"):
    """A load changes steadily for ramp_s, and stays there until the fault ends."""

    severity: ClassVar = {**LoadChange.severity, "ramp_s": (0.2, 3.0)}

    ramp_s: float = Field(1.0, ge=0.01)  # the time to reach the change

    def level(self, time_s: float) -> tuple[float, float]:
        if self.active(time_s) and time_s < self.start_s + self.ramp_s:
            return (time_s - self.start_s) / self.ramp_s, 1 / self.ramp_s
        return super().level(time_s)

    def edges(self, time_s: float) -> tuple[float, ...]:
        return self.start_s, self.start_s + self.ramp_s, self.end_s


class LoadPulse(LoadChange, kind="load-pulse", words="Pulsed load at {}"):
    """A load change is switched on and off, once in each period_s."""

    severity: ClassVar = {"pct": (10.0, 100.0), "period_s": (0.1, 1.5)}

    period_s: float = Field(0.5, ge=0.01)  # from one switching on to the next
    duty_pct: float = Field(50.0, gt=0, lt=100)  # the part of the period for which it is on

    def level(self, time_s: float) -> tuple[float, float]:
        return float(self.active(time_s) and time_s < self._pulse(time_s)[0]), 0.0

    def edges(self, time_s: float) -> tuple[float, ...]:
        return self.start_s, self.end_s, *(self._pulse(time_s) if self.active(time_s) else ())

    def _pulse(self, time_s: float) -> tuple[float, float]:
        """When the present period's pulse ends, and when the next begins."""
        began = self.start_s + (time_s - self.start_s) // self.period_s * self.period_s
        return began + self.period_s * self.duty_pct / 100, began + self.period_s


class Overload(PlantFault, kind="overload", words="All loads rise, to a share of the sources' rating"):
    """All loads grow, until at nominal voltage they ask for loading_pu of the sources' total rating."""

    aimed_at = "site"
    severity: ClassVar = {"loading_pu": (1.0, 1.4)}

    loading_pu: float = Field(1.2, gt=0, le=10)  # of the inverters' and diesel sets' rating together


class DerTrip(PlantFault, kind="der-trip", words="Trip of {}"):
    """A DER drops off. At the end it synchronises, closes and restarts on its initial setpoints.

    Meanwhile its PMU sees its bus.
    """

    aimed_at = "der"


class DerStart(PlantFault, kind="der-start", words="Start of {}"):
    """A DER that begins switched off synchronises, and closes on its initial setpoints. At the end it drops off."""

    aimed_at = "der"
    drawn = False


class LineOpen(PlantFault, kind="line-open", words="Opening of {}"):
    """A branch opens. At the end it closes again, once its two sides are within max_angle_deg.

    The target is a line, a transformer, a breaker or the grid. Between two live islands it may never close.
    """

    aimed_at = "branch"

    max_angle_deg: float = Field(20.0, ge=1, le=180)  # the most that it closes at; 180 closes at once


class ShortCircuit(PlantFault, kind="short-circuit", words="Three-phase short circuit at {}"):
    """A three-phase short circuit at a bus, cleared at the end.

    In the dq model it clears over 8 ms.
    """

    aimed_at = "bus"
    severity: ClassVar = {"resistance_pu": (0.02, 0.3)}

    resistance_pu: float = Field(0.02, ge=1e-4, le=100)  # to ground, on the mean rating of the DERs


class GridTie(PlantFault, kind="grid-tie", words="The grid closes onto {}"):
    """The utility closes onto a bus, in phase, and opens at the end.

    Without a target it closes at the grid's bus, or else the first. It takes no notice of a `sync_check`.
    """

    aimed_at = "bus"
    severity: ClassVar = {"offset_hz": (-0.05, 0.05), "voltage_pu": (0.98, 1.02)}

    offset_hz: float = Field(0.0, ge=-3, le=3)  # the grid's frequency, from nominal
    voltage_pu: float | None = Field(None, ge=0.5, le=1.5)  # by default that of the plant's grid, or 1
    # By default that of the plant's grid, or 10 times the sources' rating.
    short_circuit_kva: float | None = Field(None, gt=0, le=1e9)


class LineClose(PlantFault, kind="line-close", words="Closing of {}, once in step"):
    """A tie or a grid that is open at the start closes, once its two sides are in step, and opens at the end."""

    aimed_at = "tie"
    drawn = False

    max_angle_deg: float = Field(20.0, ge=1, le=180)  # the most that it closes at, unless it has a `sync_check`
    offset_hz: float = Field(0.0, ge=-3, le=3)  # a grid's frequency, from nominal
    angle_deg: float = Field(0.0, ge=-180, le=180)  # the angle by which a grid leads its bus at first


class DieselEvent(PlantFault):
    """Where several overlap on one set, the one that began last holds."""

    aimed_at = "diesel"
    drawn = False


class DieselStart(DieselEvent, kind="diesel-start", words="Start of {}"):
    """A diesel set cranks, synchronises and takes up load. At the end it unloads and stops.

    This also resets its relay. Of overlapping events on one set, the last to begin holds.
    """


class DieselStop(DieselEvent, kind="diesel-stop", words="Unloading and stop of {}"):
    """A diesel set unloads and opens its breaker. At the end it starts again."""


class DieselTrip(DieselEvent, kind="diesel-trip", words="Trip of {}"):
    """A diesel set's breaker opens under load. At the end the set starts again."""


class PvTrip(PlantFault, kind="pv-trip", words="Trip of {}"):
    """A PV inverter drops off. At the end it returns, by the rules of its ride_through if it has one."""

    aimed_at = "pv"
    drawn = False


class PvStart(PlantFault, kind="pv-start", words="Start of {}"):
    """A PV inverter that begins switched off enters service, as it would after a trip. At the end it drops off."""

    aimed_at = "pv"
    drawn = False


class MotorStart(PlantFault, kind="motor-start", words="Direct-on-line start of {}"):
    """A motor starts on line, and stops at the end."""

    aimed_at = "motor"
    drawn = False
