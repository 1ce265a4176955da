"""LeaP: after each block, branches sum up and read some of their peers' summaries."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from random import Random
from typing import Any, Literal

from rapidfuzz.distance import Indel

from cpt_sgl import programs
from cpt_sgl.methods.method import BaseMethod, Coordinator, Resources
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import Message
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import answer_rule, render
from cpt_sgl.search.lanes import Lanes
from cpt_sgl.search.state import Search
from cpt_sgl.search.writing import forced_box
from cpt_sgl.settings import Count

SUMMARY_OPEN, SUMMARY_CLOSE = "<summarize>", "</summarize>"
# In a peer's summary, these would open or close a block.
_TAG = re.compile(r"<(\s*/?\s*(?:summarize|comment)\s*)>", re.IGNORECASE)


class Leap(BaseMethod):
    step_tokens: Count
    router: Literal["dispersed", "clustered", "hybrid", "random"]
    peers: Count | None
    summary_tokens: Count
    answer_tokens: Count

    def chunk_tokens(self) -> int:
        return self.step_tokens

    def load(self, resources: Resources) -> Coordinator:
        return self.run

    def run(self, search: Search) -> None:
        chat, prompts, step = search.chat, search.prompts, 0
        parts = [prompts["leap_user"], answer_rule(search), search.problem.question]
        request = "\n\n".join(filter(None, parts))
        head, reminder = render(search, Message("user", request))[0], prompts["leap_reminder"]
        # The reminder belongs in the thinking. Before it, it would keep a model from starting one.
        opening = chat.own_opening
        if chat.thinks or opening:
            head += opening + chat.encode(reminder + "\n\n")
        search.start_on(head, is_thinking=bool(opening))
        while running := search.running():
            search.status.step = step
            summaries: dict[int, str] = {}
            lanes = Lanes(search, running, step, self.step_tokens, self.summary_tokens)
            programs.for_each_branch(lanes, partial(self._block, search, step, summaries))
            if not search.running():
                break
            for index in sorted(summaries):
                random = Random(search.session.seed("router", step, index))
                peers = self.choose_peers(index, summaries, random)
                _comment(search, search.branches[index], [summaries[peer] for peer in peers])
            step += 1

    def choose_peers(self, me: int, summaries: Mapping[int, str], random: Random) -> list[int]:
        others = sorted(set(summaries) - {me})
        count = min(self.peers or len(others), len(others))
        if self.router == "random":
            return random.sample(others, count)
        similarity = {i: Indel.normalized_similarity(summaries[me], summaries[i]) for i in others}
        unlike = {"dispersed": count, "clustered": 0, "hybrid": count // 2}[self.router]
        # Sorting is stable, so ties favour the lower index.
        least = sorted(others, key=lambda i: similarity[i])[:unlike]
        most = sorted((i for i in others if i not in least), key=lambda i: -similarity[i])
        return least + most[: count - unlike]

    def _block(
        self, search: Search, step: int, summaries: dict[int, str], s: Any, branch: Branch
    ) -> None:
        before = replace(branch)
        programs.write_chunk(s, search, branch, step, self.step_tokens)
        if branch.running:
            _drop_open_paragraph(search.chat, branch, before)
            s = programs.new_state(search, branch.head + branch.body)
            summary = self._summarise(s, search, branch, step)
            if summary is None:
                branch.finish_reason = branch.finish_reason or "context"
            else:
                summaries[branch.index] = summary
        is_cut_off = branch.finish_reason in ("length", "context")
        needs_a_box = is_cut_off and not branch.was_asked_for_a_box
        if needs_a_box and (box := forced_box(search, branch, self.answer_tokens)):
            programs.fill_box(s, search, branch, step, box)

    def _summarise(self, s: Any, search: Search, branch: Branch, step: int) -> str | None:
        chat, random = search.chat, Random(search.session.seed("summary", step, branch.index))
        recap = random.choice(search.prompts.choices("leap_recaps"))
        lead_in = random.choice(search.prompts.choices("leap_lead_ins"))
        opening = chat.encode(f"{recap}\n{SUMMARY_OPEN} {lead_in}")
        if branch.length + len(opening) + self.summary_tokens > search.context_limit:
            return None
        decoding = replace(search.decoding(self.summary_tokens), stop=SUMMARY_CLOSE)
        reply = programs.ask(s, search, branch.label("summary", step), opening, decoding)
        if reply.interrupted:
            branch.stop_early()
            return None
        is_closed = SUMMARY_CLOSE in chat.decode(reply.tokens)
        tokens = reply.tokens if is_closed else reply.kept
        end = chat.thinking.close.strip()
        if end in (written := chat.decode(tokens)):
            tokens = chat.encode(written.replace(end, ""))
        closure = () if is_closed else chat.encode(f"... {SUMMARY_CLOSE}")
        branch.insert(opening + tokens + closure, chat.unfinished_tokens)
        summary = written.replace(end, "").partition(SUMMARY_CLOSE)[0].rstrip()
        return lead_in + summary + ("" if is_closed else "...")


def _drop_open_paragraph(chat: Chat, branch: Branch, before: Branch) -> None:
    """Cuts between tokens, so that the rest is still cached.

    A block of one paragraph loses only a character that it leaves unfinished.
    """
    block = branch.own[len(before.own) :]
    pieces = [chat.decode([token]) for token in block]
    blank = "".join(pieces).rfind("\n\n")
    if blank >= 0:
        ends = accumulate(map(len, pieces))
        kept = next(count for count, end in enumerate(ends, 1) if end >= blank + 2)
        block = block[:kept]
    block = block[: len(block) - chat.unfinished_tokens(block)]
    if len(before.own) + len(block) < len(branch.own):
        branch.body, branch.own = before.body, before.own
        branch.is_thinking, branch.closed_thinking = before.is_thinking, before.closed_thinking
        branch.write(block, chat)


def _comment(search: Search, branch: Branch, summaries: list[str]) -> None:
    texts = [_TAG.sub(r"(\1)", summary) for summary in summaries]
    quotes = [f'Peer {number}: "{text}"' for number, text in enumerate(texts, 1)]
    advice = f"{search.prompts['leap_compare']}\n\n" if quotes else ""
    lines = "\n".join(quotes) or search.prompts["leap_alone"]
    search.insert(branch, f"\n<comment>\n{lines}\n</comment>\n{advice}")
