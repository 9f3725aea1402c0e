# Apache Kafka, in KRaft mode. Each node is both a broker and a controller.
program=$prefix/kafka ready='Kafka Server started'

url() { echo "127.0.0.1:$port"; }

# The first tier of the compiler and the serial collector start in half the processor time.
kafka_java() {
    java -Xmx512m -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData \
        -Djava.net.preferIPv4Stack=true -Dorg.slf4j.simpleLogger.showDateTime=true \
        -cp "$program/*" "$@"
}

run() {
    local copies=1 voters=1@127.0.0.1:$(port controller) listeners=PLAINTEXT://127.0.0.1:$port
    local relayed= relay=
    if [[ $node ]]; then
        copies=3
        voters=$(for peer in 1 2 3; do echo "$peer@127.0.0.1:$(port "controller$peer")"; done | paste -sd,)
    else
        listeners+=,SASL_SSL://127.0.0.1:$(port tls)
        # A broker tells clients its own address, so they would pass a proxy by. This listener tells
        # them the address of one that a test may start.
        relayed=,RELAYED://127.0.0.1:$(port relayed) relay=,RELAYED://127.0.0.1:$(port relay)
    fi
    cat >server.properties <<END
process.roles=broker,controller
node.id=${node:-1}
controller.quorum.voters=$voters
controller.listener.names=CONTROLLER
listeners=$listeners$relayed,CONTROLLER://127.0.0.1:$(port "controller$node")
advertised.listeners=$listeners$relay
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,RELAYED:PLAINTEXT,SASL_SSL:SASL_SSL
log.dirs=$PWD/data
default.replication.factor=$copies
min.insync.replicas=$((copies / 2 + 1))
offsets.topic.replication.factor=$copies
transaction.state.log.replication.factor=$copies
transaction.state.log.min.isr=1
# Fewer files and less memory.
offsets.topic.num.partitions=1
transaction.state.log.num.partitions=1
log.index.size.max.bytes=65536
log.cleaner.dedupe.buffer.size=4194304
# Groups form, and notice a dead member, in seconds.
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
group.consumer.min.session.timeout.ms=10000
group.consumer.session.timeout.ms=10000
group.consumer.min.heartbeat.interval.ms=300
group.consumer.heartbeat.interval.ms=300
log.cleaner.backoff.ms=500
END
    [[ $node ]] || with_password >>server.properties
    [[ -d data ]] ||
        kafka_java kafka.tools.StorageTool format -t cHVzaHBhY2Utc2NyYXRjaA -c server.properties
    kafka_java kafka.Kafka server.properties
}

# Also OAUTHBEARER, with the unsigned tokens that Kafka accepts for testing.
with_password() {
    offer_tls
    cat server.key server.pem >keystore.pem
    local jaas=sasl.jaas.config=org.apache.kafka.common.security
    cat <<END
ssl.keystore.type=PEM
ssl.keystore.location=$PWD/keystore.pem
sasl.enabled.mechanisms=PLAIN,OAUTHBEARER
listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms=5000
listener.name.sasl_ssl.plain.$jaas.plain.PlainLoginModule required user_app="secret";
listener.name.sasl_ssl.oauthbearer.$jaas.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";
END
}
