GO ?= go
# Extra flags for go test, such as -race.
TESTFLAGS ?=
LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF := golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f

.PHONY: build run test race race-all sdk-run sdk-test sdk-bench sdk-lint sim sim-nodes core-mutants sim-mutants model fuzz lint check-api generate check-generated footprint soak bench dag dist dist-test monitoring-test image compose-up compose-down compose-sentries clean

build:
	$(GO) build -o build/eavid ./cmd/eavid

run:
	@echo "Building. The first time takes a few minutes."
	@$(GO) build -o build/ ./cmd/eavid ./networks/demo
	@build/demo

test:
	$(GO) test -count 1 -timeout 30m $(TESTFLAGS) ./...

# Every package with tests, but for those that the detector would keep for many minutes: the core's simulator,
# which has one goroutine, most schedules of the whole node, and the end-to-end tests. Of those, RACE_E2E
# covers a whole node's life, its changing timeouts and the RPC server. "make race-all" runs them all.
RACE_E2E := ^(TestValidatorsChangeUnderLoad|TestADeadProposerIsPassedOverUntilItReturns|TestSearch|TestSubscriptionsWithTheStockClient)$$
race:
	$(GO) test -count 1 -race $$($(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./... | grep -v -e sim$$ -e /e2e$$)
	$(GO) test -count 1 -race ./networks/internal/nodesim -schedules 3
	$(GO) test -count 1 -timeout 30m -race -run '$(RACE_E2E)' ./networks/e2e

# One package at a time: under the detector, the simulation of whole nodes would starve the end-to-end tests.
race-all:
	$(GO) test -count 1 -timeout 1h -race -p 1 ./...

# sdk/ is a module of its own, so that nothing else has to build the Cosmos SDK.
sdk-run:
	@echo "Building. The first time takes several minutes."
	@$(GO) build -C sdk -o ../build/sampled ./sample/sampled
	@$(GO) build -C sdk -o ../build/sdk-demo ./demo
	@build/sdk-demo

sdk-test:
	$(GO) test -C sdk -count 1 -timeout 30m $(TESTFLAGS) ./...

# BENCHFLAGS go to the benchmark, whose -help lists them.
sdk-bench:
	$(GO) build -C sdk -o ../build/sampled ./sample/sampled
	$(GO) build -C sdk -o ../build/sdk-bench ./bench
	build/sdk-bench $(BENCHFLAGS)

sdk-lint:
	GOBIN="$(CURDIR)/build" $(GO) install $(LINTER)
	cd sdk && ../build/golangci-lint run

# SEED is the first of the SCHEDULES seeds.
SEED ?= 0
sim: SCHEDULES ?= 100000
sim:
	$(GO) test -count 1 -timeout 0 -v -run TestSchedules ./dispersal/internal/sim -seed $(SEED) -schedules $(SCHEDULES)

sim-nodes: SCHEDULES ?= 1000
sim-nodes:
	$(GO) test -count 1 -timeout 0 -v -run TestSchedules ./networks/internal/nodesim -seed $(SEED) -schedules $(SCHEDULES)

core-mutants:
	$(GO) test -count 1 -run TestMutants ./dispersal/internal/sim -mutants

sim-mutants:
	$(GO) test -count 1 -timeout 0 -v -run TestMutants ./networks/internal/nodesim -mutants

# Needs Spin and a C compiler, and says so if one is missing. PARTS chooses some of the searches.
PARTS ?=
model:
	@dispersal/internal/model/run $(PARTS)

# Runs every fuzz target for FUZZTIME. Plain tests run only their seed inputs. Go before 1.27 sometimes reports the
# end of that time as a failure, with no input and no place (go.dev/issue/75804). Minimizing a large input would take all of it.
FUZZTIME ?= 30s
fuzz:
	@set -e; mkdir -p build; for package in $$($(GO) list ./...); do \
		for target in $$(grep -hos '^func Fuzz[A-Za-z0-9_]*' $$($(GO) list -f '{{.Dir}}' $$package)/*_test.go | cut -c6-); do \
			echo "$$package $$target"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x $$package > build/fuzz.log 2>&1 || \
				grep -qx '    context deadline exceeded' build/fuzz.log || { cat build/fuzz.log; exit 1; }; \
			grep '^fuzz: ' build/fuzz.log | tail -n 1; \
		done; \
	done

lint:
	GOBIN="$(CURDIR)/build" $(GO) install $(LINTER)
	build/golangci-lint run

# Fails if a program written against the last release would no longer compile.
check-api:
	GOBIN="$(CURDIR)/build" $(GO) install $(APIDIFF)
	.ci/check-api build/apidiff

KERNELS := internal/manyhash/kernels_amd64
HASHGEN := $(GO) run ./internal/dev/hashgen -pkg manyhash -out $(KERNELS).s -stubs $(KERNELS).go
generate:
	$(GO) run ./internal/dev/protogen
	$(HASHGEN)

check-generated:
	$(GO) run ./internal/dev/protogen -check
	$(HASHGEN)
	git diff --exit-code --stat $(KERNELS).s $(KERNELS).go

footprint:
	$(GO) build -o build/ ./cmd/eavid ./networks/footprint
	build/footprint $(ARGS)

soak:
	$(GO) build -o build/ ./cmd/eavid ./networks/soak
	build/soak $(ARGS)

# Writes build/bench/report.html, in about twenty minutes. BENCHFLAGS go to every run.
BENCHFLAGS ?=
bench: build
	mkdir -p build/bench
	build/eavid bench --json --warmup 3s --duration 8s --rate 400,4000,14000,40000 $(BENCHFLAGS) > build/bench/rates.json
	build/eavid bench --json --warmup 10s --duration 15s --validators 4,7,10 $(BENCHFLAGS) > build/bench/validators.json
	build/eavid bench --json --warmup 0s --duration 40s --scenarios outage --tx-size 16KiB --rate 100 --cometbft-gossip off $(BENCHFLAGS) > build/bench/outage.json
	build/eavid bench --json --warmup 3s --duration 20s --scenarios healthy,outage,halt --delay 50ms --rate 400 $(BENCHFLAGS) > build/bench/delay.json
	build/eavid bench report --out build/bench build/bench/rates.json build/bench/validators.json build/bench/outage.json build/bench/delay.json

dag:
	$(GO) build -o build/ ./networks/dag
	build/dag

# Static binaries, each with the README, the manual and the files for operators.
VERSION ?= $(shell git describe --always --dirty 2>/dev/null || echo unknown)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
dist:
	rm -rf build/dist
	@set -e; for platform in $(PLATFORMS); do \
		name=eavid-$(VERSION)-$${platform%/*}-$${platform#*/}; dir=build/dist/$$name; echo $$name; mkdir -p $$dir/networks; \
		CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/} $(GO) build -trimpath -ldflags '-s -w -X main.release=$(VERSION)' -o $$dir/eavid ./cmd/eavid; \
		cp -R README.md $(wildcard LICENSE*) docs $$dir; cp networks/alerts.yml networks/grafana.json networks/eavid.service $$dir/networks; \
		tar -C build/dist -czf $$dir.tar.gz $$name; rm -r $$dir; \
	done
	cd build/dist && $$(command -v sha256sum || echo shasum -a 256) *.tar.gz > SHA256SUMS

