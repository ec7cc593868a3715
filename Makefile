# Every target makes the virtual environment that it needs. `make help` lists them.
BASE_PYTHON ?= python3
VENV ?= .venv
PYTHON := $(VENV)/bin/python
export PATH := $(abspath $(VENV))/bin:$(PATH)

TORCH := $(VENV)/.torch
BASE := $(VENV)/.base
EXTRAS := $(VENV)/.extras
NATIVE := CMakeLists.txt $(shell find ecasq_comm -path "*/csrc/*" -type f)

.PHONY: help example test lint format clean

help: ## list the targets
	@grep -hE '^[a-z-]+:.* ## ' $(MAKEFILE_LIST) | sed -E 's/:.* ## /|/' \
		| awk -F'|' '{printf "%-18s %s\n", $$1, $$2}'

example: $(BASE) ## train a small GPT on two ranks, with and without compression (ARGS="--help")
	$(PYTHON) -m torch.distributed.run --standalone --nproc-per-node 2 examples/train_gpt.py $(ARGS)

test: $(EXTRAS) ## run the tests, two files at a time (ARGS="-n 0" for one)
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(EXTRAS) ## ruff on all Python, strict mypy on the source
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

format: $(EXTRAS) ## format the Python and the C++
	$(PYTHON) -m ruff format .
	git ls-files '*.h' '*.cpp' | xargs clang-format -i

clean: ## remove the environment and all that was built or measured
	rm -rf $(VENV) build dist results

# A torch that is already installed is borrowed, behind the environment's own packages.
$(TORCH):
	$(BASE_PYTHON) -m venv $(VENV)
	@home=$$($(BASE_PYTHON) -c 'import importlib.util as u; s = u.find_spec("torch"); print(s.origin if s else "")'); \
	site=$$($(PYTHON) -c 'import sysconfig; print(sysconfig.get_path("purelib"))'); \
	if [ -n "$$home" ]; then dirname "$$(dirname "$$home")" > "$$site/installed-torch.pth"; \
	else $(PYTHON) -m pip install -q torch==2.13.0; fi
	@touch $@

$(BASE): $(TORCH) pyproject.toml $(NATIVE)
	$(PYTHON) -m pip install -q -e .
	@touch $@

$(EXTRAS): requirements-dev.txt | $(BASE)
	$(PYTHON) -m pip install -q -r requirements-dev.txt
	@touch $@

include $(sort $(wildcard mk/*.mk))
