"""Drives the plugin through vpp_papi, and reads its counters as Prometheus would. `test` runs this."""

import pathlib
import re
import subprocess
import sys
import time
import urllib.request

from vpp_papi import VPPApiClient

prefix, work = map(pathlib.Path, sys.argv[1:])
files = [*(prefix / "share/vpp/api/core").glob("*.json"), work / "qos_sched.api.json"]
client = VPPApiClient(apifiles=[str(file) for file in files], server_address=str(work / "api"), read_timeout=60)
client.connect("qos-sched test")
api = client.api
(out,) = (interface.sw_if_index for interface in api.sw_interface_dump() if interface.interface_name == "pg1")

# Quotes and a backslash, which must not end a Prometheus label.
ODD_NAME = 'a "b"\\ c'


def succeeds(request, /, **fields):
    reply = getattr(api, f"qos_sched_{request}")(**{"sw_if_index": out, **fields})
    assert reply.retval == 0, reply
    return reply


def fails(request, words, /, **fields):
    reply = getattr(api, f"qos_sched_{request}")(**{"sw_if_index": out, **fields})
    assert reply.retval < 0 and words in reply.error, reply


def dump(kind, /, **fields):
    return getattr(api, f"qos_sched_{kind}_dump")(**{"sw_if_index": out, **fields})


def eventually(read, holds):
    for _ in range(300):
        if holds(value := read()):
            return value
        time.sleep(0.1)
    raise AssertionError(value)


def send(name, count, port):
    data = f"IP4: 2.0.1 -> 2.0.2 UDP: 198.18.0.1 -> 198.18.1.1 UDP: 9 -> {port} incrementing 22"
    stream = f"name {name} limit {count} size 100-100 interface pg0 node ethernet-input data {{ {data} }}"
    for command in f"packet-generator new {{ {stream} }}", f"packet-generator enable-stream {name}":
        assert api.cli_inband(cmd=command).reply == ""


def check_ports():
    fails("port_add", "no interface 99", sw_if_index=99, keys="rate = '1Mbit'")
    fails("port_add", "needs a `lateness`", keys="rate = '1Mbit'")
    fails("port_add", "no worker 6", thread_index=7, keys="rate = '1Mbit'")
    fails("port_add", "cannot read", is_scenario_file=True, keys=str(work / "absent.toml"))
    fails("class_set", "no port", keys="name = 'x'")
    succeeds("port_add", max_packets=3000, keys="rate = '80Mbit', lateness = '1ms', discipline = 'tree'")
    fails("port_add", "already", keys="rate = '1Mbit'")
    succeeds("port_set_rate", rate=100_000_000)
    (port,) = api.qos_sched_port_dump()
    assert (port.sw_if_index, port.thread_index, port.max_packets, port.rate) == (out, 1, 3000, 100_000_000), port
    assert port.lateness_ns == port.arrival_jitter_ns == 1_000_000, port


def check_classes_and_flows():
    succeeds("class_set", keys="name = 'tower', rate = '50Mbit'")
    succeeds("class_set", keys="name = 'home', parent = 'tower', rate = '10Mbit', ceil = '20Mbit'")
    succeeds("class_set", keys=f"name = '{ODD_NAME}', rate = '1Mbit'")
    fails("class_set", "did you mean `rate`", keys="name = 'x', rat = '1Mbit'")
    fails("class_set", "NUL", keys="name = 'x', rate = '1Mbit'\0, ceil = '2Mbit'")
    keys = "name = 'call', class = 'home', burst = 2000, match = { dst_port = 6000 }"
    fails("flow_set", "class `home`", keys=f"{keys}, rate = '11Mbit'")
    promise = succeeds("flow_set", keys=f"{keys}, rate = '1Mbit'")
    rest = succeeds("flow_set", keys="name = 'rest', class = 'home', best_effort = true, match = {}")
    # Its burst alone takes 16 ms at its rate.
    assert promise.is_promised and promise.delay_ns > 16_000_000 and not rest.is_promised and rest.error

    send("call", 12, 6000)
    send("rest", 30, 80)
    (home,) = eventually(lambda: dump("class", name="home"), lambda found: found[0].counters.sent.packets == 42)
    assert (home.parent, home.rate, home.ceil, home.counters.sent.bytes) == ("tower", 10_000_000, 20_000_000, 4200)
    assert [own.name for own in dump("class")] == [ODD_NAME, "home", "tower"]
    implicit, first, second = dump("flow")
    assert implicit.name == "best-effort"
    assert (first.name, first.class_name, first.counters.sent.packets, second.name) == ("call", "home", 12, "rest")
    assert first.delay_ns == promise.delay_ns and dump("flow", name="cal") == []


def check_bindings():
    succeeds("bind", name="home")
    succeeds("bind", has_bits=True, lowest_bits=184, highest_bits=187, is_class=False, name="call")
    fails("bind", "above the highest", has_bits=True, lowest_bits=2, highest_bits=1, name="home")
    assert [(own.name, own.has_bits, own.highest_bits) for own in dump("binding")] == [("call", True, 187), ("home", False, 0)]
    succeeds("bind", name="")
    fails("bind", "no such binding", name="")
    assert len(dump("binding")) == 1


def metrics():
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open("http://127.0.0.1:9482/metrics") as page:
            return page.read().decode()
    except OSError as error:
        return str(error)


def sent_by(page, table, name):
    row = re.search(rf'_qos_sched_pg1_{table}_names_info{{index="(\d+)",name="{name}"}}', page)
    sent = row and re.search(rf'_qos_sched_pg1_{table}_sent_packets{{thread="0",interface="{row[1]}"}} (\d+)', page)
    return sent and int(sent[1])


def check_exporter():
    command = [prefix / "bin/vpp_prometheus_export", "socket-name", work / "stats", "^/qos-sched"]
    exporter = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        page = eventually(metrics, lambda page: (sent_by(page, "classes", "tower"), sent_by(page, "flows", "call")) == (42, 12))
        assert 'name="a %22b%22%5C c"' in page and "_qos_sched_pg1_times_late " in page, page
        succeeds("flow_del", name="call")
        eventually(metrics, lambda page: 'name="rest"' in page and 'name="call"' not in page)
    finally:
        exporter.kill()
        exporter.wait()


def check_removal():
    assert dump("binding")[0].is_gone
    succeeds("flow_set", keys="name = 'large', rate = '40Mbit', burst = 2000")
    fails("port_set_rate", "", rate=1_000_000)
    assert succeeds("port_set_rate", rate=1_000_000, may_withdraw=True).withdrawn == 1
    assert not dump("flow", name="large")[0].is_promised
    succeeds("port_set_rate", rate=100_000_000)
    succeeds("class_del", name="tower")
    fails("class_del", "home", name="home")
    succeeds("class_del", name=ODD_NAME)
    succeeds("port_set_discipline", discipline="wfq")
    assert "wfq on" in api.cli_inband(cmd="show qos-sched").reply
    succeeds("port_del")
    assert api.qos_sched_port_dump() == []


def check_a_large_dump():
    succeeds("port_add", is_scenario_file=True, keys=str(work / "subscribers.toml"))
    assert len({own.stats_index for own in dump("class")}) == 100_000
    succeeds("port_del")


check_ports()
check_classes_and_flows()
check_bindings()
check_exporter()
print("ok: VPP's Prometheus exporter has each class's and flow's counters")
check_removal()
check_a_large_dump()
client.disconnect()
print("ok: the binary API sets and dumps ports, classes, flows and bindings")
