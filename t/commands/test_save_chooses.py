"""What save publishes, what it leaves out, and when it stops."""

import os
import re

from helper import Case, needs
from machines import TwoMachines, at_terminal

KEY_HEADER = "-----BEGIN OPENSSH " + "PRIVATE KEY-----"
TOKEN_LINE = "token = " + "ghp_" + "aB3dE6gH9jK2mN5pQ8sT1vW4\n"
MARKERS = "<" * 7 + " ours\na\n" + "=" * 7 + "\nb\n" + ">" * 7 + " theirs\n"


class WithADirectory(TwoMachines):
    def setUp(self):
        super().setUp()
        self.checkout.add("app/conf")
        self.add_line(".app <= app")
        self.plink("save")
        self.git("-C", self.scratch / "laptop/.dotfiles", "pull", "-q")

    def add_line(self, line):
        self.declare(self.checkout.read("dotfiles.plink") + line)

    def pushed(self):
        names = self.git("-C", self.scratch / "bare", "ls-tree", "-rz", "--name-only", "HEAD").split("\0")
        return sorted(set(names) - {"", "app/conf", "dotfiles.plink", "old", "rc"})


class LeftOut(WithADirectory):
    def test_what_programs_write_is_named_and_stays_here(self):
        names = [".zsh_history", "Cookies", "cache/a", "History/1/x.lua", "state.vscdb", ".conf.un~"]
        names += ["conf.save", "conf.bak", "conf.orig", ".conf.swp", "undo/%home%me%.netrc", "#conf#"]
        self.home.add(".app/mine", *(".app/" + name for name in names))
        self.home.write(".app/run.bak", mode=0o755)
        self.home.write(".app/session", mode=0o600)
        self.home.write(".app/large", "x" * (11 << 20))
        ignore_lines = self.checkout.read(".git/info/exclude")
        dry, done = self.plink("-n", "save"), self.plink("save")
        self.assertEqual((self.pushed(), dry.stdout), (["app/mine"], "saved app/mine\n"))
        for said in done.stderr, self.plink("status").stderr:
            for name in ".zsh_history", "cache:", "History", "conf.orig", "run.bak", "session", "large":
                self.assertIn("app/" + name.rstrip(":"), said)
            self.assertNotIn("not committed", said)
        self.assertEqual(self.checkout.read(".git/info/exclude"), ignore_lines)

    def test_the_note_is_short_and_the_user_can_end_it(self):
        self.home.add(*(f".app/cache/{number}" for number in range(300)), ".app/history")
        self.assertLess(len(self.plink("save").stderr), 400)
        self.git("add", "app/history")
        self.checkout.write(".gitignore", "cache/\n")
        self.assertEqual(self.plink("save").stderr + self.plink("status").stderr, "")
        self.home.write(".app/history", "a change to a tracked file")
        self.assertIn("saved app/history", self.plink("save").stdout)

    def test_what_only_looks_like_a_programs(self):
        self.home.write(".app/clip-history", mode=0o755)
        self.home.write(".app/fish_history", mode=0o777)  # as on a disk that keeps no modes
        self.home.add(".app/google-chrome.desktop", ".app/theme.bak/colours")
        self.plink("save")
        self.assertEqual(
            self.pushed(), ["app/clip-history", "app/google-chrome.desktop", "app/theme.bak/colours"]
        )

    def test_what_the_plink_file_names(self):
        names = ["cache/conf", "history", "in.bak", "mac_history", "more.plink", "t.in"]
        for name in names:
            self.checkout.write(name, "", mode=0o644 if name == "cache/conf" else 0o600)
        self.add_line(".h <= history\n.c <= cache\n.t <= $[template t.in]\ninclude more.plink")
        self.add_line("out: in.bak ! touch $@\n!if $[os] == Plan9\n.m <= mac_history\n!endif")
        self.plink("save")
        self.assertEqual(self.pushed(), names)

    def test_owner_only_files_that_are_meant(self):
        self.checkout.write("home/match", mode=0o600)
        self.checkout.write("app/own/new", mode=0o600)
        self.add_line(".* <= home/*\nPLINK_PRIVATE = /.app/own")
        self.home.write(".config/fish/config.fish", mode=0o600)
        self.home.add(".config/fish/fish_history")
        self.plink("adopt", "~/.config/fish")
        self.plink("save")
        self.assertEqual(self.pushed(), ["app/own/new", "config/fish/config.fish", "home/match"])

    def test_under_umask_077_every_file_is_owner_only(self):
        os.chmod("dotfiles.plink", 0o600)
        self.home.write(".app/new", mode=0o600)
        self.plink("save")
        self.assertEqual(self.pushed(), ["app/new"])

    def test_a_clone_is_left_out_even_if_it_is_named(self):
        self.git("clone", "-q", self.scratch / "bare", "plug")
        self.add_line(".plug <= plug")
        said = self.plink("save").stderr
        self.assertEqual(self.pushed(), [])
        self.follow(said)
        self.plink("save")
        self.assertEqual(self.pushed(), [".gitmodules", "plug"])

    def test_plain_text_beside_its_ciphertext(self):
        self.checkout.add("moved/netrc", "moved/netrc.enc")
        self.add_line(".n <= moved/netrc")
        self.assertIn("moved/netrc: it has its ciphertext", self.plink("save").stderr)
        self.assertEqual(self.pushed(), ["moved/netrc.enc"])


