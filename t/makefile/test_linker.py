"""The linker, under each make, sh and set of utilities, and by each way to it."""

import os
import shutil
import sys

from helper import UTILITIES, Case, Tree, needs, optional

ODD = ["a b", "it's", 'q"q', "$x", "$(MAKE)", "*", "[a]", "-n", "a#b", "b\\c", "`id`", "a;b", "\udce9", "%s"]


def spell(name):
    return '"' + name.replace("$", "$$").replace("#", "\\#").replace("*", "\\*") + '"'


KEY_RULE = ".pw <= pw\npw ! umask 077 && od -An -N16 -tx1 /dev/urandom >$@"


class Linking:
    """What holds however the linker is reached."""

    ODD = ODD

    def test_a_link_and_its_parents_are_made(self):
        self.checkout.add("dots/rc")
        done = self.install("LINKS = dots/\n.config/app/rc <= rc")
        self.assertEqual(done.stdout, f"{self.home / '.config/app/rc'} -> {self.checkout / 'dots/rc'}\n")
        self.assert_links(".config/app/rc", "dots/rc")

    def test_a_second_run_says_and_does_nothing(self):
        self.checkout.add("fir/x", "rc")
        self.install(".fir <= fir\n.rc <= rc")
        before = self.home.snapshot()
        done = self.install(".fir <= fir\n.rc <= rc")
        self.assertEqual((done.stdout, done.stderr), ("", ""))
        self.assertEqual(self.home.snapshot(), before)
        self.assertFalse(self.checkout.has("fir/fir"))

    def test_a_file_in_the_way_is_kept_whatever_its_age(self):
        self.checkout.write("ashrc", "mine", age=3600)
        self.home.write(".newer", "new")
        self.home.write(".older", "old", age=7200)
        done = self.install(".newer <= ashrc\n.older <= ashrc")
        for name, content in (".newer", "new"), (".older", "old"):
            self.assert_links(name, "ashrc")
            self.assertEqual(self.home.read(name + ".plink-bak"), content)
            self.assertIn(self.home / name + ".plink-bak", done.stdout)

    def test_directories_links_and_hard_links_in_the_way_are_kept(self):
        self.checkout.add("config/mine", "rc")
        self.home.add(".config/theirs")
        self.home.link(".dangling", "nowhere")
        self.home.link(".elsewhere", ".config")
        os.link(self.checkout / "rc", self.home / ".hard")
        self.install(".config <= config\n.dangling <= rc\n.elsewhere <= rc\n.hard <= rc")
        self.assertEqual(self.home.read(".config.plink-bak/theirs"), ".config/theirs")
        self.assertEqual(os.readlink(self.home / ".dangling.plink-bak"), "nowhere")
        self.assertEqual(os.readlink(self.home / ".elsewhere.plink-bak"), ".config")
        self.assert_links(".hard", "rc")

    def test_every_version_is_kept(self):
        self.checkout.add("rc")
        self.home.write(".rc", "0")
        for version in "123":
            self.install(".rc <= rc")
            self.home.overwrite(".rc", version)
        self.assertEqual([self.home.read(name) for name in self.home.backups()], ["0", "1", "2"])

    def test_a_link_that_is_right_stays_however_it_is_spelt(self):
        self.checkout.add("rc")
        self.home.link(".rc", "../checkout/./rc")
        self.assertEqual(self.install(".rc <= rc").stdout, "")
        self.assertEqual(self.home.snapshot([self.home / ".local"]), {".rc": ("link", "../checkout/./rc", 0)})

    def test_a_source_reached_through_a_linked_parent_is_untouched(self):
        self.checkout.add("kiwi/opts", "kiwi/sub/x", "extra")
        self.install(".kiwi <= kiwi")
        before = Tree(self.checkout / "kiwi").snapshot()
        self.assertEqual(self.install(".kiwi/opts <= kiwi/opts\n.kiwi/sub <= kiwi/sub").stdout, "")
        self.assertIn("inside the checkout", self.install(".kiwi/extra <= extra", status="fails").stderr)
        self.assertEqual(Tree(self.checkout / "kiwi").snapshot(), before)

    def test_a_refusal_leaves_its_destination_and_stops_no_other_link(self):
        self.move_in("home", "home/src/dots")
        self.checkout.add("rc")
        self.checkout.link("back", self.home / ".real")
        self.checkout.link("deep", self.home / ".dir/x")
        self.home.add(".figrc", ".file", ".holder/source", ".real", ".dir/x")
        self.home.link(".dead", "nowhere")
        self.home.link("shortcut", "src/dots")
        causes = {
            ".figrc <= fgirc": "fgirc is missing",
            ".file/x <= rc": ".file is not a directory",
            ".dead/x <= rc": ".dead is not a directory",
            "src <= rc": "holds",
            "shortcut <= rc": "holds",
            "~ <= rc": "home",
            f"{self.scratch.root} <= rc": "holds",
            ".holder <= ~/.holder/source": "holds",
            ".real <= back": "holds",
            ".dir <= deep": "no working link",
            "src/dots/new <= rc": "inside the checkout",
            "$(XDG_CONFIG_HOME)/app <= rc": "$(XDG_CONFIG_HOME) is empty",
            "CONF = $(XDG_CONFIG_HOME)/app\n$(CONF)/rc <= rc": "$(XDG_CONFIG_HOME) is empty",
            ".x <= $(UNSET)/bin": "$(UNSET) is empty",
            ".x <= $(UNSET)": "source is empty",
        }
        ours = [self.checkout.root, self.home / ".local"]
        before = self.home.snapshot(ours)
        for line, cause in causes.items():
            with self.subTest(line):
                self.assertIn(cause, self.install(line + "\n.good <= rc", status="fails").stderr)
                self.assert_links(".good", "rc")
                os.unlink(self.home / ".good")
                self.assertEqual(self.home.snapshot(ours), before)

    def test_an_empty_macro_does_not_move_the_sources_to_the_root(self):
        self.assertIn("is empty", self.install("LINKS = $(UNSET)/\nbin <= bin", status="fails").stderr)
        self.assertEqual(self.home.links(), [])

    def test_a_parent_that_leads_to_another_disk_is_followed(self):
        self.move_in("home", "home/dots")
        self.checkout.add("bayrc")
        self.home.link(".config", Tree(self.scratch / "disk/config").root)
        self.install(".config/bay/rc <= bayrc")
        self.assertEqual(os.readlink(self.home / ".config"), self.scratch / "disk/config")
        self.assertEqual(os.readlink(self.home / ".config/bay/rc"), self.checkout / "bayrc")

    def test_within_the_home_links_are_relative(self):
        self.move_in("home", "home/src/dots")
        self.checkout.add("rc")
        self.install(".rc <= rc\n.config/a/rc <= rc\nsrc/rc <= rc")
        texts = [os.readlink(self.home / name) for name in (".rc", ".config/a/rc", "src/rc")]
        self.assertEqual(texts, ["src/dots/rc", "../../src/dots/rc", "dots/rc"])

    def test_the_home_may_be_the_checkout(self):
        self.move_in("home", "home")
        self.checkout.add("rc")
        self.install(".rc <= rc")
        self.assertEqual(os.readlink(self.home / ".rc"), "rc")

    def test_a_renamed_checkout_repairs_its_links_with_no_backups(self):
        self.checkout.add("rc", "dir/x")
        self.install(".rc <= rc\n.dir <= dir")
        self.rename_checkout("renamed")
        self.install(".rc <= rc\n.dir <= dir")
        self.assert_links(".dir", "dir")
        self.assertEqual(self.home.backups(), [])

    def test_a_link_of_ours_is_replaced_unless_the_user_changed_it(self):
        self.checkout.add("one/x", "two/x")
        self.install(".a <= one\n.b <= one")
        os.unlink(self.home / ".b")
        self.home.link(".b", "mine")
        self.install(".a <= two\n.b <= two")
        self.assert_links(".a", "two")
        self.assertEqual(self.home.backups(), [".b.plink-bak"])
        self.assertEqual(os.listdir(self.checkout / "one"), ["x"])

    def test_private_directories(self):
        os.umask(0o002)
        self.checkout.add("conf")
        self.install(".ssh/config <= conf\n.gnupg/a/conf <= conf\n.other/conf <= conf")
        self.assertEqual(
            [self.home.mode(name) for name in (".ssh", ".gnupg", ".other")], [0o700, 0o700, 0o775]
        )

    def test_private_sources_lose_their_permissions_on_every_run(self):
        os.umask(0o002)
        closed = ["netrc", "config", "gnupg", "gnupg/keys/a", "aws", "d/gh/hosts.yml", "a.token", "real"]
        self.checkout.add("gnupg/keys/a", "d/gh/open", "rc", *(n for n in closed if "gnupg" not in n))
        self.checkout.link("alias", "real")
        self.scratch.add("outside")
        self.checkout.link("gnupg/out", "../../outside")
        text = "PLINK_PRIVATE = ~/.aws *.token .config/gh/*.yml\n.netrc <= netrc\n.ssh/config <= config\n"
        text += ".gnupg <= gnupg\n.aws/x <= aws\n.config <= d\nx/a.token <= a.token\n.sshrc <= rc\n"
        for _ in "first run", "after a pull":
            self.install(text + f".ssh/id <= alias\n.ssh/out <= {self.scratch / 'outside'}")
            self.assertEqual([name for name in closed if self.checkout.mode(name) & 0o077], [])
            self.assertEqual({self.checkout.mode(n) for n in ("rc", "d/gh/open", "../outside")}, {0o664})
            self.command("chmod", "g+rw", *closed)

    def test_odd_names_are_text(self):
        self.move_in("it's a $home [1]", 'it\'s a $home [1]/-my "dots" *')
        self.checkout.add(*self.ODD)
        self.home.add(*self.ODD[::2])
        lines = [
            f"{spell(place + name)} <= {spell(name)}" for name in self.ODD for place in ("", "d/", "d/x")
        ]
        self.install("\n".join([*lines, "Library/Some App/Keys (Work).map <= a b"]))
        for name in self.ODD:
            for place in "", "d/", "d/x":
                self.assert_links(place + name, name)
        self.assertEqual(len(self.home.links()), len(lines) + 1)

    def test_macros_have_their_last_value(self):
        self.checkout.add("it's/one", "it's/two")
        os.environ["XDG_CONFIG_HOME"] = self.home / "o'brien $x"
        self.install("A = one\n.$(A) <= $(A)\n$(XDG_CONFIG_HOME)/app <= one\nA = two\nLINKS = it's/")
        self.assertEqual(self.home.links(), [".two", "o'brien $x/app"])
        self.assert_links(".two", "it's/two")

    def test_links_may_lack_its_slash_or_precede_a_comment(self):
        self.checkout.add("dots/rc")
        for name, line in (".a", "LINKS = dots"), (".b", "LINKS = dots/   # here"):
            self.install(f"{line}\n{name} <= rc")
            self.assert_links(name, "dots/rc")

    def test_the_later_line_wins(self):
        self.checkout.add("one", "two")
        text = ".a <= one\n.a <= two\nB = .b\n$(B) <= one\n.b <= two"
        self.install(text)
        self.assert_links(".a", "two")
        self.assert_links(".b", "two")
        self.assertEqual(self.install(text).stdout, "")

    def test_a_link_in_a_conditional_follows_make(self):
        self.checkout.add("base", "work", "play")
        start, other, end = (
            (".if defined(WORK)", ".else", ".endif")
            if "bmake" in self.MAKE
            else ("ifdef WORK", "else", "endif")
        )
        text = f".rc <= base\n{start}\n.rc <= work\n{other}\n.games <= play\n{end}"
        os.environ["WORK"] = "1"
        self.install(text)
        self.assertEqual(self.home.links(), [".rc"])
        self.assert_links(".rc", "work")
        del os.environ["WORK"]
        self.install(text)
        self.assert_links(".rc", "base")
        self.assert_links(".games", "play")

    def test_sources_and_prerequisites_are_built_first(self):
        self.checkout.add("rc")
        text = "OUT = made\n.made <= made\n$(OUT) ! echo built > $@\n~/.mail/rc [ ~/.mail ]\n"
        self.install(text + "~/.mail ! mkdir -m 750 $@\n.mail/rc <= rc")
        self.assertEqual(self.home.read(".made"), "built\n")
        self.assertEqual(self.home.mode(".mail"), 0o750)

    def test_the_files_own_recipe_runs_after_the_links(self):
        self.checkout.add("rc")
        for name, colon in (".a", ":"), (".b", "::"):
            done = self.install(f'{name} <= rc\nsymlink{colon} ! @echo saw `cat "$$HOME/{name}"`')
            self.assertIn("saw rc", done.stdout)

    def test_no_links(self):
        self.assertEqual(self.install("X = 1").stdout, "")

    def test_a_link_over_the_records_directory(self):
        self.checkout.add("local/bin/x", "a", "b")
        self.install(".a <= a")
        self.install(".local <= local\n.a <= a")
        self.install(".local <= local\n.a <= b")
        self.assertEqual(os.listdir(self.checkout / "local"), ["bin"])
        self.assertEqual(self.home.backups(), [".local.plink-bak"])

    def test_the_record(self):
        self.checkout.add("rc")
        self.home.add(".a/rc")
        os.environ["XDG_STATE_HOME"] = Tree(self.scratch / "state").root
        self.install(".a/rc <= rc\n.b/rc <= rc")
        rows = [line.split("\t") for line in self.scratch.read("state/plink/record").splitlines()]
        source = self.checkout / "rc"
        self.assertEqual(rows[0], ["plink-record", "1", "."])
        self.assertEqual(
            [row[:3] for row in rows[2:]],
            [
                ["backup", ".a/rc", ".plink-bak"],
                ["link", ".a/rc", source],
                ["dir", ".b", ""],
                ["link", ".b/rc", source],
            ],
        )
        self.assertEqual(os.listdir(self.scratch / "state/plink"), ["record"])


