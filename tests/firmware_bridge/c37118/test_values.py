import cmath
import math
import struct
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from firmware_bridge.c37118.configuration import Fragments, decode_configuration, encode_cfg3, encode_configuration
from firmware_bridge.c37118.data import DataCodec
from firmware_bridge.c37118.envelope import Command, FrameError, body_of, encode_command
from firmware_bridge.c37118.frames import Configuration, PhasorChannel, StationConfig, StationData
from firmware_bridge.c37118.session import Session
from firmware_bridge.pmu.health import why_unusable
from firmware_bridge.pmu.view import Overview, json_line
from tests.firmware_bridge.c37118.wire import (
    FLOAT_RECTANGULAR,
    INTEGER_POLAR,
    INTEGER_RECTANGULAR,
    cfg2,
    data,
    frame,
)


def decode(*frames):
    return Session(7, 0.0).receive(b"".join(frames), 0.0)


def station(*frames):
    return decode(*frames)[-1].stations[0]


def test_a_command_has_the_bytes_of_the_standards_example():
    assert encode_command(7734, Command.ON, 1149591600)[:10].hex() == "aa4100121e3644856030"
    assert encode_command(7, Command.CFG3, 1_600_000_000) == frame(4, b"\0\6")


def test_an_integer_polar_magnitude_is_unsigned_and_the_angle_is_in_tenths_of_a_milliradian():
    found = station(cfg2(["V"], INTEGER_POLAR, unit=500), frame(0, struct.pack(">HHhhh", 0, 46000, -15708, -250, 0)))
    assert found.phasors[0] == pytest.approx(-230j, abs=0.001)
    assert found.frequency_hz == 49.75


def test_floats_ignore_phunit():
    sent = frame(0, struct.pack(">H4f", 0, 3, 4, 50, 0))
    assert station(cfg2(["V"], FLOAT_RECTANGULAR, unit=915527), sent).phasors == (3 + 4j,)


@pytest.mark.parametrize(
    ("form", "body"),
    [
        (INTEGER_POLAR, struct.pack(">HHhhh", 0, 100, -0x8000, -0x8000, 0)),
        (INTEGER_RECTANGULAR, struct.pack(">Hhhhh", 0, -0x8000, -0x8000, -0x8000, 0)),
        (INTEGER_RECTANGULAR, struct.pack(">Hhhhh", 0, 5, -0x8000, -0x8000, 0)),
        (FLOAT_RECTANGULAR, struct.pack(">H4f", 0, math.nan, 0, math.nan, 0)),
        (0b1111, struct.pack(">H4f", 0, 1, math.inf, math.inf, 0)),
    ],
)
def test_absent_data_never_becomes_a_number(form, body):
    found = station(cfg2(["V"], form), frame(0, body))
    assert all(map(math.isnan, (found.phasors[0].real, found.phasors[0].imag, found.frequency_hz)))


def test_0x8000_is_an_ordinary_polar_magnitude():
    assert station(cfg2(["V"], INTEGER_POLAR), frame(0, struct.pack(">HHhhh", 0, 0x8000, 0, 0, 0))).phasors[
        0
    ] == pytest.approx(32768)


@pytest.mark.parametrize(
    ("sent", "read"),
    [([-0.25, 0.0, 0.5], [49.75, 50.0, 50.5]), ([50.0, 0.25, 0.0], [50.0, 0.25, 0.0]), ([0.0, 0.0], [0.0, 0.0])],
    ids=["deviations", "a glitch after a true frequency", "no measurement"],
)
def test_a_float_frequency_is_taken_as_a_deviation_only_from_a_sender_of_deviations(sent, read):
    assert [f.stations[0].frequency_hz for f in decode(cfg2(), *(data(hz=hz) for hz in sent))] == read


@pytest.mark.parametrize(
    ("stat", "valid", "synchronised"),
    [
        (0x0000, True, True),
        (0x0800, True, True),
        (0x0200, True, True),
        (0x4000, False, True),
        (0x8000, False, True),
        (0xC000, False, True),
        (0x2000, True, False),
        (0x1000, True, False),
        (0x21F0, True, False),
    ],
)
def test_stat_says_whether_values_and_time_are_good(stat, valid, synchronised):
    found = station(cfg2(), data(stat=stat))
    assert (found.data_valid, found.synchronised) == (valid, synchronised)