dist-test:
	$(MAKE) dist PLATFORMS=$$($(GO) env GOHOSTOS)/$$($(GO) env GOHOSTARCH)
	.ci/check-dist build/dist $(VERSION)

# Needs prometheus and promtool.
monitoring-test:
	promtool check rules networks/alerts.yml
	promtool test rules networks/alerts_test.yml
	$(GO) test -count 1 -run InPrometheus ./networks/e2e -prometheus prometheus

ANY_COMPOSE = EAVID_USER=$$(id -u):$$(id -g) $(if $(shell docker compose version 2>/dev/null),docker compose,docker-compose)
COMPOSE = $(ANY_COMPOSE) -f networks/compose/compose.yaml
SENTRIES = $(ANY_COMPOSE) -p eavid-sentries -f networks/compose/sentries.yaml

image: build
	CGO_ENABLED=0 GOOS=linux $(GO) build -o build/image/eavid ./cmd/eavid
	docker build -t eavid:local -f networks/compose/Dockerfile build/image

compose-up: image
	test -d build/compose || build/eavid testnet --home build/compose \
		--hosts 172.29.77.10,172.29.77.11,172.29.77.12,172.29.77.13
	$(COMPOSE) up -d

compose-down:
	$(COMPOSE) down

# It starts a new chain each time, and takes it down again.
compose-sentries: image
	rm -rf build/sentries
	build/eavid testnet --home build/sentries --sentries 2 --hosts $$(seq -s , -f node%g 0 11)
	$(SENTRIES) up -d && networks/compose/sentries.sh; status=$$?; $(SENTRIES) down; exit $$status

clean:
	rm -rf build