class ThroughMake(Linking):
    """What holds under any make."""

    NO_HOMES = ("", None)

    def test_a_macro_from_the_command_line_under_posix(self):
        self.checkout.add("home/a", "work/a")
        self.compile(".POSIX:\nLINKS = home/\n.a <= a")
        self.make("LINKS=work/", "symlink")
        self.assert_links(".a", "work/a")

    def test_one_link_as_a_goal_or_a_prerequisite(self):
        self.checkout.add("a", "b", "c")
        self.home.write(".a", "newer than its source")
        self.compile('D = .c\n.a <= a\n.b <= b\n$(D)/x <= c\nshow: $(HOME)/.c/x ! @cat "$$HOME/.c/x"')
        self.make(self.home / ".a")
        self.assertEqual(self.home.links(), [".a"])
        self.assertTrue(self.make("show").stdout.endswith("\nc"))
        self.assertEqual(self.home.links(), [".a", ".c/x"])

    def test_links_from_makes_command_line(self):
        self.checkout.add("work/rc")
        self.install("LINKS = dots/\n.rc <= rc", "LINKS=work/")
        self.assert_links(".rc", "work/rc")

    def test_dry_and_parallel_runs(self):
        self.checkout.add(*"abcdef")
        self.home.add(".a", ".b")
        before = self.home.snapshot()
        goals = " ".join(f"$(HOME)/.{name}" for name in "abcdef")
        self.compile(
            f"all: symlink {goals}\n.g <= g\ng ! touch g\n" + "".join(f".{n} <= {n}\n" for n in "abcdef")
        )
        self.make("-n")
        self.assertEqual(self.home.snapshot(), before)
        self.make("-j8")
        self.assertEqual(len(self.home.links()), 7)
        self.assertEqual(self.home.backups(), [".a.plink-bak", ".b.plink-bak"])

    def test_a_home_that_no_rule_can_name(self):
        self.move_in("a:b;c (d", "checkout")
        self.checkout.add("rc")
        self.install(".rc <= rc")
        self.assert_links(".rc", "rc")

    def test_a_home_with_a_space_draws_no_warning(self):
        self.checkout.add("rc")
        self.compile(".a <= rc\n.b <= rc")
        self.move_in("my home", "checkout")
        self.assertEqual(self.make("symlink").stderr, "")
        self.assertEqual(self.home.links(), [".a", ".b"])

    def test_a_leading_posix(self):
        self.checkout.add("d/rc")
        self.compile(".POSIX:\nLINKS = e/\n.rc <= rc\n.made <= made\nd/made ! touch $@")
        self.make("LINKS=d/", "symlink")
        self.assertEqual(self.home.links(), [".made", ".rc"])

    def test_the_modes_of_directories_stay(self):
        self.checkout.add("rc")
        self.home.add(".ssh/known")
        self.command("chmod", "700", self.home.root, self.home / ".ssh")
        self.install(".ssh/a/b/rc <= rc")
        self.assertEqual((self.home.mode(""), self.home.mode(".ssh")), (0o700, 0o700))

    def test_an_empty_home(self):
        self.checkout.add("rc")
        for home in self.NO_HOMES:
            self.assertIn(
                "HOME is empty", self.install(".rc <= rc", env={"HOME": home}, status="fails").stderr
            )

    def test_an_obj_directory_and_cdpath(self):
        self.checkout.add("obj/x", "dots/rc")
        self.install("LINKS = dots/\n.rc <= rc", env={"CDPATH": self.scratch.root})
        self.assert_links(".rc", "dots/rc")

    def test_more_links_than_a_recipe_line_holds(self):
        names = [f"d{n // 100}/{'long-name-' * 6}{n}" for n in range(1500)]
        self.checkout.add(*names)
        done = self.install("d0/x <= missing\n" + "\n".join(f"{n} <= {n}" for n in names), status="fails")
        self.assertEqual(self.home.links(), sorted(names))
        self.assertEqual(done.stdout.count(" -> "), len(names))


