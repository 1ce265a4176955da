"""Whether new work may be added to the results in a folder."""

from collections.abc import Iterator, Sequence
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.folder.migration import by_key
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.model.files import own_template
from cpt_sgl.prompts import Prompts, digest
from cpt_sgl.records import Origin, Problem
from cpt_sgl.settings import Settings

# The dataset and the prompts are compared by content instead.
FREE_KEYS = (
    "concurrency",
    "dataset",
    "inherited",
    "model.name",
    "model.trust_remote_code",
    "output_dir",
    "prompts_dir",
    "repeats",
    "server",
    "share_probe",
    "workload",
)
# A run whose prompts lack this one was begun by that release, or an earlier one.
ARRIVAL, LAST_WITH_THOSE_RULES = "arrival", "2127c83"
CHAT_REPLY, LAST_WITH_THAT_CUE = "chat_reply", "cca0574"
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
    run: RunReader, settings: Settings, problems: Sequence[Problem], prompts: dict[str, str]
) -> None:
    """Raises CptError with the differences. `problems` is the whole dataset, before any limit."""
    old, new = binding_settings(run.settings()), binding_settings(settings)
    keys = ["method.name"] if old["method.name"] != new["method.name"] else list(old | new)
    summary = run.summary()
    recorded = summary.prompts
    if (
        summary.origin
        and settings.model.revision
        and settings.model.revision == summary.origin.commit
    ):
        old["model.revision"] = new["model.revision"]
    # A prompt that the run's release did not have yet stood in its code, with our words.
    begun_with = Prompts(edition=settings.prompts_edition).digests() | recorded
    if ARRIVAL not in recorded:
        # `check_same_rules` refuses to go on with a run that uses these.
        del begun_with["lead_in"], begun_with["new_part"]
    differences = [
        *(f"{k} was {old.get(k)}, now {new.get(k)}" for k in keys if old.get(k) != new.get(k)),
        *(
            f"{name if name == TEMPLATE else f'the prompt {name}.txt'} has changed"
            for name, known in begun_with.items()
            if prompts.get(name, known) != known
        ),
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


def check_same_rules(run: RunReader) -> None:
    """Raises CptError if new results would follow other rules than the run's earlier ones."""
    prompts = run.summary().prompts
    if rule := _replaced_rule(run.settings(), prompts):
        release = LAST_WITH_THAT_CUE if ARRIVAL in prompts else LAST_WITH_THOSE_RULES
        raise CptError(
            f"{run.path} was begun by an earlier release, and {rule} has changed since. Finish it "
            f"with release {release}, or choose another output_dir."
        )


def _replaced_rule(begun: Settings, prompts: dict[str, str]) -> str | None:
    """Names a rule that the run has followed so far, and that today's code no longer has."""
    keys = by_key(begun)
    if CHAT_REPLY not in prompts and keys.get("method.extractor") == "cue":
        return "the request for notes under `cue`"
    if ARRIVAL in prompts or begun.method.name in ("parallel", "deepconf", "leap"):
        return None
    if keys.get("method.layout", "prefix") not in ("prefix", "per_branch"):
        return "the place where notes enter a branch's text"
    if keys.get("method.extraction.mark_new_part") and keys["method.extractor"] != "transcript":
        return "the mark of the latest chunk"
    if keys.get("method.pool.keep_new_facts"):
        return "the rule of method.pool.keep_contradictions"
    return None


def text_digests(settings: Settings) -> dict[str, str]:
    """Returns a digest of each prompt, and of the user's own chat template."""
    template = own_template(settings.model)
    return Prompts.of(settings).digests() | ({TEMPLATE: digest(template)} if template else {})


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
