"""Why a run with the rules of CPT's authors does not send their requests."""

from collections.abc import Iterator, Sequence

from cpt_sgl.errors import CptError
from cpt_sgl.methods.cpt.method import Cpt
from cpt_sgl.model.files import load_config
from cpt_sgl.prompts import Prompts
from cpt_sgl.prompts.checkout import COMMIT, REPOSITORY, changed_files
from cpt_sgl.records import Problem
from cpt_sgl.settings import ModelSettings, Settings


def fidelity_warnings(
    settings: Settings, prompts: Prompts, problems: Sequence[Problem]
) -> Iterator[str]:
    has_their_rules = isinstance(settings.method, Cpt) and settings.method.has_authors_rules
    if prompts.checkout is None:
        if has_their_rules:
            yield (
                "This run has the rules of CPT's authors and our words, so its requests are not "
                f"theirs. For their words, set prompts_dir to a checkout of {REPOSITORY}."
            )
        return
    if changed := changed_files(prompts.checkout):
        yield (
            f"The checkout differs from commit {COMMIT} in {', '.join(changed)}. Its texts are "
            "used as they stand, but no other change of its code is followed."
        )
    if any(problem.task != "math" for problem in problems):
        yield "The checkout's texts for math are used, and this run has other tasks too."
    if has_their_rules and _is_another_family(settings.model):
        yield "The authors' requests are reproduced for Qwen3 only, and this is another model."


def _is_another_family(model: ModelSettings) -> bool:
    try:
        return not str(load_config(model).get("model_type")).startswith("qwen3")
    except CptError:
        # `cpt prompt` works with a tokenizer alone.
        return False
