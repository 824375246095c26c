//! The layouts of PostgreSQL's `numeric`.
//!
//! A value is a [`Header`] and digits in base 10,000, without zeros at either end. The binary form is the count of
//! digits, the weight, the sign and the scale, and then the digits. Each is a big-endian word of 16 bits.

/// The values of [`Header::sign`].
pub mod sign {
    pub const POSITIVE: u16 = 0;
    pub const NEGATIVE: u16 = 0x4000;
    pub const NAN: u16 = 0xC000;
    pub const INFINITY: u16 = 0xD000;
    pub const NEGATIVE_INFINITY: u16 = 0xF000;
}

/// All of a value but its digits. The default, without digits, is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The power of 10,000 of the first digit.
    pub weight: i16,
    pub sign: u16,
    /// How many decimal places are shown.
    pub scale: u16,
}

/// The digits of a value in binary form.
#[derive(Clone, Copy, Debug, Default)]
pub struct Digits<'a>(&'a [[u8; 2]]);

impl Digits<'_> {
    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = u16> {
        self.0.iter().map(|&word| u16::from_be_bytes(word))
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

/// Takes a value in binary form apart. `None` if it is malformed.
#[inline]
pub fn read(binary: &[u8]) -> Option<(Header, Digits<'_>)> {
    let (header, digits) = binary.as_chunks().0.split_first_chunk()?;
    let [count, weight, sign, scale] = header.map(u16::from_be_bytes);
    let header = Header { weight: weight as i16, sign, scale };
    (usize::from(count) == digits.len()).then_some((header, Digits(digits)))
}

impl Header {
    /// The header that PostgreSQL sends for NaN or an infinity. It takes an infinity's scale from bits of the sign.
    pub(crate) fn special(sign: u16) -> Self {
        Self { weight: 0, sign, scale: if sign == sign::NAN { 0 } else { 32 } }
    }

    /// Appends the binary form of the value with these digits.
    #[inline]
    pub fn write(self, digits: &[u16], out: &mut Vec<u8>) {
        out.reserve(2 * (4 + digits.len()));
        let header = [digits.len() as u16, self.weight as u16, self.sign, self.scale];
        out.extend(header.iter().chain(digits).flat_map(|word| word.to_be_bytes()));
    }

    /// Appends the form that aggregates' states have from PostgreSQL 15 on, whose header has words of 32 bits.
    pub fn write_wide(self, digits: &[u16], out: &mut Vec<u8>) {
        let header = [digits.len() as i32, self.weight.into(), self.sign.into(), self.scale.into()];
        out.extend(header.into_iter().flat_map(i32::to_be_bytes));
        out.extend(digits.iter().flat_map(|digit| digit.to_be_bytes()));
    }

    /// The words that come before the digits in a datum, and how many of the two are used. This is also the form on
    /// disk, which `pg_upgrade` keeps the same in all versions.
    #[inline]
    pub fn in_datum(self) -> ([u16; 2], usize) {
        const SPECIAL: u16 = 0xC000;
        const SHORT: u16 = 0x8000;
        let Self { weight, sign, scale } = self;
        if sign & SPECIAL == SPECIAL {
            ([sign, 0], 1)
        } else if scale < 64 && (-64..64).contains(&weight) {
            ([SHORT | sign >> 1 | scale << 7 | weight as u16 & 0x7F, 0], 1)
        } else {
            ([sign | scale, weight as u16], 2)
        }
    }
}
