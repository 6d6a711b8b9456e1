from pathlib import Path

import pytest


@pytest.fixture
def save(tmp_path):
    """Writes a file, and gives its name with `suffix`: a choice or an origin."""

    def save(content, suffix="", name="row"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Path(f"{tmp_path / name}{suffix}")

    return save
