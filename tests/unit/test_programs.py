"""The SGLang programs: their contexts, their threads, and the dry run beside them."""

import gc
import sys
import threading
from dataclasses import replace
from unittest.mock import patch

import pytest

from cpt_sgl.methods.dry_run import DryRun
from cpt_sgl.records import Problem
from tests.support.scripted import Model, settings_for, solve, solver_for

PROBLEM = Problem(id="p", question="Q?")
SHORT_STEPS = ("max_tokens=99", "method.step_tokens=2", "method.schedule.start_step=2")


def one_note(branch, step):
    return [f"N{step}{branch}"]


def test_forks_inherit_the_context_and_notes_leave_no_trace_in_their_branch():
    model = Model(["aabb", "ccdd"], one_note)
    solve(model, settings_for("branches=2", *SHORT_STEPS))
    head = model.prompt("warmup", 0, None)
    assert model.calls[0].prompt.purpose == "warmup"
    assert model.prompt("extraction", 0, 1).startswith(head + "cc<|im_end|>")
    assert [model.prompt("sampling", 1, b) for b in (0, 1)] == [head + "aa", head + "cc"]


def test_collecting_ended_forks_takes_no_lock_of_threading():
    """SGLang's finaliser asks whether a fork's thread lives, which can deadlock."""
    with patch.object(threading.Thread, "is_alive", return_value=False) as asked:
        solve(Model(["aabb", "ccdd"], one_note), settings_for("branches=2", *SHORT_STEPS))
        gc.collect()
    assert not asked.called


def test_every_chunk_and_extraction_is_a_gen_in_the_program_s_file():
    senders = set()

    class Watched(Model):
        def generate(self, call):
            frame = sys._getframe()
            while frame.f_code.co_name != "__iadd__" and frame.f_back:
                frame = frame.f_back
            if call.decoding.max_tokens:
                caller = frame.f_back
                senders.add((call.prompt.purpose, caller.f_globals["__name__"]))
            return super().generate(call)

    solve(Watched(["a" * 7] * 2, one_note), settings_for("branches=2", *SHORT_STEPS))
    assert senders == {("sampling", "cpt_sgl.programs.cpt"), ("extraction", "cpt_sgl.programs.cpt")}


def test_later_steps_reuse_the_threads_of_the_first():
    settings = settings_for("branches=8", *SHORT_STEPS, "method.overlap=false")
    real_start = threading.Thread.start
    with patch.object(threading.Thread, "start", autospec=True, side_effect=real_start) as start:
        _, trace = solve(Model(["a" * 11] * 8, one_note), settings)
    assert len(trace.steps) == 6
    # Two for each branch. A thread that is not yet idle when a step begins costs one more.
    assert start.call_count <= 2 * (2 * 8 + 1)


@pytest.mark.parametrize(
    "keys",
    [
        ("method=cpt", *SHORT_STEPS),
        ("method=yardstick", *SHORT_STEPS, "method.schedule.stop_step=4"),
        ("method=hybrid_cue", *SHORT_STEPS, "box_at_limit=true", "max_tokens=9"),
        ("method=authors", "method.step_tokens=12", "method.schedule.start_step=1"),
        ("method=leap", "method.step_tokens=4"),
        ("method=parallel", "ask_for_box=true"),
    ],
    ids=lambda keys: keys[0],
)
def test_a_dry_run_sends_what_the_programs_send(keys):
    texts = ["a" * 5, "b</think>" + "b" * 20, "c" * 30]
    real, dry = Model(texts, one_note), Model(texts, one_note)
    settings = settings_for("branches=3", *keys)
    solve(real, settings)
    solver = solver_for(dry, settings)
    search = solver.begin(PROBLEM, 0)
    with search.session:
        solver.coordinator(replace(search, driver=DryRun(dry.generate)))

    def sent(model):
        return sorted(repr((call.prompt, call.decoding)) for call in model.calls)

    assert len(real.calls) > 4
    assert sent(dry) == sent(real)
