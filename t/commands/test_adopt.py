"""adopt moves a file into the checkout, adds its line and links it."""

import os
import socket

from helper import Case, plink
from test_new_credentials import CREDENTIALS, KEY

BUILT = ".rc <= rc\n.key <= key\nkey: key.age ! cat ~/vault >$@ && cat key.age >>$@ && echo >>~/runs"

HARMLESS = {
    ".ssh/config": "Host a\n  PasswordAuthentication no\n  IdentityFile ~/.ssh/id\n",
    ".bashrc": 'export GITHUB_TOKEN="$(pass show token)"\n# password = example\n',
    ".rc": "machine a.example password @TOKEN@\nbypass = enabled\nPassCmd pass\nset -gx TOKEN (pass)\n",
    ".gitconfig": '[url "ssh://git@a.example:22/"]\n  insteadOf = a:\n',
}


class Adopt(Case):
    def adopt(self, *names, status=0):
        return self.plink("--adopt", *(self.home / name for name in names), status=status)

    def test_a_source_that_the_users_own_pattern_ignores(self):
        self.git("init", "-q")
        self.checkout.write(".gitignore", "local*\n")
        self.home.add(".localrc", ".rc")
        said = self.adopt(".localrc", ".rc").stderr
        self.assertEqual(said.count("so no other machine would get it"), 1)
        self.follow(said)
        self.assertIn("localrc", self.git("ls-files"))
        self.home.write(".localapp/rc", "password = hunter2\n")
        self.assertNotIn("so no other machine would get it", self.adopt(".localapp").stderr)

    def test_what_is_in_a_backup_is_refused(self):
        self.home.add(".vim.plink-bak/rc")
        self.assertIn("rename it first", self.adopt(".vim.plink-bak/rc", status=1).stderr)

    def test_starting_out(self):
        self.home.write(".bashrc", "mine", mode=0o600)
        self.home.add(".config/nvim/lua/a.lua", ".config/outside")
        self.home.link(".config/nvim/out", "../outside")
        os.mkfifo(self.home / ".config/nvim/fifo")
        start = self.home.snapshot()
        said = self.plink("-n", "--adopt", self.home / ".bashrc", "~/.config/nvim").stdout
        self.assertEqual((self.home.snapshot(), os.listdir()), (start, []))
        self.assertEqual(self.adopt(".bashrc", ".config/nvim").stdout, said)
        self.assertEqual(
            self.checkout.read("dotfiles.plink"), ".bashrc <= bashrc\n.config/nvim <= config/nvim\n"
        )
        self.assertEqual((self.checkout.read("bashrc"), self.checkout.mode("bashrc")), ("mine", 0o600))
        self.assertEqual(self.home.read(".config/nvim/out"), ".config/outside")
        self.assertEqual(self.make().stdout, "")
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), start)

    def test_already_linked(self):
        self.checkout.add("d/x")
        self.install(".d <= d")
        before = self.scratch.snapshot()
        for name in ".d", ".d/x":
            self.assertIn("already linked", self.adopt(name).stderr)
        self.assertEqual(self.scratch.snapshot(), before)

    def test_a_link_that_a_program_replaced(self):
        self.checkout.write("dots/rc", "old")
        self.install("LINKS = dots/\n.rc <= rc")
        self.home.overwrite(".rc", "new")
        self.assertEqual(self.states(), {".rc": "blocked"})
        self.adopt(".rc")
        self.assert_links(".rc", "dots/rc")
        self.assertEqual((self.home.read(".rc"), self.checkout.read("dots/rc.plink-bak")), ("new", "old"))
        self.assertEqual(self.checkout.read("dotfiles.plink"), "LINKS = dots/\n.rc <= rc\n")

    def test_a_pattern_that_covers_it_needs_no_line(self):
        self.home.add(".vimrc", ".config/app/a", ".config/app/b/c")
        self.checkout.add("home/x", "conf/y")
        self.declare(".* <= home/*\n.config/** <= conf/**")
        self.adopt(".vimrc", ".config/app")
        self.assertEqual(self.home.links(), [".config/app/a", ".config/app/b/c", ".vimrc"])
        self.assert_links(".vimrc", "home/vimrc")
        self.assertEqual(self.checkout.read("dotfiles.plink").count("<="), 2)

    def test_odd_names(self):
        names = [
            ".a b",
            ".a#$x",
            "x=y:z",
            ".*",
            'it\'s "q"',
            "include",
            "!if",
            "$[shell touch x]",
            ".caf\udce9",
        ]
        self.home.add(*names)
        self.adopt(*names)
        self.assertEqual(self.states(), dict.fromkeys(sorted(names), "ok"))

    def test_the_file_keeps_its_encoding_and_line_ends(self):
        self.home.add(".rc")
        self.checkout.write("dotfiles.plink", "X = 1\r\nY = 2".encode("utf-16"))
        self.adopt(".rc")
        self.assertEqual(
            os.fsencode(self.checkout.read("dotfiles.plink")).decode("utf-16"),
            "X = 1\r\nY = 2\r\n.rc <= rc\r\n",
        )

    def test_a_refusal_changes_nothing(self):
        self.move_in("home", "home/src/dots")
        self.home.add(".fine", "taken/x", ".taken", ".Makefile", ".dir/x")
        self.scratch.add("outside")
        self.checkout.add("taken", "dir/x")
        self.declare(".dir <= dir")
        before = self.scratch.snapshot()
        for name in (
            ".none",
            "taken/x",
            ".taken",
            ".Makefile",
            "src",
            "",
            "src/dots/taken",
            "../outside",
            ".dir/x",
        ):
            with self.subTest(name):
                self.assertIn("cannot adopt", self.adopt(".fine", name, status=1).stderr)
                self.assertEqual(self.scratch.snapshot(), before)

    def test_links_in_a_directory_stay_links(self):
        self.move_in("home", "home/dots")
        self.checkout.add("c/keep")
        self.home.add(".c/app/dark/x", "store/y")
        self.home.link(".c/app/now", "dark")
        self.home.link(".c/app/more", "../../store")
        self.compile(".c/** <= c/**", "--link")
        self.adopt(".c/app")
        texts = [os.readlink(self.checkout / "c/app" + name) for name in ("/now", "/more")]
        self.assertEqual((texts, set(self.states().values())), (["dark", "../../../store"], {"ok"}))
        self.assertEqual(self.home.read(".c/app/now/x"), ".c/app/dark/x")

    def test_what_git_will_not_carry(self):
        self.git("init", "-q")
        self.home.write(".ssh/id", "-----BEGIN OPENSSH PRIVATE KEY-----\n", mode=0o600)
        self.home.add(".ssh/config", ".vim/plug/.git/HEAD")
        self.home.write(".vim/my token", mode=0o600)
        said = self.adopt(".ssh", ".vim").stderr
        self.assertRegex(said, "(?s)~/.ssh/id is this machine's.*~/.vim/plug is a repository.*submodule add")
        self.assertEqual((os.listdir("ssh"), self.home.links()), (["config"], [".ssh/config", ".vim"]))
        os.chmod("vim/my token", 0o644)  # as after a clone
        self.install(self.checkout.read("dotfiles.plink") + said.rpartition("dotfiles.plink: ")[2])
        self.assertEqual(self.checkout.mode("vim/my token"), 0o600)

    def test_a_home_by_another_spelling(self):
        self.scratch.link("other", "home")
        self.home.add(".rc")
        self.plink("adopt", self.scratch / "other/.rc")
        self.assertEqual(self.states(self.scratch / "other/.rc"), {".rc": "ok"})

    def test_adopting_the_directory_that_holds_the_checkout(self):
        self.move_in("home", "home/.config/mine/dots")
        self.home.add(".config/app/rc", ".config/mine/rc")
        self.plink("adopt", "~/.config/app")
        self.assertIn("holds the home or the checkout", self.plink("adopt", "~/.config", status=1).stderr)

    def test_shared_directories_get_no_line(self):
        self.home.add(".config/a/rc", ".local/bin/b", ".local/share/c/d")
        self.plink("adopt", "~/.config", "~/.local")
        self.assertEqual(self.home.links(), [".config/a", ".local/bin/b", ".local/share/c"])


