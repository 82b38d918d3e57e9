"""`akooc-hil import-pandapower`.

Save the network with `pandapower.to_json(net, "net.json")`. The import reads only the file's numbers, and does not need
pandapower. It prints what it left out and what it assumed, and repeats that at the top of the plant file.

Each of pandapower's tables becomes:

- `bus`, `line`, `impedance`, `shunt`: The same. A negative resistance or reactance is left out.
- `trafo`, `trafo3w`: Transformers, with no-load losses and both tap changers, of any type or from a table. Phase shifts
  are left out.
- `switch`: Opens its line or transformer. Between buses it is a breaker, or a short line if it has an impedance or
  there are more than 256.
- `load`: Constant power or impedance, whichever it mostly is.
- `motor`, `ward`, `xward`, `asymmetric_load`: Balanced loads. An `xward` loses its voltage source.
- `sgen`, `asymmetric_sgen`: `pv`.
- `gen`: `diesel`, at the Q that holds its `vm_pu`. With `--tied` and no `ext_grid`, the slack is the grid.
- `storage`: A grid-forming `inverter` with its limits, and a `battery` with its energy and charge. Without `sn_mva`,
  it is rated for the larger of `-min_p_mw`, which limits discharging, and `max_p_mw`.
- `ext_grid`: `grid`, open unless `--tied`. It keeps its short-circuit impedance, which pandapower's power flow omits;
  tied, the voltage behind that is set to give `vm_pu`.
- Anything else, or out of service, or cut off: Left out.

`--inverter BUS=KVA` adds a grid-forming inverter. A network that has none gets one at its grid's bus. pandapower holds
no droops or dynamics, so replace the assumed ones before you trust a verdict. Ratings that are missing, or too small
for the output, are assumed and noted.

With `--tied`, the plant starts at the network's own power flow, and the import says so if it is more than 0.001 pu
away. A file from pandapower 1 must be saved again by a newer version.
"""

import math
from pathlib import Path
from typing import Annotated

import tomli_w
import typer

from akooc._files.errors import InputError
from akooc._files.text import one_line
from hil.importers.pandapower.convert import convert
from hil.importers.pandapower.draft import listed
from hil.importers.pandapower.file import read_network
from hil.plant.build import check_stable, steady_state
from hil.plant.flows import flows
from hil.plant.saving import Force, Out, save
from hil.plant.spec import plant_from

TOLERANCE_PU = 1e-3


def command(
    network: Annotated[Path, typer.Argument(metavar="NET.json", help="Saved with pandapower.to_json.")],
    inverter: Annotated[
        list[str] | None,
        typer.Option(metavar="BUS=KVA", help="Add a grid-forming inverter at a bus, by its name or index. Repeatable."),
    ] = None,
    tied: Annotated[bool, typer.Option("--tied", help="Start with the grid's breaker closed.")] = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Turn a pandapower network into a plant file, and list what was left out."""
    net, added = read_network(network), [_bus_and_rating(text) for text in inverter or ()]
    try:
        draft = convert(net, added, tied=tied)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{network}: {error}") from None
    spec = plant_from(draft.plant(), network)
    notes = []
    for heading, found in (("Left out:", draft.left_out), ("Assumed:", draft.assumed)):
        notes += [heading, *(f"  {one_line(line)}" for line in listed(found) or ["nothing"])]
    header = "".join(f"# {line}\n" for line in ("Imported from pandapower.", *notes))
    save(f"{header}\n{tomli_w.dumps(draft.plant())}", out, replace=force)
    try:
        phasors = flows(steady_state(spec)).voltage_pu
        off_pu, bus = max(((abs(abs(phasors[n]) - pu), n) for n, pu in draft.start_pu.items()), default=(0, ""))
        if off_pu > TOLERANCE_PU:
            notes.append(f"The plant starts {off_pu:.4f} pu from the network's power flow, at {bus}")
        check_stable(spec)
    except InputError as error:
        notes += ["The plant needs editing before it will run:", *(f"  {line}" for line in str(error).splitlines())]
    typer.echo("\n".join(notes), err=True)


def _bus_and_rating(text: str) -> tuple[str, float]:
    bus, _, rating = text.rpartition("=")
    try:
        kva = float(rating)
    except ValueError:
        kva = math.nan
    if not (bus and 0 < kva < math.inf):
        raise InputError(f"--inverter {text}: give a bus and a rating in kVA, such as 3=250")
    return bus.strip(), kva
