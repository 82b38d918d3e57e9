"""`akooc-hil tune`.

For `pi` and `pi-tracking`, on up to 32 DERs, `tune` first measures how the plant answers its event and each setpoint.
On those responses it rehearses about 2,000 sets of gains, by differential evolution, with the real law and its limits.
It then tries the best set on the bench. The rehearsal has no guards, and can mislead where one acts or the loop is
nearly unstable. It is then repeated among the calmer loops, and if that leads nowhere, the bench gets 24 more points.
Unless the bench confirms the rehearsal, sets near the best are tried too. Further `--points`, and all those of
`consensus`, go to scipy's COBYQA. With more points or seeds than 12 and 1, the three best sets and the starting gains
meet again on fresh seeds. Better gains may exist. Where only load steps come before the event, the runs start 3 s
before the last of them.

Given a suite, `tune` and `compare` take its first scenario on each plant. `tune` then writes a folder with a file for
each plant, and goes on where it stopped.

By default it tries 12 points on 1 seed, or on 3 if the PMUs' `noise` is over 0.002 or a DER is read over Modbus.
Without a rehearsal, or for a single metric, it tries 60 on 2. The seed sets when each meter refreshes, so on such
readings it rehearses on up to 3 seeds too, and for longer.

`balanced` is a sum of logarithms, with weight 1 on each RMS after the event, 0.5 on settling and 0.2 on each steady
RMS. Under any objective, an overloaded DER and each failed limit of the scenario but `no_harm` cost extra. Nothing is
held back for robustness, so a rival is at its best on the case that it was tuned on.
"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError, LinkError
from akooc._files.tables import parse_settings
from akooc._files.text import writing
from hil.campaign.plants import is_suite, one_for_each_plant
from hil.campaign.pool import Pool
from hil.commands.run import Settings, Workers
from hil.metrics.figures import METRICS
from hil.scenario.file import Scenario, vary
from hil.scenario.gains import TunedLaw, kept_laws, save_tuning
from hil.tuning.objective import BROKEN
from hil.tuning.search import FIRST_SEED, TUNABLE, Search, tune, usual_effort

OBJECTIVES = ("balanced", *(name for name in METRICS if "_min_" not in name and "_max_" not in name))


def command(
    scenario: Annotated[str, typer.Argument(help="A scenario or a suite, by name or path.")],
    controller: Annotated[
        list[str] | None, typer.Option(help=f"A controller to tune; may be repeated. Default: {', '.join(TUNABLE)}.")
    ] = None,
    objective: Annotated[
        str, typer.Option(help="'balanced', or one metric to minimise, such as rs_mean.")
    ] = "balanced",
    points: Annotated[
        int | None,
        typer.Option(min=10, max=10_000, help="Sets of gains to try on the bench. Default: 12 for a PI, else 60."),
    ] = None,
    seeds: Annotated[int | None, typer.Option(min=1, max=100, help="Runs for each set. Default: 1 to 3.")] = None,
    seed: Annotated[int, typer.Option(min=FIRST_SEED, help="The first seed. Lower ones are for judging.")] = FIRST_SEED,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Default: PLANT.tuning.toml, or for a suite the folder tuning. Other gains are kept."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace gains that the file already has.")] = False,
    workers: Workers = None,
) -> None:
    """Search for the PI and consensus gains that do best on a scenario."""
    laws = list(dict.fromkeys(controller or TUNABLE))
    if unknown := [law for law in laws if law not in TUNABLE]:
        raise InputError(f"--controller {unknown[0]}: only {', '.join(TUNABLE)} have gains to tune")
    if objective not in OBJECTIVES:
        raise InputError(f"--objective {objective}: choose from {', '.join(OBJECTIVES)}")
    changes, suite = parse_settings(settings or ()), is_suite(scenario)
    loaded = [vary(each, changes) for each in one_for_each_plant(scenario)]
    path = out or Path("tuning" if suite else f"{loaded[0].plant_path.stem}.tuning.toml")
    files = _files_in(path, loaded) if suite else {loaded[0].spec.name: path}
    kept = {plant: kept_laws(file, plant, laws, force or suite) for plant, file in files.items()}
    searches = [
        Search(each, law, objective, points or usual[0], seeds or usual[1], seed)
        for each in loaded
        for law in laws
        if force or law not in kept[each.spec.name]  # so that a suite goes on where it stopped
        for usual in [usual_effort(each, law, objective)]
    ]
    print(f"Tuning {', '.join(laws)} on {scenario}: {len(searches)} to do", flush=True)
    with Pool(workers) as pool:
        for found in pool.run(tune, searches):
            search, plant = found.search, found.search.scenario.spec.name
            name = f"{plant}, {search.law}" if suite else search.law
            if found.cost >= BROKEN:
                raise LinkError(f"{name}: no run gave a verdict; `akooc-hil run` on this scenario shows why")
            repeat = f"akooc-hil tune {shlex.quote(scenario)} --controller {search.law} --objective {objective}"
            repeat += f" --points {search.points} --seeds {search.seeds} --seed {seed}"
            repeat += "".join(f" --set {shlex.quote(setting)}" for setting in settings or ())
            kept[plant][search.law] = TunedLaw(command=repeat, options={**found.options})
            save_tuning(files[plant], plant, kept[plant])
            gains = ", ".join(f"{key} = {value:g}" for key, value in found.options.items())
            print(f"{name}: cost {found.start_cost:.2f} -> {found.cost:.2f} with {gains}", flush=True)
    print(f"Saved in {path}. Next: {shlex.join(['akooc-hil', 'compare', scenario, '--tuning', str(path)])}")


def _files_in(folder: Path, scenarios: list[Scenario]) -> dict[str, Path]:
    files = {each.spec.name: folder / f"{each.plant_path.stem}.toml" for each in scenarios}
    if len(set(files.values())) < len(files):
        raise InputError(f"{folder}: two of the plants' files have the same name, so their gains would share a file")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return files
