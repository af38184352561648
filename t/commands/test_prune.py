"""prune removes the links and generated files that no line names any more."""

import os

from helper import Case

BUILT = ".rc <= rc\n.key <= key\nkey: key.age ! cat ~/vault >$@ && cat key.age >>$@ && echo >>~/runs"


class Prune(Case):
    def test_a_line_is_removed_and_then_its_source(self):
        self.checkout.add("a", "b")
        self.home.write(".b", "first")
        self.install(".a <= a\n.b <= b")
        self.declare(".a <= a")
        self.assertEqual(self.states(), {".a": "ok", ".b": "stale"})
        os.unlink("b")
        self.assertEqual(self.states(), {".a": "ok", ".b": "stale"})
        self.plink("--prune")
        self.assertEqual((self.states(), self.home.read(".b")), ({".a": "ok"}, "first"))

    def test_it_goes_before_link_in_a_dry_run_too(self):
        self.checkout.add("kiwi/opts", "extra")
        self.home.add(".kiwi/extra")
        self.install(".kiwi <= kiwi")
        self.declare(".kiwi/opts <= kiwi/opts\n.kiwi/extra <= extra")
        before = self.scratch.snapshot()
        said = self.plink("--link", "--prune", "-n").stdout
        self.assertEqual(self.scratch.snapshot(), before)
        self.assertEqual(self.plink("--link", "--prune").stdout, said)
        self.assertEqual(self.home.links(), [".kiwi/extra", ".kiwi/opts"])

    def test_prune_keeps_what_a_rule_made(self):
        self.install(".pw <= pw\npw ! echo key >$@")
        self.commit()
        self.assertIn("pw.plink-bak", self.compile("", "prune").stdout)
        self.assertEqual(
            (self.checkout.read("pw.plink-bak"), self.checkout.mode("pw.plink-bak")), ("key\n", 0o600)
        )
        self.assertEqual((self.checkout.has("pw"), self.staged()), (False, ["dotfiles.plink"]))

    def test_a_line_that_moves_restores_no_old_version(self):
        for is_tidied in False, True:
            self.move_in(f"home{is_tidied}", f"checkout{is_tidied}")
            self.home.add(".gitrc")
            start = self.home.snapshot()
            self.plink("adopt", "~/.gitrc")
            self.commit()
            self.plink("tidy" if is_tidied else "link")
            self.sh("echo edit >>~/.gitrc")
            self.assertIn("did not restore", self.compile(".config/git/rc <= gitrc", "prune", "link").stdout)
            self.assertEqual((self.plink("prune").stdout, self.home.has(".gitrc")), ("", False))
            self.plink("unlink")
            self.assertEqual(self.home.snapshot(), start)

    def test_a_directory_comes_back_once_the_slip_is_mended(self):
        self.checkout.add("init")
        self.home.add(".app/lock")
        self.install(".app <= init")
        self.compile(".app/init <= init", "prune", "link")
        self.assertEqual(sorted(os.listdir(self.home / ".app")), ["init", "lock"])

    def test_a_line_whose_variable_is_unset_is_still_there(self):
        self.checkout.add("zshrc")
        self.install("$(ZDOTDIR)/.zshrc <= zshrc", env={"ZDOTDIR": self.home / "z"})
        self.plink("--prune")
        self.assertEqual(self.home.links(), ["z/.zshrc"])


class GeneratedFiles(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")

    def test_prune_removes_what_is_no_longer_made_unless_it_was_edited(self):
        self.checkout.add("id.in", "mine.in")
        self.install(BUILT + "\n.id <= $[template id.in]\n.mine <= $[template mine.in]")
        self.commit()
        self.sh("echo edit >>~/.mine")
        self.compile(".rc <= rc", "prune")
        self.assertEqual([self.checkout.has(name) for name in ("key", "id", "mine")], [False, False, True])
        self.assertEqual(self.staged(), ["dotfiles.plink"])


class FoundLinks(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def outside(self):
        return self.home.snapshot([self.checkout.root])

    def test_prune_clears_folded_and_dead_links_and_unlink_brings_them_back(self):
        self.checkout.add("kiwi/.config/kiwi/rc", "fig/.config/fig/rc")
        self.home.link(".config", "dots/kiwi/.config")
        self.home.link("deep/er/dead", "../../dots/gone")
        self.home.link(".not-ours", "nowhere")
        before = self.outside()
        self.assertIn(
            "plink.py prune link", self.compile("** <= kiwi/**\n** <= fig/**", "--link", status=1).stderr
        )
        self.assertIn("--prune --link", self.plink("--status", status=1).stdout)
        said = self.plink("--prune", "--link", "-n").stdout
        self.assertEqual(self.plink("prune", "link").stdout, said)
        self.assertEqual(self.home.links(), [".config/fig/rc", ".config/kiwi/rc", ".not-ours"])
        self.plink("--unlink")
        self.assertEqual(self.outside(), before)

    def test_a_missing_source_is_no_reason_to_unfold(self):
        self.checkout.add("kiwi/rc")
        self.home.link(".kiwi", "dots/kiwi")
        self.compile(".kiwi/rc <= kiwi/rc\n.kiwi/typo <= none", "--prune")
        self.assertEqual(self.home.links(), [".kiwi"])
