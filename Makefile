# Each target makes the environment that it needs, in .venv. Only Python 3.11+ has to be there.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv --quiet
INSTALL := $(UV) pip install --python .venv --constraint constraints.txt \
	--config-settings-package sparse4d:editable_mode=strict
PIN := $(UV) pip compile --upgrade --universal --python-version 3.11 --no-header --no-annotate -o
PEERS := 'libertem-live[sim]==0.3.0' libertem==0.16.0 hyperspy==2.6.0 deapi==5.3.1
EXTRAS := bluesky,cluster,dectris,direct-electron,formats,nidaq,simulate,temscript

ifneq ($(wildcard .venv-py4dstem),)
export SPARSE4D_PEERS_PYTHON ?= $(CURDIR)/.venv-peers/bin/python
export SPARSE4D_PY4DSTEM_PYTHON ?= $(CURDIR)/.venv-py4dstem/bin/python
endif

.PHONY: demo serve test lint peers constraints openapi reference environment test-environment

demo: environment
	$(BIN)/sparse4d acquire --probe-ratio 0.0625 --detector-factor 4 --out demo

serve: environment
	$(BIN)/sparse4d serve $(ARGS)

test: test-environment
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

lint: test-environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	cd service/_page && ../../$(BIN)/biome ci static

# Other projects' programs and simulators. py4DSTEM needs an older NumPy than the rest.
peers: $(BIN)/uv
	$(UV) venv --allow-existing --python $(BIN)/python .venv-peers
	$(UV) pip install --python .venv-peers --requirement tests/peers/programs.txt
	$(UV) pip install --python .venv-peers --no-deps de-twin==0.3.0 tickit-devices==0.4.1
	$(UV) venv --allow-existing --python $(BIN)/python .venv-py4dstem
	$(UV) pip install --python .venv-py4dstem --requirement tests/peers/py4dstem.txt

constraints: $(BIN)/uv
	$(PIN) constraints.txt pyproject.toml --extra $(EXTRAS) --group test --group lint
	echo $(PEERS) | tr ' ' '\n' | $(PIN) tests/peers/programs.txt -
	echo py4DSTEM==0.14.18 | $(PIN) tests/peers/py4dstem.txt -

openapi: environment
	$(BIN)/python -c 'import json; from sparse4d.service._api.app import make_app; \
		print(json.dumps(make_app(None).openapi(), indent=1))' > docs/openapi.json

reference: environment
	$(BIN)/python docs/make_reference.py

environment: $(BIN)/uv
	$(INSTALL) --editable .

test-environment: $(BIN)/uv
	$(INSTALL) --editable ".[$(EXTRAS)]" --group test --group lint

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt uv
