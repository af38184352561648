"""Run the tests, or those named, on every core, and end with one line of totals.

A name is a directory (commands), a module (test_update), or a class or test in one (test_update.Update).
Each test runs once. With --all, it runs again in each class that inherits it, as for another make.
Skipped tests are summed up by what they need. With --strict, a skipped test is a failure.
"""

import fcntl
import glob
import os
import sys
import termios
import unittest
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

HERE = os.path.dirname(os.path.abspath(__file__))

# The workers are forked, so they know a test by its place in this list.
TESTS = []


def test_files(directory):
    return sorted(glob.glob(os.path.join(glob.escape(directory), "**", "test_*.py"), recursive=True))


def module_name(path):
    return os.path.basename(path)[: -len(".py")]


def load(names):
    """The tests of these names. A module is known by its bare name, whatever its directory."""
    files = test_files(HERE)
    for module, count in Counter(map(module_name, files)).items():
        if count > 1:
            sys.exit(f"{module}.py is in {count} directories; give each file a name of its own")
    sys.path.extend(sorted({os.path.dirname(path) for path in files}))
    modules = []
    for name in names or ["."]:
        in_directory = [module_name(path) for path in test_files(os.path.join(HERE, name))]
        modules += in_directory or [name]
    return flattened(unittest.TestLoader().loadTestsFromNames(modules))


def flattened(suite):
    for item in suite:
        if isinstance(item, unittest.TestSuite):
            yield from flattened(item)
        else:
            yield item


def once_each(tests):
    """Of the classes that share a test, the one that was defined first runs it."""
    first = {}
    for test in sorted(tests, key=lambda test: getattr(test, "NUMBER", 0)):
        first.setdefault(getattr(type(test), test._testMethodName, test), test)
    return list(first.values())


def leave_terminal():
    """No test may ask a question on the terminal of the person who runs the suite."""
    try:
        with open("/dev/tty") as terminal:
            fcntl.ioctl(terminal, termios.TIOCNOTTY)
    except OSError:
        pass  # there is none


def run_test(index):
    """The outcome of one test, and the text that explains it."""
    test, result = TESTS[index], unittest.TestResult()
    test.run(result)
    faults = result.failures + result.errors
    if faults:
        return "failed", "".join(f"FAILED {part}\n{trace}\n" for part, trace in faults)
    if result.skipped:
        return "skipped", result.skipped[0][1]
    return "passed", ""


def main(arguments):
    tests = list(load([name for name in arguments if name not in ("--strict", "--all")]))
    TESTS.extend(tests if "--all" in arguments else once_each(tests))
    counts = {"passed": 0, "failed": 0, "skipped": 0}
    needs = Counter()
    with ProcessPoolExecutor(mp_context=get_context("fork"), initializer=leave_terminal) as pool:
        for outcome, text in pool.map(run_test, range(len(TESTS))):
            counts[outcome] += 1
            if outcome == "skipped":
                needs[text] += 1
            else:
                print(text, end="", flush=True)
    for reason, count in sorted(needs.items()):
        print(f"{count} skipped: {reason}")
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return int(bool(counts["failed"] or not TESTS or (counts["skipped"] and "--strict" in arguments)))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
