"""The `akooc` package, as its manual shows it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import akooc

MANUAL = (Path(__file__).parents[1] / "docs" / "how-it-works.md").read_text("utf-8")
FLEET = {"rating": [45, 34], "frequency_droop": 0.3, "voltage_droop": 0.003}
SEEN = {"angle_step": 0, "voltage": 1, "p": [20, 15], "q": 0, "p_set": [20, 15], "q_set": 0}


def test_the_manuals_ten_lines_restore_the_load_and_need_no_bench():
    (example,) = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    assert len(example.splitlines()) <= 10
    report = "import sys; print(*new.p, *new.q, int('hil' in sys.modules or 'numba' in sys.modules))"
    printed = subprocess.run([sys.executable, "-c", example + report], capture_output=True, text=True, check=True)
    assert [float(word) for word in printed.stdout.split()] == pytest.approx([22.5, 17, 9, 6, 0], abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rating": []}, "rating: give one value for each DER"),
        ({"rating": [45, 0]}, "rating: the values must be finite and positive, and one is 0"),
        ({"rating": [[45, 34], [1]]}, "rating: the values must be real numbers"),
        ({"frequency_droop": [1, 2, 3]}, r"frequency_droop: expected one number or 2 in a row"),
        ({"voltage_droop": "5 %"}, "voltage_droop: the values must be real numbers"),
        ({"period_s": 0}, "period_s"),
        ({"voltage_tau_s": np.inf}, "voltage_tau_s"),
    ],
)
def test_a_bad_fleet_is_refused_by_name(change, message):
    with pytest.raises(akooc.InputError, match=message):
        akooc.make_fleet(**FLEET | change)


@pytest.mark.parametrize(
    "change",
    [{"voltage": [1, np.nan]}, {"voltage": 1j}, {"p": None}, {"measured": 2}, {"island": 0.5}, {"elapsed_s": 0}],
)
def test_a_bad_observation_is_refused_by_name(change):
    with pytest.raises(akooc.InputError, match=f"^{next(iter(change))}: "):
        akooc.make_observation(akooc.make_fleet(**FLEET), **SEEN | change)


def test_an_observation_does_not_change_with_the_callers_buffer():
    buffer = np.array([20.0, 15.0])
    seen = akooc.make_observation(akooc.make_fleet(**FLEET), **SEEN | {"p": buffer})
    buffer[:] = 0
    assert seen.p.tolist() == [20, 15]
