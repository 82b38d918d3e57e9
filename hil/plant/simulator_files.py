"""Where the FMU or the module is that `simulator.name` points to. Nothing here runs it."""

import os
from pathlib import Path


def is_fmu(name: str) -> bool:
    return name.lower().endswith(".fmu")


def beside(name: str, plant: Path) -> Path:
    return plant.absolute().parent / os.path.expanduser(name)


def own_files(name: str, plant: Path) -> list[Path]:
    """The FMU, or a module or package on disk with the modules beside it. Empty if the name points to no such file."""
    if is_fmu(name):
        return [path] if os.path.isfile(path := beside(name, plant)) else []
    if ":" not in name:
        return []
    module = beside(name.rpartition(":")[0], plant)
    top = module.parent / module.name.partition(".")[0]
    if not (os.path.isfile(f"{top}.py") or os.path.isfile(top / "__init__.py")):
        return []
    return sorted(path for path in {*top.parent.glob("*.py"), *top.rglob("*.py")} if path.is_file())


def portable_name(name: str, plant: Path) -> str:
    """The name that means the same from any folder."""
    return str(beside(name, plant)) if own_files(name, plant) else name
