"""Independent tasks spread over threads, each with a single-threaded BLAS.

Small factorisations gain nothing from BLAS threads, so the cores go to whole tasks instead.
Callers cut work into pieces that do not depend on the number of threads, so neither do results.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

#: From this order a single factorisation keeps every core busy through BLAS.
LARGE_ORDER = 600

_WORKER = "dpptest-worker"

_lock = threading.Lock()
_holders: list[Any] = []
_threads = 1


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is controlled too)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that it had.

    Uses may nest and overlap between threads: the last one out restores the setting.
    """
    global _threads
    with _lock:
        if not _holders:
            _threads = min((library.num_threads for library in _blas().lib_controllers), default=1)
        _holders.append(_holders[0] if _holders else _blas().limit(limits=1))
    try:
        yield _threads
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()


def blas_for(order: int) -> AbstractContextManager[Any]:
    """Return the setting of BLAS threads that suits work on matrices of this order."""
    return serial_blas() if order < LARGE_ORDER else nullcontext()


def spread(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """Yield ``function(task)`` for each task in order, using as many threads as BLAS had."""
    if len(tasks) < 2:
        yield from map(function, tasks)
        return
    with serial_blas() as threads:
        if threads == 1 or threading.current_thread().name.startswith(_WORKER):
            yield from map(function, tasks)
            return
        pool, pending = _pool(threads, os.getpid()), deque[Future[R]]()
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return threads that outlive one call, which is often shorter than their start."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)


def slices(total: int, step: int) -> list[slice]:
    """Cut ``range(total)`` into consecutive slices of at most ``step``."""
    step = max(1, step)
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]
