"""`akooc-hil validate`."""

import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.builtin import locate
from akooc._files.text import one_line
from hil.campaign.progress import counting
from hil.campaign.worker import Result
from hil.commands.inspect import PlantName
from hil.run.results import EXIT_CODES
from hil.validate.run import Request, plan_validation, run_validation


def command(
    plant: PlantName,
    site: Annotated[Path | None, typer.Option(help="The site file to test. Default: one that fits the plant.")] = None,
    out: Annotated[Path | None, typer.Option(help="Default: out/validate-PLANT. It resumes from there.")] = None,
    accept: Annotated[
        list[str] | None, typer.Option(metavar="TEST", help="Report this test's failure, but pass. May be repeated.")
    ] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="TEST", help="Run just this test. May be repeated.")] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Reuse no earlier result.")] = False,
    workers: Annotated[int | None, typer.Option(help="Default: one for each core.")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
) -> None:
    """Test your own site, and say whether to go to the field."""
    path, typed = locate("plants", plant), shlex.join(["akooc-hil", *sys.argv[1:]])
    folder = out or Path("out", f"validate-{path.stem}")
    plan = plan_validation(Request(path, site, folder, typed, accept or (), only or (), fresh, workers, cluster))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    reused = 0
    with counting(one_line(plan.spec.name), plan.jobs) as advance:

        def show(result: Result, earlier: bool) -> None:
            nonlocal reused
            reused += earlier
            word = "ACCEPTED" if "known_failure" in result else result["verdict"].upper()
            failed = result["verdict"] != "pass"
            advance([f"{word} {result['name']}"] * failed, failed=failed)

        tables = run_validation(plan, show)
    answer = tables["answer"]
    lines = [f"Reused {reused} results from {folder}, whose files and code have not changed."] * bool(reused)
    lines += ["", answer["tested"], *filter(None, (answer["margins"], answer["comparison"]))]
    for finding in answer["findings"]:
        tests = f" ({', '.join(finding['tests'][:6])}{', …' * (len(finding['tests']) > 6)})" * bool(finding["tests"])
        lines += ["", finding["title"] + tests, f"  {finding['evidence']}", f"  To change: {finding['change']}"]
    lines += ["", f"{tables['verdict'].upper()}: {answer['headline']}", f"Report: {folder / 'report.html'}"]
    print("\n".join(one_line(line.replace("\xa0", " ")) for line in lines))
    raise typer.Exit(EXIT_CODES[tables["verdict"]])
