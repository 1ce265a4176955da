"""Text that keeps its token ids on the way through SGLang's interpreter.

Tokenising a model's output again often gives other ids, which alters the branch and loses its cache
from there on. The interpreter only joins, copies and slices strings, so a subclass of `str` can
carry the ids.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple, Self, SupportsIndex

from cpt_sgl.client.engine import Reply
from cpt_sgl.model.chat import Chat
from cpt_sgl.text.tokens import Tokens


class Piece(NamedTuple):
    text: str
    # None: it is tokenised when it is sent.
    tokens: Tokens | None = None


class Text(str):
    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, pieces: Iterable[Piece]) -> Self:
        kept = tuple(piece for piece in pieces if piece.text or piece.tokens)
        text = cls("".join(piece.text for piece in kept))
        text.pieces = kept
        return text

    def __str__(self) -> str:
        return self

    def __add__(self, other: str) -> "Text":
        if not isinstance(other, str):
            return NotImplemented
        return Text.of(pieces_of(self) + pieces_of(other))

    def __radd__(self, other: str) -> "Text":
        if not isinstance(other, str):
            return NotImplemented
        return Text.of(pieces_of(other) + pieces_of(self))

    def __getitem__(self, key: SupportsIndex | slice) -> str:
        """In a slice, the pieces that stay whole keep their ids."""
        if not isinstance(key, slice) or key.step is not None:
            return super().__getitem__(key)
        start, stop, _ = key.indices(len(self))
        kept = []
        for piece in self.pieces:
            if start <= 0 and len(piece.text) <= stop:
                kept.append(piece)
            else:
                kept.append(Piece(piece.text[max(0, start) : max(0, stop)]))
            start -= len(piece.text)
            stop -= len(piece.text)
        return Text.of(kept)


class Generated(Text):
    """The value of `s["name"]` after `sgl.gen("name")`."""

    reply: Reply


def pieces_of(text: str) -> tuple[Piece, ...]:
    return text.pieces if isinstance(text, Text) else (Piece(text),)


def tokens_of(text: str, chat: Chat) -> Tokens:
    """Neighbouring pieces without ids are tokenised as one text, as a server would do it."""
    tokens: list[int] = []
    for is_plain, pieces in groupby(pieces_of(text), key=lambda piece: piece.tokens is None):
        if is_plain:
            tokens += chat.encode_markup("".join(piece.text for piece in pieces))
        else:
            for piece in pieces:
                tokens += piece.tokens or ()
    return tuple(tokens)


def generated_text(reply: Reply, stops: Iterable[str], chat: Chat) -> Generated:
    """Returns a reply's text as SGLang defines it: without special tokens or the stop string."""

    def spelt(tokens: Tokens) -> str:
        return chat.decode(chat.without_special(tokens))

    whole = spelt(reply.tokens) if stops else ""
    places = [whole.index(stop) for stop in stops if stop in whole]
    if places:
        # A stop string may begin inside a token, whose first characters then stay as plain text.
        text, tokens = whole[: min(places)], reply.tokens
        while not text.startswith(spelt(tokens)):
            tokens = tokens[:-1]
        start = spelt(tokens)
        generated = Generated.of([Piece(start, tokens), Piece(text[len(start) :])])
    else:
        generated = Generated.of([Piece(spelt(reply.kept), reply.kept)])
    generated.reply = reply
    return generated
