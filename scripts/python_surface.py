"""Prints a line for each name, argument and attribute of the installed vmpf package that a program may rely on."""

import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, get_args

import vmpf


def arguments(name: str, function: Callable[..., Any]) -> Iterator[str]:
    for at, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.VAR_KEYWORD:
            unpacked = argument.annotation
            if isinstance(unpacked, str):
                unpacked = eval(unpacked, vars(sys.modules[function.__module__]))
            for settings in get_args(unpacked):
                yield from (f"{name}({key}=)" for key in settings.__annotations__)
        elif argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{name}({at}: {argument.name})"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}=)"


def members(name: str, kind: type) -> Iterator[str]:
    for base in kind.__mro__[:-1]:
        if not base.__module__.startswith("vmpf"):
            yield f"{name} is a {base.__name__}"
            continue
        if base is not kind and base.__name__ in vmpf.__all__:
            yield f"{name} is a {base.__name__}"
        for member in {*vars(base), *inspect.get_annotations(base)}:
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(kind, member, None)):
                    yield from arguments(f"{name}.{member}", method)


def surface() -> Iterator[str]:
    for name in vmpf.__all__:
        yield name
        if inspect.isclass(item := getattr(vmpf, name)):
            yield from members(name, item)
        elif callable(item):
            yield from arguments(name, item)
    # The other classes are results, which only the package makes.
    yield from arguments("Model", vmpf.Model.__init__)
    yield from arguments("Filter", vmpf.Filter.__init__)


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
