"""The PMUs that stand at no DER: at diesel sets, at loads, and on both sides of the grid's breaker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from akooc._files.errors import InputError
from hil.plant.protocol import Plant
from hil.plant.simulation import Simulation
from hil.plant.spec import PlantSpec

Truth = list[tuple[complex, complex, float]]  # the voltage, current and frequency at each station


class Place(NamedTuple):
    name: str
    voltage_v: float
    rating_kva: float  # for the range of its current channel
    bus: str | None = None  # None beyond the grid's breaker
    diesel: str | None = None


def places(spec: PlantSpec, names: Sequence[str]) -> list[Place]:
    """For the elements that `[pmus] also` names. The grid has two, and the far side comes last."""
    volts = {bus.name: bus.voltage_v for bus in spec.buses}
    found = [Place(d.name, volts[d.bus], d.rating_kva, d.bus, d.name) for d in spec.diesels if d.name in names]
    others = [other for other in (*spec.loads, *spec.grids) if other.name in names]
    found += [Place(other.name, volts[other.bus], spec.capacity_kva, other.bus) for other in others]
    return found + [Place(f"{g.name} far", volts[g.bus], spec.capacity_kva) for g in spec.grids if g.name in names]


class Places:
    def __init__(self, spec: PlantSpec, names: Sequence[str], plant: Plant) -> None:
        self.all, self._spec = places(spec, names), spec
        self._tie: Simulation | None = None
        for place in self.all:
            if not isinstance(plant, Simulation):
                raise InputError("pmus.also: only the bench's own models can be measured away from the DERs")
            if place.bus:
                plant.meter(place.bus, place.diesel)
            else:
                plant.meter_grid()
                self._tie = plant

    def switch(self, truth: Truth) -> None:
        """The far side is the near one while the breaker is closed, and dead until the grid is back."""
        if (plant := self._tie) and not plant.grid_waits:
            truth[-1] = truth[-2] if plant.grid_tied else (0j, 0j, self._spec.nominal_hz)


def place_tables(spec: PlantSpec, found: Sequence[Place], measurements: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The gensets, load buses and tie of a site file."""
    tables: dict[str, Any] = {}
    least = {diesel.name: diesel.min_load_pct for diesel in spec.diesels}
    for place, measurement in zip(found, measurements, strict=True):
        table = {"name": place.name, "voltage_v": place.voltage_v}
        voltage = {key: value for key, value in measurement.items() if key != "current"}
        if place.diesel:
            more = {"min_load_pct": least[place.name], "measurement": measurement}
            tables.setdefault("genset", []).append(table | more)
        elif place.name in spec.names("load"):
            tables.setdefault("load_bus", []).append(table | {"measurement": voltage})
        else:
            tables.setdefault("tie", table)["near" if place.bus else "far"] = voltage
    return tables
