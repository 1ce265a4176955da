"""The server of a command: the user's own, or one that we launch and keep for further runs."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Self

from cpt_sgl.client.connection import Connection
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.server.flags import ServerPlan, plan_server
from cpt_sgl.server.launch import Server
from cpt_sgl.settings import Settings


class Servers:
    def __init__(self, log_folder: Path, *, splice: bool = False) -> None:
        """`splice` loads that plugin from the start, for a sweep in which some run needs it."""
        self._log_path = log_folder / "server.log"
        self._splice = splice
        self._plan: ServerPlan | None = None
        self._server: Server | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        if self._server is not None:
            self._server.stop()
            self._server = None

    def plan(self, settings: Settings) -> ServerPlan:
        needs = method_of(settings).needs()
        return plan_server(settings, replace(needs, grafts=needs.grafts or self._splice))

    def start(self, settings: Settings) -> None:
        """Returns at once, so that the caller can load its own things meanwhile."""
        if settings.server.url is not None:
            return
        plan = self.plan(settings)
        if self._server is None or plan != self._plan or self._server.cause_of_death():
            self.__exit__()
            print(f"Starting SGLang; its log is {self._log_path}", file=sys.stderr)
            self._log_path.parent.mkdir(parents=True, exist_ok=True)
            self._plan, self._server = plan, Server(plan, settings.server.key, self._log)

    def connect(self, settings: Settings) -> Connection:
        self.start(settings)
        if settings.server.url is not None or self._server is None:
            return Connection(settings.server.url or "", settings.server)
        self._server.wait_until_ready(settings.server.start_timeout)
        return Connection(self._server.url, settings.server, self._server.cause_of_death)

    def _log(self, line: str) -> None:
        with self._log_path.open("a", encoding="utf-8") as file:
            file.write(line)
