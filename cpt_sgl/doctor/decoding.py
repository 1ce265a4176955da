"""Which is fastest for the planned run: plain decoding, drafts or `cpt_shared`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from cpt_sgl.doctor.check import Check, Named, Status
from cpt_sgl.doctor.drafts import DraftTrial, try_drafts
from cpt_sgl.doctor.mean_step import Batch, MeanStep, batches_of_the_run, mean_step
from cpt_sgl.errors import CptError
from cpt_sgl.records import Problem
from cpt_sgl.runs.servers import Servers
from cpt_sgl.runs.setup import Setup, set_up
from cpt_sgl.runtime.switches import SHARED_BACKEND
from cpt_sgl.settings import ServerSettings, Settings

Way = Literal["plain decoding", "drafts", "cpt_shared"]

TOKENS, SHARED, FASTEST = "tokens a step", "reading shared KV once", "the fastest decoding"
USUAL_DRAFTS = 4
KEYS: dict[Way, str] = {
    "drafts": f"server.drafts={USUAL_DRAFTS}",
    "cpt_shared": f"server.attention_backend={SHARED_BACKEND}",
}
# A smaller gain over plain decoding is within the noise of this timing.
LEAST_GAIN = 1.03
UNSTEADY = (
    "The same steps took very different times, so this cannot tell which is fastest. Try again "
    "when nothing else uses the machine."
)


@dataclass(frozen=True)
class Timed:
    step: MeanStep
    trial: DraftTrial | None = None

    @property
    def seconds_per_token(self) -> float:
        return self.step.seconds / ((self.trial and self.trial.tokens_per_step) or 1)


@dataclass(frozen=True)
class Comparison:
    """Times plain decoding, drafts and `cpt_shared` against each other.

    The configured server is timed first. Only one server fits on the GPU at a time.
    """

    settings: Settings
    batches: Sequence[Batch]
    configured: Way
    first: Timed

    @staticmethod
    def begun_on(setup: Setup, trial: DraftTrial | None) -> "Comparison | Check":
        """Times the configured server, or says why not.

        `trial` is that of its drafts, if it has any.
        """
        settings, flags = setup.searcher.settings, setup.facts.flags
        way: Way = "plain decoding" if setup.facts.speculation is None else "drafts"
        if flags.get("decode_attention_backend") == SHARED_BACKEND:
            way = "cpt_shared"
        if settings.server.url is not None:
            return Check("skipped", "it takes three launches, so leave server.url out")
        if flags.get("device") == "cpu" and way != "cpt_shared":
            return Check("skipped", "it is for GPUs, whose time goes to reading KV")
        batches = batches_of_the_run(setup)
        return Comparison(settings, batches, way, Timed(mean_step(setup, batches), trial))

    def finish(self, servers: Servers, problems: Sequence[Problem]) -> Iterator[Named]:
        """Launches the other two. It yields TOKENS only if drafts are one of those."""
        timed = {self.configured: self.first}
        ways: dict[Way, str] = {"plain decoding": FASTEST, "drafts": TOKENS, "cpt_shared": SHARED}
        del ways[self.configured]
        for way, name in ways.items():
            try:
                timed[way] = self._time(way, servers, problems)
            except CptError as error:
                yield name, _not_timed(way, error)
                if way == "plain decoding":
                    return
            else:
                if trial := timed[way].trial:
                    yield TOKENS, trial.check()
        verdict = self._verdict(timed)
        if "cpt_shared" in timed:
            details = {"recommended": verdict.details["fastest"] == "cpt_shared"}
            yield SHARED, Check("ok", "it equals plain attention", details=details)
        yield FASTEST, verdict

    def _time(self, way: Way, servers: Servers, problems: Sequence[Problem]) -> Timed:
        settings = self.settings.replace(server=_server_for(way, self.settings.server))
        with set_up(settings, problems, servers) as setup:
            trial = try_drafts(setup.searcher, problems) if way == "drafts" else None
            return Timed(mean_step(setup, self.batches), trial)

    def _verdict(self, timed: dict[Way, Timed]) -> Check:
        seconds = {way: each.seconds_per_token for way, each in timed.items()}
        figures = ", ".join(f"{way} {1000 * each:.1f}" for way, each in seconds.items())
        figures = f"milliseconds for a token of each branch, in the run's mean step: {figures}"
        if not all(each.step.is_steady for each in timed.values()):
            return Check("warning", figures, UNSTEADY, {"fastest": None, "seconds": seconds})
        fastest = min(seconds, key=lambda way: seconds[way])
        if seconds["plain decoding"] <= LEAST_GAIN * seconds[fastest]:
            fastest = "plain decoding"
        advice, status = [], _status(self.configured, fastest)
        if fastest != self.configured and self.configured in KEYS:
            advice.append(f"Leave {KEYS[self.configured].partition('=')[0]} out.")
        if fastest != self.configured and fastest in KEYS:
            advice.append(f"Add {KEYS[fastest]} to the run.")
        details = {"fastest": fastest, "seconds": seconds}
        return Check(status, f"{fastest} ({figures})", " ".join(advice), details)


def _status(configured: Way, fastest: Way) -> Status:
    """Warns if the user has asked for a way of decoding that does not pay."""
    return "ok" if configured in (fastest, "plain decoding") else "warning"


def _not_timed(way: Way, error: CptError) -> Check:
    if way == "plain decoding":
        return Check("failure", "a server for plain decoding failed", str(error))
    # That it is not made for this run is no fault. A wrong result is worth a report.
    status: Status = "skipped" if "cannot work with" in str(error) else "warning"
    return Check(status, f"{KEYS[way]} is not recommended", str(error))


def _server_for(way: Way, server: ServerSettings) -> ServerSettings:
    flags = {
        name: value
        for name, value in server.flags.items()
        if name != "decode_attention_backend" and not name.startswith("speculative_")
    }
    backend = None if server.attention_backend == SHARED_BACKEND else server.attention_backend
    return server.replace(
        attention_backend=SHARED_BACKEND if way == "cpt_shared" else backend,
        drafts=USUAL_DRAFTS if way == "drafts" else 0,
        args=flags,
        host_cache=0,
    )
