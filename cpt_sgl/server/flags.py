"""The command line and environment of a server that we launch."""

import json
import os
from dataclasses import dataclass, replace

from pydantic import JsonValue

from cpt_sgl.errors import CptError
from cpt_sgl.runtime.speculation import (
    Speculation,
    draft_flags,
    has_pages,
    launch_obstacles,
    sampling_obstacles,
)
from cpt_sgl.runtime.switches import (
    CPU_BACKEND,
    CPU_SWITCH,
    SHARED_BACKEND,
    SHARED_SWITCH,
    SPLICE_SWITCH,
    backend_flags,
)
from cpt_sgl.server.drafts import refuse_with_drafts
from cpt_sgl.server.machine import detect_device, visible_gpus
from cpt_sgl.server.needs import Needs
from cpt_sgl.settings import ServerSettings, Settings

# Left to itself, SGLang would give the pool most of the machine's memory.
CPU_KV_TOKENS = 60_000
# Keep freed tensors' memory, in huge pages, instead of faulting it in again in every layer.
CPU_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(2**28),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "THP_MEM_ALLOC_ENABLE": "1",
}
# By default an OpenMP thread spins 300,000 times for its peer before it sleeps. If another process
# has that peer's core, every small operation then lasts a whole time slice.
# Far fewer spins slow a quiet machine down: see experiments/busy_core.py.
SPIN_COUNT = 15_000
OWN_WAIT_VARIABLES = {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"}
# With one of these, the user has decided about the cache.
OWN_CACHE_FLAGS = {"disable_radix_cache", "enable_hicache", "enable_hierarchical_cache"}
# These act on SGLang's chat endpoints, or on fields that each of our requests sets.
CHAT_FLAGS = {
    "chat_template": "model.chat_template",
    "completion_template": "model.chat_template",
    "hf_chat_template_name": "model.chat_template",
    "default_chat_template_kwargs": "model.template_args",
    "reasoning_parser": "model.thinking",
    "preferred_sampling_params": "the keys under sampling",
    "sampling_defaults": "the keys under sampling",
}
OWN_KEYS = {"model_path": "model.path", "host": "server.host", "port": "server.port"}


@dataclass(frozen=True)
class ServerPlan:
    """Runs with equal plans can share a server."""

    model: str
    host: str
    port: int | None
    flags: dict[str, JsonValue]
    environment: dict[str, str]
    # The launcher is to add a host cache if the pool turns out too small.
    sizes_host_cache: bool = False

    def with_host_cache(self, pools: float) -> "ServerPlan":
        """The user's own flags win."""
        flags: dict[str, JsonValue] = {"enable_hierarchical_cache": True, "hicache_ratio": pools}
        if self.flags["device"] == "cpu":
            flags |= {"hicache_io_backend": "direct", "hicache_mem_layout": "layer_first"}
        return replace(self, flags=flags | self.flags) if pools else self

    def arguments(self, model_folder: str, port: int) -> list[str]:
        flags = {"model_path": model_folder, "host": self.host, "port": port, **self.flags}
        return [word for name, value in flags.items() for word in _words(name, value)]


def plan_server(settings: Settings, needs: Needs) -> ServerPlan:
    server = settings.server
    device = detect_device() if server.device == "auto" else server.device
    grafts = server.splice or needs.grafts
    speculates = Speculation.planned(server) is not None
    usual = CPU_BACKEND if device == "cpu" else _gpu_backend(server, grafts, speculates)
    flags: dict[str, JsonValue] = {
        "device": device,
        **backend_flags(server.attention_backend, usual),
        "tp_size": server.tp_size,
        "dp_size": server.dp_size,
        "max_total_tokens": server.kv_tokens,
        "context_length": settings.model.context_length,
        "trust_remote_code": settings.model.trust_remote_code,
        **draft_flags(server),
    }
    # DeepConf's confidences are defined on logprobs before temperature.
    environment = {"SGLANG_RETURN_ORIGINAL_LOGPROB": "1"}
    if device == "cpu":
        environment |= {CPU_SWITCH: "1", **CPU_MEMORY}
        if not os.environ.keys() & OWN_WAIT_VARIABLES:
            environment["GOMP_SPINCOUNT"] = str(SPIN_COUNT)
        # SGLang takes CUDA paths whenever it can see a GPU.
        environment["CUDA_VISIBLE_DEVICES"] = ""
        flags |= {
            "sampling_backend": CPU_BACKEND,
            "dtype": "float32",
            "max_total_tokens": server.kv_tokens or CPU_KV_TOKENS,
            "disable_overlap_schedule": True,
            "sleep_on_idle": True,
        }
    if grafts:
        environment[SPLICE_SWITCH] = "1"
    if speculates and device == "cpu" and has_pages(server.flags):
        # SGLang allows pages only with flashinfer or this breadth. Our attention takes any tree.
        flags["speculative_ngram_max_bfs_breadth"] = 1
    flags |= server.flags
    if speculates:
        refuse_with_drafts(
            [*launch_obstacles(flags, grafts), *sampling_obstacles(settings.sampling, flags)]
        )
    if flags["decode_attention_backend"] == SHARED_BACKEND:
        environment |= {SHARED_SWITCH: "1", "TRITON_INTERPRET": str(int(device == "cpu"))}
    _check(flags)
    plan = ServerPlan(settings.model.path, server.host, server.port, flags, environment)
    if server.host_cache != "auto":
        return plan.with_host_cache(server.host_cache)
    return replace(plan, sizes_host_cache=device != "cpu" and not flags.keys() & OWN_CACHE_FLAGS)


def _gpu_backend(server: ServerSettings, grafts: bool, speculates: bool) -> str | None:
    """None lets SGLang choose: fa3 on Hopper, trtllm_mha on a B200, and mostly flashinfer."""
    if speculates and has_pages(server.flags):
        return "flashinfer"
    # trtllm_mha brings pages of 64 tokens, which suit neither grafts nor trees of drafts.
    return "flashinfer" if (grafts or speculates) and _may_be(10) else None


def _may_be(*generations: int) -> bool:
    gpus = visible_gpus()
    return not gpus or gpus[0].generation in (None, *generations)


def _check(flags: dict[str, JsonValue]) -> None:
    for name, key in OWN_KEYS.items():
        if name in flags:
            raise CptError(f"set {key} instead of server.args.{name}")
    for name, key in CHAT_FLAGS.items():
        if flags.get(name) is not None:
            raise CptError(
                f"server.args.{name} would have no effect, since we render the prompts and read "
                f"the replies ourselves: set {key} instead"
            )
    if flags.get("enable_deterministic_inference"):
        if flags["device"] == "cpu":
            raise CptError("a CPU server honours seeds without enable_deterministic_inference")
        # In this mode, SGLang's own choice on Blackwell is flashinfer.
        backend = flags["attention_backend"] or ("flashinfer" if _may_be(10, 12) else "fa3")
        if backend == "flashinfer" and not flags.get("disable_radix_cache"):
            raise CptError(
                "with flashinfer, enable_deterministic_inference turns the radix cache off: "
                "add server.attention_backend=fa3 or triton, which keep it"
            )


def _words(name: str, value: JsonValue) -> list[str]:
    flag = "--" + name.replace("_", "-")
    if value is None or value is False:
        return []
    if value is True:
        return [flag]
    if isinstance(value, list):
        return [flag, *map(str, value)]
    return [f"{flag}={json.dumps(value) if isinstance(value, dict) else value}"]
