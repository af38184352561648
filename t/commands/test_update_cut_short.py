"""The pull is all or nothing, and can always be run again."""

import os
import re
import shutil
import subprocess
import sys

from helper import PLINK, needs
from machines import LINES, TwoMachines

MERGED = "theirs\n" + LINES + "ours\n"


class CutShort(TwoMachines):
    """Both machines have changed rc. A script stands in front of the real git, to act at one moment."""

    def setUp(self):
        super().setUp()
        self.publish("{ echo theirs; cat rc; } >new && cp new rc && echo theirs >old")
        self.home.write(".rc", LINES + "ours\n")
        self.head = self.git("rev-parse", "HEAD")
        os.environ["TMPDIR"] = os.path.dirname(self.scratch.prepare("tmp/x"))

    def update_with(self, word, before=":", after=":", status=None):
        real = shutil.which("git")
        action = f'trap "" INT; {before}; {real} "$@"; s=$?; {after}; exit $s'
        self.program("git", f'case " $* " in *" {word} "*) {action} ;; esac\nexec {real} "$@"')
        done = self.run_plink("update", status=status)
        os.unlink(self.scratch / "bin/git")
        return done

    def assert_finishes(self, text=MERGED):
        self.assertEqual(
            (self.git("worktree", "list").count("\n"), os.listdir(self.scratch / "tmp")), (1, [])
        )
        self.plink("update")
        self.assertEqual((self.home.read(".rc"), self.staged(), self.checkout.backups()), (text, ["rc"], []))

    def test_a_signal_while_the_checkout_moves_waits(self):
        self.update_with("switch", before="kill -TERM $PPID", after="kill -INT 0", status="fails")
        self.assertEqual(self.home.read(".rc"), MERGED)
        self.assert_finishes()

    def test_a_signal_at_any_other_time_leaves_nothing(self):
        for word in "fetch", "--no-checkout", "pull", "cherry-pick":
            self.update_with(word, after="kill -TERM $PPID", status=143)
            self.assertEqual(self.git("rev-parse", "HEAD"), self.head)
        self.assert_finishes()

    def test_a_kill_just_before_the_switch_loses_no_edit(self):
        self.update_with("switch", before="kill -KILL $PPID; exit", status="fails")
        self.assertIn("ours", self.home.read(".rc"))
        self.plink("update")
        self.assertEqual((self.home.read(".rc"), self.staged()), (MERGED, ["rc"]))

    def test_a_write_during_the_merge_stays_live(self):
        said = self.update_with("cherry-pick", after="echo late >>~/.rc", status=1).stderr
        self.assertIn("rc was written to during the pull; nothing was changed", said)
        self.assert_finishes(MERGED + "late\n")

    def test_a_write_during_the_switch_stays_live(self):
        self.update_with("switch", before="echo late >>~/.rc", status=0)
        self.assert_finishes(MERGED + "late\n")

    def test_a_file_that_is_saved_just_before_the_switch_is_not_put_back(self):
        self.update_with("switch", before="echo saved >tmp && mv tmp old", status=1)
        self.assertEqual((self.home.read(".old"), self.home.read(".rc")), ("saved\n", LINES + "ours\n"))

    def test_a_switch_that_fails_half_way_is_taken_back(self):
        before = self.home.snapshot([self.checkout / ".git"])
        done = self.update_with("switch", after="printf th >old; : >new; s=1", status=1)
        self.assertIn("git switch failed; nothing was changed", done.stderr)
        self.assertEqual(self.home.snapshot([self.checkout / ".git"]), before)
        self.assertEqual((self.git("rev-parse", "HEAD"), self.staged()), (self.head, ["rc"]))
        self.assert_finishes()

    def test_git_cannot_write_a_file_whole(self):
        self.publish("seq 50000 >old")
        done = self.update_with("switch", before="trap '' XFSZ; ulimit -f 20", status=1)
        self.assertIn("nothing was changed", done.stderr)
        self.assertEqual((self.home.read(".old"), self.git("rev-parse", "HEAD")), ("old", self.head))
        self.assert_finishes()

    def test_what_cannot_be_taken_back_is_named(self):
        done = self.update_with("switch", after="printf th >old; rm -r .git/plink-spares; s=1", status=1)
        self.assertRegex(done.stderr, "left these changed: .*old")
        self.follow(done.stderr)
        self.assert_finishes()

    def test_two_updates_at_once(self):
        runs = [subprocess.Popen([sys.executable, PLINK, "update"], stdout=-3, stderr=-3) for _ in range(3)]
        self.assertEqual([run.wait() for run in runs], [0, 0, 0])
        self.assert_finishes()

    def test_a_hook_may_run_plink(self):
        self.checkout.write(".git/hooks/post-commit", f"#!/bin/sh\npython3 {PLINK} update\n", mode=0o755)
        self.run_plink("save")
        self.assertEqual(self.home.read(".rc"), MERGED)


