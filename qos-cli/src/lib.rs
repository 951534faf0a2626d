//! The `qos` command's tables and plots, which the papers' experiments share. Not for other use:
//! they may change in any version.

#[doc(hidden)]
pub mod plot;
#[doc(hidden)]
pub mod table;
