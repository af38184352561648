"""$[template]."""

import os
import shutil

from helper import Case


class Templates(Case):
    def test_keys_are_replaced_and_other_text_is_untouched(self):
        self.checkout.write("d/rc.in", b"@A@@A@ me@site@A@ $(A) $[A] \xe9\r\n@NONE@ @none@", mode=0o750)
        done = self.compile("LINKS = d/\nA = 1\n.rc <= $[template rc.in]", "--link")
        self.assertEqual(self.home.read(".rc"), "11 me@site1 $(A) $[A] \udce9\r\n@NONE@ @none@")
        self.assertEqual(done.stderr, "d/rc.in:2: warning: there is no macro NONE, so @NONE@ stays\n")
        self.assertEqual(self.checkout.mode("d/rc"), 0o750)

    def test_other_marks(self):
        self.checkout.write("rc.in", "{{A}} @A@")
        self.compile("A = 1\n.rc <= $[template rc.in,{{,}}]")
        self.assertEqual(self.checkout.read("rc"), "1 @A@")

    def test_a_secret_reaches_only_the_rendered_file(self):
        self.scratch.write("vault", "hunter2")
        self.checkout.write("rc.in", "@TOKEN@", mode=0o600)
        said = [self.compile("TOKEN = $(shell cat ../vault)\n.rc <= $[template rc.in]", "--link")]
        self.home.overwrite(".rc", "other")
        said += [self.plink(option, status=None) for option in ("--status", "--diff", "--check")]
        holders = [name for name, (_, text, _) in self.scratch.snapshot().items() if "hunter2" in text]
        self.assertEqual(sorted(holders), ["checkout/rc", "vault"])
        self.assertNotIn("hunter2", str(said))
        self.assertEqual(self.checkout.mode("rc"), 0o600)

    def test_a_failed_command_leaves_the_last_result(self):
        self.scratch.write("vault", "hunter2")
        self.checkout.write("rc.in", "@TOKEN@")
        self.compile("TOKEN = $(shell cat ../vault)\n.rc <= $[template rc.in]")
        os.unlink("../vault")
        self.assertIn("dotfiles.plink:2: a command failed", self.plink(status=1).stderr)
        self.assertEqual(self.checkout.read("rc"), "hunter2")

    def test_an_edit_through_the_link_is_kept(self):
        self.checkout.write("rc.in", "@A@")
        self.compile("A = 1\n.rc <= $[template rc.in]", "--link")
        self.assertEqual(self.plink("A=2").stderr, "")
        self.home.write(".rc", "edited")
        self.assertIn("rc.plink-bak", self.plink("A=3").stderr)
        self.assertEqual((self.home.read(".rc"), self.checkout.read("rc.plink-bak")), ("3", "edited"))

    def test_looking_renders_nothing(self):
        self.checkout.write("p/rc.in", "@A@")
        self.declare("A = 1\nR = $[template p/rc.in]\n.* <= p/*")
        before = self.scratch.snapshot()
        self.assertEqual(self.states(), {".rc": "missing"})
        self.plink("--check", status=1)
        self.plink("os=Darwin", "-o", "-")
        said = self.plink("--link", "-n").stdout
        self.assertEqual(self.scratch.snapshot(), before)
        self.assertEqual(self.plink("--link").stdout, said)
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), {})

    def test_leaving_needs_no_secret_and_no_template(self):
        self.checkout.write("d/rc.in", "@TOKEN@")
        self.compile("TOKEN = $(shell echo >>asked)\n.rc <= $[template d/rc.in]", "--link")
        self.plink("--status")
        shutil.rmtree("d")
        self.plink("--unlink")
        self.assertEqual((self.home.snapshot(), self.checkout.read("asked")), ({}, "\n"))

    def test_a_failed_compile_renders_nothing(self):
        self.checkout.add("rc.in")
        self.compile(".rc <= $[template rc.in]\nx [", status=1)
        self.assertFalse(self.checkout.has("rc"))
        self.assert_error("$[template rc]", 1, "FILE.in")
        self.assert_error("$[template none.in]", 1, "cannot read none.in")
