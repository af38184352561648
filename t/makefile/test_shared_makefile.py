"""When the Makefile is shared through git, and when it stays on its machine."""

import shutil

from helper import PLINK, Case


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


class Pulling(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "key.age")
        self.home.write("vault", "open ")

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


class Autocrlf(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("rc", "one\n")
        self.compile(".rc <= rc")
        self.sh("git init -q && git add -f Makefile && git config --global core.autocrlf true")
        self.commit()

    def test_a_clone_by_hand_names_the_setting(self):
        self.git("clone", "-q", ".", "../clone")
        self.move_in("home", "clone")
        self.assertIn("core.autocrlf", self.make("symlink", status="fails").stderr)
        self.assertIn("core.autocrlf", self.plink("link").stderr)
