"""What each earlier release wrote still works."""

import os
import shutil

from helper import HERE, PROJECT, UTILITIES, Case, Tree, needs


class FirstRelease(Case):
    """cases/release-1 is what version 1.0.0 wrote. Never regenerate it: every release must take it."""

    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        self.old = Tree(os.path.join(HERE, "cases/release-1"))
        self.checkout.add("d/rc", "d/app/conf")
        self.checkout.write("d/id.in", "@WHO@")
        self.checkout.write("d/id", "one")
        for name in "dotfiles.plink", "Makefile":
            self.checkout.write(name, self.old.read(name))

    def test_its_makefile_links_alone(self):
        os.utime("Makefile", (1, 1))
        self.make("symlink", env={"PATH": self.path_with(*UTILITIES)})
        self.assertEqual(self.states("WHO=one"), dict.fromkeys([".rc", ".config/app/conf", ".id"], "ok"))

    def test_its_makefile_regenerates_with_this_plink(self):
        shutil.copy(os.path.join(PROJECT, "plink.py"), "plink.py")
        self.declare(self.old.read("dotfiles.plink") + ".new <= rc")
        os.utime("Makefile", (1, 1))
        self.make("symlink")
        self.assertEqual((self.home.read(".new"), self.home.read(".id")), ("d/rc", "one"))

    @needs("bmake")
    def test_its_rules_hand_over_in_a_make_that_does_not_start_again(self):
        self.MAKE = ("bmake",)
        self.test_its_makefile_regenerates_with_this_plink()

    def test_its_record_opens_whole(self):
        self.home.write(".local/state/plink/record", self.old.read("record"))
        self.home.write(".rc.plink-bak", "first")
        for name, text in (
            (".rc", "d/rc"),
            (".gone", "d/rc"),
            (".id", "d/id"),
            (".config/app/conf", "d/app/conf"),
        ):
            self.home.link(name, "../" * name.count("/") + "dots/" + text)
        self.assertEqual(self.states("WHO=one")[".gone"], "stale")
        self.assertEqual(self.plink("WHO=two").stderr, "")  # the old result is known, so it needs no backup
        self.plink("--unlink", "WHO=two")
        self.assertEqual(self.home.snapshot([self.checkout.root]), {".rc": ("file", "first", 0o644)})


class SecondRelease(Case):
    """cases/release-1.1 is what version 1.1.0 wrote. Never regenerate it either."""

    RELEASE = "cases/release-1.1"
    PROGRAMS = UTILITIES

    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        self.old = Tree(os.path.join(HERE, self.RELEASE))
        self.checkout.add("d/rc", "d/app/conf")
        self.checkout.write("d/id.in", "@WHO@")
        self.checkout.write("d/id", "one")
        for name in "dotfiles.plink", "Makefile":
            self.checkout.write(name, self.old.read(name))
        self.checkout.write(".plink-settings", self.old.read("settings"))

    def test_its_makefile_links_alone_and_its_settings_hold(self):
        self.make("symlink", env={"PATH": self.path_with(*self.PROGRAMS)})
        self.assertEqual(set(self.states().values()), {"ok"})

    def test_its_makefile_regenerates_with_this_plink(self):
        shutil.copy(os.path.join(PROJECT, "plink.py"), "plink.py")
        self.declare(self.old.read("dotfiles.plink") + ".new <= rc")
        self.make("symlink")
        self.assertEqual((self.home.read(".new"), self.home.read(".id")), ("d/rc", "one"))

    def test_its_record_opens_whole(self):
        self.home.write(".local/state/plink/record", self.old.read("record"))
        self.home.write(".rc.d/.a.plink-bak", "first")
        self.home.write(".copy", "d/rc")
        for name, text in (".rc", "d/rc"), (".rc.d/a", "d/rc"), (".id", "d/id"), (".app/conf", "d/app/conf"):
            self.home.link(name, "../" * name.count("/") + "dots/" + text)
        self.plink("--status")
        self.plink("--unlink")
        self.assertEqual(
            sorted(self.home.snapshot([self.checkout.root])), [".dead", ".rc", ".rc.d", ".rc.d/a"]
        )
        self.assertEqual(self.home.read(".rc.d/a"), "first")


class ThirdRelease(SecondRelease):
    """cases/release-1.2 is what version 1.2.0 wrote. Once that is out, never regenerate it."""

    RELEASE = "cases/release-1.2"
    PROGRAMS = (*UTILITIES, "awk", "find", "stat", "xargs")

    def setUp(self):
        super().setUp()
        self.checkout.add("d/dir/b")
        self.checkout.write("d/dir/a", "d/dir/a2")
        self.checkout.write("d/key", "d/rc")

    def test_its_makefile_links_alone_and_its_settings_hold(self):
        self.home.write(".local/state/plink/record", self.old.read("record"))
        super().test_its_makefile_links_alone_and_its_settings_hold()

    def test_its_record_opens_whole(self):
        self.commit()
        self.home.write(".local/state/plink/record", self.old.read("record"))
        self.home.write(".rc.d/.a.plink-bak", "first")
        self.sh("cp d/rc ~/.copy && cp -R d/dir ~/.dir && touch d/key")
        links = {".rc": "rc", ".rc.d/a": "rc", ".id": "id", ".key": "key", ".app/conf": "app/conf"}
        for name, source in links.items():
            self.home.link(name, "../" * name.count("/") + "dots/d/" + source)
        self.plink("status")
        self.plink("unlink")
        left = {name: text for name, (_, text, _) in self.home.snapshot([self.checkout.root]).items() if text}
        self.assertEqual(left, {".rc": "d/rc", ".rc.d/a": "first", ".dir/b": "d/dir/b"})


