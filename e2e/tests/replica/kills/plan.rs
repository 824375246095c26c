//! What a seed does: its variant, and its kills in their order.

use rand::{
    RngExt,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use tailrace_store::failpoint::{Point, Step};

/// Seeds from a multiple of this up to the next have every variant, and crash at every failpoint.
pub(super) const CYCLE: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Variant {
    /// `tailrace ingest` and `tailrace serve`.
    Separate,
    /// `tailrace run`.
    Together,
    PowerCuts,
    S3,
}

impl Variant {
    pub(super) fn of(seed: u64) -> Self {
        [Self::Separate, Self::Together, Self::PowerCuts, Self::S3][(seed % CYCLE) as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Worker {
    Ingest,
    Agent,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Kill {
    Worker(Worker),
    /// At the Nth time that a new process reaches the point.
    At(Point, u32),
    Postmaster,
    Backend,
    Primary,
}

/// The replica has to recover after each round, but not between its kills. The first is during the attach.
pub(super) fn rounds(seed: u64, random: &mut StdRng) -> Vec<Vec<Kill>> {
    // Each cycle deals the points to the variants in another way.
    let points = Step::ALL.iter().flat_map(|step| step.points());
    let share = points.skip(((seed + seed / CYCLE) % CYCLE) as usize).step_by(CYCLE as usize);
    let (once, recurring): (Vec<_>, Vec<_>) =
        share.partition(|point| matches!(point.step, Step::IdentityWrite | Step::SlotCreation));

    let mut attach: Vec<_> = once.into_iter().map(|point| Kill::At(point, 1)).collect();
    let early = [Step::CheckpointWrite, Step::TableCopy, Step::SegmentWrite].map(Step::points);
    attach.extend(
        early.as_flattened().choose(random).map(|&point| Kill::At(point, random.random_range(1..=2))),
    );
    attach.push(Kill::Worker(Worker::Ingest));

    let at = |point: Point| Kill::At(point, random.random_range(1..=times_soon_reached(point.step)));
    let mut kills: Vec<_> = recurring.into_iter().map(at).collect();
    kills.extend([Worker::Ingest, Worker::Ingest, Worker::Agent].map(Kill::Worker));
    kills.extend([Kill::Postmaster, Kill::Backend, Kill::Primary]);
    kills.shuffle(random);

    let mut rounds = vec![attach];
    while !kills.is_empty() {
        rounds.push(kills.split_off(kills.len().saturating_sub(random.random_range(1..=5))));
    }
    rounds
}

pub(super) fn worker_of(step: Step) -> Worker {
    if matches!(step, Step::NodePublication | Step::NodeCatalogCommit) {
        Worker::Agent
    } else {
        Worker::Ingest
    }
}

/// How often a process under the load reaches a step in its first second or so.
fn times_soon_reached(step: Step) -> u32 {
    match step {
        Step::LogAppend => 50,
        Step::NodePublication => 20,
        Step::SegmentWrite | Step::IndexFileWrite | Step::BitmapWrite => 6,
        Step::LogSync | Step::SlotConfirmation => 4,
        Step::LogRoll | Step::FolderSync | Step::CheckpointWrite | Step::NodeCatalogCommit => 2,
        _ => 1,
    }
}

#[test]
fn each_cycle_of_seeds_crashes_at_every_point() {
    use rand::SeedableRng;

    for first in [0, CYCLE, 7 * CYCLE] {
        let kills = (first..first + CYCLE).flat_map(|seed| rounds(seed, &mut StdRng::seed_from_u64(seed)));
        let kills: Vec<_> = kills.flatten().collect();
        for point in Step::ALL.iter().flat_map(|step| step.points()) {
            assert!(kills.iter().any(|kill| matches!(kill, Kill::At(at, _) if *at == point)), "{point}");
        }
    }
}
