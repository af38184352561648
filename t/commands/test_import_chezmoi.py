"""import converts chezmoi's templates. The real chezmoi says what is right."""

import json
import os
import random
import shutil

from helper import Case, optional

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))
MACHINES = [
    ({"os": "linux", "arch": "amd64", "hostname": "desk"}, ["os=Linux", "arch=x86_64", "host=desk"]),
    ({"os": "linux", "arch": "arm64", "hostname": "pi"}, ["os=Linux", "arch=aarch64", "host=pi"]),
    ({"os": "darwin", "arch": "arm64", "hostname": "desk"}, ["os=Darwin", "arch=arm64", "host=desk"]),
]
CONFIG = '[data]\nemail = "me@home.example"\nwork = false\nuser = "me"\n[data.git]\nname = "A. B"\n'
GITCONFIG = """\
{{- /* For git. */ -}}
[user]
  name = {{ .git.name | quote }}
  email = {{ .email }}
{{- if and .work (or (eq .chezmoi.os "darwin") (ne .chezmoi.hostname "desk")) }}
  signingkey = work
{{- else if eq .chezmoi.arch "arm64" }}
  arm = true
{{- end }}
[core]
  editor = {{ if lookPath "sh" }}{{ .editor }}{{ else }}vi{{ end }} -w
"""


