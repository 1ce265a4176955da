"""Which is fastest for the planned run: plain decoding, drafts, `cpt_shared`, or both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cpt_sgl.doctor.check import Check, Named, Status
from cpt_sgl.doctor.drafts import DraftTrial, try_drafts
from cpt_sgl.doctor.mean_step import Batch, MeanStep, batches_of_the_run, mean_step
from cpt_sgl.errors import CptError
from cpt_sgl.records import Problem
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import Setup, set_up
from cpt_sgl.runtime.switches import SHARED_BACKEND
from cpt_sgl.settings import ServerSettings, Settings

TOKENS, SHARED, FASTEST = "tokens a step", "reading shared KV once", "the fastest decoding"
TOGETHER, FLAGS = "drafts and cpt_shared together", "flags to paste"
USUAL_DRAFTS = 4
# A smaller gain is within the noise of this timing.
LEAST_GAIN = 1.03
UNSTEADY = (
    "The same steps took very different times, so this cannot tell which is fastest. Try again "
    "when nothing else uses the machine."
)


class Way(NamedTuple):
    name: str
    has_drafts: bool
    shares: bool
    # The check that says why it could not be timed.
    check: str


# The simpler ways come first.
WAYS = PLAIN, DRAFTS, SHARED_READS, BOTH = (
    Way("plain decoding", False, False, FASTEST),
    Way("drafts", True, False, TOKENS),
    Way("cpt_shared", False, True, SHARED),
    Way("drafts and cpt_shared", True, True, TOGETHER),
)


@dataclass(frozen=True)
class Comparison:
    """Times the ways of decoding against each other.

    The configured server is timed first. Only one server fits on the GPU at a time.
    """

    # The job that is timed, and all that will share its server.
    settings: Settings
    jobs: Sequence[Settings]
    batches: Sequence[Batch]
    configured: Way
    first_step: MeanStep
    # That of the configured server's drafts, if it has any.
    first_trial: DraftTrial | None

    @staticmethod
    def begun_on(
        setup: Setup, jobs: Sequence[Settings], trial: DraftTrial | None
    ) -> "Comparison | Check":
        """Times the configured server, or says why not."""
        settings, flags = setup.searcher.settings, setup.facts.flags
        has_drafts = setup.facts.speculation is not None
        shares = flags.get("decode_attention_backend") == SHARED_BACKEND
        if settings.server.url is not None:
            return Check("skipped", "it takes four launches, so leave server.url out")
        if flags.get("device") == "cpu" and not shares:
            return Check("skipped", "it is for GPUs, whose time goes to reading KV")
        way = next(way for way in WAYS if (way.has_drafts, way.shares) == (has_drafts, shares))
        batches = batches_of_the_run(setup)
        return Comparison(settings, jobs, batches, way, mean_step(setup, batches), trial)

    def finish(self, servers: Servers, problems: Sequence[Problem]) -> Iterator[Named]:
        """Launches the other ways. It yields TOKENS only if the configured one has no drafts."""
        steps, trial = {self.configured: self.first_step}, self.first_trial
        for way in WAYS:
            if way in steps or (way == BOTH and not {DRAFTS, SHARED_READS} <= steps.keys()):
                continue
            server = _server_for(way, self.settings.server)
            try:
                for job in self.jobs:
                    servers.plan(job.replace(server=server))
                with set_up(self.settings.replace(server=server), problems, servers) as setup:
                    if way.has_drafts and trial is None:
                        trial = try_drafts(setup.searcher, problems)
                        yield TOKENS, trial.check()
                    steps[way] = mean_step(setup, self.batches)
            except CptError as error:
                yield way.check, _not_timed(way, error)
                if way == PLAIN:
                    return
        yield from self._verdicts(steps, (trial and trial.tokens_per_step) or 1)

    def _verdicts(self, steps: dict[Way, MeanStep], tokens_per_step: float) -> Iterator[Named]:
        seconds = {}
        fastest = PLAIN
        for way in sorted(steps, key=WAYS.index):
            seconds[way.name] = steps[way].seconds / (tokens_per_step if way.has_drafts else 1)
            if LEAST_GAIN * seconds[way.name] < seconds[fastest.name]:
                fastest = way
        is_steady = all(step.is_steady for step in steps.values())
        if SHARED_READS in steps:
            recommended = {"recommended": is_steady and fastest.shares}
            yield SHARED, Check("ok", "it equals plain attention", details=recommended)
        figures = ", ".join(f"{name} {1000 * each:.1f}" for name, each in seconds.items())
        figures = f"milliseconds for a token of each branch, in the run's mean step: {figures}"
        if not is_steady:
            yield (
                FASTEST,
                Check("warning", figures, UNSTEADY, {"fastest": None, "seconds": seconds}),
            )
            yield FLAGS, Check("skipped", "the timings were not steady")
            return
        unwanted = _keys_to_undo(self.configured, fastest)
        status: Status = "warning" if unwanted else "ok"
        advice = "The run asks for a way of decoding that does not pay." if unwanted else ""
        details = {"fastest": fastest.name, "seconds": seconds}
        yield FASTEST, Check(status, f"{fastest.name} ({figures})", advice, details)
        flags = [*_keys_for(fastest, self.settings.server), *unwanted]
        value = " ".join(flags) or "none, since plain decoding is the fastest here"
        yield FLAGS, Check("ok", value, details={"flags": flags})


def _keys_for(way: Way, server: ServerSettings) -> Iterator[str]:
    if way.has_drafts:
        yield f"server.drafts={server.drafts or USUAL_DRAFTS}"
    if way.shares:
        yield f"server.attention_backend={SHARED_BACKEND}"


def _keys_to_undo(configured: Way, fastest: Way) -> list[str]:
    keys = []
    if configured.has_drafts and not fastest.has_drafts:
        keys.append("server.drafts=0")
    if configured.shares and not fastest.shares:
        keys.append("server.attention_backend=null")
    return keys


def _not_timed(way: Way, error: CptError) -> Check:
    if way == PLAIN:
        return Check("failure", "a server for plain decoding failed", str(error))
    # That it is not made for this run is no fault. A wrong result is worth a report.
    status: Status = "skipped" if "cannot work with" in str(error) else "warning"
    return Check(status, "not recommended", str(error))


def _server_for(way: Way, server: ServerSettings) -> ServerSettings:
    flags = {
        name: value
        for name, value in server.flags.items()
        if name != "decode_attention_backend" and not name.startswith("speculative_")
    }
    backend = None if server.attention_backend == SHARED_BACKEND else server.attention_backend
    return server.replace(
        attention_backend=SHARED_BACKEND if way.shares else backend,
        drafts=(server.drafts or USUAL_DRAFTS) if way.has_drafts else 0,
        args=flags,
        host_cache=0,
    )
