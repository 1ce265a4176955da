"""Ports that stay ours while a model loads."""

import os
import socket
from contextlib import suppress
from random import SystemRandom
from urllib.parse import urlsplit

from cpt_sgl.errors import ServerError

# With DP attention SGLang later binds ports a little above its own. Here they are below those
# that the kernel gives to outgoing connections, and below those that SGLang picks.
QUIET_PORTS = range(15_000, 21_000)
BACKLOG = 2048
LOOPBACK = {"127.0.0.1", "localhost", "::1"}


def listen(host: str, port: int, advice: str) -> socket.socket:
    """Opens a listening socket, which alone keeps others off its port. Port 0 takes a free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise ServerError(f"cannot listen on {host}:{port} ({cause}): {advice}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def server_listener(host: str, port: int | None) -> socket.socket:
    if port is not None:
        advice = "choose another server.port, or set server.url to use a server that is running"
        return listen(host, port, advice)
    for candidate in SystemRandom().sample(QUIET_PORTS, 20):
        with suppress(ServerError):
            return listen(host, candidate, "")
    return listen(host, 0, "check server.host")


def is_local(url: str) -> bool:
    return urlsplit(url).hostname in LOOPBACK


def server_address(url: str) -> str:
    """Names a server in one way, so that loopback on two machines gives two names."""
    parts = urlsplit(url)
    host = socket.gethostname().lower() if is_local(url) else parts.hostname
    return f"{host}:{parts.port or parts.scheme}"
