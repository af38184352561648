"""What the Makefile holds around the user's own lines."""

import re

from helper import Case, Tree, plink


class HeaderAndFooter(Case):
    def test_the_header(self):
        lines = plink.transform("a: b\n").split("\n")
        self.assertEqual(lines[:2] + lines[3:5], ["SHELL = /bin/sh", ".SUFFIXES:", "", "a: b"])

    def test_posix_stays_first(self):
        self.assertTrue(plink.transform("# mine\n.POSIX:\na: b\n").startswith("# mine\n.POSIX:\nSHELL"))

    def test_the_footer_is_posix_and_keeps_to_its_own_names(self):
        self.checkout.add("b#c", "d")
        self.compile("'.a#' <= b\\#c\n.d <= d")
        text = self.checkout.read("Makefile")
        self.assertEqual(re.findall(r"(?m)^# .+: .+", text), ["# symlink: ensure symlinks created"])
        self.assertIn("\n$(HOME)/.d: $(LINKS)d ", text)
        code = re.sub(r"(?m)^#.*", "", text).replace("\\\n", " ")
        self.assertNotIn("#", code)
        self.assertEqual(re.findall(r"(?m)^\S+ *[?+:!]=|(?<!\$)\$\(\w+ ", code), [])
        names = re.findall(r"(?m)^([\w-]+)(?::| =)", code)
        others = {name for name in names if not name.startswith(("PLINK_", "plink-"))}
        self.assertEqual(others, {"SHELL", "symlink", "Makefile"})

    def test_the_first_target_stays_the_default(self):
        self.checkout.add("a")
        self.compile(".a <= a\nhello ! @echo hi")
        self.assertEqual(self.make().stdout, "hi\n")
        self.assertFalse(self.home.has(".a"))
        self.compile(".a <= a")
        self.make()
        self.assert_links(".a", "a")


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


class WithoutLinks(Case):
    def test_a_file_with_no_links_carries_no_linker(self):
        self.compile("all ! echo made")
        self.assertLess(self.checkout.read("Makefile").count("\n"), 200)
        self.assertEqual(self.make("-s", "all", "symlink").stdout, "made\n")
