//! Between probabilities (in 65536ths) and logits (natural, in 256ths).

/// The largest logit that the mixers put out.
const MAX_LOGIT: i32 = 2815;

const SQUASH_ENTRIES: usize = 2 * MAX_LOGIT as usize + 1;

static SQUASH: [u16; SQUASH_ENTRIES] = {
    /// e^(-1/256), in 32 fractional bits.
    const STEP: u64 = 4_278_222_805;
    let mut table = [0; SQUASH_ENTRIES];
    let mut power = 1u64 << 32;
    let mut logit = 0;
    while logit <= MAX_LOGIT as usize {
        let p = (1 << 48) / ((1 << 32) + power);
        table[MAX_LOGIT as usize + logit] = p as u16;
        table[MAX_LOGIT as usize - logit] = (65536 - p) as u16;
        power = (power * STEP) >> 32;
        logit += 1;
    }
    table
};

static STRETCH: [i16; 4096] = {
    let mut table = [0; 4096];
    let (mut step, mut at) = (0, 0);
    while step < 4096 {
        while (SQUASH[at] as usize) < step * 16 + 8 {
            at += 1;
        }
        table[step] = (at as i32 - MAX_LOGIT) as i16;
        step += 1;
    }
    table
};

#[inline(always)]
pub(super) fn clamp(logit: i32) -> i32 {
    logit.clamp(-MAX_LOGIT, MAX_LOGIT)
}

#[inline(always)]
pub(super) fn squash(logit: i32) -> u16 {
    SQUASH[(clamp(logit) + MAX_LOGIT) as usize]
}

#[inline(always)]
fn stretch(p: u16) -> i16 {
    STRETCH[usize::from(p >> 4)]
}

/// A coarse [`Estimate`], for tables that would otherwise crowd the cache.
#[derive(Clone, Copy)]
pub(super) struct Counter(u16);

impl Counter {
    pub(super) const EVEN: Self = Self(1 << 15);

    #[inline(always)]
    pub(super) fn logit(self) -> i16 {
        stretch(self.0)
    }

    #[inline(always)]
    pub(super) fn learn(&mut self, bit: bool) {
        let p = i32::from(self.0);
        self.0 = (p + ((i32::from(bit) * 65535 - p) >> 4)) as u16;
    }
}

/// An adaptive probability that a bit is set, in 31 fractional bits.
#[derive(Clone, Copy)]
pub(super) struct Estimate(i32);

impl Estimate {
    pub(super) const EVEN: Self = Self(1 << 30);

    /// `part / whole`, which must be less than one.
    pub(super) const fn ratio(part: u32, whole: u32) -> Self {
        Self((((part as u64) << 31) / whole as u64) as i32)
    }

    #[inline(always)]
    pub(super) fn p(self) -> u16 {
        (self.0 >> 15) as u16
    }

    #[inline(always)]
    pub(super) fn logit(self) -> i16 {
        stretch(self.p())
    }

    /// Moves `1 / 2^rate` of the way towards `bit`.
    #[inline(always)]
    pub(super) fn learn(&mut self, bit: bool, rate: u32) {
        self.0 += (i32::from(bit) * i32::MAX - self.0) >> rate;
    }
}

/// Secondary estimation: what each logit has really meant, learned at the whole logits.
#[derive(Clone, Copy)]
pub(super) struct Curve([Estimate; 23]);

impl Curve {
    const LOWEST: i32 = -MAX_LOGIT - 1;

    pub(super) fn identity() -> Self {
        Self(std::array::from_fn(|knot| {
            Estimate::ratio(squash(Self::LOWEST + knot as i32 * 256).into(), 65536)
        }))
    }

    #[inline(always)]
    pub(super) fn at(&self, logit: i32) -> u16 {
        let position = (logit - Self::LOWEST) as usize;
        let (knot, part) = (position / 256, position % 256);
        let [below, above] = [knot, knot + 1].map(|knot| usize::from(self.0[knot].p()));
        ((below * (256 - part) + above * part) / 256) as u16
    }

    #[inline(always)]
    pub(super) fn learn(&mut self, logit: i32, bit: bool) {
        self.0[(logit - Self::LOWEST + 128) as usize / 256].learn(bit, 6);
    }
}
