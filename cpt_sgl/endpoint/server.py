"""The HTTP server, which ends in order."""

import socket
from collections.abc import Callable

import uvicorn
from fastapi import FastAPI

from cpt_sgl.text import units

GRACE_SECONDS = 5


class EndpointServer(uvicorn.Server):
    def __init__(self, app: FastAPI, say: Callable[[str], object]) -> None:
        super().__init__(
            uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=GRACE_SECONDS)
        )
        self._queue, self._say = app.state.queue, say

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Answers the open requests first, or uvicorn would cancel each with a traceback."""
        refused = self._queue.close()
        self._say(f"Stopping; {units.count(refused, 'open request')} got an error.")
        await super().shutdown(sockets)
