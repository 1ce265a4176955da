"""Small requests that tell what a running server is like."""

import uuid
from contextlib import suppress
from typing import Any

from cpt_sgl.client.connection import Connection, TransientError
from cpt_sgl.client.http_engine import ROUTING_HEADER
from cpt_sgl.errors import RefusedError, ServerError

PROBE_TEXT = "Let n = 1234567. Then $\\sqrt{n^2} \\ge 0$, naïvely."


def ask(
    connection: Connection,
    path: str,
    body: object = None,
    route: str | None = None,
    retries: int = 2,
) -> Any:
    timeout, retries = connection.settings.timeout, min(retries, connection.settings.retries)
    headers = {ROUTING_HEADER: route} if route else None
    work = connection.persist(
        lambda: connection.send(path, body, timeout=timeout, headers=headers), retries
    )
    return connection.run(work)[0]


def probe(
    connection: Connection, temperature: float = 0.0, route: str | None = None, **fields: object
) -> Any:
    """Asks for one token, in a cache of its own, and returns the server's counts and logprobs."""
    sampling = {"max_new_tokens": 1, "temperature": temperature}
    body = {"text": PROBE_TEXT, "sampling_params": sampling, "extra_key": uuid.uuid4().hex}
    return ask(connection, "/generate", body | fields, route)["meta_info"]


def abort_refusal(connection: Connection) -> str | None:
    """Aborts a request that does not exist. Returns the cause if the server refuses that."""
    body = {"rid": f"cpt-{uuid.uuid4().hex}"}
    try:
        with suppress(TransientError):
            connection.run(connection.send("/abort_request", body, timeout=5, is_json=False))
    except RefusedError as error:
        return f"HTTP {error.status}"
    except ServerError:
        return "it wants another key"
    return None


def is_answering(connection: Connection) -> bool:
    """Tells whether the server answers within seconds.

    A refusal counts, since a router lacks some routes.
    """
    try:
        with suppress(RefusedError):
            connection.run(connection.send("/model_info", timeout=5))
    except (TransientError, ServerError):
        return False
    return True


def server_info(connection: Connection) -> dict[str, Any]:
    """Returns the answer to /server_info, which is empty behind a router."""
    for path in ("/server_info", "/get_server_info"):
        try:
            info = ask(connection, path)
        except ServerError:
            continue
        if isinstance(info, dict):
            return info
    return {}
