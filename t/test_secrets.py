"""A secret stays on its machine: out of git, out of messages, and unreadable to others."""

import os

from helper import Case, plink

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
HARMLESS = {
    ".ssh/config": "Host a\n  PasswordAuthentication no\n  IdentityFile ~/.ssh/id\n",
    ".bashrc": 'export GITHUB_TOKEN="$(pass show token)"\n# password = example\n',
    ".rc": "machine a.example password @TOKEN@\nbypass = enabled\nPassCmd pass\nset -gx TOKEN (pass)\n",
    ".gitconfig": '[url "ssh://git@a.example:22/"]\n  insteadOf = a:\n',
}


class Results(Case):
    def setUp(self):
        super().setUp()
        self.program("vault", "echo >>~/asked; cat ~/vault")
        self.start()

    def start(self):
        self.checkout.add("rc")
        self.checkout.write("t.in", "token @T@\n")
        self.home.write("vault", "hunter2")

    def test_an_empty_answer_replaces_no_good_result(self):
        for name, value in ("command", "$(shell vault | head -1)"), ("variable", "$(VAR)"):
            with self.subTest(name):
                self.move_in(name + "-home", name)
                self.start()
                self.declare(f"T = {value}\n.t <= $[template t.in]\n.{name} <= rc")
                self.run_plink("link", env={"VAR": "hunter2"})
                self.sh(f"rm ~/vault ~/.{name}")
                said = self.make("symlink", status="fails").stderr
                self.assertEqual(
                    (self.home.read(".t"), self.home.read("." + name)), ("token hunter2\n", "rc")
                )
                self.follow(said)
                self.plink("link")
                self.assertNotIn("hunter2", self.home.read(".t"))

    def test_a_result_that_was_moved_or_is_being_edited(self):
        self.sh("mkdir d && mv t.in d")
        self.compile("T = $(shell vault)\n.t <= $[template d/t.in]", "link")
        self.commit()
        self.sh("git mv d e && git mv e/t.in e/u.in")
        self.compile("T = $(shell vault)\n.t <= $[template e/u.in]", "link")
        self.sh("cp e/u e/.u.swp && cp e/u e/u~ && cp e/u 'e/#u#'")
        self.commit()
        self.git("grep", "hunter2", status=1)

    def test_a_tracked_file_that_becomes_a_secret_result(self):
        self.sh("mv t.in t")
        self.commit()
        self.git("mv", "t", "t.in")
        self.assertIn("commit its removal", self.compile("T = $(shell vault)\n.t <= $[template t.in]").stderr)

    def test_a_dry_run_of_make_writes_no_result(self):
        self.install("T = $(shell vault)\n.t <= $[template t.in]")
        self.home.write("vault", "new")
        self.make("-n", "symlink")
        self.assertEqual(self.home.read(".t"), "token hunter2\n")

    def test_several_lines_are_not_joined_in_silence(self):
        self.home.write("vault", "a\nb\n")
        self.assertIn("let a rule", self.compile("T = $(shell vault)\n.t <= $[template t.in]").stderr)

    def test_one_link_asks_for_no_other_links_secret(self):
        self.compile("T = $(shell vault)\n.t <= $[template t.in]\n.rc <= rc", "link", "~/.rc")
        self.assertEqual((self.home.links(), self.home.has("asked")), ([".rc"], False))
        self.plink("link", "~/.t")
        self.assertEqual(self.home.read(".t"), "token hunter2\n")

    def test_what_a_private_include_makes_is_private(self):
        self.checkout.write("secrets.plink", "T = hunter2\n", mode=0o600)
        self.compile("include secrets.plink\n.t <= $[template t.in]")
        self.assertEqual((self.checkout.mode("Makefile"), self.checkout.mode("t")), (0o600, 0o600))

    def test_diff_shows_neither_side_of_a_private_name(self):
        self.checkout.write("netrc", "ours\n")
        self.home.write(".netrc", "hunter2\n")
        self.assertRegex(
            self.compile(".netrc <= netrc", "diff", status=1).stdout, "^[^\n]* differ; [^\n]*\n$"
        )

    def test_a_default_that_nobody_chose_is_named(self):
        self.assertIn("--set email=", self.compile("E = $[ask email,Address?,a@b.example]").stderr)


