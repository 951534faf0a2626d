//! What to write here for a key that `tc` has.

/// The kinds of table in which it is looked for, its spellings, and the advice.
const ADVICE: &[(&[&str], &[&str], &str)] = &[
    (
        &["flow", "class", "subscribers"],
        &["weight", "share"],
        "`rate` is the weight; write a `rate` in proportion",
    ),
    (&["flow", "class", "subscribers"], &["prio", "band"], "write `priority`; 0 is served first"),
    (
        &["flow"],
        &["ceil", "maxrate", "cburst"],
        "a ceiling is a class's: put the flow in a [[class]] with a `ceil`, or hold it to its `rate` with regulator = \"token-bucket\"",
    ),
    (&["flow"], &["peakrate"], "write `peak`"),
    (&["flow"], &["parent", "classid", "flowid"], "write `class`, with the class's name"),
    (
        &["flow", "class", "subscribers"],
        &["filter"],
        "write `match`, as in match = { dst_port = 6000 }",
    ),
    (&["class", "subscribers"], &["cburst"], "write `burst`, which is the ceiling's"),
    (&["class"], &["classid", "handle"], "write `name`"),
    (
        &["class", "subscribers"],
        &["qdisc"],
        "write `best_effort`, as in best_effort = \"fq-codel\"",
    ),
    (&["port", "flow", "class", "subscribers"], &["limit"], "write `buffer`, in bytes"),
    (&["port", "flow"], &["mtu"], "write `max_packet`, which counts the Ethernet header too"),
    (&["flow"], &["latency"], "write `delay` to ask for a bound, or `buffer` to limit its queue"),
    (&["port"], &["qdisc"], "write `scheduler` or `discipline`; `qos list` shows them"),
    (&["port"], &["bandwidth", "ceil"], "write `rate`"),
    (&["port"], &["mpu"], "write `min_frame`"),
    (&["port"], &["linklayer", "atm", "ptm"], "write `framing`, as in framing = \"atm\""),
    (&["port"], &["dev"], "write `name`; `qos forward` takes interfaces as --in and --out"),
    (
        &["port"],
        &["default"],
        "packets that meet no match are the flow `best-effort`; give that a `class`",
    ),
    (&["match"], &["dport"], "write `dst_port`"),
    (&["match"], &["sport"], "write `src_port`"),
    (
        &["match"],
        &["protocol", "ip_proto"],
        "write `proto`, or `ethertype` for what the frame carries",
    ),
    (&["match"], &["src_ip"], "write `src`"),
    (&["match"], &["dst_ip"], "write `dst`"),
    (&["match"], &["vlan_id"], "write `vlan`"),
    (&["match"], &["vlan_prio"], "write `pcp`"),
    (&["match"], &["tos", "dsfield", "ip_tos"], "write `dscp`, which is that byte divided by 4"),
];

pub(crate) fn advice_on(table: &str, key: &str) -> Option<&'static str> {
    let row =
        ADVICE.iter().find(|(tables, keys, _)| tables.contains(&table) && keys.contains(&key));
    row.map(|&(.., advice)| advice)
}
