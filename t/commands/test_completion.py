"""completion, in the real shells."""

import os
import pty
import select
import subprocess

from helper import PLINK, Case, needs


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
