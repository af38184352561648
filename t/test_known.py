"""Plink acts only on what it knows: nothing is removed, built again or hidden on a guess."""

import os
import re
import shutil

from helper import HERE, Case, Tree, needs, plink

KEY_RULE = ".pw <= pw\npw ! umask 077 && od -An -N16 -tx1 /dev/urandom >$@"
HEADING = "# plink.py: made on this machine\n"


class Removing(Case):
    def test_a_slip_keeps_the_directory(self):
        self.checkout.add("ssh/config")
        self.install(".app/config <= ssh/config")
        self.home.add(".app/id")
        self.install(".app <= ssh/config")
        self.assertEqual(self.home.read(".app.plink-bak/id"), ".app/id")

    def test_a_directory_with_a_file_that_only_looks_like_plinks(self):
        self.checkout.add("app/a", "app/b")
        self.install(".app/a <= app/a")
        self.home.write(".app/b", "app/b")
        self.install(".app <= app")
        self.assertEqual(self.home.backups(), [".app.plink-bak"])

    def test_prune_keeps_what_a_rule_made(self):
        self.install(".pw <= pw\npw ! echo key >$@")
        self.commit()
        self.assertIn("pw.plink-bak", self.compile("", "prune").stdout)
        self.assertEqual(
            (self.checkout.read("pw.plink-bak"), self.checkout.mode("pw.plink-bak")), ("key\n", 0o600)
        )
        self.assertEqual((self.checkout.has("pw"), self.staged()), (False, ["dotfiles.plink"]))

    def test_a_line_that_moves_restores_no_old_version(self):
        for is_tidied in False, True:
            self.move_in(f"home{is_tidied}", f"checkout{is_tidied}")
            self.home.add(".gitrc")
            start = self.home.snapshot()
            self.plink("adopt", "~/.gitrc")
            self.commit()
            self.plink("tidy" if is_tidied else "link")
            self.sh("echo edit >>~/.gitrc")
            self.assertIn("did not restore", self.compile(".config/git/rc <= gitrc", "prune", "link").stdout)
            self.assertEqual((self.plink("prune").stdout, self.home.has(".gitrc")), ("", False))
            self.plink("unlink")
            self.assertEqual(self.home.snapshot(), start)

    def test_a_directory_comes_back_once_the_slip_is_mended(self):
        self.checkout.add("init")
        self.home.add(".app/lock")
        self.install(".app <= init")
        self.compile(".app/init <= init", "prune", "link")
        self.assertEqual(sorted(os.listdir(self.home / ".app")), ["init", "lock"])

    def test_eject_forgets_only_its_own_links(self):
        for name in "first", "second":
            self.move_in("home", name)
            self.checkout.add("rc", name)
            self.install(f".rc <= rc\n.{name} <= {name}")
        self.plink("eject", "-C", "../first")
        self.plink("unlink")
        self.assertEqual(self.home.links(), [])

    def test_eject_closes_a_private_file(self):
        self.checkout.add("netrc")
        self.install(".netrc <= netrc")
        os.chmod("netrc", 0o644)
        self.plink("eject")
        self.assertEqual(self.home.mode(".netrc"), 0o600)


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


class OtherSystems(Case):
    def stand_in(self, name):
        self.command(
            "cc", "-shared", "-fPIC", "-w", "-o", f"../{name}.so", f"{HERE}/stand-ins/{name}.c", "-ldl"
        )
        os.environ["LD_PRELOAD"] = self.scratch / f"{name}.so"

    @needs("cc")
    def test_a_disk_that_keeps_no_modes(self):
        self.stand_in("no-modes")
        self.checkout.add("rc")
        self.declare("PLINK_COPY = drvfs\ndrvfs/rc <= rc")
        self.run_plink("link")
        self.run_plink("status")
        self.assertEqual(self.make("symlink").stdout, "")
        self.home.write("drvfs/rc", "edit")
        self.run_plink("adopt", "~/drvfs/rc")
        self.run_plink("status")
        self.assertEqual((self.checkout.read("rc"), self.checkout.mode("rc")), ("edit", 0o644))

    @needs("busybox")
    def test_a_shell_that_sees_whole_seconds(self):
        self.scratch.link("bin/ash", shutil.which("busybox"))
        self.checkout.write("netrc", "machine a login b password hunter22\n")
        self.install(".netrc <= netrc", "SHELL=ash")
        self.git("init", "-q")
        self.assertEqual(self.staged(), [".gitignore", "dotfiles.plink"])

    def test_a_state_directory_that_is_no_absolute_path(self):
        self.checkout.add("rc")
        os.environ["XDG_STATE_HOME"] = "relative"
        self.install(".rc <= rc")
        done = self.make("symlink")
        self.assertEqual((done.stdout, done.stderr, self.states()), ("", "", {".rc": "ok"}))

    @needs("zsh")
    def test_zsh(self):
        self.checkout.add("rc")
        self.install("SHELL = zsh\nPLINK_COPY = .rc\n.rc <= rc\n" + KEY_RULE)
        self.assertEqual(self.states(), {".rc": "ok", ".pw": "ok"})

    def test_a_shell_that_is_no_sh(self):
        self.assertIn("dotfiles.plink:2: warning", self.compile(".a <= a\nSHELL = /usr/bin/fish").stderr)
        self.assertEqual(self.compile(".a <= a\nSHELL = /usr/bin/env bash -e").stderr, "")

    def test_a_placeholder_is_no_source(self):
        texts = {
            "git-crypt unlock": "\0GITCRYPT\0abc",
            "git lfs pull": "version https://git-lfs.github.com/spec/v1\n",
        }
        self.home.add(".a", ".d/a")
        for remedy, text in texts.items():
            self.checkout.write("d/a", text)
            self.assertEqual(self.install(".a <= d/a\n.d <= d", status="fails").stderr.count(remedy), 2)
            self.assertEqual((set(self.states().values()), self.home.links()), ({"no-source"}, []))


class TheLinkersText(Case):
    SCRATCH = frozenset("each name file glob count said IFS PATH HOME LC_ALL plink_stamp".split())

    def test_a_variable_is_set_only_by_the_job_that_names_it(self):
        owners = {}
        for job in plink.LINKER + plink.FOR_GENERATED_FILES:
            head, _, code = job.partition("\n\n")
            code = re.sub(r"(?m)^ *#.*| # .*", "", head + "\n" + code)
            code = re.sub(r"""(?s)"(?:\\.|[^"\\])*"|'[^']*'""", '""', code)
            names = set(re.findall(r"(?:^|[\s(;])(?:(\w+)=|for (\w+)\b)", code))
            for name in {a or b for a, b in names} - self.SCRATCH:
                if not name.startswith("PLINK_") and name not in (
                    "heading",
                    "is_file",
                    "is_state_file",
                ):  # awk's
                    self.assertRegex(head, rf"#   (\w+, )*{name}\b")
                    self.assertEqual(owners.setdefault(name, job), job, name)
        self.assertGreater(len(owners), 50)

    def test_the_links_and_rules_come_first(self):
        self.compile(".a <= a\n.b <= b\nmine ! echo")
        text = Tree(".").read("Makefile")
        places = [
            text.index(each)
            for each in ("mine:", "$(HOME)/.b:", "symlink: plink-links", "link .a a", "refuse_or_mend()")
        ]
        self.assertEqual(places, sorted(places))
        self.assertLess(text.count("\n"), 1700)
