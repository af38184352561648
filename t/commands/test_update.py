"""update, on two machines that share a bare repository."""

import os
import re
import shutil

from helper import GIT, HERE, PLINK, needs
from machines import LINES, TwoMachines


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
        self.resolve(self.refused("rc"), "both")
        self.update()
        self.assertEqual((self.home.read(".rc"), self.staged()), ("both", []))
        self.git("push", "-q")

    def test_a_merge_that_is_under_way(self):
        self.publish("echo theirs >>old")
        self.sh("echo ours >>rc && git commit -qam Ours && git pull -q --no-rebase --no-commit")
        self.assertIn("under way", self.plink("update", status=1).stderr)

    def test_an_edit_that_collides_is_merged_away_from_the_live_file(self):
        self.publish("echo theirs >>rc")
        self.sh("echo ours >>rc")
        self.resolve(self.refused("rc"), "both")
        self.update()
        self.assertEqual(
            (self.home.read(".rc"), self.staged(), self.checkout.backups()), ("both", ["rc"], [])
        )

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

    def test_a_file_goes_from_a_directory_that_is_named_like_an_option(self):
        self.publish("mkdir ./-dir && touch ./-dir/a ./-dir/b")
        self.update()
        self.publish("git rm -q ./-dir/a")
        self.update()
        self.assertEqual(os.listdir("-dir"), ["b"])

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


