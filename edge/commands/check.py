"""`akooc check`."""

import json
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError
from akooc._files.text import one_line
from edge.commissioning.check import Survey, judge, survey
from edge.commissioning.findings import REACHABILITY, Finding, failed
from edge.commissioning.listen import MAX_LISTEN_S
from edge.laws.registry import make_law
from edge.service.lock import TakenError, only_controller
from edge.site.file import Site, load_site
from firmware_bridge.modbus.bus import Buses
from firmware_bridge.modbus.probe import Probe

LEAST_HOLD_S = 1.0
_COLOURS = {"pass": "green", "warn": "yellow", "fail": "red", "skip": None}


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    seconds: Annotated[float, typer.Option(help="How long to listen, and to hold each step.")] = 3.0,
    connect_timeout: Annotated[float, typer.Option(help="How long to wait for a PMU's first frame.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    active: Annotated[
        bool, typer.Option("--active", help="Then step each inverter by 5 % of its rating. This moves real power.")
    ] = False,
) -> None:
    """Check a site file against its devices. Without --active, it writes to none of them."""
    for flag, value in (("--seconds", seconds), ("--connect-timeout", connect_timeout)):
        if not 0.5 <= value <= MAX_LISTEN_S:
            raise InputError(f"{flag} must be from 0.5 to {MAX_LISTEN_S:g}")
    site = load_site(site_file)
    try:
        make_law(site.control.law, site.fleet(), site.control.options)
        Buses(site.inverters(), site.register_bits, site.control.period_s)
    except InputError as error:
        raise InputError("\n".join(f"{site_file}: {line}" for line in str(error).splitlines())) from None
    interrupted = False
    with ExitStack() as lock:
        beside = _beside_a_controller(site, site_file, active, lock)
        if not as_json:
            then = "Each is then stepped." if active else "Nothing is written to them."
            typer.echo(f"Reading the devices of {one_line(site.name)} for {seconds:g} s. {then}")
        found = survey(site, seconds, connect_timeout, beside)
        findings = judge(site, found)
        if active:
            interrupted = _step(site, site_file, found, findings, max(seconds, LEAST_HOLD_S))

    failures = [finding for each in findings.values() for finding in each if finding.result == "fail"]
    code = 3 if any(finding.check == REACHABILITY for finding in failures) else 1 if failures else 0
    verdict = {0: "pass", 1: "fail", 3: "error"}[code]
    if as_json:
        listed = [{"device": device, **asdict(finding)} for device, each in findings.items() for finding in each]
        typer.echo(json.dumps({"format": 1, "verdict": verdict, "findings": listed}, indent=1))
    else:
        _show(findings)
    raise typer.Exit(130 if interrupted else code)


def _beside_a_controller(site: Site, site_file: Path, active: bool, lock: ExitStack) -> bool:
    """Two masters on a serial line collide, and a UDP stream has one receiver. The active test keeps the lock."""
    try:
        lock.enter_context(only_controller(site_file))
    except TakenError:
        urls = [pmu.url for pmu in site.pmus] + [der.inverter.url for der in site.ders]
        urls += [bit.url for bit in site.register_bits]
        shared = ["the inverters with --active"] * active + [
            u for u in urls if not u.strip().lower().startswith("tcp:")
        ]
        if shared:
            raise InputError(f"{site_file}: stop the controller first; it cannot share {shared[0]}") from None
        return True
    except InputError:
        if active:
            raise
    if not active:
        lock.close()
    return False


def _step(site: Site, site_file: Path, found: Survey, findings: dict[str, list[Finding]], hold_s: float) -> bool:
    """Add the active test's findings, and say whether it was interrupted."""
    from edge.commissioning.active import judge_trial, step_inverters  # scipy is slow to load

    if any(driven.commanded for driven in found.driven):
        raise InputError(f"{site_file}: stop the controller first; some Modbus client is writing to the inverters")
    # Taking control of an inverter whose fallback is wrong would be no small step.
    if any(f.result == "fail" or (f.check, f.result) == ("droop", "warn") for each in findings.values() for f in each):
        fix = "put the failures and any warning of droop right first"
        findings["site"].append(failed("step", "no inverter was stepped", fix))
        return False
    probes = [probe for probe in found.probes if isinstance(probe, Probe)]
    trials, interrupted = step_inverters(
        site, probes, hold_s, lambda der: typer.echo(one_line(f"Stepping {der.name}. Ctrl-C restores it."), err=True)
    )
    for der, trial in zip(site.ders, trials, strict=True):
        findings[f"inverter {der.name}"] += judge_trial(site, der, trial)
    return interrupted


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
