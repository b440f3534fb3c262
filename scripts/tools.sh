# shellcheck shell=bash
# Installs the tools that the other scripts need, and puts them on the PATH. Source it from the
# root of the checkout. Downloads are kept in a cache, which LEASEHOLD_TOOLS moves.
# Each program comes from Debian, from conda-forge or from its own makers.

buf_version=1.76.0
go_version=1.26.3
kubernetes_version=1.34.3

# Each is a program that tests run, and the Debian package that has it.
debian_tools=(
    chromedriver:chromium-driver
    chromium:chromium
    curl:curl
    faketime:faketime
    ip:iproute2
    openssl:openssl
    pgbouncer:pgbouncer
    prometheus:prometheus
    systemd-analyze:systemd
)

is_root() { [ "$(id -u)" = 0 ]; }
have() { command -v "$1" >/dev/null; }
say() { echo "$*" >&2; }
die() {
    say "$*"
    exit 1
}

if is_root; then
    # Postgres runs as another user, who cannot reach root's home.
    tools=${LEASEHOLD_TOOLS:-/var/cache/leasehold}
else
    tools=${LEASEHOLD_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/leasehold}
fi
unpacked=$tools/debian/root
umask 022

create_venv() {
    have python3 || die "Python 3.10 or newer is needed."
    if python3 -m ensurepip --version >/dev/null 2>&1; then
        python3 -m venv "$tools/python"
    else
        # Debian's Python comes without pip.
        unpack_debian_packages python3-pip-whl
        python3 -m venv --without-pip "$tools/python"
        local wheels=("$unpacked"/usr/share/python-wheels/pip-*.whl)
        "$tools/python/bin/python" "${wheels[0]}/pip" install --quiet pip
    fi
}

pip_install() {
    [ -x "$tools/python/bin/pip" ] || create_venv >&2
    "$tools/python/bin/pip" install --quiet --disable-pip-version-check "$@" >&2
}

# Each of these two installs NAME at VERSION, and sets `installed` to its directory.
unpack_wheel() {
    installed=$tools/$1-$2
    [ ! -d "$installed" ] || return 0
    say "Fetching $1 $2 into $tools"
    rm -rf "$installed.partial"
    pip_install --no-deps --target "$installed.partial" "$1==$2"
    mv "$installed.partial" "$installed"
}

# Further arguments are packages to install beside it.
install_from_conda_forge() {
    local prefix=$tools/conda-forge/$1-$2
    # These packages cannot be moved once installed, so a marker tells a finished one.
    if [ ! -e "$prefix/complete" ]; then
        say "Fetching $1 $2 into $tools"
        pip_install "$(grep '^py-rattler=' scripts/requirements.txt)"
        rm -rf "$prefix"
        "$tools/python/bin/python" scripts/conda_forge.py \
            "$tools/conda-forge/cache" "$prefix" "$1=$2" "${@:3}" >&2 ||
            die "Could not fetch $1 $2 from conda-forge."
        touch "$prefix/complete"
    fi
    installed=$prefix
}

# As install_from_conda_forge, and puts the package's programs on the PATH.
use_from_conda_forge() {
    install_from_conda_forge "$@"
    PATH=$installed/bin:$PATH
}

# Each Debian or Ubuntu has one version of Postgres, and the tests need the oldest and the newest.
install_postgres_15() {
    export LEASEHOLD_TEST_POSTGRES_15=${LEASEHOLD_TEST_POSTGRES_15:-/usr/lib/postgresql/15/bin}
    if [ ! -x "$LEASEHOLD_TEST_POSTGRES_15/initdb" ]; then
        install_from_conda_forge postgresql 15.18
        LEASEHOLD_TEST_POSTGRES_15=$installed/bin
    fi
}

install_postgres_18() {
    install_from_conda_forge postgresql 18.6
    export LEASEHOLD_TEST_POSTGRES_18=$installed/bin
}

# Any version will do for the tests, and conda-forge's needs no build.
install_test_etcd() {
    [ -z "${LEASEHOLD_TEST_ETCD:-}" ] || return 0
    install_from_conda_forge etcd 3.4.16
    export LEASEHOLD_TEST_ETCD=$installed/bin/etcd
}

# Its go.mod has replace lines, so it can be built only as a dependency of another module.
install_current_etcd() {
    local version=v3.7.4 module=go.etcd.io/etcd/server/v3
    installed=$tools/etcd-$version
    [ ! -x "$installed/etcd" ] || return 0
    say "Building etcd $version into $tools"
    install_go
    mkdir -p "$installed"
    echo "module peer" >"$installed/go.mod"
    (cd "$installed" && go get "$module@$version" && go build -o etcd "$module") >&2
}

