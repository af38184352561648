"""Blocks, rules from Python, and Python recipes."""

import os

from helper import PLINK, UTILITIES, Case, body, needs, plink


def block(code):
    return "{\n" + code + "\n}\n"


class Blocks(Case):
    def test_braces_do_no_harm(self):
        code = "table = {\n'a': '}' # {\n}\ntext = '''\n}\n'' \\''' {'''\nother = \"\\\"{\""
        self.assertEqual(self.value("$[python table['a'], len(text)]", block(code)), "} 11")

    def test_blocks_share_their_names_and_may_be_indented(self):
        self.checkout.write("more.plink", "M = $[twice b]\n")
        first = block("    @function\n    def twice(text):\n        return [text] * 2")
        second = block("var('V', twice('a'))\ninclude('more.plink')\nparse('t [ %s ]' % expand('$(M)'))")
        self.assertEqual(self.transform(first + second), "V = a a\nM = b b\nt: Makefile b b\n")

    def test_links_are_literal(self):
        self.checkout.add("$(X) *#")
        self.install(block("link('.a $(X) *', Path('$(X) *#'))"))
        self.assert_links(".a $(X) *", "$(X) *#")

    def test_what_a_block_prints_goes_to_standard_error(self):
        done = self.run_plink(
            input=block("print('one', flush=True)\nos.system('echo two')\nsh('echo', 'a b')") + "a: b\n"
        )
        self.assertEqual((body(done.stdout), done.stderr), ("a: b\n", "one\ntwo\necho 'a b'\na b\n"))
        self.assertTrue(done.stdout.startswith("SHELL"))

    def test_sh(self):
        self.checkout.write("in", "text")
        code = "sh('tr', 'a-z', 'A-Z', stdin='in', stdout='out', quiet=True)\n"
        done = self.compile(
            block(code + "print(sh('exit 3', check=False).returncode)\nsh('exit 4')"), status=1
        )
        self.assertEqual(self.checkout.read("out"), "TEXT")
        self.assertRegex(done.stderr, "^exit 3\n3\nexit 4\ndotfiles.plink:4: `exit 4` failed with status 4")

    def test_deferred_values(self):
        os.environ["FROM_ENV"] = "set"
        code = """calls = []
counted = once(lambda: calls.append(1) or len(calls))
var('UNUSED', lambda: 1 / 0)
var('USED', counted)
var('A', determine('FROM_ENV', 'sh', default='x'))
var('B', determine('B', 'no-such-program', 'sh', default='x'))
var('C', determine('C', 'no-such-program', default='x'))"""
        self.compile(block(code) + "all ! @echo $(USED) $[USED] $[python counted()] $(A) $(B) $(C)")
        self.assertEqual(self.make().stdout, "1 1 1 set sh x\n")

    def test_a_late_prerequisite_waits_for_the_end_and_is_computed_once(self):
        self.checkout.add("a.c")
        first = block("rule('%.o', ['%.c', lambda target, _: names.pop()], 'cc')")
        made = plink.transform(first + "all: $[wildcard *.o]\n" + block("names = ['a.h']") + "a.h: ; true")
        self.assertIn("\na.o: a.c a.h\n", made)

    def test_errors_are_at_the_files_own_lines(self):
        errors = {
            block("x = 1\nx = = 2"): (4, "SyntaxError"),
            block("x = (1,\n"): (None, "SyntaxError"),
            block("return"): (3, "SyntaxError"),
            block("def f():\n    return 1 / 0\nf()"): (4, "ZeroDivisionError"),
            block("raise SystemExit(3)"): (3, "SystemExit"),
            block("rule('')"): (3, "no target"),
            block("rule('a', recipe=1)"): (3, "a recipe is"),
            block("rule('a', ['b;c'])"): (3, "cannot carry"),
            block("link(1, 2)"): (3, "TypeError"),
            block("rule('a', [lambda target, matches: nothing])"): (3, "NameError"),
            block("rule('%.x', ['%.x.x'], 'cp')") + "a: b.x": (3, "never ends"),
            block("rule('%.x', ['%.y'], 'cp')\nrule('%.y', ['%.x'], 'cp')") + "a: b.x": (4, "never ends"),
            "{\nx = 1": (2, "never closed"),
            "a !! python\n\nx = = 1\n!!": (4, "SyntaxError"),
            "X = $[python nothing]": (2, "NameError"),
        }
        for text, (line, cause) in errors.items():
            with self.subTest(text):
                error = self.compile("\n" + text, status=1).stderr
                self.assertRegex(error, f"^dotfiles.plink:{line or '[34]'}: .*{cause}")
                self.assertNotIn("plink.py", error)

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


