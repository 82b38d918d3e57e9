"""Bands, metrics, plant.csv and plots beyond the DERs' terminals."""

import csv

import pytest

import akooc
from akooc import bench

SAG = {"kind": "load-step", "target": "ice plant", "start_s": 1, "duration_s": 1, "p_kw": 250, "q_kvar": 250}


def farm(*bands):
    limits = {"band": list(bands), "final_load_voltage_min_pu": {"min": 0.93}}
    return bench.scenario(plant="fish-farm", duration_s=3, fault=[SAG], limits=limits)


def test_a_passing_sag_at_a_far_load_fails_a_band_and_shows_in_the_files(tmp_path):
    scenario = farm(
        {"quantity": "load_voltage_pu", "min": 0.93},
        {"quantity": "voltage_pu", "at": "houses", "min": 0.85},
        {"quantity": "p_kw", "at": "genset", "min": 150},
        {"quantity": "closed", "max": 0},
    )
    outcome = bench.run(scenario, controller="none")
    (failure,) = outcome.failures
    assert failure.detail.startswith("ice plant at 1.") and failure.value == outcome.metrics["load_voltage_min_pu"]
    bench.save(scenario, outcome, tmp_path)
    rows = list(csv.DictReader((tmp_path / "plant.csv").read_text().splitlines()))
    sources = [f"{name}.{quantity}" for name in ("genset", "mainland") for quantity in ("p_kw", "q_kvar")]
    loads = [f"{name}.voltage_pu" for name in ("pumps", "ice plant", "houses")]
    assert list(rows[0]) == ["time_s", *sources, "mainland.closed", *loads] and len(rows) == 301
    assert float(rows[0]["genset.p_kw"]) == pytest.approx(280, abs=5)
    assert "Voltage at the loads" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ({"quantity": "voltage_pu", "at": "pump"}, "did you mean 'pumps'"),
        ({"quantity": "p_kw", "at": "pier bank"}, "for a DER, write der"),
        ({"quantity": "load_voltage_pu", "der": "pier bank"}, "der names a DER"),
    ],
)
def test_a_band_at_the_wrong_place_is_refused(band, message):
    with pytest.raises(akooc.InputError, match=message):
        farm({**band, "min": 0})


def test_the_demo_keeps_every_load_within_5_per_cent_and_droop_alone_fails_for_that():
    outcome = bench.run("demo", droop_alone=True)
    assert outcome.verdict == "pass"
    assert 0.95 <= outcome.metrics["load_voltage_min_pu"] <= outcome.metrics["load_voltage_max_pu"] <= 1.05
    assert "load_voltage_pu" in [check.name for check in outcome.droop_alone.failures]
