"""Running a graph, with progress, a dashboard span, and cancellation."""

import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from typing import Any

import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from dask_sketch import progress
from dask_sketch.threads import one_blas_thread

_POLL_SECONDS = 0.25


def cluster_client() -> Any:
    """The `distributed` client that dask would use, or None."""
    chosen = dask.config.get("scheduler", None)
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    if isinstance(chosen, distributed.Client):
        return chosen
    try:
        return (
            distributed.get_client()
            if chosen in (None, "dask.distributed", "distributed")
            else None
        )
    except ValueError:
        return None


def count_threads(*, local: bool = False) -> int:
    """How many tasks `compute` would run at once."""
    client = cluster_client()
    if client is not None and not local:
        return max(sum(client.nthreads().values()), 1)
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def _locally(lazy: Any, report: Callable[[float], None], **options: Any) -> Any:
    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        done = len(state["finished"])
        report(done / (done + sum(len(state[name]) for name in ("ready", "waiting", "running"))))

    with (
        one_blas_thread(),
        Callback(posttask=after_task) if progress.is_visible() else nullcontext(),
    ):
        return lazy.compute(**options)


def on_cluster(lazies: Sequence[Any], label: str) -> Generator[tuple[int, Any], None, None]:
    """The number and the value of each, as it is ready. The cluster then forgets it.

    Close the generator to cancel the rest.
    """
    import distributed

    client = cluster_client()
    with progress.progress(label) as report:
        with distributed.span(f"dask-sketch {label}") as span:
            pending = dict(enumerate(client.compute(list(lazies))))
        try:
            while pending:
                timeout = _POLL_SECONDS if progress.is_visible() else None
                try:
                    distributed.wait(list(pending.values()), timeout, "FIRST_COMPLETED")
                except TimeoutError:
                    report(_share_done(client, span))
                for number in [number for number, future in pending.items() if future.done()]:
                    yield number, pending[number].result()
                    pending.pop(number).release()
        except BaseException:  # Ctrl-C too: a notebook's traceback would keep the work alive
            client.cancel(list(pending.values()))
            raise


def _share_done(client: Any, span: str) -> float:
    def on_scheduler(dask_scheduler: Any) -> float:
        found = dask_scheduler.extensions["spans"].spans.get(span)
        states = found.states if found else {}
        pending = sum(states.get(s, 0) for s in ("waiting", "queued", "processing", "no-worker"))
        return 1 - pending / sum(states.values()) if pending else 0.0

    return client.run_on_scheduler(on_scheduler)


def compute(lazy: Any, label: str, *, local: bool = False) -> Any:
    """The value of `lazy`, from the current dask scheduler.

    `local` is for data in the driver's memory, which costs more to send than to summarise.
    """
    client = cluster_client()
    if client is not None and not local:
        return dict(on_cluster([lazy], label))[0]
    with progress.progress(label) as report:
        return _locally(lazy, report, **({} if client is None else {"scheduler": "threads"}))
