"""Whether a station's values mean anything, judged without a site file."""

import cmath
import math

from firmware_bridge.c37118.frames import StationConfig, StationData

DEAD_INPUT_HZ = 65.536  # what one device reports, under a good STAT, with nothing on its inputs

_LIVE_V = 0.5  # low enough for a PMU that reports per unit
_FREQUENCY_SPAN = 0.2  # of nominal, either way
_STAT_ERRORS = {1: "the PMU reports an error", 2: "test mode or absent data", 3: "the PMU says not to use its values"}


def why_unusable(config: StationConfig, data: StationData) -> str | None:
    """None for a usable station. One without time sync is usable, for its magnitudes and its frequency."""
    if not data.data_valid:
        return _STAT_ERRORS[data.stat >> 14]
    volts = [phasor for channel, phasor in zip(config.phasors, data.phasors, strict=True) if channel.kind == "voltage"]
    if not all(map(cmath.isfinite, volts)):
        return "a voltage is absent"
    if (volts and max(map(abs, volts)) < _LIVE_V) or abs(data.frequency_hz - DEAD_INPUT_HZ) < 1e-4:
        return "dead input"
    if math.isnan(data.frequency_hz):
        return "the frequency is absent"
    if abs(data.frequency_hz / config.nominal_hz - 1) > _FREQUENCY_SPAN:
        return "the frequency is far from nominal"
    return None
