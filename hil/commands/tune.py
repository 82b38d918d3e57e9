"""`akooc-hil tune`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError, LinkError
from akooc._files.tables import parse_settings
from hil.campaign.pool import run_jobs
from hil.commands.run import Settings
from hil.metrics.figures import METRICS
from hil.scenario.file import load_scenario, vary
from hil.scenario.gains import TunedLaw, kept_laws, save_tuning
from hil.tuning.objective import BROKEN
from hil.tuning.search import FIRST_SEED, TUNABLE, Search, tune

OBJECTIVES = ("balanced", *(name for name in METRICS if "_min_" not in name and "_max_" not in name))


def command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a path.")],
    controller: Annotated[
        list[str] | None, typer.Option(help=f"A law to tune; may be repeated. Default: {', '.join(TUNABLE)}.")
    ] = None,
    objective: Annotated[
        str, typer.Option(help="'balanced', or one metric to minimise, such as rs_mean.")
    ] = "balanced",
    points: Annotated[int, typer.Option(min=10, max=10_000, help="Sets of gains to try for each law.")] = 60,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="Runs for each set.")] = 2,
    seed: Annotated[int, typer.Option(min=FIRST_SEED, help="The first seed. Lower ones are for judging.")] = FIRST_SEED,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(help="Default: PLANT.tuning.toml. Its other laws are kept.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace gains that the file already has.")] = False,
    workers: Annotated[int | None, typer.Option(help="Laws tuned at once. Default: one for each core.")] = None,
) -> None:
    """Search for the PI and consensus gains that do best on a scenario."""
    laws = list(dict.fromkeys(controller or TUNABLE))
    if unknown := [law for law in laws if law not in TUNABLE]:
        raise InputError(f"--controller {unknown[0]}: only {', '.join(TUNABLE)} have gains to tune")
    if objective not in OBJECTIVES:
        raise InputError(f"--objective {objective}: choose from {', '.join(OBJECTIVES)}")
    loaded = vary(load_scenario(scenario), parse_settings(settings or ()))
    plant = loaded.spec.name
    path = out or Path(f"{loaded.plant_path.stem}.tuning.toml")
    kept = kept_laws(path, plant, laws, force)

    words = ["--objective", objective, "--points", str(points), "--seeds", str(seeds), "--seed", str(seed)]
    words += [word for setting in settings or () for word in ("--set", setting)]
    print(f"Tuning {', '.join(laws)} on {loaded.name}, with up to {points} sets of gains for each", flush=True)
    for found in run_jobs(tune, [Search(loaded, law, objective, points, seeds, seed) for law in laws], workers=workers):
        if found.cost >= BROKEN:
            raise LinkError(f"{found.law}: no run gave a verdict; `akooc-hil run` on this scenario shows why")
        repeat = shlex.join(["akooc-hil", "tune", scenario, "--controller", found.law, *words])
        kept[found.law] = TunedLaw(command=repeat, options={**found.options})
        save_tuning(path, plant, kept)
        gains = ", ".join(f"{name} = {value:g}" for name, value in found.options.items())
        print(f"{found.law}: cost {found.start_cost:.2f} -> {found.cost:.2f} with {gains}", flush=True)
    print(f"Saved in {path}. Next: {shlex.join(['akooc-hil', 'compare', scenario, '--tuning', str(path)])}")
