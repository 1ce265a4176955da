"""One writer to a run folder, on any file system."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from cpt_sgl.errors import CptError
from cpt_sgl.folder.lock import locked
from cpt_sgl.folder.writer import RunFolder
from cpt_sgl.records import Summary
from tests.support.command import lines_in

pytestmark = pytest.mark.slow

LEASE, HEARTBEAT = 2.0, 0.1
WRITER = f"""
import socket, sys
from pathlib import Path
socket.gethostname = lambda: sys.argv[2]
from cpt_sgl.folder import lock, writer
from cpt_sgl.records import Summary
lock.LEASE_SECONDS, lock.HEARTBEAT_SECONDS = {LEASE}, {HEARTBEAT}
with writer.RunFolder(Path(sys.argv[1])) as folder:
    input("holding\\n")
    folder.write_summary(Summary(planned=2, finished=0))
"""


@pytest.fixture(autouse=True)
def short_leases(monkeypatch):
    monkeypatch.setattr("cpt_sgl.folder.lock.LEASE_SECONDS", LEASE)
    monkeypatch.setattr("cpt_sgl.folder.lock.HEARTBEAT_SECONDS", HEARTBEAT)


@contextmanager
def writer(folder, host):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, folder, host], text=True, **pipes
    ) as other:
        try:
            assert other.stdout.readline() == "holding\n"
            yield other
        finally:
            other.kill()


@pytest.mark.parametrize("host", [os.uname().nodename, "node2"], ids=["here", "elsewhere"])
def test_a_writer_keeps_others_out_until_it_is_killed(tmp_path, host):
    with writer(tmp_path, host) as other:
        refusal = f"another process is writing .*pid {other.pid} on {host}"
        with pytest.raises(CptError, match=refusal), locked(tmp_path):
            pass
    with locked(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []


def test_a_suspended_writer_stops_once_its_folder_is_taken_over(tmp_path):
    summary = Summary(planned=1, finished=0)
    with writer(tmp_path, "node2") as first:
        first.send_signal(signal.SIGSTOP)
        with RunFolder(tmp_path) as second:
            second.write_summary(summary)
            first.send_signal(signal.SIGCONT)
            assert "was taken over by another process" in first.communicate("\n")[1]
            assert second.summary() == summary
            second.write_summary(summary)


def test_a_lease_without_an_owner_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("cpt_sgl.folder.lock.LEASE_SECONDS", 0.2)
    (tmp_path / ".lease").touch()
    with pytest.raises(CptError, match=r"delete .*\.lease"), locked(tmp_path):
        pass


def test_a_file_system_needs_no_locks(remote, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", flock)
    assert remote.run().code == 0
    with locked(tmp_path / "run"):
        assert "another process is writing" in remote.run("repeats=2").err
    assert (remote.run("repeats=2").code, lines_in(tmp_path / "run")) == (0, 2)
