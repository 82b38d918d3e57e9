"""`akooc init`.

It never replaces a file. What it can neither read nor was told is left as a `FILL IN` line, and listed. With no options
it writes a template. It recognises what `akooc scan` does. Three units on one bus are `--inverter URL --unit 1 --unit 2
--unit 3`, and likewise for `--meter` with `--meter-unit`.

Each DER gets the meter or the PMU channels whose power is its inverter's, unless `--channels
[STATION:]VA,VB,VC/IA,IB,IC` names them. Where that cannot decide, it goes by their order and says so. On a site with no
PMU, a DER that gets no meter runs on its inverter's own readings. A genset's controller is given as a `--meter` too.
The controllers go to the gensets in order, and one that is left over gets a `[[genset]]` to fill in.

At a terminal it asks for the gensets, and whether every source is then listed. `--all-sources-listed` or
`--no-all-sources-listed` answers that beforehand, and with no terminal the answer is no. Give `--genset` once for each
set, likewise `--running-bit`, and its other options once for all or once for each.
"""

import math
import os
import shlex
import sys
import tomllib
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any

import typer

from akooc._files.builtin import builtin_files, locate
from akooc._files.errors import InputError
from akooc._files.text import one_line, writing
from akooc._files.toml import validate
from edge.commissioning.draft import BY_ORDER, DerDraft, Draft, MeterDraft, discover
from edge.commissioning.questions import ask_for_sources, genset_from
from edge.commissioning.site_text import blanks, site_text
from edge.site.file import LIST_THE_SOURCES, MAX_DERS, site_from
from edge.site.meters import Genset, Measurement
from firmware_bridge.modbus.inverters import InverterSettings
from firmware_bridge.modbus.meter_profile import load_meter_profile
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.pmu.source import PmuSettings

