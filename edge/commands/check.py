"""`akooc check`."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError
from akooc._files.text import one_line
from edge.commissioning.check import judge, survey
from edge.commissioning.findings import REACHABILITY, Finding
from edge.commissioning.listen import MAX_LISTEN_S
from edge.laws.registry import make_law
from edge.service.lock import TakenError, only_controller
from edge.site.file import Site, load_site
from firmware_bridge.modbus.bus import Buses

_COLOURS = {"pass": "green", "warn": "yellow", "fail": "red", "skip": None}


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    seconds: Annotated[float, typer.Option(help="How long to listen.")] = 3.0,
    connect_timeout: Annotated[float, typer.Option(help="How long to wait for a PMU's first frame.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check a site file against its devices. Writes to none of them."""
    for flag, value in (("--seconds", seconds), ("--connect-timeout", connect_timeout)):
        if not 0.5 <= value <= MAX_LISTEN_S:
            raise InputError(f"{flag} must be from 0.5 to {MAX_LISTEN_S:g}")
    site = load_site(site_file)
    try:
        make_law(site.control.law, site.fleet(), site.control.options)
        Buses(site.inverters(), site.register_bits, site.control.period_s)
    except InputError as error:
        raise InputError("\n".join(f"{site_file}: {line}" for line in str(error).splitlines())) from None
    _refuse_to_disturb(site, site_file)
    if not as_json:
        typer.echo(f"Reading the devices of {one_line(site.name)} for {seconds:g} s. Nothing is written to them.")
    findings = judge(site, survey(site, seconds, connect_timeout))

    failures = [finding for each in findings.values() for finding in each if finding.result == "fail"]
    code = 3 if any(finding.check == REACHABILITY for finding in failures) else 1 if failures else 0
    verdict = {0: "pass", 1: "fail", 3: "error"}[code]
    if as_json:
        listed = [{"device": device, **asdict(finding)} for device, each in findings.items() for finding in each]
        typer.echo(json.dumps({"format": 1, "verdict": verdict, "findings": listed}, indent=1))
    else:
        _show(findings)
    raise typer.Exit(code)


def _refuse_to_disturb(site: Site, site_file: Path) -> None:
    """Two masters on a serial line collide, and a UDP stream has one receiver."""
    urls = (
        [pmu.url for pmu in site.pmus] + [der.inverter.url for der in site.ders] + [b.url for b in site.register_bits]
    )
    if shared := [url for url in urls if not url.strip().lower().startswith("tcp:")]:
        try:
            with only_controller(site_file):
                pass
        except TakenError:
            raise InputError(f"{site_file}: stop the controller first; it cannot share {shared[0]}") from None


def _show(findings: dict[str, list[Finding]]) -> None:
    for device, each in findings.items():
        typer.secho(f"\n{one_line(device)}", bold=True)
        for finding in each:
            word = finding.result if finding.result in ("pass", "skip") else finding.result.upper()
            typer.echo(f"  {typer.style(word, _COLOURS[finding.result])}  ", nl=False)
            typer.echo(one_line(f"{finding.check:<13} {finding.detail}"))
            if finding.fix:
                typer.echo(one_line(f"        {'likely fix':<13} {finding.fix}"))
    counts = Counter(finding.result for each in findings.values() for finding in each)
    typer.echo(
        f"\n{counts['fail']} failed, {counts['warn']} to look at, {counts['skip']} not judged, {counts['pass']} passed"
    )
    for device, each in findings.items():
        if checks := [finding.check for finding in each if finding.result == "fail"]:
            typer.echo(one_line(f"  FAIL  {device}: {', '.join(checks)}"))