class Pulls(TwoMachines):
    def test_more_names_than_a_command_line_holds(self):
        self.go_to("laptop")
        blob = self.git("hash-object", "-w", "rc").strip()
        rows = "".join(f"100644 {blob}\t{'d' * 250}/{'e' * 250}/{'f' * 200}{n}\n" for n in range(3200))
        self.git("update-index", "--index-info", input=rows)
        self.sh("git commit -qm Many && git push -q")
        self.go_to("desk")
        self.assertEqual(self.plink("update").stdout.count("pulled"), 3200)

    def test_git_sees_its_settings_while_they_are_pulled(self):
        settings = '[filter "up"]\nsmudge = tr a-z A-Z\nclean = tr A-Z a-z\n' + "# -\n" * 9
        self.publish(f"printf '{settings}' >gc; echo '.gitconfig <= gc' >>dotfiles.plink")
        self.update()
        self.publish("echo '# theirs' >>gc; echo 'big filter=up' >.gitattributes; echo content >big")
        self.home.write(".gitconfig", "# ours\n" + settings)
        self.update()
        self.assertEqual(self.checkout.read("big"), "CONTENT\n")

    def test_an_edit_of_a_file_that_the_pull_deletes(self):
        self.publish("git rm -q rc && echo '.old <= old' >dotfiles.plink")
        self.home.write(".rc", "ours\n")
        self.scratch.write(re.search(r"conflict in (\S+), leave", self.refused("rc")).group(1), "kept\n")
        self.plink("update")
        self.assertEqual((self.checkout.read("rc"), self.staged()), ("kept\n", ["rc"]))

    def test_only_the_conflicts_that_count_are_named(self):
        self.publish("echo theirs >rc")
        self.home.write(".rc", "ours\n")
        old = re.search(r"conflict in (\S+), leave", self.refused("rc")).group(1)
        self.scratch.write(old, "begun\n")
        self.publish("echo theirs again >rc")
        self.resolve(self.refused("rc"), "both\n")
        self.plink("save")
        self.follow(self.plink("status").stderr)
        self.assertEqual((os.path.exists(old), self.plink("status").stderr), (False, ""))


class Terminal(TwoMachines):
    def test_ctrl_c_is_the_editors_and_gits(self):
        self.program("editor", "trap '' INT; kill -INT 0; echo edited >\"$1\"")
        self.run_plink("edit", "~/.rc", env={"EDITOR": "editor"})
        self.assertEqual(self.home.read(".rc"), "edited\n")
        self.program("git", "trap '' INT; kill -INT 0; sleep 0.4; exit 7")
        self.run_plink("git", "commit", status=7)


@needs("age", "age-keygen")
class Encrypting(TwoMachines):
    def setUp(self):
        super().setUp()
        self.command("age-keygen", "-o", self.scratch / "key")
        key = self.scratch / "key"
        self.declare(f"PLINK_ENCRYPT = age -e -i {key}\nPLINK_DECRYPT = age -d -i {key}")
        self.home.write(".secret", "text")

    def test_adopt_finishes_after_it_wrote_only_the_ciphertext(self):
        self.sh(f"age -e -i {self.scratch / 'key'} <~/.secret >secret.enc")
        self.plink("adopt", "--encrypt", "~/.secret")
        self.assert_links(".secret", "secret")

    def test_adopt_finishes_after_it_wrote_the_lines(self):
        self.plink("adopt", "--encrypt", "~/.secret")
        self.sh("rm ~/.secret secret && mv ~/.secret.plink-bak ~/.secret")
        self.plink("adopt", "--encrypt", "~/.secret")
        self.assert_links(".secret", "secret")

    def test_adopt_finishes_after_it_moved_the_file_aside(self):
        self.plink("adopt", "--encrypt", "~/.secret")
        self.sh("rm ~/.secret secret")
        self.follow(self.plink("adopt", "--encrypt", "~/.secret", status=1).stderr)
        self.assertEqual(self.home.read(".secret"), "text")

    def test_another_texts_ciphertext_is_not_taken_over(self):
        self.sh(f"echo other | age -e -i {self.scratch / 'key'} >secret.enc")
        self.assertIn("is taken", self.plink("adopt", "--encrypt", "~/.secret", status=1).stderr)
