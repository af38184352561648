"""save commits, updates and pushes."""

import os

from helper import Case


class Save(Case):
    def setUp(self):
        super().setUp()
        self.checkout.add("rc", "app/conf")
        self.declare(".rc <= rc\n.app <= app")

    def share(self):
        self.plink("save")
        self.sh("git init -q --bare ../bare && git remote add origin ../bare")
        self.assertIn("pushed", self.plink("save").stdout)

    def test_with_no_repository_and_no_remote(self):
        self.checkout.write("app/auth", "token = hunter22\n")
        before = self.checkout.snapshot()
        dry = self.plink("-n", "save")
        self.assertEqual(self.checkout.snapshot(), before)
        real = self.plink("save")
        self.assertEqual((dry.stdout, real.stdout), ("saved app/conf\nsaved dotfiles.plink\nsaved rc\n",) * 2)
        self.assertIn("remote add origin", real.stderr)
        self.assertEqual(self.git("log", "--format=%s"), "Update app/conf, dotfiles.plink, rc\n")

    def test_it_commits_updates_and_pushes(self):
        self.share()
        self.sh(
            "git clone -q bare other && cd other && echo theirs >rc && git commit -qam A && git push -q",
            cwd="..",
        )
        self.sh("echo ours >app/conf")
        self.plink("save", "-m", "Mine")
        self.assertEqual((self.home.read(".rc"), self.staged()), ("theirs\n", []))
        self.assertIn("Mine", self.git("-C", "../bare", "log"))
        self.assertEqual(self.plink("save").stdout, "")

    def test_a_new_line_with_a_credential(self):
        self.share()
        self.sh("printf '\\npassword = hunter22\\n' >>rc && echo more >>app/conf")
        said = self.plink("save", status=1).stderr
        self.assertIn("rc:2", said)
        self.assertNotIn("hunter22", said + self.git("cat-file", "--batch-all-objects", "--batch"))
        self.assertEqual(self.git("diff", "--cached"), "")
        self.follow(said)
        self.sh("mv rc moved && echo '.rc <= moved' >dotfiles.plink")
        self.plink("save")
        self.assertEqual(self.git("ls-files", "moved"), "moved\n")

    def test_the_users_hook_applies(self):
        self.commit()
        self.checkout.write(".git/hooks/pre-commit", "#!/bin/sh\necho not today; exit 1\n", mode=0o755)
        self.checkout.add("new")
        self.assertIn("not today", self.plink("save", status=1).stderr)

    def test_what_is_not_ready(self):
        self.share()
        self.plink("link")
        self.home.overwrite(".rc", "by a program")
        self.follow(self.plink("save", status=1).stderr)
        os.rename("rc", "gone")
        self.commit()
        os.rename("app", "gone too")
        self.assertIn("source of ~/.app is gone", self.plink("save", status=1).stderr)
        self.sh("mv gone rc && mv 'gone too' app")
        self.git("checkout", "-q", "--detach")
        self.follow(self.plink("save", status=1).stderr)
        self.plink("save")
        self.assertEqual(self.git("-C", "../bare", "show", "HEAD:rc"), "by a program")

    def test_a_swap_file_after_one_that_git_tracks(self):
        self.checkout.add(".a.swp")
        self.commit()
        self.checkout.write(".a.swp", "changed")
        self.checkout.add(".b.swp")
        done = self.plink("save")
        self.assertEqual(done.stdout, "saved .a.swp\n")
        self.assertIn(".b.swp: it is an editor's leftover", done.stderr)

    def test_a_tracked_file_that_a_rule_has_made_a_secret(self):
        self.commit()
        self.checkout.age()
        self.checkout.add("vault")
        self.compile(".rc <= rc\nrc: vault ! rm $@ && umask 077 && echo plain words >$@", "link")
        self.assertIn("rc is generated and private", self.plink("save", status=1).stderr)
        self.follow(self.plink("status").stderr)
        self.plink("save")
        self.assertNotIn("plain words", self.git("log", "-p", "--", "rc"))

    def test_where_git_fails(self):
        self.commit()
        self.checkout.write(".git/index", "torn")
        self.assertIn("git status failed", self.plink("save", status=1).stderr)
        self.assertIn("git status fails", self.plink("status", status=1).stderr)

    def test_during_a_merge(self):
        self.commit()
        self.sh("git rev-parse HEAD >.git/MERGE_HEAD")
        self.assertIn("under way", self.plink("save", status=1).stderr)

    def test_in_a_repository_above_the_checkout(self):
        self.git("init", "-q", "..")
        self.assertIn("tracks nothing", self.plink("save", status=1).stderr)
        self.scratch.add("outside")
        self.sh("git add . && git commit -qm Start && git add ../outside && git rm -q --cached rc")
        self.sh("echo rc >.gitignore")
        self.plink("save")
        self.assertEqual(
            self.git("show", "--format=", "--name-status"), "A\tcheckout/.gitignore\nD\tcheckout/rc\n"
        )
        self.assertEqual(self.git("diff", "--cached", "--name-only"), "outside\n")
