"""Errors whose message is meant for the user."""


class CptError(Exception):
    """Bad input or a failed service. Commands print the message and no traceback."""


class ServerError(CptError):
    """The server did not start, or a request failed for good."""
