"""The `[simulator.options]` of an FMU, which say what its variables stand for.

Each row of `variables` gives a variable one of these `quantity`s. Powers are for all three phases, and are positive out
of a source and into a load.

- Inputs: `inverter.p_set` and `inverter.q_set`, the droop's setpoints, are required. `load.p` and `load.q` are what a
  load asks for at nominal voltage, with its profile and the load faults. A load that changes must have them.
- Outputs: `inverter.voltage`, `inverter.angle`, `inverter.frequency`, `inverter.p` and `inverter.q` are required. The
  voltage is of positive sequence, and its angle is against a reference that turns at nominal frequency.
- More outputs: `inverter.running`, `load.voltage`, `branch.closed`, `diesel.p`, `diesel.q`, `diesel.running`, `pv.p`
  and `pv.q`. Limits see only what is mapped.
- Faults: The kind of any other plant fault but `grid-tie`, such as `der-trip` or `line-open`, is an input that is true
  while such a fault hits the element. Only its timing reaches the FMU, so its other keys are refused. An inverter,
  branch or diesel set that it hits needs its `running` or `closed`.
- Units: `W`, `kW`, `MW`, `var`, `kvar` and `Mvar`; `V` and `kV`, line to line and RMS; `Hz` and `rad/s`; `rad` and
  `deg`. `pu` is on the nominal voltage or frequency, or on a source's rating.
"""

import math

from pydantic import Field

from akooc._files.toml import Section
from edge.site.meters import Name
from hil.faults import KINDS
from hil.faults.plant import GridTie, LoadChange, Overload, PlantFault

# What one of each unit is in the bench's own: kW or kvar, volts, Hz and radians.
UNITS = {
    "power": {"W": 1e-3, "kW": 1, "MW": 1e3, "var": 1e-3, "kvar": 1, "Mvar": 1e3, "V.A": 1e-3},
    "voltage": {"V": 1, "kV": 1e3},
    "frequency": {"Hz": 1, "rad/s": 1 / math.tau},
    "angle": {"rad": 1, "deg": math.tau / 360},
}
PER_UNIT = ("pu", "p.u.", "1")

FAULTS = {
    kind: fault.aimed_at
    for kind, fault in KINDS.items()
    if issubclass(fault, PlantFault) and not issubclass(fault, LoadChange | Overload | GridTie)
}
# Each quantity's dimension.
INPUTS = dict.fromkeys(("inverter.p_set", "inverter.q_set", "load.p", "load.q"), "power") | dict.fromkeys(
    FAULTS, "flag"
)
OUTPUTS = {
    **{f"inverter.{name}": name for name in ("voltage", "angle", "frequency")},
    **{f"{source}.{name}": "power" for source in ("inverter", "diesel", "pv") for name in ("p", "q")},
    **dict.fromkeys(("inverter.running", "diesel.running", "branch.closed"), "flag"),
    "load.voltage": "voltage",
}
REQUIRED = tuple(f"inverter.{name}" for name in ("p_set", "q_set", "voltage", "angle", "frequency", "p", "q"))


class Variable(Section):
    """A later row replaces an earlier one, for the elements that both cover."""

    quantity: Name  # [what it stands for](#the-variables-of-an-fmu), such as "inverter.p_set"
    # Its name in the FMU. `{name}` is the element's name, and `{n}` its place in its table, from 1.
    name: str = Field(min_length=1, max_length=1000)
    of: Name | None = None  # one element; by default, all that have this quantity
    unit: Name | None = None  # needed where the FMU declares none
    # turns an output into the quantity, and divides an input: -1 for the other sign, or 1.732 for phase volts
    factor: float = Field(1.0, ge=-1e9, le=1e9)


class Options(Section):
    """The FMU is for co-simulation, by FMI 2 or 3, with scalar variables and a binary for this machine.

    It runs inside the bench's process, and may unpack to 4 GB.
    """

    variables: tuple[Variable, ...] = Field(max_length=10_000)  # what its variables stand for
    # The longest step that the FMU is given. By default it is the scenario's `step_s`, or 5 ms.
    step_s: float | None = Field(None, ge=1e-6, le=0.01)
    settle_s: float = Field(0.0, ge=0, le=600)  # how long it runs on the first inputs, before the scenario's time 0
