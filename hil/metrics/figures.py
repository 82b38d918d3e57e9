"""Figures of merit, from the plant's true values. A DER counts only while it is running.

Metrics come from the plant's true values, at the DERs that are running unless another part is named. "Steady" means the
last 2 s. Deviations count from the ordered targets. A metric that cannot be measured is `null`.

- `settling_s`: From the event until, in every island, the DER-mean frequency stays within 0.05 Hz and the DER-mean
  voltage within 1 %, each averaged over the last 60 ms; `null` if never.
- `frequency_rms_hz`, `voltage_rms_pu`: The RMS deviation over all DERs, in the 2 s after the event.
- `steady_frequency_rms_hz`, `steady_voltage_rms_pu`: The same, steady.
- `sharing_error`: (max − min) / mean of droop gain × steady mean P, over the DERs of the worst island. P is divided by
  an ordered `share`, and a DER at a fixed power or out of service is left out.
- `peak_loading_pu`: The largest apparent power over rating, steady. `loading_max_pu` covers the whole run.
- `rs_mean`, `rs_peak`: The paper's index (38) after the event, with Δω and ΔV in per unit.
- `steady_mean_frequency_error_hz`, `steady_mean_voltage_error_pu`: The size of the steady mean deviation over all DERs.
- `steady_voltage_min_pu`, `steady_voltage_max_pu`, `steady_loading_pu`: The extremes of the DERs' steady means.
- `frequency_min_hz`, `frequency_max_hz`, `voltage_min_pu`, `voltage_max_pu`, `loading_max_pu`: The extremes of the
  whole run.
- `final_load_voltage_min_pu`, `final_load_voltage_max_pu`: The extremes over the loads' buses, as the run ends.
- `load_voltage_min_pu`, `load_voltage_max_pu`: The same over the whole run.
- `steady_load_voltage_min_pu`, `steady_load_voltage_max_pu`: The extremes of the loads' steady means.
- `diesel_power_min_pu`, `diesel_loading_max_pu`: The lowest active and the highest apparent power of a running diesel
  set, over its rating.
- `soc_min_pct`, `soc_max_pct`: The extremes of the batteries' states of charge.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from edge.site.fleet import Flags, Floats
from hil.metrics.columns import island_sum, plant_columns, source_loading
from hil.metrics.ordered import Ordered, ordered_rows
from hil.plant.protocol import TRACE_STEP_S, Trace

WINDOW_S = 2.0  # after the event, and at the end of the run
AVERAGE_S = 0.06
SETTLED_HZ = 0.05
SETTLED_PU = 0.01
TIME_TOLERANCE_S = 1e-6

METRICS = {
    "settling_s": "s",
    "frequency_rms_hz": "Hz",
    "voltage_rms_pu": "pu",
    "steady_frequency_rms_hz": "Hz",
    "steady_voltage_rms_pu": "pu",
    "sharing_error": "",
    "peak_loading_pu": "pu",
    "rs_mean": "",
    "rs_peak": "",
    "steady_mean_frequency_error_hz": "Hz",
    "steady_mean_voltage_error_pu": "pu",
    "steady_voltage_min_pu": "pu",
    "steady_voltage_max_pu": "pu",
    "steady_loading_pu": "pu",
    "frequency_min_hz": "Hz",
    "frequency_max_hz": "Hz",
    "voltage_min_pu": "pu",
    "voltage_max_pu": "pu",
    "loading_max_pu": "pu",
    "final_load_voltage_min_pu": "pu",
    "final_load_voltage_max_pu": "pu",
    "load_voltage_min_pu": "pu",
    "load_voltage_max_pu": "pu",
    "steady_load_voltage_min_pu": "pu",
    "steady_load_voltage_max_pu": "pu",
    "diesel_power_min_pu": "pu",
    "diesel_loading_max_pu": "pu",
    "soc_min_pct": "%",
    "soc_max_pct": "%",
}


def measure(
    trace: Trace,
    event_s: float,
    nominal_hz: float,
    rating_kva: Sequence[float],
    droop_per_kw: Sequence[float],
    load_voltage_pu: Sequence[float] = (),
    diesel_kva: Mapping[str, float] | None = None,
    ordered: Ordered | None = None,
) -> dict[str, float | None]:
    """Every one of `METRICS`, or None where there is nothing to measure. `droop_per_kw` may have any one unit.

    Errors count from the ordered targets, and shares from the ordered weights.
    """
    if not len(trace.time_s):
        return dict.fromkeys(METRICS)
    time_s, running = trace.time_s, trace.running
    ordered = ordered or ordered_rows(time_s, nominal_hz, len(rating_kva))
    hz, pu = trace.frequency_hz - ordered.hz[:, None], trace.voltage_pu - ordered.pu[:, None]
    loading = np.hypot(trace.p_kw, trace.q_kvar) / np.asarray(rating_kva)
    after = time_s >= event_s - TIME_TOLERANCE_S
    early = running & (after & (time_s < event_s + WINDOW_S - TIME_TOLERANCE_S))[:, None]
    last = time_s > time_s[-1] - WINDOW_S + TIME_TOLERANCE_S
    late = running & last[:, None]
    throughout = running[last].all(axis=0)

    def steady(values: Floats) -> Floats:
        return values[last].mean(axis=0)[throughout]

    weight = ordered.share[-1, throughout]
    shares = steady(trace.p_kw * np.asarray(droop_per_kw))[weight > 0] / weight[weight > 0]
    islands = trace.island[-1, throughout][weight > 0]
    sharing = np.array([_spread(shares[islands == label]) for label in np.unique(islands)])
    index = np.sqrt(_der_mean(pu**2 + (hz / nominal_hz) ** 2, running) / 2)[after & running.any(axis=1)]  # (38)
    metrics = {
        "settling_s": _settling_s(trace, event_s, hz, pu),
        "frequency_rms_hz": math.sqrt(_mean(hz[early] ** 2)),
        "voltage_rms_pu": math.sqrt(_mean(pu[early] ** 2)),
        "steady_frequency_rms_hz": math.sqrt(_mean(hz[late] ** 2)),
        "steady_voltage_rms_pu": math.sqrt(_mean(pu[late] ** 2)),
        "sharing_error": _max(sharing),
        "peak_loading_pu": _max(loading[late]),
        "rs_mean": _mean(index),
        "rs_peak": _max(index),
        "steady_mean_frequency_error_hz": abs(_mean(hz[late])),
        "steady_mean_voltage_error_pu": abs(_mean(pu[late])),
        "steady_voltage_min_pu": _min(steady(trace.voltage_pu)),
        "steady_voltage_max_pu": _max(steady(trace.voltage_pu)),
        "steady_loading_pu": _max(steady(loading)),
        "frequency_min_hz": _min(trace.frequency_hz[running]),
        "frequency_max_hz": _max(trace.frequency_hz[running]),
        "voltage_min_pu": _min(trace.voltage_pu[running]),
        "voltage_max_pu": _max(trace.voltage_pu[running]),
        "loading_max_pu": _max(loading[running]),
        "final_load_voltage_min_pu": min(load_voltage_pu, default=math.nan),
        "final_load_voltage_max_pu": max(load_voltage_pu, default=math.nan),
        **_beyond_the_ders(trace, last, dict(diesel_kva or {})),
    }
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


def _beyond_the_ders(trace: Trace, last: Flags, diesel_kva: dict[str, float]) -> dict[str, float]:
    loads, charge = plant_columns(trace, "voltage_pu").values, plant_columns(trace, "soc_pct").values
    power, loading = plant_columns(trace, "p_kw", tuple(diesel_kva)), source_loading(trace, diesel_kva)
    return {
        "load_voltage_min_pu": _min(loads),
        "load_voltage_max_pu": _max(loads),
        "steady_load_voltage_min_pu": _min(loads[last].mean(axis=0)),
        "steady_load_voltage_max_pu": _max(loads[last].mean(axis=0)),
        "diesel_power_min_pu": _min((power.values / [diesel_kva[name] for name in power.names])[power.live]),
        "diesel_loading_max_pu": _max(loading.values[loading.live]),
        "soc_min_pct": _min(charge),
        "soc_max_pct": _max(charge),
    }


def _spread(shares: Floats) -> float:
    return (_max(shares) - _min(shares)) / (abs(_mean(shares)) or math.nan) if len(shares) > 1 else 0.0


def _settling_s(trace: Trace, event_s: float, hz: Floats, pu: Floats) -> float:
    """Until the mean of every island that has a running DER stays in its band."""
    time_s, count = trace.time_s, island_sum(np.ones(hz.shape), trace.island, trace.running)
    inside = _trailing_mean(np.where(trace.running.any(axis=1), 0.0, 1.0)) == 0
    for errors, band in ((hz, SETTLED_HZ), (pu, SETTLED_PU)):
        for means in (island_sum(errors, trace.island, trace.running) / np.maximum(count, 1)).T:
            inside &= np.abs(_trailing_mean(means)) <= band
    if not inside[-1] or time_s[-1] < event_s:
        return math.nan
    outside = np.flatnonzero(~inside)
    return max(0.0, round(float(time_s[outside[-1] + 1]) - event_s, 6)) if len(outside) else 0.0


def _trailing_mean(values: Floats) -> Floats:
    rows = round(AVERAGE_S / TRACE_STEP_S)
    return np.convolve(np.pad(values, (rows - 1, 0), "edge"), np.full(rows, 1 / rows), "valid")


def _der_mean(values: Floats, running: Flags) -> Floats:
    count = running.sum(axis=1)
    return np.where(running, values, 0.0).sum(axis=1) / np.where(count, count, math.nan)


def _mean(values: Floats) -> float:
    return float(values.mean()) if values.size else math.nan


def _min(values: Floats) -> float:
    return float(values.min()) if values.size else math.nan


def _max(values: Floats) -> float:
    return float(values.max()) if values.size else math.nan
