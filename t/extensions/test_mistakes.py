"""A mistake in a macro, function, condition or link gets a warning or an error with its line."""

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


class Fuzz(Case):
    """Whatever a test, a template or the settings hold, the result is output or a located error."""

    def attempt(self, text):
        try:
            self.transform(text)
        except plink.PlinkError as error:
            self.assertTrue(error.line, (text, error))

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


class RareMistakes(Case):
    def test_errors(self):
        self.assert_error("!if 1\n!else\n!elif 1\n!endif", 3, "comes after !else")
        self.assert_error("X = $[mktemp /]", 1, "there is none yet")
        self.assert_error("X = $[filter [z-a],b]", 1, "not valid")
        self.assert_error('{\nvar("a b", 1)\n}', 2, "cannot be a macro's name")
        self.assert_error(b"\xff\xfea", 1, "not valid UTF-16")

    def test_a_shell_that_is_no_sh(self):
        self.assertIn("dotfiles.plink:2: warning", self.compile(".a <= a\nSHELL = /usr/bin/fish").stderr)
        self.assertEqual(self.compile(".a <= a\nSHELL = /usr/bin/env bash -e").stderr, "")
