"""Finding the simulator that a plant file names."""

import importlib
import sys
import traceback
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._start import EXTRAS, install_hint
from hil.plant.simulator_files import beside, is_fmu, own_files
from hil.simulators.protocol import SimulatorBuilder

GROUP = "akooc.simulators"
BUILT_IN = (
    EntryPoint("andes", "hil.simulators.andes.simulator:Andes", GROUP),
    EntryPoint("dpsim", "hil.simulators.dpsim.simulator:Dpsim", GROUP),
)
FMU = EntryPoint("fmu", "hil.simulators.fmu.simulator:Fmu", GROUP)

_on_path: dict[Path, set[str]] = {}  # the one plant folder on Python's path, with the modules from before that


class _PlantFolder(str):
    """An entry of `sys.path` that is ours to remove."""


def find_simulator(name: str, origin: str) -> SimulatorBuilder:
    """`origin` is the plant file's path. This runs the module that the file names."""
    try:
        if is_fmu(name):
            return FMU.load()
        return _class_named(name, Path(origin)) if ":" in name else _installed(name).load()
    except InputError as error:
        cause = str(error)
    except (ImportError, SyntaxError) as error:
        package = getattr(error, "name", "")
        cause = f"'{name}' cannot be loaded: {install_hint(package) if package in EXTRAS else error}"
    except (Exception, SystemExit) as error:
        cause = f"'{name}' cannot be loaded: {raised(error)}"
    raise InputError(f"{origin}: simulator.name: {cause}")


def raised(error: BaseException) -> str:
    """An exception in a user's code, with its place."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})"


def _installed(name: str) -> EntryPoint:
    known = {entry.name: entry for entry in BUILT_IN}
    if name not in known:  # searching the installed packages takes longer than a short run
        known |= {entry.name: entry for entry in entry_points(group=GROUP)}
    if name not in known:
        hint = nearest(name, known) or f'; there are: {", ".join(known)}, or give "FILE.fmu" or "module:Class"'
        raise InputError(f"no simulator is named '{name}'{hint}")
    return known[name]


def _class_named(name: str, plant: Path) -> SimulatorBuilder:
    place, _, class_name = name.rpartition(":")
    module = place.rpartition("/")[2]
    top, folder = module.partition(".")[0], beside(place, plant).parent.resolve()
    if module.endswith(".py") or not all(word.isidentifier() for word in (*module.split("."), class_name)):
        raise InputError(f"'{name}' is not of the form module:Class; for my_plant.py, write my_plant:Class")
    is_beside = bool(own_files(name, plant))
    _only_on_path(folder if is_beside else None)
    if (found := find_spec(top)) is None or ("/" in place and not is_beside):
        raise InputError(f"there is no {top}.py in {folder}, and no installed module of that name")
    if is_beside and not _is_in(found.origin, folder):
        raise InputError(f"{top} in {folder} is hidden by Python's module {found.origin or top}; rename yours")
    members = vars(importlib.import_module(module))
    simulators = {
        key: member
        for key, member in members.items()
        if isinstance(member, type) and hasattr(member, "step") and hasattr(member, "sample")
    }
    if class_name not in simulators:
        raise InputError(f"{module} has no class '{class_name}' with step and sample{nearest(class_name, simulators)}")
    return simulators[class_name]


def _only_on_path(folder: Path | None) -> None:
    """It comes last, so that it hides nothing. The last plant's modules leave, since two plants may share a name."""
    if _on_path and folder not in _on_path:
        old, before = _on_path.popitem()
        new = sys.modules.keys() - before
        own = {name for name in new if _is_in(getattr(sys.modules[name], "__file__", None), old)}
        for name in (name for name in new if name.partition(".")[0] in own):
            del sys.modules[name]
    sys.path[:] = [entry for entry in sys.path if not isinstance(entry, _PlantFolder)]
    if folder:
        _on_path.setdefault(folder, set(sys.modules))
        sys.path.append(_PlantFolder(folder))
    importlib.invalidate_caches()


def _is_in(file: str | None, folder: Path) -> bool:
    """Whether this is the file of a module or package directly in the folder."""
    path = Path(file or "/")
    return (path.parent if path.name == "__init__.py" else path).parent.resolve() == folder
