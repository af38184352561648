"""The user's git settings change nothing of what save, update, status and clone conclude."""

import os
import re
import shutil

import test_adopt
import test_edit
import test_git_and_make
import test_link
import test_save
import test_save_chooses
import test_status
import test_update
from helper import Case, needs
from machines import TwoMachines, at_terminal

UNUSUAL = """\
[color]
ui = always
[status]
showUntrackedFiles = no
[log]
showSignature = true
[diff]
ignoreSubmodules = all
[rerere]
enabled = true
autoUpdate = true
[grep]
patternType = fixed
fullName = true
"""


def under_unusual_settings(case):
    """The same tests, where plink.py's git has those settings. The tests' own git has not."""

    class Unusual(case):
        def plink(self, *argv, **options):
            self.scratch.write("unusual/git/config", UNUSUAL)
            os.environ["XDG_CONFIG_HOME"] = self.scratch / "unusual"
            try:
                return super().plink(*argv, **options)
            finally:
                del os.environ["XDG_CONFIG_HOME"]

    Unusual.__qualname__ = "Unusual" + case.__name__
    return Unusual


for module in test_save, test_save_chooses, test_status, test_update:
    for name, case in vars(module).items():
        if isinstance(case, type) and issubclass(case, Case) and case.__module__ == module.__name__:
            globals()["Unusual" + name] = under_unusual_settings(case)
for case in test_adopt.WholeDirectories, test_edit.Edit, test_git_and_make.FromAnywhere, test_link.Hints:
    globals()["Unusual" + case.__name__] = under_unusual_settings(case)
del case


class Settings(TwoMachines):
    def test_save_keeps_a_linear_history_under_fast_forward_only(self):
        self.git("config", "pull.ff", "only")
        self.publish("echo theirs >rc")
        self.home.write(".rc", "ours\n")
        self.resolve(self.plink("save", status=1).stderr, "both\n")
        self.plink("save")
        self.assertEqual((self.git("rev-list", "--merges", "HEAD"), self.home.read(".rc")), ("", "both\n"))

    def test_the_users_own_commits_under_fast_forward_only(self):
        self.git("config", "pull.ff", "only")
        self.publish("echo theirs >old")
        self.home.write(".rc", "ours\n")
        self.commit()
        said = self.plink("save", status=1).stderr
        self.assertIn("pull.ff", said)
        self.follow(said)
        self.plink("save")

    def test_rerere_does_not_replay_what_plink_has_merged(self):
        self.sh("git config rerere.enabled true && git config rerere.autoUpdate true")
        self.publish("echo theirs >rc && echo '.a <= rc' >>dotfiles.plink")
        self.sh("echo ours >rc && echo '.b <= rc' >>dotfiles.plink")
        self.resolve(self.plink("save", status=1).stderr, "both\n")
        self.plink("save")
        self.assertEqual((self.home.read(".a"), self.home.read(".b")), ("both\n", "both\n"))

    def test_a_submodule_that_has_moved_is_saved(self):
        self.git("-c", "protocol.file.allow=always", "submodule", "add", "-q", self.scratch / "bare", "sub")
        self.commit()
        self.sh("git config diff.ignoreSubmodules all && git config push.recurseSubmodules no")
        self.git("-C", "sub", "commit", "-q", "--allow-empty", "-m", "Move")
        self.plink("save")
        self.assertEqual(self.git("rev-parse", "HEAD:sub"), self.git("-C", "sub", "rev-parse", "HEAD"))

    def test_settings_for_one_directory(self):
        self.go_to("new")
        self.home.write("only", f'[url "{self.scratch.root}/"]\ninsteadOf = nowhere:\n')
        self.home.write(".gitconfig", '[includeIf "gitdir:~/.dotfiles/"]\npath = only\n')
        self.program("ssh", "exit 1")
        self.plink("clone", "nowhere:bare")
        self.publish("echo theirs >old")
        self.go_to("new")
        self.assertIn("pulled", self.update().stdout)

    def test_an_identity_for_one_branch(self):
        self.publish("echo theirs >old")
        self.home.write(".rc", "ours\n")
        self.commit()
        self.home.write("only", "[user]\nname = Me\nemail = me@example.org\n")
        branch = self.git("symbolic-ref", "--short", "HEAD").strip()
        self.home.write(".gitconfig", f'[includeIf "onbranch:{branch}"]\npath = only\n')
        for name in [name for name in os.environ if re.match("GIT_(AUTHOR|COMMITTER)", name)]:
            del os.environ[name]
        self.update()
        self.assertEqual(self.git("log", "-1", "--format=%ce"), "me@example.org\n")

    def test_no_hook_from_the_settings_runs(self):
        self.publish("echo theirs >old")
        self.sh("git config hook.mine.command 'touch ~/ran' && git config hook.mine.event post-merge")
        self.update()
        self.assertFalse(self.home.has("ran"))

    @needs("ssh-keygen")
    def test_a_signing_key_can_ask_on_the_terminal(self):
        self.publish("echo theirs >old")
        self.home.write(".rc", "ours\n")
        self.commit()
        self.program("sign", f'[ -t 0 ] && echo asked >/dev/tty; exec {shutil.which("ssh-keygen")} "$@"')
        self.sh("ssh-keygen -q -t ed25519 -N '' -f ~/key && git config user.signingKey ~/key")
        self.sh(
            "git config gpg.format ssh && git config gpg.ssh.program sign && git config commit.gpgSign true"
        )
        self.assertIn("asked", at_terminal("update").stdout)

    def test_the_only_branch_is_checked_out_and_several_are_named(self):
        self.git("-C", self.scratch / "bare", "symbolic-ref", "HEAD", "refs/heads/nothing")
        self.go_to("one")
        self.plink("clone", self.scratch / "bare")
        self.assert_links(".rc", "rc")
        self.git("push", "-q", "origin", "HEAD:second")
        self.go_to("several")
        self.follow(self.plink("clone", self.scratch / "bare", status=1).stderr)
        self.plink("clone", self.scratch / "bare")
        self.assert_links(".rc", "rc")
