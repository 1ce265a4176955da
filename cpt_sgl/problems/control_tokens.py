"""A warning for questions that were saved with a chat template already applied."""

import re
from collections.abc import Iterator, Sequence

from cpt_sgl.records import Problem

# The control tokens of common model families.
_USUAL = r"<[|｜][\w▁]{1,40}[|｜]>|</?think>|\[/?INST\]|<</?SYS>>|<(?:start|end)_of_turn>|<[be]os>"


def control_token_warnings(problems: Sequence[Problem], own: Sequence[str] = ()) -> Iterator[str]:
    """Warns of questions that hold control tokens. `own` are the model's, where it is known."""
    pattern = re.compile("|".join([_USUAL, *map(re.escape, own)]))
    found = [(p.id, token[0]) for p in problems if (token := pattern.search(p.question))]
    if found:
        yield (
            f"{len(found):,} of the questions hold chat control tokens, such as {found[0][1]} in "
            f"problem {found[0][0]}. The model gets them as plain text inside its own template. "
            "If a template was already applied, give the bare questions instead."
        )
