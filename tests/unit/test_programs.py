"""The context lives in the programs' states."""

import gc
import threading
from unittest.mock import patch

from cpt_sgl.client.engine import Decoding, Label
from cpt_sgl.client.lanes import Lane
from cpt_sgl.client.programs import SglPrograms
from cpt_sgl.client.session import Session
from tests.support.scripted import Model, chat_for


def test_forks_inherit_the_context_and_an_aside_leaves_no_trace_in_its_branch():
    model, encode = Model(["aabb", "ccdd"]), chat_for().encode

    def lane(branch):
        def work(fork):
            fork.generate(Label("sampling", 0, branch), Decoding(2))
            with fork.aside() as aside:
                aside.generate(Label("extraction", 0, branch), Decoding(9), after=encode("?"))
            fork.generate(Label("sampling", 1, branch), Decoding(2))

        return Lane(branch, 0, encode("head "), encode(f"past{branch} "), work, Label("warmup"))

    with Session(model) as session:
        SglPrograms(session).run_round([lane(0), lane(1)])
    assert (model.calls[0].prompt.purpose, model.prompt("warmup", 0, None)) == ("warmup", "head ")
    assert model.prompt("extraction", 0, 1) == "head past1 cc?"
    assert [model.prompt("sampling", 1, b) for b in (0, 1)] == ["head past0 aa", "head past1 cc"]


def test_collecting_ended_forks_takes_no_lock_of_threading():
    kept = []

    def work(fork):
        with fork.aside() as aside:
            kept.extend([fork, aside])

    with Session(Model([])) as session:
        SglPrograms(session).run_round([Lane(0, 0, (1,), (2,), work, None)])
    with patch.object(threading.Thread, "is_alive", return_value=False) as asked:
        kept.clear()
        gc.collect()
    assert not asked.called
