PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# A workflow's code runs with `python -B`, so what only it imports would be compiled again each time.
# Tests spend much of their time waiting, so it takes four processes to keep two cores busy.
PYTEST := $(BIN)/python -m compileall -q awp_celery && $(BIN)/pytest -q -n 4 --dist worksteal
# Slow tests call these MCP servers in JavaScript, and run an agent on this SDK.
NODE_PACKAGES := openai@7.79.0 @modelcontextprotocol/server-everything@2026.8.31 @modelcontextprotocol/server-filesystem@2026.8.31
# Packages that `make gate-rates` reads and never runs. They bring documents in Japanese, Chinese, Russian and Arabic.
GATE_SAMPLES := az@0.2.3 gcoord@1.0.8 nzh@1.0.14 petrovich@0.2.1 pinyin-pro@3.29.5 tafgeetjs@2.1.0 typograf@7.8.0 \
	textlint-rule-preset-ja-spacing@3.0.3 textlint-rule-preset-ja-technical-writing@12.0.2

.PHONY: demo docs test test-slow lint reference chaos bench gate-rates model node-packages clean

demo: $(VENV)/.runtime
	env -u AWP_REDIS_URL -u AWP_CONFIG $(BIN)/awp-celery run examples/survey --task awp_celery
	$(BIN)/python examples/kill_a_worker/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python -m zensical build --clean --strict

reference: $(VENV)/.dev
	$(BIN)/python -m docs.generator

chaos: $(VENV)/.dev
	$(BIN)/python -m tests.chaos

bench: $(VENV)/.dev $(VENV)-peers/.installed
	$(BIN)/python -m benchmarks --peers $(VENV)-peers --chart docs/explanation/performance.svg

gate-rates: $(VENV)/.dev .venv-node/samples/.installed
	$(BIN)/python -m benchmarks.gates .venv-node/samples

model: $(VENV)/smollm2.gguf

node-packages: .venv-node/.installed

clean:
	rm -rf $(VENV) $(VENV)-peers .venv-llama .venv-node .venv-s3

$(VENV)/.runtime: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(PIP) -e '.[dev]'
	@touch $@

$(VENV)/smollm2.gguf: tests/support/small_model.py | $(VENV)/.dev
	$(BIN)/python -m tests.support.small_model

.venv-node/.installed: Makefile
	mkdir -p .venv-node
	npm install --prefix .venv-node --loglevel error --no-save --no-package-lock --ignore-scripts --no-audit --no-fund $(NODE_PACKAGES)
	@touch $@

.venv-node/samples/.installed: Makefile
	mkdir -p $(@D)
	npm install --prefix $(@D) --loglevel error --no-save --no-package-lock --ignore-scripts --no-audit --no-fund --legacy-peer-deps $(GATE_SAMPLES)
	@touch $@

# The peers get an environment of their own: one of them installs a top-level `awp`.
$(VENV)-peers/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-peers
	$(VENV)-peers/bin/python -m pip install --quiet --upgrade 'pip>=25.1'
	$(VENV)-peers/bin/python -m pip install --quiet --group peers
	@touch $@
