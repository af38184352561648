"""A new key, and an encrypted file that two machines have changed. With the real age."""

import os
import re
import sys

from helper import needs
from machines import LINES, TwoMachines, release_script


@needs("age", "age-keygen")
class WithASecret(TwoMachines):
    def setUp(self):
        super().setUp()
        self.recipients = {}
        for key in "one", "two":
            self.command("age-keygen", "-o", self.scratch / key)
            self.recipients[key] = self.command("age-keygen", "-y", self.scratch / key).stdout
        self.checkout.write("recipients", self.recipients["one"])
        self.program("decrypt", f"echo >>~/decrypted; exec age -d -i {self.scratch.root}/${{KEY:-one}}")
        self.declare(".rc <= rc\nPLINK_ENCRYPT = age -a -R recipients\nPLINK_DECRYPT = decrypt")
        self.home.write(".s", "hunter2\n" + LINES)
        self.plink("adopt", "--encrypt", "~/.s")
        self.plink("save")
        self.go_to("laptop")
        self.plink("update")
        self.go_to("desk")

    def edit(self, line, **options):
        self.program("editor", f"f=$1; {line}")
        return self.run_plink("edit", "~/.s", env={"EDITOR": "editor"}, **options)

    def edit_on_the_laptop(self, line):
        self.go_to("laptop")
        self.edit(line)
        self.plink("save")
        self.go_to("desk")

    def assert_stays_secret(self):
        self.assertNotIn("hunter2", self.git("cat-file", "--batch-all-objects", "--batch"))
        files = self.scratch.snapshot().items()
        modes = {mode for name, (_, text, mode) in files if "hunter2" in text and "bin/" not in name}
        self.assertEqual(modes, {0o600})


class Reencrypt(WithASecret):
    def opens_with(self, key):
        return not self.sh(f"age -d -i {self.scratch / key} <s.enc", status=None).returncode

    def test_a_new_recipient(self):
        self.checkout.write("recipients", "".join(self.recipients.values()))
        self.checkout.add("mac.enc")
        self.assertIn("reencrypt", self.plink("adopt", "--encrypt", "~/.s").stderr)
        self.assertIn("encrypted", self.plink("-n", "reencrypt").stdout)
        self.assertFalse(self.opens_with("two"))
        self.assertIn("skipped mac.enc", self.plink("reencrypt").stderr)
        self.assertEqual((self.opens_with("two"), self.states()[".s"]), (True, "ok"))
        self.plink("save")
        self.go_to("laptop")
        self.command(sys.executable, release_script(), "update", env={"KEY": "two"})
        self.assertEqual(self.home.read(".s"), "hunter2\n" + LINES)
        self.assert_stays_secret()

    def test_the_text_comes_from_the_ciphertext(self):
        self.edit_on_the_laptop('echo theirs >>"$f"')
        self.git("pull", "-q")
        self.plink("reencrypt")
        self.assertIn("theirs", self.sh("decrypt <s.enc").stdout)

    def test_an_edit_is_refused(self):
        self.home.write(".s", "hunter2 edited")
        self.follow(self.plink("reencrypt", status=1).stderr)
        self.plink("reencrypt")

    def test_the_old_key_is_gone(self):
        self.checkout.write("recipients", self.recipients["two"])
        os.environ["KEY"] = "two"
        said = self.plink("reencrypt", status=1).stderr
        self.assertFalse(self.opens_with("two"))
        self.assertIn("may lack another machine's change", self.follow(said).stderr)
        self.assertEqual((self.opens_with("two"), self.opens_with("one")), (True, False))

    def test_no_text_is_decrypted_twice(self):
        self.assertEqual(self.home.read("decrypted"), "\n")
        self.edit('echo more >>"$f"')
        self.assertEqual(self.home.read("decrypted"), "\n\n")

    def test_an_update_while_the_editor_is_open(self):
        self.edit_on_the_laptop('echo theirs >>"$f"')
        update = f"{sys.executable} {sys.modules['plink'].__file__} update"
        said = self.edit(f'{update}; echo hunter2 ours >"$f"', status=1).stderr
        self.assertEqual(("both it and its source" in said, self.staged()), (True, []))

    def test_a_template_that_a_rule_decrypts(self):
        self.sh("echo 'hunter2 @X@' | age -R recipients >conf.in.enc")
        text = (
            "X = 1\nconf.in: conf.in.enc ! umask 077 && decrypt <conf.in.enc >$@\n.c <= $[template conf.in]"
        )
        advice = re.search(r"write (\$\[.*)", self.compile(text, "link", status=1).stderr).group(1)
        self.compile(text.replace("$[template conf.in]", advice), "link")
        self.assertEqual((self.home.read(".c"), self.home.mode(".c")), ("hunter2 1\n", 0o600))
        self.assertEqual(self.staged(), ["conf.in.enc", "dotfiles.plink"])


