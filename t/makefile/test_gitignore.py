"""What is this machine's stays out of git, and all else is the same on every machine."""

import os
import random
import shutil

from helper import PLINK, Case

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))
SECRET = "TOKEN = $(shell vault)\n.netrc <= $[template netrc.in]"


class WithSecret(Case):
    def setUp(self):
        super().setUp()
        self.program("vault", "echo hunter2")
        self.start()

    def start(self):
        self.checkout.add("rc")
        self.checkout.write("netrc.in", "@TOKEN@\n")
        self.declare(SECRET)


class Excluding(WithSecret):
    def test_results_backups_and_settings(self):
        self.commit()
        self.assertRegex(self.plink("--link").stderr, "^$")
        self.assertEqual(self.plink("--link").stderr, "")
        self.sh("echo more >>~/.netrc")
        self.plink("--set", "a=1", "--link")
        self.assertEqual((self.staged(), self.checkout.backups()), ([], ["netrc.plink-bak"]))

    def test_wherever_the_checkout_is(self):
        self.commit()
        self.git("worktree", "add", "-q", "../tree")
        self.move_in("home", "tree/a [dir] *")
        self.start()
        self.sh("git add -A && git commit -qm More")
        self.plink("--link")
        self.checkout.add("sub/netrc")
        self.assertEqual(self.staged(), ["a [dir] */sub/netrc"])

    def test_outside_git_a_later_init_is_safe(self):
        self.plink("--set", "a=1", "--link")
        self.sh("echo more >>~/.netrc")
        self.plink("--link")
        self.git("init", "-q")
        self.assertEqual(self.staged(), [".gitignore", "dotfiles.plink", "netrc.in", "rc"])

    def test_outside_git_a_result_made_from_a_setting_stays_here(self):
        self.checkout.write("id.in", "@email@")
        self.declare(".id <= $[template id.in]")
        self.plink("--set", "email=me@work.example", "--link")
        self.git("init", "-q")
        self.assertEqual(self.staged(), [".gitignore", "dotfiles.plink", "id.in", "netrc.in", "rc"])

    def test_what_git_already_tracks(self):
        self.plink("--link")
        os.unlink(".gitignore")
        self.commit()
        warnings = self.plink().stderr.split("warning: ")[1:]
        self.assertEqual([each.split()[0] for each in warnings], ["netrc", "Makefile"])
        self.assertEqual(self.plink().stderr.count("git rm --cached"), 2)
        for each in warnings:
            self.follow(each)
        self.commit()
        self.assertEqual((self.plink().stderr, self.staged()), ("", []))

    def test_a_gitignore_that_asks_for_the_secret(self):
        self.checkout.write(".gitignore", "*\n!netrc*\n")
        self.commit()
        self.assertIn("lets git add it\nend that .gitignore with the line netrc\n", self.plink().stderr)
        self.sh("echo netrc >>.gitignore")
        self.assertEqual((self.plink().stderr, self.staged()), ("", []))

    def test_a_result_that_becomes_a_plain_source(self):
        self.commit()
        self.plink()
        self.follow(self.compile(".netrc <= netrc").stderr)
        self.assertEqual((self.plink().stderr, self.staged()), ("", ["dotfiles.plink", "netrc"]))

    def test_private_sources_that_a_rule_builds(self):
        self.checkout.add("ssh/config", "key.age", "gpg/conf", "token.age", "aws/x")
        rules = "%: %.age ! cp $< $@\ngpg/key aws/key public ! touch $@\nPLINK_PRIVATE = .aws\n"
        self.declare(rules + ".ssh/config <= ssh/config\n.ssh/id <= key\n.gnupg <= gpg\n.aws/* <= aws/*")
        self.commit()
        self.plink("--make", "gpg/key", "aws/key", "public", "symlink")
        self.assertEqual((self.staged(), self.checkout.has("public")), ([], True))
        self.assertEqual(self.git("check-ignore", "--no-index", "ssh/config", status=1), "")

    def test_backups_of_adopt_and_force(self):
        self.declare(".rc <= rc")
        self.checkout.add("Makefile")
        self.commit()
        self.home.write(".rc", "new")
        self.plink("--force", "--adopt", "~/.rc")
        self.assertEqual((self.staged(), len(self.checkout.backups())), (["Makefile", "rc"], 2))


