"""Kills, Ctrl-C, races, full disks and locked directories lose nothing."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

from helper import PLINK, Case

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))
NAMES = [f"d{n % 4}/f{n}" for n in range(24)]
# Run plink.main, and send a signal just before its Nth change to the disk.
INTERRUPTED = """
import os, sys
sys.path.insert(0, os.path.dirname(sys.argv[1]))
import plink
left, changes = [int(sys.argv[2])], (os.rename, os.replace, os.unlink, os.rmdir, os.mkdir, os.open, os.chmod)
def watch(frame, event, function):
    if event == "c_call" and function in changes:
        left[0] -= 1
        if not left[0]:
            os.killpg(0, int(sys.argv[3]))
sys.setprofile(watch)
sys.exit(plink.main(sys.argv[4:]))
"""


class Interruptions(Case):
    def setUp(self):
        super().setUp()
        # A suite that was started in the background would hand an ignored Ctrl-C down.
        self.addCleanup(
            signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler)
        )

    def begin(self, name, names=NAMES, more=""):
        self.move_in(f"{name}/home", f"{name}/checkout")
        self.checkout.add(*names)
        for each in names[::3]:
            self.home.write(each, "theirs " + each)
        self.compile("\n".join(f"{each} <= {each}" for each in names) + more)
        self.start, self.files = self.home.snapshot(), self.home.contents()

    def assert_finishes(self):
        self.assertLessEqual(self.files, self.home.contents())
        self.make("symlink")
        self.assertEqual(set(self.states().values()), {"ok"})
        self.assertEqual(len(self.home.backups()), len(self.files))
        self.plink("--unlink")
        # A kill may come between making the record's directories and noting them.
        self.assertEqual({k: v for k, v in self.home.snapshot().items() if ".local" not in k}, self.start)

    def start_make(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return subprocess.Popen(["make", "symlink"], start_new_session=True, **quiet)

    def test_linking_is_killed_at_random(self):
        chance = random.Random(6)
        self.begin("timed")
        started = time.time()
        self.start_make().wait()
        duration = time.time() - started
        for seed in range(ROUNDS):
            self.begin(seed, more="\nPLINK_COPY = d0" if seed % 3 == 0 else "")
            process = self.start_make()
            time.sleep(chance.random() * duration)
            os.killpg(process.pid, chance.choice([signal.SIGKILL, signal.SIGINT]))
            process.wait()
            self.assert_finishes()

    def test_runs_at_once(self):
        for seed in range(ROUNDS // 5):
            self.begin(seed)
            processes = [self.start_make() for _ in range(4)]
            self.assertEqual([process.wait() for process in processes], [0] * 4)
            self.assert_finishes()

    def interrupted(self, count, *argv):
        number = [signal.SIGKILL, signal.SIGINT][count % 2]
        command = [sys.executable, "-c", INTERRUPTED, PLINK, str(count), str(int(number)), *argv]
        return self.command(*command, status=None, start_new_session=True).returncode

    def test_unlink_is_stopped_at_each_change(self):
        for count in range(1, 100):
            self.begin(count, NAMES[:4])
            self.make("symlink")
            if not self.interrupted(count, "--unlink"):
                break
            self.plink("--unlink")
            self.assertEqual({k: v for k, v in self.home.snapshot().items() if ".local" not in k}, self.start)
        self.assertGreater(count, 6)

    def test_prune_eject_and_copies_are_stopped_at_each_change(self):
        for job in "--eject", "--unlink":
            for count in range(1, 100):
                self.begin(f"{job}{count}", NAMES[:2], "\n.dir <= d0\n.copy <= d1\nPLINK_COPY = .copy")
                self.home.link(".dead", self.checkout / "gone")
                self.interrupted(count, "--prune", "--link")
                self.plink("--prune", "--link")
                if not self.interrupted(count, job):
                    break
                self.plink(job)
                self.assertLessEqual(self.files, self.home.contents())
                self.assertEqual(self.home.links(), [".dead"] if job == "--unlink" else [])
                self.assertEqual({self.home.has(".dir/f0"), self.home.has(".copy")}, {job == "--eject"})
            self.assertGreater(count, 6)

    def test_adopt_is_stopped_at_each_change(self):
        for count in range(1, 100):
            self.begin(count, NAMES[:1])
            self.home.add(".dir/x")
            argv = ["--adopt", self.home / NAMES[0], self.home / ".dir"]
            if not self.interrupted(count, *argv):
                break
            self.plink(*argv)
            self.assertEqual(self.states(), {NAMES[0]: "ok", ".dir": "ok"})
            self.assertLessEqual({NAMES[0], ".dir/x", *self.files}, self.checkout.contents())
        self.assertGreater(count, 6)

    def full_after(self, size):
        """Options under which no file can grow past the size, as on a full disk."""

        def limit():
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

        return {"preexec_fn": limit, "status": "fails"}

    def test_the_disk_fills_while_linking(self):
        for size in 0, 10, 500, 1500:
            self.begin(size)
            self.assertIn("cannot write", self.make("symlink", **self.full_after(size)).stderr)
            self.assert_finishes()

    def test_the_disk_fills_while_compiling_adopting_or_unlinking(self):
        self.begin("full")
        self.make("symlink")
        self.home.write(".big", "x" * 5000)
        self.declare("d0/f0 <= d0/f0")
        before = self.scratch.snapshot([self.home / ".local"])
        for argv in [], ["--adopt", self.home / ".big"], ["--unlink"]:
            self.run_plink(*argv, **self.full_after(1000))
            self.assertEqual(self.scratch.snapshot([self.home / ".local"]), before)
        self.plink("--adopt", self.home / ".big")
        self.plink("--unlink")
        self.assertEqual(self.home.contents(), {*self.files, "x" * 5000})

    def test_a_read_only_parent_during_unlink_and_adopt(self):
        python = shutil.which("python3", path=os.defpath) if not os.getuid() else sys.executable
        if not python:
            self.skipTest("needs a python3 that a user other than root can run")
        self.begin("locked")
        self.make("symlink")
        self.home.add("d0/new")
        shutil.copy(PLINK, "plink.py")
        os.chmod(self.home / "d0", 0o555)
        options = {**self.as_plain_user(), "status": 1}
        self.assertIn(
            "not writable", self.command(python, "plink.py", "--adopt", "~/d0/new", **options).stderr
        )
        self.assertIn("cannot unlink", self.command(python, "plink.py", "--unlink", **options).stderr)
        os.chmod(self.home / "d0", 0o755)
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), {**self.start, "d0/new": ("file", "d0/new", 0o644)})
