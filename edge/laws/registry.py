"""Building a control law from its name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, get_type_hints

from akooc._files.errors import InputError
from akooc._files.own_code import as_bad_input, own_class
from akooc._files.toml import validate
from edge.laws.protocol import Law
from edge.site.fleet import Fleet
from edge.site.laws import LAWS, is_own, short_name, why_no_law


def make_law(name: str, fleet: Fleet, options: Mapping[str, Any] | None = None) -> Law:
    """Build the law called `name`. Raises InputError for an unknown name or a bad option.

    A name such as `module:Class` imports that module, and so runs its code.
    """
    if why := why_no_law(name):
        raise InputError(why)
    if is_own(name):
        with as_bad_input(f"the law {short_name(name)} cannot be built"):
            searched = "the folder of the file that names it, or else the working one"
            return own_class(name, ("reset", "step"), searched)(fleet, **options or {})
    module, attribute = LAWS[name].builder.rsplit(".", 1)
    build = getattr(import_module(f"{__package__}.{module}"), attribute)
    if settings := get_type_hints(build.__init__).get("settings"):
        return build(fleet, validate(settings, options or {}, "control.options"))
    return build(fleet, options or {})
