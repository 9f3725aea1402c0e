#!/usr/bin/env bash
# Installs the servers that test.sh needs, on Debian, as root. Starts nothing and registers no
# service: they go under PUSHPACE_SERVERS, where server.sh looks. Does nothing the second time.
#
#     install-servers.sh [--all]     with --all, also the newer releases that test.sh --all uses
set -euo pipefail
cd "$(dirname "$0")"

if [[ $* != '' && $* != --all ]]; then
    echo "usage: $0 [--all]" >&2
    exit 2
fi
prefix=${PUSHPACE_SERVERS:-/opt/pushpace-servers}
mkdir -p "$prefix/bin"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Installs a Debian package, unless the command that it is wanted for is there.
debian() {
    command -v "$1" >/dev/null && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -qq -y \
        --no-install-recommends "$2" >/dev/null
}

# Installs a conda-forge package in a folder of its own.
conda_forge() {
    [[ -x $prefix/$1/bin/$2 ]] && return
    if ! command -v micromamba >/dev/null; then
        echo "$2 comes from conda-forge: install micromamba, then run this again." >&2
        exit 1
    fi
    micromamba create -q -y -p "$prefix/$1" -c conda-forge "$3" >/dev/null
}

debian openssl openssl

# redis-tools holds the server's program. The redis-server package adds only a link and a service.
debian redis-check-rdb redis-tools
ln -sf /usr/bin/redis-check-rdb "$prefix/bin/redis-server"

# Unpacked, because installing it would register a service.
if [[ ! -x $prefix/bin/nats-server ]]; then
    apt-get update -qq
    chmod a+rwx "$scratch" # apt downloads as an unprivileged user
    (cd "$scratch" && apt-get download -qq nats-server && dpkg-deb -x nats-server_*.deb unpacked)
    install "$scratch"/unpacked/usr/*bin/nats-server "$prefix/bin/"
fi

# Debian's RabbitMQ is years older than conda-forge's, and its PostgreSQL starts a service.
conda_forge rabbitmq rabbitmq-server 'rabbitmq-server=4'
conda_forge postgres postgres 'postgresql>=15'

if [[ ! -d $prefix/kafka ]]; then
    debian java default-jre-headless
    debian mvn maven
    mvn -q -B -f servers/kafka.pom.xml -DoutputDirectory="$scratch/kafka" \
        org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
    mv "$scratch/kafka" "$prefix/kafka"
fi

# moto emulates SQS. Its "server" extra would bring what every other service needs, too.
if [[ ! -x $prefix/moto/bin/moto_server ]]; then
    python3 -c 'import ensurepip' 2>/dev/null || debian python3-venv python3-venv
    python3 -m venv "$prefix/moto"
    "$prefix/moto/bin/pip" install -q --disable-pip-version-check 'moto[sqs]==5.*' flask flask-cors
fi

if [[ $* == --all ]]; then
    conda_forge redis-8 redis-server 'redis-server=8'
    conda_forge valkey-9 valkey-server 'valkey-server=9'
    ln -sf valkey-server "$prefix/valkey-9/bin/redis-server"
    if [[ ! -x $prefix/nats-2.15/bin/nats-server ]]; then
        if ! command -v go >/dev/null; then
            echo "NATS 2.15 is built from its source: install Go, then run this again." >&2
            exit 1
        fi
        GOBIN=$prefix/nats-2.15/bin CGO_ENABLED=0 go install github.com/nats-io/nats-server/v2@v2.15.3
    fi
fi

echo "The servers are installed under $prefix"
