"""import writes the lines for a home that another tool has set up."""

import os
import pty
import subprocess
import sys

from helper import PLINK, Case, needs, optional

FILES = [".vimrc", ".config/kiwi/rc", ".config/my app/a#b"]

KEY = "-----BEGIN OPENSSH PRIVATE KEY-----\nabc\n"


class FromToolsThatLink(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def outside(self):
        return self.home.snapshot([self.checkout.root])

    def assert_takes_over(self, names):
        before, contents = self.outside(), [self.home.read(name) for name in names]
        said = self.plink("--import", "-n").stdout
        self.assertFalse(self.checkout.has("dotfiles.plink"))
        self.assertEqual(self.plink("--import").stdout, said)
        self.assertEqual(self.plink("--import").stdout, "")
        self.plink("--status")
        for job in "--unlink", "--link", "--unlink", "--unlink":
            self.plink(job)
        self.assertEqual(self.outside(), before)
        self.move_in("empty", "home/dots")
        self.plink("--link")
        self.assertEqual([self.home.read(name) for name in names], contents)

    @needs("stow")
    def test_from_stow(self):
        self.checkout.add(*("pkg/" + name for name in FILES))
        self.command("stow", "pkg")
        self.assert_takes_over(FILES)

    @needs("rcup")
    def test_from_rcm(self):
        self.checkout.add("vimrc", "config/kiwi/rc")
        self.home.write(".rcrc", "")
        self.command("rcup", "-d", self.checkout.root)
        self.assert_takes_over(FILES[:2])

    @needs("dotbot")
    def test_from_dotbot(self):
        self.checkout.add("0", "1", "2")
        lines = "".join(f"    '~/{name}': {{path: '{n}', create: true}}\n" for n, name in enumerate(FILES))
        self.checkout.write("conf.yaml", "- link:\n" + lines)
        self.command("dotbot", "-c", "conf.yaml")
        self.assert_takes_over(FILES)

    def test_only_missing_lines_sorted_and_aligned(self):
        self.checkout.add("d/a", "other")
        self.declare("LINKS = d/\n.a <= a")
        self.home.add("src/project/.git/HEAD")
        for name in ".a", ".z", ".longer", ".cache/x", "src/project/x":
            self.home.link(name, self.checkout / ("other" if name == ".z" else "d/a"))
        self.home.link(".dead", "dots/gone")
        said = self.plink("import").stderr
        self.assertTrue(
            self.checkout.read("dotfiles.plink").endswith("a\n.longer <= a\n.z      <= ../other\n")
        )
        self.assertRegex(
            said, r"(?s)~/.cache \(caches\).*~/src/project \(repositories\).*~/.dead leads nowhere"
        )

    def test_progress_shows_on_a_terminal(self):
        reader, terminal = pty.openpty()
        subprocess.run([sys.executable, PLINK, "import"], stderr=terminal, check=True)
        self.assertIn(b"looking for links", os.read(reader, 4096))
        os.close(reader)
        os.close(terminal)


class Copied(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")
        self.home.add(".bashrc", ".config/my app/rc", ".aws/config", ".local/bin/run_me")
        self.home.write(".hushlogin", "")
        self.home.write(".local/bin/tool", mode=0o755)
        self.home.write(".token", mode=0o600)
        self.files = {k: v for k, v in self.outside().items() if v[0] == "file"}

    def outside(self):
        return self.home.snapshot([self.checkout.root])

    def take_over(self):
        """Returns what is left to port by hand."""
        before = self.outside()
        said = self.plink("-n", "import").stdout
        done = self.plink("import")
        self.assertEqual((done.stdout, self.outside()), (said, before))
        self.assertEqual(self.plink("import").stdout, "")
        self.commit()
        self.plink("link")
        self.plink("tidy")
        self.assertEqual((self.home.backups(), set(self.states())), ([], set(self.files)))
        self.plink("unlink")
        self.assertEqual(self.outside(), before)
        self.git("clone", "-q", ".", self.scratch / "second/dots")
        self.move_in("second", "second/dots")
        self.plink("link")
        for name, (_, content, mode) in self.files.items():
            self.assertEqual((name, self.home.read(name), self.home.mode(name)), (name, content, mode))
        return [line.partition("by hand: ")[2] for line in done.stderr.splitlines() if "by hand" in line]


class FromToolsThatCopy(Copied):
    def test_from_a_script_that_drops_dots_and_directories(self):
        sources = {".bashrc": "bash/bashrc", ".config/my app/rc": "my app/rc", ".local/bin/tool": "bin/tool"}
        for name, (_, content, _) in self.files.items():
            self.checkout.write(sources.get(name, "dotfiles/" + name[1:]), content)
        self.checkout.add("vimrc", "install.sh", "README.md")
        self.home.add(".vimrc")
        self.home.write("old/.bashrc", ".bashrc")  # the same, but not plainly of that name
        left = ["install.sh (it is not in this home)", "vimrc (it differs from ~/.vimrc)"]
        self.assertEqual(self.take_over(), left)

    def test_chezmois_prefixes(self):
        self.files = {name: self.files[name] for name in (".aws/config", ".local/bin/tool")}
        self.checkout.write("home/private_dot_aws/config", ".aws/config")
        self.checkout.write("home/exact_dot_local/bin/executable_tool", ".local/bin/tool")
        self.checkout.add("home/dot_bashrc.tmpl", "home/run_once_setup.sh", "home/encrypted_dot_a.age")
        self.plink("import")
        self.assertIn("PLINK_PRIVATE += /.aws\n", self.checkout.read("dotfiles.plink"))
        self.assertEqual(self.checkout.mode("home/exact_dot_local/bin/executable_tool"), 0o755)
        self.assertRegex(self.plink("import").stderr, r"(?s)\(a template\).*\(encrypted\).*\(a script\)")

    @needs("yadm")
    def test_from_yadm(self):
        self.home.add(".gitconfig##os.Darwin")
        self.sh("yadm init && cd && yadm add .[a-k]* .local/bin .token && yadm commit -qm Start")
        self.git("clone", "-q", self.home / ".local/share/yadm/repo.git", ".")
        self.assertEqual(self.take_over(), [".gitconfig##os.Darwin (for some machines only)"])


@optional("chezmoi")
class FromChezmoi(Copied):
    def test_it_keeps_the_repository(self):
        self.home.add(".vimrc")
        self.command("chezmoi", "-S", self.checkout.root, "add", *(self.home / name for name in self.files))
        self.command("chezmoi", "-S", self.checkout.root, "add", "--template", self.home / ".vimrc")
        self.checkout.write("dot_vimrc.tmpl", '{{ print ".vimrc" }}')
        self.assertEqual(
            [line.partition(":")[0] for line in self.take_over()], ["dot_vimrc.tmpl (a template)"]
        )


class FromABareRepository(Case):
    def test_what_gets_no_line_is_named(self):
        self.home.add(".rc", ".plug/a")
        self.home.write(".gitignore", "*\n")
        self.home.link(".theme", ".plug")
        self.sh(
            "git init -q --bare .cfg && cd .plug && git init -q && git add a && git commit -qm A",
            cwd=self.home.root,
        )
        git = "git --git-dir=.cfg --work-tree=."
        self.sh(f"{git} add -f .rc .gitignore .theme .plug && {git} commit -qm Start", cwd=self.home.root)
        self.move_in("home", "home/.cfg")
        self.follow(self.plink("import", status=1).stderr)
        self.move_in("home", "home/.dotfiles")
        said = self.plink("import").stderr
        self.assertEqual(self.checkout.read("dotfiles.plink"), ".rc <= .rc\n")
        self.assertRegex(
            said, r"(?s)by hand: .gitignore.*by hand: .plug.*by hand: .theme.*ignores dotfiles.plink"
        )

    def test_the_clone_pushes_to_the_real_remote(self):
        self.home.add(".rc")
        git = "git --git-dir=.cfg --work-tree=."
        self.sh(
            "git init -q --bare .cfg && git init -q --bare ../real"
            f" && {git} remote add origin {self.scratch / 'real'}"
            f" && {git} add .rc && {git} commit -qm A && {git} push -q origin HEAD"
            f" && {git} commit -q --allow-empty -m Unpushed",
            cwd=self.home.root,
        )
        self.move_in("home", "home/.cfg")
        self.follow(self.plink("import", status=1).stderr)
        self.move_in("home", "home/.dotfiles")
        self.plink("import")
        self.plink("link")
        self.plink("save")
        self.assertIn("dotfiles.plink", self.git("-C", self.scratch / "real", "ls-tree", "HEAD"))


class LinkedDirectories(Case):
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


class SearchingTheHome(Case):
    def test_a_search_keeps_out_of_what_macos_guards(self):
        self.checkout.add("fonts/a")
        self.home.link("Library/Spelling", self.checkout / "fonts")
        self.home.link("Library/Containers/app/Data/Library/Spelling", "../../../../Spelling")
        for name in "Library/Group Containers/x/dead", "Documents/dead":
            self.home.link(name, self.checkout / "gone")
        before = self.home.snapshot()
        self.assertRegex(self.plink("import").stderr, r"~/Documents, .*Containers \(guarded by macOS\)")
        self.assertEqual(self.checkout.read("dotfiles.plink"), "Library/Spelling <= fonts\n")
        self.assertEqual((self.plink("prune").stdout, self.home.snapshot()), ("", before))
