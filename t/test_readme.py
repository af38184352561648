"""The README's examples, run as a reader would run them."""

import json
import os
import re
import shutil

from helper import PLINK, PROJECT, Case, Tree, needs, plink

README = Tree(PROJECT).read("README.md")


def example(fragment):
    """The first code block that holds the fragment."""
    return next(code for code in re.findall(r"(?ms)^```\w+\n(.*?)^```", README) if fragment in code)


class Examples(Case):
    def setUp(self):
        super().setUp()
        shutil.copy(PLINK, "plink.py")

    def test_the_first_screen(self):
        self.rename_checkout("home/.dotfiles")
        self.checkout.add("dots/bashrc", "dots/nvim/init.lua")
        self.home.add(".bashrc")
        self.declare(example("LINKS = dots/"))
        line, _, printed = example("&& make symlink").partition("\n")
        done = self.sh(line[2:])
        self.assertEqual((done.stdout.replace(self.home.root, "/home/me"), done.stderr), (printed, ""))

    def test_patterns(self):
        self.checkout.add("home/bashrc", "config/a/b", "config/a/c.log", "vim/.vimrc", "pkg/dot-tea/rc")
        self.checkout.add("git/.gitconfig", "zsh/.zshrc")
        self.assertEqual(self.install(example("PLINK_IGNORE") + example("vim/**")).stderr, "")
        self.assertEqual(
            self.home.links(), [".bashrc", ".config/a/b", ".gitconfig", ".tea/rc", ".vimrc", ".zshrc"]
        )

    def test_switching(self):
        self.checkout.add("rc")
        self.home.link(".rc", self.checkout / "rc")
        self.sh(example("plink.py import"))
        self.assertEqual(self.states(), {".rc": "ok"})

    def test_beside_a_makefile_of_ones_own(self):
        self.checkout.add("rc", "Makefile")
        self.declare(".rc <= rc")
        self.sh("python3 plink.py -o links.mk && make -f links.mk symlink")
        self.assertEqual((self.home.read(".rc"), self.checkout.read("Makefile")), ("rc", "Makefile"))

    def test_a_copy(self):
        self.checkout.add("app.plist")
        self.assertEqual(self.compile(example("PLINK_COPY ="), "link").stderr, "")
        self.assertEqual(
            (self.home.links(), self.home.read("Library/Preferences/app.plist")), ([], "app.plist")
        )

    def test_from_starting_out_to_leaving(self):
        self.home.add(".bashrc", ".config/nvim/init.lua")
        start = self.home.snapshot()
        self.sh(example("adopt ~/.bashrc ~"))
        self.home.overwrite(".bashrc", "replaced")
        for line, status in zip(example("plink.py diff").splitlines(), [1, 1, 0, 0, 0]):
            self.sh(line, status=status)
        self.assertEqual(self.checkout.read("bashrc"), "replaced")
        self.sh(example("plink.py unlink"))
        self.assertEqual({k: v for k, v in self.home.snapshot().items() if k != ".bashrc.plink-bak.1"}, start)

    def publish(self):
        self.checkout.add("rc")
        self.declare(".rc <= rc")
        self.sh("git init -q && git add rc dotfiles.plink && git commit -qm Start")
        os.environ.update(PLINK="file://" + PLINK, REPO=self.checkout.root)

    @needs("curl")
    def test_a_new_machine(self):
        self.publish()
        self.sh(example("| python3 -"))
        self.assertEqual(self.home.read(".rc"), "rc")

    def test_what_ssh_would_run(self):
        self.publish()
        self.sh(example("ssh host")[len("ssh host ") :])
        self.assertEqual(self.home.read(".rc"), "rc")

    @needs("ansible-playbook")
    def test_ansible_reports_changes_truthfully(self):
        self.publish()
        homes = [Tree(self.scratch / name) for name in ("one", "two", "three")]
        play = {"hosts": "all", "gather_facts": False, "environment": {"HOME": "{{ home }}"}}
        self.checkout.write("play.yml", json.dumps([{**play, "tasks": [{"import_tasks": "task.yml"}]}]))
        self.checkout.write("task.yml", example("ansible"))
        settings = "ansible_connection=local ansible_python_interpreter={{ansible_playbook_python}}"
        self.checkout.write("hosts", "".join(f"h{n} home={h.root} {settings}\n" for n, h in enumerate(homes)))
        for changed in "111", "010":
            done = self.command(
                "ansible-playbook", "-i", "hosts", "-e", f"repo={self.checkout.root}", "play.yml"
            )
            self.assertEqual("".join(re.findall(r"changed=(\d)", done.stdout)), changed)
            self.assertEqual([home.read(".rc") for home in homes], ["rc"] * 3)
            homes[1].overwrite(".rc", "replaced")

    def test_one_system_or_one_host(self):
        self.checkout.add("code.json")
        self.checkout.write("hosts/box.plink", ".box <= code.json")
        self.program("code", "")
        self.declare(example("!elif"))
        self.assertEqual(
            list(self.states("os=Linux", "host=box")), [".config/Code/User/settings.json", ".box"]
        )
        self.assertEqual(
            list(self.states("os=Darwin")), ["Library/Application Support/Code/User/settings.json"]
        )

    def test_an_identity_and_a_secret(self):
        self.program("pass", "echo token for $2")
        self.checkout.write("gitconfig.in", example("@!if") + "email = @EMAIL@")
        self.checkout.write("netrc.in", "@TOKEN@")
        self.declare(example("$[ask ") + example("pass show"))
        self.sh(example("--set "))
        self.make("symlink")
        self.assertEqual(self.home.read(".gitconfig"), "helper = osxkeychain\nemail = me@work.example")
        self.assertEqual(self.home.read(".netrc"), "token for github")

    @needs("age", "age-keygen")
    def test_an_encrypted_file(self):
        self.home.prepare(".config/age/key")
        self.sh("age-keygen -o ~/.config/age/key; echo hunter2 | age -e -i ~/.config/age/key -o netrc.age")
        self.declare(example("age -d"))
        self.commit()
        self.plink("--link")
        self.assertEqual((self.home.read(".netrc"), self.checkout.mode("netrc")), ("hunter2\n", 0o600))
        self.assertEqual(self.staged(), [])
        self.home.overwrite(".netrc", "other")
        self.assertNotIn("hunter2", self.plink("diff", status=1).stdout)

    @needs("curl")
    def test_a_stamp_and_a_download(self):
        self.program("brew", "echo >>runs")
        self.checkout.add("Brewfile", "install", "far")
        os.environ["PLUG_URL"] = "file://" + self.checkout / "far"
        self.compile(example("Brewfile"))
        self.make()
        self.make()
        self.assertEqual(
            (self.checkout.read("runs"), self.home.read(".vim/autoload/plug.vim")), ("\n", "far")
        )
        self.checkout.age()
        os.utime("Brewfile")
        self.make()
        self.assertEqual(self.checkout.read("runs"), "\n\n")

    def test_python(self):
        self.checkout.add("themes/dark.toml", "themes/light.toml")
        self.checkout.write("tea.in", "t")
        self.compile(example("!! python"))
        said = self.make("-s", "all", "show", "symlink", env={"PAGER": "cat"}).stdout
        self.assertTrue(said.startswith("made ['tea-3.txt']\nTEA\nttt"), said)
        self.assertEqual(self.home.links(), [".themes/dark.toml", ".themes/light.toml"])

    def test_the_table_has_every_function(self):
        table = README[README.index("| function |") : README.index("## Python")]
        cells = [row.split(" | ")[0] for row in table.splitlines()]
        self.assertEqual(
            {name for cell in cells for name in re.findall(r"`(\w+)[ `]", cell)}, set(plink.BUILTINS)
        )
