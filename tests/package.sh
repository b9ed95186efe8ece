#!/usr/bin/env bash
# Checks the packages' links, and builds and calls the README's program. Then uses each package in a new project,
# from its packaged crate and from a git URL.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}/consumer

rm -rf "$CARGO_TARGET_DIR/package"
cargo package --quiet --no-verify --allow-dirty --package tower-http-batch --package tower-http-batch-sqlx
for crate in "$CARGO_TARGET_DIR"/package/*.crate; do tar -xzf "$crate" -C "$work"; done
core=$(echo "$work"/tower-http-batch-[0-9]*)
sqlx=$(echo "$work"/tower-http-batch-sqlx-*)
for baggage in "$core"/{tests,fuzz,sqlx} "$sqlx/tests"; do
  [ ! -e "$baggage" ] || { echo "a package has $baggage"; exit 1; }
done

npm pack --silent --pack-destination "$work" ./js >/dev/null
tar -xzf "$work"/tower-http-batch-fetch-*.tgz -C "$work"

# Each link in a package's pages must lead to a file in that package, and to a heading in that file.
while read -r page; do
  while read -r link; do
    file=${link%%#*}
    file=$(dirname "$page")/${file:-$(basename "$page")}
    [ -e "$file" ] || { echo "$page has the dead link $link"; exit 1; }
    [[ $link == *#* ]] || continue
    anchors=$(sed -nE 's/^#+ //p' "$file" | tr 'A-Z ' 'a-z-' | tr -cd 'a-z0-9_\n-')
    grep -qx -- "${link#*#}" <<<"$anchors" || { echo "$page has the dead link $link"; exit 1; }
  done < <(grep -oP '(\]\(|^\[\w+\]: )\K(?!https://)[^) ]+' "$page")
done < <(find "$core" "$sqlx" "$work/package" -name '*.md')

# The example that serves the npm package's file has to find it in the packaged crate.
cargo check --quiet --manifest-path "$core/Cargo.toml" --example web

# Prints the README's first code block in the language $1.
readme_block() {
  awk -v fence="\`\`\`$1" '$0 == fence { inside = 1; next } inside && /^```/ { exit } inside' "$checkout/README.md"
}

# Follows the README's first steps exactly as they are written, next to the packaged crate.
ln -s "$core" "$work/tower-http-batch"
cargo new --quiet --vcs none "$work/readme"
(
  cd "$work/readme"
  readme_block sh | bash -e
  readme_block rust,no_run >src/main.rs
  cargo build --quiet
  "$CARGO_TARGET_DIR/debug/readme" &
  server=$!
  trap 'kill "$server"' EXIT
  export no_proxy=localhost
  curl --silent --retry 20 --retry-delay 1 --retry-connrefused --output /dev/null localhost:3000/hello
  kill -0 "$server" # It has exited if another program has the port.
  response=$(readme_block console | sed -e 's/^\$ //' -e '$d' | bash -e)
  diff <(echo "$response") <(readme_block console | tail -n 1)
)

# Starts a project whose program is the file $1.
new_project() {
  cd "$work"
  rm -rf user
  cargo new --quiet --vcs none user
  cd user
  cp "$1" src/main.rs
  cargo add --quiet axum serde_json tokio --features tokio/full
}

for origin in packaged git; do
  core_from="--git=file://$checkout" sqlx_from="--git=file://$checkout"
  [ "$origin" = git ] || core_from="--path=$core" sqlx_from="--path=$sqlx"

  new_project "$core/examples/in_process.rs"
  cargo add --quiet "$core_from" tower-http-batch --features client,json
  diff <(cargo run --quiet) <(printf 'call %s\n' "0: 200 OK" "1: 201 Created" "2: 404 Not Found")
  if grep -q sqlx Cargo.lock; then echo "the core crate depends on sqlx"; exit 1; fi

  new_project "$sqlx/examples/atomic.rs"
  # A packaged crate names its dependencies by their versions alone.
  [ "$origin" = git ] || printf '[patch.crates-io]\ntower-http-batch.path = "%s"\n' "$core" >>Cargo.toml
  cargo add --quiet "$core_from" tower-http-batch --features client,json
  cargo add --quiet "$sqlx_from" tower-http-batch-sqlx
  # The app may ask for sqlx's macros or not.
  for features in runtime-tokio,sqlite-bundled macros; do
    cargo add --quiet sqlx@0.9 --no-default-features --features "$features"
    diff <(cargo run --quiet) <(printf '%s\n' "201 201: 2 rows" "424 409: 2 rows")
  done
done
