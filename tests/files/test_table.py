import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.cells import inert
from akooc._files.errors import InputError
from akooc._files.table import read_table
from akooc._files.times import read_times

CLEAN = "time_s,p_kw\n0,1234.5\n0.5,-7.25\n"


def table(folder, content):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / "t.csv")


def seconds(found, column=0, relative=True):
    times = read_times(found.only(column), relative=relative)
    return [float(times.first_s) + since_s for since_s in times.since_s]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        '"time_s"\t"p_kw"\n"0"\t"1234.5"\n"0.5"\t"-7.25"\n',
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r") + "\x1a",
        "time_s;p_kw\n0;1.234,5\n0,5;-7,25\n",
        "sep=|\ntime_s|p_kw\n0|1 234,5\n0,5|−7,25\n",
        '"time_s","p_kw"\n"0","1,234.5"\n"0.5","-7.25"\n',
        'time_s,p_kw\n0,"1234,5"\n"0,5","-7,25"\n',
        " Time (s) , P [kW] ,,\n0 , 1.2345E+03,,\n\n,,,\n.5, -7.25,,\n,,,\n",
        "Last Süd, Größe;\nExported;21.03.2024\n\ntime_s;p_kw\n0;1234,5\n0,5;-7,25".encode("cp1252"),
        "# from the logger\ntime,p\n[s],[kW]\n0,1234.5\n# restarted\ntime,p\n[s],[kW]\n0.5,-7.25",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    found = table(tmp_path, content)
    assert seconds(found, found.find("time_s")) == [0, 0.5]
    assert found.numbers(found.find("p_kw")).tolist() == [1234.5, -7.25]


@pytest.mark.parametrize(
    ("cell", "other", "value"), [("1.234", "0,5", 1234), ("1.234", "0.5", 1.234), ("1,234", "0,5", 1.234)]
)
def test_another_cell_settles_what_a_mark_before_three_digits_means(tmp_path, cell, other, value):
    assert table(tmp_path, f"a;b\n{cell};{other}").numbers(0) == [value]


def test_a_last_column_needs_no_name(tmp_path):
    assert table(tmp_path, "p,\n1,5\n2,6").numbers(1).tolist() == [5, 6]


@pytest.mark.parametrize(
    "rows", ["0,1\n1,2,ok", "0,1,\n1,2,100", "0,1,100\n1,2", "0,1,100\n1,2,100,", "0,1,001\n1,2,001", "0,1.0\n1,2,5"]
)
def test_a_last_column_may_be_filled_in_some_rows_only(tmp_path, rows):
    assert table(tmp_path, f"t,p,note\n{rows}").numbers(1).tolist() == [1, 2]


def test_a_zone_may_change_with_the_clocks(tmp_path):
    rows = [f"2025-11-02 {clock},1" for clock in ("01:00-04:00", "01:00-05:00", "02:00-05:00")]
    first, *others = seconds(table(tmp_path, "\n".join(["t,p", *rows])))
    assert others == [first + 3600, first + 7200]


def test_blank_cells_are_nan(tmp_path):
    assert list(map(math.isnan, table(tmp_path, "a,b\n1,2\n2\n3,#N/A\n4,NaN").numbers(1))) == [False, True, True, True]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-21 14:05:00.25",
        "2024-03-21T14:05:00.250Z",
        "2024-03-21T09:05:00.25-05:00",
        "2024/03/21 14:05:00.25 UTC",
        "21.03.2024 14:05:00,25",
        "21/03/24 14:05:00.25",
        "3/21/2024 2:05:00.25 PM",
        "21-Mar-2024 14:05:00.25",
        "20240321T140500.25Z",
        "2024-03-21 15:05:00.25 GMT+0100",
        "Thursday, March 21, 2024 14:05:00.25",
    ],
)
def test_dates_are_read_in_their_usual_spellings(tmp_path, cell):
    assert seconds(table(tmp_path, f"time;p\n{cell};1"), relative=False) == [1711029900.25]


def test_clock_times_run_on_past_midnight(tmp_path):
    assert seconds(table(tmp_path, "time,p\n23:45,1\n00:00,1\n0:15:30,1")) == [85500, 86400, 87330]