@pytest.mark.parametrize(
    ("stat_code", "quality", "error_s", "synchronised", "shown"),
    [
        (0b000, 0x00, 0, True, "usable\n"),
        (0b001, 0x00, 100e-9, True, "usable, time error under 0.1 µs"),
        (0b100, 0x00, 100e-6, True, "usable, time error under 100 µs"),
        (0b101, 0x00, 1e-3, False, "no time sync, time error under 1 ms"),
        (0b110, 0x00, 10e-3, False, "no time sync, time error under 10 ms"),
        (0b111, 0x00, math.inf, False, "no time sync, time error over 10 ms or unknown"),
        (0b000, 0x76, 100e-6, True, "usable, time error under 100 µs"),  # beside the leap second's flags
        (0b010, 0x07, 1e-3, False, "no time sync, time error under 1 ms"),
        (0b101, 0x04, 1e-3, False, "no time sync, time error under 1 ms"),
        (0b000, 0x0B, 10, False, "no time sync, time error under 10000 ms"),
        (0b000, 0x0F, math.inf, False, "no time sync"),
    ],
)
def test_a_stated_time_error_too_large_for_angles_counts_as_lost_sync(
    stat_code, quality, error_s, synchronised, shown, capsys
):
    (found,) = decode(cfg2(), data(stat=stat_code << 6, fracsec=quality << 24))
    assert (found.stations[0].time_error_s, found.stations[0].synchronised) == (error_s, synchronised)
    (overview := Overview()).add(found)
    Console(width=200).print(overview)
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize(
    ("sent", "why"),
    [
        (data(), None),
        (data(stat=0x21F0), None),
        (data((0, 0), (0, 0), hz=65.536), "dead input"),
        (data((0, 0), (0, 0)), "dead input"),
        (data((math.nan, 0), (1, 0)), "a voltage is absent"),
        (data(hz=math.nan), "the frequency is absent"),
        (data(hz=0), "the frequency is far from nominal"),
        (data(stat=0x4000), "the PMU reports an error"),
    ],
)
def test_a_good_stat_alone_does_not_make_a_station_usable(sent, why):
    (found,) = decode(cfg2(), sent)
    assert why_unusable(found.configuration.stations[0], found.stations[0]) == why


def test_fracsec_and_the_time_base_are_masked_to_24_bits():
    (found,) = decode(cfg2(time_base=0xA5000400), data(fracsec=0x25000100))
    assert (found.fraction_s, found.time_quality) == (0.25, 0x25)


def test_a_negative_rate_is_seconds_per_frame():
    assert decode(cfg2(rate=-5), data())[0].configuration.frames_per_s == 0.2


def test_names_lose_their_padding_and_their_control_characters():
    (found,) = decode(cfg2(["V\0junk", "I\x1b[2J Süd"]), data())
    assert [channel.name for channel in found.configuration.stations[0].phasors] == ["V", "I?[2J Süd"]


def cfg3_body(form=1, scale=0.5, offset_rad=math.pi / 2):
    name = "Transformator Süd, Feld 12".encode()
    body = struct.pack(">IHB", 10**6, 1, len(name)) + name + struct.pack(">H16s4H", 8, b"G" * 16, form, 1, 0, 0)
    body += b"\x02IB" + struct.pack(">HBBff", 0, 0b1101, 0, scale, offset_rad)
    return body + struct.pack(">3fc2iHHh", 48.1, 11.6, 520, b"P", 40000, 20000, 1, 3, 50)


