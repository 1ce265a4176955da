"""Choosing a layout, an extractor or a method: one of ours by name, or a researcher's own class.

A choice is plain data until `build` is called, so reading a run folder imports nothing.
"""

import copy
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, JsonValue, ValidationError
from pydantic.fields import ModelPrivateAttr

from cpt_sgl.errors import CptError
from cpt_sgl.extensions.faults import calling
from cpt_sgl.settings import describe_errors

TARGET = "_target_"

U = TypeVar("U", bound=BaseModel)


class Unit(BaseModel):
    """A layout or an extractor. Its fields are its options; each problem gets a new instance."""

    model_config = ConfigDict(extra="forbid")


def _is_a_choice(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, dict) and isinstance(value.get(TARGET), str)):
        return value
    raise ValueError(f"give a name, a class's import path, or a mapping with {TARGET}")


# A name, an import path, or Hydra's mapping of `_target_` and options.
Choice = Annotated[str | dict[str, JsonValue], BeforeValidator(_is_a_choice)]


def spell(choice: Choice) -> str:
    """Spells a choice as one line, such as `my_lab.Newest(keep=8)`.

    Different choices give other lines.
    """
    target, options = _split(choice)
    listed = ", ".join(f"{name}={value!r}" for name, value in sorted(options.items()))
    return f"{target}({listed})" if options else target


def build(key: str, choice: Choice, kind: type[U], built_in: Mapping[str, type[U]]) -> U:
    """Imports what `choice` names. Raises CptError, with the config's `key` in its message."""
    target, options = _split(choice)
    if target not in built_in and "." not in target:
        names = "".join(f"{name!r}, " for name in built_in)
        raise CptError(f"{key}={target!r}: choose {names}or give a class's import path")
    found = built_in.get(target) or imported(key, target)
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise CptError(f"{key}: {target} is no subclass of cpt_sgl.extend.{kind.__name__}")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise CptError(f"{key}: {target} does not define {missing}")
    _share_what_cannot_be_copied(found)
    with calling(found, "__init__"):
        try:
            return found.model_validate(options)
        except ValidationError as error:
            raise CptError(describe_errors(error, key)) from None


def _share_what_cannot_be_copied(kind: type[BaseModel]) -> None:
    """Lets instances share a private default that cannot be copied, such as a lock.

    pydantic would try to copy it for each instance, and fail.
    """
    for name, private in kind.__private_attributes__.items():
        try:
            copy.deepcopy(private.default)
        except TypeError:
            factory = _giving(private.default)
            kind.__private_attributes__[name] = ModelPrivateAttr(default_factory=factory)


def _giving(value: object) -> Callable[[], object]:
    return lambda: value


def _split(choice: Choice) -> tuple[str, dict[str, JsonValue]]:
    if isinstance(choice, str):
        return choice, {}
    return str(choice[TARGET]), {name: v for name, v in choice.items() if name != TARGET}


def imported(key: str, target: str) -> object:
    try:
        return pkgutil.resolve_name(target)
    except Exception as error:  # A module may raise anything while it is imported.
        raise CptError(
            f"{key}: cannot import {target} ({type(error).__name__}: {error}). Its package must "
            "be installed, or on PYTHONPATH."
        ) from None
