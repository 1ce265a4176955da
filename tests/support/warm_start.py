"""Starts Python modules as forks of a process that has SGLang's server imported.

A cold server spends three quarters of its start on imports. `test_launch.py` keeps a cold one.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
from functools import cache
from multiprocessing import forkserver, reduction
from pathlib import Path
from unittest.mock import patch

from cpt_sgl.runtime.switches import CPU_SWITCH, LISTENER
from cpt_sgl.server import flags

# What is read once, when a process starts or a module is imported. It is the launcher's for a CPU.
AT_IMPORT = {
    CPU_SWITCH: "1",
    "SGLANG_RETURN_ORIGINAL_LOGPROB": "1",
    "GOMP_SPINCOUNT": str(flags.SPIN_COUNT),
    flags.MODEL_PACKAGE: "cpt_sgl.runtime.models",
    **flags.CPU_MEMORY,
}


@cache
def context():
    forkserver.set_forkserver_preload(["tests.support.preloaded"])
    with patch.dict(os.environ, AT_IMPORT, PYTHONPATH=str(Path(__file__).parents[2])):
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class WarmProcess:
    """The part of `subprocess.Popen` that a launch uses, for `python … -m MODULE ARGUMENTS`."""

    def __init__(self, command, env, pass_fds=(), **_as_the_launcher_gives_them):
        (their_input, our_input), (our_output, their_output) = os.pipe(), os.pipe()
        ours, theirs = context().Pipe()
        descriptors = [their_input, their_output, *pass_fds]
        arguments = command[command.index("-m") + 1 :]
        # A plugin knows the server's first process by this name.
        self._process = context().Process(None, _run, "MainProcess", (theirs, arguments, env))
        self._process.start()
        self.pid = self._process.pid
        for descriptor in descriptors:
            reduction.send_handle(ours, descriptor, self.pid)
        # Only then does its process group exist.
        ours.recv()
        for descriptor in (their_input, their_output):
            os.close(descriptor)
        self.stdin, self.stdout = os.fdopen(our_input, "w"), os.fdopen(our_output, errors="replace")

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self):
        self._process.join()


class WarmSubprocess:
    """Stands in for the module `subprocess` in the launcher."""

    Popen, PIPE, STDOUT = WarmProcess, subprocess.PIPE, subprocess.STDOUT


def _run(connection, arguments, environment):
    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(reduction.recv_handle(connection), 0)
    output = reduction.recv_handle(connection)
    for descriptor in (1, 2):
        os.dup2(output, descriptor)
    os.close(output)
    os.environ[LISTENER] = str(reduction.recv_handle(connection))
    connection.send("started")
    sys.stdin = os.fdopen(0)
    sys.stdout.reconfigure(line_buffering=True)
    for folder in filter(None, environment.get("PYTHONPATH", "").split(os.pathsep)):
        if (hook := Path(folder, "sitecustomize.py")).exists():
            runpy.run_path(str(hook))
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")
