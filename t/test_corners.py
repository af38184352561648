"""Turns that few users take."""

import os

from helper import UTILITIES, Case, plink


class Language(Case):
    def test_errors(self):
        self.assert_error("!if 1\n!else\n!elif 1\n!endif", 3, "comes after !else")
        self.assert_error("X = $[mktemp /]", 1, "there is none yet")
        self.assert_error("X = $[filter [z-a],b]", 1, "not valid")
        self.assert_error('{\nvar("a b", 1)\n}', 2, "cannot be a macro's name")
        self.assert_error(b"\xff\xfea", 1, "not valid UTF-16")

    def test_values(self):
        self.assertEqual(self.value("$[strip $(value A) $(value B)]", "A = $(B)\nB := b"), "$(B) b")
        self.assertEqual(self.value('$[python b"bytes"] $[makemap a b,_ + "$(S)"]', "S = s"), "bytes as bs")

    def test_a_suffix_rule_and_a_rule_from_python_can_build(self):
        self.checkout.add("a.c")
        rules = '.SUFFIXES: .c .o\n.c.o ! cc -c $<\n{\nrule("b.o", [], "touch $@")\n}'
        self.assertEqual(self.value("$[wildcard *.o]", rules), "a.o b.o")

    def test_the_library(self):
        self.checkout.add("rc")
        self.declare("A = a")
        self.checkout.write("more.plink", ".$(A) <= rc\n")
        plinkfile = plink.Plinkfile()
        plinkfile.parse("dotfiles.plink")
        plinkfile.include("more.plink")
        plinkfile.write()
        plinkfile.function(str.upper)
        self.assertEqual(plinkfile.expand("$[upper $(A)]"), "A")
        self.make("symlink")
        self.assert_links(".a", "rc")

    def test_what_sh_can_work_out_is_what_make_would(self):
        self.checkout.add("d/rc")
        for text in "LINKS ?= d/", "LINKS := d/", "LINKS = $(CURDIR)/d/":
            self.install(f"{text}\n.{len(text)}{ord(text[6])} <= rc")
        self.assertEqual([self.home.read(name) for name in self.home.links()], ["d/rc"] * 3)

    def test_a_target_that_a_macro_names_is_a_made_file(self):
        self.compile("DONE = touch $@\nstamp ! $(DONE)\n.a <= stamp.in")
        self.commit()
        self.make("stamp")
        self.assertEqual((self.checkout.has("stamp"), self.staged()), (True, []))


class Home(Case):
    def test_a_source_that_is_built_from_a_result(self):
        self.checkout.write("t.in", "one")
        self.compile("T = $[template t.in]\n.b <= b\nb: t ! cp t $@", "link")
        self.checkout.age()
        self.checkout.write("t.in", "two")
        self.assertEqual(self.states(), {".b": "outdated"})
        self.plink("link", "~/.b")
        self.assertEqual(self.home.read(".b"), "two")

    def test_differences_that_are_not_of_lines(self):
        self.checkout.add("kind", "mode", "dir/a")
        self.home.add(".kind/a")
        self.home.write(".mode", "mode", mode=0o755)
        self.home.write(".dir/empty", "")
        said = self.compile(".kind <= kind\n.mode <= mode\n.dir <= dir\nPLINK_COPY = .mode", "diff", status=1)
        self.assertRegex(said.stdout, "(?s)not the same kind.*has mode 644.*and it is empty")

    def test_status_lines_up_wide_names(self):
        self.checkout.add("rc")
        lines = self.compile("日本 <= rc\nabcd <= rc", "status", status=1).stdout.splitlines()
        self.assertEqual(lines[:2], ["missing    ~/日本 -> rc", "missing    ~/abcd -> rc"])

    def test_a_home_by_another_spelling(self):
        self.scratch.link("other", "home")
        self.home.add(".rc")
        self.plink("adopt", self.scratch / "other/.rc")
        self.assertEqual(self.states(self.scratch / "other/.rc"), {".rc": "ok"})

    def test_adopting_the_directory_that_holds_the_checkout(self):
        self.move_in("home", "home/.config/mine/dots")
        self.home.add(".config/app/rc", ".config/mine/rc")
        self.plink("adopt", "~/.config/app")
        self.assertIn("holds the home or the checkout", self.plink("adopt", "~/.config", status=1).stderr)

    def test_a_tracked_source_takes_no_credential(self):
        self.checkout.add("rc")
        self.declare(".rc <= rc")
        self.commit()
        self.home.write(".rc", "token = hunter22\n")
        for more in ["-n"], []:
            self.assertIn("git tracks it", self.plink(*more, "adopt", "~/.rc", status=1).stderr)
        self.assertEqual(self.staged(), [])

    def test_eject_leaves_a_dead_link_and_says_so(self):
        self.checkout.add("rc")
        self.install(".rc <= rc")
        os.unlink("rc")
        self.assertIn("it leads nowhere", self.plink("eject").stdout)


class Commands(Case):
    def test_wrong_usage(self):
        self.declare("")
        for argv in [""], ["import", "-"], ["--recipe"], ["--check", "-o", "-"], ["update", "~/.rc"]:
            self.assertIn("--help", self.plink(*argv, status=2).stderr)

    def test_a_missing_program_is_named(self):
        self.compile(".k <= k\nk ! echo >$@")
        bare = {"PATH": self.path_with(*UTILITIES)}
        for argv, name in (["link"], "make"), (["update"], "git"), (["--clone", "x"], "git"):
            self.assertRegex(self.run_plink(*argv, env=bare, status=1).stderr, f"needs {name}")

    def test_make_with_another_output_or_as_a_dry_run(self):
        self.declare("all ! touch done")
        self.assertEqual(
            (self.plink("-n", "--make").stdout, os.listdir()), ("touch done\n", ["dotfiles.plink"])
        )
        self.plink("-olinks.mk", "--make")
        self.assertTrue(self.checkout.has("done"))
