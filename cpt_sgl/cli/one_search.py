"""What happened in a single problem, for which means and intervals would say nothing."""

from cpt_sgl.cli import display
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import Result, Trace
from cpt_sgl.text import units

SHOWN_NOTES = 4


def show_search(run: RunReader) -> None:
    for result in run.results():
        _show_board(run.trace(result.id, result.repeat))
        if result.task == "text":
            _show_replies(result)
        else:
            _show_votes(result)


def _show_board(trace: Trace) -> None:
    sent = sorted({n for step in trace.steps for each in step.broadcasts for n in each.notes})
    if sent:
        title = f"The branches wrote {len(trace.notes)} notes, and {len(sent)} reached the board:"
        display.say(title, "bold")
    for note in (trace.notes[index] for index in sent[:SHOWN_NOTES]):
        line = f"  branch {note.branch}, step {note.step}, {note.kind}: {note.text}"
        display.out.print(display.plain(line, most=160), soft_wrap=True)


def _show_replies(result: Result) -> None:
    display.say(f"The replies ({display.verdict(result)}):", "bold")
    replies = display.table("branch", "score", "reply")
    for index, branch in enumerate(result.branches):
        score = units.UNDEFINED if branch.score is None else f"{branch.score:.2f}"
        replies.add_row(str(index), score, display.plain(branch.answer or "(none)", most=200))
    display.out.print(replies)


def _how_it_won(result: Result) -> str:
    if result.conclusion is not None:
        return "The method's conclusion"
    weights = [vote.weight for vote in result.votes]
    if len(weights) > 1 and weights[0] == weights[1]:
        return "A tie, which goes to the lowest branch"
    return "Majority" if weights and 2 * weights[0] > sum(weights) else "Most votes"


def _show_votes(result: Result) -> None:
    display.say(f"{_how_it_won(result)}: {display.verdict(result)}", "bold")
    votes = display.table("answer", "branches", "weight")
    for vote in result.votes:
        answer = display.plain(vote.answer, most=60)
        votes.add_row(answer, str(len(vote.branches)), f"{vote.weight:.3g}")
    if silent := len(result.branches) - sum(len(vote.branches) for vote in result.votes):
        votes.add_row("(no vote)", str(silent), "0")
    display.out.print(votes)
