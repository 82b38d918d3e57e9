import cmath
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.errors import InputError
from firmware_bridge.pmu.saved import read_saved
from firmware_bridge.pmu.view import json_line
from tests.firmware_bridge.c37118.wire import cfg2, data, frame


def read(folder, content, notes=None, **how):
    path = folder / "saved"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_saved(path, [].append if notes is None else notes.append, **how))


def recording(header, row, count=6):
    return "\n".join([header, *(row(number) for number in range(count))])


def test_a_saved_stream_follows_its_configurations_and_says_what_it_left_out(tmp_path):
    notes = []
    raw = data()[9:] + data() + cfg2() + data() + data((1, 0)) + cfg2(["I"]) + data((5, 0)) + data()[:30]
    frames = read(tmp_path, raw, notes)
    assert [f.stations[0].phasors for f in frames] == [(230, 10), (5,)]
    for part in ("no CFG-2 or CFG-3 before them: 1", "does not fit their configuration: 1", "any good frame: 63"):
        assert part in notes[0]


def test_interleaved_streams_keep_their_own_configurations(tmp_path):
    raw = cfg2() + cfg2(["V"], stream_id=9) + data() + data((1, 0), stream_id=9)
    assert [len(f.stations[0].phasors) for f in read(tmp_path, raw)] == [2, 1]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time,VA mag,VA angle,IA mag,IA angle,frequency", "230,90,10,0,49.9"),
        ("Timestamp,VA_ANG [rad],VA_MAG [kV],IAMAG,IAANG,Freq (Hz),dfreq", f"{math.pi / 2},0.23,10,0,49.9,0"),
        ("t,Magnitude VA,Angle VA (°),Magnitude IA,Angle IA (°),F,ROCOF", "230,90,10,0,49.9,0"),
        ("time_s,VA.re,VA.im,IA.re,IA.im,frequency_hz", "0,230,10,0,49.9"),
        ("time,VA mag,VA angle,IA mag,IA angle,frequency\ns,kV,deg,A,deg,Hz", "0.23,90,10,0,49.9"),
    ],
)
def test_columns_are_found_by_their_headings(tmp_path, header, cells):
    last = read(tmp_path, recording(header, lambda n: f"{n / 50},{cells}"))[-1]
    (config,), (station,) = last.configuration.stations, last.stations
    assert [(channel.name, channel.kind) for channel in config.phasors] == [("VA", "voltage"), ("IA", "current")]
    assert (station.phasors, station.frequency_hz) == (pytest.approx((230j, 10)), 49.9)
    assert (last.fraction_s, last.configuration.frames_per_s, config.nominal_hz) == (0.1, 50, 50)


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("", lambda n: f"{1711029900_000_000_000 + 20_000_000 * n}"),
        ("time", lambda n: f"{1711029900_000 + 20 * n}"),
        ("UTC", lambda n: f"2024-03-21T15:05:00.{20 * n:03}+01:00"),
        ("Date,Time", lambda n: f"03/21/2024,2:05:00.{20 * n:03} PM"),
        ("SOC,FRACSEC", lambda n: f"1711029900,{20_000 * n}"),
    ],
)
def test_time_is_read_in_its_usual_spellings(tmp_path, header, time):
    last = read(tmp_path, recording(f"{header},V mag,V ang", lambda n: f"{time(n)},230,0"))[-1]
    assert (last.soc, last.fraction_s) == (1711029900, 0.1)


@pytest.mark.parametrize(("rate", "given_hz", "nominal_hz"), [(50, None, 50), (120, None, 60), (10, 50, 50)])
def test_without_a_frequency_column_it_follows_from_the_angle(tmp_path, rate, given_hz, nominal_hz):
    text = recording("time,V mag,V ang", lambda n: f"{n / rate},230,{(5 - 360 * 0.4 * n / rate) % 360}", 20)
    found = [f.stations[0].frequency_hz for f in read(tmp_path, text, nominal_hz=given_hz)]
    assert found == pytest.approx([nominal_hz - 0.4] * 20)


def test_each_frequency_column_makes_a_station_and_blanks_stay_absent(tmp_path):
    header = "time,A:freq,A:V mag,A:V ang,A:stat,AB:freq,AB:V mag,AB:V ang"
    last = read(tmp_path, recording(header, lambda n: f"{n / 30},60,120,0,0x2000,59,,"))[-1]
    assert [(s.name, s.phasors[0].name) for s in last.configuration.stations] == [("A", "V"), ("AB", "V")]
    assert [s.synchronised for s in last.stations] == [False, True]
    assert cmath.isnan(last.stations[1].phasors[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (data() * 3, "no C37.118 data frame could be read; data frames with no CFG-2 or CFG-3 before them: 3"),
        (frame(3, b"\0\0\0\1\xff\xff") + data(), "the configuration ends before all that it announces"),
        (b"\xd4\xc3\xb2\xa1" + bytes(40), "packet capture"),
        (bytes(range(256)), "not a text file"),
        ("Dear all,\nthe PMU is fitted.", "this is no table"),
        ("time,p_kw\n0,1\n1,2", "such as 'VA mag' and 'VA angle'; the columns are: time, p_kw"),
        ("V mag,V ang\n230,0\n230,1", "there is no time column"),
        ("time,V mag,V ang\n0,230,0\n0.1,230,1", "10 frames/s does not tell 50 Hz from 60 Hz"),
        ("time,V mag,V ang\n1.50995E+18,230,0\n1.50995E+18,230,1", "spreadsheet may have rounded it"),
        ("time,V mag,V ang\n0,230,0\n0.02,high,1", "line 3, column 'V mag': 'high' is not a number"),
        ("time,Süd mag,Süd ang\n0,230,0".encode("cp1252"), "legacy code page"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


cells = st.sampled_from(["", "0", "1", "0.02", "-5", "1e308", "1e-320", "9e999", "nan", "x", "1:00", "1/2/2024", "0x1"])
headings = st.sampled_from(["time", "date", "V mag", "V ang", "I re", "I im", "f", "V freq", "stat", "fracsec", ""])


@given(st.lists(headings, max_size=3), st.lists(st.lists(cells, min_size=3, max_size=6), max_size=5))
def test_any_table_gives_frames_or_a_message(tmp_path, extra, rows):
    text = "\n".join(",".join(row) for row in [["time", "V mag", "V ang", *extra], *rows])
    try:
        frames = read(tmp_path, text, nominal_hz=50)
    except InputError as error:
        assert str(error).startswith(str(tmp_path))
    else:
        assert all(json_line(frame) for frame in frames) and frames
