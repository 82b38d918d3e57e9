"""The controller's modes, and the named events that move it between them."""

from dataclasses import dataclass
from enum import StrEnum


class Mode(StrEnum):
    WAITING = "waiting"
    SHADOW = "shadow"
    CONTROL = "control"
    DEGRADED = "degraded"
    HOLD = "hold"
    FALLBACK = "fallback"


class EventName(StrEnum):
    PMU_MISSING = "pmu-missing"
    PMU_INVALID = "pmu-invalid"
    PMU_RANGE = "pmu-range"
    PMU_SPIKE = "pmu-spike"
    PMU_FROZEN = "pmu-frozen"
    PMU_DISAGREES = "pmu-disagrees"
    POWER_MISMATCH = "power-mismatch"
    TIME_SYNC_LOST = "time-sync-lost"
    PMU_RECONFIGURED = "pmu-reconfigured"
    DATA_STALE = "data-stale"
    INVERTER_OFFLINE = "inverter-offline"
    INVERTER_RESTARTED = "inverter-restarted"
    INVERTER_NOT_ACTING = "inverter-not-acting"
    DER_TRIPPED = "der-tripped"
    NO_INVERTERS = "no-inverters"
    ANOTHER_CONTROLLER = "another-controller"
    GRID_TIED = "grid-tied"
    PERMISSIVE_UNKNOWN = "permissive-unknown"
    DISTURBANCE = "disturbance"
    OVERLOAD = "overload"
    OSCILLATION = "oscillation"
    FREQUENCY_HELD = "frequency-held"
    VOLTAGE_HELD = "voltage-held"
    ISLANDS_SPLIT = "islands-split"
    METER_UNUSABLE = "meter-unusable"
    ORDER_UNMET = "order-unmet"
    DER_UNLOADED = "der-unloaded"
    BATTERIES_FULL = "batteries-full"
    BATTERIES_LOW = "batteries-low"
    GENSET_LIMIT = "genset-limit"
    RESYNCING = "resyncing"
    IN_SYNC = "in-sync"
    RESYNC_FAILED = "resync-failed"
    CYCLE_LATE = "cycle-late"
    CYCLE_STALLED = "cycle-stalled"
    LAW_FAILED = "law-failed"
    STOPPING = "stopping"


@dataclass(frozen=True, slots=True)
class Event:
    """A condition that holds now."""

    name: EventName
    der: str = ""  # empty for the whole site
    detail: str = ""

    def describe(self) -> str:
        subject = f"{self.name} at {self.der}" if self.der else str(self.name)
        return f"{subject}: {self.detail}" if self.detail else subject


Events = tuple[Event, ...]
IN_CONTROL = (Mode.CONTROL, Mode.DEGRADED)
