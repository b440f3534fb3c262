# shellcheck shell=bash
# The earlier releases. Source it from the root of the checkout.

# Sets `released` to the binary of a version, which it builds unless it has before.
build_released() {
    local commit source
    case $1 in
    0.1.0) commit=d8c2118 ;;
    0.1.1) commit=bc1e273 ;;
    *) echo "There is no release $1: name 0.1.0 or 0.1.1." >&2 && exit 2 ;;
    esac
    # In a folder of its own, so that it cannot be taken for today's build.
    released=${CARGO_TARGET_DIR:-$PWD/target}/release-$1/leasehold
    [ -x "$released" ] || (
        source=$(mktemp -d)
        trap 'rm -rf "$source"' EXIT
        git archive "$commit" | tar --extract --directory "$source"
        cargo build --locked --manifest-path "$source/Cargo.toml" --target-dir "$source/target" --bin leasehold
        install -D "$source/target/debug/leasehold" "$released"
    )
}
