"""A request as questions with their settings. No part of it reaches Hydra."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pydantic import JsonValue, ValidationError
from rapidfuzz import fuzz

from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.config.loader import CONF_DIR
from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.endpoint.requests import ChatRequest, parse_request
from cpt_sgl.errors import CptError
from cpt_sgl.methods.catalogue import check_runnable, method_of
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.template import MARK
from cpt_sgl.problems.loading import single_problem
from cpt_sgl.runs.service import Question, Service
from cpt_sgl.search.dialogue import Dialogue
from cpt_sgl.search.extractors import EXTRACTORS
from cpt_sgl.settings import SamplingSettings, Settings, describe_errors

# A model's name that is this like a method's, out of 100, is a slip of the pen.
SLIP = 80
MOST_REPLIES, LONGEST_ARGUMENT = 128, 1000
ALL_ALIKE = (
    "At temperature 0 all branches write the same, so their vote is that of one. Send a "
    "temperature such as 0.6."
)


@dataclass(frozen=True)
class Asked:
    request: ChatRequest
    # The name under which its method is served.
    model: str
    # One for each of the `n` replies.
    questions: list[Question]
    warnings: list[str]


def read_questions(body: bytes, methods: Mapping[str, Settings], service: Service) -> Asked:
    """Turns a request's body into a question for each reply that it asks for.

    The first of `methods` is the default. Raises ApiError for all that can be known at once.
    """
    request, dropped = parse_request(body)
    *earlier, last = (turn.message() for turn in request.messages)
    if last.role != "user":
        raise ApiError(400, "the last message must be the user's", "messages")
    if request.n > MOST_REPLIES:
        raise ApiError(400, f"n is limited to {MOST_REPLIES}", "n")
    name = request.method or _method_named(request.model, methods)
    stop = [request.stop] if isinstance(request.stop, str) else request.stop
    dialogue = Dialogue(earlier, list(filter(None, stop)), has_own_form=True)
    try:
        arguments, untaken = _template_arguments(request, service)
        settings = _settings(request, methods[_one_of("method", name, methods)], arguments)
        check_runnable(settings)
        if method_of(settings).needs().grafts and not service.can_graft:
            advice = "splice needs a model and a server that can graft: see server.splice=true"
            raise ApiError(400, advice, "layout")
        problem = single_problem(last.content, None, settings.dataset.task)
        questions = [Question(problem, settings, dialogue, i) for i in range(request.n or 1)]
        service.check(questions[0])
    except ValidationError as error:
        raise ApiError(400, describe_errors(error)) from None
    except CptError as error:
        raise ApiError.of(error) from None
    warnings = [
        f"The field {field[:80]!r} is not known here, and was ignored." for field in dropped
    ]
    warnings += [
        f"The chat template does not take {each[:80]!r}, so it had no effect." for each in untaken
    ]
    return Asked(request, name, questions, [*warnings, *_warnings(request, settings, methods)])


def _method_named(model: str | None, methods: Mapping[str, Settings]) -> str:
    """Harnesses send any model's name, and get the default. A method of ours must be served."""
    if model in methods:
        return str(model)
    ours = {file.stem for file in (CONF_DIR / "method").glob("*.yaml")} | methods.keys()
    if any(fuzz.ratio(name, (model or "")[:80].lower()) >= SLIP for name in ours):
        served = ", ".join(methods)
        raise ApiError(404, f"the method {model!r:.80} is not served here, only {served}", "model")
    return next(iter(methods))


def _warnings(
    request: ChatRequest, settings: Settings, methods: Mapping[str, Settings]
) -> Iterator[str]:
    if request.model and request.model not in methods and not request.method:
        yield (
            f"The model {request.model[:80]!r} is not served, so the configured method answered: "
            f"{settings.method.label}. The models are {', '.join(methods)}."
        )
    if settings.sampling.temperature == 0 and settings.branches > 1:
        yield ALL_ALIKE


def _settings(
    request: ChatRequest, settings: Settings, arguments: Mapping[str, JsonValue]
) -> Settings:
    method = settings.method
    for key, known in (("layout", LAYOUTS), ("extractor", EXTRACTORS)):
        if (name := getattr(request, key)) is not None:
            if not isinstance(method, Cpt):
                raise ApiError(400, f"{key} is for the method cpt, not {method.name}", key)
            method = method.replace(**{key: _one_of(key, name, known)})
    branches = request.branches or settings.branches
    if branches > settings.api.max_branches:
        raise ApiError(400, f"branches is limited to {settings.api.max_branches}", "branches")
    given = request.model_dump(include=set(SamplingSettings.model_fields), exclude_none=True)
    if request.top_k == 0:
        given["top_k"] = -1
    return settings.replace(
        method=method,
        model=settings.model.replace(template_args={**settings.model.template_args, **arguments}),
        branches=branches,
        sampling=SamplingSettings.model_validate(settings.sampling.model_dump() | given),
        max_tokens=request.max_completion_tokens or request.max_tokens or settings.max_tokens,
        early_stop=request.early_stop or settings.early_stop,
        seed=secrets.randbits(62) if request.seed is None else request.seed,
    )


def _template_arguments(
    request: ChatRequest, service: Service
) -> tuple[dict[str, JsonValue], list[str]]:
    """Returns the request's arguments that the chat template takes, and the names of the others."""
    given = request.model_dump(include={"reasoning_effort", "enable_thinking"}, exclude_none=True)
    given |= request.chat_template_kwargs
    template, chat = service.setup.template, service.setup.searcher.chat
    markup = (MARK, chat.thinking.start, chat.thinking.end, *chat.control_texts)
    for name, value in given.items():
        place = f"chat_template_kwargs.{name}" if name in request.chat_template_kwargs else name
        if template.is_reserved(name):
            raise ApiError(
                400, f"{place} is not an option of the template, but of its rendering", place
            )
        # A template writes a value into the prompt as it is, so it must hold no markup.
        is_text = isinstance(value, str) and not any(each in value for each in markup)
        is_plain = is_text or value is None or isinstance(value, int | float)
        if template.takes(name) and not (is_plain and len(str(value)) <= LONGEST_ARGUMENT):
            advice = f"a switch, a number, or {LONGEST_ARGUMENT} characters without control tokens"
            raise ApiError(400, f"{place} must be {advice}", place)
    taken = {name: value for name, value in given.items() if template.takes(name)}
    return taken, [name for name in given if name not in taken]


def _one_of(key: str, name: str, known: Mapping[str, object]) -> str:
    if name not in known:
        raise ApiError(400, f"{key} must be one of {', '.join(known)}", key)
    return name
