"""What the bench needs from a running plant. Arrays have one entry for each DER, in the plant file's order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from edge.site.fleet import Flags, Floats, Labels
from firmware_bridge.modbus.inverters import Setpoint

TRACE_STEP_S = 0.01

# Noise-free positive-sequence RMS phasors, against a reference that turns at nominal frequency. The voltage is line to
# neutral, and the current flows out of the DER.
TERMINAL = np.dtype([("voltage_v", complex), ("current_a", complex), ("frequency_hz", float)])
Terminals = NDArray[np.void]


class Course(NamedTuple):
    """How a droop gets to a new setpoint: through a ramp, and then two first-order lags."""

    w_per_s: float = math.inf
    var_per_s: float = math.inf
    first_lag_s: float = 0.0
    second_lag_s: float = 0.0


AT_ONCE = Course()


@dataclass(frozen=True, slots=True)
class Trace:
    """The plant's true values, with one row for every `TRACE_STEP_S` and one column for each DER."""

    time_s: Floats
    frequency_hz: Floats
    voltage_pu: Floats
    p_kw: Floats
    q_kvar: Floats
    running: Flags  # False while a DER is tripped
    # Equal for DERs that closed branches join. Left out, all are in one island.
    island: Labels = field(default_factory=lambda: np.zeros((0, 0), np.intp))
    # Whether closed branches join a DER to the grid. Left out, none is.
    tied: Flags = field(default_factory=lambda: np.zeros((0, 0), bool))
    # The rest of the plant: one value for each row, under headings such as "genset.p_kw". Flags are 0 or 1.
    plant: dict[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("island", "tied"):
            if not (given := getattr(self, name)).size:
                object.__setattr__(self, name, np.zeros(self.running.shape, given.dtype))

    @classmethod
    def joined(cls, slices: Sequence["Trace"]) -> "Trace":
        """One or more slices of one run, end to end."""
        names = [column.name for column in fields(cls) if column.name != "plant"]
        plant = {heading: np.concatenate([part.plant[heading] for part in slices]) for heading in slices[0].plant}
        return cls(**{name: np.concatenate([getattr(part, name) for part in slices]) for name in names}, plant=plant)


class Plant(Protocol):
    @property
    def time_s(self) -> float: ...

    @property
    def grid_tied(self) -> bool: ...

    @property
    def running(self) -> Flags: ...

    @property
    def load_voltage_pu(self) -> tuple[float, ...]:
        """At each load's bus, now."""

    def closed(self, branch: str) -> bool:
        """Whether the named line or breaker is closed, or the breaker of the named diesel set."""

    def advance(self, until_s: float) -> None:
        """Run to the last step at or before `until_s`, playing the plant's faults. Cheap if there is no such step."""

    def command(self, der: int, setpoint: Setpoint, course: Course = AT_ONCE) -> None:
        """Change one droop's P* and Q* from now on."""

    def terminals(self, window_s: float, count: int = 1) -> Terminals:
        """A row of means for each of the last `count` windows, the oldest first. They cover at most 0.5 s."""

    def take_trace(self) -> Trace:
        """The rows since the last call."""
