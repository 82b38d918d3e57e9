"""`akooc-hil inspect`.

Every run begins in the solved steady state on droop alone. The setpoints P* and Q* of that state are what the inverters
revert to, and are the fallback setpoints of the generated site file.

- Inverters without `p_kw` share the rest of the load in inverse proportion to their droops, at nominal frequency, with
  P* = P. In a plant that is tied to the grid their P* is 0.
- An isochronous diesel set puts its `frequency_hz` in the place of nominal.
- If every inverter states `p_kw`, an island starts wherever the droops put its frequency.
- Open branches may part the plant into islands, if each has an inverter. Each starts in its own steady state.
- Q* is `q_kvar`, or 0. With `start_voltage_pu` it is whatever gives that voltage at the terminals.
- An angle droop takes its reference θ* from this state.

The table of measurements follows `[meters]`, `[pmus]` and `[inverters]`. A PMU or a meter is cross-checked against the
inverter's own readings. With those readings alone, a wrong sign or scale can show only against the other inverters.

`inspect` and every run refuse a plant, with exit code 2, in three cases:

- `disconnected`: Closed branches do not join a bus to an inverter, or no branch at all joins two parts. Make a dead
  section with a `line-open` event.
- `no steady state`: The power flow has no solution, a source would be beyond its rating or its limits, or a bus would
  be more than 30 % off.
- `unstable on droop alone`: A mode grows. The message has its frequency, and the element that takes most part in it.

The modes are the eigenvalues of the simulation's own step, at the start. A load step or a fault can still lead to a
state that is unstable, and the run then shows the oscillation. A run whose numbers diverge has no verdict, and exit
code 3.
"""

import io
import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from akooc._files.toml import validate
from firmware_bridge.modbus.profile import load_profile
from hil.devices.meters.settings import INVERTER
from hil.plant.build import check_stable, plant_modes, steady_state
from hil.plant.flows import flows
from hil.plant.spec import PlantSpec, load_plant
from hil.plant.view.drawing import one_line_svg
from hil.plant.view.tables import Listing, flow_listings, mode_listings, profile_listings
from hil.plant.view.text import TO_ASCII, one_line
from hil.report import page
from hil.scenario.equipment import Devices, instruments_of, plant_devices

PlantName = Annotated[str, typer.Argument(metavar="PLANT", help="A built-in plant's name, or a plant file.")]


class Model(StrEnum):
    dq = "dq"
    phasor = "phasor"


def command(
    plant: PlantName,
    fidelity: Annotated[Model | None, typer.Option(help="The model; the plant file's, unless given.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write it all as a page.")] = None,
) -> None:
    """Show a plant's one-line diagram, its measurements, its profiles, its power flow and its least damped modes."""
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: the page's name has to end in .html")
    spec = load_plant(path := locate("plants", plant))
    if fidelity:
        spec = spec.model_copy(update={"fidelity": fidelity.value})
    state, listings, problem = None, [_measurements(spec, path), *profile_listings(spec)], None
    summary = ""
    try:
        circuit = steady_state(spec)
        state = flows(circuit)
        listings += flow_listings(spec, state) + mode_listings(plant_modes(spec))
        hz = spec.nominal_hz + circuit.inverters["slip"][0] / math.tau
        summary = (
            f"Stable on droop alone in the {spec.fidelity} model, at {hz:.3f} Hz. Losses: {state.losses_kw:.3g} kW."
        )
        if spec.simulator:
            summary += f" Runs use the simulator '{spec.simulator.name}', whose modes differ from these."
        check_stable(spec)
    except InputError as error:
        problem = error

    tables = [page.Table(each.header, each.rows, each.title, text_columns=each.text_columns) for each in listings]
    if out:
        blocks = [page.banner("fail", str(problem)) if problem else page.banner("pass", summary)]
        blocks += [page.heading("One-line diagram"), one_line_svg(spec, state)]
        blocks.append(page.section("In figures", *(table.html() for table in tables)))
        page.write_page(out, spec.name, blocks)
    console = Console(markup=False, highlight=False, emoji=False)
    diagram = one_line(spec).translate(TO_ASCII if console.options.ascii_only else {})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    console.print(f"{spec.name}: {spec.description}" if spec.description else spec.name, style="bold")
    console.print(f"\n{diagram}", soft_wrap=True)
    for table in tables:
        table.print()
    if problem:
        raise problem
    console.print(f"\n{summary}", soft_wrap=True)


def _measurements(spec: PlantSpec, path: Path) -> Listing:
    devices = validate(Devices, plant_devices(spec, path), path)
    instruments, shared, rows = instruments_of(devices, spec, path), devices.meters.frequency, []
    ders = spec.names("der")
    for name in spec.names("reading"):
        if own := instruments.get(name):
            by = "own readings, unchecked" if own.by == INVERTER else Path(own.by).stem
            by += f", frequency from {shared}" * (name in ders and shared not in (None, name))
            refresh = f"{own.refresh_s:.3g}"
        elif name in (*ders, *devices.pmus.also):
            by, refresh = "PMU", f"{1 / devices.pmus.device(name).rate(spec.nominal_hz):.3g}"
        elif name in spec.names("diesel"):
            by, refresh = "run status only" if devices.pmus.running_bits else "nothing", ""
        else:
            continue
        rows.append((name, by, _on_silence(devices, name) if name in ders else "", refresh))
    return Listing("Measurements", ("at", "measured by", "on loss of comms", "update s"), rows, 3)


def _on_silence(devices: Devices, der: str) -> str:
    inverter = devices.inverters.of(der)
    by_profile = load_profile(inverter.profile).silence
    return by_profile if by_profile == "hold" or inverter.on_timeout == "revert" else inverter.on_timeout
