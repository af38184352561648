"""What a user plainly meant either works, or gets a message with its line."""

import os
import random

from helper import Case, plink

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))


class Messages(Case):
    def test_warnings(self):
        slips = {
            "!if $[os] == linux": "write Linux",
            "!if macOS != $(os)": "write Darwin",
            "!if os == Linux": "write $[os]",
            "!if $[os] = Linux": "compare with ==",
            "!if [ -f x ]": "'[' is only text",
            "!if not $(A)": "'not' is only text",
            "!if $(A) == a or $(A) == b": "'or' is only text",
            "!if ($(A) || $(B)) && 1": "'(' is only text",
            "!if $(A) == a:": "':' is only text",
            "if $[os] == Linux": "starts with !if",
            'LINKS = "d/"\n.a <= a': "part of the value",
            "!if $(A) === a": "write ==",
            "!if $(A) !== a": "write !=",
            "!if $[host] == work-*": "$[filter work-*,$[host]]",
            "!if *.example != $(A)": "$[filter *.example,$(A)]",
            ".a =< a": "written with <=",
            ".a <= $(template a.in)": "write $[template]",
            "~root/.a <= a": "only text",
            "PLINK_COPIES = .a\n.a <= a": "write PLINK_COPY",
            "plink_private = .a\n.a <= a": "write PLINK_PRIVATE",
            "PLINK_COPY = .a, .b\n.a <= a": "only spaces",
            "PLINK_PRIVATE = token\n.config/t <= token": "write .config/t",
            "!if false": "only 0 and blank",
            "ifeq ($(os),Linux)\nendif": "write $[os]",
            ".$(host) <= a": "write $[host]",
            "PLINK_OUTPUT = links.mk": "-o links.mk",
            "caf\udce9 <= a": "UTF-8",
            "t ! echo $HOME": "write $$HOME",
            "t !!\nfor f in a; do echo $file; done\n!!": "write $$file",
        }
        for text, cause in slips.items():
            with self.subTest(text):
                self.transform(f"\n{text}\n" + "!endif" * text.startswith("!if"))
                self.assertRegex(self.warnings, "^in.plink:2: warning: ")
                self.assertIn(cause, self.warnings)

    def test_what_is_meant_draws_none(self):
        for text in (
            "ifeq ($(arch),arm)\nendif",
            "os = a\nifeq ($(os),Linux)\nendif",
            '!if $(A) == "a or b"\n!endif',
            '!if $(A) == "a*" || $(A) == * || $(A) == =\n!endif',
            "PLINK = x\nPLINK_PY = x\nPLINK_COPY_MAC = x\n.a <= a",
            "PLINK_PRIVATE = token $(subst a, b,c) .elsewhere\n.config/token <= token",
            "~backup <= a",
        ):
            self.transform(text)
            self.assertEqual(self.warnings, "")

    def test_errors(self):
        errors = {
            "$HOME/.tea <= tea": "$(HOME)",
            "LINKS = $HOME/d\n.a <= a": "$(HOME)",
            "!if $USER == me": "$(USER)",
            "{ x = 1 }": "lines of their own",
            "{ print(1) }": "lines of their own",
            "%.b: %.a ! cp $< $[mktemp]": "$$(mktemp)",
            "a ! echo $[notdir $$@]": "$(@F)",
            "%.a: ! echo $[notdir $@]": "$(@F)",
            "!fi": "!endif",
        }
        for text, cause in errors.items():
            with self.subTest(text):
                self.assert_error("\n" + text, 2, cause)
        self.assert_error("%.b: %.a\n\tcp $< $[mktemp]", 2, "would share")


