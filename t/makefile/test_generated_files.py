"""A generated file stays out of git, shows in status, never loses an edit, and fails alone."""

import os
import shutil
import subprocess

from helper import UTILITIES, Case, needs, optional

BUILT = ".rc <= rc\n.key <= key\nkey: key.age ! cat ~/vault >$@ && cat key.age >>$@ && echo >>~/runs"

KEY_RULE = ".pw <= pw\npw ! umask 077 && od -An -N16 -tx1 /dev/urandom >$@"


class Generated(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")
        self.declare(BUILT)
        self.commit()
        self.plink()

    def link(self, **options):
        return self.make("symlink", **options)

    def pull(self):
        self.checkout.age()
        self.checkout.write("key.age", "new")
        self.commit()

    def test_an_edit_is_seen_and_kept(self):
        self.link()
        self.sh("echo ' edit' >>~/.key")
        self.assertEqual(self.states()[".key"], "changed")
        self.pull()
        self.link()
        self.assertEqual((self.home.read(".key"), self.states()[".key"]), ("open new", "ok"))
        self.assertEqual(self.checkout.read("key.plink-bak"), "open key.age edit\n")
        self.assertEqual((self.checkout.mode("key.plink-bak"), self.staged()), (0o600, []))

    def test_what_is_as_made_gets_no_backup(self):
        self.link()
        self.pull()
        self.link()
        self.assertEqual((self.home.read(".key"), self.checkout.backups()), ("open new", []))

    def test_looking_runs_no_recipe(self):
        self.link()
        self.pull()
        self.assertEqual(self.states()[".key"], "outdated")
        self.assertEqual(self.plink("-n", "link").stdout, f"built {self.checkout / 'key'}\n")
        self.assertIn("is outdated", self.plink("diff", status=1).stdout)
        self.assertEqual(self.home.read("runs"), "\n")

    def test_a_machine_without_the_key_gets_the_other_links(self):
        os.unlink(self.home / "vault")
        self.assertIn("cannot link " + self.home / ".key", self.link(status="fails").stderr)
        self.assertEqual((self.home.links(), self.checkout.has("key")), ([".rc"], False))

    def test_the_last_good_file_stays_and_is_built_again(self):
        self.link()
        self.pull()
        os.unlink(self.home / "vault")
        self.link(status="fails")
        self.assertEqual((self.home.read(".key"), self.states()[".key"]), ("open key.age", "outdated"))
        self.home.write("vault", "again ")
        self.link()
        self.assertEqual(self.home.read(".key"), "again new")

    def test_brackets_build_once(self):
        self.compile(".p <= p\np [ ] ! echo >>~/runs; echo >$@")
        for _ in range(3):
            self.link()
        self.assertEqual(self.home.read("runs"), "\n")

    def test_what_a_private_file_makes_is_private(self):
        os.chmod("key.age", 0o600)
        self.link()
        self.assertEqual(self.checkout.mode("key"), 0o600)


class GeneratedByPlink(Generated):
    def link(self, **options):
        return self.plink("link", **options)


class GeneratedWithoutPython(Generated):
    def link(self, **options):
        more = "awk cp find git tail touch".split()
        return self.make("symlink", env={"PATH": self.path_with(*UTILITIES, *more)}, **options)


@needs("bmake")
class GeneratedByBsdMake(Generated):
    MAKE = ("bmake",)


@needs("zsh")
class GeneratedUnderZsh(Generated):
    MAKE = ("make", "SHELL=zsh")


@needs("busybox")
class GeneratedUnderBusyBox(Generated):
    def link(self, **options):
        for name in () if self.scratch.has("box/sh") else self.command("busybox", "--list").stdout.split():
            self.scratch.link("box/" + name, shutil.which("busybox"))
        path = f"{self.scratch / 'box'}:{os.environ['PATH']}"
        return self.make("symlink", "SHELL=" + self.scratch / "box/sh", env={"PATH": path}, **options)


@optional("oksh")
class GeneratedUnderOpenBsdSh(Generated):
    MAKE = ("make", "SHELL=oksh")


@optional("pdpmake")
class GeneratedByPosixMake(Generated):
    MAKE = ("pdpmake",)


@optional("make-3.81")
class GeneratedByApplesMake(Generated):
    MAKE = ("make-3.81",)


class Guards(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")

    def test_gnu_make_keeps_an_edit_whatever_the_goal(self):
        self.install(BUILT + "\nother: key ! @:")
        self.sh("echo edit >~/.key")
        self.checkout.age()
        os.utime("key.age")
        self.make("other")
        self.assertEqual(
            (self.home.read(".key"), self.checkout.read("key.plink-bak")), ("open key.age", "edit\n")
        )

    def test_the_last_good_file_outlives_a_rule_that_is_slow_to_end_after_a_signal(self):
        self.checkout.write("job", "echo good >g")
        self.install(".g <= g\ng: job ! exec sh job $@")
        self.checkout.age()
        self.checkout.write("job", "trap 'sleep 0.5; echo late >g; exit 1' TERM; kill -TERM 0; sleep 5")
        done = subprocess.run(["make", "symlink"], start_new_session=True, capture_output=True)
        self.assertNotEqual(done.returncode, 0)
        self.assertEqual(self.home.read(".g"), "good\n")

    def test_the_only_rule_is_in_an_include_of_makes(self):
        self.checkout.write("rules.mk", "x:\n\techo built >$@\n")
        self.install("include rules.mk\n.x <= x")
        self.assertEqual(self.home.read(".x"), "built\n")

    def test_a_built_directory(self):
        self.install(".d <= d\nd: key.age ! rm -rf $@ && cat ~/vault && mkdir $@ && cp key.age $@/a")
        for text, backups in ("one", []), ("two", ["d.plink-bak"]):
            self.checkout.age()
            self.checkout.write("key.age", text)
            foretold = self.plink("-n", "link").stdout
            self.make("symlink")
            self.assertEqual((self.home.read(".d/a"), self.checkout.backups()), (text, backups))
            self.sh("echo edit >>~/.d/a" if text == "one" else "rm ~/vault")
        self.assertEqual((self.checkout.read("d.plink-bak/a"), foretold.count("kept ")), ("oneedit\n", 1))
        self.checkout.age()
        os.utime("key.age")
        self.make("symlink", status="fails")
        self.assertEqual((self.home.read(".d/a"), self.checkout.backups()), ("two", backups))

    def test_none_is_staged_in_git_or_before_it(self):
        text = "all: symlink brewed ! @:\n.PHONY: all\nbrewed ! touch $@\n.aws/credentials <= c\nc ! echo >$@"
        for name, start in ("before", ":"), ("in", "git init -q && git add -A && git commit -qm Start"):
            self.move_in(name + "-home", name)
            self.declare(text)
            self.sh(start)
            self.plink("--make")
            self.commit()
            self.assertTrue(self.checkout.has("brewed") and self.checkout.has("c"))
            self.assertLessEqual(set(self.git("ls-files").split()), {".gitignore", "dotfiles.plink"})

    def test_a_hooks_environment_exposes_no_secret(self):
        self.compile(".netrc <= netrc\nnetrc ! echo >$@")
        self.commit()
        self.make("symlink", env={"GIT_LITERAL_PATHSPECS": "1", "GIT_DIR": ".git"})
        self.assertEqual((self.checkout.has("netrc"), self.staged()), (True, []))

    def test_a_secret_is_not_built_while_git_fails(self):
        self.compile(".netrc <= netrc\n.rc <= rc\nnetrc ! echo >$@")
        self.commit()
        self.program("git", "exit 128")
        self.assertIn("git add could take it", self.make("symlink", status="fails").stderr)
        self.assertEqual((self.checkout.has("netrc"), self.home.links()), (False, [".rc"]))

    def test_a_file_in_the_way_of_a_source_that_is_yet_to_be_made(self):
        self.checkout.write("id.in", "filled\n")
        self.home.add(".key", ".id")
        self.declare(BUILT + "\n.id <= $[template id.in]")
        self.assertEqual(self.states(), {".rc": "missing", ".key": "blocked", ".id": "blocked"})
        self.assertRegex(self.plink("diff", status=1).stdout, r"(?s)\+\.key.*-filled\n\+\.id")


class Rules(Case):
    def link(self, **options):
        return self.make("symlink", **options)

    def test_a_key_is_made_once(self):
        self.compile(KEY_RULE)
        self.link()
        key = self.home.read(".pw")
        self.plink("unlink")
        self.link()
        self.assertEqual(
            (self.home.read(".pw"), self.states(), self.checkout.backups()), (key, {".pw": "ok"}, [])
        )

    def test_a_file_that_the_record_has_forgotten(self):
        self.checkout.add("example")
        self.compile(".rc <= rc\nrc: example ! cp example $@", "link")
        self.sh("echo first >~/.rc")
        self.plink("unlink")
        self.link()
        self.assertEqual(self.plink("status").stderr, "")
        self.sh("echo second >>~/.rc")
        self.assertEqual(self.states(), {".rc": "changed"})
        self.sh("echo first >~/.rc")
        self.checkout.age()
        os.utime("example")
        self.link()
        self.assertEqual(self.checkout.read("rc.plink-bak"), "first\n")

    def test_a_key_whose_rule_has_brackets_is_kept_when_that_runs_again(self):
        self.compile(KEY_RULE.replace("pw !", "pw [ ] !"))
        self.link()
        key = self.home.read(".pw")
        self.checkout.age()
        self.compile(KEY_RULE.replace("pw !", "pw [ ] !") + "\nX = 1")
        self.link()
        self.assertEqual(self.checkout.read("pw.plink-bak"), key)

    def test_an_edit_stays_live(self):
        self.checkout.add("example")
        for rule in "rc !", "rc: $(EXAMPLE) !":
            self.move_in("home" + rule[2], self.checkout.root)
            self.compile(f"EXAMPLE = example\n.rc <= rc\n{rule} cp example $@")
            self.link()
            self.sh("echo edit >~/.rc")
            self.link()
            self.assertEqual((self.home.read(".rc"), self.states()), ("edit\n", {".rc": "changed"}))
            os.unlink("rc")
        self.assertEqual(self.checkout.backups(), [])

    def test_a_committed_file_is_the_users(self):
        self.checkout.add("Brewfile", "stamp")
        self.declare(".Brewfile <= Brewfile\nBrewfile ! echo dump >$@\nstamp ! touch $@")
        self.commit()
        self.assertEqual(self.plink().stderr, "")
        self.sh("echo edit >Brewfile")
        self.assertEqual(self.link().stderr, "")
        self.assertEqual((self.staged(), self.states()), (["Brewfile"], {".Brewfile": "ok"}))
        self.assertNotIn("Brewfile", self.checkout.read(".git/info/exclude"))

    def test_a_hand_written_file_with_a_rule(self):
        self.commit()
        self.checkout.write("tool", age=100)
        self.compile("bin/tool <= tool\ntool [ ] ! chmod +x $@")
        before = os.stat("tool").st_mtime
        self.link()
        self.assertEqual((self.home.mode("bin/tool"), self.staged()), (0o755, ["dotfiles.plink", "tool"]))
        self.assertEqual((os.stat("tool").st_mtime, self.checkout.backups()), (before, []))

    def test_an_unknown_file_is_kept_when_make_runs_its_rule(self):
        self.checkout.write("rc", "mine", age=100)
        self.checkout.add("example")
        self.compile(".rc <= rc\nrc: example ! cp example $@")
        self.link()
        self.assertEqual((self.home.read(".rc"), self.checkout.read("rc.plink-bak")), ("example", "mine"))

    def test_a_directory_that_its_rule_leaves_empty(self):
        self.commit()
        self.compile(".local/bin <= bin\nbin ! mkdir -p $@")
        self.link()
        self.home.add(".local/bin/backup")
        self.assertEqual(self.staged(), ["bin/backup", "dotfiles.plink"])

    def test_a_directory_that_its_rule_fills(self):
        self.commit()
        self.compile(".d <= d\nd ! mkdir $@ && echo >$@/a")
        for _ in range(2):
            self.link()
        self.assertEqual(self.staged(), ["dotfiles.plink"])


class RulesByPlink(Rules):
    def link(self, **options):
        return self.plink("link", **options)


@needs("bmake")
class RulesByBsdMake(Rules):
    MAKE = ("bmake",)


class OtherGoals(Case):
    def test_what_make_builds_on_the_way_is_no_edit(self):
        self.checkout.write("example", "one")
        self.compile("all: rc symlink\n.rc <= rc\nrc: example ! cp example $@")
        for text, goal in ("two", "all"), ("three", "all"), ("four", "rc"):
            self.checkout.age()
            self.checkout.write("example", text)
            self.make(goal)
            self.assertEqual((self.home.read(".rc"), self.states()), (text, {".rc": "ok"}))
        self.assertEqual(self.checkout.backups(), [])

    def test_one_rule_that_writes_two_files(self):
        self.checkout.add("example")
        self.install(".a <= a\n.b <= b\na b: example ! cp example a && cp example b && : $@")
        self.sh("echo edit >~/.b")
        self.checkout.age()
        self.checkout.write("example", "new")
        self.make("symlink")
        self.assertEqual((self.checkout.read("b.plink-bak"), set(self.states().values())), ("edit\n", {"ok"}))

    def test_a_target_that_a_macro_names_is_a_made_file(self):
        self.compile("DONE = touch $@\nstamp ! $(DONE)\n.a <= stamp.in")
        self.commit()
        self.make("stamp")
        self.assertEqual((self.checkout.has("stamp"), self.staged()), (True, []))
