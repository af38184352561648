"""help, and the hints for a word that is no command."""

from helper import PLINK, Case, plink


class Help(Case):
    def test_each_command_has_a_few_lines_with_an_example(self):
        everything = self.plink("--help").stdout
        for word in plink.SHOWN_VERBS:
            said = self.plink("help", word).stdout
            self.assertEqual(self.plink(word, "--help").stdout, said)
            self.assertRegex(
                said, f"^usage: plink.py {word}.*\n(.{{1,80}}\n){{2,4}}For example: plink.py {word}.*\n$"
            )
            self.assertIn(f" {word}", everything)

    def test_a_word_that_is_no_command(self):
        self.assertIn("no command", self.plink("help", "nothing", status=2).stderr)
        self.assertIn("goes with --save", self.plink("link", "-m", "text", status=2).stderr)
        self.assertIn("bash, zsh or fish", self.plink("completion", "csh", status=2).stderr)

    def test_help_fits_a_screen(self):
        lines = self.plink("--help").stdout.splitlines()
        self.assertLessEqual(len(lines), 24)
        self.assertLessEqual(max(map(len, lines)), 80)
        for syntax in "[ a b ]", " ! ", " !! ", " <= ":
            self.assertIn(syntax, "\n".join(lines))
        self.assertEqual(self.command(PLINK, "--version").stdout, f"plink.py {plink.__version__}\n")

    def test_other_tools_words(self):
        for argv, way in (
            (["add", "~/.rc"], "plink.py adopt"),
            (["-n", "apply"], "plink.py link"),
            (["init", "--apply", "url"], "plink.py clone"),
            (["commit"], "plink.py save"),
            (["--untrack", "~/.rc"], "plink.py forget"),
        ):
            self.assertRegex(self.plink(*argv, status=2).stderr, f"^plink.py: [^\n]*{way}[^\n]*\n$")
        self.checkout.write("apply", "a: b")
        self.plink("apply")
