"""`akooc check`.

A check passes, warns, fails, or is skipped because it cannot be judged. They find:

- Site file, nominal_hz: 60 Hz where the devices read 50, or the reverse. It comes first, and only if it fails.
- Stream, reachability, identity: A wrong address, port, baud rate or stream id.
- Stream, rate: Too few frames for the control period; over 2 % lost; bytes in no good frame.
- Stream, latency: Over 120 ms; over 100 ms behind the other streams; jitter. Absolute latency needs this machine's
  clock to be right.
- Stream, time sync: A lost time source; a clock on TAI, GPS or local time.
- Inverter, reachability, identity: A wrong address, unit or profile; two DERs that lead to one device; one that the
  controller's own driver cannot reach.
- Inverter, nameplate: A rating, voltage or frequency over 2 % from the device's own.
- Inverter, latency, rate: Replies too slow for the timeout; a link that the driver loses; the pace at which it will get
  setpoints.
- Inverter, readings: A wrong word order, scale or address base in the profile; a stopped inverter.
- Inverter, control: A device that lacks what control needs, follows the grid, holds a power factor, or would keep a
  dead controller's setpoint or latch a fault.
- Inverter, limits, setpoints: Ratings, settings or a battery below what the site file allows; ramps slower than
  `ramp_pct_per_s`; steps over 2 % of the rating, which fail over 20 %.
- Inverter, droop: Readings off the droop line: a wrong droop or fallback setpoint, or a wrong unit or sign in a
  setpoint that reads back. It prints the setpoints that the readings imply, within 5 % of the rating and a meter's
  error. A further 5 % fails in control mode.
- Meter, reachability, identity, latency: As for an inverter. It names a built-in profile that fits better.
- Meter, readings, use: A register that gives "no value"; a meter that nothing names.
- Meter and inverter, refresh: How often the values really change, down to about 0.15 s. It warns 25 % from `refresh_s`,
  and fails at three times as slow. Values that stand still for five refresh times and 2 s are frozen, unless their
  steps are coarse and the site is steady. It listens for longer than `--seconds` if it must. An inverter's readings
  that only witness another instrument fail nothing here.
- Measurement, channels: A PMU's wrong name; a current named as a voltage; 50 for 60 Hz; a dead input; bad STAT.
- Measurement, phase order: Swapped, inverted or dead phases, where a PMU sends three.
- Measurement, scaling: A voltage outside 0.85-1.15 pu or over 0.03 pu from the inverter's: a VT ratio, √3, √2, kV.
  With no inverter to compare with, 0.08 pu beyond the other DERs' warns.
- Measurement, frequency: Over 0.07 Hz from the inverter's, beyond the registers' steps.
- Measurement, polarity: Reversed CTs; CTs on the next phase; a delta-wye shift; a wrong sign in the profile's readings.
- Measurement, power: More than 2 % of the rating plus 5 % of the reading from the inverter's: a CT ratio; crossed
  meters or PMUs.
- Measurement, resolution: A frequency in steps of 0.05 Hz or more, which is too coarse to steer on. This only warns.
- Measurement, witness: What is left unchecked where an inverter is measured only by itself.
- Genset: What the site file says of it, its state and its load. A bit that its power contradicts; a voltage or
  frequency unlike the DERs'; a power that flows into the set, or is over 1.5 times its rating.
- Bus: The voltage, from 0.75 pu, and the frequency of a load bus or of a DER's `frequency` source, against the DERs'.
- Site, period: What it is, and why.
- Site, permissive, breakers: A bit that cannot be read; one that says "tied to the grid"; no permissive.
- Site, sources, gensets: No `all_sources_listed`; a set that takes an axis for good, or whose mode is not stated. These
  only warn. A running bit that cannot be read fails.
- Site, recorder, status, scada: A folder that this user cannot write to, or a port that is taken. These only warn.
- Site, options: A retired switch of the default law, which has no effect. This only warns.

The exit code is 0 if nothing failed, 1 if something did, 2 for a bad site file (which includes a serial bus that cannot
carry its traffic), and 3 if a device cannot be reached. `--json` prints `verdict` and `findings`, each with `device`,
`check`, `result`, `detail` and `fix`.

`--active` refuses to run beside a controller, without `all_sources_listed`, or while a check fails or `droop` warns. It
takes one inverter at a time, at the setpoints in force. It moves P* up and Q* down by 5 % of the rating, or the other
way or less where the limits or a measured set's light load demand it. It holds that for `--seconds`, plus six refresh
times of a Modbus instrument, and returns. It skips a DER whose readings are slower than 5 s. It measures:

- The scale: how far the droop's setpoint moved, over what was asked. A wrong sign or no response fails. Beyond its
  error, it warns 10 % from 1, and fails at 25 %.
- The delay from the offer until a measurement shows it here, and the lag after that. Over 1 s together warns.
- The timer, if it is 10 s or less: a second step is left to it. If over half of that still acts, it fails.
- The droop, in percent at rated power. Beyond its error, it warns 10 % from the site file's, and fails at 25 %.
- Site, balance: How much of the steps' power the measured gensets shed. A wrong sign fails, and 25 % off warns.

The figures come from fitting the inverter's droop law to its measurement, so the load may change meanwhile. The errors
are two standard errors, and `--json` has both in `measured`. Delay and lag may be a frame or two further off. The droop
shows in the other inverters' steps: with one inverter, a stiff bus or a noisy instrument, the site file's is assumed,
and a wrong one passes for a wrong scale. Over Modbus, the delay includes the instrument's own, and delay and lag are
known no better than half a refresh time. Where the frequency's steps hide the step, the power gives the sign and bounds
the scale, and the search below goes by the power alone.

The test ends if the inverter moves by 25 % of its rating, 1 % in frequency or 5 % in voltage, or if it or its
measurement goes silent. A slow instrument shows such a move up to its refresh time later. A power setpoint with a wrong
sign or unit does that as soon as control is taken, and may stand until the inverter reverts. After that, an error,
Ctrl-C or SIGTERM, the setpoints and start-up registers are put back first, and no other inverter is touched; a signal
gives exit code 130. After `kill -9` only the inverter's own timer is left. An inverter is skipped if it would latch a
fault, is already under remote control, or neither reverts nor reads back.

If every inverter was stepped and none failed, it looks for a source that the site file leaves out. It lowers all the
droop lines together, or raises them if the limits demand it: first the frequency, by at most 0.2 %, and then the
voltage, by at most 1 %. No setpoint moves by more than 5 % of the rating, or 10 % where its steps are that coarse. A
step and a rest each last 10 times `--seconds` for frequency, and 3 times for voltage, and at least 9 refresh times.
They are repeated until the verdict is clear of the load's own changes: 3 to 6 times, and 3 to 20. The same limits end
it, counted from the start of each step or rest. `measured` has the part of the shift that `followed`, and that `faded`
late in the step.

- Site, frequency: It fails if under 60 % followed, or if under 90 % did and it is still going back. Beside a listed set
  that droops, it allows for a droop of 1 %, and going back only warns.
- Site, voltage: It fails if under 85 % followed, after allowing for the load, and warns under 95 %. PV with a volt-var
  curve can cause either. Beside a listed set that droops, the voltage is mostly not judged.

An axis is skipped if it is not regulated, the permissive is off, or a listed set may hold it and nothing shows
that set stopped. So is the frequency under angle droop.
"""

