"""The faults of PMUs, of their links and of meters, from their samples; and the values that can be believed.

The controller's events only confirm a fault that the samples could show by chance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from edge.site.events import EventName
from edge.site.fleet import Flags, Floats
from edge.site.guards import CLEAR_S, TRANSIENT_S
from hil.importers.recording.draft import Draft
from hil.importers.recording.signals import Span, held, refresh_s

DOUBTS = (
    *(name for name in EventName if name.startswith("pmu-")),
    EventName.METER_UNUSABLE,
    EventName.POWER_MISMATCH,
    EventName.TIME_SYNC_LOST,
)
LATE_S = 0.04  # beyond a link's quickest delivery
WANDER = 1e-4  # s/s between the board's clock and a PMU's
# From the inverter's own readings; each is a little inside the controller's tolerance.
VOLTAGE_PU, FREQUENCY_HZ, POWER_PU = 0.025, 0.06, 0.08
MOVED_PU = 0.05  # of a DER's rating; the others cannot then have stood still
SPIKE_PU = 0.03


class Believed(NamedTuple):
    """With a column for each DER and then for each of `Site.meters`. NaN where nothing sound was measured."""

    kw: Floats
    kvar: Floats
    hz: Floats


class Instrument:
    """The PMU or the Modbus measurement of one place."""

    def __init__(self, draft: Draft, index: int) -> None:
        signals = self._signals = draft.signals
        self._index, self._draft, self._samples = index, draft, signals.samples[:, index]
        self._name, self._point = signals.places[index], signals.site.points[index]
        self._new = np.diff(np.nan_to_num(held(self._samples["arrived_s"]), nan=0.0), prepend=-math.inf) > 0
        self._new &= ~np.isnan(self._samples["arrived_s"])
        self._refresh_s, self._doubted = refresh_s(self._samples), signals.stood(DOUBTS, self._name)
        # As a short circuit comes and goes, it looks like spikes, and the inverter's own readings lag behind.
        calm_s = signals.since(np.diff(signals.stood([EventName.DISTURBANCE]), prepend=False))
        self._calm = calm_s > refresh_s(signals.inverters) + self._refresh_s

    def find_faults(self, shares_stream: bool) -> None:
        if not self._point.own:  # an inverter's silence is the inverter's fault
            self._silences(shares_stream)
        self._absent_values()
        self._frozen_values()
        if self._point.pmu:
            self._status()
            self._delays()
        if self._index < len(self._signals.site.ders) and not self._point.own:
            self._wrong_values()
            if self._point.pmu:
                self._spikes()

    def _add(self, kind: str, span: Span, **settings: object) -> None:
        self._draft.fault(kind, self._name, span.start_s - self._refresh_s / 2, span.end_s, **settings)

    def _spans(self, holds: Flags) -> list[Span]:
        """Of what its samples show. An old sample stays in the rows, so a new one has the last word."""
        shown = held(np.where(self._new, holds, np.nan)) == 1
        return self._signals.spans(shown, CLEAR_S)

    def _silences(self, shares_stream: bool) -> None:
        signals, time_s, stamp_s = self._signals, self._signals.time_s, held(self._samples["stamp_s"])
        usual_s = float(np.median(np.diff(time_s[self._new]))) if self._new.sum() > 1 else 0.0
        longest_s = 2 * usual_s + TRANSIENT_S / 2
        silent = (signals.since(self._new | signals.resumed) > longest_s) & ~signals.connecting
        for span in (span for span in signals.spans(~self._new) if silent[span.rows].any()):
            before, after = span.rows.start - 1, span.rows.stop
            between = before >= 0 and after < len(time_s) and self._point.pmu
            if between and 0 < stamp_s[after] - stamp_s[before] <= longest_s:
                continue  # no frame is lost, so the link has become slow
            kind = "meter-silent" if not self._point.pmu else "link-loss" if shares_stream else "pmu-dropout"
            if self._point.pmu and any("connection re" in words for words in self._samples["problem"][span.rows]):
                kind = "link-disconnect"  # it was reset or refused
            settings = {"probability": 1.0} if kind == "link-loss" else {}
            self._draft.fault(kind, self._name, span.start_s - usual_s / 2, span.end_s - usual_s, **settings)

    def _absent_values(self) -> None:
        samples, pmu = self._samples, self._point.pmu
        absent = {"voltage": np.isnan(samples["volts"]), "frequency": np.isnan(samples["hz"])}
        if not np.isnan(samples["kw"]).all():
            absent["current" if pmu else "power"] = np.isnan(samples["kw"]) & ~absent["voltage"]
        everything = absent["voltage"] & absent["frequency"]
        for channel, lacks in ({key: each & ~everything for key, each in absent.items()} | {"all": everything}).items():
            for span in self._spans(lacks & (samples["valid"] == 1)):
                self._add("pmu-nan" if pmu else "meter-no-value", span, channel=channel)

    def _frozen_values(self) -> None:
        """A coarse register stands still on a calm site, so something must show that it should have moved."""
        signals, samples, ders = self._signals, self._samples, self._signals.site.ders
        same = np.abs(samples["volts"]) > 0
        for key in ("volts", "hz", *(() if self._point.pmu else ("kw",))):
            same &= samples[key] == np.roll(samples[key], 1)
        loading = signals.samples["kw"][:, : len(ders)] / [der.rating_kva for der in ders]
        for span in signals.spans(same):
            time_s = signals.time_s[span.rows]
            heard_s = time_s[self._new[span.rows]]
            if len(heard_s) > 2 and np.ptp(heard_s) > 4 * self._refresh_s:
                early = loading[span.rows][time_s <= heard_s[-1] - 2 * self._refresh_s]  # it had time to show these
                moved = (np.fmax.reduce(early) - np.fmin.reduce(early) > MOVED_PU).any()
                if self._doubted[span.rows].any() or (moved and self._index < len(ders)):
                    self._add("pmu-frozen" if self._point.pmu else "meter-frozen", span)

    def _status(self) -> None:
        samples = self._samples
        for span in self._spans(samples["valid"] == 0):
            self._add("pmu-invalid", span, error_pu=0.0, error_hz=0.0)
        for span in self._spans((samples["synchronised"] == 0) & (samples["valid"] == 1)):
            self._add("pmu-sync-lost", span, drift_us_per_s=0.0)
        changes = np.cumsum(np.diff(held(samples["configuration"]), prepend=math.inf) > 0)
        for span in self._signals.spans(changes % 2 == 1):
            self._add("pmu-reconfigure", span)

    def _delays(self) -> None:
        signals, stamp_s = self._signals, self._samples["stamp_s"]
        lag_s = self._samples["arrived_s"] - stamp_s - WANDER * signals.time_s
        # The clocks' offset is learnt anew at each start, and when the PMU's clock is set back.
        anew = (signals.cycles["number"] == 0) | (np.diff(stamp_s, prepend=-math.inf) < 0)
        lag_s -= np.concatenate([np.fmin.accumulate(part) for part in np.split(lag_s, np.flatnonzero(anew))])
        late = (lag_s > LATE_S) & ~signals.resumed
        for span in self._spans(late):
            lags_s = lag_s[span.rows][self._new[span.rows]]
            least_s, usual_s, most_s = np.nanpercentile(lags_s, (10, 50, 100))
            sent_s = span.start_s - lags_s[0], span.end_s - usual_s
            if least_s > most_s / 2:
                self._draft.fault("link-delay", self._name, *sent_s, delay_s=min(usual_s, 60.0))
            else:
                self._draft.fault("link-jitter", self._name, *sent_s, jitter_s=min(most_s, 60.0))

    def _wrong_values(self) -> None:
        """Where it and the inverter's own readings differ, the inverter is taken to be right."""
        signals, samples, pmu = self._signals, self._samples, self._point.pmu
        own, rating_kva = signals.inverters[:, self._index], signals.site.ders[self._index].rating_kva
        sound = (own["online"] == 1) & (own["volts"] > 0) & self._calm & ~self._draft.misread(self._name)
        with np.errstate(all="ignore"):
            voltage, hz = np.abs(samples["volts"]) / own["volts"], samples["hz"] - own["hz"]
            current = samples["kw"] / own["kw"] / voltage
            off_pu = np.abs((current - 1) * own["kw"]) / rating_kva

        def lasting(off: Flags, values: Floats) -> Iterator[tuple[Span, float]]:
            for span in self._spans(off & sound):
                wrong, least_s = (off & sound)[span.rows], refresh_s(own) + self._refresh_s + TRANSIENT_S
                if span.end_s - span.start_s > least_s and wrong.mean() > 0.8 and self._doubted[span.rows].any():
                    yield span, float(np.median(values[span.rows][wrong]))

        for channel, off, gains in (
            ("voltage", np.abs(voltage - 1) > VOLTAGE_PU, voltage),
            ("current", off_pu > POWER_PU, current),
        ):
            for span, gain in lasting(off, gains):
                if gain < 0:
                    self._add("pmu-reversed-current" if pmu else "meter-wrong-sign", span)
                elif pmu:
                    self._add("pmu-gain", span, **{f"{channel}_gain": gain})
                else:
                    self._add("meter-wrong-scale", span, channel=channel, gain=gain)
        for span, bias_hz in lasting(np.abs(hz) > FREQUENCY_HZ, hz) if pmu else ():
            if abs(bias_hz) > FREQUENCY_HZ:  # noise is off to both sides
                self._add("pmu-bias", span, frequency_hz=bias_hz)

    def _spikes(self) -> None:
        signals, nominal_v = self._signals, self._signals.site.ders[self._index].voltage_v
        size_pu, hz = held(np.abs(self._samples["volts"]) / nominal_v), held(self._samples["hz"])
        off_pu, off_hz = (np.abs(values - median_filter(values, 7, mode="nearest")) for values in (size_pu, hz))
        far = (off_pu > SPIKE_PU) & self._doubted & self._calm & ~self._draft.misread(self._name)
        for span in signals.spans(far, 2 * CLEAR_S):
            rows, spikes = span.rows, far[span.rows]
            if (off_pu[rows] > SPIKE_PU / 10)[~spikes].sum() > len(spikes) / 4:
                self._add("pmu-noise", span, sigma=min(size_pu[rows].std(), 10.0))
            else:
                sizes = {"size_pu": np.median(off_pu[rows][spikes]), "size_hz": np.median(off_hz[rows][spikes])}
                self._add("pmu-spikes", span, probability=spikes.mean(), **sizes)


def believed(draft: Draft) -> Believed:
    """An inverter's own readings stand in for its PMU or meter. A Modbus value is put back to when it was measured."""
    signals, time_s, columns = draft.signals, draft.signals.time_s, []

    def values(device: np.ndarray, at: str, sound: Flags) -> Floats:
        sound = sound & (time_s - device[at] < refresh_s(device) + CLEAR_S)
        each = [np.where(sound, device[key], np.nan) for key in Believed._fields]
        return np.array([np.interp(time_s + refresh_s(device) / 2, time_s, column) for column in each])

    for k, name in enumerate(signals.places):
        samples = signals.samples[:, k]
        found = values(samples, "arrived_s", (samples["valid"] == 1) & ~draft.misread(name))
        if k < len(signals.site.ders) and not signals.site.points[k].own:
            own = signals.inverters[:, k]
            found = np.where(np.isfinite(found), found, values(own, "read_s", own["online"] == 1))
        columns.append(found)
    return Believed(*np.transpose(columns, (1, 2, 0)))
