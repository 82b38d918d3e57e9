"""The plant file: a microgrid in engineering units."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, StringConstraints, model_validator

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.kinds import refuse_other_kind
from akooc._files.toml import Section, read_toml, validate
from edge.site.file import MAX_DERS
from edge.site.meters import Name
from hil.plant.curves import Curve, profile_path, read_curves
from hil.plant.elements import (
    Branch,
    Breaker,
    Bus,
    Capacitor,
    Diesel,
    Element,
    Grid,
    Inverter,
    Line,
    Load,
    Pv,
    Shunt,
    Transformer,
)
from hil.plant.simulator_files import portable_name

Fidelity = Literal["dq", "phasor"]

MAX_BUSES = 2000
MAX_PVS = 500
MAX_BREAKERS = 256
MAX_ELEMENTS = 4000  # of one kind
TABLES = ("bus", "line", "transformer", "breaker", "capacitor", "load", "pv", "inverter", "diesel", "grid")

MAX_AMPS = 50_000  # of one inverter


class SimulatorChoice(Section):
    """Another simulator, in place of the bench's own models. It checks its options itself."""

    # "andes", "dpsim", a file that ends in `.fmu`, "module:Class", or a name that is installed under the entry point
    # `akooc.simulators`. A file or a module may have a folder before it, relative to the plant file. **An FMU or a
    # module is code, and runs with your rights.**
    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=4096)]
    options: dict[str, Any] = Field(default_factory=dict)  # that simulator's own


