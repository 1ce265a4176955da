"""A researcher's methods that fork and restart."""

from cpt_sgl.extend import CptMethod, Method

HERE = "tests.support.own_methods"


def keys_for(name, code, base="parallel"):
    own = ["~method.inject"] if base == "parallel" else []
    named = ["method.name=mine", f"+method._target_={HERE}.{name}", f'+method.code="{code}"']
    return [f"method={base}", *own, *named]


class Confident(Method):
    reads_confidence = True
    code: str

    def run(self, attempt):
        exec(self.code, {"a": attempt})


class Between(CptMethod):
    """Runs `code` after each step of CPT."""

    code: str

    def run(self, attempt):
        for step in self.steps(attempt):
            exec(self.code, {"a": attempt, "step": step})
