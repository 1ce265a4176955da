"""The largest sizes that one run may have."""

from cpt_sgl.errors import check_limit
from cpt_sgl.settings import Settings

MAX_BRANCHES = 4_096
MAX_TOKENS = 2_000_000
MAX_REPEATS = 1_000
MAX_CONCURRENCY = 1_024
MAX_BRANCHES_IN_FLIGHT = 8_192
MAX_STEPS = 10_000
# Of a whole command.
MAX_PROBLEM_RUNS = 1_000_000


def check_sizes(settings: Settings, step_tokens: int) -> None:
    """Raises CptError for the first size that is beyond its limit."""
    check_limit("branches", settings.branches, MAX_BRANCHES)
    check_limit("max_tokens", settings.max_tokens, MAX_TOKENS)
    check_limit("repeats", settings.repeats, MAX_REPEATS)
    check_limit("concurrency", settings.concurrency, MAX_CONCURRENCY)
    in_flight = settings.branches * settings.concurrency
    check_limit("branches in flight (branches × concurrency)", in_flight, MAX_BRANCHES_IN_FLIGHT)
    steps = settings.max_tokens // step_tokens
    check_limit("steps (max_tokens over the tokens of a step)", steps, MAX_STEPS)
