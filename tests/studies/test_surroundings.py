"""A study on a disk that flips a bit or has no locks, and with its messages in a file."""

import errno
import sys

import jax
import pytest

import survjax as sj
from survjax.studies.config import StudyError
from survjax.studies.store import Store
from tests.helpers import needs_posix


def draw(key, design):
    return {"u": jax.random.uniform(key)}


@pytest.mark.filterwarnings("ignore:The checkpoint .* is damaged")
def test_no_flipped_bit_raises_or_changes_a_checkpoint(tmp_path):
    values = sj.studies.run(draw, [{}], 3, out=tmp_path, progress=False).table
    [path] = Store(tmp_path).blocks()
    sound, [expected] = path.read_bytes(), Store(tmp_path).contents(1, 3)[0]
    for place in range(len(sound)):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        [found] = Store(tmp_path).contents(1, 3)[0]
        assert not found or list(found["u"]) == list(expected["u"])
    path.write_bytes(sound.replace(b"PK\x01\x02", b"PK\x01\x03"))
    assert sj.studies.run(draw, [{}], 3, out=tmp_path, progress=False).table.equals(values)


@needs_posix
def test_a_file_system_whose_locks_fail(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(StudyError, match=r"No locks available.*mount its file system"):
        sj.studies.run(draw, [{}], 3, out=tmp_path)


@needs_posix
@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_shared_file_system_with_no_flock_still_has_one_writer(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    with Store(tmp_path).locked(), pytest.raises(StudyError, match="Another run is writing"):
        sj.studies.run(draw, [{}], 3, out=tmp_path)
    assert sj.studies.run(draw, [{}], 3, out=tmp_path).table.equals(sj.studies.load(tmp_path).table)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_a_bar(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    sj.studies.run(draw, [{}], 3)
    assert ("\r" in capsys.readouterr().err) == is_terminal