CONNECT_TIMEOUT_S = 5.0


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")] = Path("site.toml"),
    pmu: Annotated[list[str] | None, typer.Option(metavar="URL", help="A PMU's or a concentrator's stream.")] = None,
    stream_id: Annotated[list[int] | None, typer.Option(help="If a PMU answers only to its own id.")] = None,
    sender: Annotated[list[str] | None, typer.Option(metavar="IP", help="Of spontaneous UDP, to a udp:// URL.")] = None,
    inverter: Annotated[list[str] | None, typer.Option(metavar="URL", help="An inverter, or its bus.")] = None,
    unit: Annotated[list[int] | None, typer.Option(help="Its Modbus unit number. Default: 1.")] = None,
    profile: Annotated[list[str] | None, typer.Option(help="Its register map. Default: as discovered.")] = None,
    der: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Default: DER1, DER2, ...")] = None,
    rating_kva: Annotated[list[float] | None, typer.Option(help="Default: as discovered.")] = None,
    voltage_v: Annotated[
        list[float] | None, typer.Option(help="Nominal, line to line. Default: as discovered.")
    ] = None,
    frequency_droop_pct: Annotated[list[float] | None, typer.Option(help="At rated power. Never guessed.")] = None,
    voltage_droop_pct: Annotated[
        list[float] | None, typer.Option(help="At rated reactive power. Never guessed.")
    ] = None,
    channels: Annotated[
        list[str] | None,
        typer.Option(metavar="[STATION:]V,../I,..", help="As in VA,VB,VC/IA,IB,IC. Default: as found."),
    ] = None,
    nominal_hz: Annotated[int | None, typer.Option(metavar="50|60", help="Default: as discovered.")] = None,
    permissive: Annotated[str | None, typer.Option(metavar="CHANNEL", help="A PMU bit, set while islanded.")] = None,
    genset: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A genset, even one on standby.")] = None,
    genset_kva: Annotated[list[float] | None, typer.Option(help="Its rating.")] = None,
    governor: Annotated[
        list[str] | None, typer.Option(help="droop, isochronous or base-load. Default: it may hold the frequency.")
    ] = None,
    regulator: Annotated[
        list[str] | None,
        typer.Option(help="droop, constant-voltage or constant-var. Default: it may hold the voltage."),
    ] = None,
    running_bit: Annotated[
        list[str] | None, typer.Option(metavar="CHANNEL", help="A PMU bit, set while it runs.")
    ] = None,
    all_sources_listed: Annotated[
        bool | None, typer.Option(help="No other source can hold the frequency or the voltage. Default: it asks.")
    ] = None,
    meter: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="A power meter or a genset's controller, or its bus.")
    ] = None,
    meter_unit: Annotated[list[int] | None, typer.Option(help="Its Modbus unit number. Default: 1.")] = None,
    meter_profile: Annotated[list[str] | None, typer.Option(help="Its register map. Default: as discovered.")] = None,
    offline: Annotated[bool, typer.Option("--offline", help="Contact no device.")] = False,
) -> None:
    """Write a commented site file, in shadow mode.

    Give each option of a DER once for all of them, or once for each in order. Nothing is written to a device.
    """
    if os.path.lexists(site_file):
        raise InputError(f"{site_file} exists, and is never replaced; give another name")
    if not site_file.absolute().parent.is_dir():
        raise InputError(f"{site_file.parent}: no such folder")
    if nominal_hz not in (None, 50, 60):
        raise InputError(f"--nominal-hz is 50 or 60, not {nominal_hz}")
    profiles = [_profile("profiles", name, site_file) for name in profile or ()]
    rows = _rows(
        {
            "--der": der,
            "--inverter": inverter,
            "--unit": unit,
            "--profile": profiles,
            "--rating-kva": rating_kva,
            "--voltage-v": voltage_v,
            "--frequency-droop-pct": frequency_droop_pct,
            "--voltage-droop-pct": voltage_droop_pct,
            "--channels": channels,
        }
    )
    pmus, ders = _pmus(pmu or [], stream_id, sender or []), []
    for index, (name, url, number, *figures, named) in enumerate(rows):
        ders.append(DerDraft(name or f"DER{index + 1}", url, 1 if number is None else number, *figures))
        if named:
            if len(pmus) not in (1, len(rows)):
                raise InputError("--channels needs one --pmu for all the DERs, or one for each")
            ders[-1].measurement = _measurement(named, pmus[index % len(pmus)].name)
    for each in ders:
        if each.url:
            validate(InverterSettings, {"url": each.url, "unit": each.unit}, f"--inverter {each.url}")
    draft = Draft(site_file.stem[:100], nominal_hz, pmus, ders, permissive)
    of_sets = {"--genset-kva": genset_kva, "--governor": governor, "--regulator": regulator}
    draft.gensets = _gensets(genset or [], of_sets, running_bit or [])
    draft.all_sources_listed = bool(all_sources_listed)
    draft.meters = _meters({"--meter": meter, "--meter-unit": meter_unit, "--meter-profile": meter_profile}, site_file)
    if (pmu or inverter or meter) and not offline:
        discover(draft, CONNECT_TIMEOUT_S)
    elif not pmus and len(plain := [each for each in draft.meters if not each.of_genset]) == len(ders):
        for each, its in zip(ders, plain, strict=True):
            each.measurement, each.notes["measurement"] = Measurement(meter=its.name), BY_ORDER
    if all_sources_listed is None and all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout)):
        ask_for_sources(draft)
    _write(site_text(draft), site_file)
    if not draft.all_sources_listed:
        typer.echo(f"No setpoint is written until you {LIST_THE_SOURCES}.")
    for each in ders:
        if (found := each.measurement) and "measurement" in each.notes:
            what = f"meter '{found.meter}'" if found.meter else f"station '{found.station}'"
            typer.echo(one_line(f"{each.name}: {what}: {each.notes['measurement']}"))
        elif not (found or pmus):
            typer.echo(one_line(f"{each.name}: no meter was paired with it, so it runs on its inverter's own readings"))
    if not permissive:
        typer.echo("If the site can be tied to a grid, give it a [permissive].")


