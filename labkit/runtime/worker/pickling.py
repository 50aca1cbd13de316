"""Sending a function to another process, with everything that it refers to.

Installed code travels by name. The user's own travels whole, from a notebook
cell or from a file, so that an edit takes effect at once.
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
from collections.abc import Iterable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from numba.extending import is_jitted

from labkit.compat import cloudpickle as cloudpickle_compat
from labkit.compat import numba as numba_compat
from labkit.compat import numba_decorators
from labkit.compat.names import require
from labkit.compat.numba_decorators import Decorated, Overload
from labkit.errors import InputError
from labkit.user_code import is_own_code, is_own_module

# How to rebuild an object: a function, its arguments, and perhaps a state.
# See `object.__reduce__` in Python's manual.
Recipe = tuple[object, ...]
CANNOT_PICKLE = (TypeError, ValueError, RecursionError, pickle.PicklingError)

_sent_classes: weakref.WeakSet[type] = weakref.WeakSet()
_received_classes: weakref.WeakSet[type] = weakref.WeakSet()
_decorated: dict[str, object] = {}  # by digest, so that they stay compiled

numba_decorators.note_parallel_ufuncs()


class _EmptyModule:
    """Arrives as an empty module, to hold its functions' global variables."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> Recipe:
        return ModuleType, (self.name,)


class _GlobalsOf:
    """Arrives as the dictionary of that module's global variables."""

    def __init__(self, module: _EmptyModule, names: dict[str, object]) -> None:
        self.module = module
        self.names = {
            key: names[key]
            for key in ("__package__", "__file__")
            if key in names
        }

    def __reduce__(self) -> Recipe:
        # The fifth part of a recipe has the items to put into the result.
        return vars, (self.module,), None, None, iter(self.names.items())


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self,
        file: io.BytesIO,
        whole_modules: bool,
        buffers: list[pickle.PickleBuffer] | None,
    ) -> None:
        keep = None if buffers is None else buffers.append
        super().__init__(file, protocol=5, buffer_callback=keep)
        self.whole_modules = whole_modules
        self.registered = contextlib.ExitStack()

    def reducer_override(self, thing: Any) -> Recipe:
        if isinstance(thing, CodeType):
            # cloudpickle would drop the name of its file.
            source = linecache.getlines(thing.co_filename)
            return _code, (marshal.dumps(thing), source)
        if is_jitted(thing):
            return self.reduce_compiled(thing)
        made = numba_decorators.how_it_was_made(thing)
        if made:
            return self.reduce_decorated(thing, made)
        if isinstance(thing, np.ufunc):
            _require_importable(thing)
        if self.whole_modules and is_own_module(thing):
            return self.reduce_module(thing)
        if isinstance(thing, FunctionType | type):
            module = sys.modules.get(thing.__module__)
            if module is not None and is_own_module(module):
                self.globals_of(module)
        recipe = super().reducer_override(thing)
        if isinstance(thing, type) and recipe is not NotImplemented:
            require(cloudpickle_compat.FILL_CLASS)
            _sent_classes.add(thing)
        if isinstance(thing, FunctionType) and recipe is not NotImplemented:
            return _with_overloads(thing, recipe)
        return recipe

    def globals_of(self, module: ModuleType) -> _GlobalsOf:
        """Make a module's functions and classes travel whole.

        Return what stands for the global variables that they share.
        """
        name = module.__name__
        by_value = cloudpickle.list_registry_pickle_by_value()
        if name in sys.modules and name not in by_value:
            cloudpickle.register_pickle_by_value(module)
            self.registered.callback(
                cloudpickle.unregister_pickle_by_value, module
            )
        stand_in = _GlobalsOf(_EmptyModule(name), vars(module))
        return cloudpickle_compat.share_globals(self, vars(module), stand_in)

    def reduce_module(self, module: ModuleType) -> Recipe:
        variables = {
            name: value
            for name, value in vars(module).items()
            if not name.startswith("__")
        }
        return _same, (self.globals_of(module).module,), variables

    def reduce_compiled(self, function: Any) -> Recipe:
        if not is_own_code(function) and function.__qualname__.isidentifier():
            # By its name, it comes with its cache on the disk.
            return _find, (function.__module__, function.__name__)
        # Numba keeps one compiled function for each id. Ours is a digest of
        # the code and of all that it uses: so the function stays compiled,
        # until it or one of its helpers is edited.
        identity = digest(function, self.whole_modules)
        states = numba_compat.states_of(function, identity)
        return numba_compat.rebuild, (type(function), states)

    def reduce_decorated(self, thing: object, made: Decorated) -> Recipe:
        return _decorate_once, (digest(thing, self.whole_modules), made)


