# Redis or Valkey. As a node it is one of a Sentinel's group, of which node 1 begins as the primary.
program=redis-server ready='Ready to accept connections'

url() { echo "redis://127.0.0.1:$port"; }

# Without fsync, each write reaches the kernel before its reply, and so survives a kill.
serve() {
    redis-server "$@" --bind 127.0.0.1 --port "$port" --save '' --appendonly yes --appendfsync no \
        --repl-diskless-sync-delay 0
}

run() {
    case $node in
    '')
        offer_tls
        serve --tls-port "$(port tls)" --tls-cert-file server.pem --tls-key-file server.key \
            --tls-auth-clients no --user app on '>secret' '~*' +@all
        ;;
    *)
        # The Sentinels rewrite both files, so a node that comes back knows its part.
        [[ -f redis.conf ]] || configure_node
        redis-server sentinel.conf --sentinel >sentinel.log &
        serve redis.conf
        ;;
    esac
}

configure_node() {
    : >redis.conf
    ((node == 1)) || echo "replicaof 127.0.0.1 $(port client1)" >redis.conf
    cat >sentinel.conf <<END
bind 127.0.0.1
port $(port "sentinel$node")
sentinel monitor scratch 127.0.0.1 $(port client1) 2
sentinel down-after-milliseconds scratch 2000
sentinel failover-timeout scratch 10000
END
}
