"""The Makefile follows what it was made from, in one run of make."""

import os
import shutil
import sys

from helper import PLINK, UTILITIES, Case, needs, optional


class Regeneration:
    def setUp(self):
        super().setUp()
        self.checkout.add("a", "b")
        shutil.copy(PLINK, "plink.py")

    def start(self, text, *argv):
        self.declare(text)
        self.command("python3", "plink.py", *argv)
        self.make("symlink")

    def python_starts(self):
        """How often one `make symlink` runs Python."""
        spy = f'#!/bin/sh\necho >>"{self.scratch / "starts"}"\nexec "{sys.executable}" "$@"\n'
        self.scratch.write("spy/python3", spy, mode=0o755)
        self.scratch.write("starts", "")
        self.make("symlink", env={"PATH": self.scratch / "spy" + ":" + os.environ["PATH"]})
        return len(self.scratch.read("starts"))

    def test_an_edit_that_removes_a_source(self):
        self.start(".a <= a\n.made <= made\nmade: a ! cp a made")
        self.assertIn("python3 plink.py", self.checkout.read("Makefile"))
        self.declare(".b <= b")
        os.unlink("a")
        self.make("symlink")
        self.assert_links(".b", "b")
        self.assertEqual(self.python_starts(), 0)

    def test_edits_that_add_the_first_link_and_the_first_rule(self):
        self.start("X = 1")
        for name, text in (".a", ".a <= a"), (".made", ".made <= made\nmade ! touch made"):
            self.declare(text)
            self.make("symlink")
            self.assertTrue(os.path.exists(self.home / name))

    def test_a_bad_edit_stops_make_and_keeps_the_makefile(self):
        self.start(".a <= a")
        before = self.checkout.read("Makefile")
        self.declare("x [")
        self.assertIn("dotfiles.plink:1:", self.make("symlink", status="fails").stderr)
        self.assertEqual(self.checkout.read("Makefile"), before)

    def test_settings_are_remembered(self):
        self.start("name = a\n.one <= $[name]", "name=b", "odd=it's $5 #")
        self.declare("name = a\n.two <= $[name]")
        self.make("symlink")
        self.assert_links(".two", "b")
        self.command("python3", "plink.py", "--check", "name=b", "odd=it's $5 #")

    def test_files_under_a_pattern(self):
        for directory in "plain", "with space":
            self.checkout.add(f"{directory}/sub/one")
            self.start(f".{directory}/** <= {directory}/**")
            self.assertEqual(self.python_starts(), 0)
            self.checkout.add(f"{directory}/new/two")
            shutil.rmtree(f"{directory}/sub")
            self.assertGreater(self.python_starts(), 0)
            self.assert_links(f".{directory}/new/two", f"{directory}/new/two")

    def test_a_pattern_at_the_top_settles(self):
        self.start(".* <= *")
        self.assertEqual(self.home.links(), [".a", ".b"])
        self.assertEqual(self.python_starts(), 0)

    def test_includes_templates_and_wildcards(self):
        self.checkout.write("t.in", "@X@")
        self.checkout.add("more/one")
        self.start(
            "X = 1\n-include local.plink\n.t <= $[template t.in]\n.last <= $[lastword $[wildcard more/*]]"
        )
        self.assertEqual(self.python_starts(), 0)
        changes = [("local.plink", "X = 2", "2"), ("local.plink", "X = 3", "3"), ("t.in", "<@X@>", "<3>")]
        for name, text, result in changes:
            self.checkout.write(name, text)
            self.make("symlink")
            self.assertEqual(self.home.read(".t"), result)
        self.checkout.add("more/two")
        os.unlink("local.plink")
        self.make("symlink")
        self.assertEqual((self.home.read(".t"), self.home.read(".last")), ("<1>", "more/two"))
        self.assertEqual(self.checkout.backups(), [])

    def test_an_included_file_with_a_rule(self):
        for rule in "gen.plink: list", "gen.plink [ list ]":
            self.checkout.write("list", ".one <= a\n")
            self.start(f"{rule} ! cp list $@\ninclude gen.plink")
            self.checkout.age()
            self.checkout.write("list", ".two <= b\n")
            self.assertNotIn("ircular", self.make("symlink").stderr)
            self.assert_links(".two", "b")
            os.unlink(self.home / ".two")
            os.unlink("gen.plink")

    def test_a_commands_output(self):
        self.scratch.write("choice", "a")
        self.start(f".rc <= $[shell cat {self.scratch / 'choice'}]\nstamp [] ! @echo made; touch $@")
        self.make("stamp")
        self.checkout.age()
        self.assertNotIn("made", self.make("stamp").stdout)
        self.scratch.write("choice", "b")
        self.assertEqual(self.python_starts(), 1)
        self.assert_links(".rc", "b")

    def test_nothing_loops(self):
        self.start("X = $[shell echo $$$$]\n.a <= a")
        self.assertEqual(self.python_starts(), 1)
        self.start(".a <= a")
        self.checkout.write("dotfiles.plink", ".b <= b\n", age=-3600)
        self.assertLessEqual(self.python_starts(), 2)
        self.assert_links(".b", "b")

    def test_without_python(self):
        bare = {"PATH": self.path_with("uname", *UTILITIES)}  # bmake's own start needs that
        for text, note in (".a <= a", "^$"), (".a <= a\nX = $[shell :]", "note: .*machine"):
            self.start(text)
            os.utime("Makefile", (1, 1))
            self.assertRegex(self.make("symlink", env=bare).stderr, note)
            self.declare(text + "\n.b <= b")
            self.assertIn("run python3 plink.py", self.make("symlink", env=bare, status="fails").stderr)
            self.assertFalse(self.home.has(".b"))

    def test_a_python_that_cannot_run_plink(self):
        self.start(".a <= a\nX = $[shell :]")
        os.unlink(self.scratch / "bin/python3")
        self.program("python3", "exit 1")
        self.assertIn("note:", self.make("symlink").stderr)
        self.declare(".b <= b")
        self.assertIn("has changed", self.make("symlink", status="fails").stderr)

    def test_time_stamps_do_not_count(self):
        for number, later in enumerate([0, 5]):  # as in a clone, or within one second
            self.checkout.add("p/keep")
            self.start(".* <= p/*")
            for change in f"p/new{number}", None:
                if change:
                    self.checkout.add(change)
                else:
                    self.declare(f".* <= p/*\n.line{number} <= a")
                for name in "dotfiles.plink", "p", ".":
                    os.utime(name, (1000, 1000))
                os.utime("Makefile", (1000 + later,) * 2)
                self.make("symlink")
                self.assertTrue(self.home.has(f".new{number}" if change else f".line{number}"))

    def test_python_starts_only_when_an_input_has_changed(self):
        self.checkout.write("t.in", "@user@ @TOKEN@")
        os.environ["TOKEN"] = "hunter2"
        text = "X = $[os] $[arch] $[distro]\n-include $[host].plink\n.t <= $[template t.in]\n"
        self.start(text + "!if $[findfile tool]\n.tool <= a\n!endif\n!if $(WORK)\n.$(WORK) <= a\n!endif")
        changes = {
            ".tool": lambda: self.program("tool", ""),
            ".one": lambda: os.environ.update(WORK="one"),
            ".two": lambda: os.environ.update(WORK="two"),
            ".set": lambda: self.checkout.write(".plink-settings", "WORK=set\n"),
            ".t": lambda: os.environ.update(TOKEN="other"),
        }
        for name, change in changes.items():
            self.assertEqual(self.python_starts(), 0, name)
            self.assertNotIn("hunter2", self.checkout.read("Makefile"))
            change()
            self.assertEqual((self.python_starts(), self.home.has(name)), (1, True))
        self.assertTrue(self.home.read(".t").endswith(" other"))
        self.checkout.write(
            "Makefile", self.checkout.read("Makefile").replace("has_fact os ", "has_fact os X")
        )
        self.assertEqual(self.python_starts(), 1)

    def test_a_file_as_windows_saves_it_needs_no_python_either(self):
        for data in ".a <= a\r\n\r\n".encode("utf-8-sig"), ".a <= a".encode("utf-16"):
            self.checkout.write("dotfiles.plink", data)
            self.command("python3", "plink.py")
            self.assertEqual(self.python_starts(), 0)

    def test_a_secret_that_a_rule_builds_in_a_fresh_clone(self):
        self.declare(".netrc <= a\n.ssh/id <= id\nid ! echo hunter2 > id")
        self.commit()
        self.plink()
        self.git("add", "-f", "Makefile")
        self.commit()
        self.git("clone", "-q", ".", "../clone")
        self.move_in("home", "clone")
        self.assertEqual((self.python_starts(), self.staged(), self.checkout.mode("id")), (0, [], 0o600))

    def test_the_files_own_recipe_for_the_makefile(self):
        self.start(".a <= a\nMakefile ! @echo mine; touch $@")
        os.utime("Makefile", (1, 1))
        done = self.make("symlink")
        self.assertEqual((done.stdout, done.stderr), ("mine\n", ""))

    def test_a_submodule_in_a_checkout_that_moves(self):
        os.renames("plink.py", "vendor/plink/plink.py")
        self.declare(".a <= a")
        self.command("python3", "vendor/plink/plink.py")
        self.rename_checkout("moved")
        self.checkout.add("obj/x")
        self.declare(".b <= b")
        self.make("symlink")
        self.assert_links(".b", "b")

    def test_an_odd_name_for_the_input(self):
        self.checkout.write("my dots #1.plink", ".a <= a\n", age=10)
        self.command("python3", "plink.py")
        self.assertEqual(self.python_starts(), 0)
        self.checkout.write("my dots #1.plink", ".b <= b\n")
        self.make("symlink")
        self.assertEqual(self.home.links(), [".a", ".b"])


