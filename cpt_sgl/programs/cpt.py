"""CPT as an SGLang program: the steps from one broadcast to the next.

The coordinator puts the board into the prompt, runs this, and deduplicates the notes. The `round`
builds each request and reads its reply. The states hold token ids, never text.
"""

from collections.abc import Sequence
from copy import copy

import sglang as sgl

from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import CptRound
from cpt_sgl.programs.interpreter import State, set_context
from cpt_sgl.programs.tasks import Tasks
from cpt_sgl.text.tokens import Tokens


@sgl.function
def cpt(
    s: State, board_and_prompt: Tokens, branches: Sequence[Branch], round: CptRound, tasks: Tasks
) -> None:
    s += board_and_prompt
    # The server computes the KV of the board and prompt once, and all forks share it.
    forks = s.fork(len(branches))
    for fork, branch in zip(forks, branches, strict=True):
        tasks.start(reason, fork, branch, round, tasks)


def reason(s: State, branch: Branch, round: CptRound, tasks: Tasks) -> None:
    """Writes a branch's chunks. The notes on one chunk are taken while it writes the next."""
    s += branch.body
    with tasks.beside(branch) as in_background:
        for step in round.steps:
            # There is a second request only if a branch ends and is asked for its answer.
            for request in round.write_chunk(branch, step):
                s["request"] = request
                s += request.prompt.tokens
                s += sgl.gen("chunk", max_tokens=request.decoding.max_tokens)
                request.reply = s.get_meta_info("chunk")
            # The authors' rules may have cut the end of the chunk.
            set_context(s, branch.head + branch.body)
            if round.needs_notes(branch, step):
                in_background(take_notes, s.fork(1)[0], copy(branch), round, step)
            if not branch.running:
                break


def take_notes(s: State, branch: Branch, round: CptRound, step: int) -> None:
    """Asks for notes on a fork, which finds the branch's KV in the cache and is then dropped."""
    for request in round.take_notes(branch, step):
        if request.is_separate_chat:
            set_context(s, ())
        s["request"] = request
        s += request.prompt.tokens
        s += sgl.gen("notes", max_tokens=request.decoding.max_tokens)
        request.reply = s.get_meta_info("notes")
