"""--status, --diff, --unlink and --prune."""

import json
import os
import pty
import shutil
import subprocess
import sys

from helper import PLINK, UTILITIES, Case

RECORD = ".local/state/plink/record"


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

    def test_diff(self):
        self.assertIn("-rc\n\\ No newline at end of file\n+theirs\n", self.plink("--diff", status=1).stdout)
        self.checkout.write("d/x", "old\n")
        self.home.write(".d/x", "new\n")
        self.home.write(".d/binary", "\0")
        text = self.compile(".d <= d", "--diff", status=1).stdout
        self.assertRegex(text, r"(?s)binary differ.*-old\n\+new\n")
        self.assertEqual(self.compile(".ok <= rc", "--diff").stdout, "")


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
