"""PLINK_COPY: copies in place of links."""

import os
import shutil

from helper import HERE, Case, Tree, needs, optional

TEXT = ".rc <= rc\n.a/dir <= dir\n.link <= rc\nPLINK_COPY = .rc .a/*"


class Copies(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("rc", "one\n", mode=0o640)
        self.checkout.write("dir/sub/run", "one\n", mode=0o755)
        self.checkout.link("dir/now", "sub")
        self.home.write(".rc", "first")
        self.start = self.home.snapshot()
        self.install(TEXT)

    def assert_current(self):
        files = {k: v for k, v in Tree(self.home / ".a/dir").snapshot().items() if ".plink-bak" not in k}
        self.assertEqual(files, Tree(self.checkout / "dir").snapshot())
        self.assertEqual(self.home.snapshot()[".rc"], self.checkout.snapshot()["rc"])
        self.assertEqual((set(self.states().values()), self.make("symlink").stdout), ({"ok"}, ""))

    def test_a_copy_follows_its_source_with_no_backup(self):
        self.assert_current()
        for change in "echo two >rc; echo two >dir/new", "chmod 600 rc dir/new":
            self.sh(change)
            self.assertEqual(self.states(), {".rc": "outdated", ".a/dir": "outdated", ".link": "ok"})
            self.make("symlink")
            self.assert_current()
        self.assertEqual(self.home.backups(), [".rc.plink-bak"])
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), self.start)

    def test_an_edit_is_shown_and_kept(self):
        self.sh("echo edit | tee -a ~/.rc >>~/.a/dir/sub/run")
        self.assertEqual(self.states(), {".rc": "changed", ".a/dir": "changed", ".link": "ok"})
        self.assertEqual(self.plink("--diff", status=1).stdout.count("+edit"), 2)
        self.make("symlink")
        self.assert_current()
        self.assertEqual(
            self.home.backups(), [".a/dir/sub/run.plink-bak", ".rc.plink-bak", ".rc.plink-bak.1"]
        )

    def test_adopt_takes_an_edit(self):
        self.sh("echo edit >>~/.rc")
        self.plink("--adopt", "~/.rc")
        self.assertEqual(self.checkout.read("rc"), "one\nedit\n")
        self.sh("echo more >>rc")
        self.make("symlink")
        self.assert_current()
        self.assertEqual(self.home.backups(), [".rc.plink-bak"])

    def test_from_link_to_copy_and_back(self):
        for globs, links in ("", [".a/dir", ".link", ".rc"]), ("**", [".a/dir/now"]):
            self.make("symlink", "PLINK_COPY=" + globs)
            self.assertEqual((self.home.links(), self.home.backups()), (links, [".rc.plink-bak"]))
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), self.start)

    def test_prune_leaves_an_edited_one(self):
        self.home.add(".a/dir/mine")
        self.declare(".link <= rc")
        self.assertEqual(self.states()[".rc"], "stale")
        self.assertRegex(self.plink("--status", status=1).stdout, r"stale +~/.rc +\(a copy\)\n")
        self.assertIn("left " + self.home / ".a/dir", self.plink("--prune").stdout)
        self.assertEqual((self.home.read(".rc"), self.home.has(".a/dir/mine")), ("first", True))


