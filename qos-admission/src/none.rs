//! No admission control.

use alloc::boxed::Box;

use qos_core::{Admission, Contract, Plugin, Promise, Refusal};

pub const PLUGIN: Plugin = Plugin::admission(
    "none",
    "Takes every flow and promises nothing",
    |_| Some(0),
    |_, _| Ok(Box::new(TakeAll)),
);

struct TakeAll;

impl Admission for TakeAll {
    fn test(&self, _flow: &Contract, _replaced: Option<&Contract>) -> Result<Promise, Refusal> {
        Ok(Promise::default())
    }

    fn admit(&mut self, _flow: &Contract) {}

    fn release(&mut self, _flow: &Contract) {}
}
