"""How large a decode batch gets a CUDA graph. Without one, each layer waits for Python."""

from pydantic import JsonValue

from cpt_sgl.cost.pool_size import GRAPH_LIMIT, pool_tokens, usual_graph_limit
from cpt_sgl.cost.server_sizes import attention_ranks
from cpt_sgl.errors import CptError
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.server.machine import Machine
from cpt_sgl.settings import ServerSettings

# SGLang's own limit on an 80 GB GPU.
LARGEST = 256
# More graphs may take this share of the KV pool.
MOST_LOSS = 0.05


def graph_flags(
    server: ServerSettings, branches: int, machine: Machine, model: Architecture | None
) -> dict[str, JsonValue]:
    """Raises SGLang's limit on a small card, unless the user has set a flag for graphs."""
    memory = machine.memory_gib
    if machine.device == "cpu" or memory is None or any("cuda_graph" in f for f in server.flags):
        return {}
    usual = usual_graph_limit(memory, attention_ranks(server))
    # A branch's extraction may run beside its next chunk.
    for wanted in (2 * branches, branches):
        limit = min(LARGEST, wanted)
        if limit > usual and (model is None or _is_affordable(limit, model, server, memory)):
            return {GRAPH_LIMIT: limit}
    return {}


def _is_affordable(limit: int, model: Architecture, server: ServerSettings, memory: float) -> bool:
    raised = server.replace(args=server.flags | {GRAPH_LIMIT: limit})
    try:
        before, after = (pool_tokens(model, each, memory) for each in (server, raised))
    except CptError:
        return False
    return after >= (1 - MOST_LOSS) * before
