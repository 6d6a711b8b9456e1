"""What the pilot has learnt of its machine, kept on disk for the same robot and profile."""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from math import inf
from pathlib import Path

import msgspec
import structlog

from agent.runtime.state_file import StateFile, Wording, read_record
from agent.schema.learnt import LEARNT_FORMAT, LearntFile, LearntValues
from agent.schema.link import UNREADABLE
from agent.schema.orders import RestoreLearnt
from profiles.loader import to_table
from profiles.schema import Profile

LEARNT_FILE = "learnt.json"
SAVE_PERIOD_S = 60.0  # at the most, to spare the flash; the first values are written at once
# They say nothing of the machine. The last word is what counts, as in `heading_port`.
CONNECTION_WORDS = frozenset({"port", "baud", "sender", "ntrip"})
WORDING = Wording(
    "learnt",
    "What was learnt is not readable ({cause}); {kept}. It is learnt anew.",
    "What is learnt cannot be saved ({cause}): after a restart it is learnt anew.",
)

log = structlog.get_logger()


def profile_digest(profile: Profile) -> str:
    """Return a digest of the profile that leaves out where its devices and files are."""

    def portable(value: object) -> object:
        if isinstance(value, list | tuple):
            return [portable(each) for each in value]
        if not isinstance(value, dict):
            return value
        return {
            key: Path(each).name if key == "dbc" and each else portable(each)
            for key, each in value.items()
            if key.rpartition("_")[2] not in CONNECTION_WORDS
        }

    return sha256(msgspec.json.encode(portable(to_table(profile)), order="sorted")).hexdigest()


def profile_mismatch(saved: LearntFile, profile: Profile) -> str:
    """Return why the saved values are not of this profile, as a clause; or ""."""
    if saved.profile_digest == profile_digest(profile):
        return ""
    if saved.profile != profile.name:
        return f"it is of the profile {saved.profile[:64]!r}"
    return "the profile has changed since"


class SavedLearnt:
    """Owns the file. `learnt` returns the pilot's values that are fit to keep."""

    def __init__(
        self, folder: Path, learnt: Callable[[], LearntValues | None], name: str, profile: Profile
    ) -> None:
        self._file = StateFile(folder / LEARNT_FILE, LearntFile, LEARNT_FORMAT, WORDING)
        self._learnt, self._name, self._profile = learnt, name, profile
        self._digest, self._dropped = profile_digest(profile), ""
        self._saved: LearntValues | None = None
        self._saved_at = -inf
        if loaded := self._file.loaded:
            other = f"it is of the robot {loaded.robot[:64]!r}" * (loaded.robot != name)
            if reason := other or profile_mismatch(loaded, profile):
                self._dropped = f"What was learnt is not used: {reason}; {self._file.set_aside()}."
                log.warning("saved_learnt_dropped", message=self._dropped)
            else:
                self._saved = loaded.values
        if self._saved is None and self._take_back(folder / LEARNT_FILE):
            self._file = StateFile(folder / LEARNT_FILE, LearntFile, LEARNT_FORMAT, WORDING)
            self._saved, self._dropped = self._file.loaded.values if self._file.loaded else None, ""

    def problem(self) -> str:
        return " ".join(filter(None, (self._dropped, self._file.problem())))

    def restore(self) -> RestoreLearnt | None:
        """Return the order for the first tick."""
        return RestoreLearnt(id="restore-learnt", values=self._saved) if self._saved else None

    def update(self, now: float) -> None:
        """Have new values written when it is time, and forgotten ones removed at once."""
        values = self._learnt()
        if values is self._saved or (values and now - self._saved_at < SAVE_PERIOD_S):
            return
        self._put(values)
        self._saved_at = now if values else -inf

    async def run(self) -> None:
        """Write until cancelled; then the latest values, however recent the last write."""
        await self._file.run(last=self._put_latest)

    def write_out(self) -> None:
        """Write what is due, in the calling thread."""
        self._file.write_out()

    def _take_back(self, path: Path) -> bool:
        """Put back the file that was set aside while another profile or robot used the folder."""
        for aside in sorted(path.parent.glob(f"{path.name}.unused-*")):
            with suppress(OSError, *UNREADABLE):
                saved = read_record(aside, LearntFile, LEARNT_FORMAT)
                ours = (saved.robot, saved.profile_digest) == (self._name, self._digest)
                if ours and not path.exists():
                    aside.rename(path)
                    return True
        return False

    def _put_latest(self) -> None:
        if (values := self._learnt()) and values is not self._saved:
            self._put(values)

    def _put(self, values: LearntValues | None) -> None:
        self._saved, record = values, None
        if values:
            self._dropped = ""
            record = LearntFile(
                format=LEARNT_FORMAT,
                robot=self._name,
                profile=self._profile.name,
                profile_digest=self._digest,
                values=values,
            )
        self._file.put(record)
