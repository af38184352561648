"""Pattern links: what * and ** match, and what they leave out."""

import os

from helper import Case, needs


class Patterns(Case):
    def linked(self, text):
        self.declare(text)
        return sorted(self.states())

    def test_the_layout_is_the_same_for_any_number_of_files(self):
        self.assertIn(
            "dotfiles.plink:1: warning: this pattern matches nothing", self.compile("bin/* <= tools/*").stderr
        )
        for count, name in enumerate(["one", "two"], 1):
            self.checkout.add("tools/" + name)
            self.install("bin/* <= tools/*")
            self.assertEqual(self.home.links(), ["bin/one", "bin/two"][:count])

    def test_one_star_and_two(self):
        self.checkout.add("p/rc", "p/.dot", "p/d/e/f.lua", "p/d/conf")
        self.checkout.link("p/way", "d")
        self.assertEqual(self.linked("x/* <= p/*"), ["x/.dot", "x/d", "x/rc", "x/way"])
        self.assertEqual(self.linked("** <= p/**"), [".dot", "d/conf", "d/e/f.lua", "rc", "way"])
        self.assertEqual(self.linked("LINKS = p/\n.**.vim <= **.lua"), [".d/e/f.vim"])
        self.assertEqual(self.linked(".*rc <= p/*/conf"), [".drc", ".wayrc"])

    def test_what_is_never_matched(self):
        top = ["README.md", "LICENSE", ".github/ci", ".gitignore", ".gitmodules", "plink.py", "other.plink"]
        anywhere = [".git/HEAD", ".DS_Store", "a~", ".a.swp", "#a#", "a.plink-bak", "a.plink-bak.2"]
        self.checkout.add(*top, *anywhere, *("d/" + name for name in anywhere), "d/README", "d/.gitignore")
        self.checkout.add("x.log", "d/y.log", "d/secret", "secret", "cache/z")
        self.compile("PLINK_IGNORE = *.log d/secret cache/\n** <= **")
        self.assertEqual(sorted(self.states()), ["d/.gitignore", "d/README", "secret"])

    def test_a_match_gives_way(self):
        self.checkout.add("c/a/one", "c/b/two", "c/rc", "other", "dir/x")
        text = ".c/rc <= other\n.c/a <= dir\n.c/** <= c/**"
        self.assertEqual(self.compile(text).stderr, "")
        self.make("symlink")
        self.assertEqual(self.home.links(), [".c/a", ".c/b/two", ".c/rc"])
        self.assert_links(".c/rc", "other")
        self.assertEqual(self.linked(".d/* <= c/*\n.d/a/x <= other")[:3], [".c/a", ".c/b/two", ".c/rc"])
        self.assertEqual([n for n in self.states() if n[1] == "d"], [".d/b", ".d/rc", ".d/a/x"])

    def test_found_names_are_never_syntax(self):
        names = [
            "$(shell touch pwned)",
            "$[shell touch pwned]",
            "a;touch pwned",
            "a <= b",
            "x#y",
            "'",
            "*",
            "$(MAKE)",
        ]
        self.checkout.add(*("p/" + name for name in names), "p/new\nline")
        self.assertIn("newline", self.compile("** <= p/**\n%.x: %.y ! true").stderr)
        self.make("-n", "symlink")
        self.assertIn("holds a tab or a newline", self.make("symlink", status="fails").stderr)
        self.assertEqual(self.home.links(), sorted(names))
        self.assertFalse(self.checkout.has("pwned"))

    def test_a_name_that_ends_in_a_newline_stays_text(self):
        self.checkout.add("p/a\n", "p/touch", "p/witness")
        self.compile("N = $[words $[wildcard p/*]]\nall ! @echo $(N)")
        self.assertEqual(self.make("-s").stdout, "3\n")
        self.assertFalse(self.checkout.has("witness"))

    def test_stars_must_pair(self):
        for line in "a/* <= b", "a <= b/**", "a/* <= b/**", "*/* <= */*":
            self.assert_error(line, 1, "each side")
        self.assert_error("a/* <= $(UNSET)/*", 1, "is empty")


@needs("stow")
class ComingFromStow(Case):
    def test_nothing_changes(self):
        self.move_in("home", "home/dotfiles")
        self.checkout.add("vim/.vimrc", "vim/.vim/colors/a.vim", "vim/.config/nvim/init.lua")
        self.home.add(".config/other")
        self.command("stow", "vim")
        self.assertTrue(os.path.islink(self.home / ".vim"))
        self.compile("** <= vim/**")
        before, outside = self.home.snapshot(), self.home.snapshot([self.checkout.root])
        self.assertEqual(self.make("symlink").stdout + self.plink("--link").stdout, "")
        self.assertTrue(self.plink("--status").stdout.endswith("\n3 ok\n"))
        self.assertEqual(self.home.snapshot([self.home / ".local"]), before)
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot([self.checkout.root]), outside)


class StowsIgnoreList(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def test_stows_list_of_what_to_ignore(self):
        self.checkout.add("p/.rc", "p/notes.md", "p/install")
        self.checkout.write("p/.stow-local-ignore", "# mine\n.*\\.md\n^/install\n")
        line = self.compile("** <= p/**").stderr.partition("write: ")[2].splitlines()[0]
        self.assertEqual((self.compile(line + "\n** <= p/**").stderr, list(self.states())), ("", [".rc"]))


class Templates(Case):
    def test_a_pattern_does_not_link_a_template_in_silence(self):
        self.checkout.add("home/x.in")
        said = self.compile(".* <= home/*\n!if 0\n.y <= $[template home/x.in]\n!endif", "link").stderr
        self.assertTrue("x.in" in said or not self.home.has(".x.in"))
