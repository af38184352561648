"""Constructs of makepp, make.pl and Slay::Makefile: each works, or its message has Plink's spelling."""

import os

from helper import Case


class BorrowedConstructs(Case):
    def test_a_command_with_no_shell(self):
        self.compile("list ! printf 'a\\nb\\n' >$@\nX = $[&cat $[prebuild list]]\nshow ! @echo $(X)")
        self.assertEqual(self.make("-s", "show").stdout, "a b\n")
        self.checkout.write("it's; a", "text")
        self.assertEqual(self.value("$[&cat $[wildcard it*]] $[&echo 'a  b' * >c]"), "text a  b * >c")
        self.assert_error("\n$[&false]", 2, "status 1")
        self.assert_error("$[&no-such-program]", 1, "cannot run no-such-program")
        self.assert_error("$[&echo 'a]", 1, "no closing quotation")

    def test_built_sources_are_generated(self):
        self.checkout.add("plain")
        self.install(".a <= built\nbuilt ! echo 1 >$@")
        self.assertEqual(self.value("$[only_generated *]"), "built")

    def test_warnings(self):
        for text, spelling in (
            ("X ;= 1", ":="),
            ("X = $(dir_noslash a/b)\n.a <= a", "$[dir_noslash"),
            (".a <= ${dir-noslash a/b}", "$[dir-noslash"),
            ('all: { ["a"] }', "$[python"),
            ("- include x.plink", "-include"),
        ):
            with self.subTest(text):
                self.transform("\n" + text)
                self.assertRegex(self.warnings, r"^in.plink:2: warning: ")
                self.assertIn(spelling, self.warnings.splitlines()[0])
        self.transform('{\nrule(re.compile(r"\\.o$"), ".c", "cc")\n}')
        self.assertRegex(self.warnings, r'^in.plink:2: warning: .*"%.o"')

    def test_what_is_valid_draws_none(self):
        for text in (
            "X = $(dir_noslash a/b)",
            "X = $(dir_noslash a/b)\n.a <= $[X]",
            ".a <= a\n# $(shell_out a) $(findfile b)\nb ! echo $$(make x) $(filter-out a,b)",
            "all: {a,b}.c ${X} ; { true; }",
        ):
            self.transform(text)
            self.assertEqual((text, self.warnings), (text, ""))

    def test_errors(self):
        self.assert_error("$[perl 1 + 1]", 1, "$[python ")
        self.assert_error("{\nname = 1\n}\n$[name]", 4, "$[python name]")
        self.assert_error("{\nrule('a', lambda one: [])\n}", 2, "TypeError")

    def test_command_and_standard_error(self):
        block = """{
say = command("sh", "-c", 'echo "$0"; echo "$1" >&2', quiet=True)
say("a b", "c", stdout="out", stderr="err")
say("d", "e", stdout="both", stderr="both")
}"""
        self.transform(block)
        self.assertEqual(list(map(self.checkout.read, ("out", "err", "both"))), ["a b\n", "c\n", "d\ne\n"])

    def test_shellparse_agrees_with_sh(self):
        os.environ["V"] = "x  'y' \\z"
        for text in "'a b' $V", '"$V" ${V}s $NONE "$NONE"', "'$V' \\$V \"\\$V it's $V\"", "a\\ b":
            self.checkout.write("text", text)
            self.transform("{\nPath('out').write_text('|'.join(shellparse(open('text').read())) + '|')\n}")
            self.assertEqual(self.checkout.read("out"), self.sh("printf '%s|' " + text).stdout)

    def test_a_prerequisite_with_no_parameters_waits_for_the_end(self):
        text = "{\nnames = []\nrule('all', lambda: names)\n}\n{\nnames += 'a', 'b'\n}"
        self.assertIn("all: a b\n", self.transform(text))

    def test_carriage_returns_in_a_recipe(self):
        for text in "a:\n\tprintf 1\r2\r3\r4\n", "a: ; printf 1\r2\r3\r4\nb:\n":
            self.assertEqual(self.transform(text), text)
