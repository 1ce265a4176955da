"""Starting and stopping an SGLang server."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Self

import psutil

from cpt_sgl.errors import ServerError, starting_a_thread
from cpt_sgl.model.demo import locate
from cpt_sgl.runtime.cpu.int8.build import built_library
from cpt_sgl.runtime.switches import (
    INT8_SWITCH,
    LAUNCH_SWITCH,
    LISTENER,
    RENDEZVOUS_FOLDER,
    SECRET_ARGUMENTS,
)
from cpt_sgl.server.flags import ServerPlan
from cpt_sgl.server.machine import gpu_environment
from cpt_sgl.server.ports import server_listener
from cpt_sgl.server.toolkit import search_path
from cpt_sgl.settings import HIDDEN

ERROR_LINE = re.compile(r"^(?:[\w.]+(?:Error|Exception)\b.*|.*: error: .*)")
# Python then only reports that the compiler failed.
COMPILER_LINE = re.compile(r"^\S+:\d+(?::\d+)?: (?:fatal )?error: ")


class Server:
    """A server in a process group of its own, which also ends if this process is killed."""

    def __init__(
        self,
        plan: ServerPlan,
        api_key: str | None = None,
        log: Callable[[str], object] = lambda line: None,
    ) -> None:
        tools = gpu_environment() if plan.flags["device"] == "cuda" else {}
        if INT8_SWITCH in plan.environment:
            # Here a missing compiler is reported at once, and not after the server's imports.
            built_library()
        model = locate(plan.model)
        self._api_key, self._log = api_key, log
        # SGLang logs its flags, as they were given or as Python prints them.
        given = [word.partition("=")[2] for word in plan.secret_arguments()]
        self._secrets = [api_key, *given, *(str(plan.flags[name]) for name in plan.secret)]
        self._tail: deque[str] = deque(maxlen=400)
        # The server inherits the open socket, so nothing can take its port while it loads.
        with server_listener(plan.host, plan.port) as listener:
            port = listener.getsockname()[1]
            self._scratch = tempfile.TemporaryDirectory(prefix="cpt-server-")
            environment = {
                **_local_environment(plan, Path(self._scratch.name)),
                **os.environ,
                **plan.environment,
                **tools,
                LAUNCH_SWITCH: "1",
                LISTENER: str(listener.fileno()),
                "CPT_API_KEY": api_key or "",
                SECRET_ARGUMENTS: json.dumps(plan.secret_arguments()),
                "PATH": search_path(),
                "PYTHONUNBUFFERED": "1",
            }
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "cpt_sgl.runtime.main", *plan.arguments(model, port)],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[listener.fileno()],
                text=True,
                errors="replace",
                start_new_session=True,
            )
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(plan.host, plan.host)
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        with starting_a_thread():
            self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.stop()

    def wait_until_ready(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while not self._is_ready():
            time.sleep(0.2)
            if cause := self.cause_of_death():
                raise ServerError(f"the server did not start: {cause}")
            if time.monotonic() > deadline:
                raise ServerError(
                    f"the server was not ready after server.start_timeout={timeout:g} seconds. "
                    f"Its log ends:\n{''.join(list(self._tail)[-5:])}"
                )

    def cause_of_death(self) -> str | None:
        """Returns the error with which the server ended, or None while it lives."""
        if self.process.poll() is None:
            return None
        self._reader.join(2)
        return failure_in(list(self._tail), self.process.returncode)

    def stop(self) -> None:
        members = []
        with suppress(psutil.NoSuchProcess):
            members = psutil.Process(self.process.pid).children(recursive=True)
        # It holds nothing worth a graceful end, and that would wait for running requests.
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        # The log ends when the last process of the group has. Unpinning a host cache is slow.
        self._reader.join(60)
        psutil.wait_procs(members, timeout=1)
        for pipe in (self.process.stdin, self.process.stdout):
            if pipe is not None:
                pipe.close()
        self._scratch.cleanup()

    def _is_ready(self) -> bool:
        headers = {"Authorization": f"Bearer {self._api_key}"} if self._api_key else {}
        connection = HTTPConnection(self.url.removeprefix("http://"), timeout=5)
        with closing(connection), suppress(OSError, HTTPException):
            connection.request("GET", "/ready", headers=headers)
            return connection.getresponse().status == 200
        return False

    def _read_log(self) -> None:
        for line in self.process.stdout or ():
            for secret in filter(None, self._secrets):
                line = line.replace(secret, HIDDEN)
            self._tail.append(line)
            # On a full disk, keep draining: a blocked pipe would freeze the server.
            with suppress(OSError, ValueError):
                self._log(line)


def failure_in(log: Sequence[str], exit_code: int) -> str:
    """Returns the lines of a dead server's log that tell why it ended."""
    lines = [line.strip() for line in log if line.strip()]
    errors = [line for line in lines if ERROR_LINE.match(line)]
    # A worker's error comes first; the main process then only reports that the worker died.
    errors = [line for line in errors if not re.search("EOFError|scheduler died", line)]
    compiling = [line for line in lines if COMPILER_LINE.match(line)]
    causes = dict.fromkeys([*compiling[:1], *errors[-1:]])
    return "\n".join(causes or [f"exit code {exit_code}", *lines[-5:]])


def _local_environment(plan: ServerPlan, scratch: Path) -> dict[str, str]:
    """Keeps torch's rendezvous and collectives, which ignore --host, off the network."""
    if plan.flags.get("nnodes", 1) != 1:
        return {}
    return {
        RENDEZVOUS_FOLDER: str(scratch),
        "SGLANG_HOST_IP": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "NCCL_SOCKET_IFNAME": "lo",
    }
