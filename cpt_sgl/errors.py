"""Errors whose message is meant for the user."""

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


def check_limit(what: str, value: int, limit: int) -> None:
    """Refuses a size far beyond real use, with which a command would seem to hang."""
    if value > limit:
        raise CptError(f"{what}: {value:,} is beyond the limit of {limit:,}")
