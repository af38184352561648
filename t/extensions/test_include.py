"""include, and included files that a rule builds."""

import os

from helper import Case, needs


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

    def test_an_optional_include_that_its_rule_does_not_make(self):
        self.compile("all !! python\nprint('ran')\n!!\nopt.plink ! true\n-include opt.plink")
        self.plink("--check")
        self.plink("-n")
        self.assertEqual(self.make("all").stdout, "ran\n")
