"""What is this machine's stays out of git."""

import os
import random
import re
import shutil

from helper import PLINK, Case

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))
SECRET = "TOKEN = $(shell vault)\n.netrc <= $[template netrc.in]"

KEY_RULE = ".pw <= pw\npw ! umask 077 && od -An -N16 -tx1 /dev/urandom >$@"
HEADING = "# plink.py: made on this machine\n"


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


class Ignoring(Case):
    def test_a_name_that_turns_out_to_be_a_directory(self):
        self.checkout.add("rc")
        self.install(".rc <= rc\ntmux nvim ! brew install $@")
        self.commit()
        self.make("symlink")
        self.checkout.add("tmux/tmux.conf")
        self.assertIn("took tmux out of", self.make("symlink").stderr)
        self.assertEqual(self.staged(), [".gitignore", "tmux/tmux.conf"])

    def test_a_file_that_is_renamed_with_its_rule(self):
        self.commit()
        self.install(".k <= k\nk ! echo key >$@")
        os.rename("k", "new")
        self.install(".k <= new\nnew ! echo other >$@")
        self.assertEqual((self.home.read(".k"), self.staged()), ("key\n", ["dotfiles.plink"]))

    def test_a_pattern_rule_hides_only_its_targets(self):
        self.checkout.add("c.m")
        for _ in range(3):
            self.install(".c <= c.out\n%.out: %.m ! cp $< $@")
        self.assertEqual(re.findall(r"(?m)^/.*out$", self.checkout.read(".gitignore")), ["/c.out"])

    def test_the_lines_of_release_1_2(self):
        lines = "/bin", "/pw", "/Makefile", "*.plink-bak", ".*.sw[a-p]", "*~", "\\#*#"
        for name in ".git/info/exclude", ".gitignore":
            self.move_in("home" + name, "checkout" + name.replace("/", ""))
            self.declare(KEY_RULE + "\n.local/bin <= bin\nbin ! mkdir -p $@\n.rc <= ~/rc".replace("~", "./~"))
            self.git("init", "-q")
            self.checkout.write(name, "/mine\n" + "".join(f"{HEADING}{line}\n" for line in lines) + "/more\n")
            self.checkout.add("bin/backup", "~/rc", "pw", "pw~", ".pw.swp", "#pw#", "mine/a", "more/a")
            self.plink("link")
            self.assertEqual(set(self.staged()) - {name}, {"bin/backup", "dotfiles.plink", "~/rc"})
            self.assertEqual(self.checkout.read(name).count(HEADING), 1)

    def test_an_editors_copy_of_another_file_is_the_users_business(self):
        self.checkout.add("rc", "rc~")
        self.commit()
        self.install(KEY_RULE + "\n.rc <= rc")
        self.checkout.add("notes~")
        self.assertEqual(self.staged(), ["dotfiles.plink", "notes~"])
        self.assertNotRegex(self.checkout.read(".git/info/exclude"), "(?m)^!")
