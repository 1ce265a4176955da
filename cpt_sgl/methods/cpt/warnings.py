"""Where a problem was not really solved by CPT: the cause, and what to change."""

from collections.abc import Iterator

from cpt_sgl.blackboard.schedule import ScheduleSettings
from cpt_sgl.records import count_broadcasts
from cpt_sgl.search.state import Outcome

NO_BROADCAST = "A problem had no broadcast, so CPT was parallel sampling there: "
UNPARSED = (
    "The trace keeps those replies. Set method.extraction.constrained=true, raise "
    "method.extraction.max_tokens, or check the request with `cpt prompt`."
)


def search_warnings(
    outcome: Outcome, schedule: ScheduleSettings, stopped_early: bool
) -> Iterator[str]:
    steps = outcome.steps
    trimmed = any(broadcast.trimmed for step in steps for broadcast in step.broadcasts)
    if trimmed or any(step.skipped_extractions for step in steps):
        yield (
            "The context was too short for some notes or extractions, which were left out. Raise "
            "model.context_length, or lower max_tokens or method.board_size."
        )
    gains = [step.admitted - step.uncounted for step in steps if step.admitted is not None]
    # The layout `blank` is meant to deliver no note.
    interrupted = any(
        b.placement == "inline" and not b.trimmed for s in steps for b in s.broadcasts
    )
    if schedule.enabled and not count_broadcasts(steps) and not interrupted:
        early = "early_stop ended it first. Lower method.step_tokens to share sooner."
        yield NO_BROADCAST + (early if stopped_early else _cause(outcome, schedule, gains))
    elif 2 * len(outcome.unparsed) > sum(s.running for s in steps if s.admitted is not None):
        yield f"Most extractions held no note that could be read. {UNPARSED}"
    is_adaptive = schedule.enabled and None in (schedule.start_step, schedule.stop_step)
    if is_adaptive and any(gains) and not any(gains[: schedule.window]):
        yield (
            "The first window admitted no note, so gain ratios are meaningless: broadcasts start "
            "and stop only after a window without notes. Raise method.schedule.window or "
            "method.step_tokens, or fix method.schedule.start_step and stop_step."
        )


def _cause(outcome: Outcome, schedule: ScheduleSettings, gains: list[int]) -> str:
    if gains and not outcome.notes:
        if outcome.unparsed:
            return f"no extraction held a note that could be read. {UNPARSED}"
        return "no extraction wrote a note. Check the request with `cpt prompt`."
    if any(step.phase == "broadcast" for step in outcome.steps):
        return (
            "when broadcasts began, no branch was still thinking with room for notes, or there "
            "were no notes. Lower method.step_tokens, or raise method.schedule.tau_start."
        )
    if schedule.start_step is not None:
        return "its branches ended before method.schedule.start_step. Lower that."
    return (
        "its branches ended before the gain ratio fell below tau_start, which takes two windows at "
        "least. Lower method.step_tokens or method.schedule.window, or raise "
        "method.schedule.tau_start."
    )
