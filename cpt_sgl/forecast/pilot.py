"""What a finished pilot tells about a larger study: its model, lengths and variances."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

from cpt_sgl.config import load_settings, override
from cpt_sgl.config.loader import CONF_DIR
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation import power
from cpt_sgl.evaluation.metrics import Score, judged_alike
from cpt_sgl.evaluation.power import CORRELATION, Variances
from cpt_sgl.folder.keys import by_key
from cpt_sgl.folder.reader import find_runs
from cpt_sgl.settings import Settings
from cpt_sgl.text import units

# A pilot's results are played as at most this many problems, from its shortest to its longest.
PLAYED_PROBLEMS = 4
# Variances from fewer problems are rough.
ENOUGH_PROBLEMS = 20
# These keys of a model are not a user's choice.
NOT_CHOSEN = ("model.trust_remote_code", "model.name")


@dataclass(frozen=True)
class Pilot:
    settings: Settings
    # The lengths of each result's branches.
    lengths: Sequence[Sequence[int]]
    variances: Variances
    # Where the variances come from, as a sentence.
    basis: str
    warnings: Sequence[str]

    @staticmethod
    def read(folder: Path) -> "Pilot":
        runs = [(run, run.settings()) for run in find_runs(folder)]
        if len(models := sorted({settings.model.label for _, settings in runs})) > 1:
            raise CptError(f"{folder} has runs of {' and '.join(models)}: name those of one model")
        lengths, scores = list[list[int]](), list[list[Score]]()
        for run, _ in runs:
            scores.append([])
            for result in run.results():
                scores[-1].append(Score.of(result))
                # A stopped branch does not show its length.
                if result.early_stop == "never" and not any(
                    b.discarded or b.inherited_tokens for b in result.branches
                ):
                    lengths.append([max(1, branch.tokens) for branch in result.branches])
        if not lengths:
            raise CptError(f"{folder} has no result whose branches all ran to their end")
        sharing = [judged_alike(own) for own in scores if any(s.broadcasts for s in own)]
        variances, basis = _variances(list(map(judged_alike, scores)), sharing)
        warnings = _doubts(list(chain(*scores)))
        return Pilot(runs[0][1], lengths, variances, basis, warnings)

    def problems(self, branches: int) -> list[tuple[float, list[int]]]:
        """Returns a few problems' weights and lengths, which have the pilot's mean length."""
        ordered = sorted(self.lengths, key=lambda own: sum(own) / len(own))
        count = min(PLAYED_PROBLEMS, len(ordered))
        bounds = [index * len(ordered) // count for index in range(count + 1)]
        return [
            ((end - start) / len(ordered), _slice_means([*chain(*ordered[start:end])], branches))
            for start, end in pairwise(bounds)
        ]

    def model_overrides(self) -> list[str]:
        """Returns the overrides that choose the pilot's model."""
        name = self.settings.model.name
        presets = {file.stem for file in (CONF_DIR / "model").glob("*.yaml")} - {"base"}
        words = [f"model={name}"] if name in presets else []
        preset = by_key(load_settings(words))
        return words + [
            override(key if key in preset else f"++{key}", value)
            for key, value in by_key(self.settings).items()
            if key.startswith("model.") and key not in NOT_CHOSEN and preset.get(key) != value
        ]


def _slice_means(lengths: Sequence[int], count: int) -> list[int]:
    """Cuts the sorted lengths into `count` equal slices, and returns the mean of each."""
    repeated, size = sorted(list(lengths) * count), len(lengths)
    return [round(sum(repeated[i * size : (i + 1) * size]) / size) for i in range(count)]


def _variances(
    runs: Sequence[Sequence[Score]], sharing: Sequence[Sequence[Score]]
) -> tuple[Variances, str]:
    """`sharing` are those of the runs that had broadcasts."""
    within, between = power.within_a_run(chain(*(sharing or runs))), power.between_runs(sharing)
    if not within and not between:
        return Variances(), "No problem of the pilot has mixed results, so variances are assumed."
    if within is not None and between is not None:
        return Variances(within, between), "The variances are the pilot's."
    total = (within or 0) / (1 - CORRELATION) if sharing else within or 0
    return Variances(total * (1 - CORRELATION), total * CORRELATION), (
        f"The variance among branches is the pilot's. Their correlation is assumed to be "
        f"{CORRELATION}, since the pilot has no two repeats with broadcasts."
    )


def _doubts(scores: Sequence[Score]) -> list[str]:
    doubts = []
    if (problems := len({score.id for score in scores})) < ENOUGH_PROBLEMS:
        few = units.count(problems, "problem")
        doubts.append(f"Lengths and variances are rough, with {few} in the pilot.")
    cut, branches = sum(s.cut_off for s in scores), sum(s.branches for s in scores)
    if 10 * cut >= branches:
        doubts.append(
            f"{cut} of the pilot's {branches} branches were cut off. With a larger max_tokens than "
            "the pilot's, a study may cost many times this estimate."
        )
    return doubts
