"""Seeded random homes, and seeded random lives of a checkout."""

import os
import random
import shutil

from helper import Case, Tree

ROUNDS = int(os.environ.get("PLINK_TEST_ROUNDS", "25"))
PARTS = [".a", "b c", "-d", ".local", "e'$"]
SOURCES = ["one", "two", "dir", "dir/x", "b c"]


class RandomHome(Case):
    def begin(self, seed):
        self.chance, self.serial = random.Random(seed), 0
        self.move_in(f"{seed}/home", self.chance.choice([f"{seed}/home/dots", f"{seed}/dots"]))
        self.world, self.disk = Tree(self.scratch / str(seed)), Tree(self.scratch / f"{seed}/disk")
        self.checkout.add("one", "two", "dir/x", "b c")
        for _ in range(8):
            self.litter()
        self.edit()

    def name(self):
        return "/".join(self.chance.choices(PARTS, k=self.chance.choice([1, 1, 2, 3])))

    def content(self):
        self.serial += 1
        return f"content {self.serial}"

    def litter(self):
        """Put a file, a directory or some kind of link at a free name."""
        name, kind = self.name(), self.chance.randrange(6)
        if self.home.has(name) or os.path.realpath(self.home / name).startswith(self.checkout.root):
            return
        try:
            if kind < 2:
                self.home.write(name, self.content(), mode=self.chance.choice([0o600, 0o755]))
            elif kind == 2:
                os.makedirs(self.home / name, 0o750)
            else:
                self.home.link(
                    name,
                    ["nowhere", Tree(self.disk / self.content()).root, self.checkout / "dir/."][kind - 3],
                )
        except OSError:
            pass  # a parent is a file or a dangling link

    def edit(self):
        names = sorted({self.name() for _ in range(5)})
        names = [name for name in names if not any(name.startswith(other + "/") for other in names)]
        lines = [f"{name.replace('$', '$$')} <= {self.chance.choice(SOURCES)}" for name in names]
        self.declare("\n".join([*lines, "PLINK_COPY = " + self.chance.choice(["", "", "**", "/.a /-d"])]))

    def outside(self):
        return self.world.snapshot([self.checkout.root])

    def files(self):
        return {text for text in self.world.contents() if text.startswith("content ")}

    def both_ways(self, *argv):
        """Run with -n and then without: the first changes nothing and foretells the second."""
        before = self.world.snapshot()
        dry = self.plink("-n", *argv, status=None)
        self.assertEqual(self.world.snapshot(), before, argv)
        real = self.plink(*argv, status=None)
        self.assertEqual(
            (dry.stdout, dry.returncode), (real.stdout, real.returncode), (argv, dry.stderr, real.stderr)
        )

    def test_linking_loses_nothing_and_then_rests(self):
        for seed in range(ROUNDS):
            with self.subTest(seed=seed):
                self.begin(seed)
                self.plink()
                files, checkout, links = self.files(), self.checkout.snapshot(), self.link_texts()
                first = self.make("symlink", status=None)
                self.assertEqual((self.files(), self.checkout.snapshot()), (files, checkout))
                self.assertLessEqual(links, self.link_texts())
                self.assertEqual(first.returncode == 0, set(self.states().values()) == {"ok"})
                after = self.world.snapshot()
                self.assertEqual(self.make("symlink", status=first.returncode).stdout, "")
                self.assertEqual(self.world.snapshot(), after)

    def link_texts(self):
        return {text for kind, text, _ in self.outside().values() if kind == "link"}

    def live(self, seed, is_disturbed):
        self.begin(seed)
        start, files = self.outside(), self.files()
        for _ in range(8):
            action = self.chance.randrange(10 if is_disturbed else 8)
            if action == 0:
                self.edit()
            elif action == 1:
                self.edit()
                self.both_ways("--prune", "--link")
            elif action == 5:
                self.both_ways("--adopt", self.home / self.name())
            elif action == 6:
                self.both_ways("--import")
            elif action == 7:
                self.both_ways("--link")
                self.both_ways("--unlink", self.home / self.chance.choice(PARTS))
            elif action == 8:
                self.disturb()
            elif action == 9:
                self.both_ways("--eject")
            else:
                self.both_ways("--prune" if action == 2 else "--link")
            self.assertLessEqual(files, self.files())
            files = self.files()
        self.both_ways("--unlink")
        self.assertLessEqual(files, self.files())
        return start

    def disturb(self):
        ours = [name for name in self.home.links() if not name.startswith("dots/")]
        if ours:
            self.home.overwrite(self.chance.choice(ours), self.content())
        self.litter()
        source = self.chance.choice(["one", "dir/x"])
        if os.path.isfile(source) and not self.checkout.read(source).startswith("content "):
            self.checkout.write(source, f"version {self.serial}")
        if self.chance.random() < 0.2 and not os.path.islink(self.home / ".local"):
            shutil.rmtree(self.home / ".local/state", ignore_errors=True)

    def test_unlink_restores_the_start(self):
        for seed in range(ROUNDS):
            with self.subTest(seed=seed):
                self.assertEqual(self.live(seed, is_disturbed=False), self.outside())

    def test_outside_changes_lose_nothing(self):
        for seed in range(ROUNDS):
            with self.subTest(seed=seed):
                self.live(seed, is_disturbed=True)
