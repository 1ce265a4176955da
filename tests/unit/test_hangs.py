"""A run ends, whatever the system refuses and however slowly the server answers."""

import os
import resource
import signal
import threading
import time
from contextlib import suppress
from random import Random

import pytest

from cpt_sgl.cli import LAST_SECONDS
from cpt_sgl.errors import CptError, NoThreadError
from cpt_sgl.runs.process import allow_connections
from tests.support.command import fork, wait_for
from tests.support.scripted import Model, settings_for, solve


@pytest.mark.parametrize("seed", range(25))
def test_a_refused_thread_ends_the_problem(monkeypatch, seed):
    random, start, started = Random(seed), threading.Thread.start, []
    most = random.randrange(12)

    def start_a_few(thread):
        time.sleep(random.random() / 1000)
        if len(started) >= most:
            raise RuntimeError("can't start new thread")
        started.append(thread)
        start(thread)

    class Slow(Model):
        def generate(self, call):
            time.sleep(0.02)
            return super().generate(call)

    settings = settings_for("branches=16", "method.step_tokens=8", "max_tokens=32")
    monkeypatch.setattr(threading.Thread, "start", start_a_few)
    with pytest.raises(NoThreadError, match="ulimit -u"):
        solve(Slow(["x" * 99] * 16), settings)
    assert not any(thread.is_alive() for thread in started)


@pytest.mark.slow
@pytest.mark.parametrize("signals", [1, 2])
def test_ctrl_c_ends_a_command_that_will_not_unwind(monkeypatch, tmp_path, signals):
    def stubborn(_options):
        while True:
            with suppress(KeyboardInterrupt):
                (tmp_path / f"{len(list(tmp_path.iterdir()))}").touch()
                time.sleep(600)

    def without_the_alarm():
        if signals == 2:
            signal.alarm = lambda seconds: 0

    monkeypatch.setattr("cpt_sgl.cli.run.main", stubborn)
    process = fork("run", before=without_the_alarm)
    try:
        for number in range(signals):
            wait_for((tmp_path / str(number)).exists)
            os.kill(process.pid, signal.SIGINT)
        process.join(10 * LAST_SECONDS)
        assert process.exitcode == 130
    finally:
        process.kill()


def test_the_limit_on_open_files_is_raised_or_refused(monkeypatch):
    limits = []
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 4096))
    monkeypatch.setattr(resource, "setrlimit", lambda _, limit: limits.append(limit))
    allow_connections(64)
    allow_connections(512)
    assert limits == [(2176, 4096)]
    with pytest.raises(CptError, match="1,024 branches in flight need 4,224 open files"):
        allow_connections(1024)