class Credentials(Case):
    def test_adopt_keeps_them_from_git_and_says_so(self):
        for name, text in {**CREDENTIALS, **HARMLESS}.items():
            self.home.write(name, text)
        said = self.plink("adopt", *(self.home / name for name in [*CREDENTIALS, *HARMLESS])).stderr
        self.git("init", "-q")
        self.assertEqual(
            self.staged(), [".gitignore", "bashrc", "dotfiles.plink", "gitconfig", "rc", "ssh/config"]
        )
        self.assertEqual(said.count("so git is told to ignore"), len(CREDENTIALS))
        self.assertEqual({self.home.mode(name) for name in CREDENTIALS}, {0o600})

    def test_adopting_ssh_leaves_what_is_this_machines(self):
        self.home.add(".ssh/config", ".ssh/known_hosts", ".ssh/authorized_keys", ".ssh/work.pub")
        self.home.write(".ssh/work", KEY)
        self.plink("adopt", "~/.ssh")
        self.assertEqual(self.checkout.read("dotfiles.plink"), ".ssh/config <= ssh/config\n")
        self.assertEqual((self.home.links(), os.listdir("ssh")), ([".ssh/config"], ["config"]))

    def test_adopting_a_copied_one_does_too(self):
        self.checkout.add("ssh/config")
        self.install(".ssh <= ssh\nPLINK_COPY = .ssh")
        self.home.add(".ssh/authorized_keys")
        self.home.write(".ssh/work", KEY)
        self.plink("adopt", "~/.ssh")
        self.plink("unlink")
        self.assertEqual(sorted(os.listdir(self.home / ".ssh")), ["authorized_keys", "work"])
        self.assertEqual(os.listdir("ssh"), ["config"])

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

    def test_a_server_keeps_its_authorized_keys(self):
        self.checkout.add("ssh/config")
        self.home.add(".ssh/authorized_keys")
        self.assertIn(".ssh/** <= ssh/**", self.install(".ssh <= ssh", status="fails").stderr)
        self.install(".ssh/** <= ssh/**")
        self.assertEqual(sorted(os.listdir(self.home / ".ssh")), ["authorized_keys", "config"])

    def test_unlink_locks_nobody_out(self):
        self.checkout.add("ssh/config")
        self.install(".ssh <= ssh")
        self.home.add(".ssh/authorized_keys")
        self.assertIn("run eject", self.plink("unlink").stdout)
        self.plink("eject")
        self.assertEqual((self.home.links(), self.home.has(".ssh/authorized_keys")), ([], True))

    def test_shared_directories_get_no_line(self):
        self.home.add(".config/a/rc", ".local/bin/b", ".local/share/c/d")
        self.plink("adopt", "~/.config", "~/.local")
        self.assertEqual(self.home.links(), [".config/a", ".local/bin/b", ".local/share/c"])

    def test_import_unfolds_one(self):
        self.checkout.add("app/.config/a/rc", "app/.config/b")
        self.home.link(".config", self.checkout / "app/.config")
        self.plink("import")
        self.assertEqual(sorted(self.states()), [".config/a", ".config/b"])

    def test_import_keeps_keys_from_git_and_private_directories_private(self):
        self.checkout.add("ssh/config", ".mail/notes")
        self.commit()
        self.home.link(".ssh", self.checkout / "ssh")
        self.home.write(".ssh/work", KEY)
        self.home.add(".mail/notes")
        os.chmod(self.home / ".mail", 0o700)
        self.plink("import")
        self.assertEqual(self.staged(), ["dotfiles.plink"])
        self.plink("link")
        self.assertEqual(self.checkout.mode(".mail/notes"), 0o600)

    def test_private_globs_reach_into_a_linked_directory(self):
        names = "aws/credentials", "aws/deep/a.pem", "aws/config"
        self.checkout.add(*names)
        self.install("PLINK_PRIVATE = credentials *.pem\n.aws <= aws")
        self.assertEqual([self.checkout.mode(name) for name in names], [0o600, 0o600, 0o644])

    def test_a_file_that_its_directory_shields(self):
        self.home.add(".app/rc")
        os.chmod(self.home / ".app", 0o700)
        said = self.plink("adopt", "~/.app/rc").stderr
        self.assertEqual(self.checkout.mode("app/rc"), 0o600)
        self.assertTrue(plink.name_matcher(said.partition("PLINK_PRIVATE += ")[2])(".app/rc"), said)

    def test_no_checkout_writes_into_anothers(self):
        self.checkout.add("app/rc")
        self.install(".app <= app")
        first = self.checkout
        self.move_in("home", "second")
        self.checkout.add("token")
        self.install("PLINK_COPY = token\n.app/token <= token", status="fails")
        self.assertFalse(first.has("app/token"))
