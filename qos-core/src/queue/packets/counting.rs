//! Sorting a few numbers by counting, for each, those that are smaller.
//!
//! That has no branch to mispredict, and compiles to vector instructions.

#![allow(unsafe_code)]

/// The place that each of the first `count` numbers has among them. They are distinct, and not negative.
#[inline]
pub(super) fn places_of<const N: usize>(numbers: &[i32; N], count: usize) -> [i32; N] {
    #[cfg(all(feature = "std", target_arch = "x86_64"))]
    if std::is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2<const N: usize>(numbers: &[i32; N], count: usize) -> [i32; N] {
            count_smaller(numbers, count)
        }
        // SAFETY: the processor has just been found to have these instructions.
        return unsafe { with_avx2(numbers, count) };
    }
    portably(numbers, count)
}

#[inline(never)]
pub(super) fn portably<const N: usize>(numbers: &[i32; N], count: usize) -> [i32; N] {
    count_smaller(numbers, count)
}

#[inline(always)]
fn count_smaller<const N: usize>(numbers: &[i32; N], count: usize) -> [i32; N] {
    let mut smaller = [0; N];
    // Stopping at a value as well makes the compiler vectorize the inner loop, and not this one.
    for &other in numbers[..count].iter().take_while(|&&number| number >= 0) {
        for (smaller, &number) in smaller.iter_mut().zip(numbers) {
            *smaller += i32::from(other < number);
        }
    }
    smaller
}
