"""The fixed parts of one problem's prompts, tokenised once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import chain

from cpt_sgl.blackboard.notes import Draft, Numbered, disarm
from cpt_sgl.model.chat import GAP, Chat
from cpt_sgl.prompts.placeholders import fill
from cpt_sgl.search import prompt_texts
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import render
from cpt_sgl.search.state import Search
from cpt_sgl.text.breaks import count_paragraphs
from cpt_sgl.text.tokens import Tokens

# Gives a prompt, or a part of one, with these notes in it.
Listing = Callable[[Numbered], Tokens]


@dataclass(frozen=True)
class Frame:
    before: Tokens
    after: Tokens

    def around(self, content: Tokens) -> Tokens:
        return self.before + content + self.after


@dataclass(frozen=True)
class Lines:
    """Turns notes into tokens, a line for each."""

    line: Callable[[int, Draft], Tokens]
    # Stands in place of an empty list.
    placeholder: Tokens = ()

    def of(self, notes: Numbered) -> Tokens:
        if not notes:
            return self.placeholder
        return tuple(chain.from_iterable(self.line(*note) for note in notes))

    def within(self, frame: Frame) -> Listing:
        return lambda notes: frame.around(self.of(notes))

    def newest_that_fit(self, notes: Numbered, room: int) -> int:
        """Returns how many of the last notes fit into `room` tokens."""
        for count, note in enumerate(reversed(notes)):
            room -= len(self.line(*note))
            if room < 0:
                return count
        return len(notes)


@dataclass(frozen=True)
class PromptParts:
    lines: Lines
    # A branch's prompt with its board, without and with the distiller's instructions.
    board: Listing
    instructed_board: Listing
    # Notes that arrive mid-stream, and the words that then resume the thought.
    delivery: Listing
    lead_in: Tokens
    # Counts the last of a branch's tokens that are an unfinished thought. Notes go before those.
    unfinished: Callable[[Tokens], int]
    # Opens the reply to a request for notes.
    start_writing: Tokens
    # Turns that ask a fork for notes, around the words that say where its latest chunk begins.
    end_of_thinking: Tokens
    instruction_turn: Frame
    cue_turn: Frame
    new_part: Callable[[Branch], Tokens]
    # The separate chat for a branch's earlier notes and own tokens, and how all such chats begin.
    transcript: Callable[[Numbered, Branch], Tokens]
    transcript_start: Tokens


def prompt_parts(search: Search, has_a_grammar: bool = False, reacts: bool = False) -> PromptParts:
    """Tokenises the fixed parts of a problem's prompts.

    Notes, problem and reasoning stay text, and cannot end a turn. If the notes are held to a
    grammar, the cue need not show their form. A branch that `reacts` writes about notes in its
    stream at once, instead of resuming its thought.
    """
    chat, prompts, question = search.chat, search.prompts, search.problem.question
    start_writing = chat.encode(f"{prompts.reply_tags.open}\n")

    @cache
    def line(number: int, draft: Draft) -> Tokens:
        safe = Draft(draft.kind, disarm(draft.text))
        return chat.encode(prompt_texts.note_line(prompts, number, safe))

    def board(*, instructed: bool) -> Frame:
        return Frame(*render(search, *prompt_texts.worker_chat(search, question, GAP, instructed)))

    def turn(request: str) -> Frame:
        before, after = chat.follow_up(request + GAP)
        return Frame(before, after + start_writing)

    def new_part(branch: Branch) -> Tokens:
        # No quote marks the place, since a model finds fault with the quoted words.
        paragraphs = count_paragraphs(chat.decode(branch.own[branch.chunk_start :]))
        words = fill(prompts["new_part"], paragraphs=max(2, paragraphs))
        if branch.has_notes:
            words += " " + prompts["not_the_board"]
        return chat.encode("\n\n" + words)

    lines = Lines(line, chat.encode(prompt_texts.note_lines(prompts, ())))
    request = prompt_texts.transcript_chat(search, question, GAP, GAP)
    start, middle, end = chat.prompt(request, think=False)
    notes_go_first = "{transcript}" in prompts["transcript"].partition("{notes}")[2]

    def transcript(earlier: Numbered, branch: Branch) -> Tokens:
        first, second = lines.of(earlier), _defused(branch.own, chat)
        if not notes_go_first:
            first, second = second, first
        return start + first + middle + second + end + start_writing

    above, below = fill(prompts["board"], notes=GAP).split(GAP)
    arrival = f"\n\n{prompts['arrival']}\n{above}"
    return PromptParts(
        lines=lines,
        board=lines.within(board(instructed=False)),
        instructed_board=lines.within(board(instructed=True)),
        delivery=lines.within(Frame(chat.encode(arrival), chat.encode(below))),
        lead_in=chat.encode(f"\n{prompt_texts.lead_in(prompts, reacts)}\n\n"),
        unfinished=chat.unfinished_tokens if reacts else chat.unfinished_thought,
        start_writing=start_writing,
        end_of_thinking=chat.encode_markup(chat.thinking.close),
        instruction_turn=turn(prompt_texts.fork_instructions(prompts)),
        cue_turn=turn(prompt_texts.cue(prompts, has_a_grammar)),
        new_part=new_part,
        transcript=transcript,
        transcript_start=start,
    )


def _defused(tokens: Tokens, chat: Chat) -> Tokens:
    """Returns a branch's words as text that can neither end a turn nor open or close a block."""
    text = chat.decode(tokens)
    safe = disarm(text)
    # The original token ids are kept where possible, so that cached KV still matches.
    return chat.as_text(tokens) if safe == text else chat.encode(safe)
