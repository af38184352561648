"""Random nested calls, beside GNU make for $(f ...) and makepp for $[f ...]."""

import os
import random
import re

from helper import Case, needs

CALLS = int(os.environ.get("PLINK_TEST_ROUNDS", "25")) * 16
PRELUDE = "A = x.c dir/y.o z\nB := b $(A)\nEMPTY =\npair = $1-$2\n"
WORDS = ["a", "b.c", "dir/c.o", "ab", "x.c", "d/e/f.tar.gz", "z"]
# Each letter is an argument: t text, w a word, p a pattern, n an index, v a macro, b a loop's body.
SHARED = {
    **dict.fromkeys(["basename", "dir", "notdir", "suffix", "firstword", "sort", "strip", "words"], "t"),
    **dict.fromkeys(["addprefix", "addsuffix", "findstring"], "wt"),
    **dict.fromkeys(["and", "or", "join"], "tt"),
    **{"filter": "pt", "filter-out": "pt", "if": "ttt", "patsubst": "ppt", "subst": "wwt", "word": "nt"},
    **{"wordlist": "nnt", "foreach i,": "tb", "call pair,": "ww", "abspath": "w", "wildcard": "g"},
}

# Where makepp 2.0 contradicts its manual, plink.py follows the manual:
# call: (what the manual says, what makepp gives)
DEPARTURES = {
    "filter ?.c,a.c ab.c": ("a.c", "a.c ab.c"),  # ? is named as a wildcard
    "notdir a/ b/c": (" c", "a/ c"),  # all that follows the last slash
    "firstword 0 a": ("0", ""),  # 0 is a word
    "wordlist 1 9,a b": ("a", "a "),  # an index past the end selects nothing
}


class Calls:
    def __init__(self, seed, functions, indices, spaces):
        self.chance, self.functions, self.indices, self.spaces = (
            random.Random(seed),
            functions,
            indices,
            spaces,
        )

    def argument(self, kind, depth):
        pick = self.chance.choice
        if kind == "t" and depth and self.chance.random() < 0.6:
            return self.call(depth - 1) + pick(["", " " + pick(WORDS)])
        text = " ".join(self.chance.choices(WORDS, k=self.chance.randint(1, 4)))
        return pick(
            {
                "t": [text, text, "$(A)", "$(B:.c=.h)", "$(A:%.o=o/%)", "$(EMPTY)"],
                "w": WORDS,
                "p": ["%.c", "dir/%", "%", "a%"],
                "n": self.indices,
                "b": ["$(i).x", "<$i>"],
                "g": ["*.c", "dir/*", "*/?.o x.c", "none"],
            }[kind]
        )

    def call(self, depth):
        name = self.chance.choice(sorted(self.functions))
        comma = self.chance.choice(self.spaces)
        arguments = comma.join(self.argument(kind, depth) for kind in self.functions[name])
        return self.wrap(name + ("" if name.endswith(",") else " ") + arguments)

    def wrap(self, text):
        return f"$({text})"


class MakeppCalls(Calls):
    def wrap(self, text):
        return f"\1{text}\2"


class Oracles(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("x.c", "b.c", "dir/c.o", "dir/y.o")

    def compare(self, theirs, ours):
        results = re.findall(r"(?m)^=(.*)=$", theirs)
        self.assertEqual(len(results), len(ours), theirs[-2000:])
        for call, result in zip(ours, results):
            with self.subTest(call):
                self.assertEqual(self.value(call, PRELUDE), result)

    def test_gnu_make(self):
        more = {"lastword": "t", "realpath": "w", "patsubst a,": "wt", "subst ,": "wt"}
        source = Calls(1, {**SHARED, **more}, ["1", "2", "5"], [",", ",", ", ", " , "])
        calls = [source.call(3) for _ in range(CALLS)]
        calls += [
            f"$({f} {name})" for f in ("origin", "flavor", "words") for name in ("A", "B", "NONE", "PATH")
        ]
        calls += ["$(shell printf 'a\\n\\nb\\n\\n')", "$(call subst,a,b,aa)", "$(if $(EMPTY) ,(a,b),(c,d))"]
        self.scratch.write(
            "oracle.mk", PRELUDE + "".join(f"$(info ={call}=)\n" for call in calls) + "all:;@:\n"
        )
        self.compare(
            self.make("-f", self.scratch / "oracle.mk").stdout, [f"$[if 1,{call}]" for call in calls]
        )

    def makepp(self, calls):
        lines = "".join(f"X := $(print ={call}=)\n" for call in calls)
        self.scratch.write("oracle.mk", f"makepp_simple_concatenation = 1\n{PRELUDE}{lines}$(phony all):\n")
        return self.command(
            "makepp", "--no-log", "--no-builtin-rules", "-f", self.scratch / "oracle.mk", status=None
        ).stdout

    @needs("makepp")
    def test_makepp(self):
        more = {"iftrue": "ttt", "dir_noslash": "t", "filter_out_dirs": "t", "relative_filename": "w"}
        functions = {**SHARED, **more, "filter *.c [ab] ": "pt", "wordlist 1 -1,a ": "t"}
        source = MakeppCalls(2, functions, ["1", "2", "-1"], [","])
        calls = [source.call(3) for _ in range(CALLS)]
        calls = [
            call for call in calls if not re.search("notdir.*\1dir |firstword.*\1words", call)
        ]  # see above
        # The manual leaves open how the words of a result are spaced.
        theirs = self.makepp("$(strip " + call.replace("\1", "$(").replace("\2", ")") + ")" for call in calls)
        self.compare(
            theirs, ["$[strip " + call.replace("\1", "$[").replace("\2", "]") + "]" for call in calls]
        )

    @needs("makepp")
    def test_where_makepp_leaves_its_manual(self):
        theirs = re.findall(r"(?m)^=(.*)=$", self.makepp(f"$({call})" for call in DEPARTURES))
        ours = [self.value(f"$[{call}]") for call in DEPARTURES]
        self.assertEqual(list(zip(ours, theirs)), list(DEPARTURES.values()))
