"""$[...], !if and include."""

import os
import platform

from helper import Case, needs


class Macros(Case):
    def test_flavours(self):
        os.environ["SET"] = "outside"
        values = {
            "A = $(B)\nB = 1\nB = 2": "2",
            "B = 1\nA := $(B)\nB = 2": "1",
            "B = 1\nA := a\nA += $(B)\nB = 2": "a 1",
            "A = a\nA += $(B)\nB = 2": "a 2",
            "SET ?= no\nA ?= $(SET)\nA ?= no": "outside",
            "A != echo one; echo two": "one two",
            "export override A = x \\\n   y# z": "x y",
            "define A\n$(B:.c=.o) $(B:%.c=o/%)\nendef\nB = x.c": "x.o o/x",
            "N = A\n$(N) = computed": "computed",
            "A = 1\nundefine A\nA ?= 2": "2",
            "ifeq ($(SET),no)\nA = 1\nelse ifdef SET\nA = 2\nelse\nA = 3\nendif": "2",
            "A := 0\n" + "A := $(A)\n" * 500: "0",
        }
        for before, value in values.items():
            with self.subTest(before[:80]):
                self.assertEqual(self.value("$[A]", before), value)

    def test_only_what_is_needed_runs_and_only_once(self):
        before = "A := $(shell echo >>a)\nB := $(shell echo >>b)"
        self.value("$[A]$[A]$[if 1,,$(B)]$[or 1,$(B)]$[and ,$(B)]", before)
        self.assertEqual((os.listdir(), self.checkout.read("a")), (["a"], "\n"))

    def test_where_it_is_replaced(self):
        text = "X = 1\n# $[no]\na: $[X] # $[no]\n\techo $$[2] '#' $[X]\nb ! echo '#' $[X]\nc !!\n$[X]\n!!\n"
        made = "X = 1\n# $[no]\na: 1 # $[no]\n\techo $$[2] '#' 1\nb:\n\techo '#' 1\nc:\n\t1\n"
        self.assertEqual(self.transform(text), made)

    def test_a_result_is_read_as_plink(self):
        macro = "define copy\n$2 [ $1 ] !!\ncp $1 $$@\n!!\n\nendef\n"
        made = self.transform(macro + "$[foreach n,a b,$[copy $n.in,$n]]\n$[strip t] !!\nx\n!!")
        self.assertEqual(
            made[len(macro) :], "a: Makefile a.in\n\tcp a.in $@\nb: Makefile b.in\n\tcp b.in $@\nt:\n\tx\n"
        )

    def test_a_hash_in_a_result_starts_no_comment(self):
        start = "C = \\#fff\n"
        self.assertEqual(
            self.transform(start + "X = $[C] # $[no]\na ! echo '$[C]'"),
            start + "X = \\#fff # $[no]\na:\n\techo '#fff'\n",
        )

    def test_doubled_brackets(self):
        self.assertEqual(self.value("$[[subst ],[,\na]\nb]]"), " a[ b")
        self.assertEqual(self.value("$[shell echo ']'] $[[python [1, [2]][1][0]]]"), "] 2")

    def test_the_machine(self):
        system = platform.uname()
        self.assertEqual(
            self.value("$[os] $[arch] $[host]"),
            f"{system.system} {system.machine} {system.node.split('.')[0]}",
        )
        self.assertEqual(self.value("$[user]") + "\n", self.command("id", "-un").stdout)
        self.assertEqual(
            self.value("$[distro]"),
            self.sh("! [ -f /etc/os-release ] || . /etc/os-release; printf %s $ID").stdout,
        )
        self.assertIn("\nX = Darwin\n", self.compile("X = $[os]", "os=Darwin", "-o", "-").stdout)

    def test_errors(self):
        self.checkout.write("other.mk", "SEEN = 1\n")
        errors = {
            "X = $[wildcrad *]": "did you mean wildcard",
            "X = $[subst a,b]": "takes 3 arguments",
            "X = $[strip a": "never closed",
            "X = $[[strip a\nb": "never closed",
            "X = $[LOOP]": "LOOP refers to itself",
            "X = $[word one,a]": "not a number",
            "X = $[error stop here]": "stop here",
            "X = $[strip $(MAKE_VERSION)]": "only make knows",
            "X = $[notdir $@]": "$$@",
            "X = $[SEEN]": "include other.mk",
            "X = $[strip $(eval A = 1)]": "only make knows",
            "X = $[strip ${LOOP:M*}]": "only make knows",
            "X = $[BSD]": ".if 1",
            "!if 1": "never closed",
            "!endif": "has no !if",
            "!if": "needs a test",
            "!if a &&": "a test on each side",
            "include none.plink": "cannot read none.plink",
        }
        start = "LOOP = $(LOOP)\nSEEN = 0\ninclude other.mk\n.if 1\nBSD = 1\n.endif\n"
        for line, cause in errors.items():
            with self.subTest(line):
                self.assert_error(start + line, 7, cause)
        self.assertEqual(self.value("$[KEPT]", "KEPT = 1\ninclude *.mk"), "1")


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


class Choices(Case):
    def test_tests(self):
        tests = {
            "a == a": 1,
            "$[X] != a b": 0,
            '$(X) == "a b" # why': 1,
            "0": 0,
            "$(NONE)": 0,
            "$[subst =,,==x]": 1,
            "$(X) == c || $(X) == a b": 1,
            "$(X) != c && $(X) != a b": 0,
            "1 || 1 && 0": 1,
            "0 && 1 || 0": 0,
            "1||$[error lazy]": 1,
            "0 && $[error lazy]": 0,
            "$[strip 0 || 1] == '0 || 1'": 1,
            '"a && b # c" == a': 0,
            "\"$(NONE)\" || it's == it's && 0": 0,
        }
        for test, result in tests.items():
            with self.subTest(test):
                self.assertEqual(
                    self.value("$[R]", f"X = a b\n!if {test}\nR = 1\n!else\nR = 0\n!endif"), str(result)
                )

    def test_a_branch_not_taken_is_not_evaluated(self):
        skipped = "$[error no]\n!if $[error no]\n!else\n!endif\n{\n'''\n!endif\n'''\n}\nt !!\n!else\n!!\n"
        text = f"a:\n!if 0\n{skipped}!elif 1\n\ttaken\n!elif $[error no]\n!else\n{skipped}!endif\n"
        self.assertEqual(self.transform(text), "a:\n\ttaken\n")


class Includes(Case):
    def test_in_place(self):
        self.checkout.write("hosts/box.plink", "#!shebang\r\na [ b ]")
        text = "H = box\ninclude hosts/$(H).plink other.mk\n-include none.plink\nc: d"
        self.assertEqual(self.transform(text), "H = box\ninclude other.mk\na: Makefile b\nc: d\n")

    def test_a_cycle_shows_the_chain(self):
        self.checkout.write("a.plink", "\ninclude dotfiles.plink\n")
        error = self.compile("include a.plink", status=1).stderr
        self.assertRegex(error, "^a.plink:2: .*dotfiles.plink -> a.plink -> dotfiles.plink")

    @needs("bmake")
    def test_it_is_built_by_the_make_that_is_named(self):
        os.environ["MAKE"] = "bmake"
        self.compile("x.plink ! echo 'X = $(.MAKE.LEVEL)' > $@\ninclude x.plink")
        self.assertIn("\nX = 0\n", self.checkout.read("Makefile"))
