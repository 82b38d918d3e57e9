"""What a simulator is given, and what it returns. These names are public, in `akooc.bench`.

Sequences follow the order of the plant file. Powers are P + jQ, for all three phases.

A simulator is a class that is built from a `Setup`, and has `step` and `sample`:

- `Setup`: `plant`: the plant file, with `nominal_hz`, `ders`, `loads` and so on; a droop in percent has `hz_per_kw` and
  `v_per_kvar` too. `options`: its `[simulator.options]`. `start`: the `Drive` at time 0. `step_s`: the scenario's, or 5
  ms. `seed`. `faults`.
- `step(drive)`: Goes on by `step_s`.
- `Drive`: Means over the step: `setpoint_kva`, P* + jQ* of each DER's droop; `load_kva`, what each load asks for at
  nominal voltage.
- `sample()`: Returns a `Sample`, at the start and after each step.
- `Sample`: For each DER: `voltage_pu`, a phasor against a reference that turns at nominal frequency; `power_kva`, P +
  jQ out of it; `frequency_hz`; and optionally `running`. Optionally `others`, the columns of `plant.csv` by heading,
  such as `load3.voltage_pu` or `tie.closed`. Limits see only what you report.
- `plays`: An optional attribute of the class: kinds of plant fault, such as `("der-trip",)`. They come in
  `Setup.faults`, with the keys of their tables, for you to play. Load faults and profiles are in the `Drive`, and other
  kinds are refused.

The plant file is what the site's engineer knows. The site file, the emulated devices and the first setpoints come from
it and its power flow, while your simulator may differ from it as a real site would.

If the simulator raises an exception, or returns a value that is not finite, the run has no verdict, and `error` gives
the time and the cause. An `akooc.InputError` from its constructor is reported as bad input.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import ArrayLike

from edge.site.fleet import Phasors
from hil.faults.base import Fault
from hil.plant.spec import PlantSpec


@dataclass(frozen=True, slots=True)
class Drive:
    """What acts on the plant, as means over one step."""

    setpoint_kva: Phasors  # P* + jQ* of each DER's droop, after the emulated inverter's delays and lags
    load_kva: Phasors  # what each load asks for at nominal voltage, with its profile and the load faults


@dataclass(frozen=True, slots=True)
class Sample:
    """The plant's true values at one moment."""

    voltage_pu: ArrayLike  # at each DER's terminals: a phasor, against a reference that turns at nominal frequency
    power_kva: ArrayLike  # out of each DER
    frequency_hz: ArrayLike  # of each DER
    running: ArrayLike = True  # False for a DER that has tripped
    others: Mapping[str, float] = field(default_factory=dict)  # columns of plant.csv, such as "pump.voltage_pu"


@dataclass(frozen=True, slots=True)
class Setup:
    plant: PlantSpec  # the plant file
    options: Mapping[str, Any]  # its [simulator.options]
    start: Drive  # at time 0
    step_s: float
    seed: int
    faults: tuple[Fault, ...]  # those of the scenario whose kinds the simulator lists in `plays`


class Simulator(Protocol):
    """Built anew from a `Setup` for each run. It may list fault kinds that it plays itself, in an attribute `plays`."""

    def sample(self) -> Sample: ...

    def step(self, drive: Drive) -> None:
        """Go on by `Setup.step_s`."""


SimulatorBuilder = Callable[[Setup], Simulator]
