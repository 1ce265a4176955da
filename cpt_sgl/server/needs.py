"""What a method may need of a server, beyond generating."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Needs:
    # The splice plugin.
    grafts: bool = False
    # Logprobs from before the temperature is applied.
    raw_logprobs: bool = False
    # Branches in flight, where other runs that share the server have more than this one.
    branches: int = 0
