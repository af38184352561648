"""The project's own Makefile: demo, dist and install."""

import glob
import os
import shutil
import sys

from helper import PROJECT, Case, Tree


class Targets(Case):
    def setUp(self):
        super().setUp()
        self.clone = Tree(self.scratch / "clone")
        os.rmdir(self.clone.root)
        shutil.copytree(PROJECT, self.clone.root, ignore=shutil.ignore_patterns(".git", ".venv", "*.tar.gz"))

    def test_the_demo_leaves_the_home_and_the_clone_alone(self):
        before = self.clone.snapshot()
        said = self.make("-C", self.clone.root, "demo").stdout
        self.assertRegex(said, r"(?s)blocked +~/.bashrc.*kept .*\nready.*restored .*# from the distribution")
        self.assertEqual((self.clone.snapshot(), self.home.snapshot()), (before, {}))

    def test_a_copy_installed_from_the_tarball_regenerates(self):
        self.make("-C", self.clone.root, "dist", f"PYTHON={sys.executable}")
        self.command("tar", "-xzf", *glob.glob(self.clone / "*.tar.gz"), "-C", self.scratch.root)
        self.make("-C", *glob.glob(self.scratch / "plink-*"), "install", "DESTDIR=../a b", "PREFIX=/opt")
        os.environ["PATH"] += ":" + self.scratch / "a b/opt/bin"
        self.checkout.add("a")
        self.declare("X = 1")
        self.command("plink.py")
        self.declare(".a <= a")
        self.make("symlink")
        os.rename(self.scratch / "a b/opt/bin/plink.py", self.scratch / "bin/plink.py")  # still on PATH
        self.declare(".b <= a")
        self.make("symlink")
        self.assertEqual(self.home.links(), [".a", ".b"])
