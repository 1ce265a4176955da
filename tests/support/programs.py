"""A researcher's SGLang programs, run inside a method."""

from dataclasses import replace

import sglang as sgl

from cpt_sgl.client.engine import Reply
from cpt_sgl.extend import Method
from cpt_sgl.records import Problem
from tests.support.scripted import Model, chat_for, settings_for, solver_for
from tests.support.stress import solve_at_once

CHAT = chat_for()
END = CHAT.encode_markup("<|im_end|>")
FORTY_TWO = CHAT.encode("42") + END


def run_method(searcher, body):
    """Returns the result, the trace and what `body(attempt)` returned. A hang fails the test."""
    returned = []

    class Mine(Method):
        def run(self, attempt):
            returned.append(body(attempt))

    searcher = replace(searcher, coordinator=Mine(name="mine").load(None))
    search = searcher.begin(Problem(id="p", question="Q?", answer="42"), 0)
    (end,) = solve_at_once(searcher, [search])
    if isinstance(end, BaseException):
        raise end
    return *end, returned[0]


class Saying(Model):
    """Answers every request with these tokens, and stops."""

    def __init__(self, tokens=FORTY_TWO, before=lambda call: None):
        super().__init__([])
        self.tokens, self.before = tokens, before

    def generate(self, call):
        self.before(call)
        self.calls.append(call)
        tokens = self.tokens if call.decoding.max_tokens else ()
        return Reply(tokens, "", bool(tokens), len(call.prompt.tokens), 0)

    def sent(self):
        return [CHAT.decode(call.prompt.tokens) for call in self.calls]


def run(program, model, *arguments, searcher=None, **options):
    searcher = searcher or solver_for(model, settings_for("method=parallel"), context=500)

    def body(attempt):
        state = sgl.function(program).run(*arguments, backend=attempt.backend, **options)
        attempt.conclude("42")
        return state

    return run_method(searcher, body)
