"""The context at which a forecast's branches end."""

from cpt_sgl.cost.server_sizes import size_flag
from cpt_sgl.model.architecture import Architecture
from cpt_sgl.settings import Settings


def within_context(settings: Settings, model: Architecture) -> Settings:
    """Sets `model.context_length` to the context that a launch would have. Raises CptError."""
    server, given = settings.server, settings.model.context_length
    served: int | None = size_flag(server, "context_length", 0)
    # An override of the config may extend the model's context, as YaRN does.
    if not (served or given or server.flags.get("json_model_override_args")):
        served = model.context_length
    return at_context(settings, min(filter(None, (served, given)), default=None))


def at_context(settings: Settings, tokens: int | None) -> Settings:
    return settings.replace(model=settings.model.replace(context_length=tokens))
