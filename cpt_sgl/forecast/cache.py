"""A model of SGLang's radix cache: shared prefixes, and eviction of the least recently used."""

import heapq
from dataclasses import dataclass, field
from itertools import count

from cpt_sgl.text.tokens import Tokens, common_prefix


@dataclass(eq=False, slots=True)
class _Node:
    tokens: Tokens
    parent: "_Node | None"
    used: float = 0
    children: dict[int, "_Node"] = field(default_factory=dict)


class CacheModel:
    def __init__(self, capacity: float) -> None:
        self._free = capacity
        self._root = _Node((), None)
        # A heap. An entry may be out of date: its node was used since, or is no leaf any more.
        self._leaves: list[tuple[float, int, _Node]] = []
        self._order = count()

    def use(self, tokens: Tokens, until: float) -> int:
        """Caches the tokens, and returns how many were there. What is used longest stays."""
        node, hit = self._match(tokens, until)
        if hit < len(tokens):
            leaf = node.children[tokens[hit]] = _Node(tokens[hit:], node, until)
            self._free -= len(leaf.tokens)
            self._evict()
            self._note_leaf(leaf)
        return hit

    def touch(self, tokens: Tokens, until: float) -> int:
        """Like `use`, but adds nothing."""
        return self._match(tokens, until)[1]

    def _match(self, tokens: Tokens, until: float) -> tuple[_Node, int]:
        node, hit = self._root, 0
        while hit < len(tokens) and (child := node.children.get(tokens[hit])):
            own = child.tokens
            if tokens[hit : hit + len(own)] != own:
                child = self._split(node, child, common_prefix(own, tokens[hit : hit + len(own)]))
            node, hit = child, hit + len(child.tokens)
            if node.used < until:
                node.used = until
        return node, hit

    def _split(self, parent: _Node, child: _Node, at: int) -> _Node:
        upper = _Node(child.tokens[:at], parent, child.used, {child.tokens[at]: child})
        parent.children[upper.tokens[0]] = child.parent = upper
        child.tokens = child.tokens[at:]
        return upper

    def _note_leaf(self, leaf: _Node) -> None:
        heapq.heappush(self._leaves, (leaf.used, next(self._order), leaf))

    def _evict(self) -> None:
        while self._free < 0 and self._leaves:
            used, _, leaf = heapq.heappop(self._leaves)
            if leaf.children or (parent := leaf.parent) is None:
                continue
            if used < leaf.used:
                self._note_leaf(leaf)
                continue
            self._free += len(leaf.tokens)
            del parent.children[leaf.tokens[0]]
            leaf.parent = None
            if not parent.children:
                self._note_leaf(parent)


class TieredCache:
    """A KV pool, and a host cache that holds a copy of it if it is larger."""

    def __init__(self, pool: int, host: int) -> None:
        # Tokens that came back from the host.
        self.loaded = 0
        self._outer = CacheModel(max(pool, host))
        self._pool = CacheModel(pool) if host > pool else None

    def use(self, tokens: Tokens, until: float) -> int:
        hit = self._outer.use(tokens, until)
        if self._pool is not None:
            self.loaded += max(0, hit - self._pool.use(tokens, until))
        return hit

    def touch(self, tokens: Tokens, until: float) -> int:
        if self._pool is not None:
            self._pool.touch(tokens, until)
        return self._outer.touch(tokens, until)
