"""A credential that turns up in the checkout is kept out of git at the next run."""

import shutil

from helper import Case, needs

KEY = "-----BEGIN OPENSSH PRIVATE KEY-----\nabc\n"
CREDENTIALS = {
    ".netrc": "machine a.example login me password hunter22\n",
    ".git-credentials": "https://me:hunter22@a.example\n",
    ".aws/credentials": "[default]\naws_secret_access_key = hunter22\n",
    ".npmrc": "//registry.example/:_authToken=hunter22\n",
    ".config/gh/hosts.yml": "a.example:\n    oauth_token: hunter22\n",
    ".muttrc": 'set imap_pass = "hunter22"\n',
    ".mbsyncrc": "User me\nPass hunter22\n",
    ".config/fish/config.fish": "set -gx GITHUB_TOKEN hunter22\n",
    ".docker/config.json": '{"auths":{"a":{"auth":"aHVudGVyMg=="}}}',
    ".m2/settings.xml": "<password>hunter22</password>\n",
    ".s3cfg": "secret_key = hunter22\n",
    ".fetchmailrc": 'poll a.example user "me" password "hunter22"\n',
    ".rclone": "pass = hunter22\n",
    ".key": KEY,
}


class NewCredentials(Case):
    def test_a_new_key_in_a_linked_directory(self):
        self.checkout.add("ssh/config")
        self.install(".ssh <= ssh")
        self.commit()
        self.home.write(".ssh/a [new] key", KEY)
        self.home.add(".ssh/more", ".ssh/id_ed25519")
        self.assertNotIn("ssh/id_ed25519", self.staged())
        self.make("symlink")
        self.assertEqual(self.staged(), ["ssh/more"])

    def test_one_that_is_written_or_moved_by_hand(self):
        for name, start in ("before", ":"), ("in", "git init -q && git commit -q --allow-empty -m Start"):
            self.move_in(name + "-home", name)
            self.sh(start)
            self.checkout.write("netrc", CREDENTIALS[".netrc"])
            self.assertIn("git add -f", self.install(".netrc <= netrc\nTOKEN = abcdefgh").stderr)
            self.commit()
            self.assertEqual((self.git("ls-files", "netrc"), self.plink("link").stderr), ("", ""))
        self.sh("mkdir app && mv netrc app")
        self.compile(".app <= app", "prune", "link")
        self.assertEqual(self.staged(), ["dotfiles.plink"])

    def test_one_that_a_program_writes_before_git_init(self):
        self.home.add(".aws/config")
        self.plink("adopt", "~/.aws")
        self.home.write(".aws/credentials", CREDENTIALS[".aws/credentials"])
        self.plink("link")
        self.commit()
        self.assertEqual(self.git("ls-files", "aws"), "aws/config\n")
        self.assertIn("git does not have what is now in aws/credentials\n", self.plink("unlink").stderr)

    @needs("busybox")
    def test_a_shell_that_sees_whole_seconds(self):
        self.scratch.link("bin/ash", shutil.which("busybox"))
        self.checkout.write("netrc", "machine a login b password hunter22\n")
        self.install(".netrc <= netrc", "SHELL=ash")
        self.git("init", "-q")
        self.assertEqual(self.staged(), [".gitignore", "dotfiles.plink"])
