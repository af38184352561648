"""clone: one line on a new machine."""

import os

from helper import PLINK, UTILITIES, Case, Tree

GIT_USES = ["basename", "uname", "git-upload-pack"]


class Origin(Case):
    def setUp(self):
        super().setUp()
        self.publish("plugin", "plugin.vim")
        self.declare(".rc <= rc\n.vim/plugin <= plugin")
        self.command("git", "init", "-q")
        self.command("git", "-c", "protocol.file.allow=always", "submodule", "add", self.scratch / "plugin")
        self.url = self.publish("checkout", "rc")
        os.chdir(self.scratch.root)

    def publish(self, directory, name):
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
        for url in self.scratch / "none", "--upload-pack=touch pwned":
            self.assertIn("cannot clone", self.plink("--clone", url, "-C", "~/a/b", status=1).stderr)
        self.assertIn("cloned", self.plink("--clone", self.url, "-n").stdout)
        self.assertEqual((self.home.snapshot(), self.scratch.has("pwned")), ({}, False))

    def test_something_else_in_its_place(self):
        self.home.add(".dotfiles/mine")
        self.assertIn("not a clone of", self.plink("--clone", self.url, status=1).stderr)
        self.assertEqual(os.listdir(self.home / ".dotfiles"), ["mine"])

    def test_a_submodule_that_fails_costs_only_its_links(self):
        self.publish("theme", "dark")
        self.sh("git -c protocol.file.allow=always submodule -q add ../theme", cwd="checkout")
        self.checkout.write("dotfiles.plink", ".rc <= rc\n.vim/plugin <= plugin\n.theme <= theme\n")
        self.publish("checkout", "rc")
        os.rename("plugin", "gone")
        self.assertIn("git submodule update --init", self.plink("--clone", self.url, status=1).stderr)
        self.assertEqual(self.home.links(), [".rc", ".theme"])
        os.rename("gone", "plugin")
        self.plink("--clone", self.url)
        self.assertEqual(self.home.read(".vim/plugin/plugin.vim"), "plugin.vim")

    def test_an_empty_submodule_displaces_nothing(self):
        self.git("clone", "-q", self.url, "plain")
        self.move_in("home", "plain")
        self.home.add(".vim/plugin/mine")
        self.declare(".vim/plugin <= plugin\n.one <= plugin/plugin.vim")
        for done in self.plink("--link", status=1), self.make("symlink", status="fails"):
            self.assertEqual(done.stderr.count("git submodule update --init"), 2)
        self.assertEqual((self.home.backups(), self.states()[".vim/plugin"]), ([], "no-source"))
        self.git("-c", "protocol.file.allow=always", "submodule", "update", "--init")
        self.plink("--link")

    def test_user_and_repo_mean_github_however_it_is_spelt_later(self):
        self.publish("hub/ann/dots", "dotfiles.plink")
        self.scratch.write("hub/ann/dots/dotfiles.plink", "")
        self.publish("hub/ann/dots", "rc")
        self.git("config", "--global", f"url.{self.scratch / 'hub'}/.insteadOf", "https://github.com/")
        self.git("config", "--global", "clone.defaultRemoteName", "upstream")
        self.assertIn("cloned https://github.com/ann/dots", self.plink("--clone", "ann/dots").stdout)
        for url in (
            "ann/dots",
            "git@github.com:Ann/dots.git",
            "ssh://git@GitHub.com:22/ann/dots/",
            "https://token@github.com/ann/dots.git",
            "hub/ann/dots",
            f"file://{self.scratch / 'hub/ann/dots/.git'}",
        ):
            self.assertEqual(self.plink("--clone", url).stdout, "")
        for url in "ann/other", "git@example.org:ann/dots":
            self.assertIn("not a clone of", self.plink("--clone", url, status=1).stderr)


class Autocrlf(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("rc", "one\n")
        self.compile(".rc <= rc")
        self.sh("git init -q && git add -f Makefile && git config --global core.autocrlf true")
        self.commit()

    def test_clone_takes_the_files_as_they_were_committed(self):
        self.assertEqual(self.plink("--clone", self.checkout.root).stderr, "")
        self.assertEqual(self.home.read(".rc"), "one\n")
