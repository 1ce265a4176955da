"""The kernel's tiles. `cpt estimate` needs them too, so nothing here imports torch."""

# Query rows of a tile: the query heads of one KV head, for each of its requests. More than 64
# would spill registers.
NARROW_ROWS, WIDE_ROWS = 16, 64
# Tokens that a program loads at a time.
BLOCK = 64
HEAD_SIZES = (64, 128)


def requests_per_read(group: int) -> int:
    """Returns how many requests one KV load serves, at `group` query heads a KV head."""
    return max(1, WIDE_ROWS // group)