class LocalOrNot(Case):
    def test_a_file_with_no_links_shares_its_makefile_unless_it_is_this_machines(self):
        self.checkout.add("p/a", "q/junk")
        self.checkout.write("local.plink", "")
        self.checkout.write(".gitignore", "junk\nlocal.plink\n")
        self.git("init", "-q")
        shared = ["X = $(HOME) $(XDG)", "X = $[wildcard p/*]", "-include no.plink"]
        local = ["X = $[os]", "X = $[findfile sh]", "X = $[python 1]", "!if $(U)\n!endif", "X = $[HOME]"]
        local += ["X = $[wildcard q/*]", "-include local.plink", "X = $[wildcard ../home/*]", ".a <= p/a"]
        for index, text in enumerate(local):
            for each, is_shared in (text, False), (shared[index % len(shared)], True):
                with self.subTest(each):
                    self.compile(each)
                    self.assertEqual("Makefile" in self.staged(), is_shared)
        self.plink("a=1")
        self.assertNotIn("Makefile", self.staged())

    def test_any_other_is_the_same_however_it_was_made(self):
        made = set()
        self.scratch.link("tools/plink.py", PLINK)
        ways = [f"python3 '{PLINK}'", f"cat '{PLINK}' | python3 -", "PATH=../tools:$PATH plink.py"]
        for copy in None, "vendor/plink/plink.py":
            for index, way in enumerate(ways + [f"python3 {copy}"] * bool(copy)):
                self.move_in(f"home {index}", f"{bool(copy)}{index}")
                self.checkout.add("p/a", "t.in")
                if copy:
                    shutil.copy(PLINK, self.checkout.prepare(copy))
                self.declare(".* <= p/*\n.t <= $[template t.in]")
                self.commit()
                self.sh(way)
                made.add((copy, self.checkout.read("Makefile")))
        self.assertEqual(len(made), 2)

    def test_two_machines_regenerate_a_shared_one_without_a_conflict(self):
        self.checkout.add("p/a")
        self.compile(".* <= p/*")
        self.sh("git init -q && git add -f Makefile")
        self.commit()
        self.git("clone", "-q", ".", "../other")
        for name in "other", "checkout":
            self.move_in("home", name)
            self.checkout.add("p/" + name)
            self.plink()
            self.commit()
        self.git("pull", "-q", "--no-rebase", "--no-edit", "../other")
        self.make("symlink")
        self.assertEqual(self.home.links(), [".a", ".checkout", ".other"])

    def test_it_still_finds_a_plink_py_that_is_elsewhere(self):
        self.checkout.add("a")
        self.commit()
        self.compile("X = 1")
        self.checkout.age()
        self.declare(".a <= a")
        self.make("symlink")
        self.assertEqual(self.home.links(), [".a"])


