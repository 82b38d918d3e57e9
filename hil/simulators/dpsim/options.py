"""The `[simulator.options]` of DPsim."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import Field

from akooc._files.errors import refuse
from akooc._files.toml import Section, validate
from edge.site.meters import Name
from hil.plant.spec import PlantSpec, label
from hil.simulators.played import PLAIN, misnamed, not_played

MAX_DERS, MAX_LOADS, MAX_BUSES = 16, 30, 100  # DPsim takes 64 switches, and a load is two of them


class Machine(Section):
    """An inverter's virtual synchronous machine. Per-unit values are on its rating."""

    inertia_s: float = Field(0.5, ge=0.01, le=30)  # the inertia constant H
    # A virtual resistance. The voltage droop acts behind it, so the terminals fall further than the plant file says.
    virtual_r_pct: float = Field(0.0, ge=0, le=50)
    virtual_x_pct: float = Field(0.0, ge=0, le=50)  # a virtual reactance, likewise


class Unbalanced(Section):
    """A load whose resistors differ between the phases. Its inductive branch stays balanced."""

    load: Name  # the load's name
    # the shares of phases a, b and c, to neutral, in any unit: `[1, 0, 0]` is a single-phase load
    phases: tuple[Annotated[float, Field(ge=0, le=1e9)], ...] = Field(min_length=3, max_length=3)


class Options(Section):
    """DPsim takes up to 100 buses, 30 loads and 16 inverters.

    It takes lines, transformers at their rated ratio, breakers, capacitors, lagging impedance loads with their
    profiles, and inverters with a plain droop. Of the plant's faults it plays those that change a load. Any other
    element, setting or plant fault is refused.
    """

    machine: Machine = Machine()  # of every inverter
    der: dict[str, Machine] = Field(default_factory=dict)  # by name, in place of that
    unbalanced: tuple[Unbalanced, ...] = ()  # unbalanced loads
    # DPsim's steps in each second. Their number in half a cycle, and in the scenario's `step_s`, must be whole.
    steps_per_s: int = Field(2400, ge=1200, le=120_000)


def read_options(tables: Mapping[str, Any], spec: PlantSpec, step_s: float) -> Options:
    options = validate(Options, tables, f"{spec.origin}: simulator.options")
    refuse(spec.origin, _problems(options, spec, step_s))
    return options


def _problems(options: Options, spec: PlantSpec, step_s: float) -> Iterator[str]:
    unbalanced = [each.load for each in options.unbalanced]
    yield from misnamed(options.der, spec.names("der"), "der: no inverter is named '{}'")
    yield from misnamed(unbalanced, spec.names("load"), "unbalanced: '{}' is no load, or is given twice")
    for each in (each for each in options.unbalanced if not any(each.phases)):
        yield f"simulator.options: unbalanced: the phases of '{each.load}' are all 0"
    for span_s in (0.5 / spec.nominal_hz, step_s):
        if abs((steps := options.steps_per_s * span_s) - round(steps)) > 1e-6 or steps < 0.5:
            gives = f"{steps:.4g} steps in {1000 * span_s:.4g} ms"
            yield f"simulator.options: steps_per_s: it gives {gives}, and that must be a whole number"
    if len(spec.ders) > MAX_DERS or len(spec.loads) > MAX_LOADS or len(spec.buses) > MAX_BUSES:
        yield f"the DPsim adapter takes at most {MAX_DERS} inverters, {MAX_LOADS} loads and {MAX_BUSES} buses"
    yield from not_played(spec, PLAIN, "DPsim")
    for load in (load for load in spec.loads if load.q_kvar < 0):
        yield f"{label(load)}.q_kvar: the DPsim adapter has no leading load; use a [[capacitor]]"
