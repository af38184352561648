"""One rule for the files that a machine makes: out of git, seen, never losing an edit, and failing alone."""

import os
import shutil
import subprocess

from helper import PLINK, UTILITIES, Case, needs, optional

BUILT = ".rc <= rc\n.key <= key\nkey: key.age ! cat ~/vault >$@ && cat key.age >>$@ && echo >>~/runs"


class Built(Case):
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


class BuiltByPlink(Built):
    def link(self, **options):
        return self.plink("link", **options)


class BuiltWithoutPython(Built):
    def link(self, **options):
        more = "awk cp find git tail touch".split()
        return self.make("symlink", env={"PATH": self.path_with(*UTILITIES, *more)}, **options)


@needs("bmake")
class BuiltByBsdMake(Built):
    MAKE = ("bmake",)


@needs("zsh")
class BuiltUnderZsh(Built):
    MAKE = ("make", "SHELL=zsh")


@needs("busybox")
class BuiltUnderBusyBox(Built):
    def link(self, **options):
        for name in () if self.scratch.has("box/sh") else self.command("busybox", "--list").stdout.split():
            self.scratch.link("box/" + name, shutil.which("busybox"))
        path = f"{self.scratch / 'box'}:{os.environ['PATH']}"
        return self.make("symlink", "SHELL=" + self.scratch / "box/sh", env={"PATH": path}, **options)


@optional("oksh")
class BuiltUnderOpenBsdSh(Built):
    MAKE = ("make", "SHELL=oksh")


@optional("pdpmake")
class BuiltByPosixMake(Built):
    MAKE = ("pdpmake",)


@optional("make-3.81")
class BuiltByApplesMake(Built):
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

    def test_a_templates_line_ends_and_mode_count(self):
        self.checkout.write("id.in", "a\r\n")
        self.install(".id <= $[template id.in]")
        self.checkout.write("id.in", "a\n")
        self.make("symlink")
        self.assertEqual(self.home.read(".id"), "a\n")
        os.chmod("id.in", 0o755)
        self.make("symlink")
        self.assertEqual(self.home.mode(".id"), 0o755)

    def test_adopt_names_the_file_to_edit(self):
        self.checkout.add("id.in")
        self.install(BUILT + "\n.id <= $[template id.in]")
        self.sh("echo edit | tee -a ~/.id >>~/.key")
        self.assertIn("edit id.in", self.plink("adopt", "~/.id", status=1).stderr)
        self.assertIn("edit key.age", self.plink("adopt", "~/.key", status=1).stderr)

    def test_prune_removes_what_is_no_longer_made_unless_it_was_edited(self):
        self.checkout.add("id.in", "mine.in")
        self.install(BUILT + "\n.id <= $[template id.in]\n.mine <= $[template mine.in]")
        self.commit()
        self.sh("echo edit >>~/.mine")
        self.compile(".rc <= rc", "prune")
        self.assertEqual([self.checkout.has(name) for name in ("key", "id", "mine")], [False, False, True])
        self.assertEqual(self.staged(), ["dotfiles.plink"])

    def test_a_pattern_does_not_link_a_template_in_silence(self):
        self.checkout.add("home/x.in")
        said = self.compile(".* <= home/*\n!if 0\n.y <= $[template home/x.in]\n!endif", "link").stderr
        self.assertTrue("x.in" in said or not self.home.has(".x.in"))

    def test_a_slip_leaves_a_makefile_that_works(self):
        self.install(".rc <= rc")
        for slip, cause in (
            ("a:\n    echo a", "dotfiles.plink:3"),
            ("<<<<<<< HEAD\n=======\n>>>>>>> b", "merge"),
        ):
            self.declare(".rc <= rc\n" + slip)
            self.assertIn(cause, self.make("symlink", status="fails").stderr)
        self.declare(".new <= rc")
        self.make("symlink")
        self.assert_links(".new", "rc")

    def test_no_pull_fails_over_the_makefile(self):
        shutil.copy(PLINK, "plink.py")
        self.declare(".rc <= rc")
        self.commit()
        self.git("clone", "-q", ".", "../other")
        for day in range(3):
            for name in "other", "checkout":
                self.move_in(name + "-home", name)
                self.plink("link")
            self.declare(f".rc{day} <= rc")
            self.commit()
            self.git("-C", "../other", "pull", "-q", "--ff-only")
        self.assertEqual(self.git("ls-files", "Makefile"), "")

    def test_a_file_with_no_links_carries_no_linker(self):
        self.compile("all ! echo made")
        self.assertLess(self.checkout.read("Makefile").count("\n"), 200)
        self.assertEqual(self.make("-s", "all", "symlink").stdout, "made\n")
