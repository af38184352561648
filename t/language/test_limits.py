"""Limits, very long lines, and fuzzing."""

import os
import random
import resource
import sys

from helper import HERE, Case, Tree, plink

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))


def cap_memory():
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (1500 << 20, 1500 << 20))


def doubling(form, start="x"):
    return (
        f"A0 = {start}\n" + "".join(f"A{n + 1} {form.format(f'A{n}')}\n" for n in range(40)) + "X = $[A40]\n"
    )


class Limits(Case):
    def test_each_is_refused_by_name_in_little_memory(self):
        for number in range(101):
            self.checkout.write(f"{number}.plink", f"include {number + 1}.plink")
        limits = {
            "64 MiB": [
                "#" * (64 << 20) + "\n",
                doubling("= $({0})$({0})"),
                doubling(":= $({0}) $({0})"),
                doubling("= $(subst x,xx,$({0}))"),
                doubling("= $(addprefix $({0}),a b)"),
                "X = $[shell yes]",
                doubling("= $({0})$({0})").replace("X = $[A40]", "X = $[A25]\n" * 40),
            ],
            "steps": [doubling("= $(call {0})$(call {0})", start="")],
            "limit of 100": [
                "X = " + "$[strip " * 101 + "]" * 101,
                "X = " + "$[[strip " * 5000 + "]]" * 5000,
                "f = $(call f)\nX = $[f]",
                "!if 1\n" * 101,
                "ifdef X\n" * 101,
                "include 0.plink",
                "{\ndef again():\n    parse('{\\nagain()\\n}')\nagain()\n}",
            ],
            "100,000": ["".join(f"{n} <= a\n" for n in range(100001))],
            "binary": ["\x7fELF\0\0"],
        }
        for limit, texts in limits.items():
            for text in texts:
                with self.subTest(text[:60]):
                    error = self.run_plink("-", input=text, status=1, preexec_fn=cap_memory).stderr
                    self.assertRegex(error, rf"^\S+:\d+: .*{limit}")
                    self.assertLess(len(error), 5000)

    def test_very_long_lines_are_taken(self):
        size = 300000
        lines = [unit * size for unit in ("a ", " ", "[", "$(", "$(a)", "\\", "!", "a \\\n", '"', "$$", "./")]
        for start in "", "X = ", "t: ", "t ! ", "t [ ", ".a <= ", "!if ", "{\n", "X = $[strip ":
            for line in lines:
                try:
                    self.transform(start + line[:size] + "\n")
                except plink.PlinkError as error:
                    self.assertEqual(error.line, 1)


class Fuzz(Case):
    """Whatever the input, the result is output or a located error."""

    def mutate(self, chance, text, tokens):
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(text) + 1)
            text = (
                text[:at]
                + "".join(chance.choices(tokens, k=chance.randrange(4)))
                + text[at + chance.randrange(6) :]
            )
        return text

    def attempt(self, text):
        try:
            self.transform(text)
        except plink.PlinkError as error:
            self.assertTrue(error.line, (text, error))
        except Exception as error:
            self.fail(f"{text!r}: {error!r}")

    def test_the_line_classifier(self):
        chance, cases = random.Random(3), Tree(os.path.join(HERE, "cases"))
        lines = (cases.read("make.mk") + cases.read("forms.plink") + ".a/* <= b/*\n$(A)/b <= ~/c").split("\n")
        tokens = [
            *"![]<=:;#$(){}\\\"'*~/.%\t\n\r \u00a0\udce9",
            "<=",
            "!!",
            "$(A)",
            "!if ",
            "else",
            "define ",
            "A",
        ]
        for _ in range(ROUNDS * 120):
            self.attempt(self.mutate(chance, "\n".join(chance.choices(lines, k=3)), tokens))

    def test_the_function_parser(self):
        chance = random.Random(4)
        unsafe = ("shell", "python", "makepython", "map", "makemap", "prebuild", "make")
        names = [name for name in plink.BUILTINS if name not in unsafe]
        tokens = [*"$[](){},%*?:=\\ \n-01a.", "$[", "$[[", "]]", "$(", "$(A)", "$1", "[z-a]", "\udce9", "A"]
        self.checkout.add("a.in", "a b/c.c")
        for _ in range(ROUNDS * 120):
            inner = f"$({chance.choice(names).replace('_', '-')} 1,a.in,$(A))"
            arguments = ",".join(
                chance.choices(["", "1", "A", "%.c", "*/*", "a.in", inner], k=chance.randrange(5))
            )
            call = f"$[{chance.choice(names)} {arguments}]"
            self.attempt(
                "A = a $1\n%.o: %.c ! cc\n" + chance.choice([call, self.mutate(chance, call, tokens)])
            )

    def test_the_record_reader(self):
        chance, tokens = (
            random.Random(5),
            [*"\t\n\0./\udce9", "link", "backup", "dir", ".mine", "..", "\t.\n"],
        )
        self.checkout.add("rc")
        for seed in range(ROUNDS):
            self.move_in(f"{seed}/home", "checkout")
            self.home.add(".rc", ".mine", ".dir/mine")
            self.compile(".rc <= rc\n.dir/a/b <= rc", "--link")
            record = ".local/state/plink/record"
            self.home.write(record, self.mutate(chance, self.home.read(record), tokens))
            for option in "--status", "--prune", "--unlink":
                self.assertIn(self.plink(option, status=None).returncode, (0, 1))
            self.assertLessEqual({".rc", ".mine", ".dir/mine"}, self.home.contents())
