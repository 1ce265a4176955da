"""How to reach each replica: by its rank, or by a routing key that a router pins to it."""

import uuid
from contextlib import suppress

from cpt_sgl.client.connection import Connection
from cpt_sgl.client.http_engine import Route
from cpt_sgl.errors import ServerError
from cpt_sgl.server.probes import ask, probe

# For each worker. A router that picks at random misses one of eight once in 5,000 starts.
TRIES = 10
# Longer than any page, so that a second request for it always hits.
TEXT = "Is this cached here? " * 64


def router_routes(connection: Connection) -> tuple[list[Route], list[str]]:
    """Returns a route to each worker behind a router, and warnings.

    Without a router, there is one route. A router does not say where it sent a key. But two keys
    lead to one worker exactly if the second finds the first one's prompt in the cache.
    """
    workers = _count_workers(connection)
    if workers < 2:
        return [Route()], []
    scope, routes = uuid.uuid4().hex, list[Route]()

    def is_known(key: str) -> bool:
        return bool(probe(connection, route=key, text=TEXT, extra_key=scope)["cached_tokens"])

    for _ in range(TRIES * workers):
        key = f"cpt-{uuid.uuid4().hex}"
        if len(routes) < workers and not is_known(key):
            routes.append(Route(key=key))
    if len(routes) == workers and all(_stays(connection, route) for route in routes):
        return routes, []
    return [Route()], [
        f"The router does not pin requests to each of its {workers} workers, so branches are not "
        "spread and may lose their cache. Launch it with --policy manual."
    ]


def _stays(connection: Connection, route: Route) -> bool:
    scope = uuid.uuid4().hex
    answers = [probe(connection, route=route.key, text=TEXT, extra_key=scope) for _ in range(4)]
    return all(answer["cached_tokens"] for answer in answers[1:])


def _count_workers(connection: Connection) -> int:
    with suppress(ServerError, KeyError, TypeError):
        return sum(bool(worker["is_healthy"]) for worker in ask(connection, "/workers")["workers"])
    return 0
