version: "2"
run:
  build-tags: [kernels]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nilerr, nolintlint, unconvert]
  settings:
    # Who may import whom.
    depguard:
      rules:
        fib:
          list-mode: lax
          files: ["${base-path}/fib/**", "!$test"]
          allow: [carom/fib, carom/internal/]
          deny:
            - { pkg: carom/, desc: "fib stands alone" }
        bpf:
          list-mode: lax
          files: ["${base-path}/bpf/**", "!$test"]
          allow: [carom/bpf, carom/internal/]
          deny:
            - { pkg: carom/, desc: "bpf stands alone" }
        internal:
          list-mode: lax
          files: ["${base-path}/internal/**", "!$test"]
          allow: [carom/fib, carom/internal/]
          deny:
            - { pkg: carom/, desc: "internal imports fib at most" }
        balancer:
          list-mode: lax
          files: ["${base-path}/balancer/**", "!$test"]
          allow: [carom/fib, carom/balancer/, carom/internal/]
          deny:
            - { pkg: carom/, desc: "balancer imports fib at most" }
        dataplane:
          list-mode: lax
          files: ["${base-path}/dataplane/**", "!$test"]
          deny:
            - { pkg: carom/control, desc: "it is above the dataplane" }
            - { pkg: carom/bench, desc: "it is above the dataplane" }
        control:
          list-mode: lax
          files: ["${base-path}/control/**", "!$test"]
          deny:
            - { pkg: carom/bench, desc: "it is above the control plane" }
        packet:
          list-mode: lax
          files: ["${base-path}/dataplane/internal/packet/**", "!$test"]
          deny:
            - { pkg: carom/dataplane, desc: "packet knows nothing of routes or ports" }
            - { pkg: carom/fib, desc: "packet knows nothing of routes or ports" }
        pipeline:
          list-mode: lax
          files: ["${base-path}/dataplane/internal/pipeline/**", "!$test"]
          deny:
            - { pkg: carom/bpf, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: carom/internal/linux/xsk, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: carom/internal/linux/netdev, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: golang.org/x/sys/unix, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: github.com/cilium/ebpf, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: github.com/mdlayher/netlink, desc: "the pipeline meets no socket and no kernel" }
            - { pkg: github.com/vishvananda/netlink, desc: "the pipeline meets no socket and no kernel" }
        shortcut:
          list-mode: lax
          files: ["${base-path}/dataplane/internal/shortcut/**", "!$test"]
          deny:
            - { pkg: carom/dataplane/internal/worker, desc: "the shortcut knows nothing of the workers" }
            - { pkg: carom/dataplane/internal/afxdp, desc: "the shortcut knows nothing of the workers" }
            - { pkg: carom/dataplane/internal/nfqueue, desc: "the shortcut knows nothing of the workers" }
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
