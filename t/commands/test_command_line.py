"""Reading the command line, and finding the checkout, from wherever it is typed."""

import os
import shutil

from helper import PLINK, UTILITIES, Case


class WordsAndPaths(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        self.checkout.add("rc", "sub/x")
        self.home.write(".tearc", "a <= b\n")
        self.declare(".tearc <= rc\n.config/a <= rc\n.config/b <= rc")

    def test_words_mean_options_unless_a_file_has_the_name(self):
        self.assertIn("1 blocked", self.plink("status", status=1).stdout)
        self.checkout.write("link", "all: other\n")
        self.plink("link")
        self.assertEqual((self.home.links(), "all: other" in self.checkout.read("Makefile")), ([], True))

    def test_paths_in_the_home(self):
        self.assertEqual(self.states("~/.tearc"), {".tearc": "blocked"})
        self.assertIn("+a <= b", self.plink("--diff", self.home / ".tearc", status=1).stdout)
        self.plink("--diff", "~/.config")
        self.plink("--link", "~/.tearc", "dotfiles.plink")
        self.assertEqual(self.home.links(), [".tearc"])
        self.plink("link", "../.config")
        self.plink("unlink", "~/.config/a", "~/.tearc")
        self.assertEqual(self.home.links(), [".config/b"])
        self.assertIn("no link at or below ~/.none", self.plink("status", "~/.none", status=1).stderr)

    def test_a_plink_file_by_any_name(self):
        self.assertIn("no link at or below", self.plink("link", "rc", status=1).stderr)
        os.rename("dotfiles.plink", "links")
        self.assertEqual(len(self.states("links")), 3)

    def test_the_checkout_is_found(self):
        os.chdir("sub")
        self.assertNotIn("using the checkout", self.plink("link").stderr)  # Plink knows only one
        os.chdir(self.home / ".config")
        self.assertEqual(self.states("a"), {".config/a": "ok"})
        self.plink("unlink", "-C", self.home / ".config", status=2)
        self.plink("unlink")
        os.chdir(self.home.root)
        self.assertIn("-C DIR", self.plink("adopt", ".tearc", status=2).stderr)
        shutil.copy(PLINK, "dots")
        self.command("python3", "dots/plink.py", "--adopt", ".tearc")
        self.assertEqual((self.checkout.read("rc"), self.home.has("dotfiles.plink")), ("a <= b\n", False))

    def test_the_advice_of_status_works_from_elsewhere(self):
        shutil.copy(PLINK, "plink.py")
        os.chdir("..")
        said = self.command("python3", "dots/plink.py", "status", status=1).stdout
        self.sh(said.rpartition(", run ")[2])
        self.plink("status")


class FindingTheCheckout(Case):
    def test_a_plink_file_above_the_home_is_not_it(self):
        self.scratch.write("notes.plink", "")
        self.move_in("home", "home/dots")
        self.home.add(".rc", "src/x")
        shutil.copy(PLINK, "plink.py")
        self.command("python3", "plink.py", "adopt", "~/.rc")
        self.assertEqual((self.checkout.read("rc"), self.scratch.read("notes.plink")), (".rc", ""))
        os.chdir(self.home / "src")
        self.assertEqual(self.states(), {".rc": "ok"})


class Usage(Case):
    def test_wrong_usage(self):
        self.declare("a: b")
        for argv in (
            ["-o"],
            ["a", "b"],
            ["--json"],
            ["--link", "--unlink"],
            ["--adopt"],
            ["X=a\nb"],
            ["--link=1"],
        ):
            with self.subTest(argv):
                self.assertEqual(self.plink(*argv, status=2).stdout, "")
        self.assertIn("did you mean --status", self.plink("--staus", status=2).stderr)
        self.assertIn("did you mean status", self.plink("staus", status=1).stderr)
        self.assertIn("cannot read a.plink", self.plink("a.plink", status=1).stderr)


class Refusals(Case):
    def test_wrong_usage(self):
        self.declare("")
        for argv in [""], ["import", "-"], ["--recipe"], ["--check", "-o", "-"], ["update", "~/.rc"]:
            self.assertIn("plink.py help", self.plink(*argv, status=2).stderr)

    def test_a_missing_program_is_named(self):
        self.compile(".k <= k\nk ! echo >$@")
        bare = {"PATH": self.path_with(*UTILITIES)}
        for argv, name in (["link"], "make"), (["update"], "git"), (["--clone", "x"], "git"):
            self.assertRegex(self.run_plink(*argv, env=bare, status=1).stderr, f"needs {name}")
