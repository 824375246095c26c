//! Adds the tables' new rows as deltas, and keeps the deltas few.
//!
//! Four deltas of level 0 become one of level 1. When there would be four of those, all deltas are folded: the
//! entries of dirty chunks go into new chunks, and the rest into one delta of level 2.

use std::collections::BTreeSet;

use roaring::RoaringTreemap;
use tailrace_model::{
    FileId,
    graph::{BuildKind, Covered},
};

use super::{Result, base, workshop::Workshop};
use crate::{
    draft::Draft,
    manifest::ProjectionManifest,
    piece::{Entry, Piece},
};

const PER_LEVEL: usize = 4;
/// What one delta may have, and so what a job holds in memory beside a chunk.
const MAX_ENTRIES: usize = if cfg!(test) { 400 } else { 1 << 20 };
const MAX_KEYS: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// How many entries of dirty chunks one job rewrites. The others are left to the next.
const BUDGET: usize = 8 * MAX_ENTRIES;
/// A chunk is dirty once its dead entries and those in deltas are this part of it.
const DIRTY_PART: usize = 8;

/// Twice the part that makes a chunk dirty, so that rewriting the dirty ones ends it.
pub(super) fn has_many_dead(sources: &[Covered]) -> bool {
    let entries = |rows: fn(&Covered) -> u64| {
        sources.iter().map(|it| rows(it) * it.source.keys.len() as u64).sum::<u64>()
    };
    let dead = entries(|it| it.dead_rows).saturating_sub(sources.len() as u64);
    dead * (DIRTY_PART / 2) as u64 > entries(|it| it.live_rows)
}

pub(super) fn append(
    workshop: &mut Workshop<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
) -> Result<()> {
    let (means, feeds) = (workshop.means, workshop.feeds);
    let mut draft = Draft::after(workshop.dictionary(manifest)?);
    let mut flush = |draft: &mut Draft| {
        let (body, entries) = draft.finish();
        let part = workshop.write_piece(&body, &entries)?;
        draft.known.push(&workshop.read_piece(&part)?);
        manifest.deltas.push((0, part));
        manifest.vertices = draft.known.len();
        Ok(())
    };
    for ((source, feed), covered) in feeds.iter().enumerate().zip(sources) {
        let added = means.scan((source, feed), covered.next_row, |item, origin| {
            draft.add(item, origin);
            if draft.entries.len() >= MAX_ENTRIES { flush(&mut draft) } else { Ok(()) }
        })?;
        covered.dead_rows += (covered.live_rows + added).saturating_sub(feed.rows.live_rows);
        (covered.next_row, covered.live_rows) = (feed.rows.next_row, feed.rows.live_rows);
    }
    if draft.entries.is_empty() { Ok(()) } else { flush(&mut draft) }
}

pub(super) fn compact(
    workshop: &mut Workshop<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
    damaged: &BTreeSet<FileId>,
) -> Result<BuildKind> {
    let count = |level| manifest.deltas.iter().filter(|it| it.0 == level).count();
    let entries: usize = manifest.deltas.iter().map(|(_, part)| part.entries).sum();
    let is_broken = manifest.chunks.iter().flatten().any(|part| damaged.contains(&part.file));
    let is_full = count(0) >= PER_LEVEL && count(1) + 1 >= PER_LEVEL;
    if is_broken || is_full || entries > MAX_ENTRIES || has_many_dead(sources) {
        fold(workshop, manifest, sources, damaged)?;
    } else if count(0) >= PER_LEVEL {
        let first = manifest.deltas.len() - count(0);
        let merged = manifest.deltas.drain(first..).map(|(_, part)| workshop.read_piece(&part));
        let merged = merged.collect::<Result<Vec<_>>>()?;
        let entries = Vec::from_iter(merged.iter().flat_map(|piece| piece.entries_in(0..u32::MAX)));
        let keys = Vec::from_iter(merged.iter().flat_map(Piece::keys));
        let body = Piece::encode(manifest.vertices - keys.len() as u32, &keys, &entries, None);
        manifest.deltas.push((1, workshop.write_piece(&body, &entries)?));
    } else {
        return Ok(BuildKind::Delta);
    }
    Ok(BuildKind::Compaction)
}

