"""A draft as a commented site file. What is not known is a commented-out key, never a guess."""

import json
import textwrap
from collections.abc import Iterator
from itertools import zip_longest
from typing import get_args

from akooc._files.text import one_line
from edge.commissioning.draft import BY_ORDER, DerDraft, Draft, MeterDraft
from edge.site.meters import Genset, Governor, Regulator
from edge.site.service_tables import DEFAULT_LISTEN

BLANK = "FILL IN"


def site_text(draft: Draft) -> str:
    ders = [line for der in draft.ders for line in _der(draft, der)]
    return "\n".join([*_site(draft), *_pmus(draft), *_meters(draft), *ders, *_gensets(draft)]) + "\n"


def blanks(text: str) -> Iterator[str]:
    """The lines that the user has still to fill in, with their numbers."""
    lines: dict[str, list[str]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        key, marked, hint = line.removeprefix("# ").partition(f" = {BLANK}")
        if marked and line.startswith("# ") and key.isidentifier():
            lines.setdefault(f"{key}: {hint.strip(' #')}", []).append(str(number))
    for what, numbers in lines.items():
        yield f"line{'s' * (len(numbers) > 1)} {', '.join(numbers)}: {what}"


def _key(key: str, value: object, *comments: str | None) -> str:
    comment = one_line("; ".join(filter(None, comments)))
    if isinstance(value, float):
        value = int(value) if value.is_integer() else float(f"{value:.6g}")
    # JSON's strings, numbers and lists are also TOML's, but for the one character that JSON leaves bare.
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    line = f"# {key} = {BLANK}" if value is None else f"{key} = {text}"
    return f"{line}  # {comment}" if comment else line


def _comment(text: str) -> list[str]:
    return textwrap.wrap(one_line(text), 118, initial_indent="# ", subsequent_indent="#   ")


def _any_bit(draft: Draft) -> str:
    modbus = 'modbus = { url = "tcp://HOST:502", unit = 1, table = "discrete", address = 0 }'
    return 'digital.channel = "NAME"' if draft.pmus else modbus


def _site(draft: Draft) -> Iterator[str]:
    yield "# Written by `akooc init`. Next: `akooc check`, then `akooc run`. docs/reference/site.md has the keys."
    yield "format = 1"
    yield _key("name", draft.name)
    yield _key("nominal_hz", draft.nominal_hz, "50 or 60")
    yield "\n[control]"
    yield _key("mode", "shadow", 'computes and records, and writes nothing; "control" moves real power')
    listed = "true once every genset has a [[genset]] below; until then no setpoint is written"
    yield _key("all_sources_listed", draft.all_sources_listed, listed)
    yield _key("options.probe", True, "moves 10 mHz and 0.2 % in the first 10 s, to learn the inverters")
    yield "\n# Control must stop while the site is tied to a grid. This bit is true while it is islanded."
    if draft.permissive:
        yield "[permissive]"
        yield _key("digital.channel", draft.permissive)
        yield _key("invert", False, "true for a bit that is set while the site is tied")
    else:
        yield from _comment(f"The PMUs send: {', '.join(draft.digitals[:40])}") if draft.digitals else ()
        yield f"# [permissive]\n# {_any_bit(draft)}"
    yield "\n[recorder]  # for `akooc replay`"
    yield _key("directory", "recordings", "beside this file")
    yield "\n[status]  # a read-only page, and metrics"
    yield _key("listen", DEFAULT_LISTEN)


def _pmus(draft: Draft) -> Iterator[str]:
    for pmu in draft.pmus:
        yield "\n[[pmu]]"
        yield from (line for offer in draft.offers.get(pmu.name, ()) for line in _comment(offer))
        yield from (_key("name", pmu.name), _key("url", pmu.url))
        if "stream_id" in pmu.model_fields_set:
            yield _key("stream_id", pmu.stream_id)
        if pmu.senders:
            yield _key("senders", pmu.senders, "only these may send to that port")


def _meters(draft: Draft) -> Iterator[str]:
    for meter in draft.meters:
        yield "\n[[meter]]"
        if not (meter.of_genset or any(der.measurement and der.measurement.meter == meter.name for der in draft.ders)):
            yield "# It was paired with no DER. Name it in the measurement of a DER, a genset or a load bus."
        yield from (_key("name", meter.name), _key("url", meter.url, meter.notes.get("url")), _key("unit", meter.unit))
        yield _key("profile", meter.profile, meter.notes.get("profile", "its register map: a built-in name or a file"))
        if meter.reverse_current:
            yield _key("reverse_current", True, "it reads its DER's power with the other sign")
    if not (draft.meters or draft.pmus):
        yield "\n# A power meter or a genset's controller is optional."
        yield '# [[meter]]\n# name = "M1"\n# url = "tcp://HOST:502"\n# profile = "janitza-umg"'


def _gensets(draft: Draft) -> Iterator[str]:
    if not (draft.gensets or draft.controllers):
        yield "\n# Each genset needs a table, even one on standby."
        yield '# [[genset]]\n# name = "G1"\n# rating_kva = 250\n# max_load_pct = 80'
        yield '# governor = "isochronous"\n# regulator = "droop"'
    for genset, controller in zip_longest(draft.gensets, draft.controllers):
        yield from _genset(draft, genset, controller)


def _genset(draft: Draft, genset: Genset | None, controller: MeterDraft | None) -> Iterator[str]:
    yield "\n[[genset]]"
    yield _key("name", genset.name if genset else controller and f"genset at {controller.name}")
    yield _key("rating_kva", genset and genset.rating_kva, None if genset else "from the set's nameplate")
    yield _key("max_load_pct", 80, "the engine's kW, over rating_kva; most sets are rated at a power factor of 0.8")
    for key, kind, axis in (("governor", Governor, "frequency"), ("regulator", Regulator, "voltage")):
        unstated = f"# Until {key} is one of {', '.join(get_args(kind))}, the {axis} is left to this set."
        yield _key(key, mode) if (mode := genset and getattr(genset, key)) else unstated
    if controller:
        yield _key("voltage_v", controller.voltage_v, "the set's nominal, line to line")
        order = BY_ORDER if genset and len(draft.gensets) + len(draft.controllers) > 2 else None
        yield _key("measurement.meter", controller.name, "its controller, which also shows whether it runs", order)
    if genset and genset.running and genset.running.digital:
        yield _key("running.digital.channel", genset.running.digital.channel, "on while it runs")
    elif not controller:
        yield "# Without a measurement, or a bit that is on while it runs, it counts as running."
        yield f"# running.{_any_bit(draft)}"


def _der(draft: Draft, der: DerDraft) -> Iterator[str]:
    notes = der.notes
    yield "\n[[der]]"
    yield _key("name", der.name)
    yield _key("rating_kva", der.rating_kva, notes.get("rating_kva", "from its nameplate"))
    yield _key("voltage_v", der.voltage_v, "nominal, line to line", notes.get("voltage_v"))
    yield _key("fallback_p_kw", 0, "its own setpoints, on droop alone; assumed, and tested by `akooc check`")
    yield _key("fallback_q_kvar", 0)
    yield "# p_min_kw, p_max_kw, q_min_kvar and q_max_kvar narrow its range, which is otherwise ± its rating."
    yield "[der.droop]  # as set in the inverter; never guessed"
    yield _key("frequency_pct", der.frequency_pct, "the fall in frequency at rated power; or give hz_per_kw")
    yield _key("voltage_pct", der.voltage_pct, "the fall in voltage at rated reactive power; or give v_per_kvar")
    yield from _measurement(draft, der)
    yield "[der.inverter]"
    yield _key("url", der.url, notes.get("url") if der.url else 'such as "tcp://HOST:502"')
    yield _key("unit", der.unit)
    yield _key("profile", der.profile, notes.get("profile", "its register map: a built-in name or a file"))


def _measurement(draft: Draft, der: DerDraft) -> Iterator[str]:
    measurement, note = der.measurement, der.notes.get("measurement")
    if not (measurement or draft.pmus):
        yield "# Without this table it runs on its inverter's own readings, which nothing then checks."
        yield '# [der.measurement]\n# meter = "M1"'
        return
    yield "[der.measurement]" + ("" if measurement else "  # or give meter alone; without it, the inverter's readings")
    if measurement and measurement.meter:
        yield _key("meter", measurement.meter, note)
        return
    if measurement:
        yield _key("pmu", measurement.pmu, note)
        yield from [_key("station", measurement.station)] if measurement.station else ()
    else:
        names = [pmu.name for pmu in draft.pmus]
        by_order = names[draft.ders.index(der)] if len(names) == len(draft.ders) and not draft.offers else None
        yield _key("pmu", names[0] if len(names) == 1 else by_order, "the [[pmu]] that measures this DER")
        yield '# station = "NAME"  # if that stream has several'
    yield _key("voltage", measurement and measurement.voltage, 'a list of channels: three phases, or one "V1"')
    yield _key("current", measurement and measurement.current, "likewise, out of the DER; [] if there is none")
