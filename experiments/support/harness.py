"""What every benchmark does: launch a server, and print and save its figures."""

from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import cpu_count, environ, pathsep
from pathlib import Path

from cpt_sgl.client.connection import Connection
from cpt_sgl.config import load_settings
from cpt_sgl.methods.catalogue import method_of
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.files import load_chat, load_config
from cpt_sgl.runs.environment import cpu_name
from cpt_sgl.runs.servers import Servers
from cpt_sgl.server.facts import ServerFacts
from cpt_sgl.server.handshake import shake_hands

SUPPORT = Path(__file__).parent


@dataclass(frozen=True)
class Served:
    connection: Connection
    chat: Chat
    context: int
    facts: ServerFacts


@contextmanager
def serve(overrides: Sequence[str], log_folder: Path) -> Iterator[Served]:
    settings = load_settings(["server.device=cpu", *overrides])
    with Servers(log_folder, is_open=True) as servers:
        servers.start(settings)
        chat, config = load_chat(settings.model), load_config(settings.model)
        with servers.connect(settings) as connection:
            facts = shake_hands(connection, chat, settings, method_of(settings).needs())
            yield Served(connection, chat, config["max_position_embeddings"], facts)


def use_one_thread() -> None:
    """For a server with a tiny model, which gains nothing from the core that the client needs."""
    environ.setdefault("OMP_NUM_THREADS", "1")


def with_hook(folder: Path) -> dict[str, str]:
    """The environment under which a server runs the `sitecustomize.py` in that folder."""
    paths = [str(folder), environ.get("PYTHONPATH")]
    return {"PYTHONPATH": pathsep.join(filter(None, paths))}


def arguments(name: str, description: str | None) -> ArgumentParser:
    parser = ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks") / name)
    return parser


class Findings:
    """Markdown tables on the terminal and in `results.md`, with the targets that were missed."""

    def __init__(self, folder: Path, gpu: str | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / "results.md"
        self._path.write_text("")
        self._targets: list[tuple[str, str, str, str]] = []
        host = f"{cpu_name()}, {cpu_count()} cores"
        self._write(f"Measured on {gpu}, with {host}." if gpu else f"Measured on {host}.")

    def table(self, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self._write("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def at_least(self, name: str, value: float, target: float, form: str = "{:.2f}×") -> None:
        self._target(name, form.format(value), f"at least {form.format(target)}", value >= target)

    def at_most(self, name: str, value: float, target: float, form: str = "{:.2f}×") -> None:
        self._target(name, form.format(value), f"at most {form.format(target)}", value <= target)

    def finish(self) -> int:
        """The exit code: 1 if a target was missed."""
        if self._targets:
            self.table(["", "measured", "target", "met"], self._targets)
        return int(any(met == "NO" for *_, met in self._targets))

    def _target(self, name: str, value: str, target: str, met: bool) -> None:
        self._targets.append((name, value, target, "yes" if met else "NO"))

    def _write(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text + "\n\n")
