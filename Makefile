# `make demo` and `make test` install what they lack, and say so first.

export PATH := $(PATH):$(HOME)/.cargo/bin
TARGET := $(or $(CARGO_TARGET_DIR),target)
BINARY := $(TARGET)/release/probewise
VENV := target/venv
STUBS := target/python
UNOPTIMISED := --config profile.dev.package.probewise.opt-level=0 --config profile.dev.package.probewise.incremental=false
PYTHON := config/grafana examples/lab examples/python scripts/try_manual.py

.PHONY: demo build test test-containers lint lab map-lab monitor-lab bench soak boot deb image dashboard test-tools

# The demo shares its dependencies with the tests. It has no need of speed, and optimising this crate takes minutes.
demo:
	@scripts/install-tools build
	cargo run --locked $(UNOPTIMISED) -- demo

build:
	@scripts/install-tools build
	cargo build --release --locked

test: lint
	cargo test --locked

# These start a Docker engine or a whole host of their own, which takes root.
test-containers: test-tools
	@scripts/install-tools containers
	cargo test --locked --test it --test labs -- --ignored --test-threads=1

lint: test-tools
	$(VENV)/bin/buf lint
	for released in tests/data/released/*.binpb; do $(VENV)/bin/buf breaking --against $$released || exit; done
	$(VENV)/bin/ruff check --no-cache $(PYTHON)
	$(VENV)/bin/ruff format --no-cache --check $(PYTHON)
	MYPYPATH=$(STUBS) $(VENV)/bin/mypy --strict --follow-imports=silent --cache-dir=target/mypy $(PYTHON)
	$(VENV)/bin/python config/grafana/dashboard.py | diff - config/grafana/probewise.json
	npm --prefix examples/node run --silent lint
	shellcheck .ci/run scripts/install-tools scripts/build-* scripts/test-* scripts/deb/*

# Options go in ARGS, like `make lab ARGS="--rounds 2"` or `make bench ARGS=latency`.
lab: build
	@scripts/install-tools lab
	python3 -B examples/lab/lab.py $(BINARY) $(ARGS)

map-lab: build
	@scripts/install-tools lab
	python3 -B examples/lab/map_lab.py $(BINARY) $(ARGS)

monitor-lab: build
	@scripts/install-tools lab
	python3 -B examples/lab/monitor_lab.py $(BINARY) $(ARGS)

bench:
	@scripts/install-tools test
	cargo bench --locked --bench wire -- $(ARGS)

# The tests that `make test` runs briefly, at full length.
soak: test-tools boot
	SEEDS=0..100000 PROPTEST_CASES=200000 cargo test --locked --lib
	KILLS=100 cargo test --locked --test it killed_at_random -- --nocapture
	scripts/test-install

# Tries the package in a minimal Debian under real systemd.
boot: deb
	@scripts/install-tools boot
	scripts/test-boot $(TARGET)/deb/probewise_*.deb

deb: build
	@scripts/install-tools deb
	scripts/build-deb $(BINARY) $(TARGET)/deb

image: build
	@scripts/install-tools image
	scripts/build-image $(BINARY)

dashboard: test-tools
	$(VENV)/bin/python config/grafana/dashboard.py > config/grafana/probewise.json

test-tools:
	@scripts/install-tools test
	@$(MAKE) --no-print-directory --silent $(STUBS)/.made examples/node/node_modules/.package-lock.json

$(VENV)/.made: scripts/requirements.txt
	@echo "Installing Python tools into $(VENV)"
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	touch $@

$(STUBS)/.made: $(VENV)/.made $(wildcard proto/probewise/v1/*.proto)
	mkdir -p $(STUBS)
	PATH="$(VENV)/bin:$$PATH" python -m grpc_tools.protoc -Iproto --python_out=$(STUBS) --grpc_python_out=$(STUBS) \
		--mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS) proto/probewise/v1/*.proto
	touch $@

examples/node/node_modules/.package-lock.json: examples/node/package-lock.json
	@echo "Installing Node packages into examples/node/node_modules"
	npm --prefix examples/node ci --silent
