"""What an estimate leaves out, and where its seconds are known to be off or were never checked."""

from collections.abc import Iterator, Sequence

from cpt_sgl.cost.decode_backend import decode_backend
from cpt_sgl.cost.pool_size import GRAPH_LIMIT
from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.cost.weights import quantisation_of
from cpt_sgl.evaluation.metrics import CUT_OFF
from cpt_sgl.forecast.forecast import priced_method
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Result, Trace, count_broadcasts
from cpt_sgl.runtime.speculation import Speculation
from cpt_sgl.runtime.switches import CPU_BACKEND, NGRAM, SHARED_BACKEND
from cpt_sgl.settings import HardwareSettings, ServerSettings, Settings

MODELLED_FLAGS = {
    *("tp_size", "dp_size", "pp_size", "attn_dp_size", "enable_dp_attention"),
    *("context_length", "dtype", "kv_cache_dtype", "max_total_tokens", "mem_fraction_static"),
}
NGRAM_FLAGS = {"speculative_algorithm", "speculative_num_draft_tokens"}
BACKEND_FLAGS = ("attention_backend", "decode_attention_backend")
# The steps of dense models that the model of time was checked against have up to this many GPUs.
CHECKED_GPUS = 2


def approximation(settings: Settings) -> str | None:
    """Says what a forecast of this method leaves out, if anything."""
    method = settings.method
    if not isinstance(method, Cpt | Parallel):
        is_cpt = isinstance(priced_method(settings), Cpt)
        instead = "plain CPT with its keys" if is_cpt else "parallel sampling"
        return f"There is no model of {method.name}; this is {instead}."
    if isinstance(method, Parallel) and (method.inject.source or method.inject.share != 1):
        return "There is no model of injected notes; this is parallel sampling without them."
    if settings.early_stop != "never":
        return "This is without early_stop, whose saving depends on the answers."
    return None


def caveats(settings: Settings, model: Architecture) -> Iterator[str]:
    server = settings.server
    yield from model.warnings()
    if model.is_recurrent:
        yield "SGLang reuses less of a model with recurrent layers than this assumes."
    planned = Speculation.planned(server)
    if planned is not None and planned.algorithm != NGRAM:
        kind = planned.algorithm
        yield f"There is no model of speculative decoding by {kind}; this is without it."
    if ignored := list(_ignored_keys(server, model)):
        yield f"The estimate does not model {', '.join(ignored)}; its figures are without that."
    if settings.hardware is not None and (
        doubts := list(_doubts(settings.hardware, server, model))
    ):
        yield f"These seconds are less sure: {'; '.join(doubts)}."


def sample_caveats(
    results: Sequence[Result], traces: Sequence[Trace], allows_more: bool
) -> Iterator[str]:
    """Yields why these results of a finished run say little about a longer one.

    `allows_more` says that they are priced with a larger `max_tokens` than they had.
    """
    branches = [branch for result in results for branch in result.branches]
    cut = sum(branch.finish_reason in CUT_OFF for branch in branches)
    if 2 * cut >= len(branches) or (cut and allows_more):
        yield (
            f"{cut} of the {len(branches)} branches that were played had been cut off, so their "
            "true lengths are unknown. With a larger max_tokens or context, a run may cost many "
            "times this estimate."
        )
    silent = sum(not count_broadcasts(trace.steps) for trace in traces)
    if 2 * silent >= len(traces):
        yield (
            f"{silent} of the {len(traces)} results that were played had no broadcast, so the "
            "layouts hardly differ here. A run that broadcasts costs more."
        )


def _ignored_keys(server: ServerSettings, model: Architecture) -> Iterator[str]:
    flags, modelled, ours = server.flags, set(MODELLED_FLAGS), (CPU_BACKEND, SHARED_BACKEND)
    if str(flags.get("speculative_algorithm")).upper() == NGRAM:
        modelled |= NGRAM_FLAGS
    if quantisation_of(model, server).feed_forward is not None:
        modelled.add("quantization")
    modelled.update(name for name in BACKEND_FLAGS if flags.get(name) in ours)
    if server.attention_backend not in (None, *ours):
        yield f"server.attention_backend={server.attention_backend}"
    for name, value in flags.items():
        # A flag that is null or false is not passed on.
        if name not in modelled and value is not None and value is not False:
            yield f"server.args.{name}" + (" (but for its memory)" if name == GRAPH_LIMIT else "")


def _doubts(
    hardware: HardwareSettings, server: ServerSettings, model: Architecture
) -> Iterator[str]:
    gpus = attention_ranks(server)
    if hardware.caveat:
        yield hardware.caveat
    if gpus > 1 and not hardware.has_nvlink:
        yield "tensor parallelism over PCIe was never checked, and will be slower than this"
    elif gpus > CHECKED_GPUS:
        yield f"on more than {CHECKED_GPUS} GPUs, others' steps take from a third to twice as long"
    stored = quantisation_of(model, server).feed_forward
    if model.is_a_mixture and stored == 1:
        yield "others' steps of a mixture of experts in fp8 take up to twice as long"
    elif model.is_a_mixture:
        yield "others' steps of mixtures of experts differ by up to 12%, even on H100s"
    elif stored is not None:
        yield "steps with quantised weights were never checked"
    if model.is_recurrent:
        yield "steps with recurrent layers were never checked"
    if Speculation.planned(server) is not None:
        yield "steps with drafts were timed only on one H100, with short contexts"
    if decode_backend(server) == SHARED_BACKEND:
        yield "the gain of cpt_shared is too high, since plain attention also reuses some shared KV"
