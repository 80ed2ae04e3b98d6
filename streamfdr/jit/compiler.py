"""Compiles a kernel for one set of argument types. Import numba only through this."""

import functools
import hashlib
import logging
import pickle
import threading
import types
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from streamfdr.jit import cache, marks

logger = logging.getLogger(__name__)

# No `fastmath`: a reordered sum could flip a close decision. Without its runtime (`_nrt`) numba
# counts no references to array views, which would cost more than the arithmetic does.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Inputs may be read-only, strided or broadcast.
INTS_IN = numba.types.Array(numba.int64, 1, "A", readonly=True)
FLOATS_IN = numba.types.Array(numba.float64, 1, "A", readonly=True)
BYTES_IN = numba.types.Array(numba.uint8, 1, "C", readonly=True)
INT = numba.int64
FLOAT = numba.float64
FLOATS = numba.float64[::1]
INTS = numba.int64[::1]
BOOLS = numba.boolean[::1]
INT_TABLE = numba.int64[:, ::1]
FLOAT_TABLE = numba.float64[:, ::1]
type_of = numba.typeof

_kernels: dict[tuple[Any, ...], Callable[..., Any]] = {}
_lock = threading.Lock()


def kernel(
    function: Callable[..., Any], signature: tuple[Any, ...], name: str = ""
) -> Callable[..., Any]:
    """The compiled function. `name` is what the cache knows it by, if not by its own."""
    with _lock:
        if (function, signature) not in _kernels:
            while marks.unregistered:
                _register(marks.unregistered.pop())
            _kernels[function, signature] = _compile(function, signature, name or function.__name__)
        return _kernels[function, signature]


def _register(mark: marks.Mark) -> None:
    def choose(*args: Any) -> Any:
        if mark.is_hook:
            return getattr(args[0].instance_class, mark.body.__name__, mark.body)
        return mark.body

    overload(mark.called, jit_options={**OPTIONS, "forceinline": mark.inline}, strict=False)(choose)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], name: str) -> Any:
    # numba keeps one index for each function, and two processes that add to it at once can get
    # each other's code. So each signature gets a name, and therefore an index, of its own.
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = f"{name}_{hashlib.sha256(repr(signature).encode()).hexdigest()[:16]}"
    folder = cache.folder()
    if folder is None:
        _warn_of_no_cache()
    else:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit([signature], cache=True, nogil=True, **OPTIONS)(copy)
        except (OSError, EOFError, RuntimeError, pickle.UnpicklingError) as error:
            cache.discard(folder, copy.__qualname__)  # a full disk, or a damaged entry
            if isinstance(error, OSError | RuntimeError):
                _warn_of_no_cache()
        finally:
            numba.config.CACHE_DIR = previous
    return numba.njit([signature], nogil=True, **OPTIONS)(copy)


@functools.cache  # so that it is said once
def _warn_of_no_cache() -> None:
    logger.warning(
        "The cache of compiled rules cannot be written, so every run spends seconds compiling. "
        "Set NUMBA_CACHE_DIR to a folder that is writable and has free space."
    )