class PlantSpec(Section):
    """A microgrid, as the bench knows it. The controller never reads this file.

    Volts are line-to-line RMS, powers are for three phases, and ohms are per phase. `[defaults.TABLE]` gives keys to
    every entry of a table that lacks them.
    """

    format: Literal[1]  # the version of the file's format
    name: Name = "plant"  # by default, the file's name
    description: str = ""  # free text
    nominal_hz: Literal[50, 60]  # the nominal frequency
    # "dq" has the network's L and C dynamics and the inverters' filters and inner loops, with the current limit on the
    # current order. It steps at 0.1 ms, and takes 500 buses, branches and other elements, with an inverter counted as
    # 6. "phasor" has an algebraic network, and inverters that are ideal sources behind their couplings, limited by a
    # virtual impedance. It steps at 1 ms. Every element and fault works in both.
    fidelity: Fidelity = "dq"
    simulator: SimulatorChoice | None = None  # another simulator
    buses: tuple[Bus, ...] = Field(alias="bus", min_length=1, max_length=MAX_BUSES)  # the busbars
    lines: tuple[Line, ...] = Field((), alias="line", max_length=MAX_ELEMENTS)  # lines and cables
    # two-winding transformers
    transformers: tuple[Transformer, ...] = Field((), alias="transformer", max_length=MAX_ELEMENTS)
    switches: tuple[Breaker, ...] = Field((), alias="breaker", max_length=MAX_BREAKERS)  # breakers
    capacitors: tuple[Capacitor, ...] = Field((), alias="capacitor", max_length=MAX_ELEMENTS)  # shunt capacitors
    loads: tuple[Load, ...] = Field((), alias="load", max_length=MAX_BUSES)  # loads and motors
    pvs: tuple[Pv, ...] = Field((), alias="pv", max_length=MAX_PVS)  # grid-following inverters
    ders: tuple[Inverter, ...] = Field(alias="inverter", min_length=1, max_length=MAX_DERS)  # grid-forming inverters
    diesels: tuple[Diesel, ...] = Field((), alias="diesel", max_length=MAX_DERS)  # diesel sets
    grids: tuple[Grid, ...] = Field((), alias="grid", max_length=1)  # the utility
    # The emulated inverters, with the keys of a scenario's `[inverters]`.
    inverters: dict[str, Any] = Field(default_factory=dict)
    pmus: dict[str, Any] = Field(default_factory=dict)  # the emulated PMUs, with the keys of a scenario's `[pmus]`
    # What is measured over Modbus instead, with the keys of a scenario's `[meters]`.
    meters: dict[str, Any] = Field(default_factory=dict)

    _origin: str = PrivateAttr("plant")
    _curves: dict[str, Curve] = PrivateAttr(default_factory=dict)

    @property
    def origin(self) -> str:
        """The file's name, for messages."""
        return self._origin

    @property
    def curves(self) -> Mapping[str, Curve]:
        """The profiles that were read, by the name of their load or PV."""
        return self._curves

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (*self.lines, *self.transformers, *self.switches)

    @property
    def shunts(self) -> tuple[Shunt, ...]:
        return (*self.ders, *self.diesels, *self.grids, *self.pvs, *self.loads, *self.capacitors)

    @property
    def holding(self) -> tuple[Inverter | Diesel, ...]:
        """The sources that run at the start and can hold the frequency of an island."""
        governed = (diesel for diesel in self.diesels if diesel.running and not diesel.base_load)
        return (*(der for der in self.ders if der.running), *governed)

    @property
    def breakers(self) -> tuple[str, ...]:
        return tuple(switch.name for switch in self.switches)

    @property
    def base_kva(self) -> float:
        """The base of per-unit power inside the models."""
        return sum(der.rating_kva for der in self.ders) / len(self.ders)

    @property
    def capacity_kva(self) -> float:
        """Of the sources that can hold up an island."""
        return sum(der.rating_kva for der in self.ders) + sum(diesel.rating_kva for diesel in self.diesels)

    def ends(self, branches: Iterable[Branch]) -> list[tuple[int, int]]:
        """The two buses of each branch, by their places in `buses`."""
        index = {bus.name: k for k, bus in enumerate(self.buses)}
        return [(index[branch.from_bus], index[branch.to_bus]) for branch in branches]

    def __hash__(self) -> int:
        """So that what is worked out for a plant can be remembered. Equality compares all of it."""
        return hash((self._origin, self.name))

    def names(self, aimed_at: str) -> tuple[str, ...]:
        """What the `target` of a fault can be."""
        switched: tuple[Branch | Grid, ...] = (*self.branches, *self.grids)
        groups: dict[str, tuple[Element, ...]] = {
            "der": self.ders,
            "load": self.loads,
            "bus": self.buses,
            "branch": switched,
            "tie": tuple(branch for branch in switched if not branch.closed),
            "diesel": self.diesels,
            "pv": self.pvs,
            "motor": tuple(load for load in self.loads if load.motor),
            **dict.fromkeys(("reading", "meter"), (*self.ders, *self.diesels, *self.loads)),
            "site": (),
        }
        return tuple(element.name for element in groups[aimed_at])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if problems := [*self._repeated_names(), *self._wrong_buses(), *self._unit_slips()]:
            raise ValueError("\n".join(problems))
        return self

    def _repeated_names(self) -> Iterator[str]:
        for group in (self.buses, (*self.branches, *self.shunts)):
            for name, count in Counter(element.name for element in group).items():
                if count > 1:
                    yield f"the name '{name}' is used {count} times"

    def _wrong_buses(self) -> Iterator[str]:
        volts = {bus.name: bus.voltage_v for bus in self.buses}
        ends: list[tuple[Element, str, str]] = [(shunt, "bus", shunt.bus) for shunt in self.shunts]
        ends += [(b, key, bus) for b in self.branches for key, bus in (("from", b.from_bus), ("to", b.to_bus))]
        for element, key, bus in [end for end in ends if end[2] not in volts][:50]:
            yield f"{label(element)}.{key}: no [[bus]] is named '{bus}'{nearest(bus, volts)}"
        for branch in self.branches:
            start, end = volts.get(branch.from_bus), volts.get(branch.to_bus)
            if branch.from_bus == branch.to_bus:
                yield f"{label(branch)}: both ends are at '{branch.to_bus}'"
            elif start and end and start != end and not isinstance(branch, Transformer):
                yield f"{label(branch)}: it joins {start:g} V to {end:g} V, which takes a [[transformer]]"
        for der in self.ders:
            if volts.get(der.bus, der.voltage_v) != der.voltage_v:
                yield f"{label(der)}.voltage_v: its bus is at {volts[der.bus]:g} V; leave the key out"

    def _unit_slips(self) -> Iterator[str]:
        for der in self.ders:
            try:
                der.droop.check_units(der.rating_kva, self.nominal_hz, der.voltage_v)
            except ValueError as error:
                yield f"{label(der)}.droop: {error}"
            if (amps := 1000 * der.rating_kva / (3**0.5 * der.voltage_v)) > MAX_AMPS:
                yield f"{label(der)}.rating_kva: that is {amps:,.0f} A at {der.voltage_v:g} V; is it in VA?"
        for diesel in self.diesels:
            if diesel.frequency_hz and abs(diesel.frequency_hz - self.nominal_hz) > 5:
                yield f"{label(diesel)}.frequency_hz: {diesel.frequency_hz:g} Hz is not near {self.nominal_hz} Hz"
        for load in self.loads:
            for hz in (stage.below_hz for stage in load.shedding):
                if not 0.8 * self.nominal_hz <= hz < self.nominal_hz:
                    yield f"{label(load)}.shedding: below_hz is {hz:g}, and must be just under {self.nominal_hz} Hz"
        for transformer in self.transformers:
            if transformer.x_pct < min(0.2, transformer.r_pct / 4):
                yield f"{label(transformer)}.x_pct: {transformer.x_pct:g} is far below r_pct; is it in per unit?"


