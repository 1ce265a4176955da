"""A researcher's SGLang program on the real server."""

import json
import re

import pytest
import sglang as sgl

from cpt_sgl.config import load_settings
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import set_up
from tests.support.programs import run_method

pytestmark = pytest.mark.xdist_group("cache")


@pytest.fixture(scope="module")
def run(qwen, tmp_path_factory):
    settings = load_settings([*qwen.overrides, "method=parallel"])
    with Servers(tmp_path_factory.mktemp("log")) as servers, set_up(settings, [], servers) as setup:
        yield lambda program: run_method(
            setup.searcher, lambda attempt: sgl.function(program).run(backend=attempt.backend)
        )


def test_forks_find_their_prefix_and_their_own_tokens_in_the_cache(run):
    def program(s):
        s += "x" * 300
        forks = s.fork(4)
        for fork in forks:
            # Random bytes, which would get other ids if they were tokenised again.
            fork += sgl.gen("first", max_tokens=20) + "Go on." + sgl.gen("second", max_tokens=5)
        forks.join()

    result, trace, state = run(program)
    prefilled = sorted(r.prompt_tokens - r.cached_tokens for r in trace.requests)
    # A first request computes the prompt's last token, and a second its last output and 6 letters.
    assert prefilled == [1] * 4 + [7] * 4 + [300]
    assert (result.usage.completion_tokens, len(set(state["first"]))) == (4 * 25, 4)


def test_the_arguments_of_gen_act(run):
    def program(s):
        s += "Q"
        forks = s.fork(6)
        for fork in forks[:2]:
            fork += sgl.gen("x", max_tokens=12, temperature=0, return_logprob=True)
        forks[2] += sgl.gen("x", regex="[0-9]{3}")
        forks[3] += sgl.gen("x", regex="ab;cd", stop=[";", "!"]) + sgl.gen("y", max_tokens=1)
        forks[4] += sgl.gen("x", dtype=bool)
        forks[5] += sgl.gen("x", json_schema=json.dumps({"enum": ["left", "right"]}))
        return forks

    forks = run(program)[2].ret_value
    greedy, again, digits, stopped, truth, side = (fork["x"] for fork in forks)
    assert greedy == again
    meta = forks[0].get_meta_info("x")
    assert len(meta["output_token_logprobs"]) == 12
    assert meta["output_token_logprobs"] == [top for (top,) in meta["output_top_logprobs"]]
    assert re.fullmatch("[0-9]{3}", digits)
    assert (stopped, forks[3].get_meta_info("y")["prompt_tokens"]) == ("ab", len("Qab"))
    assert truth in ("True", "False")
    assert json.loads(side) in ("left", "right")
