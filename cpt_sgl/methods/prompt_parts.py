"""The fixed parts of one problem's prompts, tokenised once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

from cpt_sgl.blackboard import notes
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.methods.search import Search
from cpt_sgl.model.chat import GAP
from cpt_sgl.model.template import Message
from cpt_sgl.text.tokens import Tokens

# Enough to find one place in a chain of thought.
QUOTED_TOKENS = 12


@dataclass(frozen=True)
class Frame:
    before: Tokens
    after: Tokens

    def around(self, content: Tokens) -> Tokens:
        return self.before + content + self.after


@dataclass(frozen=True)
class PromptParts:
    # A branch's prompt around its board, without and with the distiller's instructions.
    board: Frame
    instructed_board: Frame
    # Around notes that arrive mid-stream, and the words that then resume the thought.
    delivery: Frame
    lead_in: Tokens
    # Opens the reply to a request for notes.
    start_writing: Tokens
    # Turns that ask a fork for notes, around the words that say where its latest chunk begins.
    end_of_thinking: Tokens
    instruction_turn: Frame
    cue_turn: Frame
    new_part: Callable[[Tokens], Tokens]
    # The separate chat: around the earlier notes, then the transcript, then this.
    history: Frame
    transcript_end: Tokens
    note: Callable[[Draft], Tokens]

    def lines(self, drafts: Sequence[Draft]) -> Tokens:
        return tuple(chain.from_iterable(map(self.note, drafts)))

    def newest_that_fit(self, drafts: Sequence[Draft], room: int) -> int:
        """How many of the last drafts fit into `room` tokens."""
        for count, draft in enumerate(reversed(drafts)):
            room -= len(self.note(draft))
            if room < 0:
                return count
        return len(drafts)


def prompt_parts(search: Search) -> PromptParts:
    chat, prompts = search.chat, search.prompts
    start_writing = chat.encode(f"{notes.WRITE_OPEN}\n")

    def board(*instructions: str) -> Frame:
        messages = [
            Message("system", f"{notes.BOARD_OPEN}\n{GAP}{notes.BOARD_CLOSE}"),
            Message("user", "\n\n".join([prompts["worker"], *instructions, search.answer_rule])),
            Message("user", search.question),
        ]
        return Frame(*search.prompt(*messages))

    def turn(name: str) -> Frame:
        before, after = chat.follow_up(prompts[name] + GAP)
        return Frame(before, after + start_writing)

    def new_part(chunk: Tokens) -> Tokens:
        words = " ".join(notes.disarm(chat.decode(chunk[:QUOTED_TOKENS])).split())
        return chat.encode(f'\n\n{prompts["new_part"]} "{words}"')

    earlier = "".join(
        f"({t.role}) {notes.disarm(t.content)}\n\n" for t in search.dialogue.earlier_turns
    )
    request = (
        f"{notes.HISTORY_OPEN}\n{GAP}{notes.HISTORY_CLOSE}\n\n"
        f"Problem:\n{earlier}{search.question}\n\nThe solver's reasoning:\n{GAP}"
    )
    instructions, problem, end = chat.prompt(
        [Message("system", prompts["distiller"]), Message("user", request)], think=False
    )
    return PromptParts(
        board=board(),
        instructed_board=board(prompts["cue_preamble"], prompts["distiller"], prompts["cue_end"]),
        delivery=Frame(chat.encode(f"\n\n{notes.BOARD_OPEN}\n"), chat.encode(notes.BOARD_CLOSE)),
        lead_in=chat.encode(f"\n{prompts['lead_in']}\n"),
        start_writing=start_writing,
        end_of_thinking=chat.encode_markup(chat.thinking.close),
        instruction_turn=turn("distiller"),
        cue_turn=turn("cue"),
        new_part=new_part,
        history=Frame(instructions, problem),
        transcript_end=end + start_writing,
        note=cache(lambda draft: chat.encode(draft.line())),
    )
