"""PLINK_AFTER names targets that make builds after the links."""

import os
import sys

from helper import Case, needs
from machines import TwoMachines, release_script

FILE = """\
PLINK_AFTER = plugged always
.vimrc <= vimrc
.other <= other
plugged: vimrc ! cat ~/.vimrc >>~/log && touch $@
.PHONY: always
always ! echo >>~/always"""


class After(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("vimrc", "other")
        self.compile(FILE)
        self.commit()

    def link(self, status=0):
        return self.make("symlink", status=status)

    def test_make_decides_when_each_is_due(self):
        self.link()
        self.link()
        self.assertEqual(
            (self.home.read("log"), self.home.read("always"), self.staged()), ("vimrc", "\n\n", [])
        )
        self.checkout.age()
        self.checkout.write("vimrc", "+")
        self.link()
        self.assertEqual(self.home.read("log"), "vimrc+")

    def test_it_waits_only_for_its_own_link(self):
        os.unlink("other")
        self.link("fails")
        self.assertEqual(self.home.read("log"), "vimrc")
        self.home.add("file")
        self.compile(FILE.replace(".vimrc <=", "file/vimrc <=").replace("plugged", "again"))
        self.assertIn("again waits", self.link("fails").stderr)
        self.assertEqual((self.checkout.has("again"), self.home.read("always")), (False, "\n\n"))

    def test_a_failure_fails_the_run_and_is_tried_again(self):
        self.compile(FILE.replace("cat ~/.vimrc >>~/log && touch $@", "touch $@ && test -e ~/ready"))
        self.link("fails")
        self.link("fails")
        self.home.add("ready")
        self.link()
        self.assertTrue(self.checkout.has("plugged"))

    def test_a_link_as_a_prerequisite(self):
        self.compile(FILE.replace("plugged: vimrc", "plugged: $(HOME)/.vimrc"))
        self.link()
        self.link()
        self.assertEqual(self.home.read("log"), "vimrc")


class AfterByPlink(After):
    def link(self, status=0):
        return self.plink("link", status=status)

    def test_what_is_due_is_named_and_a_path_builds_none(self):
        self.plink("link", "~/.vimrc")
        dry, status = self.plink("-n", "link").stdout, self.plink("status", status=1).stderr
        for said in dry, status:
            self.assertIn("plugged", said)
            self.assertNotIn("always", said)
        self.assertFalse(self.home.has("log") or self.home.has("always"))
        self.link()
        self.assertNotIn("plugged", self.plink("-n", "link").stdout + self.plink("status").stderr)

    def test_a_rule_for_symlink_that_needs_a_link_is_warned_of(self):
        self.transform(".v <= vimrc\nsymlink: plugged\nplugged: $(HOME)/.v ! touch $@\n")
        self.assertIn("PLINK_AFTER", self.warnings)


@needs("bmake")
class AfterByBsdMake(After):
    MAKE = ("bmake",)


class OnTwoMachines(TwoMachines):
    def test_update_and_clone_run_it_and_the_last_release_still_links(self):
        self.declare("PLINK_AFTER = done\n.new <= rc\ndone: rc ! test -e ~/.new && touch $@")
        self.plink("save")
        self.go_to("laptop")
        self.command(sys.executable, release_script(), "update")
        self.assertEqual((self.home.has(".new"), self.checkout.has("done")), (True, False))
        self.plink("update")
        self.go_to("third")
        self.plink("clone", self.scratch / "bare")
        self.assertTrue(
            all(self.scratch.has(f"{name}/.dotfiles/done") for name in ("desk", "laptop", "third"))
        )