def label(element: Element) -> str:
    """An element as messages name it."""
    return f"{type(element).__name__.lower()}[{element.name}]"


def load_plant(path: Path) -> PlantSpec:
    return plant_from(read_toml(path), path)


def plant_from(tables: Mapping[str, Any], path: Path = Path("plant")) -> PlantSpec:
    """Check a plant's tables. `path` names them in messages, and CSV profiles are found beside it."""
    refuse_other_kind("plant file", tables, path)
    spec = validate(PlantSpec, _completed({"name": path.stem[:100], **tables}, path), path)
    spec._origin = str(path)
    spec._curves = read_curves((*spec.loads, *spec.pvs), path)
    return spec


def portable_tables(path: Path) -> dict[str, Any]:
    """A valid plant file's tables, naming their CSV profiles and simulator so that a copy elsewhere finds them."""
    tables = read_toml(path)
    defaults = tables.get("defaults", {}).values()
    for row in (*tables.get("load", ()), *tables.get("pv", ()), *defaults):
        if "file" in row.get("profile", {}):
            row["profile"]["file"] = str(profile_path(row["profile"]["file"], path).resolve())
    if "simulator" in tables:
        tables["simulator"]["name"] = portable_name(tables["simulator"]["name"].strip(), path)
    return tables


def _completed(tables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Apply `[defaults.TABLE]`, and give each inverter the voltage of its bus."""
    defaults = tables.pop("defaults", {})
    if not isinstance(defaults, dict) or not all(k in TABLES and isinstance(v, dict) for k, v in defaults.items()):
        raise InputError(f"{path}: defaults: it takes only tables named {', '.join(TABLES)}")
    for kind in TABLES:
        if isinstance(tables.get(kind), list):
            tables[kind] = [{**defaults.get(kind, {}), **row} if isinstance(row, dict) else row for row in tables[kind]]

    def rows(kind: str) -> list[dict[str, Any]]:
        return [row for row in tables[kind] if isinstance(row, dict)] if isinstance(tables.get(kind), list) else []

    volts = {str(bus.get("name")).strip(): bus.get("voltage_v") for bus in rows("bus")}
    for inverter in rows("inverter"):
        # A bus that is missing or wrong is reported under its own key, so any valid voltage will do here.
        voltage = volts.get(str(inverter.get("bus")).strip())
        inverter.setdefault("voltage_v", voltage if isinstance(voltage, int | float) and 50 <= voltage <= 1e6 else 400)
    return tables
