"""What a user has around plink.py: a second machine, an earlier release, and a terminal."""

import fcntl
import functools
import os
import pty
import re
import select
import shutil
import subprocess
import sys
import tempfile
import termios
import unittest
from multiprocessing.util import Finalize

from helper import PLINK, PROJECT, Case

RELEASE_COMMIT = "06f5559"
LINES = "".join(f"line {number}\n" for number in range(12))


class TwoMachines(Case):
    """A laptop and a desk, each with its own home and clone. A test starts at the desk."""

    def setUp(self):
        super().setUp()
        self.checkout.write("rc", LINES)
        self.checkout.add("old")
        self.declare(".old <= old\n.rc <= rc")
        self.commit()
        self.git("clone", "-q", "--bare", ".", "../bare")
        for machine in "laptop", "desk":
            self.go_to(machine)
            self.plink("--clone", self.scratch / "bare")

    def go_to(self, machine):
        self.move_in(machine, f"{machine}/.dotfiles")

    def publish(self, line):
        """The laptop does something and pushes. The test goes on at the desk."""
        self.go_to("laptop")
        self.sh(line)
        self.commit()
        self.git("push", "-q")
        self.go_to("desk")

    def update(self, status=0):
        """With -n and then without: the first changes nothing, not even in .git, and foretells the second."""
        before = self.home.snapshot()
        dry = self.plink("-n", "update", status=status)
        self.assertEqual(self.home.snapshot(), before)
        real = self.plink("update", status=status)
        self.assertEqual(dry.stdout, real.stdout)
        return real

    def refused(self, name):
        before, head = self.home.snapshot([self.checkout / ".git"]), self.git("rev-parse", "HEAD")
        staged, said = self.git("status", "--porcelain"), self.update(status=1).stderr
        self.assertIn(f" in {name}; nothing was changed", said)
        self.assertEqual(self.home.snapshot([self.checkout / ".git"]), before)
        self.assertEqual((self.git("rev-parse", "HEAD"), self.git("status", "--porcelain")), (head, staged))
        return said

    def resolve(self, message, text):
        copy = re.search(r"conflict in (\S+), leave", message).group(1)
        self.assertRegex(self.scratch.read(copy), "(?s)<<<<<<<.*(ours.*theirs|theirs.*ours)")
        self.assertIn(copy, self.plink("status", status=None).stderr)
        self.scratch.write(copy, "||||||| base\n")
        self.plink("update", status=1)
        self.scratch.write(copy, text)


@functools.lru_cache(maxsize=None)
def release_script():
    """The path of release 1.3.0's plink.py. Without git's history, as in a tarball, the test is skipped."""
    # The history is named outright, since git finds none that another user owns, as under sudo.
    history = "--git-dir=" + os.path.join(PROJECT, ".git")
    shown = subprocess.run(["git", history, "show", RELEASE_COMMIT + ":plink.py"], capture_output=True)
    if shown.returncode:
        raise unittest.SkipTest("needs release 1.3.0 in git's history")
    directory = tempfile.mkdtemp(prefix="plink-release")
    # A worker of run.py ends without atexit's handlers, but with these.
    Finalize(None, shutil.rmtree, [directory], exitpriority=0)
    path = os.path.join(directory, "plink.py")
    with open(path, "wb") as file:
        file.write(shown.stdout)
    os.chmod(directory, 0o755)
    os.chmod(path, 0o755)
    return path


def at_terminal(*argv, typed=(), script=PLINK, env=None):
    """Run plink.py with a terminal as its three streams and /dev/tty, and type one line for each answer.

    The result has `returncode`, and in `stdout` all that the terminal showed, without the answers.
    A question beyond the answers gets the end of input, as from Ctrl-D.
    """
    keyboard, terminal = pty.openpty()
    modes = termios.tcgetattr(terminal)
    modes[3] &= ~termios.ECHO  # the answers are typed ahead, so their echo would come before the questions
    termios.tcsetattr(terminal, termios.TCSANOW, modes)
    os.write(keyboard, os.fsencode("".join(answer + "\n" for answer in typed) + "\x04" * 20))
    process = subprocess.Popen(
        [sys.executable, script, *argv],
        env={**os.environ, **(env or {})},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        **dict.fromkeys(["stdin", "stdout", "stderr"], terminal),
    )
    os.close(terminal)
    try:
        shown = read_until_closed(keyboard)
        process.wait()
    finally:
        process.kill()
        os.close(keyboard)
    return subprocess.CompletedProcess(argv, process.returncode, os.fsdecode(shown).replace("\r\n", "\n"), "")


def read_until_closed(descriptor):
    shown = b""
    while select.select([descriptor], [], [], 300)[0]:
        try:
            more = os.read(descriptor, 4096)
        except OSError:  # Linux reports a closed terminal as an error, macOS as the end of the file
            more = b""
        if not more:
            return shown
        shown += more
    raise AssertionError(f"the program still waits, after showing {shown}")
