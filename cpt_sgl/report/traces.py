"""What the trace view shows of one result."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest

from cpt_sgl.blackboard.schedule import ScheduleSettings
from cpt_sgl.cost.usage import usage_of
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.records import Result, Step, Trace, Usage
from cpt_sgl.report.runs import Run
from cpt_sgl.report.streams import Board, Passage, Pause, boards_of, stream_of


@dataclass(frozen=True)
class StepView:
    index: int
    usage: Usage
    # None for methods other than CPT.
    step: Step | None


@dataclass(frozen=True)
class TraceView:
    run: Run
    result: Result
    trace: Trace

    @property
    def schedule(self) -> ScheduleSettings | None:
        method = self.run.settings.method
        return method.schedule if isinstance(method, Cpt) else None

    @property
    def top_ratio(self) -> float:
        """Returns the top of the gain chart.

        A first window without notes gives ratios far beyond it.
        """
        return min(3.0, 1.15 * max([1.0, *(step.gain_ratio or 0 for step in self.trace.steps)]))

    @property
    def most_admitted(self) -> int:
        return max((step.admitted or 0 for step in self.trace.steps), default=0)

    def steps(self) -> list[StepView]:
        requests = defaultdict(list)
        for request in self.trace.requests:
            requests[request.step].append(request)
        steps = {step.index: step for step in self.trace.steps}
        indices = sorted(requests.keys() | steps.keys())
        return [StepView(i, usage_of(requests[i]), steps.get(i)) for i in indices]

    @cached_property
    def boards(self) -> list[Board]:
        return boards_of(self.trace)

    def stream(self, branch: int) -> Iterator[Passage | Pause]:
        return stream_of(self.result, self.trace, self.boards, branch)


def trace_views(runs: Sequence[Run], problems: Sequence[str] | None) -> Iterator[TraceView]:
    """Yields traces from the runs in turn, so that a truncated page has some of each run."""
    wanted = [[(run, s) for s in run.sources if not problems or s.id in problems] for run in runs]
    for run, source in filter(None, chain.from_iterable(zip_longest(*wanted))):
        if (trace := source.trace()) is not None:
            yield TraceView(run, source.folder.result_at(source.offset), trace)


def ranges(numbers: Sequence[int]) -> str:
    """Writes numbers such as 0, 1, 2, 5 as `0–2, 5`."""
    spans: list[list[int]] = []
    for number in numbers:
        if spans and number == spans[-1][-1] + 1:
            spans[-1][1:] = [number]
        else:
            spans.append([number])
    return ", ".join("–".join(map(str, span)) for span in spans) or "none"
