#!/usr/bin/env bash
# Runs the example `in_process` in a new project, from the packaged crate and from a git URL.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}/consumer

rm -rf "$CARGO_TARGET_DIR/package"
cargo package --quiet --no-verify --allow-dirty
tar -xzf "$CARGO_TARGET_DIR"/package/tower-http-batch-*.crate -C "$work"
packaged=$(echo "$work"/tower-http-batch-*)
[ ! -e "$packaged/tests" ] && [ ! -e "$packaged/fuzz" ] || { echo "the package has baggage"; exit 1; }

for source in "--path=$packaged" "--git=file://$checkout"; do
  rm -rf "$work/user"
  cargo new --quiet --vcs none "$work/user"
  cd "$work/user"
  cp "$packaged/examples/in_process.rs" src/main.rs
  cargo add --quiet "$source" tower-http-batch --features client,json
  cargo add --quiet axum serde_json tokio --features tokio/full
  diff <(cargo run --quiet) <(printf 'call %s\n' "0: 200 OK" "1: 201 Created" "2: 404 Not Found")
  cd "$checkout"
done
