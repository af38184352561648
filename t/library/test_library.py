"""plink.py as a module: plink(), transform() and Plinkfile."""

import io
import os
import pathlib
import sys

from helper import PLINK, Case, body, plink


class Library(Case):
    def test_paths_and_open_files(self):
        self.declare("a [ é ]")
        plink.plink(pathlib.Path("dotfiles.plink"), "Makefile")
        self.plink("--check")
        for source, sink in (
            (io.StringIO("a [ é ]"), io.BytesIO()),
            (io.BytesIO("a [ é ]".encode()), io.StringIO()),
        ):
            plink.plink(source, sink)
            self.assertEqual(body(os.fsdecode(sink.getvalue())), "a: Makefile é\n")
        with open("dotfiles.plink", encoding="utf-8") as source, open("Makefile", "w") as sink:
            plink.plink(source, sink)
        self.plink("--check")

    def test_errors_are_raised_with_their_place(self):
        with self.assertRaises(plink.PlinkError) as caught:
            plink.Plinkfile().parse_string("\na [", "mine", 10)
        error = caught.exception
        self.assertEqual((error.path, error.line, error.message), ("mine", 11, "this [ is never closed"))
        self.assertRaises(plink.PlinkError, plink.plink, "missing.plink", "Makefile")

    def test_importing_does_no_work(self):
        slow = "{'subprocess', 'shutil', 'tempfile', 'pathlib', 'json', 'difflib', 'typing'}"
        code = f"import sys, plink; plink.transform('a <= b'); print({slow} & set(sys.modules))"
        done = self.command(sys.executable, "-S", "-c", code, env={"PYTHONPATH": os.path.dirname(PLINK)})
        self.assertEqual((done.stdout, done.stderr, os.listdir()), ("set()\n", "", []))

    def test_the_public_names(self):
        self.assertEqual(sorted(plink.__all__), ["PlinkError", "Plinkfile", "main", "plink", "transform"])
        self.assertTrue(all(getattr(plink, name).__doc__ for name in plink.__all__))

    def test_instances_share_nothing(self):
        one, other = plink.Plinkfile(), plink.Plinkfile()
        one.parse_string("X = 1\n.a <= a\n{\nimport os\nos.chdir('/')\n@function\ndef f(): return 1\n}\n")
        self.assertEqual((other.links, other.render()), ([], plink.transform("")))
        self.assertRaises(plink.PlinkError, other.parse_string, "$[f]")
        self.assertEqual(os.getcwd(), self.checkout.root)

    def test_a_plinkfile_built_in_memory_runs_its_own_callables(self):
        self.checkout.add("rc")
        plinkfile, calls = plink.Plinkfile(), []
        plinkfile.var("WHO", "you")
        plinkfile.link(".rc", "rc")
        plinkfile.rule("%.txt", recipe="@echo $* $(WHO) > $@")
        plinkfile.rule("all", ["hi.txt"], lambda *arguments: calls.append(arguments))
        self.assertEqual(plinkfile.make("all", "bye.txt"), 0)
        self.assertEqual(calls, [("all", ["hi.txt"], ["all"])])
        self.assertEqual(self.checkout.read("bye.txt"), "bye you\n")
        os.environ["MAKE"] = "false"
        self.assertRaises(plink.PlinkError, plinkfile.make)

    def test_the_library(self):
        self.checkout.add("rc")
        self.declare("A = a")
        self.checkout.write("more.plink", ".$(A) <= rc\n")
        plinkfile = plink.Plinkfile()
        plinkfile.parse("dotfiles.plink")
        plinkfile.include("more.plink")
        plinkfile.write()
        plinkfile.function(str.upper)
        self.assertEqual(plinkfile.expand("$[upper $(A)]"), "A")
        self.make("symlink")
        self.assert_links(".a", "rc")