class WhatIsWorthIt(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/.dotfiles")
        self.home.add(".rc", ".bash_history", ".cache/a", "notes", ".ssh/config", ".ssh/known_hosts")
        self.home.add(
            ".config/nvim/history.lua", ".config/web/Default/Cookies", ".config/web/Default/Login Data"
        )
        self.home.add(".config/app/rc", ".config/app/GPUCache/a", ".local/share/app/a", ".local/state/b")
        self.declare("")

    def test_a_shared_directory_leaves_what_programs_keep_unless_it_is_named(self):
        said = self.plink("adopt", "~/.config").stderr
        self.assertRegex(
            said, "(?s)left ~/.config/app/GPUCache: it is a cache.*left ~/.config/web: it holds a browser"
        )
        self.assertEqual(self.home.links(), [".config/app/rc", ".config/nvim"])
        self.plink("adopt", "~/.config/web", "~/.bash_history")
        self.assertTrue(self.checkout.has("config/web/Default/Cookies") and self.checkout.has("bash_history"))

    def test_it_leaves_what_git_would_not_get(self):
        self.home.add(".config/gh/config")
        self.home.write(".config/gh/hosts", "oauth_token: hunter22\n")
        os.mkdir(self.home / ".config/empty")
        self.assertRegex(self.plink("adopt", "~/.config").stderr, "(?s)empty: it is empty.*hosts: it seems")
        self.assertEqual(self.home.links(), [".config/app/rc", ".config/gh/config", ".config/nvim"])
        self.assertIn("only a part", self.plink("eject", "~/.config/nvim/history.lua", status=1).stderr)


class WholeDirectories(Case):
    def test_a_script_and_a_leftover_do_not_split_a_directory(self):
        self.home.write(".config/clip-history", mode=0o755)
        self.home.add(".config/app/conf", ".config/app/conf.bak", ".config/x.orig")
        self.plink("adopt", "~/.config")
        self.assertEqual(self.home.links(), [".config/app", ".config/clip-history"])

    def test_a_directory_with_a_socket_stays(self):
        self.home.add(".ssh/config", ".config/app/conf", ".config/app/history")
        for name in ".ssh/sockets/a", ".config/app/run/b":
            os.chdir(os.path.dirname(self.home.prepare(name)))  # a socket's path must be short
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(os.path.basename(name))
        os.chdir(self.checkout.root)
        self.plink("adopt", "~/.ssh", "~/.config")
        self.assertEqual(self.home.links(), [".config/app/conf", ".ssh/config"])
        self.assertTrue(self.home.has(".ssh/sockets/a") and self.home.has(".config/app/run/b"))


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

    def test_a_file_that_its_directory_shields(self):
        self.home.add(".app/rc")
        os.chmod(self.home / ".app", 0o700)
        said = self.plink("adopt", "~/.app/rc").stderr
        self.assertEqual(self.checkout.mode("app/rc"), 0o600)
        self.assertTrue(plink.name_matcher(said.partition("PLINK_PRIVATE += ")[2])(".app/rc"), said)

    def test_a_tracked_source_takes_no_credential(self):
        self.checkout.add("rc")
        self.declare(".rc <= rc")
        self.commit()
        self.home.write(".rc", "token = hunter22\n")
        for more in ["-n"], []:
            self.assertIn("git tracks it", self.plink(*more, "adopt", "~/.rc", status=1).stderr)
        self.assertEqual(self.staged(), [])


class GeneratedFiles(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")

    def test_adopt_names_the_file_to_edit(self):
        self.checkout.add("id.in")
        self.install(BUILT + "\n.id <= $[template id.in]")
        self.sh("echo edit | tee -a ~/.id >>~/.key")
        self.assertIn("edit id.in", self.plink("adopt", "~/.id", status=1).stderr)
        self.assertIn("edit key.age", self.plink("adopt", "~/.key", status=1).stderr)
