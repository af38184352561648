"""Commands as people type them, from wherever they are."""

import os
import shutil

from helper import PLINK, Case


class Typing(Case):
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
        self.assertIn(f"using the checkout {self.checkout.root}", self.plink("link").stderr)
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


class Surprises(Case):
    def test_a_removed_file_is_pointed_out(self):
        self.checkout.add("p/a", "p/b")
        self.install(".* <= p/*")
        os.unlink("p/b")
        self.assertRegex(self.make("symlink").stderr, r"^plink: .*/\.b leads nowhere.*--prune.*\n$")
        self.plink("--prune")
        self.assertEqual(self.make("symlink").stderr, "")

    def test_a_line_whose_variable_is_unset_is_still_there(self):
        self.checkout.add("zshrc")
        self.install("$(ZDOTDIR)/.zshrc <= zshrc", env={"ZDOTDIR": self.home / "z"})
        self.plink("--prune")
        self.assertEqual(self.home.links(), ["z/.zshrc"])

    def test_backups_in_a_directory_that_is_read_whole(self):
        self.checkout.add("rc")
        self.home.add(".bashrc.d/a", ".vim/pack/p/start/b/x", ".bashrc.d/.c")
        before = self.home.snapshot()
        self.install(".bashrc.d/a <= rc\n.bashrc.d/.c <= rc\n.vim/pack/p/start/b <= rc")
        names = [os.path.basename(name) for name in self.home.backups()]
        self.assertEqual(names, [".a.plink-bak", ".c.plink-bak", ".b.plink-bak"])
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), before)

    def test_a_link_that_is_the_checkout(self):
        self.move_in("home", "home/.dotfiles")
        self.compile(".dotfiles <= .", "--link")
        self.assertIn("~/.dotfiles -> .\n", self.plink("--status").stdout)
        self.assertEqual(self.states(), {".dotfiles": "ok"})

    def test_a_link_that_was_refused_never_was(self):
        self.home.add(".dir/x")
        self.checkout.link("deep", self.home / ".dir/x")
        self.install(".dir <= deep", status="fails")
        self.assertEqual((self.plink("--unlink").stdout, os.listdir(self.home.root)), ("", [".dir"]))

    def test_a_record_that_spells_the_checkout_and_a_link_otherwise(self):
        self.checkout.add("rc")
        self.install(".d/rc <= rc")
        self.scratch.link("CHECKOUT", "checkout")
        self.home.link(".D", ".d")
        record = ".local/state/plink/record"
        text = self.home.read(record).replace("checkout/dotfiles", "CHECKOUT/dotfiles")
        self.home.write(record, text.replace(".d/rc", ".D/rc"))
        self.assertEqual((self.plink("--prune").stdout, self.states()), ("", {".d/rc": "ok"}))
        self.plink("--unlink")
        self.assertEqual(self.home.links(), [".D"])


class FindingTheWay(Case):
    def test_other_tools_words(self):
        for argv, way in (
            (["add", "~/.rc"], "plink.py adopt"),
            (["-n", "apply"], "plink.py link"),
            (["init", "--apply", "url"], "--clone"),
            (["commit"], "plink.py save"),
            (["--untrack", "~/.rc"], "plink.py forget"),
        ):
            self.assertRegex(self.plink(*argv, status=2).stderr, f"^plink.py: [^\n]*{way}[^\n]*\n$")
        self.checkout.write("apply", "a: b")
        self.plink("apply")

    def test_status_says_what_left_a_path_out(self):
        self.checkout.add("p/a", "p/logs/x.log", "mac/b", "rc")
        self.checkout.write("more.plink", ".more <= rc")
        text = "PLINK_IGNORE = *.log\n.p/** <= p/**\n!if $(A)\n.a/rc <= rc\n.* <= mac/*\ninclude more.plink\n"
        self.declare(text + "!endif\nifdef B\n.c <= rc\nendif")
        causes = dict.fromkeys(
            [".a/rc", ".a", ".b", ".more"], "dotfiles.plink:3 leaves out its line: !if $(A)"
        )
        causes.update(
            {".p/logs/x.log": "*.log in PLINK_IGNORE", ".c": "plink:8", ".other": "--adopt adds one"}
        )
        for name, cause in causes.items():
            self.assertIn(cause, self.plink("status", "~/" + name, status=1).stderr)
        self.plink("link", "A=1")
        self.assertIn("!if $(A)", self.plink("status", "~/.b", "A=", status=1).stderr)

    def test_diff_has_colour_on_a_terminal(self):
        self.checkout.write("rc", "ours\n")
        self.home.write(".rc", "theirs\n")
        self.declare(".rc <= rc")
        self.assertIn("\033[32m+theirs\033[0m", self.on_terminal("diff"))
        self.assertNotIn("\033", self.plink("diff", status=1).stdout)
