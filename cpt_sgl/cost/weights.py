"""The bytes of a model's weights: all of them, and those that one decode step reads."""

from cpt_sgl.cost.formulas import own_type_bytes
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.model.quantisation import Quantisation
from cpt_sgl.settings import ServerSettings


def weight_bytes(model: Architecture, server: ServerSettings) -> float:
    embeddings = 0 if model.is_tied else model.hidden * model.vocabulary * own_type_bytes(server)
    return embeddings + weight_bytes_read(model, server, float("inf"))


def weight_bytes_read(model: Architecture, server: ServerSettings, batch: float) -> float:
    """Of the experts, those that some request needs. Each request is taken to pick at random."""
    own, stored = own_type_bytes(server), model.quantisation
    if stored.feed_forward is None:
        stored = Quantisation.of({"quant_method": server.flags.get("quantization")})
    total = model.hidden * model.vocabulary * own
    for layer, count in model.layers:
        feed_forward = layer.feed_forward
        if layer.experts:
            used = layer.experts * (1 - (1 - layer.active_experts / layer.experts) ** batch)
            feed_forward += (used - layer.active_experts) * layer.expert_size
        total += count * feed_forward * (stored.feed_forward or own)
        total += count * (layer.per_token - layer.feed_forward) * (stored.mixer or own)
    return total
