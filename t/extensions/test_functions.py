"""The functions of $[...]: of words, of names and files, and of rules."""

import os

from helper import Case


class Functions(Case):
    def assert_values(self, values, before=""):
        for call, value in values.items():
            with self.subTest(call):
                self.assertEqual(self.value(f"$[{call}]", before), value.replace("HERE", self.checkout.root))

    def test_words(self):
        self.assert_values(
            {
                "filter-out %.c ?.h [x-z]*,a.c b.h cc.h y1": "cc.h",
                "wordlist -2,-1,a b c": "b c",
                "wordlist 3 1 -2 9,a b c": "c a b",
                "lastword a b": "b",
                "iftrue 0,a,b": "b",
                "pair a , b": "pair:a:b",
                "call pair,a": "pair:a:",
                "origin pair": "file",
                "origin PATH": "environment",
                "origin os": "default",
                "map a bb c,None if len(_) > 1 else _.upper()": "A C",
                "makemap a b,_ + '$(words 1 2)'": "a2 b2",
                "python [n * 2 for n in (1, 2)], '$'": "2 4 $",
                "makepython $(words a b) + 1": "3",
            },
            "pair = $0:$1:$2",
        )

    def test_xargs_gives_recipe_lines(self):
        self.assertEqual(
            self.transform("a ! $[xargs rm,one two three,;,12]"), "a:\n\trm one two ;\n\trm three ;\n"
        )

    def test_messages(self):
        self.assertEqual(self.value("$[info one]$[print two]$[warning three]"), "two")
        self.assertRegex(self.warnings, "^one\ntwo\nin.plink:2: warning: three\n")

    def test_names_and_files(self):
        self.checkout.add("src/a.c", "src/deep/b.c", "src/.hidden.c", "top.c")
        self.checkout.link("way", "src")
        self.scratch.add("above")
        self.assert_values(
            {
                "abspath way/../x": "HERE/x",
                "realpath way/a.c": "HERE/src/a.c",
                "filesubst ./way/%.c,%.o,src/a.c top.c": "a.o top.c",
                "relative_filename ./src/../top.c,1": "./top.c",
                "relative_to top.c /etc,src/deep": "../../top.c /etc",
                "wildcard **/*.c": "src/a.c src/deep/b.c top.c",
                "wildcard src/** none": "src/a.c src/deep src/deep/b.c",
                "filter_out_dirs src top.c none": "top.c none",
                "findfile b.c,src src/deep": "HERE/src/deep/b.c",
                "findfile python3": self.scratch / "bin/python3",
                "find_program no-such-program sh": "sh",
                "find_program no-such-program": "not-found",
                "find_upwards top.c above": f"HERE/top.c {self.scratch / 'above'}",
                "find_first_upwards above top.c": "HERE/top.c",
                "first_available none top.c src": "top.c",
            }
        )
        self.assert_error("X = $[find_upwards no-such-file]", 1, "no-such-file")

    def test_mktemp(self):
        first, again, other = self.value(
            "$[mktemp t.XXXX] $[shell touch $[mktemp /]]$[mktemp /] $[mktemp]"
        ).split()
        self.assertRegex(f"{first} {other}", r"^t\.\w{4} tmp\.\w{10}$")
        self.assertEqual((again, os.listdir()), (first, []))

    def test_rules(self):
        self.checkout.add("a.c", "b.cc", "notes")
        self.assert_values(
            {
                "wildcard *.o": "a.o extra.o",
                "wildcard *.lib": "a.lib extra.lib",
                "only_targets *.o notes": "a.o extra.o",
                "only_nontargets *": "a.c b.cc notes",
                "only_phony_targets *": "check clean",
                "first_available none a.o": "a.o",
                "infer_linker a.o": "$(CC)",
                "infer_linker a.o b.o": "my-c++",
            },
            "CXX = my-c++\n%.o: %.c ! cc\n%.lib: %.o ! ar\nextra.o ! cc\n.PHONY: clean\n$[phony check]:",
        )

    def test_phony_and_temporary(self):
        self.checkout.add("check", "in")
        self.compile(
            "$[phony check] ! @echo checked\nout: $[temporary mid] ! cp mid out\nmid: in ! cp in mid"
        )
        self.assertEqual(self.make().stdout, "checked\n")
        self.make("out")
        os.unlink("mid")
        self.assertIn("up to date", self.make("out").stdout)

    def test_prebuild_runs_the_rules_so_far(self):
        text = "list !! python\nprint('building')\nPath(target).write_text('a b')\n!!\n"
        done = self.run_plink(input=text + "ifndef NO\nX = $[shell cat $[prebuild list]]\nendif\n")
        self.assertIn("\nX = a b\n", done.stdout)
        self.assertEqual(done.stderr, "building\n")
        self.assertIn("<stdin>:2: ", self.run_plink(input="a ! false\n$[make a]\n", status=1).stderr)

    def test_infer_objects(self):
        self.checkout.write("main.c", '#include <stdio.h>\n#include "a.h"\n')
        self.checkout.write("a.h", '# include "lib/b.h"\n')
        self.checkout.write("lib/b.c", '#include "c.h"\n')
        self.checkout.add("a.c", "lib/b.h", "lib/c.h", "lib/c.c", "unused.c", "unused.h")
        self.assert_values({"infer_objects main.o,**/*.o": "main.o a.o lib/b.o lib/c.o"})

    def test_the_record(self):
        self.checkout.add("rc", "t.in", "u.in")
        self.home.add(".mine")
        self.compile(".a <= rc\n.b <= rc\n.t <= $[template t.in]\n$[info $[template u.in]]", "--link")
        text = "$[info $[notdir $[only_generated ~/.* *]]|$[notdir $[only_stale ~/.* *]]]\n"
        done = self.compile(text + ".a <= rc\n.t <= $[template t.in]")
        self.assertEqual(done.stderr, ".a .b .t t u|.b u\n")

    def test_a_found_name_is_never_syntax(self):
        names = ["a b", "$(shell touch pwned)", "`touch pwned`'\"", "x;touch pwned", "y#z"]
        self.checkout.add(*("p/" + name for name in names))
        self.assert_error("all: $[wildcard p/*]", 1, "cannot carry")
        self.assert_error("all:\n\trm $[wildcard p/y*]", 2, "cannot carry", "y#z")
        for quote in "", "'", '"':
            self.assertEqual(
                self.value(
                    f"$[words $[foreach f,$[wildcard p/*],$[shell test -f {quote}$f{quote} && echo y]]]"
                ),
                "5",
            )
        self.install("define one\n$(notdir $f) <= $f\n\nendef\n$[foreach f,$[wildcard p/*],$(one)]")
        self.assertEqual(self.home.links(), sorted(names))
        self.assertFalse(self.checkout.has("pwned"))


class RulesSoFar(Case):
    def test_recipes_and_prerequisites_see_later_rules(self):
        made = self.transform(
            "X = $[only_targets *.o]\nclean: $[only_targets a.*] ! rm $[only_targets *.o]\na.o b.o:"
        )
        self.assertIn("X = \nclean: a.o\n\trm a.o b.o\n", made)

    def test_the_one_target_of_a_rule_is_known(self):
        self.assertEqual(
            self.transform("d/a.b ! echo $[notdir $@] $[relative_to $@,d]"), "d/a.b:\n\techo a.b a.b\n"
        )

    def test_a_suffix_rule_and_a_rule_from_python_can_build(self):
        self.checkout.add("a.c")
        rules = '.SUFFIXES: .c .o\n.c.o ! cc -c $<\n{\nrule("b.o", [], "touch $@")\n}'
        self.assertEqual(self.value("$[wildcard *.o]", rules), "a.o b.o")
