"""--import, the links that were there first, and --eject."""

import os
import pty
import shutil
import subprocess
import sys

from helper import PLINK, Case, needs

FILES = [".vimrc", ".config/kiwi/rc", ".config/my app/a#b"]


class Switching(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/dots")

    def outside(self):
        return self.home.snapshot([self.checkout.root])

    def assert_takes_over(self, names):
        before, contents = self.outside(), [self.home.read(name) for name in names]
        said = self.plink("--import", "-n").stdout
        self.assertFalse(self.checkout.has("dotfiles.plink"))
        self.assertEqual(self.plink("--import").stdout, said)
        self.assertEqual(self.plink("--import").stdout, "")
        self.plink("--status")
        for job in "--unlink", "--link", "--unlink", "--unlink":
            self.plink(job)
        self.assertEqual(self.outside(), before)
        self.move_in("empty", "home/dots")
        self.plink("--link")
        self.assertEqual([self.home.read(name) for name in names], contents)

    @needs("stow")
    def test_from_stow(self):
        self.checkout.add(*("pkg/" + name for name in FILES))
        self.command("stow", "pkg")
        self.assert_takes_over(FILES)

    @needs("rcup")
    def test_from_rcm(self):
        self.checkout.add("vimrc", "config/kiwi/rc")
        self.home.write(".rcrc", "")
        self.command("rcup", "-d", self.checkout.root)
        self.assert_takes_over(FILES[:2])

    @needs("dotbot")
    def test_from_dotbot(self):
        self.checkout.add("0", "1", "2")
        lines = "".join(f"    '~/{name}': {{path: '{n}', create: true}}\n" for n, name in enumerate(FILES))
        self.checkout.write("conf.yaml", "- link:\n" + lines)
        self.command("dotbot", "-c", "conf.yaml")
        self.assert_takes_over(FILES)

    def test_only_missing_lines_sorted_and_aligned(self):
        self.checkout.add("d/a", "other")
        self.declare("LINKS = d/\n.a <= a")
        self.home.add("src/project/.git/HEAD")
        for name in ".a", ".z", ".longer", ".cache/x", "src/project/x":
            self.home.link(name, self.checkout / ("other" if name == ".z" else "d/a"))
        self.home.link(".dead", "dots/gone")
        said = self.plink("import").stderr
        self.assertTrue(
            self.checkout.read("dotfiles.plink").endswith("a\n.longer <= a\n.z      <= ../other\n")
        )
        self.assertRegex(
            said, r"(?s)~/.cache \(caches\).*~/src/project \(repositories\).*~/.dead leads nowhere"
        )

    def test_progress_shows_on_a_terminal(self):
        reader, terminal = pty.openpty()
        subprocess.run([sys.executable, PLINK, "import"], stderr=terminal, check=True)
        self.assertIn(b"looking for links", os.read(reader, 4096))
        os.close(reader)
        os.close(terminal)

    def test_make_notes_found_links_and_force_removes_them(self):
        self.checkout.add("rc")
        self.home.link(".rc", "dots/rc")
        self.install(".rc <= rc")
        self.assertIn("--force removes it", self.plink("--unlink").stdout)
        self.assertEqual(list(self.outside()), [".rc"])
        self.assertIn(f"sources are still in {self.checkout.root}", self.plink("--unlink", "--force").stderr)
        self.assertEqual((self.outside(), self.checkout.has(".plink-found")), ({}, False))

    def test_prune_clears_folded_and_dead_links_and_unlink_brings_them_back(self):
        self.checkout.add("kiwi/.config/kiwi/rc", "fig/.config/fig/rc")
        self.home.link(".config", "dots/kiwi/.config")
        self.home.link("deep/er/dead", "../../dots/gone")
        self.home.link(".not-ours", "nowhere")
        before = self.outside()
        self.assertIn(
            "--prune --link", self.compile("** <= kiwi/**\n** <= fig/**", "--link", status=1).stderr
        )
        self.assertIn("--prune --link", self.plink("--status", status=1).stdout)
        said = self.plink("--prune", "--link", "-n").stdout
        self.assertEqual(self.plink("prune", "link").stdout, said)
        self.assertEqual(self.home.links(), [".config/fig/rc", ".config/kiwi/rc", ".not-ours"])
        self.plink("--unlink")
        self.assertEqual(self.outside(), before)

    def test_a_missing_source_is_no_reason_to_unfold(self):
        self.checkout.add("kiwi/rc")
        self.home.link(".kiwi", "dots/kiwi")
        self.compile(".kiwi/rc <= kiwi/rc\n.kiwi/typo <= none", "--prune")
        self.assertEqual(self.home.links(), [".kiwi"])

    def test_stows_list_of_what_to_ignore(self):
        self.checkout.add("p/.rc", "p/notes.md", "p/install")
        self.checkout.write("p/.stow-local-ignore", "# mine\n.*\\.md\n^/install\n")
        line = self.compile("** <= p/**").stderr.partition("write: ")[2].splitlines()[0]
        self.assertEqual((self.compile(line + "\n** <= p/**").stderr, list(self.states())), ("", [".rc"]))

    def test_after_eject_the_checkout_can_go(self):
        self.checkout.add("dir/x", "common", "fold/y")
        self.checkout.write("rc", mode=0o750)
        for name, text in ("near", "x"), ("far", "../common"):
            self.checkout.link("dir/" + name, text)
        self.home.link(".fold", "dots/fold")
        self.install(".rc <= rc\n.dir <= dir\n.fold/y <= fold/y\n.copy <= rc\nPLINK_COPY = .copy")
        said = self.plink("--eject", "-n")
        self.assertTrue(said.stderr.endswith("nothing was changed\n"))
        self.assertEqual(self.plink("eject").stdout, said.stdout)
        os.chdir("/")
        shutil.rmtree(self.checkout.root)
        read = [self.home.read(name) for name in (".rc", ".copy", ".dir/near", ".dir/far", ".fold/y")]
        self.assertEqual(read, ["rc", "rc", "dir/x", "common", "fold/y"])
        self.assertEqual((self.home.links(), self.home.mode(".rc")), ([".dir/near"], 0o750))
        self.assertFalse(self.home.has(".local"))
