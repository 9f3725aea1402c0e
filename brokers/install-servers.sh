#!/usr/bin/env bash
# Installs the servers that test.sh needs, on Debian, as root. Starts nothing and registers no
# service: they go under PUSHPACE_SERVERS, where server.sh looks. Does nothing the second time.
set -euo pipefail

prefix=${PUSHPACE_SERVERS:-/opt/pushpace-servers}
mkdir -p "$prefix/bin"

if [[ ! -x $prefix/bin/nats-server || ! -x $prefix/bin/redis-server ]]; then
    apt-get update -qq
    # redis-tools holds the server's program. The redis-server package adds only a link and a service.
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends redis-tools >/dev/null
    ln -sf /usr/bin/redis-check-rdb "$prefix/bin/redis-server"

    # Unpacked, because installing it would register a service.
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    chmod a+rwx "$scratch" # apt downloads as an unprivileged user
    (cd "$scratch" && apt-get download -qq nats-server && dpkg-deb -x nats-server_*.deb unpacked)
    install "$scratch"/unpacked/usr/*bin/nats-server "$prefix/bin/"
fi

# Debian's RabbitMQ is years older than conda-forge's.
if [[ ! -x $prefix/rabbitmq/bin/rabbitmq-server ]]; then
    if ! command -v micromamba >/dev/null; then
        echo "RabbitMQ comes from conda-forge: install micromamba, then run this again." >&2
        exit 1
    fi
    micromamba create -q -y -p "$prefix/rabbitmq" -c conda-forge 'rabbitmq-server=4' >/dev/null
fi

echo "nats-server, redis-server and rabbitmq-server are installed under $prefix"
