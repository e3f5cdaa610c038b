#!/usr/bin/env bash
# Installs the pinned tools that tests and benchmarks run, into a cache outside the checkout.
# Only what is missing is built. Every tool ends up linked from "$cache/bin".
#
#   install.sh nats older-nats control-plane jaeger centrifugo redis released oidc-provider keycloak
#   install.sh schemathesis node kind image-packages linters debian on-call proxies
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/tidegate
mkdir -p "$cache/bin"
export CGO_ENABLED=0

NATS=2.15.3
# The oldest series that Tidegate supports, and the one before it.
NATS_OLDEST=2.11.17
NATS_UNSUPPORTED=2.10.27
CENTRIFUGO=6.9.1
KEYCLOAK=26.7.3
KUBERNETES=1.37.2
ACTIONLINT=1.7.12
KIND=0.33.0
NATS_CLI=0.5.1
TRAEFIK=3.7.1
CADDY=2.11.2
# The releases that tests run beside this checkout.
FIRST_RELEASE=4a03f9a
LAST_RELEASE=cbdac2b

fail() {
  echo "error: $*" >&2
  exit 1
}

# build FOLDER COMMAND...: unless FOLDER is cached, has COMMAND fill it through $GOBIN.
# The folder gets its name last, so an interrupted build is never taken for a finished one.
build() {
  local folder=$cache/$1
  shift
  if [ ! -d "$folder" ]; then
    command -v go >/dev/null || fail "Go is needed to build ${folder##*/}: see https://go.dev/dl/"
    echo "building ${folder##*/} into $cache" >&2
    rm -rf "$folder.partial"
    GOBIN=$folder.partial "$@"
    mv "$folder.partial" "$folder"
  fi
  ln -sf "$folder"/* "$cache/bin/"
}

# Tools that nobody measures are built without inlining, which halves the build.
module_tools() {
  local stamp=k8s.io/component-base/version minor=${KUBERNETES#1.}
  go -C "$here/$1" install -gcflags='all=-l -dwarf=false' \
    -ldflags="-s -w -X $stamp.gitVersion=v$KUBERNETES -X $stamp.gitMajor=1 -X $stamp.gitMinor=${minor%.*}" \
    "${@:2}"
}

pinned() {
  echo "$1-$(cksum <"$here/$2/go.mod" | cut -d' ' -f1)"
}

kubernetes() {
  module_tools control-plane k8s.io/kubernetes/cmd/kube-apiserver k8s.io/kubernetes/cmd/kubectl go.etcd.io/etcd/server/v3
  mv "$GOBIN/server" "$GOBIN/etcd"
}

# older_nats VERSION NAME
older_nats() {
  go install -gcflags='all=-l -dwarf=false' -ldflags='-s -w' "github.com/nats-io/nats-server/v2@v$1"
  mv "$GOBIN/nats-server" "$GOBIN/$2"
}

node_programs() {
  module_tools node k8s.io/kubernetes/cmd/{kubelet,kube-proxy,kube-scheduler,kube-controller-manager} ./coredns
  module_tools node -tags no_btrfs,no_devmapper,no_zfs,no_tracing \
    github.com/containerd/containerd/v2/cmd/{containerd,containerd-shim-runc-v2,ctr}
}

# release NAME COMMIT TARGET: links its binary as tidegate-NAME, and its source, for the chart and the client, as "$cache/NAME".
release() {
  local folder=$cache/tidegate-$2
  if [ ! -d "$folder" ]; then
    git -C "$here" cat-file -e "$2" || fail "the commit $2 is missing: run git fetch --unshallow"
    echo "building ${folder##*/} into $cache" >&2
    rm -rf "$folder.partial"
    mkdir "$folder.partial"
    # With the commit's dates on the files, Cargo would take the other release's crates for this one's.
    git -C "$here/../.." archive "$2" | tar -x -m -C "$folder.partial"
    (cd "$folder.partial" && CARGO_INCREMENTAL=0 CARGO_TARGET_DIR=$3 cargo build --locked --bin tidegate)
    cp "$3/debug/tidegate" "$folder.partial/tidegate-released"
    mv "$folder.partial" "$folder"
  fi
  ln -sfn "$folder" "$cache/$1"
  ln -sf "$folder/tidegate-released" "$cache/bin/tidegate-$1"
}

# They share one build of their dependencies.
released() {
  local target=$cache/released-target
  release first-release "$FIRST_RELEASE" "$target"
  release last-release "$LAST_RELEASE" "$target"
  rm -rf "$target"
}

oidc_provider() {
  local folder
  folder=$cache/oidc-provider-$(cat "$here"/oidc-provider/{package-lock.json,provider.js} | cksum | cut -d' ' -f1)
  if [ ! -d "$folder" ]; then
    rm -rf "$folder.partial"
    cp -r "$here/oidc-provider" "$folder.partial"
    (cd "$folder.partial" && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error)
    mv "$folder.partial" "$folder"
  fi
  ln -sf "$folder/provider.js" "$cache/bin/oidc-provider"
}

