"""Profiles as meters and planning tools export them. Each expected power is worked out by hand."""

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.errors import InputError
from hil.commands import inspect
from hil.plant.curves import read_curves
from hil.plant.elements import Load
from hil.plant.spec import load_plant
from hil.plant.view.tables import profile_facts
from tests.hil.plant.plants import one_inverter


def curve(folder, text, column=None, **profile):
    (folder / "p.csv").write_text(text)
    profile = {"file": "p.csv", "column": column or text.split("\n")[0].split(",")[-1], **profile}
    return read_curves([Load(name="hall", bus="b", p_kw=1, profile=profile)], folder / "plant.toml")["hall"]


def half_hourly(heading, *values):
    return f"time,{heading}\n" + "".join(f"{k // 2}:{30 * (k % 2):02},{v}\n" for k, v in enumerate(values))


@pytest.mark.parametrize(
    ("heading", "p_kw"),
    [
        ("Main:Meter [W](TimeStep)", 0.036),
        ("ActivePowerW", 0.036),
        ("P in watts", 0.036),
        ("MW_total", 36_000),
        ("P (mW)", 36e-6),
        ("Phase (A) kW", 36),
        ("1 MW hall", 36),
        ("Wing W load", 36),
        ("Wing (W) kW", 36),
        ("Hall 3", 36),
        ("P_hall", 36),
        ("AC Primary Load", 36),
        ("ActivePower L1", 36),
        ("kW heating", 36),
        ("Power W", 0.036),
        ("building_w", 0.036),
        *((f"Usage {unit}", 72) for unit in ("kW-h", "kW h", "kW_hr", "kW⋅h", "(kW*h)", "kW - hrs", "Kilowatt Hours")),
        ("Watt-hours", 0.072),
        ("kW-h import", 72),
        ("Import (kWh/h)", 36),
        ("Import (kWh)", 72),
        ("kWh import", 72),
        ("Use [Wh/30min]", 0.072),
        ("Use (MWh)", 72_000),
        ("Main:Meter [J](TimeStep)", 36 / 1800 / 1000),
        ("Heat (MJ)", 20),
    ],
)
def test_a_unit_is_found_wherever_the_heading_has_it(heading, p_kw, tmp_path):
    assert curve(tmp_path, half_hourly(heading, 36, 18, 27)).p_kw == pytest.approx([p_kw, p_kw / 2, 0.75 * p_kw])


