import os
import shlex
import signal
import socket
import time
from xml.etree import ElementTree

import pytest

from akooc._files.errors import LinkError
from hil.campaign import cases
from hil.campaign.journal import open_journal
from hil.campaign.pool import Pool
from tests.browser import DESKTOP, PHONE, fits, open_page, screenshot
from tests.cli import akooc_hil
from tests.hil.processes import children, result_in, started, state, wait_for

GOOD = """
format = 1
plant = "four-bus"
duration_s = 1.2
control_start_s = 0.1
limits.frequency_min_hz = { min = 59.8 }
"""
BAD = f"""{GOOD}
fault = [
    {{ kind = "link-duplicate", start_s = 0.4 }},
    {{ kind = "load-step", target = "load3", start_s = 0.6, p_kw = 60 }},
    {{ kind = "clock-step", start_s = 0.5 }},
]
"""
ODD_NAME = "bad <b>&\x01"


def campaign(folder, suite, *arguments):
    code, output = akooc_hil("campaign", folder / suite, "--out", folder / "out", "--workers", 1, *arguments)
    return code, output, result_in(folder / "out") if code != 2 else None


@pytest.fixture
def good(tmp_path):
    cases.code_digest.cache_clear()  # other processes take it afresh, and the tree may have been edited since
    (tmp_path / "good.toml").write_text(GOOD)
    return tmp_path


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "good.toml").write_text(GOOD)
    (folder / f"{ODD_NAME}.toml").write_text(BAD)
    (folder / "suite.toml").write_text('format = 1\nscenarios = ["*.toml"]')
    return folder, *campaign(folder, "suite.toml")


def test_a_failure_is_cut_to_the_fault_that_causes_it_and_its_command_repeats_it(mixed, tmp_path):
    folder, code, output, result = mixed
    bad, _ = result["runs"]
    assert (code, result["verdict"], [run["verdict"] for run in result["runs"]]) == (1, "fail", ["fail", "pass"])
    assert [fault["kind"] for fault in bad["fewest_faults"]] == ["load-step"]
    assert bad["repeat"] in output and "link-duplicate" not in bad["repeat"]
    for arguments in (shlex.split(bad["repeat"])[1:], ("run", folder / "out" / bad["scenario_file"])):
        assert akooc_hil(*arguments, "--out", tmp_path)[0] == 1
        assert result_in(tmp_path)["metrics"]["frequency_min_hz"] < 59.8


