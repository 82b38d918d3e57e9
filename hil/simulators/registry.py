"""Finding the simulator that a plant file names."""

from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.own_code import as_bad_input, own_class, why_malformed
from edge.site.laws import found_in
from hil.plant.simulator_files import is_fmu
from hil.simulators.protocol import SimulatorBuilder

GROUP = "akooc.simulators"
BUILT_IN = (
    EntryPoint("andes", "hil.simulators.andes.simulator:Andes", GROUP),
    EntryPoint("dpsim", "hil.simulators.dpsim.simulator:Dpsim", GROUP),
)
FMU = EntryPoint("fmu", "hil.simulators.fmu.simulator:Fmu", GROUP)


def find_simulator(name: str, origin: str) -> SimulatorBuilder:
    """`origin` is the plant file's path. This runs the module that the file names."""
    with as_bad_input(f"{origin}: simulator.name: '{name}' cannot be loaded"):
        if is_fmu(name):
            return FMU.load()
        if ":" not in name:
            return _installed(name).load()
        if why := why_malformed(name, "my_plant"):
            raise InputError(why)
        folder = Path(origin).absolute().parent
        return own_class(found_in(folder, name), ("step", "sample"), folder)


def _installed(name: str) -> EntryPoint:
    known = {entry.name: entry for entry in BUILT_IN}
    if name not in known:  # searching the installed packages takes longer than a short run
        known |= {entry.name: entry for entry in entry_points(group=GROUP)}
    if name not in known:
        hint = nearest(name, known) or f'; there are: {", ".join(known)}, or give "FILE.fmu" or "module:Class"'
        raise InputError(f"no simulator is named '{name}'{hint}")
    return known[name]
