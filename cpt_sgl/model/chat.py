"""Token ids for chats, from the model's own template. Only `verbatim` lets content be markup."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain

from cpt_sgl.errors import CptError
from cpt_sgl.model.template import MARK, SWITCHES, Message, Template
from cpt_sgl.model.thinking_format import format_in_template, format_in_vocabulary
from cpt_sgl.text.breaks import breaks_from_the_end
from cpt_sgl.text.thinking import THINK, ThinkingFormat
from cpt_sgl.text.tokens import Tokens

# Marks the place in a message where the caller will insert tokens.
GAP = f"{MARK}gap{MARK}"
# An incomplete UTF-8 character decodes to this.
INCOMPLETE = "\ufffd"
MOST_CHARACTER_BYTES = 4
_OPEN_TURN = f"{MARK}turn{MARK}"


class Chat:
    def __init__(self, template: Template, thinking: ThinkingFormat | None = None) -> None:
        self.template, self._tokenizer = template, template.tokenizer
        controls = {
            token.content: number
            for number, token in sorted(self._tokenizer.added_tokens_decoder.items())
            if len(token.content.strip()) > 1
        }
        self.control_texts = list(controls)
        # No control token survives being cut after its first character.
        self._spellings = {
            number: self.encode_markup(text[0]) + self.encode_markup(text[1:])
            for text, number in controls.items()
        }
        # Control tokens alone are no sign that the model thinks: its siblings may.
        self._declared = thinking or format_in_template(template)
        self.thinking = self._declared or format_in_vocabulary(self.control_texts) or THINK
        markers = {*controls, self.thinking.start, self.thinking.end}
        self._control_pattern = re.compile("|".join(map(re.escape, sorted(markers, key=len)[::-1])))

    @cached_property
    def thinks(self) -> bool:
        """Tells whether the generation prompt itself opens a thinking block."""
        return self.template.plain_prompt.rstrip().endswith(self.thinking.start)

    @cached_property
    def opens_thinking_itself(self) -> bool:
        """Tells whether the template shows that the model will open a thinking block itself."""
        return self._is_undecided(self.template.plain_prompt) and not self._switch_to_think

    @cached_property
    def start_tokens(self) -> Tokens:
        """Returns what the tokenizer puts before a text that has no template, such as a BOS."""
        return tuple(self._tokenizer.encode(""))

    @property
    def own_opening(self) -> Tokens:
        """Returns the tokens with which the model would open its thinking itself, if it would."""
        return self.encode_markup(self.thinking.open) if self.opens_thinking_itself else ()

    def warnings(self) -> Iterator[str]:
        if self._switch_to_think or self._is_closed(self.template.plain_prompt):
            key = f"++model.template_args.{self._switch_to_think}=true"
            advice = (
                f"Add {key} to switch it on."
                if self._switch_to_think
                else "See model.template_args."
            )
            yield f"This model can think, and its template has that switched off. {advice}"
        for name in self.template.arguments:
            if not re.search(rf"\b{re.escape(name)}\b", self.template.source):
                yield f"The chat template does not use model.template_args.{name}."

    def encode_markup(self, text: str) -> Tokens:
        """Tokenises our own text, in which control tokens are meant as such."""
        return tuple(self._tokenizer.encode(text, add_special_tokens=False))

    def encode(self, text: str) -> Tokens:
        return self.as_text(self.encode_markup(text))

    def as_text(self, tokens: Iterable[int]) -> Tokens:
        """Returns the same characters, with every control token spelt in ordinary ones."""
        return tuple(chain.from_iterable(self._spellings.get(t, (t,)) for t in tokens))

    def decode(self, tokens: Sequence[int]) -> str:
        return str(self._tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False))

    def unfinished_tokens(self, tokens: Tokens) -> int:
        """Returns how many tokens must be cut off, so that the rest ends between characters."""

        def ends_inside_a_character(end: int) -> bool:
            return self.decode(tokens[max(0, end - MOST_CHARACTER_BYTES) : end]).endswith(
                INCOMPLETE
            )

        end = len(tokens)
        while ends_inside_a_character(end):
            end -= 1
        return len(tokens) - end

    def unfinished_thought(self, tokens: Tokens) -> int:
        """Returns how many tokens must be cut off, so that the rest ends between two thoughts.

        That is all of them if they hold no such place.
        """
        text = self.decode(tokens)
        # Notes belong within the thinking, so its opening is the earliest place.
        _, opening, thinking = text.rpartition(self.thinking.start)
        for start in breaks_from_the_end(thinking):
            if (count := self._last_tokens_with(thinking[start:], tokens)) is not None:
                return count
        count = self._last_tokens_with(thinking.lstrip(), tokens) if opening else None
        return len(tokens) if count is None else count

    def _last_tokens_with(self, ending: str, tokens: Tokens) -> int | None:
        """Returns how many of the last tokens spell `ending`, or None if it starts within one."""

        def spelt(count: int) -> str:
            return self.decode(tokens[len(tokens) - count :])

        counts = range(min(len(tokens), MOST_CHARACTER_BYTES * len(ending)) + 1)
        # A suffix that starts inside a character is only longer by bytes that mean nothing.
        least = bisect_left(counts, len(ending), key=lambda n: len(spelt(n).lstrip(INCOMPLETE)))
        is_exact = least in counts and spelt(least).lstrip() == ending
        return least if is_exact else None

    def offsets(self, tokens: Tokens, places: Iterable[int]) -> Iterator[int]:
        """Yields how many whole characters precede each of these ascending places.

        Each token is decoded about once. A few before each piece give the decoder its context.
        """
        reached = characters = 0
        for place in places:
            end = place - self.unfinished_tokens(tokens[reached:place])
            start = max(0, reached - MOST_CHARACTER_BYTES)
            characters += len(self.decode(tokens[start:end])) - len(
                self.decode(tokens[start:reached])
            )
            reached = end
            yield characters

    def without_special(self, tokens: Iterable[int]) -> Tokens:
        """Drops the special tokens that a server leaves out of a reply's text."""
        return tuple(token for token in tokens if token not in self._special)

    def stop_ids(self, tokens: Iterable[str | int]) -> Tokens:
        def number(token: str | int) -> int:
            found = (token,) if isinstance(token, int) else self.encode_markup(token)
            if len(found) != 1 or not 0 <= found[0] < len(self._tokenizer):
                raise CptError(f"sampling.stop_tokens: {token!r} is not one token of this model")
            return found[0]

        return tuple(map(number, tokens))

    def prompt(self, messages: Sequence[Message], *, think: bool = True) -> list[Tokens]:
        """Returns the chat up to where the assistant writes, in pieces around each GAP."""
        return self._pieces(self._render(messages, think))

    def verbatim(self, messages: Sequence[Message], opening: str | None = None) -> Tokens:
        """Tokenises the chat as one text, so control tokens in the messages act as such.

        With an `opening`, the assistant's turn has begun with those words.
        """
        template = self.template
        accepted = template.accepted(messages, think=opening is None)
        if opening is None:
            return self.encode_markup(template.render(accepted))
        begun = [*accepted, Message("assistant", opening)]
        text = template.render(begun, add_generation_prompt=False, continue_final_message=True)
        return self.encode_markup(text)

    def follow_up(self, content: str) -> list[Tokens]:
        """Ends an open assistant turn and asks `content`, to be answered without thinking."""
        chat = [Message("user", "?"), Message("assistant", _OPEN_TURN), Message("user", content)]
        return self._pieces(self._render(chat, think=False).rpartition(_OPEN_TURN)[2])

    @cached_property
    def _special(self) -> set[int]:
        """Returns the special tokens, except the thinking tags."""
        added, tags = self._tokenizer.added_tokens_decoder, self.thinking.open + self.thinking.close
        return {n for n, token in added.items() if token.special and token.content not in tags}

    @cached_property
    def _switch_to_think(self) -> str | None:
        """Returns the argument that would turn the thinking on, if it is off."""
        for name in SWITCHES:
            switched = self.template.attempt([Message("user", MARK)], **{name: True})
            if switched not in ("", self.template.plain_prompt) and not self.thinks:
                return name
        return None

    def _is_closed(self, prompt: str) -> bool:
        return prompt.rstrip().endswith(self.thinking.end)

    def _is_undecided(self, prompt: str) -> bool:
        is_open = prompt.rstrip().endswith(self.thinking.start)
        return self._declared is not None and not is_open and not self._is_closed(prompt)

    def _render(self, messages: Sequence[Message], think: bool) -> str:
        accepted = self.template.accepted(messages, think=think)
        guarded = [Message(m.role, self._guard(m.content)) for m in accepted]
        if think:
            return self.template.render(guarded)
        text = self.template.render(guarded, **dict.fromkeys(SWITCHES, False))
        thinking = self.thinking
        if text.rstrip().endswith(thinking.start):
            return text + thinking.close
        if self._is_undecided(text):
            return text + (thinking.reply or thinking.open + thinking.close)
        return text

    def _guard(self, content: str) -> str:
        """Hides control text from the template and the tokenizer."""
        return self._control_pattern.sub(lambda m: f"{MARK}{m[0].encode().hex()}{MARK}", content)

    def _pieces(self, text: str) -> list[Tokens]:
        def encode(piece: str) -> Iterator[int]:
            for index, part in enumerate(piece.split(MARK)):
                if index % 2:
                    yield from self.encode(bytes.fromhex(part).decode())
                else:
                    yield from self.encode_markup(part)

        return [tuple(encode(piece)) for piece in text.split(GAP)]
