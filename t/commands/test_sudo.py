"""Under sudo, what a command writes stays the user's."""

import os
import unittest

from helper import NOBODY, Case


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
