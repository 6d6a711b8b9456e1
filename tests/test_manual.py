"""The manual against itself and against the program."""

import re
from functools import cache

import pytest
import typer

from tests.locations import ROOT
from tools.cli.main import VERBS, build

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```.*?^```", re.S | re.M)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", FENCED.sub("", page.read_text())):
        if "://" not in target:
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def shown_commands(text):
    """The words after `fieldflock` in code: a span, or a line of an indented or fenced block."""
    text = text.replace("\\\n", " ")
    prose = FENCED.sub("", text)
    code = [line for block in FENCED.findall(text) for line in block.split("\n")]
    code += re.findall(r"^    (.*)", prose, re.M)
    code += [span.replace("\n", " ") for span in re.findall(r"`([^`]+)`", prose)]
    for line in code:
        if found := re.match(r"\s*(?:\$ |sudo \S*/)?fieldflock +(.+)", line):
            yield re.split(r" [#|>]", found[1])[0].split()


@cache
def command_of(verb):
    return typer.main.get_command(build(verb)).commands[verb]


def mistakes(words):
    verb, *rest = words
    if verb in ("--help", "--version", "VERB"):
        return []
    if verb not in VERBS:
        return [verb]
    command = command_of(verb)
    if rest and not rest[0].startswith("-") and hasattr(command, "commands"):
        if rest[0] not in command.commands:
            return [rest[0]]
        command = command.commands[rest[0]]
    known = {"--help", *(name for option in command.params for name in option.opts)}
    flags = (re.match(r"\[?(--?[a-z][\w-]*)", word) for word in rest)
    return [flag[1] for flag in flags if flag and flag[1] not in known]


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        assert not anchor or anchor in anchors(file), f"{file.name}#{anchor}"


@each_page
def test_commands_are_real(page):
    wrong = {" ".join(words): mistakes(words) for words in shown_commands(page.read_text())}
    assert not {line: words for line, words in wrong.items() if words}


@each_page
def test_source_files_that_are_named_exist(page):
    named = re.findall(
        r"\b(?:agent|drivers|profiles|tools|tests)/[\w/-]+(?:\.\w+|/)", page.read_text()
    )
    assert not [name for name in named if "VERB" not in name and not (ROOT / name).exists()]


def missing_tests(text):
    """Return each `test_file.py::test_name` in the text that no test file of that name defines."""
    return [
        f"{file}::{name}"
        for file, name in re.findall(r"(\w+\.py)::(\w+)", text)
        if not any(
            re.search(rf"^(async )?def {name}\(", each.read_text(), re.M)
            for each in source_files_of_tests()
            if each.name == file
        )
    ]


@cache
def source_files_of_tests():
    return list((ROOT / "tests").rglob("test_*.py"))


@each_page
def test_tests_that_are_named_exist(page):
    assert not missing_tests(page.read_text())


def test_missing_tests_are_found():
    real, misplaced = (
        "test_manual.py::test_commands_are_real",
        "test_names.py::test_commands_are_real",
    )
    cut_short = real.removesuffix("_real")
    assert missing_tests(f"(`{real}`, `{misplaced}`, `{cut_short}`)") == [misplaced, cut_short]


def test_wrong_commands_are_found():
    text = (
        "fieldflock drives. `fieldflock folow` and `fieldflock plan\nturn --width 3`.\n\n"
        "    fieldflock follow a.csv --offset=-1 --fast  # not --slow\n"
        "```sh\n$ fieldflock keys lend \\\n  --keys k\n```\n"
    )
    found = sorted(word for words in shown_commands(text) for word in mistakes(words))
    assert found == ["--fast", "--width", "folow", "lend"]


def test_every_verb_is_shown():
    shown = {words[0] for page in PAGES for words in shown_commands(page.read_text())}
    assert set(VERBS) <= shown


def test_every_sample_is_listed_with_its_format():
    table = (ROOT / "docs" / "formats.md").read_text().partition("\n## Versions\n")[2]
    listed = set(re.findall(r"`([\w-]+[-_]v?\d+(?:\.\w+)?)/?`", table))
    samples = {file.name for file in (ROOT / "tests" / "samples").iterdir()} - {"foreign"}
    assert listed == samples
