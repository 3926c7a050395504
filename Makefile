# CAROM_TESTDATA may name a folder of public data; see docs/development.md.
LINT_VERSION := v2.12.2
LINT := .tools/golangci-lint-$(LINT_VERSION)
RELEASED := 2fc25e2
VERSION ?= 0.1.0+git$(shell git log -1 --format=%cd.%h --date=format:%Y%m%d 2>/dev/null || echo 0)
REAL_TABLE := $(wildcard $(CAROM_TESTDATA)/tables/ris-as3333-20260511.txt.gz)
TABLE ?= $(REAL_TABLE)
TABLE_FLAG := $(if $(TABLE),--table $(TABLE))
SOAK ?= 10m
CASES ?= 100
OLD_CAROM := $(CURDIR)/.tools/carom-$(RELEASED)
GENERATED := bpf/abi.h bpf/*_bpfel.* bench/gen/*_bpfel.* bench/peers/routers/*_bpfel.*
RACE_PACKAGES := ./control/internal/rib ./control/internal/kernelimport
RACE_SUITES := ./e2e/ports ./e2e/forwarding ./e2e/nonstop ./e2e/bgp
RACE_TESTS := ^Test(QueuesAddedWhileRunning|GatewayComesAndGoes|NonstopAnswersBFD|BGPFollowsBIRDAndFRR)$$
KERNELS ?= 6.12 6.1 6.18

export CGO_ENABLED := 0

.PHONY: carom test test-kernels test-race test-release test-cures lint apidiff soak bench package generate check-generated clean

carom:
	go build -trimpath -ldflags '-X main.releaseVersion=$(VERSION)' -o carom ./cmd/carom

# The namespace tests run after the others, and one suite at a time, so that nothing starves the routers.
test:
	packaging/install-peers test
	go test $$(go list ./... | grep -v '^carom/e2e')
	dir=$$(mktemp -d) && chmod 755 $$dir && go build -o $$dir/carom ./cmd/carom && \
		CAROM_BINARY=$$dir/carom go test -count=1 -p 1 ./e2e/...; status=$$?; rm -rf $$dir; exit $$status

# KERNELS takes Debian series and paths of images. SHORT=1 runs fewer tests, and RUN those that match.
# With ICOUNT=1, a guest's clock counts its instructions. Each guest gets a core.
test-kernels:
	packaging/install-peers kernels
	CAROM_KERNELS='$(KERNELS)' CAROM_SHORT=$(SHORT) CAROM_ICOUNT=$(ICOUNT) CAROM_RUN='$(RUN)' go test -tags kernels -count=1 -timeout 0 -parallel $$(nproc) -v -run '^TestKernels$$' ./e2e/kernels

# The race detector watches the packages that share memory, and then a router under changes.
test-race: export CGO_ENABLED := 1
test-race:
	packaging/install-peers test
	go test -race -short $(RACE_PACKAGES)
	go build -race -o .tools/carom-race ./cmd/carom
	CGO_ENABLED=0 CAROM_BINARY=$(CURDIR)/.tools/carom-race go test -count=1 -timeout 10m -p 1 -run '$(RACE_TESTS)' $(RACE_SUITES)

# A shared cache would hold the paths of other checkouts, and fail once those are gone.
lint: $(LINT)
	@test -z "$$(gofmt -l .)" || { echo "not formatted:"; gofmt -l .; exit 1; }
	go build ./...
	go vet -tags kernels ./...
	GOARCH=arm64 go vet ./fib/... ./dataplane/...
	GOLANGCI_LINT_CACHE=$(CURDIR)/.tools/lint-cache $(LINT) run

$(LINT):
	GOBIN=$(CURDIR)/.tools go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv .tools/golangci-lint $@

# Fails if a program written against the released commit could stop compiling.
apidiff:
	rm -rf .tools/released && mkdir -p .tools/released
	git archive $(RELEASED) | tar -x -C .tools/released
	go run ./packaging/internal/apidiff .tools/released .; status=$$?; rm -rf .tools/released; exit $$status

$(OLD_CAROM):
	rm -rf .tools/release && mkdir -p .tools/release
	git archive $(RELEASED) | tar -x -C .tools/release
	cd .tools/release && go build -o $@ ./cmd/carom; status=$$?; rm -rf $(CURDIR)/.tools/release; exit $$status

# Gives the same random BGP files, UPDATEs and commands to this build and to the released one.
test-release: $(OLD_CAROM)
	packaging/install-peers test
	CAROM_RELEASE=$(OLD_CAROM) CAROM_BGP_CASES=$(CASES) go test -count=1 -timeout 0 -run '^TestBGPSpeakersAgree$$' ./e2e/bgp

# Follows every cure, also the slow ones and those for a fabric with the released build in it.
test-cures: $(OLD_CAROM)
	packaging/install-peers test
	CAROM_ALL_CURES=1 go test -count=1 -timeout 30m ./e2e/problems -old-carom $(OLD_CAROM)

soak:
	packaging/install-peers test
	CAROM_SOAK=$(SOAK) go test -count=1 -timeout 0 -v ./e2e/soak

bench: carom
	packaging/install-peers bench
	go run ./bench/peers/lookup $(TABLE_FLAG)
	go run ./bench/peers/loop $(TABLE_FLAG)
	go run ./bench/peers/acl
	go run ./bench/peers/routers --carom ./carom $(TABLE_FLAG)
	CAROM_BINARY=$(CURDIR)/carom CAROM_TABLE=$(abspath $(TABLE)) go test -p 1 ./e2e/bgp ./e2e/host -run '^$$' -bench 'BGPBesideBIRD|BenchmarkNAT' -benchtime 1x -timeout 30m

package:
	packaging/build $(VERSION) dist

# Only after a change to a .c file: the objects are committed.
generate:
	packaging/install-peers generate
	go generate ./...

# Fails if the committed objects are not what their C compiles to. It leaves the new ones in their place.
check-generated:
	before=$$(cksum $(GENERATED)) && $(MAKE) generate && test "$$before" = "$$(cksum $(GENERATED))" || \
		{ echo "the BPF objects were not those of their C: commit what \`make generate\` writes"; exit 1; }

clean:
	rm -rf carom dist .tools
