# moto over TLS, checking each request's signature. One moto cannot also take plain requests.
source "$scripts/sqs.sh"

url() { echo "https://127.0.0.1:$port"; }

run() {
    offer_tls
    echo "127.0.0.1:$port" >tls-address
    INITIAL_NO_AUTH_ACTION_COUNT=0 moto --port "$port" --ssl-cert server.pem --ssl-key server.key
}
