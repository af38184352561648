"""$[template]: its keys and conditions, and the template output."""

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

    def test_a_source_that_is_built_from_a_result(self):
        self.checkout.write("t.in", "one")
        self.compile("T = $[template t.in]\n.b <= b\nb: t ! cp t $@", "link")
        self.checkout.age()
        self.checkout.write("t.in", "two")
        self.assertEqual(self.states(), {".b": "outdated"})
        self.plink("link", "~/.b")
        self.assertEqual(self.home.read(".b"), "two")


class Conditions(Case):
    def result(self, template, *marks):
        self.checkout.write("rc.in", template)
        text = f"A = 1\nBAD = $(error evaluated)\n.rc <= $[template {','.join(['rc.in', *marks])}]"
        self.said = self.compile(text, "os=Darwin", status=None).stderr
        return self.checkout.has("rc") and self.checkout.read("rc")

    def test_lines_are_chosen(self):
        lines = ["a", "@!if $[os] == Linux@", "@BAD@ @NONE@", "@!if $(BAD)@", "@!endif@"]
        lines += ["  @!elif $(A) && a@b == a@b || $(BAD)@ ", "@A@", "@!else@", "@BAD@", "@!endif@", "z"]
        for end in "\n", "\r\n", "\r":
            self.assertEqual((self.result(end.join(lines)), self.said), (end.join("a1z"), ""))

    def test_other_marks_and_encodings(self):
        self.assertEqual(self.result("{{!if 0}}\nno\n{{ !else }}\n{{A}}\n{{!endif}}", "{{", "}}"), "1\n")
        for codec in "utf-8-sig", "utf-16":
            made = self.result("@!if 1@\né@A@\n@!endif@\n".encode(codec))
            self.assertEqual(os.fsencode(made), "é1\n".encode(codec))

    def test_slips_have_their_line(self):
        slips = {
            "\n@!if 1@\n": "rc.in:2: this !if is never closed",
            "\n@!endif@\n": "rc.in:2: this !endif has no !if",
            "\n@!if@\n": "rc.in:2: !if needs a test",
            "\nx @!if 1@ y\n": "rc.in:2: warning: @!if stays as text",
            "\n@! if 1@\n": "rc.in:2: warning: @! if stays as text",
            "@if 1@\n@endif@\n": "rc.in:2: warning: @endif@ stays as text; a condition starts with @!",
            "\n@ A @": "rc.in:2: warning: this key stays as text; write @A@",
            "\n@$(A)@": "rc.in:2: warning: this key stays as text; write @A@",
            "\n@$[os]@": "rc.in:2: warning: this key stays as text; write @os@",
            "\n@a@": "rc.in:2: warning: this key stays as text; write @A@",
            "\n@!if @A@ == 1@\n@!endif@": "rc.in:2: warning: @A@ is only text here; write $[A]",
            "\n@!if A == 1@\n@!endif@": "rc.in:2: warning: A is only text here; write $[A]",
        }
        for template, message in slips.items():
            self.result(template)
            self.assertIn(message, self.said)

    def test_text_that_only_looks_like_a_key_draws_no_warning(self):
        text = "me @ work @ $(x)@ @$(other)@ @if (a) @else"
        self.assertEqual((self.result(text), self.said), (text, ""))


class Modes(Case):
    def test_what_makes_a_result_private(self):
        os.environ["FROM_ENV"] = "x"
        self.checkout.write("rc.in", "@A@")
        modes = {
            "A = text $(HOME) $(os) $(UNSET) $[findfile sh]": 0o644,
            "B = $[shell echo other]\nA = text": 0o644,
            "A = $(shell echo x)": 0o600,
            "A != echo x": 0o600,
            "A = $[shell echo x]": 0o600,
            "B := $(shell echo x)\nC = $[B]\nA = $(B)": 0o600,
            "A = $(FROM_ENV)": 0o600,
            "A = $[python 1]": 0o600,
            "{\nvar('A', 1)\n}": 0o600,
            "{\nparse('A = 1')\n}": 0o600,
        }
        for text, mode in modes.items():
            with self.subTest(text):
                self.compile(text + "\n.rc <= $[template rc.in]")
                self.assertEqual(self.checkout.mode("rc"), mode)
                os.unlink("rc")

    def test_a_mode_is_never_loosened(self):
        self.checkout.write("rc.in", "one")
        self.compile(".rc <= $[template rc.in]", "--link")
        os.chmod("rc", 0o600)
        self.checkout.write("rc.in", "two", mode=0o755)
        self.plink()
        self.assertEqual((self.checkout.read("rc"), self.checkout.mode("rc")), ("two", 0o700))


class Failure(Case):
    TEXT = "TOKEN = $(shell vault)\n.netrc <= $[template netrc.in]\n.rc <= rc\nhello ! @echo hi"

    def setUp(self):
        super().setUp()
        self.checkout.add("rc")
        self.checkout.write("netrc.in", "@TOKEN@")

    def test_it_costs_only_its_own_link(self):
        said = self.compile(self.TEXT, "--link", status=1).stderr
        self.assertIn("dotfiles.plink:2: a command failed", said)
        self.assertNotIn("|| true", said)
        self.assertEqual(self.home.links(), [".rc"])
        os.unlink(self.home / ".rc")
        self.assertEqual(self.make("hello").stdout, "hi\n")
        self.make(self.home / ".rc")
        os.unlink(self.home / ".rc")
        self.assertIn("a command failed", self.make("symlink", status="fails").stderr)
        self.assertEqual(self.home.links(), [".rc"])
        self.program("vault", "echo hunter2")
        self.make("symlink")
        self.assertEqual(self.home.read(".netrc"), "hunter2")

    def test_the_last_result_stays(self):
        for text in self.TEXT, self.TEXT.replace("$(shell vault)", "$[shell vault]"):
            self.program("vault", "echo hunter2")
            self.compile(text, "--link")
            self.program("vault", "exit 1")
            self.make("symlink", status="fails")
            self.assertIn("a command failed", self.make(self.home / ".netrc", status="fails").stderr)
            self.assertEqual(self.home.read(".netrc"), "hunter2")


