"""The body of a chat completion: which fields we take, ignore, warn of and refuse."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from cpt_sgl.endpoint.errors import ApiError
from cpt_sgl.model.template import Message
from cpt_sgl.settings import Count, EarlyStop

# Fields that change no reply, whatever they say.
IGNORED = {
    *("cache_control", "metadata", "name", "parallel_tool_calls", "prompt_cache_key"),
    *("prompt_cache_retention", "reasoning", "reasoning_content", "safety_identifier"),
    *("service_tier", "store", "user"),
}
MORE_THAN_TEXT = {"audio", "audios", "function_call", "image", "images", "tool_calls", "videos"}
# Unsupported fields are accepted only with these values.
NEUTRAL: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(("echo", "ignore_eos", "include_stop_str_in_output", "logprobs"), (False,)),
    **dict.fromkeys(("continue_final_message", "min_tokens", "top_logprobs"), (0,)),
    **dict.fromkeys(("no_stop_trim", "use_beam_search"), (False,)),
    **dict.fromkeys(("add_generation_prompt", "best_of", "length_penalty"), (1,)),
    **dict.fromkeys(("include_reasoning", "separate_reasoning", "stream_reasoning"), (True,)),
    **dict.fromkeys(("skip_special_tokens", "spaces_between_special_tokens"), (True,)),
    **dict.fromkeys(("function_call", "tool_choice"), ("none", "auto")),
    "modalities": (["text"],),
    "response_format": ({"type": "text"},),
}


class _Fields(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _without_what_asks_for_nothing(cls, given: Any, info: ValidationInfo) -> Any:
        """Drops the fields that change nothing, and notes the unknown ones among them.

        An unknown `false` or 0 is no reason to refuse, but it may have been meant.
        """
        if not isinstance(given, dict):
            return given
        own = {
            name: value
            for name, value in given.items()
            if name in cls.model_fields and value not in (None, [], {})
        }
        others = {
            name: value
            for name, value in given.items()
            if name not in cls.model_fields and not _asks_for_nothing(name, value)
        }
        dropped: list[str] = info.context if info.context is not None else []
        refused = {name: value for name, value in others.items() if cls._refuses(name, value)}
        dropped += [name for name in others if name not in refused and name not in dropped]
        return own | refused

    @classmethod
    def _refuses(cls, name: str, value: object) -> bool:
        return bool(value)


def _asks_for_nothing(name: str, value: object) -> bool:
    # At the top of a request, `reasoning` is a mapping of options, and not an earlier thought.
    is_ignored = name in IGNORED and not (name == "reasoning" and isinstance(value, dict))
    return is_ignored or value in (None, "", [], {}, *NEUTRAL.get(name, ()))


class _Echoed(_Fields):
    """A part of a message. Clients send those back as they stored them, with keys of their own."""

    @classmethod
    def _refuses(cls, name: str, value: object) -> bool:
        return name in MORE_THAN_TEXT


class _Text(_Echoed):
    type: Literal["text"]
    text: str


class _Turn(_Echoed):
    role: Literal["system", "developer", "user", "assistant"]
    content: list[_Text] = []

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
    n: Annotated[int, Field(ge=0)] = 1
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
    reasoning_effort: str | None = None
    enable_thinking: bool | None = None
    chat_template_kwargs: Annotated[dict[str, JsonValue], Field(max_length=16)] = {}
    branches: Count | None = None
    early_stop: EarlyStop | None = None
    method: str | None = None
    layout: str | None = None
    extractor: str | None = None


def parse_request(body: bytes) -> tuple[ChatRequest, list[str]]:
    """Returns the request, and the names of the fields that were dropped. Raises ApiError."""
    dropped: list[str] = []
    try:
        return ChatRequest.model_validate_json(body, context=dropped), dropped
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden" or "content" in fault["loc"]:
            raise ApiError(
                400, f"{place} is not supported: this endpoint takes and gives text alone", place
            ) from None
        raise ApiError(400, f"{place or 'the body'}: {fault['msg']}", place or None) from None
