"""The coordinator against a naive transcription of the paper's Algorithm 1, and what it caches."""

import math
import random
import re
import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpt_sgl.text.tokens import common_prefix
from tests.support.scripted import Model, settings_for, solve

CHUNK = 4
# Directions 25° apart, so that similarity is not transitive and the order of admission matters.
VECTORS = {
    f"n{i}x": [math.cos(math.radians(25 * i)), math.sin(math.radians(25 * i))] for i in range(14)
}


def embed(texts):
    return np.array([VECTORS[text] for text in texts], dtype=np.float32) * 3


def algorithm_1(lengths, notes, limit, window, tau_dup, tau_start, tau_stop):
    """Returns the pool, and the mode, the pool and the running branches at each step's start."""
    ends = [min(length + 1, limit) for length in lengths]
    written, pool, mode, counts, reference, log = [0] * len(ends), [], "probe", [], None, []
    while written != ends:
        running = [i for i, end in enumerate(ends) if written[i] < end]
        log.append((mode, list(pool), running))
        for i in running:
            written[i] = min(written[i] + CHUNK, ends[i])
        if written == ends:
            break
        new = 0
        for i in running:
            for note in notes(i, len(counts)):
                if all(np.dot(VECTORS[note], VECTORS[other]) < tau_dup for other in pool):
                    pool.append(note)
                    new += 1
        counts.append(new)
        if len(counts) % window == 0:
            gain = sum(counts[-window:]) / window
            if reference is None:
                reference = gain
            elif mode == "probe" and gain / (reference + 1e-8) < tau_start:
                mode = "broadcast"
            elif mode == "broadcast" and gain / (reference + 1e-8) < tau_stop:
                mode = "free_run"
        if mode == "free_run":
            log.append((mode, list(pool), [i for i, end in enumerate(ends) if written[i] < end]))
            break
    return pool, log


class Caching(Model):
    """Has a prefix cache at its worst: branches arrive together, and share only what was warmed."""

    def __init__(self, texts, notes):
        super().__init__(texts, notes)
        self._cached = defaultdict(list)

    def generate(self, call):
        time.sleep(random.random() / 1000)
        prompt, reply = call.prompt, super().generate(call)
        known = [*self._cached[None], *self._cached[prompt.branch]]
        hit = max((common_prefix(each, prompt.tokens) for each in known), default=0)
        # The last generated token has no KV, and a prompt's last token is always computed.
        self._cached[prompt.branch].append(prompt.tokens + reply.tokens[:-1])
        return replace(reply, cached_tokens=min(hit, len(prompt.tokens) - 1))


def check_cache_hits(trace, step, running, is_new_board, own_tokens):
    """A new board is computed once, and then each branch's own text. Nothing else is, ever."""
    requests = [request for request in trace.requests if request.step == step]
    warmups = [request for request in requests if request.purpose == "warmup"]
    assert len(warmups) == (is_new_board and len(running) > 1)
    chunks = {request.branch: request for request in requests if request.purpose == "sampling"}
    for chunk in chunks.values():
        prefilled = chunk.prompt_tokens - chunk.cached_tokens
        if not is_new_board:
            assert prefilled == 1
        elif warmups:
            assert prefilled <= max(1, own_tokens)
    for request in requests:
        if request.purpose == "extraction":
            chunk = chunks[request.branch]
            assert request.cached_tokens >= chunk.prompt_tokens + chunk.completion_tokens - 1


@pytest.mark.slow
@settings(max_examples=80)
@given(
    lengths=st.lists(st.integers(0, 50), min_size=1, max_size=4),
    seed=st.integers(0, 10**6),
    limit=st.sampled_from([9, 44, 100]),
    window=st.integers(1, 3),
    board_size=st.integers(1, 8),
    tau_dup=st.sampled_from([0.55, 0.75, 0.95]),
    taus=st.sampled_from([(0.4, 0.1), (0.9, 0.5), (0.6, 0.0)]),
    overlap=st.booleans(),
)
def test_coordinator_follows_algorithm_1(
    lengths, seed, limit, window, board_size, tau_dup, taus, overlap
):
    def notes(branch, step):
        draw = random.Random(f"{seed} {branch} {step}")
        return draw.choices(list(VECTORS), k=draw.randrange(3))

    base = settings_for()
    method = base.method.replace(
        step_tokens=CHUNK,
        board_size=board_size,
        overlap=overlap,
        schedule=base.method.schedule.replace(window=window, tau_start=taus[0], tau_stop=taus[1]),
        pool=base.method.pool.replace(tau_dup=tau_dup, keep_new_facts=False),
    )
    model = Caching(["abcd"[i] * length for i, length in enumerate(lengths)], notes)
    chosen = base.replace(method=method, branches=len(lengths), max_tokens=limit)
    result, trace = solve(model, chosen, embed=embed)

    pool, log = algorithm_1(lengths, notes, limit, window, tau_dup, *taus)
    assert [note.text for note in trace.notes if note.merged_into is None] == pool
    assert [(s.phase, s.running) for s in trace.steps] == [(m, len(r)) for m, _, r in log]
    assert [branch.text for branch in result.branches] == [text[:limit] for text in model.texts]
    last_board = []
    for step, (mode, known, running) in enumerate(log):
        prompts = [model.prompt("sampling", step, branch) for branch in running]
        board, *others = (re.findall(r"n\d+x", prompt) for prompt in prompts)
        assert all(other == board for other in others)
        if mode == "broadcast":
            assert set(board) <= set(known)
            assert len(set(board)) == len(board) == min(board_size, len(known))
        else:
            assert board == last_board
        check_cache_hits(trace, step, running, step == 0 or board != last_board, step * CHUNK)
        last_board = board
        for branch, prompt in zip(running, prompts, strict=True):
            assert prompt.endswith("assistant\n" + model.texts[branch][: step * CHUNK])