class AsGitPull(TwoMachines):
    def diverge(self):
        self.publish("echo theirs >>rc")
        self.sh("echo ours >>old && git commit -qam Ours")

    def test_a_purged_commit_does_not_come_back(self):
        self.publish("echo hunter2 >leak")
        self.update()
        self.sh("echo mine >>old && git commit -qam Mine")
        self.sh(
            "git reset -q --hard HEAD~ && echo new >>rc && git commit -qam New && git push -qf",
            cwd="../../laptop/.dotfiles",
        )
        for _ in range(2):
            said = self.update(status=1).stderr
            self.assertRegex(said, r"dropped.*\n +\w+ Save\n")
        self.follow(said)
        self.git("push", "-q")
        self.assertEqual(self.git("-C", self.scratch / "bare", "log", "--format=%s"), "Mine\nNew\nSave\n")
        self.assertEqual(
            self.git("show", re.search(r"commit (\w{12})", said).group(1) + ":leak"), "hunter2\n"
        )
        self.assertFalse(self.checkout.has("leak"))

    def test_a_purge_with_nothing_new(self):
        self.publish("echo hunter2 >leak")
        self.update()
        self.sh("git reset -q --hard HEAD~ && git push -qf", cwd="../../laptop/.dotfiles")
        self.follow(self.update(status=1).stderr)
        self.assertFalse(self.checkout.has("leak"))

    def test_rebase_and_fast_forward_only(self):
        self.diverge()
        self.git("config", "pull.ff", "only")
        self.assertIn("git pull failed", self.update(status=1).stderr)
        self.sh("git config --unset pull.ff && git config pull.rebase true")
        self.update()
        self.assertEqual(self.git("log", "--format=%s"), "Ours\nSave\nSave\n")

    def test_a_rebase_goes_on_through_its_conflicts(self):
        self.git("config", "pull.rebase", "true")
        self.publish("echo theirs >>rc && echo '.a <= rc' >>dotfiles.plink")
        self.sh(
            "echo '.b <= rc' >>dotfiles.plink && git commit -qam One && echo ours >>rc && git commit -qam Two"
        )
        self.resolve(self.refused("rc"), "both")
        self.update()
        self.assertEqual([self.home.read(name) for name in (".a", ".b")], ["both"] * 2)

    def test_signatures_are_checked_even_when_the_branch_is_only_behind(self):
        self.publish("echo theirs >>rc")
        self.git("config", "merge.verifySignatures", "true")
        self.assertIn("signature", self.update(status=1).stderr)
        self.assertEqual(self.home.read(".rc"), LINES)

    def test_a_merge_is_signed_or_not_made(self):
        self.diverge()
        self.sh("git config commit.gpgSign true && git config gpg.program false")
        self.assertIn("sign", self.update(status=1).stderr)

    def test_a_sparse_checkout(self):
        self.publish("mkdir far && echo 1 >far/a")
        self.update()
        self.sh("git config core.sparseCheckout true && printf '/*\\n!/far\\n' >.git/info/sparse-checkout")
        self.git("read-tree", "-mu", "HEAD")
        self.publish("echo 2 >far/a")
        self.update()
        self.assertEqual((self.staged(), self.checkout.has("far/a")), ([], False))

    @needs("cc")
    def test_a_rename_in_case_alone_on_a_mac(self):
        self.command(
            "cc", "-shared", "-fPIC", "-w", "-o", "../../case.so", HERE + "/stand-ins/ignore-case.c", "-ldl"
        )
        self.git("config", "core.ignoreCase", "true")
        self.publish("git mv old Old && echo '.old <= Old' >dotfiles.plink")
        self.run_plink("update", env={"LD_PRELOAD": self.scratch / "case.so", "IGNORE_CASE": self.home.root})
        self.assertEqual((self.checkout.read("Old"), self.staged()), ("old", []))

    def test_an_edit_that_the_pull_does_not_touch_enters_no_object(self):
        self.sh("git config merge.autoStash true && git config rebase.autoStash true")
        self.publish("sed 's/line 0/theirs/' rc >new && mv new rc")
        self.sh("echo hunter2 >>old && echo ours >>rc")
        self.update()
        self.assertNotIn("hunter2", self.git("cat-file", "--batch-all-objects", "--batch"))
        self.assertEqual((self.staged(), self.git("worktree", "list").count("\n")), (["old", "rc"], 1))

    def test_no_hook_runs(self):
        for name in "post-merge", "post-checkout", "pre-commit", "commit-msg", "reference-transaction":
            self.checkout.write(".git/hooks/" + name, "#!/bin/sh\necho >>~/ran\n", mode=0o755)
        self.publish("echo theirs >>rc")
        self.update()
        self.assertFalse(self.home.has("ran"))

    def test_a_dry_run_where_git_is_a_file(self):
        self.git("init", "-q", "--separate-git-dir", self.home / "repository")
        self.diverge()
        self.update()

    @needs("git-crypt")
    def test_git_crypt(self):
        self.publish(
            "git-crypt init && git-crypt export-key ../../key && echo 's filter=git-crypt' >.gitattributes"
        )
        self.update()
        self.sh("git-crypt unlock ../../key")
        self.publish("echo hunter2 >s && echo '.s <= s' >>dotfiles.plink")
        self.update()
        self.assertEqual(self.home.read(".s"), "hunter2\n")

    def test_each_remedy_works(self):
        bare = self.scratch / "bare"
        for number, line in enumerate(
            (
                "git rm -q rc",
                "git rm -q --cached rc",
                "git checkout -q --detach && git branch | grep -v HEAD | xargs git branch -qD",
                f"git -C {bare} branch -m renamed && git -C ../../laptop/.dotfiles branch -m renamed",
            )
        ):
            self.publish(f"echo {number} >>rc")
            self.sh(line)
            self.follow(self.update(status=1).stderr)
            self.update()
            self.assertTrue(self.home.read(".rc").endswith(f"{number}\n"))

    def test_a_clone_of_a_tag(self):
        self.sh("git tag v1 && git push -q origin v1")
        self.publish("echo new >rc")
        self.move_in("server", "server/dots")
        self.git("clone", "-q", "--depth", "1", "-b", "v1", "file://" + self.scratch / "bare", ".")
        self.follow(self.plink("update", status=1).stderr)
        self.plink("update")
        self.assertEqual(self.home.read(".rc"), "new\n")

    def test_what_is_removed_is_reported_so(self):
        self.publish("git rm -q old && echo '.rc <= rc' >dotfiles.plink")
        self.assertIn(f"removed {self.checkout / 'old'}\n", self.update().stdout)

    def test_the_script_in_the_checkout_hands_over_to_the_one_it_pulled(self):
        self.publish(f"cp {PLINK} plink.py")
        self.plink("update")
        self.publish("""sed 's/^    status = main()/    print("new"); &/' plink.py >p && mv p plink.py""")
        self.assertIn("\nnew\n", self.command("python3", "plink.py", "update").stdout)

    def test_a_clone_whose_plink_file_is_in_a_directory(self):
        self.publish("mkdir home && git mv rc old dotfiles.plink home")
        self.move_in("server", "server")
        self.plink("--clone", self.scratch / "bare")
        self.assertEqual(self.home.read(".rc"), LINES)