HOMER = """sep=,
Time,Wind Speed,Fuel,Cost,Deferrable Load,Ambient
,m/s,L,$/hr,kW,C
1/1/2007 11:00:00 AM,4,1,2,3,20
1/1/2007 12:00:00 PM,4,1,2,1.5,20
"""
PVWATTS = """"Title"
"Place","Somewhere"
"Lat (deg N):","35.1"
"DC to AC Size Ratio:","1.2"
"Capacity Factor (%)","17.5"
"","Jan","0"
"","Feb","0"
"","Mar","0"
"Month","Day","Hour","AC System Output (W)"
"1","1","23","3000"
"1","2","0","1500"
"Totals"," "," ","4500"
"""
PVGIS = """Elevation (m):\t112
Slope: 35 deg.
time,P,T2m
20191231:2311,3000.0,1.5
20200101:0011,1500.0,1.5

P: PV system power (W)
T2m: 2-m air temperature (degree Celsius)
PVGIS (c) European Union, 2001-2024, and, more
"""
SMA = """sep=;
Version CSV1|Tool SE|Linebreaks CR/LF|Delimiter semicolon|Decimalpoint comma|Precision 3

;SN: 71;SN: 71;SN: 72;SN: 72
;SB 5000;SB 5000;SB 5000;SB 5000
;71;71;72;72
;Gesamtertrag;Leistung;Gesamtertrag;Leistung
;Counter;Analog;Counter;Analog
MM/dd/yyyy HH:mm:ss;kWh;kW;kWh;kW
03/04/2023 23:00:00;100,000;9,000;200,000;3,000
03/05/2023 00:00:00;109,000;9,000;201,500;1,500
"""


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (HOMER, "Deferrable Load"),
        (PVWATTS, "AC System Output (W)"),
        (PVGIS, "P"),
        (PVGIS.replace(",", ";").replace(".0;", ",0;"), "P"),
        (SMA, "Leistung 72"),
        ("Date/Time,Site [J](Hourly)\n 01/01  24:00:00,10800000\n 01/02  01:00:00,5400000", None),
        ("Date/Time,Site [J](Hourly)\n 02/28  24:00:00,10800000\n 02/28  24:30:00,\n 02/29  01:00:00,5400000", None),
        ('Time stamp,P\n"Dec 31, 11:00 pm",3\n"Jan 1, 12:00 am",1.5', None),
        ("time (dd/mm/yyyy),P\n01/02/2024 23:00,3\n02/02/2024 00:00,1.5", None),
        ("Date,Time (local),P\n2024-05-01,23:30,3\n2024-05-02,00:30,1.5", None),
        ("Date,Hour,P\n2024-05-01,24,3\n2024-05-02,1,1.5", None),
        ("Year,Month,Day,Hour,Minute,P\n2023,12,31,23,5,3\n2024,1,1,0,5,1.5", None),
        ("Month,Day,Hour,Minute,P\n1.0,9.0,9.0,0.0,3\n1.0,9.0,10.0,0.0,1.5", None),
        ("t,P\n202405012330,3\n202405020030,1.5", None),
        ("Date,Time (hhmm),P\n2024-05-01,2330,3\n2024-05-02,30,1.5", None),
        ("Time (hhmm),P\n900.0,3\n1000,1.5", None),
        ("Demand in kW\ntime,Barn\n0:00,3\n1:00,1.5", "Barn"),
        ("Meter multiplier: 1.0\nPower factor: 0.9\nUnit: kW\ntime,P (kW)\n0:00,3\n1:00,1.5", "P (kW)"),
        ("time,Power factor,Multiplier,kW\n0:00,0.9,1,3\n1:00,0.9,1,1.5", "kW"),
        ("Utility-scale PV, 2 x 100 kVA at Hartford CT 06101\ntime,kW\n0:00,3\n1:00,1.5", "kW"),
        ("time,Unit,kW\n0:00,G1,3\n1:00,G2,1.5", None),
        ("Unit: kW-h\ntime,Barn\n0:00,3\n1:00,1.5", "Barn"),
        ("Hour of day,P\n4,3\n5,1.5", None),
        *((f"t,P\n1700000000{zeros},3\n1700003600{zeros},1.5", None) for zeros in ("", "000", "000000", "000000000")),
        ("t,P\n638500000000000000,3\n638500036000000000,1.5", None),
        ("Meter 4\nUnit: W\nt,P\n0,3000\n3600,1500", "P"),
        ("time,Usage,Units\n0:00,3000,Wh\n1:00,1500,Wh", "Usage"),
        (",ts,kw\n0,2025-06-14 12:00:00,3\n1,2025-06-14 13:00:00,1.5", None),
        ("No.,Interval start,kw\n1,2025-06-14 12:00:00,3\n2,2025-06-14 13:00:00,1.5", None),
        ("time,Stamp,kw\n0,2025-06-14 12:00:00,3\n1,2025-06-14 13:00:00,1.5", None),
        ("Meter,kW,Read Date and End Time\n7,3,14-05-2024 10:00\n7,1.5,14-05-2024 11:00", "kW"),
        ("kW,When\n3,10:00\n1.5,11:00", "kW"),
        ("x,Fitted,P\n0,2020-05-01,3\n3600,2020-05-01,1.5", None),
        ("Site,Mill\nUOM,kWh\n\nNo,Date,Start Time,Use\n7,5/14/2024,1:00 AM,3\n7,5/14/2024,2:00 AM,1.5", "Use"),
        ("Export 7\ntime,a,b,c,d,P\n0:00,x,x,x,x,3\n1:00,x,x,x,x,1.5", "P"),
        ("time,value\n10:00,3\n10:20,unavailable\n10:40,unknown\n11:00,1.5", None),
        ("time,Q (kvar),v_pu,G (W/m2),P\n0:00,1,1,1,3\n1:00,1,1,1,1.5", None),
    ],
)
def test_an_export_gives_its_power_and_its_times(text, column, tmp_path):
    found = curve(tmp_path, text, column)
    assert (found.time_s.tolist(), found.p_kw.tolist()) == ([0, 3600], pytest.approx([3, 1.5]))


