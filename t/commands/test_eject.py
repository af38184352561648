"""eject turns links into files, so that the checkout can go."""

import os
import shutil

from helper import Case


class Eject(Case):
    def test_eject_forgets_only_its_own_links(self):
        for name in "first", "second":
            self.move_in("home", name)
            self.checkout.add("rc", name)
            self.install(f".rc <= rc\n.{name} <= {name}")
        self.plink("eject", "-C", "../first")
        self.plink("unlink")
        self.assertEqual(self.home.links(), [])

    def test_eject_closes_a_private_file(self):
        self.checkout.add("netrc")
        self.install(".netrc <= netrc")
        os.chmod("netrc", 0o644)
        self.plink("eject")
        self.assertEqual(self.home.mode(".netrc"), 0o600)

    def test_eject_leaves_a_dead_link_and_says_so(self):
        self.checkout.add("rc")
        self.install(".rc <= rc")
        os.unlink("rc")
        self.assertIn("it leads nowhere", self.plink("eject").stdout)


class CheckoutInTheHome(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def test_after_eject_the_checkout_can_go(self):
        self.checkout.add("dir/x", "common", "fold/y")
        self.checkout.write("rc", mode=0o750)
        for name, text in ("near", "x"), ("far", "../common"):
            self.checkout.link("dir/" + name, text)
        self.home.link(".fold", "dots/fold")
        self.install(".rc <= rc\n.dir <= dir\n.fold/y <= fold/y\n.copy <= rc\nPLINK_COPY = .copy")
        said = self.plink("--eject", "-n")
        self.assertTrue(said.stderr.endswith("nothing was changed\n"))
        self.assertEqual(self.plink("eject").stdout, said.stdout)
        os.chdir("/")
        shutil.rmtree(self.checkout.root)
        read = [self.home.read(name) for name in (".rc", ".copy", ".dir/near", ".dir/far", ".fold/y")]
        self.assertEqual(read, ["rc", "rc", "dir/x", "common", "fold/y"])
        self.assertEqual((self.home.links(), self.home.mode(".rc")), ([".dir/near"], 0o750))
        self.assertFalse(self.home.has(".local"))
