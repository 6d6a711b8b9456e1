"""A status frame of the bench's own, for a base that reports neither a mode nor a fault."""

from pathlib import Path

from drivers.base.driver import load_dbc
from profiles.schema import Profile

_FRAME = """VERSION ""

BO_ {identifier} BenchStatus: 2 Vector__XXX
 SG_ Manual : 0|8@1+ (1,0) [0|1] "" Vector__XXX
 SG_ Fault : 8|8@1+ (1,0) [0|1] "" Vector__XXX
"""


def status_settings(profile: Profile, folder: Path) -> list[str]:
    """The KEY=VALUE settings that map what the profile lacks, in a DBC file written to `folder`."""
    settings = []
    if profile.base.manual is None:
        settings.append('base.manual={signal="BenchStatus.Manual"}')
    if not profile.base.faults:
        settings.append('base.faults=[{signal="BenchStatus.Fault"}]')
    if not settings:
        return []
    database, file = load_dbc(profile.base.dbc), folder / "bench.dbc"
    free = set(range(0x7F0)) - {message.frame_id for message in database.messages}
    database.add_dbc_string(_FRAME.format(identifier=max(free)))
    file.write_text(database.as_dbc_string(), encoding="utf-8")
    return [f"base.dbc={file}", *settings]