class Gnu(ThroughMake, Case):
    def test_values_from_make_stay_text(self):
        self.checkout.add('it\'s `touch x` "a"/rc')
        self.install("DIR = $(PART)\nLINKS = $(DIR)/\n.rc <= rc", 'PART=it\'s `touch x` "a"')
        self.assert_links(".rc", 'it\'s `touch x` "a"/rc')

    def test_more_links_than_one_recipe_has_lines(self):
        self.checkout.add("rc")
        self.compile("\n".join(f".{n} <= rc" for n in range(66000)))
        self.make(self.home / ".0", self.home / ".65999")
        self.assertEqual(self.home.links(), [".0", ".65999"])

    def test_strict_shell_flags_and_one_shell(self):
        self.checkout.add("rc")
        text = ".POSIX:\n.ONESHELL:\n.SHELLFLAGS = -euc\n.rc <= rc\n.made <= made\nmade ! touch made"
        self.install(text, "-n")
        self.assertEqual(self.home.snapshot(), {})
        self.make("-B", "symlink")
        self.assertEqual(self.home.links(), [".made", ".rc"])

    def test_a_source_from_a_pattern_rule(self):
        self.checkout.add("a.tpl")
        self.install("%.conf: %.tpl ! cp $< $@\n.a <= a.conf\n.b <= b.conf", status="fails")
        self.assertEqual(self.home.links(), [".a"])

    def test_a_target_named_like_a_source_does_not_loop(self):
        self.checkout.add("vim/rc")
        self.install(".vim <= vim\nvim [ symlink ] ! @true")
        self.assert_links(".vim", "vim")

    def test_a_dry_run_prints_a_few_lines(self):
        self.checkout.add("rc")
        self.assertLess(len(self.install(".rc <= rc", "-n").stdout), 1000)

    def test_a_make_whose_path_holds_a_space(self):
        self.checkout.add("rc")
        self.scratch.link("Xcode 16.app/make", shutil.which(self.MAKE[0]))
        self.compile(".$(notdir a/rc) <= rc\n.made <= made\nmade ! touch made")
        self.command(self.scratch / "Xcode 16.app/make", "symlink")
        self.assertEqual(self.home.links(), [".made", ".rc"])

    def test_make_and_plink_agree_on_an_exported_macro(self):
        self.checkout.add("rc")
        os.environ["MAKE"] = self.MAKE[0]
        self.install("export THEME = a\n.x$(shell echo $$THEME) <= rc")
        self.plink("--prune")
        self.assertEqual((self.home.links(), self.states()), ([".xa"], {".xa": "ok"}))

    def test_a_macro_of_one_target(self):
        self.assert_error(".rc <= rc\njob: LINKS = work/\njob: all\nall: symlink", 2, "symlink LINKS=")
        self.checkout.add("work/rc")
        self.compile(".rc <= rc\nother: LINKS = x/\njob ! $(MAKE) symlink LINKS=work/")
        self.make("job")
        self.assert_links(".rc", "work/rc")

    def assert_a_batch_is_made_with(self, path):
        sources = {f"d{n % 3}/f {n}{'%s' * (n % 2)}": f"d{n % 3}/f {n}" for n in range(30)}
        self.checkout.add(*sources.values())
        self.compile("\n".join(f"{name} <= {source}" for name, source in sources.items()))
        done = self.make("symlink", env={"PATH": path})
        self.assertEqual(set(self.states().values()), {"ok"})
        lines = [f"{self.home / name} -> {self.checkout / source}" for name, source in sources.items()]
        self.assertEqual(sorted(done.stdout.splitlines()), sorted(lines))

    @needs("perl")
    def test_a_batch_by_perl(self):
        self.assert_a_batch_is_made_with(self.path_with("perl", *set(UTILITIES) - {"ln"}))

    def test_a_batch_by_python(self):
        path = self.path_with(*set(UTILITIES) - {"ln"})
        os.symlink(sys.executable, path + "/python3")
        self.assert_a_batch_is_made_with(path)

    def test_a_batch_by_ln(self):
        self.assert_a_batch_is_made_with(self.path_with(*UTILITIES))

    @needs("perl")
    def test_a_batch_by_ln_when_perl_cannot_start(self):
        os.environ["PERL5OPT"] = "-MNo::Such::Module"
        self.assert_a_batch_is_made_with(self.path_with("perl", *UTILITIES))

    def test_links_that_are_right_need_no_utility_and_no_python(self):
        self.checkout.add("a", "d/b")
        self.install(".a <= a\n.d/* <= d/*")
        self.assertEqual(self.make("symlink", env={"PATH": self.path_with()}).stderr, "")


