import socket

from edge.commissioning.machine import check_machine
from tests.edge.cycles import free_address
from tests.edge.sites import make_site


def results(folder, running=False, **tables):
    found = check_machine(make_site(**tables), folder / "site.toml", running)
    return {finding.check: (finding.result, finding.detail) for finding in found}


def test_a_folder_that_can_be_made_and_a_free_port_pass_and_nothing_is_left_behind(tmp_path):
    found = results(tmp_path, recorder={"directory": "a/b"}, status={"listen": free_address()})
    assert [result for result, _ in found.values()] == ["pass", "pass"]
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    result, detail = results(tmp_path, recorder={"directory": "file/recordings"})["recorder"]
    assert (result, detail) == ("warn", f"nothing would be recorded in {tmp_path}/file/recordings: not a directory")


def test_a_port_that_is_taken_is_named_unless_the_controller_itself_may_hold_it(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = f"127.0.0.1:{other.getsockname()[1]}"
        for table in ("status", "scada"):
            result, detail = results(tmp_path, **{table: {"listen": address}})[table]
            assert result == "warn" and address in detail and "in use" in detail
        assert results(tmp_path, running=True, status={"listen": address})["status"][0] == "skip"
