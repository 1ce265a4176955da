"""How a request asks for grafts: the protocol between the client and the server's plugin.

The metadata travels in `extra_key`, because routers pass that field on and it already names a
request's part of the cache.
"""

from array import array
from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

PREFIX = "cpt-graft:"
MISS = "cpt-graft-miss:"
COMPARED = "cpt-graft-difference:"
MALFORMED = "malformed graft metadata"

T = TypeVar("T", tuple[int, ...], "array[int]")
Position = Annotated[int, Field(ge=1)]


def source_of(prompt: T, source: int, span: tuple[int, int]) -> T:
    """Returns the cached sequence whose end is copied to that span of the prompt."""
    return prompt[:source] + prompt[span[0] : span[1]]


class GraftKey(BaseModel):
    """The grafts of a request.

    Each span [start, end) of the prompt takes its KV from `source_of` it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    scope: Annotated[str, Field(min_length=1, max_length=200)]
    source: Position
    spans: tuple[tuple[Position, Position], ...]
    # A request that cannot be grafted ends with a Miss, instead of being prefilled.
    strict: bool = False
    # Computes nothing, and ends with how far the spans' first-layer KV is from that scope's.
    compare_with: str | None = None

    @property
    def namespace(self) -> str:
        """Names its part of the cache. As a key this is malformed, so no request can name it."""
        return f"{PREFIX}#{self.scope}"

    def encode(self) -> str:
        return PREFIX + self.model_dump_json(exclude_defaults=True)


class Miss(BaseModel):
    """The first span that cannot be grafted, and what the cache lacks for it."""

    model_config = ConfigDict(frozen=True)

    span: int
    history: bool = False
    notes: bool = False

    def encode(self) -> str:
        return MISS + self.model_dump_json()

    @staticmethod
    def found_in(message: str) -> "Miss | None":
        return Miss.model_validate_json(message[len(MISS) :]) if message.startswith(MISS) else None


def decode(key: str, prompt_length: int) -> GraftKey:
    """Raises ValueError unless the spans lie in order, after the source and inside the prompt."""
    try:
        graft = GraftKey.model_validate_json(key.removeprefix(PREFIX))
    except ValidationError as error:
        raise ValueError(f"{MALFORMED}: {error.errors()[0]['msg']}") from None
    reached = graft.source
    for start, end in graft.spans:
        if not reached <= start < end < prompt_length:
            raise ValueError(
                f"{MALFORMED}: span [{start}, {end}) must start at {reached} or later and end "
                f"before the last of the prompt's {prompt_length} tokens"
            )
        reached = end
    return graft
