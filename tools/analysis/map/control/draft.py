"""Keeps dropped files, and has them previewed by a process, which cannot hold up a stop.

The two ends are the same program, joined by a private pipe, so the messages are pickles.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from profiles.errors import UserError, plain, quoted
from profiles.text import MEGABYTE
from tools.analysis.map.control.messages import (
    DraftView,
    JobView,
    PageUpload,
    PreviewSettings,
    UploadedFile,
)
from tools.analysis.map.control.preview import FilePreview, PreviewedJob, PreviewRobot
from tools.analysis.map.scene import CardNote, MapFrame, drawn_job
from tools.formats.jobs import new_id

WORKER = (sys.executable, "-P", "-m", "tools.analysis.map.control.preview_worker")
MAX_UPLOAD_BYTES = 50 * MEGABYTE  # as in draft.js
MAX_FILES = 32
MAX_NAME_BYTES = 240  # which leaves a file system's 255 room for a choice
PART_BYTES = 64 * 1024
_FAILED = "The preview ended without a result: it took too long, or too much memory."


def _check_files(files: Sequence[UploadedFile]) -> None:
    if not 0 < len(files) <= MAX_FILES:
        raise UserError(f"Drop 1 to {MAX_FILES} files, not {len(files)}.")
    for name in (file.name for file in files):
        if name in ("", ".", "..") or {"/", "\0"} & set(name):
            raise UserError(f"{quoted(name)} cannot be a file's name.")
        if len(name.encode()) > MAX_NAME_BYTES:
            raise UserError(f"The name {quoted(name)} is too long. Rename the file.")
    if len({file.name for file in files}) < len(files):
        raise UserError("Two of the files have the same name.")


class FileDraft:
    """`read` gives the files' bytes, in order."""

    def __init__(self, upload: PageUpload, read: Callable[[int], bytes], frame: MapFrame) -> None:
        _check_files(upload.files)
        self.page, self._frame = upload.page, frame
        self._names = [file.name for file in upload.files]
        self._folder = TemporaryDirectory(prefix="fieldflock-map-", ignore_cleanup_errors=True)
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._view = DraftView(id=new_id(), name=plain(", ".join(self._names)), working=False)
        self._jobs: Sequence[PreviewedJob] = ()
        try:
            for file in upload.files:
                self._store(file, read)
        except BaseException:
            self._folder.cleanup()
            raise

    def view(self) -> DraftView:
        return self._view

    def preview(self, settings: PreviewSettings, robots: list[PreviewRobot]) -> None:
        """Begin a preview. The last one can no longer be started."""
        process = subprocess.Popen(
            WORKER,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "TMPDIR": self._folder.name},
            start_new_session=True,  # Ctrl-C is for the map, which then ends it
        )
        with self._lock:
            old, self._process, self._jobs = self._process, process, ()
            self._view = replace(
                self._view, id=new_id(), working=True, summary=(), notes=(), jobs=()
            )
        if old:
            old.kill()
        task = pickle.dumps((self._files, self._names, settings, robots))
        threading.Thread(target=self._collect, args=(process, task), daemon=True).start()

    def jobs(self, preview: str, numbers: Sequence[int]) -> list[PreviewedJob]:
        """Return jobs of the preview that the operator has seen."""
        with self._lock:
            if preview != self._view.id or any(n >= len(self._jobs) for n in numbers):
                raise UserError("The preview has changed. Look at it again.")
            chosen = [self._jobs[number] for number in numbers]
        if problem := next((job.problem for job in chosen if job.problem), ""):
            raise UserError(problem)
        return chosen

    def mark_started(self, job: PreviewedJob) -> None:
        with self._lock:
            views = zip(self._view.jobs, self._jobs, strict=True)
            jobs = tuple(replace(view, started=view.started or each is job) for view, each in views)
            self._view = replace(self._view, jobs=jobs)

    def close(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            process.kill()
        self._folder.cleanup()

    @property
    def _files(self) -> Path:
        return Path(self._folder.name, "files")

    def _store(self, file: UploadedFile, read: Callable[[int], bytes]) -> None:
        try:
            self._files.mkdir(exist_ok=True)
            with (self._files / file.name).open("xb") as stream:
                left = file.size
                while left and (part := read(min(left, PART_BYTES))):
                    left -= stream.write(part)
        except OSError as error:
            raise UserError(f"Cannot keep {file.name}: {error.strerror or error}.") from None
        if left:
            raise UserError(f"Only a part of {file.name} arrived. Drop it again.")

    def _collect(self, process: "subprocess.Popen[bytes]", task: bytes) -> None:
        output, _ = process.communicate(task)
        if process is not self._process:
            return
        result = FilePreview(error=_FAILED) if process.returncode else pickle.loads(output)
        view = self._drawn(result)
        with self._lock:
            if process is self._process:
                self._view, self._jobs = replace(view, id=new_id()), result.jobs

    def _drawn(self, result: FilePreview) -> DraftView:
        notes = [CardNote("error", plain(result.error))] * bool(result.error)
        notes += [CardNote("warning", plain(text)) for text in result.warnings]
        jobs = []
        for job in result.jobs:
            number, limits = drawn_job(self._frame, job.drawing)
            notes += limits
            jobs.append(JobView(job.robot, plain(job.text), number, plain(job.problem), False))
        return replace(
            self._view,
            working=False,
            kind=result.kind,
            choices=tuple(result.choices),
            choice=result.choice,
            needs_origin=result.needs_origin,
            summary=tuple(map(plain, result.summary)),
            notes=tuple(dict.fromkeys(notes)),
            outline=self._frame.add_drawing(result.outline) if result.outline else None,
            jobs=tuple(jobs),
        )
