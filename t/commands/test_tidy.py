"""tidy removes the backups of which git has a copy."""

import os

from helper import Case


class Tidy(Case):
    def setUp(self):
        super().setUp()
        self.home.add(".rc", ".app/sub/conf", ".rc.d/part")
        self.home.link(".app/now", "sub")
        self.home.write("bin/tool", mode=0o755)
        self.home.write(".closed", mode=0o600)
        self.start = self.home.snapshot()
        self.said = self.plink("adopt", "~/.rc", "~/.app", "~/bin/tool", "~/.closed", "~/.rc.d/part").stderr

    def test_the_run_that_leaves_them_names_it_once(self):
        self.assertEqual(self.said.count("plink.py tidy"), 1)
        self.assertEqual(self.plink("link").stderr, "")

    def test_nothing_goes_before_it_is_committed(self):
        self.assertEqual(self.plink("tidy").stdout, "")
        self.sh("git init -q && git commit -q --allow-empty -m Start && git add -A && git stash -q")
        self.sh("git stash apply -q")
        self.assertEqual((self.plink("tidy").stdout, len(self.home.backups())), ("", 5))

    def test_unlink_still_puts_the_home_back(self):
        self.commit()
        self.sh("echo later | tee -a rc >>app/sub/conf")
        self.commit()
        said = self.plink("-n", "tidy").stdout
        self.assertEqual(len(self.home.backups()), 5)
        self.assertEqual((self.plink("tidy").stdout, self.home.backups()), (said, []))
        self.assertEqual(self.plink("tidy").stdout, "")
        said = self.plink("-n", "unlink").stdout
        self.assertEqual((self.plink("unlink").stdout, self.home.snapshot()), (said, self.start))

    def test_any_difference_keeps_a_backup(self):
        self.commit()
        self.sh("cd; echo x >>.rc.plink-bak; chmod -x bin/tool.plink-bak; chmod 640 .closed.plink-bak")
        self.sh("cd; mkdir .app.plink-bak/empty; cp .rc .rc.d/.part.plink-bak; cp .rc .own.plink-bak")
        before = self.home.snapshot()
        self.assertEqual((self.plink("tidy").stdout, self.home.snapshot()), ("", before))

    def test_a_later_backup_takes_the_name_but_not_the_place(self):
        self.commit()
        self.plink("tidy", "~/.rc")
        self.assertEqual(len(self.home.backups()), 4)
        self.home.overwrite(".rc", "by a program")
        self.plink("link")
        self.assertIn("left " + self.home / ".rc.plink-bak", self.plink("unlink").stdout)
        self.assertEqual((self.home.read(".rc"), self.home.read(".rc.plink-bak")), (".rc", "by a program"))

    def test_the_old_source_that_adopt_keeps(self):
        self.commit()
        for name in ".rc", ".rc.d/part":
            self.home.overwrite(name, "new")
            self.plink("adopt", "~/" + name)
        self.assertEqual(self.checkout.backups(), ["rc.d/.part.plink-bak", "rc.plink-bak"])
        self.plink("tidy")
        self.assertEqual(self.checkout.backups(), [])
        self.assertEqual(self.home.backups(), [".rc.d/.part.plink-bak.1", ".rc.plink-bak.1"])

    def test_if_git_loses_the_commit_the_source_stands_in(self):
        self.commit()
        self.plink("tidy")
        os.rename(".git", "../git")
        self.assertIn("git has lost", self.plink("unlink").stderr)
        self.assertEqual(self.home.snapshot(), self.start)


class Occupied(Case):
    def test_a_directory_that_cannot_come_back_is_a_backup_again(self):
        self.home.add(".app/a")
        self.plink("adopt", "~/.app")
        self.commit()
        self.plink("tidy")
        self.plink("link", "PLINK_COPY=.app")
        self.home.add(".app/cache")
        self.assertIn(".app.plink-bak", self.plink("unlink").stdout)
        self.assertEqual((self.home.read(".app.plink-bak/a"), self.home.has(".app/cache")), (".app/a", True))
