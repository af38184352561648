"""The README's examples, run as a reader would run them."""

import json
import os
import re
import shutil

from helper import PLINK, PROJECT, UTILITIES, Case, Tree, needs, optional, plink
from machines import at_terminal

README = Tree(PROJECT).read("README.md")


def example(fragment):
    """The first code block that holds the fragment."""
    return next(code for code in re.findall(r"(?ms)^```\w+\n(.*?)^```", README) if fragment in code)


def quoted(start):
    """The first code in the text that starts so."""
    return re.search(f"`({re.escape(start)}[^`]*)`", README).group(1)


class Examples(Case):
    def setUp(self):
        super().setUp()
        shutil.copy(PLINK, "plink.py")
        os.environ["PATH"] += f":{self.home / '.local/bin'}:{PROJECT}"

    def test_patterns(self):
        self.checkout.add("home/bashrc", "config/a/b", "config/a/c.log", "vim/.vimrc", "pkg/dot-tea/rc")
        self.assertEqual(self.install(example("PLINK_IGNORE")).stderr, "")
        self.assertEqual(self.home.links(), [".bashrc", ".config/a/b", ".tea/rc", ".vimrc"])

    def test_switching(self):
        self.checkout.add("rc", "private_dot_copied")
        self.home.link(".rc", self.checkout / "rc")
        self.home.write(".copied", "private_dot_copied", mode=0o600)
        self.commit()
        self.sh("set -e\n" + example("plink.py import"))
        self.assertEqual(self.states(), {".rc": "ok", ".copied": "ok"})
        self.assertEqual((self.home.mode(".copied"), self.home.backups(), self.staged()), (0o600, [], []))

    def test_beside_a_makefile_of_ones_own(self):
        self.checkout.add("rc", "Makefile")
        self.declare(".rc <= rc")
        self.sh(quoted("plink.py -o links") + " && " + quoted("make -f links"))
        self.assertEqual((self.home.read(".rc"), self.checkout.read("Makefile")), ("rc", "Makefile"))

    def test_a_copy(self):
        self.checkout.add("app.plist")
        self.assertEqual(self.compile(example("PLINK_COPY ="), "link").stderr, "")
        self.assertEqual(
            (self.home.links(), self.home.read("Library/Preferences/app.plist")), ([], "app.plist")
        )

    def start(self):
        """Paste each block of the first section, but the one that needs a URL."""
        os.environ["PATH"] = os.environ["PATH"].rpartition(":")[0]
        section = README[README.index("## Start") : README.index("## Every day")]
        blocks = [code for code in re.findall(r"(?ms)^```sh\n(.*?)^```", section) if "curl" not in code]
        done = self.sh("set -e\n" + "".join(blocks))
        self.move_in("home", "home/.dotfiles")
        return done.stdout

    def test_the_start(self):
        self.home.add(".bashrc")
        self.assertRegex(self.start(), "(?s)saved bashrc.*pushed")
        self.assertTrue(self.checkout.read("dotfiles.plink").startswith(example(".vimrc <= vimrc")))
        self.assertEqual(
            [self.home.read(name) for name in (".bashrc.plink-bak", "second/.bashrc")], [".bashrc"] * 2
        )
        self.assertEqual(self.sh("plink.py version").stdout, f"plink.py {plink.__version__}\n")

    def test_every_day_and_leaving(self):
        self.home.add(".bashrc", ".vimrc")
        self.start()
        self.home.overwrite(".bashrc", "replaced")
        for number, line in enumerate(example("plink.py diff").splitlines()):
            self.sh(line, status=int(number in (0, 1, 4)), cwd="/", env={"EDITOR": "true"})
        self.assertEqual((self.checkout.read("bashrc"), self.staged()), ("replaced", []))
        self.sh("plink.py unlink", cwd="/")
        self.assertEqual(
            [self.home.snapshot()[name][:2] for name in (".bashrc", ".vimrc")],
            [("file", ".bashrc"), ("file", ".vimrc")],
        )

    def test_the_output_on_a_terminal(self):
        self.home.add(".bashrc", ".vimrc", ".zshrc")
        shown = at_terminal(
            "adopt", "~/.bashrc", "~/.vimrc", script="plink.py", env={"PATH": os.defpath}
        ).stdout
        self.assertEqual(
            [line for line in shown.splitlines() if "tidy" not in line], example("adopted").splitlines()
        )
        self.checkout.add("zshrc", "nvim/init.lua")
        self.declare(example("hammerspoon"))
        self.assertEqual("$ plink.py link\n" + self.on_terminal("link"), example("$ plink.py link"))

    def test_renaming_rolling_back_and_moving_the_checkout(self):
        self.start()
        self.home.write(".gitconfig", "# first\n")
        self.sh("plink.py adopt ~/.gitconfig && plink.py save")
        self.program(
            "editor",
            'text=$(sed "s|.gitconfig <= .*|.config/git/config <= git.conf|" "$1") && echo "$text" >"$1"',
        )
        self.sh("set -e\n" + example("git mv gitconfig"), env={"EDITOR": "editor"})
        self.assertEqual(
            (self.home.has(".gitconfig"), self.home.read(".config/git/config")), (False, "# first\n")
        )
        self.sh(example("git revert"))
        self.assert_links(".gitconfig", "gitconfig")
        backups = self.home.backups()
        self.sh(quoted("mv ~/.dotfiles"))
        self.assertEqual((os.readlink(self.home / ".vimrc"), self.home.backups()), ("dots/vimrc", backups))

    def test_a_target_after_the_links(self):
        self.program("vim", "cat ~/.vimrc >>~/log")
        self.checkout.add("vimrc")
        self.compile(".vimrc <= vimrc\n" + example("PlugInstall"), "link")
        self.plink("link")
        self.assertEqual(self.home.read("log"), "vimrc")

    @needs("gpg", "gpgconf")
    def test_gpg_and_a_machine_without_the_key(self):
        self.addCleanup(self.command, "gpgconf", "--kill", "all")
        self.sh("gpg -q --batch --passphrase '' --quick-generate-key me@home.example future-default")
        self.declare(example("gpg -q -e"))
        self.home.write(".netrc", "secret")
        self.plink("adopt", "--encrypt", "~/.netrc")
        self.sh("rm netrc && plink.py link")
        self.assertEqual(self.home.read(".netrc"), "secret")
        self.sh("rm netrc ~/.netrc && rm -r ~/.gnupg/private-keys-v1.d")
        self.assertIn("GPG_TTY", self.plink("link", status=1).stderr)
        self.declare(
            self.checkout.read("dotfiles.plink").replace(".netrc <= netrc\n", example("$[wildcard ~"))
        )
        self.plink("link")

    def test_a_work_repository(self):
        self.checkout.add("gitconfig")
        personal, work = example("work.plink").splitlines()
        self.compile(".gitconfig <= gitconfig\n" + personal, "link")
        self.assertEqual(self.home.read(".gitconfig"), "gitconfig")
        self.home.add("work/gitconfig")
        self.home.write("work/work.plink", work)
        self.make("symlink")
        self.assertEqual(self.home.read(".gitconfig"), "work/gitconfig")

    def test_a_pinned_plug_in(self):
        line = "for v in 2 3; do echo $v >f && git add f && git commit -qm $v && git tag v1.$v; done"
        self.sh("git init -q tags && cd tags && " + line, cwd="..")
        os.environ["TAGS_URL"] = "file://" + self.scratch / "tags"
        self.commit()
        for version in "23":
            self.compile(example("TAGS =").replace("1.2", "1." + version), "link")
            self.assertEqual(
                (self.home.read(".vim/pack/my/start/tags/f"), self.staged()),
                (version + "\n", ["dotfiles.plink"]),
            )

    def test_a_seeded_file(self):
        self.checkout.add("localrc.example")
        self.compile(example("localrc"), "link")
        self.assertEqual(self.home.read(".localrc"), "localrc.example")
        self.home.write(".localrc", "mine", age=100)
        self.plink("link")
        self.assertEqual(self.home.read(".localrc"), "mine")

    @needs("jq")
    def test_one_key_of_a_json_file(self):
        self.home.write(".app.json", '{"size": 3}')
        for theme in "dark", "light":
            self.checkout.age()
            self.compile(example("jq ").replace("dark", theme), "link")
            self.assertEqual(json.loads(self.home.read(".app.json")), {"size": 3, "theme": theme})

    def test_a_script_that_runs_on_update(self):
        self.program("brew", "echo >>~/runs")
        self.checkout.add("Brewfile")
        self.publish(".rc <= rc\n" + example("brewed"))
        for change, runs in ("rc", 1), ("rc", 1), ("Brewfile", 2):
            self.sh(f"echo more >>{change}")
            self.commit()
            self.plink("--clone", os.environ["REPO"], "update")
            self.assertEqual(self.home.read("runs"), "\n" * runs)

    def test_completion(self):
        self.compile(example("plink.bash"), "link")
        texts = sorted(self.home.read(name) for name in self.home.links())
        self.assertEqual(
            texts, sorted(self.plink("completion", shell).stdout for shell in ("bash", "fish", "zsh"))
        )

    def publish(self, text=".rc <= rc"):
        self.checkout.add("rc")
        self.declare(text)
        self.commit()
        os.environ.update(PLINK="file://" + PLINK, REPO=self.checkout.root)

    @needs("curl")
    def test_a_new_machine(self):
        self.publish()
        self.sh(example("| python3 -"))
        self.assertEqual(self.home.read(".rc"), "rc")

    @needs("curl")
    def test_a_new_machine_with_a_setting_and_a_rule(self):
        self.publish(".rc <= rc\ninstall [ symlink ] ! echo $(email) >~/said")
        self.sh(" ".join([example("| python3 -").strip(), quoted("set email"), quoted("make install")]))
        self.assertEqual((self.home.read(".rc"), self.home.read("said")), ("rc", "me@work.example\n"))

    def test_what_ssh_would_run(self):
        self.publish()
        line = example("ssh host")[len("ssh host ") :]
        self.sh(line)
        self.assertEqual((self.home.read(".rc"), self.sh(line).stdout), ("rc", ""))
        self.publish(".new <= rc")
        self.sh(line)
        self.assertEqual(self.home.links(), [".new"])

    def test_a_container(self):
        self.checkout.write("install.sh", example("#!/bin/sh"), mode=0o755)
        self.publish()
        self.command(self.checkout / "install.sh", cwd="/")
        self.assertEqual((self.home.read(".rc"), self.staged()), ("rc", []))

    def test_sharing_the_makefile_and_no_longer(self):
        self.publish()
        self.plink()
        self.sh(quoted("git add -f") + " && git commit -qm Share")
        self.move_in("other", "other/.dotfiles")
        self.git("clone", "-q", os.environ["REPO"], ".")
        self.make("symlink", env={"PATH": self.path_with(*UTILITIES)})
        self.sh(f'cd "$REPO" && {quoted("git rm --cached")} && git commit -qm Unshare')
        self.sh("plink.py update && make symlink")
        self.assertEqual(
            (self.home.read(".rc"), self.git("ls-files", "Makefile"), self.staged()), ("rc", "", [])
        )

    def test_forgetting_and_removing(self):
        for line, is_kept in zip(example("plink.py forget").splitlines(), (True, False)):
            self.move_in(f"home{is_kept}", f"checkout{is_kept}")
            self.publish(".vimrc <= rc")
            self.sh("plink.py link && " + line)
            self.assertEqual((self.home.links(), self.home.has(".vimrc")), ([], is_kept))

    def test_the_facts(self):
        said = self.sh("echo $(uname -s) $(uname -m) $(uname -n | cut -d. -f1) $(id -un)").stdout
        self.assertEqual(self.value("$[os] $[arch] $[host] $[user]") + "\n", said)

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
        self.sh(example("plink.py set email"))
        self.make("symlink")
        self.assertEqual(self.home.read(".gitconfig"), "helper = osxkeychain\nemail = me@work.example")
        self.assertEqual(self.home.read(".netrc"), "token for github")
        self.assert_links(".gitconfig", "gitconfig")

    @needs("age", "age-keygen")
    def test_an_encrypted_file(self):
        self.home.write(".netrc", "hunter2\n")
        self.declare(example("age -d"))
        self.commit()
        self.sh("set -e\n" + example("age-keygen"))
        self.assertEqual((self.states(), self.staged()), ({".netrc": "ok"}, ["dotfiles.plink", "netrc.enc"]))
        self.assertEqual((self.home.read(".netrc"), self.checkout.mode("netrc")), ("hunter2\n", 0o600))
        self.home.overwrite(".netrc", "other")
        self.assertNotIn("hunter2", self.plink("diff", status=1).stdout)

    @needs("curl")
    def test_scripts_and_an_archive(self):
        self.checkout.write("set-up.sh", "echo set-up >>~/runs")
        self.checkout.add("install")
        self.sh("for v in 0.56.3 0.57.0; do echo echo $v >fzf && tar -czf fzf-$v.tar.gz fzf; done", cwd="..")
        os.environ["FZF_URL"] = "file://" + self.scratch.root
        self.compile(example("FZF ="))
        self.commit()
        self.make()
        self.make()
        self.assertEqual((self.sh("fzf").stdout, self.staged()), ("0.56.3\n", []))
        self.checkout.age()
        self.declare(example("FZF =").replace("0.56.3", "0.57.0"))
        self.make()
        self.assertEqual((self.sh("fzf").stdout, self.staged()), ("0.57.0\n", ["dotfiles.plink"]))
        self.assertEqual(self.home.read("runs"), "set-up\n")
        self.plink("prune")
        self.assertFalse(self.checkout.has("fzf-0.56.3"))

    def test_bare_make_links_if_there_is_no_rule(self):
        self.publish()
        self.sh("plink.py && make")
        self.assertEqual(self.home.links(), [".rc"])

    def test_one_line_in_a_bashrc(self):
        self.home.write(".bashrc", "echo theirs\n")
        self.checkout.write("bashrc", "echo mine\n")
        self.declare(example("hooked"))
        self.sh("plink.py link && rm hooked && plink.py link")
        self.assertEqual(self.sh(". ~/.bashrc").stdout, "theirs\nmine\n")
        self.assertEqual(self.sh("plink.py unlink >&2 && . ~/.bashrc").stdout, "theirs\n")

    def test_python(self):
        self.checkout.add("themes/dark.toml", "themes/light.toml")
        self.checkout.write("tea.in", "t")
        self.compile(example("!! python"))
        said = self.make("-s", "all", "show", "symlink", env={"PAGER": "cat"}).stdout
        self.assertTrue(said.startswith("made ['tea-3.txt']\nTEA\nttt"), said)
        self.assertEqual(self.home.links(), [".themes/dark.toml", ".themes/light.toml"])

    def test_it_has_each_recipe_that_import_names(self):
        for name in plink.RECIPES.values():
            self.assertRegex(README, rf"(?m)^(## |\*\*){name}")

    def test_the_table_has_every_function(self):
        table = README[README.index("| function |") : README.index("## Python")]
        cells = [row.split(" | ")[0] for row in table.splitlines()]
        self.assertEqual(
            {name for cell in cells for name in re.findall(r"`(\w+)[ `]", cell)}, set(plink.BUILTINS)
        )


@optional("chezmoi")
class FromChezmoi(Case):
    def test_switching(self):
        self.home.add(".rc")
        self.sh("chezmoi init && chezmoi add ~/.rc")
        steps = ["set -e", quoted('cd "$(chezmoi'), f"cp '{PLINK}' .", example("plink.py import")]
        self.sh("\n".join(steps))
        self.assertEqual(
            (self.home.links(), self.home.read(".rc"), self.home.backups()), ([".rc"], ".rc", [])
        )

    def test_chezmoi_fills_a_hard_template(self):
        self.checkout.write("dot_tmux.conf.tmpl", "{{ range list 1 2 }}{{ . }}{{ end }}")
        self.compile(example("execute-template"), "link")
        self.assertEqual(self.home.read(".tmux.conf"), "12")
