//! Makes chunks from the tables: all of them, or one that is damaged.

use std::ops::Range;

use foldhash::HashSet;
use tailrace_model::RowId;
use tailrace_store::StoreError;

use super::{Result, context::BuildContext, spill::Spill};
use crate::{
    manifest::ProjectionManifest,
    piece::{Entry, Piece},
    piece_builder::PieceBuilder,
};

/// About what a chunk should have, so that a node fetches and ingest rewrites little at a time.
const CHUNK_ENTRIES: u64 = 1 << 20;
const MIN_CHUNKS: u64 = 16;
/// A dictionary's offsets have 32 bits.
const DICTIONARY_BYTES: usize = 64 << 20;
/// What a key takes in memory, beside its bytes.
const KEY_OVERHEAD_BYTES: usize = 64;

/// Builds a whole projection. Unless the number of `vertices` is known, it expects one for each node.
pub(super) fn build(context: &mut BuildContext<'_>, vertices: Option<u64>) -> Result<ProjectionManifest> {
    let (resources, inputs) = (context.resources, context.inputs);
    let [nodes, edges]: [u64; 2] = [1, 2].map(|keys| {
        inputs.iter().filter(|it| it.source.keys.len() == keys).map(|it| it.rows.live_rows).sum()
    });
    let bits_for = |vertices: u64| {
        let per_vertex = (nodes + 2 * edges) / vertices.max(1);
        (vertices / MIN_CHUNKS).min(CHUNK_ENTRIES / per_vertex.max(1)).max(16).ilog2()
    };
    let chunk_bits = bits_for(vertices.unwrap_or(nodes));
    let mut spill = Spill::new(resources.scratch, chunk_bits).map_err(StoreError::from)?;
    let (mut builder, mut key_bytes) = (PieceBuilder::default(), 0);
    for input in inputs.iter().enumerate() {
        resources.scan(input, RowId(0), |item, origin| {
            let known = builder.keys.len();
            builder.add(item, origin);
            key_bytes +=
                builder.keys[known..].iter().map(|key| key.len() + KEY_OVERHEAD_BYTES).sum::<usize>();
            resources.check_memory(key_bytes)?;
            Ok(builder.entries.drain(..).try_for_each(|entry| spill.push(entry)).map_err(StoreError::from)?)
        })?;
    }

    let vertices = builder.keys.len() as u32;
    // Edges can name far more keys than there are nodes, which would make far too many chunks.
    if bits_for(vertices.into()) > chunk_bits + 3 {
        drop((builder, spill));
        return build(context, Some(vertices.into()));
    }
    let mut manifest = ProjectionManifest {
        chunk_bits,
        vertices,
        built_vertices: vertices,
        built_rows: nodes + edges,
        ..ProjectionManifest::default()
    };
    let mut first = 0;
    while first < builder.keys.len() {
        let mut bytes = 0;
        let fits = |key: &&[u8]| {
            bytes += key.len();
            bytes - key.len() < DICTIONARY_BYTES
        };
        let keys = Vec::from_iter(builder.keys[first..].iter().map(|key| &key[..]).take_while(fits));
        manifest.dictionaries.push(context.write_piece(&Piece::encode(first as u32, &keys, &[], None), &[])?);
        first += keys.len();
    }
    drop(builder);
    let mut entries = Vec::new();
    for number in 0..vertices.div_ceil(1 << chunk_bits) as usize {
        resources.check_chunk(spill.count(number))?;
        spill.take(number, &mut entries).map_err(StoreError::from)?;
        manifest.chunks.push(context.write_chunk(manifest.vertices_of(number), &entries)?);
    }
    Ok(manifest)
}

/// Reads all live entries of these vertices from the tables, which the manifest must cover as they are.
pub(super) fn entries_from_tables(
    context: &BuildContext<'_>,
    manifest: &ProjectionManifest,
    vertices: Range<u32>,
) -> Result<Vec<Entry>> {
    let mut builder = PieceBuilder::after(context.dictionary(manifest)?);
    let wanted = HashSet::from_iter(vertices.clone().map(|vertex| builder.known.key(vertex).to_vec()));
    for input in context.inputs.iter().enumerate() {
        context.resources.scan(input, RowId(0), |item, origin| {
            if item.keys.iter().take(1 + usize::from(item.is_edge)).any(|key| wanted.contains(&key[..])) {
                builder.add(item, origin);
            }
            context.resources.check_chunk(builder.entries.len() / 2)
        })?;
    }
    builder.entries.retain(|entry| vertices.contains(&entry.vertex));
    Ok(builder.entries)
}
