"""The commands that run git or make in the checkout."""

import os

from helper import Case


class FromAnywhere(Case):
    def test_git_and_make(self):
        self.checkout.add("git/config")
        self.compile(".g <= git\nsay ! @echo said", "link")
        self.commit()
        for directory in self.checkout.root, "/":
            os.chdir(directory)
            done = self.plink("git", "log", "-n", "1", "--format=%s")
            self.assertEqual((done.stdout, done.stderr), ("Save\n", ""))
            self.assertEqual(self.run_plink("--make", "say").stdout, "said\n")
        self.plink("git", "grep", "-q", "nothing such", status=1)


class Make(Case):
    def test_make_with_another_output_or_as_a_dry_run(self):
        self.declare("all ! touch done")
        self.assertEqual(
            (self.plink("-n", "--make").stdout, os.listdir()), ("touch done\n", ["dotfiles.plink"])
        )
        self.plink("-olinks.mk", "--make")
        self.assertTrue(self.checkout.has("done"))


class ExitStatus(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc")
        self.declare(".rc <= rc\nall [ symlink ]")

    def test_the_status_of_make_is_passed_on(self):
        self.assertIn("No rule", self.plink("--make", "nothing", status=2).stderr)