class FileByFile(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("app/a", "app/b")
        self.declare(".app <= app\nPLINK_COPY = .app")
        self.commit()
        self.plink("link")

    def test_what_a_program_adds_is_no_edit(self):
        self.home.add(".app/history.db")
        os.mkfifo(self.home / ".app/pipe")
        os.chmod(self.home / ".app", 0o700)
        self.assertEqual((self.states(), self.make("symlink").stdout), ({".app": "ok"}, ""))
        self.plink("adopt", "~/.app")
        self.assertEqual((self.states(), self.staged()), ({".app": "ok"}, ["app/history.db"]))

    def test_a_file_that_leaves_the_source_has_a_backup_unless_git_has_it(self):
        self.home.add(".app/ignored")
        self.plink("adopt", "~/.app")
        self.sh("git clean -qfdx && git rm -q app/a")
        self.assertEqual(self.states(), {".app": "outdated"})
        self.plink("link")
        self.assertEqual(sorted(os.listdir(self.home / ".app")), ["b", "ignored.plink-bak"])

    def test_an_adopted_edit_outlives_a_reset(self):
        for command in "link", "unlink":
            self.home.write(".app/a", command)
            self.plink("adopt", "~/.app")
            self.sh("git reset -q --hard")
            self.plink(command)
            self.assertIn(command, self.home.contents())

    def test_an_adopted_edit_that_is_committed_needs_no_backup(self):
        self.home.write(".app/a", "edited")
        self.plink("adopt", "~/.app")
        self.sh("git commit -qam One && echo pulled >app/a && git commit -qam Two")
        self.plink("link")
        self.assertEqual((self.home.read(".app/a"), self.home.backups()), ("pulled\n", []))

    def test_an_ignored_file_in_the_checkout_is_no_backup(self):
        self.home.write(".app/token", "token = hunter22\n")
        self.plink("adopt", "~/.app")
        self.sh("mkdir new && git mv app/a app/b new")
        self.compile(".app <= new\nPLINK_COPY = .app", "prune", "link")
        self.assertEqual(self.home.backups(), [".app/token.plink-bak"])

    def test_adopt_undoes_no_pull(self):
        self.home.write(".app/a", "edited")
        self.checkout.write("app/b", "pulled")
        self.plink("adopt", "~/.app")
        self.assertEqual((self.checkout.read("app/a"), self.checkout.read("app/b")), ("edited", "pulled"))

    def test_adopt_takes_nothing_of_a_file_that_both_sides_changed(self):
        self.home.write(".app/a", "edited")
        self.checkout.write("app/a", "pulled")
        self.assertIn("both it and its source", self.plink("adopt", "~/.app", status=1).stderr)
        self.assertEqual((self.home.read(".app/a"), self.checkout.read("app/a")), ("edited", "pulled"))

    def test_neither_the_environment_nor_a_setgid_parent_counts(self):
        os.chmod(self.home / ".app", 0o2755)
        os.environ.update(TIME_STYLE="+%Y/%m/%d", GREP_OPTIONS="--color=always", QUOTING_STYLE="c")
        for text in "one", "two":
            self.checkout.write("app/new/c", text)
            self.make("symlink")
        self.assertEqual((self.states(), self.home.backups()), ({".app": "ok"}, []))

    def test_adopt_leaves_a_copy_that_only_make_was_told_of(self):
        self.install(".rc <= app/a", "PLINK_COPY=**")
        self.home.write(".rc", "edited")
        self.assertIn("PLINK_COPY", self.plink("adopt", "~/.rc").stderr)
        self.assertEqual((self.home.links(), self.checkout.read("app/a")), ([], "edited"))

    def test_a_copied_result_whose_template_has_changed(self):
        self.checkout.add("t.in")
        self.install(".t <= $[template t.in]\nPLINK_COPY = .t")
        self.checkout.write("t.in", "new")
        self.assertIn(self.home / ".t copied from", self.plink("-n", "link").stdout)
        self.assertIn("~/.t is outdated", self.plink("eject").stderr)

    def test_unlink_clears_up_after_an_interrupted_copy(self):
        os.rename(self.home / ".app/a", self.home / ".app/.a.plink-tmp")
        self.plink("unlink")
        self.assertEqual(self.home.snapshot(), {})


class RightFromTheStart(Case):
    """The home had the same files before Plink came, as it has after adopt."""

    def setUp(self):
        super().setUp()
        self.home.add(".app/a", ".app/b")
        self.start = self.home.snapshot()
        self.compile("PLINK_COPY = .app", "adopt", "~/.app")
        self.commit()

    def test_adopt_undoes_no_pull(self):
        self.sh("echo pulled | tee app/a >app/b; echo edited >~/.app/b")
        self.assertIn("both it and its source", self.plink("adopt", "~/.app", status=1).stderr)
        self.assertEqual({self.checkout.read("app/a"), self.checkout.read("app/b")}, {"pulled\n"})

    def test_they_follow_their_source_and_come_back(self):
        self.sh("echo pulled >app/a; git rm -q app/b")
        self.assertEqual(self.states(), {".app": "outdated"})
        self.make("symlink")
        self.assertEqual((self.home.read(".app/a"), self.home.has(".app/b")), ("pulled\n", False))
        self.plink("unlink")
        self.assertEqual(self.home.snapshot(), self.start)

    def test_unlink_and_prune_leave_them(self):
        for command in "prune", "unlink":
            self.compile("", command)
            self.assertEqual(self.home.snapshot([self.home / ".local"]), self.start)


@needs("busybox")
class WithBusyBox(Copies):
    def install(self, text):
        for name in "chmod cp find grep ls md5sum mv rm sed sort".split():
            self.scratch.link("bin/" + name, shutil.which("busybox"))
        return super().install(text)


@needs("zsh")
class UnderZsh(Copies):
    MAKE = ("make", "SHELL=zsh")


@optional("oksh")
class UnderOpenBsdSh(Copies):
    MAKE = ("make", "SHELL=oksh")


class OtherDisks(Case):
    def stand_in(self, name):
        self.command(
            "cc", "-shared", "-fPIC", "-w", "-o", f"../{name}.so", f"{HERE}/stand-ins/{name}.c", "-ldl"
        )
        os.environ["LD_PRELOAD"] = self.scratch / f"{name}.so"

    @needs("cc")
    def test_a_disk_that_keeps_no_modes(self):
        self.stand_in("no-modes")
        self.checkout.add("rc")
        self.declare("PLINK_COPY = drvfs\ndrvfs/rc <= rc")
        self.run_plink("link")
        self.run_plink("status")
        self.assertEqual(self.make("symlink").stdout, "")
        self.home.write("drvfs/rc", "edit")
        self.run_plink("adopt", "~/drvfs/rc")
        self.run_plink("status")
        self.assertEqual((self.checkout.read("rc"), self.checkout.mode("rc")), ("edit", 0o644))
