"""What every test shares: a scratch home, a scratch checkout, and the real programs."""

import contextlib
import io
import itertools
import json
import os
import pty
import re
import shutil
import stat
import subprocess
import sys
import tempfile
import time
import unittest

HERE = os.path.dirname(os.path.abspath(__file__))
PROJECT = os.path.dirname(HERE)
PLINK = os.path.join(PROJECT, "plink.py")
sys.path.insert(0, PROJECT)

import plink  # noqa: E402

NOBODY = 65534
GIT = {
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_NAME": "Test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.org" for who in ("AUTHOR", "COMMITTER")},
}


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return unittest.skipIf(missing, "needs " + ", ".join(missing))


def optional(program):
    """A test class for a program that is built by hand: without it, there is no such class."""
    return lambda cls: cls if shutil.which(program) else None


def body(makefile):
    """What lies between the header and the footer."""
    start = makefile.index("not this one.\n\n") + len("not this one.\n\n")
    text = makefile[start : makefile.rindex("\nsymlink:", 0, makefile.rindex("\n.PHONY: symlink plink-"))]
    return text[: -len("\n.RECIPEPREFIX =")] if text.endswith("\n.RECIPEPREFIX =") else text


class Tree:
    def __init__(self, root):
        self.root = root
        os.makedirs(root, exist_ok=True)

    def __truediv__(self, name):
        return os.path.join(self.root, name)

    def prepare(self, name):
        os.makedirs(os.path.dirname(self / name), exist_ok=True)
        return self / name

    def write(self, name, content=None, age=0, mode=None):
        content = name if content is None else content
        with open(self.prepare(name), "wb") as file:
            file.write(os.fsencode(content))
        if age:
            os.utime(self / name, (time.time() - age,) * 2)
        if mode:
            os.chmod(self / name, mode)

    def add(self, *names):
        """Files that hold their own names."""
        for name in names:
            self.write(name)

    def overwrite(self, name, content):
        """Save as many programs do: a new file in place of the link."""
        os.unlink(self / name)
        self.write(name, content)

    def link(self, name, text):
        os.symlink(text, self.prepare(name))

    def read(self, name):
        with open(self / name, "rb") as file:
            return os.fsdecode(file.read())

    def has(self, name):
        return os.path.lexists(self / name)

    def mode(self, name):
        return stat.S_IMODE(os.stat(self / name).st_mode)

    def age(self, seconds=100):
        """Move every time stamp into the past, keeping their order."""
        for name in ["", *self.snapshot()]:
            then = os.lstat(self / name).st_mtime_ns - seconds * 10**9
            os.utime(self / name, ns=(then, then), follow_symlinks=False)

    def snapshot(self, without=()):
        """Every name below, with its kind, its content or link text, and its mode."""
        found = {}
        for directory, directories, files in os.walk(self.root):
            directories[:] = [d for d in directories if os.path.join(directory, d) not in without]
            for path in (os.path.join(directory, name) for name in directories + files):
                name = os.path.relpath(path, self.root)
                if os.path.islink(path):
                    found[name] = ("link", os.readlink(path), 0)
                elif os.path.isfile(path):
                    found[name] = ("file", self.read(name), self.mode(name))
                else:
                    found[name] = ("directory", "", self.mode(name))
        return found

    def contents(self):
        return {content for kind, content, _ in self.snapshot().values() if kind == "file"}

    def links(self):
        return sorted(name for name, (kind, _, _) in self.snapshot().items() if kind == "link")

    def backups(self):
        return sorted(name for name in self.snapshot() if ".plink-bak" in os.path.basename(name))


