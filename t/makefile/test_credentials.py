"""The test for credentials, on examples of both kinds. No value here is real."""

import os
import shutil

from helper import PLINK, Case, needs, plink

TAIL = "Zk3vQ9mLx2Rt7WbN4cYp8HsD1fGj6AeU5oKi0"
CREDENTIALS = [
    "-----BEGIN OPENSSH PRIVATE KEY-----",
    "-----BEGIN PGP PRIVATE KEY BLOCK-----\r",
    '{"private_key": "-----BEGIN PRIVATE KEY-----\\nabc"}',
    "AGE-SECRET-KEY-1" + TAIL.upper(),
    "PuTTY-User-Key-File-3: ssh-ed25519",
    *(start + TAIL for start in ("ghp_", "github_pat_", "glpat-", "xoxb-", "hf_", "npm_", "sk-", "AIza")),
    "export OPENAI_KEY=sk-proj-" + TAIL,
    f"export OPENAI_KEY=sk-proj-{TAIL} # for work",
    f"# export OLD=sk-ant-api03-{TAIL}",
    "aws_access_key_id = AKIA" + TAIL.upper()[:16],
    "aws_secret_access_key = wJal9XUtnFEMI/K7MDENG/bPxRfiCY3x",
    f'header = "Bearer {TAIL}"',
    f"curl -H 'Authorization: token {TAIL}'",
    f'{{"user":"me","token":"{TAIL}","max":3,"secret":"name"}}',
    '{"auths":{"a":{"auth":"aHVudGVyMg=="}}}',
    'password="Tr0ub4dor&3x"',
    "alias gettoken='TOKEN=q7Zx81LmPw04 tool'",
    "alias db='mysql --password=Tr0ub4dor3x -h db'",
    "password = hunter2\r",
    "password: 'P@ssw0rd!'",
    "password qwfpgjluyarstdhn",
    "token = abcdefgh",
    "password=correct-horse-battery",
    "export DB_PASSWORD=BlueHorseStaple",
    "export DB=postgres://me:horsebattery@db.example/x",
    'password "Xk29vLq8Zp@read,add"',
    "smtpPass = Xk29vLq8Zp",
    "remotepass = Xk29vLq8Zp",
    "export PGPASSWORD=hunter22 # local",
    "machine a.example login me password swordfish",
    "machine a.example password swordfish login me",
    "  password swordfish",
    "https://me:hunter22@a.example",
    "DATABASE_URL=postgres://me:s3cr3t@db/app",
    "//registry.example/:_authToken=0f8e2c1a-55b7-4c1d-9e3a-7d6b5a4c3e2f",
    "    oauth_token: hunter22",
    'set imap_pass = "hunter22"',
    "Pass hunter22",
    "set -gx GITHUB_TOKEN hunter22",
    "<password>hunter22</password>",
    "secret_key = hunter22",
    'poll a.example user "me" password "hunter22"',
    f"PrivateKey = {TAIL}=",
    f"    client-key-data: {TAIL}",
    f'(setq openai-api-key "{TAIL}")',
    "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln",
]
HARMLESS = [
    "let s:format = 'https://git::@example.org/%s.git'",
    r"<string>https?://([a-z0-9A-Z]+(:[a-zA-Z0-9]+)?@)?[-a-z0-9A-Z\-]+(\.[-a-z0-9A-Z\-]+)*</string>",
    "https://user:password@example.org",
    "https://me:${TOKEN}@example.org",
    '[url "ssh://git@a.example:22/"]',
    "token = args.token",
    "token = response",
    "password = prompt",
    "password = PasswordField",
    "secret: my-service-name",
    "token = self.oauth2_token",
    "token = get_token2(request)",
    "token = tokens1[0]",
    "password = getPasswordFromKeyring",
    'api_key = "OPENAI_API_KEY"',
    'api_key = os.getenv("OPENAI_API_KEY")',
    'api_key = "your-api-key-here"',
    "api_key = xxxxxxxxxxxxxxxxxxxx",
    "pass example.org/token",
    "alias genpassword='openssl rand -base64 24'",
    "alias token=gh-token2",
    "pass work/gmail2",
    'PassCmd "pass show mail/me@example.org"',
    "passwordeval gpg -d ~/.mail.gpg",
    'export GITHUB_TOKEN="$(pass show token)"',
    "export GITHUB_TOKEN=$GH_TOKEN2",
    "set -gx TOKEN (pass)",
    "password: {{ vault_password1 }}",
    "machine a.example password @TOKEN@",
    "password = /run/secrets/mail2",
    "max_token = 128000",
    "token = 0x282a36",
    "Password managers",
    "password managers",
    "# password = example",
    "PasswordAuthentication no",
    "password required pam_unix.so",
    "bypass = ipv6only",
    "signingkey = ABCD1234EF567890",
    "Authorization: Bearer $TOKEN",
    "Bearer authentication",
    "grep -l -- '-----BEGIN RSA PRIVATE KEY-----' *",
    "task-" + TAIL,
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5" + TAIL,
]