@optional("chezmoi")
class FromChezmoi(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/.local/share/chezmoi")
        self.home.write(".config/chezmoi/chezmoi.toml", CONFIG)
        self.checkout.write(".chezmoidata.yaml", "editor: vim  # shared\nfont:\n  size: 12\n")

    def files(self):
        """What the home has, however it got there."""
        names = self.home.snapshot(
            [self.home / ".local", self.home / ".config/chezmoi", self.home / ".cache"]
        )
        names = [name for name in names if os.path.isfile(self.home / name) and "plink-bak" not in name]
        return {name: (self.home.read(name), self.home.mode(name)) for name in names}

    def take_over(self, sources):
        for name, text in sources.items():
            self.checkout.write(name, text)
        self.command("chezmoi", "apply", "--exclude=scripts,externals")
        self.commit()
        files, before = self.files(), self.home.snapshot()
        dry = self.plink("-n", "import")
        self.assertEqual(self.home.snapshot(), before)
        done = self.plink("import")
        self.assertEqual(done.stdout, dry.stdout)
        self.assertEqual(self.plink("import").stdout, "")
        self.assertLessEqual(set(self.git("diff", "--name-only", "-G.").split()), {".chezmoiignore"})
        self.assertNotIn("warning", self.plink("link").stderr)
        self.assertEqual(self.files(), files)
        self.commit()
        return done.stderr

    def assert_same_on_other_machines(self, config=CONFIG):
        origin = self.checkout.root
        for facts, arguments in MACHINES:
            homes = []
            for tool in "chezmoi", "plink":
                shutil.rmtree(self.scratch / "other", ignore_errors=True)
                self.move_in("other", "other/.local/share/chezmoi")
                self.git("clone", "-q", origin, ".")
                self.home.write(".config/chezmoi/chezmoi.toml", config)
                if tool == "chezmoi":
                    self.command("chezmoi", "apply", "--override-data", json.dumps({"chezmoi": facts}))
                else:
                    self.plink("import", *arguments)
                    self.plink("link", *arguments)
                    self.assertEqual(self.staged(), [])
                homes.append(self.files())
            self.assertEqual(homes[1], homes[0], facts)

    def test_a_template_reads_as_a_person_would_write_it(self):
        self.take_over({"dot_gitconfig.tmpl": GITCONFIG})
        self.assertEqual(
            self.checkout.read(".templates/gitconfig.in"),
            '[user]\n  name = "@git_name@"\n  email = @email@\n'
            "@!if $(work) == true && $[os] == Darwin || $(work) == true && $[host] != desk@\n"
            "  signingkey = work\n@!elif $[arch] == arm64 || $[arch] == aarch64@\n  arm = true\n@!endif@\n"
            "[core]\n@!if $[find_program sh] != not-found@\n  editor = @editor@ -w\n"
            "@!else@\n  editor = vi -w\n@!endif@\n",
        )
        self.assertIn("editor = vim\n", self.checkout.read("dotfiles.plink"))
        self.assertNotIn("me@home", self.git("log", "-p"))
        self.assert_same_on_other_machines(CONFIG.replace("false", "true").replace("home", "work"))

    def test_values_marks_modes_and_blank_outputs(self):
        said = self.take_over(
            {
                "dot_plain.tmpl": "no action\n",
                "dot_facts.tmpl": "{{ .chezmoi.os }}/{{ .chezmoi.arch }} {{ .chezmoi.homeDir }}{{ .work }}\n",
                "dot_at.tmpl": "git@{{ .user }}@x @HOME@ {{ .chezmoi.username }} {{ .font.size }}\n",
                "dot_d/private_executable_run.tmpl": '{{ if not .work }}echo $1 "#"{{ end }}\r\n',
                "dot_mac.tmpl": '{{ if eq .chezmoi.os "darwin" -}}\nmac\n{{ end -}}\n',
                "empty_dot_empty.tmpl": "",
            }
        )
        self.assertIn("dot_mac.tmpl is for other machines only", said)
        self.assertNotIn("by hand", said)
        self.assert_same_on_other_machines()

    def test_the_rest_of_the_repository(self):
        ignore = (
            'README.md\n{{ if ne .chezmoi.os "darwin" }}\nLibrary/**\n.mac*\n{{ else }}\n.linux\n{{ end -}}\n'
        )
        sources = dict.fromkeys(["README.md", "Library/App/x", "executable_dot_mac", "dot_linux", "dot_all"])
        sources.update({".chezmoiignore": ignore, "symlink_dot_alias": ".all\n", "dot_d/create_seed": None})
        self.assertEqual(self.take_over(sources).count("by hand"), 0)
        self.assertIn("!if $[os] == Darwin\n", self.checkout.read("dotfiles.plink"))
        self.assert_same_on_other_machines()

    def test_what_is_left_is_listed_with_its_cause(self):
        self.home.write(".config/chezmoi/chezmoi.toml", '[data]\ngh_token = "x"\nq = \'a"b\'\n')
        sources = {
            "dot_hard.tmpl": "a\n{{ range list 1 }}b{{ end }}\n",
            "dot_secret.tmpl": "{{ .gh_token }}\n",
            "dot_quoted.tmpl": "{{ .q | quote }}\n",
            "run_once_a.sh": "#!/bin/sh\n",
            "symlink_dot_l.tmpl": "{{ .chezmoi.homeDir }}/.a",
            ".chezmoiexternal.toml": "",
            ".chezmoiignore": '{{ if env "X" }}\n.a\n{{ end }}\n',
            "dot_a": "a",
        }
        said = self.take_over(sources)
        for fragment in "line 2 has range", "a credential", "differs from ~/.quoted", ".chezmoiignore:1":
            self.assertIn(fragment, said)
        self.assertEqual((said.count("by hand"), self.checkout.has(".templates")), (6, False))

    def test_while_another_machine_is_still_on_chezmoi(self):
        self.take_over({"dot_gitconfig.tmpl": GITCONFIG})
        self.home.add(".inputrc", ".config/app/rc")
        self.plink("adopt", "~/.inputrc", "~/.config/app")
        self.assertEqual(self.command("chezmoi", "managed").stdout, ".gitconfig\n")
        self.assertNotIn("differ", self.plink("import").stderr)
        self.sh("echo new >>dot_gitconfig.tmpl && echo 'editor: ed' >.chezmoidata.yaml")
        self.assertRegex(self.plink("import").stderr, "(?s)now differ.*editor has another value")

    def test_a_key_that_is_false_here_and_a_text_elsewhere(self):
        self.take_over({"dot_k.tmpl": "x\n{{ if .work }}key = {{ .work }}{{ end }}"})
        self.assert_same_on_other_machines(CONFIG.replace("false", '"A1"'))

    def test_a_second_machine_learns_that_its_output_differs(self):
        self.take_over({"dot_q.tmpl": "{{ .email | quote }}\n"})
        self.git("clone", "-q", ".", self.scratch / "other/.local/share/chezmoi")
        self.move_in("other", "other/.local/share/chezmoi")
        self.home.write(".config/chezmoi/chezmoi.toml", "[data]\nemail = 'a\"b'\n")
        self.command("chezmoi", "apply")
        self.assertIn("its output differs from ~/.q", self.plink("import").stderr)

    def test_what_git_ignores_is_not_copied_into_the_repository(self):
        sources = {".gitignore": ".chezmoidata.toml\ndot_own.tmpl\n", ".chezmoidata.toml": 'wifi = "HERE"\n'}
        self.take_over({**sources, "dot_wifi.tmpl": "{{ .wifi }}\n", "dot_own.tmpl": "HERE\n"})
        self.assertEqual((self.states(), "HERE" in self.git("log", "-p")), ({".wifi": "ok"}, False))

    def test_a_missing_answer_fails_nothing(self):
        self.take_over({"dot_gitconfig.tmpl": GITCONFIG})
        os.unlink(".plink-settings")
        self.assertIn("email is not set", self.plink("link").stderr)

    def test_random_templates(self):
        chance = random.Random(1)
        tests = ['eq .chezmoi.os "darwin"', 'ne .chezmoi.hostname "pi"', ".work", "not .work", ".email"]
        tests += ['eq .chezmoi.arch "amd64" "386"', 'not (or .work (eq "linux" .chezmoi.os))']

        def action(text):
            return "{{" + chance.choice(["- ", " "]) + text + chance.choice([" -", " ", " "]) + "}}"

        def body(depth):
            parts = chance.choices(["a", " b", "\n", "\n", "c\n", "@", "  \n", action(".user")], k=3)
            for _ in range(chance.randint(0, 2) if depth < 2 else 0):
                heads = ["if " + chance.choice(tests), "else if " + chance.choice(tests), "else"]
                heads = heads[:1] + [head for head in heads[1:] if chance.random() < 0.3]
                branches = "".join(action(head) + body(depth + 1) for head in heads)
                parts.insert(chance.randint(0, 3), branches + action("end"))
            return "".join(parts)

        said = self.take_over({f"dot_t{number}.tmpl": body(0) for number in range(ROUNDS)})
        self.assertEqual(said.count("by hand"), said.count("it never gives a file"), said)
        self.assert_same_on_other_machines(CONFIG.replace("false", "true"))
