"""Sending a function to another process, with everything that it refers to.

Installed code travels by name. The user's own travels whole, from a notebook cell or from a file,
so that an edit takes effect at once.
"""

import contextlib
import hashlib
import importlib
import io
import linecache
import marshal
import pickle
import sys
import weakref
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from numba.extending import is_jitted

from labkit.compat import cloudpickle as cloudpickle_compat
from labkit.compat import numba as numba_compat
from labkit.compat.names import require
from labkit.errors import InputError
from labkit.parallel.mpi_loader import NoWorld
from labkit.user_code import is_own_code, is_own_module

_sent_classes: weakref.WeakSet[type] = weakref.WeakSet()
_received_classes: weakref.WeakSet[type] = weakref.WeakSet()


class _Shell:
    """Arrives as an empty module, which its functions then use for their global variables."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return ModuleType, (self.name,)


class _GlobalsOf(_Shell):
    def __init__(self, shell: _Shell, names: dict[str, Any]) -> None:
        self.shell = shell
        self.names = {
            key: names[key]
            for key in ("__package__", "__file__")
            if key in names
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.shell,), None, None, iter(self.names.items())


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self, file: io.BytesIO, whole_modules: bool, **options: Any
    ) -> None:
        super().__init__(file, protocol=5, **options)
        self.whole_modules = whole_modules
        self.registered = contextlib.ExitStack()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(
            thing, CodeType
        ):  # cloudpickle would drop the name of its file
            return _code, (
                marshal.dumps(thing),
                linecache.getlines(thing.co_filename),
            )
        if isinstance(
            thing, NoWorld
        ):  # it becomes the real thing of the rank that loads it
            return _find, ("mpi4py.MPI", thing._name)
        if is_jitted(thing):
            return self.reduce_compiled(thing)
        if self.whole_modules and is_own_module(thing):
            names = {
                name: v
                for name, v in vars(thing).items()
                if not name.startswith("__")
            }
            return _same, (self.globals_of(thing).shell,), names
        if isinstance(thing, FunctionType | type):
            if is_own_module(module := sys.modules.get(thing.__module__)):
                self.globals_of(module)
            reduced = super().reducer_override(thing)
            if isinstance(thing, type) and reduced is not NotImplemented:
                require(cloudpickle_compat.FILL_CLASS)
                _sent_classes.add(thing)
            return reduced
        return super().reducer_override(thing)

    def globals_of(self, module: Any) -> _GlobalsOf:
        """From now on, this module's functions and classes travel whole, and share their globals."""
        name, names = module.__name__, vars(module)
        if (
            name in sys.modules
            and name not in cloudpickle.list_registry_pickle_by_value()
        ):
            cloudpickle.register_pickle_by_value(module)
            self.registered.callback(
                cloudpickle.unregister_pickle_by_value, module
            )
        return cloudpickle_compat.share_globals(
            self, names, _GlobalsOf(_Shell(name), names)
        )

    def reduce_compiled(self, function: Any) -> Any:
        if not is_own_code(function) and function.__qualname__.isidentifier():
            return _find, (
                function.__module__,
                function.__name__,
            )  # it comes with its disk cache
        # Numba keeps one compiled function for each id. Ours is a digest of the code and of all that
        # it uses: so the function stays compiled, until it or one of its helpers is edited.
        states = numba_compat.states_of(
            function, digest(function, self.whole_modules)
        )
        return numba_compat.rebuild, (type(function), states)


class _Digester(_Pickler):
    """Writes what tells one version of some code from another. It cannot be loaded."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            place = thing.co_filename, thing.co_firstlineno, thing.co_linetable
            return _same, (
                thing.co_code,
                thing.co_consts,
                thing.co_names,
                thing.co_varnames,
                place,
            )
        return super().reducer_override(thing)

    def reduce_compiled(self, function: Any) -> Any:
        return _same, (numba_compat.comparable_states_of(function),)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not cloudpickle_compat.fills_classes(name):
            return found

        def fill_class(cls: type, state: Any) -> None:
            # When a class of ours comes back inside a value, copies must not replace its methods.
            if cls in _received_classes or cls not in _sent_classes:
                _received_classes.add(cls)
                found(cls, state)

        return fill_class


def _same(thing: Any) -> Any:
    return thing


def _code(marshalled: bytes, source: list[str]) -> CodeType:
    """A notebook cell is no file, so its lines come along for tracebacks to quote."""
    code = marshal.loads(marshalled)
    linecache.cache[code.co_filename] = (0, None, source, code.co_filename)
    return code


def _find(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _dump(
    kind: type[_Pickler], thing: Any, whole_modules: bool, **options: Any
) -> bytes:
    pickler = kind(file := io.BytesIO(), whole_modules, **options)
    with pickler.registered:
        pickler.dump(thing)
    return file.getvalue()


def digest(function: Any, whole_modules: bool = True) -> str:
    return hashlib.sha1(_dump(_Digester, function, whole_modules)).hexdigest()


def dumps(
    thing: Any, buffers: list[pickle.PickleBuffer] | None = None
) -> bytes:
    """Pickle anything. Given a list, the memory of arrays goes there and is not copied."""
    keep: Callable[[Any], None] | None = (
        None if buffers is None else buffers.append
    )
    for whole_modules in (
        True,
        False,
    ):  # a module that holds an open file must be imported again
        try:
            return pickle.dumps(sys.path) + _dump(
                _Pickler, thing, whole_modules, buffer_callback=keep
            )
        except (TypeError, ValueError, pickle.PicklingError) as error:
            reason = error
            (buffers or []).clear()
    raise InputError(
        f"Something that the function takes, uses or returns cannot go to another process ({reason}). "
        "Keep clusters, generators, open files and widgets out of it."
    )


def loads(data: bytes, buffers: Any = None) -> Any:
    file = io.BytesIO(data)
    sys.path += [
        path for path in pickle.load(file) if path not in sys.path
    ]  # as the sender has it
    return _Unpickler(file, buffers=buffers).load()
