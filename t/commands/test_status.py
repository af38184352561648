"""status says what is left to do, and a run that links says each thing once."""

import os
import re

from helper import Case


class Notes(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "app/conf")
        self.declare(".rc <= rc\n.app <= app\n.b <= b\nb ! @echo >$@\nsymlink: done\ndone: rc ! @touch $@")
        self.commit()
        self.sh("git init -q --bare ../bare && git remote add origin ../bare && git push -qu origin HEAD")
        self.plink("link")

    def notes(self, status=0):
        return self.run_plink("status", status=status).stderr

    def test_there_are_none_when_nothing_is_left(self):
        self.assertEqual(self.notes(), "")

    def test_what_is_not_committed_or_not_pushed(self):
        self.home.add(".app/new")
        self.assertRegex(self.notes(), "^plink.py: not committed: app/new; .*\n$")
        self.commit()
        self.assertRegex(self.notes(), "^plink.py: not pushed: 1 .*\n$")
        self.follow(self.notes())
        self.assertEqual(self.notes(), "")

    def test_a_hidden_file_is_named_and_offered_once_its_credential_is_gone(self):
        self.home.write(".app/auth", "token = hunter22\n")
        self.plink("link")
        self.assertEqual(self.notes(), "plink.py: Plink keeps from git: app/auth\n")
        self.home.write(".app/auth", "nothing\n")
        self.follow(self.notes())
        self.assertEqual(self.staged(), ["app/auth"])

    def test_a_directory_that_a_rule_filled_and_the_user_added_to(self):
        self.compile(".d <= d\nd ! mkdir $@ && echo >$@/a", "prune", "link")
        self.assertNotIn("keeps from git", self.notes())
        self.home.add(".d/mine")
        self.assertIn("keeps from git: d;", self.notes())

    def test_a_secret_that_was_generated_is_not_offered(self):
        self.compile(".k <= k\nk ! umask 077 && echo plain words >$@", "prune", "link")
        self.sh("echo more >>k")
        self.declare(".k <= k")
        self.assertIn("Plink keeps from git: k\n", self.notes())

    def test_a_credential_in_a_tracked_file(self):
        self.sh("printf '\\n_authToken=hunter22\\n' >>~/.app/conf")
        self.assertIn("app/conf:2;", self.notes())
        self.assertNotIn("hunter22", self.notes())

    def test_a_conflict_and_a_rule_that_is_due(self):
        self.checkout.age()
        self.checkout.write("rc", "<<<<<<< ours\n=======\n>>>>>>> theirs\n")
        self.commit()
        self.assertRegex(self.notes(), "conflict is marked in rc;.*\n.*run the rule for done;")

    def test_a_clone_that_is_an_empty_directory(self):
        self.sh("mkdir app/plug && git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),app/plug")
        self.commit()
        self.assertIn("app/plug is an empty directory", self.notes())
        os.mkdir("p")
        self.compile(".p <= p\np ! git clone -q ../bare $@", "prune", "link")
        self.follow(self.notes().splitlines()[-1])
        self.assertTrue(self.home.has(".p/rc"))

    def test_the_way_to_settle_an_edit_of_a_built_file(self):
        self.sh("echo edit >~/.b")
        self.assertNotIn("--link", self.plink("status", status=1).stdout)
        self.follow(self.notes(status=1))
        self.assertEqual((self.home.read(".b"), self.checkout.read("b.plink-bak")), ("\n", "edit\n"))

    def test_a_terminal_shows_only_what_is_not_ok(self):
        os.environ["NO_COLOR"] = "1"
        self.assertEqual(self.on_terminal("status"), "3 ok\n")
        self.home.overwrite(".rc", "by a program")
        shown = self.on_terminal("status")
        self.assertRegex(shown, r"^blocked +~/.rc  .*\n2 ok, 1 blocked\n`.* adopt ~/.rc`.*\n`.* link`.*\n$")
        self.follow(shown)
        self.assertEqual(self.checkout.read("rc"), "by a program")


class Once(Case):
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