class Forms(Case):
    def test_both_kinds(self):
        lines = CREDENTIALS + HARMLESS
        for number, line in enumerate(lines):
            self.checkout.write(str(number), line + "\n")
        found = sorted(map(int, plink.credential_lines(os.listdir())))
        self.assertEqual([lines[number] for number in found], CREDENTIALS)

    def test_a_netrc_of_three_lines(self):
        self.checkout.write("a", "machine a.example\nlogin me\npassword swordfish\n")
        self.assertEqual(plink.credential_lines(["a"]), {"a": {3}})

    def test_names_that_say_it_and_files_that_are_not_read(self):
        self.checkout.add(".pgpass", "private-keys-v1.d/a.key", "bin/vault-token")
        self.checkout.write("large", CREDENTIALS[0] + "\n" + "." * (2 << 20))
        shutil.copy(PLINK, "plink.py")
        found = plink.credential_lines(plink.files_below("."))
        self.assertEqual(found, {"./.pgpass": {1}, "./private-keys-v1.d/a.key": {1}})


@needs("busybox")
class FormsWithBusyBox(Forms):
    def setUp(self):
        super().setUp()
        for name in "awk", "find", "grep", "xargs":
            self.scratch.link("bin/" + name, shutil.which("busybox"))


class Hiding(Case):
    def test_a_well_known_name_in_the_home(self):
        self.checkout.write("db", "host:5432:app:me:plain\n")
        self.declare(".pgpass <= db")
        self.git("init", "-q")
        self.plink("link")
        self.assertEqual((self.staged(), self.checkout.mode("db")), (["dotfiles.plink"], 0o600))

    def test_an_adopted_one_is_spoken_of_once(self):
        self.home.add(".pgpass")
        self.commit()
        self.plink("adopt", "~/.pgpass")
        self.assertEqual((self.plink("link").stderr, self.staged()), ("", ["dotfiles.plink"]))

    def test_before_git_init(self):
        self.checkout.write("npmrc", "//registry.example/:_authToken=hunter22\n")
        self.install(".npmrc <= npmrc")
        self.git("init", "-q")
        self.assertEqual(self.staged(), [".gitignore", "dotfiles.plink"])

    def test_a_line_that_is_committed_is_no_alarm(self):
        self.checkout.write("rc", "token = hunter22\n")
        self.declare(".rc <= rc\nPLINK_COPY = .rc")
        self.commit()
        self.plink("link")
        self.sh("echo more >>~/.rc")
        self.plink("adopt", "~/.rc")
        self.assertEqual(self.checkout.read("rc"), "token = hunter22\nmore\n")
        self.sh("echo password = hunter23 >>~/.rc")
        self.assertIn("holds a credential", self.plink("adopt", "~/.rc", status=1).stderr)

    def test_only_what_is_new_or_changed_is_read(self):
        self.checkout.add("app/rc")
        self.declare(".app <= app\n.b <= b\nb ! echo >$@")
        self.commit()
        self.checkout.add("app/a", "app/b", "app/c")
        self.checkout.write("../moved", "token = hunter22\n", age=1000)
        self.plink("link")
        self.checkout.age()
        self.program("grep", f'echo "$@" >>~/read; exec {shutil.which("grep")} "$@"')
        self.home.write(".app/a", "token = hunter22\n")
        os.rename("../moved", "app/moved")
        self.make("symlink")
        self.assertEqual(self.staged(), ["app/b", "app/c"])
        self.assertNotIn("app/b", self.home.read("read"))
