"""Building a control law from its name."""

import sys
import traceback
from collections.abc import Mapping
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints
from zlib import crc32

from akooc._files.errors import InputError
from akooc._files.hints import nearest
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
        return _own_law(name, fleet, options or {})
    module, attribute = LAWS[name].builder.rsplit(".", 1)
    build = getattr(import_module(f"{__package__}.{module}"), attribute)
    if settings := get_type_hints(build.__init__).get("settings"):
        return build(fleet, validate(settings, options or {}, "control.options"))
    return build(fleet, options or {})


def _own_law(name: str, fleet: Fleet, options: Mapping[str, Any]) -> Law:
    place, _, wanted = name.rpartition(":")
    try:
        members = vars(_module(Path(place))).items()
        laws = {key: each for key, each in members if hasattr(each, "reset") and hasattr(each, "step")}
        if wanted in laws:
            return laws[wanted](fleet, **options)
        cause = f"its module has no class '{wanted}' with reset and step{nearest(wanted, laws)}"
    except (ImportError, SyntaxError) as error:
        absent = Path(place).name.partition(".")[0] == str(getattr(error, "name", "")).rpartition(".")[2]
        cause = f"{place} is no installed module, and no file {place}.py was found" if absent else str(error)
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        where = f" ({Path(frame.filename).name}, line {frame.lineno})" * (frame.filename != __file__)
        cause = f"{type(error).__name__}: {error}{where}"
    raise InputError(f"the law {short_name(name)} cannot be built: {cause}")


def _module(place: Path) -> ModuleType:
    """A folder is imported as a package of its own, so its modules hide no others, nor those of another folder."""
    if str(place) == place.name:
        return import_module(place.name)
    folder = str(place.absolute().parent)
    package = f"_akooc_laws_{crc32(folder.encode(errors='replace')):08x}"
    if package not in sys.modules:
        sys.modules[package] = module_from_spec(ModuleSpec(package, None, is_package=True))
        sys.modules[package].__path__ = [folder]
        sys.path.append(folder)  # for the modules beside it that it imports
    invalidate_caches()
    return import_module(f"{package}.{place.name}")
