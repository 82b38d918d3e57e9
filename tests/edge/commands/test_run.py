"""`akooc run` as a process, against the bench's servers."""

import signal
import socket
import tomllib
from contextlib import contextmanager

import pytest
import tomli_w

from tests.edge.sites import der_table, site_tables
from tests.hil.processes import started, wait_for


@contextmanager
def served_site(folder):
    options = ("--pmu-port", 0, "--modbus-port", 0, "--out", folder, "--set", "duration_s=120")
    with started("akooc-hil", "serve", "four-bus-steady", *options):
        wait_for((folder / "site.toml").exists)
        yield folder / "site.toml"


def ended(*arguments):
    with started("akooc", "run", *arguments) as process:
        output = process.communicate(timeout=60)[0]
    assert "Traceback" not in output
    return process.returncode, output


@pytest.mark.realtime
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ramps_out_and_a_second_controller_is_refused_meanwhile(tmp_path, number):
    with served_site(tmp_path) as site, started("akooc", "run", site) as process:
        assert any("mode    control" in line for line in process.stdout)
        if number == signal.SIGINT:  # as an editor saves it
            site.with_name("edited").write_bytes(site.read_bytes())
            site.with_name("edited").replace(site)
        code, output = ended(site)
        assert (code, output.count("\n")) == (2, 1)
        assert "another controller is already running" in output
        process.send_signal(number)
        output = process.stdout.read()
        assert process.wait(timeout=60) == 0
    assert "fallback: stopping" in output
    assert output.splitlines()[-1].startswith("stopped after")


@pytest.mark.realtime
def test_an_absent_channel_is_named_beside_those_that_the_pmu_has(tmp_path):
    with served_site(tmp_path) as site:
        tables = tomllib.loads(site.read_text())
        tables["der"][1]["measurement"]["voltage"] = ["VPOS"]
        site.write_text(tomli_w.dumps(tables))
        code, output = ended(site)
    assert code == 2
    assert "der[DER2].measurement: station 'DER2' has no channel named 'VPOS'; it has V1, I1" in output


def test_unreachable_devices_are_named_and_the_papers_law_draws_a_warning(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        tables = site_tables([der_table("A", inverter={"url": url})], pmu=[{"name": "A", "url": url}])
        (site := tmp_path / "site.toml").write_text(tomli_w.dumps(tables | {"control": {"law": "akooc-paper"}}))
        code, output = ended(site, "--connect-timeout", 0.3)
    assert code == 3
    assert "warning: akooc-paper" in output
    assert "PMU 'A' sent no data" in output
    assert f"the inverter of 'A' cannot be used: cannot connect to {url}" in output


def test_a_stop_names_a_holding_inverter_that_it_could_not_reach(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        ders = [der_table("A", inverter={"url": url, "profile": "riaps-imcp"})]
        (site := tmp_path / "site.toml").write_text(tomli_w.dumps(site_tables(ders, pmu=[{"name": "A", "url": url}])))
        _, output = ended(site, "--connect-timeout", 0.1)
    assert "the inverter of 'A' could not be ramped to its fallback" in output


def test_a_missing_site_file_is_one_line(tmp_path):
    code, output = ended(tmp_path / "absent.toml")
    assert (code, output.count("\n")) == (2, 1)
    assert "absent.toml" in output
