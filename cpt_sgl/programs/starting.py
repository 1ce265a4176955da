"""Starting a round's programs: one for each group of branches that share a prompt and a replica."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import sglang as sgl

from cpt_sgl.backend.backend import LABEL, State
from cpt_sgl.programs.cpt import cpt
from cpt_sgl.programs.tasks import Tasks
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.round import Round
from cpt_sgl.search.votes import vote_if_cut_off

Work = Callable[[State, Branch], None]


@contextmanager
def running_cpt(round: Round) -> Iterator[None]:
    """Leaving the `with` block waits for the round's end. The first failure ends all its work."""
    with Tasks(round.search.session, on_failure=round.progress.abort) as tasks:
        _start(cpt, round, tasks)
        yield


def for_each_branch(lanes: Lanes, work: Work) -> None:
    """Runs a round in which `work` goes on with each branch's state, in place of CPT's steps."""
    with Tasks(lanes.search.session) as tasks:
        _start(_side_by_side.bind(work=work), lanes, tasks)


@sgl.function
def _side_by_side(
    s: State, prompt: str, branches: Sequence[Branch], lanes: Lanes, tasks: Tasks, work: Work
) -> None:
    def follow(fork: State, branch: Branch) -> None:
        fork += lanes.search.backend.text(branch.body)
        work(fork, branch)
        vote_if_cut_off(lanes.search, branch)
        tasks.release(branch)

    s += prompt
    s[LABEL] = lanes.warm_up_label(branches)
    for fork, branch in zip(s.fork(len(branches)), branches, strict=True):
        tasks.start(follow, fork, branch)


def _start(program: Any, lanes: Lanes, tasks: Tasks) -> None:
    backend, groups = lanes.search.backend, defaultdict(list)
    by_index = {branch.index: branch for branch in lanes.branches}
    for lane in backend.claim(lanes.lanes):
        groups[lane.head, lane.replica].append(by_index[lane.branch])
    run = partial(program.run, backend=backend, use_thread=False)
    for (head, _), branches in groups.items():
        tasks.start(run, backend.text(head), branches, lanes, tasks)
