# PostgreSQL, with the user and the database "postgres" and no password.
program=postgres ready='ready to accept connections'
PATH=$prefix/postgres/bin:$PATH

url() { echo "postgres://postgres@127.0.0.1:$port/postgres"; }

run() {
    # It refuses to run as root. Its user must be able to reach the folder.
    local unprivileged=()
    mkdir -p data
    if ((EUID == 0)); then
        chmod a+x .
        chown nobody data
        unprivileged=(setpriv --reuid nobody --regid nogroup --clear-groups)
    fi
    [[ -f data/PG_VERSION ]] ||
        "${unprivileged[@]}" initdb -D data -U postgres -A trust -E UTF8 --no-locale --no-sync
    # A server that was killed leaves its lock behind.
    rm -f data/postmaster.pid
    "${unprivileged[@]}" postgres -D data -h 127.0.0.1 -p "$port" -k '' -c fsync=off \
        -c dynamic_shared_memory_type=mmap # in the folder, since a kill would leave it in /dev/shm
}
