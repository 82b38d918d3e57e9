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
        (",Zeit", lambda n: f"{n},21.03.2024 14:05:00.{20 * n:03}"),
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


def test_connection_testers_capture_keeps_its_stations_labels_and_hexadecimal_status(tmp_path):
    def station(name):
        phasors = [
            f"{name} {kind} {part} BUS A" for kind in ("Voltage0", "Current1") for part in ("Angle", "Magnitude")
        ]
        return ",".join([f"{name} Status", *phasors, f"{name} Frequency,{name} DfDt,{name} Analog0 Freq"])

    def row(n):
        status = ("0", "2000", "8000", "e000")[n]
        return f"2025-02-03 08:00:00.{20 * n:03},{status},90,231,0,12,49.9,0,7,0,180,115,-90,3,50.1,0,7,6387416640000"

    frames = read(tmp_path, recording(f"Timestamp,{station('Sub 1')},{station('Sub 12')},EOF", row, 4))
    assert [[s.stat for s in f.stations] for f in frames] == [[0, 0], [0x2000, 0], [0x8000, 0], [0xE000, 0]]
    assert [(s.name, [(p.name, p.kind) for p in s.phasors]) for s in frames[0].configuration.stations] == [
        (name, [("BUS A", "voltage"), ("BUS A", "current")]) for name in ("Sub 1", "Sub 12")
    ]
    assert [(s.frequency_hz, *s.phasors) for s in frames[0].stations] == [
        pytest.approx((49.9, 231j, 12)),
        pytest.approx((50.1, -115, -3j)),
    ]


@pytest.mark.parametrize("vendor", ["", "ABB"])
def test_openpdcs_point_tags_are_read_with_its_own_status_flags(tmp_path, vendor):
    tags = ("-PA4:{}IH", "-PM4:{}I", ":{}DF", ":{}F", "-PM1:{}V", "-PA1:{}VH", "-PA:{}Z", ":{}S")
    header = "Timestamp," + ",".join("GPA_MILL" + tag.format(vendor) for tag in tags)
    flags = (0, 8192, "524288.000", 1 << 18, 1 << 16, 1 << 17)
    frames = read(tmp_path, recording(header, lambda n: f"{n / 30},90,5,0.1,59.98,277,0,9,{flags[n]}"))
    assert [channel.kind for channel in frames[0].configuration.stations[0].phasors] == ["current", "voltage"]
    assert (frames[0].stations[0].frequency_hz, *frames[0].stations[0].phasors) == pytest.approx((59.98, 5j, 277))
    assert [f.stations[0].data_valid for f in frames] == [True, True, False, True, False, True]
    assert [f.stations[0].synchronised for f in frames] == [True, False, True, False, True, True]


def test_openpdcs_signal_references_are_read_and_an_unstated_kind_is_noted(tmp_path):
    header, notes = "Timestamp,MILL-FQ,MILL-DF,MILL-PM1,MILL-PA1,MILL-PM2 (A),MILL-PA2,MILL-SF", []
    last = read(tmp_path, recording(header, lambda n: f"{n / 30},59.98,0.1,277,0,5,90,8192"), notes)[-1]
    (config,), (station,) = last.configuration.stations, last.stations
    assert (config.name, [channel.kind for channel in config.phasors]) == ("MILL", ["voltage", "current"])
    assert (station.stat, station.frequency_hz, *station.phasors) == pytest.approx((0x2000, 59.98, 277, 5j))
    assert "end a current's with (A)" in notes[0]


@pytest.mark.parametrize(
    ("heading", "cells", "words"),
    [
        ("Status", ("0x0000", "0xC000"), [0, 0xC000]),
        ("Status Word", ("0000", "8000"), [0, 0x8000]),
        ("STAT", ("2000", "a000"), [0x2000, 0xA000]),
        ("Status (hex)", ("0", "8000"), [0, 0x8000]),
        ("Status (decimal)", ("0", "8000"), [0, 8000]),
        ("stat", ("0", "8192"), [0, 0x2000]),
        ("Status", ("OK", "32768"), [0, 0x8000]),
        ("Breaker status", ("open", "closed"), [0, 0]),
    ],
)
def test_status_words_are_read_in_their_own_base(tmp_path, heading, cells, words):
    text = recording(f"time,V mag,V ang,{heading}", lambda n: f"{n / 50},230,0,{cells[n]}", 2)
    assert [f.stations[0].stat for f in read(tmp_path, text)] == words


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("fault.cfg", b"Mill,Relay 2,2013\r\n12,8A,4D\r\n1,IA,A,,A,0.1,0,0,-99,99,1,1,S\r\n"),
        ("fault.cff", b"--- file type: CFG ---\r\nMill,Relay 2,2013\r\n"),
        ("FAULT.DAT", b"1, 0, 12, -40\r\n2, 833, 15, -38\r\n"),
        ("fault.dat", b"\x01" + bytes(7) + b"\x0c\x00"),
    ],
)
def test_each_part_of_a_comtrade_record_is_named_as_such(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=r"COMTRADE .* Export its phasors as CSV"):
        list(read_saved(tmp_path / name, print))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        ("time,V mag,V ang,Status\n0,230,0,0\n0.02,230,0,8000", "'8000' may be hexadecimal or decimal"),
        ("time,V mag,V ang,Status\n0,230,0,0\n0.02,230,0,400", "'400' may be hexadecimal or decimal"),
        (",V mag,V ang,f\n0,230,0,50\n1,230,1,50", "there is no time column"),
        ("time,V mag,V ang,Status\n0,230,0,0\n0.02,230,0,lost", "'lost' is not a STAT word"),
        ("time,V mag,V ang\n21/03 10:00:00,230,0", "has no year"),
        (data() * 3, "no C37.118 data frame could be read; data frames with no CFG-2 or CFG-3 before them: 3"),
        (frame(3, b"\0\0\0\1\xff\xff") + data(), "the configuration ends before all that it announces"),
        (b"\xd4\xc3\xb2\xa1" + bytes(40), "packet capture"),
        (b"\x7fELF" + bytes(range(256)), "not a text file"),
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
