"""`cpt data`."""

import json
from argparse import Namespace

from cpt_sgl.config import load_settings
from cpt_sgl.problems.control_tokens import control_token_warnings
from cpt_sgl.problems.loading import load_problems, to_stderr


def main(options: Namespace) -> int:
    dataset = load_settings(options.overrides).dataset.replace(path=options.file)
    problems = load_problems(dataset)[: dataset.limit]
    for warning in control_token_warnings(problems):
        to_stderr(f"warning: {warning}")
    for problem in problems:
        print(json.dumps(problem.model_dump(exclude={"task"}), ensure_ascii=False))
    return 0
