"""When `cpt_cpu` reads shared KV once. The model of time needs this, and no torch."""

# A call for shared slots, with its merge, takes about as long as reading this many more tokens.
LEAST_SAVING = 1000


def is_worth_a_call(requests: float, tokens: int) -> bool:
    return (requests - 1) * tokens >= LEAST_SAVING
