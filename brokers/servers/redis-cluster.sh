# Redis Cluster. Each node is a primary for a third of the slots, and a replica of the next node.
program=redis-server ready='cluster_state:ok'

url() { echo "redis://127.0.0.1:$port"; }

serve() {
    mkdir -p "$1"
    redis-server --bind 127.0.0.1 --port "$(port "$1$node")" --dir "$1" --save '' \
        --appendonly yes --appendfsync no --repl-diskless-sync-delay 0 \
        --cluster-enabled yes --cluster-port "$(port "$1-bus$node")" --cluster-node-timeout 3000
}

ask() { redis-cli -p "$(port "$1")" "${@:2}"; }

# Repeats a command until its answer has this text.
insist() { until ask "${@:2}" 2>&1 | grep "$1"; do sleep 0.2; done; }

run() {
    local is_new=$([[ -d client ]] || echo yes) next=$((node % 3 + 1))
    serve client &
    serve replica &
    if [[ $is_new ]]; then
        local first=$(((node - 1) * 16384 / 3)) last=$((node * 16384 / 3 - 1))
        insist OK "client$node" cluster addslotsrange "$first" "$last"
        insist PONG "client$next" ping
        for own in client replica; do
            insist OK "$own$node" cluster meet 127.0.0.1 "$(port "client$next")" "$(port "client-bus$next")"
        done
        insist OK "replica$node" cluster replicate "$(ask "client$next" cluster myid)"
        insist master_link_status:up "replica$node" info replication
    else
        # It takes its slots back, since a node with two primaries would take the majority with it.
        sleep 2
        until ask "client$node" info replication | grep role:master; do
            ask "client$node" cluster failover || true
            sleep 2
        done
        insist master_link_status:up "replica$node" info replication
    fi
    insist "$ready" "client$node" cluster info
    wait
}
