"""What all sections of a profile have in common."""

from typing import Annotated

from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0)]
NotNegative = Annotated[float, Meta(ge=0)]


class Section(
    Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True, cache_hash=True
):
    """One TOML table. Keys carry their unit; angles are offered in radians as properties.

    It keeps its hash, and the properties that each tick reads.
    """
