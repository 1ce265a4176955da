"""Runs a group of branches with scripted lengths and answers, for the tests of `early_stop`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from unittest.mock import patch

from cpt_sgl.client.engine import Call, Engine, Reply
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import architecture_of
from cpt_sgl.model.chat import Chat
from cpt_sgl.programs.tasks import Tasks
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem, Result
from cpt_sgl.runs.resources import RunResources
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.settings import Settings
from tests.support.lock_step import LockStepModel, Script

# On a real server, the scripted lengths are divided by this.
FACTOR = 16
CONTEXT = 2**18


@dataclass(frozen=True)
class Group:
    gold: str
    scripts: Sequence[Script]


def solver_on(engine: Engine, settings: Settings, chat: Chat) -> Searcher:
    coordinator, model = method_of(settings).load(RunResources([])), architecture_of(settings.model)
    return Searcher(settings, coordinator, engine, chat, Prompts(), model, CONTEXT)


def play(group: Group, settings: Settings, chat: Chat) -> Result:
    model = LockStepModel(group.scripts, chat)
    searcher = solver_on(model, settings.replace(branches=len(group.scripts)), chat)
    search = searcher.begin(Problem(id="group", question="?", answer=group.gold), 0)
    release = Tasks.release

    def paced(tasks, branch):
        """Tells the model when the client has dealt with a branch's end."""
        release(tasks, branch)
        model.next_end()

    with patch.object(Tasks, "release", paced):
        return searcher.solve(search)[0]


class OnServer:
    """The server writes each branch's length, and the answer then replaces its last tokens."""

    def __init__(self, engine: Engine, group: Group, chat: Chat) -> None:
        self._engine, self._group, self._chat = engine, group, chat
        self.open, self.interrupt, self.close = engine.open, engine.interrupt, engine.close

    def generate(self, call: Call) -> Reply:
        if call.prompt.branch is None:
            return self._engine.generate(call)
        script = self._group.scripts[call.prompt.branch]
        decoding = replace(call.decoding, max_tokens=script.length // FACTOR, ignore_eos=True)
        reply = self._engine.generate(replace(call, decoding=decoding))
        box = self._chat.encode(rf"\boxed{{{script.answer or ''}}}.")
        return (
            reply
            if reply.interrupted
            else replace(reply, tokens=reply.tokens[len(box) :] + box, stopped=True)
        )
