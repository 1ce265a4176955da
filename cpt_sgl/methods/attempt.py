"""What a researcher's method can do with a problem. docs/extending.md describes it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from random import Random
from statistics import fmean
from typing import TYPE_CHECKING

from pydantic import ValidationError

from cpt_sgl.errors import CancelledError, CptError, check_limit
from cpt_sgl.methods.limits import MAX_BRANCHES
from cpt_sgl.methods.rounds import advance, ask_forks
from cpt_sgl.records import Conclusion, Note, pooled_notes
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.heads import head_for, start_on_question
from cpt_sgl.search.state import Search
from cpt_sgl.search.votes import discard
from cpt_sgl.settings import SamplingSettings, describe_errors
from cpt_sgl.text.tokens import Tokens

if TYPE_CHECKING:
    from cpt_sgl.backend.backend import Backend

# DeepConf's window, and the alternatives from which it takes a token's confidence.
CONFIDENCE_TOKENS, CONFIDENCE_LOGPROBS = 2048, 20


class EarlyStopError(CptError):
    """A method did what `early_stop` cannot be combined with."""


class Attempt:
    """One problem's branches, as a researcher's method works with them.

    A wrong call raises CptError, or adds a warning to the result, with the method's name.
    """

    def __init__(self, search: Search, method: str) -> None:
        self._known_search, self._method = search, method
        self.random = Random(search.session.seed("method"))
        self._asked_in_step = Counter[int]()

    @property
    def question(self) -> str:
        return self._search.problem.question

    @property
    def branches(self) -> list[Branch]:
        """Returns the branches of the latest generation."""
        return list(self._search.branches)

    @property
    def notes(self) -> list[Note]:
        """Returns the notes that CPT has admitted so far, oldest first."""
        return pooled_notes(self._search.outcome.notes)

    @property
    def backend(self) -> "Backend":
        """Returns the backend for `program.run(..., backend=attempt.backend)`."""
        self._refuse_early_stop("runs a program of its own, which early_stop would interrupt")
        search = self._search
        return search.backend.for_own_programs(search.status.step, search.context_limit)

    def running(self) -> list[Branch]:
        return self._search.running()

    def text(self, branch: Branch) -> str:
        """Returns what the branch itself wrote."""
        return self._search.text(self._own("text", branch))

    def reply(self, branch: Branch) -> str:
        """Returns the branch's text after its thinking, which is empty while it still thinks."""
        return self._search.reply(self._own("reply", branch)).strip()

    def answer(self, branch: Branch) -> str | None:
        """Returns the answer that the branch would vote for."""
        return self._search.replies.answer(self._own("answer", branch))

    def start(self, instructions: str = "") -> None:
        """Starts K branches on the problem, with `instructions` before the rule for answers."""
        start_on_question(self._to_start("start"), instructions)

    def restart(
        self,
        questions: Iterable[str],
        instructions: str = "",
        *,
        answer_rule: bool = True,
        temperature: float | None = None,
        top_p: float | None = None,
        top_k: int | None = None,
    ) -> None:
        """Begins a new generation, with a branch for each question. The earlier one has no vote.

        Without `answer_rule` the branches are not told to box an answer, which suits a judge.
        """
        search, texts = self._search, [] if isinstance(questions, str) else list(questions)
        if not texts or not all(isinstance(text, str) for text in texts):
            raise self._mistake("must give restart() a list of texts, one for each new branch")
        self._refuse_early_stop("has generations, so early_stop cannot know which vote is the last")
        if running := search.running():
            raise self._mistake(f"called restart() while {len(running)} branches were running")
        check_limit("branches", len(texts), MAX_BRANCHES)
        sampling = self._sampling_with(temperature=temperature, top_p=top_p, top_k=top_k)
        heads = [head_for(search, text, instructions, answer_rule) for text in texts]
        search.begin_generation(heads)
        for branch in search.branches:
            branch.sampling, branch.owes_an_answer = sampling, answer_rule

    def fork(self, branch: Branch) -> Branch:
        """Returns a new branch with this one's history, which the server has in its cache."""
        self._refuse_early_stop("forks branches, so early_stop cannot know how many will vote")
        if not self._own("fork", branch).running:
            raise self._mistake(f"called fork() on branch {branch.index}, which has ended")
        if len(self.branches) >= MAX_BRANCHES:
            raise self._mistake(f"called fork() with {MAX_BRANCHES:,} branches, which is the limit")
        return self._search.fork(branch)

    def confidence(self, branch: Branch, tokens: int = CONFIDENCE_TOKENS) -> float | None:
        """Returns DeepConf's mean confidence over the last `tokens`, or None before the first."""
        if not self._search.confidence_logprobs:
            raise self._mistake("must set `reads_confidence = True` to call confidence()")
        count = self._count("confidence", tokens, least=1)
        values = self._own("confidence", branch).token_confidences[-count:]
        return fmean(values) if values else None

    def advance(self, tokens: int | None = None, branches: Iterable[Branch] | None = None) -> None:
        """Lets each running branch, or each of `branches`, write up to `tokens` more."""
        most = self._search.settings.max_tokens
        left = most if tokens is None else self._count("advance", tokens, least=1)
        chosen = {branch.index for branch in self._chosen("advance", branches)}
        # A reply with the logprobs of a whole branch would take a hundred megabytes.
        piece = CONFIDENCE_TOKENS if self._search.confidence_logprobs else left
        while True:
            writing = [branch for branch in self.running() if branch.index in chosen]
            advance(self._search, min(left, piece), writing)
            left -= piece
            if left <= 0 or not any(branch.running for branch in writing):
                return

    def ask(
        self,
        opening: str,
        tokens: int,
        branches: Iterable[Branch] | None = None,
        *,
        close_thinking: bool = False,
        greedy: bool = False,
        stop: str | None = None,
    ) -> dict[int, str]:
        """Lets a fork of each running branch, or of each of these, go on after `opening`.

        Returns their texts by branch number. The branches themselves stay as they are.
        """
        search, chosen = self._search, self._chosen("ask", branches)
        if not isinstance(opening, str) or not isinstance(stop, str | None):
            raise self._mistake("must give ask() an opening and a stop that are texts")
        decoding = replace(search.decoding(self._count("ask", tokens, least=0)), stop=stop or None)
        if greedy:
            decoding = replace(decoding, temperature=0)
        words = search.chat.encode(opening)
        closing = search.chat.encode_markup(search.chat.thinking.close)

        def start_of(branch: Branch) -> Tokens:
            return closing + words if close_thinking and branch.is_thinking else words

        draw = self._asked_in_step[search.status.step]
        self._asked_in_step[search.status.step] += 1
        return ask_forks(search, chosen, start_of, decoding, draw)

    def insert(self, branch: Branch, text: str) -> bool:
        """Puts text into the branch's stream, outside its budget. False if there is no room."""
        if not self._own("insert", branch).running:
            self._warn("called insert() on a branch that had ended, which never reads the text")
        return self._search.insert(branch, text)

    def stop(self, branch: Branch) -> None:
        """Ends the branch, and takes its vote away."""
        if not self._own("stop", branch).running and not branch.discarded:
            self._refuse_early_stop("stops branches that have ended, whose votes early_stop counts")
        discard(self._search, branch)

    def conclude(self, answer: str | float | Branch) -> None:
        """Hands in this answer, or that branch's, in place of the vote. Running branches stop."""
        search = self._search
        self._refuse_early_stop("hands in its own answer, so early_stop has no vote to wait for")
        if search.problem.task == "code":
            raise self._mistake("called conclude(), but dataset.task=code has no single answer")
        if isinstance(answer, Branch):
            conclusion = Conclusion(branch=self._own("conclude", answer).index)
        elif isinstance(answer, str | Real):
            conclusion = Conclusion(answer=str(answer).strip())
        else:
            kind = type(answer).__name__
            raise self._mistake(f"must give conclude() a text, a number or a branch, not {kind}")
        search.outcome.conclusion = conclusion
        for branch in search.running():
            discard(search, branch)

    def _to_start(self, call: str) -> Search:
        if self._search.branches:
            raise self._mistake(f"called {call}() twice or after a start; use restart() instead")
        return self._search

    def _check_the_end(self) -> None:
        if not self.branches:
            self._keep_what_programs_wrote()
        if not self.branches:
            raise self._mistake("never called attempt.start(), and ran no program")
        if self.running():
            self._warn("returned while branches were running, which now count as cut off")
        conclusion = self._search.outcome.conclusion
        if conclusion is not None and conclusion.branch is not None:
            if not self.answer(self._search.every_branch[conclusion.branch]):
                self._warn("gave conclude() a branch that has no answer, so the result has none")
        elif not self._has_an_answer():
            self._warn("ended with no answer. It can hand one in with attempt.conclude(answer)")

    def _keep_what_programs_wrote(self) -> None:
        """Records each state that generated text as a branch without a vote."""
        search = self._search
        for state in search.backend.own_states:
            if state.replies:
                branch = Branch(len(search.branches), (), discarded=True)
                branch.own = tuple(token for reply in state.replies for token in reply.kept)
                branch.generated = sum(len(reply.tokens) for reply in state.replies)
                branch.finish_reason = "stop" if state.replies[-1].stopped else "length"
                search.branches.append(branch)

    def _has_an_answer(self) -> bool:
        if (conclusion := self._search.outcome.conclusion) is not None:
            return bool(conclusion.answer)
        return any(self.answer(branch) for branch in self.branches if not branch.discarded)

    def _sampling_with(self, **keys: float | None) -> SamplingSettings:
        given = {key: value for key, value in keys.items() if value is not None}
        try:
            return SamplingSettings.model_validate(dict(self._search.settings.sampling) | given)
        except ValidationError as error:
            raise self._mistake(f"gave restart() {describe_errors(error)}") from None

    def _refuse_early_stop(self, cause: str) -> None:
        if self._search.tally is not None:
            raise EarlyStopError(f"the method {self._method} {cause}: use early_stop=never")

    @property
    def _search(self) -> Search:
        """Returns the search, unless it was cancelled.

        Every call passes here, so Ctrl-C also ends a method that loops without advancing.
        """
        if self._known_search.session.is_closed:
            raise CancelledError("the problem was cancelled")
        return self._known_search

    def _own(self, call: str, branch: Branch) -> Branch:
        if not any(branch is each for each in self._search.every_branch):
            kind = type(branch).__name__
            raise self._mistake(
                f"gave {call}() a value of type {kind} that is none of its branches"
            )
        return branch

    def _chosen(self, call: str, branches: Iterable[Branch] | None) -> list[Branch]:
        if branches is None:
            return self.running()
        if not isinstance(branches, Iterable):
            raise self._mistake(f"must give {call}() a list of branches")
        chosen = {self._own(call, branch).index for branch in branches}
        return [branch for branch in self._search.every_branch if branch.index in chosen]

    def _count(self, call: str, tokens: int, least: int) -> int:
        if not isinstance(tokens, Real) or tokens % 1 or tokens < least:
            raise self._mistake(f"called {call}() with {tokens!r} tokens; give {least} or more")
        return int(tokens)

    def _mistake(self, what: str) -> CptError:
        return CptError(f"the method {self._method} {what}")

    def _warn(self, what: str) -> None:
        self._search.warn(f"The method {self._method} {what}.")
