"""edit opens the file behind a name, and then links that name."""

import os

from helper import Case


class Edit(Case):
    def setUp(self):
        super().setUp()
        self.program("my editor", 'echo "$2" >>~/opened; echo "$1" >>"$2"')
        os.environ.update(VISUAL="'my editor' '# edited'", EDITOR="false")
        self.checkout.add("rc", "t.in", "b.src", "c", "app/conf")
        self.declare(
            ".rc <= rc\n.t <= $[template t.in]\n.b <= b\nb: b.src ! cp b.src $@\n"
            ".c <= c\n.app <= app\nPLINK_COPY = .c"
        )

    def test_it_opens_what_the_user_writes_and_links_that_name(self):
        for name, source in (
            (".rc", "rc"),
            (".t", "t.in"),
            (".b", "b.src"),
            (".c", "c"),
            (".app/conf", "app/conf"),
        ):
            self.assertFalse(self.home.has(name))
            self.plink("edit", "~/" + name)
            self.assertEqual(self.home.read("opened").splitlines()[-1], self.checkout / source)
            self.assertEqual(self.home.read(name), source + "# edited\n")

    def test_the_plink_file_even_with_a_slip_in_it(self):
        self.declare("!if")
        self.program("my editor", 'echo ".new <= rc" >"$2"')
        self.plink("edit")
        self.assert_links(".new", "rc")

    def test_refusals(self):
        self.plink("link")
        self.home.write(".c", "edited")
        self.follow(self.plink("edit", "~/.c", status=1).stderr)
        self.assertEqual(self.checkout.read("c"), "edited")
        self.assertIn("no link", self.plink("edit", "~/.none", status=1).stderr)
        del os.environ["VISUAL"]
        self.assertIn("nothing was linked", self.plink("edit", "~/.rc", status=1).stderr)
