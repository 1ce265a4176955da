"""The server that some settings would launch on their `hardware`."""

from cpt_sgl.client.http_engine import Route
from cpt_sgl.cost.formulas import as_served
from cpt_sgl.cost.pool_size import GIB, pool_token_bytes, pool_tokens, state_share
from cpt_sgl.cost.server_sizes import attention_ranks, given_pool, replicas_of
from cpt_sgl.forecast.duration import Deployment
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.graphs import graph_flags
from cpt_sgl.server.host_cache import RESERVE_GIB, choose_host_cache
from cpt_sgl.server.machine import Machine
from cpt_sgl.settings import ServerSettings, Settings


def server_of(settings: Settings, model: Architecture) -> ServerSettings:
    if settings.hardware is None:
        return settings.server
    return as_served(settings.server.replace(device=settings.hardware.device), model, {})


def deployment_of(settings: Settings, model: Architecture, plan: Forecast) -> Deployment:
    """Returns the KV pool, host cache and replicas that a launch would have.

    Without `hardware`, `auto` counts as no host cache. Raises CptError.
    """
    server, hardware = server_of(settings, model), settings.hardware
    pool, replicas = given_pool(server), replicas_of(server)
    if hardware is not None and hardware.memory_gb is not None:
        branches = settings.branches * settings.concurrency
        graphs = graph_flags(server, branches, Machine.assumed(settings), model)
        room = pool_tokens(model, server.replace(args=server.flags | graphs), hardware.memory_gb)
        # SGLang cuts a larger pool down.
        pool = min(pool or room, room)
    pools = 0 if server.host_cache == "auto" else server.host_cache
    if server.host_cache == "auto" and pool and hardware and hardware.device != "cpu":
        size, ranks = pool * pool_token_bytes(model, server), attention_ranks(server)
        facts = ServerFacts(
            kv_tokens=pool,
            kv_bytes=size * replicas,
            model_ranks=ranks,
            ranks=ranks * replicas,
            routes=(Route(),) * replicas,
        )
        need = plan.needed_kv_tokens(settings.concurrency, replicas)
        spare = int(max(0, hardware.main_memory_gb - RESERVE_GIB) * GIB)
        states = int(size * state_share(model))
        pools = choose_host_cache(need, facts, states, spare).pools
    return Deployment(pool, int(pools * (pool or 0)), replicas, settings.concurrency)
