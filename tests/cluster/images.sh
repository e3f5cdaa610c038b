#!/usr/bin/env bash
# images.sh FOLDER NAME...: writes each image as FOLDER/NAME.tar, from this machine's programs. Nothing is pulled.
#
#   tidegate              the Containerfile around this checkout's debug build
#   first-release         the same around the first release's
#   last-release          and around the last release's
#   nats                  nats-server and BusyBox, under the name of the chart's image
#   tools                 BusyBox, Prometheus and Jaeger
#   pause                 what holds a pod's namespaces
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
out=$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
buildah=(buildah --storage-driver vfs --root "$work/store" --runroot "$work/run")
OURS=localhost/tidegate-test

# libraries ROOT PROGRAM: copies what PROGRAM links, if anything, to the same paths under ROOT.
libraries() {
  local file
  for file in $(ldd "$2" 2>/dev/null | grep -o '/[^ ]*' || true); do install -D "$file" "$1$file"; done
}

# programs ROOT NAME...
programs() {
  local name
  for name in "${@:2}"; do
    install -D "$(command -v "$name")" "$1/bin/$name"
    libraries "$1" "$1/bin/$name"
  done
}

shell() {
  local applet
  programs "$1" busybox
  for applet in $(busybox --list); do [ -e "$1/bin/$applet" ] || ln -s busybox "$1/bin/$applet"; done
}

# commit ROOT DESTINATION [COMMAND]
commit() {
  local container
  container=$("${buildah[@]}" from scratch)
  "${buildah[@]}" copy --quiet "$container" "$1" / >/dev/null
  "${buildah[@]}" config --env PATH=/bin --cmd "${3:-}" "$container"
  "${buildah[@]}" commit --quiet --rm --disable-compression "$container" "$2" >/dev/null
}

# product NAME BINARY: by `make image`, on a base with what the real one has that the binary needs.
product() {
  libraries "$work/$1" "$2"
  install -D -m 644 {,"$work/$1"}/etc/ssl/certs/ca-certificates.crt
  commit "$work/$1" localhost/base
  strip -o "$work/binary" "$2"
  MAKEFLAGS='' make --silent -C "$repository" image ENGINE="${buildah[*]}" BINARY="$work/binary" IMAGE="$OURS/$1:$version" \
    IMAGE_FLAGS="--quiet --pull-never --isolation=chroot --build-arg=BASE=localhost/base" >/dev/null
  "${buildah[@]}" push --quiet "$OURS/$1:$version" "docker-archive:$out/$1.tar:$OURS/$1:$version"
}

version=$(sed -n 's/^appVersion: //p' "$repository/charts/tidegate/Chart.yaml")
for name in "${@:2}"; do
  root=$work/$name archive=docker-archive:$out/$name.tar
  case $name in
    tidegate) product tidegate "${CARGO_TARGET_DIR:-$repository/target}/debug/tidegate" ;;
    first-release | last-release) product "$name" "$(command -v "tidegate-$name")" ;;
    nats)
      programs "$root" nats-server
      shell "$root"
      commit "$root" "$archive:docker.io/library/nats:$(sed -n 's/^ *tag: \(.*-alpine\)$/\1/p' "$repository/charts/tidegate/values.yaml")"
      ;;
    tools)
      programs "$root" prometheus jaeger
      shell "$root"
      commit "$root" "$archive:$OURS/tools:test"
      ;;
    pause)
      programs "$root" busybox
      commit "$root" "$archive:$OURS/pause:test" "busybox sleep inf"
      ;;
    *)
      echo "error: there is no image named $name" >&2
      exit 1
      ;;
  esac
done
