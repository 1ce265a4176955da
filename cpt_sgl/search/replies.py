"""Reading a branch's reply: what the stop words leave of it, and its answer."""

from dataclasses import dataclass

from cpt_sgl.evaluation.answers import answer_in, final_answer, group_at
from cpt_sgl.evaluation.grading import Reading, answer_of, thought_and_reply
from cpt_sgl.model.chat import Chat
from cpt_sgl.records import BranchResult, Problem
from cpt_sgl.search.branch import Branch
from cpt_sgl.search.dialogue import Cut, Dialogue
from cpt_sgl.settings import TASKS_WITH_A_VOTE

# Of a reply that a stop word cut, a fork repeats this much.
REPEATED_CHARACTERS = 400


@dataclass(frozen=True)
class Replies:
    chat: Chat
    dialogue: Dialogue
    problem: Problem
    began_thinking: bool

    @property
    def reading(self) -> Reading:
        task, question = self.problem.task, self.problem.question
        return Reading(
            task, self.began_thinking, self.chat.thinking, question, self.dialogue.has_own_form
        )

    def result(self, branch: Branch) -> tuple[BranchResult, list[str]]:
        """Returns the branch's result, cut at the stop words, and the warnings about that."""
        result = branch.result(self.chat)
        if not self.dialogue.stop_words:
            return result, []
        reply, (kept, warnings) = self._cut(result.text)
        span = self.chat.thinking.reply_span(result.text, self.began_thinking)
        if span is not None and kept != reply:
            text = result.text[: span[0]] + kept
            result = result.replace(text=text, finish_reason="stop", cut_by_a_stop=True)
        return result, warnings

    def answer(self, branch: Branch) -> str | None:
        return answer_of(self.result(branch)[0], self.reading)

    def lacks_a_box(self, branch: Branch) -> bool:
        if not branch.owes_an_answer:
            return False
        _, reply = thought_and_reply(
            branch.result(self.chat), self.began_thinking, self.chat.thinking
        )
        return (
            not answer_in(reply or "", self.problem.task) and self.problem.task in TASKS_WITH_A_VOTE
        )

    def opening_of_a_box(self, branch: Branch, words: str) -> str | None:
        """Returns the words that make a fork box the answer, or None if no box is needed."""
        reply, (kept, _) = self._cut(self.chat.decode(branch.own))
        if not kept.strip() or not self.lacks_a_box(branch):
            return None
        # What follows a stop word may answer another question, so the part before it comes again.
        again = "" if kept == reply else f"\n\n{kept[-REPEATED_CHARACTERS:].strip()}"
        return f"{again}\n\n{words}"

    def boxed_in(self, continuation: str) -> str | None:
        """Returns what a fork wrote into the opened box, or None if it left that empty or open."""
        content, _ = group_at(continuation, 0)
        return final_answer(f"\\boxed{{{content}}}", task=self.problem.task) if content else None

    def _cut(self, text: str) -> tuple[str, Cut]:
        thought, reply = self.chat.thinking.split(text, self.began_thinking)
        return reply or "", self.dialogue.cut(reply or "", self.began_thinking or bool(thought))
