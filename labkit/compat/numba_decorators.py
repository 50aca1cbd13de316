"""What Numba's decorators were given, so that another process can repeat them.

Numba can pickle an `@njit` function, but not what `@jitclass`, `@stencil`,
`@cfunc` or a parallel `@vectorize` makes. And `@overload` leaves its mark only
in the process where it ran.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.experimental import jitclass

from labkit.compat.names import PrivateName, all_exist, require

SENDING = "sending what Numba's other decorators make to another process"


def _example_stencil() -> Any:
    return numba.stencil(_example_stencil)


STENCIL_FUNCTION = PrivateName(
    "numba.stencils.stencil:StencilFunc.kernel_ir.func_id.func",
    SENDING,
    lambda: _example_stencil().kernel_ir.func_id.func,
)
STENCIL = PrivateName("numba.stencils.stencil:StencilFunc", SENDING)
CFUNC = PrivateName("numba.core.ccallback:CFunc", SENDING)
JITCLASS = PrivateName("numba.experimental.jitclass.base:JitClassType", SENDING)
JITCLASSES = PrivateName("numba.extending:as_numba_type.lookup", SENDING)
FUNCTION_TEMPLATES = PrivateName(
    "numba.core.typing.templates:builtin_registry.functions", SENDING
)
ATTRIBUTE_TEMPLATES = PrivateName(
    "numba.core.typing.templates:builtin_registry.attributes", SENDING
)
UFUNC_BUILDER = PrivateName(
    "numba.np.ufunc.parallel:ParallelUFuncBuilder", SENDING
)
GUFUNC_BUILDER = PrivateName(
    "numba.np.ufunc.parallel:ParallelGUFuncBuilder", SENDING
)


class Decorated(NamedTuple):
    """`decorate(*arguments)` makes the thing again."""

    decorate: Callable[..., Any]
    arguments: tuple[Any, ...]


def how_it_was_made(thing: Any) -> Decorated | None:
    """None for anything that none of those decorators has made."""
    if isinstance(thing, np.ufunc):
        return _parallel_ufuncs.get(thing)
    if not type(thing).__module__.startswith("numba."):
        return None
    if isinstance(thing, numba.types.ClassInstanceType):
        return _of_instance_type(thing)
    if _is_a(thing, JITCLASS):
        return _of_jitclass(thing)
    if _is_a(thing, CFUNC):
        return Decorated(_cfunc, (thing.__wrapped__, thing._sig))
    if _is_a(thing, STENCIL):
        require(STENCIL_FUNCTION)
        function = thing.kernel_ir.func_id.func
        return Decorated(_stencil, (function, thing.options))
    return None


def _is_a(thing: object, kind: PrivateName) -> bool:
    return kind.exists() and isinstance(thing, kind.get())


def _cfunc(function: FunctionType, signature: Any) -> Any:
    return numba.cfunc(signature)(function)


def _stencil(function: FunctionType, options: dict[str, Any]) -> Any:
    return numba.stencil(function, **options)


def _of_jitclass(cls: Any) -> Decorated:
    members: dict[str, object] = {}
    for base in reversed(cls.__mro__[1:]):
        for name, member in vars(base).items():
            if isinstance(member, FunctionType | property | staticmethod):
                members[name] = member
    fields = list(cls.class_type.struct.items())
    return Decorated(_jitclass, (cls.__name__, members, fields))


class _Plain:
    """From Python 3.13, Numba expects what only a `class` statement sets."""


def _jitclass(name: str, members: dict[str, object], fields: list[Any]) -> Any:
    return jitclass(type(name, (_Plain,), members), fields)


def _of_instance_type(kind: Any) -> Decorated | None:
    """The type of a field that holds an object of another jitclass."""
    for cls, known in JITCLASSES.get().items():
        if known is kind:
            return Decorated(_instance_type, (cls,))
    return None


def _instance_type(cls: type) -> Any:
    return numba.extending.as_numba_type(cls)


# With target="parallel", `@vectorize` and `@guvectorize` return a ufunc of
# NumPy's, which no longer knows its function. So we take a note as it is built.

_parallel_ufuncs: dict[np.ufunc, Decorated] = {}


@functools.cache
def note_parallel_ufuncs() -> None:
    if all_exist(UFUNC_BUILDER, GUFUNC_BUILDER):
        _take_notes_in(UFUNC_BUILDER.get())
        _take_notes_in(GUFUNC_BUILDER.get())


def _take_notes_in(kind: Any) -> None:
    build = kind.build_ufunc

    def build_and_note(builder: Any) -> np.ufunc:
        ufunc = build(builder)
        settings = {"identity": ufunc.identity}
        if ufunc.signature:
            settings["signature"] = builder.signature
            settings["writable_args"] = builder.writable_args
            settings["targetoptions"] = builder.targetoptions
        else:
            settings["targetoptions"] = builder.nb_func.targetoptions
        arguments = (kind, builder.py_func, builder._sigs, settings)
        _parallel_ufuncs[ufunc] = Decorated(_parallel_ufunc, arguments)
        return ufunc

    kind.build_ufunc = build_and_note


def _parallel_ufunc(
    kind: Any,
    function: FunctionType,
    signatures: list[Any],
    settings: dict[str, Any],
) -> np.ufunc:
    builder = kind(function, **settings)
    for signature in signatures:
        builder.add(signature)
    return builder.build_ufunc()


class Overload(NamedTuple):
    """A use of `@overload`, `@overload_method` or `@overload_attribute`."""

    decorator: Callable[..., Any]
    arguments: tuple[Any, ...]
    choose: FunctionType  # given the types, it returns the code to compile

    def register(self) -> None:
        self.decorator(*self.arguments)(self.choose)


def overloads_for(
    function: FunctionType, is_own: Callable[[object], bool]
) -> list[Overload]:
    """The function's own compiled forms, and the user's for what it names."""
    if not all_exist(FUNCTION_TEMPLATES, ATTRIBUTE_TEMPLATES):
        return []  # then Numba will say that it cannot compile the call
    names = function.__code__.co_names
    extending = numba.extending
    found = []
    arguments: tuple[Any, ...]
    for template in FUNCTION_TEMPLATES.get():
        choose = getattr(template, "_overload_func", None)
        if choose is None:
            continue
        target = template.key
        is_named = getattr(target, "__name__", "") in names
        if target is function or (
            is_named and is_own(choose) and not is_own(target)
        ):
            arguments = (target, template._jit_options, template._strict)
            found.append(Overload(extending.overload, arguments, choose))
    for template in ATTRIBUTE_TEMPLATES.get():
        name = getattr(template, "_attr", None)
        if name in names and is_own(template._overload_func):
            decorator = extending.overload_attribute
            if template.is_method:
                decorator = extending.overload_method
            arguments = (template.key, name)
            found.append(
                Overload(decorator, arguments, template._overload_func)
            )
    return found