def _rows(options: dict[str, Sequence[Any] | None]) -> list[list[Any]]:
    """The options' values for each device."""
    longest = max(options, key=lambda flag: len(options[flag] or ()))
    count = max(1, len(options[longest] or ()))
    if count > MAX_DERS:
        raise InputError(f"{longest}: a site has at most {MAX_DERS}")
    for flag, values in options.items():
        if len(values or ()) not in (0, 1, count):
            raise InputError(
                f"{flag} is given {len(values or ())} times and {longest} {count}; give it once, or as often"
            )
        if any(isinstance(value, float) and not 0 < value < math.inf for value in values or ()):
            raise InputError(f"{flag} must be a number above 0")
    return [[values[i % len(values)] if values else None for values in options.values()] for i in range(count)]


def _gensets(names: list[str], options: Mapping[str, Sequence[Any] | None], bits: list[str]) -> list[Genset]:
    if not (names or bits or any(options.values())):
        return []
    if not options["--genset-kva"] or len(rows := _rows({"--genset": names, **options})) != len(names):
        raise InputError("give --genset NAME for each set, and its rating as --genset-kva")
    if len(bits) not in (0, len(names)):  # one set's bit says nothing of another
        raise InputError('give --running-bit once for each --genset, as "" for a set that has none')
    return [
        genset_from(name, kva, governor, regulator, bit)
        for (name, kva, governor, regulator), bit in zip_longest(rows, bits)
    ]


def _meters(options: dict[str, Sequence[Any] | None], site_file: Path) -> list[MeterDraft]:
    if not any(options.values()):
        return []
    if not options["--meter"]:
        raise InputError("give --meter URL for each meter, or once for their bus")
    meters = []
    for number, (url, unit, profile) in enumerate(_rows(options), 1):
        meter = MeterDraft(f"M{number}", url, 1 if unit is None else unit)
        validate(MeterSettings, {"name": meter.name, "url": url, "unit": meter.unit, "profile": ""}, f"--meter {url}")
        if profile:
            meter.profile, meter.path = _profile("meters", profile, site_file), profile
            meter.of_genset = load_meter_profile(profile).kind == "genset"
        meters.append(meter)
    return meters


def _pmus(urls: list[str], stream_ids: list[int] | None, senders: list[str]) -> list[PmuSettings]:
    pmus = []
    for number, (url, stream_id) in enumerate(_rows({"--pmu": urls, "--stream-id": stream_ids}) if urls else (), 1):
        table = {"name": f"pmu{number}", "url": url, "senders": senders if url.lower().startswith("udp:") else []}
        pmus.append(
            validate(PmuSettings, table | ({} if stream_id is None else {"stream_id": stream_id}), f"--pmu {url}")
        )
    return pmus


def _measurement(text: str, pmu: str) -> Measurement:
    station, _, names = text.rpartition(":")
    voltage, _, current = names.partition("/")
    listed = [[name.strip() for name in part.split(",") if name.strip()] for part in (voltage, current)]
    table = {"pmu": pmu, "station": station or None, "voltage": listed[0], "current": listed[1]}
    return validate(Measurement, table, f"--channels {text}")


def _profile(folder: str, name: str, site_file: Path) -> str:
    """A site file finds its profiles from its own folder."""
    if name in builtin_files(folder):
        return name
    return os.path.relpath(locate(folder, name).resolve(), site_file.resolve().parent)


def _write(text: str, site_file: Path) -> None:
    if not (missing := list(blanks(text))):
        try:
            site_from(tomllib.loads(text), site_file)
        except InputError as error:
            raise InputError(f"{error}\nNo file was written.") from None
    with writing(site_file), site_file.open("x", encoding="utf-8", errors="replace") as file:
        file.write(text)
    check = f"akooc check {shlex.quote(str(site_file))}"
    if missing:
        typer.echo("\n  ".join([f"Wrote {site_file}, in shadow mode. Fill in these lines, then run {check}", *missing]))
    else:
        typer.echo(f"Wrote {site_file}, in shadow mode. Next: {check}")
