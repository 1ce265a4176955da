"""What kind of list an answer is, which decides whether its order and its `or` count."""

from collections.abc import Sequence

from cpt_sgl.evaluation.comparison.shapes import SENTENCE, Listing, Relation, Shape, Text, Value
from cpt_sgl.evaluation.comparison.statements import statement_of

# A list of these answers several questions in turn.
_VERDICTS = {Text(word) for word in ("yes", "no", "true", "false")}


def names_in(shape: Shape) -> list[tuple[Shape, ...]]:
    parts = shape.parts if isinstance(shape, Listing) else ()
    return [said.names for part in parts if (said := statement_of(part)) and said.names]


def _label(names: tuple[Shape, ...]) -> str:
    return " ".join(str(name.formula if isinstance(name, Value) else name) for name in names)


def holds_values(listing: Listing) -> bool:
    """Tells whether it lists values of one kind, such as roots, which may be named x, or x_1 and
    x_2."""
    said = [statement_of(part) for part in listing.parts]
    values = [each.value if each else part for each, part in zip(said, listing.parts, strict=True)]
    stems = {_label(names).partition("_")[0] for names in names_in(listing)}
    is_condition = any(isinstance(p, Relation) and r"\in" in p.signs for p in listing.parts)
    return len(stems) < 2 and not is_condition and all(map(_is_value, values))


def hedges(listing: Listing) -> bool:
    """Tells whether it leaves a choice open, as `B or D` does.

    `2 or 3` gives two solutions instead.
    """
    labels = (_label((part,)) for part in listing.parts)
    return "or" in listing.joints and all(len(each) == 1 and each.isupper() for each in labels)


def _is_value(shape: Shape) -> bool:
    return not isinstance(shape, Text | Relation) and getattr(shape, "kind", "") != SENTENCE


def has_free_order(listing: Listing) -> bool:
    """Tells whether each part says by itself what it is about."""
    names = names_in(listing)
    if len(set(names)) > 1 and len(set(names)) < len(names):
        return False
    if all(isinstance(part, Text) for part in listing.parts):
        return not any(part in _VERDICTS or r"\dots" in repr(part) for part in listing.parts)
    return all(isinstance(part, Relation) for part in listing.parts)


def by_name(listing: Listing) -> Sequence[Shape]:
    """Sorts named coordinates by their names, so that `y = 2, x = 1` is the point (1, 2)."""
    labels = [_label(names) for names in names_in(listing)]
    run = "".join(sorted(labels))
    if len(labels) != len(listing.parts) or not (run in "abcdef" or run in "xyz" or run in "pqr"):
        return listing.parts
    return [listing.parts[labels.index(label)] for label in sorted(labels)]
