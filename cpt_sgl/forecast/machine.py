"""The server that some settings would launch on their `hardware`."""

from cpt_sgl.client.http_engine import Route
from cpt_sgl.cost.formulas import as_served, attention_ranks
from cpt_sgl.cost.pool_size import GIB, STATE_SHARE, pool_token_bytes, pool_tokens
from cpt_sgl.forecast.duration import Deployment
from cpt_sgl.forecast.forecast import Forecast
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.host_cache import choose_host_cache
from cpt_sgl.settings import ServerSettings, Settings

# SGLang leaves this much of the main memory alone.
RESERVE_GIB = 10


def server_of(settings: Settings, model: Architecture) -> ServerSettings:
    if settings.hardware is None:
        return settings.server
    return as_served(settings.server.replace(device=settings.hardware.device), model, {})


def replicas_of(server: ServerSettings) -> int:
    return gpus_of(server) // attention_ranks(server)


def gpus_of(server: ServerSettings) -> int:
    """With DP attention, the replicas share the GPUs of `tp_size`."""
    flags = server.flags
    tensor = int(str(flags.get("tp_size") or server.tp_size))
    data = int(str(flags.get("dp_size") or server.dp_size))
    return tensor * (1 if flags.get("enable_dp_attention") else data)


def deployment_of(settings: Settings, model: Architecture, plan: Forecast) -> Deployment:
    """Without `hardware`, `auto` counts as no host cache. Raises CptError."""
    server, hardware = server_of(settings, model), settings.hardware
    given = server.flags.get("max_total_tokens") or server.kv_tokens
    pool, replicas = int(str(given)) if given else None, replicas_of(server)
    if pool is None and hardware is not None and hardware.memory_gb is not None:
        pool = pool_tokens(model, server, hardware.memory_gb)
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
        states = int(size * STATE_SHARE * model.is_recurrent)
        pools = choose_host_cache(need, facts, states, spare).pools
    return Deployment(pool, int(pools * (pool or 0)), replicas, settings.concurrency)