import json
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError, refusal
from akooc._files.text import one_line
from akooc._files.toml import read_toml
from edge.commissioning.check import Check
from edge.commissioning.comparison import BY_STEPS
from edge.commissioning.findings import REACHABILITY, Finding, failed, warned
from edge.commissioning.listen import MAX_LISTEN_S
from edge.commissioning.machine import check_machine
from edge.commissioning.period import check_period
from edge.commissioning.survey import Survey, survey
from edge.laws.registry import make_law
from edge.laws.settings import Settings
from edge.service.lock import TakenError, only_controller
from edge.site.file import LIST_THE_SOURCES, Site, site_from
from firmware_bridge.modbus.probe import Probe

LEAST_HOLD_S = 1.0
_COLOURS = {"pass": "green", "warn": "yellow", "fail": "red", "skip": None}


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    seconds: Annotated[float, typer.Option(help="How long to listen, and to hold each step.")] = 3.0,
    connect_timeout: Annotated[float, typer.Option(help="How long to wait for a PMU's first frame.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    active: Annotated[
        bool, typer.Option("--active", help="Then step each inverter, and all together, by 5 %. This moves real power.")
    ] = False,
) -> None:
    """Check a site file against its devices. Without --active, it writes to none of them."""
    for flag, value in (("--seconds", seconds), ("--connect-timeout", connect_timeout)):
        if not 0.5 <= value <= MAX_LISTEN_S:
            raise InputError(f"{flag} must be from 0.5 to {MAX_LISTEN_S:g}")
    tables = read_toml(site_file)
    site = site_from(tables, site_file)
    try:
        make_law(site.control.law, site.fleet(), site.control.options)
        site.buses()
    except InputError as error:
        raise refusal(site_file, str(error).splitlines()) from None
    if active and not site.control.all_sources_listed:
        raise InputError(f"{site_file}: --active writes setpoints, so first {LIST_THE_SOURCES}")
    interrupted = False
    with ExitStack() as lock:
        beside = _beside_a_controller(site, site_file, active, lock)
        if not as_json:
            then = "Each is then stepped." if active else "Nothing is written to them."
            typer.echo(f"Reading the devices of {one_line(site.name)} for at least {seconds:g} s. {then}")
        found = survey(site, seconds, connect_timeout, beside)
        findings = Check(site, found).findings()
        findings["site"].append(check_period(site, "period_s" in tables.get("control", ())))
        findings["site"] += [*check_machine(site, site_file, beside), *_retired_options(site)]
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


