"""The KV that a problem's decode steps read, which is what most of a GPU's time goes to."""

from collections.abc import Iterable

from cpt_sgl.cost.formulas import Work, kv_bytes_read
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.records import Request
from cpt_sgl.settings import ServerSettings


def kv_read_bytes(requests: Iterable[Request], model: Architecture, server: ServerSettings) -> int:
    """Each request reads its whole context in each step, whatever it shares with others."""
    steps = Work()
    for request in requests:
        # The first output token comes from the prefill.
        if (later := request.completion_tokens - 1) > 0:
            start = request.prompt_tokens
            steps.add(start, start + later, times=request.decode_steps / later)
    return round(kv_bytes_read(model, steps, server))
