"""Installs a wheel, then this checkout's HEAD by git URL, into a new environment, and uses each."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
SMALL = ["model=demo", "branches=2", "max_tokens=80"]
# What any SGLang server does at its start. Our plugins must stay out of it.
BYSTANDER = """
import sys
from sglang.srt.platforms import current_platform
from sglang.srt.plugins import load_plugins

load_plugins()
ours = sorted(name for name in sys.modules if name.startswith("cpt_sgl.runtime."))
inert = ["cpt_sgl.runtime.entry", "cpt_sgl.runtime.switches"]
if ours != inert or current_platform.is_out_of_tree():
    sys.exit(f"cpt_sgl changed a server that did not ask for it: {ours}")
"""


def main() -> int:
    with tempfile.TemporaryDirectory(prefix="cpt-install-") as scratch:
        folder = Path(scratch)
        tools = folder / "venv" / "bin"

        def run(*command: object) -> None:
            print("$", *command, flush=True)
            subprocess.run(list(map(str, command)), cwd=folder, check=True)

        run(sys.executable, "-m", "venv", "venv")
        run("git", "clone", "--quiet", PROJECT, "source")
        run(tools / "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", "dist", "./source")
        run("rm", "-rf", "source")
        sources = {"wheel": next(folder.glob("dist/*.whl")), "git": f"git+{PROJECT.as_uri()}"}
        for name, source in sources.items():
            run(tools / "pip", "install", "--quiet", source)
            run(tools / "python", "-c", BYSTANDER)
            run(tools / "cpt", "solve", "What is 3 + 4?", *SMALL)
            run(tools / "cpt", "run", *SMALL, "dataset.limit=1", f"output_dir={name}")
            run(tools / "cpt", "report", name)
            if json.loads((folder / name / "summary.json").read_text())["finished"] != 1:
                sys.exit(f"the run installed from {name} has no result")
            run(tools / "pip", "uninstall", "--quiet", "--yes", "cpt_sgl")
    print("Both installations work.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
