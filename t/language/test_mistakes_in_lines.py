"""A line that is wrong or doubtful gets an error or a warning with its place."""

import re

from helper import Case


class Messages(Case):
    def test_slips_draw_a_located_warning(self):
        slips = {
            ".vimrc => vimrc": "<=",
            ".vimrc <- vimrc": "not <-",
            ".vimrc -> vimrc": "not ->",
            "    echo spaces for a tab": "neither make nor Plink",
            ".a <= c": "line 1",
            ".A <= c": "differ only in case",
            "Library/Preferences/x <= x": "macOS 14",
        }
        for line, cause in slips.items():
            with self.subTest(line):
                self.transform(f".a <= b\n{line}\n")
                self.assertRegex(self.warnings, "^in.plink:2: warning: .*" + re.escape(cause))
        self.transform("\u00e9 <= a\ne\u0301 <= b\n")
        self.assertRegex(self.warnings, ":2: warning: .*Unicode")

    def test_errors(self):
        errors = {
            "a [ b": "never closed",
            "!!": "closes no block",
            "<= b": "no name",
            "b <= # c": "no source",
            "! echo": "no target",
            "[ a ]": "no target",
            ".a/b <= c": "inside the link .a",
            "a\tb <= c": "tab",
            "a !! perl\n!!": "`python`",
            "$(A <= b\n$(B)x <= $(C": None,
            "define X": "endef",
            "\033[32m# pasted\033[0m": "colour codes",
            "a\0": "binary",
        }
        for text, cause in errors.items():
            with self.subTest(text):
                self.assert_error(f".a <= b\n{text}\n", 2 if cause else 3, cause or "never closed")

    def test_the_whole_text_of_an_error(self):
        self.compile("a: b")
        before = self.checkout.read("Makefile")
        done = self.compile("\nupdate !!\ngit pull", status=1)
        message = "dotfiles.plink:2: this !! block is never closed\n    update !!\n"
        self.assertEqual(done.stderr, message + "end it with a line that holds only !!\n")
        self.assertEqual(self.checkout.read("Makefile"), before)
