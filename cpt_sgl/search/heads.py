"""The prompt on which a search's branches start."""

from collections.abc import Sequence

from cpt_sgl.model.template import Message
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


def answer_rule(search: Search) -> str:
    """Returns the instruction on the answer's form. A client's chat gets no form of ours."""
    name = "chat_reply" if search.dialogue.has_own_form else f"answer_{search.problem.task}"
    return search.prompts[name]


def start_on_question(search: Search, instructions: str = "") -> None:
    search.start_on(head_for(search, search.problem.question, instructions))


def head_for(search: Search, question: str, instructions: str, with_rule: bool = True) -> Tokens:
    """Returns the prompt, with `instructions` before the rule for answers."""
    # In a client's chat, the rule only keeps our other instructions from shaping the reply.
    with_rule = with_rule and bool(instructions or not search.dialogue.has_own_form)
    system = "\n\n".join(filter(None, [instructions, answer_rule(search) if with_rule else ""]))
    turns = [Message("system", system)] if system else []
    return render(search, *turns, Message("user", question))[0]


def render(search: Search, *messages: Message) -> list[Tokens]:
    return search.chat.prompt(with_earlier_turns(search, messages))


def with_earlier_turns(search: Search, messages: Sequence[Message]) -> list[Message]:
    """Puts the dialogue's earlier turns between our system turn and the others."""
    given = search.dialogue.earlier_turns
    system = [turn.content for turn in (*messages, *given) if turn.role == "system"]
    others = [turn for turn in (*given, *messages) if turn.role != "system"]
    return [Message("system", "\n\n".join(system)), *others] if system else others
