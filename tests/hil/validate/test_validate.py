import hashlib
import json
import re
from pathlib import Path
from xml.etree import ElementTree

from akooc._files.builtin import builtin_files
from hil.campaign.cases import Case
from hil.tuning.search import Found
from hil.validate.derive import LOAD_STEP, derive
from hil.validate.margins import MARGINS, find_margin
from tests.browser import DESKTOP, PHONE, fits, open_page, screenshot
from tests.cli import akooc_hil


def validate(*arguments):
    code, output = akooc_hil("validate", "plant.toml", "--workers", 1, "--out", "out", *arguments)
    return code, output, json.loads(Path("out/result.json").read_text()) if code != 2 else None


def test_a_sound_site_passes_resumes_and_leaves_tests_that_run_by_themselves(files):
    files()
    arguments = ("--site", "site.toml", "--only", "load-step", "--only", "controller-kill", "--seed", 4)
    code, output, result = validate(*arguments)
    left = result["not_run"]
    assert (code, result["verdict"]) == (0, "pass") and "Only a whole validation says" in output
    assert [run["name"] for run in result["runs"]] == ["site-file", "load-step", "controller-kill"]
    assert result["runs"][1]["droop_alone"]["metrics"]["steady_mean_frequency_error_hz"] > 0.15
    assert {"name": "grid", "reason": "the plant has no [[grid]]"}.items() <= result["not_applicable"][-1].items()
    assert "link-loss" in [each["name"] for each in left] and "partial: 3 of the 3 tests that ran passed" in output
    assert len(ElementTree.parse("out/junit.xml").findall(".//testcase")) == 3 + len(left + result["not_applicable"])
    assert "Reused 2 results" in validate(*arguments)[1] and "(250 kVA in all)" in output
    assert all(run["seed"] == 4 and "--seed 4" in run["repeat"] for run in result["runs"][1:])
    page = Path("out/report.html").read_text()
    assert "noise 4" in page and "3. The controller is stopped without warning" in page and page.count("<figure>") == 6
    assert "Nothing." not in page and "<strong>Partial pass" in page and "banner pass" not in page
    assert "link-loss: PMU frames from A are lost" in page.partition("Not tested</h2>")[2]
    assert re.search(f"Sign-off.*Partial pass.*leaves out {len(left)} of", page, re.DOTALL)
    for name in ("plant.toml", "site.toml", "out/scenarios/validate-load-step.toml"):
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest()[:16] in page

    step = Case(str(Path("out/scenarios/validate-load-step.toml").resolve()))
    stressed = {name: stress.applied(step, 2.0).scenario() for name, stress in MARGINS.items()}
    assert stressed["delay"].inverters.of("B").delay_s == 2.02 and stressed["lag"].inverters.of("A").lags_s == (2,)
    assert [stressed[n].site["der"]["B"]["droop"]["hz_per_kw"] for n in ("droop-high", "droop-low")] == [0.02, 0.005]
    assert stressed["step"].faults[-1].p_kw == 2 and stressed["delay"].inverters.of("B").profile == "sunspec"

    # B has 40 % of the kW. It reaches 98 kVA at a step of 158 kW with 40 % of the kvar, and at 128 kW with all.
    margin = find_margin("step", step).result
    assert margin["passes_at"] < 158 and 128 < margin["fails_at"] < 1.15 * margin["passes_at"]
    assert margin["cause"]["kind"] in ("weak", "overload", "collapse")  # once it gives way, the load's voltage sags


def test_the_verdict_comes_before_the_comparison_and_outlasts_a_stop_in_it(files, monkeypatch):
    def stop(*_):
        early.append(json.loads(Path("out/result.json").read_text())["verdict"])
        raise KeyboardInterrupt

    files()
    early = []
    monkeypatch.setattr("hil.validate.plan.derive", lambda *given: [t for t in derive(*given) if t.name == LOAD_STEP])
    monkeypatch.setattr("hil.validate.margins.MARGINS", {})
    monkeypatch.setattr("hil.validate.rivals.RIVALS", {"pi": "a tuned PI"})
    monkeypatch.setattr("hil.validate.rivals.tune", lambda search: Found(search, {"frequency_ki": 2.0}, 0.0, 0.0))
    with monkeypatch.context() as patch:
        patch.setattr("hil.validate.rivals.tune", stop)
        code, output, result = validate()
    assert (early, code, result["verdict"], result["unfinished"]) == (["pass"], 0, "pass", "interrupted")
    assert output.index("PASS: Go to the field") < output.index("Ctrl-C keeps this verdict")
    code, output, result = validate()
    own, alone, rival = result["comparison"]
    assert (code, result["unfinished"], own["law"], alone["law"], rival["law"]) == (0, None, "own", "none", "pi")
    assert "frequency_ki=2.0" in rival["repeat"] and "--controller none" in alone["repeat"]
    assert own["metrics"].items() <= result["runs"][0]["metrics"].items() and "sketch" not in str(result)
    assert "Against droop alone" in Path("out/report.html").read_text()


