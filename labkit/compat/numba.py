"""Numba's private names, by the feature that needs them."""

import contextlib
import copy
import ctypes
import functools
import itertools
import secrets
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from labkit.compat.names import PrivateName, all_exist, require

Compiled = Any  # a function that `numba.njit` returned

# Leaving compiling out of a time. Numba documents this, but only under
# `numba.core`.

Listener = event.Listener
TimingListener = event.TimingListener


def listening_to_compiler(
    listener: Any,
) -> contextlib.AbstractContextManager[Any]:
    """The listener hears when Numba begins and ends compiling or loading."""
    return event.install_listener("numba:compiler_lock", listener)


def _example_function() -> Compiled:
    return numba.njit(_example_function)


# The disk cache of `lk.kernel`. Without these names, every process compiles for
# itself.

CACHING = "keeping compiled kernels on disk"
CACHE = PrivateName(
    "numba.core.dispatcher:Dispatcher._cache",
    CACHING,
    lambda: _example_function()._cache,
)
CACHE_KEY = PrivateName("numba.core.caching:FunctionCache._index_key", CACHING)
COMPILE_FOR_CACHE = PrivateName(
    "numba.core.dispatcher:Dispatcher.compile", CACHING
)
FUNCTION_IDENTITY = PrivateName("numba.core.bytecode:FunctionIdentity", CACHING)
UNIQUE_IDS = PrivateName(
    "numba.core.bytecode:FunctionIdentity._unique_ids", CACHING
)


@functools.cache
def can_cache_safely() -> bool:
    return all_exist(
        CACHE, CACHE_KEY, COMPILE_FOR_CACHE, FUNCTION_IDENTITY, UNIQUE_IDS
    )


def extend_cache_key(compiled: Compiled, more: Callable[[], str]) -> None:
    """Let a cached function count as changed whenever `more()` does."""
    numbas_key = compiled._cache._index_key

    def longer_key(*arguments: object) -> tuple[object, str]:
        return numbas_key(*arguments), more()

    compiled._cache._index_key = longer_key


def compile_inside(
    compiled: Compiled, block: Callable[[], contextlib.AbstractContextManager]
) -> None:
    """Compile a function, or load it from the cache, only inside `block()`."""
    compile_now = compiled.compile

    def compile_in_block(signature: Any) -> Any:
        with block(), _unique_names():
            return compile_now(signature)

    compiled.compile = compile_in_block


@contextlib.contextmanager
def _unique_names() -> Iterator[None]:
    """Give the machine code that is compiled in this block names of its own.

    Numba names it by a counter that every process starts at 1. If the code from
    before an edit and from after it had one name, a process that loads both
    would run the older one.
    """
    identity = FUNCTION_IDENTITY.get()
    usual = identity._unique_ids
    identity._unique_ids = itertools.count(secrets.randbits(60))
    try:
        yield
    finally:
        identity._unique_ids = usual


# `lk.parallel_kernel`. Without this name, NumPy calls run on threads too:
# right, but slower.

PARALLEL_OPTIONS = PrivateName(
    "numba.core.cpu_options:ParallelOptions",
    "keeping all but prange off the threads",
)


def only_prange() -> Any:
    """The value for `parallel=`.

    It is no plain dict, since Numba would empty that when it first compiles.
    """
    if not PARALLEL_OPTIONS.exists():
        return True
    others = (
        "comprehension",
        "reduction",
        "inplace_binop",
        "setitem",
        "numpy",
        "stencil",
        "fusion",
    )
    return PARALLEL_OPTIONS.get()(dict.fromkeys(others, False))


# Atomics: an element's address, and keeping reads on their side of a parallel
# loop.

ATOMICS = "atomics in compiled code"


def _overload_template() -> Any:
    from numba.core.typing.templates import make_overload_template

    return make_overload_template(len, len, {}, True, "never")