class Stops(WithADirectory):
    def refused(self, *fragments):
        head, said = self.git("rev-parse", "HEAD"), self.plink("save", status=1).stderr
        for fragment in ("nothing was saved", *fragments):
            self.assertIn(fragment, said)
        self.assertEqual(self.git("rev-parse", "HEAD"), head)
        return said

    def test_conflict_markers(self):
        self.home.write(".app/conf", "first\n" + MARKERS)
        self.follow(self.refused("app/conf:2"))
        self.home.write(".app/conf", "first\n" + MARKERS + "<" * 7 + " only one more\n")
        self.plink("save")
        self.sh("mv app/conf app/renamed")
        self.plink("save")

    def test_a_source_that_is_deleted_through_its_link(self):
        self.sh("rm -rf ~/.app/*")
        self.follow(self.refused("dotfiles.plink:3"))
        self.sh("mv ~/.app/conf ~/.app/other")
        self.plink("save")

    def test_a_template_a_ciphertext_or_another_machines_source(self):
        self.checkout.add("t.in", "n.enc", "mac")
        self.add_line(".t <= $[template t.in]\n.n <= n\nn: n.enc ! cat n.enc >$@")
        self.add_line("!if $[os] == Plan9\n.m <= mac\n!endif")
        self.plink("save")
        for name in "t.in", "n.enc", "mac":
            os.unlink(name)
            self.follow(self.refused("is gone: " + name))

    def test_a_rename_with_a_typo_in_the_line(self):
        self.git("mv", "rc", "new")
        self.declare(".rc <= nwe")
        self.refused("dotfiles.plink:1", "nwe, is not there")

    def test_a_line_that_make_cannot_read_removes_no_link(self):
        self.declare(".old < old\n.rc <= rc")
        for command in "save", "update":
            self.assertIn("make cannot read this", self.plink(command, status=1).stderr)
        self.assertEqual((self.home.has(".old"), self.staged()), (True, ["dotfiles.plink"]))

    def test_a_source_may_become_a_template(self):
        self.git("mv", "rc", "rc.in")
        self.declare(".rc <= $[template rc.in]")
        self.plink("save")

    def test_a_key_whose_header_another_file_has(self):
        self.checkout.write("old", f"grep '{KEY_HEADER}' x\n{KEY_HEADER}\nexample\n")
        self.commit()
        self.home.write(".rc", f"{KEY_HEADER}\nb3BlbnNzaC1rZXktdjEAAAAA\n")
        self.refused("rc:1")

    def test_a_token_that_is_typed_into_a_conflict(self):
        self.publish("echo theirs >rc")
        self.home.write(".rc", "ours\n")
        said = self.plink("save", status=1).stderr
        self.assertNotIn("nothing was changed", said)
        copy = re.search(r"conflict in (\S+), leave", said).group(1)
        self.scratch.write(copy, TOKEN_LINE)
        self.assertIn(f"credential at {copy}:1", self.plink("save", status=1).stderr)
        self.scratch.write(copy, "both\n")
        self.plink("save")

    def test_git_crypt_that_is_still_locked(self):
        self.checkout.write(".gitattributes", "secret* filter=git-crypt\n")
        self.home.add(".secret")
        self.assertIn("git-crypt unlock", self.plink("adopt", "~/.secret", status=1).stderr)
        self.checkout.add("secret2")
        self.refused("git-crypt unlock")

    def test_a_machine_without_the_key_saves_the_rest(self):
        self.checkout.add("n.enc")
        self.add_line(".n <= n\nn: n.enc ! false >$@")
        self.home.write(".n", "its own")
        self.plink("save", status=1)
        self.assertEqual((self.pushed(), self.home.read(".n")), (["n.enc"], "its own"))

    def test_it_asks_before_a_mistake_removes_links(self):
        self.declare(".old = old\n.rc <= rc")
        head = self.git("rev-parse", "HEAD")
        asked = at_terminal("save", typed=[""])
        self.assertRegex(asked.stdout, r"(?s)~/\.app\n.*~/\.old\n.*\[y/N\]")
        self.assertEqual((asked.returncode, self.git("rev-parse", "HEAD")), (1, head))
        self.assertEqual(at_terminal("save", typed=["y"]).returncode, 0)
        self.assertFalse(self.home.has(".old"))

    def test_it_does_not_ask_if_the_source_is_gone_too_or_in_a_pipe(self):
        self.declare(".rc <= rc\n.app <= app")
        os.unlink("old")
        self.assertNotIn("[y/N]", at_terminal("save").stdout)
        self.declare(".rc <= rc")
        self.plink("save")
        self.assertEqual((self.home.has(".old"), self.home.has(".app")), (False, False))