class Case(unittest.TestCase):
    """Each test has its own home, checkout and environment, and works in the checkout."""

    MAKE = ("make",)
    NUMBERS = itertools.count()
    maxDiff = None

    def __init_subclass__(cls):
        super().__init_subclass__()
        cls.NUMBER = next(cls.NUMBERS)  # for run.py: the order in which the classes were defined

    def setUp(self):
        self.scratch = Tree(os.path.realpath(tempfile.mkdtemp(prefix="plink-test")))
        self.addCleanup(self.clean_up, dict(os.environ), os.getcwd(), os.umask(0o022))
        self.scratch.link("bin/python3", os.path.realpath(sys.executable))
        path = self.scratch / "bin" + os.pathsep + os.environ["PATH"]
        os.environ.clear()
        os.environ.update(GIT, PATH=path, LC_ALL="C.UTF-8", PYTHONDONTWRITEBYTECODE="1")
        self.move_in("home", "checkout")

    def clean_up(self, environment, directory, umask):
        os.environ.clear()
        os.environ.update(environment)
        os.chdir(directory)
        os.umask(umask)
        subprocess.run(["chmod", "-R", "u+rwx", self.scratch.root], check=False)
        shutil.rmtree(self.scratch.root)

    def move_in(self, home, checkout):
        self.home, self.checkout = Tree(self.scratch / home), Tree(self.scratch / checkout)
        os.environ["HOME"] = self.home.root
        os.chdir(self.checkout.root)

    def rename_checkout(self, name):
        os.rename(self.checkout.root, self.scratch / name)
        self.move_in(self.home.root, name)

    def check(self, done, status):
        """The status is a number, or "fails" for any but 0, or None for any."""
        told = f"{done.args}\n{done.stdout}\n{done.stderr}"
        self.assertNotRegex(done.stderr, r'File "(.*plink.py|<stdin>)"', told)
        if status is not None:
            self.assertEqual(
                "fails" if status == "fails" and done.returncode else done.returncode, status, told
            )
        return done

    def command(self, *argv, status=0, input=None, env=None, **options):
        options.update({"stdin": subprocess.DEVNULL} if input is None else {"input": os.fsencode(input)})
        environment = {
            name: value for name, value in {**os.environ, **(env or {})}.items() if value is not None
        }
        options.setdefault("start_new_session", True)  # away from the terminal, on which $[ask] would ask
        done = subprocess.run(argv, capture_output=True, env=environment, timeout=300, **options)
        done.stdout, done.stderr = os.fsdecode(done.stdout), os.fsdecode(done.stderr)
        return self.check(done, status)

    def sh(self, line, **options):
        return self.command("sh", "-c", line, **options)

    def run_plink(self, *argv, **options):
        """plink.py as a program of its own."""
        return self.command(sys.executable, PLINK, *argv, **options)

    def plink(self, *argv, status=0):
        """plink.main in this process, which is quicker, with its real descriptors captured."""
        files = [open(os.devnull, "rb"), tempfile.TemporaryFile(), tempfile.TemporaryFile()]  # noqa: SIM115
        sys.stdout.flush()
        sys.stderr.flush()
        saved = [os.dup(number) for number in range(3)]
        try:
            for number, file in enumerate(files):
                os.dup2(file.fileno(), number)
            code = plink.main(argv)
        finally:
            sys.stdout.flush()
            for number, copy in enumerate(saved):
                os.dup2(copy, number)
                os.close(copy)
        texts = []
        for file in files:
            with file:
                file.seek(0)
                texts.append(os.fsdecode(file.read()))
        return self.check(subprocess.CompletedProcess(argv, code, *texts[1:]), status)

    def on_terminal(self, *argv):
        """What plink.py shows where its standard output is a terminal."""
        reader, terminal = pty.openpty()
        subprocess.run(
            [sys.executable, PLINK, *argv], stdout=terminal, stderr=subprocess.DEVNULL, check=False
        )
        shown = os.read(reader, 1 << 16)
        os.close(reader)
        os.close(terminal)
        return os.fsdecode(shown).replace("\r\n", "\n")

    def make(self, *argv, **options):
        return self.command(shutil.which(self.MAKE[0]), *self.MAKE[1:], *argv, **options)

    def git(self, *argv, **options):
        return self.command("git", *argv, **options).stdout

    def staged(self):
        """What `git add -A` would stage."""
        return sorted(row[3:] for row in self.git("status", "--porcelain", "-z", "-uall").split("\0")[:-1])

    def commit(self):
        self.sh("git init -q && git add -A && git commit -q --allow-empty -m Save")

    def program(self, name, line):
        self.scratch.write("bin/" + name, f"#!/bin/sh\n{line}\n", mode=0o755)

    def follow(self, message, **options):
        """Run the command that a message names between backquotes."""
        return self.sh(re.search(r"`([^`]+)`", message).group(1), **options)

    def declare(self, text):
        self.checkout.write("dotfiles.plink", text + "\n")

    def compile(self, text, *argv, **options):
        self.declare(text)
        return self.plink(*argv, **options)

    def install(self, text, *argv, **options):
        self.compile(text)
        return self.make("symlink", *argv, **options)

    def transform(self, text, **options):
        """The body that the text compiles to. Its warnings are in self.warnings."""
        errors = io.StringIO()
        with contextlib.redirect_stderr(errors):
            makefile = plink.transform(text, "in.plink", **options)
        self.warnings = errors.getvalue()
        return body(makefile)

    def value(self, expression, before=""):
        return self.transform(f"{before}\nRESULT=<{expression}>\n").rpartition("RESULT=<")[2][:-2]

    def states(self, *argv):
        rows = json.loads(self.plink("--status", "--json", *argv, status=None).stdout)
        return {os.path.relpath(row["link"], self.home.root): row["state"] for row in rows}

    def assert_error(self, text, line, *fragments):
        with self.assertRaises(plink.PlinkError) as caught:
            self.transform(text)
        self.assertEqual((caught.exception.path, caught.exception.line), ("in.plink", line), caught.exception)
        for fragment in fragments:
            self.assertIn(fragment, str(caught.exception))

    def assert_links(self, name, source):
        self.assertTrue(os.path.islink(self.home / name), f"{name} is not a link")
        self.assertEqual(os.path.realpath(self.home / name), os.path.realpath(self.checkout / source))

    def path_with(self, *programs):
        """A PATH that holds these programs and no others."""
        directory = tempfile.mkdtemp(dir=self.scratch.root)
        os.chmod(directory, 0o755)
        for program in set(programs):
            os.symlink(shutil.which(program), os.path.join(directory, program))
        return directory

    def as_plain_user(self):
        """Options for command() under which permissions count."""
        if os.getuid():
            return {}
        self.command("chown", "-hR", f"{NOBODY}:{NOBODY}", self.scratch.root)
        return {"preexec_fn": lambda: (os.setgroups([]), os.setgid(NOBODY), os.setuid(NOBODY))}


# What the Makefile may use besides make and sh.
UTILITIES = [
    *"cat chmod grep ln mkdir mv readlink rm rmdir sed sleep tr".split(),
    "md5sum" if shutil.which("md5sum") else "md5",
]
