"""--set, --unset and $[ask]."""

import os
import pty
import shutil

from helper import PLINK, Case

ODD = 'it\'s "a" #1 $(shell touch pwned) `touch pwned` $[error no] a <= b; \\'


class Settings(Case):
    def setUp(self):
        super().setUp()
        shutil.copy(PLINK, "plink.py")
        self.checkout.add("rc")
        self.declare("profile = home\n.$[profile] <= rc\nshow ! @echo $(profile) $(other)")

    def test_every_later_run_sees_it(self):
        self.plink("--set", "profile=work", "other=1", "--link")
        self.assertEqual((self.plink().stderr, self.states()), ("", {".work": "ok"}))
        self.assertEqual(self.make("show").stdout, "work 1\n")
        self.plink("--unset", "profile")
        self.assertEqual(self.make("show").stdout, "home 1\n")
        self.plink("--unset", "other")
        self.assertFalse(self.checkout.has(".plink-settings"))
        self.assertIn("there is no setting other", self.plink("--unset", "other").stderr)

    def test_an_argument_wins_and_forgetting_it_is_said(self):
        self.plink("--set", "profile=work")
        self.plink("profile=it's play")
        self.assertEqual(list(self.states()), [".it's play"])
        said = self.plink().stderr
        self.assertEqual(list(self.states()), [".work"])
        self.follow(said)
        self.assertEqual((self.plink().stderr, list(self.states())), ("", [".it's play"]))

    def test_it_replaces_an_argument_that_the_makefile_remembers(self):
        self.plink("profile=play")
        self.plink("--set", "profile=work", "--link")
        self.assertEqual(self.home.links(), [".work"])

    def test_a_dry_run_keeps_nothing(self):
        self.assertIn(".work", self.plink("--set", "profile=work", "--link", "-n").stdout)
        self.assertEqual(list(self.states()), [".home"])

    def test_wrong_usage(self):
        for argv in ["--set"], ["--set", "profile"], ["--unset"], ["--unset", "a=b"], ["--set", "a=b\nc"]:
            self.plink(*argv, status=2)

    def test_a_value_is_text(self):
        self.checkout.write("t.in", "@A@|@B@")
        text = "B = $[ask A]\n.t <= $[template t.in]\n$(info $(A)|$(B))\nshow ! @printf '%s\\n' \"$[A]\""
        self.compile(text + "\n$[A] <= rc", "--set", "A=" + ODD, "--link")
        self.assertEqual(self.home.read(".t"), f"{ODD}|{ODD}")
        self.assertEqual(self.make("show").stdout, f"{ODD}|{ODD}\n{ODD}\n")
        self.assertEqual((self.home.links(), self.checkout.has("pwned")), ([".t", ODD], False))

    def test_a_setting_that_only_a_template_uses_is_not_in_the_makefile(self):
        self.checkout.write("netrc.in", "@token@")
        self.compile(".netrc <= $[template netrc.in]", "--set", "token=hunter2")
        modes = {
            name: mode for name, (_, text, mode) in self.checkout.snapshot().items() if "hunter2" in text
        }
        self.assertEqual(modes, {".plink-settings": 0o600, "netrc": 0o600})

    def test_the_file_as_people_save_it(self):
        text = "# mine\n\nprofile = é \nother=1"
        for data in text.encode("utf-16"), text.replace("\n", "\r\n").encode("utf-8-sig"):
            self.checkout.write(".plink-settings", data)
            self.assertEqual(list(self.states()), [".é"])
        self.checkout.write(".plink-settings", "a=1\nhunter2\n")
        said = self.plink(status=1).stderr
        self.assertRegex(said, "^.plink-settings:2: this line is not a setting")
        self.assertNotIn("hunter2", said)


class Asking(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("id.in", "@WHO@")
        self.declare("WHO = $[ask who,Your name?,nobody]\n.id <= $[template id.in]")

    def on_terminal(self, line, typed):
        """What a terminal shows when sh runs the line there."""
        child, terminal = pty.fork()
        if not child:
            os.execvp("sh", ["sh", "-c", line + "; echo; echo END; read -r _"])
        shown = b""
        while b"END" not in shown:
            shown += os.read(terminal, 4096)
            if shown.endswith(b"] "):
                os.write(terminal, typed.encode() + b"\n")
        os.write(terminal, b"\n")
        os.waitpid(child, 0)
        os.close(terminal)
        return shown.decode()

    def test_it_asks_once_even_when_the_script_is_piped_in(self):
        line = f"cat '{PLINK}' | python3 - --link"
        self.assertIn("Your name? [nobody] ", self.on_terminal(line, ODD))
        self.assertNotIn("Your name?", self.on_terminal(line, "other"))
        self.assertEqual((self.home.read(".id"), self.checkout.has("pwned")), (ODD, False))

    def test_an_empty_answer_keeps_the_default(self):
        self.on_terminal(f"python3 '{PLINK}'", "")
        self.assertIn("who=nobody\n", self.checkout.read(".plink-settings"))

    def test_with_no_terminal(self):
        self.run_plink("--link")
        self.assertEqual((self.home.read(".id"), self.checkout.has(".plink-settings")), ("nobody", False))
        self.declare("WHO = $[ask who,Your name?]")
        self.assertRegex(self.run_plink(status=1).stderr, "(?s)^dotfiles.plink:1: .*plink.py set who=")
        self.run_plink("--set", "who=me")


class Defaults(Case):
    def test_a_default_that_nobody_chose_is_named(self):
        self.assertIn("plink.py set email=", self.compile("E = $[ask email,Address?,a@b.example]").stderr)


class HostName(Case):
    def test_a_host_name_that_follows_the_network(self):
        self.checkout.add("a")
        for host in "laptop", "desk":
            self.checkout.write(f"hosts/{host}.plink", f".{host} <= a")
        self.scratch.link("bin/plink.py", PLINK)
        os.environ["host"] = "laptop"  # noqa: SIM112
        self.install(".a <= a\n-include hosts/$[host].plink")
        os.environ["host"] = "dhcp-7"  # noqa: SIM112
        for done in self.make("symlink"), self.plink("status", status=1), self.plink("prune", status=1):
            self.assertIn("set host=laptop", done.stderr)
        self.follow(done.stderr)
        self.assertEqual((self.plink("prune", "link").stderr, self.home.links()), ("", [".a", ".laptop"]))
        os.environ["host"] = "desk"  # noqa: SIM112 (a name that the file knows is no slip)
        self.plink("--unset", "host", "prune", "link")
        self.assertEqual(self.home.links(), [".a", ".desk"])
