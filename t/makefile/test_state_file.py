"""A name belongs to the Plink file that last linked it, and a file to its user."""

import os
import shutil
import unittest

from helper import NOBODY, Case


class Checkouts(Case):
    def test_a_deleted_checkouts_copies_stay(self):
        for name, more in ("checkout", ""), ("second", "\n.copy <= rc\nPLINK_COPY = .copy"):
            self.move_in("home", name)
            self.checkout.write("rc", name)
            self.install(".rc <= rc" + more)
        self.move_in("home", "checkout")
        shutil.rmtree(self.scratch / "second")
        self.plink("prune", "link")
        self.assertIn("left " + self.home / ".copy", self.plink("unlink").stdout)
        self.assertEqual(self.home.read(".copy"), "second")

    def test_a_link_that_is_right_changes_its_owner(self):
        self.checkout.add("rc")
        self.checkout.write("home.plink", ".rc <= rc\n")
        self.home.write(".rc", "first")
        start = self.home.snapshot()
        self.plink("link")
        self.compile("include home.plink", "link")
        self.plink("unlink")
        self.assertEqual(self.home.snapshot(), start)


class UnderSudo(Case):
    @unittest.skipIf(os.getuid(), "needs root")
    def test_all_stays_the_users(self):
        self.checkout.add("rc", "dir/a", "t.in")
        self.home.add(".rc", ".adopted/a")
        self.declare(
            ".rc <= rc\n.a/b/dir <= dir\n.t <= $[template t.in]\n.k <= k\nk ! echo >$@\nPLINK_COPY = dir"
        )
        self.commit()
        self.as_plain_user()
        for command in ["link", "--set", "a=1"], ["adopt", "~/.adopted"], ["eject", "~/.rc"]:
            self.plink(*command)
            self.assertEqual(self.sh(f"find . ~ ! -user {NOBODY}").stdout, "", command)
