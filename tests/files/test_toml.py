from typing import Annotated, Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field, model_validator

from akooc._files.errors import InputError
from akooc._files.toml import Section, load_toml


class Battery(Section):
    kind: Literal["battery"]
    energy_kwh: float


class Diesel(Section):
    kind: Literal["diesel"]
    inertia_s: float


class Unit(Section):
    name: str
    rating_kva: float = Field(gt=0)
    source: Annotated[Battery | Diesel, Field(discriminator="kind")] | None = None

    @model_validator(mode="after")
    def _not_spare(self):
        if self.name == "spare":
            raise ValueError("first reason\nsecond reason")
        return self


class Plan(Section):
    format: Literal[1]
    mode: Literal["shadow", "control"] = "shadow"
    options: dict[str, bool | float] = Field(default_factory=dict)
    units: tuple[Unit, ...] = Field(alias="unit", min_length=1)


CLEAN = 'format = 1\n# Größe in kVA, 25 °C\n[[unit]]\nname = "Süd"\nrating_kva = 1.5\n'
START = 'format = 1\n[[unit]]\nname = "A"\n'


def test_a_key_outside_its_table_is_told_where_it_belongs(tmp_path):
    with pytest.raises(InputError, match="rating_kva: unknown key; it belongs in the table 'unit'"):
        load(tmp_path, "rating_kva = 1\n" + CLEAN)


