"""Time plink.py beside GNU Stow, XStow, rcm, Dotbot and chezmoi, in scratch homes.

The commands of a row run in turn, several times, and the median counts. After every run the
links and copies are checked. Stow, XStow and rcm must be on PATH; Dotbot, if it is not, goes into a
scratch virtual environment; without chezmoi, its rows are left out. Peak memory is that of a run's
largest process, as GNU time reports it. Arguments name the groups to run, as in `bench.py copies`.
"""

import filecmp
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time

from helper import HERE, PLINK, Tree
from machines import release_script

RUNS = int(os.environ.get("RUNS", "9"))
PYTHON = os.path.realpath(sys.executable)


class Job:
    """A command, with what to do before each run and what to check after it."""

    def __init__(self, command, directory, home=None, links=None, fresh=False):
        self.command, self.directory, self.links, self.fresh = command, directory, links or {}, fresh
        self.home = home or Tree(directory + "-home")
        self.environment = {"HOME": self.home.root, "PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8"}
        self.is_copying = False
        self.status = 0
        self.prepare = lambda: None

    def is_right(self, name, source):
        if self.is_copying:
            return not os.path.islink(self.home / name) and filecmp.cmp(self.home / name, source, False)
        return os.path.realpath(self.home / name) == source

    def run(self, *before):
        if self.fresh:
            shutil.rmtree(self.home.root)
            os.mkdir(self.home.root)
        self.prepare()
        if self.command[0] == "xstow":  # which would fold the directories; this is not timed
            for name in self.links:
                self.home.prepare(name)
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        start = time.perf_counter()
        done = subprocess.run([*before, *self.command], cwd=self.directory, env=self.environment, **options)
        seconds = time.perf_counter() - start
        wrong = [name for name, source in self.links.items() if not self.is_right(name, source)]
        if done.returncode != self.status or wrong:
            sys.exit(f"{self.command} failed, with {len(wrong)} links wrong: {done.stderr.decode()}")
        return seconds, done.stderr

    def megabytes(self):
        return int(self.run(shutil.which("time"), "-f", "%M")[1].split()[-1]) / 1024


def race(jobs, runs=RUNS, seconds=3):
    """Each job's median milliseconds and peak megabytes. A job stops repeating after the seconds."""
    megabytes = {name: job.megabytes() for name, job in jobs.items()}  # which is the warm-up too
    times = {name: [] for name in jobs}
    for _ in range(runs):
        for name, job in jobs.items():
            if sum(times[name]) < seconds:
                times[name].append(job.run()[0])
    return {name: (statistics.median(times[name]) * 1000, megabytes[name]) for name in jobs}


def report(title, results, target=None, against=None):
    ours = results["plink"][0]
    ratio = ours / min(results[name][0] for name in against or results if name != "plink")
    figures = ", ".join(f"{name} {ms:.{int(ms < 20)}f} ms {mb:.0f} MB" for name, (ms, mb) in results.items())
    verdict = "" if target is None else f" (target {target}: {'met' if ratio <= target else 'MISSED'})"
    print(f"{title}: ratio {ratio:.2f}{verdict}\n    {figures}", flush=True)


def names(count):
    """33 is a usual home: most files at the top. Larger homes have 20 files to a directory."""
    if count == 33:
        return [f"rc{n}" for n in range(21)] + [f"config/app{n // 2}/file{n}" for n in range(12)]
    return [f"config/app{n // 20}/file{n}" for n in range(count)]


SEVERAL_MACHINES = """NAME = $[user]
.gitconfig <= $[template gitconfig.in]
!if $[os] == Darwin || $[findfile no-such-program]
.mac <= rc0
!endif
-include hosts/$[host].plink
"""


def plink_checkout(root, files, ending="", more=""):
    checkout = Tree(root)
    checkout.add(*("dots/" + name + ending for name in files))
    checkout.write("dots/gitconfig.in", "name = @NAME@\n")
    checkout.write(f"hosts/{platform.node().split('.')[0]}.plink", "X = 1\n")
    lines = "".join(f".{n} <= {n}{ending}\n" for n in files)
    checkout.write("dotfiles.plink", "LINKS = dots/\n" + lines + more)
    environment = {"HOME": Tree(root + "-home").root, "PATH": os.environ["PATH"]}
    subprocess.run([PYTHON, PLINK, "dotfiles.plink"], cwd=root, check=True, env=environment)
    return {"." + name: checkout / f"dots/{name}{ending}" for name in files}


