"""Run folders with round costs, so that a test can work out every figure by hand."""

from cpt_sgl.folder.reader import RunReader
from cpt_sgl.records import BranchResult, Flops, Latency, Note, Priced, Problem, Step, Usage
from cpt_sgl.report.loading import load_runs
from tests.support.command import variant

NOTES = [
    Note(kind="insight", text="", branch=branch, step=step, merged_into=twin)
    for branch, step, twin in [
        (0, 0, None),
        (1, 0, 0),
        (1, 0, 0),
        (0, 0, 0),
        (1, 0, None),
        (0, 1, 4),
    ]
]
STEPS = [
    Step(index=0, phase="probe", running=2, generated_tokens=5120, admitted=2, duplicates=3),
    Step(index=1, phase="probe", running=2, generated_tokens=1024, admitted=0, duplicates=1),
]


def priced(unit):
    parts = {"decode": 5, "prefill": 3, "extraction": 2, "computed": 10, "saved_by_cache": 40}
    parts |= {"estimator": 70, "estimator_extraction": 11}
    parts |= {"lost_to_eviction": 1.5, "lost_in_extraction": 0.5}
    return Priced(**{name: value * unit for name, value in parts.items()})


def invent(folder, rights, unit, **keys):
    """Problem i has `rights[i]` of four branches right, and costs (i + 1) × `unit`."""
    run = RunReader(variant(folder, **keys))
    (model,), trace = run.results(), run.trace("apples", 0)
    problems, lines = [], []
    for index, right in enumerate(rights):
        name, size = f"p{index}", (index + 1) * unit
        branches = [
            BranchResult(
                text="", tokens=1, finish_reason="stop" if b else "length", correct=b < right
            )
            for b in range(4)
        ]
        times = {"sampling": 6, "extraction": 3, "deduplication": 2, "other": 1, "total": 12}
        result = model.replace(
            id=name,
            question=f"{name} of {keys.get('dataset__name')}",
            answer=f"a{index}",
            correct=right > 2,
            branches=branches,
            broadcasts=index,
            kv_read_bytes=1000 * size,
            usage=Usage(prompt_tokens=100, cached_tokens=25, completion_tokens=9 * size),
            flops=Flops(exact=priced(size), paper=priced(100 * size)),
            latency=Latency(**{part: value * size for part, value in times.items()}),
        )
        lines.append(result.model_dump_json())
        problems.append(Problem(id=name, question="").model_dump_json())
        run.trace_path(name, 0).write_text(
            trace.replace(steps=STEPS, notes=NOTES).model_dump_json()
        )
    run.results_path.write_text("\n".join(lines) + "\n")
    run.problems_path.write_text("\n".join(problems))
    return load_runs([folder])[0]
