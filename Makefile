.POSIX:
.PHONY: help demo test test-all lint bench install dist

PYTHON = python3
PREFIX = /usr/local

help:
	@echo 'make demo      link t/example into a scratch home, show its status, and undo it'
	@echo 'make test      run the tests; those that need a missing program are skipped by name'
	@echo 'make test-all  run them on the other makes and shells too'
	@echo 'make lint      run ruff, mypy and shellcheck, which must be on PATH'
	@echo 'make bench     time plink.py beside Stow, XStow, rcm, Dotbot and chezmoi'
	@echo 'make install   copy plink.py into $$(DESTDIR)$$(PREFIX)/bin'
	@echo 'make dist      pack a tarball from which make install works'

demo:
	@PYTHON='$(PYTHON)' sh t/demo.sh

test:
	$(PYTHON) -B t/run.py $(TESTS)

test-all:
	$(PYTHON) -B t/run.py --all $(TESTS)

lint:
	ruff check --no-cache --config .ci/ruff.toml .
	ruff format --check --no-cache --config .ci/ruff.toml .
	mypy --config-file .ci/mypy.ini plink.py
	$(PYTHON) -B -c 'import plink as p; print(p.START, p.LOAD_REST, p.LINK_RECIPE, p.HELPERS, p.REFRESH, \
	  p.REGENERATE, *p.CHECKS.values(), p.QUICK_LOOK, *p.LINKER, *p.FOR_GENERATED_FILES, p.QUESTIONS_SH)' | \
	  shellcheck --shell=sh -
	shellcheck t/demo.sh .ci/run

bench:
	$(PYTHON) -B t/bench.py

install:
	mkdir -p "$(DESTDIR)$(PREFIX)/bin"
	cp plink.py "$(DESTDIR)$(PREFIX)/bin/plink.py"
	chmod 755 "$(DESTDIR)$(PREFIX)/bin/plink.py"

dist:
	name=plink-$$($(PYTHON) plink.py --version | cut -d ' ' -f 2) && stage=$$(mktemp -d) && \
	mkdir "$$stage/$$name" && cp -pR plink.py Makefile README.md LICENSE t .ci "$$stage/$$name" && \
	tar -C "$$stage" -czf "$$name.tar.gz" "$$name" && rm -rf "$$stage" && echo "$$name.tar.gz"
