"""Checks of a running server's cache, through the client that a run uses."""

import asyncio
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice, product
from random import Random

from cpt_sgl.client.engine import WARM, Decoding, Grafts, Prompt, Reply
from cpt_sgl.client.session import Session
from cpt_sgl.doctor.check import Check, judged
from cpt_sgl.forecast.workload import FILLER
from cpt_sgl.runs.setup import Setup
from cpt_sgl.runtime.graft_key import COMPARED, GraftKey
from cpt_sgl.server.facts import is_a_router
from cpt_sgl.server.probes import ask
from cpt_sgl.text.tokens import Tokens

CACHE_ADVICE = (
    "Launch the server without --disable-radix-cache, and without deterministic inference on "
    "flashinfer. Behind a router, use --policy manual."
)
# Rounding in bfloat16 gives about 0.004, and a key at a wrong position above 0.1.
GRAFT_TOLERANCE = 0.03
# The tolerance, as a share of the change in logprobs that a wrong context causes.
HOST_TOLERANCE = 0.1
PEEK = Decoding(1, ignore_eos=True, top_logprobs=20)
# Tokens that two prompts of a flood have in common.
SHARED_AT_MOST = 2
ABORT_SECONDS = 10


@dataclass(frozen=True)
class Serving:
    setup: Setup

    def repeated_prompt(self) -> Check:
        with self.session() as session:
            prompt = Prompt(self.text("prompt"), "warmup", branch=0)
            session.generate(prompt, WARM)
            session.generate(Prompt(prompt.tokens + self._tail(), "warmup", branch=0), WARM)
        return self._hits(session)

    def shared_board(self) -> Check:
        board = self.text("board")
        forks = [Prompt(board + self.text(f"own {b}")[:8], "sampling", branch=b) for b in range(4)]
        with self.session() as session, ThreadPoolExecutor(len(forks)) as threads:
            session.generate(Prompt(board, "warmup"), WARM)
            list(threads.map(session.generate, forks, [writing(2)] * len(forks)))
        return self._hits(session)

    def fork(self) -> Check:
        prompt = Prompt(self.text("branch")[:-8], "sampling", branch=0)
        with self.session() as session:
            grown = prompt.tokens + session.generate(prompt, writing(80)).tokens
            session.generate(Prompt(grown + self.text("cue")[:8], "extraction", branch=0), WARM)
        return self._hits(session)

    def host_cache(self) -> Check:
        facts = self.setup.facts
        if not facts.host_tokens or not facts.kv_tokens:
            return Check("skipped", "the server tells of no host cache")
        text, tail = self.text("evicted"), self._tail()
        prompt = Prompt(text + tail, "warmup", branch=0)
        # The same last token after another context shows what wrong KV would do to the logprobs.
        other = replace(prompt, tokens=self.text("other")[:-1] + prompt.tokens[-1:])
        with self.session() as session:
            wrong = session.generate(other, PEEK)
            session.generate(replace(prompt, tokens=text), WARM)
            before = session.generate(prompt, PEEK)
            # `server.kv_tokens` may have told us of less than the server has.
            self._flood(int(str(facts.flags.get("max_total_num_tokens") or facts.kv_tokens)))
            after = session.generate(prompt, PEEK)
        expected = session.ledger.requests[-1].expected_cached_tokens
        value = f"{after.cached_tokens} of {expected} tokens, {after.host_tokens} from the host"
        if after.cached_tokens < expected or not after.host_tokens:
            advice = "Raise server.host_cache to 2 or more, and leave --hicache-write-policy alone."
            return Check("failure", value, advice)
        moved, allowed = _distance(before, after), HOST_TOLERANCE * _distance(before, wrong)
        advice = (
            "The KV that came back is not what was stored. If no other client was using the "
            "server, set server.host_cache=0, and please report this with `cpt doctor --json`."
        )
        value += f"; logprobs moved by {moved:.2g}, where {allowed:.2g} is allowed"
        return judged(moved <= allowed, value, advice)

    def abort(self) -> Check:
        connection = self.setup.connection
        if is_a_router(self.setup.facts.flags):
            return Check("skipped", "a router has no /abort_request; it passes on a hang-up")
        room = min(self.setup.searcher.context_length, self.setup.facts.kv_tokens or 2**20)
        rid, count = f"cpt-{uuid.uuid4().hex}", min(8192, room - 32)
        sampling = {"max_new_tokens": count, "ignore_eos": True}
        body = {"input_ids": self.text("abort")[:8], "sampling_params": sampling, "rid": rid}

        async def start_and_abort() -> str:
            request = asyncio.ensure_future(connection.send("/generate", body, timeout=None))
            try:
                # The first abort may overtake its request.
                for _ in range(4 * ABORT_SECONDS):
                    if (await asyncio.wait([request], timeout=0.25))[0]:
                        return str(request.result()["meta_info"]["finish_reason"]["type"])
                    await connection.send("/abort_request", {"rid": rid}, timeout=ABORT_SECONDS)
                return "nothing"
            finally:
                request.cancel()

        started, ending = time.perf_counter(), connection.run(start_and_abort())
        value = f"ended by {ending} after {time.perf_counter() - started:.1f} s"
        advice = "Let /abort_request reach the server, or stopped branches will go on using it."
        return judged(ending == "abort", value, advice)

    def graft(self) -> Check:
        """Checks a graft against a plain prefill.

        First-layer KV does not depend on the context, so a graft must equal a prefill there.
        """
        tokens, spans = self.text("graft", 160), ((120, 150),)
        with self.session() as grafted, self.session() as plain:
            grafted.generate(Prompt(tokens, "warmup", 0, 0, Grafts(20, spans)), WARM)
            plain.generate(Prompt(tokens, "warmup", 0, 0, Grafts(20)), WARM)
        key = GraftKey(scope=grafted.scope, source=20, spans=spans, compare_with=plain.scope)
        route = self.setup.facts.routes[0]
        body: dict[str, object] = {
            "input_ids": tokens,
            "extra_key": key.encode(),
            "routed_dp_rank": route.dp_rank,
        }
        body["sampling_params"] = {"max_new_tokens": 1}
        finish = ask(self.setup.connection, "/generate", body, route.key)["meta_info"][
            "finish_reason"
        ]
        message = str(finish.get("message"))
        error = (
            float(message.removeprefix(COMPARED)) if message.startswith(COMPARED) else float("nan")
        )
        fallbacks = sum(request.graft_fallbacks for request in grafted.ledger.requests)
        value = (
            "it was prefilled instead" if fallbacks else f"first-layer KV differs by {error:.1e}"
        )
        advice = "Use method.layout=hybrid, and please report this with `cpt doctor --json`."
        return judged(not fallbacks and error < GRAFT_TOLERANCE, value, advice)

    def session(self) -> Session:
        return Session(self.setup.searcher.engine, replicas=self.setup.searcher.replicas)

    def text(self, name: str, length: int = 0) -> Tokens:
        """Returns random tokens that follow from `name`.

        By default, they fill several of the cache's pages.
        """
        rules = self.setup.searcher.replicas.rules
        length = length or max(128, 2 * rules.page_size, 2 * rules.state_interval)
        return tuple(Random(name).choices(FILLER, k=length))

    def _flood(self, pool: int) -> None:
        """Evicts all that the pool holds.

        It has a scope of its own, since one token in common with an entry marks that as just used.
        """
        size = min(1024, max(32, pool // 16), self.setup.searcher.context_length // 2)
        # The cache keeps whole pages. Prompts differ in their first tokens, and so share no more.
        page = self.setup.facts.page_size
        size = max(page, size - size % page)
        count = pool // (size - SHARED_AT_MOST) + 1
        starts = islice(product(FILLER, repeat=SHARED_AT_MOST + 1), count)
        body = self.text("flood", size)
        flood = [Prompt((start[::-1] + body)[:size], "warmup") for start in starts]
        with self.session() as session, ThreadPoolExecutor(8) as threads:
            list(threads.map(session.generate, flood, [WARM] * len(flood)))

    def _tail(self) -> Tokens:
        """Returns a token to add to a repeated prompt, if the model has recurrent layers.

        Their state cannot go back by the one token that a prompt must compute.
        """
        return self.text("tail")[:1] if self.setup.searcher.replicas.rules.state_interval else ()

    @staticmethod
    def _hits(session: Session) -> Check:
        requests = session.ledger.requests[1:]
        hits, expected = (
            sum(r.cached_tokens for r in requests),
            sum(r.expected_cached_tokens for r in requests),
        )
        value = f"{hits} tokens cached, of {expected} that can be"
        return judged(hits >= expected and hits > 0, value, CACHE_ADVICE)


def _distance(first: Reply, second: Reply) -> float:
    """Returns the mean change in the logprobs of the first one's likeliest tokens, or a lower
    bound."""
    ours, theirs = dict(first.top_logprobs[0]), dict(second.top_logprobs[0])
    least = min(theirs.values())
    return sum(abs(ours[token] - theirs.get(token, least)) for token in ours) / len(ours)


def writing(tokens: int) -> Decoding:
    return Decoding(tokens, temperature=1.0, top_k=20, ignore_eos=True)
