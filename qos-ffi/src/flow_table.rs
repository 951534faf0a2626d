//! Finding a packet's flow from a key of the host's choice.

use std::mem::MaybeUninit;

use qos_core::{FlowTable, SettingError, limits};

use crate::arguments::{answer_any, array, create, given};
use crate::packets::qos_flow;
use crate::result::{Failure, Outcome, QOS_EMPTY, QOS_ERROR_FULL, QOS_OK, guard, qos_result};

/// The longest key: an IPv6 5-tuple, and a little more.
pub const QOS_MAX_KEY: usize = 40;

/// Its bytes, and their number.
type Key = ([u8; QOS_MAX_KEY], u8);

/// A table from keys to flows. It hashes with a secret and never grows, so outsiders cannot slow it.
pub struct qos_flow_table(FlowTable<Key, qos_flow>);

/// # Safety
///
/// As for [`array`].
unsafe fn read_key(key: *const u8, length: usize) -> Outcome<Key> {
    SettingError::check_range("length", length, 0, QOS_MAX_KEY)?;
    let mut bytes = [0; QOS_MAX_KEY];
    // SAFETY: the caller's condition.
    bytes[..length].copy_from_slice(unsafe { array(key, length, "key")? });
    Ok((bytes, length as u8))
}

/// Makes a table for this many keys.
#[unsafe(no_mangle)]
pub extern "C" fn qos_flow_table_new(
    max_keys: usize,
    out: Option<&mut MaybeUninit<*mut qos_flow_table>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            SettingError::check_range("max_keys", max_keys, 1, limits::MAX_FLOWS)?;
            Ok(qos_flow_table(FlowTable::try_new(max_keys)?))
        })
    })
}

/// Frees a table.
#[unsafe(no_mangle)]
pub extern "C" fn qos_flow_table_free(table: Option<Box<qos_flow_table>>) {
    drop(table);
}

/// Sets a key's flow, or gives `QOS_ERROR_FULL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_flow_table_insert(
    table: Option<&mut qos_flow_table>,
    key: *const u8,
    length: usize,
    flow: qos_flow,
) -> qos_result {
    guard(|| {
        // SAFETY: the header's rules.
        let inserted = given(table, "table")?.0.insert(unsafe { read_key(key, length)? }, flow);
        inserted.map(|_| QOS_OK).map_err(|full| Failure::new(QOS_ERROR_FULL, full))
    })
}

/// Gives a key's flow, or `QOS_EMPTY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_flow_table_get(
    table: Option<&qos_flow_table>,
    key: *const u8,
    length: usize,
    flow: Option<&mut MaybeUninit<qos_flow>>,
) -> qos_result {
    guard(|| {
        // SAFETY: the header's rules.
        let key = unsafe { read_key(key, length)? };
        answer_any(given(flow, "flow")?, given(table, "table")?.0.get(&key).copied())
    })
}

/// Forgets a key, or gives `QOS_EMPTY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_flow_table_remove(
    table: Option<&mut qos_flow_table>,
    key: *const u8,
    length: usize,
) -> qos_result {
    guard(|| {
        // SAFETY: the header's rules.
        let key = unsafe { read_key(key, length)? };
        Ok(given(table, "table")?.0.remove(&key).map_or(QOS_EMPTY, |_| QOS_OK))
    })
}
