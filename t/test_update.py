"""--update, on two machines that share a bare repository."""

import os
import shutil

from helper import GIT, PLINK, Case

LINES = "".join(f"line {number}\n" for number in range(12))


class TwoMachines(Case):
    def setUp(self):
        super().setUp()
        self.checkout.write("rc", LINES)
        self.checkout.add("old")
        self.declare(".old <= old\n.rc <= rc")
        self.commit()
        self.git("clone", "-q", "--bare", ".", "../bare")
        for machine in "laptop", "desk":
            self.go_to(machine)
            self.plink("--clone", self.scratch / "bare")

    def go_to(self, machine):
        self.move_in(machine, f"{machine}/.dotfiles")

    def publish(self, line):
        """The laptop does something and pushes. The test goes on at the desk."""
        self.go_to("laptop")
        self.sh(line)
        self.commit()
        self.git("push", "-q")
        self.go_to("desk")

    def update(self, status=0):
        """With -n and then without: the first changes nothing, not even in .git, and foretells the second."""
        before = self.home.snapshot()
        dry = self.plink("-n", "update", status=status)
        self.assertEqual(self.home.snapshot(), before)
        real = self.plink("update", status=status)
        self.assertEqual(dry.stdout, real.stdout)
        return real

    def refused(self, name):
        before, head = self.home.snapshot([self.checkout / ".git"]), self.git("rev-parse", "HEAD")
        staged, said = self.git("status", "--porcelain"), self.update(status=1).stderr
        self.assertIn(f" in {name}; nothing was changed", said)
        self.assertEqual(self.home.snapshot([self.checkout / ".git"]), before)
        self.assertEqual((self.git("rev-parse", "HEAD"), self.git("status", "--porcelain")), (head, staged))
        return said