class EditsStayLive(TwoMachines):
    TEXT = "PLINK_COPY = .c\n.c <= c\n.t <= $[template t.in]\n.b <= b\nb: b.src ! @cp b.src $@\n"

    def test_until_the_source_changes(self):
        for more in "", "symlink: done\ndone ! @touch $@\n":
            self.scratch.write("text", self.TEXT + more)
            self.publish("cp ../../text dotfiles.plink && echo 1 | tee c t.in >b.src")
            self.plink("update")
            self.sh(f"echo edit {len(more)} | tee ~/.c ~/.t >~/.b")
            self.publish("echo more >>rc")
            self.assertEqual(
                re.findall(r"edit of (\S+)", self.plink("update").stderr), ["~/.c", "~/.t", "~/.b"]
            )
            self.assertEqual({self.home.read(name)[:4] for name in (".c", ".t", ".b")}, {"edit"})
            self.publish("echo 2 | tee c t.in >b.src")
            self.plink("update")
            self.assertEqual({self.home.read(name) for name in (".c", ".t", ".b")}, {"2\n"})


class Submodules(TwoMachines):
    def setUp(self):
        super().setUp()
        self.sh("git init -q plugin && cd plugin && echo 1 >f && git add f && git commit -qm 1", cwd="../..")
        self.git("config", "--file", self.scratch / "laptop/.gitconfig", "protocol.file.allow", "always")
        self.add = f"git submodule -q add file://{self.scratch / 'plugin'}"

    def move_pin(self):
        self.sh("echo more >>f && git commit -qam More", cwd=self.scratch / "plugin")
        self.publish("git submodule -q update --remote")

    def test_a_shallow_one_moves(self):
        self.sh("git commit -q --allow-empty -m 2", cwd=self.scratch / "plugin")
        self.publish(self.add + " p && git config -f .gitmodules submodule.p.shallow true")
        self.plink("update")
        for _ in range(2):
            self.move_pin()
            self.plink("update")
        self.assertEqual((self.checkout.read("p/f"), self.staged()), ("1\nmore\nmore\n", []))

    def test_one_with_a_commit_of_the_users_stays(self):
        self.publish(self.add + " p")
        self.plink("update")
        self.sh("cd p && echo mine >f && git commit -qam Mine")
        self.assertEqual(self.plink("update").stderr, "")
        self.move_pin()
        self.assertIn("submodule p has a new pin", self.plink("update").stderr)
        self.assertEqual(self.checkout.read("p/f"), "mine\n")

    def test_save_undoes_no_upgrade_and_pushes_no_pin_that_only_it_has(self):
        self.publish(self.add + " p")
        self.plink("update")
        self.move_pin()
        self.git("pull", "-q")
        self.assertIn("behind the commit", self.plink("status").stderr)
        self.follow(self.plink("save", status=1).stderr)
        self.sh("echo mine >>p/f")
        self.assertIn("in the submodule p;", self.plink("status").stderr)
        self.git("-C", "p", "commit", "-qam", "Mine")
        self.assertIn("git push failed", self.plink("save", status=1).stderr)

    def test_one_that_is_removed_is_not_staged_again(self):
        self.publish(self.add + " vim/pack/p")
        self.plink("update")
        self.publish("git rm -q vim/pack/p")
        self.plink("update")
        self.plink("link")
        self.assertEqual(self.staged(), [])

    def test_a_directory_that_becomes_one(self):
        self.publish("mkdir p && echo >p/f && echo '*.log' >>.gitignore && echo '.p <= p' >dotfiles.plink")
        self.update()
        self.home.add(".p/a.log")
        self.publish(f"git rm -qr p && {self.add} p")
        self.follow(self.refused("p/a.log"))
        self.plink("update")
        self.assertEqual(self.home.read(".p/f"), "1\n")
