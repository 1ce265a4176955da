"""Reading texts out of a Python file without running it."""

import ast
from collections.abc import Mapping
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.text.files import read_text


class PythonFile:
    """A parsed Python file.

    Its methods raise CptError, with the line, for code that they cannot read.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._tree = ast.parse(read_text(path))
        except SyntaxError as error:
            raise CptError(f"{path}, line {error.lineno}: {error.msg}") from None
        except (RecursionError, MemoryError):
            raise CptError(f"{path} is nested too deeply to be read") from None

    def constant(self, name: str) -> str:
        """Returns the text that the file assigns to this name, once."""
        try:
            return self.text(self._assigned(name), {})
        except RecursionError:
            raise CptError(f"{self.path}: {name} is defined by itself") from None

    def function(self, name: str) -> ast.FunctionDef:
        defined = [node for node in self._tree.body if isinstance(node, ast.FunctionDef)]
        found = [node for node in defined if node.name == name]
        if len(found) != 1:
            raise CptError(f"{self.path} must define the function {name} once")
        return found[0]

    def text(self, node: ast.expr, variables: Mapping[str, str]) -> str:
        """Evaluates a string made of literals, constants and the given variables."""
        match node:
            case ast.Constant(value=str(text)):
                return text
            case ast.Name(id=name):
                return variables[name] if name in variables else self.constant(name)
            case ast.JoinedStr(values=pieces):
                return "".join(self.text(piece, variables) for piece in pieces)
            case ast.FormattedValue(value=value, conversion=-1, format_spec=None):
                return self.text(value, variables)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return self.text(left, variables) + self.text(right, variables)
            case ast.Call(func=ast.Name(id=name), args=[], keywords=[]):
                match self.function(name).body:
                    case [ast.Return(value=ast.expr() as value)]:
                        return self.text(value, {})
        raise self.unexpected(node, "a plain text")

    def unexpected(self, node: ast.expr | ast.stmt, wanted: str) -> CptError:
        return CptError(f"{self.path}, line {node.lineno}: expected {wanted}")

    def _assigned(self, name: str) -> ast.expr:
        names = [node for node in ast.walk(self._tree) if isinstance(node, ast.Name)]
        stores = [node for node in names if node.id == name and isinstance(node.ctx, ast.Store)]
        for statement in self._tree.body:
            if isinstance(statement, ast.Assign) and statement.targets == stores:
                return statement.value
        raise CptError(f"{self.path} must assign {name} exactly once, at its top level")