class Pushing(WithADirectory):
    def test_to_a_new_empty_remote(self):
        self.git("init", "-q", "--bare", self.scratch / "new")
        self.git("remote", "set-url", "origin", self.scratch / "new")
        self.assertIn("pushed", self.plink("save").stdout)
        self.assertIn(self.git("rev-parse", "HEAD").strip(), self.git("ls-remote", "origin"))

    def test_to_a_fork(self):
        self.git("init", "-q", "--bare", self.scratch / "fork")
        self.git("remote", "add", "fork", self.scratch / "fork")
        self.git("config", "remote.pushDefault", "fork")
        self.home.write(".rc", "new")
        self.commit()
        self.assertIn("not pushed", self.plink("status").stderr)
        self.assertIn(" to fork\n", self.plink("save").stdout)
        self.assertEqual(self.plink("status").stderr + self.plink("save").stdout, "")

    def test_status_names_another_repository(self):
        self.home.write("work/work.plink", ".w <= ~/work/w\n")
        self.home.add("work/w")
        self.sh("cd ~/work && git init -q && git add -A && git commit -qm Work")
        self.add_line("-include ~/work/work.plink")
        self.plink("save")
        self.assertEqual(self.plink("status").stderr, "")
        self.home.write(".w", "edited")
        self.assertIn(f"not saved: the repository {self.home / 'work'}", self.plink("status").stderr)

    def test_status_names_a_source_that_has_lost_its_rule(self):
        self.checkout.add("n.enc")
        self.add_line(".n <= n\nn: n.enc ! umask 077 && cat n.enc >$@")
        self.plink("save")
        self.declare(self.checkout.read("dotfiles.plink").rpartition("n: ")[0])
        self.assertIn("Plink keeps from git: n\n", self.plink("status").stderr)


@needs("git-crypt")
class Unlocked(Case):
    def test_git_crypt_takes_a_credential(self):
        self.sh("git init -q && git-crypt init && echo 'rc filter=git-crypt' >.gitattributes && touch rc")
        self.declare(".rc <= rc")
        self.commit()
        self.checkout.write("rc", TOKEN_LINE)
        self.assertEqual(self.plink("save").stdout, "saved rc\n")
