pub mod dj;
pub mod none;
pub mod rj;
pub mod token_bucket;
