"""Macros, and where $[...] is replaced."""

import os
import platform

from helper import Case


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

    def test_values(self):
        self.assertEqual(self.value("$[strip $(value A) $(value B)]", "A = $(B)\nB := b"), "$(B) b")
        self.assertEqual(self.value('$[python b"bytes"] $[makemap a b,_ + "$(S)"]', "S = s"), "bytes as bs")

    def test_makes_own_macros(self):
        made = self.transform(
            "t !!\n$[xargs $(RM),a b]\n$[xargs cat,a b,>> $@]\n$[if $(filter cc,$(CC)),a,b]\n!!"
        )
        self.assertEqual(made, "t:\n\trm -f a b\n\tcat a b >> $@\n\ta\n")
