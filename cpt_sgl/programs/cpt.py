"""CPT as an SGLang program: the steps from one broadcast to the next.

The coordinator puts the board into the prompt, runs this, and deduplicates the notes. The free run
and independent sampling are the same program, in a round that takes no notes.

`s[LABEL]` tells the backend under which branch and step to record a request, and where to cache it.
"""

from collections.abc import Sequence
from copy import copy

import sglang as sgl

from cpt_sgl.backend.backend import LABEL, State
from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.client.engine import Decoding, Label, Reply
from cpt_sgl.programs.tasks import Tasks
from cpt_sgl.search import writing
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.extraction import NoteTaker
from cpt_sgl.search.round import Round
from cpt_sgl.search.state import Search
from cpt_sgl.text.tokens import Tokens


@sgl.function
def cpt(
    s: State, board_and_prompt: str, branches: Sequence[Branch], round: Round, tasks: Tasks
) -> None:
    s += board_and_prompt
    s[LABEL] = round.warm_up_label(branches)
    # The server computes the KV of the board and prompt once, and all forks share it.
    forks = s.fork(len(branches))
    for fork, branch in zip(forks, branches, strict=True):
        tasks.start(reason, fork, branch, round, tasks)


def reason(s: State, branch: Branch, round: Round, tasks: Tasks) -> None:
    """Writes a branch's chunks. The notes on one chunk are taken while it writes the next."""
    search = round.search
    s += search.backend.text(branch.body)
    with tasks.beside(branch) as in_background:
        for step in round.steps:
            before = copy(branch)
            write_chunk(s, search, branch, step, round.chunk_tokens(branch))
            if round.end_chunk(branch, step, before) == "cut":
                s = new_state(search, branch.head + branch.body)
            if round.needs_notes(branch, step):
                in_background(share_notes, s.fork(1)[0], copy(branch), round, step)
            if not branch.running:
                break


def write_chunk(
    s: State, search: Search, branch: Branch, step: int, most: int | None, top_logprobs: int = 0
) -> Reply | None:
    """Lets the branch write up to `most` tokens. Returns None if its context was already full."""
    reply = None
    if chunk := writing.next_chunk(search, branch, most, top_logprobs):
        s[LABEL] = branch.label("sampling", step)
        s += sgl.gen("chunk", max_tokens=chunk.max_tokens, **chunk.sampling)
        reply = s["chunk"].reply
    writing.add_chunk(search, branch, step, reply)
    if box := writing.missing_box(search, branch):
        fill_box(s, search, branch, step, box)
    writing.vote_if_ended(search, branch)
    return reply


def take_notes(s: State, notes: NoteTaker, branch: Branch, step: int) -> list[Draft] | None:
    """Asks a fork for notes. It finds the branch's KV in the cache, and is then dropped."""
    request = notes.request(branch, step)
    if request is None:
        return None
    if not request.on_fork:
        s = new_state(notes.search, ())
    s[LABEL] = request.label
    s += notes.search.backend.text(request.tokens)
    s += sgl.gen("notes", max_tokens=request.decoding.max_tokens, **request.decoding.sampling)
    return notes.read(branch, step, s["notes"].reply)


def share_notes(s: State, branch: Branch, round: Round, step: int) -> None:
    round.add_notes(branch, step, take_notes(s, round.note_taker, branch, step))


def fill_box(s: State, search: Search, branch: Branch, step: int, box: writing.Box) -> None:
    """Opens a box for the answer on a fork. The branch may keep a part of what it writes."""
    reply = ask(s, search, branch.label("answer", step), box.opening, box.decoding)
    s += search.backend.text(writing.add_answer(search, branch, box, reply))


def ask(s: State, search: Search, label: Label, opening: Tokens, decoding: Decoding) -> Reply:
    """Lets a fork go on after `opening`, and leaves `s` as it is."""
    fork = s.fork(1)[0]
    fork[LABEL] = label
    fork += search.backend.text(opening)
    fork += sgl.gen("reply", max_tokens=decoding.max_tokens, **decoding.sampling)
    reply: Reply = fork["reply"].reply
    return reply


@sgl.function
def _begin(s: State, text: str) -> None:
    s += text


def new_state(search: Search, tokens: Tokens) -> State:
    """Returns a state with only these tokens, since SGLang can add to a state but not cut it."""
    ended = _begin.run(search.backend.text(tokens), backend=search.backend, use_thread=False)
    return ended.fork(1)[0]
