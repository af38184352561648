"""forget stops managing a name, and every machine keeps its file."""

import os
import sys

from machines import LINES, TwoMachines, release_script


class Forget(TwoMachines):
    def forget(self, *names):
        before = self.home.snapshot()
        dry = self.plink("-n", "forget", *names)
        self.assertEqual(self.home.snapshot(), before)
        self.assertEqual(self.plink("forget", *names).stdout, dry.stdout)

    def assert_is_plain(self, name, text):
        self.assertEqual((os.path.islink(self.home / name), self.home.read(name)), (False, text))

    def test_each_machine_keeps_its_own_edit(self):
        self.forget("~/.rc")
        self.assert_is_plain(".rc", LINES)
        self.assertEqual(
            self.checkout.read("dotfiles.plink"), ".old <= old\n.rc <= rc\nPLINK_FORGET += /.rc\n"
        )
        self.make("symlink")
        self.plink("save")
        self.assertEqual((self.states(), os.path.islink(self.home / ".rc")), ({".old": "ok"}, False))
        self.go_to("laptop")
        self.home.write(".rc", "the laptop's edit")
        self.git("pull", "-q")
        self.assertEqual(self.states()[".rc"], "stale")
        self.update()
        self.assert_is_plain(".rc", "the laptop's edit")
        self.plink("unlink")
        self.assert_is_plain(".rc", "the laptop's edit")

    def test_a_pattern_a_directory_a_copy_and_a_template(self):
        self.checkout.add("home/match", "dir/a", "copied/b", "t.in")
        self.declare("PLINK_COPY = .c\n.* <= home/*\n.my dir <= dir\n.c <= copied\n.t <= $[template t.in]")
        self.plink("save")
        self.go_to("laptop")
        self.plink("update")
        self.forget("~/.match", "~/.my dir", "~/.c", "~/.t")
        self.plink("save")
        self.go_to("desk")
        self.update()
        self.make("symlink")
        for name, text in (
            (".match", "home/match"),
            (".my dir/a", "dir/a"),
            (".c/b", "copied/b"),
            (".t", "t.in"),
        ):
            self.assert_is_plain(name, text)
        self.assertEqual((self.states(), os.path.islink(self.home / ".my dir")), ({}, False))

    def test_a_machine_on_the_last_release_keeps_its_link(self):
        self.forget("~/.rc")
        self.plink("save")
        self.go_to("laptop")
        self.command(sys.executable, release_script(), "update")
        self.assert_links(".rc", "rc")
        self.plink("update")
        self.assert_is_plain(".rc", LINES)

    def test_the_line_and_the_source_go_too_early(self):
        self.publish("mkdir -p d/e && echo a >d/e/a && chmod +x rc && echo '.d <= d' >>dotfiles.plink")
        self.update()
        self.home.add(".d/mine")
        self.publish("git rm -qr rc d; printf '.old <= old\\nPLINK_FORGET += /.rc /.d\\n' >dotfiles.plink")
        self.update()
        for name, text in (".rc", LINES), (".d/e/a", "a\n"), (".d/mine", ".d/mine"):
            self.assert_is_plain(name, text)
        self.assertEqual((self.home.mode(".rc"), self.home.mode(".d/e/a")), (0o755, 0o644))

    def test_a_deleted_source_that_git_has_lost_gives_no_empty_file(self):
        self.home.write(".rc", "only in this commit")
        self.commit()
        blob = self.git("rev-parse", "HEAD:rc").strip()
        self.sh("git rm -q rc; printf '.old <= old\\nPLINK_FORGET += /.rc\\n' >dotfiles.plink")
        self.commit()
        os.unlink(f".git/objects/{blob[:2]}/{blob[2:]}")
        self.assertIn("git has lost", self.plink("prune", status=1).stderr)
        self.assertTrue(os.path.islink(self.home / ".rc"))

    def test_adopt_undoes_it_for_a_template(self):
        self.checkout.add("t.in")
        self.compile(".t <= $[template t.in]", "prune", "link")
        self.forget("~/.t")
        self.plink("adopt", "~/.t")
        self.assertEqual(self.states(), {".t": "ok"})

    def test_adopt_undoes_it(self):
        self.forget("~/.rc", "~/.old")
        self.home.write(".rc", "since then")
        self.assertIn("PLINK_FORGET += /.rc", self.plink("-n", "adopt", "~/.rc").stdout)
        self.plink("adopt", "~/.rc")
        self.assertEqual((self.states(), self.checkout.read("rc")), ({".rc": "ok"}, "since then"))
        self.assertEqual(
            self.checkout.read("dotfiles.plink"), ".old <= old\n.rc <= rc\nPLINK_FORGET += /.old\n"
        )

    def test_what_is_refused(self):
        self.checkout.add("dir/a")
        self.compile(".d <= dir\n.rc <= rc\nPLINK_FORGET = .r*", "prune", "link")
        self.assertIn("only a part of", self.plink("forget", "~/.d/a", status=1).stderr)
        self.assertIn("has no link", self.plink("forget", "~/.nothing", status=1).stderr)
        self.assertIn("a glob in PLINK_FORGET", self.plink("adopt", "~/.rc", status=1).stderr)
        self.plink("forget", status=2)

    def test_neighbouring_lines_merge(self):
        lines = [f".{name} <= rc\n" for name in "abcd"]
        for theirs, ours, both in (
            (lines[1:], [lines[0], *lines[2:]], lines[2:]),
            (lines[:3], [*lines, ".e <= rc\n"], [*lines[:3], ".e <= rc\n"]),
            ([*lines, "PLINK_FORGET += /.a\n"], [*lines, "PLINK_FORGET += /.b\n"], None),
        ):
            self.declare("".join(lines)[:-1])
            self.plink("save")
            self.publish(f"git pull -q; printf '{''.join(theirs)}' >dotfiles.plink")
            self.declare("".join(ours)[:-1])
            self.plink("save")
            self.assertEqual(self.checkout.read("dotfiles.plink"), "".join(both or [*theirs, ours[-1]]))

    def test_one_deletes_the_line_that_the_other_changes(self):
        self.publish("echo '.old <= old' >dotfiles.plink")
        self.declare(".old <= old\n.rc <= old")
        self.refused("dotfiles.plink")
