"""unlink puts the home back as it was."""

import os
import shutil

from helper import Case

RECORD = ".local/state/plink/record"


class Unlink(Case):
    TEXT = ".rc <= rc\n.config <= config\n.a/b/c <= rc\n.dead <= rc\n.ssh/config <= rc"

    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "config/mine")
        self.home.write(".rc", "first", mode=0o600)
        self.home.add(".config/theirs", ".a/other")
        self.home.link(".dead", "nowhere")
        self.start = self.home.snapshot()
        self.install(self.TEXT)

    def assert_undone(self, *left):
        self.plink("--unlink")
        now = self.home.snapshot()
        self.assertEqual({name: now[name] for name in now if name not in left}, self.start)
        self.assertEqual(self.plink("--unlink").stdout, "")

    def test_the_home_is_as_it_was(self):
        self.assert_undone()

    def test_after_the_checkout_moved_and_a_line_went(self):
        self.rename_checkout("moved")
        self.declare(".rc <= rc")
        self.assert_undone()

    def test_after_the_home_moved(self):
        os.rename(self.home.root, self.scratch / "new")
        self.move_in("new", "checkout")
        self.assert_undone()

    def test_after_the_sources_were_deleted(self):
        os.unlink("rc")
        shutil.rmtree("config")
        self.assert_undone()

    def test_with_a_torn_record(self):
        self.home.write(RECORD, self.home.read(RECORD)[:-20])
        self.assert_undone()

    def test_with_no_record_in_a_checkout_that_moved(self):
        shutil.rmtree(self.home / ".local")
        self.rename_checkout("moved")
        self.assert_undone(".a/b", ".ssh")

    def test_with_a_link_over_the_records_directory(self):
        self.checkout.add("local/x")
        self.install(self.TEXT + "\n.local <= local")
        self.assert_undone()

    def test_with_links_inside_a_directory_that_became_a_link(self):
        self.install(".a <= config")
        self.plink("--prune")
        self.assert_undone()

    def test_what_was_there_first_comes_back_and_the_rest_is_listed(self):
        self.home.overwrite(".rc", "second")
        self.make("symlink")
        self.assertIn(f"left {self.home / '.rc.plink-bak.1'}", self.plink("--unlink").stdout)
        self.assertEqual((self.home.read(".rc"), self.home.read(".rc.plink-bak.1")), ("first", "second"))

    def test_what_the_user_changed_is_left_and_listed(self):
        self.home.overwrite(".rc", "edited")
        self.home.add(".ssh/known_hosts")
        self.assertIn(f"left {self.home / '.rc'}:", self.plink("--unlink").stdout)
        self.assertEqual((self.home.read(".rc"), self.home.read(".rc.plink-bak")), ("edited", "first"))
        self.assertEqual(os.listdir(self.home / ".ssh"), ["known_hosts"])

    def test_a_link_that_was_there_before_stays(self):
        self.home.link(".by-hand", self.checkout / "rc")
        self.install(self.TEXT + "\n.by-hand <= rc")
        self.plink("--unlink")
        self.assertEqual(self.home.links(), [".by-hand", ".dead"])

    def test_another_checkouts_links_stay(self):
        self.move_in("home", "second")
        self.checkout.add("rc")
        self.install(".rc <= rc\n.a/b/d <= rc")
        self.assertEqual(set(self.states().values()), {"ok"})
        self.plink("-C", self.scratch / "checkout", "--unlink")
        self.assert_links(".rc", "rc")
        self.assert_links(".a/b/d", "rc")
        self.assert_undone()

    def test_a_record_from_a_later_release_is_not_touched(self):
        self.home.write(RECORD, "plink-record\t2\t.\n")
        self.assertIn("later plink.py", self.plink("--unlink", status=1).stderr)
        self.assertIn("later plink.py", self.install(".new <= rc", status="fails").stderr)
        self.assertEqual(self.home.read(RECORD), "plink-record\t2\t.\n")


class FoundLinks(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def outside(self):
        return self.home.snapshot([self.checkout.root])

    def test_make_notes_found_links_and_force_removes_them(self):
        self.checkout.add("rc")
        self.home.link(".rc", "dots/rc")
        self.install(".rc <= rc")
        self.assertIn("--force removes it", self.plink("--unlink").stdout)
        self.assertEqual(list(self.outside()), [".rc"])
        self.assertIn(f"sources are still in {self.checkout.root}", self.plink("--unlink", "--force").stderr)
        self.assertEqual((self.outside(), self.checkout.has(".plink-found")), ({}, False))


class LinkedDirectories(Case):
    def test_unlink_locks_nobody_out(self):
        self.checkout.add("ssh/config")
        self.install(".ssh <= ssh")
        self.home.add(".ssh/authorized_keys")
        self.assertIn("run eject", self.plink("unlink").stdout)
        self.plink("eject")
        self.assertEqual((self.home.links(), self.home.has(".ssh/authorized_keys")), ([], True))
