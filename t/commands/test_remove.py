"""remove takes a link, its lines and its source from every machine."""

import os
import sys

from machines import LINES, TwoMachines, release_script

CIPHER = "PLINK_ENCRYPT = tr a-z b-za\nPLINK_DECRYPT = tr b-za a-z\n"


class Remove(TwoMachines):
    def remove(self, *names):
        before = self.home.snapshot()
        dry = self.plink("-n", "remove", *names)
        self.assertEqual(self.home.snapshot(), before)
        done = self.plink("remove", *names)
        self.assertEqual(done.stdout, dry.stdout)
        return done

    def refuses(self, name, *fragments):
        before, said = self.home.snapshot(), self.plink("remove", name, status=1).stderr
        self.assertEqual(self.home.snapshot(), before)
        for fragment in ("forget", *fragments):
            self.assertIn(fragment, said)

    def test_the_other_machine_follows_even_on_the_last_release(self):
        head = self.git("rev-parse", "HEAD")
        self.remove("~/.rc")
        self.assertEqual(
            (self.home.has(".rc"), self.checkout.has("rc"), self.home.backups()), (False, False, [])
        )
        self.assertEqual(
            (self.checkout.read("dotfiles.plink"), self.git("rev-parse", "HEAD")), (".old <= old\n", head)
        )
        self.plink("save")
        self.go_to("laptop")
        self.command(sys.executable, release_script(), "update")
        self.assertEqual(self.states(), {".old": "ok"})
        self.assertFalse(self.home.has(".rc"))

    def test_what_git_lacks_is_kept_and_no_backup_comes_back(self):
        self.home.add(".app/a", ".mine")
        self.plink("adopt", "~/.app", "~/.mine")
        self.plink("save")
        self.home.add(".app/history")
        self.home.write(".rc", "an edit")
        self.remove("~/.app", "~/.rc", "~/.mine")
        self.assertEqual(self.checkout.backups(), ["app.plink-bak", "rc.plink-bak"])
        self.plink("save")
        self.assertEqual([self.home.has(name) for name in (".app", ".rc", ".mine")], [False] * 3)
        self.plink("unlink")
        self.assertEqual(self.home.read(".mine"), ".mine")

    def test_lines_in_every_branch_and_file_as_they_are_saved(self):
        self.checkout.add("mac", "host")
        self.checkout.write("hosts/other.plink", ".rc <= host\n")
        text = "!if $[os] == Plan9\n.rc <= mac\n!else\n~/.rc <= \\\n  rc # é\n!endif\n.old <= old\n"
        with open("dotfiles.plink", "w", encoding="utf-16", newline="\r\n") as file:
            file.write(text)
        self.commit()
        self.remove("~/.rc")
        with open("dotfiles.plink", encoding="utf-16", newline="") as file:
            self.assertEqual(file.read(), "!if $[os] == Plan9\r\n!else\r\n!endif\r\n.old <= old\r\n")
        self.assertEqual(self.staged(), ["dotfiles.plink", "host", "hosts/other.plink", "mac", "rc"])

    def test_a_source_that_something_else_needs_stays(self):
        for more in (
            ".second <= rc",
            "!if $[os] == Plan9\n.second <= rc\n!endif",
            "!if $[os] == Plan9\n.mac/* <= *\n!endif",
            "out: rc ! cat rc >$@",
            "!if 0\nout !!\ncat ./rc\n!!\n!endif",
        ):
            self.compile(".rc <= rc\n" + more, "link")
            self.assertIn("rc stays", self.remove("~/.rc").stderr)
            self.assertEqual((self.checkout.read("rc"), self.home.has(".rc")), (LINES, False))

    def test_sources_that_are_not_the_users_to_remove(self):
        self.scratch.add("outside")
        self.checkout.add("plink.py")
        for source in self.scratch / "outside", ".", "plink.py", "dotfiles.plink":
            self.compile(f".x <= {source}", "link")
            self.assertIn(" stays: ", self.remove("~/.x").stderr)
            self.assertTrue(os.path.exists(source))

    def test_a_template_a_secret_and_an_edited_copy(self):
        self.checkout.add("t.in")
        self.compile(CIPHER + "PLINK_COPY = .rc\n.t <= $[template t.in]\n.rc <= rc", "prune", "link")
        self.home.write(".s", "secret")
        self.plink("adopt", "--encrypt", "~/.s")
        self.plink("save")
        self.home.write(".rc", "an edit")
        self.remove("~/.t", "~/.s", "~/.rc")
        self.assertEqual(self.staged(), ["dotfiles.plink", "rc", "s.enc", "t.in"])
        self.assertNotRegex(self.checkout.read("dotfiles.plink"), "<=|s.enc")
        self.assertEqual([self.checkout.has("t"), self.checkout.has("s"), self.home.has(".rc")], [False] * 3)
        self.assertEqual(self.home.read(".rc.plink-bak"), "an edit")
        self.plink("save")

    def test_an_edited_secret_is_not_offered_to_git_afterwards(self):
        self.compile(CIPHER + ".rc <= rc", "prune")
        self.home.write(".s", "secret")
        self.plink("adopt", "--encrypt", "~/.s")
        self.home.write(".s", "edited")
        self.remove("~/.s")
        self.assertIn("Plink keeps from git: s\n", self.plink("status").stderr)

    def test_a_patterns_line_stays(self):
        self.checkout.add("home/a", "home/b")
        self.compile(".* <= home/*", "link")
        self.remove("~/.a")
        self.plink("prune", "link")
        self.assertEqual(
            (self.states(), self.checkout.read("dotfiles.plink")), ({".b": "ok"}, ".* <= home/*\n")
        )

    def test_what_cannot_be_edited_safely(self):
        self.checkout.add("home/rc")
        self.compile("{\nlink('.rc', 'rc')\n}", "link")
        self.refuses("~/.rc", "dotfiles.plink:2")
        self.compile("$[foreach n,rc,.$(n) <= $(n)]", "link")
        self.refuses("~/.rc", "dotfiles.plink:1")
        self.compile(".* <= home/*\n.rc <= rc", "link")
        self.refuses("~/.rc", "dotfiles.plink:1", "pattern")
        self.compile(".* <= home/*\n.second <= home/rc", "link")
        self.refuses("~/.rc", "pattern")
