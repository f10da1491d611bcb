"""How fits use the cores: BLAS is held to one, and long tables are worked through in blocks."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")

#: More threads than this only wait for memory, and for Python's lock.
_MOST_THREADS = 4
#: Fewer blocks than this do not pay for starting threads.
_FEWEST_BLOCKS = 3

_CHOOSING = threading.Lock()
_SPARED = ContextVar("threads that BLAS gave up", default=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: on matrices this small, waking more costs more than it saves.

    The limit is often the whole process's. So a library that is already held is left to the
    caller that holds it: restoring what was found there would keep it at one thread for good.
    """
    with ExitStack() as held:
        if _CHOOSING.acquire(blocking=False):  # a forked process could wait for ever
            try:
                counts = {each.filepath: each.num_threads for each in _blas().lib_controllers}
                if free := [path for path, count in counts.items() if count != 1]:
                    held.enter_context(_blas().select(filepath=free).limit(limits=1))
                    held.callback(_SPARED.reset, _SPARED.set(min(n or 1 for n in counts.values())))
            finally:
                _CHOOSING.release()
        yield


def in_threads(work: Callable[[Block], Outcome], parts: Sequence[Block]) -> Iterator[Outcome]:
    """`work` on each part, in order, so that no result depends on the number of threads.

    It uses the threads that `one_thread` took from BLAS. So whatever limits BLAS limits it too,
    as OMP_NUM_THREADS does, and joblib in its workers.
    """
    count = min(_SPARED.get(), _MOST_THREADS)
    if count < 2 or len(parts) < _FEWEST_BLOCKS:
        yield from map(work, parts)
        return
    with ThreadPoolExecutor(count) as pool:
        waiting: deque[Future[Outcome]] = deque()
        for part in parts:
            context = copy_context()  # which carries NumPy's error state
            context.run(_SPARED.set, 1)
            waiting.append(pool.submit(context.run, work, part))
            if len(waiting) > count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
