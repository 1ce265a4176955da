"""Errors whose message is meant for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

# How SGLang words its refusal of a request beyond its context or its KV pool.
TOO_LONG = ("context length", "maximum allowed length")


class CptError(Exception):
    """Bad input or a failed service. Commands print the message and no traceback."""


class PromptTooLongError(CptError):
    def __init__(self, tokens: int, limit: int) -> None:
        super().__init__(f"the prompt has {tokens} tokens, and the context has room for {limit}")
        self.limit = limit


class ServerError(CptError):
    """The server did not start, or a request failed for good."""


class ServerUnusableError(ServerError):
    """No further request can succeed, so a run stops instead of failing every problem."""


class RefusedError(ServerError):
    """The server understood the request and will not serve it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"the server refused a request with HTTP {status}: {message}")
        self.status = status
        self.is_too_long = status == 400 and any(words in message for words in TOO_LONG)


class CancelledError(CptError):
    """The request's problem was given up, after Ctrl-C or a failure in another branch."""


class NoThreadError(CptError):
    """The system refused a thread. Every further problem would need as many."""


@contextmanager
def starting_a_thread() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise NoThreadError(
            f"the system refused a thread ({error}), and each branch in flight needs up to four. "
            "Raise `ulimit -u` or the container's limit on processes, or lower branches or "
            "concurrency."
        ) from None


def first_line(error: Exception) -> str:
    """Returns the cause that a library's error names, without the advice that follows it."""
    return str(error).strip().partition("\n")[0]


def check_limit(what: str, value: int, limit: int) -> None:
    """Refuses a size far beyond real use, with which a command would seem to hang."""
    if value > limit:
        raise CptError(f"{what}: {value:,} is beyond the limit of {limit:,}")
