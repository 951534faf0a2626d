//! libFuzzer brings `main`, and the library its entry point.

#![no_main]

use qos_fuzz as _;
