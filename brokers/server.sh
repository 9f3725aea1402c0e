#!/usr/bin/env bash
# Runs one scratch server on loopback, for the tests, the examples and the benchmarks.
#
#     server.sh KIND FOLDER          prints the server's URL once it is ready
#     server.sh KIND FOLDER 1|2|3    runs one node of a cluster; start all three with one FOLDER
#     server.sh KIND                 only checks that the server is installed
#
# Each KIND has a script in servers/. PUSHPACE_RELEASES names other releases to prefer, of those
# that `install-servers.sh --all` adds: nats-2.15, redis-8 or valkey-9.
#
# A single broker also takes TLS, with the user "app" and the password "secret". It writes that
# address to FOLDER/tls-address, and its certificate is signed by FOLDER/ca.pem.
#
# The server is killed, as in a crash, when this script is told to stop or its input ends, so it
# cannot outlive whoever started it. Given the same folder again, it comes back on the same ports.
set -euo pipefail

kind=${1:-} shared=${2:-} node=${3:-}
scripts=$(cd "$(dirname "$0")" && pwd)/servers
if [[ ! -f $scripts/$kind.sh || ! $node =~ ^[123]?$ ]]; then
    echo "usage: $0 KIND [FOLDER [1|2|3]]" >&2
    echo "KIND is one of:" $(basename -s .sh "$scripts"/*.sh) >&2
    exit 2
fi

prefix=${PUSHPACE_SERVERS:-/opt/pushpace-servers}
# Debian's rabbitmq-server in /usr/sbin changes user, so the script behind it comes first.
PATH=$prefix/bin:$prefix/rabbitmq/bin:/usr/lib/rabbitmq/bin:$PATH:/usr/sbin
for release in ${PUSHPACE_RELEASES:-}; do
    if [[ ! -d $prefix/$release ]]; then
        echo "$release is not installed. Run $(dirname "$0")/install-servers.sh --all as root." >&2
        exit 1
    fi
    PATH=$prefix/$release/bin:$PATH
done

# The port of this name, which is the same for every node and every start. It is below the range
# that the kernel hands out, and noted for all servers of this user, so that nothing takes it while
# its server is starting or down. A note lapses when its folder is deleted.
port() {
    perl -MIO::Socket::INET -MFcntl=:flock -e '
        my ($file, $notes) = @ARGV;
        mkdir $notes;
        open my $lock, ">", "$notes/lock" or die "$notes: $!\n";
        flock $lock, LOCK_EX;
        if (open my $known, "<", $file) { print <$known>; exit }
        for (1 .. 1000) {
            my $port = 20000 + int rand 12000;
            next if -e "$notes/$port";
            IO::Socket::INET->new(LocalAddr => "127.0.0.1", LocalPort => $port, Listen => 1) or next;
            open my $new, ">", $file or die "$file: $!\n";
            print $new $port;
            close $new;
            unlink "$notes/$port";
            symlink $file, "$notes/$port";
            print $port;
            exit;
        }
        die "no free port on loopback\n"' "$shared/$1.port" "${TMPDIR:-/tmp}/pushpace-ports-$UID"
}

# Makes server.pem and server.key for 127.0.0.1, and announces the port that is to use them.
offer_tls() {
    echo "127.0.0.1:$(port tls)" >tls-address
    [[ -s server.pem ]] && return
    local new=(req -x509 -days 365 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256)
    openssl "${new[@]}" -subj /CN=scratch-ca -keyout ca.key -out ca.pem
    openssl "${new[@]}" -subj /CN=localhost -keyout server.key -out server.pem \
        -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
        -addext subjectAltName=IP:127.0.0.1,DNS:localhost
}

# It sets `program`, which must exist, and `ready`, which the log shows once clients may connect.
# Its `run` starts the server in the current folder, on $port, and its `url` prints the address.
source "$scripts/$kind.sh"

if ! command -v "$program" >/dev/null && [[ ! -e $program ]]; then
    echo "$program is not installed. On Debian, run $(dirname "$0")/install-servers.sh as root;" >&2
    echo "elsewhere, install it with your package manager and put it on PATH." >&2
    exit 1
fi
[[ -n $shared ]] || exit 0

mkdir -p "$shared/$node"
shared=$(cd "$shared" && pwd)
cd "$shared/$node"
port=$(port "client$node")

: >log
set -m # gives the server and its helpers a process group of their own
run </dev/null >>log 2>&1 &
group=$!
set +m
trap '{ kill -KILL -- "-$group" && wait "$group"; } 2>/dev/null || true' EXIT
trap 'exit 0' INT TERM HUP

until grep -q "$ready" log; do
    if ! kill -0 "$group" 2>/dev/null || ((SECONDS > 400)); then
        echo "$program did not start:" >&2
        tail -n 30 log >&2
        exit 1
    fi
    sleep 0.1
done
url

while read -r _; do :; done