ITEM_POINTER = PrivateName("numba.core.cgutils:get_item_pointer", ATOMICS)
FUSION_PASS = PrivateName("numba.parfors.parfor:ParforFusionPass", ATOMICS)
FUSE = PrivateName("numba.parfors.parfor:ParforFusionPass.run", ATOMICS)
PARFOR_LOWERING = PrivateName("numba.parfors.parfor_lowering", ATOMICS)
HOIST = PrivateName("numba.parfors.parfor_lowering:hoist", ATOMICS)
TYPING_CONTEXT = PrivateName(
    "numba.core.registry:cpu_target.typing_context", ATOMICS
)
IS_COMPILING = PrivateName(
    "numba.core.compiler_lock:global_compiler_lock.is_locked", ATOMICS
)
OVERLOAD_FUNCTION = PrivateName(
    "numba.core.typing.templates:_OverloadFunctionTemplate._overload_func",
    ATOMICS,
    lambda: _overload_template()._overload_func,
)
JIT_METHODS = PrivateName(
    "numba.core.types:ClassInstanceType.jit_methods", ATOMICS
)
FOR_ATOMICS = (
    ITEM_POINTER,
    FUSION_PASS,
    FUSE,
    PARFOR_LOWERING,
    HOIST,
    TYPING_CONTEXT,
    IS_COMPILING,
    OVERLOAD_FUNCTION,
    JIT_METHODS,
)


def item_pointer(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, signed: bool
) -> Any:
    """While compiling: the address of `array[index]`, with the usual checks."""
    checks = {"wraparound": signed, "boundscheck": context.enable_boundscheck}
    return ITEM_POINTER.get()(context, builder, kind, array, [index], **checks)


def keep_reads_in_place(needs_it: Callable[[list[Any]], bool]) -> None:
    """Turn off loop fusion and the hoisting of reads, where that is needed.

    `needs_it` decides, from the functions that the compiled code calls.

    Numba assumes that no call inside a parallel loop writes to its arguments.
    So it may move a read of `total[0]` out of the loop that adds to it: from
    after the loop, before it fuses loops (numba issue 6920), or from inside it.
    """
    fuse = FUSE.get()
    hoist = HOIST.get()

    def fuse_safely(self: Any) -> Any:
        if self.options.fusion and needs_it(_callees(self.typemap)):
            self.options = copy.copy(self.options)
            self.options.fusion = False
        return fuse(self)

    def hoist_safely(
        constants: list[str], body: Any, typemap: Any, *more: Any
    ) -> Any:
        if needs_it(_callees(typemap)):
            constants = [
                name
                for name in constants
                if not getattr(typemap[name], "mutable", False)
            ]
        return hoist(constants, body, typemap, *more)

    FUSION_PASS.get().run = fuse_safely
    PARFOR_LOWERING.get().hoist = hoist_safely


def notice_new_overloads() -> None:
    """Numba looks for new overloads only before it starts on a function."""
    if all_exist(IS_COMPILING, TYPING_CONTEXT) and IS_COMPILING.get()():
        TYPING_CONTEXT.get().refresh()


def _callees(typemap: dict[str, Any]) -> list[Any]:
    """The functions that a function's variables hold while it is compiled."""
    found = []
    for kind in typemap.values():
        if isinstance(kind, numba.types.Dispatcher):
            found.append(kind.dispatcher)
        elif isinstance(kind, numba.types.Function):
            found.append(kind.typing_key)
            found += [
                getattr(template, "_overload_func", None)
                for template in kind.templates
            ]
        elif isinstance(kind, numba.types.ClassInstanceType):
            found += kind.jit_methods.values()
    return found


# Sending the user's compiled functions to another process, where they stay
# compiled.

SENDING = "sending your compiled functions to another process"
REDUCE_STATES = PrivateName(
    "numba.core.dispatcher:Dispatcher._reduce_states", SENDING
)
REBUILD = PrivateName("numba.core.dispatcher:Dispatcher._rebuild", SENDING)
STATE_UUID = PrivateName(
    "numba.core.dispatcher:Dispatcher._reduce_states()['uuid']",
    SENDING,
    lambda: _example_function()._reduce_states()["uuid"],
)


