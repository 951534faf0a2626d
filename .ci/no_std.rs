#![no_std]

pub use {qos_dps, qos_sched};

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
