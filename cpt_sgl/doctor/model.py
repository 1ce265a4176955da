"""Checks of what the model writes. A weak model is a warning."""

from dataclasses import replace

from cpt_sgl import programs
from cpt_sgl.backend.backend import State
from cpt_sgl.doctor.check import Check, judged
from cpt_sgl.forecast.stand_ins import ExactPool
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.methods.rounds import advance
from cpt_sgl.model.thinking_format import SET_IT, unknown_format_warnings
from cpt_sgl.records import Problem
from cpt_sgl.runs.searcher import Searcher
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import start_on_question
from cpt_sgl.search.lanes import Lanes

BRANCHES, MOST_TOKENS = 2, 1024
EASY = Problem(id="easy", question="What is 2 + 3?")
PUZZLE = Problem(id="puzzle", question="How many whole numbers n make (n + 12) / (n + 2) whole?")
REASONING = (
    "We have (n + 12) / (n + 2) = 1 + 10 / (n + 2), so n + 2 must divide 10. At first I counted "
    "only positive divisors, but n + 2 may be negative too. So the divisors to go through are"
)


def check_thinking(searcher: Searcher) -> Check:
    form = searcher.chat.thinking
    search = _small(searcher).begin(EASY, 0)
    with search.session:
        start_on_question(search)
        advance(search)
    texts, branches = [search.text(branch) for branch in search.branches], search.branches
    closed = sum(branch.closed_thinking for branch in branches)
    value = f"{form.start} … {form.end} closed in {closed} of {len(texts)} replies"
    if unknown := unknown_format_warnings(texts, form):
        return Check("failure", value, unknown[0])
    if closed:
        return Check("ok", value)
    if any(branch.is_thinking and branch.finish_reason == "stop" for branch in branches):
        return Check("failure", value, f"A reply ended without closing its thinking. {SET_IT}")
    if any(branch.is_thinking for branch in branches):
        return Check("warning", value, "It was still thinking at the end of this short test.")
    return Check("warning", "it does not think", "CPT is meant for reasoning models.")


def check_notes(searcher: Searcher) -> Check:
    method = searcher.settings.method
    if not isinstance(method, Cpt):
        return Check("skipped", f"{method.name} takes no notes")
    search, chat, notes = _small(searcher).begin(PUZZLE, 0), searcher.chat, list[object]()
    with search.session:
        note_taker = method.start(search, method.parts_for(search), ExactPool())[0].note_taker
        assert note_taker is not None
        for branch in search.branches:
            branch.write(chat.own_opening + chat.encode(REASONING), chat)

        def extract(s: State, branch: Branch) -> None:
            notes.extend(programs.take_notes(s, note_taker, branch, 0) or ())

        programs.for_each_branch(Lanes(search, search.branches, 0, 0, note_taker.aside), extract)
    unparsed = [reply.text[:80] for reply in search.outcome.unparsed]
    value = f"{len(notes)} notes in {BRANCHES} replies"
    if unparsed:
        value += f"; one was {unparsed[0]!r}"
    remedy = "method.extraction.constrained=true"
    if method.extraction.constrained:
        remedy = "a higher method.extraction.max_tokens"
    advice = f"Without notes CPT is parallel sampling. Try {remedy}."
    return judged(bool(notes) and not unparsed, value, advice, "warning")


def _small(searcher: Searcher) -> Searcher:
    settings = searcher.settings
    sizes = {"branches": BRANCHES, "max_tokens": min(MOST_TOKENS, settings.max_tokens)}
    sampling = settings.sampling.replace(ignore_eos=False)
    return replace(
        searcher,
        settings=settings.replace(
            **sizes, sampling=sampling, ask_for_box=False, box_at_limit=False
        ),
    )