class Merging(WithASecret):
    def test_changes_in_two_places_merge(self):
        for is_committed in False, True:
            self.edit_on_the_laptop('echo theirs >>"$f"')
            self.edit('{ echo ours; cat "$f"; } >~/t && cat ~/t >"$f" && rm ~/t')
            self.plink("save" if is_committed else "update")
        self.assertEqual(self.home.read(".s"), "ours\nours\nhunter2\n" + LINES + "theirs\ntheirs\n")
        self.assert_stays_secret()

    def test_a_conflict_is_resolved_in_a_private_copy(self):
        self.edit_on_the_laptop('echo theirs >>"$f"')
        self.edit('echo ours >>"$f"')
        said = self.plink("save", status=1).stderr
        self.assert_stays_secret()
        self.resolve(said, "password = hunter2Both9\n")
        self.plink("save")
        self.assertEqual(
            (self.home.read(".s"), os.listdir(".git/plink-conflicts")), ("password = hunter2Both9\n", [])
        )
        self.assert_stays_secret()

    def assert_is_not_merged(self, cause):
        said = self.plink("save", status=1).stderr
        self.assertIn(cause, said)
        self.follow(said)
        self.plink("save", status=None)
        self.assertEqual(self.checkout.read("s.plink-bak"), "hunter2 ours\n")
        self.assertEqual(
            self.git("rev-parse", "HEAD:s.enc"),
            self.git("-C", "../../laptop/.dotfiles", "rev-parse", "HEAD:s.enc"),
        )
        self.assert_stays_secret()

    def test_the_pull_changes_the_recipients(self):
        self.edit_on_the_laptop('echo theirs >>"$f"; echo "# one less" >>recipients')
        self.edit('echo hunter2 ours >"$f"')
        self.assert_is_not_merged("the pull changes recipients")

    def test_the_pull_changes_the_command(self):
        self.edit_on_the_laptop('echo theirs >>"$f"; echo "PLINK_ENCRYPT += -e" >>dotfiles.plink')
        self.edit('echo hunter2 ours >"$f"')
        self.assert_is_not_merged("the pull changes PLINK_ENCRYPT")

    def test_without_the_key(self):
        self.edit_on_the_laptop('echo theirs >>"$f"')
        self.edit('echo hunter2 ours >"$f"')
        os.environ["KEY"] = "two"
        self.assert_is_not_merged("PLINK_DECRYPT failed")


class Diffs(WithASecret):
    def test_unsaved(self):
        self.assertEqual(self.plink("diff", "--unsaved").stdout, "")
        self.home.write(".rc", "edited\n")
        self.checkout.add("new", "fish_history")
        self.checkout.write("old", "token = " + "ghp_" + "hunter2G" * 4)
        self.edit('echo hunter22 >>"$f"')
        before = self.checkout.snapshot()
        said = self.plink("diff", "--unsaved", status=1).stdout
        self.assertRegex(said, r"(?s)\+edited.*\+new.*old differs.*s.enc differs")
        self.assertNotRegex(said, "hunter2|fish_history")
        self.assertEqual(
            self.checkout.snapshot([self.checkout / ".git"]),
            {k: v for k, v in before.items() if ".git" not in k},
        )
        self.assertIn("+hunter22", self.plink("diff", "--unsaved", "--show-private", "~/.s", status=1).stdout)
        self.assertNotIn("s.enc", self.plink("diff", "--unsaved", "~/.rc", status=1).stdout)

    def test_incoming(self):
        self.plink("diff", "--incoming")
        self.edit_on_the_laptop(
            'echo hunter22 >>"$f"; echo theirs >rc; echo hidden >n; echo ".netrc <= n" >>dotfiles.plink'
        )
        self.home.write(".rc", "not incoming")
        said = self.plink("diff", "--incoming", status=1).stdout
        self.assertRegex(said, r"(?s)\+theirs.*n differs.*s.enc differs")
        self.assertNotRegex(said, "hunter2|hidden|not incoming")
        said = self.plink("diff", "--incoming", "--show-private", status=1).stdout
        self.assertRegex(said, r"(?s)\+hidden.*\+hunter22")

    def test_an_edit_of_the_plain_text(self):
        self.home.write(".s", "hunter22\n")
        self.assertNotIn("hunter2", self.plink("diff", status=1).stdout)
        self.assertIn("+hunter22", self.plink("diff", "--show-private", status=1).stdout)
