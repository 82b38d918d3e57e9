"""`akooc-hil campaign`.

The exit code is 1 if any run failed that is not a known failure, and 3 if the campaign was cut short or a run has no
verdict. Paths in `--set` and `--sweep` are relative to the working folder. In real time, failures are not cut down. It
writes:

- `report.html`: The acceptance report, in one file that prints. It has the verdict, the failures by cause with the
  gravest first, the date, site, model, files, device under test, seeds and versions, the worst run for each limit, and
  a place to sign. Each run has a sheet with its procedure, criteria, measured values and plot. With over 200 runs, only
  the 50 worst failures do, and up to 2,000 more runs are listed in a fold that is printed only if you open it.
- `result.json`: `verdict`, `date`, `code` (a digest of the source), `files` (the SHA-256 of each suite, plant and
  scenario file), `inputs` (one digest that also covers their bases, profiles, settings and folders), `draws` (the seeds
  of the mixes and the plants), `counts`, `guards`, `not_applicable`, `not_run` and `runs`. A run is as in its own
  `result.json`, with a `name` and its `procedure`, and without its log and files.
- `junit.xml`: One test case for each run and each guard.
- `runs/`: The reports, the sheets' plots, and each cut-down failure as a scenario file.
- `journal.jsonl`: What has finished.

Each failure is printed at once, with the command that repeats it. Its faults are first cut down to a few that still
miss the same limits: each is left out in turn, and a list of over 5 is first halved, within 100 runs in all.
A run that only missed an expected reaction or a `bumpless` limit is not cut, since it would miss that with no
fault at all.

A run that fails only by harm is made twice more in lockstep: the same up to an instant, and from then with the
setpoints frozen, or at their fallback. They still go through the faulty links and devices, and a dead or stalled
controller sends nothing. The instant is the last start or end of a fault before the harm shows, among the faults that
the failure needs. If both runs do harm too, the run gets `unavoidable` with the instant as `at_s`. It still fails.

After Ctrl-C, a kill or a power cut, give the same command again. A result is reused only if the scenario, every file
that it reads, akooc's source and the versions of its numerical packages are the same. Runs with no verdict are made
again. Results of an outside controller, a real device or your own law are reused only with `--resume`, since the bench
cannot see those change. A run in real time that is stopped keeps its report, and its trace as
`runs/NAME.trace.csv`, until it is made again. Workers end with the campaign, even if it is killed.

With `--outside`, each test runs as under `serve`, one after another and at the same addresses, and known failures
excuse nothing. A test that `serve` would refuse, or whose faults strike only what the controller does not read, is
listed as not tested. So is one whose devices differ from most others', unless `--command` has `{site}` or
`{registers}`. The bench closes all connections between tests. A controller or a real device that does not appear ends
the campaign.

With `plant` under `--set` or `--sweep`, the built-in scenarios follow that plant. Your own are left as written. These
change:

- DERs, loads and buses: DERs pair off from the smallest and loads from the largest. A bus goes with what stands at it.
- Changes of load: Scaled by the DERs' total rating, or by their spare rating if that gives over a tenth less.
- An opened line: A line of a loop, or the branches that make two islands which can each carry their load.
- Limits: Frequencies are scaled by the nominal frequency, and powers like the loads. The rest stay.

A scenario that needs what the plant lacks is listed with the reason, and not run. Reaction times and the depth of a
fall to droop alone stay those of the scenario's own plant, so slower equipment or a steeper droop can miss them with no
harm done.

`--without-guard each` first runs the suite as it is. Then it switches off one guard at a time, and tries the runs that
passed until one fails. It reports that run and its command. A guard whose loss no run notices fails the campaign.

On a cluster, results come back over the connection. Your own scenario, plant and profile files must be at the same path
on every worker. A worker with other code is refused. Dask runs whatever it is sent, so keep it on a network that you
trust.
"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.tables import parse_settings
from edge.site.guards import Guard
from hil.campaign.batches import Batch
from hil.campaign.pool import Pool
from hil.campaign.run import run_campaign
from hil.campaign.suite import against, default_folder, load_suite
from hil.campaign.worker import Result
from hil.commands import outside
from hil.commands.console import batch_progress, typed_command
from hil.commands.run import Clock, Cluster, Fresh, Settings, Workers
from hil.report.acceptance import MAX_SHEETS, remarks
from hil.report.campaign import headline, reasons
from hil.run.results import EXIT_CODES
from hil.scenario.outside import HOST, MODBUS_PORT, PMU_PORT


class Reports(StrEnum):
    ALL = "all"
    FAILED = "failed"


def command(
    suite: Annotated[str, typer.Argument(help="A suite or a scenario, by built-in name or by path.")],
    out: Annotated[Path | None, typer.Option(help="Default: out/campaign-SUITE. A campaign resumes from it.")] = None,
    seeds: Annotated[int | None, typer.Option(min=1, help="How many seeds to run each scenario on.")] = None,
    mixes: Annotated[int | None, typer.Option(min=1, help="How many random fault mixes to add to each.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Of the mixes and generated plants, or without those, of the noise.")
    ] = None,
    controller: Annotated[list[str] | None, typer.Option(help="May be repeated. Default: each scenario's.")] = None,
    settings: Settings = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="Run each value; several keys make a grid.")
    ] = None,
    without_guard: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|each", help="Then switch this guard off, and find a run that notices."),
    ] = None,
    reports: Annotated[
        Reports | None, typer.Option(help=f"Which runs get a report. Default: all, up to {MAX_SHEETS} runs.")
    ] = None,
    clock: Annotated[Clock, typer.Option(help="Real-time runs go one by one.")] = Clock.LOCKSTEP,
    fresh: Fresh = False,
    workers: Workers = None,
    cluster: Cluster = None,
    resume: outside.Resume = False,
    name: outside.Name = None,
    start: outside.Command = None,
    host: outside.Host = HOST,
    pmu_port: outside.PmuPort = PMU_PORT,
    modbus_port: outside.ModbusPort = MODBUS_PORT,
    wait: outside.Wait = outside.BATCH_WAIT_S,
) -> None:
    """Run many scenarios, seeds, settings or random fault mixes."""
    changes: dict[str, Any] = {
        "seeds": seeds,
        "random": mixes and {"mixes": mixes},
        "controllers": controller,
        "set": parse_settings(settings or ()),
        "sweep": dict(map(_swept, sweep or ())),
    }
    loaded = load_suite(suite, {key: value for key, value in changes.items() if value}, clock.value, out, seed)
    folder = out or default_folder(loaded.name)
    if other := outside.outside_of_batch(name, start, host, (pmu_port, modbus_port), wait, folder):
        if without_guard:
            raise InputError("--without-guard switches off akooc's own guards, so it does not go with --outside")
        loaded, clock = against(loaded, other), Clock.REALTIME
    pool = Pool(outside.workers_for(loaded.scenarios(), clock, other, workers, cluster), cluster)
    batch = Batch(folder, typed_command(), pool, loaded.known_failures, fresh, resume)
    guards = _guards(without_guard or [])
    report = reports is Reports.ALL if reports else len(loaded.cases) <= MAX_SHEETS
    for test, why in loaded.not_applicable.items():
        print(f"NOT APPLICABLE {test}: {why}")
    with batch_progress(loaded.name, len(loaded.cases) + len(guards), folder, _lines) as show:
        tables = run_campaign(loaded, batch, report, guards, show)
    print(f"{tables['verdict'].upper()}: {headline(tables)}\nSummary: {folder / 'report.html'}")
    raise typer.Exit(EXIT_CODES[tables["verdict"]])


def _lines(result: Result) -> list[str]:
    if "known_failure" in result:
        return [" ".join((f"KNOWN FAILURE {result['name']}: {result['known_failure']}", *remarks(result)))]
    if "fixed" in result:
        return [f"NOW PASSES {result['name']}: take it off the suite's known_failures"]
    if result["verdict"] != "pass":
        details = [*reasons(result), *remarks(result), result.get("repeat")]
        return [f"{result['verdict'].upper()} {result['name']}", *(f"  {line}" for line in details if line)]
    if run := result.get("run"):
        return [f"Without the guard {result['guard']}, {run['name']} fails: {reasons(run)[0]}"]
    return []


def _swept(argument: str) -> tuple[str, list[Any]]:
    key, _, text = argument.partition("=")
    if not (key.strip() and text.strip()):
        raise InputError(f"--sweep {argument}: write KEY=A,B,..., such as fault.load-step.p_kw=5,10,15")
    listed = parse_settings([f"values={text if text.lstrip().startswith('[') else f'[{text}]'}"])["values"]
    if not isinstance(listed, list):  # some are bare words
        listed = [parse_settings([f"value={word}"])["value"] for word in text.split(",")]
    return key.strip(), listed


def _guards(names: list[str]) -> list[Guard]:
    known = [guard.value for guard in Guard]
    for name in names:
        if name not in (*known, "each"):
            hint = nearest(name, known) or f"; give each, or one of {', '.join(known)}"
            raise InputError(f"--without-guard: no guard is named '{name}'{hint}")
    return [guard for guard in Guard if guard in names or "each" in names]
