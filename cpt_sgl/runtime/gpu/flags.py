"""The server flags that `cpt_shared` refuses. `cpt estimate` needs them too, and has no torch."""

from collections.abc import Callable, Iterator

from cpt_sgl.runtime.switches import NGRAM

UNSUPPORTED_FLAGS = {
    "enable_deterministic_inference": "deterministic inference",
    "enable_dp_attention": "DP attention",
    "enable_two_batch_overlap": "two-batch overlap",
    "enable_pdmux": "prefill-decode multiplexing",
    "enable_torch_compile": "torch.compile",
    "enable_unified_memory": "unified memory",
    "enable_page_major_kv_layout": "a page-major KV layout",
    "enable_hisparse": "HiSparse",
    "dllm_algorithm": "diffusion decoding",
}
UNSUPPORTED_SIZES = {
    "pp_size": "pipeline parallelism",
    "attn_dp_size": "DP attention",
    "dcp_size": "decode context parallelism",
    "attn_cp_size": "context parallelism",
}


def flag_obstacles(flag: Callable[[str], object]) -> Iterator[str]:
    """Yields the unsupported features that are switched on.

    `flag` gives a flag's value by its name.
    """
    yield from (what for name, what in UNSUPPORTED_FLAGS.items() if flag(name))
    yield from (what for name, what in UNSUPPORTED_SIZES.items() if str(flag(name) or 1) != "1")
    if algorithm := str(flag("speculative_algorithm") or "").upper():
        if algorithm != NGRAM:
            yield f"speculative decoding by {algorithm}"
        elif flag("speculative_attention_mode") == "prefill":
            yield "speculative_attention_mode=prefill (another backend would check the drafts)"
