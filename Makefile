GO ?= go
# Extra flags for go test, such as -race.
TESTFLAGS ?=
LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# Lists the packages that have tests.
TESTED = $(GO) list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./...

.PHONY: build run check test upgrade-test race race-all sdk-run sdk-test sdk-bench sdk-lint sdk-check-released sdk-check-oldest sim sim-nodes core-mutants sim-mutants conformance conformance-mutants model fuzz lint check-released generate check-generated footprint soak bench scale hosts dag dist dist-test monitoring-test memory-test image compose-up compose-down compose-sentries clean

build:
	$(GO) build -o build/eavid ./cmd/eavid

run:
	@echo "Building. The first time takes a few minutes."
	@$(GO) build -o build/ ./cmd/eavid ./networks/demo
	@build/demo

# The quick loop. It leaves the core's simulator and all that runs whole networks to "make test", and Go's cache
# spares it the packages that a change cannot affect.
check: lint
	$(GO) test $(TESTFLAGS) $$($(TESTED) | grep -v -e /sim$$ -e /networks)

# The tests that build an earlier release, change a chain's version, or move a chain to lockstep.
UPGRADES := FirstRelease|LastRelease|UpgradingLate|JoinALazyChain|StopsAtAVersion|ChainMoves
# The end-to-end tests take longest, so they begin first, and the rest run beside them.
test:
	$(GO) test -count 1 -timeout 30m -skip '$(UPGRADES)' $(TESTFLAGS) ./networks/e2e ./...

upgrade-test:
	$(GO) test -count 1 -timeout 30m -run '$(UPGRADES)' $(TESTFLAGS) ./...

# Every package with tests, but for those that the detector would keep for many minutes: the core's simulator,
# which has one goroutine, most schedules of the whole node, and the end-to-end tests. Of those, RACE_E2E
# covers a whole node's life in both ways to execute, its changing timeouts and the RPC server.
# "make race-all" runs them all.
RACE_E2E := ^(TestValidatorsChangeUnderLoad|TestALiveChainMovesFromStockCometBFT|TestADeadProposerIsPassedOverUntilItReturns|TestSearch|TestSubscriptionsWithTheStockClient)$$
race:
	.ci/race -timeout 30m $$($(TESTED) | grep -v -e sim$$ -e /e2e$$)
	.ci/race ./networks/internal/nodesim -schedules 3
	$(GO) test -count 1 -timeout 30m -race -run '$(RACE_E2E)' ./networks/e2e

# One package at a time: under the detector, the simulation of whole nodes would starve the end-to-end tests.
race-all:
	.ci/race -timeout 1h -p 1 ./...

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

sdk-check-released:
	.ci/check-released sdk

# The sample chain needs the newest Cosmos SDK, but package sdk also works with 0.54, pinned as the manual says.
sdk-check-oldest:
	mkdir -p build && cp sdk/go.mod build/oldest.mod && cp sdk/go.sum build/oldest.sum
	$(GO) mod edit -replace github.com/cosmos/cosmos-sdk=github.com/cosmos/cosmos-sdk@v0.54.4 \
		-replace cosmossdk.io/api=cosmossdk.io/api@v1.0.0 build/oldest.mod
	$(GO) test -C sdk -mod mod -modfile ../build/oldest.mod -vet off .

# SEED is the first of the SCHEDULES seeds.
SEED ?= 0
sim: SCHEDULES ?= 100000
sim:
	$(GO) test -count 1 -timeout 0 -v -run 'TestSchedules|TestProposals' ./dispersal/internal/sim -seed $(SEED) -schedules $(SCHEDULES)

# WAY is lazy or lockstep, and else both run.
WAY ?=
sim-nodes: SCHEDULES ?= 1000
sim-nodes:
	$(GO) test -count 1 -timeout 0 -v -run TestSchedules/$(WAY) ./networks/internal/nodesim -seed $(SEED) -schedules $(SCHEDULES)

core-mutants:
	$(GO) test -count 1 -run TestMutants ./dispersal/internal/sim -mutants

sim-mutants:
	$(GO) test -count 1 -timeout 0 -v -run TestMutants ./networks/internal/nodesim -mutants

# CometBFT's own end-to-end app and tests, on nodes in lockstep.
conformance:
	$(GO) test -count 1 -v -run TestCometBFTsOwnSuite ./networks/conformance -suite

conformance-mutants:
	$(GO) test -count 1 -timeout 0 -v -run TestMutants ./networks/conformance -mutants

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

# Fails if a program that follows the last release's manual no longer works. It needs a clone with its history.
check-released:
	.ci/check-released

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

# Simulates 4, 16 and 150 validators under many loads, and writes build/scale/report.html.
scale: build
	mkdir -p build/scale
	$(GO) test -count 1 -timeout 0 -v -run 'TestScale$$' ./dispersal/internal/sim -scale "$(CURDIR)/build/scale/scale.json"
	build/eavid bench report --out build/scale build/scale/scale.json > /dev/null

# Writes build/hosts, in about six minutes. ARGS go to the program, whose -help lists them.
hosts:
	$(GO) build -o build/hosts/ ./networks/hosts
	build/hosts/hosts $(ARGS)

dag:
	$(MAKE) hosts ARGS='-hosts bullshark -conditions healthy $(ARGS)'

# Static binaries, each with the README, the manual and the files for operators.
VERSION ?= $(shell git describe --always --dirty 2>/dev/null || echo unknown)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
dist:
	rm -rf build/dist
	@set -e; for platform in $(PLATFORMS); do \
		name=eavid-$(VERSION)-$${platform%/*}-$${platform#*/}; dir=build/dist/$$name; echo $$name; mkdir -p $$dir/networks; \
		CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/} $(GO) build -trimpath -ldflags '-s -w -X main.release=$(VERSION)' -o $$dir/eavid ./cmd/eavid; \
		cp -R README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md $(wildcard LICENSE*) docs $$dir; cp networks/alerts.yml networks/grafana.json networks/eavid.service $$dir/networks; \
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

memory-test:
	$(GO) test -count 1 -v -run LargestBlocks ./networks/e2e -full-size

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