class ADirectoryCopiedWhole(Case):
    """Version 1.1.0 gave a copied directory one line in the record."""

    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        self.checkout.add("app/a", "app/sub/b")
        self.checkout.link("app/l", "a")
        self.declare("PLINK_COPY = .app\n.app <= app")
        self.commit()
        self.sh("cp -Rp app ~/.app")
        self.home.write(".app.plink-bak/old", "first")
        record = Tree(HERE).read("cases/release-1.1/record-of-a-copied-directory")
        self.home.write(".local/state/plink/record", record)

    def test_it_is_followed_and_undone(self):
        self.assertEqual(self.states(), {".app": "ok"})
        self.sh("echo new >app/a && git rm -q app/sub/b")
        self.assertEqual(self.states(), {".app": "outdated"})
        self.install(self.checkout.read("dotfiles.plink"))
        self.assertEqual((self.home.read(".app/a"), self.home.has(".app/sub/b")), ("new\n", False))
        self.assertEqual(self.home.backups(), [".app.plink-bak"])
        self.plink("unlink")
        self.assertEqual(sorted(self.home.snapshot([self.checkout.root])), [".app", ".app/old"])

    def test_an_edit_in_it_is_left(self):
        self.home.write(".app/a", "edited")
        self.assertIn("left", self.plink("unlink").stdout)
        self.assertEqual((self.home.read(".app/a"), self.home.has(".app/sub/b")), ("edited", False))


class Upgrading(Case):
    """A key that an earlier release built."""

    def test_a_file_that_the_record_does_not_know_keeps_its_bytes(self):
        self.move_in("home", "home/dots")
        self.checkout.write("pw", "first", mode=0o600)
        self.home.link(".pw", "dots/pw")
        self.home.write(
            ".local/state/plink/record", "plink-record\t1\t.\nlink\t.pw\tdots/pw\tdots/dotfiles.plink\t.\n"
        )
        self.install(".pw <= pw\npw ! echo second >$@")
        self.assertEqual((self.home.read(".pw"), self.states()), ("first", {".pw": "ok"}))


class FourthRelease(Case):
    """cases/release-1.3 is what version 1.3.0 wrote. Once that is out, never regenerate it."""

    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        old = Tree(os.path.join(HERE, "cases/release-1.3"))
        for name, text in ("rc", "rc\n"), ("ex", "ex2\n"), ("key", "ex2\n"):
            self.checkout.write("d/" + name, text)
        for name in "dotfiles.plink", "Makefile":
            self.checkout.write(name, old.read(name))
        self.checkout.write(".plink-settings", old.read("settings"))
        self.home.write(".local/state/plink/record", old.read("record"))
        self.home.write(".old.plink-bak", "first")

    def test_its_makefile_links_and_its_record_opens_whole(self):
        self.make("symlink")
        self.assertEqual(self.states(), {".new": "ok", ".key": "ok"})
        self.checkout.write("d/key", "edited")
        self.assertEqual(self.states()[".key"], "changed")
        self.plink("unlink")
        self.assertEqual(self.home.snapshot([self.checkout.root]), {".old": ("file", "first", 0o644)})


class FifthRelease(Case):
    """cases/release-1.4 is what version 1.4.0 wrote. Once that is out, never regenerate it."""

    def test_its_makefile_links_and_its_state_file_opens_whole(self):
        self.move_in("home", "home/dots")
        old = Tree(os.path.join(HERE, "cases/release-1.4"))
        self.checkout.write("d/rc", "rc\n")
        self.checkout.write("d/own", "edited since", mode=0o600)
        for name in "dotfiles.plink", "Makefile":
            self.checkout.write(name, old.read(name))
        self.checkout.write(".plink-settings", old.read("settings"))
        self.home.write(".local/state/plink/record", old.read("record"))
        self.home.write(".own.plink-bak", "first")
        self.home.link(".own", "dots/d/own")
        self.make("symlink", env={"PATH": self.path_with(*ThirdRelease.PROGRAMS, "make", "touch")})
        self.assertEqual((self.states(), self.checkout.has("done")), ({".rc": "ok", ".own": "ok"}, True))
        self.declare("LINKS = d/\n.rc <= rc")
        self.assertIn("saved d/own", self.plink("save").stdout)
        self.assertIn("old version", self.plink("prune").stdout)
        self.plink("unlink")
        self.assertEqual(self.home.snapshot([self.checkout.root]), {".own": ("file", "first", 0o644)})
