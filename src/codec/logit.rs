//! Bit prediction for the `strong` codecs.
//!
//! Each context of a bit selects one weight. The weights add up to the bit's log-odds, and each
//! then moves against the error. That mixes contexts for one addition apiece.

use super::range::Coder;

/// A share of a bit's log-odds, in units of about 2^-24 nats. Sums wrap, so no input can overflow.
pub(super) type Weight = i32;

/// The log-odds are rounded to this many steps on either side of even.
const STEPS: usize = 704;

/// The probability of a set bit at each step, out of 65536.
const PROBABILITY: [u16; 2 * STEPS] = {
    let mut table = [0; 2 * STEPS];
    let mut odds: u64 = 1 << 32;
    let mut step = 0;
    while step < STEPS {
        let likely = (1 << 48) / ((1 << 32) + odds);
        table[STEPS + step] = likely as u16;
        table[STEPS - 1 - step] = (65536 - likely) as u16;
        odds -= odds >> 6;
        step += 1;
    }
    table
};

/// Prices are in bits times this.
pub(super) const BIT_PRICE: u32 = 64;

/// The price of a set bit at each step.
const PRICE: [u16; 2 * STEPS] = {
    let mut table = [0; 2 * STEPS];
    let mut step = 0;
    while step < 2 * STEPS {
        table[step] = (16 * BIT_PRICE - log2_price(PROBABILITY[step] as u32)) as u16;
        step += 1;
    }
    table
};

/// The binary logarithm of a positive `value`, times [`BIT_PRICE`] and rounded down.
pub(super) const fn log2_price(value: u32) -> u32 {
    let mut log = value.ilog2();
    let mut mantissa = (value as u64) << (31 - log);
    let mut scale = 1;
    while scale < BIT_PRICE {
        mantissa = (mantissa * mantissa) >> 31;
        let over = (mantissa >> 32) as u32;
        mantissa >>= over;
        log = 2 * log + over;
        scale *= 2;
    }
    log
}

#[inline(always)]
fn step(sum: Weight) -> usize {
    let step = ((sum >> 18) + STEPS as i32) as usize;
    if step < 2 * STEPS {
        return step;
    }
    // Odds this long are rare, so a branch is cheaper than clamping every time.
    std::hint::cold_path();
    if sum < 0 { 0 } else { 2 * STEPS - 1 }
}

#[inline(always)]
pub(super) fn sum<const N: usize>(weights: [Weight; N]) -> Weight {
    weights.into_iter().fold(0, Weight::wrapping_add)
}

/// What `bit` would cost under weights that add up to `sum`.
#[inline(always)]
pub(super) fn price(sum: Weight, bit: bool) -> u32 {
    // The table is symmetric, and complementing the sum mirrors its step.
    PRICE[step(sum ^ (i32::from(bit) - 1))].into()
}

/// Codes one bit and trains its weights, each at its own rate (in 256ths).
#[inline(always)]
pub(super) fn code<const N: usize>(
    coder: &mut impl Coder,
    weights: [&mut Weight; N],
    rates: [i32; N],
    bit: bool,
) -> bool {
    let total = weights.iter().fold(0, |sum, w| w.wrapping_add(sum));
    let one = PROBABILITY[step(total)];
    let bit = coder.bit(one.into(), bit);
    let error = (i32::from(bit) << 16) - i32::from(one);
    for index in 0..N {
        *weights[index] = weights[index].wrapping_add(error * rates[index]);
    }
    bit
}

/// A zeroed table on the heap.
pub(super) fn table<T: Copy + Default, const N: usize>() -> Box<[T; N]> {
    let Ok(table) = vec![T::default(); N].try_into() else {
        unreachable!("the vector has N items")
    };
    table
}

const NUMBER_RATE: i32 = 16;

/// Codes positive numbers of any size: the bit length in unary, then the bits below the top one.
#[derive(Default)]
pub(super) struct Number {
    longer: [Weight; 32],
    /// The first three bits under each length, as a tree.
    leading: [[Weight; 8]; 32],
}

impl Number {
    /// The result is from 1 to 2^31 - 1.
    #[inline(always)]
    pub(super) fn code(&mut self, coder: &mut impl Coder, value: u32) -> u32 {
        let mut bits = 0;
        while bits < 30 {
            let weight = &mut self.longer[bits];
            if !code(coder, [weight], [NUMBER_RATE], value >> bits > 1) {
                break;
            }
            bits += 1;
        }
        let rest = bits.saturating_sub(3);
        let mut node = 1;
        for shift in (rest..bits).rev() {
            let weight = &mut self.leading[bits][node];
            let bit = code(coder, [weight], [NUMBER_RATE], value >> shift & 1 != 0);
            node = 2 * node + usize::from(bit);
        }
        (node as u32) << rest | coder.raw(rest as u32, value)
    }
}

/// Twice the binary logarithm, roughly: 0, 1, 2, 3, 4, 4, 5, 5, 6 and so on from zero.
pub(super) const fn half_log(value: u32) -> u32 {
    let shift = (value | 2).ilog2() - 1;
    2 * shift + (value >> shift)
}
