"""Why a server would not start as asked. The launch and the estimate both use this list."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from pydantic import JsonValue

from cpt_sgl.cost.decode_backend import shared_obstacles
from cpt_sgl.cost.formulas import as_served, value_bytes
from cpt_sgl.cost.pool_size import GIB, pool_token_bytes, pool_tokens, state_share
from cpt_sgl.cost.server_sizes import attention_ranks, given_pool, gpus_of, replicas_of
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.runtime.gpu.flags import flag_obstacles
from cpt_sgl.runtime.gpu.shapes import gpu_obstacles
from cpt_sgl.runtime.speculation import (
    has_pages,
    launch_obstacles,
    sampling_obstacles,
    sink_obstacles,
)
from cpt_sgl.runtime.splice.architectures import ARCHITECTURES, ROTARIES
from cpt_sgl.runtime.switches import NGRAM, SHARED_BACKEND
from cpt_sgl.server.cpu_obstacles import gpu_checkpoint, int8_obstacles
from cpt_sgl.server.drafts import WITHOUT_DRAFTS, drafts_cannot_work_with
from cpt_sgl.server.host_cache import RESERVE_GIB, granted_share
from cpt_sgl.server.machine import Machine
from cpt_sgl.settings import ServerSettings, Settings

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
# SGLang's types of KV cache, with the least compute capability that has each.
CACHE_TYPES = {
    **dict.fromkeys(("auto", "bf16", "bfloat16", "fp4_mx_block16"), 0.0),
    **dict.fromkeys(("fp8_e4m3", "fp8_e5m2"), 8.9),
    **dict.fromkeys(("mxfp8", "nvfp4"), 10.0),
}


@dataclass(frozen=True)
class Obstacle:
    cause: str
    advice: str = ""
    # False where it rests on our model of memory, or SGLang may make do. A launch then only warns.
    is_certain: bool = True

    def __str__(self) -> str:
        return f"{self.cause}: {self.advice}" if self.advice else self.cause


@dataclass(frozen=True)
class Launch:
    """A server that might be launched."""

    settings: Settings
    # All that it would be given.
    flags: Mapping[str, JsonValue]
    grafts: bool
    machine: Machine
    # None if the model's config is not on this machine. SGLang then checks the model itself.
    model: Architecture | None

    @cached_property
    def server(self) -> ServerSettings:
        server = self.settings.server.replace(device=self.machine.device, args=dict(self.flags))
        return server if self.model is None else as_served(server, self.model, {})

    def obstacles(self) -> Iterator[Obstacle]:
        """Raises CptError for a size that is no number."""
        yield from _misplaced_flags(self.flags)
        yield from self._determinism()
        yield from self._cache_type()
        if self.machine.device == "cpu":
            yield from self._cpu_weights()
        yield from self._drafts()
        yield from self._grafts()
        yield from self._shared_reads()
        if self.model is not None:
            yield from self._tensor_ranks(self.model)
            yield from self._memory(self.model)

    def _determinism(self) -> Iterator[Obstacle]:
        if not self.flags.get("enable_deterministic_inference"):
            return
        # In this mode, SGLang's own choice on Blackwell is flashinfer.
        usual = "flashinfer" if self.machine.may_be(10, 12) else "fa3"
        backend = self.flags["attention_backend"] or usual
        if self.machine.device == "cpu":
            yield Obstacle("a CPU server honours seeds without enable_deterministic_inference")
        elif backend == "flashinfer" and not self.flags.get("disable_radix_cache"):
            yield Obstacle(
                "with flashinfer, enable_deterministic_inference turns the radix cache off",
                "add server.attention_backend=fa3 or triton, which keep it",
            )

    def _cache_type(self) -> Iterator[Obstacle]:
        kind, capability = str(self.flags.get("kv_cache_dtype") or "auto"), self.machine.capability
        if kind not in CACHE_TYPES:
            yield Obstacle(f"there is no kv_cache_dtype {kind}", f"take {', '.join(CACHE_TYPES)}")
        elif capability is not None and capability < CACHE_TYPES[kind]:
            yield Obstacle(
                f"this GPU lacks {kind}, which came with compute capability {CACHE_TYPES[kind]}",
                "leave server.args.kv_cache_dtype out",
                # Some backends convert fp8 in software.
                is_certain=not kind.startswith("fp8"),
            )

    def _cpu_weights(self) -> Iterator[Obstacle]:
        if name := gpu_checkpoint(self.model, self.flags):
            yield Obstacle(
                f"{name} checkpoints cannot run on a CPU",
                "take the model's unquantised checkpoint, with server.cpu_weights=int8",
            )
        elif self.settings.server.cpu_weights == "int8":
            found = int8_obstacles(self.model, self.flags)
            yield from _cannot_work("server.cpu_weights=int8", found, "take float32")

    def _drafts(self) -> Iterator[Obstacle]:
        if self.flags.get("speculative_algorithm"):
            found = [
                *launch_obstacles(self.flags),
                *sampling_obstacles(self.settings.sampling, self.flags),
            ]
            if self.model is not None and self.model.has_sinks:
                found += sink_obstacles(self.flags)
            if self.machine.device == "cpu":
                if self.model is not None and (self.model.has_windows or self.model.is_recurrent):
                    found.append("sliding-window or linear-attention layers on a CPU")
                if value_bytes(self.server) < 2:
                    found.append("a quantised KV cache on a CPU")
            if found:
                yield Obstacle(drafts_cannot_work_with(found), WITHOUT_DRAFTS)

    def _grafts(self) -> Iterator[Obstacle]:
        flags = self.flags
        algorithm = str(flags.get("speculative_algorithm") or NGRAM).upper()
        faults = {
            f"speculative decoding by {algorithm}": algorithm != NGRAM,
            f"a page size of {flags.get('page_size')} (it needs 1)": has_pages(flags),
            "trtllm_mha's pages": flags["attention_backend"] == "trtllm_mha",
            "a quantised KV cache": value_bytes(self.server) < 2,
            "the radix cache off": flags.get("disable_radix_cache"),
            "a storage backend behind the host cache": flags.get("hicache_storage_backend"),
        }
        if self.grafts:
            found = [what for what, has in faults.items() if has]
            if self.model is not None:
                found = [*_graft_obstacles(self.model), *found]
            yield from _cannot_work(
                "method.layout=splice", found, "use method.layout=hybrid instead"
            )

    def _shared_reads(self) -> Iterator[Obstacle]:
        if self.flags["decode_attention_backend"] == SHARED_BACKEND:
            found = [*gpu_obstacles(self.machine.capability), *flag_obstacles(self.flags.get)]
            if self.model is not None:
                found += shared_obstacles(self.model, self.server)
            yield from _cannot_work(SHARED_BACKEND, found, "leave server.attention_backend out")

    def _tensor_ranks(self, model: Architecture) -> Iterator[Obstacle]:
        """Checks that the query heads and KV heads divide evenly among the GPUs."""
        ranks = attention_ranks(self.server)
        kv_heads = {layer.kv_heads for layer, _ in model.layers if layer.kv_heads}

        def divides(count: int) -> bool:
            is_even = all(heads % count == 0 or count % heads == 0 for heads in kv_heads)
            return is_even and model.heads % count == 0

        if not divides(ranks):
            possible = ", ".join(str(count) for count in range(1, 9) if divides(count))
            yield Obstacle(
                f"the model's {model.heads} attention heads cannot be dealt evenly to {ranks} GPUs",
                f"take a server.tp_size of {possible}, or use server.dp_size",
            )

    def _memory(self, model: Architecture) -> Iterator[Obstacle]:
        pool = given_pool(self.server)
        if self.machine.memory_gib is not None:
            try:
                room = pool_tokens(model, self.server, self.machine.memory_gib)
            except CptError as error:
                yield Obstacle(str(error), is_certain=False)
                return
            if pool is not None and pool > room:
                yield Obstacle(
                    f"a KV pool of {pool:,} tokens is beyond the {room:,} that the GPU holds",
                    "lower server.kv_tokens, or SGLang will",
                    is_certain=False,
                )
            pool = min(pool or room, room)
        if pool is not None:
            yield from self._host_cache(model, pool)

    def _host_cache(self, model: Architecture, pool: int) -> Iterator[Obstacle]:
        server, memory = self.server, self.machine.main_memory_gib
        if server.host_cache == "auto" or memory is None:
            return
        size = pool * pool_token_bytes(model, server) * (1 + state_share(model))
        needed = server.host_cache * size * replicas_of(server) / GIB
        spare = memory if self.machine.device == "cpu" else max(0, memory - RESERVE_GIB)
        granted = spare * granted_share(gpus_of(server), attention_ranks(server))
        if needed > granted:
            yield Obstacle(
                f"a host cache of {needed:,.0f} GiB is beyond the {granted:,.0f} GiB of "
                "main memory that SGLang would grant",
                "lower server.host_cache",
                is_certain=False,
            )


def _graft_obstacles(model: Architecture) -> Iterator[str]:
    if model.has_windows or model.is_recurrent:
        yield "sliding-window or linear-attention layers"
    if model.class_name not in (None, *ARCHITECTURES):
        yield f"the architecture {model.class_name}"
    if model.rope_type not in ROTARIES:
        yield f"positions other than plain RoPE ({model.rope_type})"


def _misplaced_flags(flags: Mapping[str, JsonValue]) -> Iterator[Obstacle]:
    for name, key in OWN_KEYS.items():
        if name in flags:
            yield Obstacle(f"set {key} instead of server.args.{name}")
    for name, key in CHAT_FLAGS.items():
        if flags.get(name) is not None:
            yield Obstacle(
                f"server.args.{name} would have no effect, since we render the prompts and read "
                "the replies ourselves",
                f"set {key} instead",
            )


def _cannot_work(what: str, found: Iterable[str], advice: str) -> Iterator[Obstacle]:
    if causes := ", ".join(found):
        yield Obstacle(f"{what} cannot work with {causes}", advice)
