import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.errors import InputError
from tests.edge.cycles import run_core
from tests.edge.recording.recordings import read, record
from tests.edge.sites import make_site


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A file's bytes, with six blocks of five cycles, and its rows."""
    site = make_site("AB")
    (path,) = record(site, tmp_path_factory.mktemp("whole"), run_core(site, 30), block=5).iterdir()
    return path.read_bytes(), read(path)[0]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("spoilt") / "akooc-00000001.jsonl.gz"


@given(cut=st.integers(1, 200), filler=st.sampled_from([b"", b"\0" * 4096, b"\xff" * 4096]))
def test_a_power_cut_in_the_last_write_loses_that_block_alone(whole, path, cut, filler):
    data, rows = whole
    path.write_bytes(data[: -4 - cut] + filler)
    found, (warning,) = read(path)
    assert found == rows[:25]
    assert "damaged or cut short" in warning


@given(place=st.floats(0.3, 0.95), junk=st.binary(min_size=1, max_size=30))
def test_damage_in_the_middle_never_gives_a_wrong_cycle_and_spares_the_other_blocks(whole, path, place, junk):
    data, rows = whole
    start = int(place * len(data))
    path.write_bytes(data[:start] + junk + data[start + len(junk) :])
    found, warnings = read(path)
    assert all(row == rows[row.cycle] for row in found)
    assert len(found) >= 20
    assert bool(warnings) == (len(found) < 30)


@given(st.binary(max_size=200), st.sampled_from([bytes, gzip.compress]))
def test_any_other_file_is_refused_by_name(path, content, pack):
    path.write_bytes(pack(content))
    with pytest.raises(InputError, match=r"akooc-00000001\.jsonl\.gz: is not a recording"):
        read(path)


@pytest.mark.parametrize("line", [b"[1, 2]", b"{}", b"null", b"\xff", b"[" * 100_000], ids=range(5))
def test_a_line_that_is_no_cycle_is_refused_by_number(whole, path, line):
    path.write_bytes(whole[0] + gzip.compress(line))
    with pytest.raises(InputError, match="line 8 is not a cycle"):
        read(path)


@pytest.mark.parametrize("save", [bytes, gzip.compress, lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n")])
def test_a_file_that_was_unpacked_and_saved_again_reads_the_same(whole, path, save):
    path.write_bytes(save(gzip.decompress(whole[0])))
    assert read(path) == (whole[1], [])


def test_a_later_format_is_refused_by_number(path):
    path.write_bytes(gzip.compress(json.dumps({"format": 4}).encode()))
    with pytest.raises(InputError, match="is in format 4, and this version of akooc reads up to 3"):
        read(path)


def test_a_block_that_unpacks_without_end_is_refused(whole, path, monkeypatch):
    monkeypatch.setattr("edge.recording.reader.MAX_BYTES", 1_000_000)
    path.write_bytes(whole[0] + gzip.compress(b"\n" * 2_000_000))
    with pytest.raises(InputError, match="unpacks to more than the 1 MB"):
        read(path)


def test_blocks_that_together_unpack_without_end_are_refused(whole, path, monkeypatch):
    monkeypatch.setattr("edge.recording.reader.MAX_UNPACKED_BYTES", 1_000_000)
    path.write_bytes(whole[0] + gzip.compress(b"\n" * 200_000) * 6)
    with pytest.raises(InputError, match="unpacks to more than the 1 MB that one file may be"):
        read(path)


def test_an_empty_file_from_a_power_cut_does_not_hide_the_rest_of_the_directory(whole, tmp_path):
    (tmp_path / "akooc-00000007.jsonl.gz").touch()
    with pytest.raises(InputError, match="holds no recording"):
        read(tmp_path)
    (tmp_path / "akooc-00000008.jsonl.gz").write_bytes(whole[0])
    rows, (warning,) = read(tmp_path)
    assert rows == whole[1]
    assert "akooc-00000007" in warning
