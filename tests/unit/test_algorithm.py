"""The coordinator against a naive transcription of the paper's Algorithm 1."""

import math
import random
import re
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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


class Jittery(Model):
    def generate(self, call):
        time.sleep(random.random() / 1000)
        return super().generate(call)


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
    model = Jittery(["abcd"[i] * length for i, length in enumerate(lengths)], notes)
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
        last_board = board
        for branch, prompt in zip(running, prompts, strict=True):
            assert prompt.endswith("assistant\n" + model.texts[branch][: step * CHUNK])
