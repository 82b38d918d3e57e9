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
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from edge.site.fleet import Floats
from hil.metrics.columns import der_mean, island_sums, plant_columns, source_loading
from hil.metrics.ordered import Ordered
from hil.plant.protocol import TRACE_STEP_S, Trace

WINDOW_S = 2.0  # after the event, and at the end of the run
AVERAGE_S = 0.06
SETTLED_HZ = 0.05
SETTLED_PU = 0.01
TIME_TOLERANCE_S = 1e-6

METRICS = {  # each key ends in its unit, and has the words by which reports name it
    "settling_s": "Settling time",
    "frequency_rms_hz": "Frequency error, RMS over 2\xa0s from the event",
    "voltage_rms_pu": "Voltage error, RMS over 2\xa0s from the event",
    "steady_frequency_rms_hz": "Frequency error, RMS over the last 2\xa0s",
    "steady_voltage_rms_pu": "Voltage error, RMS over the last 2\xa0s",
    "sharing_error": "Active-power sharing error in the last 2\xa0s",
    "peak_loading_pu": "Peak loading in the last 2\xa0s",
    "rs_mean": "Deviation index after the event, mean",
    "rs_peak": "Deviation index after the event, peak",
    "steady_mean_frequency_error_hz": "Frequency error, mean over the last 2\xa0s",
    "steady_mean_voltage_error_pu": "Voltage error, mean over the last 2\xa0s",
    "steady_voltage_min_pu": "Lowest voltage, mean over the last 2\xa0s",
    "steady_voltage_max_pu": "Highest voltage, mean over the last 2\xa0s",
    "steady_loading_pu": "Highest loading of an inverter, mean over the last 2\xa0s",
    "frequency_min_hz": "Lowest frequency",
    "frequency_max_hz": "Highest frequency",
    "voltage_min_pu": "Lowest voltage",
    "voltage_max_pu": "Highest voltage",
    "loading_max_pu": "Highest loading of an inverter",
    "final_load_voltage_min_pu": "Lowest voltage at a load, at the end",
    "final_load_voltage_max_pu": "Highest voltage at a load, at the end",
    "load_voltage_min_pu": "Lowest voltage at a load",
    "load_voltage_max_pu": "Highest voltage at a load",
    "steady_load_voltage_min_pu": "Lowest voltage at a load, mean over the last 2\xa0s",
    "steady_load_voltage_max_pu": "Highest voltage at a load, mean over the last 2\xa0s",
    "diesel_power_min_pu": "Lowest power of a running diesel set",
    "diesel_loading_max_pu": "Highest loading of a diesel set, on its kVA",
    "soc_min_pct": "Lowest state of charge",
    "soc_max_pct": "Highest state of charge",
}
_UNITS = {"us_per_s": "µs/s", "us": "µs", "pct": "%", "mb": "MB", "count": "", "hz": "Hz", "deg": "°"}
_UNITS |= {unit.lower(): unit for unit in ("s", "ms", "pu", "kW", "kvar", "kVA")}


def name_and_unit(key: str) -> tuple[str, str]:
    """Of a key that may end in its unit."""
    suffix = next((suffix for suffix in _UNITS if key.endswith(f"_{suffix}")), "")
    return key.removesuffix(f"_{suffix}").replace("_", " "), _UNITS.get(suffix, "")


