"""The faults that a scenario can declare."""

import importlib
import importlib.util

from hil.faults.base import Fault

KINDS: dict[str, type[Fault]]


def __getattr__(name: str) -> dict[str, type[Fault]]:
    if name != "KINDS":
        raise AttributeError(name)
    modules = [f"hil.faults.{place}" for place in ("pmu", "link", "inverter", "plant", "controller")]
    faults = [f for m in modules if importlib.util.find_spec(m) for f in importlib.import_module(m).FAULTS]
    return {fault.model_fields["kind"].default: fault for fault in faults}
