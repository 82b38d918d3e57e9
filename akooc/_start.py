"""Whether akooc can run here. `edge`, `hil` and the rest are namespace packages, so users' own of those names win."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_NEEDS = {
    "hil": ("numba", "jinja2", "tomli_w", "pymodbus"),
    "cluster": ("dask", "distributed"),
    "andes": ("andes",),
    "dpsim": ("dpsimpy",),
    "fmu": ("fmpy",),
}
EXTRAS = {package: extra for extra, packages in _NEEDS.items() for package in packages}


def require(package: str) -> None:
    """Raise ImportError, with what to do, unless `edge` or `hil` can be imported."""
    for top in dict.fromkeys(("firmware_bridge", "edge", package)):
        for name in (top, *(f"{top}.{path.parent.name}" for path in (_ROOT / top).glob("*/__init__.py"))):
            if (spec := find_spec(name)) and spec.origin and not Path(spec.origin).is_relative_to(_ROOT / top):
                raise ImportError(f"{spec.origin} hides akooc's own '{name}'; rename it, or take it off Python's path")
    for needed in (name for name in _NEEDS.get(package, ()) if find_spec(name) is None):
        raise ModuleNotFoundError(install_hint(needed), name=needed)


def install_hint(package: str) -> str:
    extra = EXTRAS[package]
    return (
        f"{package} is not installed. It comes with the '{extra}' extra; add that the way you installed akooc:\n"
        f'  from a checkout:  pip install ".[{extra}]"\n'
        f'  from a wheel:     pip install "PATH/TO/WHEEL.whl[{extra}]"\n'
        f'  from a git URL:   pip install "akooc[{extra}] @ git+URL"'
    )


def main(program: str = "akooc", package: str = "edge") -> None:
    try:
        require(package)
        import_module(f"{package}.commands.main").main()
    except ImportError as error:
        if (missing := (error.name or "").partition(".")[0]) and missing not in EXTRAS:
            raise
        print(f"{program}: {install_hint(missing) if missing else error}", file=sys.stderr)
        sys.exit(2)


def bench_main() -> None:
    main("akooc-hil", "hil")
