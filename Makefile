PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Where `make paper` finds en_ewt, de_gsd, zh_gsd and craft.
TREEBANKS ?= ../shared/treebanks

.PHONY: setup demo test check format bench paper

setup: $(READY)

# SuPar is only a peer in the benchmarks, which need none of its heavy dependencies.
$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --requirement requirements-dev.txt --editable .
	$(BIN)/pip install --quiet --no-deps supar==1.1.4
	touch $@

demo: $(READY)
	$(BIN)/python train.py configs/vine.toml --train examples/sample/train.conllu --out runs/demo --overwrite
	$(BIN)/tensorvine parse examples/sample/dev.conllu --model runs/demo
	$(BIN)/python evaluate.py examples/sample/dev.conllu --model runs/demo
	$(BIN)/python train.py configs/pcfg.toml --train examples/sample/train.ptb --out runs/demo-pcfg --overwrite
	echo "The fox slept in the barn ." | $(BIN)/tensorvine parse --model runs/demo-pcfg

test: $(READY)
	$(BIN)/python -m pytest

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

bench: $(READY)
	$(BIN)/python -m benchmarks.vine_layer
	$(BIN)/python -m benchmarks.span_layer
	$(BIN)/python -m benchmarks.grammar_layer

paper: $(READY)
	$(BIN)/python -m benchmarks.eisner_smith $(TREEBANKS)
	$(BIN)/python -m benchmarks.roark $(TREEBANKS)/craft
