"""plink.py starts from bytecode that it caches in .git."""

import os
import re
import shutil
import subprocess

from helper import PLINK, Case


class Bytecode(Case):
    CACHE = ".git/plink-bytecode"

    def setUp(self):
        super().setUp()
        shutil.copy(PLINK, "plink.py")
        self.declare("A = 1")
        self.commit()

    def version(self, script="./plink.py"):
        return self.command(script, "version").stdout

    def test_it_is_kept_and_used(self):
        self.scratch.link("bin/plink.py", self.checkout / "plink.py")
        first = self.version()
        written = os.stat(self.CACHE)
        self.assertEqual((self.version("plink.py"), os.stat(self.CACHE).st_ino), (first, written.st_ino))
        self.assertEqual((self.staged(), self.home.snapshot()), ([], {}))

    def test_a_stale_or_torn_cache_is_never_run(self):
        self.version()
        before = os.stat("plink.py")
        self.checkout.write(
            "plink.py", re.sub('__version__ = ".', '__version__ = "9', self.checkout.read("plink.py"))
        )
        os.utime("plink.py", ns=(before.st_atime_ns, before.st_mtime_ns))
        self.assertIn("plink.py 9.", self.version())
        cache = self.checkout.read(self.CACHE)
        for damaged in "", cache[: len(cache) // 2], cache.replace("usage: plink.py", "usage: broke.py"):
            self.checkout.write(self.CACHE, damaged)
            self.assertIn("usage: plink.py", self.command("./plink.py", "help").stdout)
        self.assertEqual([name for name in os.listdir(".git") if "plink" in name], ["plink-bytecode"])

    def test_a_dry_run_or_a_checkout_without_git_writes_none(self):
        self.command("./plink.py", "-n", "link")
        self.assertFalse(self.checkout.has(self.CACHE))
        shutil.rmtree(".git")
        self.version()
        self.assertEqual(sorted(os.listdir()), ["dotfiles.plink", "plink.py"])

    def test_input_arguments_status_and_signals_pass_through(self):
        self.scratch.write("elsewhere/re.py", "raise SystemExit('the working directory is on the path')")
        for _ in "compiled", "cached":
            argv = self.checkout / "plink.py", "-", "X=a 'b' $"
            done = self.command(*argv, input="Y = $[words $(X)]\n", cwd=self.scratch / "elsewhere")
            self.assertIn("Y = 3\n", done.stdout)
            self.command("./plink.py", "--nothing", status=2)
        self.declare("X = $[shell kill -TERM $$PPID]")
        self.assertEqual(subprocess.run(["./plink.py"], check=False).returncode, -15)

    def test_the_users_python_finds_installed_packages(self):
        directory = self.sh("python3 -m site --user-site", status=None).stdout.strip()
        self.home.write(directory + "/mine.py", "VALUE = 42")
        text = "{\nimport mine\nvar('X', mine.VALUE)\n}\n"
        self.assertIn("X = 42", self.command("./plink.py", "-", input=text).stdout)