class Gnu(Regeneration, Case):
    pass


@needs("bmake")
class Bsd(Regeneration, Case):
    MAKE = ("bmake",)


@needs("make-4.4.1")
class Gnu44(Regeneration, Case):
    MAKE = ("make-4.4.1",)


@optional("make-3.81")
class Gnu381(Regeneration, Case):
    MAKE = ("make-3.81",)


@optional("pdpmake")
class Posix(Regeneration, Case):
    MAKE = ("pdpmake",)


class Remaking(Case):
    def test_a_makefile_that_is_remade_gets_a_later_second(self):
        self.checkout.add("a")
        self.compile(".a <= a\nsay ! @echo old")
        os.utime("Makefile")
        before = int(os.path.getmtime("Makefile"))
        self.declare(".a <= a\nsay ! @echo new")
        self.assertEqual(self.make("-s", "say").stdout, "new\n")
        self.assertGreater(int(os.path.getmtime("Makefile")), before)


class AfterAMistake(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")

    def test_a_slip_leaves_a_makefile_that_works(self):
        self.install(".rc <= rc")
        for slip, cause in (
            ("a:\n    echo a", "dotfiles.plink:3"),
            ("<<<<<<< HEAD\n=======\n>>>>>>> b", "merge"),
        ):
            self.declare(".rc <= rc\n" + slip)
            self.assertIn(cause, self.make("symlink", status="fails").stderr)
        self.declare(".new <= rc")
        self.make("symlink")
        self.assert_links(".new", "rc")
