"""The control laws by name. A new law needs its module and one line here."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from typing import Any

from edge.laws.protocol import Fleet, Law
from firmware_bridge.errors import InputError


@dataclass(frozen=True, slots=True)
class Entry:
    builder: str  # "module.function" in this package, imported only when the law is wanted
    summary: str


LAWS = {
    "akooc": Entry("default.build", "The default: a sharing baseline, a learned Koopman model and LQR"),
    "tracking": Entry("default.build_tracking", "The default's baseline alone"),
    "akooc-paper": Entry("paper.build", "The paper's method as printed; for study only"),
    "koopman-linear": Entry("koopman.build_linear", "LQR on a learned model with the linear basis"),
    "koopman-full": Entry("koopman.build_full", "LQR on a learned model with the full basis and no ensemble"),
    "pi": Entry("pi.build", "PI control around fixed setpoints"),
    "pi-tracking": Entry("pi.build_tracking", "PI control around a baseline that follows the measured power"),
    "consensus": Entry("consensus.build", "Distributed averaging integral control"),
}


def make_law(name: str, fleet: Fleet, options: Mapping[str, Any] | None = None) -> Law:
    """Build the law called `name`. Raises InputError for an unknown name or a bad option."""
    if name not in LAWS:
        hint = "".join(f" Did you mean '{match}'?" for match in get_close_matches(name, LAWS, n=1))
        raise InputError(f"no control law is named '{name}'.{hint} The laws are: {', '.join(LAWS)}")
    module, function = LAWS[name].builder.split(".")
    return getattr(import_module(f"{__package__}.{module}"), function)(fleet, options or {})
