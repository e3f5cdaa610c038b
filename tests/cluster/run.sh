#!/usr/bin/env bash
# run.sh [TEST...]: runs the cluster's tests, such as `upgrade`, or all of them.
#
#   CONTEXT      the kubeconfig's context of a throwaway cluster. The current one is never taken for it
#   LOAD_IMAGE   a command that gives that cluster the image archive named after it. The default is kind's
set -euo pipefail
cd "$(dirname "$0")"

fail() {
  echo "error: $*" >&2
  exit 1
}

[ -n "${CONTEXT:-}" ] || fail "name a throwaway cluster's context in CONTEXT"
if [ -z "${LOAD_IMAGE:-}" ]; then
  [[ $CONTEXT == kind-* ]] || fail "$CONTEXT is no context of kind's, so set LOAD_IMAGE to what loads an image archive"
  LOAD_IMAGE="kind load image-archive --name ${CONTEXT#kind-}"
fi
read -ra load <<<"$LOAD_IMAGE"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# From here on, no command knows another cluster.
kubectl config view --context "$CONTEXT" --minify --flatten >"$work/kubeconfig"
export KUBECONFIG=$work/kubeconfig TIDEGATE_TEST_KUBECONFIG=$work/kubeconfig
unset "${!HELM_@}"

found=$(kubectl get --ignore-not-found --output name crd/{ssechannels,ssequotas}.tidegate.dev namespace/{tidegate,shop})
[ -z "$found" ] || fail "the tests would delete ${found//$'\n'/, }, which $CONTEXT already has: use a new cluster"

images=(tidegate first-release last-release nats tools)
./images.sh "$work" "${images[@]}"
for image in "${images[@]}"; do
  "${load[@]}" "$work/$image.tar" >/dev/null
  rm "$work/$image.tar"
done

files=("${@/%/.test.js}")
[ $# -gt 0 ] || files=(*.test.js)
together=()
for file in "${files[@]}"; do
  # The tutorial's release owns the CRD and serves every namespace, so it has the cluster to itself.
  if [ "$file" = install.test.js ]; then node --test-reporter=spec "$file"; else together+=("$file"); fi
done
if [ ${#together[@]} -gt 0 ]; then
  kubectl create --filename ../../crds >/dev/null
  kubectl wait --for=condition=Established crd/{ssechannels,ssequotas}.tidegate.dev >/dev/null
  node --test --test-reporter=spec --test-concurrency=${#together[@]} "${together[@]}"
  kubectl delete crd/{ssechannels,ssequotas}.tidegate.dev >/dev/null
fi
