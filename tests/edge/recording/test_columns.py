import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.recording.columns import pack, unpack
from edge.recording.layout import to_line

SCALARS = [st.floats(), st.floats(width=32), st.integers(), st.booleans(), st.none(), st.text(max_size=3)]
ANYTHING = st.recursive(st.one_of(SCALARS), lambda inner: st.lists(inner, max_size=3), max_leaves=5)


def through_a_line(rows):
    return json.dumps(list(unpack(json.loads(to_line(pack(rows, lambda: None))))))


@settings(max_examples=40)
@given(st.lists(st.tuples(*SCALARS, st.tuples(st.floats(), st.integers()), ANYTHING), min_size=1, max_size=4))
def test_rows_come_back_bit_for_bit(rows):
    assert through_a_line(rows) == json.dumps(rows)


@pytest.mark.parametrize(
    "rows", [[0.0, -0.0], [1, True, 1.0], [math.nan, -math.inf, 5e-324], [(), ()], [(1,), (1, 2)], [None, (0.5,)]]
)
def test_values_that_only_look_alike_stay_apart(rows):
    assert through_a_line(rows) == json.dumps(rows)


@pytest.mark.parametrize(
    ("rows", "column"),
    [
        (10**9, {"same": 0}),
        (2, {"values": [1]}),
        (2, {"counts": [1, "x"]}),
        (2, {"floats": [10**9, 1, 1]}),
        (2, {"floats": [0, 1.5, 1]}),
        (2, {"parts": [{"same": 0}, None]}),
    ],
)
def test_a_line_of_another_form_is_refused(rows, column):
    with pytest.raises(ValueError, match="not a"):
        list(unpack({"rows": rows, "columns": column}))
