"""What a chat adds to a problem: the turns before it, and where and how a reply ends."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cpt_sgl.model.template import Message

CUT_BEFORE_THE_ANSWER = (
    "A stop word cut some replies before their answer, so they have no vote. A reasoning model "
    "ends by itself: send no `stop`."
)
KEPT_THE_ANSWER = (
    "A stop word of blanks alone, such as a newline, would have cut some replies before their "
    "answer. It was applied from the answer on."
)


@dataclass(frozen=True)
class Dialogue:
    earlier_turns: Sequence[Message] = ()
    stop_words: Sequence[str] = ()
    # Whether a last line such as `Answer: 7` counts where there is no box.
    takes_answer_lines: bool = False

    def cut(
        self, reply: str, has_thought: bool, has_answer: Callable[[str], bool]
    ) -> tuple[str, str | None]:
        """The reply up to its first stop word, and a warning if that concerned its answer.

        Harnesses stop at a newline since a base model would ramble on. After thinking, a model
        opens its reply with one, and writes several paragraphs before it answers.
        """
        start, warning = len(reply) - len(reply.lstrip()), None
        places = [
            (start + found.start(), word)
            for word in self.stop_words
            for found in re.finditer(re.escape(word), reply[start:])
        ]
        is_answered = bool(places) and has_answer(reply)
        for at, word in sorted(places):
            if not is_answered or has_answer(reply[:at]):
                return reply[:at], warning
            if not (has_thought and word.isspace()):
                return reply[:at], CUT_BEFORE_THE_ANSWER
            warning = KEPT_THE_ANSWER
        return reply, warning
