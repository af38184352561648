"""What must be known both in sh and in Python, held against each other on seeded input."""

import os
import random
import re

from helper import Case, plink

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))


def ask_sh(*lines):
    return plink.Linker().ask(tables=lines)


class Agreement(Case):
    def disturb(self, chance, name):
        """One thing that happens to a name, or to its source."""
        tree = chance.choice([self.home, self.checkout])
        action = chance.choice(["write", "chmod", "remove", "link", "nothing"])
        if action == "chmod" and os.path.isfile(tree / name):
            os.chmod(tree / name, chance.choice([0o600, 0o644, 0o755]))
        elif action == "write" or (tree is self.home and action in ("remove", "link")):
            if tree.has(name):
                os.unlink(tree / name)
            if action == "write":
                tree.write(name, chance.choice("abc"))
            elif action == "link":
                tree.link(name, chance.choice(["nowhere", self.checkout / name]))

    def test_the_state_foretells_what_the_linker_does(self):
        """It acts unless the state is ok, and keeps a backup just of what Plink did not write."""
        seen = set()
        for seed in range(ROUNDS // 5):
            chance = random.Random(seed)
            self.move_in(f"home{seed}", f"checkout{seed}")
            names = [f"{kind}{number}" for kind in ("link", "copy") for number in range(12)]
            self.checkout.add(*names)
            self.compile("PLINK_COPY = copy*\n" + "\n".join(f"{name} <= {name}" for name in names))
            for _ in range(4):
                for name in names * 2:
                    self.disturb(chance, name)
                states, found = self.states(), plink.read_state_file(self.home.root).found
                lines = self.make("symlink").stdout.replace(self.home.root + "/", "").splitlines()
                kept = {line.split()[1] for line in lines if line.startswith("kept ")}
                placed = {line.split()[0] for line in lines} - {"kept"}
                self.assertEqual(placed, {name for name in names if states[name] != "ok"}, seed)
                theirs = {name for name in names if states[name] in ("blocked", "changed")}
                theirs.update(
                    name for name in names if states[name] == "outdated" and self.home / name in found
                )
                self.assertEqual(kept, theirs, seed)
                self.assertEqual(set(self.states().values()), {"ok"}, seed)
                seen.update(states.values())
        self.assertEqual(seen, {"ok", "missing", "blocked", "changed", "outdated"})

    def test_status_a_dry_run_and_link_give_one_answer(self):
        """Whether a name is refused, and whether its source is built again."""
        names = [".ssh", ".config", ".a/", ".a/b", ".file/x", ".ssh/authorized_keys", ".vim/after", ".plain"]
        rules = [
            "out: *.part",
            "out: a.part",
            "out [ a.part ]",
            "out: step\nstep: b.part ! cat b.part >$@\nout:",
        ]
        seen = set()
        for seed in range(ROUNDS):
            chance = random.Random(seed)
            self.move_in(f"home{seed}", f"checkout{seed}")
            self.checkout.add("file", "directory/a", "a.part", "b.part")
            self.home.add(*chance.sample([".ssh/authorized_keys", ".config/a", ".a/c", ".file", ".plain"], 3))
            rule = chance.choice(rules).replace("\nout:", "\nout: step") + " ! cat *.part >$@"
            self.compile(f".out <= out\n{rule}", "link")
            self.checkout.age()
            self.checkout.write(chance.choice(["a.part", "b.part", "c.part", "unrelated"]), "new")
            name, source = chance.choice(names), chance.choice(["file", "directory"])
            if chance.random() < 0.7:
                self.declare(f".out <= out\n{rule}\n{name} <= {source}")
            status, is_outdated = self.plink("status", status=None), self.states()[".out"] == "outdated"
            dry = self.plink("-n", "link", status=None)
            before = os.stat("out").st_mtime_ns
            real = self.plink("link", status=None)
            causes = re.findall("link would refuse it: (.*)", status.stderr)
            for done in dry, real:
                self.assertEqual(re.findall("cannot link [^:]*: (.*)", done.stderr), causes, seed)
            self.assertEqual(f"built {self.checkout / 'out'}" in dry.stdout, is_outdated, seed)
            self.assertEqual(os.stat("out").st_mtime_ns != before, is_outdated, seed)
            seen.add((bool(causes), is_outdated))
        self.assertEqual(len(seen), 4)

    def test_a_note_says_when_only_make_can_tell(self):
        self.compile(".o <= out\nout: always ! echo >$@\n.PHONY: always", "link")
        self.assertIn("only make can tell whether out", self.plink("status").stderr)
        self.compile(".o <= out\nout ! echo >$@", "link")
        self.assertNotIn("only make", self.plink("status").stderr)

    def test_a_dollar_in_the_environment_gives_one_name(self):
        self.checkout.add("rc")
        os.environ["CONF"] = self.home / "a$bc"
        for more in "", "-include none.mk", "-include $(shell echo none.mk)\nX = $(eval Y = 1)\n$(X)":
            self.install(f"$(CONF)/app <= rc\n{more}")
            self.plink("link")
            self.assertEqual((self.home.links(), self.states()), (["a$bc/app"], {"a$bc/app": "ok"}))

    def test_a_name_is_not_taken_for_a_kind_of_row(self):
        self.checkout.add("after", "later", "built_link")
        sizes = set()
        for name in "after", "later", "built_link":
            self.compile(f".vim/{name} <= {name}")
            sizes.add(self.checkout.read("Makefile").count("\n"))
        self.assertEqual(len(sizes), 1)

    def test_private_globs(self):
        chance, home = random.Random(1), self.home.root
        starts, ends = ["", "", "/", "~/", "**/", home + "/"], ["", "", "/"]
        rows, expected = [], []
        for _ in range(ROUNDS * 20):
            parts = chance.choices(["a", ".b", "*", "**", "*.pem", "c?d", "[ab]"], k=chance.randint(1, 2))
            glob = chance.choice(starts) + "/".join(parts) + chance.choice(ends)
            name = "/".join(chance.choices(["a", ".b", "b", "x.pem", "c d"], k=chance.randint(1, 3)))
            test = plink.table_row('is_listed "$anchored"', f"{home}/{name}")
            rows.append(f"{plink.table_row('anchor', glob)}; {test}; echo $?")
            expected.append((glob, name, "0" if plink.name_matcher(glob, home)(name) else "1"))
        said = ask_sh(*rows)
        self.assertEqual([(glob, name, answer) for (glob, name, _), answer in zip(expected, said)], expected)
        self.assertEqual(set(said), {"0", "1"})

    def test_the_name_of_a_backup(self):
        self.home.add("a.plink-bak", "a.plink-bak.1", "x.d/.b.plink-bak")
        self.home.link("start/.a.plink-bak", "nowhere")
        directories = "", "x.d/", "x.d/y/", ".d/", "start/", "restart/"
        paths = [
            self.home / (directory + name) for directory in directories for name in ("a", ".a", "b", "c.d")
        ]
        said = ask_sh(*(plink.table_row("name_backup", path) + '; echo "$backup"' for path in paths))
        self.assertEqual(said, list(map(plink.backup_name, paths)))

    def test_the_place_of_the_record(self):
        for has_fallback in False, True:
            if has_fallback:
                self.home.write(".plink-state/record", "")
            for state in "", "relative", self.scratch / "state", self.scratch / "state/":
                os.environ["XDG_STATE_HOME"] = state
                self.assertEqual(ask_sh('echo "$state_file"'), [plink.read_state_file(self.home.root).path])

    def test_an_unfetched_submodule(self):
        self.checkout.add("full/a")
        self.commit()
        self.sh("mkdir empty sub && git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),sub")
        paths = [self.checkout / name for name in ("full", "empty", "sub")]
        said = ask_sh(*(f"source={plink.table_word(path)}; is_unfetched; echo $?" for path in paths))
        self.assertEqual(
            (said, list(map(plink.is_unfetched, paths))), (["1", "1", "0"], [False, False, True])
        )
