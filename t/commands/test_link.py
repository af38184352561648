"""The link command, and its hints. The linker itself is tested in t/makefile."""

import os
import re

from helper import UTILITIES, Case


class AskingMake(Case):
    def test_what_only_make_knows_is_asked(self):
        self.checkout.add("work/rc")
        self.checkout.write("local.mk", "LINKS = work/\nWORK = 1\n")
        self.declare("LINKS = dots/\ninclude local.mk\nifdef WORK\n.$(CC) <= rc\nendif")
        self.assertEqual(self.states(), {".cc": "missing"})
        self.assertFalse(self.checkout.has("Makefile"))
        self.plink("--link")
        self.assert_links(".cc", "work/rc")

    def test_the_settings_that_the_makefile_remembers_count(self):
        self.checkout.add("rc")
        self.compile("profile = home\n.$[profile] <= rc", "profile=work")
        self.plink("--prune", "--link")
        self.assertEqual(self.states(), {".work": "ok"})
        self.assertEqual(self.states("profile=play"), {".play": "missing", ".work": "stale"})
        self.plink()
        self.assertEqual(self.states(), {".home": "missing", ".work": "stale"})

    def test_an_included_file_is_built_but_not_by_a_dry_run(self):
        self.checkout.add("rc")
        self.declare("more.plink ! echo '.rc <= rc' > $@\ninclude more.plink")
        self.assertIn("must be built first", self.plink("--link", "-n", status=1).stderr)
        self.assertFalse(self.checkout.has("more.plink"))
        self.assertEqual(self.states(), {".rc": "missing"})

    def test_link_needs_no_make_and_leaves_a_hand_written_makefile(self):
        self.checkout.add("rc", "Makefile")
        self.declare("all [ symlink ] ! echo\nifeq ($(notdir a/b),b)\n.rc <= rc\nendif")
        self.run_plink("--link", env={"PATH": self.path_with(*UTILITIES)})
        self.assert_links(".rc", "rc")
        self.assertEqual(self.checkout.read("Makefile"), "Makefile")


class Hints(Case):
    def test_each_hint_and_notice(self):
        self.checkout.add("p/a", "p/b")
        self.declare("E = $[ask email,Address?,a@b.example]\n.* <= p/*\n.x/* <= none/*")
        self.assertEqual(len(re.findall("its default|matches nothing", self.plink("link").stderr)), 2)
        os.unlink("p/b")
        self.assertRegex(self.plink("link").stderr, "^plink: .*leads nowhere.*\n$")
        for done in self.plink("link"), self.make("symlink"):
            self.assertEqual(done.stderr, "")
        self.assertIn("matches nothing", self.plink("status", status=1).stderr)
        self.plink("unlink")
        self.assertEqual(self.home.snapshot(), {})

    def test_the_hint_for_tidy_and_why_it_leaves_a_backup(self):
        self.home.add(".a", ".b")
        said = [self.plink("adopt", name).stderr for name in ("~/.a", "~/.b")]
        self.assertEqual(["tidy" in each for each in said], [True, False])
        self.assertEqual(self.plink("tidy").stderr.count("no commit of"), 2)

    def test_a_removed_file_is_pointed_out(self):
        self.checkout.add("p/a", "p/b")
        self.install(".* <= p/*")
        os.unlink("p/b")
        self.assertRegex(self.make("symlink").stderr, r"^plink: .*/\.b leads nowhere.*plink.py prune.*\n$")
        self.plink("--prune")
        self.assertEqual(self.make("symlink").stderr, "")


class Link(Case):
    def test_a_link_that_is_the_checkout(self):
        self.move_in("home", "home/.dotfiles")
        self.compile(".dotfiles <= .", "--link")
        self.assertIn("~/.dotfiles -> .\n", self.plink("--status").stdout)
        self.assertEqual(self.states(), {".dotfiles": "ok"})