class Meant(Case):
    def test_a_glob_in_a_test_as_the_warning_advises(self):
        text = "!if $[filter work-*,$[host]]\nyes:\n!endif"
        self.assertIn("yes:", self.transform("host = work-1\n" + text))
        self.assertNotIn("yes:", self.transform("host = home\n" + text))

    def test_the_advice_for_a_glob_keeps_a_negation(self):
        self.transform("!if $(A) != work-*\n!endif")
        text = "!if " + self.warnings.splitlines()[0].partition(", test ")[2] + "\nyes:\n!endif"
        for value, is_met in ("work-1", False), ("home", True), ("", True):
            self.assertEqual("yes:" in self.transform(f"A = {value}\n{text}"), is_met)

    def test_a_carriage_return_in_a_makefile_of_one_line(self):
        for text in "a: ; tr -d '\r' '\r'\n", "a: ; printf x\ry\n":
            self.assertEqual(self.transform(text), text)

    def test_recipes_and_prerequisites_see_later_rules(self):
        made = self.transform(
            "X = $[only_targets *.o]\nclean: $[only_targets a.*] ! rm $[only_targets *.o]\na.o b.o:"
        )
        self.assertIn("X = \nclean: a.o\n\trm a.o b.o\n", made)

    def test_the_one_target_of_a_rule_is_known(self):
        self.assertEqual(
            self.transform("d/a.b ! echo $[notdir $@] $[relative_to $@,d]"), "d/a.b:\n\techo a.b a.b\n"
        )

    def test_makes_own_macros(self):
        made = self.transform(
            "t !!\n$[xargs $(RM),a b]\n$[xargs cat,a b,>> $@]\n$[if $(filter cc,$(CC)),a,b]\n!!"
        )
        self.assertEqual(made, "t:\n\trm -f a b\n\tcat a b >> $@\n\ta\n")

    def test_an_optional_include_that_its_rule_does_not_make(self):
        self.compile("all !! python\nprint('ran')\n!!\nopt.plink ! true\n-include opt.plink")
        self.plink("--check")
        self.plink("-n")
        self.assertEqual(self.make("all").stdout, "ran\n")

    def test_patterns_from_python(self):
        self.checkout.add("a.c", "b.cpp", "conf.h", "c.x.in")
        code = """rule("%.o", "%.c", ["@echo $^", lambda target, prereqs, _: print(prereqs)])
rule("%.o", "%.cpp", "@echo lost")
rule("%.o", "%.cpp", "@echo $TARGET $DEP0")
rule("%.x", ["${TARGET}.in", "conf.h"], "@echo ${TARGET} $DEP1")"""
        self.compile("all: a.o b.o c.x\na.o: conf.h\n{\n" + code + "\n}")
        self.assertEqual(self.make().stdout, "a.c conf.h\n['a.c', 'conf.h']\nb.o b.cpp\nc.x conf.h\n")

    def test_commands_with_arguments_and_several_includes(self):
        os.environ["SAY"] = "printf '<%s>'"
        self.checkout.write("a.plink", "A = 1")
        self.checkout.write("b.plink", "B = 2")
        code = """sh(determine("SAY", "echo"), "a b", quiet=True)
sh(determine("OTHER", ["none", "-y"], ["printf", "[%s] "]), [lambda: ["c", lambda: "d"]], quiet=True)
include("a.plink", "b.plink")
include("none.plink", True)"""
        self.assertEqual(self.compile("{\n" + code + "\n}").stderr, "<a b>[c] [d] ")
        self.assertIn("\nA = 1\nB = 2\n", self.checkout.read("Makefile"))


class Fuzz(Case):
    """Whatever a test, a template or the settings hold, the result is output or a located error."""

    def attempt(self, text):
        try:
            self.transform(text)
        except plink.PlinkError as error:
            self.assertTrue(error.line, (text, error))

    def test_tests_agree_with_python(self):
        chance = random.Random(7)
        truths = {"1": 1, "0": 0, "$(N)": 0, "a == a": 1, "$(V) != '0 || 1'": 0, '"&&" == "&&"': 1}
        for _ in range(ROUNDS * 12):
            groups = [
                chance.choices(list(truths), k=chance.randint(1, 3)) for _ in range(chance.randint(1, 3))
            ]
            test = "||".join(" && ".join(group) for group in groups)
            wanted = any(all(truths[each] for each in group) for group in groups)
            self.assertEqual("yes:" in self.transform(f"V = 0 || 1\n!if {test}\nyes:\n!endif"), wanted, test)

    def test_tests_templates_and_settings(self):
        chance = random.Random(8)
        tokens = [
            *"@!&|=#\"'$[]()\\ \n\r\0a1\udce9\u00a0",
            "&&",
            "==",
            "$[os]",
            "@!if ",
            "@!else@\n",
            "@!endif@\n",
        ]
        for _ in range(ROUNDS * 40):
            noise = ["".join(chance.choices(tokens, k=chance.randrange(9))) for _ in range(3)]
            self.attempt(f"!if {noise[0]}\n!endif")
            self.checkout.write("t.in", f"@!if 1{noise[1]}@\n@a@\n@!endif@")
            self.checkout.write(".plink-settings", "a=" + noise[2])
            self.attempt("X = $[a]\n.t <= $[template t.in]")
            os.unlink(".plink-settings")
