"""The server of a command: the user's own, or one that we launch and keep for further runs."""

import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Self

from pydantic import SecretStr

from cpt_sgl.client.connection import Connection
from cpt_sgl.cost.formulas import kv_bytes
from cpt_sgl.errors import CptError, ServerError
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.architecture import Architecture, architecture_of
from cpt_sgl.model.files import load_config
from cpt_sgl.model.identity import Fingerprint, fingerprint_of
from cpt_sgl.runtime.host_memory import spare_host_bytes
from cpt_sgl.runtime.switches import IF_POSSIBLE, SPLICE_SWITCH
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.flags import ServerPlan, plan_server
from cpt_sgl.server.host_cache import choose_host_cache, sizes_to_try
from cpt_sgl.server.launch import Server
from cpt_sgl.server.ports import LOOPBACK
from cpt_sgl.server.probes import server_info
from cpt_sgl.settings import ModelSettings, ServerSettings, Settings


class Servers:
    def __init__(
        self,
        log_folder: Path | None,
        jobs: Sequence[Settings] = (),
        may_graft: bool = False,
        is_open: bool = False,
    ) -> None:
        """A sweep's `jobs` get one server that suits them all. Without a folder, it logs to stderr.

        With `may_graft`, a server gets the splice plugin if its model and flags allow that.
        Without a key of the user's it gets a random one, unless it `is_open` to other commands.
        """
        self._own_key = None if is_open else SecretStr(secrets.token_hex(16))
        self._fingerprints: dict[str, Fingerprint] = {}
        self._may_graft = may_graft
        self._server: Server | None = None
        self._log_path = None if log_folder is None else log_folder / "server.log"
        self._jobs = jobs
        self._splice = any(method_of(job).needs().grafts for job in jobs)
        self._branches = max((job.branches * job.concurrency for job in jobs), default=0)
        self._plan: ServerPlan | None = None
        self._is_sized = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        if self._server is not None:
            self._server.stop()
            self._server = None

    def plan(self, settings: Settings) -> ServerPlan:
        needs = method_of(settings).needs()
        needs = replace(needs, grafts=needs.grafts or self._splice, branches=self._branches)
        plan = plan_server(settings, needs)
        wanted = {SPLICE_SWITCH: IF_POSSIBLE} if self._may_graft else {}
        return replace(plan, environment=wanted | plan.environment)

    def start(self, settings: Settings) -> None:
        """Returns at once, so that the caller can load its own things meanwhile."""
        if settings.server.url is not None:
            return
        _fetch_config(settings)
        plan = self.plan(settings)
        if not self._with_key(settings).key and plan.host not in LOOPBACK:
            raise CptError(
                "this server would be open to other machines, so it needs a key: set CPT_SERVER_KEY"
            )
        if self._server is None or plan != self._plan or self._server.cause_of_death():
            for doubt in plan.doubts:
                print(f"warning: {doubt}", file=sys.stderr)
            self._launch(plan, settings)
            self._plan, self._is_sized = plan, not plan.sizes_host_cache

    def connect(self, settings: Settings, parallel_jobs: int = 1, questions: int = 0) -> Connection:
        """Connects to the server, after launching it if need be.

        A service answers up to `questions` at once, whatever `settings.concurrency` says.
        """
        self.start(settings)
        if settings.server.url is not None or self._server is None or self._plan is None:
            return Connection(settings.server.url or "", settings.server)
        self._server.wait_until_ready(settings.server.start_timeout)
        if not self._is_sized:
            # Only a running server knows its pool, and only a new one can get a host cache.
            with Connection(self._server.url, self._with_key(settings)) as connection:
                facts = ServerFacts.of(server_info(connection))
            if pools := self._choose_host_cache(settings, facts, parallel_jobs, questions):
                self._launch_with_host_cache(self._plan, pools, settings)
            self._is_sized = True
        return Connection(self._server.url, self._with_key(settings), self._server.cause_of_death)

    def fingerprint(self, model: ModelSettings, chat_template: object) -> Fingerprint:
        """Digests the files once for each server, which keeps the weights that it has loaded."""
        key = repr((model.label, chat_template))
        if key not in self._fingerprints:
            self._fingerprints[key] = fingerprint_of(model, chat_template)
        return self._fingerprints[key]

    def wait_for_death(self) -> str | None:
        if self._server is not None:
            self._server.process.wait()
            return self._server.cause_of_death()
        return None

    def _with_key(self, settings: Settings) -> ServerSettings:
        return (
            settings.server
            if settings.server.key
            else settings.server.replace(api_key=self._own_key)
        )

    def _choose_host_cache(
        self, settings: Settings, facts: ServerFacts, jobs: int, questions: int
    ) -> float:
        from cpt_sgl.forecast.forecast import forecast  # It imports SGLang, which takes seconds.

        served = [settings, *(job for job in self._jobs if self.plan(job) == self._plan)]
        need = max(
            forecast(job).needed_kv_tokens(questions or job.concurrency * jobs, len(facts.routes))
            for job in served
        )
        state_bytes = 0
        if facts.state_slots:
            model = Architecture.of(load_config(settings.model))
            state_bytes = kv_bytes(model, 0, facts.state_slots, settings.server)
        choice = choose_host_cache(need, facts, state_bytes, spare_host_bytes())
        print(choice.reason, file=sys.stderr)
        return choice.pools

    def _launch_with_host_cache(self, plan: ServerPlan, pools: float, settings: Settings) -> None:
        """Launches with a host cache, then with a smaller one, and then without.

        The user did not ask for one, so a host cache that cannot be had must not end the run.
        """
        timeout = settings.server.start_timeout
        for size, smaller in pairwise(sizes_to_try(pools)):
            server = self._launch(plan.with_host_cache(size), settings)
            try:
                return server.wait_until_ready(timeout)
            except ServerError as error:
                instead = f"{smaller:g} pools" if smaller else "without one"
                said = f"With a host cache of {size:g} pools, {error}\nTrying {instead}."
                print(said, file=sys.stderr)
        return self._launch(plan, settings).wait_until_ready(timeout)

    def _launch(self, plan: ServerPlan, settings: Settings) -> Server:
        self.__exit__()
        self._fingerprints.clear()
        log: Callable[[str], object] = sys.stderr.write
        if self._log_path is not None:
            print(f"Starting SGLang; its log is {self._log_path}", file=sys.stderr)
            self._log_path.parent.mkdir(parents=True, exist_ok=True)
            log = partial(_append, self._log_path)
        self._server = Server(plan, self._with_key(settings).key, log)
        return self._server


def _fetch_config(settings: Settings) -> None:
    """Puts the model's config at hand, so that the plan can refuse before any weights load."""
    try:
        architecture_of(settings.model, offline=True)
    except CptError:
        # If this fails too, the caller reports it when it loads the tokenizer.
        with suppress(CptError):
            architecture_of(settings.model)


def _append(path: Path, line: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(line)