@needs("bmake")
class Bsd(ThroughMake, Case):
    MAKE = ("bmake",)


@needs("make-4.4.1")
class Gnu44(Gnu):
    MAKE = ("make-4.4.1",)


@optional("make-3.81")
class Gnu381(Gnu):
    MAKE = ("make-3.81",)


@optional("pdpmake")
class Posix(ThroughMake, Case):
    MAKE = ("pdpmake",)
    test_a_link_in_a_conditional_follows_make = None  # POSIX make has no conditionals


@needs("ksh93")
class Korn(ThroughMake, Case):
    MAKE = ("make", "SHELL=ksh93")


@needs("zsh")
class Zsh(ThroughMake, Case):
    MAKE = ("make", "SHELL=zsh")
    NO_HOMES = ("",)  # where it is unset, zsh would give it the real home


@optional("oksh")
class OpenBsdSh(ThroughMake, Case):
    MAKE = ("make", "SHELL=oksh")


class OtherUtilities(Linking):
    """One program that is many utilities comes first on PATH."""

    def make(self, *argv, **options):
        tools = Tree(self.scratch / "tools")
        for name in self.NAMES.split() if not tools.has("ln") else ():
            tools.link(name, shutil.which(self.PROGRAM))
        return super().make(*argv, env={"PATH": tools.root}, **options)


