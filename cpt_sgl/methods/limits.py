"""Sizes far beyond real use. Past them a command would seem to hang, so it refuses at once."""

from cpt_sgl.errors import CptError

LIMITS = {
    "branches": 4_096,
    "max_tokens": 2_000_000,
    "repeats": 1_000,
    "concurrency": 1_024,
    "branches in flight (branches × concurrency)": 8_192,
    "steps (max_tokens over the tokens of a step)": 10_000,
    "jobs of a sweep": 1_000,
    "problem runs (problems × repeats)": 1_000_000,
}


def check_limit(name: str, value: int) -> None:
    """Raises CptError if the value is beyond its limit.

    `name` may be the first words of its key.
    """
    key = name if name in LIMITS else next(key for key in LIMITS if key.startswith(name))
    if value > LIMITS[key]:
        raise CptError(f"{key}: {value:,} is beyond the limit of {LIMITS[key]:,}")