def test_a_counter_gives_the_mean_power_between_its_readings(tmp_path):
    found = curve(tmp_path, half_hourly("Meter reading (Wh)", 50_000, 52_000, "", 58_000))
    assert [found.at(time_s, 1)[0] for time_s in (0, 900, 3600, 5400)] == pytest.approx([4, 4, 6, 6])
    assert (found.reading.peak_kw, found.reading.energy_kwh) == pytest.approx((6, 8))
    assert curve(tmp_path, SMA, "Gesamtertrag 71").p_kw == pytest.approx([9, 9, 9])


def test_the_user_settles_what_the_file_does_not(tmp_path):
    text = half_hourly("Use (kWh)", 2, 4, 6, 8, 10, 0, 2)
    assert curve(tmp_path, text, kind="counter").p_kw == pytest.approx([4] * 7)
    assert curve(tmp_path, text, kind="energy").p_kw[:2] == pytest.approx([4, 8])
    assert curve(tmp_path, text, kind="energy", scale=10).p_kw[:2] == pytest.approx([40, 80])
    assert curve(tmp_path, text, scale=2).p_kw[:2] == pytest.approx([4, 8])


@pytest.mark.parametrize(
    ("text", "message", "setting", "p_kw"),
    [
        ("time,Type,P\n0:00,Import (kWh),5\n0:30,Import (kWh),4", 'kind = "energy"', {"kind": "energy"}, 10),
        ("time,P\n0:00,5\n0:30,4\nAll figures are Wh", "scale = 0.001", {"kind": "energy", "scale": 0.001}, 0.01),
        ("time,P\n# logged in MW\n0:00,5\n0:30,4", "scale = 1000", {"scale": 1000}, 5000),
        ("time,PV (W),P\n0:00,1,5\n0:30,1,4", "scale = 0.001", {"scale": 0.001}, 0.005),
        ("time,Q (Mvar),P\n0:00,1,5\n0:30,1,4", "names Mvar", {"scale": 1000}, 5000),
        ("time,kVA import\n0:00,5\n0:30,4", "names kVA", {"scale": 0.9}, 4.5),
        ("Demand, kWh/30min\ntime,P\n0:00,5\n0:30,4", "names kWh", {"kind": "energy"}, 10),
        ("All kilowatt-hours\ntime,P\n0:00,5\n0:30,4", "names kilowatt-hours", {"kind": "energy"}, 10),
        ("time,Building W\n0:00,39\n0:30,40", "in kW, set profile.scale = 1;", {"scale": 1}, 39),
        *(
            (half_hourly(heading, 5, 4), 'kind = "energy"', {"kind": "energy"}, 10)
            for heading in ("KWHDEL", "Расход кВт·ч", "Load (度)", "kilowatt heures", "kW hour average", "Usage")
        ),
        *(
            (half_hourly(heading, 5, 4), "set profile.scale", {"scale": 0.69}, 3.45)
            for heading in ("Amps", "Load %", "I_load", "Strom", "Reactive power", "Flow", "WE 3", "Use (kW/h)")
        ),
        (half_hourly("Usage k W h", 5, 4), 'kind = "energy"', {"kind": "energy", "scale": 1}, 10),
        (half_hourly("Mega Watts", 5, 4), "profile.scale", {"scale": 1000}, 5000),
        ("time,Channel,P\n0:00,KWHDEL,5\n0:30,KWHDEL,4", "names KWH", {"kind": "energy"}, 10),
        ("time,Unit,P\n0:00,Вт,5\n0:30,Вт,4", "set profile.scale", {"scale": 0.001}, 0.005),
        ("Unit: Вт\ntime,P\n0:00,5\n0:30,4", "set profile.scale", {"scale": 0.001}, 0.005),
        *(
            (f"{title}\ntime,{heading}\n0:00,5\n0:30,4", "states a factor", {"scale": 40}, 200)
            for title in ("Meter multiplier: 40", "Multiplier,40", "CT ratio 200/5", "Wandlerfaktor 40", "Scale: 40")
            for heading in ("P", "P (kW)")
        ),
        *(
            (f"{title}\ntime,P\n0:00,5\n0:30,4", "states a factor", {"scale": 100}, 500)
            for title in ("Values x100", "Demand in hundreds of kW", "Demand in 100 kW", "# multiply by 100")
        ),
        *((half_hourly(h, 5, 4), "states a factor", {"scale": 0.1}, 0.5) for h in ("P (0.1 kW)", "kW x 10", "kW/10")),
        ("time,Multiplier,P\n0:00,40,5\n0:30,40,4", "'Multiplier: 40'", {"scale": 40}, 200),
        ("time,kWh\n0:00,5\n0:30,4\nFactor: 40", "= 1, and profile.kind", {"scale": 40, "kind": "energy"}, 400),
        ("Unit: W\ntime,P (kW)\n0:00,5\n0:30,4", "also gives its unit as W", {"scale": 0.001}, 0.005),
        ("Demand (MW)\ntime,P (kW)\n0:00,5\n0:30,4", "also gives its unit as MW", {"scale": 1000}, 5000),
        ("time,Unit,P (kW)\n0:00,MW,5\n0:30,MW,4", "also gives its unit as MW", {"scale": 1000}, 5000),
        ("Feeder current in amps\ntime,P\n0:00,5\n0:30,4", "names amps", {"scale": 0.69}, 3.45),
        (",P\n0,5\n1,4", "set profile.time_column", {"time_column": ""}, 5),
        ("id,age (min),P\n1,0,5\n2,30,4", "set profile.time_column", {"time_column": "age (min)"}, 5),
        ("id,From,To,P\n1,0:00,0:30,5\n2,0:30,1:00,4", "set profile.time_column", {"time_column": "From"}, 5),
    ],
)
def test_what_a_file_leaves_open_is_settled_by_the_key_that_the_message_names(text, message, setting, p_kw, tmp_path):
    column = next((heading for heading in ("P", "P (kW)") if f",{heading}\n" in text), None)
    with pytest.raises(InputError, match=message):
        curve(tmp_path, text, column)
    assert curve(tmp_path, text, column, **setting).p_kw[0] == pytest.approx(p_kw)


