import hashlib
import re
from dataclasses import replace

import numpy as np
import pytest

from edge.site.events import EventName
from hil.plant.generate import generate, load_step, write_scenario
from hil.plant.protocol import Trace
from hil.report.causes import cause_of
from hil.report.criteria import margin
from hil.report.run import report_html
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary
from hil.verdict.outcome import Change, Check
from tests.browser import DESKTOP, PHONE, fits, open_page, screenshot

MARKUP = '<img src=x onerror="alert(1)"> & {{ 7 * 7 }}'


@pytest.fixture(scope="module")
def failed():
    """No controller settles in 10 ms."""
    scenario = load_scenario("four-bus-load-step")
    dropout = {"kind": "pmu-dropout", "target": "DER2", "start_s": 1.5, "duration_s": 1.0}
    changes = {"duration_s": 4, "description": MARKUP, "limits.settling_s": 0.01}
    scenario = vary(scenario, {**changes, "fault": [*scenario.tables["fault"], dropout]})
    return scenario, run_scenario(scenario, seed=7, droop_alone=True)


def test_a_run_that_does_harm_is_not_also_said_to_beat_droop_alone(failed):
    scenario, outcome = failed
    harm = Check("no harm: under-frequency", False, 2.9, None, 0.05, "Hz", "DER3 reaches 56.67 Hz")
    assert "beats droop alone" in report_html(scenario, outcome)
    text = report_html(scenario, replace(outcome, checks=(harm,)))
    assert "beats" not in text and "Under-frequency: DER3 reaches 56.67 Hz." in text


def test_the_nearest_limit_of_a_pass_may_be_the_edge_of_a_band(failed):
    scenario, outcome = failed
    checks = (Check("loading_pu", True, 0.8, None, 1, "pu"), Check("load_voltage_pu", True, 0.955, 0.95, 1.05, "pu"))
    text = report_html(scenario, replace(outcome, verdict="pass", checks=checks)).replace("\xa0", " ")
    assert "Load voltage: 0.955 pu, where 0.95 to 1.05 pu is allowed." in text


def test_only_a_law_with_a_spectral_radius_gets_its_chart(failed):
    scenario, outcome = failed
    text = report_html(scenario, outcome)
    assert "Error in predicting" in text and "Stability of" not in text
    model = replace(outcome.model, spectral_radius=np.full_like(outcome.model.time_s, 0.9))
    assert "Stability of" in report_html(scenario, replace(outcome, model=model))


def test_the_report_in_a_browser(failed, tmp_path):
    scenario, outcome = failed
    (tmp_path / "report.html").write_text(report_html(scenario, outcome), "utf-8")
    with open_page(tmp_path / "report.html") as page:
        text = page.inner_text("main").replace("\xa0", " ")
        assert text.split("\n")[2].startswith("Fail") and "Settling time" in page.inner_text(".banner")
        assert "Judged against" in text and "complian" not in text.lower() and "This is a simulation" in text
        assert MARKUP in text
        assert "not restored well enough" in page.inner_text(".finding") and "To change" in page.inner_text(".finding")
        assert page.locator(".finding").bounding_box()["y"] < page.locator("figure").first.bounding_box()["y"]
        assert page.locator("figure").first.bounding_box()["y"] < page.locator("table").first.bounding_box()["y"]
        assert "met with a value of zero" in text and "Controller errors" not in text
        assert "--seed 7" in text and "pmu-missing raised" in text and "mode degraded" in text

        settling_s = outcome.metrics["settling_s"]
        cells = [cell.replace("\xa0", " ") for cell in page.locator("tbody tr").first.locator("td").all_inner_texts()]
        assert cells == ["Fail", "Settling time", f"{settling_s:g} s", "≤ 0.01 s", f"{0.01 - settling_s:.3g} s"]

        # The step is at 0.9 s of 4, and droop alone ends 0.487 Hz low: the drawing must agree with its own axes.
        alone = page.locator("figure", has_text="Frequency (Hz), on droop alone")
        frame = alone.locator(".frame").bounding_box()
        ticks = {t.text_content(): float(t.get_attribute("y")[:-1]) for t in alone.locator("text[x='-5']").all()}
        end = alone.locator("path.line").first.evaluate(
            "p => p.getPointAtLength(p.getTotalLength()).matrixTransform(p.getScreenCTM()).y"
        )
        percent = 100 * (end - frame["y"]) / frame["height"]
        hz = 60 - 0.4 * (percent - ticks["60.0"]) / (ticks["59.6"] - ticks["60.0"])
        assert hz == pytest.approx(59.513, abs=0.02)
        assert min(map(float, ticks)) > 59  # scaled to the data, and not to the trip line at 58.8 Hz
        assert (alone.locator("rect.step").first.bounding_box()["x"] - frame["x"]) / frame["width"] == pytest.approx(
            0.9 / 4, abs=0.01
        )

        for link in page.locator("a[download]").all():
            with page.expect_download() as download:
                link.click()
            download.value.save_as(saved := tmp_path / download.value.suggested_filename)
            assert hashlib.sha256(saved.read_bytes()).hexdigest()[:16] in text

        for name, viewport in (("desktop", DESKTOP), ("phone", PHONE)):
            assert fits(page, viewport)
            assert page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
            assert min(page.eval_on_selector_all("text", "all => all.map(t => t.getBBox().height)")) >= 10
            screenshot(page, f"report-{name}")
        assert 3 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 7

    again = run_scenario(load_scenario(tmp_path / "four-bus-load-step.toml"), seed=7)
    assert again.metrics == outcome.metrics


