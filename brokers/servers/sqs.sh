# moto, an emulator of SQS. It keeps its messages in memory, and takes any credentials.
program=$prefix/moto/bin/moto_server ready='Running on'

url() { echo "http://127.0.0.1:$port"; }

moto() { "$prefix/moto/bin/python" "$scripts/moto_sqs.py" --host 127.0.0.1 "$@"; }

run() { moto --port "$port"; }