class Looking(Case):
    def setUp(self):
        super().setUp()
        self.program("vault", f"echo >>'{self.scratch / 'asked'}'; echo hunter2")
        self.checkout.write("id.in", "name @A@\n")
        self.checkout.write("key.in", "@TOKEN@\n")
        self.text = "A = 1\nTOKEN := $(shell vault)\n.id <= $[template id.in]\n.key <= $[template key.in]"
        self.compile(self.text, "--link")

    def assert_seen(self, public, private):
        self.assertEqual(self.states(), {".id": public, ".key": private})
        shown = self.plink("--diff", status=int({public, private} != {"ok"})).stdout
        self.assertNotIn("hunter2", shown)
        self.assertEqual(self.scratch.read("asked"), "\n")
        return shown

    def test_all_is_well(self):
        self.assertEqual(self.assert_seen("ok", "ok"), "")

    def test_a_template_or_a_macro_has_changed(self):
        self.checkout.write("key.in", "new @TOKEN@\n")
        self.declare(self.text.replace("A = 1", "A = 2"))
        self.assertIn("-name 1\n+name 2\n", self.assert_seen("outdated", "outdated"))
        self.plink("--link")
        self.plink("--status")

    def test_a_result_was_edited(self):
        self.sh("echo edit >>~/.id; echo hunter2 >>~/.key")
        self.assertRegex(self.assert_seen("changed", "changed"), r"\+edit\n.*key is changed; it is private")
        self.plink("--link")
        self.plink("--status")


class SecretOutputs(Case):
    def setUp(self):
        super().setUp()
        self.program("vault", "echo >>~/asked; cat ~/vault")
        self.start()

    def start(self):
        self.checkout.add("rc")
        self.checkout.write("t.in", "token @T@\n")
        self.home.write("vault", "hunter2")

    def test_an_empty_answer_replaces_no_good_result(self):
        for name, value in ("command", "$(shell vault | head -1)"), ("variable", "$(VAR)"):
            with self.subTest(name):
                self.move_in(name + "-home", name)
                self.start()
                self.declare(f"T = {value}\n.t <= $[template t.in]\n.{name} <= rc")
                self.run_plink("link", env={"VAR": "hunter2"})
                self.sh(f"rm ~/vault ~/.{name}")
                said = self.make("symlink", status="fails").stderr
                self.assertEqual(
                    (self.home.read(".t"), self.home.read("." + name)), ("token hunter2\n", "rc")
                )
                self.follow(said)
                self.plink("link")
                self.assertNotIn("hunter2", self.home.read(".t"))

    def test_a_result_that_was_moved_or_is_being_edited(self):
        self.sh("mkdir d && mv t.in d")
        self.compile("T = $(shell vault)\n.t <= $[template d/t.in]", "link")
        self.commit()
        self.sh("git mv d e && git mv e/t.in e/u.in")
        self.compile("T = $(shell vault)\n.t <= $[template e/u.in]", "link")
        self.sh("cp e/u e/.u.swp && cp e/u e/u~ && cp e/u 'e/#u#'")
        self.commit()
        self.git("grep", "hunter2", status=1)

    def test_a_tracked_file_that_becomes_a_secret_result(self):
        self.sh("mv t.in t")
        self.commit()
        self.git("mv", "t", "t.in")
        self.assertIn("commit its removal", self.compile("T = $(shell vault)\n.t <= $[template t.in]").stderr)

    def test_a_dry_run_of_make_writes_no_result(self):
        self.install("T = $(shell vault)\n.t <= $[template t.in]")
        self.home.write("vault", "new")
        self.make("-n", "symlink")
        self.assertEqual(self.home.read(".t"), "token hunter2\n")

    def test_several_lines_are_not_joined_in_silence(self):
        self.home.write("vault", "a\nb\n")
        self.assertIn("let a rule", self.compile("T = $(shell vault)\n.t <= $[template t.in]").stderr)

    def test_one_link_asks_for_no_other_links_secret(self):
        self.compile("T = $(shell vault)\n.t <= $[template t.in]\n.rc <= rc", "link", "~/.rc")
        self.assertEqual((self.home.links(), self.home.has("asked")), ([".rc"], False))
        self.plink("link", "~/.t")
        self.assertEqual(self.home.read(".t"), "token hunter2\n")

    def test_what_a_private_include_makes_is_private(self):
        self.checkout.write("secrets.plink", "T = hunter2\n", mode=0o600)
        self.compile("include secrets.plink\n.t <= $[template t.in]")
        self.assertEqual((self.checkout.mode("Makefile"), self.checkout.mode("t")), (0o600, 0o600))


class TemplateChanges(Case):
    def test_a_templates_line_ends_and_mode_count(self):
        self.checkout.write("id.in", "a\r\n")
        self.install(".id <= $[template id.in]")
        self.checkout.write("id.in", "a\n")
        self.make("symlink")
        self.assertEqual(self.home.read(".id"), "a\n")
        os.chmod("id.in", 0o755)
        self.make("symlink")
        self.assertEqual(self.home.mode(".id"), 0o755)