# Stays packed, as "$cache/keycloak.tar.gz", since a server that runs writes into its own folder.
keycloak() {
  local folder=$cache/keycloak-$KEYCLOAK
  if [ ! -d "$folder" ]; then
    command -v mvn >/dev/null || fail "Maven and Java 17 or later are needed to run Keycloak"
    rm -rf "$folder.partial"
    mvn --quiet --batch-mode dependency:copy -DoutputDirectory="$folder.partial" \
      -Dartifact="org.keycloak:keycloak-quarkus-dist:$KEYCLOAK:tar.gz"
    mv "$folder.partial" "$folder"
  fi
  ln -sf "$folder"/*.tar.gz "$cache/keycloak.tar.gz"
}

# A virtual environment can't be renamed, so a file marks it as finished.
schemathesis() {
  local folder
  folder=$cache/schemathesis-$(cksum <"$here/schemathesis.txt" | cut -d' ' -f1)
  if [ ! -f "$folder/installed" ]; then
    echo "installing ${folder##*/} into $cache" >&2
    python3 -m venv --clear "$folder"
    "$folder/bin/pip" install --quiet --disable-pip-version-check --requirement "$here/schemathesis.txt"
    touch "$folder/installed"
  fi
  ln -sf "$folder/bin/schemathesis" "$cache/bin/"
}

# conda_forge NAME VERSION: links the program NAME from conda-forge's package of that name.
# A conda environment can't be renamed either.
conda_forge() {
  local folder=$cache/$1-$2
  if [ ! -f "$folder/installed" ]; then
    command -v micromamba >/dev/null ||
      fail "micromamba is needed to install $1 $2 from conda-forge: see https://mamba.readthedocs.io/"
    echo "installing ${folder##*/} into $cache" >&2
    rm -rf "$folder"
    micromamba create --quiet --yes --root-prefix "$folder.download" --prefix "$folder" \
      --override-channels --channel conda-forge "$1==$2"
    rm -rf "$folder.download"
    touch "$folder/installed"
  fi
  ln -sf "$folder/bin/$1" "$cache/bin/"
}

debian() {
  local missing=() pair
  for pair in nginx:nginx-light haproxy:haproxy promtool:prometheus buildah:buildah chromium:chromium curl:curl ip:iproute2; do
    PATH=$PATH:/usr/sbin command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  command -v firefox-esr >/dev/null || command -v firefox >/dev/null || missing+=(firefox-esr)
  for pair in javac:default-jdk-headless mvn:maven checkstyle:checkstyle; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  compgen -G '/usr/lib*/nginx/modules/ngx_nchan_module.so' >/dev/null || missing+=(libnginx-mod-nchan)
  packages "${missing[@]}"
}

# packages NAME...: installs those of Debian's packages that aren't there.
packages() {
  local absent=() name
  for name in "$@"; do
    dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || absent+=("$name")
  done
  [ ${#absent[@]} -gt 0 ] || return 0
  if [ "$(id -u)" != 0 ] || [ ! -f /etc/debian_version ]; then
    fail "install these first (Debian's names): ${absent[*]}"
  fi
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${absent[@]}"
}

# commands COMMAND:PACKAGE...: the same for commands, which may have come another way.
commands() {
  local absent=() pair
  for pair in "$@"; do
    PATH=$PATH:/usr/sbin command -v "${pair%:*}" >/dev/null || absent+=("${pair#*:}")
  done
  packages "${absent[@]}"
}

for tool in "$@"; do
  case $tool in
    nats) build "nats-server-$NATS" go install "github.com/nats-io/nats-server/v2@v$NATS" ;;
    older-nats)
      build "nats-server-oldest-$NATS_OLDEST" older_nats "$NATS_OLDEST" nats-server-oldest
      build "nats-server-unsupported-$NATS_UNSUPPORTED" older_nats "$NATS_UNSUPPORTED" nats-server-unsupported
      ;;
    centrifugo) build "centrifugo-$CENTRIFUGO" go install "github.com/centrifugal/centrifugo/v6@v$CENTRIFUGO" ;;
    control-plane)
      if [ -n "${KUBEBUILDER_ASSETS:-}" ]; then
        ln -sf "$KUBEBUILDER_ASSETS"/{etcd,kube-apiserver,kubectl} "$cache/bin/"
      else
        build "$(pinned kubernetes control-plane)" kubernetes
      fi
      build "$(pinned helm control-plane)" module_tools control-plane helm.sh/helm/v4/cmd/helm
      ;;
    node)
      commands runc:runc nft:nftables conntrack:conntrack iptables:iptables ip:iproute2 openssl:openssl
      packages containernetworking-plugins
      build "$(pinned node node)" node_programs
      ;;
    kind) build "kind-$KIND" go install "sigs.k8s.io/kind@v$KIND" ;;
    image-packages) commands buildah:buildah busybox:busybox-static prometheus:prometheus strip:binutils curl:curl ;;
    on-call)
      commands jq:jq openssl:openssl chromium:chromium
      build "natscli-$NATS_CLI" go install -gcflags='all=-l -dwarf=false' "github.com/nats-io/natscli/nats@v$NATS_CLI"
      ;;
    linters)
      commands shellcheck:shellcheck
      build "actionlint-$ACTIONLINT" go install "github.com/rhysd/actionlint/cmd/actionlint@v$ACTIONLINT"
      ;;
    jaeger) build "$(pinned jaeger jaeger)" module_tools jaeger github.com/jaegertracing/jaeger/cmd/jaeger ;;
    released) released ;;
    oidc-provider) oidc_provider ;;
    keycloak) keycloak ;;
    schemathesis) schemathesis ;;
    debian) debian ;;
    proxies)
      commands nginx:nginx-light
      conda_forge traefik "$TRAEFIK"
      conda_forge caddy "$CADDY"
      ;;
    redis) command -v redis-server >/dev/null || packages redis-server ;;
    *) fail "unknown tool \"$tool\": the head of $0 lists them" ;;
  esac
done
