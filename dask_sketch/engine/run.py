"""Running a graph, with progress, a dashboard span, and cancellation."""

import queue
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import dask
from dask.callbacks import Callback

from dask_sketch import progress
from dask_sketch.engine import dask_internals
from dask_sketch.engine.jobs import Held
from dask_sketch.threads import one_blas_thread

_POLL_SECONDS = 0.25


def cluster_client() -> Any:
    """The `distributed` client that dask would use, or None."""
    return dask_internals.chosen_scheduler().client


def count_threads(*, local: bool = False) -> int:
    """How many tasks `compute` would run at once."""
    scheduler = dask_internals.chosen_scheduler()
    if scheduler.client is not None and not local:
        return max(sum(scheduler.client.nthreads().values()), 1)
    return scheduler.n_threads


def _locally(lazy: Any, report: Callable[[float], None], **options: Any) -> Any:
    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        report(dask_internals.share_finished(state))

    with (
        one_blas_thread(),
        Callback(posttask=after_task) if progress.is_visible() else nullcontext(),
    ):
        return lazy.compute(**options)


def _outside_the_thread_pool() -> AbstractContextManager:
    """A task that waits for other tasks must give up its worker's thread, or they may not start."""
    import distributed

    return distributed.worker_client() if dask_internals.on_a_worker() else nullcontext()


def on_cluster(
    lazies: Sequence[Any], label: str, *, in_order: bool = False
) -> Generator[tuple[int, Any], None, None]:
    """The number and the value of each, as it is ready. The cluster then forgets it.

    Close the generator to cancel the rest. With `in_order`, each is a graph of its own that goes
    before the later ones, so that few are half done at once. They should then share no work.
    """
    import distributed

    client = cluster_client()
    # The timeout of `distributed.wait` leaves a cycle of references, which keeps the callers'
    # futures alive, and so their results on the workers.
    ready: queue.SimpleQueue[int] = queue.SimpleQueue()
    with progress.progress(label) as report, _outside_the_thread_pool():
        with distributed.span(f"dask-sketch {label}") as span:
            if in_order:
                pending = {at: client.compute(one, priority=-at) for at, one in enumerate(lazies)}
            else:
                pending = dict(enumerate(client.compute(list(lazies))))
        try:
            for number in pending:
                pending[number].add_done_callback(lambda _, number=number: ready.put(number))
            while pending:
                try:
                    number = ready.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    if client.status == "closed":
                        raise RuntimeError("The dask client was closed during the pass.") from None
                    if progress.is_visible():
                        report(dask_internals.share_of_span(client, span))
                    continue
                yield number, pending[number].result()
                pending.pop(number).release()
        except BaseException:  # Ctrl-C too: a notebook's traceback would keep the work alive
            if client.status == "running":
                client.cancel(list(pending.values()))
            raise


def persist(held: Held) -> Held:
    """The same reads, which are begun now and then kept."""
    lazies = [read for reads in held.values() for read in reads]
    # `dask.persist` would bring them to the driver, unless the client is the default one.
    client = cluster_client()
    kept = iter(dask.persist(*lazies) if client is None else client.persist(lazies))
    return {number: [next(kept) for _ in reads] for number, reads in held.items()}


def compute(lazy: Any, label: str, *, local: bool = False) -> Any:
    """The value of `lazy`, from the current dask scheduler.

    `local` is for data in the driver's memory, which costs more to send than to summarise.
    """
    scheduler = dask_internals.chosen_scheduler()
    if scheduler.client is not None and (not local or dask_internals.needs_cluster(lazy)):
        return dict(on_cluster([lazy], label))[0]
    options = {"scheduler": "threads"} if local and not scheduler.in_this_process else {}
    with progress.progress(label) as report:
        return _locally(lazy, report, **options)
