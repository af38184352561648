"""diff shows how a file in the home differs from its source."""

from helper import Case


class Diff(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc")
        self.compile(".ok <= rc\n.blocked <= rc\n.old <= rc", "--link")
        self.home.overwrite(".blocked", "theirs\n")
        self.declare(".ok <= rc\n.blocked <= rc\n.config/missing <= rc\n.typo <= cr")

    def test_diff(self):
        self.assertIn("-rc\n\\ No newline at end of file\n+theirs\n", self.plink("--diff", status=1).stdout)
        self.checkout.write("d/x", "old\n")
        self.home.write(".d/x", "new\n")
        self.home.write(".d/binary", "\0")
        text = self.compile(".d <= d", "--diff", status=1).stdout
        self.assertRegex(text, r"(?s)binary differ.*-old\n\+new\n")
        self.assertEqual(self.compile(".ok <= rc", "--diff").stdout, "")


class Display(Case):
    def test_differences_that_are_not_of_lines(self):
        self.checkout.add("kind", "mode", "dir/a")
        self.home.add(".kind/a")
        self.home.write(".mode", "mode", mode=0o755)
        self.home.write(".dir/empty", "")
        said = self.compile(".kind <= kind\n.mode <= mode\n.dir <= dir\nPLINK_COPY = .mode", "diff", status=1)
        self.assertRegex(said.stdout, "(?s)not the same kind.*has mode 644.*and it is empty")

    def test_diff_has_colour_on_a_terminal(self):
        self.checkout.write("rc", "ours\n")
        self.home.write(".rc", "theirs\n")
        self.declare(".rc <= rc")
        self.assertIn("\033[32m+theirs\033[0m", self.on_terminal("diff"))
        self.assertNotIn("\033", self.plink("diff", status=1).stdout)


class PrivateNames(Case):
    def test_diff_shows_neither_side_of_a_private_name(self):
        self.checkout.write("netrc", "ours\n")
        self.home.write(".netrc", "hunter2\n")
        self.assertRegex(
            self.compile(".netrc <= netrc", "diff", status=1).stdout, "^[^\n]* differ; [^\n]*\n$"
        )
