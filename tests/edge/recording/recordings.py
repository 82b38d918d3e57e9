"""Making and reading recordings in tests."""

from edge.recording.reader import open_recording
from edge.recording.recorder import Recorder

BLOCK = 20  # cycles


def record(site, folder, cycles, block=BLOCK):
    """Record one run into `folder`/recordings, which is returned."""
    recorder = Recorder(site, folder / "site.toml")
    feed(recorder, cycles, block)
    recorder.close()
    return folder / "recordings"


def feed(recorder, cycles, block=BLOCK):
    for number, cycle in enumerate(cycles, 1):
        recorder.observe(cycle)
        if number % block == 0:
            recorder.flush()


def read(path):
    """The rows and the warnings."""
    warnings = []
    return [row for file in open_recording([path], warnings.append) for row in file.rows(warnings.append)], warnings
