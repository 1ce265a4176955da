"""What one branch writes: a chunk of thought, and a boxed answer if it gave none."""

from collections.abc import Generator
from dataclasses import replace

from cpt_sgl.client.engine import Reply
from cpt_sgl.evaluation.answers import group_at
from cpt_sgl.evaluation.confidence import token_confidence
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import Request, Requests, ask
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.votes import vote
from cpt_sgl.model.chat import Chat
from cpt_sgl.text.tokens import Tokens

# For an answer that a branch is asked for.
BOX_TOKENS = 48


def think(
    search: Search,
    branch: Branch,
    step: int,
    most: int | None = None,
    top_logprobs: int = 0,
) -> Generator[Request, None, Reply | None]:
    """Lets the branch write up to `most` tokens.

    Returns None if its context was already full.
    """
    budget = search.settings.max_tokens - branch.generated
    count = min(most or budget, budget, search.context_limit - branch.length)
    reply, branch.chunk_start = None, len(branch.own)
    if count > 0:
        decoding = search.decoding_for(branch, count, top_logprobs or search.confidence_logprobs)
        reply = yield from ask(branch.prompt("sampling", step), decoding)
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
        if search.dialogue.has_own_form and branch.owes_an_answer:
            yield from _ask_for_the_answer(search, branch, step)
        elif search.settings.ask_for_box and search.replies.lacks_a_box(branch):
            yield from force_answer(search, branch, step, BOX_TOKENS)
        vote(search, branch)
    elif reply is not None and reply.interrupted:
        branch.stop_early()
    elif branch.generated >= search.settings.max_tokens:
        branch.finish_reason = "length"
        if search.settings.box_at_limit and search.replies.lacks_a_box(branch):
            yield from force_answer(search, branch, step, BOX_TOKENS)
    elif branch.length >= search.context_limit:
        branch.finish_reason = "context"
    return reply


def _ask_for_the_answer(search: Search, branch: Branch, step: int) -> Requests:
    """Lets a fork box the answer, in whatever form the reply gave it.

    The reply stays as it is.
    """
    words = search.replies.opening_of_a_box(branch, search.prompts["bare_answer"])
    if words is None:
        return
    opening = search.chat.encode(words)
    room = min(BOX_TOKENS, search.context_limit - branch.length - len(opening))
    if room > 0:
        decoding = replace(search.decoding(room), temperature=0, ignore_eos=False, stop="\n")
        said = yield from ask(branch.prompt("answer", step, opening), decoding)
        branch.asked_answer = search.replies.boxed_in(said.text)


def force_answer(search: Search, branch: Branch, step: int, most: int) -> Requests:
    """Opens a box for the branch. The opening joins its text, where grading will find it."""
    branch.was_asked_for_a_box = True
    closing = search.chat.thinking.close if branch.is_thinking else "\n\n"
    is_code = search.problem.task == "code"
    words = search.prompts["final_code"] + "\n" if is_code else search.prompts["final_answer"]
    opening = search.chat.encode_markup(closing + words)
    room = min(most, search.context_limit - branch.length - len(opening))
    if room > 0:
        reply = yield from ask(branch.prompt("answer", step, opening), search.decoding(room))
        branch.generated += len(reply.tokens)
        kept = reply.kept if is_code else _until_the_box_closes(reply.kept, search.chat)
        branch.write(opening + kept, search.chat)
        if reply.interrupted:
            branch.stop_early()


def _until_the_box_closes(tokens: Tokens, chat: Chat) -> Tokens:
    """A model may write on, and its next box would count instead, even one that is cut off."""
    for end in range(1, len(tokens)):
        if group_at(chat.decode(tokens[:end]), 0)[0] is not None:
            return tokens[:end]
    return tokens