@pytest.mark.parametrize("indices", [[0], [1, 0xFFFF], [1, 2, 3, 0xFFFF]])
def test_cfg3_brings_long_names_a_scale_and_an_angle_offset_whole_or_in_fragments(indices):
    body = cfg3_body()
    size = -(-len(body) // len(indices))
    fragments = [frame(5, index.to_bytes(2) + body[i * size : (i + 1) * size]) for i, index in enumerate(indices)]
    (found,) = decode(*fragments, frame(0, struct.pack(">HHhhh", 0, 20, 0, 0, 0)))
    config = found.configuration.stations[0]
    assert (config.name, config.phasors[0].kind, config.phasors[0].component) == (
        "Transformator Süd, Feld 12",
        "current",
        "b",
    )
    assert found.stations[0].phasors[0] == pytest.approx(-10j, abs=1e-5)


@pytest.mark.parametrize("form", [0b1111, FLOAT_RECTANGULAR])
@pytest.mark.parametrize(("scale", "offset_rad", "amperes"), [(0.5, math.pi / 2, -10j), (1, 0, 20), (0, 0, 20)])
def test_cfg3s_scale_and_angle_offset_apply_to_floats_too(form, scale, offset_rad, amperes):
    sent = frame(0, struct.pack(">H4f", 0, 20, 0, 50, 0))
    found = station(frame(5, bytes(2) + cfg3_body(form, scale, offset_rad)), sent)
    assert found.phasors[0] == pytest.approx(amperes, abs=1e-5)


def test_cfg3_with_a_fragment_missing_is_not_used():
    fragments = Fragments()
    assert [fragments.add(frame(5, index.to_bytes(2) + b"x")) for index in (1, 3, 0xFFFF)] == [None] * 3


def test_endless_cfg3_fragments_are_refused():
    fragments = Fragments()
    with pytest.raises(FrameError, match="exceeds 1048576 bytes"):
        for index in range(1, 20):
            fragments.add(frame(5, index.to_bytes(2) + bytes(60_000)))


names = st.text("ABCabc12_ü", min_size=1, max_size=8)
channels = st.builds(PhasorChannel, names, st.sampled_from(["voltage", "current"]), st.just(1e-5 * 50_000))
stations = st.builds(
    StationConfig,
    names,
    st.integers(0, 0xFFFF),
    st.sampled_from([50.0, 60.0]),
    st.lists(channels, max_size=4).map(tuple),
    st.sampled_from([(), ("D",) * 16, ("E",) * 32]),
    st.lists(names, max_size=2).map(tuple),
    *[st.booleans()] * 4,
)
configurations = st.builds(
    Configuration,
    st.just(7),
    st.sampled_from([10**6, 0xFFFFFF]),
    st.sampled_from([0.2, 1.0, 50.0, 120.0]),
    st.lists(stations, min_size=1, max_size=3).map(tuple),
)


@given(configurations, st.complex_numbers(max_magnitude=16_000), st.floats(45, 65), st.booleans())
def test_what_is_encoded_is_decoded_in_every_format(configuration, phasor, hz, cfg3):
    sent = [
        StationData(0x0800, hz, (phasor,) * len(s.phasors), (0xBEEF,) * (len(s.digital_names) // 16))
        for s in configuration.stations
    ]
    sent = [replace(d, analogs=(12,) * len(s.analog_names)) for d, s in zip(sent, configuration.stations, strict=True)]
    announced = encode_cfg3(configuration, fragment_bytes=50) if cfg3 else [encode_configuration(configuration)]
    (found,) = decode(*announced, DataCodec(configuration).encode(99, 1.25, sent))
    assert (found.soc, found.fraction_s) == (100, pytest.approx(0.25))
    stations = [  # CFG-3 gives floats that are scaled already a scale of 1
        replace(s, phasors=tuple(replace(c, scale=1) for c in s.phasors)) if cfg3 and s.float_phasors else s
        for s in configuration.stations
    ]
    assert found.configuration == replace(configuration, stations=tuple(stations))
    for before, after in zip(sent, found.stations, strict=True):
        assert (after.stat, after.digitals, after.analogs) == (before.stat, before.digitals, before.analogs)
        assert after.frequency_hz == pytest.approx(hz, abs=0.00051)
        assert after.phasors == pytest.approx(before.phasors, abs=1.1)


@given(configurations, st.complex_numbers(), st.floats())
def test_a_diverging_plants_values_can_be_encoded(configuration, phasor, hz):
    sent = [
        StationData(0, hz, (phasor,) * len(s.phasors), (0,) * (len(s.digital_names) // 16), (0,) * len(s.analog_names))
        for s in configuration.stations
    ]
    codec = DataCodec(configuration)
    for found in codec.decode(codec.encode(0, 0, sent)).stations:
        assert cmath.isfinite(phasor) or all(map(cmath.isnan, found.phasors))


@given(configurations, st.data())
def test_any_bytes_in_a_data_frame_give_finite_or_absent_values(configuration, draw):
    codec = DataCodec(configuration)
    words = st.sampled_from([b"\x7f\x80", b"\xff\x80", b"\0\0", b"\x80\0", b"\x7f\x7f"]) | st.binary(
        min_size=2, max_size=2
    )
    count = (codec.size - 16) // 2
    found = codec.decode(frame(0, b"".join(draw.draw(st.lists(words, min_size=count, max_size=count)))))
    assert not any(cmath.isinf(value) for s in found.stations for value in (s.frequency_hz, *s.phasors))
    assert "NaN" not in json_line(found)


@given(st.booleans(), st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255))), st.integers(0, 200))
def test_a_damaged_configuration_is_decoded_or_refused(cfg3, changes, length):
    body = bytearray(cfg3_body() if cfg3 else body_of(cfg2()))
    for position, value in changes:
        body[position % len(body)] = value
    try:
        configuration = decode_configuration(7, bytes(body[:length]), cfg3=cfg3)
    except FrameError as error:
        assert str(error)
    else:
        assert configuration.time_base > 0 and configuration.frames_per_s > 0 and configuration.stations
