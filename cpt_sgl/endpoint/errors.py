"""A refusal in OpenAI's form."""

from collections.abc import Mapping
from typing import Any

from cpt_sgl.errors import CptError, PromptTooLongError, ServerError

KINDS = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


class ApiError(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        param: str | None = None,
        code: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.param, self.code, self.headers = status, param, code, headers

    @staticmethod
    def of(error: CptError) -> "ApiError":
        if isinstance(error, PromptTooLongError):
            # Harnesses know it by this code or these words, and then fail one sample only.
            message = f"This model's maximum context length is {error.limit} tokens: {error}"
            return ApiError(400, message, "messages", "context_length_exceeded")
        return ApiError(502 if isinstance(error, ServerError) else 400, str(error))

    @property
    def body(self) -> dict[str, Any]:
        usual = KINDS.get(self.status, "invalid_request_error")
        kind = "server_error" if self.status >= 500 else usual
        return {
            "error": {"message": str(self), "type": kind, "param": self.param, "code": self.code}
        }
