"""The state file: where it is, what it notes, and which checkout owns a name."""

import os
import shutil

from helper import Case


class Ownership(Case):
    def test_a_deleted_checkouts_copies_stay(self):
        for name, more in ("checkout", ""), ("second", "\n.copy <= rc\nPLINK_COPY = .copy"):
            self.move_in("home", name)
            self.checkout.write("rc", name)
            self.install(".rc <= rc" + more)
        self.move_in("home", "checkout")
        shutil.rmtree(self.scratch / "second")
        self.plink("prune", "link")
        self.assertIn("left " + self.home / ".copy", self.plink("unlink").stdout)
        self.assertEqual(self.home.read(".copy"), "second")

    def test_a_link_that_is_right_changes_its_owner(self):
        self.checkout.add("rc")
        self.checkout.write("home.plink", ".rc <= rc\n")
        self.home.write(".rc", "first")
        start = self.home.snapshot()
        self.plink("link")
        self.compile("include home.plink", "link")
        self.plink("unlink")
        self.assertEqual(self.home.snapshot(), start)


class StateFile(Case):
    def test_a_link_that_was_refused_never_was(self):
        self.home.add(".dir/x")
        self.checkout.link("deep", self.home / ".dir/x")
        self.install(".dir <= deep", status="fails")
        self.assertEqual((self.plink("--unlink").stdout, os.listdir(self.home.root)), ("", [".dir"]))

    def test_a_record_that_spells_the_checkout_and_a_link_otherwise(self):
        self.checkout.add("rc")
        self.install(".d/rc <= rc")
        self.scratch.link("CHECKOUT", "checkout")
        self.home.link(".D", ".d")
        record = ".local/state/plink/record"
        text = self.home.read(record).replace("checkout/dotfiles", "CHECKOUT/dotfiles")
        self.home.write(record, text.replace(".d/rc", ".D/rc"))
        self.assertEqual((self.plink("--prune").stdout, self.states()), ("", {".d/rc": "ok"}))
        self.plink("--unlink")
        self.assertEqual(self.home.links(), [".D"])

    def test_a_state_directory_that_is_no_absolute_path(self):
        self.checkout.add("rc")
        os.environ["XDG_STATE_HOME"] = "relative"
        self.install(".rc <= rc")
        done = self.make("symlink")
        self.assertEqual((done.stdout, done.stderr, self.states()), ("", "", {".rc": "ok"}))
