import os
from contextlib import closing, suppress

from edge.service.log import Log
from tests.edge.cycles import eventually


def test_a_log_that_cannot_be_written_says_so_and_lives_on():
    reading, writing = os.pipe()
    os.close(reading)
    with suppress(BrokenPipeError), open(writing, "w") as stream, closing(Log(stream, as_json=False)) as log:
        log.say("a line")
        assert "Broken pipe" in eventually(lambda: log.problem)
        assert not log.worker.failure
