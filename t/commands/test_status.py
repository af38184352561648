"""status shows the state of each link, and says what is left to do."""

import json
import os
import pty
import subprocess
import sys

from helper import PLINK, Case


class Status(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc")
        self.compile(".ok <= rc\n.blocked <= rc\n.old <= rc", "--link")
        self.home.overwrite(".blocked", "theirs\n")
        self.declare(".ok <= rc\n.blocked <= rc\n.config/missing <= rc\n.typo <= cr")

    def test_for_people(self):
        self.assertEqual(
            self.plink("--status", status=1).stdout.splitlines(),
            [
                "ok         ~/.ok             -> rc",
                "blocked    ~/.blocked        -> rc",
                "missing    ~/.config/missing -> rc",
                "no-source  ~/.typo           -> cr",
                "stale      ~/.old            -> rc",
                "1 ok, 1 missing, 1 blocked, 1 no-source, 1 stale; to mend, add the missing sources or remove"
                " their lines, and run python3 plink.py --prune --link",
            ],
        )
        self.checkout.add("cr")
        self.plink("--prune", "--link")
        self.plink("--status")

    def test_for_programs(self):
        rows = json.loads(self.plink("--status", "--json", status=1).stdout)
        self.assertEqual(rows[0], {"link": self.home / ".ok", "source": self.checkout / "rc", "state": "ok"})

    def test_colour_only_on_a_terminal(self):
        for extra, coloured in ({}, True), ({"NO_COLOR": "1"}, False):
            reader, terminal = pty.openpty()
            subprocess.run([sys.executable, PLINK, "--status"], stdout=terminal, env={**os.environ, **extra})
            self.assertEqual(b"\033[32mok" in os.read(reader, 4096), coloured)
            os.close(reader)
            os.close(terminal)

    def test_standard_input_is_not_read(self):
        self.assertIn("~/.ok", self.run_plink("--status", input=".x <= y\n", status=1).stdout)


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


class Rows(Case):
    def test_status_lines_up_wide_names(self):
        self.checkout.add("rc")
        lines = self.compile("日本 <= rc\nabcd <= rc", "status", status=1).stdout.splitlines()
        self.assertEqual(lines[:2], ["missing    ~/日本 -> rc", "missing    ~/abcd -> rc"])

    def test_status_says_what_left_a_path_out(self):
        self.checkout.add("p/a", "p/logs/x.log", "mac/b", "rc")
        self.checkout.write("more.plink", ".more <= rc")
        text = "PLINK_IGNORE = *.log\n.p/** <= p/**\n!if $(A)\n.a/rc <= rc\n.* <= mac/*\ninclude more.plink\n"
        self.declare(text + "!endif\nifdef B\n.c <= rc\nendif")
        causes = dict.fromkeys(
            [".a/rc", ".a", ".b", ".more"], "dotfiles.plink:3 leaves out its line: !if $(A)"
        )
        causes.update({".p/logs/x.log": "*.log in PLINK_IGNORE", ".c": "plink:8", ".other": "adopt adds one"})
        for name, cause in causes.items():
            self.assertIn(cause, self.plink("status", "~/" + name, status=1).stderr)
        self.plink("link", "A=1")
        self.assertIn("!if $(A)", self.plink("status", "~/.b", "A=", status=1).stderr)
