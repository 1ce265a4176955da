"""One problem of the planted-note study, on a real server: each layout with each board."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import get_args

from cpt_sgl.blackboard.layouts import LAYOUTS
from cpt_sgl.client.engine import Decoding
from cpt_sgl.client.http_engine import HttpEngine
from cpt_sgl.client.session import Session
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.prompt_parts import prompt_parts
from cpt_sgl.methods.requests import Requests, ask
from cpt_sgl.methods.rounds import advance, run_round
from cpt_sgl.methods.search import Search
from cpt_sgl.programs.driver import SglDriver
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Record
from cpt_sgl.settings import Settings
from cpt_sgl.text.tokens import Tokens
from experiments.support.harness import Served
from experiments.support.planted_notes import NOTES, Board, Puzzle

# The tokens that a branch writes before the broadcast, and after it until it must answer.
HISTORY = 64
DISTANCES = {"near": 16, "far": 192}
# `hybrid` gets this many of the notes in its first broadcast, and the rest in line.
FIRST_BROADCAST = 20
ANSWER = Decoding(max_tokens=5, top_logprobs=20)


class Observation(Record):
    seed: int
    layout: str
    board: Board
    distance: str
    # What the branch wrote after the broadcast.
    text: str
    answer: str
    # Whether it gave the board's value. Without a planted note, that is the right answer.
    gave_it: bool
    # The probability of that value's first token, after the opened box.
    probability: float


def history(served: Served, settings: Settings, puzzle: Puzzle, seed: int) -> Tokens:
    """Returns the model's own reasoning before the broadcast, which all layouts go on from."""
    with Session(HttpEngine(served.connection), seed, "history") as session:
        search = _search(served, settings, puzzle, session)
        search.start_on(prompt_parts(search).board(()))
        advance(search, HISTORY)
    return search.branches[0].own


def trial(
    served: Served, settings: Settings, puzzle: Puzzle, seed: int, before: Tokens
) -> list[Observation]:
    cases, found = list(product(LAYOUTS, get_args(Board))), list[Observation]()
    # One session, so that the cases share the cache and decode in one batch.
    with Session(HttpEngine(served.connection), seed) as session:
        search, written = _search(served, settings, puzzle, session), 0
        for index, (layout, board) in enumerate(cases):
            search.branches.append(
                replace(_informed(search, puzzle, layout, board, before), index=index)
            )
        for distance, tokens in DISTANCES.items():
            advance(search, tokens - written)
            written = tokens
            for branch, answer, first_tokens in _answers(search):
                layout, board = cases[branch.index]
                value = str(puzzle.planted(board))
                observation = Observation(
                    seed=seed,
                    layout=layout,
                    board=board,
                    distance=distance,
                    text=search.chat.decode(branch.own[len(before) :]),
                    answer=answer,
                    gave_it=re.sub(r"\D", "", answer) == value,
                    probability=first_tokens.get(search.chat.encode(value)[0], 0),
                )
                found.append(observation)
        if any(request.graft_fallbacks for request in session.ledger.requests):
            raise RuntimeError("a graft fell back to prefill, so this would measure `append`")
    return found


def _search(served: Served, settings: Settings, puzzle: Puzzle, session: Session) -> Search:
    problem, prompts = Problem(id="planted", question=puzzle.question), Prompts.of(settings)
    return Search(
        problem, 0, settings, session, SglDriver(session), served.chat, prompts, served.context
    )


def _informed(search: Search, puzzle: Puzzle, layout: str, board: Board, before: Tokens) -> Branch:
    """Returns a branch that has written `before`, and got the board through the real layout."""
    method, own = search.settings.method, replace(search, branches=[])
    if not isinstance(method, Cpt):
        raise TypeError("the study needs method=cpt")
    _, broadcaster = method.replace(layout=layout, board_size=NOTES).start(own, prompt_parts(own))
    own.branches[0].write(before, search.chat)
    # Only with more notes than a board holds does `per_branch` draw and shuffle its own.
    counts = {"per_branch": [NOTES + 1], "hybrid": [FIRST_BROADCAST, NOTES]}.get(layout, [NOTES])
    for count in counts:
        broadcaster.broadcast(puzzle.pool(board), range(count))
    return own.branches[0]


def _answers(search: Search) -> Iterator[tuple[Branch, str, dict[int, float]]]:
    """Opens a box on a fork of each branch. Yields its content, and the first token's odds."""
    chat, step, replies = search.chat, search.status.step, {}

    def answer(branch: Branch) -> Requests:
        closing = chat.thinking.close if branch.is_thinking else "\n\n"
        opening = chat.encode_markup(closing + search.prompts["final_answer"])
        replies[branch.index] = yield from ask(branch.prompt("answer", step, opening), ANSWER)

    run_round(search, search.branches, step, answer, 0)
    for branch in search.branches:
        reply = replies[branch.index]
        odds = {token: math.exp(logprob) for token, logprob in reply.top_logprobs[0]}
        yield branch, reply.text.partition("}")[0], odds
