"""Whether new work may be added to the results in a folder."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.folder import migration
from cpt_sgl.folder.keys import by_key
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.model.files import own_template
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import Origin, Problem
from cpt_sgl.settings import Settings

# The dataset and the prompts are compared by content instead.
FREE_KEYS = (
    "concurrency",
    "dataset",
    "model.name",
    "model.trust_remote_code",
    "output_dir",
    "prompt_set",
    "prompts_dir",
    "repeats",
    "server",
    "share_probe",
    "workload",
)
TEMPLATE = "model.chat_template"
# Server flags that change what the model computes.
MODEL_FLAGS = (
    "context_length",
    "dtype",
    "json_model_override_args",
    "kv_cache_dtype",
    "quantization",
)


def check_resumable(
    run: RunReader,
    settings: Settings,
    problems: Sequence[Problem],
    prompts: dict[str, str],
    *,
    is_finished: bool,
) -> None:
    """Raises CptError with the differences. `problems` is the whole dataset, before any limit."""
    config, summary = run.config(), run.summary()
    old, new = binding_settings(config.settings), binding_settings(settings)
    keys = ["method.name"] if old["method.name"] != new["method.name"] else list(old | new)
    if rule := migration.replaced_rule(config, summary):
        if not is_finished:
            raise CptError(
                f"{run.path} was begun by an earlier release with {rule}, which this one no longer "
                f"has. Finish it with release {migration.release_that_finishes(summary)}, or "
                "choose another output_dir."
            )
        # Nothing will be added, so a default that has changed since is no obstacle.
        keys = [key for key in keys if key not in migration.BEFORE_THE_KEY]
    if (
        summary.origin
        and summary.origin.commit
        and settings.model.revision == summary.origin.commit
    ):
        old["model.revision"] = new["model.revision"]
    begun_with = digests(run.prompts().texts) | summary.prompts
    changed = [
        name
        for name, known in begun_with.items()
        if prompts.get(name, known) != known
        and not migration.is_outdated(name, config, summary, finished=is_finished)
    ]
    differences = [
        *(f"{k} was {old.get(k)}, now {new.get(k)}" for k in keys if old.get(k) != new.get(k)),
        *(f"{n if n == TEMPLATE else f'the prompt {n}.txt'} has changed" for n in changed),
        *_dataset_changes(run.problems(), problems),
    ]
    if differences:
        more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
        raise CptError(
            f"{run.path} holds results of a different run: {'; '.join(differences[:6])}{more}. "
            "Undo the change, or choose another output_dir."
        )


def check_same_origin(run: RunReader, now: Origin) -> None:
    """Raises CptError if new results would come from another model than the earlier ones."""
    begun = run.summary().origin or now
    if changed := begun.differences(now):
        changes = "; ".join(f"{name} was {old}, now {new}" for name, (old, new) in changed.items())
        remedy = "Use the model and server that it began with"
        if begun.commit and now.commit not in (None, begun.commit):
            remedy = f"The hub was updated: add model.revision={begun.commit}"
        raise CptError(
            f"{run.path} holds results of another model: {changes}. {remedy}, or choose another "
            "output_dir."
        )


def prompt_texts(settings: Settings) -> dict[str, str]:
    """Returns each prompt, and the user's own chat template."""
    template = own_template(settings.model)
    return Prompts.of(settings).texts | ({TEMPLATE: template} if template else {})


def digests(texts: dict[str, str]) -> dict[str, str]:
    return {name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in texts.items()}


def binding_settings(settings: Settings) -> dict[str, Any]:
    """Returns the settings that affect results, by dotted key."""
    free_keys = [*FREE_KEYS, *(f"method.{key}" for key in settings.method.free_keys)]
    values = {
        key: value
        for key, value in by_key(settings).items()
        if not any(f"{key}.".startswith(f"{free}.") for free in free_keys)
    }
    values["server.cpu_weights"] = settings.server.cpu_weights
    flags = settings.server.flags
    return values | {f"server.args.{name}": flags.get(name) for name in MODEL_FLAGS}


def _dataset_changes(old: Sequence[Problem], new: Sequence[Problem]) -> Iterator[str]:
    current = {problem.id: problem for problem in new}
    for before in old:
        if before.id not in current:
            yield f"the dataset no longer has the problem {before.id!r}"
            continue
        for field in ("question", "answer", "task"):
            if getattr(before, field) != getattr(current[before.id], field):
                yield f"the {field} of the dataset's problem {before.id!r} has changed"
