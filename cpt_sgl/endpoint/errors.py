"""A refusal in OpenAI's form."""

from typing import Any

KINDS = {401: "authentication_error", 429: "rate_limit_error"}


class ApiError(Exception):
    def __init__(self, status: int, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.status, self.param = status, param

    @property
    def body(self) -> dict[str, Any]:
        kind = (
            "server_error"
            if self.status >= 500
            else KINDS.get(self.status, "invalid_request_error")
        )
        return {"error": {"message": str(self), "type": kind, "param": self.param, "code": None}}
