"""What a chat adds to a problem: the turns before it, and where and how a reply ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cpt_sgl.model.template import Message

CUT_BY_A_STOP = (
    "A stop word cut some replies short, perhaps before their answer. A reasoning model ends by "
    "itself: send no `stop`."
)
BLANKS_IGNORED = (
    "A stop word of blanks alone, such as a newline, was ignored: after its thinking, a model "
    "writes several paragraphs before it answers."
)


class Cut(NamedTuple):
    kept: str
    warnings: list[str]


@dataclass(frozen=True)
class Dialogue:
    earlier_turns: Sequence[Message] = ()
    stop_words: Sequence[str] = ()
    # The client reads the reply, and may want the answer in any form.
    has_own_form: bool = False

    def cut(self, reply: str, has_thought: bool) -> Cut:
        """Returns the reply up to its first stop word.

        Harnesses stop at a newline since a base model would ramble on. A model that has thought
        does not, so there such a stop could only cut its answer off.
        """
        start = len(reply) - len(reply.lstrip())
        ignored = [word for word in self.stop_words if has_thought and word.isspace()]
        places = [reply.find(word, start) for word in self.stop_words if word not in ignored]
        kept = reply[: min((at for at in places if at >= 0), default=len(reply))]
        warnings = []
        if any(word in kept.strip() for word in ignored):
            warnings.append(BLANKS_IGNORED)
        if reply[len(kept) :].strip():
            warnings.append(CUT_BY_A_STOP)
        return Cut(kept, warnings)