class _Digester(_Pickler):
    """Writes what tells two versions of code apart. It cannot be loaded."""

    def reducer_override(self, thing: Any) -> Recipe:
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

    def reduce_compiled(self, function: Any) -> Recipe:
        return _same, (numba_compat.comparable_states_of(function),)

    def reduce_decorated(self, thing: object, made: Decorated) -> Recipe:
        return _same, (made,)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not cloudpickle_compat.fills_classes(name):
            return found

        def fill_class(cls: type, state: object) -> None:
            # When a class of ours comes back inside a value, copies must not
            # replace its methods.
            if cls in _received_classes or cls not in _sent_classes:
                _received_classes.add(cls)
                found(cls, state)

        return fill_class


def _same(thing: object) -> object:
    return thing


def _decorate_once(identity: str, made: Decorated) -> object:
    if identity not in _decorated:
        _decorated[identity] = made.decorate(*made.arguments)
    return _decorated[identity]


def _require_importable(ufunc: np.ufunc) -> None:
    """We have no note of how it was built, so it must travel by its name."""
    homes = {
        name
        for name, module in list(sys.modules.items())
        if getattr(module, "__dict__", {}).get(ufunc.__name__) is ufunc
    }
    if homes and homes <= {"__main__", "__mp_main__"}:
        raise InputError(
            f"{ufunc.__name__} cannot go to another process. If @vectorize or "
            '@guvectorize made it, with target="parallel", call lk.protect() '
            "first, and then run the cell that defines it again."
        )


def _with_overloads(function: FunctionType, recipe: Recipe) -> Recipe:
    """Let the receiver's Numba know the overloads that the function needs."""
    overloads = numba_decorators.overloads_for(function, _is_own_function)
    if not overloads:
        return recipe
    # The third part of a recipe is the state, and the sixth sets it.
    make, arguments, state, _, _, set_state = recipe
    longer_state = (set_state, state, overloads)
    return make, arguments, longer_state, None, None, _set_state_and_overload


def _is_own_function(thing: object) -> bool:
    return isinstance(thing, FunctionType) and is_own_code(thing)


def _set_state_and_overload(
    function: FunctionType, longer_state: tuple[Any, object, list[Overload]]
) -> None:
    set_state, state, overloads = longer_state
    set_state(function, state)
    for overload in overloads:
        overload.register()


def _code(marshalled: bytes, source: list[str]) -> CodeType:
    """A notebook cell is no file, so its lines come along for tracebacks."""
    code = marshal.loads(marshalled)
    linecache.cache[code.co_filename] = (0, None, source, code.co_filename)
    return code


def _find(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def _dump(
    kind: type[_Pickler],
    thing: object,
    whole_modules: bool,
    buffers: list[pickle.PickleBuffer] | None = None,
) -> bytes:
    file = io.BytesIO()
    pickler = kind(file, whole_modules, buffers)
    with pickler.registered:
        pickler.dump(thing)
    return file.getvalue()


def digest(function: object, whole_modules: bool = True) -> str:
    return hashlib.sha1(_dump(_Digester, function, whole_modules)).hexdigest()


def dumps(
    thing: object, buffers: list[pickle.PickleBuffer] | None = None
) -> bytes:
    """Pickle anything.

    If `buffers` is a list, the memory of arrays goes there and is not copied.
    """
    # A module that holds an open file cannot travel whole. So the second
    # attempt lets the receiver import the modules.
    for whole_modules in (True, False):
        try:
            search_path = pickle.dumps(sys.path)
            return search_path + _dump(_Pickler, thing, whole_modules, buffers)
        except InputError:
            raise
        except CANNOT_PICKLE as error:
            reason = error
            if buffers:
                buffers.clear()
    raise InputError(
        "Something that the function takes, uses or returns cannot go to "
        f"another process ({reason}). Keep clusters, generators, open files "
        "and widgets out of it. Make an object of a jitclass, or one of "
        "Numba's typed lists or dicts, inside the function."
    )


def loads(data: bytes, buffers: Iterable[Any] | None = None) -> Any:
    file = io.BytesIO(data)
    senders_path = pickle.load(file)
    sys.path += [folder for folder in senders_path if folder not in sys.path]
    return _Unpickler(file, buffers=buffers).load()
