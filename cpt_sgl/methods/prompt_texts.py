"""CPT's chats as text, put together from the prompts."""

from cpt_sgl.blackboard.notes import Draft, Numbered
from cpt_sgl.methods.heads import answer_rule
from cpt_sgl.methods.search import Search
from cpt_sgl.model.template import Message
from cpt_sgl.prompts import Prompts
from cpt_sgl.prompts.placeholders import fill

# The prompts that join a branch's own if the extractor only gives a cue.
CUE_INSTRUCTIONS = ("cue_preamble", "distiller", "cue_end")


def note_line(prompts: Prompts, number: int, draft: Draft) -> str:
    return fill(prompts["note"], number=number, kind=draft.kind, text=draft.text) + "\n"


def note_lines(prompts: Prompts, notes: Numbered) -> str:
    if not notes and prompts["no_notes"]:
        return prompts["no_notes"] + "\n"
    return "".join(note_line(prompts, *note) for note in notes)


def fork_instructions(prompts: Prompts) -> str:
    """Returns the instructions for notes that a fork is given.

    A fork sees the board and no list of its earlier notes, so it needs a rule more.
    """
    return f"{prompts['distiller'].strip()}\n\n{prompts['fork']}".strip()


def worker_chat(search: Search, question: str, notes: str, instructed: bool) -> list[Message]:
    """Returns a branch's prompt. If it is `instructed`, it also tells how to write notes."""
    prompts = search.prompts
    names = ("worker", *CUE_INSTRUCTIONS) if instructed else ("worker",)
    rules = [prompts[name].strip() for name in names]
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
