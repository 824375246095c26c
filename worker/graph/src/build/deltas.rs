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

use super::{Result, base, context::BuildContext};
use crate::{
    manifest::ProjectionManifest,
    piece::{Entry, Piece},
    piece_builder::PieceBuilder,
};

const PER_LEVEL: usize = 4;
/// What one delta may have, and so what a job holds in memory beside a chunk.
const MAX_ENTRIES: usize = if cfg!(test) { 400 } else { 1 << 20 };
const MAX_KEYS: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// How many entries of dirty chunks one job rewrites. The others are left to the next.
const BUDGET: usize = 8 * MAX_ENTRIES;
/// A chunk is dirty once its dead entries and those in deltas are this part of it.
const DIRTY_PART: usize = 8;

/// Tells whether dead entries call for a compaction. The threshold is twice that of a dirty chunk, so rewriting the
/// dirty ones clears it.
pub(super) fn has_many_dead(sources: &[Covered]) -> bool {
    let entries = |rows: fn(&Covered) -> u64| {
        sources.iter().map(|it| rows(it) * it.source.keys.len() as u64).sum::<u64>()
    };
    let dead = entries(|it| it.dead_rows).saturating_sub(sources.len() as u64);
    dead * (DIRTY_PART / 2) as u64 > entries(|it| it.live_rows)
}

pub(super) fn append(
    context: &mut BuildContext<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
) -> Result<()> {
    let (resources, inputs) = (context.resources, context.inputs);
    let mut builder = PieceBuilder::after(context.dictionary(manifest)?);
    let mut flush = |builder: &mut PieceBuilder| {
        let (body, entries) = builder.finish();
        let part = context.write_piece(&body, &entries)?;
        builder.known.push(&context.read_piece(&part)?);
        manifest.deltas.push((0, part));
        manifest.vertices = builder.known.len();
        Ok(())
    };
    for ((source, input), covered) in inputs.iter().enumerate().zip(sources) {
        let added = resources.scan((source, input), covered.next_row, |item, origin| {
            builder.add(item, origin);
            if builder.entries.len() >= MAX_ENTRIES { flush(&mut builder) } else { Ok(()) }
        })?;
        covered.dead_rows += (covered.live_rows + added).saturating_sub(input.rows.live_rows);
        (covered.next_row, covered.live_rows) = (input.rows.next_row, input.rows.live_rows);
    }
    if builder.entries.is_empty() { Ok(()) } else { flush(&mut builder) }
}

pub(super) fn compact(
    context: &mut BuildContext<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
    damaged: &BTreeSet<FileId>,
) -> Result<BuildKind> {
    let count = |level| manifest.deltas.iter().filter(|it| it.0 == level).count();
    let entries: usize = manifest.deltas.iter().map(|(_, part)| part.entries).sum();
    let is_broken = manifest.chunks.iter().flatten().any(|part| damaged.contains(&part.file));
    let is_full = count(0) >= PER_LEVEL && count(1) + 1 >= PER_LEVEL;
    if is_broken || is_full || entries > MAX_ENTRIES || has_many_dead(sources) {
        fold(context, manifest, sources, damaged)?;
    } else if count(0) >= PER_LEVEL {
        let first = manifest.deltas.len() - count(0);
        let merged = manifest.deltas.drain(first..).map(|(_, part)| context.read_piece(&part));
        let merged = merged.collect::<Result<Vec<_>>>()?;
        let entries = Vec::from_iter(merged.iter().flat_map(|piece| piece.entries_in(0..u32::MAX)));
        let keys = Vec::from_iter(merged.iter().flat_map(Piece::keys));
        let body = Piece::encode(manifest.vertices - keys.len() as u32, &keys, &entries, None);
        manifest.deltas.push((1, context.write_piece(&body, &entries)?));
    } else {
        return Ok(BuildKind::Delta);
    }
    Ok(BuildKind::Compaction)
}

fn fold(
    context: &mut BuildContext<'_>,
    manifest: &mut ProjectionManifest,
    sources: &mut [Covered],
    damaged: &BTreeSet<FileId>,
) -> Result<()> {
    let deltas =
        manifest.deltas.iter().map(|(_, part)| context.read_piece(part)).collect::<Result<Vec<_>>>()?;
    let live = sources
        .iter()
        .zip(context.inputs)
        .map(|(it, input)| (it.dead_rows > 0).then(|| context.resources.live_rows(input)));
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
            let entries = base::entries_from_tables(context, manifest, vertices.clone())?;
            manifest.chunks[number] = context.write_chunk(vertices, &entries)?;
            continue;
        }
        let read = |context: &BuildContext<'_>| part.map(|part| context.read_piece(&part)).transpose();
        let mut fresh =
            Vec::from_iter(deltas.iter().flat_map(|it| it.entries_in(vertices.clone())).filter(is_live));
        let examined = if seeks_dead { read(context)? } else { None };
        let dead =
            examined.iter().flat_map(|chunk| chunk.entries_in(vertices.clone())).filter(|it| !is_live(it));
        let (dead, size) =
            (Vec::from_iter(dead.map(|it| it.origin.source())), part.map_or(0, |part| part.entries));
        let is_dirty = (fresh.len() + dead.len()) * DIRTY_PART > size && budget > 0;
        if is_dirty || left.len() + fresh.len() > MAX_ENTRIES / 2 {
            context.resources.check_chunk(size + fresh.len())?;
            let chunk = if seeks_dead { examined } else { read(context)? };
            fresh.extend(chunk.iter().flat_map(|chunk| chunk.entries_in(vertices.clone())).filter(is_live));
            manifest.chunks[number] = context.write_chunk(vertices, &fresh)?;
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
        manifest.dictionaries.push(context.write_piece(&body, &[])?);
        keys.clear();
    }
    manifest.deltas.clear();
    if !(keys.is_empty() && left.is_empty()) {
        let body = Piece::encode(manifest.vertices - keys.len() as u32, &keys, &left, None);
        manifest.deltas.push((2, context.write_piece(&body, &left)?));
    }
    Ok(())
}
