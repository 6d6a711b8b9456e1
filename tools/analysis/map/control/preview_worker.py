"""The process that makes one preview: it reads a task, writes the result and ends."""

import os
import pickle
import signal
import sys

NICENESS = 10  # stops and heartbeats come first
TIMEOUT_S = 900


def serve() -> None:
    os.nice(NICENESS)
    signal.alarm(TIMEOUT_S)  # the default action ends the process, even with the map gone
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    from tools.analysis.map.control.preview import FilePreview, preview_files

    folder, names, settings, robots = pickle.load(sys.stdin.buffer)
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(2, 1)  # what a library prints must not get into the result
        try:
            os.chdir(folder)  # so that messages name a file as the operator knows it
            result = preview_files(names, settings, robots)
        except Exception as error:
            result = FilePreview(error=f"The preview failed, which is a bug: {error!r}"[:300])
        pickle.dump(result, results)


if __name__ == "__main__":
    serve()
