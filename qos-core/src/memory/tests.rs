use std::rc::Rc;

use super::*;
use crate::FlowIndex;

#[test]
fn a_large_table_keeps_its_rows_where_they_are() {
    let mut table = Table::<[usize; 64]>::default();
    let mut first_row_at = Vec::new();
    for total in [1, 7, 512, 513, 514, 1_500, 4_000] {
        table.try_reserve(total).unwrap();
        let mut rows = table.len()..;
        table.extend_to(total, || [rows.next().unwrap(); 64]);
        assert!((0..total).all(|row| table[row][63] == row) && table.get(total).is_none());
        first_row_at.push(&raw const table[0]);
    }
    assert_eq!(first_row_at[3..], [first_row_at[3]; 4]);
}

#[test]
fn a_table_that_cannot_grow_stays_as_it_was() {
    let (mut table, row) = (Table::default(), Rc::new(()));
    table.reserve(3);
    table.extend_to(5, || row.clone());
    assert!(table.try_reserve(usize::MAX / 8).is_err());
    assert_eq!((table.len(), table.capacity(), Rc::strong_count(&row)), (3, 3, 4));
    drop(table);
    assert_eq!(Rc::strong_count(&row), 1);
}

fn line_of<T>(table: &FlowState<T>, flow: u32) -> usize {
    (&raw const table[FlowIndex(flow)]).addr() / 64
}

#[test]
fn one_plugin_at_a_time_shares_the_port_s_lines() {
    const FLOWS: u32 = 9_000;
    let mut accounts = FlowState::<[u64; 4]>::of_port();
    let mut plugins = [FlowState::<[u64; 4]>::default(), FlowState::default()];
    for flow in 0..FLOWS {
        *accounts.entry(FlowIndex(flow)) = [flow.into(); 4];
        for (plugin, offset) in plugins.iter_mut().zip(1..) {
            plugin.share(&mut accounts.lines());
            *plugin.entry(FlowIndex(flow)) = [u64::from(flow) + offset; 4];
        }
    }
    for flow in 0..FLOWS {
        let rows = [&accounts, &plugins[0], &plugins[1]].map(|table| table[FlowIndex(flow)]);
        assert_eq!(rows, [0, 1, 2].map(|offset| [u64::from(flow) + offset; 4]));
        assert_eq!(line_of(&accounts, flow), line_of(&plugins[0], flow));
        assert_ne!(line_of(&accounts, flow), line_of(&plugins[1], flow));
    }

    drop(plugins);
    let mut successor = FlowState::<u8>::default();
    successor.share(&mut accounts.lines());
    assert_eq!(*successor.entry(FlowIndex(FLOWS - 1)), 0);
    assert_eq!(line_of(&accounts, FLOWS - 1), line_of(&successor, FLOWS - 1));
    drop(accounts);
    assert_eq!(successor[FlowIndex(0)], 0);
}
