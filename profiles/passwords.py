"""Keeps passwords out of profiles, which are logged, shown and sent over the link."""

import re

from profiles.checked import Table, walk
from profiles.errors import UserError

ADVICE = (
    "Put the password alone in a file and name that in ntrip.password_file, or set "
    "FIELDFLOCK_NTRIP_PASSWORD."
)
_KEY = re.compile(r"(^|[._])(pass(word|wd|phrase)?|pwd?|secret)$", re.IGNORECASE)
_LOGIN = re.compile(r"://.*@|:.*@.*[:/]", re.DOTALL)
_FILES = ("password_file", "ca_file", "dbc")


def refuse_passwords(table: Table, source: str) -> None:
    """Before any other check, since those quote the value that they refuse."""
    for key, value, _ in walk(table):
        if _KEY.search(key):
            raise UserError(f"{source}: a profile cannot hold a password. {ADVICE}")
        if isinstance(value, str) and not key.endswith(_FILES) and _LOGIN.search(value):
            raise UserError(
                f"{source}: an address cannot hold a login. Give the name as ntrip.user. {ADVICE}"
            )
        if key == "ntrip" and not isinstance(value, dict):
            raise UserError(f"{source}: ntrip must be a table, with the address as ntrip.url.")
        if key in ("ntrip.url", "ntrip.user", "ntrip.password_file") and type(value) is not str:
            raise UserError(f"{source}: {key} must be text in quotes.")


def may_hold_password(text: str) -> bool:
    return bool(re.search("pass|ntrip|@", text, re.IGNORECASE))
