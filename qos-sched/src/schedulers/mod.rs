mod active_list;
pub mod bsfq;
pub mod drr;
pub mod edd;
mod gps;
mod quanta;
pub mod sp;
pub mod vc;
pub mod wfq;
