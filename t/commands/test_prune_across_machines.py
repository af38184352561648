"""Absence is not deletion, and an old version does not come back by itself."""

import os
import shutil

from helper import Case
from machines import TwoMachines

KEYS = "ssh-ed25519 AAAAone laptop\n", "ssh-ed25519 AAAAtwo desk\n"


class Absence(TwoMachines):
    def assert_stays(self, reason):
        self.assertEqual((self.update().stdout, self.plink("save").stdout), ("", ""))
        self.assertTrue(os.path.islink(self.home / ".x"))
        self.assertEqual(self.states()[".x"], "stale")
        self.assertIn(reason, self.plink("status", status=1).stderr)

    def link_under(self, condition):
        self.checkout.add("t.in")
        self.declare(condition.replace("LINE", ".x <= $[template t.in]"))
        self.home.write(".x", "the machine's own")
        self.plink("link")
        self.plink("save")

    def test_a_program_that_is_not_on_path(self):
        self.program("code", ":")
        self.link_under("!if $[findfile code]\nLINE\n!endif")
        os.unlink(self.scratch / "bin/code")
        self.assert_stays("dotfiles.plink:1")
        self.assertEqual(self.home.read(".x"), "t.in")
        self.plink("prune")
        self.assertEqual(self.home.read(".x"), "the machine's own")

    def test_each_kind_of_condition(self):
        for text in (
            "!if $(ON)\nLINE\n!endif",
            "ifeq ($(ON),1)\nLINE\nendif",
            "!if $[shell echo $$ON] != 1\n!else\nLINE\n!endif",
            "!if $(ON)\nUSE = 1\n!endif\nUSE ?= 0\n!if $(USE)\nLINE\n!endif",
            "!if $[python os.environ.get('ON', '')]\nLINE\n!endif",
        ):
            with self.subTest(text):
                os.environ["ON"] = "1"
                self.link_under(text)
                del os.environ["ON"]
                self.assert_stays("can differ between runs")
                os.unlink(self.home / ".x")

    def test_a_steady_condition_or_a_deleted_line_removes_the_link(self):
        self.plink("set", "kind=work")
        self.declare("!if $(kind) == work\n.old <= old\n!endif\n!if $[findfile sh]\n.rc <= rc\n!endif")
        self.plink("save")
        self.plink("set", "kind=home")
        self.declare("!if $(kind) == work\n.old <= old\n!endif\n!if $[findfile nothing]\n.y <= rc\n!endif")
        self.plink("save")
        self.assertEqual((self.home.has(".old"), self.home.has(".rc")), (False, False))

    def test_a_disk_that_is_not_mounted(self):
        self.scratch.add("disk/.x", "disk/.y")
        self.declare(f"** <= {self.scratch / 'disk'}/**")
        self.plink("save")
        os.unlink(self.scratch / "disk/.y")
        self.assertIn("removed", self.update().stdout)
        os.rename(self.scratch / "disk", self.scratch / "elsewhere")
        self.assert_stays("missing or empty")
        os.mkdir(self.scratch / "disk")
        self.assert_stays("missing or empty")


