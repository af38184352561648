"""!if, and the tests that it takes."""

import os
import random

from helper import Case

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))


class Conditions(Case):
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

    def test_a_glob_in_a_test_as_the_warning_advises(self):
        text = "!if $[filter work-*,$[host]]\nyes:\n!endif"
        self.assertIn("yes:", self.transform("host = work-1\n" + text))
        self.assertNotIn("yes:", self.transform("host = home\n" + text))

    def test_the_advice_for_a_glob_keeps_a_negation(self):
        self.transform("!if $(A) != work-*\n!endif")
        text = "!if " + self.warnings.splitlines()[0].partition(", test ")[2] + "\nyes:\n!endif"
        for value, is_met in ("work-1", False), ("home", True), ("", True):
            self.assertEqual("yes:" in self.transform(f"A = {value}\n{text}"), is_met)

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
