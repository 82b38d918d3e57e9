"""An unbroken part of a recording, as arrays."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from akooc._files.errors import InputError
from edge.recording.layout import DerRow, Row
from edge.recording.reader import RecordedFile, Warn
from edge.recording.replay import recorded_site
from edge.site.file import Site
from edge.site.fleet import Floats

MAX_DER_CYCLES = 2_000_000
LEAST_S = 2.0


@dataclass(frozen=True, slots=True)
class Signals:
    """Rows are cycles and columns are DERs. A value is NaN where its PMU gave nothing valid."""

    site: Site
    time_s: Floats  # of each cycle, from the first
    arrived_s: Floats  # of its sample, on the same clock
    stamp_s: Floats
    voltage_pu: np.ndarray  # complex
    power_kva: np.ndarray
    frequency_hz: Floats
    sent_kva: np.ndarray  # NaN where nothing was sent


def read_signals(files: Sequence[RecordedFile], start_s: float, duration_s: float, warn: Warn) -> Signals:
    """`start_s` counts from the first cycle that the files have."""
    site = recorded_site(files[0])
    if duration_s / site.control.period_s * len(site.ders) > MAX_DER_CYCLES:
        longest_s = MAX_DER_CYCLES * site.control.period_s / len(site.ders)
        raise InputError(f"--duration-s: at most {longest_s:.0f} s of this site's recording fit in one scenario")
    rows = [
        (row.now, np.array([_values(der, row.sent) for der in row.ders]))
        for row in _window(files, start_s, duration_s, len(site.ders), warn)
    ]
    if not rows or not rows[-1][0] - rows[0][0] >= LEAST_S:
        raise InputError(f"{files[0].path}: under {LEAST_S:g} s are recorded without a break from {start_s:g} s on")
    now = np.array([at for at, _ in rows])
    arrived, stamp, volts, amperes, hz, sent = np.array([values for _, values in rows]).transpose(2, 0, 1)
    nominal_v = np.array([der.voltage_v for der in site.ders]) / math.sqrt(3)
    power_kva = 3 * volts * amperes.conj() / 1000
    return Signals(site, now - now[0], arrived.real - now[0], stamp.real, volts / nominal_v, power_kva, hz.real, sent)


def _window(files: Sequence[RecordedFile], start_s: float, duration_s: float, ders: int, warn: Warn) -> Iterator[Row]:
    first = last = None
    for file in files:
        for row in file.rows(warn):
            if len(row.ders) != ders and file.header.run == files[0].header.run:
                raise InputError(f"{file.path}: cycle {row.cycle} has {len(row.ders)} DERs, but the site has {ders}")
            first = first or row
            if file.header.run != files[0].header.run or (
                last and not (row.cycle == last.cycle + 1 and row.now > last.now)
            ):
                warn(f"{file.path}: a restart or a gap comes before cycle {row.cycle}, so the scenario ends there")
                return
            if row.now - first.now > start_s + duration_s:
                return
            if row.now - first.now >= start_s:
                yield (last := row)


def _values(der: DerRow, sent: bool) -> list[complex]:
    setpoint = complex(*der.setpoint) / 1000 if sent and der.setpoint else math.nan
    if (s := der.sample) is None or not s.valid:
        return [*[complex(math.nan, math.nan)] * 5, setpoint]
    volts, amperes = complex(s.voltage_real_v, s.voltage_imag_v), complex(s.current_real_a, s.current_imag_a)
    return [s.arrived_at, s.time_s, volts, amperes, s.frequency_hz, setpoint]


def filled(time_s: Floats, values: Floats) -> Floats:
    """Straight across the gaps. NaN throughout if there is no value at all."""
    known = np.isfinite(values)
    return np.interp(time_s, time_s[known], values[known]) if known.any() else np.full(len(time_s), np.nan)
