"""The SGLang programs for work without notes: the baselines, extensions and CPT's free run."""

from collections.abc import Sequence

import sglang as sgl

from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import Request, Work
from cpt_sgl.programs.interpreter import State, set_context
from cpt_sgl.programs.tasks import Tasks
from cpt_sgl.text.tokens import Tokens


@sgl.function
def sampling(
    s: State, prompt: Tokens, branches: Sequence[Branch], work: Work, tasks: Tasks
) -> None:
    s += prompt
    for fork, branch in zip(s.fork(len(branches)), branches, strict=True):
        tasks.start(_follow, fork, branch, work, tasks)


@sgl.function
def separate_chat(s: State, request: Request) -> None:
    _send(s, request)


def _follow(s: State, branch: Branch, work: Work, tasks: Tasks) -> None:
    for request in work(branch):
        # Between two requests, a method may cut a branch's text or add to it.
        set_context(s, () if request.is_separate_chat else branch.head + branch.body)
        _send(s, request)
    tasks.release(branch)


def _send(s: State, request: Request) -> None:
    s["request"] = request
    s += request.prompt.tokens
    s += sgl.gen("reply", max_tokens=request.decoding.max_tokens)
    request.reply = s.get_meta_info("reply")
