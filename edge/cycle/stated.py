"""What is shown of the gensets' states, and of each inverter's screened state of charge and limits."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from edge.cycle.result import Cycle
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.guards import LASTING_S

GENSET_STATES = {True: "running", False: "stopped", None: "unknown"}


class Figure(NamedTuple):
    field: str  # of `Capability`
    scale: float  # how many of that field's units make one of those shown
    words: str


FIGURES = {
    "soc_pct": Figure("soc_pct", 1, "state of charge {:.0f} %"),
    "discharge_limit_kw": Figure("discharge_w", 1000, "discharge up to {:.0f} kW"),
    "charge_limit_kw": Figure("charge_w", 1000, "charge up to {:.0f} kW"),
    "inject_limit_kvar": Figure("inject_var", 1000, "inject up to {:.0f} kvar"),
    "absorb_limit_kvar": Figure("absorb_var", 1000, "absorb up to {:.0f} kvar"),
    "apparent_limit_kva": Figure("apparent_va", 1000, "up to {:.0f} kVA"),
}


class Stated(NamedTuple):
    """By the names in `FIGURES`. A figure that the inverter has never given is in neither."""

    current: dict[str, float]
    last_known: dict[str, float]  # the controller still keeps to these


def stated_figures(site: Site, cycle: Cycle) -> Iterator[Stated]:
    """For each DER. A figure stays current through a gap that is too short to raise `limits-missing`."""
    missing = {event.der for event in cycle.events if event.name == EventName.LIMITS_MISSING}
    for der, believed, inverter in zip(site.ders, cycle.stated, cycle.inputs.inverters, strict=True):
        raw, stated = inverter.capability, Stated({}, {})
        lately = raw if raw and cycle.inputs.now - raw.at <= LASTING_S else None
        for shown, (field, scale, _) in FIGURES.items() if believed else ():
            if _is_given(believed, field):
                current = inverter.online and (der.name not in missing or _is_given(lately, field))
                (stated.current if current else stated.last_known)[shown] = getattr(believed, field) / scale
        yield stated


def _is_given(capability: object, field: str) -> bool:
    value = getattr(capability, field, None)
    return value is not None and math.isfinite(value)