def linkers(scratch, files, dotbot, fresh, ending="", more=""):
    """The same links, as each tool wants them laid out. Each makes real directories."""
    root = tempfile.mkdtemp(dir=scratch)
    ours = plink_checkout(root + "/plink", files, ending, more)
    stow, xstow, rcm, bot = (Tree(f"{root}/{name}") for name in ("stow", "xstow", "rcm", "dotbot"))
    for tree in stow, xstow:
        tree.add(*("all/." + name for name in files))
    rcm.add(*files)
    bot.add(*files)
    settings = "- defaults:\n    link: {create: true}\n- link:\n"
    bot.write("conf.yaml", settings + "".join(f"    ~/.{name}: {name}\n" for name in files))
    commands = {
        "stow": (["stow", "--no-folding", "-t", stow.root + "-home", "all"], stow, "all/."),
        "xstow": (["xstow", "-t", xstow.root + "-home", "all"], xstow, "all/."),
        "rcm": (["rcup", "-d", rcm.root], rcm, ""),
        "dotbot": ([dotbot, "-q", "-c", "conf.yaml"], bot, ""),
    }
    if len(files) > 100:  # rcm would take most of a minute for each run
        del commands["rcm"]
    jobs = {"plink": Job(["make", "symlink"], root + "/plink", links=ours, fresh=fresh)}
    for name, (command, tree, prefix) in commands.items():
        links = {"." + each: tree / (prefix + each) for each in files}
        jobs[name] = Job(command, tree.root, links=links, fresh=fresh)
    return jobs


def compiling(scratch, text):
    checkout = Tree(tempfile.mkdtemp(dir=scratch))
    checkout.write("dotfiles.plink", text)
    return Job([PYTHON, PLINK], checkout.root)


