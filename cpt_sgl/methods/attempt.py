"""What a researcher's method can do with a problem. docs/extending.md describes it."""

from collections.abc import Iterable
from numbers import Real

from cpt_sgl.blackboard.notes import disarm
from cpt_sgl.errors import CancelledError, CptError
from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.limits import check_limit
from cpt_sgl.methods.search import Search


class Attempt:
    """A wrong call raises CptError, or adds a warning to the result, with the method's name."""

    def __init__(self, search: Search, method: str) -> None:
        self._known_search, self._method = search, method

    @property
    def question(self) -> str:
        return self._search.question

    @property
    def branches(self) -> list[Branch]:
        """Those of the latest generation."""
        return list(self._search.branches)

    def running(self) -> list[Branch]:
        return self._search.running()

    def text(self, branch: Branch) -> str:
        """What the branch itself wrote."""
        return self._search.text(self._own("text", branch))

    def reply(self, branch: Branch) -> str:
        """The part of its text after the thinking; empty if it is still thinking."""
        return self._search.reply(self._own("reply", branch)).strip()

    def start(self, instructions: str = "") -> None:
        """Starts K branches on the problem, with `instructions` before the rule for answers."""
        if self._search.branches:
            raise self._mistake("called start() twice; restart() begins a new generation")
        self._search.start(instructions)

    def restart(self, questions: Iterable[str], instructions: str = "") -> None:
        """Begins a new generation, with a branch for each question. The earlier one has no vote."""
        search, texts = self._search, [] if isinstance(questions, str) else list(questions)
        if not texts or not all(isinstance(text, str) for text in texts):
            raise self._mistake("must give restart() a list of texts, one for each new branch")
        if search.tally is not None:
            raise self._mistake("has generations, so early_stop cannot know which vote is the last")
        if running := search.running():
            raise self._mistake(f"called restart() while {len(running)} branches were running")
        check_limit("branches", len(texts))
        search.begin_generation([search.head_for(disarm(text), instructions) for text in texts])

    def advance(self, tokens: int | None = None, branches: Iterable[Branch] | None = None) -> None:
        """One step: each running branch, or each of these, writes up to `tokens` more."""
        most = None if tokens is None else self._count("advance", tokens, least=1)
        self._search.advance(most, self._running_among("advance", branches))

    def ask(
        self, opening: str, tokens: int, branches: Iterable[Branch] | None = None
    ) -> dict[int, str]:
        """How a fork of each running branch goes on after `opening`. The branches stay as is."""
        most = self._count("ask", tokens, least=0)
        return self._search.ask(self._running_among("ask", branches), opening, most)

    def insert(self, branch: Branch, text: str) -> bool:
        """Puts text into the branch's stream, outside its budget. False if there is no room."""
        if not self._own("insert", branch).running:
            self._warn("called insert() on a branch that had ended, which never reads the text")
        return self._search.insert(branch, text)

    def stop(self, branch: Branch) -> None:
        """Ends the branch, and takes its vote away."""
        self._search.stop(self._own("stop", branch))

    def _check_the_end(self) -> None:
        if not self.branches:
            raise self._mistake("never called attempt.start()")
        if self.running():
            self._warn("returned while branches were running, which now count as cut off")

    @property
    def _search(self) -> Search:
        """Every call passes here, so Ctrl-C also ends a method that loops without advancing."""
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

    def _running_among(self, call: str, branches: Iterable[Branch] | None) -> list[Branch]:
        if branches is None:
            return self.running()
        if not isinstance(branches, Iterable):
            raise self._mistake(f"must give {call}() a list of branches")
        chosen = {self._own(call, branch).index for branch in branches}
        return [branch for branch in self.running() if branch.index in chosen]

    def _count(self, call: str, tokens: int, least: int) -> int:
        if not isinstance(tokens, Real) or tokens % 1 or tokens < least:
            raise self._mistake(f"called {call}() with {tokens!r} tokens; give {least} or more")
        return int(tokens)

    def _mistake(self, what: str) -> CptError:
        return CptError(f"the method {self._method} {what}")

    def _warn(self, what: str) -> None:
        self._search.warn(f"The method {self._method} {what}.")
