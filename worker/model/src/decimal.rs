//! `numeric` values that are a machine integer and a scale.

use smallvec::SmallVec;

use crate::numeric::{
    self, Header,
    sign::{NEGATIVE, POSITIVE},
};

const BASE: u64 = 10_000;

/// The value `units / 10^scale`, shown with `scale` decimal places.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal {
    pub units: i128,
    pub scale: u8,
}

impl Decimal {
    /// Every power of ten up to this fits 64 bits.
    pub const MAX_SCALE: u8 = 18;

    /// Reads the binary form. `None` for NaN, the infinities, and what needs more than 64 bits or `MAX_SCALE`.
    pub fn from_binary(bytes: &[u8]) -> Option<Self> {
        let (Header { weight, sign, scale }, digits) = numeric::read(bytes)?;
        let scale = u8::try_from(scale).ok().filter(|&scale| scale <= Self::MAX_SCALE)?;
        if sign != POSITIVE && sign != NEGATIVE {
            return None;
        }
        let mut units = 0u64;
        for (at, digit) in (1..).zip(digits.iter()) {
            let digit = u64::from(digit);
            let places = 4 * (i32::from(weight) + 1 - at) + i32::from(scale);
            let part = match u32::try_from(places) {
                Ok(places) => digit.checked_mul(10u64.checked_pow(places)?)?,
                Err(_) => {
                    let unit = 10u64.checked_pow(places.unsigned_abs())?;
                    (digit % unit == 0).then_some(digit / unit)?
                }
            };
            units = units.checked_add(part)?;
        }
        let units = i128::from(i64::try_from(units).ok()?);
        Some(Self { units: if sign == NEGATIVE { -units } else { units }, scale })
    }

    /// Splits it into a `numeric`'s header and digits.
    pub fn digits(self) -> (Header, SmallVec<[u16; 12]>) {
        // Dividing 128 bits is slow, and few values need it.
        let split = |number: u128, unit: u64| match u64::try_from(number) {
            Ok(number) => (u128::from(number / unit), number % unit),
            Err(_) => (number / u128::from(unit), (number % u128::from(unit)) as u64),
        };
        let (mut rest, mut lowest) = match self.scale % 4 {
            0 => split(self.units.unsigned_abs(), BASE),
            1 => split(self.units.unsigned_abs(), 10),
            2 => split(self.units.unsigned_abs(), 100),
            _ => split(self.units.unsigned_abs(), 1000),
        };
        lowest *= [1, 1000, 100, 10][usize::from(self.scale % 4)];
        let (mut digits, mut weight) = (SmallVec::new(), -i16::from(self.scale.div_ceil(4)));
        loop {
            if lowest != 0 || !digits.is_empty() {
                digits.push(lowest as u16);
            }
            if rest == 0 {
                break;
            }
            (rest, lowest) = split(rest, BASE);
            weight += 1;
        }
        digits.reverse();
        let sign = if self.units < 0 { NEGATIVE } else { POSITIVE };
        (Header { weight: if self.units == 0 { 0 } else { weight }, sign, scale: self.scale.into() }, digits)
    }

    pub fn to_binary(self) -> Vec<u8> {
        let ((header, digits), mut binary) = (self.digits(), Vec::new());
        header.write(&digits, &mut binary);
        binary
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(words: &[u16]) -> Vec<u8> {
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }

    #[test]
    fn matches_what_postgresql_sends() {
        for (units, scale, words) in [
            (0, 2, &[0, 0, 0, 2][..]),
            (1_234_567, 2, &[3, 1, 0, 2, 1, 2345, 6700]),
            (-5, 5, &[1, 0xFFFE, NEGATIVE, 5, 5000]),
            (100_000_000, 0, &[1, 2, 0, 0, 1]),
            (1_000_000_010, 1, &[3, 2, 0, 1, 1, 0, 1]),
        ] {
            assert_eq!(Decimal { units, scale }.to_binary(), binary(words));
            assert_eq!(Decimal::from_binary(&binary(words)), Some(Decimal { units, scale }));
        }
    }

    #[test]
    fn every_scale_keeps_the_extremes() {
        for scale in 0..=Decimal::MAX_SCALE {
            for units in [1, -10, 9999, 10_000, i64::MAX.into(), (-i64::MAX).into()] {
                let value = Decimal { units, scale };
                assert_eq!(Decimal::from_binary(&value.to_binary()), Some(value));
            }
            assert_eq!(Decimal::from_binary(&Decimal { units: 1 << 63, scale }.to_binary()), None);
        }
    }

    #[test]
    fn what_does_not_fit_is_left_alone() {
        for words in [
            &[0, 0, 0xC000, 0][..],
            &[0, 0, 0xD000, 0],
            &[1, 0, 0, 19, 1],
            &[1, 90, 0, 0, 1],
            &[2, 0, 0, 0, 1],
        ] {
            assert_eq!(Decimal::from_binary(&binary(words)), None);
        }
    }
}
