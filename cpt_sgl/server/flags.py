"""The command line and environment of a server that we launch."""

import json
import os
from dataclasses import dataclass, replace

from pydantic import JsonValue

from cpt_sgl.cost.decode_backend import decode_backend
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import Architecture, architecture_of
from cpt_sgl.runtime.speculation import (
    Speculation,
    draft_flags,
    has_pages,
)
from cpt_sgl.runtime.switches import (
    CPU_BACKEND,
    CPU_SWITCH,
    INT8_FLAGS,
    INT8_METHOD,
    INT8_SWITCH,
    MODEL_PACKAGE,
    OUR_MODEL_KINDS,
    SHARED_BACKEND,
    SHARED_SWITCH,
    SPLICE_SWITCH,
    backend_flags,
)
from cpt_sgl.server.graphs import graph_flags
from cpt_sgl.server.machine import Machine
from cpt_sgl.server.needs import Needs
from cpt_sgl.server.obstacles import Launch
from cpt_sgl.settings import ServerSettings, Settings

# The int8 kernels gain nothing from larger batches. SGLang's own sizes would take 2 GB more.
INT8_BATCHES = {"chunked_prefill_size": 512, "max_running_requests": 256}
# Keep freed tensors' memory, in huge pages, instead of faulting it in again in every layer.
CPU_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(2**28),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "THP_MEM_ALLOC_ENABLE": "1",
}
# By default an OpenMP thread spins 300,000 times for its peer before it sleeps. If another process
# has that peer's core, every small operation then lasts a whole time slice.
# Far fewer spins slow a quiet machine down.
SPIN_COUNT = 15_000
OWN_WAIT_VARIABLES = {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"}
# With one of these, the user has decided about the cache.
OWN_CACHE_FLAGS = {"disable_radix_cache", "enable_hicache", "enable_hierarchical_cache"}


@dataclass(frozen=True)
class ServerPlan:
    """All that a launch needs. Runs with equal plans can share a server."""

    model: str
    host: str
    port: int | None
    flags: dict[str, JsonValue]
    environment: dict[str, str]
    # Why it may not start as asked.
    doubts: tuple[str, ...] = ()
    # The launcher is to add a host cache if the pool turns out too small.
    sizes_host_cache: bool = False
    # The flags that go through the environment, since every user can read a process's arguments.
    secret: frozenset[str] = frozenset()

    def with_host_cache(self, pools: float) -> "ServerPlan":
        """Adds a host cache of that many times the KV pool. The user's own flags win."""
        flags: dict[str, JsonValue] = {"enable_hierarchical_cache": True, "hicache_ratio": pools}
        if self.flags["device"] == "cpu":
            flags |= {"hicache_io_backend": "direct", "hicache_mem_layout": "layer_first"}
        return replace(self, flags=flags | self.flags) if pools else self

    def arguments(self, model_folder: str, port: int) -> list[str]:
        flags = {"model_path": model_folder, "host": self.host, "port": port, **self.flags}
        return [
            word for name in flags if name not in self.secret for word in _words(name, flags[name])
        ]

    def secret_arguments(self) -> list[str]:
        return [word for name in sorted(self.secret) for word in _words(name, self.flags[name])]


def plan_server(settings: Settings, needs: Needs) -> ServerPlan:
    """Plans a launch on this machine. Raises CptError for a server that would not start."""
    server = settings.server
    launch = launch_of(settings, needs, Machine.here(server), _model_at_hand(settings))
    obstacles, flags = list(launch.obstacles()), dict(launch.flags)
    if certain := [obstacle for obstacle in obstacles if obstacle.is_certain]:
        raise CptError(str(certain[0]))
    doubts = tuple(map(str, obstacles))
    plan = ServerPlan(
        settings.model.path,
        server.host,
        server.port,
        flags,
        _environment(launch),
        doubts,
        secret=frozenset(server.secret_flags),
    )
    if server.host_cache != "auto":
        return plan.with_host_cache(server.host_cache)
    is_on_gpu = launch.machine.device != "cpu"
    return replace(plan, sizes_host_cache=is_on_gpu and not flags.keys() & OWN_CACHE_FLAGS)


def launch_of(
    settings: Settings, needs: Needs, machine: Machine, model: Architecture | None
) -> Launch:
    """Works out the flags. The user's own win."""
    server, grafts = settings.server, settings.server.splice or needs.grafts
    speculates = Speculation.planned(server) is not None
    usual = _usual_backend(machine, server, grafts, speculates)
    branches = max(needs.branches, settings.branches * settings.concurrency)
    flags: dict[str, JsonValue] = {
        "device": machine.device,
        **backend_flags(server.attention_backend, usual),
        "tp_size": server.tp_size,
        "dp_size": server.dp_size,
        "max_total_tokens": server.kv_tokens,
        "context_length": settings.model.context_length,
        "revision": settings.model.revision,
        "trust_remote_code": settings.model.trust_remote_code,
        **draft_flags(server),
        **graph_flags(server, branches, machine, model),
    }
    if machine.device == "cpu":
        flags |= {
            "sampling_backend": CPU_BACKEND,
            "dtype": "float32",
            # Left to itself, SGLang would give the pool most of the machine's memory.
            "max_total_tokens": server.kv_tokens or server.cpu_kv_tokens,
            "disable_overlap_schedule": True,
            "sleep_on_idle": True,
        }
        if server.cpu_weights == "int8":
            flags |= {**INT8_FLAGS, **INT8_BATCHES}
        if speculates and has_pages(server.flags):
            # SGLang allows pages only with flashinfer or this breadth. Our attention takes any.
            flags["speculative_ngram_max_bfs_breadth"] = 1
    if speculates and decode_backend(server) == SHARED_BACKEND:
        # Otherwise SGLang checks drafts with the backend of the prefills.
        flags["speculative_attention_mode"] = "decode"
    return Launch(settings, flags | server.flags, grafts, machine, model)


def _model_at_hand(settings: Settings) -> Architecture | None:
    try:
        return architecture_of(settings.model, offline=True)
    except CptError:
        return None


def _environment(launch: Launch) -> dict[str, str]:
    is_on_cpu = launch.machine.device == "cpu"
    # DeepConf's confidences are defined on logprobs before temperature.
    environment = {"SGLANG_RETURN_ORIGINAL_LOGPROB": "1"}
    if is_on_cpu:
        environment |= {CPU_SWITCH: "1", **CPU_MEMORY}
        if not os.environ.keys() & OWN_WAIT_VARIABLES:
            environment["GOMP_SPINCOUNT"] = str(SPIN_COUNT)
        # SGLang takes CUDA paths whenever it can see a GPU.
        environment["CUDA_VISIBLE_DEVICES"] = ""
        if launch.flags.get("quantization") == INT8_METHOD:
            environment[INT8_SWITCH] = "1"
    if _needs_our_class(launch.model) and MODEL_PACKAGE not in os.environ:
        environment[MODEL_PACKAGE] = "cpt_sgl.runtime.models"
    if launch.grafts:
        environment[SPLICE_SWITCH] = "1"
    if launch.flags["decode_attention_backend"] == SHARED_BACKEND:
        environment[SHARED_SWITCH] = "1"
    return environment


def _needs_our_class(model: Architecture | None) -> bool:
    return model is not None and model.kind in OUR_MODEL_KINDS and not model.has_windows


def _usual_backend(
    machine: Machine, server: ServerSettings, grafts: bool, speculates: bool
) -> str | None:
    """Returns the attention backend for a user who names none.

    None lets SGLang choose: fa3 on Hopper, trtllm_mha on a B200, and mostly flashinfer.
    """
    if machine.device == "cpu":
        return CPU_BACKEND
    if speculates and has_pages(server.flags):
        return "flashinfer"
    # trtllm_mha brings pages of 64 tokens, which suit neither grafts nor trees of drafts.
    return "flashinfer" if (grafts or speculates) and machine.may_be(10) else None


def _words(name: str, value: JsonValue) -> list[str]:
    flag = "--" + name.replace("_", "-")
    if value is None or value is False:
        return []
    if value is True:
        return [flag]
    if isinstance(value, list):
        return [flag, *map(str, value)]
    return [f"{flag}={json.dumps(value) if isinstance(value, dict) else value}"]
