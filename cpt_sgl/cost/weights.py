"""The bytes of a model's weights: all of them, and those that one decode step reads."""

from cpt_sgl.cost.formulas import own_type_bytes
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.quantisation import Quantisation
from cpt_sgl.runtime.switches import INT8_METHOD
from cpt_sgl.settings import ServerSettings

# A router favours some experts, so b tokens hit as many as b ** SKEW would that pick at random.
SKEW = 0.85
CHECKPOINT_BYTES = 2.0


def quantisation_of(model: Architecture, server: ServerSettings) -> Quantisation:
    """Returns the checkpoint's quantisation, or else the one that the server's flag asks for."""
    if model.quantisation.feed_forward is not None:
        return model.quantisation
    return Quantisation.of({"quant_method": server.flags.get("quantization")})


def weight_bytes(model: Architecture, server: ServerSettings) -> float:
    if _is_cpu_int8(server):
        # Beside the packed head, the embeddings stay as the checkpoint has them.
        size = CHECKPOINT_BYTES
    else:
        size = 0 if model.is_tied else own_type_bytes(server)
    return model.hidden * model.vocabulary * size + weight_bytes_read(model, server, float("inf"))


def weight_bytes_read(model: Architecture, server: ServerSettings, batch: float) -> float:
    """Returns the bytes of the weights that one step reads.

    Experts count if some token needs them.
    """
    own, stored = own_type_bytes(server), quantisation_of(model, server)
    total = model.hidden * model.vocabulary * (1 if _is_cpu_int8(server) else own)
    for layer, count in model.layers:
        feed_forward = layer.feed_forward
        if layer.experts:
            used = layer.experts * (1 - (1 - layer.active_experts / layer.experts) ** batch**SKEW)
            feed_forward += (used - layer.active_experts) * layer.expert_size
        total += count * feed_forward * (stored.feed_forward or own)
        total += count * (layer.per_token - layer.feed_forward) * (stored.mixer or own)
    return total


def _is_cpu_int8(server: ServerSettings) -> bool:
    return server.flags.get("quantization") == INT8_METHOD
