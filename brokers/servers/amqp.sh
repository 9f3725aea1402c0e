# RabbitMQ.
program=rabbitmq-server ready='completed with'

url() { echo "amqp://127.0.0.1:$port"; }

run() {
    export HOME=$PWD RABBITMQ_NODENAME=pushpace$node@localhost
    export RABBITMQ_CONFIG_FILE=$PWD/rabbitmq.conf RABBITMQ_ENABLED_PLUGINS_FILE=$PWD/plugins
    export RABBITMQ_MNESIA_BASE=$PWD/data RABBITMQ_LOG_BASE=$PWD/logs
    # Erlang's schedulers spin while idle, which starves the tests on a small machine.
    export RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS='+sbwt none +sbwtdcpu none +sbwtdio none'
    # By default it looks for consumer timeouts only once a minute.
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS+=' -rabbit channel_tick_interval 1000'
    # The helper nodes of peer discovery and of the tools do not read rabbitmq.conf.
    export ERL_AFLAGS='-kernel inet_dist_use_interface {127,0,0,1}'
    ERL_EPMD_PORT=$(port epmd) RABBITMQ_DIST_PORT=$(port "erlang$node")
    export ERL_EPMD_ADDRESS=127.0.0.1 ERL_EPMD_PORT RABBITMQ_DIST_PORT
    # `bash FOLDER/ctl ARGUMENT...` is rabbitmqctl for this server.
    { declare -p HOME PATH ${!RABBITMQ_*} ${!ERL_*} && echo 'rabbitmqctl "$@"'; } >ctl
    echo '[].' >plugins
    {
        echo "listeners.tcp.1 = 127.0.0.1:$port"
        echo 'distribution.listener.interface = 127.0.0.1'
        if [[ $node ]]; then as_node; else with_password; fi
    } >rabbitmq.conf
    # The nodes share one epmd. When its owner is killed, another node takes the port over.
    while :; do epmd -address 127.0.0.1 2>/dev/null || true; sleep 0.5; done &
    until epmd -names >/dev/null 2>&1; do sleep 0.1; done
    rabbitmq-server
}

as_node() {
    [[ -f .erlang.cookie ]] || (umask 077 && md5sum <<<"$shared" | cut -c-32 >.erlang.cookie)
    echo 'cluster_formation.peer_discovery_backend = classic_config'
    for peer in 1 2 3; do
        echo "cluster_formation.classic_config.nodes.$peer = pushpace$peer@localhost"
    done
}

with_password() {
    offer_tls
    local all='"configure": ".*", "write": ".*", "read": ".*"'
    cat >users.json <<END
{
  "vhosts": [{ "name": "/" }],
  "users": [
    { "name": "guest", "password": "guest", "tags": [] },
    { "name": "app", "password": "secret", "tags": [] },
    { "name": "reader", "password": "secret", "tags": [] },
    { "name": "single", "password": "secret", "tags": [], "limits": { "max-connections": 1 } }
  ],
  "permissions": [
    { "user": "guest", "vhost": "/", $all },
    { "user": "app", "vhost": "/", $all },
    { "user": "reader", "vhost": "/", "configure": "^$", "write": "^$", "read": ".*" },
    { "user": "single", "vhost": "/", $all }
  ]
}
END
    cat <<END
listeners.ssl.1 = 127.0.0.1:$(port tls)
ssl_options.certfile = $PWD/server.pem
ssl_options.keyfile = $PWD/server.key
definitions.import_backend = local_filesystem
definitions.local.path = $PWD/users.json
END
}