class Update(TwoMachines):
    def test_it_pulls_prunes_and_links_and_is_then_silent(self):
        self.publish("git mv old new && echo '.new <= new' >dotfiles.plink")
        self.home.link(".dead", ".dotfiles/gone")  # which only a search would find
        self.assertIn("pulled " + self.checkout / "new", self.update().stdout)
        self.assertEqual((self.home.links(), self.staged()), ([".dead", ".new"], []))
        os.chdir("/")
        done = self.plink("update")
        self.assertEqual(done.stdout + done.stderr, "")

    def test_commits_and_edits_that_do_not_collide_are_kept(self):
        self.publish("sed 's/line 0/theirs/' rc >new && mv new rc && git mv old moved")
        self.sh("sed 's/line 5/committed/' rc >new && mv new rc && echo '.old <= moved' >>dotfiles.plink")
        self.commit()
        self.sh("echo edited | tee -a rc >>old; echo 1 >staged; git add staged; echo 2 >untracked")
        self.update()
        self.assertRegex(self.home.read(".rc"), r"(?s)^theirs.*committed.*edited\n$")
        self.assertEqual(self.home.read(".old"), "oldedited\n")
        self.assertEqual(self.git("status", "--porcelain"), " M moved\n M rc\nA  staged\n?? untracked\n")
        self.git("push", "-q")

    def test_an_edit_that_collides(self):
        self.publish("echo theirs >>rc; echo 1 >other")
        self.sh("echo ours >>rc")
        self.follow(self.refused("rc"))
        self.update()
        self.assertEqual(self.home.read(".rc"), LINES + "theirs\n")
        self.assertIn("+ours", self.git("stash", "show", "-p"))

    def test_a_commit_that_collides(self):
        self.publish("echo theirs >>rc")
        self.sh("echo ours >>rc")
        self.commit()
        self.follow(self.refused("rc"), status=1)
        self.assertIn("under way", self.plink("update", status=1).stderr)
        self.checkout.write("rc", "both")
        self.commit()
        self.update()

    def test_a_staged_version_that_no_file_has(self):
        self.publish("echo theirs >>rc")
        self.sh("echo staged >rc && git add rc && git show HEAD:rc >rc")
        self.refused("rc")

    def test_files_in_the_way(self):
        self.publish("echo theirs | tee same ignored other >directory")
        self.sh("mkdir directory; echo ours | tee ignored other >directory/ignored; echo theirs >same")
        self.sh("echo ignored >>.git/info/exclude")
        for name in "directory/ignored", "other":
            self.follow(self.refused(name))
        self.update()
        kept = ["directory_ignored.plink-bak", "ignored.plink-bak", "other.plink-bak"]
        self.assertEqual((self.checkout.backups(), self.staged(), self.git("stash", "list")), (kept, [], ""))

    def test_an_edit_that_collides_under_a_new_name(self):
        self.publish("git mv rc moved && echo theirs >>moved && echo '.rc <= moved' >dotfiles.plink")
        self.sh("echo ours >>rc")
        self.follow(self.refused("rc"))
        self.update()

    def test_a_private_file_stays_private(self):
        os.chmod("rc", 0o600)
        self.checkout.age()  # so that git's index is behind
        self.publish("echo theirs >>rc")
        self.update()
        self.assertEqual(self.home.mode(".rc"), 0o600)

    def test_the_last_good_file_goes_only_once_the_next_is_there(self):
        self.publish("printf '.t <= v1\\nv1 ! echo 1 >$@\\n' >dotfiles.plink")
        self.plink("update")
        self.publish("printf '.t <= v2\\nv2 ! @cat ~/far >$@\\n' >dotfiles.plink")
        self.plink("update", status=1)
        self.assertEqual(self.home.read(".t"), "1\n")
        self.home.add("far")
        dry, real = (sorted(self.plink(*more, "update").stdout.splitlines()) for more in (["-n"], []))
        self.assertEqual((self.home.read(".t"), self.checkout.has("v1"), dry), ("far", False, real))

    def test_files_that_a_rename_leaves_behind_are_named(self):
        self.publish("mkdir -p d/e && echo >d/e/f && echo '.d <= d' >dotfiles.plink")
        self.update()
        self.home.add(".d/e/mine")
        self.publish("git mv d new && echo '.d <= new' >dotfiles.plink")
        self.assertEqual(self.update().stderr.count(self.checkout / "d has left the repository"), 1)

    def test_each_machine_has_adopted_a_file(self):
        self.publish(f"echo a >~/.a && python3 {PLINK} adopt ~/.a")
        for name, is_committed in (".b", True), (".c", False):
            self.home.add(name)
            self.plink("adopt", "~/" + name)
            if is_committed:
                self.commit()
        self.update()
        self.assertEqual(self.states(), dict.fromkeys([".old", ".rc", ".a", ".b", ".c"], "ok"))
        self.assertEqual(self.staged(), ["c", "dotfiles.plink"])

    def test_two_lines_for_one_name_collide(self):
        self.publish("echo '.x <= rc' >>dotfiles.plink")
        self.sh("echo '.x <= old' >>dotfiles.plink")
        self.refused("dotfiles.plink")

    def test_a_tracked_makefile_does_not_stop_it(self):
        for change in (
            "git add -f Makefile",
            "echo '.a <= rc' >>dotfiles.plink",
            "git rm -q --cached Makefile",
        ):
            self.checkout.write("dotfiles.plink", "# here\n" + self.checkout.read("dotfiles.plink"))
            self.plink()
            self.publish(f"{change} && python3 {PLINK}")
            self.update()
            self.plink("--check")
        self.assertEqual((self.checkout.backups(), self.staged()), ([], ["dotfiles.plink"]))

    def test_it_goes_on_with_the_script_that_it_pulled(self):
        shutil.copy(PLINK, self.scratch / "new.py")
        self.sh("""sed 's/^    status = main()/    print("new"); &/' ../../new.py >../../newer.py""")
        self.publish("cp ../../newer.py plink.py && echo '.a <= rc' >>dotfiles.plink")
        self.assertRegex(self.plink("update").stdout, r"plink.py\nnew\n.*/.a -> ")

    def test_submodules_follow(self):
        self.sh("git init -q plugin && cd plugin && echo 1 >f && git add f && git commit -qm 1", cwd="../..")
        self.git("config", "--file", self.scratch / "laptop/.gitconfig", "protocol.file.allow", "always")
        self.publish("git submodule -q add ../plugin && echo '.f <= plugin/f' >>dotfiles.plink")
        self.plink("update")
        self.assertEqual(self.home.read(".f"), "1\n")
        self.sh("echo 2 >f && git commit -qam 2", cwd=self.scratch / "plugin")
        self.publish("git submodule -q update --remote")
        self.plink("update")
        self.assertEqual((self.home.read(".f"), self.staged()), ("2\n", []))
        self.sh("echo 3 >f && git commit -qam 3", cwd=self.scratch / "plugin")
        self.publish("git submodule -q update --remote")
        self.sh("echo edit >>~/.f")
        self.follow(self.plink("update", status=1).stderr)
        self.plink("update")
        self.assertEqual((self.home.read(".f"), self.staged()), ("3\n", []))

    def test_a_fleet(self):
        self.move_in("server", "server")
        line = f"python3 - --clone {self.scratch / 'bare'} update <{PLINK}"
        self.assertIn(".rc -> ", self.sh(line).stdout)
        self.assertEqual(self.sh(line).stdout, "")
        self.publish("echo new >rc")
        self.move_in("server", "server")
        self.assertIn("pulled", self.sh(line).stdout)
        self.assertEqual(self.home.read(".rc"), "new\n")

    def test_on_no_branch(self):
        self.git("checkout", "-q", "--detach")
        self.follow(self.plink("update", status=1).stderr)
        self.update()

    def test_a_merge_where_git_knows_no_name(self):
        self.publish("echo theirs >>rc")
        self.sh("echo ours >>old")
        self.commit()
        self.git("config", "user.useConfigOnly", "true")
        self.run_plink("update", env=dict.fromkeys(GIT))
        self.assertEqual(self.git("log", "-1", "--format=%an"), "plink.py\n")

    def test_with_no_remote_to_pull_from(self):
        self.git("branch", "--unset-upstream")
        self.follow(self.plink("update", status=1).stderr)
        self.update()
        os.rename(self.scratch / "bare", self.scratch / "gone")
        self.assertIn("git fetch failed", self.plink("update", status=1).stderr)
