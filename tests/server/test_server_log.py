"""The log against which tests and benchmarks check the ledger."""

import time

from experiments.support.server_log import prefilled_in
from tests.support.real import fresh, tokens


def test_late_lines_count_for_their_own_request(qwen, monkeypatch):
    def late(line):
        time.sleep(0.1)
        qwen.log.append(line)

    monkeypatch.setattr(qwen, "_log", late)
    qwen.generate(tokens(83, "before"), fresh())
    start = len(qwen.whole_log())
    qwen.generate(tokens(40, "counted"), fresh())
    assert prefilled_in(qwen.whole_log()[start:]) == 40
