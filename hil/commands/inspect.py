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

`inspect` and every run refuse a plant, with exit code 2, in three cases:

- `disconnected`: Closed branches do not join a bus to an inverter, or no branch at all joins two parts. Make a dead
  section with a `line-open` fault.
- `no steady state`: The power flow has no solution, a source would be beyond its rating or its limits, or a bus would
  be more than 30 % off.
- `unstable on droop alone`: A mode grows. The message has its frequency, and the element that takes most part in it.

The modes are the eigenvalues of the simulation's own step, at the start. A fault can still lead to a state that is
unstable, and the run then shows the oscillation. A run whose numbers diverge has no verdict, and exit code 3.
"""

import io
import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from hil.plant.build import check_stable, plant_modes, steady_state
from hil.plant.flows import flows
from hil.plant.spec import load_plant
from hil.plant.view.drawing import one_line_svg
from hil.plant.view.tables import Listing, flow_listings, mode_listings, profile_listings
from hil.plant.view.text import TO_ASCII, one_line
from hil.report import page

PlantName = Annotated[str, typer.Argument(metavar="PLANT", help="A built-in plant's name, or a plant file.")]


class Model(StrEnum):
    dq = "dq"
    phasor = "phasor"


def command(
    plant: PlantName,
    fidelity: Annotated[Model | None, typer.Option(help="The model; the plant file's, unless given.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write it all as a page.")] = None,
) -> None:
    """Show a plant's one-line diagram, its profiles, its power flow and its least damped modes."""
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: the page's name has to end in .html")
    spec = load_plant(locate("plants", plant))
    if fidelity:
        spec = spec.model_copy(update={"fidelity": fidelity.value})
    state, listings, problem = None, profile_listings(spec), None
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

    if out:
        blocks = [page.banner("fail", str(problem)) if problem else page.banner("pass", summary)]
        blocks += [page.heading("One-line diagram"), one_line_svg(spec, state)]
        for listing in listings:
            numeric = range(listing.text_columns, len(listing.header))
            blocks += [page.heading(listing.title), page.table(listing.header, listing.rows, numeric=numeric)]
        page.write_page(out, spec.name, blocks)
    console = Console(markup=False, highlight=False, emoji=False)
    diagram = one_line(spec).translate(TO_ASCII if console.options.ascii_only else {})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    console.print(f"{spec.name}: {spec.description}" if spec.description else spec.name, style="bold")
    console.print(f"\n{diagram}\n", soft_wrap=True)
    for listing in listings:
        console.print(listing.title, style="bold")
        console.print(_table(listing))
    if problem:
        raise problem
    console.print(summary, soft_wrap=True)


def _table(listing: Listing) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for k, heading in enumerate(listing.header):
        table.add_column(heading, justify="left" if k < listing.text_columns else "right", overflow="fold")
    for row in listing.rows:
        table.add_row(*map(Text, row))
    return table
