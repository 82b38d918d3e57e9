"""Finding the simulator that a plant file names."""

from importlib.metadata import EntryPoint, entry_points

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from hil.plant.external.protocol import SimulatorBuilder

GROUP = "akooc.simulators"
BUILT_IN = (EntryPoint("andes", "hil.plant.andes.simulator:Andes", GROUP),)


def find_simulator(name: str, origin: str) -> SimulatorBuilder:
    """A file can name only what is installed, so opening one runs no code of its choice."""
    known = {entry.name: entry for entry in BUILT_IN}
    if name not in known:  # searching the installed packages takes longer than a short run
        known |= {entry.name: entry for entry in entry_points(group=GROUP)}
    if name not in known:
        hint = nearest(name, known) or f"; there are: {', '.join(known)}"
        raise InputError(f"{origin}: simulator.name: no simulator is named '{name}'{hint}")
    try:
        return known[name].load()
    except Exception as error:
        raise InputError(f"{origin}: simulator.name: '{name}' cannot be loaded: {error}") from None
