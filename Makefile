PYTHON ?= python3
DEVICE ?= cpu
# Where torch comes from, if not from pip's usual index.
TORCH_INDEX ?=
BIN := .venv/bin
READY := .venv/.ready
# The environment of `make test-oldest`. With PyPI's torch for Linux, it takes 6 GB.
OLDEST ?= .venv-oldest
JOBS ?= 2
# One thread for each job, as torch's threads wait for each other on busy cores.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses $(JOBS) --dist worksteal
# Where `make paper`, `make figures` and `make model` find en_ewt, en_gum, de_gsd, da_ddt, zh_gsd,
# pt_bosque, grc_ptnk, vi_vtb and craft; and a folder of English text without annotation.
TREEBANKS ?= ../shared/treebanks
TEXT ?= ../shared/text

.PHONY: setup browser demo test test-slow test-oldest check format keys bench paper figures model

setup: $(READY)

# SuPar is only a peer in the benchmarks, which need none of its heavy dependencies.
$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) torch==2.13.0
	$(BIN)/pip install --quiet --requirement requirements-dev.txt --editable .
	$(BIN)/pip install --quiet --no-deps supar==1.1.4
	touch $@

browser:
	.ci/browser

demo: $(READY)
	echo "Some text." | $(BIN)/tensorvine parse

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

$(OLDEST)/.ready: pyproject.toml requirements-core.txt .ci/floors.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) \
		$$(grep ^torch== $(OLDEST)/floors.txt)
	$(OLDEST)/bin/pip install --quiet --requirement $(OLDEST)/floors.txt \
		--requirement requirements-core.txt --editable .
	touch $@

# Two releases of numba would overwrite each other's cached kernels.
test-oldest: BIN := $(OLDEST)/bin
test-oldest: $(OLDEST)/.ready
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(PYTEST) -m "not slow" @.ci/core-tests

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

keys: $(READY)
	$(BIN)/python docs/reference/keys.py

bench: $(READY)
	$(BIN)/python -m benchmarks.vine_layer --device $(DEVICE)
	$(BIN)/python -m benchmarks.span_layer --device $(DEVICE)
	$(BIN)/python -m benchmarks.grammar_layer --device $(DEVICE)
ifeq ($(DEVICE),cpu)
	$(BIN)/python -m benchmarks.through_marginals
	$(BIN)/python -m benchmarks.labelled_layers
endif

paper: $(READY)
	$(BIN)/python -m benchmarks.eisner_smith $(TREEBANKS)
	$(BIN)/python -m benchmarks.sogaard_kuhn $(TREEBANKS)
	$(BIN)/python -m benchmarks.roark $(TREEBANKS)/craft
	$(BIN)/python -m benchmarks.roark_searches $(TREEBANKS)/craft
	$(BIN)/python -m benchmarks.kong $(TREEBANKS)
	$(BIN)/python -m benchmarks.yli_jyra $(TREEBANKS)

figures: $(READY)
	$(BIN)/python -m benchmarks.neural_accuracy $(TREEBANKS)/en_ewt
	$(BIN)/python -m benchmarks.neural_speed $(TREEBANKS)
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.documents $(TREEBANKS)/en_ewt/dev.conllu
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.ud_accuracy $(TREEBANKS) --text $(TEXT)
	$(BIN)/python -m benchmarks.segmentation $(TREEBANKS)/en_ewt --model runs/neural-en_ewt
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.fine_tuning $(TREEBANKS)

model: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/tensorvine train neural --overwrite \
		--set storage=int8 --set epochs=36 \
		--train $(TREEBANKS)/en_ewt/train.conllu --dev $(TREEBANKS)/en_ewt/dev.conllu \
		--out tensorvine/models/en_ewt