def measure(
    trace: Trace,
    event_s: float,
    nominal_hz: float,
    rating_kva: Sequence[float],
    droop_per_kw: Sequence[float],
    load_voltage_pu: Sequence[float],
    diesel_kva: Mapping[str, float],
    ordered: Ordered,
) -> dict[str, float | None]:
    """Every one of `METRICS`, or None where there is nothing to measure. `droop_per_kw` may have any one unit."""
    if not len(trace.time_s):
        return dict.fromkeys(METRICS)
    time_s, running = trace.time_s, trace.running
    hz, pu = trace.frequency_hz - ordered.hz[:, None], trace.voltage_pu - ordered.pu[:, None]
    loading = np.sqrt(trace.p_kw**2 + trace.q_kvar**2) / rating_kva
    loads, charge = plant_columns(trace, "voltage_pu").values, plant_columns(trace, "soc_pct").values
    diesels, diesel_loading = plant_columns(trace, "p_kw", tuple(diesel_kva)), source_loading(trace, diesel_kva)
    after = time_s >= event_s - TIME_TOLERANCE_S
    early = running & (after & (time_s < event_s + WINDOW_S - TIME_TOLERANCE_S))[:, None]
    last = time_s > time_s[-1] - WINDOW_S + TIME_TOLERANCE_S
    late, throughout = running & last[:, None], running[last].all(axis=0)
    steady_pu, steady_loads = trace.voltage_pu[last].mean(axis=0)[throughout], loads[last].mean(axis=0)
    sharing = throughout & (ordered.share[-1] > 0)
    shares = (trace.p_kw[last] * droop_per_kw).mean(axis=0)[sharing] / ordered.share[-1, sharing]
    islands = trace.island[-1, sharing]
    index = np.sqrt(der_mean(pu**2 + (hz / nominal_hz) ** 2, running) / 2)[after & running.any(axis=1)]  # (38)
    formulas: dict[str, tuple[Callable[[Floats], float], Floats | Sequence[float]]] = {
        "settling_s": (np.max, [_settling_s(trace, event_s, hz, pu)]),
        "frequency_rms_hz": (_rms, hz[early]),
        "voltage_rms_pu": (_rms, pu[early]),
        "steady_frequency_rms_hz": (_rms, hz[late]),
        "steady_voltage_rms_pu": (_rms, pu[late]),
        "sharing_error": (np.max, [_spread(shares[islands == label]) for label in np.unique(islands)]),
        "peak_loading_pu": (np.max, loading[late]),
        "rs_mean": (np.mean, index),
        "rs_peak": (np.max, index),
        "steady_mean_frequency_error_hz": (lambda errors: abs(errors.mean()), hz[late]),
        "steady_mean_voltage_error_pu": (lambda errors: abs(errors.mean()), pu[late]),
        "steady_voltage_min_pu": (np.min, steady_pu),
        "steady_voltage_max_pu": (np.max, steady_pu),
        "steady_loading_pu": (np.max, loading[last].mean(axis=0)[throughout]),
        "frequency_min_hz": (np.min, trace.frequency_hz[running]),
        "frequency_max_hz": (np.max, trace.frequency_hz[running]),
        "voltage_min_pu": (np.min, trace.voltage_pu[running]),
        "voltage_max_pu": (np.max, trace.voltage_pu[running]),
        "loading_max_pu": (np.max, loading[running]),
        "final_load_voltage_min_pu": (np.min, load_voltage_pu),
        "final_load_voltage_max_pu": (np.max, load_voltage_pu),
        "load_voltage_min_pu": (np.min, loads),
        "load_voltage_max_pu": (np.max, loads),
        "steady_load_voltage_min_pu": (np.min, steady_loads),
        "steady_load_voltage_max_pu": (np.max, steady_loads),
        "diesel_power_min_pu": (np.min, (diesels.values / [diesel_kva[name] for name in diesels.names])[diesels.live]),
        "diesel_loading_max_pu": (np.max, diesel_loading.values[diesel_loading.live]),
        "soc_min_pct": (np.min, charge),
        "soc_max_pct": (np.max, charge),
    }
    found = {name: float(of(np.asarray(values))) for name, (of, values) in formulas.items() if np.size(values)}
    return dict.fromkeys(METRICS) | {name: value for name, value in found.items() if math.isfinite(value)}


def _rms(errors: Floats) -> float:
    return math.sqrt(np.mean(errors**2))


def _spread(shares: Floats) -> float:
    return np.ptp(shares) / (abs(shares.mean()) or math.nan) if len(shares) > 1 else 0.0


def _settling_s(trace: Trace, event_s: float, hz: Floats, pu: Floats) -> float:
    """Until the mean of every island that has a running DER stays in its band."""
    total, rows = island_sums(trace), round(AVERAGE_S / TRACE_STEP_S)
    # In a blackout the means are not numbers, and so are outside.
    count = np.where(trace.running.any(axis=1, keepdims=True), np.maximum(total(np.ones(1)), 1), math.nan)
    outside = -1  # the last row that is
    for errors, band in ((hz, SETTLED_HZ), (pu, SETTLED_PU)):
        means = np.pad(total(errors) / count, ((rows - 1, 0), (0, 0)), "edge")
        averaged = sum(means[back : back + len(errors)] for back in range(rows)) / rows
        outside = np.nonzero(~(np.abs(averaged) <= band))[0].max(initial=outside)
    if outside == len(hz) - 1 or trace.time_s[-1] < event_s:
        return math.nan
    return max(0.0, round(float(trace.time_s[outside + 1]) - event_s, 6)) if outside >= 0 else 0.0
