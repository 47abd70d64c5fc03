# Each target makes the environment that it needs, in .venv. Only Python 3.11+ has to be there.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv --quiet
INSTALL := $(UV) pip install --python .venv --constraint constraints.txt \
	--config-settings-package sparse4d:editable_mode=strict
EXTRAS := bluesky,cluster,dectris,direct-electron,formats,simulate

.PHONY: demo serve test lint peers constraints openapi environment test-environment

demo: environment
	$(BIN)/sparse4d acquire --probe-ratio 0.0625 --detector-factor 4 --out demo

serve: environment
	$(BIN)/sparse4d serve $(ARGS)

test: test-environment
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: test-environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	cd service/_page && ../../$(BIN)/biome ci static

constraints: $(BIN)/uv
	$(UV) pip compile pyproject.toml --extra $(EXTRAS) --group test --group lint --upgrade \
		--universal --python-version 3.11 --no-header --no-annotate --output-file constraints.txt

openapi: environment
	$(BIN)/python -c 'import json; from sparse4d.service._api.app import make_app; \
		print(json.dumps(make_app(None).openapi(), indent=1))' > docs/openapi.json

environment: $(BIN)/uv
	$(INSTALL) --editable .

test-environment: $(BIN)/uv
	$(INSTALL) --editable ".[$(EXTRAS)]" --group test --group lint

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt uv
