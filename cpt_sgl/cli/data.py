"""`cpt data`."""

import json
from argparse import Namespace

from cpt_sgl.config import load_settings
from cpt_sgl.evaluation.problems.loading import load_problems


def main(options: Namespace) -> int:
    dataset = load_settings(options.overrides).dataset.replace(path=options.file)
    for problem in load_problems(dataset)[: dataset.limit]:
        print(json.dumps(problem.model_dump(exclude={"task"}), ensure_ascii=False))
    return 0