def sample(lines):
    """A makefile in which a fifth of the lines are Plink's."""
    forms = [".file{0} <= file{0}", "group{0} [ a{0} b{0} ]", "say{0} ! echo {0}"]
    plain = "# part {0}\nFLAGS{0} = -O2 $(MORE)\nout{0}.o: in{0}.c\n\t$(CC) -c in{0}.c\n"
    return "".join((plain + forms[n % 3] + "\n").format(n) for n in range(lines // 5))


def example(scratch):
    """t/example, and Stow with the same names."""
    root = tempfile.mkdtemp(dir=scratch)
    shutil.copytree(os.path.join(HERE, "example"), root + "/plink")
    setup = Job([PYTHON, PLINK, "--set", "email=me@example.org", "--link"], root + "/plink")
    setup.run()
    stow = Tree(root + "/stow")
    stow.add(*("all/" + name for name in setup.home.links()))
    command = ["stow", "--no-folding", "-t", stow.root + "-home", "all"]
    return {"plink": Job(["make", "symlink"], root + "/plink"), "stow": Job(command, stow.root)}


def beside_the_peers(scratch, dotbot):
    rows = [
        ("nothing to do, 33 links", 1.0, 33, {"fresh": False}),
        ("the same, in a file for several machines", 1.5, 33, {"fresh": False, "more": SEVERAL_MACHINES}),
        ("empty home, 33 links named unlike their sources", 3.0, 33, {"fresh": True, "ending": ".conf"}),
        ("empty home, 1000 links", 1.0, 1000, {"fresh": True}),
        ("the same, each named unlike its source", 1.5, 1000, {"fresh": True, "ending": ".conf"}),
        ("nothing to do, 1000 links", 0.2, 1000, {"fresh": False}),
    ]
    for title, target, count, options in rows:
        jobs = linkers(scratch, names(count), dotbot, **options)
        report(title, race(jobs), target)
    report("nothing to do in t/example", race(example(scratch)))
    status = Job([PYTHON, PLINK, "--status"], jobs["plink"].directory, jobs["plink"].home)
    report("--status, 1000 links", race({"plink": status, "dotbot": jobs["dotbot"]}))


def beside_an_empty_recipe(scratch):
    """The least that a Makefile can do, if it is to read its sh and to check its input."""
    ours = linking(scratch, 33, False)
    least = Tree(tempfile.mkdtemp(dir=scratch))
    least.write("Makefile", "symlink:\n\t@a=$$(sed -n /^x/p Makefile); b=$$(md5sum Makefile)\n")
    jobs = {"plink": ours, "empty recipe": Job(["make", "symlink"], least.root)}
    report("nothing to do, 33 links", race(jobs, runs=RUNS * 20), 1.2)


def copiers(scratch, files, fresh):
    root = tempfile.mkdtemp(dir=scratch)
    ours = plink_checkout(root + "/plink", files, more="PLINK_COPY = **\n")
    source = Tree(root + "/chezmoi")
    source.add(*("dot_" + name for name in files))
    theirs = {"." + name: source / f"dot_{name}" for name in files}
    jobs = {
        "plink": Job(["make", "symlink"], root + "/plink", links=ours, fresh=fresh),
        "chezmoi": Job(["chezmoi", "-S", source.root, "apply"], source.root, links=theirs, fresh=fresh),
    }
    for job in jobs.values():
        job.is_copying = True
    return jobs


def beside_chezmoi(scratch):
    if not shutil.which("chezmoi"):
        print("the rows for copies need chezmoi")
        return
    for count in 33, 1000:
        for title, fresh in ("empty home", True), ("nothing to do", False):
            jobs = copiers(scratch, names(count), fresh)
            report(f"{title}, {count} copies", race(jobs), 1.5)
        jobs["plink"].command = [PYTHON, PLINK, "status"]
        jobs["chezmoi"].command[-1] = "status"
        report(f"status, {count} copies", race(jobs))


def with_litter(scratch, count, size=20, mode=0o644):
    """A checkout in git with a built source, and files that a program has left in a linked directory."""
    job = Job(["make", "symlink"], tempfile.mkdtemp(dir=scratch))
    checkout = Tree(job.directory)
    checkout.add("app/rc")
    job.links = plink_checkout(checkout.root, names(33), more=".app <= ../app\n.b <= b\ndots/b ! echo >$@\n")
    commit(job)
    for number in range(count):
        checkout.write(f"app/state/{number // 100}/{number}", "some state\n" * (size // 11), mode=mode)
    return job


def commit(job):
    line = "git init -q && git add -A && git -c user.name=B -c user.email=b@example.org commit -qm Start"
    subprocess.run(line, shell=True, cwd=job.directory, env=job.environment, check=True)


def beside_a_clean_checkout(scratch):
    rows = {
        "5000 untracked files": {"count": 5000},
        "500 private files": {"count": 500, "mode": 0o600},
        "one file of 190 MB": {"count": 1, "size": 190_000_000},
    }
    for title, options in rows.items():
        jobs = {"plink": with_litter(scratch, **options), "without": with_litter(scratch, 0)}
        report(f"nothing to do, a built source and {title}", race(jobs), 3.0)


def beside_the_last_release(scratch):
    """Each script runs as a program, from a checkout in git that holds it."""
    for command, target in ("status", 0.35), ("link", 0.4):
        jobs = {}
        for name, script in ("plink", PLINK), ("1.3.0", release_script()):
            job = jobs[name] = linking(scratch, 33, False)
            shutil.copy(script, job.directory)
            commit(job)
            job.command = ["./plink.py", "link"]
            job.environment["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
            job.run()
            job.command = ["./plink.py", command]
        report(f"./plink.py {command}, 33 links", race(jobs, runs=RUNS * 4, seconds=20), target)
        if command == "status" and shutil.which("chezmoi"):
            theirs = copiers(scratch, names(33), False)["chezmoi"]
            theirs.run()
            theirs.command[-1] = "status"
            report(
                "the same, beside chezmoi", race({"plink": jobs["plink"], "chezmoi": theirs}, RUNS * 4), 3.0
            )


def status_with_notes(scratch):
    """Beside the same command with the notes left out."""
    ours = linking(scratch, 33, False)
    commit(ours)
    ours.run()
    Tree(ours.directory).add("dots/new", "dots/more")
    Tree(ours.directory).write("dots/rc0", "edited")
    text = Tree("/").read(PLINK)
    without_notes = text.replace("read_git_state(home) if is_in_git() else None", "None")
    without_notes = without_notes.replace(", *status_notes(home, state)]", "]")
    Tree(scratch).write("bare/plink.py", without_notes)
    jobs = {
        name: Job([PYTHON, script, "status"], ours.directory, ours.home)
        for name, script in (("plink", PLINK), ("without notes", scratch + "/bare/plink.py"))
    }
    if not jobs["plink"].run()[1] or jobs["without notes"].run()[1]:
        sys.exit("the two commands must differ in their notes")
    report("status, 33 links", race(jobs, runs=RUNS * 4, seconds=20), 1.25)


def beside_python(scratch):
    for lines in 150, 50000:
        jobs = {
            "plink": compiling(scratch, sample(lines)),
            "python": Job([PYTHON, "-c", "pass"], scratch + "/p"),
        }
        os.makedirs(scratch + "/p", exist_ok=True)
        report(f"compiling {lines} lines", race(jobs))


def linking(scratch, count, fresh):
    root = tempfile.mkdtemp(dir=scratch)
    return Job(["make", "symlink"], root, links=plink_checkout(root, names(count)), fresh=fresh)


def reading_a_record(scratch, count):
    job = linking(scratch, 33, False)
    job.run()
    record = ".local/state/plink/record"
    old = "".join(f"link\t.old/{n}\tgone\t{job.directory}/dotfiles.plink\t.\n" for n in range(count))
    job.home.write(record, job.home.read(record) + old)
    return Job([PYTHON, PLINK, "--status"], job.directory, job.home)


def templates(scratch, count, command, is_deep=False, is_outdated=False):
    checkout = Tree(tempfile.mkdtemp(dir=scratch))
    files = names(count)
    checkout.add(*(f"t/{name}.in" for name in files))
    line = "X := $[template t/{0}.in]\n" if is_deep else ".{0} <= $[template t/{0}.in]\n"
    checkout.write("dotfiles.plink", "".join(map(line.format, files)) + ".** <= t/**\n" * is_deep)
    Job([PYTHON, PLINK, "link"], checkout.root).run()
    for name in files if is_outdated else ():
        checkout.write(f"t/{name}.in", "new")
    job = Job(command, checkout.root, links={"." + name: checkout / f"t/{name}" for name in files})
    job.status = int(is_outdated)
    return job


def adopting(scratch, count):
    checkout = Tree(tempfile.mkdtemp(dir=scratch))
    job = Job([PYTHON, PLINK, "adopt", "~/.config"], checkout.root, fresh=True)

    def prepare():
        shutil.rmtree(checkout.root)
        os.mkdir(checkout.root)
        for number in range(count):
            job.home.write(f".config/file{number}", mode=0o600)

    job.prepare = prepare
    return job


def growth(scratch):
    kinds = {
        "links, nothing to do": (lambda n: linking(scratch, n, False), 1000),
        "links, empty home": (lambda n: linking(scratch, n, True), 1000),
        "lines": (lambda n: compiling(scratch, sample(n)), 20000),
        "line length": (lambda n: compiling(scratch, "all [ " + "$(A) b " * n + "]\n"), 100000),
        "outdated templates, status": (
            lambda n: templates(scratch, n, [PYTHON, PLINK, "status"], is_outdated=True),
            200,
        ),
        "templates, nothing to do": (lambda n: templates(scratch, n, ["make", "symlink"]), 200),
        "templates under **": (lambda n: templates(scratch, n, [PYTHON, PLINK, "link"], is_deep=True), 200),
        "private files, adopt": (lambda n: adopting(scratch, n), 200),
        "copies, empty home": (lambda n: copiers(scratch, names(n), True)["plink"], 500),
        "copies, nothing to do": (lambda n: copiers(scratch, names(n), False)["plink"], 500),
        "record": (lambda n: reading_a_record(scratch, n), 10000),
    }
    for name, (job, size) in kinds.items():
        results = race({"plink": job(size * 10), "a tenth": job(size)})
        report(f"ten times the {name} ({size * 10})", results, 12.0)


def main():
    missing = [name for name in ("make", "stow", "xstow", "rcup", "time") if not shutil.which(name)]
    if missing:
        sys.exit("the benchmark needs: " + ", ".join(missing))
    with tempfile.TemporaryDirectory() as scratch:
        scratch, dotbot = os.path.realpath(scratch), shutil.which("dotbot")
        if not dotbot:
            subprocess.run([PYTHON, "-m", "venv", scratch + "/venv"], check=True)
            subprocess.run([scratch + "/venv/bin/pip", "-q", "install", "dotbot"], check=True)
            dotbot = scratch + "/venv/bin/dotbot"
        print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
        groups = {
            "links": lambda scratch: beside_the_peers(scratch, dotbot),
            "least": beside_an_empty_recipe,
            "copies": beside_chezmoi,
            "litter": beside_a_clean_checkout,
            "start": beside_the_last_release,
            "status": status_with_notes,
            "compiling": beside_python,
            "growth": growth,
        }
        for name in sys.argv[1:] or groups:
            groups[name](scratch)


if __name__ == "__main__":
    main()
