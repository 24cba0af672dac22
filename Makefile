PYTHON ?= python3
# One environment for each interpreter. A user's own .venv is not modified.
VENV := .venvs/$(shell $(PYTHON) -c "import sys, zlib; \
	print(sys.implementation.cache_tag, zlib.crc32(sys.base_prefix.encode()), sep='-')")
RUN := $(VENV)/bin/python
EXTENSION := stiefel_canonical/_compiled/extension
CYTHON := $(EXTENSION).pyx $(wildcard stiefel_canonical/*/*.pxi)
HEADERS := $(wildcard stiefel_canonical/*/*.h)

.PHONY: demo docs test test-slow test-torch coverage lint test-fuzz
.PHONY: bench bench-accuracy bench-paper bench-pairs bench-dask clean

demo: $(VENV)/extra-examples
	$(RUN) examples/riemannian_mean.py

docs: $(VENV)/has-docs
	$(RUN) -m sphinx -W --keep-going -E -q docs build/html
	@echo "Open build/html/index.html"

test: $(VENV)/has-test
	$(RUN) -m pytest $(ARGS)

test-slow: $(VENV)/has-test
	$(RUN) -m pytest -m "slow and not torch" $(ARGS)

coverage: $(VENV)/has-test
	$(RUN) -m pytest -m "not slow" --cov --cov-report=term --cov-report=html:build/coverage $(ARGS)

test-torch: $(VENV)/has-test $(VENV)/has-torch
	$(RUN) -m pytest -m torch --no-skips $(ARGS)

lint: $(VENV)/has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	PATH="$(VENV)/bin:$$PATH" cython-lint $(CYTHON)
	$(RUN) -m mypy
	$(RUN) -m mypy tests/user_program.py

test-fuzz: $(VENV)/has-test
	$(RUN) -m pytest tests/core/test_iteration.py --hypothesis-profile=exhaustive $(ARGS)

bench: $(VENV)/has-bench
	$(RUN) -m benchmarks.speed $(ARGS)

bench-accuracy: $(VENV)/has-bench
	$(RUN) -m benchmarks.accuracy $(ARGS)

bench-paper: $(VENV)/has-bench
	$(RUN) -m benchmarks.paper $(ARGS)

bench-pairs: $(VENV)/has-bench
	$(RUN) -m benchmarks.structured_pairs $(ARGS)

bench-dask: $(VENV)/has-bench
	$(RUN) -m benchmarks.out_of_core $(ARGS)

clean:
	rm -rf .venvs build dist *.egg-info $(EXTENSION).c $(EXTENSION).*.so

$(VENV)/created:
	$(PYTHON) -m venv --clear $(VENV)
	$(RUN) -m pip install --quiet "pip>=26.2"
	touch $@

$(VENV)/compiled: pyproject.toml stiefel_canonical/__init__.py $(CYTHON) $(HEADERS) | $(VENV)/created
	$(RUN) -m pip install --quiet --editable .
	touch $@

# One stamp for each extra and each dependency group, so that a target installs only what
# it needs. --only-deps avoids compiling the extension again.
$(VENV)/extra-%: $(VENV)/compiled
	$(RUN) -m pip install --quiet --only-deps ".[$*]"
	touch $@

$(VENV)/has-%: $(VENV)/compiled
	$(RUN) -m pip install --quiet --group $*
	touch $@

$(VENV)/has-test: $(VENV)/extra-chemistry $(VENV)/extra-dask
$(VENV)/has-bench: $(VENV)/extra-examples $(VENV)/extra-dask
