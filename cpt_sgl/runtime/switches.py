"""The environment variables and names by which a launcher asks for our plugins."""

# Every server that we launch has this one, which brings only the corrections.
LAUNCH_SWITCH = "CPT_SGL"
CPU_SWITCH = "CPT_SGL_CPU"
SPLICE_SWITCH = "CPT_SGL_SPLICE"
SHARED_SWITCH = "CPT_SGL_SHARED"
INT8_SWITCH = "CPT_SGL_INT8"
# In place of "1": where the plugin cannot work, the server starts without it.
IF_POSSIBLE = "if-possible"
RENDEZVOUS_FOLDER = "CPT_SGL_RENDEZVOUS"
LISTENER = "CPT_SGL_LISTENER"
# A JSON list of further arguments for the server.
SECRET_ARGUMENTS = "CPT_SGL_SECRET_ARGUMENTS"
CPU_BACKEND = "cpt_cpu"
SHARED_BACKEND = "cpt_shared"
NGRAM = "NGRAM"
# It imports the worker that makes drafts. A hook on that worker itself would fail on a CPU.
DRAFT_WORKER_CLASS = "sglang.srt.speculative.spec_info.SpeculativeAlgorithm.create_worker"
INT8_METHOD = "cpt_int8"
# SGLang's flags for server.cpu_weights=int8. Beside such weights, KV in float32 would gain nothing.
INT8_FLAGS = {"quantization": INT8_METHOD, "kv_cache_dtype": "bfloat16"}
# SGLang's own variable for a package of further model classes, and the types that ours has.
MODEL_PACKAGE = "SGLANG_EXTERNAL_MODEL_PACKAGE"
OUR_MODEL_KINDS = ("smollm3",)


def backend_flags(chosen: str | None, usual: str | None) -> dict[str, str | None]:
    """Returns SGLang's flags for a backend.

    `cpt_shared` only decodes, so prefills keep the usual one.
    """
    if chosen == SHARED_BACKEND:
        return {"attention_backend": usual, "decode_attention_backend": chosen}
    return {"attention_backend": chosen or usual, "decode_attention_backend": None}
