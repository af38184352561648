"""PLINK_COPY."""

import shutil

from helper import Case, Tree, needs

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


@needs("busybox")
class WithBusyBox(Copies):
    def install(self, text):
        for name in "chmod cp find grep ls md5sum mv rm sed sort".split():
            self.scratch.link("bin/" + name, shutil.which("busybox"))
        return super().install(text)
