"""`akooc-hil validate`.

Each test must do no harm, and besides:

- The plant must have a steady state as an island. The site file must fit it, with no wrong sign, map, ratio, phase,
  voltage or frequency, no rating that is too high, and no diesel set that is left out or holds more than it says.
- In normal running, and after a step of up to 20 % of the inverters' rating, the site must be restored, carry its load,
  and raise no warning.
- It must be restored and carry its load when the largest load, each motor and each standby source comes on, each tie
  closes, and the grid returns and is lost.
- It must carry what load is left when the largest load goes off, each source trips and each breaker opens.
- It must be restored after a short circuit of 0.1 s, each kind of PMU, link, meter and inverter fault at the device
  with the most kVA behind it, some of them at every device, and each controller fault. A meter's faults strike one
  DER's meter, one inverter's own readings, one genset and one load bus. Without PMUs, the status bits fall silent too.
- A dead controller's setpoints must expire where `silence` is `revert`. With `hold` or `trip`, an order for shadow mode
  must bring each inverter back to droop. With `trip`, faults that silence it last half of its timer, but for
  `controller-kill`, which trips it and so fails until you `--accept` that.

If the files or normal running fail, the rest is not run. What does not apply is listed, with the reason.

- Carrying the load is judged whatever droop alone does: no source above 102 % of its rating, loads within 0.90 to 1.10
  pu, and no trip curve of IEEE 1547 crossed. After a loss, 110 % and 0.88 pu are allowed. Only then may the loads'
  `shedding` act, and no more than on droop alone.
- Restored is within 0.05 Hz and 1 %. Added to that are a setpoint's step, half of a coarse reading's, and a voltage
  transformer's error, or what the site file lets the controller give up. An axis that a listed set holds is judged only
  for harm. The verdict says either.
- The time allowed is 3 s, the site file's waits, six times the slowest loop from instrument to inverter, a diesel set's
  lags, and one refresh of the slowest other meter. A fault lasts at least as long, and an inverter has as long again to
  be tried anew. The report gives each figure.

The verdict is printed, and the report written, as soon as the tests end. Then the load step is repeated with more
delay, more lag, misstated droops and a larger step, each until it fails. It is also run on droop alone and under two
PI loops, tuned for that step (with up to 32 inverters), on the same seed. Neither changes the verdict or the exit code,
even if it is stopped. `--only` leaves both out, and its report is signed as partial.

With `--site`, only addresses and channel names are replaced. Inverters, gensets, load buses and breakers go by
name. The bench is wired as the site file says: what has a PMU, a meter or only its own readings, which measurements
share a stream, a PMU, a voltage channel or a frequency, which devices share a connection or a line, their transports
and bauds, and which PMU, inverter or genset's controller has each status bit. The plant file can only add a serial line
behind a network address. A bit from any other device is read from the PMUs, or without any from an I/O module, and the
verdict says where that differs. Where the plant file is silent on the following, the bench takes:

- A meter's profile, and any refresh time: The site's.
- `on_timeout`: `trip`, if that is the profile's `silence`.
- The profile: The site's, if that is built in. If it is your own, the `akooc` map where the setpoints' addresses are
  that map's; otherwise your registers and scales, with generation positive.
- The sense of a permissive's or a breaker's bit: The site's as right, unless its channel is named `ISLANDED` or after
  the breaker.

With `--outside` or `--clock realtime` the tests run one by one in real time, as a campaign's do, and the margins and
the comparison are left out. A real device in the loop needs one of those options.

Another simulator must report every diesel set, PV and load, and play each test's faults. Otherwise there is no verdict.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from akooc._files.tables import Tables
from akooc._files.text import one_line
from edge.site.laws import found_in
from hil.campaign.batches import Batch
from hil.campaign.cases import Case
from hil.campaign.known import KnownFailure
from hil.campaign.pool import Pool
from hil.campaign.worker import Result
from hil.commands import outside
from hil.commands.console import batch_progress, typed_command
from hil.commands.inspect import PlantName
from hil.commands.run import Clock, Cluster, Fresh, Workers
from hil.run.results import EXIT_CODES
from hil.run.stopping import stops_deferred
from hil.scenario.outside import HOST, MODBUS_PORT, PMU_PORT
from hil.validate.plan import plan_validation
from hil.validate.run import judged, run_tests, save, write_scenarios

_THE_REST = (
    "\nNow the load step is repeated to find the margins, and PI loops are tuned to compare with. That takes minutes."
    "\nCtrl-C keeps this verdict and its exit code, and the same command resumes."
)


def command(
    plant: PlantName,
    site: Annotated[Path | None, typer.Option(help="The site file to test. Default: one that fits the plant.")] = None,
    out: Annotated[Path | None, typer.Option(help="Default: out/validate-PLANT. It resumes from there.")] = None,
    accept: Annotated[
        list[str] | None, typer.Option(metavar="TEST", help="Report this test's failure, but pass. May be repeated.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="TEST", help="Run just this test. May be repeated.")] = None,
    fresh: Fresh = False,
    workers: Workers = None,
    cluster: Cluster = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="For the noise in every test.")] = 0,
    controller: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of the site's, such as your own module:Class.")
    ] = None,
    clock: Annotated[Clock, typer.Option(help="Real-time tests go one by one.")] = Clock.LOCKSTEP,
    resume: outside.Resume = False,
    name: outside.Name = None,
    start: outside.Command = None,
    host: outside.Host = HOST,
    pmu_port: outside.PmuPort = PMU_PORT,
    modbus_port: outside.ModbusPort = MODBUS_PORT,
    wait: outside.Wait = outside.BATCH_WAIT_S,
) -> None:
    """Test your own site, and say whether to go to the field."""
    path = locate("plants", plant)
    folder = out or Path("out", f"validate-{path.stem}")
    other = outside.outside_of_batch(name, start, host, (pmu_port, modbus_port), wait, folder)
    if other and controller:
        raise InputError("--outside takes the place of --controller")
    law = controller and found_in(Path(), controller)
    how = Case("", seed=seed, controller=law, clock="realtime" if other else clock.value, outside=other)
    plan = plan_validation(path, site, how, only or (), accept or (), folder)
    pool = Pool(outside.workers_for([plan.base] if plan.base else [], how.clock, other, workers, cluster), cluster)
    known = {test: KnownFailure(case=test, reason="accepted with --accept") for test in accept or ()}
    batch, further = Batch(folder, typed_command(), pool, known, fresh, resume), []
    with batch.opened():
        write_scenarios(plan)
        total = len(plan.on_paper) + len(plan.tests)
        with batch_progress(one_line(plan.name), total, folder, _lines) as show, batch.working(show, how.clock):
            further = run_tests(plan, batch)
        tables = save(judged(plan, batch), batch, further)
        with suppress(KeyboardInterrupt):  # from here on, the verdict stands
            _print(tables, [tables["answer"]["tested"]], shown := tables["answer"]["findings"], folder)
            if further:
                print(_THE_REST, flush=True)
                title = "margins and comparison"
                with batch_progress(title, len(further), folder, _found) as show, batch.working(show, how.clock):
                    batch.complete(further)
                with stops_deferred():
                    tables = save(tables, batch, further)
                answer = tables["answer"]
                new = [finding for finding in answer["findings"] if finding not in shown]
                _print(tables, [answer["margins"], answer["comparison"]], new, folder)
    raise typer.Exit(EXIT_CODES[tables["verdict"]])


def _print(tables: Tables, facts: list[str], findings: Sequence[Tables], folder: Path) -> None:
    answer, lines = tables["answer"], ["", *filter(None, facts)]
    for finding in findings:
        tests = f" ({', '.join(finding['tests'][:6])}{', …' * (len(finding['tests']) > 6)})" * bool(finding["tests"])
        lines += ["", finding["title"] + tests, f"  {finding['evidence']}", f"  To change: {finding['change']}"]
    lines += ["", f"{tables['verdict'].upper()}: {answer['headline']}", *(f"  {each}" for each in answer["caveats"])]
    lines.append(f"Report: {folder / 'report.html'}")
    print("\n".join(one_line(line.replace("\xa0", " ")) for line in lines), flush=True)


def _found(result: Result) -> list[str]:
    done = "Done" if result["verdict"] == "pass" else "No result"
    return [f"{done}: {result.get('title') or 'The load step under ' + result['label']}"]


def _lines(result: Result) -> list[str]:
    word = "ACCEPTED" if "known_failure" in result else result["verdict"].upper()
    return [f"{word} {result['name']}"] * (result["verdict"] != "pass")