def test_junit_xml_counts_and_explains_the_failure(mixed):
    suite = ElementTree.parse(mixed[0] / "out/junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["2", "1", "0"]
    (failure,) = suite.iter("failure")
    assert failure.get("message").startswith("frequency_min_hz") and "akooc-hil run" in failure.text


def test_the_summary_links_to_its_runs(mixed):
    with open_page(mixed[0] / "out/report.html") as page:
        assert "1 of 2 runs passed, 1 failed" in page.inner_text(".banner")
        assert "(1 run)" in page.inner_text(".finding h3") and "Lowest frequency" in page.inner_text(".finding")
        for name, viewport in (("desktop", DESKTOP), ("phone", PHONE)):
            assert fits(page, viewport)
            screenshot(page, f"campaign-{name}")
        for name, verdict in (("bad <b>&", "Fail"), ("good", "Pass")):
            page.get_by_role("link", name=name).last.click()
            assert name in page.inner_text("h1") and page.inner_text(".banner strong") == verdict
            assert "on droop alone" in page.inner_text("main")
            page.go_back()


def test_a_missed_expectation_is_not_cut_down_to_no_fault(tmp_path):
    (tmp_path / "case.toml").write_text(
        GOOD + 'fault = [{ kind = "clock-step", start_s = 0.5 }]\nexpect = [{ mode = "fallback", within_s = 0.3 }]'
    )
    code, _, result = campaign(tmp_path, "case.toml")
    assert code == 1 and "fewest_faults" not in result["runs"][0]


def test_results_are_reused_until_the_scenario_or_the_code_changes(good, monkeypatch):
    def reused(*arguments):
        code, output, _ = campaign(good, "good.toml", "--reports", "failed", *arguments)
        assert code == 0
        return int(output.partition("Reused ")[2].partition(" ")[0] or 0)

    assert (reused(), reused(), reused("--fresh")) == (0, 1, 0)
    with (good / "out/journal.jsonl").open("ab") as journal:
        journal.write(b'{"format": 1, "key": "cut sho')
    assert (reused(), reused("--reports", "all"), reused()) == (1, 0, 1)
    (good / "good.toml").write_text(GOOD.replace("59.8", "59.7"))
    assert (reused(), reused()) == (0, 1)

    (source := good / "tree/edge/core.py").parent.mkdir(parents=True)
    monkeypatch.setattr(cases, "_ROOT", good / "tree")
    monkeypatch.setattr(cases, "code_digest", cases.code_digest.__wrapped__)
    source.write_text("gain = 1")
    assert (reused(), reused()) == (0, 1)
    source.write_text("gain = 2")
    assert reused() == 0


def test_a_crash_of_the_bench_gives_one_run_no_verdict_and_is_tried_again(good, monkeypatch):
    real = cases.run_scenario
    monkeypatch.setattr(cases, "run_scenario", lambda s, **how: real(s, **how) if how["seed"] else 1 / 0)
    code, _, result = campaign(good, "good.toml", "--seeds", 2)
    assert (code, [run["verdict"] for run in result["runs"]]) == (3, ["error", "pass"])
    assert result["runs"][0]["error"].startswith("ZeroDivisionError")
    monkeypatch.undo()
    assert campaign(good, "good.toml", "--seeds", 2)[0] == 0


def test_each_guard_is_switched_off_until_a_run_notices(good):
    frozen = 'fault = [{ kind = "pmu-frozen", target = "DER1", start_s = 0.5 }]\nexpect = [{ event = "pmu-frozen" }]'
    (good / "stuck.toml").write_text(GOOD + frozen)
    (good / "suite.toml").write_text('format = 1\nscenarios = ["good.toml", "stuck.toml"]')
    guards = ("--without-guard", "frozen", "--without-guard", "permissive")
    code, output, result = campaign(good, "suite.toml", "--reports", "failed", *guards)
    noticed, missed = result["guards"]
    assert (code, result["counts"]["pass"]) == (1, 2)
    assert (noticed["verdict"], noticed["tried"], noticed["run"]["name"]) == ("pass", 1, "stuck")
    assert (missed["verdict"], missed["tried"]) == ("fail", 2) and "guard 'permissive'" in output
    assert akooc_hil(*shlex.split(noticed["run"]["repeat"])[1:], "--out", good / "again")[0] == 1


def test_a_folder_with_other_files_or_another_campaign_is_left_alone(good):
    (good / "out").mkdir()
    (good / "out/report.html").write_text("mine")
    assert campaign(good, "good.toml")[0] == 2 and (good / "out/report.html").read_text() == "mine"
    (good / "out/report.html").unlink()
    with open_journal(good / "out"):
        assert "another campaign" in campaign(good, "good.toml")[1]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupt_leaves_no_process_and_the_campaign_resumes(good, ending):
    journal, arguments = good / "out/journal.jsonl", ("--out", good / "out", "--seeds", 2000, "--workers", 2)
    with started("akooc-hil", "campaign", good / "good.toml", *arguments, start_new_session=True) as process:
        wait_for(lambda: journal.exists() and b'"good-seed-0"' in (text := journal.read_bytes()) and b'-1"' in text)
        workers = children(process.pid)
        (os.killpg if ending == signal.SIGINT else os.kill)(process.pid, ending)
        output, _ = process.communicate(timeout=30)
    assert len(workers) >= 2
    wait_for(lambda: not any(map(state, workers)), 10)
    if ending == signal.SIGINT:
        assert (process.returncode, result_in(good / "out")["verdict"]) == (3, "error")
        assert "Traceback" not in output and "resumes" in output
    code, output, _ = campaign(good, "good.toml", "--seeds", 2, "--reports", "failed")
    assert code == 0 and "Reused 2 results" in output


def test_a_dask_cluster_gives_the_same_results_and_refuses_other_code(good, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = campaign(good, "good.toml", "--seeds", 2)[2]
    how = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with distributed.LocalCluster(scheduler_kwargs=scheduler, **how) as cluster:
        arguments = ("--seeds", 2, "--out", good / "far", "--cluster", cluster.scheduler_address)
        code, output = akooc_hil("campaign", good / "good.toml", *arguments)
        with Pool(cluster=cluster.scheduler_address) as pool:
            with monkeypatch.context() as patch, pytest.raises(LinkError, match="other versions"):
                patch.setattr("hil.campaign.pool.code_digest", lambda: "other")
                list(pool.run(abs, [1]))
            with pytest.raises(LinkError, match="worker process died"):
                list(pool.run(os._exit, [1]))
    assert code == 0, output
    assert [run["metrics"] for run in result_in(good / "far")["runs"]] == [run["metrics"] for run in local["runs"]]
    assert (good / "far/runs/good-seed-1.html").exists()
    assert (good / "far/report.html").read_text().count("<figure>") == 2 * 3


def test_a_cluster_that_does_not_answer_is_named(good, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("hil.campaign.pool.CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        code, output = akooc_hil("campaign", good / "good.toml", "--out", good / "out", "--cluster", address)
    assert code == 3 and f"no Dask scheduler answers at {address}" in output


def test_a_caller_that_stops_early_does_not_wait_for_running_jobs():
    before = set(children(os.getpid()))
    with Pool(2) as pool:
        next(pool.run(time.sleep, [0, 3600, 3600]))
        workers = set(children(os.getpid())) - before
    assert len([pid for pid in workers if not state(pid)]) == 2


def test_a_worker_that_dies_is_an_error_and_no_hang():
    with pytest.raises(LinkError, match="worker process died"), Pool(2) as pool:
        list(pool.run(os._exit, [1]))