def states_of(compiled: Compiled, identity: str) -> dict[str, Any]:
    """What `rebuild` takes. Numba keeps one compiled function per identity."""
    require(REDUCE_STATES, REBUILD, STATE_UUID)
    return compiled._reduce_states() | {"uuid": identity}


def comparable_states_of(compiled: Compiled) -> dict[str, Any]:
    """The same for a digest: without what differs from process to process."""
    states = states_of(compiled, identity="")
    return states | {"sigs": str(states["sigs"])}


def rebuild(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


# Scripts. Without these names each rank and run compiles anew, as it does under
# mpiexec.

SHARING = "compiling a script's functions only once"
DISPATCHER = PrivateName("numba.core.dispatcher:Dispatcher", SHARING)
COMPILE = PrivateName("numba.core.dispatcher:Dispatcher.compile", SHARING)
ADD_OVERLOAD = PrivateName(
    "numba.core.dispatcher:Dispatcher.add_overload", SHARING
)
COMPILER_LOCK = PrivateName(
    "numba.core.compiler_lock:global_compiler_lock", SHARING
)

# Numba's results, by identity and signature.
_shared: dict[tuple[str, str], Any] = {}


@contextlib.contextmanager
def sharing_compiled_code(
    identity_of: Callable[[Any], str | None],
) -> Iterator[None]:
    """In this block, functions of one identity are compiled only once.

    A function whose identity is None shares nothing.
    """
    if not all_exist(DISPATCHER, COMPILE, ADD_OVERLOAD, COMPILER_LOCK):
        yield
        return
    compile_now = COMPILE.get()

    def compile_or_share(function: Compiled, signature: Any) -> Any:
        with COMPILER_LOCK.get():
            identity = identity_of(function)
            if identity is None:
                return compile_now(function, signature)
            key = (identity, str(signature))
            if key not in _shared:
                entry = compile_now(function, signature)
                results = function.overloads.values()
                _shared[key] = next(
                    each for each in results if each.entry_point is entry
                )
            elif _shared[key].signature.args not in function.overloads:
                function.add_overload(_shared[key])
            return _shared[key].entry_point

    DISPATCHER.get().compile = compile_or_share
    try:
        yield
    finally:
        DISPATCHER.get().compile = compile_now


# Short messages for compile errors. Without these names, a student sees Numba's
# own.

EXPLAINING = "explaining compile errors"
NUMBA_ERROR = PrivateName("numba.core.errors:NumbaError", EXPLAINING)
COMPILE_FOR_ARGUMENTS = PrivateName(
    "numba.core.dispatcher:Dispatcher._compile_for_args", EXPLAINING
)


def is_numba_error(error: BaseException) -> bool:
    return any(
        kind.__module__ == "numba.core.errors" for kind in type(error).__mro__
    )


def was_compiling(frames: list[FrameType]) -> bool:
    return any(frame.f_code.co_name == "_compile_for_args" for frame in frames)


def places_in_compiler(frames: list[FrameType]) -> Iterator[Any]:
    """Where the compiler's own variables say that it was.

    Each place has a `filename` and a `line`.
    """
    for frame in frames:
        if frame.f_globals.get("__name__", "").startswith("numba."):
            for name in ("inst", "stmt", "func_ir"):
                place = getattr(frame.f_locals.get(name), "loc", None)
                if place:
                    yield place


# Finding the line of a bad index. Without these names, a crash is reported with
# no line.

BOUNDS = "finding the bad index behind a crash"
CGUTILS = PrivateName("numba.core.cgutils", BOUNDS)
BOUNDS_CHECK = PrivateName("numba.core.cgutils:do_boundscheck", BOUNDS)
IF_UNLIKELY = PrivateName("numba.core.cgutils:if_unlikely", BOUNDS)
DECLARE_FUNCTION = PrivateName(
    "numba.core.cgutils:get_or_insert_function", BOUNDS
)
LOWER = PrivateName("numba.core.lowering:Lower", BOUNDS)
LOWER_STATEMENT = PrivateName("numba.core.lowering:Lower.lower_inst", BOUNDS)


def can_find_bad_indices() -> bool:
    return all_exist(
        CGUTILS,
        BOUNDS_CHECK,
        IF_UNLIKELY,
        DECLARE_FUNCTION,
        LOWER,
        LOWER_STATEMENT,
    )


def replace_bounds_check(
    check: Callable[..., None], lower_statement: Callable[..., None]
) -> None:
    """From now on, the compiler calls these for each index and statement."""
    CGUTILS.get().do_boundscheck = check
    LOWER.get().lower_inst = lower_statement


# The random numbers of compiled code, of which each virtual rank has its own.

RANDOM = "virtual ranks that draw random numbers"
NUMPY_GENERATOR = PrivateName("numba._helperlib:rnd_get_np_state_ptr", RANDOM)
PYTHON_GENERATOR = PrivateName("numba._helperlib:rnd_get_py_state_ptr", RANDOM)
SEED = PrivateName("numba._helperlib:rnd_seed", RANDOM)


class _Generator(ctypes.Structure):
    """`rnd_state_t`. Numba's `rnd_get_state` leaves out the spare number."""

    _fields_ = (
        ("index", ctypes.c_int),
        ("words", ctypes.c_uint * 624),
        ("has_spare_normal", ctypes.c_int),
        ("spare_normal", ctypes.c_double),
    )


def can_switch_generators() -> bool:
    return all_exist(NUMPY_GENERATOR, PYTHON_GENERATOR, SEED)


class Generators:
    """This thread's two generators, for `np.random` and for `random`."""

    def __init__(self) -> None:
        memory = ctypes.c_char * ctypes.sizeof(_Generator)
        self.numpy = memory.from_address(NUMPY_GENERATOR.get()())
        self.python = memory.from_address(PYTHON_GENERATOR.get()())

    def save(self) -> tuple[bytes, bytes]:
        return self.numpy.raw, self.python.raw

    def restore(self, states: tuple[bytes, bytes]) -> None:
        self.numpy.raw, self.python.raw = states

    def seed_at_random(self) -> tuple[bytes, bytes]:
        """Return the new states."""
        for memory in (self.numpy, self.python):
            SEED.get()(ctypes.addressof(memory), secrets.randbits(32))
        return self.save()


# The two symbols by which compiled code starts threads and asks for their
# numbers.

VIRTUAL_THREADS = "virtual threads"


def _symbol(name: str) -> int | None:
    numba.get_num_threads()  # starts the threading layer, which defines it
    return binding.address_of_symbol(name)


PARALLEL_FOR = PrivateName(
    "numba:symbol numba_parallel_for",
    VIRTUAL_THREADS,
    lambda: _symbol("numba_parallel_for"),
)
THREAD_ID = PrivateName(
    "numba:symbol get_thread_id",
    VIRTUAL_THREADS,
    lambda: _symbol("get_thread_id"),
)


def replace_threads(parallel_for: int, thread_id: int) -> None:
    """Have code that is compiled or loaded later call these addresses."""
    require(PARALLEL_FOR, THREAD_ID)
    binding.add_symbol("numba_parallel_for", parallel_for)
    binding.add_symbol("get_thread_id", thread_id)


# The checks, which must know whether a student's function has parallel loops.

TARGET_OPTIONS = PrivateName(
    "numba.core.dispatcher:Dispatcher.targetoptions",
    "checking threaded code",
    lambda: _example_function().targetoptions,
)


def is_parallel(function: Compiled) -> bool:
    """Whether it is compiled with `parallel=`."""
    if not numba.extending.is_jitted(function):
        return False
    require(TARGET_OPTIONS)
    return bool(function.targetoptions.get("parallel"))
