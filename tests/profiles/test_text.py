import pytest

from profiles.errors import UserError
from profiles.text import read_text

WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
def test_every_encoding_reads_alike(tmp_path, encoding):
    (tmp_path / "file").write_bytes("# allée\r\na = 1\rb = 2\n".encode(encoding))
    assert read_text(tmp_path / "file") == "# allée\na = 1\nb = 2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a" * 101, "larger than the limit"),
        (b"PK\3\4\0\0\xff", "not a text file"),
        ("abc".encode("utf-16")[:-1], "damaged"),
        (None, "Cannot read .*No such file"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    if content:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(UserError, match=message):
        read_text(tmp_path / "file", 100)


def test_a_code_page_is_not_guessed_where_words_would_be_garbled(tmp_path):
    file = tmp_path / "file"
    file.write_bytes('# трактор\nname = "трактор"'.encode("cp1251"))
    with pytest.raises(UserError, match=r"line 2: .*UTF-8"):
        read_text(file, words_matter=True)
    file.write_bytes('name = "allée"'.encode("cp1252"))
    assert read_text(file, words_matter=True) == 'name = "allée"'
