"""The body of a chat completion, as a question and its settings. No part of it reaches Hydra."""

import secrets
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.problems.loading import single_problem
from cpt_sgl.methods.catalogue import check_runnable, method_of
from cpt_sgl.methods.cpt.extractors import EXTRACTORS
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.template import Message
from cpt_sgl.runs.service import Question
from cpt_sgl.settings import Count, EarlyStop, SamplingSettings, Settings, describe_errors

# Fields that change no reply, and the values with which others ask for nothing.
IGNORED = {
    "metadata",
    "parallel_tool_calls",
    "prompt_cache_key",
    "safety_identifier",
    "service_tier",
    "store",
    "user",
    "name",
    "reasoning_content",
}
NEUTRAL: dict[str, Any] = {
    "n": 1,
    "tool_choice": "none",
    "response_format": {"type": "text"},
    "modalities": ["text"],
}


class _Fields(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _without_what_asks_for_nothing(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {
            name: value
            for name, value in given.items()
            if value is not None
            and (
                name in cls.model_fields
                or (value and name not in IGNORED and value != NEUTRAL.get(name))
            )
        }


class _Text(_Fields):
    type: Literal["text"]
    text: str


class _Turn(_Fields):
    role: Literal["system", "developer", "user", "assistant"]
    content: list[_Text]

    @model_validator(mode="before")
    @classmethod
    def _as_parts(cls, given: Any) -> Any:
        is_plain = isinstance(given, dict) and isinstance(given.get("content"), str)
        return (
            given | {"content": [{"type": "text", "text": given["content"]}]} if is_plain else given
        )

    def message(self) -> Message:
        role = "system" if self.role == "developer" else self.role
        return Message(role, "\n".join(part.text for part in self.content))


class _StreamOptions(BaseModel):
    include_usage: bool | None = False


class ChatRequest(_Fields):
    messages: Annotated[list[_Turn], Field(min_length=1, max_length=1000)]
    model: str = ""
    stream: bool = False
    stream_options: _StreamOptions = _StreamOptions()
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    repetition_penalty: float | None = None
    seed: int | None = None
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    stop: str | Annotated[list[str], Field(max_length=16)] = []
    branches: Count | None = None
    early_stop: EarlyStop | None = None
    method: str | None = None
    layout: str | None = None
    extractor: str | None = None


def parse_request(body: bytes) -> ChatRequest:
    try:
        return ChatRequest.model_validate_json(body)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden" or "content" in fault["loc"]:
            raise ApiError(
                400, f"{place} is not supported: this endpoint takes and gives text alone", place
            ) from None
        raise ApiError(400, f"{place or 'the body'}: {fault['msg']}", place or None) from None


def question_for(
    request: ChatRequest, methods: Mapping[str, Settings], can_graft: bool
) -> Question:
    """The first of `methods` is the default. Raises ApiError."""
    *earlier, last = (turn.message() for turn in request.messages)
    if last.role != "user":
        raise ApiError(400, "the last message must be the user's", "messages")
    stop = [request.stop] if isinstance(request.stop, str) else request.stop
    try:
        settings = _settings(request, methods)
        check_runnable(settings)
        if method_of(settings).needs().grafts and not can_graft:
            raise ApiError(
                400, "splice needs an endpoint started with server.splice=true", "layout"
            )
        problem = single_problem(last.content, None, settings.dataset.task)
    except ValidationError as error:
        raise ApiError(400, describe_errors(error)) from None
    except CptError as error:
        raise ApiError(400, str(error)) from None
    return Question(problem, settings, earlier, list(filter(None, stop)))


def _settings(request: ChatRequest, methods: Mapping[str, Settings]) -> Settings:
    default = request.model if request.model in methods else next(iter(methods))
    settings = methods[_one_of("method", request.method or default, methods)]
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
    return settings.replace(
        method=method,
        branches=branches,
        sampling=SamplingSettings.model_validate(settings.sampling.model_dump() | given),
        max_tokens=request.max_completion_tokens or request.max_tokens or settings.max_tokens,
        early_stop=request.early_stop or settings.early_stop,
        seed=secrets.randbits(62) if request.seed is None else request.seed,
    )


def _one_of(key: str, name: str, known: Mapping[str, object]) -> str:
    if name not in known:
        raise ApiError(400, f"{key} must be one of {', '.join(known)}", key)
    return name