class AWeek(WithSecret):
    """Two machines share a bare repository, and each does what people do, at random."""

    TEXT = SECRET + "\nWHO = $[ask who,Who?,nobody]\n.id <= $[template id.in]\n.* <= home/*\n.ssh <= ssh\n"
    TEXT += ".key <= key\nkey: key.age ! vault >$@ && cat key.age >>$@\n"
    TEXT += "symlink: brewed\nbrewed: key.age ! echo >~/brewed && touch $@\n"

    def go_to(self, machine):
        self.move_in(f"{self.seed}/{machine}", f"{self.seed}/{machine}/.dotfiles")

    def begin(self, seed):
        self.seed, self.chance, self.who = seed, random.Random(seed), {}
        self.scribbles = {"laptop": [], "desk": []}
        self.move_in(f"{seed}/first", f"{seed}/start")
        self.start()
        self.checkout.add("home/keep", "ssh/config", "key.age")
        self.program("vault", "[ ! -e ~/locked ] && echo hunter2")
        self.checkout.write("id.in", "@WHO@\n")
        self.declare(self.TEXT + "PLINK_PRIVATE = .key")
        shutil.copy(PLINK, "plink.py")
        self.commit()
        self.git("clone", "-q", "--bare", ".", "../bare")
        os.umask(0o002)
        for machine in "laptop", "desk":
            self.go_to(machine)
            self.who[machine] = machine
            self.plink("--clone", self.scratch / f"{seed}/bare", "--set", f"who={machine}")

    def act(self, machine, day):
        """One thing that a user does. Returns the files that they edited."""
        action = self.chance.choice(["edit", "add", "remove", "set", "scribble", "key", "lock", "link"])
        mine = sorted(name for name in os.listdir("home") if name.startswith(machine))
        if action == "add":
            self.checkout.add(f"home/{machine}{day}")
            return {f"home/{machine}{day}"}
        if action == "remove" and mine:
            os.unlink("home/" + mine[0])
            return {"home/" + mine[0]}
        if action == "edit":  # each machine has its own files, so that the user's edits merge
            name = self.chance.choice(
                ["netrc.in", "ssh/config", "key.age"] if machine == "desk" else ["dotfiles.plink"]
            )
            self.checkout.write(name, self.checkout.read(name) + f"# day {day}\n")
            return {name}
        if action == "set":
            self.who[machine] = f"{machine} on day {day}"
            self.plink("--set", "who=" + self.who[machine])
        elif action == "scribble":
            self.scribbles[machine].append(f"scribble {day}")
            self.sh(f"echo scribble {day} >>~/{self.chance.choice(['.netrc', '.key'])}")
        elif action == "key":
            self.home.write(f".ssh/key{day}", "-----BEGIN RSA PRIVATE KEY-----\nhunter2\n")
        elif action == "lock":
            self.sh("touch ~/locked key.age && rm ~/.id")
            self.make("symlink", status="fails")
            self.assertEqual({self.home.read(name)[:7] for name in (".netrc", ".key")}, {"hunter2"})
            self.assert_links(".id", "id")
            self.sh("rm ~/locked")
        return set()

    def link_and_look(self, machine, edited):
        if self.chance.random() < 0.5:
            self.make("symlink")
        else:
            self.plink("--prune", "--link")
        self.assertEqual(set(self.staged()), edited)
        self.assertEqual(self.home.read(".id"), self.who[machine] + "\n")
        files = self.home.snapshot([self.checkout / ".git"])
        self.assertEqual({mode for _, text, mode in files.values() if "hunter2" in text}, {0o600})
        self.assertEqual((self.home.mode(".ssh/config"), self.home.has("brewed")), (0o600, True))
        built = self.home.read(".key").partition("scribble")[0]  # an edit stays until make builds it again
        self.assertEqual(built, "hunter2\n" + self.checkout.read("key.age"))
        for scribble in self.scribbles[machine]:
            self.assertTrue(any(scribble in text for _, text, _ in files.values()), scribble)

    def test_a_week(self):
        for seed in range(ROUNDS // 12):
            with self.subTest(seed=seed):
                self.begin(seed)
                for day in range(7):
                    for machine in self.chance.sample(sorted(self.who), 2):
                        self.go_to(machine)
                        self.link_and_look(machine, self.act(machine, day))
                        self.commit()
                        if self.chance.random() < 0.7:
                            self.sh("git pull -q --no-rebase --no-edit && git push -q")
                            self.link_and_look(machine, set())
                history = self.git("-C", self.scratch / f"{seed}/bare", "log", "-p", "--", ":!plink.py")
                self.assertNotRegex(history, "hunter2|on day|who=")
