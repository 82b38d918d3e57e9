"""The part of a plant file that a simulator builds its own model from, and what is wrong with the rest."""

from collections.abc import Iterable, Iterator, Mapping

from akooc._files.hints import nearest
from hil.plant.spec import TABLES, PlantSpec, label

_LIMITS = "p_min_kw p_max_kw q_min_kvar q_max_kvar"
# The keys of a network with impedance loads and plain droops, by the field of `PlantSpec`.
PLAIN = {
    "buses": "voltage_v",
    "lines": "from_bus to_bus closed r_ohm x_ohm b_us length_km r_ohm_per_km x_ohm_per_km b_us_per_km",
    "transformers": "from_bus to_bus closed rating_kva r_pct x_pct",
    "switches": "from_bus to_bus closed",
    "capacitors": "bus q_kvar",
    "loads": "bus p_kw q_kvar profile",
    "ders": f"bus rating_kva voltage_v droop coupling p_kw q_kvar start_voltage_pu {_LIMITS}",
}


def not_played(spec: PlantSpec, played: Mapping[str, str], simulator: str) -> Iterator[str]:
    """A problem for every element and key outside `played`, so that none is ignored in silence."""
    for group, field in PlantSpec.model_fields.items():
        for element in getattr(spec, group) if field.alias in TABLES else ():
            if group not in played:
                yield f"{label(element)}: the {simulator} adapter has no such element"
                continue
            stated = element.model_dump(exclude_defaults=True).keys() - {"name", *played[group].split()}
            for key in sorted(stated):
                yield f"{label(element)}.{key}: the {simulator} adapter has no such setting"
    for der in spec.ders:
        if der.droop.angle_tau_s or der.droop.voltage_tau_s:
            yield f"{label(der)}.droop: the {simulator} adapter has no droop with a time constant"


def misnamed(given: Iterable[str], known: Iterable[str], problem: str) -> Iterator[str]:
    """`problem` for each name in the options that is not known, or comes twice. It has `{}` for the name."""
    left = list(known)
    for name in given:
        if name in left:
            left.remove(name)
        else:
            yield f"simulator.options: {problem.format(name)}{nearest(name, left)}"
