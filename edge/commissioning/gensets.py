"""Checks of one genset: what the site file says of it, whether it runs, and its load."""

import math
from collections.abc import Iterator

from edge.commissioning.findings import Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.metering import LIGHT_LOAD
from edge.sensing.sources import STOPPED_PU
from edge.site.meters import Genset


def loading(genset: Genset, power_va: complex) -> float:
    """Of its rating, and by P alone if it has no Q."""
    return math.hypot(power_va.real, 0.0 if math.isnan(power_va.imag) else power_va.imag) / (1000 * genset.rating_kva)


def is_running(genset: Genset, bit: bool | None, power_va: complex | None) -> bool | None:
    """As the controller decides it. None if nothing shows it."""
    signs = bit, None if power_va is None else loading(genset, power_va) > STOPPED_PU
    return True if True in signs else False if False in signs else None


def check_genset(genset: Genset, bit: bool | None, power_va: complex | None) -> Iterator[Finding]:
    """`bit` and `power_va` are None where the site has none, or it cannot be read."""
    power_va = None if power_va is None or math.isnan(power_va.real) else power_va
    modes = f"governor {genset.governor or 'not stated'}, regulator {genset.regulator or 'not stated'}"
    yield passed("site file", f"{genset.rating_kva:g} kVA, {modes}; no register confirms these, so see that they hold")
    running = is_running(genset, bit, power_va)
    if running is None:
        yield skipped("state", "nothing shows whether it runs, so it counts as running")
    elif bit is False and power_va is not None and loading(genset, power_va) > LIGHT_LOAD:
        detail = f"its bit reads stopped, but it carries {power_words(power_va)}"
        yield failed("state", detail, "check the bit's address and invert, and that both are this set's")
    elif bit and is_running(genset, None, power_va) is False:
        fix = "if it is stopped, check the bit's address and invert. If it has load, check the CTs and their ratio"
        yield warned("state", "its bit reads running, but it carries nothing", fix)
    else:
        yield passed("state", "it is running" if running else "it is stopped")
    if power_va is None:
        yield skipped("load", "its power is not known, so nothing keeps it within its load limits")
    elif running:
        pct = 100 * power_va.real / (1000 * genset.rating_kva)
        low, high = (each / 100 * genset.rating_kva for each in (genset.min_load_pct, genset.max_load_pct))
        kept = f"; control keeps it from {low:g} to {high:g} kW"
        detail = f"{power_words(power_va)}, or {pct:.0f} % of its kVA"
        yield passed("load", detail + kept if genset.governor == "droop" else detail)
    if genset.governor == "droop" and genset.measurement and "max_load_pct" not in genset.model_fields_set:
        fix = "set max_load_pct to the engine's kW over rating_kva, which for most sets is 80"
        yield warned("engine", f"the site file lets control load it to {genset.rating_kva:g} kW", fix)
