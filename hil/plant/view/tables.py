"""The profiles, the power flow and the modes as tables, for a terminal or a page."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from hil.plant.elements import Diesel
from hil.plant.flows import Flows
from hil.plant.modes import Mode
from hil.plant.spec import PlantSpec
from hil.plant.view.text import kind

SHOWN_MODES = 6


@dataclass(frozen=True, slots=True)
class Listing:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    text_columns: int = 1  # the rest are numbers


def profile_facts(spec: PlantSpec) -> dict[str, str]:
    """How each profile was read, as lines for a report."""
    return {f"Profile of {name}": curve.reading.words for name, curve in spec.curves.items() if curve.reading}


def profile_listings(spec: PlantSpec) -> list[Listing]:
    rows = []
    for name, curve in spec.curves.items():
        if read := curve.reading:
            figures = (read.span_s / 3600, curve.at(0, 1)[0], read.peak_kw, read.energy_kwh)
            rows.append((name, read.words, *(f"{figure:z.2f}" for figure in figures)))
    return [Listing("Profiles", ("profile", "read as", "hours", "start kW", "peak kW", "kWh"), rows, 2)] if rows else []


def flow_listings(spec: PlantSpec, flows: Flows) -> list[Listing]:
    drawn = dict.fromkeys(flows.voltage_pu, 0j)
    for shunt in (*spec.loads, *spec.capacitors):
        drawn[shunt.bus] += flows.drawn_kva[shunt.name]
    reference = flows.voltage_pu[spec.buses[0].name]
    buses = [
        (name, f"{abs(v):.4f}", f"{math.degrees(cmath.phase(v / reference)):z.2f}", *_power(drawn[name]))
        for name, v in flows.voltage_pu.items()
    ]
    sources = [
        (source.name, kind(source), *_loaded(source, flows.supplied_kva[source.name]))
        for source in (*spec.ders, *spec.diesels, *spec.pvs, *spec.grids)
    ]
    branches = [
        (each.name, each.from_bus, each.to_bus, *_loaded(each, flows.sent_kva[each.name])) for each in spec.branches
    ]
    listings = [
        Listing("Buses", ("bus", "V pu", "angle deg", "load kW", "load kvar"), buses),
        Listing("Sources", ("source", "kind", "kW", "kvar", "loading %"), sources, 2),
        Listing("Branches", ("branch", "from", "to", "kW", "kvar", "loading %"), branches, 3),
    ]
    return [listing for listing in listings if listing.rows]


def mode_listings(modes: Sequence[Mode]) -> list[Listing]:
    """The fast resonances are often the least damped, but the slow modes are those that the controller meets."""
    header = ("most participation", "Hz", "damping ratio %", "decay rate 1/s")
    slowest = sorted(modes, key=lambda mode: -mode.rate.real)[: SHOWN_MODES // 2]
    return [
        Listing("Least damped modes", header, [_mode(mode) for mode in modes[:SHOWN_MODES]]),
        Listing("Slowest modes", header, [_mode(mode) for mode in slowest]),
    ]


def _mode(mode: Mode) -> tuple[str, ...]:
    return mode.mostly_in, f"{mode.frequency_hz:.2f}", f"{mode.damping_pct:z.1f}", f"{-mode.rate.real:z.2f}"


def _power(kva: complex) -> tuple[str, str]:
    return f"{kva.real:z.2f}", f"{kva.imag:z.2f}"


def _loaded(element: object, kva: complex) -> tuple[str, ...]:
    if isinstance(element, Diesel) and kva.real / element.rating_kw > abs(kva) / element.rating_kva:
        return *_power(kva), f"{100 * kva.real / element.rating_kw:.0f} (engine)"
    rating = getattr(element, "rating_kva", None)
    return *_power(kva), f"{100 * abs(kva) / rating:.0f}" if rating else ""
