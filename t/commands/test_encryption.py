"""Encrypted files, with the real age, on two machines."""

import os
import re

from helper import Case, needs


@needs("age", "age-keygen")
class TwoMachines(Case):
    def setUp(self):
        super().setUp()
        key = self.scratch / "key"
        self.command("age-keygen", "-o", key)
        self.git("init", "-q", "--bare", "../bare")
        self.go_to("laptop")
        self.git("clone", "-q", self.scratch / "bare", ".")
        self.declare(f"PLINK_ENCRYPT = age -e -i {key}\nPLINK_DECRYPT = age -d -i {key}")
        self.home.write(".app/my secret", "hunter2\n")
        self.plink("adopt", "--encrypt", "~/.app/my secret")
        self.plink("save")
        self.go_to("desk")
        self.plink("--clone", self.scratch / "bare")
        self.program("append", 'echo "$1" >>"$2"')

    def go_to(self, machine):
        self.move_in(machine, f"{machine}/.dotfiles")

    def assert_is_secret(self, text):
        self.assertEqual((self.home.read(".app/my secret"), set(self.states().values())), (text, {"ok"}))
        files = self.home.snapshot([self.checkout / ".git"]).values()
        self.assertEqual({mode for _, content, mode in files if "hunter2" in content}, {0o600})
        self.assertNotIn("hunter2", self.git("cat-file", "--batch-all-objects", "--batch"))

    def test_both_have_the_text_and_git_does_not(self):
        for machine in "laptop", "desk":
            self.go_to(machine)
            self.assert_is_secret("hunter2\n")
            self.assertEqual((self.staged(), self.plink("status").stderr), ([], ""))

    def test_edit_and_adopt_encrypt_again_only_what_has_changed(self):
        self.run_plink("edit", "~/.app/my secret", env={"EDITOR": "true"})
        self.plink("adopt", "~/.app/my secret")
        self.assertEqual(self.staged(), [])
        self.run_plink("edit", "~/.app/my secret", env={"EDITOR": "append one"})
        self.plink("save")
        self.sh("echo two >>~/.app/'my secret'")
        self.plink("adopt", "~/.app")
        self.plink("save")
        self.assertEqual(self.checkout.backups(), [])
        self.go_to("laptop")
        self.plink("update")
        self.assert_is_secret("hunter2\none\ntwo\n")

    def test_a_program_replaces_the_link(self):
        self.home.overwrite(".app/my secret", "hunter2 again\n")
        self.plink("adopt", "~/.app/my secret")
        self.assert_is_secret("hunter2 again\n")

    def test_both_sides_have_changed(self):
        self.run_plink("edit", "~/.app/my secret", env={"EDITOR": "append theirs"})
        self.plink("save")
        self.go_to("laptop")
        self.sh("git pull -q && echo ours >>~/.app/'my secret'")
        for command in "adopt", "edit":
            said = self.plink(command, "~/.app/my secret", status=1).stderr
            self.assertEqual(("both it and its source" in said, self.staged()), (True, []))
        self.follow(said)
        self.assert_is_secret("hunter2\ntheirs\n")
        self.assertIn("hunter2\nours\n", self.checkout.contents())

    def test_a_refused_adoption_fails_the_run_that_links_after_it(self):
        self.run_plink("edit", "~/.app/my secret", env={"EDITOR": "append theirs"})
        self.plink("save")
        self.go_to("laptop")
        self.sh("git pull -q && echo ours >>~/.app/'my secret'")
        said = self.plink("--adopt", "~/.app/my secret", "--link", status=1).stderr
        self.assertIn("both it and its source", said)

    def test_both_machines_have_saved(self):
        for machine, status in ("desk", 0), ("laptop", 1):
            self.go_to(machine)
            self.run_plink("edit", "~/.app/my secret", env={"EDITOR": "append " + machine})
            said = self.plink("save", status=status).stderr
        self.scratch.write(re.search(r"conflict in (.+), leave", said).group(1), "hunter2\nboth\n")
        self.plink("save")
        self.assert_is_secret("hunter2\nboth\n")

    def test_a_file_that_is_linked_already_and_the_key_itself(self):
        self.home.write(".rc", "token = hunter22\n")
        self.assertIn("adopt --encrypt", self.plink("adopt", "~/.rc").stderr)
        self.plink("adopt", "--encrypt", "~/.rc")
        self.assertEqual((self.staged(), self.states()[".rc"]), (["dotfiles.plink", "rc.enc"], "ok"))
        self.home.add(".key")
        self.assertIn(
            "names it", self.plink("adopt", "--encrypt", "~/.key", "PLINK_DECRYPT=x ~/.key", status=1).stderr
        )


class Checks(Case):
    def test_nothing_changes_unless_the_ciphertext_gives_the_text_again(self):
        self.home.write(".s", "hunter2\n")
        for lines, cause in (
            ("", "PLINK_ENCRYPT is not set"),
            ("PLINK_ENCRYPT = tr a-z b-za\nPLINK_DECRYPT = cat", "does not undo"),
            ("PLINK_ENCRYPT = tr a-z b-za\nPLINK_DECRYPT = false", "PLINK_DECRYPT failed"),
            ("PLINK_ENCRYPT = cat\nPLINK_DECRYPT = cat", "leaves the text"),
        ):
            self.declare(lines)
            before = self.scratch.snapshot()
            self.assertIn(cause, self.plink("adopt", "--encrypt", "~/.s", status=1).stderr)
            self.assertEqual(self.scratch.snapshot(), before)

    def test_a_pipeline_a_directory_and_a_dry_run(self):
        self.home.write(".d/run", "hunter2\n", mode=0o700)
        self.checkout.add("dots/rc")
        self.declare(
            "LINKS = dots\nPLINK_ENCRYPT = tr a-z b-za\nPLINK_DECRYPT = cat | tr b-za a-z\n.** <= **"
        )
        before = self.scratch.snapshot()
        self.assertIn("encrypted", self.plink("-n", "adopt", "--encrypt", "~/.d").stdout)
        self.assertEqual(self.scratch.snapshot(), before)
        self.plink("adopt", "--encrypt", "~/.d")
        self.plink("link")
        self.assertEqual((self.home.links(), self.home.mode(".d/run")), ([".d/run", ".rc"], 0o700))
        self.assertEqual((os.path.getsize("dots/d/run.enc"), self.home.read(".d/run")), (8, "hunter2\n"))
