"""Run folders whose branches are right or wrong as a test says."""

import shutil

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import BranchResult, Problem, Vote
from tests.support.command import variant


def graded_run(folder, answers, **changes):
    """`answers[problem][repeat]` has a character for each branch: its answer, or - for none.

    The gold answer is 1.
    """
    size = len(next(iter(answers.values()))[0])
    run = RunReader(variant(folder, branches=size, **changes))
    (model,), trace, lines = run.results(), run.trace_path("apples", 0), []
    for name, repeats in answers.items():
        for repeat, letters in enumerate(repeats):
            lines.append(
                with_answers(model, letters).replace(id=name, repeat=repeat, question=f"{name}?")
            )
            shutil.copy(trace, run.trace_path(name, repeat))
    run.results_path.write_text("".join(line.model_dump_json() + "\n" for line in lines))
    problems = (Problem(id=name, question=f"{name}?", answer="1") for name in answers)
    run.problems_path.write_text("".join(each.model_dump_json() + "\n" for each in problems))
    return folder


def with_answers(result, letters):
    branches = [
        BranchResult(
            text="", tokens=1, finish_reason="stop", answer=a.strip("-") or None, correct=a == "1"
        )
        for a in letters
    ]
    groups = {a: [i for i, b in enumerate(letters) if a == b] for a in letters if a != "-"}
    votes = [Vote(answer=a, weight=len(group), branches=group) for a, group in groups.items()]
    votes.sort(key=lambda vote: -vote.weight)
    answer = votes[0].answer if votes else None
    return result.replace(
        gold="1", branches=branches, votes=votes, answer=answer, correct=answer == "1"
    )
