"""Site files and profiles that do not fit the devices, in closed loop."""

import numpy as np
import pytest

from akooc import bench
from akooc._files.builtin import builtin_files


def run_with(**der1):
    return bench.run(bench.scenario("four-bus-load-step", site={"der": {"DER1": der1}}))


def raised(outcome, name):
    return {change.der: change.detail for change in outcome.changes if change.kind == "raised" and change.name == name}


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"rating_kva": 45_000, "droop": {"frequency_pct": 4, "voltage_pct": 11.5}}, "45 kVA, and rating_kva is 45000"),
        ({"voltage_v": 400}, "480 V, and voltage_v is 400"),
    ],
)
def test_an_inverter_whose_nameplate_contradicts_the_site_is_sent_nothing(wrong, words):
    outcome = run_with(**wrong)
    assert words in raised(outcome, "inverter-offline")["DER1"]
    assert np.ptp(outcome.p_set_kw[:, 0]) == np.ptp(outcome.q_set_kvar[:, 0]) == 0
    assert 59.2 < outcome.metrics["frequency_min_hz"] < outcome.metrics["frequency_max_hz"] < 60.6


def test_a_wrong_sign_of_the_q_setpoint_is_reported(tmp_path):
    text = builtin_files("profiles")["akooc"].read_text()
    wrong = "\n".join(
        line.replace(" }", ", invert = true }") if "address = 102" in line else line for line in text.split("\n")
    )
    (path := tmp_path / "wrong.toml").write_text(wrong)
    assert list(raised(run_with(inverter={"profile": str(path)}), "inverter-not-acting")) == ["DER1"]


def test_a_long_period_does_not_make_healthy_pmus_disagree():
    scenario = bench.scenario("four-bus-steady", duration_s=20, site={"control": {"period_s": 0.6}})
    assert [change for change in bench.run(scenario).changes if change.kind == "raised"] == []