def load(folder, content):
    (folder / "plan.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_toml(Plan, folder / "plan.toml")


def problems(folder, content):
    with pytest.raises(InputError) as caught:
        load(folder, content)
    lines, prefix = str(caught.value).split("\n"), f"{folder / 'plan.toml'}: "
    assert all(line.startswith(prefix) for line in lines)
    return [line.removeprefix(prefix) for line in lines]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_and_line_end_gives_the_same_tables(tmp_path, encoding, line_end):
    plan = load(tmp_path, CLEAN.replace("\n", line_end).encode(encoding))
    assert plan.units == (Unit(name="Süd", rating_kva=1.5),)


def test_letter_case_counts_only_in_names(tmp_path):
    plan = load(tmp_path, 'Format = 1\nMODE = "Control"\n[[Unit]]\nName = "Süd"\nrating_kVA = 1.5\n')
    assert (plan.mode, plan.units) == ("control", (Unit(name="Süd", rating_kva=1.5),))


def test_a_letter_stored_in_parts_equals_the_whole_one(tmp_path):
    assert load(tmp_path, CLEAN.replace("ü", "u\u0308")).units[0].name == "Süd"


def test_a_legacy_code_page_is_harmless_in_comments_and_not_guessed_in_values(tmp_path):
    assert load(tmp_path, CLEAN.replace("Süd", "S 1°").encode("cp1252")).units[0].name == "S 1°"
    (problem,) = problems(tmp_path, CLEAN.encode("cp1252"))
    assert problem.startswith("unit[S?d].name: 'S?d' is in a legacy code page")


def test_all_errors_come_at_once_each_with_its_key(tmp_path):
    text = """
        format = 1
        mode = "shadw"
        options = {gain = [1]}
        unit = [
            {name = "A", ratng_kva = 5},
            {name = "B", rating_kva = -1, source = {kind = "diesel", inertia = 2}},
            {rating_kVA = 1, rating_kva = 2, source = {kind = "batery"}},
            {name = "spare", rating_kva = 1},
            {name = "E", rating_kva = "0,5", mode = "control"},
            {name = "F", rating_kva = false},
        ]
    """
    assert sorted(problems(tmp_path, text)) == [
        "mode: must be 'shadow' or 'control', not 'shadw'; did you mean 'shadow'?",
        "options.gain: must be true or false or a number, not a list",
        "unit[3].name: missing",
        "unit[3].rating_kVA: unknown key; write it once, as 'rating_kva'",
        "unit[3].source: kind must be one of 'battery', 'diesel', not 'batery'; did you mean 'battery'?",
        "unit[A].ratng_kva: unknown key; did you mean 'rating_kva'?",
        "unit[B].rating_kva: must be above 0, not -1",
        "unit[B].source.inertia: unknown key; did you mean 'inertia_s'?",
        "unit[E].mode: unknown key; it belongs at the top of the file, above the first [table]",
        "unit[E].rating_kva: must be a number, not '0,5'; write it with a decimal point and without quotes",
        "unit[F].rating_kva: must be a number, not true or false",
        "unit[spare]: first reason",
        "unit[spare]: second reason",
    ]


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (CLEAN.replace("format = 1", ""), "format: missing; start the file with the line: format = 1"),
        ("format = 2\nnew = 1", "format: this file has format 2, and this version of akooc reads up to 1"),
        (START + "rating_kva = true", "unit[A].rating_kva: must be a number, not true or false"),
        ("format = true\n" + CLEAN[11:], "format: must be 1, not true or false"),
        (START + "rating_kva = nan", "unit[A].rating_kva: must be a finite number"),
        ("format = 1\n[unit]\nname = 'A'", "unit: must be a list, not a table; head each entry with [[double"),
        (START + "rating_kva = 1,5", "line 4: rating_kva = 1,5: write numbers with a decimal point"),
        (START + "rating_kva = 15 kVA", "line 4: rating_kva = 15 kVA: leave the unit out"),
        (START + 'name = "B"', 'line 4: name = "B": this key or table is given twice'),
        ("mode = “shadow”", "line 1: mode = “shadow”: use straight quotes"),
        ('path = "C:\\Users"', 'line 1: path = "C:\\Users": a backslash starts an escape'),
        ('name = "表示"'.encode("cp932"), 'line 1: name = "?\\??": this is in a legacy code page'),
        ("a = [1,\n2", "line 2: 2: unclosed array"),
        ("# nothing\n", "the file is empty"),
        (b"PK\x03\x04...", "this is a workbook"),
        (CLEAN.encode("utf-16")[:-1], "not a text file, or its text is cut off"),
        pytest.param("a = " + "[" * 5000, "tables and lists are nested deeper than the limit of 32", id="lists"),
        pytest.param("a" + ".a" * 40 + " = 1", "tables and lists are nested deeper", id="key"),
        pytest.param("a" + ".a" * 500_000 + " = 1", "tables and lists are nested deeper", id="endless key"),
        pytest.param("a = " + "9" * 5000, "a number has too many digits", id="digits"),
        pytest.param("#" * (8 << 20) + "\n", "larger than the limit of 8 MB", id="size"),
    ],
)
def test_a_slip_is_named_with_its_fix(tmp_path, content, problem):
    (found,) = problems(tmp_path, content)
    assert found.startswith(problem)


def test_several_syntax_slips_come_at_once(tmp_path):
    assert [p.split(":")[0] for p in problems(tmp_path, "a = 0,5\nb = 1\nc = True\nd = text")] == [
        "line 1",
        "line 3",
        "line 4",
    ]


def test_a_flood_of_errors_is_cut_short(tmp_path):
    found = problems(tmp_path, CLEAN + "".join(f"key{number} = 1\n" for number in range(3000)))
    assert (len(found), found[-1]) == (51, "and 2950 more problems")


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    for path, cause in ((tmp_path / "absent.toml", "no such file"), (tmp_path, "this is a folder")):
        with pytest.raises(InputError, match=cause):
            load_toml(Plan, path)


@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.binary(max_size=6) | st.text(max_size=6).map(str.encode))
def test_any_damage_gives_a_plan_or_a_printable_message(tmp_path, start, length, patch):
    raw = CLEAN.encode()
    try:
        assert load(tmp_path, raw[:start] + patch + raw[start + length :]).units
    except InputError as error:
        assert str(error).replace("\n", "").isprintable()
