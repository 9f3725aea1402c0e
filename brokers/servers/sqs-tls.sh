# moto over TLS. It lets three requests through, to make a user, a policy and a key, and then checks
# each request's signature.
program=$prefix/moto/bin/moto_server ready='Running on'

url() { echo "https://127.0.0.1:$port"; }

run() {
    offer_tls
    INITIAL_NO_AUTH_ACTION_COUNT=3 "$program" --host 127.0.0.1 --port "$port" \
        --ssl-cert server.pem --ssl-key server.key
}
