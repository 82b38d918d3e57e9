import cmath
import math

import pytest

from edge.sensing.alignment import Aligner
from edge.site.signals import DigitalBit
from firmware_bridge.c37118.frames import Configuration, DataFrame, PhasorChannel, StationConfig, StationData
from tests.edge.sites import der_table, make_site


def configuration(channels=("V", "I"), rate=50):
    phasors = tuple(PhasorChannel(name, "voltage" if name.startswith("V") else "current") for name in channels)
    return Configuration(1, 1_000_000, rate, (StationConfig("STN", 1, 50, phasors, ("ISLANDED",) + ("",) * 15),))


PLAIN = configuration()


def frame(time_s, phasors=(230, 10), config=PLAIN, digital=1):
    station = StationData(0, 50.0, tuple(map(complex, phasors)), (digital,))
    return DataFrame(config, 1000 + math.floor(time_s), time_s % 1, (station,))


def stamps(aligner):
    return [round(sample.time_s - 1000, 3) for sample in aligner.samples()]


def test_a_stream_that_is_ahead_gives_its_frame_of_the_common_time():
    aligner = Aligner(make_site("AB"))
    aligner.take(0, [frame(0.0), frame(0.02), frame(0.04)], 5.0)
    aligner.take(1, [frame(0.0), frame(0.02)], 5.0)
    assert stamps(aligner) == [0.02, 0.02]


def test_a_silent_stream_does_not_hold_the_others_back():
    aligner = Aligner(make_site("ABC"))
    aligner.take(2, [frame(0.0)], 5.0)
    for index in (0, 1):
        aligner.take(index, [frame(0.06)], 5.06)
    assert stamps(aligner) == [0.06, 0.06, 0.0]


def test_streams_at_different_rates_meet_at_the_slower_ones_frames():
    aligner = Aligner(make_site("AB"))
    aligner.take(0, [frame(0.1, config=configuration(rate=10))], 5.0)
    aligner.take(1, [frame(0.08 + i / 50) for i in range(5)], 5.06)
    assert stamps(aligner) == [0.1, 0.1]


def test_late_and_repeated_frames_are_dropped_but_a_leap_second_is_followed():
    aligner = Aligner(make_site("A"))
    aligner.take(0, [frame(0.96), frame(0.98), frame(0.98), frame(0.94)], 5.0)
    assert stamps(aligner) == [0.98]
    aligner.take(0, [frame(0.0)], 5.02)
    assert stamps(aligner) == [0.0]


def test_a_small_step_back_is_followed_once_nothing_newer_comes():
    aligner = Aligner(make_site("A"))
    aligner.take(0, [frame(0.9)], 5.0)
    for k in range(1, 6):
        aligner.take(0, [frame(0.6 + k / 50)], 5.0 + k / 50)
    assert stamps(aligner) == [0.7]


def test_three_phases_give_their_positive_sequence_with_the_sites_corrections():
    measurement = {
        "pmu": "A",
        "voltage": ["va", "vb", "vc"],
        "current": ["I"],
        "voltage_ratio": 2,
        "voltage_shift_deg": 30,
        "reverse_current": True,
    }
    aligner = Aligner(make_site([der_table("A", measurement=measurement)]))
    positive = [cmath.rect(100, -k * math.tau / 3) for k in range(3)]
    negative = [cmath.rect(7, k * math.tau / 3) for k in range(3)]
    phases = [p + n + 3 for p, n in zip(positive, negative, strict=True)]
    aligner.take(0, [frame(0, [5, *phases], configuration(["I", "VA", "VB", "VC"]))], 0)
    (sample,) = aligner.samples()
    assert sample.voltage_v == pytest.approx(173.205 + 100j, abs=1e-3)
    assert sample.current_a == pytest.approx(-5)


def test_channels_are_found_again_when_the_configuration_changes():
    aligner = Aligner(make_site("A"))
    aligner.take(0, [frame(0.0), frame(0.02, (10, 230), configuration(["I", "V"]))], 0)
    (sample,) = aligner.samples()
    assert (sample.voltage_v, sample.current_a, sample.configuration) == (230, 10, 1)


def test_an_absent_channel_is_named_beside_those_that_exist():
    aligner = Aligner(make_site("A"))
    aligner.take(0, [frame(0, config=configuration(["V1", "I"]))], 0)
    assert aligner.samples() == [None]
    assert aligner.problems == ["station 'STN' has no channel named 'V'; it has V1, I"]


def test_a_permissive_needs_every_recent_copy_to_agree():
    bit = DigitalBit(channel="islanded")
    aligner = Aligner(make_site("AB", permissive={"digital": {"channel": "islanded"}}))
    aligner.take(0, [frame(0, digital=0)], 1.0)
    aligner.take(1, [frame(0, digital=1)], 2.0)
    assert [aligner.digital(bit, True, since) for since in (0.5, 1.5, 2.5)] == [False, True, None]
