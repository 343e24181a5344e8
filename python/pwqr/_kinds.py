"""Naming the kind of a call, and checking the limits that users give to kinds."""

from collections.abc import Callable, Mapping
from functools import partial
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# The keys are names or functions. They are `Any` because a mapping's key type is invariant.
Limits = Mapping[Any, int]

# No pool has more threads.
MOST_THREADS = 16_384


class _Labelled(partial[T]):
    """`partial` never flattens one that has attributes, so the label survives being wrapped."""

    label: str


def labelled(label: str, fn: Callable[P, T], /) -> Callable[P, T]:
    """Return a function that calls `fn`, and whose calls an executor counts as the kind `label`.

    Use it where one function calls several back ends, or several functions call one.
    """
    if not isinstance(label, str):
        raise TypeError(f"a label must be a str, not {type(label).__name__}")
    if not label:
        raise ValueError("a label must not be empty")
    wrapper = _Labelled(fn)
    wrapper.label = label
    return wrapper


def kind_of(fn: object, args: tuple[object, ...] = ()) -> str:
    """Name the function that `fn(*args)` comes down to."""
    while type(fn) is not FunctionType:
        if isinstance(fn, partial):
            if isinstance(fn, _Labelled):
                return fn.label
            args = fn.args + args
            fn = fn.func
        elif type(fn) is BuiltinMethodType and args and fn.__qualname__ == "Context.run":
            fn, args = args[0], args[1:]
        elif type(fn) is MethodType:
            fn = fn.__func__
        else:
            named: Any = fn if isinstance(getattr(fn, "__qualname__", None), str) else type(fn)
            module = getattr(named, "__module__", None)
            return f"{module}.{named.__qualname__}" if module else str(named.__qualname__)
    if fn.__name__ == "<lambda>":
        return f"{fn.__module__}.{fn.__qualname__}:{fn.__code__.co_firstlineno}"
    return f"{fn.__module__}.{fn.__qualname__}"


def named_limits(limits: Limits) -> list[tuple[str, int]]:
    """Check the limits, and put names in the place of functions."""
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a mapping, not {type(limits).__name__}")
    named: dict[str, int] = {}
    for key, calls in limits.items():
        if not isinstance(key, str) and not callable(key):
            raise TypeError(f"a key of limits must be a function or a name, not {key!r}")
        kind = key if isinstance(key, str) else kind_of(key)
        if not kind:
            raise ValueError("a name in limits must not be empty")
        if not isinstance(calls, int) or isinstance(calls, bool):
            raise TypeError(f"the limit of {kind!r} must be an int, not {calls!r}")
        if not 1 <= calls <= MOST_THREADS:
            raise ValueError(f"the limit of {kind!r} must be from 1 to {MOST_THREADS}, not {calls}")
        if named.setdefault(kind, calls) != calls:
            raise ValueError(f"{kind!r} has two limits, {named[kind]} and {calls}")
    return list(named.items())