fn fold(
    workshop: &mut Workshop<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
    damaged: &BTreeSet<FileId>,
) -> Result<()> {
    let deltas =
        manifest.deltas.iter().map(|(_, part)| workshop.read_piece(part)).collect::<Result<Vec<_>>>()?;
    let live = sources
        .iter()
        .zip(workshop.feeds)
        .map(|(it, feed)| (it.dead_rows > 0).then(|| workshop.means.live_rows(feed)));
    let live: Vec<Option<RoaringTreemap>> = live.map(Option::transpose).collect::<Result<_>>()?;
    let is_live = |entry: &Entry| {
        live[entry.origin.source()].as_ref().is_none_or(|it| it.contains(entry.origin.row().0))
    };
    // Only then is it worth reading every chunk to find them.
    let seeks_dead = has_many_dead(sources);
    let (mut left, mut dead_left, mut budget) = (Vec::new(), vec![0u64; sources.len()], BUDGET);

    manifest.chunks.resize(manifest.vertices.div_ceil(1 << manifest.chunk_bits) as usize, None);
    for number in 0..manifest.chunks.len() {
        let (part, vertices) = (manifest.chunks[number], manifest.vertices_of(number));
        if part.is_some_and(|part| damaged.contains(&part.file)) {
            let entries = base::entries_from_tables(workshop, manifest, vertices.clone())?;
            manifest.chunks[number] = workshop.write_chunk(vertices, &entries)?;
            continue;
        }
        let read = |workshop: &Workshop<'_>| part.map(|part| workshop.read_piece(&part)).transpose();
        let mut fresh =
            Vec::from_iter(deltas.iter().flat_map(|it| it.entries_in(vertices.clone())).filter(is_live));
        let examined = if seeks_dead { read(workshop)? } else { None };
        let dead =
            examined.iter().flat_map(|chunk| chunk.entries_in(vertices.clone())).filter(|it| !is_live(it));
        let (dead, size) =
            (Vec::from_iter(dead.map(|it| it.origin.source())), part.map_or(0, |part| part.entries));
        let is_dirty = (fresh.len() + dead.len()) * DIRTY_PART > size && budget > 0;
        if is_dirty || left.len() + fresh.len() > MAX_ENTRIES / 2 {
            workshop.means.check_chunk(size + fresh.len())?;
            let chunk = if seeks_dead { examined } else { read(workshop)? };
            fresh.extend(chunk.iter().flat_map(|chunk| chunk.entries_in(vertices.clone())).filter(is_live));
            manifest.chunks[number] = workshop.write_chunk(vertices, &fresh)?;
            budget = budget.saturating_sub(size);
        } else {
            left.append(&mut fresh);
            dead.into_iter().for_each(|source| dead_left[source] += 1);
        }
    }
    if seeks_dead {
        sources
            .iter_mut()
            .zip(dead_left)
            .for_each(|(it, dead)| it.dead_rows = dead.div_ceil(it.source.keys.len() as u64));
    }

    let mut keys = Vec::from_iter(deltas.iter().flat_map(Piece::keys));
    // A lookup searches every dictionary, so they are not made small.
    if keys.len() >= MAX_KEYS.max(manifest.built_vertices as usize / 8) {
        let body = Piece::encode(manifest.vertices - keys.len() as u32, &keys, &[], None);
        manifest.dictionaries.push(workshop.write_piece(&body, &[])?);
        keys.clear();
    }
    manifest.deltas.clear();
    if !(keys.is_empty() && left.is_empty()) {
        let body = Piece::encode(manifest.vertices - keys.len() as u32, &keys, &left, None);
        manifest.deltas.push((2, workshop.write_piece(&body, &left)?));
    }
    Ok(())
}
