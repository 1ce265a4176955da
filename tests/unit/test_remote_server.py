"""What differs on a server that the user launched, as on SGLang 1.0."""

import pytest

from cpt_sgl.server.facts import ServerFacts
from tests.support.command import summary_of

BEYOND_THE_POOL = "Requested token count exceeds the model's maximum context length."


@pytest.mark.slow
def test_a_refusal_of_a_long_request_keeps_the_advice_on_the_pool(remote, tmp_path):
    for message, is_advised in ((BEYOND_THE_POOL, True), ("top_p must be in (0, 1]", False)):
        remote.fault = lambda body, message=message: (400, message)
        assert remote.run().code == 1
        (failure,) = summary_of(tmp_path / "run")["failures"]
        assert message in failure["error"]
        assert ("Raise server.kv_tokens" in failure["error"]) == is_advised


def test_the_host_cache_has_the_size_that_the_scheduler_gave_it():
    info = {"max_total_num_tokens": 1000, "enable_hierarchical_cache": True, "hicache_ratio": 4}
    shrunk = ServerFacts.of(info | {"internal_states": [{"hicache_ratio": 1.5}]})
    assert (shrunk.host_tokens, shrunk.flags["hicache_ratio"]) == (1500, 1.5)
    assert ServerFacts.of(info | {"internal_states": [{"hicache_ratio": None}]}).host_tokens == 4000


@pytest.mark.slow
@pytest.mark.parametrize(("status", "longest"), [(401, 256), (403, 256), (200, 600)])
def test_refused_aborts_get_a_warning_and_short_requests(remote, status, longest):
    remote.answers["/abort_request"] = status, {}
    done = remote.run("early_stop=decided", "max_tokens=600")
    assert (done.code, "refuses /abort_request" in done.err) == (0, status != 200)
    asked = [body["sampling_params"] for body in remote.bodies if "input_ids" in body]
    assert max(each["max_new_tokens"] for each in asked) == longest
