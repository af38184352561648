"""What a person at a terminal sees: one line for each file, and each remedy once."""

import os
import re

from helper import PLINK, Case, needs
from machines import TwoMachines, at_terminal


class Quiet(TwoMachines):
    def setUp(self):
        super().setUp()
        self.scratch.link("bin/plink.py", PLINK)
        os.environ["NO_COLOR"] = "1"
        os.chdir(self.home.root)

    def shown(self, *argv):
        return [line for line in at_terminal(*argv).stdout.splitlines() if "tidy" not in line]

    def test_a_day(self):
        self.home.add(".bashrc", ".config/nvim/init.lua")
        self.assertEqual(
            self.shown("adopt", "~/.bashrc", "~/.config/nvim")[:2],
            ["adopted  ~/.bashrc      -> bashrc", "adopted  ~/.config/nvim -> config/nvim"],
        )
        self.plink("remove", "~/.old")
        self.publish("echo theirs >rc")
        self.assertEqual(
            [re.sub(r"pushed +\w+", "pushed", line) for line in self.shown("save")],
            [
                *("saved    dotfiles.plink", "deleted  old", "saved    ~/.bashrc"),
                *("saved    ~/.config/nvim/init.lua", "pulled   ~/.rc", "pushed to origin"),
            ],
        )
        self.assertEqual(self.shown("update") + self.shown("link"), ["up to date"] * 2)
        self.assertEqual(self.shown("tidy", "~/.rc"), ["nothing to do"])
        self.assertEqual(self.shown("unlink", "~/.bashrc")[0], "restored ~/.bashrc")

    def test_status_is_one_report(self):
        self.publish("echo theirs >old")
        self.sh("git fetch -q; rm ~/.old; echo '.a <= rc\n.b <= rc' >>dotfiles.plink; echo edit >~/.rc")
        self.assertIn("1 commit to pull", self.plink("status", status=1).stderr)
        os.chdir("/")
        self.assertEqual(
            self.shown("status"),
            [
                *("missing   ~/.old", "missing   ~/.a", "missing   ~/.b"),
                *("unsaved   dotfiles.plink", "unsaved   ~/.rc", "1 ok, 3 missing; 1 commit to pull"),
                *("`plink.py link` makes the links", "`plink.py save` commits, pulls and pushes"),
            ],
        )
        self.assertIn("`plink.py diff --unsaved`", self.shown("diff")[0])

    @needs("script")
    def test_make_symlink(self):
        os.unlink(".rc")
        for line in "linked   ~/.rc", "up to date":
            self.assertEqual(
                self.sh("script -qec 'make -sC ~/.dotfiles symlink' /dev/null").stdout.strip(), line
            )

    def test_a_remedy_names_the_checkout_only_if_there_are_several(self):
        self.home.write(".rc", "an edit")
        self.assertEqual(self.plink("status").stderr, "plink.py: not committed: rc; run `plink.py save`\n")
        self.scratch.write("second/dotfiles.plink", ".two <= dotfiles.plink\n")
        self.plink("-C", self.scratch / "second", "link")
        said = self.plink("-C", self.checkout.root, "status").stderr
        self.assertIn(f"`plink.py -C {self.checkout.root} save`", said)
        os.chdir(self.checkout.root)
        self.assertIn("`plink.py save`", self.plink("status").stderr)

    def test_a_remedy_keeps_the_file_and_the_macros_that_were_named(self):
        os.chdir(self.checkout.root)
        self.checkout.write("other.plink", ".$(X) <= rc\n")
        self.follow(self.shown("status", "other.plink", "X=x")[-2])
        self.assert_links(".x", "rc")

    def test_completion_knows_the_managed_names_and_leaves_git_alone(self):
        script = 'eval "$(plink.py completion bash)"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _plink'
        for words, names in (["edit", "~/.r"], "~/.rc"), (["git", "commit", "--a"], ""):
            done = self.command("bash", "-c", script + '; echo "${COMPREPLY[@]}"', "-", "plink.py", *words)
            self.assertEqual(done.stdout, names + "\n")


class Answers(Case):
    def test_unmanaged_in_a_new_checkout_and_below_a_path(self):
        self.home.add(".cargo/config.toml", ".cargo/cache/a", ".rc")
        self.assertEqual(self.plink("unmanaged").stdout, "~/.cargo\n~/.rc\n")
        self.assertEqual(self.plink("unmanaged", "~/.cargo").stdout, "~/.cargo/config.toml\n")
        self.declare("PLINK_FORGET = .cargo")
        self.assertEqual(self.plink("unmanaged").stdout, "~/.rc\n")

    def test_set_alone_help_for_a_function_and_no_command(self):
        self.assertIn("plink.py status", self.plink(status=2).stderr)
        self.compile("A = 1", "set", "email=me@home.example")
        self.assertEqual(self.plink("set").stdout, "email=me@home.example\n")
        self.assertIn("@KEY@", self.plink("help", "template").stdout)
        self.assertIn("$[ask name,question,default]", self.plink("help", "ask").stdout)

    def test_a_makefile_with_a_setting_is_not_saved(self):
        self.checkout.add("rc")
        self.compile("E = $[ask email,Address?]\n.rc <= rc", "set", "email=me@home.example")
        self.sh("git init -q && git add -f Makefile")
        self.assertIn("Makefile holds a setting", self.plink("save", status=1).stderr)

    def test_a_rule_that_fails_is_named(self):
        said = self.compile(".a <= a\na ! false >$@", "link", status=1).stderr
        self.assertIn("dotfiles.plink:2: the rule for a has failed", said)

    def test_a_misspelt_setting_in_a_template(self):
        self.checkout.write("t.in", "@emial@ @other@")
        said = self.compile(".t <= $[template t.in]", "set", "email=a").stderr
        self.assertEqual(("did you mean @email@" in said, "other" in said), (True, False))
