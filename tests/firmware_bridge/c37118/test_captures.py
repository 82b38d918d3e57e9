"""Streams from real devices and other encoders, against tshark's reading of them."""

import cmath
import json
import math
import random
from collections import Counter

import pytest

from firmware_bridge.c37118.session import Session

NAMES = [
    "blue_rect_float_50",
    "pmu1_tcp_polar_50",
    "four_in_one_50",
    "annexd_int_rect_60",
    "gen_openc37_int_polar_60",
    "gen_openc37_mixed_slow",
]


def pieces(raw, how):
    dice, start = random.Random(1), 0
    while start < len(raw):
        size = {"whole": len(raw), "byte by byte": 1, "random pieces": dice.randint(1, 700)}[how]
        yield raw[start : start + size]
        start += size


@pytest.mark.parametrize("how", ["whole", "byte by byte", "random pieces"])
@pytest.mark.parametrize("name", NAMES)
def test_a_stream_decodes_as_tshark_reads_it(shared_data, name, how):
    expected = json.loads((shared_data / "pmu" / f"{name}.expected.json").read_text())
    session = Session(expected["idcode"], 0.0)
    raw = (shared_data / "pmu" / f"{name}.bin").read_bytes()
    frames = [frame for piece in pieces(raw, how) for frame in session.receive(piece, 0.0)]

    assert len(frames) == expected["data_frames"]
    assert Counter(f"0x{s.stat:04x}" for f in frames for s in f.stations) == {
        stat.lower(): count for stat, count in expected["stat_counts"].items()
    }
    configuration, rate = session.configuration, expected["data_rate"]
    assert configuration.time_base == expected["time_base"]
    assert configuration.frames_per_s == (rate if rate > 0 else -1 / rate)
    for station, known in zip(configuration.stations, expected["stations"], strict=True):
        assert (station.name, station.station_id) == (known["name"], known["idcode"])
        assert (station.nominal_hz, station.change_count) == (known["nominal_hz"], known["cfgcnt"])
        assert [(p.name, p.kind) for p in station.phasors] == [(p["name"], p["type"]) for p in known["phasors"]]
        assert len(station.analog_names) == known["num_analogs"]
        assert len(station.digital_names) == 16 * known["num_digital_words"]
    for sample in expected["samples"]:
        frame = frames[sample["index"]]
        assert (frame.soc, frame.fraction_s) == (sample["soc"], sample["fracsec"] / expected["time_base"])
        for station, known in zip(frame.stations, sample["stations"], strict=True):
            assert station.frequency_hz == pytest.approx(known["frequency_hz"], abs=0.001)
            for phasor, value in zip(station.phasors, known["phasors"], strict=True):
                assert abs(abs(phasor) - value["magnitude"]) <= 0.001 + 1e-6 * value["magnitude"]
                assert abs(math.remainder(math.degrees(cmath.phase(phasor)) - value["angle_deg"], 360)) <= 0.002
