"""Sending a student's function to another process, with everything that it refers to."""

import importlib
import io
import linecache
import marshal
import pickle
import sys
import sysconfig
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
from numba.core.dispatcher import Dispatcher

from labkit.errors import InputError

INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_own_code(function: Any) -> bool:
    """Whether a function, compiled or not, is the user's: neither labkit's nor a library's."""
    file = getattr(function, "py_func", function).__code__.co_filename
    library = file.startswith((*INSTALLED, "<frozen")) or "site-packages" in file
    return not library and (function.__module__ or "").partition(".")[0] != "labkit"


class _Pickler(cloudpickle.Pickler):
    """Installed code travels by name. The student's own travels whole, so edits take effect."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.own_modules: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle would drop the name of its file
            return _code, (marshal.dumps(thing), linecache.getlines(thing.co_filename))
        if isinstance(thing, Dispatcher | FunctionType):
            name = thing.__module__ or ""
            module = sys.modules.get(name)
            if name.partition(".")[0] == "labkit":
                if isinstance(thing, Dispatcher):  # by name, it comes with its compiled cache
                    return _find, (name, thing.__name__)
            elif hasattr(module, "__file__") and is_own_code(thing):
                if name not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    self.own_modules.append(module)
        return super().reducer_override(thing)


def _code(marshalled: bytes, source: list[str]) -> CodeType:
    """A notebook cell is no file, so its lines come along for tracebacks to quote."""
    code = marshal.loads(marshalled)
    linecache.cache[code.co_filename] = (0, None, source, code.co_filename)
    return code


def _find(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def dumps(thing: Any) -> bytes:
    file = io.BytesIO()
    pickle.dump(sys.path, file)  # so that the receiver can import what the sender can
    pickler = _Pickler(file)
    try:
        pickler.dump(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"Something that the function uses or returns cannot go to another process ({error}). "
            "Keep clusters, open files and widgets out of it."
        ) from None
    finally:
        for module in pickler.own_modules:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def loads(data: bytes) -> Any:
    file = io.BytesIO(data)
    sys.path += [path for path in pickle.load(file) if path not in sys.path]
    return pickle.load(file)