def timed(heading, times, date=""):
    return f"{'Date,' * bool(date)}{heading},P\n" + "".join(f"{date}{',' * bool(date)}{time},1\n" for time in times)


@pytest.mark.parametrize(
    ("heading", "times", "date", "settled", "span_s"),
    [
        ("Time", range(24), "", "Time (h)", 23 * 3600),
        ("Time", range(1, 169), "", "Time (h)", 167 * 3600),
        ("Time", [k / 4 for k in range(97)], "", "Time (h)", 24 * 3600),
        ("Time", range(6, 19), "", "Time (h)", 12 * 3600),
        ("Time", range(24), "", "Time (s)", 23),
        ("Time", range(0, 1440, 15), "", "Time (min)", 1425 * 60),
        ("Time", [0.5, 0.510417, 0.520833], "", "Time (d)", 1800),
        ("Time", [round(k / 24, 2) for k in range(25)], "", "Time (d)", 24 * 3600),
        ("Time", [1200, 1215, 1230], "", "Time (hhmm)", 1800),
        ("Time", [0, 30, 100, 130], "", "Time (hhmm)", 5400),
        ("Time", range(100, 2500, 100), "", "Time (hhmm)", 23 * 3600),
        ("Time", [1200, 1215, 1230, 1245, 1300], "2025-06-14", "Time (hhmm)", 3600),
        ("Time", [0, 1, 2], "2025-06-14", "Hour", 7200),
        ("Time", [0, 1, 2], "2025-06-14", "Time (s)", 2),
        ("Time", [1203, 1207], "2025-06-14", "Time (hhmm)", 240),
        ("Time", [93000, 94500, 100000], "", "Time (hhmmss)", 1800),
        ("HE", [1, 2, 3], "6/14/2025", "Hour", 7200),
        ("Hour", [100, 200, 300], "6/14/2025", "Time (hhmm)", 7200),
    ],
)
def test_times_with_an_open_unit_are_settled_by_the_heading_or_key_that_is_named(
    heading, times, date, settled, span_s, tmp_path
):
    with pytest.raises(InputError) as refusal:
        curve(tmp_path, timed(heading, times, date))
    assert f"'{settled}'" in str(refusal.value)
    assert curve(tmp_path, timed(settled, times, date)).time_s[-1] == pytest.approx(span_s, abs=0.1)
    if heading == "Time" and "(" in settled:
        by_key = curve(tmp_path, timed(heading, times, date), time_unit=settled.partition("(")[2][:-1])
        assert by_key.time_s[-1] == pytest.approx(span_s, abs=0.1)


