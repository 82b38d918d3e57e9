"""What the judge is given of a run."""

from dataclasses import dataclass

from edge.site.fleet import Floats
from hil.plant.protocol import Trace
from hil.verdict.outcome import Change, ModelHealth

ROUNDING_PU = 0.002  # of the rating: what a register's resolution may add to a setpoint that lies on its limit


@dataclass(frozen=True, slots=True)
class Record:
    """What happened in a run, or in one slice of it."""

    trace: Trace
    p_set_kw: Floats  # in force in the plant, shaped like the trace
    q_set_kvar: Floats
    write_s: Floats  # when the inverters got a write of any kind
    setpoints: int  # how many they got
    bad_setpoints: int  # how many of those were not finite or outside the site's limits
    first_bad_setpoint: str
    changes: tuple[Change, ...] = ()
    model: ModelHealth | None = None
    crash: str | None = None  # why the controller ended unasked
    load_voltage_pu: tuple[float, ...] = ()  # at its end
