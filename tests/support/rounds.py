"""Recorded rounds that a test writes out by hand, for a forecast to replay."""

from cpt_sgl.backend.dry_run import Exchange, RecordedRound
from cpt_sgl.client.engine import Prompt, Reply
from cpt_sgl.client.lanes import Lane
from cpt_sgl.forecast.drafts import Drafts
from cpt_sgl.forecast.replay import Replay

HEAD = (1,) * 10
WARM_UP = Exchange(Prompt(HEAD, "warmup"), 0, Reply((), "", False, 0, 0))


def own(branch, count):
    return (100 + branch,) * count


def chunk(branch, tokens, after=(), step=0, stopped=False, grafts=None, asked=None):
    prompt = Prompt(HEAD + after, "sampling", step, branch, grafts)
    return Exchange(prompt, asked or tokens, Reply(own(branch, tokens), "", stopped, 0, 0))


def extraction(branch, prompt, tokens, step=0):
    reply = Reply((7,) * tokens, "", True, 0, 0)
    return Exchange(Prompt(prompt, "extraction", step, branch), tokens, reply)


def round_of(*exchanges, history=lambda branch: (), **needs):
    branches = sorted({each.prompt.branch for each in exchanges} - {None})
    lanes = [Lane(b, 0, HEAD, history(b), **needs) for b in branches]
    recorded = RecordedRound(lanes)
    for each in exchanges:
        recorded.exchanges[each.prompt.branch].append(each)
    return recorded


def replayed(*rounds, pool=100_000, host=0, scale=1, drafts=None):
    replay = Replay(pool, host, scale, drafts or Drafts())
    for each in rounds:
        replay.play(each, each.lanes)
    return replay
