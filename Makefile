# Each target sets up what it needs in $(VENV). It takes Python 3.11 or later, with venv and its headers, and a C compiler.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --dist=loadfile
BUILD_INPUTS = pyproject.toml setup.py vendor_multiflow.py $(wildcard sps/_core/*.pyx sps/_core/*.pxd sps/_core/*.h)

.PHONY: demo test quick bench models docs sanitize lint clean FORCE

demo: $(VENV)/has-sps  ## search the example pointing
	$(BIN)/python -m sps data/example -o demo

test: $(VENV)/has-test
	$(PYTEST)

quick: $(VENV)/has-test  ## all but the slow tests, for daily work
	$(PYTEST) -m "not slow"

bench: $(VENV)/has-bench  ## speed and memory against peers; POINTING=FOLDER takes tarballs of your own
	$(BIN)/python benchmarks/speed.py $(POINTING)
	$(BIN)/python benchmarks/lists.py rows
	$(BIN)/python benchmarks/formats.py
	$(BIN)/python benchmarks/raw_recall.py

models: $(VENV)/has-sps  ## train the shipped models again; 70 minutes of processor time
	$(BIN)/python -m sps train --simulate 7000 -o build/models/auto.json
	$(BIN)/python -m sps train --simulate 1500 --preset paper --trees 100 --threshold 0.6 -o build/models/paper.json
	$(BIN)/python -m sps train --filterbanks 300 --threshold 0.2 -o build/models/raw.json
	cp build/models/auto.json build/models/paper.json build/models/raw.json sps/classify/models

sanitize: $(VENV)/has-test  ## the kernels' tests, with bounds checks and AddressSanitizer; needs GCC
	PYTHON=$(abspath $(BIN))/python bash .ci/sanitize

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint sps/_core/*.pyx sps/_core/*.pxd
	$(BIN)/lint-imports
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist demo sps/_vendor sps/_core/*.so *.egg-info

# Checked every time, but touched only when the environment was made or mended.
$(VENV)/has-pip: FORCE
	@sh make_venv.sh "$(PYTHON)" "$(VENV)"

$(VENV)/has-sps: $(BUILD_INPUTS) $(VENV)/has-pip
	@echo "Compiling the kernels, which takes about a minute."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# An extra's packages alone: asking pip for ".[extra]" would compile the kernels again.
EXTRA = import sys, tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"][sys.argv[1]], sep="\n")
$(VENV)/has-%: $(VENV)/has-sps
	$(BIN)/python -c '$(EXTRA)' $* > $@.txt
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --requirement $@.txt
	touch $@
