"""What all of a run's devices share: the plant with its measuring points, the faults, the seed and the timeline."""

import math
import random
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple, TypeVar

from akooc._files.errors import InputError
from hil.devices.timeline import Timeline
from hil.faults.base import Fault
from hil.faults.meter import Values
from hil.plant.elements import Diesel, Grid, Load
from hil.plant.protocol import Plant
from hil.plant.simulation import Simulation
from hil.plant.spec import PlantSpec

F = TypeVar("F", bound=Fault)


class Place(NamedTuple):
    """Where an instrument can stand. "near" and "far" are the two sides of the grid's breaker."""

    name: str
    kind: Literal["der", "diesel", "load", "near", "far"]
    voltage_v: float
    rating_kva: float  # for the range of its current
    terminal: int  # its index in `Plant.terminals`


class Context:
    def __init__(
        self, spec: PlantSpec, plant: Plant, faults: Sequence[Fault], seed: int, also: Collection[str] = ()
    ) -> None:
        """`also` names all that is measured beside the DERs."""
        self.spec, self.plant, self.faults, self.seed = spec, plant, faults, seed
        self.timeline = Timeline()
        self.measuring = True  # once this is False, the instruments stop for good, to save time
        self.places = [Place(der.name, "der", der.voltage_v, der.rating_kva, k) for k, der in enumerate(spec.ders)]
        volts = {bus.name: bus.voltage_v for bus in spec.buses}
        elements: tuple[Diesel | Load | Grid, ...] = (*spec.diesels, *spec.loads, *spec.grids)
        for each in (each for each in elements if each.name in also):
            name, voltage_v, site_kva = each.name, volts[each.bus], spec.capacity_kva
            if not isinstance(plant, Simulation):
                raise InputError(f"pmus.also, meters: only the bench's own models can be measured at {name}")
            if isinstance(each, Diesel):
                self.places.append(Place(name, "diesel", voltage_v, each.rating_kva, plant.meter(each.bus, name)))
            elif isinstance(each, Load):
                self.places.append(Place(name, "load", voltage_v, site_kva, plant.meter(each.bus)))
            else:
                self.places.append(Place(name, "near", voltage_v, site_kva, plant.meter(each.bus)))
                self.places.append(Place(f"{name} far", "far", voltage_v, site_kva, plant.meter_grid()))

    def measure(self, terminal: int, window_s: float) -> Values:
        """The true means over a time that ends now."""
        voltage, current, frequency = self.plant.terminals(window_s).item(terminal)
        power = 3 * voltage * current.conjugate()
        return Values(power.real, power.imag, frequency, math.sqrt(3) * abs(voltage))

    def faults_of(self, kind: type[F], *names: str) -> list[F]:
        """Those that hit any of these."""
        return [fault for fault in self.faults if isinstance(fault, kind) and any(map(fault.hits, names))]

    def dice(self, purpose: str, device: str | int) -> random.Random:
        return random.Random(f"{purpose} {self.seed} {device}")

    def fault_dice(self, fault: Fault, device: str) -> random.Random:
        """A fault's draws depend on no other fault, so that it plays the same in a shorter list."""
        return random.Random(f"{self.seed} {fault.kind} {fault.start_s!r} {device}")
