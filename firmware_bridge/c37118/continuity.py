"""Whether a layout that cannot be asked for still holds, judged by the values that it gives."""

import cmath

from firmware_bridge.c37118.frames import DataFrame, StationData

STEP = 0.1  # of a phasor, from one frame to the next
NOISE = 1.0  # volts or amperes, on an idle channel
STEP_HZ = 0.5
DRIFT = 0.25  # of a voltage, for as long as the doubt lasts


def continues(before: DataFrame, after: DataFrame) -> bool:
    """Channels that were swapped or scaled anew jump, unless their values are so alike that it hardly matters."""
    return all(_station_continues(*pair) for pair in zip(before.stations, after.stations, strict=True))


def resembles(reference: DataFrame, frame: DataFrame) -> bool:
    """Currents follow the load, so over a longer time only the voltages tell."""
    return not any(
        channel.kind == "voltage" and abs(abs(now) - abs(then)) > DRIFT * abs(then) + NOISE
        for station, old, new in zip(frame.configuration.stations, reference.stations, frame.stations, strict=True)
        for channel, then, now in zip(station.phasors, old.phasors, new.phasors, strict=True)
    )


def _station_continues(before: StationData, after: StationData) -> bool:
    pairs = [pair for pair in zip(before.phasors, after.phasors, strict=True) if not all(map(cmath.isnan, pair))]
    # Off nominal frequency, all the phasors turn together.
    turn = cmath.rect(1, cmath.phase(sum(new * old.conjugate() for old, new in pairs)))
    return (
        all(abs(new - old * turn) <= STEP * abs(old) + NOISE for old, new in pairs)
        and not abs(after.frequency_hz - before.frequency_hz) > STEP_HZ
        and before.digitals == after.digitals
    )