def test_a_wrong_sign_fails_on_paper_and_in_the_loop(files):
    files(site={"der.A.inverter.profile": "mine.toml"})
    Path("mine.toml").write_text(
        builtin_files("profiles")["akooc"].read_text().replace('"W" }', '"W", invert = true }', 1)
    )
    code, output, result = validate("--site", "site.toml")
    verdicts = {run["name"]: run["verdict"] for run in result["runs"]}
    assert code == 1 and verdicts["site-file"] == verdicts["load-step"] == "fail" and len(verdicts) == 3
    assert "Do not go to the field" in output
    with open_page(Path("out/report.html")) as page:
        for name, viewport in (("desktop", DESKTOP), ("phone", PHONE)):
            assert fits(page, viewport)
            box = page.locator(".finding").bounding_box()
            assert box["y"] + box["height"] < viewport["height"]
            screenshot(page, f"validation-{name}")
        assert "setpoint of A has the wrong sign" in page.inner_text(".finding")
        assert "mine.toml" in page.inner_text(".finding") and "saw <b>" in page.inner_text("main")


def test_a_plant_that_cannot_carry_its_load_fails_for_that(files):
    files({"load.1.p_kw": 260})
    code, output, result = validate()
    assert code == 1 and "too weak for its load" in result["answer"]["headline"] and "would carry" in output


def test_a_plant_that_cannot_lose_a_source_fails_though_droop_does_as_badly_until_that_is_accepted(files):
    files({"load.1.p_kw": 120})
    code, _, result = validate("--only", "loss-of-a")
    (finding,) = result["answer"]["findings"]
    assert code == 1 and finding["title"] == "The plant is too weak for its load after a disturbance"
    assert "--accept loss-of-a" in finding["change"]
    code, output, _ = validate("--only", "loss-of-a", "--accept", "loss-of-a")
    assert code == 0 and "Accepted: The plant is too weak" in output


def test_a_widened_limit_and_what_was_not_tested_stand_beside_the_verdict(files):
    relay = {"modbus": {"url": "tcp://192.0.2.9", "address": 1, "bit": 0}}
    files({"inverters.step_pct": 30}, {"permissive": relay})
    _, output, result = validate("--site", "site.toml", "--only", "load-step")
    widened, *_, wiring = caveats = result["answer"]["caveats"]
    assert "is 0.35 Hz, not 0.05 Hz, as the setpoints of A move in steps. Droop alone meets that" in widened
    assert wiring.startswith("Not tested as it is wired: the bit of the permissive")
    assert [line.strip() for line in output.splitlines()[-1 - len(caveats) : -1]] == caveats
    page = Path("out/report.html").read_text()
    assert page.index(widened) < page.index("that ran passed.", page.index(widened)) < page.index("<h2")


def test_what_a_simulator_does_not_report_or_play_is_not_judged(files, tmp_path, monkeypatch):
    example = (Path(__file__).parents[3] / "examples" / "one_bus.py").read_text()
    (tmp_path / "bare_bus.py").write_text(example.partition("\nscenario =")[0])
    (info := tmp_path / "bare_bus-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: bare-bus\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[akooc.simulators]\nbare-bus = bare_bus:OneBus\n")
    monkeypatch.syspath_prepend(tmp_path)
    files({"simulator.name": "bare-bus", "diesel": [{"name": "G", "bus": "hall", "rating_kva": 100, "p_kw": 40}]})
    code, output, result = validate("--only", "steady")
    assert code == 3 and "not judged: the simulator does not report G.p_kw, G.q_kvar" in result["answer"]["headline"]
    assert "the p_kw and q_kvar of G" in result["runs"][1]["error"] and "too weak" not in output

    files({"simulator.name": "bare-bus", "load": []})
    code, _, result = validate("--only", "loss-of-a")
    assert code == 3 and "(der-trip): this simulator does not play it" in result["answer"]["headline"]


def test_only_a_loss_may_cost_load(files):
    files({"load.1.shedding": [{"below_hz": 49.95, "delay_s": 0, "pct": 30}]})
    code, _, result = validate("--only", "load-step")
    missed = [check["name"] for check in result["runs"][0]["checks"] if not check["passed"]]
    assert code == 1 and any(name.startswith("shed_pct") for name in missed)


def test_bad_input_touches_nothing(files):
    files()
    code, output, _ = validate("--accept", "loss-of-aa")
    assert code == 2 and "loss-of-a'" in output and not Path("out").exists()