def test_an_unclear_date_passes_only_where_it_makes_no_difference(tmp_path):
    found = table(tmp_path, "time,p\n01/02/2024 10:00,1\n01/02/2024 10:15,1")
    assert seconds(found)[1] - seconds(found)[0] == 900
    with pytest.raises(InputError, match="line 2, column 'time': '01/02/2024 10:00' may have its day or its month"):
        seconds(found, relative=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;p\n1;1.234", "line 2, column 'p': '1.234' may have a decimal mark or a thousands separator"),
        *((f"t{s}p\n0{s}950\n1{s}1.040", "line 3, column 'p': '1.040' may have a decimal mark") for s in "\t|"),
        ("t,site,p\n0,Barn,#DIV/0!\n1,Barn,2\n2,Barn,3", "line 2, column 'p': '#DIV/0!' is not a number"),
        ("40\n41\n42", r"names is missing; add one .* time \(h\),P \(kW\). Each row needs its time too"),
        ("t,p\n0,1\n1,2,5", "line 3 has 3 cells, but the header on line 1 has 2; .* need a decimal point"),
        ("t,p\n0,1\n\n1,1_0", "line 4, column 'p': '1_0' is not a number"),
        *(
            (f"t,p,note\n0,950{end}\n1,{number}{end}\n2,990{end}", f"line 3: '{number}' may be one number or two")
            for number in ("1,040", "1,100", "-1,100.5", "4,5")
            for end in ("", ",")
        ),
        ("t,p,q,note\n0,950,3.5\n1,1,100,3.5", "line 3: '1,100' may be one number"),
        ("t,p,note\n0,1,100\n1,1,040", "line 3: '1,040' may be one number"),
        *(
            (f"t,p\n{day}12:00{dash}12:14,1\n{day}12:15{dash}12:29,1", "line 2, .* is a range of times")
            for day, dash in (("2025-06-14 ", "-"), ("", "-"), ("", " - "))
        ),
        ("t,p\n0,1e999", "is too large"),
        ("t,p\n0,1\n,2", "line 3, column 't': the time is missing"),
        ("t,p\n01/02/2024,1\n02/02/2024,1", "may have its day or its month first"),
        ("t,p\n2024-02-28,1\n2024-02-30,1", "line 3, column 't': '2024-02-30' is not a date"),
        ("t,p\n24/03/21,1\n24/03/22,1", "line 3, column 't': '24/03/22' may have its year first"),
        ("t,p,P\n0,1,2", "2 columns are headed 'p'"),
        ("0,1\n1,2", "the row with the columns' names is missing"),
        ("t,p\n", "there are no rows below the header"),
        ('t,p\n0,"1\n' + "1,1\n" * 20, "line 2: a cell does not end"),
        pytest.param("t," * 2001 + "p\n", "limit of 2000 columns", id="columns"),
    ],
)
def test_what_is_unclear_or_wrong_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        found = table(tmp_path, content)
        seconds(found), found.numbers(found.find("p"))


@given(st.lists(st.floats(-1e9, 1e9), min_size=1), st.sampled_from(";\t|"))
def test_decimal_commas_give_back_the_same_numbers(tmp_path, values, separator):
    rows = [f"0,5{separator}{value!r}".replace(".", ",") for value in values]
    assert table(tmp_path, "\n".join([f"time{separator}power", *rows])).numbers(1).tolist() == values


@given(st.text('0123456789.,;:/-"\n\r\t e#tp²٣', max_size=60))
def test_any_text_gives_values_or_a_message(tmp_path, text):
    try:
        found = table(tmp_path, "t,p\n" + text)
        assert len(seconds(found)) == len(found.numbers(len(found.header) - 1)) == len(found.cells)
    except InputError as error:
        assert str(error).startswith(str(tmp_path))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\tx", " =1"])
def test_text_that_looks_like_a_formula_is_kept_inert(text):
    assert (inert(text), inert("DER" + text)) == ("'" + text, "DER" + text)


def test_a_long_table_keeps_every_row_and_its_line(tmp_path):
    found = table(tmp_path, "t,p\n" + "".join(f"{n},{n / 4}\n" for n in range(20_000)))
    assert (found.numbers(1).tolist(), list(found.lines)) == ([n / 4 for n in range(20_000)], list(range(2, 20_002)))
