"""`cpt_sgl.solve`."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

from cpt_sgl.config import load_settings, override
from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.datasets import single_problem
from cpt_sgl.records import Result
from cpt_sgl.runs.reader import RunReader
from cpt_sgl.runs.runner import Observer, on_server, run
from cpt_sgl.runs.servers import Servers


class _Warner(Observer):
    def warned(self, warning: str) -> None:
        warnings.warn(warning, stacklevel=2)


def solve(
    question: str, overrides: Sequence[str] = (), *, answer: str | None = None, **keys: object
) -> Result:
    """Solve one problem, and grade it against `answer` if there is one.

    `overrides` are Hydra's, such as "method.layout=hybrid"; keywords are the same keys with plain
    values, such as model="demo". Launches a server for the call unless `server.url` is set, and
    keeps a run folder only if `output_dir` is. Raises CptError.
    """
    given = [overrides] if isinstance(overrides, str) else list(overrides)
    given += [override(key, value) for key, value in keys.items()]
    with tempfile.TemporaryDirectory(prefix="cpt-") as scratch:
        settings = load_settings([override("output_dir", scratch), *given])
        if settings.repeats != 1:
            raise CptError("solve returns one result: call it again with another seed instead")
        folder = Path(settings.output_dir).expanduser()
        problem = single_problem(question, answer, settings.dataset.task)
        with Servers(folder) as servers:
            summary = run(settings, [problem], on_server(servers), _Warner())
        if summary.failures:
            raise CptError(summary.failures[0].error)
        return next(RunReader(folder).results())