@needs("coreutils")
class Uutils(OtherUtilities, Case):
    PROGRAM, NAMES = "coreutils", "cat chmod cp ln ls md5sum mkdir mv readlink rm rmdir sleep sort tr"
    ODD = tuple(name for name in ODD if name.isascii())  # uutils refuses names that are not UTF-8
    test_the_modes_of_directories_stay = ThroughMake.test_the_modes_of_directories_stay


@needs("toybox")
class Toybox(OtherUtilities, Case):
    PROGRAM, NAMES = "toybox", Uutils.NAMES.replace(" tr", " find grep sed")


@needs("bash")
class Bash(ThroughMake, Case):
    MAKE = ("make", "SHELL=bash")


@needs("busybox")
class BusyBox(ThroughMake, Case):
    def make(self, *argv, env=None, **options):
        tools = Tree(self.scratch / "busybox")
        for name in () if tools.has("sh") else self.command("busybox", "--list").stdout.split():
            tools.link(name, shutil.which("busybox"))
        return super().make(
            "SHELL=" + tools / "sh", *argv, env={"PATH": tools.root, **(env or {})}, **options
        )


class PlainUser(Linking, Case):
    """Not root, and with nothing on PATH but the few utilities."""

    def make(self, *argv, **options):
        path = self.path_with(*UTILITIES)
        return super().make(*argv, env={"PATH": path}, **self.as_plain_user(), **options)

    def test_a_parent_that_is_not_writable(self):
        self.checkout.add("rc")
        self.home.add("locked/rc")
        os.chmod(self.home / "locked", 0o555)
        done = self.install("locked/rc <= rc\nlocked/sub/rc <= rc\n.rc <= rc", status="fails")
        self.assertEqual(done.stderr.count("locked is not writable"), 2)
        self.assertEqual(self.home.links(), [".rc"])


