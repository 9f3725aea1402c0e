# moto, an emulator of SQS. It keeps its messages in memory, and takes any credentials.
program=$prefix/moto/bin/moto_server ready='Running on'

url() { echo "http://127.0.0.1:$port"; }

run() {
    "$program" --host 127.0.0.1 --port "$port"
}
