"""A scripted model that answers two implementations of CPT alike, and records what they ask."""

import re
import threading
from collections import Counter
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import Any, Literal, NamedTuple

from cpt_sgl.text.tokens import Tokens
from experiments.support.awkward_notes import FORMULAS, notes_reply
from experiments.support.scripted_server import WORDS

Kind = Literal["thought", "notes"]
# A branch opens with its number, by which a request that names no branch is known.
SIGNATURE = re.compile(r"Attempt (\d+):")
PHRASES = [*WORDS.split(), *filter(None, FORMULAS), "Wait,", "so.\n\n", "∑", "𝔽₇", "e\u0301", " "]


@dataclass(frozen=True)
class Scenario:
    seed: int
    branches: int
    max_tokens: int
    step_tokens: int
    board_size: int
    note_tokens: int


@dataclass(frozen=True)
class Sampling:
    max_tokens: int
    temperature: float
    top_p: float
    top_k: int
    stop: tuple[str, ...] = ()
    min_p: float = 0
    presence_penalty: float = 0
    frequency_penalty: float = 0
    repetition_penalty: float = 1
    ignore_eos: bool = False


class Place(NamedTuple):
    kind: Kind
    branch: int
    # How many requests of this kind the branch made before.
    step: int


class Sent(NamedTuple):
    tokens: Tokens
    sampling: Sampling


class Output(NamedTuple):
    tokens: Tokens
    stopped: bool


class AwkwardModel:
    """Its output ignores a prompt's words, so that one difference causes few more."""

    def __init__(self, tokenizer: Any, scenario: Scenario) -> None:
        self.sent: dict[Place, Sent] = {}
        self.cut_off_notes = 0
        self._tokenizer, self._scenario = tokenizer, scenario
        self._encode = cache(lambda text: tuple(tokenizer.encode(text, add_special_tokens=False)))
        self._steps = Counter[tuple[Kind, int]]()
        # What each branch has yet to write of its thought and of its reply.
        self._ahead: dict[int, tuple[Tokens, Tokens]] = {}
        self._lock = threading.Lock()

    def answer(self, tokens: Tokens, sampling: Sampling, branch: int | None = None) -> Output:
        kind: Kind = "notes" if sampling.stop else "thought"
        with self._lock:
            if branch is None:
                signed = SIGNATURE.search(self._tokenizer.decode(tokens))
                branch = int(signed[1]) if signed else len(self._ahead)
            place = Place(kind, branch, self._steps[kind, branch])
            self._steps[kind, branch] += 1
            self.sent[place] = Sent(tokens, sampling)
            if kind == "notes":
                return self._notes(place, sampling)
            return self._think(place, sampling.max_tokens)

    def _notes(self, place: Place, sampling: Sampling) -> Output:
        scenario = self._scenario
        text = notes_reply(scenario.seed, scenario.branches, place.branch, place.step)
        tokens = self._encode(text + sampling.stop[0])
        is_whole = len(tokens) <= sampling.max_tokens
        self.cut_off_notes += not is_whole
        return Output(tokens[: sampling.max_tokens], is_whole)

    def _think(self, place: Place, most: int) -> Output:
        random = Random(f"{self._scenario.seed} {place}")
        if place.step == 0:
            signature = self._encode(f"Attempt {place.branch}:")
            thought, reply = signature + self._thought(len(signature), random), self._reply(random)
        else:
            thought, reply = self._ahead[place.branch]
        if not reply:
            # It had begun its reply, and is asked again: it may think on before it closes anew.
            more = random.choice((0, 0, 9, self._scenario.max_tokens))
            thought, reply = self._words(more, random), self._reply(random)
        self._ahead[place.branch] = (thought[most:], reply if most <= len(thought) else ())
        return Output((thought + reply)[:most], len(thought + reply) <= most)

    def _thought(self, written: int, random: Random) -> Tokens:
        longest, step = self._scenario.max_tokens, self._scenario.step_tokens
        length = random.randrange(step, longest + 3 * step)
        if random.random() < 0.2:
            # A chunk then begins with the closing tag, or with a blank and that tag.
            blank = self._encode(random.choice(("", "\n")))
            return self._words(length - length % step - written, random) + blank
        return self._words(length - written, random)

    def _reply(self, random: Random) -> Tokens:
        closing = random.choice([["</think>"]] * 6 + [["<", "/think", ">"], []])
        answer = self._encode(f" \\boxed{{{random.randrange(3)}}}")
        words = self._words(random.randrange(self._scenario.step_tokens), random)
        return sum(map(self._encode, closing), ()) + words + answer + self._encode("<|im_end|>")

    def _words(self, count: int, random: Random) -> Tokens:
        """Some are split into tokens that the tokenizer would not choose, as a model's are."""
        tokens: list[int] = []
        while len(tokens) < count:
            phrase, chance = f" {random.choice(PHRASES)}", random.random()
            if chance < 0.1 / self._scenario.step_tokens:
                phrase = random.choice(("<think>", "<|im_start|>"))
            for piece in (phrase[:3], phrase[3:]) if chance > 0.9 else (phrase,):
                tokens += self._encode(piece)
        return tuple(tokens[:count])
