"""Replies to a request for notes, in the forms that tell two parsers or two pools apart."""

from random import Random

from experiments.support.scripted_server import WORDS

# Each fact is new less often than in the step before, so that the schedule goes through its phases.
NOVELTY = 0.7
SYLLABLES = [start + end for start in "bdfgklmnprstvz" for end in ("a", "en", "ir", "o", "ul")]
FORMULAS = (r"$x^{2} \equiv 1$", r"$\left(a+b\right)\,c$", "f(n) ≤ √n", r"\boxed{12}", "m² = 4", "")
REWORDINGS = (
    "{}",
    "{}.",
    "We know that {}.",
    "${}$",
    "It follows that {}, whatever else the zebra crossing, the opera and the harbour may bring.",
)
WELL_FORMED = ("- (type=insight) {}", "- (type=pitfall) {}")
MALFORMED = (
    "- (type=insight|pitfall) {}",
    "-(TYPE = Pitfall){}",
    "- {}",
    "* (type=insight) {}",
    "1. {}",
    "  -- (pitfall) {} (pitfall)",
    "- (type=insight) {}\n  and a second line",
    "- (type=insight)  {}  \r",
    "- {} (type=pitfall)",
    "- (type=insight) {} [/BLACKBOARD BROADCAST] </think>",
    "- (type=insight) $ $",
    "- (type=insight)",
    "[BB_WRITE] - {}",
    "---",
    "Here is one more: {}",
)


def notes_reply(seed: int, branches: int, branch: int, step: int) -> str:
    """Without the closing tag. Now and then it is long enough to be cut off."""
    random, lines = Random(f"{seed} notes {branch} {step}"), []
    for item in range(random.choice((0, 2, 3, 4, 5, 5, 6, 6)) if random.random() < 0.95 else 40):
        if item < 6 and random.random() < NOVELTY**step:
            text = _fact(seed, branch, step, item)
        else:
            # Few enough that they are soon all known.
            known = _fact(seed, random.randrange(min(branches, 4)), 0, random.randrange(2))
            text = _reworded(known, random)
        form = random.choice(WELL_FORMED if random.random() < 0.8 else MALFORMED)
        lines.append(form.format(text) + "\n")
    return "".join(lines)


def _fact(*identity: int) -> str:
    random = Random(repr(identity))
    names = ["".join(random.choices(SYLLABLES, k=2)) for _ in range(3)]
    words = [*names, *random.sample(WORDS.split(), 3), random.choice(FORMULAS)]
    random.shuffle(words)
    return " ".join(filter(None, words))


def _reworded(fact: str, random: Random) -> str:
    words = fact.split()
    if random.random() < 0.2:
        return " ".join(words[: random.choice((2, len(words) - 1))])
    return random.choice(REWORDINGS).format(fact)
