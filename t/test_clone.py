"""--clone: one line on a new machine."""

import os

from helper import PLINK, UTILITIES, Case, Tree

GIT_USES = ["basename", "sed", "uname", "git-upload-pack"]


class Origin(Case):
    def setUp(self):
        super().setUp()
        self.commit("plugin", "plugin.vim")
        self.declare(".rc <= rc\n.vim/plugin <= plugin")
        self.command("git", "init", "-q")
        self.command("git", "-c", "protocol.file.allow=always", "submodule", "add", self.scratch / "plugin")
        self.url = self.commit("checkout", "rc")
        os.chdir(self.scratch.root)

    def commit(self, directory, name):
        tree = Tree(self.scratch / directory)
        tree.add(name)
        self.sh("git init -q && git add -A && git commit -qm Start", cwd=tree.root)
        return tree.root


class Clone(Origin):
    def test_with_python_and_git_but_no_make(self):
        line, path = (
            f"cat '{PLINK}' | python3 - --clone {self.url}",
            self.path_with("sh", "python3", "git", *GIT_USES, *UTILITIES),
        )
        self.sh(line, env={"PATH": path})
        self.assertEqual(self.home.read(".vim/plugin/plugin.vim"), "plugin.vim")
        self.assertEqual(os.readlink(self.home / ".rc"), ".dotfiles/rc")
        before = self.home.snapshot()
        self.assertEqual(self.sh(line + "/", env={"PATH": path}).stdout, "")
        self.assertEqual(self.home.snapshot(), before)
        self.command("git", "-C", self.home / ".dotfiles/plugin", "status")

    def test_the_rest_of_the_line_runs_in_the_clone(self):
        done = self.plink("--clone", "checkout", "-C", "deep/er", "--status", status=1)
        self.assertIn("2 missing", done.stdout)
        self.assertTrue(self.scratch.has("deep/er/rc"))

    def test_a_failed_or_dry_clone_leaves_nothing(self):
        os.rename("plugin", "gone")
        for url in self.url, self.scratch / "none", "--upload-pack=touch pwned":
            self.assertIn("cannot clone", self.plink("--clone", url, "-C", "~/a/b", status=1).stderr)
        self.assertIn("cloned", self.plink("--clone", self.url, "-n").stdout)
        self.assertEqual((self.home.snapshot(), self.scratch.has("pwned")), ({}, False))

    def test_something_else_in_its_place(self):
        self.home.add(".dotfiles/mine")
        self.assertIn("not a clone of", self.plink("--clone", self.url, status=1).stderr)
        self.assertEqual(os.listdir(self.home / ".dotfiles"), ["mine"])
