"""What a Mac does otherwise, and git's settings. No test here needs a Mac."""

import os
import shutil

from helper import PLINK, Case


class Mac(Case):
    def test_a_makefile_that_is_remade_gets_a_later_second(self):
        self.checkout.add("a")
        self.compile(".a <= a\nsay ! @echo old")
        os.utime("Makefile")
        before = int(os.path.getmtime("Makefile"))
        self.declare(".a <= a\nsay ! @echo new")
        self.assertEqual(self.make("-s", "say").stdout, "new\n")
        self.assertGreater(int(os.path.getmtime("Makefile")), before)

    def test_a_make_that_hands_its_macros_on_only_in_the_environment(self):
        self.checkout.add("home/a", "work/a")
        self.compile("LINKS = home/\n.a <= a")
        self.make("symlink", "LINKS=work/", "MAKEOVERRIDES=")
        self.assert_links(".a", "work/a")

    def test_a_search_keeps_out_of_what_macos_guards(self):
        self.checkout.add("fonts/a")
        self.home.link("Library/Spelling", self.checkout / "fonts")
        self.home.link("Library/Containers/app/Data/Library/Spelling", "../../../../Spelling")
        for name in "Library/Group Containers/x/dead", "Documents/dead":
            self.home.link(name, self.checkout / "gone")
        before = self.home.snapshot()
        self.assertRegex(self.plink("import").stderr, r"~/Documents, .*Containers \(guarded by macOS\)")
        self.assertEqual(self.checkout.read("dotfiles.plink"), "Library/Spelling <= fonts\n")
        self.assertEqual((self.plink("prune").stdout, self.home.snapshot()), ("", before))

    def test_a_host_name_that_follows_the_network(self):
        self.checkout.add("a")
        for host in "laptop", "desk":
            self.checkout.write(f"hosts/{host}.plink", f".{host} <= a")
        self.scratch.link("bin/plink.py", PLINK)
        os.environ["host"] = "laptop"  # noqa: SIM112
        self.install(".a <= a\n-include hosts/$[host].plink")
        os.environ["host"] = "dhcp-7"  # noqa: SIM112
        for done in self.make("symlink"), self.plink("status", status=1), self.plink("prune", status=1):
            self.assertIn("--set host=laptop", done.stderr)
        self.follow(done.stderr)
        self.assertEqual((self.plink("prune", "link").stderr, self.home.links()), ("", [".a", ".laptop"]))
        os.environ["host"] = "desk"  # noqa: SIM112 (a name that the file knows is no slip)
        self.plink("--unset", "host", "prune", "link")
        self.assertEqual(self.home.links(), [".a", ".desk"])


class GitsSettings(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("rc", "one\n")
        self.compile(".rc <= rc")
        self.sh("git init -q && git add -f Makefile && git config --global core.autocrlf true")
        self.commit()

    def test_clone_takes_the_files_as_they_were_committed(self):
        self.assertEqual(self.plink("--clone", self.checkout.root).stderr, "")
        self.assertEqual(self.home.read(".rc"), "one\n")

    def test_a_clone_by_hand_names_the_setting(self):
        self.git("clone", "-q", ".", "../clone")
        self.move_in("home", "clone")
        self.assertIn("core.autocrlf", self.make("symlink", status="fails").stderr)
        self.assertIn("core.autocrlf", self.plink("link").stderr)


class FindingTheCheckout(Case):
    def test_a_plink_file_above_the_home_is_not_it(self):
        self.scratch.write("notes.plink", "")
        self.move_in("home", "home/dots")
        self.home.add(".rc", "src/x")
        shutil.copy(PLINK, "plink.py")
        self.command("python3", "plink.py", "adopt", "~/.rc")
        self.assertEqual((self.checkout.read("rc"), self.scratch.read("notes.plink")), (".rc", ""))
        os.chdir(self.home / "src")
        self.assertEqual(self.states(), {".rc": "ok"})
