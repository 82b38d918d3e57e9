"""Prometheus metrics, in base units. A value that is unknown or stale is left out, never sent as zero.

A value that is unknown is absent, not zero, and while the cycle is stale so is all that it measures. So is a state of
charge or a limit that has gone missing. Only a DER with a PMU has `akooc_pmu_*`. Only the paper's laws have a spectral
radius and margins, which describe their model and not the plant. Besides the standard `process_*` and the gauges and
counters of the table, there are:

- `akooc_info`, with the labels `site`, `law` and `version`.
- `akooc_cycle_seconds`, a histogram of the time that cycles take.
- `akooc_events_total`, the times that each `event` was raised. `cycle-late` counts late cycles.
- `akooc_mode`, which is 1 for the present `mode`.
- `akooc_event_active`, which is 1 for each `event` and `der` that holds now.
- `akooc_event_advice`, the same with `level`, `cause` and `next_step`, as text for an alert.
"""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from edge.site.events import EventName, Mode
from edge.status.advice import ADVICE
from edge.status.history import CYCLE_BUCKETS_S, History
from edge.status.members import Summary

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Row(NamedTuple):
    name: str
    key: str  # dotted, in the summary
    meaning: str
    scale: float = 1.0


def _measurement(member: str) -> tuple[_Row, ...]:
    name = f"{member}_measurement"
    return (
        _Row(f"{name}_usable", "measurement.usable", "1 while what measures it passes the checks"),
        _Row(f"{name}_age_seconds", "measurement.age_s", "Age of the newest sample at the last cycle"),
        _Row(f"{name}_refresh_seconds", "measurement.refresh_s", "Time between a Modbus device's new values"),
    )


def _bus(member: str) -> tuple[_Row, ...]:
    return (
        _Row(f"{member}_frequency_hertz", "frequency_hz", "Measured frequency"),
        _Row(f"{member}_voltage_ratio", "voltage_pu", "Measured voltage, per unit"),
    )


def _power(member: str) -> tuple[_Row, ...]:
    return (
        _Row(f"{member}_power_watts", "p_kw", "Active power", 1000),
        _Row(f"{member}_reactive_power_vars", "q_kvar", "Reactive power", 1000),
        _Row(f"{member}_loading_ratio", "loading_pu", "Apparent power over the rating"),
    )


_PROCESS = (
    _Row("healthy", "healthy", "1 in shadow, control or degraded, unless it is limited or gensets hold every axis"),
    _Row("cycle_age_seconds", "cycle_age_s", "Time since the last cycle"),
    _Row("recorder_lost_cycles_total", "recorder.lost_cycles", "Cycles that could not be recorded"),
)
_SITE = (
    _Row("standing_by", "standing_by", "1 while the grid or running gensets leave it nothing to regulate"),
    _Row("limited", "limited", "1 while it would be healthy, but for a device's limit or state of charge"),
    _Row("trial", "trial", "1 while it tests for an unlisted source, by moving the frequency 30 mHz"),
    _Row("frequency_hertz", "frequency_hz", "Mean frequency over the measured DERs"),
    _Row("voltage_ratio", "voltage_pu", "Mean voltage over the measured DERs, per unit"),
    _Row("model_learned", "model.learned", "1 while the learned model is in use"),
    _Row("model_prediction_error", "model.prediction_error", "One-step prediction error of the model"),
    _Row("model_no_change_error", "model.no_change_error", "Error of the prediction that nothing changes"),
    _Row("model_spectral_radius", "model.spectral_radius", "Largest pole of the model's closed loop; stable below 1"),
    _Row("model_gain_margin_low_ratio", "model.margins.gain_low", "Least input gain that keeps the model stable"),
    _Row("model_gain_margin_high_ratio", "model.margins.gain_high", "Greatest input gain that keeps it stable"),
    _Row("model_phase_margin_degrees", "model.margins.phase_deg", "Input phase shift that keeps it stable"),
)
_DER = (
    *_bus("der"),
    *_power("der"),
    _Row("der_state_of_charge_ratio", "soc_pct", "State of charge, as screened", 0.01),
    _Row("der_discharge_limit_watts", "discharge_limit_kw", "The most that it says it can give, as screened", 1000),
    _Row("der_charge_limit_watts", "charge_limit_kw", "The most that it says it can take, as screened", 1000),
    _Row("der_setpoint_watts", "p_set_kw", "Active power setpoint; only computed in shadow mode", 1000),
    _Row("der_setpoint_vars", "q_set_kvar", "Reactive power setpoint; only computed in shadow mode", 1000),
    *_measurement("der"),
    _Row("pmu_usable", "pmu.usable", "1 while the PMU's values pass the checks"),
    _Row("pmu_age_seconds", "pmu.age_s", "Age of the newest frame at the last cycle"),
    _Row("inverter_online", "inverter.online", "1 while the inverter answers and takes writes"),
    _Row("inverter_writes_total", "inverter.writes", "Setpoints written"),
    _Row("inverter_failures_total", "inverter.failures", "Failed exchanges"),
    _Row("inverter_restarts_total", "inverter.restarts", "Times that it was found to have restarted"),
)
_GENSET = (
    _Row("genset_running", "running", "1 while it runs; absent if nothing shows that"),
    *_power("genset"),
    _Row("genset_holds_frequency", "holds.frequency", "1 while it holds the frequency, or may be holding it"),
    _Row("genset_holds_voltage", "holds.voltage", "The same for the voltage"),
    *_measurement("genset"),
)
_METER = (*_bus("meter"), *_measurement("meter"))  # load buses, sources of frequency and the tie's sides
MEMBERS = {"der": _DER, "genset": _GENSET, "meter": _METER}  # by their label


