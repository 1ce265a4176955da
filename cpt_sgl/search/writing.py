"""The rules for what a branch writes: a chunk of thought, and a boxed answer if it gave none."""

from dataclasses import dataclass, replace

from cpt_sgl.client.engine import Decoding, Reply
from cpt_sgl.evaluation.answers import group_at
from cpt_sgl.evaluation.confidence import token_confidence
from cpt_sgl.model.chat import Chat
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.state import Search
from cpt_sgl.search.votes import vote
from cpt_sgl.settings import TASKS_WITH_A_VOTE
from cpt_sgl.text.tokens import Tokens

# For an answer that a branch is asked for.
BOX_TOKENS = 48


@dataclass(frozen=True)
class Box:
    """The request for the answer of a branch that gave none."""

    opening: Tokens
    decoding: Decoding
    # Then grading finds it there. Otherwise the reply stays as it is, for a client to read.
    joins_the_text: bool


def next_chunk(
    search: Search, branch: Branch, most: int | None, top_logprobs: int
) -> Decoding | None:
    """Returns how the branch writes up to `most` tokens, or None if it has no room."""
    budget = search.settings.max_tokens - branch.generated
    count = min(most or budget, budget, search.context_limit - branch.length)
    if count <= 0:
        return None
    return search.decoding_for(branch, count, top_logprobs or search.confidence_logprobs)


def add_chunk(search: Search, branch: Branch, step: int, reply: Reply | None) -> None:
    """Adds the reply to the branch's text, and decides whether the branch has ended."""
    branch.chunk_start = len(branch.own)
    if reply is not None:
        branch.chunks += ((step, branch.chunk_start),)
        branch.generated += len(reply.tokens)
        branch.write(reply.kept, search.chat)
        if search.confidence_logprobs:
            kept = reply.top_logprobs[: len(reply.kept)]
            branch.token_confidences += tuple(map(token_confidence, kept))
    if reply is not None and reply.stopped:
        with search.session.scheduler(branch.replica) as scheduler:
            scheduler.capacity.note_end(branch.generated)
        branch.finish_reason = "stop"
    elif reply is not None and reply.interrupted:
        branch.stop_early()
    elif branch.generated >= search.settings.max_tokens:
        branch.finish_reason = "length"
    elif branch.length >= search.context_limit:
        branch.finish_reason = "context"


def vote_if_ended(search: Search, branch: Branch) -> None:
    if branch.finish_reason == "stop":
        vote(search, branch)


def missing_box(search: Search, branch: Branch) -> Box | None:
    """Returns the box that the settings open for a branch that has just ended without one."""
    settings, reason = search.settings, branch.finish_reason
    if reason == "stop" and search.dialogue.has_own_form and branch.owes_an_answer:
        return _box_beside_the_reply(search, branch)
    if search.problem.task == "text":
        is_cut_in_thought = reason == "length" and branch.is_thinking and branch.owes_an_answer
        return forced_box(search, branch, settings.reply_at_limit) if is_cut_in_thought else None
    is_wanted = (reason == "stop" and settings.ask_for_box) or (
        reason == "length" and settings.box_at_limit
    )
    if is_wanted and search.replies.lacks_a_box(branch):
        return forced_box(search, branch, BOX_TOKENS)
    return None


def forced_box(search: Search, branch: Branch, most: int) -> Box | None:
    """Closes the thinking and asks for the answer. Returns None if the context has no room."""
    branch.was_asked_for_a_box = True
    closing = search.chat.thinking.close if branch.is_thinking else "\n\n"
    task, prompts = search.problem.task, search.prompts
    if task == "text":
        # Within the thinking, so that the reply holds only the model's words.
        words = f"\n\n{prompts['final_text']}{closing}"
    else:
        words = closing + (
            prompts["final_code"] + "\n" if task == "code" else prompts["final_answer"]
        )
    opening = search.chat.encode_markup(words)
    room = min(most, search.context_limit - branch.length - len(opening))
    return Box(opening, search.decoding(room), joins_the_text=True) if room > 0 else None


def _box_beside_the_reply(search: Search, branch: Branch) -> Box | None:
    """Returns a box for the answer, in whatever form the reply gave it."""
    words = search.replies.opening_of_a_box(branch, search.prompts["bare_answer"])
    if words is None:
        return None
    opening = search.chat.encode(words)
    room = min(BOX_TOKENS, search.context_limit - branch.length - len(opening))
    if room <= 0:
        return None
    decoding = replace(search.decoding(room), temperature=0, ignore_eos=False, stop="\n")
    return Box(opening, decoding, joins_the_text=False)


def add_answer(search: Search, branch: Branch, box: Box, reply: Reply) -> Tokens:
    """Gives the branch what was written into the box. Returns the tokens that join its text."""
    if not box.joins_the_text:
        branch.asked_answer = search.replies.boxed_in(reply.text)
        return ()
    is_a_box = search.problem.task in TASKS_WITH_A_VOTE
    kept = _until_the_box_closes(reply.kept, search.chat) if is_a_box else reply.kept
    branch.generated += len(reply.tokens)
    branch.write(box.opening + kept, search.chat)
    if reply.interrupted:
        branch.stop_early()
    return box.opening + kept


def _until_the_box_closes(tokens: Tokens, chat: Chat) -> Tokens:
    """A model may write on, and its next box would count instead, even one that is cut off."""
    for end in range(1, len(tokens)):
        if group_at(chat.decode(tokens[:end]), 0)[0] is not None:
            return tokens[:end]
    return tokens
