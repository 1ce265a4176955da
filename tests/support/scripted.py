"""A model that does as the test says, behind the real programs and coordinators."""

import threading
from collections import Counter
from functools import cache
from types import SimpleNamespace

from cpt_sgl.blackboard.notes import WRITE_CLOSE
from cpt_sgl.client.engine import Reply
from cpt_sgl.client.replicas import Replicas
from cpt_sgl.config import load_settings
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import KNOWN_MODELS, Architecture
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Template
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Problem
from cpt_sgl.runs.searcher import Searcher
from experiments.support.tiny import CHATML, byte_tokenizer
from experiments.support.workload import unrelated_vectors
from tests.support.templates import controls_of

THINKING = CHATML.replace("assistant\n{% endif", "assistant\n<think>\n{% endif")
SHAPE = Architecture.of(KNOWN_MODELS["demo:smollm2"])


@cache
def chat_for(template=CHATML):
    return Chat(Template(byte_tokenizer(template, controls_of(template)), {}))


@cache
def settings_for(*overrides):
    return load_settings(overrides)


class Model:
    """Branch i writes `texts[i]`, a token a character, and then stops."""

    def __init__(
        self,
        texts,
        notes=lambda branch, step: [],
        logprob=lambda branch, at: -1.0,
        asked=lambda branch: "42}",
    ):
        self.texts, self.notes, self.logprob, self.asked = texts, notes, logprob, asked
        self.calls = []
        self._written = Counter()
        self._lock = threading.Lock()

    def open(self, scope):
        pass

    def interrupt(self, scope):
        pass

    def close(self, scope):
        pass

    def generate(self, call):
        prompt, most, tops = call.prompt, call.decoding.max_tokens, ()
        with self._lock:
            self.calls.append(call)
        if prompt.purpose == "sampling":
            at = self._written[prompt.branch]
            text = self.texts[prompt.branch][at : at + most]
            self._written[prompt.branch] += len(text)
            stopped = len(text) < most
            places = range(at, at + len(text) + stopped)
            tops = tuple(((0, self.logprob(prompt.branch, i)),) for i in places)
        else:
            text, stopped = self.aside(prompt) if most else "", bool(most)
        tokens = chat_for().encode(text) + chat_for().encode_markup("<|im_end|>" * stopped)
        return Reply(tokens, text, stopped, len(prompt.tokens), len(prompt.tokens) - 1, 0, (), tops)

    def aside(self, prompt):
        if prompt.purpose == "extraction":
            notes = self.notes(prompt.branch, prompt.step)
            return "".join(f"- (type=insight) {note}\n" for note in notes) + WRITE_CLOSE
        if prompt.purpose == "answer":
            return self.asked(prompt.branch)
        return f" result {prompt.branch} </summarize>"

    def prompt(self, purpose, step, branch):
        """As text."""
        (tokens,) = [
            call.prompt.tokens
            for call in self.calls
            if (call.prompt.purpose, call.prompt.step, call.prompt.branch)
            == (purpose, step, branch)
        ]
        return chat_for().decode(tokens)


def solver_for(
    model, settings, *, embed=unrelated_vectors, template=CHATML, context=100_000, replicas=None
):
    coordinator = method_of(settings).load(SimpleNamespace(embedder=lambda *_: embed))
    parts = (
        chat_for(template),
        Prompts.of(settings),
        SHAPE,
        context,
        1,
        replicas or Replicas(),
    )
    return Searcher(settings, coordinator, model, *parts)


def solve(model, settings, *, question="Q?", **options):
    solver = solver_for(model, settings, **options)
    return solver.solve(solver.begin(Problem(id="p", question=question, answer="42"), 0))
