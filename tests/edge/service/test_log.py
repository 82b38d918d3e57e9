import os
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from edge.service.log import Log
from tests.edge.cycles import eventually


def test_a_log_that_cannot_be_written_says_so_and_lives_on():
    reading, writing = os.pipe()
    os.close(reading)
    with suppress(BrokenPipeError), open(writing, "w") as stream, closing(Log(stream, as_json=False)) as log:
        log.say("a line")
        assert "Broken pipe" in eventually(lambda: log.problem)
        assert not log.worker.failure


FLOOD = """
import logging
from edge.service import log, worker
worker._LAST_JOB_S = 0.3
opened = log.Log(log.standard_streams(), as_json=False)
{}("x" * 1_000_000)
opened.close()
"""


@pytest.mark.parametrize("write", ["opened.say", "logging.getLogger('akooc').warning"], ids=["line", "warning"])
def test_a_reader_that_has_stalled_does_not_spoil_the_exit(write, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    command = [sys.executable, "-c", FLOOD.format(write)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(30) == 0
        finally:
            process.kill()
