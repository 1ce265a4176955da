"""One problem of the planted-note study, on a real server: each layout with each board."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from cpt_sgl import programs
from cpt_sgl.backend.backend import Backend, State
from cpt_sgl.blackboard.layouts import SHARING_LAYOUTS
from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.session import Session
from cpt_sgl.forecast.stand_ins import ExactPool
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.rounds import advance
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Record
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.prompt_parts import prompt_parts
from cpt_sgl.search.state import Search
from cpt_sgl.settings import Settings
from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Served
from experiments.support.planted_notes import GENERAL, Board, Puzzle

# A branch has written HISTORY tokens when the board arrives. Near the note, it writes NEAR more
# and must answer. Far from it, it answers after FAR tokens of its reasoning without a board.
HISTORY, NEAR, FAR = 48, 40, 256
DISTANCES = {"near": NEAR, "far": FAR}
ANSWER = Decoding(max_tokens=5, top_logprobs=20)


class Observation(Record):
    seed: int
    layout: str
    board: Board
    distance: str
    # What follows the broadcast.
    text: str
    answer: str
    # Whether it gave the board's value. Without a planted note, that is the right answer.
    gave_it: bool
    # The probability of that value's first token, after the opened box.
    probability: float


def reasoning(search: Search) -> Tokens:
    """Returns what the model writes with an empty board. Every layout goes on from its start."""
    search.start_on(prompt_parts(search).board(()))
    advance(search, HISTORY + FAR)
    return search.branches[0].own


def trial(search: Search, puzzle: Puzzle, seed: int, uninformed: Tokens) -> list[Observation]:
    """The board with neither note only shows that the fact is needed, so layouts take turns."""
    planted: list[Board] = ["true", "false"]
    cases = list(product(SHARING_LAYOUTS, planted))
    cases.append((list(SHARING_LAYOUTS)[seed % len(SHARING_LAYOUTS)], "neither"))
    informed = [_informed(search, puzzle, *case, uninformed[:HISTORY]) for case in cases]
    observations = []
    for distance in DISTANCES:
        search.branches[:] = [replace(branch, index=index) for index, branch in enumerate(informed)]
        # The step gives each problem other seeds.
        search.status.step = 2 * seed
        if distance == "near":
            advance(search, NEAR)
        else:
            for branch in search.branches:
                branch.write(uninformed[HISTORY:], search.chat)
        for branch, answer, first_tokens in _answers(search):
            layout, board = cases[branch.index]
            value = str(puzzle.planted(board))
            observation = Observation(
                seed=seed,
                layout=layout,
                board=board,
                distance=distance,
                text=search.chat.decode(branch.own[HISTORY:]),
                answer=answer,
                gave_it=re.sub(r"\D", "", answer) == value,
                probability=first_tokens.get(search.chat.encode(value)[0], 0),
            )
            observations.append(observation)
    if any(request.graft_fallbacks for request in search.session.ledger.requests):
        raise RuntimeError("a graft fell back to prefill, so this would measure `append`")
    return observations


def search_for(served: Served, settings: Settings, puzzle: Puzzle, session: Session) -> Search:
    problem, prompts = Problem(id="planted", question=puzzle.question), Prompts.of(settings)
    return Search(
        problem,
        0,
        settings,
        session,
        Backend(session, served.chat),
        served.chat,
        prompts,
        served.context,
    )


def _informed(search: Search, puzzle: Puzzle, layout: str, board: Board, before: Tokens) -> Branch:
    """Returns a branch that has written `before`, and got the board through the real layout."""
    method, own, pool = search.settings.method, replace(search, branches=[]), puzzle.pool(board)
    if not isinstance(method, Cpt):
        raise TypeError("the study needs method=cpt")
    _, broadcaster = method.replace(layout=layout, board_size=len(pool)).start(
        own, prompt_parts(own), ExactPool()
    )
    own.branches[0].write(before, search.chat)
    # `hybrid` gets the general notes before its prompt, and the others in its stream.
    for count in (len(GENERAL), len(pool)) if layout == "hybrid" else (len(pool),):
        broadcaster.broadcast(pool, range(count))
    own.branches[0].has_cold_head = False
    return own.branches[0]


def _answers(search: Search) -> Iterator[tuple[Branch, str, dict[int, float]]]:
    """Opens a box on a fork of each branch. Yields its content, and the first token's odds."""
    chat, step, replies = search.chat, search.status.step, {}

    def answer(s: State, branch: Branch) -> None:
        closing = chat.thinking.close if branch.is_thinking else "\n\n"
        opening = chat.encode_markup(closing + search.prompts["final_answer"])
        label = branch.label("answer", step)
        replies[branch.index] = programs.ask(s, search, label, opening, ANSWER)

    programs.for_each_branch(Lanes(search, search.branches, step, 0), answer)
    for branch in search.branches:
        reply = replies[branch.index]
        odds = {token: math.exp(logprob) for token, logprob in reply.top_logprobs[0]}
        yield branch, reply.text.partition("}")[0], odds
