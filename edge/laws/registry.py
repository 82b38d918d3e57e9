"""Building a control law from its name."""

from collections.abc import Mapping
from difflib import get_close_matches
from importlib import import_module
from typing import Any

from akooc._files.errors import InputError
from edge.laws.protocol import Law
from edge.site.fleet import Fleet
from edge.site.laws import LAWS


def make_law(name: str, fleet: Fleet, options: Mapping[str, Any] | None = None) -> Law:
    """Build the law called `name`. Raises InputError for an unknown name or a bad option."""
    if name not in LAWS:
        hint = "".join(f" Did you mean '{match}'?" for match in get_close_matches(name, LAWS, n=1))
        raise InputError(f"no control law is named '{name}'.{hint} The laws are: {', '.join(LAWS)}")
    module, function = LAWS[name].builder.split(".")
    return getattr(import_module(f"{__package__}.{module}"), function)(fleet, options or {})
