"""A user's own class, named as `module:Class`, or as `folder/module:Class` if the module is not an installed one."""

import os
import pkgutil
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any
from zlib import crc32

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._start import EXTRAS, install_hint


class _OwnFolder(str):
    """An entry of `sys.path` that is ours."""


def why_malformed(name: str, example: str) -> str:
    """Empty if it is well formed. `example` is a likely module. Nothing is imported."""
    module, _, wanted = name.rpartition("/")[2].partition(":")
    if module.endswith(".py") or not all(word.isidentifier() for word in (*module.split("."), wanted)):
        return f"'{name}' is not of the form module:Class; for {example}.py, write {example}:Class"
    return ""


def own_class(name: str, methods: Sequence[str], searched: object) -> Any:
    """This runs its module. `searched` is where a module that comes without a folder was looked for."""
    place, _, wanted = name.rpartition(":")
    folder, module = os.path.split(place)
    top, package = module.partition(".")[0], _package_of(os.path.realpath(folder)) if folder else ""
    invalidate_caches()
    found = find_spec(package + top)
    if found is None or (not folder and _is_from_own_folder(found)):
        raise InputError(f"there is no {top}.py in {folder or searched}, and no installed module of that name")
    members = vars(import_module(package + module))
    fitting = {key: each for key, each in members.items() if all(hasattr(each, method) for method in methods)}
    if wanted not in fitting:
        raise InputError(f"{module} has no class '{wanted}' with {' and '.join(methods)}{nearest(wanted, fitting)}")
    return fitting[wanted]


@contextmanager
def as_bad_input(what: str) -> Iterator[None]:
    """Whatever goes wrong in a user's code becomes an InputError that begins with `what`."""
    try:
        yield
    except (InputError, ImportError, SyntaxError) as error:
        package = getattr(error, "name", "")
        raise InputError(f"{what}: {install_hint(package) if package in EXTRAS else error}") from None
    except (Exception, SystemExit) as error:
        entered = len(traceback.extract_tb(error.__traceback__)) > 2  # it was not, if it was called with wrong options
        raise InputError(f"{what}: {raised(error) if entered else error}") from None


def raised(error: BaseException) -> str:
    """An exception, with its place."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"


def _package_of(folder: str) -> str:
    """The prefix of a package that stands for the folder, so that its modules hide no others, and none hides them.

    They import those beside them through Python's path. There it follows all else but the other folders of ours, whose
    modules of the same names are forgotten.
    """
    theirs = [entry for entry in sys.path if not isinstance(entry, _OwnFolder)]
    sys.path[:] = [entry for entry in sys.path if entry != folder or not isinstance(entry, _OwnFolder)]
    beside = {module.name for module in pkgutil.iter_modules([folder])} & sys.modules.keys()
    taken = {name for name in beside if _is_from_own_folder(getattr(sys.modules[name], "__spec__", None))}
    for name in [name for name in sys.modules if name.partition(".")[0] in taken]:
        del sys.modules[name]
    if folder not in map(os.path.realpath, theirs):
        sys.path[:] = [*theirs, _OwnFolder(folder), *(entry for entry in sys.path if isinstance(entry, _OwnFolder))]
    spec = ModuleSpec(f"_akooc_own_{crc32(os.fsencode(folder)):08x}", None)
    spec.submodule_search_locations = [folder]
    sys.modules.setdefault(spec.name, module_from_spec(spec))
    return f"{spec.name}."


def _is_from_own_folder(spec: ModuleSpec | None) -> bool:
    folder = os.path.dirname(((spec and spec.origin) or "").removesuffix("/__init__.py"))
    return any(isinstance(entry, _OwnFolder) and entry == folder for entry in sys.path)