class Rules:
    def test_a_prerequisite_for_symlink(self):
        self.checkout.add("rc")
        self.install(".rc <= rc\nstamp ! touch $@\n" + block('rule("symlink", ["stamp"])'))
        self.assertEqual((self.home.links(), self.checkout.has("stamp")), ([".rc"], True))

    def test_a_regular_expression_and_a_callable(self):
        self.checkout.write("tea.in", "$")
        code = """@rule(re.compile(r"(\\w+)-(\\d+)\\.txt"), ["$1.in"])
def repeat(target, prereqs, matches):
    Path(target).write_text(Path(prereqs[0]).read_text() * int(matches[2]))
mark = "$"
"""
        self.compile(block(code) + "all [ tea-3.txt ] !! python\nprint(mark, target, prereqs)\n!!")
        self.assertEqual(self.make("-n").returncode, 0)
        self.assertFalse(self.checkout.has("tea-3.txt"))
        self.assertIn("$ all ['tea-3.txt']\n", self.make("-j2").stdout)
        self.assertEqual(self.checkout.read("tea-3.txt"), "$$$")
        self.run_plink("--make", "tea-2.txt", env={"MAKE": self.MAKE[0]})
        self.assertEqual(self.checkout.read("tea-2.txt"), "$$")

    def test_chains_late_prerequisites_and_named_rules(self):
        self.checkout.add("a.1", "kept.3", "late")
        code = """rule("all", ["a.3", "named.3", "kept.3", lambda target, matches: later])
rule("%.3", ["%.2"], "cp $< $@")
rule("%.2", ["$1.1"], ["cp $*.1 $@", "echo $1 >> $@"])
rule("named.3", recipe="echo named > $@")
rule("%.link", recipe="touch $@")"""
        self.compile(block(code) + block("later = ['late']") + ".x <= x.link")
        self.assertNotRegex(body(self.checkout.read("Makefile")), r"%|\$<")
        self.make("all", "symlink")
        self.assertEqual(
            [self.checkout.read(n) for n in ("a.3", "named.3", "kept.3")], ["a.1a\n", "named\n", "kept.3"]
        )
        self.assert_links(".x", "x.link")

    def test_replace_extend_and_phony(self):
        self.checkout.add("test", "other")
        code = """rule("test", ["none"], "@echo lost")
rule("test", [], "@echo one")
rule("test", ["other"], lambda *_: print("two"), extend=True)
rule("other", recipe="@echo zero", phony=True)
rule("plain", recipe="@echo more", extend=True)"""
        self.compile("plain ! @echo plain\n" + block(code))
        self.assertEqual(self.make("test", "plain").stdout.split(), ["zero", "one", "two", "plain", "more"])

    def test_an_argument_vector_is_never_split(self):
        arguments = ["a b", "it's", "$HOME", "$(touch x)", "#", "*", "", "two\nlines"]
        self.compile(
            "X = y z\n" + block(f"rule('all', recipe=[['printf', '<%s>', '$@', '$(X)', *{arguments!r}]])")
        )
        self.assertEqual(self.make("-s").stdout, "".join(f"<{each}>" for each in ["all", "y z", *arguments]))

    def test_a_failed_recipe_leaves_nothing_that_looks_current(self):
        self.compile(
            "all: bad good\nbad !! python\nopen(target, 'w').write('half')\n1 / 0\n!!\ngood ! touch $@"
        )
        done = self.make(status="fails")
        self.assertIn("dotfiles.plink:4: ZeroDivisionError", done.stderr)
        self.assertIn('last):\n  File "dotfiles.plink", line 4, in <module>\n    1 / 0\n', done.stderr)
        self.assertEqual((self.checkout.has("bad"), self.checkout.has("good")), (False, False))
        self.assertEqual(self.checkout.read("bad.plink-bak"), "half")
        self.make("-k", status=None)
        self.assertTrue(self.checkout.has("good"))
        self.assertIn("ZeroDivisionError", self.make("-i").stderr)

    def test_a_recipe_writes_no_makefile_and_no_template(self):
        self.checkout.write("t.in", "@X@")
        self.compile("X = $(shell echo $$$$)\n.t <= $[template t.in]\nall !! python\nprint('ran')\n!!")
        before = self.checkout.snapshot()
        self.assertEqual(self.make("all", "PLINK_AGAIN=1").stdout, "ran\n")
        self.assertEqual(self.checkout.snapshot(), before)

    def test_without_plink_py_only_the_recipe_fails(self):
        self.checkout.add("rc")
        self.declare(".rc <= rc\nall !! python\nprint(1)\n!!")
        self.sh(f"cat '{PLINK}' | python3 -")
        bare = {"PATH": self.path_with("python3", *UTILITIES)}
        self.assertIn("it needs python3, plink.py", self.make("all", env=bare, status="fails").stderr)
        self.make("symlink", env=bare)
        self.assert_links(".rc", "rc")

    @needs("cc")
    def test_a_c_program(self):
        self.checkout.write("main.c", '#include "greet.h"\nint main(void) { return greet(); }\n')
        self.checkout.write("greet.c", '#include <stdio.h>\nint greet(void) { return puts("hi") < 0; }\n')
        self.checkout.write("greet.h", "int greet(void);\n")
        code = """var("CC", determine("CC", "gcc", "clang", default="cc"))
rule(re.compile(r"(\\w+)\\.o"), ["$1.c", "greet.h"], "$(CC) -c $1.c")"""
        self.compile(
            block(code)
            + "OBJECTS = $[infer_objects main.o,*.o]\nhello [ $(OBJECTS) ] ! $(CC) -o $@ $(OBJECTS)"
        )
        self.make()
        self.assertEqual(self.command("./hello").stdout, "hi\n")
        self.checkout.age()
        os.utime("greet.c")
        commands = [line.partition(" ")[2] for line in self.make().stdout.splitlines()]
        self.assertEqual(commands, ["-c greet.c", "-o hello main.o greet.o"])


class Gnu(Rules, Case):
    def test_a_python_recipe_for_a_pattern_of_makes(self):
        self.checkout.add("a.in")
        self.compile("%.out: %.in !! python\nprint(target, prereqs, matches[1])\nraise SystemExit\n!!")
        self.assertEqual(self.make("a.out").stdout, "a.out ['a.in'] a\n")


@needs("bmake")
class Bsd(Rules, Case):
    MAKE = ("bmake",)
