# shellcheck shell=bash
# A Kubernetes control plane on loopback: etcd, an API server and a controller manager. It has no
# kubelet, so no container starts. Source it after tools.sh.

# Waits up to two minutes for a command to succeed.
eventually() {
    local what=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >"$scratch/last-try" 2>&1; do
        ((SECONDS < deadline)) || die "Gave up waiting for $what: $(tail -n 3 "$scratch"/last-try "$scratch"/*.log)"
        sleep 1
    done
}

start_part() {
    "$@" >"$scratch/$(basename "$1").log" 2>&1 &
    parts+=($!)
}

# Unlike a part, this is asked to stop, so that it stops its Postgres too.
start_server() {
    "$@" >"$scratch/server.log" 2>&1 &
    server=$!
}

stop_control_plane() {
    [ -z "${server:-}" ] || { kill "$server" && wait "$server"; } 2>/dev/null || true
    # Their state is about to be deleted, so there is nothing to wait for.
    { kill -KILL "${parts[@]}" && wait; } 2>/dev/null || true
    rm -rf "$scratch"
}

# Sets `scratch` to a temporary directory, and points kubectl and Helm at this cluster alone.
start_control_plane() {
    local etcd peer port token
    use_from_conda_forge kubernetes-server "${kubernetes_version:?}"
    install_kubectl
    install_test_etcd

    scratch=$(mktemp -d -t leasehold-kubernetes-XXXXXX)
    parts=()
    trap stop_control_plane EXIT
    unset "${!HELM_@}" "${!KUBE@}" "${!ETCD_@}"
    export KUBECONFIG=$scratch/kubeconfig KUBECACHEDIR=$scratch/cache

    etcd=http://127.0.0.1:$(free_port) peer=http://127.0.0.1:$(free_port) port=$(free_port)
    start_part "$LEASEHOLD_TEST_ETCD" --data-dir "$scratch/etcd" \
        --listen-client-urls "$etcd" --advertise-client-urls "$etcd" \
        --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" --initial-cluster "default=$peer"

    token=$(openssl rand -hex 16)
    echo "$token,admin,admin,system:masters" >"$scratch/tokens"
    openssl genrsa -out "$scratch/accounts.key" 2048 2>/dev/null
    # The API server refuses to list a loopback address among its own endpoints, and its
    # cache wants a newer etcd.
    start_part kube-apiserver --etcd-servers "$etcd" --watch-cache=false --cert-dir "$scratch" \
        --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$port" \
        --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/24 \
        --token-auth-file "$scratch/tokens" --authorization-mode RBAC \
        --service-account-issuer "https://127.0.0.1:$port" --service-account-key-file "$scratch/accounts.key" \
        --service-account-signing-key-file "$scratch/accounts.key"
    (umask 077 && cat >"$KUBECONFIG") <<CONFIG
apiVersion: v1
kind: Config
clusters: [{ name: here, cluster: { server: "https://127.0.0.1:$port", certificate-authority: apiserver.crt } }]
users: [{ name: admin, user: { token: "$token" } }]
contexts: [{ name: here, context: { cluster: here, user: admin } }]
current-context: here
CONFIG
    eventually "the API server" kubectl get --raw /readyz

    # No node sends heartbeats here, so none may be judged by them.
    start_part kube-controller-manager --kubeconfig "$KUBECONFIG" --secure-port 0 --leader-elect=false \
        --controllers '*,-node-lifecycle-controller,-taint-eviction-controller' \
        --flex-volume-plugin-dir "$scratch/plugins" --service-account-private-key-file "$scratch/accounts.key" \
        --root-ca-file "$scratch/apiserver.crt"
    eventually "the controller manager" kubectl get serviceaccount default
}
