//! Feeds damaged copies of good inputs to a parser. A run is seeded and quick, unless `TAILRACE_FUZZ_SECONDS` makes it
//! last that long, from a random seed. `TAILRACE_SEED` repeats one.

use std::{
    env,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

/// `feed` tells whether the parser accepted its input. It may first repair a length or a checksum, so that the damage
/// gets past those. The run fails if almost all inputs are accepted, or almost none.
pub fn run(samples: &[Vec<u8>], quick_inputs: u64, mut feed: impl FnMut(Vec<u8>, &mut StdRng) -> bool) {
    let number = |name| env::var(name).ok().map(|text| text.parse().expect("the variable holds a number"));
    let limit = number("TAILRACE_FUZZ_SECONDS").map(Duration::from_secs);
    let seed = number("TAILRACE_SEED").or(limit.map(|_| rand::random())).unwrap_or(0);
    println!("seed {seed}");
    let (mut rng, started, mut inputs, mut accepted) = (StdRng::seed_from_u64(seed), Instant::now(), 0, 0);
    while limit.map_or(inputs < quick_inputs, |limit| started.elapsed() < limit) {
        accepted += u64::from(feed(damage(samples, &mut rng), &mut rng));
        inputs += 1;
    }
    println!("{inputs} inputs, of which {accepted} were accepted");
    assert!(
        (inputs / 50..inputs * 9 / 10).contains(&accepted),
        "the inputs are too good or too bad to find much"
    );
}

fn damage(samples: &[Vec<u8>], rng: &mut StdRng) -> Vec<u8> {
    let sample = |rng: &mut StdRng| samples.choose(rng).expect("there are samples");
    let mut bytes = sample(rng).clone();
    for _ in 0..rng.random_range(1..=4) {
        let at = rng.random_range(0..=bytes.len());
        let (end, other) = (rng.random_range(at..=bytes.len().min(at + 16)), sample(rng));
        let from = rng.random_range(0..=other.len());
        let patch = match rng.random_range(0..8) {
            0 | 1 => vec![rng.random()],
            2 => Vec::from_iter(b"\0\x01\xff\x7f\x80'\"()[]{}$;:,.-/*\\".choose(rng).copied()),
            3 => vec![if rng.random() { 0xFF } else { 0 }; 1 << rng.random_range(1..4)],
            4 => other[from..rng.random_range(from..=other.len())].to_vec(),
            5 => bytes[at..end].repeat(rng.random_range(2..200)),
            _ => Vec::new(),
        };
        // Half keep every offset as it is.
        let replaced = match rng.random_range(0..4) {
            0 => at..end,
            1 => at..at,
            _ => at..bytes.len().min(at + patch.len()),
        };
        bytes.splice(replaced, patch);
    }
    bytes
}
