"""A model of SGLang's radix cache: shared prefixes, and eviction of the least recently used."""

import heapq
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import count

from cpt_sgl.text.tokens import Tokens, common_prefix


@dataclass(eq=False, slots=True)
class _Node:
    tokens: Tokens
    # The position after its last token.
    end: int
    parent: "_Node | None"
    # When a context last ended here. An evicted child hands its own time up.
    used: float = 0
    children: dict[int, "_Node"] = field(default_factory=dict)
    is_evicted: bool = False


class CacheModel:
    def __init__(self, capacity: float) -> None:
        self._free = capacity
        self._root = _Node((), 0, None)
        # A heap. An entry may be out of date: its node was used since, or is no leaf any more.
        self._leaves: list[tuple[float, int, _Node]] = []
        self._order = count()
        self._latest: dict[Hashable, tuple[Tokens, _Node]] = {}

    def use(
        self, tokens: Tokens, until: float, length: int | None = None, writer: Hashable = None
    ) -> int:
        """Caches the first `length` tokens, and returns how many were there. What is used longest
        stays. Naming the `writer` only saves time: the search starts where its last one ended."""
        length = len(tokens) if length is None else length
        node = self._match(tokens, length, until, self._start(tokens, length, writer))
        if (hit := node.end) < length:
            leaf = node.children[tokens[hit]] = _Node(tokens[hit:length], length, node, until)
            self._free -= length - hit
            self._evict()
            self._note_leaf(node := leaf)
        if writer is not None:
            self._latest[writer] = tokens, node
        return hit

    def touch(self, tokens: Tokens, until: float, length: int, writer: Hashable = None) -> int:
        """Marks the cached part of the tokens as used, and returns its length. It adds nothing."""
        return self._match(tokens, length, until, self._start(tokens, length, writer)).end

    def _start(self, tokens: Tokens, length: int, writer: Hashable) -> _Node:
        if writer not in self._latest:
            return self._root
        known, node = self._latest[writer]
        while node.parent and (node.is_evicted or node.end > length):
            node = node.parent
        return node if known is tokens or known[: node.end] == tokens[: node.end] else self._root

    def _match(self, tokens: Tokens, length: int, until: float, node: _Node) -> _Node:
        while (hit := node.end) < length and (child := node.children.get(tokens[hit])):
            wanted = tokens[hit : min(length, child.end)]
            if wanted != child.tokens:
                child = self._split(node, child, common_prefix(child.tokens, wanted))
            node = child
        if node.used < until:
            node.used = until
        return node

    def _split(self, parent: _Node, child: _Node, at: int) -> _Node:
        upper = _Node(child.tokens[:at], parent.end + at, parent, 0, {child.tokens[at]: child})
        parent.children[upper.tokens[0]] = child.parent = upper
        child.tokens = child.tokens[at:]
        return upper

    def _note_leaf(self, leaf: _Node) -> None:
        heapq.heappush(self._leaves, (leaf.used, next(self._order), leaf))

    def _evict(self) -> None:
        while self._free < 0 and self._leaves:
            used, _, leaf = heapq.heappop(self._leaves)
            if leaf.children or leaf.is_evicted or (parent := leaf.parent) is None:
                continue
            if used < leaf.used:
                self._note_leaf(leaf)
                continue
            self._free += len(leaf.tokens)
            del parent.children[leaf.tokens[0]]
            leaf.is_evicted, parent.used = True, max(parent.used, used)
            if not parent.children:
                self._note_leaf(parent)


class TieredCache:
    """A KV pool, and a host cache that holds a copy of it if it is larger."""

    def __init__(self, pool: int, host: int) -> None:
        # Tokens that came back from the host.
        self.loaded = 0
        self._outer = CacheModel(max(pool, host))
        self._pool = CacheModel(pool) if host > pool else None

    def use(
        self, tokens: Tokens, until: float, length: int | None = None, writer: Hashable = None
    ) -> int:
        hit = self._outer.use(tokens, until, length, writer)
        if self._pool is not None:
            self.loaded += max(0, hit - self._pool.use(tokens, until, length, writer))
        return hit

    def touch(self, tokens: Tokens, until: float, length: int, writer: Hashable = None) -> int:
        if self._pool is not None:
            self._pool.touch(tokens, until, length, writer)
        return self._outer.touch(tokens, until, length, writer)
