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

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from edge.site.events import EventName, Mode
from edge.status.advice import ADVICE, Advice
from edge.status.summary import Summary
from edge.status.tally import CYCLE_BUCKETS_S, Tally

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LINES_AT_ONCE = 300  # a few ms of work


@dataclass(frozen=True, slots=True)
class _Row:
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
    _Row("trial", "trial", "1 while a trial moves the target frequency by 30 mHz"),
    _Row("frequency_hertz", "frequency_hz", "Mean frequency over the measured DERs"),
    _Row("voltage_ratio", "voltage_pu", "Mean voltage over the measured DERs, per unit"),
    _Row("model_learned", "model.learned", "1 while the learned model is in use"),
    _Row("model_prediction_error", "model.prediction_error", "One-step prediction error of the model"),
    _Row("model_no_change_error", "model.no_change_error", "Error of the prediction that nothing changes"),
    _Row("model_spectral_radius", "model.spectral_radius", "Of the model's closed loop; stable below 1"),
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


class Metrics:
    def __init__(self, tally: Tally, pause: Callable[[], None]) -> None:
        """`pause` lets a cycle go first, since a large site's metrics take longer than a lull."""
        self._tally, self._pause = tally, pause
        self._process = ProcessCollector(registry=None)
        self._summary: Summary = {}

    def render(self, summary: Summary) -> bytes:
        self._summary = summary
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        summary, tally = self._summary, self._tally
        info = GaugeMetricFamily("akooc_info", "What is running", labels=["site", "law", "version"])
        info.add_metric([summary["site"], summary["law"], summary["version"]], 1)
        yield info
        yield from (_family(row, [], [([], summary)]) for row in _PROCESS)
        bounds = [*map(str, CYCLE_BUCKETS_S), "+Inf"]
        buckets = list(zip(bounds, accumulate(tally.cycle_counts.copy()), strict=True))
        yield HistogramMetricFamily("akooc_cycle_seconds", "Time that a cycle took", buckets, tally.cycle_sum_s)
        raised = CounterMetricFamily("akooc_events", "Times that each event was raised", labels=["event"])
        with_pmus = any("pmu" in der for der in summary["ders"])  # only a DER's PMU has events of its own
        for name in map(str, ADVICE):
            if with_pmus or not name.startswith(("pmu-", EventName.TIME_SYNC_LOST)):
                raised.add_metric([name], tally.raised[name])
        yield raised
        yield from self._process.collect()
        if not summary["stale"]:
            lines = 0
            for family in (family for family in _live(summary) if family.samples):
                yield family
                if (lines := lines + len(family.samples)) >= _LINES_AT_ONCE:
                    lines = 0
                    self._pause()


def _live(summary: Summary) -> Iterator[Metric]:
    modes = GaugeMetricFamily("akooc_mode", "1 for the present mode", labels=["mode"])
    for mode in Mode:
        modes.add_metric([mode.value], summary["mode"] == mode)
    yield modes
    active = GaugeMetricFamily("akooc_event_active", "1 for each event that holds now", labels=["event", "der"])
    advised = GaugeMetricFamily(
        "akooc_event_advice", "The same, with what an alert needs", labels=["event", "der", *Advice._fields]
    )
    for name, der in dict.fromkeys((event["name"], event["der"]) for event in summary["events"]):
        active.add_metric([name, der], 1)
        advised.add_metric([name, der, *ADVICE[name]], 1)
    yield from (active, advised)
    yield from (_family(row, [], [([], summary)]) for row in _SITE)
    for label, rows in MEMBERS.items():
        members = [([member["name"]], member) for member in summary[f"{label}s"]]
        yield from (_family(row, [label], members) for row in rows)


def _family(row: _Row, labels: list[str], sources: list[tuple[list[str], Summary]]) -> Metric:
    kind = CounterMetricFamily if row.name.endswith("_total") else GaugeMetricFamily
    family = kind(f"akooc_{row.name}", row.meaning, labels=labels)
    for values, source in sources:
        value: Any = source
        for key in row.key.split("."):
            value = value and value.get(key)
        if value is not None:
            family.add_metric(values, round(value * row.scale, 9))
    return family
