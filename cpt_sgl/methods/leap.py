"""LeaP: after each block, branches sum up and read some of their peers' summaries."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from random import Random

from rapidfuzz.distance import Indel

from cpt_sgl.blackboard.notes import disarm
from cpt_sgl.client.chat import THINK_CLOSE, Message
from cpt_sgl.client.engine import Prompt
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.job import Job, Outcome
from cpt_sgl.programs import Fork, run_lanes
from cpt_sgl.settings import LeapSettings

SUMMARY_OPEN, SUMMARY_CLOSE = "<summarize>", "</summarize>"


def run_leap(job: Job, method: LeapSettings) -> Outcome:
    chat, prompts = job.chat, job.prompts
    request = "\n\n".join([prompts["leap_user"], job.answer_rule, job.question])
    reminder = chat.encode(prompts["leap_reminder"] + "\n\n")
    head = chat.prompt([Message("user", request)])[0] + reminder
    branches, step = job.start_branches(head), 0
    while running := [branch for branch in branches if branch.running]:
        job.status.step = step
        summaries: dict[int, str] = {}
        lanes = [partial(_block, job, method, branch, step, summaries) for branch in running]
        run_lanes(job.session, lanes, None if step else Prompt(head, "warmup"))
        for index in sorted(summaries):
            random = Random(job.session.seed("router", step, index))
            peers = choose_peers(index, summaries, method, random)
            _comment(job, branches[index], [summaries[peer] for peer in peers])
        step += 1
    return Outcome(branches)


def choose_peers(
    me: int, summaries: Mapping[int, str], method: LeapSettings, random: Random
) -> list[int]:
    others = sorted(set(summaries) - {me})
    count = min(method.peers or len(others), len(others))
    if method.router == "random":
        return random.sample(others, count)
    similarity = {i: Indel.normalized_similarity(summaries[me], summaries[i]) for i in others}
    unlike = {"dispersed": count, "clustered": 0, "hybrid": count // 2}[method.router]
    # Sorting is stable, so ties favour the lower index.
    least = sorted(others, key=lambda i: similarity[i])[:unlike]
    most = sorted((i for i in others if i not in least), key=lambda i: -similarity[i])
    return least + most[: count - unlike]


def _block(
    job: Job, method: LeapSettings, branch: Branch, step: int, summaries: dict[int, str], fork: Fork
) -> None:
    before = replace(branch)
    job.think(fork, branch, step, method.step_tokens)
    if branch.running:
        _drop_open_paragraph(job, branch, before)
        summary = _summarise(job, method, branch, step, fork)
        if summary is None:
            branch.finish_reason = "context"
        else:
            summaries[branch.index] = summary
    if branch.finish_reason in ("length", "context"):
        job.force_answer(fork, branch, step, method.answer_tokens)


def _drop_open_paragraph(job: Job, branch: Branch, before: Branch) -> None:
    """Cuts between tokens, so that the rest is still cached. A one-paragraph block stays."""
    block = branch.own[len(before.own) :]
    pieces = [job.chat.decode([token]) for token in block]
    blank = "".join(pieces).rfind("\n\n")
    if blank >= 0:
        ends = accumulate(map(len, pieces))
        kept = next(count for count, end in enumerate(ends, 1) if end >= blank + 2)
        branch.body, branch.own = before.body, before.own
        branch.is_thinking, branch.closed_thinking = before.is_thinking, before.closed_thinking
        branch.write(block[:kept], job.chat)


def _summarise(job: Job, method: LeapSettings, branch: Branch, step: int, fork: Fork) -> str | None:
    chat, random = job.chat, Random(job.session.seed("summary", step, branch.index))
    recap = random.choice(job.prompts.choices("leap_recaps"))
    lead_in = random.choice(job.prompts.choices("leap_lead_ins"))
    opening = chat.encode(f"{recap}\n{SUMMARY_OPEN} {lead_in}")
    if branch.length + len(opening) + method.summary_tokens > job.context_limit:
        return None
    decoding = replace(job.decoding(method.summary_tokens), stop=SUMMARY_CLOSE)
    reply = fork.generate(branch.prompt("summary", step, opening), decoding)
    is_closed = SUMMARY_CLOSE in chat.decode(reply.tokens)
    tokens = reply.tokens[:-1] if reply.stopped and not is_closed else reply.tokens
    if THINK_CLOSE in (written := chat.decode(tokens)):
        tokens = chat.encode(written.replace(THINK_CLOSE, ""))
    closure = () if is_closed else chat.encode(f"... {SUMMARY_CLOSE}")
    branch.insert(opening + tokens + closure)
    summary = written.replace(THINK_CLOSE, "").partition(SUMMARY_CLOSE)[0].rstrip()
    return lead_in + summary + ("" if is_closed else "...")


def _comment(job: Job, branch: Branch, summaries: list[str]) -> None:
    quotes = [f'Peer {number}: "{disarm(text)}"' for number, text in enumerate(summaries, 1)]
    advice = f"{job.prompts['leap_compare']}\n\n" if quotes else ""
    lines = "\n".join(quotes) or job.prompts["leap_alone"]
    block = job.chat.encode(f"\n<comment>\n{lines}\n</comment>\n{advice}")
    if branch.length + len(block) < job.context_limit:
        branch.insert(block)