class Piped(ThroughMake, Case):
    def compile(self, text):
        self.declare(text)
        self.piped = self.plink("dotfiles.plink", "-o", "-").stdout

    def make(self, *argv, **options):
        return super().make("-f", "-", *argv, input=self.piped, **options)


@needs("bmake")
class PipedBsd(Piped):
    MAKE = ("bmake",)


class LinkOption(Linking, Case):
    def install(self, text, status=0):
        return self.compile(text, "--link", status=status)


class Backups(Case):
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

    def test_backups_in_a_directory_that_is_read_whole(self):
        self.checkout.add("rc")
        self.home.add(".bashrc.d/a", ".vim/pack/p/start/b/x", ".bashrc.d/.c")
        before = self.home.snapshot()
        self.install(".bashrc.d/a <= rc\n.bashrc.d/.c <= rc\n.vim/pack/p/start/b <= rc")
        names = [os.path.basename(name) for name in self.home.backups()]
        self.assertEqual(names, [".a.plink-bak", ".c.plink-bak", ".b.plink-bak"])
        self.plink("--unlink")
        self.assertEqual(self.home.snapshot(), before)


class Refusals(Case):
    def test_a_server_keeps_its_authorized_keys(self):
        self.checkout.add("ssh/config")
        self.home.add(".ssh/authorized_keys")
        self.assertIn(".ssh/** <= ssh/**", self.install(".ssh <= ssh", status="fails").stderr)
        self.install(".ssh/** <= ssh/**")
        self.assertEqual(sorted(os.listdir(self.home / ".ssh")), ["authorized_keys", "config"])

    def test_no_checkout_writes_into_anothers(self):
        self.checkout.add("app/rc")
        self.install(".app <= app")
        first = self.checkout
        self.move_in("home", "second")
        self.checkout.add("token")
        self.install("PLINK_COPY = token\n.app/token <= token", status="fails")
        self.assertFalse(first.has("app/token"))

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


class MacroValues(Case):
    def test_what_sh_can_work_out_is_what_make_would(self):
        self.checkout.add("d/rc")
        for text in "LINKS ?= d/", "LINKS := d/", "LINKS = $(CURDIR)/d/":
            self.install(f"{text}\n.{len(text)}{ord(text[6])} <= rc")
        self.assertEqual([self.home.read(name) for name in self.home.links()], ["d/rc"] * 3)

    def test_a_make_that_hands_its_macros_on_only_in_the_environment(self):
        self.checkout.add("home/a", "work/a")
        self.compile("LINKS = home/\n.a <= a")
        self.make("symlink", "LINKS=work/", "MAKEOVERRIDES=")
        self.assert_links(".a", "work/a")


class ShellOfTheFile(Case):
    @needs("zsh")
    def test_zsh(self):
        self.checkout.add("rc")
        self.install("SHELL = zsh\nPLINK_COPY = .rc\n.rc <= rc\n" + KEY_RULE)
        self.assertEqual(self.states(), {".rc": "ok", ".pw": "ok"})
