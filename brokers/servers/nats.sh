# NATS with JetStream.
program=nats-server ready='Server is ready'

url() { echo "nats://127.0.0.1:$port"; }

run() {
    {
        echo "listen: 127.0.0.1:$port"
        echo "jetstream { store_dir: \"$PWD\" }"
        if [[ $node ]]; then as_node; else with_password; fi
    } >nats.conf
    nats-server --config nats.conf
}

as_node() {
    echo "server_name: node$node"
    echo "cluster { name: scratch, listen: 127.0.0.1:$(port "route$node"), routes: ["
    for peer in 1 2 3; do echo "nats://127.0.0.1:$(port "route$peer")"; done
    echo "] }"
}

# NATS has one port for clients, and each chooses there whether to use TLS.
with_password() {
    offer_tls
    echo "127.0.0.1:$port" >tls-address
    echo 'tls { cert_file: server.pem, key_file: server.key, timeout: 30 }'
    echo 'allow_non_tls: true'
    echo 'no_auth_user: anyone'
    echo 'authorization { timeout: 30, users: [{ user: anyone }, { user: app, password: secret }] }'
}
