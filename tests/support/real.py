"""Real SGLang servers for tests, and raw requests to them."""

import json
import os
import urllib.error
import urllib.request
import uuid
from contextlib import contextmanager
from random import Random
from unittest.mock import patch

import psutil
import torch

from cpt_sgl.config import load_settings
from cpt_sgl.server.flags import plan_server
from cpt_sgl.server.launch import Server
from cpt_sgl.server.needs import Needs
from experiments.support.server_log import whole_log

VOCABULARY = 259
# A leaked or doubly freed slot ends the server.
INVARIANTS = {
    "SGLANG_ENABLE_STRICT_MEM_CHECK_DURING_BUSY": "1",
    "SGLANG_ENABLE_STRICT_MEM_CHECK_DURING_IDLE": "1",
    "SGLANG_ENABLE_TREE_CACHE_SANITY_CHECK": "1",
}
OVERLAP = "+server.args.disable_overlap_schedule=false"
# With a token for each byte, one note of random characters can take this many.
A_WHOLE_NOTE = "method.extraction.max_tokens=330"
# The usual prompts take thousands of such tokens.
SHORT_PROMPTS = "prompts_dir=demo:prompts"
CHUNKED = "+server.args.chunked_prefill_size=256"


class Real(Server):
    def __init__(self, model, *overrides, key=None, environment=INVARIANTS):
        self.model, self.key, self.log = model, key, []
        settings = load_settings([f"model.path={model}", "server.device=cpu", *overrides])
        with patch.dict(os.environ, environment):
            self.plan = plan_server(settings, Needs())
            super().__init__(self.plan, key, self.log.append)

    @property
    def overrides(self):
        return ["model=demo", f"model.path={self.model}", f"server.url={self.url}"]

    def send(self, path, body=None):
        """The answer, an error's too."""
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self.key}"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=120) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as error:
            return json.loads(error.read())

    def generate(self, prompts, key, count=1, **fields):
        """Greedy, with the whole distribution at each new token."""
        sampling = {"max_new_tokens": count, "temperature": 0, "ignore_eos": True}
        body = {"input_ids": prompts, "sampling_params": sampling, "extra_key": key}
        vocabulary = json.loads((self.model / "config.json").read_text())["vocab_size"]
        body |= {"return_logprob": True, "top_logprobs_num": vocabulary}
        return self.send("/generate", body | fields)

    def whole_log(self):
        return whole_log(self.send, lambda: "".join(self.log))

    def busy(self):
        loads = self.send("/v1/loads")["loads"]
        return sum(load["num_running_reqs"] + load["num_waiting_reqs"] for load in loads)


@contextmanager
def running(model, *overrides, **options):
    with Real(model, *overrides, **options) as server:
        server.wait_until_ready(600)
        yield server
        assert server.cause_of_death() is None


def tokens(count, seed):
    return Random(seed).choices(range(1, 256), k=count)


def fresh():
    return uuid.uuid4().hex


def logprobs(answer):
    """[new tokens, vocabulary]"""
    tops = answer["meta_info"]["output_top_logprobs"]
    return torch.tensor([[entry[0] for entry in sorted(top, key=lambda e: e[1])] for top in tops])


def listening_addresses(pid):
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    sockets = [socket for process in family for socket in process.net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}
