"""Reading a problem file as `cpt data` does, without composing a config for each."""

import json

from cpt_sgl.errors import CptError
from cpt_sgl.problems.loading import load_problems
from tests.support.scripted import settings_for


def read_file(folder, name, content, *overrides, said=None):
    """The problems, or the error's message. A list of rows is written as JSON Lines."""
    if isinstance(content, list):
        content = "".join(json.dumps(row) + "\n" for row in content)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    dataset = settings_for(*overrides).dataset.replace(path=str(folder / name))
    try:
        problems = load_problems(dataset, ([] if said is None else said).append)
    except CptError as error:
        return str(error)
    return [problem.model_dump(exclude={"task"}) for problem in problems]
