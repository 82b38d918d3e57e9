"""`akooc-hil compare`.

It takes up to 32 controllers and 1,000 seeds. A rival that has no gains for the plant is flagged as not tuned. It
writes `comparison.html`, `comparison.json`, and under `runs/` the report of each controller's first seed.

`comparison.json` has `format`, `seeds`, `versions`, `controllers` and `runs`. Each of `controllers` has `scenario`,
`label`, `controller`, `options`, `untuned`, `passed`, and `metrics` with `median`, `min` and `max`. A run without a
value counts as infinite, which is written as `null`. Each of `runs` is a result with its `label`, its `prediction`
errors and the command that repeats it. With several scenarios and a PI rival, `overall` has the first controller's
`ratios` to the better PI, by scenario and metric, their `geometric_mean`, its `label`, and the scenarios that are
`unsettled` or `untuned`. The exit code is 0 whoever wins, and 3 if a run gave no verdict.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError, LinkError
from akooc._files.tables import parse_settings
from akooc._files.text import one_line, write_text
from edge.site.laws import LAWS
from hil.campaign.plants import one_for_each_plant
from hil.campaign.pool import Pool
from hil.campaign.progress import counting
from hil.commands.console import typed_command
from hil.commands.run import Cluster, Settings, Workers
from hil.compare.overall import conclusions, overall
from hil.compare.page import write_comparison
from hil.compare.runs import plan, run_all
from hil.compare.summary import by_scenario, comparison_json, scenario_tables
from hil.compare.variants import DEFAULT, parse_variants
from hil.report.folder import prepare_folder
from hil.scenario.file import vary
from hil.scenario.gains import load_tunings

# The case that the rivals were tuned on, and the same plant when its network is slower than they were tuned for.
DEFAULT_SCENARIOS = ("four-bus-load-step", "four-bus-long-delay")
CONTROLLER_HELP = (
    "NAME, NAME:OPTION=VALUE,..., 'all' or 'ablation'; may be repeated. The first is set against the others. "
    f"Default: {', '.join(DEFAULT)}."
)


def command(
    scenarios: Annotated[
        list[str] | None, typer.Argument(help=f"Scenarios or suites. Default: {' '.join(DEFAULT_SCENARIOS)}.")
    ] = None,
    controller: Annotated[list[str] | None, typer.Option(help=CONTROLLER_HELP)] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many, counted from 0.")] = 10,
    settings: Settings = None,
    tuning: Annotated[Path | None, typer.Option(help="The rivals' gains: a file or folder from `tune`.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the page and the results.")] = Path("out/compare"),
    as_json: Annotated[bool, typer.Option("--json", help="Print comparison.json in place of the tables.")] = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Run controllers side by side on the same seeds, with a table and plots."""
    variants, changes = parse_variants(controller or ()), parse_settings(settings or ())
    names = dict.fromkeys(scenarios or DEFAULT_SCENARIOS)
    loaded = [vary(scenario, changes) for name in names for scenario in one_for_each_plant(name)]
    gains = load_tunings(tuning) if tuning else None
    if gains and all(scenario.spec.name not in gains for scenario in loaded):
        raise InputError(f"{tuning}: plant: these gains are for '{min(gains)}', which no scenario here runs")
    entries = plan(loaded, variants, gains, out)
    pool, seed_range = Pool(workers, cluster), range(seeds)
    prepare_folder(out, ("comparison.json", "comparison.html"), "comparison")
    for entry in entries:
        prepare_folder(entry.folder or out)

    with pool, counting("Comparing", len(entries) * seeds) as advance:
        entries = run_all(entries, seed_range, pool, advance)

    found = overall(entries)
    described = {each.law: LAWS[each.law].summary if each.law in LAWS else "Droop alone" for each in variants}
    tables = comparison_json(entries, seed_range) | ({"overall": asdict(found)} if found else {})
    text = json.dumps(tables, indent=2, allow_nan=False)
    write_text(out / "comparison.json", text + "\n")
    write_comparison(entries, described, typed_command(), out / "comparison.html")
    if as_json:
        print(text)
    else:
        print(*(f"{name}: {words}" for name, words in described.items()), sep="\n")
        for table in (table for group in by_scenario(entries) for table in scenario_tables(group)):
            table.print()
        if found:
            found.table().print()
        print(f"\nPlots and runs: {out / 'comparison.html'}", *map(one_line, conclusions(entries)), sep="\n")
    if broken := [run.result for entry in entries for run in entry.runs if run.result["verdict"] == "error"]:
        raise LinkError(f"{len(broken)} runs gave no verdict. The first: {broken[0]['repeat']}: {broken[0]['error']}")
