"""Showing the keys of a `TypedDict` as the keyword arguments of a function, to `help`."""

import ast
import inspect
import itertools
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import NamedTuple, get_args

_WIDTH = 92


class Default(NamedTuple):
    """The value that an option has if it is not passed, for use in `Annotated`."""

    value: object


def spell_out(
    function: Callable[..., object],
    options: type,
    described_in: Iterable[type],
    defaults: Mapping[str, object],
) -> None:
    """Replace the ``**`` parameter by the keys of `options`, in the signature and the docstring."""
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    for name, annotated in options.__annotations__.items():
        kind, default = get_args(annotated)
        value = defaults.get(name, default.value)
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=value, annotation=kind))
    vars(function)["__signature__"] = signature.replace(parameters=parameters)

    texts = {name: text for owner in described_in for name, text in _descriptions(owner).items()}
    entries = [
        textwrap.fill(
            f"{name}: {texts[name]}", _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        for name in options.__annotations__
        if name in texts
    ]
    if function.__doc__ and entries:
        prose, prompt, example = inspect.cleandoc(function.__doc__).partition(">>>")
        section = "\n".join(["Keyword Args:", *entries])
        function.__doc__ = f"{prose.rstrip()}\n\n{section}\n\n{prompt}{example}"


@cache
def _descriptions(owner: type) -> dict[str, str]:
    """Read the string below each field of a class. Editors show it, but Python discards it."""
    try:
        module = ast.parse(inspect.getsource(sys.modules[owner.__module__]))
    except OSError:  # a frozen program has no source
        return {}
    [body] = [
        n.body for n in module.body if isinstance(n, ast.ClassDef) and n.name == owner.__name__
    ]
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(below.value).split())
        for field, below in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }
