#!/usr/bin/env python3
# /// script
# requires-python = ">=3.7"
# dependencies = []
# ///
# SPDX-License-Identifier: MIT
"""Compile Plink (make, plus short forms for dotfiles) into a POSIX Makefile, and link a home.

The sections, in order. Each has one job and builds on those above it.

    errors           a place and a cause -> PlinkError, or a warning
    reading          bytes -> numbered lines
    syntax           a line -> a statement
    callbacks        the user's Python -> text, or an error at its own lines
    macros           $[...] and $(...) -> text, as late as possible
    functions        the builtins that need only text, files or commands
    parser           statements -> body text, rules and link lines
    links            link lines and patterns -> one checked list of links
    python           blocks, and the rules that they make
    linker           the sh program that makes every link
    quoting          names and values -> text that make and sh leave as it is
    link rules       links -> the rules that run the linker
    regeneration     what was read -> the rules that run plink.py again
    writer           all of that -> the Makefile's text
    files            writing aside and renaming; the record of what was made
    build            running make, and the builtins that need rules or the record
    library          Plinkfile, transform and plink
    home             the links as make would see them; --link
    undo             the record and the disk -> the steps of --unlink and --prune
    status and diff  the home -> a report
    adopt            files in the home -> sources and their lines
    clone            a URL -> a checkout
    command line     arguments -> one call, and an exit status

To see what can change your files, read linker, files, undo and adopt. Only --clone uses the
network, through git. Slow modules are imported where they are used.
"""

from __future__ import annotations

import os
import re
import stat
import sys
from collections import namedtuple

TYPE_CHECKING = False
if TYPE_CHECKING:
    from subprocess import CompletedProcess
    from typing import (
        IO,
        Any,
        Callable,
        Iterable,
        Iterator,
        Mapping,
        Match,
        NamedTuple,
        Sequence,
        Tuple,
        TypeVar,
        Union,
    )

    Place = Tuple[str, int, str]  # file, line number, line
    Step = Tuple[str, str, str]  # what to do, to which path, and from where or why
    Rows = Iterator[Tuple[int, str]]
    File = Union[str, "os.PathLike[str]", IO[Any]]
    Value = TypeVar("Value")
    Function = TypeVar("Function", bound=Callable[..., Any])
else:

    class NamedTupleMeta(type):
        """Stands in for typing's NamedTuple, since importing typing would slow every start."""

        def __new__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> type:
            fields = list(members["__annotations__"])
            defaults = [members.pop(field) for field in fields if field in members]
            return type(name, (namedtuple(name, fields, defaults=defaults),), members)

    NamedTuple = type.__new__(NamedTupleMeta, "NamedTuple", (), {})


__all__ = ["PlinkError", "Plinkfile", "main", "plink", "transform"]
__version__ = "1.0.0"

MAX_BYTES = 64 << 20
MAX_DEPTH = 100
MAX_LINKS = 100_000
MAX_STEPS = 1_000_000


# ---- errors ----------------------------------------------------------------------------------

NOWHERE: Place = ("", 0, "")


class PlinkError(Exception):
    """Bad input or a failed job. `path` and `line` are None where no place is at fault."""

    def __init__(self, message: str, where: Place = NOWHERE, hint: str = "") -> None:
        super().__init__(message)
        self.message, self.where, self.hint = message, where, hint

    @property
    def path(self) -> str | None:
        return self.where[0] or None

    @property
    def line(self) -> int | None:
        return self.where[1] or None

    def at(self, where: Place) -> PlinkError:
        """Give the error a place, unless it has one."""
        if not self.path:
            self.where = where
        return self

    def __str__(self) -> str:
        return format_message(self.message, self.where, self.hint)


class OnlyMakeKnows(PlinkError):
    """A value that only make can know."""


def format_message(message: str, where: Place, hint: str = "") -> str:
    """Where and what, then the line, then the way out."""
    path, number, line = where
    place = f"{path}:{number}" if number else path or "plink.py"
    line = line.strip().partition("\n")[0]
    rows = [f"{place}: {clip(message, 2000)}", line and "    " + clip(line, 160), hint]
    return unshield("\n".join(filter(None, rows))).replace("\033", "^[")


def clip(text: str, size: int) -> str:
    return text if len(text) <= size else text[:size] + "..."


def write_text(stream: IO[Any] | None, text: str) -> None:
    """Write to a text or binary stream. Bytes that were not text go out as they came in."""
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


def is_terminal() -> bool:
    return bool(sys.stdout and sys.stdout.isatty())


def warn(message: str, where: Place = NOWHERE, hint: str = "") -> None:
    write_text(sys.stderr, format_message("warning: " + message, where, hint) + "\n")


def encode(text: str) -> bytes:
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:  # text from Python code, in a locale too small for it
        return text.encode("utf-8", "surrogateescape")


# A name that was found on the disk is never syntax. While it travels through macros, each
# character that could be is shielded: moved to a range of code points that no input decodes to.
SHIELD = {c: 0xD800 + c for c in (*range(33), *b"!\"#$%&'()*:;<=>?[\\]`{|}\x7f\xa0")}
# A setting is protected in the same way, but its spaces part words, and make may have it.
PROTECT = {c: 0xD900 + c for c in SHIELD if c > 32}
UNSHIELD = {base + c: c for base in (0xD800, 0xD900) for c in range(256)}


def shield(name: str) -> str:
    name = name.translate(SHIELD)
    return "\ud87e" + name[1:] if name.startswith("~") else name


def protect(value: str) -> str:
    return value.translate(PROTECT)


def unshield(text: str) -> str:
    return text if text.isascii() else text.translate(UNSHIELD)


# ---- reading ---------------------------------------------------------------------------------

NBSP = os.fsdecode(b"\xc2\xa0")
BLANK = " \t\n\r\f\v"
MARKS = {
    b"\xef\xbb\xbf": "utf-8",
    b"\xff\xfe\0\0": "utf-32-le",
    b"\0\0\xfe\xff": "utf-32-be",
    b"\xff\xfe": "utf-16-le",
    b"\xfe\xff": "utf-16-be",
}