def metrics(summary: Summary, history: History) -> str:
    """In the text format. Prometheus's own library takes ten times the CPU to write it, and 3 MB of memory."""
    about = _labels(law=summary["law"], site=summary["site"], version=summary["version"])
    with_pmus = any("pmu" in der for der in summary["ders"])  # only a DER's PMU has events of its own
    events = [name for name in ADVICE if with_pmus or not name.startswith(("pmu-", EventName.TIME_SYNC_LOST))]
    raised = {f'{{event="{name}"}}': history.raised[name] for name in events}
    buckets = zip((*CYCLE_BUCKETS_S, "+Inf"), accumulate(history.cycle_counts), strict=True)
    cycles: dict[str, float] = {f'_bucket{{le="{bound}"}}': count for bound, count in buckets}
    cycles |= {"_count": sum(history.cycle_counts), "_sum": history.cycle_sum_s}
    families = [
        _family("akooc_info", "What is running", {about: 1}),
        *_families(_PROCESS, {"": summary}),
        _family("akooc_cycle_seconds", "Time that a cycle took", cycles, "histogram"),
        _family("akooc_events_total", "Times that each event was raised", raised),
        *(_family(f"process_{name}", meaning, {"": value}) for name, meaning, value in _of_the_process(history)),
    ]
    return "".join(families if summary["stale"] else [*families, *_live(summary)])


def _live(summary: Summary) -> Iterator[str]:
    yield _family("akooc_mode", "1 for the present mode", {_labels(mode=m): m == summary["mode"] for m in Mode})
    events = [(event["name"], event["der"]) for event in summary["events"]]
    active = {_labels(der=der, event=name): 1 for name, der in events}
    advised = {_labels(der=der, event=name, **ADVICE[name]._asdict()): 1 for name, der in events}
    yield _family("akooc_event_active", "1 for each event that holds now", active)
    yield _family("akooc_event_advice", "The same, with what an alert needs", advised)
    yield from _families(_SITE, {"": summary})
    for label, rows in MEMBERS.items():
        yield from _families(rows, {_labels(**{label: member["name"]}): member for member in summary[f"{label}s"]})


def _of_the_process(history: History) -> Iterator[tuple[str, str, float]]:
    yield "cpu_seconds_total", "User and system CPU time", time.process_time()
    yield "start_time_seconds", "Unix time of the start", history.started_unix_s
    yield "max_fds", "The most file descriptors that may be open", os.sysconf("SC_OPEN_MAX")
    with suppress(OSError):  # /proc may be hidden
        yield "open_fds", "Open file descriptors", len(os.listdir("/proc/self/fd"))
        virtual, resident = Path("/proc/self/statm").read_bytes().split()[:2]
        yield "virtual_memory_bytes", "Virtual memory", int(virtual) * os.sysconf("SC_PAGESIZE")
        yield "resident_memory_bytes", "Resident memory", int(resident) * os.sysconf("SC_PAGESIZE")


def _families(rows: Iterable[_Row], members: dict[str, Summary]) -> Iterator[str]:
    """`members` are by their labels."""
    for row in rows if members else ():
        values: dict[str, Any] = members
        for key in row.key.split("."):
            values = {labels: value[key] for labels, value in values.items() if value.get(key) is not None}
        yield _family(f"akooc_{row.name}", row.meaning, {labels: row.scale * value for labels, value in values.items()})


def _family(name: str, meaning: str, samples: Mapping[str, float], kind: str = "") -> str:
    """`samples` are by what follows the name."""
    kind = kind or ("counter" if name.endswith("_total") else "gauge")
    lines = "".join([f"{name}{labels} {value:.14g}\n" for labels, value in samples.items()])
    return lines and f"# HELP {name} {meaning}\n# TYPE {name} {kind}\n{lines}"


def _labels(**labels: str) -> str:
    return "{" + ",".join(f'{name}="{text.translate(_ESCAPES)}"' for name, text in labels.items()) + "}"
