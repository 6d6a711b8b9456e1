"""The planner process. It reads a job or a request, writes a reply, and ends with its input."""

import gc
import os
import pickle
import signal
import sys

from agent.runtime.planner import LENGTH_BYTES, START_WITHIN_S
from agent.runtime.planner_work import Workshop

NICENESS = 5  # more than the daemon's, so that the control task comes first


def serve() -> None:
    os.nice(NICENESS)
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not get among the replies
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    workshop = None
    while length := int.from_bytes(requests.read(LENGTH_BYTES)):
        message, reply = pickle.loads(requests.read(length)), None
        # The default action ends the process, even in a solver's own code with the daemon gone.
        signal.alarm(round(START_WITHIN_S))
        if isinstance(message, tuple):
            workshop = Workshop(*message)
            gc.collect()
        elif workshop:
            reply = workshop.answer(message)
        signal.alarm(0)
        data = pickle.dumps(reply)
        replies.write(len(data).to_bytes(LENGTH_BYTES) + data)
        replies.flush()


if __name__ == "__main__":
    serve()
