#!/bin/sh
# -*- mode: python -*- vim: set filetype=python:
# /// script
# requires-python = ">=3.7"
# dependencies = []
# ///
# SPDX-License-Identifier: MIT
#
# This file is Python. Python compiles a script anew for every run, which here would take most of the time.
# So the next lines are also sh, and start Python on bytecode that keep_bytecode has left in .git.
# To Python itself, they are only a string.
""":"
exec python3 -S -c '
import marshal, os, sys, zlib
del sys.argv[0]
script = os.path.realpath(sys.argv[0])
sys.path[0] = sys.path[0] or os.path.dirname(script)
with open(script, "rb") as file:
    source = file.read()
key = zlib.crc32(ascii([sys.version, sys.flags.optimize, script]).encode() + source)
names = {"__name__": "__main__", "__file__": sys.argv[0]}
try:
    with open(os.path.dirname(script) + "/.git/plink-bytecode", "rb") as file:
        checksum, data = file.readline(), file.read()
except OSError:
    checksum = data = b""
if checksum.strip() == b"%d" % zlib.crc32(data, key):
    code = marshal.loads(data)
else:
    code = compile(source, script, "exec")
    names["NEW_BYTECODE"] = key, code
exec(code, names)
' "$0" "$@"
"""

from __future__ import annotations

__doc__ = """Compile Plink (make, plus four short forms) into a POSIX Makefile, and link a home.

The file has five parts. Each is a few sections, and a section uses only those above it.

    bytes --1--> Statement --1--> Model --2--> Program --3--> the Makefile's text
                                                  |
                                    with Values   +--4--> Home --4--> Steps --4--> files

1. The language turns text into statements, and those into a Model: the body to copy,
   and its macros, rules and link lines. It touches nothing. Read it alone to see how
   the four forms are found and rewritten.
2. The extensions are $[...], !if, includes, patterns, templates and Python. They read
   the disk and run the file's own commands, and note each such use in Inputs. The three
   things that they need from below are named in Outside. Parts 3 and 4 evaluate nothing.
3. The Makefile is written from a finished Program. It holds two sh programs: the
   linker, which makes every link, copy and generated source, and the checker, which decides
   whether to run plink.py again. This part only makes text.
4. The home is the only part that changes a user's files. Home is one table of facts
   about each name. To link, it runs the same linker. Any other command makes a list of
   Steps, which -n prints and a real run carries out.
5. The front doors are Plinkfile, transform, plink and main.

Only clone, update, save and diff --incoming use the network, through git. Slow modules
are imported where they are used.

Glossary
    checkout         the directory with the Plink file; the working directory of every command
    source           the file in the checkout that a link leads to, or that a copy is made from
    state file       what Plink has done in this home, one Entry to a line
    template output  the file that a template gives
    rule output      a file that a rule of make's builds
    generated file   either of those two
    place            a physical path: every link in it is followed, but the last
    fingerprint      a link's text, or a file's permissions and MD5
    owner-only       unreadable to other users; a private file is one that Plink keeps so
    stale            a link that Plink made, and whose line is gone
    linker           the sh program that makes links and copies; every Makefile holds it
    row              one call of the linker, for one link
    notice           a hint that a link run shows only once
    escaped          moved to code points that no input has, so that a name is never syntax
"""

import os
import re
import stat
import sys
from bisect import bisect_left
from collections import namedtuple
from enum import Enum
from functools import lru_cache, partial
from itertools import zip_longest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from subprocess import CompletedProcess, Popen
    from typing import (
        IO,
        Any,
        Callable,
        Iterable,
        Iterator,
        List,
        Literal,
        Mapping,
        Match,
        NamedTuple,
        Sequence,
        Tuple,
        TypeVar,
        Union,
    )

    Rows = Iterator[Tuple[int, str]]  # lines, each with its number
    File = Union[str, "os.PathLike[str]", IO[Any]]
    Value = TypeVar("Value")
    Function = TypeVar("Function", bound=Callable[..., Any])
else:

    class NamedTupleMeta(type):
        """Stands in for typing's NamedTuple: importing typing would slow each start."""

        def __new__(cls, name: str, bases: object, members: dict[str, Any]) -> type:
            fields = list(members["__annotations__"])
            defaults = [members.pop(field) for field in fields if field in members]
            return type(name, (namedtuple(name, fields, defaults=defaults),), members)

    NamedTuple = type.__new__(NamedTupleMeta, "NamedTuple", (), {})

__all__ = ["PlinkError", "Plinkfile", "main", "plink", "transform"]
__version__ = "1.4.0"

MAX_BYTES = 64 << 20
MAX_DEPTH = 100
MAX_LINKS = 100_000
MAX_NAME = 4096
MAX_STEPS = 1_000_000


# ======================================================================================
# PART 1: THE LANGUAGE
# ======================================================================================

# ---- text ----------------------------------------------------------------------------

BLANK = " \t\n\r\f\v"
NBSP = os.fsdecode(b"\xc2\xa0")


class Regex:
    """A regular expression that is compiled at its first use: most runs need few of them."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern

    if TYPE_CHECKING:

        def sub(self, replacement: str | Callable[[Match[str]], str], text: str) -> str: ...
        def findall(self, text: str) -> list[Any]: ...

    def __getattr__(self, name: str) -> Any:
        method = getattr(re.compile(self.pattern, re.ASCII | re.DOTALL), name)
        setattr(self, name, method)
        return method


WORD = Regex(r"\S+")


def words(text: str) -> list[str]:
    return WORD.findall(text)


def with_plain_spaces(text: str) -> str:
    """The text with plain spaces for no-break ones, at the same length."""
    return text if text.isascii() else text.replace(NBSP, " " * len(NBSP))


def trim(text: str) -> str:
    """Strip white space and no-break spaces."""
    if text.isascii():
        return text.strip(BLANK)
    plain = with_plain_spaces(text)
    return text[len(plain) - len(plain.lstrip(BLANK)) : len(plain.rstrip(BLANK))]


def is_continued(line: str) -> bool:
    """Whether the line ends in a backslash that is not itself escaped."""
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1


def unfold(text: str) -> str:
    """Join continued lines as make does: with one space."""
    if "\\\n" not in text:
        return text
    first, *middle, last = text.split("\\\n")
    inner = filter(None, (part.strip(" \t") for part in middle))
    return " ".join([first.rstrip(" \t"), *inner, last.lstrip(" \t")])


def strip_folds(text: str) -> str:
    """Strip white space, and the continuations in it."""
    text = text.strip(" \t")
    if "\n" not in text:
        return text
    plain = text.replace("\\\n", "  ")
    return text[len(plain) - len(plain.lstrip()) : len(plain.rstrip())]


# A file name from the disk must never be read as syntax. So while it passes through macros, its special
# characters are escaped: moved to code points that no input decodes to. A setting's value is escaped in the
# same way, except that its spaces still separate words.
NAME_ESCAPES = {c: 0xD800 + c for c in (*range(33), *b"!\"#$%&'()*:;<=>?[\\]`{|}\x7f\xa0")}
SETTING_ESCAPES = {c: 0xD900 + c for c in NAME_ESCAPES if c > 32}
UNESCAPES = {base + c: c for base in (0xD800, 0xD900) for c in range(256)}
ESCAPED_IN_NAME = Regex("[\ud800-\ud8ff]")
ESCAPED_IN_SETTING = Regex("[\ud900-\ud9ff]+")


def escape_name(name: str) -> str:
    name = name.translate(NAME_ESCAPES)
    return "\ud87e" + name[1:] if name.startswith("~") else name


def escape_setting(value: str) -> str:
    return value.translate(SETTING_ESCAPES)


def unescape(text: str) -> str:
    return text if text.isascii() else text.translate(UNESCAPES)


# ---- errors --------------------------------------------------------------------------


class Place(NamedTuple):
    """Where a message points."""

    path: str = ""
    line: int = 0
    text: str = ""


NOWHERE = Place()
if TYPE_CHECKING:
    Mistakes = Iterator[Tuple[str, Place]]  # warnings, each with its place


class PlinkError(Exception):
    """Bad input or a failed job. `path` and `line` are None if no place is at fault."""

    def __init__(self, message: str, where: Place = NOWHERE, hint: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.where = where
        self.hint = hint

    @property
    def path(self) -> str | None:
        return self.where.path or None

    @property
    def line(self) -> int | None:
        return self.where.line or None

    def at(self, where: Place) -> PlinkError:
        """Give the error a place, unless it has one."""
        if not self.path:
            self.where = where
        return self

    def __str__(self) -> str:
        return format_message(self.message, self.where, self.hint)


def format_message(message: str, where: Place, hint: str = "") -> str:
    """Format an error: the place and the message, then the source line, then the hint."""
    place = f"{where.path}:{where.line}" if where.line else where.path or "plink.py"
    line = clip(where.text.strip().partition("\n")[0], 160)
    rows = [f"{place}: {clip(message, 2000)}", line and "    " + line, hint]
    return unescape("\n".join(filter(None, rows))).replace("\033", "^[")


def most_like(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """The known word that this one may be a misspelling of, or nothing."""
    import difflib

    return "".join(difflib.get_close_matches(word, known, 1, likeness))


def clip(text: str, size: int) -> str:
    return text if len(text) <= size else text[:size] + "..."


def too_deep(subject: str) -> PlinkError:
    return PlinkError(f"{subject} nested deeper than the limit of {MAX_DEPTH}")


# ---- references ----------------------------------------------------------------------

BRACKETS = {"(": Regex(r"[()]"), "{": Regex(r"[{}]"), "[": Regex(r"[][]")}
CALL_TOKEN = Regex(r"\$\$|\$\[\[|[][]")
# In a call that holds sh or Python, a bracket between quotes does not count.
CODE_CALL = Regex(r"(?:shell|(?:make)?(?:python|map))\s")
CODE_TOKEN = Regex(r"""\$\$|\$\[\[|[][]|\\.|"(?:[^"\\]|\\.)*"|'[^']*'""")
NOT_AN_OPERATOR = Regex(r"\$\(\w*\)|\$[({]|\$.|\\.|#")


def bracket_end(text: str, start: int) -> int:
    """The index after the bracket that closes the one at start, or 0."""
    opener, depth = text[start], 1
    match = BRACKETS[opener].search(text, start + 1)
    while match:
        depth += 1 if match.group() == opener else -1
        if not depth:
            return int(match.end())
        match = BRACKETS[opener].search(text, match.end())
    return 0


def call_end(text: str, start: int, depth: int = 0) -> int:
    """The index after the $[...] or $[[...]] at start, or 0."""
    if depth > MAX_DEPTH:
        raise too_deep("$[ is")
    width = 2 if text.startswith("$[[", start) else 1
    position, level = start + 1 + width, 0
    tokens = CODE_TOKEN if CODE_CALL.match(text, position) else CALL_TOKEN
    while True:
        match = tokens.search(text, position)
        if not match:
            # The brackets do not balance, which the doubled form allows.
            end = text.find("]]", start) if width == 2 else -1
            return 0 if end < 0 else end + 2 + text.startswith("]", end + 2)
        token, position = match.group(), match.end()
        if token == "$[[":
            position = call_end(text, match.start(), depth + 1)
            if not position:
                return 0
        elif token == "[":
            level += 1
        elif token == "]" and level:
            level -= 1
        elif token == "]" and text.startswith("]" * width, match.start()):
            return int(match.start() + width)


def reference_end(text: str, start: int) -> int:
    """The index after the reference whose $ is at start."""
    opener = text[start + 1 : start + 2]
    if opener not in BRACKETS:
        return start + 2
    end = call_end(text, start) if opener == "[" else bracket_end(text, start + 1)
    if not end:
        raise PlinkError(f"this ${opener} is never closed", hint="write $$ for a literal $")
    return end


def split_references(text: str) -> list[str]:
    """Split make text into literal, reference, literal, ..., literal. In a literal, $$ becomes $."""
    parts: list[str] = []
    copied = position = 0
    while True:
        start = text.find("$", position, len(text) - 1)
        if start < 0:
            return [*parts, text[copied:].replace("$$", "$")]
        position = reference_end(text, start)
        if text[start + 1] != "$":
            parts += text[copied:start].replace("$$", "$"), text[start:position]
            copied = position


def references_in(text: str) -> list[str]:
    return split_references(text)[1::2]


def escape_dollars(text: str) -> str:
    """Turn plain text into make text, by doubling each $."""
    return text.replace("$", "$$")


def mask_references(text: str) -> str:
    """The text with every character of each reference replaced by $. Its length stays the same."""
    parts = split_references(text)
    parts[::2] = map(escape_dollars, parts[::2])
    parts[1::2] = ["$" * len(reference) for reference in parts[1::2]]
    return "".join(parts)


def mask_line(line: str) -> str:
    """The line up to its comment, with references and escapes overwritten in place."""
    line = with_plain_spaces(line)
    if "$" not in line and "\\" not in line:
        return line.partition("#")[0]
    parts: list[str] = []
    position = 0
    while True:
        match = NOT_AN_OPERATOR.search(line, position)
        if not match or match.group() == "#":
            return "".join(parts) + line[position : match.start() if match else None]
        start, end = match.span()
        token = match.group()
        if token in ("$(", "${"):
            end = bracket_end(line, start + 1) or len(line)
        filler = " " if token == "\\\n" else token[0]
        parts += line[position:start], filler * (end - start)
        position = end


# ---- statements ----------------------------------------------------------------------

if TYPE_CHECKING:
    PlinksKind = Literal["link", "bang", "brackets", "choice"]
    StatementKind = Union[
        PlinksKind,
        Literal["assignment", "target-macro", "define", "undefine", "modifier"],
        Literal["rule", "semicolon", "conditional", "include", "directive", "bsd"],
        Literal["comment", "other"],
    ]

# A statement that is recognised by its first word. Before an operator (`include = x`), that word is a name.
KEYWORD = Regex(
    r"\s*(?:(?P<conditional>ifeq|ifneq|ifdef|ifndef|else|endif)"
    r"|(?P<include>include|-include|sinclude)"
    r"|(?P<modifier>export|unexport|override|private)"
    r"|(?P<directive>vpath|load|-load|endef)"
    r"|(?P<choice>!if|!elif|!else|!endif)"
    r"|(?P<define>define)"
    r"|(?P<undefine>undefine))"
    r"(?![^\s(])(?!\s*(?:[<:+?!]*=|:))"
)
PLINK_RULE_NEXT = Regex(r"\s+!!?(?!\S)|\s+\[\s")
BSD_DIRECTIVE = Regex(
    r"\.\s*((?:el)?if(?:n?def|n?make)?|else|endif|for|endfor|break|[-sd]?include"
    r"|undef|error|warning|info|(?:un)?export(?:-[a-z]+)?)"
    r"""(?![^\s(!<"$])(?!\s*(?:[<:+?!]?=|:))"""
)
# Any other statement is known by its first operator.
OPERATOR = Regex(
    r"(?=[<:+?!=;])(?:(?P<link><=)"
    r"|(?P<assignment>(?::{1,3}|[+?!])?=)"
    r"|(?P<rule>::?)"
    r"|(?P<bang>(?<!\S)!!?(?!\S))"
    r"|(?P<semicolon>;))"
)
AFTER_COLON = Regex(r"[=;]|(?<!\S)!!?(?!\S)")
TIGHT_BANG = Regex(r"!!?(?!\S)(?!\s*[:+?<]*[:=])|(?<=\])!!?(?![:=])")
ANY_BANG = Regex(r"!!?")
QUOTED = r""""[^"]*"|'[^']*'"""
QUOTED_NAME = Regex(rf"\s*(?:{QUOTED})\s*<=")


class Statement(NamedTuple):
    """A logical line, and what kind it is."""

    kind: StatementKind
    text: str
    masked: str  # by mask_line, so its positions are those of the text
    start: int = 0  # the span of its keyword or operator
    end: int = 0

    @property
    def operator(self) -> str:
        return self.masked[self.start : self.end]

    @property
    def before(self) -> str:
        return self.text[: self.start]

    @property
    def after(self) -> str:
        """What lies between the operator and the comment."""
        return self.text[self.end : len(self.masked)]


def classify(line: str) -> Statement:
    """Find out what kind of statement a line is."""
    masked = mask_line(line)
    first = masked.lstrip()[:1]
    if not first:
        return Statement("comment", line, masked)
    if first in "\"'":
        match = QUOTED_NAME.match(with_plain_spaces(line))
        if match:
            return Statement("link", line, masked, match.end() - 2, match.end())
    elif first == ".":
        match = BSD_DIRECTIVE.match(masked)
        if match:
            return Statement("bsd", line, masked, *match.span(1))
    else:
        match = KEYWORD.match(masked)
        if match:
            kind = match.lastgroup
            if kind == "choice" or not PLINK_RULE_NEXT.match(masked, match.end()):
                return Statement(kind, line, masked, *match.span(kind))
    return classify_by_operator(line, masked)


def classify_by_operator(line: str, masked: str) -> Statement:
    """Classify a line by its first operator. A ! before that operator, or after a colon, wins."""
    match = OPERATOR.search(masked)
    kind: StatementKind = match.lastgroup if match else "other"
    start, end = match.span() if match else (len(masked), 0)
    if "!" in masked and kind != "link":  # a ! needs no spaces around it
        match = TIGHT_BANG.search(masked)
        if not match and kind == "other":
            match = ANY_BANG.search(masked)
        if match and match.start() < start:
            return Statement("bang", line, masked, *match.span())
    if kind == "rule":
        match = AFTER_COLON.search(masked, end)
        if match and match.group() != ";":
            kind = "target-macro" if match.group() == "=" else "bang"
            return Statement(kind, line, masked, *match.span())
    if kind in ("other", "semicolon") and "[" in masked[:start]:
        return Statement("brackets", line, masked, start, start)
    return Statement(kind, line, masked, start, end)


# ---- the four forms ------------------------------------------------------------------

HOME_SPELLING = Regex(r"^(?:~(?![^/])|\$\{HOME\})")
SPACED_BRACKET = Regex(r"(?<!\S)\[")
QUOTED_SOURCE = Regex(rf"({QUOTED})\s*(?:#|$)")


class RuleHead(NamedTuple):
    """The first line of a rule, in make's terms."""

    targets: str
    colon: str
    prerequisites: str

    def line(self, rest: str = "") -> str:
        parts = [self.targets + self.colon, self.prerequisites, rest]
        return " ".join(filter(None, parts))


def rewrite_brackets(statement: Statement, head: RuleHead) -> list[str]:
    """targets [ a b ]  becomes  targets: Makefile a b"""
    return [head.line(statement.text[statement.start :])]


def rewrite_command(statement: Statement, head: RuleHead, tab: str) -> list[str]:
    """targets ! command  becomes a rule with that one command."""
    start = len(statement.masked) - len(statement.masked[statement.end :].lstrip())
    return [head.line(), tab + statement.text[start:]]


def rewrite_block(statement: Statement, head: RuleHead, recipe: list[str]) -> list[str]:
    """targets !!, lines, !!  becomes a rule with those lines as its recipe."""
    comment = statement.text[len(statement.masked) :]
    lines = [head.line(comment), *recipe]
    if is_continued(lines[-1]):  # else the backslash would join the next rule to it
        lines.append("")
    return lines


def rewrite_link(statement: Statement) -> tuple[str, str]:
    """name <= source  gives the two sides. The Makefile's footer makes the link."""
    source = statement.text[statement.end :]
    if "#" in source:
        quoted = QUOTED_SOURCE.match(trim(source))
        source = quoted.group(1) if quoted else source[: len(mask_line(source))]
    return unquote(statement.before), unquote(source)


def rule_head(statement: Statement, makefile: str) -> RuleHead:
    """Read `targets`, `targets [ a b ]` or `targets: a b`, up to the operator."""
    text = with_plain_spaces(statement.before)
    masked = statement.masked[: statement.start]
    span = bracket_span(masked) if "[" in masked else None
    if span:
        start, end = span
        parts = map(strip_folds, (makefile, text[start + 1 : end - 1], text[end:]))
        head = RuleHead(strip_folds(text[:start]), ":", " ".join(filter(None, parts)))
    else:
        start = len(masked.partition(":")[0])
        colon = "::" if masked.startswith("::", start) else ":"
        prerequisites = strip_folds(text[start + len(colon) :])
        head = RuleHead(strip_folds(text[:start]), colon, prerequisites)
    if not head.targets:
        is_misspelt = statement.masked[statement.end :][:1].isalpha()
        hint = "the conditions are !if, !elif, !else and !endif" if is_misspelt else ""
        raise PlinkError("this rule has no target", hint=hint)
    return head


def bracket_span(masked: str) -> tuple[int, int] | None:
    """The span of [ a b ] in the head of a rule, or None. A glob such as *.[ch] does not count."""
    match = SPACED_BRACKET.search(masked)
    start = match.start() if match else masked.find("[")
    if start < 0 or ":" in masked[:start]:
        return None
    end = bracket_end(masked, start)
    if not end:
        hint = "end the prerequisites with ]"
        if "\033[" in masked:
            hint = "remove the terminal's colour codes"
        raise PlinkError("this [ is never closed", hint=hint)
    is_glob = not match and (masked[start - 1] in ".*" or masked[end : end + 1].strip())
    return None if is_glob else (start, end)


def unquote(text: str) -> str:
    """A side of a link line or of a test as make text, without its quotes and escapes."""
    text = trim(unfold(text))
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    if "\\" in text:
        text = text.replace("\\ ", " ").replace("\\#", "#").replace("\\*", escape_name("*"))
    return text


def normalize_path(path: str) -> str:
    """The path without ./, doubled slashes or a trailing slash; ~ is spelt $(HOME)."""
    if path.startswith(("~", "${")):
        path = HOME_SPELLING.sub("$(HOME)", path)
    is_untidy = "//" in path or "./" in path or path.endswith(("/", "/."))
    if is_untidy and "$" not in path[1:]:
        inner = "/".join(part for part in path.split("/") if part not in ("", "."))
        return "/" + inner if path[0] == "/" else inner or "."
    return path.rstrip("/") or path


def normalize_link_name(path: str) -> str:
    """The one spelling of a link's name: relative to HOME where it can be."""
    path = normalize_path(path)
    if path == "$(HOME)":
        return "."
    if path.startswith("$(HOME)/"):
        path = path[len("$(HOME)/") :]
    return os.path.normpath(path) if ".." in path and "$" not in path else path


# ---- lines ---------------------------------------------------------------------------

SHORT_STRING = Regex(r"""'[^'\n]{0,12}'|"[^"\n]{0,12}["]""")
RECIPE_LINE = Regex(r"(?m)^(?:\t|[^\r\n#;!]*[;!])[^\n]*")
BYTE_ORDER_MARKS = {
    b"\xef\xbb\xbf": "utf-8",
    b"\xff\xfe\0\0": "utf-32-le",
    b"\0\0\xfe\xff": "utf-32-be",
    b"\xff\xfe": "utf-16-le",
    b"\xfe\xff": "utf-16-be",
}
DEFINE_WORD = Regex(r" *(?:(?:override|export|private)\s+)*(define|endef)(?![^\s#])")
PYTHON_TOKEN = Regex(
    r"#.*|\\.?|([([{])|([)\]}])"  # a comment, an escape, or a bracket
    r"""|(\"\"\"|'''|["'])(?:[^\\"']+|\\.?|(?!\3).)*(\3?)"""  # a string, and its end if that is on this line
)


def byte_order_mark(data: bytes) -> tuple[bytes, str]:
    """The mark that the data starts with, if any, and the name of its encoding."""
    for mark, codec in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return mark, codec
    return b"", "utf-8"


def decode(data: bytes | str, path: str) -> str:
    """Text with LF line ends, in the encoding of file names, so any byte survives."""
    if len(data) > MAX_BYTES:
        raise PlinkError("the input is over the limit of 64 MiB", Place(path, 1))
    if isinstance(data, bytes):
        mark, codec = byte_order_mark(data)
        data = data[len(mark) :]
        try:
            data = os.fsdecode(data if codec == "utf-8" else data.decode(codec).encode())
        except UnicodeError:
            message = f"this is not valid {codec.upper()}"
            raise PlinkError(message, Place(path, 1)) from None
    text = data.lstrip("\ufeff")
    if "\0" in text:
        where = Place(path, text.count("\n", 0, text.index("\0")) + 1)
        message = "this is a binary file: it holds a NUL byte"
        raise PlinkError(message, where, "save it as UTF-8")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
        # Between quotes, or in a file with LF ends, a CR is data: a recipe may hold one.
        plain = RECIPE_LINE.sub("", text) if text.count("\n") > 1 else text
        if SHORT_STRING.sub("", plain).count("\r") > text.count("\n"):
            text = text.replace("\r", "\n")
    return text


def encode(text: str) -> bytes:
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:  # text from Python code that the locale cannot encode
        return text.encode("utf-8", "surrogateescape")


def split_lines(text: str) -> list[str]:
    """Split text at LF only. str.splitlines would also split at other characters."""
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]


def first_place(texts: Mapping[str, bytes | str], regex: str) -> Place:
    """The place of the first line that matches the regex. `texts` maps each path to its text."""
    for path, data in texts.items():
        for number, line in enumerate(split_lines(decode(data, path)), 1):
            if re.search(regex, line):
                return Place(path, number, line)
    return NOWHERE


class Lines:
    """The lines of one text, into which those that $[...] yields are spliced."""

    def __init__(self, text: str, path: str, first: int) -> None:
        self.path = path
        self.is_spliced = False  # whether the current line came from $[...]
        self.waiting: list[str] = []
        self.rows = self.generate(split_lines(text), first)

    def generate(self, lines: list[str], first: int) -> Rows:
        for number, line in enumerate(lines, first):
            yield number, line
            while self.waiting:
                self.is_spliced = True
                yield number, self.waiting.pop()
                self.is_spliced = False

    def splice(self, text: str) -> None:
        """Have the lines of the text read next, under the current line's number."""
        self.waiting = split_lines(text)[::-1] if text.strip() else []

    def continued(self, line: str) -> str:
        """The line, joined with its continuation lines."""
        parts = [line]
        if is_continued(line):
            for _, line in self.rows:
                parts.append(line)
                if not is_continued(line):
                    break
        return "\n".join(parts)

    def block(self) -> Rows:
        """The lines of a !! block."""
        for number, line in self.rows:
            if trim(line) == "!!":
                return
            yield number, line
        hint = "end it with a line that holds only !!"
        raise PlinkError("this !! block is never closed", hint=hint)

    def definition(self) -> Rows:
        """The logical lines of a define, and then its endef."""
        depth = 1
        for number, line in self.rows:
            match = DEFINE_WORD.match(line)
            if match:
                depth += 1 if match.group(1) == "define" else -1
            yield number, self.continued(line)
            if not depth:
                return
        raise PlinkError("this define is never closed", hint="end it with endef")

    def python(self) -> tuple[list[str], bool]:
        """The lines of a Python block, and whether its closing } was found outside strings and brackets."""
        lines: list[str] = []
        depth, quote = 0, ""
        for _, line in self.rows:
            if not quote and depth <= 0 and line[:1] == "}" and trim(line) == "}":
                return lines, True
            lines.append(line)
            depth, quote = scan_python(line, depth, quote)
        return lines, False


def scan_python(line: str, depth: int, quote: str) -> tuple[int, str]:
    """The depth of brackets, and the quote that is open, after a line of Python."""
    text = f"{quote} {line}"  # so that a string which is open starts again
    for opener, closer, first_quote, last_quote in PYTHON_TOKEN.findall(text):
        depth += len(opener) - len(closer)
        quote = "" if last_quote else first_quote
    return depth, quote if len(quote) == 3 or line.endswith("\\") else ""


# ---- model ---------------------------------------------------------------------------

END = sys.maxsize  # the moment after the last statement; see Model


class Branch:
    """One branch of a make conditional. Whether it is taken is worked out only when needed."""

    def __init__(
        self, test: str, at: int, where: Place, outer: Branch | None, previous: Branch | None = None
    ) -> None:
        self.test = test
        self.at = at
        self.where = where
        self.outer = outer  # the branch that contains this conditional
        self.previous = previous  # the branch before this else
        self.marker = ""  # a macro that is 1 where make takes the branch

    @property
    def reference(self) -> str:
        return f"$({self.marker})"

    def chain(self) -> Iterator[Branch]:
        """This branch, and each branch that contains it."""
        branch: Branch | None = self
        while branch:
            yield branch
            branch = branch.outer


class Assignment:
    """An assignment, kept unexpanded.

    Its operator is make's, or "undefine", or "text" for a value that needs no
    expanding, or "python" for a callable.
    """

    __slots__ = ("at", "branch", "inputs", "operator", "text", "value", "where")

    def __init__(
        self, operator: str, text: Any, at: int = 0, branch: Branch | None = None, where: Place = NOWHERE
    ) -> None:
        self.operator = operator
        self.text = text
        self.at = at
        self.branch = branch
        self.value: str | None = text if operator == "text" else None  # once known
        self.where = where
        self.inputs: Sequence[Any] = ()  # the Inputs that its text and its value depend on

    def __lt__(self, moment: int) -> bool:
        """Whether it was made before the moment. bisect takes no key before Python 3.10."""
        return self.at < moment

    @property
    def make_text(self) -> str:
        """Its text. A callable has none."""
        return self.text if isinstance(self.text, str) else ""


class OpaqueStatement(NamedTuple):
    """An include or an eval, with which make may set macros and rules that Plink cannot see."""

    kind: Literal["include", "eval"]
    text: str
    at: int
    branch: Branch | None


class Rule:
    """A rule of the file's own. Its lines start at `position` in the body."""

    __slots__ = ("at", "branch", "head", "is_replaced", "position", "recipe", "where")

    def __init__(self, head: RuleHead, at: int, branch: Branch | None, position: int, where: Place) -> None:
        self.head = head
        self.at = at
        self.branch = branch
        self.position = position
        self.where = where
        self.recipe: list[str] = []  # its commands, as they were written
        self.is_replaced = False  # by a rule from Python


class Link:
    """A link. `name` and `source` are make text below HOME and LINKS, or absolute."""

    __slots__ = ("branch", "has_slash", "key", "kind", "name", "source", "where")

    def __init__(
        self,
        kind: Literal["line", "pattern", "match"],
        name: str,
        source: str,
        where: Place,
        branch: Branch | None,
    ) -> None:
        self.kind = kind
        self.name = name
        self.source = source
        self.where = where
        self.branch = branch
        self.key = name  # the name, expanded as far as the file alone allows
        self.has_slash = False  # whether the name was written with a final slash

    def __repr__(self) -> str:
        return f"Link({self.name!r}, {self.source!r})"


class Model:
    """The result of the statements that have been read so far.

    A clock ticks at each assignment and conditional. Text that is expanded later keeps its moment, `at`, and
    so sees the macros as they were on its line.
    """

    def __init__(self, makefile: str) -> None:
        self.path = ""  # the Plink file, if the Makefile can be made from it again
        self.makefile = makefile
        self.makefile_target = escape_dollars(makefile).replace(" ", "\\ ")
        self.body: list[str] = []  # the lines for make
        self.rules: list[Rule] = []
        self.link_lines: list[Link] = []
        self.assignments: dict[str, list[Assignment]] = {}
        self.overrides: dict[str, str] = {}  # make text that wins over the file's own
        self.opaque: list[OpaqueStatement] = []
        self.has_export = False
        self.tests: list[tuple[str, Place]] = []  # of make's conditionals
        self.target_macros: list[tuple[str, str, Place]] = []  # targets, and the name
        self.is_doubtful = False  # whether make may be unable to read the body
        self.clock = 0
        # The parser's current state. An included file continues from it.
        self.where = NOWHERE
        self.branch: Branch | None = None
        self.open_rule: Rule | None = None  # the rule that a recipe line would join
        self.tab = "\t"  # or what .RECIPEPREFIX says

    def sets(self, name: str) -> bool:
        """Whether the file or the command line has an assignment to the macro."""
        return name in self.assignments or name in self.overrides

    def add_assignment(self, name: str, operator: str, text: object) -> Assignment:
        self.clock += 1
        assignment = Assignment(operator, text, self.clock, self.branch, self.where)
        self.assignments.setdefault(name, []).append(assignment)
        return assignment

    def assignments_before(self, name: str, at: int) -> Iterator[Assignment]:
        """The assignments to a macro before a moment, latest first."""
        history = self.assignments.get(name, [])
        return (history[index] for index in reversed(range(bisect_left(history, at))))

    def add_opaque_statement(self, kind: Literal["include", "eval"], text: str) -> None:
        self.clock += 1
        self.opaque.append(OpaqueStatement(kind, text, self.clock, self.branch))

    def new_rule(self, head: RuleHead) -> Rule:
        """A rule that starts at the end of the body."""
        return Rule(head, self.clock + 1, self.branch, len(self.body), self.where)

    def add_link(self, name: str, source: str, where: Place) -> None:
        if not name or not source:
            raise PlinkError(f"this link has no {'source' if name else 'name'}", where)
        check_link_count(len(self.link_lines) + 1, where)
        has_star = "*" in name + source and "*" in mask_references(name) + mask_references(source)
        branch = self.branch
        link = Link(
            "pattern" if has_star else "line",
            normalize_link_name(name),
            normalize_path(source),
            where,
            branch,
        )
        link.has_slash = name.endswith("/")
        self.link_lines.append(link)
        self.open_rule = None
        if branch and not branch.marker:
            if any(each.test.startswith(".for") for each in branch.chain()):
                hint = "use $[foreach]"
                raise PlinkError("a link cannot stand in a .for loop", where, hint)
            branch.marker = f"PLINK_IF_{branch.at}"
            self.body.append(f"{branch.marker} = 1")

    def enter_branch(self, keyword: str, test: str) -> None:
        """Track a GNU or BSD conditional: enter its first or next branch, or leave it."""
        self.clock += 1
        current = self.branch
        if keyword.startswith(("if", "for")):
            self.branch = Branch(test, self.clock, self.where, current)
            if len(list(self.branch.chain())) > MAX_DEPTH:
                raise too_deep("conditionals are")
        elif not current:
            self.is_doubtful = True
        elif keyword.startswith("el"):
            self.branch = Branch(test, self.clock, self.where, current.outer, current)
        else:
            self.branch = current.outer


def check_link_count(count: int, where: Place) -> None:
    if count > MAX_LINKS:
        raise PlinkError(f"there are more links than the limit of {MAX_LINKS:,}", where)


def unsafe_name(name: str) -> str:
    return f"make cannot carry the name {name!r}: a character in it is special in a rule"


def require_make_safe(text: str) -> str:
    """Return the text. Raises if it has a file name with a character that make would read as syntax."""
    if not text.isascii() and ESCAPED_IN_NAME.search(text):
        name = next(word for word in words(text) if ESCAPED_IN_NAME.search(word))
        hint = "rename it, filter it out, or use it only in a link line"
        raise PlinkError(unsafe_name(clip(unescape(name), 200)), hint=hint)
    return text


def escape_hashes(text: str) -> str:
    """Escape each #, so that make does not read it as the start of a comment."""
    return re.sub(r"(\\*)#", r"\1\1\\#", text) if "#" in text else text


def macro_line(name: str, value: str) -> str:
    """An assignment line from which make reads exactly this value."""
    if "\n" in value:
        message = f"the value of {name} holds a newline, which a macro of make's cannot"
        raise PlinkError(message)
    value = escape_hashes(value)
    if value[:1].isspace():
        value = "$(PLINK_NOTHING)" + value
    if value.endswith(("\\", " ", "\t")):
        value += "$(PLINK_NOTHING)"
    return f"{name} = {value}".rstrip()


# ---- mistakes in lines ---------------------------------------------------------------

# Each function that starts with mistake_ gives a warning's text, or nothing. None changes
# what a line means, so a reader can skip them.

SH_VARIABLE = Regex(r"\$\$|\$([A-Za-z_]\w+)")
WRONG_ARROW = Regex(r"\s(<-|->|=>)\s")


def sh_variable_in(model: Model, text: str) -> str:
    """The first $NAME in make text, which make would read as $(N) and then AME."""
    names = filter(None, SH_VARIABLE.findall(text)) if "$" in text else ()
    return next((name for name in names if not model.sets(name[0])), "")


def as_make_reads(name: str) -> str:
    return f"to make, ${name} is $({name[0]}) and then {name[1:]}"


def refuse_sh_variable(model: Model, text: str, where: Place = NOWHERE) -> None:
    name = sh_variable_in(model, text)
    if name:
        raise PlinkError(as_make_reads(name), where, f"write $({name}), or $$ for a literal $")


def mistake_in_commands(model: Model, text: str) -> str:
    name = sh_variable_in(model, text)
    return f"{as_make_reads(name)}; write $${name}" if len(name) > 2 else ""


def mistake_in_stray_line(masked: str) -> str:
    arrow = WRONG_ARROW.search(masked)
    if arrow:
        return f"a link is written with <=, not {arrow.group(1)}"
    if re.match(r"\s*[\w.-]+\s*;=", masked):
        return "make has no ;=; write := for a value that is worked out once"
    if re.match(r"\s*-\s+include\s", masked):
        return "write -include, with no space"
    if "$" in masked or masked.strip() == ";":  # a macro may give anything
        return ""
    return "this line is neither make nor Plink; a recipe starts with a tab"


def mistake_in_prerequisites(text: str) -> str:
    is_code = re.search(r"""(?<!\S)\{(?:\s|$|[\["'])""", mask_line(text))
    return "to make, this { is a file's name; for names from Python, write $[python ...]" if is_code else ""


def mistake_in_assignment(name: str, rest: str) -> str:
    """A warning if the assignment was meant as a condition or a link. `rest` starts at the operator."""
    if rest.startswith("==") and words(name)[:1] in (["if"], ["elif"]):
        return f"a condition starts with !{words(name)[0]}"
    if rest.startswith(("=> ", "=< ")) and not (name.isupper() and name.isidentifier()):
        return f"a link is written with <=; make takes {rest[:2]} as an assignment"
    return ""


# ---- parser --------------------------------------------------------------------------

DEFINE_HEAD = Regex(r"(\S*?)\s*((?::{1,3}|[+?!])?=)?$")
EVAL = Regex(r"\$[({]eval\s")
ONE_LINE_BLOCK = Regex(r"\{(?:\s[^:]*|\s.*\(.*|[^:]*[=(].*)\}\s*(?:#.*)?$")


class Extensions:
    """What the parser asks of part 2, for the lines of one text."""

    is_taken = True  # False in a branch of !if that is not taken

    def warn(self, message: str) -> None:
        """Warn of a mistake in the current line, unless the message is empty."""
        raise NotImplementedError

    def peek(self, text: str) -> str | None:
        """Expand make text from the Plink file alone. None if that is not enough to know its value."""
        raise NotImplementedError

    def expand_calls(self, line: str, is_recipe: bool) -> str:
        """The line, with each $[...] replaced."""
        raise NotImplementedError

    def line_inputs(self) -> Sequence[Any]:
        """The inputs from outside the file that the current line has used."""
        raise NotImplementedError

    def choose(self, statement: Statement) -> None:
        """Follow an !if, !elif, !else or !endif."""
        raise NotImplementedError

    def note_skipped(self, statement: Statement) -> None:
        """Note a line in a branch that is not taken."""
        raise NotImplementedError

    def note_assignment(self, name: str) -> None:
        """Note that the current line assigns the macro."""
        raise NotImplementedError

    def include(self, names: str, is_optional: bool) -> None:
        """Read other Plink files here."""
        raise NotImplementedError

    def run_python_block(self) -> None:
        """Read and run the block that the current line opens."""
        raise NotImplementedError

    def add_python_recipe(self, rule: Rule, lines: list[str]) -> None:
        """Make the lines of a `!! python` block the rule's recipe."""
        raise NotImplementedError


class Parser:
    """Reads one text into the model. Plain make lines are copied to the body unchanged."""

    def __init__(self, model: Model, lines: Lines, extensions: Extensions) -> None:
        self.model = model
        self.lines = lines
        self.extensions = extensions

    def read(self) -> None:
        """Read every line into the model."""
        model, lines = self.model, self.lines
        for number, line in lines.rows:
            if line[-1:] == "\\":
                line = lines.continued(line)
            first = line[:1]
            if not first or first == "#":
                if self.extensions.is_taken:
                    model.body.append(require_make_safe(line))
            elif first == model.tab and model.open_rule:
                if self.extensions.is_taken:
                    model.open_rule.recipe.append(line)
                    model.body.append(self.recipe_line(number, line))
            else:
                model.where = Place(lines.path, number, line)
                self.read_statement(line)

    def read_statement(self, line: str) -> None:
        """Read a line that is no comment and no recipe. One with $[...] is expanded and read again."""
        if line[0] == "{" and trim(line) == "{":
            self.extensions.run_python_block()
            return
        if line.startswith(("<<<<<<< ", ">>>>>>> ")):
            hint = "keep the lines that you want, and delete the markers"
            raise PlinkError("this is a merge marker: git has left a conflict here", hint=hint)
        statement = classify(line)
        if line[0] == "{" and ONE_LINE_BLOCK.match(line) and self.extensions.is_taken:
            hint = "put { and } on lines of their own"
            raise PlinkError("a Python block cannot stand on one line", hint=hint)
        if statement.kind == "choice":
            self.extensions.choose(statement)
        elif not self.extensions.is_taken:
            self.skip(statement)
        elif "$[" in line and not self.lines.is_spliced:
            self.lines.splice(self.extensions.expand_calls(line, is_recipe=False))
        else:
            if self.lines.is_spliced and statement.kind not in ("link", "include"):
                require_make_safe(line)
            if line[0] == "\t" and statement.kind in ("bang", "brackets", "other"):
                self.on_comment(statement)  # a recipe line whose rule Plink cannot see
                self.model.is_doubtful |= not self.model.opaque
            else:
                HANDLERS[statement.kind](self, statement)

    def skip(self, statement: Statement) -> None:
        """Skip a statement in a branch that is not taken, together with its block, if it opens one."""
        kind, line = statement.kind, statement.text
        self.extensions.note_skipped(statement)
        if kind == "bang" and statement.operator == "!!" and line[0] != "\t":
            list(self.lines.block())
        elif kind in ("define", "modifier") and DEFINE_WORD.match(line):
            list(self.lines.definition())

    def recipe_line(self, number: int, line: str) -> str:
        """Expand $[...] in a line of a recipe or a define. There, only a whole line can be a comment."""
        if "$[" not in line and not self.lines.is_spliced:
            return line
        outer = self.model.where
        self.model.where = Place(self.lines.path, number, line)
        if not self.lines.is_spliced and not line.lstrip().startswith("#"):
            line = self.extensions.expand_calls(line, is_recipe=True)
        require_make_safe(line)
        self.model.where = outer
        return line

    def open_rule(self, head: RuleHead, command: str) -> Rule:
        """Start a rule. `command` is the rest of its first line, from the operator on."""
        rule = self.model.open_rule = self.model.new_rule(head)
        if command:
            rule.recipe.append(command)
        self.model.rules.append(rule)
        return rule

    # Plink's own statements

    def on_link(self, statement: Statement) -> None:
        self.model.add_link(*rewrite_link(statement), self.model.where)

    def on_brackets(self, statement: Statement) -> None:
        if not bracket_span(statement.masked[: statement.start]):
            self.on_other(statement)
            return
        head = rule_head(statement, self.model.makefile_target)
        self.open_rule(head, statement.after)
        self.model.body += rewrite_brackets(statement, head)

    def on_bang(self, statement: Statement) -> None:
        if statement.operator == "!!":
            self.on_block(statement)
            return
        head = rule_head(statement, self.model.makefile_target)
        self.open_rule(head, statement.text[statement.start :])
        self.model.body += rewrite_command(statement, head, self.model.tab)
        self.extensions.warn(mistake_in_commands(self.model, statement.text[statement.end :]))

    def on_block(self, statement: Statement) -> None:
        model, language = self.model, trim(unfold(statement.after))
        if not statement.masked[: statement.start].strip():
            hint = "a block opens with: targets !!"
            raise PlinkError("this !! closes no block", hint=hint)
        if language not in ("", "python"):
            message = f"only `python` may follow !!, not {clip(language, 40)!r}"
            hint = "write `!!` for sh or `!! python`; a command on the same line follows a single !"
            raise PlinkError(message, hint=hint)
        head = rule_head(statement, model.makefile_target)
        rule = self.open_rule(head, statement.operator)
        rows = self.lines.block()
        if language:
            model.body += rewrite_block(statement, head, [])
            self.extensions.add_python_recipe(rule, [line for _, line in rows])
        else:
            recipe = [self.recipe_line(number, model.tab + line) for number, line in rows]
            model.body += rewrite_block(statement, head, recipe)
            rule.recipe += recipe
            self.extensions.warn(mistake_in_commands(model, "\n".join(recipe)))
        model.open_rule = None

    # make's statements

    def on_comment(self, statement: Statement) -> None:
        self.model.body.append(statement.text)

    def on_directive(self, statement: Statement) -> None:
        self.model.body.append(statement.text)
        self.model.open_rule = None

    def on_target_macro(self, statement: Statement) -> None:
        targets, _, name = statement.before.partition(":")
        for each in words(name.strip(" :+?!"))[-1:]:
            self.model.target_macros.append((targets, each, self.model.where))
        self.on_directive(statement)

    def on_other(self, statement: Statement) -> None:
        line, mistake = statement.text, mistake_in_stray_line(statement.masked)
        self.extensions.warn(mistake)
        self.model.is_doubtful |= bool(mistake)
        if EVAL.search(line) or "$(call " in line:
            self.model.add_opaque_statement("eval", line)
        self.model.body.append(line)

    def on_rule(self, statement: Statement) -> None:
        head, semicolon, _ = statement.masked.partition(";")
        prerequisites = statement.text[statement.end : len(head)]
        command = semicolon and statement.text[len(head) :]
        self.open_rule(RuleHead(statement.before, statement.operator, prerequisites), command)
        if "{" in prerequisites:
            self.extensions.warn(mistake_in_prerequisites(prerequisites))
        self.model.body.append(statement.text)

    def on_modifier(self, statement: Statement) -> None:
        """Handle export, override and the like. The rest of the line decides the kind of statement."""
        self.model.has_export |= statement.operator == "export"
        blanks = " " * statement.end
        inner = classify(blanks + statement.text[statement.end :])
        if inner.kind in ("assignment", "define", "undefine", "modifier"):
            masked = blanks + statement.masked[statement.end :]
            HANDLERS[inner.kind](self, inner._replace(text=statement.text, masked=masked))
        else:
            self.on_directive(statement)

    def on_assignment(self, statement: Statement) -> None:
        _, line, masked, start, end = statement
        indent = len(masked) - len(masked.lstrip())  # this includes any modifiers
        name = trim(unfold(line[indent:start]))
        if not line.isascii():  # no-break spaces around the operator become plain ones
            has_gap = line.startswith(NBSP, end) and masked[end:].strip()
            stop = end + len(NBSP) if has_gap else end
            line = with_plain_spaces(line[:stop]) + line[stop:]
        self.extensions.warn(mistake_in_assignment(name, masked[start:]))
        self.model.body.append(line)
        text = unfold(line[end : len(masked)]).lstrip(BLANK).replace("\\#", "#")
        self.assign(name, statement.operator, text, modifiers=line[:indent])

    def on_define(self, statement: Statement) -> None:
        head = DEFINE_HEAD.match(trim(unfold(statement.after)))
        lines = [self.recipe_line(*row) for row in self.lines.definition()]
        self.model.body += [statement.text, *lines]
        if head:
            text = "\n".join(map(unfold, lines[:-1]))
            self.assign(head.group(1), head.group(2) or "=", text, statement.before)

    def on_undefine(self, statement: Statement) -> None:
        self.model.body.append(statement.text)
        self.assign(trim(statement.after), "undefine", "", statement.before)

    def assign(self, spelling: str, operator: str, text: str, modifiers: str) -> None:
        """Note an assignment whose line is already in the body."""
        model = self.model
        model.open_rule = None
        name = self.extensions.peek(spelling) if "$" in spelling else spelling
        if name is None or ("$(eval " in text and operator != "="):
            model.add_opaque_statement("eval", f"{spelling} = {text}")
        if name is None:
            return
        assignment = model.add_assignment(name, ":=" if operator == ":::=" else operator, text)
        assignment.inputs = self.extensions.line_inputs()
        self.extensions.note_assignment(name)
        if name in model.overrides:  # the override must win in make too
            modifier = "override " if "override" in modifiers else ""
            model.body.append(modifier + macro_line(name, model.overrides[name]))
        if name == ".RECIPEPREFIX":
            is_space = operator == "+=" or text.endswith(" ")
            model.tab = (self.extensions.peek(text) or (" " if is_space else "\t"))[0]

    def on_conditional(self, statement: Statement) -> None:
        keyword = statement.operator
        test = statement.after if keyword == "else" else keyword + statement.after
        self.model.enter_branch(keyword, trim(unfold(test)))
        self.model.tests.append((test, self.model.where))
        self.model.body.append(statement.text)

    def on_bsd(self, statement: Statement) -> None:
        """A directive of BSD make, such as .if or .include."""
        model, keyword = self.model, statement.operator
        test = "." + trim(unfold(statement.text[statement.start :]))
        if keyword.startswith(("if", "for", "el", "end")):
            model.enter_branch(keyword, "" if keyword == "else" else test)
        elif keyword.endswith("include"):
            model.add_opaque_statement("include", trim(statement.after).strip('"'))
        elif keyword == "undef":
            model.add_opaque_statement("eval", trim(statement.after) + " =")
        model.body.append(statement.text)

    def on_include(self, statement: Statement) -> None:
        """Read the included files whose names end in .plink now. Leave any others to make."""
        model, keyword = self.model, statement.operator
        model.open_rule = None
        ours: list[str] = []
        theirs: list[str] = []
        for match in WORD.finditer(statement.masked, statement.end):
            name = statement.text[match.start() : match.end()]
            known = self.extensions.peek(name) or name.rstrip(")}")
            (ours if known.endswith(".plink") else theirs).append(name)
        if theirs or not ours:
            line = " ".join([keyword, *theirs]) if ours else statement.text
            model.body.append(require_make_safe(line))
            model.add_opaque_statement("include", " ".join(theirs))
        self.extensions.include(" ".join(ours), is_optional=keyword != "include")


HANDLERS: dict[StatementKind, Callable[[Parser, Statement], None]] = {
    "assignment": Parser.on_assignment,
    "bang": Parser.on_bang,
    "brackets": Parser.on_brackets,
    "bsd": Parser.on_bsd,
    "comment": Parser.on_comment,
    "conditional": Parser.on_conditional,
    "define": Parser.on_define,
    "directive": Parser.on_directive,
    "include": Parser.on_include,
    "link": Parser.on_link,
    "modifier": Parser.on_modifier,
    "other": Parser.on_other,
    "rule": Parser.on_rule,
    "semicolon": Parser.on_other,
    "target-macro": Parser.on_target_macro,
    "undefine": Parser.on_undefine,
}


# ======================================================================================
# PART 2: THE EXTENSIONS
# ======================================================================================

# ---- system --------------------------------------------------------------------------


def write_text(stream: IO[Any] | None, text: str) -> None:
    """Write to a text or binary stream. Bytes that were not text go out unchanged."""
    if stream is None:
        return
    stream.flush()
    binary = getattr(stream, "buffer", stream)
    try:
        data = memoryview(encode(text))
        while data:  # an unbuffered stream may take only a part
            data = data[binary.write(data) or len(data) :]
    except TypeError:
        stream.write(text)
    binary.flush()


def tell(text: str) -> None:
    """Write a line to standard error."""
    write_text(sys.stderr, (with_tilde(text) if is_terminal(sys.stderr) else text) + "\n")


def is_terminal(stream: IO[Any] | None) -> bool:
    return bool(stream and stream.isatty())


def with_tilde(text: str) -> str:
    """Replace the home's path by ~, wherever sh would expand that ~. It is used for terminals."""
    home = os.environ.get("HOME", "").rstrip("/")
    return re.sub(rf"(?<![^\s`(]){re.escape(home)}(?=/)", "~", text) if home.startswith("/") else text


def warn(message: str, where: Place = NOWHERE, hint: str = "") -> None:
    tell(format_message("warning: " + message, where, hint))


class Notices:
    """Hints about a lasting problem. A link run shows each only once, and status always shows them."""

    def __init__(self) -> None:
        self.shown: set[str] | None = None  # digests of the notices already shown; None shows all
        self.new: list[str] = []

    def tell(self, text: str, about: str = "") -> None:
        """Show a notice, unless it was shown before. It is shown again if `about` has changed."""
        digest = md5(encode(text + about))
        if self.shown is None or digest not in self.shown:
            tell(text)
            self.new.append(digest)

    def warn(self, message: str, where: Place = NOWHERE, hint: str = "") -> None:
        self.tell(format_message("warning: " + message, where, hint))


NOTICES = Notices()


def read_bytes(path: str) -> bytes:
    """A file's content, up to one byte past the limit."""
    try:
        with open(path, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PlinkError(f"cannot read {path}: {error.strerror}") from None


def content_of(path: str) -> bytes | None:
    """The content of a regular file, or None if the path is not one."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return file.read()


def text_of(path: str) -> str:
    return os.fsdecode(content_of(path) or b"")


def file_mode(path: str) -> int:
    return stat.S_IMODE(os.stat(path).st_mode)


def is_owner_only(path: str) -> bool:
    """Whether the path exists, and only its owner can read it."""
    return os.path.exists(path) and not file_mode(path) & 0o044


def link_text(path: str) -> str | None:
    try:
        return os.readlink(path)
    except OSError:
        return None


def is_file_or_directory(path: str) -> bool:
    return os.path.isfile(path) or os.path.isdir(path)


def is_real_directory(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def md5(data: bytes) -> str:
    try:
        from _md5 import md5  # type: ignore[import-not-found,unused-ignore]
    except ImportError:  # hashlib has it too, but loads OpenSSL first
        from hashlib import md5
    return str(md5(data).hexdigest())


def same_file(one: str, other: str) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return False


def parents(path: str) -> Iterator[str]:
    """Each directory above the path, nearest first, without the root."""
    while "/" in path[1:]:
        path = path.rpartition("/")[0]
        yield path


def lineage(path: str) -> list[str]:
    """The path, and each directory above it."""
    return [path, *parents(path)]


def first_existing(path: str, test: Callable[[str], bool] = os.path.lexists) -> str:
    """The path if it passes the test, else the first directory above it that does."""
    top = "/" if path.startswith("/") else "."
    return next(filter(test, lineage(path)), top)


def is_within(path: str, directory: str) -> bool:
    return (path + "/").startswith(directory.rstrip("/") + "/")


def physical_path(path: str) -> str:
    """The path with every link followed but the last."""
    directory, name = os.path.split(path)
    return os.path.join(os.path.realpath(directory), name)


def relative_to_checkout(path: str) -> str:
    """The path relative to the checkout (the working directory), if it is inside it."""
    if ".." in path:
        return path
    if path[:1] not in "/":
        return os.path.normpath(path)
    here = os.getcwd()
    for resolve in os.path.abspath, physical_path:
        full = resolve(path)
        if is_within(full, here):
            return os.path.normpath("./" + full[len(here) :])
    return path


def is_program(name: str) -> bool:
    paths = [name] if "/" in name else [os.path.join(place, name) for place in os.get_exec_path()]
    return any(os.path.isfile(path) and os.access(path, os.X_OK) for path in paths)


def run_program(
    command: Sequence[str], input: bytes | None = None, **options: Any
) -> CompletedProcess[bytes]:
    """Like subprocess.run, but Ctrl-C terminates the program and waits, so git can remove its lock files."""
    from subprocess import PIPE, CompletedProcess, Popen

    if input is not None:
        options["stdin"] = PIPE
    if options.pop("capture_output", False):
        options.update(stdout=PIPE, stderr=PIPE)
    try:
        process = Popen([encode(part) for part in command], **options)
    except OSError as error:
        raise PlinkError(f"cannot run {command[0]}: {error.strerror}") from None
    with process:
        try:
            output = process.communicate(input)
        except BaseException:
            process.terminate()
            process.wait()
            raise
    return CompletedProcess(process.args, process.returncode, *output)


def make_command() -> list[str]:
    name = os.environ.get("MAKE") or "make"
    return [name] if is_program(name) else name.split()


def ask_on_terminal(prompt: str) -> str | None:
    """The line that the user types, or None if there is no terminal."""
    try:  # standard input may be the script itself, from curl
        terminal = os.open("/dev/tty", os.O_RDWR)
    except OSError:
        if not os.isatty(0):
            return None
        terminal = os.open(os.ttyname(0), os.O_RDWR | os.O_NOCTTY)
    with open(terminal, "r+b", buffering=0) as file:
        file.write(encode(prompt))
        answer = file.readline()
    return os.fsdecode(answer).strip(BLANK) if answer else None


# ---- inputs --------------------------------------------------------------------------

FACTS = ("os", "arch", "host", "user", "distro")
PATH_KINDS = ("file", "path", "directory")
# Inputs of these kinds may give a secret. Only running them again shows whether they have changed.
CODE_KINDS = ("command", "python")


SIMPLE_GLOB = Regex(r"(?:[ -.0-Z_-~]|\[[a-z0-9-]+\])+\Z")  # means the same to sh and to fnmatch


def sh_matcher(globs: Iterable[str]) -> Callable[[str], object]:
    """A test for whether a name matches any of the globs, as in sh's case."""
    from fnmatch import translate

    return re.compile("|".join(map(translate, globs)) or "(?!)").match


class Input(NamedTuple):
    """Something outside the Plink file's own text that a compile used.

    kind       name            value
    file       its path        "private" if only its owner can read it; Inputs has its content
    path       the path        what is there: file, directory, dangling or nothing
    directory  its path        None; the details are two globs and the names in it
    fact       os, host, ...   what the machine said
    variable   its name        its value in the environment, or None
    program    its name        where PATH has it, or None; the detail is sh's test
    setting    its name        None
    command    what ran, or    None, or the message for a failure
               how it ended
    python     empty           None
    """

    kind: Literal["file", "path", "directory", "fact", "variable", "program", "setting", "command", "python"]
    name: str = ""
    value: str | None = None
    details: tuple[str, ...] = ()

    @property
    def may_give_secret(self) -> bool:
        """Whether the input may give a secret. A read-only command, such as status, must not use it."""
        if self.kind == "variable":
            return self.value is not None and self.name != "HOME"
        return self.kind in CODE_KINDS

    @property
    def is_secret(self) -> bool:
        """Whether a file that is generated from this input must be private."""
        return self.may_give_secret or (self.kind == "file" and bool(self.value))

    @property
    def is_unsteady(self) -> bool:
        """Whether it can differ between two runs on one machine, as under cron, with the same checkout."""
        if self.kind in PATH_KINDS:
            return not is_within(os.path.abspath(self.name), os.getcwd())
        if self.kind == "variable":
            return self.name not in (*FACTS, "HOME")
        return self.kind in ("program", *CODE_KINDS)


class SecretNeeded(PlinkError):
    """An expansion needs a secret, in a read-only command that must not ask for one."""


class Inputs:
    """The log of what a compile used, in order and with repeats."""

    def __init__(self) -> None:
        self.log: list[Input] = []
        self.texts: dict[str, bytes] = {}  # the contents of the Plink files and templates
        self.found: list[str] = []  # the paths that globs and patterns gave
        self.others: dict[str, bytes] = {}  # the contents of the makefiles and C files that were searched
        self.refuses_secrets = False

    def add(self, *used: Input) -> None:
        """Note inputs. A command is noted before it runs, so that it can be refused."""
        if self.refuses_secrets and any(each.may_give_secret for each in used):
            raise SecretNeeded("this needs a secret")
        self.log += used

    def mark(self) -> int:
        """This point in the log, for `since`."""
        return len(self.log)

    def since(self, mark: int) -> list[Input]:
        """What was used after the mark, once each."""
        return list(dict.fromkeys(self.log[mark:]))

    def watch(self, path: str) -> None:
        """Depend on a file's content, or on there being no such file."""
        if not os.path.isfile(path):
            self.exists(path)
            return
        path = relative_to_checkout(path)
        if path not in self.texts:
            self.others[path] = read_bytes(path)
        self.add(Input("file", path, "private" if is_owner_only(path) else None))

    def read(self, path: str) -> bytes:
        """The content of a Plink file or a template."""
        data = read_bytes(path)
        if os.path.isfile(path):
            self.texts[relative_to_checkout(path)] = data
            self.watch(path)
        return data

    def exists(self, path: str, test: Callable[[str], bool] = os.path.exists) -> bool:
        """Whether the path passes the test."""
        kind = "dangling" if os.path.islink(path) else "nothing"
        if os.path.exists(path):
            kind = "directory" if os.path.isdir(path) else "file"
        if path:
            self.add(Input("path", relative_to_checkout(path) if path[0] == "/" else path, kind))
        return test(path)

    def find_on_path(self, name: str, must_run: bool) -> str | None:
        paths = (f"{directory.rstrip('/')}/{name}" for directory in os.get_exec_path())
        found = next(filter(is_program if must_run else os.path.exists, paths), None)
        self.add(Input("program", name, found, ("-x" if must_run else "-e",)))
        return found

    def entries(
        self, directory: str, wanted: str, skipped: Sequence[str], outputs: Iterable[str] = ()
    ) -> dict[str, bool]:
        """List a directory and its planned template outputs, as {name: whether it is a real directory}.

        The Makefile depends only on the names that match `wanted` and none of `skipped`.
        """
        try:
            with os.scandir(directory or ".") as listing:
                entries = {entry.name: entry.is_dir(follow_symlinks=False) for entry in listing}
        except OSError:
            entries = {}
        entries = dict(sorted({**entries, **dict.fromkeys(outputs, False)}.items()))
        wanted = wanted if SIMPLE_GLOB.match(wanted) else "*"
        skipped = list(filter(SIMPLE_GLOB.match, skipped))
        is_wanted, is_skipped = sh_matcher([wanted]), sh_matcher(skipped)
        names = [
            name + "/" if is_directory else name
            for name, is_directory in entries.items()
            if is_wanted(name) and not is_skipped(name)
        ]
        self.found += (directory + name for name in names)
        path = relative_to_checkout(directory or ".").rstrip("/") + "/"
        self.add(Input("directory", path, None, (wanted, "/".join(skipped), *names)))
        return entries


# ---- globs ---------------------------------------------------------------------------

GLOB_TOKEN = Regex(r"\*\*/|\*\*?|\?|%|\[[!^]?\]?[^\]]*\]|\\?.")


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern or "[" in pattern


def glob_to_regex(pattern: str, for_paths: bool) -> str:
    """Turn a glob into a regex. In paths, * and ? stop at a slash. In words they do not, and % is like *."""
    wildcards = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    if not for_paths:
        wildcards.update({"*": ".*", "?": ".", "%": ".*"})

    def translate(match: Match[str]) -> str:
        token = match.group()
        if token in wildcards:
            return wildcards[token]
        if token[0] == "[" and len(token) > 2:
            inner = re.sub(r"[\\\[&|~]", r"\\\g<0>", token[1:])
            return "[^" + inner[1:] if token[1] in "!^" else "[" + inner
        return re.escape(unescape(token[1:] if token[0] == "\\" else token) or "\\")

    return GLOB_TOKEN.sub(translate, pattern)


def glob_matcher(patterns: Iterable[str], for_paths: bool = True) -> Callable[[str], object]:
    """A test for whether a name matches any of the globs."""
    regexes = [glob_to_regex(pattern, for_paths) for pattern in patterns]
    try:
        return re.compile("|".join(regexes or ["(?!)"]), re.DOTALL).fullmatch
    except re.error as error:
        raise PlinkError(f"this glob is not valid: {error.msg}") from None


def subdirectories(inputs: Inputs, directory: str) -> list[str]:
    """The subdirectories, each with a final slash. Symlinks and names with a leading dot are skipped."""
    entries = inputs.entries(directory, "*", [".*"])
    return [f"{directory}{name}/" for name in entries if entries[name] and name[0] != "."]


def matches_in(inputs: Inputs, directories: list[str], glob: str, slash: str) -> list[str]:
    """The entries of the directories that match the glob. If `slash` is "/", only directories match."""
    matches = glob_matcher([glob])
    sees_hidden = glob[0] == "."
    return [
        directory + name + slash
        for directory in directories
        for name in inputs.entries(directory, glob, [] if sees_hidden else [".*"])
        if matches(name) and (sees_hidden or name[0] != ".")
        if not slash or os.path.isdir(directory + name)
    ]


def find_paths(inputs: Inputs, pattern: str, is_deep: bool) -> list[str]:
    """The paths on the disk that match. If deep, ** is any number of directories."""
    if is_deep:
        pattern = re.sub(r"(^|/)\*\*(?!/)", r"\1**/*", pattern)
    found = [""]
    parts = pattern.split("/")
    for number, part in enumerate(parts, 1):
        slash = "/" if number < len(parts) else ""
        if part == "**" and is_deep:
            for path in found:  # the loop appends to this list
                found += subdirectories(inputs, path)
        elif is_glob(part):
            found = matches_in(inputs, found, part, slash)
        else:
            found = [path + unescape(part) + slash for path in found]
    if not is_glob(parts[-1]):
        found = [path for path in found if inputs.exists(path, os.path.lexists)]
        inputs.found += found
    return found


def escape_words(paths: Iterable[str]) -> str:
    """Join file names with spaces. Each is escaped, so that it stays one word and is never syntax."""
    return " ".join(map(escape_name, filter(None, paths)))


def split_paths(text: str) -> list[str]:
    """The words of the text, unescaped."""
    return [unescape(word) for word in words(text)]


# ---- callbacks -----------------------------------------------------------------------


def as_text(value: Any) -> str:
    """Turn a Python value into make words. None and False give "", and True gives "1"."""
    if isinstance(value, (list, tuple, range)) or hasattr(value, "__next__"):
        return " ".join(map(as_text, value))
    if isinstance(value, bytes):
        return os.fsdecode(value)
    if value is None or value is False:
        return ""
    return "1" if value is True else str(value)


def flatten(value: Any) -> list[Any]:
    if isinstance(value, (list, tuple)) or hasattr(value, "__next__"):
        return [leaf for item in value for leaf in flatten(item)]
    if isinstance(value, (set, frozenset)):
        return sorted(value, key=str)
    return [] if value is None else [value]


def names_from_python(value: object) -> list[Any]:
    """A list of names from a Python value. A string is split into words; each item of a list is one name."""
    if isinstance(value, str):
        matches = WORD.finditer(mask_references(value))
        return [value[match.start() : match.end()] for match in matches]
    return flatten(value)


class Deferred:
    """A value that is worked out once, when it is first called for or used as text."""

    def __init__(self, function: Callable[[], object]) -> None:
        self.function = function
        self.cache: list[object] = []

    def __call__(self) -> object:
        if not self.cache:
            self.cache.append(self.function())
        return self.cache[0]

    def __str__(self) -> str:
        return as_text(self())


def run_python(function: Callable[..., Any], *arguments: object) -> Any:
    """Run the user's Python. Its output goes to standard error, and any chdir is undone afterwards."""
    stdout, directory = sys.stdout, os.getcwd()
    write_text(stdout, "")
    saved = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        return run_traced(function, *arguments)
    finally:
        write_text(stdout, "")
        write_text(sys.stderr, "")
        sys.stdout = stdout
        os.dup2(saved, 1)
        os.close(saved)
        os.chdir(directory)


def run_traced(function: Callable[..., Any], *arguments: object, is_recipe: bool = False) -> Any:
    """Run the user's Python, and turn what it raises into an error at its own lines."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        if is_recipe and isinstance(error, SystemExit) and not error.code:
            return None
        frames, where = users_frames(error)
        if isinstance(error, PlinkError):
            raise error.at(where) from None
        heading = "Traceback (most recent call last):" if is_recipe else "called from:"
        trace = "\n".join([heading, *frames[-10:]]) if is_recipe or frames[1:] else ""
        message = f"{type(error).__name__}: {error}".rstrip(": ")
        raise PlinkError(message, where, trace) from error


def users_frames(error: BaseException) -> tuple[list[str], Place]:
    """The traceback without this module's frames, and its last place in a Plink file."""
    import traceback

    frames, where = [], NOWHERE
    for frame, number in traceback.walk_tb(error.__traceback__):
        path = frame.f_code.co_filename
        sources = frame.f_globals.get("__plink__", {})
        text = f'  File "{path}", line {number}, in {frame.f_code.co_name}'
        if path in sources:
            where = Place(path, number, sources[path].get(number, ""))
            text += "\n    " + where.text.strip()
        if frame.f_globals is not globals():
            frames.append(text)
    return frames, where


# ---- rules ---------------------------------------------------------------------------

# $(TARGET) is left alone: it is a usual name for a macro, which make may be given.
CAPTURE = Regex(r"\$(?:\$|([0-9*<^@]|TARGET\b|DEP[0-9]+)|\((?!TARGET\))([\w<^*@]+)\)|\{([\w<^*@]+)\})")
NOT_A_FILE = Regex(r"[%$]|^\.[A-Z_]+$|^$")
USUALLY_PHONY = ("all", "clean", "distclean", "install", "test")
KNOWN_HOME = "/HOME"  # stands in for $(HOME) when only the Plink file is consulted


def split_targets(text: str) -> list[str]:
    """The names in a rule's head, where a backslash keeps a space within one."""
    if text.isascii() and "\\" not in text:
        return text.split()
    return split_paths(text.replace("\\ ", escape_name(" ")))


class RuleIndex:
    """The rules, indexed by each target whose name the Plink file alone determines.

    If a target's name has an unknown macro, only its end is known. It is listed like a pattern: $(X).o
    becomes %.o.
    """

    def __init__(self, home: str = KNOWN_HOME) -> None:
        self.home = home  # what ~ stands for
        self.named: dict[str, list[Rule]] = {}
        self.endings: set[str] = set()  # of the names that hold a %
        self.count = 0

    def update(self, rules: list[Rule], peek: Callable[[str, int], str | None]) -> None:
        """Add the rules that are new since the last call. The index is built only when it is needed."""
        new, self.count = rules[self.count :], len(rules)
        for rule in new:
            targets = rule.head.targets
            text: str | None = targets
            if "$" in targets or "\n" in targets:
                text = peek(unfold(targets), rule.at)
            if text is None:
                ends = (name.rpartition("$")[2] for name in words(mask_line(targets)))
                text = " ".join("%" + end for end in ends)
            for name in split_targets(text):
                if "%" in name:
                    self.endings.add(name.rpartition("%")[2])
                elif name[0] in "~.":
                    name = self.spelling(name)
                self.named.setdefault(name, []).append(rule)

    def spelling(self, name: str) -> str:
        """The name as the index has it: with the home for ~, and without ./ before it."""
        if name.startswith("~/"):
            return self.home + name[1:]
        return name[2:] if name.startswith("./") else name

    def rules_for(self, name: str) -> list[Rule]:
        return [rule for rule in self.named.get(name, ()) if not rule.is_replaced]

    def rules(self) -> list[Rule]:
        """Every rule that counts, in the file's order."""
        found = {rule for name in self.named for rule in self.rules_for(name)}
        return sorted(found, key=lambda rule: rule.position)

    def colon(self, name: str) -> str:
        """Whether the target's rules have one colon or two."""
        return next((rule.head.colon for rule in self.rules_for(name)), ":")

    def has_recipe(self, name: str) -> bool:
        rules = self.rules_for(name)
        return any(rule.recipe or rule.head.colon == "::" for rule in rules)

    def may_make(self, name: str) -> bool:
        """Whether a rule or a pattern could be for the name."""
        return name in self.named or name.endswith(tuple(self.endings))

    def needs(self, name: str, prerequisite: str) -> bool:
        rules = self.rules_for(name)
        return any(prerequisite in words(rule.head.prerequisites) for rule in rules)


class RecipeKey(str):
    """A step of a recipe that is Python's: its key in PythonState.recipes."""


class GeneralRule:
    """A rule for one name, % pattern or regular expression, in a form that Plink can match itself.

    Rules from Python have this form. make's pattern rules are converted to it, to find out what they can
    build.
    """

    def __init__(self, target: Any, where: Place, is_makes: bool = False) -> None:
        self.target = target
        self.where = where
        self.is_makes = is_makes
        self.position = 0  # in the body
        self.tab = "\t"
        self.prerequisites: list[Any] = []  # names and callables
        self.computed: dict[tuple[int, str], list[Any]] = {}  # cached results of the callables
        self.steps: list[Any] = []  # commands, argument lists and RecipeKeys
        self.phony: bool | None = None
        self.has_target_macro = False  # so that ${TARGET} is make's
        self.regex: Any = None if isinstance(target, str) else target
        if isinstance(target, str) and "%" in target:
            self.regex = re.compile("(.+)".join(map(re.escape, target.split("%", 1))))

    def is_phony(self, name: str) -> bool:
        return name in USUALLY_PHONY if self.phony is None else self.phony

    def match(self, name: str) -> list[str] | None:
        """The name and its captures, if the pattern fits it."""
        match = self.regex.fullmatch(name)
        return [name, *match.groups("")] if match else None

    def for_target(self, matches: list[str], may_call: bool = True) -> ExplicitRule:
        """The rule for one target. A callable prerequisite is called once for it."""
        names: list[str] = []
        for index, item in enumerate(self.prerequisites):
            if not callable(item):
                names.append(as_text(item))
                continue
            key = index, matches[0]
            if may_call and key not in self.computed:
                arguments = () if isinstance(item, Deferred) else (matches[0], matches)
                try:
                    self.computed[key] = names_from_python(run_python(item, *arguments))
                except PlinkError as error:
                    raise error.at(self.where) from None
            names += map(as_text, self.computed.get(key, ()))
        if self.regex:
            names = [name.replace("%", "$1", 1) for name in names]
        target = {} if self.has_target_macro else {"TARGET": matches[0]}
        names = [substitute_captures(name, matches, target) for name in names]
        return ExplicitRule(self, matches[0], matches, names)


class ExplicitRule(NamedTuple):
    """A general rule, with its target and prerequisites known."""

    general: GeneralRule
    target: str
    matches: list[str]
    prerequisites: list[str]


def substitute_captures(text: str, matches: list[str], others: Mapping[str, str]) -> str:
    """Put the captures in for $1, $2 and $*, and other values for their names."""
    values = {str(index): capture for index, capture in enumerate(matches) if index}
    if len(matches) > 1:
        values["*"] = matches[1]
    values.update(others)
    return CAPTURE.sub(lambda match: values.get(match.group(match.lastindex or 0), match.group()), text)


class PatternSearch:
    """Finds the pattern, or the chain of patterns, that makes a name."""

    def __init__(self, patterns: list[GeneralRule], generated: set[str], may_call: bool) -> None:
        self.patterns = patterns[::-1]  # the latest first
        self.generated = generated  # the names that need no pattern
        self.may_call = may_call  # callable prerequisites wait for the file's end
        self.found: dict[str, ExplicitRule | None] = {}
        self.chain: list[str] = []
        self.in_use: list[GeneralRule] = []

    def candidates(self, name: str) -> Iterator[ExplicitRule]:
        for pattern in self.patterns:
            matches = pattern.match(name)
            # make uses none of its rules twice in one chain.
            if matches and not (pattern.is_makes and pattern in self.in_use):
                if len(self.chain) > MAX_DEPTH or len(name) > MAX_NAME:
                    start = clip(" <- ".join(self.chain[:4]), 200)
                    raise endless_chain(f"{start} <- ... (limit {MAX_DEPTH})", pattern)
                yield pattern.for_target(matches, self.may_call)

    def resolve(self, name: str) -> ExplicitRule | None:
        """The latest pattern whose prerequisites are there or can be made."""
        if name not in self.found and name not in self.chain:
            self.chain.append(name)
            self.found[name] = next(filter(self.is_usable, self.candidates(name)), None)
            self.chain.pop()
        return self.found.get(name)

    def is_usable(self, rule: ExplicitRule) -> bool:
        self.in_use.append(rule.general)
        is_usable = all(
            "$" in name or os.path.exists(name) or self.can_make(name) for name in rule.prerequisites
        )
        self.in_use.pop()
        return is_usable

    def can_make(self, name: str) -> bool:
        return name in self.generated or bool(self.resolve(name))

    def require(self, name: str, chain: list[str]) -> ExplicitRule | None:
        """Like resolve, but fall back to a pattern that lacks a prerequisite, so make can report it."""
        rule = self.resolve(name)
        if rule or os.path.exists(name):
            return rule
        rule = next(self.candidates(name), None)
        if not rule:
            return None
        chain = [*chain, name]
        for prerequisite in rule.prerequisites:
            if prerequisite in chain:
                raise endless_chain(" <- ".join([*chain, prerequisite]), rule.general)
            if prerequisite not in self.generated:
                self.require(prerequisite, chain)
        return rule


def endless_chain(names: str, rule: GeneralRule) -> PlinkError:
    return PlinkError(f"this chain of patterns never ends: {names}", rule.where)


# ---- compilation ---------------------------------------------------------------------


class Fill(Enum):
    """What a compile does with templates."""

    WRITE = "fill them, and write the outputs"
    ALL = "only fill them"
    PUBLIC = "fill those that need no secret"
    NONE = "only note where their outputs go"


class Mode(NamedTuple):
    """What a compile may do, besides run the file's own commands."""

    templates: Fill = Fill.WRITE
    may_change: bool = True  # build what the file needs, and keep answers
    may_ask: bool = True
    is_quiet: bool = False
    is_strict: bool = False  # a template that cannot be filled stops the compile

    def as_dry_run(self) -> Mode:
        templates = Fill.ALL if self.templates is Fill.WRITE else self.templates
        return self._replace(templates=templates, may_change=False)


class TemplateOutput(NamedTuple):
    """The file that a template makes."""

    path: str
    marks: tuple[str, str]  # around a key
    at: int  # the moment of the call, its local macros, and its line
    names: dict[str, str]
    where: Place
    template: bytes = b""
    content: bytes | None = None  # None if the template was not filled
    mode: int = 0  # the template's
    is_private: bool = False
    inputs: Sequence[Input] = ()  # the inputs that it used, except files
    secrets: Mapping[str, bool] = {}  # for each key from outside the file: did it have a value?
    error: PlinkError | None = None


class PythonState:
    """What the file's Python has defined. A position is an index in the body."""

    def __init__(self) -> None:
        self.namespace: dict[str, Any] = {}
        self.sources: dict[str, dict[int, str]] = {}  # its lines, for tracebacks
        self.functions: dict[str, Callable[..., object]] = {}
        self.rules: dict[Any, GeneralRule] = {}  # by target; a pattern's, by prerequisites too
        self.recipes: dict[str, Callable[[str, list[str], list[str]], object]] = {}
        self.namesakes: dict[str, int] = {}  # how many recipes have each key prefix
        self.blocks: dict[int, tuple[str, Rule]] = {}  # by position: key and rule
        self.deferred: dict[int, tuple[str, Assignment]] = {}  # by position
        self.is_running = False


class Outside(NamedTuple):
    """The functions that a compile needs from parts 4 and 5. In their types, Any stands for Macros."""

    build: Callable[[Any, list[str]], None]  # run make on the rules so far, for these targets
    keep_setting: Callable[[str, str], None]
    # Returns the paths that are as Plink made them. With True, only the paths that it no longer makes.
    generated: Callable[[Any, list[str], bool], list[str]]


class Compilation:
    """All that one compile has found so far."""

    def __init__(
        self,
        makefile: str,
        mode: Mode,
        arguments: dict[str, str],
        settings: dict[str, str],
        outside: Outside,
    ) -> None:
        self.mode = mode
        self.outside = outside
        self.arguments = arguments  # NAME=value, as make text
        self.settings = settings  # as plain text
        self.model = Model(makefile)
        self.model.overrides = {k: escape_dollars(v) for k, v in settings.items()}
        self.model.overrides.update(arguments)
        self.index = RuleIndex()
        self.python = PythonState()
        self.template_outputs: dict[str, TemplateOutput] = {}
        self.skipped: list[tuple[Statement, Place]] = []  # lines not taken, each with its !if
        self.unsteady_choices: set[Place] = set()  # each !if whose outcome can differ between runs
        self.unsteady_macros: set[str] = set()  # the macros assigned under such an !if
        self.called: set[str] = set()  # Plink's own functions that ran as $(name ...)
        self.phony: list[str] = []  # what $[phony] named
        self.secondary: list[str] = []  # what $[temporary] named
        self.temporaries: list[str] = []  # what $[mktemp] gave
        self.texts: list[tuple[bytes | str, str, int]] = []  # to read them again
        self.open_files: list[str] = []  # the chain of includes
        self.expanded_size = 0
        self.warnings: set[tuple[str, Place]] = set()

    def warn(self, message: str, where: Place | None = None) -> None:
        """Warn once. The default place is the line being read. An empty message is ignored."""
        entry = (message, where or self.model.where)
        if message and not self.mode.is_quiet and entry not in self.warnings:
            self.warnings.add(entry)
            NOTICES.warn(*entry)


# ---- macros --------------------------------------------------------------------------

CALL = Regex(r"([^\s$:=,]+)\s+")
COMMA = Regex(r"[$,({]")
SUBSTITUTION = Regex(r"([^:]*):([^=]*)=(.*)")
REFERENCE = Regex(r"\$(?:\([^()]*\)|\{[^{}]*\}|.)")
ASSIGNED = Regex(r"(?<!\S)([^\s=]+?)[ \t]*[:+?!]*=|\b(?:define|undefine)[ \t]+(\S+)")
INCLUDES = Regex(r"(?m)^[ \t.]*[-sd]?include\b")
CONDITIONAL = Regex(r"if(n?)(eq|def)\s*(.*)")
COMPARED = Regex(r"""\((.*)\)$|(["'])(.*?)\2\s+(["'])(.*)\4$""")
AUTOMATIC = Regex(r"[@<^*?%+|][DF]?$")
MAKES_OWN = Regex(
    r"(?:MAKE(?:|FLAGS|LEVEL|CMDGOALS|_[A-Z]+)|MFLAGS|\.[A-Z_.]+|MACHINE(?:_ARCH)?"
    r"|AR|AS|CC|CPP|CXX|FC|LD|LEX|RM|YACC)$"
)
PLACES = ("HOME", "PWD", "CURDIR")
# Plink's own macros. If the file does not set one, `peek` assumes that the environment does not either.
PLINK_MACROS = ("LINKS", "PLINK_IGNORE", "PLINK_PRIVATE", "PLINK_COPY", "PLINK_FORGET", "PLINK_AFTER")
AUTOMATIC_USE = Regex(r"\$[({]?[@<^*?+]")
TAKE_NAMES_APART = """abspath absolute_filename absolute_filename_nolink basename dir dir_noslash filesubst
    filter filter_out notdir patsubst realpath relative_filename relative_to suffix wildcard""".split()
MAKES_PROGRAMS = ("AR", "AS", "CC", "CPP", "CXX", "FC", "LD", "LEX", "RM", "YACC")
LAZY_OPERATORS = ("=", "?=", "+=")
GNU_NAMES = """abspath addprefix addsuffix and basename call dir error eval file filter filter-out
    findstring firstword flavor foreach guile if info intcmp join lastword let notdir or origin
    patsubst realpath shell sort strip subst suffix value warning wildcard word wordlist words
    """.split()


class View(Enum):
    """How a text is expanded: which macros, functions and inputs are available."""

    COMPILE = "$[...]: the machine's facts and every builtin are there"
    MAKE = "a link line or a rule's head: only what make itself would see"
    PEEK = "the same, from the file alone: no environment, disk or command"


# How a function is called. These traits are joined with |.
PLAIN_CALL = 0
LAZY = 1  # it expands its own arguments
SPACES = 2  # it keeps the spaces around its commas, as all GNU functions do
IMPURE = 4  # it looks or acts outside the file
GNU = 8  # this version is used inside $(...), where GNU make and makepp differ


class OnlyMakeKnows(PlinkError):
    """A value that cannot be worked out while compiling."""


class Builtin(NamedTuple):
    """A function of $[...] or $(...). Its parameters say what arguments it takes."""

    run: Callable[..., str]
    traits: int
    takes_macros: bool
    least: int
    most: int


BUILTINS: dict[str, Builtin] = {}
GNU_BUILTINS: dict[str, Builtin] = {}


def builtin(traits: int = PLAIN_CALL, *names: str) -> Callable[[Function], Function]:
    """Register a function, under these names or else its own."""

    def register(run: Function) -> Function:
        code = run.__code__
        takes_macros = code.co_varnames[:1] == ("macros",)
        count = code.co_argcount - 1 if takes_macros else code.co_argcount
        least = count - len(run.__defaults__ or ())
        most = END if code.co_flags & 4 else count  # 4 is the flag for *arguments
        table = GNU_BUILTINS if traits & GNU else BUILTINS
        for name in names or [run.__name__]:
            table[name] = Builtin(run, traits, takes_macros, least, most)
        return run

    return register


def split_arguments(text: str, opener: str, most: int) -> list[str]:
    """Split at the commas outside references and brackets, into at most `most` arguments."""
    found: list[str] = []
    start = position = 0
    while len(found) + 1 < most:
        match = COMMA.search(text, position)
        if not match:
            break
        position = match.end()
        if match.group() == ",":
            found.append(text[start : match.start()])
            start = position
        elif match.group() == "$":
            position = reference_end(text, match.start())
        elif match.group() == opener:
            position = bracket_end(text, match.start()) or position
    return [*found, text[start:]]


def replace_words(pattern: str, replacement: str, text: str) -> str:
    """Replace each word that matches a % pattern."""
    head, wild, tail = pattern.partition("%")
    if not wild:
        return " ".join(replacement if word == pattern else word for word in words(text))
    replaced = (
        replacement.replace("%", word[len(head) : len(word) - len(tail)], 1)
        if word.startswith(head) and word[len(head) :].endswith(tail)
        else word
        for word in words(text)
    )
    return join_within_limit(replaced, " ") if replacement else join_words(replaced)


def join_within_limit(parts: Iterable[str], separator: str = "") -> str:
    """Join the parts, but stop as soon as they are too long."""
    kept, size = [], 0
    for part in parts:
        size += len(part) + len(separator)
        check_size(size)
        kept.append(part)
    return separator.join(kept)


def join_words(parts: Iterable[str]) -> str:
    return join_within_limit(filter(None, parts), " ")


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise PlinkError("this expansion is over the limit of 64 MiB")


def may_assign(text: str, name: str) -> bool:
    """Whether make text that Plink does not evaluate could set the macro."""
    masked = REFERENCE.sub("\0", text.replace("$(eval", " "))
    for assigned, defined in ASSIGNED.findall(masked):
        parts = (assigned or defined).split("\0")
        fits = re.fullmatch(".*".join(map(re.escape, parts)), name)
        if fits and (any(parts) or name in text):
            return True
    return False


def machine_fact(name: str) -> str:
    """The value of one of FACTS on this machine."""
    if name == "user":
        import pwd

        try:
            return pwd.getpwuid(os.getuid()).pw_name
        except KeyError:
            return os.environ.get("USER") or str(os.getuid())
    if name == "distro":
        paths = filter(os.path.isfile, ("/etc/os-release", "/usr/lib/os-release"))
        match = re.search(rb"""(?m)^ID=["']?([\w.-]*)""", next(map(read_bytes, paths), b""))
        return match.group(1).decode() if match else ""
    system = os.uname()
    return {"os": system.sysname, "arch": system.machine}.get(name, system.nodename.split(".")[0])


def makes_default(name: str, is_posix: bool) -> str | None:
    """make's built-in value for a macro such as CC."""
    text = (".POSIX:\n" if is_posix else "") + f"plink-value:\n\t=$({name})=\n"
    environment = {k: v for k, v in os.environ.items() if k != "MAKEFLAGS"}
    done = run_program(
        [*make_command(), "-n", "-f", "-"], text.encode(), env=environment, capture_output=True
    )
    said = os.fsdecode(done.stdout)
    return "".join(re.findall(r"(?m)^=(.*)=$", said)) or None


def make_value(text: str) -> str:
    """Turn an argument or a Python value into make text. $(X), ${X} and $$ stay; any other $ is escaped."""
    return re.sub(r"\$(?:\$|(?![({]))", "$$", text) if "$" in text else text


class Macros:
    """Expands make text and $[...], as late as possible, and notes what that used."""

    def __init__(self, compilation: Compilation) -> None:
        self.compilation = compilation
        self.model = compilation.model
        self.inputs = Inputs()
        # The expansion that is under way.
        self.view = View.COMPILE
        self.at = END
        self.locals: dict[str, str] = {}  # of foreach and call
        self.is_filling = False  # whether a template is being filled: a failed command is then an error
        self.needs_exports = False  # whether $(shell ...) must see what make would export
        self.memo: dict[tuple[str, int], str] = {}
        self.active: list[Assignment] = []
        self.depth = self.steps = self.impure_calls = 0
        # Caches that stay valid for the whole compile.
        self.harmless: set[tuple[int, str]] = set()  # (moment, macro): that opaque statement cannot set it
        self.rule_names: dict[tuple[str, int], list[str]] = {}
        self.ahead: Macros | None = None  # a second compile of the same file; see read_ahead
        self.sees_ahead = False  # whether the current call also sees the later rules
        self.rule_branches: dict[Branch | None, bool] = {}

    def aside(self) -> Macros:
        """A second evaluator, whose inputs do not become dependencies of the Makefile."""
        aside = Macros(self.compilation)
        aside.inputs.texts = self.inputs.texts
        aside.needs_exports = True
        return aside

    def evaluate(self, text: str, view: View = View.COMPILE, at: int = END) -> str:
        """Expand text as it stood at a moment of the file."""
        if "$" not in text:
            return text
        return self.within(view, at, self.locals, lambda: self.expand(text))

    def peek(self, text: str, at: int = END) -> str | None:
        """Expand text from the Plink file alone. None if that is not enough to know its value."""
        try:
            return self.evaluate(text, View.PEEK, at)
        except (PlinkError, RecursionError):
            return None

    def takes(self, branch: Branch | None) -> bool:
        """Whether make reads the lines in this branch."""
        return self.within(View.MAKE, self.at, self.locals, lambda: self.is_taken(branch))

    def within(self, view: View, at: int, names: dict[str, str], work: Callable[[], Value]) -> Value:
        """Do the work in a view, at a moment, and with those local macros."""
        saved = self.view, self.at, self.locals, self.memo
        self.view, self.at, self.locals, self.memo = view, at, names, {}
        if not self.depth:
            self.steps = 0
        try:
            return work()
        finally:
            self.view, self.at, self.locals, self.memo = saved

    def expand_with(self, text: str, names: dict[str, str], at: int) -> str:
        """Expand with other local macros, or at another moment."""
        saved = self.locals, self.at, self.memo
        if names is not self.locals:
            self.memo = {}
        self.locals, self.at = names, at
        try:
            return self.expand(text)
        finally:
            self.locals, self.at, self.memo = saved

    def use(self, *used: Input) -> None:
        if self.view is not View.PEEK:
            self.inputs.add(*used)

    # Text and calls

    def expand(self, text: str) -> str:
        self.steps += 1
        if self.steps > MAX_STEPS:
            raise PlinkError(f"this expansion is over the limit of {MAX_STEPS:,} steps")
        if "$" not in text:
            return text
        if self.depth >= MAX_DEPTH:
            raise too_deep("this expansion is")
        self.depth += 1
        try:
            parts, size = split_references(text), 0
            for index in range(1, len(parts), 2):
                parts[index] = self.reference(parts[index])
                size += len(parts[index])
                check_size(size)
            return "".join(parts)
        finally:
            self.depth -= 1

    def reference(self, text: str) -> str:
        """Expand one $x, $(...), ${...} or $[...]."""
        opener = text[1]
        if opener not in BRACKETS:
            return self.value(opener) or ""
        inner = text[3:-2] if text.startswith("$[[") else text[2:-1]
        if opener == "[":
            inner = unfold(inner).replace("\n", " ").lstrip()
        match = CALL.match(inner)
        if match:
            return self.call(match.group(1), inner[match.end() :], opener)
        name = self.expand(inner)
        if ":" in name:
            match = SUBSTITUTION.match(name)
            if not match:
                raise OnlyMakeKnows(f"only make knows what {text} means")
            name, old, new = match.groups()
            if "%" not in old:
                old, new = "%" + old, "%" + new
            plain = f"${opener}{escape_dollars(name)}{text[-1]}"
            return replace_words(old, new, self.reference(plain))
        value = self.value(name)
        if value is None and opener == "[":
            return self.call(name, None, opener)
        return value or ""

    def call(self, name: str, text: str | None, opener: str) -> str:
        """Call a function. The text holds its arguments, unexpanded."""
        if name[:1] == "&" and self.view is View.COMPILE:
            return self.apply(GNU_BUILTINS["&"], [self.expand(f"{name[1:]} {text or ''}")])
        key = name.replace("-", "_")
        is_gnu = opener != "[" and name in GNU_NAMES
        function = (is_gnu and GNU_BUILTINS.get(key)) or BUILTINS.get(key)
        is_known = bool(function) if is_gnu else self.view is View.COMPILE
        if not is_known:
            raise OnlyMakeKnows(f"only make knows what $({name} ...) gives")
        if not function or (key in self.compilation.python.functions and not is_gnu):
            parts = [] if text is None else split_arguments(text, opener, END)
            return self.call_defined(name, [self.expand(p).strip(BLANK) for p in parts])
        if opener != "[" and not is_gnu:
            self.compilation.called.add(key)
        arguments = split_arguments(text or "", opener, function.most)
        if len(arguments) < function.least:
            bound = "at least " if function.most > function.least else ""
            message = f"{name} takes {bound}{function.least} arguments, not {len(arguments)}"
            raise PlinkError(message, hint="separate them with commas")
        if not function.traits & LAZY:
            arguments = [self.expand(part) for part in arguments]
        if key in TAKE_NAMES_APART and not is_gnu and AUTOMATIC_USE.search(arguments[-1]):
            hint = "write $(@F) for the target's name and $(@D) for its directory, or use $(...)"
            raise PlinkError(f"{name} runs while compiling, when $@ and the like have no value", hint=hint)
        if not is_gnu and not function.traits & SPACES and len(arguments) > 1:
            last = arguments.pop().lstrip(BLANK)
            arguments = [*(part.strip(BLANK) for part in arguments), last]
        return self.apply(function, arguments)

    def apply(self, function: Builtin, arguments: list[str]) -> str:
        if function.traits & IMPURE:
            if self.view is View.PEEK:
                raise OnlyMakeKnows("this looks outside the file")
            self.impure_calls += 1
        if function.takes_macros:
            return function.run(self, *arguments)
        return function.run(*arguments)

    def call_defined(self, name: str, arguments: list[str]) -> str:
        """Call a Python @function, else the macro of that name."""
        functions = self.compilation.python.functions
        for spelling in name, name.replace("-", "_"), name.replace("_", "-"):
            if spelling in functions:
                self.impure_calls += 1
                self.use(Input("python"))
                return as_text(run_python(functions[spelling], *map(unescape, arguments)))
            if self.definition(spelling)[0] != "undefined":
                return self.call_macro(spelling, arguments)
        meant = most_like(name, [*BUILTINS, *functions, *self.model.assignments, *FACTS])
        hint = f"did you mean {meant}?" if meant else "write $$[ for a $[ that is the shell's"
        if name in ("perl", "makeperl"):
            hint = f"the code here is Python: write $[{name.replace('perl', 'python')} ...]"
        elif name in self.compilation.python.namespace:
            hint = f"for Python's variable, write $[python {name}]"
        message = f"there is no function or macro named {clip(name, 60)!r}"
        raise PlinkError(message, hint=hint)

    def call_macro(self, name: str, arguments: list[str]) -> str:
        names = {key: value for key, value in self.locals.items() if not key.isdigit()}
        names.update((str(number), value) for number, value in enumerate([name, *arguments]))
        active, self.active = self.active, []  # a macro may call itself
        try:
            return self.expand_with(f"$({name})", names, self.at)
        finally:
            self.active = active

    # The value of a macro

    def value(self, name: str) -> str | None:
        """The macro's expanded value, or None if it is not defined."""
        if name in self.locals:
            return self.locals[name]
        if (name, self.at) in self.memo:
            return self.memo[name, self.at]
        impure_calls = self.impure_calls
        origin, parts = self.definition(name)
        if origin == "undefined":
            return None
        mark = self.inputs.mark()
        is_simple = parts[0].operator in (":=", "::=", "text")
        values = [self.assigned_value(name, part, is_simple) for part in parts]
        if is_simple or not parts[0].text:
            values = [value for value in values if value]
        value = join_within_limit(values, " ")
        if self.is_filling and not value.strip():
            # A command that failed before the template asked must not blank a secret.
            for used in self.inputs.since(mark):
                if used.kind == "command" and used.value:
                    raise PlinkError(used.value)
        if impure_calls == self.impure_calls:
            self.memo[name, self.at] = value
        return value

    def assigned_value(self, name: str, assignment: Assignment, is_simple: bool) -> str:
        """The value of one assignment. A lazy one is expanded now; any other once, as of its own line."""
        self.use(*assignment.inputs)
        may_remember = self.view is not View.PEEK
        if assignment.value is not None and (may_remember or assignment.operator == "text"):
            return assignment.value
        if assignment in self.active:
            raise PlinkError(f"the macro {name} refers to itself", hint="use := or +=")
        self.active.append(assignment)
        mark = self.inputs.mark()
        try:
            if not is_simple and assignment.operator in LAZY_OPERATORS:
                return self.expand(assignment.text)
            value = self.expand_on_its_line(name, assignment)
        finally:
            self.active.pop()
        if may_remember:
            assignment.value = value
            assignment.inputs = [*assignment.inputs, *self.inputs.since(mark)]
        return value

    def expand_on_its_line(self, name: str, assignment: Assignment) -> str:
        """An assignment's value, with the macros as they stood where it was made."""
        if assignment.operator == "python":
            if self.view is View.PEEK:
                raise OnlyMakeKnows("this value is deferred")
            self.use(Input("python"))
            return self.expand(make_value(as_text(run_python(assignment.text))))
        if f"({name})" in assignment.text and self.view is not View.PEEK:
            # For many lines of X := $(X) more, expand the earliest first, to avoid deep recursion.
            for earlier in self.run_of_appends(name, assignment.at):
                self.assigned_value(name, earlier, True)
        names = {} if self.locals else self.locals
        value = self.expand_with(assignment.text, names, assignment.at)
        if assignment.operator == "!=":
            return self.expand(self.apply(BUILTINS["shell"], [value]))
        return value

    def run_of_appends(self, name: str, at: int) -> list[Assignment]:
        """The lines X := $(X) ... just before a moment, that are not yet expanded."""
        found = []
        for earlier in self.model.assignments_before(name, at):
            if earlier.value is not None or earlier.operator != ":=" or earlier.branch:
                break
            if f"({name})" not in earlier.text:
                break
            found.append(earlier)
        return found[::-1]

    def definition(self, name: str) -> tuple[str, list[Assignment]]:
        """Where the macro comes from, and the assignments that add up to it."""
        if name in self.model.overrides:
            self.use(Input("setting", name))
            if name in self.compilation.arguments:
                return "command line", [Assignment("=", self.model.overrides[name])]
            value = escape_setting(self.compilation.settings[name])
            return "command line", [Assignment("text", value)]
        latest: list[Assignment] = []
        since = 0  # the moment of the assignment that makes all before it irrelevant
        for assignment in self.model.assignments_before(name, self.at):
            if self.is_taken(assignment.branch):
                latest.append(assignment)
                if assignment.operator not in ("+=", "?="):
                    since = assignment.at
                    break
        self.refuse_to_guess(name, since)
        origin, inherited = ("undefined", None) if since else self.inherited(name, bool(latest))
        parts = [] if inherited is None else [Assignment("text", inherited)]
        for assignment in reversed(latest):
            is_idle = assignment.operator == "?=" and parts
            if assignment.operator != "undefine" and not is_idle:
                origin = "file"
                parts.append(assignment)
        return origin if parts else "undefined", parts

    def is_named(self, name: str) -> bool:
        """Whether the name is a fact, a setting, or a macro that the file has set."""
        return name in FACTS or self.model.sets(name)

    def inherited(self, name: str, has_default: bool) -> tuple[str, str | None]:
        """The origin and the value that a macro has before the file sets it."""
        value = os.environ.get(unescape(name))
        if name.isdigit():
            return "undefined", None
        if AUTOMATIC.match(name):
            hint = f"use it outside $[...], as in $(@F) or $(@D); $${name} only passes its name on"
            raise OnlyMakeKnows(f"only a running recipe knows ${name}", hint=hint)
        if name in ("SHELL", "MAKEFILE_LIST"):
            return "file", "/bin/sh" if name == "SHELL" else self.model.makefile
        if name in PLACES:
            return self.place(name)
        if self.view is View.PEEK:
            if name in PLINK_MACROS or has_default:
                return "undefined", None
            raise OnlyMakeKnows("the environment may set this")
        if name in MAKES_PROGRAMS and value is None and self.view is View.COMPILE:
            self.use(Input("variable", name), Input("command", "make"))
            return "default", makes_default(name, is_posix=".POSIX" in self.rule_index().named)
        if MAKES_OWN.match(name) and (value is None or name.startswith("MAKE")):
            hint = f"set it, or write $$({name})"
            raise OnlyMakeKnows(f"only make knows $({name})", hint=hint)
        if value is None and name in FACTS and self.view is View.COMPILE:
            value = machine_fact(name)
            self.use(Input("variable", name), Input("fact", name, value))
            return "default", value
        if value is not None or name not in PLINK_MACROS:
            self.use(Input("variable", name, value))
        return "environment", value

    def place(self, name: str) -> tuple[str, str | None]:
        """The origin and the value of HOME, PWD or CURDIR. A path is never syntax."""
        if self.view is View.PEEK:
            return "environment", "/" + name
        origin, value = "environment", os.environ.get(name)
        if name == "CURDIR" or (name == "PWD" and not same_file(value or "", ".")):
            origin, value = "file", os.getcwd()
        if self.view is View.COMPILE:
            self.use(Input("variable" if name == "HOME" else "fact", name, value))
        return origin, value and escape_name(value)

    # Includes and evals, which only make reads

    def refuse_to_guess(self, name: str, since: int) -> None:
        """Raise if an include or an eval of make's may have set the macro."""
        if self.view is View.PEEK:
            return
        for statement in reversed(self.model.opaque):
            if statement.at < since:
                return
            if statement.at >= self.at or (statement.at, name) in self.harmless:
                continue
            may_set = self.may_include if statement.kind == "include" else self.may_eval
            if may_set(statement, name):
                cause = f"`{statement.kind} {clip(statement.text, 60)}` may set it"
                hint = "an included file whose name ends in .plink is read while compiling"
                raise OnlyMakeKnows(f"only make knows $({name}): {cause}", hint=hint)
            self.harmless.add((statement.at, name))

    def may_eval(self, statement: OpaqueStatement, name: str) -> bool:
        """Whether the eval, or any macro that it may name, could assign the macro."""
        texts = [statement.text]
        seen: set[str] = set()
        for text in texts:  # the loop appends to this list
            for word in set(re.findall(r"[\w.-]+", text)) - seen:
                seen.add(word)
                assignments = self.model.assignments.get(word, ())
                texts += (each.make_text for each in assignments)
        return may_assign("\n".join(texts), name)

    def may_include(self, statement: OpaqueStatement, name: str) -> bool:
        """Whether a file that the statement includes could assign the macro."""
        for word in words(self.evaluate(statement.text, self.view, statement.at)):
            for path in self.paths_named(word):
                self.inputs.watch(path)
                text = os.fsdecode(read_bytes(path)) if os.path.isfile(path) else ""
                is_unseen = path[0] == "<" or (not text and self.rule_index().may_make(path))
                if is_unseen or INCLUDES.search(text) or may_assign(text, name):
                    return self.is_taken(statement.branch)
        return False

    # make's conditionals

    def is_taken(self, branch: Branch | None) -> bool:
        for each in reversed(list(branch.chain())) if branch else ():
            previous = each.previous
            while previous:
                if self.comes_true(previous):
                    return False
                previous = previous.previous
            if not self.comes_true(each):
                return False
        return True

    def comes_true(self, branch: Branch) -> bool:
        """The outcome of the branch's own test, as things stood on its line."""
        key = ("\0" + self.view.name, branch.at)
        if key not in self.memo:
            saved, self.at = self.at, branch.at
            try:
                self.memo[key] = "1" if self.test(branch.test) else ""
            finally:
                self.at = saved
        return bool(self.memo[key])

    def test(self, text: str) -> bool:
        """The outcome of ifeq, ifneq, ifdef or ifndef. A bare else has no text."""
        if not text:
            return True
        match = CONDITIONAL.match(text)
        negation, kind, rest = match.groups() if match else ("", "", "")
        if kind == "def":
            parts = self.definition(self.expand(rest).strip(BLANK))[1]
            is_set = any(
                part.text if part.operator in ("=", "?=") else self.assigned_value(rest, part, True)
                for part in parts
            )
            return is_set != bool(negation)
        sides = COMPARED.match(rest)
        if not sides:
            raise OnlyMakeKnows(f"only make knows the outcome of `{clip(text, 60)}`")
        left, right = sides.group(3, 5)
        if sides.group(1) is not None:
            left, right = (*split_arguments(sides.group(1), "(", 2), "")[:2]
            left, right = left.rstrip(BLANK), right.lstrip(BLANK)
        is_equal = unescape(self.expand(left)) == unescape(self.expand(right))
        return is_equal != bool(negation)

    # Names of files

    def glob(self, pattern: str, is_deep: bool = True) -> list[str]:
        if pattern.startswith("~/"):
            pattern = (self.value("HOME") or "") + pattern[1:]
        return find_paths(self.inputs, pattern, is_deep)

    def paths_named(self, word: str) -> list[str]:
        """What a glob matches, or the one path that another word names."""
        return self.glob(word) if is_glob(word) else [os.path.expanduser(unescape(word))]

    def rule_index(self) -> RuleIndex:
        index = self.compilation.index
        index.update(self.model.rules, self.peek)
        return index


# ---- rules so far --------------------------------------------------------------------


def names_in(macros: Macros, text: str, at: int) -> list[str]:
    """The targets or prerequisites that text in a rule's head expands to."""
    if (text, at) not in macros.rule_names:
        value = macros.evaluate(unfold(text).replace("\\ ", escape_name(" ")), View.MAKE, at)
        names = (name for name in split_paths(value) if name != "|")
        macros.rule_names[text, at] = [re.sub(r"^\./", "", name) for name in names]
    return macros.rule_names[text, at]


def rules_so_far(macros: Macros) -> Iterator[tuple[str, Rule]]:
    """Each target of the rules that make would have read by now, with its rule."""
    for rule in macros.rule_index().rules():
        if rule.branch not in macros.rule_branches:
            macros.rule_branches[rule.branch] = macros.takes(rule.branch)
        if macros.rule_branches[rule.branch]:
            for target in names_in(macros, rule.head.targets, rule.at):
                yield target, rule


def phony_so_far(macros: Macros) -> set[str]:
    phony = set(macros.compilation.phony)
    for target, rule in rules_so_far(macros):
        if target == ".PHONY":
            phony.update(names_in(macros, rule.head.prerequisites, rule.at))
    for general in macros.compilation.python.rules.values():
        if not general.regex and general.is_phony(general.target):
            phony.add(general.target)
    return phony


def pattern_search(macros: Macros) -> PatternSearch:
    """A search among all the patterns and file targets so far."""
    names: set[str] = set()
    patterns: list[GeneralRule] = []
    for target, rule in rules_so_far(macros):
        pattern = as_pattern(macros, target, rule, has_suffixes=".SUFFIXES" in names)
        if pattern:
            patterns.append(pattern)
        else:
            names.add(target)
    for general in macros.compilation.python.rules.values():
        if general.regex:
            patterns.append(general)
        else:
            names.add(general.target)
    files = {name for name in names if not NOT_A_FILE.search(name)}
    may_call = not macros.compilation.open_files
    return PatternSearch(patterns, files - phony_so_far(macros), may_call)


def as_pattern(macros: Macros, target: str, rule: Rule, has_suffixes: bool) -> GeneralRule | None:
    """Convert one of make's pattern rules or suffix rules to a GeneralRule. None for any other rule."""
    prerequisites = rule.head.prerequisites
    suffixes = has_suffixes and re.fullmatch(r"(\.\w+)(\.\w+)", target)
    if rule.recipe and "%" in target:
        names = names_in(macros, prerequisites, rule.at)
    elif rule.recipe and suffixes and not prerequisites.strip():
        target, names = "%" + suffixes.group(2), ["%" + suffixes.group(1)]
    else:
        return None
    pattern = GeneralRule(target, rule.where, is_makes=True)
    pattern.prerequisites = [name for name in names if name != macros.model.makefile]
    pattern.steps = rule.recipe
    return pattern


def can_build(macros: Macros, path: str) -> bool:
    """Whether a rule so far can make the file."""
    return pattern_search(macros).can_make(path)


# ---- functions of words --------------------------------------------------------------


def parse_integer(text: str, least: int | None = None) -> int:
    if not re.fullmatch(r"\s*-?[0-9]{1,18}\s*", text) or (least is not None and int(text) < least):
        wanted = "a number" if least is None else f"a number from {least} up"
        raise PlinkError(f"{clip(text.strip(), 40)!r} is not {wanted}")
    return int(text)


def is_true(text: str) -> bool:
    return trim(text) not in ("", "0")


@builtin(LAZY, "and")
def and_(macros: Macros, *conditions: str) -> str:
    """The last condition, or empty text if any condition is empty."""
    value = ""
    for condition in conditions:
        value = macros.expand(condition.strip(BLANK))
        if not value:
            break
    return value


@builtin(LAZY, "or")
def or_(macros: Macros, *conditions: str) -> str:
    """The first condition that is not empty."""
    return next(filter(None, (macros.expand(each.strip(BLANK)) for each in conditions)), "")


@builtin(LAZY | SPACES, "if")
def if_(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """`then` if the condition is not blank, else `otherwise`."""
    return macros.expand(then if macros.expand(condition).strip(BLANK) else otherwise)


@builtin(LAZY | GNU, "if")
def gnu_if(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """GNU make's if: a condition that expands to white space is true."""
    return macros.expand(then if macros.expand(condition.strip(BLANK)) else otherwise)


@builtin(LAZY | SPACES)
def iftrue(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """`then` if the condition is neither blank nor 0, else `otherwise`."""
    return macros.expand(then if is_true(macros.expand(condition)) else otherwise)


@builtin(SPACES)
def addprefix(prefix: str, text: str) -> str:
    """Put prefix before each word."""
    return join_words(prefix + word for word in words(text))


@builtin(SPACES)
def addsuffix(suffix: str, text: str) -> str:
    """Put suffix after each word."""
    return join_words(word + suffix for word in words(text))


@builtin()
def call(macros: Macros, name: str, *arguments: str) -> str:
    """Expand a macro with $1, $2, ... set."""
    return macros.call_defined(name.strip(BLANK), [each.strip(BLANK) for each in arguments])


@builtin(GNU, "call")
def gnu_call(macros: Macros, name: str, *arguments: str) -> str:
    """GNU make's call: the name may also be a built-in function, or undefined."""
    name = name.strip(BLANK)
    if name in GNU_NAMES:
        return macros.call(name, ",".join(map(escape_dollars, arguments)), "(")
    return macros.call_macro(name, list(arguments))


def filter_words(patterns: str, text: str, keep: bool) -> str:
    wild = [pattern for pattern in words(patterns) if is_glob(pattern) or "%" in pattern]
    names = set(split_paths(patterns))
    matches = glob_matcher(wild, for_paths=False)

    def is_matched(word: str) -> bool:
        return word in names or bool(matches(word))

    return " ".join(word for word in words(text) if is_matched(unescape(word)) == keep)


@builtin(PLAIN_CALL, "filter")
def filter_(patterns: str, text: str) -> str:
    """The words that match a % pattern or a glob."""
    return filter_words(patterns, text, keep=True)


@builtin()
def filter_out(patterns: str, text: str) -> str:
    """The words that match no % pattern or glob."""
    return filter_words(patterns, text, keep=False)


def quote_globs(patterns: str) -> str:
    """Patterns in which nothing but the first % is special."""
    return " ".join(escape_name(word).replace(escape_name("%"), "%", 1) for word in words(patterns))


@builtin(GNU, "filter")
def gnu_filter(patterns: str, text: str) -> str:
    """GNU make's filter: only % is special, and globs are plain text."""
    return filter_(quote_globs(patterns), text)


@builtin(GNU, "filter_out")
def gnu_filter_out(patterns: str, text: str) -> str:
    """GNU make's filter-out: only % is special, and globs are plain text."""
    return filter_out(quote_globs(patterns), text)


@builtin(SPACES)
def findstring(part: str, text: str) -> str:
    """The part if the text contains it, else empty text."""
    return part if unescape(part) in unescape(text) else ""


@builtin()
def firstword(text: str) -> str:
    """The first word."""
    return "".join(words(text)[:1])


@builtin()
def lastword(text: str) -> str:
    """The last word."""
    return "".join(words(text)[-1:])


@builtin(LAZY | SPACES)
def foreach(macros: Macros, name: str, items: str, text: str) -> str:
    """Expand the text once for each word, with the named macro set to it."""
    name, outer = macros.expand(name).strip(BLANK), macros.locals
    each = words(macros.expand(items))
    return join_within_limit(
        (macros.expand_with(text, {**outer, name: word}, macros.at) for word in each), " "
    )


@builtin(SPACES)
def join(first: str, second: str) -> str:
    """Join two lists word by word."""
    return " ".join(a + b for a, b in zip_longest(words(first), words(second), fillvalue=""))


@builtin()
def patsubst(pattern: str, replacement: str, text: str) -> str:
    """Replace each word that matches a % pattern."""
    return replace_words(pattern, replacement, text)


@builtin(GNU, "patsubst")
def gnu_patsubst(pattern: str, replacement: str, text: str) -> str:
    """GNU make's patsubst: a pattern with no % leaves the spacing as it is."""
    if "%" in pattern:
        return replace_words(pattern, replacement, text)
    check_size(text.count(pattern) * len(replacement))
    return re.sub(rf"(?a)(?<!\S){re.escape(pattern)}(?!\S)", lambda _: replacement, text)


@builtin()
def sort(text: str) -> str:
    """The words in order, once each."""
    return " ".join(sorted(set(words(text)), key=unescape))


@builtin()
def strip(text: str) -> str:
    """The words, one space apart."""
    return " ".join(words(text))


@builtin(SPACES)
def subst(old: str, new: str, text: str) -> str:
    """Replace each occurrence of old in the text by new."""
    if not old:
        return text
    for spelling in dict.fromkeys([old, old.translate(NAME_ESCAPES), escape_setting(old)]):
        check_size(len(text) + text.count(spelling) * (len(new) - len(old)))
        text = text.replace(spelling, new)
    return text


@builtin(GNU, "subst")
def gnu_subst(old: str, new: str, text: str) -> str:
    """GNU make's subst: an empty `old` matches once, at the end."""
    return subst(old, new, text) if old else text + new


@builtin()
def word(index: str, text: str) -> str:
    """The word at an index: 1 is the first, -1 the last."""
    return wordlist(str(parse_integer(index)), text)


@builtin()
def wordlist(first: str, second: str, text: str | None = None) -> str:
    """The words from one index to another, or those at a list of indices."""
    items = words(second if text is None else text)
    given = map(parse_integer, words(first) if text is None else (first, second))
    indices = [index + len(items) + 1 if index < 0 else index for index in given]
    if text is None:
        return join_words(items[index - 1] for index in indices if 0 < index <= len(items))
    return " ".join(items[max(indices[0], 1) - 1 : max(indices[1], 0)])


@builtin(GNU, "word")
def gnu_word(index: str, text: str) -> str:
    """GNU make's word: the index must be positive."""
    return gnu_wordlist(index, index, text)


@builtin(GNU, "wordlist")
def gnu_wordlist(first: str, last: str, text: str) -> str:
    """GNU make's wordlist: the spacing between the words stays."""
    spans = [match.span() for match in WORD.finditer(text)][
        parse_integer(first, 1) - 1 : parse_integer(last, 0)
    ]
    return text[spans[0][0] : spans[-1][1]] if spans else ""


@builtin(PLAIN_CALL, "words")
def count_words(text: str) -> str:
    """How many words there are."""
    return str(len(words(text)))


@builtin(LAZY)
def xargs(macros: Macros, command: str, arguments: str, ending: str = "", length: str = "1000") -> str:
    """Lines that each hold the command and as many of the arguments as fit."""
    # The lines are a recipe, so $@ and the like are left for make.
    automatic = {each + part: f"$({each}{part})" for each in "@<^*?+" for part in "DF"}
    names = {**macros.locals, **automatic, **{each: "$" + each for each in "@<^*?+"}}
    command, arguments, ending, length = (
        macros.expand_with(text, names, macros.at).strip(BLANK)
        for text in (command, arguments, ending, length)
    )
    ending = ending and " " + ending
    room, lines = parse_integer(length.strip() or "1000", 1) - len(command) - len(ending), [""]
    for argument in words(arguments):
        if lines[-1] and len(lines[-1]) + 1 + len(argument) > room:
            lines.append("")
        lines[-1] += " " + argument
    return join_within_limit((command + line + ending for line in lines if line), "\n")


@builtin()
def origin(macros: Macros, name: str) -> str:
    """Where a macro's value comes from."""
    return "automatic" if name in macros.locals else macros.definition(name)[0]


@builtin(GNU)
def flavor(macros: Macros, name: str) -> str:
    """Whether a macro is recursive (expanded at each use), simple (expanded once) or undefined."""
    parts = macros.definition(name)[1]
    return "undefined" if not parts else "simple" if ":=" in parts[0].operator else "recursive"


@builtin(GNU, "value")
def gnu_value(macros: Macros, name: str) -> str:
    """A macro's text, unexpanded."""
    parts = macros.definition(name)[1]
    if name in macros.locals or (parts and parts[0].operator not in LAZY_OPERATORS):
        return macros.value(name) or ""
    return " ".join(part.text for part in parts)


@builtin(IMPURE)
def info(macros: Macros, text: str) -> str:
    """Print the text to standard error."""
    if not macros.compilation.mode.is_quiet:
        tell(unescape(text))
    return ""


@builtin(IMPURE, "print")
def print_(macros: Macros, text: str) -> str:
    """Print the text to standard error, and also return it."""
    return info(macros, text) + text


@builtin(IMPURE)
def warning(macros: Macros, text: str) -> str:
    """Print the text as a warning, with the file and line."""
    macros.compilation.warn(text)
    return ""


@builtin()
def error(text: str) -> str:
    """Stop with the text as the error message."""
    raise PlinkError(text)


# ---- functions of names and files ----------------------------------------------------


def absolute_names(macros: Macros, names: str) -> Iterator[str]:
    return (name if name[0] == "/" else f"{macros.value('CURDIR')}/{name}" for name in words(names))


@builtin(IMPURE, "abspath", "absolute_filename")
def abspath(macros: Macros, names: str) -> str:
    """The names as absolute paths, without . or .. in them."""
    return join_words(os.path.normpath("/" + path.lstrip("/")) for path in absolute_names(macros, names))


@builtin(IMPURE, "realpath", "absolute_filename_nolink")
def realpath(macros: Macros, names: str) -> str:
    """The names as absolute paths, with symlinks followed."""
    return escape_words(os.path.realpath(unescape(path)) for path in absolute_names(macros, names))


@builtin(IMPURE | GNU, "realpath")
def gnu_realpath(macros: Macros, names: str) -> str:
    """GNU make's realpath: a name that does not exist is dropped."""
    there = (p for p in split_paths(names) if p == macros.model.makefile or macros.inputs.exists(p))
    return realpath(macros, escape_words(there))


def split_suffix(name: str) -> tuple[str, str]:
    dot = name.rfind(".")
    return (name[:dot], name[dot:]) if dot > name.rfind("/") else (name, "")


@builtin()
def basename(names: str) -> str:
    """The names without their suffixes."""
    return " ".join(split_suffix(name)[0] for name in words(names))


@builtin()
def suffix(names: str) -> str:
    """The suffixes of the names that have one."""
    return join_words(split_suffix(name)[1] for name in words(names))


@builtin(PLAIN_CALL, "dir")
def dir_(names: str) -> str:
    """The directory of each name, with its slash."""
    return " ".join(name[: name.rfind("/") + 1] or "./" for name in words(names))


@builtin()
def dir_noslash(names: str) -> str:
    """The directory of each name, without its slash."""
    return " ".join(name[:-1] for name in words(dir_(names)))


@builtin()
def notdir(names: str) -> str:
    """What follows the last slash of each name."""
    return " ".join(name.rpartition("/")[2] for name in words(names))


@builtin(IMPURE)
def filesubst(pattern: str, replacement: str, names: str) -> str:
    """Like patsubst, but the directory before the % matches any path to the same directory."""
    cut = pattern.partition("%")[0].rfind("/") + 1
    directory = os.path.realpath(unescape(pattern[:cut]))

    def replace(name: str) -> str:
        for start in [0] + [match.end() for match in re.finditer("/", name)]:
            is_below = os.path.realpath(unescape(name[:start])) == directory
            if is_below and gnu_filter(pattern[cut:], name[start:]):
                return replace_words(pattern[cut:], replacement, name[start:])
        return name

    return join_words(map(replace, words(names)))


@builtin(IMPURE)
def relative_filename(names: str, slash: str = "") -> str:
    """The names relative to the checkout. If slash is true, a name with no slash gets ./ in front."""
    found = words(relative_to(names))
    if is_true(slash):
        found = [name if "/" in name else "./" + name for name in found]
    return " ".join(found)


@builtin(IMPURE)
def relative_to(names: str, directory: str = ".") -> str:
    """The names relative to a directory; absolute if they share only / or the home's parent with it."""
    start = os.path.abspath(unescape(directory.strip(BLANK)) or ".")
    barriers = {"/", os.path.dirname(os.environ.get("HOME", "").rstrip("/"))} - {start}
    return escape_words(
        path if os.path.commonpath([path, start]) in barriers else os.path.relpath(path, start)
        for path in map(os.path.abspath, split_paths(names))
    )


@builtin(IMPURE | GNU, "wildcard")
def gnu_wildcard(macros: Macros, patterns: str) -> str:
    """GNU make's wildcard: it finds only existing files, and has no **."""
    return escape_words(p for each in words(patterns) for p in macros.glob(each, is_deep=False))


@builtin(IMPURE)
def filter_out_dirs(macros: Macros, names: str) -> str:
    """The names that are not directories."""
    return " ".join(
        n for n in words(names) if n[-1] != "/" and not macros.inputs.exists(unescape(n), os.path.isdir)
    )


@builtin(IMPURE)
def findfile(macros: Macros, name: str, directories: str = "") -> str:
    """The file's full name in the first of the directories, or of PATH, that has it."""
    name = unescape(name.strip(BLANK))
    paths = [os.path.join(place, name) for place in split_paths(directories.replace(":", " "))]
    if paths or os.path.isabs(name):
        macros.value("CURDIR")  # on which the full name depends
        found = next(filter(macros.inputs.exists, paths or [name]), None)
    else:
        found = macros.inputs.find_on_path(name, must_run=False)
    return escape_name(os.path.abspath(found)) if found else ""


@builtin(IMPURE)
def find_program(macros: Macros, names: str) -> str:
    """The first of the programs that is on PATH, else not-found."""
    for name in split_paths(names):
        if macros.inputs.exists(name, is_program) if "/" in name else macros.inputs.find_on_path(name, True):
            return escape_name(name)
    return "not-found"


@builtin(IMPURE)
def find_first_upwards(macros: Macros, names: str) -> str:
    """The first of the files found in this directory or the nearest one above, on this file system."""
    here = os.getcwd()
    macros.use(Input("fact", "CURDIR", here))
    for directory in (*lineage(here), "/"):
        if os.stat(directory).st_dev != os.stat(here).st_dev:
            break
        for path in (os.path.join(directory, name) for name in split_paths(names)):
            if macros.inputs.exists(path) or can_build(macros, os.path.relpath(path)):
                return escape_name(path)
    raise PlinkError(f"{' or '.join(words(names))} is not in this directory or one above")


@builtin(IMPURE)
def find_upwards(macros: Macros, names: str) -> str:
    """Each of the files, in this directory or the nearest above that has it."""
    return " ".join(find_first_upwards(macros, name) for name in words(names))


@builtin(IMPURE)
def first_available(macros: Macros, names: str) -> str:
    """The first of the files that is there or can be built."""
    paths = (os.path.expanduser(path) for path in split_paths(names))
    return escape_name(next((p for p in paths if macros.inputs.exists(p) or can_build(macros, p)), ""))


@builtin(IMPURE)
def mktemp(macros: Macros, prefix: str) -> str:
    """A new file name, with random letters in place of the final Xs. A prefix of / repeats the last name."""
    macros.use(Input("command", "mktemp"))
    given, prefix = macros.compilation.temporaries, unescape(prefix.strip(BLANK)) or "tmp."
    if prefix == "/":
        if not given:
            raise PlinkError("mktemp / repeats the last name, and there is none yet")
        return escape_name(given[-1])
    stem, letters = prefix.rstrip("X"), "abcdefghijklmnopqrstuvwxyz0123456789"
    for _ in range(1000):
        path = stem + "".join(letters[n % 36] for n in os.urandom(len(prefix) - len(stem) or 10))
        if not os.path.lexists(path) and path not in given:
            given.append(path)
            return escape_name(path)
    raise PlinkError(f"every name like {prefix} is taken", hint="add more Xs")


# ---- shell commands ------------------------------------------------------------------

# A piece of a command: between single quotes, between double quotes, or outside both.
SH_PIECE = Regex(r"""'[^']*'?|"(?:[^"\\]+|\\.?)*"?|(?:[^'"\\]+|\\.?)+""")
MARKED = Regex("[\ud800-\ud9ff]")  # an escaped character of a name or a setting


def quote_marked(command: str, escape: Callable[[str], str] = str) -> str:
    """Unescape each escaped character, and quote it so that sh reads it literally, even within quotes."""

    def replace(piece: str, match: Match[str]) -> str:
        quote = piece[0] if piece[0] in "'\"" else ""
        character = escape(unescape(match.group()))
        return quote + ("\\'" if character == "'" else f"'{character}'") + quote

    pieces = SH_PIECE.findall(command) if MARKED.search(command) else [command]
    return "".join(MARKED.sub(partial(replace, piece), piece) for piece in pieces)


def output_of(inputs: Inputs, program: list[str], must_succeed: bool) -> str:
    """What a program prints, on one line."""
    import subprocess

    inputs.add(Input("command", "shell"))
    try:
        with subprocess.Popen(list(map(encode, program)), stdout=subprocess.PIPE) as process:
            output = process.stdout.read(MAX_BYTES + 1) if process.stdout else b""
            if len(output) > MAX_BYTES:
                process.kill()
    except OSError as error:
        raise PlinkError(f"cannot run {program[0]}: {error.strerror}") from None
    check_size(len(output))
    text = os.fsdecode(output.replace(b"\0", b"")).replace("\r\n", "\n").rstrip("\n")
    if process.returncode:
        failure = f"a command failed with status {process.returncode}"
        if must_succeed:
            raise PlinkError(failure)
        inputs.add(Input("command", "failed", failure))
    if not text.strip():
        inputs.add(Input("command", "printed nothing"))
    if "\n" in text:
        inputs.add(Input("command", "printed lines"))
    return text.replace("\n", " ")


@builtin(IMPURE)
def shell(macros: Macros, command: str) -> str:
    """What the command prints, on one line."""
    if macros.needs_exports and macros.model.has_export:
        raise OnlyMakeKnows("only make knows which macros $(shell ...) sees")
    program = [*words(macros.value("SHELL") or "/bin/sh"), "-c", quote_marked(command)]
    return output_of(macros.inputs, program, must_succeed=macros.is_filling)


def sh_words(text: str) -> list[str]:
    """The words of the text, with sh's quotes and backslashes."""
    import shlex

    try:
        return shlex.split(text)
    except ValueError as error:
        raise PlinkError(f"cannot split this into words: {str(error).lower()}") from None


@builtin(IMPURE | GNU, "&")
def run_without_shell(macros: Macros, command: str) -> str:
    """$[&program arguments]: only quotes and backslashes are syntax."""
    return output_of(macros.inputs, list(map(unescape, sh_words(command))) or [""], must_succeed=True)


# ---- functions of rules --------------------------------------------------------------

# In order of precedence for linking, with the macro that names the compiler.
LANGUAGES = {
    "FC": (".f", ".F", ".for", ".f77", ".f90", ".F90", ".f95"),
    "CXX": (".cc", ".cpp", ".cxx", ".c++", ".C"),
    "CC": (".c",),
}
SOURCE_SUFFIXES = tuple(each for group in LANGUAGES.values() for each in group)
C_INCLUDE = Regex(r'(?m)^[ \t]*#[ \t]*include[ \t]*["<]([^">\n]+)[">]')


def buildable(macros: Macros, glob: str) -> list[str]:
    """The files that match a glob and that the rules so far can build."""
    search = pattern_search(macros)
    guesses = {unescape(glob)}
    if is_glob(glob):
        guesses = set(search.generated)
        for pattern in search.patterns[::-1] * 2:  # twice, for chains
            guesses.update(targets_from_sources(macros, pattern, glob, guesses))
    return list(filter(search.can_make, filter(glob_matcher([glob]), guesses)))


def with_later_rules(macros: Macros) -> list[Macros]:
    """The evaluators whose rules count. In a recipe or among prerequisites, later rules count too."""
    return [macros, macros.ahead] if macros.sees_ahead and macros.ahead else [macros]


def targets_matching(macros: Macros, glob: str) -> set[str]:
    return {name for each in with_later_rules(macros) for name in buildable(each, glob)}


def targets_from_sources(macros: Macros, pattern: GeneralRule, wanted: str, generated: set[str]) -> list[str]:
    """What a pattern could make of the files that fit its first % prerequisite."""
    names = (each for each in pattern.prerequisites if isinstance(each, str))
    names = (name.replace("$1", "%").replace("$*", "%") for name in names)
    source = next((name for name in names if "%" in name), None)
    if not source:
        return []
    target = pattern.target
    if not isinstance(target, str):  # a regular expression cannot be run backwards
        target = "%" + split_suffix(wanted)[1]
    depth = max(wanted.count("/") - target.count("/"), 0)
    middle = "**/*" if "**" in wanted else "*/" * depth + "*"
    head, _, tail = source.partition("%")
    stems = [
        path[len(head) : len(path) - len(tail)]
        for path in (*macros.glob(escape_name(head) + middle + escape_name(tail)), *generated)
        if path.startswith(head) and path.endswith(tail)
    ]
    forms = {target, re.sub(r"(\*\*/)?\*+", "%", unescape(wanted), count=1)}
    return [form.replace("%", stem, 1) for stem in stems for form in forms if "%" in form]


def find_for_each(names: str, find: Callable[[str], Iterable[str]]) -> str:
    """Call `find` for each word, and join the results. Each word's results are sorted and escaped."""
    return escape_words(path for name in words(names) for path in sorted(set(find(name))))


@builtin(IMPURE)
def wildcard(macros: Macros, patterns: str) -> str:
    """The files that match, in order: on the disk, or to be built by the rules so far."""

    def find(pattern: str) -> list[str]:
        readable = (path for path in macros.glob(pattern) if os.access(path, os.R_OK))
        return [*readable, *buildable(macros, pattern)]

    return find_for_each(patterns, find)


@builtin(IMPURE)
def only_targets(macros: Macros, names: str) -> str:
    """The names that a rule makes."""
    return find_for_each(names, partial(targets_matching, macros))


@builtin(IMPURE)
def only_nontargets(macros: Macros, names: str) -> str:
    """The names that no rule makes."""
    return find_for_each(names, lambda n: set(macros.paths_named(n)) - targets_matching(macros, n))


@builtin(IMPURE)
def only_phony_targets(macros: Macros, names: str) -> str:
    """The names that are phony targets."""
    targets = [name for each in with_later_rules(macros) for name in phony_so_far(each)]
    return find_for_each(names, lambda name: filter(glob_matcher([name]), targets))


@builtin(IMPURE)
def phony(macros: Macros, names: str) -> str:
    """Mark the names as phony targets, and return them."""
    macros.compilation.phony += words(require_make_safe(names))
    return names


@builtin(IMPURE)
def temporary(macros: Macros, names: str) -> str:
    """Mark the names as .SECONDARY, and return them.

    GNU make does not rebuild just because one is missing.
    """
    macros.compilation.secondary += words(require_make_safe(names))
    return names


def source_of(macros: Macros, target: str) -> str | None:
    """The source that an object is compiled from."""
    names: list[Any] = []
    for name, rule in rules_so_far(macros):
        if name == target:
            known = macros.peek(unfold(rule.head.prerequisites), rule.at)
            names += split_paths(known or "")
    by_pattern = pattern_search(macros).resolve(target)
    from_python = macros.compilation.python.rules.get(target)
    for other in by_pattern, from_python:
        names += other.prerequisites if other else ()
    names += (split_suffix(target)[0] + each for each in SOURCE_SUFFIXES)
    sources = (n for n in names if isinstance(n, str) and n.endswith(SOURCE_SUFFIXES))
    return next(filter(macros.inputs.exists, sources), None)


def headers_of(inputs: Inputs, source: str, directories: list[str]) -> list[str]:
    """The headers that the source includes and that can be found, at any depth."""
    files, names = [source], []
    for path in files:  # the loop appends to this list
        inputs.watch(path)
        for name in C_INCLUDE.findall(os.fsdecode(read_bytes(path))):
            places = (os.path.join(each, name) for each in (os.path.dirname(path), *directories))
            found = next((os.path.normpath(place) for place in places if os.path.isfile(place)), None)
            if found and found not in files:
                files.append(found)
                names.append(name)
    return names


@builtin(IMPURE)
def infer_objects(macros: Macros, seeds: str, candidates: str) -> str:
    """The seed objects, plus each candidate x.o whose header x.h is included by a chosen object's source."""

    def objects(pattern: str) -> list[str]:
        stem, ending = split_suffix(pattern)
        if not is_glob(pattern):
            return [unescape(pattern)]
        sources = (path for path in macros.glob(stem + ".*") if path.endswith(SOURCE_SUFFIXES))
        return [*split_paths(wildcard(macros, pattern)), *(split_suffix(s)[0] + ending for s in sources)]

    found, offered = (split_paths(find_for_each(text, objects)) for text in (seeds, candidates))
    flags = words(macros.peek("$(CFLAGS)") or "") + words(macros.peek("$(CPPFLAGS)") or "")
    directories = [flag[2:] for flag in flags if flag.startswith("-I")]
    directories += dict.fromkeys(["", *map(os.path.dirname, offered)])
    for target in found:  # the loop appends to this list
        source = source_of(macros, target)
        for header in headers_of(macros.inputs, source, directories) if source else ():
            stem = split_suffix(os.path.basename(header))[0]
            fitting = {path for path in offered if split_suffix(os.path.basename(path))[0] == stem}
            if len(fitting) > 1:
                macros.compilation.warn(f"{header} could belong to any of {' '.join(sorted(fitting))}")
            elif fitting.difference(found):
                found += fitting
    return escape_words(found)


@builtin(IMPURE)
def infer_linker(macros: Macros, objects: str) -> str:
    """The compiler for the objects' sources: Fortran's, else C++'s, else C's."""
    sources = [source_of(macros, path) or "" for path in split_paths(objects)]
    name = next((n for n, ends in LANGUAGES.items() if any(s.endswith(ends) for s in sources)), "CC")
    return macros.expand(f"$({name})") if macros.model.sets(name) else f"$({name})"


# ---- links ---------------------------------------------------------------------------


def any_of_globs(globs: list[str]) -> Regex:
    return Regex("(?:" + "|".join(glob_to_regex(each, True) for each in globs) + r")\Z")


NEVER_MATCHED_GLOBS = """.git .DS_Store .plink-settings .plink-found *~ #*# .#* *.sw[a-p]
    *.plink-bak *.plink-bak.[0-9]* *.plink-tmp* .stow-local-ignore""".split()
NEVER_MATCHED = any_of_globs(NEVER_MATCHED_GLOBS)
NEVER_MATCHED_AT_TOP_GLOBS = """plink.py __pycache__ *.plink README* LICENSE* .github
    .gitignore .gitmodules""".split()
NEVER_MATCHED_AT_TOP = any_of_globs(NEVER_MATCHED_AT_TOP_GLOBS)
TEMPLATE_CALL = Regex(r"\$\[template\s+([^],]+\.in)")
ONE_STAR = Regex(r"([^*]*)(\*\*?)([^*]*)$")
SCRIPT = os.path.abspath(globals().get("__file__") or "<stdin>")
# Every Makefile that a Plink wrote has this line, and so every plink.py has it too.
SIGNATURE = "# symlink: ensure symlinks created"


def script_in_checkout() -> str | None:
    """The checkout's own copy of plink.py, whether or not it is the one that runs."""
    if os.path.isfile("plink.py"):
        return "plink.py"
    from glob import glob

    for directory in "*/", ".*/", "*/*/", ".*/*/":
        for path in sorted(glob(directory + "plink.py")):
            if SIGNATURE.encode() in (content_of(path) or b""):
                return path
    for path in SCRIPT, physical_path(SCRIPT), os.path.realpath(SCRIPT):
        if os.path.isfile(path) and is_within(path, os.getcwd()):
            return os.path.relpath(path)
    return None


def links_prefix(value: str) -> str:
    """LINKS in the form that the linker uses: with one final slash, and no trailing blanks."""
    value = value.rstrip(" ")
    return value and os.path.expanduser(value).rstrip("/") + "/"


def plain_side(side: str) -> str:
    """A side of a link as plain make text, with its escaped characters restored."""
    if side.isascii():
        return side
    return unescape(side.replace(escape_name("$"), "$$").replace(escape_setting("$"), "$$"))


def both_sides(link: Link) -> str:
    return f"{link.name} {link.source}"


def leading_macros(model: Model, text: str, depth: int = 0) -> list[tuple[str, str]]:
    """The leading macros that make the text absolute if they are empty, each with the text after them.

    For $(DIR)/x, it gives [("$(DIR)", "/x")].
    """
    if not text.startswith("$") or depth > 8:
        return []
    parts = split_references(text)
    if parts[0]:
        return []
    stop = next((index for index in range(2, len(parts), 2) if parts[index]), 0)
    lead, rest = "".join(parts[1:stop:2]), parts[stop].rstrip(" ")
    found = [(lead, rest)] if rest.startswith("/") and lead != "$(HOME)" else []
    name = parts[1][2:-1]
    values = [each.make_text for each in model.assignments.get(name, [])[-4:]]
    if name in model.overrides:
        values = [model.overrides[name]]
    for value in values:
        if not value.startswith(parts[1]):
            found += leading_macros(model, value, depth + 1)
    return list(dict.fromkeys(found))


def empty_macro_fault(model: Model, text: str, value: str, expand: Callable[[str], str]) -> str:
    """Why the value of text must be refused, if an empty macro made it absolute."""
    if value.startswith("/"):
        for lead, rest in leading_macros(model, text):
            if value.startswith(rest) and not expand(lead):
                return f"{value} is absolute only because {lead} is empty"
    return ""


def as_make_sees(macros: Macros, text: str, at: int = END) -> str:
    return unescape(macros.evaluate(text, View.MAKE, at))


def path_start(macros: Macros, text: str) -> str:
    """Expand the start of a pattern's source. Raises if it is absolute only because a macro is empty."""
    value = as_make_sees(macros, text)
    fault = empty_macro_fault(macros.model, text, value, partial(as_make_sees, macros))
    if fault:
        raise PlinkError(fault)
    return value


class Pattern:
    """A link line with a star on each side.

    Its source is a directory, a stem, the star and a tail. A parameter named `below` is a path relative to
    that directory.
    """

    def __init__(self, macros: Macros, line: Link) -> None:
        self.inputs = macros.inputs
        self.line = line
        name = ONE_STAR.match(mask_references(line.name))
        source = ONE_STAR.match(mask_references(line.source))
        if not name or not source or name.group(2) != source.group(2):
            message = "a pattern needs one * on each side, or one ** on each side"
            raise PlinkError(message, hint="write \\* for a star that is part of a name")
        self.is_deep = name.group(2) == "**"
        self.name_parts = line.name[: name.start(2)], line.name[name.end(2) :]
        self.source_parts = line.source[: source.start(2)], line.source[source.end(2) :]
        self.tail = as_make_sees(macros, self.source_parts[1])
        self.links = links_prefix(path_start(macros, "$(LINKS)"))
        start = path_start(macros, self.source_parts[0])
        start = os.path.expanduser(start) if start.startswith("~/") else start
        directory, slash, self.stem = os.path.join(self.links, start).rpartition("/")
        self.directory = directory + slash
        in_checkout = os.path.relpath(os.path.realpath(self.directory))
        self.in_checkout = "" if in_checkout == "." else in_checkout + "/"
        globs = words(macros.evaluate("$(PLINK_IGNORE)", View.MAKE))
        self.ignored = [each.rstrip("/") or each for each in globs]
        self.ignores = {each: glob_matcher([normalize_path(each).lstrip("/")]) for each in self.ignored}
        self.own_paths = [macros.model.makefile, os.path.dirname(script_in_checkout() or "")]
        self.own_files = {*self.own_paths, *macros.inputs.texts}
        for statement, _ in macros.compilation.skipped:  # templates for other machines
            for path in TEMPLATE_CALL.findall(statement.text):
                self.own_files.add(relative_to_checkout(os.path.join(self.links, path)))
        self.template_outputs: dict[str, list[str]] = {}  # their names, by the physical directory
        for path in macros.compilation.template_outputs:
            self.own_files.add(path + ".in")
            directory, output = os.path.split(physical_path(path))
            self.template_outputs.setdefault(directory, []).append(output)

    def spellings(self, below: str) -> tuple[str, ...]:
        """The path in three forms: relative to the pattern's directory, to the checkout, and to LINKS."""
        return below, self.in_checkout + below, (self.directory + below)[len(self.links) :]

    def glob_against(self, below: str) -> str:
        """The glob of PLINK_IGNORE that names the path, if there is one."""
        for glob, matches in self.ignores.items():
            if any(map(matches, self.spellings(below) if "/" in glob else [os.path.basename(below)])):
                return glob
        return ""

    def skips(self, below: str) -> bool:
        """Whether the path is never matched."""
        name, path = below.rpartition("/")[2], self.in_checkout + below
        if NEVER_MATCHED.match(name) or path in self.own_files:
            return True
        return bool((name == path and NEVER_MATCHED_AT_TOP.match(name)) or self.glob_against(below))

    def skipped_in(self, below: str) -> list[str]:
        """Globs for a directory's names that are never matched. The Makefile does not depend on those."""
        path = self.in_checkout + below
        globs = NEVER_MATCHED_GLOBS + (NEVER_MATCHED_AT_TOP_GLOBS if not path else [])
        spellings = [each.rstrip("/") for each in self.spellings(below)]
        for glob in self.ignored:
            directory, slash, name = normalize_path(glob).rpartition("/")
            if not slash or any(map(glob_matcher([directory.lstrip("/")]), spellings)):
                globs.append(name)
        for directory, name in map(os.path.split, self.own_paths):
            if directory == path.rstrip("/") and not is_glob(name):
                globs.append(name)
        return globs

    def entries(self, below: str) -> Iterator[tuple[str, bool]]:
        """Each path in a directory that is not skipped, and whether it is a real directory."""
        directory = self.directory + below
        outputs = self.template_outputs.get(os.path.realpath(directory), ())
        for name, is_directory in self.inputs.entries(
            directory, "*", self.skipped_in(below), outputs
        ).items():
            if not self.skips(below + name):
                yield below + name, is_directory

    def files_at_any_depth(self) -> Iterator[str]:
        directories = [""]
        for below in directories:  # the loop appends to this list
            for path, is_directory in self.entries(below):
                if not is_directory:
                    yield path
                elif path.startswith(self.stem):
                    directories.append(path + "/")

    def names_at_top(self) -> Iterator[str]:
        _, slash, rest = self.tail.partition("/")
        for path, _ in self.entries(""):
            path += slash + rest
            if not slash or self.inputs.exists(self.directory + path):
                yield path

    def star_in(self, below: str) -> str:
        """What the star stands for in the path; nothing if the path does not fit."""
        star = below[len(self.stem) : len(below) - len(self.tail)]
        fits = below == self.stem + star + self.tail
        return star if fits and (self.is_deep or "/" not in star) else ""

    def matches(self) -> Iterator[Link]:
        paths = self.files_at_any_depth() if self.is_deep else self.names_at_top()
        for star in filter(None, map(self.star_in, paths)):
            name = plain_side(escape_dollars(star).join(self.name_parts))
            source = plain_side(escape_dollars(star).join(self.source_parts))
            yield Link("match", name, source, self.line.where, self.line.branch)


class Links(NamedTuple):
    """The link lines, resolved."""

    kept: list[Link]  # in order
    found: list[Link]  # all links, including those that a later one replaces
    patterns: list[Pattern]


def resolve_links(macros: Macros) -> Links:
    """Expand the patterns, and drop the links that another link covers or replaces."""
    found: list[Link] = []
    patterns: list[Pattern] = []
    for assignment in macros.model.assignments.get("LINKS", ()) if macros.model.link_lines else ():
        refuse_sh_variable(macros.model, assignment.make_text, assignment.where)
    for line in macros.model.link_lines:
        try:
            refuse_sh_variable(macros.model, both_sides(line))
            if line.kind == "pattern":
                patterns.append(Pattern(macros, line))
            for link in patterns[-1].matches() if line.kind == "pattern" else [plain_link(line)]:
                link.key = link_key(macros, link.name)
                found.append(link)
                check_link_count(len(found), line.where)
        except PlinkError as error:
            raise error.at(line.where) from None
    kept = drop_replaced_links(drop_covered_matches(macros, found))
    check_nesting(kept)
    return Links(kept, found, patterns)


def is_utf8(text: str) -> bool:
    data = encode(text)
    return data.decode("utf-8", "replace").encode() == data


def plain_link(link: Link) -> Link:
    """Check a link line that is not a pattern, and unescape its sides."""
    link.name, link.source = plain_side(link.name), plain_side(link.source)
    both = both_sides(link)
    if len(both) > 2 * MAX_NAME or len(link.name) > MAX_NAME:
        raise PlinkError(f"a name is longer than the limit of {MAX_NAME:,} characters")
    if "\t" in both or "\n" in both or "\0" in both:
        raise PlinkError("a name in a link cannot hold a tab or a newline")
    if "$" in both:
        for reference in references_in(link.name) + references_in(link.source):
            if reference[1] not in "({" and not reference[1].isalnum():
                hint = "write $$ for a literal $"
                raise PlinkError(f"{reference} means nothing in a link", hint=hint)
    return link


def link_key(macros: Macros, name: str) -> str:
    """The link's name, expanded as far as the file alone allows."""
    known = "$" in name and macros.peek(name)
    if not known:
        return name
    known = escape_dollars(unescape(known))
    if is_within(known, KNOWN_HOME):
        known = "~" + known[len(KNOWN_HOME) :]
    return normalize_link_name(known)


def by_key(links: Iterable[Link]) -> dict[str, list[Link]]:
    groups: dict[str, list[Link]] = {}
    for link in links:
        groups.setdefault(link.key, []).append(link)
    return groups


def one_for_each_directory(links: list[Link]) -> Iterable[Link]:
    """One link for each directory and branch. That is enough for checks that look only at parents."""
    return {(link.key.rpartition("/")[0], link.branch): link for link in links}.values()


def share_a_branch(one: Link, other: Link) -> bool:
    """Whether the links are in the same branch, or one's branch contains the other's."""
    a, b = one.branch, other.branch
    return not a or not b or a in b.chain() or b in a.chain()


def drop_covered_matches(macros: Macros, links: list[Link]) -> list[Link]:
    """Drop the matches below a plain line or above any link. Plain lines go last."""
    matches = [link for link in links if link.kind == "match"]
    if not matches:
        return links
    plain = [link for link in links if link.kind == "line"]
    lines = by_key(plain)
    below: dict[str, list[Link]] = {}
    for link in one_for_each_directory(links):
        for directory in parents(link.key):
            below.setdefault(directory, []).append(link)

    def is_covered(match: Link) -> bool:
        above = [line for name in parents(match.key) for line in lines.get(name, ())]
        for other in above + below.get(match.key, []):
            try:
                if macros.takes(other.branch):
                    return True
            except PlinkError as error:
                raise error.at(other.where) from None
        return False

    return [match for match in matches if not is_covered(match)] + plain


def drop_replaced_links(links: list[Link]) -> list[Link]:
    """Of two links with one name the later wins. In a conditional, make decides."""
    final: dict[str, str] = {}  # for each key, the name of its last certain link
    kept = []
    for link in reversed(links):
        if final.get(link.key) != link.name:
            kept.append(link)
        if not link.branch:
            final.setdefault(link.key, link.name)
    return kept[::-1]


def check_nesting(links: list[Link]) -> None:
    """Refuse a link that is inside another."""
    named = by_key(links)
    for link in one_for_each_directory(links):
        for outer in (each for name in parents(link.key) for each in named.get(name, ())):
            if link.kind == outer.kind == "line" and share_a_branch(link, outer):
                place = f"{outer.where.path}:{outer.where.line}"
                message = f"the link {link.name} is inside the link {outer.name} ({place})"
                hint = "link the directory or the files in it, not both"
                raise PlinkError(message, link.where, hint)


# ---- private links -------------------------------------------------------------------

# The names that are always private. The linker has the same list, and makes their sources owner-only.
PRIVATE_GLOBS = ".netrc .ssh .gnupg .pgpass .git-credentials .vault-token "
PRIVATE_NAME = Regex("|".join(map(re.escape, PRIVATE_GLOBS.split())))


def name_matcher(globs: str, home: str = "") -> Callable[[str], bool]:
    """A test for whether a link's name, or a directory above it, matches one of the globs.

    A glob with no slash matches at any depth. This is the linker's is_listed.
    """

    def anchored(glob: str) -> str:
        glob = re.sub(f"^(~|{re.escape(home)})/", "/", glob.strip("'\"").rstrip("/"))
        if glob.startswith("**/"):
            return glob[1:]
        return "/" + glob.lstrip("/") if "/" in glob else "*/" + glob

    matches = sh_matcher(anchored(glob) + "/*" for glob in words(globs))
    return lambda name: bool(matches(f"/{name.lstrip('/')}/"))


def value_if_known(macros: Macros, text: str) -> str:
    """What make would expand the text to, or nothing if only make can say."""
    try:
        return unescape(macros.peek(text) or "") or as_make_sees(macros, text)
    except PlinkError:
        return ""


def with_privacy(macros: Macros, links: list[Link]) -> list[TemplateOutput]:
    """The template outputs, with each one that a private link leads to marked as private."""
    outputs = macros.compilation.template_outputs.values()
    if not outputs:
        return []
    macros = macros.aside()
    globs = PRIVATE_GLOBS + value_if_known(macros, "$(PLINK_PRIVATE)")
    is_listed = name_matcher(globs, os.environ.get("HOME", ""))
    prefix = links_prefix(value_if_known(macros, "$(LINKS)"))
    names: dict[str, list[str]] = {}  # of the links, for each source
    for link in links:
        source = os.path.join(prefix, value_if_known(macros, link.source))
        names.setdefault(relative_to_checkout(os.path.normpath(source)), []).append(link.key)

    def is_private(path: str) -> bool:
        sources = lineage(path)
        return any(is_listed(name + path[len(each) :]) for each in sources for name in names.get(each, ()))

    return [each._replace(is_private=each.is_private or is_private(each.path)) for each in outputs]


# ---- mistakes ------------------------------------------------------------------------

# Warnings for text that surely does not mean what its author intended. A reader can skip this section.

# How uname spells the systems that people name.
SYSTEMS = {"linux": "Linux", "freebsd": "FreeBSD", "openbsd": "OpenBSD", "netbsd": "NetBSD"}
SYSTEMS.update(dict.fromkeys(["darwin", "mac", "macos", "osx"], "Darwin"))
OTHER_LANGUAGES = Regex(
    r"^\s*(?:\[|\(|!|not\s|test\s|-[a-z]\s)|\s(?:=|=~|[<>]=?|[&|]|-eq|-ne|-[ao]|and|or|in|is)\s|;\s*then\s*$|:\s*$"
)
LIKE_SH = Regex(r"\b(?:[bdy]?a|[mo]?k|pdk|po|z)?sh\d*\b")
BARE_WORD = Regex(r"[\w.@*-]{2,}$")
OTHER_HOME = Regex(r"~[\w.-]+/")
LIKE_PLINKS_MACRO = Regex(r"PLINK_[A-Z]{4,}$")  # and not PLINK_PY, or PLINK_COPY_MAC
FACT_FOR_MAKE = Regex(r"(?<!\$)\$[({](os|arch|host|user|distro)[)}]")
CALL_FOR_MAKE = Regex(r"(?<!\$)\$[({]([a-z_-]+) ")


def mistake_in_test(macros: Macros, left: str, operator: str, right: str) -> str:
    """A warning for a test that surely does not mean what its author intended, or ""."""
    operands = [trim(left), trim(right)]
    for operand in operands:
        unquoted = re.sub(QUOTED, "x", mask_references(operand))
        other = OTHER_LANGUAGES.search(unquoted)
        if other and trim(other.group()) == "=":
            return "this test is always true; compare with =="
        if other:
            return f"{trim(other.group())!r} is only text here; a test has ==, !=, && and ||"
    if right.startswith("="):
        return f"the last = of {operator}= is only text here; write {operator}"
    for value, glob in operands, operands[::-1]:
        if value.startswith("$") and "*" in glob and BARE_WORD.match(glob):
            negation = ' == ""' if operator == "!=" else ""
            return f"* is only text here; to match a glob, test $[filter {glob},{value}]{negation}"
    left, right = map(unquote, operands)
    for one, another in (left, right), (right, left):
        if one in ("$[os]", "$(os)") and SYSTEMS.get(another.lower(), another) != another:
            return f"$[os] is never {another}; write {SYSTEMS[another.lower()]}"
    name = left.strip("@{}")
    if "$" not in left + right and macros.is_named(name):
        return f"{left} is only text here; write $[{name}]"
    if not operator and left.lower() in ("false", "no"):
        return f"{left} is true here: only 0 and blank text are false"
    return ""


def mistake_in_key(macros: Macros, match: Match[str], start: str, end: str) -> str:
    """A warning for text that looks like a template's key or condition, but is left unchanged."""
    key, text = match.group("key"), match.group()
    name = key or match.group("misspelt")
    meant = name and next(filter(macros.is_named, (name, name.upper())), None)
    if key and key.isupper():
        return f"there is no macro {key}, so {text}{end} stays"
    if meant:
        return f"this key stays as text; write {start}{meant}{end}"
    if key in ("else", "endif"):
        return f"{text}{end} stays as text; a condition starts with {start}!"
    like = key and key.islower() and most_like(key, macros.model.overrides, likeness=0.8)
    if like:
        return f"there is no macro {key}, so {text}{end} stays; did you mean {start}{like}{end}?"
    return "" if name else f"{text} stays as text; a condition has a line to itself, within its marks"


def mistake_in_target(target: Any) -> str:
    """A warning for a Python rule's regular expression that matches only a suffix, or ""."""
    ending = re.fullmatch(r"\\(\.\w+)\$?", str(getattr(target, "pattern", "")))
    return f'a regular expression must match the whole name; write "%{ending.group(1)}"' if ending else ""


def mistakes_in_link_lines(lines: list[Link]) -> Mistakes:
    last: dict[str, Place] = {}  # for each name, its last unconditional line
    for line in lines:
        both = both_sides(line)
        for side in filter(OTHER_HOME.match, (line.name, line.source)) if "~" in both else ():
            yield (
                f"{side.partition('/')[0]} is only text here; write ~ for your home, or a whole path",
                line.where,
            )
        # Escaped characters came from names on the disk, so they say nothing of this file's encoding.
        if not (both.isascii() or is_utf8(MARKED.sub("", line.where.text)) or is_utf8(unescape(both))):
            yield "this name is not UTF-8, and will look garbled; save the file as UTF-8", line.where
        if line.kind == "line" and not line.branch:
            earlier = last.get(line.key, line.where)
            if earlier != line.where and earlier.path == line.where.path:
                yield f"this replaces the link on line {earlier.line}", line.where
            last[line.key] = line.where


def mistakes_in_patterns(links: Links) -> Mistakes:
    matched = {link.where for link in links.found}
    for link in links.found:
        if "\t" in link.source or "\n" in link.source:
            yield f"{link.source!r} holds a tab or a newline, and will be refused", link.where
    for pattern in links.patterns:
        if pattern.line.where not in matched:
            yield "this pattern matches nothing", pattern.line.where
        # Stow's regular expressions are not read, but most are easy to turn into globs.
        path = pattern.directory + ".stow-local-ignore"
        regexes = words(re.sub(r"(?<!\\)#.*", "", text_of(path)))
        globs = [re.sub(r"(?<!\\)\.[*+]", "*", each.strip("^$")).replace("\\", "") for each in regexes]
        if globs and not pattern.ignored:
            line = "PLINK_IGNORE = " + escape_hashes(" ".join(globs))
            yield f"{path} is not read; to skip what it lists, write: {line}", pattern.line.where


def mistakes_for_a_mac(model: Model, links: list[Link]) -> Mistakes:
    seen: dict[str, Link] = {}
    for link in links:
        folded = link.key.lower()
        if not folded.isascii():
            import unicodedata

            folded = unicodedata.normalize("NFD", folded).casefold()
        other = seen.setdefault(folded, link)
        if other.key != link.key and share_a_branch(link, other):
            message = f"{link.name} and {other.name} differ only in case or Unicode form"
            yield message + ": on a Mac they are one file", link.where
        if folded.startswith("library/preferences/") and not model.sets("PLINK_COPY"):
            yield (
                "macOS 14 and later ignore links in Library/Preferences; name them in PLINK_COPY",
                link.where,
            )


def mistakes_in_macros(macros: Macros, links: list[Link]) -> Mistakes:
    """Warnings for the assignments to the macros that Plink itself reads."""
    model = macros.model
    for assignment in model.assignments.get("PLINK_OUTPUT", [])[-1:]:
        output = (macros.peek("$(PLINK_OUTPUT)") or model.makefile).strip()
        if output != model.makefile:
            yield f"PLINK_OUTPUT counts only in the environment; run plink.py -o {output}", assignment.where
    for assignment in model.assignments.get("SHELL", [])[-1:]:
        shell = macros.peek("$(SHELL)")
        if shell and not assignment.branch and not LIKE_SH.search(shell):
            way = f"remove this line, start your own commands with {shell.strip()} -c, and run plink.py"
            yield f"Plink's own recipes need a POSIX sh, so make will fail; {way}", assignment.where
    for name, assignments in model.assignments.items() if model.link_lines else ():
        if name in PLINK_MACROS:
            yield from ((mistake_in_value(name, each.make_text, links), each.where) for each in assignments)
        elif LIKE_PLINKS_MACRO.match(name.upper()):
            meant = most_like(name.upper(), PLINK_MACROS, likeness=0.8)
            yield meant and f"Plink does not read {name}; write {meant}", assignments[0].where


def mistake_in_value(name: str, text: str, links: list[Link]) -> str:
    """A warning for a value of one of Plink's macros that cannot work on any machine, or ""."""
    if name == "LINKS" and re.fullmatch(QUOTED, text.strip()):
        return "to make, these quotes are part of the value"
    globs = set(
        words(mask_references(text)) if name in ("PLINK_PRIVATE", "PLINK_COPY", "PLINK_FORGET") else ()
    )
    if any(glob.endswith(",") for glob in globs):
        return f"the globs in {name} need only spaces between them"
    for link in links:
        if link.source in globs and not any(map(name_matcher(link.source), (each.key for each in links))):
            return f"{name} names links, and {link.source} is a source; write {link.name}"
    return ""


def mistakes_left_to_make(model: Model) -> Mistakes:
    """Warn of $(os) and the like in an ifeq or a link line. make expands those, and has no such macro."""
    lines = [(both_sides(line), line.where) for line in model.link_lines]
    for text, where in model.tests + lines if not model.opaque else ():  # an include or an eval may set it
        for name in FACT_FOR_MAKE.findall(text):
            # In a plain makefile, $(arch) may well come from make's command line.
            names_a_system = name == "os" and SYSTEMS.keys() & re.findall(r"\w+", text.lower())
            is_unset = not model.sets(name) and name not in os.environ
            if is_unset and (model.link_lines or names_a_system):
                yield f"make has no $({name}); write $[{name}]", where


def mistakes_in_calls(macros: Macros) -> Mistakes:
    """Warn of a Plink function that is called as $(name ...), which make reads as an empty macro.

    A file with no links is not checked: it may be meant for another make.
    """
    model, compilation = macros.model, macros.compilation
    sides = (side for line in model.link_lines for side in (line.name, line.source))
    lines = (line for line in (*model.body, *sides) if "$" in line and line.lstrip()[0] != "#")
    names = set(CALL_FOR_MAKE.findall("\n".join(lines) if model.link_lines else "")).difference(GNU_NAMES)
    known = BUILTINS.keys() - compilation.called
    for name in sorted(each for each in names if each.replace("-", "_") in known):
        texts = {**{path: data for data, path, _ in compilation.texts}, **macros.inputs.texts}
        yield f"make has no $({name}); write $[{name}]", first_place(texts, rf"(?<!\$)\$[({{]{name} ")


def warn_of_mistakes(macros: Macros, links: Links) -> None:
    """Warn of the mistakes that show only after the whole file is read."""
    model = macros.model
    for mistake in (
        *mistakes_in_link_lines(model.link_lines),
        *mistakes_in_patterns(links),
        *mistakes_for_a_mac(model, links.kept),
        *mistakes_in_macros(macros, links.kept),
        *mistakes_left_to_make(model),
        *mistakes_in_calls(macros),
    ):
        macros.compilation.warn(*mistake)


# ---- conditions ----------------------------------------------------------------------

MACRO_USE = Regex(r"(?:[$({](?!call )|\b(?:ifn?def|export|call) +)([\w.-]+)")
# Quotes count only around a whole operand, so that an apostrophe in a word is text.
TEST_TOKEN = Regex(rf"\$|&&|\|\||==|!=|#|(?<![^\s=&|])(?:{QUOTED})(?=\s*(?:$|[=!]=|&&|\|\||#))")


class Comparison(NamedTuple):
    """A == B, A != B, or with no operator a text that is true unless it is blank or 0."""

    left: str
    operator: str = ""
    right: str = ""


def split_test(text: str) -> list[str]:
    """A test up to its comment, as operand, operator, operand, ..."""
    parts: list[str] = []
    start = 0
    match = TEST_TOKEN.search(text)
    while match and match.group() != "#":
        position = match.end()
        if match.group() == "$":
            position = reference_end(text, match.start())
        elif match.group()[0] not in "\"'":
            parts += text[start : match.start()], match.group()
            start = position
        match = TEST_TOKEN.search(text, position)
    return [*parts, text[start : match.start() if match else None]]


def parse_test(text: str) -> list[list[Comparison]]:
    """Parse a test into its

    alternatives, each a list of its && comparisons.
    """
    first, *rest = split_test(text)
    alternatives = [[Comparison(first)]]
    for operator, operand in zip(rest[::2], rest[1::2]):
        comparisons = alternatives[-1]
        last = comparisons[-1]
        if operator == "||":
            alternatives.append([Comparison(operand)])
        elif operator == "&&":
            comparisons.append(Comparison(operand))
        elif last.operator:
            comparisons[-1] = last._replace(right=last.right + operator + operand)
        else:
            comparisons[-1] = Comparison(last.left, operator, operand)
    if not all(trim(each.left) or each.operator for group in alternatives for each in group):
        raise PlinkError("&& and || need a test on each side", hint="put a value that holds them in quotes")
    return alternatives


def is_met(macros: Macros, test: str, where: Place) -> bool:
    """The outcome of a test. Operands are expanded from the left, and only as far as needed."""

    def value(operand: str) -> str:
        refuse_sh_variable(macros.model, operand.partition("$[")[0])
        return unescape(trim(macros.evaluate(unquote(operand))))

    def comes_true(comparison: Comparison) -> bool:
        if comparison.operator:
            is_equal = value(comparison.left) == value(comparison.right)
            return is_equal == (comparison.operator == "==")
        text = value(comparison.left)
        if "$" in comparison.left and text.lower() in ("no", "n", "false", "off"):
            macros.compilation.warn(
                f"the value {text} counts as true; write {trim(comparison.left)} == yes", where
            )
        return is_true(text)

    alternatives = parse_test(test)
    for comparison in (each for group in alternatives for each in group):
        macros.compilation.warn(mistake_in_test(macros, *comparison), where)
    return any(all(map(comes_true, comparisons)) for comparisons in alternatives)


def macros_used(model: Model, text: str) -> dict[str, str]:
    """The macros that make text names, and those that they name, each with all its assignments."""
    used: dict[str, str] = {}
    names = MACRO_USE.findall(text)
    for name in names:  # the loop appends to this list
        if name not in used:
            used[name] = " ".join(each.make_text for each in model.assignments.get(name, ()))
            names += MACRO_USE.findall(used[name])
    return used


def is_unsteady(macros: Macros, test: str, mark: int) -> bool:
    """Whether a test may have another outcome in the next run. Its inputs were logged after `mark`."""
    names = macros_used(macros.model, test.replace("[", "("))
    has_unsteady_macro = not macros.compilation.unsteady_macros.isdisjoint(names)
    return has_unsteady_macro or any(each.is_unsteady for each in macros.inputs.since(mark))


class Choice:
    """An !if that is not yet closed."""

    def __init__(self, where: Place, is_decided: bool) -> None:
        self.where = where
        self.is_decided = is_decided  # no later branch can be taken
        self.is_taken = False
        self.has_else = False


class Choices:
    """The open !if lines of one Plink file or template."""

    def __init__(self) -> None:
        self.open: list[Choice] = []

    @property
    def is_taken(self) -> bool:
        """Whether the lines at this point count."""
        return not self.open or self.open[-1].is_taken

    def follow(self, keyword: str, test: str, where: Place, decide: Callable[[str], bool]) -> None:
        """Go past an !if, !elif, !else or !endif."""
        if keyword == "!if":
            if len(self.open) >= MAX_DEPTH:
                raise too_deep("!if is")
            self.open.append(Choice(where, is_decided=not self.is_taken))
        elif not self.open:
            raise PlinkError(f"this {keyword} has no !if")
        choice = self.open[-1]
        takes_test = keyword in ("!if", "!elif")
        if takes_test != bool(mask_line(test).strip()):
            raise PlinkError(f"{keyword} {'needs a' if takes_test else 'takes no'} test")
        if keyword == "!endif":
            self.open.pop()
        elif choice.has_else:
            raise PlinkError(f"this {keyword} comes after !else")
        else:
            choice.is_taken = not choice.is_decided and (not takes_test or decide(test))
            choice.is_decided |= choice.is_taken
            choice.has_else = not takes_test

    def require_closed(self, ending: str) -> None:
        if self.open:
            raise PlinkError("this !if is never closed", self.open[-1].where, f"end it with {ending}")


# ---- templates -----------------------------------------------------------------------

LINE_END = Regex(r"\r\n|\r|\n")


class Template:
    """The text of a template, with the marks around its keys."""

    def __init__(self, macros: Macros, path: str, text: str, marks: tuple[str, str]) -> None:
        self.macros = macros
        self.path = path
        self.text = text
        self.start, self.end = marks
        self.secrets: dict[str, bool] = {}  # as in TemplateOutput
        self.line, self.counted = 1, 0  # a line's number, and a position in it
        start, end = map(re.escape, marks)
        blank = f"[ \t{NBSP}]*"
        key = rf"(?P<key>[A-Za-z_][A-Za-z0-9_-]*?)(?={end})"
        stray_condition = r"! ?(?:if|elif|else|endif|fi)\b"
        # Matches @ A @, @$(A)@ and the like. It is only a lookahead, so it never consumes a real key.
        misspelt_key = rf"(?= ?(?:\$[(\[{{])?(?P<misspelt>\w+)[)\]}}]? ?{end})"
        self.key = re.compile(rf"{start}(?:{key}|{stray_condition}|{misspelt_key})")
        self.directive = re.compile(
            rf"(?<![^\r\n]){blank}{start}{blank}(!(?:if|elif|else|endif))\b"
            rf"([^\r\n]*){end}{blank}(?:\r\n|\r|\n|\Z)"
        )

    def place(self, position: int) -> Place:
        """The line at a position, which must not be before the last one asked for."""
        self.line += len(LINE_END.findall(self.text[self.counted : position]))
        self.counted = position
        return Place(self.path, self.line)

    def render(self) -> Iterator[str]:
        """The lines of the branches that are taken, with their keys replaced."""
        choices, position = Choices(), 0
        for match in self.directive.finditer(self.text):
            if choices.is_taken:
                yield from self.replace_keys(position, match.start())
            self.follow(choices, match)
            position = match.end()
        choices.require_closed(f"{self.start}!endif{self.end}")
        yield from self.replace_keys(position, len(self.text))

    def follow(self, choices: Choices, match: Match[str]) -> None:
        where = self.place(match.start())._replace(text=match.group())
        decide = partial(is_met, self.macros, where=where)
        try:
            choices.follow(match.group(1), match.group(2), where, decide)
        except PlinkError as error:
            raise error.at(where) from None

    def value(self, key: str, position: int) -> str | None:
        """A key's value. What commands and variables gave for it is noted."""
        inputs = self.macros.inputs
        mark = inputs.mark()
        self.macros.memo.clear()  # so that every use is in the log
        value = self.macros.value(key)
        used = inputs.since(mark)
        if any(each.kind in ("variable", *CODE_KINDS) for each in used):
            self.secrets[key] = bool(trim(value or "")) and Input("command", "printed nothing") not in used
        if Input("command", "printed lines") in used:
            message = f"{key} comes from several lines, here joined; let a rule build the file to keep them"
            self.macros.compilation.warn(message, self.place(position))
        return value

    def replace_keys(self, position: int, stop: int) -> Iterator[str]:
        for match in self.key.finditer(self.text, position, stop):
            if match.start() < position:  # this mark is the end of the previous key
                continue
            key = match.group("key")
            value = key and self.value(key, match.start())
            if value is not None:
                yield self.text[position : match.start()] + unescape(value)
                position = match.end() + len(self.end)
            else:
                mistake = mistake_in_key(self.macros, match, self.start, self.end)
                self.macros.compilation.warn(mistake, self.place(match.start()))
        yield self.text[position:stop]


def render_template(macros: Macros, output: TemplateOutput) -> TemplateOutput:
    """Give the template output its content, in the template's own encoding."""
    check_size(len(output.template))
    mark, codec = byte_order_mark(output.template)
    data = output.template[len(mark) :]
    text = os.fsdecode(data) if codec == "utf-8" else data.decode(codec, "replace")
    template = Template(macros, output.path + ".in", text, output.marks)
    text = macros.within(View.COMPILE, output.at, output.names, lambda: join_within_limit(template.render()))
    content = mark + (encode(text) if codec == "utf-8" else text.encode(codec, "replace"))
    return output._replace(content=content, secrets=template.secrets)


def fill_output(macros: Macros, output: TemplateOutput, may_use_secrets: bool = True) -> TemplateOutput:
    """Fill a template. An error is stored in the output and not raised, unless the mode is strict."""
    inputs, path = macros.inputs, output.path + ".in"
    mark = inputs.mark()
    macros.is_filling, inputs.refuses_secrets = True, not may_use_secrets
    try:
        output = output._replace(template=inputs.read(path), mode=file_mode(path))
        output = render_template(macros, output)
    except SecretNeeded:
        return output._replace(is_private=True)
    except PlinkError as error:
        if macros.compilation.mode.is_strict:
            raise
        output = output._replace(error=error.at(output.where))
    finally:
        macros.is_filling = inputs.refuses_secrets = False
    used = inputs.since(mark)
    is_private = any(each.is_secret for each in used)
    return output._replace(
        inputs=[each for each in used if each.kind not in PATH_KINDS], is_private=is_private
    )


@builtin(IMPURE)
def template(macros: Macros, name: str, start: str = "@", end: str = "") -> str:
    """For the name FILE.in: write FILE, with each @KEY@ replaced by that macro, and give FILE."""
    name = name.strip(BLANK)
    if not name.endswith(".in") or not os.path.basename(name[:-3]) or not start:
        raise PlinkError("template takes FILE.in, or FILE.in and the marks that start and end a key")
    prefix = links_prefix(as_make_sees(macros, "$(LINKS)", macros.at))
    path = os.path.normpath(os.path.join(prefix, os.path.expanduser(unescape(name))))
    marks, model, fill = (start, end.strip() or start), macros.model, macros.compilation.mode.templates
    output = TemplateOutput(
        relative_to_checkout(path)[:-3], marks, min(macros.at, model.clock + 1), macros.locals, model.where
    )
    if fill is not Fill.NONE:
        output = fill_output(macros, output, may_use_secrets=fill is not Fill.PUBLIC)
    macros.compilation.template_outputs[output.path] = output
    return name[:-3]


# ---- python --------------------------------------------------------------------------

MACRO_NAME = Regex(r"[A-Za-z_.][\w.-]*\Z")
VARIABLE_OR_ESCAPE = r"\$(\w+)|\$\{(\w+)\}|\\."


class CommandLine(Deferred):
    """A command that may have arguments. In an argument list it is split as sh would."""


def split_command(command: str) -> list[str]:
    return [command] if is_program(command) else sh_words(command)


def shellparse(text: str) -> list[str]:
    """The words that sh would make of the text, with the environment's variables. It runs nothing."""

    def expand(match: Match[str], as_text: Callable[[str], str] = escape_setting) -> str:
        token, name = match.group(), match.group(1) or match.group(2)
        if token[0] == '"':
            return re.sub(VARIABLE_OR_ESCAPE, partial(expand, as_text=escape_name), token)
        if name:
            return as_text(os.environ.get(name, ""))
        return escape_name("$") if token == "\\$" else token

    expanded = re.sub(rf"""{VARIABLE_OR_ESCAPE}|'[^']*'|"(?:[^"\\]|\\.)*["]""", expand, text)
    return list(map(unescape, sh_words(expanded)))


def determine(name: str, *commands: Any, default: Any = None) -> Deferred:
    """Choose a command: the environment variable, else the first on PATH, else the default or the last."""
    import shlex

    def as_line(command: Any) -> str:
        return command if isinstance(command, str) else " ".join(map(shlex.quote, argument_list(command)))

    def choose() -> str:
        lines = list(map(as_line, commands))
        found = (line for line in lines if is_program("".join(split_command(line)[:1])))
        last = "".join(lines[-1:]) if default is None else as_line(default)
        return os.environ.get(name) or next(found, last)

    return CommandLine(choose)


def argument_list(value: Any) -> list[str]:
    """Lists are flattened, and callables are called, at any depth."""
    arguments: list[str] = []
    for item in flatten(value):
        if isinstance(item, CommandLine):
            arguments += split_command(str(item))
        elif callable(item):
            arguments += argument_list(item())
        else:
            arguments.append(as_text(item))
    return arguments


def is_path(file: object) -> bool:
    return isinstance(file, (str, os.PathLike))


def sh(
    *argv: object,
    check: bool = True,
    stdin: Any = None,
    stdout: Any = None,
    stderr: Any = None,
    quiet: bool = False,
) -> CompletedProcess[bytes]:
    """Echo and run a command: one string through sh, else an argument vector."""
    import contextlib
    import shlex

    is_line = len(argv) == 1 and isinstance(argv[0], str)
    command = argument_list(argv)
    shown = command[0] if is_line else " ".join(map(shlex.quote, command))
    flags = os.environ.get("MAKEFLAGS", "")
    silent = re.match(r"[a-zA-Z]*s", flags) or "-s" in flags.split()
    write_text(sys.stdout, "" if quiet or silent else shown + "\n")
    with contextlib.ExitStack() as stack:

        def opened(file: Any, mode: str) -> Any:
            return stack.enter_context(open(file, mode)) if is_path(file) else file

        is_shared = is_path(stderr) and stderr == stdout
        options = {
            "input" if isinstance(stdin, bytes) else "stdin": opened(stdin, "rb"),
            "stdout": opened(stdout, "wb"),
            # -2 is subprocess.STDOUT, so that neither writes over the other.
            "stderr": -2 if is_shared else opened(stderr, "wb"),
        }
        done = run_program(["/bin/sh", "-c", *command] if is_line else command, **options)
    if check and done.returncode:
        raise PlinkError(f"`{shown}` failed with status {done.returncode}")
    return done


def command(*argv: object, **options: Any) -> Callable[..., CompletedProcess[bytes]]:
    """A function like sh, with these arguments first."""
    return partial(sh, list(argv), **options)


def compile_python(compilation: Compilation, lines: list[str], first: int, mode: str = "exec") -> Any:
    """Compile Python whose first line is that line of the current file."""
    import ast

    where = compilation.model.where
    path = where.path or "<string>"
    shown = compilation.python.sources.setdefault(path, {})
    shown.update(enumerate(lines if mode == "exec" else [where.text], first))
    code = (line for line in lines if line.strip()[:1] not in "#")
    if next(code, "")[:1].isspace():  # the whole block is indented
        lines, first = ["if 1:", *lines], first - 1

    def failure(error: Exception, line: int) -> PlinkError:
        cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
        return PlinkError(cause, Place(path, line, shown.get(line, "")))

    try:
        tree: Any = ast.parse(encode("\n".join(lines) + "\n"), "<plink>", mode)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise failure(error, first - 1 + min(getattr(error, "lineno", 1) or 1, len(lines))) from None
    try:
        return compile(ast.increment_lineno(tree, first - 1), path, mode, dont_inherit=True)
    except SyntaxError as error:
        raise failure(error, error.lineno or first) from None


def register_recipe(python: PythonState, label: str, recipe: Callable[..., object]) -> RecipeKey:
    """Register a Python recipe, and return the Makefile's key for it. Edits elsewhere keep the key stable."""
    import zlib

    start = f"{zlib.crc32(encode(label)):08x}"
    python.namesakes[start] = python.namesakes.get(start, 0) + 1
    key = RecipeKey(f"{start}.{python.namesakes[start]}")
    python.recipes[key] = recipe
    return key


def takes_nothing(item: object) -> bool:
    """Whether it is a function with no parameters."""
    code = getattr(item, "__code__", None)
    return bool(code and not code.co_argcount and not code.co_flags & 4)  # 4 is the flag for *arguments


class PythonNames:
    """What a Python block, and a user of the library, can do to the model."""

    def __init__(self, macros: Macros) -> None:
        self.macros = macros
        self.model = macros.model
        self.python = macros.compilation.python

    def caller(self) -> Place:
        """The line of Python that called into this module."""
        frame = sys._getframe()
        while frame.f_globals is globals() and frame.f_back:
            frame = frame.f_back
        path, line = frame.f_code.co_filename, frame.f_lineno
        return Place(path, line, self.python.sources.get(path, {}).get(line, ""))

    def link(self, name: str | os.PathLike[str], source: str | os.PathLike[str]) -> None:
        """Add a link. Both names are literal, except for a leading ~/."""

        def side(path: str | os.PathLike[str]) -> str:
            return escape_dollars(os.fspath(path)).replace("*", escape_name("*"))

        self.model.add_link(side(name), side(source), self.caller())

    def var(self, name: str, value: object) -> None:
        """Set a macro. A callable is called only if the macro is used."""
        model = self.model
        if not MACRO_NAME.match(name):
            raise PlinkError(f"{name!r} cannot be a macro's name", self.caller())
        if name in model.overrides:
            return
        if callable(value):
            assignment = model.add_assignment(name, "python", Deferred(value))
            self.python.deferred[len(model.body)] = (name, assignment)
            model.body.append("")
        else:
            text = make_value(as_text(value))
            model.body.append(macro_line(name, text))
            model.add_assignment(name, "=", text).inputs = [Input("python")]

    def expand(self, text: str) -> str:
        """Expand $(...) and $[...] in the text, from the assignments so far."""
        return unescape(self.macros.evaluate(text))

    def function(self, function: Function) -> Function:
        """A decorator: make $[name a,b] call the function."""
        self.python.functions[function.__name__] = function
        return function

    def rule(
        self,
        targets: object,
        prereqs: object = (),
        recipe: object = None,
        phony: bool | None = None,
        extend: bool = False,
    ) -> Callable[[Function], Function]:
        """Add a rule for names, % patterns or regular expressions; also a decorator."""
        names = [
            target if hasattr(target, "fullmatch") else as_text(target)
            for target in names_from_python(targets)
        ]
        if not names or "" in names:
            raise PlinkError("this rule has no target", self.caller())
        for name in names:
            self.macros.compilation.warn(mistake_in_target(name), self.caller())
        prerequisites = [
            Deferred(each) if takes_nothing(each) else each for each in names_from_python(prereqs)
        ]
        rules = [self.rule_for(name, prerequisites, extend) for name in names]

        def add_recipe(recipe: Any) -> Any:
            steps = recipe if isinstance(recipe, (list, tuple)) else [recipe]
            for rule in rules:
                rule.steps += (self.step(rule, step) for step in steps if step is not None)
            return recipe

        for rule in rules:
            rule.prerequisites += prerequisites
            if phony is not None:
                rule.phony = phony
        add_recipe(recipe)
        return add_recipe

    def rule_for(self, target: Any, prerequisites: list[Any], extend: bool) -> GeneralRule:
        """The rule to add to: the earlier one, or a new one that replaces it.

        As in make, a pattern replaces another only if their prerequisites agree too.
        """
        rules, rule = self.python.rules, GeneralRule(target, self.caller())
        key = (target, *map(repr, prerequisites)) if rule.regex else target
        if extend and rule.regex:
            key = next((each for each in reversed(list(rules)) if rules[each].target == target), key)
        earlier_rule = rules.pop(key, None)
        if earlier_rule and extend:
            rule = earlier_rule
        else:
            rule.position, rule.tab = len(self.model.body), self.model.tab
            rule.has_target_macro = self.model.sets("TARGET")
            self.model.body.append("")
            for earlier in self.own_rules(target):
                if extend or not rule.regex or words(earlier.head.prerequisites) == prerequisites:
                    self.take_over(rule, earlier, extend)
        rules[key] = rule
        self.model.open_rule = None
        return rule

    def take_over(self, rule: GeneralRule, earlier: Rule, extend: bool) -> None:
        """Remove an earlier rule from the body, and give the new one its place."""
        body, tab = self.model.body, self.model.tab
        command = body[earlier.position].partition(";")[2] if earlier.recipe else ""
        steps = [command] if command else []
        earlier.is_replaced = True
        body[earlier.position] = ""
        for position in range(earlier.position + 1, len(body)):
            line = body[position]
            if line[:1] == tab:
                key, _ = self.python.blocks.pop(position, (None, None))
                steps.append(key or line[1:])
                body[position] = ""
            elif line[:1] not in ("", "#"):
                break
        rule.position = earlier.position
        if extend:
            rule.prerequisites += names_from_python(unfold(earlier.head.prerequisites))
            rule.steps += steps

    def own_rules(self, target: Any) -> list[Rule]:
        """The file's rules for just this target, in the current branch."""
        if not isinstance(target, str):
            return []
        index = self.macros.rule_index()
        is_plain = "$" not in target and not target.startswith(("~/", "./"))
        return [
            rule
            for rule in (index.rules_for(target) if is_plain else index.rules())
            if rule.head.targets.strip() == target and rule.branch is self.model.branch
        ]

    def step(self, rule: GeneralRule, step: object) -> object:
        """One step of a recipe, in the form that GeneralRule keeps."""
        if isinstance(step, (list, tuple)):
            return argument_list(step)
        if isinstance(step, (str, Deferred)):
            return str(step)
        if not callable(step):
            message = "a recipe is a command, a list of them, or a callable"
            raise PlinkError(message, self.caller())
        label = f"{rule.target} {getattr(step, '__name__', '')}"
        return register_recipe(self.python, label, step)


# ---- reading -------------------------------------------------------------------------

# A call whose value depends on the rule that contains it.
RULE_CALL = Regex(r"\$@|\$[(\[]+(?:mktemp|only[-_](?:targets|nontargets|phony[-_]targets))\b")
# What stands before a colon, a bracket or a bang that is not part of an assignment.
LEADING_TARGETS = Regex(r"([^=]*?)(?::(?![:=]*=)|\s\[|\s!(?!=))")
CALL_OR_COMMENT = Regex(r"\$\$|\$\[|\\#|#")


def starts_recipe(text: str) -> bool:
    """Whether what follows this start of a line is a command."""
    kind, _, masked, _, _ = classify(text)
    return kind == "bang" or (kind in ("rule", "brackets") and ";" in masked)


def starts_comment(before: str, line: str) -> bool:
    """Whether a # after this start of the line would begin a comment."""
    is_quoted = "<=" in line and before.count('"') % 2
    is_seen = mask_line(before + "#") == mask_line(before)
    return is_seen and not is_quoted and not starts_recipe(before)


class TextReader(Extensions):
    """The Extensions that the parser uses for one text."""

    def __init__(self, macros: Macros, lines: Lines) -> None:
        self.macros = macros
        self.compilation = macros.compilation
        self.model = macros.model
        self.lines = lines
        self.choices = Choices()
        self.calls: list[tuple[int, list[Input]]] = []  # each $[...]: line and inputs
        is_private = bool(macros.compilation.open_files or macros.model.path) and is_owner_only(lines.path)
        self.own_inputs = [Input("file", relative_to_checkout(lines.path), "private")] if is_private else []

    def warn(self, message: str) -> None:
        self.compilation.warn(message)

    def peek(self, text: str) -> str | None:
        return self.macros.peek(text)

    def line_inputs(self) -> Sequence[Input]:
        used = [Input("python")] if self.compilation.python.is_running else self.own_inputs
        if not self.calls:
            return used or ()
        self.calls = [call for call in self.calls if call[0] >= self.model.where.line]
        return used + [each for _, inputs in self.calls for each in inputs]

    def expand_calls(self, line: str, is_recipe: bool) -> str:
        parts: list[str] = []
        hash_is_text = is_recipe
        copied = 0  # how much of the line is in the parts
        match = CALL_OR_COMMENT.search(line)
        while match:
            start, end = match.span()
            if match.group() == "#" and not hash_is_text:
                if starts_comment("".join(parts) + line[copied:start], line):
                    break
                hash_is_text = True
            elif match.group() == "$[":
                line = self.whole_call(line, start)
                end = reference_end(line, start)
                parts.append(line[copied:start])
                value = self.call_value(line[start:end], "".join(parts), is_recipe)
                if "\n" in value and (line[0] == self.model.tab or starts_recipe(parts[0])):
                    value = value.replace("\n", "\n" + self.model.tab)
                elif "#" in value and not (hash_is_text or starts_recipe(parts[0])):
                    rest = line[:start] + line[end:].partition("#")[0]
                    if rest.strip():  # a # in the call's value must not start a comment
                        value = re.sub(r"(?<!\\)#", r"\\#", value)
                parts.append(value)
                copied = end
            match = CALL_OR_COMMENT.search(line, end)
        return "".join(parts) + line[copied:]

    def rule_around(self, before: str, in_recipe: bool) -> str:
        """The targets of the rule in whose recipe or prerequisites a call stands."""
        if in_recipe:
            return self.model.open_rule.head.targets if self.model.open_rule else ""
        head = LEADING_TARGETS.match(mask_line(before))
        return head.group(1) if head else ""

    def call_value(self, call: str, before: str, in_recipe: bool) -> str:
        """The value of one $[...]. `before` is the part of its line that is already expanded."""
        macros, mark = self.macros, self.macros.inputs.mark()
        targets = self.rule_around(before, in_recipe) if RULE_CALL.search(call) else ""
        if "mktemp" in call and ("%" in targets or len(words(targets)) > 1):
            hint = 'let sh make it: t=$$(mktemp) && ... "$$t"'
            raise PlinkError("mktemp gives one name, which these targets would share", hint=hint)
        macros.sees_ahead = bool(targets and "only" in call and read_ahead(macros))
        outer = macros.locals
        if len(words(targets)) == 1 and not set("%$").intersection(targets):
            macros.locals = {**outer, "@": trim(targets)}
        try:
            value = macros.evaluate(call)
        finally:
            macros.sees_ahead, macros.locals = False, outer
        self.calls.append((self.model.where.line, self.macros.inputs.since(mark)))
        self.compilation.expanded_size += len(value)
        check_size(self.compilation.expanded_size)
        return value

    def whole_call(self, line: str, start: int) -> str:
        """The line, with the further lines that a $[[ at start spans."""
        lines = [line]
        if line.startswith("$[[", start) and not call_end(line, start):
            for _, more in self.lines.rows:
                lines.append(more)
                if "]]" in more and call_end("\n".join(lines), start):
                    lines[-1] = self.lines.continued(more)
                    break
        return "\n".join(lines)

    def choose(self, statement: Statement) -> None:
        def decide(test: str) -> bool:
            test = unfold(self.whole_call(test, test.find("$[[")))
            mark = self.macros.inputs.mark()
            outcome = is_met(self.macros, test, self.model.where)
            if is_unsteady(self.macros, test, mark):
                self.compilation.unsteady_choices.add(self.choices.open[-1].where)
            return outcome

        test = statement.text[statement.end :]
        self.choices.follow(statement.operator, test, self.model.where, decide)
        self.is_taken = self.choices.is_taken

    def note_assignment(self, name: str) -> None:
        if any(each.where in self.compilation.unsteady_choices for each in self.choices.open):
            self.compilation.unsteady_macros.add(name)

    def note_skipped(self, statement: Statement) -> None:
        choice = next(each for each in self.choices.open if not each.is_taken)
        self.compilation.skipped.append((statement, choice.where))
        if statement.kind == "assignment":
            self.note_assignment(trim(statement.before))

    def include(self, names: str, is_optional: bool) -> None:
        for name in words(self.macros.evaluate(names.replace("\\ ", escape_name(" ")))):
            for path in self.macros.paths_named(name):
                include_file(self.macros, path, is_optional)

    def run_python_block(self) -> None:
        python, first = self.compilation.python, self.model.where.line + 1
        lines, has_end = self.lines.python()
        if not has_end:
            if "}" in lines:  # a bracket or a quote is open, and Python can say where
                compile_python(self.compilation, lines[: lines.index("}")], first)
            hint = "end it with a line that holds only }"
            raise PlinkError("this { block is never closed", hint=hint)
        if not self.is_taken:
            return
        self.macros.use(Input("python"))
        self.model.open_rule = None
        code = compile_python(self.compilation, lines, first)
        was_running, python.is_running = python.is_running, True
        try:
            run_python(exec, code, python_namespace(self.macros))
        finally:
            python.is_running = was_running

    def add_python_recipe(self, rule: Rule, lines: list[str]) -> None:
        code = compile_python(self.compilation, lines, self.model.where.line + 1)

        def recipe(target: str, prereqs: list[str], matches: list[str]) -> None:
            names = {"target": target, "prereqs": prereqs, "matches": matches}
            exec(code, {**python_namespace(self.macros), **names})

        python = self.compilation.python
        key = register_recipe(python, rule.head.targets, recipe)
        python.blocks[len(self.model.body)] = (key, rule)
        rule.recipe += (line.replace("target", "$@") for line in lines)
        self.model.body.append(self.model.tab)


def read_text(macros: Macros, data: bytes | str, path: str, first: int = 1) -> None:
    """Read Plink text into the model. Its first line has that number in that file."""
    model, open_files = macros.model, macros.compilation.open_files
    if len(open_files) >= MAX_DEPTH:
        raise too_deep("the includes are")
    text = decode(data, path)
    if text.startswith("#!") and first == 1:
        text, first = text.partition("\n")[2], 2
    lines = Lines(text, path, first)
    reader = TextReader(macros, lines)
    outer = model.where
    open_files.append(path)
    try:
        Parser(model, lines, reader).read()
    except PlinkError as error:
        raise error.at(model.where) from error.__cause__
    except RecursionError:
        raise too_deep("this is").at(model.where) from None
    finally:
        open_files.pop()
        model.where = outer
    reader.choices.require_closed("!endif")


# The mode of read_ahead, which reads a file to its end so that a call can see the later lines.
REHEARSAL = Mode(Fill.NONE, may_change=False, may_ask=False, is_quiet=True)


def read_ahead(macros: Macros) -> Macros | None:
    """A second compile of the same texts, to their end. None when called from that second compile."""
    now = macros.compilation
    if now.mode is not REHEARSAL and not macros.ahead:
        settings = dict(now.settings)
        ahead = Macros(Compilation(now.model.makefile, REHEARSAL, now.arguments, settings, now.outside))
        ahead.model.path, ahead.inputs = now.model.path, macros.inputs
        for text in now.texts:
            read_text(ahead, *text)
        macros.ahead = ahead
    return macros.ahead


def include_file(macros: Macros, path: str, optional: bool = False) -> None:
    """Read another Plink file here, building it first if a rule so far makes it."""
    model, compilation = macros.model, macros.compilation
    path = re.sub(r"^(\./)+", "", os.path.expanduser(path))
    optional = optional or compilation.mode is REHEARSAL
    # make cannot keep a file current for the Makefile if it needs the Makefile first.
    is_circular = macros.rule_index().needs(path, model.makefile)
    if (is_circular or not os.path.exists(path)) and can_build(macros, path):
        if is_circular:
            macros.use(Input("command", "make"))
        compilation.outside.build(macros, [path])
        may_be_missing = optional or compilation.mode.may_change
        if not os.path.exists(path) and not may_be_missing:
            hint = "run plink.py with no option"
            raise PlinkError(f"{path} must be built first", hint=hint)
    if optional and not os.path.exists(path):
        macros.inputs.watch(path)
        return
    if os.path.realpath(path) in map(os.path.realpath, compilation.open_files):
        chain = " -> ".join([*compilation.open_files, path])
        raise PlinkError(f"the includes go in a circle: {chain}")
    read_text(macros, macros.inputs.read(path), path)
    if model.body and is_continued(model.body[-1]):  # a final backslash must not join our next line
        model.body.append("")


def include_files(macros: Macros, path: Any, *more: Any, optional: bool = False) -> None:
    """include() in Python. A last argument of True or False stands for `optional`."""
    if more and isinstance(more[-1], bool):
        more, optional = more[:-1], more[-1]
    for each in flatten([path, more]):
        include_file(macros, os.fspath(each), optional)


@builtin(IMPURE, "prebuild", "make")
def prebuild(macros: Macros, targets: str) -> str:
    """The targets, after make has built them with the rules so far."""
    macros.use(Input("command", "make"))
    macros.compilation.outside.build(macros, words(require_make_safe(targets)))
    return targets


def python_namespace(macros: Macros) -> dict[str, Any]:
    """The one namespace of all the file's Python."""
    python = macros.compilation.python
    if python.namespace:
        return python.namespace
    import site
    from pathlib import Path

    if sys.flags.no_site:  # the first lines of this file skip it for speed, but the user's Python may need it
        site.main()
    names = PythonNames(macros)

    def parse(text: str) -> None:
        """Read Plink text. Its errors name the line that called."""
        where = names.caller()
        read_text(macros, text, f"{where.path}:{where.line}: parse()")

    python.namespace.update(
        __name__="plinkfile",
        __plink__=python.sources,
        re=re,
        os=os,
        Path=Path,
        sh=sh,
        command=command,
        shellparse=shellparse,
        once=Deferred,
        determine=determine,
        link=names.link,
        rule=names.rule,
        var=names.var,
        expand=names.expand,
        function=names.function,
        include=partial(include_files, macros),
        parse=parse,
    )
    return python.namespace


# ---- functions of python -------------------------------------------------------------


def evaluate_python(macros: Macros, code: str, scopes: Iterable[dict[str, str]]) -> list[str]:
    """The expression's value in each of the scopes, as text."""
    macros.use(Input("python"))
    line = macros.model.where.line or 1
    compiled = compile_python(macros.compilation, [unescape(code).strip()], line, "eval")

    def evaluate_all() -> list[str]:
        names = python_namespace(macros)
        return [as_text(eval(compiled, {**names, **scope})) for scope in scopes]

    return list(run_python(evaluate_all))


def escape_for_python(code: str) -> str:
    """Turn the escaped characters of file names into hex escapes, so Python never reads them as syntax."""
    return MARKED.sub(lambda match: f"\\x{ord(unescape(match.group())):02x}", code)


@builtin(LAZY | IMPURE)
def python(macros: Macros, code: str) -> str:
    """The value of a Python expression."""
    return join_words(evaluate_python(macros, code, [{}]))


@builtin(IMPURE)
def makepython(macros: Macros, code: str) -> str:
    """The value of a Python expression, with the macros in it expanded first."""
    return python(macros, escape_for_python(code))


@builtin(LAZY | IMPURE, "map")
def map_(macros: Macros, items: str, code: str) -> str:
    """The value of a Python expression for each word, which it sees as _. None drops the word."""
    each = words(macros.expand(items))
    texts = evaluate_python(macros, code, ({"_": unescape(item)} for item in each))
    return join_words(
        escape_name(text) if ESCAPED_IN_NAME.search(item) else text for item, text in zip(each, texts)
    )


@builtin(LAZY | IMPURE)
def makemap(macros: Macros, items: str, code: str) -> str:
    """The value of a Python expression for each word, as in map, with its macros expanded first."""
    return map_(macros, items, escape_for_python(macros.expand(code)))


# ---- functions of this machine -------------------------------------------------------

SETTING_NAME = Regex(r"[A-Za-z_][\w.-]*\Z")


@builtin(IMPURE)
def ask(macros: Macros, name: str, question: str = "", default: str | None = None) -> str:
    """This machine's setting. If there is none, Plink asks on the terminal and keeps the answer."""
    compilation, name = macros.compilation, name.strip(BLANK)
    if not SETTING_NAME.match(name):
        hint = "write $[ask name,question,default]"
        raise PlinkError(f"{name!r} cannot be a setting's name", hint=hint)
    if name not in macros.model.overrides:
        macros.use(Input("setting", name))
        default = default and unescape(default.strip(BLANK))
        prompt = unescape(question.strip(BLANK)) or name + "?"
        prompt += f" [{default}] " if default else " "
        answer = ask_on_terminal(prompt) if compilation.mode.may_ask else None
        if answer is None:
            message = f"{name} is not set, and there is no terminal to ask on"
            hint = f"give it a value: plink.py set {name}=VALUE"
            if default is None:
                raise PlinkError(message, hint=hint)
            if compilation.mode.may_ask:
                NOTICES.tell(f"plink.py: {message}, so it has its default; {hint}")
        value = answer or default or ""
        if answer is not None and compilation.mode.may_change:
            compilation.outside.keep_setting(name, value)
        compilation.settings[name] = value
        macros.model.overrides[name] = escape_dollars(value)
        macros.memo.clear()
    return macros.value(name) or ""


def generated_among(macros: Macros, names: str, whole_file: Macros, is_stale: bool) -> str:
    macros.use(Input("command", "record"))
    ask_state_file = macros.compilation.outside.generated
    return find_for_each(names, lambda name: ask_state_file(whole_file, macros.paths_named(name), is_stale))


@builtin(IMPURE)
def only_generated(macros: Macros, names: str) -> str:
    """The links, template outputs and generated sources that Plink made, and that are unchanged."""
    return generated_among(macros, names, macros, is_stale=False)


@builtin(IMPURE)
def only_stale(macros: Macros, names: str) -> str:
    """The unchanged links and generated files that this Plink file once made, and no longer makes."""
    whole = read_ahead(macros)
    return generated_among(macros, names, whole, is_stale=True) if whole else ""


# ---- generated files -----------------------------------------------------------------

TARGET_USE = Regex(r"(?<!\$)(?:\$\$)*\$[({]?(?:@|TARGET\b)")
ONLY_MAKE_READS = Regex(r"[$|*?[]")  # among prerequisites


class Certainty(Enum):
    """How much is known of a file's rule. The linker has the same names."""

    SURE = "it makes the file, just when that is missing or older than a listed prerequisite"
    ASK = "it makes the file, and only make knows when"
    MAYBE = "it has the file's name, but may not count or may make no file"
    UNSEEN = "a pattern, or an include of make's, may hold one"


class RuleOutput(NamedTuple):
    """A file that a rule builds."""

    certainty: Certainty
    prerequisites: list[str]
    is_source: bool  # whether a link leads to it, unlike a stamp or an intermediate file


def prerequisites_of(index: RuleIndex, name: str, expand: Callable[[str, int], str | None]) -> list[str]:
    """The prerequisites that can make a target outdated. Order-only ones are left out."""
    found: list[str] = []
    for rule in index.rules_for(name):
        text = expand(unfold(rule.head.prerequisites), rule.at) or ""
        pattern, colon, text = text.partition("|")[0].rpartition(":")  # as in  a b: %: %.age
        for each in split_targets(text):
            each = replace_words(pattern.strip(), each, name) if colon else each
            found.append(index.spelling(each))
    return found


def reached_from(index: RuleIndex, targets: list[str], expand: Callable[[str, int], str | None]) -> list[str]:
    """The targets, and their prerequisites at any depth."""
    for target in targets:  # the loop appends to this list
        targets += sorted(set(prerequisites_of(index, target, expand)).difference(targets))
    return targets


class RuleOutputFinder:
    """Finds the files that rules build, under the names that make has for them.

    `expand` gives the value of text in a rule's head at a moment, or None.
    """

    def __init__(self, macros: Macros, index: RuleIndex, expand: Callable[[str, int], str | None]) -> None:
        self.model = macros.model
        self.inputs = macros.inputs
        self.index = index
        self.prerequisites = partial(prerequisites_of, index, expand=expand)
        self.phony = {macros.model.makefile, "symlink", *macros.compilation.phony}
        self.phony.update(self.prerequisites(".PHONY"))
        self.phony.update(r.target for r in macros.compilation.python.rules.values() if r.is_phony(r.target))
        self.search = PatternSearch([], set(), may_call=False)
        if index.endings or ".SUFFIXES" in index.named:
            try:
                self.search = pattern_search(macros.aside())
            except OnlyMakeKnows:
                pass  # then the linker asks make
        values = (each.make_text for history in self.model.assignments.values() for each in history)
        self.has_target_in_a_macro = any("@" in value for value in values)

    def names_target(self, recipe: list[str]) -> bool:
        """Whether a recipe has $@, or a macro that has."""
        text = "\n".join(recipe)
        if self.has_target_in_a_macro:
            text += "".join(macros_used(self.model, text).values())
        return bool(TARGET_USE.search(text))

    def is_output(self, name: str) -> bool:
        """Whether the name is in the checkout, and a recipe writes to it."""
        recipes = (rule.recipe for rule in self.index.rules_for(name))
        is_outside = name.startswith(("/", "../")) and not name.startswith(("/CURDIR/", "/PWD/", os.getcwd()))
        return not is_outside and any(map(self.names_target, recipes))

    def by_pattern(self, name: str) -> ExplicitRule | None:
        """The pattern of make's that builds a name with no recipe of its own."""
        rule = self.search.resolve(name) if self.search.patterns and not self.index.has_recipe(name) else None
        return rule if rule and rule.general.is_makes else None

    def certainty(self, name: str, prerequisites: list[str]) -> Certainty:
        rules = self.index.rules_for(name)
        recipe = [line for rule in rules for line in rule.recipe]
        is_written = self.names_target(recipe) or re.search(
            rf"(>|-o) *{re.escape(name)}(?!\S)", "\n".join(recipe)
        )
        if not is_written or any(rule.branch for rule in rules):
            return Certainty.MAYBE
        is_plain = not any(ONLY_MAKE_READS.search(rule.head.prerequisites) for rule in rules)
        is_plain = is_plain and self.index.colon(name) == ":" and not self.model.opaque
        steps = (each for each in prerequisites if self.index.may_make(each) and each != self.model.makefile)
        return Certainty.SURE if is_plain and not any(steps) else Certainty.ASK

    def find(self, sources: set[str], candidates: Iterable[str] = ()) -> dict[str, RuleOutput]:
        """The sources that have a rule, the outputs of all rules, and what those need.

        The candidates are sources under another LINKS.
        """
        names = [*sorted(sources), *candidates, *filter(self.is_output, self.index.named)]
        for target in self.index.named if self.search.patterns else ():
            rules = filter(None, map(self.by_pattern, self.prerequisites(target)))
            names += (rule.target for rule in rules if self.names_target(rule.general.steps))
        generated: dict[str, RuleOutput] = {}
        for name in names:  # the loop appends to this list
            if name in generated or name in self.phony or NOT_A_FILE.search(name):
                continue
            rule, prerequisites = self.by_pattern(name), self.prerequisites(name)
            if rule:
                certainty = Certainty.ASK
                prerequisites[:0] = (
                    each
                    for each in rule.prerequisites
                    if self.inputs.exists(each) or each in self.search.found
                )
            elif self.index.rules_for(name):
                certainty = self.certainty(name, prerequisites)
            else:
                continue
            generated[name] = RuleOutput(certainty, prerequisites, name in sources)
            names += prerequisites
        return generated

    def unknown_outputs(self) -> list[str]:
        """The make text of the outputs whose names only make knows."""
        phony = " ".join(rule.head.prerequisites for rule in self.index.rules_for(".PHONY"))
        rules = (rule for name in self.index.named if "%" in name for rule in self.index.rules_for(name))
        texts = (unfold(rule.head.targets).strip() for rule in rules if self.names_target(rule.recipe))
        return list(dict.fromkeys(text for text in texts if "%" not in text and text not in phony))


# ---- program -------------------------------------------------------------------------

LINKER_MACROS = ("HOME", "LINKS", "PLINK_PRIVATE", "PLINK_COPY", "PLINK_FORGET")


class Program(NamedTuple):
    """A compile that is finished. It is plain data: nothing in it is evaluated again."""

    model: Model
    body: list[str]
    links: list[Link]
    sources: dict[str, str]  # the sources that the file alone determines, each with its link's name
    patterns: list[Pattern]
    skipped: list[tuple[Statement, Place]]  # as in Compilation
    unsteady_choices: set[Place]
    template_outputs: list[TemplateOutput]
    rule_outputs: dict[str, RuleOutput]  # as far as the file alone says
    unknown_outputs: list[str]
    after: dict[str, list[str]]  # the targets of PLINK_AFTER, each with its prerequisites at any depth
    references: dict[str, Place]  # the macro references whose values the linker needs
    known: dict[str, str]  # the values of those and of the links' sides, from the file alone
    rules: RuleIndex  # Python's rules too
    python: PythonState
    python_rules: list[ExplicitRule]
    phony: set[str]
    new_phony: list[str]  # the targets that no .PHONY line of the file's has
    secondary: list[str]
    inputs: Inputs
    arguments: dict[str, str]
    settings: dict[str, str]


def finish(macros: Macros, goals: Sequence[str] = ()) -> Program:
    """Work out what had to wait for the end of the file."""
    compilation, model = macros.compilation, macros.model
    resolved = resolve_links(macros)
    links = resolved.kept
    python_rules = needed_python_rules(macros, links, goals)
    index = macros.rule_index()
    if python_rules:
        index = RuleIndex()
        index.update(all_rules(model, python_rules), macros.peek)
    refuse_macros_of_one_target(macros, links, index)
    warn_of_mistakes(macros, resolved)
    new_phony = [each.target for each in python_rules if each.general.is_phony(each.target)]
    finder = RuleOutputFinder(macros, index if model.link_lines else RuleIndex(), macros.peek)
    unknown_outputs = finder.unknown_outputs()
    references = linker_references(model, [*links, *model.link_lines], unknown_outputs)
    sides = (side for link in links for side in (link.name, link.source) if "$" in side)
    known = {text: unescape(macros.peek(text) or "") for text in (*references, *sides)}
    names = {known.get(link.source, link.source): link.name for link in links}
    prefix = links_prefix(known["$(LINKS)"])
    sources = {source_name(prefix, source): name for source, name in names.items() if source}
    candidates = (name for name in index.named if "/" in name and names.keys() & tails(name))
    after = targets_after_links(macros, index)
    generated = finder.find(set(sources), [*candidates, *after])
    warn_of_early_rules(macros, index, links)
    body = body_with_deferred_values(macros, links, python_rules)
    for branch in model.branch.chain() if model.branch and compilation.open_files else ():
        body.append(".endif" if branch.test.startswith(".") else "endif")  # this is only the file so far
    return Program(
        model=model,
        body=body,
        links=links,
        sources=sources,
        patterns=resolved.patterns,
        skipped=compilation.skipped,
        unsteady_choices=compilation.unsteady_choices,
        template_outputs=[with_advice(each, index) for each in with_privacy(macros, links)],
        rule_outputs=generated,
        unknown_outputs=unknown_outputs,
        after=after,
        references=references,
        known=known,
        rules=index,
        python=compilation.python,
        python_rules=python_rules,
        phony={*finder.phony, *prerequisites_of(index, ".PHONY", macros.peek)},
        new_phony=list(dict.fromkeys([*compilation.phony, *new_phony])),
        secondary=compilation.secondary,
        inputs=macros.inputs,
        arguments=compilation.arguments,
        settings=compilation.settings,
    )


def with_advice(output: TemplateOutput, index: RuleIndex) -> TemplateOutput:
    """Add a hint to the error for a missing template that a rule makes. It is read before make runs."""
    name = output.path + ".in"
    if output.error and not os.path.exists(name) and index.has_recipe(name):
        output.error.hint = (
            f"a rule makes it, so put that rule above, and write $[template $[prebuild {name}]]"
        )
    return output


def targets_after_links(macros: Macros, index: RuleIndex) -> dict[str, list[str]]:
    if not macros.model.sets("PLINK_AFTER"):
        return {}
    where = next(macros.model.assignments_before("PLINK_AFTER", END), Assignment("=", "")).where
    try:
        targets = list(map(index.spelling, words(as_make_sees(macros, "$(PLINK_AFTER)"))))
    except PlinkError as error:
        raise error.at(where) from None
    if targets and not macros.model.link_lines:
        macros.compilation.warn("PLINK_AFTER counts only in a file that has links", where)
    return {target: reached_from(index, [target], macros.peek)[1:] for target in targets}


def warn_of_early_rules(macros: Macros, index: RuleIndex, links: list[Link]) -> None:
    """Warn if a prerequisite of symlink needs a link. It is built before the links exist."""
    if not index.rules_for("symlink"):
        return
    names = {os.path.join(KNOWN_HOME, link.key) for link in links}
    for target in reached_from(index, ["symlink"], macros.peek)[1:]:
        if names.intersection(prerequisites_of(index, target, macros.peek)):
            message = (
                f"{target} needs a link, but runs before the links; name it in PLINK_AFTER, not in symlink"
            )
            macros.compilation.warn(message, index.rules_for(target)[0].where)


def tails(path: str) -> Iterator[str]:
    """The path, and what follows each slash in it."""
    return (path[len(each) - 1 :] for each in parents("./" + path))


def source_name(prefix: str, source: str) -> str:
    """A source as make names it, given LINKS."""
    return re.sub(r"^\./", "", os.path.join(prefix, source))


def linker_references(model: Model, links: list[Link], more: list[str]) -> dict[str, Place]:
    """Each reference in the links and in more make text, with a line that has it."""
    places = {f"$({name})": NOWHERE for name in LINKER_MACROS}
    texts = [(text, NOWHERE) for text in ("$(LINKS)", *more)]
    for link in links:
        texts += ((side, link.where) for side in (link.name, link.source) if "$" in side)
        if link.branch:
            places[link.branch.reference] = link.where
    for text, where in texts:
        leads = (lead for lead, _ in leading_macros(model, text))
        places.update(dict.fromkeys(references_in(" ".join([text, *leads])), where))
    return places


def linking_texts(links: list[Link]) -> list[str]:
    """The make text on which the links depend: their sides, and Plink's own macros."""
    return [*map(both_sides, links), *(f"$({name})" for name in PLINK_MACROS)]


def refuse_macros_of_one_target(macros: Macros, links: list[Link], index: RuleIndex) -> None:
    """Refuse `job: LINKS = x` if job leads to symlink, because the linker could not see that value."""
    model = macros.model
    if not links or not model.target_macros:
        return
    used = macros_used(model, " ".join(linking_texts(links)))
    for targets, name, where in model.target_macros:
        if name in used and "symlink" in reached_from(index, words(macros.peek(targets) or ""), macros.peek):
            message = f"the links cannot take {name} from one target"
            raise PlinkError(message, where, f"give that target the recipe: $(MAKE) symlink {name}=...")


def all_rules(model: Model, python_rules: list[ExplicitRule]) -> list[Rule]:
    """The file's own rules, and Python's in the same form."""
    rules = list(model.rules)
    for explicit in python_rules:
        rule = model.new_rule(RuleHead(explicit.target, ":", " ".join(explicit.prerequisites)))
        rule.position = explicit.general.position
        rule.recipe = [
            "$@" if isinstance(step, RecipeKey) else as_text(step) for step in explicit.general.steps
        ]
        rules.append(rule)
    return rules


def needed_python_rules(macros: Macros, links: list[Link], goals: Sequence[str]) -> list[ExplicitRule]:
    """Python's named rules, and its patterns for each name that anything needs."""
    rules = macros.compilation.python.rules.values()
    found = [rule.for_target([rule.target]) for rule in rules if not rule.regex]
    patterns = [rule for rule in rules if rule.regex]
    if not patterns:
        return found
    targets_with_recipes, needed = names_in_rules(macros)
    targets_with_recipes.update(r.target for r in found if r.general.steps or r.general.is_phony(r.target))
    targets_with_recipes.update([macros.model.makefile, "symlink"])
    needed[:0] = (name for rule in found for name in (rule.target, *rule.prerequisites))
    needed += [*goals, "$(PLINK_AFTER)"]
    needed += (each.source if each.source[0] in "/$" else "$(LINKS)" + each.source for each in links)
    named = {rule.target: rule.prerequisites for rule in found}
    search, seen = PatternSearch(patterns, targets_with_recipes, may_call=True), set(targets_with_recipes)
    for text in needed:  # the loop appends to this list
        for name in split_paths(macros.evaluate(text, View.MAKE)) if "$" in text else [text]:
            rule = None if name in seen else search.require(name, [])
            seen.add(name)
            if rule:
                rule = with_other_prerequisites(macros.rule_index(), rule, named.get(name, []))
                found.append(rule)
                needed += rule.prerequisites
                if len(found) > MAX_LINKS:
                    raise endless_chain(f"over {MAX_LINKS:,} rules", rule.general)
    return found


def with_other_prerequisites(index: RuleIndex, rule: ExplicitRule, from_python: list[str]) -> ExplicitRule:
    """A pattern's rule, with what other lines add to its target, as make has in $^."""
    names = [*rule.prerequisites, *from_python]
    for other in index.rules_for(rule.target):
        if not other.branch:
            names += names_from_python(unfold(other.head.prerequisites).partition("|")[0])
    return rule._replace(prerequisites=list(dict.fromkeys(names)))


def names_in_rules(macros: Macros) -> tuple[set[str], list[str]]:
    """The names that the file's own rules make, and all the files that they name."""
    targets_with_recipes: set[str] = set()
    named: list[str] = []
    for rule in macros.rule_index().rules():
        try:
            targets = names_in(macros, rule.head.targets, rule.at)
            prerequisites = names_in(macros, rule.head.prerequisites, rule.at)
        except OnlyMakeKnows as error:
            message = f"no Python pattern is tried for this rule: {error.message}"
            macros.compilation.warn(message, rule.where)
            continue
        except PlinkError as error:
            raise error.at(rule.where) from None
        if targets == [".PHONY"]:
            targets_with_recipes.update(prerequisites)
        elif rule.recipe:
            targets_with_recipes.update(targets)
        named += (name for name in targets + prerequisites if not NOT_A_FILE.search(name))
    return targets_with_recipes, named


def body_with_deferred_values(
    macros: Macros, links: list[Link], python_rules: list[ExplicitRule]
) -> list[str]:
    """The body, with the value of each callable macro that something uses."""
    body, deferred = list(macros.model.body), macros.compilation.python.deferred
    if not deferred:
        return body
    texts = [line for line in body if line[:1] != "#"]
    texts += ("$(HOME)", *linking_texts(links))
    texts += (as_text([r.target, r.prerequisites, r.general.steps]) for r in python_rules)
    used = set(MACRO_USE.findall("\n".join(texts)))
    for position, (name, assignment) in deferred.items():
        if name in used:
            value = unescape(macros.assigned_value(name, assignment, True))
            body[position] = macro_line(name, escape_dollars(value))
    return body


# ---- values --------------------------------------------------------------------------


class Values(NamedTuple):
    """What make would find on this machine, now. The Makefile depends on none of it."""

    macros: dict[str, str]  # by reference
    unset: set[str]  # the references that need a variable which is not set
    unsteady_branches: set[Place]  # make's conditionals whose outcome can differ between runs
    rule_outputs: dict[str, RuleOutput]
    needed: list[str]  # the targets of PLINK_AFTER, and those that the file's rules for symlink lead to
    unsure: set[str]  # the generated files for which only make can tell whether they are outdated


def values_now(macros: Macros, program: Program, ask_make: Callable[[Program], dict[str, str]]) -> Values:
    """Work out the Values for this machine. make is asked only if Plink cannot expand every reference."""
    macros = macros.aside()
    branches = {line.branch.reference: line.branch for line in macros.model.link_lines if line.branch}
    values, unset = {}, set()
    unsteady = {branch.where for branch in branches.values()}  # until it is known to be steady
    for reference, where in program.references.items():
        mark = macros.inputs.mark()
        try:
            if reference in branches:
                values[reference] = "1" if macros.takes(branches[reference]) else ""
                if not is_unsteady(macros, branches[reference].test, mark):
                    unsteady.discard(branches[reference].where)
            else:
                values[reference] = as_make_sees(macros, reference)
        except OnlyMakeKnows:
            continue
        except PlinkError as error:
            raise error.at(where) from None
        if any(each.kind == "variable" and each.value is None for each in macros.inputs.since(mark)):
            unset.add(reference)
    if len(values) < len(program.references):
        values = ask_make(program)
    values = {k: os.path.expanduser(v) if is_within(v, "~") else v for k, v in values.items()}
    return Values(values, unset, unsteady, *rule_outputs_now(macros, program, values))


def with_values(text: str, values: dict[str, str]) -> str:
    """A side of a link, with each reference replaced by its value."""
    if "$" not in text:
        return text
    parts = split_references(text)
    parts[1::2] = [values[reference] for reference in parts[1::2]]
    return "".join(parts)


def rule_outputs_now(
    macros: Macros, program: Program, values: dict[str, str]
) -> tuple[dict[str, RuleOutput], list[str], set[str]]:
    """The last three fields of Values, by the rules that count here, with every name and glob expanded."""
    unexpanded = set()

    def expand(text: str, at: int) -> str | None:
        try:
            return macros.evaluate(text, View.MAKE, at)
        except PlinkError:  # make will report the error, if it needs that rule
            unexpanded.add(text)
            return None

    def is_unsure(name: str, prerequisites: list[str]) -> bool:
        is_unread = any(unfold(rule.head.prerequisites) in unexpanded for rule in index.rules_for(name))
        is_forced = any(
            each in program.phony - {program.model.makefile} or "$" in each for each in prerequisites
        )
        has_no_file = any(index.rules_for(each) and not os.path.exists(each) for each in prerequisites)
        return is_unread or is_forced or has_no_file or bool(program.model.opaque)

    def counts(rule: Rule) -> bool:
        try:
            return not rule.branch or macros.takes(rule.branch)
        except PlinkError:
            return True

    index, prefix = RuleIndex(values["$(HOME)"]), links_prefix(values["$(LINKS)"])
    index.update(list(filter(counts, all_rules(program.model, program.python_rules))), expand)
    sources = {source_name(prefix, with_values(link.source, values)) for link in program.links}
    generated = RuleOutputFinder(macros, index, expand).find(sources, program.after)
    for each in generated.values():
        matches = (macros.glob(name, is_deep=False) if is_glob(name) else [] for name in each.prerequisites)
        each.prerequisites[:] = flatten([found or name for found, name in zip(matches, each.prerequisites)])
    unsure = {name for name, each in generated.items() if is_unsure(name, each.prerequisites)}
    return generated, reached_from(index, ["symlink"], expand) + list(program.after), unsure


# ======================================================================================
# PART 3: THE MAKEFILE
# ======================================================================================

# ---- what every run reads ------------------------------------------------------------

# A Makefile's sh has two parts. The first is all that a run with nothing to do needs.
START = (
    r"""
# shellcheck disable=SC2012,SC2015,SC2016,SC2030,SC2031,SC2034,SC2046,SC2086,SC2088,SC2094
# shellcheck disable=SC2044,SC2154,SC2174,SC2254,SC2317,SC3013
# Setting up the shell. The Makefile may have chosen another one, or stricter flags.
[ -z "${ZSH_VERSION-}" ] || emulate sh
set +eu -f
unset CDPATH GREP_OPTIONS
tab='"""
    + "\t"
    + r"""'
nl='
'

# LETTERS: whether make was given one of these single-letter options.
has_option() {
  IFS=" "
  for plink_option in -${MAKEFLAGS#-}; do
    case $plink_option in
    --) break ;;
    -*[!BLNRSWXbdeijkmnpqrstw0-9]* | -m?*) ;;
    -*[$1]*) return 0 ;;
    esac
  done
  return 1
}

# Prints one line for each file, or for standard input, that starts with its MD5. Call it in a subshell.
plink_md5() {
  PATH=$PATH:/usr/bin:/bin:/sbin
  command -v md5sum >/dev/null && LC_ALL=C exec md5sum "$@"
  exec md5 -q "$@"
}

find_state_file() {
  case $XDG_STATE_HOME in
  /*) usual=${XDG_STATE_HOME%/}/plink ;;
  *) usual=$HOME/.local/state/plink ;;
  esac
  state_file=$HOME/.plink-state/record
  [ -f "$state_file" ] || state_file=$usual/record
}
"""
)
# git may give the Makefile CRLF line ends. The final # makes a line work even then, by hiding the CR.
LINE_END_TEST = """\
plink_end=
[ -z "$plink_end" ] || echo 'plink: this makefile has CRLF line ends, from core.autocrlf or an editor;' \
'run python3 plink.py, or clone with git clone -c core.autocrlf=false' >&2 #
[ -z "$plink_end" ] || exit 1 #
"""
LOAD_REST = r"""
# Loads the second part of this sh. It is needed only when there is work to do.
plink_load() {
  eval "$(PATH=$PATH:/usr/bin:/bin LC_ALL=C exec sed -n '/^plink-force:/,$s/^#: //p' "$plink_file")"
}
"""
# Under -n, -q and -t, make still runs a line that names $(MAKE).
LINK_RECIPE = r"""
# The recipe of symlink. Given a name, it makes only that link.
plink_link() {
  [ -z "$PLINK_BUSY" ] || exit 0 # a source's own rule needs symlink
  has_option Nqt && exit
  plink_is_done && { [ -n "$1" ] || say_up_to_date; } && exit
  plink_load
  make_links "$1"
}

# plink.py sets PLINK_HAS_SAID if it has already printed something.
say_up_to_date() { [ ! -t 1 ] || [ -n "$PLINK_HAS_SAID" ] || echo "up to date"; }

# Whether the last link run used this Makefile. Each run copies the Makefile's time to the state file.
is_last_run() {
  [ -f "$state_file" ] && [ -f "$plink_stamp" ] || return
  [ ! "$state_file" -nt "$plink_stamp" ] && [ ! "$state_file" -ot "$plink_stamp" ]
}
"""
# The fast check for a table of plain links. A correct link costs only tests that are built into every sh.
QUICK_LOOK = r"""
# A quick look at the links, which is all that a run with nothing to do needs.
link() { [ -h "$HOME/$1" ] && [ "$HOME/$1" -ef "${m_LINKS:-.}/$2" ] || plink_is_due=1; }

# A generated name that is now a directory may be the user's, so the full linker must look at it.
add_generated() { [ ! -d "$1" ] || plink_is_due=1; }
add_generated_words() { plink_is_due=1; }

plink_is_done() {
  plink_is_due=$plink_must_ask$m_PLINK_PRIVATE$m_PLINK_COPY$m_PLINK_FORGET
  find_state_file
  [ -z "$plink_is_due" ] && [ "$m_HOME" = "$HOME" ] && is_last_run || return
  link_table
  generated_table
  [ -z "$plink_is_due" ]
}
"""
HELPERS = r"""
# Messages, and running make again.
tell() { printf 'plink: %s\n' "$1" >&2; }

die() {
  tell "$1"
  exit 1
}

# Whether MAKEFLAGS passes on command-line macros. Under .POSIX, Apple's make uses only the environment.
hands_macros_on() {
  IFS=" "
  for word in $MAKEFLAGS; do
    case $word in [!-]*=*) return 0 ;; esac
  done
  return 1
}

run_make() (
  IFS=" "
  cd "${started_in:-.}" || exit
  export PATH="${own_path:-$PATH}" MAKELEVEL=""
  [ -n "$plink_has_no_macros" ] || hands_macros_on || set -- -e "$@"
  if command -v "$plink_make" >/dev/null; then
    IFS=""
  else # it may have arguments
    command -v "${plink_make%% *}" >/dev/null || die "this needs $plink_make, which is not on PATH"
  fi
  exec $plink_make -f "$plink_file" "$@"
)
"""


# ---- checker -------------------------------------------------------------------------

# Checks of whether a Makefile's inputs are unchanged. Time stamps cannot tell: in a fresh clone they are all
# equal, and some makes see only whole seconds. A Makefile includes only the checks that it uses.
CHECKS = {
    "has_bytes": r"""
# MD5S PATH...: whether the files have these MD5 sums.
has_bytes() {
  plink_sums=$1
  shift
  for plink_path; do [ -f "$plink_path" ] || return 1; done
  IFS=$nl
  set -- $(plink_md5 "$@")
  IFS=" "
  for plink_sum in $plink_sums; do
    case $1 in "$plink_sum"* | ?"$plink_sum"*) shift ;; *) return 1 ;; esac
  done
}
""",
    "is_a": r"""
# KIND PATH: whether the path is of this kind (directory, file, dangling or nothing).
is_a() {
  if [ -d "$2" ]; then
    [ "$1" = directory ]
  elif [ -e "$2" ]; then
    [ "$1" = file ]
  elif [ -h "$2" ]; then
    [ "$1" = dangling ]
  else
    [ "$1" = nothing ]
  fi
}
""",
    "directory_has": r"""
# DIRECTORY/ WANTED SKIPPED NAME...: whether the names are exactly the directory's entries that
# match the glob WANTED and no glob in SKIPPED. A real directory's name ends in a slash.
directory_has() {
  plink_directory=$1
  plink_wanted=$2
  plink_skipped=$3
  shift 3
  for plink_name; do
    plink_path=$plink_directory${plink_name%/}
    [ -e "$plink_path" ] || [ -h "$plink_path" ] || return 1
    [ ! -d "$plink_path" ] || [ -h "$plink_path" ] || plink_path=$plink_path/
    [ "$plink_path" = "$plink_directory$plink_name" ] || return 1
  done
  plink_count=$#
  set +f
  set -- "$plink_directory"* "$plink_directory".*
  set -f
  IFS=/
  for plink_path; do
    plink_name=${plink_path##*/}
    case $plink_name in . | ..) continue ;; $plink_wanted) ;; *) continue ;; esac
    for plink_glob in $plink_skipped; do
      case $plink_name in $plink_glob) continue 2 ;; esac
    done
    [ -e "$plink_path" ] || [ -h "$plink_path" ] && plink_count=$((plink_count - 1))
  done
  [ "$plink_count" = 0 ]
}
""",
    "has_fact": r"""
# NAME VALUE: whether a fact of this machine has this value. On Linux, /proc saves starting a process.
has_fact() {
  plink_fact=""
  case $1 in
  os) read -r plink_fact </proc/sys/kernel/ostype || plink_fact=$(uname -s) ;;
  host) read -r plink_fact </proc/sys/kernel/hostname || plink_fact=$(uname -n) ;;
  arch) plink_fact=$(uname -m) ;;
  user) plink_fact=$(LC_ALL=C exec id -un) ;;
  distro) plink_fact=$(sed -n "s/^ID=[\"']*\([^\"']*\).*/\1/p" /etc/os-release) ;;
  CURDIR) plink_fact=$(pwd -P) ;;
  PWD) plink_fact=$PWD ;;
  esac 2>/dev/null
  [ "$1" != host ] || plink_fact=${plink_fact%%.*}
  [ "$plink_fact" = "$2" ]
}
""",
    "is_on_path": r"""
# TEST NAME FOUND: whether FOUND is the first NAME on PATH that passes the test. Empty means none.
is_on_path() {
  IFS=:
  for plink_path in $PATH; do
    plink_path=${plink_path%/}/$2
    test "$1" "$plink_path" && { [ "$1" = -e ] || [ -f "$plink_path" ]; } || continue
    [ "$plink_path" = "$3" ]
    return
  done
  [ -z "$3" ]
}
""",
    "has_values": r"""
# VALUES MD5: whether the text VALUES has this MD5.
has_values() {
  plink_sum=$(printf %s "$1" | plink_md5)
  [ "${plink_sum%% *}" = "$2" ]
}
""",
    "were_filled_from": r"""
# VALUES OUTPUT...: whether the state file has their digest. The Makefile must not have a digest of secrets.
were_filled_from() (
  PATH=$PATH:/usr/bin:/bin:/sbin
  sum=$({ printf %s "$1" && shift && cat "$@"; } 2>/dev/null | plink_md5)
  find_state_file
  grep -Fqs "$tab${sum%% *}$tab" "$state_file"
)
""",
}
REFRESH = r"""
# Checking whether this Makefile is outdated.
# GNU make restarts after the Makefile is remade. The check is skipped then, because once is enough.
plink_check() {
  plink_is_remade=""
  [ -z "$plink_restarts$PLINK_AGAIN" ] && ! has_option Nnqt || return 0
  plink_inputs_unchanged && return
  plink_load
  regenerate
}

# [1 if the linker comes next]: the recipe of the Makefile, which GNU make runs whatever the goal.
plink_refresh() {
  plink_check
  [ -z "$1" ] || has_option j || return 0
  [ -z "$plink_generates" ] || [ -n "$PLINK_AGAIN" ] || has_option Nnqt || {
    plink_load
    guard_for_any_goal
  }
}

# The recipe of symlink when it is the only goal. It checks the Makefile first, and then links.
plink_refresh_and_link() {
  plink_check
  [ -n "$plink_is_remade" ] || plink_link ""
  run_make PLINK_AGAIN=1 symlink
}
"""
REGENERATE = r"""
# Running plink.py to write this Makefile again.
regenerate() {
  (export PLINK_REMAKING=1 MAKE="$plink_make" && plink_py) && plink_is_remade=1 && return
  # Python may be missing, too old, or the Mac's stub that only offers to install it.
  [ -z "$(plink_py --version 2>/dev/null)" ] || exit 1
  stuck="$plink_file cannot be regenerated without Python 3.7 and plink.py"
  plink_files_unchanged ||
    die "$plink_source or a file that it reads has changed, and $stuck; get them, and run python3 plink.py"
  tell "note: $stuck; it was made for the machine and the files of that time"
}
"""


# ---- linker: a run -------------------------------------------------------------------

# The linker is one sh program, with one string for each job. POSIX sh has no local variables, so each string
# starts with a list of the variables that only it sets. Any job may use the scratch variables each, name,
# file, glob, count and said. Any call may overwrite those.
RUN_SH = r"""
# One run of the linker, from its start to its exit.
# It reads the Makefile's tables, and its macros as m_HOME, m_LINKS, m_PLINK_COPY and so on.
#   checkout, real_home    the two physical directories
#   started_in, own_path   the checkout and PATH, as make has them
#   plink_path             the Plink file, as the state file names it
#   sources, make_sources  the directory of LINKS with a final slash: absolute, and as make has it
#   only                   the one name that is wanted, or nothing for all
#   dry                    not empty if nothing is to change
#   planned                in a dry run: the sources that would be new by now
#   failed                 1 once something has failed
#   on_terminal            not empty if standard output is one
#   written                under sudo: the paths to chown to the user
unset started_in own_path on_terminal only dry planned written
failed=0

# [MESSAGE]: print the message and mark the run as failed. The run goes on.
fail() {
  [ -z "$1" ] || tell "$1"
  failed=1
  return 1
}

is_dry() { [ -n "$dry" ]; }

plan_source() { planned=$planned$nl$1; }

# Get the macros' values from a second make, which prints them under -n. Only that works for every value.
ask_make() {
  # GNU make, which sets MFLAGS, has put its own value into each variable of the environment.
  [ -z "${MFLAGS+1}" ] || hands_macros_on || set -- -e
  said=$(escape_environment && run_make "$@" -n PLINK_AGAIN=1 .MAKE.MODE=compat plink-values 2>&1) ||
    die "$said"
  IFS=$nl
  for each in $said; do
    case $each in
    "plink_value$tab"*"$tab.")
      each=${each#*"$tab"}
      each=${each%"$tab."}
      eval "${each%%"$tab"*}=\${each#*\"\$tab\"}"
      ;;
    "plink_value$tab"*) die "the value of a macro in a link holds a newline" ;;
    esac
  done
}

# Double each $ in the environment variables that links use, or make would expand it. Call it in a subshell.
escape_environment() {
  IFS=" "
  for name in $plink_environment; do
    eval "each=\$$name"
    case $each in *\$*) export "$name=$(printf %s "$each" | sed 's/\$/$$/g')" ;; esac
  done
}

prepare() {
  [ -z "$plink_must_ask" ] || ask_make
  ! has_option n || dry=1
  [ ! -t 1 ] || on_terminal=1
  own_path=$PATH
  PATH=$PATH:/usr/bin:/bin:/sbin
  started_in=$PWD
  cd -P . || exit
  checkout=${PWD%/}
  IFS=" "
  for name in $plink_macros; do # a value that starts with ~ means the home, as it does in a rule
    eval "case \$$name in '~' | '~/'*) $name=\$HOME\${$name#?} ;; esac"
  done
  HOME=$m_HOME
  case $HOME in /*) ;; *) die "HOME is empty, unset or not an absolute path" ;; esac
  while [ "$HOME" != "${HOME%/}" ] && [ "$HOME" != / ]; do HOME=${HOME%/}; done
  physical "$HOME" || die "HOME is not a directory: $HOME"
  real_home=$real
  make_sources=$m_LINKS
  while [ "$make_sources" != "${make_sources% }" ]; do make_sources=${make_sources% }; done
  make_sources=${make_sources:+${make_sources%/}/}
  locate "${make_sources#./}" && sources=$located
  locate "$plink_source" && plink_path=${located#"$real_home"/}
  case $plink_path in *"$tab"* | *"$nl"*) die "the checkout's path holds a tab or a newline" ;; esac
  [ -z "$plink_stamp" ] || { locate "$plink_stamp" && plink_stamp=$located; }
  [ ! -O / ] || { [ -O "$checkout/" ] && [ -O "$real_home/" ]; } || written=$nl
  read_globs
  find_state_file
  trap finish EXIT
  trap "exit 1" HUP INT TERM
}

# Make every link, or the one whose name is in only.
link_all() {
  is_last_run || read_state_file
  [ -z "$plink_generates" ] || start_building
  [ -n "$only" ] || stamp_table
  link_table
  [ -z "$plink_generates" ] || end_building
  make_private
  ! has_git || ignore_credentials_in "$checkout" || fail
  flush
  [ "$row_count" = 0 ] || make_copies
  [ -z "$plink_generates" ] || [ -n "$only" ] || after_table
  [ -z "$has_spare" ] || is_dry || ! is_new_notice "$state_file" tidy ||
    tell "once the sources are committed, plink.py tidy removes the backups that are the same"
  [ "$has_shown$only$failed" != 0 ] || say_up_to_date
  [ -z "$only$dry" ] && [ "$failed" = 0 ] || exit "$failed"
  tell_of_dead_links
  [ ! -f "$plink_stamp" ] || [ ! -f "$state_file" ] || is_last_run ||
    { touch -r "$plink_stamp" "$state_file" 2>/dev/null & }
  exit 0
}

# [WORD]: make every link, or only the one that the sh word names.
make_links() {
  prepare
  eval "only=$1"
  link_all
}

# The EXIT trap: restore an interrupted build, chown new files, and unlock.
finish() {
  [ "$?" = 0 ] || wait # wait for any ln; after success, touch may still run during the cleanup
  # make passes a signal on, so a second may come while a file is put back.
  trap "" HUP INT TERM
  [ -z "$plink_generates" ] || put_back
  IFS=$nl
  chown_to_user $written
  unlock
  wait
}

chown_later() { [ -z "$written" ] || written=$written$nl$1; }

# PATH...: under sudo, chown each file that root has created to the user who owns its directory.
chown_to_user() {
  [ -n "$written" ] || return 0
  for file; do
    [ -O "${file%/*}/" ] && continue
    [ -h "$file" ] || [ -O "$file" ] || continue
    chown -hR "$(ls -ldn "${file%/*}/" | awk '{ print $3 ":" $4 }')" "$file" || fail
  done
}
"""
FILES_SH = r"""
# Files: where they are, what they hold, and the two ways in which one is removed.
#   located            from locate
#   real, found, rest  from physical
#   sum                from digest
#   modes_of, sums_of  for sh -c, given files: print the permissions of each; print the MD5 of each
modes_of='stat -L -c %A -- "$@" 2>/dev/null || stat -L -f %Sp -- "$@"'
sums_of='md5sum "$@" 2>/dev/null || md5 -q "$@"'

is_there() { [ -e "$1" ] || [ -h "$1" ]; }

is_real_directory() { [ -d "$1" ] && [ ! -h "$1" ]; }

# LIST ITEM: whether the list has the item. A list has a newline before each item.
is_in() {
  case $1$nl in *"$nl$2$nl"*) return 0 ;; esac
  return 1
}

is_within() {
  case $1/ in "${2%/}"/*) return 0 ;; esac
  return 1
}

# Like is_within, for physical paths. It also works on a file system that ignores case.
is_inside() {
  is_within "$1" "$2" && return
  until [ "$1/" -ef "$2/" ]; do
    [ -n "$1" ] || return 1
    set -- "${1%/*}" "$2"
  done
}

in_checkout() { is_inside "$1" "$checkout" && ! is_inside "$real_home" "$checkout"; }

# NAME [DIRECTORY/]: sets located to the absolute path. A relative name is in DIRECTORY, or in the checkout.
locate() {
  case $1 in /*) located=$1 ;; *) located=${2-$checkout/}$1 ;; esac
}

# PATH: sets located to the path, after following any symlinks in its last component.
follow() {
  located=$1
  while [ -h "$located" ] && [ -e "$located" ]; do
    locate "$(readlink "$located")" "${located%/*}/"
  done
}

# DIRECTORY: sets real to its physical path, found to the part that exists, and rest to the missing part.
physical() {
  found=$1
  rest=""
  until [ -z "$found" ] || is_there "$found"; do
    rest=/${found##*/}$rest
    found=${found%/*}
  done
  cd -P "$found/" 2>/dev/null && real=${PWD%/}$rest
}

# PATH...: prints the paths that are owner-only.
owner_only_among() { [ "$#" = 0 ] || find -L "$@" -prune ! -perm -4 ! -perm -40 2>/dev/null; }

# PATH PATH: whether they have the same content. The /. stops diff from matching a file to a directory.
is_alike() {
  if [ -d "$1" ]; then diff -r "$1/." "$2/."; else cmp "$1" "$2"; fi >/dev/null 2>&1
}

# PATH: sets sum to the MD5 of a file, or of the sums of the files in a directory.
digest() {
  if [ -d "$1" ]; then
    sum=$(cd "$1" && find . -type f -exec sh -c "$sums_of" sh {} + | LC_ALL=C sort | plink_md5)
  else
    sum=$(plink_md5 <"$1")
  fi
  sum=${sum%% *}
}

# PATH: prints -> and the text of a link, or the permissions and the MD5 of a file.
fingerprint() {
  if [ -h "$1" ]; then
    printf '%s\n' "->$(readlink "$1")"
  else
    [ -f "$1" ] && digest "$1" && printf '%s\n' "$(sh -c "$modes_of" sh "$1"):$sum"
  fi
}

# PATH FINGERPRINT: remove a file if it has this fingerprint. Except for scratch files, nothing else does.
remove_if_unchanged() { [ "$(fingerprint "$1")" = "${2:-unknown}" ] && rm -f "$1"; }

# PATH: remove one of Plink's scratch or lock files. Any other name is refused.
discard_scratch() {
  case $1 in *.plink-tmp | *.plink-tmp-good | "$state"/lock.*) ;; *) return 1 ;; esac
  is_there "$1" || return 0
  ! is_real_directory "$1" || chmod -R u+rwx "$1"
  rm -rf "$1"
}
"""


# ---- linker: rows --------------------------------------------------------------------

ROWS_SH = r"""
# What each row of the table of links does.
#   link, source  the paths of the current link
#   planned_name  in a dry run: the path that the file at link would have after the earlier steps
#   seen          the links that a later line has already claimed
#   unfilled      the template outputs that could not be filled, each with its cause
#   unlinked      the path and the source of each link that has failed
unset planned_name seen unfilled unlinked

select_link() { link=$1 source=$2 planned_name=$3; }

# NAME SOURCE [PLANNED]: select a row's link. Fails if only another name is wanted, or it is in PLINK_FORGET.
select_row() {
  case $1 in /*) link=$1 ;; *) link=$HOME/$1 ;; esac
  case $2 in /*) source=$2 ;; *) source=$sources$2 ;; esac
  planned_name=$3
  [ "${only:-$1}" = "$1" ] && { [ -z "$forget_globs" ] || ! is_listed "$forget_globs" "$link"; }
}

strip_slashes() {
  while [ "$link" != "${link%/}" ]; do link=${link%/}; done
  while [ "$source" != "${source%/}" ]; do source=${source%/}; done
}

refuse() {
  unlinked=$unlinked$nl$link$nl$source
  note_refusal "$link"
  fail "cannot link ${planned_name:-$link}: $1"
}

link() {
  select_row "$@" || return 0
  [ -z "$m_PLINK_COPY$m_PLINK_PRIVATE$unfilled" ] || as_link "$2" || return 0
  if [ -h "$link" ] && [ "$link" -ef "$source" ]; then
    [ -z "$finding$others" ] || claim
  elif [ -z "$2" ]; then
    refuse "its source is empty"
  else
    refuse_or_mend place_link
  fi
}

# Like link, for a name that may be private even if PLINK_PRIVATE does not list it.
private_link() {
  select_row "$@" || return 0
  [ -z "$2" ] || [ -n "$m_PLINK_PRIVATE" ] || find_private
  link "$@"
}

# SOURCE: handle private sources, failed templates and copies. Succeeds if a symlink must still be made.
as_link() {
  [ -z "$1" ] && return
  [ -z "$m_PLINK_PRIVATE" ] || find_private
  [ -z "$unfilled" ] || is_filled || return 1
  is_listed "$copy_globs" "${planned_name:-$link}" || return 0
  case $link$tab$source in */"$tab"* | */) strip_slashes ;; esac
  want_copy "$link" "$source" "$planned_name"
  return 1
}

mark_seen() { seen=$seen$nl$1; }

# NAME: whether no earlier row had this name. Rows that may share a name are listed last line first.
is_new() {
  select_row "${1%/}"
  ! is_in "$seen" "$link" && mark_seen "$link"
}

# NAME SIDE LEAD REST MACRO: refuse a side such as $(DIR)/x, if it starts with / only because DIR is empty.
is_not_rooted() {
  [ -z "$3" ] && [ "${only:-$1}" = "$1" ] || return 0
  link=$1
  case $2 in "$4"*) refuse "$2 is absolute only because $5 is empty" ;; esac
}

# OUTPUT CAUSE: note a template output that could not be generated.
not_filled() {
  locate "$1"
  unfilled=$unfilled$nl$located$tab$2
  [ -n "$only" ] || fail "cannot write $1: $2"
}

is_filled() {
  IFS=$nl
  for each in $unfilled; do
    file=${each%%"$tab"*}
    [ "$file" = "$source" ] || [ "$file" -ef "$source" ] || continue
    [ -n "$only" ] || each="its template cannot be filled"
    refuse "${each#*"$tab"}"
    return
  done
}

# Whether the state file would be below one of the links. It goes through the rows again, in a subshell.
is_covered() (
  seen=""
  link() {
    case $state/ in "$HOME/${1%/}"/* | "${1%/}"/*)
      [ -z "$1" ] || is_within "$HOME" "$1" || exit 0
      ;;
    esac
  }
  private_link() { link "$1"; }
  generated_link() { link "$1"; }
  after() { :; }
  link_table 2>/dev/null
  exit 1
)
"""
PRIVATE_SH = r"""
# Private sources. git keeps no modes, so every run makes them owner-only again.
#   copy_globs, private_globs  the patterns of PLINK_COPY and PLINK_PRIVATE
#   forget_globs               the patterns of PLINK_FORGET
#   anchored                   from anchor
#   private                    the sources that are yet to be made private
unset private

read_globs() {
  anchor "$m_PLINK_COPY" && copy_globs=$anchored
  anchor "$m_PLINK_FORGET" && forget_globs=$anchored
  anchor "$m_PLINK_PRIVATE" && private_globs=$anchored
}

# GLOBS: sets anchored to patterns that match a path with $HOME removed, such as /.ssh/config.
anchor() {
  anchored=""
  IFS=" $tab"
  for glob in $1; do
    glob=${glob#[\"\']}
    glob=${glob%[\"\']}
    glob=${glob%/}
    case $glob in
    "~/"* | "**/"*) glob=${glob#?} ;;
    "$HOME"/*) glob=${glob#"$HOME"} ;;
    /*) ;;
    */*) glob=/$glob ;;
    *) glob="*/$glob" ;;
    esac
    anchored=$anchored$nl$glob
  done
}

# PATTERNS PATH: whether one of them matches the path, or a directory above it.
is_listed() {
  IFS=$nl
  case $2 in "$HOME"/*) name=$HOME ;; *) name="" ;; esac
  for glob in $1; do
    case $2/ in "$name"$glob/*) return 0 ;; esac
  done
  return 1
}

is_private_name() {
  has_secret_name "${planned_name:-$link}" ||
    is_listed "*/.netrc$nl*/.ssh$nl*/.gnupg$private_globs" "${planned_name:-$link}"
}

# Whether a PLINK_PRIVATE glob could match inside the link, judging by its text before the first wildcard.
may_hold_private() {
  name=${planned_name:-$link}
  name=${name#"$HOME"}/
  IFS=$nl
  for glob in $private_globs; do
    glob=${glob%%[*?[]*}
    case $name in "$glob"*) return 0 ;; esac
    case $glob in "$name"*) return 0 ;; esac
  done
  return 1
}

# Add the current source to private if the link is private. Otherwise add the private files inside it.
find_private() {
  if is_private_name; then
    add_private "$source"
    ignore_usual_keys
  elif [ -d "$source" ] && may_hold_private; then
    IFS=$nl
    for each in $(cd "$source" && find . -name .git -prune -o ! -type l -print); do
      ! is_listed "$private_globs" "${planned_name:-$link}${each#.}" || add_private "${source%/}${each#.}"
    done
  fi
}

# PATH: queue the path for make_private, if it is in the checkout.
add_private() {
  [ -e "$1" ] || return 0
  follow "${1%/}"
  physical "${located%/*}" && is_inside "$real" "$checkout" || return 0
  private=$private$nl$located
  [ "${#private}" -lt 50000 ] || make_private
}

make_private() {
  IFS=$nl
  if has_git; then
    for file in $private; do # the search of the checkout does not enter submodules
      [ -d "$file" ] && find_work_tree "$file" && ! is_within "$checkout" "$top" || continue
      ignore_credentials_in "$top" || fail
    done
  elif [ -n "$private" ] && { [ -n "$begun" ] || [ -z "$plink_stamp" ]; }; then
    # Outside git, only private sources are searched here. plink.py searches the others.
    ignore_credentials_among $(find $private -type f) || fail
  fi
  if [ -n "$private" ] && ! is_dry && ! chmod -R go-rwx $private 2>/dev/null; then
    # On a read-only disk, chmod fails even if there is nothing to change.
    for file in $(find $private ! -type l \( -perm -40 -o -perm -20 -o -perm -4 -o -perm -2 \)); do
      fail "cannot make $file private"
    done
  fi
  private=""
}
"""


# ---- linker: git ---------------------------------------------------------------------

GIT_SH = r"""
# Asking git what it tracks, ignores and has committed.
#   top, git_file  from find_work_tree and find_git_file
#   tracked        the names that git tracks in the checkout, once they have been asked for
unset top tracked

# DIRECTORY ARGUMENT...: run git there. It unsets variables with which a git hook could redirect git.
git_in() (
  cd "$1" || exit
  shift
  unset GIT_LITERAL_PATHSPECS GIT_GLOB_PATHSPECS GIT_NOGLOB_PATHSPECS GIT_ICASE_PATHSPECS
  [ -z "$GIT_DIR" ] || find_work_tree "$PWD"
  [ ! -e "$top/.git" ] || unset GIT_DIR GIT_WORK_TREE GIT_INDEX_FILE GIT_PREFIX
  exec git -c log.follow=false "$@" 2>/dev/null
)

# DIRECTORY [any]: sets top to the directory above it that holds .git, or to nothing.
# With a second word, the repository that the environment names counts too.
find_work_tree() {
  top=$1
  until [ -z "$top" ] || [ -e "$top/.git" ]; do top=${top%/*}; done
  [ -n "$top" ] || [ -z "$2" ] || [ -z "$GIT_DIR" ] || top=$(git_in "$checkout" rev-parse --show-toplevel)
}

has_git() { find_work_tree "$checkout" && [ -n "$top" ]; }

# NAME: sets git_file to a file's path in the git directory. For a worktree or a submodule, git is asked.
find_git_file() {
  git_file=$top/.git/$1
  [ -d "$top/.git" ] || git_file=$(git_in "$top" rev-parse --git-path "$1")
  case $git_file in /* | "") ;; *) git_file=$top/$git_file ;; esac
}

# [NAME]: whether git tracks that file or something in that directory; with no name, anything.
is_tracked() {
  [ -n "$tracked" ] || tracked=$nl$(git_in "$checkout" -c core.quotePath=false ls-files)
  case $tracked$nl in "$nl$nl") return 1 ;; *"$nl$1$nl"* | *"$nl${1:+$1/}"*) return 0 ;; esac
  return 1
}

# PATH: whether git ignores it. Before git 2.25.2, check-ignore also succeeds for a ! line.
is_ignored() {
  find_work_tree "$1"
  said=$(git_in "${top:-/}" check-ignore -v ".${1#"$top"}") || return
  case $said in *[0-9]:!*) return 1 ;; esac
}

# PATH: whether git add could add it. Plink's ignore line has no effect on a tracked file, or under a ! line.
is_exposed() { ! is_ignored "$1" && [ -n "$top" ] && command -v git >/dev/null; }

# FILE [PATH]: whether a commit has the file's content, at that path if one is given.
is_committed() {
  said=$(git_in "$checkout" hash-object --no-filters -- "$1") || return
  set -- --find-object="$said" -- ${2:+"$2"}
  [ -n "$(git_in "$checkout" --literal-pathspecs log --all -1 --format=%h "$@")" ]
}
"""
IGNORING_SH = r"""
# Plink's lines in git's ignore files.
# They follow one heading. Each name also gets lines for editors' backup and swap files. Those lines
# show that the name is Plink's line, and not the user's.
#   ignore_file, root, prefix  from find_ignore_file
#   place, batch_file, names   in change_ignores: the last directory, and the names for one file

# DIRECTORY: sets ignore_file to the ignore file to use, root to the directory that its patterns are relative
# to, and prefix to the path from root to DIRECTORY.
find_ignore_file() {
  physical "$1" && set -- "$real"
  find_work_tree "$1" any
  root=$top ignore_file=""
  [ -z "$top" ] || ! is_within "$1" "$top" || { find_git_file info/exclude && ignore_file=$git_file; }
  # If git tracks nothing of the checkout, use .gitignore, which still works after a later git init.
  ! is_within "$1" "$checkout" || is_in_git || root=$checkout ignore_file=$checkout/.gitignore
  prefix=${1#"$root"}
}

is_in_git() { [ -n "$ignore_file" ] && { is_within "$top" "$checkout" || is_tracked; }; }

# COMMAND...: run the command for each ignore file in which Plink may have listed a name of the checkout.
for_ignore_files() {
  find_ignore_file "$checkout"
  [ "$ignore_file" = "$checkout/.gitignore" ] || [ ! -f "$ignore_file" ] || "$@" || exit
  root=$checkout ignore_file=$checkout/.gitignore
  [ ! -f "$ignore_file" ] || "$@"
}

# FILE PROGRAM: run awk on an ignore file, and then on standard input. It drops what release 1.2 wrote: a
# heading for each line, and patterns that ignored all editors' backup files.
with_ignore_file() {
  [ -f "$1" ] || set -- /dev/null "$2"
  PLINK_ROOT=$root LC_ALL=C awk -v heading='# plink.py: made on this machine' '
    function is_ours(name) { return (name in has) && ((name in headed) || ((name "~") in has)) }
    is_file {
      before = line
      line = $0
      sub(/\r$/, "", line)
      if (line == heading ? start : before == heading && line ~ /^(\*~|\.\*\.sw|\\#)/) {
        is_changed = 1
        next
      }
      if (line == heading) start = count + 1
      if (before == heading && line ~ /^\//) headed[line] = 1
      lines[++count] = $0
      plain[count] = line
      has[line] = 1
      next
    }
    '"$2" is_file=1 "$1" is_file=0 -
}

# Prints the paths that Plink has listed in the ignore file.
ignored_paths() {
  with_ignore_file "$ignore_file" 'END {
    for (row = start; start && row <= count; row++) {
      if (plain[row] !~ /^\// || !is_ours(plain[row])) continue
      name = ""
      for (text = plain[row]; match(text, /\\/); text = substr(text, RSTART + 2))
        name = name substr(text, 1, RSTART - 1) substr(text, RSTART + 1, 1)
      print ENVIRON["PLINK_ROOT"] name text
    }
  }' </dev/null
}

# FILE add|withdraw REASON LIST: change the lines for the names in the list, and say so.
# A tab in a name stands for any character. If anything is to change, awk prints a line with
# the names, and then the new text.
edit_ignore_file() {
  [ -n "$1" ] || return 0
  follow "$1"
  said=$(printf '%s\n' "$2$4" | with_ignore_file "$located" '
    function change(line) {
      if (verb != "add") gone[line] = 1
      else if (line in has) return
      else new = new line "\n"
      has[line] = is_changed = 1
    }
    function change_name(name,    directory, base) {
      change(name)
      base = name
      sub(/.*\//, "", base)
      directory = substr(name, 1, length(name) - length(base))
      change(name "~")
      change(directory (base ~ /^\./ ? "" : ".") base ".sw[a-p]")
      change(directory "#" base "#")
    }
    verb == "" { verb = $0; next }
    {
      gsub(/[][*?\\ ]/, "\\\\&")
      gsub(/\t/, "?")
      if (verb == "add" ? ($0 in has) : !is_ours($0)) next
      shown = shown ", " substr($0, 2)
      change_name($0)
    }
    END {
      if (verb == "withdraw" && shown == "") exit
      verb = "add"
      for (name in headed) if (!(name in gone)) change_name(name)
      change("*.plink-bak")
      change("*.plink-bak.*")
      change("*.plink-tmp*")
      if (!is_changed) exit
      print substr(shown, 3)
      if (!start) lines[start = ++count] = heading
      for (row = 1; row <= count; row++)
        if (!(plain[row] in gone)) printf "%s\n%s", lines[row], (row == start ? new : "")
    }') || die "cannot read $located"
  [ -n "$said" ] || return 0
  is_dry || rewrite "$located" "${said#*"$nl"}" || die "cannot write $located"
  name=${said%%"$nl"*}
  file=${located#"$checkout"/}
  case $2:$name:$file:$3 in
  add::* | *:) ;; # with no reason, the files are Plink's own
  add:*) printf 'plink.py: added %s to %s, for git to ignore%s\n' "$name" "$file" "$3" >&2 ;;
  *) printf 'plink.py: took %s out of %s%s\n' "$name" "$file" "$3" >&2 ;;
  esac
}

# FILE TEXT: replace the file in one step, and keep its mode.
rewrite() {
  file=$1.$$.plink-tmp
  [ -d "${1%/*}" ] || mkdir "${1%/*}"
  { [ ! -f "$1" ] || cp -p "$1" "$file"; } && printf '%s\n' "$2" >"$file" && mv -f "$file" "$1" &&
    chown_to_user "${1%/*}" "$1" && return
  discard_scratch "$file"
  return 1
}

# add|withdraw REASON PATH...: add or remove ignore lines. A path that ends in / only has backups ignored.
change_ignores() (
  unset place batch_file names
  for each; do
    case $each in /*) ;; *) continue ;; esac
    [ "${each%/*}" = "$place" ] || find_ignore_file "${each%/*}"
    place=${each%/*}
    if [ "$ignore_file" != "$batch_file" ] || [ "${#names}" -gt 50000 ]; then
      edit_ignore_file "$batch_file" "$1" "$2" "$names"
      batch_file=$ignore_file names=""
    fi
    [ -z "${each##*/}" ] || names=$names$nl$prefix/${each##*/}
  done
  edit_ignore_file "$batch_file" "$1" "$2" "$names"
)

ignore_paths() { change_ignores add "" "$@"; }
"""
CREDENTIALS_SH = r"""
# Finding credentials in files. The test is a help and no guarantee: it knows their usual forms.
#   keys      what is a credential by itself: a key's header, a vendor's prefix, a line of a netrc
#   settings  a name that suggests a secret, and then a literal value
#   harmless  a match of settings to discard: the value is a word or a name in code, a number, a path,
#             a placeholder, the command of an alias, or plain words where a token would be random
#   start, end, vendor, telling, quote, value, word, spoken  parts of those three patterns
#   looked, listing, unread, holders  in ignore_credentials_in and ignore_credentials_among
start='(^|[^A-Za-z0-9+/_-])'
vendor='gh[pousr]_|github_pat_|glpat-|xox[abeps]-|sk-(proj|ant|or|svcacct)-|[rs]k_live_|pypi-Ag|hvs\.|AIza'
vendor=$vendor'|GOCSPX-|dop_v1_|tskey-|ya29\.|glsa_|lin_api_|shpat_'
keys='-----BEGIN [A-Z0-9 ]*PRIVATE KEY( BLOCK)?-----(\\n|[[:space:]]*$)
AGE-SECRET-KEY-[1][A-Z0-9]{4}|^PuTTY-User-Key-Fil[e]|hooks\.slack\.com/services/T[A-Z0-9]+/B'"
$start(($vendor)[A-Za-z0-9_-]{20}|(sk-|hf_|npm_|gsk_)[A-Za-z0-9]{24}|AKIA[A-Z0-9]{16}|eyJ[A-Za-z0-9_-]+\\.eyJ)
^([[:blank:]]*(machine|default|login)[[:blank:]](.*[[:blank:]])?|[[:blank:]]+)password[[:blank:]]+\
[^[:space:]=:@\$%{<\`(][^[:space:]=(]*([[:blank:]]+(login|account|port)[[:blank:]].*)?[[:space:]]*\$"
telling='([Pp]ass(word|wd|phrase)|PASS(WORD|WD|PHRASE)?|Pass|(^|[^A-Za-z]|remote)(pass|psk)|_PWD'
telling=$telling'|[Tt]oken|TOKEN|[Ss]ecret|SECRET|([Aa]pi|[Aa]ccess|[Ss]ecret|[Pp]rivate|[Aa]uth)[_-]?[Kk]ey'
telling=$telling'|(API|ACCESS|SECRET|PRIVATE|AUTH)_?KEY|["_]auth|key-data)'
quote="[\"']"
value="[A-Za-z0-9][^][:space:]\"'\`(){}<>,;\\[]{5,}"
settings="(alias [A-Za-z_-]*)?$telling$quote?[[:blank:]]*(=>|:=|[=:>])[[:blank:]]*\
$quote?$value($quote|[[:space:],;}<]|\$)
${telling}[[:blank:]]+$quote${value}[\"',]
^[[:blank:]]*(set(env)?[[:blank:]](-[A-Za-z]+[[:blank:]])*)?[A-Za-z_]*${telling}[[:blank:]]+${value}[[:space:]]*\$
Bearer[[:blank:]]$value|[Aa]uthorization:[[:blank:]][A-Za-z]+[[:blank:]]$value
:/{2}[A-Za-z0-9._%+-]+:[A-Za-z0-9][A-Za-z0-9._%+!~-]{5,}@"
word='[A-Za-z]+[0-9]{0,3}'
spoken='[A-Z]?[b-z]{0,3}([aeiouy]+[b-z]{1,5}){0,4}[aeiouy]+[b-z]{0,2}[st]?'
start="[[:blank:]=:>\"']"
end='[^A-Za-z0-9@]?[[:space:]]*$'
harmless="$start($spoken|[A-Z]{1,15}|[a-z]+([A-Z][a-z]+)+|[A-Za-z]+(_[A-Za-z]+)+|[A-Z0-9]+(_[A-Z0-9]+)+)$end
$start([0-9._-]+[a-z]{0,2}|0x[0-9A-Fa-f]{1,8}|base64|sha[0-9]+|oauth2)$end
^[0-9]+:alias [^=]*=[^=]*\$
$start$word([._/:@-]+$word)*[._/:]+$word([.@-]$word)*$end
$start([xX]+|[A-Za-z_-]*([Pp]ass|PASS|[Tt]oken|TOKEN|[Ss]ecret|[Yy]our|[Cc]hange)[A-Za-z_-]*)@?$end
(oken|OKEN|ecret|ECRET|ey|EY|uth|Bearer).*$start([A-Za-z]+(-[A-Za-z]+)+|([A-Z][a-z]+)+)$end"

# PATH: whether the name alone says that the file holds nothing but credentials.
has_secret_name() {
  case /$1 in
  *[._]pgpass | *[._]git-credentials | *[._]vault-token | */secring.gpg | */private-keys-v1.d*) return 0 ;;
  esac
  return 1
}

# TESTS: run find with the tests on just the paths from standard input. In the tests, $0 is $looked.
find_among() { xargs -0 sh -c 'exec find -H "$@" -prune '"$1" "$looked" 2>/dev/null; }

# FILE...: prints a line's number and the file for each credential. Only small files are read.
credentials_among() (
  export LC_ALL=C
  IFS=$nl
  for file in $(
    for name; do ! has_secret_name "$name" || printf '%s\n' "$name"; done
    printf '%s\0' "$@" | find_among "-type f -size -2048 -print0" |
      xargs -0 grep -EIls -e "$keys$nl$settings" /dev/null
  ); do
    if has_secret_name "$file"; then
      awk 'NF && !/^#/ { print NR }' "$file"
    else
      grep -En -e "$keys" "$file"
      ! grep -q '^machine ' "$file" || grep -n '^password [^@$%{<]' "$file"
      grep -Eon -e "$settings" "$file" | grep -Ev -e "$harmless"
    fi | while IFS=: read -r count _; do printf '%s\t%s\n' "$count" "$file"; done
  done
  exit 0
)

# FILE...: like credentials_among, for private generated files that were renamed, for example by git mv.
moved_secrets_among() {
  LC_ALL=C grep -qs "^made$tab" "$state_file" || return 0
  for file in $(printf '%s\0' "$@" | find_among "-type f -size +0 -size -2048 ! -perm -4"); do
    digest "$file"
    ! LC_ALL=C grep -Fq "$tab$sum " "$state_file" || printf '1\t%s\n' "$file"
  done
}

ignore_as_credentials() {
  said="; it seems to hold a key, a password or a token. If it is no secret, add it with git add -f"
  change_ignores add "$said" "$@"
}

# Have git ignore the usual key names in the current link's source, even before they exist. The user could
# otherwise create a key and commit it before the next run.
ignore_usual_keys() {
  name=${source%/}
  is_within "$name" "$checkout" || return 0
  case ${link%/} in
  */.ssh)
    set -- "$name/id_rsa" "$name/id_ecdsa" "$name/id_ecdsa_sk" "$name/id_ed25519" "$name/id_ed25519_sk"
    ;;
  */.gnupg) set -- "$name/private-keys-v1.d" ;;
  *)
    ! has_secret_name "$link" || is_tracked "${name#"$checkout"/}" || ignore_as_credentials "$name" || exit
    return
    ;;
  esac
  [ ! -d "$name" ] || said=$(ignore_paths "$@" 2>&1) || die "${said#plink: }"
}

# FILE...
ignore_credentials_among() {
  holders=""
  IFS=$nl
  for each in $([ "$#" = 0 ] || { credentials_among "$@" && moved_secrets_among "$@"; }); do
    each=${each#*"$tab"}
    [ "$each" != "$checkout/$plink_source" ] && [ ! -h "$each" ] && ! is_in "$holders" "$each" || continue
    # Skip a file whose content is already committed under another name.
    is_committed "$each" && ! is_committed "$each" "$each" || holders=$holders$nl$each
  done
  [ -z "$holders" ] || ignore_as_credentials $holders
}

# DIRECTORY: have git ignore the untracked files there that contain credentials. The file .git/plink-looked
# lists the files of the last search, and has its time. So only new and changed files are read.
ignore_credentials_in() (
  in_checkout "$1" && cd "$1" || exit 0 # if the checkout contains the home, there would be too many files
  find_work_tree "$1" && find_git_file plink-looked && looked=$git_file
  [ -s "$looked" ] || [ -n "$(git_in . ls-files -o --exclude-standard)" ] || exit 0
  unread=$({
    [ ! -s "$looked" ] || { cat "$looked" && echo : && tr '\n' '\0' <"$looked" | find_among '-newer "$0"'; }
    echo ::
    list_new_files
  } | PLINK_ROOT=$1 LC_ALL=C awk '
    /^:/ { part = $0; next }
    part == "" { is_read[$0] = 1 }
    part == ":" { is_read[$0] = 0 }
    part == "::" && !is_read[$0] { print ENVIRON["PLINK_ROOT"] substr($0, 2) }')
  [ -n "$unread" ] || exit 0
  listing=$(list_new_files)
  IFS=$nl
  ignore_credentials_among $unread || exit
  [ -n "$dry$holders" ] || rewrite "$looked" "$listing" 2>/dev/null
  exit 0
)

list_new_files() { git_in . ls-files -zo --exclude-standard | tr '\0' '\n' | LC_ALL=C sed 's|^|./|'; }
"""


# ---- linker: the state file ----------------------------------------------------------

STATE_FILE_SH = r"""
# The state file, and the lock on it.
#   state, state_file  its directory, and the state file
#   begun              not empty once it is locked and open as file 8
#   flag               this run's lock file
#   unnoted            until the state file is open: the last directory above it that already existed
#   line_start         what goes before the next line
#   noted              the path in the last line that was written
#   finding            not empty while links that are already correct are to be noted as found
#   others, dead       the links that belong to another Plink file; our links that lead nowhere
#   gone               in tell_of_dead_links
unset state begun flag unnoted line_start noted finding others dead

# KIND PATH DETAIL: append one line to the state file. Call it before making the change.
note() {
  noted=$2
  [ -z "$written" ] || chown_later "$2"
  [ -n "$dry" ] ||
    printf '%s\t%s\t%s\t%s\t.\n' "$line_start$1" "${2#"$HOME"/}" "$3" "$plink_path" >&8 ||
    die "cannot write $state_file"
  line_start=""
}

# PATH: note that the change just noted for the path was not made after all.
note_refusal() {
  [ "$noted" != "$1" ] || note refused "$1" ""
  noted=""
}

# KIND PATH DETAIL: whether the state file has such a line.
is_noted() { LC_ALL=C grep -Fqs "$1$tab${2#"$HOME"/}$tab$3$tab" "$state_file"; }

# PROGRAM: run awk on the state file, and then on standard input. last[PATH] is the kind of the
# latest line that says what is at an absolute path, and detail and maker have its fields.
# rule[PATH] is the kind of a generated file's latest line or, if that is due, the process id of that make.
with_state_file() {
  file=$state_file
  [ -f "$file" ] || file=/dev/null
  PLINK_HOME=$HOME PLINK_PATH=$plink_path PLINK_REAL=$real_home LC_ALL=C awk -F "$tab" '
    is_state_file {
      if (NF != 5 || $5 != ".") next
      path = ($2 ~ /^\//) ? $2 : ENVIRON["PLINK_HOME"] "/" $2
      if ($1 ~ /^(due|made|seen|removed)$/) rule[path] = ($1 == "due") ? $3 : $1
      if ($1 !~ /^(link|copy|found|made|removed)$/) next
      last[path] = $1
      detail[path] = $3
      maker[path] = $4
      if ($1 == "link") texts[path, "->" $3] = 1
      next
    }
    '"$1" is_state_file=1 "$file" is_state_file=0 -
}

# Note a link that is already correct: take it over from another Plink file, or note it as found.
claim() {
  if is_in "$others" "$link" && is_our_link "$link"; then
    begin
    note link "$link" "${ours#->}"
  elif [ -n "$finding" ] && ! is_there "$link.plink-bak"; then # a backup means that Plink made it
    begin
    [ -z "$finding" ] || note found "$link" ""
  fi
}

# Sets others and dead. Sets finding if the state file has no link from this Plink file.
read_state_file() {
  finding=1
  ! is_dry && [ -w "$HOME" ] || finding=""
  [ -f "$state_file" ] || return 0
  IFS=$nl
  for each in $(with_state_file 'END {
    for (path in last)
      if (last[path] ~ /link|copy|found/) print (maker[path] == ENVIRON["PLINK_PATH"]) path
  }' </dev/null); do
    name=${each#?}
    case $each in
    0*) [ ! -h "$name" ] || [ ! -e "$name" ] || others=$others$nl$name ;;
    *)
      finding=""
      [ -e "$name" ] || [ ! -h "$name" ] || dead=$dead$nl$name
      ;;
    esac
  done
}

# PATH WORD: whether the notice has not been shown yet. If so, it is now noted as shown.
is_new_notice() { ! is_noted told "$1" "$2" && begin && note told "$1" "$2"; }

tell_of_dead_links() {
  IFS=$nl
  for gone in $dead; do
    [ -h "$gone" ] && [ ! -e "$gone" ] && ! is_in "$seen" "$gone" && is_new_notice "$gone" dead || continue
    tell "$gone leads nowhere; run plink.py prune to remove such links"
  done
}

# Before the first change: choose the state file's place, wait for other runs, and open it.
begin() {
  [ -z "$begun" ] || return 0
  begun=1
  forget_survey
  is_dry && return
  state=$usual
  if [ -d "$HOME/.plink-state" ] || ! physical "$state" || [ ! -w "$found/" ] ||
    in_checkout "$real" || is_covered; then
    state=$HOME/.plink-state
  fi
  state_file=$state/record
  physical "$state"
  unnoted=$found/
  lock
  [ -f "$state_file" ] || [ ! -f "$usual/record" ] || mv "$usual/record" "$state_file"
  [ -z "$finding" ] || read_state_file # another run may have made links meanwhile
  open_state_file
  add_directories "$found" "$rest"
  chown_later "$state_file"
  unnoted=""
}

try_to_begin() { [ -w "$HOME" ] && begin; }

open_state_file() {
  if [ -s "$state_file" ]; then
    IFS="" read -r said <"$state_file"
    case $said in
    "plink-record${tab}1$tab"*) ;;
    "plink-record$tab"*"$tab.")
      die "$state_file is from a later plink.py; regenerate the Makefile with that one"
      ;;
    esac
    line_start=$nl # the last line may be incomplete
  elif ! printf 'plink-record\t1\t.\n' >>"$state_file"; then
    [ -s "$state_file" ] || remove_if_unchanged "$state_file" "$(fingerprint "$state_file")"
    die "cannot write $state_file"
  fi
  exec 8>>"$state_file"
}

# Some mkdir -p reset the modes of the parents, so it is run in the last one that exists.
make_state() { physical "$state" && mkdir -p -m 700 -- "${rest#/}" 2>/dev/null || [ -d "$state" ]; }

# Lock the state file. Each run writes its own lock file, and goes on if no other live run has one.
# If two meet, the higher process id empties its file and waits. A killed run's file does not count, so no
# lock ever has to be broken. A run started by a recipe does not wait for its parent, in PLINK_LOCK.
lock() {
  flag=$state/lock.$$
  count=0
  while :; do
    [ -d "$state" ] || make_state || die "cannot make $state"
    true >>"$flag" || die "cannot write in $state"
    exec 9>>"$flag"
    echo up >&9 2>/dev/null || die "cannot write in $state; is the disk full?"
    name=""
    set +f
    for file in "$state"/lock.*; do
      is_alive "${file##*.}" || discard_scratch "$file"
      [ "$file" != "$flag" ] && [ "$file" != "$PLINK_LOCK" ] && is_raised "$file" || continue
      name=$file
      [ "${file##*.}" -gt "$$" ] || true >"$flag"
    done
    set -f
    [ -n "$name" ] || return 0
    count=$((count + 1))
    [ "$count" -ne 200 ] || tell "waiting for the run that holds $name"
    sleep 0.02 2>/dev/null || sleep 1
  done
}

# PID: whether the process is running. kill -0 is fooled by a zombie or a reused id, so Linux uses /proc.
is_alive() {
  if [ -d /proc/self/fd ]; then [ -e "/proc/$1/root" ]; else kill -0 "$1" 2>/dev/null; fi
}

is_raised() {
  [ -s "$1" ] || return 1
  [ ! -d /proc/self/fd ] || [ "/proc/${1##*.}/fd/9" -ef "$1" ]
}

# Remove the lock file. If the state file could not be opened, also remove the directories made for it.
unlock() {
  [ -n "$flag" ] || return 0
  discard_scratch "$flag"
  while [ "${unnoted:-$state/}" != "$state/" ] && rmdir "$state" 2>/dev/null; do
    state=${state%/*}
  done
}
"""


# ---- linker: links and copies --------------------------------------------------------

DECIDING_SH = r"""
# Deciding whether to refuse a link.
#   is_taken          not empty if something exists at the link's path
#   surveyed          the two directories that survey last looked at. It sets these:
#   from, parent      those two, physical
#   existing, absent  the part of the parent that exists, and the part that is missing
#   way               a link's text, less the source's name
#   fault             why no link can be there
#   outer, vital      from is_below_a_link and is_vital
unset surveyed

forget_survey() { surveyed=""; }

# ACTION: run the action, such as place_link, for the current link, unless the link must be refused.
refuse_or_mend() {
  case $link$source in *"$tab"* | *"$nl"*) refuse "a name holds a tab or a newline" || return ;; esac
  case $source in */) strip_slashes ;; esac
  case $link in */ | */. | */..)
    strip_slashes
    case $link in "" | */. | */..) refuse "it is the home, or a directory above itself" || return ;; esac
    ;;
  esac
  is_taken=""
  if [ -e "$link" ] || [ -h "$link" ]; then
    is_source_itself "$1" && return 1
    is_taken=1
  fi
  [ -f "$source" ] || [ "$1" = place_copy ] || has_source || return
  [ "$surveyed" = "${link%/*}$tab${source%/*}" ] || survey
  if [ -n "$is_taken" ] && is_vital; then
    refuse "it is, or holds, $vital"
  elif [ -n "$fault" ]; then
    refuse "$fault"
  elif names_a_directory "${planned_name:-$link}/" && [ -f "$source" ]; then
    refuse "it names a directory, and its source is a file; add the file's name to the left of <="
  elif [ -n "$is_taken" ] && would_lose_keys; then
    refuse "it has a key that its source lacks, which the next login may need; add that key to $source"
  elif [ -z "$begun" ]; then
    begin
    refuse_or_mend "$1" # another run may have been here while this one waited
  elif [ -z "$is_taken$top" ] || has_content; then
    [ -z "$absent" ] || add_directories "$existing" "$absent"
    absent=""
    "$1"
  fi
}

# ACTION: whether the destination is the source itself, reached through a linked parent. Moving it would empty
# the checkout. A hard link counts only as a copy.
is_source_itself() {
  [ "$link" -ef "$source" ] || return 1
  if [ -h "$link" ]; then
    [ "$1" = place_link ] || [ "${link%/*}/" -ef "${source%/*}/" ]
  else
    [ -d "$link" ] || [ "${link%/*}/" -ef "${source%/*}/" ] && [ ! -h "$source" ]
  fi
}

has_source() {
  # The source may be a link that is still in the queue.
  [ -e "$source" ] || is_within "$source" "$checkout" || flush
  is_in "$planned" "$source" && return
  if is_unfetched; then
    refuse "the submodule $found is empty; run git submodule update --init"
  elif [ ! -e "$source" ]; then
    refuse "its source $source is missing"
  fi
}

# Refuse the link if its source is a git-crypt or git-lfs placeholder.
# A directory is searched only if the link would replace something.
has_content() {
  set -- "$source"
  IFS=$nl
  [ -z "$is_taken" ] || [ ! -d "$source" ] || set -- $(find "$source/" -name .git -prune -o -type f -print)
  for file; do
    [ -f "$file" ] || continue
    said=""
    read -r said 2>/dev/null <"$file" # shells differ in how they read a NUL
    case $said in "" | GITCRYPT* | ?GITCRYPT* | version*) ;; *) continue ;; esac
    case $(head -c 24 "$file" 2>/dev/null | LC_ALL=C tr '\0' @) in
    @GITCRYPT@*) refuse "$file is still encrypted; run git-crypt unlock" || return ;;
    "version https://git-lfs."*) refuse "$file is only a pointer; run git lfs pull" || return ;;
    esac
  done
}

# Whether the source is, or lies in, a submodule that git has not fetched.
is_unfetched() {
  physical "$source" || return 1
  set +f
  set -- "$found"/* "$found"/.[!.]*
  set -f
  [ "$#" = 2 ] && ! is_there "$1" && ! is_there "$2" || return 1
  said=$(git_in "${PWD%/*}" --literal-pathspecs ls-files -s -- "${found##*/}")
  [ "${said%% *}" = 160000 ]
}

# Work out all that depends only on the link's and the source's directories. The next link can reuse it.
survey() {
  set -- "${link%/*}" "${source%/*}"
  surveyed=$1$tab$2
  fault=""
  from=$2
  ! physical "$2" || from=$real
  find_work_tree "$from"
  way=$from/
  if ! physical "$1"; then
    fault="$found is not a directory that can be entered"
  elif in_checkout "$real"; then
    fault="it would be inside the checkout, in $real"
    fault="$fault; if a link above it leads there, run plink.py prune link"
  elif [ ! -w "$found/" ]; then
    fault="$found is not writable"
  elif [ "${real#"$real_home"}" != "${1#"$HOME"}" ] && is_below_a_link; then
    fault="it would be inside the link $outer, which leads to another checkout or source"
  else
    case $rest/ in */../*) fault="$found has no ${rest#/}" ;; esac
  fi
  parent=$real
  existing=$found
  absent=$rest
  # Within the home the text is relative, so that the home can move.
  is_within "$parent" "$real_home" && is_within "$from" "$real_home" || return 0
  set -- "$way"
  way=""
  name=$parent
  until is_within "$from" "$name"; do
    way=../$way
    name=${name%/*}
  done
  way=$way${1#"$name"/}
}

# Whether the link would replace an authorized_keys that is not Plink's, and has a key that the source lacks.
would_lose_keys() {
  case ${planned_name:-$link} in */.ssh/authorized_keys | */.ssh/authorized_keys2) ;; *) return 1 ;; esac
  [ -s "$link" ] && [ -f "$source" ] && ! is_in "$planned" "$source" && ! (is_ours) || return 1
  ! LC_ALL=C awk '
    { sub(/\r$/, ""); key = match($0, /AAAA[^ \t]*/) ? substr($0, RSTART, RLENGTH) : $0 }
    /^[ \t]*(#|$)/ { next }
    FILENAME == ARGV[1] { has[key] = 1 }
    !(key in has) { exit 1 }' "$source" "$link"
}

# Whether a link that some Plink file made is above the current one. Sets outer.
is_below_a_link() {
  outer=$link
  while outer=${outer%/*} && [ -n "$outer" ]; do
    [ -h "$outer" ] && is_our_link "$outer" && return
  done
  return 1
}

# Whether the destination must not be moved, for example because it contains the checkout. Sets vital.
is_vital() {
  for vital in "$real_home" "$checkout" "$from/${source##*/}"; do
    is_within "$vital" "$parent/${link##*/}" && return
    is_real_directory "$link" && is_inside "$vital" "$link" && return
  done
  for vital in "$HOME" "$started_in" "$source"; do
    is_within "$vital" "$link" && return
  done
  vital=$checkout
  [ "$link" -ef "$checkout/" ] && return
  vital="authorized_keys, which the next login needs"
  vital="$vital; link the files instead: .ssh/** <= ${source#"$sources"}/**"
  [ "${link##*/}" = .ssh ] && [ -s "$link/authorized_keys" ] &&
    ! is_alike "$link/authorized_keys" "$source/authorized_keys" && return
  vital=$source
  [ ! -h "$link" ] && [ -h "$source" ] && [ "$link" -ef "$source" ]
}
"""
REPLACING_SH = r"""
# Replacing what is in a link's place, and keeping it as a backup.
#   ours                the fingerprint of what is there, if it is as Plink left it
#   backup, stem, kind  the backup's name, if any; that name without its suffix; its kind in the state file
#   has_spare           not empty once a backup is the same as its source
#   has_shown           not empty once a line has been printed to the terminal
#   announced           the names for which adopt has already printed a line; plink.py sets it
#   fresh               the scratch name of the new link or copy
unset has_spare has_shown announced

# PATH: whether it is a link as Plink made it. Sets ours.
is_our_link() {
  [ -f "$state_file" ] && ours=$(fingerprint "$1") || return 1
  case $ours in *"$nl"*) return 1 ;; esac
  is_noted link "$1" "${ours#->}"
}

# Whether the destination is as Plink left it, and so needs no backup. Sets ours.
is_ours() {
  if [ -h "$link" ]; then
    is_our_link "$link"
  elif [ -d "$link" ]; then
    is_noted dir "$link" && is_alike "$link" "$source" && ours=$(our_files)
  else
    [ -f "$link" ] && LC_ALL=C grep -Fqs "copy$tab${link#"$HOME"/}$tab" "$state_file" || return 1
    look_at "$link"
    said=$(compare_copies "$link$tab$source$tab-${tab}other$tab$there")
    ours=${said##*"$tab"}
    case $said in outdated*) ;; adopted*) ! was_taken_back ;; *) return 1 ;; esac
  fi
}

# In a subshell: prints each file in the directory, with its fingerprint. Fails unless all are Plink's.
our_files() {
  set -- "$link" "$source"
  IFS=$nl
  for each in $(find "$1" ! -type d); do
    select_link "$each" "$2${each#"$1"}"
    is_ours && printf '%s\t%s\n' "$link" "$ours" || return
  done
}

# Whether git has reset the source since adopt, so that the adopted edit now exists only in the copy.
was_taken_back() { ! is_committed "$link" && is_committed "$source"; }

# PATH: sets backup to a free name. Programs load every file in a directory such as conf.d or start, except
# dotfiles. So a backup there gets a leading dot.
name_backup() {
  kind=backup stem=$1
  case ${1%/*}$tab${1##*/} in *.d"$tab"[!.]* | */start"$tab"[!.]*)
    kind=dot-backup stem=${1%/*}/.${1##*/}
    ;;
  esac
  backup=$stem.plink-bak
  count=0
  while is_there "$backup"; do
    count=$((count + 1))
    backup=$stem.plink-bak.$count
  done
}

# [FINGERPRINT]: plan no backup, because the destination is Plink's own or does not exist.
plan_no_backup() { backup="" ours=${1:-$ours}; }

plan_backup() {
  name_backup "$link"
  is_dry || ! is_within "$parent" "$checkout" || ignore_paths "$parent/" || exit
  [ -n "$has_spare" ] || ! is_alike "$link" "$source" || has_spare=1
  note "$kind" "$link" "${backup#"$stem"}"
}

plan_to_replace() { if is_ours; then plan_no_backup; else plan_backup; fi; }

# Move the destination to its planned backup, or remove it if it gets none.
clear_way() {
  is_dry && return
  if [ -n "$backup" ]; then
    mv "$link" "$backup" || refuse "it cannot be moved aside"
  elif is_real_directory "$link"; then
    IFS=$nl
    for each in $ours; do remove_if_unchanged "${each%"$tab"*}" "${each##*"$tab"}"; done
    find "$link" -depth -type d -exec rmdir {} + || refuse "something new is in it"
  else
    remove_if_unchanged "$link" "$ours" || refuse "it has just changed, or cannot be removed"
  fi
}

# WANTED: replace the destination by a link (->TEXT) or a copy (anything else). A failure restores the backup.
replace() {
  is_dry && return
  if [ -n "$backup" ] && [ "$1" != "${1#->}" ]; then # ln is atomic, so no mv is needed
    clear_way && { ln -sn -- "${1#->}" "$link" || refuse "ln failed"; } && return
  else
    rename_into_place "$1" && return
  fi
  is_there "$link" || [ -z "$backup" ] || mv "$backup" "$link"
  return 1
}

# WANTED: make the link or copy under a scratch name, and rename it. No program then sees half a file.
rename_into_place() {
  fresh=${link%/*}/.${link##*/}.plink-tmp
  discard_scratch "$fresh"
  case $1 in
  "->"*) ln -s -- "${1#->}" "$fresh" || refuse "ln failed" ;;
  *) (umask 077 && cp -p "$source" "$fresh") || refuse "cp failed" ;;
  esac &&
    { [ -z "$backup" ] && [ ! -d "$link" ] || clear_way; } && # mv would put it into a directory
    { mv -f "$fresh" "$link" || refuse "mv failed"; } && return
  discard_scratch "$fresh"
  return 1
}

# VERB PATH [MORE]: print the terminal's line for one file, unless adopt has already printed one.
show() {
  has_shown=1
  is_in "$announced" "$2" && return
  case $2 in "$checkout"/*) set -- "$1" "${2#"$checkout"/}" "$3" ;; esac
  case $2 in "$HOME"/*) set -- "$1" "~${2#"$HOME"}" "$3" ;; esac
  printf '%-8s %s%s\n' "$1" "$2" "$3"
}

# VERB PATH
report_verb() { if [ -n "$on_terminal" ]; then show "$@"; else printf '%s %s\n' "$@"; fi; }

# PATH BACKUP
report_kept() {
  if [ -n "$on_terminal" ]; then show kept "$1" " as ${2##*/}"; else printf 'kept %s as %s\n' "$@"; fi
}

# ARROW TARGET
report() {
  name=${planned_name:-$link}
  if [ -n "$on_terminal" ]; then
    [ "$1" = "->" ] && set -- linked || set -- copied
    show "$1" "$name" "${backup:+ (the old one is kept as ${backup##*/})}"
    return
  fi
  [ -z "$backup" ] || report_kept "$name" "${name%/*}/${backup##*/}"
  printf '%s %s %s\n' "$name" "$1" "$2"
}

place_link() {
  set -- "$way${source##*/}"
  if [ -z "$is_taken" ]; then
    note link "$link" "$1"
    enqueue link_queue "${planned_name:-$link}$tab$1"
    return
  fi
  forget_survey
  plan_to_replace
  note link "$link" "$1"
  replace "->$1" || return
  if ! is_dry && [ -n "$backup" ] && [ ! -e "$link" ]; then # its source led into what was moved
    remove_if_unchanged "$link" "->$1" && mv "$backup" "$link"
    refuse "no working link to $source can be made there" || return
  fi
  report "->" "$1"
}
"""
COPIES_SH = r"""
# Copies. A copied directory is only the parent of its files.
# A row is gathered for each file, and all are compared with the state file at once.
#   copies, row_count       the last rows, and how many there are in all
#   taken                   the names that adopt has just handled; plink.py sets it
#   verdict, wanted, there  the state of the current copy, and two fingerprints
unset copies taken
row_count=0

# PATH SOURCE PLANNED [inner]: gather a row for each file, and make the directories.
# A row is PATH SOURCE PLANNED WANTED [THERE]. One with no THERE is not compared, and its copy stays.
want_copy() {
  [ -n "$begun" ] || try_to_begin
  case $1$2 in *"$tab"* | *"$nl"*)
    select_link "$@"
    refuse "a name holds a tab or a newline" || return
    ;;
  esac
  if [ -n "$taken" ] && is_in "$taken" "${3:-$1}"; then
    wanted=taken there=""
  elif [ -n "$4" ] && [ -h "$2" ]; then # within a directory, a link keeps its text
    mark_seen "$1"
    wanted=$(fingerprint "$2")
    look_at "$1"
  elif [ -f "$2" ] && [ -r "$2" ]; then
    wanted="file" there="file"
    [ -z "$planned" ] || ! is_in "$planned" "$2" || wanted=other
    [ -f "$1" ] && [ ! -h "$1" ] && [ -r "$1" ] || look_at "$1"
  elif select_link "$@" && [ -d "$2" ] && [ -r "$2" ]; then
    [ -n "$4" ] || has_source && want_directory "$@"
    return
  elif [ -f "$2" ] || [ -d "$2" ]; then
    wanted=taken there=""
    refuse "its source cannot be read"
  elif [ -z "$4" ] && has_source; then # for example, a source that a dry run has planned
    wanted=other
    look_at "$1"
  else
    return
  fi
  add_row "$1$tab$2$tab${3:--}$tab$wanted${there:+$tab$there}"
}

want_directory() {
  if ! is_real_directory "$1"; then
    refuse_or_mend place_directory || return
    ! is_dry || set -- "$1.plink-gone" "$2" "${3:-$1}" "$4"
  elif [ "$1" -ef "$2" ]; then
    return
  fi
  ! is_within "${3:-$1}" "$2" || refuse "it is inside its source" || return
  [ -n "$4" ] || add_row "$1$tab$2$tab-${tab}directory"
  set +f
  for file in "$2"/* "$2"/.[!.]* "$2"/..?*; do
    set -f
    case ${file##*/} in *.plink-bak | *.plink-bak.[0-9]* | *.plink-tmp*) continue ;; esac
    want_copy "$1/${file##*/}" "$file" "${3:+$3/${file##*/}}" inner
  done
}

place_directory() {
  if [ -n "$is_taken" ]; then
    plan_to_replace
    clear_way || return
    report "copied from" "$source"
  fi
  said=$(find "$source/." -prune ! -perm -5)
  add_directories "${link%/*}" "/${link##*/}" "${said:+$link}"
  forget_survey
}

# PATH: sets there to file, other, - for nothing, or -> and the text of a link.
look_at() {
  if [ -h "$1" ]; then
    there=$(fingerprint "$1" | tr "$tab" '?' | head -n 1)
  elif [ -f "$1" ] && [ -r "$1" ]; then
    there="file"
  elif [ -e "$1" ]; then
    there=other
  else
    there=-
  fi
}

# Adding to a long string copies it, so the rows are kept in tens, in numbered variables.
add_row() {
  copies=$copies$nl$1
  row_count=$((row_count + 1))
  [ "$((row_count % 10))" = 0 ] || return 0
  eval "copies_$row_count=\$copies"
  copies=""
}

print_rows() {
  count=0
  while [ "$((count += 10))" -le "$row_count" ]; do eval "printf %s \"\$copies_$count\""; done
  printf '%s\n' "$copies"
}

# ROWS: prints the jobs, each as STATE PATH SOURCE PLANNED WANTED THERE. The last two are fingerprints.
# There are three extra states: adopted (outdated, but the user wrote its content), found (ok, but Plink did
# not make it) and unwanted (no longer in the source directory).
# Under update, an edited copy stays unless its source has changed.
compare_copies() {
  {
    printf '%s\n' "$1" | LC_ALL=C awk -F "$tab" '$4 == "file" { print $2 } $5 == "file" { print $1 }' |
      LC_ALL=C tr '\n' '\0' |
      xargs -0 sh -c '[ "$#" != 0 ] || exit 0
        { '"$modes_of"'; } &
        said=$('"$sums_of"')
        wait
        printf "%s\n" "$said"' sh
    printf '%s\n' "$1"
  } | with_state_file '
    function state(made, there, wanted) {
      if (there == wanted) return "ok"
      if (there == "-") return "missing"
      if (made == "") return "blocked"
      return made == there ? "outdated" : "changed"
    }
    # A copy whose Plink file is gone does not count as ours: its content may exist nowhere else.
    function made(path, there,    file) {
      if ((path, there) in texts) return there
      if (last[path] != "copy") return ""
      file = (maker[path] ~ /^\//) ? maker[path] : ENVIRON["PLINK_REAL"] "/" maker[path]
      if (maker[path] != ENVIRON["PLINK_PATH"] && (getline line <file) < 0) return ""
      return index(" " detail[path] " ", " " there " ") ? there : "other than that"
    }
    function fingerprint(fact) {
      return fact == "file" ? modes[++used] ":" sums[used] : fact
    }
    NF == 1 && length($0) == 10 { modes[++mode_count] = $0 }
    NF == 1 && length($0) > 10 { sub(/^\\/, ""); sums[++sum_count] = substr($0, 1, 32) }
    NF >= 4 { listed[$1] = $4 }
    NF == 5 {
      wanted = fingerprint($4)
      there = fingerprint($5)
      # The last copy came out with every permission: this disk keeps no modes.
      if (there ~ /^-rwxrwxrwx/ && detail[$1] ~ /^-rwxrwxrwx/) sub(/^-[^>:]*:/, "-rwxrwxrwx:", wanted)
      verdict = state(made($1, there), there, wanted == "other" ? "unknown" : wanted)
      if (sub(/ adopted$/, "", detail[$1]) && verdict == "outdated") verdict = "adopted"
      if (verdict ~ /changed|blocked/ && detail[$1] == wanted && ENVIRON["PLINK_KEEP_EDITS"]) next
      is_noted = detail[$1] == wanted && maker[$1] == ENVIRON["PLINK_PATH"]
      if (verdict == "ok" && last[$1] != "copy") verdict = (wanted ~ /^-[r-]/) ? "found" : ""
      if (verdict != "" && (verdict !~ /ok|found/ || !is_noted))
        jobs[++count] = verdict FS $1 FS $2 FS $3 FS wanted FS there
    }
    END {
      if (used != mode_count || used != sum_count) exit 1
      for (path in last) {
        if (path in listed || maker[path] != ENVIRON["PLINK_PATH"]) continue
        if (last[path] !~ /copy|link|found/) continue
        for (top = path; !(top in listed) && sub(/\/[^\/]*$/, "", top); ) continue
        if (listed[top] == "directory") print "unwanted" FS path
      }
      for (job = 1; job <= count; job++) print jobs[job]
    }'
}

make_copies() {
  said=$(compare_copies "$(print_rows)") ||
    die "cannot compare the copies with their sources: that needs awk, stat, xargs and md5sum or md5"
  IFS=$nl
  for each in $said; do
    IFS=$tab
    set -- $each
    select_link "$2" "$3" "${4#-}"
    verdict=$1 wanted=$5 there=$6
    case $verdict in
    ok) note copy "$link" "$wanted" ;; # an edit has reached the source, or the name is now this file's
    found) [ -z "$begun" ] || note found "$link" "$wanted" ;;
    unwanted) remove_copy ;;
    *) refuse_or_mend place_copy ;;
    esac
  done
  flush
}

# Remove a copy whose file is no longer in the source of its copied directory.
remove_copy() {
  physical "${link%/*}" && ! in_checkout "$real" && ! is_below_a_link || return 0
  if is_there "$link" && ! is_real_directory "$link"; then
    survey
    if is_ours && { [ -h "$link" ] || is_committed "$link"; }; then plan_no_backup; else plan_backup; fi
    clear_way || return
    [ -z "$backup" ] || report_kept "$link" "$backup"
    report_verb removed "$link"
  fi
  note removed "$link" ""
}

place_copy() {
  plan_no_backup "$there"
  case $verdict in
  blocked | changed) plan_backup ;;
  adopted) ! was_taken_back || plan_backup ;;
  esac
  case $backup:$wanted:$there in
  *:"->"*:*) note link "$link" "${wanted#->}" ;;
  :*:-[r-]?*) note copy "$link" "$there $wanted" ;; # until the rename is done, either content is Plink's
  *) note copy "$link" "$wanted" ;;
  esac
  if [ -z "$backup" ] && [ "$wanted" = "${wanted#->}" ] && [ ! -d "$link" ]; then
    enqueue copy_queue "${planned_name:-$link}$tab$source$tab$wanted$tab$verdict"
  else
    flush_directories
    copy_one
  fi
}

copy_one() {
  replace "$wanted" || return
  # Some file systems keep no modes.
  is_dry || [ -h "$link" ] || note copy "$link" "$(sh -c "$modes_of" sh "$link"):${wanted#*:}"
  report "copied from" "$source"
}

# A line of the queue is a copy's path, its source, its fingerprint and its state.
copy_queue() {
  verdict=copied
  flush_directories
  IFS=$tab$nl
  is_dry || call_copy || verdict=""
  plan_no_backup
  IFS=$nl
  for each in $queue; do
    IFS=$tab
    set -- $each
    select_link "$1" "$2"
    wanted=$3
    [ -n "$verdict" ] || { copy_one; continue; }
    [ "$4" = missing ] || note copy "$1" "$3"
    report "copied from" "$2"
  done
}

# Copy the whole queue in one perl process. If that fails, the caller tries again with cp, which says why.
call_copy() {
  PATH=$own_path command -v perl >/dev/null || return
  LC_ALL=C perl -C0 -e 'umask 077;
    while (($path, $source, $wanted, $state) = splice @ARGV, 0, 4) {
      ($fresh = $path) =~ s{([^/]*)$}{.$1.plink-tmp};
      not lstat $fresh and open IN, "<", $source and open OUT, ">", $fresh and @old = stat IN or exit 1;
      syswrite(OUT, $data) == $size or exit 1 while $size = sysread IN, $data, 1 << 20;
      defined $size and close OUT and chmod $old[2] & 07777, $fresh and utime @old[8, 9], $fresh or exit 1;
      (stat $fresh)[2] == $old[2] and rename $fresh, $path or exit 1 }' -- $queue 2>/dev/null
}
"""
BATCHES_SH = r"""
# Batches. Starting processes is most of the work, so one process makes many links or directories.
#   queue, recent       the lines of the next batch
#   queued, queue_size  how many lines that is, and how many characters
#   batch               the function that processes them
#   missing             the directories to make first
unset queue recent missing
queued=0 queue_size=0

# EXISTING ABSENT [PRIVATE]: note each directory on the way, and add it to missing.
# A private one is made at once.
add_directories() {
  set -- "$1" "${2#/}/" "$3"
  while [ -n "${2#/}" ]; do
    set -- "$1/${2%%/*}" "${2#*/}" "$3"
    is_in "$missing" "$1" && continue
    note dir "$1" ""
    case $1 in
    */.ssh | */.gnupg | "$3") flush_directories && { is_dry || [ -d "$1" ] || mkdir -m 700 "$1"; } ;;
    *) missing=$missing$nl$1 ;;
    esac
  done
}

# FUNCTION LINE
enqueue() {
  batch=$1
  # Adding to a long string copies it, so the lines are gathered in twenties first.
  recent=$recent$nl$2
  queued=$((queued + 1))
  [ "$((queued % 20))" = 0 ] || return 0
  queue_size=$((queue_size + ${#recent}))
  queue=$queue$recent
  recent=""
  [ "$queue_size" -lt 50000 ] || flush
}

flush() {
  queue=$queue$recent
  recent=""
  [ -z "$queue" ] || "$batch"
  flush_directories
  queue="" queued=0 queue_size=0
}

# A mkdir that fails has said why, and the links in that directory will fail too.
flush_directories() {
  IFS=$nl
  set --
  for name in $missing; do [ -d "$name" ] || set -- "$@" "$name"; done
  [ "$#" = 0 ] || is_dry || mkdir "$@"
  missing=""
  forget_survey
}

# Make and report the links. IFS splits the queue into path, text, path, text.
link_queue() {
  IFS=$tab$nl
  if is_dry || call_perl || { flush_directories && call_python; }; then
    report_links $queue
    return
  fi
  IFS=$nl
  start_ln
  wait
  for each in $queue; do report_link "${each%%"$tab"*}" "${each#*"$tab"}"; done
}

# Make the directories and the queued links in one perl process. symlink() never replaces a file.
# If any link does not work, the caller tries again, in the end with ln, which says why.
call_perl() {
  [ "$queued" -ge 4 ] && PATH=$own_path command -v perl >/dev/null || return
  LC_ALL=C perl -C0 -e 'mkdir $_ for split /\n/, shift;
    while (($path, $text) = splice @ARGV, 0, 2) { symlink $text, $path and -e $path or exit 1 }
  ' -- "$missing" $queue 2>/dev/null
}

call_python() {
  IFS=$tab$nl
  [ "$queued" -ge 20 ] && PATH=$own_path command -v python3 >/dev/null || return
  python3 -I -S -c 'import os, sys
for path, text in zip(sys.argv[1::2], sys.argv[2::2]): os.symlink(text, path); os.stat(path)
' $queue 2>/dev/null
}

# One ln makes all the links that share a directory and keep their sources' names.
start_ln() {
  count=0
  set --
  for each in $queue; do
    file=${each%%"$tab"*}
    each=${each#*"$tab"}
    is_there "$file" && continue
    if [ "${file##*/}" != "${each##*/}" ]; then
      ln -sn -- "$each" "$file" &
      count=$((count + 1))
      [ "$((count % 50))" != 0 ] || wait
      continue
    fi
    if [ "$#" != 0 ] && [ "$name" != "${file%/*}/" ]; then
      ln -s -- "$@" "$name" &
      set --
    fi
    name=${file%/*}/
    set -- "$@" "$each"
  done
  [ "$#" = 0 ] || ln -s -- "$@" "$name"
}

# PATH TEXT PATH TEXT...
report_links() {
  [ -n "$on_terminal" ] || printf '%s -> %s\n' "$@"
  while [ -n "$on_terminal" ] && [ "$#" != 0 ]; do show linked "$1" && shift 2; done
}

# PATH TEXT
report_link() {
  case $2 in /*) file=$2 ;; *) file=${1%/*}/$2 ;; esac
  if [ -h "$1" ] && [ "$1" -ef "$file" ]; then
    report_links "$1" "$2"
  else
    physical "${file%/*}"
    select_link "$1" "$real/${file##*/}"
    [ "$noted" = "$1" ] || note refused "$1" ""
    refuse "ln failed, or another link is in the way"
  fi
}
"""


# ---- linker: generated files ---------------------------------------------------------

# A Makefile includes the next two strings only if it has a rule that may generate a file.
GENERATED_SH = r"""
# What is known of the files that rules make.
# generated_table calls add_generated for each. rule_for NAME sets rule (sure, ask, maybe or unseen: see
# Certainty), prerequisites and is_source.
#   generated_names                 their names, as make has them
#   target, target_name, saved      the current file: its path, its noted name, its last good version
#   digests                         from the state file: each MD5 and name; which files were due or seen
#   is_older                        from is_outdated
#   ignored, unknown, to_ignore     in ignore_generated_files
#   rule, prerequisites, is_source  from rule_for
#   rule_place, uses_gpg            from rule_for too: its file and line; whether its recipe runs gpg
unset generated_names digests ignored

add_generated() { generated_names=$generated_names$nl$1; }

# WORDS: add the names in a macro's value, which is known only when make runs.
add_generated_words() {
  IFS=" "
  for name in $1; do add_generated "$name"; done
}

list_generated_files() {
  generated_table
  digests=$nl$(with_state_file 'END {
    for (path in last) if (last[path] == "made") print detail[path]
    for (path in rule) if (rule[path] == "'"$PPID"'") print "due" FS path
    for (path in rule) if (rule[path] ~ /made|seen/) print "seen" FS path
  }' </dev/null)
  IFS=$nl
  for name in $digests; do
    case $name in *"$tab"*) continue ;; esac
    ! rule_for "${name#* }" || [ "$rule" != unseen ] || add_generated "${name#* }"
  done
}

# NAME: make this generated file the current one.
select_generated() {
  locate "$1"
  target=$located
  target_name=${target#"$checkout"/}
  saved=${target%/*}/.${target##*/}.plink-tmp-good
  rule_place="" uses_gpg=""
  rule_for "$1" || rule=unseen is_source="" prerequisites=""
}

# Whether the current rule surely makes its file.
is_certain() { [ "$rule" = sure ] || [ "$rule" = ask ]; }

is_recorded() {
  case $digests$nl in *" $target_name$nl"*) return 0 ;; esac
  return 1
}

note_generated() {
  digest "$target"
  note made "$target" "$sum $target_name"
  digests=$digests$nl"$sum $target_name${nl}seen$tab$target"
}

# Note the MD5 of a git-ignored file whose writer is unknown, so that a later edit can be detected.
note_seen() {
  [ -f "$target" ] && is_in "$ignored" "$target" && ! is_in "$digests" "seen$tab$target" || return 0
  digest "$target"
  note seen "$target" "$sum"
}

mark_due() { digests=$digests${nl}due$tab$target; }

was_due() { is_in "$digests" "due$tab$target"; }

# PATH: whether this version of the current file is as generated or committed, so needs no backup. Sets sum.
is_as_generated() {
  [ -e "$1" ] && [ ! -h "$1" ] || return 0
  digest "$1"
  # A rule with no input but the Makefile may make something else each time, such as a key.
  { [ "$is_source" != anew ] || [ -d "$1" ]; } && is_in "$digests" "$sum $target_name" ||
    is_committed "$1" "$target"
}

# Whether the current file must be built. Sets is_older if it exists but a prerequisite is newer.
# Home.is_outdated in plink.py decides the same for status.
is_outdated() {
  is_older=""
  [ -e "$target" ] && ! has_option B || return 0
  IFS=$nl
  for each in $prerequisites; do
    locate "$each"
    [ -e "$located" ] && ! is_in "$planned" "$located" || return 0
    # Some shells see only whole seconds, as some makes do.
    [ "$target" -nt "$located" ] || is_older=$is_older$(find -L "$located" -prune -newer "$target")
  done
  [ -n "$is_older" ]
}

# Have git ignore each generated name before its rule first runs. An existing file may be the user's own, so
# it is ignored only if the state file knows it, or if it is owner-only.
ignore_generated_files() {
  ignored=$nl$(for_ignore_files ignored_paths)
  unknown="" to_ignore=""
  IFS=$nl
  for name in $generated_names; do
    select_generated "$name"
    if is_in "$ignored" "$target" || is_real_directory "$target"; then
      continue
    elif ! { has_git && is_tracked "$target_name"; } &&
      { ! is_there "$target" || is_recorded || was_renamed; }; then
      to_ignore=$to_ignore$nl$target
    elif is_certain || is_recorded; then
      unknown=$unknown$nl$target
    fi
  done
  [ -z "$to_ignore" ] || ignore_paths $to_ignore || exit
  [ -z "$unknown" ] || change_ignores add "; it is private" $(owner_only_among $unknown) || exit
  for file in $ignored; do
    ! is_users_directory "$file" || for_ignore_files withdraw_name "$file"
  done
}

# Whether the current source has exactly the content that a rule generated under another name.
was_renamed() {
  [ -n "$is_source" ] && is_certain && [ -s "$target" ] && digest "$target" || return 1
  case $digests in *"$nl$sum "*) ;; *) return 1 ;; esac
}

# PATH: whether a git-ignored directory is the user's, so that git should see it again. It is not if its rule
# has filled it. If the state file does not say, it is not if it is private or is a repository.
is_users_directory() {
  is_real_directory "$1" && ! has_secret_name "$1" && [ ! -e "$1/.git" ] || return 1
  [ -n "$digests" ] || list_generated_files
  select_generated "$1"
  is_in "$digests" "d41d8cd98f00b204e9800998ecf8427e $target_name" && return # the sum of no files
  ! is_recorded && [ -z "$(owner_only_among "$1")" ]
}

withdraw_name() {
  edit_ignore_file "$ignore_file" withdraw ", so that git sees what you write there" "$nl${1#"$root"}"
}
"""
BUILDING_SH = r"""
# Running rules. make decides when one runs. Plink only keeps a copy of the file meanwhile.
#   tried, broken          the names that build has handled, and those that failed
#   unsure                 existing sources that a rule unknown to Plink may build again
#   saving                 the names whose last good version this run has saved
#   building               the name whose rule is running
#   is_secret              not empty if the current link is private
#   is_linked              not empty if the current file is the source of a link
#   has_run                not empty once a rule has changed a file
#   was_there, goal, edit  in run_rule and has_backup
unset tried broken unsure saving building is_secret has_run

# The row for a source that a rule may build.
generated_link() {
  select_row "$@" || return 0
  is_secret=""
  ! is_private_name || is_secret=1
  locate "$2" "$make_sources"
  if build "${located#./}" 1; then
    private_link "$@"
  else
    select_row "$@"
    refuse "its source cannot be built"
  fi
}

# TARGET PREREQUISITE...: the row for a target of PLINK_AFTER. It is skipped if a link that it needs failed.
build_after_links() {
  IFS=$nl
  for name; do
    locate "$name"
    for each in $unlinked; do
      ! is_within "$located" "$each" || fail "$1 waits, since the link for $name has failed" || return
    done
  done
  is_secret=""
  if ! is_dry && ! may_run_make; then
    fail "a Makefile from a pipe cannot build $1 after the links; write it to a file"
  elif rule_for "$1" && [ "$rule" != unseen ]; then
    build "$1"
  else
    is_dry || make_goals "$1" || fail "$plink_source: the rule for $1, which PLINK_AFTER names, has failed"
  fi
}

# NAME PREREQUISITES: build the prerequisites that a rule in the Plink file gives the link.
after() {
  select_row "$1" || return
  ! may_run_make || make_goals "$2" || refuse "a prerequisite cannot be made"
}

# NAME: make's own message names only a line of the Makefile.
explain_failure() {
  [ -n "$GPG_TTY" ] || [ -z "$uses_gpg" ] || tell "gpg may need this to ask you: export GPG_TTY=\$(tty)"
  tell "${rule_place:+$rule_place: }the rule for $1 has failed"
}

# Whether make can be run again. It cannot if the Makefile came from a pipe; the sources are then built first.
may_run_make() { ! is_dry && [ -n "$plink_file" ]; }

# GOALS [OPTION]: run make for the goals. Going through plink-sources avoids make's "up to date" message.
make_goals() {
  flush
  PLINK_LOCK=$flag run_make $2 PLINK_AGAIN=1 PLINK_BUSY=1 "PLINK_WANTED=$1" plink-sources
}

start_building() {
  list_generated_files
  is_dry && [ -z "$plink_stamp" ] || ignore_generated_files # else plink.py has just listed these
  ! may_run_make || save_edits
}

end_building() {
  build_unsure
  IFS=$nl
  for name in $saving; do select_generated "$name" && keep_replaced_edit; done
  [ -z "$has_run" ] || ignore_generated_files
}

# Protect edited rule outputs before make runs any goal. The linker may not run afterwards, so each edit is
# backed up at once. If it does run under the same make, the state file tells it which rules were due.
guard_for_any_goal() {
  prepare
  guard_generated_files
}

guard_generated_files() {
  list_generated_files
  ignore_generated_files
  save_edits
  IFS=$nl
  for name in $generated_names; do
    select_generated "$name"
    ! is_there "$saved" || keep_version "$saved"
    ! was_due || ! try_to_begin || note due "$target" "$PPID"
  done
}

# Save each edited file whose rule may run. Do this first, because any rule may lead make to any other.
save_edits() {
  IFS=$nl
  for name in $generated_names; do
    select_generated "$name"
    ! is_there "$saved" || recover
    is_recorded || { [ -n "$is_source" ] && is_certain; } || continue
    if is_outdated; then
      mark_due
    elif [ "$rule" = sure ] || ! is_recorded; then
      continue
    fi
    [ ! -f "$target" ] || is_as_generated "$target" || save || die "cannot keep $target"
  done
}

# Restore a saved version that a killed run has left. It waits for the lock first, in case that run is alive.
recover() {
  begin
  is_there "$saved" || return 0
  is_as_generated "$target" || is_alike "$saved" "$target" || keep_version "$target"
  building=$target_name
  put_back
}

save() {
  try_to_begin
  is_there "$saved" && return
  saving=$saving$nl$target
  discard_scratch "$saved.plink-tmp" && ignore_paths "${target%/*}/" &&
    (umask 077 && cp -PpR "$target" "$saved.plink-tmp") && mv "$saved.plink-tmp" "$saved"
}

# Whether a backup of the current file has the MD5 in sum. If not, sets backup to a free name.
has_backup() {
  name_backup "$target"
  edit=$sum
  set +f
  for file in "$stem".plink-bak*; do
    set -f
    [ -e "$file" ] && digest "$file" && [ "$sum" = "$edit" ] && return
  done
  return 1
}

# PATH: move this version of the current file to an owner-only backup, unless an equal backup exists.
keep_version() {
  digest "$1"
  if ! has_backup; then
    is_dry || { mv "$1" "$backup" && chmod go-rwx "$backup"; } || die "cannot keep $target"
    chown_later "$backup"
    report_kept "$target" "$backup"
  fi
  [ "$1" != "$saved" ] || discard_scratch "$saved"
}

# After make, keep the saved version as a backup if it had an edit and a rule has replaced it.
keep_replaced_edit() {
  is_alike "$saved" "$target" || is_as_generated "$saved" || keep_version "$saved"
  discard_scratch "$saved"
}

# Restore the saved version after a failed rule, so that make does not treat partial output as current.
put_back() {
  [ -n "$building" ] || return 0
  select_generated "$building"
  building=""
  if ! is_real_directory "$target"; then
    ! is_there "$target" || remove_if_unchanged "$target" "$(fingerprint "$target")"
  elif is_alike "$saved" "$target"; then
    touch -r "$saved" "$target" && discard_scratch "$saved"
  elif ! rmdir "$target" 2>/dev/null; then
    name_backup "$target"
    mv "$target" "$backup" && report_kept "$target" "$backup"
  fi
  is_there "$target" || ! is_there "$saved" || mv "$saved" "$target"
}

# NAME [1 for a link's source]: bring a generated file up to date, after those that it needs.
build() {
  is_in "$broken" "$1" && return 1
  ! is_in "$tried" "$1" && rule_for "$1" || return 0
  case $1 in *[\"\#\$%\&\'\(\)*:\;\<=\>?[\\\`\|]*) return 0 ;; esac # make cannot take this name as a goal
  select_generated "$1"
  if [ "$rule" = unseen ] && { [ -z "$2" ] || { is_there "$target" && ! is_recorded; }; }; then
    [ -z "$2" ] || [ "$1" != "${1#* }" ] || unsure="$unsure $1"
    [ "${#unsure}" -lt 50000 ] || build_unsure
    return 0
  fi
  tried=$tried$nl$1
  IFS=$nl
  for each in $prerequisites; do
    build "$each" || broken=$broken$nl$1
  done
  ! is_in "$broken" "$1" && follow_rule "$@" && return
  broken=$broken$nl$1
  fail
}

build_unsure() {
  [ -z "$unsure" ] || ! may_run_make || make_goals "$unsure" -k || fail
  unsure=""
}

# NAME [1]: run make for the file, unless the times already show that it is up to date.
follow_rule() {
  try_to_begin
  select_generated "$1"
  is_linked=$is_source$2
  [ -z "$is_secret" ] || [ ! -f "$target" ] || is_recorded || ! is_certain || ignore_paths "$target" || return
  if is_outdated; then
    ! is_dry || [ "$rule" = unseen ] || report_planned_build
    run_rule "$1" behind
  elif was_due; then # make has just built it, on the way to another goal
    keep_replaced_edit
    ! is_ours_to_note || note_generated
  elif [ "$rule" != sure ]; then
    run_rule "$1"
  fi || return
  [ -z "$is_linked" ] || [ -z "$begun" ] || note_seen
}

report_planned_build() {
  [ -z "$is_linked" ] || ! { is_certain || is_recorded; } || ! is_worth_saving behind ||
    is_as_generated "$target" || keep_version "$target"
  plan_source "$target"
  report_verb built "$target"
}

# [behind]: whether to save the file before its rule runs. A directory is saved only if it is outdated and
# untracked, because programs write into it, and a tracked one is the user's.
is_worth_saving() { ! is_real_directory "$target" || { [ -n "$1" ] && ! is_tracked "$target_name"; }; }

# Whether to note as generated a file that existed before its rule ran. It may be the user's, so it must be
# noted already, private or git-ignored.
is_ours_to_note() {
  is_recorded || [ -n "$is_secret" ] || is_ignored "$target" ||
    grep -Fqsx "/$target_name" "$checkout/.gitignore"
}

# NAME [behind]: run make for one file, keeping its last good version meanwhile. "behind" means outdated.
run_rule() {
  may_run_make || return 0
  goal=$(printf '%s\n' "$1" | sed 's/ /\\ /g')
  was_there=""
  if is_there "$target"; then
    was_there=1
    ! is_worth_saving "${is_linked:+$2}" || save || return
    ! is_there "$saved" || building=$1
  elif is_certain || make_goals "$goal" -n >/dev/null; then
    building=$1
  else
    return 0 # no rule makes it here
  fi
  # The prerequisite is newer, but a make that sees whole seconds could miss that.
  [ -z "$is_older" ] || [ -z "$building" ] || [ -h "$target" ] || touch -t 197001020000 "$target"
  flush
  if ! (ready_to_build && make_goals "$goal"); then
    explain_failure "$1"
    put_back
    return 1
  fi
  is_there "$target" || put_back
  [ -z "$building" ] || accept_new_version "$2"
}

# [behind]: after the rule has succeeded, keep or drop the saved version, and note the new one.
accept_new_version() {
  building="" has_run=1
  chown_later "$target"
  [ ! "$target" -ot "$saved" ] || touch -r "$saved" "$target"
  if is_alike "$saved" "$target"; then
    discard_scratch "$saved"
    [ -n "$1" ] && ! is_outdated || return 0 # go on if the rule rebuilt the same content
  else
    [ -z "$is_linked" ] || keep_replaced_edit
    discard_scratch "$saved"
    report_verb built "$target"
  fi
  [ -d "$target" ] || { [ -n "$is_linked" ] && [ -e "$target" ]; } || return 0
  [ -n "$was_there" ] && ! is_ours_to_note || note_generated
}

# Prepare to run a rule: have git ignore its target, and set the umask. Call it in a subshell.
# A file that is generated from an owner-only file is owner-only too.
ready_to_build() {
  # After a signal, make deletes its target. That must be over before the old one is put back.
  trap : HUP INT TERM
  cd "$checkout" || return
  IFS=$nl
  set -- $(find -L "$saved" $prerequisites -prune -type f ! -perm -4 ! -perm -40 2>/dev/null)
  if ! is_there "$target"; then
    [ -z "$is_secret" ] && has_git && is_tracked "$target_name" || ignore_paths "$target" || return
  elif [ -n "$is_secret$1" ] && [ -f "$target" ] && is_certain; then
    ignore_paths "$target" || return
  fi
  if [ -n "$is_secret" ] && [ ! -d "$target" ] && is_exposed "$target"; then
    said="if git tracks it, run git rm --cached on it, and else see why git check-ignore fails on it"
    fail "$target is private, and git add could take it; $said" || return
  fi
  [ -n "$is_secret$1" ] || return 0
  umask 077
  [ ! -f "$target" ] || chmod go-rwx "$target"
}
"""
LINKER = (
    RUN_SH,
    FILES_SH,
    ROWS_SH,
    PRIVATE_SH,
    GIT_SH,
    IGNORING_SH,
    CREDENTIALS_SH,
    STATE_FILE_SH,
    DECIDING_SH,
    REPLACING_SH,
    COPIES_SH,
    BATCHES_SH,
)
FOR_GENERATED_FILES = (GENERATED_SH, BUILDING_SH)


# ---- quoting -------------------------------------------------------------------------

MAX_LINE = 100_000  # Linux takes 131,071 bytes in one argument, and so in a recipe line
PATHS_IN_A_ROW = 400
# A name that make can have in a rule, and that sh leaves as it is.
PLAIN = Regex(r"(?!\.[A-Z_]+$)[^\0-*:-?\[-\]`{-}\x7f]+\Z")
LITERAL = Regex("(?!~)" + PLAIN.pattern)  # PLAIN, and with no leading ~


def is_make_safe(text: str) -> bool:
    """Whether make text can be one name in a rule line, whatever its macros hold."""
    if "$" in text:
        text = REFERENCE.sub("x", text.replace("$$", " "))
    return bool(PLAIN.match(text))


def sh_quote(text: str) -> str:
    return "'" + text.replace("'", "'\\''") + "'"


def sh_argument(text: str) -> str:
    """Text as a user would type it."""
    return text if PLAIN.match(text.replace("=", "")) else sh_quote(text)


def sh_word(text: str) -> str:
    """Text as one word of a recipe.

    POSIX make has no escape for # or a newline, and runs any line that holds $(MAKE),
    even under -n.
    """
    if LITERAL.match(text):
        return text
    if "\n" in text:
        if text.endswith("\n"):
            raise PlinkError("text that ends in a newline cannot go into a recipe")
        escaped = text.replace("\\", "\\\\").replace("\n", "\\n")
        return f'"$$(printf %b {sh_word(escaped)})"'
    quoted = escape_dollars(sh_quote(text)).replace("#", "'\"$$(printf '\\043')\"'")
    return quoted.replace("$(MAKE", "$''(MAKE").replace("${MAKE", "$''{MAKE")


def table_word(text: str) -> str:
    """Text as one word of sh, on one line."""
    if LITERAL.match(text):
        return text
    return sh_quote(text).replace("\n", "'\"$nl\"'")


def make_text_in_sh(text: str, spell_reference: Callable[[str], str]) -> str:
    parts = split_references(text)
    parts[::2] = [part and table_word(part) for part in parts[::2]]
    parts[1::2] = map(spell_reference, parts[1::2])
    return "".join(parts)


def table_row(function: str, *arguments: str) -> str:
    return " ".join([function, *map(table_word, arguments)])


def in_rows(items: list[Value], size: int = PATHS_IN_A_ROW) -> Iterator[list[Value]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def sh_function(name: str, rows: list[str]) -> list[str]:
    """The lines of an sh function. A long body is split into groups, as some shells recurse per command."""
    lines = ["  " + row for row in rows or [":"]]
    if len(lines) > 1000:
        lines = [line for group in in_rows(lines, 1000) for line in ("  {", *group, "  }")]
    return [name + "() {", *lines, "}"]


def as_comments(mark: str, lines: Iterable[str]) -> str:
    """Turn sh into Makefile comments, which make skips and a single sed extracts."""
    return "\n".join(f"#{mark} {line}".rstrip(" ") for line in "\n".join(lines).strip("\n").split("\n"))


def as_operand(path: str) -> str:
    """The path, with ./ in front if a command could mistake it for an option or a NAME=value."""
    return "./" + path if path != "-" and (path[0] == "-" or "=" in path.partition("/")[0]) else path


def continued_list(names: Iterable[str]) -> str:
    return " \\\n  ".join(dict.fromkeys(names))


def sh_eval(program: str) -> str:
    """A recipe line that runs an sh program of many lines.

    printf restores the characters escaped for make.
    """
    lines = (line.lstrip(" ") for line in program.split("\n"))
    program = "\n".join(line for line in lines if line and line[0] != "#")
    escapes = {"\\": r"\\", "'": r"\0047", "#": r"\0043", "\t": r"\t", "MAKE": r"\0115AKE"}
    for text, escape in escapes.items():
        program = program.replace(text, escape)
    return "eval \"$$(printf '%b\\n' '" + escape_dollars(program).replace("\n", "' \\\n  '") + "')\""


def fill_in(text: str, **values: str) -> str:
    """Replace each @name@ in the text by its value."""
    return re.sub(r"@(\w+)@", lambda match: values[match.group(1)], text.strip("\n"))


def spell_settings(lines: str) -> str:
    """Turn the escaped characters of settings back into text, quoted so that make reads them literally."""
    if lines.isascii() or not ESCAPED_IN_SETTING.search(lines):
        return lines

    def for_make(match: Match[str]) -> str:
        return escape_hashes(escape_dollars(unescape(match.group())))

    def spell(line: str) -> str:
        if line.startswith("\t"):
            return quote_marked(line, escape=escape_dollars)
        ending = "$(PLINK_NOTHING)" if line.endswith(escape_setting("\\")) else ""
        return ESCAPED_IN_SETTING.sub(for_make, line) + ending

    return "\n".join(map(spell, lines.split("\n")))


# ---- link table ----------------------------------------------------------------------

# Many programs keep files in these directories, so none of them should become a single link.
SHARED_DIRECTORIES = (
    """~/.config ~/.ssh ~/.gnupg ~/.cache ~/.local ~/.local/bin ~/.local/lib ~/.local/state
    ~/.local/share ~/.local/share/applications ~/.local/share/fonts ~/.local/share/icons ~/Library
    ~/Library/Preferences ~/Library/LaunchAgents ~/Library/Fonts ~/Library/Caches ~/Library/Containers
    """.split()
    + ["~/Library/Application Support"]
)
RUNS_GPG = Regex(r"(?<![\w.-])gpg2?\s")
SH_NAME = Regex(r"[A-Za-z_]\w*\Z")
# The sh variable for each stand-in directory, whose real path is not known until make runs.
PLACES_IN_SH = {KNOWN_HOME: '"$HOME"', "/CURDIR": '"$checkout"', "/PWD": '"$started_in"'}


def batch_order(name: str, is_outside: bool) -> tuple[bool, str]:
    """The sort key for links: parents first, by directory.

    Outside sources go last, as they may be our links.
    """
    return is_outside, name.rpartition("/")[0]


def ambiguous_links(links: list[Link]) -> set[Link]:
    """The links that may turn out to share a name when make runs."""
    unsure = {link for link in links if link.branch or "$" in link.name}
    named: dict[str, list[Link]] = {}
    for link in links if unsure else ():
        base = link.key.rpartition("/")[2]
        named.setdefault("$" if "$(" in base or "${" in base else base, []).append(link)
    groups = (group for group in named.values() if len(group) > 1 and unsure.intersection(group))
    return {link for group in groups for link in group}


def failure_text(error: PlinkError) -> str:
    """An error on one line, with its remedy but no traceback."""
    text = format_message(error.message, error.where._replace(text="")).replace("\n", " ")
    return f"{text}; {error.hint}" if error.hint and "\n" not in error.hint else text


def name_word(name: str) -> str:
    """A file name as one word of sh, with a variable in place of a stand-in directory such as KNOWN_HOME."""
    for place, variable in PLACES_IN_SH.items():
        if name.startswith(place + "/"):
            return variable + table_word(name[len(place) :])
    return table_word(name)


class LinkRow(NamedTuple):
    """A row of the linker's table. Its fields are words and commands of sh."""

    function: Literal["link", "private_link", "generated_link"]
    name: str
    source: str
    needs: str = ""  # what make must build first
    tests: Sequence[str] = ()  # the row counts only if they succeed
    planned_name: str = ""  # in a dry run: the file's path after the earlier steps

    @property
    def runs_make(self) -> bool:
        return self.function == "generated_link" or bool(self.needs)

    @property
    def is_plain(self) -> bool:
        """Whether QUICK_LOOK can check it."""
        return self.function == "link" and not self.needs and not self.tests

    def __str__(self) -> str:
        first = [f"after {self.name} {self.needs}"] if self.needs else []
        call = f"{self.function} {self.name} {self.source} {self.planned_name}".rstrip()
        return " && ".join([*self.tests, *first, call])


class LinkTable:
    """The links and the generated files as calls of the linker. Each macro is a variable of sh's."""

    def __init__(self, program: Program, rule_outputs: dict[str, RuleOutput]) -> None:
        self.program = program
        self.model = program.model
        self.rule_outputs = rule_outputs
        self.variables = {
            reference: f"m_{reference[2:-1] if SH_NAME.match(reference[2:-1]) else number}"
            for number, reference in enumerate(program.references)
        }
        self.prefix = source_name(links_prefix(program.known["$(LINKS)"]), "")
        self.tails = {tail for name in rule_outputs for tail in tails(name)}
        self.endings = tuple(sorted(program.rules.endings))
        has_suffixes = any(rule.head.prerequisites.strip() for rule in program.rules.rules_for(".SUFFIXES"))
        if has_suffixes or any(
            each.kind == "include" or EVAL.search(each.text) for each in self.model.opaque
        ):
            self.endings = ("",)

    def word(self, text: str) -> str:
        """Make text as one word of sh."""
        if "$" not in text:
            return table_word(text)
        return make_text_in_sh(
            text, lambda each: '"$HOME"' if each[2:-1] == "HOME" else f'"${self.variables[each]}"'
        )

    def known(self, side: str) -> str:
        """The value of a link's side, if the Plink file alone determines it. Else ""."""
        return self.program.known.get(side, "") if "$" in side else side

    def may_build(self, link: Link) -> bool:
        """Whether a rule may make the source, under this or another LINKS."""
        source = self.known(link.source)
        if not source:
            return bool(self.rule_outputs or self.endings)
        return (source in self.tails or source.endswith(self.endings)) and not self.is_phony(link)

    def is_phony(self, link: Link) -> bool:
        return os.path.join(self.prefix, self.known(link.source)) in self.program.phony

    def name_in_rules(self, link: Link) -> str:
        """The link's name in the index of rules, or nothing."""
        name = self.known(link.name)
        name = KNOWN_HOME + name[1:] if name.startswith("~/") and link.name[0] == "$" else name
        return name and os.path.join(KNOWN_HOME, name)

    def prerequisites(self, link: Link) -> list[str]:
        """What rules for the link's name say must be made before it, as make text."""
        needs: list[str] = []
        for rule in self.program.rules.rules_for(self.name_in_rules(link)):
            targets, _, prerequisites = rule.head
            if rule.branch or "%" in prerequisites or "|" in prerequisites:
                needs.append(targets.strip())
            else:  # BSD make does not know that ~/x is $(HOME)/x
                needs += names_from_python(unfold(prerequisites))
        return needs

    def call(self, link: Link, name: str, source: str) -> LinkRow:
        """The row for a link, given its name and source as sh words.

        It uses the cheapest function that fits.
        """
        is_private = "$" in link.name or PRIVATE_NAME.search(link.name)
        row = LinkRow("private_link" if is_private else "link", name, source)
        if not self.program.rules.named and not self.endings:
            return row
        needs = " ".join(self.prerequisites(link))
        row = row._replace(needs=needs and table_word(needs))
        return row._replace(function="generated_link") if self.may_build(link) else row

    def guards(self, name: str, text: str) -> list[str]:
        return [
            table_row(f"is_not_rooted {name} {self.word(text)} {self.word(lead)}", rest, lead)
            for lead, rest in leading_macros(self.model, text)
        ]

    def row(self, link: Link, is_ambiguous: bool) -> LinkRow:
        name, tests = self.word(link.name), []
        if link.branch:
            tests.append(f"[ -n {self.word(link.branch.reference)} ]")
        if is_ambiguous:
            tests.append(f"is_new {name}")
        for side in link.name, link.source:
            tests += self.guards(name, side) if side[0] == "$" else ()
        row = self.call(link, name, self.word(link.source))
        return row._replace(tests=tests) if tests else row

    def rows(self) -> dict[Link, LinkRow]:
        """The row for each link, in the linker's order.

        Of rows that may share a name, the last line's is first.
        """
        links, ambiguous = self.program.links, ambiguous_links(self.program.links)
        finished = [link for link in links if link not in ambiguous]
        finished.sort(key=lambda link: batch_order(link.key, link.source[0] in "/$"))
        rows = {link: self.row(link, is_ambiguous=False) for link in finished}
        rows = dict(sorted(rows.items(), key=lambda item: not item[1].runs_make))
        rows.update(
            (link, self.row(link, is_ambiguous=True)) for link in reversed(links) if link in ambiguous
        )
        return rows

    def first_rows(self, outputs: Iterable[TemplateOutput]) -> list[str]:
        rows = [f"{test} || exit" for test in self.guards('"${only:-anything}"', "$(LINKS)")]
        return rows + [
            table_row("not_filled", each.path, failure_text(each.error)) for each in outputs if each.error
        ]

    def stamps(self) -> list[str]:
        """The prerequisites of symlink, if all are generated files. The linker builds those one by one."""
        rules = self.program.rules.rules_for("symlink")
        names = [
            name for rule in rules for name in words(rule.head.prerequisites) if name != self.model.makefile
        ]
        is_plain = all(rule.head.colon == ":" and not rule.branch for rule in rules)
        return (
            names
            if is_plain and self.model.link_lines and all(name in self.rule_outputs for name in names)
            else []
        )

    def source_word(self, generated: RuleOutput) -> str:
        has_no_input = generated.certainty is Certainty.SURE and generated.prerequisites == [
            self.model.makefile
        ]
        if generated.is_source:
            return "anew" if has_no_input else "1"
        return ""

    def for_failures(self, name: str) -> str:
        """The assignments with which the linker explains a rule that has failed."""
        rule = next((each for each in self.program.rules.rules_for(name) if each.recipe), None)
        if not rule or not rule.where.line:
            return ""
        recipe = "\n".join(rule.recipe)
        uses_gpg = RUNS_GPG.search("\n".join([recipe, *macros_used(self.model, recipe).values()]))
        place = table_word(f"{rule.where.path}:{rule.where.line}")
        return f" rule_place={place}{' uses_gpg=1' if uses_gpg else ''}"

    def after_rows(self) -> list[str]:
        targets = ([target, *needs] for target, needs in self.program.after.items())
        rows = [" ".join(["build_after_links", *map(name_word, names)]) for names in targets]
        return rows and [*rows, "end_building"]

    def directory_tests(self) -> Iterator[str]:
        """For the linker's names_a_directory, which gets a link's path and a slash. Most files need none.

        No file may be put at a name that is written with a final slash, or at a shared directory.
        """
        for link in self.program.links:
            if link.has_slash or link.name.endswith((")", "}")):  # the last macro may be empty
                name = self.word(link.name) + ("/" if link.has_slash else "")
                yield f'case $1 in {name} | "$HOME"/{name}) return 0 ;; esac'
        shared = tuple(each.rpartition("/")[2] for each in SHARED_DIRECTORIES)
        if any(link.name.endswith((*shared, ")", "}")) for link in self.program.links):
            patterns = " | ".join(f'"$HOME{each[1:]}/"' for each in SHARED_DIRECTORIES)
            yield f"case $1 in {patterns}) return 0 ;; esac"

    def has_generated_files(self, rows: Iterable[LinkRow] = ()) -> bool:
        has_rules = self.rule_outputs or self.program.unknown_outputs or self.program.after
        return bool(has_rules) or any(row.runs_make for row in rows)

    def functions(
        self, rows: Sequence[LinkRow] = (), outputs: Iterable[TemplateOutput] = (), is_whole: bool = True
    ) -> list[str]:
        """The tables that the linker reads, for these links and the templates that they need."""
        generated_rows = [f"add_generated {name_word(name)}" for name in self.rule_outputs]
        generated_rows += (f"add_generated_words {self.word(text)}" for text in self.program.unknown_outputs)
        # Under -j, make is already building these.
        stamps = [f"has_option j || build {name_word(name)}" for name in self.stamps() if is_whole]
        cases = [
            f"{name_word(name)}) rule={each.certainty.name.lower()} is_source={self.source_word(each)}"
            f" prerequisites={'${nl}'.join(map(name_word, each.prerequisites))}{self.for_failures(name)} ;;"
            for name, each in self.rule_outputs.items()
        ]
        cases += (
            f"*{end and table_word(end)}) rule=unseen is_source= prerequisites= ;;" for end in self.endings
        )
        generates = self.has_generated_files(rows)
        return [
            *sh_function("link_table", [*self.first_rows(outputs), *map(str, rows)]),
            f"plink_generates={'1' if generates else ''}",
            *sh_function("generated_table", generated_rows),
            *sh_function("stamp_table", stamps),
            *(sh_function("after_table", self.after_rows() if is_whole else []) if generates else ()),
            *sh_function("names_a_directory", [*self.directory_tests(), "false"]),
            "rule_for() {",
            *(f"  {line}" for line in ("case $1 in", *cases, "*) return 1 ;;", "esac")),
            "}",
        ]


# ---- the values of macros ------------------------------------------------------------


def names_from_environment(program: Program) -> list[str]:
    """The variables of the environment that make may use for the macros in the links."""
    names = macros_used(program.model, " ".join(program.references))
    return [name for name in names if SH_NAME.match(name) and not MAKES_OWN.match(name)]


class Variables:
    """Gives the linker's variables their values.

    sh computes them if it can, as asking make costs a process.
    """

    def __init__(self, table: LinkTable) -> None:
        self.program = table.program
        self.model = table.model
        self.variables = table.variables
        # The variables that mark the branches of conditionals. Each is 1 or empty.
        self.markers = {k: v for k, v in self.variables.items() if k.startswith("$(PLINK_IF_")}
        self.stamp = md5(encode("\n".join(self.program.body)))[:8] if self.markers else ""

    def is_from_environment(self, name: str) -> bool:
        """Whether sh can read the macro from the environment. make exports its command line's macros too."""
        is_makes = self.model.opaque or MAKES_OWN.match(name) or name in ("SHELL", "CURDIR")
        is_files = self.model.sets(name) or name.startswith("PLINK_IF_")
        return bool(SH_NAME.match(name)) and not (is_makes or is_files)

    def in_sh(self, text: str, names: list[str], depth: int = 0) -> str:
        """Make text as a word of sh, if it needs no make.

        Each macro whose value is taken from the file is added to the names: if the
        environment has it, make's command line may have set it.
        """
        return make_text_in_sh(text, lambda each: self.macro_in_sh(each[2:-1], names, depth))

    def macro_in_sh(self, name: str, names: list[str], depth: int) -> str:
        if self.is_from_environment(name):
            return f'"${{{name}-}}"'
        if name == "CURDIR" and not self.model.sets(name):
            return '"$(pwd -P)"'
        text = self.final_text(name)
        if text is None or depth > 8 or not SH_NAME.match(name):
            raise OnlyMakeKnows(name)
        names.append(name)
        return self.in_sh(plain_side(text), names, depth + 1)

    def final_text(self, name: str) -> str | None:
        """The text that make will expand for the macro, if one assignment determines it."""
        model = self.model
        assignments = model.assignments.get(name, [])
        if model.opaque or not model.sets(name):
            return None
        if name in model.overrides:
            return model.overrides[name]
        last = assignments[-1]
        if last.operator == "?=":
            is_settled = len(assignments) == 1
        elif last.operator == ":=":  # the macros that it names must not change later
            is_settled = not any(model.sets(each[2:-1]) for each in references_in(last.text))
        else:
            is_settled = last.operator == "="
        return str(last.text) if is_settled and not last.branch else None

    def for_file(self) -> list[str]:
        """Assignments of the variables, and whether make must be asked after all."""
        names: list[str] = []
        environment = f"plink_environment='{' '.join(names_from_environment(self.program))}'"
        try:
            lines = [
                f"{variable}={self.in_sh(reference, names)}"
                for reference, variable in self.variables.items()
                if reference not in self.markers
            ]
        except OnlyMakeKnows:
            return [f"plink_must_ask=1 {environment}"]
        tests = "".join(f"${{{name}+1}}" for name in dict.fromkeys(names))
        lines.append(f"plink_must_ask={tests} {environment}")
        if self.markers:  # a make that still runs its old rules knows other branches
            lines.append(f'[ "${{plink_rules-}}" = {self.stamp} ] || plink_must_ask=1')
        return lines

    def in_recipe(self, is_pipe: bool) -> Iterator[str]:
        """The assignments that go into the recipe, where make expands them.

        A piped Makefile cannot ask a second make, so there each macro is simply put in quotes.
        """
        if self.markers:
            yield f"plink_rules={self.stamp}"
        for reference, variable in (self.variables if is_pipe else self.markers).items():
            known = self.program.known[reference]
            if self.is_from_environment(reference[2:-1]) or reference == "$(CURDIR)":
                yield f"{variable}={escape_dollars(self.in_sh(reference, []))}"
            else:
                yield f"{variable}=" + (sh_word(known) if "'" in known else f"'{reference}'")

    def rule(self) -> str:
        """The rule that prints the macros' values under make -n. Release 1.0 calls it plink-table."""
        rows = (
            f"\tplink_value\t{variable}\t{reference}\t." for reference, variable in self.variables.items()
        )
        return "\n".join(["plink-values plink-table:", *rows])


# ---- input table ---------------------------------------------------------------------

SETTINGS_FILE = ".plink-settings"


class Form(Enum):
    """Where the Makefile goes."""

    FILE = "it reads its sh from itself, and regenerates"
    TEMPORARY = "the same at the path in $PLINK_SELF, for one run of make under plink.py"
    PIPE = "it cannot be read twice, so the sh stands in its recipes"


class Destination(NamedTuple):
    """What the Makefile's text depends on, besides the program."""

    form: Form
    script: str = "plink.py"  # the path by which the Makefile runs plink.py
    can_name_home: bool = True  # whether make can read a rule for a name in this home
    settings: bytes | None = None  # the content of SETTINGS_FILE, if it exists


def variables_in(inputs: Iterable[Input]) -> dict[str, str]:
    """The variables of the environment that were used and were set."""
    return {each.name: each.value for each in inputs if each.kind == "variable" and each.value is not None}


def joined_values(variables: dict[str, str]) -> bytes:
    """The text that values_word expands to, as long as the variables keep these values."""
    return encode("".join(f"{name}={value};" for name, value in variables.items()))


def values_word(variables: dict[str, str]) -> str:
    return '"' + "".join(f"${{{name}+{name}=${name};}}" for name in variables) + '"'


def secret_outputs(program: Program) -> list[TemplateOutput]:
    """The template outputs that use a secret or a setting. The Makefile must not contain their digests."""
    return [
        r
        for r in program.template_outputs
        if any(each.is_secret or each.kind == "setting" for each in r.inputs)
    ]


def secret_variables(program: Program) -> dict[str, str]:
    return variables_in(each for output in secret_outputs(program) for each in output.inputs)


def is_volatile(program: Program) -> bool:
    """Whether only plink.py can tell if the Makefile is current."""
    used = program.inputs.since(0)
    has_odd_name = not all(map(SH_NAME.match, variables_in(used)))
    has_failure = any(each.error for each in program.template_outputs)
    return has_odd_name or has_failure or any(each.kind in CODE_KINDS for each in used)


def file_checks(
    program: Program, destination: Destination, outputs: Iterable[TemplateOutput] = ()
) -> Iterator[str]:
    """The rows that compare contents."""
    files = {**program.inputs.others, **program.inputs.texts}
    files.pop(program.model.makefile, None)
    files.update((each.path, each.content or b"") for each in outputs)
    if destination.settings is None:
        yield f"[ ! -e {SETTINGS_FILE} ]"
    else:
        files[SETTINGS_FILE] = destination.settings
    for paths in in_rows(list(files)):
        yield table_row("has_bytes", " ".join(md5(files[path]) for path in paths), *map(as_operand, paths))


def input_checks(program: Program, destination: Destination) -> tuple[list[str], list[str]]:
    """Lines that read the environment before sh sets anything, and a check for each input."""
    if is_volatile(program):
        return [], ["false"]
    used, secrets = program.inputs.since(0), secret_outputs(program)
    start, rows = [], list(filter(None, map(input_check, used)))
    unset = (each.name for each in used if each.kind == "variable" and each.value is None)
    tests = "".join(f"${{{name}+1}}" for name in unset if SH_NAME.match(name))
    if tests:
        start.append(f"plink_now_set={tests}")
        rows.append('[ -z "$plink_now_set" ]')
    secret = secret_variables(program)
    variables = {name: value for name, value in variables_in(used).items() if name not in secret}
    if variables:
        start.append(f"plink_values={values_word(variables)}")
        rows.append(f'has_values "$plink_values" {md5(joined_values(variables))}')
    if secrets:
        start.append(f"plink_secrets={values_word(secret)}")
    for outputs in in_rows(secrets):
        rows.append(
            table_row('were_filled_from "$plink_secrets"', *(as_operand(each.path) for each in outputs))
        )
    for output in program.template_outputs:
        rows.append(
            table_row("test -x" if output.mode & 0o100 else "test ! -x", as_operand(output.path + ".in"))
        )
    paths = {each.path for each in secrets}
    rows += file_checks(
        program, destination, (each for each in program.template_outputs if each.path not in paths)
    )
    return start, rows


def input_check(used: Input) -> str:
    """The row for an input that can be checked by itself."""
    if used.kind == "path":
        return table_row("is_a", used.value or "", as_operand(used.name))
    if used.kind == "directory":
        return table_row("directory_has", used.name, *used.details)
    if used.kind == "fact":
        return table_row("has_fact", used.name, used.value or "")
    if used.kind == "program":
        return table_row("is_on_path", *used.details, used.name, used.value or "")
    return ""


def all_must_succeed(name: str, rows: Iterable[str]) -> list[str]:
    return sh_function(name, [row + " || return" for row in rows])


# ---- regeneration --------------------------------------------------------------------

ARGUMENT_MARK = "#plink-setting\t"
# git's configuration has the path of a plink.py that only this machine has.
RUN_PLINK = r"""
# Finding plink.py.
plink_py() {
  set -- @arguments@ "$@"
  if [ -f @script@ ]; then
    python3 @script@ "$@"
  elif command -v plink.py >/dev/null; then
    plink.py "$@"
  else
    plink_script=$(git config plink.script 2>/dev/null) || return 127
    [ -f "$plink_script" ] || return 127
    python3 "$plink_script" "$@"
  fi
}
"""
RUN_RECIPE = r"""
plink_recipe() {
  plink_py --recipe "$@" && return
  [ "$?" != 127 ] ||
    echo 'plink: this recipe is Python: it needs python3, plink.py and the Plink file' >&2
  exit 1
}
"""


def remembered_arguments(makefile: str, path: str) -> dict[str, str]:
    """The NAME=value with which a Makefile regenerates from that Plink file."""
    start = f"{ARGUMENT_MARK}{path}\t"
    lines = (line for line in makefile.split("\n") if line.startswith(start))
    return dict(line[len(start) : -2].partition("=")[::2] for line in lines)


def argument_words(program: Program) -> list[str]:
    return [f"{name}={value}" for name, value in program.arguments.items()]


def python_runner(program: Program, destination: Destination) -> str:
    """sh that defines plink_py, and plink_recipe if the file has a use for it."""
    model = program.model
    text = "plink_py() { return 127; }"
    if model.path:
        arguments = [as_operand(model.path), *argument_words(program), "-o", model.makefile]
        script = table_word(as_operand(destination.script))
        text = fill_in(RUN_PLINK, script=script, arguments=" ".join(map(table_word, arguments)))
    return text + RUN_RECIPE.rstrip() if program.python.recipes else text


def makefile_prerequisites(program: Program, with_directories: bool) -> list[str]:
    """The inputs that make can name, and can bring up to date before the Makefile."""
    model, used = program.model, program.inputs.since(0)
    paths = [each.name for each in used if each.kind == "file"]
    if with_directories:
        paths += (each.name + "." for each in used if each.kind == "directory" and each.details[2:])
    return [
        path
        for path in paths
        if LITERAL.match(path) and path != model.makefile
        if path not in program.phony and not program.rules.needs(path, model.makefile_target)
    ]


def regenerates(program: Program, destination: Destination) -> bool:
    has_own_recipe = program.rules.has_recipe(program.model.makefile_target)
    return destination.form is Form.FILE and bool(program.model.path) and not has_own_recipe


def makefile_rule(program: Program, destination: Destination, force: str = "plink-force") -> Iterator[str]:
    """The rule for the Makefile itself."""
    target, index = program.model.makefile_target, program.rules
    if regenerates(program, destination):
        paths = makefile_prerequisites(program, with_directories=False)
        recipe = "@$(PLINK_LINK); plink_refresh $(PLINK_FIRST_$(MAKECMDGOALS)$(.TARGETS))"
        yield f"{target}: {continued_list([*paths, force])}\n\t{recipe}"
        may_vanish = [path for path in paths if not index.rules_for(path)]
        if may_vanish:  # a missing input must regenerate the Makefile, and not stop make
            yield continued_list(may_vanish) + ":"
    elif index.colon(target) == ":":
        paths = makefile_prerequisites(program, True) if index.has_recipe(target) else []
        yield f"{target}: {continued_list(paths)}".rstrip()


# ---- link rules ----------------------------------------------------------------------

# sed stops at the first line of the sh's second part. With no state file yet, it reads that part too.
READ_SH = r"""
PLINK_SH = $(PLINK_CD); plink_file=@file@ plink_restarts=$(MAKE_RESTARTS) @values@\
  plink_has_no_macros=$(PLINK_ONE$(MAKEOVERRIDES)); \
  plink_rest='/^.: /q'; [ -d "$${XDG_STATE_HOME:-$${HOME-}/.local/state}/plink" ] || \
  [ -d "$${HOME-}/.plink-state" ] || plink_rest='s/^.: //p'; \
  eval "$$(PATH=$$PATH:/usr/bin:/bin LC_ALL=C exec sed -n \
  -e '1,/^plink-force:/d' -e "$$plink_rest" -e 's/^.| //p' "$$plink_file")"
PLINK_LINK = $(PLINK_SH); plink_make="$(MAKE)"
PLINK_ONE = 1
"""
CHECK_ONCE = """
# If symlink is the only goal, its recipe checks the inputs too, which saves a shell and heeds -n.
PLINK_CHECK = plink-force
PLINK_GOAL_symlink = _and_link
PLINK_ALONE = $(PLINK_GOAL_$(MAKECMDGOALS))
PLINK_THEN_and_link = refresh_and_
"""
FORCE = "plink-force:\n\t@:\n"  # to some makes, a target with no command forces nothing
# The second part of the sh goes into the Makefile without blank lines and comments, except each string's
# first.
INNER_COMMENT = Regex(r"(?<=.)\n(?: *#[^\n]*|(?=\n))")
NO_QUICK_LOOK = "plink_is_done() { false; }"
IS_LOADED = "plink_load() { :; }\n" + NO_QUICK_LOOK  # the linker redefines QUICK_LOOK's functions


def make_spelling(table: LinkTable, side: str, prefix: str) -> str:
    """A side of a link as a rule names it, or nothing if no rule can."""
    known = table.known(side)
    if not (PLAIN.match(known) if known else is_make_safe(side)):
        return ""
    is_absolute = known.startswith("/") or (side[0] == "$" and known.startswith("~/"))
    return side if is_absolute or (not known and leading_macros(table.model, side)) else prefix + side


def source_prerequisite(table: LinkTable, link: Link) -> str:
    """The link's source as a prerequisite in a rule, for when make must build it without the linker."""
    known = table.known("$(LINKS)")
    # The substitution adds the slash, and drops the blanks before a comment.
    prefix = "$(LINKS:/=)/" if known and not known.endswith("/") else "$(LINKS)"
    source = make_spelling(table, link.source, prefix)
    if source and link.branch:
        prefix = prefix if source.startswith(prefix) else ""
        return f"{prefix}$({link.branch.marker}:1={source[len(prefix) :]})"
    return source


def single_rules(table: LinkTable, is_pipe: bool, command: Callable[[Link], str]) -> Iterator[str]:
    """A rule for each link, so that it can be a goal by itself.

    make splits a HOME that contains a space into words, and no word may get two recipes.
    """
    singles: dict[str, tuple[list[str], Link]] = {}
    for link in table.program.links:
        target = make_spelling(table, link.name, "$(HOME)/")
        if not target or table.program.rules.has_recipe(table.name_in_rules(link)):
            continue
        head = singles[link.key][0] if link.key in singles else [target + ":"]
        if is_pipe:
            head += (each for each in table.prerequisites(link) if each != target)
        if not table.is_phony(link) and (is_pipe or not table.may_build(link)):
            head.append(source_prerequisite(table, link))
        singles[link.key] = head, link
    for head, link in singles.values():
        line = " ".join([*head, "plink-force"])
        if line.startswith("$(HOME)/"):
            line += f"\n$(HOME:%=%{head[0][len('$(HOME)') : -1]}):"
        yield f"{line} ; @{command(link)}; plink_link {sh_word(table.word(link.name))}"


def symlink_rule(program: Program) -> str:
    return f"\n{SIGNATURE}\nsymlink{program.rules.colon('symlink')} plink-links"


def table_lines(table: LinkTable, rows: list[LinkRow]) -> list[str]:
    """The sh that is about this file's links."""
    macros = " ".join(table.variables.values())
    return [*table.functions(rows, table.program.template_outputs), f"plink_macros='{macros}'"]


def sh_of_file(table: LinkTable, rows: list[LinkRow], destination: Destination) -> Iterator[str]:
    """The two parts of a file's sh, as comment lines. A file with no links has no linker."""
    program, model = table.program, table.model
    stamp = table_word(as_operand(model.makefile)) if destination.form is Form.FILE else ""
    first = [f"plink_source={table_word(model.path or '-')} plink_stamp={stamp}", LOAD_REST]
    rest = [IS_LOADED, HELPERS, python_runner(program, destination)]
    if model.link_lines:
        first += (*Variables(table).for_file(), "# The links.", *table_lines(table, rows), LINK_RECIPE)
        is_plain = not table.first_rows(program.template_outputs) and all(row.is_plain for row in rows)
        first.append(QUICK_LOOK if is_plain and not table.stamps() and not program.after else NO_QUICK_LOOK)
        jobs = LINKER + FOR_GENERATED_FILES if table.has_generated_files(rows) else LINKER
        rest += jobs
    else:
        first.append("plink_generates=\nplink_link() { exit 0; }")
    start: list[str] = []
    if regenerates(program, destination):
        start, checks = input_checks(program, destination)
        used = {row.partition(" ")[0] for row in checks} | {"has_bytes"}
        first += (
            "# What this file was made from.",
            *all_must_succeed("plink_inputs_unchanged", checks),
            REFRESH,
        )
        first += (text for name, text in CHECKS.items() if name in used)
        rest += (*all_must_succeed("plink_files_unchanged", file_checks(program, destination)), REGENERATE)
    yield "# The comments below are sh. Every run reads the first part, and the rest if there is work."
    yield as_comments("|", [LINE_END_TEST, START, *start, *first])
    yield as_comments(":", (INNER_COMMENT.sub("", part.rstrip()) for part in rest))


def file_rules(program: Program, destination: Destination) -> Iterator[str]:
    """A table of links, a few short rules, and the sh programs that they run."""
    model, table = program.model, LinkTable(program, program.rule_outputs)
    rows, variables = list(table.rows().values()), Variables(table)
    if destination.can_name_home and rows:
        yield "\n# Each link by itself, as a goal or a prerequisite."
        yield from single_rules(table, False, lambda link: "$(PLINK_LINK)")
    yield symlink_rule(program)
    checks_once = regenerates(program, destination) and not program.rules.rules_for("symlink")
    # Only a line that names make itself shares its jobs and its -n with another make.
    runs_make = table.stamps() or program.after or any(row.runs_make for row in rows)
    run = '$(PLINK_SH); plink_make="$(MAKE)"' if runs_make else "$(PLINK_LINK)"
    function = "plink_$(PLINK_THEN$(PLINK_ALONE))link" if checks_once else "plink_link"
    yield f"plink-links: {model.makefile_target}\n\t@{run}; {function}"
    yield "plink-sources: $(PLINK_WANTED)\n\t@:"
    yield variables.rule()
    if checks_once:
        yield fill_in(CHECK_ONCE)
    if checks_once or table.stamps():
        yield "PLINK_FIRST_symlink = 1"
    yield from makefile_rule(
        program, destination, "$(PLINK_CHECK$(PLINK_ALONE))" if checks_once else "plink-force"
    )
    is_kept = destination.form is Form.FILE
    file = sh_word(as_operand(model.makefile)) if is_kept else '"$$PLINK_SELF"'
    yield fill_in(READ_SH, file=file, values="".join(each + " " for each in variables.in_recipe(False)))
    if program.python.recipes:
        command = "$(PLINK_SH); plink_load; plink_recipe" if is_kept else '/bin/sh "$$PLINK_SELF.call"'
        yield "PLINK_RECIPE = " + command
    yield from (f"{ARGUMENT_MARK}{model.path}\t{each}\t." for each in argument_words(program) if model.path)
    yield FORCE
    yield from sh_of_file(table, rows, destination)


def pipe_rules(program: Program, destination: Destination) -> Iterator[str]:
    """The rules for a piped Makefile: the same sh, in batches that each fit a recipe line.

    No second make can read a pipe, so the sources are built as prerequisites.
    """
    table = LinkTable(program, program.rule_outputs)
    parts = START, LINK_RECIPE, IS_LOADED, HELPERS, *LINKER, *FOR_GENERATED_FILES
    linker = sh_eval("\n".join(parts))
    room = max(MAX_LINE - len(linker) - len(encode(sh_eval("\n".join(table_lines(table, []))))), MAX_NAME)
    batches: dict[int, list[LinkRow]] = {}
    batch_of: dict[Link, int] = {}
    size = 0
    for link, row in table.rows().items():
        size += len(encode(sh_eval(str(row))))
        batch_of[link] = size // room + 1
        batches.setdefault(batch_of[link], []).append(row)
    yield FORCE
    if destination.can_name_home:
        yield from single_rules(table, True, lambda link: f"$(PLINK_LINK_{batch_of[link]})")
    yield symlink_rule(program)
    sources = [source_prerequisite(table, link) for link in program.links if table.may_build(link)]
    needs = [*(each for link in program.links for each in table.prerequisites(link)), *sources]
    if sources:  # so that the linker, and not make, reports a missing source
        yield continued_list(sources) + ":"
        yield "plink-guard: plink-force\n\t@$(PLINK_LINK_1); guard_for_any_goal"
        needs.insert(0, "plink-guard")
    yield f"plink-sources: {continued_list(needs)}\n\t@:".replace(" \n", "\n")
    calls = [f"@$(PLINK_LINK_{batch}); plink_link" for batch in batches] or ["@:"]
    if len(calls) > 1:  # a refusal must stop no other batch, and still fail the run
        calls = ["-" + call for call in calls] + calls
    chain = ["plink-sources", *(f"plink-links-{n}" for n in range(1, len(calls))), "plink-links"]
    for previous, target, call in zip(chain, chain[1:], calls):
        yield f"{target}: {previous}\n\t{call}"
    for batch, rows in batches.items():
        yield f"PLINK_LINK_{batch} = $(PLINK_START); " + sh_eval("\n".join(table_lines(table, rows)))
    if batches:
        source = "plink_source=" + sh_word(program.model.path or "-")
        start = [
            "$(PLINK_CD)",
            "plink_file= plink_stamp= plink_must_ask=",
            source,
            *Variables(table).in_recipe(True),
        ]
        yield "PLINK_START = " + "; \\\n  ".join([*start, linker])
    yield from makefile_rule(program, destination)
    if program.python.recipes:
        yield f"PLINK_RECIPE = $(PLINK_CD); {sh_eval(python_runner(program, destination))}; plink_recipe"


# ---- rules from python ---------------------------------------------------------------


def python_call(model: Model, key: str, prerequisites: list[str], captures: Iterable[str]) -> str:
    """The command that runs a Python recipe."""
    names = (name for name in prerequisites if name not in (model.makefile_target, "|"))
    return " ".join([f"@$(PLINK_RECIPE) {key} '$@' '{' '.join(names)}'", *captures])


def explicit_rule_text(model: Model, rule: ExplicitRule, tab: str) -> str:
    for name in (rule.target, *rule.prerequisites):
        if name != "|" and not is_make_safe(name.lstrip(".") or name):
            raise PlinkError(unsafe_name(name), rule.general.where)
    head = " ".join([rule.target + ":", *rule.prerequisites])
    commands = (step_command(model, rule, step).strip("\n") for step in rule.general.steps)
    return "\n".join([head, *commands]).replace("\n", "\n" + tab)


def step_command(model: Model, rule: ExplicitRule, step: str | list[Any]) -> str:
    """A step of a recipe as a command. POSIX make has no $< or $^ in such a rule."""
    if isinstance(step, RecipeKey):
        captures = map(sh_word, rule.matches[1:])
        return python_call(model, step, rule.prerequisites, captures)
    own = [name for name in rule.prerequisites if name != model.makefile_target]
    automatic = {f"DEP{index}": name for index, name in enumerate(own)}
    automatic["TARGET"] = rule.target
    automatic = {name: value for name, value in automatic.items() if not model.sets(name)}
    automatic.update({"<": "".join(own[:1]), "^": " ".join(own)})
    if isinstance(step, str):
        return substitute_captures(step, rule.matches, automatic)
    automatic["@"] = rule.target
    texts = flatten([own if each == "$^" else each for each in step])
    texts = [substitute_captures(text, rule.matches, automatic) for text in texts]
    command = " ".join(argument_word(model, text) for text in texts)
    is_like_a_prefix = command.startswith(("@", "+", "-"))
    return "''" + command if is_like_a_prefix else command


def argument_word(model: Model, text: str) -> str:
    """One argument of a command, quoted for sh. Only the Plink file's own macros are expanded in it."""

    def quote(part: str) -> str:
        is_macro = part.startswith("$(") and model.sets(part[2:-1])
        return f"'{part}'" if is_macro else sh_word(part)

    return "".join(map(quote, filter(None, re.split(r"(\$\(\w+\))", text)))) or "''"


# ---- writer --------------------------------------------------------------------------

HEADER = """
SHELL = /bin/sh
.SUFFIXES:
# Generated by plink.py from @origin@. Edit that file, not this one.
"""
# BSD make moves into ./obj if there is one; to any other make the reference is empty.
FOOTER = """
symlink@colon@
.PHONY: symlink plink-links plink-sources plink-values plink-force@phony@
PLINK_CD = set -- $(.CURDIR:Q) .; cd "$$1"
"""
LEADING_POSIX = Regex(r"\.POSIX\s*:\s*(?:#.*)?$")


def makefile_text(program: Program, destination: Destination) -> str:
    """The header, the body and the footer."""
    model = program.model
    body = body_lines(program, destination)
    patterns = [explicit_rule_text(model, rule, "\t") for rule in program.python_rules if rule.general.regex]
    settings = override_lines(program, [*body, *patterns])
    first = next((n for n, line in enumerate(body) if line.strip()[:1] not in "#"), 0)
    start = first + 1 if body and LEADING_POSIX.match(body[first]) else 0
    origin = (model.path or "its Plink source").replace(": ", " ")
    lines = [*body[:start], fill_in(HEADER, origin=origin), "", *settings, *body[start:], ""]
    if model.tab != "\t":
        lines.append(".RECIPEPREFIX =")
    lines += settings  # again, in case an included file has set them
    lines += footer_lines(program, destination, patterns)
    return "\n".join([*lines, ""])


def all_prerequisites(program: Program, rule: Rule) -> list[str]:
    """A rule's prerequisites, then those that other lines give its target for certain."""
    rules = [rule]
    if not rule.branch:
        others = program.rules.rules_for(rule.head.targets)
        rules += (each for each in others if each is not rule and not each.branch)
    return names_from_python(" ".join(unfold(each.head.prerequisites) for each in rules))


def body_lines(program: Program, destination: Destination) -> list[str]:
    """The body, with Python's rules and recipes in their places."""
    model = program.model
    body = list(map(spell_settings, program.body) if program.settings else program.body)
    for position, (key, rule) in program.python.blocks.items():
        if "%" in rule.head.targets:  # a make that has % rules has $^
            body[position] += python_call(model, key, ["$^"], ["'$*'"])
        else:
            body[position] += python_call(model, key, all_prerequisites(program, rule), [])
    for explicit in program.python_rules:
        general = explicit.general
        if not general.regex:
            body[general.position] = explicit_rule_text(model, explicit, general.tab)
    if program.rules.colon("symlink") == "::":  # such rules run in order
        for rule in program.rules.rules_for("symlink"):
            body[rule.position] = "symlink:: plink-links\n" + body[rule.position]
    elif destination.form is not Form.PIPE and LinkTable(program, program.rule_outputs).stamps():
        position = program.rules.rules_for("symlink")[0].position
        body[position] = "symlink: plink-links\n" + body[position]
    return body


def override_lines(program: Program, rules: list[str]) -> list[str]:
    """The lines that set the arguments and settings.

    A setting that only templates use is left out, because it may be a secret.
    """
    model = program.model
    in_templates = {used.name for output in program.template_outputs for used in output.inputs}
    left_out = in_templates & program.settings.keys() - program.arguments.keys()
    if model.opaque:
        left_out = set()
    elif left_out:
        text = "\n".join([*rules, "$(HOME)", *linking_texts(program.links)])
        left_out.difference_update(re.findall(r"[\w.-]+", text))
    return [macro_line(k, v) for k, v in model.overrides.items() if k not in left_out]


def footer_lines(program: Program, destination: Destination, patterns: list[str]) -> Iterator[str]:
    phony = "".join(" " + name for name in program.new_phony)
    yield fill_in(FOOTER, colon=program.rules.colon("symlink"), phony=phony)
    if program.secondary:
        yield ".SECONDARY: " + continued_list(program.secondary)
    yield from patterns
    yield from (pipe_rules if destination.form is Form.PIPE else file_rules)(program, destination)


# ======================================================================================
# PART 4: THE HOME
# ======================================================================================

# ---- files ---------------------------------------------------------------------------

BACKUP = ".plink-bak"
ENCRYPTED = ".enc"


def fits_state_file(text: str) -> bool:
    """Whether the text can be a field in the state file, or in a row for the linker."""
    return "\t" not in text and "\n" not in text


def directories_above(paths: Iterable[str]) -> set[str]:
    return {each for path in paths for each in parents(path)}


def paths_in(directory: str) -> list[str]:
    """The sorted paths in a directory. Empty if it is missing, unreadable or not a directory."""
    try:
        return [f"{directory}/{name}" for name in sorted(os.listdir(directory))]
    except (NotADirectoryError, FileNotFoundError, PermissionError):
        return []


def is_empty_directory(path: str) -> bool:
    return is_real_directory(path) and os.access(path, os.R_OK) and not os.listdir(path)


def link_target(path: str, text: str) -> str:
    """Where a link with this text would lead, without following it."""
    return os.path.normpath(os.path.join(os.path.realpath(os.path.dirname(path)), text))


def leads_to(link: str, source: str) -> bool:
    """Whether the link reaches the source, or would if the source existed."""
    return same_file(link, source) or link_target(link, os.readlink(link)) == physical_path(source)


def is_inside(path: str, directory: str) -> bool:
    """Like is_within, for physical paths. It also works on a file system that ignores case."""
    return is_within(path, directory) or any(same_file(each, directory) for each in lineage(path))


def identity(path: str) -> tuple[int, int] | None:
    """The device and inode, which are the same for every path to a file. A link is not followed."""
    try:
        found = os.lstat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def chown_to_user(path: str) -> None:
    """Under sudo, chown a file that root has created to the user who owns its directory."""
    if not os.geteuid():
        directory = os.stat(os.path.dirname(path) or ".")
        if directory.st_uid:
            os.lchown(path, directory.st_uid, directory.st_gid)


def fingerprint(path: str, follows: bool = False) -> str:
    """Describe what is at a path, in the same form as the linker does.

    A link gives "->" and its text. A file gives its permissions and MD5. A free path gives "". Anything else,
    such as a directory, gives "other".
    """
    try:
        mode = os.stat(path, follow_symlinks=follows).st_mode
        if stat.S_ISLNK(mode):
            return "->" + os.readlink(path)
        return f"{stat.filemode(mode)}:{md5(content_of(path) or b'')}" if stat.S_ISREG(mode) else "other"
    except FileNotFoundError:
        return "" if os.path.isdir(first_existing(path)) else "other"
    except OSError:
        return "other"


def remove_if_unchanged(path: str, expected: str) -> None:
    """Remove a file or a link, if it still has the expected fingerprint.

    No other Python code removes one. A directory is removed by rmdir, or moved to a backup.
    """
    if fingerprint(path) != expected:
        raise OSError(0, "something else is there now")
    os.unlink(path)


def discard_scratch(path: str) -> None:
    """Remove one of Plink's own files, or a scratch directory that contains only Plink's files."""
    if is_real_directory(path):
        os.chmod(path, 0o700)
        for each in paths_in(path):
            discard_scratch(each)
        os.rmdir(path)
    elif os.path.lexists(path):
        remove_if_unchanged(path, fingerprint(path))


def replace_file(path: str, data: bytes, mode: int | None = None) -> None:
    """Replace a file in one step. Until it has its mode, only its owner can read it."""
    temporary = os.path.join(os.path.dirname(path), f".{os.urandom(4).hex()}.plink-tmp")
    try:
        if mode is None and os.path.exists(path):
            mode = file_mode(path)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        descriptor = os.open(temporary, flags, 0o666 if mode is None else 0o600)
        with open(descriptor, "wb") as file:
            file.write(data)
            if mode is not None:
                os.fchmod(file.fileno(), mode)
        chown_to_user(temporary)
        os.replace(temporary, path)
    except OSError as error:
        raise PlinkError(f"cannot write {path}: {error.strerror}") from None
    finally:
        discard_scratch(temporary)


def dotted_name(path: str) -> str:
    directory, name = os.path.split(path)
    return os.path.join(directory, "." + name)


def scratch_name(path: str) -> str:
    """The temporary name under which a file is prepared, before it is renamed to the path."""
    return dotted_name(path) + ".plink-tmp"


def backup_stem(path: str) -> str:
    """The name of the path's backup, without a number.

    Programs load every file in a directory such as conf.d or start, except dotfiles. So a backup there gets a
    leading dot.
    """
    directory, name = os.path.split(path)
    is_read_whole = directory.endswith(".d") or os.path.basename(directory) == "start"
    return (dotted_name(path) if is_read_whole and name[:1] != "." else path) + BACKUP


def backup_name(path: str) -> str:
    """The first free name for a backup of the path."""
    name, count = backup_stem(path), 0
    while os.path.lexists(name):
        count += 1
        name = f"{backup_stem(path)}.{count}"
    return name


def copy_tree(path: str, copy: str, new_text: Callable[[str], str | None], depth: int = 0) -> None:
    """Copy a file or a tree with its modes, skipping sockets and other special files.

    `new_text` gives the text for each copied link. If it returns None, the link is followed instead.
    """
    import shutil

    if depth > MAX_DEPTH:
        raise too_deep(f"{path} is")
    text = new_text(path) if os.path.islink(path) else None
    if text:
        os.symlink(text, copy)
        chown_to_user(copy)
    elif os.path.isdir(path):
        os.mkdir(copy, 0o700)
        chown_to_user(copy)
        for name in os.listdir(path):
            copy_tree(f"{path}/{name}", f"{copy}/{name}", new_text, depth + 1)
        # A directory that cannot be written to cannot be renamed either.
        os.chmod(copy, file_mode(path) if depth else file_mode(path) | 0o700)
    elif os.path.isfile(path):
        os.close(os.open(copy, os.O_CREAT | os.O_EXCL, 0o600))  # owner-only until it is complete
        chown_to_user(copy)
        shutil.copy2(path, copy)


def make_parents(path: str, source: str) -> None:
    """Create the source's missing parent directories, with the modes of the path's parents."""
    directory, model = os.path.dirname(source), os.path.dirname(path)
    if not os.path.isdir(directory):
        make_parents(model, directory)
        os.mkdir(directory, file_mode(model) | 0o700)
        chown_to_user(directory)


def make_private(path: str) -> None:
    if not os.path.islink(path):
        os.chmod(path, file_mode(path) & 0o700)


def home_directory(home: str | None = None) -> str:
    home = os.environ.get("HOME", "") if home is None else home
    if not home.startswith("/"):
        raise PlinkError("HOME is empty, unset or not an absolute path")
    return os.path.normpath("/" + home.lstrip("/"))


def contains_home(directory: str) -> bool:
    """Whether the directory is the home, or contains it."""
    return is_within(os.path.realpath(home_directory()), directory)


def sha256(data: bytes) -> str:
    import hashlib

    return hashlib.sha256(data).hexdigest()


def files_below(top: str) -> Iterator[str]:
    """Each file and link at or below the path, except .git and its contents."""
    if os.path.islink(top) or os.path.isfile(top):
        yield top
        return
    for path in paths_in(top):
        if not path.endswith("/.git"):
            yield from files_below(path)


def is_same_content(one: str, other: str) -> bool:
    """Whether two files, or the files of two directories, have the same names, bytes and modes."""

    def listing(top: str) -> dict[str, str]:
        top = os.path.realpath(top)
        return {path[len(top) :]: fingerprint(path) for path in files_below(top)}

    return os.path.isdir(one) == os.path.isdir(other) and listing(one) == listing(other)


# ---- talking to the user -------------------------------------------------------------


class Terminal:
    """What the messages of a run need to know about the user: their directory and their command line."""

    def __init__(self) -> None:
        self.begin("")

    def begin(self, directory: str) -> None:
        self.directory = directory  # the user's working directory
        self.start: Callable[[], list[str]] = way_to_start  # the words that run plink.py on this checkout
        self.operands: list[str] = []  # the Plink file and each NAME=value, as the user gave them
        self.links: dict[str, str] = {}  # for each source, its link
        self.has_said = False  # whether anything has been printed to standard output


def say(text: str, brief: str | None = None) -> None:
    """Write a line to standard output. A terminal gets the brief form, if there is one; that may be empty."""
    if is_terminal(sys.stdout):
        text = with_tilde(text if brief is None else brief)
    if text:
        write_text(sys.stdout, text + "\n")
        TERMINAL.has_said = True


def brief_line(verb: str, path: str, more: str = "") -> str:
    """The short line that a terminal shows for one file, such as `removed  ~/.vimrc`."""
    return f"{verb:8} {path}{more}"


def name_at_home(name: str) -> str:
    """The path in the home that links to a file of the checkout, or else its name in the checkout."""
    path = os.path.abspath(name)
    source = next((each for each in lineage(path) if each in TERMINAL.links), "") if TERMINAL.links else ""
    return TERMINAL.links[source] + path[len(source) :] if source else relative_to_checkout(name)


def listed(names: Iterable[str]) -> str:
    """Join names for a message: the first ten, and then "and N more"."""
    names = list(names)
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if names[10:] else "")


def typed(command: Iterable[str]) -> str:
    """A command as a user would type it. git's -C is left out if it names the user's directory."""
    parts = list(command)
    if parts[:2] == ["git", "-C"] and same_file(parts[2], TERMINAL.directory):
        del parts[1:3]
    return " ".join(map(sh_argument, parts))


def git_command(*arguments: str) -> str:
    """A git command in backquotes, for a message. It is for the checkout, unless it starts with -C."""
    place = [] if arguments[0] == "-C" else ["-C", os.getcwd()]
    return f"`{typed(['git', *place, *arguments])}`"


def is_on_path(script: str) -> bool:
    return any(same_file(f"{place or '.'}/plink.py", script) for place in os.get_exec_path())


def own_script() -> str:
    """The path of plink.py. If this script was read from a pipe, the path of the checkout's copy."""
    return SCRIPT if os.path.isfile(SCRIPT) else os.path.abspath(script_in_checkout() or "plink.py")


def way_to_start() -> list[str]:
    """The shortest command that starts plink.py from the user's directory."""
    script = own_script()
    if is_on_path(script):
        return ["plink.py"]
    is_here = same_file(TERMINAL.directory + "/plink.py", script)
    if os.access(script, os.X_OK):
        return ["./plink.py" if is_here else script]
    return ["python3", "plink.py" if is_here else script]


def own_line(command: str, *arguments: str) -> str:
    """The shortest command line that runs a plink.py command from the user's directory."""
    operands, parts = TERMINAL.operands if command != "git" else [], [command, *arguments]
    if any("=" not in each for each in operands):  # after a file's name, a command is spelt as an option
        parts = ["--" + each if each in (command, "link") else each for each in parts]
    return typed([*TERMINAL.start(), *operands, *parts])


def own_command(command: str, *arguments: str) -> str:
    """The result of own_line in backquotes, for a message."""
    return f"`{own_line(command, *arguments)}`"


TERMINAL = Terminal()


# ---- signals -------------------------------------------------------------------------


class Signalled(BaseException):
    """A signal has asked the run to end. Its number is the only argument."""


class SignalHandler:
    """Within a `with`, send these signals to the handler. An ignored signal (nohup) stays ignored."""

    def __init__(self, handler: Callable[[int, Any], None], *names: str) -> None:
        self.handler = handler
        self.names = names
        self.earlier: dict[int, Any] = {}

    def __enter__(self) -> None:
        import signal
        from threading import current_thread, main_thread

        for number in (getattr(signal, name) for name in self.names):
            if current_thread() is main_thread() and signal.getsignal(number) not in (signal.SIG_IGN, None):
                self.earlier[number] = signal.signal(number, self.handler)

    def __exit__(self, *_: object) -> None:
        import signal

        for number, handler in self.earlier.items():
            signal.signal(number, handler)


def cleaning_up_on_signals() -> SignalHandler:
    """Make the first signal raise Signalled, so that each `finally` runs. Later signals are ignored."""
    seen = []

    def stop(number: int, _: object) -> None:
        seen.append(number)
        if len(seen) == 1:
            raise Signalled(number)

    return SignalHandler(stop, "SIGINT", "SIGTERM", "SIGHUP")


def lending_the_terminal() -> SignalHandler:
    """Leave Ctrl-C to a child program: the editor, the pager or git.

    This uses a handler that does nothing, because the child would inherit SIG_IGN.
    """
    return SignalHandler(lambda *_: None, "SIGINT", "SIGQUIT")


class SignalsWait:
    """Within a `with`, delay the signals that would end the run. Child programs inherit the delay."""

    def __enter__(self) -> None:
        from signal import SIG_BLOCK, SIGHUP, SIGINT, SIGQUIT, SIGTERM, pthread_sigmask

        self.earlier = pthread_sigmask(SIG_BLOCK, [SIGHUP, SIGINT, SIGQUIT, SIGTERM])

    def __exit__(self, *_: object) -> None:
        from signal import SIG_SETMASK, pthread_sigmask

        pthread_sigmask(SIG_SETMASK, self.earlier)


# ---- git -----------------------------------------------------------------------------

MERGE_DRIVER = "grep -q '^# Generated by plink.py' %A || git merge-file %A %O %B"
TRACKED = "git tracks it"
# Plink reads git's answers, so no setting of the user's may change their form.
PLAIN_OUTPUT = """color.ui=never color.diff=never color.grep=never core.quotePath=false
    diff.ignoreSubmodules=none diff.relative=false grep.column=false grep.fullName=false
    grep.lineNumber=false grep.patternType=basic log.diffMerges=separate log.follow=false
    log.showRoot=true log.showSignature=false status.showUntrackedFiles=normal submodule.recurse=false
    """.split()
GIT_PLACES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX")


def is_repository(directory: str) -> bool:
    return os.path.lexists(directory + "/.git")


def run_git(
    directory: str, arguments: Sequence[str], variables: Mapping[str, str] = {}, **options: Any
) -> CompletedProcess[bytes]:
    """Run git in a directory. Under sudo, run it as the directory's owner.

    Some variables are removed: in a git hook, they may name another repository or change how git reads paths.
    """
    dropped = GIT_PLACES if is_repository(directory) else ()
    environment = {k: v for k, v in os.environ.items() if k not in dropped and not k.endswith("_PATHSPECS")}
    directory_stat = os.stat(directory)
    if directory_stat.st_uid and not os.geteuid():  # under sudo
        options["preexec_fn"] = partial(become, directory_stat.st_uid, directory_stat.st_gid)
    return run_program(["git", *arguments], cwd=directory, env={**environment, **variables}, **options)


def become(user: int, group: int) -> None:
    os.setgid(group)
    os.setuid(user)


def git_options(settings: Iterable[str]) -> list[str]:
    """The options that give git these settings, each as NAME=value."""
    return [word for setting in settings for word in ("-c", setting)]


def ask_git(
    directory: str, arguments: Sequence[str], variables: Mapping[str, str] = {}, text: str | None = ""
) -> CompletedProcess[bytes]:
    """Run git and capture its output, in a form that the user's settings cannot change.

    `text` is git's standard input. If it is None, git inherits ours.
    """
    arguments = [*git_options(PLAIN_OUTPUT), *arguments]
    data = None if text is None else encode(text)
    return run_git(directory, arguments, variables, input=data, capture_output=True)


def git(directory: str, *arguments: str, text: str = "") -> str | None:
    """What git prints, or None if it fails or is missing. `text` is its standard input."""
    if not is_program("git"):
        return None
    if arguments[0] == "ls-files":
        arguments = ("--literal-pathspecs", *arguments)
    done = ask_git(directory, arguments, text=text)
    return None if done.returncode else os.fsdecode(done.stdout)


def git_setting(name: str) -> str:
    return (git(".", "config", name) or "").strip()


def without_hooks(directory: str) -> list[str]:
    """The settings that stop git from running hooks. Since git 2.54, the config can define hooks too."""
    names = re.findall(r"(?m)^hook\.(.+)\.event$", git(directory, "config", "--name-only", "-l") or "")
    return ["core.hooksPath=/dev/null", *(f"hook.{name}.enabled=false" for name in set(names))]


def git_names(*arguments: str) -> list[str]:
    """The names that a git command prints in the checkout. The arguments must include -z."""
    return (git(".", *arguments) or "").split("\0")[:-1]


def work_tree_of(path: str = "./file") -> str | None:
    """The top of the git work tree that contains the path (by default, the checkout), or None."""
    for directory in (*parents(physical_path(os.path.abspath(path))), "/"):
        if is_repository(directory):
            return directory
    if "GIT_DIR" in os.environ:
        return (git(".", "rev-parse", "--show-toplevel") or "")[:-1] or None
    return None


def by_work_tree(paths: Iterable[str]) -> dict[str | None, dict[str, str]]:
    """Group paths by work tree, as {top: {name relative to top: path}}. Outside git, top is None."""
    tops: dict[str, tuple[str | None, str]] = {}
    groups: dict[str | None, dict[str, str]] = {}
    for path in paths:
        directory, name = os.path.split(path)
        if directory not in tops:
            top = work_tree_of(path)
            tops[directory] = top, os.path.relpath(os.path.realpath(directory), top or ".") + "/"
        top, prefix = tops[directory]
        groups.setdefault(top, {})[os.path.normpath(prefix + name)] = path
    return groups


def ignored_by_git(paths: Iterable[str]) -> list[str]:
    """The paths that git ignores and does not track. They never reach another machine."""
    found: list[str] = []
    for top, named in by_work_tree(paths).items():
        operands = {"./" + name: path for name, path in named.items()}
        said = top and git(top, "check-ignore", "-vz", "--stdin", text="\0".join(operands))
        fields = (said or "").split("\0")  # the file, the line, the pattern and the name
        found += (operands[name] for pattern, name in zip(fields[2::4], fields[3::4]) if pattern[0] != "!")
    return found


def is_unfetched(directory: str) -> bool:
    """Whether the directory is a submodule that git has left empty."""
    real = os.path.realpath(directory)
    above, name = os.path.split(real)
    return is_empty_directory(real) and (git(above, "ls-files", "-s", "--", name) or "").startswith("160000")


def is_tracked(path: str) -> bool:
    return bool(git(".", "ls-files", "--", path))


def is_in_git() -> bool:
    """Whether the checkout has a repository of its own, or one above it tracks some of it."""
    return is_repository(".") or bool(work_tree_of() and is_tracked("."))


def is_placeholder(path: str) -> bool:
    """Whether the file is still encrypted by git-crypt, or is only a git-lfs pointer."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb", buffering=0) as file:
        return file.read(24).startswith((b"\0GITCRYPT\0", b"version https://git-lfs."))


def pins(directory: str, commit: str) -> dict[str, str]:
    """For each submodule, the commit that the given commit pins it to."""
    rows = re.findall(r"160000 commit (\w+)\t([^\0]+)", git(directory, "ls-tree", "-rz", commit) or "")
    return {name: pin for pin, name in rows}


def first_remote() -> str:
    remotes = words(git(".", "remote") or "")
    return "origin" if "origin" in remotes else "".join(remotes[:1])


def branch_setting(branch: str, name: str) -> str:
    return git_setting(f"branch.{branch}.{name}")


def remote_for_pushing(branch: str) -> str:
    """The remote that git push would choose. With a fork, the branch may pull from another one."""
    chosen = branch_setting(branch, "pushRemote") or git_setting("remote.pushDefault")
    return chosen or branch_setting(branch, "remote") or first_remote()


def is_behind_pin(submodule: str, pin: str) -> bool:
    """Whether the submodule has not fetched the pinned commit, or is at an earlier commit."""
    if git(submodule, "cat-file", "-e", pin) is None:
        return True
    return git(submodule, "rev-list", "-1", pin + "..") == "" and bool(
        git(submodule, "rev-list", "-1", ".." + pin)
    )


def writes_crlf(directory: str) -> bool:
    return git(directory, "config", "--bool", "core.autocrlf") == "true\n"


def ignore_pattern(name: str) -> str:
    """A line of an ignore file that matches just this name."""
    return "/" + re.sub(r"[][*?\\ ]", r"\\\g<0>", name).replace("\n", "?")


def git_file(top: str | None, name: str) -> str:
    """The path of a file in the git directory, or "". For a worktree or a submodule, git is asked."""
    if top and os.path.isdir(top + "/.git"):
        return f"{top}/.git/{name}"
    said = top and git(top, "rev-parse", "--git-path", name)
    return os.path.join(top, said[:-1]) if top and said else ""


def blob_names(path: str) -> set[str]:
    """The git blob ids (SHA-1 and SHA-256) of a file's content or a link's text."""
    import hashlib

    text = link_text(path)
    data = (content_of(path) or b"") if text is None else encode(text)
    return {hashlib.new(name, b"blob %d\0" % len(data) + data).hexdigest() for name in ("sha1", "sha256")}


def committed_versions() -> dict[str, set[tuple[str, int]]]:
    """For each committed blob id: the paths (relative to the checkout) and modes that it has had."""
    options = "--exclude=refs/stash --all -m --root --raw -z --no-abbrev --no-renames --relative --format="
    log = git(".", "log", *options.split()) or ""
    versions: dict[str, set[tuple[str, int]]] = {}
    for mode, blob, path in re.findall(r":\d+ (\d+) \w+ (\w+) \w\0([^\0]+)", log):
        versions.setdefault(blob, set()).add((path, int(mode, 8)))
    return versions


def files_in_checkout() -> list[str]:
    """The names of the files that git tracks or would add. Without git, those of all the files."""
    return git_names("ls-files", "-zco", "--exclude-standard") or [path[2:] for path in files_below(".")]


def merge_base(upstream: str) -> str:
    """The last commit that HEAD shares with the upstream."""
    return (git(".", "merge-base", "HEAD", upstream) or "HEAD").strip()


def changed_names(old: str, new: str) -> list[str]:
    """The files in which two commits differ, by their names from the checkout."""
    top = work_tree_of() or "."
    return [
        os.path.relpath(f"{top}/{name}")
        for name in git_names("diff-tree", "-r", "-z", "--name-only", old, new)
    ]


def renames() -> list[tuple[str, str]]:
    """Each rename that git detects in the checkout, as (old, new): oldest first, uncommitted ones last."""
    options = "-M --diff-filter=R --name-status -z --relative".split()
    said = (git(".", "log", "--reverse", "--format=", *options) or "") + (
        git(".", "diff", *options, "HEAD") or ""
    )
    return re.findall(r"R\d+\0([^\0]+)\0([^\0]+)\0", said)


def committed_content(commit: str, name: str) -> bytes | None:
    """A file's content in a commit, or None if the commit has no such file."""
    text = git(".", "cat-file", "blob", f"{commit}:./{name}")
    return None if text is None else encode(text)


def deleted_files(source: str) -> dict[str, tuple[int, str]]:
    """If a commit has deleted the source: the mode and blob of each of its files, by the path's end."""
    name = os.path.relpath(source)
    commit = git(".", "--literal-pathspecs", "log", "-1", "--format=%H", "--", name)
    if not commit or git(".", "ls-tree", "HEAD", "--", name):
        return {}
    rows = re.findall(
        r"(\d+) blob (\w+)\t([^\0]+)", git(".", "ls-tree", "-rz", commit.strip() + "^", "--", name) or ""
    )
    return {path[len(name) :]: (int(mode, 8), blob) for mode, blob, path in rows}


def write_blob(path: str, mode: int, blob: str) -> bool:
    """Write a file or a link from git. Returns False if git does not have the blob."""
    text = git(".", "cat-file", "blob", blob)
    if text is None:
        return False
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if stat.S_ISLNK(mode):
        os.symlink(text, path)
    else:
        replace_file(path, encode(text), stat.S_IMODE(mode))
    return True


def is_committed_line(line: str, commits: Sequence[str]) -> bool:
    """Whether any file in the commits has this whole line, indented or not."""
    # The line goes on standard input, where no other user can see it.
    matches = line and git(".", "grep", "-hFf-", *commits, text=line)
    return line in map(str.strip, matches.split("\n")) if matches else False


def for_git_crypt(names: Iterable[str]) -> list[str]:
    """The names whose attributes ask git-crypt to encrypt them."""
    fields = (git(".", "check-attr", "-z", "--stdin", "filter", text="\0".join(names)) or "").split("\0")
    return [name for name, value in zip(fields[::3], fields[2::3]) if value == "git-crypt"]


def is_git_crypt_unlocked() -> bool:
    return bool(git_setting("filter.git-crypt.clean"))


def refuse_without_git_crypt(names: Iterable[str], outcome: str) -> None:
    """Raise if git-crypt should encrypt one of the files but is locked: git would commit plain text."""
    locked = for_git_crypt(names) if work_tree_of() else []
    if locked and not is_git_crypt_unlocked():
        message = f"git-crypt is locked here, so git would not encrypt {listed(locked)}; {outcome}"
        raise PlinkError(message, hint=f"run git-crypt unlock in {os.getcwd()} first")


def exposures(paths: Iterable[str]) -> dict[str, tuple[str, str]]:
    """The paths that git should ignore but could still commit, each with the cause and a hint."""
    paths = list(paths) if is_program("git") else []
    ignored, found = set(ignored_by_git(paths)), {}
    for top, named in by_work_tree(path for path in paths if path not in ignored).items():
        said = top and git(top, "ls-files", "-z")
        tracked = set((said or "").split("\0"))
        for name, path in named.items() if top else ():
            if said is None:
                found[path] = "git fails here", "see what `git status` says"
            elif name in tracked:
                command = ["git", "-C", os.getcwd(), "rm", "--cached", as_operand(relative_to_checkout(path))]
                if top != work_tree_of():  # for example, in a submodule
                    command = ["git", "-C", top or ".", "rm", "--cached", as_operand(name)]
                found[path] = TRACKED, f"run `{typed(command)}`, and commit"
            else:
                hint = f"end that .gitignore with the line {ignore_pattern(os.path.basename(name))[1:]}"
                found[path] = "a ! line in a .gitignore lets git add it", hint
    return found


def spare_from_merges(makefile: str) -> None:
    """Set up a merge driver, so that a committed Makefile never has a merge conflict.

    Two machines may each regenerate it. git keeps one version, and make then sees that it is outdated.
    """
    for top, named in by_work_tree([makefile]).items():
        attributes = git_file(top, "info/attributes")
        old = content_of(attributes) or b""
        line = encode(ignore_pattern(min(named)).replace("\\ ", "?") + " merge=plink\n")
        if top and os.path.isdir(os.path.dirname(attributes)) and line not in old:
            replace_file(attributes, old + b"\n# plink.py: generated, so never in conflict\n" + line)
            git(top, "config", "merge.plink.driver", MERGE_DRIVER)


# ---- calling the linker --------------------------------------------------------------

# The sh functions that only plink.py calls. They are not written into any Makefile.
QUESTIONS_SH = r"""
# What a Makefile would have set.
plink_file='' plink_stamp='' plink_macros='' plink_must_ask='' plink_generates='' plink_has_no_macros=1
MAKEFLAGS='' m_LINKS='' m_PLINK_PRIVATE='' m_PLINK_COPY='' m_PLINK_FORGET=''

must_ignore() { ignore_paths "$@" || exit; }

print_digest() { digest "$1" && echo "$sum"; }

print_if_committed() { ! is_committed "$1" "$1" || echo yes; }

ignore_new_credentials() { ignore_credentials_in "$checkout"; }

# PATH SOURCE
ignore_keys_of() { select_link "$1" "$2" && ignore_usual_keys; }

# Release 1.2 wrote a line that ignored every name with a ~. Any edit of the ignore file removes that line.
renew_ignore_file() { edit_ignore_file "$ignore_file" add ""; }

# Prints a line once the state file is locked, and keeps the lock until standard input ends.
hold_lock() {
  begin
  echo
  read -r _
}

link_with_make() {
  plink_file=$PLINK_SELF
  link_all
}

# PATH SOURCE link|copy: prints the path and the cause, if the linker would refuse it. It changes nothing.
print_refusal() (
  dry=1
  refuse() {
    printf '%s\t%s\n' "$link" "$1"
    exit
  }
  place_link() { :; }
  place_copy() { :; }
  select_link "$1" "$2"
  refuse_or_mend "place_$3"
)
"""


class Linker:
    """All calls from Python to the sh linker. Calling it avoids writing the same rules in both languages."""

    def __init__(self, dry_run: bool = False, plinkfile: str = "", macros: Mapping[str, str] = {}) -> None:
        """The macros are values for the linker's variables, such as m_HOME."""
        self.dry_run = dry_run
        home = os.environ.get("HOME", "")
        self.variables = {
            "m_HOME": home if home.startswith("/") else os.getcwd(),
            "plink_source": plinkfile or "-",
            "plink_make": " ".join(make_command()),
            **macros,
        }

    def program(
        self, calls: Iterable[Sequence[str]], tables: Iterable[str] = (), **lists: Iterable[str]
    ) -> bytes:
        """The linker's sh text, followed by the calls. Each call is a function's name and its arguments."""
        variables = {**self.variables, "dry": "1" if self.dry_run else ""}
        variables.update((name, "".join("\n" + each for each in items)) for name, items in lists.items())
        assignments = (f"{name}={table_word(value)}" for name, value in variables.items())
        parts = START, LINK_RECIPE, HELPERS, *LINKER, *FOR_GENERATED_FILES, QUESTIONS_SH
        lines = [*parts, *assignments, "prepare", *tables, *(table_row(*call) for call in calls), ""]
        return encode("\n".join(lines))

    def ask(self, *calls: Sequence[str], tables: Iterable[str] = (), **lists: Iterable[str]) -> list[str]:
        """The lines that the calls print."""
        from subprocess import PIPE

        done = run_program(["/bin/sh"], self.program(calls, tables, **lists), stdout=PIPE)
        if done.returncode:
            raise PlinkError("stopped, because of the error above")
        return split_lines(os.fsdecode(done.stdout))

    # git's ignore files

    def ignore(self, paths: Iterable[str]) -> None:
        """Have git ignore the files, and all backups. For a path that ends in /, ignore only backups."""
        self.ask(ignoring_call(paths))

    def stop_ignoring(self, path: str) -> None:
        self.ask(["change_ignores", "withdraw", "", os.path.abspath(path)])

    def ignored_paths(self) -> list[str]:
        """The paths for which Plink has written a line in an ignore file."""
        return self.ask(["for_ignore_files", "ignored_paths"])

    def ignore_generated(
        self, program: Program, own_files: Iterable[str], may_be_secret: Iterable[str]
    ) -> None:
        """Have git ignore plink.py's own files, rule outputs, and credentials below `may_be_secret`.

        One sh process does all three.
        """
        table, calls = LinkTable(program, program.rule_outputs), [ignoring_call(own_files)]
        if table.has_generated_files() or table.endings:
            calls.append(["list_generated_files"])
        calls.append(["ignore_generated_files"])
        if any("~" in source for source in program.sources):
            calls.append(["for_ignore_files", "renew_ignore_file"])
        self.ask(
            *calls, ["ignore_credentials_among", *files_to_search(may_be_secret)], tables=table.functions()
        )

    def ignore_credentials(self, private_links: Mapping[str, str] = {}) -> None:
        """Have git ignore new files with credentials, and the usual key files in the links' sources."""
        calls = [["ignore_keys_of", path, source] for path, source in private_links.items()]
        if work_tree_of():
            self.ask(*calls, ["ignore_new_credentials"])
        else:
            self.ask(*calls, ["ignore_credentials_among", *files_to_search(["."])])

    # Files

    def credentials(self, paths: Iterable[str]) -> list[tuple[str, int]]:
        """The file and number of each line that seems to contain a credential."""
        rows = (row.partition("\t") for row in self.ask(["credentials_among", *paths]))
        return [(path, int(number)) for number, _, path in rows]

    def digest(self, path: str) -> str:
        """The digest of a file or a directory, in the form that the state file uses."""
        return self.ask(["print_digest", path])[0]

    def is_committed(self, path: str) -> bool:
        """Whether a commit has the file's content, at its path."""
        return bool(work_tree_of() and self.ask(["print_if_committed", os.path.abspath(path)]))

    def guard_generated_files(self, program: Program) -> list[str]:
        """Back up each edited file that a rule may overwrite. Returns the lines that report this."""
        return self.ask(
            ["guard_generated_files"], tables=LinkTable(program, program.rule_outputs).functions()
        )

    # Links

    def refusals(
        self, table: LinkTable, jobs: Iterable[Sequence[str]], planned: Iterable[str]
    ) -> dict[str, str]:
        """For each link that the linker would refuse, the cause.

        A job is a path, a source, and "link" or "copy". `planned` lists the sources that are not generated
        yet.
        """
        calls = (["print_refusal", *job] for job in jobs)
        rows = self.ask(*calls, ["true"], tables=table.functions(), planned=planned)
        return dict(row.partition("\t")[::2] for row in rows)

    def link(
        self, tables: list[str], under_make: Callable[[bytes], int] | None, **lists: Iterable[str]
    ) -> int:
        """Make the links of the tables, and return the exit status.

        If the linker needs a makefile, `under_make` is the function that runs it with one.
        """
        write_text(sys.stdout, "")
        self.variables["PLINK_HAS_SAID"], TERMINAL.has_said = "1" if TERMINAL.has_said else "", True
        if under_make:
            return under_make(self.program([["link_with_make"]], tables, **lists))
        return run_program(["/bin/sh"], self.program([["link_all"]], tables, **lists)).returncode

    def hold_lock(self, links: Iterable[str]) -> Popen[bytes]:
        """Start a linker that locks the state file. It creates no state file below any of the links."""
        from subprocess import PIPE, Popen

        table = sh_function("link_table", [table_row("link", path) for path in links])
        return Popen([b"/bin/sh", b"-c", self.program([["hold_lock"]], table)], stdin=PIPE, stdout=PIPE)


def ignoring_call(paths: Iterable[str]) -> list[str]:
    """The linker call that has git ignore the paths. A newline becomes a tab, which matches any character."""
    return ["must_ignore", *(os.path.join(os.getcwd(), path).replace("\n", "\t") for path in paths)]


def files_to_search(paths: Iterable[str]) -> Iterator[str]:
    """The files to search for credentials.

    A path is skipped if it is outside the checkout or contains the home.
    """
    home = os.environ.get("HOME", "")
    for top in map(os.path.abspath, paths):
        if is_within(top, os.getcwd()) and not is_within(home, top):
            yield from (path for path in files_below(top) if "\n" not in path)


def credential_lines(paths: Iterable[str]) -> dict[str, set[int]]:
    """For each of the files that seems to hold a credential, the numbers of those lines."""
    files = {os.path.abspath(path): path for path in paths if os.path.isfile(path) and "\n" not in path}
    found: dict[str, set[int]] = {}
    for path, number in Linker().credentials(files) if files else ():
        found.setdefault(files[path], set()).add(number)
    return found


def credentials_among(paths: Iterable[str]) -> set[str]:
    return set(credential_lines(paths))


def new_credentials(files: Mapping[str, str], commits: Sequence[str] = ("HEAD",)) -> dict[str, list[int]]:
    """Like credential_lines, but without committed lines and files that git-crypt will encrypt.

    `files` maps each file to its source in the checkout.
    """
    found: dict[str, list[int]] = {}
    for path, numbers in credential_lines(files).items():
        if for_git_crypt([files[path]]) and is_git_crypt_unlocked():
            continue
        lines = [line.strip() for line in text_of(path).split("\n")] + [""]
        for number in sorted(numbers):
            # Every key has the same header line, so the line after it is compared instead.
            is_key_header = lines[number - 1].endswith("-----")
            if not is_committed_line(lines[number if is_key_header else number - 1], commits):
                found.setdefault(path, []).append(number)
    return found


# ---- plan ----------------------------------------------------------------------------


class Step(NamedTuple):
    """One change to the user's files."""

    verb: str  # as in "cannot unlink"
    path: str
    action: Callable[[], object] | None  # None for a step that only reports
    report: str = ""  # the line that a real run and a dry run both print
    on_failure: Literal["stop", "go on", "ignore"] = "stop"  # "go on" skips only this path and those in it
    brief: str | None = None  # what a terminal gets in place of the report


class Disk:
    """A model of the disk after the steps that are planned so far."""

    def __init__(self) -> None:
        # For each path that a step changes: where its future content is now, or None if it is removed.
        self.moved: dict[str, str | None] = {}

    def now(self, path: str) -> str:
        """Where the path's future content is on the real disk. For a removed path, a name that is unused."""
        for each in lineage(path) if self.moved else ():
            if each in self.moved:
                directory, name = os.path.split(each)
                nothing = os.path.join(self.now(directory), name + ".plink-gone")
                return (self.moved[each] or nothing) + path[len(each) :]
        return path

    def has(self, path: str) -> bool:
        return os.path.lexists(self.now(path))

    def remove(self, path: str) -> None:
        self.moved[path] = None

    def is_removed(self, path: str) -> bool:
        return self.moved.get(path, "") is None

    def move(self, source: str, path: str) -> None:
        place = self.now(source)
        if os.path.isdir(place):
            self.moved = {k: v for k, v in self.moved.items() if not is_within(k, path)}
        self.moved[path] = place
        self.remove(source)

    def is_empty_directory(self, path: str) -> bool:
        place = self.now(path)
        if not is_real_directory(place) or not os.access(place, os.R_OK):
            return False
        return all(self.is_removed(f"{path}/{name}") for name in os.listdir(place))


def carry_out(plan: Iterable[Step], dry_run: bool = False) -> set[str]:
    """Run the steps, or in a dry run only print them. Returns the paths at which a step failed."""
    failed: set[str] = set()
    for step in plan:
        if failed and failed.intersection(lineage(step.path)):
            failed.add(step.path)
            continue
        try:
            if step.action and not dry_run:
                step.action()
        except OSError as error:
            if step.on_failure == "stop":
                raise
            if step.on_failure == "go on":
                failed.add(step.path)
                tell(f"plink.py: cannot {step.verb} {step.path}: {error.strerror}")
        else:
            say(step.report, step.brief)
    return failed


def move_to_backup(path: str) -> str:
    """Rename a file to a new backup. Returns the message that reports this."""
    backup = backup_name(path)
    Linker().ignore([os.path.join(os.path.dirname(path), "")])
    os.rename(path, backup)
    return f"kept {path} as {backup}"


# ---- state file ----------------------------------------------------------------------

STATE_FILE_HEAD = b"plink-record\t1\t.\n"
BACKUP_KINDS = ("backup", "dot-backup")
PLACED_KINDS = ("link", "copy", "removed")  # entries that say what Plink left at a path
RETURNING_KINDS = ("cleared", "waiting")  # entries that prune leaves, so that unlink can restore
NOTE_KINDS = ("made", "due", "seen", "file", "secrets", "host", "told", "taken", "adopted")  # info only
ADOPTED = " adopted"  # ends the detail of a copy whose content the user wrote
BACKUP_SUFFIX = Regex(r"\.plink-bak(\.\d+)?$")
# The fingerprint of a copied directory in release 1.1. Its text depends on the system's tools, so it runs
# them.
OLD_FINGERPRINT = r"""
export LC_ALL=C
{
  find ./. -exec ls -ldn {} +
  find ./. -type f -exec sh -c 'md5sum "$@" 2>/dev/null || md5 "$@"' sh {} + | grep . || echo
} | sed 's|^\([-dl][-rwxsStT]\{9\}\)[^/]*/|\1|' | sort
"""


class Entry(NamedTuple):
    """A line of the state file, with absolute paths."""

    line: str
    kind: str
    path: str
    detail: str
    plink_path: str  # the Plink file

    @property
    def backup(self) -> str:
        """Where the file was kept, if this is a backup's entry."""
        stem = dotted_name(self.path) if self.kind == "dot-backup" else self.path
        return stem + self.detail if self.kind in BACKUP_KINDS else ""


def state_file_lines(entries: Iterable[Entry]) -> bytes:
    return encode("".join(entry.line + "\n" for entry in entries))


def state_directory(home: str) -> str:
    """The state file's usual place."""
    state = os.environ.get("XDG_STATE_HOME", "")
    return os.path.normpath((state if state.startswith("/") else home + "/.local/state") + "/plink")


def state_file_path(home: str) -> str:
    fallback = os.path.normpath(home + "/.plink-state/record")
    return fallback if os.path.isfile(fallback) else state_directory(home) + "/record"


class StateFile:
    """What Plink has done in a home. It is only a hint: an incomplete or unknown line is skipped."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.real_home = os.path.realpath(home)
        self.path = state_file_path(home)
        self.directories = [state_directory(home), os.path.dirname(self.path)]
        self.is_torn = False
        self.entries: list[Entry] = []
        # The entries for each name, and for each directory, in order of the last change.
        self.history: dict[tuple[str, bool], list[Entry]] = {}
        self.placed: dict[str, Entry] = {}  # for each path, the last entry of PLACED_KINDS
        self.found: dict[str, Entry] = {}  # the copies that were correct before Plink ran
        self.links: dict[tuple[str, str], Entry] = {}  # by path and text
        self.generated: dict[str, Entry] = {}  # for each template output and generated source
        self.seen: dict[str, str] = {}  # the MD5 that a generated source last had, whoever wrote it
        self.tidied: dict[str, list[Entry]] = {}  # backups that tidy removed, since git has them
        self.migrated: list[Entry] = []  # entries converted from release 1.1, not yet written

    def read_line(self, line: str) -> None:
        """Parse one line of the state file. An incomplete line sets `is_torn`."""
        fields = line.split("\t")
        if fields[0] == "plink-record" and fields[-1] == "." and len(fields) > 2:
            if fields[1] != "1":
                message = f"{self.path} is from a later plink.py"
                raise PlinkError(message, hint="use that one")
        elif len(fields) == 5 and fields[4] == "." and fields[1] and "\0" not in line:
            kind, path, detail, plink_path, _ = fields
            if kind not in BACKUP_KINDS or BACKUP_SUFFIX.match(detail):
                path = os.path.normpath(os.path.join(self.home, path))
                plink_path = os.path.join(self.real_home, plink_path)
                self.add(Entry(line, kind, path, detail, plink_path))
        elif line:
            self.is_torn = True

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        kind, path = entry.kind, entry.path
        key = (path, kind == "dir")
        if kind == "made":
            self.generated[path] = entry
            self.seen[path] = entry.detail.partition(" ")[0]
        elif kind == "seen":
            self.seen[path] = entry.detail
        elif kind == "due":  # make may generate it again without the linker noticing
            self.seen.pop(path, None)
        elif kind == "refused" and self.history.get(key):
            self.forget_attempt(self.history[key])
        elif kind == "found" and entry.detail:
            self.found[path] = entry
        elif kind == "tidied":
            self.tidied.setdefault(path, []).append(entry)
        elif kind in (*PLACED_KINDS, *BACKUP_KINDS, "dir"):
            self.history[key] = self.history.pop(key, [])  # move the key to the end
            self.history[key].append(entry)
        if kind in PLACED_KINDS:
            self.placed[path] = entry
            self.found.pop(path, None)
        if kind == "link":
            self.links[path, entry.detail] = entry
        elif kind == "removed":
            self.generated.pop(path, None)

    def forget_attempt(self, entries: list[Entry]) -> None:
        """Drop a path's last change from its entries: it was noted in advance, and then refused."""
        if entries[-1].kind in PLACED_KINDS:
            path = entries.pop().path
            self.placed.pop(path, None)
            self.placed.update((path, each) for each in entries if each.kind in PLACED_KINDS)
        if entries and entries[-1].backup and not os.path.lexists(entries[-1].backup):
            entries.pop()

    def file_by_file(self, whole: Entry) -> Iterator[Entry]:
        """Convert release 1.1's single entry for a copied directory into one entry for each file.

        If the directory has changed since, a file counts as Plink's only if the checkout has an equal file.
        """
        if os.path.islink(whole.path) or not os.access(whole.path + "/", os.R_OK | os.X_OK):
            return
        listing = run_program(["/bin/sh", "-c", OLD_FINGERPRINT], cwd=whole.path, capture_output=True).stdout
        is_intact = "directory:" + md5(listing) in whole.detail.split()
        files = () if is_intact else files_below(os.path.dirname(whole.plink_path))
        sources = {(os.path.basename(path), fingerprint(path)) for path in files}
        yield self.entry("removed", whole.path, "", whole.plink_path)
        for directory, directories, names in os.walk(whole.path):
            yield self.entry("dir", directory, "", whole.plink_path)
            for name in directories + names:
                path, there = f"{directory}/{name}", fingerprint(f"{directory}/{name}")
                if there != "other" and (is_intact or (name, there) in sources) and "\t" not in path + there:
                    yield self.placement(path, there, whole.plink_path)

    def entry(self, kind: str, path: str, detail: str, plink_path: str) -> Entry:
        """A new entry. Its line has paths relative to the home, so that the home can move."""

        def spelling(name: str, home: str) -> str:
            return os.path.relpath(name, home) if is_within(name, home) else name

        fields = kind, spelling(path, self.home), detail, spelling(plink_path, self.real_home)
        return Entry("\t".join([*fields, "."]), kind, path, detail, plink_path)

    def placement(self, path: str, there: str, plink_path: str) -> Entry:
        """A link or copy entry, which says that Plink made the file whose fingerprint is `there`."""
        is_link = there.startswith("->")
        return self.entry("link" if is_link else "copy", path, there[2:] if is_link else there, plink_path)

    def placed_by(self, path: str, there: str) -> Entry | None:
        """The entry for the link or copy whose fingerprint is `there`. None if Plink did not leave it so."""
        if there.startswith("->"):
            return self.links.get((path, there[2:]))
        last = self.placed.get(path)
        return last if last and last.kind == "copy" and there in last.detail.split() else None

    def has_copy_at(self, path: str) -> bool:
        return path in self.placed and self.placed[path].kind == "copy"

    def of_kind(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind in kinds]

    def generated_places(self) -> set[str]:
        """The physical paths of all generated files in the state file."""
        return {physical_path(each.path) for each in self.of_kind("made", "file")}

    def append(self, entries: Iterable[Entry]) -> None:
        with open(self.path, "ab") as file:
            file.write(b"\n" + state_file_lines(entries))  # the last line may be incomplete

    def save(self, entries: list[Entry]) -> None:
        replace_file(self.path, STATE_FILE_HEAD + state_file_lines(entries))


def read_state_file(home: str) -> StateFile:
    state_file = StateFile(home)
    for line in text_of(state_file.path).split("\n"):
        state_file.read_line(line)
    wholes = [
        each for each in state_file.placed.values() if each.kind == "copy" and "directory:" in each.detail
    ]
    state_file.migrated = [new for each in wholes for new in state_file.file_by_file(each)]
    for entry in state_file.migrated:
        state_file.add(entry)
    return state_file


class Lock:
    """Within a `with`, lock the state file against other runs. A linker process keeps the lock."""

    def __init__(self, home: str, plinkfile: str, links: Iterable[str] = ()) -> None:
        """A new state file is never created below one of the links."""
        self.home = home
        self.linker = Linker(plinkfile=plinkfile, macros={"m_HOME": home})
        self.links = [path for path in links if is_within(state_directory(home), path)]

    def __enter__(self) -> StateFile:
        self.process = self.linker.hold_lock(self.links)
        try:
            if not (self.process.stdout and self.process.stdout.readline()):
                raise PlinkError("cannot open the state file")
            state_file = read_state_file(self.home)
            if state_file.migrated:
                state_file.append(state_file.migrated)
            return state_file
        except BaseException:
            self.process.communicate()
            raise

    def __exit__(self, *_: object) -> None:
        self.process.communicate()


def recall_notices() -> None:
    """Load from the state file the notices that were already shown, so that they are not repeated."""
    text = text_of(state_file_path(os.environ.get("HOME", "")))
    NOTICES.shown, NOTICES.new = set(re.findall(r"\ntold\t[^\t]*\t(\w+)", text)), []


def remember_notices(plinkfile: str) -> None:
    """Add the newly shown notices to the state file. No lock is needed: a lost line only repeats a notice."""
    if (
        NOTICES.shown is not None
        and NOTICES.new
        and os.access(state_file_path(os.environ.get("HOME", "")), os.W_OK)
    ):
        state_file, plink_path = read_state_file(home_directory()), os.path.abspath(plinkfile or "-")
        state_file.append(state_file.entry("told", plink_path, digest, plink_path) for digest in NOTICES.new)


# ---- the rule ------------------------------------------------------------------------


class State(Enum):
    """The state of a path, worst first. A link that covers several files gets the worst of their states."""

    NO_SOURCE = "no-source"
    CHANGED = "changed"
    BLOCKED = "blocked"
    OUTDATED = "outdated"
    STALE = "stale"
    MISSING = "missing"
    OK = "ok"


WORST_FIRST = list(State)


class Facts(NamedTuple):
    """The three fingerprints that decide a path's state. An empty one means that there is no file."""

    last: str  # what Plink last made
    there: str
    wanted: str

    @property
    def state(self) -> State:
        """The one rule, for links, copies and generated files. The linker's `state` follows it."""
        if self.there == self.wanted:
            return State.OK
        if not self.there:
            return State.MISSING
        if not self.last:
            return State.BLOCKED
        if self.last != self.there:
            return State.CHANGED
        return State.OUTDATED if self.wanted else State.STALE


def worst(states: Iterable[State]) -> State:
    """The combined state of several files. A missing or stale file counts as outdated."""
    state = min(states, key=WORST_FIRST.index, default=State.OK)
    return State.OUTDATED if state in (State.STALE, State.MISSING) else state


UNKNOWN = "something else"  # stands for a fingerprint that is not known, but differs from the real ones


class Digests:
    """What the state file knows of template outputs and generated sources."""

    def __init__(self, state_file: StateFile | None) -> None:
        self.last = {entry.detail for entry in state_file.generated.values()} if state_file else set()
        self.names = {detail.partition(" ")[2] for detail in self.last}
        self.template_outputs = (
            {entry.detail for entry in state_file.of_kind("file")} if state_file else set()
        )

    def facts(self, path: str, wanted: str) -> Facts:
        """The facts for a generated file. Only its content is compared, not its permissions."""
        name, content = relative_to_checkout(path), content_of(path)
        if content is None or os.path.islink(path):
            return Facts("", "other" if os.path.lexists(path) else "", wanted)
        there = md5(content)
        is_as_generated = f"{there} {name}" in self.last
        # Releases before 1.2 noted a template output by its SHA-256.
        if not is_as_generated and there != wanted:
            is_as_generated = name not in self.names and sha256(content) in self.template_outputs
        earlier = UNKNOWN if name in self.names else ""
        return Facts(there if is_as_generated else earlier, there, wanted)

    def is_as_generated(self, path: str) -> bool:
        return self.facts(path, "").state is State.STALE


# ---- found links ---------------------------------------------------------------------

# Lists the links that existed before Plink ran. The state file cannot list them after unlink or import,
# because neither command may leave a new file in the home.
FOUND_FILE = ".plink-found"


def found_line(path: str) -> str:
    """A link's line in FOUND_FILE: its path and mtime. The mtime shows if the link was made again later."""
    return f"{path}\t{os.lstat(path).st_mtime_ns}" if os.path.islink(path) else ""


def read_found() -> set[str]:
    """The links in FOUND_FILE that have not changed since they were listed."""
    lines = split_lines(text_of(FOUND_FILE))
    paths = (line.rpartition("\t")[0] for line in lines)
    return {path for path, line in zip(paths, lines) if found_line(path) == line}


def save_found(new: Iterable[str]) -> None:
    """Add links to FOUND_FILE, and drop the links that are gone."""
    data = encode("".join(found_line(path) + "\n" for path in sorted({*read_found(), *new})))
    if data and data != content_of(FOUND_FILE):
        Linker().ignore([FOUND_FILE])
        replace_file(FOUND_FILE, data)
    elif not data:
        discard_scratch(FOUND_FILE)


# ---- settings ------------------------------------------------------------------------

SETTINGS_HEAD = "# This machine's settings. plink.py --set and --unset change them.\n"
SETTING_LINE = Regex(r"\s*([A-Za-z_][\w.-]*)\s*=(.*)")


def read_settings() -> dict[str, str]:
    """The values that this checkout keeps on this machine. Each is text."""
    if not os.path.lexists(SETTINGS_FILE):
        return {}
    settings = {}
    lines = split_lines(decode(read_bytes(SETTINGS_FILE), SETTINGS_FILE))
    for number, line in enumerate(lines, 1):
        match = SETTING_LINE.match(with_plain_spaces(line))
        if match:
            name, value = match.group(1), line[match.start(2) :]
            if not is_utf8(value):
                warn(f"{name} is not UTF-8; save the file as UTF-8", Place(SETTINGS_FILE, number))
            is_spaced = match.end(1) + 1 < match.start(2)  # NAME = value, as in make
            settings[name] = trim(value) if is_spaced else value
        elif trim(line) and not trim(line).startswith("#"):
            where = Place(SETTINGS_FILE, number)  # the line may hold a secret
            hint = "write NAME=value, or remove the line"
            raise PlinkError("this line is not a setting", where, hint)
    return settings


def with_changes(settings: dict[str, str], changes: Mapping[str, str | None]) -> dict[str, str]:
    """The settings with new values, and without the names whose new value is None."""
    return {k: v for k, v in {**settings, **changes}.items() if v is not None}


def save_settings(changes: Mapping[str, str | None]) -> None:
    settings = with_changes(read_settings(), changes)
    if settings:
        Linker().ignore([SETTINGS_FILE])
        lines = "".join(f"{name}={value}\n" for name, value in settings.items())
        path = os.path.realpath(SETTINGS_FILE)
        replace_file(path, encode(SETTINGS_HEAD + lines), 0o600)
    else:
        discard_scratch(SETTINGS_FILE)


# ---- template outputs ----------------------------------------------------------------


KEEP_EDITS = "PLINK_KEEP_EDITS"  # set in the environment while update links, for make's recipes too


def plink_path_of(program: Program) -> str:
    """The Plink file, as the state file names it."""
    return os.path.abspath(program.model.path or "-")


def host_in_use(program: Program) -> str:
    """The machine's own name, if the links may depend on it."""
    used = (each for each in program.inputs.log if each.name == "host" and each.kind in ("fact", "variable"))
    return next((each.value for each in used if each.value), "") if program.model.link_lines else ""


def host_change(program: Program, state_file: StateFile) -> PlinkError | None:
    """An error if the host name has changed to one that the Plink file never mentions.

    Such a change is probably an accident: a Mac's name can change with the network.
    """
    host = host_in_use(program)
    earlier = {each.plink_path: each.detail for each in state_file.of_kind("host")}.get(
        plink_path_of(program), host
    )
    if not host or earlier == host:
        return None
    texts = [*program.inputs.texts, *map(os.fsdecode, program.inputs.texts.values())]
    if re.search(rf"(?<![\w-]){re.escape(host)}(?![\w-])", "\n".join(texts)):
        return None
    hint = f"run {own_command('set', 'host=' + earlier)} to stay as it was, or set the new name"
    return PlinkError(f"this machine was called {earlier}, and is now {host}", hint=hint)


def warn_of_host_change(program: Program, state_file: StateFile) -> None:
    change = host_change(program, state_file)
    if change:
        NOTICES.warn(change.message, hint=change.hint)


def output_mode(output: TemplateOutput) -> int:
    """The mode for a template output: the template's, but no more open than the existing output's.

    A private output is always owner-only.
    """
    mode = output.mode & 0o700 if output.is_private else output.mode
    if os.path.isfile(output.path) and not os.path.islink(output.path):
        old = file_mode(output.path)
        mode &= old | (old & 0o444) >> 2  # add x wherever the old mode has r
    return mode


def is_written(output: TemplateOutput) -> bool:
    """Whether the template output is on the disk as it should be."""
    if content_of(output.path) != output.content:
        return False
    return os.lstat(output.path).st_mode == stat.S_IFREG | output_mode(output)


def template_digest(output: TemplateOutput, content: bytes) -> str:
    """A digest of a template and its output.

    It shows that the output is current, without asking for a secret.
    """
    return sha256(output.template + b"\0" + content)


def output_facts(output: TemplateOutput, digests: Digests) -> Facts:
    facts = digests.facts(output.path, md5(output.content or b""))
    if output.content is None:
        is_current = template_digest(output, content_of(output.path) or b"") in digests.template_outputs
        return facts._replace(
            wanted=facts.there if is_current and facts.last == facts.there != "" else UNKNOWN
        )
    if facts.there == facts.wanted and not is_written(output):  # only its mode is outdated
        return Facts(facts.there, facts.there, UNKNOWN)
    return facts._replace(last=facts.last or UNKNOWN)


class Withheld(PlinkError):
    """An output with a secret is not written, because git could commit it.

    A warning has already said so. Only the output's own link fails.
    """


def emptied_secret(output: TemplateOutput, filled: Mapping[str, str]) -> PlinkError | None:
    """An error if a secret that had a value is now empty. It must not replace a good template output.

    `filled` gives, for each template output, the keys that had a value. Release 1.1 did not note them.
    """
    empty = [key for key, has_value in output.secrets.items() if not has_value]
    if not empty or not os.path.exists(output.path):
        return None
    earlier = filled.get(physical_path(output.path))
    for key in empty:
        if is_owner_only(output.path) if earlier is None else key in earlier.split():
            hint = (
                f"to empty it on purpose, run `{typed(['rm', os.path.abspath(output.path)])}` and link again"
            )
            return PlinkError(f"{key} has come back empty", output.where, hint)
    return None


def judged_outputs(
    outputs: list[TemplateOutput], state_file: StateFile | None, exposed: Mapping[str, tuple[str, str]]
) -> Iterator[TemplateOutput]:
    """The template outputs. Each one that must not be written has an error instead of its content."""
    filled = {each.path: each.detail for each in state_file.of_kind("secrets")} if state_file else {}
    for output in outputs:
        error = None
        if output.content is not None and content_of(output.path) != output.content:
            error = emptied_secret(output, filled)
            if output.path in exposed and any(each.is_secret for each in output.inputs):
                cause, hint = exposed[output.path]
                error = Withheld(f"{output.path} would hold a secret, but {cause}", output.where, hint)
        yield output._replace(content=None, error=error) if error else output


def output_entries(program: Program, state_file: StateFile) -> Iterator[Entry]:
    """The state file entries for the host name, and for each template output that has content."""
    plink_path = plink_path_of(program)
    if PLAIN.match(host_in_use(program)) and not host_change(program, state_file):
        yield state_file.entry("host", plink_path, host_in_use(program), plink_path)
    for output in program.template_outputs:
        path, content = physical_path(output.path), output.content
        if content is not None and fits_state_file(path):
            yield state_file.entry("made", path, f"{md5(content)} {output.path}", plink_path)
            yield state_file.entry("file", path, template_digest(output, content), plink_path)
            if output.secrets:
                yield state_file.entry(
                    "secrets", path, " ".join(filter(output.secrets.get, output.secrets)), plink_path
                )
    values = joined_values(secret_variables(program))
    for outputs in in_rows(secret_outputs(program)):  # for the checker's were_filled_from
        digest = md5(values + b"".join(each.content or b"" for each in outputs))
        yield state_file.entry("file", physical_path(outputs[0].path), digest, plink_path)


def note_outputs(program: Program, state_file: StateFile) -> None:
    """Note the host's name and each template output's digest in the state file. A failure only warns."""
    last = {(each.kind, each.path): each.line for each in state_file.entries}
    known = {*last.values(), *(each.line for each in state_file.of_kind("file"))}
    new = [each for each in output_entries(program, state_file) if each.line not in known]
    try:
        if new or state_file.migrated:
            with Lock(state_file.home, program.model.path) as state_file:
                state_file.append(new)
    except PlinkError as error:
        warn(f"template outputs are not noted in the state file: {error.message}")


def write_output(output: TemplateOutput, is_edited: bool) -> None:
    mode = output_mode(output)
    if is_edited:
        make_private(output.path)
        warn(f"{output.path} is not as its template left it: {move_to_backup(output.path)}")
    if Input("command", "printed nothing") in output.inputs and not all(output.secrets.values()):
        warn(f"a command for {output.path} printed nothing", output.where)
    is_new_secret = output.is_private and not os.path.lexists(output.path)
    if is_new_secret and git(".", "ls-tree", "HEAD", "--", output.path):
        hint = "commit its removal now: after git stash or git reset, git would take the secret"
        warn(f"{output.path} is private, but the last commit still has a file of that name", hint=hint)
    replace_file(output.path, output.content or b"", mode)


def plan_writing_outputs(program: Program, state_file: StateFile | None) -> Iterator[Step]:
    """The steps that write the template outputs. An edit is kept as a private backup."""
    digests = Digests(state_file)
    if state_file:
        yield Step("write", state_file.path, partial(note_outputs, program, state_file))
    for output in program.template_outputs:
        state = State.OK if output.content is None else output_facts(output, digests).state
        is_current = f"{md5(output.content or b'')} {output.path}" in digests.last
        if state is State.CHANGED and is_current and os.environ.get(KEEP_EDITS):
            continue
        if state is not State.OK:
            is_edited = state is State.CHANGED and not Linker().is_committed(output.path)
            path = os.path.abspath(output.path)
            report = f"rendered {path}"
            brief = brief_line("rendered", name_at_home(path))
            if is_edited:
                report = f"kept {path} as {backup_name(path)}\n{report}"
            yield Step("write", output.path, partial(write_output, output, is_edited), report, brief=brief)


# ---- running make --------------------------------------------------------------------

# With this script, a recipe asks the running plink.py to run Python code, and waits for the status.
CALL_BACK = """\
job=${0%/*}/$$
mkfifo "$job" && printf '%s\\0' "$@" >"$job.args" || exit
echo $$ >"${0%/*}/calls"
read -r status <"$job"
exit "$status"
"""


def can_name_home() -> bool:
    """Whether make can read a rule for a name in this home."""
    return not set(":;(").intersection(os.environ.get("HOME", ""))


def temporary_text(program: Program) -> str:
    text = makefile_text(program, Destination(Form.TEMPORARY, can_name_home=can_name_home()))
    if "MAKEFILE_LIST" in text:
        return macro_line("MAKEFILE_LIST", escape_dollars(program.model.makefile)) + "\n" + text
    return text


def run_with_makefile(program: Program, script: bytes, output: Any = None, more: str = "") -> int:
    """Run an sh script with $PLINK_SELF set to a temporary makefile: the program's text plus `more`.

    Python recipes run in this process.
    """
    import subprocess
    import tempfile

    outer = ("MAKEFLAGS", "MAKELEVEL", "MFLAGS")
    environment = {k: v for k, v in os.environ.items() if k not in outer}
    write_text(sys.stdout, "")
    with tempfile.TemporaryDirectory(prefix="plink") as directory:
        path = environment["PLINK_SELF"] = directory + "/Makefile"
        replace_file(path, encode(temporary_text(program) + more))
        replace_file(path + ".call", CALL_BACK.encode())
        replace_file(path + ".sh", script)
        os.mkfifo(directory + "/calls")
        with subprocess.Popen(["/bin/sh", path + ".sh"], env=environment, stdout=output) as process:
            if program.python.recipes:
                serve_recipes(program, directory, process.poll)
        return process.returncode


def make_line(arguments: Sequence[str]) -> bytes:
    """The line of sh that runs make on the temporary makefile, $PLINK_SELF."""
    command = make_command()
    if not is_program(command[0]):
        raise PlinkError(f"this needs {command[0]}, which is not on PATH")
    return encode(f'exec {table_row("", *command)} -f "$PLINK_SELF" {table_row("", *arguments)}')


def what_make_says(program: Program, script: bytes, more: str = "") -> tuple[int, str]:
    import tempfile

    with tempfile.TemporaryFile() as output:
        status = run_with_makefile(program, script, output, more)
        output.seek(0)
        return status, os.fsdecode(output.read())


def ask_make(program: Program) -> dict[str, str]:
    """Ask make for the value of each macro reference.

    A second make prints them, as it does for the linker.
    """
    rule = 'plink-ask:\n\t@"$(MAKE)" -n -f "$$PLINK_SELF" plink-values\n'
    names = [name for name in names_from_environment(program) if "$" in os.environ.get(name, "")]
    escaped = "".join(f"export {name}={sh_quote(escape_dollars(os.environ[name]))}\n" for name in names)
    status, said = what_make_says(program, encode(escaped) + make_line(["plink-ask"]), rule)
    values = re.findall(r"(?ms)^plink_value\t\w+\t(.*?)\t\.$", said)
    if status or len(values) != len(program.references):
        raise PlinkError("make was asked for the macros in the links, and failed")
    return dict(zip(program.references, values))


def refuse_unreadable(program: Program) -> None:
    """Raise if make cannot parse the new text. Such a Makefile could never regenerate itself."""
    flags = encode(f"export MAKEFLAGS={table_word(os.environ.get('MAKEFLAGS', ''))}\n")
    status, said = what_make_says(program, flags + make_line(["-n", "plink-force"]) + b" 2>&1")
    faults = re.findall(
        r'/Makefile"?:? ?(?:line )?(\d+)\)?:[ *]*(?![ *]|warning)(.*?)[. ]*(?:Stop\.)?\n', said
    )
    if not status or not faults:
        return
    number, cause = faults[0]
    line = "".join(temporary_text(program).split("\n")[int(number) - 1 :][:1])
    where = first_place(program.inputs.texts, f"^{re.escape(line)}$") if line.strip() else NOWHERE
    if not where.line:
        where = program.model.branch.where if program.model.branch else Place(program.model.path)
    raise PlinkError(f"make cannot read this: {cause}", where, f"{program.model.makefile} is left as it was")


def serve_recipes(program: Program, directory: str, poll: Callable[[], int | None]) -> None:
    """Answer CALL_BACK until make has ended."""
    import select

    with open(directory + "/calls", "r+b", buffering=0) as calls:
        while poll() is None:
            if select.select([calls], [], [], 0.02)[0]:
                serve_recipe(program, f"{directory}/{calls.readline().decode().strip()}")


def serve_recipe(program: Program, job: str) -> None:
    status = 1
    try:
        run_recipe(
            program.python, program.model.makefile, *os.fsdecode(read_bytes(job + ".args")).split("\0")[:-1]
        )
        status = 0
    except PlinkError as error:
        tell(str(error))
    finally:
        write_text(sys.stdout, "")
        with open(job, "w") as reply:
            reply.write(f"{status}\n")


def run_recipe(
    python: PythonState, makefile: str, key: str, target: str, prerequisites: str, *captures: str
) -> None:
    """Run a Python recipe. If it fails, make sure that make does not treat its partial target as current."""
    recipe = python.recipes.get(key)
    if not recipe:
        hint = "run python3 plink.py"
        raise PlinkError(f"the recipe for {target} has changed", hint=hint)
    patterns = (os.path.expanduser(each) for each in words(prerequisites) if each != makefile)
    names = [path for each in patterns for path in find_paths(Inputs(), each, is_deep=True) or [each]]
    before, directory, is_finished = file_version(target), os.getcwd(), False
    try:
        run_traced(recipe, target, names, [target, *captures], is_recipe=True)
        is_finished = True
    finally:
        os.chdir(directory)
        if not is_finished and file_version(target) not in (None, before):
            if before and os.path.isdir(target):
                os.utime(target, (1, 1))
            else:
                warn(f"the recipe failed: {move_to_backup(target)}")


def file_version(path: str) -> tuple[int, ...] | None:
    """A value that changes whenever the file is written. None if the file is missing."""
    if not os.path.lexists(path):
        return None
    found = os.lstat(path)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


# ---- writing the Makefile ------------------------------------------------------------


def script_elsewhere() -> str | None:
    """This script's path, if it is a file that is neither in the checkout nor on PATH."""
    return SCRIPT if os.path.isfile(SCRIPT) and not is_on_path(SCRIPT) and not script_in_checkout() else None


def remember_script() -> None:
    """Store this script's path in git's config, because a shared Makefile cannot contain that path."""
    top, script = work_tree_of(), script_elsewhere()
    if top and script and git(top, "config", "plink.script") != script + "\n":
        git(top, "config", "plink.script", script)


def render(program: Program, form: Form) -> str:
    """The Makefile's text. In git, it names no plink.py outside the checkout."""
    script = "plink.py"
    if program.model.path:
        elsewhere = None if work_tree_of() else script_elsewhere()
        script = elsewhere or script_in_checkout() or script
    return makefile_text(program, Destination(form, script, can_name_home(), content_of(SETTINGS_FILE)))


def is_local(program: Program) -> bool:
    """Whether another machine could get another Makefile from the same commit."""
    used = program.inputs.since(0)
    if program.model.overrides or not can_name_home() or any(each.kind not in PATH_KINDS for each in used):
        return True
    if any(os.path.isabs(each.name) or is_within(each.name, "..") for each in used):
        return True
    present = (each.name for each in used if each.kind != "directory" and each.value != "nothing")
    paths = set(map(os.path.normpath, [*present, *program.inputs.found]))
    return bool(ignored_by_git(paths - {".", *(each.path for each in program.template_outputs)}))


def may_hold_secret(program: Program) -> bool:
    """Whether the Makefile's text could contain a secret. Templates do not count: their text is not in it."""
    templates = {each.path + ".in" for each in program.template_outputs}
    return bool(program.settings) or any(
        each.is_secret and each.name not in templates for each in program.inputs.log
    )


def state_file_if_readable() -> StateFile | None:
    try:
        return read_state_file(home_directory())
    except PlinkError as error:
        warn(f"the state file is not used: {error.message}")
        return None


def own_files(program: Program, makefile: str) -> dict[str, bool | None]:
    """The files that plink.py writes in the checkout, and that git should ignore.

    The value is True for a private file, False for one that is specific to this machine, and None if tracking
    the file does no harm.
    """
    files = {r.path: r.is_private or (False if r.inputs else None) for r in program.template_outputs}
    files.update(
        (path, path == SETTINGS_FILE) for path in (SETTINGS_FILE, FOUND_FILE) if os.path.exists(path)
    )
    if makefile and is_local(program):
        files[makefile] = may_hold_secret(program) and SETTINGS_FILE in files
    elif makefile and program.model.link_lines:
        files[makefile] = None
    return files


def warn_of_exposures(program: Program, files: dict[str, bool | None]) -> dict[str, tuple[str, str]]:
    """Warn of each file that git could commit but should not, and return those as `exposures` does.

    It checks `files`, which come from own_files, and the owner-only rule outputs.
    """
    certain = (
        name for name, generated in program.rule_outputs.items() if generated.certainty is not Certainty.MAYBE
    )
    files = {**files, **{name: True for name in certain if os.path.isfile(name) and is_owner_only(name)}}
    exposed = exposures(path for path in files if files[path] is not None)
    for path, (cause, hint) in exposed.items():
        kind = "is private" if files[path] else "is generated for this machine"
        kind += ", since it holds a setting" if files[path] and path == program.model.makefile else ""
        NOTICES.warn(f"{path} {kind}, but {cause}", hint=hint)
    return exposed


def keep_from_git(program: Program, makefile: str, dry_run: bool) -> dict[str, tuple[str, str]]:
    """Have git ignore all that this machine generates. Warn of, and return, what git could still commit."""
    files = own_files(program, makefile)
    # Outside git, nothing says which files are new. A search at every make run is too slow, so search here.
    public = [source for source, name in program.sources.items() if not PRIVATE_NAME.search(name)]
    may_be_secret = [] if work_tree_of() else [path for path in public if path not in files]
    if files or program.model.link_lines:
        Linker(dry_run).ignore_generated(program, files, may_be_secret)
    return {} if dry_run else warn_of_exposures(program, files)


def tell_git_of_makefile(program: Program) -> None:
    """Set up git for a Makefile that was just written.

    A Plink file with no links shares its Makefile through git, unless that is specific to this machine.
    """
    makefile = program.model.makefile
    if not work_tree_of(makefile):
        return
    remember_script()
    if program.model.link_lines and ignored_by_git([makefile]):  # as it usually is
        return
    if not is_local(program) and not may_hold_secret(program):
        if not program.model.link_lines and ignored_by_git([makefile]):
            Linker().stop_ignoring(makefile)
        if not ignored_by_git([makefile]):
            spare_from_merges(makefile)


def warn_of_former_outputs(program: Program, state_file: StateFile) -> None:
    """Warn of each source that git still ignores, although Plink no longer generates it."""
    sources = program.sources.keys() - {
        *program.rule_outputs,
        *(each.path for each in program.template_outputs),
    }
    former = ignored_by_git(filter(os.path.isfile, sources & Digests(state_file).names))
    for path in sorted(set(former) - credentials_among(former)):
        hint = f"if it holds no secret, run {git_command('add', '-f', as_operand(path))}"
        NOTICES.warn(f"git still ignores {path}, which Plink no longer generates", hint=hint)


def warn_of_crlf(program: Program) -> None:
    """Warn if git has given the Plink file CRLF line ends, because the sources then have them too."""
    if program.links and b"\r\n" in program.inputs.texts.get(program.model.path, b"") and writes_crlf("."):
        hint = "clone again, with git clone -c core.autocrlf=false"
        NOTICES.warn("core.autocrlf gives the sources CRLF line ends, which no shell can read", hint=hint)


def plan_template_outputs(
    program: Program, makefile: str = "", dry_run: bool = False
) -> tuple[Program, list[Step]]:
    """Have git ignore the generated files, and plan to write the template outputs.

    In the program that is returned, an output that must not be written has an error.
    """
    exposed = keep_from_git(program, makefile, dry_run)
    state_file = state_file_if_readable() if program.template_outputs or program.model.link_lines else None
    if state_file:
        warn_of_host_change(program, state_file)
        warn_of_former_outputs(program, state_file)
    warn_of_crlf(program)
    program = program._replace(
        template_outputs=list(judged_outputs(program.template_outputs, state_file, exposed))
    )
    return program, list(plan_writing_outputs(program, state_file))


def silently(plan: Iterable[Step]) -> list[Step]:
    """The plan without its reports, for a run whose standard output is not ours."""
    return [step._replace(report="", brief="") for step in plan]


def is_plinks_makefile(path: str) -> bool:
    """Whether a Plink wrote the file, the Perl one included."""
    return SIGNATURE.encode() in (content_of(path) or b"").splitlines()


def is_replaceable(path: str) -> bool:
    """Whether the file is absent, empty, or a Makefile that Plink wrote."""
    data = content_of(path)
    if data is None:
        return not os.path.exists(path)
    return not data.strip() or is_plinks_makefile(path)


def refuse_to_write_over_input(program: Program) -> None:
    makefile = program.model.makefile
    if any(same_file(makefile, path) for path in program.inputs.texts):
        raise PlinkError(f"{makefile} is the input, so it cannot be the output")


def plan_makefile(program: Program, force: bool, is_remaking: bool = False) -> tuple[Program, list[Step]]:
    """Like plan_template_outputs, plus the steps that write the Makefile."""
    model, path = program.model, program.model.makefile
    refuse_to_write_over_input(program)
    is_foreign = not is_replaceable(path)
    if is_foreign and (not force or os.path.isdir(path)):
        hint = "name another output with -o, or use --force, which keeps a backup"
        raise PlinkError(f"{path} was not written by Plink, and is left as it is", hint=hint)
    program, plan = plan_template_outputs(program, path)
    data = encode(render(program, Form.FILE))
    is_doubtful = (model.is_doubtful or model.branch) and (model.link_lines or os.path.exists(path))
    if content_of(path) != data and (is_remaking or is_doubtful) and is_program(make_command()[0]):
        refuse_unreadable(program)
    if is_foreign:
        plan.append(Step("write", path, lambda: tell(move_to_backup(path))))
    return program, [*plan, Step("write", path, partial(write_makefile, program, data, is_remaking))]


def write_makefile(program: Program, data: bytes, is_remaking: bool) -> None:
    """Write the Makefile. An unchanged one keeps its time, or every target with brackets would be rebuilt."""
    path = program.model.makefile
    real, mode = os.path.realpath(path), 0o600 if may_hold_secret(program) else None
    if content_of(real) != data:
        if is_remaking and os.path.exists(real):
            wait_for_next_second(os.path.getmtime(real))
        replace_file(real, data, mode)
    elif mode and file_mode(real) & 0o077:
        os.chmod(real, mode)
    elif program.rules.has_recipe(program.model.makefile_target):  # or that recipe would run every time
        os.utime(real)
    warn_if_shadowed(path)
    tell_git_of_makefile(program)


def wait_for_next_second(then: float) -> None:
    """Wait until the second of `then` is over.

    Apple's make sees only whole seconds, and restarts only if the Makefile's time has changed.
    """
    import time

    wait = int(then) + 1.02 - time.time()  # a file's clock lags by a few milliseconds
    if 0 < wait < 1.1:
        time.sleep(wait)


def warn_if_shadowed(makefile: str) -> None:
    """Warn if make would read another file instead. It tries GNUmakefile, makefile and then Makefile."""
    directory, name = os.path.split(makefile)
    order = ["GNUmakefile", "makefile", "Makefile"]
    for other in order[: order.index(name)] if name in order else ():
        # Where case is ignored, makefile seems to exist; the listing has the true name.
        if other in os.listdir(directory or "."):
            hint = f"remove it, or run make -f {name}"
            NOTICES.warn(f"make reads {other} and not {name}", hint=hint)


def guard_generated_files(program: Program) -> None:
    """Back up edited rule outputs. Call this before make runs on a makefile that does not do so itself."""
    if program.rule_outputs:
        for line in Linker().guard_generated_files(program):
            say(line)


def make_goals(program: Program, goals: Sequence[str]) -> None:
    """Run make on the program, and raise if it fails."""
    guard_generated_files(program)
    status = run_with_makefile(program, make_line(goals))
    if status:
        raise PlinkError(f"`{' '.join(['make', *goals])}` failed with status {status}")


# ---- home ----------------------------------------------------------------------------

NO_MODES = "-rwxrwxrwx:"  # how every fingerprint starts on a disk that keeps no modes
DECRYPTS = Regex(r"\$[({]PLINK_DECRYPT[)}]")
TEMPORARY_OR_BACKUP = Regex(r"\.plink-(?:bak(?:\.[0-9]|/|$)|tmp)")  # or a path in one


class Home:
    """The links of a Plink file, with macros expanded as by make, and the facts about each path."""

    def __init__(self, program: Program, values: Values, state_file: StateFile) -> None:
        self.program = program
        self.values = values
        self.plinkfile = program.model.path
        self.checkout = os.getcwd()
        self.plink_path = os.path.join(self.checkout, self.plinkfile or "-")  # as the state file names it
        self.path = state_file.home
        self.real = os.path.realpath(self.path)
        self.prefix = os.path.join(self.checkout, links_prefix(self.value("$(LINKS)")))
        self.state_file = state_file
        self.digests = Digests(self.state_file)
        self.seen = {physical_path(path): digest for path, digest in self.state_file.seen.items()}
        self.matches_private = name_matcher(PRIVATE_GLOBS + self.value("$(PLINK_PRIVATE)"), self.path)
        self.matches_copy = name_matcher(self.value("$(PLINK_COPY)"), self.path)
        self.forget_globs = words(self.value("$(PLINK_FORGET)"))
        self.matches_forgotten = name_matcher(" ".join(self.forget_globs), self.path)
        # The generated files, by their physical paths.
        self.template_outputs = {physical_path(each.path): each for each in program.template_outputs}
        self.rule_outputs = {
            physical_path(name): generated for name, generated in values.rule_outputs.items()
        }
        self.outputs_below: dict[str, list[str]] = {}
        for place in self.template_outputs:
            for each in lineage(place):
                self.outputs_below.setdefault(each, []).append(place)
        # The links, by their absolute paths.
        self.links: dict[str, str] = {}  # the source of each
        self.forgotten: dict[str, str] = {}  # the sources of names in PLINK_FORGET, which get no link
        self.lines: dict[str, Link] = {}
        self.faults: dict[str, str] = {}  # for each link whose line is invalid, the cause
        # The base name and source of each link whose name uses an unset variable. prune leaves those.
        self.with_unset_variable: set[tuple[str, str]] = set()
        self.selection: list[str] = []  # the paths that the command is about, if not all
        self.checkout_identity = identity(self.checkout)
        self.below: dict[str, list[str]] | None = None  # see placed_below
        self.in_checkout: dict[str, bool] = {}  # for each directory asked about
        for link in program.links:
            if not link.branch or self.value(link.branch.reference):
                self.add(link)
        for path in list(filter(self.is_forgotten, self.links)) if self.forget_globs else ():
            self.forgotten[path] = self.links.pop(path)

    def value(self, text: str) -> str:
        return with_values(text, self.values.macros)

    def add(self, link: Link) -> None:
        name, source = self.value(link.name), self.value(link.source)
        path = os.path.normpath(name if name.startswith("/") else f"{self.path}/{name}")
        self.links[path] = re.sub(r"(/\.?)+$", "", os.path.join(self.prefix, source))
        self.lines[path] = link
        if "$" in link.name and self.values.unset.intersection(references_in(link.name)):
            # It may have been linked elsewhere, in a shell that has the variable.
            self.with_unset_variable.add((os.path.basename(path), physical_path(self.links[path])))
        for text in link.name, link.source, "$(LINKS)":
            fault = empty_macro_fault(self.program.model, text, self.value(text), self.value)
            if fault or not source:
                self.faults[path] = fault or "its source is empty"

    def is_private(self, path: str) -> bool:
        return self.matches_private(self.short(path).lstrip("~"))

    def is_copy(self, path: str) -> bool:
        return self.matches_copy(self.short(path).lstrip("~"))

    def is_forgotten(self, path: str) -> bool:
        return self.matches_forgotten(self.short(path).lstrip("~"))

    def link_over(self, path: str) -> str | None:
        """The declared link that is at the path or above it, or None."""
        return next((each for each in lineage(path) if each in self.links), None)

    def is_selected(self, path: str) -> bool:
        overlaps = (is_within(path, each) or is_within(each, path) for each in self.selection)
        return not self.selection or any(overlaps)

    def selected_links(self) -> dict[str, str]:
        return {path: source for path, source in self.links.items() if self.is_selected(path)}

    def short(self, path: str) -> str:
        """The path with ~ for the home."""
        return "~" + path[len(self.path) :] if is_within(path, self.path) else path

    def may_change(self, path: str) -> bool:
        """Whether Plink may change the path.

        It never changes the home itself or a directory above it. It changes a path in the checkout only if
        the home is in the checkout too.
        """
        if is_within(self.path, path):
            return False
        directory = os.path.dirname(path)
        if directory not in self.in_checkout:
            self.in_checkout[directory] = is_inside(os.path.realpath(directory), self.checkout)
        if self.in_checkout[directory] or identity(path) == self.checkout_identity:
            return is_inside(self.real, self.checkout)
        return True

    # The table

    def has_source(self, source: str) -> bool:
        """Whether the source exists with its real content, or will be generated."""
        if os.path.exists(source):
            return not (is_unfetched(source) if os.path.isdir(source) else is_placeholder(source))
        return physical_path(source) in self.template_outputs or physical_path(source) in self.rule_outputs

    def placeholder_for(self, path: str) -> str:
        """A git-crypt or git-lfs placeholder in the link's source, or "".

        As in the linker, a directory is searched only if the link would replace something.
        """
        source = self.links.get(path, "")
        is_searched = os.path.lexists(path) and not same_file(path, source)
        return next(filter(is_placeholder, files_below(source) if is_searched else [source]), "")

    def facts(self, path: str, wanted: str) -> Facts:
        """The facts for a link or a copy.

        A copy whose Plink file is gone does not count as Plink's: its content may exist nowhere else.
        """
        there = fingerprint(path)
        if path in self.state_file.found and self.is_copy(path):
            return Facts(self.state_file.found[path].detail, there, wanted)
        placed_by, last = self.state_file.placed_by(path, there), self.state_file.placed.get(path)
        if last and last.kind == "copy" and not (placed_by and placed_by.kind == "link"):
            if last.plink_path != self.plink_path and not os.path.exists(last.plink_path):
                return Facts("", there, wanted)
            if last.detail.startswith(NO_MODES) and there.startswith(NO_MODES):
                wanted = re.sub(r"^-[^>:]*:", NO_MODES, wanted)
            return Facts(there if placed_by else UNKNOWN, there, wanted)
        return Facts(there if placed_by else "", there, wanted)

    def table(self, path: str) -> dict[str, Facts]:
        """The facts for a link, a copy, or each file of a copied directory."""
        source = self.links[path]
        if os.path.islink(path) and not self.is_copy(path):
            is_right = leads_to(path, source)
        else:  # it may be the source itself, through a linked parent
            is_right = os.path.lexists(path) and physical_path(path) == physical_path(source)
            is_right = is_right or (is_real_directory(path) and same_file(path, source))
        if is_right:
            return {path: Facts("", source, source)}
        if self.is_copy(path):
            return self.copy_table(path, source)
        return {path: self.facts(path, UNKNOWN)}

    def copy_table(self, path: str, source: str) -> dict[str, Facts]:
        if not os.path.isdir(source):
            return {path: self.facts(path, fingerprint(source, follows=True) or UNKNOWN)}
        table = dict(self.copied_files(path, source))
        for name in self.placed_below().get(path, ()):
            if name not in table and fingerprint(name) not in ("", "other"):  # it has left the source
                table[name] = self.facts(name, "")
        return table

    def copied_files(self, directory: str, source: str) -> Iterator[tuple[str, Facts]]:
        """The facts for a copied directory and for each file in it. The directory only has to exist."""
        if not is_real_directory(directory) or not os.access(source, os.R_OK):
            yield directory, self.facts(directory, UNKNOWN)
            return
        yield directory, Facts("", "other", "other")
        for name in sorted(os.listdir(source)):
            path, inner = f"{directory}/{name}", f"{source}/{name}"
            if TEMPORARY_OR_BACKUP.search(name):
                continue
            if is_real_directory(inner):
                yield from self.copied_files(path, inner)
            elif os.path.isfile(inner) or os.path.islink(inner):
                yield path, self.facts(path, fingerprint(inner))

    def placed_below(self) -> dict[str, list[str]]:
        """For each link: the paths inside it where this Plink file has put something."""
        if self.below is None:
            self.below = {}
            for path, entry in {**self.state_file.placed, **self.state_file.found}.items():
                if entry.kind != "removed" and entry.plink_path == self.plink_path:
                    self.below.setdefault(self.link_over(os.path.dirname(path)) or "", []).append(path)
        return self.below

    def generated_at(self, path: str) -> list[str]:
        """The generated files that a link leads to."""
        if not (self.template_outputs or self.rule_outputs or self.digests.names):
            return []
        place = physical_path(self.links[path])
        generated, is_recorded = (
            self.rule_outputs.get(place),
            relative_to_checkout(place) in self.digests.names,
        )
        if generated:
            has_rule = generated.certainty is not Certainty.MAYBE or is_recorded or not os.path.exists(place)
        else:  # a rule that Plink cannot see may have generated it
            has_rule = is_recorded and bool(self.program.model.opaque) and place not in self.template_outputs
        return [place] if has_rule else self.outputs_below.get(place, [])

    def generated_facts(self, place: str) -> Facts:
        if place in self.template_outputs:
            return output_facts(self.template_outputs[place], self.digests)
        there = self.digests.facts(place, UNKNOWN).there
        # Only the state file can say that a file was edited. One that git tracks is the user's to edit.
        is_edited = there not in ("other", self.seen.get(place, there)) and not is_tracked(place)
        wanted = there if there and not is_edited and not self.is_outdated(place, []) else UNKNOWN
        return Facts(UNKNOWN if is_edited else there, there, wanted)

    def recipe(self, place: str) -> str:
        rules = self.program.rules.rules_for(relative_to_checkout(place))
        return "\n".join(line for rule in rules for line in rule.recipe)

    def ciphertext_of(self, path: str) -> str:
        """For a link whose source a rule decrypts: the file that it decrypts."""
        place = physical_path(self.links.get(path, path))
        is_encrypted = place in self.rule_outputs and DECRYPTS.search(self.recipe(place))
        return "".join(self.inputs_of(place)[:1]) if is_encrypted else ""

    def inputs_of(self, place: str) -> list[str]:
        """The files in which the user writes what goes into a generated file."""
        if place in self.template_outputs:
            return [relative_to_checkout(place) + ".in"]
        names = self.rule_outputs[place].prerequisites if place in self.rule_outputs else []
        return [name for name in names if name not in (self.program.model.makefile, "plink.py")]

    def is_outdated(self, place: str, chain: list[str]) -> bool:
        """Whether make would build the file again, by the times of its prerequisites. No recipe runs.

        The linker's is_outdated decides the same for a run of make, and a test holds them together.
        """
        if place in self.template_outputs:
            return self.generated_facts(place).state is not State.OK
        if place not in self.rule_outputs or place in chain:
            return False
        if not os.path.exists(place):
            return self.rule_outputs[place].certainty is not Certainty.MAYBE or not chain
        for name in self.rule_outputs[place].prerequisites:
            other = physical_path(name)
            if name == self.program.model.makefile and self.has_old_makefile():
                return True
            if os.path.exists(other):
                is_newer = os.stat(other).st_mtime_ns > os.stat(place).st_mtime_ns
            else:  # make will fail, unless it has a rule for that
                is_newer = (
                    relative_to_checkout(place) not in self.values.unsure and name not in self.program.phony
                )
            if is_newer or self.is_outdated(other, [*chain, place]):
                return True
        return False

    def has_old_makefile(self) -> bool:
        """Whether linking would rewrite the Makefile. The Makefile contains the MD5 of each of its inputs."""
        text = text_of(self.program.model.makefile)
        digests = map(md5, self.program.inputs.texts.values())
        return "\n#: plink_files_unchanged() {" in text and not all(digest in text for digest in digests)

    def generated_state(self, path: str) -> State:
        """The combined state of the generated files that a link leads to: ok, outdated or changed."""
        return worst(self.generated_facts(place).state for place in self.generated_at(path))

    def state(self, path: str) -> State:
        """The overall state of one link."""
        if path in self.faults:
            return State.BLOCKED
        source = self.links[path]
        if not self.has_source(source) or (os.path.isdir(source) and self.placeholder_for(path)):
            return State.NO_SOURCE
        table = self.table(path)
        if table[path].state in (State.MISSING, State.BLOCKED):
            return table[path].state
        return worst([self.generated_state(path), *(facts.state for facts in table.values())])

    # Who owns what

    def plink_paths(self, state_file: StateFile) -> set[str]:
        """The paths of this Plink file in the state file: the current one, and any from before a move."""
        others: dict[str, list[Entry]] = {}
        rivals = set()  # the Plink files that have entries after this one's first entry
        for entry in state_file.of_kind("link", "copy", "found", "cleared"):
            others.setdefault(entry.plink_path, []).append(entry)
            if self.plink_path in others:
                rivals.add(entry.plink_path)
        others.pop(self.plink_path, None)
        return {
            self.plink_path,
            *(name for name in others if self.has_moved_from(name, others[name], name in rivals)),
        }

    def has_moved_from(self, plink_path: str, entries: list[Entry], is_rival: bool) -> bool:
        """Whether `plink_path` is an earlier path of this Plink file, judging by the links in its entries."""
        if os.path.exists(plink_path):
            return same_file(plink_path, self.plinkfile)  # by another spelling
        tail = "/" + self.plinkfile
        old = plink_path[: -len(tail)] if plink_path.endswith(tail) else os.path.dirname(plink_path)
        if old == self.checkout:
            return True
        if is_rival or os.path.basename(plink_path) not in (os.path.basename(self.plinkfile), "-"):
            return False
        links = [entry for entry in entries if entry.kind == "link"]
        moved = [
            (each.path, self.checkout + link_target(each.path, each.detail)[len(old) :]) for each in links
        ]
        if not moved:
            return any(self.link_over(entry.path) for entry in entries)
        shares_a_link = any(os.path.normpath(self.links.get(path, "")) == source for path, source in moved)
        return shares_a_link or all(os.path.lexists(source) for _, source in moved)


def read_home(program: Program, values: Values) -> Home:
    path = home_directory(values.macros["$(HOME)"] if program.model.sets("HOME") else None)
    return Home(program, values, read_state_file(path))


# ---- choosing paths ------------------------------------------------------------------


def source_by_pattern(home: Home, path: str, pattern: Pattern) -> str:
    """The source, relative to the pattern's directory, that the pattern would link to the path. Else ""."""
    head, tail = (home.value(plain_side(each)) for each in pattern.name_parts)
    head = os.path.join(home.path, head)
    star = path[len(head) : len(path) - len(tail)]
    below = pattern.stem + star + pattern.tail
    return below if path == head + star + tail and pattern.star_in(below) else ""


def lines_not_taken(home: Home) -> Iterator[tuple[str, str, Place]]:
    """The name and source of each link line that a condition has left out, and the condition's place."""
    for statement, where in home.program.skipped:
        statements = [statement]
        for path in words(statement.after) if statement.kind == "include" else ():
            statements += map(classify, split_lines(decode(content_of(path) or b"", path)))
        yield from ((*rewrite_link(each), where) for each in statements if each.kind == "link")
    for line in home.program.model.link_lines:
        if line.branch and not home.value(line.branch.reference):
            yield line.name, line.source, line.branch.where


def would_link(home: Home, path: str, name: str, source: str) -> bool:
    """Whether a link line that was left out would have a link at, above or below the path."""
    name = os.path.join(home.path, unescape(normalize_link_name(name)))
    parts = re.split(r"(\*+|\$+)", mask_references(name))  # a macro may stand for anything
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = ["(.+)" if each[0] == "*" else ".*" for each in parts[1::2]]
    for match in filter(None, (re.fullmatch("".join(parts), each) for each in lineage(path))):
        matched = "".join(match.groups()).join(re.split(r"\*+", source))
        if matched == source or os.path.lexists(os.path.join(home.prefix, matched)):
            return True
    return is_within(name, path)


def why_no_link(home: Home, path: str) -> str:
    """Why the path has no link: a message that names the glob or the condition, or ""."""
    if home.is_forgotten(path):
        return "PLINK_FORGET names it; adopt undoes that"
    for pattern in home.program.patterns:
        sources = (source_by_pattern(home, each, pattern) for each in lineage(path))
        for below in filter(None, sources):
            glob = next(filter(None, map(pattern.glob_against, lineage(below))), "")
            if glob and os.path.lexists(pattern.directory + below):
                return f"{glob} in PLINK_IGNORE leaves out {pattern.directory + below}"
    for name, source, where in lines_not_taken(home):
        if would_link(home, path, name, source):
            return f"{where.path}:{where.line} leaves out its line: {where.text.strip()}"
    return ""


class Absences:
    """Finds the stale links whose line may be gone only for a while, as when a disk is not mounted."""

    def __init__(self, home: Home) -> None:
        self.home = home
        unsteady = home.program.unsteady_choices | home.values.unsteady_branches
        self.lines = [line for line in lines_not_taken(home) if line[2] in unsteady] if unsteady else []

    def why_it_stays(self, path: str) -> str:
        """Why update and save must not remove a stale link or copy, or "" if they may."""
        for name, source, where in self.lines:
            if would_link(self.home, path, name, source):
                return (
                    f"its line is under {where.path}:{where.line}, a condition that can differ between runs"
                )
        text = link_text(path)
        directory = text and os.path.dirname(link_target(path, text))
        if directory and not is_within(directory, self.home.checkout) and not paths_in(directory):
            return f"its source's directory, {self.home.short(directory)}, is missing or empty"
        return ""


def spelt_in_home(home: Home, path: str) -> str:
    """The path rewritten to start with home.path, if it reaches the home by another name."""
    above = (
        "" if is_within(path, home.path) else next((e for e in lineage(path) if same_file(e, home.path)), "")
    )
    return home.path + path[len(above) :] if above else path


def refuse_part_of_a_link(home: Home, path: str) -> None:
    """For a command that cannot do just a part of a linked directory."""
    top = home.link_over(path) or path
    if top != path:
        raise PlinkError(f"{home.short(path)} is only a part of {home.short(top)}", hint="name all of that")


def select_paths(home: Home, paths: list[str]) -> None:
    """Limit the command to the links at, below or above the paths."""
    for path in paths:
        path = spelt_in_home(home, path)
        known = [*home.links, *home.state_file.placed]
        if not any(is_within(each, path) or is_within(path, each) for each in known):
            hint = why_no_link(home, path) or f"{own_command('status')} lists the links, and adopt adds one"
            raise PlinkError(f"{home.plinkfile} has no link at or below {home.short(path)}", hint=hint)
        home.selection.append(home.link_over(path) or path)


# ---- linking -------------------------------------------------------------------------


def outputs_needed(home: Home, paths: Iterable[str]) -> set[str]:
    """The template outputs that the links lead to, or that their generated sources are made from."""
    places = [place for path in paths for place in home.generated_at(path)]
    for place in places:  # the loop appends to this list
        if place in home.rule_outputs:
            places += set(map(physical_path, home.rule_outputs[place].prerequisites)).difference(places)
    return home.template_outputs.keys() & places


def linker_for(home: Home, table: LinkTable, dry_run: bool) -> Linker:
    macros = {variable: home.values.macros[reference] for reference, variable in table.variables.items()}
    macros.update(m_HOME=home.path, m_PLINK_FORGET="")  # Home has left those names out
    return Linker(dry_run, home.plinkfile, macros)


def refusals(home: Home, paths: Iterable[str]) -> dict[str, str]:
    """The links that the linker would refuse, each with the cause."""
    paths = [path for path in paths if fits_state_file(path + home.links[path]) and path not in home.faults]
    if not paths:
        return {}
    table = LinkTable(home.program, home.values.rule_outputs)
    jobs = [(path, home.links[path], "copy" if home.is_copy(path) else "link") for path in paths]
    planned = [source for _, source, _ in jobs if not os.path.exists(source)]
    return linker_for(home, table, dry_run=True).refusals(table, jobs, planned)


def link_rows(home: Home, table: LinkTable, links: Mapping[str, str], disk: Disk | None) -> list[LinkRow]:
    """The rows for the links, in the order in which the linker makes them."""
    rows = []
    for path in sorted(links, key=lambda path: batch_order(path, not is_within(links[path], home.checkout))):
        line = home.lines.get(path) or Link("line", path, escape_dollars(links[path]), NOWHERE, None)
        place = disk.now(path) if disk else path
        row = table.call(line, table_word(place), table_word(home.value(line.source)))
        rows.append(row if place == path else row._replace(planned_name=table_word(path)))
    return sorted(rows, key=lambda row: not row.runs_make)


def run_linker(
    home: Home, links: dict[str, str], disk: Disk | None, is_whole: bool, **lists: Iterable[str]
) -> int:
    """Make the links, and return the exit status. With a `disk`, do a dry run on that model.

    `lists` become variables of the linker. Unless `is_whole`, the run skips the rules for `symlink`, and the
    templates that no link needs.
    """
    faulty = links.keys() & home.faults.keys()
    for path in faulty:
        tell(f"plink: cannot link {path}: {home.faults[path]}")
    table = LinkTable(home.program, home.values.rule_outputs)
    rows = link_rows(home, table, {path: links[path] for path in links if path not in faulty}, disk)
    needed = (
        home.template_outputs.keys() if is_whole else outputs_needed(home, links.keys() & home.links.keys())
    )
    tables = table.functions(rows, [home.template_outputs[place] for place in needed], is_whole=is_whole)
    runs_make = not disk and ((is_whole and home.program.after) or any(row.runs_make for row in rows))
    under_make = partial(run_with_makefile, home.program) if runs_make else None
    unlinked = [*faulty, *(links[path] for path in faulty)]
    status = linker_for(home, table, bool(disk)).link(tables, under_make, unlinked=unlinked, **lists)
    return int(bool(status or faulty))


def link_home(home: Home, disk: Disk | None, planned: Iterable[str]) -> int:
    """Run the link command. It goes through make if the Plink file has its own rules for `symlink`."""
    if disk or home.selection or not home.program.rules.rules_for("symlink"):
        return run_linker(
            home, home.selected_links(), disk, not home.selection, planned=planned if disk else ()
        )
    guard_generated_files(home.program)
    start, TERMINAL.has_said = b"export PLINK_HAS_SAID=1\n" if TERMINAL.has_said else b"", True
    status = run_with_makefile(home.program, start + make_line(["symlink"]))
    if status:  # make's own message names a temporary makefile
        where = home.program.rules.rules_for("symlink")[0].where
        tell(format_message("make has failed in this rule, in one that it needs, or at a link", where))
    return int(bool(status))


def tell_of_edits(home: Home) -> None:
    """Show a notice for each edited copy or generated file. update leaves these edits in place."""
    for path in (each for each in home.links if home.is_copy(each) or home.generated_at(each)):
        edited = [name for name, facts in home.table(path).items() if facts.state is State.CHANGED]
        for name in edited or ([path] if home.generated_state(path) is State.CHANGED else []):
            text = f"plink.py: your edit of {home.short(name)} stays, and only this machine has it"
            if home.ciphertext_of(name) or not home.generated_at(path):
                text += f"; to share it, run {own_command('adopt', name)}"
            NOTICES.tell(text, about=str(content_of(name)))


# ---- searching the home --------------------------------------------------------------

CACHES = {".cache", "Caches", "Cache", "node_modules", "__pycache__", ".npm", ".Trash", "Trash"}
REPOSITORIES = {".git", ".hg", ".svn"}
# macOS asks the user before a program reads these. The containers also hold the system's own links.
GUARDED_ON_A_MAC = Regex(
    r"~/(?:Desktop|Documents|Downloads|Movies|Music|Pictures|Library/(?:(?:Group |Daemon )?Containers"
    r"|Accounts|Biome|Calendars|CloudStorage|Cookies|HomeKit|IdentityServices|Mail|Messages|Metadata"
    r"|Mobile Documents|PersonalizationPortrait|Photos|Reminders|Safari|Sharing|Shortcuts|Suggestions|Trial"
    r"|Application Support/(?:AddressBook|CallHistory\w+|FileProvider|MobileSync|com\.apple\.[^/]+)))$"
)


class Search:
    """Searches the home for links that lead into the checkout. It does not enter linked directories."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.device = os.stat(home.path).st_dev
        system = home.program.model.overrides.get("os") or machine_fact("os")
        self.is_mac = system == "Darwin" or os.path.isdir(home.path + "/Library")
        self.links: dict[str, str] = {}  # for each, the physical path that it names
        self.passed_over: dict[str, list[str]] = {}  # by the reason

    def run(self) -> dict[str, str]:
        """Returns the links."""
        directories = [self.home.path]
        shows_progress = is_terminal(sys.stderr)
        for count, directory in enumerate(directories):  # the loop appends to this list
            directories += self.read(directory)
            if shows_progress and not count % 200:
                write_text(sys.stderr, f"\rlooking for links: {count:,} directories read")
        if shows_progress:
            write_text(sys.stderr, "\r\033[K")
        return self.links

    def read(self, directory: str) -> list[str]:
        """Note a directory's links, and return the directories in it."""
        if self.is_mac and GUARDED_ON_A_MAC.match(self.home.short(directory)):
            return self.pass_over(directory, "guarded by macOS")
        try:
            if os.stat(directory).st_dev != self.device:
                return self.pass_over(directory, "on other file systems")
            if os.path.basename(directory) in CACHES:
                return self.pass_over(directory, "caches")
            with os.scandir(directory) as listing:
                entries = [each for each in listing if BACKUP not in each.name]
        except OSError:
            return self.pass_over(directory, "unreadable")
        names = {each.name for each in entries} if directory != self.home.path else set()
        if names and same_file(directory, self.home.checkout):
            return []
        if names & REPOSITORIES or "CACHEDIR.TAG" in names:
            return self.pass_over(directory, "repositories" if names & REPOSITORIES else "caches")
        for entry in entries:
            if entry.is_symlink():
                self.add(entry.path)
        return [e.path for e in entries if e.is_dir(follow_symlinks=False) and e.name not in REPOSITORIES]

    def pass_over(self, directory: str, reason: str) -> list[str]:
        self.passed_over.setdefault(reason, []).append(self.home.short(directory))
        return []

    def add(self, path: str) -> None:
        named = physical_path(link_target(path, link_text(path) or "."))
        for target in named, os.path.realpath(path):
            if is_within(target, self.home.checkout) and fits_state_file(target):
                self.links[path] = target
                return

    def tell_where_it_did_not_look(self) -> None:
        for reason, paths in sorted(self.passed_over.items()):
            tell(f"plink.py: did not look in {listed(sorted(paths))} ({reason})")


def links_to_clear(home: Home) -> list[str]:
    """Links into the checkout that are dead, or that stand in a declared link's way."""
    if is_inside(home.real, home.checkout):  # where every link in the home leads there
        return []
    dead = (path for path in Search(home).run() if not os.path.exists(path))
    unmet = (path for path in home.links if path not in home.faults and home.has_source(home.links[path]))
    unmet = (path for path in unmet if home.table(path)[path].state is not State.OK)
    above = filter(os.path.islink, directories_above(unmet))
    folded = (path for path in above if is_inside(os.path.realpath(path), home.checkout))
    paths = (path for path in {*dead, *folded} if path not in home.links and home.may_change(path))
    return sorted(filter(fits_state_file, paths))


# ---- undoing: shared steps -----------------------------------------------------------


def restore(backup: str, path: str) -> None:
    if os.path.lexists(path):
        raise OSError(0, "something else is there now")
    os.rename(backup, path)


def restore_from_git(path: str, entries: list[Entry], source: str) -> None:
    """Recreate from git a backup that tidy removed. If git has lost a file, copy its source instead."""
    fresh = scratch_name(path)
    discard_scratch(fresh)
    for octal, blob, end in (each.split(" ", 2) for each in dict.fromkeys(e.detail for e in entries)):
        mode = int(octal, 8)
        if stat.S_ISDIR(mode):
            os.mkdir(fresh + end, 0o700)
            os.chmod(fresh + end, stat.S_IMODE(mode))
        elif not write_blob(fresh + end, mode, blob):
            copy_tree(source + end, fresh + end, os.readlink)
            warn(f"git has lost what was first at {path + end}, so that is now a copy of its source")
        chown_to_user(fresh + end)
    restore(fresh, path)


def remove_output(path: str, expected: str) -> None:
    remove_if_unchanged(path, expected)
    Linker().stop_ignoring(path)


def retire_rule_output(path: str) -> None:
    """Move a rule output to an owner-only backup. It is not deleted, because it may be the only copy."""
    make_private(path)
    move_to_backup(path)
    Linker().stop_ignoring(path)


def plan_leftovers(disk: Disk, path: str) -> Iterator[Step]:
    """Plan to remove the scratch file that an interrupted copy has left beside the path."""
    leftover = scratch_name(path)
    if os.path.lexists(leftover):
        disk.remove(leftover)
        yield Step("discard", leftover, partial(discard_scratch, leftover), on_failure="go on")


def replace_by_copy(home: Home, path: str, source: str, deleted: Mapping[str, tuple[int, str]]) -> None:
    """Replace a link by a copy of its source.

    Links inside the copy are changed not to lead into the checkout, so that the user can delete it.
    """
    checkout = home.checkout

    def new_text(link: str) -> str | None:
        text = os.readlink(link)
        if text[0] != "/" and is_within(link_target(link, text), source):
            return text
        target = os.path.realpath(link)
        if not is_within(target, checkout):
            return text if text[0] == "/" and not is_within(text, checkout) else target
        if is_within(target, source):
            return path + target[len(source) :]
        return None if os.path.exists(link) else text

    fresh = scratch_name(path)
    discard_scratch(fresh)
    copy_tree(source, fresh, new_text)
    for end, (mode, blob) in deleted.items():  # as from deleted_files
        if not os.path.lexists(fresh + end) and not write_blob(fresh + end, mode, blob):
            raise OSError(0, f"git has lost {source + end}")
    for each in (fresh, *files_below(fresh)):  # a pull may have made the source readable to others
        if home.is_private(path + each[len(fresh) :]):
            make_private(each)
    if os.path.isdir(fresh) and os.path.lexists(path):  # it cannot be renamed over a link
        remove_if_unchanged(path, f"->{link_text(path)}")
    if os.path.lexists(path) and not os.path.islink(path):
        raise OSError(0, "something else is there now")
    os.rename(fresh, path)


def replace_link(path: str, expected: str, content: bytes) -> None:
    """Put a private file in place of a link, in one step."""
    if fingerprint(path) != expected:
        raise OSError(0, "something else is there now")
    replace_file(path, content, 0o600)


def plan_rmdir(home: Home, disk: Disk, path: str) -> Iterator[Step]:
    """Remove a directory if it would be empty. One that is in use may stay."""
    if disk.is_empty_directory(path) and home.may_change(disk.now(path)):
        disk.remove(path)
        yield Step("rmdir", path, partial(os.rmdir, path), on_failure="ignore")


class Planner:
    """The steps that the planners of prune, unlink and eject share. Each of them has its own `plan`."""

    def __init__(self, home: Home, state_file: StateFile) -> None:
        self.home = home
        self.state_file = state_file
        self.plink_paths = home.plink_paths(state_file)
        self.recorded = {
            path
            for (path, is_directory), entries in state_file.history.items()
            if entries and not is_directory
        }
        self.steps: list[Step] = []
        self.advice: list[str] = []  # for standard error
        self.disk = Disk()
        self.new_entries: list[Entry] = []  # written to the state file before the steps run
        self.found: list[str] = []  # the links that stay, because they existed before Plink ran
        self.done_with: set[str] = set()  # the paths whose entries are no longer needed
        self.returned: set[Entry] = set()  # the `cleared` and `waiting` entries that are no longer needed
        self.emptied: set[str] = set()  # the directories that lose something
        self.removed: set[str] = set()  # the directories to remove; a backup may then get that name
        self.ejected: set[str] = set()  # the links that become plain files
        self.contents: set[str] | None = None  # see is_elsewhere

    # What each planner decides for itself

    def plan(self) -> None:
        """Fill `steps`."""
        raise NotImplementedError

    def is_due(self, path: str) -> bool:
        """Whether this command is to undo the path."""
        return self.home.is_selected(path)

    def may_remove_keys(self, path: str) -> bool:
        """Whether this authorized_keys file may be removed, although the next login needs it."""
        return False

    def plan_our_link(self, path: str, entries: list[Entry]) -> None:
        """Plan for a path that has Plink's own link or copy, or that is now free."""
        self.take_back(path, entries[0].backup)

    def plan_changed(self, path: str) -> None:
        """Plan for a path where something else has replaced Plink's link or copy."""
        self.leave(path, "it has changed since it was linked")
        # A directory may remain here after its copied files were removed.
        if path in self.state_file.tidied and os.path.isdir(self.disk.now(path)):
            self.plan_from_git(path, backup_name(path))

    def plan_foreign(self, entry: Entry) -> None:
        """Plan for a path that another Plink file has linked."""

    # Links and copies

    def plan_history(self) -> None:
        """Plan to undo links and directories, newest first. Then remove the directories that this empties."""
        history = self.state_file.history
        for (path, is_directory), entries in reversed(list(history.items())):
            if is_directory:
                self.plan_directory(entries[-1])
            elif self.is_due(path):
                self.plan_link(path, entries)
        for key in sorted((key for key in history if key[1]), reverse=True):
            self.plan_directory(history[key][-1])

    def plan_link(self, path: str, entries: list[Entry]) -> None:
        """Plan to undo one link or copy, unless it has changed or belongs to another Plink file."""
        if not entries:  # every attempt was refused
            self.done_with.add(path)
            return
        if self.is_below_a_link(path):
            return
        place = self.disk.now(path)
        is_there = os.path.lexists(place)
        placed_by = self.state_file.placed_by(path, fingerprint(place)) if is_there else None
        if not self.is_ours(placed_by or entries[-1]):
            self.plan_foreign(placed_by or entries[-1])
            return
        if placed_by and self.would_lock_out(path, entries[0].backup):
            self.leave(path, "the next login needs its authorized_keys; run eject to keep it as a directory")
            return
        self.done_with.add(path)
        if not self.home.may_change(place):
            return
        self.steps += plan_leftovers(self.disk, path)
        may_be_unnoted = self.state_file.is_torn or entries[-1].backup
        if placed_by or not is_there or (may_be_unnoted and self.reaches_source(path)):
            self.plan_our_link(path, entries)
        elif entries[-1].kind != "removed" or os.path.isdir(place):
            self.plan_changed(path)
        waiting = entries[0].backup if any(each.path == path for each in self.new_entries) else ""
        self.leave_backups(path, (each.backup for each in entries if each.backup != waiting))

    def source_of(self, path: str) -> str | None:
        """The source of a link or a copy, or of a file in a copied directory."""
        home, top = self.home, self.home.link_over(path)
        if not top or top == path:
            return top and home.links[top]
        source = home.links[top] + path[len(top) :]
        is_wanted = os.path.lexists(source) or not home.has_source(home.links[top])
        return source if home.is_copy(top) and is_wanted else None

    def would_lock_out(self, path: str, backup: str) -> bool:
        """Whether undoing a linked .ssh would lose the authorized_keys that the next login needs."""
        keys = path.endswith("/.ssh") and content_of(path + "/authorized_keys")
        is_lost = bool(keys) and keys != content_of(backup + "/authorized_keys")
        return is_lost and not self.may_remove_keys(path + "/authorized_keys")

    def is_ours(self, entry: Entry) -> bool:
        """Whether the entry belongs to this Plink file, at its current path or an earlier one."""
        # That the checkout has moved is only a guess. A wrong guess must not delete a copy.
        is_guess = entry.kind == "copy" and not is_within(entry.plink_path, self.home.checkout)
        is_guess = is_guess and not self.source_of(entry.path)
        return entry.plink_path == self.home.plink_path or (
            entry.plink_path in self.plink_paths and not is_guess
        )

    def is_below_a_link(self, path: str) -> bool:
        """Whether a directory above the path is now one of Plink's links. The path is then in its backup."""
        above = self.recorded.intersection(parents(path))
        return any((each, link_text(self.disk.now(each))) in self.state_file.links for each in above)

    def is_elsewhere(self, path: str, there: str) -> bool:
        """Whether the path is safe to delete: it can be remade, or the checkout or git has its content."""
        if there.startswith("->"):
            return True
        source, last = self.source_of(path), self.state_file.placed.get(path)
        if source and os.path.exists(source) and not same_file(source, path):
            is_adopted = last and last.detail.endswith(ADOPTED)
            if not is_adopted or is_same_content(source, path):
                return True
        if self.contents is None:
            others = set(files_below(self.home.checkout)) - self.recorded
            # Git-ignored files do not count, because git clean would delete them.
            others.difference_update(ignored_by_git(others - self.state_file.generated_places()))
            self.contents = {*(fingerprint(each).partition(":")[2] for each in others), *committed_versions()}
        return not self.contents.isdisjoint([there.partition(":")[2], *blob_names(self.disk.now(path))])

    def leave(self, path: str, reason: str) -> None:
        self.steps.append(Step("leave", path, None, f"left {path}: {reason}"))

    def leave_backups(self, path: str, backups: Iterable[str]) -> None:
        for backup in filter(self.disk.has, dict.fromkeys(filter(None, backups))):
            self.steps.append(Step("leave", backup, None, f"left {backup}, an older backup of {path}"))

    def add(self, verb: str, path: str, report: str, action: Callable[..., None], *arguments: object) -> None:
        """Plan an action. If it fails, the other paths go on."""
        self.steps.append(Step(verb, path, partial(action, *arguments), report, "go on"))

    def show_as(self, verb: str, more: str = "") -> None:
        """Set the last step's short line for a terminal. It replaces a "removed" line just before it."""
        last = self.steps[-1]
        self.steps[-1] = last._replace(brief=brief_line(verb, last.path, more))
        if self.steps[:-1] and self.steps[-2].brief == brief_line("removed", last.path):
            self.steps[-2] = self.steps[-2]._replace(brief="")

    def remove(self, path: str) -> None:
        """Plan to remove the path. If its content exists nowhere else, it is moved to a backup instead."""
        there = fingerprint(self.disk.now(path))
        kept = "" if self.is_elsewhere(path, there) else backup_name(path)
        if kept:
            self.add("unlink", path, f"kept {path} as {kept}\nremoved {path}", restore, path, kept)
            self.show_as("removed", f" (kept as {os.path.basename(kept)})")
            self.disk.move(path, kept)
        else:
            self.add("unlink", path, f"removed {path}", remove_if_unchanged, path, there)
            self.show_as("removed")
            self.disk.remove(path)

    def vacate(self, path: str) -> None:
        """Like `remove`, for a path with no backup to restore. authorized_keys stays, as a plain file."""
        text, there = link_text(path), fingerprint(path)
        keys = None
        if path.endswith("/.ssh/authorized_keys") and not self.may_remove_keys(path):
            keys = content_of(path)
            if text and keys is None:
                _, blob = deleted_files(link_target(path, text)).get("", (0, "HEAD:"))
                keys = encode(git(".", "cat-file", "blob", blob) or "")
        if not keys:
            self.remove(path)
        elif text:
            report = f"left {path}: the next login needs it, so it is now a plain file"
            self.add("eject", path, report, replace_link, path, there, keys)
        else:
            self.leave(path, "the next login needs it")

    def take_back(self, path: str, backup: str) -> None:
        """Remove what is at the path, and put the backup there if there is one."""
        if self.disk.has(path):
            (self.remove if self.has_backup(path, backup) else self.vacate)(path)
        if path in self.state_file.tidied:
            self.plan_from_git(path, path)
        elif self.disk.has(backup):
            self.add("restore", path, f"restored {path} from {backup}", restore, backup, path)
            self.show_as("restored")
            self.disk.move(backup, path)
        self.emptied.update(parents(path))

    def has_backup(self, path: str, backup: str) -> bool:
        return path in self.state_file.tidied or self.disk.has(backup)

    def plan_from_git(self, path: str, place: str) -> None:
        """Plan to restore from git, at `place`, the path's original content, whose backup tidy removed."""
        source = self.source_of(path) or os.path.realpath(path)
        entries = self.state_file.tidied[path]
        self.add("restore", path, f"restored {place} from git", restore_from_git, place, entries, source)
        self.show_as(
            "restored", " (from git)" if place == path else f" (from git, as {os.path.basename(place)})"
        )

    def plan_plain_file(self, path: str, source: str, deleted: Mapping[str, tuple[int, str]] = {}) -> None:
        """Turn a link into a copy of what it leads to."""
        if path in self.ejected:
            return
        self.ejected.add(path)
        if os.path.exists(source) or deleted:
            report = f"{path} copied from {source}"
            self.add("eject", path, report, replace_by_copy, self.home, path, source, deleted)
            self.show_as("ejected", " (now a plain file)")
        else:
            self.leave(path, "it leads nowhere")

    def reaches_source(self, path: str) -> bool:
        """Whether a declared link leads to its source, or did before a move."""
        home, text, source = self.home, link_text(path), self.home.links.get(path)
        if not text or not source or path in home.faults or not home.may_change(path):
            return False
        if leads_to(path, source):
            return physical_path(path) != physical_path(source)
        target, tail = link_target(path, text), os.path.normpath(source)[len(home.checkout) :]
        has_moved = target.endswith(tail) and not os.path.exists(target[: -len(tail)])
        return is_within(source, home.checkout) and has_moved

    # Directories

    def plan_directory(self, entry: Entry) -> None:
        """Plan to remove an empty directory, if this run empties it or the Plink file no longer needs it."""
        path = entry.path
        is_due = entry.plink_path in self.plink_paths and self.is_due(path)
        if (is_due or path in self.emptied) and path not in self.removed:
            for step in plan_rmdir(self.home, self.disk, path):
                self.steps.append(step)
                self.removed.add(path)

    def list_directories(self) -> None:
        """Report each directory that Plink made and no longer needs, but that contains other files."""
        directories = {path for path, is_directory in self.state_file.history if is_directory}
        needed = {each for path in self.home.links if not self.is_due(path) for each in lineage(path)}
        for path in filter(self.is_due, sorted((directories & self.emptied) - needed - self.recorded)):
            inner = {f"{path}/{os.path.basename(each)}" for each in paths_in(self.disk.now(path))}
            if any(map(self.disk.has, inner - directories - self.recorded)):
                self.leave(path, "it holds files that Plink did not put there")

    # The state file

    def remaining(self, failed: set[str]) -> list[Entry]:
        """The entries that the state file still needs after the steps."""
        held = directories_above(failed)
        waiting = {each.path for each in self.new_entries}

        def is_needed(entry: Entry) -> bool:
            if entry.kind == "dir":
                return entry.path not in self.removed or entry.path in held
            if entry.kind in RETURNING_KINDS:
                return entry not in self.returned or entry.path in failed
            if entry.kind in NOTE_KINDS and self.ends_all():
                return entry.plink_path not in self.plink_paths
            is_waiting = entry.kind == "tidied" and entry.path in waiting
            return is_waiting or entry.path not in self.done_with or entry.path in failed

        return list(filter(is_needed, self.state_file.entries + self.new_entries))

    def ends_all(self) -> bool:
        """Whether this Plink file has no links afterwards."""
        return not self.home.selection


def plan_sweep(home: Home, disk: Disk, state_file: StateFile, remaining: list[Entry]) -> list[Step]:
    """Plan to remove the empty directories that are left when the state file is deleted."""
    disk.remove(state_file.path)
    paths = sorted({*state_file.directories, *(entry.path for entry in remaining)}, reverse=True)
    return [step for path in paths for step in plan_rmdir(home, disk, path)]


def has_nothing_to_undo(remaining: list[Entry]) -> bool:
    """Whether the state file can be deleted: only entries for directories and notices remain."""
    return all(entry.kind in ("dir", "told") for entry in remaining)


def undo_links(home: Home, planner_for: Callable[[StateFile], Planner], dry_run: bool) -> tuple[int, Planner]:
    """Carry out unlink, prune or eject. Returns the status, and the planner with its steps."""
    state_file = read_state_file(home.path)
    planner = planner_for(state_file)
    planner.plan()
    remaining = planner.remaining(set())
    ends_state_file = os.path.exists(state_file.path) and has_nothing_to_undo(remaining)
    changes_state_file = ends_state_file or remaining != state_file.entries
    if dry_run or not (changes_state_file or any(step.action for step in planner.steps)):
        sweep = plan_sweep(home, planner.disk, state_file, remaining) if ends_state_file else []
        carry_out(planner.steps + sweep, dry_run=True)
        return 0, planner
    links = () if os.path.exists(state_file.path) else home.links
    with Lock(home.path, home.plinkfile, links) as state_file:  # another run may have changed it
        planner = planner_for(state_file)
        planner.plan()
        state_file.append(planner.new_entries)  # on a full disk, this stops the run before it begins
        failed = carry_out(planner.steps)
        remaining = planner.remaining(failed)
        if planner.found or planner.ends_all():
            remember_found(planner.found)
        if has_nothing_to_undo(remaining):
            discard_scratch(state_file.path)
        else:
            state_file.save(remaining)
    if has_nothing_to_undo(remaining):
        carry_out(plan_sweep(home, Disk(), state_file, remaining))
    return int(bool(failed)), planner


def remember_found(paths: list[str]) -> None:
    try:
        save_found(filter(os.path.islink, paths))
    except (PlinkError, OSError) as error:
        warn(f"a second unlink would remove the links that were left: {error}")


# ---- unlink --------------------------------------------------------------------------


class Unlink(Planner):
    """Plans to put the home back as it was."""

    def __init__(self, home: Home, state_file: StateFile, force: bool) -> None:
        super().__init__(home, state_file)
        self.force = force  # also remove the links that existed before Plink ran

    def plan(self) -> None:
        self.plan_unrecorded()
        self.plan_history()
        self.plan_return_of_cleared()
        self.list_directories()

    def may_remove_keys(self, path: str) -> bool:
        return self.force

    def plan_foreign(self, entry: Entry) -> None:
        """Report another Plink file's link, if the user could mistake it for one of this file's."""
        is_near = self.source_of(entry.path) or is_within(entry.plink_path, self.home.checkout)
        if (is_near or not os.path.exists(entry.plink_path)) and self.disk.has(entry.path):
            self.leave(entry.path, f"it belongs to {entry.plink_path}")

    def plan_unrecorded(self) -> None:
        """Plan for the declared links that the state file does not list.

        If the state file is intact, such a link existed before Plink ran. It stays, unless --force is given.
        """
        known = [
            each
            for each in self.state_file.of_kind("link", "copy", "found")
            if each.plink_path in self.plink_paths
        ]
        is_intact = known and not self.state_file.is_torn
        noted = {each.path for each in known if each.kind == "found"}
        self.done_with.update(filter(self.is_due, noted - self.recorded))
        found, recorded = noted | read_found(), set(map(identity, self.recorded))
        for path in self.home.selected_links():
            if identity(path) in recorded or not self.reaches_source(path):
                continue
            backup = next(filter(os.path.lexists, (backup_stem(path), path + BACKUP)), "")
            if self.force or not (path in found or (is_intact and not backup)):
                self.take_back(path, backup)
            else:
                self.found.append(path)
                self.leave(path, "Plink did not make it; --force removes it")

    def plan_return_of_cleared(self) -> None:
        """Plan to restore, at free paths, the links that prune removed and the backups that it left."""
        for entry in reversed(self.state_file.of_kind(*RETURNING_KINDS)):
            path, text = entry.path, entry.detail
            if entry.plink_path not in self.plink_paths or not self.is_due(path):
                continue
            is_free = not self.disk.has(path) and os.path.isdir(self.disk.now(os.path.dirname(path)))
            is_free = is_free and self.home.may_change(self.disk.now(path))
            if entry.kind == "waiting":
                self.plan_waiting(path, text and os.path.join(os.path.dirname(path), text), is_free)
            elif is_free and text:
                self.add("restore", path, f"restored {path} -> {text}", os.symlink, text, path)
                self.disk.moved[path] = link_target(path, text)
                self.found.append(path)
            elif self.home.selection:
                continue
            elif link_text(path) != text:
                self.leave(path, f"it was once a link to {text}")
            self.returned.add(entry)

    def plan_waiting(self, path: str, backup: str, is_free: bool) -> None:
        if is_free and not (path in self.done_with and path in self.state_file.tidied):
            self.take_back(path, backup)
            self.done_with.add(path)
        else:
            self.leave_backups(path, [backup])


def warn_of_unshared_sources(home: Home) -> None:
    """Warn of source files that git does not have. The user may delete the checkout after unlink."""
    sources = set(map(os.path.normpath, home.selected_links().values())).difference(
        home.template_outputs, home.rule_outputs
    )
    names = git_names("ls-files", "-zom", "--directory", "--no-empty-directory")
    paths = (os.path.abspath(name) for name in names if BACKUP not in name)
    unshared = [relative_to_checkout(path) for path in paths if sources.intersection(lineage(path))]
    if unshared:
        tell(f"plink.py: of those, git does not have what is now in {clip(', '.join(unshared), 2000)}")


def unlink(home: Home, force: bool, dry_run: bool) -> int:
    status, planner = undo_links(home, partial(Unlink, home, force=force), dry_run)
    if any(step.verb == "unlink" for step in planner.steps):
        tell(f"plink.py: the sources are still in {home.prefix.rstrip('/')}")
        warn_of_unshared_sources(home)
    return status


# ---- eject ---------------------------------------------------------------------------


class Eject(Planner):
    """Plans to turn links into plain files, and to drop their entries. Backups and directories stay."""

    def plan(self) -> None:
        self.plan_declared()
        for (path, is_directory), entries in reversed(list(self.state_file.history.items())):
            if (
                not is_directory
                and self.is_due(path)
                and (not entries or entries[-1].plink_path in self.plink_paths)
            ):
                self.plan_recorded(path, entries)
        ours = (each for each in self.state_file.entries if each.plink_path in self.plink_paths)
        self.returned.update(each for each in ours if self.is_due(each.path))

    def plan_declared(self) -> None:
        """Plan to eject the links that the Plink file declares, whoever made them."""
        for path in self.home.selected_links():
            if path not in self.recorded:  # else it may be another checkout's
                self.done_with.add(path)
            for each in reversed(lineage(path)):  # Stow folds directories
                is_ours = self.reaches_source(each) or is_inside(os.path.realpath(each), self.home.checkout)
                if os.path.islink(each) and is_ours and self.home.may_change(each):
                    self.plan_plain_file(each, os.path.realpath(each))
                    break

    def plan_recorded(self, path: str, entries: list[Entry]) -> None:
        self.done_with.add(path)
        source = self.home.links.get(path, "")
        is_copied = self.home.link_over(os.path.dirname(path))  # a link in a copied directory keeps its text
        if (path, link_text(path)) in self.state_file.links and self.home.may_change(path) and not is_copied:
            self.plan_plain_file(path, os.path.realpath(path))
        elif not os.path.lexists(path) and os.path.lexists(scratch_name(path)) and source:
            self.plan_plain_file(path, os.path.realpath(source))  # a run was killed half way
        self.leave_backups(path, (each.backup for each in entries))


def eject(home: Home, dry_run: bool) -> int:
    for path in home.selected_links():
        if home.state(path) is State.OUTDATED and not (os.path.islink(path) and home.is_copy(path)):
            warn(f"{home.short(path)} is outdated, and is ejected as it is; link first to have it current")
    return undo_links(home, partial(Eject, home), dry_run)[0]


# ---- old versions --------------------------------------------------------------------


def blobs_below(top: str) -> dict[str, set[str]]:
    """The git blob ids of each file at or below `top`, keyed by the rest of its path."""
    return {path[len(top) :]: blob_names(path) for path in files_below(top) if os.access(path, os.R_OK)}


class OldVersions:
    """Decides whether prune may restore a backup. An old version must not come back by itself."""

    def __init__(self, home: Home, state_file: StateFile) -> None:
        self.home = home
        self.state_file = state_file
        self.adopted = {(each.path, each.detail) for each in state_file.of_kind("adopted")}
        self.links = {physical_path(source): path for path, source in home.links.items()}
        self.links.pop(home.checkout, None)  # a link to the whole checkout is no new name for a file in it
        self.versions = lru_cache(1)(committed_versions)  # git is asked at most once
        self.renames = lru_cache(1)(renames)

    def why_not_restore(self, path: str, entries: list[Entry]) -> str:
        """Why the first backup of a stale link or copy must not be restored, or "" if it may be."""
        backup, sources = entries[0].backup, self.sources_of(path, entries)
        new_name = self.new_name(path, sources)
        if new_name:
            return f"its source is now at {new_name}"
        blobs = self.blobs_of(path, backup)
        is_old = path in self.state_file.tidied or (path, os.path.basename(backup)) in self.adopted
        if not is_old and not any(self.is_version_of(source, blobs) for source in sources):
            return ""
        for current in map(blobs_below, sources):
            if current.keys() == blobs.keys() and all(current[end] & blobs[end] for end in blobs):
                return ""
        return "the backup is an old version of its source"

    def sources_of(self, path: str, entries: list[Entry]) -> list[str]:
        """The sources that the path has had.

        For a copy none is noted, so any file with its content counts.
        """
        sources = [physical_path(link_target(path, each.detail)) for each in entries if each.kind == "link"]
        if entries[-1].kind == "copy" and os.path.isfile(path):
            names = (name for blob in blob_names(path) for name, _ in self.versions().get(blob, ()))
            sources += map(os.path.abspath, names)
            sources += (
                each for each in files_below(self.home.checkout) if fingerprint(each) == fingerprint(path)
            )
        return sources

    def blobs_of(self, path: str, backup: str) -> dict[str, set[str]]:
        """Like blobs_below for a backup, even one that tidy has removed."""
        if path not in self.state_file.tidied:
            return blobs_below(backup)
        fields = (each.detail.split(" ", 2) for each in self.state_file.tidied[path])
        return {end: {blob} for _, blob, end in fields if blob != "-"}

    def is_version_of(self, source: str, blobs: Mapping[str, set[str]]) -> bool:
        """Whether each of the files is a committed version of the matching file in the source."""
        name = os.path.relpath(source)
        for end, names in blobs.items():
            if not any(each == name + end for blob in names for each, _ in self.versions().get(blob, ())):
                return False
        return bool(blobs)

    def new_name(self, path: str, sources: list[str]) -> str:
        """The link that now has the path's old source, or "".

        A program may read either name, so the backup must not return at the old one.
        """
        if any(is_within(other, path) for other in self.home.links):
            return ""  # new links will be inside this directory, so restore it
        for place in (each for source in sources for each in (source, *self.moved_to(source))):
            for other in filter(None, map(self.links.get, lineage(place))):
                # For a copy, a link that is already in place may only have the same content by chance.
                is_twin = not os.path.islink(path) and other in self.state_file.placed
                if not is_twin and not is_within(path, other):
                    return other
        return ""

    def moved_to(self, source: str) -> list[str]:
        """The paths to which git has seen the source renamed (or its files, template or ciphertext)."""
        places: list[str] = []
        for ending in "", ".in", ENCRYPTED:
            names = [] if os.path.lexists(source + ending) else [os.path.relpath(source + ending)]
            for old, new in self.renames() if names else ():
                if is_within(old, names[0]) or old in names:
                    names.append(new)
            places += (os.path.abspath(name[: -len(ending)] if ending else name) for name in names[1:])
        return places


# ---- prune ---------------------------------------------------------------------------


def way_to_drop(path: str) -> str:
    """A hint that says how to delete a file that is no longer needed."""
    return f"if you no longer need {relative_to_checkout(path)}, run `{typed(['rm', '-rf', path])}`"


class Prune(Planner):
    """Plans to remove the links and copies that have no line, and the files that are no longer generated."""

    def __init__(
        self,
        home: Home,
        state_file: StateFile,
        is_update: bool,
        to_clear: Sequence[str] = (),
        in_use: Iterable[str] = (),
    ) -> None:
        super().__init__(home, state_file)
        self.absences = Absences(home) if is_update else None  # only prune itself removes every stale link
        self.to_clear = to_clear  # links that Plink did not make
        self.in_use = set(in_use)  # generated files that stay
        self.declared = set(filter(None, map(identity, home.links)))
        self.old_versions = OldVersions(home, state_file)

    def plan(self) -> None:
        self.plan_forgotten()
        self.plan_history()
        self.plan_clearing()
        self.plan_generated_files()
        self.list_directories()

    def is_due(self, path: str) -> bool:
        return self.home.is_selected(path) and not self.is_declared(path) and not self.home.is_forgotten(path)

    def plan_forgotten(self) -> None:
        """Plan to keep each name in PLINK_FORGET as a plain file, and to drop it from the state file."""
        home, placed = self.home, self.state_file.placed
        ours = (path for path, entry in placed.items() if entry.plink_path in self.plink_paths)
        for path in dict.fromkeys([*home.forgotten, *ours]) if home.forget_globs else ():
            if not home.is_forgotten(path) or not home.is_selected(path) or self.is_declared(path):
                continue
            self.done_with.add(path)
            text, source = link_text(path), home.forgotten.get(path)
            is_in_a_copy = any(each in home.forgotten for each in parents(path))  # where a link stays one
            is_link = text and ((path, text) in self.state_file.links or (source and leads_to(path, source)))
            if text and is_link and not is_in_a_copy and home.may_change(path):
                # Another machine may have deleted the source before this one has updated.
                self.plan_plain_file(path, os.path.realpath(path), deleted_files(os.path.realpath(path)))
            self.leave_backups(path, (each.backup for each in self.state_file.history.get((path, False), ())))

    def may_remove_keys(self, path: str) -> bool:
        return bool(self.home.link_over(path))  # a new link will replace it

    def ends_all(self) -> bool:
        return False

    def is_declared(self, path: str) -> bool:
        """Whether the Plink file has a line for the path, under any spelling."""
        if self.source_of(path) or identity(path) in self.declared:
            return True
        text = link_text(path) if self.home.with_unset_variable else None
        if not text:
            return False
        target = physical_path(link_target(path, text))
        return (os.path.basename(path), target) in self.home.with_unset_variable

    def plan_link(self, path: str, entries: list[Entry]) -> None:
        is_ours = entries and entries[-1].plink_path in self.plink_paths and os.path.lexists(path)
        reason = self.absences.why_it_stays(path) if self.absences and is_ours else ""
        if reason:
            self.advice.append(
                f"{self.home.short(path)} stays, since {reason}; {own_command('prune')} removes it"
            )
            self.in_use.add(os.path.realpath(path))
        else:
            super().plan_link(path, entries)

    def why_not_restore(self, path: str, entries: list[Entry]) -> str:
        return self.old_versions.why_not_restore(path, entries)

    def plan_our_link(self, path: str, entries: list[Entry]) -> None:
        """Remove the link or the copy. Restore its backup, or else say why that waits for unlink."""
        backup = entries[0].backup
        reason = self.has_backup(path, backup) and self.why_not_restore(path, entries)
        if not reason:
            self.take_back(path, backup)
            return
        if self.disk.has(path):
            self.vacate(path)
        self.new_entries.append(
            self.state_file.entry("waiting", path, os.path.basename(backup), self.home.plink_path)
        )
        place = "git" if path in self.state_file.tidied else backup
        report = f"did not restore {path}: {reason}; unlink brings back what was here first, from {place}"
        self.steps.append(Step("leave", path, None, report))
        self.show_as("removed", f" ({reason}, so its backup stays in {place}; unlink restores it)")

    def plan_directory(self, entry: Entry) -> None:
        if not (self.source_of(entry.path) and self.home.is_copy(entry.path)):
            super().plan_directory(entry)

    def plan_clearing(self) -> None:
        """Remove links that Plink did not make, and note them for unlink."""
        for path in self.to_clear:
            text = link_text(path) if self.disk.now(path) == path else None
            if not text or (path, text) in self.state_file.links or self.is_declared(path):
                continue
            if not fits_state_file(text):  # unlink could not restore it from the state file
                continue
            self.new_entries.append(self.state_file.entry("cleared", path, text, self.home.plink_path))
            report = f"removed {path}, a link to {text} that --unlink brings back"
            self.add("clear", path, report, remove_if_unchanged, path, "->" + text)
            self.disk.remove(path)

    def plan_generated_files(self) -> None:
        """Remove the files that the Plink file no longer generates, unless they were edited."""
        home = self.home
        entries = (
            each for each in self.state_file.of_kind("made", "file") if each.plink_path == home.plink_path
        )
        wanted = {*home.template_outputs, *home.rule_outputs}
        places = {each.path for each in entries if physical_path(each.path) not in wanted}
        places = {path for path in places if self.in_use.isdisjoint(lineage(physical_path(path)))}
        if not places or home.selection or home.program.model.opaque:  # its rules are not all known
            return
        sources = set(map(physical_path, home.links.values()))
        outputs = {each.path for each in self.state_file.of_kind("file")}
        unshared = ignored_by_git(places) if work_tree_of() else places
        for path in sorted(places):
            place = physical_path(path)
            self.done_with.add(path)
            if path not in unshared or sources.intersection(lineage(place)) or not self.disk.has(path):
                continue  # it has become a plain source
            self.plan_generated_file(path, path in outputs)

    def plan_generated_file(self, path: str, is_template_output: bool) -> None:
        self.done_with.add(path)
        if not self.home.digests.is_as_generated(physical_path(path)):
            self.leave(path, "it is no longer generated, but may hold an edit")
            self.advice.append(way_to_drop(path))
        elif is_template_output:  # the template can generate it again
            self.add("discard", path, f"removed {path}", remove_output, path, fingerprint(path))
        else:
            self.add("discard", path, f"kept {path} as {backup_name(path)}", retire_rule_output, path)


def still_reached(home: Home) -> set[str]:
    """The generated files that an existing link still leads to, although its line names another source."""
    generated = home.state_file.generated_places().difference(home.template_outputs, home.rule_outputs)
    return generated.intersection(map(os.path.realpath, home.links)) if generated else generated


def prune(home: Home, is_update: bool, dry_run: bool, in_use: Iterable[str]) -> tuple[int, Disk]:
    """Run prune. Returns the status, and the disk as a dry run would leave it.

    For an update, the home is not searched for other links to remove.
    """
    change = host_change(home.program, home.state_file)
    if change:
        tell(format_message(f"nothing is pruned, since {change.message}", NOWHERE, change.hint))
        return 1, Disk()
    to_clear = [] if is_update else list(filter(home.is_selected, links_to_clear(home)))
    planner_for = partial(Prune, home, is_update=is_update, to_clear=to_clear, in_use=in_use)
    status, planner = undo_links(home, planner_for, dry_run)
    for advice in planner.advice:
        NOTICES.tell("plink.py: " + advice)
    return status, planner.disk


def stale_names(home: Home, is_update: bool) -> list[str]:
    """The links and copies that prune, or update, would remove."""
    if not any(map(os.path.lexists, home.state_file.placed.keys() - home.links.keys())):
        return []
    planner = Prune(home, home.state_file, is_update)
    planner.plan()
    paths = [step.path for step in planner.steps if step.verb in ("unlink", "eject")]
    return [path for path in paths if not (home.link_over(path) and home.is_copy(home.link_over(path) or ""))]


# ---- tidy ----------------------------------------------------------------------------

BACKUP_IN_CHECKOUT = Regex(r"(.*?)(?:(?<=\.d/)\.|(?<=start/)\.)?([^/]+)\.plink-bak(?:\.\d+)?(?=/|$)")


def in_commits(backup: str, source: str, versions: Mapping[str, set[tuple[str, int]]]) -> list[str]:
    """The state file details with which a backup can be recreated from commits of its source.

    The list is empty unless git has every file of the backup, with the same bytes and permissions.
    """
    name, mode = os.path.relpath(source), os.lstat(backup).st_mode
    if stat.S_ISDIR(mode):
        details = [f"{mode:o} - "]
        for inner in sorted(os.listdir(backup)) if mode & 0o700 == 0o700 else ():
            found = in_commits(f"{backup}/{inner}", f"{source}/{inner}", versions)
            if not found or not fits_state_file(inner):
                return []
            details += ("{} {} /{inner}{}".format(*each.split(" ", 2), inner=inner) for each in found)
        return details if details[1:] else []
    in_git = stat.S_IFLNK if stat.S_ISLNK(mode) else stat.S_IFREG | (0o755 if mode & 0o100 else 0o644)
    # git stores only the executable bit. The other bits must be the usual ones, or match the source's.
    is_usual = (
        stat.S_ISLNK(mode) or mode == in_git or (os.path.isfile(source) and mode == os.stat(source).st_mode)
    )
    blobs = blob_names(backup) if is_usual and (stat.S_ISLNK(mode) or os.access(backup, os.R_OK)) else set()
    return [f"{mode:o} {blob} " for blob in blobs if (name, in_git) in versions.get(blob, ())]


def backups_with_sources(home: Home) -> Iterator[tuple[str, str, Entry | None]]:
    """Each backup, its source, and its entry. The entry is None unless unlink would restore the backup."""
    plink_paths = home.plink_paths(home.state_file)
    for (path, _), entries in home.state_file.history.items():
        top = home.link_over(path)
        for entry in entries:
            if top and entry.backup and entry.plink_path in plink_paths and home.is_selected(path):
                is_first = entry is entries[0] and path not in home.state_file.tidied
                source = os.path.realpath(home.links[top]) + path[len(top) :]
                yield entry.backup, source, entry if is_first else None
    for name in [] if home.selection else git_names("ls-files", "-oz"):
        match = BACKUP in name and BACKUP_IN_CHECKOUT.match(name)
        if match:
            yield os.path.abspath(match.group()), "".join(match.groups()), None


def remove_backup(state_file: StateFile, entries: list[Entry], backup: str, files: dict[str, str]) -> None:
    """Append the entries to the state file, and delete the backup.

    `files` gives the expected fingerprint of each file in the backup.
    """
    if entries:
        state_file.append(entries)
    for path, expected in files.items():
        remove_if_unchanged(path, expected)
    for directory, _, _ in os.walk(backup, topdown=False):
        os.rmdir(directory)


def plan_tidy(home: Home, tells: bool = False) -> Iterator[Step]:
    """Plan to remove the backups that git can recreate. With `tells`, say why each other one stays."""
    versions, seen = committed_versions(), set()
    for backup, source, first in backups_with_sources(home):
        if backup in seen or not os.path.lexists(backup):
            continue
        seen.add(backup)
        files = {path: fingerprint(path) for path in files_below(backup)}
        details = in_commits(backup, source, versions)
        entries = [
            home.state_file.entry("tidied", first.path, each, first.plink_path) for each in details if first
        ]
        if details:
            action = partial(remove_backup, home.state_file, entries, backup, files)
            yield Step("discard", backup, action, f"removed {backup}", "go on")
        elif tells:
            tell(f"plink.py: left {backup}: no commit of {os.path.relpath(source)} has its content and mode")


def tidy(home: Home, dry_run: bool) -> int:
    plan = list(plan_tidy(home, tells=True))
    if dry_run or not plan or not os.path.exists(home.state_file.path):
        return int(bool(carry_out(plan, dry_run)))
    with Lock(home.path, home.plinkfile) as home.state_file:  # another run may have changed it
        return int(bool(carry_out(list(plan_tidy(home)))))


# ---- programs' files -----------------------------------------------------------------

# Files that programs write for their own use. The patterns match a name in lower case.
KEPT_BY_PROGRAMS = {
    "is a history": Regex(
        r"(?:.*[._-])?(?:history|hist|hsts|sessions)$|\.(?:lesshst|viminfo|histfile|rhistory|netrwhist)$"
    ),
    "is a cache": Regex(
        r".*caches?_*$|cache.+data$|(?:node_modules|trash)$|.*\.vscdb(?:\.backup|-\w+)?$"
        r"|\.(?:zcompdump.*|npm|nvm|rustup|trash|xauthority|sudo_as.*|ds_store)$"
    ),
    "holds a browser's data": Regex(
        r"(?:\.mozilla|chromium|google-chrome[a-z-]*|bravesoftware|keyrings)$"
        r"|(?:cookies|login data)(?:-journal)?$"
    ),
}
IN_A_PROFILE = ("Cookies", "Login Data", "Local State", "cookies.sqlite", "profiles.ini", "Default/Cookies")
# Backups, swap files and locks. In its undodir, vim names a file %home%me%.netrc.
LEFTOVER = Regex(
    r"(?:.*(?:~|\.(?:bak|orig|rej|save(?:\.\d+)?|sw[nop]|kate-swp))|\..*\.sw[a-p]|#.*#|\.#.*|%.*%.*)$"
)


def why_program_data(path: str) -> str:
    """Why the path seems to be a program's own data, such as "is a cache". Else ""."""
    mode = file_mode(path) if os.path.isfile(path) else 0
    if mode & 0o100 and mode != 0o777:  # a script, such as clip-history; a disk without modes shows 777
        return ""
    if os.path.isdir(path) and any(os.path.isfile(f"{path}/{each}") for each in IN_A_PROFILE):
        return "holds a browser's data"
    if os.path.isfile(path + "/CACHEDIR.TAG"):
        return "is a cache"
    name = os.path.basename(path).lower()
    return next((reason for reason, names in KEPT_BY_PROGRAMS.items() if names.match(name)), "")


def is_leftover(path: str) -> bool:
    """Whether the path is a backup, swap or lock file that an editor has left."""
    return bool(LEFTOVER.match(os.path.basename(path))) and not os.path.isdir(path)


# ---- what save leaves out ------------------------------------------------------------

MAX_NEW_FILE = 10 << 20
NESTED_REPOSITORY = "is a repository of its own"
PLAIN_TEXT = "has its ciphertext beside it"


def named_files(home: Home) -> set[str]:
    """The files that the Plink file names, for any machine. The names are relative to the checkout."""
    program = home.program
    names = {
        *program.inputs.texts,
        *program.inputs.others,
        *(each.path + ".in" for each in program.template_outputs),
    }
    links = {**home.links, **home.forgotten}
    names.update(source for path, source in links.items() if home.lines[path].kind == "line")
    names.update(name for generated in home.rule_outputs.values() for name in generated.prerequisites)
    names.update(name for rule in program.model.rules for name in words(unfold(rule.head.prerequisites)))
    for _, source, _ in lines_not_taken(home):
        names.update(os.path.join(home.prefix, each) for each in TEMPLATE_CALL.findall(source) or [source])
    for statement, _ in program.skipped:
        names.update(words(statement.after if statement.kind == "include" else ""))
        names.update(words(statement.before.partition(":")[2] if statement.kind == "bang" else ""))
    return set(map(relative_to_checkout, names))


class NewFiles:
    """Separates the user's new files in the checkout from those that a program seems to have written.

    Credentials and generated files never get here: ignore_before_saving has git ignore them.
    """

    def __init__(self, home: Home) -> None:
        self.home = home
        self.named = named_files(home)
        self.above_named = directories_above(self.named)
        self.links = {relative_to_checkout(source): path for path, source in home.links.items()}
        self.pattern_tops = {each.in_checkout.rstrip("/") for each in home.program.patterns}
        self.adopted = {relative_to_checkout(each.path) for each in home.state_file.of_kind("taken")}
        self.reasons: dict[str, str] = {}  # from why_program_data, for each directory asked about

    def verdict(self, name: str) -> tuple[str, str]:
        """What save leaves out (the name, or a directory above it), and why. No reason means: commit it."""
        if is_repository(name) and not os.path.islink(name):
            return name, "" if f"path = {name}\n" in text_of(".gitmodules") else NESTED_REPOSITORY
        if os.path.isfile(name + ENCRYPTED):
            return name, PLAIN_TEXT
        if name in self.named:
            return name, ""
        for each in reversed(self.parts_that_count(name)):
            if each not in self.reasons:
                self.reasons[each] = why_program_data(each)
            if self.reasons[each]:
                return each, self.reasons[each]
        if is_leftover(name):
            return name, "is an editor's leftover"
        if os.lstat(name).st_size > MAX_NEW_FILE:
            return name, "is over 10 MB"
        if is_owner_only(name) and not os.path.islink(name) and not self.is_meant_to_be_private(name):
            return name, "can be read only by you"
        return name, ""

    def parts_that_count(self, name: str) -> list[str]:
        """The name and its parents, stopping before the first one that the Plink file uses."""
        parts = []
        for each in lineage(name):
            if each in self.named or each in self.above_named or each in self.pattern_tops:
                break
            parts.append(each)
        return parts

    def is_meant_to_be_private(self, name: str) -> bool:
        if name in self.links or name in self.adopted or is_owner_only(self.home.plinkfile):
            return True
        in_home = (self.links[each] + name[len(each) :] for each in parents(name) if each in self.links)
        return any(map(self.home.is_private, in_home))


class Unsaved(NamedTuple):
    """What git status lists in the checkout."""

    changes: dict[str, str]  # git's two status letters for each name that save commits
    left_out: dict[str, str]  # the reason for each file or directory that save leaves out


def sort_unsaved(home: Home, changes: Mapping[str, str]) -> Unsaved:
    unsaved = Unsaved({}, {})
    new_files = NewFiles(home) if "??" in changes.values() else None
    for name, letters in changes.items():
        shown, reason = name, ""
        if new_files and letters == "??" and os.path.lexists(name):
            shown, reason = new_files.verdict(name)
        if reason:
            unsaved.left_out[shown] = reason
        else:
            unsaved.changes[name] = letters
    return unsaved


def show_notes(notes: Iterable[str]) -> None:
    """Print notes: to standard output on a terminal, and otherwise to standard error."""
    for note in notes:
        if is_terminal(sys.stdout):
            say(note)
        else:
            tell("plink.py: " + note)


def notes_on_left_out(left_out: Mapping[str, str]) -> Iterator[str]:
    """One line for each reason why files were left out, and a last line that says what to do."""
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name in left_out if left_out[name] == reason]
        note = f"save leaves out {listed(names)}: {'each' if names[1:] else 'it'} {reason}"
        if reason == NESTED_REPOSITORY:
            url = (git(names[0], "config", "remote.origin.url") or "URL").strip()
            note += f"; to share it, run {git_command('-C', os.getcwd(), 'submodule', 'add', url, names[0])}"
        yield note
    if left_out:
        yield f"name such files in your .gitignore, or take one with: {own_line('git', 'add', 'NAME')}"


# ---- what is left to do --------------------------------------------------------------


CONFLICTS = "plink-conflicts"  # in .git: the copies in which the user resolves conflicts
OPEN_CONFLICTS = "plink-open-conflicts"  # in .git: lists the copies whose conflicts the last pull found
COMMAND_START = r"(?:^|[\n;&|(!{]|\b(?:then|else|do)\s)[\s@+-]*"  # in a recipe
# Matches a recipe that writes a file: `cp a $@` does, and `chmod +x $@` does not.
WRITES_A_FILE = Regex(rf">|\s-[oO]\s|{COMMAND_START}(?:cp|install|ln|mv|tee|touch)\s")
CLONES = Regex(rf"{COMMAND_START}git\s(?:[^;&|]*\s)?clone\s")


def git_status(*options: str) -> tuple[str, dict[str, str]]:
    """git's line about the branch, and its two letters for each uncommitted path in the checkout."""
    top = work_tree_of() or ""
    command = (
        "--no-optional-locks status --porcelain -zb -uall --no-renames --ignore-submodules=dirty".split()
    )
    branch, *rows = git_names(*command, *options, ".") or [""]
    return branch, {os.path.relpath(f"{top}/{row[3:]}"): row[:2] for row in rows}


def places_of_credentials(names: Iterable[str]) -> list[str]:
    """The places, as file:line, of new credentials in the files. The secret itself is never shown."""
    found = new_credentials({name: name for name in names if not os.path.islink(name)})
    return [f"{name}:{number}" for name, numbers in found.items() for number in numbers]


def submodules_behind(changed: Iterable[str]) -> list[str]:
    """The changed submodules that are behind their pin.

    Committing one would undo another machine's change.
    """
    repositories = list(filter(is_repository, changed))
    old = pins(".", "HEAD") if repositories else {}
    return [name for name in repositories if name in old and is_behind_pin(name, old[name])]


def unpushed_count(branch_line: str) -> int | None:
    """The number of unpushed commits, given git status's branch line. None if the remote lacks the branch."""
    branch = branch_line[3:].partition("...")[0]
    if re.fullmatch(r"## (?:(?!\.\.\.)\S)+|.*\[gone\]", branch_line):
        return None if first_remote() else 0
    if "[ahead" not in branch_line:
        return 0
    pushed = f"--remotes={remote_for_pushing(branch)}/[{branch[0]}]{branch[1:]}"  # a glob may match nothing
    return int(git(".", "rev-list", "--count", "HEAD", "--not", "@{upstream}", pushed) or 0)


def notes_on_conflicts() -> Iterator[str]:
    top = work_tree_of()
    still_open = content_of(git_file(top, OPEN_CONFLICTS))  # release 1.3 kept no such list
    for copy in files_below(git_file(top, CONFLICTS)):
        if still_open is None or encode(os.path.basename(copy)) in still_open.split(b"/"):
            yield f"an update has left a conflict in {copy}; resolve it, and run {own_command('update')}"
        else:
            yield f"a conflict that you began to resolve is over; to drop it, run `{typed(['rm', copy])}`"


def notes_on_other_repositories(home: Home) -> Iterator[str]:
    """A note for each other repository that has a source or an include, and unsaved work.

    save commits only the checkout.
    """
    includes = [os.path.abspath(path) for path in home.program.inputs.texts]
    outside = [path for path in (*home.links.values(), *includes) if not is_within(path, home.checkout)]
    for top, named in by_work_tree(outside).items():
        if top and top != work_tree_of():
            names = ["."] if set(includes).intersection(named.values()) else list(named)[:PATHS_IN_A_ROW]
            said = git(top, "--no-optional-locks", "status", "--porcelain", "-b", "--", *names) or ""
            if said.count("\n") > 1 or "[ahead" in said:
                yield f"not saved: the repository {top}; commit and push there with git"


class GitState(NamedTuple):
    """What git says of the checkout, as of the last fetch."""

    branch: str  # git status's branch line; empty if git status fails
    changes: dict[str, str]  # as in Unsaved
    left_out: dict[str, str]
    behind: list[str]  # the submodules that are at an older commit than git has for them
    to_push: int | None  # how many commits; None if the remote does not have the branch
    to_pull: int

    @property
    def unsaved(self) -> list[str]:
        return sorted(self.changes.keys() - self.behind)


def read_git_state(home: Home) -> GitState:
    branch, all_changes = git_status()
    changes, left_out = sort_unsaved(home, all_changes)
    to_pull = int("".join(re.findall(r"(?:\[| )behind (\d+)\]$", branch)) or 0)
    return GitState(branch, changes, left_out, submodules_behind(changes), unpushed_count(branch), to_pull)


def notes_on_saving(state: GitState) -> Iterator[str]:
    """Notes on what to commit, push and pull. They are for a pipe: terminal_report has its own."""
    if state.unsaved:
        yield f"not committed: {listed(state.unsaved)}; run {own_command('save')}"
    if state.to_push != 0:
        commits = f"{state.to_push} of your commits" if state.to_push else "this branch"
        yield f"not pushed: {commits}; run {own_command('save')}"
    if state.to_pull:
        yield f"{commit_count(state.to_pull)} to pull; run {own_command('update')}"


def commit_count(count: int) -> str:
    return f"{count} commit{'s' if count > 1 else ''}"


def notes_on_commits(home: Home, state: GitState) -> Iterator[str]:
    if not state.branch and is_program("git"):
        yield f"git status fails, so what is not saved is not known; {own_command('git', 'status')} says why"
    submodules = pins(".", "HEAD")
    if state.behind:
        yield f"behind the commit that git has for it: {listed(state.behind)}; run {own_command('update')}"
    yield from notes_on_left_out(state.left_out)
    changed = git_status("--ignore-submodules=untracked")[1] if submodules else ()
    edited = [name for name in changed if name in submodules and name not in state.changes]
    if edited:
        yield f"not committed in the submodule {listed(edited)}; commit and push there, and then save"
    yield from notes_on_conflicts()
    places = places_of_credentials(name for name, letters in state.changes.items() if letters != "??")
    if places:
        yield f"there seems to be a credential at {listed(places)}; move it to a file that git does not track"
    for name, pin in submodules.items():
        if is_unfetched(name) and set(home.links.values()).intersection(parents(os.path.abspath(name))):
            way = f"run {own_command('git', 'submodule', 'update', '--init')}"
            if f"path = {name}" not in text_of(".gitmodules"):
                way = (
                    f"git has only its commit {pin[:7]}, so clone it there, and add it with git submodule add"
                )
            yield f"{name} is an empty directory; {way}"


def may_hold_users_work(home: Home, path: str) -> bool:
    """Whether a path that Plink has made git ignore may contain the user's own work."""
    name, generated = relative_to_checkout(path), home.rule_outputs.get(path)
    own = SETTINGS_FILE, FOUND_FILE, home.program.model.makefile
    if not os.path.lexists(path) or path in home.template_outputs or name in own or is_plinks_makefile(path):
        return False
    if not is_real_directory(path):
        has_rule = (
            name in home.digests.names or is_owner_only(path) or WRITES_A_FILE.search(home.recipe(path))
        )
        if generated and (has_rule or not generated.is_source):
            return False
        has_lost_its_rule = not generated and path in home.links.values() and not home.program.model.opaque
        return content_of(path) != b"" and (has_lost_its_rule or not home.digests.is_as_generated(path))
    if name not in home.digests.names or is_repository(path):
        return not is_repository(path) or not (generated or name in home.digests.names)
    return f"{Linker().digest(path)} {name}" not in home.digests.last


def was_generated_private(home: Home, path: str) -> bool:
    """Whether the file is owner-only and was generated, perhaps under another name.

    It may be a secret that the search for credentials cannot recognise.
    """
    digest = md5(content_of(path) or b"")
    is_moved = any(each.startswith(digest + " ") for each in home.digests.last)  # each is "MD5 name"
    return is_owner_only(path) and (is_moved or relative_to_checkout(path) in home.digests.names)


def might_ignore_users_files(home: Home) -> bool:
    """Whether the ignore files may list more than Plink's own files. If not, the linker need not start."""
    lines = text_of(git_file(work_tree_of(), "info/exclude")) + "\n" + text_of(".gitignore")
    names = {name.rpartition("/")[2] for name in re.findall(r"(?m)^(/[^\r\n]*?)~?\r?$", lines)}
    own = home.program.model.makefile, SETTINGS_FILE, FOUND_FILE
    spellings = (each for name in own for each in (name, f"#{name}#", f".{name.lstrip('.')}.sw[a-p]"))
    return bool(names.difference(spellings))


def notes_on_ignored_files(home: Home) -> Iterator[str]:
    """Name the user's files that git ignores because of Plink, and say how to add or drop them."""
    if not might_ignore_users_files(home):
        return
    ignored = (path for path in Linker().ignored_paths() if is_within(path, home.checkout))
    paths = sorted({path for path in ignored if may_hold_users_work(home, path)})
    paths = ignored_by_git(paths) if work_tree_of() else paths
    if not paths:
        return
    names = {source: path for path, source in home.links.items()}  # a link's name can reveal a secret too
    files = {path: [*files_below(path), names.get(path, "")] for path in paths}
    secret = credentials_among(each for path in paths for each in files[path])
    in_use = {each for source in home.links.values() for each in lineage(source)}
    safe_to_add = [
        as_operand(os.path.relpath(path))
        for path in paths
        if secret.isdisjoint(files[path])
        and not is_repository(path)
        and not was_generated_private(home, path)
        and (not is_owner_only(path) or names.keys() & lineage(path))  # else it may be a removed secret
    ]
    add = git_command("-C", home.checkout, "add", "-f", *safe_to_add)
    way = f"; Plink sees no credential in some, so if you see none either, run {add}"
    yield f"Plink keeps from git: {', '.join(map(os.path.relpath, paths))}{way if safe_to_add else ''}"
    yield from (way_to_drop(path) for path in paths if is_repository(path) and path not in in_use)


def notes_on_sources(home: Home) -> Iterator[str]:
    sources = {*map(relative_to_checkout, home.links.values()), *home.program.inputs.texts}
    tops = {name.partition("/")[0] for name in sources} - {"", ".."}
    search = ["grep", "-lzI", "--all-match", *([] if is_in_git() else ["--no-index"])]
    marked = git_names(*search, "-e", "^<<<<<<< ", "-e", "^>>>>>>> ", "--", *tops) if tops else []
    marked = [name for name in marked if sources.intersection([".", *lineage(name)]) and BACKUP not in name]
    if marked:
        yield f"a conflict is marked in {listed(marked)}; keep the right lines, and delete the markers"
    due = [
        name
        for name in home.values.needed
        if name in home.values.rule_outputs and home.is_outdated(physical_path(name), [])
    ]
    if due:
        yield f"make has yet to run the rule for {listed(due)}; run {own_command('link')}"
    places = (place for path in home.selected_links() for place in home.generated_at(path))
    names = [
        relative_to_checkout(place)
        for place in places
        if place not in home.template_outputs and os.path.exists(place)
    ]
    unsure = [name for name in names if name in home.values.unsure or name not in home.values.rule_outputs]
    if unsure:
        yield f"only make can tell whether {listed(unsure)} is outdated; {own_command('link')} asks it"
    for source, generated in home.rule_outputs.items():
        if generated.is_source and CLONES.search(home.recipe(source)) and is_empty_directory(source):
            yield f"{source} is an empty directory; run `{typed(['rmdir', source])} && {own_line('link')}`"


def status_notes(home: Home, state: GitState | None) -> Iterator[str]:
    """What is left to do besides the links. Nothing is fetched or built."""
    makefile = home.program.model.makefile
    warn_of_exposures(home.program, own_files(home.program, makefile if is_plinks_makefile(makefile) else ""))
    if state:
        yield from notes_on_commits(home, state)
    yield from notes_on_other_repositories(home)
    yield from notes_on_ignored_files(home)
    yield from notes_on_sources(home)


# ---- status --------------------------------------------------------------------------

MAX_UNSAVED_SHOWN = 20
STATE_COLOURS = {
    State.OK: 32,
    State.MISSING: 33,
    State.OUTDATED: 33,
    State.CHANGED: 31,
    State.BLOCKED: 31,
    State.NO_SOURCE: 31,
    State.STALE: 35,
}


class StatusRow(NamedTuple):
    state: State
    link: str
    source: str
    refusal: str = ""  # why linking would not help


def needs_placing(home: Home, path: str) -> bool:
    """Whether linking would put something at the path, and not only generate its source."""
    return home.table(path)[path].state is not State.OK


def status_rows(home: Home) -> Iterator[StatusRow]:
    """A row for each declared link, and for each stale one."""
    states = {path: home.state(path) for path in home.selected_links()}
    unmet = [path for path, state in states.items() if state not in (State.OK, State.NO_SOURCE)]
    causes = refusals(
        home, (path for path in unmet if not is_folded(home, path) and needs_placing(home, path))
    )
    for path, state in states.items():
        yield StatusRow(state, path, home.links[path], causes.get(path, ""))
    for path in stale_names(home, is_update=False):
        text = link_text(path)  # a copy has none
        yield StatusRow(State.STALE, path, link_target(path, text) if text else path)


def show_status(home: Home, as_json: bool, command: str) -> int:
    """Run status. `command` is how the user started plink.py; piped output repeats it in its advice."""
    warn_of_host_change(home.program, home.state_file)
    rows = list(status_rows(home))
    unmet = [row for row in rows if row.state is not State.OK]
    state = read_git_state(home) if is_in_git() else None
    notes = [*notes_on_stale_links(home, unmet), *status_notes(home, state)]
    if is_terminal(sys.stdout) and not as_json:
        show_notes([*terminal_report(home, rows, state), *notes])
        return int(bool(unmet))
    if as_json:
        import json

        items = (
            {"link": row.link, "source": os.path.normpath(row.source), "state": row.state.value}
            for row in rows
        )
        write_text(sys.stdout, "[" + ",\n ".join(map(json.dumps, items)) + "]\n")
    else:
        say("\n".join([*status_lines(home, rows), state_counts(rows) + status_advice(home, unmet, command)]))
    for row in unmet:  # the advice in the last line does not help with these rows
        if row.refusal or is_edited_rule_output(home, row) or home.placeholder_for(row.link):
            tell(f"plink.py: {home.short(row.link)}: {cause_of(home, row)}")
    for note in (*(notes_on_saving(state) if state else ()), *notes):
        tell("plink.py: " + note)
    return int(bool(unmet))


def state_counts(rows: list[StatusRow]) -> str:
    states = [row.state for row in rows]
    present = (each for each in STATE_COLOURS if each in states)
    return (
        ", ".join(f"{states.count(each)} {coloured(each.value, STATE_COLOURS[each])}" for each in present)
        or "no links"
    )


def notes_on_stale_links(home: Home, unmet: list[StatusRow]) -> Iterator[str]:
    absences = Absences(home)
    for path in (row.link for row in unmet if row.state is State.STALE):
        if path in home.selection:
            yield why_no_link(home, path) or home.short(path) + " has no line"
        reason = absences.why_it_stays(path)
        if reason:
            yield f"update leaves {home.short(path)}, since {reason}"


def terminal_report(home: Home, rows: list[StatusRow], state: GitState | None) -> Iterator[str]:
    """A line for each name that is not ok or not saved; then the counts; then each remedy, once."""
    unmet = [row for row in rows if row.state is not State.OK]
    width = min(max((display_width(home.short(row.link)) for row in unmet), default=0), 48)
    for row in unmet:
        name, label = home.short(row.link), coloured(f"{row.state.value:9}", STATE_COLOURS[row.state])
        yield f"{label} {name}{' ' * (width - display_width(name))}  {cause_of(home, row)}".rstrip()
    counts, remedies = [state_counts(rows)], list(remedies_for(home, unmet))
    if state:
        names = list(map(name_at_home, state.unsaved))
        yield from (f"{coloured('unsaved  ', 33)} {name}" for name in names[:MAX_UNSAVED_SHOWN])
        counts += [f"{len(names)} unsaved"] if names[MAX_UNSAVED_SHOWN:] else []
        if state.to_push != 0:
            counts.append(f"{commit_count(state.to_push) if state.to_push else 'this branch'} to push")
        counts += [f"{commit_count(state.to_pull)} to pull"] if state.to_pull else []
        if names or state.to_push != 0:
            remedies.append(f"{own_command('save')} commits, pulls and pushes")
        elif state.to_pull:
            remedies.append(f"{own_command('update')} pulls and links")
    yield "; ".join(counts)
    yield from remedies


def is_edited_rule_output(home: Home, row: StatusRow) -> bool:
    """Whether the row's source is an edited rule output. Linking leaves it until its rule must run again."""
    place = physical_path(row.source)
    has_rule = row.state is State.CHANGED and place in home.rule_outputs and not home.is_outdated(place, [])
    return has_rule and home.generated_state(row.link) is State.CHANGED


def is_folded(home: Home, path: str) -> bool:
    """Whether a link above the path leads into the checkout."""
    return not home.may_change(path) and path != home.path


def cause_of(home: Home, row: StatusRow) -> str:
    """What is wrong with one row. If no usual command fixes it, the text includes the remedy."""
    if row.refusal:
        return "link would refuse it: " + row.refusal
    if row.state is State.STALE:
        return "PLINK_FORGET names it" if home.is_forgotten(row.link) else "it has no line"
    if row.link in home.faults:
        return f"{home.faults[row.link]}; correct its line in {home.plinkfile}"
    if row.state is State.NO_SOURCE:
        return way_to_get_source(home, row)
    if is_edited_rule_output(home, row) and home.ciphertext_of(row.link):
        return f"{own_command('adopt', row.link)} encrypts your edit"
    if is_edited_rule_output(home, row):
        commands = f"{typed(['mv', row.source, backup_name(row.source)])} && {own_line('link', row.link)}"
        return f"your edit stays until its rule runs; to build it now, run `{commands}`"
    return {State.BLOCKED: "something else is in its place", State.CHANGED: "it was edited"}.get(
        row.state, ""
    )


def way_to_get_source(home: Home, row: StatusRow) -> str:
    placeholder = home.placeholder_for(row.link)
    if placeholder:
        return "run `git lfs pull`" if text_of(placeholder)[0] == "v" else "run `git-crypt unlock`"
    if is_unfetched(first_existing(row.source, os.path.isdir)):
        return "run " + git_command("submodule", "update", "--init")
    return f"add {relative_to_checkout(row.source)}, or remove its line"


def remedies_for(home: Home, unmet: list[StatusRow]) -> Iterator[str]:
    """The commands that fix the rows. Each is listed once, however many rows need it."""
    if any(is_folded(home, row.link) for row in unmet if row.state is not State.STALE):
        yield f"{own_command('prune', 'link')} removes the link above, and makes the links"
        return
    rows = [
        row
        for row in unmet
        if not (row.refusal or row.link in home.faults or is_edited_rule_output(home, row))
    ]
    if any(row.state is State.STALE for row in rows):
        yield f"{own_command('prune')} removes the stale links"
    theirs = [row.link for row in rows if row.state in (State.BLOCKED, State.CHANGED)]
    generated = [path for path in theirs if home.generated_at(path) and not home.ciphertext_of(path)]
    plain = [path for path in theirs if path not in generated]
    if plain:
        yield f"{own_command('adopt', 'PATH' if plain[1:] else plain[0])} keeps your version"
    if generated:
        yield f"{own_command('edit', 'PATH' if generated[1:] else generated[0])} opens its template"
    if theirs or any(row.state in (State.MISSING, State.OUTDATED) for row in rows):
        yield f"{own_command('link')} makes the links" + (
            ", and keeps what is there as a backup" if theirs else ""
        )


def coloured(text: str, colour: int | None) -> str:
    is_plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return f"\033[{colour}m{text}\033[0m" if colour and not is_plain and is_terminal(sys.stdout) else text


def status_lines(home: Home, rows: list[StatusRow]) -> Iterator[str]:
    names = [home.short(row.link) for row in rows]
    width = min(max(map(display_width, names), default=0), 48)
    for (state, path, source, _), name in zip(rows, names):
        label = coloured(f"{state.value:9}", STATE_COLOURS[state])
        padding = " " * (width - display_width(name))
        if state is State.STALE and source == path:  # the state file does not say what was copied
            yield f"{label}  {name}{padding} (a copy)"
            continue
        if is_within(source, home.checkout):
            source = source[len(home.checkout) + 1 :] or "."
        cause = f" ({home.faults[path]})" if path in home.faults else ""
        yield f"{label}  {name}{padding} -> {home.short(source)}{cause}"


def display_width(text: str) -> int:
    """How many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    from unicodedata import combining, east_asian_width

    return sum(2 if east_asian_width(c) in "WF" else 1 for c in text if not combining(c))


def status_advice(home: Home, unmet: list[StatusRow], command: str) -> str:
    """What to do about all the rows at once."""
    states = {row.state for row in unmet if not row.refusal and not is_edited_rule_output(home, row)}
    options = []
    if State.STALE in states or any(is_folded(home, row.link) for row in unmet):
        options.append("--prune")
    if states - {State.STALE, State.NO_SOURCE}:
        options.append("--link")
    advice = ["add the missing sources or remove their lines"] if State.NO_SOURCE in states else []
    if options:
        advice.append(" ".join(["run", command, *options]))
    return f"; to mend, {', and '.join(advice)}" if advice else ""


# ---- reading lines in every branch ---------------------------------------------------


class LineScanner(Extensions):
    """Makes the parser treat every line as skipped, as in a false branch. So nothing is run."""

    is_taken = False

    def __init__(self, text: str, path: str) -> None:
        self.model = Model("Makefile")
        self.lines = Lines(text, path, 1)
        self.statements: dict[Place, Statement] = {}

    def choose(self, statement: Statement) -> None:
        """No branch is taken."""

    def note_skipped(self, statement: Statement) -> None:
        self.statements[self.model.where] = statement

    def run_python_block(self) -> None:
        self.lines.python()


def statements_in(data: bytes, path: str) -> dict[Place, Statement]:
    """The statements of a Plink file as they are written, in all branches."""
    scanner = LineScanner(decode(data, path), path)
    try:
        Parser(scanner.model, scanner.lines, scanner).read()
    except PlinkError as error:
        raise error.at(scanner.model.where) from None
    return scanner.statements


def all_plink_files(home: Home) -> list[str]:
    """The Plink files that this machine reads, and all others in the checkout."""
    names = files_in_checkout()
    found = (name for name in (*home.program.inputs.texts, *names) if name.endswith(".plink"))
    return list(filter(os.path.isfile, dict.fromkeys([home.plinkfile, *found])))


def assigned_name(statement: Statement) -> str:
    return "".join(words(statement.before)[-1:]) if statement.kind == "assignment" else ""


# ---- changing lines ------------------------------------------------------------------


def quote_link_side(name: str) -> str:
    """Quote and escape a name, for use as one side of a link line."""
    text = escape_dollars(name).replace("#", "\\#").replace("*", "\\*")
    if re.fullmatch(r"[\w./+@-]+", name) and classify(name + " <= x").kind == "link":
        return text
    quote = "'" if '"' in name else '"'
    return quote + ("./" + text if name[0] == "~" else text) + quote


def can_be_spelt(name: str, source: str) -> bool:
    """Whether a link line can be written that parses back to exactly this name and source."""
    statement = classify(f"{quote_link_side(name)} <= {quote_link_side(source)}")
    if statement.kind != "link" or set("\t\n\r").intersection(name + source):
        return False
    read = (plain_side(normalize_path(side)) for side in rewrite_link(statement))
    return list(read) == [escape_dollars(name), escape_dollars(source)]


NOT_IN_A_GLOB = Regex(r"[\s#$\\'\"[]")  # characters that are special to make or sh in a glob


def glob_for(name: str) -> str:
    """A word for PLINK_PRIVATE or PLINK_FORGET that matches this name below the home."""
    return "/" + NOT_IN_A_GLOB.sub("?", name.lstrip("/")).replace("*", "[*]")


def private_line(names: Iterable[str]) -> str:
    return "PLINK_PRIVATE += " + " ".join(map(glob_for, names))


def append_lines(path: str, lines: list[str]) -> None:
    """Add lines to a Plink file, in its own encoding and with its own line ends."""
    data = content_of(path) or b""
    mark, codec = byte_order_mark(data)
    old = data[len(mark) :].decode(codec, "replace")
    end = next((each for each in ("\r\n", "\n", "\r") if each in old), "\n")
    if is_continued(old.rstrip("\r\n")):
        lines = ["", *lines]
    if old and not old.endswith(end):
        lines = ["", *lines]
    text = "".join(line + end for line in lines)
    data += encode(text) if codec == "utf-8" else text.encode(codec)
    replace_file(os.path.realpath(path), data)


def replace_lines(path: str, new: Mapping[Place, str]) -> None:
    """Replace statements by new text, or delete them if it is empty. The encoding and line ends stay."""
    data = read_bytes(path)
    mark, codec = byte_order_mark(data)
    text = os.fsdecode(data[len(mark) :]) if codec == "utf-8" else data[len(mark) :].decode(codec)
    lines = re.findall(r"[^\n]*\n|[^\n]+" if "\n" in text else r"[^\r]*\r|[^\r]+", text)
    for where in sorted(new, reverse=True):
        span = slice(where.line - 1, where.line + where.text.count("\n"))
        old = [line.rstrip("\r\n") for line in lines[span]]
        if "\n".join(old) != where.text:
            raise PlinkError("this line has just changed", where, "try again")
        ending = lines[span][-1][len(old[-1]) :]
        lines[span] = [new[where].replace("\n", ending or "\n") + ending] if new[where] else []
    text = "".join(lines)
    replace_file(os.path.realpath(path), mark + (encode(text) if codec == "utf-8" else text.encode(codec)))


CHEZMOI_HEADING = "{{/* Plink's own files */}}"  # as an action, it keeps a -}} above from joining two lines


def chezmoi_ignore_file() -> str:
    return ".chezmoiignore.tmpl" if os.path.exists(".chezmoiignore.tmpl") else ".chezmoiignore"


def plan_chezmoi_ignoring(names: Iterable[str]) -> Iterator[Step]:
    """Add names to chezmoi's ignore file, or a machine that still runs chezmoi would get them in its home."""
    file = chezmoi_ignore_file()
    lines = [line.strip() for line in split_lines(text_of(file))]
    names = [name for name in dict.fromkeys(names) if name not in lines]
    if names:
        action = partial(append_lines, file, names if CHEZMOI_HEADING in lines else [CHEZMOI_HEADING, *names])
        yield Step("write", file, action, "\n".join(f"added to {file}: {name}" for name in names))


def plan_replacing_lines(new: Mapping[Place, str]) -> Iterator[Step]:
    for path in dict.fromkeys(where.path for where in new):
        own = {where: text for where, text in new.items() if where.path == path}
        report = [f"removed from {path}: {unfold(where.text).strip()}" for where in own]
        report += (f"added to {path}: {unfold(text).strip()}" for text in own.values() if text)
        yield Step("write", path, partial(replace_lines, path, own), "\n".join(report))


def warn_if_ignored(*paths: str) -> None:
    for path in ignored_by_git(paths):
        hint = f"run {git_command('add', '-f', as_operand(path))}; git check-ignore -v names the cause"
        warn(f"git ignores {path}, so no other machine would get it", hint=hint)


def plan_lines(plinkfile: str, lines: list[str]) -> Iterator[Step]:
    if lines:
        report = "\n".join(f"added to {plinkfile}: {line}" for line in lines)
        yield Step("write", plinkfile, partial(append_lines, plinkfile, lines), report)


# ---- what is worth adopting ----------------------------------------------------------

# Paths in the shared directories that belong to one machine. Credentials are detected separately.
THIS_MACHINES = Regex(
    r"~/(?:\.ssh/(?:.*/)?(?:authorized_keys|known_hosts|id_|[^/]*\.pub$)"
    r"|\.gnupg/(?![^/]*\.conf$)|\.local/state/plink$|\.config/age$)"
)


def contains_programs_files(directory: str) -> bool:
    """Whether the directory contains a program's own data, such as a cache.

    A repository is not searched, because it is adopted whole or not at all.
    """
    if os.path.islink(directory) or is_repository(directory):
        return False
    return any(why_program_data(each) or contains_programs_files(each) for each in entries_of(directory))


def contains_socket(directory: str) -> bool:
    """Whether the directory contains a socket. Moving it to a backup would cut off the listening program."""
    for path in paths_in(directory) if is_real_directory(directory) and not is_repository(directory) else ():
        if stat.S_ISSOCK(os.lstat(path).st_mode) or contains_socket(path):
            return True
    return False


def entries_of(directory: str) -> list[str]:
    """The files and directories in a directory, except those of git, editors and Plink."""
    paths = (path for path in paths_in(directory) if is_file_or_directory(path) and not is_leftover(path))
    return [path for path in paths if not NEVER_MATCHED.match(os.path.basename(path))]


def unmanaged(home: Home, directory: str, above_links: set[str]) -> Iterator[str]:
    """The paths in a directory that are worth adopting, for the unmanaged command.

    It descends only into shared directories, and into directories that have links in them.
    """
    for path in entries_of(directory):
        name = home.short(path)
        is_parent = name in SHARED_DIRECTORIES or path in above_links
        is_excluded = THIS_MACHINES.match(name) or GUARDED_ON_A_MAC.match(name) or why_program_data(path)
        is_ours = path in home.links or is_inside(os.path.realpath(path), home.checkout)
        if is_excluded or is_ours or home.is_forgotten(path) or name in ("~/.local/state", "~/.plink-state"):
            continue
        if is_parent and os.path.isdir(path):
            yield from unmanaged(home, path, above_links)
        elif directory != home.path or name.startswith("~/."):
            yield name


# ---- encryption ----------------------------------------------------------------------

DECRYPTING_RULE = "{plain}: {cipher} ! @umask 077 && {{ $(PLINK_DECRYPT); }} <{cipher} >$@"
MAKES_EXECUTABLE = " && chmod u+x $@"  # ends that rule for a script


class Cipher:
    """Runs PLINK_ENCRYPT and PLINK_DECRYPT. They may ask for a passphrase, so decrypted texts are cached."""

    def __init__(self, expand: Callable[[str], str]) -> None:
        self.expand = expand  # gives the value of make text
        self.texts: dict[bytes, bytes] = {}  # by their ciphertexts

    def through(self, macro: str, data: bytes) -> bytes:
        """Pipe the data through the macro's command, and return the output."""
        from subprocess import PIPE

        command = self.expand(f"$({macro})")
        if not command.strip():
            example = f"age {'-d' if macro == 'PLINK_DECRYPT' else '-e'} -i ~/.config/age/key"
            raise PlinkError(
                f"{macro} is not set", hint=f"add a line to the Plink file, such as: {macro} = {example}"
            )
        done = run_program(["/bin/sh", "-c", command], data, stdout=PIPE)
        if done.returncode:
            needs_tty = RUNS_GPG.search(command) and not os.environ.get("GPG_TTY")
            hint = "gpg may need this to ask you: export GPG_TTY=$(tty)" if needs_tty else ""
            raise PlinkError(f"{macro} failed with status {done.returncode}", hint=hint)
        return done.stdout

    def decrypt(self, ciphertext: bytes) -> bytes:
        if ciphertext not in self.texts:
            self.texts[ciphertext] = self.through("PLINK_DECRYPT", ciphertext)
        return self.texts[ciphertext]

    def encrypt(self, text: bytes) -> bytes:
        """Encrypt the text, and check that the ciphertext decrypts to the same text."""
        ciphertext = self.through("PLINK_ENCRYPT", text)
        if self.decrypt(ciphertext) != text:
            raise PlinkError("PLINK_DECRYPT does not undo PLINK_ENCRYPT; nothing was encrypted")
        if ciphertext == text:
            raise PlinkError("PLINK_ENCRYPT leaves the text as it is; nothing was encrypted")
        return ciphertext


class Secret(NamedTuple):
    """An encrypted file, as it is to be written."""

    text: bytes
    ciphertext: bytes
    plain_place: str
    cipher_place: str


def write_secret(home: Home, secret: Secret, original: str) -> None:
    """Write the ciphertext, and the plain text as its rule would. `original` is the text's original file."""
    text, ciphertext, plain, cipher = secret
    if os.path.exists(original):
        make_private(os.path.realpath(original))  # it may become a backup
        make_parents(original, os.path.abspath(cipher))
    if content_of(cipher) != ciphertext:
        if os.path.lexists(cipher) and not Linker().is_committed(cipher):
            say(move_to_backup(cipher))
        replace_file(cipher, ciphertext)
    Linker().ignore([plain])
    is_spare = not os.path.lexists(plain) or content_of(plain) == text or home.digests.is_as_generated(plain)
    if not is_spare or exposures([plain]):
        os.utime(cipher)  # make the rule run; the linker then keeps a backup or refuses
        return
    with Lock(home.path, home.plinkfile, home.links) as state_file:
        detail = f"{md5(text)} {relative_to_checkout(plain)}"
        state_file.append([state_file.entry("made", plain, detail, home.plink_path)])
    is_executable = os.path.exists(original) and file_mode(original) & 0o100
    replace_file(plain, text, 0o700 if is_executable else 0o600)


def plan_secret(home: Home, secret: Secret, original: str) -> Step:
    is_new = content_of(secret.cipher_place) != secret.ciphertext
    report = f"encrypted {original} to {os.path.abspath(secret.cipher_place)}" if is_new else ""
    action = partial(write_secret, home, secret, original)
    return Step(
        "write", secret.cipher_place, action, report, brief=report and brief_line("encrypted", original)
    )


def plan_encrypting_edit(home: Home, path: str, cipher: Cipher) -> list[Step] | None:
    """The steps that encrypt an edit of a decrypted source. None if the ciphertext has changed too."""
    place, plain = home.ciphertext_of(path), physical_path(home.links[path])
    text, ciphertext = read_bytes(path), read_bytes(place)
    if f"{md5(text)} {relative_to_checkout(plain)}" in home.digests.last:
        return []
    old = cipher.decrypt(ciphertext)
    if text != old:
        # If the state file does not say what was last decrypted, compare the files' times.
        if home.seen[plain] != md5(old) if plain in home.seen else home.is_outdated(plain, []):
            return None
        ciphertext = cipher.encrypt(text)
    return [plan_secret(home, Secret(text, ciphertext, plain, place), path)]


def both_have_changed(home: Home, path: str) -> PlinkError:
    """The refusal to adopt a copy or a decrypted file whose source has changed too."""
    hint = f"{own_command('diff', path)} shows both; put what you want into the source, and link"
    if home.ciphertext_of(path):
        move = typed(["mv", os.path.realpath(path), backup_name(os.path.realpath(path))])
        hint = f"set yours aside with `{move} && {own_command('link', path)[1:]}, and edit the new text"
    return PlinkError(f"cannot adopt {home.short(path)}: both it and its source have changed", hint=hint)


def plan_reencrypting(home: Home, plain: str, cipher: Cipher) -> Step:
    """The step that decrypts a ciphertext and encrypts it again.

    If decrypting fails, this machine's plain text is used, but only for a path that the user named.
    """
    place = home.ciphertext_of(plain)
    path = next(
        (path for path, source in home.selected_links().items() if physical_path(source) == plain), plain
    )
    try:
        text = cipher.decrypt(read_bytes(place))
    except PlinkError as error:
        if not os.path.isfile(path):
            raise
        if path not in home.selection:
            error.hint = f"to encrypt the plain text that is here, run {own_command('reencrypt', path)}"
            raise
        text = read_bytes(path)
        warn(f"{error.message}, so {place} gets the plain text here, which may lack another machine's change")
    else:
        for each in filter(os.path.isfile, (path, plain)):
            if (
                read_bytes(each) != text
                and f"{md5(read_bytes(each))} {relative_to_checkout(plain)}" not in home.digests.last
            ):
                raise PlinkError("it has an edit", hint=f"run {own_command('adopt', path)} first")
    return plan_secret(home, Secret(text, cipher.encrypt(text), plain, place), path)


def reencrypt(home: Home, cipher: Cipher, dry_run: bool) -> int:
    """Run reencrypt. If one file fails, the others are still done."""
    selected = set(map(physical_path, home.selected_links().values()))
    places = [place for place in home.rule_outputs if home.ciphertext_of(place)]
    places = [place for place in places if place in selected or not home.selection]
    status = 0
    for place in places:
        try:
            carry_out([plan_reencrypting(home, place, cipher)], dry_run)
        except PlinkError as error:
            tell(format_message(f"skipped {home.ciphertext_of(place)}: {error.message}", NOWHERE, error.hint))
            status = 1
    handled = set(map(home.ciphertext_of, places))
    names = [] if home.selection else map(relative_to_checkout, files_below("."))
    for name in (name for name in names if name.endswith(ENCRYPTED) and name not in handled):
        tell(f"plink.py: skipped {name}: no rule decrypts it on this machine; run reencrypt where one does")
    if not places:
        raise PlinkError("there is no encrypted file to encrypt again", hint="adopt --encrypt makes one")
    return status


# ---- diff ----------------------------------------------------------------------------

DIFF_COLOURS = {"+": 32, "-": 31, "@": 36}


def show_diff(home: Home, cipher: Cipher | None) -> int:
    """Show a diff for each path and generated file that is not ok, except missing links.

    The content of private files is shown only if a cipher is given.
    """
    sources: dict[str, str] = {}  # for each file in the home that differs, its source
    # For each generated file: is its link private?
    generated = {} if home.selection else dict.fromkeys(home.template_outputs, False)
    for path, source in home.selected_links().items():
        if path in home.faults or not home.has_source(source):
            continue
        generated.update(dict.fromkeys(home.generated_at(path), home.is_private(path)))
        for name, facts in home.table(path).items():
            if facts.state is not State.OK and (facts.there or name != path):
                sources.update(pairs_below(name, source + name[len(path) :]))
    secrets = credentials_among([*generated, *sources, *sources.values()])
    secrets.update(place for place in generated if generated[place] or is_owner_only(place))
    secrets.update(
        place for place, each in home.template_outputs.items() if each.is_private or each.content is None
    )
    lines: list[str] = []
    for path, source in sources.items():
        is_secret = not secrets.isdisjoint([source, physical_path(source), path]) or home.is_private(path)
        # An owner-only file counts as private, even if its source is not owner-only.
        is_secret = is_secret or (is_owner_only(path) and not is_owner_only(source))
        lines += difference_lines(home, source, path, is_secret and not cipher)
    for place in filter(os.path.exists, generated):
        lines += generated_file_lines(home, place, place in secrets and not cipher, cipher)
    show_lines(lines)
    return int(bool(lines))


def show_lines(lines: Iterable[str]) -> None:
    for line in lines:
        write_text(sys.stdout, coloured(line[:-1], DIFF_COLOURS.get(line[0])) + "\n")


def generated_file_lines(home: Home, place: str, is_private: bool, cipher: Cipher | None) -> Iterable[str]:
    state = home.generated_facts(place).state
    if state is State.OK:
        return []
    start = f"{place} is {'changed' if state is State.CHANGED else 'outdated'}"
    if is_private:
        return [f"{start}; it is private, and is not shown\n"]
    if cipher and home.ciphertext_of(place):
        wanted = place + " (from its ciphertext)", cipher.decrypt(read_bytes(home.ciphertext_of(place)))
    elif place in home.template_outputs:
        wanted = place + " (from its template)", home.template_outputs[place].content or b""
    else:
        return [f"{start}; it is built by a rule\n"]
    there = (place, content_of(place) or b"")
    lines = unified_diff(wanted, there) if state is State.CHANGED else unified_diff(there, wanted)
    return list(lines) or [start + "\n"]


def unified_diff(old: tuple[str, bytes], new: tuple[str, bytes]) -> Iterator[str]:
    """Each side is a name and a content."""
    import difflib

    if old[1] != new[1] and b"\0" in old[1] + new[1]:
        yield f"{old[0]} and {new[0]} differ; binary files are not shown\n"
        return
    before, after = (re.findall(".*\n|.+", os.fsdecode(data)) for _, data in (old, new))
    for line in difflib.unified_diff(before, after, old[0], new[0]):
        yield line if line.endswith("\n") else line + "\n\\ No newline at end of file\n"


def pairs_below(path: str, source: str, depth: int = 0) -> Iterator[tuple[str, str]]:
    """The files to compare, each with its source."""
    if same_file(source, path):
        return
    if not (os.path.isdir(source) and os.path.isdir(path) and depth < MAX_DEPTH):
        yield path, source
        return
    for name in sorted({*os.listdir(source), *os.listdir(path)}):
        one, other = f"{path}/{name}", f"{source}/{name}"
        if link_text(one) is None or link_text(one) != link_text(other):
            yield from pairs_below(one, other, depth + 1)


def difference_lines(home: Home, source: str, path: str, is_secret: bool) -> Iterator[str]:
    """How a file differs from its source. The lines of a private file are not shown."""
    output = home.template_outputs.get(physical_path(source))
    filled = output.content if output else None
    old = content_of(source) if os.path.lexists(source) else filled or b""
    new = content_of(path) if os.path.lexists(path) else b""
    if old is None or new is None:
        yield f"{source} and {path} are not the same kind of file\n"
    elif not old + new and os.path.lexists(source) != os.path.lexists(path):
        yield f"only one of {source} and {path} is there, and it is empty\n"
    elif (
        old == new and home.is_copy(path) and os.path.exists(source) and file_mode(source) != file_mode(path)
    ):
        yield f"{source} has mode {file_mode(source):o}, and {path} has {file_mode(path):o}\n"
    elif old != new and is_secret:
        yield f"{source} and {path} differ; private files are not shown\n"
    else:
        yield from unified_diff((source, old), (path, new))


# ---- adopt ---------------------------------------------------------------------------


def owner_only_parents(home: Home, path: str) -> Iterator[str]:
    """The directories between the home and the path that others cannot enter."""
    above = (each for each in parents(path) if is_within(os.path.dirname(each), home.path))
    return (each for each in above if os.path.exists(each) and not file_mode(each) & 0o011)


class Adoption:
    """Plans what adopt copies and adds."""

    def __init__(self, home: Home, cipher: Cipher, encrypts: bool) -> None:
        self.home = home
        self.cipher = cipher
        self.encrypts = encrypts  # whether to encrypt the newly adopted files
        self.above_keys: set[str] = set()  # the directories above a credential that is not adopted
        self.swept: set[str] = set()  # the directories whose caches, keys and the like are skipped
        self.encryptions: list[Step] = []
        self.encrypted: dict[str, str] = {}  # for each newly encrypted path, the source to generate
        self.taken: dict[str, str] = {}  # the source that each path is copied to
        self.links: dict[str, str] = {}  # the links to make afterwards
        self.lines: list[str] = []  # the lines to add to the Plink file
        self.new_lines: dict[Place, str] = {}  # replacements for existing lines
        self.notes: list[str] = []  # messages about what is not adopted
        self.conflicts: list[str] = []  # the copies that were changed on both sides
        self.tops: dict[str, str] = {}  # for a file adopted one by one, the directory it came from
        self.sources = {*home.links.values(), *home.forgotten.values()}
        self.above_links = {each: path for path in home.links for each in parents(path)}
        self.patterns = [each for each in reversed(home.program.patterns) if not each.line.branch]
        self.files: dict[str, str] = {}  # like `taken`, plus everything inside its directories
        self.credentials: set[str] = set()  # the `files` that seem to contain a credential

    def choose(self, paths: list[str]) -> None:
        """Decide what becomes of each path that the user named."""
        named = set(paths)
        for path in paths:
            if not named.intersection(parents(path)):
                self.add(path)
        self.files = dict(self.all_files())
        self.credentials = set(new_credentials(self.files))

    def refusal(self, path: str, cause: str, hint: str = "") -> PlinkError:
        return PlinkError(f"cannot adopt {self.home.short(path)}: {cause}", hint=hint)

    def add(self, path: str) -> None:
        """Plan to adopt a path that the user named, or refuse it."""
        home = self.home
        if not is_within(path, home.path) and is_within(physical_path(path), home.real):
            path = home.path + physical_path(path)[len(home.real) :]
        if not os.path.exists(path):
            hint = f"it has a line, so run {own_command('link', path)}" if path in home.links else ""
            raise self.refusal(path, "there is no such file", hint)
        if os.path.isdir(path) and not os.access(path, os.R_OK):
            raise self.refusal(path, "it cannot be read")
        if home.is_forgotten(path):
            self.take_out_of_forget(path)
            if (
                path in home.links
                and home.generated_at(path)
                and content_of(path) == content_of(home.links[path])
            ):
                self.links[path] = home.links[path]  # there is nothing to copy
                return
        declared = home.link_over(path)
        if home.ciphertext_of(path) and path == declared:
            steps = plan_encrypting_edit(home, path, self.cipher)
            if self.encrypts and steps is not None and not any(step.report for step in steps):
                self.notes.append(
                    f"{home.short(path)} is unchanged; for a new key, run {own_command('reencrypt')}"
                )
            if steps is None:
                self.conflicts.append(path)
            else:
                self.encryptions += steps
                self.links[path] = home.links[path]
            return
        if TEMPORARY_OR_BACKUP.search(home.short(path)):
            raise self.refusal(path, "git ignores Plink's backups", "rename it first")
        if declared and self.encrypts:
            self.add_encrypted(path)
            return
        if declared and declared not in home.faults and self.add_declared(path, declared):
            return
        outer = next(
            (each for each in parents(path) if (each, link_text(each)) in home.state_file.links), None
        )
        if any(is_within(each, physical_path(path)) for each in (home.checkout, home.real)):
            raise self.refusal(path, "it holds the home or the checkout")
        if not home.may_change(path) or not (declared or is_within(path, home.path)):
            raise self.refusal(path, "it is in the checkout, or not in the home")
        if outer or (declared and declared != path):
            hint = f"adopt {home.short(declared)}, or run plink.py link" if declared else ""
            raise self.refusal(path, "it is inside another link", hint)
        if not any(each in self.links for each in lineage(path)):
            self.add_unlinked(path)

    def take_out_of_forget(self, path: str) -> None:
        """Remove from PLINK_FORGET the word that forget wrote for this path.

        Refuse if a wider glob matches.
        """
        home = self.home
        word = glob_for(home.short(path).lstrip("~"))
        for assignment in home.program.model.assignments.get("PLINK_FORGET", ()):
            where = assignment.where
            if word in words(where.text) and os.path.isfile(where.path):
                text = re.sub(rf"[ \t]+{re.escape(word)}(?!\S)", "", self.new_lines.get(where, where.text))
                self.new_lines[where] = text if words(unfold(classify(text).after)) else ""
                home.forget_globs = [each for each in home.forget_globs if each != word]
        home.matches_forgotten = name_matcher(" ".join(home.forget_globs), home.path)
        if home.is_forgotten(path):
            raise self.refusal(path, "a glob in PLINK_FORGET matches it", f"change that in {home.plinkfile}")
        for each in [each for each in home.forgotten if not home.is_forgotten(each)]:
            home.links[each] = home.forgotten.pop(each)
            self.above_links.update(dict.fromkeys(parents(each), each))

    def add_declared(self, path: str, top: str) -> bool:
        """Handle a path at or inside the declared link `top`.

        Returns False if the path only blocks that link, and so must be adopted as a new file.
        """
        home, source = self.home, self.home.links[top]
        is_copied = any(map(home.state_file.has_copy_at, [top, *home.placed_below().get(top, ())]))
        is_copy = (home.is_copy(top) or is_copied) and not os.path.islink(top) and home.has_source(source)
        table = home.copy_table(top, source) if is_copy else home.table(top)
        is_linked = table[top].state in (State.OK, State.OUTDATED) and not (is_copy and os.path.isdir(top))
        for place in home.generated_at(top):
            name = top + place[len(physical_path(source)) :]
            is_edited = home.generated_facts(place).state is State.CHANGED
            is_in_the_way = table.get(name, table[top]).state in (State.CHANGED, State.BLOCKED)
            if is_within(name, path) and (is_edited or is_in_the_way) and not self.is_users(place):
                raise self.generated_refusal(name, place)
        if is_copy and not home.is_copy(top):
            self.notes.append(
                f"{home.short(top)} stays a copy for now; name it in PLINK_COPY, or linking makes it a link"
            )
        if is_linked or (is_copy and os.path.isdir(top) == os.path.isdir(source)):
            count = len(self.taken) + len(self.conflicts)
            for name in files_below(path) if is_copy and home.may_change(top) else ():
                self.add_copy(name, source + name[len(top) :], table.get(name), top)
            if count == len(self.taken) + len(self.conflicts):
                self.notes.append(f"{path} is already linked")
            if home.is_copy(top) == is_copy:
                self.links[top] = source
            return True
        return False

    def is_users(self, place: str) -> bool:
        """Whether a generated file is really the user's: git tracks it, and no template generates it."""
        return place not in self.home.template_outputs and is_tracked(place)

    def generated_refusal(self, path: str, place: str) -> PlinkError:
        """The refusal of a path whose source is the generated file at the place."""
        inputs = " ".join(self.home.inputs_of(place)) or f"its rule in {self.home.plinkfile}"
        more = ", delete the name from PLINK_FORGET, and link" if self.new_lines else ""
        return self.refusal(path, "its source is generated", f"edit {inputs}{more}")

    def add_copy(self, path: str, source: str, facts: Facts | None, top: str) -> None:
        """Adopt an edited or added file of a copy. If its source has changed too, note a conflict instead."""
        state = facts.state if facts else State.BLOCKED
        if state not in (State.CHANGED, State.BLOCKED) or TEMPORARY_OR_BACKUP.search(path[len(top) :]):
            return
        last = self.home.state_file.found.get(path) or self.home.state_file.placed.get(path)
        if not facts and path in self.leave_this_machines([path]):
            return
        if facts and last and state is State.CHANGED and facts.wanted not in last.detail.split():
            self.conflicts.append(path)
        elif path == top or fits_state_file(path):
            self.plan_copy(path, source)
            if path != top:
                self.tops[path] = top

    def add_unlinked(self, path: str) -> None:
        """Choose the source for a path that is not yet linked to one."""
        home = self.home
        if not is_file_or_directory(path) or not fits_state_file(path):
            raise self.refusal(path, "only files and directories with plain names can be")
        is_directory = is_real_directory(path)
        is_shared = os.path.isdir(path) and (
            home.short(path) in SHARED_DIRECTORIES or self.contains_a_key(path)
        )
        is_parent = path in self.above_links or (is_directory and self.is_under_stars(path))
        if home.short(path) in SHARED_DIRECTORIES or contains_socket(path):
            self.swept.add(path)
        is_swept = self.tops.get(path, path) in self.swept
        is_mixed = is_swept and (contains_programs_files(path) or path in self.above_keys)
        is_parent = is_parent or self.encrypts or is_mixed or path in self.swept
        if path not in home.links and (is_shared or (is_directory and is_parent)):
            self.add_contents(path)
            return
        if path in self.above_links:
            raise self.refusal(path, f"the link {self.above_links[path]} would be inside it")
        if self.encrypts:
            self.add_encrypted(path)
            return
        patterns = [each for each in self.patterns if not (is_directory and each.is_deep)]
        source = home.links.get(path) or self.matched_source(path, patterns) or self.add_line(path)
        if physical_path(source) in home.template_outputs:
            raise self.generated_refusal(path, physical_path(source))
        self.links[path] = source
        self.sources.add(source)
        self.plan_copy(path, source)

    def add_encrypted(self, path: str) -> None:
        """Plan to adopt a path encrypted. Its source gets a rule, so it needs a name that make can read."""
        home = self.home
        if home.short(path)[1:] in self.cipher.expand("$(PLINK_DECRYPT)"):
            raise self.refusal(path, "PLINK_DECRYPT names it", "carry the key to each machine yourself")
        if home.link_over(path) and (
            path not in home.links or home.generated_at(path) or os.path.isdir(path)
        ):
            raise self.refusal(
                path, "it is generated, or part of a linked directory", "link it as a file of its own first"
            )
        source = home.links.get(path) or self.add_line(path, partial(re.sub, r"^-|[^\w./+-]", "_"))
        plain = relative_to_checkout(source)
        cipher = plain + ENCRYPTED
        if is_tracked(source):
            hint = (
                f"run {git_command('-C', home.checkout, 'rm', '--cached', plain)}; its history keeps the text"
            )
            raise self.refusal(path, f"git tracks {plain}", hint)
        text = read_bytes(path)
        # An interrupted run may already have written the ciphertext.
        is_written = os.path.isfile(cipher) and self.cipher.decrypt(read_bytes(cipher)) == text
        if (os.path.lexists(cipher) and not is_written) or not PLAIN.match(plain):
            raise self.refusal(path, f"{cipher} is taken, or is no name for a rule", "rename it")
        if self.matched_source(path, self.patterns):
            self.lines.append(f"PLINK_IGNORE += {os.path.basename(cipher)}")
        ending = MAKES_EXECUTABLE if file_mode(path) & 0o100 else ""
        self.lines.append(DECRYPTING_RULE.format(plain=plain, cipher=cipher) + ending)
        if not home.is_private(path):
            self.lines.append(private_line([home.short(path)[1:]]))
        ciphertext = read_bytes(cipher) if is_written else self.cipher.encrypt(text)
        self.encryptions.append(
            plan_secret(home, Secret(text, ciphertext, physical_path(source), cipher), path)
        )
        self.links[path] = source
        self.sources.add(source)
        self.encrypted[path] = source

    def plan_copy(self, path: str, source: str) -> None:
        self.taken[path] = source
        is_keys = path.endswith("/.ssh/authorized_keys") and path not in self.home.state_file.placed
        if is_keys and set(re.findall(r"AAAA\S+", text_of(source))).difference(words(text_of(path))):
            hint = f"add this machine's keys to {source}, and link"
            raise self.refusal(
                path, "its source has a key that it lacks, which another machine may need", hint
            )
        parent = first_existing(os.path.dirname(source))
        if not os.path.isdir(parent):
            raise self.refusal(path, f"{relative_to_checkout(parent)} is not a directory")

    def contains_a_key(self, directory: str) -> bool:
        return is_within(directory, self.home.path + "/.ssh") and bool(
            credentials_among(files_below(directory))
        )

    def leave_this_machines(self, paths: list[str]) -> list[str]:
        """Return the paths that belong to this machine only, and add a note that each one stays."""
        home = self.home
        keys = credentials_among(path for path in paths if is_within(path, home.path + "/.ssh"))
        found = [
            path
            for path in paths
            if path in keys or THIS_MACHINES.match(home.short(path)) or same_file(path, home.checkout)
            if path not in home.links
        ]
        self.notes += (f"{home.short(path)} is this machine's, and stays where it is" for path in found)
        return found

    def add_contents(self, directory: str) -> None:
        """Adopt the entries of a directory one by one, because the directory cannot be a link itself."""
        home = self.home
        paths, top = entries_of(directory), self.tops.get(directory, directory)
        staying = self.leave_this_machines(paths)
        paths = [path for path in paths if path not in staying]
        reasons = self.reasons_to_leave(paths) if self.swept & {top, directory} else {}
        if any(stat.S_ISSOCK(os.lstat(path).st_mode) for path in paths_in(directory)):
            self.notes.append(f"{home.short(directory)} holds a socket, so it stays a directory")
        for path in paths:
            reason = reasons.get(path)
            self.tops[path] = top
            if reason and path not in home.links:
                self.notes.append(f"left {home.short(path)}: it {reason}; to adopt it, name it")
            elif is_within(home.checkout, physical_path(path)):
                self.add_contents(path)
            else:
                self.add(path)

    def reasons_to_leave(self, paths: list[str]) -> dict[str, str]:
        """For paths in a shared directory, why each should not be adopted.

        A link line for something that git does not carry would fail on every other machine.
        """
        reasons = {path: why_program_data(path) for path in paths}
        rest = [path for path in paths if not reasons[path] and not is_within(self.home.checkout, path)]
        keys = credentials_among(
            each for path in rest for each in files_below(path) if not os.path.islink(each)
        )
        self.above_keys |= directories_above(keys)
        reasons.update(dict.fromkeys(keys, "seems to hold a credential"))
        reasons.update(dict.fromkeys(filter(self.home.is_forgotten, rest), "is in PLINK_FORGET"))
        reasons.update(dict.fromkeys(filter(is_empty_directory, rest), "is empty"))
        return reasons

    def is_under_stars(self, directory: str) -> bool:
        """Whether a ** pattern would link the directory's files one by one."""
        return bool(self.matched_source(directory + "/*", [each for each in self.patterns if each.is_deep]))

    def matched_source(self, path: str, patterns: list[Pattern]) -> str | None:
        """The source from which one of the patterns would link the path."""
        for pattern in patterns:
            below = source_by_pattern(self.home, path, pattern)
            if below and not any(map(pattern.skips, lineage(below))):
                return os.path.join(self.home.checkout, pattern.directory + below)
        return None

    def add_line(self, path: str, spell: Callable[[str], str] = str) -> str:
        """Add a link line for the path, and return its source: the path's name without the leading dot."""
        home = self.home
        name = os.path.relpath(path, home.path)
        inner = spell(name[1:] if name[0] == "." and name[1] not in "./" else name)
        source = os.path.join(home.prefix, inner)
        if source == path or self.is_taken(source, path):
            hint = "copy it there under another name, and add its line yourself"
            raise self.refusal(path, f"{relative_to_checkout(source)} is taken", hint)
        if not can_be_spelt(name, inner):
            raise self.refusal(path, "no link line can spell its name")
        self.lines.append(f"{quote_link_side(name)} <= {quote_link_side(inner)}")
        return source

    def is_taken(self, source: str, path: str) -> bool:
        """Whether the source's name is already in use for something other than this path."""
        own = self.home.program.model.makefile, self.home.plinkfile, "GNUmakefile", "makefile"
        if relative_to_checkout(source) in own or self.sources.intersection(lineage(source)):
            return True
        if physical_path(source) in self.home.rule_outputs:
            return True
        return os.path.lexists(source) and not is_same_content(source, path)

    def all_files(self) -> Iterator[tuple[str, str]]:
        """Each adopted file and directory, with the path of its copy in the checkout."""
        for path, source in self.taken.items():
            if path in self.tops and os.path.islink(path):
                continue
            yield path, source
            for directory, directories, names in os.walk(path):
                for name in sorted(directories + names):
                    inner = f"{directory}/{name}"
                    if name == ".git" or (is_file_or_directory(inner) and not os.path.islink(inner)):
                        yield inner, source + inner[len(path) :]
                if ".git" in directories:
                    directories.remove(".git")

    def is_secret(self, path: str) -> bool:
        """Whether the path contains a credential, or other users cannot read it where it is now."""
        return path in self.credentials or is_owner_only(path) or any(owner_only_parents(self.home, path))

    def stays(self, path: str) -> bool:
        """Whether the adopted path will already be an up-to-date copy of its source."""
        becomes_private = not is_owner_only(path) and (self.is_secret(path) or self.home.is_private(path))
        is_followed = os.path.islink(path) and path not in self.tops
        return self.home.is_copy(path) and not becomes_private and not is_followed

    def keep_secrets_from_git(self, dry_run: bool) -> None:
        """Have git ignore the copies with credentials, before anything is copied. Refuse if it cannot.

        The ignore pattern for backups also covers half-copied files.
        """
        copies = {self.files[path]: path for path in sorted(self.credentials)}
        directories = sorted({os.path.dirname(source) + "/" for source in self.taken.values()})
        exposed = {copy: why for copy, why in exposures(copies).items() if why[0] == TRACKED}
        if self.taken and not exposed:
            Linker(dry_run).ignore([*copies, *directories])
            exposed = exposures([] if dry_run else copies)
        for copy, (cause, hint) in exposed.items():
            way = "move the secret to a file of its own; or, if no other machine needs this one"
            start = f"it holds a credential, and as for {relative_to_checkout(copy)}"
            raise self.refusal(copies[copy], f"{start}, {cause}", f"{way}, {hint}")

    def plan(self) -> Iterator[Step]:
        secrets: dict[str, list[str]] = {}  # for each adopted path, the parts of its copy to make owner-only
        for path in filter(self.is_secret, self.files):
            top = next(each for each in lineage(path) if each in self.taken)
            secrets.setdefault(top, []).append(path[len(top) :])
        for path, source in self.taken.items():
            report = f"copied {path} to {source}"
            if os.path.lexists(source):
                if is_same_content(source, path):
                    continue
                report = f"kept {source} as {backup_name(source)}\n{report}"
            action = partial(copy_in, self.home, path, source, self.tops.get(path), secrets.get(path, []))
            yield Step("copy", path, action, report, brief="")
        lines = [*plan_replacing_lines(self.new_lines), *plan_lines(self.home.plinkfile, self.lines)]
        if CHEZMOI_HEADING in text_of(chezmoi_ignore_file()):
            lines += plan_chezmoi_ignoring(self.new_at_top())
        yield from (step._replace(brief="") for step in (*self.encryptions, *lines))
        yield from (Step("adopt", path, None, brief=line) for path, line in self.brief_lines().items())

    def new_at_top(self) -> list[str]:
        """The names at the top of the checkout that this run adds."""
        ciphertexts = [source + ENCRYPTED for source in self.encrypted.values()]
        sources = map(relative_to_checkout, [*self.taken.values(), *self.encrypted.values(), *ciphertexts])
        return [top for top in (name.partition("/")[0] for name in sources) if not os.path.lexists(top)]

    def brief_lines(self) -> dict[str, str]:
        """For a terminal: one line for each name."""
        sources = {path: relative_to_checkout(source) for path, source in self.taken.items()}
        ciphertexts = {step.path for step in self.encryptions if step.report}
        for path, source in self.links.items():
            if relative_to_checkout(source) + ENCRYPTED in ciphertexts:
                sources[path] = relative_to_checkout(source) + ENCRYPTED
        width = max(map(len, sources), default=0)
        return {path: brief_line("adopted", path.ljust(width), " -> " + sources[path]) for path in sources}

    def copies_to_note(self) -> list[str]:
        """The adopted files to note as Plink's copies: existing copies, and new files in a copied tree."""
        state_file = self.home.state_file
        paths = (path for path in self.taken if os.path.isfile(path) or os.path.islink(path))
        return [
            path
            for path in paths
            if (state_file.has_copy_at(path) and not os.path.islink(path))
            or (self.tops.get(path) in self.home.links and (self.tops[path], True) in state_file.history)
        ]

    def entries(self, state_file: StateFile) -> Iterator[Entry]:
        """The entries to add to the state file, after the files are copied into the checkout."""
        plink_path = self.home.plink_path
        for path in self.copies_to_note():
            yield state_file.placement(
                path, fingerprint(path) + ("" if os.path.islink(path) else ADOPTED), plink_path
            )
        for path in filter(fits_state_file, self.links.keys() & {*self.taken, *self.encrypted}):
            yield state_file.entry("adopted", path, os.path.basename(backup_name(path)), plink_path)
        for copy in filter(fits_state_file, self.files.values()):
            if is_owner_only(copy) and os.path.isfile(copy):  # or save would leave it out
                yield state_file.entry("taken", copy, "", plink_path)

    def warn_of_what_git_loses(self) -> None:
        """Say what the next machine would not get, and what to do about it."""
        home = self.home
        secret = self.credentials | directories_above(self.credentials)  # never suggest git add -f for these
        public = (path for path in self.taken if path not in secret and not home.is_private(path))
        warn_if_ignored(*(self.taken[path] for path in public))
        private: dict[str, str] = {}  # the names that need a glob, by their paths
        for path, copy in self.files.items():
            shown = home.short(path)
            warn_if_git_drops(path, shown, relative_to_checkout(copy), path in self.credentials)
            is_covered = home.is_private(path) or private.keys() & parents(path) or path in self.credentials
            if not is_covered and self.is_secret(path):
                private[path] = shown.lstrip("~")
        if private:
            message = "git keeps no modes, so after a pull or a clone others could read what is private now"
            hint = "commit it only if it holds no secret, and "
            hint += f"add this line to {home.plinkfile}: {private_line(private.values())}"
            warn(message, hint=hint)


def warn_if_git_drops(path: str, shown: str, copy: str, is_credential: bool) -> None:
    """Warn of a nested repository, a credential or an empty directory."""
    if os.path.basename(path) == ".git":
        hint = f"remove {copy} to commit its files, or add it with git submodule add"
        warn(f"{os.path.dirname(shown)} is a repository, and would clone as an empty directory", hint=hint)
    elif is_credential:
        hint = "give each machine its own, or share it with adopt --encrypt"
        hint += f"; if it is no secret, run {git_command('add', '-f', as_operand(copy))}"
        warn(
            f"{shown} is a private key, or holds a password or a token, so git is told to ignore {copy}",
            hint=hint,
        )
    elif is_empty_directory(os.path.realpath(path)):
        warn(f"{shown} is empty, and git keeps no empty directory", hint=f"put a file into {copy}")


def copy_in(home: Home, path: str, source: str, top: str | None, secrets: list[str]) -> None:
    """Copy the path to the source. An existing source is kept as a backup.

    With `top`, the path is one file of that directory, and stays a link if it is one. `secrets` lists what to
    make owner-only, as suffixes of the source's path.
    """
    make_parents(path, source)
    original = physical_path(path) if top else os.path.realpath(path)

    def new_text(link: str) -> str:
        """A link within the tree keeps its text. Any other link is rewritten to keep its target."""
        text = os.readlink(link)
        target = link_target(link, text)
        if text[0] == "/" or top in home.links or is_within(target, os.path.realpath(top or path)):
            return text
        place = os.path.dirname(physical_path(source) + link[len(original) :])
        is_movable = is_within(target, home.real) and is_within(place, home.real)
        return os.path.relpath(target, place) if is_movable else target

    fresh = scratch_name(source)
    discard_scratch(fresh)
    try:
        copy_tree(original, fresh, new_text)
        if fingerprint(original).startswith(NO_MODES) and os.path.isfile(source):
            os.chmod(fresh, file_mode(source))
        for each in secrets:
            os.chmod(fresh + each, file_mode(fresh + each) & 0o7700)
        if os.path.lexists(source):
            os.rename(source, backup_name(source))
        os.rename(fresh, source)
    finally:
        discard_scratch(fresh)


def adopt(adoption: Adoption, dry_run: bool) -> None:
    """Copy the files into the checkout, and add their lines."""
    home = adoption.home
    refuse_without_git_crypt(map(relative_to_checkout, adoption.files.values()), "nothing was adopted")
    adoption.keep_secrets_from_git(dry_run)
    for note in adoption.notes:
        tell(note)
    for path in adoption.conflicts:
        tell(str(both_have_changed(home, path)))
    carry_out(list(adoption.plan()), dry_run)
    if (adoption.taken or adoption.encrypted) and not dry_run:
        with Lock(home.path, home.plinkfile, adoption.links) as state_file:
            state_file.append(adoption.entries(state_file))
    adoption.warn_of_what_git_loses()


def link_adopted(home: Home, adoption: Adoption, disk: Disk | None) -> int:
    """Link the adopted paths. With a `disk` it is a dry run, in which the new sources do not exist yet."""
    copies = [path for path in adoption.taken if disk and adoption.stays(path)]
    planned = [*adoption.taken.values(), *adoption.encrypted.values()] if disk else []
    return run_linker(
        home,
        adoption.links,
        disk,
        False,
        taken=adoption.conflicts + copies,
        planned=planned,
        announced=adoption.brief_lines(),
    )


# ---- forget --------------------------------------------------------------------------


def link_lines_anywhere(home: Home) -> Iterator[tuple[Place, str, str]]:
    """Each link line in any branch of any Plink file: its place, its path in the home, and its source."""
    for file in all_plink_files(home):
        for where, statement in statements_in(read_bytes(file), file).items():
            is_in_a_call = statement.before.count("$[") > statement.before.count("]")  # such as $[foreach]
            if statement.kind == "link" and not is_in_a_call:
                name, source = rewrite_link(statement)
                path = os.path.join(home.path, unescape(normalize_link_name(name)).replace("$$", "$"))
                yield where, path, unescape(normalize_path(source))


def managed_names(home: Home, paths: Iterable[str]) -> list[str]:
    """The names at or below the paths that have a link here, or a plain line for any machine."""
    elsewhere = (path for _, path, _ in link_lines_anywhere(home) if "*" not in path and "$" not in path)
    known, names = list(dict.fromkeys([*home.links, *home.forgotten, *elsewhere])), []
    for path in map(partial(spelt_in_home, home), paths):
        below = [each for each in known if is_within(each, path)]
        refuse_part_of_a_link(home, path)
        if not below:
            hint = why_no_link(home, path) or "status lists the links"
            raise PlinkError(f"{home.plinkfile} has no link at or below {home.short(path)}", hint=hint)
        names += below
    return list(dict.fromkeys(names))


def forget(home: Home, names: list[str], dry_run: bool) -> int:
    """Run forget. The line is added first, so that the next prune can finish an interrupted run."""
    new = [name for name in names if not home.is_forgotten(name)]
    lines = [f"PLINK_FORGET += {glob_for(home.short(name).lstrip('~'))}" for name in new]
    carry_out(plan_lines(home.plinkfile, lines), dry_run)
    home.selection = names
    home.links.update(home.forgotten)
    status = eject(home, dry_run)
    tell("plink.py: now save; once every machine has updated, you can delete both lines and the source")
    return status


# ---- remove --------------------------------------------------------------------------


def star_value(side: str, path: str) -> str:
    """What the star in a side of a pattern stands for in the path, or nothing."""
    for start, star, end in ONE_STAR.findall(side) if ONE_STAR.match(side) else ():
        middle: str = path[len(start) : len(path) - len(end)]
        if path == start + middle + end and (star == "**" or "/" not in middle):
            return middle
    return ""


def with_star(side: str, value: str) -> str:
    return value.join(re.split(r"\*+", side))


class Removal:
    """Finds the lines and the sources to remove with some names, in every branch of every Plink file."""

    def __init__(self, home: Home, names: list[str]) -> None:
        self.home = home
        self.names = names
        self.links = {**home.links, **home.forgotten}
        self.link_lines: list[tuple[Place, str, str]] = []  # from link_lines_anywhere
        self.lines: dict[Place, str] = {}  # the lines to delete, for plan_replacing_lines
        self.sources: list[str] = []  # the files and directories to delete
        self.generated: set[str] = set()  # the places that nothing generates afterwards
        self.notes: list[str] = []  # why a source stays

    def choose(self) -> None:
        """Choose the lines and the sources to remove. Raises if a name would still be linked afterwards."""
        self.link_lines = list(link_lines_anywhere(self.home))
        sources = [source for name in self.names for source in self.choose_lines(name)]
        for source in dict.fromkeys(sources):
            self.choose_source(source)
        for name in self.names:
            self.refuse_if_matched(name)
        for path, source in self.links.items():
            if path not in self.names and set(self.names).intersection(lineage(source)):
                self.notes.append(
                    f"{self.home.short(path)} leads to {self.home.short(source)}, and will break"
                )

    def refusal(self, name: str, cause: str, where: Place) -> PlinkError:
        hint = f"change that line yourself, or run {own_command('forget', name)}, which leaves a plain file"
        return PlinkError(f"cannot remove {self.home.short(name)}: {cause}; nothing was changed", where, hint)

    def choose_lines(self, name: str) -> Iterator[str]:
        """Mark each plain line for the name for deletion. Yields their sources, as they are written."""
        home = self.home
        if name in self.links and home.lines[name].kind == "match":
            yield escape_dollars(self.links[name])
        evaluated = [line for line in home.program.model.link_lines if self.path_of(line) == name]
        written = {where[:2]: (where, source) for where, _, source in self.link_lines}
        for line in evaluated:
            is_alone = [each.where[:2] for each in home.program.model.link_lines].count(line.where[:2]) == 1
            if line.where[:2] not in written or not is_alone:
                raise self.refusal(name, "a function or Python makes its line", line.where)
            self.lines[written[line.where[:2]][0]] = ""
            template = TEMPLATE_CALL.search(written[line.where[:2]][1])
            yield escape_dollars(home.value(line.source)) if not template else written[line.where[:2]][1]
        for where, path, source in self.link_lines:
            if path == name and where not in self.lines:
                self.lines[where] = ""
                yield source
        for where in self.lines:
            place = physical_path(where.path)
            if (
                place in home.rule_outputs
                or place in home.template_outputs
                or not is_within(place, home.checkout)
            ):
                raise self.refusal(name, "its line is generated, or is outside the checkout", where)

    def path_of(self, line: Link) -> str:
        name = self.home.value(line.name) if line.kind == "line" else ""
        return os.path.normpath(os.path.join(self.home.path, name))

    def place_of(self, source: str) -> str:
        """The path of a source, given as it is written in a line. A template call gives its output's path."""
        name = "".join(each[:-3] for each in TEMPLATE_CALL.findall(source)) or source
        return os.path.normpath(os.path.join(self.home.prefix, name.replace("$$", "$")))

    def choose_source(self, source: str) -> None:
        """Mark for deletion the source, or its template, or its ciphertext and the rule that adopt wrote."""
        place = self.place_of(source)
        plain = relative_to_checkout(place)
        rules: dict[Place, str] = {}
        rule = DECRYPTING_RULE.format(plain=plain, cipher=plain + ENCRYPTED)
        for file in all_plink_files(self.home):
            statements = statements_in(read_bytes(file), file)
            rules.update(
                (where, "") for where in statements if where.text.strip() in (rule, rule + MAKES_EXECUTABLE)
            )
        written = place + ENCRYPTED if rules else place  # the file that the user has written
        written += ".in" if TEMPLATE_CALL.search(source) and not rules else ""
        reason = self.why_it_stays(place, rules) or self.why_it_stays(written, rules)
        if reason:
            self.notes.append(f"{relative_to_checkout(written)} stays: {reason}")
            return
        self.lines.update(rules)
        self.sources += [written] if os.path.lexists(written) else []
        self.generated.update([physical_path(place)] if written != place else [])

    def why_it_stays(self, place: str, own_rules: Mapping[Place, str]) -> str:
        home, name = self.home, relative_to_checkout(place)
        own = [
            *all_plink_files(home),
            script_in_checkout(),
            home.program.model.makefile,
            SETTINGS_FILE,
            ".git",
        ]
        if place == home.checkout or not is_within(physical_path(place), home.checkout):
            return "it is not inside the checkout"
        if any(is_within(each, name) for each in filter(None, own)):
            return "it is Plink's own"
        if name in pins(".", "HEAD"):
            return f"it is a submodule; {git_command('-C', home.checkout, 'rm', name)} removes it"
        for path, source in self.links.items():
            if path not in self.names and (is_within(source, place) or is_within(place, source)):
                return f"{home.short(path)} needs it"
        where = next(
            (each for each in self.lines_naming(place) if each not in {**self.lines, **own_rules}), None
        )
        return f"{where.path}:{where.line} names it" if where else ""

    def lines_naming(self, place: str) -> Iterator[Place]:
        """The lines that refer to the place. Link lines are parsed; other lines are searched for its name."""
        places = (where for where, _, _ in self.link_lines)
        link_lines = {(each.path, each.line + n) for each in places for n in range(each.text.count("\n") + 1)}
        patterns_here = {each.line.where[:2] for each in self.home.program.patterns}  # their links are known
        for where, path, source in self.link_lines:
            if "*" not in source and self.is_on(place, source):
                yield where
            star = star_value(self.place_of(source), place) if where[:2] not in patterns_here else ""
            if star and with_star(path, star) not in self.names:
                yield where
        spellings = "|".join(
            map(re.escape, {relative_to_checkout(place), os.path.relpath(place, self.home.prefix)})
        )
        word = re.compile(rf"(?<![\w./-])(?:\./|\$[({{]\w+[)}}]/?)?(?:{spellings})(?![\w.-])")
        for file in all_plink_files(self.home):
            for number, line in enumerate(split_lines(decode(read_bytes(file), file)), 1):
                is_other = (file, number) not in link_lines and not re.match(
                    r"\s*(#|PLINK_[A-Z]+ *[+:?]?=)", line
                )
                if is_other and word.search(line):
                    yield Place(file, number, line)

    def is_on(self, place: str, source: str) -> bool:
        """Whether a plain line's source may be at, inside or above the place. A macro matches anything."""
        other = self.place_of(source)
        if "$" not in other:
            return is_within(other, place) or is_within(place, other)
        parts = re.split(r"\$+", mask_references(other))
        return bool(parts[-1] and re.fullmatch(".*".join(map(re.escape, parts)), place))

    def refuse_if_matched(self, name: str) -> None:
        """Refuse if a pattern would still link the name, because the matching source stays."""
        for where, path, source in self.link_lines:
            star = star_value(path, name)
            place = self.place_of(with_star(source, star))
            is_going = {*self.sources, *self.generated}.intersection(lineage(place))
            if star and os.path.lexists(place) and not is_going:
                raise self.refusal(name, "this pattern would go on linking it", where)


class Remove(Prune):
    """Plans to remove some links and copies. It restores no backup."""

    def __init__(self, home: Home, state_file: StateFile, removal: Removal) -> None:
        super().__init__(home, state_file, is_update=False)
        self.removal = removal

    def plan(self) -> None:
        for path in self.removal.names:
            if path not in self.recorded and self.reaches_source(path):  # such as another tool's link
                self.done_with.add(path)
                self.vacate(path)
        self.plan_history()
        for place in filter(os.path.isfile, sorted(self.removal.generated)):
            self.plan_generated_file(place, place in self.home.template_outputs)

    def is_due(self, path: str) -> bool:
        return any(is_within(path, name) for name in self.removal.names)

    def may_remove_keys(self, path: str) -> bool:
        return False

    def why_not_restore(self, path: str, entries: list[Entry]) -> str:
        return "you removed it"

    def plan_directory(self, entry: Entry) -> None:
        Planner.plan_directory(self, entry)

    def plan_changed(self, path: str) -> None:
        if self.state_file.has_copy_at(path) and os.path.isfile(path):
            self.plan_our_link(path, self.state_file.history[path, False])
        else:
            super().plan_changed(path)

    def is_elsewhere(self, path: str, there: str) -> bool:
        """Whether the path is safe to delete. An edited copy is not, because its source is deleted too."""
        return there.startswith("->") or bool(self.state_file.placed_by(path, there))


def plan_deleting(home: Home, sources: Iterable[str]) -> Iterator[Step]:
    """Plan to delete the sources. A source that git does not have is moved to a backup instead."""
    versions = committed_versions()
    for source in sources:
        if in_commits(source, source, versions):
            files = {path: fingerprint(path) for path in files_below(source)}
            action = partial(remove_backup, home.state_file, [], source, files)
            yield Step("discard", source, action, f"removed {source}")
        else:
            yield Step(
                "discard", source, partial(move_to_backup, source), f"kept {source} as {backup_name(source)}"
            )
        for directory in parents(relative_to_checkout(source)):  # a pattern would link one that is left empty
            yield Step("rmdir", directory, partial(os.rmdir, directory), on_failure="ignore")


def remove(home: Home, names: list[str], dry_run: bool) -> int:
    """Run remove. The lines are deleted last, so that an interrupted run can be repeated."""
    removal = Removal(home, names)
    removal.choose()
    if undo_links(home, partial(Remove, home, removal=removal), dry_run)[0]:
        return 1
    carry_out([*plan_deleting(home, removal.sources), *plan_replacing_lines(removal.lines)], dry_run)
    for note in removal.notes:
        tell("plink.py: " + note)
    tell("plink.py: after save, your other machines follow at their next update")
    return 0


# ---- other tools' names --------------------------------------------------------------

# chezmoi's prefixes, and Stow's dot-.
TOOLS_NAME = Regex(
    r"^((?:(?:exact|external|private|readonly|empty|executable)_)*)(dot[-_])?(?:literal_)?(.+?)(?:\.literal)?$"
)
# The sources that chezmoi and yadm do not just copy.
NOT_COPIED = {
    "a script": r"(^|/)(run_|modify_)[^/]*$|\.chezmoiscripts/|yadm/(bootstrap|hooks/)",
    "encrypted": r"(^|/|_)encrypted_|yadm/(encrypt|archive)$",
    "a template": r"\.tmpl$|##t(emplate)?\b|\.chezmoitemplates/",
    "for some machines only": r"##",
    "a link": r"(^|/)symlink_[^/]*$",
    "to be made once, or removed": r"(^|/)(create|remove)_",
    "chezmoi's own": r"(^|/)\.chezmoi",
}


def split_prefixes(name: str) -> tuple[str, str]:
    """Split another tool's file name: private_dot_ssh gives ("private_", ".ssh")."""
    prefixes, dot, rest = TOOLS_NAME.findall(name)[0]
    return prefixes, ("." if dot else "") + rest


# ---- importing: conditions -----------------------------------------------------------

# A Condition is a list of alternatives (OR). Each alternative is a list of comparisons (AND).
if TYPE_CHECKING:
    Condition = List[List[Comparison]]

ALWAYS: Condition = [[]]
NEVER: Condition = []
MAX_ALTERNATIVES = 32


class NotConvertible(PlinkError):
    """A part of a chezmoi source that Plink cannot express."""


def opposite(comparison: Comparison) -> Comparison:
    return comparison._replace(operator="!=" if comparison.operator == "==" else "==")


def simplified(comparisons: list[Comparison]) -> Condition:
    """Simplify an AND of comparisons. Given X == a, X != b is dropped, and X == b gives NEVER."""
    known = {each.left: each.right for each in comparisons if each.operator == "==" and "$" not in each.right}
    kept = []
    for each in dict.fromkeys(comparisons):
        is_known = each.left in known and "$" not in each.right
        if is_known and (known[each.left] == each.right) != (each.operator == "=="):
            return NEVER
        if not is_known or each.operator == "==":
            kept.append(each)
    return [kept]


def either(*conditions: Condition) -> Condition:
    """The OR of the conditions. Redundant alternatives are dropped: `a

    a && b` gives `a`.
    """
    kept: Condition = []
    for new in (comparisons for condition in conditions for comparisons in condition):
        if len(new) == 1 and [opposite(new[0])] in kept:
            return ALWAYS
        if not any(set(old) <= set(new) for old in kept):
            kept = [*(old for old in kept if not set(new) <= set(old)), new]
    if len(kept) > MAX_ALTERNATIVES:
        raise NotConvertible("a condition is too long")
    return kept


def both(*conditions: Condition) -> Condition:
    """The AND of the conditions."""
    product = ALWAYS
    for condition in conditions:
        product = either(*(simplified(one + other) for one in product for other in condition))
    return product


def negation(condition: Condition) -> Condition:
    return both(*([[opposite(each)] for each in comparisons] for comparisons in condition))


def condition_text(condition: Condition) -> str:
    return " || ".join(" && ".join(map(" ".join, comparisons)) or "1" for comparisons in condition) or "0"


# ---- importing: chezmoi's data -------------------------------------------------------

# How chezmoi's own values are spelt in a Plink condition, and as a key in a Plink template.
CHEZMOI_FACTS = {
    "chezmoi.os": ("$[os]", "CHEZMOI_OS"),
    "chezmoi.arch": ("$[arch]", "CHEZMOI_ARCH"),
    "chezmoi.hostname": ("$[host]", "host"),
    "chezmoi.username": ("$[user]", "user"),
    "chezmoi.homeDir": ("$(HOME)", "HOME"),
    "chezmoi.osRelease.id": ("$[distro]", "distro"),
}
# What uname prints, for each of Go's names.
UNAME_WORDS = {
    "chezmoi.os": {
        **{name.lower(): [name] for name in ("Darwin", "Linux", "FreeBSD", "OpenBSD", "NetBSD")},
        "windows": ["windows"],
    },
    "chezmoi.arch": {
        "amd64": ["x86_64", "amd64"],
        "arm64": ["arm64", "aarch64"],
        "arm": ["armv6l", "armv7l"],
        "386": ["i386", "i686"],
        "riscv64": ["riscv64"],
    },
}
# A line of TOML, YAML or spread-out JSON: the indent, the key and the value.
DATA_LINE = Regex(
    r"""( *)["']?([\w.-]+)["']? *[:=](?: +|$|(?=["'\w]))("[^"\\]*"|'[^']*'|[^#]*?),? *(?: #.*)?$"""
)
SECRET_KEY = Regex(
    r"(?i).*(?:pass(?:word|wd|phrase)|(?<![a-z])(?:pass|pw)|token|secret|(?:api|access|private)[_.]?key)s?$"
)


def flat_data(data: Mapping[str, Any], start: str = "") -> dict[str, Any]:
    """{"git": {"name": 1}} becomes {"git.name": 1}."""
    flat = {}
    for key, value in data.items():
        flat.update(flat_data(value, f"{start}{key}.") if isinstance(value, dict) else {start + key: value})
    return flat


def values_in_data_file(path: str) -> dict[str, Any]:
    """The plain values in a .chezmoidata file. Python has no reader for YAML, nor before 3.11 for TOML."""
    import json

    text, values, table = decode(read_bytes(path), path), {}, ""
    if path.endswith(".json"):
        try:
            return flat_data(json.loads(text))
        except (ValueError, AttributeError):
            return {}
    above: dict[int, str] = {}  # in YAML: the keys that are open, by their indents
    for line in split_lines(text):
        match = DATA_LINE.match(line)
        if line.lstrip().startswith("[") and path.endswith(".toml"):
            table = line.partition("#")[0].strip()[1:-1] + "."
        elif match:
            indent, value = 0 if path.endswith(".toml") else len(match.group(1)), match.group(3)
            above = {**{depth: key for depth, key in above.items() if depth < indent}, indent: match.group(2)}
            key = table + ".".join(above.values())
            if re.fullmatch(r"true|false|-?(?:0|[1-9]\d*)(?:\.\d*[1-9])?", value):
                values[key] = json.loads(value)
            elif re.fullmatch(QUOTED + r"|[A-Za-z/][^\\]*", value):
                values[key] = value[1:-1] if value[0] in "\"'" else value
    return values


def values_from_chezmoi() -> dict[str, Any]:
    """This machine's values from `chezmoi data`. Empty if chezmoi is not installed."""
    import json

    if not is_program("chezmoi"):
        return {}
    done = run_program(
        ["chezmoi", "data", "--format=json", "--source", os.getcwd()], b"", capture_output=True
    )
    try:
        return flat_data({**json.loads(done.stdout), "chezmoi": {}})
    except ValueError:
        warn(
            f"chezmoi data failed, so this machine's values are not known: {os.fsdecode(done.stderr).strip()}"
        )
        return {}


def macro_for_key(key: str) -> str:
    """git.name becomes git_name. A name that Plink, make or the environment may use gets a prefix."""
    name = re.sub(r"\W", "_", key)
    is_taken = name in FACTS or name.isupper() or KEYWORD.match(name)
    return "my_" + name if is_taken else name


def data_text(value: object) -> str:
    """A value as chezmoi prints it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


class ChezmoiData(NamedTuple):
    """Values by their keys, such as git.name."""

    shared: dict[str, Any]  # from .chezmoidata
    here: dict[str, Any]  # the shared values, overridden by this machine's own

    def definition(self, key: str) -> str:
        """The line of the Plink file that gives the key's macro its value."""
        if key in UNAME_WORDS:
            value, name = CHEZMOI_FACTS[key]
            for ours, spellings in UNAME_WORDS[key].items():
                for theirs in (each for each in spellings if each != ours):
                    value = f"$[subst {theirs},{ours},{value}]"
            return f"{name} = {value}"
        name = macro_for_key(key)
        if key in self.shared:
            return macro_line(name, escape_dollars(data_text(self.shared[key])))
        choices = " (true or false)" if isinstance(self.here.get(key), bool) else ""
        return f"{name} = $[ask {name},What is {key} on this machine{choices}?,]"

    def settings(self, lines: str) -> dict[str, str]:
        """This machine's own values, for the macros that the lines define."""
        settings = {}
        for key, value in self.here.items():
            name = macro_for_key(key)
            is_used = f"\n{name} =" in "\n" + lines if key in self.shared else f"$[ask {name}," in lines
            if is_used and is_plain_value(value) and value != self.shared.get(key):
                settings[name] = data_text(value)
        return settings


def is_plain_value(value: object) -> bool:
    return isinstance(value, (str, int, float)) and not set("\r\n").intersection(str(value))


# ---- importing: chezmoi's templates --------------------------------------------------

GO_ACTION = Regex(r"\{\{(-\s+)?(/\*.*?\*/|.*?)(\s+-)?\}\}")
GO_TOKEN = Regex(r""""[^"\\]*"|`[^`]*`|[()|]|[^\s()|]+""")
GO_KEY = Regex(r"\$?\.([A-Za-z_]\w*(?:\.\w+)*)$")
KEY_MARK = "\0"  # surrounds a key in converted text, until marks_for chooses the real marks
# Text in which Plink would mistake an @ for the start of a key or of a condition.
LIKE_A_KEY = Regex(r"@[\w $(){}\[\]-]*[@\0]|@[ \t]*!")


class Branches(NamedTuple):
    """An if with its else ifs. The last condition is ALWAYS, and each body has texts and more Branches."""

    conditions: list[Condition]
    bodies: list[list[Any]]


class GoTemplate:
    """Reads a chezmoi template that has only variables and conditions."""

    def __init__(self, path: str, data: ChezmoiData) -> None:
        self.path = path
        self.data = data
        self.keys: dict[str, None] = {}  # the keys that need a macro, in order
        self.text = ""
        self.line = 1
        self.unknown_tests: list[int] | None = None  # if a list, it gets the lines of unconvertible tests

    def read(self, text: str) -> list[Any]:
        if KEY_MARK in text or "chezmoi:template:" in text:
            raise NotConvertible("it is binary, or has options for chezmoi")
        bodies: list[list[Any]] = [[]]  # the bodies that have not ended yet, innermost last
        self.text, position, trims = text, 0, False
        for action in GO_ACTION.finditer(text):
            plain = text[position : action.start()].lstrip(" \t\r\n" if trims else "")
            bodies[-1].append(plain.rstrip(" \t\r\n") if action.group(1) else plain)
            position, trims = action.end(), bool(action.group(3))
            self.line = text.count("\n", 0, action.start()) + 1
            if not action.group(2).startswith("/*"):
                self.follow(GO_TOKEN.findall(action.group(2)), bodies)
        if bodies[1:] or "{{" in text[position:]:
            raise NotConvertible("an if or a {{ is never closed")
        return [*bodies[0], text[position:].lstrip(" \t\r\n" if trims else "")]

    def unsupported(self, tokens: Iterable[str]) -> NotConvertible:
        return NotConvertible(f"line {self.line} has {clip(' '.join(tokens), 40)}")

    def follow(self, tokens: list[str], bodies: list[list[Any]]) -> None:
        """Add one action to the innermost open body."""
        if tokens[:1] == ["if"]:
            bodies[-1].append(Branches([self.test(tokens[1:]), ALWAYS], [[], []]))
            bodies.append(bodies[-1][-1].bodies[0])
        elif tokens[:2] == ["else", "if"] and bodies[1:]:
            bodies[-1] = []
            bodies[-2][-1].conditions.insert(-1, self.test(tokens[2:]))
            bodies[-2][-1].bodies.insert(-1, bodies[-1])
        elif tokens == ["else"] and bodies[1:]:
            bodies[-1] = bodies[-2][-1].bodies[-1]
        elif tokens == ["end"] and bodies[1:]:
            bodies.pop()
        elif len(tokens) == 1 and GO_KEY.match(tokens[0]):
            bodies[-1].append(KEY_MARK + self.macro(tokens[0]) + KEY_MARK)
        elif tokens[1:] == ["|", "quote"] and GO_KEY.match(tokens[0]):
            bodies[-1].append(f'"{KEY_MARK}{self.macro(tokens[0])}{KEY_MARK}"')
        else:
            raise self.unsupported(tokens)

    def macro(self, token: str) -> str:
        """The macro that has the key's value, as chezmoi prints it."""
        key = token.lstrip("$.")
        is_unknown = key.partition(".")[0] == "chezmoi" and key not in CHEZMOI_FACTS
        is_table = any(each.startswith(key + ".") for each in self.data.here)
        if is_unknown or is_table or not is_plain_value(self.data.here.get(key, "")):
            raise self.unsupported([token])
        if key not in CHEZMOI_FACTS or key in UNAME_WORDS:
            self.keys[key] = None
        return CHEZMOI_FACTS[key][1] if key in CHEZMOI_FACTS else macro_for_key(key)

    def test(self, tokens: list[str]) -> Condition:
        try:
            return self.condition(nested(tokens))
        except NotConvertible:
            if self.unknown_tests is None:
                raise
            self.unknown_tests.append(self.line)
            return [[Comparison(f"?{self.path}:{self.line}", "==", "true")]]

    def condition(self, call: Any) -> Condition:
        """Convert a call to a Condition. A call is a token, or a list of a function and its arguments."""
        if isinstance(call, str):
            return self.truth(call)
        if len(call) == 1:
            return self.condition(call[0])
        function, arguments = "".join(map(str, call[:1])), call[1:]
        if function in ("and", "or"):
            return (both if function == "and" else either)(*map(self.condition, arguments))
        if function == "not" and len(arguments) == 1:
            return negation(self.condition(arguments[0]))
        if function == "lookPath" and re.fullmatch(r'"[\w.+-]+"', " ".join(map(str, arguments))):
            return [[Comparison(f"$[find_program {arguments[0][1:-1]}]", "!=", "not-found")]]
        if (function == "eq" and arguments[1:]) or (function == "ne" and len(arguments) == 2):
            equal = either(*(self.equality(arguments[0], each) for each in arguments[1:]))
            return equal if function == "eq" else negation(equal)
        raise self.unsupported(flatten(call))

    def truth(self, token: str) -> Condition:
        """The condition that a token is true in Go, where false, 0 and "" are false.

        A key that is printed too may be a text on one machine, and false on another.
        """
        if token in ("true", "false"):
            return ALWAYS if token == "true" else NEVER
        if not GO_KEY.match(token):
            raise self.unsupported([token])
        key = token.lstrip("$.")
        kind = type(self.data.here.get(key))
        if kind is bool and not re.search(rf"\{{\{{-?\s*\$?\.{key}\b", self.text):
            return self.equality(token, "true")
        false_values = ['""'] if key in CHEZMOI_FACTS else ['""', "0" if kind is int else "false"]
        return [[Comparison(self.operand(token), "!=", each) for each in false_values]]

    def equality(self, left: Any, right: Any) -> Condition:
        if right == '""' and left[:1] == ["lookPath"]:
            return negation(self.condition(left))
        if not isinstance(left, str) or not isinstance(right, str):
            raise self.unsupported(flatten([left, right]))
        left, right = (left, right) if GO_KEY.match(left) else (right, left)
        key = left.lstrip("$.")
        if key in UNAME_WORDS and right[0] in '"`':
            spellings = UNAME_WORDS[key].get(right[1:-1], [])
            return [[Comparison(CHEZMOI_FACTS[key][0], "==", each)] for each in spellings]
        if right == "false":  # a missing answer counts as false too
            return [[Comparison(self.operand(left), "!=", "true")]]
        return [[Comparison(self.operand(left), "==", self.operand(right))]]

    def operand(self, token: str) -> str:
        key = token.lstrip("$.")
        if GO_KEY.match(token):
            is_fact = key in CHEZMOI_FACTS and key not in UNAME_WORDS
            return CHEZMOI_FACTS[key][0] if is_fact else f"$({self.macro(token)})"
        if re.fullmatch(r'true|\d+|"[\w.@/+-]+"', token):
            return token.strip('"')
        if re.fullmatch(r'"(?:[^\s"$#*\\]+(?: [^\s"$#*\\]+)*)?"', token):
            return token
        raise self.unsupported([token])


def nested(tokens: list[str]) -> list[Any]:
    """The tokens, with a list for each pair of parentheses."""
    lists: list[list[Any]] = [[]]
    for token in tokens:
        if token == "(":
            lists[-1].append([])
            lists.append(lists[-1][-1])
        elif token == ")" and lists[1:]:
            lists.pop()
        else:
            lists[-1].append(token)
    return lists[0]


# ---- importing: conditions on lines of their own -------------------------------------


def joined_texts(body: Iterable[Any]) -> list[Any]:
    """The body, with no empty text and no two texts in a row."""
    joined: list[Any] = []
    for part in filter(None, body):
        if isinstance(part, str) and joined and isinstance(joined[-1], str):
            joined[-1] += part
        else:
            joined.append(part)
    return joined


def starts_with_line_end(body: list[Any]) -> bool:
    return bool(body) and isinstance(body[0], str) and body[0].startswith("\n")


def with_line_ends_last(body: list[Any]) -> list[Any]:
    """Move newlines from the start of each branch's lines to their end.

    `{{- if }}` and `{{- end }}` leave each line with its newline in front.
    """
    rest: list[Any] = []
    for part in reversed(joined_texts(body)):
        parts = [part]
        if isinstance(part, Branches):
            ended = [with_line_ends_last([*each, "\n"]) for each in part.bodies if starts_with_line_end(rest)]
            if ended and all(map(starts_with_line_end, ended)):
                parts = ["\n", part._replace(bodies=[[each[0][1:], *each[1:]] for each in ended])]
                rest[0] = rest[0][1:]
            else:
                parts = [part._replace(bodies=list(map(with_line_ends_last, part.bodies)))]
        rest = joined_texts([*parts, *rest])
    return rest


def ends_line(body: list[Any], is_ended: bool = True) -> bool:
    """Whether every branch of the body ends at a line end. `is_ended`: whether the body starts at one."""
    for part in filter(None, body):
        if isinstance(part, str):
            is_ended = part.endswith("\n")
        else:
            is_ended = all(ends_line(each, is_ended) for each in part.bodies)
    return is_ended


def in_whole_lines(body: list[Any], depth: int = 0) -> list[Any]:
    """Split the body into whole lines and Branches.

    Text that shares a line with a condition moves into each of its branches.
    """
    if depth > 10:
        raise NotConvertible("too many conditions share one line")
    lines: list[Any] = []
    start, waiting = "", joined_texts(body)  # the start of the current line, and what follows
    while waiting:
        part = waiting.pop(0)
        if isinstance(part, str):
            *whole, start = (start + part).split("\n")
            lines += (line + "\n" for line in whole)
            continue
        bodies = [[start, *each] for each in part.bodies]
        while waiting and not all(map(ends_line, bodies)):
            more = waiting.pop(0)
            if isinstance(more, str) and "\n" in more:
                more, _, rest = more.partition("\n")
                more, waiting = more + "\n", joined_texts([rest, *waiting])
            bodies = [[*each, more] for each in bodies]
        lines += without_common_lines(
            part._replace(bodies=[in_whole_lines(each, depth + 1) for each in bodies])
        )
        start = ""
    return [*lines, start] if start else lines


def without_common_lines(branches: Branches) -> list[Any]:
    """Move the lines that all bodies start or end with out of the branches."""
    bodies, before, after = branches.bodies, [], []
    while all(bodies) and all(each[0] == bodies[0][0] for each in bodies) and ends_line(bodies[0][:1]):
        before.append(bodies[0][0])
        bodies = [each[1:] for each in bodies]
    while all(bodies) and all(each[-1] == bodies[0][-1] for each in bodies):
        after.append(bodies[0][-1])
        bodies = [each[:-1] for each in bodies]
    return [*before, *([branches._replace(bodies=bodies)] if any(bodies) else []), *reversed(after)]


def lines_with_conditions(lines: list[Any], outer: Condition = ALWAYS) -> Iterator[tuple[str, Condition]]:
    for line in lines:
        if isinstance(line, str):
            yield line, outer
            continue
        remaining = outer
        for condition, body in zip(line.conditions, line.bodies):
            yield from lines_with_conditions(body, both(remaining, condition))
            remaining = both(remaining, negation(condition))


def when_not_blank(lines: list[Any]) -> Condition:
    """The condition under which the output is not blank. chezmoi writes no file for a blank one."""
    if any(isinstance(line, str) and "".join(line.split(KEY_MARK)[::2]).strip() for line in lines):
        return ALWAYS
    conditions: list[Condition] = []
    for line in lines:
        if isinstance(line, str):
            conditions += ([[Comparison(f"$[{key}]", "!=", '""')]] for key in line.split(KEY_MARK)[1::2])
            continue
        inner = list(map(when_not_blank, line.bodies))
        condition = inner[-1]
        for test, own in reversed(list(zip(line.conditions, inner))[:-1]):
            condition = own if own == condition else either(both(test, own), both(negation(test), condition))
        conditions.append(condition)
    return either(*conditions)


def without_open_lines(lines: list[Any]) -> list[Any]:
    """The same, less the last line of each branch if that has no line end."""
    kept = []
    for line in lines:
        if not isinstance(line, str):
            kept += without_common_lines(line._replace(bodies=list(map(without_open_lines, line.bodies))))
        elif line.endswith("\n"):
            kept.append(line)
    return kept


def last_line_as_macro(lines: list[Any], name: str) -> tuple[list[Any], list[str]]:
    """An !endif needs a line end before it. So a last line without one is chosen in the Plink file.

    Returns the lines, ending in a key of that name if they need one; and the lines that define it.
    """
    if ends_line([line for line in lines if not isinstance(line, str)]):
        return lines, []
    definition = [f"{name} ="]
    for text, condition in lines_with_conditions(lines):
        if not text.endswith("\n") and condition != NEVER:
            value = re.sub("\0(.*?)\0", r"$[\1]", escape_dollars(text))
            definition += f"!if {condition_text(condition)}", macro_line(name, value), "!endif"
    return [*without_open_lines(lines), KEY_MARK + name + KEY_MARK], definition


def template_text(lines: list[Any], start: str, end: str) -> str:
    """A Plink template, with those marks around its keys and conditions."""
    texts = []
    for line in lines:
        if isinstance(line, str):
            texts.append(re.sub("\0(.*?)\0", lambda key: start + key.group(1) + end, line))
            continue
        keywords = ["!if ", *["!elif "] * len(line.conditions[2:])]
        heads = [word + condition_text(each) for word, each in zip(keywords, line.conditions)]
        for head, body in zip([*heads, "!else"] if line.bodies[-1] else heads, line.bodies):
            texts += f"{start}{head}{end}\n", template_text(body, start, end)
        texts.append(f"{start}!endif{end}\n")
    return "".join(texts)


def marks_for(lines: list[Any]) -> tuple[str, str]:
    """The marks for the new template: @, or {{ and }} if an @ in the text could be read as a key.

    {{ is safe, because the plain text of a chezmoi template never contains it.
    """
    text = "".join(re.sub("\0.*?\0", "\0", each) for each in all_texts(lines))
    return ("{{", "}}") if LIKE_A_KEY.search(text) else ("@", "@")


def all_texts(lines: list[Any]) -> Iterator[str]:
    for line in lines:
        yield from (
            [line] if isinstance(line, str) else all_texts([each for body in line.bodies for each in body])
        )


# ---- importing: chezmoi's repository -------------------------------------------------

TEMPLATES = ".templates"  # chezmoi reads no directory whose name starts with a dot
CHEZMOI_FILE = Regex(r"(create_|modify_|remove_|run_|symlink_)?(encrypted_)?(.+?)(\.tmpl)?$")
GLOB_PARTS = {
    "**/": "(?:.*/)?",
    "/**": "(?:/.*)?",
    "**": "[^/]*",
    "*": "[^/]*",
    "?": "[^/]",
    "{": "(?:",
    "}": ")",
}
# For each kind of source that import cannot convert, the title of the README's recipe.
RECIPES = {
    "a script": "A script that runs when its file changes",
    "a script that changes a file": "One key of a JSON file that a program owns",
    "encrypted": "Keep secrets",
    "an external": "A plug-in at a pinned version",
    "a template": "Let chezmoi fill a hard template",
    "a link from a template": "Tell machines apart",
    "to be made once": "A file that is seeded once",
}


def chezmoi_root() -> str:
    """The directory of chezmoi's sources, or nothing if the checkout is not chezmoi's."""
    root = os.path.normpath(text_of(".chezmoiroot").strip() or ".")
    names = map(os.path.basename, paths_in(root))
    return root if any(re.match(r"\.chezmoi|(?:[a-z]+_)*dot_", name) for name in names) else ""


def read_chezmoi_data(root: str) -> ChezmoiData:
    """A data file that git ignores is this machine's own."""
    paths = sorted(path for path in files_below(root) if "/.chezmoidata" in path)
    ignored = ignored_by_git(paths)
    shared, here = {}, {}
    for path in paths:
        values = values_in_data_file(path)
        here.update(values)
        shared.update({} if path in ignored else values)
    return ChezmoiData(shared, {**here, **values_from_chezmoi()})


def target_name(parts: Iterable[str]) -> str:
    """private_dot_ssh/config stands for .ssh/config."""
    return "/".join(split_prefixes(part)[1] for part in parts)


def chezmoi_glob(glob: str) -> str:
    """A chezmoi glob as a regular expression."""
    tokens = re.findall(r"\*\*/|/\*\*$|\*\*|\[[^]]+\]|\\?.", glob)
    special = (
        {**GLOB_PARTS, ",": "|"}
        if glob.count("{") == glob.count("}") > 0
        else {**GLOB_PARTS, "{": "{", "}": "}"}
    )
    parts = (
        each.replace("[!", "[^") if each[1:] and each[0] == "[" else re.escape(each[-1]) for each in tokens
    )
    return "".join(special.get(token, part) for token, part in zip(tokens, parts))


class ChezmoiImport:
    """Turns what chezmoi does not just copy into lines and templates, and finds each line's condition."""

    def __init__(
        self, home: Home, root: str, data: ChezmoiData, new_compile: Callable[[dict[str, str]], Macros]
    ) -> None:
        self.home = home
        self.root = root
        self.data = data
        self.new_compile = new_compile  # starts a compile with given settings, to test a conversion
        self.ignores: list[tuple[str, bool, Condition]] = []  # a regular expression, and whether it has a !
        self.ignore_keys: dict[str, None] = {}  # the keys that the conditions in `ignores` use
        self.keys: dict[str, None] = {}  # the keys that the new lines and templates use
        self.lines: list[tuple[str, Condition]] = []
        self.steps: list[Step] = []  # the steps that write the templates
        self.converted: dict[str, str] = {}  # for each path that has a new template, chezmoi's source
        self.elsewhere: dict[str, str] = {}  # for each plain file that only other machines get, its source
        self.handled: list[str] = []  # the sources that are no plain copies in this home
        self.left: dict[str, str] = {}  # the sources to port by hand, each with its explanation
        self.last_lines: list[str] = []  # from last_line_as_macro
        self.unknown_conditions: dict[str, set[str]] = {}  # by file and line: the names that each covers
        self.notes: list[str] = []

    def read(self) -> None:
        sources = [os.path.normpath(path) for path in files_below(self.root)]
        for source in sources:
            if os.path.basename(source) in (".chezmoiignore", ".chezmoiignore.tmpl"):
                self.read_ignore_file(source)
        rules = self.home.program.inputs.texts.get(self.home.plinkfile, b"")
        known = {
            *self.home.links,
            *self.home.forgotten,
            *(path for _, path, _ in link_lines_anywhere(self.home)),
        }
        for source in sources:
            *directories, name = os.path.relpath(source, self.root).split("/")
            if re.search(r"(^|/)\.chezmoi(external|scripts/)", source):
                self.leave(source, "an external" if ".chezmoiexternal" in source else "a script")
            elif any(part.startswith(".") for part in (*directories, name)):
                self.handled += (
                    [source] if re.search(r"\.chezmoi(?!templates|remove)|^\.templates/", source) else []
                )
            else:
                kind, encrypted, rest, template = CHEZMOI_FILE.findall(name)[0]
                path = f"{self.home.path}/{target_name([*directories, rest])}"
                if path in known or encode(f" cp {source} $@") in rules:
                    self.handled.append(source)
                    if not os.path.lexists(path):
                        self.condition_for(path)  # which notes a condition that was not converted
                    if template:
                        self.note_if_changed(source, path)
                elif not NEVER_MATCHED_AT_TOP.match(source):
                    self.add(source, path, encrypted or kind, bool(template))

    def leave(self, source: str, kind: str, cause: str = "") -> None:
        self.handled.append(source)
        self.left[source] = f'({kind}){cause and ": " + cause}; see "{RECIPES[kind]}" in the README'

    # .chezmoiignore

    def read_ignore_file(self, source: str) -> None:
        template = GoTemplate(source, self.data)
        template.unknown_tests = []
        directory = target_name(os.path.relpath(source, self.root).split("/")[:-1])
        try:
            lines = in_whole_lines(with_line_ends_last([*template.read(text_of(source)), "\n"]))
            rows = list(lines_with_conditions(lines))
        except NotConvertible as error:
            self.notes.append(
                f"{source} is not converted, since {error.message}; give its files an !if yourself"
            )
            return
        self.ignore_keys.update(template.keys)
        for line, condition in rows:
            glob = re.sub(r"(?:^|\s)#.*", "", line).strip()
            if KEY_MARK in glob:
                self.notes.append(
                    f"{source} has a name with a variable in it; give that file an !if yourself"
                )
            elif glob:
                regex = chezmoi_glob(os.path.normpath(os.path.join(directory, glob.lstrip("!"))))
                self.ignores.append((regex, glob.startswith("!"), condition))

    def condition_for(self, path: str) -> Condition:
        """The condition under which chezmoi does not ignore the path. ALWAYS if that cannot be converted."""
        ignored: list[Condition] = []
        for name in lineage(os.path.relpath(path, self.home.path)):
            matches = [each for each in self.ignores if re.fullmatch(each[0], name)]
            excepted = either(*(condition for _, is_exception, condition in matches if is_exception))
            ignored += (
                both(condition, negation(excepted))
                for _, is_exception, condition in matches
                if not is_exception
            )
        condition = negation(either(*ignored))
        unknown = {each.left[1:] for comparisons in condition for each in comparisons if each.left[0] == "?"}
        for place in unknown:
            self.unknown_conditions.setdefault(place, set()).add(self.home.short(path))
        return ALWAYS if unknown else condition

    # Trying it on this machine

    def definitions(self, keys: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self.data.definition, keys)))

    def trial(self, keys: Iterable[str], more: Iterable[str] = ()) -> Macros:
        """A compile that has the macros for these keys, with this machine's values, and more lines."""
        text = "\n".join([*self.definitions([*self.ignore_keys, *keys]), *more])
        macros = self.new_compile({**self.data.settings(text), **self.home.program.settings})
        read_text(macros, text, self.home.plinkfile)
        return macros

    def is_true_here(self, condition: Condition, keys: Iterable[str] = ()) -> bool:
        """Whether the condition is true on this machine."""
        return condition == ALWAYS or is_met(self.trial(keys), condition_text(condition), NOWHERE)

    # The kinds of sources

    def add(self, source: str, path: str, kind: str, is_template: bool) -> None:
        condition = self.condition_for(path)
        if condition == NEVER:
            self.handled.append(source)
        elif kind in ("run_", "modify_", "encrypted_"):
            names = {"run_": "a script", "modify_": "a script that changes a file", "encrypted_": "encrypted"}
            self.leave(source, names[kind])
        elif kind == "symlink_":
            self.add_symlink(source, path, condition, is_template)
        elif kind == "create_":
            self.add_seeded(source, path, condition, is_template)
        elif is_template and not kind:
            try:
                self.add_template(source, path, condition)
            except NotConvertible as error:
                self.leave(source, "a template", error.message)
        elif not kind and not self.is_true_here(condition):
            self.handled.append(source)
            self.elsewhere[path] = source

    def add_symlink(self, source: str, path: str, condition: Condition, is_template: bool) -> None:
        text, name = text_of(source).strip(), os.path.relpath(path, self.home.path)
        target = os.path.normpath(os.path.join(os.path.dirname(path), text))
        is_wrong_here = self.is_true_here(condition) and (link_text(path) != text or not os.path.exists(path))
        if is_template or is_wrong_here or not can_be_spelt(name, target):
            self.leave(
                source, "a link from a template", "" if is_template else "this home has no such working link"
            )
            return
        self.handled.append(source)
        if not is_within(os.path.realpath(target), self.home.checkout):  # else Search has found this link
            side = quote_link_side(target)
            side = side.replace(self.home.path, "~", 1) if text[0] != "/" else side
            self.lines.append((f"{quote_link_side(name)} <= {side}", condition))

    def add_seeded(self, source: str, path: str, condition: Condition, is_template: bool) -> None:
        name = os.path.relpath(path, self.home.path)
        if is_template or not PLAIN.match(name + source):
            self.leave(source, "to be made once")
            return
        commands = ["umask 077"] if "private_" in source else []
        commands += ["mkdir -p $(@D)"] if "/" in name else []
        commands += [
            f"cp {source} $@",
            *(["chmod +x $@"] if "executable_" in os.path.basename(source) else []),
        ]
        self.handled.append(source)
        self.lines.append((f"symlink: $(HOME)/{name}", condition))
        self.lines.append((f"$(HOME)/{name} ! {' && '.join(commands)}", condition))

    def add_template(self, source: str, path: str, condition: Condition) -> None:
        template, name = GoTemplate(source, self.data), os.path.relpath(path, self.home.path)
        if ignored_by_git([source]):
            raise NotConvertible("git ignores it, so it is this machine's own")
        file, prefixes = template_for(name), split_prefixes(os.path.basename(source))[0]
        lines = in_whole_lines(with_line_ends_last(template.read(text_of(source))))
        not_blank = ALWAYS if "empty_" in prefixes else when_not_blank(lines)
        lines, last_line = last_line_as_macro(lines, last_line_name(file))
        marks = marks_for(lines)
        content = encode(template_text(lines, *marks))
        self.refuse_clashes(file, content, template.keys)
        self.refuse_credentials(content + encode("\n".join(last_line)), template.keys)
        if not can_be_spelt(name, "x") or both(condition, not_blank) == NEVER:
            raise NotConvertible("it never gives a file, or no link line can spell its name")
        if self.is_true_here(condition) and (
            os.path.lexists(path) or self.is_true_here(not_blank, template.keys)
        ):
            output = TemplateOutput(file[:-3], marks, END, {}, NOWHERE, content)
            self.compare(output, path, template.keys, last_line)
        else:
            self.notes.append(f"{source} is for other machines only, so it is converted but not compared")
        arguments = [os.path.relpath(file, self.home.prefix), *(marks if marks[0] != "@" else ())]
        self.lines.append(
            (f"{quote_link_side(name)} <= $[template {','.join(arguments)}]", both(condition, not_blank))
        )
        action = partial(write_template, file, content, 0o755 if "executable_" in prefixes else 0o644)
        self.steps.append(Step("write", file, action, f"converted {source} to {file}"))
        self.keys.update(template.keys)
        self.last_lines += last_line
        self.converted[path] = source
        self.handled.append(source)

    def note_if_changed(self, source: str, path: str) -> None:
        """A machine that still runs chezmoi may have changed a converted template, or its data."""
        template, file = GoTemplate(source, self.data), template_for(os.path.relpath(path, self.home.path))
        if not os.path.isfile(file):
            return
        try:
            lines = in_whole_lines(with_line_ends_last(template.read(text_of(source))))
            lines, last_line = last_line_as_macro(lines, last_line_name(file))
            # A test may be spelt in another way here, where a key has a value of another kind.
            texts = (template_text(lines, *marks_for(lines)), text_of(file))
            new, old = (re.sub(r"(?m)^(?:@|\{\{)!(?:el)?if .*?$", "", text) for text in texts)
            if new != old:
                raise NotConvertible(f"the two now differ, and Plink reads only {file}")
            if os.path.isfile(path) and not os.path.islink(path) and path in self.home.links:
                output = TemplateOutput(file[:-3], marks_for(lines), END, {}, NOWHERE, read_bytes(file))
                self.compare(output, path, template.keys, last_line)
        except NotConvertible as error:
            self.notes.append(f"before you link, compare {source} with {file}: {error.message}")
        for key in template.keys.keys() & self.data.shared.keys():
            if self.data.definition(key) not in text_of(self.home.plinkfile):
                self.notes.append(f"{key} has another value in .chezmoidata than in {self.home.plinkfile}")

    def refuse_clashes(self, file: str, content: bytes, keys: Iterable[str]) -> None:
        if content_of(file) not in (None, content) or any(step.path == file for step in self.steps):
            raise NotConvertible(f"{file} is taken")
        text, others = text_of(self.home.plinkfile), {*self.keys, *self.ignore_keys, *keys}
        for key in (key for key in keys if key not in CHEZMOI_FACTS):
            name = macro_for_key(key)
            is_foreign = self.home.program.model.assignments.get(name) and f"$[ask {name}," not in text
            is_foreign = is_foreign and self.data.definition(key) not in text
            if is_foreign or name in map(macro_for_key, others - {key}):
                raise NotConvertible(f"the name {name} is taken")

    def refuse_credentials(self, content: bytes, keys: Iterable[str]) -> None:
        """Refuse a template that seems to use a credential. As a setting, it could reach the Makefile."""
        import tempfile

        values = {key: self.data.here.get(key, "") for key in keys}
        lines = "".join(f'\n{macro_for_key(key)} = "{value}"' for key, value in values.items())
        with tempfile.TemporaryDirectory(prefix="plink") as scratch:
            replace_file(scratch + "/text", content + encode(lines), 0o600)
            has_one = credentials_among([scratch + "/text"])
        if has_one or any(SECRET_KEY.match(key) and isinstance(values[key], str) for key in values):
            raise NotConvertible("it seems to use a credential")

    def compare(self, output: TemplateOutput, path: str, keys: Iterable[str], last_line: list[str]) -> None:
        """Refuse the new template unless it gives exactly the bytes that chezmoi put in this home."""
        if not os.path.isfile(path) or not os.access(path, os.R_OK):
            raise NotConvertible(f"{self.home.short(path)} is not there to compare it with")
        if render_template(self.trial(keys, last_line), output).content != content_of(path):
            known = {*self.data.here, *CHEZMOI_FACTS}
            missing = [
                key
                for key in keys
                if key not in known and macro_for_key(key) not in self.home.program.settings
            ]
            asked = "chezmoi data gives no" if is_program("chezmoi") else "chezmoi is not on PATH to give"
            cause = f", and {asked} {listed(missing)}" if missing else ""
            raise NotConvertible(f"its output differs from {self.home.short(path)}{cause}")

    # The result

    def new_definitions(self, conditions: Iterable[Condition]) -> list[str]:
        """The macros that the new templates and conditions use, and that the Plink file does not have."""
        tests = " ".join(map(condition_text, conditions))
        keys = [
            key for key in self.ignore_keys if f"$({self.data.definition(key).partition(' ')[0]})" in tests
        ]
        lines = self.definitions([*self.keys, *keys])
        assigned = self.home.program.model.assignments
        return [*(line for line in lines if line.partition(" ")[0] not in assigned), *self.last_lines]

    def tell_what_is_left(self) -> None:
        for source, cause in self.left.items():
            tell(f"plink.py: left to port by hand: {source} {cause}")
        for place, names in self.unknown_conditions.items():
            covered = listed(sorted(names))
            tell(f"plink.py: the condition at {place} is not converted; see the lines for {covered}")
        for note in dict.fromkeys(self.notes):
            tell("plink.py: " + note)
        warn_if_ignored(*(step.path for step in self.steps))

    def plan_ignoring_own_files(self) -> Iterator[Step]:
        """Plan to add Plink's own files to .chezmoiignore, or chezmoi would copy them into the home."""
        makefile = self.home.program.model.makefile
        names = [
            script_in_checkout() or "plink.py",
            self.home.plinkfile,
            *([makefile] if is_replaceable(makefile) else []),
        ]
        yield from plan_chezmoi_ignoring(names if self.root == "." else [])


def template_for(name: str) -> str:
    """Where the converted template for a name in the home goes."""
    undotted = "/".join(part.lstrip(".") for part in name.split("/"))
    return TEMPLATES + "/" + re.sub(r"[^A-Za-z0-9./+-]", "_", undotted) + ".in"


def last_line_name(template: str) -> str:
    """.templates/vimrc.in gives vimrc_last_line."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", template)[1:-1]).lstrip("0123456789") + "_last_line"


def write_template(path: str, content: bytes, mode: int) -> None:
    make_parents(os.path.join(os.getcwd(), "file"), os.path.abspath(path))
    replace_file(path, content, mode & file_mode(".") | 0o600)


def lines_by_condition(lines: list[tuple[str, Condition]]) -> Iterator[str]:
    """The unconditional lines first, and then an !if block for each condition."""
    yield from (line for line, condition in lines if condition == ALWAYS)
    groups: dict[str, list[str]] = {}
    for line, condition in lines:
        if condition not in (ALWAYS, NEVER):
            groups.setdefault(condition_text(condition), []).append(line)
    for test, group in groups.items():
        yield from (f"!if {test}", *group, "!endif")


# ---- import --------------------------------------------------------------------------


def unfolded(home: Home, links: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """The links and their targets. A link to a shared directory, such as ~/.config, gives its entries."""
    for path, target in links.items():
        if home.short(path) in SHARED_DIRECTORIES and os.path.isdir(path) and path not in home.links:
            inner = (each for each in entries_of(path) if not THIS_MACHINES.match(home.short(each)))
            yield from unfolded(home, {each: target + each[len(path) :] for each in inner})
        else:
            yield path, target


def spellings_at_home(directory: str, names: list[str]) -> Iterator[str]:
    """The existing paths below the directory that match the names, ignoring dots and tools' prefixes."""
    if not names:
        yield directory
        return
    plain = split_prefixes(names[0])[1]
    for name in dict.fromkeys([plain, "." + plain.lstrip("."), names[0]]):
        if os.path.lexists(f"{directory}/{name}"):
            yield from spellings_at_home(f"{directory}/{name}", names[1:])


class Copies:
    """Finds the files in the home that another tool has copied from the checkout."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.sources: dict[str, str] = {}  # for each copy, its source relative to the checkout
        self.left: dict[str, str] = {}  # the sources that have no copy, each with the cause
        places = [home.path, home.path + "/bin", *(home.path + each[1:] for each in SHARED_DIRECTORIES)]
        self.places = list(filter(os.path.isdir, places))

    def find(self, linked: Iterable[str]) -> None:
        """Look for a copy of each file in the checkout, except the `linked` sources."""
        program = self.home.program
        used = {*map(relative_to_checkout, linked), *program.inputs.texts, program.model.makefile}
        names = files_in_checkout()
        for name in sorted(names, key=lambda name: name.count("/")):
            parts = name.split("/")
            is_own = any(map(NEVER_MATCHED.match, parts)) or NEVER_MATCHED_AT_TOP.match(parts[0])
            if not used.isdisjoint(lineage(name)):
                continue
            if os.path.isfile(name) and not is_own:
                self.add(name)
            elif self.is_at_home_too(name):
                way = "add its line, after git mv to another name" if is_own else "add its line"
                self.left[name] = f"~/{name} has the same name; if that is your file, {way}"

    def is_at_home_too(self, name: str) -> bool:
        """Whether the home has an unlinked file of the same name, as when it was the git work tree."""
        path = f"{self.home.path}/{name}"
        return os.path.lexists(path) and self.home.may_change(path) and not self.home.link_over(path)

    def namesakes(self, source: str) -> list[str]:
        """The files in the home whose names match the source's. Its leading directories may be dropped."""
        names = source.split("/")
        for start in range(len(names)):
            found = (path for place in self.places for path in spellings_at_home(place, names[start:]))
            files = [path for path in found if os.path.isfile(path) and self.home.may_change(path)]
            if files or re.match(r"\.|(\w+_)?dot[-_]", names[start]):  # a dot name is never dropped
                return files
        return []

    def add(self, source: str) -> None:
        paths = self.namesakes(source)
        copies = [
            path for path in paths if os.access(path, os.R_OK) and content_of(path) == content_of(source)
        ]
        kind = next((kind for kind, regex in NOT_COPIED.items() if re.search(regex, source)), "")
        # A script may well be called run_tests. But yadm keeps its special files in the home too.
        if copies and not (kind and re.search(r"##|yadm/", source)):
            if not self.home.link_over(copies[0]) and not same_file(copies[0], source):
                self.sources.setdefault(copies[0], source)
        elif kind:
            self.left[source] = kind
        else:
            self.left[source] = f"it differs from {self.home.short(paths[0])}" if paths else ""

    def private_names(self, templates: Mapping[str, str]) -> Iterator[str]:
        """The names that need a PLINK_PRIVATE glob, because git keeps no modes.

        They have chezmoi's private_ prefix, or are owner-only in the home.
        """
        for path, source in {**self.sources, **templates}.items():
            name = self.home.short(path)
            pairs = zip(lineage(name), reversed(source.split("/")))
            owner_only = [each for each, part in pairs if "private_" in split_prefixes(part)[0]]
            above = map(self.home.short, owner_only_parents(self.home, path))
            owner_only += (each for each in above if each not in (*owner_only, *SHARED_DIRECTORIES))
            # In a directory that many programs share, make only this file owner-only.
            tops = [name, *(each for each in owner_only if each not in ("~", *SHARED_DIRECTORIES))]
            if (
                owner_only or (is_owner_only(path) and not is_owner_only(source))
            ) and not self.home.is_private(path):
                yield tops[-1].lstrip("~")

    def plan_modes(self) -> Iterator[Step]:
        for path, source in self.sources.items():
            mode, prefixes = file_mode(source), split_prefixes(os.path.basename(source))[0]
            if "executable_" in prefixes or (os.path.exists(path) and file_mode(path) & 0o100):
                mode |= (mode & 0o444) >> 2
            if "readonly_" in prefixes:
                mode &= ~0o222
            if mode != file_mode(source):
                yield Step(
                    "write", source, partial(os.chmod, source, mode), f"gave {source} the mode {mode:o}"
                )

    def tell_what_is_left(self) -> None:
        """List the sources to port by hand.

        If no tool seems to have copied from the checkout, list only the names that the home has too.
        """
        is_copied = self.sources or any(split_prefixes(name)[0] or "dot_" in name for name in self.left)
        for source, cause in self.left.items():
            if is_copied or self.is_at_home_too(source):
                tell(f"plink.py: left to port by hand: {source} ({cause or 'it is not in this home'})")


def refuse_bare_repository(home: Home) -> None:
    """Refuse to import in a bare repository. The hint makes a clone that pushes to the same remote."""
    if not all(map(os.path.exists, ("HEAD", "objects", "refs"))):
        return
    clone, url = home.path + "/.dotfiles", git_setting(f"remote.{first_remote()}.url")
    branch = (git(".", "symbolic-ref", "--short", "HEAD") or "").strip()
    commands = [["clone", home.checkout, clone], ["-C", clone, "remote", "remove", "origin"]]
    if url:
        commands[1] = [
            "-C",
            clone,
            "remote",
            "set-url",
            "origin",
            os.path.abspath(url) if os.path.exists(url) else url,
        ]
        commands.append(["-C", clone, "update-ref", "-d", "refs/remotes/origin/" + branch])
    line = " && ".join(typed(["git", *each]) for each in commands)
    raise PlinkError("this is a bare repository", hint=f"run `{line}`, and import in that clone")


class NewLines:
    """Decides which of the links and copies that import has found get a line."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.above_declared = directories_above(home.links)
        self.sides: dict[str, tuple[str, str]] = {}  # for each path, the name and the source in its line
        self.found: list[str] = []  # the paths that are right already
        self.status = 0

    def add(self, path: str, target: str) -> None:
        home, name = self.home, os.path.relpath(path, self.home.path)
        source = os.path.relpath(target, os.path.realpath(home.prefix))
        if os.path.islink(path) and not os.path.exists(path):
            warn(f"{home.short(path)} leads nowhere, and gets no line", hint="plink.py prune removes it")
        elif path in home.links and not same_file(path, home.links[path]):
            self.refuse(f"{home.short(path)} leads to {source}, but its line names another source")
        elif path in home.links or path in self.above_declared:
            self.found.append(path)
        elif home.link_over(path):
            self.refuse(f"{home.short(path)} is inside a link that has a line, and gets none")
        elif can_be_spelt(name, source):
            self.found += [path] if same_file(path, target) else []
            self.sides[path] = quote_link_side(name), quote_link_side(source)
        else:
            self.refuse(f"no link line can spell {path!r}")

    def refuse(self, message: str) -> None:
        warn(message)
        self.status = 1

    def lines(self) -> dict[str, str]:
        width = min(max((len(name) for name, _ in self.sides.values()), default=0), 48)
        return {path: f"{name:{width}} <= {source}" for path, (name, source) in self.sides.items()}


def plan_chezmoi(chezmoi: ChezmoiImport, links: Mapping[str, str]) -> tuple[list[str], list[Step]]:
    """All the new lines, given the plain link lines; and the steps that come before they are written."""
    lines = [(line, chezmoi.condition_for(path)) for path, line in links.items()] + chezmoi.lines
    definitions = chezmoi.new_definitions(condition for _, condition in lines)
    settings = chezmoi.data.settings("\n".join(definitions))
    steps = [*chezmoi.steps, *chezmoi.plan_ignoring_own_files(), *plan_new_settings(settings)]
    return [*definitions, *lines_by_condition(lines)], steps


def plan_new_settings(settings: Mapping[str, str]) -> Iterator[Step]:
    """Plan to save the settings, except those that the user has already set."""
    new = {name: value for name, value in settings.items() if name not in read_settings()}
    if new:
        yield Step("write", SETTINGS_FILE, partial(save_settings, new), f"kept as settings: {', '.join(new)}")


def import_links(home: Home, chezmoi: ChezmoiImport | None, dry_run: bool) -> int:
    """Run import: add a line for each link into the checkout, and each copy from it, that has none."""
    search, copies, new = Search(home), Copies(home), NewLines(home)
    search.run()
    search.tell_where_it_did_not_look()
    if chezmoi:
        chezmoi.read()
    sources = [*home.links.values(), *home.forgotten.values(), *search.links.values()]
    copies.find([*sources, *(chezmoi.handled if chezmoi else ())])
    copies.sources.update(chezmoi.elsewhere if chezmoi else {})
    targets = {path: os.path.abspath(source) for path, source in copies.sources.items()}
    for path, target in sorted({**targets, **dict(unfolded(home, search.links))}.items()):
        if not home.is_forgotten(path):
            new.add(path, target)
    lines, plan = plan_chezmoi(chezmoi, new.lines()) if chezmoi else (list(new.lines().values()), [])
    private = sorted(set(copies.private_names(chezmoi.converted if chezmoi else {})))
    lines += [private_line(private)] if private else []
    plan += [*copies.plan_modes(), *plan_lines(home.plinkfile, lines)]
    if not plan:
        tell(f"plink.py: found no link into {home.checkout}, and no copy from it, that needs a line")
    found = set(new.found).difference(path for path, _ in home.state_file.links)
    plan.append(Step("write", FOUND_FILE, partial(save_found, filter(os.path.islink, found))))
    Linker(dry_run).ignore_credentials()
    carry_out(plan, dry_run)
    copies.tell_what_is_left()
    if chezmoi:
        chezmoi.tell_what_is_left()
    warn_if_ignored(home.plinkfile)
    return new.status


# ---- clone ---------------------------------------------------------------------------

GITHUB_NAME = Regex(r"\w[\w-]*/[\w.-]+$")
# scheme://user@host:port/path, or user@host:path
REMOTE_URL = Regex(r"(?:[\w+]+://(?:[^/]*@)?([^/]*?)(?::\d*)?(?=/)|(?:[^/:]*@)?([^/:]+):)(.*)")


def full_url(url: str) -> str:
    """The URL to clone. A local path becomes absolute; otherwise user/repo becomes a GitHub URL."""
    path = os.path.expanduser(url)
    if os.path.exists(path) or os.path.exists(path + ".git"):
        return os.path.abspath(path)
    return "https://github.com/" + url if GITHUB_NAME.match(url) else url


def repository_name(url: str, directory: str) -> str:
    """A URL as host:path, which is the same for every spelling of the URL."""
    host, path = "", url
    match = REMOTE_URL.match(url)
    if match:
        host, path = (match.group(1) or match.group(2) or "").lower(), match.group(3)
    if not host:
        path = os.path.realpath(os.path.join(directory, path))
    host = re.sub(r"^(www|ssh)\.", "", host)
    path = re.sub(r"(/?\.git)?/*$", "", path).lstrip("/")
    return f"{host}:{path.lower() if host in ('github.com', 'gitlab.com') else path}"


def is_clone_of(directory: str, url: str) -> bool:
    """Whether any remote is that repository, before or after git rewrites the URLs."""
    if not is_repository(directory):
        return False

    def names(url: str) -> set[str]:
        rewritten = git(directory, "ls-remote", "--get-url", "--", url) or url
        return {repository_name(each, directory) for each in (url, rewritten.rstrip("\n"))}

    remotes = git(directory, "config", "-z", "--get-regexp", r"^remote\..*\.url$") or ""
    urls = re.findall(r"\n([^\0]*)", remotes)  # each follows its setting's name
    wanted = names(url)
    return any(wanted & names(each) for each in [directory, *urls])


def git_aloud(directory: str, *arguments: str) -> bool:
    """Run git with its messages shown. Returns whether it succeeded."""
    return not run_git(directory, arguments, input=b"", stdout=2).returncode


def as_committed(directory: str) -> list[str]:
    """The git options that turn off core.autocrlf, if it is on. No shell can read CRLF line ends."""
    return ["-c", "core.autocrlf=false"] if writes_crlf(directory) else []


def clone_into(url: str, directory: str) -> None:
    """Clone straight into the directory, because the user's git settings may depend on the path.

    git removes a failed clone itself.
    """
    above = first_existing(os.path.dirname(directory), os.path.isdir)
    if not git_aloud(above, "clone", "-q", *as_committed(above), "--", url, directory):
        for each in parents(directory):
            if len(each) > len(above) and is_empty_directory(each):
                os.rmdir(each)
        raise PlinkError(f"cannot clone {url}")


def check_out_dotfiles(directory: str) -> None:
    """If HEAD has no Plink file, switch to the branch that has one, or tell the user how to.

    The remote's default branch may be another one, or may not exist.
    """

    def has_plink_file(commit: str) -> bool:
        return ".plink\0" in (git(directory, "ls-tree", "-rz", "--name-only", commit) or "")

    if has_plink_file("HEAD"):
        return
    is_empty = git(directory, "rev-parse", "HEAD") is None
    if is_empty:  # also after a clone that was killed
        git_aloud(directory, "fetch", "-q")
    names = words(git(directory, "for-each-ref", "--format=%(refname:lstrip=3)", "refs/remotes/origin") or "")
    names = [name for name in names if name != "HEAD" and has_plink_file("origin/" + name)]
    if is_empty and len(names) == 1:
        git_aloud(directory, "switch", "-q", names[0])
    elif names and not any(path.endswith(".plink") for path in files_below(directory)):
        hint = f"run {git_command('-C', directory, 'switch', names[0])}, and clone again"
        raise PlinkError(f"only these branches have a Plink file: {listed(names)}", hint=hint)


def may_move(submodule: str, head: str, old: str | None, new: str) -> bool:
    """Whether update may move a submodule to its new pin.

    It may if the submodule is behind that pin, or is at the old pin and the user did not commit that here.
    """
    is_users = (git(submodule, "log", "-g", "-1", "--format=%gs") or "").startswith("commit")
    if head == old and not is_users:
        return True
    if git(submodule, "cat-file", "-e", new) is None:
        git(submodule, "fetch", "-q")
    return is_behind_pin(submodule, new) and not (is_users and git(submodule, "cat-file", "-e", new) is None)


def fetch_submodules(url: str, directory: str, before: str = "") -> bool:
    """Fetch the empty submodules. After a pull from the commit `before`, move the others too.

    If one fails, the others are still done. Returns whether all succeeded.
    """
    if not os.path.exists(directory + "/.gitmodules"):
        return True
    is_whole = True
    options = ["-C", directory, *git_options(without_hooks(directory))]
    options += as_committed(os.path.dirname(directory))
    if url.startswith(("/", "file://")):  # a local repository may have local submodules
        options += "-c", "protocol.file.allow=always"
    if before and git(directory, "diff-tree", before, "HEAD", "--", ".gitmodules"):
        git(directory, "submodule", "sync")
    old = pins(directory, before or "HEAD")
    for name, pin in pins(directory, "HEAD").items():
        path = f"{directory}/{name}"
        head = (git(path, "rev-parse", "HEAD") or "").strip() if is_repository(path) else ""
        command = [*options, "submodule", "-q", "update", "--init", "--", name]
        if head and (head == pin or not before or not may_move(path, head, old.get(name), pin)):
            if head != pin != old.get(name):
                warn(
                    f"the submodule {name} has a new pin, but stays where you have put it",
                    hint=f"to move it, run {git_command(*command)}",
                )
        elif not git_aloud(directory, *command):
            is_edited = head and git(path, "status", "--porcelain", "-uno")
            hint = f"set your edits in it aside with {git_command('-C', path, 'stash')}, and update again"
            hint = hint if is_edited else f"when it can be reached, run {git_command(*command)}"
            warn(f"cannot fetch the submodule {name}", hint=hint)
            is_whole = False
        if is_repository(path):
            is_whole &= fetch_submodules(url, path, before and head)
    return is_whole


def plan_clone(url: str, directory: str) -> Iterator[Step]:
    """The steps that clone the repository. An existing clone of it is reused."""
    url, directory = full_url(url), os.path.realpath(directory)
    if not is_program("git"):
        raise PlinkError("clone needs git, which is not on PATH")
    if not os.path.lexists(directory) or is_empty_directory(directory):
        report = f"cloned {url} into {directory}"
        yield Step("clone", directory, partial(clone_into, url, directory), report)
    elif not is_clone_of(directory, url):
        hint = "choose another directory with -C DIR"
        raise PlinkError(f"{directory} is there, and is not a clone of {url}", hint=hint)
    yield Step("fetch", directory, partial(check_out_dotfiles, directory))
    yield Step("fetch", directory, partial(fetch_submodules, url, directory))


# ---- git in a worktree ---------------------------------------------------------------

# These override the user's settings, so that a pull runs, stashes and moves nothing extra.
PULL_SETTINGS = """merge.autoStash=false rebase.autoStash=false rebase.updateRefs=false rerere.enabled=false
    merge.conflictStyle=diff3 core.logAllRefUpdates=true gc.auto=0""".split()
# Settings that carry_over skips: they describe one worktree, or only include other settings.
NOT_CARRIED = Regex(r"core\.(?:worktree|bare|sparse)|include")
NOTHING_CHANGED = "; nothing was changed"
HELD_LOCK = "PLINK_GIT_LOCK"  # in the environment, so that a plink.py in a hook does not wait for its caller


class GitFailed(PlinkError):
    """A git command has failed. The hint is git's own message."""


def not_pulled(cause: str, remedy: str) -> PlinkError:
    return PlinkError(cause + NOTHING_CHANGED, hint=remedy)


class GitLock:
    """Within a `with`, no other plink.py commits or pulls in this work tree."""

    def __init__(self, top: str, dry_run: bool) -> None:
        self.top = top
        self.dry_run = dry_run  # a dry run takes no lock
        self.descriptor: int | None = None

    def __enter__(self) -> None:
        from fcntl import LOCK_EX, LOCK_NB, flock

        path = "" if self.dry_run else git_file(self.top, "plink-lock")
        if path in ("", os.environ.get(HELD_LOCK)):
            return
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        chown_to_user(path)
        try:
            flock(self.descriptor, LOCK_EX | LOCK_NB)
        except BlockingIOError:
            tell(f"plink.py: waiting for another save or update in {self.top}")
            flock(self.descriptor, LOCK_EX)
        except OSError as error:  # some network disks have no locks
            warn(f"cannot lock {path}: {error.strerror}", hint="run only one save or update at a time")
        os.environ[HELD_LOCK] = path

    def __exit__(self, *_: object) -> None:
        if self.descriptor is not None:
            del os.environ[HELD_LOCK]
            os.close(self.descriptor)


class Worktree:
    """A directory in which a pull runs git. A name is a path from its top."""

    def __init__(self, top: str, settings: Iterable[str]) -> None:
        self.top = top
        self.settings = list(settings)  # each as NAME=value
        self.variables = {"GIT_LITERAL_PATHSPECS": "1", "GIT_EDITOR": ":", "GIT_SEQUENCE_EDITOR": ":"}

    def path(self, name: str) -> str:
        return f"{self.top}/{name}"

    def git(self, command: str, *arguments: str) -> str:
        """Run git, and return its output.

        It keeps the terminal, where ssh-keygen may ask for a passphrase.
        """
        line = [*git_options(self.settings), command, *arguments]
        done = ask_git(self.top, line, self.variables, text=None if os.isatty(0) else "")
        if done.returncode:
            said = os.fsdecode(done.stderr or done.stdout).strip()
            raise GitFailed(f"git {command} failed{NOTHING_CHANGED}", hint=said)
        return os.fsdecode(done.stdout).rstrip("\n")

    def configuration(self) -> list[str]:
        """The settings that git finds here, each as NAME=value."""
        return [row.replace("\n", "=", 1) for row in self.names("config", "--list")]

    def carry_over(self, configuration: list[str]) -> None:
        """Give git the checkout's settings that are missing here because an includeIf does not match."""
        missing = {row.partition("=")[0] for row in set(configuration).difference(self.configuration())}
        rows = [
            row for row in configuration if row.partition("=")[0] in missing and not NOT_CARRIED.match(row)
        ]
        if rows:  # not as options, since other users could read a token there
            earlier = os.environ.get("GIT_CONFIG_PARAMETERS")
            self.variables["GIT_CONFIG_PARAMETERS"] = " ".join(filter(None, [earlier, *map(sh_quote, rows)]))

    def names(self, command: str, *arguments: str) -> list[str]:
        return self.git(command, "-z", *arguments).split("\0")[:-1]

    def differing(self, *arguments: str) -> set[str]:
        return set(self.names("diff", "--name-only", "--no-renames", "--ignore-submodules", *arguments))


# ---- conflicts -----------------------------------------------------------------------

# In the style diff3: our lines, the old ones, and theirs.
CONFLICT = Regex(r"(?m)^<{7} [^\n]*\n(.*?)^\|{7}[^\n]*\n(.*?)^={7}\r?\n(.*?)^>{7} [^\n]*\n")
CONFLICT_MARKER = Regex(r"(?m)^(?:<{7}|>{7}|\|{7}) ")
PLINKS_LINE = Regex(
    r"PLINK_[A-Z]+ *\+=|[^\t].*\$\(PLINK_DECRYPT\)"
)  # what adopt and forget write besides links


def subject_of(line: str) -> str | None:
    """The link or the rule that a line is about. None for a line that Plink cannot merge."""
    statement = classify(line.rstrip("\r\n"))
    if is_continued(statement.text):
        return None
    if statement.kind == "link":
        return normalize_link_name(rewrite_link(statement)[0])
    if statement.kind == "comment" or PLINKS_LINE.match(statement.text):
        return statement.before if statement.kind == "bang" else ""
    return None


def merged_lines(conflict: Match[str]) -> str:
    """Merge the lines that two machines added and deleted in one conflict.

    The conflict stays if both changed the same link, or if it has a line that Plink cannot merge.
    """
    ours, old, theirs = (each.splitlines(keepends=True) for each in conflict.groups())
    changed = [set(side).symmetric_difference(old) for side in (ours, theirs)]
    subjects = [set(map(subject_of, lines)) for lines in (changed[0] - changed[1], changed[1] - changed[0])]
    shared = set(map(subject_of, changed[0] & changed[1]))
    lines = [line for line in theirs if line in ours or line not in old]
    lines += (line for line in ours if line not in old and line not in theirs)
    is_plain = None not in map(subject_of, ours + old + theirs)
    if not is_plain or (subjects[0] & subjects[1] | shared & (subjects[0] | subjects[1])) - {""}:
        return conflict.group()
    return "".join(lines)


def merged_texts(texts: Sequence[bytes], directory: str) -> str | None:
    """git's merge of our text, the old one and theirs, with any conflict marked. None for binary files."""
    paths = [f"{directory}/{name}" for name in ("here", "before", "remote")]
    try:
        for path, text in zip(paths, texts):
            replace_file(path, text, 0o600)
        done = ask_git(directory, ["merge-file", "-p", "--diff3", *map(os.path.basename, paths)])
    finally:
        for path in paths:
            discard_scratch(path)
    return os.fsdecode(done.stdout) if 0 <= done.returncode < 128 else None


class Scratch(Worktree):
    """A temporary worktree, where conflicts do no harm.

    It resolves each conflict itself, or gives the user a copy to edit. The copy's name comes from the
    conflicting versions, so the next update finds it again.
    """

    def __init__(
        self,
        top: str,
        settings: Iterable[str],
        copies: str,
        cipher_for: Callable[[str], Cipher],
        dry_run: bool,
    ) -> None:
        super().__init__(top, settings)
        self.cipher_for = cipher_for  # takes the upstream; raises if no ciphertext may be merged
        self.copies = copies  # the directory of the user's copies
        self.dry_run = dry_run
        self.upstream = ""  # what is pulled, once that is known
        self.met: list[str] = []  # the copies of the conflicts that this pull has met
        self.used: dict[str, str] = {}  # the copies that the user has resolved, with fingerprints
        self.plain_copies: set[str] = set()  # the copies that contain decrypted text
        self.unmerged: dict[str, str] = {}  # the encrypted files that cannot be merged, each with the cause

    def is_merging(self) -> bool:
        return os.path.exists(git_file(self.top, "MERGE_HEAD"))

    def resolve_conflicts(self) -> dict[str, str]:
        """Resolve what can be resolved.

        For each conflicting name: "" if it is staged, or the copy to edit.
        """
        versions: dict[str, list[str]] = {}
        for blob, name in re.findall(r" (\w+) \d\t([^\0]+)", git(self.top, "ls-files", "-uz") or ""):
            versions.setdefault(name, []).append(blob)
        if not all(os.path.isfile(self.path(name)) for name in versions):
            return {}  # for example a submodule's pin; git's own message explains it
        return {name: self.resolve_file(name, blobs) for name, blobs in versions.items()}

    def resolve_file(self, name: str, blobs: list[str]) -> str:
        text = text_of(self.path(name))
        if name.endswith(ENCRYPTED):
            try:
                return self.merge_encrypted(name)
            except PlinkError as error:
                self.unmerged[name] = error.message
                return self.offer_remotes(name, blobs)
        if name.endswith(".plink"):
            merged = CONFLICT.sub(merged_lines, text)
            if merged != text and not CONFLICT_MARKER.search(merged):
                return self.stage(name, merged)
        elif all(f"\n{SIGNATURE}\n" in self.content(each) for each in blobs):  # a generated Makefile
            is_still_shared = self.content(":2:" + name) and self.content(":3:" + name)
            return self.stage(name, self.content(blobs[-1]) if is_still_shared else None)
        copy = self.copy_for(name, blobs, text)
        return self.stage(name, text_of(copy)) if self.is_resolved(copy) else copy

    def is_deleted_on_one_side(self, name: str) -> bool:
        return any(git(self.top, "cat-file", "-e", f":{stage}:{name}") is None for stage in (2, 3))

    def merge_encrypted(self, name: str) -> str:
        """Merge an encrypted file by its plain texts. Only the new ciphertext reaches git."""
        ours, old, theirs = (encode(self.content(f":{stage}:{name}")) for stage in (2, 1, 3))
        if not ours or not theirs:
            raise PlinkError("one side has deleted it")
        cipher = self.cipher_for(self.upstream)
        texts = [each and cipher.decrypt(each) for each in (ours, old, theirs)]
        text = merged_texts(texts, os.path.dirname(self.top))
        if text is None:
            raise PlinkError("it is not text")
        if CONFLICT_MARKER.search(text):
            copy = self.copy_for(name[: -len(ENCRYPTED)], list(map(md5, texts)), text)
            self.plain_copies.add(copy)
            if not self.is_resolved(copy):
                return copy
            text = text_of(copy)
        return self.stage(name, os.fsdecode(cipher.encrypt(encode(text))))

    def offer_remotes(self, name: str, blobs: list[str]) -> str:
        """Offer the remote's ciphertext as a copy. The user accepts it with touch; an edit is refused."""
        text = self.content(f"{self.upstream}:{name}")
        copy = self.copy_for(name, blobs, text)
        return self.stage(name, text or None) if text_of(copy) == text and self.is_resolved(copy) else copy

    def copy_for(self, name: str, versions: list[str], text: str) -> str:
        """The path of the user's copy for a conflict. If there is none yet, it gets the text."""
        label = md5(encode(" ".join(sorted(versions))))[:8]
        copy = f"{self.copies}/{label}-{os.path.basename(name)}"
        self.met.append(copy)
        if not self.dry_run and not os.path.lexists(copy):
            make_parents(self.top, copy)
            replace_file(copy, encode(text), 0o600)
            os.utime(copy, (0, 0))  # time 0 means that the user has not saved it yet
        return copy

    def is_resolved(self, copy: str) -> bool:
        """Whether the user has saved the copy without markers. If so, it is removed after the pull."""
        if os.path.isfile(copy) and os.path.getmtime(copy) and not CONFLICT_MARKER.search(text_of(copy)):
            self.used[copy] = fingerprint(copy)
        return copy in self.used

    def content(self, blob: str) -> str:
        return git(self.top, "cat-file", "blob", blob) or ""

    def stage(self, name: str, text: str | None) -> str:
        """Write and stage a file, or its deletion if the text is None. Returns "": no copy to edit."""
        if text is None:
            discard_scratch(self.path(name))
        else:
            replace_file(self.path(name), encode(text))
        git(self.top, "--literal-pathspecs", "add", "-Af", "--", name)
        return ""

    def clear_up(self, is_pulled: bool) -> None:
        """Remove the copies that are no longer needed, unless they contain unused work of the user's."""
        still_open = [] if is_pulled else self.met
        for copy in set(files_below(self.copies)).difference(still_open):
            if fingerprint(copy) == self.used.get(copy) or not os.path.getmtime(copy):
                discard_scratch(copy)
        listing = os.path.join(os.path.dirname(self.copies), OPEN_CONFLICTS)
        if paths_in(self.copies):
            replace_file(listing, encode("/".join(map(os.path.basename, still_open))))
        else:
            discard_scratch(listing)


# ---- branches and remotes ------------------------------------------------------------


def current_branch(top: str) -> str:
    """The current branch, or "" for a detached HEAD. Raises during an unfinished merge or rebase."""
    unfinished = ("MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "rebase-merge", "rebase-apply")
    if any(os.path.exists(git_file(top, each)) for each in unfinished) or git(top, "ls-files", "-u"):
        remedy = f"end it as {git_command('-C', top, 'status')} tells you, and try again"
        raise not_pulled("a merge or a rebase is under way", remedy)
    return (git(top, "symbolic-ref", "HEAD") or "").strip()[len("refs/heads/") :]


def remote_branches(remote: str) -> list[str]:
    """The names of the remote's branches, with its default branch first."""
    said = git(".", "ls-remote", "--symref", remote, "HEAD", "refs/heads/*") or ""
    names = re.findall(r"refs/heads/(\S+)", said)
    return [name for name in names if f"\trefs/heads/{name}\n" in said]


def follows_nothing(top: str, branch: str) -> PlinkError:
    """The refusal for a checkout with no branch to pull, with the commands that give it one."""
    remote = branch_setting(branch, "remote") or first_remote()
    names = remote_branches(remote) if remote else []
    theirs = branch if branch in names else "".join(names[:1])
    commands = [["remote", "set-branches", remote, "*"], ["fetch", "-q", remote]]
    if not remote:
        commands = [["remote", "add", "origin", "URL"], ["push", "-u", "origin", "HEAD"]]
    elif not theirs:
        commands = [["push", "-u", remote, "HEAD"]]
    elif branch:
        commands.append(["branch", "-u", f"{remote}/{theirs}"])
    else:
        commands.append(["switch", "--no-overwrite-ignore", theirs])
    cause = (
        f"the branch {branch} follows none that a remote has" if branch else "the checkout is on no branch"
    )
    line = " && ".join(typed(["git", "-C", top, *each]) for each in commands)
    return not_pulled(cause, f"run `{line}`, and try again")


def fetch_upstream(checkout: Worktree, branch: str) -> str:
    """Fetch the branch's upstream, and return its ref or commit."""
    theirs = branch_setting(branch, "merge")
    remote = branch_setting(branch, "remote")
    if not remote or not theirs:
        raise follows_nothing(checkout.top, branch)
    try:
        checkout.git("fetch", "-q", "--no-recurse-submodules", remote, theirs)
    except PlinkError:
        if git(checkout.top, "ls-remote", remote, theirs) == "":  # it answers, and has no such branch
            raise follows_nothing(checkout.top, branch) from None
        raise
    tracking = checkout.git("for-each-ref", "--format=%(upstream)", "refs/heads/" + branch)
    return tracking or checkout.git("rev-parse", "FETCH_HEAD")


# ---- moving the checkout -------------------------------------------------------------


class Move:
    """Moves the checkout to a new commit, keeping the user's edits. On failure, it puts the old files back.

    git switch does the work. Before that, each edited file is replaced in one rename, and git is told that it
    is up to date. So the file is never missing, which matters if it is git's own configuration.
    """

    def __init__(self, checkout: Worktree, scratch: Worktree, branch: str) -> None:
        self.checkout = checkout
        self.scratch = scratch  # it has the files as they are to be
        self.branch = branch
        self.old = self.new = ""  # the two commits
        self.changes: dict[str, str] = {}  # git's letter for each name that the pull touches
        self.edited: dict[str, str] = {}  # the edited or untracked names, with fingerprints
        self.merged: set[str] = set()  # the names that have the user's edits afterwards
        self.kept: list[str] = []  # the user's ignored files in the way, which become backups
        self.replaced_texts: list[str] = []  # the files that get an owner-only backup first
        self.spares: dict[str, tuple[str, str]] = {}  # for each old file: a spare and its fingerprint
        self.aside: dict[str, str] = {}  # where each file that was in the way has been moved

    def place_aside(self, name: str) -> str:
        """The backup path for a file in the way. It is at the top, as the pull may remove its directory."""
        return backup_name(self.checkout.path(name.strip("/").replace("/", "_")))

    def step(self) -> Step:
        path = self.checkout.path
        kept = [f"kept {path(name)} as {self.place_aside(name)}" for name in self.kept]
        kept += (f"kept {each} as {backup_name(each)}" for each in self.replaced_texts)
        lines, briefs = list(kept), list(kept)
        for name, letter in self.changes.items():
            lines.append(f"{'removed' if letter == 'D' else 'pulled'} {path(name)}")
            briefs.append(
                brief_line("deleted", name)
                if letter == "D"
                else brief_line("pulled", name_at_home(path(name)))
            )
        report = "\n".join(lines) or f"pulled commits that change no file into {self.checkout.top}"
        return Step("fetch", self.checkout.top, self.run, report, brief="\n".join(briefs) or None)

    def run(self) -> None:
        top = self.checkout.top
        if self.checkout.git("rev-parse", "HEAD") != self.old:
            raise not_pulled("a commit was made meanwhile", "update again")
        if self.edited or self.replaced_texts:
            Linker().ignore([top + "/"])
        for path in self.replaced_texts:
            replace_file(backup_name(path), read_bytes(path), 0o600)
        owner_only = [path for path in map(self.checkout.path, self.changes) if is_owner_only(path)]
        directory = git_file(top, "plink-spares")
        with SignalsWait():
            try:
                self.keep_spares(directory)
                self.switch_or_go_back()
            finally:
                discard_scratch(directory)
            for path in filter(os.path.isfile, owner_only):  # git rewrote them as readable to all
                make_private(path)
            for name, place in self.aside.items():
                if name in self.kept:
                    make_private(place)
                else:
                    remove_if_unchanged(place, self.edited[name])

    def keep_spares(self, directory: str) -> None:
        """Keep a hard link to each file that git will replace. It can be put back even on a full disk."""
        discard_scratch(directory)
        os.mkdir(directory, 0o700)
        names = {*self.edited, *(name for name, letter in self.changes.items() if letter != "A")}
        paths = [*map(self.checkout.path, names), git_file(self.checkout.top, "index")]
        for number, path in enumerate(paths):
            spare = f"{directory}/{number}"
            if physical_path(path) == path and fingerprint(path) not in ("", "other"):
                try:
                    os.link(path, spare, follow_symlinks=False)
                except (OSError, NotImplementedError):  # some disks have no hard links
                    copy_tree(path, spare, os.readlink)
                self.spares[path] = spare, fingerprint(spare)

    def switch_or_go_back(self) -> None:
        try:
            self.switch()
        except (PlinkError, OSError) as error:
            damaged = self.go_back()
            cause = (
                error.message.replace(NOTHING_CHANGED, "") if isinstance(error, PlinkError) else str(error)
            )
            detail = error.hint if isinstance(error, PlinkError) else "update again when that is fixed"
            if not damaged:
                raise not_pulled(cause, detail) from None
            start = ["git", "-C", self.checkout.top]
            commands = [[*start, "reset", "-q", self.old]]
            unedited = [name for name in damaged if name in self.changes and name not in self.edited]
            commands += [[*start, "checkout", "--", *unedited]] if unedited else []
            hint = f"{detail}\nto repair that, run `{' && '.join(map(typed, commands))}`, and update again"
            raise PlinkError(f"{cause}, and has left these changed: {listed(damaged)}", hint=hint) from None

    def switch(self) -> None:
        path = self.checkout.path
        for name in self.edited:
            self.refuse_if_written(name, path(name), self.edited[name])
        files = [name for name in self.edited if self.edited[name] not in ("", "other")]
        in_place = {name for name in files if fingerprint(self.scratch.path(name)) not in ("", "other")}
        in_place = {name for name in in_place if name not in self.kept and self.changes.get(name) != "D"}
        for name in filter(self.edited.get, self.edited.keys() - in_place):
            place = self.place_aside(name)
            restore(path(name), place)
            self.aside[name] = place
        for name in in_place:
            self.write_merged(name)
        for commit, names in (self.new, in_place), (self.old, self.edited.keys() - in_place):
            for batch in in_rows(list(names)):
                self.checkout.git("reset", "-q", commit, "--", *batch)
        self.checkout.git("switch", "-q", "--no-overwrite-ignore", "-C", self.branch, self.new)
        self.refuse_if_cut_short()
        for name in self.merged - in_place:
            self.write_merged(name)
        for name in self.changes:  # a program may have had the old file open
            if path(name) in self.spares:
                spare, expected = self.spares[path(name)]
                self.refuse_if_written(name, spare, self.edited.get(name, expected))

    def refuse_if_cut_short(self) -> None:
        """git switch can succeed though it could not write a file, as on a full disk."""
        for name in sorted(
            self.checkout.differing().intersection(self.changes) - {*self.edited, *self.merged}
        ):
            path, new = self.checkout.path(name), self.scratch.path(name)
            is_partial = self.is_from_the_pull(name) and content_of(path) != content_of(new)
            if is_partial or not os.path.lexists(path):
                raise not_pulled(f"git could not write {name}", "make room on the disk, and update again")

    def refuse_if_written(self, name: str, path: str, expected: str) -> None:
        if fingerprint(path) != expected:
            raise not_pulled(f"{name} was written to during the pull", "update again")

    def write_merged(self, name: str) -> None:
        path, merged = self.checkout.path(name), self.scratch.path(name)
        if not os.path.lexists(merged):  # the user has deleted it
            discard_scratch(path)
            return
        fresh = scratch_name(path)
        make_parents(merged, path)
        discard_scratch(fresh)
        try:
            copy_tree(merged, fresh, os.readlink)
            if is_owner_only(path):
                make_private(fresh)
            os.rename(fresh, path)
        finally:
            discard_scratch(fresh)

    def go_back(self) -> list[str]:
        """Undo a failed switch. Returns the names that could not be restored."""
        checkout, names = self.checkout, sorted({*self.changes, *self.merged}, reverse=True)
        damaged = []
        for name in names:  # first, to make room on the disk
            is_new = checkout.path(name) not in self.spares or name in self.aside
            if is_new and self.is_from_the_pull(name):
                self.remove_new_file(name)
        for name in names:
            try:
                self.put_back(name)
            except OSError:
                damaged.append(name)
        index = git_file(checkout.top, "index")
        try:
            os.rename(self.spares[index][0], index)
        except (OSError, KeyError):
            damaged.append("git's index")
        if checkout.git("rev-parse", "HEAD") != self.old:
            line = [*git_options(checkout.settings), "update-ref", "HEAD", self.old]
            damaged += [] if git(checkout.top, *line) is not None else ["HEAD"]
        return damaged

    def is_from_the_pull(self, name: str) -> bool:
        """Whether the file is the pulled version, or the start of it. If not, another program wrote it."""
        path, new = self.checkout.path(name), self.scratch.path(name)
        if os.path.islink(path):
            return link_text(path) == link_text(new)
        content = content_of(path)
        return content is not None and os.path.isfile(new) and (content_of(new) or b"").startswith(content)

    def remove_new_file(self, name: str) -> None:
        discard_scratch(self.checkout.path(name))
        for directory in map(self.checkout.path, parents(name)):
            if is_empty_directory(directory):
                os.rmdir(directory)

    def put_back(self, name: str) -> None:
        path = self.checkout.path(name)
        old = self.aside.get(name) or self.spares.get(path, [""])[0]
        if old and (self.is_from_the_pull(name) or not os.path.lexists(path)):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            os.rename(old, path)

    def warn_of_stranded_files(self) -> None:
        """Warn of each directory that the pull renamed or removed, but that stays for its untracked files."""
        top, path = self.checkout.top, self.checkout.path
        gone = {each for name, letter in self.changes.items() if letter == "D" for each in lineage(name)}
        directories = (name for name in gone if is_real_directory(path(name)))
        left = {path(name) for name in directories if not git(top, "ls-files", "--", name)}
        clones = list(filter(is_repository, left))
        if clones:  # git add would make each a submodule again
            Linker().ignore(clones)
        for directory in sorted(left):
            if left.isdisjoint(parents(directory)):
                message = f"{directory} has left the repository, but holds files that git does not track"
                warn(message, hint="move what you need of it to its new place, and remove the rest")


# ---- pull ----------------------------------------------------------------------------

SAVE_ACTION = "plink.py save"  # how the reflog marks the commits that save made


def copy_if_there(path: str, copy: str) -> None:
    if os.path.lexists(path):
        make_parents(path, copy)
        copy_tree(path, copy, os.readlink)


def refuse_new_recipients(model: Model, command: str, upstream: str) -> None:
    """Raise if the pull changes PLINK_ENCRYPT, or a file that it names.

    The pull may remove a key, and the current command would still encrypt for that key.
    """
    macros = macros_used(model, "$(PLINK_ENCRYPT)")
    text = os.path.expandvars(" ".join([command, *macros.values()]))
    named = {os.path.realpath(os.path.expanduser(each)) for each in re.findall(r"[^\s=<>'\"();]+", text)}
    base = merge_base(upstream)

    def assignments(commit: str, name: str) -> list[str]:
        statements = statements_in(committed_content(commit, name) or b"", name).values()
        return [each.text for each in statements if assigned_name(each) in macros]

    for name in changed_names(base, upstream):
        place = os.path.realpath(name)
        if named.intersection([place, os.path.splitext(place)[0]]):  # or its template, or its ciphertext
            raise PlinkError(f"the pull changes {name}, which PLINK_ENCRYPT names")
        is_plink = name.endswith(".plink") or name == model.path
        if is_plink and assignments(base, name) != assignments(upstream, name):
            raise PlinkError("the pull changes PLINK_ENCRYPT")


def start_pull(top: str, directory: str, cipher_for: Callable[[str], Cipher], dry_run: bool) -> Pull:
    """Prepare a Pull. `directory` is an empty directory for the scratch worktree."""
    if not os.geteuid():  # under sudo, git runs as the checkout's owner
        os.chown(directory, os.stat(top).st_uid, -1)
    settings = [*without_hooks(top), *PULL_SETTINGS]
    scratch = Scratch(
        os.path.realpath(directory) + "/tree", settings, git_file(top, CONFLICTS), cipher_for, dry_run
    )
    pull = Pull(top, scratch, current_branch(top), dry_run)
    if dry_run:
        pull.copy_repository(os.path.realpath(directory) + "/git")
    return pull


class Pull(Worktree):
    """Pulls in a scratch worktree first. The links are in use, so the checkout gets all changes or none."""

    def __init__(self, top: str, scratch: Scratch, branch: str, dry_run: bool) -> None:
        super().__init__(top, scratch.settings)
        self.scratch = scratch
        self.branch = branch
        self.dry_run = dry_run
        self.move = Move(self, scratch, branch)

    def common_directory(self) -> str:
        """The .git that all worktrees share."""
        return os.path.join(self.top, (git(self.top, "rev-parse", "--git-common-dir") or "").rstrip("\n"))

    def copy_repository(self, copy: str) -> None:
        """Switch to a copy of .git, so that a dry run does not change the real one. Objects are shared."""
        common, configuration = self.common_directory(), self.configuration()
        for directory in copy, copy + "/objects", copy + "/objects/info":
            os.mkdir(directory)
            chown_to_user(directory)
        replace_file(copy + "/objects/info/alternates", encode(common + "/objects\n"))
        for name in {*os.listdir(common), "index"} - {"objects", "modules", "worktrees", "lfs"}:
            own = git_file(self.top, name) if name in ("HEAD", "index") else f"{common}/{name}"
            copy_tree(own, f"{copy}/{name}", lambda _: None)
        self.variables.update(GIT_DIR=copy, GIT_WORK_TREE=self.top, GIT_INDEX_FILE=copy + "/index")
        self.carry_over(configuration)

    def run(self, may_follow: bool) -> None:
        move, is_pulled = self.move, False
        try:
            self.plan(may_follow)
            if move.new != move.old:
                carry_out([move.step()], self.dry_run)
            is_pulled = True
        finally:
            if not self.dry_run:  # a dry run keeps the worktree for the preview
                self.clear_up(is_pulled)
        if not self.dry_run:
            move.warn_of_stranded_files()

    def clear_up(self, is_pulled: bool) -> None:
        with SignalsWait():
            if os.path.isdir(self.scratch.top):
                git(self.top, "worktree", "remove", "--force", "--force", self.scratch.top)
            if is_pulled or self.scratch.met:
                self.scratch.clear_up(is_pulled)

    def plan(self, may_follow: bool) -> None:
        """Work out in the scratch worktree what the checkout will contain, or refuse."""
        move = self.move
        move.old = move.new = self.git("rev-parse", "HEAD")
        upstream = self.scratch.upstream = fetch_upstream(self, self.branch)
        fork = self.last_dropped(upstream, may_follow)
        if not fork and not self.git("rev-list", "-1", f"HEAD..{upstream}"):
            return
        self.add_worktree()
        move.new = self.merge_commits(upstream, fork)
        rows = self.names("diff-tree", "-r", "--name-status", move.old, move.new)
        move.changes = dict(zip(rows[1::2], rows[::2]))
        untracked, ignored = self.untracked_in_the_way()
        self.merge_edits()
        move.edited = {**self.fingerprints(untracked), **move.edited}
        move.replaced_texts = self.texts_to_keep()
        move.kept = [
            name for name in ignored if not (is_plinks_makefile(self.path(name)) or self.is_same(name))
        ]

    def last_dropped(self, upstream: str, may_follow: bool) -> str:
        """The newest local commit that the remote once had and has dropped, or "".

        Such a commit must not be pushed again. Raises if there is one, unless `may_follow`.
        """
        try:
            fork = self.git("merge-base", "--fork-point", upstream, "HEAD")
        except PlinkError:
            return ""
        dropped = self.git("log", "--format=  %h %s", f"{upstream}..{fork}")
        if not dropped:
            return ""
        old_state = f"the old state is commit {self.move.old[:12]}, which git show can reach"
        if not may_follow:
            command = own_command("update", "--follow-remote")
            remedy = f"to drop them here too, and keep the commits that you never pushed, run {command}"
            raise not_pulled(
                "the remote has dropped commits that are here", f"{dropped}\n{remedy}\n{old_state}"
            )
        tell(f"plink.py: following the remote; {old_state}")
        return fork

    def add_worktree(self) -> None:
        scratch, keys = self.scratch, self.common_directory() + "/git-crypt"
        self.git("worktree", "add", "--detach", "--no-checkout", scratch.top, "HEAD")
        if os.path.isdir(keys):  # git-crypt looks for them in each worktree
            os.symlink(keys, git_file(scratch.top, "git-crypt"))
        scratch.carry_over(self.configuration())
        if git(self.top, "var", "GIT_COMMITTER_IDENT") is None:
            scratch.settings += "user.name=plink.py", "user.email=plink.py@localhost"
        scratch.git("reset", "-q", "--hard")

    def merge_commits(self, upstream: str, fork: str) -> str:
        """Merge or rebase in the scratch worktree, and return the new commit.

        With a `fork`, only the local commits after it are kept.
        """
        scratch = self.scratch
        # The worktree is on no branch, so it is given this one's settings.
        rebase = branch_setting(self.branch, "rebase") or git_setting("pull.rebase") or "false"
        merging = branch_setting(self.branch, "mergeOptions")
        scratch.settings += f"pull.rebase={rebase}", f"branch.HEAD.mergeOptions={merging}"
        ours = set(words(self.git("rev-list", f"{upstream}..HEAD")))
        setting = "pull.ff" if git_setting("pull.ff") else "merge.ff"
        cannot_merge = ours and git_setting(setting) == "only"
        command = ["pull", ".", upstream]
        if fork or (cannot_merge and ours <= self.saved_commits()):
            command = ["rebase", "--onto", upstream, fork or upstream]
            if git(".", "config", "--bool", "merge.verifySignatures") == "true\n":
                self.git("verify-commit", upstream)
        try:
            self.combine(command, "commits")
        except GitFailed:
            if cannot_merge and command[0] == "pull":
                raise self.diverged(setting) from None
            raise
        if scratch.is_merging() or scratch.differing("HEAD"):
            raise not_pulled("your settings keep git pull from committing", "pull with git itself")
        commit = scratch.git("rev-parse", "HEAD")
        self.refuse_typed_credentials(upstream)
        return commit

    def texts_to_keep(self) -> list[str]:
        """The files to back up where the remote's ciphertext wins: the plain text, or else our ciphertext."""
        paths = map(self.path, self.scratch.unmerged)
        both = ((path[: -len(ENCRYPTED)], path) for path in paths)
        return [each for pair in both for each in list(filter(os.path.isfile, pair))[:1]]

    def saved_commits(self) -> set[str]:
        """The commits that save made.

        The user did not choose to commit before pulling, so they may be rebased.
        """
        return set(words(self.git("log", "-g", "--format=%H", f"--grep-reflog=^{SAVE_ACTION}")))

    def diverged(self, setting: str) -> PlinkError:
        commands = (
            typed(["git", "-C", self.top, "config", name, "true"]) for name in ("pull.ff", "pull.rebase")
        )
        remedy = f"to rebase in this repository from now on, run `{' && '.join(commands)}`, and try again"
        cause = f"git pull failed, since {setting} is 'only' and both sides have new commits"
        return not_pulled(cause, remedy)

    def refuse_typed_credentials(self, upstream: str) -> None:
        """Refuse a credential in a resolved conflict. It would enter a commit that save never checks."""
        copies = self.scratch.used.keys() - self.scratch.plain_copies
        found = new_credentials({copy: copy for copy in copies}, ["HEAD", upstream])
        for copy, numbers in found.items():
            remedy = (
                "take it out, and update again; if it is no secret, add it afterwards and commit with git"
            )
            raise not_pulled(f"there seems to be a credential at {copy}:{numbers[0]}", remedy)

    def combine(self, command: list[str], whose: str) -> None:
        """Run a git command that merges, resolving its conflicts until it finishes. Raises if one remains."""
        while True:
            try:
                self.scratch.git(*command)
                return
            except GitFailed:
                copies = self.scratch.resolve_conflicts()
                if not copies:
                    raise
            copies = {name: copy for name, copy in copies.items() if copy}
            if copies:
                raise self.collision(whose, copies)
            if whose == "edits":
                return
            is_merge = self.scratch.is_merging()
            command = ["commit", "--no-edit", "--cleanup=strip"] if is_merge else ["rebase", "--continue"]

    def collision(self, whose: str, copies: dict[str, str]) -> PlinkError:
        causes = {copies[name]: cause for name, cause in self.scratch.unmerged.items() if name in copies}
        secrets = list(causes)
        remedy = f"resolve the conflict in {' and '.join(copies.values())}, leave no marker, and update again"
        for name in filter(self.scratch.is_deleted_on_one_side, copies):
            remedy += (
                f"; one side has deleted {name}, so save its copy, and delete or link that source afterwards"
            )
        if secrets:
            remedy = f"an encrypted file cannot be merged, since {causes[secrets[0]]}; to take the remote's"
            remedy += (
                f" version, and keep yours as a backup, run `{typed(['touch', *secrets])}`, and update again"
            )
        if whose == "edits":  # after a rename, the name that collides is not the one that was edited
            edited = sorted(copies.keys() & self.move.edited) or list(self.move.edited)
            return self.edits_collide(edited, remedy + "; or ")
        return not_pulled(f"commits here collide with the remote in {', '.join(copies)}", remedy)

    def edits_collide(self, names: list[str], other_way: str = "") -> PlinkError:
        """The error for edits that conflict with the pull, with the commands that set them aside.

        An untracked file may be a secret, so it is moved and not stashed.
        """
        indexed, committed = self.names("ls-files"), self.names("ls-tree", "-r", "--name-only", "HEAD")
        commands = []
        for name in names:
            if name in indexed:
                commands.append(["git", "-C", self.top, "stash", "push", "--", name])
            elif os.path.lexists(self.path(name)):
                commands.append(["mv", self.path(name), self.move.place_aside(name)])
            if name in committed and name not in indexed:  # git rm has removed it
                commands.append(["git", "-C", self.top, "checkout", "HEAD", "--", name])
        remedy = f"{other_way}set yours aside with `{' && '.join(map(typed, commands))}`, and update again"
        return not_pulled(f"edits here collide with the remote in {', '.join(names)}", remedy)

    def fingerprints(self, names: Iterable[str]) -> dict[str, str]:
        return {name: fingerprint(self.path(name)) for name in sorted(names)}

    def is_same(self, name: str) -> bool:
        """Whether the checkout's file already equals the pulled one."""
        return is_same_content(self.path(name), self.scratch.path(name))

    def untracked_in_the_way(self) -> tuple[list[str], list[str]]:
        """The untracked files in the pull's way, and the git-ignored ones among them.

        Raises for a file that is not ignored, unless it equals the pulled one.
        """
        new = {name for name, letter in self.move.changes.items() if letter != "D"}
        above = {name for name in directories_above(new) if not is_real_directory(self.path(name))}
        batches = in_rows([name for name in new | above if os.path.lexists(self.path(name))])
        found = [name for batch in batches for name in self.names("ls-files", "-o", "--", *batch)]
        found = sorted({name for name in found if name in above or new.intersection(lineage(name))})
        ignored_paths = set(ignored_by_git(map(self.path, new.intersection(found))))
        ignored = [name for name in found if self.path(name) in ignored_paths]
        colliding = [name for name in found if name not in new] or [
            name for name in found if name not in ignored and not self.is_same(name)
        ]
        if colliding:
            raise self.edits_collide(colliding)
        return found, ignored

    def merge_edits(self) -> None:
        """Merge the user's uncommitted edits with the pulled commit, in the scratch worktree.

        Only files that the pull touches are included. Any other edit may be a secret, and stays out of git.
        """
        move = self.move
        unsettled = self.differing("--cached", move.new) & move.changes.keys()
        staged, unstaged = self.differing("--cached") & unsettled, self.differing() & unsettled
        if staged & unstaged:  # what is staged would be in no file afterwards
            raise self.edits_collide(sorted(staged & unstaged))
        move.edited = self.fingerprints(staged | unstaged)
        if not move.edited:
            return
        scratch, indexed = self.scratch, self.names("ls-files")
        scratch.git("checkout", "-q", "--detach", move.old)
        for name in move.edited:
            discard_scratch(scratch.path(name))
            if name in indexed:
                copy_if_there(self.path(name), scratch.path(name))
        scratch.git("add", "-Af")
        scratch.git("commit", "-q", "--no-gpg-sign", "--allow-empty", "-m", "Your edits")
        edits = scratch.git("rev-parse", "HEAD")
        scratch.git("checkout", "-q", "--detach", move.new)
        self.combine(["cherry-pick", "-n", edits], "edits")
        move.merged = scratch.differing("--cached")

    def preview(self) -> str:
        """Make the scratch worktree look like the checkout after the pull, and return that directory.

        The checkout's untracked and edited files are linked into it.
        """
        names = self.names("ls-files", "--recurse-submodules") + self.names("ls-files", "-o", "--directory")
        edited = self.differing("HEAD")
        for name in {name.rstrip("/") for name in names}.difference(self.move.changes):
            path = self.scratch.path(name)
            if physical_path(path) == path and (name in edited or not fingerprint(path)):
                discard_scratch(path)
                os.makedirs(os.path.dirname(path), exist_ok=True)
                os.symlink(self.path(name), path)
        return self.scratch.path(os.path.relpath(".", self.top))


# ---- save ----------------------------------------------------------------------------

MARKER_LINE = Regex(r"(?m)^(<{7}|>{7})(?: [^\n]*|\r?)$")


def git_or_stop(*arguments: str, variables: Mapping[str, str] = {}, **options: Any) -> None:
    """Run git with the user's terminal, for a password or a hook."""
    with lending_the_terminal():
        status = run_git(".", arguments, variables, stdout=2, **options).returncode
    if status:
        hint = "fix what git reports, and save again"
        if arguments[0] == "push" and os.path.exists(".gitmodules"):
            hint += "; in a submodule that is on no branch, push with git push origin HEAD:BRANCH"
        raise PlinkError(f"git {arguments[0]} failed", hint=hint)


def not_saved(cause: str, remedy: str, where: Place = NOWHERE) -> PlinkError:
    return PlinkError(f"{cause}; nothing was saved", where, remedy)


def commit_by_hand(names: Iterable[str], message: str) -> str:
    """The command with which the user overrides a refusal."""
    start, files = typed(["git", "-C", os.getcwd()]), typed(map(as_operand, names))
    return f"`{start} add {files} && {start} commit -m {sh_quote(message)} {files}`"


def refuse_wrong_repository() -> None:
    top = work_tree_of()
    if not is_program("git"):
        raise PlinkError("save needs git, which is not on PATH")
    if not is_in_git() and (top or contains_home(os.getcwd())):
        cause = (
            f"the repository {top} tracks nothing of the checkout" if top else "the checkout holds the home"
        )
        hint = f"to give the checkout a repository of its own, run {git_command('init', os.getcwd())}"
        hint += "; to use the one above, git add one of its files" if top else ""
        raise not_saved(cause, hint)
    if top and not current_branch(top):
        raise follows_nothing(top, "")


def confirm_removals(home: Home) -> None:
    """On a terminal, ask before saving a change that removes links whose sources still exist.

    A mistake in a line, such as = for <=, would remove its link on every machine.
    """
    if not (os.isatty(0) and is_terminal(sys.stdout) and first_remote()):
        return
    paths = [path for path in stale_names(home, is_update=True) if not home.is_forgotten(path)]
    has_copies = not all(map(os.path.islink, paths))
    contents = set(map(fingerprint, files_below(home.checkout))) if has_copies else set()
    paths = [
        path for path in paths if (os.path.exists(path) if link_text(path) else fingerprint(path) in contents)
    ]
    if not paths:
        return
    say(f"These have no line in {home.plinkfile} now, though their sources are still there:")
    say("\n".join("  " + home.short(path) for path in sorted(paths)))
    if (ask_on_terminal("Remove them on every machine? [y/N] ") or "").lower() not in ("y", "yes"):
        raise not_saved("the links stay", f"{own_command('edit')} opens {home.plinkfile}")


def refuse_what_is_not_ready(home: Home, names: Iterable[str]) -> None:
    """Refuse to save if a submodule is behind its pin, or if a file blocks a link.

    The commit, or the update after it, would then not do what the user means.
    """
    for name in submodules_behind(names):
        hint = f"run {own_command('update')}; to keep it there on purpose, commit it with git"
        raise not_saved(f"the submodule {name} is behind the commit that git has", hint)
    for path, source in home.links.items() if first_remote() else ():  # without a remote, no update follows
        is_linkable = (
            os.path.exists(source)
            and os.path.exists(path)
            and not home.is_copy(path)
            and path not in home.faults
        )
        if is_linkable and home.state(path) is State.BLOCKED and not refusals(home, [path]):
            hint = f"run {own_command('adopt', path)} to keep that version, or link to drop it"
            raise not_saved(f"something else is in place of the link {home.short(path)}", hint)


def needed_by_lines(home: Home) -> Iterator[tuple[str, str, Place]]:
    """Each link, with what another machine needs from git for it: a source, a template or a ciphertext."""
    for path, source in home.links.items():
        place = physical_path(source)
        has_inputs = place in home.template_outputs or place in home.rule_outputs
        for name in home.inputs_of(place) if has_inputs else [source]:
            if physical_path(name) not in home.rule_outputs:
                yield home.short(path), relative_to_checkout(name), home.lines[path].where
    for link, source, where in lines_not_taken(home):
        for name in TEMPLATE_CALL.findall(source) or [source]:
            yield link, relative_to_checkout(os.path.join(home.prefix, name)), where


def refuse_lost_sources(home: Home, changes: Mapping[str, str]) -> None:
    """Refuse to commit the deletion of a source that a line needs. Its link would fail on every machine."""
    deleted = {name for name, letters in changes.items() if "D" in letters and not os.path.lexists(name)}
    if not deleted:
        return
    remaining = {*git_names("ls-files", "-z"), *(name for name in changes if changes[name] == "??")} - deleted
    lost = {*deleted, *directories_above(deleted)} - remaining - directories_above(remaining)
    for path, source in home.links.items():
        old_source = relative_to_checkout(link_target(path, link_text(path) or "."))
        name = relative_to_checkout(source)
        if old_source in lost and name != old_source and not home.has_source(source):  # a typo in a rename
            cause = f"{old_source} is gone, and the new source of {home.short(path)}, {name}, is not there"
            raise not_saved(cause, "correct or delete the line", home.lines[path].where)
    for link, name, where in needed_by_lines(home):
        if name in lost:
            command = git_command("-C", home.checkout, "checkout", "HEAD", "--", name)
            hint = f"change or delete the line; or, to have the source back, run {command}"
            raise not_saved(f"the source of {link} is gone: {name}", hint, where)


def refuse_conflict_markers(changes: Mapping[str, str]) -> None:
    """Refuse to commit new conflict markers. Those in the last commit, as in a file about git, are fine."""
    deleted = [name for name, letters in changes.items() if "D" in letters]
    for name in changes:
        text = "" if os.path.islink(name) else text_of(name)
        if "<<<<<<<" not in text or "\0" in text:
            continue
        old_names = deleted if changes[name][0] in "?A" else [name]  # a new file may have been renamed
        old = MARKER_LINE.findall("".join(git(".", "show", "HEAD:./" + each) or "" for each in old_names))
        new = MARKER_LINE.findall(text)
        if all(new.count(marker) > old.count(marker) for marker in ("<" * 7, ">" * 7)):
            start = [each.start() for each in MARKER_LINE.finditer(text) if each.group(1)[0] == "<"][-1]
            command = commit_by_hand([name], "Keep the markers")
            hint = f"keep the right lines, and delete the markers; if they are meant, run {command}"
            raise not_saved("a conflict is marked here", hint, Place(name, text.count("\n", 0, start) + 1))


def refuse_secrets(names: list[str], exposed: Iterable[str]) -> None:
    """Refuse to commit private files and credentials. `exposed`: generated files that git does not ignore."""
    for name in filter(is_owner_only, sorted(set(names).intersection(exposed))):
        hint = f"{own_command('status')} says how to keep it from git"
        cause = "holds a setting of this machine" if is_plinks_makefile(name) else "is generated and private"
        raise not_saved(f"{name} {cause}, but git would take it", hint)
    refuse_without_git_crypt(filter(os.path.isfile, names), "nothing was saved")
    places = places_of_credentials(names)
    if places:
        command = commit_by_hand(dict.fromkeys(each.rpartition(":")[0] for each in places), "No secret")
        hint = f"move it to a file that git does not track; if it is no secret, run {command}, and save again"
        raise not_saved(f"there seems to be a credential at {listed(places)}", hint)


def ignore_before_saving(home: Home, dry_run: bool) -> Iterable[str]:
    """Have git ignore all that linking would. Returns the generated files that git could still commit."""
    exposed = keep_from_git(home.program, home.program.model.makefile, dry_run)
    if work_tree_of():
        Linker(dry_run).ignore_credentials(
            {path: home.links[path] for path in filter(home.is_private, home.links)}
        )
    return exposed


def find_unsaved(home: Home, scratch: str, dry_run: bool) -> Unsaved:
    """What save would commit and leave out.

    A dry run has written no ignore lines and may have no repository, so both are simulated here.
    """
    if work_tree_of():
        branch, changes = git_status()
        if not branch:
            git_or_stop("status")  # this shows git's error
    else:
        git(scratch, "init", "-q")
        options = f"--git-dir={scratch}/.git", "--work-tree=."
        names = git_names(*options, "ls-files", "-zo", "--exclude-standard")
        changes = {name.rstrip("/"): "??" for name in names}
    new = {name for name in changes if changes[name] == "??" and name != home.plinkfile and dry_run}
    to_ignore = new & credentials_among(new).union(own_files(home.program, home.program.model.makefile))
    return sort_unsaved(home, {name: changes[name] for name in changes if name not in to_ignore})


def commit_checkout(changes: Mapping[str, str], message: str, scratch: str) -> None:
    """Commit the changes. Files staged outside the checkout stay staged, and are not committed."""
    new = [name for name in changes if changes[name] == "??"]
    if any(letters[1] not in " ?" for letters in changes.values()):
        git_or_stop("add", "-u", ".")
    if new:  # by name, so that a file written since the checks is not added
        git_or_stop("update-index", "--add", "--remove", "-z", "--stdin", input=encode("\0".join(new)))
    variables = {"GIT_REFLOG_ACTION": SAVE_ACTION}
    if not is_repository("."):
        variables["GIT_INDEX_FILE"] = scratch + "/index"
        copy_tree(git_file(work_tree_of(), "index"), scratch + "/index", os.readlink)
        git_or_stop("reset", "-q", "--", ":/", ":!.", variables=variables)
    if ask_git(".", ["diff", "--cached", "--quiet", "--ignore-submodules=dirty"], variables).returncode:
        git_or_stop("commit", "-q", "--allow-empty", "-m", message, variables=variables)


def save_changes(home: Home, message: str, dry_run: bool) -> None:
    """Commit what the user has changed in the checkout, or refuse."""
    import tempfile

    if not work_tree_of() and not dry_run:
        git_or_stop("init", "-q")
    exposed = ignore_before_saving(home, dry_run)
    warn_if_ignored(home.plinkfile)
    lock = GitLock(work_tree_of() or ".", dry_run)
    with cleaning_up_on_signals(), lock, tempfile.TemporaryDirectory(prefix="plink") as scratch:
        changes, left_out = find_unsaved(home, scratch, dry_run)
        refuse_secrets(list(changes), exposed)
        refuse_what_is_not_ready(home, changes)
        refuse_lost_sources(home, changes)
        refuse_conflict_markers(changes)
        if changes:
            action = partial(commit_checkout, changes, message or f"Update {listed(changes)}", scratch)
            report = "\n".join("saved " + name for name in changes)
            briefs = (
                brief_line("saved", name_at_home(name))
                if os.path.lexists(name)
                else brief_line("deleted", name)
                for name in changes
            )
            carry_out([Step("write", ".", action, report, brief="\n".join(briefs))], dry_run)
    show_notes(notes_on_left_out(left_out))


def push(branch: str, is_first: bool) -> None:
    """Push the branch, if there is anything to push. Its own settings, if any, decide where to."""
    remote, theirs = remote_for_pushing(branch), branch_setting(branch, "merge")
    is_fork = theirs and remote != branch_setting(branch, "remote")
    pushed = f"refs/remotes/{remote}/{branch}" if is_fork else "@{upstream}"
    if theirs and not is_first and git(".", "rev-list", "-1", pushed + "..") == "":
        return
    # No other machine could fetch a submodule's commit that was never pushed.
    command = ["push", "-q", f"--recurse-submodules={git_setting('push.recurseSubmodules') or 'check'}"]
    if is_fork:
        command += remote, "HEAD"
    elif theirs != "refs/heads/" + branch:
        command += "-u", remote, f"HEAD:{theirs or 'refs/heads/' + branch}"
    git_or_stop(*command)
    say(f"pushed {branch} to {remote}", brief_line("pushed", f"{branch} to {remote}"))


# ---- git's diffs ---------------------------------------------------------------------


def sources_of_paths(home: Home, paths: Iterable[str]) -> list[str]:
    """The sources, templates and ciphertexts for paths in the home, relative to the checkout."""
    places = []
    for path in map(partial(spelt_in_home, home), paths):
        for name, source in home.links.items():
            if is_within(name, path) or is_within(path, name):
                place = physical_path(source + path[len(name) :] if is_within(path, name) else source)
                places += [place, *home.inputs_of(place), place + ".in"]
    return list(map(relative_to_checkout, places))


def private_sources(home: Home, commit: str) -> set[str]:
    """The sources of the private links here, and of those that the commit's Plink file would add."""
    statements = statements_in(committed_content(commit, home.plinkfile) or b"", home.plinkfile).values()
    globs = (each.after for each in statements if assigned_name(each) == "PLINK_PRIVATE")
    is_listed = name_matcher(PRIVATE_GLOBS + " ".join(globs), home.path)
    sides = (rewrite_link(each) for each in statements if each.kind == "link")
    sources = [source for name, source in sides if is_listed(normalize_link_name(name))]
    sources += (source for path, source in home.links.items() if home.is_private(path))
    return {relative_to_checkout(os.path.join(home.prefix, source.partition("*")[0])) for source in sources}


class GitDiff:
    """git's diff between two commits, or between one and the checkout. A private file is only named."""

    def __init__(self, home: Home, old: str, new: str, cipher: Cipher | None) -> None:
        self.home = home
        self.old = old  # empty before the first commit
        self.new = new  # empty for the checkout
        self.cipher = cipher  # given only if private files are to be shown

    def sides(self, name: str) -> list[bytes]:
        new = committed_content(self.new, name) if self.new else content_of(name)
        return [(self.old and committed_content(self.old, name)) or b"", new or b""]

    def private_among(self, names: list[str]) -> set[str]:
        import tempfile

        home, tops = self.home, private_sources(self.home, self.new or "HEAD")
        paths = {relative_to_checkout(source): path for path, source in home.links.items()}
        private = set(for_git_crypt(names))
        for name in names:
            in_home = (paths[top] + name[len(top) :] for top in lineage(name) if top in paths)
            is_unreadable = is_owner_only(name) and not is_owner_only(home.plinkfile)
            if is_unreadable or tops.intersection(lineage(name)) or any(map(home.is_private, in_home)):
                private.add(name)
        with tempfile.TemporaryDirectory(prefix="plink") as scratch:
            copies = {f"{scratch}/{n}.{os.path.basename(name)}": name for n, name in enumerate(names)}
            for copy, name in copies.items():
                replace_file(copy, b"\n".join(self.sides(name)), 0o600)
            return private.union(copies[copy] for copy in credentials_among(copies))

    def show(self, names: list[str], untracked: Iterable[str] = ()) -> int:
        encrypted = {name for name in names if name.endswith(ENCRYPTED)}
        private = encrypted | (set() if self.cipher else self.private_among(names))
        untracked = [name for name in untracked if name in names and name not in private]
        start = ["--no-pager", "--literal-pathspecs", "diff", "--no-ext-diff"]
        write_text(sys.stdout, "")
        for batch in in_rows([name for name in names if name not in private and name not in untracked]):
            run_git(
                ".", [*start, "--ignore-submodules=dirty", *filter(None, [self.old, self.new]), "--", *batch]
            )
        for name in untracked:
            run_git(".", [*start, "--no-index", "--", os.devnull, name])
        for name in sorted(private):
            if self.cipher:
                old, new = (each and self.cipher.decrypt(each) for each in self.sides(name))
                lines = list(unified_diff((f"a/{name}", old), (f"b/{name}", new)))
                show_lines(lines or [f"{name} has a new ciphertext, and the same text\n"])
            else:
                say(f"{name} differs; it is private, and only --show-private shows it")
        say("", "" if names else "no difference")
        return int(bool(names))


def selected_names(home: Home, paths: list[str], names: Iterable[str]) -> list[str]:
    sources = sources_of_paths(home, paths)
    return [name for name in names if not paths or any(is_within(name, each) for each in sources)]


def show_unsaved(home: Home, paths: list[str], cipher: Cipher | None) -> int:
    """Show the diff of what save would commit."""
    import tempfile

    refuse_wrong_repository()
    with tempfile.TemporaryDirectory(prefix="plink") as scratch:
        changes = find_unsaved(home, scratch, dry_run=True).changes
    head = "HEAD" if git(".", "rev-parse", "HEAD") else ""
    untracked = [name for name, letters in changes.items() if letters == "??" or not head]
    return GitDiff(home, head, "", cipher).show(selected_names(home, paths, changes), untracked)


def show_incoming(home: Home, paths: list[str], cipher: Cipher | None, dry_run: bool) -> int:
    """Show the diff of what update would pull. A dry run does not fetch, and uses the last fetch."""
    top = work_tree_of()
    if not top:
        raise PlinkError(f"diff --incoming needs git, and a clone at {os.getcwd()}")
    upstream = "@{upstream}" if dry_run else fetch_upstream(Worktree(top, []), current_branch(top))
    base = merge_base(upstream)
    return GitDiff(home, base, upstream, cipher).show(
        selected_names(home, paths, changed_names(base, upstream))
    )


# ---- edit ----------------------------------------------------------------------------


def file_to_edit(home: Home, path: str) -> str:
    """The file to edit for a path in the home: its source, or what that is generated from."""
    top = home.link_over(path)
    if not top:
        raise PlinkError(f"{home.short(path)} is not a link, but holds some", hint="name one of them")
    if home.ciphertext_of(top):
        return os.path.realpath(path)
    place = physical_path(home.links[top] + path[len(top) :])
    if (
        home.is_copy(top)
        and not home.generated_at(top)
        and home.facts(path, fingerprint(place)).state is State.CHANGED
    ):
        hint = f"run {own_command('adopt', path)} to keep that edit first, or link to drop it"
        raise PlinkError(f"the copy {home.short(path)} has been edited", hint=hint)
    for _ in range(MAX_DEPTH):  # rules may go in a circle
        inputs = home.inputs_of(place) if place in home.template_outputs or not is_tracked(place) else []
        if not inputs:
            break
        place = physical_path(inputs[0])
    return home.plinkfile if place in home.rule_outputs and not os.path.exists(place) else place


def run_editor(path: str) -> None:
    """Open the file in $VISUAL, $EDITOR or vi. The variable may include arguments."""
    editor = os.environ.get("VISUAL") or os.environ.get("EDITOR") or "vi"
    script = f'trap : INT QUIT; {editor} "$1"'
    with lending_the_terminal():
        status = run_program(["/bin/sh", "-c", script, "sh", os.path.abspath(path)]).returncode
    if status:
        raise PlinkError(f"{editor} ended with status {status}, so nothing was linked")


# ======================================================================================
# PART 5: THE FRONT DOORS
# ======================================================================================

# ---- what a compile needs from outside -----------------------------------------------


def evaluate_home(macros: Macros, goals: Sequence[str] = ()) -> Home:
    """Finish the compile, and return its Home. It does not search for a directory."""
    program = finish(macros, goals)
    return read_home(program, values_now(macros, program, ask_make))


def make_from_memory(macros: Macros, goals: Sequence[str]) -> None:
    """Run make on the program as it has been read so far, with a temporary makefile."""
    program = finish(macros, goals)
    if macros.compilation.mode.templates is Fill.WRITE:
        program, plan = plan_template_outputs(program)
        carry_out(silently(plan))
    make_goals(program, goals)


def build_while_reading(macros: Macros, targets: list[str]) -> None:
    """Make targets with the rules so far, with make's output on standard error."""
    if targets and macros.compilation.mode.may_change:
        run_python(make_from_memory, macros, ["-s", *map(as_operand, targets)])


def paths_in_state_file(macros: Macros, paths: list[str], only_stale: bool) -> list[str]:
    """The paths that are still exactly as Plink made them.

    With `only_stale`, only the paths that the Plink file no longer makes.
    """
    state_file = read_state_file(home_directory())
    entries = state_file.of_kind("link", "made", "file")
    if only_stale:
        home = evaluate_home(macros)
        wanted, plink_paths = (
            {*home.links, *home.template_outputs, *home.rule_outputs},
            home.plink_paths(state_file),
        )
        entries = [each for each in entries if each.plink_path in plink_paths and each.path not in wanted]
    noted, digests = {physical_path(each.path): each.path for each in entries}, Digests(state_file)

    def is_as_generated(path: str) -> bool:
        is_link = (noted[physical_path(path)], link_text(path)) in state_file.links
        return is_link or digests.is_as_generated(path)

    return [path for path in paths if physical_path(path) in noted and is_as_generated(path)]


OUTSIDE = Outside(build_while_reading, lambda name, value: save_settings({name: value}), paths_in_state_file)


# ---- input and output ----------------------------------------------------------------

NOT_IN_A_TARGET = set("#:;=%*?[|\\\t\n")


def start_compile(
    makefile: str, mode: Mode, arguments: Mapping[str, str], settings: dict[str, str]
) -> Macros:
    """Start an empty compile. Returns its evaluator, through which all its other parts are reached."""
    if NOT_IN_A_TARGET.intersection(makefile):
        raise PlinkError(f"the output's name, {makefile!r}, holds a character that is special to make")
    arguments = {name: make_value(value) for name, value in arguments.items()}
    return Macros(Compilation(makefile, mode, arguments, settings, OUTSIDE))


def read_top_text(macros: Macros, text: str | bytes, name: str, line: int = 1) -> None:
    """Read top-level Plink text (not an include). Then remove the files that $[mktemp] named."""
    compilation = macros.compilation
    compilation.texts.append((text, name, line))
    try:
        read_text(macros, text, name, line)
    finally:
        while compilation.temporaries and not compilation.open_files:
            path = compilation.temporaries.pop()
            if os.path.isfile(path):
                discard_scratch(path)


def name_of_open_file(stream: IO[Any]) -> str | None:
    """The name of an open file, if that is known or the file is in the working directory. Else None."""
    try:
        found = os.fstat(stream.fileno())
        if not stat.S_ISREG(found.st_mode):
            return None
        name = getattr(stream, "name", None)
        names = [relative_to_checkout(name)] if isinstance(name, str) else []
        for name in names + sorted(os.listdir("."), key=os.path.islink):
            if os.path.exists(name) and os.path.samestat(found, os.stat(name)):
                return name
    except (OSError, ValueError, AttributeError):
        pass  # it is closed, or no file at all
    return None


def read_input(macros: Macros, infile: Any) -> None:
    """Read a path or an open file. If it is a regular file, the Makefile will regenerate from it."""
    model = macros.model
    if is_path(infile):
        path = relative_to_checkout(os.fspath(infile))
        if not model.path and os.path.isfile(path) and not path.startswith("/dev/"):
            model.path = path
        read_top_text(macros, macros.inputs.read(path), path)
        return
    name = name_of_open_file(infile)
    if name and infile.tell() == 0:
        read_input(macros, name)
        return
    try:
        data = infile.read(MAX_BYTES + 1)
    except UnicodeError as error:
        message = f"cannot read the input as text: {error}"
        raise PlinkError(message, hint="open it as binary") from None
    read_top_text(macros, data, name or "<stdin>")


def plan_stream(
    program: Program, stream: IO[Any], is_file: bool, writes_outputs: bool = True
) -> tuple[Program, list[Step]]:
    """Plan to write the template outputs, and then the Makefile to an open file.

    In the program that is returned, an output that must not be written has an error.
    """
    makefile = program.model.makefile
    plan: list[Step] = []
    if is_file:
        refuse_to_write_over_input(program)
    if writes_outputs:
        program, plan = plan_template_outputs(program, makefile if is_file else "")
    text = render(program, Form.FILE if is_file else Form.PIPE)
    return program, [*plan, Step("write", makefile, partial(write_text, stream, text))]


def write_or_raise(program: Program, plan: list[Step]) -> None:
    """Run the plan silently, for the library. Raises if a template output cannot be written."""
    for output in program.template_outputs:
        if output.error:
            raise output.error
    carry_out(silently(plan))


def error_from_os(error: OSError) -> PlinkError:
    if isinstance(error.filename, (str, bytes)):
        return PlinkError(f"{os.fsdecode(error.filename)}: {error.strerror}")
    return PlinkError(str(error.strerror or error))


# ---- library -------------------------------------------------------------------------

LIBRARY = Mode(is_strict=True)


class Plinkfile(PythonNames):
    """A Plink file in memory: parse text into it, add to it, then render or make it.

    `makefile` is the output's name, `macros` are set over the file's own values, and
    with `dry_run` nothing is built or written. Relative names are relative to the
    working directory. `link`, `rule`, `var`, `function` and `expand` are a Python block's.
    """

    def __init__(
        self, makefile: str = "Makefile", macros: dict[str, str] | None = None, dry_run: bool = False
    ) -> None:
        mode = LIBRARY.as_dry_run()._replace(may_ask=False) if dry_run else LIBRARY
        super().__init__(start_compile(makefile, mode, macros or {}, read_settings()))
        self._links: tuple[object, list[Link]] = (None, [])

    def parse(self, path: str | os.PathLike[str]) -> None:
        """Read a Plink file."""
        read_input(self.macros, os.fspath(path))

    def parse_string(self, text: str | bytes, name: str = "<string>", line: int = 1) -> None:
        """Read Plink text. Messages report it as the file `name`, starting at `line`."""
        read_top_text(self.macros, text, name, line)

    def include(self, path: Any, *more: Any, optional: bool = False) -> None:
        """Read other Plink files, building each first if a rule so far makes it."""
        include_files(self.macros, path, *more, optional=optional)

    @property
    def links(self) -> list[Link]:
        """The links, with patterns matched. Each has a `name` and a `source`."""
        state = (len(self.model.link_lines), self.model.clock, len(self.macros.compilation.template_outputs))
        if self._links[0] != state:
            self._links = state, resolve_links(self.macros).kept
        return self._links[1]

    def render(self) -> str:
        """The Makefile's text. After `parse` it regenerates itself; otherwise it can be piped to make."""
        return render(finish(self.macros), Form.FILE if self.model.path else Form.PIPE)

    def make(self, *goals: str) -> int:
        """Run make on the file as it stands. Returns 0, or raises PlinkError."""
        make_from_memory(self.macros, goals)
        return 0

    def write(self, force: bool = False, goals: Sequence[str] = ()) -> None:
        """Write the template outputs and the Makefile, which regenerates itself."""
        program = finish(self.macros, goals)
        if self.macros.compilation.mode.may_change:
            write_or_raise(*plan_makefile(program, force))


def transform(
    text: str | bytes,
    name: str = "<string>",
    makefile: str = "Makefile",
    macros: dict[str, str] | None = None,
) -> str:
    """Plink text to Makefile text. `name` is for messages. No template output is written."""
    plinkfile = Plinkfile(makefile, macros)
    plinkfile.parse_string(text, name)
    return plinkfile.render()


def plink(infile: File, outfile: File) -> None:
    """Compile infile to outfile. Each is a path or an open file, text or binary."""
    output: Any = outfile
    name = relative_to_checkout(os.fspath(output)) if is_path(output) else name_of_open_file(output)
    try:
        plinkfile = Plinkfile(name or "Makefile")
        read_input(plinkfile.macros, infile)
        if is_path(output):
            plinkfile.write()
        else:
            write_or_raise(*plan_stream(finish(plinkfile.macros), output, bool(name)))
    except OSError as error:
        raise error_from_os(error) from error


# ---- options -------------------------------------------------------------------------


class UsageError(PlinkError):
    """A command line that makes no sense."""

    def __init__(self, message: str, hint: str = "plink.py help shows the usage") -> None:
        super().__init__(message, hint=hint)


class Options:
    """The command line, as data."""

    def __init__(self) -> None:
        self.flags: set[str] = set()
        self.jobs: set[str] = set()  # the commands among the flags, such as --link
        self.is_for_home = False  # whether a command looks for the checkout and reads the home
        self.values: dict[str, str] = {}  # of -o, -C, -m and --clone
        self.arguments: dict[str, str] = {}  # NAME=value
        self.settings: dict[str, str | None] = {}  # None for --unset
        self.files: list[str] = []
        self.paths: list[str] = []  # the operands that are paths in the home; see sort_operands
        self.rest: list[str] = []  # the new paths, or the words for another program

    @property
    def dry_run(self) -> bool:
        return "--dry-run" in self.flags

    @property
    def may_start_checkout(self) -> bool:
        """Whether the Plink file need not exist yet."""
        return bool(self.jobs & {"--adopt", "--import", "--unmanaged"})

    def command(self) -> str:
        """The command line without its command word, for the advice in status's piped output."""
        is_named = os.path.basename(sys.argv[0]) == os.path.basename(SCRIPT)
        parts = (
            ["plink.py"] if is_on_path(own_script()) else ["python3", sys.argv[0] if is_named else "plink.py"]
        )
        if "-C" in self.values:
            parts += "-C", self.values["-C"]
        return typed(parts + self.operands())

    def operands(self) -> list[str]:
        """The Plink file, and each NAME=value."""
        return self.files + [f"{name}={value}" for name, value in self.arguments.items()]


# ---- choosing the input --------------------------------------------------------------


def plink_files_in(directory: str) -> list[str]:
    names = sorted(os.listdir(directory))
    return [name for name in names if name.endswith(".plink") and name[0] != "."]


def default_file(may_start: bool) -> str:
    """dotfiles.plink, or the only Plink file here."""
    names = plink_files_in(".")
    if "dotfiles.plink" in names or (may_start and not names):
        return "dotfiles.plink"
    if len(names) == 1:
        return names[0]
    found = "several: " + ", ".join(names) if names else "no *.plink"
    hint = "`plink.py status` works from any directory, and `plink.py help` lists the commands"
    raise UsageError(f"name a Plink file: there is no dotfiles.plink here, and {found}", hint)


def checkout_in_clone() -> str:
    """The checkout in a new clone: its top, or else the only subdirectory that has a Plink file."""
    from glob import glob

    found = {os.path.dirname(path) for start in ("*", ".*", "*/*") for path in glob(start + "/*.plink")}
    return found.pop() if len(found) == 1 and not plink_files_in(".") else "."


def has_input(stdin: Any, if_empty_pipe: bool = False) -> bool:
    """Whether standard input is a file, or a pipe with data."""
    try:
        mode = os.fstat(stdin.fileno()).st_mode
    except (OSError, ValueError, AttributeError):
        return hasattr(stdin, "getvalue")
    if stat.S_ISREG(mode) or stat.S_ISCHR(mode):
        return stat.S_ISREG(mode)
    return bool(stdin.peek(1)) or if_empty_pipe


def choose_input(options: Options) -> Any:
    """A path, or standard input if it is named or something is piped in."""
    stdin = getattr(sys.stdin, "buffer", sys.stdin)
    if options.files == ["-"]:
        if stdin is None:
            raise PlinkError("standard input is closed")
        return stdin
    if options.files:
        return options.files[0]
    is_for_checkout = options.is_for_home or options.settings or "--clone" in options.values
    # In `curl ... | python3 -`, standard input is this script, and not a Plink file.
    if (
        not is_for_checkout
        and os.path.isfile(SCRIPT)
        and has_input(stdin, if_empty_pipe=not plink_files_in("."))
    ):
        return stdin
    return default_file(options.may_start_checkout)


# ---- one run -------------------------------------------------------------------------

# What a command's compile may do.
WRITING = Mode()
LOOKING = Mode(Fill.PUBLIC)  # it asks for no secret
UNFILLED = Mode(Fill.NONE)
SILENT = Mode(Fill.NONE, may_change=False, may_ask=False, is_quiet=True)


class Run:
    """What every command needs: the Plink file to read, and the place of the Makefile."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.dry_run = options.dry_run
        self.input = choose_input(options)
        default = "Makefile" if is_path(self.input) or options.jobs else "-"
        output = options.values.get("-o") or os.environ.get("PLINK_OUTPUT") or default
        self.output = "-" if output == "/dev/stdout" else output
        is_device = os.path.exists(output) and not is_file_or_directory(output)
        self.is_stream = self.output == "-" or is_device
        if self.is_stream and options.jobs & {"--make", "--check"}:
            raise UsageError("make and check need a file as the output")
        self.makefile = None if is_device else relative_to_checkout(output)
        if self.output == "-":
            self.makefile = name_of_open_file(sys.stdout)
        self.is_remaking = bool(os.environ.pop("PLINK_REMAKING", ""))  # whether the Makefile started this run
        self.goals = os.environ.get("PLINK_GOALS", "").split()
        self.macros: Macros  # from the last call of `read`
        self.cipher = Cipher(lambda text: as_make_sees(self.macros.aside(), text))

    def read(self, mode: Mode) -> Macros:
        """Save any new settings, and read the Plink file with them."""
        changes = self.options.settings
        arguments = self.arguments()
        settings = read_settings()
        for name, value in changes.items():
            if value is None and name not in settings:
                warn(f"there is no setting {name}")
        settings = with_changes(settings, changes)
        mode = self.limited(mode, arguments)
        self.macros = start_compile(self.makefile or "Makefile", mode, arguments, settings)
        if changes and mode.may_change:
            save_settings(changes)
        if self.options.may_start_checkout and not os.path.lexists(self.input):
            self.macros.model.path = relative_to_checkout(self.input)
        else:
            read_input(self.macros, self.input)
        return self.macros

    def read_program(self, mode: Mode = WRITING) -> Program:
        return finish(self.read(mode), self.goals)

    def read_home(self, mode: Mode = WRITING) -> Home:
        home = evaluate_home(self.read(mode), self.goals)
        select_paths(home, self.options.paths)
        return home

    def read_whole_links(self, mode: Mode) -> Home:
        """Like read_home, but refuse a path that is only a part of a linked directory."""
        home = self.read_home(mode)
        for path in self.options.paths:
            refuse_part_of_a_link(home, path)
        return home

    def limited(self, mode: Mode, arguments: dict[str, str]) -> Mode:
        """The mode, restricted by the command line: by its paths, its output and -n."""
        if mode.templates is Fill.WRITE:
            if self.options.paths:  # ask for a secret only if a link needs it
                mode = LOOKING
            elif self.output == "-" and (is_terminal(sys.stdout) or arguments.keys() & FACTS):
                # Viewing a Makefile, perhaps another machine's, must not rewrite the template outputs.
                mode = Mode(Fill.ALL)
        return mode.as_dry_run() if self.dry_run else mode

    def arguments(self) -> dict[str, str]:
        """The NAME=value arguments for this compile.

        Commands for the home also get those that the Makefile remembers, as make would. Other commands drop
        them.
        """
        options = self.options
        if not is_path(self.input):
            return options.arguments
        text = text_of(self.makefile or "Makefile")
        earlier = remembered_arguments(text, relative_to_checkout(self.input))
        for name in (*options.settings, *options.arguments):
            earlier.pop(name, None)
        if options.is_for_home:
            return {**earlier, **options.arguments}
        if options.jobs <= {"--make"} and self.makefile and not self.is_remaking:
            for name, value in earlier.items():
                hint = "to keep it, run " + own_command("set", f"{name}={value.replace('$$', '$')}")
                warn(f"{name}, which the last compile was given, is forgotten", hint=hint)
        return options.arguments

    def plan_output(self, program: Program) -> tuple[Program, list[Step]]:
        if not self.is_stream:
            return plan_makefile(program, "--force" in self.options.flags, self.is_remaking)
        if self.output == "-":
            writes_outputs = self.macros.compilation.mode.templates is not Fill.ALL
            return plan_stream(program, sys.stdout, bool(self.makefile), writes_outputs)
        device = open(self.output, "wb")  # noqa: SIM115 (the last step closes it)
        program, plan = plan_stream(program, device, is_file=False)
        return program, [*plan, Step("write", self.output, device.close)]


# ---- commands that compile -----------------------------------------------------------


def report_differences(program: Program) -> list[str]:
    """Report and return the files that a compile would change."""
    outdated = [
        each.path for each in program.template_outputs if each.content is not None and not is_written(each)
    ]
    if content_of(program.model.makefile) != encode(render(program, Form.FILE)):
        outdated.append(program.model.makefile)
    for path in outdated:
        tell(f"plink.py: {path} differs from what would be written")
    return outdated


def report_failures(program: Program, is_remaking: bool) -> int:
    """Report the templates that failed, and return the exit status. Under make, only their links fail."""
    status = 0
    for output in program.template_outputs:
        outcome = f"{relative_to_checkout(output.path)} is left as it was"
        if output.error and (is_remaking or isinstance(output.error, Withheld)):
            warn(f"{outcome}: {failure_text(output.error)}")
        elif output.error:
            tell(f"{output.error}\n{outcome}")
            status = 1
    return status


def exit_status(done: CompletedProcess[bytes]) -> int:
    """A program's exit status as sh reports it: 128 + N after signal N."""
    return done.returncode if done.returncode >= 0 else 128 - done.returncode


def run_compile(run: Run) -> int:
    program = run.read_program()
    if run.dry_run:
        report_differences(program)
    else:
        program, plan = run.plan_output(program)
        carry_out(silently(plan))
    return report_failures(program, run.is_remaking)


def run_check(run: Run) -> int:
    program = run.read_program(Mode(Fill.ALL, may_change=False, may_ask=False))
    return int(bool(report_differences(program))) | report_failures(program, run.is_remaking)


def run_python_recipe(run: Run) -> int:
    macros = run.read(SILENT)
    run_recipe(macros.compilation.python, macros.model.makefile, *run.options.rest)
    return 0


def run_make(run: Run) -> int:
    arguments = run.options.rest
    run.goals = [each for each in arguments if each[:1] != "-" and "=" not in each]
    program = run.read_program()
    makefile = program.model.makefile
    if run.dry_run:
        return run_with_makefile(program, make_line(["-n", *arguments]))
    carry_out(silently(run.plan_output(program)[1]))
    if makefile != "Makefile" or {"GNUmakefile", "makefile"}.intersection(os.listdir()):
        arguments = ["-f", makefile, *arguments]
    # The Makefile may regenerate, and must keep the goals that only a pattern has.
    environment = {**os.environ, "PLINK_GOALS": " ".join(run.goals)}
    return exit_status(run_program([*make_command(), *arguments], env=environment))


# ---- commands that look --------------------------------------------------------------


def run_status(run: Run) -> int:
    return show_status(run.read_home(LOOKING), "--json" in run.options.flags, run.options.command())


def run_diff(run: Run) -> int:
    flags, paths = run.options.flags, run.options.paths
    cipher = run.cipher if "--show-private" in flags else None
    if "--unsaved" in flags:
        return show_unsaved(run.read_home(LOOKING), paths, cipher)
    if "--incoming" in flags:
        return show_incoming(run.read_home(LOOKING), paths, cipher, run.dry_run)
    status = show_diff(run.read_home(Mode(Fill.ALL) if cipher else LOOKING), cipher)
    if not status:
        say("", f"no file differs from its source; {own_command('diff', '--unsaved')} shows your edits")
    return status


def run_unmanaged(run: Run) -> int:
    home = evaluate_home(run.read(UNFILLED))
    above_links = directories_above([*home.links, home.checkout])
    for path in run.options.paths or [home.path]:
        if not os.path.isdir(path):
            raise PlinkError(f"{home.short(path)} is not a directory")
        if not home.link_over(path):
            say("\n".join(unmanaged(home, spelt_in_home(home, path), above_links)))
    return 0


def run_settings(run: Run) -> int:
    """List the settings. This is `plink.py set` with no arguments."""
    lines = [f"{name}={value}" for name, value in read_settings().items()]
    say("\n".join(lines), "\n".join(lines) or "there are no settings")
    return 0


# ---- commands that link --------------------------------------------------------------


def refuse_stray_lines(home: Home) -> None:
    """A line that make cannot read may be a link line with a typo, so its link must not be pruned."""
    if home.program.model.is_doubtful and is_program(make_command()[0]):
        refuse_unreadable(home.program)


def write_for_linking(run: Run, home: Home, links: Iterable[str]) -> list[str]:
    """Write the template outputs and the Makefile. Returns the files that are new, or would be.

    A hand-written makefile is left alone, without an error. Only secrets that the links need are asked for.
    """
    waiting = {
        place for place, each in home.template_outputs.items() if each.content is None and not each.error
    }
    for place in waiting.intersection(outputs_needed(home, links)) if waiting else ():
        home.template_outputs[place] = fill_output(run.macros, home.template_outputs[place])._replace(
            is_private=True
        )
    program = home.program._replace(template_outputs=list(home.template_outputs.values()))
    makefile = program.model.makefile
    may_write = not waiting and ("--force" in run.options.flags or run.is_stream or is_replaceable(makefile))
    if may_write and not run.dry_run:
        program, plan = run.plan_output(program)
    else:
        program, plan = plan_template_outputs(program, makefile if may_write else "", run.dry_run)
    carry_out(plan, run.dry_run)
    new = [step.path for step in plan]
    if may_write and run.dry_run and not run.is_stream:
        new += report_differences(program)
    home.program, home.template_outputs = (
        program,
        {physical_path(each.path): each for each in program.template_outputs},
    )
    return list(map(os.path.abspath, new))


def link(run: Run, home: Home, disk: Disk, pulled: Iterable[str] = ()) -> int:
    """Write the generated files, and make the links.

    For a dry run, `disk` is the result of the earlier steps, and `pulled` lists what a pull would bring.
    """
    new_files = write_for_linking(run, home, home.selected_links())
    return link_home(home, disk if run.dry_run else None, [*pulled, *new_files])


def prune_and_link(run: Run, home: Home, is_update: bool, pulled: Iterable[str] = ()) -> int:
    """Prune, and then link.

    A generated file is removed only after its link leads elsewhere, so a second prune may follow. A dry run
    assumes that the linking succeeds.
    """
    if is_update:
        refuse_stray_lines(home)
    in_use = set() if run.dry_run else still_reached(home)
    status, disk = prune(home, is_update, run.dry_run, in_use)
    status |= link(run, home, disk, pulled)
    if in_use and in_use - still_reached(home):
        status |= prune(home, is_update, run.dry_run, still_reached(home))[0]
    return status


def adopt_and_link(run: Run, home: Home, paths: list[str], disk: Disk) -> tuple[int, Adoption]:
    adoption = Adoption(home, run.cipher, "--encrypt" in run.options.flags)
    adoption.choose(paths)
    adopt(adoption, run.dry_run)
    status = int(bool(adoption.conflicts))
    if adoption.links:
        if not run.dry_run:  # the Plink file has new lines
            home = evaluate_home(run.read(LOOKING), run.goals)
        write_for_linking(run, home, adoption.links.keys() & home.links.keys())
        status |= link_adopted(home, adoption, disk if run.dry_run else None)
    return status, adoption


def run_link(run: Run) -> int:
    return link(run, run.read_home(), Disk())


def run_adopt(run: Run) -> int:
    status, adoption = adopt_and_link(run, run.read_home(LOOKING), run.options.rest, Disk())
    if adoption.brief_lines() and not status:
        say("", f"What was there before is kept as *{BACKUP}. Next: {own_line('save')}")
    return status


def run_prune(run: Run) -> int:
    home = run.read_home(UNFILLED)
    return prune(home, False, run.dry_run, still_reached(home))[0]


def run_together(run: Run) -> int:
    """Run two or three of prune, adopt and link, in that order."""
    jobs, home = run.options.jobs, run.read_home()
    if "--adopt" not in jobs:
        return prune_and_link(run, home, is_update=False)
    pruned, disk = prune(home, False, run.dry_run, still_reached(home)) if "--prune" in jobs else (0, Disk())
    adopted, adoption = adopt_and_link(run, home, run.options.rest, disk)
    if "--link" not in jobs:
        return pruned | adopted
    home = run.read_home()
    home.links = {path: source for path, source in home.links.items() if path not in adoption.links}
    return pruned | adopted | link(run, home, disk)


def run_edit(run: Run) -> int:
    paths = run.options.paths
    if paths[1:] or not is_path(run.input):
        raise UsageError("edit takes one path in your home, or none for the Plink file")
    home = run.read_home(LOOKING) if paths else None  # a Plink file with a mistake in it must open too
    if home and home.ciphertext_of(paths[0]) and not run.dry_run:
        return edit_encrypted(run, home, paths[0])
    file = file_to_edit(home, paths[0]) if home else os.path.abspath(run.input)
    if run.dry_run:
        say(f"would open {file}")
        return 0
    run_editor(file)
    return run_link(run)


def edit_encrypted(run: Run, home: Home, path: str) -> int:
    """Open the latest plain text in the editor, and encrypt what the user saves."""
    status = adopt_and_link(run, home, [path], Disk())[0] if os.path.exists(path) else link(run, home, Disk())
    if status:
        return status
    old_text, old_ciphertext = read_bytes(path), read_bytes(home.ciphertext_of(path))
    run.cipher.texts[old_ciphertext] = old_text
    run_editor(os.path.realpath(path))
    home = run.read_home(LOOKING)
    if content_of(home.ciphertext_of(path)) != old_ciphertext and not home.digests.is_as_generated(
        os.path.realpath(path)
    ):
        raise both_have_changed(home, path)  # an update ran while the editor was open
    return adopt_and_link(run, home, [path], Disk())[0]


def run_reencrypt(run: Run) -> int:
    return reencrypt(run.read_whole_links(UNFILLED), run.cipher, run.dry_run)


def run_import(run: Run) -> int:
    root = chezmoi_root()
    if not root:
        home = run.read_home(UNFILLED)
        refuse_bare_repository(home)
        return import_links(home, None, run.dry_run)
    data = read_chezmoi_data(root)
    settings = data.settings(text_of(run.input))  # on a second machine, the Plink file would ask for these
    carry_out(plan_new_settings(settings), run.dry_run)
    if run.dry_run:
        run.options.settings = {**settings, **read_settings(), **run.options.settings}
    home = run.read_home(UNFILLED)
    trial = partial(start_compile, "Makefile", SILENT, {})
    return import_links(home, ChezmoiImport(home, root, data, trial), run.dry_run)


# ---- commands that undo --------------------------------------------------------------


def run_unlink(run: Run) -> int:
    return unlink(run.read_whole_links(UNFILLED), "--force" in run.options.flags, run.dry_run)


def run_eject(run: Run) -> int:
    home = run.read_whole_links(LOOKING)
    if home.selection:
        tell(f"plink.py: delete its line in {home.plinkfile}, or the next link or update links it again")
    return eject(home, run.dry_run)


def run_forget(run: Run) -> int:
    home = run.read_home(LOOKING)
    return forget(home, managed_names(home, run.options.rest), run.dry_run)


def run_remove(run: Run) -> int:
    home = run.read_home(UNFILLED)
    return remove(home, managed_names(home, run.options.rest), run.dry_run)


def run_tidy(run: Run) -> int:
    return tidy(run.read_home(UNFILLED), run.dry_run)


# ---- commands that share -------------------------------------------------------------


def link_after_pull(run: Run, home: Home, pulled: Iterable[str] = ()) -> int:
    """Prune and link after a pull. Edits of copies and generated files are kept, and reported."""
    os.environ[KEEP_EDITS] = "1"
    try:
        status = prune_and_link(run, home, True, pulled)
    finally:
        del os.environ[KEEP_EDITS]
    if not run.dry_run:
        tell_of_edits(read_home(home.program, home.values))
    return status


def preview_update(run: Run, pull: Pull) -> int:
    """Do a dry run of prune and link, with the Plink file as the pull would leave it."""
    checkout = os.getcwd()
    os.chdir(pull.preview())
    run.input = choose_input(run.options)  # the pull may have renamed the Plink file
    program = run.read_program()
    values = values_now(run.macros, program, ask_make)
    os.chdir(checkout)
    pulled = set(map(pull.path, pull.move.changes))
    new_directories = {each for each in directories_above(pulled) if not os.path.exists(each)}
    return link_after_pull(run, read_home(program, values), pulled | new_directories)


def cipher_for_merging(run: Run, upstream: str) -> Cipher:
    """The Cipher for merging encrypted files in a pull.

    The Plink file is read only when this is needed. It may not prompt, because the pull holds a lock.
    """
    model = run.read(SILENT).model
    refuse_new_recipients(model, run.cipher.expand("$(PLINK_ENCRYPT)"), upstream)
    return run.cipher


def hand_over(options: Options, script: str) -> int:
    """Have the plink.py that was pulled do the rest of the update."""
    jobs = ["--update"] if b"PLINK_PULLED" in read_bytes(script) else ["--prune", "--link"]
    output = ["-o", options.values["-o"]] if "-o" in options.values else []
    if options.settings:
        save_settings(options.settings)
    command = [sys.executable, as_operand(script), *jobs, *options.operands(), *output]
    environment = {**os.environ, "PLINK_PULLED": "1", KEEP_EDITS: "1"}
    return int(bool(run_program(command, env=environment).returncode))


def run_update(run: Run) -> int:
    """Pull and fetch the submodules. Then prune and link, with the plink.py that was pulled."""
    import tempfile

    if os.environ.pop("PLINK_PULLED", ""):  # set by hand_over: the pull is already done
        TERMINAL.has_said = True
        return link_after_pull(run, run.read_home())
    top = work_tree_of()
    if not top or not is_program("git"):
        hint = "without them, run plink.py prune link"
        raise PlinkError(f"update needs git, and a clone at {os.getcwd()}", hint=hint)
    old_scripts = content_of(SCRIPT), content_of(script_in_checkout() or ""), None
    lock = GitLock(top, run.dry_run)
    with cleaning_up_on_signals(), lock, tempfile.TemporaryDirectory(prefix="plink") as scratch:
        pull = start_pull(top, scratch, partial(cipher_for_merging, run), run.dry_run)
        pull.run(may_follow="--follow-remote" in run.options.flags)
        if run.dry_run and pull.move.changes:
            return preview_update(run, pull)
        url = git(top, "ls-remote", "--get-url", branch_setting(pull.branch, "remote")) or ""
        is_whole = run.dry_run or fetch_submodules(url, top, pull.move.old)
    script = script_in_checkout() or ""
    run.input = choose_input(run.options)
    is_same_script = content_of(script) in old_scripts
    status = link_after_pull(run, run.read_home()) if is_same_script else hand_over(run.options, script)
    return status or int(not is_whole)


def run_save(run: Run) -> int:
    """Commit, update and push."""
    home = run.read_home(LOOKING)
    refuse_wrong_repository()
    refuse_stray_lines(home)
    if not run.dry_run:
        confirm_removals(home)
    save_changes(home, run.options.values.get("-m", ""), run.dry_run)
    branch = current_branch(work_tree_of() or ".")
    remote = branch_setting(branch, "remote") or first_remote()
    if not remote:
        command = own_command("git", "remote", "add", "origin", "URL")
        tell(f"plink.py: there is no remote to push to; to add one, run {command}, and save again")
    if not remote or run.dry_run:
        return 0
    names = [] if branch_setting(branch, "merge") else [branch]
    is_first_push = git(".", "ls-remote", "--heads", remote, *names) == ""
    try:
        status = 0 if is_first_push else run_update(run)
    except PlinkError as error:
        tell("plink.py: your work is committed here, but the update failed, so it is not pushed")
        error.message = error.message.replace(NOTHING_CHANGED, "; nothing was pulled")
        raise
    push(branch, is_first_push)
    return status


# ---- the table of commands -----------------------------------------------------------


class Takes(Enum):
    """What the words after a command are."""

    PATHS = "paths in the home, or the Plink file"
    FILE = "the Plink file"
    NEW_PATHS = "paths that need not have a link yet"
    REST = "for another program, or for the command itself"
    VALUE = "one value, after which another command may follow"


class Verb(NamedTuple):
    """A command. It is typed as a word, or as an option."""

    usage: str  # its word, and its operands
    takes: Takes
    run: Callable[[Run], int] | None  # None if it is handled before the Plink file is chosen
    summary: str  # empty for an internal command
    more: str = ""
    example: str = ""
    is_for_home: bool = True  # it looks for the checkout, and reads the home
    options: Sequence[str] = ()  # the options that only this command accepts


# fmt: off
ALL_VERBS = [
    Verb(
        "adopt PATH ...", Takes.NEW_PATHS, run_adopt,
        "copy into the checkout, add a line, and link",
        "For a name that is linked already, it takes the version that is in your home.\n"
        "With --encrypt, the checkout gets the file encrypted by PLINK_ENCRYPT.",
        "adopt ~/.bashrc ~/.config/nvim", options=["--encrypt"],
    ),
    Verb(
        "link [PATH ...]", Takes.PATHS, run_link,
        "make the links; what is in the way becomes a backup",
        "It also fills templates, and has make build the sources that have a rule.",
        "link ~/.bashrc",
    ),
    Verb(
        "status [PATH ...]", Takes.PATHS, run_status,
        "show what is left to do",
        "It fails if a link is not ok. A pipe gets every link. --json is for programs.",
        "status ~/.config", options=["--json"],
    ),
    Verb(
        "diff [PATH ...]", Takes.PATHS, run_diff,
        "show how files in your home differ from their sources",
        "--unsaved shows what save would commit, and --incoming what update would bring.\n"
        "A private file is only named, unless you add --show-private.",
        "diff --unsaved ~/.bashrc", options=["--unsaved", "--incoming", "--show-private"],
    ),
    Verb(
        "edit [PATH]", Takes.PATHS, run_edit,
        "open the source or the template, and then link",
        "It runs $VISUAL or $EDITOR. With no path, it opens the Plink file.",
        "edit ~/.gitconfig",
    ),
    Verb(
        "save [-m TEXT]", Takes.FILE, run_save,
        "commit the checkout, update, and push",
        "It stops if a new line seems to hold a credential. -n only lists the commit.",
        "save -m 'Add an alias'", options=["-m"],
    ),
    Verb(
        "update", Takes.FILE, run_update,
        "pull, fetch submodules, prune and link",
        "If anything collides, it changes nothing. If the remote has dropped commits,\n"
        "it stops, and --follow-remote drops them here too.",
        "update", options=["--follow-remote"],
    ),
    Verb(
        "git ARG ...", Takes.REST, None,
        "run git in the checkout",
        "It works from any directory.",
        "git log --oneline",
    ),
    Verb(
        "forget PATH ...", Takes.NEW_PATHS, run_forget,
        "stop managing a file; every machine keeps it",
        "It adds a PLINK_FORGET line. Each link becomes a plain file at the next update.\n"
        "adopt undoes it.",
        "forget ~/.vimrc",
    ),
    Verb(
        "remove PATH ...", Takes.NEW_PATHS, run_remove,
        "remove a link, its lines and its source everywhere",
        "What git does not have becomes a backup. Then save, and update elsewhere.",
        "remove ~/.vimrc",
    ),
    Verb(
        "unmanaged [PATH]", Takes.PATHS, run_unmanaged,
        "list what is worth adopting",
        "It leaves out histories, caches and browsers' profiles, and the names in\n"
        "PLINK_FORGET. With a directory, it lists what is in that.",
        "unmanaged ~/.config",
    ),
    Verb(
        "import", Takes.FILE, run_import,
        "add lines for what another tool has linked or copied",
        "Run it in that tool's checkout. It changes nothing in your home. It converts\n"
        "the templates of chezmoi that hold only variables and conditions.",
        "import",
    ),
    Verb(
        "prune", Takes.PATHS, run_prune,
        "remove the links whose lines are gone",
        "It puts back what was there before. A file that a rule made becomes a backup.",
        "prune",
    ),
    Verb(
        "tidy", Takes.PATHS, run_tidy,
        "remove the backups that git has too",
        "After that, unlink restores those files from git.",
        "tidy",
    ),
    Verb(
        "unlink [PATH ...]", Takes.PATHS, run_unlink,
        "remove the links, and put back what was there",
        "It lists what it leaves. --force also removes links that Plink did not make.",
        "unlink ~/.vimrc",
    ),
    Verb(
        "eject [PATH ...]", Takes.PATHS, run_eject,
        "turn the links into plain files, on this machine",
        "The next link makes them again. To stop that for a file, use forget.",
        "eject ~/.vimrc",
    ),
    Verb(
        "clone URL", Takes.VALUE, None,
        "clone into ~/.dotfiles, and link",
        "-C DIR names another directory. A clone that is there already is used again.",
        "clone user/dotfiles update",
    ),
    Verb(
        "set NAME=value", Takes.VALUE, None,
        "keep a value on this machine",
        "It wins over the value in the Plink file, and stays out of git.\n"
        "With nothing after it, set lists this machine's settings.",
        "set email=me@work.example",
    ),
    Verb(
        "unset NAME", Takes.VALUE, None,
        "drop such a value",
        "The value in the Plink file counts again.",
        "unset email",
    ),
    Verb(
        "reencrypt [PATH ...]", Takes.PATHS, run_reencrypt,
        "encrypt the encrypted files again, for a new key",
        "Change PLINK_ENCRYPT first. If the old key is gone, name each file: it is then\n"
        "encrypted from its plain text on this machine.",
        "reencrypt",
    ),
    Verb(
        "make [ARG ...]", Takes.REST, run_make,
        "write the Makefile, and run make",
        "It works from any directory.",
        "make install", is_for_home=False,
    ),
    Verb(
        "check", Takes.FILE, run_check,
        "fail if the Makefile is out of date",
        "It writes nothing.",
        "check", is_for_home=False,
    ),
    Verb(
        "completion SHELL", Takes.REST, None,
        "print completion for bash, zsh or fish",
        "Have your shell read it when it starts.",
        "completion bash", is_for_home=False,
    ),
    Verb("settings", Takes.FILE, run_settings, ""),  # `set` with no arguments runs this
    Verb(
        "recipe KEY TARGET ...", Takes.REST, run_python_recipe,
        "",
        is_for_home=False,
    ),
]
# fmt: on
VERBS = {verb.usage.split()[0]: verb for verb in ALL_VERBS}
SHOWN_VERBS = {word: verb for word, verb in VERBS.items() if verb.summary}
WORDS = [*SHOWN_VERBS, "help", "version"]
JOBS = {"--" + word for word, verb in VERBS.items() if verb.takes is not Takes.VALUE}
HOME_JOBS = {job for job in JOBS if VERBS[job[2:]].is_for_home}
JOB_OF_OPTION = {option: "--" + word for word, verb in VERBS.items() for option in verb.options}
WITH_A_VALUE = ("-o", "-C", "-m", "--clone", "--set", "--unset")
OPTIONS = {*JOBS, *JOB_OF_OPTION, *WITH_A_VALUE, "--force", "--dry-run", "--help", "--version"}


# ---- help and completion -------------------------------------------------------------

HELP = """\
usage: plink.py [COMMAND] [FILE] [NAME=value ...] [-n] [-C DIR] [-o OUT]
With no command, it compiles dotfiles.plink: make, plus links (name <= source)
and short rules (target ! command, target !! lines !!, target [ a b ]).
{commands}
{others}, version
-n changes nothing. -C names the checkout. -o names the Makefile (- is stdout).
--force replaces a makefile of your own. For more, run: plink.py help COMMAND"""
ROOM_FOR_COMMANDS = 16  # in a screen of 24 lines
COMPLETIONS = {
    "bash": """\
_plink() {{
  local word=${{COMP_WORDS[COMP_CWORD]}} words='{words}' earlier verb= name
  COMPREPLY=()
  for earlier in "${{COMP_WORDS[@]:1:COMP_CWORD-1}}"; do
    case " {verbs} " in *" ${{earlier#--}} "*) words= verb=${{verb:-${{earlier#--}}}} ;; esac
  done
  case $verb:$word in
  git:* | make:*) return ;;
  *:-*) ;;
  edit:* | forget:* | remove:*)
    while IFS= read -r name; do
      name=${{name// /\\\\ }}
      [[ $word != /* ]] || name=${{name/#\\~/$HOME}}
      [[ $name != "$word"* ]] || COMPREPLY+=("$name")
    done < <("${{COMP_WORDS[0]}}" completion names 2>/dev/null)
    return ;;
  esac
  case ${{COMP_WORDS[COMP_CWORD-1]}} in completion) words='bash zsh fish' ;; -C | -o) words= ;; esac
  case $word in -*) words='{options}' ;; esac
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}}
complete -o bashdefault -o default -F _plink plink.py""",
    "zsh": """\
#compdef plink.py
_plink() {{
  local -a commands=({described}) verbs=({verbs})
  local -a earlier=(${{words[2,CURRENT-1]:*verbs}})
  if [[ $earlier[1] == (git|make) ]]; then
    _files
  elif [[ $PREFIX == -* ]]; then
    compadd -- {options}
  elif [[ $earlier[1] == (edit|forget|remove) ]]; then
    compadd -Q -- ${{${{(f)"$($words[1] completion names 2>/dev/null)"}}// /\\\\ }} || _files
  elif [[ $words[CURRENT-1] == completion ]]; then
    compadd bash zsh fish
  elif [[ -n $earlier || $words[CURRENT-1] == -[Co] ]]; then
    _files
  else
    _describe command commands || _files
  fi
}}
if (( ${{#funcstack}} )) && [[ $funcstack[1] == _plink* ]]; then _plink; else compdef _plink plink.py; fi""",
    "fish": """\
for each in {described}
  set -l parts (string split -m 1 : $each)
  complete -c plink.py -n 'not __fish_seen_subcommand_from {verbs}' -a $parts[1] -d $parts[2]
end
complete -c plink.py -n '__fish_seen_subcommand_from completion' -f -a 'bash zsh fish'
complete -c plink.py -n '__fish_seen_subcommand_from edit forget remove' -f -a '(plink.py completion names)'
complete -c plink.py -a '{options}' \\
  -n 'string match -q -- "-*" (commandline -ct); and not __fish_seen_subcommand_from git make'""",
}


def help_text(word: str) -> str:
    """The help for one command, or the overview if the word is not a command."""
    if word in SHOWN_VERBS:
        verb = VERBS[word]
        summary = verb.summary[0].upper() + verb.summary[1:]
        return f"usage: plink.py {verb.usage}\n{summary}.\n{verb.more}\nFor example: plink.py {verb.example}"
    verbs = list(SHOWN_VERBS.values())
    commands = "\n".join(f"  {verb.usage:19}{verb.summary}" for verb in verbs[:ROOM_FOR_COMMANDS])
    rows = in_rows([verb.usage for verb in verbs[ROOM_FOR_COMMANDS:]], 4)
    others = ",\n".join("  " + ", ".join(row) for row in rows)
    return HELP.format(commands=commands, others=others)


def function_help(name: str) -> str:
    """The help for a $[function], from its parameters and the first line of its docstring."""
    function = BUILTINS[name.replace("-", "_")]
    code = function.run.__code__
    parameters = ",".join(code.co_varnames[int(function.takes_macros) : code.co_argcount])
    summary = (function.run.__doc__ or "The README's table of functions describes it.").partition("\n")[0]
    return f"usage: $[{name} {parameters}]\n{summary}"


def completion_text(shell: str) -> str:
    """A shell's completion script. For "names", which the scripts call: the paths in the state file."""
    if shell == "names":
        state_file = read_state_file(home_directory())
        paths = (path for path, entry in state_file.placed.items() if entry.kind != "removed")
        return "\n".join(re.sub(f"^{re.escape(state_file.home)}/", "~/", path) for path in sorted(paths))
    described = [f"{word}:{verb.summary}" for word, verb in SHOWN_VERBS.items()]
    return COMPLETIONS[shell].format(
        words=" ".join(WORDS),
        verbs=" ".join(word for word in SHOWN_VERBS if word != "prune"),  # link may follow prune
        described=typed([*described, "help:say more about a command", "version:print the version"]),
        options=" ".join(sorted({*OPTIONS, "-n"} - {"--recipe", "--settings"})),
    )


# ---- reading the command line --------------------------------------------------------

OTHER_SPELLINGS = {
    "-n": "--dry-run",
    "-h": "--help",
    "--output": "-o",
    "--directory": "-C",
    "--message": "-m",
}
ARGUMENT = Regex(r"([A-Za-z_][\w.-]*)=(.*)")
# Other tools' commands, and Plink's way to do that.
OTHER_WORDS = {
    "add re-add manage track mkrc": "`plink.py adopt PATH` copies a file into the checkout and links it",
    "apply install deploy stow restow rcup": "`plink.py link` makes the links",
    "init setup bootstrap": "`plink.py adopt PATH` starts a checkout, and `plink.py clone URL` fetches one",
    "unmanage untrack": "`plink.py forget PATH` leaves a plain file on every machine",
    "rm delete destroy": "`plink.py remove PATH` removes the link, its line and its source",
    "uninstall unstow purge rcdn": "`plink.py unlink` puts the home back, and `plink.py eject` leaves copies",
    "pull upgrade": "`plink.py update` pulls, prunes and links",
    "list ls managed verify doctor lsrc": "`plink.py status` lists the links, and fails if one is not ok",
    "commit push sync": "`plink.py save` commits, updates and pushes",
    "cd": "`plink.py git ...` runs git in the checkout, and `plink.py edit PATH` opens a source",
    "clean": "`plink.py prune` removes old links, and `plink.py tidy` spare backups",
    "encrypt decrypt": "`plink.py adopt --encrypt PATH` keeps a file encrypted in the checkout",
}


def refuse_other_tools_word(word: str) -> None:
    for spellings, way in OTHER_WORDS.items():
        if word in spellings.split():
            raise UsageError(f"there is no command {word}; {way}", hint="")


def refuse_misspelt_command(word: str) -> None:
    """Raise if the word is not a file, and looks like a misspelt command."""
    if not word.isalpha() or os.path.lexists(word):
        return
    meant = most_like(word, WORDS, likeness=0.7)
    if meant:
        raise PlinkError(f"there is no file or command {word}", hint=f"did you mean {meant}?")


def takes(options: Options, kind: Takes) -> bool:
    return any(VERBS[job[2:]].takes is kind for job in options.flags & JOBS)


class OptionReader:
    """Sorts the words of a command line into Options."""

    def __init__(self, argv: Sequence[str]) -> None:
        self.options = Options()
        self.waiting = list(argv)[::-1]

    def read(self) -> Options:
        options = self.options
        while self.waiting:
            self.read_word(self.waiting.pop())
        options.jobs = options.flags & JOBS
        if "--clone" in options.values and not options.jobs:
            options.jobs = {"--link"}
        options.is_for_home = bool(options.jobs & HOME_JOBS)
        if not options.flags & {"--help", "--version"}:
            check_options(options)
        return options

    def may_be_command(self, word: str) -> bool:
        """Whether a word stands where a command would, and is no file."""
        is_early = not self.options.files and not self.options.flags & JOBS - {"--prune"}
        return is_early and not os.path.isfile(os.path.join(self.options.values.get("-C", ""), word))

    def read_word(self, word: str) -> None:
        """Read one word of the command line, and any that belong to it."""
        if word == "set" and not self.waiting and self.may_be_command(word) and not self.asks_for_help():
            word = "--settings"
        elif word in WORDS and self.may_be_command(word):
            word = "--" + word
        elif not self.options.flags & JOBS and word not in JOB_OF_OPTION and self.may_be_command(word):
            refuse_other_tools_word(word.lstrip("-"))
        name, has_value, value = word.partition("=")
        if word[:2] in WITH_A_VALUE:
            name, has_value, value = word[:2], word[2:], word[2:]
        name = OTHER_SPELLINGS.get(name, name)
        if name in WITH_A_VALUE and self.asks_for_help():
            self.options.flags.update([name, "--help"])
        elif name in WITH_A_VALUE:
            if has_value:
                self.waiting.append(value)
            self.read_value(name)
        elif name in OPTIONS and not has_value:
            self.options.flags.add(name)
            if takes(self.options, Takes.REST) and not self.asks_for_help():
                self.options.rest, self.waiting = self.waiting[::-1], []
        elif word == "--":
            while self.waiting:
                self.read_operand(self.waiting.pop())
        elif word.startswith("-") and word != "-":
            meant = most_like(name, OPTIONS)
            guess = f"; did you mean {meant}?" if meant else ""
            raise UsageError(f"there is no option {word}{guess}")
        elif ARGUMENT.match(word) and not os.path.isfile(word):
            self.options.arguments[name] = value
        else:
            self.read_operand(word)

    def asks_for_help(self) -> bool:
        """Whether the user only wants help on the last word read: `help WORD` or `WORD --help`."""
        return self.waiting == ["--help"] or "--help" in self.options.flags

    def read_operand(self, word: str) -> None:
        (self.options.rest if takes(self.options, Takes.NEW_PATHS) else self.options.files).append(word)

    def read_value(self, option: str) -> None:
        """Read what follows an option that takes a value."""
        word = self.waiting[-1] if self.waiting else ""
        if option == "--set":
            if not ARGUMENT.match(word):
                raise UsageError("set needs NAME=value")
            while self.waiting and ARGUMENT.match(self.waiting[-1]):
                name, _, value = self.waiting.pop().partition("=")
                self.options.settings[name] = value
        elif option == "--unset":
            if not SETTING_NAME.match(word):
                raise UsageError("unset needs a NAME")
            self.options.settings[self.waiting.pop()] = None
        elif word:
            self.options.values[option] = self.waiting.pop()
        else:
            raise UsageError(f"{option} needs a value")


def check_options(options: Options) -> None:
    """Refuse what does not go together."""
    jobs = options.jobs
    if len(jobs) > 1 and not jobs <= {"--link", "--prune", "--adopt"}:
        raise UsageError(" and ".join(sorted(jobs)) + " do not go together")
    if "" in options.files:
        raise UsageError("a file's name cannot be empty")
    for option, job in JOB_OF_OPTION.items():
        if option in {*options.flags, *options.values} and job not in jobs:
            raise UsageError(f"{option} goes with {job}")
    if "--completion" in jobs and " ".join(options.rest) not in (*COMPLETIONS, "names"):
        raise UsageError("completion needs the name of a shell: bash, zsh or fish")
    if "--adopt" in jobs and (not options.rest or options.files == ["-"]):
        raise UsageError("adopt needs a path, and a Plink file that it can add to")
    if jobs & {"--forget", "--remove"} and (not options.rest or options.files == ["-"]):
        raise UsageError(f"{min(jobs)[2:]} needs a path, and a Plink file that it can change")
    if {"--unsaved", "--incoming"} <= options.flags:
        raise UsageError("--unsaved and --incoming do not go together")
    if "--import" in jobs and options.files == ["-"]:
        raise UsageError("import needs a Plink file that it can add to")
    if "--recipe" in jobs and len(options.rest) < 3:
        raise UsageError("--recipe is for the generated Makefile")
    if any("\n" in value for value in options.arguments.values()):
        raise UsageError("a macro's value cannot hold a newline")
    if any(set("\r\n").intersection(value or "") for value in options.settings.values()):
        raise UsageError("a setting cannot hold a newline")


# ---- finding the checkout ------------------------------------------------------------

# A directory that contains only these names counts as empty, and may become a new checkout.
FRESH = Regex(r"(?:\.git\w*|\.DS_Store|__pycache__|README.*|LICENSE.*|.*\.plink-tmp\w*)$")


def looks_like_plink(path: str) -> bool:
    """Whether the file has a link line, or something that could give one."""
    lines = decode(read_bytes(path).replace(b"\0", b"").lstrip(b"\xfe\xff")[:MAX_BYTES], path).split("\n")
    kinds = (classify(line).kind for line in lines if "<=" in line or ".plink" in line)
    return "{" in lines or any(kind in ("link", "include") for kind in kinds)


def is_plink_file(operand: str) -> bool:
    """Whether an operand of a home command is the Plink file, and no path in the home."""
    path, home = os.path.abspath(operand), home_directory()
    if operand == "-" or operand.endswith(".plink") or path.startswith("/dev/"):
        return True
    entries = read_state_file(home).entries
    if any(same_file(plink_path, path) for plink_path in {each.plink_path for each in entries}):
        return True
    if not os.path.isfile(path) or any(each.path == path for each in entries):
        return False
    if not is_inside(os.path.dirname(physical_path(path)), os.path.realpath(home)):
        return looks_like_plink(path) or not plink_files_in(".")
    # In the home, the names that start with a dot are the dotfiles themselves.
    start = os.getcwd() if is_within(path, os.getcwd()) and not same_file(".", home) else home
    is_dotfile = os.path.relpath(path, start).startswith(".") or os.path.islink(path)
    return not is_dotfile and looks_like_plink(path)


def sort_operands(options: Options) -> None:
    """Separate the paths in the home from the Plink file. Call this before changing to the checkout."""
    if takes(options, Takes.PATHS):
        operands = [os.path.expanduser(each) for each in options.files]
        options.files = [each for each in operands if is_plink_file(each)]
        options.paths = [os.path.abspath(each) for each in operands if each not in options.files]
    if takes(options, Takes.NEW_PATHS):
        options.rest = [os.path.abspath(os.path.expanduser(each)) for each in options.rest]
    if (
        options.files
        and options.jobs & HOME_JOBS - {"--import"}
        and takes(options, Takes.FILE)
        and not is_plink_file(os.path.expanduser(options.files[0]))
    ):
        raise UsageError(f"{min(options.jobs)[2:]} takes no paths")
    if len(options.files) > 1:
        raise UsageError("name one Plink file, not " + ", ".join(map(repr, options.files)))


def may_start_checkout(directory: str) -> bool:
    """Whether the directory may become a checkout: it is empty or has plink.py, and is not the home."""
    names = os.listdir(directory)
    is_plain = "plink.py" in names or all(map(FRESH.match, names))
    return is_plain and not contains_home(directory)


def is_own_checkout(directory: str, may_start: bool) -> bool:
    """Whether the directory is a checkout that Plink may use without being told to.

    The user must own it, because a Plink file is a program. The home, or a directory above it, counts only if
    the state file names it, or if no checkout is known or being started.
    """
    is_own = os.access(directory, os.R_OK) and os.stat(directory).st_uid == os.getuid()
    if not is_own or not plink_files_in(directory):
        return False
    if not contains_home(directory):
        return True
    known = {os.path.dirname(each.plink_path) for each in read_state_file(home_directory()).entries}
    return directory in known or not (known or may_start)


def known_plink_files() -> list[str]:
    """The Plink files that the state file names, and that still exist."""
    entries = read_state_file(home_directory()).entries
    return sorted(filter(os.path.isfile, {each.plink_path for each in entries}))


def start_for_checkout(checkout: str) -> list[str]:
    """Like way_to_start, plus -C if plink.py would not find this checkout from the user's directory."""
    here, beside = TERMINAL.directory, os.path.dirname(os.path.realpath(own_script()))
    if not same_file(here, checkout):
        nearest = [each for each in lineage(here) if os.path.isdir(each) and is_own_checkout(each, False)]
        others = (
            [beside]
            if os.path.isdir(beside) and plink_files_in(beside)
            else map(os.path.dirname, known_plink_files())
        )
        is_file_named = any("=" not in each for each in TERMINAL.operands)
        if is_file_named or (nearest[:1] or list(others)) != [checkout]:
            return [*way_to_start(), "-C", checkout]
    return way_to_start()


def checkout_elsewhere(may_start: bool) -> tuple[str, list[str]]:
    """The checkout beside the script or in the state file, and its Plink file if known."""
    home = home_directory()
    beside = os.path.dirname(os.path.realpath(SCRIPT)) if os.path.isfile(SCRIPT) else ""
    if beside and plink_files_in(beside):
        return beside, []
    plink_paths = known_plink_files()
    if len(plink_paths) == 1:
        return os.path.dirname(plink_paths[0]), [os.path.basename(plink_paths[0])]
    is_copied_in = beside not in ("", *os.get_exec_path()) and is_within(beside, os.path.realpath(home))
    if may_start and is_copied_in and not plink_paths and may_start_checkout(beside):
        return beside, []
    known = f"; Plink has linked from {', '.join(plink_paths)}" if plink_paths else ""
    raise UsageError(f"there is no *.plink here{known}; choose the checkout with -C DIR")


def find_checkout(options: Options) -> None:
    """Change to the checkout if this directory has no Plink file, unless a new checkout starts here."""
    here = os.getcwd()
    may_start = options.may_start_checkout
    is_home = contains_home(here)
    if may_start and is_home and not all(map(os.path.exists, options.files)):
        raise UsageError("the home cannot become a checkout; choose a directory with -C DIR")
    if options.files or plink_files_in(".") or "--clone" in options.values:
        return
    found = next((each for each in parents(here) if is_own_checkout(each, may_start)), None)
    was_named = "-C" in options.values
    is_plainly_meant = not found and ("--import" in options.jobs or may_start_checkout(here))
    if may_start and not is_home and (is_plainly_meant or was_named):
        return
    if not found and was_named:  # a mistyped -C must not select another checkout
        raise UsageError(f"there is no *.plink in {here}; choose the checkout with -C DIR")
    if not found:
        found, options.files = checkout_elsewhere(may_start)
    os.chdir(found)
    options.values["-C"] = found
    if not options.jobs & {"--update", "--git"} and len(known_plink_files()) > 1:
        NOTICES.tell(f"plink.py: using the checkout {found}")


# ---- main ----------------------------------------------------------------------------


def run_git_in_checkout(options: Options) -> int:
    if options.dry_run:
        say(" ".join(map(sh_argument, ["git", *options.rest])))
        return 0
    with lending_the_terminal():
        return exit_status(run_git(".", options.rest))


def show_help(options: Options) -> None:
    asked = [word for word in SHOWN_VERBS if "--" + word in options.flags] + options.files
    if asked and asked[0] not in SHOWN_VERBS and asked[0].replace("-", "_") in BUILTINS:
        say(function_help(asked[0]))
        return
    if asked and asked[0] not in SHOWN_VERBS and not os.path.exists(asked[0]):
        raise UsageError(f"there is no command {asked[0]}")
    say(help_text("".join(asked[:1])))


def run_command(options: Options) -> int:
    """Call the function that the table of commands names."""
    if options.files and not options.jobs:
        refuse_misspelt_command(options.files[0])
    functions = [VERBS[job[2:]].run for job in options.jobs] or [run_compile]
    function = run_together if functions[1:] else functions[0]
    run = Run(options)
    if options.is_for_home and is_terminal(sys.stdout):
        links = read_state_file(home_directory()).links
        TERMINAL.links = {link_target(path, text): path for path, text in links if link_text(path) == text}
    status = function(run) if function else 0
    if options.is_for_home and not status and not TERMINAL.has_said:
        say("", "nothing to do")
    if not options.dry_run:
        remember_notices(run.input if is_path(run.input) else "")
    return status


def keep_bytecode() -> None:
    """Write the cache that the first lines of this file read, if they had to compile. It only saves time."""
    import marshal
    import zlib
    from contextlib import suppress

    key, code = globals()["NEW_BYTECODE"]
    directory = os.path.dirname(os.path.realpath(SCRIPT)) + "/.git"
    if os.path.isdir(directory) and os.access(directory, os.W_OK):
        data = marshal.dumps(code)
        with suppress(PlinkError):
            replace_file(directory + "/plink-bytecode", b"%d\n" % zlib.crc32(data, key) + data)


def dispatch(options: Options) -> int:
    """Go to the checkout, cloning it if that is asked for, and run the command."""
    if "--help" in options.flags:
        show_help(options)
        return 0
    if options.flags & {"--version", "--completion"}:
        say(f"plink.py {__version__}" if "--version" in options.flags else completion_text(options.rest[0]))
        return 0
    if options.jobs & {"--link", "--adopt", "--update", "--save", "--edit"} or "PLINK_REMAKING" in os.environ:
        recall_notices()
    directory = os.path.expanduser(options.values.get("-C", "."))
    if "--clone" in options.values:
        if "-C" not in options.values:
            directory = home_directory() + "/.dotfiles"
        plan = list(plan_clone(options.values["--clone"], directory))
        carry_out(plan, options.dry_run)
        if options.dry_run and plan[0].verb == "clone":
            return 0  # there is no Plink file to read yet
    os.chdir(directory)
    if "--clone" in options.values and not options.files:
        os.chdir(checkout_in_clone())
    sort_operands(options)
    TERMINAL.operands = options.operands()
    needs_checkout = "--make" in options.jobs and not options.files and not plink_files_in(".")
    needs_checkout = needs_checkout and not has_input(getattr(sys.stdin, "buffer", sys.stdin))
    if options.is_for_home or options.settings or needs_checkout:
        find_checkout(options)
    TERMINAL.start = lru_cache(1)(partial(start_for_checkout, os.getcwd()))
    return run_git_in_checkout(options) if "--git" in options.jobs else run_command(options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, given without the program's name. Returns the exit status."""
    start = None
    try:
        options = OptionReader(sys.argv[1:] if argv is None else argv).read()
        start = os.getcwd()
        TERMINAL.begin(start)
        if "NEW_BYTECODE" in globals() and not options.dry_run:
            keep_bytecode()
        status = dispatch(options)
        if options.dry_run:
            tell("plink.py: this was a dry run, and nothing was changed")
        return status
    except BrokenPipeError:
        return 1
    except UsageError as error:
        tell(str(error))
        return 2
    except (PlinkError, OSError) as error:
        tell(str(error_from_os(error) if isinstance(error, OSError) else error))
        return 1
    except (MemoryError, RecursionError, UnicodeError) as error:
        cause = type(error).__name__
        tell(f"plink.py: the input is too large, too deep or not text ({cause})")
        return 1
    except KeyboardInterrupt:
        return 130
    except Signalled as signal:
        return 128 + int(signal.args[0])
    finally:
        NOTICES.shown = None  # for a program that goes on to use the library
        TERMINAL.begin("")
        if start and os.path.isdir(start):
            os.chdir(start)


if __name__ == "__main__":
    import gc

    gc.set_threshold(100_000)  # a large input makes many objects and few cycles
    status = main()
    try:
        write_text(sys.stdout, "")
    except OSError:  # else Python would try the closed pipe once more, and complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)
