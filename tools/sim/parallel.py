"""Spreads simulations over the computer's cores."""

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from typing import TypeVar

Result = TypeVar("Result")

_SEEDS_FOR_EACH_WORKER = 2  # at least; starting one takes as long as a short run


def _pool(workers: int) -> ProcessPoolExecutor:
    # Ctrl-C is left to this process, or each worker would print a traceback.
    ignore = (signal.SIGINT, signal.SIG_IGN)
    return ProcessPoolExecutor(workers, get_context("spawn"), signal.signal, ignore)


@contextmanager
def in_background(runs: Sequence[Callable[[], Result]]) -> Iterator[list[Callable[[], Result]]]:
    """Start the runs on a second core, and give for each a function that waits for its result.

    With one core, each is run when its result is asked for. The runs and results must pickle.
    """
    if len(os.sched_getaffinity(0)) < 2:
        yield list(runs)
        return
    pool = _pool(1)
    try:
        yield [pool.submit(run).result for run in runs]
    finally:
        pool.shutdown(cancel_futures=True)


def map_seeds(
    run: Callable[[int], Result], seeds: range, show: Callable[[str], None]
) -> list[Result]:
    """Return each seed's result, in order. `run` and its results must pickle."""
    workers = min(len(os.sched_getaffinity(0)), len(seeds) // _SEEDS_FOR_EACH_WORKER)
    pool = _pool(workers) if workers > 1 else None
    results: list[Result] = []
    try:
        show(f"Run 1 of {len(seeds)}")
        for result in pool.map(run, seeds) if pool else map(run, seeds):
            results.append(result)
            show(f"Run {min(len(results) + 1, len(seeds))} of {len(seeds)}")
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
    return results
