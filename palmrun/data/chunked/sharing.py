"""Lets several computations share their passes over the chunks, without knowing of each other.

Each one runs on its own thread until it needs a pass. When all are waiting, one pass serves them.
They take turns in a fixed order, so only one runs at a time and the result is reproducible.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

from palmrun.core import interrupts
from palmrun.data.chunked.store import ChunkStore, Operation

T = TypeVar("T")


def run_operation(store: ChunkStore, operation: Operation) -> Any:
    """Return an operation's result. Inside `run_together`, its pass is shared with the others."""
    participant = _current.get()
    return participant.wait_for(store, operation) if participant else store.run([operation])[0]


def run_together(works: Sequence[Callable[[], T]]) -> list[Future[T]]:
    """Call the functions so that they share their passes, and return their finished futures.

    An error in a pass is raised in every function that was waiting for it.
    """
    participants = [_Participant(work) for work in works]
    for participant in participants:
        participant.start()
    while waiting := [each for each in participants if each.request]:
        # Those that need another store wait. That brings them into step if they alternate stores.
        store = waiting[0].request[0]
        served = [each for each in waiting if each.request[0] is store]
        replies: list[Any]
        try:
            replies = store.run([each.request[1] for each in served])
        except BaseException as error:
            replies = [error] * len(served)
        for participant in served:
            participant.resume(replies.pop(0))
    return [participant.future for participant in participants]


class _Participant(Generic[T]):
    """A function on its own thread, which runs only while the caller of `resume` waits."""

    def __init__(self, work: Callable[[], T]) -> None:
        self.future: Future[T]
        self.request: tuple[Any, ...] = ()  # the store and the operation that it waits for
        self._work = work
        self._replies: list[Any] = []
        self._may_run = threading.Semaphore(0)
        self._has_paused = threading.Semaphore(0)

    def start(self) -> None:
        self.future = interrupts.start_thread(self._run)
        self.future.add_done_callback(lambda _: self._has_paused.release())
        self._has_paused.acquire()

    def resume(self, reply: Any) -> None:
        self.request = ()
        self._replies.append(reply)
        self._may_run.release()
        self._has_paused.acquire()

    def wait_for(self, store: ChunkStore, operation: Operation) -> Any:
        self.request = store, operation
        self._has_paused.release()
        self._may_run.acquire()
        reply = self._replies.pop()
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def _run(self) -> T:
        _current.set(self)
        return self._work()


_current = contextvars.ContextVar[_Participant[Any] | None]("participant", default=None)
