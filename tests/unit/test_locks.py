"""Run folders on file systems with and without locks."""

import errno
import os

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.folder.lock import Owner, locked
from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.records import Summary
from tests.support.command import lines_in

# Beyond the largest that Linux gives.
ENDED = 2**22 + 1


@pytest.fixture(params=["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def without_locks(request, monkeypatch):
    def flock(*_):
        code = getattr(errno, request.param)
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)


def test_a_held_lock_is_named_with_its_owner(tmp_path):
    with locked(tmp_path) as first, pytest.raises(CptError) as refusal, locked(tmp_path):
        pass
    assert f"{tmp_path / '.lock'} is held by process {os.getpid()}" in str(refusal.value)
    with locked(tmp_path) as again:
        assert first.warnings == again.warnings == []


@pytest.mark.slow
def test_without_locks_a_run_warns_and_still_keeps_others_out(without_locks, remote, tmp_path):
    done = remote.run()
    assert (done.code, "has no locks" in done.err) == (0, True)
    with locked(tmp_path / "run"):
        assert f"belongs to process {os.getpid()}" in remote.run("repeats=2").err
    assert (remote.run("repeats=2").code, lines_in(tmp_path / "run")) == (0, 2)


def test_a_stale_marker_is_removed_by_its_own_machine_only(without_locks, tmp_path):
    marker, owner = tmp_path / ".owner", Owner.this_process().replace(pid=ENDED)
    marker.write_text(owner.replace(host="node7").model_dump_json())
    with pytest.raises(CptError) as refusal, locked(tmp_path):
        pass
    assert f"{marker}, which belongs to process {ENDED} of {owner.user} on node7" in str(
        refusal.value
    )
    marker.write_text(owner.model_dump_json())
    with locked(tmp_path):
        assert Owner.of(marker).pid == os.getpid()
    assert not marker.exists()


def test_a_machine_without_locks_sees_a_writer_that_has_them(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "none")

    with locked(tmp_path), monkeypatch.context() as other:
        other.setattr("fcntl.flock", flock)
        other.setattr("socket.gethostname", lambda: "node2")
        with pytest.raises(CptError, match="is locked by the file"), locked(tmp_path):
            pass


def test_where_each_machine_has_its_own_locks_the_first_writer_stops(tmp_path, monkeypatch):
    summary = Summary(planned=1, finished=0)
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    with RunFolder(tmp_path) as first:
        monkeypatch.setattr("socket.gethostname", lambda: "node2")
        with RunFolder(tmp_path) as second:
            second.write_summary(summary)
            with pytest.raises(CptError, match=r"taken over by .* on node2"):
                first.write_summary(summary.replace(planned=2))
    assert first.summary() == summary
