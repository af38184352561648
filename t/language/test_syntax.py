"""The four syntaxes, and everything that is make's."""

import glob
import os
import random
import re
import sysconfig

from helper import HERE, Case, Tree, plink

CASES = Tree(os.path.join(HERE, "cases"))


class MakeIsCopied(Case):
    def test_lines_that_look_like_plink(self):
        self.assertEqual(self.transform(CASES.read("make.mk")), CASES.read("make.mk"))
        self.assertEqual(self.warnings, "")

    def test_makefiles_that_others_wrote(self):
        places = ["/usr/share/bmake/*/*.mk", "/usr/share/mk/*.mk", "/usr/share/dpkg/*.mk"]
        paths = [path for place in places for path in glob.glob(place)]
        paths = list(filter(os.path.isfile, [*paths, sysconfig.get_makefile_filename()]))
        if not paths:
            self.skipTest("needs the makefiles of bmake, dpkg or Python")
        for path in paths:
            with self.subTest(path), open(path, "rb") as file:
                text = os.fsdecode(file.read())
                self.assertEqual(self.transform(text).rstrip("\n"), text.rstrip("\n"))
                self.assertEqual(self.warnings, "")

    def test_random_make_lines_survive(self):
        chance = random.Random(1)
        noise = [
            "!",
            "!!",
            "[",
            "]",
            "[ a ]",
            "<=",
            "=>",
            "{",
            "}",
            "a",
            "$$",
            "$$[1]",
            ":",
            "é",
            "'",
            "\\\n",
        ]
        forms = ["X = %s x", "X += %s x", "X != %s x", "# %s x", "t:\n\t: %s x", "t: ; %s x", "t: X = %s x"]
        forms += ["define D\n%s x\nendef", "$(info %s x)", "t: $(subst a,b,%s x)", "ifeq (%s,)\nendif"]
        for _ in range(500):
            lines = (chance.choice(forms) % " ".join(chance.choices(noise, k=4)) for _ in range(5))
            text = "\n".join(lines) + "\n"
            self.assertEqual(self.transform(text), text)
            self.assertEqual(self.warnings, "", text)

    def test_a_plain_makefile_runs_no_command(self):
        self.transform("A != touch a\nB := $(shell touch b)\nifeq ($(shell touch c),)\n$(A)$(B): x\nendif\n")
        self.assertEqual(self.checkout.snapshot(), {})

    def test_a_carriage_return_in_a_recipe_is_data(self):
        text = "unix:\n\ttr -d '\r' <dos >unix\n"
        self.assertEqual(self.transform(text), text)

    def test_a_carriage_return_in_a_makefile_of_one_line(self):
        for text in "a: ; tr -d '\r' '\r'\n", "a: ; printf x\ry\n":
            self.assertEqual(self.transform(text), text)


class Forms(Case):
    def test_each_form(self):
        self.assertEqual(self.transform(CASES.read("forms.plink")), CASES.read("forms.mk"))
        self.assertEqual(self.warnings, "")

    def test_brackets_name_the_output(self):
        self.assertEqual(self.transform("a [ b ]", makefile="other.mk"), "a: other.mk b\n")

    def test_link_lines(self):
        lines = {
            ".a<=b": (".a", "b"),
            "\t .a   <=  b  # why": (".a", "b"),
            "Some App/x (1) <= my file": ("Some App/x (1)", "my file"),
            "'a=b:c;d' <= \"e # f\" # why": ("a=b:c;d", "e # f"),
            r"a\ b/ <= c\#d/": ("a b", "c#d"),
            r"a\*$$ <= b\*": ("a*$$", "b*"),
            "a/../.a <= ../b": (".a", "../b"),
            "~/.a <= ./b": (".a", "b"),
            "${HOME}/.a <= ~/b": (".a", "$(HOME)/b"),
            "/etc/a <= $(DIR)/b": ("/etc/a", "$(DIR)/b"),
            ".a \\\n  <= \\\n  b": (".a", "b"),
            "include <= define": ("include", "define"),
            ".info <= wow!": (".info", "wow!"),
            "a [1] <= b": ("a [1]", "b"),
            ".a\u00a0<=\u00a0b": (".a", "b"),
        }
        for line, sides in lines.items():
            with self.subTest(line):
                plinkfile = plink.Plinkfile()
                plinkfile.parse_string(line)
                self.assertEqual([(link.name, link.source) for link in plinkfile.links], [sides])
                self.assertEqual(self.transform(line), "")


class AsPeopleSaveIt(Case):
    TEXT = "LINKS = dots/\n.a <= a\nall [ b ]\nb ! echo é\nc !!\necho c\n!!\n"

    def test_marks_and_line_ends(self):
        forms = [self.TEXT[:-1].encode(), *(self.TEXT.replace("\n", end).encode() for end in ("\r\n", "\r"))]
        forms += [("\ufeff" + self.TEXT).encode(codec) for codec in ("utf-8", "utf-16-le", "utf-16-be")]
        for data in forms:
            with self.subTest(data):
                self.assertEqual(plink.transform(data), plink.transform(self.TEXT))

    def test_no_break_spaces_around_operators(self):
        text = re.sub(r" (?=[=<\[\]!])|(?<=[=\[!]) ", "\u00a0", self.TEXT)
        self.assertEqual(plink.transform(text), plink.transform(self.TEXT))

    def test_other_encodings_pass_through_in_any_locale(self):
        data = b"# caf\xe9 \xc3\xa9\nX = \xff\x85\xa0\n"
        for locale in {"LC_ALL": "C"}, {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}:
            self.assertIn(data, os.fsencode(self.run_plink(input=data, env=locale).stdout))
