"""The `[simulator.options]` of ANDES, and the part of a plant file that it can stand for."""

from typing import Literal

from pydantic import Field

from akooc._files.errors import refuse
from akooc._files.toml import Section, validate
from edge.site.meters import Name
from hil.plant.spec import PlantSpec
from hil.simulators.played import PLAIN, misnamed, not_played

Model = Literal["REGF1", "REGF2", "REGF3", "REGCV2"]

MAX_SOURCES, MAX_BUSES = 32, 200  # the tape's Jacobian is dense

_PLAYED = PLAIN | {
    "transformers": f"{PLAIN['transformers']} ratio",
    "diesels": "bus rating_kva p_kw q_kvar inertia_s r_pct x_pct damping_pu droop_pct governor_s regulator_gain "
    "regulator_s",
}


class Der(Section):
    model: Model  # this inverter's model


class Motor(Section):
    """An induction motor that is running from the start."""

    load: Name  # the load that it is part of
    pct: float = Field(ge=1, le=95)  # its part of that load's P


class Options(Section):
    """ANDES takes up to 200 buses and 32 sources.

    It takes lines, transformers, breakers, capacitors, impedance loads with their profiles, inverters with a plain
    droop, and diesel sets, which become GENROU with TGOV1 and SEXS. Of the plant's faults it plays those that change a
    load. Any other element, setting or plant fault is refused.
    """

    model: Model = "REGF1"  # droop, virtual machine, virtual oscillator, or a virtual machine with H = 2 s
    der: dict[str, Der] = Field(default_factory=dict)  # inverters that differ, by name
    motors: tuple[Motor, ...] = ()  # induction motors
    as_labelled: bool = False  # give REGF1-3 the droops and setpoints uncorrected, though they act otherwise
    # "tape" copies the equations that ANDES generated, with its steady state, and steps them in compiled code by the
    # same trapezoidal rule. "andes" leaves the stepping to ANDES, and is too slow for real time.
    solver: Literal["tape", "andes"] = "tape"

    def model_of(self, der: str) -> Model:
        return self.der.get(der, self).model


def read_options(spec: PlantSpec) -> Options:
    options = validate(Options, spec.simulator.options if spec.simulator else {}, f"{spec.origin}: simulator.options")
    driven, loads = [motor.load for motor in options.motors], [load.name for load in spec.loads if load.p_kw]
    problems = [
        *misnamed(options.der, spec.names("der"), "der: no inverter is named '{}'"),
        *misnamed(driven, loads, "motors: '{}' is no load with a p_kw, or has a motor already"),
    ]
    if len(spec.ders) + len(spec.diesels) > MAX_SOURCES or len(spec.buses) > MAX_BUSES:
        problems.append(f"the ANDES adapter takes at most {MAX_SOURCES} sources and {MAX_BUSES} buses")
    refuse(spec.origin, [*problems, *not_played(spec, _PLAYED, "ANDES")])
    return options
