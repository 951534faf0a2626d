# shellcheck shell=bash
# Builds the plugin for the VPP that VPP_PREFIX names, and runs it between interfaces of its packet generator.
[ -x "${VPP_PREFIX:-}/bin/vpp" ] || { echo "set VPP_PREFIX to where VPP is installed" >&2; exit 1; }
# shellcheck source=qos-ffi/hosts/testing/common.sh
source ../testing/common.sh
make --silent -j2 OUT="$work"
vpp_libraries=$VPP_PREFIX/lib/$(cc -dumpmachine)
# The library's own folder is left out, since the plugin must not need it.
LD_LIBRARY_PATH=$VPP_PREFIX/lib:$vpp_libraries
vpp_id=
trap '[ -z "$vpp_id" ] || kill "$vpp_id" || cat "$work/log" >&2; rm -rf "$work"' EXIT

say() {
    timeout 60 "$VPP_PREFIX/bin/vppctl" -s "$work/cli" "$@" </dev/null 2>&1 | tr -d '\r'
}

# await COMMAND TEXT [LINE]
await() {
    for _ in $(seq 600); do
        [[ $(say "$1" | sed -n "${3:-}p") != *"$2"* ]] || return 0
        sleep 0.1
    done
    fail "no '$2' in: $(say "$1" | head -40; cat "$work/log")"
}

has_plugin() {
    [ -e "$vpp_libraries/vpp_plugins/$1_plugin.so" ]
}

# start WORKERS [STATSEG SETTINGS] [MORE SECTIONS]: what comes in on pg0 leaves on pg1.
start() {
    for plugin in ipip policer vxlan; do
        ! has_plugin $plugin || ln -sf "$vpp_libraries/vpp_plugins/${plugin}_plugin.so" "$work"
    done
    timeout --kill-after 5 300 "$VPP_PREFIX/bin/vpp" "unix { nodaemon runtime-dir $work cli-listen $work/cli cli-no-pager }
        memory { main-heap-size 256M main-heap-page-size 4k } buffers { page-size 4k } api-segment { prefix qos$$ }
        socksvr { socket-name $work/api } statseg { socket-name $work/stats ${2:-} } cpu { main-core 0 workers $1 }
        plugins { path $work } ${3:-}" >"$work/log" 2>&1 &
    vpp_id=$!
    await "show plugins" qos_sched_plugin.so
    for number in 0 1; do
        add_interface $number
    done
    say set interface l2 xconnect pg0 pg1
    say set interface l2 xconnect pg1 pg0
}

add_interface() {
    say create packet-generator interface "pg$1" "${@:2}" >/dev/null
    say set interface state "pg$1" up
}

stop() {
    kill "$vpp_id"
    wait "$vpp_id" || true
    vpp_id=
}

# stream NAME SETTINGS ADDRESSES [PORTS] [INTERFACE]: adds a stream of UDP packets.
stream() {
    say packet-generator new "{ name $1 $2 interface ${5:-pg0} node ethernet-input" \
        "data { IP4: 2.0.1 -> 2.0.2 UDP: $3 UDP: ${4:-1000 -> 2000} incrementing 22 } }"
}

# Returns once the generator has sent all its streams, and deletes them.
finish_streams() {
    for _ in $(seq 1200); do
        [[ $(say show packet-generator) == *" Yes "* ]] || break
        sleep 0.1
    done
    for name in $(say show packet-generator | awk '$2 == "No" { print $1 }'); do
        say packet-generator delete "$name"
    done
}

run_streams() {
    say packet-generator enable-stream
    finish_streams
}

# The address of subscriber N, from 0.
address_of() {
    echo "100.$((64 + $1 / 65536)).$(($1 / 256 % 256)).$(($1 % 256))"
}

# subscribers COUNT [PORT KEYS]: writes subscribers.toml, whose classes have one address each.
subscribers() {
    awk -v count="$1" 'BEGIN { print "name,dst"
        for (at = 0; at < count; at++) printf "s%d,100.%d.%d.%d\n", at, 64 + int(at / 65536), int(at / 256) % 256, at % 256 }' >"$work/subscribers.csv"
    cat >"$work/subscribers.toml" <<END
port = [{ name = "out", rate = "400Gbit", lateness = "500us", scheduler = "tree"${2:+, $2} }]
subscribers = [{ file = "$work/subscribers.csv", rate = "$((100000000 / $1))kbit", ceil = "100Gbit", best_effort = "fq-codel" }]
END
}