@pytest.mark.parametrize(
    ("value", "low", "high", "expected"),
    [(3, None, 5, 2), (3, 4, None, -1), (0.96, 0.95, 1.05, 0.01), (1.07, 0.95, 1.05, -0.02), (None, 0, 1, None)],
)
def test_the_margin_is_the_distance_to_the_nearer_limit(value, low, high, expected):
    assert margin(Check("x", True, value, low, high, "")) == pytest.approx(expected)


def test_a_long_run_of_32_ders_with_many_faults_gives_a_small_report(failed, tmp_path):
    tables = generate(1, 32)
    faults = [{"kind": "pmu-dropout", "start_s": 0.5 * n, "duration_s": 0.1} for n in range(400)]
    scenario = vary(load_scenario(write_scenario(tables, load_step(1, tables), tmp_path, 200)), {"fault": faults})
    noise = np.random.default_rng(0).normal(0, 0.01, (20_001, 32))
    trace = Trace(np.arange(20_001) / 100, 60 + noise, 1 + noise, 50 + noise, noise, noise < 0.03)
    changes = tuple(Change(n / 10, "mode", ("control", "degraded")[n % 2]) for n in range(2000))
    outcome = replace(failed[1], trace=trace, ders=tuple(d.name for d in scenario.spec.ders), changes=changes)
    html = report_html(scenario, replace(outcome, droop_alone=outcome))
    assert "mean of 32 inverters" in html and "first 100 of 2,000" in html
    assert len(re.sub(r'href="data:[^"]*"', "", html)) < 200_000


def test_a_run_with_no_verdict_says_why_and_shows_no_pass(failed):
    scenario, outcome = failed
    empty = Trace(*(getattr(outcome.trace, field)[:0] for field in Trace.__slots__[:6]))
    html = report_html(scenario, replace(outcome, verdict="error", error="the bench fell behind", trace=empty))
    assert "No verdict" in html and "the bench fell behind" in html and ">Pass<" not in html


def test_a_plant_that_collapses_on_droop_alone_too_is_not_blamed_on_the_controller(failed):
    def ending_at(outcome, pu):
        return replace(outcome, metrics=outcome.metrics | {"steady_voltage_min_pu": pu})

    outcome = ending_at(failed[1], 0.6)
    assert cause_of(outcome).kind == "unrestored"
    assert cause_of(replace(outcome, droop_alone=ending_at(outcome.droop_alone, 0.62))).kind == "collapse"


def test_a_missed_nadir_is_not_called_a_failure_to_restore(failed):
    nadir = Check("frequency_min_hz", False, 59.6, 59.8, None, "Hz")
    assert cause_of(replace(failed[1], checks=(nadir,))).title == "Frequency or voltage goes outside its limits"
    assert cause_of(replace(failed[1], checks=(nadir, *failed[1].failures))).kind == "unrestored"


def test_a_plot_marks_and_names_what_the_controller_did_on_purpose(failed):
    scenario, outcome = failed
    assert 'class="move"' not in report_html(scenario, outcome)
    trial = (Change(2.0, "raised", EventName.TRIAL), Change(3.0, "cleared", EventName.TRIAL))
    html = report_html(scenario, replace(outcome, changes=trial))
    assert '<rect class="move" height="100%" x="50.0%" width="25.0%"' in html
    assert "test: the controller moves the frequency" in html
    probing = replace(
        outcome, changes=(Change(0.7, "mode", "control"),), site={"control": {"options": {"probe": True}}}
    )
    assert '<rect class="move" height="100%" x="50.0%" width="50.0%"' in report_html(scenario, probing)
