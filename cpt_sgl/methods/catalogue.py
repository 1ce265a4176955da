"""The methods by name, and settings that know theirs."""

from typing import Any

from pydantic import ValidationError

from cpt_sgl.errors import CptError
from cpt_sgl.extensions import choices
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.deepconf import DeepConf
from cpt_sgl.methods.leap import Leap
from cpt_sgl.methods.limits import check_sizes
from cpt_sgl.methods.method import BaseMethod, Method
from cpt_sgl.methods.parallel import Parallel
from cpt_sgl.model.files import MERGE_THE_ADAPTER
from cpt_sgl.settings import TASKS_WITH_A_VOTE, Settings, describe_errors

METHODS: dict[str, type[BaseMethod]] = {
    "cpt": Cpt,
    "parallel": Parallel,
    "deepconf": DeepConf,
    "leap": Leap,
}


def parse_settings(values: Any) -> Settings:
    """Imports nothing that `values` name. Raises CptError."""
    try:
        settings = _with_one_revision(Settings.model_validate(values))
    except ValidationError as error:
        raise CptError(describe_errors(error)) from None
    name, keys = settings.method.name, settings.method.model_dump()
    if choices.TARGET in keys:
        if name in METHODS:
            raise CptError(f"method.name: {name} is ours; give your method a name of its own")
        return settings
    if name not in METHODS:
        raise CptError(
            f"method.name={name!r}: choose {', '.join(METHODS)}, or add method.{choices.TARGET}"
        )
    try:
        return settings.replace(method=METHODS[name].model_validate(keys))
    except ValidationError as error:
        raise CptError(describe_errors(error, "method")) from None


def _with_one_revision(settings: Settings) -> Settings:
    """Takes SGLang's own `--revision` as `model.revision`, so that the client follows it too."""
    model, flag = settings.model, settings.server.flags.get("revision")
    if not flag or not model.is_on_the_hub:
        return settings
    if model.revision not in (None, str(flag)):
        raise CptError(
            f"model.revision={model.revision} and server.args.revision={flag} differ: give only "
            "model.revision"
        )
    return settings.replace(model=model.replace(revision=str(flag)))


def method_of(settings: Settings) -> BaseMethod:
    """Imports a method that is an extension. Raises CptError."""
    if isinstance(settings.method, BaseMethod):
        return settings.method
    return choices.build("method", settings.method.model_dump(), Method, {})


def check_runnable(settings: Settings) -> None:
    """Raises CptError for settings that are readable, but with which no new run can start."""
    method = method_of(settings)
    method.needs()
    _check_model(settings)
    check_sizes(settings, method.chunk_tokens() or settings.max_tokens)
    if settings.sampling.has_penalty and not method.writes_whole:
        raise CptError(
            f"sampling: a penalty cannot be used with method={method.name}. SGLang counts only a "
            "request's own output, so it would start again in every chunk. Leave the presence and "
            "frequency penalties at 0 and the repetition penalty at 1, or use method=parallel "
            "instead."
        )
    if settings.early_stop != "never" and not method.votes_by_majority:
        raise CptError(f"early_stop is not for method={method.name}, which has stops of its own")
    if settings.early_stop != "never" and settings.dataset.task not in TASKS_WITH_A_VOTE:
        raise CptError(
            f"early_stop needs a vote, and dataset.task={settings.dataset.task} has none"
        )


def _check_model(settings: Settings) -> None:
    """Refuses keys that would name another model than the one that runs."""
    model = settings.model
    if model.revision and not model.is_on_the_hub:
        raise CptError(f"model.revision is for a model on the hub, and {model.path} is none")
    for name, value in settings.server.flags.items():
        if "lora" in name and value:
            raise CptError(
                f"server.args.{name} would have no effect, since our requests name no adapter. "
                + MERGE_THE_ADAPTER
            )