def read_bytes(path: str) -> bytes:
    """A file's content, up to one byte past the limit."""
    try:
        with open(path, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PlinkError(f"cannot read {path}: {error.strerror}") from None


def byte_order_mark(data: bytes) -> tuple[bytes, str]:
    return next((item for item in MARKS.items() if data.startswith(item[0])), (b"", "utf-8"))


def decode(data: bytes | str, path: str) -> str:
    """Text with LF line ends, in the encoding of file names, so that any byte survives."""
    if len(data) > MAX_BYTES:
        raise PlinkError("the input is over the limit of 64 MiB", (path, 1, ""))
    if isinstance(data, bytes):
        mark, codec = byte_order_mark(data)
        data = data[len(mark) :]
        try:
            data = os.fsdecode(data if codec == "utf-8" else data.decode(codec).encode())
        except UnicodeError:
            raise PlinkError(f"this is not valid {codec.upper()}", (path, 1, "")) from None
    text = data.lstrip("\ufeff")
    if "\0" in text:
        where = (path, text.count("\n", 0, text.index("\0")) + 1, "")
        raise PlinkError("this is a binary file: it holds a NUL byte", where, "save it as UTF-8")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
        # In a file with LF ends, a lone CR is data: a recipe may hold one.
        if text.count("\r") >= text.count("\n"):
            text = text.replace("\r", "\n")
    return text


def split_lines(text: str) -> list[str]:
    return (text[:-1] if text.endswith("\n") else text).split("\n") if text else []


def is_continued(line: str) -> bool:
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1


def logical_line(line: str, rows: Rows) -> str:
    """The line, with the rows that its backslashes draw in."""
    parts = [line]
    if is_continued(line):
        for _, line in rows:
            parts.append(line)
            if not is_continued(line):
                break
    return "\n".join(parts)


def unfold(text: str) -> str:
    """Join continued lines as make does: with one space."""
    if "\n" not in text:
        return text
    first, *rest = text.split("\\\n")
    if not rest:
        return text
    inner = filter(None, (part.strip(" \t") for part in rest[:-1]))
    return " ".join([first.rstrip(" \t"), *inner, rest[-1].lstrip(" \t")])


def with_plain_spaces(text: str) -> str:
    """The text with plain spaces for no-break ones, at the same length."""
    return text if text.isascii() else text.replace(NBSP, " " * len(NBSP))


def trim(text: str) -> str:
    """Strip white space and no-break spaces."""
    if text.isascii():
        return text.strip(BLANK)
    plain = with_plain_spaces(text)
    return text[len(plain) - len(plain.lstrip(BLANK)) : len(plain.rstrip(BLANK))]


# ---- syntax ----------------------------------------------------------------------------------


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
SHIELDED = Regex("[\ud800-\ud8ff]")
PROTECTED = Regex("[\ud900-\ud9ff]+")
MARKED = Regex("[\ud800-\ud9ff]")  # shielded or protected
QUOTED = r""""[^"]*"|'[^']*'"""
QUOTED_NAME = Regex(rf"\s*(?:{QUOTED})\s*<=")
QUOTED_SOURCE = Regex(rf"({QUOTED})\s*(?:#|$)")
HIDDEN = Regex(r"\$\(\w*\)|\$[({]|\$.|\\.|#")
BRACKETS = {"(": Regex(r"[()]"), "{": Regex(r"[{}]"), "[": Regex(r"[][]")}
CALL_TOKEN = Regex(r"\$\$|\$\[\[|[][]")
CODE_CALL = Regex(r"(?:shell|(?:make)?(?:python|map))\s")
CODE_TOKEN = Regex(r"""\$\$|\$\[\[|[][]|\\.|"(?:[^"\\]|\\.)*"|'[^']*'""")

# A statement that its first word gives away. A keyword before an operator is only a name.
KEYWORDS = {
    **dict.fromkeys(("ifeq", "ifneq", "ifdef", "ifndef", "else", "endif"), "conditional"),
    **dict.fromkeys(("include", "-include", "sinclude"), "include"),
    **dict.fromkeys(("export", "unexport", "override", "private"), "modifier"),
    **dict.fromkeys(("vpath", "load", "-load", "endef"), "directive"),
    **dict.fromkeys(("!if", "!elif", "!else", "!endif"), "choice"),
    "define": "define",
    "undefine": "undefine",
}
FIRST_WORD = Regex(r"\s*([-!]?[a-z]+)(?![^\s(])(?!\s*(?:[<:+?!]*=|:)|\s+!!?(?!\S)|\s+\[\s)")
BSD_DIRECTIVE = Regex(
    r"\.\s*((?:el)?if(?:n?def|n?make)?|else|endif|for|endfor|break|[-sd]?include|undef|error"
    r"""|warning|info|(?:un)?export(?:-[a-z]+)?)(?![^\s(!<"$])(?!\s*(?:[<:+?!]?=|:))"""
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
SPACED_BRACKET = Regex(r"(?<!\S)\[")
WRONG_ARROW = Regex(r"\s(<-|->|=>)\s")


def words(text: str) -> list[str]:
    return WORD.findall(text)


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
        raise PlinkError(f"$[ is nested deeper than the limit of {MAX_DEPTH}")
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
    """Make text as literal, reference, literal, ..., literal. $$ becomes a literal $."""
    found: list[str] = []
    literal: list[str] = []
    position = 0
    while True:
        start = text.find("$", position, len(text) - 1)
        if start < 0:
            return [*found, "".join(literal) + text[position:]]
        literal.append(text[position:start])
        position = reference_end(text, start)
        if text[start + 1] == "$":
            literal.append("$")
        else:
            found += "".join(literal), text[start:position]
            literal = []


def mask_line(line: str) -> str:
    """The line up to its comment, with all that cannot be an operator blotted out in place."""
    line = with_plain_spaces(line)
    if "$" not in line and "\\" not in line:
        return line.partition("#")[0]
    parts: list[str] = []
    position = 0
    while True:
        match = HIDDEN.search(line, position)
        if not match or match.group() == "#":
            return "".join(parts) + line[position : match.start() if match else None]
        (start, end), token = match.span(), match.group()
        if token in ("$(", "${"):
            end = bracket_end(line, start + 1) or len(line)
        parts += line[position:start], (" " if token == "\\\n" else token[0]) * (end - start)
        position = end


def classify(line: str) -> tuple[str, str, int, int]:
    """The kind of statement, the masked line, and the span of its keyword or operator."""
    masked = mask_line(line)
    first = masked.lstrip()[:1]
    if not first:
        return "comment", masked, 0, 0
    if first in "\"'":
        match = QUOTED_NAME.match(with_plain_spaces(line))
        if match:
            return "link", masked, match.end() - 2, match.end()
    match = BSD_DIRECTIVE.match(masked) if first == "." else FIRST_WORD.match(masked)
    if match and (first == "." or match.group(1) in KEYWORDS):
        return "bsd" if first == "." else KEYWORDS[match.group(1)], masked, match.start(1), match.end(1)
    match = OPERATOR.search(masked)
    kind, start, end = (match.lastgroup, *match.span()) if match else ("other", len(masked), 0)
    if "!" in masked and kind != "link":
        match = TIGHT_BANG.search(masked) or (kind == "other" and ANY_BANG.search(masked))
        if match and match.start() < start:
            return "bang", masked, match.start(), match.end()
    if kind == "rule":
        match = AFTER_COLON.search(masked, end)
        if match and match.group() != ";":
            return "directive" if match.group() == "=" else "bang", masked, match.start(), match.end()
    if kind in ("other", "semicolon") and "[" in masked[:start]:
        return "brackets", masked, start, start
    return kind, masked, start, end


def bracket_span(head: str) -> tuple[int, int] | None:
    """Where [ a b ] is in the masked head of a rule. A glob such as *.[ch] is not it."""
    match = SPACED_BRACKET.search(head)
    start = match.start() if match else head.find("[")
    if start < 0 or ":" in head[:start]:
        return None
    end = bracket_end(head, start)
    if not end:
        hint = "remove the terminal's colour codes" if "\033[" in head else "end the prerequisites with ]"
        raise PlinkError("this [ is never closed", hint=hint)
    is_glob = not match and (head[start - 1] in ".*" or head[end : end + 1].strip())
    return None if is_glob else (start, end)


def link_side(text: str) -> str:
    """One side of a link line as make text, less its quotes and escapes."""
    text = trim(unfold(text))
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    if "\\" in text:
        text = text.replace("\\ ", " ").replace("\\#", "#").replace("\\*", shield("*"))
    return text


def escape_dollars(name: str) -> str:
    """A name as make text."""
    return name.replace("$", "$$")


def mask_references(side: str) -> str:
    """The side at the same length, with its references blotted out."""
    parts = split_references(side)
    return "".join("$" * len(p) if index % 2 else escape_dollars(p) for index, p in enumerate(parts))


def normalize_path(path: str) -> str:
    """The path without ./, doubled slashes or a trailing slash; ~ is spelt $(HOME)."""
    if path.startswith(("~/", "${HOME}")) or path == "~":
        path = "$(HOME)" + path[1 if path[0] == "~" else 7 :]
    if ("//" in path or "./" in path or path.endswith(("/", "/."))) and "$" not in path[1:]:
        inner = "/".join(part for part in path.split("/") if part not in ("", "."))
        return "/" + inner if path[0] == "/" else inner or "."
    return path.rstrip("/") or path


def link_name(path: str) -> str:
    """The one spelling of a link's name: relative to HOME where it can be."""
    path = normalize_path(path)
    path = "." if path == "$(HOME)" else path[8:] if path.startswith("$(HOME)/") else path
    return os.path.normpath(path) if ".." in path and "$" not in path else path


def parents(path: str) -> Iterator[str]:
    """Each directory above the path, nearest first, short of the root."""
    while "/" in path[1:]:
        path = path.rpartition("/")[0]
        yield path


def first_existing_parent(path: str, test: Callable[[str], bool] = os.path.lexists) -> str:
    """The path if it passes the test, else the first directory above it that does."""
    return next(filter(test, (path, *parents(path))), "/" if path[:1] == "/" else ".")


def is_within(path: str, directory: str) -> bool:
    return (path + "/").startswith(directory.rstrip("/") + "/")


# ---- callbacks ---------------------------------------------------------------------------------


def as_text(value: Any) -> str:
    """What Python gave, as words."""
    if isinstance(value, (list, tuple, range)) or hasattr(value, "__next__"):
        return " ".join(map(as_text, value))
    if isinstance(value, bytes):
        return os.fsdecode(value)
    return "" if value is None or value is False else "1" if value is True else str(value)


def run_python(function: Callable[..., Any], *arguments: object) -> Any:
    """Run the user's Python: what it prints goes to standard error, and it stays where it was."""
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


def run_traced(function: Callable[..., Any], *arguments: object, heading: str = "") -> Any:
    """Run the user's Python, and turn what it raises into an error at its own lines."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        import traceback

        if heading and isinstance(error, SystemExit) and not error.code:
            return None
        frames, where = [], NOWHERE
        for frame, number in traceback.walk_tb(error.__traceback__):
            path, sources = frame.f_code.co_filename, frame.f_globals.get("__plink__", {})
            where = (path, number, sources[path].get(number, "")) if path in sources else where
            if frame.f_globals is not globals():
                shown = f"\n    {where[2].strip()}" * (path in sources)
                frames.append(f'  File "{path}", line {number}, in {frame.f_code.co_name}{shown}')
        if isinstance(error, PlinkError):
            raise error.at(where) from None
        trace = "\n".join([heading or "called from:", *frames[-10:]]) if heading or frames[1:] else ""
        raise PlinkError(f"{type(error).__name__}: {error}".rstrip(": "), where, trace) from error


# ---- inputs ------------------------------------------------------------------------------------

# What these give may be a secret, and nothing short of running them again can tell
# whether it has changed.
CODE_KINDS = ("command", "python")


class Input(NamedTuple):
    """Something outside the Plink file's own text that a compile used.

    kind      name              value
    fact      os, host, ...     what the machine said
    variable  its name          its value in the environment, or None
    program   its name          the path at which it was found, or None
    setting   its name          None
    command   what ran          None, or how it failed
    python    empty             None
    """

    kind: str
    name: str = ""
    value: str | None = None

    @property
    def is_secret(self) -> bool:
        """Whether what it gave could be a secret."""
        if self.kind == "variable":
            return self.value is not None and self.name != "HOME"
        return self.kind in CODE_KINDS


class SecretNeeded(PlinkError):
    """An expansion would have used a secret, in a run that only looks."""


class Inputs:
    """The record of what a compile used, in order, and as often as it was used."""

    def __init__(self) -> None:
        self.log: list[Input] = []
        self.refuses_secrets = False

    def add(self, *used: Input) -> None:
        """Note inputs. A command is noted before it runs, so that it can be refused."""
        if self.refuses_secrets and any(each.is_secret for each in used):
            raise SecretNeeded("this needs a secret")
        self.log += used

    def mark(self) -> int:
        return len(self.log)

    def since(self, mark: int) -> list[Input]:
        return list(dict.fromkeys(self.log[mark:]))


# ---- macros ----------------------------------------------------------------------------------

END = sys.maxsize  # the moment after the last statement
CALL = Regex(r"([^\s$:=,]+)\s+")
COMMA = Regex(r"[$,({]")
SUBSTITUTION = Regex(r"([^:]*):([^=]*)=(.*)")
REFERENCE = Regex(r"\$(?:\([^()]*\)|\{[^{}]*\}|.)")
ASSIGNED = Regex(r"(?<!\S)([^\s=]+?)[ \t]*[:+?!]*=|\b(?:define|undefine)[ \t]+(\S+)")
INCLUDES = Regex(r"(?m)^[ \t.]*[-sd]?include\b")
ARGUMENTS = Regex(r"""\((.*)\)$|(["'])(.*?)\2\s+(["'])(.*)\4$""")
AUTOMATIC = Regex(r"[@<^*?%+|][DF]?$")
MAKES_OWN = Regex(
    r"(?:MAKE(?:|FLAGS|LEVEL|CMDGOALS|_[A-Z]+)|MFLAGS|\.[A-Z_.]+|MACHINE(?:_ARCH)?"
    r"|AR|AS|CC|CPP|CXX|FC|LD|LEX|RM|YACC)$"
)
FACTS = ("os", "arch", "host", "user", "distro")
PLACES = ("HOME", "PWD", "CURDIR")
SETTINGS = ("LINKS", "PLINK_IGNORE", "PLINK_PRIVATE")


class Branch:
    """One branch of a make conditional. Whether make takes it is worked out only if needed."""

    def __init__(self, test: str, outer: Branch | None, before: Branch | None, at: int) -> None:
        self.test, self.outer, self.before, self.at = test, outer, before, at
        self.marker = ""  # a macro that is 1 where make takes the branch

    def chain(self) -> Iterator[Branch]:
        branch: Branch | None = self
        while branch:
            yield branch
            branch = branch.outer


class Assignment:
    __slots__ = ("at", "branch", "inputs", "operator", "text", "value")

    def __init__(self, operator: str, text: Any, at: int = 0, branch: Branch | None = None) -> None:
        self.operator, self.text, self.at, self.branch = operator, text, at, branch
        self.value: str | None = text if operator == "text" else None
        self.inputs: Sequence[Input] = ()  # what went into its text, and then its value


class Builtin:
    """A function of $[...] or $(...). Its parameters say how many arguments it takes."""

    def __init__(self, run: Callable[..., str], traits: str) -> None:
        self.run, self.traits, code = run, traits.split(), run.__code__
        self.wants_macros = code.co_varnames[: code.co_argcount][:1] == ("macros",)
        count = code.co_argcount - self.wants_macros
        self.least = count - len(run.__defaults__ or ())
        self.most = END if code.co_flags & 4 else count  # 4: it has *arguments


BUILTINS: dict[str, Builtin] = {}
GNU_BUILTINS: dict[str, Builtin] = {}
GNU_NAMES = """abspath addprefix addsuffix and basename call dir error eval file filter filter-out
    findstring firstword flavor foreach guile if info intcmp join lastword let notdir or origin
    patsubst realpath shell sort strip subst suffix value warning wildcard word wordlist words
    """.split()


def builtin(traits: str = "", *aliases: str) -> Callable[[Function], Function]:
    """Register a function under its name. The traits are:

    lazy    it expands its own arguments
    spaces  it keeps the spaces around its commas, as all GNU functions do
    impure  it looks or acts outside the file
    gnu     it is what the name means inside $(...), where GNU make and makepp differ
    """

    def register(run: Function) -> Function:
        table = GNU_BUILTINS if "gnu" in traits else BUILTINS
        for name in aliases or [run.__name__]:
            table[name] = Builtin(run, traits)
        return run

    return register


def split_arguments(text: str, opener: str, most: int) -> list[str]:
    """Split at the commas outside references and inner brackets; the last part takes the rest."""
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
    """Whether make text that only make reads could set the macro."""
    for assigned, defined in ASSIGNED.findall(REFERENCE.sub("\0", text.replace("$(eval", " "))):
        parts = (assigned or defined).split("\0")
        if re.fullmatch(".*".join(map(re.escape, parts)), name) and (any(parts) or name in text):
            return True
    return False


def machine_fact(name: str) -> str:
    """What this machine says of itself."""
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


class Macros:
    """Every assignment, kept unevaluated, and the one evaluator of them.

    The view says whose eyes expand the text:

    compile   $[...]: the machine's facts and every builtin are there
    template  the same, but a command that fails is an error
    make      a link line: only what make itself would see
    pattern   the same, but where the checkout and HOME are does not count as a dependency
    peek      the same, from the file alone: no environment, disk or command
    """

    def __init__(self, plinkfile: Plinkfile) -> None:
        self.plinkfile = plinkfile
        self.history: dict[str, list[Assignment]] = {}
        self.overrides: dict[str, str] = {}
        self.foreign: list[Assignment] = []  # includes and evals, whose text only make reads
        self.harmless: set[tuple[int, str]] = set()  # those of them found not to set a name
        self.functions: dict[str, Callable[..., object]] = {}
        self.clock = 0
        self.watched: dict[str, None] = {}  # the files and directories that were read
        self.used = Inputs()  # and all else
        self.found: list[str] = []  # the paths that patterns and functions found there
        self.settings: dict[str, str] = {}
        self.view, self.at = "compile", END
        self.locals: dict[str, str] = {}
        self.memo: dict[tuple[str, int], str] = {}
        self.active: list[Assignment] = []
        self.depth = self.steps = self.effects = 0

    def assign(self, name: str, operator: str, text: object, branch: Branch | None) -> None:
        self.clock += 1
        self.history.setdefault(name, []).append(Assignment(operator, text, self.clock, branch))

    def sets(self, name: str) -> bool:
        """Whether the file or the command line has an assignment to the macro."""
        return name in self.history or name in self.overrides

    def cede(self, kind: str, text: str, branch: Branch | None) -> None:
        """Note a statement with which make may set macros unseen."""
        self.clock += 1
        self.foreign.append(Assignment(kind, text, self.clock, branch))

    def watch(self, path: str) -> None:
        """Depend on the path, or on the nearest directory in which it could appear."""
        if self.view == "peek":
            raise OnlyMakeKnows("this reads the disk")
        path = first_existing_parent(path, os.path.exists)
        path = os.path.normpath(path) if ".." not in path else path
        if is_within(path, os.getcwd()):
            path = os.path.relpath(path)
        self.watched[path + "/." if os.path.isdir(path) else path] = None

    def evaluate(self, text: str, view: str = "compile", at: int = END) -> str:
        """Expand text as it stood at a moment of the file."""
        if "$" not in text:
            return text
        return self.seen_by(view, lambda: self.scoped(text, self.locals, at))

    def seen_by(self, view: str, work: Callable[[], Value]) -> Value:
        saved = self.view, self.memo
        self.view, self.memo, self.steps = view, {}, self.steps if self.depth else 0
        try:
            return work()
        finally:
            self.view, self.memo = saved

    def takes(self, branch: Branch | None, view: str = "make") -> bool:
        return self.seen_by(view, lambda: self.taken(branch))

    def peek(self, text: str, at: int = END) -> str | None:
        """What the file alone says that text is, if it says."""
        try:
            return self.evaluate(text, "peek", at)
        except (PlinkError, RecursionError):
            return None

    def scoped(self, text: str, names: dict[str, str], at: int) -> str:
        saved = self.locals, self.at, self.memo
        self.locals, self.at, self.memo = names, at, self.memo if names is self.locals else {}
        try:
            return self.expand(text)
        finally:
            self.locals, self.at, self.memo = saved

    def expand(self, text: str) -> str:
        self.steps += 1
        if self.steps > MAX_STEPS:
            raise PlinkError(f"this expansion is over the limit of {MAX_STEPS:,} steps")
        if "$" not in text:
            return text
        if self.depth >= MAX_DEPTH:
            raise PlinkError(f"this expansion is nested deeper than the limit of {MAX_DEPTH}")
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
        match = SUBSTITUTION.match(name) if ":" in name else None
        if match:
            name, old, new = match.groups()
            value = self.reference(f"${opener}{escape_dollars(name)}{text[-1]}")
            return (
                replace_words(old, new, value) if "%" in old else replace_words(f"%{old}", f"%{new}", value)
            )
        if ":" in name:
            raise OnlyMakeKnows(f"only make knows what {text} means")
        found = self.value(name)
        return self.call(name, None, opener) if found is None and opener == "[" else found or ""

    def call(self, name: str, text: str | None, opener: str) -> str:
        key, gnu = name.replace("-", "_"), opener != "[" and name in GNU_NAMES
        function = (gnu and GNU_BUILTINS.get(key)) or BUILTINS.get(key)
        if (gnu and not function) or (not gnu and self.view not in ("compile", "template")):
            raise OnlyMakeKnows(f"only make knows what $({name} ...) gives")
        if not function or (key in self.functions and not gnu):
            arguments = [] if text is None else split_arguments(text, opener, END)
            return self.call_defined(name, [self.expand(part).strip(BLANK) for part in arguments])
        arguments = split_arguments(text or "", opener, function.most)
        if len(arguments) < function.least:
            needs = f"{'at least ' * (function.most > function.least)}{function.least} arguments"
            raise PlinkError(f"{name} takes {needs}, not {len(arguments)}", hint="commas part them")
        if "lazy" not in function.traits:
            arguments = [self.expand(part) for part in arguments]
        if not gnu and "spaces" not in function.traits:
            arguments = [part.strip(BLANK) for part in arguments[:-1]] + [
                arguments[-1].lstrip(BLANK) if len(arguments) > 1 else arguments[-1]
            ]
        return self.apply(function, arguments)

    def apply(self, function: Builtin, arguments: list[str]) -> str:
        if "impure" in function.traits:
            if self.view == "peek":
                raise OnlyMakeKnows("this looks outside the file")
            self.effects += 1
        return function.run(self, *arguments) if function.wants_macros else function.run(*arguments)

    def call_defined(self, name: str, arguments: list[str]) -> str:
        """Call a Python @function, else the macro of that name."""
        for spelling in name, name.replace("-", "_"), name.replace("_", "-"):
            if spelling in self.functions:
                self.effects += 1
                self.used.add(Input("python"))
                return as_text(run_python(self.functions[spelling], *map(unshield, arguments)))
            if self.definition(spelling)[0] != "undefined":
                return self.call_macro(spelling, arguments)
        import difflib

        near = difflib.get_close_matches(name, [*BUILTINS, *self.functions, *self.history, *FACTS], 1)
        hint = f"did you mean {near[0]}?" if near else "write $$[ for a $[ that is the shell's"
        raise PlinkError(f"there is no function or macro named {clip(name, 60)!r}", hint=hint)

    def call_macro(self, name: str, arguments: list[str]) -> str:
        names = {key: value for key, value in self.locals.items() if not key.isdigit()}
        names.update((str(number), value) for number, value in enumerate([name, *arguments]))
        active, self.active = self.active, []  # a macro may call itself
        try:
            return self.scoped(f"$({name})", names, self.at)
        finally:
            self.active = active

    def value(self, name: str) -> str | None:
        """The macro's expanded value, or None if it is not defined."""
        if name in self.locals:
            return self.locals[name]
        if (name, self.at) in self.memo:
            return self.memo[name, self.at]
        effects, (origin, parts) = self.effects, self.definition(name)
        mark = self.used.mark()
        if origin == "undefined":
            return None
        simple = parts[0].operator in (":=", "::=", "text")
        values = [self.part(name, part, simple) for part in parts]
        if simple or not parts[0].text:
            values = [value for value in values if value]
        value = join_within_limit(values, " ")
        if self.view == "template" and not value.strip():
            # The command ran before the template asked. It must still not blank a secret.
            for used in self.used.since(mark):
                if used.kind == "command" and used.value:
                    raise PlinkError(used.value)
        if effects == self.effects:
            self.memo[name, self.at] = value
        return value

    def part(self, name: str, assignment: Assignment, simple: bool) -> str:
        """The value of one assignment: taken now, or once and as things stood on its line."""
        if assignment.inputs and self.view != "peek":
            self.used.add(*assignment.inputs)
        if assignment.value is not None and (self.view != "peek" or assignment.operator == "text"):
            return assignment.value
        if assignment in self.active:
            raise PlinkError(f"the macro {name} refers to itself", hint="use := or +=")
        self.active.append(assignment)
        mark = self.used.mark()
        try:
            if not simple and assignment.operator in ("=", "?=", "+="):
                return self.expand(assignment.text)
            value = self.settle(name, assignment)
        finally:
            self.active.pop()
        if self.view != "peek":
            assignment.value = value
            assignment.inputs = [*assignment.inputs, *self.used.since(mark)]
        return value

    def settle(self, name: str, assignment: Assignment) -> str:
        if assignment.operator == "python":
            if self.view == "peek":
                raise OnlyMakeKnows("this value is deferred")
            self.used.add(Input("python"))
            return self.expand(make_value(as_text(run_python(assignment.text))))
        if f"({name})" in assignment.text and self.view != "peek":
            # X := $(X) more, many times over: take the earlier ones first, and nothing nests.
            for earlier in self.unsettled(name, assignment):
                self.part(name, earlier, True)
        value = self.scoped(assignment.text, {} if self.locals else self.locals, assignment.at)
        if assignment.operator == "!=":
            return self.expand(self.apply(BUILTINS["shell"], [value]))
        return value

    def unsettled(self, name: str, assignment: Assignment) -> list[Assignment]:
        found = []
        for earlier in self.before(name, assignment.at):
            if earlier.value is not None or earlier.operator != ":=" or earlier.branch:
                break
            if f"({name})" not in earlier.text:
                break
            found.append(earlier)
        return found[::-1]

    def before(self, name: str, at: int) -> Iterator[Assignment]:
        """The assignments to a macro before a moment, latest first."""
        history = self.history.get(name, [])
        low, high = 0, len(history)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if history[middle].at < at else (low, middle)
        return (history[index] for index in range(low - 1, -1, -1))

    def definition(self, name: str) -> tuple[str, list[Assignment]]:
        """Where the macro comes from, and the assignments that add up to it."""
        if name in self.overrides:
            if self.view != "peek":
                self.used.add(Input("setting", name))
            is_text = escape_dollars(self.settings.get(name, "\0")) == self.overrides[name]
            if is_text:
                return "command line", [Assignment("text", protect(self.settings[name]))]
            return "command line", [Assignment("=", self.overrides[name])]
        later = []
        for assignment in self.before(name, self.at):
            if self.taken(assignment.branch):
                later.append(assignment)
                if assignment.operator not in ("+=", "?="):
                    break
        based = bool(later) and later[-1].operator not in ("+=", "?=")
        self.check_foreign(name, later[-1].at if based else 0)
        origin, parts = ("undefined", []) if based else self.outside(name, bool(later))
        for assignment in reversed(later):
            if assignment.operator != "undefine" and (assignment.operator != "?=" or not parts):
                origin = "file"
                parts.append(assignment)
        return origin, parts

    def outside(self, name: str, has_default: bool) -> tuple[str, list[Assignment]]:
        """A macro that the file does not set."""
        origin, value = "environment", os.environ.get(unshield(name))
        if name.isdigit():
            value = None
        elif AUTOMATIC.match(name):
            raise OnlyMakeKnows(f"only a running recipe knows ${name}", hint=f"write $${name} to pass it on")
        elif name in ("SHELL", "MAKEFILE_LIST"):
            origin, value = "file", "/bin/sh" if name == "SHELL" else self.plinkfile.makefile
        elif self.view == "peek":
            if name not in (*PLACES, *SETTINGS) and not has_default:
                raise OnlyMakeKnows("the environment may set this")
            value = "/" + name if name in PLACES else None
        elif MAKES_OWN.match(name) and (value is None or name.startswith("MAKE")):
            raise OnlyMakeKnows(f"only make knows $({name})", hint=f"set it, or write $$({name})")
        else:
            used = Input("variable", name, value)
            if name == "CURDIR" or (name == "PWD" and not (value and same_file(value, "."))):
                origin, value = "file", os.getcwd()
            elif value is None and name in FACTS and self.view in ("compile", "template"):
                origin, value = "default", machine_fact(name)
            if origin != "environment" or name == "PWD":
                used = Input("fact", name, value)
            is_ignored = self.view == "pattern" if name in PLACES else name in SETTINGS and value is None
            if not is_ignored:
                self.used.add(used)
            value = value and (shield(value) if name in PLACES else value)
        return ("undefined", []) if value is None else (origin, [Assignment("text", value)])

    def check_foreign(self, name: str, since: int) -> None:
        """Refuse to guess a macro that an include or an eval of make's may have set."""
        for statement in reversed(self.foreign) if self.view != "peek" else ():
            if statement.at < since:
                return
            if statement.at < self.at and (statement.at, name) not in self.harmless:
                if not self.may_set(statement, name):
                    self.harmless.add((statement.at, name))
                    continue
                hint = "an included file whose name ends in .plink is read while compiling"
                cause = f"{statement.operator} {clip(statement.text, 60)}"
                raise OnlyMakeKnows(f"only make knows $({name}): `{cause}` may set it", hint=hint)

    def may_set(self, statement: Assignment, name: str) -> bool:
        if statement.operator != "include":
            texts = [statement.text]
            seen: set[str] = set()
            for text in texts:  # which grows: it is the eval, and every macro that it may name
                named = set(re.findall(r"[\w.-]+", text)) - seen
                seen |= named
                texts += (a.text for n in named for a in self.history.get(n, ()) if a.operator != "python")
            return may_assign("\n".join(texts), name)
        names = words(self.evaluate(statement.text, self.view, statement.at))
        for path in (path for name in names for path in expand_name(self, name)):
            self.watch(path)
            text = os.fsdecode(read_bytes(path)) if os.path.isfile(path) else ""
            hidden = path[0] == "<" or (not text and self.plinkfile.builds(path))
            if hidden or INCLUDES.search(text) or may_assign(text, name):
                return self.taken(statement.branch)
        return False

    def taken(self, branch: Branch | None) -> bool:
        """Whether make reads the lines in this branch."""
        for inner in reversed(list(branch.chain())) if branch else ():
            earlier = inner.before
            while earlier:
                if self.holds(earlier):
                    return False
                earlier = earlier.before
            if not self.holds(inner):
                return False
        return True

    def holds(self, branch: Branch) -> bool:
        """The outcome of one ifeq, ifneq, ifdef, ifndef or else."""
        key = ("\0" + self.view, branch.at)
        if key not in self.memo:
            saved, self.at = self.at, branch.at
            try:
                self.memo[key] = "1" * self.test(branch.test)
            finally:
                self.at = saved
        return bool(self.memo[key])

    def test(self, text: str) -> bool:
        match = re.match(r"if(n?)(eq|def)\s*(.*)", text)
        if match and match.group(2) == "def":
            parts = self.definition(self.expand(match.group(3)).strip(BLANK))[1]
            name = match.group(3)
            found = any(p.text if p.operator in ("=", "?=") else self.part(name, p, True) for p in parts)
            return found != bool(match.group(1))
        sides = match and ARGUMENTS.match(match.group(3))
        if match and sides:
            left, right = sides.group(3, 5)
            if sides.group(1) is not None:
                left, right = (*split_arguments(sides.group(1), "(", 2), "")[:2]
                left, right = left.rstrip(BLANK), right.lstrip(BLANK)
            equal = unshield(self.expand(left)) == unshield(self.expand(right))
            return equal != bool(match.group(1))
        if text:
            raise OnlyMakeKnows(f"only make knows the outcome of `{clip(text, 60)}`")
        return True


def same_file(one: str, other: str) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return False


def make_value(text: str) -> str:
    """A value from the command line or Python: $(X), ${X} and $$ are make's, another $ is text."""
    return re.sub(r"\$(?:\$|(?![({]))", "$$", text) if "$" in text else text


# ---- functions -------------------------------------------------------------------------------

GLOB_TOKEN = Regex(r"\*\*/|\*\*?|\?|%|\[[!^]?\]?[^\]]*\]|\\?.")
SH_TOKEN = Regex("\\\\[^\ud800-\ud9ff]|['\"\ud800-\ud9ff]")


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern or "[" in pattern


def glob_matcher(patterns: Iterable[str], paths: bool = True) -> Callable[[str], object]:
    """A test for any of the globs. In paths * stops at a slash; in words it does not, like %."""

    def translate(match: Match[str]) -> str:
        token = match.group()
        if token in ("*", "?") and paths:
            return "[^/]" + token.strip("?")
        if token in ("*", "**", "**/", "?") or (token == "%" and not paths):
            return {"?": ".", "**/": "(?:.*/)?"}.get(token, ".*")
        if token[0] == "[" and len(token) > 2:
            inner = re.sub(r"[\\\[&|~]", r"\\\g<0>", token[1:])
            return "[^" + inner[1:] if token[1] in "!^" else "[" + inner
        return re.escape(unshield(token[1:] if token[0] == "\\" else token) or "\\")

    regexes = [GLOB_TOKEN.sub(translate, pattern) for pattern in patterns]
    try:
        return re.compile("|".join(regexes or ["(?!)"]), re.DOTALL).fullmatch
    except re.error as error:
        raise PlinkError(f"this glob is not valid: {error.msg}") from None


def list_directory(macros: Macros, directory: str) -> list[os.DirEntry[str]]:
    """A directory's entries in order, which the Makefile now depends on."""
    macros.watch(directory or ".")
    try:
        with os.scandir(directory or ".") as entries:
            return sorted(entries, key=lambda entry: entry.name)
    except OSError:
        return []


def glob(macros: Macros, pattern: str, deep: bool = True) -> list[str]:
    """The paths on the disk that match. ** is any number of real directories."""
    if pattern.startswith("~/"):
        pattern = (macros.value("HOME") or "") + pattern[1:]
    found = [""]
    parts = (re.sub(r"(^|/)\*\*(?!/)", r"\1**/*", pattern) if deep else pattern).split("/")
    for index, part in enumerate(parts, 1):
        slash = "/" * (index < len(parts))
        if part == "**" and deep:
            for path in found:  # which grows as it is read
                entries = (e for e in list_directory(macros, path) if e.is_dir(follow_symlinks=False))
                found += [f"{path}{entry.name}/" for entry in entries if entry.name[0] != "."]
        elif is_glob(part):
            matches = glob_matcher([part])
            found = [
                path + entry.name + slash
                for path in found
                for entry in list_directory(macros, path)
                if matches(entry.name) and (entry.name[0] != "." or part[0] == ".")
                if not slash or entry.is_dir()
            ]
        else:
            found = [path + unshield(part) + slash for path in found]
    found = [path for path in found if exists(macros, path, os.path.lexists)]
    macros.found += (path.rstrip("/") or path for path in found)
    return found


def expand_name(macros: Macros, name: str) -> list[str]:
    return glob(macros, name) if is_glob(name) else [os.path.expanduser(unshield(name))]


def exists(macros: Macros, path: str, test: Callable[[str], bool] = os.path.exists) -> bool:
    if test(path) and not path.endswith(("/", ".")) and os.path.dirname(path) + "/." in macros.watched:
        return True
    macros.watch(os.path.dirname(path.rstrip("/")) or ".")
    return test(path)


def shield_words(paths: Iterable[str]) -> str:
    return join_words(map(shield, paths))


def split_paths(text: str) -> list[str]:
    return [unshield(word) for word in words(text)]


def parse_integer(text: str, least: int | None = None) -> int:
    if not re.fullmatch(r"\s*-?[0-9]{1,18}\s*", text) or (least is not None and int(text) < least):
        wanted = "a number" if least is None else f"a number from {least} up"
        raise PlinkError(f"{clip(text.strip(), 40)!r} is not {wanted}")
    return int(text)


def is_true(text: str) -> bool:
    return trim(text) not in ("", "0")


@builtin("lazy", "and")
def and_(macros: Macros, *conditions: str) -> str:
    """The last condition, unless one is empty."""
    value = ""
    for condition in conditions:
        value = macros.expand(condition.strip(BLANK))
        if not value:
            break
    return value


@builtin("lazy", "or")
def or_(macros: Macros, *conditions: str) -> str:
    """The first condition that is not empty."""
    return next(filter(None, (macros.expand(each.strip(BLANK)) for each in conditions)), "")


@builtin("lazy spaces", "if")
def if_(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """One text or the other, by whether the condition is blank."""
    return macros.expand(then if macros.expand(condition).strip(BLANK) else otherwise)


@builtin("lazy gnu", "if")
def gnu_if(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """A condition that expands to white space is true."""
    return macros.expand(then if macros.expand(condition.strip(BLANK)) else otherwise)


@builtin("lazy spaces")
def iftrue(macros: Macros, condition: str, then: str, otherwise: str = "") -> str:
    """The same as if, but 0 is false too."""
    return macros.expand(then if is_true(macros.expand(condition)) else otherwise)


@builtin("spaces")
def addprefix(prefix: str, text: str) -> str:
    """Put prefix before each word."""
    return join_words(prefix + word for word in words(text))


@builtin("spaces")
def addsuffix(suffix: str, text: str) -> str:
    """Put suffix after each word."""
    return join_words(word + suffix for word in words(text))


@builtin()
def call(macros: Macros, name: str, *arguments: str) -> str:
    """Expand a macro with $1, $2, ... set."""
    return macros.call_defined(name.strip(BLANK), [each.strip(BLANK) for each in arguments])


@builtin("gnu", "call")
def gnu_call(macros: Macros, name: str, *arguments: str) -> str:
    """The name may be a function's, or nothing's."""
    name = name.strip(BLANK)
    if name in GNU_NAMES:
        return macros.call(name, ",".join(map(escape_dollars, arguments)), "(")
    return macros.call_macro(name, list(arguments))


@builtin("", "filter")
def filter_(patterns: str, text: str) -> str:
    """The words that match a % pattern or a glob."""
    return filter_words(patterns, text, keep=True)


def filter_words(patterns: str, text: str, keep: bool) -> str:
    wild = [pattern for pattern in words(patterns) if is_glob(pattern) or "%" in pattern]
    names, matches = set(split_paths(patterns)), glob_matcher(wild, paths=False)
    return " ".join(w for w in words(text) if keep == bool(unshield(w) in names or matches(unshield(w))))


@builtin()
def filter_out(patterns: str, text: str) -> str:
    """The words that match no % pattern or glob."""
    return filter_words(patterns, text, keep=False)


def quote_globs(patterns: str) -> str:
    """Patterns in which nothing but the first % is special."""
    return " ".join(shield(word).replace(shield("%"), "%", 1) for word in words(patterns))


@builtin("gnu", "filter")
def gnu_filter(patterns: str, text: str) -> str:
    """There are no globs."""
    return filter_(quote_globs(patterns), text)


@builtin("gnu", "filter_out")
def gnu_filter_out(patterns: str, text: str) -> str:
    """There are no globs."""
    return filter_out(quote_globs(patterns), text)


@builtin("spaces")
def findstring(part: str, text: str) -> str:
    """The part, if the text holds it."""
    return part if unshield(part) in unshield(text) else ""


@builtin()
def firstword(text: str) -> str:
    """The first word."""
    return "".join(words(text)[:1])


@builtin()
def lastword(text: str) -> str:
    """The last word."""
    return "".join(words(text)[-1:])


@builtin("lazy spaces")
def foreach(macros: Macros, name: str, items: str, text: str) -> str:
    """Expand the text once for each word, with the named macro set to it."""
    name, outer = macros.expand(name).strip(BLANK), macros.locals
    each = words(macros.expand(items))
    return join_within_limit((macros.scoped(text, {**outer, name: word}, macros.at) for word in each), " ")


@builtin("spaces")
def join(first: str, second: str) -> str:
    """Join two lists word by word."""
    left, right = words(first), words(second)
    return " ".join([a + b for a, b in zip(left, right)] + left[len(right) :] + right[len(left) :])


@builtin()
def patsubst(pattern: str, replacement: str, text: str) -> str:
    """Replace each word that matches a % pattern."""
    return replace_words(pattern, replacement, text)


@builtin("gnu", "patsubst")
def gnu_patsubst(pattern: str, replacement: str, text: str) -> str:
    """A pattern with no % leaves the spacing as it is."""
    if "%" in pattern:
        return replace_words(pattern, replacement, text)
    check_size(text.count(pattern) * len(replacement))
    return re.sub(rf"(?a)(?<!\S){re.escape(pattern)}(?!\S)", lambda _: replacement, text)


@builtin()
def sort(text: str) -> str:
    """The words in order, once each."""
    return " ".join(sorted(set(words(text)), key=unshield))


@builtin()
def strip(text: str) -> str:
    """The words, one space apart."""
    return " ".join(words(text))


@builtin("spaces")
def subst(old: str, new: str, text: str) -> str:
    """Replace text wherever it stands."""
    if not old:
        return text
    for spelling in dict.fromkeys([old, old.translate(SHIELD), protect(old)]):
        check_size(len(text) + text.count(spelling) * (len(new) - len(old)))
        text = text.replace(spelling, new)
    return text


@builtin("gnu", "subst")
def gnu_subst(old: str, new: str, text: str) -> str:
    """Empty text is found once, at the end."""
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


@builtin("gnu", "word")
def gnu_word(index: str, text: str) -> str:
    """An index is positive."""
    return gnu_wordlist(index, index, text)


@builtin("gnu", "wordlist")
def gnu_wordlist(first: str, last: str, text: str) -> str:
    """The spacing between the words stays."""
    spans = [match.span() for match in WORD.finditer(text)][
        parse_integer(first, 1) - 1 : parse_integer(last, 0)
    ]
    return text[spans[0][0] : spans[-1][1]] if spans else ""


@builtin("", "words")
def count_words(text: str) -> str:
    """How many words there are."""
    return str(len(words(text)))


def absolute_names(macros: Macros, names: str) -> Iterator[str]:
    return (name if name[0] == "/" else f"{macros.value('CURDIR')}/{name}" for name in words(names))


@builtin("impure", "abspath", "absolute_filename")
def abspath(macros: Macros, names: str) -> str:
    """The names from the root, without . or .. in them."""
    return join_words(os.path.normpath("/" + path.lstrip("/")) for path in absolute_names(macros, names))


@builtin("impure", "realpath", "absolute_filename_nolink")
def realpath(macros: Macros, names: str) -> str:
    """The names from the root, with links followed."""
    return shield_words(os.path.realpath(unshield(path)) for path in absolute_names(macros, names))


@builtin("impure gnu", "realpath")
def gnu_realpath(macros: Macros, names: str) -> str:
    """A name that is not there is dropped."""
    there = (p for p in split_paths(names) if p == macros.plinkfile.makefile or exists(macros, p))
    return realpath(macros, shield_words(there))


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


@builtin("", "dir")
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


@builtin("impure")
def filesubst(pattern: str, replacement: str, names: str) -> str:
    """The same as patsubst, however the directory before the % is spelt."""
    cut = pattern.partition("%")[0].rfind("/") + 1
    directory = os.path.realpath(unshield(pattern[:cut]))

    def replace(name: str) -> str:
        for start in [0] + [match.end() for match in re.finditer("/", name)]:
            is_below = os.path.realpath(unshield(name[:start])) == directory
            if is_below and gnu_filter(pattern[cut:], name[start:]):
                return replace_words(pattern[cut:], replacement, name[start:])
        return name

    return join_words(map(replace, words(names)))


@builtin("impure")
def relative_filename(names: str, slash: str = "") -> str:
    """The names from here; with a true second argument, each holds a slash."""
    found = words(relative_to(names))
    return " ".join("./" * (is_true(slash) and "/" not in name) + name for name in found)


@builtin("impure")
def relative_to(names: str, directory: str = ".") -> str:
    """The names from a directory; from the root, if the way leads through it or the homes."""
    start = os.path.abspath(unshield(directory.strip(BLANK)) or ".")
    barriers = {"/", os.path.dirname(os.environ.get("HOME", "").rstrip("/"))} - {start}
    return shield_words(
        path if os.path.commonpath([path, start]) in barriers else os.path.relpath(path, start)
        for path in map(os.path.abspath, split_paths(names))
    )


@builtin("impure gnu", "wildcard")
def gnu_wildcard(macros: Macros, patterns: str) -> str:
    """Only what is on the disk, and no **."""
    return shield_words(p for each in words(patterns) for p in glob(macros, each, deep=False))


@builtin("impure")
def filter_out_dirs(macros: Macros, names: str) -> str:
    """The names that are not directories."""
    return " ".join(
        n for n in words(names) if n[-1] != "/" and not exists(macros, unshield(n), os.path.isdir)
    )


@builtin("impure")
def findfile(macros: Macros, name: str, directories: str = "") -> str:
    """The file's full name in the first of the directories, or of PATH, that has it."""
    name = unshield(name.strip(BLANK))
    places = split_paths(directories.replace(":", " ")) or os.get_exec_path()
    paths = (os.path.join(place, name) for place in places)
    found = next((os.path.abspath(path) for path in paths if os.path.exists(path)), None)
    macros.used.add(Input("program", name, found))
    return shield(found or "")


def is_program(name: str) -> bool:
    paths = [name] if "/" in name else [os.path.join(place, name) for place in os.get_exec_path()]
    return any(os.path.isfile(path) and os.access(path, os.X_OK) for path in paths)


@builtin("impure")
def find_program(macros: Macros, names: str) -> str:
    """The first of the programs that is on PATH, else not-found."""
    macros.used.add(Input("program", names))
    return next((name for name in words(names) if is_program(unshield(name))), "not-found")


@builtin("impure")
def find_first_upwards(macros: Macros, names: str) -> str:
    """The first of the files in this directory or the nearest above, on this file system."""
    macros.used.add(Input("fact", "CURDIR", os.getcwd()))
    here = os.getcwd()
    for directory in (here, *parents(here), "/"):
        if os.stat(directory).st_dev != os.stat(here).st_dev:
            break
        for path in (os.path.join(directory, name) for name in split_paths(names)):
            if os.path.exists(path) or macros.plinkfile.builds(os.path.relpath(path)):
                return shield(path)
    raise PlinkError(f"{' or '.join(words(names))} is not in this directory or one above")


@builtin("impure")
def find_upwards(macros: Macros, names: str) -> str:
    """Each of the files, in this directory or the nearest above that has it."""
    return " ".join(find_first_upwards(macros, name) for name in words(names))


@builtin("impure")
def first_available(macros: Macros, names: str) -> str:
    """The first of the files that is there or can be built."""
    paths = (os.path.expanduser(path) for path in split_paths(names))
    return shield(next((p for p in paths if exists(macros, p) or macros.plinkfile.builds(p)), ""))


@builtin("impure")
def mktemp(macros: Macros, prefix: str) -> str:
    """A new name, in which random letters replace the last Xs; for /, the last name again."""
    macros.used.add(Input("command", "mktemp"))
    given, prefix = macros.plinkfile.temporaries, unshield(prefix.strip(BLANK)) or "tmp."
    if prefix == "/":
        if not given:
            raise PlinkError("mktemp / repeats the last name, and there is none yet")
        return shield(given[-1])
    stem, letters = prefix.rstrip("X"), "abcdefghijklmnopqrstuvwxyz0123456789"
    for _ in range(1000):
        path = stem + "".join(letters[n % 36] for n in os.urandom(len(prefix) - len(stem) or 10))
        if not os.path.lexists(path) and path not in given:
            given.append(path)
            return shield(path)
    raise PlinkError(f"every name like {prefix} is taken", hint="add more Xs")


def run_program(command: Sequence[str], **options: Any) -> CompletedProcess[bytes]:
    import subprocess

    try:
        return subprocess.run([encode(part) for part in command], **options)
    except OSError as error:
        raise PlinkError(f"cannot run {command[0]}: {error.strerror}") from None


def sh_command(text: str, escape: Callable[[str], str] = str) -> str:
    """A command in which each shielded character is text to sh, whatever quotes it stands in."""
    quote = ""

    def replace(match: Match[str]) -> str:
        nonlocal quote
        token = match.group()
        if token in "'\"":
            quote = "" if quote == token else quote or token
        elif token[0] != "\\":
            return quote + ("\\'" if unshield(token) == "'" else f"'{escape(unshield(token))}'") + quote
        elif quote == "'" and token[1] == "'":
            quote = ""
        return token

    return SH_TOKEN.sub(replace, text) if MARKED.search(text) else text


@builtin("impure")
def shell(macros: Macros, command: str) -> str:
    """What the command prints, on one line."""
    import subprocess

    macros.used.add(Input("command", "shell"))
    program = [*words(macros.value("SHELL") or "/bin/sh"), "-c", sh_command(command)]
    try:
        with subprocess.Popen(list(map(encode, program)), stdout=subprocess.PIPE) as process:
            output = process.stdout.read(MAX_BYTES + 1) if process.stdout else b""
            if len(output) > MAX_BYTES:
                process.kill()
    except OSError as error:
        raise PlinkError(f"cannot run {program[0]}: {error.strerror}") from None
    check_size(len(output))
    if process.returncode:
        failure = f"a command failed with status {process.returncode}"
        if macros.view == "template":
            raise PlinkError(failure)
        macros.used.add(Input("command", "shell", failure))
    text = os.fsdecode(output.replace(b"\0", b"")).replace("\r\n", "\n")
    return text.rstrip("\n").replace("\n", " ")


@builtin()
def xargs(command: str, arguments: str, ending: str = "", length: str = "1000") -> str:
    """Lines that each hold the command and as many of the arguments as fit."""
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


@builtin("gnu")
def flavor(macros: Macros, name: str) -> str:
    """Whether a macro is expanded at each use, or was once."""
    parts = macros.definition(name)[1]
    return "undefined" if not parts else "simple" if ":=" in parts[0].operator else "recursive"


@builtin("gnu", "value")
def gnu_value(macros: Macros, name: str) -> str:
    """A macro's text, unexpanded."""
    parts = macros.definition(name)[1]
    if name in macros.locals or (parts and parts[0].operator not in ("=", "?=", "+=")):
        return macros.value(name) or ""
    return " ".join(part.text for part in parts)


@builtin("impure")
def info(macros: Macros, text: str) -> str:
    """Say the text."""
    if not macros.plinkfile.quiet:
        write_text(sys.stderr, unshield(text) + "\n")
    return ""


@builtin("impure", "print")
def print_(macros: Macros, text: str) -> str:
    """Say the text, and give it."""
    return info(macros, text) + text


@builtin("impure")
def warning(macros: Macros, text: str) -> str:
    """Say the text, with the file and line."""
    macros.plinkfile.warn(text)
    return ""


@builtin()
def error(text: str) -> str:
    """Stop, with the text as the cause."""
    raise PlinkError(text)


# ---- conditions --------------------------------------------------------------------------------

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
    """The alternatives that || parts, each with the comparisons that && parts."""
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


def is_met(test: str, expand: Callable[[str], str], warn: Callable[[str], None]) -> bool:
    """The outcome of a test. Operands are expanded from the left, and only as far as needed."""

    def value(operand: str) -> str:
        return unshield(trim(expand(link_side(operand))))

    def holds(comparison: Comparison) -> bool:
        if comparison.operator:
            is_equal = value(comparison.left) == value(comparison.right)
            return is_equal == (comparison.operator == "==")
        if " = " in "".join(split_references(comparison.left)[::2]):
            warn("this test is always true; compare with ==")
        return is_true(value(comparison.left))

    return any(all(map(holds, comparisons)) for comparisons in parse_test(test))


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
        self.is_taken = True  # whether the lines at this point count

    def follow(self, keyword: str, test: str, where: Place, decide: Callable[[str], bool]) -> None:
        """Go past an !if, !elif, !else or !endif."""
        if keyword == "!if":
            if len(self.open) >= MAX_DEPTH:
                raise PlinkError(f"!if is nested deeper than the limit of {MAX_DEPTH}")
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
        self.is_taken = not self.open or self.open[-1].is_taken

    def require_closed(self, ending: str) -> None:
        if self.open:
            raise PlinkError("this !if is never closed", self.open[-1].where, f"end it with {ending}")


def spell_settings(line: str) -> str:
    """A line for make, with the protected characters of settings written as text."""
    if line.isascii() or not PROTECTED.search(line):
        return line
    return "\n".join(map(spell_line, line.split("\n")))


def spell_line(line: str) -> str:
    if line.startswith("\t"):
        return sh_command(line, escape=escape_dollars)
    text = PROTECTED.sub(lambda match: escape_hashes(escape_dollars(unshield(match.group()))), line)
    return text + "$(PLINK_NOTHING)" if line.endswith(protect("\\")) else text


def escape_hashes(text: str) -> str:
    return re.sub(r"(\\*)#", r"\1\1\\#", text) if "#" in text else text


# ---- parser ----------------------------------------------------------------------------------

LATE_TOKEN = Regex(r"\$\$|\$\[|\\#|#")
DEFINE_WORD = Regex(r" *(?:(?:override|export|private)\s+)*(define|endef)(?![^\s#])")
DEFINE_HEAD = Regex(r"(\S*?)\s*((?::{1,3}|[+?!])?=)?$")
PYTHON_TOKEN = Regex(r"""#.*|\\.?|\"\"\"|'''|[][(){}"']""")

PYTHON_STRING = Regex(r"""\\.?|\"\"\"|'''|["']""")


class Rule:
    """A rule of the file's own. Its lines start at `index` in the body."""

    __slots__ = ("at", "branch", "colon", "index", "prereqs", "recipe", "targets", "where")

    def __init__(self, parser: Parser, targets: str, colon: str, prereqs: str) -> None:
        self.targets, self.colon, self.prereqs, self.recipe = targets, colon, prereqs, False
        self.at, self.branch = parser.macros.clock + 1, parser.branch
        self.index, self.where = len(parser.body), parser.where


class Link:
    """A link: `name` and `source` are make text, below HOME and LINKS unless absolute."""

    __slots__ = ("branch", "key", "kind", "name", "source", "where")

    def __init__(self, name: str, source: str, where: Place, branch: Branch | None) -> None:
        self.name, self.source, self.where, self.branch = name, source, where, branch
        self.kind = "line"  # or a pattern, or a match of one
        self.key = name  # the name as far as the file alone says it

    def __repr__(self) -> str:
        return f"Link({self.name!r}, {self.source!r})"


class Source:
    """The rows of one text, into which the lines that $[...] yields are spliced."""

    def __init__(self, text: str, path: str, first: int) -> None:
        self.path, self.spliced = path, False
        self.waiting: list[str] = []
        self.choices = Choices()
        self.rows = self.generate(split_lines(text), first)

    def generate(self, lines: list[str], first: int) -> Rows:
        for row in enumerate(lines, first):
            yield row
            while self.waiting:
                self.spliced = True
                yield row[0], self.waiting.pop()
                self.spliced = False

    def block(self) -> Rows:
        """The rows of a !! block."""
        for row in self.rows:
            if trim(row[1]) == "!!":
                return
            yield row
        raise PlinkError("this !! block is never closed", hint="end it with a line that holds only !!")

    def definition(self) -> Rows:
        """The logical lines of a define, and then its endef."""
        depth = 1
        for number, line in self.rows:
            match = DEFINE_WORD.match(line)
            depth += (1 if match.group(1) == "define" else -1) if match else 0
            yield number, logical_line(line, self.rows)
            if not depth:
                return
        raise PlinkError("this define is never closed", hint="end it with endef")

    def python(self) -> tuple[list[str], bool]:
        """The lines up to the } that is outside all strings and brackets, and whether it came."""
        lines: list[str] = []
        depth, quote = 0, ""
        for _, line in self.rows:
            if not quote and depth <= 0 and line[:1] == "}" and trim(line) == "}":
                return lines, True
            lines.append(line)
            match = PYTHON_TOKEN.search(line)
            while match:
                token, position = match.group(), match.end()
                if quote:
                    position = match.start() + (2 if token[0] == "\\" else 1)
                    if token.startswith(quote):
                        position, quote = match.start() + len(quote), ""
                elif token[0] in "\"'":
                    quote = token
                else:
                    depth += (token in "([{") - (token in ")]}")
                match = (PYTHON_STRING if quote else PYTHON_TOKEN).search(line, position)
            quote = quote if len(quote) == 3 or line.endswith("\\") else ""
        return lines, False


def require_make_safe(text: str) -> str:
    """Text for make, which must hold no found name that make or sh would take for syntax."""
    if not text.isascii() and SHIELDED.search(text):
        name = next(word for word in words(text) if SHIELDED.search(word))
        hint = "rename it, filter it out, or use it only in a link line"
        raise PlinkError(f"make cannot carry the name {clip(unshield(name), 200)!r}", hint=hint)
    return text


def check_link_count(count: int, where: Place) -> None:
    if count > MAX_LINKS:
        raise PlinkError(f"there are more links than the limit of {MAX_LINKS:,}", where)


def starts_recipe(text: str) -> bool:
    """Whether what follows this start of a line is a command."""
    kind, masked, _, _ = classify(text)
    return kind == "bang" or (kind in ("rule", "brackets") and ";" in masked)


class Parser:
    """Reads statements: copies what is make's into the body, and notes rules, macros and links."""

    def __init__(self, macros: Macros, makefile: str) -> None:
        self.macros, self.makefile, self.quiet = macros, makefile, False
        self.carried_makefile = escape_dollars(makefile).replace(" ", "\\ ")
        self.body: list[str] = []
        self.rules: list[Rule] = []
        self.index: dict[object, list[Rule]] = {}
        self.link_lines: list[Link] = []
        self.inputs: dict[str, bytes] = {}  # the files whose text was read
        self.reading: list[str] = []
        self.warned: set[tuple[str, Place]] = set()
        self.where, self.prefix, self.expanded, self.indexed = NOWHERE, "\t", 0, 0
        self.branch: Branch | None = None
        self.open_rule: Rule | None = None
        self.line_mark, self.in_python = 0, False

    def warn(self, message: str, where: Place | None = None) -> None:
        entry = (message, where or self.where)
        if not self.quiet and entry not in self.warned:
            self.warned.add(entry)
            warn(*entry)

    def read_file(self, path: str) -> None:
        real = [os.path.realpath(each) for each in (*self.reading, path)]
        if real[-1] in real[:-1]:
            raise PlinkError("the includes go in a circle: " + " -> ".join([*self.reading, path]))
        self.read_text(self.read_input(path), path)

    def read_input(self, path: str) -> bytes:
        data = read_bytes(path)
        self.inputs[path] = data
        self.macros.watch(path)
        return data

    def read_text(self, data: bytes | str, path: str, first: int = 1) -> None:
        if len(self.reading) >= MAX_DEPTH:
            raise PlinkError(f"the includes are nested deeper than the limit of {MAX_DEPTH}")
        text = decode(data, path)
        if text.startswith("#!") and first == 1:
            text, first = text.partition("\n")[2], 2
        source, outer = Source(text, path, first), self.where
        self.reading.append(path)
        try:
            self.read_rows(source)
        except PlinkError as error:
            raise error.at(self.where) from error.__cause__
        except RecursionError:
            raise PlinkError(f"nested deeper than the limit of {MAX_DEPTH}", self.where) from None
        finally:
            self.reading.pop()
            self.where = outer
        source.choices.require_closed("!endif")

    def read_rows(self, source: Source) -> None:
        append, choices = self.body.append, source.choices
        for number, line in source.rows:
            if line[-1:] == "\\":
                line = logical_line(line, source.rows)
            first, live = line[:1], choices.is_taken
            if not first or first == "#":
                if live:
                    append(require_make_safe(line) if source.spliced else line)
            elif first == self.prefix and self.open_rule:
                if live:
                    self.open_rule.recipe = True
                    plain = "$[" not in line and not source.spliced
                    append(line if plain else self.recipe_line(source, number, line))
            else:
                self.where = (source.path, number, line)
                if not source.spliced:
                    self.line_mark = self.macros.used.mark()
                self.statement(source, line, live)

    def statement(self, source: Source, line: str, live: bool) -> None:
        if line[0] == "{" and trim(line) == "{":
            return self.macros.plinkfile.on_python(source, live)
        kind, masked, start, end = classify(line)
        if kind == "choice":
            return self.on_choice(source, masked[start:end], line[end:])
        if not live:
            return self.skip(source, kind, masked[start:end], line)
        if "$[" in line and not source.spliced:
            text = self.substitute(source, line, recipe=False)
            source.waiting = split_lines(text)[::-1] if text.strip() else []
            return None
        if line[0] == "\t" and kind in ("bang", "brackets", "other"):
            kind = "comment"  # a recipe whose rule is out of sight
        if source.spliced and kind not in ("link", "include"):
            require_make_safe(line)
        return STATEMENTS[kind](self, source, line, masked, start, end)

    def skip(self, source: Source, kind: str, operator: str, line: str) -> None:
        """Pass over a block in a branch that is not taken: it may hold anything."""
        if kind == "bang" and operator == "!!" and line[0] != "\t":
            list(source.block())
        elif kind in ("define", "modifier") and DEFINE_WORD.match(line):
            list(source.definition())

    def substitute(self, source: Source, line: str, recipe: bool) -> str:
        """The line with each $[...] replaced, up to its comment."""
        parts: list[str] = []
        copied, match = 0, LATE_TOKEN.search(line)
        while match:
            start, end = match.span()
            if match.group() == "#" and not recipe:
                before = "".join(parts) + line[copied:start]
                is_quoted = "<=" in line and before.count('"') % 2
                if mask_line(before + "#") == mask_line(before) and not (is_quoted or starts_recipe(before)):
                    break
                recipe = True
            elif match.group() == "$[":
                line = self.whole_call(source, line, start)
                end = reference_end(line, start)
                parts.append(line[copied:start])
                is_alone = not (copied or line[:start].strip() or line[end:].partition("#")[0].strip())
                value = self.macros.evaluate(line[start:end])
                if "\n" in value and (line[0] == self.prefix or starts_recipe(parts[0])):
                    value = value.replace("\n", "\n" + self.prefix)
                elif "#" in value and not (recipe or is_alone or starts_recipe(parts[0])):
                    value = re.sub(r"(?<!\\)#", r"\\#", value)  # within a line, it starts no comment
                parts.append(value)
                copied, self.expanded = end, self.expanded + len(value)
                check_size(self.expanded)
            match = LATE_TOKEN.search(line, end)
        return "".join(parts) + line[copied:]

    def whole_call(self, source: Source, line: str, start: int) -> str:
        """The line, with the further lines that a $[[ at start spans."""
        lines = [line]
        if line.startswith("$[[", start) and not call_end(line, start):
            for _, more in source.rows:
                lines.append(more)
                if "]]" in more and call_end("\n".join(lines), start):
                    lines[-1] = logical_line(more, source.rows)
                    break
        return "\n".join(lines)

    def recipe_line(self, source: Source, number: int, line: str) -> str:
        """A line of a recipe or a define, in which only a whole line is a comment."""
        outer, self.where = self.where, (source.path, number, line)
        if "$[" in line and not source.spliced and not line.lstrip().startswith("#"):
            line = self.substitute(source, line, recipe=True)
        require_make_safe(line)
        self.where = outer
        return line

    def on_choice(self, source: Source, keyword: str, text: str) -> None:
        def decide(test: str) -> bool:
            test = unfold(self.whole_call(source, test, test.find("$[[")))
            return is_met(test, self.macros.evaluate, self.warn)

        source.choices.follow(keyword, text, self.where, decide)

    def on_comment(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        self.body.append(line)

    def on_directive(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        self.body.append(line)
        self.open_rule = None

    def on_other(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        arrow = WRONG_ARROW.search(masked)
        if arrow:
            self.warn(f"a link is written with <=, not {arrow.group(1)}")
        elif "$" not in masked and masked.strip() != ";":  # a macro may expand to anything
            self.warn("this line is neither make nor Plink; a recipe starts with a tab")
        if "eval" in line or "$(call " in line:
            self.macros.cede("eval", line, self.branch)
        self.body.append(line)

    def on_modifier(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        """export, override and the like: what follows says what the line is."""
        kind, _, first, last = classify(" " * end + line[end:])
        if kind not in ("assignment", "define", "undefine", "modifier"):
            kind = "directive"
        STATEMENTS[kind](self, source, line, " " * end + masked[end:], first, last)

    def on_assignment(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        first = len(masked) - len(masked.lstrip())
        name, operator = trim(unfold(line[first:start])), masked[start:end]
        if not line.isascii():
            stop = end + len(NBSP) * (line.startswith(NBSP, end) and bool(masked[end:].strip()))
            line = with_plain_spaces(line[:stop]) + line[stop:]
        if masked.startswith("=> ", start) and not (name.isupper() and name.isidentifier()):
            self.warn("a link is written with <=; make takes => as an assignment")
        text = line[end : len(masked)]
        self.body.append(line)
        self.assign(name, operator, unfold(text).lstrip(BLANK).replace("\\#", "#"), line[:first])

    def on_define(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        head = DEFINE_HEAD.match(trim(unfold(line[end : len(masked)])))
        lines = [self.recipe_line(source, *row) for row in source.definition()]
        self.body += [line, *lines]
        if head:
            text = "\n".join(map(unfold, lines[:-1]))
            self.assign(head.group(1), head.group(2) or "=", text, line[:start])

    def on_undefine(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        self.body.append(line)
        self.assign(trim(line[end : len(masked)]), "undefine", "", line[:start])

    def assign(self, name: str, operator: str, text: str, modifiers: str) -> None:
        macros, self.open_rule = self.macros, None
        known = macros.peek(name) if "$" in name else name
        if known is None or ("$(eval " in text and operator != "="):
            macros.cede("eval", f"{name} = {text}", self.branch)
        if known is not None:
            macros.assign(known, ":=" if operator == ":::=" else operator, text, self.branch)
            from_python = [Input("python")] if self.in_python else []
            macros.history[known][-1].inputs = macros.used.since(self.line_mark) + from_python
        if known in macros.overrides:
            override = "override " * ("override" in modifiers)
            self.body.append(override + macro_line(known, macros.overrides[known]))
        if known == ".RECIPEPREFIX":
            value = macros.peek(text)
            self.prefix = (value or " " * (operator == "+=" or text.endswith(" ")) or "\t")[0]

    def on_conditional(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        keyword = masked[start:end]
        test = trim(unfold(line[end if keyword == "else" else start : len(masked)]))
        self.enter(keyword, test)
        self.body.append(line)

    def on_bsd(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        keyword = masked[start:end]
        if keyword.startswith(("if", "el", "end", "for")):
            test = "" if keyword == "else" else "." + trim(unfold(line[start:]))
            self.enter({"el": "else", "en": "endif"}.get(keyword[:2], "if"), test)
        elif keyword.endswith("include"):
            self.macros.cede("include", trim(line[end : len(masked)]).strip('"'), self.branch)
        elif keyword == "undef":
            self.macros.cede("eval", trim(line[end : len(masked)]) + " =", self.branch)
        self.body.append(line)

    def enter(self, keyword: str, test: str) -> None:
        """Follow make into the next branch of a conditional, or out of it."""
        self.macros.clock += 1
        current, at = self.branch, self.macros.clock
        if keyword.startswith("if"):
            self.branch = Branch(test, current, None, at)
            if len(list(self.branch.chain())) > MAX_DEPTH:
                raise PlinkError(f"conditionals are nested deeper than the limit of {MAX_DEPTH}")
        elif current:
            self.branch = Branch(test, current.outer, current, at) if keyword == "else" else current.outer

    def on_include(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        self.open_rule = None
        keyword = masked[start:end]
        names = [line[slice(*match.span())] for match in WORD.finditer(masked, end)]
        ours = [name for name in names if (self.macros.peek(name) or name.rstrip(")}")).endswith(".plink")]
        theirs = " ".join(name for name in names if name not in ours)
        if theirs or not ours:
            self.body.append(require_make_safe(f"{keyword} {theirs}" if ours else line))
            self.macros.cede("include", theirs, self.branch)
        for name in words(self.macros.evaluate(" ".join(ours).replace("\\ ", shield(" ")))):
            for path in expand_name(self.macros, name):
                self.include(path, optional=keyword != "include")

    def include(self, path: str, optional: bool = False) -> None:
        """Read another Plink file here, building it first if a rule so far makes it."""
        path, plinkfile = re.sub(r"^(\./)+", "", os.path.expanduser(path)), self.macros.plinkfile
        # make cannot keep a file current for the Makefile if it needs the Makefile first.
        circular = any(self.makefile in words(rule.prereqs) for rule in self.rules_named(path))
        if (circular or not os.path.exists(path)) and plinkfile.builds(path):
            if circular:
                self.macros.used.add(Input("command", "make"))
            plinkfile.build([path])
            if not os.path.exists(path) and plinkfile.dry_run:
                raise PlinkError(f"{path} must be built first", hint="run plink.py with no option")
        if optional and not os.path.exists(path):
            self.macros.watch(path)
        else:
            self.read_file(path)
            self.body += [""] * bool(self.body and is_continued(self.body[-1]))

    def on_rule(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        stop = masked.find(";", end)
        prereqs = line[end : len(masked) if stop < 0 else stop]
        self.add_rule(line, line[:start], masked[start:end], prereqs).recipe = stop >= 0

    def add_rule(self, line: str, targets: str, colon: str, prereqs: str) -> Rule:
        self.open_rule = rule = Rule(self, targets, colon, prereqs)
        self.rules.append(rule)
        self.body.append(line)
        return rule

    def open_head(self, line: str, masked: str, start: int, rest: str) -> Rule:
        """Write the rule line for `targets`, `targets [ a b ]` or `targets: a b`."""
        head, masked = with_plain_spaces(line[:start]), masked[:start]
        span = bracket_span(masked) if "[" in masked else None
        if span:
            parts = self.carried_makefile, head[span[0] + 1 : span[1] - 1], head[span[1] :]
            targets, colon = head[: span[0]], ":"
            prereqs = " ".join(filter(None, [strip_folds(part) for part in parts]))
        else:
            cut = masked.find(":") if ":" in masked else start
            colon = "::" if masked.startswith("::", cut) else ":"
            targets, prereqs = head[:cut], strip_folds(head[cut + len(colon) :])
        targets = strip_folds(targets)
        if not targets:
            raise PlinkError("this rule has no target")
        text = f"{targets}{colon} {prereqs}" if prereqs else targets + colon
        return self.add_rule(text + (rest and " " + rest), targets, colon, prereqs)

    def on_brackets(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        if not bracket_span(masked[:start]):
            return self.on_other(source, line, masked, start, end)
        self.open_head(line, masked, start, line[start:]).recipe = start < len(masked)
        return None

    def on_bang(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        if end - start == 1:
            command = line[end + len(masked[end:]) - len(masked[end:].lstrip()) :]
            self.open_head(line, masked, start, "").recipe = True
            self.body.append(self.prefix + command)
            return
        language = masked[end:].strip() and trim(unfold(line[end : len(masked)]))
        if not masked[:start].strip():
            raise PlinkError("this !! closes no block", hint="a block opens with: targets !!")
        if language not in ("", "python"):
            hint = "write `!!` for sh or `!! python`; a command on the same line follows a single !"
            raise PlinkError(f"only `python` may follow !!, not {clip(language, 40)!r}", hint=hint)
        rule = self.open_head(line, masked, start, line[len(masked) :])
        rule.recipe = True
        if language:
            self.macros.plinkfile.on_python_recipe(rule, [text for _, text in source.block()])
        else:
            self.body += [self.recipe_line(source, n, self.prefix + text) for n, text in source.block()]
            self.body += [""] * is_continued(self.body[-1])
        self.open_rule = None

    def on_link(self, source: Source, line: str, masked: str, start: int, end: int) -> None:
        text = line[end:]
        if "#" in text:
            quoted = QUOTED_SOURCE.match(trim(text))
            text = quoted.group(1) if quoted else text[: len(mask_line(text))]
        self.add_link(link_side(line[:start]), link_side(text), self.where)

    def add_link(self, name: str, source: str, where: Place) -> None:
        if not name or not source:
            raise PlinkError(f"this link has no {'source' if name else 'name'}", where)
        check_link_count(len(self.link_lines) + 1, where)
        link = Link(link_name(name), normalize_path(source), where, self.branch)
        if ("*" in name or "*" in source) and "*" in mask_references(name) + mask_references(source):
            link.kind = "pattern"
        self.link_lines.append(link)
        self.open_rule = None
        if self.branch and not self.branch.marker:
            if any(branch.test.startswith(".for") for branch in self.branch.chain()):
                raise PlinkError("a link cannot stand in a .for loop", where, "use $[foreach]")
            self.branch.marker = f"PLINK_IF_{self.branch.at}"
            self.body.append(f"{self.branch.marker} = 1")

    def rules_named(self, target: object) -> list[Rule]:
        """The rules for just this target. Only a file that asks pays for the index."""
        for rule in self.rules[self.indexed :]:
            self.index.setdefault(rule.targets.strip(), []).append(rule)
        self.indexed = len(self.rules)
        return [rule for rule in self.index.get(target, ()) if rule.targets]

    def names_in(self, text: str, at: int) -> list[str]:
        """The targets or prerequisites that text comes to."""
        names = split_paths(self.macros.evaluate(unfold(text).replace("\\ ", shield(" ")), "pattern", at))
        return [name[2:] if name.startswith("./") else name for name in names if name != "|"]


def strip_folds(text: str) -> str:
    """Strip white space, and the continuations in it."""
    text = text.strip(" \t")
    if "\n" not in text:
        return text
    plain = text.replace("\\\n", "  ")
    return text[len(plain) - len(plain.lstrip()) : len(plain.rstrip())]


def macro_line(name: str, value: str) -> str:
    """An assignment from which make gets the very value."""
    if "\n" in value:
        raise PlinkError(f"the value of {name} holds a newline, which make cannot carry")
    value = escape_hashes(value)
    before, after = value[:1].isspace(), value.endswith(("\\", " ", "\t"))
    return f"{name} = {'$(PLINK_NOTHING)' * before}{value}{'$(PLINK_NOTHING)' * after}".rstrip()


STATEMENTS: dict[str, Callable[[Parser, Source, str, str, int, int], None]] = {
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
    "undefine": Parser.on_undefine,
}


# ---- links -----------------------------------------------------------------------------------

MAX_NAME = 4096
BACKUP = ".plink-bak"
NEVER = Regex(
    r"(?:\.git|\.DS_Store|\.plink-settings|.*~|#.*#|\.#.*|.*\.sw[a-p]|.*\.plink-(?:bak(?:\.\d+)?|tmp\w*))$"
)
NEVER_AT_TOP = Regex(r"(?:plink\.py|__pycache__|.*\.plink|README.*|LICENSE.*|\.git(?:hub|ignore|modules))$")
ONE_STAR = Regex(r"([^*]*)(\*\*?)([^*]*)$")


def links_prefix(value: str) -> str:
    """LINKS as the linker takes it: with one final slash, and no blanks before a comment."""
    value = value.rstrip(" ")
    return value and os.path.expanduser(value).rstrip("/") + "/"


def script_in_checkout() -> str | None:
    """The checkout's own copy of plink.py, whether or not it is the one that runs."""
    from glob import glob

    if os.path.isfile("plink.py"):
        return "plink.py"
    for pattern in "*/", ".*/", "*/*/", ".*/*/":
        for path in sorted(glob(pattern + "plink.py")):
            if SCRIPT_MARK.encode() in (content_of(path) or b""):
                return path
    for path in (SCRIPT, physical_path(SCRIPT), os.path.realpath(SCRIPT)) if os.path.isfile(SCRIPT) else ():
        if is_within(path, os.getcwd()):
            return os.path.relpath(path)
    return None


def script_elsewhere() -> str | None:
    """This script, if it is a file that neither the checkout nor PATH leads to."""
    on_path = (os.path.join(directory, "plink.py") for directory in os.get_exec_path())
    if not os.path.isfile(SCRIPT) or any(same_file(path, SCRIPT) for path in on_path):
        return None
    return None if script_in_checkout() else SCRIPT


def script_path() -> str:
    """How the Makefile names plink.py. In git, it names no path of this machine."""
    elsewhere = None if work_tree_of("plink.py") else script_elsewhere()
    return elsewhere or script_in_checkout() or "plink.py"


def remember_script() -> None:
    """Keep in git's own configuration the path that a shared Makefile cannot hold."""
    top, script = work_tree_of("plink.py"), script_elsewhere()
    if top and script and git(top, "config", "plink.script") != script + "\n":
        git(top, "config", "plink.script", script)


SCRIPT_MARK = "# symlink: ensure symlinks created"  # every plink.py holds this text
SCRIPT = os.path.abspath(globals().get("__file__") or "<stdin>")


def relative_to_checkout(path: str) -> str:
    """A name in the working directory as a relative one, however it was given."""
    for full in os.path.abspath(path), physical_path(path):
        if is_within(full, os.getcwd()) and ".." not in path:
            return os.path.relpath(full)
    return path


def physical_path(path: str) -> str:
    """The path with every link followed but the last."""
    directory, name = os.path.split(path)
    return os.path.join(os.path.realpath(directory), name)


def unshield_side(side: str) -> str:
    if side.isascii():
        return side
    return unshield(side.replace(shield("$"), "$$").replace(protect("$"), "$$"))


class Pattern:
    """A link line with a star on each side."""

    def __init__(self, plinkfile: Plinkfile, line: Link) -> None:
        self.plinkfile, self.line, macros = plinkfile, line, plinkfile.macros
        name, source = (
            ONE_STAR.match(mask_references(line.name)),
            ONE_STAR.match(mask_references(line.source)),
        )
        if not name or not source or name.group(2) != source.group(2):
            hint = "write \\* for a star that is part of a name"
            raise PlinkError("a pattern needs one * on each side, or one ** on each side", hint=hint)
        self.name = line.name[: name.start(2)], line.name[name.end(2) :]
        self.source = line.source[: source.start(2)], line.source[source.end(2) :]
        self.deep = name.group(2) == "**"
        start, self.tail = (unshield(macros.evaluate(part, "pattern")) for part in self.source)
        self.links = links_prefix(unshield(macros.evaluate("$(LINKS)", "pattern")))
        for text, value in (self.source[0], start), ("$(LINKS)", self.links):
            fault = empty_macro_fault(macros, text, value, lambda lead: macros.evaluate(lead, "pattern"))
            if fault:
                raise PlinkError(fault)
        start = os.path.join(self.links, os.path.expanduser(start) if start[:2] == "~/" else start)
        cut = start.rfind("/") + 1
        self.directory, self.stem = start[:cut], start[cut:]
        globs = [each.rstrip("/") for each in words(macros.evaluate("$(PLINK_IGNORE)", "pattern"))]
        self.ignores_name = glob_matcher(each for each in globs if "/" not in each)
        self.ignores_path = glob_matcher(normalize_path(each).lstrip("/") for each in globs if "/" in each)
        self.own = {plinkfile.makefile, os.path.dirname(script_path()), *plinkfile.inputs}
        here = os.path.relpath(os.path.realpath(self.directory))
        self.inside = "" if here == "." else here + "/"

    def skips(self, below: str) -> bool:
        """Whether a path below the pattern's directory is never matched."""
        name, inside = below.rpartition("/")[2], self.inside + below
        if NEVER.match(name) or (name == inside and NEVER_AT_TOP.match(name)) or inside in self.own:
            return True
        paths = below, inside, (self.directory + below)[len(self.links) :]
        return bool(self.ignores_name(name) or any(map(self.ignores_path, paths)))

    def entries(self, below: str) -> Iterator[tuple[str, bool]]:
        """What a directory offers: each path below the pattern's, and whether to enter it."""
        directory, plinkfile = self.directory + below, self.plinkfile
        found = {e.name: e.is_dir(follow_symlinks=False) for e in list_directory(plinkfile.macros, directory)}
        for name in plinkfile.rendered_in(directory) if plinkfile.rendered else ():
            found[name] = False
            found.pop(name + ".in", None)
        return ((below + name, found[name]) for name in sorted(found) if not self.skips(below + name))

    def paths(self) -> Iterator[str]:
        if self.deep:
            directories = [""]
            for below in directories:  # which grows as it is read
                for path, is_directory in self.entries(below):
                    if not is_directory:
                        yield path
                    elif path.startswith(self.stem):
                        directories.append(path + "/")
            return
        _, slash, rest = self.tail.partition("/")
        for path, _ in self.entries(""):
            path += slash + rest
            if not slash or exists(self.plinkfile.macros, self.directory + path):
                yield path

    def matches(self) -> Iterator[Link]:
        for path in self.paths():
            middle = path[len(self.stem) : len(path) - len(self.tail)]
            if middle and path == self.stem + middle + self.tail:
                if "\t" in middle or "\n" in middle:
                    self.plinkfile.warn(
                        f"{path!r} holds a tab or a newline, and will be refused", self.line.where
                    )
                self.plinkfile.macros.found.append(self.directory + path)
                link = Link(*self.sides(escape_dollars(middle)), self.line.where, self.line.branch)
                link.kind = "match"
                yield link

    def name_for(self, source: str) -> str | None:
        """The name under which the pattern would link a path in the checkout."""
        start = self.inside + self.stem
        middle = source[len(start) : len(source) - len(self.tail)]
        if source == start + middle + self.tail and (self.deep or "/" not in middle):
            return middle and self.sides(escape_dollars(middle))[0]
        return None

    def sides(self, middle: str) -> tuple[str, str]:
        return unshield_side(middle.join(self.name)), unshield_side(middle.join(self.source))


def leading_macros(macros: Macros, text: str, depth: int = 0) -> list[tuple[str, str]]:
    """Each run of macros that would make text absolute by being empty, and what follows it."""
    if not text.startswith("$") or depth > 8:
        return []
    parts = split_references(text)
    if parts[0]:
        return []
    stop = next((index for index in range(2, len(parts), 2) if parts[index]), 0)
    lead = "".join(parts[1:stop:2])
    found = [(lead, parts[stop].rstrip(" "))] if parts[stop][:1] == "/" and lead != "$(HOME)" else []
    name = parts[1][2:-1]
    texts = [a.text for a in macros.history.get(name, [])[-4:] if isinstance(a.text, str)]
    for inner in {macros.overrides[name]} if name in macros.overrides else dict.fromkeys(texts):
        if not inner.startswith(parts[1]):
            found += leading_macros(macros, inner, depth + 1)
    return list(dict.fromkeys(found))


def empty_macro_fault(macros: Macros, text: str, value: str, expand: Callable[[str], str]) -> str:
    """Why the value of text must be refused, if an empty macro made it absolute."""
    for lead, rest in leading_macros(macros, text) if value[:1] == "/" else ():
        if value.startswith(rest) and not expand(lead):
            return f"{value} is absolute only because {lead} is empty"
    return ""


def link_key(macros: Macros, name: str) -> str:
    """The link's name as far as the file alone says it; the peek view calls HOME /HOME."""
    known = macros.peek(name)
    if not known:
        return name
    known = escape_dollars(unshield(known))
    return link_name("~" + known[5:] if is_within(known, "/HOME") else known)


def share_a_branch(one: Link, other: Link) -> bool:
    """Whether one link's branch holds the other's."""
    a, b = one.branch, other.branch
    return not a or not b or a in b.chain() or b in a.chain()


def resolve_links(plinkfile: Plinkfile) -> list[Link]:
    """The links of the file, in order: patterns matched, and those that lose a name dropped."""
    links: list[Link] = []
    for line in plinkfile.link_lines:
        try:
            if line.kind == "pattern":
                count = len(links)
                for link in Pattern(plinkfile, line).matches():
                    links.append(link)
                    check_link_count(len(links), line.where)
                if len(links) == count:
                    plinkfile.warn("this pattern matches nothing", line.where)
            else:
                line.name, line.source = unshield_side(line.name), unshield_side(line.source)
                links.append(line)
                check_sides(line)
        except PlinkError as error:
            raise error.at(line.where) from None
    for link in links:
        link.key = link_key(plinkfile.macros, link.name) if "$" in link.name else link.name
    links = drop_replaced_links(plinkfile, drop_covered_matches(plinkfile.macros, links))
    check_nesting(links)
    check_spelling(plinkfile, links)
    return links


def check_sides(link: Link) -> None:
    both = link.name + " " + link.source
    if len(both) > 2 * MAX_NAME or len(link.name) > MAX_NAME:
        raise PlinkError(f"a name is longer than the limit of {MAX_NAME:,} characters")
    if "\t" in both or "\n" in both or "\0" in both:
        raise PlinkError("a name in a link cannot hold a tab or a newline")
    if "$" in both and (len(split_references(link.name)) > 1 or len(split_references(link.source)) > 1):
        for reference in split_references(link.name)[1::2] + split_references(link.source)[1::2]:
            if reference[1] not in "({" and not reference[1].isalnum():
                raise PlinkError(f"{reference} means nothing in a link", hint="write $$ for a literal $")


def drop_covered_matches(macros: Macros, links: list[Link]) -> list[Link]:
    """Drop the matches that a plain line covers or that lie above a link. Plain lines go last."""
    matches = [link for link in links if link.kind == "match"]
    if not matches:
        return links
    plain = [link for link in links if link.kind == "line"]
    lines: dict[str, list[Link]] = {}
    below: dict[str, list[Link]] = {}
    for link in plain:
        lines.setdefault(link.key, []).append(link)
    for link in {(link.key.rpartition("/")[0], link.branch): link for link in links}.values():
        for directory in parents(link.key):
            below.setdefault(directory, []).append(link)

    def beaten(match: Link) -> bool:
        rivals = [line for directory in parents(match.key) for line in lines.get(directory, ())]
        for rival in rivals + below.get(match.key, []):
            try:
                if macros.takes(rival.branch, "pattern"):
                    return True
            except PlinkError as error:
                raise error.at(rival.where) from None
        return False

    return [match for match in matches if not beaten(match)] + plain


def drop_replaced_links(plinkfile: Plinkfile, links: list[Link]) -> list[Link]:
    """Of two links with one name the later wins; if it is in a conditional, make decides."""
    final: dict[str, Link] = {}
    kept = []
    for link in reversed(links):
        later = final.get(link.key)
        is_plain = link.kind == "line" and not link.branch
        if later and is_plain and link.where[0] == later.where[0] and link.where != later.where:
            plinkfile.warn(f"this replaces the link on line {link.where[1]}", later.where)
        if not later or later.name != link.name:
            kept.append(link)
        if not later and not link.branch:
            final[link.key] = link
    return kept[::-1]


def check_nesting(links: list[Link]) -> None:
    named: dict[str, list[Link]] = {}
    for link in links:
        named.setdefault(link.key, []).append(link)
    for link in {(link.key.rpartition("/")[0], link.branch): link for link in links}.values():
        for directory in parents(link.key):
            for outer in named.get(directory, ()):
                if link.kind == outer.kind == "line" and share_a_branch(link, outer):
                    place = "{}:{}".format(*outer.where)
                    hint = "link the directory or the files in it, not both"
                    message = f"the link {link.name} is inside the link {outer.name} ({place})"
                    raise PlinkError(message, link.where, hint)


def check_spelling(plinkfile: Plinkfile, links: list[Link]) -> None:
    """Warn of what works here and not on a Mac."""
    seen: dict[str, Link] = {}
    for link in links:
        folded = link.key.lower()
        if not folded.isascii():
            import unicodedata

            folded = unicodedata.normalize("NFD", folded).casefold()
        other = seen.setdefault(folded, link)
        if other.key != link.key and share_a_branch(link, other):
            message = f"{link.name} and {other.name} differ only in case or Unicode form"
            plinkfile.warn(message + ": on a Mac they are one file", link.where)
        if folded.startswith("library/preferences/"):
            plinkfile.warn("macOS 14 and later ignore links in Library/Preferences", link.where)


# The same as in the linker, which takes the permissions away.
PRIVATE_GLOBS = ".netrc .ssh .gnupg "


def is_listed(name: str, globs: str) -> bool:
    """Whether a link's name, or a directory above it, matches a glob of a macro.

    A glob with no slash matches at any depth. As in sh's case, * matches a slash too.
    """
    from fnmatch import fnmatchcase

    home = os.environ.get("HOME", "").rstrip("/")
    for glob in words(globs):
        glob = glob.strip("'\"").rstrip("/")
        glob = re.sub(f"^(~|{re.escape(home)})/", "/", glob)
        glob = (
            "/" + glob.lstrip("/") if "/" in glob and glob[:2] != "**" else "*/" + glob.replace("**/", "", 1)
        )
        if fnmatchcase(f"/{name.lstrip('/')}/", glob + "/*"):
            return True
    return False


def private_paths(plinkfile: Plinkfile, paths: Iterable[str]) -> set[str]:
    """Those of the paths in the checkout that a private link leads to."""
    macros = plinkfile.macros
    globs = PRIVATE_GLOBS + unshield(value_if_known(macros, "$(PLINK_PRIVATE)"))
    names = source_names(plinkfile)
    patterns = [Pattern(plinkfile, line) for line in plinkfile.link_lines if line.kind == "pattern"]

    def link_names(path: str) -> Iterator[str]:
        for source in (path, *parents(path)):
            matched = (pattern.name_for(source) for pattern in patterns)
            for name in filter(None, [*names.get(source, ()), *matched]):
                yield name + path[len(source) :]

    return {
        path
        for path in paths
        if any(is_listed(name, globs) for name in link_names(relative_to_checkout(path)))
    }


def value_if_known(macros: Macros, text: str) -> str:
    try:
        return macros.peek(text) or macros.evaluate(text, "make")
    except PlinkError:
        return ""


def source_names(plinkfile: Plinkfile) -> dict[str, list[str]]:
    """For each source, as a path from the checkout, the names of its links."""
    macros = plinkfile.macros
    prefix = links_prefix(unshield(value_if_known(macros, "$(LINKS)")))
    names: dict[str, list[str]] = {}
    for link in plinkfile.links:
        source = unshield(value_if_known(macros, link.source))
        if source:
            path = os.path.normpath(os.path.join(prefix, source))
            names.setdefault(relative_to_checkout(path) if path[0] == "/" else path, []).append(link.key)
    return names


def built_secrets(plinkfile: Plinkfile, targets: Targets) -> list[str]:
    """The private sources that a rule builds, such as what age decrypts."""
    if not plinkfile.link_lines:
        return []
    built = [name for name in targets.rules if targets.has_recipe(name) and name not in targets.phony]
    if targets.endings:
        try:
            resolver = rules_so_far(plinkfile)[0]
            built += filter(resolver.resolve, private_paths(plinkfile, source_names(plinkfile)))
        except OnlyMakeKnows:
            pass  # only make can say what these rules build
    return sorted(private_paths(plinkfile, built)) if built else []


# ---- python ----------------------------------------------------------------------------------

PHONY = ("all", "clean", "distclean", "install", "test")
CAPTURE = Regex(r"\$(?:\$|([0-9*<^@])|\(([\w<^*@]+)\)|\{([\w<^*@]+)\})")
NOT_A_FILE = Regex(r"[%$]|^\.[A-Z_]+$|^$")
MACRO_NAME = Regex(r"[A-Za-z_.][\w.-]*$")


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


def determine(name: str, *commands: str, default: str | None = None) -> Deferred:
    """The environment variable, else the first command on PATH, else the default (or the last)."""
    last = "".join(commands[-1:]) if default is None else default
    found = (command for command in commands if is_program("".join(command.split()[:1])))
    return Deferred(lambda: os.environ.get(name) or next(found, last))


def sh(
    *argv: object, check: bool = True, stdin: Any = None, stdout: Any = None, quiet: bool = False
) -> CompletedProcess[bytes]:
    """Echo and run a command: one string through sh, else an argument vector."""
    import contextlib
    import shlex

    is_line = len(argv) == 1 and isinstance(argv[0], str)
    command = [as_text(part) for part in flatten(argv)]
    shown = command[0] if is_line else " ".join(map(shlex.quote, command))
    flags = os.environ.get("MAKEFLAGS", "")
    silent = re.match(r"[a-zA-Z]*s", flags) or "-s" in flags.split()
    write_text(sys.stdout, "" if quiet or silent else shown + "\n")
    with contextlib.ExitStack() as stack:
        options = {"stdin": stdin, "stdout": stdout}
        for key, mode in ("stdin", "rb"), ("stdout", "wb"):
            if isinstance(options[key], (str, os.PathLike)):
                options[key] = stack.enter_context(open(options[key], mode))
        if isinstance(stdin, bytes):
            options["input"] = options.pop("stdin")
        done = run_program(["/bin/sh", "-c", *command] if is_line else command, **options)
    if check and done.returncode:
        raise PlinkError(f"`{shown}` failed with status {done.returncode}")
    return done


def flatten(value: Any) -> list[Any]:
    if isinstance(value, (list, tuple)) or hasattr(value, "__next__"):
        return [leaf for item in value for leaf in flatten(item)]
    if isinstance(value, (set, frozenset)):
        return sorted(value, key=str)
    return [] if value is None else [value]


def names_from_python(value: object) -> list[Any]:
    """One string is words; each item of a list is one name."""
    if isinstance(value, str):
        return [value[slice(*match.span())] for match in WORD.finditer(mask_references(value))]
    return flatten(value)


class Script:
    """A rule from Python, for one name or one pattern. Its lines go to `index` in the body."""

    def __init__(self, target: Any, where: Place, index: int, prefix: str) -> None:
        self.target, self.where, self.index, self.prefix = target, where, index, prefix
        self.prereqs: list[Any] = []
        self.steps: list[Any] = []
        self.computed: dict[tuple[int, str], list[Any]] = {}
        self.phony: bool | None = None
        self.is_makes = False
        self.regex: Any = None if isinstance(target, str) else target
        if isinstance(target, str) and "%" in target:
            self.regex = re.compile("(.+)".join(map(re.escape, target.split("%", 1))))

    def match(self, name: str) -> list[str] | None:
        match = self.regex.fullmatch(name)
        return [name, *match.groups("")] if match else None

    def instance(self, matches: list[str], is_late: bool = True) -> Instance:
        """The rule for one target. Callables wait until the whole file is read, and run once."""
        names: list[str] = []
        for index, item in enumerate(self.prereqs):
            key = index, matches[0]
            if callable(item) and is_late and key not in self.computed:
                arguments = () if isinstance(item, Deferred) else (matches[0], matches)
                self.computed[key] = names_from_python(run_python(item, *arguments))
            names += map(as_text, self.computed.get(key, ()) if callable(item) else [item])
        return Instance(
            self,
            matches,
            [substitute_captures(n.replace("%", "$1", 1) if self.regex else n, matches) for n in names],
        )


class Instance:
    """A rule from Python with its target and prerequisites known."""

    def __init__(self, script: Script, matches: list[str], prereqs: list[str]) -> None:
        self.script, self.target, self.matches, self.prereqs = script, matches[0], matches, prereqs


def substitute_captures(text: str, matches: list[str], more: dict[str, str] | None = None) -> str:
    """Put the captures in for $1, $2 and $*, and other values for their names."""
    values = {str(index): capture for index, capture in enumerate(matches) if index}
    values.update({"*": matches[1]} if matches[1:] else {}, **more or {})
    return CAPTURE.sub(lambda m: values.get(m.group(m.lastindex or 0), m.group()), text)


class Resolver:
    """Finds the pattern, or the chain of patterns, that makes a name."""

    def __init__(self, patterns: list[Script], made: set[str], is_late: bool) -> None:
        self.patterns, self.made, self.is_late = patterns[::-1], made, is_late
        self.found: dict[str, Instance | None] = {}
        self.chain: list[str] = []
        self.in_use: list[Script] = []

    def candidates(self, name: str) -> Iterator[Instance]:
        for script in self.patterns:
            matches = script.match(name)
            if matches and script not in self.in_use:
                if len(self.chain) > MAX_DEPTH or len(name) > MAX_NAME:
                    start = clip(" <- ".join(self.chain[:4]), 200)
                    message = f"this chain of patterns never ends: {start} <- ... (limit {MAX_DEPTH})"
                    raise PlinkError(message, script.where)
                if script.is_makes:  # make uses none of its rules twice in one chain
                    self.in_use.append(script)
                yield script.instance(matches, self.is_late)
                if script.is_makes:
                    self.in_use.pop()

    def resolve(self, name: str) -> Instance | None:
        """The latest pattern whose prerequisites are there or can be made."""
        if name not in self.found and name not in self.chain:
            self.chain.append(name)
            depth = len(self.in_use)
            try:
                usable = (i for i in self.candidates(name) if all(map(self.can_have, i.prereqs)))
                self.found[name] = next(usable, None)
            finally:
                self.chain.pop()
                del self.in_use[depth:]
        return self.found.get(name)

    def can_have(self, name: str) -> bool:
        return name in self.made or "$" in name or os.path.exists(name) or bool(self.resolve(name))

    def require(self, name: str, chain: list[str]) -> Instance | None:
        """For a missing name that nothing can make, the nearest miss: make then names the gap."""
        instance = self.resolve(name)
        if instance or os.path.exists(name):
            return instance
        instance = next(self.candidates(name), None)
        for prereq in instance.prereqs if instance else ():
            if instance and prereq in (*chain, name):
                circle = " <- ".join([*chain, name, prereq])
                raise PlinkError(f"this chain of patterns never ends: {circle}", instance.script.where)
            if prereq not in self.made:
                self.require(prereq, [*chain, name])
        return instance


class Scripted(Parser):
    """Adds Python to the parser: blocks, and the names that they see."""

    def __init__(self, macros: Macros, makefile: str) -> None:
        super().__init__(macros, makefile)
        self.scripts: dict[Any, Script] = {}
        self.recipes: dict[str, Callable[[str, list[str], list[str]], object]] = {}
        self.namesakes: dict[str, int] = {}
        self.python_recipes: dict[int, tuple[str, str, Rule]] = {}  # by their place in the body
        self.deferred: dict[int, tuple[str, Assignment]] = {}  # likewise
        self.sources: dict[str, dict[int, str]] = {}
        self.namespace: dict[str, Any] = {}

    def names(self) -> dict[str, Any]:
        """The one namespace of all the file's Python."""
        if not self.namespace:
            from pathlib import Path

            self.namespace.update(re=re, os=os, Path=Path, sh=sh, once=Deferred, determine=determine)
            for name in "link", "rule", "var", "expand", "function", "include":
                self.namespace[name] = getattr(self, name)
            self.namespace.update(parse=self.parse_here, __name__="plinkfile", __plink__=self.sources)
        return self.namespace

    def compile(self, lines: list[str], first: int, mode: str = "exec") -> Any:
        """Compile Python whose first line is that line of the current file."""
        import ast

        path, shown = self.where[0] or "<string>", self.sources.setdefault(self.where[0] or "<string>", {})
        shown.update(enumerate(lines if mode == "exec" else [self.where[2]], first))
        if next((line for line in lines if line.strip()[:1] not in "#"), "")[:1].isspace():
            lines, first = ["if 1:", *lines], first - 1
        try:
            tree = ast.parse(encode("\n".join(lines) + "\n"), "<plink>", mode)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            line = first - 1 + min(getattr(error, "lineno", 1) or 1, len(lines))
            cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
            raise PlinkError(cause, (path, line, shown.get(line, ""))) from None
        try:
            return compile(ast.increment_lineno(tree, first - 1), path, mode, dont_inherit=True)  # type: ignore[call-overload]
        except SyntaxError as error:
            line = error.lineno or first
            raise PlinkError(f"SyntaxError: {error.msg}", (path, line, shown.get(line, ""))) from None

    def on_python(self, source: Source, live: bool) -> None:
        lines, closed = source.python()
        if not closed:
            if "}" in lines:  # a bracket or a quote is left open, and Python can say where
                self.compile(lines[: lines.index("}")], self.where[1] + 1)
            raise PlinkError("this { block is never closed", hint="end it with a line that holds only }")
        if live:
            self.macros.used.add(Input("python"))
            self.open_rule = None
            outer, self.in_python = self.in_python, True
            try:
                run_python(exec, self.compile(lines, self.where[1] + 1), self.names())
            finally:
                self.in_python = outer

    def on_python_recipe(self, rule: Rule, lines: list[str]) -> None:
        code = self.compile(lines, self.where[1] + 1)

        def recipe(target: str, prereqs: list[str], matches: list[str]) -> None:
            exec(code, {**self.names(), "target": target, "prereqs": prereqs, "matches": matches})

        self.python_recipes[len(self.body)] = (self.enrol(rule.targets, recipe), self.prefix, rule)
        self.body.append(self.prefix)

    def enrol(self, label: str, recipe: Callable[..., object]) -> str:
        """The name by which the Makefile calls a recipe. Edits elsewhere leave it as it is."""
        import zlib

        stem = f"{zlib.crc32(encode(label)):08x}"
        self.namesakes[stem] = self.namesakes.get(stem, 0) + 1
        key = f"{stem}.{self.namesakes[stem]}"
        self.recipes[key] = recipe
        return key

    def caller(self) -> Place:
        """The line of Python that called into this module."""
        frame = sys._getframe()
        while frame.f_globals is globals() and frame.f_back:
            frame = frame.f_back
        path, line = frame.f_code.co_filename, frame.f_lineno
        return path, line, self.sources.get(path, {}).get(line, "")

    def parse_here(self, text: str) -> None:
        """Read Plink text; its errors are at the line that called."""
        path, line, _ = self.caller()
        self.read_text(text, f"{path}:{line}: parse()")

    def link(self, name: str | os.PathLike[str], source: str | os.PathLike[str]) -> None:
        """Add a link. Both names are literal, but for a leading ~/."""
        sides = (escape_dollars(os.fspath(side)).replace("*", shield("*")) for side in (name, source))
        self.add_link(next(sides), next(sides), self.caller())

    def var(self, name: str, value: object) -> None:
        """Set a macro. A callable is called only if the macro is used."""
        if not MACRO_NAME.match(name):
            raise PlinkError(f"{name!r} cannot be a macro's name", self.caller())
        if name in self.macros.overrides:
            return
        if callable(value):
            self.macros.assign(name, "python", Deferred(value), self.branch)
            self.deferred[len(self.body)] = (name, self.macros.history[name][-1])
            self.body.append("")
        else:
            self.body.append(macro_line(name, make_value(as_text(value))))
            self.macros.assign(name, "=", make_value(as_text(value)), self.branch)
            self.macros.history[name][-1].inputs = [Input("python")]

    def expand(self, text: str) -> str:
        """Expand $(...) and $[...] in the text, from the assignments so far."""
        return unshield(self.macros.evaluate(text))

    def function(self, function: Function) -> Function:
        """A decorator: make $[name a,b] call the function."""
        self.macros.functions[function.__name__] = function
        return function

    def rule(
        self,
        targets: object,
        prereqs: object = (),
        recipe: object = None,
        phony: bool | None = None,
        extend: bool = False,
    ) -> Callable[[Function], Function]:
        """Add a rule for names, % patterns or regular expressions. It is a decorator too."""
        names = [t if hasattr(t, "fullmatch") else as_text(t) for t in names_from_python(targets)]
        if not names or "" in names:
            raise PlinkError("this rule has no target", self.caller())
        scripts = [self.script_for(name, extend) for name in names]

        def add_recipe(recipe: Any) -> Any:
            steps = recipe if isinstance(recipe, (list, tuple)) else [recipe]
            for script in scripts:
                script.steps += (self.step(script, step) for step in steps if step is not None)
            return recipe

        for script in scripts:
            script.prereqs += names_from_python(prereqs)
            script.phony = script.phony if phony is None else phony
        add_recipe(recipe)
        return add_recipe

    def script_for(self, target: Any, extend: bool) -> Script:
        earlier = self.scripts.pop(target, None)
        if extend and earlier:
            script = earlier
        else:
            script = Script(target, self.caller(), len(self.body), self.prefix)
            self.body.append("")
            self.take_over(script, extend)
        self.scripts[target], self.open_rule = script, None
        return script

    def take_over(self, script: Script, extend: bool) -> None:
        """Move the file's earlier rules for just this target out of the body."""
        for rule in self.rules_named(script.target):
            if rule.branch is not self.branch:
                continue
            rule.targets = ""
            steps, index = self.body[rule.index].partition(";")[2:] if rule.recipe else (), rule.index + 1
            script.index, self.body[rule.index] = rule.index, ""
            if extend:
                script.prereqs += names_from_python(unfold(rule.prereqs))
                script.steps += filter(None, steps)
            while index < len(self.body) and self.body[index][:1] in (self.prefix, "", "#"):
                key = self.python_recipes.pop(index, None)
                if self.body[index][:1] == self.prefix:
                    script.steps += [RecipeKey(key[0]) if key else self.body[index][1:]] * extend
                    self.body[index] = ""
                index += 1

    def step(self, script: Script, step: object) -> object:
        if isinstance(step, (list, tuple)):
            return flatten(step)
        if isinstance(step, (str, Deferred)):
            return str(step)
        if not callable(step):
            raise PlinkError("a recipe is a command, a list of them, or a callable", self.caller())
        return RecipeKey(self.enrol(f"{script.target} {getattr(step, '__name__', '')}", step))

    def resolver(self) -> tuple[Resolver, list[Instance], list[str]]:
        """The patterns; the named rules from Python; the names that the file's rules need."""
        named = [s.instance([s.target]) for s in self.scripts.values() if not s.regex]
        made = {i.target for i in named if i.script.steps or is_phony(i)}
        needed = [name for instance in named for name in (instance.target, *instance.prereqs)]
        patterns = [script for script in self.scripts.values() if script.regex]
        for rule in self.rules if patterns else ():
            try:
                targets, prereqs = (self.names_in(t, rule.at) for t in (rule.targets, rule.prereqs))
            except OnlyMakeKnows as error:
                self.warn(f"no Python pattern is tried for this rule: {error.message}", rule.where)
                continue
            except PlinkError as error:
                raise error.at(rule.where) from None
            made.update(prereqs if targets == [".PHONY"] else targets if rule.recipe else ())
            needed += (name for name in targets + prereqs if not NOT_A_FILE.search(name))
        return Resolver(patterns, made | {self.makefile, "symlink"}, is_late=True), named, needed

    def instances(self, goals: Iterable[str]) -> list[Instance]:
        """Every rule from Python that the file or the goals need."""
        resolver, found, needed = self.resolver()
        needed += goals
        seen = set(resolver.made)
        for name in needed if resolver.patterns else ():  # which grows as it is read
            for each in split_paths(self.macros.evaluate(name, "make")) if "$" in name else [name]:
                instance = None if each in seen else resolver.require(each, [])
                seen.add(each)
                if instance:
                    found.append(instance)
                    needed += instance.prereqs
                    if len(found) > MAX_LINKS:
                        raise PlinkError("this chain of patterns never ends", instance.script.where)
        return found


class RecipeKey(str):
    """A step of a recipe that is Python's: its key in Scripted.recipes."""


def is_phony(instance: Instance) -> bool:
    return instance.target in PHONY if instance.script.phony is None else instance.script.phony


def evaluate_python(macros: Macros, code: str, values: Iterable[dict[str, str]]) -> str:
    plinkfile = macros.plinkfile
    macros.used.add(Input("python"))
    compiled = plinkfile.compile([unshield(code).strip()], plinkfile.where[1] or 1, "eval")
    results = run_python(lambda: [as_text(eval(compiled, {**plinkfile.names(), **v})) for v in values])
    return join_words(results)


@builtin("lazy impure")
def python(macros: Macros, code: str) -> str:
    """The value of a Python expression."""
    return evaluate_python(macros, code, [{}])


@builtin("impure")
def makepython(macros: Macros, code: str) -> str:
    """The same as python, with the macros in the expression expanded first."""
    return python(macros, escape_for_python(code))


def escape_for_python(code: str) -> str:
    """Found names keep out of the syntax: each odd character becomes a string escape."""
    return MARKED.sub(lambda match: f"\\x{ord(unshield(match.group())):02x}", code)


@builtin("lazy impure", "map")
def map_(macros: Macros, items: str, code: str) -> str:
    """The expression's value for each word, which is _. None drops the word."""
    each = words(macros.expand(items))
    if not SHIELDED.search("".join(each)):
        return evaluate_python(macros, code, ({"_": unshield(item)} for item in each))
    results = ((item, evaluate_python(macros, code, [{"_": unshield(item)}])) for item in each)
    return join_words(shield(text) if SHIELDED.search(item) else text for item, text in results)


@builtin("lazy impure")
def makemap(macros: Macros, items: str, code: str) -> str:
    """The same as map, with the macros in the expression expanded first."""
    return map_(macros, items, escape_for_python(macros.expand(code)))


# ---- templates ---------------------------------------------------------------------------------

LINE_END = Regex(r"\r\n|\r|\n")


class Result(NamedTuple):
    """The file that a template makes."""

    path: str
    template: bytes = b""
    content: bytes | None = None  # None if the template was not filled
    mode: int = 0  # the template's
    is_private: bool = False
    is_local: bool = False  # another machine may fill it otherwise
    error: PlinkError | None = None


class Template:
    """The text of a template, with the marks around its keys."""

    def __init__(self, path: str, text: str, start: str, end: str) -> None:
        self.path, self.text, self.start, self.end = path, text, start, end
        self.counted, self.line = 0, 1
        start, end, blank = re.escape(start), re.escape(end), f"[ \t{NBSP}]*"
        self.key = re.compile(rf"{start}(?:([A-Za-z_][A-Za-z0-9_-]*?)(?={end})|!(?:if|elif|else|endif|fi)\b)")
        self.directive = re.compile(
            rf"(?<![^\r\n]){blank}{start}{blank}(!(?:if|elif|else|endif))\b"
            rf"([^\r\n]*){end}{blank}(?:\r\n|\r|\n|\Z)"
        )

    def place(self, position: int) -> Place:
        """The line at a position, which must not be before the last one asked for."""
        self.line += len(LINE_END.findall(self.text[self.counted : position]))
        self.counted = position
        return self.path, self.line, ""

    def render(self, macros: Macros) -> Iterator[str]:
        """The lines of the branches that are taken, with their keys replaced."""
        choices, position = Choices(), 0
        for match in self.directive.finditer(self.text):
            if choices.is_taken:
                yield from self.replace_keys(macros, position, match.start())
            self.follow(macros, choices, match)
            position = match.end()
        choices.require_closed(f"{self.start}!endif{self.end}")
        yield from self.replace_keys(macros, position, len(self.text))

    def follow(self, macros: Macros, choices: Choices, match: Match[str]) -> None:
        where = (*self.place(match.start())[:2], match.group())

        def decide(test: str) -> bool:
            return is_met(test, macros.evaluate, lambda text: macros.plinkfile.warn(text, where))

        try:
            choices.follow(match.group(1), match.group(2), where, decide)
        except PlinkError as error:
            raise error.at(where) from None

    def replace_keys(self, macros: Macros, position: int, stop: int) -> Iterator[str]:
        for match in self.key.finditer(self.text, position, stop):
            key = match.group(1)
            if match.start() < position:  # its first mark ended the last key
                continue
            value = key and macros.value(key)
            if value is not None:
                yield self.text[position : match.start()] + unshield(value)
                position = match.end() + len(self.end)
            elif not key:
                message = f"{match.group()} stays as text; a condition has a line to itself, within its marks"
                macros.plinkfile.warn(message, self.place(match.start()))
            elif key.isupper():
                message = f"there is no macro {key}, so {self.start}{key}{self.end} stays"
                macros.plinkfile.warn(message, self.place(match.start()))
        yield self.text[position:stop]


def failure_text(result: Result) -> str:
    """Why a template could not be filled, on one line."""
    error = result.error or PlinkError("")
    return format_message(error.message, (*error.where[:2], "")).replace("\n", " ")


def render_template(macros: Macros, path: str, data: bytes, start: str, end: str) -> bytes:
    """A template's result, in the template's own encoding."""
    check_size(len(data))
    mark, codec = byte_order_mark(data)
    data = data[len(mark) :]
    text = os.fsdecode(data) if codec == "utf-8" else data.decode(codec, "replace")
    parts = Template(path, text, start, end).render(macros)
    result = macros.seen_by("template", lambda: join_within_limit(parts))
    return mark + (encode(result) if codec == "utf-8" else result.encode(codec, "replace"))


def fill_result(macros: Macros, path: str, start: str, end: str) -> Result:
    """Fill a template. A failure is kept with the result, since it costs only that."""
    plinkfile, mark = macros.plinkfile, macros.used.mark()
    result = Result(path[:-3])
    macros.used.refuses_secrets = not plinkfile.fills_secrets
    try:
        data = plinkfile.read_input(relative_to_checkout(path))
        result = result._replace(template=data, mode=stat.S_IMODE(os.stat(path).st_mode))
        result = result._replace(content=render_template(macros, path, data, start, end))
    except SecretNeeded:
        result = result._replace(is_private=True)
    except PlinkError as error:
        if not plinkfile.defers_failures:
            raise
        result = result._replace(error=error.at(plinkfile.where))
    finally:
        macros.used.refuses_secrets = False
    used = macros.used.since(mark)
    plinkfile.template_settings.update(each.name for each in used if each.kind == "setting")
    is_private = result.is_private or any(each.is_secret for each in used)
    return result._replace(is_private=is_private, is_local=bool(used))


@builtin("impure")
def template(macros: Macros, name: str, start: str = "@", end: str = "") -> str:
    """Write FILE from FILE.in, with each @KEY@ replaced by that macro; give its name."""
    plinkfile, name = macros.plinkfile, name.strip(BLANK)
    if not name.endswith(".in") or not os.path.basename(name[:-3]) or not start:
        raise PlinkError("template takes FILE.in, or FILE.in and the marks that start and end a key")
    prefix = links_prefix(unshield(macros.evaluate("$(LINKS)", "pattern", macros.at)))
    path = os.path.normpath(os.path.join(prefix, os.path.expanduser(unshield(name))))
    if plinkfile.fills:
        plinkfile.rendered[path[:-3]] = fill_result(macros, path, start, end.strip() or start)
        macros.watched[relative_to_checkout(path[:-3])] = None
    elif os.path.exists(path):
        plinkfile.rendered[path[:-3]] = Result(path[:-3])
    return name[:-3]


# ---- linker ----------------------------------------------------------------------------------

# The caller defines plink_rows, which calls plink_link for each link, and then calls plink_main.
# Only -h and -ef look at a link that is right, and both are built into every sh that we run on.
# shellcheck cannot know that, nor that rows use $hash, and it takes A && B || C and "~" for slips.
LINKER = (
    "# shellcheck disable=SC2015,SC2034,SC2088,SC2094,SC2317,SC3013\n"
    'tab="\t" nl="\n"'
    + r"""
# The Makefile may have chosen another shell, or stricter flags.
[ -z "${ZSH_VERSION-}" ] || emulate sh
set +eu -f
unset CDPATH
PATH=$PATH:/usr/bin:/bin
hash="#" links="" only="" dry="" promised="" failed=0 seen=$nl begun="" place=""
queue="" queued=0 group="" grouped=0 group_dir="" missing="" noted=""
private="" exposed="" unfilled="" unfilled_count=0

plink_stop() { printf "plink: %s\n" "$*" >&2; exit 1; }
refuse() { printf "plink: cannot link %s: %s\n" "$link" "$1" >&2; failed=1; return 1; }
there() { [ -e "$1" ] || [ -h "$1" ]; }
within() { case $1/ in "${2%/}"/*) return 0 ;; esac; return 1; }

# A value from make becomes $v1, $v2, ...: text that is never parsed.
plink_value() {
  value=$2
  case $value in "~" | "~/"*) value=$HOME${value#?} ;; esac
  eval "v$1=\$value"
}
plink_links() {
  links=$1
  while [ "$links" != "${links% }" ]; do links=${links% }; done
  case $links in /*) links=${links%/}/ ;; "") links=$checkout/ ;; *) links=$checkout/${links%/}/ ;; esac
}
plink_if() { [ -n "$1" ]; }
plink_end() { :; }
plink_quit() { exit 1; }

# Rows that may share a name come latest first.
plink_unseen() {
  case $1 in /*) link=$1 ;; *) link=$HOME/$1 ;; esac
  case $seen in *"$nl${link%/}$nl"*) return 1 ;; esac
  seen=$seen${link%/}$nl
}

# NAME SIDE LEAD REST MACRO: refuse a side that starts with / only because its lead is empty.
plink_rooted() {
  [ -z "$3" ] && [ "${only:-$1}" = "$1" ] || return 0
  case $2 in "$4"*) link=$1; refuse "$2 is absolute only because $5 is empty" ;; esac
}

# What make -n printed: a value is between tabs, and any other plink_ line is a row.
plink_table() {
  IFS=$nl
  for row in $PLINK_TABLE; do
    case $row in
    "plink_value$tab"*"$tab.") row=${row#*"$tab"} row=${row%"$tab."}
      plink_value "${row%%"$tab"*}" "${row#*"$tab"}" ;;
    "plink_value$tab"*) plink_stop "the value of a macro in a link holds a newline" ;;
    plink_*) eval "$row" ;;
    esac
  done
}

plink_link() {
  [ "${only:-$1}" = "$1" ] || return 0
  case $1 in /*) link=$1 ;; *) link=$HOME/$1 ;; esac
  case $2 in /*) source=$2 ;; *) source=$links$2 ;; esac
  case $private$link in *" "* | *.netrc* | *.ssh* | *.gnupg*) find_private ;; esac
  [ -z "$unfilled" ] || is_filled || return
  [ -h "$link" ] && [ "$link" -ef "$source" ] && return
  if [ -n "$2" ]; then mend; else refuse "its source is empty"; fi
}

plink_private() { private=${1:+$1 }; }

# RESULT CAUSE: a template that could not be filled. It fails a run for all links, or for its own.
plink_unfilled() {
  case $1 in /*) result=$1 ;; *) result=$checkout/$1 ;; esac
  unfilled=$unfilled$nl$result$tab$2
  [ -z "$only" ] || return 0
  printf "plink: cannot write %s: %s\n" "$1" "$2" >&2
  failed=1
}

is_filled() {
  IFS=$nl
  for entry in $unfilled; do
    result=${entry%%"$tab"*}
    if [ "$result" = "$source" ] || [ "$result" -ef "$source" ]; then
      if [ -n "$only" ]; then refuse "${entry#*"$tab"}"; else refuse "its template cannot be filled"; fi
      return 1
    fi
  done
}

# Turns $glob into a pattern for a name below the home, with a slash before it.
anchor_glob() {
  glob=${glob#[\"\']}
  glob=${glob%[\"\']}
  glob=${glob%/}
  case $glob in
  "~/"*) glob=${glob#?} ;;
  "$HOME"/*) glob=${glob#"$HOME"} ;;
  "**/"*) glob=${glob#?} ;;
  /*) ;;
  */*) glob=/$glob ;;
  *) glob="*/$glob" ;;
  esac
}

# git keeps no modes. A private name may be the link's, or that of a file in a linked directory.
# shellcheck disable=SC2086,SC2254 # globs are meant
find_private() {
  name=${link#"$HOME"}
  IFS=" $tab"
  for glob in .netrc .ssh .gnupg $private; do
    anchor_glob
    case $name/ in $glob/*) expose "$source"; return ;; esac
    case $glob in "$name"/*)
      IFS=""
      set +f
      for inner in "$source"${glob#"$name"}; do expose "$inner"; done
      set -f ;;
    esac
  done
}

# PATH: if it is in the checkout, add it to those that make_private will see to.
expose() {
  [ -e "$1" ] || return 0
  file=${1%/}
  while [ -h "$file" ]; do
    target=$(readlink "$file")
    case $target in /*) file=$target ;; *) file=${file%/*}/$target ;; esac
  done
  physical "${file%/*}" && within "$real" "$checkout" && exposed=$exposed$nl$file
  [ "${#exposed}" -lt 50000 ] || make_private
}

# shellcheck disable=SC2086 # split at newlines, with globs off
make_private() {
  IFS=$nl
  if [ -n "$exposed" ] && [ -z "$dry" ] && ! chmod -R go-rwx $exposed 2>/dev/null; then
    # On a read-only disk, chmod fails even if there is nothing to change.
    loose=$(find $exposed ! -type l \( -perm -40 -o -perm -20 -o -perm -4 -o -perm -2 \))
    for file in $loose; do
      printf "plink: cannot make %s private\n" "$file" >&2
      failed=1
    done
  fi
  exposed=""
}

# Whether the source is, or lies in, a submodule that git has not fetched.
is_unfetched() {
  physical "$source" || return 1
  set +f
  set -- "$found"/* "$found"/.[!.]*
  set -f
  ! there "$1" && [ "$#" = 2 ] && ! there "$2" || return 1
  entry=$(cd .. && git --literal-pathspecs ls-files -s -- "${found##*/}" 2>/dev/null)
  [ "${entry%% *}" = 160000 ]
}

# Sets $real to the physical path of a directory, $found to the part that exists, $rest to the other.
physical() {
  found=$1 rest=""
  until [ -z "$found" ] || there "$found"; do rest=/${found##*/}$rest found=${found%/*}; done
  cd -P "$found/" 2>/dev/null && real=${PWD%/}$rest
}

in_checkout() { within "$1" "$checkout" && ! within "$real_home" "$checkout"; }

# All that depends only on the two directories; links that share both share the work.
survey() {
  place="" fault=""
  physical "${source%/*}" || real=${source%/*}
  from=$real way=$real/
  if ! physical "${link%/*}"; then fault="$found is not a directory that can be entered"
  elif in_checkout "$real"; then
    fault="it would be inside the checkout, in $real; if an old link leads there, --prune removes it"
  elif [ ! -w "$found/" ]; then fault="$found is not writable"
  else case $rest/ in */../*) fault="$found has no ${rest#/}" ;; esac
  fi
  parent=$real existing=$found absent=$rest place=${link%/*}$tab${source%/*}
  # Within the home the text is relative, so that the home can move.
  within "$parent" "$real_home" && within "$from" "$real_home" || return 0
  way="" common=$parent
  until within "$from" "$common"; do way=../$way common=${common%/*}; done
  rest=$from/
  way=$way${rest#"$common"/}
}

# Whether it would be wrong to move what is at the destination.
is_vital() {
  for vital in "$real_home" "$checkout" "$from/${source##*/}"; do
    within "$vital" "$parent/$base" && return
  done
  for vital in "$HOME" "$started_in" "$source"; do within "$vital" "$link" && return; done
  [ "$link" -ef "$checkout/" ] && vital=$checkout && return
  [ ! -h "$link" ] && [ -h "$source" ] && [ "$link" -ef "$source" ] && vital=$source
}

mend() {
  while [ "$link" != "${link%/}" ]; do link=${link%/}; done
  while [ "$source" != "${source%/}" ]; do source=${source%/}; done
  case $link$source in *"$tab"* | *"$nl"*) refuse "a name holds a tab or a newline"; return ;; esac
  base=${link##*/}
  case $base in "" | . | ..) refuse "it is the home, or a directory above itself"; return ;; esac
  if [ "$link" -ef "$source" ]; then
    [ -h "$link" ] && return
    # Through a linked parent the destination can be the source itself: moving it would empty
    # the checkout. A hard link is only a copy.
    [ -d "$link" ] || [ "${link%/*}/" -ef "${source%/*}/" ] && [ ! -h "$source" ] && return
  elif [ ! -e "$source" ]; then
    # It may be a link that is still in the queue.
    case $source in "$checkout"/*) ;; *) flush ;; esac
    case $promised in *"$nl$source$nl"*) ;; *)
      [ -e "$source" ] || is_unfetched || { refuse "its source $source is missing"; return; } ;;
    esac
  fi
  if [ ! -f "$source" ] && is_unfetched; then
    refuse "the submodule $found is empty; run git submodule update --init"
    return
  fi
  [ "$place" = "${link%/*}$tab${source%/*}" ] || survey
  text=$way${source##*/}
  if there "$link"; then action=replace; else action=enqueue; fi
  if [ "$action" = replace ] && is_vital; then refuse "it is, or holds, $vital"
  elif [ -n "$fault" ]; then refuse "$fault"
  elif [ -z "$begun" ]; then begin; place=""; [ -h "$link" ] && [ "$link" -ef "$source" ] || mend
  else "$action"
  fi
}

# KIND PATH DETAIL: one line of the record, written before the change that it tells of.
note() {
  [ -n "$dry" ] || printf "%s\t%s\t%s\t%s\t.\n" "$1" "${2#"$HOME"/}" "$3" "$owner" >&8 ||
    plink_stop "cannot write $record"
}

note_directories() {
  directory=$1 rest=$2/
  while rest=${rest#/}; [ -n "$rest" ]; do
    directory=$directory/${rest%%/*} rest=${rest#*/}
    case $noted in *"$nl$directory$nl"*) continue ;; esac
    noted=$noted$nl$directory$nl
    note dir "$directory" ""
    case $dry${directory##*/} in .ssh | .gnupg)
      mkdir -p "${directory%/*}/" && mkdir -m 700 "$directory" ;;
    esac
  done
}

# A subshell, to go through the rows again: is the record below one of the links?
is_covered() (
  seen=$nl
  plink_link() {
    case $state/ in "$HOME/${1%/}"/* | "${1%/}"/*) [ -z "$1" ] || within "$HOME" "$1" || exit 0 ;; esac
  }
  plink_rows 2>/dev/null
  exit 1
)

# Before the first change: find the record, wait for other runs, and open it.
begin() {
  begun=1
  case $XDG_STATE_HOME in /*) state=${XDG_STATE_HOME%/}/plink ;; *) state=$HOME/.local/state/plink ;; esac
  usual=$state
  if [ -d "$HOME/.plink-state" ] || ! physical "$state" || [ ! -w "$found/" ] ||
    in_checkout "$real" || is_covered; then state=$HOME/.plink-state; fi
  record=$state/record
  [ -z "$dry" ] || { [ -f "$record" ] || record=$usual/record; return 0; }
  physical "$state"
  # shellcheck disable=SC2174 # only the last directory is to be private
  [ -z "$rest" ] || mkdir -p -m 700 "$state" || plink_stop "cannot make $state"
  unnoted=$found/
  lock
  [ -f "$record" ] || [ ! -f "$usual/record" ] || mv "$usual/record" "$record"
  version=""
  [ ! -s "$record" ] || IFS="" read -r version <"$record"
  case $version in "plink-record${tab}1$tab"*) ;; "plink-record$tab"*"$tab.")
    plink_stop "$record is from a later plink.py; regenerate the Makefile with that one" ;;
  esac
  # The last line may be torn: start on a new one.
  if [ -s "$record" ]; then printf "\n"; else printf "plink-record\t1\t.\n"; fi >>"$record" ||
    { [ -s "$record" ] || rm -f "$record"; plink_stop "cannot write $record"; }
  exec 8>>"$record"
  note_directories "$found" "$rest"
  unnoted=""
}

# A run that could not even begin its record takes back the directories that it made for it.
release() {
  wait
  rm -f "$flag"
  while [ "${unnoted:-$state/}" != "$state/" ] && rmdir "$state" 2>/dev/null; do state=${state%/*}; done
}

# kill -0 takes a zombie or a reused number for a live run; Linux can tell them apart.
is_alive() { if [ -d /proc/self/fd ]; then [ -e "/proc/$1/root" ]; else kill -0 "$1" 2>/dev/null; fi; }
is_raised() { [ -s "$1" ] && { [ ! -d /proc/self/fd ] || [ "/proc/${1##*.}/fd/9" -ef "$1" ]; }; }

# Raise a flag, then go on if no other is up. The higher process number gives way, and a
# killed run's flag counts for nothing, so no lock ever has to be broken.
lock() {
  flag=$state/lock.$$ waits=0
  trap release EXIT
  trap "exit 1" HUP INT TERM
  while :; do
    { [ -d "$state" ] || mkdir -p "$state"; } && true >>"$flag" || plink_stop "cannot write in $state"
    exec 9>>"$flag"
    echo up >&9 2>/dev/null || plink_stop "cannot write in $state; is the disk full?"
    busy=""
    set +f
    for other in "$state"/lock.*; do
      is_alive "${other##*.}" || rm -f "$other"
      if [ "$other" = "$flag" ] || ! is_raised "$other"; then continue; fi
      busy=$other
      [ "${other##*.}" -gt "$$" ] || true >"$flag"
    done
    set -f
    [ -n "$busy" ] || return 0
    waits=$((waits + 1))
    [ "$waits" -ne 200 ] || printf "plink: waiting for the run that holds %s\n" "$busy" >&2
    sleep 0.02 2>/dev/null || sleep 1
  done
}

is_ours() {
  [ -h "$link" ] && [ -f "$record" ] && old=$(readlink "$link") || return 1
  case $old in *"$nl"*) return 1 ;; esac
  LC_ALL=C grep -Fq "link$tab${link#"$HOME"/}$tab$old$tab" "$record"
}

replace() {
  place=""
  if is_ours; then
    note link "$link" "$text"
    [ -n "$dry" ] || ln -sfn -- "$text" "$link" || { refuse "ln failed"; return; }
  else
    backup=$link.plink-bak count=0
    while there "$backup"; do count=$((count + 1)); backup=$link.plink-bak.$count; done
    note backup "$link" "${backup#"$link"}"
    note link "$link" "$text"
    [ -n "$dry" ] || swap || return
    printf "kept %s as %s\n" "$link" "$backup"
  fi
  printf "%s -> %s\n" "$link" "$text"
}

# If the link cannot be made, or its source led into what was moved, all goes back.
swap() {
  mv "$link" "$backup" || { refuse "it cannot be moved aside"; return; }
  if ln -sn -- "$text" "$link"; then
    [ -e "$link" ] && return
    rm -f "$link"
  fi
  there "$link" || mv "$backup" "$link"
  refuse "no working link to $source can be made there"
}

# One mkdir makes the directories of many links, and one ln all that share a directory and keep
# their names. A line of the queue is a destination and its targets.
enqueue() {
  if [ -n "$absent" ]; then
    note_directories "$existing" "$absent"
    missing=$missing$tab${link%/*} absent=""
  fi
  note link "$link" "$text"
  [ "$group_dir" = "${link%/*}/" ] && [ "$grouped" -lt 100 ] || close_group
  if [ "$base" = "${source##*/}" ]
  then group=$group$tab$text group_dir=${link%/*}/ grouped=$((grouped + 1))
  else queue=$queue$nl$link$tab$text queued=$((queued + 4))
  fi
  [ "$queued" -lt 400 ] || flush
}

close_group() {
  [ -z "$group" ] || queue=$queue$nl$group_dir$group
  queued=$((queued + grouped)) group="" grouped=0
}

# shellcheck disable=SC2086 # split at tabs and newlines, with globs off
flush() {
  close_group
  IFS=$tab
  [ -z "$missing" ] || [ -n "$dry" ] || mkdir -p $missing
  IFS=$nl
  [ -n "$dry" ] || for job in $queue; do IFS=$tab; start_links $job; done
  wait
  IFS=$nl
  for job in $queue; do IFS=$tab; report_links $job; done
  queue="" queued=0 missing="" noted="" place=""
}

# Starting processes is most of the work, so they run side by side. None can replace a file.
start_links() {
  into=$1
  shift
  case $into in
  */) ln -s -- "$@" "$into" & ;;
  *) there "$into" || { ln -sn -- "$1" "$into" & } ;;
  esac
}

report_links() {
  into=$1
  shift
  for target do
    case $into in */) made=$into${target##*/} ;; *) made=$into ;; esac
    case $target in /*) aim=$target ;; *) aim=${into%/*}/$target ;; esac
    if [ -n "$dry" ] || { [ -h "$made" ] && [ "$made" -ef "$aim" ]; }
    then printf "%s -> %s\n" "$made" "$target"
    else printf "plink: cannot link %s: ln failed, or another link is in the way\n" "$made" >&2; failed=1
    fi
  done
}

# HOME LINKS: the first row.
plink_start() {
  HOME=$1
  plink_links "$2"
  eval "only=$wanted"
  case $HOME in
  /*) while [ "$HOME" != "${HOME%/}" ] && [ "$HOME" != / ]; do HOME=${HOME%/}; done ;;
  *) plink_stop "HOME is empty, unset or not an absolute path" ;;
  esac
  physical "$HOME" || plink_stop "HOME is not a directory: $HOME"
  real_home=$real
  case $plinkfile in /*) owner=$plinkfile ;; *) owner=$checkout/$plinkfile ;; esac
  owner=${owner#"$real_home"/}
  case $owner in *"$tab"* | *"$nl"*) plink_stop "the path of the checkout holds a tab or a newline" ;; esac
}

# PLINKFILE [WORD]: make every link, or the one whose name the word gives.
plink_main() {
  plinkfile=$1 wanted=$2 started_in=$PWD
  cd -P . || exit
  checkout=${PWD%/}
  plink_rows
  make_private
  flush
  exit "$failed"
}
"""
)


# ---- quoting ---------------------------------------------------------------------------------

MAX_LINE = 100_000  # Linux takes 131,071 bytes in one argument, and so in one recipe line
PLAIN = Regex(r"(?!\.[A-Z_]+$)[^\0-*:-?\[-\]`{-}\x7f]+$")  # what make carries and sh leaves be


def is_make_safe(text: str) -> bool:
    """Whether make text can be one name in a rule line, whatever its macros hold."""
    return bool(PLAIN.match(REFERENCE.sub("x", text.replace("$$", " ")) if "$" in text else text))


def sh_quote(text: str) -> str:
    return "'" + text.replace("'", "'\\''") + "'"


def sh_argument(text: str) -> str:
    """Text as a user would type it."""
    return text if PLAIN.match(text.replace("=", "")) else sh_quote(text)


def sh_word(text: str, in_linker: bool = False) -> str:
    """Text as one word of a recipe. POSIX make has no escape for # or a newline, and runs any
    line that holds $(MAKE), even under -n. The linker has variables for the two characters."""
    if PLAIN.match(text) and text[0] != "~":
        return text
    if "\n" in text and not in_linker:
        if text.endswith("\n"):
            raise PlinkError("text that ends in a newline cannot go into a recipe")
        return '"$$(printf %b ' + sh_word(text.replace("\\", "\\\\").replace("\n", "\\n")) + ')"'
    hash_sign = "$$hash" if in_linker else r"$$(printf '\043')"
    quoted = escape_dollars(sh_quote(text)).replace("#", f"'\"{hash_sign}\"'").replace("\n", "'\"$$nl\"'")
    return quoted.replace("$(MAKE", "$''(MAKE").replace("${MAKE", "$''{MAKE")


def as_operand(path: str) -> str:
    """A path that no command takes for an option or a setting."""
    return "./" + path if path != "-" and (path[0] == "-" or "=" in path.partition("/")[0]) else path


def sh_paths(paths: Iterable[str]) -> str:
    return continued_list(sh_word(as_operand(path)) for path in paths)


def sh_eval(program: str) -> str:
    """A recipe that runs a program of many lines. printf puts back what make cannot carry."""
    lines = (line.lstrip(" ") for line in program.split("\n"))
    program = "\n".join(line for line in lines if line and line[0] != "#")
    for char, escape in ("\\", r"\\"), ("'", r"\0047"), ("#", r"\0043"), ("\t", r"\t"):
        program = program.replace(char, escape)
    return "eval \"$$(printf '%b\\n' '" + escape_dollars(program).replace("\n", "' \\\n  '") + "')\""


def continued_list(names: Iterable[str]) -> str:
    return " \\\n  ".join(dict.fromkeys(names))


def fill_in(text: str, **values: str) -> str:
    """Makefile text from a stencil, in which @name@ is a value and > starts a recipe line."""
    parts = re.split(r"@(\w+)@", text.strip("\n").replace("\n> ", "\n\t"))
    parts[1::2] = (values[name] for name in parts[1::2])
    return "".join(parts)


# ---- link rules ------------------------------------------------------------------------------

MAX_ROWS = 60_000  # GNU make counts the lines of a recipe in 16 bits
IN_ENVIRONMENT = Regex(r"(?!PLINK_IF)[A-Z][A-Z0-9_]*$")

# A second make, under -n, prints the table. So values stay text, no line limit holds, and a make
# that has just remade the Makefile, and still runs its old rules, gets the new links. If the table
# has another shape than these rules expect, the new rules take over.
LINK_BY_TABLE = r"""
PLINK_AGAIN =
PLINK_BUSY =
PLINK_MAKE = MAKELEVEL= $(MAKE) -f @file@ PLINK_AGAIN=1
PLINK_ASK = $(PLINK_CD); \
  PLINK_TABLE=$$($(PLINK_MAKE) -n .MAKE.MODE=compat plink-table 2>&1) || \
  { printf '%s\n' "$$PLINK_TABLE" >&2; exit 1; }
PLINK_MAIN = @main@
PLINK_LINK = $(PLINK_ASK); $(PLINK_MAIN)
plink-links: @before@
> @test -z "$(PLINK_BUSY)" || exit 0; @refresh@; $(PLINK_ASK); \
> case $$PLINK_TABLE in *'@shape@'*) $(PLINK_MAIN) ;; \
> *) test -z "$(PLINK_AGAIN)" && $(PLINK_MAKE) plink-links ;; esac
"""
# The sources are built by the new rules too. PLINK_BUSY stops a source that needs symlink.
BUILD_FIRST = r"""
plink-ready: @makefile@
> @test -z "$(PLINK_BUSY)" || exit 0; @refresh@; $(PLINK_CD); \
> MAKELEVEL= $(MAKE) -f @file@ PLINK_AGAIN=1 PLINK_BUSY=1 plink-sources
"""
LINK_INLINE = r"""
PLINK_LINK_@batch@ = $(PLINK_CD); $(PLINK_LINKER); plink_rows() { $(PLINK_START); \
  @rows@; }; plink_main @owner@
"""


def chained_rules(goal: str, first: str, recipes: list[str]) -> Iterator[str]:
    """Rules that run the recipes one after another, the last under the goal's name."""
    chain = [first, *(f"{goal}-{n}" for n in range(1, len(recipes))), goal]
    return (f"{target}: {before}\n\t{recipe}" for before, target, recipe in zip(chain, chain[1:], recipes))


def batch_order(name: str, source: str, is_outside: bool) -> tuple[bool, str, bool]:
    """Parents first, and together what one ln can make. An outside source may be a link of ours."""
    directory, _, base = name.rpartition("/")
    return is_outside, directory, base == source.rpartition("/")[2]


def value_row(index: int, reference: str) -> str:
    """A line for make -n to print: the one way to get any value out of any make as text."""
    return f"plink_value\t{index}\t{reference}\t."


def ambiguous_links(links: list[Link]) -> set[Link]:
    """The links that may turn out to share a name when make runs."""
    unsure = {link for link in links if link.branch or "$" in link.name}
    named: dict[str, list[Link]] = {}
    for link in links if unsure else ():
        base = link.key.rpartition("/")[2]
        named.setdefault("$" if "$(" in base or "${" in base else base, []).append(link)
    groups = (group for group in named.values() if len(group) > 1 and unsure.intersection(group))
    return {link for group in groups for link in group}


def is_unnameable_home() -> bool:
    """Whether make could not read a rule for any name in this home."""
    return bool(set(":;(").intersection(os.environ.get("HOME", "")))


class Table:
    """The links as calls of the linker. Each macro in them is a variable of sh's."""

    def __init__(self, macros: Macros, links: list[Link]) -> None:
        self.macros = macros
        self.references: dict[str, int] = {}
        home = self.variable("$(HOME)") if macros.sets("HOME") else '"$$HOME"'
        self.start = [f"plink_start {home} {self.variable('$(LINKS)')}"]
        self.start += (f"{test} || plink_quit" for test in self.guards('"$${only:-anything}"', "$(LINKS)"))
        self.start.append(f"plink_private {self.variable('$(PLINK_PRIVATE)')}")
        self.start += (
            f"plink_unfilled {sh_word(relative_to_checkout(path), True)} {sh_word(failure_text(result), True)}"
            for path, result in macros.plinkfile.rendered.items()
            if result.error
        )
        unsure = ambiguous_links(links)
        settled = [link for link in links if link not in unsure]
        settled.sort(key=lambda link: batch_order(link.key, link.source, link.source[0] in "/$"))
        self.rows = {link: self.row(link, False) for link in settled}
        self.rows.update((link, self.row(link, True)) for link in reversed(links) if link in unsure)

    def variable(self, reference: str) -> str:
        return f'"$$v{self.references.setdefault(reference, len(self.references) + 1)}"'

    def word(self, text: str) -> str:
        if "$" not in text:
            return sh_word(text, in_linker=True)
        parts = split_references(text)
        parts[::2] = (part and sh_word(part, in_linker=True) for part in parts[::2])
        parts[1::2] = ('"$$HOME"' if part[2:-1] == "HOME" else self.variable(part) for part in parts[1::2])
        return "".join(parts)

    def guards(self, name: str, text: str) -> list[str]:
        return [
            f"plink_rooted {name} {self.word(text)} {self.word(lead)} {sh_word(rest)} {sh_word(lead)}"
            for lead, rest in leading_macros(self.macros, text)
        ]

    def row(self, link: Link, is_rival: bool) -> str:
        name = self.word(link.name)
        call = f"plink_link {name} {self.word(link.source)}"
        if not (is_rival or link.branch or link.name[0] == "$" or link.source[0] == "$"):
            return call
        tests = [f"plink_if {self.variable(f'$({link.branch.marker})')}"] if link.branch else []
        tests += [f"plink_unseen {name}"] * is_rival
        return " && ".join([*tests, *self.guards(name, link.name), *self.guards(name, link.source), call])

    def opening(self, inline: bool) -> Iterator[str]:
        """The rows before the links. In a recipe that sh runs, quotes are the best that can be done."""
        macros = self.macros
        for reference, index in self.references.items():
            name = reference[2:-1]
            if IN_ENVIRONMENT.match(name) and not (
                macros.foreign or macros.sets(name) or MAKES_OWN.match(name)
            ):
                # make puts its command line into the environment too.
                yield f'plink_value {index} "$${"checkout" if name == "CURDIR" else name}"'
            elif inline:
                known = unshield(macros.peek(reference) or "")
                yield f"plink_value {index} " + (sh_word(known) if "'" in known else f"'{reference}'")
            else:
                yield value_row(index, reference)
        yield from self.start


class Targets:
    """The names that the file's rules make, as far as the file alone says."""

    def __init__(self, plinkfile: Plinkfile, instances: list[Instance]) -> None:
        self.macros = plinkfile.macros
        self.rules: dict[str, list[Rule]] = {}
        # Of a target with a % or an unknown macro only the end is known; of unseen rules, nothing.
        self.endings = {
            "" for each in self.macros.foreign if each.operator == "include" or "eval" in each.text
        }
        self.phony = dict.fromkeys([*plinkfile.phony, *(i.target for i in instances if is_phony(i))])
        self.new_phony = list(self.phony)
        for rule in plinkfile.rules:
            self.add(rule)
        for instance in instances:
            rule = Rule(plinkfile, instance.target, ":", " ".join(instance.prereqs))
            rule.recipe = bool(instance.script.steps)
            self.add(rule)
        files = self.rules.keys() - self.phony.keys()
        self.tails = files | {n[len(above) + 1 :] for n in files if "/" in n for above in parents(n)}

    def add(self, rule: Rule) -> None:
        text: str | None = rule.targets
        if "$" in rule.targets or "\n" in rule.targets:
            text = self.macros.peek(unfold(rule.targets), rule.at)
        if text is None:
            text = " ".join("%" + name.rpartition("$")[2] for name in words(mask_line(rule.targets)))
        for name in text.split():
            if "%" in name:
                self.endings.add(name.rpartition("%")[2])
            elif name == ".PHONY":
                self.phony.update(dict.fromkeys(words(self.macros.peek(unfold(rule.prereqs), rule.at) or "")))
            elif name == ".SUFFIXES" and rule.prereqs.strip():
                self.endings.add("")
            else:
                name = "/HOME" + name[1:] if name[:2] == "~/" else name[2:] if name[:2] == "./" else name
                self.rules.setdefault(name, []).append(rule)

    def colon(self, name: str) -> str:
        return self.rules[name][0].colon if name in self.rules else ":"

    def has_recipe(self, name: str) -> bool:
        return any(rule.recipe or rule.colon == "::" for rule in self.rules.get(name, ()))

    def may_make(self, source: str | None) -> bool:
        """Whether a rule may make the source, under this or another LINKS."""
        if source is None:
            return bool(self.rules or self.endings)
        ends = (source[start:] for start in range(len(source) + 1))
        return source in self.tails or bool(self.endings and self.endings.intersection(ends))


class LinkRules:
    """The rules that make one link or all of them, and what must be built first."""

    def __init__(self, plinkfile: Plinkfile, targets: Targets, named: bool) -> None:
        self.plinkfile, self.macros, self.targets, self.named = plinkfile, plinkfile.macros, targets, named
        self.table, self.owner = Table(self.macros, plinkfile.links), sh_word(plinkfile.path or "-")
        self.prefix, self.known_prefix = "$(LINKS)", self.macros.peek("$(LINKS)")
        if self.known_prefix and not self.known_prefix.endswith("/"):
            # This adds the slash, and drops the blanks before a comment.
            self.prefix, self.known_prefix = "$(LINKS:/=)/", self.known_prefix.rstrip(" /") + "/"
        self.needs: list[str] = []  # the prerequisites of linking
        self.maybe: list[str] = []  # the sources among them that may have no rule
        self.batch: dict[Link, int] = {}  # for rows in recipes, the line that has room for each
        size = 0
        for link, row in () if named else self.table.rows.items():
            size += len(encode(row)) + 3
            self.batch[link] = size // (MAX_LINE - len(LINKER)) + 1
        self.singles: dict[str, tuple[list[str], Link]] = {}
        for link in plinkfile.links:
            self.add(link)

    def add(self, link: Link) -> None:
        target, known = self.spelling(link.name, "$(HOME)/", "/HOME/")
        first = self.source_as_prerequisite(link)
        for rule in self.targets.rules.get(known or "", ()):
            if rule.branch or "%" in rule.prereqs or "|" in rule.prereqs:
                self.needs.append(rule.targets.strip())
            else:  # BSD make does not know that ~/x is $(HOME)/x
                self.needs += names_from_python(unfold(rule.prereqs))
                first += names_from_python(unfold(rule.prereqs))
        if target and not self.targets.has_recipe(known or ""):
            head = self.singles[link.key][0] if link.key in self.singles else [target + ":"]
            self.singles[link.key] = head + first, link

    def spelling(self, text: str, prefix: str, known_prefix: str | None) -> tuple[str, str | None]:
        """A side as make names it, or nothing if it cannot; and what the file says that is."""
        known = (unshield(self.macros.peek(text) or "") or None) if "$" in text else text
        if known and known[:2] == "~/" and text[0] == "$":
            known = "/HOME" + known[1:]
        if known[0] == "/" if known else leading_macros(self.macros, text):
            prefix = ""
        else:
            known = known_prefix + known if known and known_prefix is not None else None
        return prefix + text if (PLAIN.match(known) if known else is_make_safe(text)) else "", known

    def source_as_prerequisite(self, link: Link) -> list[str]:
        source, known = self.spelling(link.source, self.prefix, self.known_prefix)
        if not source or known in self.targets.phony or known in ("symlink", self.plinkfile.makefile):
            return []
        if link.branch:
            prefix = self.prefix if source.startswith(self.prefix) else ""
            source = f"{prefix}$({link.branch.marker}:1={source[len(prefix) :]})"
        if self.targets.may_make(known if "$" in link.source else link.source):
            self.needs.append(source)
            self.maybe += [source] * (known not in self.targets.rules)
        return [source]

    def one_each(self) -> Iterator[str]:
        if is_unnameable_home():
            return
        for head, link in self.singles.values():
            # The linker evaluates the name, once it has the values.
            name = f"'{self.table.word(link.name)}'" if "$" in link.name or link.name[0] == "~" else link.name
            macro = "PLINK_LINK" if self.named else f"PLINK_LINK_{self.batch[link]}"
            yield f"{' '.join(head)} plink-force\n\t@$({macro}) {name}"

    def all_at_once(self, refresh: str) -> Iterator[str]:
        yield f"plink-sources: {continued_list(self.needs)}\n\t@:"
        if self.maybe:  # a source that is missing is the linker's to refuse
            yield f"plink-force {continued_list(self.maybe)}:"
        yield from self.by_table(refresh) if self.named else self.inline()
        if self.table.rows:
            yield "PLINK_LINKER = " + sh_eval(LINKER)

    def by_table(self, refresh: str) -> Iterator[str]:
        table, before, file = self.table, self.plinkfile.carried_makefile, sh_word(self.plinkfile.makefile)
        if self.needs:
            yield fill_in(BUILD_FIRST, makefile=before, file=file, refresh=refresh)
            before, refresh = "plink-ready", ":"
        shape = f"plink_end {__version__} {'build' if self.needs else 'link' if table.rows else 'none'}"
        main, rows = ":", [shape]
        if table.rows:
            main = f"$(PLINK_LINKER); plink_rows() {{ plink_table; }}; plink_main {self.owner}"
            rows = [*table.opening(inline=False), *table.rows.values(), shape]
        yield fill_in(LINK_BY_TABLE, file=file, before=before, refresh=refresh, main=main, shape=shape)
        parts = ["\n\t".join(rows[start : start + MAX_ROWS]) for start in range(0, len(rows), MAX_ROWS)]
        yield from chained_rules("plink-table", "plink-force", parts)

    def inline(self) -> Iterator[str]:
        """A Makefile from a pipe cannot be read twice, so the rows stand in its recipes."""
        batches: dict[int, list[str]] = {}
        for link, row in self.table.rows.items():
            batches.setdefault(self.batch[link], []).append(row)
        if batches:
            yield "PLINK_START = " + "; \\\n  ".join(self.table.opening(inline=True))
        for batch, rows in batches.items():
            yield fill_in(LINK_INLINE, batch=str(batch), rows="; \\\n  ".join(rows), owner=self.owner)
        calls = [f"@$(PLINK_LINK_{batch})" for batch in batches] or ["@:"]
        if len(calls) > 1:  # a refusal must stop no other batch, and still fail the run
            calls = ["-" + call for call in calls] + calls
        yield from chained_rules("plink-links", "plink-sources", calls)


# ---- regeneration ----------------------------------------------------------------------------

SETTING_MARK = "#plink-setting\t"
RUN_PLINK = r"""
PLINK_PY = $(PLINK_CD); plink_py() { \
  if test -f @script@ && command -v python3 >/dev/null; then python3 @script@ @arguments@ "$$@"; \
  elif command -v plink.py >/dev/null; then plink.py @arguments@ "$$@"; \
  elif set -- "$$(git config plink.script 2>/dev/null)" "$$@"; \
  test -f "$$1" && command -v python3 >/dev/null; \
  then script=$$1; shift; python3 "$$script" @arguments@ "$$@"; \
  else return 127; fi; }
"""
RUN_RECIPE = r"""
PLINK_RECIPE = $(PLINK_PY); plink_recipe() { plink_py --recipe "$$@" || { test $$? != 127 || \
  echo 'plink: this recipe is Python: it needs python3, plink.py and the Plink file' >&2; \
  exit 1; }; }; plink_recipe
"""
# GNU make starts again after remaking a makefile, and once is enough. Without plink.py, make goes
# on if the inputs hold what they held. An input that is gone is a reason to regenerate, not to stop.
REGENERATE = r"""
@makefile@: @prereqs@
> @test -n "$(MAKE_RESTARTS)$(PLINK_AGAIN)" || { @command@; }
PLINK_REMAKE = $(PLINK_PY); PLINK_REMAKING=1; export PLINK_REMAKING; plink_py || { test $$? = 127 || exit 1; \
  case $$(for f in @inputs@; do echo; cat "$$f"; echo; done | \
    LC_ALL=C tr -d '\000\273\277\357\376\377' | LC_ALL=C tr -s '\r\n' '\n\n' | \
    { md5sum || md5; } 2>/dev/null) in \
  *@fingerprint@*) @note@ ;; \
  *) printf '%s\n' @changed@ >&2; exit 1 ;; esac; }
plink-force @may_vanish@:
"""
# For names that make cannot carry, and before linking, since BSD make compares whole seconds.
REFRESH = r"""
PLINK_REFRESH = $(PLINK_CD); s=; for f in @watched@; \
  do if test "$$f" -nt @file@ || test ! -e "$$f"; then s=1; fi; done; \
  test -z "$$s" || test -n "$(MAKE_RESTARTS)$(PLINK_AGAIN)" || { $(PLINK_REMAKE); }
"""


def fingerprint(inputs: Iterable[bytes]) -> str:
    """What the Makefile's tr and md5sum make of the inputs: blind to line ends and marks."""
    try:
        from _md5 import md5  # type: ignore[import-not-found,unused-ignore]
    except ImportError:  # hashlib has it too, but loads OpenSSL first
        from hashlib import md5
    data = b"\n".join(inputs).translate(None, b"\0\273\277\357\376\377")
    return str(md5(b"\n".join([b"", *filter(None, data.splitlines()), b""])).hexdigest())


def remembered_arguments(makefile: str, path: str) -> dict[str, str]:
    """The settings with which a Makefile regenerates from that Plink file."""
    start = f"{SETTING_MARK}{path}\t"
    settings = (line[len(start) : -2] for line in makefile.split("\n") if line.startswith(start))
    return dict(setting.partition("=")[::2] for setting in settings)


class Regeneration:
    """The rules by which the Makefile runs plink.py."""

    def __init__(self, plinkfile: Plinkfile, targets: Targets, named: bool) -> None:
        self.plinkfile, self.targets, self.makefile = plinkfile, targets, plinkfile.carried_makefile
        self.watched = [path for path in plinkfile.macros.watched if not same_file(path, plinkfile.makefile)]
        self.has_settings = bool(plinkfile.macros.settings) and os.path.exists(SETTINGS_FILE)
        if self.has_settings:
            self.watched.append(SETTINGS_FILE)
        self.is_ours = named and bool(plinkfile.path) and not targets.has_recipe(self.makefile)
        is_volatile = any(each.kind != "setting" for each in plinkfile.macros.used.log)
        is_volatile |= any(result.error for result in plinkfile.rendered.values())
        self.always = is_volatile or sum(map(len, self.watched)) > MAX_LINE // 4
        self.refresh = "$(PLINK_REFRESH)" if self.is_ours and not self.always else ":"

    def lines(self) -> Iterator[str]:
        plinkfile = self.plinkfile
        settings = [f"{name}={value}" for name, value in plinkfile.arguments.items()]
        if plinkfile.path and (self.is_ours or plinkfile.recipes):
            yield from (f"{SETTING_MARK}{plinkfile.path}\t{setting}\t." for setting in settings)
            arguments = " ".join(
                map(sh_word, [as_operand(plinkfile.path), *settings, "-o", plinkfile.makefile])
            )
            yield fill_in(RUN_PLINK, script=sh_paths([script_path()]), arguments=arguments)
        elif plinkfile.recipes:
            yield "PLINK_PY = plink_py() { return 127; }"
        if plinkfile.recipes:
            yield fill_in(RUN_RECIPE)
        if self.is_ours:
            yield self.rule()
        elif self.targets.colon(self.makefile) == ":":
            is_own = self.targets.has_recipe(self.makefile)
            yield f"{self.makefile}: {continued_list(filter(self.can_depend_on, self.watched)) * is_own}".rstrip()
        if self.refresh != ":":
            yield fill_in(REFRESH, watched=sh_paths(self.watched), file=sh_paths([plinkfile.makefile]))

    def can_depend_on(self, path: str) -> bool:
        is_circular = any(self.makefile in words(rule.prereqs) for rule in self.targets.rules.get(path, ()))
        return bool(PLAIN.match(path)) and path[0] != "~" and not (is_circular or path in self.targets.phony)

    def rule(self) -> str:
        plinkfile, prereqs = self.plinkfile, list(filter(self.can_depend_on, self.watched))
        is_partial = not self.always and prereqs != self.watched
        stuck = f"{plinkfile.makefile} cannot be regenerated without python3 and plink.py"
        note = sh_word(f"plink: note: {stuck}; it rests on the machine and files that it was made from")
        may_differ = self.always or any(path.endswith("/.") for path in self.watched)
        return fill_in(
            REGENERATE,
            makefile=self.makefile,
            prereqs=continued_list(prereqs + ["plink-force"] * (self.always or is_partial)),
            command=self.refresh if is_partial else "$(PLINK_REMAKE)",
            inputs=sh_paths(plinkfile.inputs),
            fingerprint=fingerprint(plinkfile.inputs.values()),
            note=f"printf '%s\\n' {note} >&2" if may_differ else ":",
            changed=sh_word(
                f"plink: {plinkfile.path} has changed, and {stuck}; get them, and run python3 plink.py"
            ),
            may_vanish=continued_list(path for path in prereqs if path not in self.targets.rules),
        )


# ---- writer ----------------------------------------------------------------------------------

SIGNATURE = "# symlink: ensure symlinks created"
HEADER = """
SHELL = /bin/sh
.SUFFIXES:
# Generated by plink.py from @origin@. Edit that file, not this one.
"""
# BSD make moves into ./obj if there is one; to any other make the reference is empty.
FOOTER = """
symlink@colon@
.PHONY: symlink plink-links plink-ready plink-sources plink-table plink-force@phony@
plink-force:
PLINK_CD = set -- $(.CURDIR:Q) .; cd "$$1"
"""
MACRO_USE = Regex(r"(?:[$({](?!call )|\b(?:ifn?def|export|call) +)([\w.-]+)")
LEADING_POSIX = Regex(r"\.POSIX\s*:\s*(?:#.*)?$")


class Writer:
    """Puts a Makefile together. One that is not `named` may come from a pipe: it cannot read
    itself again, and does not regenerate."""

    def __init__(self, plinkfile: Plinkfile, named: bool, goals: Sequence[str] = ()) -> None:
        self.plinkfile, self.macros, links = plinkfile, plinkfile.macros, plinkfile.links
        sources = ("$(LINKS)" * (link.source[0] not in "/$") + link.source for link in links)
        self.instances = plinkfile.instances([*goals, *sources]) if plinkfile.scripts else []
        self.targets = Targets(plinkfile, self.instances)
        self.links = LinkRules(plinkfile, self.targets, named)
        self.patterns = [self.explicit_rule(each, "\t") for each in self.instances if each.script.regex]
        self.body = self.filled_body()
        self.regeneration = Regeneration(plinkfile, self.targets, named)

    def text(self) -> str:
        body = self.body
        lead = next((n for n, line in enumerate(body) if line.strip()[:1] not in "#"), 0)
        lead = lead + 1 if body and LEADING_POSIX.match(body[lead]) else 0
        header = fill_in(HEADER, origin=(self.plinkfile.path or "its Plink source").replace(": ", " "))
        settings = [macro_line(*item) for item in self.macros.overrides.items() if self.is_for_make(item[0])]
        return "\n".join([*body[:lead], header, "", *settings, *body[lead:], "", *self.footer(settings), ""])

    def is_for_make(self, name: str) -> bool:
        """Not a setting that only templates use: it may be a secret."""
        if name in self.plinkfile.arguments or name not in self.plinkfile.template_settings:
            return True
        text = "\n".join([*self.body, *self.patterns, *self.links.table.references])
        return bool(self.macros.foreign or re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w.-])", text))

    def footer(self, settings: list[str]) -> Iterator[str]:
        plinkfile, colon = self.plinkfile, self.targets.colon("symlink")
        if plinkfile.prefix != "\t":
            yield ".RECIPEPREFIX ="
        yield from settings
        yield fill_in(FOOTER, colon=colon, phony="".join(" " + name for name in self.targets.new_phony))
        if plinkfile.secondary:
            yield ".SECONDARY: " + continued_list(plinkfile.secondary)
        yield from [*self.patterns, "", *self.links.one_each(), "", SIGNATURE, f"symlink{colon} plink-links"]
        yield from [*self.links.all_at_once(self.regeneration.refresh), "", *self.regeneration.lines()]

    def filled_body(self) -> list[str]:
        """The body, with Python's rules, recipes and deferred values in their places."""
        plinkfile, body = self.plinkfile, list(map(spell_settings, self.plinkfile.body))
        for index, (key, prefix, rule) in plinkfile.python_recipes.items():
            stem = ["'$*'"] * ("%" in rule.targets)
            prereqs = names_from_python(unfold(rule.prereqs).replace("%", "$*" if stem else "%"))
            body[index] = prefix + self.python_call(key, prereqs, stem)
        for instance in self.instances:
            if not instance.script.regex:
                body[instance.script.index] = self.explicit_rule(instance, instance.script.prefix)
        for rule in self.targets.rules["symlink"] if self.targets.colon("symlink") == "::" else ():
            body[rule.index] = "symlink:: plink-links\n" + body[rule.index]  # such rules run in order
        code = (line for line in body if line[:1] != "#")
        text = "\n".join([*code, *self.patterns, *self.links.table.references]) if plinkfile.deferred else ""
        used = set(MACRO_USE.findall(text)) if text else set()
        for index, (name, assignment) in plinkfile.deferred.items():
            if name in used:
                body[index] = macro_line(
                    name, escape_dollars(unshield(self.macros.part(name, assignment, True)))
                )
        for branch in plinkfile.branch.chain() if plinkfile.branch and plinkfile.reading else ():
            body.append(".endif" if branch.test[:1] == "." else "endif")  # this is the file so far
        return body

    def python_call(self, key: str, prereqs: list[str], captures: Iterable[str]) -> str:
        names = " ".join(name for name in prereqs if name not in (self.plinkfile.carried_makefile, "|"))
        return " ".join([f"@$(PLINK_RECIPE) {key} '$@' '{names}'", *captures])

    def explicit_rule(self, instance: Instance, prefix: str) -> str:
        script, prereqs = instance.script, instance.prereqs
        for name in (instance.target, *prereqs):
            if name != "|" and not is_make_safe(name.lstrip(".") or name):
                raise PlinkError(f"make cannot carry the name {name!r}", script.where)
        own = [name for name in prereqs if name != self.plinkfile.carried_makefile]
        automatic = {"<": "".join(own[:1]), "^": " ".join(own)}
        lines = [" ".join([instance.target + ":", *prereqs])]
        for step in script.steps:
            if isinstance(step, RecipeKey):
                command = self.python_call(step, prereqs, map(sh_word, instance.matches[1:]))
            elif isinstance(step, str):
                command = substitute_captures(step, instance.matches, automatic)
            else:
                texts = flatten([own if each == "$^" else as_text(each) for each in step])
                values = {**automatic, "@": instance.target}
                command = " ".join(
                    self.argument(substitute_captures(text, instance.matches, values)) for text in texts
                )
                command = "''" * command.startswith(("@", "+", "-")) + command
            lines.append(prefix + command.strip("\n").replace("\n", "\n" + prefix))
        return "\n".join(lines)

    def argument(self, text: str) -> str:
        """One word of an argument vector: all is text but the file's own macros."""
        parts = filter(None, re.split(r"(\$\(\w+\))", text))
        is_macro = self.macros.sets
        return "".join(f"'{p}'" if p[:2] == "$(" and is_macro(p[2:-1]) else sh_word(p) for p in parts) or "''"


# ---- files -----------------------------------------------------------------------------------

RECORD_HEAD = "plink-record\t1\t.\n"


def replace_file(path: str, data: bytes, mode: int | None = None) -> None:
    """Replace a file in one step. Until it has its mode, only its owner can read the new one."""
    temporary = os.path.join(os.path.dirname(path), f".{os.urandom(4).hex()}.plink-tmp")
    try:
        if mode is None and os.path.exists(path):
            mode = stat.S_IMODE(os.stat(path).st_mode)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(temporary, flags, 0o666 if mode is None else 0o600), "wb") as file:
            file.write(data)
            if mode is not None:
                os.fchmod(file.fileno(), mode)
        os.replace(temporary, path)
    except OSError as error:
        raise PlinkError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if os.path.lexists(temporary):
            os.unlink(temporary)


def content_of(path: str) -> bytes | None:
    """What a regular file holds."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return file.read()


def link_text(path: str) -> str | None:
    try:
        return os.readlink(path)
    except OSError:
        return None


def backup_name(path: str) -> str:
    name, count = path + BACKUP, 0
    while os.path.lexists(name):
        count += 1
        name = f"{path}{BACKUP}.{count}"
    return name


def move_to_backup(path: str) -> str:
    """Rename a file to a backup of its own, and say so."""
    backup = backup_name(path)
    keep_backups_out_of_git(path)
    os.rename(path, backup)
    return f"kept {path} as {backup}"


def home_directory(home: str | None = None) -> str:
    home = os.environ.get("HOME", "") if home is None else home
    if not home.startswith("/"):
        raise PlinkError("HOME is empty, unset or not an absolute path")
    return os.path.normpath("/" + home.lstrip("/"))


class Entry:
    """A line of the record, with absolute paths."""

    __slots__ = ("detail", "kind", "line", "owner", "path")

    def __init__(self, line: str, kind: str, path: str, detail: str, owner: str) -> None:
        self.line, self.kind, self.path, self.detail, self.owner = line, kind, path, detail, owner


class Record:
    """What Plink made in a home. It is a hint: a line that is torn or strange is passed over."""

    def __init__(self, home: str) -> None:
        self.home, self.real_home = home, os.path.realpath(home)
        base = os.environ.get("XDG_STATE_HOME", "")
        places = f"{home}/.plink-state", f"{base if base[:1] == '/' else home + '/.local/state'}/plink"
        self.places = [os.path.normpath(place) for place in places]
        paths = [place + "/record" for place in self.places]
        self.path = next(filter(os.path.isfile, paths), paths[1])
        self.entries: list[Entry] = []
        self.is_torn = False
        for line in os.fsdecode(content_of(self.path) or b"").split("\n"):
            self.add(line)

    def add(self, line: str) -> None:
        fields = line.split("\t")
        if fields[0] == "plink-record" and fields[-1] == "." and len(fields) > 2:
            if fields[1] != "1":
                raise PlinkError(f"{self.path} is from a later plink.py", hint="use that one")
        elif len(fields) == 5 and fields[4] == "." and fields[1] and "\0" not in line:
            kind, path, detail, owner, _ = fields
            if kind != "backup" or re.fullmatch(r"\.plink-bak(\.\d+)?", detail):
                path = os.path.normpath(os.path.join(self.home, path))
                self.entries.append(Entry(line, kind, path, detail, os.path.join(self.real_home, owner)))
        elif line:
            self.is_torn = True

    def line(self, kind: str, path: str, detail: str, owner: str) -> str:
        path, owner = (
            os.path.relpath(name, home) if is_within(name, home) else name
            for name, home in ((path, self.home), (owner, self.real_home))
        )
        return "\t".join([kind, path, detail, owner, "."])

    def save(self, entries: list[Entry]) -> None:
        lines = "".join(entry.line + "\n" for entry in entries)
        replace_file(self.path, encode(RECORD_HEAD + lines))


def linker_program(home: str, plinkfile: str, rows: list[str]) -> bytes:
    """The linker, to be run without make."""
    start, main = f'plink_start {sh_quote(home)} ""', f"plink_main {sh_quote(plinkfile or '-')}"
    return encode("\n".join([LINKER, "plink_rows() {", start, *rows, "}", main, ""]))


class Lock:
    """The linker, started only to find the record and hold it against other runs."""

    def __init__(self, home: str, plinkfile: str) -> None:
        self.program = linker_program(home, plinkfile, ['[ -n "$begun" ] || { begin; echo; read -r _; }'])

    def __enter__(self) -> None:
        from subprocess import PIPE, Popen

        self.process = Popen([b"/bin/sh", b"-c", self.program], stdin=PIPE, stdout=PIPE)
        if not (self.process.stdout and self.process.stdout.readline()):
            self.process.communicate()
            raise PlinkError("cannot open the record")

    def __exit__(self, *_: object) -> None:
        self.process.communicate()


def sha256(data: bytes) -> str:
    import hashlib

    return hashlib.sha256(data).hexdigest()


def result_mode(result: Result) -> int:
    """The template's mode, but no looser than the result's now, or than a secret allows."""
    mode = result.mode & 0o700 if result.is_private else result.mode
    if os.path.isfile(result.path) and not os.path.islink(result.path):
        old = stat.S_IMODE(os.stat(result.path).st_mode)
        mode &= old | (old & 0o444) >> 2  # who may read it may now run it
    return mode


def is_written(result: Result) -> bool:
    """Whether the result is on the disk as it should be."""
    if content_of(result.path) != result.content:
        return False
    return os.lstat(result.path).st_mode == stat.S_IFREG | result_mode(result)


def unwritten(rendered: dict[str, Result]) -> list[str]:
    return [path for path, each in rendered.items() if each.content is not None and not is_written(each)]


def result_digests(template: bytes, content: bytes) -> list[str]:
    """How the record knows a result: by its content, and by that with its template."""
    return [sha256(content), sha256(template + b"\0" + content)]


def known_digests(record: Record) -> set[str]:
    return {entry.detail for entry in record.entries if entry.kind == "file"}


def result_state(result: Result, record: Record) -> str:
    """ok; changed, if the file was edited; or outdated, if its template now gives another."""
    content = content_of(result.path)
    if content is None:
        return "outdated"
    if content == result.content:
        return "ok"
    known = known_digests(record)
    alone, with_template = result_digests(result.template, content)
    is_recorded = any(same_file(entry.path, result.path) for entry in record.entries if entry.kind == "file")
    if alone not in known and (is_recorded or result.content is not None):
        return "changed"
    return "ok" if result.content is None and with_template in known else "outdated"


def note_results(results: list[Result], plinkfile: str) -> set[str]:
    """Put the results into the record, and return the digests that it had before."""
    home = home_directory()
    known = known_digests(Record(home))
    new = [
        (physical_path(os.path.abspath(result.path)), each)
        for result in results
        for each in result_digests(result.template, result.content or b"")
        if each not in known
    ]
    if new:
        with Lock(home, plinkfile):
            record = Record(home)
            lines = (record.line("file", path, each, os.path.abspath(plinkfile)) for path, each in new)
            with open(record.path, "ab") as file:
                file.write(encode("".join(line + "\n" for line in lines)))
    return known


def write_rendered(rendered: dict[str, Result], plinkfile: str) -> None:
    """Write the templates' results. What is there and is not an earlier result is kept."""
    results = [result for result in rendered.values() if result.content is not None]
    known: set[str] = set()
    try:
        known = note_results(results, plinkfile) if results else known
    except PlinkError as error:
        warn(f"templates are not noted in the record: {error.message}")
    for result in results:
        if not is_written(result):
            path, mode = result.path, result_mode(result)
            old = None if os.path.islink(path) else content_of(path)
            if os.path.lexists(path) and old != result.content and (old is None or sha256(old) not in known):
                if old is not None and result.is_private:
                    os.chmod(path, mode)
                warn(f"{path} is not as its template left it: {move_to_backup(path)}")
            replace_file(path, result.content or b"", mode)


def is_replaceable(path: str) -> bool:
    """Whether the file is absent, empty, or written by a Plink, the Perl one included."""
    data = content_of(path)
    if data is None:
        return not os.path.exists(path)
    return not data.strip() or SIGNATURE.encode() in data.splitlines()


def write_makefile(path: str, text: str, touch: bool, force: bool, is_private: bool) -> None:
    real, data = os.path.realpath(path), encode(text)
    if not is_replaceable(real):
        if not force or os.path.isdir(real):
            hint = "name another output with -o, or use --force, which keeps a backup"
            raise PlinkError(f"{path} was not written by Plink, and is left as it is", hint=hint)
        write_text(sys.stderr, move_to_backup(path) + "\n")
        real = path
    if is_private and os.path.exists(real) and os.stat(real).st_mode & 0o077:
        os.chmod(real, 0o600)
    if content_of(real) != data:
        replace_file(real, data, 0o600 if is_private else None)
        touch = True
    if touch:  # also after a rename, which makes the directory newer than the file
        os.utime(real)
    directory, name = os.path.split(path)
    order = ["GNUmakefile", "makefile", "Makefile"]
    for other in order[: order.index(name)] if name in order else ():
        if os.path.exists(os.path.join(directory, other)) and other in os.listdir(directory or "."):
            warn(f"make reads {other} and not {name}", hint=f"remove it, or run make -f {name}")


# ---- git ---------------------------------------------------------------------------------------

EXCLUDE_NOTE = "# plink.py: made on this machine"
# Backups, and what a killed run may leave half written.
BACKUP_GLOBS = ["*.plink-bak", "*.plink-bak.*", "*.plink-tmp*"]
GIT_PLACES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX")


class LocalFile(NamedTuple):
    """A file that is this machine's, and so is kept out of git."""

    path: str
    is_private: bool = False
    varies: bool = True  # another machine may write other bytes, so tracking it does harm


def git(directory: str, *arguments: str, lines: Iterable[str] = ()) -> str | None:
    """What git prints, or None if it fails or is missing. Its input is parted by NULs."""
    environment = dict(os.environ)
    if os.path.lexists(directory + "/.git"):  # a hook's variables may name another repository
        environment = {k: v for k, v in environment.items() if k not in GIT_PLACES}
    if not is_program("git"):
        return None
    command = ["git", "--literal-pathspecs"] if arguments[0] == "ls-files" else ["git"]
    data = encode("".join(line + "\0" for line in lines))
    done = run_program(
        [*command, *arguments], cwd=directory, env=environment, input=data, capture_output=True
    )
    return None if done.returncode else os.fsdecode(done.stdout)


def work_tree_of(path: str) -> str | None:
    """The top of the git work tree that the path is in."""
    for directory in (*parents(physical_path(os.path.abspath(path))), "/"):
        if os.path.lexists(directory + "/.git"):
            return directory
    if "GIT_DIR" in os.environ:
        return (git(".", "rev-parse", "--show-toplevel") or "")[:-1] or None
    return None


def by_work_tree(paths: Iterable[str]) -> dict[str | None, dict[str, str]]:
    """For each work tree, or None: the paths in it, under their names from its top."""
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


def exclude_file(top: str) -> str | None:
    """Where info/exclude is: in a worktree or a submodule, only git can say."""
    said = git(top, "rev-parse", "--git-path", "info/exclude")
    if said:
        return os.path.join(top, said[:-1])
    return top + "/.git/info/exclude" if os.path.isdir(top + "/.git") else None


def ignored_by_git(paths: Iterable[str]) -> list[str]:
    """The paths that git ignores and does not track, and so will carry nowhere."""
    found = []
    for top, names in by_work_tree(paths).items():
        said = top and git(top, "check-ignore", "-z", "--stdin", lines=("./" + name for name in names))
        found += [names[name[2:]] for name in (said or "").split("\0")[:-1]]
    return found


def is_unfetched(directory: str) -> bool:
    """Whether the directory is a submodule that git has left empty."""
    if not os.access(directory, os.R_OK) or os.listdir(directory):
        return False
    above, name = os.path.split(os.path.realpath(directory))
    return (git(above, "ls-files", "-s", "--", name) or "").startswith("160000")


def ignore_pattern(name: str) -> str:
    """A line of an ignore file that matches just this name."""
    return "/" + re.sub(r"[][*?\\ ]", r"\\\g<0>", name).replace("\n", "?")


def add_patterns(path: str, patterns: list[str], note: str = EXCLUDE_NOTE) -> list[str]:
    """Add to an ignore file the patterns that it lacks, and return them."""
    old = os.fsdecode(content_of(path) or b"")
    present = set(old.splitlines())
    new = [pattern for pattern in dict.fromkeys(patterns) if pattern not in present]
    if new:
        gap = "\n" if old and not old.endswith("\n") else ""
        text = old + gap + "".join(f"{note}\n{pattern}\n" for pattern in new)
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
        replace_file(os.path.realpath(path), encode(text))
    return new


def keep_out_of_git(files: list[LocalFile], is_quiet: bool = False, note: str = EXCLUDE_NOTE) -> None:
    """Have git ignore the files and all backups. Call it before they are written."""
    named = {file.path: file for file in files}
    for top, names in by_work_tree(named).items():
        path = top and exclude_file(top)
        if not top or not path:  # a later git init must be safe too
            names = {os.path.relpath(physical_path(each)): each for each in names.values()}
            names = {k: v for k, v in names.items() if named[v].is_private and not is_within(k, "..")}
            path = ".gitignore"
        patterns = {ignore_pattern(name): each for name, each in names.items()}
        added = add_patterns(path, [*patterns, *BACKUP_GLOBS], note) if patterns else []
        if added:
            shown = (
                ", ".join(relative_to_checkout(patterns[each]) for each in added if each in patterns)
                or "backups"
            )
            write_text(
                sys.stderr, f"plink.py: added {shown} to {relative_to_checkout(path)}, for git to ignore\n"
            )
        if top and not is_quiet:
            warn_if_git_takes(top, {k: named[v] for k, v in names.items() if named[v].varies})


def warn_if_git_takes(top: str, files: dict[str, LocalFile]) -> None:
    """No pattern helps against a file that is tracked, or that .gitignore asks for."""
    ignored = ignored_by_git(file.path for file in files.values())
    for name, file in files.items():
        if file.path in ignored or not is_program("git"):
            continue
        path = relative_to_checkout(file.path)
        trait = "is private" if file.is_private else "is made for this machine"
        tracked = git(top, "ls-files", "--", name)
        if tracked:
            place = "" if work_tree_of("x") == top else f"-C {sh_argument(relative_to_checkout(top))} "
            command = f"git {place}rm --cached {sh_argument(as_operand(name if place else path))}"
            warn(f"{path} {trait}, but git tracks it", hint=f"run `{command}`, and commit")
        elif tracked is not None:
            hint = f"end that .gitignore with the line {ignore_pattern(os.path.basename(name))[1:]}"
            warn(f"{path} {trait}, but a ! line in a .gitignore lets git add it", hint=hint)


def keep_backups_out_of_git(path: str) -> None:
    """Call it before a backup of the path is made."""
    top = work_tree_of(path)
    exclude = top and exclude_file(top)
    if exclude and add_patterns(exclude, BACKUP_GLOBS):
        write_text(
            sys.stderr, f"plink.py: added backups to {relative_to_checkout(exclude)}, for git to ignore\n"
        )


def review_exclusions(makefile: str | None, sources: list[str]) -> None:
    """Files can cease to be this machine's: a Makefile, or a result whose template is gone.

    The Makefile is given back to git. A source may still hold a secret, so its owner decides.
    """
    for top, names in by_work_tree(filter(None, [makefile, *sources])).items():
        path = top and exclude_file(top)
        text = os.fsdecode(content_of(path) or b"") if path else ""
        for name, each in names.items() if EXCLUDE_NOTE in text else ():
            entry = f"{EXCLUDE_NOTE}\n{ignore_pattern(name)}\n"
            if path and entry in text and each == makefile:
                replace_file(os.path.realpath(path), encode(text.replace(entry, "")))
            elif entry in text and ignored_by_git([each]):
                command = f"git add -f {sh_argument(as_operand(relative_to_checkout(each)))}"
                hint = f"if it holds no secret, run `{command}`"
                warn(
                    f"git still ignores {relative_to_checkout(each)}, which Plink no longer makes", hint=hint
                )


# ---- settings ----------------------------------------------------------------------------------

SETTINGS_FILE = ".plink-settings"
SETTINGS_HEAD = "# This machine's settings. plink.py --set and --unset change them.\n"
SETTING_NAME = Regex(r"[A-Za-z_][\w.-]*$")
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
            is_spaced = match.end(1) + 1 < match.start(2)  # NAME = value, as in make
            settings[name] = trim(value) if is_spaced else value
        elif trim(line) and not trim(line).startswith("#"):
            where = (SETTINGS_FILE, number, "")  # the line may hold a secret
            hint = "write NAME=value, or remove the line"
            raise PlinkError("this line is not a setting", where, hint)
    return settings


def save_settings(changes: Mapping[str, str | None]) -> None:
    """Keep each value, and drop each name whose value is None."""
    settings = {**read_settings(), **changes}
    lines = [f"{name}={value}\n" for name, value in settings.items() if value is not None]
    if lines:
        keep_out_of_git([LocalFile(SETTINGS_FILE, is_private=True)], is_quiet=True)
        data = encode(SETTINGS_HEAD + "".join(lines))
        replace_file(os.path.realpath(SETTINGS_FILE), data, 0o600)
    elif os.path.lexists(SETTINGS_FILE):
        os.unlink(SETTINGS_FILE)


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


@builtin("impure")
def ask(macros: Macros, name: str, question: str = "", default: str | None = None) -> str:
    """The setting. If there is none, the answer on the terminal, which is then kept."""
    name = name.strip(BLANK)
    if not SETTING_NAME.match(name):
        raise PlinkError(f"{name!r} cannot be a setting's name", hint="write $[ask name,question,default]")
    if name not in macros.overrides:
        default = default and unshield(default.strip(BLANK))
        offer = f" [{default}]" if default else ""
        prompt = f"{unshield(question.strip(BLANK)) or name + '?'}{offer} "
        macros.used.add(Input("setting", name))
        answer = ask_on_terminal(prompt) if macros.plinkfile.may_ask else None
        value = answer or default or answer
        if answer is None and default is None:
            hint = f"give it a value: plink.py --set {name}=VALUE"
            raise PlinkError(f"{name} is not set, and there is no terminal to ask on", hint=hint)
        if answer is not None and not macros.plinkfile.dry_run:
            save_settings({name: value})
        macros.settings[name] = value or ""
        macros.overrides[name] = escape_dollars(value or "")
        macros.memo.clear()
    return macros.value(name) or ""


# ---- build -----------------------------------------------------------------------------------

# In order of precedence for linking, with the macro that names the compiler.
LANGUAGES = {
    "FC": (".f", ".F", ".for", ".f77", ".f90", ".F90", ".f95"),
    "CXX": (".cc", ".cpp", ".cxx", ".c++", ".C"),
    "CC": (".c",),
}
SOURCE_SUFFIXES = tuple(each for group in LANGUAGES.values() for each in group)
C_INCLUDE = Regex(r'(?m)^[ \t]*#[ \t]*include[ \t]*["<]([^">\n]+)[">]')
# A recipe's way to call a Plinkfile that is in memory, and to wait for the status.
CALL_BACK = """job=${0%/*}/$$; mkfifo "$job" && printf '%s\\0' "$@" >"$job.args" || exit
echo $$ >"${0%/*}/calls"; read -r status <"$job"; exit "$status"
"""


def make_program() -> list[str]:
    name = os.environ.get("MAKE") or "make"
    return [name] if is_program(name) else name.split()


def run_make(plinkfile: Plinkfile, text: str, arguments: Sequence[str], stdout: Any = None) -> int:
    """Run make on a makefile that is not kept. Its Python recipes run in this process."""
    import subprocess
    import tempfile

    drop = ("MAKEFLAGS", "MAKELEVEL", "MFLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in drop}
    if "MAKEFILE_LIST" in text:
        text = macro_line("MAKEFILE_LIST", escape_dollars(plinkfile.makefile)) + "\n" + text
    write_text(sys.stdout, "")
    with tempfile.TemporaryDirectory(prefix="plink") as directory:
        replace_file(directory + "/Makefile", encode(text))
        command = [*make_program(), "-f", directory + "/Makefile", *arguments]
        if plinkfile.recipes:
            replace_file(directory + "/call", CALL_BACK.encode())
            os.mkfifo(directory + "/calls")
            command.append(f"PLINK_RECIPE=/bin/sh {escape_dollars(sh_quote(directory + '/call'))}")
        try:
            process = subprocess.Popen(list(map(encode, command)), env=environment, stdout=stdout)
        except OSError as error:
            raise PlinkError(f"this needs {command[0]}, which cannot run: {error.strerror}") from None
        with process:
            if plinkfile.recipes:
                serve_recipes(plinkfile, directory, process.poll)
        return process.returncode


def serve_recipes(plinkfile: Plinkfile, directory: str, poll: Callable[[], int | None]) -> None:
    import select

    with open(directory + "/calls", "r+b", buffering=0) as calls:
        while poll() is None:
            if select.select([calls], [], [], 0.02)[0]:
                job, status = f"{directory}/{calls.readline().decode().strip()}", 1
                try:
                    run_recipe(plinkfile, *os.fsdecode(read_bytes(job + ".args")).split("\0")[:-1])
                    status = 0
                except PlinkError as error:
                    write_text(sys.stderr, f"{error}\n")
                finally:
                    write_text(sys.stdout, "")
                    with open(job, "w") as reply:
                        reply.write(f"{status}\n")


def run_recipe(plinkfile: Plinkfile, key: str, target: str, prereqs: str, *captures: str) -> None:
    """Run a Python recipe. If it fails, what it wrote is moved out of make's sight."""
    if key not in plinkfile.recipes:
        raise PlinkError(f"the recipe for {target} has changed", hint="run python3 plink.py")
    names: list[str] = []
    for name in words(prereqs):
        names += (is_glob(name) and glob(plinkfile.macros, name)) or [os.path.expanduser(name)]

    def state() -> tuple[int, ...] | None:
        found = os.lstat(target) if os.path.lexists(target) else None
        return found and (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)

    before, directory, finished = state(), os.getcwd(), False
    try:
        heading = "Traceback (most recent call last):"
        run_traced(plinkfile.recipes[key], target, names, [target, *captures], heading=heading)
        finished = True
    finally:
        os.chdir(directory)
        if not finished and state() not in (None, before):
            if before and os.path.isdir(target):
                os.utime(target, (1, 1))
            else:
                warn(f"the recipe failed: {move_to_backup(target)}")


def ask_make(plinkfile: Plinkfile, references: list[str]) -> list[str]:
    """The values that make gives the references at the end of the file."""
    import tempfile

    rows = ("\t" + value_row(index, text) for index, text in enumerate(references))
    text = "\n".join([Writer(plinkfile, False).text() + "plink-table:", *rows, ""])
    with tempfile.TemporaryFile() as output:
        status = run_make(plinkfile, text, ["-n", "plink-table"], output)
        output.seek(0)
        values = re.findall(r"(?ms)^plink_value\t\d+\t(.*?)\t\.$", os.fsdecode(output.read()))
    if status or len(values) != len(references):
        raise PlinkError("make was asked for the macros in the links, and failed")
    return values


class Known:
    """The rules so far, with their names worked out."""

    def __init__(self) -> None:
        self.count = 0
        self.prereqs: dict[str, list[str]] = {}
        self.patterns: list[Script] = []
        self.phony: dict[str, None] = {}

    def catch_up(self, plinkfile: Plinkfile) -> Known:
        rules, self.count = plinkfile.rules[self.count :], len(plinkfile.rules)
        for rule in rules:
            if plinkfile.macros.takes(rule.branch, "pattern"):
                for target in plinkfile.names_in(rule.targets, rule.at):
                    self.add(plinkfile, rule, target)
        return self

    def add(self, plinkfile: Plinkfile, rule: Rule, target: str) -> None:
        suffixes = re.fullmatch(r"(\.\w+)(\.\w+)", target) if rule.recipe else None
        if "%" in target or (suffixes and not rule.prereqs.strip() and ".SUFFIXES" in self.prereqs):
            script = Script("%" + suffixes.group(2) if suffixes else target, rule.where, 0, "")
            names = ["%" + suffixes.group(1)] if suffixes else plinkfile.names_in(rule.prereqs, rule.at)
            script.prereqs = [name for name in names if name != plinkfile.makefile]
            script.is_makes = True
            self.patterns += [script] * rule.recipe
        elif target == ".PHONY":
            self.phony.update(dict.fromkeys(plinkfile.names_in(rule.prereqs, rule.at)))
        else:
            known = plinkfile.macros.peek(unfold(rule.prereqs), rule.at)
            self.prereqs.setdefault(target, []).extend(split_paths(known or ""))


def rules_so_far(plinkfile: Plinkfile) -> tuple[Resolver, set[str]]:
    """A resolver over all the patterns and file targets so far, and the phony targets."""
    known, scripts = plinkfile.known.catch_up(plinkfile), plinkfile.scripts.values()
    named = [Instance(script, [script.target], []) for script in scripts if not script.regex]
    phony = {*known.phony, *plinkfile.phony, *(each.target for each in named if is_phony(each))}
    names = {name for name in (*known.prereqs, *(i.target for i in named)) if not NOT_A_FILE.search(name)}
    patterns = known.patterns + [script for script in scripts if script.regex]
    return Resolver(patterns, names - phony, is_late=not plinkfile.reading), phony


def buildable(macros: Macros, pattern: str) -> list[str]:
    """The files that match a glob and that the rules so far can build."""
    resolver, matches = rules_so_far(macros.plinkfile)[0], glob_matcher([pattern])
    guesses = set(resolver.made) if is_glob(pattern) else {unshield(pattern)}
    for script in resolver.patterns[::-1] * 2 if is_glob(pattern) else ():  # twice, for chains
        guesses.update(targets_from_sources(macros, script, pattern, guesses))
    return [n for n in guesses if matches(n) and (n in resolver.made or resolver.resolve(n))]


def targets_from_sources(macros: Macros, script: Script, wanted: str, made: set[str]) -> list[str]:
    """What a pattern could make of the files that fit its first prerequisite with a stem."""
    texts = (each.replace("$1", "%").replace("$*", "%") for each in script.prereqs if isinstance(each, str))
    source = next((text for text in texts if "%" in text), None)
    if not source:
        return []
    head, _, tail = source.partition("%")
    # A regular expression cannot be run backwards, but the glob can stand in for it.
    target = script.target if isinstance(script.target, str) else "%" + split_suffix(wanted)[1]
    middle = "**/*" if "**" in wanted else "*/" * max(wanted.count("/") - target.count("/"), 0) + "*"
    paths = [*glob(macros, shield(head) + middle + shield(tail)), *made]
    fitting = (path for path in paths if path.startswith(head) and path.endswith(tail))
    stems = [path[len(head) : len(path) - len(tail)] for path in fitting]
    forms = {target, re.sub(r"(\*\*/)?\*+", "%", unshield(wanted), count=1)}
    return [form.replace("%", stem, 1) for stem in stems for form in forms if "%" in form]


def find_for_each(names: str, find: Callable[[str], Iterable[str]]) -> str:
    return shield_words(path for name in words(names) for path in sorted(set(find(name))))


@builtin("impure")
def wildcard(macros: Macros, patterns: str) -> str:
    """The files that match, in order: on the disk, or to be built by the rules so far."""

    def find(pattern: str) -> list[str]:
        readable = (path for path in glob(macros, pattern) if os.access(path, os.R_OK))
        return [*readable, *buildable(macros, pattern)]

    return find_for_each(patterns, find)


@builtin("impure")
def only_targets(macros: Macros, names: str) -> str:
    """The names that a rule so far makes."""
    return find_for_each(names, lambda name: buildable(macros, name))


@builtin("impure")
def only_nontargets(macros: Macros, names: str) -> str:
    """The names that no rule so far makes."""
    return find_for_each(names, lambda n: set(expand_name(macros, n)) - set(buildable(macros, n)))


@builtin("impure")
def only_phony_targets(macros: Macros, names: str) -> str:
    """The names that are phony targets so far."""
    targets = rules_so_far(macros.plinkfile)[1]
    return find_for_each(names, lambda name: filter(glob_matcher([name]), targets))


@builtin("impure")
def phony(macros: Macros, names: str) -> str:
    """The names, which are now phony."""
    macros.plinkfile.phony += words(require_make_safe(names))
    return names


@builtin("impure")
def temporary(macros: Macros, names: str) -> str:
    """The names, whose absence is no reason for GNU make to rebuild."""
    macros.plinkfile.secondary += words(require_make_safe(names))
    return names


@builtin("impure", "prebuild", "make")
def prebuild(macros: Macros, targets: str) -> str:
    """The targets, after make has built them with the rules so far."""
    macros.used.add(Input("command", "make"))
    macros.plinkfile.build(words(require_make_safe(targets)))
    return targets


def source_of(macros: Macros, target: str) -> str | None:
    """The source that an object is compiled from."""
    resolver = rules_so_far(macros.plinkfile)[0]
    instance, script = resolver.resolve(target), macros.plinkfile.scripts.get(target)
    names = [*macros.plinkfile.known.prereqs.get(target, ()), *(instance.prereqs if instance else ())]
    names += [name for name in script.prereqs if isinstance(name, str)] if script else []
    names += (split_suffix(target)[0] + each for each in SOURCE_SUFFIXES)
    return next((n for n in names if n.endswith(SOURCE_SUFFIXES) and exists(macros, n)), None)


def headers_of(macros: Macros, source: str, directories: list[str]) -> list[str]:
    """The names in the source's #include lines, and in those of the headers that can be found."""
    files, names = [source], []
    for path in files:  # which grows as it is read
        macros.watch(path)
        for name in C_INCLUDE.findall(os.fsdecode(read_bytes(path))):
            places = (os.path.join(each, name) for each in (os.path.dirname(path), *directories))
            found = next((os.path.normpath(place) for place in places if os.path.isfile(place)), None)
            if found and found not in files:
                files.append(found)
                names.append(name)
    return names


@builtin("impure")
def infer_objects(macros: Macros, seeds: str, candidates: str) -> str:
    """The seeds, and each candidate x.o whose header x.h a source of the result includes."""

    def objects(pattern: str) -> list[str]:
        stem, ending = split_suffix(pattern)
        if not is_glob(pattern):
            return [unshield(pattern)]
        sources = (path for path in glob(macros, stem + ".*") if path.endswith(SOURCE_SUFFIXES))
        return [*split_paths(wildcard(macros, pattern)), *(split_suffix(s)[0] + ending for s in sources)]

    found, offered = (split_paths(find_for_each(text, objects)) for text in (seeds, candidates))
    flags = words(macros.peek("$(CFLAGS)") or "") + words(macros.peek("$(CPPFLAGS)") or "")
    directories = [flag[2:] for flag in flags if flag.startswith("-I")]
    directories += dict.fromkeys(["", *map(os.path.dirname, offered)])
    for target in found:  # which grows as it is read
        source = source_of(macros, target)
        for header in headers_of(macros, source, directories) if source else ():
            stem = split_suffix(os.path.basename(header))[0]
            fitting = {path for path in offered if split_suffix(os.path.basename(path))[0] == stem}
            if len(fitting) > 1:
                macros.plinkfile.warn(f"{header} could belong to any of {' '.join(sorted(fitting))}")
            elif fitting.difference(found):
                found += fitting
    return shield_words(found)


@builtin("impure")
def infer_linker(macros: Macros, objects: str) -> str:
    """The compiler for the objects' sources: Fortran's, else C++'s, else C's."""
    sources = [source_of(macros, path) or "" for path in split_paths(objects)]
    name = next((n for n, ends in LANGUAGES.items() if any(s.endswith(ends) for s in sources)), "CC")
    return macros.expand(f"$({name})") if macros.sets(name) else f"$({name})"


def generated(macros: Macros, names: str, keep: Callable[[Entry], bool]) -> str:
    macros.used.add(Input("command", "record"))
    entries: dict[str, list[Entry]] = {}
    for entry in filter(keep, Record(home_directory()).entries):
        entries.setdefault(physical_path(entry.path), []).append(entry)

    def is_ours(path: str) -> bool:
        made = [(e.kind, e.detail) for e in entries.get(physical_path(path), ())]
        data = content_of(path) if made and not os.path.islink(path) else None
        return ("link", link_text(path)) in made or (data is not None and ("file", sha256(data)) in made)

    return find_for_each(names, lambda name: filter(is_ours, expand_name(macros, name)))


@builtin("impure")
def only_generated(macros: Macros, names: str) -> str:
    """The links and rendered templates that Plink made, and that are unchanged."""
    return generated(macros, names, lambda entry: True)


@builtin("impure")
def only_stale(macros: Macros, names: str) -> str:
    """Those of them that this file made and, read to its end, makes no longer."""
    plinkfile = macros.plinkfile
    if plinkfile.is_rehearsal:
        return ""
    whole = plinkfile.rehearsal()
    home = Home(whole)
    wanted, owners = {*home.links, *map(physical_path, whole.rendered)}, home.owners(Record(home.path))
    return generated(macros, names, lambda entry: entry.owner in owners and entry.path not in wanted)


# ---- library ---------------------------------------------------------------------------------


NOT_IN_A_NAME = set("#:;=%*?[|\\\t\n")


class Plinkfile(Scripted):
    """A Plink file in memory: parse text into it, add to it, then render it or run make.

    `makefile` is the output's name, `macros` are set over the file's own values, and with
    `dry_run` nothing is built or written. Relative names are relative to the working directory.
    """

    def __init__(
        self, makefile: str = "Makefile", macros: dict[str, str] | None = None, dry_run: bool = False
    ) -> None:
        if NOT_IN_A_NAME.intersection(makefile):
            raise PlinkError(f"make cannot carry the output's name, {makefile!r}")
        super().__init__(Macros(self), makefile)
        self.arguments = {name: make_value(value) for name, value in (macros or {}).items()}
        self.use_settings(read_settings())
        self.may_ask, self.fills_secrets, self.defers_failures = not dry_run, True, False
        self.dry_run, self.is_rehearsal = dry_run, False
        self.fills, self.renders = True, not dry_run  # whether templates are filled in, and written
        self.path = ""  # the file that the Makefile is regenerated from
        self.texts: list[tuple[bytes | str, str, int]] = []
        self.rendered: dict[str, Result] = {}
        self.template_settings: set[str] = set()
        self.phony: list[str] = []
        self.secondary: list[str] = []
        self.temporaries: list[str] = []
        self.known = Known()
        self.resolved: tuple[object, list[Link]] = (None, [])

    def use_settings(self, settings: dict[str, str]) -> None:
        self.macros.settings = settings
        self.macros.overrides = {**{k: escape_dollars(v) for k, v in settings.items()}, **self.arguments}

    def parse(self, path: str | os.PathLike[str]) -> None:
        """Read a Plink file."""
        name = relative_to_checkout(os.fspath(path))
        self.path = self.path or (name if os.path.isfile(name) and not name.startswith("/dev/") else "")
        self.parse_string(self.read_input(name), name)

    def parse_string(self, text: str | bytes, name: str = "<string>", line: int = 1) -> None:
        """Read Plink text, which messages place in the file `name` from `line` on."""
        self.texts.append((text, name, line))
        try:
            self.read_text(text, name, line)
        finally:
            while self.temporaries and not self.reading:
                path = self.temporaries.pop()
                if os.path.isfile(path):
                    os.unlink(path)

    @property
    def links(self) -> list[Link]:
        """The links, with patterns matched. Each has a `name` and a `source`, as make text."""
        state = (len(self.link_lines), self.macros.clock, len(self.rendered))
        if self.resolved[0] != state:
            self.resolved = state, resolve_links(self)
        return self.resolved[1]

    def render(self) -> str:
        """The Makefile's text. After `parse` it regenerates; otherwise it suits any name, or a pipe."""
        return Writer(self, named=bool(self.path)).text()

    def make(self, *goals: str) -> int:
        """Run make on the file as it stands. Returns 0, or raises PlinkError if make fails."""
        text = Writer(self, False, goals).text()
        self.write_templates()
        status = run_make(self, text, goals)
        if status:
            raise PlinkError(f"`{' '.join(['make', *goals])}` failed with status {status}")
        return status

    def write(self, force: bool = False, goals: Sequence[str] = ()) -> None:
        """Write the templates' results and the Makefile, which regenerates itself."""
        writer = Writer(self, True, goals)
        text = writer.text()
        self.check_output()
        if force or is_replaceable(self.makefile):
            self.write_templates(writer, self.makefile)
            remember_script()
        write_makefile(self.makefile, text, not writer.regeneration.always, force, self.holds_secret())

    def holds_secret(self) -> bool:
        return bool(self.macros.settings) or any(each.is_secret for each in self.macros.used.log)

    def is_local(self) -> bool:
        """Whether another machine could get another Makefile from the same commit."""
        if self.macros.overrides or self.macros.used.log or is_unnameable_home():
            return True
        made = {relative_to_checkout(path) for path in self.rendered}
        paths = [os.path.normpath(path) for path in self.macros.watched if path not in made]
        if any(os.path.isabs(path) or is_within(path, "..") for path in paths):
            return True
        return bool(
            ignored_by_git(
                path for path in [*paths, *self.macros.found] if relative_to_checkout(path) not in made
            )
        )

    def check_output(self) -> None:
        if any(same_file(self.makefile, path) for path in self.inputs):
            raise PlinkError(f"{self.makefile} is the input, so it cannot be the output")

    def write_templates(self, writer: Writer | None = None, makefile: str | None = None) -> None:
        if not self.renders:
            return
        is_local = makefile and self.is_local()
        mark, watched = self.macros.used.mark(), dict(self.macros.watched)
        private = private_paths(self, self.rendered) if self.rendered else ()
        for path in private:
            self.rendered[path] = self.rendered[path]._replace(is_private=True)
        files = [LocalFile(r.path, r.is_private, r.is_private or r.is_local) for r in self.rendered.values()]
        secrets = built_secrets(self, (writer or Writer(self, False)).targets)
        files += (LocalFile(path, is_private=True) for path in secrets)
        if os.path.exists(SETTINGS_FILE):
            files.append(LocalFile(SETTINGS_FILE, is_private=True))
        if makefile and is_local:
            files.append(LocalFile(makefile, is_private=os.path.exists(SETTINGS_FILE)))
        keep_out_of_git(files)
        if makefile and work_tree_of(makefile):
            made = {relative_to_checkout(file.path) for file in files}
            sources = [path for path in source_names(self) if path not in made]
            review_exclusions(None if is_local else makefile, sources)
        del self.macros.used.log[mark:]
        self.macros.watched = watched
        write_rendered(self.rendered, self.path or "-")

    def build(self, targets: list[str]) -> None:
        """Make targets while compiling, with make's output on standard error."""
        if targets and not self.dry_run:
            run_python(self.make, "-s", *map(as_operand, targets))

    def builds(self, path: str) -> bool:
        """Whether a rule so far can make the file."""
        resolver = rules_so_far(self)[0]
        return path in resolver.made or bool(resolver.resolve(path))

    def rendered_in(self, directory: str) -> list[str]:
        here = os.path.realpath(directory)
        return [os.path.basename(p) for p in self.rendered if os.path.dirname(physical_path(p)) == here]

    def rehearsal(self) -> Plinkfile:
        """The same text read to its end, quietly and with nothing written."""
        whole = Plinkfile(self.makefile, self.arguments, dry_run=True)
        whole.use_settings(dict(self.macros.settings))
        whole.path, whole.quiet, whole.is_rehearsal, whole.fills = self.path, True, True, False
        for text in self.texts:
            whole.parse_string(*text)
        return whole


def name_of_open_file(stream: IO[Any]) -> str | None:
    """The file in the working directory that an open file is, if it is one."""
    try:
        found = os.fstat(stream.fileno())
        if not stat.S_ISREG(found.st_mode):
            return None
        name = getattr(stream, "name", None)
        names = [relative_to_checkout(name)] if isinstance(name, str) else []
        names += sorted(os.listdir("."), key=os.path.islink)
        return next((n for n in names if os.path.exists(n) and os.path.samestat(found, os.stat(n))), None)
    except (OSError, ValueError, AttributeError):
        return None


def is_path(file: object) -> bool:
    return isinstance(file, (str, os.PathLike))


def read_into(plinkfile: Plinkfile, infile: Any) -> None:
    if is_path(infile):
        plinkfile.parse(infile)
        return
    name = name_of_open_file(infile)
    is_whole = name and infile.tell() == 0
    try:
        data = (infile.buffer if is_whole and hasattr(infile, "buffer") else infile).read(MAX_BYTES + 1)
    except UnicodeError as error:
        raise PlinkError(f"cannot read the input as text: {error}", hint="open it as binary") from None
    if name and is_whole:
        plinkfile.path, plinkfile.inputs[name] = name, data
        plinkfile.macros.watch(name)
    plinkfile.parse_string(data, name or "<stdin>")


def write_stream(plinkfile: Plinkfile, stream: IO[Any], named: bool) -> None:
    text = Writer(plinkfile, named).text()
    if named:
        plinkfile.check_output()
    plinkfile.write_templates(makefile=plinkfile.makefile if named else None)
    write_text(stream, text)


def transform(
    text: str | bytes,
    name: str = "<string>",
    makefile: str = "Makefile",
    macros: dict[str, str] | None = None,
) -> str:
    """Plink text to Makefile text. `name` is for messages. No template's result is written."""
    plinkfile = Plinkfile(makefile, macros)
    plinkfile.parse_string(text, name)
    return plinkfile.render()


def plink(infile: File, outfile: File) -> None:
    """Compile infile to outfile. Each is a path or an open file, text or binary."""
    output: Any = outfile
    name = relative_to_checkout(os.fspath(output)) if is_path(output) else name_of_open_file(output)
    plinkfile = Plinkfile(name or "Makefile")
    try:
        read_into(plinkfile, infile)
        if is_path(output):
            plinkfile.write()
        else:
            write_stream(plinkfile, output, bool(name))
    except OSError as error:
        raise error_from_os(error) from error


def error_from_os(error: OSError) -> PlinkError:
    name = error.filename if isinstance(error.filename, (str, bytes)) else ""
    return PlinkError(f"{os.fsdecode(name)}: {error.strerror}" if name else str(error.strerror or error))


# ---- home ------------------------------------------------------------------------------------


def say(text: str) -> None:
    write_text(sys.stdout, text + "\n")


class Home:
    """The links of a file as make would see them: absolute, and each name once."""

    def __init__(self, plinkfile: Plinkfile) -> None:
        self.plinkfile, self.checkout, macros = plinkfile, os.getcwd(), plinkfile.macros
        self.values = self.evaluate(plinkfile.links)
        self.path = home_directory(self.values["$(HOME)"] if macros.sets("HOME") else None)
        self.real = os.path.realpath(self.path)
        self.prefix = os.path.join(self.checkout, links_prefix(self.values["$(LINKS)"]))
        self.results = {physical_path(os.path.abspath(path)): r for path, r in plinkfile.rendered.items()}
        self.links: dict[str, str] = {}
        self.faults: dict[str, str] = {}  # links that are refused for how they are written
        for link in plinkfile.links:
            if not link.branch or self.values[f"$({link.branch.marker})"]:
                self.add(link)

    def evaluate(self, links: list[Link]) -> dict[str, str]:
        """The value of each reference in the links: ours where we are sure, else make's."""
        macros = self.plinkfile.macros
        wanted = dict.fromkeys(["$(HOME)", "$(LINKS)", "$(PLINK_PRIVATE)"], NOWHERE)
        branches = {f"$({link.branch.marker})": link.branch for link in links if link.branch}
        sides = ((side, link.where) for link in links for side in (link.name, link.source))
        for text, where in [("$(LINKS)", NOWHERE), *(side for side in sides if "$" in side[0])]:
            for each in (text, *(lead for lead, _ in leading_macros(macros, text))):
                wanted.update(dict.fromkeys(split_references(each)[1::2], where))
        mark, watched, values = macros.used.mark(), dict(macros.watched), {}
        try:
            for reference, branch in branches.items():
                values[reference] = "1" * macros.takes(branch)
            for reference in wanted:
                values[reference] = unshield(macros.evaluate(reference, "make"))
        except OnlyMakeKnows:
            references = [*branches, *wanted]
            values = dict(zip(references, ask_make(self.plinkfile, references)))
        except PlinkError as error:
            raise error.at(wanted.get(reference, NOWHERE)) from None
        del macros.used.log[mark:]  # the Makefile rests on none of this
        macros.watched = watched
        macros.harmless.clear()
        return {k: os.path.expanduser(v) if is_within(v, "~") else v for k, v in values.items()}

    def expand(self, text: str) -> str:
        if "$" not in text:
            return text
        return "".join(self.values[p] if n % 2 else p for n, p in enumerate(split_references(text)))

    def add(self, link: Link) -> None:
        name, source = self.expand(link.name), self.expand(link.source)
        path = os.path.normpath(name if name[:1] == "/" else f"{self.path}/{name}")
        self.links[path] = os.path.join(self.prefix, source).rstrip("/")
        for text, value in (link.name, name), (link.source, source), ("$(LINKS)", self.values["$(LINKS)"]):
            fault = empty_macro_fault(self.plinkfile.macros, text, value, self.expand)
            if fault or not source:
                self.faults[path] = fault or "its source is empty"

    def short(self, path: str) -> str:
        return "~" + path[len(self.path) :] if is_within(path, self.path) else path

    def may_change(self, path: str) -> bool:
        """Not the home or above it, and not in the checkout, unless the home is there too."""
        inside = is_within(physical_path(path), self.checkout) and not is_within(self.real, self.checkout)
        return not inside and not is_within(self.path, path)

    def state(self, path: str) -> str:
        source = self.links[path]
        if path in self.faults:
            return "blocked"
        if os.path.isdir(source) and is_unfetched(source):
            return "no-source"
        if physical_path(source) in self.results and link_target(
            path, link_text(path) or "."
        ) == physical_path(source):
            return "ok"  # even if the result is yet to be written
        if same_file(path, source):
            if os.path.islink(path) or os.path.realpath(path) == physical_path(source):
                return "ok"
        elif not os.path.exists(source) and (os.path.lexists(path) or not self.is_promised(source)):
            return "no-source"
        found = first_existing_parent(path)
        return "missing" if found != path and os.path.isdir(found) else "blocked"

    def results_at(self, path: str) -> list[Result]:
        """The templates' results that a link leads to."""
        source = physical_path(self.links[path]) if self.results else ""
        return [result for place, result in self.results.items() if is_within(place, source)]

    def is_promised(self, source: str) -> bool:
        """Whether a source is written by a template or built by a rule."""
        plinkfile = self.plinkfile
        if any(physical_path(path) == physical_path(source) for path in plinkfile.rendered):
            return True
        try:
            return plinkfile.builds(relative_to_checkout(source)) or plinkfile.builds(source)
        except OnlyMakeKnows:
            return False

    def owners(self, record: Record) -> set[str]:
        """This file's names in the record: its own, and those it had before the checkout moved."""
        owners = {os.path.join(self.checkout, self.plinkfile.path or "-")}
        names = {os.path.basename(self.plinkfile.path), "-"}
        others: dict[str, list[Entry]] = {}
        for entry in record.entries:
            if entry.kind == "link" and entry.owner not in owners:
                others.setdefault(entry.owner, []).append(entry)
        for owner, entries in others.items():
            if not os.path.exists(owner):
                tail = "/" + self.plinkfile.path
                old = owner[: -len(tail)] if owner.endswith(tail) else os.path.dirname(owner)
                moved = [(e.path, self.checkout + link_target(e.path, e.detail)[len(old) :]) for e in entries]
                shared = any(os.path.normpath(self.links.get(path, "")) == now for path, now in moved)
                is_like = old == self.checkout or os.path.basename(owner) in names
                if is_like and (shared or all(os.path.lexists(now) for _, now in moved)):
                    owners.add(owner)
        return owners


def link_target(path: str, text: str) -> str:
    """Where a link with this text would lead, without following it."""
    return os.path.normpath(os.path.join(os.path.realpath(os.path.dirname(path)), text))


class Disk:
    """The disk as it would be after the steps so far."""

    def __init__(self) -> None:
        self.moved: dict[str, str | None] = {}

    def now(self, path: str) -> str:
        """Where that which would be at the path is now; for nothing, a path to nothing."""
        for each in (path, *parents(path)) if self.moved else ():
            if each in self.moved:
                directory, name = os.path.split(each)
                place = self.moved[each] or os.path.join(self.now(directory), name + ".plink-gone")
                return place + path[len(each) :]
        return path

    def move(self, source: str, path: str) -> None:
        place = self.now(source)
        if os.path.isdir(place):
            self.moved = {k: v for k, v in self.moved.items() if not is_within(k, path)}
        self.moved[path], self.moved[source] = place, None

    def is_empty(self, path: str) -> bool:
        place = self.now(path)
        if os.path.islink(place) or not os.path.isdir(place) or not os.access(place, os.R_OK):
            return False
        return all(self.moved.get(f"{path}/{name}", "") is None for name in os.listdir(place))


def run_linker(home: Home, links: dict[str, str], dry: Disk | None, promised: Iterable[str] = ()) -> int:
    """Run the Makefile's sh program on the links. With a disk, it only says what it would do."""
    for path in links.keys() & home.faults.keys():
        write_text(sys.stderr, f"plink: cannot link {path}: {home.faults[path]}\n")
    paths = [path for path in links if path not in home.faults]
    paths.sort(key=lambda path: batch_order(path, links[path], not is_within(links[path], home.checkout)))
    places = {path: dry.now(path) if dry else path for path in paths}
    rows = [f"plink_link {sh_quote(places[path])} {sh_quote(links[path])}" for path in paths]
    settings = "dry=1 promised=" + sh_quote("\n".join(["", *promised, ""])) if dry else ""
    write_text(sys.stdout, "")
    start = [settings, f"plink_private {sh_quote(home.values['$(PLINK_PRIVATE)'])}"]
    start += (
        f"plink_unfilled {sh_quote(relative_to_checkout(result.path))} {sh_quote(failure_text(result))}"
        for result in home.results.values()
        if result.error and links is home.links
    )
    program = linker_program(home.path, home.plinkfile.path, [*start, *rows])
    done = run_program(["/bin/sh"], input=program, capture_output=bool(dry))
    if dry:
        text = os.fsdecode(done.stdout)
        for path, place in places.items():  # say where things would be by then
            if place != path:
                text = text.replace(f"kept {place} as {place}", f"kept {path} as {path}")
                text = text.replace(f"{place} -> ", f"{path} -> ")
        write_text(sys.stdout, text)
        write_text(sys.stderr, os.fsdecode(done.stderr))
    return int(bool(done.returncode or len(paths) < len(links)))


def link_home(home: Home, dry: Disk | None) -> int:
    """--link: make comes in only for the file's own rules."""
    plinkfile = home.plinkfile
    if dry:
        absent = (source for source in home.links.values() if not os.path.exists(source))
        return run_linker(home, home.links, dry, filter(home.is_promised, absent))
    writer = Writer(plinkfile, named=False)
    if "symlink" in writer.targets.rules:
        return plinkfile.make("symlink")
    needs, maybe = writer.links.needs, writer.links.maybe
    if needs and (len(maybe) < len(needs) or is_program(make_program()[0])):
        plinkfile.make("plink-sources")
    return run_linker(home, home.links, None)


# ---- undo --------------------------------------------------------------------------------------

VERBS = {"unlink": "removed {}\n", "restore": "restored {} from {}\n", "leave": "left {}: {}\n", "rmdir": ""}


class Undo:
    """The steps that take a file's links back, latest first. Planning them changes nothing."""

    def __init__(self, home: Home, record: Record, stale_only: bool) -> None:
        self.home, self.record, self.stale_only, self.disk = home, record, stale_only, Disk()
        self.owners = home.owners(record)
        self.steps: list[Step] = []
        self.settled: set[str] = set()  # the paths whose entries have served
        self.emptied: set[str] = set()
        self.spellings: set[str] = set()  # the declared links, with their parents followed
        history: dict[tuple[str, bool], list[Entry]] = {}
        for entry in record.entries:
            if entry.kind in ("link", "backup", "dir"):
                key = (entry.path, entry.kind == "dir")
                history[key] = history.pop(key, [])  # which moves it to the end
                history[key].append(entry)
        self.linked = {path for path, is_directory in history if not is_directory}
        self.texts = {(entry.path, entry.detail) for entry in record.entries if entry.kind == "link"}
        if not stale_only:
            self.plan_unrecorded()
        for (path, is_directory), entries in reversed(list(history.items())):
            if is_directory:
                self.plan_directory(path)
            elif not (stale_only and self.is_declared(path)):
                self.plan_link(path, entries)
        for path in sorted((path for path, is_directory in history if is_directory), reverse=True):
            self.plan_directory(path)

    def is_declared(self, path: str) -> bool:
        if path in self.home.links:
            return True
        if not self.spellings and os.path.islink(path):
            self.spellings = set(map(physical_path, self.home.links))
        return os.path.islink(path) and physical_path(path) in self.spellings

    def plan_link(self, path: str, entries: list[Entry]) -> None:
        place = self.disk.now(path)
        text = link_text(place)
        made = [entry for entry in entries if entry.kind == "link" and entry.detail == text]
        if (made or entries)[-1].owner not in self.owners:
            return
        above = (each for each in parents(path) if each in self.linked)
        if any((each, link_text(self.disk.now(each))) in self.texts for each in above):
            return  # it lies in the backup of a directory that is a link now
        self.settled.add(path)
        if not self.home.may_change(place):
            return
        backups = [path + entry.detail for entry in entries if entry.kind == "backup"]
        may_be_unnoted = self.record.is_torn or entries[-1].kind == "backup"
        if made or not os.path.lexists(place) or (may_be_unnoted and self.reaches_source(path)):
            self.take_back(path, backups[0] if entries[0].kind == "backup" else "")
        else:
            self.steps.append(("leave", path, "it has changed since it was linked"))
        for backup in dict.fromkeys(backups):
            if os.path.lexists(self.disk.now(backup)):
                self.steps.append(("leave", backup, f"it was once at {path}"))

    def take_back(self, path: str, backup: str) -> None:
        if os.path.lexists(self.disk.now(path)):
            self.steps.append(("unlink", path, ""))
            self.disk.moved[path] = None
        if backup and os.path.lexists(self.disk.now(backup)):
            self.steps.append(("restore", path, backup))
            self.disk.move(backup, path)
        self.emptied.update(parents(path))

    def reaches_source(self, path: str) -> bool:
        """Whether a declared link leads to its source, or to where that was before a move."""
        text, source = link_text(path), self.home.links.get(path)
        if not text or not source or path in self.home.faults or not self.home.may_change(path):
            return False
        if same_file(path, source) or link_target(path, text) == physical_path(source):
            return physical_path(path) != physical_path(source)
        tail = os.path.normpath(source)[len(self.home.checkout) :]
        gone = link_target(path, text).endswith(tail) and not os.path.exists(
            link_target(path, text)[: -len(tail)]
        )
        return is_within(source, self.home.checkout) and gone

    def plan_unrecorded(self) -> None:
        """A declared link that an intact record does not know was there before Plink."""
        record = self.record
        is_intact = not record.is_torn and any(
            e.owner in self.owners and e.kind == "link" for e in record.entries
        )
        for path in self.home.links:
            if path not in self.linked and self.reaches_source(path):
                if is_intact and not os.path.lexists(path + BACKUP):
                    self.steps.append(("leave", path, "Plink did not make it"))
                else:
                    self.take_back(path, path + BACKUP)

    def plan_directory(self, path: str) -> None:
        if path in self.emptied and self.disk.is_empty(path) and self.home.may_change(self.disk.now(path)):
            self.steps.append(("rmdir", path, ""))
            self.disk.moved[path] = None

    def remaining(self, failed: set[str]) -> list[Entry]:
        """The entries that the record still needs."""

        held = {each for path in failed for each in parents(path)}

        def is_needed(entry: Entry) -> bool:
            if entry.kind == "dir":
                return self.disk.moved.get(entry.path, "") is not None or entry.path in held
            if entry.kind == "file":
                return self.stale_only or entry.owner not in self.owners
            return entry.path not in self.settled or entry.path in failed

        return list(filter(is_needed, self.record.entries))


def take_step(verb: str, path: str, other: str) -> None:
    """The disk is checked once more: a step removes only a link, and restores over nothing."""
    if verb == "rmdir":
        os.rmdir(path)
    elif verb == "unlink" and os.path.islink(path):
        os.unlink(path)
    elif verb == "restore" and not os.path.lexists(path):
        os.rename(other, path)
    elif verb != "leave":
        raise OSError(0, "something else is there now")


def carry_out(steps: list[Step], dry_run: bool) -> set[str]:
    """Take the steps, or only print them. Returns the paths at which one failed."""
    failed: set[str] = set()
    for verb, path, other in steps:
        if failed.intersection((path, *parents(path))):
            failed.add(path)
            continue
        try:
            if not dry_run:
                take_step(verb, path, other)
        except OSError as error:
            if verb != "rmdir":  # a directory that is in use may stay
                failed.add(path)
                write_text(sys.stderr, f"plink.py: cannot {verb} {path}: {error.strerror}\n")
        else:
            write_text(sys.stdout, VERBS[verb].format(path, other))
    return failed


def sweep(home: Home, record: Record, remaining: list[Entry], disk: Disk) -> list[Step]:
    """When the record has served, the directories that were made for it go too."""
    steps = []
    disk.moved[record.path] = None
    for path in sorted({*record.places, *(entry.path for entry in remaining)}, reverse=True):
        if disk.is_empty(path) and home.may_change(disk.now(path)):
            steps.append(("rmdir", path, ""))
            disk.moved[path] = None
    return steps


def undo(home: Home, stale_only: bool, dry_run: bool) -> tuple[int, Disk]:
    """--unlink or --prune. Returns the status, and the disk as a dry run would leave it."""
    record = Record(home.path)
    plan = Undo(home, record, stale_only)
    remaining = plan.remaining(set())
    is_done = os.path.exists(record.path) and all(entry.kind == "dir" for entry in remaining)
    is_idle = not is_done and remaining == record.entries and all(step[0] == "leave" for step in plan.steps)
    if dry_run or is_idle:
        carry_out(plan.steps + (sweep(home, record, remaining, plan.disk) if is_done else []), dry_run=True)
        return 0, plan.disk
    with Lock(home.path, home.plinkfile.path):
        record = Record(home.path)
        plan = Undo(home, record, stale_only)
        failed = carry_out(plan.steps, dry_run=False)
        remaining = plan.remaining(failed)
        is_done = all(entry.kind == "dir" for entry in remaining)
        if is_done:
            os.unlink(record.path)
        else:
            record.save(remaining)
    if is_done:
        carry_out(sweep(home, record, remaining, Disk()), dry_run=False)
    return int(bool(failed)), Disk()


# ---- status and diff ---------------------------------------------------------------------------

COLOURS = {
    "ok": 32,
    "missing": 33,
    "outdated": 33,
    "changed": 31,
    "blocked": 31,
    "no-source": 31,
    "stale": 35,
}


def full_state(home: Home, record: Record, path: str) -> str:
    """The state of a link, or if that is ok, of the results that it leads to."""
    state = home.state(path)
    states = [result_state(result, record) for result in home.results_at(path)] if state == "ok" else []
    return next((each for each in ("changed", "outdated") if each in states), state)


def show_status(home: Home, as_json: bool, command: str) -> int:
    record = Record(home.path)
    rows = [(full_state(home, record, path), path, source) for path, source in home.links.items()]
    for verb, path, _ in Undo(home, record, stale_only=True).steps:
        if verb == "unlink" and os.path.islink(path):
            rows.append(("stale", path, link_target(path, os.readlink(path))))
    states = [state for state, _, _ in rows]
    if as_json:
        import json

        items = [{"link": p, "source": os.path.normpath(s), "state": state} for state, p, s in rows]
        say("[" + ",\n ".join(map(json.dumps, items)) + "]")
        return int(states.count("ok") < len(states))
    colour = is_terminal() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    names = [home.short(path) for _, path, _ in rows]
    width, lines = min(max(map(display_width, names), default=0), 48), []
    for (state, path, source), name in zip(rows, names):
        label = f"\033[{COLOURS[state]}m{state:9}\033[0m" if colour else f"{state:9}"
        shown = source[len(home.checkout) + 1 :] if is_within(source, home.checkout) else home.short(source)
        cause = f" ({home.faults[path]})" if path in home.faults else ""
        lines.append(f"{label}  {name}{' ' * (width - display_width(name))} -> {shown}{cause}")
    say("\n".join([*lines, summary(states, command)]))
    return int(states.count("ok") < len(states))


def display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    from unicodedata import combining, east_asian_width

    return sum(0 if combining(char) else 1 + (east_asian_width(char) in "WF") for char in text)


def summary(states: list[str], command: str) -> str:
    counts = ", ".join(f"{states.count(state)} {state}" for state in COLOURS if state in states)
    options = ["--prune"] * ("stale" in states) + ["--link"] * bool(
        {"missing", "blocked", "outdated", "changed"} & {*states}
    )
    advice = ["add the missing sources or remove their lines"] * ("no-source" in states)
    advice += [" ".join(["run", command, *options])] * bool(options)
    return (counts or "no links") + ("; to mend, " + ", and ".join(advice) if advice else "")


def show_diff(home: Home) -> int:
    results = home.plinkfile.rendered
    private = private_paths(home.plinkfile, results) if results else set()
    private.update(path for path, result in results.items() if is_hidden(result))
    secrets = {physical_path(path) for path in private}
    blocked = (path for path in home.links if path not in home.faults and home.state(path) == "blocked")
    text = "".join(line for path in blocked for line in differences(home.links[path], path, secrets))
    record = Record(home.path)
    for result in results.values():
        state = result_state(result, record)
        if state != "ok" and os.path.exists(result.path):
            text += result_difference(result, state, result.path in private)
    write_text(sys.stdout, text)
    return int(bool(text))


def is_hidden(result: Result) -> bool:
    """Whether a result may hold a secret: by what went into it, or by its mode."""
    is_closed = os.path.exists(result.path) and not os.stat(result.path).st_mode & 0o044
    return result.is_private or result.content is None or is_closed


def result_difference(result: Result, state: str, is_private: bool) -> str:
    """The edit to a result, or what its template would now change in it."""
    path = os.path.abspath(result.path)
    sides = [(path + " (from its template)", result.content or b""), (path, content_of(path) or b"")]
    if is_private:
        return f"{path} is {state}; it is private, and is not shown\n"
    return "".join(unified_diff(*(sides if state == "changed" else sides[::-1])))


def unified_diff(old: tuple[str, bytes], new: tuple[str, bytes]) -> Iterator[str]:
    """Each side is a name and a content."""
    import difflib

    if old[1] != new[1] and b"\0" in old[1] + new[1]:
        yield f"{old[0]} and {new[0]} differ; binary files are not shown\n"
        return
    before, after = (re.findall(".*\n|.+", os.fsdecode(data)) for _, data in (old, new))
    for line in difflib.unified_diff(before, after, old[0], new[0]):
        yield line if line.endswith("\n") else line + "\n\\ No newline at end of file\n"


def differences(source: str, path: str, secrets: set[str], depth: int = 0) -> Iterator[str]:
    if os.path.isdir(source) and os.path.isdir(path) and not same_file(source, path) and depth < MAX_DEPTH:
        for name in sorted({*os.listdir(source), *os.listdir(path)}):
            one, other = f"{source}/{name}", f"{path}/{name}"
            if link_text(one) is None or link_text(one) != link_text(other):
                yield from differences(one, other, secrets, depth + 1)
        return
    old, new = (content_of(each) if os.path.lexists(each) else b"" for each in (source, path))
    if old is None or new is None:
        yield f"{source} and {path} are not the same kind of file\n" * (not same_file(source, path))
    elif not old + new and os.path.lexists(source) != os.path.lexists(path):
        yield f"only one of {source} and {path} is there, and it is empty\n"
    elif old != new and physical_path(source) in secrets:
        yield f"{source} and {path} differ; private files are not shown\n"
    else:
        yield from unified_diff((source, old), (path, new))


# ---- adopt -------------------------------------------------------------------------------------


class Adoption:
    """What --adopt would copy and add. Planning it changes nothing."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.links: dict[str, str] = {}
        self.lines: list[str] = []
        self.linked: list[str] = []
        lines = (line for line in home.plinkfile.link_lines if line.kind == "pattern" and not line.branch)
        self.patterns = [Pattern(home.plinkfile, line) for line in lines][::-1]

    def add(self, path: str) -> None:
        home, given = self.home, self.home.short(path)
        if not is_within(path, home.path) and is_within(physical_path(path), home.real):
            path = home.path + physical_path(path)[len(home.real) :]
        if not os.path.exists(path):
            raise PlinkError(f"cannot adopt {given}: there is no such file")
        covering = next((each for each in (path, *parents(path)) if each in home.links), None)
        if covering and home.state(covering) == "ok":
            self.linked.append(path)
        elif any(is_within(vital, physical_path(path)) for vital in (home.checkout, home.real)):
            raise PlinkError(f"cannot adopt {given}: it holds the home or the checkout")
        elif not home.may_change(path) or not (covering or is_within(path, home.path)):
            raise PlinkError(f"cannot adopt {given}: it is in the checkout, or not in the home")
        elif covering and covering != path:
            hint = f"adopt {home.short(covering)}, or settle it with --link"
            raise PlinkError(f"cannot adopt {given}: it is inside another link", hint=hint)
        elif not any(each in self.links for each in (path, *parents(path))):
            self.plan(path)

    def plan(self, path: str) -> None:
        home = self.home
        if not (os.path.isfile(path) or os.path.isdir(path)) or "\t" in path or "\n" in path:
            raise PlinkError(f"cannot adopt {path!r}: only files and directories with plain names can be")
        is_real = os.path.isdir(path) and not os.path.islink(path)
        below = [each for each in home.links if each != path and is_within(each, path)]
        if path not in home.links and is_real and (below or self.by_pattern(path + "/*", deep=True)):
            for name in sorted(os.listdir(path)):
                if not NEVER.match(name) and os.path.exists(f"{path}/{name}"):
                    self.add(f"{path}/{name}")
            return
        if below:
            raise PlinkError(f"cannot adopt {path}: the link {below[0]} would be inside it")
        source = home.links.get(path) or self.by_pattern(path, deep=False if is_real else None)
        if source and physical_path(source) in map(physical_path, home.plinkfile.rendered):
            raise PlinkError(
                f"cannot adopt {path}: its source is rendered", hint=f"edit {relative_to_checkout(source)}.in"
            )
        self.links[path] = source = source or self.new_line(path)
        above = first_existing_parent(os.path.dirname(source))
        if not os.path.isdir(above):
            raise PlinkError(f"cannot adopt {path}: {relative_to_checkout(above)} is not a directory")

    def by_pattern(self, path: str, deep: bool | None) -> str | None:
        """The source from which a pattern would link the path."""
        for pattern in self.patterns:
            head, tail = (unshield(self.home.plinkfile.macros.evaluate(p, "make")) for p in pattern.name)
            head = os.path.join(self.home.path, head)
            middle = path[len(head) : len(path) - len(tail)]
            if middle and path == head + middle + tail and deep in (None, pattern.deep):
                below = pattern.stem + middle + pattern.tail
                if (pattern.deep or "/" not in middle) and not any(
                    map(pattern.skips, (below, *parents(below)))
                ):
                    return os.path.join(self.home.checkout, pattern.directory + below)
        return None

    def new_line(self, path: str) -> str:
        home = self.home
        name = os.path.relpath(path, home.path)
        inner = name[1:] if name[0] == "." and name[1] not in "./" else name
        source = os.path.join(home.prefix, inner)
        taken = {*home.links.values(), *self.links.values()}
        is_free = not os.path.lexists(source) or not any(differences(source, path, set()))
        is_own = relative_to_checkout(source) in (
            home.plinkfile.makefile,
            home.plinkfile.path,
            "GNUmakefile",
            "makefile",
        )
        if not is_free or is_own or source in taken or source == path or taken.intersection(parents(source)):
            hint = "copy it there under another name, and add its line yourself"
            raise PlinkError(f"cannot adopt {path}: {relative_to_checkout(source)} is taken", hint=hint)
        line = f"{quote_link_side(name)} <= {quote_link_side(inner)}"
        check = Plinkfile(dry_run=True)
        check.parse_string(line, home.plinkfile.path)
        if [(each.name, each.source) for each in check.links] != [
            (escape_dollars(name), escape_dollars(inner))
        ]:
            raise PlinkError(f"cannot adopt {path}: no link line can spell its name")
        self.lines.append(line)
        return source


def quote_link_side(name: str) -> str:
    """A name as a side of a link line."""
    text = escape_dollars(name).replace("#", "\\#").replace("*", "\\*")
    quote = "'" if '"' in name else '"'
    plain = re.fullmatch(r"[\w./+@-]+", name) and classify(name + " <= x")[0] == "link"
    return text if plain else quote + "./" * (name[0] == "~") + text + quote


def copy_in(path: str, source: str, dry_run: bool) -> None:
    """Make the source a copy of the path. What was the source is kept."""
    import shutil
    import tempfile

    if os.path.lexists(source) and not any(differences(source, path, set())):
        return
    kept = f"kept {source} as {backup_name(source)}\n" * os.path.lexists(source)
    if not dry_run:
        if not os.path.isdir(os.path.dirname(source)):
            make_parents(path, source)
        with tempfile.TemporaryDirectory(prefix=".x.plink-tmp", dir=os.path.dirname(source)) as aside:
            copy_tree(os.path.realpath(path), aside + "/copy", shutil.copy2)
            if kept:
                move_to_backup(source)
            os.rename(aside + "/copy", source)
            shutil.copystat(path, source)
    say(f"{kept}copied {path} to {source}")


def make_parents(path: str, source: str) -> None:
    """The source's directories are as private as those that the file is in now."""
    directory, model = os.path.dirname(source), os.path.dirname(path)
    if not os.path.isdir(directory):
        make_parents(model, directory)
        os.mkdir(directory, stat.S_IMODE(os.stat(model).st_mode) | 0o700)


def copy_tree(path: str, copy: str, copy_file: Callable[[str, str], object], top: str = "") -> None:
    """Sockets and the like are left out. A link that leaves the tree still leads where it did."""
    text = link_text(path)
    if text:
        os.symlink(
            text if is_within(link_target(path, text), top) or text[0] == "/" else link_target(path, text),
            copy,
        )
    elif os.path.isdir(path):
        os.mkdir(copy, 0o700)
        for name in os.listdir(path):
            copy_tree(f"{path}/{name}", f"{copy}/{name}", copy_file, top or path)
        os.chmod(copy, stat.S_IMODE(os.stat(path).st_mode) | 0o700)
    elif os.path.isfile(path):
        copy_file(path, copy)


def append_lines(path: str, lines: list[str]) -> None:
    """Add lines to a Plink file, in its own encoding and with its own line ends."""
    data = content_of(path) or b""
    mark, codec = byte_order_mark(data)
    old = data[len(mark) :].decode(codec, "replace")
    end = "\r\n" if "\r\n" in old else "\r" if "\r" in old and "\n" not in old else "\n"
    gap = end * (bool(old) and not old.endswith(end)) + end * is_continued(old.rstrip("\r\n"))
    text = gap + "".join(line + end for line in lines)
    replace_file(os.path.realpath(path), data + (encode(text) if codec == "utf-8" else text.encode(codec)))


def adopt(home: Home, paths: list[str], dry_run: bool) -> dict[str, str]:
    """Copy the files into the checkout and add their lines. Returns the links to be made."""
    adoption = Adoption(home)
    given = [os.path.abspath(os.path.expanduser(path)) for path in paths]
    for path in given:
        if not set(parents(path)).intersection(given):
            adoption.add(path)
    for path in adoption.linked:
        write_text(sys.stderr, f"{path} is already linked\n")
    for path, source in adoption.links.items():
        copy_in(path, source, dry_run)
    if adoption.lines and not dry_run:
        append_lines(home.plinkfile.path, adoption.lines)
    for line in adoption.lines:
        say(f"added to {home.plinkfile.path}: {line}")
    return adoption.links


# ---- clone -------------------------------------------------------------------------------------


GITHUB_NAME = Regex(r"\w[\w-]*/[\w.-]+$")
REMOTE_URL = Regex(r"(?:[\w+]+://(?:[^/]*@)?([^/]*?)(?::\d*)?(?=/)|(?:[^/:]*@)?([^/:]+):)(.*)")


def full_url(url: str) -> str:
    """A path from the root, or GitHub's URL for user/repo where there is no such path."""
    path = os.path.expanduser(url)
    if os.path.exists(path) or os.path.exists(path + ".git"):
        return os.path.abspath(path)
    return "https://github.com/" + url if GITHUB_NAME.match(url) else url


def repository_name(url: str, directory: str) -> str:
    """What is the same in every spelling of a URL: the host and the path."""
    match = REMOTE_URL.match(url)
    host, path = ((match.group(1) or match.group(2) or "").lower(), match.group(3)) if match else ("", url)
    if not host:
        path = os.path.realpath(os.path.join(directory, path))
    path = re.sub(r"(/?\.git)?/*$", "", path).lstrip("/")
    host = re.sub(r"^(www|ssh)\.", "", host)
    return f"{host}:{path.lower() if host in ('github.com', 'gitlab.com') else path}"


def is_clone_of(directory: str, url: str) -> bool:
    """Whether any remote is that repository, before or after git rewrites the URLs."""
    if not os.path.lexists(directory + "/.git"):
        return False

    def names(url: str) -> set[str]:
        rewritten = git(directory, "ls-remote", "--get-url", "--", url) or url
        return {repository_name(each, directory) for each in (url, rewritten.rstrip("\n"))}

    remotes = git(directory, "config", "-z", "--get-regexp", r"^remote\..*\.url$") or ""
    urls = [entry.partition("\n")[2] for entry in remotes.split("\0")[:-1]]
    wanted = names(url)
    return any(wanted & names(each) for each in [directory, *urls])


def fetch_submodules(directory: str, url: str) -> None:
    """Fetch those that are still empty, each by itself, so that one failure stops no other."""
    if not os.path.exists(directory + "/.gitmodules"):
        return
    # git lets a submodule be a local path only if asked, and a local repository is the user's.
    options = ["-c", "protocol.file.allow=always"] if url.startswith(("/", "file://")) else []
    for row in (git(directory, "ls-files", "-sz") or "").split("\0"):
        path = row.partition("\t")[2]
        if row.startswith("160000") and not os.path.lexists(f"{directory}/{path}/.git"):
            update = ["submodule", "-q", "update", "--init", "--recursive", "--", path]
            if run_program(["git", *options, *update], cwd=directory, input=b"", stdout=2).returncode:
                hint = f"when it can be reached, run `git submodule update --init --recursive` in {directory}"
                warn(f"cannot fetch the submodule {path}", hint=hint)


def clone(url: str, directory: str, dry_run: bool) -> bool:
    """Clone beside the directory, then rename. Returns whether the clone is there now."""
    import tempfile

    url, directory = full_url(url), os.path.realpath(directory)
    if not is_program("git"):
        raise PlinkError("--clone needs git, which is not on PATH")
    if os.path.lexists(directory) and not Disk().is_empty(directory):
        if not is_clone_of(directory, url):
            hint = "choose another directory with -C DIR"
            raise PlinkError(f"{directory} is there, and is not a clone of {url}", hint=hint)
    else:
        if not dry_run:
            above = first_existing_parent(os.path.dirname(directory), os.path.isdir)
            with tempfile.TemporaryDirectory(prefix=".clone.plink-tmp", dir=above) as aside:
                if run_program(
                    ["git", "clone", "-q", "--", url, aside + "/clone"], input=b"", stdout=2
                ).returncode:
                    raise PlinkError(f"cannot clone {url}")
                os.makedirs(os.path.dirname(directory), exist_ok=True)
                os.rename(aside + "/clone", directory)
        say(f"cloned {url} into {directory}")
        if dry_run:
            return False
    if not dry_run:
        fetch_submodules(directory, url)
    return True


# ---- command line ----------------------------------------------------------------------------

HELP = """\
usage: plink.py [FILE] [NAME=value ...] [options]     FILE: dotfiles.plink, or -

Plink is make, and:   targets [ a b ]         targets: Makefile a b
                      targets ! command       a rule with one command
                      targets !!  ...  !!     a rule whose lines need no tabs
                      name <= source          links ~/name to $(LINKS)source

  -o OUT             write OUT, not Makefile; - is standard output
  -C DIR             work in DIR
  --set NAME=value   keep a value on this machine; --unset NAME drops it
  --check            write nothing; fail if what is on disk would change
  --force            replace a hand-written makefile, keeping a backup
  --make [ARG ...]   compile, then run make with the rest of the line
  --link             compile, and make the links; what is in the way is kept
  --status [--json]  show the state of each link
  --diff             show how the files in the way differ from their sources
  --unlink           remove the links, and put back what was there
  --prune            the same, for links that the file no longer has
  --adopt PATH ...   copy into the checkout, add a line, and link
  --clone URL        clone into ~/.dotfiles (or -C DIR), and --link there
  -n, --dry-run      say what would change, and change nothing
  --help, --version
"""
HOME_JOBS = {"--link", "--status", "--diff", "--unlink", "--prune", "--adopt"}
JOBS = (*HOME_JOBS, "--check", "--make", "--recipe")
FLAGS = (*JOBS, "--json", "--force", "--dry-run", "--help", "--version")
SHORT = {"-n": "--dry-run", "-h": "--help", "--output": "-o", "--directory": "-C"}
SETTING = Regex(r"([A-Za-z_][\w.-]*)=(.*)")


class UsageError(PlinkError):
    """A command line that makes no sense."""


class Options:
    def __init__(self, argv: Sequence[str]) -> None:
        self.flags: set[str] = set()
        self.values: dict[str, str] = {}
        self.macros: dict[str, str] = {}
        self.settings: dict[str, str | None] = {}  # None for --unset
        self.files: list[str] = []
        self.rest: list[str] = []  # what follows --adopt, --make or --recipe
        waiting = list(argv)[::-1]
        while waiting:
            self.take(waiting.pop(), waiting)
        self.jobs = self.flags.intersection(JOBS)
        if "--clone" in self.values and not self.jobs:
            self.jobs = {"--link"}
        self.dry_run = "--dry-run" in self.flags
        if not self.flags & {"--help", "--version"}:
            self.check()

    def take(self, argument: str, waiting: list[str]) -> None:
        name, equals, value = argument.partition("=")
        if argument[:2] in ("-o", "-C"):
            name, equals, value = argument[:2], argument[2:], argument[2:]
        name, setting = SHORT.get(name, name), SETTING.match(argument)
        if name in ("-o", "-C", "--clone"):
            self.values[name] = value if equals else waiting.pop() if waiting else ""
            if not self.values[name]:
                raise UsageError(f"{name} needs a value")
        elif name in ("--set", "--unset"):
            if equals:
                waiting.append(value)
            self.take_settings(name, waiting)
        elif name in FLAGS and not equals:
            self.flags.add(name)
            while waiting and name in ("--make", "--recipe"):
                self.rest.append(waiting.pop())
        elif argument == "--":
            while waiting:
                (self.rest if "--adopt" in self.flags else self.files).append(waiting.pop())
        elif argument[:1] == "-" and argument != "-":
            import difflib

            close = difflib.get_close_matches(name, [*FLAGS, "--clone", "--set", "--unset"], 1)
            raise UsageError(
                f"there is no option {argument}" + "".join(f"; did you mean {c}?" for c in close)
            )
        elif setting and not os.path.isfile(argument):
            self.macros[setting.group(1)] = setting.group(2)
        else:
            (self.rest if "--adopt" in self.flags else self.files).append(argument)

    def take_settings(self, option: str, waiting: list[str]) -> None:
        if option == "--unset":
            if not waiting or not SETTING_NAME.match(waiting[-1]):
                raise UsageError("--unset needs a NAME")
            self.settings[waiting.pop()] = None
            return
        if not waiting or not SETTING.match(waiting[-1]):
            raise UsageError("--set needs NAME=value")
        while waiting and SETTING.match(waiting[-1]):
            name, _, value = waiting.pop().partition("=")
            if "\n" in value or "\r" in value:
                raise UsageError("a setting cannot hold a newline")
            self.settings[name] = value

    def check(self) -> None:
        jobs = self.jobs
        if len(jobs) > 1 and not jobs <= {"--link", "--prune", "--adopt"}:
            raise UsageError(" and ".join(sorted(jobs)) + " do not go together")
        if len(self.files) > 1 or "" in self.files:
            raise UsageError("name one Plink file, not " + ", ".join(map(repr, self.files)))
        if "--json" in self.flags and jobs != {"--status"}:
            raise UsageError("--json goes with --status")
        if "--adopt" in jobs and (not self.rest or self.files == ["-"]):
            raise UsageError("--adopt needs a path, and a Plink file that it can add to")
        if "--recipe" in jobs and len(self.rest) < 3:
            raise UsageError("--recipe is for the generated Makefile")
        if any("\n" in value for value in self.macros.values()):
            raise UsageError("a macro's value cannot hold a newline")


def default_file(may_start: bool = False) -> str:
    names = sorted(name for name in os.listdir(".") if name.endswith(".plink") and name[0] != ".")
    if "dotfiles.plink" in names or (may_start and not names):
        return "dotfiles.plink"
    if len(names) == 1:
        return names[0]
    found = "several: " + ", ".join(names) if names else "no *.plink"
    raise UsageError(f"name a Plink file: there is no dotfiles.plink here, and {found}")


def is_piped_in(stdin: Any) -> bool:
    """A file or a pipe with something in it. An empty pipe counts only with no Plink file to take."""
    try:
        mode = os.fstat(stdin.fileno()).st_mode
    except (OSError, ValueError, AttributeError):
        return hasattr(stdin, "getvalue")
    if stat.S_ISREG(mode) or stat.S_ISCHR(mode):
        return stat.S_ISREG(mode)
    return bool(stdin.peek(1)) or not any(name.endswith(".plink") for name in os.listdir())


def choose_input(options: Options) -> Any:
    """A path, or standard input if it is named or something is piped in."""
    stdin = getattr(sys.stdin, "buffer", sys.stdin)
    if options.files == ["-"] and stdin is None:
        raise PlinkError("standard input is closed")
    if options.files:
        return stdin if options.files == ["-"] else options.files[0]
    # Fed from curl, the script itself is what was piped in.
    may_read = (
        os.path.isfile(SCRIPT)
        and not options.settings
        and not options.jobs & HOME_JOBS
        and "--clone" not in options.values
    )
    return stdin if may_read and is_piped_in(stdin) else default_file("--adopt" in options.jobs)


class Command:
    """One run of the program, in the checkout."""

    def __init__(self, options: Options) -> None:
        self.options, self.jobs, self.input = options, options.jobs, choose_input(options)
        for name in options.settings.keys() - read_settings().keys():
            if options.settings[name] is None:
                warn(f"there is no setting {name}")
        default = "Makefile" if is_path(self.input) or self.jobs else "-"
        self.output = options.values.get("-o") or os.environ.get("PLINK_OUTPUT") or default
        self.output = "-" if self.output == "/dev/stdout" else self.output
        is_device = os.path.exists(self.output) and not (
            os.path.isfile(self.output) or os.path.isdir(self.output)
        )
        self.is_stream = self.output == "-" or is_device
        if self.is_stream and self.jobs & {"--make", "--check"}:
            raise UsageError("--make and --check need a file as the output")
        self.name = (
            name_of_open_file(sys.stdout)
            if self.output == "-"
            else None
            if is_device
            else relative_to_checkout(self.output)
        )
        self.is_remaking = bool(os.environ.pop("PLINK_REMAKING", ""))
        self.goals = os.environ.get("PLINK_GOALS", "").split()
        if "--make" in self.jobs:
            self.goals = [goal for goal in options.rest if goal[:1] != "-" and "=" not in goal]

    def load(self) -> Plinkfile:
        options, jobs, name, settings = self.options, self.jobs, self.name or "Makefile", self.options.macros
        writes = not jobs or bool(jobs & {"--link", "--make", "--adopt"})
        earlier = (
            remembered_arguments(os.fsdecode(content_of(name) or b""), relative_to_checkout(self.input))
            if is_path(self.input)
            else {}
        )
        earlier = {k: v for k, v in earlier.items() if k not in options.settings and k not in settings}
        if jobs & HOME_JOBS:  # these see what make symlink would
            settings = {**earlier, **settings}
        elif writes and self.name and not self.is_remaking:
            for each, value in earlier.items():
                argument = sh_argument(f"{each}={value.replace('$$', '$')}")
                warn(
                    f"{each}, which the last compile was given, is forgotten",
                    hint=f"to keep it, run `{self.spelling()} --set {argument}`",
                )
        # A look at another machine's Makefile leaves this one's rendered files alone.
        is_preview = self.output == "-" and (is_terminal() or any(name in settings for name in FACTS))
        plinkfile = Plinkfile(name, settings, options.dry_run or bool(jobs & {"--check", "--recipe"}))
        plinkfile.quiet = "--recipe" in jobs
        changed = {**plinkfile.macros.settings, **options.settings}
        plinkfile.use_settings({k: v for k, v in changed.items() if v is not None})
        plinkfile.may_ask, plinkfile.defers_failures = not jobs & {"--check", "--recipe"}, True
        plinkfile.fills_secrets = writes or "--check" in jobs
        plinkfile.fills = plinkfile.fills_secrets or bool(jobs & {"--status", "--diff"})
        if options.settings and not plinkfile.dry_run:
            save_settings(options.settings)
        plinkfile.renders = writes and not (options.dry_run or is_preview)
        if "--adopt" in jobs and not os.path.lexists(self.input):
            plinkfile.path = relative_to_checkout(self.input)
        else:
            read_into(plinkfile, self.input)
        return plinkfile

    def run(self) -> int:
        options, jobs, plinkfile = self.options, self.jobs, self.load()
        if "--status" in jobs:
            return show_status(Home(plinkfile), "--json" in options.flags, self.spelling())
        if "--diff" in jobs:
            return show_diff(Home(plinkfile))
        if "--unlink" in jobs:
            return undo(Home(plinkfile), False, options.dry_run)[0]
        if jobs & HOME_JOBS:
            return self.tend(plinkfile)
        if "--make" in jobs:
            return self.make(plinkfile)
        if "--recipe" in jobs:
            run_recipe(plinkfile, *options.rest)
        elif plinkfile.dry_run:
            return int(self.differs(plinkfile) and "--check" in jobs) | self.report_failures(plinkfile)
        else:
            self.write(plinkfile)
            return self.report_failures(plinkfile)
        return 0

    def report_failures(self, plinkfile: Plinkfile) -> int:
        """Templates that could not be filled. Under make they fail only a run that needs them."""
        failed = [result for result in plinkfile.rendered.values() if result.error]
        for result in failed:
            if self.is_remaking:
                warn(f"{relative_to_checkout(result.path)} is left as it was: {failure_text(result)}")
            else:
                write_text(
                    sys.stderr, f"{result.error}\n{relative_to_checkout(result.path)} is left as it was\n"
                )
        return int(bool(failed) and not self.is_remaking)

    def write(self, plinkfile: Plinkfile) -> None:
        if not self.is_stream:
            plinkfile.write("--force" in self.options.flags, self.goals)
        elif self.output == "-":
            write_stream(plinkfile, sys.stdout, bool(self.name))
        else:
            with open(self.output, "wb") as device:
                write_stream(plinkfile, device, False)

    def differs(self, plinkfile: Plinkfile) -> bool:
        stale = list(unwritten(plinkfile.rendered))
        if content_of(plinkfile.makefile) != encode(Writer(plinkfile, True).text()):
            stale.append(plinkfile.makefile)
        for path in stale:
            write_text(sys.stderr, f"plink.py: {path} differs from what would be written\n")
        return bool(stale)

    def make(self, plinkfile: Plinkfile) -> int:
        arguments = self.options.rest
        if plinkfile.dry_run:
            return run_make(plinkfile, Writer(plinkfile, False, self.goals).text(), ["-n", *arguments])
        self.write(plinkfile)
        if plinkfile.makefile != "Makefile" or {"GNUmakefile", "makefile"}.intersection(os.listdir()):
            arguments = ["-f", plinkfile.makefile, *arguments]
        # The Makefile may regenerate, and must keep the goals that only a pattern knows.
        environment = {**os.environ, "PLINK_GOALS": " ".join(self.goals)}
        status = run_program([*make_program(), *arguments], env=environment).returncode
        return status if status >= 0 else 128 - status

    def tend(self, plinkfile: Plinkfile) -> int:
        """--prune, --adopt and --link, in that order."""
        jobs, dry_run, home = self.jobs, self.options.dry_run, Home(plinkfile)
        status, disk = undo(home, True, dry_run) if "--prune" in jobs else (0, Disk())
        dry = disk if dry_run else None
        adopted = adopt(home, self.options.rest, dry_run) if "--adopt" in jobs else {}
        if adopted and not dry:
            plinkfile = self.load()
            home = Home(plinkfile)
        if adopted or "--link" in jobs:
            self.write_for_linking(plinkfile)
        if adopted:
            status |= run_linker(home, adopted, dry, adopted.values())
            home.links = {path: source for path, source in home.links.items() if path not in adopted}
        return status | (link_home(home, dry) if "--link" in jobs else 0)

    def write_for_linking(self, plinkfile: Plinkfile) -> None:
        """A hand-written makefile is no obstacle to linking."""
        rendered = unwritten(plinkfile.rendered)
        may_write = "--force" in self.options.flags or self.is_stream or is_replaceable(plinkfile.makefile)
        if may_write and not plinkfile.dry_run:
            self.write(plinkfile)
        else:
            plinkfile.write_templates()
        for path in rendered:
            say(f"rendered {os.path.abspath(path)}")

    def spelling(self) -> str:
        """This command, less its options, as the user would type it again."""
        options = self.options
        settings = (f"{name}={value}" for name, value in options.macros.items())
        place = ["-C", options.values["-C"]] if "-C" in options.values else []
        script = sys.argv[0] if os.path.basename(sys.argv[0]) == os.path.basename(SCRIPT) else "plink.py"
        start = ["plink.py"] if os.path.dirname(script) in os.get_exec_path() else ["python3", script]
        parts = [*start, *place, *options.files, *settings]
        return " ".join(map(sh_argument, parts))


def dispatch(options: Options) -> int:
    if options.flags & {"--help", "--version"}:
        say(HELP.rstrip() if "--help" in options.flags else f"plink.py {__version__}")
        return 0
    directory = os.path.expanduser(options.values.get("-C", "."))
    if "--clone" in options.values:
        directory = directory if "-C" in options.values else home_directory() + "/.dotfiles"
        if not clone(options.values["--clone"], directory, options.dry_run):
            return 0
    os.chdir(directory)
    return Command(options).run()


def main(argv: Sequence[str] | None = None) -> int:
    """The command line, less the program's name. Returns the exit status."""
    start = None
    try:
        options = Options(sys.argv[1:] if argv is None else argv)
        start = os.getcwd()
        return dispatch(options)
    except BrokenPipeError:
        return 1
    except UsageError as error:
        write_text(sys.stderr, f"{error}\nplink.py --help shows the usage\n")
        return 2
    except (PlinkError, OSError) as error:
        write_text(sys.stderr, f"{error_from_os(error) if isinstance(error, OSError) else error}\n")
        return 1
    except (MemoryError, RecursionError, UnicodeError) as error:
        write_text(
            sys.stderr, f"plink.py: the input is too large, too deep or not text ({type(error).__name__})\n"
        )
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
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
