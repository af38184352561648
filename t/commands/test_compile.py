"""Compiling: the ways in, and what may be written where."""

import os

from helper import PLINK, UTILITIES, Case, body


class WaysIn(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc")
        self.declare(".rc <= rc\nall [ symlink ]")

    def test_standard_input_goes_to_standard_output(self):
        for argv in (), ("-",):
            self.assertEqual(body(self.run_plink(*argv, input="a [ b ]\n").stdout), "a: Makefile b\n")
        self.assertFalse(self.checkout.has("Makefile"))

    def test_a_pipe_into_make(self):
        self.sh(f"cat dotfiles.plink | python3 '{PLINK}' | make -f -")
        self.assert_links(".rc", "rc")
        self.assertFalse(self.checkout.has("Makefile"))

    def test_redirection_gives_the_same_makefile(self):
        self.sh(f"python3 '{PLINK}' < dotfiles.plink > Makefile")
        self.plink("--check")

    def test_the_script_from_a_pipe_needs_no_copy_of_itself(self):
        self.sh(f"cat '{PLINK}' | python3 -")
        os.utime("Makefile", (1, 1))  # as after a clone, in which the input may be the newer
        self.assertEqual(self.make(env={"PATH": self.path_with(*UTILITIES)}).stderr, "")
        self.assert_links(".rc", "rc")

    def test_an_empty_pipe_is_nothing_piped_in(self):
        self.run_plink(input="")
        self.assertTrue(self.checkout.has("Makefile"))

    def test_a_device_as_the_input_is_not_regenerated_from(self):
        self.run_plink("/dev/stdin", input=".rc <= rc\n")
        self.make()
        self.assertNotIn("/dev/stdin", self.checkout.read("Makefile"))

    def test_which_file_is_taken(self):
        os.rename("dotfiles.plink", "only.plink")
        self.plink()
        self.assertIn("Makefile: only.plink", self.checkout.read("Makefile"))
        self.checkout.write("second.plink", "")
        self.assertIn("only.plink, second.plink", self.plink(status=2).stderr)
        self.assertIn("no *.plink", self.plink("-C", self.home.root, status=2).stderr)
        self.assertIn("cannot read none.plink", self.plink("none.plink", status=1).stderr)

    def test_naming_the_output(self):
        self.run_plink(env={"PLINK_OUTPUT": "env.mk"})
        self.run_plink("-o", "my flag.mk", env={"PLINK_OUTPUT": "lost.mk"})
        self.assertEqual(sorted(os.listdir()), [".gitignore", "dotfiles.plink", "env.mk", "my flag.mk", "rc"])
        self.make("-f", "my flag.mk")
        self.assert_links(".rc", "rc")

    def test_another_directory(self):
        os.chdir(self.home.root)
        self.plink("-C", self.checkout.root, "--make", "-s", "all")
        self.assert_links(".rc", "rc")
        self.assertEqual(os.getcwd(), self.home.root)

    def test_a_closed_pipe_or_stream(self):
        self.declare("X = 1\n" * 50000)
        self.assertEqual(self.sh(f"python3 '{PLINK}' -o - | head -n 1").stderr, "")
        self.sh(f"python3 '{PLINK}' <&- >&- 2>&-")
        self.assertTrue(self.checkout.has("Makefile"))


class Output(Case):
    def test_a_hand_written_makefile_is_kept(self):
        self.checkout.write("Makefile", "mine:\n")
        self.assertIn("--force", self.compile("a: b", status=1).stderr)
        self.assertEqual(self.checkout.read("Makefile"), "mine:\n")
        self.plink("--force")
        self.assertEqual(self.checkout.read("Makefile.plink-bak"), "mine:\n")

    def test_an_empty_or_a_perl_plinks_makefile_is_replaced(self):
        for old in "", "x:\n# symlink: ensure symlinks created\nsymlink: $(SYMLINKS)\n":
            self.checkout.write("Makefile", old, mode=0o640)
            self.compile("a: b")
            self.assertEqual(
                (body(self.checkout.read("Makefile")), self.checkout.mode("Makefile")), ("a: b\n", 0o640)
            )

    def test_the_input_is_never_the_output(self):
        text = "# symlink: ensure symlinks created"
        self.checkout.link("alias", "dotfiles.plink")
        for name in "dotfiles.plink", "alias":
            self.assertIn("is the input", self.compile(text, "-o", name, "--force", status=1).stderr)
        self.sh(f"python3 '{PLINK}' < dotfiles.plink >> dotfiles.plink", status=1)
        self.assertEqual(self.checkout.read("dotfiles.plink"), text + "\n")

    def test_a_file_that_hides_the_output(self):
        self.checkout.add("GNUmakefile")
        self.assertIn("make reads GNUmakefile", self.compile("a: b").stderr)

    def test_check_and_dry_run_write_nothing(self):
        self.compile("a: b", "--check", status=1)
        self.plink("-n")
        self.assertFalse(self.checkout.has("Makefile"))
        self.plink()
        self.plink("--check")
        self.compile("a: c", "--check", status=1)

    def test_a_setting_beats_the_file_everywhere(self):
        value = "it's #1 $5 \\"
        self.compile("X = file\nNOW := $(X)\nX += more\n$(info $(NOW)|$(X))\na: ; @:", f"X={value}")
        self.assertEqual(self.make().stdout, f"{value}|{value}\n")