@pytest.mark.parametrize("step_s", [0.01, 0.02, 0.1, 0.5, 1, 5, 10, 60, 900])
@pytest.mark.parametrize("steps", [2, 10, 20, 30, 60, 100, 600])
def test_a_time_column_in_seconds_needs_no_unit(step_s, steps, tmp_path):
    found = curve(tmp_path, timed("time", (round(k * step_s, 2) for k in range(steps + 1))))
    assert found.time_s[-1] == pytest.approx(steps * step_s)


def test_a_log_with_the_newest_row_first_is_turned_over_through_a_change_of_the_clocks(tmp_path):
    rows = [f"2025-10-26 {clock},{k}" for k, clock in enumerate(["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"])]
    found = curve(tmp_path, "\n".join(["time,P", *rows[::-1]]))
    assert (found.time_s.tolist(), found.p_kw.tolist()) == ([1800 * k for k in range(6)], list(range(6)))
    assert "newest first" in found.reading.words


def test_a_missing_row_does_not_dilute_the_next_intervals_energy(tmp_path):
    assert curve(tmp_path, "time,kWh\n0:00,2\n0:15,1\n1:00,2\n1:15,1").p_kw == pytest.approx([8, 4, 8, 4])


def test_the_start_counts_from_the_first_row_though_it_is_blank(tmp_path):
    assert curve(tmp_path, half_hourly("P", "", "", 10, 20, 30), start_s=5400).at(0, 1)[0] == 20


@pytest.mark.parametrize(
    ("day", "clocks", "hours"),
    [
        ("2025-10-26", "01:30 02:00 02:30 02:00 02:30 03:00", 2.5),
        ("2025-11-02", "00:00 01:00 01:00 02:00", 3),
        ("2025-03-30", "00:00 01:00 03:00 04:00", 3),
        ("2025-03-09", "01:30 01:45 03:00 03:15", 0.75),
        ("2025-03-30", "00:00Z 01:00Z 03:00Z 04:00Z", 4),
        ("2025-03-30", "00:00+01:00 01:00+01:00 03:00+02:00", 2),
        ("2025-03-29", "00:00 01:00 03:00 04:00", 4),
    ],
)
def test_time_runs_evenly_through_a_change_of_the_clocks_and_no_other_gap(day, clocks, hours, tmp_path):
    assert curve(tmp_path, "time,P\n" + "".join(f"{day} {c},1\n" for c in clocks.split())).time_s[-1] == 3600 * hours


