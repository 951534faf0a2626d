//! No admission control.

use qos_core::{Admission, Contract, Plugin, Promise, Refusal};

pub const PLUGIN: Plugin = Plugin::admission(
    "none",
    "Takes every flow and promises nothing",
    |_| Some(0),
    |_, _| Ok(Box::new(TakeAll)),
);

struct TakeAll;

impl Admission for TakeAll {
    fn insert(&mut self, _flow: &Contract) {}

    fn remove(&mut self, _flow: &Contract) {}

    fn verdict(&self, _flow: &Contract) -> Result<Promise, Refusal> {
        Ok(Promise::Nothing("the port's `admission` is `none`"))
    }

    fn can_promise(&self) -> bool {
        false
    }
}
