"""Input past a limit, in a process whose memory and CPU time are capped."""

import gzip
import subprocess
import sys
from pathlib import Path

import pytest

from akooc._files.errors import InputError
from akooc._files.json_text import holds_keys
from akooc._files.toml import read_toml

RECORDING = Path(__file__).parents[1] / "released/format-1/recording/akooc-00000001.jsonl.gz"
CAPPED = """
import resource, sys
from pathlib import Path
from akooc._files.errors import InputError
from {module} import {function} as read
held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 350_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
for path in map(Path, sys.argv[1:]):
    try:
        print({call})
    except InputError as error:
        print(error)
"""


def capped(function, *paths, call="read(path)"):
    module, _, function = function.rpartition(".")
    code = CAPPED.format(module=module, function=function, call=call)
    done = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def written(path, content):
    path.write_bytes(content)
    return path


def test_a_table_past_any_limit_is_refused_before_its_cells_are_built(tmp_path):
    contents = (b"\n" * 30_000_000, b"," * 30_000_000, b"t,p\n" + b"ab," * 9_000_000)
    found = capped(
        "akooc._files.table.read_table", "/dev/zero", *(written(tmp_path / f"{k}", c) for k, c in enumerate(contents))
    )
    for line, limit in zip(found, ("64 MB", "2,000,000 rows", "10,000,000 cells", "1,000,000 characters"), strict=True):
        assert limit in line


def test_a_recording_is_capped_by_what_it_unpacks_to(tmp_path):
    start, blank = RECORDING.read_bytes(), gzip.compress(b"\n" * 40_000_000, 1)
    paths = [
        written(tmp_path / name, start + more)
        for name, more in (("whole", b""), ("blank", blank), ("line", gzip.compress(b"[]," * 10_000_000, 1)))
    ]
    found = capped("edge.recording.reader.open_recording", *paths, call="len(list(read([path], print)[0].rows(print)))")
    assert found[0] == found[1] != "0"
    assert "longer than the limit of 4,000,000 bytes" in found[2]


def test_json_is_capped_by_its_size_and_by_its_values(tmp_path):
    lists = written(tmp_path / "lists.json", b"[" + b"[]," * 10_000_000 + b"[]]")
    found = capped("hil.importers.pandapower.file.read_network", "/dev/zero", lists)
    assert "limit of 100 MB" in found[0]
    assert "limit of 4,000,000 values" in found[1]


def test_a_file_too_large_to_be_a_result_is_not_taken_for_one(tmp_path):
    path = written(tmp_path / "result.json", b'{"format": 1}')
    assert holds_keys(path, "format")
    written(path, b'{"format": 1}' + b" " * (64 << 20))
    assert not holds_keys(path, "format")


@pytest.mark.parametrize(
    "number", ["0x" + "f" * 5000, "0b" + "1" * 20_000, "9" * 400], ids=["hex", "binary", "decimal"]
)
def test_an_endless_number_is_refused_by_its_key(tmp_path, number):
    with pytest.raises(InputError, match=r"der\[1\].rating_kva: the number has too many digits"):
        read_toml(written(tmp_path / "site.toml", f"[[der]]\nrating_kva = {number}".encode()))
