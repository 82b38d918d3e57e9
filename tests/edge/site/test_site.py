import math
from pathlib import Path

import pytest

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from edge.site.file import load_site, site_from
from tests.edge.sites import der_table, make_site, site_tables


def refusal(ders="AB", **keys):
    with pytest.raises(InputError) as caught:
        site_from(site_tables(ders, **keys), Path("site.toml"))
    return str(caught.value)


def test_the_example_site_is_in_shadow_mode():
    assert load_site(locate("sites", "example")).control.mode == "shadow"


def test_both_ways_of_stating_a_droop_agree():
    fleet = make_site(["A", der_table("B", droop={"hz_per_kw": 0.02, "v_per_kvar": 0.4})]).fleet()
    assert fleet.frequency_droop == pytest.approx([2 * math.tau] * 2)  # 4 % of 50 Hz
    assert fleet.voltage_droop == pytest.approx([0.1] * 2)


def test_a_droop_in_the_wrong_unit_is_refused_until_it_is_confirmed():
    droop = {"hz_per_kw": 0.34, "voltage_pct": 5}
    assert "17 % at rated power" in refusal([der_table("A", rating_kva=30, droop=droop)], nominal_hz=60)
    assert make_site([der_table("A", rating_kva=30, droop=droop | {"unusual": True})])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"droop": {"frequency_pct": 0.04, "voltage_pct": 5}}, "0.04 % at rated power"),
        ({"voltage_v": 0.4}, "voltage_v"),
        ({"p_max_kw": 100_000}, "p_max_kw"),
        ({"p_min_kw": 10}, "fallback_p_kw"),
        ({"neighbours": ["Z"]}, "'Z'"),
        ({"inverter": {"url": "tcp://127.0.0.1:1", "profile": "akoc"}}, "did you mean 'akooc'"),
        ({"inverter": {"url": "tcp://127.0.0.1:5020", "unit": ord("B")}}, "same inverter"),
        ({"measurement": {"pmu": "B", "voltage": ["V"], "current": ["I"]}}, "same current"),
    ],
)
def test_a_mistake_names_the_file_and_its_cause(keys, words):
    message = refusal([der_table("A", **keys), "B"])
    assert "site.toml" in message
    assert words in message


def test_all_errors_come_at_once_with_the_nearest_key():
    wrong_droop = der_table("B", droop={"frequency_pct": 40, "voltage_pct": 5})
    message = refusal([der_table("A", p_max_kv=5), wrong_droop], control={"period_s": 60, "law": "akoc"})
    for words in ("p_max_kw", "40 %", "period_s", "did you mean 'akooc'"):
        assert words in message