def _retired_options(site: Site) -> list[Finding]:
    """The law has accepted its options by now, so any that it does not have are retired ones."""
    retired = sorted(site.control.options.keys() - Settings.model_fields.keys())
    if not retired or site.control.law not in ("akooc", "tracking"):
        return []
    return [warned("options", f"retired, and without effect: {', '.join(retired)}", "delete from [control.options]")]


def _beside_a_controller(site: Site, site_file: Path, active: bool, lock: ExitStack) -> bool:
    """Two masters on a serial line collide, and a UDP stream has one receiver. The active test keeps the lock."""
    try:
        lock.enter_context(only_controller(site_file))
    except TakenError:
        urls = [pmu.url for pmu in site.pmus] + [der.inverter.url for der in site.ders]
        urls += [bit.url for bit in site.register_bits] + [meter.url for meter in site.modbus_meters]
        exclusive = (url for url in urls if not url.strip().lower().startswith("tcp:"))
        if shared := "the inverters with --active" if active else next(exclusive, None):
            raise InputError(f"{site_file}: stop the controller first; it cannot share {shared}") from None
        return True
    except InputError:
        if active:
            raise
    if not active:
        lock.close()
    return False


def _step(site: Site, site_file: Path, found: Survey, findings: dict[str, list[Finding]], hold_s: float) -> bool:
    """Add the active test's findings, and say whether it was interrupted."""
    from edge.commissioning.active import active_findings, real_wires  # scipy is slow to load

    if any(each.commanded for each in found.inverters):
        raise InputError(f"{site_file}: stop the controller first; some Modbus client is writing to the inverters")
    # Taking control of an inverter whose fallback is wrong would be no small step.
    if any(f.result == "fail" or (f.check, f.result) == ("droop", "warn") for each in findings.values() for f in each):
        fix = "put the failures and any warning of droop right first"
        findings["site"].append(failed("step", "no inverter was stepped", fix))
        return False
    probes = [each.probe for each in found.inverters if isinstance(each.probe, Probe)]
    with real_wires(site) as wires:
        stepped = active_findings(site, wires, probes, hold_s, _announce)
    for device, each in findings.items():
        each[:] = [replace(f, detail=f.detail.replace(BY_STEPS, "see the site's balance, below")) for f in each]
        each += stepped.get(device, ())
    return wires.interrupted()


def _announce(what: str) -> None:
    typer.echo(one_line(f"{what}. Ctrl-C restores."), err=True)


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
