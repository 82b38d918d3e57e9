"""From the rows of `variables` to the FMU's variables, with every mistake reported at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from akooc._files.errors import InputError, refuse
from akooc._files.hints import nearest
from hil.faults.base import Fault
from hil.plant.spec import PlantSpec
from hil.simulators.fmu.options import FAULTS, INPUTS, OUTPUTS, PER_UNIT, REQUIRED, UNITS, Variable

_QUANTITIES = INPUTS | OUTPUTS
_NUMBERS = ("Real", "Float64", "Float32")
_FLAGS = (*_NUMBERS, "Boolean", "Integer", "Int32")
# What must show the effect of a fault, by what the fault is aimed at.
_SHOWN_BY = {"der": "inverter.running", "branch": "branch.closed", "tie": "branch.closed", "diesel": "diesel.running"}

Key = tuple[str, str]  # a quantity, and the element that it is of


@dataclass(frozen=True, slots=True)
class Port:
    name: str
    type: str  # as in the names of FMI's functions: getReal, setBoolean
    reference: int
    scale: float  # from its value to kW, kvar, per-unit voltage, Hz or radians


def find_ports(
    rows: Sequence[Variable], variables: Mapping[str, Any], spec: PlantSpec, faults: Sequence[Fault]
) -> dict[Key, Port]:
    """`variables` are FMPy's, by name."""
    problems: list[str] = []
    chosen: dict[Key, tuple[str, Variable, str]] = {}
    for number, row in enumerate(rows, 1):
        try:
            for element, name in _names(row, spec).items():
                chosen[row.quantity, element] = f"variables[{number}]", row, name
        except InputError as error:
            problems.append(f"variables[{number}].{error}")
    ports: dict[Key, Port] = {}
    users: dict[str, Key] = {}
    for key, (place, row, name) in chosen.items():
        try:
            variable = _variable(name, row.quantity, variables)
            ports[key] = Port(name, variable.type, variable.valueReference, _scale(row, variable, key[1], spec))
        except InputError as error:
            problems.append(f"{place}.{error}")
        first = users.setdefault(name, key)
        if first != key and (row.quantity in INPUTS or _QUANTITIES[row.quantity] == "power"):
            problems.append(f"{place}.name: '{name}' is already the {first[0]} of {first[1]}; put {{n}} in the name")
    refuse(f"{spec.origin}: simulator.options", problems or _missing(ports, spec, faults))
    return ports


def _names(row: Variable, spec: PlantSpec) -> dict[str, str]:
    """The name of the variable, for each element that the row covers."""
    if row.quantity not in _QUANTITIES:
        hint = nearest(row.quantity, _QUANTITIES) or f"; there are: {', '.join(_QUANTITIES)}"
        raise InputError(f"quantity: there is no '{row.quantity}'{hint}")
    if not row.factor:
        raise InputError("factor: it cannot be 0")
    kind = FAULTS.get(row.quantity) or row.quantity.partition(".")[0]
    elements = spec.names("der" if kind == "inverter" else kind)
    if row.of not in (None, *elements):
        raise InputError(f"of: nothing named '{row.of}' has a {row.quantity}{nearest(row.of or '', elements)}")
    return {
        element: row.name.replace("{n}", str(number)).replace("{name}", element)
        for number, element in enumerate(elements, 1)
        if row.of in (None, element)
    }


def _variable(name: str, quantity: str, variables: Mapping[str, Any]) -> Any:
    is_input = quantity in INPUTS
    causality = "input" if is_input else "output"
    if name not in variables:
        likely = [key for key, each in variables.items() if each.causality == causality]
        hint = nearest(name, likely) or f"; its {causality}s are: {', '.join(likely[:12]) or 'none'}"
        raise InputError(f"name: the FMU has no variable '{name}'{hint}")
    variable = variables[name]
    tunable = (variable.causality, variable.variability) == ("parameter", "tunable")
    if variable.causality != causality and not (tunable if is_input else variable.causality == "local"):
        wanted = "an input or a tunable parameter" if is_input else "an output or a local variable"
        raise InputError(f"name: '{name}' has the causality {variable.causality}, but {quantity} needs {wanted}")
    types = _FLAGS if _QUANTITIES[quantity] == "flag" else _NUMBERS
    if variable.type not in types or variable.dimensions:
        found = "an array" if variable.dimensions else f"of type {variable.type}"
        raise InputError(f"name: '{name}' is {found}, but {quantity} needs a single {' or '.join(types)}")
    return variable


def _scale(row: Variable, variable: Any, element: str, spec: PlantSpec) -> float:
    dimension = _QUANTITIES[row.quantity]
    if dimension == "flag":
        if row.unit or row.factor != 1:
            raise InputError(f"unit: {row.quantity} is true or false, and takes no unit or factor")
        return 1.0
    base = _base(dimension, element, spec)
    units = UNITS[dimension] | (dict.fromkeys(PER_UNIT, base) if base else {})
    declared = variable.unit or (variable.declaredType and variable.declaredType.unit)
    if (unit := row.unit or declared) not in units:
        cause = f"'{unit}' is no unit of {row.quantity}" if unit else "the FMU declares none"
        raise InputError(f"unit: for '{variable.name}', {cause}; give one of {', '.join(units)}")
    known = declared in PER_UNIT or any(declared in table for table in UNITS.values())
    if known and declared != "1" and units.get(declared) != units[unit]:  # tools write "1" where nobody set a unit
        raise InputError(f"unit: it is {unit}, but the FMU declares {declared} for '{variable.name}'")
    return row.factor * units[unit] / (base if dimension == "voltage" else 1)


def _base(dimension: str, element: str, spec: PlantSpec) -> float:
    """1 pu, or 0 if there is none."""
    shunt = next(shunt for shunt in spec.shunts if shunt.name == element)
    volts = next(bus.voltage_v for bus in spec.buses if bus.name == shunt.bus)
    return {"power": getattr(shunt, "rating_kva", 0), "voltage": volts, "frequency": spec.nominal_hz}.get(dimension, 0)


def _missing(ports: Mapping[Key, Port], spec: PlantSpec, faults: Sequence[Fault]) -> Iterator[str]:
    for quantity in REQUIRED:
        if lacking := [name for name in spec.names("der") if (quantity, name) not in ports]:
            yield f"variables: no row gives the {quantity} of {', '.join(lacking)}"
    for fault in faults:
        for key in sorted(fault.model_fields_set - Fault.model_fields.keys()):
            yield f"the {key} of a {fault.kind} cannot reach an FMU; leave it out of the scenario"
        for element in filter(fault.hits, spec.names(fault.aimed_at)):
            for quantity in (fault.kind, _SHOWN_BY.get(fault.aimed_at, fault.kind)):
                if (quantity, element) not in ports:
                    yield f"variables: no row gives the {quantity} of {element}, which a {fault.kind} needs"
