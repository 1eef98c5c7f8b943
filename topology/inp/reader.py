"""Reads an `.inp` file as people save it, and survives whatever it does to the toolkit."""

import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from topology.errors import InputError
from topology.inp.extraction import extract
from topology.inp.toolkit import Project, RejectedError, constants
from topology.network import Network
from topology.text import read_text

MAX_MB = 200
_MAX_LINE = 1000  # the toolkit silently splits a longer line
_MAX_WORDS = 40  # and drops the words after these
_PARSE_TIMEOUT = 300
# Text for people, or orders to write files: neither is any part of the hydraulics.
_IGNORED = ("[TITLE", "[LABELS", "[BACKDROP", "[TAGS", "[REPORT", "[VERTICES")
_FILE_OPTIONS = ("HYDRAULICS", "MAP")
_WORD = re.compile(r'"[^"]*"|\S+')
_ALIAS = re.compile(r"~~\d+")


@dataclass(frozen=True)
class InpFile:
    network: Network
    duration: float  # 0 for a single snapshot


def read_inp(path: Path) -> InpFile:
    text = read_text(path, MAX_MB)
    constants()
    # In a process of its own, because the toolkit is C and some broken files crash it.
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__} as reader; reader.serve()"],
            input=pickle.dumps((text, str(path))),
            capture_output=True,
            timeout=_PARSE_TIMEOUT,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: EPANET did not read it in {_PARSE_TIMEOUT} s.") from None
    if child.returncode != 0:
        raise InputError(
            f"{path}: the file is damaged in a way that stops the EPANET toolkit. "
            "Open it in EPANET and save it again."
        )
    result: InpFile | str = pickle.loads(child.stdout)
    if isinstance(result, str):
        raise InputError(result)
    return result


def serve() -> None:
    """The child's side of `read_inp`."""
    result: InpFile | str
    try:
        result = parse_inp(*pickle.load(sys.stdin.buffer))
    except InputError as error:
        result = str(error)
    pickle.dump(result, sys.stdout.buffer)


def parse_inp(text: str, name: str) -> InpFile:
    aliases: dict[str, str] = {}
    lines = _plain_lines(text, name, aliases)
    ids = {alias: original for original, alias in aliases.items()}
    if not any(line.upper().startswith(("[JUNC", "[TANK", "[RESER")) for _, line in lines):
        raise InputError(f"{name}: this is not an EPANET input file: it has no [JUNCTIONS].")
    try:
        project = Project("".join(line + "\n" for _, line in lines))
    except RejectedError as error:
        numbers = [number for number, line in lines if line == error.quoted]
        # The same line twice is at fault the second time.
        place = f"{name}, line {numbers[-1]}" if numbers else name
        message = f"{place}: {error}" + (f': "{error.quoted}"' if error.quoted else "")
        message += f" (and {error.more} more)." if error.more else "."
        raise InputError(_ALIAS.sub(lambda m: ids.get(m[0], m[0]), message)) from None
    try:
        duration = project.api.gettimeparam(constants().EN_DURATION)
        return InpFile(extract(project.api, ids), float(duration))
    finally:
        project.close()


def _plain_lines(text: str, name: str, aliases: dict[str, str]) -> list[tuple[int, str]]:
    """Numbered ASCII lines without comments. `aliases` gets a stand-in for each awkward id."""

    def plain(word: str) -> str:
        if word.isascii() and word.isprintable() and word[0] != '"' and "~~" not in word:
            return word
        bare = word.strip('"')
        if bare != word and bare and " " not in bare and "\t" not in bare:
            return plain(bare)
        return aliases.setdefault(bare, f"~~{len(aliases)}")

    lines = []
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        words = _WORD.findall(line.partition(";")[0].replace("\u200b", "").replace("\ufeff", ""))
        if words and words[0].startswith("["):
            section = words[0].upper()
            if section.startswith("[END"):
                break
        if not words or not section or section.startswith(_IGNORED):
            continue
        if section.startswith("[OPTIONS") and words[0].upper() in _FILE_OPTIONS:
            continue
        head, *rest = (plain(word.replace("−", "-")) for word in words)
        if any(word.lstrip("+-").lower() in ("nan", "inf", "infinity") for word in rest):
            raise InputError(f"{name}, line {number}: a number is not finite.")
        per_line = 20 if section.startswith("[PATTERNS") else max(len(rest), 1)
        for first in range(0, max(len(rest), 1), per_line):
            piece = [head, *rest[first : first + per_line]]
            if len(piece) > _MAX_WORDS or sum(len(word) + 1 for word in piece) > _MAX_LINE:
                raise InputError(f"{name}, line {number}: the line is too long for EPANET.")
            lines.append((number, " ".join(piece)))
    return lines
