import json
import math
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.recording.columns import Decoder, pack


class Mixed(NamedTuple):
    double: float
    single: float
    count: int
    flag: bool | None
    text: str | None
    phasor_parts: tuple[float, ...]
    anything: bool | int | float | str | None


SCALARS = [st.floats(), st.floats(width=32), st.integers(), st.none() | st.booleans(), st.none() | st.text(max_size=3)]
ROWS = st.builds(Mixed, *SCALARS, st.lists(st.floats(), max_size=2).map(tuple), st.one_of(SCALARS))


def through_a_line(kind, rows):
    return repr(list(Decoder(kind).unpack(pack(rows, lambda: None))))


@settings(max_examples=40)
@given(st.lists(ROWS, min_size=1, max_size=4))
def test_rows_come_back_bit_for_bit(rows):
    assert through_a_line(Mixed, rows) == repr(rows)


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        (float, [0.0, -0.0]),
        (int | bool | float, [1, True, 1.0]),
        (float, [math.nan, -math.inf, 5e-324]),
        (tuple[int, ...], [(), ()]),
        (tuple[int, ...], [(1,), (1, 2)]),
        (tuple[float, ...] | None, [None, (0.5,)]),
    ],
)
def test_values_that_only_look_alike_stay_apart(kind, rows):
    assert through_a_line(kind, rows) == repr(rows)


@pytest.mark.parametrize(
    ("rows", "column"),
    [
        (10**9, {"same": 0}),
        (2, {"values": [1]}),
        (2, {"counts": [1, "x"]}),
        (2, {"floats": [10**9, 1, 1]}),
        (2, {"floats": [0, 1.5, 1]}),
        (2, {"parts": [{"same": 0}, None]}),
        (2, {"same": "1.5"}),
        (2, {"same": None}),
        (2, {"same": [1.5]}),
    ],
)
def test_a_line_of_another_form_or_type_is_refused(rows, column):
    with pytest.raises((ValueError, TypeError)):
        list(Decoder(float).unpack(json.dumps({"rows": rows, "columns": column})))
