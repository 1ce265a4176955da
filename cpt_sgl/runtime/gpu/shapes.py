"""What fa3 can take. `cpt estimate` needs this too, so nothing here imports torch."""

from collections.abc import Iterator

# fa3 loads KV once for this many query rows. A request has a row for each of its tokens in the
# step, times the query heads of one KV head.
TILE_ROWS = 128
HEAD_SIZES = range(8, 257, 8)
# Of compute capability: Ampere and Ada, and Hopper.
GENERATIONS = (8, 9)


def requests_per_tile(group: int, tokens: int) -> int:
    """Returns how many requests one KV load serves, at `group` query heads a KV head."""
    return TILE_ROWS // (group * tokens)


def tile_obstacles(group: int, tokens: int) -> Iterator[str]:
    if requests_per_tile(group, tokens) < 2:
        yield f"{tokens} tokens a step at {group} query heads a KV head (two requests fit no tile)"


def gpu_obstacles(capability: float | None) -> Iterator[str]:
    if capability is not None and int(capability) not in GENERATIONS:
        yield f"a GPU of compute capability {capability:.1f} (fa3 runs on 8.0 to 9.0)"
