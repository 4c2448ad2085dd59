GO ?= go
# Extra flags for go test, such as -race.
TESTFLAGS ?=
LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build run test race sim fuzz lint generate check-generated footprint soak bench compose-up compose-down clean

build:
	$(GO) build -o build/eavid ./cmd/eavid

run:
	@echo "Building. The first time takes a few minutes."
	@$(GO) build -o build/ ./cmd/eavid ./networks/demo
	@build/demo

test:
	$(GO) test -count 1 -timeout 30m $(TESTFLAGS) ./...

# The packages in which goroutines share memory, short of those that need a second build of all of
# CometBFT. "make test TESTFLAGS=-race" covers those too, and the nodes of the end-to-end tests.
race:
	$(GO) test -count 1 -race ./app/kvstore ./dispersal ./internal/abci/... ./internal/dispersal/engine \
		./internal/dispersal/store ./internal/dispersal/transport ./internal/forward ./internal/keeper \
		./internal/mempool ./internal/notify ./internal/retention

# SEED is the first of the SCHEDULES seeds.
SEED ?= 0
SCHEDULES ?= 100000
sim:
	$(GO) test -count 1 -timeout 0 -v -run TestSchedules ./internal/dispersal/sim -seed $(SEED) -schedules $(SCHEDULES)

# Runs every fuzz target for FUZZTIME. Plain tests run only their seed inputs.
FUZZTIME ?= 30s
fuzz:
	@set -e; for package in $$($(GO) list ./...); do \
		for target in $$(grep -hos '^func Fuzz[A-Za-z0-9_]*' $$($(GO) list -f '{{.Dir}}' $$package)/*_test.go | cut -c6-); do \
			echo "$$package $$target"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

lint:
	GOBIN="$(CURDIR)/build" $(GO) install $(LINTER)
	build/golangci-lint run

generate:
	$(GO) run ./internal/dev/protogen

check-generated:
	$(GO) run ./internal/dev/protogen -check

footprint:
	$(GO) build -o build/ ./cmd/eavid ./networks/footprint
	build/footprint $(ARGS)

soak:
	$(GO) build -o build/ ./cmd/eavid ./networks/soak
	build/soak $(ARGS)

# Writes build/bench/report.html, in about ten minutes. BENCHFLAGS go to every run.
BENCHFLAGS ?=
bench: build
	mkdir -p build/bench
	build/eavid bench --json --warmup 3s --duration 8s --rate 400,4000,14000,40000 $(BENCHFLAGS) > build/bench/rates.json
	build/eavid bench --json --warmup 10s --duration 15s --validators 4,7,10 $(BENCHFLAGS) > build/bench/validators.json
	build/eavid bench --json --warmup 0s --duration 40s --scenarios outage --tx-size 16KiB --rate 100 --cometbft-gossip off $(BENCHFLAGS) > build/bench/outage.json
	build/eavid bench report --out build/bench build/bench/rates.json build/bench/validators.json build/bench/outage.json

COMPOSE = EAVID_USER=$$(id -u):$$(id -g) \
	$(if $(shell docker compose version 2>/dev/null),docker compose,docker-compose) -f networks/compose/compose.yaml

compose-up: build
	CGO_ENABLED=0 GOOS=linux $(GO) build -o build/image/eavid ./cmd/eavid
	docker build -t eavid:local -f networks/compose/Dockerfile build/image
	test -d build/compose || build/eavid testnet --home build/compose \
		--hosts 172.29.77.10,172.29.77.11,172.29.77.12,172.29.77.13
	$(COMPOSE) up -d

compose-down:
	$(COMPOSE) down

clean:
	rm -rf build
