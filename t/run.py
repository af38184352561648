"""Run the tests, or those named, and end with one line of totals.

With --strict, a skipped test is a failure.
"""

import os
import sys
import unittest


def main(arguments):
    here = os.path.dirname(os.path.abspath(__file__))
    names = [name for name in arguments if name != "--strict"]
    loader = unittest.TestLoader()
    result = unittest.TextTestRunner().run(
        loader.loadTestsFromNames(names) if names else loader.discover(here)
    )
    for test, reason in result.skipped:
        print(f"skipped {test.id()}: {reason}")
    failed = len({getattr(test, "test_case", test).id() for test, _ in result.failures + result.errors})
    skipped = len(result.skipped)
    print(f"{result.testsRun - failed - skipped} passed, {failed} failed, {skipped} skipped")
    return int(bool(failed or not result.testsRun or (skipped and "--strict" in arguments)))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
