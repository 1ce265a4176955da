"""CPT's chats as text, put together from the prompts."""

from cpt_sgl.blackboard.notes import Draft, Numbered
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from cpt_sgl.prompts.placeholders import fill
from cpt_sgl.search.heads import answer_rule
from cpt_sgl.search.state import Search


def note_line(prompts: Prompts, number: int, draft: Draft) -> str:
    return fill(prompts["note"], number=number, kind=draft.kind, text=draft.text) + "\n"


def note_lines(prompts: Prompts, notes: Numbered) -> str:
    if not notes and prompts["no_notes"]:
        return prompts["no_notes"] + "\n"
    return "".join(note_line(prompts, *note) for note in notes)


def lead_in(prompts: Prompts, reacts: bool) -> str:
    """Returns the words after notes in the stream."""
    return prompts["react" if reacts else "lead_in"]


def fork_instructions(prompts: Prompts) -> str:
    """Returns the instructions for notes that a fork is given.

    A fork sees the board and no list of its earlier notes, so it needs a rule more.
    """
    return f"{prompts['distiller'].strip()}\n\n{prompts['fork']}".strip()


def cue_instructions(prompts: Prompts) -> list[str]:
    """Returns the paragraphs that join a branch's prompt if its extractor only gives a cue."""
    return [
        prompts["cue_preamble"].strip(),
        _rules_and_form(prompts)[0],
        prompts["cue_end"].strip(),
    ]


def cue(prompts: Prompts, has_a_grammar: bool) -> str:
    """Returns the request for notes to a branch whose prompt holds the rules for them."""
    form = "" if has_a_grammar else _rules_and_form(prompts)[1]
    return f"{prompts['cue'].strip()}\n\n{form}".strip()


def _rules_and_form(prompts: Prompts) -> tuple[str, str]:
    """Splits off a last paragraph of the instructions that shows the block of notes.

    A branch that has that block in its prompt often ends with one in place of its answer.
    """
    whole = prompts["distiller"].strip()
    rules, _, form = whole.rpartition("\n\n")
    return (rules, form) if rules and prompts.reply_tags.open in form else (whole, "")


def worker_chat(search: Search, question: str, notes: str, instructed: bool) -> list[Message]:
    """Returns a branch's prompt. If it is `instructed`, it also tells how to write notes."""
    prompts = search.prompts
    rules = [prompts["worker"].strip()]
    if instructed:
        rules += cue_instructions(prompts)
    return [
        Message("system", fill(prompts["board"], notes=notes)),
        Message("user", "\n\n".join(filter(None, [*rules, answer_rule(search)]))),
        Message("user", question),
    ]


def transcript_chat(search: Search, question: str, notes: str, transcript: str) -> list[Message]:
    """Returns the separate chat that asks for a branch's notes."""
    prompts, turns = search.prompts, search.dialogue.earlier_turns
    problem = "".join(f"({turn.role}) {turn.content}\n\n" for turn in turns) + question
    request = fill(prompts["transcript"], notes=notes, problem=problem, transcript=transcript)
    return [Message("system", prompts["distiller"]), Message("user", request)]