class OldVersions(TwoMachines):
    def adopt(self, name=".gitrc"):
        self.home.write(name, "first day\n" + "the same\n" * 9)
        self.plink("adopt", self.home / name)
        self.plink("save")

    def replace(self, old, new):
        self.declare(self.checkout.read("dotfiles.plink").replace(old, new))

    def rename(self):
        self.sh("mkdir git && git mv gitrc git/config && echo today >>git/config")
        self.replace(".gitrc <= gitrc", ".config/app/config <= git/config")
        return self.plink("save").stdout

    def test_a_rename_on_two_machines(self):
        self.adopt()
        self.go_to("laptop")
        self.home.write(".gitrc", "the laptop's own")
        self.update()
        self.go_to("desk")
        self.assertIn(self.home / ".gitrc.plink-bak", self.rename())
        self.assertFalse(self.home.has(".gitrc"))
        self.go_to("laptop")
        self.assertIn("did not restore", self.plink("update").stdout)
        self.assertFalse(self.home.has(".gitrc"))
        self.plink("unlink")
        self.assertEqual(self.home.read(".gitrc"), "the laptop's own")

    def test_a_rename_after_tidy(self):
        self.adopt()
        self.plink("tidy")
        self.assertIn("from git", self.rename())
        self.assertFalse(self.home.has(".gitrc"))
        self.plink("unlink")
        self.assertIn("first day", self.home.read(".gitrc"))

    def test_a_deleted_line_that_is_reverted(self):
        self.adopt()
        self.home.write(".gitrc", "today")
        self.plink("save")
        self.replace(".gitrc <= gitrc", "")
        self.assertIn("old version", self.plink("save").stdout)
        self.git("revert", "--no-edit", "HEAD")
        self.plink("save")
        self.assertEqual(self.home.read(".gitrc"), "today")

    def test_what_adopt_left_was_never_committed(self):
        self.home.add(".app/a")
        self.plink("adopt", "~/.app")
        self.home.write(".app/a", "today")
        self.replace(".app <= app", "")
        self.plink("prune")
        self.assertFalse(self.home.has(".app"))

    def test_a_backup_that_is_the_same_comes_back(self):
        self.adopt()
        self.replace(".gitrc <= gitrc", "")
        self.assertIn("restored", self.plink("prune").stdout)

    def test_a_backup_that_a_commit_has_stays_and_any_other_comes_back(self):
        self.publish("echo 1 >a; echo 1 >b; echo 1 >c")
        self.home.write(".a", "1\n")
        self.home.write(".b", "its own")
        self.home.write(".c", "1\n")
        self.publish(
            "echo 2 | tee a b >c; printf 'PLINK_COPY = .c\\n.a <= a\\n.b <= b\\n.c <= c\\n' >dotfiles.plink"
        )
        self.update()
        self.publish("echo '.rc <= rc' >dotfiles.plink")
        self.update()
        self.assertEqual(
            [self.home.has(".a"), self.home.read(".b"), self.home.has(".c")], [False, "its own", False]
        )

    def test_authorized_keys_become_a_plain_file(self):
        self.publish(f"echo '{KEYS[0]}' >keys; echo '.ssh/authorized_keys <= keys' >>dotfiles.plink")
        self.update()
        self.publish("git rm -q keys; echo '.rc <= rc' >dotfiles.plink")
        self.update()
        self.assertEqual(self.home.snapshot()[".ssh/authorized_keys"], ("file", KEYS[0] + "\n", 0o600))


class Refusals(Case):
    """`link` and `make symlink` refuse the same, and status gives the cause."""

    def refused(self, text, cause):
        before = self.home.snapshot([self.home / ".local"])
        self.declare(text)
        for done in (
            self.plink("link", status=1),
            self.make("symlink", status=2),
            self.plink("status", status=1),
        ):
            self.assertIn(cause, done.stderr)
        self.assertNotIn("--link", done.stdout)
        self.assertEqual(self.home.snapshot([self.home / ".local"]), before)

    def test_a_directory_is_not_replaced_by_a_file(self):
        self.checkout.add("file", "directory/a")
        self.home.add(".ssh/id", ".config/a", ".vim/a")
        for name in ".ssh/", ".ssh", ".vim/", ".config/$(UNSET)", ".vim/$(UNSET)", ".new/", "~/.vim/":
            self.refused(f"{name} <= file", "names a directory")
        self.install(".vim/ <= directory/")
        self.assert_links(".vim", "directory")

    def test_authorized_keys_lose_no_key(self):
        self.checkout.write("keys", KEYS[0])
        self.checkout.write("ssh/authorized_keys", KEYS[0])
        self.home.write(".ssh/authorized_keys", "# ours\n" + KEYS[1])
        self.refused(".ssh/authorized_keys <= keys", "has a key that its source lacks")
        self.assertIn("another machine", self.plink("adopt", "~/.ssh/authorized_keys", status=1).stderr)
        self.refused(".ssh <= ssh", "link the files instead")
        self.checkout.write("keys", KEYS[0] + KEYS[1].replace("desk", "renamed"))
        self.install(".ssh/authorized_keys <= keys")
        shutil.copy("ssh/authorized_keys", "fewer")
        self.install(".ssh/authorized_keys <= fewer")
        self.assertEqual(self.home.read(".ssh/authorized_keys"), KEYS[0])

    def test_the_answer_no_is_true(self):
        for answer, is_warned in ("no", True), ("Off", True), ("yes", False):
            self.transform("!if $(personal)\n!endif\n", macros={"personal": answer})
            self.assertEqual("$(personal) == yes" in self.warnings, is_warned)
