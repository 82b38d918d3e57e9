"""Where the names of `akooc` come from.

Powers may have any one unit, and inside the controller they are per unit of the mean rating. Arrays have one entry for
each DER, and `make_fleet` and `make_observation` take one number for all. Bad arguments raise `akooc.InputError`. A
`Fleet` has:

- `period_s`: Between cycles; 0.06 by default.
- `rating`: Apparent power.
- `frequency_droop`, `voltage_droop`: rad/s, and per unit of voltage, for each unit of power. For angle droop, σθ/τθ and
  σV.
- `angle_tau_s`, `voltage_tau_s`: τθ and τV of angle droop; infinite and zero for frequency droop.
- `p_range`, `q_range`: The site's lowest and highest setpoints, or `None` for ± the rating.

An `Observation` has:

- `elapsed_s`: Since the last cycle, by the PMUs' clocks; the period by default.
- `angle_step`: Radians gained on the nominal frequency in that time.
- `voltage`, `p`, `q`: Measured; the voltage in per unit.
- `p_set`, `q_set`: The setpoints in force.
- `measured`, `controlled`: False for a stand-in, and for a DER that takes no setpoints.
- `island`: Equal for DERs that are connected.
- `pace_s`: The shortest time between two setpoints that the inverter takes.

A law is any object with `reset(observation)`, which is called before the first step and after each pause, and
`step(observation)`, which returns `akooc.Proposal(p, q)`.
"""

from akooc._files.errors import InputError
from edge.laws.arrays import make_fleet, make_observation
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.site.fleet import Fleet

__all__ = ["Fleet", "InputError", "Law", "Observation", "Proposal", "make_fleet", "make_law", "make_observation"]