@pytest.mark.parametrize(
    ("text", "profile", "message"),
    [
        (half_hourly("Use (kWh)", 5, 6, 8), {}, "may be a meter's counter or the energy of each interval"),
        (half_hourly("Today (kWh)", 1, 2, 3, 4, 5, 0, 1), {}, "may be a meter's counter"),
        (half_hourly("Meter reading (kWh)", 5, 3, 4), {}, "may be a meter's counter"),
        (half_hourly("kWh", 900, 901, 0, 903), {"kind": "counter"}, "line 4, .* the counter falls"),
        (half_hourly("kWh", 900, 901, 0, 0, 903), {"kind": "counter"}, "line 4, .* the counter falls"),
        (half_hourly("kWh", 900, 899, 903), {"kind": "counter"}, "line 3, .* the counter falls"),
        (half_hourly("P (kW)", 1, 2), {"kind": "energy"}, "is in kW, which does not fit"),
        (half_hourly("Energy", 2, 1), {}, "may be energy, and has no unit"),
        (half_hourly("Export (Wh)", -2, -1), {}, "profile.scale = -0.001, and profile.kind"),
        *(
            (half_hourly(h, 2, 1), {}, "neither active power")
            for h in ("G (W/m2)", "G W/m²", "S_kVA", "I [A]", "L (%)")
        ),
        (half_hourly("kW", 40, -9999, 41, -9999), {}, "line 3, .* -9999 is far below .* empty each cell"),
        (half_hourly("kW", 40, 41, -9999), {"scale": 1}, "line 4, .* empty the cell"),
        (half_hourly("kW", 0.1, 0.1, 0.1, -20, -30), {}, "negative, as on line 5.*profile.scale = -1"),
        (timed("Settlement Period", [1, 2, 3], "14/06/2025"), {}, "line 3, .* no time of day; .* numbered periods"),
        (timed("HE", [1, 2, 3], "14/06/2025"), {"time_column": "HE"}, "stands beside a date"),
        ("t,kWh\n0,2\n1,1", {}, "its intervals must be known"),
        ("time,kWh\n0:00,2\n0:15,1\n0:30,2\n1:30,1\n2:30,1", {}, "the intervals change from 900 s to 3600 s"),
        ("time,P\n2025-06-01 02:30,1\n2025-06-01 03:00,1\n2025-06-01 02:30,1", {}, "line 4, .* give UTC or an offset"),
        ("Date/Time,P\n 12/21  24:00:00,1\n 01/01  01:00:00,1", {}, "design days"),
        ("time,P\n01/01 23:00,1\n01/02 00:00,1", {}, "may have its day or its month first"),
        ("time,unit,P\n0:00,W,1\n1:00,kW,1", {}, "several units"),
        pytest.param("t,P\n" + "".join(f"{n},1\n" for n in range(8760)), {}, "look like a year", id="year"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_fix(text, profile, message, tmp_path):
    with pytest.raises(InputError, match=message):
        curve(tmp_path, text, **profile)


headings = st.sampled_from(["time", "Date", "Hour", "Month", "Day", "t (h)", "unit", ""])
cells = st.sampled_from(["", "0", "1", "12", "-5", "1e308", "1e-320", "x", "1:00", "1/2", "1/2 3:00", "20240101"])


@pytest.mark.filterwarnings("error")
@given(
    st.lists(headings, min_size=3, max_size=3),
    st.lists(st.lists(cells, min_size=4, max_size=4), max_size=4),
    st.sampled_from([None, "energy", "counter"]),
)
def test_any_table_gives_a_curve_or_a_message(tmp_path, header, rows, kind):
    try:
        found = curve(tmp_path, "\n".join(map(",".join, [[*header, "P"], *rows])), kind=kind)
    except InputError:
        return
    assert 0 <= found.at(0, 1)[0] <= found.reading.peak_kw


def test_inspect_shows_how_a_column_was_understood(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    (tmp_path / "p.csv").write_text(half_hourly("Use (kWh)", 10, 15, 5))
    tables = one_inverter(p_kw=40, q_kvar=0)
    tables["load"][0]["profile"] = {"file": "p.csv", "column": "Use (kWh)"}
    (tmp_path / "plant.toml").write_text(tomli_w.dumps(tables))
    inspect.command(str(tmp_path / "plant.toml"))
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "energy in kWh for each 30 min" in line)
    assert line.split()[-4:] == ["1.00", "20.00", "30.00", "30.00"]
    assert profile_facts(load_plant(tmp_path / "plant.toml")) == {
        "Profile of load": "'Use (kWh)' in p.csv: energy in kWh for each 30 min; time from 'time', by the clock"
    }