install_helm() { use_from_conda_forge kubernetes-helm 4.2.0; }
install_kubectl() { use_from_conda_forge kubernetes-client "$kubernetes_version"; }

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

install_python_tools() {
    if ! cmp -s scripts/requirements.txt "$tools/python/requirements.txt"; then
        say "Installing scripts/requirements.txt into $tools"
        pip_install --requirement scripts/requirements.txt
        cp scripts/requirements.txt "$tools/python/requirements.txt"
    fi
    PATH=$tools/python/bin:$PATH
}

install_buf() {
    local prefix=$tools/buf-$buf_version
    if [ ! -x "$prefix/node_modules/.bin/buf" ]; then
        have npm || die "npm is needed, to fetch buf."
        npm install --silent --prefix "$prefix" "@bufbuild/buf@$buf_version" >&2
    fi
    PATH=$prefix/node_modules/.bin:$PATH
}

# Takes a program's own package on npm, and its version.
install_from_npm() {
    installed=$tools/$1-$2
    [ -x "$installed/node_modules/.bin/$1" ] || npm install --silent --prefix "$installed" "$1@$2" >&2
    PATH=$installed/node_modules/.bin:$PATH
}

# Builds the TypeScript client, with its conformance driver and its benchmark.
build_typescript() (
    have npm || die "Node 20 or later is needed, with npm."
    cd sdk/typescript || exit
    if ! cmp -s package-lock.json node_modules/installed.json; then
        npm ci --silent --no-audit --no-fund --ignore-scripts
        cp package-lock.json node_modules/installed.json
    fi
    node build.js
)

# Go itself refuses to work in the module if it is too old and may not fetch a newer toolchain.
install_go() {
    ! go list -C sdk/go -m >/dev/null 2>&1 || return 0
    use_from_conda_forge go "$go_version"
    unset GOROOT
    # conda-forge's build looks for conda's own C compiler, which the race detector would need.
    export CGO_ENABLED=1 CC=${CC:-cc}
}

# The tests, their driver and the linters all build alike, so that each package is compiled once.
# client-go and controller-runtime are most of the work, and have no races of ours to find.
# shellcheck disable=SC2089,SC2090 # The quotes in GOFLAGS are for Go to read.
install_go_for_checks() {
    local quickly='-N -l -dwarf=false'
    install_go
    GOFLAGS="$(go env GOFLAGS) -race '-gcflags=all=$quickly' '-gcflags=k8s.io/...=$quickly -race=false'"
    GOFLAGS+=" '-gcflags=sigs.k8s.io/controller-runtime/...=$quickly -race=false'"
    export GOFLAGS GOGC=400
}

install_java() {
    ! { have mvn && javac --release 17 --version >/dev/null 2>&1; } || return 0
    use_from_conda_forge openjdk 17 maven
    export JAVA_HOME=$installed/lib/jvm
}

maven() (cd sdk/java && mvn --batch-mode --no-transfer-progress "$@")

# Builds the jar with the Java driver and benchmark, if its sources have changed.
build_java_tools() {
    local jar=sdk/java/tools/target/leasehold-tools.jar
    install_java
    if [ ! -e $jar ] || [ -n "$(find sdk/java/{.,client,tools}/pom.xml sdk/java/{client,tools}/src/main -newer $jar)" ]; then
        maven --quiet --projects tools --also-make package -Dmaven.test.skip
    fi
}

# Without root, packages and the dependencies that the system lacks are unpacked into the cache.
unpack_debian_packages() {
    local apt=$tools/debian/apt package
    local options=(-qq -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt" -o Debug::NoLocking=1)
    have apt-get || die "Install your system's equivalents of Debian's: $*"
    say "Unpacking $* into $unpacked"
    mkdir -p "$apt/lists/partial" "$apt/archives/partial" "$unpacked/wrappers"
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install --yes --reinstall --download-only --no-install-recommends "$@"
    for package in "$apt"/archives/*.deb; do
        dpkg --extract "$package" "$unpacked"
        rm "$package"
    done
    # Debian's launchers for these two look under /usr.
    if [ -e "$unpacked/usr/bin/chromium" ]; then
        ln -sf ../usr/lib/chromium/chromium "$unpacked/wrappers/chromium"
    fi
    if [ -e "$unpacked/usr/bin/faketime" ]; then
        cat >"$unpacked/wrappers/faketime" <<'WRAPPER'
#!/usr/bin/env bash
usr=$(dirname "$0")/../usr options=()
while [[ $1 =~ ^(-[fm]|--.*)$ ]]; do options+=("$1") && shift; done
library=$(echo "$usr"/lib/*/faketime/libfaketimeMT.so.1)
exec "$usr/bin/faketime" "${options[@]}" "$1" env LD_PRELOAD="$library" "${@:2}"
WRAPPER
        chmod +x "$unpacked/wrappers/faketime"
    fi
}

