"""Which settings can change during a run, as by a firmware update or at the unit's own panel."""

from collections.abc import Iterator

from akooc._files.errors import InputError
from hil.plant.elements import Diesel, Element, Inverter, Load, Pv
from hil.plant.spec import PlantSpec, label

_BUILT_IN = {"name", "bus", "rating_kva", "voltage_v", "profile", "running"}
_START = {"p_kw", "q_kvar", "start_voltage_pu"}  # of an inverter, whose setpoints are the controller's


def check_change(old: PlantSpec, new: PlantSpec, origin: str = "setting") -> None:
    """Raise InputError unless a running plant can go from one to the other."""
    befores, afters = (*old.shunts, *old.branches), (*new.shunts, *new.branches)
    if (old.buses, old.nominal_hz, *map(type, befores)) != (new.buses, new.nominal_hz, *map(type, afters)):
        raise InputError(f"{origin}: the buses, the units and nominal_hz cannot change during a run")
    problems = [
        f"{origin}: {label(before)}.{key}: it cannot change during a run"
        for before, after in zip(befores, afters, strict=True)
        if before != after
        for key in _fixed_keys_changed(before, after)
    ]
    if problems:
        raise InputError("\n".join(problems))


def _fixed_keys_changed(old: Element, new: Element) -> Iterator[str]:
    keys = set(type(old).model_fields)
    if isinstance(old, Inverter | Diesel | Pv):
        fixed = keys & (_BUILT_IN | _START if isinstance(old, Inverter) else _BUILT_IN)
    else:
        fixed = keys - {"motor" if isinstance(old, Load) else "sync_check"}
    yield from (key for key in sorted(fixed) if getattr(old, key) != getattr(new, key))
    for key in sorted(keys & {"regfm_a1", "regfm_b1", "battery", "motor"}):
        before, after = getattr(old, key), getattr(new, key)
        if (before is None) != (after is None):
            yield key
        elif key == "battery" and before and before.soc_pct != after.soc_pct:
            yield "battery.soc_pct"
