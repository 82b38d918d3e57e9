"""Import each of pandapower's example networks, tied to its grid, and compare the voltages with its power flow.

    python benchmarks/pandapower_networks.py FOLDER [NAME...]

FOLDER keeps each network, pandapower's voltages and the outcome, so a run resumes. Named networks are judged again.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import inspect
import json
import random
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandapower as pp
from pandapower import networks

from hil.importers.pandapower.convert import convert
from hil.importers.pandapower.draft import listed
from hil.importers.pandapower.file import read_network
from hil.plant.build import steady_state
from hil.plant.flows import flows
from hil.plant.spec import plant_from

TOLERANCE_PU = 1e-3
HARMLESS = ("out of service", "not connected", "its bus is left out")  # these explain no difference


def examples() -> dict[str, Callable[[], Any]]:
    """Every function of pandapower.networks that needs no argument, and the variants with generation."""
    found: dict[str, Callable[[], Any]] = {}
    for name, make in inspect.getmembers(networks, inspect.isfunction):
        needs = [p for p in inspect.signature(make).parameters.values() if p.default is p.empty and p.name != "kwargs"]
        if make.__module__.startswith("pandapower.networks") and not needs and not name.startswith("_"):
            found[name] = make
    for der in ("pv_wind", "all"):
        found[f"create_cigre_network_mv-{der}"] = partial(networks.create_cigre_network_mv, with_der=der)
    found["mv_oberrhein-generation"] = partial(networks.mv_oberrhein, "generation")
    return found


def reference(make: Callable[[], Any], path: Path) -> dict[str, float | None]:
    """pandapower's voltages. The network is saved without them, so the import cannot lean on them."""
    if not (voltages := path.with_suffix(".voltages")).exists():
        random.seed(0)  # the Kerber networks draw their cables
        net = make()
        pp.reset_results(net)
        pp.to_json(net, str(path))
        try:
            pp.runpp(net, numba=False)
        except pp.LoadflowNotConverged:
            net.res_bus = net.res_bus.iloc[:0]
        voltages.write_text(net.res_bus.vm_pu.to_json())
    return dict(json.loads(voltages.read_text()))


def judge(path: Path, theirs: dict[str, float | None]) -> str:
    try:
        net = read_network(path)
        draft = convert(net, tied=True)
        spec = plant_from(draft.plant(), Path(path.name))
    except ValueError as error:
        return f"refused: {str(error).splitlines()[0]}"
    notes = [line.partition(": ")[2] or line for line in listed(draft.left_out) if not any(h in line for h in HARMLESS)]
    named = "; left out: " + "; ".join(notes) if notes else ""
    try:
        ours = flows(steady_state(spec)).voltage_pu
    except ValueError as error:
        return f"needs editing: {str(error).splitlines()[0][:120]}{named}"
    if not theirs:
        return "no reference: pandapower does not converge"
    buses = {str(index): bus["name"] for index, bus in draft.buses.items()}
    worst = max(abs(abs(ours[name]) - (theirs[index] or 0)) for index, name in buses.items())
    if worst > TOLERANCE_PU:
        return f"differs, and says why: {worst:.1e} pu{named}" if named else f"DIFFERS IN SILENCE: {worst:.1e} pu"
    whole = len(buses) == sum(pu is not None for pu in theirs.values())
    return f"agrees{'' if whole else ' on its largest part'}: {worst:.1e} pu"


def main(folder: Path, again: list[str]) -> None:
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    counts: Counter[str] = Counter()
    for name, make in examples().items():
        path, outcome = folder / f"{name}.json", folder / f"{name}.txt"
        if name in again or not outcome.exists():
            outcome.write_text(judge(path, reference(make, path)))
        print(f"{name}: {outcome.read_text()}", flush=True)
        counts[outcome.read_text().partition(":")[0]] += 1
    print(f"pandapower {pp.__version__}, {counts.total()} networks: {dict(counts)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