# Each argument is a program and its package.
install_debian_tools() {
    local tool missing=()
    PATH=$PATH:/usr/sbin:$unpacked/wrappers:$unpacked/usr/bin:$unpacked/usr/sbin
    for tool in "$@"; do
        have "${tool%:*}" || missing+=("${tool#*:}")
    done
    if [ ${#missing[@]} != 0 ]; then
        if is_root && have apt-get; then
            say "Installing ${missing[*]}"
            apt-get -qq update
            DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends \
                "${missing[@]}" >/dev/null
        else
            unpack_debian_packages "${missing[@]}"
        fi
    fi
    for tool in "$@"; do
        have "${tool%:*}" || die "Install ${tool%:*}: this system's package ${tool#*:} lacks it, or is a snap."
    done
    if [ -d "$unpacked" ]; then
        LD_LIBRARY_PATH=${LD_LIBRARY_PATH:+$LD_LIBRARY_PATH:}$unpacked/usr/lib/$(uname -m)-linux-gnu
        export LD_LIBRARY_PATH
    fi
}

# Unpacked even for root, since installing them would start a web server on port 80.
install_proxies() {
    PATH=$PATH:/usr/sbin:$unpacked/usr/sbin
    { have nginx && have haproxy; } || unpack_debian_packages nginx haproxy
}

install_test_tools() {
    install_proxies
    install_debian_tools "${debian_tools[@]}"
    install_python_tools
    use_from_conda_forge grpcurl 1.9.3
    install_helm
    install_kubectl
    install_postgres_15
    install_postgres_18
    install_test_etcd
    cargo nextest --version >/dev/null 2>&1 || use_from_conda_forge cargo-nextest 0.9.132
    install_go_for_checks
}

# Runs one of Postgres's programs, which refuse to run as root.
run_postgres_program() (
    program=$LEASEHOLD_TEST_POSTGRES_15/$1
    shift
    cd /
    if is_root; then
        exec setpriv --reuid "$owner" --regid "$(id -g "$owner")" --clear-groups "$program" "$@"
    fi
    exec "$program" "$@"
)

stop_postgres() {
    run_postgres_program pg_ctl stop --silent --pgdata "$scratch/data" --mode immediate || true
    rm -rf "$scratch"
}

# Starts a Postgres that ends with the script, and names it in LEASEHOLD_TEST_DATABASE_URL.
start_postgres() {
    local password port
    scratch=$(mktemp -d -t leasehold-test-XXXXXX)
    trap stop_postgres EXIT
    if is_root; then
        owner=$(id -un postgres 2>/dev/null || echo nobody)
        chown "$owner" "$scratch"
    fi
    password=$(python3 -c 'import secrets; print(secrets.token_hex())')
    echo "$password" >"$scratch/password"
    # SCRAM costs an unoptimised client a tenth of a second for each connection.
    run_postgres_program initdb --username postgres --auth password --pwfile "$scratch/password" \
        --encoding UTF8 --locale C.UTF-8 --no-sync "$scratch/data" >/dev/null
    port=$(free_port)
    cat >>"$scratch/data/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1'
port = $port
unix_socket_directories = ''
max_connections = 1000
# No test crashes the kernel, and dropping a database would flush every other test's files.
fsync = off
CONF
    run_postgres_program pg_ctl start --silent --pgdata "$scratch/data" --log "$scratch/log" ||
        die "$(cat "$scratch/log")"
    export LEASEHOLD_TEST_DATABASE_URL=postgres://postgres:$password@127.0.0.1:$port/postgres
}

# Builds a release, and becomes one of its programs.
run_release() {
    cargo build --locked --release --workspace --bins --all-features
    # /tmp is often in memory, where a flush costs nothing.
    export TMPDIR=${TMPDIR:-/var/tmp}
    exec "${CARGO_TARGET_DIR:-target}/release/$1" "${@:2}"
}
