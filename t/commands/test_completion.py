"""What is derived from the table of commands: help, and completion in the real shells."""

import os
import pty
import select
import subprocess

from helper import PLINK, Case, needs, plink


class Help(Case):
    def test_each_command_has_a_few_lines_with_an_example(self):
        everything = self.plink("--help").stdout
        for word in plink.SHOWN_VERBS:
            said = self.plink("help", word).stdout
            self.assertEqual(self.plink(word, "--help").stdout, said)
            self.assertRegex(
                said, f"^usage: plink.py {word}.*\n(.{{1,80}}\n){{2,4}}For example: plink.py {word}.*\n$"
            )
            self.assertIn(f" {word}", everything)

    def test_a_word_that_is_no_command(self):
        self.assertIn("no command", self.plink("help", "nothing", status=2).stderr)
        self.assertIn("goes with --save", self.plink("link", "-m", "text", status=2).stderr)
        self.assertIn("bash, zsh or fish", self.plink("completion", "csh", status=2).stderr)


class Completion(Case):
    def setUp(self):
        super().setUp()
        self.scratch.link("bin/plink.py", PLINK)
        self.checkout.add("some-file")

    def assert_completes(self, shell, start):
        """Type a few letters and a tab on a terminal, and then see what the line has become."""
        reader, terminal = pty.openpty()
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
        process = subprocess.Popen(
            shell, start_new_session=True, env={**os.environ, "TERM": "dumb"}, **streams
        )
        try:
            os.write(reader, f"{start}; echo ready$((1+1))\n".encode())
            self.wait_for(reader, "ready2")
            for typed, whole in ("unm", "unmanaged"), ("--js", "--json"), ("adopt some", "some-file"):
                os.write(reader, f"plink.py {typed}\t".encode())
                self.wait_for(reader, whole)
                os.write(reader, b"\x15")
        finally:
            process.kill()
            process.wait()
            os.close(reader)
            os.close(terminal)

    def wait_for(self, reader, text):
        shown = b""
        while text.encode() not in shown:
            self.assertTrue(select.select([reader], [], [], 30)[0], f"{text} is not in {shown}")
            shown += os.read(reader, 4096)

    @needs("bash")
    def test_bash(self):
        self.assert_completes(["bash", "--norc", "-i"], 'eval "$(plink.py completion bash)"')

    @needs("zsh")
    def test_zsh(self):
        start = "autoload -U compinit; compinit -u"
        self.assert_completes(["zsh", "-fi"], start + '; eval "$(plink.py completion zsh)"')
        self.assert_completes(
            ["zsh", "-fi"], f"plink.py completion zsh >~/_plink; rm ~/.zcompdump; fpath+=~; {start}"
        )

    @needs("fish")
    def test_fish(self):
        for typed, whole in ("unm", "unmanaged\t"), ("--js", "--json"), ("adopt some", "some-file"):
            line = f"plink.py completion fish | source; complete -C 'plink.py {typed}'"
            self.assertTrue(self.command("fish", "-c", line).stdout.startswith(whole))
