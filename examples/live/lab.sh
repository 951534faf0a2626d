# shellcheck shell=bash
# A row of network namespaces with forwarders between two hosts. Nothing in it has a way out, every
# process has a time limit, and all is removed on exit.
here=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
# The range that RFC 2544 sets aside for tests.
sender_address=198.18.0.1 receiver_address=198.18.0.2
namespaces=()

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || fail "it makes network namespaces, and so must run as root"
for tool in ip tc iperf3 ping tcpdump jq; do
    command -v "$tool" >/dev/null || fail "it needs $tool; on Debian, install iproute2 iperf3 iputils-ping tcpdump jq"
done

# QOS_BUILD may name a folder, such as target/debug, in which both have been built.
if [ -z "${QOS_BUILD:-}" ]; then
    cargo build --manifest-path "$here/../../Cargo.toml" --release --locked --quiet -p qos-cli --bins --example probe
    QOS_BUILD=${CARGO_TARGET_DIR:-$here/../../target}/release
fi
qos=$(realpath "$QOS_BUILD/qos") probe=$(realpath "$QOS_BUILD/examples/probe")
work=$(mktemp -d)

clear_lab() {
    local id namespace
    for id in $(jobs -pr); do kill "$id" 2>/dev/null || true; done
    wait || true
    rm -f "$work"/*.err
    for namespace in "${namespaces[@]}"; do ip netns delete "$namespace"; done
    namespaces=()
}
trap 'clear_lab; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM

inside() {
    ip netns exec "qos-$$-$1" "${@:2}"
}

# start NAME NAMESPACE COMMAND...: in the background, with its output in $work/NAME and its id in $id.
start() {
    ip netns exec "qos-$$-$2" "${@:3}" >"$work/$1" 2>"$work/$1.err" &
    id=$!
}

# wait_until COMPLAINT COMMAND...: for at most ten seconds.
wait_until() {
    local tries
    for ((tries = 0; tries < 500; tries++)); do
        if "${@:2}"; then return; fi
        sleep 0.02
    done
    fail "$1; $(cat "$work"/*.err)"
}

# has_text FILE TEXT [COUNT]
has_text() {
    [ -f "$work/$1" ] && (($(grep -c "$2" "$work/$1") >= ${3:-1}))
}

wait_for() {
    wait_until "there is no '$2' in $1" has_text "$@"
}

# has_sockets COUNT NAMESPACE OPTION...
has_sockets() {
    (($(inside "$2" ss --no-header --numeric "${@:3}" | wc -l) >= $1))
}

is_up() {
    ! inside "$1" ip -brief link show type veth | grep -qv ' UP '
}

# make_row NAME...: sender, these and receiver. Each has `in` on its left and `out` on its right.
make_row() {
    local name previous=
    for name in sender "$@" receiver; do
        ip netns add "qos-$$-$name"
        namespaces+=("qos-$$-$name")
        inside "$name" sh -c 'echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6'
        if [ -n "$previous" ]; then
            # Between forwarders there must be room for a label.
            local mtu=1500
            [ "$previous" = sender ] || [ "$name" = receiver ] || mtu=1532
            # Ends with the same index take up to a second to come up.
            ip link add out index 11 mtu "$mtu" netns "qos-$$-$previous" type veth peer name in index 10 mtu "$mtu" netns "qos-$$-$name"
            ip -n "qos-$$-$previous" link set out up
            ip -n "qos-$$-$name" link set in up
        fi
        previous=$name
    done
    for name in "$@" receiver; do wait_until "a link does not come up" is_up "$name"; done
    inside sender ip address add "$sender_address/24" dev out
    inside receiver ip address add "$receiver_address/24" dev in
}

# start_forwarder NAME SCENARIO OPTION...: with a real-time priority where the system gives one.
start_forwarder() {
    local priority=()
    if chrt --fifo 10 true 2>/dev/null; then priority=(chrt --fifo 10); fi
    start "$1" "$1" "${priority[@]}" "$qos" forward "$2" --in in --out out --duration 120s "${@:3}"
    wait_for "$1" '"start"'
}

# stop_forwarder ID [SIGNAL]
stop_forwarder() {
    kill "-${2:-INT}" "$1"
    # 1 is a broken promise, which a machine that was later than it said can cause.
    wait "$1" || [ $? = 1 ] || fail "a forwarder failed: $(cat "$work"/*.err)"
}

# start_receivers PORT...: each one's result is in $work/received-PORT after stop_receivers.
start_receivers() {
    local port
    rm -f "$work/enough"
    receivers=()
    for port in "$@"; do
        start "received-$port" receiver "$probe" receive "$receiver_address:$port" 120 "$work/enough"
        receivers+=("$id")
    done
    wait_until "the receivers do not listen" has_sockets $# receiver --udp --listening
    # The hosts must know each other's addresses before a flood fills the queue.
    inside sender ping -qc1 -w5 "$receiver_address" >/dev/null || fail "ping does not get through"
}

stop_receivers() {
    touch "$work/enough"
    wait "${receivers[@]}"
}

# all_arrived PORT: every packet of the sender whose result is $work/sent-PORT, and intact.
all_arrived() {
    jq -es '.[0].sent > 0 and .[0].sent == .[1].received and .[1].damaged == 0' "$work/sent-$1" "$work/received-$1" >/dev/null ||
        fail "port $1 lost packets or got them damaged: $(cat "$work/sent-$1" "$work/received-$1" "$work"/*.err)"
}

# start_capture NAME NAMESPACE INTERFACE OPTION...: into $work/NAME.pcap.
start_capture() {
    start "$1.pcap" "$2" timeout 120 tcpdump -Z root -nU -B 32768 -Q in -i "$3" -w - "${@:4}"
    wait_for "$1.pcap.err" listening
}
