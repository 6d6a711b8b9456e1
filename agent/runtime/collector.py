"""Keeps the daemon's memory level, by collecting garbage at a moment of its own choosing.

Only a full collection empties CPython's lists of spare tuples, which a tick keeps adding to, and
the interpreter starts one by itself only after thousands of objects have come to stay.
"""

import atexit
import gc

from agent.pilot.tick import Inputs, Outputs

COLLECT_EVERY_S = 10.0


class Collector:
    """Make it once the daemon is set up."""

    def __init__(self) -> None:
        # What the imports made lives for ever; a collection that walks it would delay a tick.
        gc.collect()
        gc.freeze()
        atexit.register(gc.unfreeze)  # or the lidar's decoder, never freed, prints a page of leaks
        self._due = 0.0

    def tick(self, inputs: Inputs, _: Outputs) -> None:
        """Just after a command has gone out, when the next is furthest off."""
        if inputs.time >= self._due:
            self._due = inputs.time + COLLECT_EVERY_S
            gc.collect()
