//! Dates and times under `DateStyle = ISO` and `TimeZone = UTC`, and intervals under `IntervalStyle = iso_8601`.

use super::{Input, parse};

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;

/// Days since 2000-01-01.
pub(super) fn date(text: &[u8]) -> Option<i32> {
    match text {
        b"infinity" => Some(i32::MAX),
        b"-infinity" => Some(i32::MIN),
        _ => {
            let (text, is_before_christ) = without_era(text);
            days(text, is_before_christ)?.try_into().ok()
        }
    }
}

/// Microseconds since 2000-01-01.
pub(super) fn timestamp(text: &[u8]) -> Option<i64> {
    match text {
        b"infinity" => Some(i64::MAX),
        b"-infinity" => Some(i64::MIN),
        _ => {
            let (text, is_before_christ) = without_era(text);
            let mut input = Input(text.strip_suffix(b"+00").unwrap_or(text));
            days(input.until(b' ')?, is_before_christ)?.checked_mul(DAY)?.checked_add(time(input.0)?)
        }
    }
}

fn without_era(text: &[u8]) -> (&[u8], bool) {
    text.strip_suffix(b" BC").map_or((text, false), |text| (text, true))
}

fn days(text: &[u8], is_before_christ: bool) -> Option<i64> {
    /// From 1 March of the year 0.
    const EPOCH: i64 = 730_425;
    let mut input = Input(text);
    let year = i64::from(parse::<u32>(input.until(b'-')?)?);
    let (month, day) = (i64::from(parse::<u8>(input.until(b'-')?)?), i64::from(parse::<u8>(input.0)?));
    // Years begin in March here, so that a leap day is a year's last.
    let year = if is_before_christ { 1 - year } else { year } - i64::from(month < 3);
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    Some(year * 365 + leap_days + (153 * ((month + 9) % 12) + 2) / 5 + day - 1 - EPOCH)
}

/// The microseconds in `HH[:MM[:SS[.ffffff]]]`.
pub(super) fn time(text: &[u8]) -> Option<i64> {
    let parts = text.splitn(3, |&byte| byte == b':').zip([3600, 60, 1]);
    parts.map(|(part, seconds)| Some(millionths(part)? * seconds)).sum::<Option<i128>>()?.try_into().ok()
}

/// The time, and its zone in seconds west of UTC.
pub(super) fn time_with_zone(text: &[u8]) -> Option<(i64, i32)> {
    let mut input = Input(text);
    let local = time(input.take_while(|byte| byte != b'+' && byte != b'-'))?;
    let sign = if input.next()? == b'+' { -1 } else { 1 };
    Some((local, (sign * time(input.0)? / SECOND).try_into().ok()?))
}

/// Microseconds, days and months.
pub(super) fn interval(text: &[u8]) -> Option<(i64, i32, i32)> {
    match text {
        b"infinity" => return Some((i64::MAX, i32::MAX, i32::MAX)),
        b"-infinity" => return Some((i64::MIN, i32::MIN, i32::MIN)),
        _ => {}
    }
    let (mut input, mut is_time) = (Input(text), false);
    let (mut micros, mut days, mut months) = (0, 0, 0);
    input.expect(b"P")?;
    while !input.0.is_empty() {
        is_time |= input.skip(b"T");
        let amount = millionths(input.take_while(|byte| !byte.is_ascii_uppercase()))?;
        match (is_time, input.next()?) {
            (false, b'Y') => months += amount * 12,
            (false, b'M') => months += amount,
            (false, b'D') => days += amount,
            (true, b'H') => micros += amount * 3600,
            (true, b'M') => micros += amount * 60,
            (true, b'S') => micros += amount,
            _ => return None,
        }
    }
    let whole = |millionths: i128| i32::try_from(millionths / i128::from(SECOND)).ok();
    Some((micros.try_into().ok()?, whole(days)?, whole(months)?))
}

/// A number with a sign and at most six decimals.
fn millionths(text: &[u8]) -> Option<i128> {
    let mut input = Input(text);
    let sign = if input.skip(b"-") { -1 } else { 1 };
    let mut amount = i128::from(parse::<u64>(input.take_while(|byte| byte != b'.'))?) * i128::from(SECOND);
    if input.skip(b".") {
        let missing_digits = 6usize.checked_sub(input.0.len())?;
        amount += i128::from(parse::<u32>(input.0)?) * 10i128.pow(missing_digits as u32);
    }
    Some(sign * amount)
}
