#!/usr/bin/env bash
# Runs one scratch server on loopback, for the tests, the examples and the benchmark.
#
#     server.sh nats|redis|amqp FOLDER    prints the server's URL once it is ready
#     server.sh nats|redis|amqp           only checks that the server is installed
#
# The server is killed, as in a crash, when this script is told to stop or its input ends, so it
# cannot outlive whoever started it. Given the same folder again, it comes back on the same port.
set -euo pipefail

broker=${1:-} folder=${2:-}
prefix=${PUSHPACE_SERVERS:-/opt/pushpace-servers}
# Debian's rabbitmq-server in /usr/sbin changes user, so the script behind it comes first.
PATH=$prefix/bin:$prefix/rabbitmq/bin:/usr/lib/rabbitmq/bin:$PATH:/usr/sbin

# Below the range that the kernel hands out, so that nothing takes the port before the server does.
free_port() {
    perl -MIO::Socket::INET -e '
        for (1 .. 1000) {
            my $port = 20000 + int rand 12000;
            if (IO::Socket::INET->new(LocalAddr => "127.0.0.1", LocalPort => $port, Listen => 1)) {
                print $port;
                exit;
            }
        }
        die "no free port on loopback\n"'
}

run_nats() {
    nats-server --addr 127.0.0.1 --port "$port" --jetstream --store_dir "$folder"
}

run_redis() {
    # Without fsync, each write reaches the kernel before its reply, and so survives a kill.
    redis-server --bind 127.0.0.1 --port "$port" --dir "$folder" --save '' \
        --appendonly yes --appendfsync no
}

run_amqp() {
    export HOME=$folder ERL_EPMD_ADDRESS=127.0.0.1 RABBITMQ_NODENAME=pushpace@localhost
    export RABBITMQ_CONFIG_FILE=$folder/rabbitmq.conf RABBITMQ_ENABLED_PLUGINS_FILE=$folder/plugins
    export RABBITMQ_MNESIA_BASE=$folder/data RABBITMQ_LOG_BASE=$folder/logs
    # Erlang's schedulers spin while idle, which starves the tests on a small machine.
    export RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS='+sbwt none +sbwtdcpu none +sbwtdio none'
    ERL_EPMD_PORT=$(free_port) RABBITMQ_DIST_PORT=$(free_port)
    export ERL_EPMD_PORT RABBITMQ_DIST_PORT
    echo '[].' >"$RABBITMQ_ENABLED_PLUGINS_FILE"
    printf '%s\n' "listeners.tcp.1 = 127.0.0.1:$port" 'distribution.listener.interface = 127.0.0.1' \
        >"$RABBITMQ_CONFIG_FILE"
    epmd -address 127.0.0.1 &
    rabbitmq-server
}

case $broker in
nats) program=nats-server ready='Server is ready' ;;
redis) program=redis-server ready='Ready to accept connections' ;;
amqp) program=rabbitmq-server ready='completed with' ;;
*)
    echo "usage: $0 nats|redis|amqp [FOLDER]" >&2
    exit 2
    ;;
esac

if ! command -v "$program" >/dev/null; then
    echo "$program is not installed. On Debian, run $(dirname "$0")/install-servers.sh as root;" >&2
    echo "elsewhere, install it with your package manager and put it on PATH." >&2
    exit 1
fi
[[ -n $folder ]] || exit 0

mkdir -p "$folder"
folder=$(cd "$folder" && pwd)
[[ -s $folder/port ]] || free_port >"$folder/port"
port=$(<"$folder/port")

: >"$folder/log"
set -m # gives the server and its helpers a process group of their own
"run_$broker" </dev/null >>"$folder/log" 2>&1 &
group=$!
set +m
trap '{ kill -KILL -- "-$group" && wait "$group"; } 2>/dev/null || true' EXIT
trap 'exit 0' INT TERM HUP

until grep -q "$ready" "$folder/log"; do
    if ! kill -0 "$group" 2>/dev/null || ((SECONDS > 180)); then
        echo "$program did not start:" >&2
        tail -n 30 "$folder/log" >&2
        exit 1
    fi
    sleep 0.1
done
echo "$broker://127.0.0.1:$port"

while read -r _; do :; done
